"""The interval for a new policy's value, against closed forms and exact values."""

import itertools
import math

import numpy as np
import pytest
from scipy.stats import binomtest

from rlci.methods.returns.off_policy import Decisions, _return_limits, _sum_episodes, weighted_value


def value(target, propensity, rewards, length=1, gamma=1.0, **options):
    columns = (
        np.ravel(each).astype(float) for each in np.broadcast_arrays(target, propensity, rewards)
    )
    target, propensity, rewards = columns
    lengths = np.full(len(rewards) // length, length) if np.ndim(length) == 0 else length
    with np.errstate(divide="ignore"):
        decisions = Decisions(np.log(target), np.log(propensity), rewards, lengths)
    return weighted_value(decisions, gamma, 0.95, **options)


def coin_flips(generator, shape, logging, new):
    """Action 1 pays with probability 0.7, and action 0 with 0.2."""
    action = generator.random(shape) < logging
    rewards = generator.random(shape) < np.where(action, 0.7, 0.2)
    return np.where(action, new, 1 - new), np.where(action, logging, 1 - logging), rewards


def test_the_logging_policy_itself_gets_clopper_and_pearsons_interval():
    result = value(0.3, 0.3, np.arange(200) < 90)
    assert (result.low, result.high) == pytest.approx(binomtest(90, 200).proportion_ci())
    assert (result.estimate, result.effective_sample_size) == pytest.approx((0.45, 200))
    assert (result.status, result.uncovered) == ("ok", 0)
    gain = value(0.3, 0.3, np.arange(200) < 90, minus_behavior=True)
    assert (gain.estimate, gain.high) == pytest.approx((0, 1 - 0.025 ** (1 / 200)))


def test_a_bandits_estimate_and_sample_size_are_the_textbooks():
    target, propensity, rewards = coin_flips(np.random.default_rng(0), 500, 0.3, 0.9)
    result, weights = value(target, propensity, 3 * rewards - 1), target / propensity
    assert result.estimate == pytest.approx(np.average(3 * rewards - 1, weights=weights))
    assert result.effective_sample_size == pytest.approx(weights.sum() ** 2 / (weights**2).sum())


@pytest.mark.parametrize("gamma", [1.0, 0.6])
@pytest.mark.parametrize("pays", [(1.0, 3.0), (-2.0, 1.0), (-3.0, -1.0)])
@pytest.mark.parametrize("can_stop", [False, True])
@pytest.mark.parametrize("has_return_range", [False, True])
def test_both_sums_are_unbiased_and_never_negative(gamma, pays, can_stop, has_return_range):
    """Every episode of up to three steps is listed; with `can_stop`, action 0 ends it."""
    episodes = list(itertools.product((0, 1), repeat=3))
    episodes = [(0,), (1, 0), (1, 1, 0), (1, 1, 1)] if can_stop else episodes
    logging, new, pays = np.array([0.4, 0.6]), np.array([0.1, 0.9]), np.array(pays)
    returns = np.array([pays[[*each]] @ gamma ** np.arange(len(each)) for each in episodes])
    chances = [np.array([policy[[*each]].prod() for each in episodes]) for policy in (logging, new)]
    actions, lengths = np.concatenate(episodes), np.array(list(map(len, episodes)))
    decisions = Decisions(np.log(new[actions]), np.log(logging[actions]), pays[actions], lengths)
    return_range = (returns.min(), returns.max()) if has_return_range else None
    limits, _ = _return_limits(decisions, gamma, tuple(pays), return_range, None)
    ratios = (new / logging)[actions]
    rises, falls, *_ = _sum_episodes(ratios, pays[actions], lengths, gamma, *limits)
    assert min(rises.min(), falls.min()) > -1e-12
    assert limits.lowest + chances[0] @ rises == pytest.approx(chances[1] @ returns)
    assert limits.highest - chances[0] @ falls == pytest.approx(chances[1] @ returns)


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "logging"), [(1, 0.4), (1, 0.002), (5, 0.6)])
def test_coverage_of_the_value_and_the_gain_without_false_alarms(steps, logging):
    runs, generator, held, statuses = 200, np.random.default_rng(1), [], []
    truth, behavior = (steps * (0.2 + 0.5 * p) for p in (0.8, logging))
    for _ in range(runs):
        log = coin_flips(generator, (300, steps), logging, 0.8)
        result, gain = value(*log, steps), value(*log, steps, minus_behavior=True)
        held.append([truth in result, truth - behavior in gain])
        statuses.append(result.status)
    assert np.min(np.mean(held, axis=0)) > 0.95 - 2 * math.sqrt(0.05 * 0.95 / runs)
    assert statuses.count("ok" if logging > 0.1 else "sparse") >= runs - 2


def test_a_mean_weight_above_one_by_chance_does_not_close_the_interval():
    action = np.arange(1_000) < 130  # 100 are expected.
    rewards = np.arange(1_000) % 2
    result = value(1.0 * action, np.where(action, 0.1, 0.9), rewards)
    assert result.status == "ok"
    assert result.half_width > 1.96 * math.sqrt(0.25 / 130)


@pytest.mark.parametrize("factor", [0.5, 0.9, 1.15, 2, 100])
def test_weights_whose_mean_cannot_be_one_are_unverified(factor):
    target, propensity, rewards = coin_flips(np.random.default_rng(2), 5_000, 0.4, 0.7)
    result = value(target, factor * propensity, rewards)
    assert result.status == "unverified"
    assert "propensity=" in result.advice["unverified"]


def test_rounded_propensities_are_not_doubted_in_a_large_log():
    assert value(1 / 3, 0.333, np.arange(50_000) % 2).status == "ok"


def test_actions_that_the_log_never_takes_are_reported_and_allowed_any_reward():
    result = value(0.35, 0.5, np.arange(4_000) % 2)  # A third action gets the other 30%.
    assert (result.status, result.uncovered) == ("unverified", pytest.approx(0.3))
    assert [0.35, 0.65] in result
    assert "does not cover about 30%" in repr(result)


def test_a_log_without_any_of_the_new_policys_actions_says_nothing():
    result = value(0.0, 0.999, np.arange(100) % 2)
    assert (result.low, result.high, result.status, result.uncovered) == (0, 1, "sparse", 1)
    assert math.isnan(result.estimate)


def test_long_horizons_are_sparse_unless_the_discount_shortens_them():
    log = coin_flips(np.random.default_rng(3), (500, 2_000), 0.5, 0.8)
    result = value(*log, 2_000)
    assert result.status == "sparse"
    assert "multiply along an episode" in repr(result)
    assert 2_000 * 0.6 in result
    discounted = value(*log, 2_000, gamma=0.5)
    assert discounted.status == "ok"
    assert 2 * 0.6 in discounted


def test_weights_that_overflow_give_a_flagged_result():
    result = value(1.0, 1e-30, np.arange(3_000) % 2, 100)
    assert result.status == "unverified"
    assert np.isfinite([result.low, result.high]).all()


def test_rewards_at_the_end_alone_bound_the_return_unless_a_range_is_given():
    target, propensity, rewards = coin_flips(np.random.default_rng(4), (2_000, 10), 0.5, 0.6)
    rewards[:, :-1] = False
    result = value(target, propensity, rewards, 10, reward_range=(0, 1))
    assert "Only the last step" in repr(result)
    assert 0.5 in result
    stated = value(target, propensity, rewards, 10, reward_range=(0, 1), return_range=(0, 10))
    assert stated.half_width > 2 * result.half_width


def test_a_longer_horizon_raises_only_the_upper_bound():
    log = coin_flips(np.random.default_rng(5), (300, 5), 0.5, 0.6)
    result, longer = value(*log, 5), value(*log, 5, horizon=10**10)
    assert longer.high > result.high + 1
    assert longer.low <= result.low
    with pytest.raises(ValueError, match="raise horizon="):
        value(*log, 5, horizon=4)
    with pytest.raises(ValueError, match="outside return_range"):
        value(*log, 5, return_range=(0, 2))


def test_rewards_that_are_all_zero_need_a_range():
    assert (result := value(0.5, 0.5, np.zeros(100))).status == "sparse"
    assert result.high == math.inf
    stated = value(0.5, 0.5, np.zeros(100), reward_range=(0, 1))
    assert (stated.status, stated.high) == ("ok", pytest.approx(1 - 0.025**0.01))
