"""The average over settings, against a sum over a grid of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcp
from jaxcp.core.pytree import pytree
from jaxcp.inference import merging
from jaxcp.learning.averaging import SETTINGS, _evidence, average
from jaxcp.learning.picking import _log_prior_of_no_change
from jaxcp.models.points import as_points
from jaxcp.models.presets.settings import Setting, Space
from tests.helpers import KEY, PROPER


@pytree
class Steps(Space):
    """One switch, for jumps; and two sizes, for their hazard and for the scale of a level."""

    chances: jax.Array

    def in_use(self, on):
        return jnp.array([on[0], True])

    def model(self, setting):
        hazard = setting.on[0] * jax.nn.sigmoid(setting.sizes[0] - 4) + 1e-12
        scales = jnp.exp(setting.sizes[1:])
        return jaxcp.PiecewisePolynomial(scales, jaxcp.Geometric(hazard), noise=PROPER, level=0.0)


@pytest.mark.parametrize(
    "step",
    [0, 1.2, pytest.param(8, marks=pytest.mark.xfail(strict=True, reason="the sum falls a nat short"))],
)
def test_the_marginal_likelihood_and_the_chance_of_a_switch_are_those_of_a_grid(step, x64):
    x = jnp.arange(40.0)
    y = np.random.default_rng(0).normal(size=40) + step * (x >= 22)
    space, nodes = Steps(jnp.array([0.3])), np.linspace(-4, 4, 21)
    sizes = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    log_masses = stats.norm.logpdf(sizes).sum(axis=1) + 2 * np.log(nodes[1] - nodes[0])
    off, on = (
        np.log(chance)
        + special.logsumexp(log_masses + on_grid(Setting(np.full((len(sizes), 1), own), sizes), x, y))
        for own, chance in ((False, 0.7), (True, 0.3))
    )
    found = searched(space, x, y)
    assert found.log_marginal == pytest.approx(np.logaddexp(off, on), abs=0.15)
    # Three standard errors, at the weights' effective sample size.
    weights = np.exp(found.log_weights - found.log_marginal)
    assert weights @ found.settings.on[:, 0] == pytest.approx(
        special.expit(on - off), abs=1.5 * float(weights @ weights) ** 0.5
    )


@jax.jit
def on_grid(settings, x, y):
    """With the search's own filter, which `test_merging.py` checks."""
    points = as_points(x, y, None, {}, merging.BLOCK)[0]
    return jax.lax.map(lambda own: _evidence(Steps(None), points, own).log_evidence, settings)


@jax.jit
def searched(space, x, y):
    points, starts = (
        as_points(x, y, None, {}, merging.BLOCK)[0],
        Setting(jnp.ones((1, 1), bool), jnp.zeros((1, 2))),
    )
    return average(KEY, space, points, starts, -jnp.inf, jnp.int32(SETTINGS))


@pytree
class Regular(Steps):
    """Its jumps have a fixed hazard, and a refractory time of 60 points."""

    def model(self, setting):
        lengths = jaxcp.Constrained(jaxcp.Geometric(0.01), min_length=3, refractory=60.0)
        return jaxcp.PiecewisePolynomial(jnp.ones(1), lengths, noise=PROPER)


@pytest.mark.parametrize("n", [20, 100, 400])
def test_the_prior_of_no_change_is_the_product_over_every_age(n, x64):
    points = as_points(jnp.arange(n * 1.0), jnp.zeros(n), None, {}, merging.BLOCK)[0]
    starts = Setting(jnp.ones((1, 1), bool), jnp.zeros((1, 2)))
    exact = np.log1p(-0.01 / (1 + (60 / np.arange(3, n)) ** 4)).sum()
    assert _log_prior_of_no_change(KEY, Regular(jnp.ones(1)), starts, points) == pytest.approx(
        exact, rel=0.03
    )
