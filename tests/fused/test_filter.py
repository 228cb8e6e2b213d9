"""The generated kernels against the portable path: values, gradients, and what is pruned."""

import jax
import numpy as np
import pytest

import jaxcp
from experiments.preset_models import typical_model
from jaxcp.backend.kernel import as_outer_kernel
from jaxcp.core.pytree import cast
from jaxcp.inference import filtering
from jaxcp.inference.resampling import survivors
from tests.combinations import COMBINATIONS, extras_for
from tests.fused.compare import assert_paths_agree
from tests.helpers import KEY, PROPER, paper_model, uneven, with_thorough
from tests.staircase import Staircase

pytestmark = pytest.mark.usefixtures("fused_device", "x64")


def batch(dtype="f8"):
    """Three series of counts: whole; with ties and missing values; and mostly padding."""
    x = np.tile(uneven(150), (3, 1))
    y = np.random.default_rng(0).poisson(3 + 5 * (x > 0.4)).astype(float)
    mask = np.ones(x.shape, bool)
    x[1, [10, 11, 40]] = x[1, [9, 9, 39]]
    y[1, [0, 20, 21, 149]] = np.nan
    mask[2] = np.arange(150) % 3 == 1
    x[~mask] = np.nan
    return x.astype(dtype), y.astype(dtype), mask


def gradient_and_particles(particles, **options):
    def one(model, x, y, mask):
        def evidence(model, x, y):
            return jaxcp.log_evidence(KEY, model, x, y, particles, mask=mask, **options)

        filtered = jaxcp.filter(KEY, model, x, y, particles, mask=mask, **options)
        kept = filtered.log_predictive, filtered.particles, filtered.history, filtered.gave_way
        return jax.value_and_grad(evidence, (0, 1, 2))(model, x, y), kept

    return jax.vmap(one, (None, 0, 0, 0))


LENGTHS = jaxcp.Geometric(0.01)

# The capacities give one warp and several, one slot to a thread and several, and slots left over.
CASES = {
    "paper": (typical_model("paper"), 128, {}),
    "steps": (typical_model("steps"), 16, {"resampling": jaxcp.SRC(1e-3)}),
    "lines": (typical_model("lines"), 20, {}),
    "wander": (typical_model("wander"), 32, {}),
    "variance": (typical_model("variance"), 24, {"extras": {"repeated": np.arange(150.0) % 2}}),
    "curves": (typical_model("curves"), 24, {}),
    "rate": (jaxcp.PiecewiseRate(1.0, LENGTHS), 32, {"extras": {"exposure": np.linspace(1, 2, 150)}}),
    "counts": (
        jaxcp.PiecewiseCounts((1, 1), LENGTHS, dispersion=0.1, outliers=0.01),
        16,
        {"extras": {"exposure": np.linspace(1, 2, 150)}},
    ),
    "proportions": (
        jaxcp.PiecewiseProportions((1,), LENGTHS, dispersion=0.1, outliers=0.01),
        16,
        {"extras": {"trials": np.full(150, 30.0)}},
    ),
    "regression": (
        jaxcp.PiecewiseRegression((3,), LENGTHS, effects=(0,), seasons=jaxcp.Season(0.1, 1), outliers=0.01),
        24,
        {"extras": {"covariates": np.cos(np.arange(150.0))[:, None]}},
    ),
    "swings": (
        jaxcp.PiecewisePolynomial(
            (3,), LENGTHS, cycle=jaxcp.Cycle(0.2), seasons=jaxcp.Season(0.1, 1, [[1, 2]], drift=(1, 1))
        ),
        16,
        {},
    ),
    "a user's": (Staircase(3.0, 2.0, jaxcp.Tabulated(np.linspace(2, 1, 30))), 7, {}),
}


@pytest.mark.parametrize("name", with_thorough(CASES, set(CASES) - {"steps", "a user's"}))
def test_value_gradient_and_survivors(name):
    model, particles, options = CASES[name]
    function = gradient_and_particles(particles, **options)
    (_, (slopes, _, _)), (_, last, _, _) = assert_paths_agree(function, cast(model, "f8"), *batch())
    # The comparison means something only if particles were pruned and the gradient is not 0.
    assert np.isfinite(last.log_weights[0]).sum() <= particles < 150
    assert jax.tree.leaves(slopes.lengths)[0].all()


@pytest.mark.thorough
@pytest.mark.parametrize("name", COMBINATIONS)
def test_each_combination_of_blocks_law_and_channels(name):
    model, extras = COMBINATIONS[name][0], extras_for(name, 150)
    x, y, mask = batch()
    y = np.stack([y, y[:, ::-1]], axis=-1) if isinstance(model, jaxcp.Channels) else y
    function = gradient_and_particles(16, extras=extras)
    (_, (slopes, _, _)), _ = assert_paths_agree(function, cast(model, "f8"), x, y + 1, mask)
    assert slopes.lengths.p.all()


@pytest.mark.thorough
def test_channels_with_a_common_factor():
    row = jaxcp.PiecewisePolynomial((3,), LENGTHS, [jaxcp.Kind("jump", step=2.0)], noise=PROPER)
    model = jaxcp.Channels([row] * 3, loadings=[[1.0], [0.5]])
    x, y, mask = batch()
    y = np.stack([y, y[:, ::-1]], axis=-1)
    (_, (slopes, _, _)), _ = assert_paths_agree(gradient_and_particles(16), cast(model, "f8"), x, y, mask)
    assert slopes.participation.all()


@pytest.mark.thorough
def test_float32_under_two_levels_of_vmap_and_with_a_long_series_checkpoints(monkeypatch):
    monkeypatch.setattr(filtering, "_LONG", 128)
    x, y, _ = batch("f4")

    def evidence(p, y):
        # Nothing is pruned, since float32's rounding could tip a choice either way.
        model = paper_model(p, (3.0,), noise=PROPER)
        return jaxcp.log_evidence(KEY, model, x[0], y, 150, mask=np.arange(150) != 7)

    function = jax.vmap(jax.vmap(jax.value_and_grad(evidence), (None, 0)), (0, None))
    values, slopes = assert_paths_agree(function, np.array([0.01, 0.1], "f4"), y, tolerance=2e-4)
    assert (values.dtype, slopes.shape) == (np.float32, (2, 3))


def test_the_smoothers_replay_gives_the_same_draws():
    model = paper_model(0.03, (3.0,), noise=PROPER)

    def draws(x, y, mask):
        return jaxcp.smooth(KEY, model, jaxcp.filter(KEY, model, x, y, 16, mask=mask), 20, 32)

    drawn = assert_paths_agree(jax.vmap(draws), *batch())
    assert drawn.count.min() > 1


@pytest.mark.parametrize("rule", [jaxcp.SOR(), jaxcp.SRC(1e-3)], ids=str)
def test_pruning_is_the_same_whether_subnormal_weights_are_kept_or_flushed(rule):
    """After a large jump a few particles are heavy, and the others' sizes are subnormal or 0."""
    random = np.random.default_rng(0)
    log_weights = -random.uniform(100, 110, (300, 48)) / getattr(rule, "exponent", 1)
    log_weights[random.random(log_weights.shape) < random.random((300, 1))] = -1000
    log_weights[:, -3:] = np.log([0.2, 0.7, 0.1])

    def prune(uniform, log_weights):
        return survivors(rule, 8, 1, uniform, log_weights, np.zeros((), "i4") * (log_weights < 0))[:2]

    arguments = random.random(300, "f4"), log_weights.astype("f4")
    source, _ = assert_paths_agree(jax.vmap(as_outer_kernel(prune, 48, example)), *arguments, tolerance=1e-5)
    assert np.all(source[:, :3] == [45, 46, 47])


def test_a_change_that_is_certain_stays_so_under_inexact_division():
    kinds = [jaxcp.Kind("jump", 0.5, pace=3.0), jaxcp.Kind("shift", 0.5, step=1.0, pace=0.7)]
    model = jaxcp.PiecewisePolynomial((3.0,), jaxcp.Tabulated([0.3, 0.3, 0.4]), kinds, noise=PROPER)
    x, y, _ = batch("f4")
    last = assert_paths_agree(
        lambda y: jaxcp.filter(KEY, model, x[0, :20], y, 64).particles.log_weights, y[0, :20], tolerance=1e-3
    )
    assert np.isfinite(last).sum() == 3 * len(kinds)


def example(random, series, *shapes):
    return [(random.random(), np.log(random.dirichlet(np.ones(48))))]
