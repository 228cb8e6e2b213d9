"""Other tools, with the settings that every experiment uses. Each is None if it is not installed."""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def _optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


rbeast, ruptures, changepoint, skchange, fastcpd, changeforest = map(
    _optional, ("Rbeast", "ruptures", "changepoint", "skchange.detectors", "fastcpd", "changeforest")
)


def beast(y: np.ndarray, **settings: Any) -> Any:
    """Rbeast's trend, with no season and otherwise at its defaults."""
    silent = {"quiet": True, "print_param": False, "print_progress": False}
    return rbeast.beast(np.array(y), season="none", mcmc_seed=1, **silent, **settings).trend


def beast_curve(y: np.ndarray) -> Any:
    """Its trend with room for 100 changes, since the default of 10 is too few for the test signals."""
    return beast(y, tcp_minmax=[0, 100])


def beast_changes(y: np.ndarray) -> list[int]:
    return _probable(beast(y))


def _probable(trend: Any) -> list[int]:
    """Rbeast's changes with a probability of at least a half."""
    return sorted(
        int(place) - 1
        for place, chance in zip(np.ravel(trend.cp), np.ravel(trend.cpPr), strict=True)
        if chance >= 0.5
    )


def mean_shifts(y: np.ndarray, method: str) -> list[int]:
    """ruptures on the standardised series, with the squared-error cost and a penalty of 3 log n."""
    detector = getattr(ruptures, method)(model="l2", min_size=2, jump=1)
    return detector.fit((y - y.mean()) / y.std()).predict(pen=3 * np.log(len(y)))[:-1]


def fastcpd_means(y: np.ndarray) -> list[int]:
    """Its detector of changes in the mean, at its defaults."""
    return [int(index) for index in fastcpd.mean(bridged(y), cp_only=True).cp_set]


def skchange_means(y: np.ndarray) -> list[int]:
    """PELT with the squared-error cost and its own penalty, on the standardised series."""
    column = ((y - y.mean()) / y.std())[:, None]
    return list(skchange.PELT().fit(column).predict(column))


def bridged(y: np.ndarray) -> np.ndarray:
    """A series, or each column of a table, with any gaps filled by straight lines."""
    if y.ndim > 1:
        return np.column_stack(list(map(bridged, y.T)))
    known = np.flatnonzero(~np.isnan(y))
    return np.interp(np.arange(len(y)), known, y[known])


def _by_differences(y: np.ndarray) -> np.ndarray:
    """A series with no gaps, over a robust estimate of its noise."""
    y = bridged(y)
    return (y - np.median(y)) / (np.median(abs(np.diff(y))) / 0.954 or y.std())


def _with_lines(y: np.ndarray, changes: Sequence[int]) -> tuple[list[int], np.ndarray]:
    """Some changes, and a least-squares line between each two."""
    parts = np.split(y, changes)
    lines = [np.polyval(np.polyfit(t := np.arange(len(part)), part, 1), t) for part in parts]
    return list(changes), np.concatenate(lines)


def _ruptures_lines(y: np.ndarray) -> tuple[list[int], np.ndarray]:
    table = np.column_stack([_by_differences(y), np.linspace(0, 1, len(y)), np.ones(len(y))])
    detector = ruptures.Binseg(model="linear", min_size=5, jump=5).fit(table)
    return _with_lines(y, detector.predict(pen=3 * np.log(len(y)))[:-1])


def _skchange_lines(y: np.ndarray) -> tuple[list[int], np.ndarray]:
    scorers = importlib.import_module("skchange.interval_scorers")
    score = scorers.CostChangeScore(scorers.LinearTrendCost())
    column = _by_differences(y)[:, None]
    return _with_lines(y, skchange.SeededBinarySegmentation(score).fit(column).predict(column))


def _beast_lines(y: np.ndarray) -> tuple[list[int], np.ndarray]:
    trend = beast(y, tcp_minmax=[0, 20])
    return _probable(trend), np.ravel(trend.Y)


def _ruptures_levels(y: np.ndarray) -> list[int]:
    return ruptures.KernelCPD("rbf").fit(_by_differences(y)).predict(pen=3 * np.log(len(y)))[:-1]


def _skchange_levels(y: np.ndarray) -> list[int]:
    cost = importlib.import_module("skchange.interval_scorers").GaussianCost()
    column = _by_differences(y)[:, None]
    return list(skchange.PELT(cost, min_segment_length=5).fit(column).predict(column))


def _fastcpd_regression(model: str, y: np.ndarray, covariates: np.ndarray) -> list[int]:
    """At its defaults."""
    detect = fastcpd.lm if model == "regression" else fastcpd.poisson
    table = np.column_stack([y, np.ones(len(y)), covariates])
    return [int(index) for index in detect(table, cp_only=True).cp_set]


def _skchange_regression(model: str, y: np.ndarray, covariates: np.ndarray) -> list[int] | None:
    """PELT with BIC's penalty. It has no regression for counts."""
    scorers = importlib.import_module("skchange.interval_scorers")
    if model == "counts":
        table = y[:, None]
        return (
            None if covariates.size else list(skchange.PELT(scorers.PoissonCost()).fit(table).predict(table))
        )
    table = np.column_stack([y, np.ones(len(y)), covariates])
    parameters = table.shape[1]
    # Its cost is a sum of squares, and so needs the noise's variance. That is taken from short runs.
    runs = np.array_split(table, len(y) // (3 * parameters))
    variance = np.median(
        [np.linalg.lstsq(run[:, 1:], run[:, 0])[1][0] / (len(run) - parameters + 1) for run in runs]
    )
    penalty = variance * (parameters + 1) * np.log(len(y))
    return list(skchange.PELT(scorers.LinearRegressionCost(), penalty=penalty).fit(table).predict(table))


def _each_by_differences(y: np.ndarray) -> np.ndarray:
    return np.column_stack(list(map(_by_differences, y.T)))


def _ruptures_channels(y: np.ndarray) -> list[int]:
    """The squared-error cost, with BIC's penalty for a mean in each channel and a place."""
    penalty = (y.shape[1] + 1) * np.log(len(y))
    return ruptures.KernelCPD("linear").fit(_each_by_differences(y)).predict(pen=penalty)[:-1]


def _skchange_channels(y: np.ndarray) -> list[int]:
    """Its score for changes in few channels or many, at its defaults."""
    score = importlib.import_module("skchange.interval_scorers").ESACScore()
    table = _each_by_differences(y)
    return list(skchange.SeededBinarySegmentation(score).fit(table).predict(table))


def _changeforest_channels(y: np.ndarray) -> list[int]:
    """Random forests and binary segmentation, at its defaults."""
    return changeforest.changeforest(np.ascontiguousarray(y, float), "random_forest", "bs").split_points()


def _installed(
    *entries: tuple[Any, str, Callable[..., Any]],
) -> dict[str, Callable[..., Any]]:
    return {name: method for package, name, method in entries if package}


#: From a series of sloping segments to its changes and its curve.
SLOPED = _installed(
    (ruptures, "ruptures", _ruptures_lines),
    (skchange, "skchange", _skchange_lines),
    (rbeast, "Rbeast", _beast_lines),
)

#: From a series of level segments to its changes.
LEVEL = _installed(
    (ruptures, "ruptures", _ruptures_levels),
    (skchange, "skchange", _skchange_levels),
    (rbeast, "Rbeast", lambda y: _probable(beast_curve(y))),
    (fastcpd, "fastcpd", fastcpd_means),
)


#: From a preset's name, values and covariates to the changes; or to None, if the tool has no such model.
REGRESSIONS = _installed(
    (fastcpd, "fastcpd", _fastcpd_regression), (skchange, "skchange", _skchange_regression)
)


#: From a table with a column for each channel to the changes that they share.
CHANNELS = _installed(
    (ruptures, "ruptures", _ruptures_channels),
    (skchange, "skchange", _skchange_channels),
    (changeforest, "changeforest", _changeforest_channels),
)


def bocpd(y: np.ndarray, mean_length: float = 250.0) -> Any:
    """The changepoint package's detector, with a normal-gamma prior scaled to a first stretch."""
    return changepoint.Bocpd(
        changepoint.NormalGamma(float(y.mean()), 0.1, float(2 * y.var()), 2.0), mean_length
    )
