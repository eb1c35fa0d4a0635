"""Masks, gamma 1, a decaying epsilon, and what agents tell the monitor about episodes."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import chisquare

import rlci
from rlci.agents import EpsilonGreedy, LinearQ, SoftQ, TabularQ
from rlci.core.data import Masks, Starts, Transitions
from rlci.core.protocol import Evidence
from rlci.envs import ReflectingChain, TableEnv
from rlci.methods.checks.evidence import FixedTable

from support import TAXI, Recording


class Spy(Evidence):
    """Keeps what it is offered."""

    def __init__(self):
        self.data = []

    def add(self, data, step):
        if isinstance(data, FixedTable | Masks | Starts | Transitions):
            self.data.append(data)

    def view(self):
        raise NotImplementedError

    def of(self, kind):
        return [each for each in self.data if isinstance(each, kind)]


def spied(agent, parts, others=0, **options):
    callback, spy = rlci.CICallback(history=0, **options), Spy()
    agent.learn(0, callback)
    kept = [each for each in callback.monitor.evidence if each.method]
    callback.monitor.evidence[:] = [*kept, spy]
    callbacks = [callback, *(rlci.CICallback(history=0) for _ in range(others))]
    for steps in parts:
        agent.learn(steps, callbacks)
    return spy


def joined(parts):
    return [np.concatenate(column) for column in zip(*(part[:4] for part in parts), strict=True)]


class Gate(gym.Env):
    """Three states in a ring. The action that equals the state is illegal, and would pay most."""

    observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        assert action != self.state
        self.state = (self.state + 1) % 3
        return self.state, -1.0 - action, False, False, {}

    def action_masks(self):
        return np.arange(3) != self.state


@pytest.mark.parametrize(
    ("agent", "others", "method"),
    [(TabularQ, 0, "P5"), (TabularQ, 1, "plugin"), (TabularQ, 0, "bootstrap"), (LinearQ, 0, "P5")],
)
def test_every_compiled_route_reports_the_starts_of_stepping(agent, others, method):
    def make(compiled):
        env = gym.make("FrozenLake-v1", is_slippery=False, max_episode_steps=7)
        return agent(env, gamma=0.5, seed=0, compiled=compiled)

    stepped = joined(spied(make(False), [400, 600], method=method).of(Transitions))
    spy = spied(make(True), [110, 1, 889], others, method=method)
    assert spy.of(FixedTable) and not spy.of(Transitions)
    assert {int(state) for each in spy.of(Starts) for state in each.states} == {0}
    assert sum(each.counts.sum() for each in spy.of(Starts)) == (stepped[3] == 0).sum()
    assert stepped[3].max() == 6


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [0.0, 0.3])
def test_the_masked_rule_matches_plain_numpy(temperature):
    env, options = Recording(gym.make(TAXI)), {"obey_masks": True, "seed": 0}
    agent = SoftQ(env, 0.9, 0.3, **options) if temperature else TabularQ(env, 0.9, **options)
    agent.learn(3_000)
    q, visits, mask = np.zeros((500, 6)), np.zeros((500, 6)), env.unwrapped.action_mask
    for state, action, reward, reached, terminated in env.rows:
        assert mask(state)[action]
        legal = q[reached, mask(reached) == 1]
        value = temperature * logsumexp(legal / temperature) if temperature else legal.max()
        visits[state, action] += 1
        error = reward + 0.9 * value * (not terminated) - q[state, action]
        q[state, action] += visits[state, action] ** -0.55 * error
    np.testing.assert_allclose(agent.q, q, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("agent", [TabularQ, LinearQ])
@pytest.mark.parametrize("behavior", ["uniform", EpsilonGreedy(0.5)])
def test_compiled_taxi_obeys_and_reports_the_masks_that_stepping_does(agent, behavior):
    runs = []
    for compiled in (True, False):
        env = gym.make(TAXI, max_episode_steps=30)
        env.unwrapped.initial_state_distrib = np.eye(500)[1]
        learner = agent(
            env, gamma=0.5, behavior=behavior, seed=1, compiled=compiled, obey_masks=True
        )
        masks = spied(learner, [700, 800]).of(Masks)
        assert learner.is_compiled == compiled
        seen = {s: row.tolist() for each in masks for s, row in zip(*each, strict=True)}
        assert all(row == env.unwrapped.action_mask(s).tolist() for s, row in seen.items())
        runs.append((learner.q, seen))
    np.testing.assert_allclose(runs[0][0], runs[1][0], atol=1e-10)
    assert runs[0][1] == runs[1][1]


@pytest.mark.parametrize("kind", ["table", "features", "box"])
def test_an_illegal_action_is_never_chosen_maximized_or_predicted(kind):
    env, options = Gate(), {"gamma": 0.5, "obey_masks": True, "seed": 0}
    if kind == "box":
        env.observation_space = gym.spaces.Box(0, 2, ())
    agent = (
        TabularQ(env, **options)
        if kind == "table"
        else LinearQ(env, lambda s, a: np.eye(9)[3 * s + a], **options)
    )
    agent.learn(1_500, rlci.CICallback(method="bootstrap"))
    best = np.linalg.solve(np.eye(3) - 0.5 * np.roll(np.eye(3), 1, axis=1), [-2.0, -1.0, -1.0])
    assert agent.q_values(0)[1:] == pytest.approx([best[0], best[0] - 1], abs=1e-3)
    assert agent.predict(0, action_mask=[0, 0, 1]) == 2
    if kind == "box":
        with pytest.raises(ValueError, match="pass action_mask"):
            agent.predict(0)
    else:
        assert [agent.predict(state) for state in range(3)] == [1, 0, 0]


def test_probabilities_are_shared_out_among_the_legal_actions():
    agent = TabularQ(Gate(), behavior=[0.8, 0.2, 0.0], obey_masks=True, seed=0).learn(3_000)
    assert agent.visits[:2].tolist() == [[0, 1_000, 0], [1_000, 0, 0]]
    assert chisquare(agent.visits[2, :2], [800, 200]).pvalue > 1e-3
    lone = TabularQ(Gate(), behavior=[1.0, 0.0, 0.0], obey_masks=True, seed=0).learn(3_000)
    assert chisquare(lone.visits[0, 1:]).pvalue > 1e-3


def test_masks_are_saved_and_missing_ones_are_named(tmp_path):
    TabularQ(Gate(), obey_masks=True, seed=0).learn(300).save(tmp_path / "agent.rlci")
    assert rlci.load(tmp_path / "agent.rlci").predict(0) == 1
    with pytest.raises(ValueError, match="gave no action mask"):
        TabularQ(gym.make("FrozenLake-v1"), obey_masks=True).learn(1)
    stuck = Gate()
    stuck.action_masks = lambda: np.zeros(3)
    with pytest.raises(ValueError, match="allows no action"):
        TabularQ(stuck, obey_masks=True).learn(1)


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [True, False])
def test_epsilon_falls_in_a_straight_line(compiled):
    env = TableEnv({0: {a: [(1.0, 0, -1.0 * a, True)] for a in range(2)}}, [1.0])
    behavior = EpsilonGreedy(0.9, final=0.1, decay_steps=4_000)
    agent = TabularQ(env, behavior=behavior, seed=0, compiled=compiled)
    worse = np.diff([0, *(agent.learn(2_000).visits[0, 1] for _ in range(3))])
    expected = 2_000 * np.array([0.7, 0.3, 0.1]) / 2
    assert (np.abs(worse - expected) < 4 * np.sqrt(expected)).all()
    with pytest.raises(ValueError, match="both final and decay_steps"):
        EpsilonGreedy(1.0, final=0.1)


def test_gamma_1_learns_a_task_that_ends_and_refuses_one_that_cannot():
    agent = TabularQ(gym.make("CliffWalking-v1"), 1.0, behavior=EpsilonGreedy(0.3), seed=0)
    assert agent.learn(300_000).q[36].max() == pytest.approx(-13)
    endless = TableEnv({0: {0: [(1.0, 0, 1.0, False)], 1: [(1.0, 0, 0.0, True)]}}, [1.0])
    assert TabularQ(endless, 1.0, behavior=EpsilonGreedy(0.1), seed=0).learn(1_000).steps == 1_000
    with pytest.raises(ValueError, match="task that ends"):
        TabularQ(gym.make("rlci/RiverSwim-v0"), 1.0, compiled=False)
    with pytest.raises(ValueError, match="never ends"):
        ReflectingChain(gamma=1.0)


@pytest.mark.parametrize("reward", [np.ones(2), (1.0, 2.0), None])
def test_a_vector_reward_is_named(reward):
    env = gym.wrappers.TransformReward(gym.make("rlci/RiverSwim-v0"), lambda _: reward)
    with pytest.raises(ValueError, match="vector reward"):
        TabularQ(env).learn(1)


@pytest.mark.slow
def test_a_chunk_on_a_large_table_allocates_only_what_it_visits():
    class Peaks(rlci.Callback):
        def on_start(self, agent, steps):
            tracemalloc.start()

        def on_steps(self, agent, steps):
            self.peak = tracemalloc.get_traced_memory()[1]

        def on_end(self, agent):
            tracemalloc.stop()

    def run(states):
        env, peaks = Gate(), Peaks()
        env.observation_space = gym.spaces.Discrete(states)
        callback = rlci.CICallback([(0, 1), (2, 0)], "P5")
        TabularQ(env, obey_masks=True, seed=0).learn(3_000, [callback, peaks])
        return peaks.peak, callback.monitor.read_path().estimate

    small, large = run(3), run(4_000_000)
    np.testing.assert_array_equal(small[1], large[1])
    assert large[0] < 4_000_000  # the table has 96 MB


def test_linear_features_of_a_whole_number_box_need_no_table():
    env = Gate()
    env.observation_space = gym.spaces.Box(0, 10**6, (1,), int)
    callback = rlci.CICallback()
    agent = LinearQ(env, gamma=0.5, obey_masks=True, seed=0).learn(200, callback)
    assert callback.interval().shape == agent.weights.shape
