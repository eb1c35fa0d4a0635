"""`win_rate`, on plain lists."""

import numpy as np
import pytest
from scipy import stats

from rlci import win_rate

from support import assert_covers, assert_same


def test_the_estimate_is_mann_and_whitneys_with_ties_as_half():
    generator = np.random.default_rng(0)
    first, other = generator.integers(6, size=30), generator.integers(4, size=45)
    found = win_rate(first, other)
    assert found.estimate == pytest.approx(stats.mannwhitneyu(first, other).statistic / (30 * 45))
    assert win_rate(other, first).high == pytest.approx(1 - found.low) and found.n == 75
    assert_same(win_rate(np.exp(first), np.exp(other)), found)


def test_pairs_without_ties_get_clopper_and_pearsons_interval():
    start = 100.0 * np.arange(40)
    found = win_rate(start + np.where(np.arange(40) < 31, 1, -1), start, paired=True)
    assert (found.low, found.high) == pytest.approx(stats.binomtest(31, 40).proportion_ci())
    assert win_rate([1, 2, 3, 4], [1, 2, 0, 9], paired=True).estimate == 0.5


@pytest.mark.parametrize(("count", "others"), [(1, 1), (5, 5), (6, 6), (6, 100), (100, 3)])
def test_runs_that_all_beat_the_others_get_the_tightest_valid_bound(count, others):
    # If the smaller group loses to everything with probability 1 - p, the rate is p, and it still
    # wins every comparison with probability p to the power of its size.
    found = win_rate(1_000 + np.arange(count), np.arange(others))
    assert found.low == pytest.approx(0.025 ** (1 / min(count, others))) and found.high == 1
    assert found.status == "ok" and (0.5 in found) == (min(count, others) < 6)


def test_equal_scores_do_not_prove_a_tie():
    found = win_rate([500] * 20, [500] * 20)
    assert found.low == pytest.approx(0.5 * 0.025 ** (1 / 20)) and found.estimate == 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("count", "others", "spread"), [(30, 30, 1), (10, 60, 5), (60, 10, 5)])
def test_unpaired_rates_are_covered_whatever_the_sizes_and_spreads(count, others, spread):
    generator, truth = np.random.default_rng(count), stats.norm.cdf(1 / np.hypot(1, spread))
    found = [
        win_rate(generator.normal(1, spread, count), generator.normal(0, 1, others))
        for _ in range(200)
    ]
    width = 2 * 1.96 * np.std([each.estimate for each in found])
    widths = [2 * each.half_width for each in found]
    assert_covers([truth in each for each in found], widths=widths, max_width=1.7 * width)


def test_an_unpaired_sequence_matches_pairs_that_have_each_outcome_in_proportion():
    first, other = np.repeat([0, 1, 2, 2], 12), np.tile([0, 1, 1], 16)
    found, paired = win_rate(first, other, anytime=True), win_rate(first, other, True, True)
    assert (found.low, found.high) == pytest.approx((paired.low, paired.high))
    assert found.half_width > win_rate(first, other, paired=True).half_width
