"""Work that is too large is refused, with advice that works."""

import re

import numpy as np
import pytest

import jaxcp

pytestmark = [pytest.mark.usefixtures("cpu"), pytest.mark.filterwarnings("ignore::jaxcp.FitWarning")]


def advice(y, **options):
    """The lower settings that a refusal names, and the higher limit."""
    with pytest.raises(jaxcp.InputError, match="needs about") as refusal:
        jaxcp.fit(y, **options)
    named = dict(re.findall(r"(\w+)=([\d.]+(?:e9)?)", str(refusal.value)))
    memory = float(named.pop("memory"))
    return {name: int(value) for name, value in named.items()}, {"memory": memory}


@pytest.mark.parametrize(
    ("options", "advised"),
    [
        ({"draws": 200_000, "memory": 2e8}, {"draws"}),
        ({"particles": 400, "model": "paper", "learn": False, "draws": 100, "memory": 4e7}, {"particles"}),
        ({"memory": 1e5}, set()),
    ],
)
def test_the_advice_of_a_refusal_works(options, advised, step):
    lower, higher = advice(step, **options)
    assert set(lower) == advised
    assert jaxcp.fit(step, **options | (lower or higher)).changepoints()[0].index == 120


@pytest.mark.parametrize(("model", "memory"), [("steps", 30_000_000), ("auto", 80_000_000)])
def test_the_advice_allows_for_a_series_with_many_changes(model, memory):
    random = np.random.default_rng(0)
    y = random.normal(size=1200) + 30 * np.repeat(random.normal(size=100), 12)
    options = {"model": model, "draws": 4000, "memory": np.int64(memory)}
    lower, higher = advice(y, **options)
    assert lower["draws"] < 4000
    for remedy in (lower, higher):
        assert jaxcp.fit(y, **options | remedy).diagnostics.changes > 80
