"""Reading a Q-table that is kept in a dict, in any of the ways that people key one."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from itertools import islice

import numpy as np

from rlci.core.data import FlatValues, SparseValues
from rlci.core.layout import Layout
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import MAX_WHOLE_TABLE
from rlci.wrappers.binning import plain_label


class DictTable:
    """`q[state]` as a row or as a dict by action, or `q[state, action]`. What is missing is 0.

    Args:
        layout: The table's states and actions.
        skips_unknown: Pass over keys that are no state of `layout`, as when that holds only the
            states that were acted in.
    """

    def __init__(self, layout: Layout, *, skips_unknown: bool = False) -> None:
        self._layout, self._skips_unknown = layout, skips_unknown
        self._states, self._actions = layout.spaces()
        self._forget()

    def all(self, table: Mapping) -> FlatValues:
        """Every entry."""
        self._forget()
        self._index(table)
        found = {pair: float(table[key]) for pair, key in self._entry_keys.items()}
        for state, key in self._row_keys.items():
            first = state * self._actions.size
            found |= {first + action: value for action, value in self._row(table[key]).items()}
        positions, values = np.fromiter(found, np.int64), np.fromiter(found.values(), float)
        if self._layout.size > MAX_WHOLE_TABLE:
            return SparseValues(np.sort(positions), values[np.argsort(positions)])
        flat = np.zeros(self._layout.size)
        flat[positions] = values
        return flat

    def at(self, table: Mapping, position: int) -> float:
        """One entry, at a cost that the table's size leaves alone."""
        self._index(table)
        state, action = divmod(position, self._actions.size)
        # `get` adds nothing to a defaultdict.
        if state in self._row_keys:
            return self._row(table.get(self._row_keys[state], {})).get(action, 0.0)
        return float(table.get(self._entry_keys.get(position, self), 0.0))

    def _forget(self) -> None:
        self._row_keys: dict[int, Hashable] = {}
        self._entry_keys: dict[int, Hashable] = {}
        self._indexed = 0

    def _index(self, table: Mapping) -> None:
        """Place the keys that are new since the last call; a dict keeps them last."""
        if len(table) < self._indexed or not isinstance(table, dict):
            self._forget()
        keys = reversed(table) if isinstance(table, dict) else iter(table)
        refusal = None
        for key in islice(keys, len(table) - self._indexed):
            try:
                self._place(key, table[key])
            except ValueError as error:
                refusal = f"values has the key {key!r:.60}, but {error}"
        if refusal and not (self._skips_unknown and (self._row_keys or self._entry_keys)):
            raise ValueError(
                f"{refusal}. A dict of values is keyed by state or by (state, action); if the "
                "agent makes its own states of the observations, pass that function as state="
            )
        self._indexed = len(table)

    def _place(self, key: Hashable, value: object) -> None:
        if key is None:  # a common stand-in for the end of an episode
            return
        if isinstance(value, Mapping) or np.ndim(value):  # type: ignore[arg-type]
            self._row_keys[_number(self._states, key)] = key
            return
        if not isinstance(key, tuple) or len(key) < 2:
            raise ValueError("it holds one number and names no action")
        state, action = _number(self._states, key[:-1]), _number(self._actions, key[-1])
        self._entry_keys[state * self._actions.size + action] = key

    def _row(self, row: object) -> dict[int, float]:
        if isinstance(row, Mapping):
            return {_number(self._actions, key): float(value) for key, value in row.items()}
        values = np.ravel(row.tolist() if hasattr(row, "tolist") else row).astype(float)  # type: ignore[arg-type]
        if len(values) != self._actions.size:
            raise ValueError(
                f"a dict of values maps each state to {self._actions.size} numbers, one per "
                f"action, not {len(values)}"
            )
        return dict(enumerate(values.tolist()))


def _number(space: FiniteSpace, key: object) -> int:
    with suppress(KeyError, TypeError):
        return space.numbers[key]
    label = plain_label(key)
    if space.names is not None:
        return space.index(label)
    flat = FiniteSpace(
        space.shape, space.start, "int" if len(space.shape) == 1 else ("array", None)
    )
    return flat.index(label)
