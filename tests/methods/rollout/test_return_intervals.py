"""The interval for a mean of recorded returns, and the range that it is given."""

import numpy as np
import pytest
from scipy import stats

import rlci
from rlci.methods.rollout.intervals import IntervalRule, mean_of_returns, with_timeout
from rlci.methods.rollout.records import EpisodeRecord, ReturnSample

from support import assert_covers

RUNS = 200


def interval(*returns, weights=(1.0,), **options):
    """The interval for the weighted sum of the first samples, which the others stand beside."""
    samples = [
        each if isinstance(each, ReturnSample) else ReturnSample.of(each) for each in returns
    ]
    return IntervalRule(samples, **options).interval(list(zip(weights, samples, strict=False)))


def check_coverage(found, truth, max_width):
    found = list(found)
    held = [each.status == "ok" and each.low <= truth <= each.high for each in found]
    assert_covers(held, widths=[each.high - each.low for each in found], max_width=max_width)


def crashes(generator, count, chance=0.02):
    """Returns of about 10, but of -100 with probability `chance`. At 2% their mean is 7.8."""
    return np.where(generator.random(count) < chance, -100, generator.uniform(9, 11, count))


def crash_width(count):
    """How far Clopper and Pearson's bound lies below 10 if no crash was seen."""
    return 110 * (1 - 0.025 ** (1 / count))


@pytest.mark.parametrize(("successes", "count"), [(0, 1), (1, 1), (3, 12), (19, 20), (7, 5_000)])
@pytest.mark.parametrize("level", [0.5, 0.95, 1 - 1e-9])
def test_two_outcomes_get_clopper_and_pearsons_interval(successes, count, level):
    found = interval(np.arange(count) < successes, level=level, return_range=(0, 1))
    expected = stats.binomtest(successes, count).proportion_ci(level)
    assert found.status == "ok" and (found.low, found.high) == pytest.approx(expected, abs=1e-8)


def test_common_outcomes_need_no_range_for_that():
    found = interval(np.arange(50) < 15)
    assert (found.low, found.high) == pytest.approx(stats.binomtest(15, 50).proportion_ci())


def test_a_very_low_level_still_has_bounds():
    returns = np.append(np.ones(19), 0)
    assert interval(returns, level=1e-9)[:3] == interval(returns, level=0.4)[:3]


def test_many_normal_returns_get_nearly_students_interval():
    returns = stats.norm.ppf(np.linspace(0.001, 0.999, 500))
    found, students = interval(returns), stats.ttest_1samp(returns, 0).confidence_interval()
    assert (
        found.low == pytest.approx(-found.high, rel=0.01) and 1 < found.high / students.high < 1.25
    )


def awkward_returns(generator, count):
    """A sample that lies at or near a seam: ties, two values, a lone outlier, or none of those."""
    values = generator.choice([0, 1, -13, 499, 500], generator.integers(1, 4))
    returns = generator.choice(values, count, p=generator.dirichlet(np.full(len(values), 0.3)))
    noise = generator.choice([0, 0, 1e-9, 0.01, 1]) * generator.normal(size=count)
    return returns + noise if returns.any() else returns + 1.0


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"is_anytime": True}, {"return_range": (-30, 520)}, {"weights": (1, -1)}]
)
def test_a_small_change_to_one_return_moves_the_bounds_by_little(options):
    generator = np.random.default_rng(0)
    for _ in range(100):
        count = generator.choice([20, 21, 50])
        returns, other = awkward_returns(generator, count), awkward_returns(generator, count)
        change = generator.choice([-1, 1]) * 10.0 ** generator.integers(-6, 1)
        changed = returns + change * (np.arange(count) == generator.integers(count))
        before, after = (interval(each, other, **options) for each in (returns, changed))
        assert before.status == after.status == "ok"
        assert max(abs(after.low - before.low), abs(after.high - before.high)) < 12 * abs(change)


def test_equal_returns_allow_for_an_episode_that_earns_nothing():
    full, lowest = np.full(20, 500.0), 500 * 0.025 ** (1 / 20)
    assert (interval(full).low, interval(full).high) == pytest.approx((lowest, 500))
    nearly = interval(np.append(full[1:], 499))
    assert nearly.low == pytest.approx(lowest, abs=4) and nearly.high < 500
    # Equal costs may be lower in a lucky episode, or a fifth higher in an unlucky one.
    unseen = 1 - 0.025 ** (1 / 20)
    assert interval(-full)[1:3] == pytest.approx((-500 - 100 * unseen, -lowest))


def test_returns_that_vary_still_allow_for_an_episode_that_earns_nothing():
    returns = 500 + 10 * np.random.default_rng(0).normal(size=30)
    assert interval(returns).low == interval(returns, return_range=(0, 1_000)).low < 445


def test_returns_of_zero_show_nothing_unless_another_sample_earned_something():
    assert interval(np.zeros(100)).status == "sparse"
    found = interval(np.zeros(100), np.arange(100) < 2)
    assert (found.low, found.high) == pytest.approx((0, 1 - 0.025 ** (1 / 100)))


def test_a_crash_at_one_probe_widens_the_others():
    generator = np.random.default_rng(1)
    found = (interval(*crashes(generator, (8, 32))) for _ in range(RUNS))
    check_coverage(found, 7.8, max_width=2 * crash_width(32))


def test_a_probe_with_another_mean_does_not_widen_the_others():
    near, far = np.random.default_rng(0).normal([[20], [100]], 2, (2, 50))
    alone, beside = interval(near), interval(near, far)
    assert beside.high - beside.low < 1.1 * (alone.high - alone.low)


def test_a_crash_that_training_saw_is_allowed_for():
    generator = np.random.default_rng(2)
    found = (mean_of_returns(crashes(generator, 20), seen=(-100, 11)) for _ in range(RUNS))
    check_coverage(found, 7.8, max_width=1.1 * crash_width(20))


@pytest.mark.parametrize("count", [1, 5, 40])
def test_a_range_makes_any_count_enough(count):
    generator = np.random.default_rng(count)
    found = (interval(crashes(generator, count), return_range=(-100, 11)) for _ in range(RUNS))
    check_coverage(found, 7.8, max_width=1.6 * crash_width(count))
    assert interval(crashes(generator, count)).status == ("ok" if count >= 20 else "sparse")


def test_the_result_names_its_range_and_what_may_lie_beyond():
    calm = np.linspace(10, 20, 148)
    assert "in the range 0 to 20.3, chosen from" in " ".join(mean_of_returns(calm).notes)
    assert "no such crash 67% of the time" in " ".join(mean_of_returns(calm[::7][:20]).notes)
    assert "no such crash" in " ".join(mean_of_returns(calm).notes)
    assert "no such crash" not in " ".join(mean_of_returns(np.append(calm, 15)).notes)
    (note,) = mean_of_returns(calm, return_range=(-100, 20)).notes
    assert "in the range -100 to 20, which follows from return_range" in note


def test_a_return_outside_the_stated_range_is_flagged():
    found = mean_of_returns([1, 2, 30], return_range=(0, 10))
    assert found.status == "unverified" and "30 lies outside return_range" in found.notes[0]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_return_that_is_not_finite_is_flagged_and_spoils_no_other_sample(bad):
    good, spoiled = np.linspace(1, 2, 20), np.append(np.ones(19), bad)
    with np.errstate(invalid="ignore"):
        assert interval(spoiled, good).status == "unverified"
    assert interval(good, spoiled) == interval(good)


def test_policies_that_rarely_part_are_covered_and_pairing_still_helps():
    generator, found = np.random.default_rng(3), []
    for _ in range(RUNS):
        start = generator.random(30)
        first, second = (100 * (start < reach) - 20 * reach * start for reach in (0.61, 0.6))
        found.append(interval(first, second, weights=(1, -1)))
    check_coverage(found, 0.9, max_width=2 * 2 * np.sqrt(2 / 30) * 49)


def test_a_sure_gain_between_very_different_policies_is_clear():
    good, bad = np.random.default_rng(0).normal([[500], [20]], 10, (2, 20))
    assert interval(good, bad, weights=(1, -1)).low > 0.8 * 480


def test_cut_off_steps_widen_the_bounds_by_what_they_could_have_earned():
    returns = np.linspace(10, 20, 50)
    plain, cut = interval(returns), interval(ReturnSample.of(returns, above=np.full(50, 3.0)))
    assert cut.high == pytest.approx(plain.high + 3, abs=0.1) and cut.floor == 1.5
    assert any("cut off" in note for note in cut.notes)


def test_members_of_a_vector_environment_weigh_the_same_however_often_they_ran():
    generator, members = np.random.default_rng(5), np.repeat([0, 1], [45, 15])
    samples = (generator.normal(10 * members, 5) for _ in range(RUNS))
    found = [interval(ReturnSample.of(each, members=members)) for each in samples]
    assert np.mean([each.estimate for each in found]) == pytest.approx(5, abs=0.2)
    # Half of the weight rests on 15 episodes, which may have missed a return 45 from the mean.
    normal, unseen = 2 * 1.96 * 2.5 * np.sqrt(1 / 45 + 1 / 15), 45 * (1 - 0.025 ** (1 / 15)) / 2
    check_coverage(found, 5, max_width=normal + 1.2 * unseen)


def test_differences_between_members_are_not_taken_for_noise():
    members = np.arange(200) % 4
    returns = np.array([5, 20, 40, 60])[members] + np.random.default_rng(0).integers(3, size=200)
    found = interval(ReturnSample.of(returns, members=members))
    assert (
        found.low < 32.25 < found.high and found.high - found.low < 1.96 * returns.std() / 200**0.5
    )


def test_slots_that_repeat_an_episode_count_once():
    returns = np.random.default_rng(0).uniform(0, 10, 25)
    repeated = ReturnSample.of(np.tile(returns, 8), groups=np.tile(np.arange(25), 8))
    assert interval(repeated)[:3] == pytest.approx(interval(returns)[:3])
    assert interval(repeated).rollouts == 25
    assert interval(ReturnSample.of(repeated.returns, groups=np.arange(200) % 5)).status == "sparse"


@pytest.mark.parametrize("mean", [-50, 0, 50])
def test_plain_episodes_get_the_interval_of_plain_numbers(mean):
    returns = np.random.default_rng(0).normal(mean, 10, 40)
    found, plain = mean_of_returns(returns), rlci.mean_interval(returns)
    assert (found.low, found.high) == (plain.low, plain.high)


def test_a_cost_for_each_step_may_be_paid_until_the_time_limit():
    def lowest(returns, **known):
        record = EpisodeRecord(returns, *np.zeros((4, len(returns))), **known)
        return interval(with_timeout(record).return_sample()).limits[0]

    steps = np.arange(20) % 5 + 6.0
    assert lowest(-steps, first_reward=-1, time_limit=50) == -50
    assert lowest(20 - steps, first_reward=-1, time_limit=200) == -200
    assert lowest(-steps, first_reward=-1) == -12
    assert lowest(-steps, first_reward=-0.77, time_limit=50) == -12


def correlated(generator, count, correlation):
    """A stationary AR(1) series with mean 0 and variance 1."""
    series = generator.normal(size=count)
    for step in range(1, count):
        series[step] = correlation * series[step - 1] + np.sqrt(1 - correlation**2) * series[step]
    return series


@pytest.mark.slow
def test_dependent_episodes_are_allowed_for():
    generator = np.random.default_rng(6)
    series = [correlated(generator, 400, 0.7) for _ in range(RUNS)]
    found = (mean_of_returns(each, is_dependent=True) for each in series)
    check_coverage(found, 0, max_width=2 * 2.57 * np.sqrt(1.7 / 0.3 / 400))
    assert np.mean([0 in mean_of_returns(each) for each in series]) < 0.8


def test_drifting_episodes_are_flagged_and_independent_ones_are_not():
    generator = np.random.default_rng(7)
    noisy_trend = np.sin(2 * np.pi * np.arange(100) / 365) + generator.normal(0, 0.3, 100)
    sticky = [correlated(generator, 150, 0.92) for _ in range(20)]
    for returns in (noisy_trend, *sticky):
        assert mean_of_returns(returns, is_dependent=True).status == "unverified"
    found = [mean_of_returns(each, is_dependent=True) for each in generator.normal(size=(RUNS, 20))]
    assert np.mean([each.status == "ok" for each in found]) > 0.96
    assert mean_of_returns(np.full(50, 0.1), is_dependent=True).status == "ok"
