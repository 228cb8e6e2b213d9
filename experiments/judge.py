"""The default answer on random scenarios: what it finds, what it calls it, and how honest its odds are."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import jaxcp
from experiments.harness import Arrays, Run
from experiments.scenarios import BACKGROUNDS, KINDS, Change, scenario

#: A true change of this many standard errors is plain: a search over thousands of places should find it.
PLAIN = 8.0

#: The defaults were designed on the seeds below this one, and are judged on those from it.
FIRST_SEED = 10_000


def matches(truth: Sequence[Change], listed: Sequence[int], n: int) -> dict[int, int]:
    """For each listed change that is real, the number of the true one.

    They are paired one to one, within 5 points or a quarter of the way to the true change's neighbours.
    """
    edges = np.array([0, *(change.index for change in truth), n])
    margins = np.maximum(np.minimum(np.diff(edges)[:-1], np.diff(edges)[1:]) / 4, 5)
    distances = np.array(
        [[max(true.index - index, index - true.end, 0) for true in truth] for index in listed], float
    ).reshape(len(listed), len(truth))
    near = distances <= margins
    pairs = zip(*linear_sum_assignment(np.where(near, distances, n * n)), strict=True)
    return {int(found): int(true) for found, true in pairs if near[found, true]}


def verdicts(seeds: Sequence[int], longest: int = 5000) -> Arrays:
    """Columns with a row for each true change, each listed change that is not real, and each series."""
    cases = [scenario(seed, longest) for seed in seeds]
    rows = []
    for seed, case, fit in zip(seeds, cases, jaxcp.fit_many([case.y for case in cases]), strict=True):
        listed = fit.changepoints()
        pairs = matches(case.changes, [change.index for change in listed], len(case.y))
        series = {"seed": seed, "background": case.background, "n": len(case.y)}
        rows.append(
            series | {"is": "series", "count": len(case.changes), "none": fit.count_probabilities()[0]}
        )
        for number, change in enumerate(listed):
            said = series | {"listed": change.kind, "index": change.index, "probability": change.probability}
            if number not in pairs:
                rows.append(said | {"is": "false"})
                continue
            true = case.changes[pairs[number]]
            place = change.interval[0] <= true.index <= change.interval[1]
            size = change.size_interval[0] <= true.size <= change.size_interval[1]
            rows.append(
                said | {"is": "found", "kind": true.kind, "score": true.score, "place": place, "size": size}
            )
        for true in (true for number, true in enumerate(case.changes) if number not in pairs.values()):
            rows.append(
                series | {"is": "missed", "kind": true.kind, "index": true.index, "score": true.score}
            )
    texts = ["is", "background", "kind", "listed"]
    numbers = ["seed", "n", "count", "none", "index", "probability", "score", "place", "size"]
    table = pd.DataFrame(rows, columns=texts + numbers)
    return {name: np.array(table[name].fillna("").tolist()) for name in texts} | {
        name: table[name].to_numpy(float) for name in numbers
    }


def _share(flags: pd.Series) -> str:
    return f"{flags.mean():.2f}" if len(flags) else "none"


def _scores(listed: pd.DataFrame, true: pd.DataFrame) -> list[str | int]:
    found = true[true["is"] == "found"]
    named = found[found["kind"] == found["listed"]]
    return [
        len(true),
        _share(listed["is"] == "found"),
        _share(true["is"] == "found"),
        _share(true["is"][true["score"] >= PLAIN] == "found"),
        _share(found["kind"] == found["listed"]),
        _share(found["place"]),
        _share(named["size"]),
    ]


def _size_coverage(true: pd.DataFrame) -> list[list[str | int]]:
    """The coverage of `size_interval`, split by what makes it fail."""
    named = true[true["kind"] == true["listed"]]
    jumps, noises = (named[named["kind"] == kind] for kind in ("jump", "noise"))
    is_clear = jumps["score"] >= PLAIN
    is_simple = noises["background"].isin(["white", "season", "gaps"])
    groups = {
        "clear jumps": jumps[is_clear],
        "fainter jumps": jumps[~is_clear],
        "changes in white noise, with or without a season or gaps": noises[is_simple],
        "changes in the noise of the other backgrounds": noises[~is_simple],
    }
    return [[name, len(group), _share(group["size"])] for name, group in groups.items()]


def report(run: Run, table: pd.DataFrame) -> None:
    listed = table[table["is"].isin(["found", "false"])]
    true = table[table["is"].isin(["found", "missed"])]
    rows = [["**All**", *_scores(listed, true)]]
    rows += [[kind, *_scores(listed[listed["listed"] == kind], true[true["kind"] == kind])] for kind in KINDS]
    for name in BACKGROUNDS:
        rows.append([name, *_scores(*(part[part["background"] == name] for part in (listed, true)))])
    for low, high in ((20, 99), (100, 999), (1000, 5000)):
        parts = (part[part["n"].between(low, high)] for part in (listed, true))
        rows.append([f"{low:,} to {high:,} points", *_scores(*parts)])
    header = [
        "",
        "Changes",
        "Precision",
        "Recall",
        "Recall if clear",
        "Kind right",
        "Place covered",
        "Size covered",
    ]
    run.table("scenarios", header, rows)
    run.table("sizes", ["", "Listed", "Size covered"], _size_coverage(true))

    series = table[table["is"] == "series"]
    claims = [
        ("a listed change", listed["probability"], listed["is"] == "found", (0.5, 0.7, 0.9, 1.01)),
        ("no change at all", series["none"], series["count"] == 0, (0, 0.1, 0.5, 0.9, 1.01)),
    ]
    odds = [
        [claim, f"{group.mean():.2f}", _share(right[group.index]), len(group)]
        for claim, said, right, edges in claims
        for _, group in said.groupby(pd.cut(said, edges, right=False), observed=True)
    ]
    run.table("odds", ["Claim", "Mean probability", "Share that were true", "Cases"], odds)


def main(run: Run) -> None:
    count, piece, longest = run.size((800, 80, 5000), (8, 8, 200))
    pieces = [
        pd.DataFrame(run.cached(f"scenarios {first}", verdicts, range(first, first + piece), longest))
        for first in range(FIRST_SEED, FIRST_SEED + count, piece)
    ]
    report(run, pd.concat(pieces, ignore_index=True))
