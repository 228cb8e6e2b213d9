"""`jaxcp fit`."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcp
from jaxcp.cli.shared import interruptible, say, start_engine
from jaxcp.core.atomic import replacing
from jaxcp.core.extras import optional
from jaxcp.data.axis import to_json
from jaxcp.data.files.columns import Request, read_file
from jaxcp.errors import FitWarning, InputError
from jaxcp.posterior.diagnostics import doubts


def command(arguments: argparse.Namespace) -> int:
    if (arguments.title or arguments.parts) and not arguments.plot:
        raise InputError("--title and --parts shape a figure: add --plot FILE")
    if arguments.plot:
        optional("matplotlib", "plot").use("agg")
    for name in ("threshold", "prominence"):
        if not 0 <= (getattr(arguments, name) or 0) <= 1:
            raise InputError(f"--{name} must be from 0 to 1")
    request = Request(
        arguments.x,
        arguments.y,
        arguments.by,
        arguments.sep,
        arguments.decimal,
        arguments.dates,
        arguments.sheet,
        arguments.header,
    )
    series, account = read_file(arguments.file, request)
    say(f"read {'standard input' if arguments.file == '-' else Path(arguments.file).name}: {account}")
    batch, suffix = arguments.by is not None or len(series) > 1, Path(arguments.out or "").suffix.lower()
    if batch and suffix == ".jaxcp":
        raise InputError("a .jaxcp file holds one fit: for several series write .csv or .json")

    fits = interruptible(lambda: _fit(series, batch, arguments))
    dials = {"threshold": arguments.threshold, "prominence": arguments.prominence}
    records = [_record(fit, dials) for fit in fits]
    document = json.dumps(records if batch else records[0], indent=2, allow_nan=False)
    if suffix == ".jaxcp":
        fits[0].save(arguments.out)
    elif suffix:
        with replacing(arguments.out) as file:
            file.write((document + "\n" if suffix == ".json" else _csv(fits, batch)).encode())
    if arguments.plot:
        if batch:
            axes = jaxcp.plot_many(fits, **dials)
            np.ravel(axes)[0].figure.suptitle(arguments.title or "", parse_math=False)
        else:
            axes = fits[0].plot(parts=arguments.parts, title=arguments.title, **dials)
        with replacing(arguments.plot) as file:
            np.ravel(axes)[0].figure.savefig(file, format=Path(arguments.plot).suffix[1:].lower(), dpi=150)

    for fit, record in zip(fits, records, strict=True):
        for message in (
            [f"error: {fit.error}"]
            if not fit.ok
            else [f"warning: {text}" for text in record["warnings"] * arguments.json]
        ):
            say(f"{message} ({fit.name})" if batch else message)
    print(document if arguments.json else "\n\n".join(fit.summary(**dials) for fit in fits if fit.ok))
    return 0 if all(fit.ok for fit in fits) else 2


def _fit(series: list[pd.Series], batch: bool, arguments: argparse.Namespace) -> list[Any]:
    options = {
        name: getattr(arguments, name) for name in ("seed", "draws", "particles", "reweight", "device")
    }
    chosen = start_engine(arguments)
    options |= {"model": getattr(chosen, "model", chosen), "learn": not arguments.no_learn}
    if arguments.period is not None:
        options["period"] = [period for period in arguments.period if period]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # They are printed with each result.
        return (
            jaxcp.fit_many(series, errors="keep", **options) if batch else [jaxcp.fit(series[0], **options)]
        )


def _record(fit: Any, dials: dict[str, Any]) -> dict[str, Any]:
    if not fit.ok:
        return {"name": fit.name, "error": fit.error}
    changes = [
        vars(change) | {"x": to_json(change.x), "interval": [to_json(edge) for edge in change.interval]}
        for change in fit.changepoints(**dials)
    ]
    diagnostics = fit.diagnostics
    return {
        "name": fit.name,
        "n": len(fit.y),
        "missing": int(np.isnan(fit.y).sum()),
        "x_range": [to_json(edge) for edge in pd.Index(fit.x)[[0, -1]].tolist()],
        "log_evidence": fit.log_evidence,
        "noise_sd": float(fit.noise_sd.mean()),
        "changepoints": changes,
        "diagnostics": {
            name: getattr(diagnostics, name)
            for name in ("converged", "ess", "evidence_sd", "candidates", "device", "kernel")
        },
        "warnings": [*doubts(diagnostics, len(fit.y)), *diagnostics.misfit],
    }


def _csv(fits: list[Any], batch: bool) -> str:
    frames = []
    for fit in (fit for fit in fits if fit.ok):
        frame = fit.to_frame()
        frame["x"] = [to_json(label) for label in frame["x"]]
        if batch:
            # A spreadsheet would run a name that starts like a formula.
            frame.insert(0, "name", "'" + fit.name if fit.name.startswith(tuple("=+-@\t\r")) else fit.name)
        frames.append(frame)
    if not frames:
        raise InputError(f"no series could be fitted, so there is nothing to write: {fits[0].error}")
    table = pd.concat(frames)
    return table.fillna(dict.fromkeys(table.filter(like="probability_"), 0.0)).to_csv(
        index=False, lineterminator="\n"
    )
