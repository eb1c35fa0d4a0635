"""Reading a learner's own values: an array, a tensor, a dict, a module or a function."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from rlci.core.data import FlatValues
from rlci.core.layout import Layout
from rlci.core.targets import Targets
from rlci.wrappers.dict_table import DictTable
from rlci.wrappers.handle import Handle
from rlci.wrappers.torch_table import is_module, module_table


class ValueSource:
    """The user's values as flat numbers.

    Args:
        handle: Holds the values, or a function that returns them.
        table: The environment's table, if its spaces are finite.
        must_fit: Refuse values of another shape than the table's.
        skips_unknown: As for `DictTable`.
    """

    def __init__(
        self, handle: Handle, table: Layout | None, *, must_fit: bool, skips_unknown: bool = False
    ) -> None:
        self._handle, self._table = handle, table
        self.is_in_place = not callable(handle.target)
        self.is_network = is_module(handle.target)
        self._arguments = _required_arguments(handle.target)
        values = current_values(handle, table, self._arguments)
        self._shape = () if isinstance(values, Mapping) else np.shape(values)
        shapes = [] if table is None else [table.shape, tuple(s.size for s in table.spaces())]
        if table is not None and (isinstance(values, Mapping) or self._shape in shapes):
            self.layout, self._dict = table, DictTable(table, skips_unknown=skips_unknown)
        elif isinstance(values, Mapping):
            raise ValueError(
                "a dict of values needs finite spaces; pass the function that makes its keys of "
                "the observations as state="
            )
        elif must_fit:
            raise ValueError(
                f"values has shape {self._shape}, but with gamma it must be the Q-table, of shape "
                f"{shapes[0]}; if the agent makes its own states of the observations, pass that "
                "function as state=, or leave gamma out to track other values"
            )
        else:
            self.layout = Layout(self._shape)
        self.all()

    def all(self) -> FlatValues:
        """Every entry; the array may be the learner's own."""
        values = current_values(self._handle, self._table, self._arguments)
        if isinstance(values, Mapping):
            return self._dict.all(values)
        try:
            flat = np.asarray(values, dtype=float).reshape(-1)
        except (TypeError, ValueError):
            flat = None
        if flat is None or values is None or len(flat) != self.layout.size:
            raise ValueError(
                f"values must always be numbers of shape {self.layout.shape}, got {values!r:.60}"
            )
        return flat

    def pick(self, positions: np.ndarray) -> np.ndarray:
        """A copy of some entries."""
        values = self._handle.target
        if isinstance(values, np.ndarray):
            return values.flat[positions]
        if self.is_in_place and self.layout.is_table and not hasattr(values, "detach"):
            return np.array([self.at(position) for position in positions.tolist()])
        return self.all()[positions]

    def at(self, position: int) -> float:
        """One entry of a table that is updated in place, at a cost that its size leaves alone."""
        values = self._handle.target
        if isinstance(values, np.ndarray):
            return values.item(position)
        if isinstance(values, Mapping):
            return self._dict.at(values, position)
        for index in np.unravel_index(position, self._shape):  # lists, a tensor or a data frame
            values = getattr(values, "iloc", values)[int(index)]
        return float(values.item() if hasattr(values, "item") else values)


def array_shape(handle: Handle) -> tuple[int, ...] | None:
    """The shape of the values, or None if they are looked up by state and have none."""
    if _required_arguments(handle.target):
        return None
    values = current_values(handle, None, 0)
    return None if isinstance(values, Mapping) else np.shape(values)


def current_values(handle: Handle, table: Layout | None, arguments: int) -> Any:
    """The values now, as a mapping or as something that NumPy reads."""
    values = handle.target
    if arguments:
        return _tabulate(values, table, arguments)
    if callable(values):
        values = values()
    if is_module(values):
        return _tabulate(values, table, 1)
    return values.detach().cpu().double().numpy() if hasattr(values, "detach") else values


def _tabulate(function: Any, table: Layout | None, arguments: int) -> np.ndarray:
    """The table that a function of a state, or of a state and an action, spells out."""
    if table is None:
        raise ValueError(
            "values that take an observation need finite spaces; pass a function without "
            "arguments that returns the values to track, or use rlci.evaluate"
        )
    if is_module(function):
        return module_table(function, table)
    Targets(table).check_size()
    states, actions = ([space.value(n) for n in range(space.size)] for space in table.spaces())
    if arguments == 1:
        rows = [function(state) for state in states]
        rows = [row.tolist() if hasattr(row, "tolist") else row for row in rows]
    else:
        rows = [[float(function(state, action)) for action in actions] for state in states]
    return np.array(rows, dtype=float).reshape(len(states), -1)


def _required_arguments(values: Any) -> int:
    try:
        parameters = inspect.signature(values.forward if is_module(values) else values).parameters
    except (TypeError, ValueError):
        return 0
    named = (p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD)
    return sum(each.default is each.empty for each in named)
