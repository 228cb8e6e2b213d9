"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

import jaxcp
from jaxcp.core.words import printable

_PRESETS = "auto, paper, steps, lines, curves, variance, wander, counts, proportions or regression"

_FIT_EXAMPLES = """examples:
  jaxcp fit --example --plot example.png
  jaxcp fit prices.csv --x Date --y Close --plot prices.png
  jaxcp fit sales.xlsx --by Region --out curves.csv
  jaxcp fit visits.csv --y orders --trials visitors
  jaxcp fit ads.csv --y sales --model regression --covariate price --covariate spend
  jaxcp fit pump.csv --y flow --y pressure --joint
  cat values.txt | jaxcp fit - --model steps --json"""

_STREAM_EXAMPLES = """Each line of input is a value, an x and a value, a row of a table or a JSON object.
Each line of output is a JSON object.

examples:
  tail -f sensor.log | jaxcp stream --state sensor.jaxcp
  jaxcp fit history.csv --out model.jaxcp
  jaxcp stream today.csv --model model.jaxcp --every 1"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Codes such as -99,9 and -1e30 would be taken for flags, so each is joined to its --missing first."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--missing"] and not word.lstrip("-")[:1].isalpha():
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return parser().parse_args(joined)


def _add_reading(command: argparse.ArgumentParser) -> None:
    flags = command.add_argument_group(
        "how the input is written", "Each is needed only where a message asks."
    )
    flags.add_argument("--encoding", metavar="NAME", help="that of the text, such as cp1251 or shift_jis")
    flags.add_argument("--sep", metavar="CHAR", help="the separator, or tab, space or none")
    flags.add_argument("--decimal", choices=[".", ","], metavar="CHAR", help="the decimal mark: . or ,")
    flags.add_argument("--dates", choices=["dmy", "mdy", "ymd"], help="the order of the day, month and year")
    flags.add_argument(
        "--date-format",
        metavar="FORMAT",
        help="a strftime format for x, such as %%d.%%m.%%Y; %%s for Unix time; none if x is a number",
    )
    flags.add_argument(
        "--missing",
        metavar="TEXT",
        action="append",
        default=[],
        help="a code for a missing value; repeat it for several; none if far-out values are true",
    )
    flags.add_argument(
        "--header", action="store_true", help="the first row names the columns, even if with numbers"
    )
    flags.add_argument("--across", action="store_true", help="time runs across the columns")
    flags.add_argument(
        "--sheet", metavar="NAME", help="the sheet of a workbook, or the key of a table in JSON"
    )


def parser() -> argparse.ArgumentParser:
    plain = argparse.RawDescriptionHelpFormatter
    top = _Parser(
        prog="jaxcp",
        description="Find where a series jumps, where it kinks, and how sure that is.",
        epilog=_FIT_EXAMPLES,
        formatter_class=plain,
    )
    top.add_argument("--version", action="version", version=f"jaxcp {jaxcp.__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit", help="analyse a file", epilog=_FIT_EXAMPLES, formatter_class=plain, allow_abbrev=False
    )
    stream = commands.add_parser(
        "stream",
        help="watch values as they arrive",
        epilog=_STREAM_EXAMPLES,
        formatter_class=plain,
        allow_abbrev=False,
    )

    source = fit.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="text, JSON, .xlsx, .parquet or .npy, perhaps compressed; - for standard input",
    )
    source.add_argument(
        "--example", action="store_true", help="use the simulated series that comes with jaxcp"
    )
    fit.add_argument(
        "--x",
        metavar="COLUMN",
        help="the column of positions or dates, by name or number; none to count rows",
    )
    fit.add_argument(
        "--y",
        metavar="COLUMN",
        action="append",
        default=[],
        help="the column of values; repeat it for several",
    )
    fit.add_argument(
        "--joint",
        action="store_true",
        help="the --y columns are channels of one series, and share its changes",
    )
    fit.add_argument("--by", metavar="COLUMN", help="fit a series for each value in this column")
    fit.add_argument(
        "--period",
        type=float,
        action="append",
        help="a season's period in units of x (days for dates); 0 for none",
    )
    fit.add_argument(
        "--scale",
        choices=("linear", "log"),
        help="whether changes, seasons and noise add or multiply; by default auto weighs both",
    )
    fit.add_argument(
        "--threshold", type=float, default=0.5, help="the least probability of a listed change (default 0.5)"
    )
    fit.add_argument(
        "--prominence",
        type=float,
        help="the least share of the trend's shape that a listed change explains; 0 lists all",
    )
    fit.add_argument("--top", type=int, metavar="K", help="list only the K most prominent changes")
    fit.add_argument("--draws", type=int, default=1000, metavar="N", help="posterior draws (default 1000)")
    fit.add_argument("--no-learn", action="store_true", help="keep the model's hyperparameters as they are")
    fit.add_argument("--reweight", action="store_true", help="remove the collapse's error from the draws")
    fit.add_argument("--json", action="store_true", help="print JSON in place of the table")
    fit.add_argument(
        "--out",
        metavar="FILE",
        help="write .csv (a row for each point), .json (the changes) or .jaxcp (the whole fit)",
    )
    fit.add_argument("--plot", metavar="FILE", help="draw a figure: .png, .svg or .pdf")
    fit.add_argument("--title", metavar="TEXT", help="the figure's title")
    fit.add_argument(
        "--parts", action="store_true", help="draw the trend, season and noise of one series apart"
    )

    stream.add_argument(
        "file", nargs="?", default="-", metavar="FILE", help="as for fit; by default standard input"
    )
    stream.add_argument(
        "--x",
        metavar="COLUMN",
        help="the column of positions or dates, by name or number; none to count lines",
    )
    stream.add_argument("--y", metavar="COLUMN", help="the column of values")
    stream.add_argument(
        "--state", metavar="FILE", help="go on from this file if it exists, and keep it up to date"
    )
    overlap = stream.add_mutually_exclusive_group()
    overlap.add_argument(
        "--skip-seen",
        action="store_true",
        help="skip the points that match the state's, even where that could be chance",
    )
    overlap.add_argument(
        "--all-new", action="store_true", help="every point is new, even if it matches one of the state's"
    )
    stream.add_argument(
        "--warmup",
        type=int,
        default=100,
        metavar="N",
        help="points on which a preset is learnt (default 100)",
    )
    stream.add_argument(
        "--threshold", type=float, default=0.95, help="the probability at which an alarm fires (default 0.95)"
    )
    stream.add_argument(
        "--every", type=int, default=0, metavar="N", help="also report the level and slope at every Nth point"
    )
    stream.add_argument(
        "--keep-going", action="store_true", help="report a bad line and go on; the exit status is still 2"
    )

    for command in (fit, stream):
        command.add_argument(
            "--model",
            default="auto",
            metavar="PRESET",
            help=f"{_PRESETS}; or a saved model or fit (default auto)",
        )
        command.add_argument(
            "--exposure",
            metavar="COLUMN",
            action="append",
            default=[],
            help="for counts, the time or population behind each; once, or once for each --y",
        )
        command.add_argument(
            "--trials",
            metavar="COLUMN",
            action="append",
            default=[],
            help="for proportions, the trials that y counts successes of; likewise",
        )
        command.add_argument(
            "--covariate",
            "--covariates",
            metavar="COLUMN",
            action="append",
            default=[],
            help="a column with a linear effect on y; repeat it for several",
        )
        command.add_argument(
            "--fixed-effect",
            "--fixed-effects",
            metavar="COLUMN",
            action="append",
            default=[],
            help="likewise, for one whose effect may not change",
        )
        _add_reading(command)
        command.add_argument(
            "--seed", type=int, default=0, metavar="N", help="the same seed gives the same result (default 0)"
        )
        command.add_argument("--particles", type=int, metavar="N", help="the filter's capacity")
        command.add_argument(
            "--device", choices=["cpu", "gpu"], help="where to compute (default: the quicker for the work)"
        )
        command.add_argument(
            "--no-cache", action="store_true", help="do not keep compiled programs in the user's cache folder"
        )
    return top
