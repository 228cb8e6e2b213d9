"""A stream that is started again counts every point exactly once, or stops and says why."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp.cli import fingerprint
from jaxcp.cli.fingerprint import Fingerprint
from jaxcp.cli.main import main
from jaxcp.cli.resuming import unseen
from jaxcp.data.files.arrivals import Arrivals
from jaxcp.data.files.lines import Point
from jaxcp.online.history import History
from jaxcp.storage.saved import Bookmark
from tests.data.test_autumn import night
from tests.online.test_stream import MODEL

FIXTURES = Path(__file__).parents[1] / "fixtures"
Y = np.random.default_rng(0).normal(size=400).round(3).tolist()


def lines(start, stop, with_x=True, y=Y):
    return "".join(f"{row}," * with_x + f"{y[row]}\n" for row in range(start, stop))


@pytest.fixture
def feed(tmp_path, monkeypatch, capsys):
    """Gives a run's status, the values that it took, and what it said."""
    monkeypatch.chdir(tmp_path)
    jaxcp.save(MODEL, "model.jaxcp")

    def feed(text, flags="", model="model.jaxcp"):
        Path("in.txt").write_text(text)
        status = main(f"stream in.txt --model {model} --state s.jaxcp --every 1 {flags}".split())
        out, errors = capsys.readouterr()
        return status, [each["y"] for each in map(json.loads, out.splitlines()) if "y" in each], errors

    return feed


@pytest.fixture(params=[10_000, 40], ids=["remembered whole", "longer than its fingerprint"])
def _lengths(request, monkeypatch):
    monkeypatch.setattr(fingerprint, "LAST_ROWS", request.param)
    monkeypatch.setattr(fingerprint, "FIRST_ROWS", request.param // 2)


@pytest.mark.usefixtures("_lengths")
@pytest.mark.parametrize("flags", ["", "--skip-seen", "--keep-going"])
@pytest.mark.parametrize("with_x", [True, False])
def test_a_rotation_a_tail_a_rolling_export_and_the_same_file(feed, flags, with_x):
    feed(lines(0, 200, with_x))
    shutil.copy("s.jaxcp", "kept.jaxcp")
    for start, stop in ((200, 210), (190, 210), (100, 210), (0, 210), (0, 200), (170, 190)):
        shutil.copy("kept.jaxcp", "s.jaxcp")
        status, taken, said = feed(lines(start, stop, with_x), flags)
        assert (status, taken, jaxcp.load("s.jaxcp").count) == (0, Y[200:stop], max(stop, 200))
        assert (f"skipped {min(stop, 200) - start} points" in said) == (start < 200)


@pytest.mark.usefixtures("_lengths")
@pytest.mark.parametrize("flags", ["", "--skip-seen", "--keep-going"])
def test_an_x_that_starts_again_with_other_values_is_refused(feed, flags):
    feed(lines(0, 200))
    before = Path("s.jaxcp").read_bytes()
    revised = [*Y[:195], 9, *Y[196:]]
    for start, stop, y in (
        (0, 300, Y[::-1]),
        (0, 50, Y[::-1]),
        (70, 90, Y[::-1]),
        (100, 300, revised),
    ):
        status, taken, said = feed(lines(start, stop, y=y), flags)
        assert (status, taken, f"x starts again at {start}" in said) == (2, [], True)
        assert Path("s.jaxcp").read_bytes() == before


@pytest.mark.parametrize("row", [0, 100, 199])
def test_a_replay_with_no_x_and_one_value_changed_is_refused(feed, row):
    feed(lines(0, 200, False))
    status, taken, said = feed(lines(0, 220, False, [*Y[:row], 9, *Y[row + 1 :]]))
    assert (status, taken, f"last points at line {row + 1}" in said) == (2, [], True)


def test_points_before_the_streams_first_are_not_skipped_unasked(feed):
    feed(lines(100, 200, False))
    assert feed(lines(0, 210, False))[:2] == (2, [])
    assert feed(lines(0, 210, False), "--skip-seen")[:2] == (0, Y[200:210])


@pytest.mark.usefixtures("_lengths")
@pytest.mark.parametrize("cycle", [[0], [0, 1], [3, 1, 4, 1, 5]])
def test_values_that_repeat_stop_the_run_and_each_flag_settles_it(feed, cycle):
    y = cycle * 300
    feed(lines(0, 200, False, y))
    shutil.copy("s.jaxcp", "kept.jaxcp")
    status, taken, said = feed(lines(0, 230, False, y))
    assert (status, taken, "--skip-seen" in said, "--all-new" in said) == (2, [], True, True)
    assert feed(lines(0, 230, False, y), "--skip-seen")[:2] == (0, y[200:230])
    shutil.copy("kept.jaxcp", "s.jaxcp")
    assert feed(lines(0, 230, False, y), "--all-new")[:2] == (0, y[:230])


@pytest.mark.parametrize("with_x", [True, False])
def test_an_overlap_that_starts_before_the_last_rows(feed, monkeypatch, with_x):
    monkeypatch.setattr(fingerprint, "LAST_ROWS", 100)
    monkeypatch.setattr(fingerprint, "FIRST_ROWS", 10)
    monkeypatch.setattr(fingerprint, "_MOST_LANDMARKS", 40)
    feed(lines(0, 300, with_x))
    for start, stop, y, status in ((50, 250, Y, 0), (50, 150, Y, 2), (50, 350, [*Y[:299], 9, *Y[300:]], 2)):
        assert feed(lines(start, stop, with_x, y))[:2] == (status, [])
    # It is waited for, however the pipe pauses.
    monkeypatch.setattr(Arrivals, "would_wait", property(lambda self: len(self.lines) < 250))
    assert feed(lines(50, 350, with_x))[:2] == (0, Y[300:350])


@pytest.mark.parametrize("with_x", [True, False])
@pytest.mark.parametrize("lost", [2, 3])
def test_a_last_line_that_was_half_written_does_not_block_the_next_runs(feed, with_x, lost):
    feed(lines(0, 50, with_x)[:-lost])
    status, taken, said = feed(lines(0, 60, with_x))
    assert (status, taken, "line 50 was only half written" in said) == (0, Y[50:60], True)
    assert feed(lines(0, 70, with_x))[:2] == (0, Y[60:70])


@pytest.mark.parametrize(
    ("first", "then", "expected"),
    [
        ("900k 1.1m", "1.3m 2m", [1.3e6, 2e6]),
        ("98.5B", "99B", [99e9]),
        ("5.2 5.3", "5.4m", []),
        ("0", "5m", [5]),
    ],
)
def test_multipliers_mean_in_a_later_run_what_they_would_have_in_the_first(feed, first, then, expected):
    feed("".join(f"{row},{cell}\n" for row, cell in enumerate(first.split())))
    assert feed("".join(f"{row + 5},{cell}\n" for row, cell in enumerate(then.split())))[1] == expected


def test_a_first_tie_may_fall_at_the_cut(feed):
    feed("t,v\n1,5\n2,6\n")
    assert feed("t,v\n2,7\n3,8\n")[:2] == (0, [7, 8])


def test_ties_at_the_last_x(feed):
    feed("t,v\n1,0.51234\n2,0.61234\n2,0.71234\n")
    assert feed("t,v\n2,0.81234\n")[1] == [0.81234]
    assert feed("t,v\n2,0.71234\n2,0.81234\n2,0.81234\n3,1\n")[1] == [0.81234, 1]


def test_a_line_that_went_backwards_is_passed_again(feed):
    first = "t,v\n1,5\n2,6\n0,9\n3,7\n"
    assert feed(first, "--keep-going")[:2] == (2, [5, 6, 7])
    assert feed(first + "4,8\n")[:2] == (0, [8])


def test_a_warm_up_resumes_as_a_stream_does(feed):
    for start, stop in ((0, 30), (20, 50), (0, 60)):
        assert feed(lines(start, stop, False), model="steps")[0] == 0
    assert jaxcp.load("s.jaxcp").y.tolist() == Y[:60]


@pytest.mark.parametrize("model", ["model.jaxcp", "steps"])
@pytest.mark.parametrize("cuts", [[(0, 73)], [(0, 40), (40, 73)], [(0, 44), (30, 73)], [(0, 44), (38, 73)]])
def test_the_hour_that_occurs_twice(feed, cuts, model):
    given = night() * 0 + np.random.default_rng(0).normal(size=73)
    said = "".join(feed(given.iloc[start:stop].to_csv(), model=model)[2] for start, stop in cuts)
    assert "the clocks go back" in said
    state = jaxcp.load("s.jaxcp")
    if model == "steps":
        assert state.y.tolist() == given.tolist()
    else:
        whole = jaxcp.Stream(MODEL)
        whole.update(given.to_numpy(), x=given.index.to_series().cummax())
        assert state.log_evidence == pytest.approx(whole.log_evidence, abs=1e-9)


def test_a_warm_up_keeps_nanoseconds_that_come_late(feed):
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 10**10, 10**10 + 10, 10**10 + 30])
    feed(pd.Series(Y[:4], times).to_csv(header=False), model="steps")
    state = jaxcp.load("s.jaxcp")
    assert list(state.axis.labels(state.x)) == list(times)


@pytest.mark.parametrize("name", ["command", "command-warm-up"])
@pytest.mark.parametrize("start", [0, 25, 30])
def test_a_state_of_format_5_resumes(feed, name, start):
    """The release read `lines(0, 30)` with "ms" after each value."""
    shutil.copy(FIXTURES / f"{name}-v5.jaxcp", "s.jaxcp")
    assert feed(lines(0, 35, y=Y[::-1]).replace("\n", "ms\n"))[0] == 2
    assert feed(lines(start, 35).replace("\n", "ms\n"), model="steps")[0] == 0
    status, taken, _ = feed("35,2s\n", model="steps")
    state = jaxcp.load("s.jaxcp")
    if name == "command":
        assert (status, taken, state.count) == (0, [2000], 36)
    else:
        assert state.y.tolist() == [*Y[:35], 2000]


@pytest.mark.parametrize("with_x", [True, False])
@pytest.mark.parametrize("last", [0.123456, np.nan])
def test_a_state_that_python_saved_knows_its_last_point(feed, with_x, last):
    y = [*Y[:49], last, *Y[50:]]
    stream = jaxcp.Stream(MODEL)
    stream.update(y[:50])
    for start, flags in (
        (50, ""),
        *[(50, "--skip-seen")] * with_x,
        (0, "--skip-seen"),
        *[(40, "")] * (with_x or last > 0),
    ):
        stream.save("s.jaxcp")
        assert feed(lines(start, 60, with_x, y), flags)[:2] == (0, y[50:60])
    stream.save("s.jaxcp")
    assert feed(lines(0, 30, with_x, y), "--skip-seen")[:2] == (2, [])


VALUES = {
    "exact": lambda rng, n: rng.normal(size=n),
    "rounded": lambda rng, n: rng.normal(size=n).round(1),
    "counts": lambda rng, n: rng.poisson(3, n) * 1.0,
    "pass or fail": lambda rng, n: (rng.random(n) < 0.3) * 1.0,
    "held": lambda rng, n: np.repeat(rng.normal(size=n), rng.integers(1, 6, n))[:n],
    "with gaps": lambda rng, n: np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n)),
}


def restarts(seed, kind, with_x, runs=12):
    """Gives random pieces of one series to the search, and returns the overlap of each run that it stopped.

    Some lines are bad, and some runs are killed and lose what they had not saved. After a stop the user gives
    only the new lines.
    """
    rng = np.random.default_rng(seed)
    y = VALUES[kind](rng, 60 * runs)
    is_bad = rng.random(len(y)) < 0.03
    saved, taken, reached, stops = Bookmark(), [], 0, []

    def rows(start, stop):
        for row in range(start, stop):
            yield (
                jaxcp.InputError(row)
                if is_bad[row]
                else Point(row, float(row) if with_x else None, y[row].item(), {}, ())
            )

    for _ in range(runs):
        start = max(0, reached - rng.choice([0, 0, 1, 2, 10, 50, reached]))
        stop = reached + rng.integers(0, 60)
        seen = Fingerprint(saved)
        last = taken[-1] if with_x and taken else len(taken) - 1
        history = History(points=len(taken), steps=len(taken) - 1, last=last)
        try:
            new = list(unseen(rows(start, stop), seen, history, False, lambda: False))
        except jaxcp.InputError as error:
            assert "--all-new" in str(error)
            stops, new = [*stops, np.count_nonzero(~is_bad[start:reached])], list(rows(reached, stop))
        for item in new[: rng.choice([len(new)] * 3 + [len(new) // 2])]:
            if isinstance(item, Point):
                seen.add(item)
                taken.append(item.where)
                reached = item.where + 1
            else:
                seen.refused += 1
        saved = seen.as_saved()
    assert taken == np.flatnonzero(~is_bad[:reached]).tolist(), seed
    return stops


@pytest.mark.usefixtures("_lengths")
@pytest.mark.parametrize("with_x", [True, False])
@pytest.mark.parametrize("kind", VALUES)
def test_random_cuts_overlaps_rotations_and_kills(kind, with_x):
    stops = [overlap for seed in range(20) for overlap in restarts(seed, kind, with_x)]
    # An x settles every case. Otherwise a long overlap does, and for values that never repeat a short one.
    assert max(stops, default=-1) < (0 if with_x else 2 if kind == "exact" else 40)


def test_a_live_input_of_bad_lines_is_reported_without_waiting_for_a_point():
    def lines():
        yield jaxcp.InputError("line 1")
        pytest.fail("it waited")

    found = unseen(lines(), Fingerprint(Bookmark(rows=5)), History(points=5), False, lambda: True)
    assert str(next(found)) == "line 1"


def test_a_live_tail_after_a_real_kill(feed):
    feed(lines(0, 200, False))
    command = [sys.executable, "-m", "jaxcp", "stream", "--state", "s.jaxcp", "--every", "1"]
    with subprocess.Popen(command, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        print(lines(190, 200, False), end="", file=process.stdin, flush=True)
        for row in range(200, 205):
            print(Y[row], file=process.stdin, flush=True)
            event = json.loads(process.stdout.readline())
            assert (event["index"], event["y"]) == (row, Y[row])
        process.send_signal(signal.SIGKILL)
    assert feed(lines(150, 220, False))[0] == 0
    whole = jaxcp.Stream(MODEL)
    whole.update(Y[:220])
    assert jaxcp.load("s.jaxcp").log_evidence == pytest.approx(whole.log_evidence, abs=1e-9)
