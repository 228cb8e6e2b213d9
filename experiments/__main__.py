"""Run experiments: python -m experiments [PART ...] [--quick] [--data FOLDER]."""

import argparse
import contextlib
import importlib
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import matplotlib

import jaxcp
from experiments.harness import Run

GROUPS = {
    "paper": ("calibration", "tables", "starts", "curves", "power", "well_log", "resampling"),
    "accuracy": (
        "judge",
        "standard_signals",
        "contest",
        "tcpd",
        "latency",
        "known_answers",
        "false_alarms",
        "short_series",
        "online",
        "families",
        "family_peers",
        "count_grid",
        "channels",
        "sensors",
    ),
    "speed": (
        "benchmark",
        "waiting",
        "auto_cost",
        "long_series",
        "channel_cost",
        "cube",
        "scaling",
        "memory",
        "reader",
        "study",
        "gpu",
        "paths",
    ),
}


def main(argv: Sequence[str] | None = None) -> None:
    parts = [part for group in GROUPS.values() for part in group]
    parser = argparse.ArgumentParser(
        prog="python -m experiments", description=f"Groups and their parts: {GROUPS}"
    )
    parser.add_argument(
        "parts", nargs="*", metavar="PART", default=["paper"], help="parts or groups (default: paper)"
    )
    parser.add_argument("--quick", action="store_true", help="a tiny run that leaves the docs alone")
    parser.add_argument(
        "--host-threads",
        action="store_true",
        help="with no GPU, run the fused kernels' source on the CPU, for the parts gpu and paths",
    )
    parser.add_argument("--data", type=Path, help="a clone of TCPD, for the parts that need public data")
    parser.add_argument("--well-log", type=Path, help="the 4,050 raw points, if they are not under --data")
    parser.add_argument(
        "--latency", type=Path, help="a folder with series.npz and labels.json of round-trip times"
    )
    parser.add_argument("--brent", type=Path, help="the EIA's daily Brent prices, as CSV")
    parser.add_argument("--bai-perron", type=Path, help="a folder with realint.csv and phillips.csv")
    parser.add_argument("--skab", type=Path, help="a folder with series.npz and labels.json of SKAB's runs")
    parser.add_argument(
        "--work",
        type=Path,
        default=Path(__file__).parent / "work",
        help="finished pieces are kept here; delete it to start afresh",
    )
    arguments = parser.parse_args(argv)
    chosen = [part for name in arguments.parts for part in GROUPS.get(name, (name,))]
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {min(unknown)}: use {', '.join([*GROUPS, *parts])}")
    run = Run(
        arguments.work / ("quick" if arguments.quick else "full"),
        arguments.quick,
        arguments.data,
        arguments.well_log,
        arguments.latency,
        arguments.brent,
        arguments.bai_perron,
        arguments.skab,
        arguments.host_threads,
    )
    run.work.mkdir(parents=True, exist_ok=True)
    matplotlib.use("agg")
    jaxcp.enable_cache()
    with warnings.catch_warnings(action="ignore", category=jaxcp.FitWarning):
        for part in chosen:
            # These time a CPU, whatever else the machine has.
            on_cpu = part in GROUPS["speed"] and part not in ("study", "gpu", "paths")
            with jax.default_device("cpu") if on_cpu else contextlib.nullcontext():
                importlib.import_module(f"experiments.{part}").main(run)


if __name__ == "__main__":
    main()
