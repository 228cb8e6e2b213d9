"""`analyse` under `jit` and `vmap`, against the truth and against `fit`."""

import functools

import jax
import numpy as np
import pytest

import jaxcp

X = np.arange(120.0)
NOISE = np.random.default_rng(0).normal(size=120)


def test_a_batch_gives_what_fit_gives_for_each(x64):
    ys = np.array(
        [
            NOISE,
            1000 + 5 * NOISE + 30 * (X >= 50),
            np.where(X < 100, NOISE + 0.5 * np.maximum(X - 40, 0), np.nan),
            np.exp(0.1 * NOISE + 3 * (X >= 70)),
        ]
    )
    batch = jax.vmap(functools.partial(jaxcp.analyse, threshold=0.8, draws=320, max_changes=16), (0, None, 0))
    found = jax.device_get(jax.jit(batch)(jax.random.split(jax.random.key(0), 4), X, ys))
    assert found.changes.count.tolist() == [0, 1, 1, 1]
    assert found.changes.index[1:, 0] == pytest.approx([50, 40, 70], abs=2)
    assert (found.in_logs.tolist(), found.overflowed.any()) == ([False] * 3 + [True], False)
    assert found.log_bayes_factor[0] < 0 < found.log_bayes_factor[1:].min()
    for row, y in enumerate(ys):
        fit, seen = jaxcp.fit(y, period=[]), np.isfinite(y)
        assert np.all(abs(found.mean[row] - fit.mean)[seen] < 0.5 * fit.noise[seen]), row
        assert found.probability[row].max() == pytest.approx(fit.probability().max(), abs=0.2)
        for change in fit.changepoints(threshold=0.8):
            assert found.changes.size[row, 0] == pytest.approx(change.size, rel=0.1)


@pytest.mark.thorough
def test_counts_with_a_season_are_sized_in_counts(x64):
    y = np.random.default_rng(0).poisson(np.where(X < 60, 40, 100) * np.exp(0.2 * np.sin(np.pi * X / 6)))
    found = jaxcp.analyse(jax.random.key(0), X, y, family="counts", period=12, harmonics=1, draws=160).changes
    assert (found.count, found.index[0], found.size[0]) == (1, 60, pytest.approx(60, abs=10))


@pytest.mark.thorough
def test_too_many_changes_for_the_table_are_not_hidden():
    found = jaxcp.analyse(jax.random.key(0), X, NOISE + 20 * (X // 15 % 2), draws=16, max_changes=3)
    assert (found.overflowed, found.changes.count, np.isnan(found.mean).any()) == (True, 0, True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "gamma"}, "family must be"),
        ({"scale": "sqrt"}, "scale must be"),
        ({"scale": "log"}, "positive|above 0"),
        ({"family": "counts", "scale": "linear"}, "no linear scale"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(jaxcp.InputError, match=words):
        jaxcp.analyse(jax.random.key(0), X, NOISE, **options)
