"""Reading a learner's own values: an array, a tensor, a dict, a module or a function."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from rlci.core.arrays import as_array
from rlci.core.data import FlatValues, SparseValues
from rlci.core.layout import Layout
from rlci.core.libraries import is_module
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import MAX_WHOLE_TABLE, Targets
from rlci.core.types import Action, Observation
from rlci.wrappers.binning import FixedBins, plain_label
from rlci.wrappers.handle import Handle

#: A module is read at all states at once, and their one-hot codes grow with the square of this.
MAX_STATES = 4_096

#: A `torch.nn.Module`. Naming that class would import torch.
Module: TypeAlias = Any
#: The values at one moment: a mapping, or anything that NumPy can make an array of.
Table: TypeAlias = Any


class ValueSource:
    """Reads the learner's values as one flat array, whatever form they have.

    Args:
        handle: Holds the values, or a function that returns them.
        table: The environment's table, if its spaces are finite.
        must_fit: Refuse values of another shape than the table's.
        skips_unknown: As for `DictTable`.

    Attributes:
        layout: The shape of the values: `table` if they fit it.
        is_in_place: Whether the learner updates the object that was passed, so that single
            entries can be read from it.
        is_network: Whether the values are a PyTorch module.
    """

    def __init__(
        self, handle: Handle, table: Layout | None, *, must_fit: bool, skips_unknown: bool = False
    ) -> None:
        self._handle, self._table = handle, table
        self.is_in_place = not callable(handle.target)
        self.is_network = is_module(handle.target)
        self._arguments = required_arguments(handle.target)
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
        """One entry of a table that is updated in place, in a time independent of its size."""
        values = self._handle.target
        if isinstance(values, np.ndarray):
            return values.item(position)
        if isinstance(values, Mapping):
            return self._dict.at(values, position)
        for index in np.unravel_index(position, self._shape):  # lists, a tensor or a data frame
            values = getattr(values, "iloc", values)[int(index)]
        return float(values.item() if hasattr(values, "item") else values)


class TableLookup:
    """A learner's Q-table as a function of an observation and an action, for evaluations.

    Args:
        source: Reads the table.
        states: Turns an observation into the index of its state.
    """

    def __init__(self, source: ValueSource, states: FiniteSpace | FixedBins) -> None:
        self._source, self._states, self._actions = source, states, source.layout.spaces()[1]

    def __call__(self, observation: Observation, action: Action) -> float:
        """The table's present entry."""
        state = self._states.index(observation)
        position = state * self._actions.size + self._actions.index(action)
        return self._source.pick(np.array([position])).item()


def array_shape(handle: Handle) -> tuple[int, ...] | None:
    """The shape of the values, or None if they are looked up by state and have none."""
    if required_arguments(handle.target):
        return None
    values = current_values(handle, None, 0)
    return None if isinstance(values, Mapping) else np.shape(values)


def current_values(handle: Handle, table: Layout | None, arguments: int) -> Table:
    """The values now. `arguments` is how many a function or module in `handle` takes."""
    values = handle.target
    if arguments:
        return _tabulate(values, table, arguments)
    if callable(values):
        values = values()
    if is_module(values):
        return _tabulate(values, table, 1)
    return as_array(values).astype(float) if hasattr(values, "detach") else values


def _tabulate(function: Callable, table: Layout | None, arguments: int) -> np.ndarray:
    """Call a function of a state, or of a state and an action, at every entry of `table`."""
    if table is None:
        raise ValueError(
            "on spaces that are not finite, values that take an observation are checked by "
            "rollouts: add gamma= and eval_env=, a function that makes the environment"
        )
    if is_module(function):
        return _module_table(function, table)
    Targets(table).check_size()
    states, actions = ([space.value(n) for n in range(space.size)] for space in table.spaces())
    if arguments == 1:
        rows = [function(state) for state in states]
        rows = [row.tolist() if hasattr(row, "tolist") else row for row in rows]
    else:
        rows = [[float(function(state, action)) for action in actions] for state in states]
    return np.array(rows, dtype=float).reshape(len(states), -1)


def required_arguments(values: Any) -> int:
    """How many arguments a function or module needs at least; 0 for anything else."""
    if is_module(values):
        return 1
    try:
        parameters = inspect.signature(values).parameters
    except (TypeError, ValueError):
        return 0
    named = (p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD)
    return sum(each.default is each.empty for each in named)


def weights_checksum(*arguments: object) -> bytes:
    """The sum of each parameter of the modules among `arguments`, to tell when they are trained."""
    modules: list[Module] = list(filter(is_module, arguments))
    parameters = [parameter for module in modules for parameter in module.parameters()]
    return np.array([each.detach().sum().item() for each in parameters]).tobytes()


def _module_table(module: Module, layout: Layout) -> np.ndarray:
    """The output of `module` at every state."""
    from rlci.evaluation.policies.modules import module_table

    states, actions = layout.spaces()
    if states.size > MAX_STATES:
        raise ValueError(
            f"a module is read at up to {MAX_STATES:,} states, not {states.size:,}; pass a "
            "function that returns the values to track, or add eval_env="
        )
    try:
        return module_table(module, states, layout.size).reshape(layout.shape)
    except ValueError:
        raise ValueError(
            f"values is a module that gives no {actions.size} action values for a batch of state "
            "numbers, one-hot codes or coordinates; pass a function that returns the whole table"
        ) from None


class DictTable:
    """Reads a Q-table that is kept in a dict. Entries that are missing count as 0.

    `q[state]` may be a row or a dict by action, or the keys may be `(state, action)`.

    Args:
        layout: The table's states and actions.
        skips_unknown: Ignore keys that are not states of `layout`. Use this when `layout` holds
            only the states in which the agent has acted.
    """

    def __init__(self, layout: Layout, *, skips_unknown: bool = False) -> None:
        self._layout, self._skips_unknown = layout, skips_unknown
        self._states, self._actions = layout.spaces()
        self._clear_index()

    def all(self, table: Mapping) -> FlatValues:
        """Every entry."""
        self._clear_index()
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
        """One entry, in a time independent of the table's size."""
        self._index(table)
        state, action = divmod(position, self._actions.size)
        # `get` adds nothing to a defaultdict.
        if state in self._row_keys:
            return self._row(table.get(self._row_keys[state], {})).get(action, 0.0)
        return float(table.get(self._entry_keys.get(position, self), 0.0))

    def _clear_index(self) -> None:
        self._row_keys: dict[int, Hashable] = {}
        self._entry_keys: dict[int, Hashable] = {}
        self._indexed = 0

    def _index(self, table: Mapping) -> None:
        """Find the positions of the keys added since the last call, which a dict keeps last."""
        if len(table) < self._indexed or not isinstance(table, dict):
            self._clear_index()
        keys = reversed(table) if isinstance(table, dict) else iter(table)
        refusal = None
        for key in islice(keys, len(table) - self._indexed):
            try:
                self._index_key(key, table[key])
            except ValueError as error:
                refusal = f"values has the key {key!r:.60}, but {error}"
        if refusal and not (self._skips_unknown and (self._row_keys or self._entry_keys)):
            raise ValueError(
                f"{refusal}. A dict of values is keyed by state or by (state, action); if the "
                "agent makes its own states of the observations, pass that function as state="
            )
        self._indexed = len(table)

    def _index_key(self, key: Hashable, value: object) -> None:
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
    """The index in `space` of a dict's key, however its parts are nested or typed."""
    with suppress(KeyError, TypeError):
        return space.numbers[key]
    label = plain_label(key)
    if space.names is not None:
        return space.index(label)
    flat = FiniteSpace(
        space.shape, space.start, "int" if len(space.shape) == 1 else ("array", None)
    )
    return flat.index(label)
