"""The call without gamma, identical episodes, and an `Evaluator` over a training run."""

import gymnasium as gym
import numpy as np
import pytest
from rollout_envs import Steady, Still, Walk

import rlci
from rlci.core.options import Options
from rlci.evaluation.evaluator import Evaluator
from rlci.evaluation.result import Evaluation


def idle(observation):
    return 0


def test_without_gamma_only_whole_episodes_run():
    check = rlci.evaluate(idle, Walk(), rollouts=50)
    same = rlci.evaluate(idle, Walk(), 1, rollouts=50, probes=0)
    assert check.episodes()["return"].equals(same.episodes()["return"])
    assert check.steps == same.steps and not check.probes
    assert not any("iscount" in line for line in check.summary().lines)


@pytest.mark.parametrize(
    "keywords", [{"probes": 2}, {"targets": [rlci.Probe(0)]}, {"values": lambda *_: 0.0}]
)
def test_what_needs_gamma_asks_for_it(keywords):
    with pytest.raises(ValueError, match="pass gamma="):
        rlci.evaluate(idle, Walk(), **keywords)


def test_success_counts_at_the_end_and_at_any_step():
    class Hold(Walk):
        def step(self, action):
            observation, _, ended, _, _ = super().step(action)
            return observation, self.x > 0, ended, False, {"success": self.x > 0}

    check = rlci.evaluate(idle, Hold(), rollouts=100)
    episodes = check.episodes()
    assert check.success_rate(when="once").estimate == (episodes["return"] > 0).mean()
    assert check.success_rate().estimate == episodes["success"].mean() < 0.6


class SeedsItself(Walk):
    def __init__(self, seed=42):
        super().__init__()
        self.constant = seed

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=self.constant)


class SeedsNumPy(Steady):
    def reset(self, **keywords):
        np.random.seed(42)  # noqa: NPY002
        return super().reset(**keywords)

    def step(self, action):
        return 0, np.random.normal(1, 3), *super().step(action)[2:]  # noqa: NPY002


@pytest.mark.parametrize(
    "make",
    [
        SeedsItself,
        lambda: SeedsNumPy(limit=5),
        lambda: gym.vector.SyncVectorEnv([lambda n=n: SeedsItself(n) for n in range(3)]),
    ],
)
def test_a_reset_that_seeds_itself_is_flagged(make):
    check = rlci.evaluate(idle, make(), rollouts=30)
    assert check.episode_return().status == "unverified"
    assert "identical" in check.summary().lines[0]


def test_a_deterministic_task_is_ok_and_said_to_give_identical_episodes():
    for env, is_identical in ((Steady(limit=3), True), (Still(), False)):
        check = rlci.evaluate(idle, env, rollouts=30)
        assert check.episode_return().status == "ok"
        assert ("identical" in str(check.summary())) == is_identical


@pytest.mark.slow
@pytest.mark.parametrize("failing_step", [2, 50, 150, 700, 2_500, 4_500])
def test_an_evaluation_that_raised_changes_nothing_and_the_next_one_works(failing_step):
    seeds, steps = [], [0]

    class Hiccup(Walk):
        def reset(self, *, seed=None, options=None):
            seeds.append(seed)
            return super().reset(seed=seed)

        def step(self, action):
            steps[0] += 1
            if steps[0] == failing_step:
                raise ConnectionError
            return super().step(action)

    evaluator = Evaluator(idle, Hiccup, 1, Options(), probes=2, training_env=Walk())
    finished, first_seeds = 0, []
    while finished < 3 or steps[0] <= failing_step:
        seeds.clear()
        try:
            evaluator.evaluate(100 * (finished + 1), 50, budget=0)
            finished += 1
        except ConnectionError:
            assert not finished or evaluator.monitor.steps == 100 * finished
        first_seeds.append(seeds[0])
    result = evaluator.monitor.interval()
    assert len(set(first_seeds)) == len(first_seeds) == finished + 1
    assert len(result) == 4 and (result.status == "ok").all()


def test_a_checkpoint_keeps_the_policy_as_it_was():
    action = [1]
    evaluator = Evaluator(
        lambda _: action[0], lambda: Still(0), None, Options(), training_env=Walk()
    )
    evaluator.evaluate(100, 1, budget=np.inf)
    make, action[0] = evaluator.checkpoint(), 0
    assert evaluator.further_returns(3).tolist() == [0, 0, 0]
    (frozen := make(5)).evaluate_once(20)
    assert Evaluation(frozen).episode_return().estimate == 4
    assert evaluator.monitor.episode_return().n == 1
