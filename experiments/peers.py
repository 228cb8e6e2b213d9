"""Other tools, with the settings that every experiment uses. Each is None if it is not installed."""

import importlib
from typing import Any

import numpy as np


def _optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


rbeast, ruptures, changepoint = map(_optional, ("Rbeast", "ruptures", "changepoint"))


def beast(y: np.ndarray, **settings: Any) -> Any:
    """Rbeast's trend, with no season and otherwise at its defaults."""
    silent = {"quiet": True, "print_param": False, "print_progress": False}
    return rbeast.beast(np.array(y), season="none", mcmc_seed=1, **silent, **settings).trend


def beast_curve(y: np.ndarray) -> Any:
    """Its trend with room for 100 changes, since the default of 10 is too few for the test signals."""
    return beast(y, tcp_minmax=[0, 100])


def beast_changes(y: np.ndarray) -> list[int]:
    """Its changes with a probability of at least a half."""
    trend = beast(y)
    return sorted(
        int(place) - 1
        for place, chance in zip(np.ravel(trend.cp), np.ravel(trend.cpPr), strict=True)
        if chance >= 0.5
    )


def mean_shifts(y: np.ndarray, method: str) -> list[int]:
    """ruptures on the standardised series, with the squared-error cost and a penalty of 3 log n."""
    detector = getattr(ruptures, method)(model="l2", min_size=2, jump=1)
    return detector.fit((y - y.mean()) / y.std()).predict(pen=3 * np.log(len(y)))[:-1]


def bocpd(y: np.ndarray, mean_length: float = 250.0) -> Any:
    """The changepoint package's detector, with a normal-gamma prior scaled to a first stretch."""
    return changepoint.Bocpd(
        changepoint.NormalGamma(float(y.mean()), 0.1, float(2 * y.var()), 2.0), mean_length
    )
