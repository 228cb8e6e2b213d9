import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcp
from tests.helpers import KEY, PROPER, paper_model, uneven

pytestmark = pytest.mark.usefixtures("x64")
MODEL = paper_model(0.05, level=0.5, noise=PROPER, kinds={"jump": 0.3, "kink": 0.7})
X = uneven(60)
Y = np.random.default_rng(1).normal(size=60) + 4 * (X > 0.4) + 9 * abs(X - 0.7)
gradient = jax.jit(
    jax.value_and_grad(lambda *a: jaxcp.log_evidence(KEY, *a[:3], mask=a[3]), argnums=(0, 1, 2))
)


def obvious_filter(x, y, p=0.05, level=0.5, fresh=(1.0, 100.0, 1600.0)):
    """The paper's recursions with a list of particles, each in its own segment's coordinates."""
    particles, total = [(1.0, x[0], 4.0, 4.0, np.array([level, 0, 0]), np.diag(fresh))], 0.0
    for t in range(len(x)):
        if t and x[t] > x[t - 1]:
            w, start, nu, gamma, mean, cov = map(np.array, zip(*particles, strict=True))
            rows = (x[t] - start)[:, None] ** np.arange(3)
            ends, spreads, precision = (
                (rows * mean).sum(1),
                np.einsum("pi,pij,pj->p", rows, cov, rows),
                nu / gamma,
            )
            first, second = w @ precision, w @ (nu * (nu + 2) / gamma**2)
            new_nu = 2 * first**2 / (second - first**2)
            eta = w @ (precision * ends) / first
            tau = w @ (spreads + precision * (ends - eta) ** 2)
            particles = [(weight * (1 - p), *rest) for weight, *rest in particles]
            for chance, centre, variance in ((0.3, level, fresh[0]), (0.7, eta, tau)):
                prior = np.array([centre, 0, 0]), np.diag([variance, *fresh[1:]])
                particles.append((p * chance, x[t], new_nu, new_nu / first, *prior))
        if not np.isnan(y[t]):
            for i, (w, start, nu, gamma, mean, cov) in enumerate(particles):
                row = (x[t] - start) ** np.arange(3)
                error, spread = y[t] - row @ mean, row @ cov @ row + 1
                gain, density = cov @ row / spread, stats.t.pdf(error, nu, scale=np.sqrt(gamma * spread / nu))
                updated = mean + gain * error, cov - np.outer(gain, gain) * spread
                particles[i] = (w * density, start, nu + 1, gamma + error**2 / spread, *updated)
            mass = sum(particle[0] for particle in particles)
            particles, total = [(w / mass, *rest) for w, *rest in particles], total + np.log(mass)
    return total, np.array([particle[0] for particle in particles])


def awkward():
    x, y = X.copy(), Y.copy()
    x[[10, 11, 40]], y[[0, 20, 21, 59]] = x[[9, 9, 39]], np.nan
    return x, y


@pytest.mark.parametrize("data", [(X, Y), awkward()])
def test_equals_an_obvious_filter_when_nothing_is_pruned(data):
    evidence, weights = obvious_filter(*data)
    for seed in (0, 1):
        filtered = jaxcp.filter(KEY + seed, MODEL, *data, particles=120)
        assert filtered.log_evidence == pytest.approx(evidence, abs=1e-9)
        kept = np.exp(filtered.particles.log_weights)
        np.testing.assert_allclose(kept[kept > 0], weights, atol=1e-9)


def test_gradient_matches_finite_differences_in_model_x_and_y():
    everything = np.ones(60, bool)
    leaves, structure = jax.tree.flatten((MODEL, X, Y))
    slopes = jax.tree.leaves(gradient(MODEL, X, Y, everything)[1])
    for number, (leaf, slope) in enumerate(zip(leaves, slopes, strict=True)):
        direction = np.random.default_rng(number).normal(size=np.shape(leaf))
        ends = []
        for sign in (1, -1):
            moved = leaf + sign * 1e-7 * direction
            arguments = structure.unflatten(
                [*leaves[:number], moved if moved.ndim else float(moved), *leaves[number + 1 :]]
            )
            ends.append(float(gradient(*arguments, everything)[0]))
        assert np.sum(slope * direction) == pytest.approx((ends[0] - ends[1]) / 2e-7, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("noise", [PROPER, jaxcp.NoisePrior(0, 0)])
@pytest.mark.parametrize("step", [0, 1e4])
def test_gradient_is_finite_with_padding_gaps_ties_and_huge_steps(noise, step):
    x, y = awkward()
    mask = np.arange(60) % 7 != 3
    x[~mask], y[1:3] = np.nan, 0
    value, slopes = gradient(paper_model(0.05, noise=noise), x, y + step * (X > 0.6), mask)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((value, slopes)))
    assert not slopes[2][~mask].any()
    assert slopes[0].scales.all()


def test_gradient_is_right_when_the_first_value_all_but_equals_the_level():
    """The improper prior then gives a first sum of squares that is lost if it is added to 1."""
    everything, model = np.ones(60, bool), paper_model(0.05, noise=jaxcp.NoisePrior(0, 0))
    slopes = [gradient(model, X, np.append(first, Y[1:]), everything)[1][0] for first in (1e-9, 1e-5)]
    np.testing.assert_allclose(slopes[0].scales, slopes[1].scales, rtol=1e-3)


def test_padding_anywhere_changes_nothing_even_with_pruning():
    places = np.sort(np.random.default_rng(0).choice(300, 60, replace=False))
    x, y, mask = np.full(300, np.nan), np.full(300, np.inf), np.zeros(300, bool)
    x[places], y[places], mask[places] = X, Y, True
    bare, padded = jaxcp.filter(KEY, MODEL, X, Y, 16), jaxcp.filter(KEY, MODEL, x, y, 16, mask=mask)
    assert padded.log_evidence == pytest.approx(float(bare.log_evidence), abs=1e-12)
    few, many = (jaxcp.smooth(KEY, MODEL, filtered, 50, 16) for filtered in (bare, padded))
    np.testing.assert_array_equal(many.starts, np.append(places, 300)[few.starts])
    np.testing.assert_allclose(many.curves(X), few.curves(X), atol=1e-9)


def test_overflow_is_flagged_and_shows_in_the_curves():
    busy = paper_model(0.5, level=0.5, noise=PROPER)
    draws = jaxcp.smooth(KEY, busy, jaxcp.filter(KEY, busy, X, Y, 16), 50, 16)
    assert draws.overflowed
    np.testing.assert_array_equal(np.isnan(draws.curves(X)).any(axis=1), np.array(draws.count) > 16)


def test_grad_of_vmap_sums_the_gradients():
    ys = np.stack([Y, -Y, Y[::-1]])
    pooled = jax.jit(
        jax.grad(lambda model: jax.vmap(lambda y: jaxcp.log_evidence(KEY, model, X, y))(ys).sum())
    )(MODEL)
    each = [gradient(MODEL, X, y, np.ones(60, bool))[1][0] for y in ys]
    np.testing.assert_allclose(pooled.scales, sum(slopes.scales for slopes in each), rtol=1e-9)


def test_float32_follows_float64_on_a_long_series():
    x, model = np.arange(4096) / 4096, paper_model(4 / 4096)
    y = np.array(jaxcp.simulate(KEY, model, x).y)
    double = [jaxcp.log_evidence(KEY + seed, model, x, y, 512) for seed in range(4)]
    single = [jaxcp.log_evidence(KEY + seed, model, x.astype("f4"), y.astype("f4"), 512) for seed in range(4)]
    assert single[0].dtype == jnp.float32
    assert np.mean(single) == pytest.approx(np.mean(double), abs=0.1)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_stepping_equals_the_batch_filter_even_with_pruning(impl):
    key = jax.random.key(0, impl=impl)

    def watch(y):
        state = jaxcp.init(key, MODEL, 16)
        return jax.lax.scan(lambda state, point: jaxcp.step(MODEL, state, *point), state, (x, y))

    x, y = awkward()
    states, terms = jax.jit(jax.vmap(watch))(np.stack([y, Y]))
    filtered = jaxcp.filter(key, MODEL, x, y, 16)
    np.testing.assert_allclose(terms[0], filtered.log_predictive, atol=1e-10)
    assert states.log_evidence[0] == pytest.approx(float(filtered.log_evidence), abs=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": X[::-1]}, "increasing order, and is not at index 1"),
        ({"y": Y[:-1]}, r"y has shape \(59,\)"),
        ({"y": np.where(X[5] == X, np.inf, Y)}, "infinite at index 5"),
        ({"particles": 0}, "particles must be a whole number"),
        ({"model": "paper"}, "must be a model object"),
        ({"resampling": "sor"}, "jaxcp.SOR"),
    ],
)
def test_bad_arguments_name_the_cause(changes, message):
    with pytest.raises(jaxcp.InputError, match=message):
        jaxcp.filter(KEY, **{"model": MODEL, "x": X, "y": Y} | changes)


def test_traced_x_out_of_order_gives_nan():
    assert np.isnan(gradient(MODEL, X[::-1], Y, np.ones(60, bool))[0])
