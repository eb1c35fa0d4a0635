"""The states that rollouts begin from, and how to copy and compare observations and actions."""

import math
import pickle
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.arguments import check_count, check_switch
from rlci.core.arrays import on_host
from rlci.core.types import Action, Observation

_SHOWN_ACTIONS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Probe(Stateful, kind="probe"):
    """The state after `env.reset(seed=seed)` and then `actions`.

    Give it among the `targets` of `rlci.evaluate` to get the policy's Q there.

    Args:
        seed: The seed for `reset`.
        actions: The actions that lead from there to the state.
        as_seen: Whether it stands for every state that these actions reach with the same
            observations on the way. That averages over whatever the environment hides.

    Raises:
        ValueError: If the seed is negative, or `actions` is not a list.

    Example:
        >>> Probe(seed=3, actions=[0, 1, 1])
        Probe(seed=3, actions=[0, 1, 1])
    """

    seed: int
    actions: Iterable[Action] = ()
    as_seen: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", check_count("a probe's seed", self.seed))
        object.__setattr__(self, "as_seen", check_switch("as_seen", self.as_seen))
        if isinstance(self.actions, str | Mapping) or not isinstance(self.actions, Iterable):
            raise ValueError(f"a probe's actions must be a list, got {self.actions!r:.60}")
        object.__setattr__(self, "actions", tuple(map(plain, self.actions)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Probe):
            return False
        is_alike = (self.seed, self.as_seen) == (other.seed, other.as_seen)
        return is_alike and same(self.actions, other.actions)

    def __hash__(self) -> int:
        return hash((self.seed, len(list(self.actions))))

    def __repr__(self) -> str:
        actions = list(self.actions)
        shown = actions if len(actions) <= _SHOWN_ACTIONS else f"<{len(actions)} actions>"
        return f"Probe(seed={self.seed}, actions={shown}{', as_seen=True' * self.as_seen})"


#: A `Probe`, or an observation that the user's `restore` puts the environment in.
Place = Probe | Observation


def plain(value: Observation | Action) -> Observation | Action:
    """A copy of an observation or an action that later steps cannot change and a file can hold."""
    # The usual kinds come first, as this runs at many steps and the test for a mapping is slow.
    if type(value) is np.ndarray and value.ndim:
        return value.copy("K")
    if value is None or isinstance(value, (int, float, str)):
        return value
    if isinstance(value, Mapping):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    array = np.array(on_host(value))
    return array if array.ndim else array.item()


def digest(value: Observation) -> int:
    """A checksum of an observation."""
    if isinstance(value, Mapping):
        value = tuple(value[key] for key in sorted(value))
    if isinstance(value, tuple | list):
        return zlib.crc32(repr([digest(part) for part in value]).encode())
    array = np.asarray(on_host(value))
    if array.dtype.kind == "f":
        array = array + 0.0  # so that -0.0 is 0.0
    return zlib.crc32(pickle.dumps(value) if array.dtype == object else array.tobytes())


def leaves(value: Observation) -> list[Any]:
    """The arrays and numbers in an observation or a batch. A dict's are sorted by key."""
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, tuple | list):
        return [leaf for part in value for leaf in leaves(part)]
    return [value]


def size_of(value: Observation) -> int:
    """How many numbers an observation holds."""
    return sum(math.prod(np.shape(leaf)) for leaf in leaves(value))


def same(first: Place | Action, second: Place | Action) -> bool:
    """Whether two places or two actions are equal, in single precision where they are floats."""
    if isinstance(first, Probe) or isinstance(second, Probe):
        return isinstance(first, Probe) and first == second
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(same(first[k], second[k]) for k in first)
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(same, first, second))
    arrays = [np.ravel(each) for each in (first, second)]
    if any(array.dtype.kind == "f" for array in arrays):
        arrays = [a.astype(np.float32) if a.dtype.kind in "fiub" else a for a in arrays]
    return np.array_equal(arrays[0], arrays[1])
