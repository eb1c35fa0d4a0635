"""The bounds on a mean within a range, and the range that is assumed."""

import numpy as np
import pytest
from scipy import stats

from rlci.methods.returns import bounds
from rlci.methods.returns.bounds import (
    assumed_range,
    betting_bound,
    gaffke_bound,
    level_of_evaluation,
)

from support import assert_covers


@pytest.mark.parametrize("count", [2, 5, 20, 60])
def test_the_bound_is_the_quantile_of_the_dirichlet_weighted_mean(count):
    generator = np.random.default_rng(count)
    for values in (generator.lognormal(size=count), 500 + generator.normal(size=count)):
        means = generator.dirichlet(np.ones(count + 1), 40_000) @ np.append(values, 0)
        error = np.sqrt(0.025 * 0.975 / len(means))
        assert np.mean(means < gaffke_bound(values, 0, 0.95)) == pytest.approx(0.025, abs=4 * error)


def test_the_margin_above_follows_a_long_upper_tail_and_not_a_full_score():
    tail = stats.expon.ppf(np.linspace(0.02, 0.98, 20))
    assert assumed_range(tail)[1] > 1.4 * tail.max()
    assert assumed_range(np.append(np.full(48, 500), [300, 400]))[1] < 500.1


@pytest.mark.slow
def test_the_confidence_sequence_holds_over_all_counts_where_the_single_bound_does_not():
    generator, counts = np.random.default_rng(4), np.geomspace(20, 2_000, 10).astype(int)
    paths = generator.beta(2, 2, (100, counts[-1]))

    def always(bound):
        return [all(bound(path[:count]) <= 0.5 for count in counts) for path in paths]

    widths = [2 * (0.5 - betting_bound(path[:200], (0, 1), 0.6, 200)) for path in paths]
    hoeffding = 2 * np.sqrt(2 * np.log(1 / 0.2) * 0.05 / 200)
    held = always(lambda values: betting_bound(values, (0, 1), 0.6, 200))
    assert_covers(held, level=0.8, widths=widths, max_width=1.3 * hoeffding)
    assert np.mean(always(lambda values: gaffke_bound(values, 0, 0.6))) < 0.6


def test_the_evaluations_of_a_run_share_one_error_rate():
    spent = sum(1 - level_of_evaluation(0.95, number) for number in range(1, 100_000))
    assert 0.0499 < spent < 0.05


def test_grouping_many_values_leaves_the_bound_as_it_is(monkeypatch):
    generator = np.random.default_rng(0)
    samples = (
        generator.lognormal(0, 3, 30_000) * (generator.random(30_000) < 0.3),
        generator.normal(500, 1, 30_000),
    )
    grouped = [each.mean() - gaffke_bound(each, 0, 0.95) for each in samples]
    monkeypatch.setattr(bounds, "_MOST_POINTS", np.inf)
    assert grouped == pytest.approx(
        [x.mean() - gaffke_bound(x, 0, 0.95) for x in samples], rel=1e-4
    )


def test_the_margins_shrink_as_the_sample_grows():
    costs = np.array([-10.0, -8, -6, -2])
    few, many = (assumed_range(np.tile(costs, copies)) for copies in (5, 50))
    assert few[0] == pytest.approx(-12) and many[0] == pytest.approx(-10.2)
    assert few[1] + 2 == pytest.approx(10 * (many[1] + 2))


def test_without_a_plan_the_sequence_narrows_to_a_slight_gap():
    wins = 1.0 * (np.arange(1_000_000) % 1_000 < 503)
    assert 0.5 < betting_bound(wins, (0, 1), 0.95) < 0.503


def test_fair_pairs_are_ever_decided_in_under_one_run_in_twenty():
    # The exact chance that the wins ever reach the fewest that decide, on either side.
    undecided, fewest = np.ones(1), 1
    for count in range(1, 1_001):
        undecided = np.convolve(undecided, [0.5, 0.5])
        outcomes, counts = np.array([0.0, 1.0]), np.array([count - fewest, fewest])
        if betting_bound(outcomes, (0, 1), 0.95, counts=counts) <= 0.5:
            fewest += 1
        undecided[fewest:] = undecided[: count + 1 - fewest] = 0
    assert 0.03 < 1 - undecided.sum() < 0.05
