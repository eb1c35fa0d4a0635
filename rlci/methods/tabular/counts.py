"""Sufficient statistics of transitions, start states and action masks."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.compiled import compiled_in_place, inlined
from rlci.core.data import TERMINAL, Masks

# The columns of a row: its count, its first reward, the sums of the first three powers of each
# reward minus that first one, and its extreme rewards. Subtracting keeps the digits of a small
# variance about a large mean.
COUNT, FIRST, SUM, SQUARES, CUBES, LOWEST, HIGHEST = range(7)
COLUMNS = 7
#: Arbitrary odd numbers, one for each column, that mix a row's bits into a hash.
_HASH_FACTORS = np.random.default_rng(0).integers(2**63, size=COLUMNS, dtype=np.uint64) * 2 + 1


class TransitionCounts(Stateful, kind="transition_counts"):
    """Counts and reward moments for each outcome, in memory bounded by the MDP and not by the run.

    An outcome is a pair, `state * actions + action`, with a next state or `TERMINAL`. Keeping the
    reward moments for each next state keeps any correlation between reward and next state.

    Attributes:
        actions: The number of actions.
        size: The number of rows in use; the arrays have spare rows beyond it.
        keys: (rows, 2): the pair and the next state of each row.
        rows: (rows, `COLUMNS`): the statistics of each outcome.
    """

    _saved = ("actions", "size", "keys", "rows")
    _derived = ("_slots",)

    def __init__(self, actions: int) -> None:
        self.actions = actions
        self.size = 0
        self.keys = np.zeros((0, 2), np.int64)
        self.rows = np.zeros((0, COLUMNS))
        self._after_load()

    def _after_load(self) -> None:
        self._slots = np.zeros(0, np.int64)

    def add(self, pairs: np.ndarray, next_states: np.ndarray, rewards: np.ndarray) -> None:
        """Count transitions."""
        rows = self.find_rows(pairs, next_states)
        self.add_numbered(rows, np.arange(len(rows), dtype=np.uint32), rewards)

    def add_numbered(self, rows: np.ndarray, outcomes: np.ndarray, rewards: np.ndarray) -> None:
        """Count a transition in row `rows[i]` for each i in `outcomes`; `find_rows` gives rows."""
        _tally_all(self.rows, rows, outcomes, np.ascontiguousarray(rewards, dtype=float))

    def find_rows(self, pairs: np.ndarray, next_states: np.ndarray) -> np.ndarray:
        """The row of each outcome, which is created with a count of 0 if the outcome is new."""
        keys = np.column_stack([pairs, next_states]).astype(np.int64)
        found = np.empty(len(keys), np.uint32)
        done = 0
        while done < len(keys):
            if self.size == len(self.keys) or not len(self._slots):
                self._grow()
            done, self.size = _find(self._slots, self.keys, self.size, keys, found, done)
        return found

    def snapshot(self) -> "TransitionCounts":
        """A copy that later transitions leave as it is."""
        frozen = copy.copy(self)
        frozen.keys, frozen.rows = self.keys[: self.size], self.rows[: self.size].copy()
        frozen._after_load()
        return frozen

    def renumbered(self, states: np.ndarray, actions: np.ndarray) -> "TransitionCounts":
        """A copy in which state s is `states[s]`, and action a is `actions[a]`.

        It has the actions up to the highest of `actions`.
        """
        keys, rows = self.seen()
        state, action = np.divmod(keys[:, 0], self.actions)
        reached = np.append(states, TERMINAL)[keys[:, 1]]
        width = int(actions.max(initial=0)) + 1
        pairs = states[state] * width + actions[action]
        if len(np.unique(states)) < len(states) or len(np.unique(actions)) < len(actions):
            return self.of_rows(width, pairs, reached, rows)
        # No two outcomes have become one, so the rows need no sorting or merging.
        result = TransitionCounts(width)
        result.keys, result.rows, result.size = np.column_stack([pairs, reached]), rows, len(rows)
        return result

    def widened(self, actions: int) -> "TransitionCounts":
        """These counts in a table with `actions` actions; a copy only if that is another number."""
        if actions == self.actions:
            return self
        result = self.snapshot()
        state, action = np.divmod(result.keys[:, 0], self.actions)
        result.keys = np.column_stack([state * actions + action, result.keys[:, 1]])
        result.actions = actions
        return result

    def without_next_states(self) -> "TransitionCounts":
        """A copy in which every step ends its episode, as in a bandit."""
        keys, rows = self.seen()
        return self.of_rows(self.actions, keys[:, 0], np.full(len(keys), TERMINAL), rows)

    def seen(self) -> tuple[np.ndarray, np.ndarray]:
        """The keys and rows of the outcomes that have happened."""
        seen = np.flatnonzero(self.rows[: self.size, COUNT])
        return self.keys.take(seen, axis=0), self.rows.take(seen, axis=0)

    @classmethod
    def pooled(cls, parts: Sequence["TransitionCounts"]) -> "TransitionCounts":
        """The counts of one pass over all the data, whatever the order of `parts`."""
        actions = max(part.actions for part in parts)
        seen = [part.widened(actions).seen() for part in parts]
        keys, rows = map(np.vstack, zip(*seen, strict=True))
        return cls.of_rows(actions, keys[:, 0], keys[:, 1], rows)

    @classmethod
    def of_rows(
        cls, actions: int, pairs: np.ndarray, next_states: np.ndarray, rows: np.ndarray
    ) -> "TransitionCounts":
        """Counts from `rows` of statistics, none empty, merged where their outcome is the same."""
        order = outcome_order(pairs, next_states)
        keys = np.column_stack([pairs[order], next_states[order]]).astype(np.int64, copy=False)
        differs = (keys[1:, 0] != keys[:-1, 0]) | (keys[1:, 1] != keys[:-1, 1])
        is_first = np.append(True, differs)[: len(keys)]
        result = cls(actions)
        result.keys, result.rows, result.size = keys, rows.take(order, axis=0), int(is_first.sum())
        if not is_first.all():
            result.keys, result.rows = keys[is_first], _merged(result.rows, np.cumsum(is_first) - 1)
        return result

    def _grow(self) -> None:
        capacity = max(64, 1 << self.size.bit_length())
        padding = ((0, capacity - self.size), (0, 0))
        self.keys = np.pad(self.keys[: self.size], padding)
        self.rows = np.pad(self.rows[: self.size], padding)
        self._slots = np.full(2 * capacity, -1, np.int64)
        _find(self._slots, self.keys, 0, self.keys[: self.size], np.empty(self.size, np.uint32), 0)


def outcome_order(pairs: np.ndarray, next_states: np.ndarray) -> np.ndarray:
    """The positions that sort outcomes by pair, and then by next state."""
    width = int(next_states.max(initial=0)) + 2
    if int(pairs.max(initial=0)) * width < 2**62:
        return np.argsort(pairs.astype(np.int64) * width + next_states)
    return np.lexsort((next_states, pairs))


def _merged(rows: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The rows with the same number in the ascending `group`, merged into one."""
    # Rounding depends on the order of a sum. Sorting by a hash of each row's own bits makes the
    # result independent of the order in which the rows came.
    bits = rows.view(np.uint64)
    hashes = (bits ^ bits >> 32) @ _HASH_FACTORS
    rows = rows[np.argsort(group.astype(np.uint64) << 32 | hashes >> 32)]
    firsts = np.flatnonzero(np.diff(group, prepend=-1))
    count, first, total, squares, cubes, lowest, highest = rows.T
    shift = first - first[firsts][group]
    moved = np.column_stack(
        [
            total + count * shift,
            squares + shift * (2 * total + count * shift),
            cubes + shift * (3 * squares + shift * (3 * total + count * shift)),
        ]
    )
    return np.column_stack(
        [
            np.add.reduceat(count, firsts),
            first[firsts],
            np.add.reduceat(moved, firsts),
            np.minimum.reduceat(lowest, firsts),
            np.maximum.reduceat(highest, firsts),
        ]
    )


@inlined
def tally(rows: np.ndarray, row: int | np.integer, reward: float) -> None:
    """Count one transition in a row of `TransitionCounts.rows`."""
    if rows[row, COUNT] == 0.0:
        rows[row, FIRST] = rows[row, LOWEST] = rows[row, HIGHEST] = reward
    rows[row, COUNT] += 1.0
    deviation = reward - rows[row, FIRST]
    if deviation != 0.0:
        rows[row, SUM] += deviation
        rows[row, SQUARES] += deviation * deviation
        rows[row, CUBES] += deviation * deviation * deviation
        if reward < rows[row, LOWEST]:
            rows[row, LOWEST] = reward
        elif reward > rows[row, HIGHEST]:
            rows[row, HIGHEST] = reward


@compiled_in_place
def _tally_all(
    rows: np.ndarray, row_of: np.ndarray, outcomes: np.ndarray, rewards: np.ndarray
) -> None:
    for step in range(len(outcomes)):
        tally(rows, row_of[outcomes[step]], rewards[step])


@compiled_in_place
def _find(
    slots: np.ndarray, keys: np.ndarray, size: int, wanted: np.ndarray, found: np.ndarray, done: int
) -> tuple[int, int]:
    """Set `found[done:]` to the rows of `wanted[done:]`, appending the keys that are new.

    `slots` is a hash table of rows with linear probing. The loop stops early if `keys` is full.

    Returns:
        How many of `wanted` are done now, and how many of `keys` are in use.
    """
    mask = len(slots) - 1
    for step in range(done, len(wanted)):
        pair, next_state = wanted[step, 0], wanted[step, 1]
        mixed = np.uint64(pair) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(next_state)
        mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
        slot = np.int64(mixed >> np.uint64(32)) & mask
        row = slots[slot]
        while row >= 0 and (keys[row, 0] != pair or keys[row, 1] != next_state):
            slot = (slot + 1) & mask
            row = slots[slot]
        if row < 0:
            if size == len(keys):
                return step, size
            row = slots[slot] = size
            keys[row, 0], keys[row, 1] = pair, next_state
            size += 1
        found[step] = row
    return len(wanted), size


#: A `BufferedTable` lets at least this many rows wait.
_FEW_ROWS = 256


@dataclass(frozen=True, eq=False)
class StartCounts(Stateful, kind="start_counts"):
    """How many episodes began in each of `states`."""

    states: np.ndarray
    counts: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["StartCounts"]) -> "StartCounts":
        """The sum of `parts`, with each state once and in order."""
        states, index = np.unique(np.concatenate([p.states for p in parts]), return_inverse=True)
        counts = np.bincount(index, np.concatenate([p.counts for p in parts]), len(states))
        return cls(states[counts > 0].astype(np.int64), counts[counts > 0].astype(np.int64))

    @property
    def nbytes(self) -> int:
        """The size of the arrays."""
        return self.states.nbytes + self.counts.nbytes

    def renumbered(self, states: np.ndarray, actions: np.ndarray) -> "StartCounts":
        """The same counts once state s is `states[s]`."""
        return self.joined([StartCounts(states[self.states], self.counts)])


@dataclass(frozen=True, eq=False)
class MaskTable(Stateful, kind="mask_table"):
    """For each of `states`, the actions ever allowed (packed `bits`) and if its mask `varied`."""

    states: np.ndarray
    bits: np.ndarray
    varied: np.ndarray

    @classmethod
    def of(cls, masks: Masks) -> "MaskTable":
        """A copy of `masks`, in which a state may still repeat."""
        bits = np.packbits(np.asarray(masks.allowed, bool), axis=1)
        # A game that is over allows nothing, which says nothing about the state during play.
        live = bits.any(axis=1)
        return cls(np.asarray(masks.states, np.int64)[live], bits[live], np.zeros(live.sum(), bool))

    @classmethod
    def joined(cls, parts: Sequence["MaskTable"]) -> "MaskTable":
        """The union of `parts`, with each state once and in order."""
        states = np.concatenate([part.states for part in parts])
        order = np.argsort(states, kind="stable")
        states, firsts = np.unique(states[order], return_index=True)
        width = max(part.bits.shape[1] for part in parts)
        padded = [np.pad(part.bits, ((0, 0), (0, width - part.bits.shape[1]))) for part in parts]
        bits, varied = np.vstack(padded)[order], np.concatenate([p.varied for p in parts])[order]
        ever, always = np.bitwise_or.reduceat(bits, firsts), np.bitwise_and.reduceat(bits, firsts)
        return cls(states, ever, np.logical_or.reduceat(varied, firsts) | (ever != always).any(1))

    @property
    def nbytes(self) -> int:
        """The size of the arrays."""
        return self.states.nbytes + self.bits.nbytes + self.varied.nbytes

    def renumbered(self, states: np.ndarray, actions: np.ndarray) -> "MaskTable":
        """The same masks once state s is `states[s]`, and action a is `actions[a]`."""
        allowed = np.zeros((len(self.states), actions.max(initial=-1) + 1), bool)
        allowed[:, actions] = np.unpackbits(self.bits, axis=1, count=len(actions))
        bits = np.packbits(allowed, axis=1)
        return self.joined([MaskTable(states[self.states], bits, self.varied)])


NO_STARTS = StartCounts(np.zeros(0, np.int64), np.zeros(0, np.int64))
NO_MASKS = MaskTable(np.zeros(0, np.int64), np.zeros((0, 0), np.uint8), np.zeros(0, bool))

TableKind = TypeVar("TableKind", StartCounts, MaskTable)


class BufferedTable(Generic[TableKind]):
    """A table that collects new parts in a list, and merges them once they would double it."""

    def __init__(self, table: TableKind) -> None:
        self._parts: list[TableKind] = [table]
        self._waiting = 0

    def add(self, part: TableKind) -> None:
        """Take `part`, which nobody changes afterwards."""
        if not len(part.states):
            return
        self._parts.append(part)
        self._waiting += len(part.states)
        if self._waiting > max(len(self._parts[0].states), _FEW_ROWS):
            self.whole()

    def whole(self) -> TableKind:
        """The merged table. Later parts do not change it, so snapshots can share it."""
        if len(self._parts) > 1:
            self._parts, self._waiting = [self._parts[0].joined(self._parts)], 0
        return self._parts[0]
