"""The ranges for single returns, and the critic's bias, on states whose returns are known."""

import numpy as np
import pytest
from scipy import stats

from rlci.core.notes import WARNING, Note
from rlci.methods.rollout.calibration import calibrate, calibration_bias
from rlci.methods.rollout.prediction import ReturnPredictor
from rlci.methods.rollout.records import EpisodeRecord
from rlci.methods.rollout.visited import VisitedStates

from support import assert_covers


def record_of(visited, **others):
    lengths = np.bincount(visited.episodes)
    unknown, endings = np.full(len(lengths), np.nan), np.full(len(lengths), "terminated")
    return EpisodeRecord(unknown, lengths, endings, unknown, unknown, visited=visited, **others)


def predictor(observations, values, returns, units):
    return ReturnPredictor(observations, values, returns, np.ones(len(returns)), units)


def test_the_range_is_narrow_where_returns_are_and_wide_where_they_are_not():
    generator, hits, widths = np.random.default_rng(0), [], []

    def draw(count):
        x = generator.uniform(-1, 1, (count, 1))
        return x, 10 * np.sin(3 * x[:, 0]) + generator.normal(0, np.where(x[:, 0] > 0, 1, 0.1))

    for _ in range(20):
        (x, returns), (fresh, truth) = draw(600), draw(400)
        fitted = predictor(x, 0 * returns, returns, np.arange(600) // 4)
        estimate, half_width, _ = fitted.predict(fresh, 0 * truth, 400, 0.95)
        hits.append(np.sum(abs(truth - estimate) <= half_width))
        widths.append([np.median(half_width[side * fresh[:, 0] > 0]) for side in (-1, 1)])
    calm, noisy = np.transpose(widths)
    assert_covers(hits, np.full(20, 400), widths=noisy, max_width=1.25 * 1.96)
    assert calm.max() < noisy.min() / 2


def test_states_of_one_episode_do_not_vouch_for_each_other():
    """Each episode stays in one place and has its own luck, which its neighbours give away."""
    generator, hits, widths = np.random.default_rng(1), [], []
    units = np.arange(1_200) // 30
    for _ in range(20):
        places, luck = generator.normal(size=(2, 40))
        x = (places[units] + generator.normal(0, 1e-3, 1_200))[:, None]
        fresh, truth = generator.normal(size=(2, 200))
        found = predictor(x, None, luck[units], units).predict(fresh[:, None], None, 200, 0.9)
        hits.append(np.sum(abs(truth - found.estimate) <= found.half_width))
        widths.append(found.half_width)
    assert_covers(hits, np.full(20, 200), 0.9, widths=widths, max_width=1.25 * stats.norm.ppf(0.95))


def test_useless_observations_leave_the_range_no_wider_than_the_error_bound():
    generator = np.random.default_rng(2)
    x, returns = generator.normal(size=(900, 3)), generator.normal(size=900)
    visited = VisitedStates(np.arange(900) // 30, 0 * returns, returns, None, None, x, x[0])
    found = calibrate(record_of(visited), 0.95)
    result = found.predict_interval(x[:300] + 0.01, values=np.zeros(300))
    assert np.median(result.half_width) <= 1.001 * found.error_bound


def test_a_few_wild_states_do_not_widen_the_ranges_of_all_others():
    generator = np.random.default_rng(7)
    x = generator.uniform(0, 1, (2_000, 1))
    is_wild = x[:, 0] > 0.9
    # In the calm part a rare miss is ten thousand times the usual one, which inflates the factor.
    noise = np.where(is_wild, 100, np.where(generator.random(2_000) < 0.01, 1, 1e-4))
    fitted = predictor(x, None, generator.normal(0, noise), np.arange(2_000) // 50)
    assert np.median(fitted.predict(x[~is_wild], None, sum(~is_wild), 0.97).half_width) < 10


def test_many_coordinates_are_reduced_and_a_state_off_their_plane_is_unvisited():
    generator = np.random.default_rng(3)
    hidden, mixing = generator.normal(size=(1_100, 2)), generator.normal(size=(2, 30))
    x, returns = hidden @ mixing, np.sin(hidden[:, 0]) + hidden[:, 1]
    fitted = predictor(x[:1_000], None, returns[:1_000], np.arange(1_000) // 10)
    near = fitted.predict(x[1_000:], None, 100, 0.95)
    assert near.is_visited.mean() > 0.95 and np.median(near.half_width) < 0.1 * returns.std()
    across = np.linalg.svd(mixing / x[:1_000].std(axis=0))[2][-1] * x[:1_000].std(axis=0)
    assert not fitted.predict(x[1_000:] + across, None, 100, 0.95).is_visited.any()


def test_a_change_in_a_number_that_never_varied_is_unvisited():
    x = np.c_[np.linspace(0, 1, 200), np.full(200, 7.0)]
    fitted = predictor(x, None, x[:, 0], np.arange(200) % 20)
    found = fitted.predict(np.array([[0.5, 7.0], [0.5, 7.000001], [0.5, 7.1]]), None, 3, 0.95)
    assert found.is_visited.tolist() == [True, True, False]


@pytest.mark.parametrize(("groups", "status"), [(None, "ok"), (np.arange(40) // 8, "sparse")])
def test_episodes_that_repeat_each_other_count_once(groups, status):
    x = np.random.default_rng(4).normal(size=(40, 1))
    visited = VisitedStates(np.arange(40), x[:, 0], 2 * x[:, 0], None, None, x, x[0])
    found = calibrate(record_of(visited, groups=groups), 0.95)
    assert found.predict_interval(x[0], values=x[0]).status == found.bias.status == status
    assert np.isfinite(found.error_bound) == (status == "ok")


@pytest.mark.parametrize("doubt", [{"findings": ("It carries over.",)}, {"is_dependent": True}])
def test_doubtful_episodes_give_unverified_ranges(doubt):
    x = np.random.default_rng(5).normal(size=(40, 1))
    visited = VisitedStates(np.arange(40), None, x[:, 0], None, None, x, x[0])
    assert (
        calibrate(record_of(visited, **doubt), 0.95).predict_interval(x[0]).status == "unverified"
    )


def test_a_runs_doubt_flags_the_ranges_and_its_warning_is_only_repeated():
    x, warning = np.random.default_rng(5).normal(size=(40, 1)), Note("It has learned.", WARNING)
    record = record_of(VisitedStates(np.arange(40), None, x[:, 0], None, None, x, x[0]))
    warned = calibrate(record, 0.95, notes=[warning]).predict_interval(x[0])
    assert warned.status == "ok" and warning in warned.notes
    assert calibrate(record, 0.95, doubt="No.").predict_interval(x[0]).status == "unverified"


@pytest.mark.slow
def test_a_perfect_critic_is_not_said_to_overestimate_when_lengths_vary():
    """Each step pays 1 and ends the episode with chance 0.1, so every state is worth 10."""
    generator, found = np.random.default_rng(6), []
    for _ in range(500):
        lengths = generator.geometric(0.1, 20)
        returns = np.concatenate([np.arange(length, 0, -1.0) for length in lengths])
        visited = VisitedStates(np.repeat(np.arange(20), lengths), 0 * returns + 10, returns)
        found.append(calibration_bias(record_of(visited), 0.95))
    ideal = 2 * 1.96 * np.std([each.estimate for each in found])
    widths = [2 * each.half_width for each in found]
    assert_covers([0 in each for each in found], widths=widths, max_width=3 * ideal)
    assert np.mean([each.low > 0 for each in found]) < 0.025 + 3 * np.sqrt(0.025 / 500)
