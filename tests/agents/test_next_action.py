"""Q-learning that takes its next action from the running average."""

import gymnasium as gym
import numpy as np
import pytest

import rlci
from rlci.agents import EpsilonGreedy, FourierBasis, LinearQ, SoftQ, TabularQ, paper_features
from rlci.envs import solve

from support import TAXI, Recording, assert_covers, assert_same


def weighted_mean(iterates):
    """The average in which iterate n weighs Gamma(n + 1/4) / Gamma(n), which is about n^(1/4)."""
    n = np.arange(1, len(iterates))
    return np.average(iterates, axis=0, weights=np.cumprod(np.append(1, (n + 0.25) / n)))


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_the_tabular_rule_matches_plain_numpy(masked):
    env = Recording(gym.make(TAXI) if masked else gym.make("rlci/RandomMDP-v0", size=5))
    schedule = rlci.StepSize(3, 0.75, per_visit=True)
    agent = TabularQ(env, 0.9, step_size=schedule, seed=0, obey_masks=masked, next_action="average")
    agent.learn(1_500)
    q, average, past = np.zeros(agent.q.shape), np.zeros(agent.q.shape), {}
    for state, action, reward, reached, terminated in env.rows:
        legal = env.unwrapped.action_mask(reached) if masked else True
        best = np.where(legal, average[reached], -np.inf).argmax()
        earlier = past.setdefault((state, action), [])
        target = reward + 0.9 * q[reached, best] * (not terminated)
        q[state, action] += min(1, 3 * (len(earlier) + 1) ** -0.75) * (target - q[state, action])
        earlier.append(q[state, action])
        # Rounding must not break exact ties differently, so the average is updated in place.
        weight = 1.25 / (len(earlier) + 0.25)
        average[state, action] += weight * (q[state, action] - average[state, action])
    np.testing.assert_allclose(agent.iterate, q.ravel(), atol=1e-10)
    for pair, iterates in past.items():
        assert agent.q[pair] == pytest.approx(weighted_mean(iterates))


@pytest.mark.slow
def test_the_linear_rule_matches_plain_numpy():
    env, features = Recording(gym.make("rlci/ReflectingChain-v0")), paper_features()
    schedule = rlci.StepSize(0.7, 0.55)
    agent = LinearQ(env, features, 0.7, step_size=schedule, seed=0, next_action="average")
    agent.learn(300)
    w, past = np.zeros(6), []
    for t, (state, action, reward, reached, _) in enumerate(env.rows):
        best = (features[reached] @ weighted_mean(past)).argmax() if past else 0
        error = reward + 0.7 * features[reached, best] @ w - features[state, action] @ w
        w = w + 0.7 * (t + 1) ** -0.55 * error * features[state, action]
        past.append(w)
    np.testing.assert_allclose(agent.iterate, w, atol=1e-12)
    np.testing.assert_allclose(agent.weights, weighted_mean(past), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("agent", [TabularQ, LinearQ])
def test_the_compiled_loop_equals_stepping_and_resumes_from_a_file(agent, tmp_path):
    def start(compiled):
        env = gym.make("FrozenLake-v1", is_slippery=False, reward_schedule=(1, -1, -0.1))
        options = {"behavior": EpsilonGreedy(0.5), "seed": 3, "next_action": "average"}
        return agent(env, gamma=0.5, compiled=compiled, **options), rlci.CICallback(method="P5")

    (fast, fast_callback), (slow, slow_callback) = start(True), start(False)
    fast.learn(1_000, fast_callback).save(tmp_path / "agent.npz")
    fast = rlci.load(tmp_path / "agent.npz").learn(1_000, fast_callback)
    slow.learn(2_000, slow_callback)
    assert fast.next_action == "average"
    np.testing.assert_allclose(fast.q, slow.q, atol=1e-9)
    estimates = fast_callback.interval().estimate, slow_callback.interval().estimate
    np.testing.assert_allclose(*estimates, atol=1e-9)


@pytest.mark.parametrize("agent", [TabularQ, LinearQ])
def test_the_interval_is_for_the_mean_of_the_iterates_and_the_agent_acts_on_the_average(agent):
    env = gym.make("rlci/RandomMDP-v0", size=3, actions=2)
    options = {"features": np.eye(6).reshape(3, 2, 6)} if agent is LinearQ else {}
    learner = agent(env, seed=0, next_action="average", compiled=False, **options)
    callback = rlci.CICallback(method="P5", warmup=0, history=0)
    iterates = [learner.learn(1, callback).iterate.copy() for _ in range(200)]
    result = callback.interval()
    np.testing.assert_allclose(result.estimate.ravel(), np.mean(iterates, axis=0))
    np.testing.assert_array_equal(result.learner, learner.q)
    np.testing.assert_array_equal([learner.q_values(state) for state in range(3)], learner.q)
    assert [learner.predict(state) for state in range(3)] == learner.q.argmax(axis=1).tolist()


@pytest.mark.slow
def test_repeating_the_features_does_not_change_what_the_default_schedule_learns():
    env, features = gym.make("rlci/ReflectingChain-v0"), paper_features()
    once, thrice = (
        LinearQ(env, np.tile(features, copies), 0.7, seed=0, next_action="average").learn(5_000)
        for copies in (1, 3)
    )
    np.testing.assert_allclose(once.q, thrice.q, atol=1e-9)


def test_box_observations_take_the_next_action_from_the_average():
    env, upright = gym.make("CartPole-v1"), np.zeros(4)
    agent = LinearQ(env, FourierBasis(env, order=1), 0.5, seed=0, next_action="average")
    callback = rlci.CICallback([(upright, 1)])
    agent.learn(3_000, callback)
    assert callback.interval()[0].estimate == pytest.approx(2.0, abs=0.2)  # 1 / (1 - gamma)


@pytest.mark.slow
@pytest.mark.parametrize("agent", [TabularQ, LinearQ])
def test_p5_covers_at_a_tie_where_the_maximum_overshoots(agent):
    env, steps = gym.make("rlci/Tie-v0"), 20_000
    options = {"features": np.eye(20).reshape(2, 10, 20)} if agent is LinearQ else {}

    def results(next_action, runs):
        for seed in range(runs):
            callback = rlci.CICallback([(0, 0)], "P5", history=0)
            learner = agent(env, gamma=0.9, seed=seed, next_action=next_action, **options)
            learner.learn(steps, callback)
            yield callback.interval()[0]

    averaged = list(results("average", 40))
    # The entry's own rewards, and those of the one next action that it follows, have variance 1.
    error = np.sqrt((1 + 0.9**2) / (steps / 20))
    # Over that error, Student's t with 5 degrees of freedom costs a factor of 1.22 in the median,
    # the warm-up 1.12, and weighing each update by the time until the next at most 1.41.
    widths = [each.high - each.low for each in averaged]
    assert_covers([0 in each for each in averaged], widths=widths, max_width=1.93 * 3.92 * error)
    assert sum(0 in each for each in results("current", 10)) <= 5


@pytest.mark.slow
def test_the_bootstrap_follows_the_same_next_actions():
    env = gym.make("rlci/RiverSwim-v0")
    callbacks = [rlci.CICallback([(2, 1)], name, 20_000) for name in ("bootstrap", "plugin", "P5")]
    TabularQ(env, 0.8, seed=0, next_action="average").learn(200_000, callbacks)
    bootstrap, plugin, _ = (each.interval()[0] for each in callbacks)
    assert solve(env, 0.8)[2, 1] in bootstrap
    assert 0.5 < bootstrap.half_width / plugin.half_width < 2.5
    alone = rlci.CICallback([(2, 1)], "P5", 20_000)
    TabularQ(env, 0.8, seed=0, next_action="average").learn(200_000, alone)
    assert_same(alone.interval(), callbacks[2].interval(), rtol=1e-12)


@pytest.mark.parametrize("next_action", ["current", "average"])
def test_the_advice_for_a_biased_path_names_the_rule_unless_it_is_in_use(next_action):
    callback = rlci.CICallback(method="P5")
    TabularQ(gym.make("rlci/Tie-v0"), 0.9, seed=0, next_action=next_action).learn(50_000, callback)
    advice = callback.interval().advice["unsettled"]
    assert ("next_action='average'" in advice) == (next_action == "current")


def test_bad_choices_name_a_remedy():
    env = gym.make("rlci/RiverSwim-v0")
    for agent in (TabularQ, LinearQ, SoftQ):
        with pytest.raises(ValueError, match="'current' or 'average'"):
            agent(env, next_action="mean")
    with pytest.raises(ValueError, match="use TabularQ"):
        SoftQ(env, next_action="average")


def test_a_callback_does_not_mix_the_two_rules():
    env, callback = gym.make("rlci/RiverSwim-v0"), rlci.CICallback()
    TabularQ(env, seed=0).learn(10, callback)
    with pytest.raises(ValueError, match="another run"):
        TabularQ(env, seed=0, next_action="average").learn(20).learn(10, callback)
