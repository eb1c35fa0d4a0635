"""The data that adapters report about finite spaces. A kind of evidence may define more."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlci.core.archive import Stateful

#: The next state of a transition that terminated its episode. Truncation is not termination.
TERMINAL = -1
#: The `elapsed` of a step whose episode's start was not seen.
UNKNOWN = -1


class Transitions(NamedTuple):
    """A batch of steps in time order, as one array for each field.

    Attributes:
        pairs: The flat index of each step's state and action, `state * actions + action`.
        next_states: The index of the state reached, or `TERMINAL`.
        rewards: Finite numbers.
        elapsed: Each step's number within its episode, from 0, or `UNKNOWN`.
            None if the source has no episodes or no order.
        streams: Which of several interleaved environments or episodes each step belongs to; None
            for a single one.
    """

    pairs: np.ndarray
    next_states: np.ndarray
    rewards: np.ndarray
    elapsed: np.ndarray | None = None
    streams: np.ndarray | None = None

    def part(self, rows: slice | np.ndarray) -> "Transitions":
        """The steps at `rows`."""
        return Transitions._make(each if each is None else each[rows] for each in self)


class Starts(NamedTuple):
    """How many episodes began in each of `states`, for sources whose steps have no `elapsed`."""

    states: np.ndarray
    counts: np.ndarray


class Masks(NamedTuple):
    """The actions that the environment allowed in some states, as (states, actions) booleans.

    A state needs reporting only when it is first seen, or when its mask has changed.
    """

    states: np.ndarray
    allowed: np.ndarray


@dataclass(frozen=True, eq=False)
class SparseValues(Stateful, kind="sparse_values"):
    """The flat values of a table too large to store whole: 0 except at the sorted `positions`."""

    positions: np.ndarray
    values: np.ndarray

    def __getitem__(self, wanted: np.ndarray) -> np.ndarray:
        found = np.searchsorted(self.positions, wanted)
        is_held = np.append(self.positions, -1)[found] == wanted
        return np.where(is_held, np.append(self.values, 0.0)[found], 0.0)


#: A learner's values, by flat position.
FlatValues = np.ndarray | SparseValues
