"""Records and lists at any depth inside one JSON object or dict, read as a table."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from rlci.logs.formats.arrow import KeyPath, cells_from_arrow
from rlci.logs.tables import CellBlock, Cells, Table

_LISTS = (list, tuple, np.ndarray)


def is_records(value: object) -> bool:
    """Whether `value` is a list of records."""
    is_list = isinstance(value, list | tuple) and bool(value)
    return is_list and all(isinstance(item, Mapping) and item for item in value)  # type: ignore[attr-defined]


def has_records(value: object) -> bool:
    """Whether `value` is a dict with a list of records in it, at any depth."""
    inner = value.values() if isinstance(value, Mapping) else ()
    return any(is_records(each) or has_records(each) for each in inner)


class NestedTable(Table):
    """Nested dicts and lists, in which each key that holds values is a column.

    The rows are the values of the first column that is read. Another column gives the items of a
    list of the same length, or else the one value that stands beside or above those rows.

    Attributes:
        content: As given.
    """

    def __init__(self, content: object) -> None:
        super().__init__()
        self.content = content
        is_listed = dict(_leaves(content, (), False))
        # The innermost columns come first, so that a record's "step" is found before a total's.
        self._paths = sorted(is_listed, key=lambda path: not is_listed[path])
        uses = Counter(path[-1] for path in self._paths)
        self.names = [path[-1] if uses[path[-1]] == 1 else "/".join(path) for path in self._paths]
        counts = [len(_expand(content, [path])[0]) for path in self._paths if is_listed[path]]
        if counts and counts.count(max(counts)) == 1:
            self.main_column = self.names[counts.index(max(counts))]

    def _read(self, columns: Sequence[int]) -> Iterator[CellBlock]:
        """Yield the cells of `columns`, with rows counted from 1."""
        values = _expand(self.content, [self._paths[column] for column in columns])
        self.progress = 1.0
        yield CellBlock(np.arange(len(values[0])) + 1, list(map(to_cells, values)))


def _leaves(value: object, path: KeyPath, is_listed: bool) -> Iterator[tuple[KeyPath, bool]]:
    """Yield the path of each value, and whether it is a list or inside one."""
    if isinstance(value, Mapping):
        for key, each in value.items():
            yield from _leaves(each, (*path, str(key)), is_listed)
    elif is_records(value):
        for record in value:  # type: ignore[attr-defined]
            yield from _leaves(record, path, True)
    elif path and value is not None:
        yield path, is_listed or isinstance(value, _LISTS)


def _expand(value: object, paths: Sequence[KeyPath | None]) -> list[list]:
    """A list for each of `paths` below `value`, with an item for each value at the first path."""
    lead = paths[0]
    if not lead:
        values = list(value) if isinstance(value, _LISTS) and len(value) else [value]
        return [values if path == () else [None] * len(values) for path in paths]
    if is_records(value):
        parts = [_expand(record, paths) for record in value]  # type: ignore[attr-defined]
        return [[item for part in parts for item in part[at]] for at in range(len(paths))]
    record = {str(key): each for key, each in value.items()} if isinstance(value, Mapping) else {}
    inner = [path[1:] if path and path[0] == lead[0] else None for path in paths]
    columns = _expand(record.get(lead[0]), inner)
    for at, path in enumerate(paths):
        if path and inner[at] is None:
            columns[at] = _beside(record, path, len(columns[0]))
    return columns


def _beside(value: object, path: KeyPath, length: int) -> list:
    for key in path:
        value = value.get(key) if isinstance(value, Mapping) else None
    if isinstance(value, _LISTS):
        return list(value) if len(value) == length else [None] * length
    return [value] * length


def to_cells(values: list) -> Cells:
    """Parsed JSON values as cells: of their own type if they share one, and otherwise as text."""
    try:
        return cells_from_arrow(pa.array(values))
    except (pa.ArrowException, OverflowError):
        plain = (tuple(value) if isinstance(value, list) else value for value in values)
        return pa.array(["" if value is None else str(value) for value in plain], pa.string())
