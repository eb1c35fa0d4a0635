"""What a wrapper does after an evaluation, whether that failed or not."""

import copy

import gymnasium as gym
import numpy as np
import pytest

import rlci
from rlci.wrappers import CIWrapper

from support import random_walk


class Payout(gym.Env):
    """One step, which pays the action plus noise. It raises whenever `fails` says so."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(10)

    def __init__(self, fails=lambda seed: False):
        self.fails = fails

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if self.fails(seed):
            raise ConnectionError("no answer")
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), action + self.np_random.uniform(0, 0.1), True, False, {}


def wrapped(fails=lambda seed: False, policy=lambda _: 1, **options):
    options |= {"eval_env": lambda: Payout(fails), "probes": 0, "eval_share": 3}
    return CIWrapper(Payout(), 0.5, policy=policy, **options)


def test_a_passing_error_is_noted_and_later_evaluations_go_on(caplog):
    outage = [False]
    env = wrapped(lambda _: outage[0])
    random_walk(env, 200)
    before = env.return_history().steps.tolist()
    for _ in range(3):  # failures that do not follow each other never add up to giving up
        outage[0] = True
        random_walk(env, 64)
        outage[0] = False
        random_walk(env, 64)
    env.close()
    steps = env.return_history().steps.tolist()
    assert steps[: len(before)] == before and len(steps) >= len(before) + 3 and steps[-1] == 584
    assert env.episode_return().status == "ok" and "training goes on" in caplog.text
    assert "Evaluating failed 3 times" in str(env.summary()) and "no answer" in str(env.summary())


def test_an_episode_that_always_fails_is_not_run_again():
    bad_seeds = []

    def fails(seed):
        bad_seeds[:] = bad_seeds or [seed]
        return seed in bad_seeds

    env = wrapped(fails)
    random_walk(env, 10), env.close()
    assert env.episode_return().n >= 20 and "failed once" in str(env.summary())


@pytest.mark.filterwarnings("ignore:.*ERROR")
@pytest.mark.parametrize("evaluates_first", [False, True])
def test_a_vector_eval_env_is_made_again_after_a_failure_and_closed_at_the_end(evaluates_first):
    made = []

    def make():
        is_broken = not made
        members = [lambda: Payout(lambda _: is_broken)] * 2
        made.append(gym.vector.AsyncVectorEnv(members, context="fork"))
        return made[-1]

    env = CIWrapper(Payout(), 0.5, policy=lambda _: 1, eval_env=make, eval_share=0)
    if evaluates_first:
        env.evaluate()
    random_walk(env, 10), env.close()
    assert env.episode_return().n >= 20 and "failed once" in str(env.summary())
    assert all(each.closed for each in made)


def test_a_lasting_error_is_raised_and_leaves_the_history_readable(tmp_path):
    outage, tries = [False], []
    env = wrapped(lambda _: outage[0] and not tries.append(1))
    random_walk(env, 200)
    before, outage[0] = env.return_history().steps.tolist(), True
    assert len(random_walk(env, 600)) == 600 and len(tries) == 3
    with pytest.raises(ValueError, match=r"no answer.*return_history\(\)"):
        env.episode_return()
    env.save(tmp_path / "run.rlci")
    for each in (env, rlci.load(tmp_path / "run.rlci")):
        assert each.return_history().steps.tolist() == before
    outage[0] = False
    env.evaluate()
    assert env.return_history().steps.tolist() == [*before, 800]


def test_a_loop_keeps_its_best_weights_in_the_hook():
    weights, kept, seen = np.array([0]), [], []
    env = wrapped(
        policy=lambda _: int(weights[0]),
        callback_on_new_best=lambda env: kept.append((env.monitor.steps, int(weights[0]))),
        callback_after_eval=lambda env: seen.append(int(env.episode_return().estimate)),
    )
    for weights[0] in (2, 7, 4):
        random_walk(env, 10), env.evaluate()
    assert kept == [(10, 2), (20, 7)] and seen == [2, 7, 4]
    assert env.monitor.run.settings["best_step"] == 20 and "a lucky one" in str(env.summary())
    weights[0] = 9
    copy.deepcopy(env).evaluate()
    assert len(kept) == 2  # a copy must not overwrite the checkpoint


def test_a_hook_that_fails_ends_no_training_and_marks_no_checkpoint(caplog):
    env = wrapped(callback_on_new_best=lambda _: 1 / 0)
    assert len(random_walk(env, 200)) == 200
    assert "best_step" not in env.monitor.run.settings and "division by zero" in caplog.text


def test_reset_is_called_on_a_copy_before_each_episode():
    class Agent:
        queue = (0,)

        def act(self, _):
            action, self.queue = self.queue[0], (0,)
            return action

        def begin(self):
            self.queue = (5,)

    agent = Agent()
    env = wrapped(policy=agent.act, reset=agent.begin)
    random_walk(env, 10), env.close()
    assert 5 < env.episode_return().estimate < 5.1 and not vars(agent)


@pytest.mark.parametrize("call", ["evaluate", "suggest_action"])
def test_a_method_that_does_not_apply_names_those_that_do(call):
    env = wrapped() if call == "suggest_action" else CIWrapper(gym.make("FrozenLake-v1"), 0.9)
    random_walk(env, 5)
    with pytest.raises(ValueError, match=r"eval_env.*can answer: summary\(\), .*policy_value"):
        getattr(env, call)()
