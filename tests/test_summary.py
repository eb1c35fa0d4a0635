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
from rlci.agents import EpsilonGreedy, TabularQ
from rlci.core.results import ADVICE
from rlci.envs import solve

from support import TAXI, trained


@pytest.fixture(scope="module")
def lake():
    return trained("FrozenLake-v1", 400_000, 0.95)


def test_the_lines_state_what_the_methods_give(lake):
    value, optimal, learner, settled, checks, step = lake.summary().lines
    stated = [float(number) for number in re.findall(r"\d\.\d+", value)]
    exact = lake.policy_value()
    assert stated == pytest.approx([exact.estimate, exact.low, exact.high], abs=1e-3)
    assert float(re.findall(r"\d\.\d+", optimal)[-1]) == pytest.approx(lake.shortfall().high, 0.1)
    assert f"; {lake.interval().outside.sum()} lie outside the 44" in learner
    alone = (lake.best_actions().sum(axis=1) == 1).sum()
    assert f"{alone} of 11" in settled and "passed" in checks and step.startswith("Next:")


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
    assert "worth" not in repr(early)


def test_holes_and_goals_draw_no_advice(lake):
    result = lake.interval()
    assert (result.status == "unvisited").sum() == 20 and result.advice == {}
    assert ADVICE["unvisited"] in repr(trained("FrozenLake-v1", 10).interval())


def test_explore_more_says_where():
    greedy = {"behavior": EpsilonGreedy(0.02)}
    callback = trained("FrozenLake8x8-v1", 20_000, agent_options=greedy)
    step = callback.summary().lines[-1]
    state, action = re.search(r"on (\w+) in state (\d+)", step).group(2, 1)
    pair = int(state), ["left", "down", "right", "up"].index(action)
    assert callback.interval().visits[pair] < np.mean(callback.interval().visits)


def test_a_task_that_looks_deterministic_is_told_of_the_option():
    assert "deterministic=True" in trained(TAXI, 20_000).summary().lines[-1]
    assert "deterministic" not in repr(trained(TAXI, 20_000, deterministic=True).summary())


def test_a_failed_check_is_the_next_step():
    generator = np.random.default_rng(0)
    rewards = generator.normal(np.repeat([0.0, 1.0], 2_000))
    log = pd.DataFrame({"state": 0, "action": 0, "reward": rewards, "next_state": 0, "done": 0})
    lines = rlci.analyze(log.rename(columns={"done": "terminated"}), gamma=0.5).summary().lines
    assert "FAILED" in lines[-2] and "unverified" in lines[0] and "use this" not in lines[-1]


def test_json_gains_the_conclusion_and_csv_keeps_its_columns(cli):
    command = ["train", "FrozenLake-v1", "--steps", 300_000, "--format"]
    result = json.loads(cli(*command, "json")[1], parse_constant=pytest.fail)
    assert result["summary"][0].startswith("The learned policy is worth")
    best = solve(gym.make("FrozenLake-v1"), 0.95)[0].max()
    assert result["policy_value"]["low"] < best
    assert {check["result"] for check in result["checks"]} == {"passed"}
    header, first, *_ = cli(*command, "csv", "--action-names", "a,b,c,d")[1].splitlines()
    columns = "state,action,estimate,low,high,status,half_width,learner,outside,visits"
    assert header == f"{columns},truth,covered,method,level,n" and first.startswith("0,0,")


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


def test_a_table_too_large_to_show_gives_its_busiest_states(cli, monkeypatch):
    monkeypatch.setattr("rlci.core.targets.MAX_WHOLE_TABLE", 10)
    states = np.random.default_rng(0).integers(60, size=3_001) // np.tile([1, 60], 1_501)[:-1]
    log = pd.DataFrame({"state": states[:-1], "action": np.arange(3_000) // 2 % 2, "reward": 1.0})
    log.assign(next_state=states[1:], terminated=False).to_csv("log.csv", index=False)
    status, out, _ = cli("analyze", "log.csv", "--gamma", 0.5, "--report", "a.html")
    assert status == 0 and "most visited states" in out and "is worth 2 " in out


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
