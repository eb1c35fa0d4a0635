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


class Cell:
    def __init__(self):
        self.values = [0.0, 0.0]

    def __getitem__(self, index):
        return self.values[index]

    def __setitem__(self, index, value):
        self.values[index] = value


class LargeTable:
    """Only one row, far from the first, has learned anything."""

    def __init__(self, make, is_in_place):
        self.make, self.is_in_place, self.q = make, is_in_place, make()
        self.q[1_001][1] = 1.0

    def reset(self):
        self.q = self.q if self.is_in_place else self.make()
        for state in range(len(self.q)):
            self.q[state][:] = 0.0, 0.0

    def act(self, observation):
        return int(np.argmax(self.q[1_000 + int(observation[2] > 0)][:]))


@pytest.mark.parametrize("is_in_place", [False, True])
@pytest.mark.parametrize(
    ("make", "status"),
    [
        (lambda: [[0.0, 0.0] for _ in range(2_000)], "ok"),
        (lambda: {state: np.zeros(2) for state in range(1_100)}, "ok"),
        (lambda: [Cell() for _ in range(2_000)], "unverified"),
    ],
)
def test_a_large_table_is_not_erased(make, status, is_in_place):
    result = result_of((agent := LargeTable(make, is_in_place)).act)
    assert (result.estimate, result.status, agent.q[1_001][1]) == (12, status, 1)
    assert says(result, "reset() was not called")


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


@pytest.mark.parametrize("replay", [[], [Cell()] * 2_000, deque([Cell()] * 50_000)])
def test_the_memory_of_an_earlier_episode_is_cleared(replay):
    (agent := Chunked()).replay = replay
    result = result_of(agent.act)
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


@pytest.mark.parametrize("entry", [0.0, [0.0], Cell()])
@pytest.mark.parametrize("length", [900, 1_100])
def test_a_reset_that_adds_to_a_long_log_loses_nothing(entry, length):
    class Logging(Chunked):
        def reset(self):
            self.log.append(self.clock)
            super().reset()

    (agent := Logging()).log = [entry] * length
    result = result_of(agent.act)
    assert (result.estimate, result.status) == (12, "ok") and len(agent.log) > length


@pytest.mark.parametrize("kind", ["defaultdict", "tensor"])
def test_a_large_table_of_other_rows_can_be_read_in_the_trial(kind):
    class Reading(Chunked):
        def act(self, observation):
            return super().act(observation) + int(self.q[1_400][0])

    make = partial(defaultdict, float)
    if kind == "tensor":
        make = partial(pytest.importorskip("torch").zeros, 2)
    (agent := Reading()).q = {state: make() for state in range(1_500)}
    result = result_of(agent.act)
    assert (result.estimate, result.status) == (12, "ok")


def test_a_reset_that_clears_a_memory_and_what_may_be_learned_is_asked_about():
    class Tracing(Chunked):
        def reset(self):
            self.trace = np.zeros(4)
            super().reset()

    (agent := Tracing()).trace = np.ones(4)
    result = result_of(agent.act)
    assert result.status == "unverified" and agent.trace.all()
    assert any("also changed `trace`" in note and note.kind == "warning" for note in result.notes)
    assert result_of(agent.act, reset=agent.reset).estimate == 12
