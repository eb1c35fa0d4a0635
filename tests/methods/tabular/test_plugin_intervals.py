import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import rlci
from rlci.agents import EpsilonGreedy, SoftQ, TabularQ
from rlci.core.layout import Layout
from rlci.core.options import Problem
from rlci.core.spaces import FiniteSpace
from rlci.envs import RandomMDP, RiverSwim, TableEnv, Tie, solve

from support import TAXI, assert_covers, assert_same, needs_gymnasium_1_2, random_walk, trained


def monitor_of(rows, shape, problem):
    layout = Layout.table(*(FiniteSpace((side,), (0,)) for side in shape))
    monitor = rlci.Monitor(layout, problem=problem)
    state, action, reward, reached, terminated = map(np.array, zip(*rows, strict=True))
    monitor.add_transitions(state * shape[1] + action, np.where(terminated, -1, reached), reward)
    return monitor


def delta_method(rows, shape, gamma, policy_of, value_of):
    """The estimate and its covariance, from raw transitions and dense algebra."""
    state, action, reward, reached, _ = map(np.array, zip(*rows, strict=True))
    pair = state * shape[1] + action
    visits, q = np.bincount(pair), np.zeros(shape)
    for _ in range(100):
        target = reward + gamma * value_of(q)[reached]
        q = (np.bincount(pair, target) / visits).reshape(shape)
    variance = np.array([target[pair == j].var(ddof=1) for j in range(q.size)]) / visits
    step = np.zeros((q.size, shape[0]))
    np.add.at(step, (pair, reached), 1 / visits[pair])
    influence = np.linalg.inv(
        np.eye(q.size) - gamma * (step[:, :, None] * policy_of(q)).reshape(q.size, -1)
    )
    return q, influence * variance @ influence.T


POLICY = np.array([[0.2, 0.8], [0.5, 0.5], [0.9, 0.1]])
KINDS = {
    "hard": (Problem(0.7), lambda q: q == q.max(1, keepdims=True), lambda q: q.max(1)),
    "soft": (Problem(0.7, 2.0), lambda q: softmax(q / 2, 1), lambda q: 2 * logsumexp(q / 2, 1)),
    "policy": (Problem(0.7, 0, POLICY), lambda q: POLICY, lambda q: (POLICY * q).sum(1)),
}


@pytest.fixture(scope="module")
def plentiful():
    """Rewards that go with the next state, and actions that are far from tied."""
    table = {
        s: {
            a: [(0.3 + 0.1 * s, (s + a) % 3, a + 2.0, False), (0.7 - 0.1 * s, 2, a - s, False)]
            for a in (0, 1)
        }
        for s in range(3)
    }
    return random_walk(TableEnv(table, [1, 0, 0], noise=0.5), 40_000)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_with_plenty_of_data_it_is_the_delta_method(plentiful, kind):
    problem, policy_of, value_of = KINDS[kind]
    q, covariance = delta_method(plentiful, (3, 2), 0.7, policy_of, value_of)
    monitor = monitor_of(plentiful, (3, 2), problem)
    result = monitor.interval()
    np.testing.assert_allclose(result.estimate, q, rtol=1e-9)
    np.testing.assert_allclose(
        result.half_width.ravel(), 1.96 * np.diag(covariance) ** 0.5, rtol=0.02
    )

    weights = np.array([[1.0, -1.0], [0.0, 0.5], [0.0, 0.0]])
    combined = monitor.interval(0.8, targets=[weights])[0]
    assert combined.estimate == pytest.approx((weights * q).sum())
    error = np.sqrt(weights.ravel() @ covariance @ weights.ravel())
    assert combined.half_width == pytest.approx(1.2816 * error, rel=0.02)

    value, row = monitor.state_values([1])[0], policy_of(q)[1]
    assert value.estimate == pytest.approx(value_of(q)[1])
    assert value.half_width == pytest.approx(
        1.96 * np.sqrt(row @ covariance[2:4, 2:4] @ row), rel=0.02
    )


def test_a_function_target_uses_its_gradient(plentiful):
    monitor = monitor_of(plentiful, (3, 2), Problem(0.7))
    entry, squared = monitor.interval(targets=[(0, 1), lambda q: q[0, 1] ** 2])
    assert squared.estimate == pytest.approx(entry.estimate**2)
    assert squared.half_width == pytest.approx(2 * entry.estimate * entry.half_width, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0.0), (1e9, 0.0), (1.0, 1e7)])
def test_units_of_reward_do_not_matter(plentiful, scale, shift):
    moved = [(s, a, scale * r + shift, *rest) for s, a, r, *rest in plentiful]
    plain, result = (
        monitor_of(rows, (3, 2), Problem(0.7)).interval() for rows in (plentiful, moved)
    )
    np.testing.assert_allclose(result.estimate, scale * plain.estimate + shift / 0.3, rtol=1e-9)
    np.testing.assert_allclose(result.half_width, scale * plain.half_width, rtol=1e-3)
    assert (result.status == "ok").all()


def test_a_vast_space_costs_only_what_was_visited():
    rows = [(10**11 * (n % 2), 0, float(n % 3), 10**11 * (1 - n % 2), False) for n in range(600)]
    monitor = monitor_of(rows, (10**12, 1), Problem(0.5))
    assert monitor.interval(targets=[(10**11, 0)])[0].estimate == pytest.approx(2.0)
    with pytest.raises(ValueError, match="`targets`"):
        monitor.interval()


def test_memory_is_bounded_by_the_model_with_continuous_rewards():
    sizes = [len(pickle.dumps(trained("rlci/RiverSwim-v0", steps))) for steps in (10**5, 10**7)]
    assert sizes[1] <= sizes[0] + 16


def test_reading_changes_nothing():
    callback = trained("FrozenLake-v1", 50_000)
    first = callback.interval()
    callback.best_actions(), callback.state_values(), callback.interval(0.5), callback.history()
    assert_same(callback.interval(), first)


def assert_holds(results, truth, max_width):
    widths = [result.high - result.low for result in results]
    assert_covers([truth in result for result in results], widths=widths, max_width=max_width)


def ok_coverage(make_env, steps, runs, gamma=0.9, temperature=0.0, **agent_options):
    """For each run, the entries `ok` and right, `ok`, and visited; the `ok` widths and errors."""
    scores, widths, errors = [], [], []
    for seed in range(runs):
        env = make_env(seed)
        options = agent_options | ({"temperature": temperature} if temperature else {})
        agent = SoftQ if temperature else TabularQ
        result = trained(env, steps, gamma, seed, agent, options).interval()
        ok = result.status == "ok"
        held = result.covers(truth := solve(env, gamma, temperature))
        widths.append((result.high - result.low)[ok])
        errors.extend((result.estimate - truth)[ok])
        scores.append((held[ok].sum(), ok.sum(), (result.status != "unvisited").sum()))
    return *np.array(scores).T, widths, errors


def ideal_width(errors):
    """The width of a normal interval that knows the true size of the errors."""
    return 2 * 1.96 * np.sqrt(np.mean(np.square(errors)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"behavior": EpsilonGreedy(0.3)}, {"temperature": 0.1}],
    ids=["uniform", "greedy", "soft"],
)
def test_ok_entries_cover_on_random_mdps(options):
    runs = ok_coverage(lambda seed: RandomMDP(8, layout_seed=seed), 10_000, 150, **options)
    held, ok, visited, widths, errors = runs
    assert_covers(held, ok, widths=widths, max_width=1.3 * ideal_width(errors))
    assert ok.sum() > 0.8 * visited.sum()


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [0.0, 0.01])
def test_a_ten_way_tie_is_covered_without_much_widening(temperature):
    env = Tie()
    options = (SoftQ, {"temperature": temperature}) if temperature else ()
    results = [trained(env, 4_000, 0.9, seed, *options).interval()[0, 0] for seed in range(400)]
    truth = solve(env, 0.9, temperature)[0, 0]
    plain = 1.96 * np.sqrt((1 + 0.9**2) / 200)
    assert_holds(results, truth, max_width=1.3 * 2 * plain)
    if not temperature:
        assert np.mean([abs(result.estimate - truth) < plain for result in results]) < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("visits", [50, 200, 500])
def test_an_outcome_not_yet_seen_is_allowed_for(visits):
    row = {a: [(p, 0, 1.0, True), (1 - p, 0, 0.0, True)] for a, p in enumerate((0.01, 0.5))}
    env = TableEnv({0: row}, [1.0])
    results = [trained(env, 2 * visits, seed=seed).interval()[0, 0] for seed in range(300)]
    assert min(result.half_width for result in results) > 0
    # An unseen outcome may be a reward of 1 followed by the start's value of 0.5, in 3 of N tries.
    assert_holds(results, 0.01, max_width=2 * 1.96 * (0.01 / visits) ** 0.5 + 1.5 * 3 / visits)


def test_a_stated_reward_range_allows_for_rewards_never_seen():
    rows = [(0, 0, float(n % 2), 0, True) for n in range(1_000)]
    seen, stated = (
        monitor_of(rows, (1, 1), Problem(0.9, reward_range=ends)).interval()[0, 0]
        for ends in (None, (0, 1_000))
    )
    assert seen.high < 0.54 and stated.high == pytest.approx(0.5 + 0.003 * 1_000 / 0.1, rel=0.01)


def test_identical_outcomes_give_no_finite_interval():
    result = monitor_of([(0, 0, 0.0, 0, False)] * 5_000, (1, 1), Problem(0.9)).interval()[0, 0]
    assert (result.low, result.high, result.status) == (-np.inf, np.inf, "sparse")


def test_an_untried_action_never_looks_best_and_passes_its_uncertainty_on():
    rewards = np.random.default_rng(0).normal(-5, 1, (500, 2))
    rows = [
        row
        for a, b in rewards
        for row in [(0, 0, a, 1, False), (0, 1, a, 0, True), (1, 0, b, 0, True)]
    ]
    result = monitor_of(rows, (2, 2), Problem(0.9)).interval()
    assert result.status.tolist() == [["sparse", "ok"], ["ok", "unvisited"]]
    assert result.estimate[0, 0] == pytest.approx(rewards.mean(axis=0) @ [1, 0.9])
    assert result.high[0, 0] > rewards[:, 0].mean() + 0.9 * rewards.max()
    assert (result.low[1, 1], result.high[1, 1]) == (-np.inf, np.inf)


@pytest.mark.slow
def test_an_unexplored_river_is_not_called_ok():
    options = {"gamma": 0.95, "behavior": EpsilonGreedy(0.2)}
    held, ok, visited, *_ = ok_coverage(lambda _: RiverSwim(12, noise=0), 3_000, 200, **options)
    assert (ok - held).sum() < 0.01 * visited.sum()


def test_scarce_data_on_the_large_lake_is_flagged_or_covered():
    env = gym.make("FrozenLake8x8-v1")
    held, ok, visited, *_ = ok_coverage(lambda _: env, 100_000, 30, gamma=0.95)
    assert (ok - held).sum() < 0.01 * visited.sum()


@pytest.mark.parametrize(
    "env_id", [TAXI, pytest.param("CliffWalking-v1", marks=needs_gymnasium_1_2)]
)
def test_a_deterministic_world_comes_out_tight_and_ok(env_id):
    env = gym.make(env_id)
    result, truth = trained(env, 4_000_000).interval(), solve(env, 0.9)
    visited = result.status != "unvisited"
    assert (result.status[visited] == "ok").all()
    np.testing.assert_allclose(result.estimate[visited], truth[visited], atol=1e-9)
    assert np.median(result.half_width[visited]) < 0.01 * np.ptp(truth)


@pytest.mark.slow
def test_a_policys_values_are_covered_under_other_behavior():
    env, policy = RiverSwim(), [0.1, 0.9]
    truth = solve(env, 0.8, policy=policy)[2, 1]
    callbacks = (trained(env, 20_000, 0.8, s, targets=[(2, 1)], policy=policy) for s in range(200))
    results = [callback.interval()[0] for callback in callbacks]
    assert_holds(results, truth, 1.2 * ideal_width([each.estimate - truth for each in results]))


@needs_gymnasium_1_2
def test_hidden_state_makes_every_interval_unverified():
    result = trained(gym.make(TAXI, fickle_passenger=True), 2_000).interval()
    assert "ok" not in result.status and any("fickle" in note for note in result.notes)


# By the rule of three, the first value may move by 3 / 1,000 of 200 at each of 100 steps, and the
# second by 3 / 500 of 100 each way.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "options", "max_width"),
    [
        ([[(0.999, 0, 1.0, False), (0.001, 0, 1.0, True)]], {"reward_range": (0, 2)}, 1.2 * 60),
        (
            [[(0.998, 0, -1.0, True), (0.002, 0, -100.0, True)], [(1, 0, -100.0, True)]],
            {},
            1.2 * 2 * 0.6,
        ),
    ],
    ids=["an end never seen", "a reward seen elsewhere"],
)
def test_rare_events_at_a_noisy_pair_are_allowed_for(row, options, max_width):
    env = TableEnv({0: dict(enumerate(row))}, [1.0], noise=0.1)
    truth = solve(env, 0.99)[0, 0]
    results = [trained(env, 1_000, 0.99, s, **options).interval()[0, 0] for s in range(150)]
    assert_holds(results, truth, max_width)


@pytest.mark.slow
def test_a_function_is_flagged_where_its_tangent_misleads():
    norm = trained(
        "FrozenLake-v1", 50_000, targets=[np.linalg.norm, lambda q: np.linalg.norm(q[0])]
    )
    assert norm.interval().status.tolist() == ["unvisited", "ok"]
    maxima = [
        trained(Tie(), 4_000, seed=s, targets=[lambda q: q[1].max()]).interval()[0]
        for s in range(100)
    ]
    assert np.mean([result.status == "ok" and 0.0 not in result for result in maxima]) <= 0.05


def test_a_function_of_the_gap_between_two_untried_actions_is_unvisited():
    rewards = np.random.default_rng(0).normal(size=500)
    monitor = monitor_of([(0, 0, each, 0, True) for each in rewards], (1, 3), Problem(0.0))
    targets = [lambda q: q[0, 0] + abs(q[0, 1] - q[0, 2]), lambda q: 2 * q[0, 0]]
    assert monitor.interval(targets=targets).status.tolist() == ["unvisited", "ok"]
