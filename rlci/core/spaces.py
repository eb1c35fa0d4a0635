"""Numbering the values of a finite Gymnasium space."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from rlci.core.stateful import Stateful

MAX_SIZE = 2**40
#: Up to this size, a space keeps a dict from its values to their numbers.
_MAX_LISTED = 2**16
#: A table has an axis for each coordinate and one for the action, and NumPy 1 allows 32 axes.
_MAX_COORDINATES = 31
_INTEGERS = (int, np.integer)


@dataclass(frozen=True)
class FiniteSpace(Stateful, kind="finite_space"):
    """A finite set whose values are numbered from 0 along a grid of whole-number coordinates.

    Attributes:
        shape: Each coordinate's number of values.
        start: Each coordinate's first value.
        form: How coordinates make a value: "int", ("array", shape[, dtype]), ("tuple", forms) or
            ("dict", keys, forms).
        names: The values themselves, for a one-coordinate set of labels from a file.
    """

    shape: tuple[int, ...]
    start: tuple[int, ...]
    form: Any = "int"
    names: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, space: spaces.Space) -> "FiniteSpace | None":
        """The numbering of `space`, or None if it is not finite or has over `MAX_SIZE` values."""
        parts = _describe(space)
        if parts is None or math.prod(parts[0]) > MAX_SIZE:
            return None
        return cls(tuple(parts[0]), tuple(parts[1]), parts[2])

    @classmethod
    def named(cls, names: list[Any]) -> "FiniteSpace":
        """The set of `names`, in their order."""
        return cls((len(names),), (0,), names=tuple(names))

    @cached_property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    @cached_property
    def numbers(self) -> dict[Any, int]:
        """A dict from each label to its index, which is quicker than `index`. Empty if large."""
        if self.names is None and self.size > _MAX_LISTED:
            return {}
        labels = self.labels(np.arange(self.size)).tolist()
        return {label: number for number, label in enumerate(labels)}

    def index(self, value: Any) -> int:
        """The number of `value`."""
        try:
            if self.names is not None:
                return self.numbers[value]
            # Wrappers call this at every step, so the commonest kind of space has a shortcut.
            if self.form == "int" and isinstance(value, _INTEGERS):
                number = int(value) - self.start[0]
                if 0 <= number < self.shape[0]:
                    return number
            number = 0
            coordinates = _coordinates(self.form, value, np.ravel)
            for coordinate, side, first in zip(coordinates, self.shape, self.start, strict=True):
                if coordinate != int(coordinate) or not first <= coordinate < first + side:
                    raise ValueError
                number = number * side + int(coordinate) - first
        except (TypeError, ValueError, LookupError, OverflowError):
            raise ValueError(f"{value!r} is not {self}") from None
        return number

    def indices(self, values: Any) -> np.ndarray:
        """The numbers of a list of values."""
        try:
            grid = np.asarray(values).reshape(len(values), len(self.shape))
            if self.names is None and grid.dtype.kind in "iub":
                return self._ravel(grid.T)
        except ValueError:
            pass  # The loop below takes ragged values, and names one that is out of range.
        return np.array([self.index(value) for value in values], dtype=np.int64)

    def batch_indices(self, batch: Any) -> np.ndarray:
        """The numbers of values batched as vector environments do: tuples and dicts of arrays."""
        columns = _coordinates(self.form, batch, lambda part: np.reshape(part, (len(part), -1)).T)
        grid = np.array([np.ravel(column) for column in columns])
        try:
            if (grid == np.round(grid)).all():
                return self._ravel(grid)
        except ValueError:
            pass
        raise ValueError(f"not every one of {batch!r:.80} is {self}")

    def value(self, index: int) -> Any:
        """The value numbered `index`, as an environment takes it."""
        if self.names is not None:
            return self.names[index]
        if self.form == "int":
            return int(index) + self.start[0]
        return _build(self.form, iter(self._coordinates_of(index)))

    def from_coordinates(self, coordinates: list[float]) -> Any:
        """The value with these flat coordinates."""
        flat = FiniteSpace(self.shape, self.start, "int" if self.form == "int" else ("array", None))
        whole = [int(c) if c.is_integer() else c for c in coordinates]
        return self.value(flat.index(whole[0] if self.form == "int" else tuple(whole)))

    def labels(self, indices: np.ndarray) -> np.ndarray:
        """The values numbered `indices` as table labels: numbers, names or flat tuples."""
        if self.names is not None:
            return np.fromiter(self.names, dtype=object)[indices]
        if self.form == "int":
            return indices + self.start[0]
        grid = np.stack(np.unravel_index(indices, self.shape), axis=1) + self.start
        return np.fromiter(map(tuple, grid.tolist()), dtype=object)

    def __str__(self) -> str:
        if self.names is not None:
            shown = ", ".join(map(repr, self.names[:6]))
            return f"one of {shown}{', ...' if len(self.names) > 6 else ''}"
        ranges = [f"{a} to {a + side - 1}" for a, side in zip(self.start, self.shape, strict=True)]
        return f"within {ranges[0]}" if self.form == "int" else f"within ({', '.join(ranges)})"

    def _coordinates_of(self, index: int) -> list[int]:
        return (np.array(np.unravel_index(index, self.shape)) + self.start).tolist()

    def _ravel(self, grid: np.ndarray) -> np.ndarray:
        shifted = grid.astype(np.int64) - np.array(self.start)[:, None]
        return np.asarray(np.ravel_multi_index(tuple(shifted), self.shape))


def has_box(space: spaces.Space) -> bool:
    """Whether `space` is a Box, or a Tuple or Dict that holds one."""
    members = getattr(space, "spaces", ())
    members = members.values() if isinstance(members, dict) else members
    return isinstance(space, spaces.Box) or any(map(has_box, members))


def _describe(space: spaces.Space) -> tuple[list[int], list[int], Any] | None:
    """The `shape`, `start` and `form` of `space`, or None if it is not finite."""
    if isinstance(space, spaces.Discrete):
        return [int(space.n)], [int(space.start)], "int"
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.ravel().tolist(), space.start.ravel().tolist(), ("array", space.shape)
    if isinstance(space, spaces.MultiBinary):
        count = math.prod(space.shape)
        return [2] * count, [0] * count, ("array", space.shape)
    if isinstance(space, spaces.Box):
        return _describe_box(space)
    if not isinstance(space, spaces.Tuple | spaces.Dict):
        return None
    members = space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces
    sides, starts, forms = [], [], []
    for member in members:
        if (part := _describe(member)) is None:
            return None
        sides += part[0]
        starts += part[1]
        forms.append(part[2])
    if isinstance(space, spaces.Dict):
        return sides, starts, ("dict", tuple(space.spaces), tuple(forms))
    return sides, starts, ("tuple", tuple(forms))


def _describe_box(space: spaces.Box) -> tuple[list[int], list[int], Any] | None:
    is_whole = space.low.dtype.kind in "iub" and space.is_bounded()
    if not is_whole or not 0 < space.low.size <= _MAX_COORDINATES:
        return None
    low, high = (list(map(int, ends.flat)) for ends in (space.low, space.high))
    sides = [last - first + 1 for first, last in zip(low, high, strict=True)]
    return sides, low, ("array", space.shape, space.low.dtype.name)


def _coordinates(form: Any, value: Any, split: Callable[[Any], Any]) -> list[Any]:
    """The flat coordinates of `value`, which has this `form`. `split` flattens an array."""
    if form == "int":
        return [value]
    if form[0] == "array":
        return list(split(value))
    members = [value[key] for key in form[1]] if form[0] == "dict" else value
    parts = zip(form[-1], members, strict=True)
    return [item for part, member in parts for item in _coordinates(part, member, split)]


def _build(form: Any, coordinates: Iterator[int]) -> Any:
    """The value of this `form` that the next of the flat `coordinates` make."""
    if form == "int":
        return next(coordinates)
    if form[0] == "array":
        flat = [next(coordinates) for _ in range(math.prod(form[1]))]
        return np.array(flat, *form[2:]).reshape(form[1])
    members = [_build(part, coordinates) for part in form[-1]]
    return dict(zip(form[1], members, strict=True)) if form[0] == "dict" else tuple(members)
