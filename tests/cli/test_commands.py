import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp.cli.main import main
from tests.online.test_stream import MODEL

COMMAND = [sys.executable, "-m", "jaxcp"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, step):
    monkeypatch.chdir(tmp_path)
    np.savetxt("y.txt", step)
    jaxcp.save(MODEL, "model.jaxcp")

    def run(line):
        status = main(line.split())
        return status, *capsys.readouterr()

    return run


def test_the_example_from_file_to_table_and_figure(run, tmp_path):
    status, table, account = run("fit --example --plot out.png --out fit.jaxcp")
    assert status == 0
    assert "365 points, 2 jumps, 1 kink" in table
    assert "2025-03-22  jump" in table
    assert "365 rows" in account
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert jaxcp.load("fit.jaxcp").summary() == table.rstrip()


def test_json_from_standard_input_in_a_real_process(step, step_fit):
    text = "".join(
        f"{day.date()},{value!r}\n"
        for day, value in zip(pd.date_range("2024-01-01", periods=200), step.tolist(), strict=True)
    )
    result = json.loads(
        subprocess.run(
            [*COMMAND, "fit", "-", "--json"], input=text, text=True, capture_output=True, check=True
        ).stdout
    )
    assert (result["n"], result["missing"], result["x_range"]) == (200, 0, ["2024-01-01", "2024-07-18"])
    assert result["log_evidence"] == pytest.approx(step_fit.log_evidence)
    assert [(c["index"], c["x"], c["kind"], c["interval"]) for c in result["changepoints"]] == [
        (120, "2024-04-30", "jump", ["2024-04-30"] * 2)
    ]


def test_top_lists_the_most_prominent_and_counts_the_rest(run, step, tmp_path):
    np.savetxt(tmp_path / "two.txt", step + 20 * (np.arange(200) >= 50))
    result = json.loads(run("fit two.txt --model steps --json --top 1")[1])
    assert ([change["index"] for change in result["changepoints"]], result["left_out"]) == ([50], 1)
    assert result["log_bayes_factor"] > 100
    assert "Not shown: 1 more" in run("fit two.txt --model steps --top 1")[1]


def test_groups_run_as_a_batch_and_names_stay_text(run, step):
    names = np.repeat(["=1+1", "$x^$", "empty"], 200)
    pd.DataFrame({"t": np.tile(np.arange(200), 3), "g": names, "v": [*step, *step, *step * np.nan]}).to_csv(
        "g.csv", index=False
    )
    status, out, errors = run("fit g.csv --by g --json --out all.csv --plot all.svg")
    assert status == 2
    assert "missing: at least 1 is needed (empty)" in errors
    assert [(each["name"], each.get("n")) for each in json.loads(out)] == [
        ("=1+1", 200),
        ("$x^$", 200),
        ("empty", None),
    ]
    assert pd.read_csv("all.csv")["name"].unique().tolist() == ["'=1+1", "$x^$"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nowhere.csv", "no such file"),
        ("fit y.txt --out y.txt", "is the input file"),
        ("fit y.txt --out a.doc", "must end in .csv"),
        ("fit y.txt --plot no/a.png", "cannot write there"),
        ("fit y.txt --model best", "auto, paper"),
        ("fit y.txt --draws 0", "draws must be"),
        ("stream y.txt --state model.jaxcp", "holds no stream"),
        ("stream y.txt --warmup 500", "ended after 200 points"),
    ],
)
def test_bad_input_exits_2_with_a_message(run, line, message):
    status, out, errors = run(line)
    assert (status, out) == (2, "")
    assert message in errors


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["fit", "nowhere.csv"]])
def test_quick_answers_do_not_import_jax(arguments):
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments],
        capture_output=True,
        text=True,
        check=False,
    ).stderr
    modules = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "jaxcp.cli.main" in modules
    assert not {"jax", "pandas"} & modules


def test_a_saved_fit_whose_x_matters_needs_one(run, step):
    jaxcp.fit(step, x=np.arange(200) / 24).save("hourly.jaxcp")
    status, _, errors = run("stream y.txt --model hourly.jaxcp")
    assert status == 2
    assert "give an x on each line" in errors


def test_a_stream_in_pieces_equals_one_that_ran_through(run, step, tmp_path):
    whole = [json.loads(line) for line in run("stream y.txt")[1].splitlines()]
    assert [(event["event"], event.get("start")) for event in whole] == [
        ("ready", None),
        ("alarm", 120),
        ("end", None),
    ]
    for piece in np.split(step, [40, 110]):
        np.savetxt("piece.txt", piece)
        out = run("stream piece.txt --state s.jaxcp")[1]
    assert [json.loads(line) for line in out.splitlines()] == whole[1:]
    assert json.loads(run("stream y.txt --state s.jaxcp --skip-seen")[1]) == whole[-1]


@pytest.mark.parametrize(
    ("flaw", "message"), [("3,oops", "line 4: 'oops'"), ("0,1", "line 4: x goes backwards")]
)
def test_a_bad_line_loses_nothing_before_it(run, tmp_path, flaw, message):
    (tmp_path / "in.csv").write_text(f"x,y\n1,0.5\n2,0.7\n{flaw}\n4,0.1\n")
    for flag, count in (("", 2), ("--keep-going", 3)):
        status, _, errors = run(f"stream in.csv --model model.jaxcp --state {count}.jaxcp {flag}")
        assert (status, jaxcp.load(f"{count}.jaxcp").count) == (2, count)
        assert message in errors


@pytest.fixture
def interruptible():
    """A background job ignores Ctrl-C, and the processes that it starts would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("status", [130, 141])
def test_ctrl_c_and_a_closed_pipe_end_cleanly_with_the_state_saved(run, status, interruptible):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [*COMMAND, "stream", "--model", "model.jaxcp", "--every", "1", "--state", "s.jaxcp"],
        text=True,
        **pipes,
    ) as process:
        for value in (1, 2):
            print(value, file=process.stdin, flush=True)
            assert json.loads(process.stdout.readline())["y"] == value
        if status == 130:
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            print(3, file=process.stdin, flush=True)
        assert process.wait(60) == status
        assert "Traceback" not in process.stderr.read()
    assert jaxcp.load("s.jaxcp").count == (2 if status == 130 else 3)
