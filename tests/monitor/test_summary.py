"""The conclusion that leads every table, page and notebook view."""

import json
import pickle
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import rlci
from rlci.agents import TabularQ
from rlci.core.results import ADVICE
from rlci.envs import solve

from support import TAXI, assert_same, trained


@pytest.fixture(scope="module")
def lake():
    return trained("FrozenLake-v1", 400_000, 0.95)


def numbers_in(line):
    return [float(number) for number in re.findall(r"-?\d+\.\d+", line.partition(": ")[2] or line)]


def test_the_lines_state_what_the_methods_give(lake):
    summary, exact, table = lake.summary(), lake.policy_value(), lake.interval()
    value, optimal, bias, trusted, learner, best, checks, step = summary.lines
    assert value.startswith("Discounted value of the learned greedy policy (gamma 0.95)")
    assert numbers_in(value) == pytest.approx([exact.estimate, exact.low, exact.high], abs=1e-3)
    assert numbers_in(optimal) == pytest.approx([lake.shortfall().high], 0.1)
    assert numbers_in(bias)[0] == pytest.approx(lake.overestimate().estimate, abs=1e-3)
    assert "44 of 44 intervals" in trusted
    assert f"too high for {(table.outside & (table.learner > table.high)).sum()}" in learner
    assert f"{(lake.best_actions().sum(axis=1) == 1).sum()} of 11" in best
    assert "no problem" in checks and step.startswith("Next:")
    assert (summary.task, summary.gamma, summary.warnings) == ("FrozenLake-v1", 0.95, ())
    assert_same(summary.value, exact)
    assert_same(summary.improvement, lake.improvement())
    assert pickle.loads(pickle.dumps(summary)).lines == summary.lines


@pytest.mark.parametrize("deterministic", [True, False])
def test_taxis_exact_ties_count_as_known(deterministic):
    summary = trained(TAXI, 300_000, deterministic=deterministic).summary()
    q = solve(gym.make(TAXI), 0.9)
    is_tied = np.isclose(q, q.max(axis=1, keepdims=True)).sum(axis=1) > 1
    assert summary.tied.sum() > 100 and is_tied[summary.tied].all()
    assert f"({summary.tied.sum()} of them have several, exactly tied)" in repr(summary)


def test_states_where_the_learner_prefers_a_worse_action_are_counted(lake):
    monitor = pickle.loads(pickle.dumps(lake.monitor))
    q = solve(gym.make("FrozenLake-v1"), 0.95)
    q[[13, 14]] *= -1
    monitor.add_learner(q.ravel())
    assert "never prefers a clearly worse one" in repr(lake.summary())
    worse = ~lake.best_actions()[np.arange(16), q.argmax(axis=1)]
    assert worse[[13, 14]].all() and f"worse one in {worse.sum()}." in repr(monitor.summary())


def test_a_diverged_learner_has_no_summary(lake):
    monitor = pickle.loads(pickle.dumps(lake.monitor))
    monitor.add_failure("it diverged")
    with pytest.raises(rlci.DivergenceError):
        monitor.summary()


def test_printing_and_notebooks_open_with_it(lake):
    first, result = lake.summary().lines[0], lake.interval()
    assert repr(result).startswith(first)
    assert first in lake._repr_html_() and result._repr_html_().startswith(f"<p>{first}")
    assert first not in repr(result[0]) + repr(pickle.loads(pickle.dumps(result)))
    assert rlci.CICallback()._repr_html_() is None


def test_a_result_is_never_led_by_the_summary_of_later_data():
    agent, callback = TabularQ(gym.make("FrozenLake-v1"), seed=0), rlci.CICallback()
    agent.learn(1_000, callback)
    early = callback.interval()
    agent.learn(1_000, callback)
    assert "Next:" not in repr(early) and "Next:" in repr(callback.interval())


def test_holes_and_goals_draw_no_advice(lake):
    result = lake.interval()
    assert (result.status == "unvisited").sum() == 20 and result.advice == {}
    assert ADVICE["unvisited"] in repr(trained("FrozenLake-v1", 10).interval())


def test_json_gains_the_conclusion_and_csv_keeps_its_columns(cli):
    command = ["train", "FrozenLake-v1", "--steps", 300_000, "--format"]
    result = json.loads(cli(*command, "json")[1], parse_constant=pytest.fail)
    assert result["summary"][0].startswith("Discounted value of the learned greedy policy")
    best = solve(gym.make("FrozenLake-v1"), 0.95)[0].max()
    assert result["policy_value"]["low"] < best
    assert {check["result"] for check in result["checks"]} == {"passed"}
    header, first, *_ = cli(*command, "csv", "--action-names", "a,b,c,d")[1].splitlines()
    columns = "state,action,estimate,low,high,status,half_width,learner,outside,visits"
    assert header == f"{columns},truth,covered,method,level,n" and first.startswith("0,0,")


@pytest.mark.slow
def test_users_name_the_actions(cli):
    command = ["train", "rlci/RiverSwim-v0", "--steps", 5_000, "--action-names"]
    assert "upstream" in cli(*command, "downstream,upstream", "--report", "a.html")[1]
    assert ">upstream</td>" in Path("a.html").read_text()
    status, _, error = cli(*command, "only one")
    assert status == 2 and "all 2 actions" in error


def test_anytime_intervals_are_wider_and_say_so(cli):
    command = ["train", "rlci/RiverSwim-v0", "--steps", 50_000, "--target", "2,1"]
    once, always = (
        json.loads(cli(*command, "--format", "json", *flag)[1]) for flag in ([], ["--anytime"])
    )
    ratio = always["intervals"][0]["half_width"] / once["intervals"][0]["half_width"]
    assert 1.4 < ratio < 1.7 and always["anytime"]
    assert "95% anytime intervals" in cli(*command, "--anytime", "--plot", "a.png")[1]
    assert cli(*command, "--anytime", "--method", "P5")[0] == 2


@pytest.mark.slow
def test_a_table_too_large_to_show_gives_its_busiest_states(cli, monkeypatch):
    monkeypatch.setattr("rlci.core.targets.MAX_WHOLE_TABLE", 10)
    states = np.random.default_rng(0).integers(60, size=3_001) // np.tile([1, 60], 1_501)[:-1]
    log = pd.DataFrame({"state": states[:-1], "action": np.arange(3_000) // 2 % 2, "reward": 1.0})
    log.assign(next_state=states[1:], terminated=False).to_csv("log.csv", index=False)
    status, out, _ = cli("analyze", "log.csv", "--gamma", 0.5, "--report", "a.html")
    assert status == 0 and "most visited states" in out and "(gamma 0.5): 2" in out


def test_a_repeated_flag_is_never_dropped_in_silence(cli):
    command = ["train", "rlci/RiverSwim-v0", "--steps", 100, "--gamma", 0.5, "--gamma=0.6"]
    status, out, error = cli(*command, "--target", "0,0", "--target", "0,1")
    assert status == 0 and "gamma 0.6" in out
    assert "--gamma was given 2 times" in error and "--target" not in error


@pytest.mark.parametrize(("error", "words"), [(MemoryError, "memory"), (EOFError, "ended")])
def test_running_out_is_one_line(cli, monkeypatch, error, words):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(TabularQ, "learn", fail)
    status, _, message = cli("train", "FrozenLake-v1")
    assert status == 2 and words in message and len(message.strip().splitlines()) == 1
