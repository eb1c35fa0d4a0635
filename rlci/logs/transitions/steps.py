"""The rows of a transition log as numbers."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from rlci.core.data import UNKNOWN, Masks
from rlci.logs.cells import NumberColumn, distinct, read_flags, refuse, whole_numbers
from rlci.logs.labels import EMPTY, Labels
from rlci.logs.request import Request
from rlci.logs.spelling import parse_label, tidy
from rlci.logs.tables import Cells, LogError, Table
from rlci.logs.transitions.roles import Roles

MAX_STATES = 1_000_000
MAX_ACTIONS = 1_000
#: The `clock` of a row that has no step number.
NO_CLOCK = -(2**62)

_MASK_ENTRY = re.compile(r"(?<![\w.])(true|false|[01])(?:\.0*)?(?![\w.])", re.IGNORECASE)


class Steps(NamedTuple):
    """Some rows of a log.

    Attributes:
        rows: Their numbers, for messages.
        positions: Their places among all the log's rows.
        states, actions, reached: The numbers of their labels, or `EMPTY`. Where a log has no next
            states, a row with an empty action and reward holds an episode's final state.
        ended, cut, begins: Whether the episode terminated there, was truncated there, or began.
        keys: Equal for the rows of one episode, or of one environment.
        clock: Their step numbers, or `NO_CLOCK`.
        elapsed: As in `Transitions`, once it has been worked out.
    """

    rows: np.ndarray
    positions: np.ndarray
    states: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    reached: np.ndarray
    ended: np.ndarray
    cut: np.ndarray
    begins: np.ndarray
    keys: np.ndarray
    clock: np.ndarray
    elapsed: np.ndarray

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.rows)

    @property
    def pairs(self) -> np.ndarray:
        """The numbers of the pairs, in a table with room for any log."""
        return self.states * MAX_ACTIONS + self.actions

    def part(self, rows: slice | np.ndarray) -> "Steps":
        """Some of the rows."""
        return Steps._make(column[rows] for column in self)

    def followed_by(self, later: "Steps") -> "Steps":
        """These rows, and then the `later` ones."""
        return Steps._make(map(np.concatenate, zip(self, later, strict=True)))


class StepReader:
    """Reads the columns with `roles`, and numbers the labels as they come."""

    def __init__(self, table: Table, roles: Roles, request: Request) -> None:
        self.states = Labels("state", MAX_STATES, request.label_case)
        self.actions = Labels("action", MAX_ACTIONS, request.label_case)
        self._table, self._roles, self._request = table, roles, request
        self._names = {
            role: ", ".join(table.names[position] for position in positions)
            for role, positions in roles.columns.items()
        }
        self._rewards = NumberColumn(
            self._names["reward"], request.decimal, commas_separate=table.commas_separate
        )
        self._reads_masks = "mask" in roles.columns and str(request.options.legal) == "auto"
        self._passed = 0

    def __iter__(self) -> Iterator[tuple[Steps, Masks | None]]:
        columns = self._roles.columns
        for rows, read in self._table.blocks([p for each in columns.values() for p in each]):
            flat = iter(read)
            cells = {role: [next(flat) for _ in positions] for role, positions in columns.items()}
            steps = self._steps(rows, cells)
            yield steps, self._masks(steps, cells["mask"][0]) if self._reads_masks else None

    def _steps(self, rows: np.ndarray, cells: dict[str, list[Cells]]) -> Steps:
        names, has_next = self._names, "next_state" in cells
        states = self.states.read(names["state"], rows, cells["state"])
        actions = self.actions.read(names["action"], rows, cells["action"])
        reached = np.full(len(rows), EMPTY)
        if has_next:
            reached = self.states.read(names["next_state"], rows, cells["next_state"])
            self._check_alike(rows, states, reached)
        rewards = self._rewards.read(rows, cells["reward"][0])
        is_final = (actions == EMPTY) & np.isnan(rewards) & (not has_next)
        ended, cut, begins = (
            self._flags(role, rows, cells, is_final)
            for role in ("terminated", "truncated", "episode_start")
        )
        if self._roles.is_done:  # otherwise both can be true at once, and termination counts
            ended = ended & ~cut
        empty = {
            "state": states == EMPTY,
            "action": (actions == EMPTY) & ~is_final,
            "reward": np.isnan(rewards) & ~is_final,
            "next_state": (reached == EMPTY) & ~ended & has_next,
        }
        for role, missing in empty.items():
            if missing.any():
                at = int(missing.argmax())
                remedy = "fill it in or delete the row (--label-case keep takes NA as a label)"
                shown = min((str(each[at].as_py() or "") for each in cells[role]), key=len)
                raise refuse(rows[at], names[role], shown, f"is empty; {remedy}")
        positions = np.arange(self._passed, self._passed + len(rows))
        self._passed += len(rows)
        keys = positions % self._table.streams if self._table.streams > 1 else np.zeros_like(states)
        for part in (*cells.get("stream", ()), *cells.get("episode", ())):
            keys = keys * 1_000_000_007 + _keys(part)  # wraps around, as a hash may
        clock = _clock(cells["step"][0]) if "step" in cells else np.full(len(rows), NO_CLOCK)
        return Steps(
            rows,
            positions,
            states,
            actions,
            rewards,
            reached,
            ended,
            cut,
            begins,
            keys,
            clock,
            np.full(len(rows), UNKNOWN),
        )

    def _flags(
        self, role: str, rows: np.ndarray, cells: dict[str, list[Cells]], is_final: np.ndarray
    ) -> np.ndarray:
        if role in cells:
            try:
                return read_flags(self._names[role], rows, cells[role][0], is_final)
            except LogError:
                # Beside next states these only hint at the order, which the rows must bear out.
                is_hint = role == "episode_start" or (
                    role == "truncated" and not self._roles.is_done
                )
                if not is_hint or "next_state" not in cells:
                    raise
        return np.zeros(len(rows), bool)

    def _check_alike(self, rows: np.ndarray, states: np.ndarray, reached: np.ndarray) -> None:
        """A state of several columns needs a next state with as many parts."""
        columns, at = self._roles.columns, (reached != EMPTY).argmax()
        if len(columns["state"]) == len(columns["next_state"]) or min(states[at], reached[at]) < 0:
            return
        state, following = (self.states.labels[each[at]] for each in (states, reached))
        if np.shape(state) != np.shape(following):
            raise LogError(
                f"row {rows[at]}: the state {state!r} and the next state {following!r} have "
                "different parts; give --state and --next-state once for each, in the same order"
            )

    def _masks(self, steps: Steps, cells: Cells) -> Masks | None:
        """Each state's different masks in these rows; entry n of a mask is for action n."""
        places, spellings = distinct(cells)
        masks = [
            [entry.casefold() in ("1", "true") for entry in _MASK_ENTRY.findall(tidy(spelling))]
            for spelling in spellings
        ]
        widths = {len(mask) for mask in masks if mask}
        width = max(widths, default=0)
        if len(widths) != 1 or width > MAX_ACTIONS or {*self.actions.labels} - {*range(width)}:
            self._reads_masks = False
            self._table.warnings.append(
                f"Column {self._names['mask']!r} does not hold a 0 or 1 for each of the actions "
                "0, 1, ..., so it was not used."
            )
            return None
        numbers = [self.actions.number(action) for action in range(width)]
        allowed = np.zeros((len(masks), width), bool)
        allowed[:, numbers] = [mask or [False] * width for mask in masks]
        states, place = np.divmod(pd.unique(steps.states * len(masks) + places), len(masks))
        is_given = np.take(allowed.any(axis=1), place)
        return Masks(states[is_given], allowed[place[is_given]])


def _keys(cells: Cells) -> np.ndarray:
    """A number for each cell that is the same in every block: its own, or else its hash."""
    if (numbers := whole_numbers(cells)) is not None:
        return numbers
    places, spellings = distinct(cells)
    texts = np.array([str(spelling).strip() for spelling in spellings], object)
    keys = pd.util.hash_array(texts, categorize=False).view(np.int64)
    for place, text in enumerate(texts):
        if text[-1:].isdigit() and text[:-2].lstrip("-+0123456789") == "":
            label = parse_label(text)
            keys[place] = label if isinstance(label, int) else keys[place]
    return keys.take(places)


def _clock(cells: Cells) -> np.ndarray:
    if (numbers := whole_numbers(cells)) is not None:
        return numbers
    if not isinstance(parse_label(cells[0].as_py()), int):  # such as a time of day
        return np.full(len(cells), NO_CLOCK)
    places, spellings = distinct(cells)
    labels = [parse_label(spelling) for spelling in spellings]
    return np.array([each if isinstance(each, int) else NO_CLOCK for each in labels]).take(places)
