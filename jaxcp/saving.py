"""Saving and loading fits, models and streams."""

import os
from collections.abc import Iterable
from typing import Any

from jaxcp.data.axis import Axis
from jaxcp.data.series import Series
from jaxcp.errors import InputError
from jaxcp.models import counts, kinds, lengths
from jaxcp.models.gaussian import noise, outliers as parts, polynomial
from jaxcp.online.readings import StreamRecord
from jaxcp.online.stream import Stream
from jaxcp.posterior.diagnostics import Diagnostics
from jaxcp.posterior.draws import Posterior
from jaxcp.results.fit import Fit
from jaxcp.storage import archive

_CLASSES = (
    *(Axis, Series, Posterior, Diagnostics, Fit, StreamRecord),
    *(polynomial.PiecewisePolynomial, counts.PiecewiseRate, kinds.Kind, noise.NoisePrior),
    *(parts.Autoregression, parts.Outliers, parts.Season),
    *(lengths.Constrained, lengths.Geometric, lengths.NegativeBinomial, lengths.PerUnit, lengths.Tabulated),
)


def save(value: Any, path: str | os.PathLike[str]) -> None:
    """Write a fit, a model or a stream to a file, which appears whole or not at all."""
    if isinstance(value, Fit | Stream):
        value.save(path)
    elif hasattr(value, "collapse"):
        archive.write(path, value)
    else:
        raise InputError(
            f"save takes a Fit, a model or a Stream, and then a path; not a {type(value).__name__}"
        )


def load(path: str | os.PathLike[str], *, classes: Iterable[type] = ()) -> Any:
    """Read a saved fit, model or stream. No code in the file is ever run.

    Args:
        path: The file.
        classes: Families or length laws of your own that the file uses.
    """
    value = archive.read(path, {cls.__name__: cls for cls in (*_CLASSES, *classes)})
    return Stream._restored(value) if isinstance(value, StreamRecord) else value
