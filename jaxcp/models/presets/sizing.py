"""A linear preset scaled to one series, on the host. What this sets is also the centre of the hyperprior."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxcp.core.pytree import replace
from jaxcp.core.tuned import BRIEF, LEAST_STEP, LEAST_STEP_IN_LOGS, QUIETEST, VISIBLE
from jaxcp.models.blocks.autoregression import Autoregression
from jaxcp.models.blocks.season import Season
from jaxcp.models.families.defaults import DRIFT
from jaxcp.models.families.linear import DiscreteLinear, Linear, PiecewiseRegression
from jaxcp.models.kinds import EFFECT, SEASON, Kind, normalised
from jaxcp.models.laws.noise import NoisePrior
from jaxcp.models.lengths import Constrained, Geometric
from jaxcp.models.records import Extras
from jaxcp.models.summary import tamed

Model = TypeVar("Model", bound=Linear)
Observed = Float[np.ndarray, "observed"]
Design = Float[np.ndarray, "observed columns"]

#: The hyperprior expects about this many segments, and this share of outliers.
_SEGMENTS = 3.0
_OUTLIERS = 0.005

#: A first segment's coefficients lie within about this many spreads of the series from those of the whole.
_WIDTH = 2.0

#: Rounds of reweighted least squares. The result is only a prior mean.
_ROUNDS = 8

#: The noise is estimated in runs that have this many points to spare, and the spread in so many runs.
_SPARE_POINTS = 8
_RUNS = 12


class Sizes(NamedTuple):
    """What one regression over the whole series shows, in units of the predictor.

    Attributes:
        coefficients: The level, and then the effects.
        sd: σ, or 1 if the family has none.
        unit: The error with which one point gives the predictor, over σ.
        spread: How far the predictor strays from that regression, over σ.
        excursion: How far it surely strays, somewhere, for long enough to make a level. Likewise over σ.
    """

    coefficients: Float[np.ndarray, "columns"]
    sd: float
    unit: float
    spread: float
    excursion: float
    dispersion: float = 0.0


def sized(
    outline: Model,
    x: Observed,
    y: Observed,
    extras: Extras,
    seasons: Sequence[Season],
    changing: Sequence[int],
    dtype: str,
) -> Model:
    """The model of a preset, with a slope.

    Args:
        outline: Its class, with room for the covariates.
        x: The positions of the observed points, in the engine's units.
        y: Their values.
        extras: Their extras.
        seasons: The periods and harmonics.
        changing: The covariates whose coefficients may change.
        dtype: The working precision.

    Returns:
        The model.
    """
    model = replace(outline, seasons=tuple(seasons))
    columns = len(model.effects)
    if columns:
        table = extras["covariates"]
        model = replace(model, centres=table.mean(axis=0), spreads=table.std(axis=0))
    design = np.column_stack([np.ones(len(x)), model.coefficients().design(x, extras)])
    if isinstance(model, DiscreteLinear):
        found = _discrete_sizes(model, design, y, extras)
        least = min(LEAST_STEP * found.unit, LEAST_STEP_IN_LOGS)
        # One trial cannot be overdispersed, or outlying.
        model = replace(model, dispersion=found.dispersion, outliers=_OUTLIERS * bool(found.dispersion))
    else:
        found = _normal_sizes(design, y, np.asarray(extras.get("yerr", np.ones(len(y)))), dtype)
        least = LEAST_STEP
        model = replace(model, noise=NoisePrior(2.0, 2.0 * found.sd**2), outliers=_OUTLIERS)

    # A short excursion hardly adds to the spread. Steps too small to reach it would leave it to the outliers,
    # and then nothing would teach them to grow.
    step = max(2**0.5 * found.spread, found.excursion, least)
    width = _WIDTH * max(found.spread, least / LEAST_STEP)
    level, *effects = found.coefficients
    amplitudes = np.split(effects[columns:], np.cumsum([2 * each.harmonics for each in seasons]))
    return replace(
        model,
        scales=np.array([width, step * _SEGMENTS / (np.ptp(x) or 1.0)]),
        lengths=Constrained(Geometric(_SEGMENTS / (len(x) + 4 * _SEGMENTS)), min_length=BRIEF + 1),
        kinds=_kinds(model, changing, step, least),
        level=level,
        effects=effects[:columns] / model.spreads,
        effect_scale=width,
        seasons=tuple(
            replace(each, amplitudes=own.reshape(-1, 2))
            for each, own in zip(seasons, amplitudes, strict=False)
        ),
        season_scale=width,
    )


def _kinds(model: Linear, changing: Sequence[int], step: float, least: float) -> tuple[Kind, ...]:
    """Equal chances of a jump, a kink, a change in one coefficient, in all of them, and in the seasons.

    No kind carries the slope. The collapse of a slope that may just have turned is far too wide to be of use.
    """
    kinds = [Kind("jump", carries=1, step=step)]
    # A coefficient may turn its line about 0 as well as about the covariate's centre, and so move the level.
    levers = np.maximum(abs(model.centres) / model.spreads, 1e-3)
    for column in changing:
        own = {"step": step * levers[column], "effect_step": step, "covariates": (column,)}
        kinds.append(Kind(EFFECT, 1 / len(changing), carries=1, **own))
    if changing:
        each = max(step / len(changing) ** 0.5, least / LEAST_STEP)
        in_level = float(np.hypot(step, each * np.linalg.norm(levers[list(changing)])))
        kinds.append(Kind(EFFECT, carries=1, step=in_level, effect_step=each, covariates=tuple(changing)))
    if waves := model.coefficients().waves:
        each = step * (2 / waves) ** 0.5
        kinds += [Kind(SEASON, 0.5, carries=1, step=in_level, season_step=each) for in_level in (None, step)]
    return normalised([*kinds, Kind("kink")])


def without_slope(model: Model) -> Model:
    """The variant with level segments. It has the same shapes, and so the same compiled code."""
    *others, kink = model.kinds
    kinds = normalised([*others, replace(kink, probability=0.0)])
    return replace(model, scales=model.scales * [1, 0], kinds=kinds)


def with_correlation(model: Model, exposure: float) -> Model:
    """The variant whose noise is half AR(1). Its level has room for a drift, which is held at 0."""
    variance = float(model.standard_error(np.array(exposure))) ** 2
    noise = Autoregression(share=min(variance, 1) / 2)
    return replace(model, autoregression=noise, drift=np.zeros(1))


def with_drift(model: Model, exposure: float, spacing: float) -> Model:
    """The variant of that whose level drifts. It has the same shapes, and so the same compiled code."""
    step = DRIFT[0] * min(float(model.standard_error(np.array(exposure))), 1)
    return replace(model, drift=np.array([step / spacing**0.5]))


def with_changing_noise(model: Model) -> Model:
    """The variant of a regression in which σ may change, as often as the level jumps.

    Its σ has a drift of 0. The collapse then expects a fresh σ near the old one, and not at the prior's,
    which is set low.
    """
    assert isinstance(model, PiecewiseRegression)
    jump, *others = model.kinds
    kinds = normalised([jump, Kind("noise", jump.probability, carries=1), *others])
    noise = replace(model.noise, gamma=model.noise.gamma * QUIETEST**2)
    return replace(model, kinds=kinds, noise=noise, noise_drift=0.0)


def log_prior_width(model: Linear, exposure: float) -> float:
    """What the evidence pays for the prior on the first effects, beyond BIC's ½ log n for each."""
    unit = float(model.standard_error(np.array(exposure)))
    own = model.coefficients()
    in_covariates = own.columns * np.log(max(model.effect_scale / unit, 1))
    return float(in_covariates + own.waves * log_width_of_a_wave(model.season_scale / unit))


def log_width_of_a_wave(sd: float) -> float:
    """The same for one amplitude, whose prior has this standard deviation in errors of one point."""
    return float(np.log(max(sd / 2**0.5, 1)))


def _solve(design: Design, y: Observed, weights: Observed) -> Float[np.ndarray, "columns"]:
    """Weighted least squares, with as much of a ridge as keeps what the data cannot tell apart near 0."""
    weighted = design * weights[:, None]
    ridge = 1e-6 * weights.mean() * np.eye(design.shape[1])
    return np.linalg.solve(weighted.T @ design + ridge, weighted.T @ y)


def _normal_sizes(design: Design, y: Observed, bars: Observed, dtype: str) -> Sizes:
    y = tamed(y, len(y)) if len(y) > 4 else y
    weights = bars**-2.0
    coefficients = _solve(design, y, weights)
    residuals = y - design @ coefficients
    spread = float(np.sqrt(np.mean(residuals**2)))
    # Most short runs hold no change, so their own regressions leave only the noise.
    runs = np.array_split(np.arange(len(y)), max(len(y) // (2 * design.shape[1] + _SPARE_POINTS), 1))
    variances = []
    for run in runs[:: max(len(runs) // 200, 1)]:
        errors = residuals[run] - design[run] @ _solve(design[run], residuals[run], weights[run])
        variances.append(weights[run] @ errors**2 / max(len(run) - design.shape[1], 1))
    # The filter subtracts variances, and so must not be asked for a σ too far below the prior's width.
    eps = float(np.finfo(dtype).eps)
    sd = max(float(np.median(variances)) ** 0.5, 10 * spread * eps**0.5, eps**0.5)
    return Sizes(coefficients, sd, 1.0, spread / sd, _excursion(residuals / sd, bars))


def _discrete_sizes(model: DiscreteLinear, design: Design, y: Observed, extras: Extras) -> Sizes:
    plain, dispersed = (replace(model, dispersion=each).law() for each in (0.0, 1.0))
    sizes = np.asarray(extras.get(plain.per, np.ones(len(y))))

    def link(counts: Observed, sizes: Observed) -> Observed:
        return plain.link(counts, {plain.per: sizes})

    level = float(link(y.sum(), sizes.sum()))
    effects = np.zeros(design.shape[1] - 1)
    for _ in range(_ROUNDS):
        curve = plain.inverse_link(level + design[:, 1:] @ effects)
        gradient = plain.inverse_link_gradient(curve)
        errors = (y / sizes - curve) / gradient
        variances = (plain.observation_sd(curve, extras) / gradient) ** 2
        # The part of each variance that a dispersion of 1 would add.
        added = (dispersed.observation_sd(curve, extras) / gradient) ** 2 - variances
        dispersion = _dispersion(errors, variances, added)
        weights = 1 / (variances + dispersion * added)
        # A unit normal prior on each effect keeps it finite where a covariate separates the outcomes.
        information = design.T @ (design * weights[:, None]) + np.eye(design.shape[1])
        step = np.linalg.solve(information, design.T @ (weights * errors) - np.append(0, effects))
        step /= max(abs(design @ step).max(), 1)
        level, effects = level + step[0], effects + step[1:]

    firsts = np.unique(np.linspace(0, len(y), _RUNS, endpoint=False).astype(int))
    totals, expected, run_sizes = (np.add.reduceat(each, firsts) for each in (y, curve * sizes, sizes))
    strays = link(totals, run_sizes) - link(expected, run_sizes)
    unit = float(np.median(weights)) ** -0.5
    spread = float(np.sqrt(np.mean(strays**2)))
    excursion = _excursion(link(y, sizes) - link(curve * sizes, sizes), weights**-0.5)
    return Sizes(np.append(level, effects), 1.0, unit, spread, excursion, dispersion)


def _excursion(strays: Observed, errors: Observed) -> float:
    """The most by which more than `BRIEF` points in a row all stray to one side, beyond their errors."""
    if len(strays) <= BRIEF:
        return 0.0
    margins = np.stack([strays, -strays]) - VISIBLE * errors / (BRIEF + 1) ** 0.5
    return max(float(sliding_window_view(margins, BRIEF + 1, axis=1).min(axis=2).max()), 0.0)


def _dispersion(errors: Observed, variances: Observed, added: Observed) -> float:
    """From neighbouring errors, which changes hardly disturb. It is never too small to learn from."""
    if len(errors) < 2 or added.max() < 1e-9 * variances.min():
        return 0.0
    weights = 1 / (variances[1:] + variances[:-1])
    excess = np.mean(weights * np.diff(errors) ** 2) - 1
    for_each = np.mean(weights * (added[1:] + added[:-1]))
    # One standard error of that excess; and less than the most that a proportion's can be.
    dispersion = max(excess, (3 / len(errors)) ** 0.5) / for_each
    return float(dispersion / (1 + dispersion))
