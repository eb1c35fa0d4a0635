import csv
import io
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import rlci

from support import CHUNK, random_walk, trained

RIVER = "rlci/RiverSwim-v0"


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_csv_holds_every_digit_of_the_python_result(cli):
    flags = "--gamma 0.9 --steps 2e4 --seed 3 --level 0.9 --format csv"
    status, out, err = cli("train", "FrozenLake-v1", *flags.split())
    expected, rows = trained("FrozenLake-v1", 20_000, 0.9, 3).interval(0.9), rows_of(out)
    assert status == 0 and "training" in err and "empirical model" in err
    assert list(rows[0])[:6] == ["state", "action", "estimate", "low", "high", "status"]
    for name in ("low", "high"):
        assert [float(row[name]) for row in rows] == getattr(expected, name).ravel().tolist()


def test_json_is_strict(cli):
    out = cli("train", "FrozenLake-v1", "--steps", 5_000, "--format", "json")[1]
    result = json.loads(out, parse_constant=pytest.fail)
    assert result["method"] == "plugin" and result["settings"]["seed"] == 0
    assert (result["intervals"][20]["status"], result["intervals"][20]["low"]) == (
        "unvisited",
        None,
    )


@pytest.mark.slow
def test_the_table_for_taxi_is_short_and_shows_the_truth(cli):
    lines = cli("train", "Taxi-v4", "--env-kwarg", "is_rainy=true")[1].splitlines()
    assert len(lines) < 65 and max(map(len, lines)) <= 100
    assert "Discounted value" in lines[2] and "truth inside" in "".join(lines)
    assert any("2,400 ok, 600 unvisited" in line for line in lines)


@pytest.mark.parametrize(
    ("command", "truth"),
    [
        (
            f"{RIVER} --gamma 0.8 --step-size 10,0.55 "
            "--behavior 0.3,0.7 --warmup 5000 --target 2,1",
            1.5705128205,
        ),
        (
            "rlci/ReflectingChain-v0 --agent linear --radius 10 "
            "--step-size 0.7,0.55 --warmup 5000 --target mean",
            0.4592592593,
        ),
        (
            "CliffWalkingSlippery-v1 --agent soft --gamma 0.9 --step-size 20,0.55 "
            "--behavior 0.35,0.35,0.15,0.15 --warmup 5e5 --target 36,0",
            -42.6144132562,
        ),
    ],
)
def test_the_papers_designs_run(cli, command, truth):
    flags = "--steps 6e5 --method P5 --level 0.999 --format csv"
    (row,) = rows_of(cli("train", *command.split(), *flags.split())[1])
    assert float(row["truth"]) == pytest.approx(truth)
    assert float(row["low"]) < truth < float(row["high"]) < float(row["low"]) + 0.25 * abs(truth)


@pytest.mark.parametrize(
    ("flags", "agent_options"),
    [
        ([], {"next_action": "average"}),
        (["--step-size", "1,0.6"], {"step_size": rlci.StepSize(1, 0.6)}),
    ],
)
def test_a_path_method_averages_the_next_action_unless_given_a_step_size(cli, flags, agent_options):
    out = cli("train", RIVER, "--method", "P5", "--steps", 5_000, "--format", "csv", *flags)[1]
    expected = trained(RIVER, 5_000, 0.95, method="P5", agent_options=agent_options).interval()
    assert [float(row["estimate"]) for row in rows_of(out)] == expected.estimate.ravel().tolist()


@pytest.mark.parametrize(
    ("command", "label"),
    [
        ("Blackjack-v1 --target 20,10,0,1", "(20, 10, 0)"),
        ("Blackjack-v1 --target (20,10,0),1", "(20, 10, 0)"),
        ("CartPole-v1 --agent linear --target 0,0,0.01,0,1", "Q(0,0,0.01,0,1)"),
    ],
)
def test_targets_may_have_several_coordinates(cli, command, label):
    status, out, _ = cli("train", *command.split(), "--steps", 1_000)
    assert status == 0 and label in out


def test_a_users_own_environment_is_found_and_resumed(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_river.py").write_text(
        "import gymnasium as gym\nfrom rlci.envs import RiverSwim\n"
        "class Mine(RiverSwim):\n    def step(self, a):\n        return super().step(a)\n"
        "gym.register('Mine-v0', Mine)\n"
    )
    command = ["train", "my_river:Mine-v0", "--env-kwarg", "size=3", "--checkpoint", "run.rlci"]
    assert len(rows_of(cli(*command, "--steps", 500, "--format", "csv")[1])) == 6
    del gym.registry["Mine-v0"], sys.modules["my_river"]
    assert "n = 900" in cli(*command, "--steps", 900, "--resume")[1]
    del gym.registry["Mine-v0"], sys.modules["my_river"]


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ("train FrozenLak-v1", "FrozenLake"),
        ("train Taxi-v3", "Taxi-v4"),
        ("train nowhere:Env-v0", "nowhere"),
        ("train CartPole-v1", "--agent linear"),
        ("train Pendulum-v1", "finite set of actions"),
        ("train", "ENV_ID|env_id"),
        ("fly", "fly"),
        *(
            (f"train FrozenLake-v1 {flags}", remedy)
            for flags, remedy in [
                ("--gamma 1.5", "from 0 to 1"),
                ("--gamma high", "--gamma"),
                ("--level 95", "0.95"),
                ("--steps 0", "--steps"),
                ("--steps many", "--steps"),
                ("--seed -1", "seed"),
                ("--method Q7", "P5"),
                ("--agent deep", "tabular"),
                ("--format xml", "csv"),
                ("--target 16,0", "0 to 15"),
                ("--target 3", "STATE,ACTION"),
                ("--target a,b", "--target"),
                ("--env-kwarg slippery", "KEY=VALUE"),
                ("--env-kwarg icy=1", "icy"),
                ("--env-kwarg map_name=9x9", "9x9"),
                ("--behavior 0.5,0.5", "4 probabilities"),
                ("--behavior greedy", "uniform"),
                ("--temperature 1", "soft"),
                ("--until-half-width 0", "above 0"),
                ("--plot a.txt", ".png"),
                ("--resume", "--checkpoint"),
                ("--report no/a.html", "folder"),
                ("--checkpoint a --resume", "does not exist"),
                ("--plot a.png --report a.png", "twice"),
                ("--bogus", "--bogus"),
            ]
        ),
        ("analyze nothing.csv", "does not exist"),
        ("analyze .", "neither"),
        ("study CartPole-v1", "true values"),
        ("study FrozenLake-v1 --replications 1", "2 or more"),
        ("study FrozenLake-v1 --jobs 0", "jobs"),
        ("reproduce --design nile", "riverswim"),
    ],
)
def test_a_mistake_gives_one_line_and_status_2(cli, command, remedy, tmp_path):
    status, out, err = cli(*command.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert any(choice in err for choice in remedy.split("|"))
    assert not list(tmp_path.iterdir())


def test_divergence_prints_no_interval(cli):
    status, out, err = cli("train", RIVER, "--step-size", 3)
    assert (status, out) == (1, "") and "outside the theory" in err and "diverged" in err


@pytest.mark.slow
def test_until_half_width(cli):
    command = ["train", RIVER, "--target", "2,1", "--until-half-width", 0.2, "--format", "csv"]
    _, out, err = cli(*command)
    assert 0.15 < float(rows_of(out)[0]["half_width"]) <= 0.2 and "reached half-width" in err
    # It explores by default, which gets there sooner.
    assert "reached half-width" in cli(*command, "--steps", 25_000)[2]
    assert "more are needed" in cli(*command, "--steps", 25_000, "--behavior", "uniform")[2]


@pytest.mark.slow
def test_a_checkpoint_resumes_exactly_and_is_read_at_any_level(cli):
    base = ["train", RIVER, "--method", "P5", "--format", "csv"]
    steps = 3 * CHUNK + 3_000
    cli(*base, "--steps", CHUNK + 5_000, "--checkpoint", "run.rlci")
    resumed = cli(*base, "--steps", steps, "--checkpoint", "run.rlci", "--resume")[1]
    assert resumed == cli(*base, "--steps", steps)[1]
    again = rows_of(cli("analyze", "run.rlci", "--level", 0.8, "--format", "csv")[1])
    fresh = rows_of(cli(*base, "--steps", steps, "--level", 0.8)[1])
    assert [row["low"] for row in again] == [row["low"] for row in fresh]
    before = Path("run.rlci").read_bytes()
    for flags in (["--resume", "--gamma", 0.5], ["--resume", "--steps", 10], []):
        assert cli(*base, "--checkpoint", "run.rlci", *flags)[0] == 2
    assert Path("run.rlci").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_or_killed_run_goes_on_from_its_checkpoint(cli, tmp_path, sent):
    path, base = tmp_path / "run.rlci", ["train", RIVER, "--format", "csv"]
    process = subprocess.Popen(
        [sys.executable, "-m", "rlci", *base, "--steps", "1e10", "--checkpoint", path],
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    )
    while not path.exists() and process.poll() is None:
        time.sleep(0.02)
    process.send_signal(sent)
    out = process.communicate()[0]
    assert (process.returncode, len(rows_of(out))) == (
        (130, 12) if sent == signal.SIGINT else (-9, 0)
    )
    total = ["--steps", rlci.load(path)["agent"].steps + 1_000]
    assert cli(*base, *total, "--checkpoint", path, "--resume")[1] == cli(*base, *total)[1]


LABELS = ["=HYPERLINK(1)", "<script>alert(1)</script>", "[bold]$\\frac$[/x]\x1b[2J"]


@pytest.mark.slow
def test_labels_from_a_file_stay_text_everywhere(cli):
    with open("log.csv", "w", newline="") as file:
        rows = random_walk(gym.make(RIVER, size=3), 600)
        csv.writer(file).writerows(
            [("state", "action", "reward", "next_state", "terminated")]
            + [(LABELS[s], ["@left", "$x^$"][a], r, LABELS[n], end) for s, a, r, n, end in rows]
        )
    command = ["analyze", "log.csv", "--gamma", 0.8]
    status, out, _ = cli(*command, "--plot", "a.svg", "--report", "a.html")
    assert status == 0 and "[bold]$\\frac$[/x]\\x1b[2J" in out and "\x1b" not in out
    page = Path("a.html").read_text()
    assert page.count("<script") == 1 and "&lt;script&gt;" in page and "http" not in page
    cells = {
        row[name]
        for row in rows_of(cli(*command, "--format", "csv")[1])
        for name in ("state", "action")
    }
    assert {"'=HYPERLINK(1)", "'@left"} < cells
    assert {
        row["state"] for row in json.loads(cli(*command, "--format", "json")[1])["intervals"]
    } == set(LABELS)
    assert len(rows_of(cli(*command, "--target", f"{LABELS[1]},@left", "--format", "csv")[1])) == 1


@pytest.mark.slow
def test_the_report_has_settings_versions_and_advice(cli):
    cli("train", "FrozenLake-v1", "--steps", 3_000, "--seed", 17, "--report", "a.html")
    page = Path("a.html").read_text()
    for part in (
        "<td>seed</td><td>17</td>",
        np.__version__,
        "data:image/png",
        rlci.results.ADVICE["sparse"],
    ):
        assert part in page


@pytest.mark.slow
def test_a_series_is_printed_plotted_and_never_overwritten(cli):
    np.savetxt(
        "log.csv",
        np.random.default_rng(0).normal(size=(500, 2)),
        delimiter=",",
        header="a,b",
        comments="",
    )
    command = ["analyze", "log.csv", "--column", "a", "--column", "b"]
    out = cli(*command, "--format", "csv", "--plot", "a.png", "--report", "a.html")[1]
    assert [row["column"] for row in rows_of(out)] == ["a", "b"]
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert cli(*command, "--report", "log.csv")[0] == 2
    assert "'a', 'b'" in cli("analyze", "log.csv")[2]


@pytest.mark.slow
def test_help_cuts_no_description(cli):
    assert "..." not in cli("--help")[1].partition("Commands:")[2]


@pytest.mark.slow
def test_a_closed_pipe_is_not_reported_as_divergence():
    command = ["train", "Taxi-v4", "--steps", "2000", "--format", "csv"]
    process = subprocess.Popen(
        [sys.executable, "-m", "rlci", *command],
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    process.stdout.close()
    errors = process.stderr.read()
    assert process.wait() == 0 and b"Traceback" not in errors


def test_a_table_fits_80_columns(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    out = cli("train", "Blackjack-v1", "--gamma", 1, "--steps", 3_000)[1]
    assert max(map(len, out.splitlines())) <= 80 and "estimate" in out
