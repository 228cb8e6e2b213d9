"""What models say of themselves."""

import dataclasses

import numpy as np
import pytest
from scipy import signal

import jaxcp
from jaxcp.models.points import as_points
from jaxcp.models.summary import summarise
from tests.helpers import KEY, PROPER, paper_model, uneven
from tests.staircase import Staircase


def test_each_block_adds_its_own_traits_and_words():
    parts = {"autoregression": jaxcp.Autoregression(0.6, 0.5), "seasons": jaxcp.Season(7), "effects": [1500]}
    model = paper_model(0.1, (1.0, 1.0), level=3.0, drift=[1.0], outliers=jaxcp.Outliers(), **parts)
    assert model.model_traits() == jaxcp.Traits(
        terms=2,
        hidden=1,
        centre=3.0,
        keeps_paths=True,
        drifts=True,
        drift_rates=(1.0,),
        periodic=True,
        has_noise_scale=True,
        normal_residuals=True,
        noise_correlation=0.3,
        correlation_time=pytest.approx(1 + 2 * sum(0.5 * 0.6**lag for lag in range(1, 99))),
    )
    assert model.in_words("days", 4) == [
        "straight segments (jump, kink)",
        "wander between changes",
        "noise correlated by 0.30 at lag 1",
        "outliers (4 found)",
        "a season of period 7 days",
        "constant covariate effects",
    ]


def test_a_users_family_gets_defaults_that_assume_nothing():
    model = Staircase(1.0, 1.0, jaxcp.Geometric(0.1))
    assert model.model_traits() == jaxcp.Traits()
    assert model.in_words("", 0) == ["Staircase (jump)"]


def test_a_change_of_units_changes_the_evidence_by_its_jacobian_alone(x64):
    random = np.random.default_rng(0)
    x = uneven(20)
    y, bars, covariates = random.normal(size=20), random.uniform(1, 2, 20), random.normal(size=(20, 1))
    parts = {"seasons": jaxcp.Season(0.3, 1, [[1.0, 2.0]]), "effects": [2.0], "outliers": jaxcp.Outliers()}
    model = paper_model(0.1, (1.0, 3.0), level=0.5, noise=PROPER, drift=[1.0, 2.0], **parts)
    moved = model.in_units(jaxcp.Units(5.0, 3.0, -2.0, -7.0)).in_error_bar_units(4.0)
    before = jaxcp.log_evidence(KEY, model, x, y, extras={"yerr": bars, "covariates": covariates})
    after = jaxcp.log_evidence(
        KEY, moved, 5 + 3 * x, -2 - 7 * y, extras={"yerr": bars / 4, "covariates": covariates}
    )
    assert after == pytest.approx(float(before) - 20 * np.log(7), abs=1e-8)


def test_a_users_family_with_a_level_keeps_its_digits_in_a_float32_stream_and_through_a_file(tmp_path):
    @jaxcp.pytree
    class Raised(Staircase):
        base: float = 0.0

        @property
        def level(self):
            return self.base

        def prior(self):
            return super().prior()._replace(mean=self.base)

        def in_units(self, units):
            return dataclasses.replace(self, base=self.base + units.y_origin)

    y = np.random.default_rng(0).normal(size=20)
    low, high = (
        jaxcp.Stream(Raised(1.0, 1.0, jaxcp.Geometric(0.1), base=base), dtype="f4") for base in (0.0, 1e9)
    )
    low.update(y)
    high.update(1e9 + y[:10])
    high.save(tmp_path / "stream")
    resumed = jaxcp.load(tmp_path / "stream", classes=[Raised])
    resumed.update(1e9 + y[10:])
    assert resumed.log_evidence == pytest.approx(low.log_evidence, abs=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(("correlation", "share"), [(0.4, 0.9), (0.6, 0.4), (0.8, 0.7)])
def test_one_start_has_the_autoregression_that_made_the_series_despite_jumps(correlation, share):
    random = np.random.default_rng(0)
    n = 200_000
    correlated = signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], random.normal(size=n))
    y = share**0.5 * correlated + (1 - share) ** 0.5 * random.normal(size=n)
    y += np.repeat(30 * random.normal(size=n // 500), 500)
    summary = summarise(as_points(np.arange(float(n)), y, None, None)[0])
    start = paper_model(0.1, autoregression=jaxcp.Autoregression()).starts(summary)[-1].autoregression
    assert (start.correlation, start.share) == pytest.approx((correlation, share), abs=0.05)
