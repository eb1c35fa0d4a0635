"""`behavior="explore"` and the planner behind it."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

import rlci
from rlci.agents import Explore, LinearQ, SoftQ, TabularQ
from rlci.envs import RandomMDP, RiverSwim, TableEnv, Tie, solve
from rlci.methods.tabular.exploration import Allocation, Explorer, Objective

from support import TAXI, Recording, assert_covers, assert_same, needs_gymnasium_1_2, trained

EXPLORE = {"behavior": "explore"}


def explored(env, steps, gamma=0.9, seed=0, behavior="explore", **options):
    return trained(env, steps, gamma, seed, agent_options={"behavior": behavior}, **options)


def bandit(*arms):
    """One state, and for each action a mean and a spread."""
    table = {
        a: [(0.5, 0, mean + s * spread, True) for s in (-1, 1)]
        for a, (mean, spread) in enumerate(arms)
    }
    return TableEnv({0: table}, [1.0])


def shares(env, behavior="explore", **options):
    agent = TabularQ(env, behavior=behavior, seed=0).learn(100_000, rlci.CICallback(**options))
    return agent.visits[0] / agent.steps


@pytest.mark.slow
def test_one_target_gets_neymans_allocation():
    found = shares(bandit((0, 1), (0, 3), (0, 2)), targets=[{(0, 0): 1, (0, 1): -1}])
    assert found[1] / found[0] == pytest.approx(3, rel=0.1)
    assert 0.01 < found[2] < 0.07  # Little, but enough to show if it did matter.


def test_a_wanted_half_width_serves_the_widest_and_a_table_serves_all_alike():
    env = bandit((0, 1), (-1, 2))
    assert shares(env)[1] == pytest.approx(0.5, abs=0.03)
    assert 0.68 < shares(env, until_half_width=1e-4)[1] < 0.82  # equal widths need 0.8


@pytest.mark.slow
def test_the_best_action_is_settled_between_its_close_rivals():
    found = shares(bandit((0, 1), (-0.02, 1), (-1, 1), (-1, 1)), Explore("best"))
    assert found[:2].min() > 0.4


def test_weights_equal_the_squared_influences():
    env, explorer = Recording(RandomMDP(5, 2)), Explorer(2, 0.8, seed=0)
    TabularQ(env, seed=0).learn(2_000)
    counts = np.zeros((10, 5))
    for state, action, reward, reached, _ in env.rows:
        explorer.observe(state, action, reward, reached, False)
        counts[2 * state + action, reached] += 1
    policy = np.array([[0.3, 0.7]])
    step = np.kron(counts / counts.sum(axis=1, keepdims=True), policy)
    expected = np.linalg.inv(np.eye(10) - 0.8 * step)[3] ** 2
    target = sparse.csr_array(np.eye(10)[[3]])
    objective = Objective(target, policy=policy)
    Allocation(explorer._model, 0.8, 0.0, objective, np.random.default_rng(0)).write()
    weights = explorer._model.pairs["weight"][explorer._model.states["label"][:5].argsort()]
    np.testing.assert_allclose(weights.ravel(), expected / expected.mean(), atol=0.03)


@pytest.mark.slow
@needs_gymnasium_1_2
def test_actions_that_keep_an_upper_bound_high_are_explored():
    # Nearly all of this task is off the target's optimal path, and could hide a better one.
    env, targets = gym.make(TAXI, is_rainy=True), [(1, 4)]
    widths = [
        explored(env, 60_000, 0.95, seed, targets=targets).interval().half_width for seed in (0, 1)
    ]
    uniform = explored(env, 200_000, 0.95, behavior="uniform", targets=targets).interval()
    assert np.mean(widths) < 0.5 * uniform.half_width[0]


@needs_gymnasium_1_2
def test_a_large_task_is_planned_for_a_short_horizon_while_visits_are_few():
    # Each pair gets about 8 visits. The half-width is 22, and 42 with a fixed horizon of 100.
    result = explored(gym.make(TAXI, is_rainy=True), 20_000, 0.95).interval()
    assert np.median(result.half_width[result.status != "unvisited"]) < 30


@pytest.mark.slow
def test_tied_actions_share_the_visits():
    visits = TabularQ(Tie(), 0.9, seed=0, **EXPLORE).learn(4_000, rlci.CICallback([(0, 0)])).visits
    assert visits[1].min() > 0.25 * visits[1].mean()


@needs_gymnasium_1_2
def test_the_far_side_of_the_cliff_is_reached():
    env = gym.make("CliffWalkingSlippery-v1")
    widths = [
        np.median(explored(env, 30_000, 0.95, seed).interval().half_width[:37]) for seed in (0, 1)
    ]
    uniform = explored(env, 300_000, 0.95, behavior="uniform").interval()
    assert np.mean(widths) < 1.1 * np.median(uniform.half_width[:37])


@pytest.mark.slow
def test_a_long_river_is_narrower_than_uniform_in_ten_times_the_steps_and_covers():
    env = RiverSwim(12)
    truth = solve(env, 0.95)
    results = [explored(env, 10_000, 0.95, seed).interval() for seed in range(30)]
    ok = [result.status == "ok" for result in results]
    held = [(result.covers(truth) & o).sum() for result, o in zip(results, ok, strict=True)]
    assert np.mean(ok) > 0.9
    uniform = explored(env, 100_000, 0.95, behavior="uniform").interval()
    assert_covers(
        held,
        [each.sum() for each in ok],
        widths=[result.high - result.low for result in results],
        max_width=np.median(uniform.high - uniform.low),
    )


@pytest.mark.slow
@pytest.mark.parametrize("agent", [TabularQ, SoftQ, LinearQ])
def test_the_compiled_loop_equals_stepping_which_cannot_see_the_table(agent):
    runs = []
    for compiled in (True, False):
        env = gym.make("FrozenLake-v1", is_slippery=False, max_episode_steps=9)
        callback = rlci.CICallback([(0, 1)], "plugin")
        agent(env, gamma=0.5, seed=3, compiled=compiled, **EXPLORE).learn(1_500, callback)
        runs.append(callback.interval(targets=[(s, a) for s in range(16) for a in range(4)]))
    np.testing.assert_array_equal(runs[0].visits, runs[1].visits)


def test_a_saved_run_goes_on_as_if_unbroken(tmp_path):
    def start():
        env = gym.make("FrozenLake-v1")
        return TabularQ(env, seed=1, **EXPLORE), rlci.CICallback([(0, 0)])

    (agent, callback), (whole, whole_callback) = start(), start()
    whole.learn(5_000, whole_callback)
    for steps in (1, 300, 2_699, 2_000):
        rlci.save([agent.learn(steps, callback), callback], tmp_path / "run.rlci")
        agent, callback = rlci.load(tmp_path / "run.rlci")
    np.testing.assert_array_equal(agent.q, whole.q)
    assert_same(callback.interval(), whole_callback.interval())


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [True, False])
def test_masks_are_obeyed_and_every_legal_action_is_tried(compiled):
    env = gym.make(TAXI)
    agent = TabularQ(env, seed=0, compiled=compiled, obey_masks=True, **EXPLORE).learn(8_000)
    allowed = np.array([env.unwrapped.action_mask(state) for state in range(500)], bool)
    met = agent.visits.any(axis=1)
    assert met.sum() > 390 and not agent.visits[~allowed].any()
    assert (agent.visits[met][allowed[met]] > 0).mean() > 0.97


@pytest.mark.slow
def test_a_state_met_only_at_the_time_limit_does_not_attract_the_agent():
    """Action 0 leads in two steps to a state where no action is ever taken; 1 ends at once."""
    table = {s: {0: [(1.0, s + 1, 0.0, False)], 1: [(1.0, s, 0.0, True)]} for s in range(2)}
    env = gym.wrappers.TimeLimit(TableEnv(table | {2: table[1]}, [1, 0, 0], noise=1.0), 2)
    visits = TabularQ(env, seed=0, **EXPLORE).learn(20_000).visits
    assert visits[:2].min() > 2_000


@pytest.mark.slow
def test_gamma_1_is_explored_with_a_finite_horizon():
    results = [explored(TAXI, 30_000, 1.0, seed, targets=[(1, 4)]).interval() for seed in range(3)]
    assert sum(result[0].status == "ok" for result in results) >= 2


def test_gamma_1_with_an_endless_gain_does_not_hang():
    env = TableEnv({0: {0: [(1.0, 0, 1.0, False)], 1: [(1.0, 0, 0.0, True)]}}, [1.0])
    assert TabularQ(env, 1.0, seed=0, **EXPLORE).learn(5_000).visits.all()


def test_another_loop_may_number_its_states_as_it_likes():
    explorer, state, visits = Explorer(2, 0.9, seed=0), 0, np.zeros((60, 2))
    for step in range(3_000):  # a lock that one wrong action resets: 2^60 steps at random
        action = explorer.suggest(state << 33)
        reached = (state + 1) % 60 if action == state % 2 else 0
        explorer.observe(state << 33, action, float(state == 59), reached << 33, step == 0)
        visits[state, action], state = visits[state, action] + 1, reached
    assert visits[:45].all()
    assert explorer.suggest(0, np.array([False, True])) == 1
    with pytest.raises(ValueError, match="at least one"):
        explorer.suggest(0, np.zeros(2, bool))
    with pytest.raises(ValueError, match="within 0 to 1"):
        explorer.observe(0, 2, 0.0, 0, False)


@pytest.mark.slow
def test_a_path_is_unverified_and_bad_settings_name_a_remedy():
    assert (
        explored(RiverSwim(), 50_000, method="P5", targets=[(2, 1)]).interval()[0].status
        == "unverified"
    )
    with pytest.raises(ValueError, match="'values' or 'best'"):
        Explore("all")
    with pytest.raises(ValueError, match="discretize"):
        LinearQ(gym.make("CartPole-v1"), **EXPLORE)
