import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.envs.toy_text import CliffWalkingEnv, FrozenLakeEnv
from gymnasium.utils.env_checker import check_env

from rlci.core.spaces import FiniteSpace
from rlci.envs import NoTableError, RiverSwim, solve, true_values
from rlci.envs.solving import known_table
from rlci.envs.table import simulation_table

from support import TAXI, needs_gymnasium_1_2, random_walk, value_iteration

OWN = ["rlci/RiverSwim-v0", "rlci/ReflectingChain-v0", "rlci/RandomMDP-v0", "rlci/Tie-v0"]
SLIPPERY_CLIFF = EnvSpec("SlipperyCliff", CliffWalkingEnv, kwargs={"is_slippery": True})


@pytest.mark.parametrize("env_id", OWN)
def test_own_environments_pass_gymnasiums_checks_and_render(env_id):
    check_env(gym.make(env_id).unwrapped)
    env = gym.make(env_id, render_mode="ansi")
    state, _ = env.reset(seed=0)
    assert f"[{state}]" in env.render()


@pytest.mark.parametrize(
    ("env_id", "gamma", "temperature", "summary", "expected"),
    [
        ("rlci/RiverSwim-v0", 0.8, 0, lambda q: q[2, 1], 1.5705128205),
        ("rlci/ReflectingChain-v0", 0.7, 0, np.mean, 0.4592592593),
        (SLIPPERY_CLIFF, 0.9, 0.05, lambda q: q[36, 0], -42.6144132562),
        (SLIPPERY_CLIFF, 0.9, 0, lambda q: q[36].max(), -9.9364172772),
        ("FrozenLake-v1", 0.95, 0, lambda q: q[0].max(), 0.1804715784),
        ("FrozenLake-v1", 0.99, 0, lambda q: q[0].max(), 0.5420259320),
    ],
)
def test_solve_gives_known_values(env_id, gamma, temperature, summary, expected):
    assert summary(solve(gym.make(env_id), gamma, temperature)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("size", "temperature"), [(12, 0.0), (12, 0.3), (700, 0.0), (700, 0.3)])
def test_solve_agrees_with_value_iteration(size, temperature):
    env = gym.make("rlci/RandomMDP-v0", size=size, actions=2, branching=2, layout_seed=size)
    expected = value_iteration(env.unwrapped.P, 0.7, temperature)
    np.testing.assert_allclose(solve(env, 0.7, temperature), expected, atol=1e-9)


@pytest.mark.slow
def test_solve_follows_a_long_corridor_at_a_high_discount():
    q = solve(RiverSwim(size=3_000), 0.999)
    values, states = q.max(axis=1), np.arange(1, 2_999)
    onward = 0.05 * values[states - 1] + 0.35 * values[states] + 0.6 * values[states + 1]
    np.testing.assert_allclose(q[states, 1], 0.999 * onward, rtol=1e-8)
    assert q[1_000, 1] > q[1_000, 0]


def test_the_chains_features_represent_its_values_at_any_size():
    env = gym.make("rlci/ReflectingChain-v0", size=7, gamma=0.5)
    np.testing.assert_allclose(solve(env, 0.5), env.unwrapped.features @ env.unwrapped.weights)


def test_reward_noise_has_the_stated_spread():
    rewards = np.array([row[2] for row in random_walk(gym.make("rlci/Tie-v0", noise=0.3), 4_000)])
    assert np.abs(rewards).max() <= 0.3 * np.sqrt(3)
    assert rewards.std() == pytest.approx(0.3, abs=4 * 0.3 * np.sqrt(0.2 / len(rewards)))


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{}, {"sab": False, "natural": True}])
def test_the_blackjack_table_matches_the_real_game(rules):
    env = gym.make("Blackjack-v1", **rules)
    table, states = known_table(env), FiniteSpace.of(env.observation_space)
    q = true_values(env, 0.9).ravel()
    values = q.reshape(-1, 2).max(axis=1)
    rows = random_walk(env, 25_000)
    pairs = np.array([2 * states.index(row[0]) + row[1] for row in rows])
    errors = [r + (0 if end else 0.9 * values[states.index(n)]) for _, _, r, n, end in rows]
    errors = np.array(errors) - q[pairs]
    totals = np.array([row[0][0] for row in rows])
    for chosen in [(totals == total) & (pairs % 2 == a) for total in range(4, 22) for a in (0, 1)]:
        assert abs(errors[chosen].mean()) <= 4.5 * errors[chosen].std() / chosen.sum() ** 0.5 + 1e-9
    assert table.start[states.index((21, 10, 1))] == pytest.approx(2 * 4 / 169 * 4 / 13)


class Shaped(FrozenLakeEnv):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, reward - 0.1, *rest


class Logged(FrozenLakeEnv):
    def step(self, action):
        self.last_action = action
        return super().step(action)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        pytest.param(
            lambda: gym.make(TAXI, fickle_passenger=True), "fickle", marks=needs_gymnasium_1_2
        ),
        (lambda: gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), abs), "TransformReward"),
        (lambda: gym.wrappers.StickyAction(gym.make("FrozenLake-v1"), 0.5), "StickyAction"),
        (lambda: gym.make("CartPole-v1"), "no transition table"),
        (lambda: gym.make("Blackjack-v1"), "no transition table"),
        (Shaped, "other rewards"),
    ],
)
def test_untrustworthy_tables_are_neither_solved_nor_sampled(make, reason):
    with pytest.raises(NoTableError, match=reason):
        solve(make(), 0.9)
    assert simulation_table(make()) is None


def test_an_unfamiliar_but_truthful_class_is_solved_and_still_stepped():
    np.testing.assert_array_equal(solve(Logged(), 0.9), solve(gym.make("FrozenLake-v1"), 0.9))
    assert simulation_table(Logged()) is None


@needs_gymnasium_1_2
def test_outcomes_that_cannot_happen_are_dropped():
    assert (simulation_table(gym.make("FrozenLake-v1", success_rate=1)).chance == 1).all()


@pytest.mark.parametrize(
    "space",
    [
        gym.spaces.Discrete(3, start=-4),
        gym.spaces.MultiDiscrete([[2, 3], [1, 2]], start=[[1, 0], [5, -1]]),
        gym.spaces.Tuple([gym.spaces.Discrete(2), gym.spaces.Tuple([gym.spaces.MultiBinary(2)])]),
        gym.spaces.Dict(b=gym.spaces.Discrete(2, start=1), a=gym.spaces.MultiDiscrete([2, 2])),
    ],
)
def test_finite_spaces_are_numbered_one_to_one(space):
    finite = FiniteSpace.of(space)
    values = [finite.value(index) for index in range(finite.size)]
    assert all(value in space for value in values)
    assert finite.indices(values).tolist() == list(range(finite.size))
    empty = gym.vector.utils.create_empty_array(space, finite.size)
    batch = gym.vector.utils.concatenate(space, values, empty)
    assert finite.batch_indices(batch).tolist() == list(range(finite.size))
    for bad in (99, 0.5, "0", None):
        with pytest.raises(ValueError, match="is not within"):
            finite.index(bad)
