import pytest

from experiments.scores import cover, f1


@pytest.mark.parametrize(("prediction", "expected"), [([10], 0.9091), ([], 0.8)])
def test_f1(prediction, expected):
    assert f1([[], [10], [50]], prediction) == pytest.approx(expected, abs=1e-4)


def test_a_prediction_finds_only_one_change():
    assert f1([[20, 22]], [21]) == pytest.approx(0.8)


@pytest.mark.parametrize(("prediction", "expected"), [([10], 0.7954), ([], 0.8189)])
def test_cover(prediction, expected):
    assert cover([[], [10], [40]], prediction, 45) == pytest.approx(expected, abs=1e-4)
