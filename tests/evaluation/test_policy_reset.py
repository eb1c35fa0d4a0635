"""A policy's own `reset` is called only where a trial on a copy shows that it loses nothing."""

from collections import defaultdict, deque
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

import rlci
from rlci.wrappers import CIWrapper

POLE = partial(gym.make, "CartPole-v1", max_episode_steps=12)


def result_of(policy, **options):
    return rlci.evaluate(policy, POLE, 1, rollouts=20, probes=0, **options).episode_return()


def says(result, words):
    return any(words in note for note in result.notes)


class Fresh:
    """Its reset starts it afresh."""

    def __init__(self):
        self.reset()

    def reset(self):
        self.weights, self.steps = np.zeros(4), 0

    def act(self, observation):
        self.steps += 1
        return int(observation @ self.weights > 0)

    __call__ = act


class Aliased(Fresh):
    def __init__(self):
        self.best = None
        self.reset()


class Learning(Fresh):
    def act(self, observation):
        self.weights += 1e-6 * observation
        return super().act(observation)


class Tabular:
    def reset(self):
        self.q = defaultdict(float)

    def act(self, observation):
        return int(self.q[round(float(observation[2]), 2)] > 0)


@pytest.mark.parametrize("kind", [Fresh, Aliased])
@pytest.mark.parametrize("as_method", [False, True])
def test_weights_are_not_erased(kind, as_method):
    (agent := kind()).weights[2] = 1
    agent.best = agent.weights
    result = result_of(agent.act if as_method else agent)
    assert (result.estimate, result.status, agent.weights[2]) == (12, "ok", 1)
    assert says(result, "it also changed `weights`")


def test_what_acting_also_changes_a_little_is_kept_and_asked_about():
    learning, tabular = Learning(), Tabular()
    learning.weights[2] = 1
    tabular.q = defaultdict(float, {angle / 100: angle for angle in range(-30, 31)})
    for agent in (learning, tabular):
        result = result_of(agent.act)
        assert result.status == "unverified" and says(result, "reset=False")
        assert result_of(agent.act, reset=False).status == "ok"
    assert learning.weights[2] > 0.9 and tabular.q[0.3] == 30


class Chunked:
    """A queue of actions, a frame stack, a hidden state and a clock, all left by an episode."""

    def __init__(self):
        self.queue, self.frames = deque([0] * 80), deque([np.ones(4)] * 2, maxlen=2)
        self.hidden, self.clock = np.ones(4), 7

    def reset(self):
        self.queue.clear(), self.frames.clear()
        self.hidden, self.clock = np.zeros(4), 0

    def act(self, observation):
        self.frames.append(observation)
        self.hidden, self.clock = 0.8 * self.hidden + 0.2 * observation, self.clock + 1
        return self.queue.popleft() if self.queue else int(observation[2] > 0)


def test_the_memory_of_an_earlier_episode_is_cleared():
    result = result_of(Chunked().act)
    assert (result.estimate, result.status) == (12, "ok") and not says(result, "reset")


def test_a_flag_that_acting_seldom_sets_is_asked_about():
    class Latch:
        has_fallen = True

        def reset(self):
            self.has_fallen = False

        def act(self, observation):
            return int(observation[2] > 0 and not self.has_fallen)

    agent = Latch()
    assert result_of(agent.act).status == "unverified" and agent.has_fallen
    result = result_of(agent.act, reset=agent.reset)
    assert (result.estimate, result.status) == (12, "ok")


def test_a_trial_never_resets_an_environment_that_the_agent_holds():
    class Collector:
        def __init__(self):
            self.env = POLE()
            self.reset()

        def reset(self):
            self.observation = self.env.reset()[0]

        def act(self, observation):
            return 0

    state = (agent := Collector()).env.unwrapped.state.copy()
    assert says(result_of(agent.act), "calls reset on an environment")
    assert (agent.env.unwrapped.state == state).all()


def test_a_reset_that_was_harmless_before_training_is_tried_again():
    env = CIWrapper(POLE(), 0.5, policy=(agent := Fresh()).act, eval_env=POLE, probes=0)
    env.reset(seed=0), env.step(0), env.evaluate()
    agent.weights[2] = 1
    env.step(0), env.evaluate()
    assert env.episode_return().estimate == 12 and agent.steps == 0


def test_a_given_reset_clears_the_snapshot_in_training_and_not_the_agent():
    agent = Chunked()
    env = CIWrapper(
        POLE(), 0.5, policy=lambda o: agent.act(o), reset=agent.reset, eval_env=POLE, probes=0
    )
    assert env.episode_return().estimate == 12 and len(agent.queue) == 80


@pytest.mark.parametrize("reset", [True, "reset", lambda observation: None])
def test_a_reset_that_is_no_function_without_arguments_is_refused(reset):
    with pytest.raises(TypeError, match="reset must be a function without arguments"):
        result_of(lambda _: 0, reset=reset)
