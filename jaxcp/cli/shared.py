"""What both commands do."""

import argparse
import os
from pathlib import Path
from typing import TypeAlias

import jaxcp
from jaxcp.data.files.request import Request
from jaxcp.errors import InputError

#: What --model names: a preset, or the content of a file.
Chosen: TypeAlias = "str | jaxcp.Family | jaxcp.Fit | jaxcp.Stream"


def request_of(arguments: argparse.Namespace) -> Request:
    """What the flags that both commands have say about the input."""
    same = (
        "x",
        "encoding",
        "sep",
        "decimal",
        "dates",
        "date_format",
        "missing",
        "sheet",
        "header",
        "across",
        "exposure",
        "trials",
    )
    return Request(
        y=[arguments.y] if isinstance(arguments.y, str) else arguments.y or [],
        covariates=covariates_in(arguments)[0],
        **{name: getattr(arguments, name) for name in same},
    )


def start_engine(arguments: argparse.Namespace) -> Chosen:
    """Turn the cache off if asked, and return the preset's name or what the model's file holds."""
    from jaxcp.models.presets.named import PRESETS

    if arguments.no_cache:
        os.environ["JAXCP_CACHE"] = "0"
    if arguments.model in PRESETS:
        return arguments.model
    if not Path(arguments.model).exists():
        raise InputError(
            f"unknown model {arguments.model!r}: use one of {', '.join(PRESETS)}, or the path of a saved "
            "model or fit"
        )
    return jaxcp.load(arguments.model)


def model_in(chosen: Chosen) -> "str | jaxcp.Family":
    """The preset or the model itself, or that of a saved fit or stream."""
    return chosen.model if isinstance(chosen, jaxcp.Fit | jaxcp.Stream) else chosen


def covariates_in(arguments: argparse.Namespace) -> tuple[list[str], list[int]]:
    """The columns that are covariates, and the places among those of the ones whose effects are fixed."""
    columns = list(dict.fromkeys([*arguments.covariate, *arguments.fixed_effect]))
    return columns, [columns.index(column) for column in arguments.fixed_effect]
