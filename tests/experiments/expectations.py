"""What each experiment's tables must show, even in its quick mode.

A quick run has few data sets, so the bounds are wide. They follow from the truth behind the data: the noise
has variance 1, bands are of 90%, and the made-up public series has one jump. No time is judged. An
experiment that measures costs is judged by `answers`, the table of what the measured work found.
"""

import json
import re

import numpy as np
import pytest

NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[+-]\d+)?|\binf\b")


def read(path):
    """A Markdown table, as a list of cells for each heading."""
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in path.read_text().splitlines()
    )
    assert rows
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def numbers(cells, place=0):
    """One of the numbers in each cell. There must be a cell, since anything is true of all of none."""
    assert len(cells)
    return np.array([float(NUMBER.findall(cell)[place].replace(",", "")) for cell in cells])


def rows_where(table, chosen):
    return {heading: np.array(cells)[chosen] for heading, cells in table.items()}


def assert_memory_of_a_small_job(gigabytes):
    """Python with its libraries takes a tenth of a gigabyte or so, and the data of a quick run nothing."""
    assert np.all((gigabytes > 0.03) & (gigabytes < 2))


def assert_smooths(table, error, coverage):
    """The data themselves have an error of 1, and a curve of a few pieces should remove most of it.

    An error of 0 would be the truth, compared with itself.
    """
    errors = numbers(table[error])
    assert np.all((errors > 0) & (errors < 0.2))
    assert numbers(table[coverage]).min() > 0.65


def of_few_pieces(table):
    return rows_where(table, ~np.isin(table["Signal"], ["Bumps", "Doppler"]))


def calibration(truth, reliability):
    assert_smooths(truth, "MSE", "90% coverage")
    assert np.all(np.diff(numbers(truth["MSE"])) < 0)
    sure = numbers(reliability["Mean probability"]) > 0.9
    assert numbers(rows_where(reliability, sure)["Share that were real"]).min() > 0.8


def tables(table1, table2, departures):
    for table in (table1, table2):
        for method in ("Gradient", "Empirical Bayes"):
            assert_smooths(table, f"{method}: MSE", f"{method}: coverage")
    assert_smooths(departures, "MSE", "Coverage")
    # Both collapses approximate one posterior, so they differ by far less than either does from the truth.
    assert np.all(abs(numbers(departures["MSE less ours, paired"])) < 0.1 * numbers(departures["MSE"]))


def starts(starts):
    evidence = np.array([numbers(starts[start], 1) for start in list(starts)[1:]])
    by_gradient = np.char.startswith(starts["Method"], "gradient")
    assert np.ptp(evidence[:, by_gradient]) < 1
    assert evidence[:, by_gradient].min() > evidence[:, ~by_gradient].max() - 1


def curves(table3):
    assert_smooths(of_few_pieces(table3), "jaxcp `paper`", "Coverage")
    assert np.all(numbers(table3["jaxcp `paper`"]) < 1)


def power(power):
    found = np.array([numbers(power[size])[0] for size in list(power)[1:]])
    assert np.all(np.diff(found) >= 0)
    assert found[0] < 0.5 < 0.9 < found[-1]


def well_log(well_log, strata):
    assert well_log["Jumps marked"] == ["1", "1"]
    assert np.all(abs(numbers(well_log["Posterior mean number of jumps"]) - 1) < 0.5)
    assert [cells[0] for cells in strata.values()] == ["1", "1", "1", "0", "0 of 0"]


def resampling(resampling):
    """With 16 particles for 128 points some are pruned, so the error is small but not 0."""
    assert np.all((numbers(resampling["K = 16"]) > 0) & (numbers(resampling["K = 16"]) < 0.2))


def contest(contest, presets):
    assert_smooths(of_few_pieces(contest), "`auto`", "Coverage")
    jumps = dict(zip(contest["Signal"], numbers(contest["Jumps, kinks listed"]), strict=True))
    assert (jumps["Heavisine"], jumps["Blocks"], jumps["DMS A"]) == pytest.approx((2, 11, 0), abs=0.5)
    assert_smooths(presets, "MSE", "90% coverage")
    # The data are from the `paper` model, which `auto` can choose and has no way to beat by much.
    assert 1 / 2 < numbers(presets["Against `paper`"])[presets["Setting"].index("`auto`")] < 2


def tcpd(tcpd):
    """F1 and covering, by their definitions, when one set of marks is 120 of 200 and the other is empty."""
    assert (tcpd["jaxcp"], tcpd["No change"]) == (["1.000, 0.800"] * 2, ["0.857, 0.760"] * 2)


def judge(scenarios, sizes, odds):
    assert float(scenarios["Precision"][0]) > 0.6
    assert float(scenarios["Recall if clear"][0]) > 0.6
    jumps = scenarios[""].index("jump")
    listed_as_jumps = np.prod([float(scenarios[name][jumps]) for name in ("Changes", "Recall", "Kind right")])
    assert numbers(sizes["Listed"])[:2].sum() == round(listed_as_jumps)
    assert numbers(odds["Cases"])[np.array(odds["Claim"]) == "no change at all"].sum() == 8


def standard_signals(standard_signals):
    assert numbers(standard_signals["jaxcp"]) >= 0.5
    assert 0 < numbers(standard_signals["jaxcp"], 1) < 0.05


def latency(latency):
    """One of the two labels is real."""
    assert [cells[0] for cells in latency.values()] == ["jaxcp", "0.667", "1", "1 of 2"]


def paths(paths):
    _, native, fused = paths.values()
    assert (native[0], fused[0], native[5], fused[5]) == ("portable", "fused") * 2
    assert native[1:4] == fused[1:4] == ["1", "1", "0.667"]
    for cells in (native, fused):
        assert cells[6] == "2"
        assert_smooths({"MSE": cells[7:8], "Coverage": cells[8:]}, "MSE", "Coverage")
    np.testing.assert_allclose(numbers(fused[7:]), numbers(native[7:]), rtol=0.5)
    assert numbers(fused[4:5]) == pytest.approx(numbers(native[4:5]), abs=0.5)


def known_answers(known_answers):
    """The parts that need no public data come with statsmodels."""
    listed = dict(zip(known_answers["Series"], known_answers["Listed"], strict=True))
    assert re.fullmatch(r"198[2-5].* noise -.*", listed["US real GDP growth"])


def false_alarms(false_alarms):
    assert numbers(false_alarms["False alarm, n = 100"]).mean() < 30
    assert numbers(false_alarms["Step found, n = 100"]).mean() > 70


def short_series(short_series, correlated_steps):
    """One series for each row. The steps in AR(.85) noise are five innovations high."""
    shares, wanted = numbers(short_series["Share"]), np.char.startswith(short_series[""], "A step")
    assert shares[~wanted].mean() < 0.5 < shares[wanted].mean()
    assert numbers(correlated_steps["jaxcp"])[0] > 0.6


def online(online):
    """An alarm needs about 10 nats. The step gives 2 at each point, and the kink t³ / 600 in t points."""
    ours = rows_where(online, np.array(online["Tool"]) == "jaxcp")
    delays = np.array([numbers(ours[f"Threshold {level}"]) for level in (0.8, 0.95, 0.99)])
    assert np.all(delays < np.where(np.char.startswith(ours["Series"], "kink"), 30, 15))
    assert np.all(np.diff(delays, axis=0) >= 0)
    assert delays[-1].sum() > delays[0].sum()
    # The rate is for 1,000 points, so this is at most one false alarm in the 200 before the change.
    assert numbers(ours["Threshold 0.99"], 1).max() <= 5
    assert numbers(ours["Alarms after the change, at 0.95"]) == pytest.approx(1, abs=0.5)


def benchmark(float32, machine, **_):
    """Nothing is pruned in so short a series, so only rounding parts the precisions, and nothing the keys."""
    assert numbers(float32["float32 against float64"]) <= 0.01
    assert numbers(float32["One key against another"]) == 0
    assert machine["device"] == ["cpu"]


def scaling(long_stream, answers):
    """A jump of 3 σ gives 4.5 nats at each point, so 10 points are plenty for an alarm."""
    clear = rows_where(answers, abs(numbers(answers["Jump"])) > 3)
    assert numbers(clear["Alarm within 10 points"]).all()
    assert_memory_of_a_small_job(numbers(long_stream["Memory of the process"]) / 1000)


def memory(ten_thousand, answers):
    assert ten_thousand["Series"] == ["2"]
    assert 0 < numbers(answers["MSE"]) < 0.2
    assert_memory_of_a_small_job(numbers(ten_thousand["Peak memory"]))


def reader(refusals, reading, answers):
    """The values are N(100, 10²), in so many rows or in 8. The refused file would unpack to 260 MB."""
    points = np.where(np.char.startswith(answers["The file"], "columns"), 8, numbers(answers["Size"]))
    np.testing.assert_array_equal(numbers(answers["Points"]), points)
    assert np.all(abs(numbers(answers["Mean"]) - 100) < 4 * 10 / np.sqrt(points))
    assert np.all(abs(numbers(answers["Standard deviation"]) - 10) < 4 * 10 / np.sqrt(2 * points))
    peaks = numbers(reading["Peak"] + reading["Peak then"])
    assert_memory_of_a_small_job(peaks / 1000)
    assert numbers(refusals["Peak of the process"]) < peaks.min() + 260


def study(**tables):
    (table,) = tables.values()
    assert (table["Converged"], table["Scored"]) == (["2 of 2"], ["2 of 2"])
    assert_smooths(table, "MSE", "Coverage of the 90% band")


def waiting(waiting, answers):
    """The new process has a step of 5 σ at 200 to find."""
    assert json.loads(answers["Listed"][0]) == pytest.approx([200], abs=2)


def auto_cost(auto_cost, answers):
    """Each of 11 series has a step of 4 σ. In 100 points, AR noise or a walk may hide it."""
    assert numbers(answers["Found"]).sum() >= 9


def long_series(long_series, answers):
    # The noise has variance 3, and a long-run variance of 12. A curve of 15 numbers leaves 15 × 12 / 300.
    assert 0 < numbers(answers["MSE"]) < 1.5
    # The file holds at least x and y, and less than a number for each draw and point.
    assert 300 * 2 * 8 < 1e6 * numbers(long_series["Saved file"])[0] < 300 * 1000 * 8
    assert_memory_of_a_small_job(numbers(long_series["Peak memory"]))


def count_grid(count_grid):
    """Means over 8 series, whose standard errors are below 0.1 in the evidence and 0.01 in a probability.

    A normal that forgot a run of zeros would misplace its ends, by a probability of about 0.3. The tilt that
    prevents this costs up to a nat on the flat side of their likelihood.
    """
    has_zeros = np.char.endswith(count_grid[""], "zeros")
    assert np.all(numbers(count_grid["Error in the log evidence"]) < 0.5 + has_zeros)
    assert numbers(count_grid["Largest error in a probability"]).max() < 0.1


def families(families, family_alarms, family_calibration):
    """Each bound is about four standard errors from what is claimed: 0.9 for a band, 5% of mistakes.

    There are 20 series for each of 3 families, with about a change each, and 40 for the calibration. The
    share of one series that its band covers has a standard deviation of 0.2 to 0.3.
    """
    assert numbers(families["Curve covered"]).min() > 0.65
    for claim in ("Precision", "Recall if clear", "Kind right"):
        assert numbers(families[claim]).mean() > 0.75
    for model in ("Its preset", "`auto`"):
        assert numbers(family_alarms[model]).mean() < 17
    # To reach 0.995, the band would have to cover nearly all of every series.
    assert 0.7 < numbers(family_calibration["90% band"]) < 0.995
    # About 300 runs of points fall in this bin.
    said, real = (numbers(family_calibration["Below 0.1"], place) for place in (0, 1))
    assert real == pytest.approx(said, abs=0.08)


def family_peers(family_peers):
    """Each change is over 7 standard errors, but one in eight is placed outside the margin.

    So F1 is near 0.88, with a standard error of 0.06 over 10 series.
    """
    assert numbers(family_peers["jaxcp"]) > 0.6


def channels(channels_found, channels_alarms):
    """Of 10 series. A step of 2 σ in 3 channels is beyond doubt, and a false change may be in 5% of them.

    At that rate, more than 3 series have one in one run of a thousand.
    """
    assert numbers(channels_found["jaxcp"]) >= 0.9
    assert numbers(channels_found["jaxcp"], 1) >= 0.7
    assert numbers(channels_found["jaxcp, with the right channels"]) >= 0.7
    assert numbers(channels_alarms["jaxcp"]) <= 30


def sensors(skab):
    """The made-up run has one of its two labelled changes."""
    assert [cells[0] for cells in skab.values()] == ["jaxcp", "0.667", "1", "1 of 2"]


def channel_cost(channel_cost, answers):
    """A step of 2 σ has 100 points or more on each side."""
    assert answers["Steps found"] == ["2 of 2"]


def cube(cube):
    assert_memory_of_a_small_job(numbers(cube["Peak memory"]))
    assert numbers(cube["Steps found within 2 points"]) >= 90
