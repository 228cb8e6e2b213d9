import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import special, stats

from jaxcp.backend.kernel import as_kernel
from jaxcp.backend.native import llvm
from jaxcp.core import numerics
from jaxcp.models.laws.noise import Variance

pytestmark = pytest.mark.usefixtures("x64")


def test_logarithms_are_as_precise_as_numpys():
    values = np.concatenate([np.logspace(-300, 300, 5001), np.linspace(0.5, 2, 5001)])
    np.testing.assert_allclose(jax.jit(numerics.log)(values), np.log(values), rtol=1e-15)
    np.testing.assert_allclose(jax.jit(numerics.log1p)(values), np.log1p(values), rtol=2e-15)
    single = np.logspace(-30, 30, 5001, dtype="f4")
    np.testing.assert_allclose(jax.jit(numerics.log1p)(single), np.log1p(single), rtol=1e-6)
    assert np.isnan(jax.jit(numerics.log)(np.array([np.nan, np.inf]))).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-8), ("f4", 2e-4)])
def test_noise_densities_hold_from_few_residuals_to_many(dtype, tolerance):
    nu = np.array([0.5, 1, 4, 30, 1e3, 1e5])
    belief, variance = (
        Variance.of(jnp.asarray(nu, dtype), jnp.asarray(2 * nu, dtype)),
        jnp.asarray(2.01, dtype),
    )
    student = stats.t.logpdf(1.5, nu, scale=np.sqrt(2 / 0.25))
    np.testing.assert_allclose(
        belief.log_predictive(*jnp.asarray([1.5**2, 0.25], dtype)), student, atol=tolerance
    )
    exact = nu / 2 * np.log(nu / 2.01) - nu / 2.01 - special.gammaln(nu / 2)
    np.testing.assert_allclose(belief.log_density(variance), exact, atol=tolerance)


def recurrence(a, b, unused):
    last, trail = jax.lax.scan(lambda z, step: (jnp.sin(z * a + step), z.sum()), b, jnp.arange(3.0))
    return {"value": last * trail.sum(), "count": jnp.int32(3)}


def test_a_kernel_equals_its_function_under_every_transformation():
    a, b = np.linspace(0.1, 1, 6).reshape(2, 3), np.linspace(-1, 1, 8).reshape(2, 4)

    def nested(function):
        inner = jax.vmap(lambda a, b: function(a, b, 1.0)["value"], (0, None))
        return jax.jit(jax.vmap(inner))

    np.testing.assert_allclose(nested(as_kernel(recurrence))(a, b), nested(recurrence)(a, b))
    check_grads(nested(as_kernel(recurrence)), (a, b), order=2)


@pytest.mark.parametrize(("function", "marked"), [(jnp.cumsum, True), (jnp.sort, False)])
def test_only_simple_bodies_are_marked_and_only_for_a_cpu(function, marked, cpu, monkeypatch):
    monkeypatch.setattr(llvm, "_is_supported", lambda: False)
    traced = jax.jit(as_kernel(function)).trace(np.ones(8))
    assert ("xla_cpu_small_call" in traced.lower().as_text()) == marked
    assert "xla_cpu_small_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("size", [4095, 4096])
def test_a_loop_over_large_sums_compiles(size, cpu, optimised, monkeypatch):
    monkeypatch.setattr(llvm, "_is_supported", lambda: False)

    def normalise(a):
        return jax.lax.scan(lambda a, _: (a / numerics.sums([a, a * a])[0], None), a, length=3)[0]

    values = np.arange(1.0, size + 1)
    np.testing.assert_allclose(jax.jit(as_kernel(normalise))(values), values / values.sum())
