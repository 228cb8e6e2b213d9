import contextlib
import errno
import io
import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp.cli.main import main
from tests.data.test_cases import CASES
from tests.online.test_stream import MODEL

COMMAND = [sys.executable, "-m", "jaxcp"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, step):
    monkeypatch.chdir(tmp_path)
    np.savetxt("y.txt", step)
    jaxcp.save(MODEL, "model.jaxcp")

    def run(line):
        status = main(line.split())
        return status, *capsys.readouterr()

    return run


def test_the_example_from_file_to_table_and_figure(run, tmp_path):
    status, table, account = run("fit --example --plot out.png --out fit.jaxcp")
    assert status == 0
    assert "365 points, 2 jumps, 1 kink" in table
    assert "2025-03-22  jump" in table
    assert "365 rows" in account
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert jaxcp.load("fit.jaxcp").summary() == table.rstrip()


def test_json_from_standard_input_in_a_real_process(step, step_fit):
    text = "".join(
        f"{day.date()},{value!r}\n"
        for day, value in zip(pd.date_range("2024-01-01", periods=200), step.tolist(), strict=True)
    )
    result = json.loads(
        subprocess.run(
            [*COMMAND, "fit", "-", "--json"], input=text, text=True, capture_output=True, check=True
        ).stdout
    )
    assert (result["n"], result["missing"], result["x_range"]) == (200, 0, ["2024-01-01", "2024-07-18"])
    assert result["log_evidence"] == pytest.approx(step_fit.log_evidence)
    assert [(c["index"], c["x"], c["kind"], c["interval"]) for c in result["changepoints"]] == [
        (120, "2024-04-30", "jump", ["2024-04-30"] * 2)
    ]


def test_top_lists_the_most_prominent_and_counts_the_rest(run, step, tmp_path):
    np.savetxt(tmp_path / "two.txt", step + 20 * (np.arange(200) >= 50))
    result = json.loads(run("fit two.txt --model steps --json --top 1")[1])
    assert ([change["index"] for change in result["changepoints"]], result["left_out"]) == ([50], 1)
    assert result["log_bayes_factor"] > 100
    assert "Not shown: 1 more" in run("fit two.txt --model steps --top 1")[1]


def test_groups_run_as_a_batch_and_names_stay_text(run, step):
    names = np.repeat(["=1+1", "$x^$", "empty"], 200)
    pd.DataFrame({"t": np.tile(np.arange(200), 3), "g": names, "v": [*step, *step, *step * np.nan]}).to_csv(
        "g.csv", index=False
    )
    status, out, errors = run("fit g.csv --by g --json --out all.csv --plot all.svg")
    assert status == 2
    assert "missing: at least 1 is needed (empty)" in errors
    assert [(each["name"], each.get("n")) for each in json.loads(out)] == [
        ("=1+1", 200),
        ("$x^$", 200),
        ("empty", None),
    ]
    assert pd.read_csv("all.csv")["name"].unique().tolist() == ["'=1+1", "$x^$"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nowhere.csv", "no such file"),
        ("fit y.txt --out y.txt", "is the input file"),
        ("fit y.txt --out a.doc", "must end in .csv"),
        ("fit y.txt --plot no/a.png", "cannot write there"),
        ("fit y.txt --model best", "auto, paper"),
        ("fit y.txt --draws 0", "draws must be"),
        ("stream y.txt --state model.jaxcp", "holds no stream"),
        ("stream y.txt --warmup 500", "ended after 200 points"),
    ],
)
def test_bad_input_exits_2_with_a_message(run, line, message):
    status, out, errors = run(line)
    assert (status, out) == (2, "")
    assert message in errors


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["fit", "nowhere.csv"]])
def test_quick_answers_do_not_import_jax(arguments):
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments],
        capture_output=True,
        text=True,
        check=False,
    ).stderr
    modules = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "jaxcp.cli.main" in modules
    assert not {"jax", "pandas"} & modules


def test_a_saved_fit_whose_x_matters_needs_one(run, step):
    jaxcp.fit(step, x=np.arange(200) / 24).save("hourly.jaxcp")
    status, _, errors = run("stream y.txt --model hourly.jaxcp")
    assert status == 2
    assert "give an x on each line" in errors


def test_a_stream_in_pieces_equals_one_that_ran_through(run, step, tmp_path):
    whole = [json.loads(line) for line in run("stream y.txt")[1].splitlines()]
    assert [(event["event"], event.get("start")) for event in whole] == [
        ("ready", None),
        ("alarm", 120),
        ("end", None),
    ]
    for piece in np.split(step, [40, 110]):
        np.savetxt("piece.txt", piece)
        out = run("stream piece.txt --state s.jaxcp")[1]
    assert [json.loads(line) for line in out.splitlines()] == whole[1:]
    assert json.loads(run("stream y.txt --state s.jaxcp --skip-seen")[1]) == whole[-1]


@pytest.mark.parametrize(
    ("flaw", "message"), [("3,oops", "line 4: 'oops'"), ("0,1", "line 4: x goes backwards")]
)
def test_a_bad_line_loses_nothing_before_it(run, tmp_path, flaw, message):
    (tmp_path / "in.csv").write_text(f"x,y\n1,0.5\n2,0.7\n{flaw}\n4,0.1\n")
    for flag, count in (("", 2), ("--keep-going", 3)):
        status, _, errors = run(f"stream in.csv --model model.jaxcp --state {count}.jaxcp {flag}")
        assert (status, jaxcp.load(f"{count}.jaxcp").count) == (2, count)
        assert message in errors


@pytest.fixture
def interruptible():
    """A background job ignores Ctrl-C, and the processes that it starts would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("status", [130, 141])
def test_ctrl_c_and_a_closed_pipe_end_cleanly_with_the_state_saved(run, status, interruptible):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [*COMMAND, "stream", "--model", "model.jaxcp", "--every", "1", "--state", "s.jaxcp"],
        text=True,
        **pipes,
    ) as process:
        for value in (1, 2):
            print(value, file=process.stdin, flush=True)
            assert json.loads(process.stdout.readline())["y"] == value
        if status == 130:
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            print(3, file=process.stdin, flush=True)
        assert process.wait(60) == status
        assert "Traceback" not in process.stderr.read()
    assert jaxcp.load("s.jaxcp").count == (2 if status == 130 else 3)


@pytest.mark.parametrize(
    ("line", "jumps"),
    [
        ("months_across_stars.csv", ["2013-05-01"]),
        ("years_across.csv", [2005, 2012]),
        ("sentinel.csv --missing -99,99 --missing -1e30", [2010.875]),
        ("less_than_one.csv", ["2017-01-01"]),
        ("fixed_width_stars.txt --y Mean", [2006]),
    ],
)
def test_publishers_files_give_their_changes(run, line, jumps):
    status, out, _ = run(f"fit {CASES}/{line} --json")
    fits = json.loads(out) if out.startswith("[") else [json.loads(out)]
    found = [change["x"] for fit in fits for change in fit["changepoints"] if change["kind"] == "jump"]
    assert (status, found) == (0, jumps)


def test_a_second_stream_on_one_state_is_refused_and_a_kill_loses_nothing(run, tmp_path):
    (tmp_path / "link.jaxcp").symlink_to("s.jaxcp")
    with subprocess.Popen(
        [*COMMAND, "stream", "--model", "model.jaxcp", "--every", "1", "--state", "s.jaxcp"],
        text=True,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as first:
        try:
            print("1\n2\n3", file=first.stdin, flush=True)
            assert [json.loads(first.stdout.readline())["y"] for _ in range(3)] == [1, 2, 3]
            for name in ("s.jaxcp", "link.jaxcp"):
                status, out, errors = run(f"stream y.txt --state {name}")
                assert (status, out) == (2, "")
                assert "in use by another" in errors
            # No more points come, and the state is saved all the same.
            deadline = time.monotonic() + 60
            while not ((tmp_path / "s.jaxcp").exists() and jaxcp.load("s.jaxcp").count == 3):
                assert time.monotonic() < deadline
                time.sleep(0.1)
        finally:
            first.kill()
    assert run("stream y.txt --state s.jaxcp")[0] == 0
    assert jaxcp.load("s.jaxcp").count == 203


def alarms(out):
    return [event for event in map(json.loads, out.splitlines()) if event["event"] == "alarm"]


def test_an_alarm_that_comes_again_has_the_same_id(run, step):
    np.savetxt("two.txt", step + 20 * (np.arange(200) >= 160))
    np.savetxt("start.txt", step[:110])
    first, second = alarms(run("stream two.txt --model model.jaxcp")[1])
    assert first["id"] != second["id"]
    # A kill leaves the state of an earlier save.
    run("stream start.txt --model model.jaxcp --state s.jaxcp")
    assert alarms(run("stream two.txt --state s.jaxcp --skip-seen")[1]) == [first, second]


class FullDisk(io.StringIO):
    def write(self, text):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_has_its_own_status_and_loses_no_alarm(run):
    (alarm,) = alarms(run("stream y.txt --model model.jaxcp")[1])
    for line in ("fit y.txt", "stream y.txt --model model.jaxcp --state s.jaxcp"):
        with contextlib.redirect_stdout(FullDisk()):
            status, _, errors = run(line)
        assert status == 74
        assert "cannot write to standard output: No space left" in errors
    assert jaxcp.load("s.jaxcp").count == alarm["index"]
    assert alarms(run("stream y.txt --state s.jaxcp --skip-seen")[1]) == [alarm]


def test_a_state_whose_x_is_numbers_goes_on_with_numbers(run, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n202312312300,1\n")
    (tmp_path / "b.csv").write_text("x,y\n202401010000,2\n")
    run("stream a.csv --model model.jaxcp --state s.jaxcp --date-format none")
    assert json.loads(run("stream b.csv --state s.jaxcp --every 1")[1].splitlines()[0])["x"] == 202401010000


def taken(out):
    return [event["y"] for event in map(json.loads, out.splitlines()) if event["event"] == "point"]


@pytest.mark.parametrize(
    ("first", "again", "rest"),
    [
        ("1 2 3 -999 4", "1 2 3 -999 4 5 -999 6", [5, 6]),
        ("1 oops 3 4", "1 oops 3 4 5", [5]),
        ("1 oops 3 4", "1 2 3 4 5", [5]),
        ("1 oops 3 4", "1 3 4 5 6", [5, 6]),
        ("1 2 3 oops", "1 2 3 4 5", [4, 5]),
        ("2005-06,1 2006-07,2", "2005-06,1 2006-07,2 2007-08,3", [3]),
    ],
)
def test_skip_seen_takes_each_point_once_whatever_became_of_the_bad_lines(run, tmp_path, first, again, rest):
    for lines in (first, again):
        (tmp_path / "in.txt").write_text(lines.replace(" ", "\n"))
        out = run("stream in.txt --model model.jaxcp --state s.jaxcp --skip-seen --keep-going --every 1")[1]
    assert taken(out) == rest


def test_a_stream_keeps_its_unit_from_run_to_run(run, tmp_path):
    for lines in ("0,900ms\n1,950ms\n", "2,1.3s\n3,1.2s\n"):
        (tmp_path / "in.txt").write_text(lines)
        out = run("stream in.txt --model model.jaxcp --state s.jaxcp --every 1")[1]
    assert taken(out) == [1300, 1200]


def test_a_state_saved_in_python_skips_by_its_count(run, step):
    stream = jaxcp.Stream(MODEL)
    stream.update(step[:198])
    stream.save("s.jaxcp")
    assert taken(run("stream y.txt --state s.jaxcp --skip-seen --every 1")[1]) == step[198:].tolist()


NAMES = ["\x1b[2J\x1b]0;title\x07", "a\x9b\u202eb", "two\nlines", "$x^$", "<script>--", "\uffff"]


def is_plain(text):
    return all(letter.isprintable() or letter == "\n" for letter in text)


@pytest.mark.parametrize(
    "flags", ["--by g --y 3", "--y 3 --x none --covariate 4 --title \x1b[1m", "--x none --y 3 --y 4 --joint"]
)
def test_control_codes_are_shown_escaped(run, step, flags):
    values = np.tile(step[100:140], 7) * np.repeat([1] * 6 + [np.nan], 40)
    columns = {
        "g": np.repeat([*NAMES, "\x1bnone"], 40),
        "t\x1b$^$": np.tile(np.arange(40), 7),
        NAMES[0]: values,
    }
    pd.DataFrame(columns | {NAMES[1]: np.arange(280) % 5}).to_csv("\x1bin.csv", index=False)
    _, out, errors = run(
        f"fit \x1bin.csv --model steps --plot out.svg {flags}" + " --x 2" * ("--by" in flags)
    )
    assert is_plain(out + errors + (figure := Path("out.svg").read_text()))
    assert r"\x1b[2J" in out and r"\x1b[2J" in figure and r"\x1bin.csv" in errors
    assert ElementTree.fromstring(figure).tag.endswith("svg")


def test_a_flag_that_is_not_known_is_shown_escaped(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "a.csv", "--bad\x1b[31m"])
    assert r"--bad\x1b[31m" in capsys.readouterr().err
