import itertools
import pickle
import signal

import gymnasium as gym
import numba
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import chisquare

import rlci
from rlci.agents import EpsilonGreedy, FourierBasis, LinearQ, SoftQ, TabularQ, paper_features
from rlci.agents.sampling import AliasTables, draw, next_bits
from rlci.core.step_size import step_at
from rlci.envs import TableEnv, solve
from rlci.wrappers import CIWrapper

from support import Recording, assert_same, trained

AGENTS = [TabularQ, SoftQ, LinearQ]


def test_the_generator_is_xoshiro256_plus_plus():
    state, outputs = tuple(map(np.uint64, (1, 2, 3, 4))), []
    advance = numba.njit(lambda state: next_bits(state))
    for _ in range(3):
        state, bits = advance(tuple(map(np.uint64, state)))
        outputs.append(bits)
    assert outputs == [41943041, 58720359, 3588806011781223]  # Blackman and Vigna's reference code


def test_alias_tables_draw_with_the_right_chances():
    chances = np.array([[0.5, 0.0, 0.3, 0.15, 0.04, 0.01], [0, 0, 0, 1, 0, 0]])
    alias = AliasTables.of_rows(chances)
    bits = np.random.default_rng(0).integers(2**64, size=100_000, dtype=np.uint64)
    sample = numba.njit(lambda alias, row, bits: [draw(alias, row, each) for each in bits])
    counts = np.bincount(sample(alias, 0, bits))
    assert counts[1] == 0
    assert chisquare(counts[counts > 0], len(bits) * chances[0, counts > 0]).pvalue > 1e-3
    assert set(sample(alias, 1, bits)) == {3}


@pytest.mark.parametrize("exponent", [0.51, 0.75, 0.99])
def test_the_fast_step_size_equals_the_power(exponent):
    schedule = rlci.StepSize(7.0, exponent, cap=0.9)
    compiled = numba.njit(lambda table, t: step_at(table, t))
    for t in [0, 1, 2, *(2 ** np.random.default_rng(0).uniform(0, 50, 500)).astype(int).tolist()]:
        expected = min(0.9, 7.0 * (t + 1) ** -exponent)
        assert compiled(schedule.table, t) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("step_size", [0.1, (1, 0.5), (1, 1.0)])
def test_steps_outside_the_theory_warn_and_leave_the_path_unverified(step_size):
    with pytest.warns(rlci.TheoryWarning, match="outside the theory"):
        schedule = rlci.StepSize(*step_size) if isinstance(step_size, tuple) else step_size
        options = {"agent_options": {"step_size": schedule}, "targets": [(2, 1)]}
        path = trained("rlci/RiverSwim-v0", 50_000, method="P5", **options)
        model = trained("rlci/RiverSwim-v0", 50_000, **options)
    assert (path.interval()[0].status, model.interval()[0].status) == ("unverified", "ok")


@pytest.mark.slow
@pytest.mark.parametrize("per_visit", [False, True])
@pytest.mark.parametrize("temperature", [0.0, 0.2])
def test_the_tabular_rule_matches_plain_numpy(per_visit, temperature):
    env = Recording(gym.make("FrozenLake-v1", max_episode_steps=12, reward_schedule=(1, -1, -0.1)))
    options = {"step_size": rlci.StepSize(2, 0.6, per_visit=per_visit), "seed": 0}
    agent = (
        SoftQ(env, 0.9, temperature, **options) if temperature else TabularQ(env, 0.9, **options)
    )
    agent.learn(2_000)
    q, visits = np.zeros((16, 4)), np.zeros((16, 4))
    for t, (state, action, reward, reached, terminated) in enumerate(env.rows):
        value = (
            temperature * logsumexp(q[reached] / temperature) if temperature else max(q[reached])
        )
        visits[state, action] += 1
        step = min(1, 2 * (visits[state, action] if per_visit else t + 1) ** -0.6)
        q[state, action] += step * (reward + 0.9 * value * (not terminated) - q[state, action])
    np.testing.assert_allclose(agent.q, q, atol=1e-12)
    np.testing.assert_array_equal(agent.visits, visits)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rlci.TheoryWarning")
def test_the_linear_rule_matches_plain_numpy():
    env, features = Recording(gym.make("rlci/ReflectingChain-v0")), paper_features()
    agent = LinearQ(env, features, 0.7, radius=0.45, step_size=rlci.StepSize(0.7, 0.55), seed=0)
    agent.learn(1_000)
    w = np.zeros(6)
    for t, (state, action, reward, reached, _) in enumerate(env.rows):
        error = reward + 0.7 * (features[reached] @ w).max() - features[state, action] @ w
        w = np.clip(w + 0.7 * (t + 1) ** -0.55 * error * features[state, action], -0.45, 0.45)
    np.testing.assert_allclose(agent.weights, w, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("agent", AGENTS)
@pytest.mark.parametrize("behavior", ["uniform", EpsilonGreedy(0.5), [0.1, 0.4, 0.4, 0.1]])
def test_the_compiled_loop_equals_stepping_where_nothing_else_is_random(agent, behavior):
    runs = []
    for compiled in (True, False):
        env = gym.make("FrozenLake-v1", is_slippery=False, max_episode_steps=9)
        learner = agent(env, gamma=0.5, behavior=behavior, seed=3, compiled=compiled)
        callback = rlci.CICallback(method="P5")
        assert learner.learn(5_000, callback).is_compiled == compiled
        runs.append((learner.q, callback.interval()))
    np.testing.assert_allclose(runs[0][0], runs[1][0], atol=1e-10)
    np.testing.assert_allclose(runs[0][1].estimate, runs[1][1].estimate, atol=1e-10)
    np.testing.assert_array_equal(runs[0][1].visits, runs[1][1].visits)


@pytest.mark.slow
@pytest.mark.parametrize(
    "env_id", ["FrozenLake-v1", "CliffWalkingSlippery-v1", "rlci/RiverSwim-v0"]
)
def test_the_compiled_loop_visits_what_stepping_visits(env_id):
    def shares(compiled):
        envs = (gym.make(env_id, max_episode_steps=6) for _ in range(20))
        agents = (TabularQ(env, seed=seed, compiled=compiled) for seed, env in enumerate(envs))
        return np.array([agent.learn(1_000).visits.sum(axis=1) for agent in agents])

    fast, slow = shares(True), shares(False)
    error = np.sqrt((fast.var(axis=0) + slow.var(axis=0)) / len(fast))
    assert (np.abs(fast.mean(axis=0) - slow.mean(axis=0)) <= 4.5 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("terminates", "expected"), [(True, 1.0), (False, 2.0)])
def test_termination_stops_the_bootstrap_and_truncation_does_not(compiled, terminates, expected):
    env = gym.wrappers.TimeLimit(TableEnv({0: {0: [(1.0, 0, 1.0, terminates)]}}, [1.0]), 1)
    callback = rlci.CICallback()
    agent = TabularQ(env, 0.5, seed=0, compiled=compiled).learn(2_000, callback)
    assert agent.q[0, 0] == pytest.approx(expected)
    assert callback.interval().estimate[0, 0] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("agent", AGENTS)
@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("method", ["plugin", "L2", "bootstrap"])
def test_learning_in_parts_equals_learning_at_once(agent, compiled, method):
    def run(parts):
        learner = agent(gym.make("rlci/RiverSwim-v0"), gamma=0.8, seed=1, compiled=compiled)
        callback = rlci.CICallback([(2, 1)], method, warmup=1_500)
        for steps in parts:
            learner.learn(steps, callback)
            callback.interval()
        return learner.q, callback.interval()

    (q, result), (split_q, split_result) = run([4_000]), run([1, 699, 0, 3_300])
    np.testing.assert_array_equal(q, split_q)
    assert_same(result, split_result, rtol=1e-12)


def test_using_the_environment_between_calls_of_learn_records_no_false_transition():
    env, callback = gym.make("CliffWalking-v1"), rlci.CICallback()
    agent = TabularQ(env, seed=0, compiled=False)
    for _ in range(30):
        agent.learn(20, callback)
        env.reset(), env.step(0)
    pairs = callback.monitor.counts.snapshot().keys[:, 0]
    assert len(set(pairs)) == len(pairs)  # each pair has one outcome


def test_a_pickled_agent_stays_in_its_episode_under_a_watching_wrapper():
    agent = TabularQ(CIWrapper(gym.make("FrozenLake-v1"), 0.9), 0.9, seed=0).learn(300)
    copy = pickle.loads(pickle.dumps(agent))
    np.testing.assert_array_equal(copy.learn(200).visits, agent.learn(200).visits)


def test_callbacks_and_global_random_state_are_left_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    bare, watched = (TabularQ(gym.make("FrozenLake-v1"), seed=5) for _ in range(2))
    watched.learn(9_000, [rlci.CICallback(), rlci.CICallback(method="bootstrap")])
    np.testing.assert_array_equal(bare.learn(9_000).q, watched.q)
    np.testing.assert_array_equal(before, np.random.get_state()[1])  # noqa: NPY002
    assert (TabularQ(gym.make("FrozenLake-v1"), seed=6).learn(9_000).q != bare.q).any()


@pytest.mark.slow
def test_behavior_follows_its_probabilities_in_each_state():
    chances = np.linspace(0.5, 0.9, 6)
    env, behavior = gym.make("rlci/RiverSwim-v0"), np.column_stack([1 - chances, chances])
    visits = TabularQ(env, behavior=behavior, seed=0).learn(200_000).visits
    error = np.sqrt(chances * (1 - chances) / visits.sum(axis=1))
    assert (np.abs(visits[:, 1] / visits.sum(axis=1) - chances) < 4 * error).all()


@pytest.mark.slow
def test_epsilon_greedy_explores_at_its_rate_and_splits_ties():
    env = TableEnv({0: {a: [(1.0, 0, -1.0 * (a == 1), True)] for a in range(3)}}, [1.0])
    visits = TabularQ(env, behavior=EpsilonGreedy(0.3), seed=0).learn(100_000).visits[0]
    assert chisquare(visits, [45_000, 10_000, 45_000]).pvalue > 1e-3


class Offset(gym.Env):
    """Pays for the action that equals the observation's first coordinate."""

    observation_space = gym.spaces.MultiDiscrete([2, 3], start=[5, -1])
    action_space = gym.spaces.Discrete(2, start=5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.integers([5, -1], [7, 2])
        return self.state, {}

    def step(self, action):
        assert action in self.action_space
        return self.state, float(action == self.state[0]), True, False, {}


@pytest.mark.parametrize("agent", AGENTS)
def test_spaces_may_start_anywhere(agent):
    callback = rlci.CICallback([((6, -1), 6), ((6, -1), 5)], "plugin")
    learner = agent(Offset(), seed=0).learn(1_500, callback)
    assert learner.q.shape == (2, 3, 2)
    assert [learner.predict(np.array([first, 1])) for first in (5, 6)] == [5, 6]
    assert callback.interval().estimate.tolist() == [1.0, 0.0]


def test_blackjack_has_a_table_shaped_like_its_observations():
    result = trained("Blackjack-v1", 3_000).interval()
    assert result.shape == (32, 11, 2, 2)
    assert result[20, 10, 0, 0].to_frame().state[0] == (20, 10, 0)


def test_a_tiny_temperature_is_stable():
    agent = SoftQ(gym.make("CliffWalking-v1"), 0.9, 1e-6, seed=0).learn(20_000)
    hard = TabularQ(gym.make("CliffWalking-v1"), 0.9, seed=0).learn(20_000)
    np.testing.assert_allclose(agent.q, hard.q, atol=1e-4)


@pytest.mark.parametrize("compiled", [True, False])
def test_ctrl_c_keeps_what_was_learned(compiled):
    class PressCtrlC(rlci.Callback):
        def on_steps(self, agent, steps):
            if agent.steps >= 2_000:
                signal.raise_signal(signal.SIGINT)

    def make():
        env = gym.make("rlci/RiverSwim-v0")
        return TabularQ(env, seed=0, compiled=compiled), rlci.CICallback(method="P5")

    (agent, callback), (whole, whole_callback) = make(), make()
    with pytest.raises(KeyboardInterrupt):
        agent.learn(6_000, [PressCtrlC(), callback])
    assert 2_000 <= agent.steps == callback.monitor.steps < 6_000
    agent.learn(6_000 - agent.steps, callback)
    np.testing.assert_array_equal(agent.q, whole.learn(6_000, whole_callback).q)
    assert_same(callback.interval(), whole_callback.interval())


def test_a_bad_reward_names_its_step_and_loses_nothing():
    clock = itertools.count(1)
    env = gym.wrappers.TransformReward(
        gym.make("rlci/RiverSwim-v0"), lambda reward: np.nan if next(clock) == 100 else reward
    )
    agent, callback = TabularQ(env, seed=0), rlci.CICallback()
    with pytest.raises(ValueError, match="step 100"):
        agent.learn(500, callback)
    assert callback.interval().n == agent.steps == 99
    assert np.isfinite(agent.learn(500, callback).q).all()


@pytest.mark.filterwarnings("ignore::rlci.TheoryWarning")
def test_tabular_divergence_is_never_an_interval():
    callback = rlci.CICallback(method="P5")
    with pytest.raises(rlci.DivergenceError, match="smaller step"):
        TabularQ(gym.make("rlci/RiverSwim-v0"), step_size=2.5, seed=0).learn(50_000, callback)
    with pytest.raises(rlci.DivergenceError):
        callback.interval()


def test_linear_divergence_is_foreseen_and_never_an_interval():
    """Tsitsiklis and Van Roy's example: the first state's value chases twice itself."""
    env = gym.wrappers.TimeLimit(
        TableEnv({s: {0: [(1.0, 1, 1.0, False)]} for s in (0, 1)}, [1, 0]), 1
    )
    agent, callback = LinearQ(env, np.array([[[1.0]], [[2.0]]]), 0.9, seed=0), rlci.CICallback()
    with pytest.warns(rlci.TheoryWarning, match="radius"):
        agent.learn(10_000, callback)
    with pytest.raises(rlci.DivergenceError, match="radius"):
        callback.interval()


def test_stability_matches_a_search_over_directions():
    env = gym.make("rlci/ReflectingChain-v0")
    assert LinearQ(env, paper_features(), 0.7).stability().upper == pytest.approx(2 * 0.7**2)
    assert LinearQ(env, paper_features(), 0.72).stability().holds is False
    features = np.random.default_rng(0).standard_normal((10, 2, 2))
    angles = np.linspace(0, np.pi, 5_000)
    squares = (features @ [np.cos(angles), np.sin(angles)]) ** 2
    ratios = 0.25 * squares.max(axis=1).mean(axis=0) / ([0.2, 0.8] @ squares.mean(axis=0))
    stability = LinearQ(env, features, 0.5, behavior=[0.2, 0.8]).stability()
    assert stability.lower == pytest.approx(ratios.max(), rel=1e-5)


def test_features_as_a_function_equal_features_as_an_array():
    env, features = gym.make("rlci/ReflectingChain-v0"), paper_features()
    array = LinearQ(env, features, 0.7, seed=0).learn(100_000)
    function = LinearQ(env, lambda s, a: features[s, a], 0.7, seed=0).learn(100_000)
    np.testing.assert_array_equal(array.q, function.q)
    np.testing.assert_allclose(array.q, solve(env, 0.7), atol=0.3)


@pytest.mark.parametrize("method", ["auto", "bootstrap"])
def test_box_observations_give_unverified_intervals(method):
    env, upright = gym.make("CartPole-v1"), np.zeros(4)
    callback = rlci.CICallback([(upright, 1)], method)
    agent = LinearQ(env, FourierBasis(env, order=1), 0.5, seed=0).learn(3_000, callback)
    result = callback.interval()[0]
    assert result.status == "unverified"
    assert result.learner == pytest.approx(agent.q_values(upright)[1])
    assert result.estimate == pytest.approx(2.0, abs=0.2)  # 1 / (1 - gamma), far from a fall


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda env: TabularQ(env, gamma=1.0), "0.999"),
        (lambda env: TabularQ(env, behavior=[0.5, 0.6]), "sum to 1"),
        (lambda env: TabularQ(env, behavior=[1.0]), "2 probabilities"),
        (lambda env: TabularQ(env, seed=-1), "seed"),
        (lambda env: TabularQ(env).learn(2.5), "whole number"),
        (lambda env: SoftQ(env, temperature=0), "above 0"),
        (lambda env: LinearQ(env, np.ones((5, 2, 3))), r"\(6, 2, features\)"),
        (lambda env: TabularQ(gym.make("CartPole-v1")), "LinearQ"),
        (lambda env: LinearQ(gym.make("Pendulum-v1")), "finite set of actions"),
    ],
)
def test_bad_settings_name_a_remedy(make, remedy):
    with pytest.raises(ValueError, match=remedy):
        make(gym.make("rlci/RiverSwim-v0"))
