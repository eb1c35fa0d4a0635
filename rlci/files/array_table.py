"""NumPy files and data frames as tables."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from rlci.files.tables import BLOCK_ROWS, Block, LogError, Table

NPY_MAGIC = b"\x93NUMPY"
MAX_WIDTH = 10_000


class _Column(NamedTuple):
    member: str | None
    part: Any  # what picks this column from a block of the array's rows


class ArrayTable(Table):
    """An npy or npz file, read in blocks.

    A vector is a column: "value" in an npy file, and under its key in an npz file. The fields of a
    structured array are columns too. A matrix gives columns "0", "1", ... (in an npz file
    "key[0]", ...), and under its own key one column of tuples.
    """

    def __init__(self, path: Path) -> None:
        self._path, self.notes = path, []
        self._columns: dict[str, _Column] = {}
        with ExitStack() as stack:
            members: Sequence[str | None] = [None]
            if zipfile.is_zipfile(path):
                listed = stack.enter_context(zipfile.ZipFile(path)).namelist()
                members = [name for name in listed if name.endswith(".npy")]
            for member in members:
                self._list_columns(member, self._header(self._open(stack, member)))
        if not self._columns:
            raise LogError(f"{path} holds no vector or matrix; save the log as CSV, npy or npz")
        self.names = list(self._columns)

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        """The cells of `columns`, with rows counted from 0."""
        wanted = [self._columns[self.names[column]] for column in columns]
        with ExitStack() as stack:
            files = [self._open(stack, column.member) for column in wanted]
            headers = [self._header(file) for file in files]
            starts = [file.tell() for file in files]
            if len(lengths := {shape[0] for shape, _, _ in headers}) > 1:
                raise LogError(f"the arrays have different lengths, {sorted(lengths)}; align them")
            length = lengths.pop()
            step = max(1, BLOCK_ROWS * 16 // max(16, *(math.prod(h[0][1:]) for h in headers)))
            for first in range(0, length, step):
                rows = range(first, min(first + step, length))
                parts = zip(files, starts, headers, wanted, strict=True)
                yield Block(rows, [_cells(self._read(*p[:3], rows)[p[3].part]) for p in parts])

    def _open(self, stack: ExitStack, member: str | None) -> IO[bytes]:
        if member is None:
            return stack.enter_context(self._path.open("rb"))
        return stack.enter_context(stack.enter_context(zipfile.ZipFile(self._path)).open(member))

    def _header(self, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
        try:
            if np.lib.format.read_magic(file) == (1, 0):
                return np.lib.format.read_array_header_1_0(file)
            return np.lib.format.read_array_header_2_0(file)
        except ValueError as error:
            raise LogError(f"{self._path} is damaged ({error}); save it again") from None

    def _list_columns(self, member: str | None, header: tuple) -> None:
        shape, _, dtype = header
        key = "value" if member is None else member.removesuffix(".npy")
        if dtype.hasobject:
            raise LogError(
                f"{key!r} in {self._path} holds pickled objects, which are not read; "
                "save numbers or fixed-width text"
            )
        if len(shape) == 1:
            fields = {name: name for name in dtype.names or ()} or {key: ...}
        elif len(shape) == 2 and shape[1] == 1:
            fields = {key: np.s_[:, 0]}
        elif len(shape) == 2 and shape[1] <= MAX_WIDTH:
            pattern = "{}" if member is None else key.replace("{", "").replace("}", "") + "[{}]"
            fields = {} if member is None else {key: ...}
            fields |= {pattern.format(column): np.s_[:, column] for column in range(shape[1])}
        else:
            fields = {}
        self._columns |= {name: _Column(member, part) for name, part in fields.items()}

    def _read(self, file: IO[bytes], start: int, header: tuple, rows: range) -> np.ndarray:
        shape, column_major, dtype = header
        width = math.prod(shape[1:])
        spans = [(rows.start * width, len(rows) * width)]
        if column_major:
            spans = [(column * shape[0] + rows.start, len(rows)) for column in range(width)]
        data = bytearray()
        for first, count in spans:
            file.seek(start + first * dtype.itemsize)
            data += file.read(count * dtype.itemsize)
        if len(data) < len(rows) * width * dtype.itemsize:
            raise LogError(f"{self._path} is cut short near row {rows.start}; save it again")
        order: Any = "F" if column_major else "C"
        return np.frombuffer(data, dtype).reshape((len(rows), *shape[1:]), order=order)


class FrameTable(Table):
    """A pandas data frame, whose missing values are empty cells."""

    def __init__(self, frame: Any) -> None:
        self._frame, self.names, self.notes = frame, list(map(str, frame.columns)), []

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        """The cells of `columns`, with rows counted from 0."""
        for first in range(0, len(self._frame), BLOCK_ROWS):
            parts = [self._frame.iloc[first : first + BLOCK_ROWS, column] for column in columns]
            filled = [p.astype(object).where(p.notna(), "") if p.hasnans else p for p in parts]
            yield Block(range(first, first + len(parts[0])), [_cells(p.to_numpy()) for p in filled])


def _cells(array: np.ndarray) -> Any:
    if array.ndim == 2:
        return [str(tuple(row)) for row in array.tolist()]
    if array.dtype.kind == "S":
        return [cell.decode(errors="backslashreplace") for cell in array.tolist()]
    return array if array.dtype.kind in "biuf" else list(map(str, array))
