"""The model for a smooth curve whose pace varies: quadratic pieces, in three tiers that tend to persist."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcp.core import tuned
from jaxcp.core.pytree import cast, pytree, replace
from jaxcp.models.families.defaults import noise_of
from jaxcp.models.families.polynomial import PiecewisePolynomial
from jaxcp.models.kinds import Kind, normalised
from jaxcp.models.lengths import Geometric
from jaxcp.models.presets.settings import Setting, Space, between
from jaxcp.models.presets.switches import Switches
from jaxcp.models.records import Point, Summary
from jaxcp.models.summary import summarise

#: The name and the tier of each kind.
_KINDS = [("jump", 0), *((name, tier) for name in ("kink", "bend") for tier in (-1, 0, 1))]
_TIERS = np.array([tier for _, tier in _KINDS])

#: Typically, each tier is this many times steeper and quicker than the one before.
_TIER_RATIO = 5.0

#: And a move to the next tier is this much less likely than a stay.
_TIER_SWITCH = 0.15


def outline() -> PiecewisePolynomial:
    """The model with typical tiers, before it is scaled to a series."""
    kinds = [
        Kind(name, scales=_TIER_RATIO ** (tier * np.arange(3)), pace=_TIER_RATIO**tier)
        for name, tier in _KINDS
    ]
    transitions = _TIER_SWITCH ** abs(_TIERS[:, None] - _TIERS[None])
    return PiecewisePolynomial(np.ones(3), Geometric(0.01), kinds, transitions=transitions)


def first_setting() -> Setting:
    """The one start of a search."""
    return Setting(np.zeros((1, len(Switches._fields)), bool), np.zeros((1, 2 + 4 * len(_KINDS))))


@pytree
class Curves(Space):
    """That model's settings. It has no switch. Its sizes are the number of changes, the persistence of the
    tiers, and for each kind its weight, its pace, its slope and its curvature.
    """

    outline: PiecewisePolynomial
    summary: Summary
    chances: Float[Array, "switches"]

    @classmethod
    def of(cls, outline: PiecewisePolynomial, points: Point, chances: Array) -> Self:
        summary = summarise(points)
        return cls(outline, summary._replace(noise=noise_of(outline, summary)), chances)

    def in_use(self, on: Bool[Array, "switches"]) -> Bool[Array, "sizes"]:
        return jnp.ones(first_setting().sizes.size, bool)

    def model(self, setting: Setting) -> PiecewisePolynomial:
        model, summary = self.outline, self.summary
        in_count, in_switch = setting.sizes[:2]
        weights, paces, *factors = jnp.exp(1.5 * setting.sizes[2:].reshape(4, len(_KINDS)))
        # Only the quickest tier has kinks. Straight pieces are for the default model, which lists them.
        weights = weights * np.array([name != "kink" or tier > 0 for name, tier in _KINDS])
        count = between(tuned.MANY_CHANGES, summary.n / 8, in_count)
        scales = jnp.hypot(summary.spread / summary.noise, 1) * (count / summary.span) ** np.arange(3)
        kinds = [
            replace(
                kind,
                # Where the curve turns all the time, a kink is one more of its bends, and no news.
                name="bend" if kind.name == "kink" else kind.name,
                probability=weight,
                pace=kind.pace * pace,
                scales=scales * kind.scales * jnp.array([1, slope, curvature]),
            )
            for kind, weight, pace, slope, curvature in zip(
                model.kinds, weights, paces, *factors, strict=True
            )
        ]
        switch = _TIER_SWITCH * jnp.exp(in_switch)
        nu = tuned.NOISE_RESIDUALS
        model = replace(
            model,
            scales=scales,
            lengths=replace(model.lengths, p=count / (summary.n + count)),
            kinds=normalised(kinds),
            level=summary.centre,
            noise=replace(model.noise, nu=nu, gamma=nu * summary.noise**2),
            transitions=jnp.exp(jnp.log(switch) * abs(_TIERS[:, None] - _TIERS[None])) * weights[None],
        )
        return cast(model, setting.sizes.dtype)
