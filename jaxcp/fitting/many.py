"""`fit_many`: a list, a panel or a cube of series, a group of them at a time."""

import collections
import functools
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Literal

import jax
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from jaxcp.core.words import printable
from jaxcp.data.axis import Positions, Values
from jaxcp.data.channels import read_data
from jaxcp.data.many import Many, Member
from jaxcp.data.panels import gather
from jaxcp.errors import FitWarning, InputError
from jaxcp.fitting.choices import Choice
from jaxcp.fitting.interface import read_choice, warnings_for
from jaxcp.fitting.joint.search import for_series
from jaxcp.fitting.options import Columns, Options, Periods, read_options
from jaxcp.fitting.problem import Problem
from jaxcp.fitting.progress import progress_bar
from jaxcp.fitting.scheduling import Results, fit_all, group_size
from jaxcp.inference.resampling import SOR, Resampling
from jaxcp.models.protocols import Family
from jaxcp.results.brief import Summariser
from jaxcp.results.fit import FailedFit
from jaxcp.results.many import Fits

_KEEP_THE_OTHERS = "\nPass errors='keep' to fit the others."
_EMPTY = "every value is missing"

#: The most series whose messages are given in full, and the most beyond those whose numbers are.
_MOST_LISTED = 10
_MOST_NUMBERED = 100

#: A series that is ready to be fitted.
Prepared = tuple[Choice, Problem]


def fit_many(
    ys: Many,
    *,
    x: Positions | Sequence[Positions] | Hashable = None,
    errors: Literal["raise", "keep"] = "raise",
    model: str | Family = "auto",
    learn: bool = True,
    particles: int | None = None,
    draws: int = 1000,
    reweight: bool = False,
    seed: int = 0,
    dtype: DTypeLike = "float64",
    period: Periods | None = None,
    covariates: Values | None = None,
    yerr: Values | None = None,
    exposure: Values | None = None,
    fixed: str | Sequence[str] = (),
    propagate: bool = False,
    resampling: Resampling = SOR(),
    memory: float | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    device: jax.Device | str | None = None,
    trials: Values | None = None,
    fixed_effects: Columns = (),
    dim: Hashable = None,
    by: Hashable | list[Hashable] = None,
    y: Hashable | list[Hashable] = None,
    summaries_only: bool = False,
    scale: Literal["linear", "log"] | None = None,
) -> Fits:
    """Fit each of many series. Result i equals `fit(ys[i])` with the same keywords, to rounding.

    The keywords that are not described here are those of `fit`.

    Args:
        ys: An array with a series in each row, a list or a dict of series of any lengths, a
            DataFrame with a series in each column, a long DataFrame with `by`, or an xarray DataArray of any
            shape. An item of a list or a dict may be a table of channels.
        x: Positions for all the series, or a list with those of each. So too for `yerr`,
            `exposure` and `trials`; `covariates` for each series are a list of 2-D tables.
            With `by`, all of those may name columns. For a DataArray, all but x and `covariates` may be
            DataArrays that broadcast against it.
        errors: With `"raise"`, unusable series are named before any work starts. With `"keep"`,
            their places hold a `FailedFit`. So does, with either, that of a pixel or a group with no value.
        batch_size: The most series in one vectorised call. By default a CPU takes one on each core,
            and another device up to 512, as its free memory and `memory` allow.
        mesh: Devices, on one host or several, across which to split each call.
        device: A JAX device, `"cpu"` or `"gpu"`. By default that of `jax.default_device`; or else an
            accelerator, if there is one and there are more series than CPU cores.
        dim: The dimension of a DataArray along which its series run. By default the one that has dates or is
            called time. Its coordinate is x.
        by: The column of a long DataFrame, or a list of them, whose values tell its series apart.
        y: With `by`, the column of values; or a list of them, which are the channels of each series.
        summaries_only: Whether to drop each series' draws once it is fitted, and keep only a `FitSummary`.

    Returns:
        A list with a `Fit` for each series, in order, which also makes tables and maps of them all.

    Raises:
        InputError: If a setting cannot be used; or a series, unless `errors="keep"`.
        NumericalError: If a result would not be finite, unless `errors="keep"`.

    Examples:
        >>> import jaxcp, numpy as np
        >>> y = np.random.default_rng(0).normal(size=200) + 6 * (np.arange(200) >= 120)
        >>> list(jaxcp.fit_many({"whole": y, "start": y[:100]}))
        [<Fit: whole, 200 points, 1 jump>, <Fit: start, 100 points, no change>]
    """
    if errors not in ("raise", "keep"):
        raise InputError(f"errors must be 'raise' or 'keep', not {errors!r}")
    choice = read_choice(model)
    options = read_options(
        learn=learn,
        particles=particles,
        draws=draws,
        reweight=reweight,
        seed=seed,
        dtype=dtype,
        propagate=propagate,
        fixed=fixed,
        fixed_effects=fixed_effects,
        period=period,
        resampling=resampling,
        memory=memory,
        scale=scale,
    )
    extras = {"covariates": covariates, "yerr": yerr, "exposure": exposure, "trials": trials}
    members, layout = gather(ys, {"x": x, **extras}, dim, by, y)
    names = [member.name for member in members]
    results: list[Any] = [FailedFit(_EMPTY, name, empty=True) for name in names]
    failures: dict[int, str] = {}

    def prepared(numbers: Sequence[int]) -> Iterator[tuple[int, Prepared]]:
        for number in numbers:
            try:
                yield number, _prepared(members[number], choice, options)
            except InputError as error:
                failures[number] = str(error)

    wanted = [number for number, member in enumerate(members) if not member.is_empty]
    # Unless the fits are all kept, neither is more than a group of what they start from.
    size = group_size(batch_size, mesh) if summaries_only else max(len(wanted), 1)
    first = dict(prepared(wanted[:size]))
    if errors == "raise":
        collections.deque(prepared(wanted[size:]), maxlen=0)
        if failures:
            raise InputError(_listing(failures, names, "cannot be used") + _KEEP_THE_OTHERS)

    summarised = Summariser()
    doubtful = {}
    with progress_bar(len(wanted), progress) as bar:
        announce = functools.partial(bar.set_description_str, refresh=False)
        run = functools.partial(
            fit_all, options=options, device=device, batch_size=batch_size, mesh=mesh, announce=announce
        )
        for offset in range(0, max(len(wanted), 1), size):
            group = dict(prepared(wanted[offset : offset + size])) if offset else first
            numbers = {problem: number for number, (_, problem) in group.items()}
            for problem, result in _by_choice(run, list(group.values()), choice):
                number = numbers[problem]
                if isinstance(result, Exception):
                    failures[number] = str(result)
                    if errors == "raise":
                        raise type(result)(_listing(failures, names, "failed") + _KEEP_THE_OTHERS)
                else:
                    results[number] = summarised(result) if summaries_only else result
                    if messages := warnings_for(result):
                        doubtful[number] = "; ".join(messages)
                bar.update()

    if doubtful:
        warnings.warn(_listing(doubtful, names, "gave a warning"), FitWarning, stacklevel=2)
    for number, message in failures.items():
        results[number] = FailedFit(message, names[number])
    return Fits(results, layout)


def _prepared(member: Member, choice: Choice, options: Options) -> Prepared:
    series = read_data(member.y, member.x, member.extras, member.name)
    choice = for_series(choice, series)
    return choice, choice.prepare(series, options)


def _by_choice(run: Callable[..., Results], group: Sequence[Prepared], named: Choice) -> Results:
    """Fit the single series together, and likewise those with channels that take one search."""
    problems: dict[Choice, list[Problem]] = {named: []}
    for choice, problem in group:
        problems.setdefault(choice, []).append(problem)
    # With none to fit, this still checks the device and the mesh.
    for choice, own in problems.items():
        yield from run(choice, own)


def _listing(messages: Mapping[int, str], names: Sequence[Hashable], what: str) -> str:
    """A heading, and a line for each of the first series that have a message."""
    lines = [f"{len(messages)} of {len(names)} series {what}:"]
    numbers = sorted(messages)
    for number in numbers[:_MOST_LISTED]:
        name = "" if names[number] is None else f" ({names[number]})"
        lines.append(f"  series {number}{name}: {messages[number]}")
    if rest := numbers[_MOST_LISTED:]:
        more = f" and {len(rest) - _MOST_NUMBERED:,} more" * (len(rest) > _MOST_NUMBERED)
        lines.append(f"  and series {', '.join(map(str, rest[:_MOST_NUMBERED]))}{more}")
    return "\n".join(map(printable, lines))
