import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import norm

import rlci
from rlci.agents import EpsilonGreedy, TabularQ
from rlci.core.data import Masks, Starts, Transitions
from rlci.core.layout import Layout
from rlci.core.notes import SELECTION, notes_of_kind
from rlci.core.options import Problem
from rlci.core.quantiles import anytime_quantile
from rlci.core.spaces import FiniteSpace
from rlci.envs import RiverSwim, TableEnv, solve
from rlci.methods.tabular.model import EmpiricalModel

from support import TAXI, assert_covers, assert_same, trained

END = -1


def counted(rows, shape, gamma=0.9, starts=None, learner=None, masks=None, **facts):
    """A monitor of (state, action, reward, next state) rows, shuffled so as to show no pattern."""
    layout = Layout.table(*(FiniteSpace((side,), (0,)) for side in shape))
    monitor = rlci.Monitor(layout, problem=Problem(gamma, **facts))
    state, action, reward, reached = np.random.default_rng(0).permutation(np.array(rows, float)).T
    monitor.add(Transitions((state * shape[1] + action).astype(int), reached.astype(int), reward))
    if starts is not None:
        monitor.add(Starts(np.arange(len(starts)), np.array(starts)))
    if learner is not None:
        monitor.add_learner(np.ravel(learner).astype(float))
    for state, allowed in masks or ():
        monitor.add(Masks(np.array([state]), np.array([allowed], bool)))
    return monitor


def pulls(state, action, mean, count, reached=END):
    """Rewards with exactly this mean, and a standard deviation of 1."""
    return [(state, action, mean + sign, reached) for sign in (-1, 1)] * (count // 2)


def says(result, words):
    return any(words in note for note in result.notes)


TWO_STARTS = [*pulls(0, 0, 1, 3_000), *pulls(0, 1, 5, 1_000), *pulls(1, 0, 10, 4_000)]


def test_the_behaviors_value_has_the_error_of_the_plain_mean():
    returns = np.array(TWO_STARTS)[:, 2]
    result = counted(TWO_STARTS, (2, 2), starts=[4_000, 4_000]).policy_value("behavior")
    assert (result.status, result.quantity) == ("ok", "the behavior policy's value")
    assert result.estimate == pytest.approx(returns.mean())
    assert result.half_width == pytest.approx(1.96 * returns.std() / 8_000**0.5, rel=0.01)


@pytest.mark.parametrize("gamma", [0.9, 1])
def test_the_greedy_policy_of_a_log_is_the_one_whose_value_is_reported(gamma):
    # In state 0, staying put pays nothing and ties with leaving at gamma 1, but never ends.
    rows = [*[(0, 0, 0, 0)] * 100, *pulls(0, 1, 1, 100, 1), *pulls(1, 0, 2, 100)]
    monitor = counted([*rows, *pulls(1, 2, 5, 100)], (3, 3), gamma, starts=[100])
    assert monitor.greedy_policy() == {0: 1, 1: 2}
    assert monitor.policy_value().estimate == pytest.approx(1 + gamma * 5)


def test_the_greedy_policy_of_a_learner_takes_its_best_legal_action():
    learner, masks = [[9, 1, 2], [0, 0, 7]], [(0, [False, True, True])]
    rows = [*pulls(0, 1, 5, 100), *pulls(0, 2, 1, 100), *pulls(1, 0, 1, 100)]
    assert counted(rows, (2, 3), learner=learner, masks=masks).greedy_policy() == {0: 2, 1: 2}


def test_a_bandit_logs_policy_and_errors_use_its_names():
    log = {"state": ["new", "old"] * 40, "action": ["book", "book", "film", "film"] * 20}
    result = rlci.analyze(log | {"reward": [1, 0, 0, 1] * 20}, gamma=0)
    assert result.greedy_policy() == {"new": "book", "old": "film"}
    assert result.summary().lines[0].endswith("It takes book in state new; film in state old.")
    with pytest.raises(IndexError, match="targets="):
        result.interval()["new", "book"]


def test_the_behaviors_q_counts_the_variance_of_its_frequencies():
    rows = [*TWO_STARTS[:4_000], *pulls(1, 0, 0, 2_000, 0)]
    result = counted(rows, (2, 2), 1.0).interval(policy="behavior")
    later = np.array(TWO_STARTS)[:4_000, 2].var() / 4_000
    assert result[1, 0].half_width == pytest.approx(1.96 * (1 / 2_000 + later) ** 0.5, rel=0.02)
    assert result[0, 1].half_width == pytest.approx(1.96 / 1_000**0.5, rel=0.02)


def test_each_policy_and_start_gives_its_own_value():
    monitor = counted(TWO_STARTS, (2, 2), starts=[100, 300], learner=[[7, np.nan], [3, 2]])
    greedy = monitor.policy_value()
    assert (greedy.estimate, greedy.learner) == pytest.approx((7.75, 4))
    assert monitor.overestimate().estimate == pytest.approx(4 - 7.75)
    assert monitor.policy_value([0.5, 0.5], start=0).estimate == pytest.approx(3)
    given = monitor.policy_value(start={0: 0.25, 1: 0.75})
    assert given.estimate == pytest.approx(7.75) and given.half_width < 0.1 * greedy.half_width
    assert monitor.policy_value("optimal", start=0).estimate == pytest.approx(5)
    gap = monitor.shortfall(start=0)
    assert gap.estimate == pytest.approx(4) and 4.05 < gap.high < 4.11 and gap.status == "ok"
    assert monitor.interval(policy="greedy").quantity == "the greedy policy's Q"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "start="),
        ({"start": 5}, "start must be"),
        ({"start": {0: 0.5}}, "sum to 1"),
        ({"start": {0: 0.5, 9: 0.5}}, "the start 9"),
        ({"start": 0, "policy": "best"}, "'greedy', 'optimal'"),
        ({"start": 0, "policy": [1, 0, 0]}, "2 probabilities"),
    ],
)
def test_a_bad_question_names_its_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        counted(TWO_STARTS, (2, 2)).policy_value(**options)


def test_few_starts_are_named_or_flagged():
    assert says(counted(TWO_STARTS, (2, 2), starts=[1]).policy_value(), "the only start seen")
    assert counted(TWO_STARTS, (2, 2), starts=[2, 3]).policy_value().status == "sparse"


@pytest.mark.slow
@pytest.mark.parametrize("with_learner", [False, True])
def test_a_policy_picked_on_the_same_data_is_covered(with_learner):
    held, bounded, widths, shortfalls = [], [], [], []
    means = np.append(0.1, np.zeros(19))
    for seed in range(60):
        rewards = np.random.default_rng(seed).normal(means, 1, (50, 20))
        rows = [(0, action, reward, END) for row in rewards for action, reward in enumerate(row)]
        monitor = counted(rows, (1, 20), learner=rewards.mean(0) if with_learner else None)
        earned = means[rewards.mean(axis=0).argmax()]
        value, shortfall = monitor.policy_value(start=0), monitor.shortfall(start=0).high
        held.append(earned in value)
        bounded.append(0.1 - earned <= shortfall)
        widths.append(value.high - value.low)
        shortfalls.append(shortfall)
    # Bonferroni's bounds for 20 means, and for their gaps, hold whichever action is picked.
    margin = norm.isf(0.025 / 20) / 50**0.5
    assert_covers(held, widths=widths, max_width=2 * margin)
    assert_covers(bounded, widths=shortfalls, max_width=1.1 * 2**0.5 * margin)


def clicks(rates, shown, seed):
    """A bandit log in which each item is shown equally often."""
    clicked = np.random.default_rng(seed).random((shown, len(rates))) < rates
    items = np.tile(np.arange(len(rates)), shown)
    rows = np.column_stack([0 * items, items, clicked.ravel(), END + 0 * items])
    return counted(rows, (1, len(rates)), 0.0), clicked.mean(axis=0).argmax()


def test_the_improvement_cancels_the_errors_that_both_values_share():
    # Half of the behavior's steps are the policy's own, so the gain is half the two means' gap.
    # What follows either action adds the same error to both values, and so none to the gain.
    rows = [*pulls(0, 0, 0, 2_000, 1), *pulls(0, 1, 1, 2_000, 1), *pulls(1, 0, 0, 1_000)]
    monitor = counted(rows, (2, 2), 1.0, starts=[4_000], legal="seen")
    result = monitor.improvement(start=0)
    assert (result.status, result.estimate) == ("ok", pytest.approx(0.5))
    variance = (1 / 2_000 + 1 / 2_000) / 4 + 0.25 / 4_000  # The last term is the frequencies'.
    assert result.half_width == pytest.approx(1.96 * variance**0.5, rel=0.02)
    assert not notes_of_kind(result.notes, SELECTION)
    assert monitor.improvement("behavior").high == 0


def test_the_improvement_has_the_start_error_of_the_difference_alone():
    rows = [row for s in (0, 1) for a in (0, 1) for row in pulls(s, a, 10 * s + a, 1_000)]
    monitor = counted(rows, (2, 2), starts=[2_000, 2_000])
    given = monitor.improvement(start={0: 0.5, 1: 0.5})
    assert monitor.improvement().half_width == pytest.approx(given.half_width, rel=0.02)
    assert monitor.policy_value().half_width > 3 * given.half_width


@pytest.mark.slow
def test_shuffled_clicks_show_no_improvement_and_a_real_one_is_found():
    rates = np.full(20, 0.02)
    noise = [clicks(rates, 150, seed)[0].improvement() for seed in range(60)]
    assert sum(result.low > 0 for result in noise) <= 3
    assert all(notes_of_kind(result.notes, SELECTION) for result in noise)
    rates[0] = 0.15
    runs = [clicks(rates, 150, seed) for seed in range(30)]
    results = [(monitor.improvement(), rates[best] - rates.mean()) for monitor, best in runs]
    assert np.mean([result.status == "ok" and result.low > 0 for result, _ in results]) > 0.8
    assert_covers(
        [truth in result for result, truth in results],
        widths=[result.high - result.low for result, _ in results],
        max_width=1.3 * 2 * 1.96 * (0.15 * 0.85 / 150) ** 0.5,
    )


def test_only_a_value_picked_among_close_rivals_is_called_too_high():
    close = [*pulls(0, 0, 0, 100), *pulls(0, 1, 0.1, 100), *pulls(0, 2, 0.05, 100)]
    monitor = counted(close, (1, 3), learner=[0, 1, 0])
    assert "too high" in notes_of_kind(monitor.policy_value().notes, SELECTION)[0]
    clear = counted([*close[:200], *pulls(0, 2, 0.42, 100)], (1, 3)).policy_value()
    others = (monitor.policy_value([0, 1, 0]), monitor.overestimate(), monitor.shortfall(), clear)
    assert not any(notes_of_kind(result.notes, SELECTION) for result in others)


def test_at_gamma_0_next_states_and_episodes_do_not_matter():
    rows = [(n % 2, 0, n // 2 % 2, n // 4 % 2) for n in range(400)]
    rows += [(n % 2, 1, 0, n // 2 % 2) for n in range(100)]
    bandit = counted([(*row[:3], END) for row in rows], (2, 2), 0.0, starts=[250, 250])
    monitor = counted(rows, (2, 2), 0.0)
    assert_same(monitor.interval(), bandit.interval())
    assert_same(monitor.improvement(), bandit.improvement())
    assert monitor.interval().high[0, 1] == pytest.approx(1 - 0.05 ** (1 / 50))


def test_exact_ties_are_told_from_noisy_actions_that_coincide():
    same_future = [(0, 0, 1, 1), (0, 1, 1, 1), (0, 2, 0, 1)] * 50
    coincidence = [*pulls(1, 0, 0, 50), *pulls(1, 1, 0, 50), *pulls(1, 2, -9, 50)]
    seen_once = [(2, action, 0, END) for action in range(3)]
    monitor = counted([*same_future, *coincidence, *seen_once], (3, 3))
    question = monitor.question(monitor.targets, 0.95)
    assert monitor.views()[0].tied_pairs(question).tolist() == [0, 1]


def test_the_shortfall_vanishes_once_every_rival_is_beaten():
    callback = trained(RiverSwim(), 200_000, 0.8)
    assert callback.shortfall().high < 1e-8 < callback.policy_value().half_width


@pytest.mark.slow
def test_a_greedy_learners_value_is_known_where_q_star_is_not():
    env, callback = gym.make(TAXI), rlci.CICallback(history=0)
    agent = TabularQ(env, 0.9, behavior=EpsilonGreedy(0.1), seed=0).learn(500_000, callback)
    chosen = np.eye(6)[agent.q.argmax(axis=1)]
    truth = env.unwrapped.initial_state_distrib @ (solve(env, 0.9, policy=chosen) * chosen).sum(1)
    result = callback.policy_value(level=0.999)
    assert result.status == "ok" and truth in result and result.half_width < 1
    assert callback.policy_value("optimal").status == "sparse"
    assert (callback.doubts()["visits"] < 20).all()


def test_doubts_name_the_untried_action_behind_a_rival():
    rows = [*pulls(0, 0, 5, 1_000), *pulls(0, 1, 0, 1_000, 1), *pulls(1, 0, 0, 1_000)]
    monitor = counted(rows, (2, 2), starts=[2_000])
    first = monitor.doubts().iloc[0]
    assert (first["state"], first["action"], first["visits"]) == (1, 1, 0) and first["share"] > 0.9
    assert monitor.doubts("greedy").values.tolist() == [[0, 0, 1_000, 1.0]]


def test_what_is_rarely_reached_weighs_by_its_chance():
    rows = [(0, 0, n % 2, END) for n in range(9_999)] + [(0, 0, 0, 1)]
    monitor = counted(rows, (3, 1), starts=[10_000], return_range=(0, 1))
    rare = monitor.interval(targets=[{(0, 0): 0.999, (2, 0): 0.001}])[0]
    for result in (monitor.policy_value(), rare):
        assert result.status == "ok" and 0.5 in result and result.half_width < 0.011
    half = monitor.interval(targets=[{(0, 0): 0.5, (2, 0): 0.5}])[0]
    assert half.status == "sparse" and 0.25 in half and 0.75 in half


def test_one_visit_is_enough_if_deterministic_unless_the_data_object():
    rows = [(0, 0, 1, 1), (0, 1, 0, END), (1, 0, 2, END), (1, 1, 3, END)]
    result = counted(rows, (2, 2), deterministic=True).interval()
    assert (result.status == "ok").all() and (result.half_width < 1e-8).all()
    assert [[3.7, 0], [2, 3]] in result
    partial = counted(rows[:3], (2, 2), deterministic=True).interval()
    assert partial.status.tolist() == [["sparse", "ok"], ["ok", "unvisited"]]
    for other in [(1, 1, 4, END), (1, 1, 3, 0)]:
        overruled = counted([*rows, other], (2, 2), deterministic=True).interval()
        assert "ok" not in overruled.status and says(overruled, "overruled")


def test_no_interval_leaves_the_return_range():
    callback = trained("FrozenLake-v1", 2_000, 0.99, return_range=(0, 1))
    for result in (callback.interval(), callback.state_values(), callback.policy_value()):
        assert np.min(result.low) >= 0 and np.max(result.high) <= 1
    nothing_yet = counted([(0, 0, 0, END)] * 1_000, (1, 1), return_range=(0, 1)).interval()[0, 0]
    assert (nothing_yet.low, nothing_yet.high) == pytest.approx((0, 1 - 0.05**0.001))


@pytest.mark.parametrize(
    ("gamma", "rewards", "values"),
    [
        (0, (0, 1), (0, 1)),
        (0.9, (0, 1), (0, 10)),
        (0.9, (-2, -1), (-20, -1)),
        (1, (0, 1), (0, np.inf)),
    ],
)
def test_no_interval_leaves_what_the_reward_range_allows(gamma, rewards, values):
    low, high = rewards
    rows = [(0, 0, low, END)] * 30 + [(0, 0, high, 0), (0, 1, high, END), (0, 1, low, 1)]
    monitor = counted(rows, (2, 2), gamma, starts=[30], reward_range=rewards)
    table = monitor.interval()
    assert (table.low.min(), table.high.max()) == pytest.approx(values)
    for result in (
        monitor.state_values(),
        monitor.policy_value(),
        monitor.policy_value("behavior"),
    ):
        assert np.min(result.low) >= table.low.min() and np.max(result.high) <= table.high.max()
    for result in (monitor.improvement(), monitor.difference(0, 0, 1), monitor.shortfall()):
        assert max(-result.low, result.high) <= np.ptp(values) + 1e-9


def test_a_path_keeps_to_the_reward_range_and_a_wrong_range_limits_nothing():
    path = trained("FrozenLake-v1", 5_000, method="P5", reward_range=(0, 1)).interval()
    assert path.low.min() == 0 and path.high.max() <= 10 + 1e-9
    wrong = counted([(0, 0, 0, END)] * 30 + [(0, 0, -1, END)], (1, 1), 0, reward_range=(0, 1))
    assert wrong.interval().low < wrong.interval().estimate < 0
    assert says(wrong.interval(), "outside reward_range")


def test_data_overrule_a_wrong_return_range():
    rows = [(0, 0, 1, 1), (1, 0, 1, END)] * 100
    result = counted(rows, (2, 1), 1.0, return_range=(0, 1)).interval()[0, 0]
    assert 2 in result and says(result, "return of 2")


GAME = [(0, 0, 0, 1), (0, 1, 0, 2), (1, 2, 1, END), (2, 2, -1, END)] * 500
LEGAL = np.array([[1, 1, 0], [0, 0, 1], [0, 0, 1]], bool)


@pytest.mark.parametrize(
    "options", [{"legal": "seen"}, {"legal": LEGAL}, {"masks": list(enumerate(LEGAL))}]
)
def test_illegal_actions_take_no_part(options):
    monitor = counted(GAME, (3, 3), 0.99, [1_000], np.where(LEGAL, -1, 0), **options)
    result = monitor.interval()
    np.testing.assert_array_equal(result.legal, LEGAL)
    np.testing.assert_array_equal(result.status, np.where(LEGAL, "ok", "unvisited"))
    assert not result.advice and 0.99 in result[0, 0] and result[0, 0].half_width < 0.05
    assert monitor.policy_value().estimate == pytest.approx(0.99)
    assert monitor.policy_value([1 / 3] * 3).estimate == pytest.approx(0)
    assert all(LEGAL[s, a] for s, a in monitor.doubts()[["state", "action"]].values)
    assert monitor.best_actions(0).tolist() == [True, False, False]


def test_masks_count_only_while_obeyed_and_steady():
    plain = counted(GAME, (3, 3), 0.99).interval()
    assert plain.legal is None and plain.status[0, 0] == "sparse" and says(plain, 'legal="seen"')
    masks = list(enumerate(LEGAL))
    disobeyed = counted([*GAME, (1, 0, 0, END)], (3, 3), masks=masks).interval()
    assert disobeyed.legal is None and says(disobeyed, "not always obeyed")
    changing = counted(GAME, (3, 3), masks=[*masks, (0, [1, 0, 0])]).interval()
    assert "ok" not in changing.status and says(changing, "mask changed")
    forbidden = counted([*GAME, (1, 0, 9, END)], (3, 3), legal=LEGAL).interval()
    assert forbidden.status[1, 0] == "unvisited" and forbidden.estimate[0, 0] == pytest.approx(0.9)


def test_a_policy_that_never_ends_says_so():
    rows = [(0, 0, -1, 0), (0, 1, -5, END)] * 100
    monitor = counted(rows, (1, 2), 1.0, starts=[100], learner=[[0, -1]])
    stuck = monitor.policy_value()
    assert (stuck.status, stuck.low) == ("unverified", -np.inf) and says(stuck, "never end")
    best = monitor.policy_value("optimal")
    assert best.estimate == pytest.approx(-5) and not says(best, "never end")
    assert monitor.shortfall().high == np.inf
    assert (
        "ok"
        not in counted([(0, 0, 1, 0), (0, 1, 0, END)] * 100, (1, 2), 1.0).interval().status[0, :1]
    )


@pytest.mark.parametrize("reward", [-1, 0, 1])
def test_a_loop_seen_once_does_not_decide_the_value_at_gamma_1(reward):
    rows = [*pulls(0, 0, 0, 100_000), (0, 0, 0, 1), (1, 0, reward, 1)]
    result = counted(rows, (2, 1), 1.0, return_range=(-9, 9)).policy_value(start=0)
    assert result.status == "ok" and 0 in result and result.half_width < 0.01


def test_the_model_follows_the_pairs_seen():
    rows = [(s, s % 1_000, s % 2, (s + 1) % 3_000) for s in range(3_000)]
    monitor = counted(rows, (900_000, 1_000), 0.5)
    assert EmpiricalModel(monitor.counts).size == 6_000
    assert monitor.interval(targets=[(1, 1)])[0].estimate == pytest.approx(4 / 3)


@pytest.mark.slow
def test_a_river_is_not_called_ok_until_its_end_is_explored():
    def row(s):
        back = max(s - 1, 0)
        right = [(0.3, s + 1, 0, False), (0.6, s, 0, False), (0.1, back, 0, False)]
        top = [(0.3, s, 10_000, False), (0.7, back, 0, False)]
        return {0: [(1.0, back, 5 * (s == 0), False)], 1: right if s < 5 else top}

    env = TableEnv({s: row(s) for s in range(6)}, np.eye(6)[0])
    truth = solve(env, 0.95)
    results = [trained(env, 1_000, 0.95, seed).interval() for seed in range(200)]
    assert sum(not each.covers(truth)[each.status == "ok"].all() for each in results) <= 4
    assert (trained(env, 1_000_000, 0.95).interval().status == "ok").all()


def test_an_unseen_outcome_may_join_any_reward_to_any_state():
    rows = [(0, 0, 0, END), (1, 0, 10, 0), (2, 0, 0, 1)] * 1_000
    result = counted(rows, (3, 1), 1.0).interval()[0, 0]
    assert result.high == pytest.approx((1 - 0.05**0.001) * (10 + 10))


def test_the_anytime_quantile_holds_a_random_walk():
    assert [anytime_quantile(0.95, t) for t in (1, 100)] == pytest.approx([3.04, 3.56], abs=0.01)
    steps = np.arange(1, 2_001)
    bounds = np.array([anytime_quantile(0.95, step / 100) for step in steps]) * np.sqrt(steps)
    walks = np.random.default_rng(0).standard_normal((1_000, len(steps))).cumsum(axis=1)
    held = (np.abs(walks) <= bounds).all(axis=1)
    assert_covers(held, widths=[bounds / np.sqrt(steps)], max_width=norm.isf(0.025 / len(steps)))


@pytest.mark.parametrize("simultaneous", [False, True])
def test_anytime_intervals_are_a_little_wider_at_the_planned_length(simultaneous):
    callback = trained(RiverSwim(), 100_000, 0.8)
    plain, anytime = (
        callback.interval(anytime=x, simultaneous=simultaneous) for x in (False, True)
    )
    assert np.all(
        (anytime.half_width / plain.half_width > 1.25)
        & (anytime.half_width < 1.7 * plain.half_width)
    )
    assert callback.policy_value(anytime=True).half_width > 1.5 * callback.policy_value().half_width
