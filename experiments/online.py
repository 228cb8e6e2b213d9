"""Delay against false alarms, for `Stream` and for the changepoint package's BOCPD."""

import numpy as np

import jaxcp
from experiments import peers
from experiments.harness import Arrays, Run

_WARMUP, _CHANGE, _END, _WINDOW = 150, 350, 450, 100
_TIME = np.arange(_END)
_CURVES = {
    "step of 2 σ": 2.0 * (_TIME >= _CHANGE),
    "kink of 0.1 σ a point": 0.1 * np.maximum(_TIME - _CHANGE, 0),
    "step of 2 σ on a trend": 0.05 * _TIME + 2.0 * (_TIME >= _CHANGE),
}
_THRESHOLDS = (0.8, 0.95, 0.99)


def _ours(y: np.ndarray) -> list[list[int]]:
    model = jaxcp.Stream.from_warmup(y[:_WARMUP]).model
    return [
        [alarm.index for alarm in jaxcp.Stream(model, threshold=threshold).update(y).alarms]
        for threshold in _THRESHOLDS
    ]


def _theirs(y: np.ndarray) -> list[list[int]]:
    """The same rule on BOCPD's run lengths: a change since the last alarm, within the window."""
    detector, alarms = peers.bocpd(y[:_WARMUP]), [[0] for _ in _THRESHOLDS]
    for t, value in enumerate(y):
        lengths = detector.step(float(value))
        for fired, threshold in zip(alarms, _THRESHOLDS, strict=True):
            if sum(lengths[: min(t - fired[-1], _WINDOW)]) >= threshold:
                fired.append(t)
    return alarms


def _outcomes(who: str, name: str, count: int) -> Arrays:
    runs = [
        {"jaxcp": _ours, "BOCPD": _theirs}[who](_CURVES[name] + np.random.default_rng(seed).normal(size=_END))
        for seed in range(count)
    ]
    return {
        "false": [[sum(_WARMUP <= t < _CHANGE for t in fired) for fired in alarms] for alarms in runs],
        "delay": [
            [min((t - _CHANGE for t in fired if t >= _CHANGE), default=np.inf) for fired in alarms]
            for alarms in runs
        ],
        "count": [[sum(t >= _CHANGE for t in fired) for fired in alarms] for alarms in runs],
    }


def main(run: Run) -> None:
    rows = []
    for name in _CURVES:
        for who in ("jaxcp", "BOCPD") if peers.changepoint else ("jaxcp",):
            results = run.cached(f"online {who} {name}", _outcomes, who, name, run.size(100, 1))
            false = 1000 * results["false"].mean(axis=0) / (_CHANGE - _WARMUP)
            cells = [
                f"{delay:.0f}, {rate:.2f}"
                for delay, rate in zip(np.median(results["delay"], axis=0), false, strict=True)
            ]
            rows.append([name, who, *cells, f"{results['count'][:, 1].mean():.2f}"])
    run.table(
        "online",
        ["Series", "Tool", *(f"Threshold {t}" for t in _THRESHOLDS), "Alarms after the change, at 0.95"],
        rows,
    )
