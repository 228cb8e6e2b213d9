"""What the residuals show that a model lacks."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import PerPoint
from jaxcp.core.tuned import BUSY, MANY_CHANGES, SLIGHT, VISIBLE
from jaxcp.data.series import Series
from jaxcp.models.description import coefficients_of
from jaxcp.models.protocols import Family
from jaxcp.posterior.draws import Posterior
from jaxcp.posterior.stability import instability

Scores = Float[np.ndarray, "observed"]

_NORMAL = statistics.NormalDist()


class Departure(NamedTuple):
    """One way in which residuals differ from white, normal noise: by how much, and in standard errors."""

    size: float = 0.0
    score: float = 0.0


class Departures(NamedTuple):
    """The correlation at lag 1; the largest residual; the excess kurtosis; and a log ratio of spreads."""

    correlation: Departure = Departure()
    largest: Departure = Departure()
    tails: Departure = Departure()
    spread: Departure = Departure()


def standardised(series: Series, curve: PerPoint, noise_sd: PerPoint) -> PerPoint:
    """The residuals from a curve, each over its own noise's standard deviation."""
    with np.errstate(over="ignore"):
        return np.clip((series.rates - curve) / series.extras.get("yerr", 1) / noise_sd, -1e30, 1e30)


def departures(scores: Scores, fitted: float = 0) -> Departures:
    """Test the standardised residuals of a curve with so many `fitted` parameters.

    Residuals far smaller than σ, as of noiseless values, show nothing.
    """
    n = len(scores)
    if n < 3:
        return Departures()
    variance = max(scores @ scores / n, 1.0)
    squares = scores**2 / variance
    correlation = scores[1:] @ scores[:-1] / max(scores @ scores, n * SLIGHT**2) + fitted / n
    largest = abs(scores).max()
    kurtosis = np.mean(squares**2) - 3

    # The most that the squares in any stretch stray from their mean: Kuiper's form of the CUSUM of squares.
    walk = np.append(0, np.cumsum(squares - squares.mean()))
    first, end = sorted([walk.argmin(), walk.argmax()])
    reach = np.ptp(walk) / np.sqrt(max(2, squares.var()) * n)
    inside = squares[first:end]
    outside = np.delete(squares, slice(first, end))
    ratio = (
        abs(np.log((inside.mean() + 1 / n) / (outside.mean() + 1 / n))) / 2 if 0 < len(inside) < n else 0.0
    )
    return Departures(
        correlation=Departure(correlation, correlation * np.sqrt(n)),
        largest=Departure(largest, _as_score(2 * n * _NORMAL.cdf(-largest))),
        tails=Departure(kurtosis, kurtosis / np.sqrt(24 / n)),
        spread=Departure(ratio, _as_score(8 * reach**2 * np.exp(-2 * reach**2)) if reach > 1 else 0.0),
    )


def _as_score(tail: float) -> float:
    """The normal score that has this chance of being exceeded."""
    return -_NORMAL.inv_cdf(float(np.clip(tail, 1e-300, 0.5)))


def misfit(
    series: Series, scores: PerPoint, outliers: PerPoint, posterior: Posterior, searched: bool
) -> tuple[str, ...]:
    """Test a fit for what its model would not give.

    Args:
        series: The data.
        scores: The `standardised` residuals; NaN where y is missing.
        outliers: Each point's probability of being an outlier.
        posterior: The draws.
        searched: Whether `auto` chose it, so that the other presets are no remedy.

    Returns:
        A warning for each test that fails, with what to try.
    """
    n = int(np.count_nonzero(series.observed))
    # Bends are how a smooth curve is followed, and may be many.
    is_change = np.append(np.not_equal(posterior.names, "bend"), False)[posterior.kinds]
    changes = is_change.sum() / posterior.draws
    model = posterior.sources[0].model
    own = model.model_traits()
    is_linear = coefficients_of(model) is not None
    is_white = all(source.model.model_traits().noise_correlation is None for source in posterior.sources)
    # Each is a finding, and the preset that has a place for it.
    found = []
    if changes > max(BUSY * n, MANY_CHANGES):
        found.append(
            (f"the model spends a change on every {n / changes:.1f} points, so it does not fit", "auto")
        )
    if outliers.sum() > BUSY * n:
        found.append((f"{outliers.sum() / n:.0%} of the points count as outliers", "variance"))
    # `auto` has weighed each of these parts, and the evidence is a better judge than the residuals.
    if (own.normal_residuals or is_linear) and not searched:
        usual = scores[series.observed & (outliers < SLIGHT)]
        correlation, largest, _, spread = departures(usual)
        if not own.has_noise_scale:
            # The law sets the spread of counts, and residuals far smaller than that show nothing.
            share = min(float(np.mean(usual**2)), 1.0) if len(usual) else 0.0
            correlation = Departure(share * correlation.size, share * correlation.score)
        if is_white and correlation.score > VISIBLE and correlation.size > SLIGHT:
            words = f"the residuals are correlated ({correlation.size:.2f} at lag 1)"
            found.append((f"{words}, so some changes may only be wander", "wander"))
        if own.normal_residuals and largest.score > VISIBLE:
            words = f"a residual of {largest.size:.2g} σ is too large for normal noise"
            found.append((f"{words}, so outliers may pass for changes", "variance"))
        # The size of a cycle's swings is meant to wander.
        if own.normal_residuals and not own.swings and spread.score > VISIBLE and spread.size > SLIGHT:
            words = f"the noise is {np.exp(spread.size):.1f} times larger"
            found.append((f"{words} in one part of the series than in another", "variance"))
    return tuple(
        f"{words}: {_advice(series, model, None if searched else preset)}" for words, preset in found
    )


def unsteady(
    model: Family, series: Series, scores: PerPoint, outliers: PerPoint, changing: Sequence[int]
) -> tuple[str, ...]:
    """A warning if the seasons, or the effect of a `changing` covariate, are plainly not constant."""
    found = instability(model, series, scores, outliers, changing)
    parts = {"the season": found.in_seasons}
    if changing:
        parts[f"the effect of covariate {series.covariates[found.covariate]!r}"] = found.in_effects
    return tuple(
        f"{part} seems to change, and is fitted as constant: try model='regression'"
        for part, score in parts.items()
        if score > VISIBLE
    )


def _advice(series: Series, model: Family, preset: str | None) -> str:
    y = series.y[series.observed]
    is_discrete = not model.model_traits().has_noise_scale
    if is_discrete and coefficients_of(model) is not None:
        return "give their cause as covariates= or period=, or pass a model with autoregression= or drift="
    if is_discrete:
        return "counts that vary more than Poisson's can be fitted with model='counts'"
    if preset is not None:
        return f"try model='{preset}'"
    if np.count_nonzero(y == y.min()) > BUSY * len(y):
        return f"many values are {y.min():g}, so try sums over longer periods"
    return "give any cycle as period=, or average the series in bins"
