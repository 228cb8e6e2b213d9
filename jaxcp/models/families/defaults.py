"""Hyperparameters that suit a given series: the centre of the hyperprior, and starts for learning."""

from typing import TYPE_CHECKING, TypeVar

import jax.numpy as jnp
from jax import lax

from jaxcp.core.arrays import Scalar
from jaxcp.core.pytree import replace
from jaxcp.core.tuned import NEARBY, VISIBLE
from jaxcp.models.kinds import Kind, rescaled
from jaxcp.models.protocols import Family
from jaxcp.models.records import Summary
from jaxcp.models.summary import VARIOGRAM_LAGS

if TYPE_CHECKING:
    from jaxcp.models.families.polynomial import PiecewisePolynomial

Model = TypeVar("Model", bound="PiecewisePolynomial")
AnyModel = TypeVar("AnyModel", bound=Family)

#: Learning may start from so many segments. The hyperprior expects about the first number, each with
#: features as large as the series'.
SEGMENTS = (3.0, 12.0, 48.0)

#: Drift for each point, in noise sds, of the level and of each higher coefficient.
DRIFT = (0.1, 0.01)

#: No start has AR noise with a larger coefficient, which would compete with the starts that drift; or with
#: a larger share, at which the gradient in its logit fades.
_MOST_CORRELATION = 0.85
_MOST_SHARE = 0.95


def noise_of(model: Model, summary: Summary) -> Scalar:
    """The rough size of the noise, which is no less than the model's resolution makes it."""
    if model.resolution is None:
        return summary.noise
    return jnp.maximum(summary.noise, jnp.sqrt(model.resolution.variance(1.0)))


def typical(model: Model, summary: Summary) -> Model:
    """The centre of the default hyperprior."""
    return _sized(lax.stop_gradient(model), summary, SEGMENTS[0])


def _segment_counts(summary: Summary) -> list[Scalar]:
    return [jnp.minimum(count, jnp.maximum(summary.n / 8, 1)) for count in SEGMENTS]


def with_each_hazard(model: AnyModel, summary: Summary) -> list[AnyModel]:
    """A coarse grid over how often the curve changes."""
    return [
        replace(model, lengths=model.lengths.typical(summary, count)) for count in _segment_counts(summary)
    ]


def starts(model: Model, summary: Summary) -> list[Model]:
    """A coarse grid over how often the curve changes, how steep it is and how much it wanders."""
    counts = _segment_counts(summary)
    grid = [_sized(model, summary, count) for count in counts]
    if model.terms > 1:
        grid += [_sized(model, summary, count, steepness=0.1) for count in counts[:2]]
    if model.drift is not None:
        drifts = [(0.003, 0.0003), (2.0, 0.003), (2.0, 0.5), (0.01, 0.1)]
        grid += [_sized(model, summary, SEGMENTS[0], drift=drift) for drift in drifts]
    if (noise := model.autoregression) is not None:
        # Frequent small jumps imitate correlated noise, and from such a start learning does not
        # find its way back. So the grid also holds strong correlation with hardly anything else.
        pairs: list[tuple[Scalar | float, Scalar | float]] = [
            (0.6, _MOST_SHARE),
            (_MOST_CORRELATION, _MOST_SHARE),
            _autoregression_by_moments(summary),
        ]
        for correlation, share in pairs:
            strong = replace(noise, correlation=correlation, share=jnp.where(noise.share > 0, share, 0))
            nearly_flat = _sized(model, summary, 1, steepness=0.3, drift=(0.01, 0.0003))
            grid.append(replace(nearly_flat, autoregression=strong))
    return grid


def _autoregression_by_moments(summary: Summary) -> tuple[Scalar, Scalar]:
    """The coefficient and the share of the AR(1) noise that, with white noise, would give the variogram.

    The two lie on a narrow ridge of the evidence, along which learning is slow.
    """
    near, middle, far = summary.variogram
    first, second, _ = VARIOGRAM_LAGS
    rise = jnp.maximum(middle - near, jnp.finfo(near.dtype).eps * summary.noise**2)
    ratio = jnp.maximum(far - middle, 0) / rise
    correlation = jnp.clip(ratio ** (1 / (second - first)), 1 - _MOST_CORRELATION, _MOST_CORRELATION)
    correlated = rise / (correlation**first - correlation**second)
    share = correlated / (near + correlated * correlation**first)
    return correlation, jnp.clip(share, 1 - _MOST_SHARE, _MOST_SHARE)


def _sized(
    model: Model,
    summary: Summary,
    segments: Scalar | float,
    steepness: float = 1.0,
    drift: tuple[float, float] = DRIFT,
) -> Model:
    """Set a model's scales from a series. A scale of 0 stays 0.

    Args:
        model: The model.
        summary: The series' rough sizes.
        segments: How many segments to expect.
        steepness: The part of the series' spread by which a segment is expected to rise.
        drift: As `DRIFT`.

    Returns:
        The model with new scales, lengths and drift.
    """
    orders = jnp.arange(model.terms, dtype=summary.span.dtype)
    noise = noise_of(model, summary)
    has_steps = any(kind.step is not None for kind in model.kinds)
    height = jnp.maximum(jnp.hypot(summary.spread, summary.centre - model.level) / noise, 1)
    rise = jnp.maximum(summary.spread / noise, 1) * (steepness * segments / summary.span) ** orders
    factor = jnp.where(orders == 0, height, rise) / jnp.where(model.scales > 0, model.scales, 1)
    model = replace(
        model,
        scales=model.scales * factor,
        kinds=tuple(
            _with_sized_step(kind, summary, noise, segments, has_steps)
            for kind in rescaled(model.kinds, factor)
        ),
        lengths=model.lengths.typical(summary, segments),
    )
    if model.drift is None:
        return model
    orders = orders[: len(model.drift)]
    each_point = drift[0] * (orders == 0) + drift[1] ** orders * (orders > 0)
    rates = each_point * (summary.n / summary.span) ** (orders + 0.5)
    return replace(model, drift=jnp.where(model.drift > 0, rates, 0))


def _with_sized_step(
    kind: Kind, summary: Summary, noise: Scalar, segments: Scalar | float, has_steps: bool
) -> Kind:
    """Steps that would build up the series' spread: at random, or all one way if they have a mean.

    Neither they nor a kind's ramp are too small to see.
    """
    if has_steps and kind.step is None and kind.scales is not None:
        least = VISIBLE / NEARBY * summary.n / summary.span
        return replace(kind, scales=jnp.where(kind.scales > 0, jnp.maximum(kind.scales, least), 0))
    if kind.step is None:
        return kind
    step = jnp.maximum(summary.spread / noise * jnp.sqrt(SEGMENTS[0] / segments), VISIBLE)
    if kind.mean_step is None:
        return replace(kind, step=step)
    # Levels that are spread evenly over a range have a standard deviation of that over √12.
    mean = jnp.sign(kind.mean_step) * 12**0.5 * summary.spread / segments
    return replace(kind, step=jnp.where(mean == 0, step, abs(mean) / noise / 2), mean_step=mean)
