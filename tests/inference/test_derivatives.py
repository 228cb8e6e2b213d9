"""Derivatives of every order, in each mode and on each way that a loop can run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp.backend import kernel
from jaxcp.backend.native import llvm
from tests.helpers import KEY, PROPER, paper_model, uneven, with_thorough
from tests.staircase import Staircase

pytestmark = pytest.mark.usefixtures("x64")

THETA = np.log([0.05, 2.0, 3.0])
DIRECTION = np.array([0.3, -1.0, 0.6])
WAYS = ["native", "XLA as one kernel", "XLA", "portable", "plain JAX"]


@pytest.fixture
def way(request, monkeypatch, cpu):
    if request.param == "XLA as one kernel":
        monkeypatch.setattr(llvm, "_refusals", ["this test"])
    elif request.param != "native":
        monkeypatch.setenv("JAXCP_SINGLE_KERNEL", "0")
    if request.param in ("portable", "plain JAX"):
        platform = "other" if request.param == "portable" else None
        choose = kernel._implementation
        monkeypatch.setattr(
            kernel, "_implementation", lambda program, _, may_fuse: choose(program, platform, may_fuse)
        )
    # What was traced for another way holds its loops in another form.
    jax.clear_caches()


def series(n):
    x = uneven(n)
    y = np.random.default_rng(0).poisson(3 + 5 * (x > 0.4)).astype(float)
    y[7] = np.nan
    return x, y


@jax.custom_jvp
def cube(value):
    """Only its rule has its derivative."""
    return jax.lax.stop_gradient(value) ** 3


cube.defjvp(lambda values, tangents: (cube(*values), 3 * values[0] ** 2 * tangents[0]))


@jaxcp.pytree
class Cubed(Staircase):
    def update(self, belief, point):
        after, log_density = super().update(belief, point)
        return after, log_density - cube(cube(belief.mean / 10))


def cubed(theta):
    """A user's model. It compiles quickly, and has a rule for a derivative as ours do."""
    p, rise, noise_sd = jnp.exp(theta)
    return Cubed(rise, noise_sd, jaxcp.Geometric(p))


def paper(theta):
    p, scale, gamma = jnp.exp(theta)
    return paper_model(p, (scale,), noise=jaxcp.NoisePrior(4.0, gamma))


def evidence(model=cubed, particles=64, n=40, **options):
    return lambda theta: jaxcp.log_evidence(KEY, model(theta), *series(n), particles, **options)


def differences(function, at=THETA, step=1e-5):
    """The Jacobian, by central differences."""
    function = jax.jit(function)
    columns = [(function(at + shift) - function(at - shift)) / (2 * step) for shift in step * np.eye(len(at))]
    return np.stack(columns, axis=-1)


def assert_equal(found, expected):
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6, equal_nan=False)


def product(function):
    """The Hessian times a vector, in reverse mode twice."""
    return jax.grad(lambda theta: jax.grad(function)(theta) @ DIRECTION)


def assert_first_and_second_derivatives(function):
    slopes, curvature = differences(function), differences(jax.grad(function))
    assert_equal(jax.jit(jax.grad(function))(THETA), slopes)
    assert_equal(jax.jit(jax.jacfwd(function))(THETA), slopes)
    assert_equal(jax.jit(jax.hessian(function))(THETA), curvature)
    assert_equal(jax.jit(product(function))(THETA), curvature @ DIRECTION)


@pytest.mark.thorough
@pytest.mark.parametrize("way", WAYS, indirect=True)
def test_they_equal_differences_where_nothing_is_pruned(way):
    assert_first_and_second_derivatives(evidence())


@pytest.mark.thorough
def test_they_equal_differences_beside_fused_kernels(fused_device):
    jax.clear_caches()
    assert_first_and_second_derivatives(evidence())
    jax.clear_caches()


@pytest.mark.thorough
def test_under_pruning_the_hessian_is_symmetric_and_the_modes_agree():
    function = evidence(paper, particles=8)
    expected = jax.jit(jax.jacfwd(jax.jacfwd(function)))(THETA)
    assert_equal(expected, expected.T)
    assert abs(function(THETA) - evidence(paper)(THETA)) > 1e-4
    for outer, inner in [(jax.jacfwd, jax.grad), (jax.jacrev, jax.grad), (jax.jacrev, jax.jacfwd)]:
        assert_equal(jax.jit(outer(inner(function)))(THETA), expected)


@pytest.mark.thorough
def test_a_third_derivative():
    second = product(evidence())
    found = jax.jit(lambda theta: jax.jvp(second, (theta,), (DIRECTION,))[1])(THETA)
    assert_equal(found, differences(second) @ DIRECTION)


def scaled(model):
    """Each of a model's numbers is multiplied by the exponential of one of three."""
    leaves, structure = jax.tree.flatten(model)
    return lambda theta: structure.unflatten(
        [np.float64(leaf) * jnp.exp((theta - THETA)[number % 3]) for number, leaf in enumerate(leaves)]
    )


LENGTHS = jaxcp.Geometric(0.05)
MODELS = {
    "paper": paper,
    "outliers": scaled(
        jaxcp.PiecewisePolynomial((3.0,), LENGTHS, noise=PROPER, outliers=jaxcp.Outliers(0.05))
    ),
    "counts": scaled(jaxcp.PiecewiseCounts((1,), LENGTHS, dispersion=0.1)),
}


@pytest.mark.parametrize("name", with_thorough(MODELS, {"outliers", "counts"}))
def test_the_hessian_of_our_own_models(name):
    function = evidence(MODELS[name], n=20)
    found = jax.jit(lambda theta: jax.jvp(jax.grad(function), (theta,), (DIRECTION,))[1])(THETA)
    assert_equal(found, differences(jax.grad(function)) @ DIRECTION)


@pytest.mark.thorough
def test_the_hessian_of_steps_in_a_users_scan():
    def function(theta):
        model = paper_model(jnp.exp(theta[0]), (jnp.exp(theta[1]),), noise=PROPER)
        start = jaxcp.init(KEY, model, 64)
        return jax.lax.scan(lambda state, point: jaxcp.step(model, state, *point), start, series(20))[1].sum()

    assert_equal(jax.jit(jax.hessian(function))(THETA), differences(jax.grad(function)))


@pytest.mark.parametrize(
    "name", with_thorough(["counts", "proportions", "normal"], {"proportions", "normal"})
)
def test_a_part_that_is_turned_off_has_no_slope(name):
    kinds = [jaxcp.Kind("jump", 1.0), jaxcp.Kind("shift", 0.0, step=1.0)]
    model = {
        "counts": jaxcp.PiecewiseCounts((1.0,), LENGTHS),
        "proportions": jaxcp.PiecewiseProportions((1.0,), LENGTHS),
        "normal": jaxcp.PiecewisePolynomial(
            (3.0,), LENGTHS, kinds, noise=PROPER, outliers=jaxcp.Outliers(0.0)
        ),
    }[name]
    extras = {"trials": np.full(12, 30.0)} if name == "proportions" else None
    slopes = jax.jit(jax.grad(lambda model: jaxcp.log_evidence(KEY, model, *series(12), 32, extras=extras)))(
        model
    )
    if name == "normal":
        assert (slopes.outliers.probability, slopes.kinds[1].probability) == (0, 0)
    else:
        assert (slopes.outliers, slopes.dispersion) == (0, 0)
    assert slopes.lengths.p
