"""`jaxcp fit`."""

import argparse
import dataclasses
import json
import warnings
from pathlib import Path
from typing import TypedDict

import numpy as np
import pandas as pd

import jaxcp
from jaxcp.backend.machine import interruptible
from jaxcp.cli.output import say, show
from jaxcp.cli.shared import covariates_in, model_in, request_of, start_engine
from jaxcp.core.atomic import replacing
from jaxcp.core.extras import optional
from jaxcp.core.words import printable_lines
from jaxcp.data.axis import to_json
from jaxcp.data.files.reading import Beside, read_file
from jaxcp.data.files.sources import name_of
from jaxcp.errors import FitWarning, InputError
from jaxcp.results.fit import FailedFit, Fit
from jaxcp.results.report import left_out, warnings_of

Result = Fit | FailedFit


class _Listing(TypedDict):
    """Which changes to list."""

    threshold: float
    prominence: float | None
    top: int | None


def command(arguments: argparse.Namespace) -> int:
    """Read the file, fit each series, and write what was asked for. Returns the exit status."""
    _check_flags(arguments)
    series, extras = _read(arguments)
    batch = arguments.by is not None or len(series) > 1
    suffix = Path(arguments.out or "").suffix.lower()
    if batch and suffix == ".jaxcp":
        raise InputError("a .jaxcp file holds one fit: for several series write .csv or .json")

    results = interruptible(lambda: _fit(series, extras, batch, arguments))
    fits = [result for result in results if isinstance(result, Fit)]
    listing = _Listing(threshold=arguments.threshold, prominence=arguments.prominence, top=arguments.top)
    document = ""
    if arguments.json or suffix == ".json":
        records = [_record(result, listing) for result in results]
        document = json.dumps(records if batch else records[0], indent=2, allow_nan=False)
    if suffix == ".jaxcp":
        fits[0].save(arguments.out)
    elif suffix:
        with replacing(arguments.out) as file:
            file.write((document + "\n" if suffix == ".json" else _csv(results, batch)).encode())
    if arguments.plot:
        _plot(results, batch, arguments, listing)

    for result in results:
        if isinstance(result, FailedFit):
            messages = [f"error: {result.error}"]
        else:
            # A summary holds its own warnings.
            messages = [f"warning: {text}" for text in warnings_of(result)] if arguments.json else []
        for message in messages:
            say(f"{message} ({result.name})" if batch else message)
    show(document if arguments.json else "\n\n".join(fit.summary(**listing) for fit in fits))
    return 0 if len(fits) == len(results) else 2


def _check_flags(arguments: argparse.Namespace) -> None:
    if (arguments.title or arguments.parts) and not arguments.plot:
        raise InputError("--title and --parts shape a figure: add --plot FILE")
    if arguments.joint and len(arguments.y) < 2:
        raise InputError("--joint needs the channels: give --y for each, twice or more")
    if arguments.joint and arguments.parts:
        raise InputError("--parts is for one series, and --joint draws a row for each channel")
    if arguments.plot:
        optional("matplotlib", "plot").use("agg")
    for name in ("threshold", "prominence"):
        if not 0 <= (getattr(arguments, name) or 0) <= 1:
            raise InputError(f"--{name} must be from 0 to 1")
    if (arguments.top or 0) < 0:
        raise InputError("--top must be 0 or more")


def _read(arguments: argparse.Namespace) -> tuple[list[pd.Series], list[Beside]]:
    request = dataclasses.replace(request_of(arguments), by=arguments.by, joint=arguments.joint)
    series, account, extras = read_file(arguments.file, request)
    say(f"read {name_of(arguments.file)}: {account}")
    return series, extras


def _plot(results: list[Result], batch: bool, arguments: argparse.Namespace, listing: _Listing) -> None:
    if not batch and isinstance(results[0], Fit):
        axes = results[0].plot(parts=arguments.parts, title=arguments.title, **listing)
    else:
        axes = jaxcp.plot_many(results, **listing)
    figure = np.ravel(np.asarray(axes))[0].figure
    if batch:
        figure.suptitle(printable_lines(arguments.title or ""), parse_math=False)
    with replacing(arguments.plot) as file:
        figure.savefig(file, format=Path(arguments.plot).suffix[1:].lower(), dpi=150)


def _fit(
    series: list[pd.Series], extras: list[Beside], batch: bool, arguments: argparse.Namespace
) -> list[Result]:
    options = {
        name: getattr(arguments, name)
        for name in ("seed", "draws", "particles", "reweight", "device", "scale")
    }
    options |= {"model": model_in(start_engine(arguments)), "learn": not arguments.no_learn}
    options["fixed_effects"] = covariates_in(arguments)[1]
    options |= {name: [each[name] for each in extras] for name in extras[0]} if batch else extras[0]
    if arguments.period is not None:
        options["period"] = [period for period in arguments.period if period]
    many = {table.columns.name: table for table in series} if arguments.joint else series
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # They are printed with each result.
        return jaxcp.fit_many(many, errors="keep", **options) if batch else [jaxcp.fit(series[0], **options)]


def _record(fit: Result, listing: _Listing) -> dict[str, object]:
    if isinstance(fit, FailedFit):
        return {"name": fit.name, "error": fit.error}
    changes = [
        vars(change)
        | {"x": to_json(change.x), "interval": [to_json(edge) for edge in change.interval]}
        | {"moves": {str(name): move._asdict() for name, move in change.moves.items()}}
        for change in fit.changepoints(**listing)
    ]
    diagnostics = fit.diagnostics
    return {
        "name": fit.name,
        "n": len(fit.y),
        **({"channels": fit.channels} if fit.channels else {}),
        "missing": int(np.isnan(fit.y).sum()),
        "x_range": [to_json(edge) for edge in pd.Index(fit.x)[[0, -1]].tolist()],
        "log_evidence": fit.log_evidence,
        "noise_sd": fit.noise_sd.mean(axis=0).tolist(),
        "log_bayes_factor": fit.log_bayes_factor if np.isfinite(fit.log_bayes_factor) else None,
        "changepoints": changes,
        "coefficients": _coefficients(fit, listing),
        "left_out": left_out(fit, listing["threshold"], len(changes)),
        "diagnostics": {
            name: getattr(diagnostics, name)
            for name in ("converged", "ess", "evidence_sd", "candidates", "dropped", "device", "kernel")
        },
        "warnings": warnings_of(fit),
    }


def _coefficients(fit: Fit, listing: _Listing) -> dict[str, list[dict[str, object]]]:
    """For each covariate, its coefficient in each segment, and in each channel if there are several."""
    if not fit._series.covariates:
        return {}
    rows = fit.segments(**listing).to_dict("records")
    columns = {label: f"coefficient_{label}" for label in fit._series.covariates}
    return {
        str(label): [
            {name: row[name] for name in ("index", "channel") if name in row}
            | {"mean": row[column], "interval": [row[f"{column}_lower"], row[f"{column}_upper"]]}
            for row in rows
        ]
        for label, column in columns.items()
    }


def _as_cell(name: object) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return "'" * str(name).startswith(tuple("=+-@\t\r")) + str(name)


def _csv(results: list[Result], batch: bool) -> str:
    frames = []
    for fit in (result for result in results if isinstance(result, Fit)):
        frame = fit.to_frame()
        frame["x"] = [to_json(label) for label in frame["x"]]
        if fit.channels:
            frame["channel"] = frame["channel"].map(_as_cell)
        if batch:
            frame.insert(0, "name", _as_cell(fit.name))
        frames.append(frame)
    if not frames:
        raise InputError(f"no series could be fitted, so there is nothing to write: {results[0].error}")
    table = pd.concat(frames)
    # A series has no column for a kind that its model lacks.
    table = table.fillna(dict.fromkeys(table.filter(like="probability_"), 0.0))
    return table.to_csv(index=False, lineterminator="\n")
