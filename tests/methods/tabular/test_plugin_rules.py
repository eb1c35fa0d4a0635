"""A case for each correction and threshold of the plug-in intervals, which fails without it."""

import numpy as np
import pytest
from scipy import sparse, stats

import rlci
from rlci.core.data import TERMINAL, Starts, Transitions
from rlci.core.layout import Layout
from rlci.core.options import Problem
from rlci.core.spaces import FiniteSpace
from rlci.methods.tabular.bounds import Confidence
from rlci.methods.tabular.counts import TransitionCounts
from rlci.methods.tabular.intervals import PlugIn

from support import trained

END = TERMINAL


def transitions_of(outcomes, actions):
    """`outcomes` are rows of (state, action, reward, next state, how often)."""
    *columns, times = map(np.array, zip(*outcomes, strict=True))
    state, action, reward, reached = (np.repeat(column, times) for column in columns)
    return Transitions(state * actions + action, reached, 1.0 * reward)


def monitor_of(outcomes, gamma=0.9, starts=(1,), **facts):
    states, actions = (1 + max(row[column] for row in outcomes) for column in (0, 1))
    layout = Layout.table(FiniteSpace((states,), (0,)), FiniteSpace((actions,), (0,)))
    monitor = rlci.Monitor(layout, problem=Problem(gamma, **facts))
    steps = transitions_of(outcomes, actions)
    monitor.add(steps.part(np.random.default_rng(0).permutation(len(steps.pairs))))
    monitor.add(Starts(np.arange(len(starts)), np.array(starts)))
    return monitor


def noisy(state, action, mean, visits, reached=END):
    """Outcomes with exactly this mean reward, and a standard deviation of 1."""
    return [(state, action, mean + sign, reached, visits // 2) for sign in (-1, 1)]


def state_values(successes, visits, weights=None):
    """The greedy values of one-step states, whose actions paid 1 in `successes` of their visits."""
    states, actions = successes.shape
    mean = successes.ravel() / visits
    squares, zeros = visits * mean * (1 - mean), 0 * mean
    columns = [zeros + visits, mean, zeros, squares, squares * (1 - 2 * mean), mean == 1, mean > 0]
    pairs = np.arange(len(mean))
    counts = TransitionCounts.of_rows(actions, pairs, 0 * pairs + END, np.column_stack(columns))
    weights = sparse.eye_array(states, format="csr") if weights is None else weights
    plug_in = PlugIn(counts, Problem(0, reward_range=(0, 1)), policy="greedy")
    return plug_in.interval(sparse.csr_array(weights), Confidence(0.95), of_states=True)


def rule_of_three(visits):
    return 1 - 0.05 ** (1 / visits)


@pytest.mark.parametrize("visits", [30, 300])
def test_a_success_rate_is_covered_and_no_wider_than_clopper_pearson(visits):
    successes = np.arange(visits + 1)
    result = state_values(successes[:, None], visits)
    rates = np.linspace(0.002, 0.998, 499)[:, None]
    coverage = (stats.binom.pmf(successes, visits, rates) * result.covers(rates)).sum(axis=1)
    assert coverage.min() > 0.94
    upper = stats.beta.ppf(0.975, successes + 1, visits - successes)[:-1]
    exact_width = 2 * np.append(upper, 1).mean() - 1
    assert np.mean(result.high - result.low) < 1.1 * exact_width


def test_a_small_sample_gets_students_interval():
    result = monitor_of(noisy(0, 0, 0, 30)).interval()[0, 0]
    assert result.half_width == pytest.approx(stats.t.ppf(0.975, 29) / 29**0.5, rel=0.01)


def test_few_visits_are_sparse_unless_their_weight_is_small():
    monitor = monitor_of([*noisy(0, 0, 0, 18), (0, 0, 0, END, 1), *noisy(0, 1, 0, 20)])
    sums = [{(0, 0): weight, (0, 1): 1 - weight} for weight in (1, 0.2, 0.05, 0)]
    assert monitor.interval(targets=sums).status.tolist() == ["sparse", "sparse", "ok", "ok"]


def test_luck_among_actions_tried_once_is_not_called_ok():
    # Every action pays +1 or -1 at random, so the best of two has no sample variance to show it.
    rewards = np.random.default_rng(0).choice([-1, 1], (400, 2))
    outcomes = [(1 + s, a, rewards[s, a], END, 1) for s in range(400) for a in (0, 1)]
    outcomes += [(0, a, 0, 1 + s, 10) for s in range(400) for a in (0, 1)]
    outcomes += [(401, a, 0, 1 + s, 1) for s in range(400) for a in (0, 1)]
    result = monitor_of(outcomes).policy_value()
    assert result.low > 0 and result.status == "sparse"


def test_a_reward_that_only_ends_episodes_is_not_added_to_later_values():
    result = monitor_of([(0, 0, 0, END, 1_000), (1, 0, 10, END, 1_000)], 1.0).interval()
    assert result.high[0, 0] == pytest.approx(10 * rule_of_three(1_000))


@pytest.mark.parametrize(
    ("visits", "penalties", "is_allowed_for"),
    [(1_000, 500, False), (1_000, 5, True), (10, 500, True)],
)
def test_a_constant_reward_allows_only_for_penalties_that_are_rare(
    visits, penalties, is_allowed_for
):
    constant = [(0, 0, 0, 0, visits // 2), (0, 0, 0, END, visits // 2)]
    risky = [(1, 0, -100, END, penalties), (1, 0, 0, END, 1_000 - penalties)]
    low = monitor_of([*constant, *risky], 0.01).interval().low[0, 0]
    assert (low < -90 * rule_of_three(visits)) if is_allowed_for else (low > -rule_of_three(visits))


def lock(length, tries, opens=1.0, two_way=False):
    """Action 0 pays 5 in state 0, and action 1 moves on with probability `opens` until the end."""
    outcomes = []
    for state in range(length):
        visits = tries if state == length - 1 else 2_000
        moves = 0 if state == length - 1 else round(opens * visits)
        back = max(state - 1, 0) if two_way else 0
        outcomes += [(state, 0, 5 * (state == 0), back, visits), (state, 1, 0, 0, visits - moves)]
        outcomes += [(state, 1, 0, state + 1, moves)] * (moves > 0)
    return outcomes


def star(arms, tries):
    """State 0 pays 5, or leads to one of many dead ends, each tried `tries` times."""
    ends = [(1 + arm, action, 0, 0, tries) for arm in range(arms) for action in range(arms + 1)]
    return [(0, 0, 5, 0, 2_000), *((0, 1 + arm, 0, 1 + arm, 50) for arm in range(arms)), *ends]


HIDDEN = {
    "ruled out": (lock(5, 25), 0.9, "ok"),
    "few tries": (lock(5, 5), 0.9, "sparse"),
    "rare entrances": (lock(2, 25, opens=0.05), 0.99, "sparse"),
    "a corridor": (lock(8, 5, two_way=True), 0.9, "sparse"),
    "a tree": (star(30, 5), 0.6, "sparse"),
    "far away": (lock(9, 5), 0.7, "sparse"),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_hidden_transition_must_be_ruled_out(name):
    outcomes, gamma, status = HIDDEN[name]
    assert monitor_of(outcomes, gamma).interval(targets=[(0, 0)])[0].status == status


def test_an_open_grid_has_no_bottleneck():
    results = [trained("FrozenLake8x8-v1", 2_000_000, 0.95, seed).interval() for seed in range(4)]
    statuses = np.array([result.status for result in results])
    assert (statuses == "ok").sum() > 0.58 * (statuses != "unvisited").sum()


def test_a_fixed_policy_meets_a_hidden_transition_only_by_chance():
    outcomes = [*noisy(0, 0, 0, 10_000), (0, 1, 0, 1, 1_000), (1, 0, 0, END, 5)]
    policy = [[0.9997, 0.0003], [1, 0]]
    assert monitor_of(outcomes).policy_value(policy).status == "ok"
    behavior = [*noisy(0, 0, 0, 1_000), (0, 0, 0, 1, 5), (1, 0, 0, END, 5)]
    assert monitor_of(behavior).policy_value("behavior").status == "ok"


@pytest.mark.parametrize(
    ("actions", "visits", "rate"),
    [(2, 10_000, 0.5), (8, 50, 0.004), (1_000, 100, 0.5)],
    ids=["two actions", "skewed", "many actions"],
)
def test_the_bias_of_many_tied_states_is_allowed_for(actions, visits, rate):
    # The mean over thousands of pairs has little noise left, so the bias decides the lower bound.
    states = max(8_000 // actions, 40)
    successes = np.random.default_rng(0).binomial(visits, rate, (states, actions))
    result = state_values(successes, visits, np.full((1, states), 1 / states))[0]
    assert rate - 0.3 * (result.estimate - rate) < result.low < rate


def test_a_two_way_tie_keeps_the_lower_bounds_error_rate():
    # The margin depends only on the gap between the two means, so the rate is an integral over it.
    visits, gaps = 4_000_000, (np.arange(600) + 0.5) / 100
    error = 0.5 / visits**0.5
    result = state_values(visits * (0.5 + error * np.outer(gaps, [0.5, -0.5])), visits)
    missed = stats.norm.sf((0.5 - result.low) / error, scale=0.5**0.5)
    rate = np.average(missed, weights=stats.norm.pdf(gaps, scale=2**0.5))
    assert 0.015 < rate < 0.025


def test_the_best_of_tied_actions_varies_less_than_one_of_them():
    successes = np.random.default_rng(0).binomial(10_000, 0.5, (200, 10))
    result = state_values(successes, 10_000)
    # The maximum of ten standard normals has the mean 1.54 and the standard deviation 0.59.
    assert np.median(result.estimate - result.low) / 0.005 < 1.3 * 1.54 + 1.96 * 0.59


def test_a_real_gap_is_not_all_taken_for_luck():
    # One action leads the others by 2.5 standard errors; a tie's bias would be about 1.03.
    successes = np.tile([5_125, 5_000, 5_000, 5_000], (500, 1))
    result = state_values(successes, 10_000, np.full((1, 500), 1 / 500))[0]
    assert (result.estimate - result.low) / 0.005 < 1.5


def test_noise_on_a_loop_that_only_looks_tied_is_not_collected_for_ever():
    outcomes = [*noisy(0, 0, 0, 400), *noisy(0, 1, -0.02, 400, reached=0)]
    assert -0.5 < monitor_of(outcomes, 1.0).policy_value().low < -0.098


def test_a_free_loop_may_have_an_exit_that_was_never_seen():
    outcomes = [(0, 0, 0, 0, 1_000), (0, 1, 0, END, 1_000), (1, 0, 1, END, 1_000)]
    monitor = monitor_of(outcomes, 1.0, legal="seen")
    assert monitor.policy_value([1, 0]).high == pytest.approx(1)
    assert 0.9 < monitor.policy_value("optimal").high < 1.1


def test_exact_values_allow_for_rounding():
    outcomes = [(s, 0, 0.1, (s + 1) % 7, 1) for s in range(7)]
    result = monitor_of(outcomes, 0.999, deterministic=True).interval()
    assert 100 in result and (result.half_width < 1e-6).all()


def test_a_start_that_was_never_seen_is_allowed_for():
    outcomes = [(0, 0, 0, END, 10_000), (1, 0, 1, END, 10_000)]
    result = monitor_of(outcomes, starts=[30]).policy_value()
    assert result.high == pytest.approx(rule_of_three(30), rel=0.01)


def test_the_shortfall_allows_for_the_luckiest_of_many_actions():
    outcomes = [row for action in range(21) for row in noisy(0, action, 0.1 * (action == 0), 400)]
    margin = stats.norm.isf(0.025 / 20) * (2 / 400) ** 0.5
    assert margin < monitor_of(outcomes).shortfall().high + 0.1 < 1.3 * margin


def test_the_shortfall_allows_for_how_often_a_mistake_is_reached():
    # The learner gives up 10 in state 1, which follows in 10 of 100 steps.
    outcomes = [(0, 0, 0, 1, 10), (0, 0, 0, END, 90), (1, 0, 0, END, 999), (1, 1, 10, END, 999)]
    monitor = monitor_of(outcomes, 1.0, legal="seen")
    monitor.add_learner(np.array([0.0, 0, 1, 0]))
    assert 1.5 < monitor.shortfall().high < 2


def test_a_path_that_disagrees_with_the_transitions_is_unsettled():
    # Large steps make the maximum over tied actions overshoot: a steady path with a steady bias.
    options = {"step_size": rlci.StepSize(10, 0.51)}
    result = trained("rlci/Tie-v0", 200_000, agent_options=options, method="P5").interval()[0]
    assert (result.low > 0).all() and (result.status == "unsettled").all()


def test_hints_about_the_task_need_evidence():
    def notes(monitor):
        return " ".join([*monitor.interval().notes, *monitor.summary().lines])

    one_untried = [row for s in (0, 1) for a in range(3 - s) for row in noisy(s, a, a, 100)]
    assert "never tried" not in notes(monitor_of(one_untried))
    for visits, is_suggested in ((10, False), (200, True)):
        monitor = monitor_of([(0, 0, 0, END, visits), (0, 1, 1, END, visits)])
        question = monitor.question(monitor.targets, 0.95)
        assert bool(monitor.views()[0].suggestions(question)) == is_suggested
