"""Martingale tests ("testing by betting") of whether a context predicts the residuals.

Before each step the test predicts its residual e by h, the mean of the earlier residuals with the
same label. That prediction is the bet, and x = h e is its gain. If the context predicts nothing,
the total gain G is a martingale, however the agent chooses its actions. With the variance proxy
V = sum(x^2 + 2 h^2) / 3, the wealth exp(s G - s^2 V / 2) has a mean of at most 1, for any stake s
and any distribution of the residuals (Delyon's inequality). At the best stake its logarithm is
z^2 / 2 with z = G / sqrt(V), so every statistic here is reported as such a z.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rlci.core.compiled import compiled_in_place
from rlci.core.data import TERMINAL
from rlci.methods.checks.residuals import (
    CLOCK,
    REWARD,
    UNSEEN,
    Context,
    LabeledOutcomes,
    Residuals,
    contexts_of,
    discounted_values,
    residuals_of,
    safe_divisor,
)
from rlci.methods.checks.sample import OrderedSteps
from rlci.methods.tabular.counts import TransitionCounts

#: A test fails at this z. One statistic reaches it by chance less than 4 times in a million, and
#: a run has a few hundred of them.
FAILING_Z = 5.0
#: With fewer labeled steps than this, no statistic could reach `FAILING_Z`.
MIN_STEPS = 30


class Finding(NamedTuple):
    """The result of testing one context.

    Attributes:
        assumption, context: Their names.
        z: The largest of the test's statistics.
        suspects: If the test failed, the steps of the pairs that account for it, labeled with
            their context. None if it passed.
        correlates_visits: As for `Context`.
        limit: The step at which all the longest episodes terminated, if that is the failure.
    """

    assumption: str
    context: str
    z: float
    suspects: LabeledOutcomes | None = None
    correlates_visits: bool = False
    limit: int | None = None


class _ByTime(NamedTuple):
    """The `order` that sorts `Residuals` by time, and their `values` and `groups` in that order."""

    order: np.ndarray
    values: np.ndarray
    groups: np.ndarray


def find_in_steps(steps: OrderedSteps, actions: int, gamma: float) -> list[Finding] | None:
    """A finding for each context with enough steps, or None if no outcome ever varied."""
    residuals = residuals_of(steps, actions, gamma)
    if not residuals.values.any():
        return None
    positions = np.full(len(steps.pairs), -1, np.int32)
    positions[residuals.rows] = np.arange(len(residuals.rows))
    # The bets across pairs go through the steps in time order, which is far quicker on a copy.
    order = positions[positions >= 0]
    by_time = _ByTime(order, residuals.values.take(order, axis=0), residuals.groups.take(order))
    found = [
        _find_in_context(steps, residuals, context, by_time)
        for context in contexts_of(steps, residuals, actions)
        if np.count_nonzero(context.labels != UNSEEN) >= MIN_STEPS
    ]
    if (z := _time_limit_z(steps)) >= FAILING_Z:
        limit = int(steps.elapsed.max()) + 1
        last = steps.elapsed == limit - 1
        rows = np.flatnonzero(np.isin(steps.pairs, steps.pairs[last]))
        suspects = LabeledOutcomes.of_steps(steps, rows, last[rows].astype(int))
        found.append(Finding(CLOCK, "the last step", z, suspects, limit=limit))
    return found


def find_in_parts(
    parts: list[TransitionCounts], gamma: float, assumption: str, name: str
) -> Finding:
    """The finding on whether outcomes differ between `parts`, none of which may be empty."""
    outcomes = LabeledOutcomes.of_parts(parts)
    groups = np.unique(outcomes.pairs, return_inverse=True)[1]
    next_values = discounted_values(TransitionCounts.pooled(parts), outcomes.next_states, gamma)
    z, blamed = _run_and_blame(_test_of_parts(outcomes, groups, next_values), groups.max() + 1)
    if blamed is None:
        return Finding(assumption, name, z)
    suspects = LabeledOutcomes._make(each[blamed[groups]] for each in outcomes)
    return Finding(assumption, name, z, suspects, correlates_visits=True)


def _find_in_context(
    steps: OrderedSteps, residuals: Residuals, context: Context, by_time: _ByTime
) -> Finding:
    test = _test_of_steps(residuals, context.labels, by_time)
    z, blamed = _run_and_blame(test, len(residuals.visits))
    if blamed is None:
        return Finding(context.assumption, context.name, z)
    chosen = blamed[residuals.groups] & (context.labels != UNSEEN)
    suspects = LabeledOutcomes.of_steps(steps, residuals.rows[chosen], context.labels[chosen])
    return Finding(context.assumption, context.name, z, suspects, context.correlates_visits)


#: Takes booleans that say which pairs to include. Returns their joint z, and each pair's own log
#: wealth.
_Test = Callable[[np.ndarray], tuple[float, np.ndarray]]

#: Some pairs account for a failure if the z of the others is below this, as it is in sound data.
#: It is well below `FAILING_Z`, or a slight drift in every pair could be blamed on the few where it
#: shows most, and so be judged harmless.
_EXPLAINED_Z = 3.5
#: Borderline pairs may be left out of those others: one in this many, and at most `_MAX_LEFT_OUT`.
#: Leaving out many of the highest would hide a slight shift in all of them.
_PAIRS_PER_LEFT_OUT, _MAX_LEFT_OUT = 30, 16


def _run_and_blame(test: _Test, pairs: int) -> tuple[float, np.ndarray | None]:
    """The z of `test` and, if it fails, booleans that say which pairs are to blame.

    Those are the pairs that stand out by themselves, provided that the others then pass. Otherwise
    the fault is spread too widely to locate, and every pair is blamed.
    """
    every_pair = np.ones(pairs, bool)
    z, log_wealth = test(every_pair)
    if z < FAILING_Z:
        return z, None
    ranks = np.argsort(np.argsort(-log_wealth))
    stands_out = log_wealth > np.log(pairs)  # By chance, less than one pair does on average.
    borderline = min(pairs // _PAIRS_PER_LEFT_OUT, _MAX_LEFT_OUT)
    for left_out in {0, borderline} if stands_out.any() else ():
        others = ranks >= stands_out.sum() + left_out
        if others.any() and test(others)[0] < _EXPLAINED_Z:
            return z, stands_out
    return z, every_pair


#: A bet is the mean of the earlier residuals, shrunk as if this many zeros had come first.
PRIOR_STEPS = 10.0
#: Centering makes a pair's residuals slightly negatively correlated, from which bets across pairs
#: gain up to about one bet for each pair. This many are subtracted.
_CENTERING_BETS = 2.0
#: Since they carry that cost, they wait until a label's mean is this many standard errors from 0.
_MIN_Z_TO_BET = 2.5
#: The stakes for a single pair's wealth. The low ones suit labels that differ in variance.
_STAKES = (1.0, 0.25, 0.06)
#: Prior probabilities that a pair is affected, for a fault in only some of the pairs.
_AFFECTED_SHARES = (0.3, 0.03, 0.003)


def _test_of_steps(residuals: Residuals, labels: np.ndarray, by_time: _ByTime) -> _Test:
    """The test of whether `labels` predict the residuals.

    It bets in two ways. Bets within a pair use that pair's own earlier steps, and find any
    dependence. Centering only makes a pair's labels look more alike, so they need no correction.
    Bets across pairs use the earlier steps of all pairs, and find a slight shift that many share.
    """
    values, groups, visits = residuals.values, residuals.groups, residuals.visits
    label_count, columns = max(labels.max(), 0) + 1, values.shape[1]

    def totals(included_labels: np.ndarray, across: bool) -> np.ndarray:
        result = np.zeros((len(visits), columns, 3))
        sums, owners = np.zeros((label_count, columns + 1)), np.full(label_count, -1)
        steps = values, groups, included_labels
        if across:
            steps = by_time.values, by_time.groups, included_labels.take(by_time.order)
        _bet(*steps, int(across), sums, owners, result)
        return np.moveaxis(result, -1, 0)

    def test(included: np.ndarray) -> tuple[float, np.ndarray]:
        shown = labels if included.all() else np.where(included[groups], labels, UNSEEN)
        gain, variance, _ = totals(shown, across=False)
        log_wealth = np.hstack([stake * gain - stake**2 * variance / 2 for stake in _STAKES])
        within = max(_z_of_total(gain, variance), _z_of_pairs(log_wealth))
        gain, variance, bets = totals(shown, across=True)
        # An error in a pair's estimated mean gains in proportion to the sum of the bets on that
        # pair, and a learner that drops unlucky actions gives these errors a common sign. So one
        # standard error of each pair's mean is subtracted.
        allowance = (np.abs(bets) + _CENTERING_BETS * np.sqrt(variance)) / np.sqrt(visits)[:, None]
        return max(within, _z_of_total(gain - allowance, variance)), log_wealth.max(axis=1)

    return test


@compiled_in_place
def _bet(
    values: np.ndarray,
    groups: np.ndarray,
    labels: np.ndarray,
    across: int,
    sums: np.ndarray,
    owners: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add the gain, the variance proxy and the sum of the bets to `totals[pair, column]`.

    `sums[label]` has the sum of the earlier residuals in each column, and then their number. Unless
    the bets are `across` pairs, it restarts with each pair; `owners[label]` is the pair it is for.
    """
    columns = REWARD + 1
    for row in range(len(labels)):
        if labels[row] < 0:
            continue
        label, group = np.uint32(labels[row]), np.uint32(groups[row])
        if not across and owners[label] != group:
            owners[label] = group
            for column in range(columns + 1):
                sums[label, column] = 0.0
        steps = sums[label, columns] + PRIOR_STEPS
        sums[label, columns] += 1.0
        weight, least = 1.0 / steps, across * _MIN_Z_TO_BET**2 * steps
        for column in range(columns):
            value, total = values[row, column], sums[label, column]
            sums[label, column] = total + value
            if value != 0.0 and total * total > least:
                bet = total * weight
                totals[group, column, 0] += bet * value
                totals[group, column, 1] += bet * bet * (value * value + 2.0) * (1 / 3)
                totals[group, column, 2] += bet


def _z_of_total(gain: np.ndarray, variance: np.ndarray) -> float:
    """The z of the gain summed over pairs (the rows), in the column where it is largest."""
    gain, variance = gain.sum(axis=0), variance.sum(axis=0)
    return float(max(gain[variance > 0] / np.sqrt(variance[variance > 0]), default=-math.inf))


def _z_of_pairs(log_wealth: np.ndarray) -> float:
    """The z of the pairs' (the rows') combined wealth, in the column where it is largest.

    The wealths are multiplied. They are also mixed with not betting at all, which keeps the losses
    of many sound pairs from hiding the gains of a few faulty ones.
    """
    mixtures = [
        np.logaddexp(math.log1p(-share), math.log(share) + log_wealth).sum(axis=0)
        for share in _AFFECTED_SHARES
    ]
    return _z_of_wealth(np.max([log_wealth.sum(axis=0), *mixtures]))


def _z_of_wealth(log_wealth: float) -> float:
    """The z whose tail bound, exp(-z^2 / 2), equals that of the wealth, 1 / wealth."""
    return math.sqrt(2 * max(log_wealth, 0))


def _time_limit_z(steps: OrderedSteps) -> float:
    """How unlikely it is by chance that all the longest episodes terminated at the same step."""
    longest = int(steps.elapsed.max())
    ended, last = steps.next_states == TERMINAL, steps.elapsed == longest
    if longest < 1 or not ended[last].all():
        return 0.0
    groups = np.unique(steps.pairs, return_inverse=True)[1]
    probability = np.bincount(groups, ended) / np.bincount(groups)
    # The second term is Bonferroni's correction, as any earlier step could have been the last.
    return _z_of_wealth(-np.log(probability[groups[last]]).sum() - math.log(longest + 1))


#: The precisions of the normal priors on a bet. Each suits a shift of 1 / sqrt(precision) standard
#: deviations.
_PRECISIONS = 8.0 ** np.arange(8)


def _test_of_parts(parts: LabeledOutcomes, groups: np.ndarray, next_values: np.ndarray) -> _Test:
    """The test of whether a pair's outcomes differ by label; `groups` numbers each row's pair.

    It makes one constant bet for each pair and label, and averages the wealth over a normal prior
    on that bet (the method of mixtures). That needs only sums, and so no order of the steps.
    """
    visits, shape = np.bincount(groups, parts.counts), (groups.max() + 1, parts.labels.max() + 1)
    cells = np.ravel_multi_index((groups, parts.labels), shape)

    def by_cell(numbers: np.ndarray | float) -> np.ndarray:
        return np.bincount(cells, parts.counts * numbers, math.prod(shape)).reshape(shape)

    counts, columns = by_cell(1.0), []
    for column in (parts.rewards + next_values, parts.rewards):
        mean = by_cell(column).sum(axis=1) / visits
        deviation = column - mean[groups]
        squares = by_cell(deviation**2 + parts.reward_variances)
        scale = safe_divisor(np.sqrt(squares.sum(axis=1) / visits), mean)[:, None]
        sums, varied = by_cell(deviation) / scale, counts * (scale < np.inf)
        columns.append((sums, (squares / scale**2 + 2 * varied) / 3, varied))
    log_wealth = np.column_stack(
        [
            _mixture_log_wealth(sums, variances, precision).sum(axis=1)
            for sums, variances, _ in columns
            for precision in _PRECISIONS
        ]
    )

    def test(included: np.ndarray) -> tuple[float, np.ndarray]:
        shared = (
            _z_of_shared_shift(*(each[included] for each in (*column, visits)))
            for column in columns
        )
        return max(_z_of_pairs(log_wealth[included]), *shared), log_wealth.max(axis=1)

    return test


def _mixture_log_wealth(sums: np.ndarray, variances: np.ndarray, precision: float) -> np.ndarray:
    """The log of the mean of exp(h sums - h^2 variances / 2), for h ~ Normal(0, 1 / precision)."""
    return (sums**2 / (variances + precision) - np.log1p(variances / precision)) / 2


def _z_of_shared_shift(
    sums: np.ndarray, variances: np.ndarray, counts: np.ndarray, visits: np.ndarray
) -> float:
    """The z of one bet for each label on all the pairs together. Arrays are (pairs, labels).

    As for the bets across pairs in `_test_of_steps`, the gain that one standard error of each
    pair's mean could explain is taken off.
    """
    total, variance = sums.sum(axis=0), variances.sum(axis=0)
    bets = total / np.maximum(variance, 1)
    if (gain := bets @ total) <= 0:
        return 0.0
    kept = max(1 - (np.abs(counts @ bets) / np.sqrt(visits)).sum() / gain, 0)
    wealths = (_mixture_log_wealth(kept * total, variance, each).sum() for each in _PRECISIONS)
    return _z_of_wealth(max(wealths))
