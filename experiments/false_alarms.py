"""How often the defaults report a change where there is none, and find a step where there is one."""

import numpy as np

import jaxcp
from experiments.backgrounds import BACKGROUNDS
from experiments.harness import Arrays, Run

_LENGTHS = (500, 100)


def _reports(name: str, seeds: range, n: int, stepped: bool) -> Arrays:
    background, randoms = BACKGROUNDS[name], [np.random.default_rng([seed, stepped]) for seed in seeds]
    places = [random.integers(n // 5, 4 * n // 5) for random in randoms]
    ys = [
        background.draw(r, n) + stepped * background.step * (np.arange(n) >= place)
        for r, place in zip(randoms, places, strict=True)
    ]
    found = [[change.index for change in fit.changepoints()] for fit in jaxcp.fit_many(ys)]
    hits = [
        any(abs(index - place) <= 5 for index in indices)
        for indices, place in zip(found, places, strict=True)
    ]
    return {"any": [bool(indices) for indices in found], "hit": hits}


def main(run: Run) -> None:
    rows = []
    lengths = run.size(_LENGTHS, _LENGTHS[-1:])
    piece = run.size(50, 1)
    for name in BACKGROUNDS:
        shares = []
        for n in lengths:
            for stepped, measure in ((False, "any"), (True, "hit")):
                pieces = [
                    run.cached(
                        f"alarms {name} {n} {stepped} {first}",
                        _reports,
                        name,
                        range(first, first + piece),
                        n,
                        stepped,
                    )
                    for first in range(0, run.size(100, 1), piece)
                ]
                shares.append(f"{np.mean([each[measure] for each in pieces]):.0%}")
        rows.append([name, *shares])
    columns = [f"{what}, n = {n}" for n in lengths for what in ("False alarm", "Step found")]
    run.table("false_alarms", ["Background", *columns], rows)
