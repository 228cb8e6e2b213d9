"""Series that are ordinary to a user and hard for a Gaussian model, each with its right answer."""

import numpy as np
import pytest

import jaxcp
from tests.helpers import found

random = np.random.default_rng
T = np.arange(400)
NOISE = random(0).normal(size=400)


def assert_listed(fit, expected, margin=0):
    listed = found(fit)
    assert [kind for _, kind in listed] == [kind for _, kind in expected], listed
    assert [index for index, _ in listed] == pytest.approx([index for index, _ in expected], abs=margin)


def jumps(*places):
    return [(int(place), "jump") for place in places]


# Repeated values


@pytest.mark.parametrize("off", [0.0, -999.0, 97.5])
def test_a_machine_that_is_switched_off(off):
    assert_listed(jaxcp.fit(np.r_[random(9).normal(80, 5, 30), np.full(70, off)]), jumps(30))


def test_a_step_while_the_machine_runs_is_not_lost_beside_its_stopping():
    y = np.r_[random(9).normal(80, 2, 100) + 8 * (T[:100] >= 50), np.zeros(200)]
    assert_listed(jaxcp.fit(y), jumps(50, 100))


def test_closed_hours():
    draw = random(8)
    y = np.concatenate([np.r_[draw.poisson(150, 40), np.zeros(60)] for _ in range(3)])
    assert_listed(jaxcp.fit(y), jumps(40, 100, 140, 200, 240))


@pytest.mark.parametrize("model", ["auto", "steps", "paper"])
@pytest.mark.parametrize("unit", [1, 0.1])
def test_rounded_noise(model, unit):
    fit = jaxcp.fit(unit * np.round(20 + 0.3 * NOISE), model=model)
    assert not found(fit)
    assert fit.noise_sd.mean() == pytest.approx(0.3 * unit, rel=0.2)


def test_one_blip_in_a_constant_series():
    fit = jaxcp.fit(5.0 + (T == 100))
    assert (found(fit), np.flatnonzero(fit.outliers > 0.5).tolist()) == ([], [100])


def test_rainfall():
    assert not found(jaxcp.fit(random(1).gamma(0.8, 6, 400) * (random(2).random(400) < 0.3)))


def test_a_spike_in_searches():
    y = np.full(90, 3.0)
    y[8:16] = 20, 100, 64, 41, 25, 14, 8, 5
    y[[30, 31, 55, 72]] = 4
    assert found(jaxcp.fit(y))[0][0] == pytest.approx(8, abs=1)


@pytest.fixture(scope="module")
def passes_and_failures():
    """For 100 series whose pass rate rises: whether anything is listed, and whether just that change is."""
    ys = 1 * (random(0).random((100, 100)) < np.where(T[:100] < 55, 0.25, 0.8))
    lists = [found(fit) for fit in jaxcp.fit_many(ys, draws=300)]
    return np.array([(bool(each), len(each) == 1 and abs(each[0][0] - 55) <= 8) for each in lists]).T


@pytest.mark.thorough
def test_what_is_listed_in_passes_and_failures_is_right(passes_and_failures):
    listed, right = passes_and_failures
    assert right[listed].mean() >= 0.9
    assert right.mean() > 0.5


@pytest.mark.thorough
def test_three_rises_in_four_are_found_in_passes_and_failures(passes_and_failures):
    assert passes_and_failures[1].mean() >= 0.75


# Outliers, error bars and precision


@pytest.mark.parametrize("size", [20, 1e9, 9.97e36, -1e300])
def test_an_outlier_of_any_size(size):
    fit = jaxcp.fit(np.where(T == 100, size, 3.0 * (T >= 200) + NOISE))
    assert_listed(fit, jumps(200), margin=1)
    assert np.flatnonzero(fit.outliers > 0.5).tolist() == [100]
    assert fit.noise.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("place", [0, 199])
def test_an_outlier_at_an_end_is_no_certain_jump(place):
    fit = jaxcp.fit(np.where(T[:200] == place, 12, NOISE[:200]))
    assert fit.outliers[place] > 0.3
    assert not found(fit, threshold=0.7)


@pytest.mark.filterwarnings("ignore::jaxcp.FitWarning")
def test_a_wild_value_costs_the_same_evidence_in_either_precision():
    y = np.where(T[:100] == 50, 1e30, NOISE[:100])
    single, double = (
        jaxcp.fit(y, model="variance", learn=False, dtype=dtype) for dtype in ("float32", "float64")
    )
    assert single.log_evidence == pytest.approx(double.log_evidence, abs=0.5)
    assert single.log_bayes_factor == pytest.approx(double.log_bayes_factor, abs=1)


def kink_with_bars(bar):
    bars = np.where(np.isin(T[:90], [15, 70]), bar, 1.0)
    return 10 + 0.5 * np.maximum(T[:90] - 40, 0) + NOISE[:90], bars


@pytest.mark.thorough
def test_an_infinite_error_bar_is_a_missing_value():
    y, bars = kink_with_bars(np.inf)
    fit = jaxcp.fit(y, yerr=bars)
    assert_listed(fit, [(40, "kink")], margin=3)
    assert np.isnan(fit.y[[15, 70]]).all()


def test_an_error_bar_beyond_the_precision_is_refused_by_name():
    y, bars = kink_with_bars(1e-9)
    with pytest.raises(jaxcp.InputError, match="yerr at x = 15"):
        jaxcp.fit(y, yerr=bars)


@pytest.mark.filterwarnings("ignore:the residuals")
def test_a_giant_step_hides_a_small_one_only_with_a_warning():
    assert_listed(jaxcp.fit(1e5 * (T >= 200) + 5 * (T >= 300) + NOISE), jumps(200, 300))
    for size, dtype in ((1e5, "float32"), (1e9, "float64")):
        with pytest.warns(jaxcp.FitWarning, match="working precision"):
            fit = jaxcp.fit(size * (T >= 200) + 5 * (T >= 300) + NOISE, dtype=dtype, model="steps")
        assert found(fit)[0] == (200, "jump")


@pytest.mark.parametrize("slope", [2500, -40])
def test_a_step_on_a_steep_line(slope):
    assert_listed(jaxcp.fit(slope * T + 8 * (T >= 300) + NOISE), jumps(300))


# Certain changes


@pytest.mark.thorough
def test_every_one_of_many_steps_is_listed():
    fit = jaxcp.fit(np.repeat(np.cumsum(random(5).choice([-8, 8], 200)), 5) + random(6).normal(size=1000))
    assert_listed(fit, jumps(*range(5, 1000, 5)))
    assert "Not shown: 179 more" in fit.summary()


def test_steps_close_together():
    y = sum(3.0 * (k <= T) for k in (30, 36, 42, 48)) + 20 * (T >= 90) + 0.1 * NOISE
    assert_listed(jaxcp.fit(y[:130]), jumps(30, 36, 42, 48, 90))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_staircase_is_not_a_line(sign):
    lengths = [12, 9, 14, 8, 11, 13, 9, 12, 8, 14, 10, 12]
    fit = jaxcp.fit(sign * np.repeat(3.5 * np.arange(12), lengths) + NOISE[: sum(lengths)])
    assert_listed(fit, jumps(*np.cumsum(lengths)[:-1]), margin=2)


def test_a_spike_hides_no_step():
    y = 20 + 3 * (T >= 8) + 5 * (T >= 14) - 2 * (T >= 25) + 12 * (T >= 70) + 6 * (T == 19) + 0.1 * NOISE
    assert [each for each in found(jaxcp.fit(y[:110])) if each[0] not in (19, 20)] == jumps(8, 14, 25, 70)


@pytest.mark.parametrize(("size", "length"), [(20, 10), (-12, 30), (100, 4)])
def test_a_ramp_is_one_change_with_its_whole_size(size, length):
    fit = jaxcp.fit(random(2).normal(size=300) + size * np.clip((T[:300] - 150) / length, 0, 1))
    (ramp,) = fit.changepoints()
    assert ramp.kind == "ramp"
    assert (ramp.index, ramp.end) == pytest.approx((150, 150 + length), abs=1 + length / 10)
    assert ramp.size == pytest.approx(size, rel=0.1)
    assert fit.probability("ramp").sum() == pytest.approx(1, abs=0.2)
    assert f"complete at {ramp.end}" in fit.summary()


@pytest.mark.parametrize("vertex", [7.1, 7.4, 7.9])
def test_a_kink_between_two_points(vertex):
    x = np.arange(1.0, 17.0)
    fit = jaxcp.fit(4 + x + 8 * np.maximum(x - vertex, 0) + 0.05 * random(1).normal(size=16), x=x)
    (kink,) = fit.changepoints()
    assert (kink.kind, kink.x in (7, 8), kink.size) == ("kink", True, pytest.approx(8, abs=0.1))
    assert fit.probability("jump")[5:10].sum() < 0.1


def test_a_kink_in_correlated_noise():
    def warming(seed):
        draw, noise = random(seed), np.zeros(140)
        for i in range(1, 140):
            noise[i] = 0.5 * noise[i - 1] + draw.normal(0, 0.095)
        return 0.02 * np.maximum(T[:140] - 90, 0) + noise

    lists = [found(fit) for fit in jaxcp.fit_many([warming(seed) for seed in range(12)], draws=300)]
    assert sum([kind for index, kind in listed if abs(index - 90) <= 15] == ["kink"] for listed in lists) > 6


@pytest.mark.parametrize("model", ["auto", "variance"])
@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_noise_that_drops(model, unit):
    draw = random(5)
    fit = jaxcp.fit(
        unit * np.r_[draw.normal(12, 2, 80), draw.normal(12, 0.25, 90), draw.normal(30, 1, 70)], model=model
    )
    assert_listed(fit, [(80, "noise"), (170, "jump")], margin=2)
    np.testing.assert_allclose(
        fit.to_frame()["noise"][[40, 125, 205]], unit * np.array([2, 0.25, 1]), rtol=0.2
    )
    assert fit.outliers.max() < 0.5


def test_noise_that_grows_slowly_is_followed_and_is_no_change():
    sd = 4 ** np.linspace(0, 1, 1000)
    fit = jaxcp.fit(sd * random(0).normal(size=1000))
    assert not found(fit)
    assert abs(np.log(fit.noise / sd)).mean() < 0.1


@pytest.mark.thorough
def test_noise_that_swells_and_fades_is_seldom_listed_as_changes():
    t = np.arange(1200)
    ys = random(0).normal(size=(8, len(t))) * np.exp(0.7 * np.sin(2 * np.pi * t / 300))
    assert sum(bool(found(fit)) for fit in jaxcp.fit_many(ys, period=[])) <= 2


def test_white_noise_has_no_change():
    fit = jaxcp.fit(NOISE[:200])
    assert fit.count_probabilities()[0] > 0.8
    assert fit.segmentation().empty
    assert fit.log_bayes_factor < 0
