"""`fit`: from the user's data to a result."""

import functools
import warnings
from collections.abc import Sequence
from typing import Literal

import jax
from numpy.typing import DTypeLike

from jaxcp.backend import devices
from jaxcp.backend.machine import cores
from jaxcp.data.axis import Positions, Values
from jaxcp.data.channels import read_data
from jaxcp.errors import FitWarning, InputError
from jaxcp.fitting.choices import Choice, GivenModel, Named
from jaxcp.fitting.joint.search import for_series
from jaxcp.fitting.options import Columns, Periods, read_options
from jaxcp.fitting.progress import progress_bar
from jaxcp.fitting.scheduling import fit_one
from jaxcp.inference.resampling import SOR, Resampling
from jaxcp.models.description import is_family
from jaxcp.models.presets.named import PRESETS
from jaxcp.models.protocols import Family
from jaxcp.posterior.diagnostics import doubts
from jaxcp.results.fit import Fit


def read_choice(model: str | Family | Named) -> Choice:
    """Check the `model` that `fit` was given."""
    if isinstance(model, Named):
        return model
    if is_family(model):
        return GivenModel(model)
    if not (isinstance(model, str) and model in PRESETS):
        raise InputError(f"unknown model {model!r:.60}: use one of {', '.join(PRESETS)}, or a model object")
    return Named(PRESETS[model])


def fit(
    y: Values,
    *,
    x: Positions | None = None,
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
    device: jax.Device | str | None = None,
    trials: Values | None = None,
    fixed_effects: Columns = (),
    scale: Literal["linear", "log"] | None = None,
) -> Fit:
    """Find where a series jumps and kinks, and how sure that is.

    Args:
        y: The values: a list, an array, a pandas Series or an xarray DataArray. NaN is a missing value.
            The columns of a DataFrame or of an (n, channels) array are channels that share their changes.
        x: Their positions: numbers, or dates, which count in days. They may be uneven, tied or
            unsorted. By default y's index or coordinate, or else 0, 1, 2, ....
        model: A model object in the units of x and y, or a preset: `"auto"`, `"paper"`, `"steps"`,
            `"lines"`, `"curves"`, `"variance"`, `"wander"`, `"counts"`, `"proportions"` or `"regression"`.
            Channels take any but `"paper"` and `"curves"`.
        learn: Whether to learn the hyperparameters, or use them as given.
        particles: The number of particles that the filter keeps. By default it is chosen from the model, and
            raised once if the log evidence varies too much between random keys.
        draws: The number of posterior draws.
        reweight: Whether to correct the draws and the evidence for the filter's moment matching, by
            importance sampling.
        seed: The same seed gives the same result.
        dtype: `"float64"` or `"float32"`.
        period: For a preset, the period of a season or a list of them, in units of x. By default
            `"auto"`, `"counts"`, `"proportions"` and `"regression"` look for them; `[]` tells them not to.
        covariates: Values with a linear effect on y, shape (n,) or (n, columns); a DataFrame names them.
            The effects may change under those same four presets. For counts they act on the log
            of the rate, and for proportions on the log odds.
        yerr: Error bars. The noise at each point is σ times its bar, and σ is learnt. An infinite bar
            marks a missing value.
        exposure: For counts, the time or population behind each. With channels it may have a column for each,
            as may `trials`.
        fixed: Hyperparameters not to learn, such as `"lengths"` or `"scales[0]"`.
        propagate: Whether to carry the hyperparameters' uncertainty into the draws.
        resampling: The pruning rule.
        memory: The bytes beyond which work is refused. By default 3/4 of the machine's.
        progress: Whether to show a bar. By default, on long work at a terminal or in a notebook.
        device: A JAX device, `"cpu"` or `"gpu"`. By default that of `jax.default_device`, or else
            the CPU, which is the quicker for one series.
        trials: For proportions, the number of trials of which each y counts the successes; by default 1.
        fixed_effects: The covariates whose effects may not change, by name or by number from 0.
        scale: Whether changes, seasons and noise add, which is `"linear"`, or multiply, which is `"log"`. By
            default `"auto"` weighs both on one positive series, and other presets are linear. Results are in
            the units of y either way.

    Returns:
        The posterior, with its changes, curve and diagnostics.

    Raises:
        InputError: If the data or a setting cannot be used.
        NumericalError: If a result would not be finite.

    Examples:
        >>> import jaxcp, numpy as np
        >>> y = np.random.default_rng(0).normal(size=200) + 6 * (np.arange(200) >= 120)
        >>> (change,) = jaxcp.fit(y).changepoints()
        >>> change.index, change.kind, round(change.size)
        (120, 'jump', 6)
    """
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
    series = read_data(y, x, {"covariates": covariates, "yerr": yerr, "exposure": exposure, "trials": trials})
    chosen = devices.choose(device)
    choice = for_series(choice, series)
    problem = choice.prepare(series, options)
    with progress_bar(None, progress) as bar:
        announce = functools.partial(bar.set_description_str, refresh=False)
        context = devices.Context.here(chosen, options.dtype)
        result = fit_one(choice, problem, context, announce, spare=cores() > 1)
    if not isinstance(result, Fit):
        raise result
    for message in warnings_for(result):
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def warnings_for(fit: Fit) -> list[str]:
    """The doubts about a fit, and its misfit."""
    return [*doubts(fit.diagnostics, len(fit._series.x)), *fit.diagnostics.misfit]
