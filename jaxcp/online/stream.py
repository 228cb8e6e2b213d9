"""Online detection, with constant time and memory for each point."""

import inspect
import math
import os
from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Self, TypedDict, Unpack

import jax
import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from jaxcp.backend import devices
from jaxcp.core.arrays import PerPoint
from jaxcp.core.checks import read_dtype, whole_number
from jaxcp.core.keys import FILTER, PREDICT, key_for
from jaxcp.core.pytree import replace
from jaxcp.data.axis import Positions, Values
from jaxcp.data.channels import by_channel
from jaxcp.data.labelled import is_data_array, unlabelled
from jaxcp.data.resolution import repeats
from jaxcp.data.series import check_length, read_extras, read_values, without_empty_points
from jaxcp.data.standardisation import Standardisation
from jaxcp.errors import InputError, NumericalError
from jaxcp.fitting.choices import Named
from jaxcp.fitting.interface import fit
from jaxcp.fitting.options import Columns, Periods
from jaxcp.fitting.sizes import default_capacity
from jaxcp.inference.particles import Particles
from jaxcp.models.checking import check_data
from jaxcp.models.description import design, is_family, shortest_wave, with_zeros_as_low_values
from jaxcp.models.kinds import check_kind
from jaxcp.models.presets.monitoring import for_monitoring
from jaxcp.models.presets.named import AUTO
from jaxcp.models.protocols import Family, Joint
from jaxcp.models.records import Extras
from jaxcp.online import channels, monitor
from jaxcp.online.history import History, Places
from jaxcp.online.monitor import CHUNK, READING_COLUMNS, Packed, Reading
from jaxcp.online.readings import Alarm, Readings
from jaxcp.posterior import forecast
from jaxcp.posterior.draws import rows_of
from jaxcp.posterior.forecast import Basis, Past, Prediction, Query
from jaxcp.results.fit import Fit
from jaxcp.storage import objects
from jaxcp.storage.saved import SavedStream

#: After a warm-up, a preset expects jumps of at least this many noise sds, and kinks that build up
#: as much within this many points; and no more often than if one more came in this many points.
_LEAST_JUMP = 5
_KINK_POINTS = 50
_NEXT_POINTS = 100

_MOST_PARTICLES = 1_000_000

#: The part of a cycle by which rounding x may move a seasonal wave.
_PHASE_ERROR = 0.01


class StreamOptions(TypedDict, total=False):
    """The keywords of `Stream`."""

    particles: int | None
    seed: int
    dtype: DTypeLike
    threshold: float
    window: int
    device: jax.Device | str | None


class Stream:
    """A monitor that tells jumps from kinks as the data arrive.

    Args:
        model: A model object, in the units of x and y. With none to hand, see `from_fit` and
            `from_warmup`. With `Channels` it watches several sensors at once.
        particles: The filter's capacity; None picks one.
        seed: The same seed and points give the same answers, however the points are chunked.
        dtype: `"float64"` or `"float32"`.
        threshold: The probability of a new change at which an alarm fires.
        window: How many points back that change may lie.
        device: A JAX device, `"cpu"` or `"gpu"`. By default that of `jax.default_device`, or else
            the CPU, which is the quicker for a stream. It is not saved.

    Examples:
        >>> import jaxcp, numpy as np
        >>> y = np.random.default_rng(0).normal(size=200) + 6 * (np.arange(200) >= 120)
        >>> stream = jaxcp.Stream.from_warmup(y[:100])
        >>> [(alarm.start, alarm.kind) for alarm in stream.update(y[100:]).alarms]
        [(120, 'jump')]
    """

    def __init__(
        self,
        model: Family,
        particles: int | None = None,
        seed: int = 0,
        dtype: DTypeLike = "float64",
        *,
        threshold: float = 0.95,
        window: int = 100,
        device: jax.Device | str | None = None,
    ) -> None:
        if not is_family(model):
            raise InputError(
                f"Stream needs a model object, not {model!r:.40}: a preset scales itself to data, "
                "so use Stream.from_warmup(y, model=...) or Stream.from_fit(fit)"
            )
        if not (isinstance(threshold, float) and 0 < threshold < 1):
            raise InputError(f"threshold must be between 0 and 1, not {threshold!r}")
        self._model = model
        self._capacity = whole_number(
            "particles", default_capacity(model) if particles is None else particles
        )
        if self._capacity > _MOST_PARTICLES:
            raise InputError(f"a stream has a limit of {_MOST_PARTICLES:,} particles, not {self._capacity:,}")
        self._seed = whole_number("seed", seed, least=0)
        self._window = whole_number("window", window)
        self._threshold = threshold
        self._dtype = read_dtype(dtype)
        self._device = devices.choose(device)
        self._history = History()
        self._watchers: dict[Hashable, monitor.Watch] = {}
        self._reads_repeats = model.model_traits().reads_repeats
        self._furthest = _PHASE_ERROR * shortest_wave(model) / float(np.finfo(self._dtype).eps)
        self._is_joint = isinstance(model, Joint)
        self._begin(channels.centres(model) if isinstance(model, Joint) else model.model_traits().centre)

    def _begin(self, centre: Any) -> None:
        """Start the filter, which counts y from a centre so that float32 is not spent on an offset."""
        self._standardisation = Standardisation.centred(centre, self._model)
        model, threshold = jax.tree.map(
            lambda leaf: np.asarray(leaf, self._dtype),
            (self._standardisation.model_in(self._model), self._threshold),
        )
        window = np.int32(min(self._window, 2**30))
        with self._on_device():
            self._packed = monitor.begin(
                key_for(self._seed, FILTER, 0), model, threshold, window, self._capacity
            )

    def _on_device(self) -> AbstractContextManager[None]:
        return devices.on(self._device, self._dtype)

    @classmethod
    def from_fit(cls, fit: Fit, **options: Unpack[StreamOptions]) -> Self:
        """Go on from the end of a fit.

        Args:
            fit: The fit.
            **options: The keywords of `Stream`.

        Returns:
            A stream with the fit's model that has seen the fit's data.
        """
        stream = cls(fit.model, **options)
        series = fit._series
        stream._take(series.y, Places(series.x, series.axis), series.extras, stream._history)
        return stream

    @classmethod
    def from_warmup(
        cls,
        y: Values,
        *,
        x: Positions | None = None,
        model: str | Family = "auto",
        period: Periods | None = None,
        covariates: Values | None = None,
        yerr: Values | None = None,
        exposure: Values | None = None,
        progress: bool | None = None,
        trials: Values | None = None,
        fixed_effects: Columns = (),
        **options: Unpack[StreamOptions],
    ) -> Self:
        """Learn a model on a first stretch of data, and go on from its end.

        A quiet stretch shows how large the noise is but not how large or frequent changes are. So a
        preset is set to expect jumps of at least 5 noise sds, and kinks that build up as much within
        50 points; and no more often than if one more change came in the next 100 points. `"auto"`
        always allows kinks, and changes in the noise. Later values need not be of the first ones' kind,
        so it takes them for counts or proportions only if an exposure or trials are given.

        Args:
            y: The values of the first stretch, with a column for each channel if there are several.
            x: As for `fit`.
            model: As for `fit`.
            period: As for `fit`.
            covariates: As for `fit`.
            yerr: As for `fit`.
            exposure: As for `fit`.
            progress: As for `fit`.
            trials: As for `fit`.
            fixed_effects: As for `fit`.
            **options: The keywords of `Stream`.

        Returns:
            A stream that has seen the first stretch.
        """
        inspect.signature(cls).bind(model, **options)  # A misspelt keyword should not wait for the fit.
        fitted = fit(
            y,
            x=x,
            model=Named(AUTO, for_stream=True) if model == "auto" else model,  # type: ignore[arg-type]
            period=period,
            covariates=covariates,
            yerr=yerr,
            exposure=exposure,
            progress=progress,
            trials=trials,
            fixed_effects=fixed_effects,
            seed=options.get("seed", 0),
            device=options.get("device"),
        )
        series = fitted._series
        least_scales = _LEAST_JUMP * series.error_bar * np.array([1, 1 / (_KINK_POINTS * series.spacing), 0])
        hazard = (len(fitted.changepoints(prominence=0)) + 1) / (len(series.y) + _NEXT_POINTS)
        if isinstance(model, str):
            fitted.model = for_monitoring(fitted.model, least_scales, hazard, watches_all=model == "auto")
        return cls.from_fit(fitted, **options)

    # Taking in points

    def update(
        self,
        y: Values,
        *,
        x: Positions | None = None,
        covariates: Values | None = None,
        yerr: Values | None = None,
        exposure: Values | None = None,
        trials: Values | None = None,
    ) -> Readings:
        """Take in one point or many. After an error the stream is as it was.

        Args:
            y: A value or a sequence of values; NaN is a missing one. With channels, a row with a value for
                each, or a table of such rows.
            x: Their positions, which must not go backwards. By default a Series' index, or else
                steps of the mean spacing so far, starting from 0, 1, 2, ....
            covariates: A row for each point, if the model has any.
            yerr: Error bars.
            exposure: For counts, the exposure of each. With channels this, or `trials`, may be like y.
            trials: For proportions, the number of trials of each.

        Returns:
            What the stream knew just after each point, and the alarms that fired.
        """
        given = {"covariates": covariates, "yerr": yerr, "exposure": exposure, "trials": trials}
        values, own = self._read(y)
        x = own if x is None else x
        history = self._history.ready_for(x)
        where = history.read_positions(x, len(values))
        check_length("x", where.numbers, values)
        if covariates is not None and len(values) == 1:
            given["covariates"] = np.ma.asanyarray(covariates).reshape(1, -1)
        if isinstance(self._model, Joint):
            values, extras = channels.with_extras(self._model, values, given)
        else:
            values = without_empty_points(values, given)
            extras = read_extras(given, values)
        return self._take(values, where, extras, history)

    def _read(self, y: Values) -> tuple[np.ndarray, pd.Index | None]:
        """The values, and any x that comes with them. If x is a number, a coordinate's dates are not it."""
        takes_dates = not self._history.points or self._history.axis.kind != "number"
        is_labelled = is_data_array(y)
        y, x = unlabelled(y, is_row=self._is_joint) if is_labelled else (y, None)
        if x is not None and not takes_dates and x.dtype.kind not in "iuf":
            x = None
        if self._is_joint:
            y = channels.as_table(self._model, y, takes_dates)
        if not is_labelled and isinstance(y, pd.Series | pd.DataFrame):
            x = y.index
        return channels.read_rows(y) if self._is_joint else read_values(y), x

    def _take(self, y: PerPoint, where: Places, extras: Extras, history: History) -> Readings:
        x = where.numbers
        if not len(y):
            return Readings(x, y, y, y, y, [])
        y = with_zeros_as_low_values(self._model, y)
        check_data(self._model, y, extras)
        places = x.tolist()
        if max(-places[0], places[-1]) > self._furthest:
            raise InputError(
                f"beyond an x of {self._furthest:.3g}, {self._dtype} loses the phase of this model's season: "
                "use float64, or count x from a nearer origin"
            )
        gaps = history.gaps(where)
        values = self._standardisation.y_in(self._model.without_offset(x, y, extras)).tolist()
        if self._reads_repeats:
            extras = {**extras, "repeated": repeats(y, history.last_value)}
        packed, rows = self._filter(places, gaps, values, extras)

        log_evidence = history.log_evidence
        kinds_end = READING_COLUMNS + len(self._model.kinds)
        table = []
        alarms = []
        for row, numbers in enumerate(rows):
            now: Reading[float] = Reading(*numbers[:READING_COLUMNS])
            log_evidence += now.log_predictive
            if self._is_joint:
                is_missing = all(map(math.isnan, values[row]))
                reading, took_part = channels.reading(numbers[kinds_end:], self._standardisation)
            else:
                is_missing = math.isnan(values[row])
                level = self._standardisation.y_out(now.level)
                reading, took_part = (level, now.level_sd, now.slope, now.slope_sd), ()
            table.append((0.0 if is_missing else -now.log_predictive, *reading))
            if now.fired:
                index = history.points + row
                kind, probability = self._likeliest(numbers[READING_COLUMNS:kinds_end])
                alarms.append(
                    Alarm(index, where.label(row), index - int(now.age), kind, probability, took_part)
                )
        if not math.isfinite(log_evidence):
            raise NumericalError(
                "the log evidence is not finite: check that the model's scales suit the data, and use float64"
            )
        self._packed = packed
        self._history = History(
            axis=where.axis,
            points=history.points + len(y),
            steps=history.steps + len(gaps) - gaps.count(0),
            first=history.first if history.points else places[0],
            last=places[-1],
            log_evidence=log_evidence,
            reading=table[-1][1:],
            last_value=_last_observed(y, history.last_value),
            last_tick=where.ticks[-1] if where.ticks else None,
        )
        columns = np.array(table).T
        levels, level_sds, slopes, slope_sds = (
            columns[1:].reshape(4, -1, len(y)).mT if self._is_joint else columns[1:]
        )
        return Readings(columns[0], levels, level_sds, slopes, slope_sds, alarms)

    def _filter(
        self, x: Sequence[float], gaps: Sequence[float], y: Sequence[Any], extras: Extras
    ) -> tuple[Packed, list[list[float]]]:
        """The monitor after some points, and the rows of its `ReadingTable`."""
        columns = zip(*y, strict=True) if self._is_joint else [y]
        points = [(*point, 1.0) for point in zip(x, gaps, *columns, strict=True)]
        packed = self._packed
        rows = []
        for first in range(0, len(points), CHUNK):
            chunk = points[first : first + CHUNK]
            table = np.zeros((CHUNK, len(chunk[0])), self._dtype)
            table[: len(chunk)] = chunk
            more = {
                name: np.resize(values[first : first + CHUNK], (CHUNK, *values.shape[1:])).astype(self._dtype)
                for name, values in extras.items()
            }
            if (
                watch := self._watchers.get(shapes := tuple([(name, a.shape) for name, a in more.items()]))
            ) is None:
                with self._on_device():
                    watch = self._watchers[shapes] = monitor.watcher(packed, table, more)
            floats, integers, readings = watch(packed.floats, packed.integers, table, more)
            packed = Packed(floats, integers, packed.layout)
            rows += np.asarray(readings)[: len(chunk)].tolist()
        return packed, rows

    def _likeliest(self, by_kind: Sequence[float]) -> tuple[str, float]:
        """The name of the likeliest kind of new change, and the probability of any."""
        by_name: dict[str, float] = {}
        for kind, chance in zip(self._model.kinds, by_kind, strict=True):
            by_name[kind.name] = by_name.get(kind.name, 0.0) + chance
        likeliest = max(by_name, key=by_name.__getitem__)
        return likeliest, min(sum(by_name.values()), 1.0)

    # The present and the future

    @property
    def model(self) -> Any:
        """The model, in the user's units."""
        return self._model

    @property
    def count(self) -> int:
        """The number of points so far, missing ones included."""
        return self._history.points

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood of the points so far."""
        return self._history.log_evidence

    @property
    def _reading(self) -> Sequence[Any]:
        if not isinstance(self._model, Joint):
            return self._history.reading
        return list(np.resize(self._history.reading, (4, self._model.channels)))

    @property
    def level(self) -> tuple[Any, Any]:
        """The mean and standard deviation of the curve at the last point, without seasons; by channel."""
        mean, sd, _, _ = self._reading
        return mean, sd

    @property
    def slope(self) -> tuple[Any, Any]:
        """The mean and standard deviation of the slope at the last point, per unit of x; likewise."""
        _, _, mean, sd = self._reading
        return mean, sd

    def start_probabilities(self, kind: str | None = None) -> pd.Series:
        """Where the current segment started.

        Args:
            kind: Only starts with a change of this kind; by default any start.

        Returns:
            The probability of each start, by its index.
        """
        names = [each.name for each in self._model.kinds]
        check_kind(kind, names)
        log_weights, starts, kinds, _ = self._packed.on_host().state.particles
        # The last entry is for the first segment.
        wanted = np.array([*(kind in (None, name) for name in names), kind is None])
        chosen = wanted[kinds] & (log_weights > -np.inf)
        places, which = np.unique(starts[chosen], return_inverse=True)
        chances = np.bincount(which, np.exp(log_weights[chosen].astype(float)), len(places))
        return pd.Series(chances, pd.Index(places, name="start"), float, name="probability")

    def change_probability(self, within: int = 10, kind: str | None = None) -> float:
        """How probable a recent change is.

        Args:
            within: How many of the last points count as recent.
            kind: Only if the latest change was of this kind; by default any.

        Returns:
            The probability that the current segment started among those points.
        """
        chances = self.start_probabilities(kind)
        recent = chances.index.to_numpy() >= max(self.count - whole_number("within", within), 1)
        return min(float(chances.to_numpy()[recent].sum()), 1.0)

    def predict(
        self,
        x: Positions,
        *,
        draws: int = 1000,
        covariates: Values | None = None,
        yerr: Values | None = None,
        exposure: Values | None = None,
        trials: Values | None = None,
    ) -> Prediction:
        """The curve at and beyond the last point, allowing for changes yet to come.

        A stream keeps no history, so before the last point it can only carry the current segment
        back. Use `fit` to look into the past.

        Args:
            x: The places, in any order.
            draws: The number of draws.
            covariates: As for `Fit.predict`.
            yerr: As for `Fit.predict`.
            exposure: As for `Fit.predict`.
            trials: As for `Fit.predict`.

        Returns:
            Draws of the curve and of new observations.
        """
        history = self._history
        if not (history.points and np.isfinite(self.level[1]).all()):
            raise InputError("the stream has not yet seen enough points to predict: update it first")
        extras = {"covariates": covariates, "yerr": yerr, "exposure": exposure, "trials": trials}
        model = self._model
        given = by_channel(extras, model.channels, model.names) if isinstance(model, Joint) else [extras]
        queries = [Query.read(history.axis, x, own, whole_number("draws", draws)) for own in given]
        with self._on_device():
            now = jax.device_get(monitor.present(key_for(self._seed, PREDICT, 2), self._packed, draws))
        if not isinstance(model, Joint):
            return self._predicted(model, self._standardisation, now, queries[0], self._seed)
        own = channels.each_alone(model, self._standardisation, now)
        return forecast.joined(
            [self._predicted(*each, queries[k], self._seed * len(own) + k) for k, each in enumerate(own)]
        )

    def _predicted(
        self, model: Family, units: Standardisation, now: Any, query: Query, seed: int
    ) -> Prediction:
        """The forecast of one series, from its `Present` in the engine's units."""
        history = self._history
        traits = model.model_traits()
        terms = traits.terms or 1
        state = np.hstack(
            [units.coefficients_out(now.state[:, :terms]), units.deviations_out(now.state[:, terms:])]
        )
        noise_sd = units.noise_sd_out(now.noise_sd)
        inside = query.x <= history.last
        back = query.x[inside] - history.last
        trend = state[:, :terms] @ back ** np.arange(terms)[:, None]
        if traits.hidden_in_curve or traits.coefficients:
            trend += state[:, terms:] @ design(model, query.x[inside], rows_of(query.extras, inside)).T
        past = Past(trend, np.outer(noise_sd, np.ones_like(back)))
        basis = Basis(model, past, now._replace(state=state, noise_sd=noise_sd))
        return forecast.predict([basis], query, history.last, history.spacing, seed, self._device)

    def __repr__(self) -> str:
        return f"<Stream: {self.count:,} points, log evidence {self.log_evidence:.1f}>"

    # Saving and copying

    def _checkpoint(self) -> tuple[Packed, History]:
        """All that an update replaces. Neither is ever changed in place."""
        return self._packed, self._history

    def _go_back(self, checkpoint: tuple[Packed, History]) -> None:
        self._packed, self._history = checkpoint

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the stream to a file from which `jaxcp.load` resumes it exactly.

        Args:
            path: The file. It appears whole or not at all.
        """
        objects.write(path, self._as_saved())

    def _as_saved(self) -> SavedStream:
        now = self._packed.on_host()
        particles = now.state.particles
        return SavedStream(
            model=self._model,
            particles=self._capacity,
            seed=self._seed,
            dtype=self._dtype,
            threshold=self._threshold,
            window=self._window,
            axis=self._history.axis,
            count=self._history.points,
            steps=self._history.steps,
            first=self._history.first,
            last=self._history.last,
            log_evidence=self._history.log_evidence,
            reading=self._history.reading,
            last_value=self._history.last_value,
            last_tick=self._history.last_tick,
            centre=self._standardisation.units.y_origin,
            first_unannounced=int(now.first_unannounced),
            log_weights=np.asarray(particles.log_weights),
            starts=np.asarray(particles.starts),
            kinds=np.asarray(particles.kinds),
            belief=tuple(jax.tree.leaves(particles.belief)),
        )

    @classmethod
    def _from_saved(cls, saved: SavedStream) -> Self:
        """Raises `ValueError` if the particles are not those of the model."""
        stream = cls(
            saved.model,
            saved.particles,
            saved.seed,
            saved.dtype,
            threshold=saved.threshold,
            window=saved.window,
        )
        if saved.centre is not None:
            stream._begin(saved.centre)
        stream._history = History(
            saved.axis,
            saved.count,
            saved.steps,
            saved.first,
            saved.last,
            saved.log_evidence,
            saved.reading,
            saved.last_value,
            saved.last_tick,
        )
        new = stream._packed.on_host()
        leaves, structure = jax.tree.flatten(new.state.particles)
        arrays = [saved.log_weights, saved.starts, saved.kinds, *saved.belief]
        if [array.shape for array in arrays] != [leaf.shape for leaf in leaves]:
            raise ValueError("its particles do not have the shape that its model gives them")
        particles: Particles = jax.tree.unflatten(structure, arrays)
        state = replace(new.state, particles=particles, count=np.array(saved.count, np.int32))
        stream._packed = Packed.of(
            new._replace(state=state, first_unannounced=np.array(saved.first_unannounced, np.int32))
        )
        return stream

    def __getstate__(self) -> dict[str, Any]:
        """On the host, where float64 survives unpickling. A copy finds its device by platform and number."""
        device = self._device.platform, self._device.id
        return vars(self) | {"_device": device, "_packed": self._packed.on_host(), "_watchers": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        here = [*jax.local_devices(), *devices.host().client.local_devices()]
        same = [device for device in here if (device.platform, device.id) == state["_device"]]
        vars(self).update(state)
        self._device = same[0] if same else devices.choose(None)
        self._packed = Packed.of(state["_packed"])


def _last_observed(y: np.ndarray, before: Any) -> Any:
    """The last value that is not missing, in each channel; or else the one `before`."""
    if y.ndim > 1:
        return np.array(list(map(_last_observed, y.T, np.broadcast_to(before, y.shape[1]))))
    return next((value for value in reversed(y.tolist()) if not math.isnan(value)), before)
