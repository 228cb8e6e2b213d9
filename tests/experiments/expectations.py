"""What each experiment's tables must show, even in its quick mode.

A quick run has two or three data sets, so the bounds are wide. They follow from the truth behind the
data: the noise has variance 1, bands are of 90%, and the made-up public series has one jump.
"""

import re

import numpy as np
import pytest

SECONDS = {"µs": 1e-6, "ms": 1e-3, "s": 1.0}


def read(path):
    """A Markdown table, as a list of cells for each heading."""
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in path.read_text().splitlines()
    )
    assert rows
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def numbers(cells, place=0):
    """One of the numbers in each cell."""
    return np.array(
        [float(re.findall(r"-?\d[\d,]*\.?\d*(?:e[+-]\d+)?", cell)[place].replace(",", "")) for cell in cells]
    )


def seconds(cell):
    value, unit = re.search(r"([\d.]+) (µs|ms|s)$", cell).groups()
    return float(value) * SECONDS[unit]


def assert_smooths(table, error, coverage, rows=slice(None)):
    """The data themselves have an error of 1, and a curve of a few pieces should remove most of it."""
    errors, coverages = numbers(table[error])[rows], numbers(table[coverage])[rows]
    assert np.all((errors > 0) & (errors < 0.2))
    assert np.all((coverages > 0.65) & (coverages <= 1))


def calibration(truth, reliability):
    assert_smooths(truth, "MSE", "90% coverage")
    assert np.all(np.diff(numbers(truth["MSE"])) < 0)
    sure = numbers(reliability["Mean probability"]) > 0.9
    assert sure.any()
    assert np.all(numbers(reliability["Share that were real"])[sure] > 0.8)


def tables(table1, table2, departures):
    for table in (table1, table2):
        for method in ("Gradient", "Empirical Bayes"):
            assert_smooths(table, f"{method}: MSE", f"{method}: coverage")
    assert_smooths(departures, "MSE", "Coverage")
    difference = numbers(departures["MSE"]) - numbers(table1["Empirical Bayes: MSE"])
    assert numbers(departures["MSE less ours, paired"]) == pytest.approx(difference, abs=2e-4)


def starts(starts):
    evidence = np.array([numbers(starts[start], 1) for start in list(starts)[1:]])
    by_gradient = np.char.startswith(starts["Method"], "gradient")
    assert np.ptp(evidence[:, by_gradient]) < 1
    assert evidence[:, by_gradient].min() > evidence[:, ~by_gradient].max() - 1


def curves(table3):
    assert_smooths(table3, "jaxcp `paper`", "Coverage", ~np.isin(table3["Signal"], ["Bumps", "Doppler"]))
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
    assert resampling["Rule"] == ["SOR", "SOR(1)", "SRC"]
    assert np.all((numbers(resampling["K = 16"]) > 0) & (numbers(resampling["K = 16"]) < 0.2))


def contest(contest, presets):
    assert_smooths(contest, "`auto`", "Coverage", ~np.isin(contest["Signal"], ["Bumps", "Doppler"]))
    jumps = dict(zip(contest["Signal"], numbers(contest["Jumps, kinks listed"]), strict=True))
    assert (jumps["Heavisine"], jumps["Blocks"], jumps["DMS A"]) == pytest.approx((2, 11, 0), abs=0.5)
    assert_smooths(presets, "MSE", "90% coverage")
    errors = numbers(presets["MSE"])
    assert numbers(presets["Against `paper`"]) == pytest.approx(errors / errors[0], abs=0.01)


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
    np.testing.assert_allclose(numbers(fused[6:]), numbers(native[6:]), rtol=0.5)
    assert numbers(fused[4:5]) == pytest.approx(numbers(native[4:5]), abs=0.5)


def known_answers(known_answers):
    """The parts that need no public data come with statsmodels."""
    listed = dict(zip(known_answers["Series"], known_answers["Listed"], strict=True))
    assert re.fullmatch(r"198[2-5].* noise -.*", listed["US real GDP growth"])


def false_alarms(false_alarms):
    assert numbers(false_alarms["False alarm, n = 100"]).mean() < 30
    assert numbers(false_alarms["Step found, n = 100"]).mean() > 70


def online(online):
    ours = np.array(online["Tool"]) == "jaxcp"
    delays = np.array([numbers(online[f"Threshold {level}"])[ours] for level in (0.8, 0.95, 0.99)])
    assert np.all((delays >= 0) & (delays < 30))
    assert np.all(np.diff(delays, axis=0) >= 0)
    assert numbers(online["Alarms after the change, at 0.95"])[ours] == pytest.approx(1, abs=0.5)


def benchmark(float32, machine, **speeds):
    """How long anything took is not judged, only that each ratio is that of its row's times."""
    assert "speed" in speeds
    for table in speeds.values():
        for time, yardstick, ratio in zip(table["Time"], table["Compared with"], table["Ratio"], strict=True):
            assert numbers([ratio])[0] == pytest.approx(seconds(time) / seconds(yardstick), rel=0.02)
    assert numbers(float32["float32 against float64"])[0] < 0.1
    assert machine["device"] == ["cpu"]


def scaling(long_stream):
    assert long_stream["Tenth of the points"] == ["first", "fifth", "last"]
    assert all(seconds(cell) > 0 for cell in long_stream["Time for each point"])


def memory(ten_thousand):
    assert ten_thousand["Series"] == ["2"]
    assert ten_thousand["Peak memory"][0].endswith(" GB")
    assert numbers(ten_thousand["Peak memory"])[0] > 0


def reader(refusals, reading):
    assert refusals["The file"] == ["130 million rows, in gzip"]
    assert len(reading["The file"]) == 6
    assert all(numbers(reading[heading]).min() > 0 for heading in ("Peak", "Peak then"))


def study(**tables):
    (table,) = tables.values()
    assert (table["Converged"], table["Scored"]) == (["2 of 2"], ["2 of 2"])
    assert_smooths(table, "MSE", "Coverage of the 90% band")


def waiting(waiting):
    assert waiting["Process"] == ["the next process", "only importing JAX and adding two arrays"]
    assert waiting["Median time"] == waiting["Longest"]


def auto_cost(auto_cost):
    assert len(auto_cost["One step, in"]) == 11
    assert auto_cost["Median time"] == auto_cost["Longest"]


def long_series(long_series):
    """The file holds at least x and y, and less than a number for each draw and point."""
    assert 300 * 2 * 8 < 1e6 * numbers(long_series["Saved file"])[0] < 300 * 1000 * 8


def count_grid(count_grid):
    """A normal that forgot a run of zeros would be out by a probability of nearly 1."""
    assert numbers(count_grid["Error in the log evidence"]).max() < 1
    assert numbers(count_grid["Largest error in a probability"]).max() < 0.1


def families(families, family_alarms, family_calibration):
    assert numbers(families["Curve covered"]).min() > 0.65
    assert numbers([cell for cell in families["Precision"] if cell]).mean() > 0.7
    assert numbers(family_alarms["`auto`"]).mean() < 30
    assert numbers(family_calibration["90% band"]) > 0.65


def family_peers(family_peers):
    assert numbers(family_peers["jaxcp"]) > 0.6


def channels(channels_found, channels_alarms):
    assert numbers(channels_found["jaxcp"]) >= 0.5
    assert numbers(channels_alarms["jaxcp"]) <= 50


def sensors(skab):
    """The made-up run has one of its two labelled changes."""
    assert skab["Labels found"] == ["1 of 2"]


def channel_cost(channel_cost):
    assert numbers(channel_cost["jaxcp"]) == pytest.approx(
        3 * numbers(channel_cost["jaxcp, for each channel"]), rel=0.2
    )


def cube(cube):
    assert 0 < numbers(cube["Peak memory"])[0] < 2
    assert numbers(cube["Steps found within 2 points"]) >= 90
