"""The bounds behind rollouts' intervals keep their level."""

import numpy as np
import pytest
from scipy import stats

from rlci.methods.rollout.bounds import betting_bound, level_of_look, student_bound
from rlci.methods.rollout.intervals import Judge
from rlci.methods.rollout.sample import Pool, Sample

from support import assert_covers

RUNS = 400


def sample(returns, planned=None):
    zeros = np.zeros(len(returns))
    ended = np.ones(len(returns), bool)
    return Sample(returns, zeros, zeros, zeros, ended, False, True, planned or len(returns), None)


def entry(samples, weights=(1.0,), return_range=None):
    judge = Judge(Pool(samples), 0.95, return_range, is_anytime=False, chance_acts=True)
    return judge.entry(list(zip(weights, samples, strict=False)))


def crashes(generator, count, chance=0.02):
    return np.where(generator.random(count) < chance, -100, generator.uniform(9, 11, count))


def holds(found, truth):
    return found.status == "ok" and found.low <= truth <= found.high


def test_many_symmetric_returns_get_nearly_students_interval():
    returns = stats.norm.ppf(np.linspace(0.001, 0.999, 500))
    found, students = entry([sample(returns)]), stats.ttest_1samp(returns, 0).confidence_interval()
    assert found.low == pytest.approx(-found.high) and 1 < found.high / students.high < 1.01


def test_twenty_small_looks_at_skewed_returns_hold_together():
    generator, level = np.random.default_rng(0), level_of_look(0.95, 20)

    def is_held(costs):
        return -student_bound(-costs, level, costs.max() - costs.mean(), None) >= 1

    assert_covers([all(map(is_held, generator.chisquare(1, (20, 20)))) for _ in range(RUNS)])


def test_skewed_returns_are_covered_from_few_rollouts():
    generator = np.random.default_rng(0)
    assert_covers([holds(entry([sample(generator.exponential(size=20))]), 1) for _ in range(RUNS)])


@pytest.mark.parametrize(("count", "is_said"), [(20, True), (148, True), (149, False)])
def test_few_rollouts_say_how_likely_a_crash_was_missed(count, is_said):
    calm = [sample(crashes(np.random.default_rng(0), count, chance=0))]
    said = f"missed by {count} rollouts {stats.binom.pmf(0, count, 0.02):.0%} of the time"
    assert (said in " ".join(entry(calm).notes)) == is_said
    assert entry(calm, return_range=(-100, 11)).notes == ()


def test_a_crash_at_one_probe_widens_the_others():
    generator = np.random.default_rng(1)
    pools = ([sample(crashes(generator, 32)) for _ in range(8)] for _ in range(RUNS))
    assert_covers([holds(entry(samples), 7.8) for samples in pools])


@pytest.mark.parametrize("count", [1, 5, 40])
def test_a_range_makes_any_count_enough(count):
    generator = np.random.default_rng(count)
    samples = ([sample(crashes(generator, count))] for _ in range(RUNS))
    assert_covers([holds(entry(each, return_range=(-100, 11)), 7.8) for each in samples])


def test_policies_that_part_only_rarely_are_not_called_equal():
    generator, held = np.random.default_rng(2), []
    for _ in range(RUNS):
        first = generator.normal(size=100)
        second = np.where(generator.random(100) < 0.02, first - 2, first)
        held.append(holds(entry([sample(first), sample(second)], (1.0, -1.0)), 0.04))
    assert_covers(held)


def test_anytime_bounds_hold_over_all_counts_where_the_plain_one_does_not():
    generator, counts = np.random.default_rng(3), np.geomspace(20, 2_000, 12).astype(int)
    paths = generator.beta(2, 2, (150, counts[-1]))

    def always(bound):
        return [all(bound(path[:count]) <= 0.5 for count in counts) for path in paths]

    assert_covers(always(lambda x: student_bound(x, 0.8, 0, len(x) / 200)), level=0.9)
    assert_covers(always(lambda x: betting_bound(x, 0.8, 200)), level=0.9)
    assert np.mean(always(lambda x: student_bound(x, 0.8, 0, None))) < 0.8


def test_the_looks_of_a_run_share_one_error():
    spent = sum(1 - level_of_look(0.95, look) for look in range(1, 100_000))
    assert 0.0499 < spent < 0.05
