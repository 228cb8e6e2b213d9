"""Which device takes the series of a fit, and how many at once."""

import collections
import dataclasses
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool

from jaxcp.backend import devices
from jaxcp.backend.batches import Batched, batch_memory
from jaxcp.backend.calls import Announce, OneAtATime
from jaxcp.backend.devices import Context
from jaxcp.backend.machine import cores, threads
from jaxcp.backend.spreading import series_mesh
from jaxcp.core.checks import whole_number
from jaxcp.errors import FitWarning, InputError
from jaxcp.fitting import assembly, work
from jaxcp.fitting.choices import Choice, GivenModel
from jaxcp.fitting.joint import assembly as joint_assembly
from jaxcp.fitting.joint.problem import JointProblem
from jaxcp.fitting.joint.search import for_series
from jaxcp.fitting.options import Options
from jaxcp.fitting.problem import Problem
from jaxcp.fitting.sizes import Sizes, padded_length
from jaxcp.fitting.work import Failure, Work
from jaxcp.models.records import KNOWN_KINDS
from jaxcp.results.fit import Fit

#: The series for each accelerator in one call. An H100 runs about this many side by side, and a
#: larger batch only adds filler to the stages that few series reach.
_DEVICE_BATCH = 512

#: The filters of a whole batch stay on the device until it is smoothed. Room is left for each series
#: to hold this many times its first: one for each setting that is drawn from, or a few at a grown capacity.
_HISTORIES = 16

#: Each series with its fit, or with the reason why it has none.
Results = Iterator[tuple[Problem, Fit | Failure]]


def _analysis(choice: Choice, problem: Problem, device: str) -> Work[Fit]:
    mixture = yield from choice.mixture(problem)
    assemble = joint_assembly.fit if isinstance(problem, JointProblem) else assembly.fit
    return (yield from assemble(mixture, choice.searches, device, given_change))


def fit_one(
    choice: Choice, problem: Problem, context: Context, announce: Announce, spare: bool
) -> Fit | Failure:
    """Analyse one series, with help from a `spare` core."""
    with threads(2) as helpers:
        backend = OneAtATime(context, helpers if spare else None, announce)
        with context.entered():
            ((_, result),) = work.run(backend, [_analysis(choice, problem, backend.device)])
    return result


def given_change(fit: Fit, index: int, kinds: Bool[np.ndarray, "kinds"]) -> Fit:
    """Filter and smooth a fit's series again, with a change of one of some kinds at a point."""
    series = fit._series
    known = np.zeros((len(series.x), len(kinds)))
    known[index] = kinds
    series = dataclasses.replace(series, extras=series.extras | {KNOWN_KINDS: known})
    options = Options(
        learn=False, particles=fit.diagnostics.particles, draws=fit._posterior.draws, seed=fit._seed
    )
    choice = for_series(GivenModel(fit.model), series)
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # The fit has given them.
        problem = choice.prepare(series, options)
    context = devices.Context.here(devices.choose(None), options.dtype)
    if not isinstance(result := fit_one(choice, problem, context, lambda _: None, spare=False), Fit):
        raise result
    return result


def group_size(batch_size: int | None, mesh: Mesh | None) -> int:
    """How many series it takes to keep any device busy, in whole batches."""
    batch = (
        _DEVICE_BATCH * getattr(mesh, "size", 1)
        if batch_size is None
        else whole_number("batch_size", batch_size)
    )
    return -(-_DEVICE_BATCH // batch) * batch


def fit_all(
    choice: Choice,
    problems: Sequence[Problem],
    options: Options,
    device: jax.Device | str | None,
    batch_size: int | None,
    mesh: Mesh | None,
    announce: Announce,
) -> Results:
    """Analyse many series: side by side on a CPU's cores, and in batches on anything else.

    Args:
        choice: How the series get their models.
        problems: What `choice.prepare` gave for each.
        options: The options that they share.
        device: As the user gave it to `fit_many`.
        batch_size: Likewise.
        mesh: Likewise.
        announce: Is told the name of each stage of a batch.

    Returns:
        The results, as they come.
    """
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh gives, not {mesh!r}")
    if mesh is not None and device is not None:
        raise InputError("give device= or mesh=, not both")
    most = None if batch_size is None else whole_number("batch_size", batch_size)
    # While each series has a core, they all take only as long as one does.
    is_batch = most is not None or len(problems) > cores()
    chosen = devices.choose(device, batch=is_batch) if mesh is None else mesh.local_devices[0]
    context = Context.here(chosen, options.dtype)
    if chosen.platform == "cpu" and most is None and mesh is None:
        return _on_threads(choice, problems, context, options.memory)
    flat = series_mesh([chosen] if mesh is None else mesh.devices)
    return _in_batches(choice, problems, context, options.memory, flat, most, announce)


def _on_threads(choice: Choice, problems: Sequence[Problem], context: Context, memory: float) -> Results:
    """Compiled code frees the GIL, so threads use every core."""
    available = cores()

    def one(problem: Problem) -> Fit | Failure:
        return fit_one(choice, problem, context, lambda _: None, len(problems) < available)

    room = int(memory / max((problem.memory_needed(problem.model) for problem in problems), default=1))
    with threads(min(max(room, 1), available)) as pool:
        yield from zip(problems, pool.map(one, problems), strict=True)


def _in_batches(
    choice: Choice,
    problems: Sequence[Problem],
    context: Context,
    limit: float,
    mesh: Mesh,
    most: int | None,
    announce: Announce,
) -> Results:
    with context.entered():
        memory = batch_memory(mesh, limit)
    by_length = collections.defaultdict(list)
    for problem in problems:
        problem.log.is_batched = True
        by_length[padded_length(problem.n), problem.y.shape[1:]].append(problem)
    with threads(2) as helpers:
        for alike in by_length.values():
            first = alike[0]
            model = first.model
            history = first.footprint(model, Sizes(are_open=False)).history(first.capacity(model))
            room = max(int(memory / (_HISTORIES * history)), 1)
            # Powers of 2, so that another number of series seldom compiles again.
            size = min(
                1 << (len(alike) - 1).bit_length(),
                1 << (room.bit_length() - 1),
                most or _DEVICE_BATCH * mesh.size,
            )
            backend = Batched(context, helpers if cores() > 1 else None, announce, mesh, size, memory)
            for offset in range(0, len(alike), size):
                batch = alike[offset : offset + size]
                with context.entered():
                    results = dict(
                        work.run(backend, [_analysis(choice, own, backend.device) for own in batch])
                    )
                yield from ((problem, results[number]) for number, problem in enumerate(batch))
