"""Which covariates may change their effects, and whether those can be told apart."""

from collections.abc import Sequence

import numpy as np

from jaxcp.data.series import Series
from jaxcp.errors import InputError

#: A column is taken to be a sum of others if they leave less than this share of its standard deviation.
_COLLINEAR = 1e-7


def changing_columns(series: Series, fixed_effects: Sequence[str | int]) -> list[int]:
    """The covariates that the user has not named, by name or by number from 0."""
    labels = series.covariates
    numbers = {label: number for number, label in enumerate(labels)} | {k: k for k in range(len(labels))}
    for label in fixed_effects:
        if label not in numbers:
            known = (
                f"the covariates are {', '.join(map(repr, labels))}" if labels else "no covariates were given"
            )
            raise InputError(f"fixed_effects names {label!r}, but {known}")
    return sorted(set(range(len(labels))) - {numbers[label] for label in fixed_effects})


def check_independent(series: Series) -> None:
    """Refuse a covariate whose effect cannot be told from the level, or from those of the ones before it."""
    labels = series.covariates
    if not labels:
        return
    table = series.extras["covariates"][series.observed]
    if (constant := np.flatnonzero(np.ptp(table, axis=0) == 0)).size:
        raise InputError(
            f"covariate {labels[constant[0]]!r} is constant wherever y is known, and the model has a level "
            "already: leave it out"
        )
    if len(table) <= len(labels) + 1:
        raise InputError(
            f"{len(labels)} covariates need at least {len(labels) + 2} values of y, not {len(table)}"
        )
    centred = table - table.mean(axis=0)
    centred = centred / abs(centred).max(axis=0)
    triangle = np.asarray(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r"))
    if (wrong := np.flatnonzero(abs(np.diag(triangle)) < _COLLINEAR)).size:
        column = wrong[0]
        weights = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
        others = ", ".join(repr(labels[k]) for k in np.flatnonzero(abs(weights) > _COLLINEAR**0.5))
        raise InputError(
            f"covariate {labels[column]!r} is collinear with {others}, so their effects cannot be told "
            "apart: leave one out"
        )
