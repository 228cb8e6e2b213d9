"""Series of many stretches. With changes allowed in only a few places, they can still be enumerated."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from scipy import special

import jaxcp
from jaxcp.inference import filtering
from tests.helpers import KEY, PROPER, assert_matches, engine
from tests.oracle import Dense

pytestmark = pytest.mark.usefixtures("x64")


def only_at(places, x, p):
    edges = [0, *places, len(x)]
    closed = [(x[low + 1], x[high - 1]) for low, high in itertools.pairwise(edges) if high > low + 1]
    return jaxcp.Constrained(jaxcp.Geometric(p), forbidden=closed)


@dataclasses.dataclass
class FewPlaces(Dense):
    places: tuple = ()

    def configurations(self):
        for chosen in itertools.product([None, 0, 1], repeat=len(self.places)):
            kinds = dict(zip(self.places, chosen, strict=True))
            prior = np.prod([1 - self.hazard if kind is None else self.hazard / 2 for kind in chosen])
            yield tuple(kinds.get(index) for index in range(len(self.x))), prior


@pytest.mark.thorough
def test_smoothing_across_stretches_agrees_with_enumeration(optimised):
    """Changes on both sides of one boundary, a stretch that can hold none, and one in the last."""
    size = filtering.STRETCH
    places = (40, size - 1, size, 3 * size + 5)
    x = np.linspace(0, 1, 3 * size + 30)
    y = (
        np.random.default_rng(0).normal(size=len(x))
        + 3 * np.maximum(x - x[size], 0)
        + 0.9 * (x >= x[places[-1]])
    )
    model = jaxcp.PiecewisePolynomial((1.0, 3.0), only_at(places, x, 0.5), noise=PROPER)
    exact = FewPlaces(x, (1.0, 3.0), 0.5, places=places).posterior(y)
    chances = exact.probabilities[0][:, places].sum(axis=0)
    assert np.all((chances > 0.1) & (chances < 0.99)), "the data should leave every place in doubt"
    assert_matches(engine(model, x, y, particles=32, max_segments=5)[1], exact)


def test_the_gradient_of_a_series_too_long_to_keep_its_particles_agrees_with_a_closed_form():
    n = filtering._LONG + 500
    places = (1000, 20_000, n - 200)
    x = np.arange(n, dtype=float)
    y = np.random.default_rng(0).normal(size=n) + 0.04 * (x >= 20_000) + 0.2 * (x >= n - 200)

    def exact(scale, p, y):
        """Constant segments with σ = 1, summed over which places hold a change."""
        terms = []
        for chosen in itertools.product([False, True], repeat=3):
            term = sum(np.log(p if change else 1 - p) for change in chosen)
            for part in np.split(y, np.compress(chosen, places)):
                spread = 1 + len(part) * scale**2
                term -= 0.5 * (np.log(spread) + part @ part - (scale * part.sum()) ** 2 / spread)
            terms.append(term)
        return special.logsumexp(terms) - n / 2 * np.log(2 * np.pi)

    model = jaxcp.PiecewisePolynomial((0.3,), only_at(places, x, 0.4), noise=jaxcp.NoisePrior(1e10, 1e10))
    value, (slopes, by_y) = jax.value_and_grad(jaxcp.log_evidence, (1, 3))(KEY, model, x, y, 8)
    direction = np.sin(x / 5000)
    expected = [
        (exact(0.3 + a, 0.4 + b, y + c * direction) - exact(0.3 - a, 0.4 - b, y - c * direction)) / 2e-5
        for a, b, c in 1e-5 * np.eye(3)
    ]
    assert value == pytest.approx(exact(0.3, 0.4, y), abs=1e-3)
    np.testing.assert_allclose(
        [slopes.scales[0], slopes.lengths.law.p, by_y @ direction], expected, rtol=1e-3
    )
