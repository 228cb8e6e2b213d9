"""Which device takes the series of a fit, and how many at once."""

import collections
from collections.abc import Iterator, Mapping
from typing import Any

import jax
from jax.sharding import Mesh

from jaxcp.backend import devices
from jaxcp.backend.calls import Announce, Batched, OneAtATime, batch_memory, cores, threads
from jaxcp.backend.devices import Context
from jaxcp.backend.spreading import series_mesh
from jaxcp.core.pytree import whole_number
from jaxcp.errors import InputError
from jaxcp.fitting.options import Options, history_memory, padded_length
from jaxcp.fitting.pipeline import analyse
from jaxcp.fitting.problem import Problem
from jaxcp.models import presets
from jaxcp.results.fit import Fit

#: The series for each accelerator in one call. An H100 runs about this many side by side, and a
#: larger batch only adds filler to the stages that few series reach.
_DEVICE_BATCH = 512

#: The filters of a whole batch stay on the device until it is smoothed. Room is left for each series
#: to hold this many times its first: a larger model, at a grown capacity, and another candidate's.
_HISTORIES = 12


def fit_one(
    problem: Problem, outline: Any, preset: str | None, context: Context, announce: Announce, spare: bool
) -> Fit | None:
    """Analyse a batch of one, with help from a `spare` core. Gives None if `problem.error` says why."""
    with threads(2) as helpers:
        backend = OneAtATime(context, helpers if spare else None, announce)
        with context.entered():
            return analyse(backend, {problem: outline}, preset).get(problem)


def fit_all(
    outlines: Mapping[Problem, Any],
    preset: str | None,
    options: Options,
    device: jax.Device | str | None,
    batch_size: int | None,
    mesh: Mesh | None,
    announce: Announce,
) -> Iterator[tuple[Problem, Fit | None]]:
    """Analyse many series: side by side on a CPU's cores, and in batches on anything else."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh gives, not {mesh!r}")
    if mesh is not None and device is not None:
        raise InputError("give device= or mesh=, not both")
    most = None if batch_size is None else whole_number("batch_size", batch_size)
    # While each series has a core, they all take only as long as one does.
    is_batch = most is not None or len(outlines) > cores()
    chosen = devices.choose(device, batch=is_batch) if mesh is None else mesh.local_devices[0]
    context = Context.here(chosen, options.dtype)
    assert options.memory is not None
    if chosen.platform == "cpu" and most is None and mesh is None:
        return _on_threads(outlines, preset, context, options.memory)
    flat = series_mesh([chosen] if mesh is None else mesh.devices)
    return _in_batches(outlines, preset, context, options.memory, flat, most, announce)


def _on_threads(
    outlines: Mapping[Problem, Any], preset: str | None, context: Context, memory: float
) -> Iterator[tuple[Problem, Fit | None]]:
    """Compiled code frees the GIL, so threads use every core."""

    def needs(problem: Problem) -> float:
        costliest = (
            presets.outline("wander", problem.series.extras) if preset == "auto" else outlines[problem]
        )
        return problem.memory(costliest, problem.capacity(outlines[problem]), problem.options.rows)

    def one(problem: Problem) -> Fit | None:
        return fit_one(problem, outlines[problem], preset, context, lambda _: None, len(outlines) < cores())

    room = int(memory / max(map(needs, outlines), default=1))
    with threads(min(max(room, 1), cores())) as pool:
        yield from zip(outlines, pool.map(one, outlines), strict=True)


def _in_batches(
    outlines: Mapping[Problem, Any],
    preset: str | None,
    context: Context,
    limit: float,
    mesh: Mesh,
    most: int | None,
    announce: Announce,
) -> Iterator[tuple[Problem, Fit | None]]:
    with context.entered():
        memory = batch_memory(mesh, limit)
    by_length = collections.defaultdict(list)
    for problem in outlines:
        by_length[padded_length(problem.n)].append(problem)
    with threads(2) as helpers:
        for problems in by_length.values():
            first = problems[0]
            model = outlines[first]
            history = history_memory(model, first.n, first.capacity(model), context.dtype)
            room = max(int(memory / (_HISTORIES * history)), 1)
            # Powers of 2, so that another number of series seldom compiles again.
            size = min(
                1 << (len(problems) - 1).bit_length(),
                1 << (room.bit_length() - 1),
                most or _DEVICE_BATCH * mesh.size,
            )
            backend = Batched(context, helpers if cores() > 1 else None, announce, mesh, size, memory)
            for start in range(0, len(problems), size):
                batch = {problem: outlines[problem] for problem in problems[start : start + size]}
                with context.entered():
                    fits = analyse(backend, batch, preset)
                yield from ((problem, fits.get(problem)) for problem in batch)
