"""The shape of the values, and how their entries are addressed and named."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from gymnasium.spaces import Space

from rlci.core.archive import Stateful
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Target


@dataclass(frozen=True)
class Grid(Stateful, kind="grid"):
    """How a task's states are laid out and named. It is used only for plots and labels.

    Attributes:
        shape: The size of each coordinate of a state. States are numbered in row-major order.
        moves: In a grid world, each action's step in rows and columns.
        actions, axes: The names of the actions, and of the coordinates.
        marks: Special states, each with a word such as "hole" or "goal".
    """

    shape: tuple[int, ...]
    moves: tuple[tuple[int, int], ...] | None = None
    actions: tuple[str, ...] | None = None
    axes: tuple[str, ...] | None = None
    marks: tuple[tuple[int, str], ...] = ()


@dataclass(frozen=True)
class Layout(Stateful, kind="layout"):
    """The shape of the values: a table over finite states and actions, or a plain array.

    Attributes:
        shape: The shape of the array.
        states, actions: The spaces of a table; None for a plain array.
        names: For a one-dimensional plain array, a name for each entry, or None.
    """

    shape: tuple[int, ...]
    states: FiniteSpace | None = None
    actions: FiniteSpace | None = None
    names: tuple[str, ...] | None = None

    @classmethod
    def table(cls, states: FiniteSpace, actions: FiniteSpace) -> "Layout":
        """The table whose axes are those of `states` and then those of `actions`."""
        return cls(states.shape + actions.shape, states, actions)

    @classmethod
    def of_spaces(cls, observation_space: Space, action_space: Space) -> "Layout | None":
        """The table over two Gymnasium spaces, or None unless both are finite."""
        states, actions = FiniteSpace.of(observation_space), FiniteSpace.of(action_space)
        if states is None or actions is None or states.size * actions.size >= 2**62:
            return None
        return cls.table(states, actions)

    @cached_property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def is_table(self) -> bool:
        """Whether entries are states and actions."""
        return self.states is not None

    def spaces(self) -> tuple[FiniteSpace, FiniteSpace]:
        """The states and the actions of a table; a `ValueError` for a plain array."""
        if self.states is None or self.actions is None:
            raise ValueError(
                "these values are not a table over finite states and actions; "
                "read them with interval()"
            )
        return self.states, self.actions

    def position(self, entry: Target) -> int:
        """The flat position of `(observation, action)` in a table, or of an index or a name."""
        if not self.is_table:
            return self._plain_position(entry)
        states, actions = self.spaces()
        if not isinstance(entry, tuple | list) or len(entry) != 2:
            raise ValueError(
                f"a target is (observation, action), a dict of such pairs to weights, an array of "
                f"weights with shape {self.shape} or a function; got {entry!r:.60} "
                "(put even a single target in a list)"
            )
        numbers = []
        for role, space, value in zip(
            ("observation", "action"), (states, actions), entry, strict=True
        ):
            try:
                numbers.append(space.index(value))
            except ValueError as error:
                raise ValueError(f"target {entry!r}: the {role} {error}") from None
        return numbers[0] * actions.size + numbers[1]

    def labels(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Columns that name the entries at `positions`."""
        if self.is_table:
            states, actions = self.spaces()
            state, action = np.divmod(positions, actions.size)
            return {"state": states.labels(state), "action": actions.labels(action)}
        if self.names is not None:
            return {"target": np.array(self.names, dtype=object)[positions]}
        grid = FiniteSpace(
            self.shape, (0,) * len(self.shape), "int" if len(self.shape) < 2 else None
        )
        return {"index": grid.labels(positions)} if self.shape else {}

    def _plain_position(self, entry: object) -> int:
        if isinstance(entry, str) and self.names is not None and entry in self.names:
            return self.names.index(entry)
        try:
            return int(np.ravel_multi_index(tuple(np.atleast_1d(np.asarray(entry))), self.shape))
        except (TypeError, ValueError):
            raise ValueError(
                f"target {entry!r:.60} is not an index into values of shape {self.shape}"
                + (f", nor one of {self.names!r:.200}" if self.names else "")
            ) from None
