"""The labels of a log's states and actions."""

import unicodedata
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from rlci.logs.cells import NO_VALUE, distinct, refuse, whole_numbers
from rlci.logs.spelling import Label, combined_label, parse_label
from rlci.logs.tables import Cells

#: The number of a cell that is empty or says NA.
EMPTY = -1


class Labels:
    """Numbers the states or the actions of a log as they appear.

    Whole numbers and tuples of them are read as such, so that 3 and 3.0 are one label. Text that
    differs only in case, width or a final stop is refused unless `case` is "ignore" or "keep".
    """

    def __init__(self, role: str, limit: int, case: str | None) -> None:
        self.labels: list[Label] = []
        self._role, self._limit, self._case = role, limit, case
        self._by_cells: dict[Hashable, int] = {}
        self._by_key: dict[Label, int] = {}
        #: By the number of coordinates: those seen, packed into integers, and their numbers.
        self._by_coordinates: dict[int, tuple[pd.Index, np.ndarray]] = {}

    def read(self, name: str, rows: np.ndarray, columns: Sequence[Cells]) -> np.ndarray:
        """The number of each row's label, which is made of all `columns` together."""
        if (coordinates := _whole_coordinates(columns)) is not None:
            return self._read_whole(name, rows, coordinates)
        places, spellings = _distinct_rows(columns)
        if len(self._by_cells) > 2 * self._limit:
            self._by_cells.clear()
        numbers = list(map(self._by_cells.get, spellings))
        for place in [place for place, number in enumerate(numbers) if number is None]:
            cells = spellings[place]
            try:
                label = parse_label(cells) if len(columns) == 1 else combined_label(cells)
                numbers[place] = self._by_cells[cells] = self.number(label)
            except ValueError as error:
                raise refuse(rows[(places == place).argmax()], name, cells, str(error)) from None
        return np.array(numbers, np.int64).take(places)

    def number(self, label: Label) -> int:
        """The number of `label`, which is the next one if it is new."""
        key = label
        if not isinstance(label, int):
            parts = label if isinstance(label, tuple) else (label,)
            if any(isinstance(part, str) and self._is_empty(part) for part in parts):
                return EMPTY
            key = tuple(map(self._key, parts)) if parts is label else self._key(label)
        number = self._by_key.setdefault(key, len(self.labels))
        if number == self._limit:
            raise ValueError(f"makes over {self._limit:,} {self._role}s; group continuous values")
        if number == len(self.labels):
            self.labels.append(label)
        elif self._case is None and self.labels[number] != label:
            raise ValueError(
                f"differs from {self.labels[number]!r} only in case, width or a full stop; "
                "set --label-case to ignore or keep"
            )
        return number

    def _is_empty(self, text: str) -> bool:
        return not text or (self._case != "keep" and text.casefold() in NO_VALUE)

    def _key(self, part: Label) -> Label:
        if not isinstance(part, str) or self._case == "keep":
            return part
        return unicodedata.normalize("NFKC", part).casefold().removesuffix(".") or part

    def _read_whole(self, name: str, rows: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Look whole numbers up all at once, so that only new ones cost time."""
        count, keys = len(coordinates), coordinates[0]
        for coordinate in coordinates[1:]:
            keys = (keys << _bits(count)) + coordinate
        nothing = np.zeros(0, np.int64)
        known, numbers = self._by_coordinates.get(count) or (pd.Index(nothing), nothing)
        places = known.get_indexer(keys)
        if len(new := np.flatnonzero(places < 0)):
            places[new] = len(known) + pd.factorize(keys[new])[0]
            firsts = new[np.unique(places[new], return_index=True)[1]]
            added = []
            for row, values in zip(rows[firsts], coordinates.T[firsts].tolist(), strict=True):
                label = values[0] if count == 1 else tuple(values)
                try:
                    added.append(self.number(label))
                except ValueError as error:
                    raise refuse(row, name, label, str(error)) from None
            numbers = np.append(numbers, added)
            self._by_coordinates[count] = known.append(pd.Index(keys[firsts])), numbers
        return numbers.take(places)


def _bits(count: int) -> int:
    return 62 // count


def _whole_coordinates(columns: Sequence[Cells]) -> np.ndarray | None:
    """One row for each coordinate, if all are whole numbers that can be packed into one."""
    parts = []
    for cells in columns:
        flat = cells.flatten() if pa.types.is_fixed_size_list(cells.type) else cells
        if (numbers := whole_numbers(flat)) is None:
            return None
        parts.append(numbers.reshape(len(cells), -1).T)
    coordinates = parts[0] if len(parts) == 1 else np.vstack(parts)
    fits = len(coordinates) == 1 or 2 * abs(coordinates).max() < 1 << _bits(len(coordinates))
    return coordinates if fits else None


def _distinct_rows(columns: Sequence[Cells]) -> tuple[np.ndarray, list]:
    """As `distinct`; with several columns, each value is a tuple of their cells."""
    if len(columns) == 1:
        return distinct(columns[0])
    parts = [distinct(cells) for cells in columns]
    places = np.zeros(len(columns[0]), np.int64)
    for own, values in parts:
        places = pd.factorize(places * len(values) + own)[0]
    firsts = np.unique(places, return_index=True)[1]
    picked = [[values[place] for place in own[firsts].tolist()] for own, values in parts]
    return places, list(zip(*picked, strict=True))
