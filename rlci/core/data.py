"""The data that adapters report about finite spaces. A kind of evidence may define more."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlci.core.archive import Stateful

#: The next state of a transition that ended the episode for good.
TERMINAL = -1
#: The `elapsed` of a step whose episode began out of view.
UNKNOWN = -1


class Transitions(NamedTuple):
    """Steps, in the order in which they came.

    Attributes:
        pairs: `state * actions + action`.
        next_states: `TERMINAL` where the episode terminated.
        rewards: Finite numbers.
        elapsed: The steps that each one's episode had taken before it: 0 at a start, or `UNKNOWN`.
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
        """Some of the steps."""
        return Transitions._make(each if each is None else each[rows] for each in self)


class Starts(NamedTuple):
    """How many episodes began in some states, where no `Transitions` with `elapsed` say so."""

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
    """The flat values of a table too large to lay out: 0 but at the sorted `positions`."""

    positions: np.ndarray
    values: np.ndarray

    def __getitem__(self, wanted: np.ndarray) -> np.ndarray:
        found = np.searchsorted(self.positions, wanted)
        is_held = np.append(self.positions, -1)[found] == wanted
        return np.where(is_held, np.append(self.values, 0.0)[found], 0.0)


#: A learner's values, by flat position.
FlatValues = np.ndarray | SparseValues
