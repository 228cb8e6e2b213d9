"""`fit` and `fit_many`: from the user's data to results."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxcp.backend import devices
from jaxcp.backend.calls import cores
from jaxcp.data.series import read_series
from jaxcp.errors import FitWarning, InputError
from jaxcp.fitting.options import Options
from jaxcp.fitting.pipeline import prepare, preset_name
from jaxcp.fitting.problem import Problem
from jaxcp.fitting.progress import progress_bar
from jaxcp.fitting.scheduling import fit_all, fit_one
from jaxcp.fitting.seasons import read_periods
from jaxcp.inference.resampling import SOR, Resampling
from jaxcp.posterior.diagnostics import doubts
from jaxcp.results.fit import FailedFit, Fit


def fit(
    y: Any,
    *,
    x: Any = None,
    model: Any = "auto",
    learn: bool = True,
    particles: int | None = None,
    draws: int = 1000,
    reweight: bool = False,
    seed: int = 0,
    dtype: Any = "float64",
    period: Any = None,
    covariates: Any = None,
    yerr: Any = None,
    exposure: Any = None,
    fixed: str | Sequence[str] = (),
    propagate: bool = False,
    resampling: Resampling = SOR(),
    memory: float | None = None,
    progress: bool | None = None,
    device: jax.Device | str | None = None,
) -> Fit:
    """Find where a series jumps and kinks, and how sure that is.

    Args:
        y: The values: a list, an array or a pandas Series. NaN is a missing value.
        x: Their positions: numbers, or dates, which count in days. They may be uneven, tied or
            unsorted. By default the Series' index, or else 0, 1, 2, ....
        model: A model object in the units of x and y, or a preset: `"auto"`, `"paper"`, `"steps"`,
            `"lines"`, `"curves"`, `"wander"` or `"counts"`.
        learn: Whether to learn the hyperparameters, or use them as given.
        particles: The filter's capacity. None picks one, and raises it once if pruning is noisy.
        draws: The number of posterior draws.
        reweight: Whether to remove the collapse's error from the draws and the evidence.
        seed: The same seed gives the same result.
        dtype: `"float64"` or `"float32"`.
        period: For a preset, the period of a season or a list of them, in units of x. By default
            `"auto"` looks for them, and `[]` tells it not to.
        covariates: Values with a constant linear effect on y, shape (n,) or (n, columns).
        yerr: Error bars. The noise at each point is σ times its bar, and σ is learnt.
        exposure: For counts, the time or population behind each.
        fixed: Hyperparameters not to learn, such as `"lengths"` or `"scales[0]"`.
        propagate: Whether to carry the hyperparameters' uncertainty into the draws.
        resampling: The pruning rule.
        memory: The bytes beyond which work is refused. By default 3/4 of the machine's.
        progress: Whether to show a bar. By default, on long work at a terminal or in a notebook.
        device: A JAX device, `"cpu"` or `"gpu"`. By default that of `jax.default_device`, or else
            the CPU, which is the quicker for one series.

    Raises:
        InputError: If the data or a setting cannot be used.
        NumericalError: If a result would not be finite.
    """
    preset = preset_name(model)
    options = Options(
        learn=learn,
        particles=particles,
        draws=draws,
        reweight=reweight,
        seed=seed,
        dtype=dtype,
        propagate=propagate,
        fixed=fixed,
        periods=read_periods(period),
        resampling=resampling,
        memory=memory,
    )
    series = read_series(y, x, {"covariates": covariates, "yerr": yerr, "exposure": exposure})
    context = devices.Context.here(devices.choose(device), options.dtype)
    problem, outline = prepare(series, model, options)
    with progress_bar(None, progress) as bar:
        announce = functools.partial(bar.set_description_str, refresh=False)
        result = fit_one(problem, outline, preset, context, announce, spare=cores() > 1)
    if result is None:
        assert problem.error is not None
        raise problem.error
    for message in doubts(result.diagnostics, len(series.y)):
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def fit_many(
    ys: Any,
    *,
    x: Any = None,
    errors: Literal["raise", "keep"] = "raise",
    model: Any = "auto",
    learn: bool = True,
    particles: int | None = None,
    draws: int = 1000,
    reweight: bool = False,
    seed: int = 0,
    dtype: Any = "float64",
    period: Any = None,
    covariates: Any = None,
    yerr: Any = None,
    exposure: Any = None,
    fixed: str | Sequence[str] = (),
    propagate: bool = False,
    resampling: Resampling = SOR(),
    memory: float | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    device: jax.Device | str | None = None,
) -> list[Any]:
    """Fit each of many series. Result i equals `fit(ys[i])` with the same keywords, to rounding.

    Args:
        ys: An array with a series in each row, a list or a dict of series of any lengths, or a
            DataFrame with a series in each column.
        x: Positions for all the series, or a list with those of each. So too for `yerr` and
            `exposure`; `covariates` for each series are a list of 2-D tables.
        errors: With `"raise"`, unusable series are named before any work starts. With `"keep"`,
            their places hold a `FailedFit`.
        batch_size: The most series in one vectorised call. By default a CPU takes one on each core,
            and another device up to 512, as its free memory and `memory` allow.
        mesh: Devices, on one host or several, across which to split each call.
        device: A JAX device, `"cpu"` or `"gpu"`. By default that of `jax.default_device`; or else an
            accelerator, if there is one and there are more series than CPU cores.

    The other keywords are those of `fit`.
    """
    if errors not in ("raise", "keep"):
        raise InputError(f"errors must be 'raise' or 'keep', not {errors!r}")
    preset = preset_name(model)
    options = Options(
        learn=learn,
        particles=particles,
        draws=draws,
        reweight=reweight,
        seed=seed,
        dtype=dtype,
        propagate=propagate,
        fixed=fixed,
        periods=read_periods(period),
        resampling=resampling,
        memory=memory,
    )
    names, rows = _split(ys)
    given = {"x": x, "covariates": covariates, "yerr": yerr, "exposure": exposure}
    spread = {key: _for_each(key, _on_host(value), len(rows)) for key, value in given.items()}

    results: list[Any] = [None] * len(rows)
    outlines: dict[Problem, Any] = {}
    numbers: dict[Problem, int] = {}
    for number, row in enumerate(rows):
        try:
            extras = {key: values[number] for key, values in spread.items()}
            series = read_series(row, extras.pop("x"), extras, names[number])
            problem, outlines[problem] = prepare(series, model, options)
            numbers[problem] = number
        except InputError as error:
            results[number] = FailedFit(str(error), names[number])
    if errors == "raise" and len(outlines) < len(rows):
        failed = {number: result.error for number, result in enumerate(results) if result is not None}
        raise InputError(
            _listing(failed, names, "cannot be used") + "\nPass errors='keep' to fit the others."
        )

    with progress_bar(len(outlines), progress) as bar:
        announce = functools.partial(bar.set_description_str, refresh=False)
        for problem, result in fit_all(outlines, preset, options, device, batch_size, mesh, announce):
            number = numbers[problem]
            if problem.error is not None and errors == "raise":
                raise type(problem.error)(
                    _listing({number: str(problem.error)}, names, "failed")
                    + "\nPass errors='keep' to fit the others."
                )
            results[number] = result or FailedFit(str(problem.error), names[number])
            bar.update()

    texts = {
        n: "; ".join(doubts(results[n].diagnostics, len(results[n].y)))
        for n in numbers.values()
        if results[n].ok
    }
    if texts := {number: text for number, text in texts.items() if text}:
        warnings.warn(_listing(texts, names, "gave a warning"), FitWarning, stacklevel=2)
    return results


def _split(ys: Any) -> tuple[list[Any], list[Any]]:
    """The names and the values of the series."""
    if isinstance(ys, pd.DataFrame | Mapping):
        pairs = list(ys.items())
        return [str(name) for name, _ in pairs], [values for _, values in pairs]
    rows = list(_on_host(ys)) if np.iterable(ys) else [ys]
    if rows and not any(np.iterable(row) and not isinstance(row, str) for row in rows):
        raise InputError("ys must hold several series, one in each row; for a single series use fit")
    return [getattr(row, "name", None) for row in rows], rows


def _on_host(value: Any) -> Any:
    """A JAX array as a NumPy one, from whichever devices and hosts hold its parts."""
    if not isinstance(value, jax.Array):
        return value
    if value.is_fully_addressable or value.is_fully_replicated:
        return np.asarray(value)
    return multihost_utils.process_allgather(value, tiled=True)


def _for_each(name: str, value: Any, count: int) -> list[Any]:
    """A shared value repeated, or the value of each series."""
    if isinstance(value, pd.DataFrame) and name != "covariates":
        value = [column for _, column in value.items()]
    first = (
        value[0] if isinstance(value, list | tuple | np.ndarray) and np.iterable(value) and len(value) else 0
    )
    if (first is not None and np.ndim(first) < (2 if name == "covariates" else 1)) or getattr(
        value, "shape", ()
    )[1:] == (1,):
        return [value] * count
    if len(value) != count:
        raise InputError(f"{name} is given for {len(value)} series, and there are {count}")
    return list(value)


def _listing(problems: dict[int, str], names: list[Any], what: str) -> str:
    lines = [
        f"  series {number}{'' if names[number] is None else f' ({names[number]})'}: {text}"
        for number, text in list(problems.items())[:10]
    ]
    more = [f"  and series {', '.join(map(str, list(problems)[10:]))}"] if len(problems) > 10 else []
    return "\n".join([f"{len(problems)} of {len(names)} series {what}:", *lines, *more])
