"""The model's residuals, and what could predict them if an assumption failed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rlci.core.compiled import compiled_in_place, inlined
from rlci.core.options import Problem
from rlci.methods.checks.sample import Steps
from rlci.methods.tabular.counts import COUNT, FIRST, SQUARES, SUM, TransitionCounts
from rlci.methods.tabular.fit import solve_counts

#: The columns of the noise: r + gamma V(s'), the rank of s' among the pair's commonest, and r.
TARGET, RARITY, REWARD = range(3)
#: In standard deviations. A heavy tail would otherwise hide what the other outcomes do.
CLIP = 4.0
#: Any values serve to rank next states, and these can always be solved for, and quickly.
_MAX_GAMMA = 0.95
#: Differences this small against the numbers' size are rounding.
_ROUNDING = 1e-12


class Noise(NamedTuple):
    """The steps of the pairs whose outcomes varied, sorted by pair and then by time.

    Attributes:
        rows: Their rows among all steps.
        groups: The number of each one's pair, counted from 0.
        visits: The number of steps of each pair.
        values: Three columns, with mean 0 and variance 1 (or all 0) within each pair.
    """

    rows: np.ndarray
    groups: np.ndarray
    visits: np.ndarray
    values: np.ndarray


class Outcomes(NamedTuple):
    """Labelled steps, of which a row may stand for several with the same pair and next state.

    Attributes:
        rewards, scatter: The mean reward of a row's steps, and their variance.
    """

    pairs: np.ndarray
    next_states: np.ndarray
    rewards: np.ndarray
    labels: np.ndarray
    counts: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of_steps(cls, steps: Steps, rows: np.ndarray, labels: np.ndarray) -> "Outcomes":
        """One step to a row."""
        columns = (steps.pairs[rows], steps.next_states[rows], steps.rewards[rows])
        return cls(*columns, labels, np.ones(len(rows)), np.zeros(len(rows)))

    @classmethod
    def of_parts(cls, parts: list[TransitionCounts]) -> "Outcomes":
        """Counts, labelled by their part."""
        seen = [part.seen() for part in parts]
        labels = np.repeat(np.arange(len(parts)), [len(keys) for keys, _ in seen])
        keys, rows = (np.vstack(each).T for each in zip(*seen, strict=True))
        shift = rows[SUM] / rows[COUNT]
        scatter = np.maximum(rows[SQUARES] / rows[COUNT] - shift**2, 0)
        return cls(keys[0], keys[1], rows[FIRST] + shift, labels, rows[COUNT], scatter)


def noise_of(steps: Steps, actions: int, gamma: float) -> Noise:
    """The standardized outcomes of `steps`."""
    counts = TransitionCounts(actions)
    outcomes = counts.find_rows(steps.pairs, steps.next_states)
    counts.add_numbered(np.arange(counts.size, dtype=np.uint32), outcomes, steps.rewards)
    (pair_of, reached), tallies = (each.T for each in counts.seen())
    group_of = np.unique(pair_of, return_inverse=True)[1]
    varied = (np.bincount(group_of) > 1) | (np.bincount(group_of, tallies[SQUARES]) > 0)
    rows = np.flatnonzero(varied[group_of][outcomes])
    if not len(rows):
        return Noise(rows, rows, rows, np.zeros((0, REWARD + 1), np.float32))
    groups = (np.cumsum(varied, dtype=np.int32) - 1)[group_of][outcomes[rows]]
    # NumPy sorts small integers by radix.
    order = np.argsort(groups.astype(np.min_scalar_type(len(varied))), kind="stable")
    rows, groups = rows[order], groups[order]

    ranked = np.lexsort((reached, -tallies[COUNT], group_of))
    ranks = np.empty(counts.size)
    ranks[ranked] = np.arange(counts.size)
    outcomes, rewards, visits = outcomes[rows], steps.rewards[rows], np.bincount(groups)
    values = np.empty((len(rows), REWARD + 1), np.float32)
    onward = onward_values(counts, reached, gamma)[outcomes]
    values[:, TARGET] = _standardized(rewards + onward, visits)
    values[:, RARITY] = _standardized(ranks[outcomes], visits)
    values[:, REWARD] = _standardized(rewards, visits)
    return Noise(rows, groups, visits, values)


def onward_values(counts: TransitionCounts, states: np.ndarray, gamma: float) -> np.ndarray:
    """Rough discounted values of `states`, which do not depend on the order of any steps."""
    fit = solve_counts(counts, Problem(gamma := min(gamma, _MAX_GAMMA), legal="seen"))
    assert fit is not None
    return gamma * np.nan_to_num(fit.values_at(states))


def unit(spread: np.ndarray, size: np.ndarray) -> np.ndarray:
    """What to divide by: the `spread`, or infinity where it is only the rounding of `size`."""
    return np.where(spread > _ROUNDING * np.abs(size), spread, np.inf)


def _standardized(column: np.ndarray, visits: np.ndarray) -> np.ndarray:
    starts = np.cumsum(visits) - visits

    def scaled(numbers: np.ndarray) -> np.ndarray:
        # Measuring from one of the pair's own numbers leaves exact zeros where nothing varies.
        origin = numbers[starts]
        numbers = numbers - origin.repeat(visits)
        numbers -= (np.add.reduceat(numbers, starts) / visits).repeat(visits)
        spread = np.sqrt(np.add.reduceat(numbers * numbers, starts) / visits)
        return np.divide(numbers, unit(spread, origin).repeat(visits), out=numbers)

    first = scaled(column)
    return scaled(first.clip(-CLIP, CLIP)) if np.abs(first).max() > CLIP else first


HISTORY, CLOCK, DRIFT, SOURCES = "history", "clock", "drift", "sources"
RUN_TIME, WHICH_RUN = "the time within the run", "which run a step is from"
#: More streams than this are taken for episodes, not environments.
MAX_SOURCES = 256
#: The labels of a step whose context is out of view, and of one at its episode's start.
UNSEEN, AT_START = -1, 0
#: Two bins to a doubling: 0, 1, 2, 3, 4-5, 6-7, 8-11 and so on.
_CLOCK_EDGES = np.unique(np.outer([0, 2, 3], 2 ** np.arange(40)) // 2)

_TRAIL_NAMES = (
    "the previous state and action",
    "the previous action",
    "the action two steps back",
    "the action three steps back",
    "the way into the state",
    "the action that led into the state",
    "how the episode began",
    "the episode's luck so far",
)
_PAIR, _ACTION, _SECOND, _THIRD, _WAY_IN, _ACTION_IN, _START, _LUCK = range(8)
_OWN_SIGNS, _EPISODE, _TRAIL = 8, 9, 10


class Context(NamedTuple):
    """A label for each row of the noise.

    Attributes:
        assumption: What fails if the labels predict the noise.
        name: What the labels are, for people.
        labels: Small whole numbers, or `UNSEEN`.
        persists: Whether the labels tie a pair's own visits together, so that its mean is less
            certain than it seems. Otherwise that mean is sound, as an average over histories.
    """

    assumption: str
    name: str
    labels: np.ndarray
    persists: bool = False


def contexts_of(steps: Steps, noise: Noise, actions: int) -> Iterator[Context]:
    """Every context that the steps allow."""
    rows = noise.rows
    yield from _histories(steps, noise, actions)
    bins = np.searchsorted(_CLOCK_EDGES, steps.elapsed, side="right").astype(np.int32) - 1
    yield Context(CLOCK, "the step within the episode", bins[rows])
    for parts in (4, 32):
        sizes = np.diff(np.outer(steps.lengths, np.arange(parts + 1)) // parts).ravel()
        labels = np.repeat(np.arange(len(sizes), dtype=np.int32) % parts, sizes)
        yield Context(DRIFT, RUN_TIME, labels[rows], persists=True)
    if steps.streams.any():
        runs = np.repeat(np.arange(len(steps.lengths)), steps.lengths)[rows]
        streams = np.unique(steps.streams[rows], return_inverse=True)[1]
        if streams.max() < MAX_SOURCES:
            labels = (runs * (streams.max() + 1) + streams).astype(np.int32)
            yield Context(SOURCES, "which environment a step is from", labels, persists=True)


def _histories(steps: Steps, noise: Noise, actions: int) -> Iterator[Context]:
    rows, count = noise.rows, len(steps.pairs)
    shocks = np.zeros((count, 2), np.float32)
    shocks[rows] = noise.values[:, :2]
    (states, taken), trail = np.divmod(steps.pairs, actions), np.empty((_TRAIL, count), np.int32)
    _trace(steps.before, steps.elapsed, _numbered(steps.pairs), states, taken, shocks, trail)
    for name, labels in zip(_TRAIL_NAMES, trail, strict=False):
        yield Context(HISTORY, name, labels[rows])

    episodes, labels = trail[_EPISODE, rows], np.full(len(rows), UNSEEN, np.int32)
    outcome = 2 * trail[_OWN_SIGNS, rows[:-1]] + (episodes[:-1] == episodes[1:])
    np.copyto(labels[1:], outcome, where=noise.groups[:-1] == noise.groups[1:])
    yield Context(HISTORY, "the same action's last outcome there", labels, persists=True)


def _numbered(pairs: np.ndarray) -> np.ndarray:
    """Numbers for `pairs` that can index an array no longer than they are."""
    if pairs.max() < len(pairs):
        return pairs
    return np.unique(pairs, return_inverse=True)[1].astype(pairs.dtype)


@inlined
def _signs(first: float, second: float) -> int:
    return 3 * (int(first > 0) - int(first < 0)) + int(second > 0) - int(second < 0) + 4


@compiled_in_place
def _trace(
    before: np.ndarray,
    elapsed: np.ndarray,
    pairs: np.ndarray,
    states: np.ndarray,
    taken: np.ndarray,
    shocks: np.ndarray,
    trail: np.ndarray,
) -> None:
    """Label each step from the step before it. `shocks` become sums over the episode so far."""
    for row in range(len(before)):
        last = before[row]
        trail[_OWN_SIGNS, row] = _signs(shocks[row, 0], shocks[row, 1])
        if last < 0:
            for label in range(_START):
                trail[label, row] = AT_START if elapsed[row] == 0 else UNSEEN
            trail[_START, row] = pairs[row] if elapsed[row] == 0 else UNSEEN
            trail[_LUCK, row], trail[_EPISODE, row] = _signs(0.0, 0.0), row
            continue
        trail[_PAIR, row], trail[_ACTION, row] = pairs[last] + 1, taken[last] + 1
        trail[_SECOND, row], trail[_THIRD, row] = trail[_ACTION, last], trail[_SECOND, last]
        if states[last] == states[row]:
            trail[_WAY_IN, row] = trail[_WAY_IN, last]
            trail[_ACTION_IN, row] = trail[_ACTION_IN, last]
        else:
            trail[_WAY_IN, row], trail[_ACTION_IN, row] = trail[_PAIR, row], trail[_ACTION, row]
        trail[_START, row], trail[_EPISODE, row] = trail[_START, last], trail[_EPISODE, last]
        trail[_LUCK, row] = _signs(shocks[last, 0], shocks[last, 1])
        shocks[row, 0] += shocks[last, 0]
        shocks[row, 1] += shocks[last, 1]
