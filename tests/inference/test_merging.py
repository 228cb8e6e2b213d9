"""The filter that merges particles by age, against enumeration and against a filter that loses none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxcp
from jaxcp.inference import merging
from jaxcp.models.points import as_points
from tests.helpers import KEY, PROPER, paper_model, uneven
from tests.oracle import Dense

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def merged(model, x, y):
    points = as_points(x, y, None, {}, merging.BLOCK)[0]
    blocks = points.x.size // merging.BLOCK
    models = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (blocks, *jnp.shape(leaf))), model)
    return merging.log_evidence(models, points)


def test_a_short_series_has_the_evidence_and_the_odds_of_the_enumeration():
    x, y = 50 * uneven(7), np.array([0.3, -0.8, 0.5, np.nan, 2.2, 1.1, 3.5])
    dense = Dense(x, (3.0,), carries=(0,), chances=(1,))
    joint = np.array([np.log(p) + dense.given(kinds, y[None])[0][0] for kinds, p in dense.configurations()])
    found = merged(paper_model(0.2, (3.0,), noise=PROPER), x, y)
    assert found.log_evidence == pytest.approx(special.logsumexp(joint), abs=0.1)
    # The first segment is never merged, so its own evidence is exact.
    assert found.log_unchanged + found.log_evidence == pytest.approx(joint[0], abs=1e-8)


@pytest.fixture(scope="module")
def steps():
    x = np.arange(500.0)
    return x, np.random.default_rng(0).normal(size=500) + 3 * (x >= 100) - 0.7 * (x >= 350)


def test_a_long_series_is_within_a_nat_of_a_filter_that_prunes_nothing(steps):
    model = paper_model(0.005, (3.0,), noise=PROPER)
    assert merged(model, *steps).log_evidence == pytest.approx(
        jaxcp.log_evidence(KEY, model, *steps, 512), abs=1
    )


def test_the_gradient_is_that_of_finite_differences(steps):
    def evidence(log_scale):
        return merged(paper_model(0.005, jnp.exp(log_scale)[None], noise=PROPER), *steps).log_evidence

    slope = (evidence(jnp.array(1.0001)) - evidence(jnp.array(0.9999))) / 0.0002
    assert jax.grad(evidence)(1.0) == pytest.approx(float(slope), rel=1e-4)
