"""An evaluation keeps to its budget of steps."""

import gymnasium as gym
import pytest
from episode_support import Noisy, idle, idle_batch, run, said
from rollout_envs import (
    Walk,
    brief_checks,  # noqa: F401
)

import rlci
from rlci.core.options import Options
from rlci.evaluation import plans, progress
from rlci.evaluation.evaluator import Evaluator, TrainingReturns


class Counted(gym.Wrapper):
    """Counts the steps of all its copies."""

    steps = 0

    def step(self, action):
        Counted.steps += 1
        return self.env.step(action)


@pytest.mark.parametrize(("budget", "has_probes"), [(0, False), (2_000, False), (9_000, True)])
def test_all_steps_fit_the_budget_and_probes_go_first(budget, has_probes):
    Counted.steps = 0
    evaluator = Evaluator(
        idle_batch, Counted(Noisy(limit=30)), 0.9, Options(), training_env=Noisy(), batched=True
    )
    evaluator.evaluate(100, budget=budget)
    assert 0.9 * budget < Counted.steps == evaluator.steps <= max(budget, 20 * 30)
    result = evaluator.monitor.interval()
    assert (result.status == "ok").all() and (result.names() != ["start"]) == has_probes
    assert said(result, "probes were left out") != has_probes

    evaluator.evaluate(200, budget=0)
    assert evaluator.steps == Counted.steps and evaluator.monitor.episode_return().n == 20
    assert said(evaluator.monitor.interval(), "probes were left out")


def test_default_probes_give_way_on_long_tasks_and_given_ones_do_not(monkeypatch):
    monkeypatch.setattr(plans, "_BUDGET", 2_000)
    check = rlci.evaluate(idle, Walk(), 1)
    assert 2 <= len(check.probes) < 8 and said(check.interval(), "pass probes=8")
    assert check.steps <= 2_000 and check.episode_return().n >= 150
    monkeypatch.setattr(plans, "_BUDGET", 0)
    assert len(rlci.evaluate(idle, Walk(), 1, probes=8).probes) == 8


def test_training_episodes_widen_the_range():
    lows = []
    for seen in (None, TrainingReturns((-500.0, 20.0), (-100.0, 6.0), 30)):
        evaluator = Evaluator(idle, Noisy(limit=30), 0.9, Options(), probes=0)
        evaluator.evaluate(100, budget=0, seen=seen)
        lows.append([evaluator.monitor.episode_return().low, evaluator.monitor.policy_value().low])
    assert min(lows[0]) > 0 > max(lows[1])


def test_a_long_evaluation_shows_its_progress(monkeypatch, capsys):
    run(Walk())
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    run(Walk())
    assert "20 of 20 episodes" in capsys.readouterr().err
