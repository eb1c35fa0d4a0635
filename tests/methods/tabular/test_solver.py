"""Exact solutions, with masks and at gamma 1, against brute force and closed forms."""

from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

from rlci.envs import TableEnv, solve, true_values
from rlci.envs.solving import known_table
from rlci.methods.tabular import chain, selection
from rlci.methods.tabular.mdp import MDP, optimal_solution, policy_solution
from rlci.methods.tabular.sweeps import soft_maximum_excess

from support import TAXI, value_iteration

END = None
CLIFF = "CliffWalking-v1" if "CliffWalking-v1" in gym.registry else "CliffWalking-v0"


def model(*states):
    """A state is a list of actions, `(reward, next state)` or `(reward, {next state: chance})`."""
    steps = np.zeros((len(states), len(states[0]), len(states)))
    for s, actions in enumerate(states):
        for a, (_, reached) in enumerate(actions):
            for n, p in (reached if isinstance(reached, dict) else {reached: 1}).items():
                if n is not END:
                    steps[s, a, n] = p
    rewards = np.array([[reward for reward, _ in actions] for actions in states], float)
    return sparse.csr_array(steps.reshape(-1, len(states))), rewards


def undiscounted(steps, rewards, temperature=0.0, policy=None):
    """The optimal state values at gamma 1, or those of `policy`, and the solution behind them."""
    mdp = MDP(steps, np.arange(len(rewards) + 1) * rewards.shape[1], 1.0, temperature)
    if policy is None:
        solution = optimal_solution(mdp, rewards.ravel())
    else:
        solution = policy_solution(mdp, rewards.ravel(), policy.ravel())
    return solution.values + solution.unbounded_values, solution


@pytest.fixture(params=["dense", "sparse"])
def algebra(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(chain, "SMALL", 0)


LOOPS = {
    "resting beats a costly exit": ([[(-1, END), (0, 0)]], [0], [1]),
    "an exit beats resting": ([[(0, 0), (1, END)]], [1], [0]),
    "a tie goes to the exit": ([[(0, 0), (0, END)]], [0], [0]),
    "a costly loop is left": ([[(-1, 0), (-50, END)]], [-50], [0]),
    "a gainful loop is kept": ([[(50, END), (1e-3, 0)]], [np.inf], [1]),
    "a trap": ([[(0, {1: 0.01, END: 0.99}), (-9, END)], [(-1, 1)] * 2], [-9, -np.inf], [0, 1]),
    "a gain inside a trap": ([[(-1, 0), (-9, 1)], [(-1, 1), (1, 1)]], [np.inf] * 2, [1, 1]),
    "a loop that gains on the whole": ([[(0, END), (-2, 1)], [(3, 0)] * 2], [np.inf] * 2, [1, 1]),
    "a loop that loses on the whole": ([[(0, END), (-3, 1)], [(2, 0)] * 2], [0, 2], [0, 0]),
    "a loop that swings": ([[(1, 1)], [(-1, 0)]], [np.nan] * 2, [1, 1]),
    "a swing with an exit": ([[(1, 1), (5, END)], [(-1, 0)] * 2], [5, 4], [0, 0]),
    "both infinities": (
        [[(0, {1: 0.5, 2: 0.5})], [(1, 1)], [(-1, 2)]],
        [np.nan, np.inf, -np.inf],
        [1, 1, 1],
    ),
    "a reward on the way to rest": ([[(3, 1)], [(0, 1)]], [3, 0], [1, 1]),
}


@pytest.mark.parametrize("name", LOOPS)
def test_loops_at_gamma_one(name, algebra):
    states, values, endless = LOOPS[name]
    found, solution = undiscounted(*model(*states))
    np.testing.assert_allclose(found, values, atol=1e-9)
    np.testing.assert_array_equal(solution.chain.endless, endless)


@pytest.mark.slow
def test_gamma_one_agrees_with_trying_every_policy(algebra):
    generator, kinds = np.random.default_rng(0), set()
    for _ in range(80):
        steps = np.zeros((8, 5))
        for row in steps:
            np.add.at(row, generator.integers(5, size=2)[: generator.integers(1, 3)], 1)
        steps = (steps / steps.sum(axis=1, keepdims=True))[:, :4]
        rewards = generator.choice([0, 0, 0, -1, -1, 1], 8) * generator.uniform(0.5, 1, 8)
        # A billion steps of each policy, by repeated squaring, show its limit or its trend.
        totals = []
        for policy in product(range(2), repeat=4):
            pairs = 2 * np.arange(4) + policy
            walk = np.block([[steps[pairs], rewards[pairs, None]], [np.zeros(4), 1]])
            totals.append(np.linalg.matrix_power(walk, 2**30)[:4, 4])
        best = np.max(totals, axis=0)
        best = np.where(np.abs(best) > 1e4, np.copysign(np.inf, best), best)
        values = undiscounted(sparse.csr_array(steps), rewards.reshape(4, 2))[0]
        known = ~np.isnan(values)
        np.testing.assert_allclose(values[known], best[known], atol=1e-6)
        assert np.isinf(best[~known]).all()
        kinds |= set(np.where(np.isfinite(best), 0, best))
    assert kinds == {-np.inf, 0, np.inf}


def test_soft_values_at_gamma_one():
    def soft(*states):
        return undiscounted(*model(*states), temperature=0.1)[0][0]

    # exp(V / tau) = exp((V - 0.2) / tau) + exp(1 / tau)
    assert soft([(-0.2, 0), (1, END)]) == pytest.approx(1 - 0.1 * np.log(1 - np.exp(-2)))
    assert soft([(0, 0), (1, END)]) == soft([(-0.01, 0), (-0.01, 0), (1, END)]) == np.inf


def test_a_chain_that_all_but_never_ends_gives_no_number(algebra):
    def walk(size):
        moves = [{max(s - 1, 0): 0.9, s + 1 if s < size - 1 else END: 0.1} for s in range(size)]
        return undiscounted(*model(*([(-1, m)] for m in moves)), policy=np.ones((size, 1)))

    assert walk(5)[0][0] == pytest.approx(-sum((9**k - 1) / 0.8 for k in range(1, 6)))
    values, solution = walk(60)
    assert np.isnan(values).all() and solution.chain.endless.all()


@pytest.mark.parametrize(
    ("env_id", "start", "value"),
    [("FrozenLake-v1", 0, 14 / 17), ("FrozenLake8x8-v1", 0, 1), (CLIFF, 36, -13)],
)
def test_the_best_policy_at_gamma_one_ends_and_earns_its_value(env_id, start, value):
    table = known_table(gym.make(env_id))
    values, best = undiscounted(table.transitions(), table.mean_rewards())
    assert values[start] == pytest.approx(value, abs=1e-9) and not best.chain.endless.any()
    q = solve(gym.make(env_id), 1, policy=best.policy.reshape(len(values), -1))
    np.testing.assert_allclose(q.ravel(), best.q, atol=1e-9)


@pytest.mark.parametrize(
    ("env_id", "options"), [(CLIFF, {"is_slippery": True}), (TAXI, {}), ("Blackjack-v1", {})]
)
def test_gamma_one_is_the_limit_of_discounting(env_id, options):
    env = gym.make(env_id, **options)
    np.testing.assert_allclose(true_values(env, 1), true_values(env, 1 - 1e-9), atol=1e-4)


def test_solve_warns_of_a_policy_that_never_ends():
    with pytest.warns(RuntimeWarning, match="may never end from 48 of 48 states"):
        q = solve(gym.make(CLIFF), 1, policy=[1, 0, 0, 0])
    assert q[36, 0] == -np.inf and q[35, 2] == -1


def test_icu_sepsis_has_its_known_values():
    pytest.importorskip("icu_sepsis")
    env = gym.make("Sepsis/ICU-Sepsis-v2").unwrapped
    steps, start = env.dynamics["tx_mat"].copy(), env.dynamics["d_0"]
    rewards = (steps * env.dynamics["r_mat"]).sum(axis=2)
    steps[:, :, 713:] = 0
    steps = sparse.csr_array(steps.reshape(-1, 716))
    values = [undiscounted(steps, rewards)[0]]
    for policy in (env.expert_policy, np.full((716, 25), 1 / 25)):
        values.append(undiscounted(steps, rewards, policy=policy)[0])
    np.testing.assert_allclose(np.dot(values, start), [0.8751417, 0.7818449, 0.7800709], atol=1e-7)


@pytest.mark.parametrize("temperature", [0.0, 0.3])
def test_a_mask_is_the_same_as_a_ruinous_price(temperature):
    env = gym.make("rlci/RandomMDP-v0", size=9)
    legal = np.arange(27).reshape(9, 3) % 4 > 0
    priced = {
        s: {a: [(p, n, r - 1e3 * ~legal[s, a], e) for p, n, r, e in row[a]] for a in row}
        for s, row in env.unwrapped.P.items()
    }
    expected = value_iteration(priced, 0.7, temperature) + 1e3 * ~legal
    q = solve(env, 0.7, temperature, legal=legal)
    np.testing.assert_allclose(q, expected, atol=1e-9)


def test_a_state_with_no_legal_action_is_worth_nothing():
    row = {0: [(1.0, 1, 1.0, False)], 1: [(1.0, 1, 3.0, False)]}
    env, legal = TableEnv({0: row, 1: row}, [1, 0]), [[1, 0], [0, 0]]
    assert solve(env, 1, legal=legal)[0].tolist() == [1, 3]
    assert true_values(env, 1, policy=[0.5, 0.5], legal=legal)[0].tolist() == [1, 3]
    with pytest.raises(ValueError, match="only illegal actions in state 0"):
        solve(env, 1, policy=[0, 1], legal=legal)
    for bad in ("seen", [1, 0], [[2, 0], [0, 0]]):
        with pytest.raises(ValueError, match="legal must be"):
            solve(env, 1, legal=bad)


def test_the_soft_maximum_of_the_sweeps_is_close_to_numpys():
    gaps = np.append(np.linspace(0, 40, 2_001), np.inf)
    excess = [soft_maximum_excess(gap) for gap in gaps]
    np.testing.assert_allclose(excess, np.logaddexp(0, -gaps), rtol=0, atol=1e-10)


def test_negative_gains_of_the_soft_maximum_converge():
    # One state with two actions that loop back, so that G = temperature * log(2) - 0.1 + gamma * G.
    gamma, temperature = 0.9, 0.1
    mdp = MDP(sparse.csr_array(np.ones((2, 1))), np.array([0, 2]), gamma, temperature)
    gains, unconverged = selection._iterate(mdp, np.full((2, 1), -0.1), np.zeros(1), 25)
    assert not len(unconverged)
    assert gains[0, 0] == pytest.approx((temperature * np.log(2) - 0.1) / (1 - gamma), rel=0.03)
