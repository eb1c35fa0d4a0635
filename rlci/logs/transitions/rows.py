"""Converting the rows of a transition log to arrays of numbers."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from rlci.core.data import UNKNOWN, Masks
from rlci.core.layout import Layout
from rlci.logs.cells import (
    EMPTY,
    LabelIndex,
    cell_error,
    factorize,
    read_flags,
    whole_numbers,
)
from rlci.logs.spelling import clean_text, parse_label
from rlci.logs.tables import Cells, LogError
from rlci.logs.transitions.columns import RoleBlock, TransitionLog

#: A log that has more labels than these, and declares no spaces, is probably of a continuous task.
MAX_STATES = 1_000_000
MAX_ACTIONS = 1_000
#: The `step` of a row that has no step number.
NO_STEP = -(2**62)

_MASK_ENTRY = re.compile(r"(?<![\w.])(true|false|[01])(?:\.0*)?(?![\w.])", re.IGNORECASE)


def label_limits(declared: Layout | None) -> tuple[int, int]:
    """The most states and the most actions that a log may have, given any spaces that it has."""
    states, actions = (space.size for space in declared.spaces()) if declared else (0, 0)
    return max(states, MAX_STATES), max(actions, MAX_ACTIONS)


class LogRows(NamedTuple):
    """Some rows of a transition log, with one array entry for each.

    Attributes:
        numbers: How error messages refer to the rows, such as by line number.
        positions: Their indices among all rows of the log.
        states, actions, next_states: The indices of their labels, or `EMPTY`. In a log without
            next states, a row with no action and no reward holds an episode's final state.
        pairs: The flat index of each state and action, in a table of the size `label_limits`.
        rewards: NaN in such a row.
        terminated, truncated, is_first: What the log's flags say; false if it has no such column.
        groups: The id of each row's episode or, in a log without ids, of its environment.
        step: The log's own step numbers, or `NO_STEP`.
        elapsed: The steps that each row's episode had taken before it; `UNKNOWN` until worked out.
    """

    numbers: np.ndarray
    positions: np.ndarray
    states: np.ndarray
    actions: np.ndarray
    pairs: np.ndarray
    rewards: np.ndarray
    next_states: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    is_first: np.ndarray
    groups: np.ndarray
    step: np.ndarray
    elapsed: np.ndarray

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.numbers)

    def part(self, rows: slice | np.ndarray) -> "LogRows":
        """Some of the rows."""
        return LogRows._make(column[rows] for column in self)

    @classmethod
    def joined(cls, *parts: "LogRows") -> "LogRows":
        """The rows of all `parts`, one after another."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


class RowReader:
    """Converts the blocks of one log to `LogRows`, and numbers its labels as they appear.

    Attributes:
        states, actions: The labels so far. A role that a block lacks has the single label 0.
    """

    def __init__(self, log: TransitionLog) -> None:
        max_states, self._max_actions = label_limits(log.table.layout)
        self.states = LabelIndex("state", max_states, log.request.label_case)
        self.actions = LabelIndex("action", self._max_actions, log.request.label_case)
        self._log, self._rewards, self._rows_read = log, log.numbers("reward"), 0
        self._reads_masks = log.has("mask") and str(log.request.options.legal) == "auto"

    def read(self, block: RoleBlock) -> LogRows:
        """The next block of rows."""
        numbers, cells = block
        count, has_next = len(numbers), "next_state" in cells
        states = self._labels(self.states, "state", block)
        actions = self._labels(self.actions, "action", block)
        next_states = np.broadcast_to(EMPTY, count)
        if has_next:
            next_states = self._labels(self.states, "next_state", block)
            self._check_same_parts(numbers, states, next_states)
        rewards = self._rewards.read(numbers, cells["reward"][0])
        # A log that is read only for its rewards has no labels to check.
        has_labels = "action" in cells or "state" in cells
        is_final_state = np.isnan(rewards)
        if has_labels:
            is_final_state &= (actions == EMPTY) & (not has_next)
        terminated, truncated, is_first = (
            self._flags(role, block, is_final_state)
            for role in ("terminated", "truncated", "episode_start")
        )
        # `done` is also set at a time limit. Gymnasium's `terminated` is not, so where that is true
        # together with `truncated`, the episode really did terminate.
        if self._log.has_done:
            terminated = terminated & ~truncated
        if has_labels:
            self._check_filled(block, "state", states == EMPTY)
            self._check_filled(block, "action", (actions == EMPTY) & ~is_final_state)
            self._check_filled(block, "reward", np.isnan(rewards) & ~is_final_state)
            self._check_filled(block, "next_state", (next_states == EMPTY) & ~terminated & has_next)

        positions = np.arange(self._rows_read, self._rows_read + count)
        self._rows_read += count
        n_envs = self._log.table.n_envs
        groups = positions % n_envs if n_envs > 1 else np.zeros(count, np.int64)
        if n_envs > 1 and not has_next and positions[0] == 0:
            _check_time_axis((terminated | truncated).reshape(-1, n_envs))
        for part in (*cells.get("stream", ()), *cells.get("episode", ())):
            groups = groups * 1_000_000_007 + _ids(part)  # In a hash, overflow does no harm.
        return LogRows(
            numbers=numbers,
            positions=positions,
            states=states,
            actions=actions,
            pairs=states * self._max_actions + actions,
            rewards=rewards,
            next_states=next_states,
            terminated=terminated,
            truncated=truncated,
            is_first=is_first,
            groups=groups,
            step=_step_numbers(cells["step"][0]) if "step" in cells else np.full(count, NO_STEP),
            elapsed=np.broadcast_to(UNKNOWN, count),
        )

    def read_masks(self, block: RoleBlock, states: np.ndarray) -> Masks | None:
        """The distinct action masks of each of the block's `states`, if the log has usable ones.

        Entry n of a mask is for the action whose label is n, unless the table says otherwise.
        """
        if not self._reads_masks:
            return None
        codes, spellings = factorize(block.cells["mask"][0])
        masks = [
            [entry.casefold() in ("1", "true") for entry in _MASK_ENTRY.findall(clean_text(each))]
            for each in spellings
        ]
        widths = {len(mask) for mask in masks if mask}
        width = max(widths, default=0)
        actions = self._log.table.mask_actions or range(width)
        if len(widths) != 1 or width > self._max_actions or {*self.actions.labels} - {*actions}:
            self._reads_masks = False
            self._log.table.warnings.append(
                f"Column {self._log.name('mask')!r} does not hold a 0 or 1 for each of the actions "
                "0, 1, ..., so it was not used."
            )
            return None
        indices = [self.actions.index(action) for action in actions]
        allowed = np.zeros((len(masks), width), bool)
        allowed[:, indices] = [mask or [False] * width for mask in masks]
        states, codes = np.divmod(pd.unique(states * len(masks) + codes), len(masks))
        is_given = np.take(allowed.any(axis=1), codes)
        return Masks(states[is_given], allowed[codes[is_given]])

    def _labels(self, index: LabelIndex, role: str, block: RoleBlock) -> np.ndarray:
        if role not in block.cells:
            return np.broadcast_to(index.index(0), len(block.rows))
        return index.read(self._log.name(role), block.rows, block.cells[role])

    def _flags(self, role: str, block: RoleBlock, may_be_empty: np.ndarray) -> np.ndarray:
        if role in block.cells:
            try:
                return read_flags(
                    self._log.name(role), block.rows, block.cells[role][0], may_be_empty
                )
            except LogError:
                # With next states, Q-values need neither start nor truncation flags, so unreadable
                # ones are ignored. Truncation is needed, though, to get termination from `done`.
                is_needed = role == "terminated" or (role == "truncated" and self._log.has_done)
                if is_needed or "next_state" not in block.cells:
                    raise
        return np.zeros(len(block.rows), bool)

    def _check_filled(self, block: RoleBlock, role: str, is_missing: np.ndarray) -> None:
        if is_missing.any():
            at = int(is_missing.argmax())
            shown = min((str(each[at].as_py() or "") for each in block.cells[role]), key=len)
            hint = ' (label_case="keep" takes NA as a label)' if shown and role != "reward" else ""
            problem = f"is empty; fill it in or delete the row{hint}"
            raise cell_error(block.rows[at], self._log.name(role), shown, problem)

    def _check_same_parts(
        self, numbers: np.ndarray, states: np.ndarray, next_states: np.ndarray
    ) -> None:
        """If the state has several columns and the next state one, that one must hold a tuple."""
        columns, at = self._log.columns, (next_states != EMPTY).argmax()
        is_unknown = EMPTY in (states[at], next_states[at])
        if len(columns["state"]) == len(columns["next_state"]) or is_unknown:
            return
        state, next_state = (self.states.labels[each[at]] for each in (states, next_states))
        if np.shape(state) != np.shape(next_state):
            raise LogError(
                f"row {numbers[at]}: the state {state!r} and the next state {next_state!r} have "
                "different parts; give state= and next_state= a column for each, in the same order"
            )


def _check_time_axis(is_end: np.ndarray) -> None:
    """Refuse flags that are shaped (episodes, steps), and not (steps, environments)."""
    if len(is_end) > 2 and is_end[:, -1].all() and is_end[:, 0].mean() < 0.5:
        raise LogError(
            "the arrays seem to have a row for each episode, but their first axis must be time; "
            "reshape them to one row for each step, without any padding"
        )


def _ids(cells: Cells) -> np.ndarray:
    """A number for each id that is the same in every block: the id itself, or else its hash."""
    if (numbers := whole_numbers(cells)) is not None:
        return numbers
    codes, spellings = factorize(cells)
    texts = np.array([str(spelling).strip() for spelling in spellings], object)
    ids = pd.util.hash_array(texts, categorize=False).view(np.int64)
    for code, text in enumerate(texts):
        # A whole number must get the same id here as in a block that has only whole numbers.
        if text[-1:].isdigit() and text[:-2].lstrip("-+0123456789") == "":
            label = parse_label(text)
            ids[code] = label if isinstance(label, int) else ids[code]
    return ids.take(codes)


def _step_numbers(cells: Cells) -> np.ndarray:
    if (numbers := whole_numbers(cells)) is not None:
        return numbers
    if not isinstance(parse_label(cells[0].as_py()), int):  # It is a time of day or the like.
        return np.full(len(cells), NO_STEP)
    codes, spellings = factorize(cells)
    labels = [parse_label(spelling) for spelling in spellings]
    return np.array([each if isinstance(each, int) else NO_STEP for each in labels]).take(codes)
