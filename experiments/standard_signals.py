"""Five signals of Baranowski, Chen and Fryzlewicz (Narrowest-Over-Threshold), beside other tools."""

from typing import NamedTuple

import numpy as np

import jaxcp
from experiments import peers
from experiments.harness import Arrays, Run

_S = 1 / 64


class Signal(NamedTuple):
    """`published` is their share of runs with the right count and their MSE, given the signal's class."""

    curve: np.ndarray
    noise_sd: np.ndarray | float
    changes: list[int]
    published: tuple[float, float]

    def noisy(self, seeds: range) -> list[np.ndarray]:
        n = len(self.curve)
        return [self.curve + self.noise_sd * np.random.default_rng(seed).normal(size=n) for seed in seeds]


def _kinked(n: int, slope: float, changes: list[int], turns: list[float]) -> np.ndarray:
    t = np.arange(n)
    return slope * t + np.maximum(t[:, None] - np.array(changes), 0) @ np.array(turns)


def _pieces(n: int, changes: list[int], coefficients: list[tuple[float, ...]]) -> np.ndarray:
    lengths = np.diff([0, *changes, n])
    polynomials = map(np.polynomial.Polynomial, coefficients)
    return np.concatenate([f(np.arange(length)) for f, length in zip(polynomials, lengths, strict=True)])


def signals() -> dict[str, Signal]:
    uneven = [256, 512, 768, 1024, 1152, 1280, 1344]
    even = list(range(150, 1500, 150))
    eighths = list(range(256, 2048, 256))
    mix = [(0,), (0, _S), (3 - _S,), (3 - _S, -_S), (-1,), (1,), (0, _S), (4 - _S, -_S)]
    quad = [(0,), (2,), (0, -0.01), (-2.49, 0.02008, 0.00002)]
    means, sds = np.repeat([[1.0, 2, 2, 0, 0, 2, 1, 1], [1, 1, 2, 2, 3, 3, 2, 3]], 256, axis=1)
    return {
        "wave1": Signal(
            _kinked(1408, 1 / 256, uneven, [k * (-1) ** k * _S for k in range(1, 8)]),
            1,
            uneven,
            (0.99, 0.015),
        ),
        "wave2": Signal(
            _kinked(1500, _S, even, [2 * (-1) ** k * _S for k in range(1, 10)]), 1, even, (1.0, 0.016)
        ),
        "mix": Signal(_pieces(2048, eighths, mix), 1, eighths, (0.99, 0.020)),
        "vol": Signal(means, sds, eighths, (0.94, 0.049)),
        "quad": Signal(_pieces(1000, [100, 250, 500], quad), 1, [100, 250, 500], (1.0, 0.020)),
    }


def _ours(signal: Signal, seeds: range) -> Arrays:
    fits = jaxcp.fit_many(signal.noisy(seeds), period=[])
    return {
        "counts": [len(fit.changepoints()) for fit in fits],
        "mse": [np.mean((fit.mean - signal.curve) ** 2) for fit in fits],
    }


def _theirs(name: str, signal: Signal, seeds: range) -> Arrays:
    answers = [peers.SLOPED[name](y) for y in signal.noisy(seeds)]
    return {
        "counts": [len(changes) for changes, _ in answers],
        "mse": [np.mean((curve - signal.curve) ** 2) for _, curve in answers],
    }


def main(run: Run) -> None:
    rows = []
    rivals = run.size(list(peers.SLOPED), [])
    for name, signal in list(signals().items())[run.size(0, -1) :]:
        seeds = range(run.size(100, 2))
        results = [run.cached(f"standard {name}", _ours, signal, seeds)]
        # The others are slow, and so get the first fifth of the runs.
        seeds = seeds[: len(seeds) // 5]
        results += [run.cached(f"standard {name} {rival}", _theirs, rival, signal, seeds) for rival in rivals]
        scores = [(np.mean(each["counts"] == len(signal.changes)), each["mse"].mean()) for each in results]
        rows.append(
            [
                name,
                *(f"{share:.2f}, {mse:.4f}" for share, mse in scores),
                "{:.2f}, {:.3f}".format(*signal.published),
            ]
        )
    run.table("standard_signals", ["Signal", "jaxcp", *rivals, "Published"], rows)
