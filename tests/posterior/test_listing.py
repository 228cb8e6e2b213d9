"""Which changes are listed and counted, the odds of any at all, and the warnings of misfit."""

import re

import numpy as np
import pytest
from scipy import special

import jaxcp
from tests.helpers import PROPER, found, paper_model, uneven
from tests.oracle import Dense

T = np.arange(300)
NOISE = np.random.default_rng(1).normal(size=300)


def test_top_keeps_the_most_prominent_in_order_of_x():
    fit = jaxcp.fit(NOISE + 30 * (T >= 60) - 6 * (T >= 150) - 50 * (T >= 230), model="steps")
    assert [index for index, _ in found(fit)] == [60, 150, 230]
    assert [index for index, _ in found(fit, top=2)] == [60, 230]
    assert (found(fit, top=0), fit.segments(top=2)["index"].tolist()) == ([], [0, 60, 230])
    assert "Shown: the most prominent 2. Not shown: 1 more" in fit.summary(top=2)
    with pytest.raises(jaxcp.InputError, match="top must be a whole number"):
        fit.changepoints(top=-1)


def test_a_small_change_is_left_out_only_where_another_dwarfs_it():
    small = NOISE + 1.5 * (T >= 100)
    assert len(found(jaxcp.fit(small + 5 * (T >= 200), model="steps"))) == 2
    fit = jaxcp.fit(small + 50 * (T >= 200), model="steps")
    assert (found(fit), len(found(fit, prominence=0))) == ([(200, "jump")], 2)
    assert "Left out: 1 slight change" in fit.summary()


@pytest.mark.filterwarnings("ignore::jaxcp.FitWarning")
def test_a_spike_dwarfs_nothing():
    fit = jaxcp.fit(np.where(T == 40, 300, NOISE + 3 * (T >= 100)), model="steps")
    assert [index for index, _ in found(fit)] == [40, 41, 100]


def test_one_step_is_counted_as_one():
    ys = np.random.default_rng(0).normal(size=(7, 200)) + 3 * (T[:200] >= 90)
    fits = jaxcp.fit_many(ys, draws=300)
    assert np.median([fit.count_probabilities()[1] for fit in fits]) > 0.8
    for fit in fits:
        assert len(fit.segmentation()) == fit.count_probabilities().argmax()
        every = fit.count_probabilities(slight=True)
        assert every @ np.arange(len(every)) == pytest.approx(fit.diagnostics.changes)


@pytest.mark.parametrize("improper", [False, True])
def test_the_bayes_factor_is_that_of_the_enumeration(improper):
    x, y = 50 * uneven(7), np.array([0.3, -0.8, 0.5, np.nan, 15.2, 14.1, 16.5])
    prior = {"nu": 0, "gamma": 0} if improper else {}
    dense = Dense(x, (3.0,), carries=(0,), chances=(1,), **prior)
    joint = np.array([(np.log(p), dense.given(kinds, y[None])[0][0]) for kinds, p in dense.configurations()])
    exact = special.logsumexp(joint[1:].sum(axis=1)) - special.logsumexp(joint[1:, 0]) - joint[0, 1]
    model = paper_model(0.2, (3.0,), **{} if improper else {"noise": PROPER})
    fit = jaxcp.fit(y, x=x, model=model, learn=False, reweight=True, draws=20_000)
    assert fit.log_bayes_factor == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (np.repeat(50 * NOISE[:100], 2) + NOISE[100:], "correlated .* try model='wander'"),
        (np.cumsum(np.cumsum(NOISE)), "spends a change on every .* try model='auto'"),
        (NOISE * np.where(T < 200, 1, 3), "try model='variance'"),
    ],
)
def test_a_preset_that_does_not_fit_warns_with_advice(y, words):
    with pytest.warns(jaxcp.FitWarning) as caught:
        fit = jaxcp.fit(y, model="steps")
    assert any(re.search(words, str(each.message)) for each in caught)
    assert fit.diagnostics.misfit[0] in fit.summary()


def test_the_summary_tells_of_a_probable_change_that_is_not_listed(step_fit, mixed_fit):
    faint = jaxcp.fit(NOISE + 0.5 * (T >= 100), model="steps")
    assert f"the probability of any is {1 - faint.count_probabilities()[0]:.2f}" in faint.summary(1.0)
    assert "the probability of any" not in step_fit.summary() + mixed_fit.summary()
    assert re.search(r"Averaged over these models: steps \d+%, ", mixed_fit.summary())


def test_a_change_in_the_noise_of_rounded_values_is_that_in_their_standard_deviation():
    y = 4 * np.round(np.repeat([1.5, 4.0], 2000) * np.random.default_rng(0).normal(size=4000) / 4)
    kinds = {"noise": 1.0}
    model = jaxcp.PiecewisePolynomial(
        (1.0,), jaxcp.Geometric(1e-4), kinds, noise=jaxcp.NoisePrior(2, 10), resolution=jaxcp.Resolution(4.0)
    )
    (change,) = jaxcp.fit(y, model=model, learn=False).changepoints()
    # The variance that the model adds to each squared error would make it 0.2 less.
    assert change.size == pytest.approx(y[2000:].std() - y[:2000].std(), abs=0.05)
