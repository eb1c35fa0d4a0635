"""The tests of the Markov property and of stationarity.

If nothing predicts the noise, the winnings are a martingale whatever the behaviour does. With
`risk` the sum of (x^2 + 2 E x^2) / 3 over the bets' results x, `exp(s gain - s^2 risk / 2)` has a
mean of at most 1 for any stake s and any law of the noise (Delyon's inequality). Its logarithm at
the best stake is z^2 / 2, where z = gain / sqrt(risk).

It is the test of `betting` with one constant bet for each pair and part, averaged over a normal
law of bets. That needs only sums, so the order within a part does not matter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rlci.core.compiled import compiled_in_place
from rlci.core.data import TERMINAL
from rlci.methods.checks.noise import (
    CLOCK,
    REWARD,
    UNSEEN,
    Context,
    Noise,
    Outcomes,
    contexts_of,
    noise_of,
    onward_values,
    unit,
)
from rlci.methods.checks.sample import Steps
from rlci.methods.tabular.counts import TransitionCounts

#: A bet is the mean of the earlier noise, shrunk as if this many zeros had come first.
PRIOR_STEPS = 10.0
#: Centring leaves a pair's steps slightly opposed to each other, which gains up to about one bet
#: in all. Bets across pairs are charged twice that.
_CENTRING_BETS = 2.0
#: So they wait until a label's mean is this many standard errors from zero.
_WORTH_A_BET = 2.5
#: Pairs are judged one by one at these stakes; the low ones suit contexts that differ in spread.
_STAKES = (1.0, 0.25, 0.06)
#: Guesses at the share of pairs that are affected, if it is only a few.
_SHARES = (0.3, 0.03, 0.003)

#: Given which pairs to keep: their z together, and each pair's own log wealth.
Test = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Winnings(NamedTuple):
    """The gain and the risk of some bets, as (pairs, columns of the noise)."""

    gain: np.ndarray
    risk: np.ndarray

    @property
    def z(self) -> float:
        """The total gain in standard errors, for the column in which it is largest."""
        gain, risk = self.gain.sum(axis=0), self.risk.sum(axis=0)
        return float(max(gain[risk > 0] / np.sqrt(risk[risk > 0]), default=-math.inf))


def z_of_pairs(log_wealth: np.ndarray) -> float:
    """The z of the best column of wealth by pair, where only some share of the pairs may gain."""
    totals = [
        np.logaddexp(math.log1p(-share), math.log(share) + log_wealth).sum(axis=0)
        for share in _SHARES
    ]
    return z_of_wealth(np.max([log_wealth.sum(axis=0), *totals]))


def z_of_wealth(log_wealth: float) -> float:
    """The z that is as unlikely as this wealth from a stake of 1."""
    return math.sqrt(2 * max(log_wealth, 0))


def bet_on_steps(noise: Noise, labels: np.ndarray, in_time: np.ndarray) -> Test:
    """Bets from the earlier steps with the same label: of the same pair, and of any pair.

    The first kind finds any dependence. Centring on each pair's own mean only makes its labels look
    more alike, so it errs towards passing. The second finds a slight shift that many pairs share.
    `in_time` is the order in which the rows of `noise` came.
    """
    visits, cells, columns = noise.visits, max(labels.max(), 0) + 1, noise.values.shape[1]

    def test(kept: np.ndarray) -> tuple[float, np.ndarray]:
        shown = labels if kept.all() else np.where(kept[noise.groups], labels, -1)
        totals = np.zeros((2, len(visits), columns, 3))
        for across in range(2):
            memory, owners = np.zeros((cells, columns + 1)), np.full(cells, -1)
            _bet(noise.values, noise.groups, shown, in_time, across, memory, owners, totals[across])
        gain, risk, staked = np.moveaxis(totals, -1, 0)
        within, shared = Winnings(gain[0], risk[0]), _charged(gain[1], risk[1], staked[1], visits)
        wealth = np.hstack([stake * gain[0] - stake**2 * risk[0] / 2 for stake in _STAKES])
        return max(within.z, z_of_pairs(wealth), shared.z), wealth.max(axis=1)

    return test


def wall_z(steps: Steps) -> float:
    """How unlikely it is that all the longest episodes terminated at once, as a z."""
    longest = int(steps.elapsed.max())
    ended, last = steps.next_states == TERMINAL, steps.elapsed == longest
    if longest < 1 or not ended[last].all():
        return 0.0
    groups = np.unique(steps.pairs, return_inverse=True)[1]
    chance = np.bincount(groups, ended) / np.bincount(groups)
    # Any earlier step could have been the last, which is charged for.
    return z_of_wealth(-np.log(chance[groups[last]]).sum() - math.log(longest + 1))


def _charged(
    gain: np.ndarray, risk: np.ndarray, staked: np.ndarray, visits: np.ndarray
) -> Winnings:
    """The winnings of bets across pairs, less what the errors of the pairs' means could explain.

    Such an error gains in proportion to the sum of the bets on its pair, and a learner that drops
    unlucky actions lines the errors up. One standard error is charged for that.
    """
    charge = (np.abs(staked) + _CENTRING_BETS * np.sqrt(risk)) / np.sqrt(visits)[:, None]
    return Winnings(gain - charge, risk)


@compiled_in_place
def _bet(
    values: np.ndarray,
    groups: np.ndarray,
    labels: np.ndarray,
    in_time: np.ndarray,
    across: int,
    memory: np.ndarray,
    owners: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add up gain, risk and bets. Unless `across`, each pair wipes a label's `memory`."""
    columns = REWARD + 1
    for step in range(len(labels)):
        row = np.uint64(in_time[step] if across else step)
        if labels[row] < 0:
            continue
        label, group = np.uint32(labels[row]), np.uint32(groups[row])
        if not across and owners[label] != group:
            owners[label] = group
            for column in range(columns + 1):
                memory[label, column] = 0.0
        steps = memory[label, columns] + PRIOR_STEPS
        memory[label, columns] += 1.0
        weight, least = 1.0 / steps, across * _WORTH_A_BET**2 * steps
        for column in range(columns):
            value, total = values[row, column], memory[label, column]
            memory[label, column] = total + value
            if value != 0.0 and total * total > least:
                bet = total * weight
                totals[group, column, 0] += bet * value
                totals[group, column, 1] += bet * bet * (value * value + 2.0) * (1 / 3)
                totals[group, column, 2] += bet


#: The precisions of the law of bets: each suits a shift of 1 / sqrt(this) standard deviations.
_PRECISIONS = 8.0 ** np.arange(8)


def compare_parts(parts: Outcomes, groups: np.ndarray, onward: np.ndarray) -> Test:
    """The test of whether the outcomes of a pair (its number is in `groups`) differ by label."""
    visits, shape = np.bincount(groups, parts.counts), (groups.max() + 1, parts.labels.max() + 1)
    cells = np.ravel_multi_index((groups, parts.labels), shape)

    def by_cell(numbers: np.ndarray | float) -> np.ndarray:
        return np.bincount(cells, parts.counts * numbers, math.prod(shape)).reshape(shape)

    counts, columns = by_cell(1.0), []
    for column in (parts.rewards + onward, parts.rewards):
        mean = by_cell(column).sum(axis=1) / visits
        deviation = column - mean[groups]
        squares = by_cell(deviation**2 + parts.scatter)
        spread = unit(np.sqrt(squares.sum(axis=1) / visits), mean)[:, None]
        sums, varied = by_cell(deviation) / spread, counts * (spread < np.inf)
        risks = (squares / spread**2 + 2 * varied) / 3
        columns.append((sums, risks, varied))
    wealth = np.column_stack(
        [_wealth(*own[:2], each).sum(axis=1) for own in columns for each in _PRECISIONS]
    )

    def test(kept: np.ndarray) -> tuple[float, np.ndarray]:
        shared = (_z_of_shared_shift(*(each[kept] for each in (*own, visits))) for own in columns)
        return max(z_of_pairs(wealth[kept]), *shared), wealth.max(axis=1)

    return test


def _wealth(sums: np.ndarray, risks: np.ndarray, precision: float) -> np.ndarray:
    return (sums**2 / (risks + precision) - np.log1p(risks / precision)) / 2


def _z_of_shared_shift(
    sums: np.ndarray, risks: np.ndarray, counts: np.ndarray, visits: np.ndarray
) -> float:
    """One bet for all the pairs of a part, less a standard error of each pair's own mean."""
    total, risk = sums.sum(axis=0), risks.sum(axis=0)
    bets = total / np.maximum(risk, 1)
    if (gain := bets @ total) <= 0:
        return 0.0
    kept = max(1 - (np.abs(counts @ bets) / np.sqrt(visits)).sum() / gain, 0)
    return z_of_wealth(max(_wealth(kept * total, risk, each).sum() for each in _PRECISIONS))


#: One bet reaches this by chance less than 4 times in a million, and a run makes a few hundred.
FAILING_Z = 5.0
#: Pairs account for a failure if the others' z is below this, which sound data seldom reach.
_EXPLAINED_Z = 3.5
#: Few may be set aside as doubtful: dropping many of the luckiest would hide a shift in them all.
_PAIRS_PER_DOUBT, _MAX_DOUBTFUL = 30, 16
#: With fewer steps than this in view of a context, no result could reach `FAILING_Z`.
MIN_STEPS = 30


class Finding(NamedTuple):
    """The result for one context.

    Attributes:
        assumption, context: Their names.
        z: The largest of its statistics.
        suspects: If it failed, the steps of the pairs that account for that, by their context.
        persists: As for `Context`.
        limit: The step at which all the longest episodes terminated, if that is what failed.
    """

    assumption: str
    context: str
    z: float
    suspects: Outcomes | None = None
    persists: bool = False
    limit: int | None = None


def find_in_steps(steps: Steps, actions: int, gamma: float) -> list[Finding] | None:
    """A finding for each context with enough steps, or None if no outcome ever varied."""
    noise = noise_of(steps, actions, gamma)
    if not noise.values.any():
        return None
    places = np.full(len(steps.pairs), -1, np.int32)
    places[noise.rows] = np.arange(len(noise.rows))
    in_time = places[places >= 0]
    found = [
        _test(steps, noise, context, in_time)
        for context in contexts_of(steps, noise, actions)
        if np.count_nonzero(context.labels != UNSEEN) >= MIN_STEPS
    ]
    if (z := wall_z(steps)) >= FAILING_Z:
        limit = int(steps.elapsed.max()) + 1
        last = steps.elapsed == limit - 1
        rows = np.flatnonzero(np.isin(steps.pairs, steps.pairs[last]))
        suspects = Outcomes.of_steps(steps, rows, last[rows].astype(int))
        found.append(Finding(CLOCK, "the last step", z, suspects, limit=limit))
    return found


def find_in_parts(
    parts: list[TransitionCounts], gamma: float, assumption: str, name: str
) -> Finding:
    """The finding on whether exact counts differ between `parts`, none of which is empty."""
    outcomes = Outcomes.of_parts(parts)
    groups = np.unique(outcomes.pairs, return_inverse=True)[1]
    onward = onward_values(TransitionCounts.pooled(parts), outcomes.next_states, gamma)
    z, blamed = _judged(compare_parts(outcomes, groups, onward), groups.max() + 1)
    if blamed is None:
        return Finding(assumption, name, z)
    suspects = Outcomes._make(each[blamed[groups]] for each in outcomes)
    return Finding(assumption, name, z, suspects, persists=True)


def _test(steps: Steps, noise: Noise, context: Context, in_time: np.ndarray) -> Finding:
    z, blamed = _judged(bet_on_steps(noise, context.labels, in_time), len(noise.visits))
    if blamed is None:
        return Finding(context.assumption, context.name, z)
    chosen = blamed[noise.groups] & (context.labels != UNSEEN)
    suspects = Outcomes.of_steps(steps, noise.rows[chosen], context.labels[chosen])
    return Finding(context.assumption, context.name, z, suspects, context.persists)


def _judged(test: Test, pairs: int) -> tuple[float, np.ndarray | None]:
    """The z of `test`, and if it fails, the pairs to blame.

    Those are the pairs that stand out, if the rest pass once these and a few doubtful ones are set
    aside. Otherwise the fault is spread too widely to place, and all are blamed.
    """
    everyone = np.ones(pairs, bool)
    z, wealth = test(everyone)
    if z < FAILING_Z:
        return z, None
    ranks = np.argsort(np.argsort(-wealth))
    stands_out = wealth > np.log(pairs)
    for doubtful in {0, min(pairs // _PAIRS_PER_DOUBT, _MAX_DOUBTFUL)} if stands_out.any() else ():
        rest = ranks >= stands_out.sum() + doubtful
        if rest.any() and test(rest)[0] < _EXPLAINED_Z:
            return z, stands_out
    return z, everyone
