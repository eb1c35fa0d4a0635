"""Each piece of a summary's advice, on a case where it is right and one where it would be wrong."""

import inspect
import re
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import rlci
from rlci.agents import EpsilonGreedy
from rlci.auxiliary import GLM
from rlci.core.data import TERMINAL, Transitions
from rlci.core.layout import Layout
from rlci.core.notes import SCOPE, WARNING, Note
from rlci.core.options import Problem
from rlci.monitor.summary import summarize_alone, summarize_difference

from support import TAXI, trained

USE = "Next: Use this policy"


def bandit_log(actions, rewards, learner=None, gamma=0.0, **problem):
    layout = Layout.of_spaces(gym.spaces.Discrete(1), gym.spaces.Discrete(actions.max() + 1))
    monitor = rlci.Monitor(layout, problem=Problem(gamma, **problem), history=0)
    monitor.feed(Transitions(actions, 0 * actions + TERMINAL, 1.0 * rewards, 0 * actions))
    monitor.add_learner(None if learner is None else np.array(learner, float))
    return monitor


def clicks(seed, best=0.004, items=30, rows=9_000):
    """Items that are shown at random and clicked 0.4% of the time, but for item 0."""
    generator = np.random.default_rng(seed)
    shown = generator.integers(items, size=rows)
    return bandit_log(shown, generator.random(rows) < np.where(shown == 0, best, 0.004))


def normal_arms(means, steps, learner=None, **problem):
    generator = np.random.default_rng(0)
    actions = generator.integers(len(means), size=steps)
    return bandit_log(actions, generator.normal(np.take(means, actions)), learner, **problem)


def advice(source, **options):
    return source.summary(**options).lines[-1]


@pytest.mark.slow
def test_noise_gets_no_recommendation_and_is_called_flattered():
    summaries = [clicks(seed).summary() for seed in range(30)]
    assert sum(each.lines[-1].startswith(USE) for each in summaries) <= binom.ppf(0.99, 30, 0.05)
    assert all("too high" in each.lines[1] for each in summaries)


def test_an_item_that_is_better_is_recommended_with_its_assumption():
    summary = clicks(0, best=0.08).summary()
    assert "always takes action 0" in summary.lines[0] and "too high" not in repr(summary)
    assert summary.lines[-1].startswith(USE) and "that the log lacks" in summary.lines[-1]
    assert summary.improvement.low > 0


def test_neither_a_low_level_nor_a_wide_interval_gets_a_recommendation():
    for seed in range(5):
        assert advice(clicks(seed), level=0.05).startswith("Next: Do not switch")
        assert not advice(clicks(seed, rows=300)).startswith(USE)


def test_a_behavior_that_is_already_optimal_is_kept():
    actions = np.arange(400) % 2
    assert "Keep the current" in advice(bandit_log(actions, 0 * actions + 1, deterministic=True))
    assert advice(bandit_log(actions, actions, deterministic=True)).startswith(USE)


def test_a_learner_is_recommended_only_if_its_greedy_policy_is_near_optimal():
    assert advice(normal_arms([0, 1], 4_000, learner=[0, 1])).startswith(USE)
    assert "A better policy exists" in advice(normal_arms([0, 1], 4_000, learner=[1, 0]))
    assert "further gain" in advice(normal_arms([1, 1], 4_000, learner=[1, 0]))


def test_a_gap_too_small_to_matter_asks_for_no_more_training():
    actions = np.arange(600) % 3
    monitor = bandit_log(actions, np.take([0, 1, 1.001], actions), [0, 1, 0], deterministic=True)
    assert monitor.shortfall().low > 0 and "within 0.001" in advice(monitor)


def test_an_untried_action_keeps_a_policy_from_being_called_optimal():
    monitor = bandit_log(np.tile([0, 2], 500), np.tile([0, 1], 500), [0, 0, 1], deterministic=True)
    assert not advice(monitor).startswith(USE) and "from: action 1" in advice(monitor)


def test_a_greedy_learner_is_told_where_to_explore():
    callback = trained("FrozenLake8x8-v1", 20_000, agent_options={"behavior": EpsilonGreedy(0.02)})
    assert "train for longer" in advice(callback) and "explore more" in advice(callback)
    action, state = re.search(r"from: (\w+) in state (\d+)", advice(callback)).groups()
    visits = callback.interval().visits
    assert visits[int(state), ["left", "down", "right", "up"].index(action)] < np.mean(visits)


def test_determinism_is_suggested_only_where_it_is_plausible_and_would_help():
    assert "deterministic=True" in advice(trained(TAXI, 20_000))
    assert "deterministic" not in advice(trained(TAXI, 20_000, deterministic=True))
    assert "deterministic" not in advice(trained("FrozenLake-v1", 2_000))
    actions = np.arange(40_000) % 2
    assert advice(bandit_log(actions, actions)).startswith(USE)


def test_a_failed_check_opens_the_summary_and_replaces_the_recommendation():
    generator = np.random.default_rng(0)
    actions, is_late = generator.integers(2, size=4_000), np.arange(4_000) >= 2_000
    summary = bandit_log(actions, generator.normal(actions * (3 - 4 * is_late))).summary()
    assert summary.lines[0].startswith("Warning: Outcomes depend on the time within the run")
    assert summary.warnings == summary.lines[:1] and "unverified" in summary.lines[1]
    assert summary.lines[-1].startswith("Next: Use only the steps since")


def test_a_warning_about_the_data_replaces_the_recommendation():
    monitor = normal_arms([0, 1], 4_000)
    assert advice(monitor).startswith(USE)
    monitor.data_doubt = Note("The rows are shuffled.", WARNING, "Sort them.")
    lines = monitor.summary().lines
    assert (lines[0], lines[-1]) == ("Warning: The rows are shuffled.", "Next: Sort them.")


def test_the_value_of_a_given_policy_comes_first():
    lines = normal_arms([0, 1], 4_000, policy=np.array([[0.5, 0.5]])).summary().lines
    assert lines[0].startswith("Mean reward of the given policy: 0.5")


@pytest.mark.slow
def test_only_a_biased_path_is_told_of_the_averaged_next_action():
    biased = trained("FrozenLake-v1", 200_000, 0.95, method="P5")
    assert "unsettled" in repr(biased.summary()) and "next_action='average'" in advice(biased)
    options = {"next_action": "average"}
    averaged = trained("FrozenLake-v1", 20_000, 0.95, method="P5", agent_options=options)
    assert "next_action" not in repr(averaged.interval())
    drifting = rlci.analyze(pd.DataFrame({"score": np.arange(2_000.0)}), columns="score")
    assert drifting.interval().status == "unsettled" and "next_action" not in repr(drifting)


class Coin(gym.Env):
    """Three steps that each pay 0 or 2. Its Q-values are known, as actions change nothing."""

    observation_space, action_space = gym.spaces.Discrete(4), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return 0, {}

    def step(self, action):
        self.time += 1
        reward = 2.0 * self.np_random.integers(2)
        return self.time, reward, self.time == 3, False, {"is_success": reward > 0}


def evaluated(factor=None, rollouts=200, **options):
    """An evaluation at gamma 0.5 whose learner has `factor` times the true values."""
    values = factor and (lambda time, action: factor * (1.75, 1.5, 1.0, 0.0)[time])
    options = {"values": values, "rollouts": rollouts, "probes": 0} | options
    return rlci.evaluate(lambda _: 0, Coin(), 0.5, **options)


def test_an_evaluation_opens_with_the_episode_return_and_names_the_discount():
    check = evaluated()
    episodes, value, success, *_ = (summary := check.summary()).lines
    assert re.fullmatch(r"Episode return: \S+ \(95% CI \S+ to \S+\), from 200 episodes\.", episodes)
    assert value.startswith("Discounted value (gamma 0.5): 1.") and "%)" in success
    assert 3 in summary.episode_return and 1.75 in summary.value and 0.5 in summary.success_rate
    assert "learner" not in repr(summary) and "Report the return" in advice(check)


@pytest.mark.parametrize(("factor", "verb", "word"), [(2, "over", "high"), (0.3, "under", "low")])
def test_a_network_that_is_far_off_is_the_conclusion(factor, verb, word):
    summary = evaluated(factor).summary()
    assert len(re.findall(rf"{verb}estimates the discounted value by \d", repr(summary))) == 2
    assert f"values are too {word}" in summary.lines[-1]


@pytest.mark.slow
def test_a_slight_bias_is_stated_but_not_called_a_problem():
    assert "could be noise" in repr(evaluated(1).summary())
    summary = evaluated(1.04, 5_000).summary()
    assert "overestimates" in repr(summary) and "Report the return" in summary.lines[-1]


def test_too_few_episodes_ask_for_episodes_and_not_for_training():
    summary = evaluated(2, rollouts=5).summary()
    assert "sparse" in summary.lines[0] and "episodes" in summary.lines[-1]
    assert "--steps" not in repr(summary) and "overestimates" not in repr(summary)


def difference(low, high, status="ok", notes=()):
    result = rlci.Interval((low + high) / 2, low, high, status, 0.95, "rollout", 50, notes=notes)
    return repr(summarize_difference(result, "A", "B"))


def test_a_winner_is_named_only_by_a_trusted_interval_that_excludes_zero():
    assert "On average, A clearly scores higher than B" in difference(1, 3)
    assert "On average, B clearly scores higher than A" in difference(-3, -1)
    assert "A could be ahead by up to 3.00, or B by up to 1.00" in difference(-1, 3)
    assert "equally well" in difference(0, 0) and "equally" not in difference(-0.1, 0.1)
    assert "scores higher" not in difference(1, 3, "unverified")
    few = Note("There are few runs.", "sparse", "Train more seeds.")
    tentative = difference(1, 3, "sparse", (few, Note("It is about these two.", SCOPE)))
    assert "too few data to rely" in tentative and tentative.endswith("Next: Train more seeds.")
    assert "few runs" in tentative and "these two" in tentative


def test_a_lone_interval_opens_with_its_warning():
    result = rlci.Interval(1.0, 0.5, 1.5, "ok", 0.95, "P5", 50)
    assert summarize_alone(result).lines[-1] == "Next: Report the estimate with its interval."
    summary = summarize_alone(replace(result, notes=(Note("It is clipped.", WARNING, "Undo it."),)))
    assert summary.lines[0] == "Warning: It is clipped." and summary.lines[-1] == "Next: Undo it."


def test_an_object_has_only_the_methods_that_it_can_answer():
    assert not any(hasattr(GLM, name) for name in ("policy_value", "best_actions", "shortfall"))
    assert not any(hasattr(rlci.Evaluation, name) for name in ("shortfall", "improvement"))
    assert not hasattr(rlci.CICallback, "episode_return")


def test_generated_option_text_is_true_where_it_stands():
    assert "training" not in inspect.getdoc(rlci.evaluate).split("until_half_width:")[1][:120]
