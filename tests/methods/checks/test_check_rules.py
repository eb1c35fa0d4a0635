"""One case for each rule of the assumption checks, whose verdict is wrong without that rule.

Each fault is of a size that its own rule finds clearly and the other rules miss.
"""

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import zscore

import rlci
from rlci.core.data import TERMINAL, Transitions
from rlci.core.layout import Layout
from rlci.core.options import Problem
from rlci.methods.checks import effect, sample
from rlci.methods.checks.residuals import LabeledOutcomes
from rlci.methods.tabular.chain import Unsolvable
from rlci.methods.tabular.intervals import PlugIn

from support import trained

STEPS = 20_000


def monitor_of(steps, gamma=0.9, **facts):
    states = max(steps.pairs.max() // 2, steps.next_states.max()) + 1
    layout = Layout.of_spaces(gym.spaces.Discrete(states), gym.spaces.Discrete(2))
    monitor = rlci.Monitor(layout, problem=Problem(gamma, **facts), history=0)
    monitor.feed(steps)
    return monitor


def worst(monitor):
    found = set(monitor.checks().result)
    return next(each for each in ("failed", "minor", "passed", "not tested") if each in found)


def verdict(steps, gamma=0.9, **facts):
    return worst(monitor_of(steps, gamma, **facts))


def verdict_of_two_runs(steps, cut=STEPS // 2):
    """Each part is shuffled, so that only the comparison of their counts can see anything."""
    run = monitor_of(steps).run
    monitors = [rlci.Monitor.of(run), rlci.Monitor.of(run)]
    for monitor, rows in zip(monitors, np.split(np.arange(len(steps.pairs)), [cut]), strict=True):
        monitor.feed(steps.part(np.random.default_rng(0).permutation(rows)))
    return worst(rlci.merge(monitors))


def walk(states=5, stay=0.0, steps=STEPS, seed=0):
    """Random jumps with standard normal rewards, in episodes that are truncated at 50 steps."""
    generator = np.random.default_rng(seed)
    moves = (generator.random(steps + 1) >= stay) * generator.integers(1, states, size=steps + 1)
    visited = np.cumsum(moves) % states
    pairs = 2 * visited[:-1] + generator.integers(2, size=steps)
    return Transitions(pairs, visited[1:], generator.standard_normal(steps), np.arange(steps) % 50)


def one_step_episodes(pairs, rewards):
    return Transitions(pairs, np.full(len(pairs), TERMINAL), rewards, np.zeros(len(pairs), int))


def bandit(arms=10, steps=STEPS, seed=0):
    generator = np.random.default_rng(seed)
    return one_step_episodes(generator.integers(arms, size=steps), generator.standard_normal(steps))


def two_step_episodes(first_pairs, first_rewards, second_pairs, second_rewards):
    columns = (
        (first_pairs, second_pairs),
        (second_pairs // 2, 0 * second_pairs + TERMINAL),
        (1.0 * first_rewards, second_rewards),
        (0 * first_pairs, 0 * first_pairs + 1),
    )
    return Transitions(*(np.column_stack(each).ravel() for each in columns))


def plus(steps, shift):
    return steps._replace(rewards=steps.rewards + shift)


def is_late(steps):
    return np.arange(len(steps.pairs)) >= len(steps.pairs) // 2


def entering_pair(steps):
    """The pair that last changed the state."""
    moved = np.where(steps.pairs // 2 != steps.next_states, np.arange(len(steps.pairs)), 0)
    return steps.pairs[np.roll(np.maximum.accumulate(moved), 1)]


def visit_number(steps):
    return np.argsort(np.argsort(steps.pairs, kind="stable"))


def opposite_drifts(steps):
    return is_late(steps) * (steps.pairs % 2 - 0.5)


#: Sound steps, and what is added to their rewards.
FAULTS = {
    "previous pair": (walk(stay=0.5), lambda s: 0.19 * np.roll(s.pairs // 2 == s.next_states, 1)),
    "previous action": (walk(100, 0.5), lambda s: 0.2 * np.roll(s.pairs % 2, 1)),
    "second last action": (walk(), lambda s: 0.3 * np.roll(s.pairs % 2, 2)),
    "third last action": (walk(), lambda s: 0.3 * np.roll(s.pairs % 2, 3)),
    "entering pair": (walk(stay=0.9), lambda s: 0.25 * (entering_pair(s) // 2 % 2)),
    "entering action": (walk(100, 0.9), lambda s: 0.25 * (entering_pair(s) % 2)),
    "episode so far": (walk(100), lambda s: 0.4 * (np.arange(STEPS) // 50 % 2)),
    "previous visit": (bandit(), lambda s: 0.7 * (visit_number(s) // 10 % 2)),
    "slight drift": (bandit(), lambda s: 0.14 * is_late(s)),
    "brief drift": (bandit(), lambda s: 0.4 * (np.arange(STEPS) < STEPS // 32)),
    "one pair of many": (bandit(400, 40_000), lambda s: 5 * is_late(s) * (s.pairs == 0)),
    "a shift that all pairs share": (bandit(400), lambda s: 0.27 * is_late(s)),
    "one context of many": (walk(200), lambda s: 2 * np.roll(s.pairs // 2 == 7, 1)),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_found(name):
    steps, fault = FAULTS[name]
    assert verdict(steps) == "passed"
    assert verdict(plus(steps, fault(steps))) == "failed"


@pytest.mark.slow
def test_the_statistic_is_the_total_gain_over_its_variance_proxy():
    steps = bandit(1_000, 2**14)
    steps = plus(steps, 2.5 * opposite_drifts(steps))
    gain = variance = 0.0
    for arm in range(1_000):
        rewards, quarters = steps.rewards[steps.pairs == arm], np.flatnonzero(steps.pairs == arm)
        earlier = [[], [], [], []]
        for residual, quarter in zip(zscore(rewards), quarters // 2**12, strict=True):
            bet = sum(earlier[quarter]) / (len(earlier[quarter]) + 10)
            gain, variance = gain + bet * residual, variance + bet**2 * (residual**2 + 2) / 3
            earlier[quarter].append(residual)
    z = monitor_of(steps).checks().set_index("check").z["stationarity"]
    assert z == pytest.approx(gain / variance**0.5, rel=1e-4)


def drifting_next_states(states, reward):
    """Odd states pay `reward`, and are reached more often in the second half of the run."""
    generator = np.random.default_rng(0)
    is_odd = generator.random(STEPS + 1) < np.where(np.arange(STEPS + 1) > STEPS // 2, 0.56, 0.44)
    visited = 2 * generator.integers(states // 2, size=STEPS + 1) + is_odd
    return Transitions(2 * visited[:-1], visited[1:], reward * is_odd[:-1], np.arange(STEPS) % 50)


@pytest.mark.parametrize("read", [verdict, verdict_of_two_runs])
def test_a_drift_towards_better_next_states_is_found(read):
    assert read(drifting_next_states(20, 1.0)) == "failed"


@pytest.mark.parametrize("read", [verdict, verdict_of_two_runs])
def test_a_drift_in_rewards_is_found_beside_large_differences_in_value(read):
    steps = walk()
    assert read(plus(steps, 100 * (steps.pairs // 2) + 0.3 * is_late(steps))) != "passed"


def test_a_drift_between_next_states_of_equal_value_is_found():
    assert verdict(drifting_next_states(2, 0.0)) == "minor"


def test_next_states_are_told_apart_where_their_values_are_infinite():
    assert verdict(drifting_next_states(20, 1.0), gamma=1.0) != "passed"


def test_heavy_tails_do_not_hide_a_drift():
    steps = bandit()
    rewards = np.random.default_rng(1).standard_t(1.5, STEPS) + 0.5 * is_late(steps)
    assert verdict(steps._replace(rewards=rewards)) != "passed"


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_outcome_that_comes_in_one_context_alone_is_found(seed):
    steps = bandit(40, 40_000, seed)
    wins = (np.arange(40_000) < 5_000) & (np.random.default_rng(seed + 9).random(40_000) < 0.3)
    rewards = np.where(steps.pairs == 0, wins, steps.rewards)
    assert verdict(steps._replace(rewards=rewards)) == "failed"


def test_many_sound_runs_all_pass():
    assert {verdict(walk(2, steps=2_000, seed=seed)) for seed in range(30)} == {"passed"}


def test_runs_that_differ_slightly_are_told_apart():
    few, many = bandit(40), bandit(400)
    assert verdict_of_two_runs(plus(few, 0.4 * opposite_drifts(few))) == "failed"
    assert verdict_of_two_runs(plus(many, 0.2 * is_late(many))) == "failed"


def test_runs_that_differ_a_little_in_every_pair_are_told_apart():
    steps = bandit(400, seed=2)
    assert verdict_of_two_runs(plus(steps, 0.74 * opposite_drifts(steps))) == "failed"


def quitting(arms, rounds, floor):
    """Equal arms, pulled in turn. Each is dropped once its total reward falls to `floor`."""
    rewards = np.random.default_rng(0).standard_normal((rounds, arms))
    is_alive = np.minimum.accumulate(rewards.cumsum(axis=0) - rewards) > floor
    return one_step_episodes(np.nonzero(is_alive)[1], rewards[is_alive])


def test_dropping_unlucky_arms_is_neither_drift_nor_a_difference_between_runs():
    assert verdict(quitting(1_000, 200, -8)) == "passed"
    assert verdict_of_two_runs(quitting(3_000, 40, -1), 16_000) == "passed"


def test_centering_pairs_with_few_visits_raises_no_alarm():
    assert verdict(walk(10_000, 0.9, 100_000)) == "passed"


def test_two_episodes_that_happen_to_end_together_are_no_time_limit():
    elapsed = np.concatenate([np.arange(length) for length in (2_000, 900, 2_000, 1_500)])
    ends = np.append(elapsed[1:] == 0, True)
    steps = Transitions(0 * elapsed, np.where(ends, TERMINAL, 0), 1.0 + 0 * elapsed, elapsed)
    assert verdict(steps) == "passed"


def test_a_time_limit_is_named_even_where_another_test_is_stronger():
    steps = walk()
    ended = np.where(steps.elapsed == 49, TERMINAL, steps.next_states)
    monitor = monitor_of(plus(steps, 5 * is_late(steps))._replace(next_states=ended))
    assert "step 50 terminated" in monitor.interval().notes[-1]


def test_rounding_is_no_fault():
    steps = bandit()
    rewards = np.where(steps.rewards > 2 * is_late(steps) - 1, 0.1 + 0.2, 0.3)
    assert verdict(steps._replace(rewards=rewards)) == "passed"
    rewards = 1 + 1e-9 * (steps.rewards + is_late(steps))
    assert verdict(steps._replace(rewards=rewards), deterministic=True) == "minor"


def test_the_episodes_of_a_log_are_not_compared_as_environments():
    steps = walk()._replace(streams=np.arange(STEPS) // 50)
    checks = monitor_of(plus(steps, steps.streams % 2)).checks()
    assert not checks.check.str.contains("environments").any()


def test_a_harmless_fault_is_not_blamed_on_the_sound_pairs():
    steps = walk(100, steps=40_000)
    quiet = 1e-3 * (steps.rewards + 3 * is_late(steps))
    rewards = np.where(steps.pairs == 0, quiet, steps.rewards)
    assert verdict(steps._replace(rewards=rewards)) == "minor"


@pytest.mark.slow
def test_a_few_borderline_pairs_do_not_spread_the_blame():
    for seed in range(3):
        steps = walk(100, steps=40_000, seed=seed)
        quiet = 1e-3 * (steps.rewards + 0.8 * is_late(steps))
        rewards = np.where(steps.pairs < 20, quiet, steps.rewards)
        assert verdict(steps._replace(rewards=rewards)) == "minor"


def test_a_slight_shift_in_every_pair_is_not_blamed_on_a_harmless_one():
    steps = plus(bandit(40), 0.085 * is_late(bandit(40)))
    rewards = np.where(steps.pairs == 0, 1e-3 * (steps.rewards + is_late(steps)), steps.rewards)
    assert verdict_of_two_runs(steps._replace(rewards=rewards)) == "failed"


def test_a_harmless_fault_does_not_hide_a_weaker_one_that_matters():
    steps = walk()
    rewards = np.where(steps.pairs == 0, 1e-4 * steps.elapsed, steps.rewards + 0.2 * is_late(steps))
    assert "ok" not in monitor_of(steps._replace(rewards=rewards)).interval().status


def test_hidden_state_matters_through_later_steps_only():
    steps = walk()
    steps = plus(steps, 0.3 * np.roll(steps.pairs % 2, 1))
    assert (verdict(steps, gamma=0.0), verdict(steps, gamma=0.9)) == ("minor", "failed")


def test_a_fault_matters_if_it_could_make_another_action_the_best():
    # A gamble pays the cue, 0.5 on average, and the safe action 0.6. Knowing the cue gains 0.2.
    cue, gambles = np.random.default_rng(0).integers(2, size=(2, 5_000))
    steps = two_step_episodes(2 + cue, 0 * cue, gambles, np.where(gambles, cue, 0.6))
    assert verdict(steps) == "failed"


def funnel(arms, size, rare=False):
    """Noisy first steps lead to one last step, whose reward is `size` or `-size` by the first."""
    generator = np.random.default_rng(0)
    pairs, noise = generator.integers(arms, size=10_000) + 2, generator.standard_normal(10_000)
    rewards = noise > 2.9 if rare else noise
    return two_step_episodes(pairs, rewards, 0 * pairs, size * (2 * (pairs % 2) - 1))


def test_a_shift_within_each_interval_matters_if_it_moves_their_mean():
    assert (verdict(funnel(200, 0.003)), verdict(funnel(200, 0.04))) == ("minor", "failed")


def test_a_shift_is_measured_against_the_short_side_of_an_interval():
    assert verdict(funnel(2, 0.0007, rare=True)) == "failed"


def test_which_entries_are_looked_at_first_changes_no_verdict(monkeypatch):
    monkeypatch.setattr(effect, "_FIRST_ENTRIES", 0)
    steps = bandit(1_000, 100_000)
    assert verdict(plus(steps, 5 * is_late(steps) * (steps.pairs == 0))) == "failed"


def test_the_size_of_a_fault_leaves_out_what_chance_gives():
    # Labels with means of +-0.1 have a variance of 0.01. Chance alone would add 31 / 1000 to it.
    steps, labels = bandit(100, 100_000), np.arange(100_000) % 32
    steps = plus(steps, 0.2 * (labels % 2))
    solved = PlugIn(monitor_of(steps).counts, Problem(0.9)).fit
    outcomes = LabeledOutcomes.of_steps(steps, np.arange(100_000), labels)
    assert np.mean(effect._context_effect(outcomes, solved) ** 2) == pytest.approx(0.01, abs=0.004)


@pytest.mark.slow
def test_ordered_rows_are_tested_however_they_look():
    steps = walk()
    # Truncations look like breaks in a log without episodes, and real rewards never repeat.
    kept = np.arange(STEPS) % 5 < 4
    assert verdict(steps._replace(elapsed=None).part(kept)) == "passed"
    # These rows are grouped by reward, but still follow each other.
    assert verdict(steps._replace(rewards=1.0 * is_late(steps))) == "failed"
    # In a sample with gaps, each environment's first step of a segment follows nothing.
    visited = np.random.default_rng(0).integers(5, size=(161, 1_024))
    elapsed, streams = np.divmod(np.arange(160 * 1_024), 1_024)
    side_by_side = Transitions(
        2 * visited[:-1].ravel(), visited[1:].ravel(), 0.0 * elapsed, elapsed
    )
    assert verdict(side_by_side._replace(streams=streams)) == "passed"


def test_a_lone_termination_is_no_sign_of_sorting():
    steps = walk(steps=4_000)._replace(elapsed=np.arange(4_000))
    steps.next_states[-1] = TERMINAL
    assert verdict(steps) == "passed"


def test_one_step_episodes_sorted_by_reward_are_not_tested():
    steps = bandit()
    assert verdict(steps.part(np.argsort(steps.rewards))) == "not tested"


def test_shuffled_rows_with_a_clock_are_not_tested():
    assert verdict(walk().part(np.random.default_rng(0).permutation(STEPS))) == "not tested"


def test_rows_that_link_only_by_staying_put_are_not_tested():
    # Two logs, each sorted by state and then put end to end, are grouped by no column.
    steps = walk(stay=0.95)._replace(elapsed=None)
    assert verdict(steps.part(np.lexsort((steps.pairs // 2, is_late(steps))))) == "not tested"


def test_a_large_table_keeps_a_larger_sample():
    small, large = sample.StepSample(), sample.StepSample()
    small.add(bandit(10, 200_000))
    large.add(bandit(1_000, 200_000))
    assert small.size <= sample.MIN_CAPACITY < large.size == 200_000


@pytest.mark.parametrize("only_at_its_own_gamma", [True, False])
def test_a_model_that_cannot_be_solved_leaves_a_fault_material(monkeypatch, only_at_its_own_gamma):
    from rlci.methods.tabular import solved_model

    def solve(process, rewards, solution=solved_model.optimal_solution):
        if process.gamma == 0.99 or not only_at_its_own_gamma:
            raise Unsolvable("it mixes too slowly")
        return solution(process, rewards)

    callback = trained("rlci/RiverSwim-v0", 1_000, 0.99, method="P5")
    steps = walk()
    callback.monitor.add(plus(steps, is_late(steps)))
    monkeypatch.setattr(solved_model, "optimal_solution", solve)
    assert "cause is drift" in " ".join(callback.interval().notes) and worst(callback) == "failed"


def test_block_counts_do_not_depend_on_the_length_of_the_batches():
    generator, length = np.random.default_rng(0), sample.FIRST_BLOCK_LENGTH + 30_000
    steps = Transitions(*generator.integers(4, size=(2, length)), generator.normal(size=length))
    whole, batched = sample.BlockCounts(2), sample.BlockCounts(2)
    whole.add(steps)
    for first in range(0, length, 1_000):
        batched.add(steps.part(slice(first, first + 1_000)))
    for counts in (whole, batched):
        totals = [block.rows[:, 0].sum() for block in counts.closed + counts.latest]
        assert totals == [65_536, 3 * 8_192] and counts.filled == 30_000
    assert (whole.latest[0].rows == batched.latest[0].rows).all()
