"""Named arrays as a table: npy, npz and HDF5 files, and dicts."""

import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol

import numpy as np
from numpy.lib import format as npy

from rlci.logs.cells import cells_of
from rlci.logs.tables import BLOCK_ROWS, Block, LogError, NotALog, Table, import_extra

MAX_WIDTH = 10_000
#: The key of an npy file's only array.
BARE = ""


class Array(Protocol):
    """An array, in memory or in a file, whose rows are read by slices."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Its shape."""

    @property
    def dtype(self) -> np.dtype:
        """The type of its entries."""

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


class _Column(NamedTuple):
    key: str
    part: Any  # what picks this column from a block of the array's rows


class ArrayTable(Table):
    """Arrays of one length, read in blocks.

    A vector is a column: "value" in an npy file, and otherwise under its key. The fields of a
    structured array are columns too. A matrix gives columns "0", "1", ... (with a key, "key[0]",
    ...), and under its key one column of tuples, as do arrays with more axes.

    Args:
        arrays: The arrays by key.
        name: What messages call them.
        streams: The length of a second axis that all the arrays have, for several environments.
        spans: The rows to read, in order, if not all.
    """

    def __init__(
        self,
        arrays: Mapping[str, Array],
        name: str,
        streams: int | None = None,
        spans: Sequence[range] | None = None,
    ) -> None:
        super().__init__()
        self._arrays, self._spans, self._axes = arrays, spans, 1 if streams is None else 2
        self.streams = streams or 1
        self._columns: dict[str, _Column] = {}
        for key, array in arrays.items():
            self._columns |= {n: _Column(key, part) for n, part in self._parts(key, array).items()}
        if not self._columns:
            raise NotALog(f"{name} holds no vector or matrix; save the log as CSV, npy or npz")
        self.names = list(self._columns)

    def _parts(self, key: str, array: Array) -> dict[str, Any]:
        name, row_shape = key or "value", array.shape[self._axes :]
        if len(array.shape) < self._axes or not 0 < math.prod(row_shape) <= MAX_WIDTH:
            return {}
        if not row_shape and array.dtype.names:
            return {field: field for field in array.dtype.names}
        if len(row_shape) != 1 or row_shape == (1,):
            return {name: ...}
        before, after = ("", "") if key == BARE else (f"{key}[", "]")
        parts = {f"{before}{column}{after}": np.s_[:, column] for column in range(row_shape[0])}
        return parts if key == BARE else {name: ..., **parts}

    def _read(self, columns: Sequence[int]) -> Iterator[Block]:
        """The cells of `columns`, with rows counted from 0."""
        wanted = [self._columns[self.names[column]] for column in columns]
        arrays = {column.key: self._arrays[column.key] for column in wanted}
        if len(lengths := {array.shape[0] for array in arrays.values()}) > 1:
            shown = ", ".join(f"{key} {array.shape[0]:,}" for key, array in arrays.items())
            raise LogError(f"the arrays have different lengths ({shown}); align them")
        spans = [range(lengths.pop())] if self._spans is None else self._spans
        widest = max(math.prod(array.shape[1:]) for array in arrays.values())
        step, passed = max(1, BLOCK_ROWS * 4 // max(4, widest)), 0
        for rows in (span[at : at + step] for span in spans for at in range(0, len(span), step)):
            read = {
                key: array[rows.start : rows.stop].reshape(-1, *array.shape[self._axes :])
                for key, array in arrays.items()
            }
            passed += len(rows)
            self.done = passed / sum(map(len, spans))
            numbers = np.arange(rows.start, rows.stop).repeat(self.streams)
            yield Block(numbers, [cells_of(read[key][part]) for key, part in wanted])


class _StoredArray:
    """An array in NumPy's format, of which only the rows asked for are read."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file, self._name = file, name
        try:
            is_first = npy.read_magic(file) == (1, 0)
            read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            self.shape, self._is_column_major, self.dtype = read(file)
        except ValueError as error:
            raise LogError(f"{name} is damaged ({error}); save it again") from None
        if self.dtype.hasobject:
            raise LogError(
                f"{name} holds pickled objects, which are not read; "
                "save numbers or fixed-width text"
            )
        self._start = file.tell()

    def __getitem__(self, wanted: slice) -> np.ndarray:
        length = self.shape[0] if self.shape else 1
        rows, width = range(length)[wanted], math.prod(self.shape[1:])
        spans = [(rows.start * width, len(rows) * width)]
        if self._is_column_major:
            spans = [(column * length + rows.start, len(rows)) for column in range(width)]
        data = bytearray()
        for first, count in spans:
            self._file.seek(self._start + first * self.dtype.itemsize)
            data += self._file.read(count * self.dtype.itemsize)
        if len(data) < len(rows) * width * self.dtype.itemsize:
            raise LogError(f"{self._name} is cut short near row {rows.start}; save it again")
        order: Any = "F" if self._is_column_major else "C"
        return np.frombuffer(data, self.dtype).reshape((len(rows), *self.shape[1:]), order=order)


def npy_arrays(path: Path, name: str, stack: ExitStack) -> dict[str, Array]:
    """The array of an npy file."""
    return {BARE: _StoredArray(stack.enter_context(path.open("rb")), name)}


def npz_arrays(path: Path, name: str, stack: ExitStack) -> dict[str, Array]:
    """The arrays of an npz file."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    keys = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
    return {
        key: _StoredArray(stack.enter_context(archive.open(f"{key}.npy")), f"{key!r} in {name}")
        for key in keys
    }


def hdf5_arrays(path: Path, name: str, stack: ExitStack) -> dict[str, Array]:
    """The data sets of an HDF5 file. Those that point into other files are not followed."""
    h5py = import_extra("h5py", "hdf5", "HDF5")
    arrays: dict[str, Array] = {}

    def take(key: str, item: Any) -> None:
        if key == "episode_0":
            raise LogError(f"{name} is part of a Minari data set; give the data set's folder")
        if isinstance(item, h5py.Dataset) and item.shape and not (item.external or item.is_virtual):
            is_text = item.dtype.hasobject and h5py.check_string_dtype(item.dtype)
            arrays[key] = _TextArray(item) if is_text else item

    stack.enter_context(h5py.File(path, "r")).visititems(take)
    return arrays


class _TextArray:
    """An HDF5 data set of text of any length."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape, dataset.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._dataset[rows].astype(bytes)


def flat_arrays(nested: Mapping, prefix: str = "") -> dict[str, Array]:
    """The arrays of a dict, and of the dicts in it."""
    arrays: dict[str, Array] = {}
    for key, value in nested.items():
        if isinstance(value, Mapping):
            arrays |= flat_arrays(value, f"{prefix}{key}/")
        elif value is not None:
            arrays[f"{prefix}{key}"] = np.asarray(value)
    return arrays
