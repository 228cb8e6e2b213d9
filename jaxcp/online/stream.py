"""Online detection, with constant time and memory for each point."""

import inspect
import itertools
import math
import os
from contextlib import AbstractContextManager
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxcp.backend import devices
from jaxcp.backend.machine import check_size
from jaxcp.core.keys import FILTER, PREDICT, key_for
from jaxcp.core.pytree import replace, whole_number
from jaxcp.data.axis import Axis, read_axis, to_text
from jaxcp.data.series import check_length, read_extras, read_values
from jaxcp.errors import InputError, NumericalError
from jaxcp.fitting.interface import fit
from jaxcp.fitting.options import default_capacity, read_dtype
from jaxcp.fitting.pipeline import check_extras
from jaxcp.models import presets
from jaxcp.models.protocols import Units
from jaxcp.online import monitor as watching
from jaxcp.online.monitor import Packed
from jaxcp.online.readings import Alarm, Readings, StreamRecord
from jaxcp.posterior import forecast
from jaxcp.posterior.draws import check_kind
from jaxcp.posterior.forecast import Prediction, Present
from jaxcp.results.fit import Fit
from jaxcp.storage import archive

_MOST_POINTS = 2**31 - 2


class Stream:
    """A monitor that tells jumps from kinks as the data arrive.

    Args:
        model: A model object, in the units of x and y. With none to hand, see `from_fit` and
            `from_warmup`.
        particles: The filter's capacity; None picks one.
        seed: The same seed and points give the same answers, however the points are chunked.
        dtype: `"float64"` or `"float32"`.
        threshold: The probability of a new change at which an alarm fires.
        window: How many points back that change may lie.
        device: A JAX device, `"cpu"` or `"gpu"`. By default that of `jax.default_device`, or else
            the CPU, which is the quicker for a stream. It is not saved.
    """

    def __init__(
        self,
        model: Any,
        particles: int | None = None,
        seed: int = 0,
        dtype: Any = "float64",
        *,
        threshold: float = 0.95,
        window: int = 100,
        device: jax.Device | str | None = None,
    ) -> None:
        if not hasattr(model, "collapse"):
            raise InputError(
                f"Stream needs a model object, not {model!r:.40}: a preset scales itself to data, "
                "so use Stream.from_warmup(y, model=...) or Stream.from_fit(fit)"
            )
        if not (isinstance(threshold, float) and 0 < threshold < 1):
            raise InputError(f"threshold must be between 0 and 1, not {threshold!r}")
        capacity = whole_number("particles", default_capacity(model) if particles is None else particles)
        seed, window = whole_number("seed", seed, least=0), whole_number("window", window)
        self._record = StreamRecord(model, capacity, seed, read_dtype(dtype), threshold, window)
        self._device = devices.choose(device)
        # The engine sees y from the model's level, so that float32 is not spent on an offset.
        self._origin = float(getattr(model, "level", 0.0))
        inner = jax.device_get(model).in_units(Units(y_origin=-self._origin))
        if inner is None:
            inner, self._origin = model, 0.0
        with self._on_device():
            inner = jax.tree.map(lambda leaf: np.asarray(leaf, self._record.dtype), inner)
            rule = np.array([threshold, min(window, 2**30)], self._record.dtype)
            self._packed = watching.begin(key_for(seed, FILTER, 0), inner, rule, capacity)

    @classmethod
    def from_fit(cls, fit: Fit, **options: Any) -> Self:
        """A stream with the fit's model that has seen the fit's data. The keywords are `Stream`'s."""
        stream = cls(fit.model, **options)
        stream._take(fit._series.y, fit._series.x, fit._series.extras, fit._series.axis)
        return stream

    @classmethod
    def from_warmup(
        cls,
        y: Any,
        *,
        x: Any = None,
        model: Any = "auto",
        period: Any = None,
        covariates: Any = None,
        yerr: Any = None,
        exposure: Any = None,
        progress: bool | None = None,
        **options: Any,
    ) -> Self:
        """Learn a model on a first stretch of data, and go on from its end.

        A quiet stretch shows how large the noise is but not how large or frequent changes are. So a
        preset is set to expect jumps of at least 5 noise sds, and kinks that build up as much within
        50 points; and no more often than if one more change came in the next 100 points. `"auto"`
        always allows kinks. The named keywords are those of `fit`, and the rest `Stream`'s.
        """
        inspect.signature(cls).bind(model, **options)  # A misspelt keyword should not wait for the fit.
        given = {"period": period, "covariates": covariates, "yerr": yerr, "exposure": exposure}
        shared = {name: options[name] for name in ("seed", "device") if name in options}
        fitted = fit(y, x=x, model=model, progress=progress, **given, **shared)
        if isinstance(model, str) and hasattr(fitted.model, "scales"):
            series, seen = fitted._series, len(fitted.changepoints(prominence=0))
            fitted.model = presets.watchful(
                presets.with_slopes(fitted.model) if model == "auto" else fitted.model,
                5 * series.bar * np.array([1, 1 / (50 * series.spacing), 0]),
                (seen + 1) / (len(series.y) + 100),
            )
        return cls.from_fit(fitted, **options)

    def _on_device(self) -> AbstractContextManager[None]:
        return devices.on(self._device, self._record.dtype)

    def update(
        self, y: Any, *, x: Any = None, covariates: Any = None, yerr: Any = None, exposure: Any = None
    ) -> Readings:
        """Take in one point or many. After an error the stream is as it was.

        Args:
            y: A value or a sequence of values; NaN is a missing one.
            x: Their positions, which must not go backwards. By default a Series' index, or else
                steps of the mean spacing so far, starting from 0, 1, 2, ....
            covariates: A row for each point, if the model has any.
            yerr: Error bars.
            exposure: For counts, the exposure of each.
        """
        record, values = self._record, read_values(y)
        x = y.index if x is None and isinstance(y, pd.Series | pd.DataFrame) else x
        axis = record.axis
        if x is None:
            numbers = np.array(
                [record.last + self._spacing * (i + bool(record.count)) for i in range(len(values))]
            )
        elif record.count:
            numbers = axis.numbers(x)
        else:
            numbers, axis = read_axis([x] if np.ndim(x) == 0 else x)
        check_length("x", numbers, values)
        covariates = (
            np.reshape(covariates, (1, -1)) if covariates is not None and len(values) == 1 else covariates
        )
        return self._take(
            values,
            numbers,
            read_extras({"covariates": covariates, "yerr": yerr, "exposure": exposure}, values),
            axis,
        )

    @property
    def _spacing(self) -> float:
        record = self._record
        return (record.last - record.first) / record.steps if record.steps else 1.0

    def _take(self, y: np.ndarray, x: np.ndarray, extras: dict[str, np.ndarray], axis: Axis) -> Readings:
        record, model = self._record, self._record.model
        if not len(y):
            return Readings(y, y, y, y, y, [])
        check_extras(model, extras)
        model.check(y)
        # A live stream takes one point at a time, and for that plain Python is quicker than NumPy.
        places = x.tolist()
        gaps = [
            b - a for a, b in zip([record.last if record.count else places[0], *places], places, strict=False)
        ]
        if min(gaps) < 0:
            at = next(row for row, gap in enumerate(gaps) if gap < 0)
            now, before = to_text(axis.label(x[at])), to_text(axis.label(x[at] - gaps[at]))
            raise InputError(
                f"x goes backwards at position {at}, from {before} to {now}: a stream takes points in order"
            )
        if record.count + len(y) > _MOST_POINTS:
            raise InputError(
                f"a stream takes at most {_MOST_POINTS:,} points: start a new one from this one's model"
            )

        shifted = (y - (self._origin + model.regression(x, extras))).tolist()
        rows, packed = self._filter(list(zip(places, gaps, shifted, itertools.repeat(1.0))), extras)
        log_evidence, table, alarms = record.log_evidence, [], []
        for row, (term, level, level_sd, slope, slope_sd, alarm, delay, *chances) in enumerate(rows):
            log_evidence += term
            table.append(
                (0.0 if math.isnan(shifted[row]) else -term, level + self._origin, level_sd, slope, slope_sd)
            )
            if alarm:
                alarms.append(self._alarm(record.count + row, axis.label(places[row]), int(delay), chances))
        if not math.isfinite(log_evidence):
            raise NumericalError(
                "the log evidence is not finite: check that the model's scales suit the data, and use float64"
            )
        record = replace(
            record,
            axis=axis,
            count=record.count + len(y),
            steps=record.steps + len(gaps) - gaps.count(0),
            first=record.first if record.count else places[0],
            last=places[-1],
            log_evidence=log_evidence,
            reading=table[-1][1:],
        )
        self._packed, self._record = packed, record
        surprise, level, level_sd, slope, slope_sd = np.array(table).T
        return Readings(surprise, level, level_sd, slope, slope_sd, alarms)

    def _filter(self, points: list[Any], extras: dict[str, np.ndarray]) -> tuple[list[list[float]], Packed]:
        packed, rows, dtype, size = self._packed, [], self._record.dtype, watching.CHUNK
        with self._on_device():
            for first in range(0, len(points), size):
                chunk, table = points[first : first + size], np.zeros((size, 4), dtype)
                table[: len(chunk)] = chunk
                more = {
                    name: np.resize(a[first : first + size], (size, *a.shape[1:])).astype(dtype)
                    for name, a in extras.items()
                }
                packed, readings = watching.watch(packed, table, more)
                rows += np.asarray(readings)[: len(chunk)].tolist()
        return rows, packed

    def _alarm(self, index: int, x: Any, delay: int, by_kind: list[float]) -> Alarm:
        chances: dict[str, float] = {}
        for kind, chance in zip(self.model.kinds, by_kind, strict=True):
            chances[kind.name] = chances.get(kind.name, 0.0) + float(chance)
        return Alarm(
            index, x, index - delay, max(chances, key=chances.__getitem__), min(sum(chances.values()), 1.0)
        )

    @property
    def model(self) -> Any:
        return self._record.model

    @property
    def count(self) -> int:
        """The number of points so far, missing ones included."""
        return self._record.count

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood of the points so far."""
        return self._record.log_evidence

    @property
    def level(self) -> tuple[float, float]:
        """The mean and standard deviation of the curve at the last point, without seasons."""
        return self._record.reading[0], self._record.reading[1]

    @property
    def slope(self) -> tuple[float, float]:
        """The mean and standard deviation of the slope at the last point, per unit of x."""
        return self._record.reading[2], self._record.reading[3]

    def start_probabilities(self, kind: str | None = None) -> pd.Series:
        """P(the current segment started at each index), with a change of this kind or in any way."""
        check_kind(kind, [each.name for each in self.model.kinds])
        log_weights, starts, kinds = jax.device_get(self._packed).parts()[1].particles[:3]
        chosen = np.array([*(kind in (None, each.name) for each in self.model.kinds), kind is None])[
            kinds
        ] & (log_weights > -np.inf)
        places, which = np.unique(starts[chosen], return_inverse=True)
        chances = np.bincount(which, np.exp(log_weights[chosen].astype(float)), len(places))
        return pd.Series(chances, pd.Index(places, name="start"), float, name="probability")

    def change_probability(self, within: int = 10, kind: str | None = None) -> float:
        """P(a change in the last `within` points); with `kind`, that the latest was of that kind."""
        chances = self.start_probabilities(kind)
        recent = chances.index.to_numpy() >= max(self.count - whole_number("within", within), 1)
        return min(float(chances.to_numpy()[recent].sum()), 1.0)

    def predict(
        self, x: Any, *, draws: int = 1000, covariates: Any = None, yerr: Any = None, exposure: Any = None
    ) -> Prediction:
        """The curve at and beyond the last point, allowing for changes yet to come.

        A stream keeps no history, so before the last point it can only carry the current segment
        back. Use `fit` to look into the past.
        """
        record = self._record
        if not (record.count and np.isfinite(record.reading[1] or 0)):
            raise InputError("the stream has not yet seen enough points to predict: update it first")
        places = record.axis.numbers(x)
        check_size(whole_number("draws", draws), len(places))
        extras = read_extras({"covariates": covariates, "yerr": yerr, "exposure": exposure}, places)
        with self._on_device():
            state, sd, age, kind = jax.device_get(
                watching.present(key_for(record.seed, PREDICT, 2), self._packed, draws)
            )
        state = state + self._origin * np.eye(state.shape[1])[0]
        back = places[places <= record.last] - record.last
        terms = getattr(self.model, "terms", 1)
        past = state[:, :terms] @ back ** np.arange(terms)[:, None], np.outer(sd, np.ones(len(back)))
        now = Present(state, sd.astype(float), age, kind)
        return forecast.predict(
            self.model,
            record.axis.labels(places),
            places,
            extras,
            past,
            now,
            record.last,
            self._spacing,
            record.seed,
            self._device,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the stream to a file from which `jaxcp.load` resumes it exactly."""
        _, state, _, quiet = jax.device_get(self._packed).parts()
        archive.write(
            path, replace(self._record, state=tuple(jax.tree.leaves(state.particles)), quiet=int(quiet))
        )

    @classmethod
    def _restored(cls, record: StreamRecord) -> Self:
        stream = cls(
            record.model,
            record.particles,
            record.seed,
            record.dtype,
            threshold=record.threshold,
            window=record.window,
        )
        model, state, rule, _ = jax.device_get(stream._packed).parts()
        particles = jax.tree.unflatten(jax.tree.structure(state.particles), record.state)
        state = replace(state, particles=particles, count=np.array(record.count, np.int32))
        stream._packed = Packed.of(model, state, rule, np.array(record.quiet, np.int32))
        stream._record = replace(record, state=())
        return stream

    def __getstate__(self) -> dict[str, Any]:
        """On the host, where float64 survives unpickling. A copy finds its device by platform and number."""
        device = self._device.platform, self._device.id
        return vars(self) | {"_device": device, "_packed": jax.device_get(self._packed).parts()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        here = [*jax.local_devices(), *devices.host().client.local_devices()]
        same = [device for device in here if (device.platform, device.id) == state["_device"]]
        vars(self).update(state)
        self._device = same[0] if same else devices.choose(None)
        self._packed = Packed.of(*state["_packed"])

    def __repr__(self) -> str:
        return f"<Stream: {self.count:,} points, log evidence {self.log_evidence:.1f}>"
