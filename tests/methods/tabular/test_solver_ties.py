"""The allowance for choosing actions, where many are tied and where none is."""

import numpy as np
import pytest
from scipy import sparse
from scipy.stats import norm

from rlci.core.data import TERMINAL
from rlci.core.options import Problem
from rlci.methods.tabular.bounds import Confidence
from rlci.methods.tabular.counts import TransitionCounts
from rlci.methods.tabular.intervals import PlugIn

from support import assert_covers

LAWS = {
    "normal": lambda generator, size: generator.standard_normal(size),
    "rare gains": lambda generator, size: (generator.random(size) < 0.01) - 0.01,
    "rare losses": lambda generator, size: 0.01 - (generator.random(size) < 0.01),
    "lognormal": lambda generator, size: generator.lognormal(size=size) - np.exp(0.5),
}


def sampled(seed, law, states, actions, visits, gap=0.0, branching=3):
    """Counts from a model whose first action is worth 0 and the others `-gap`, and its steps."""
    generator, counts = np.random.default_rng(seed), TransitionCounts(actions)
    pairs = np.repeat(np.arange(states * actions), visits)
    options = generator.integers(states, size=(states * actions, branching))
    reached = options[pairs, generator.integers(branching, size=len(pairs))]
    counts.add(pairs, reached, LAWS[law](generator, len(pairs)) - gap * (pairs % actions > 0))
    return counts, options


def table(counts, size, problem, level=0.95, **options):
    return PlugIn(counts, problem, **options).interval(
        sparse.eye_array(size, format="csr"), Confidence(level)
    )


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("actions", [2, 8])
def test_many_ties_are_covered_under_any_skew(law, actions):
    size, problem = 80 * actions, Problem(0.99)
    results = [table(sampled(s, law, 80, actions, 50)[0], size, problem) for s in range(20)]
    assert all((result.status == "ok").all() for result in results)
    assert np.mean([result.covers(0.0).mean() for result in results]) >= 0.93
    # The allowance is of the size of the bias, not a multiple of it.
    assert np.mean([r.low.mean() / r.estimate.mean() for r in results]) > (
        -3 if law == "rare losses" else -1
    )


@pytest.mark.slow
def test_a_large_model_with_few_draws_covers_its_ties():
    counts = sampled(0, "rare gains", 5_000, 25, 30)[0]
    some = sparse.eye_array(125_000, format="csr")[:5]
    result = PlugIn(counts, Problem(0.95)).interval(some, Confidence(0.95))
    assert (result.low < 0).all() and (result.low > -0.3 * result.estimate).all()


def test_soft_values_at_a_tie_are_covered():
    truth = 0.99 * 0.001 * np.log(8) / 0.01
    results = [
        table(sampled(seed, "rare gains", 40, 8, 50)[0], 320, Problem(0.99, 0.001))
        for seed in range(10)
    ]
    bias = np.mean([result.estimate for result in results]) - truth
    assert_covers(
        [result.covers(truth).mean() for result in results],
        widths=[result.high - result.low for result in results],
        max_width=4 * bias,
    )


@pytest.mark.slow
@pytest.mark.parametrize("gap", [0.0, 0.1, 0.3])
def test_a_policy_picked_on_the_same_data_is_covered(gap):
    held, widths = [], []
    for seed in range(20):
        counts, options = sampled(seed, "lognormal", 60, 4, 100, gap)
        plug_in = PlugIn(counts, Problem(0.99), policy="greedy")
        chosen, step = np.flatnonzero(plug_in.fit.policy), np.zeros((60, 60))
        np.add.at(step, (np.arange(60)[:, None], options[chosen]), 0.99 / 3)
        truth = np.linalg.solve(np.eye(60) - step, -gap * (chosen % 4 > 0)).mean()
        start = sparse.csr_array(np.full((1, 60), 1 / 60))
        result = plug_in.interval(start, Confidence(0.95), of_states=True)[0]
        held.append(truth in result)
        widths.append(result.high - result.low)
    # At a four-way tie the bias is 1.03 standard errors of a mean reward, at each of 100 steps.
    bias = 100 * 1.03 * (np.e * (np.e - 1) / 100) ** 0.5
    assert_covers(held, widths=widths, max_width=3 * bias)


def test_away_from_ties_choosing_costs_nothing():
    counts = sampled(0, "normal", 50, 4, 400, gap=2.0)[0]
    best = table(counts, 200, Problem(0.9))
    given = table(counts, 200, Problem(0.9, policy=np.array([[1.0, 0, 0, 0]])))
    np.testing.assert_allclose([best.low, best.high], [given.low, given.high], atol=1e-9)


@pytest.mark.parametrize("level", [0.95, 1 - 1e-4, 1 - 1e-8])
def test_a_rivals_unseen_upside_is_its_own_upper_bound(level):
    """State 1 pays 1 a tenth of the time, or by an action that has never paid in 25 tries."""
    counts, tries = TransitionCounts(2), 10_000
    counts.add(np.arange(2 * tries) % 2, np.ones(2 * tries, int), np.zeros(2 * tries))
    counts.add(np.full(tries, 2), np.full(tries, TERMINAL), 1.0 * (np.arange(tries) % 10 == 0))
    counts.add(np.full(25, 3), np.full(25, TERMINAL), np.zeros(25))
    result = table(counts, 4, Problem(0.9), level)
    chance = 1 - (1 - level) ** (1 / 25)
    assert result.high[0] == pytest.approx(0.9 * chance, rel=0.03)
    if level > 0.95:  # growing with z alone falls far short
        assert (
            result.high[0] > 1.2 * 0.9 * (1 - 0.05 ** (1 / 25)) * norm.isf((1 - level) / 2) / 1.96
        )
