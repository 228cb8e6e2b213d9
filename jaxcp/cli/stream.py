"""`jaxcp stream`."""

import argparse
import contextlib
import dataclasses
import json
import math
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcp
from jaxcp.backend import devices
from jaxcp.backend.machine import interruptible
from jaxcp.cli.fingerprint import Fingerprint
from jaxcp.cli.output import OutputError, say, show
from jaxcp.cli.resuming import unseen
from jaxcp.cli.shared import covariates_in, model_in, request_of, start_engine
from jaxcp.cli.state import Saver, locked
from jaxcp.core.words import plural
from jaxcp.data import zones
from jaxcp.data.axis import Label, read_axis, to_json, to_text
from jaxcp.data.files.arrivals import Arrivals
from jaxcp.data.files.lines import Point, points
from jaxcp.data.files.sources import opened
from jaxcp.data.series import Series, read_extras, without_empty_points
from jaxcp.errors import FitWarning, InputError
from jaxcp.models.checking import check_data
from jaxcp.models.description import with_zeros_as_low_values
from jaxcp.models.presets.named import PRESETS, preset_for
from jaxcp.models.protocols import Joint
from jaxcp.models.records import Extras
from jaxcp.online.history import History
from jaxcp.online.readings import Readings
from jaxcp.online.stream import Stream
from jaxcp.saving import load_with_bookmark
from jaxcp.storage import objects
from jaxcp.storage.saved import Bookmark, Bookmarked


def command(arguments: argparse.Namespace) -> int:
    if arguments.warmup < 5 or arguments.every < 0 or not 0 < arguments.threshold < 1:
        raise InputError("--warmup must be 5 or more, --every 0 or more, and --threshold between 0 and 1")
    with locked(arguments.state), opened(arguments.file) as file:
        monitor = _Monitor(arguments)
        try:
            return _watch(monitor, Arrivals(file, arguments.encoding, monitor.waiting), arguments)
        except OutputError:
            if arguments.state:
                say(f"stopping after {plural(monitor.count, 'point')}: the next run must be given the rest")
            raise
        finally:
            monitor.saver.save()


def _watch(monitor: "_Monitor", arrivals: Arrivals, arguments: argparse.Namespace) -> int:
    request = request_of(arguments)
    history = monitor.history
    if history.points and history.axis.kind == "number" and request.date_format is None:
        request = dataclasses.replace(request, date_format="none")  # 202401 goes on as it began.
    monitor.keep_up()  # The last run may have ended while it learnt.
    items = points(arrivals, request, say, monitor.seen.units)
    if not arguments.all_new:
        items = unseen(items, monitor.seen, history, arguments.skip_seen, lambda: arrivals.would_wait)
    status = 0
    for item in items:
        try:
            if isinstance(item, InputError):
                raise item
            monitor.take(item)
        except InputError as error:
            monitor.seen.refused += 1
            if not arguments.keep_going:
                raise
            say(f"skipped {error}")
            status = 2
        monitor.keep_up()
    if monitor.count > history.points and not monitor.seen.refused:
        monitor.seen.is_cut = arrivals.is_cut
    monitor.finish()
    return status


def _emit(event: str, **fields: object) -> None:
    finite = {
        name: None if isinstance(v, float) and not math.isfinite(v) else v for name, v in fields.items()
    }
    show(json.dumps({"event": event, **finite}))


class _Monitor:
    """A stream, or before it the warm-up points, and the file that keeps either."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        chosen = start_engine(arguments)
        device = devices.choose(arguments.device)  # A warm-up should not have to end before this fails.
        self._arguments = arguments
        self._model = model_in(chosen)
        # Counting 0, 1, 2, ... would put a fit's season out of phase, or its slopes in other units.
        self._needs_x = isinstance(chosen, jaxcp.Fit) and (
            chosen.model.model_traits().periodic or not math.isclose(chosen._series.spacing, 1)
        )
        self._options = {
            name: getattr(arguments, name) for name in ("particles", "seed", "threshold", "device")
        }
        self._held: Stream | Series | None = None
        bookmark = None
        if arguments.state and Path(arguments.state).exists():
            with jax.default_device(device):
                self._held, bookmark = load_with_bookmark(arguments.state)
            if not isinstance(self._held, Stream | Series):
                raise InputError(
                    f"--state {arguments.state} holds no stream: pass a saved fit or model as --model"
                )
            say(f"going on from point {self.count:,}, with the model and settings in {arguments.state}")
        elif not isinstance(self._model, str):
            self._held = Stream(self._model, **self._options)
        if isinstance(self._held, Stream) and isinstance(self._held.model, Joint):
            raise InputError(
                "the model is of several channels, and this command reads one: use jaxcp.Stream in Python"
            )
        self.seen = seen = Fingerprint(bookmark or Bookmark(rows=self.count))
        self.saver = Saver(self._write, lambda: (self.count, type(self._held), seen.refused, seen.is_cut))
        self.waiting = self.saver.waiting if arguments.state else contextlib.nullcontext
        self._last_x: Any = self.history.last_label
        self._tie_note = ""

    @property
    def history(self) -> History:
        held = self._held
        if not isinstance(held, Series):
            return History() if held is None else held._history
        steps = int(np.count_nonzero(np.diff(held.x)))
        return History(held.axis, len(held.y), steps, held.x[0], held.x[-1], last_value=held.y[-1])

    @property
    def count(self) -> int:
        held = self._held
        return 0 if held is None else held.count if isinstance(held, Stream) else len(held.y)

    def take(self, point: Point) -> None:
        where, x, y, extras, _ = point
        if zones.is_second_pass(self._last_x, x):
            x = self._last_x
            if self._tie_note != (note := zones.tie_note(x)):
                say(f"{where}: {note}")
                self._tie_note = note
        count = self.count
        try:
            if x is None and self._needs_x:
                raise InputError(f"the fit in {self._arguments.model} depends on x: give an x on each line")
            if isinstance(self._held, Stream):
                self._report(self._held, x, y, extras)
            else:
                self._held = _extended(self._held, x, self._checked(y, extras), extras)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        finally:
            if self.count > count:
                self.seen.add(point)
                self._last_x = x

    def _checked(self, y: float, extras: Extras) -> float:
        """A value that the warm-up could not be fitted with must be refused at its own line."""
        values = without_empty_points(np.array([y]), extras)
        usable = read_extras(extras, values)
        model = self._model
        if isinstance(model, str):
            preset = preset_for(usable) if model == "auto" else PRESETS[model]
            model = preset.outline(usable)
        check_data(model, with_zeros_as_low_values(model, values), usable)
        return float(values[0])

    def keep_up(self) -> None:
        """End the warm-up if it is complete, and save if that is due."""
        held = self._held
        if isinstance(held, Series) and self.count >= self._arguments.warmup and held.observed.sum() >= 5:
            self.saver.save()  # Learning may take a while.
            self._learn(held)
        self.saver.save_if_due()

    def _report(self, stream: Stream, x: Label | None, y: float, extras: Extras) -> None:
        """A point whose alarm could not be written is taken back, so that the next run raises it again."""
        checkpoint = stream._checkpoint()
        may_owe_an_alarm = True
        try:
            readings = stream.update(y, x=x, **extras)
            may_owe_an_alarm = bool(readings.alarms)
            self._announce(stream, x, y, readings)
        except BaseException:
            if may_owe_an_alarm:
                stream._go_back(checkpoint)
            raise

    def _announce(self, stream: Stream, x: Label | None, y: float, readings: Readings) -> None:
        every = self._arguments.every
        if every and stream.count % every == 0:
            now = {name: float(values[0]) for name, values in vars(readings).items() if name != "alarms"}
            index = stream.count - 1
            _emit(
                "point",
                index=index,
                x=index if x is None else to_json(x),
                y=y,
                **now,
                change_probability=stream.change_probability(),
            )
        for alarm in readings.alarms:
            fields = {name: value for name, value in vars(alarm).items() if name != "channels"}
            _emit("alarm", id=alarm.id, **fields | {"x": to_json(alarm.x)})

    def _learn(self, warmup: Series) -> None:
        with warnings.catch_warnings(record=True, category=FitWarning, action="always") as caught:
            x = warmup.axis.labels(warmup.x)
            options: dict[str, Any] = self._options | warmup.extras
            options["fixed_effects"] = covariates_in(self._arguments)[1]
            self._held = interruptible(
                lambda: Stream.from_warmup(warmup.y, x=x, model=self._model, **options)
            )
        for warning in caught:
            say(f"warning: {warning.message}")
        _emit("ready", points=self.count)

    def finish(self) -> None:
        held = self._held
        if not isinstance(held, Stream):
            if not self._arguments.state:
                raise InputError(
                    f"the input ended after {self.count} points, and the warm-up takes "
                    f"{self._arguments.warmup}: "
                    "lower --warmup, pass --state to go on later, or use jaxcp fit"
                )
            _emit("warming_up", points=self.count)
            return
        recent = held.change_probability()
        _emit(
            "end",
            points=held.count,
            log_evidence=held.log_evidence,
            level=held.level[0],
            slope=held.slope[0],
            change_probability=recent,
        )

    def _write(self) -> None:
        if self._arguments.state and (held := self._held) is not None:
            content = held._as_saved() if isinstance(held, Stream) else held
            objects.write(self._arguments.state, Bookmarked(content, self.seen.as_saved()))


def _extended(series: Series | None, x: Label | None, y: float, extras: Extras) -> Series:
    if series is None:
        numbers, axis = read_axis([0.0 if x is None else x])
        return Series(numbers, np.array([y]), {name: np.asarray(own) for name, own in extras.items()}, axis)
    if x is not None and series.axis.kind != "number" and series.axis.origin is None:
        # The first x with nanoseconds brings the origin that keeps them.
        axis = dataclasses.replace(series.axis, origin=read_axis([x])[1].origin)
        series = dataclasses.replace(series, x=series.axis.converted(series.x, axis), axis=axis)
    place = series.x[-1] + series.spacing if x is None else series.axis.numbers(x)[0]
    if place < series.x[-1]:
        raise InputError(
            f"x goes backwards, from {to_text(series.axis.label(series.x[-1]))} to {to_text(x)}: a "
            "stream takes points in order"
        )
    if {name: own.shape[1:] for name, own in series.extras.items()} != {
        name: own.shape[1:] for name, own in extras.items()
    }:
        raise InputError(
            "the warm-up began with other --exposure, --trials or --covariate flags: give the same ones"
        )
    more = {name: np.concatenate([series.extras[name], own]) for name, own in extras.items()}
    return dataclasses.replace(series, x=np.append(series.x, place), y=np.append(series.y, y), extras=more)
