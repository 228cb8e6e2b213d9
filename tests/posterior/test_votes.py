"""The rule for the list, on draws that are written down by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcp.posterior import verdicts
from jaxcp.posterior.votes import LEVEL, SLOPE, Ballot, Shocks

N, DRAWS = 1000, 100


def shocks(*changes):
    """Each change is its place, step and turn in each draw. A place of N is no change."""
    table = np.array([np.broadcast_arrays(*own, np.zeros(DRAWS)) for own in changes]).transpose(2, 0, 1)
    table = np.take_along_axis(table, np.argsort(table[..., :1], axis=1), axis=1).reshape(-1, 4)
    moves = table[:, None, 1:] * (table[:, None, :1] < N)
    return Shocks(np.arange(DRAWS).repeat(len(changes)), table[:, 0].astype(int), moves)


def listed(*changes):
    ballot = Ballot(shocks(*changes), np.arange(N, dtype=float), DRAWS)
    windows = verdicts.with_ramps_joined(ballot, ballot.windows())
    tally = ballot.final_tally(windows)
    return tally.probability, verdicts.verdicts(ballot, windows, tally, tally.votes > 0)


EACH = np.arange(DRAWS)


def test_a_certain_change_has_probability_one_however_vague_its_place():
    probability, found = listed((400 + EACH, 0, 0.1))
    assert (probability.tolist(), found.move.tolist()) == ([1], [[SLOPE]])
    assert found.upper - found.lower == 89


def test_the_few_draws_that_place_a_certain_change_elsewhere_vote_for_it_and_for_nothing_else():
    probability, found = listed((np.where(EACH < 4, 298, 300), 3, 0))
    assert (probability.tolist()[-1], probability.sum(), found.index[-1]) == (1, 1, 300)


def test_the_probability_is_the_share_for_less_the_share_against():
    probability, _ = listed((np.where(EACH < 80, 300, N), np.where(EACH < 10, -0.1, 2), 0))
    assert probability == pytest.approx([0.6])


def test_changes_of_no_sure_sign_cancel():
    probability, found = listed((300, (-1.0) ** EACH, 0), (600, 3, 0))
    assert found.index[probability > 0.05].tolist() == [600]


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_change_whose_likeliest_place_is_at_one_end_is_not_split(mirrored):
    places = np.array([np.minimum(100 + EACH % 10, 107), 150 + EACH % 5])
    probability, _ = listed(*((own, 1, 0) for own in (999 - places if mirrored else places)))
    assert probability.tolist() == [1, 1]


def test_two_close_and_opposite_turns_are_one_ramp():
    probability, found = listed((500, 0, 1), (520, 0, -1))
    assert (probability.tolist(), found.is_ramp.tolist(), found.move.tolist()) == ([1], [True], [[LEVEL]])
    assert (found.index.tolist(), found.end.tolist()) == ([500], [520])


def test_compiled_votes_choose_the_same_windows(x64):
    random = np.random.default_rng(0)
    drawn = shocks(
        (random.integers(95, 105, DRAWS), random.normal(3, 1, DRAWS), 0),
        (random.integers(400, 500, DRAWS), 0, random.normal(0.1, 0.03, DRAWS)),
        (random.integers(1, N + 1, DRAWS), random.normal(0, 0.3, DRAWS), 0),
    )
    on_host = Ballot(drawn, np.arange(N, dtype=float), DRAWS).windows()
    compiled = jax.jit(lambda own: Ballot(own, jnp.arange(N, dtype=float), DRAWS).windows(20))(drawn)
    np.testing.assert_array_equal(np.array(compiled)[:, compiled.first < N], on_host)
