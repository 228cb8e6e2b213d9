"""Whether effects and seasons that a fit took to be constant are so, judged by its residuals.

If a coefficient differs in some stretch, the residuals there correlate with its column. So the series is cut
into 2, 4, 8, ... blocks, and the blocks' correlations are tested: the largest alone, and all together.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import PerPoint
from jaxcp.core.numerics import chi_square_score
from jaxcp.core.tuned import NEARBY, VISIBLE
from jaxcp.data.series import Series
from jaxcp.models.description import offset_columns
from jaxcp.models.protocols import Family

#: A smaller share of outliers is taken to be just that.
_FEW_OUTLIERS = 0.02


class Instability(NamedTuple):
    """The least steady covariate, and how unsteady its effect and the seasons are, in standard errors."""

    covariate: int = 0
    in_effects: float = 0.0
    in_seasons: float = 0.0


def instability(
    model: Family, series: Series, scores: PerPoint, outliers: PerPoint, changing: Sequence[int]
) -> Instability:
    """Test a model's seasons, and its effects of some covariates, against its standardised residuals."""
    columns = offset_columns(model, series.x, series.extras)
    # Many outliers may be a pattern's own misfit, and so they stay in.
    if outliers.mean() < _FEW_OUTLIERS:
        scores = np.where(outliers < 0.5, scores, np.nan)
    found = Instability()
    if "effects" in columns and changing:
        each = [unsteadiness(columns["effects"][:, [column]], scores, len(changing)) for column in changing]
        found = Instability(changing[int(np.argmax(each))], max(each))
    return (
        found._replace(in_seasons=unsteadiness(columns["seasons"], scores)) if "seasons" in columns else found
    )


def unsteadiness(columns: Float[np.ndarray, "n columns"], scores: PerPoint, tries: int = 1) -> float:
    """How far the coefficients of some columns together are from steady, allowing for so many such tests."""
    observed = ~np.isnan(scores)
    columns = columns[observed]
    errors = scores[observed].clip(-VISIBLE, VISIBLE)
    if len(errors) < 2 * NEARBY or np.mean(errors**2) < 0.01:  # Values with no noise show nothing.
        return 0.0
    # Correlated noise would pass for a changing effect of a smooth column, so both lose their correlation.
    correlation = errors[1:] @ errors[:-1] / (errors @ errors)
    errors, columns = (each[1:] - correlation * each[:-1] for each in (errors, columns))
    errors = errors / np.sqrt(np.mean(errors**2))
    columns = columns - columns.mean(axis=0)
    products = columns * errors[:, None]
    # Noise may be larger where a column is. That alone is no change in its effect.
    variances = columns**2 * np.maximum(
        np.mean(products**2, axis=0) / np.mean(columns**2, axis=0).clip(1e-300), 1
    )

    n, width = columns.shape
    levels = max(int(math.log2(n / max(NEARBY, width))), 1)
    best = 0.0
    for blocks in 2 ** np.arange(1, levels + 1):
        firsts = np.arange(blocks) * n // blocks
        sums, expected = (np.add.reduceat(each, firsts) for each in (products, variances))
        expected = expected.clip(1e-300)
        # A coefficient that is merely off throughout is steady.
        sums = sums - expected * (sums.sum(axis=0) / expected.sum(axis=0))
        squares = (sums**2 / expected).sum(axis=1)
        for square, freedom, tests in (
            (squares.max(), width, blocks),
            (squares.sum(), width * (blocks - 1), 1),
        ):
            score = float(chi_square_score(square, freedom))
            best = max(best, score**2 - 2 * math.log(2 * levels * tests * tries))
    return math.sqrt(best)
