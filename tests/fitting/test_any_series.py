"""Any finite series gets a finite answer, and a candidate that fails costs only itself."""

import numpy as np
import pytest

import jaxcp
from jaxcp.fitting import stages
from tests.helpers import found

pytestmark = pytest.mark.filterwarnings("ignore::jaxcp.FitWarning")


def awkward(seed):
    """Some shape, with any of ties, zeros, stuck stretches, spikes and holes, at any scale and offset."""
    random = np.random.default_rng(seed)
    n = int(np.exp(random.uniform(0, np.log(300))))
    t = np.arange(n)
    shapes = [0 * t, t, t**2, t >= random.integers(n), random.normal(size=n).cumsum(), t % 7, np.exp(t / 15)]
    y = shapes[random.integers(len(shapes))] + random.choice([0, 1e-12, 1e-3, 1]) * random.normal(size=n)
    some = random.random((3, n))
    spoilers = [
        lambda y: np.round(y / (step := random.choice([0.1, 1, 5]))) * step,
        lambda y: y * (some[0] < random.random()),
        lambda y: np.where((t >= (first := random.integers(n))) & (t < first + n // 3), y[first], y),
        lambda y: np.where(some[1] < 2 / n, random.choice([-1, 1]) * 10 ** random.uniform(1, 37), y),
        lambda y: np.where((some[2] < 0.3) & (t > 0), np.nan, y),
    ]
    for spoil in spoilers:
        y = spoil(y) if random.random() < 0.35 else y
    return 10.0 ** random.choice([-100, -9, 0, 0, 12, 90]) * (y + random.choice([0, 0, 1e9]))


def assert_finite(fit):
    parts = [fit.mean, fit.noise, *fit.band(), fit.probability(), fit.outliers, [fit.log_evidence]]
    parts += [(change.size, *change.size_interval, change.prominence) for change in fit.changepoints()]
    assert np.isfinite(np.concatenate(parts)).all()
    assert not np.isnan(fit.log_bayes_factor)
    assert fit.count_probabilities().sum() == pytest.approx(1)
    assert "nan" not in fit.summary()
    assert len(fit.segmentation()) < len(fit.y)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(60))
def test_any_finite_series_gets_an_answer(seed):
    model = ["auto", "auto", "auto", "steps", "paper", "variance", "wander"][seed % 7]
    assert_finite(jaxcp.fit(awkward(seed), model=model, draws=50))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_scale_whose_square_cannot_be_held_is_named(scale, step):
    with pytest.raises(jaxcp.InputError, match=r"y varies by about 3e.200"):
        jaxcp.fit(scale * step)


def test_a_setting_that_fails_is_dropped_with_a_note(step, monkeypatch):
    working, failing = stages.smooth, {1}

    def smooth(problem, run, wanted, number=0, alike=1):
        if number in failing:
            raise problem.failure("its arithmetic")
        return working(problem, run, wanted, number, alike)

    monkeypatch.setattr(stages, "smooth", smooth)
    fit = jaxcp.fit(step, draws=200)
    assert (found(fit), len(fit.curves())) == ([(120, "jump")], 200)
    assert "model was dropped: its arithmetic is not finite." in fit.summary()
    failing.add(0)
    with pytest.raises(jaxcp.NumericalError, match="its arithmetic"):
        jaxcp.fit(step)
