"""The residuals of the empirical model, and the contexts that must not predict them.

A residual is a step's outcome, standardized among the steps of the same state-action pair. If the
observations are Markov and the task does not change, nothing known before a step predicts it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rlci.core.compiled import compiled_in_place, inlined
from rlci.core.options import Problem
from rlci.methods.checks.sample import OrderedSteps
from rlci.methods.tabular.chain import Unsolvable
from rlci.methods.tabular.counts import COUNT, SQUARES, TransitionCounts
from rlci.methods.tabular.model import EmpiricalModel, OutcomeTable
from rlci.methods.tabular.solved_model import SolvedModel

#: The three residuals of a step: of the TD target r + gamma V(s'), of the rank of s' among the
#: pair's next states by frequency, and of the reward r.
TD_TARGET, RANK, REWARD = range(3)
#: Residuals are clipped at this many standard deviations, or one outlier would hide the others.
CLIP = 4.0
#: V only has to tell good next states from bad ones, and is quick to compute up to this discount.
_MAX_GAMMA = 0.95
#: A standard deviation below this fraction of the numbers' size is floating-point error.
_ROUNDING = 1e-12


class Residuals(NamedTuple):
    """The residuals of the pairs whose outcomes varied, sorted by pair and then by time.

    Attributes:
        rows: Each residual's row among all the steps.
        groups: Each residual's pair, with these pairs numbered from 0.
        visits: The number of steps of each of these pairs.
        values: The columns `TD_TARGET`, `RANK` and `REWARD`. Within a pair each has mean 0 and
            variance 1, or is all 0.
    """

    rows: np.ndarray
    groups: np.ndarray
    visits: np.ndarray
    values: np.ndarray


class LabeledOutcomes(NamedTuple):
    """Steps with a label each. One row may stand for many with the same pair, next state and label.

    Attributes:
        pairs, next_states: As in `Transitions`.
        rewards: The mean reward of each row's steps.
        labels: Each row's context, such as its time block.
        counts: The number of steps in each row.
        reward_variances: The variance of the rewards within each row.
    """

    pairs: np.ndarray
    next_states: np.ndarray
    rewards: np.ndarray
    labels: np.ndarray
    counts: np.ndarray
    reward_variances: np.ndarray

    @classmethod
    def of_steps(
        cls, steps: OrderedSteps, rows: np.ndarray, labels: np.ndarray
    ) -> "LabeledOutcomes":
        """The `rows` of `steps`, one step to a row."""
        columns = (steps.pairs[rows], steps.next_states[rows], steps.rewards[rows])
        return cls(*columns, labels, np.ones(len(rows)), np.zeros(len(rows)))

    @classmethod
    def of_parts(cls, parts: list[TransitionCounts]) -> "LabeledOutcomes":
        """The rows of several tables of counts, each labeled with its table's index."""
        seen = [part.seen() for part in parts]
        labels = np.repeat(np.arange(len(parts)), [len(keys) for keys, _ in seen])
        keys, rows = map(np.vstack, zip(*seen, strict=True))
        table = OutcomeTable.of(keys[:, 0], keys[:, 1], rows)
        variances = table.squares / table.times
        return cls(table.pair, table.next_state, table.mean, labels, table.times, variances)


def residuals_of(steps: OrderedSteps, actions: int, gamma: float) -> Residuals:
    """The residuals of `steps`, under the empirical model of those same steps."""
    counts = TransitionCounts(actions)
    outcomes = counts.find_rows(steps.pairs, steps.next_states)
    counts.add_numbered(np.arange(counts.size, dtype=np.uint32), outcomes, steps.rewards)
    (pair_of, reached), tallies = (each.T for each in counts.seen())
    group_of = np.unique(pair_of, return_inverse=True)[1]
    varied = (np.bincount(group_of) > 1) | (np.bincount(group_of, tallies[SQUARES]) > 0)
    rows = np.flatnonzero(varied[group_of][outcomes])
    if not len(rows):
        return Residuals(rows, rows, rows, np.zeros((0, REWARD + 1), np.float32))
    groups = (np.cumsum(varied, dtype=np.int32) - 1)[group_of][outcomes[rows]]
    # NumPy sorts small integer types by radix sort, which is much faster.
    order = np.argsort(groups.astype(np.min_scalar_type(len(varied))), kind="stable")
    rows, groups = rows[order], groups[order]

    ranked = np.lexsort((reached, -tallies[COUNT], group_of))
    ranks = np.empty(counts.size)
    ranks[ranked] = np.arange(counts.size)
    outcomes, rewards, visits = outcomes[rows], steps.rewards[rows], np.bincount(groups)
    values = np.empty((len(rows), REWARD + 1), np.float32)
    next_values = discounted_values(counts, reached, gamma)[outcomes]
    values[:, TD_TARGET] = _standardized(rewards + next_values, visits)
    values[:, RANK] = _standardized(ranks[outcomes], visits)
    values[:, REWARD] = _standardized(rewards, visits)
    return Residuals(rows, groups, visits, values)


def discounted_values(counts: TransitionCounts, states: np.ndarray, gamma: float) -> np.ndarray:
    """A rough gamma V(s) for each of `states`, from counts, which hold no order of the steps."""
    gamma, model = min(gamma, _MAX_GAMMA), EmpiricalModel(counts, legal="seen")
    try:
        values = SolvedModel(model, Problem(gamma)).values * (model.state_visits > 0)
    except Unsolvable:
        return np.zeros(len(states))  # The tests are valid with any V; a poor one only costs power.
    return gamma * np.append(np.nan_to_num(values), 0.0)[model.locate_states(states)]


def safe_divisor(deviation: np.ndarray, size: np.ndarray) -> np.ndarray:
    """A standard `deviation` to divide by: infinite where it is only rounding error in `size`."""
    return np.where(deviation > _ROUNDING * np.abs(size), deviation, np.inf)


def _standardized(column: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """`column`, standardized and clipped within consecutive groups of the lengths `visits`."""
    starts = np.cumsum(visits) - visits

    def scaled(numbers: np.ndarray) -> np.ndarray:
        # Subtracting one of the group's own numbers first leaves exact zeros where nothing varies.
        origin = numbers[starts]
        numbers = numbers - origin.repeat(visits)
        numbers -= (np.add.reduceat(numbers, starts) / visits).repeat(visits)
        deviation = np.sqrt(np.add.reduceat(numbers * numbers, starts) / visits)
        return np.divide(numbers, safe_divisor(deviation, origin).repeat(visits), out=numbers)

    first = scaled(column)
    return scaled(first.clip(-CLIP, CLIP)) if np.abs(first).max() > CLIP else first


#: The assumptions: outcomes depend neither on the episode's past, nor on its step count, nor on
#: the time within the run, nor on which run or environment they are from.
HISTORY, CLOCK, DRIFT, SOURCES = "history", "clock", "drift", "sources"
RUN_TIME, WHICH_RUN = "the time within the run", "which run a step is from"
#: More interleaved streams than this are taken for a log's episodes, and not for environments.
MAX_SOURCES = 256
#: The labels of a step whose context is not in the sample, and of an episode's first step.
UNSEEN, AT_START = -1, 0
#: The step count is binned with two bins to each doubling: 0, 1, 2, 3, 4-5, 6-7, 8-11 and so on.
_CLOCK_EDGES = np.unique(np.outer([0, 2, 3], 2 ** np.arange(40)) // 2)
#: The run is cut into a few parts to find a slight change, and into many to find a brief one.
_DRIFT_PARTS = (4, 32)

#: The rows of the array that `_label_histories` fills. The first eight are contexts.
_PAIR, _ACTION, _SECOND, _THIRD, _ENTRY_PAIR, _ENTRY_ACTION, _START, _SUM_SIGNS = range(8)
_OWN_SIGNS, _EPISODE, _LABEL_ROWS = 8, 9, 10
_HISTORY_CONTEXTS = {
    _PAIR: "the previous state and action",
    _ACTION: "the previous action",
    _SECOND: "the action two steps back",
    _THIRD: "the action three steps back",
    _ENTRY_PAIR: "the state and action that led into the state",
    _ENTRY_ACTION: "the action that led into the state",
    _START: "how the episode began",
    _SUM_SIGNS: "how well the episode has gone so far",
}


class Context(NamedTuple):
    """Something that is known before each step, as one label for each residual.

    Attributes:
        assumption: The assumption that fails if the labels predict the residuals.
        name: What the labels are, in words.
        labels: Small non-negative integers, or `UNSEEN`.
        correlates_visits: Whether a dependence on it makes a pair's visits correlated, so that the
            pair's mean outcome is less certain than it seems. Otherwise that mean is still right,
            as an average over contexts.
    """

    assumption: str
    name: str
    labels: np.ndarray
    correlates_visits: bool = False


def contexts_of(steps: OrderedSteps, residuals: Residuals, actions: int) -> Iterator[Context]:
    """Every context that can be derived from `steps`."""
    rows = residuals.rows
    yield from _history_contexts(steps, residuals, actions)
    bins = np.searchsorted(_CLOCK_EDGES, steps.elapsed, side="right").astype(np.int32) - 1
    yield Context(CLOCK, "the step within the episode", bins.take(rows))
    for parts in _DRIFT_PARTS:
        sizes = np.diff(np.outer(steps.lengths, np.arange(parts + 1)) // parts).ravel()
        labels = np.repeat(np.arange(len(sizes), dtype=np.int32) % parts, sizes)
        yield Context(DRIFT, RUN_TIME, labels.take(rows), correlates_visits=True)
    if steps.streams.any():
        runs = np.repeat(np.arange(len(steps.lengths)), steps.lengths)[rows]
        streams = np.unique(steps.streams[rows], return_inverse=True)[1]
        if streams.max() < MAX_SOURCES:
            labels = (runs * (streams.max() + 1) + streams).astype(np.int32)
            name = "which environment a step is from"
            yield Context(SOURCES, name, labels, correlates_visits=True)


def _history_contexts(steps: OrderedSteps, residuals: Residuals, actions: int) -> Iterator[Context]:
    rows, count = residuals.rows, len(steps.pairs)
    sums = np.zeros((count, 2), np.float32)
    sums[rows, 0], sums[rows, 1] = residuals.values[:, TD_TARGET], residuals.values[:, RANK]
    states, taken = np.divmod(steps.pairs, actions)
    labels = np.empty((_LABEL_ROWS, count), np.int32)
    pairs = _compact(steps.pairs)
    _label_histories(steps.previous, steps.elapsed, pairs, states, taken, sums, labels)
    for row, name in _HISTORY_CONTEXTS.items():
        yield Context(HISTORY, name, labels[row].take(rows))

    # The residuals are sorted by pair and time, so each follows the same pair's previous visit.
    episodes, last_visit = labels[_EPISODE].take(rows), np.full(len(rows), UNSEEN, np.int32)
    outcome = 2 * labels[_OWN_SIGNS].take(rows[:-1]) + (episodes[:-1] == episodes[1:])
    np.copyto(last_visit[1:], outcome, where=residuals.groups[:-1] == residuals.groups[1:])
    name = "what the same action did the last time in that state"
    yield Context(HISTORY, name, last_visit, correlates_visits=True)


def _compact(pairs: np.ndarray) -> np.ndarray:
    """`pairs`, renumbered if need be so that they can index an array of their own length."""
    if pairs.max() < len(pairs):
        return pairs
    return np.unique(pairs, return_inverse=True)[1].astype(pairs.dtype)


@inlined
def _signs(first: float, second: float) -> int:
    """One label from 0 to 8 for the signs of two numbers."""
    return 3 * (int(first > 0) - int(first < 0)) + int(second > 0) - int(second < 0) + 4


@compiled_in_place
def _label_histories(
    previous: np.ndarray,
    elapsed: np.ndarray,
    pairs: np.ndarray,
    states: np.ndarray,
    taken: np.ndarray,
    sums: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Fill each step's column of `labels` from that of its episode's `previous` step.

    On entry `sums` has two residuals of each step. They become running sums over the episode.
    """
    for row in range(len(previous)):
        last = previous[row]
        labels[_OWN_SIGNS, row] = _signs(sums[row, 0], sums[row, 1])
        if last < 0:
            for context in range(_START):
                labels[context, row] = AT_START if elapsed[row] == 0 else UNSEEN
            labels[_START, row] = pairs[row] if elapsed[row] == 0 else UNSEEN
            labels[_SUM_SIGNS, row], labels[_EPISODE, row] = _signs(0.0, 0.0), row
            continue
        labels[_PAIR, row], labels[_ACTION, row] = pairs[last] + 1, taken[last] + 1
        labels[_SECOND, row], labels[_THIRD, row] = labels[_ACTION, last], labels[_SECOND, last]
        if states[last] == states[row]:
            labels[_ENTRY_PAIR, row] = labels[_ENTRY_PAIR, last]
            labels[_ENTRY_ACTION, row] = labels[_ENTRY_ACTION, last]
        else:
            labels[_ENTRY_PAIR, row] = labels[_PAIR, row]
            labels[_ENTRY_ACTION, row] = labels[_ACTION, row]
        labels[_START, row], labels[_EPISODE, row] = labels[_START, last], labels[_EPISODE, last]
        labels[_SUM_SIGNS, row] = _signs(sums[last, 0], sums[last, 1])
        sums[row, 0] += sums[last, 0]
        sums[row, 1] += sums[last, 1]
