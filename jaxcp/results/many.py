"""`Fits`: the results for many series, and what is asked of them all."""

import operator
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcp.core.words import plural, printable
from jaxcp.data.panels import Layout
from jaxcp.errors import InputError
from jaxcp.posterior.changes import Changepoint
from jaxcp.results import datasets, maps
from jaxcp.results.brief import FitSummary
from jaxcp.results.figures import Panels
from jaxcp.results.fit import Fit

if TYPE_CHECKING:
    from xarray import Dataset

#: The columns that every change has, and what gives each.
_COLUMNS: dict[str, Callable[[Changepoint], Any]] = {
    **{name: operator.attrgetter(name) for name in ("index", "x", "kind", "probability")},
    "x_lower": lambda change: change.interval[0],
    "x_upper": lambda change: change.interval[1],
    "size": operator.attrgetter("size"),
    "size_lower": lambda change: change.size_interval[0],
    "size_upper": lambda change: change.size_interval[1],
    **{name: operator.attrgetter(name) for name in ("order", "prominence", "end")},
}

#: And those that only some have.
_OPTIONAL = ("covariate", "channel", "channels")


class Fits(list[Any]):
    """What `fit_many` returns: a list with a `Fit`, a `FitSummary` or a `FailedFit` for each series.

    Examples:
        >>> import jaxcp, numpy as np
        >>> y = np.random.default_rng(0).normal(size=200) + 6 * (np.arange(200) >= 120)
        >>> fits = jaxcp.fit_many({"whole": y, "start": y[:100]})
        >>> fits.to_frame()[["name", "index", "kind"]].values.tolist()
        [['whole', 120, 'jump']]
    """

    def __init__(self, results: Iterable[Any] = (), layout: Layout | None = None) -> None:
        super().__init__(results)
        self._laid_out = None if layout is None else (layout, tuple(self))

    @property
    def _layout(self) -> Layout | None:
        """How the series were arranged, unless the list has been changed since."""
        layout, results = self._laid_out or (None, ())
        return layout if len(results) == len(self) and all(map(operator.is_, results, self)) else None

    def _labels(self) -> pd.DataFrame:
        if (layout := self._layout) is not None and layout.labels.shape[1]:
            return layout.labels
        return pd.DataFrame(
            {"name": [number if fit.name is None else fit.name for number, fit in enumerate(self)]}
        )

    def _listed(self, threshold: float, prominence: float | None, top: int | None) -> list[list[Changepoint]]:
        if (threshold, prominence, top) != (0.5, None, None) and any(
            isinstance(fit, FitSummary) for fit in self
        ):
            raise InputError(
                "only the default list of changes was kept: filter the table, or fit without summaries_only"
            )
        return [
            fit.changepoints(None, threshold, prominence=prominence, top=top)
            if isinstance(fit, Fit)
            else fit.changepoints()
            if fit.ok
            else []
            for fit in self
        ]

    def to_frame(
        self, threshold: float = 0.5, *, prominence: float | None = None, top: int | None = None
    ) -> pd.DataFrame:
        """The changes of all the series.

        Args:
            threshold: As for `Fit.changepoints`.
            prominence: Likewise.
            top: Likewise, in each series.

        Returns:
            A row for each change: the place of its `series` in this list, its `name`, any columns of `by` or
            coordinates, and the fields of its `Changepoint`. The intervals are `x_lower` to `x_upper` and
            `size_lower` to `size_upper`. A coordinate with one of these names gets the suffix `_label`.
        """
        listed = self._listed(threshold, prominence, top)
        changes = [change for own in listed for change in own]
        numbers = np.repeat(np.arange(len(self)), [len(own) for own in listed])
        labels = self._labels().iloc[numbers].reset_index(drop=True)
        names = labels.iloc[:, 0] if labels.shape[1] == 1 else [self[number].name for number in numbers]
        fields = {name: list(map(get, changes)) for name, get in _COLUMNS.items()}
        for name in _OPTIONAL:
            if any(getattr(change, name) not in (None, ()) for change in changes):
                fields[name] = [getattr(change, name) for change in changes]
        taken = {"series", "name", *fields}
        beside = {
            f"{label}_label" if label in taken else label: column
            for label, column in labels.items()
            if list(labels) != ["name"]
        }
        return pd.DataFrame({"series": numbers, "name": names, **beside, **fields})

    def to_xarray(
        self, threshold: float = 0.5, *, prominence: float | None = None, top: int | None = None
    ) -> "Dataset":
        """The curves and the changes, on the coordinates of the DataArray that was fitted.

        Other series get one dimension, and lie on all the values of x that any of them has.

        Args:
            threshold: As for `Fit.changepoints`.
            prominence: Likewise.
            top: Likewise, in each series.

        Returns:
            At each point, `mean` and `probability`. For each series, the `count` of its changes; and
            `largest_x`, `largest_index`, `largest_size`, `largest_kind` and `largest_probability`, of the
            change that moves its level furthest, or if none does of the most prominent. Whatever was not
            fitted is NaN, and `status` says why: it is `"fitted"`, `"empty"` or `"failed"`.
        """
        cube = None if (layout := self._layout) is None else layout.cube
        return datasets.dataset(self, self._listed(threshold, prominence, top), self._labels(), cube)

    def plot(
        self,
        ax: "Panels | None" = None,
        *,
        threshold: float = 0.5,
        prominence: float | None = None,
        top: int | None = None,
    ) -> Panels:
        """Map when each series changed most, and by how much: see `to_xarray`. For curves, see `plot_many`.

        A cube with two dimensions besides time gets two maps. Other series get a row each.

        Args:
            ax: The matplotlib axes to draw on: two for the maps, or else one.
            threshold: As for `Fit.changepoints`.
            prominence: Likewise.
            top: Likewise.

        Returns:
            The axes.
        """
        if not any(fit.ok for fit in self):
            raise InputError("there is no fit to plot")
        cube = None if (layout := self._layout) is None else layout.cube
        return maps.draw(
            self, list(map(datasets.largest, self._listed(threshold, prominence, top))), cube, ax
        )

    def __repr__(self) -> str:
        words = f"{len(self):,} series"
        if (layout := self._layout) is not None and layout.cube is not None and len(layout.cube.others) > 1:
            words += " on " + " × ".join(
                f"{size} {printable(dim)}" for dim, size in layout.cube.others.items()
            )
        empty = sum(getattr(fit, "empty", False) for fit in self)
        failed = sum(not fit.ok for fit in self) - empty
        words += f", {empty:,} empty" * bool(empty) + f", {plural(failed, 'failure')}" * bool(failed)
        return f"<Fits: {words}>"
