"""What the residuals show that a model lacks."""

import statistics

import numpy as np
from jaxtyping import Bool, Float

from jaxcp.core.arrays import PerPoint
from jaxcp.data.series import Series
from jaxcp.models.records import Traits

Scores = Float[np.ndarray, "observed"]

#: Three times the longest burst of outliers that `auto` allows for.
_NOISY_STRETCH = 61

#: A point with less chance than this of being an outlier should look like ordinary noise.
_ORDINARY = 0.1


def in_noisy_stretch(outliers: PerPoint) -> Bool[np.ndarray, "n"]:
    """Where most points nearby are outliers: there the noise is larger, and no point stands out."""
    mirrored = np.pad(outliers, _NOISY_STRETCH // 2, mode="symmetric")
    return np.convolve(mirrored, np.ones(_NOISY_STRETCH), mode="valid") > 0.5 * _NOISY_STRETCH


def autocorrelation(residuals: Scores) -> float:
    """At lag 1, about a mean of 0."""
    power = residuals @ residuals
    return float(residuals[1:] @ residuals[:-1] / power) if power > 0 else 0.0


def standardised(series: Series, curve: PerPoint, noise_sd: float) -> PerPoint:
    """The residuals from a curve, each over its own noise's standard deviation."""
    return (series.y - curve) / series.extras.get("yerr", 1) / noise_sd


def misfit(scores: PerPoint, outliers: PerPoint, traits: Traits) -> tuple[str, ...]:
    """Test the residuals for what the model would not give.

    Args:
        scores: The `standardised` residuals; NaN where y is missing.
        outliers: Each point's probability of being an outlier.
        traits: The model's.

    Returns:
        A warning for each test that fails.
    """
    ordinary = scores[~np.isnan(scores) & (outliers < _ORDINARY)]
    found = _departures_from_white_noise(ordinary, correlated=traits.noise_correlation is not None)
    if share := in_noisy_stretch(outliers).mean():
        found.append(
            f"the noise is much larger in {share:.0%} of the series, whose points all count as outliers; "
            "if it grows with the level, fit the logarithm"
        )
    return tuple(found)


def _departures_from_white_noise(scores: Scores, correlated: bool) -> list[str]:
    """Correlation, unless the model expects it; heavy tails; and a changing spread.

    Each test is strict enough that a right model seldom fails it, and ignores what is too slight
    to matter in a long series.
    """
    n = len(scores)
    if n < 20 or scores.std() < 0.2:
        return []
    found = []
    if not correlated and (lagged := autocorrelation(scores)) > max(3.5 / np.sqrt(n), 0.1):
        found.append(
            f"the residuals are correlated ({lagged:.2f} at lag 1), so some changes may only be wander"
        )
    if (large := int((abs(scores) > -statistics.NormalDist().inv_cdf(0.0005 / n)).sum())) > 0:
        found.append(
            f"{large} of the residuals are too large for normal noise, so outliers may pass for changes"
        )
    spreads = [np.median(abs(part)) for part in np.array_split(scores, 3)]
    if min(spreads) > 0 and np.log(max(spreads) / min(spreads)) > max(13 / np.sqrt(n), 0.5):
        found.append(
            f"the noise is {max(spreads) / min(spreads):.1f} times larger in one third of the series "
            "than in another"
        )
    return found
