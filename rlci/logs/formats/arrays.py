"""Logs of NumPy arrays: npy, npz and HDF5 files, dicts, and Stable-Baselines3's replay buffers."""

import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from types import EllipsisType
from typing import IO, TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from rlci.core.layout import Layout
from rlci.logs.tables import (
    BLOCK_ROWS,
    CellBlock,
    Cells,
    LogError,
    NotALog,
    Table,
    import_extra,
)

if TYPE_CHECKING:
    import h5py
    from stable_baselines3.common.buffers import ReplayBuffer

#: An array with more numbers than this in each row, such as a stack of images, is not read.
MAX_WIDTH = 10_000
#: The key of an array that has no name, such as the only one in an npy file.
UNNAMED = ""

_BUFFER_FIELDS = ("observations", "actions", "rewards", "next_observations", "dones", "timeouts")
#: A real run may stay in state 0 for a few steps, so fewer final rows of zeros are taken as data.
_MIN_UNFILLED_ROWS = 32

#: Picks one column from some rows of an array: all of it, a field, or a column of a matrix.
_Selector = EllipsisType | str | tuple[slice, int]
#: An array, in memory or in a file, that has a `shape` and a `dtype` and is read by slices of rows.
SliceableArray: TypeAlias = Any


class ArrayTable(Table):
    """Arrays of equal length, each of which gives one column or several.

    A vector is a column named by its key, or "value" if it has none. A structured array gives a
    column for each field. A matrix gives a column of tuples named by its key, and also the columns
    "key[0]", "key[1]" and so on; without a key it gives only "0", "1" and so on.

    Args:
        arrays: The arrays by key.
        name: What messages call the log.
        n_envs: If the arrays' second axis is over environments, its length.
        spans: The rows to read, in order, if not all.

    Attributes:
        arrays: As given.
    """

    def __init__(
        self,
        arrays: Mapping[str, SliceableArray],
        name: str,
        n_envs: int | None = None,
        spans: Sequence[range] | None = None,
    ) -> None:
        super().__init__()
        self.arrays, self._spans, self.n_envs = arrays, spans, n_envs or 1
        self._row_axes = 1 if n_envs is None else 2
        self._columns: dict[str, tuple[str, _Selector]] = {}
        for key, array in arrays.items():
            self._columns |= {n: (key, part) for n, part in self._columns_of(key, array).items()}
        self.names = list(self._columns)
        if not self.names:
            reason = next(iter(self.unreadable.values()), "holds no vector or matrix")
            raise NotALog(f"{name} {reason}")

    def _columns_of(self, key: str, array: SliceableArray) -> dict[str, _Selector]:
        name, row_shape = key or "value", array.shape[self._row_axes :]
        if isinstance(array, _NpyArray) and array.dtype.hasobject:
            self.unreadable[name] = (
                "holds pickled objects, which are not read because they can run code; save "
                "numbers or fixed-width text"
            )
            self.notes.append(f"Skipped {name!r}, which holds pickled objects.")
            return {}
        if (width := math.prod(row_shape)) > MAX_WIDTH:
            self.unreadable[name] = (
                f"has {width:,} numbers in a row, over the {MAX_WIDTH:,} allowed"
            )
        if len(array.shape) < self._row_axes or not 0 < width <= MAX_WIDTH:
            return {}
        if not row_shape and array.dtype.names:
            return {field: field for field in array.dtype.names}
        if len(row_shape) != 1 or row_shape == (1,):
            return {name: ...}
        if key == UNNAMED:
            return {str(column): (slice(None), column) for column in range(width)}
        return {name: ..., **{f"{key}[{n}]": (slice(None), n) for n in range(width)}}

    def share_rows(self, first: int, second: int) -> bool:
        """Whether the arrays of two columns are equally long."""
        keys = (self._columns[self.names[column]][0] for column in (first, second))
        return len({self.arrays[key].shape[0] for key in keys}) == 1

    def _read(self, columns: Sequence[int]) -> Iterator[CellBlock]:
        """Yield the cells of `columns`, with rows counted from 0."""
        wanted = [self._columns[self.names[column]] for column in columns]
        arrays = {key: self.arrays[key] for key, _ in wanted}
        if len(lengths := {array.shape[0] for array in arrays.values()}) > 1:
            shown = ", ".join(f"{key} {array.shape[0]:,}" for key, array in arrays.items())
            raise LogError(f"the arrays have different lengths ({shown}); give each a row per step")
        spans = [range(lengths.pop())] if self._spans is None else self._spans
        widest = max(math.prod(array.shape[1:]) for array in arrays.values())
        step, passed = max(1, BLOCK_ROWS * 4 // max(4, widest)), 0
        for rows in (span[at : at + step] for span in spans for at in range(0, len(span), step)):
            read = {
                key: array[rows.start : rows.stop].reshape(-1, *array.shape[self._row_axes :])
                for key, array in arrays.items()
            }
            passed += len(rows)
            self.progress = passed / sum(map(len, spans))
            numbers = np.arange(rows.start, rows.stop).repeat(self.n_envs)
            yield CellBlock(numbers, [cells_from_numpy(read[key][part]) for key, part in wanted])


class _NpyArray:
    """An array in an open npy file. Unlike `numpy.load`, it reads only the rows asked for."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file, self._name = file, name
        try:
            version = npy.read_magic(file)[0]
            read = npy.read_array_header_1_0 if version == 1 else npy.read_array_header_2_0
            self.shape, self._is_column_major, self.dtype = read(file)
            if version == 3 and self.dtype.names:  # Its header is UTF-8, but was read as Latin-1.
                self.dtype.names = tuple(n.encode("latin-1").decode() for n in self.dtype.names)
        except ValueError as error:
            raise LogError(f"{name} is damaged ({error}); save it again") from None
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
        flat, shape = np.frombuffer(data, self.dtype), (len(rows), *self.shape[1:])
        return flat.reshape(shape, order="F" if self._is_column_major else "C")


def npy_table(file: IO[bytes], name: str) -> Table:
    """The table in an npy file."""
    return ArrayTable({UNNAMED: _NpyArray(file, name)}, name)


def npz_table(archive: zipfile.ZipFile, name: str, stack: ExitStack) -> Table:
    """The table in an npz file."""
    keys = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
    arrays = {
        key: _NpyArray(stack.enter_context(archive.open(f"{key}.npy")), f"{key!r} in {name}")
        for key in keys
    }
    return _named_arrays_table(arrays, name)


def hdf5_table(file: IO[bytes], name: str, stack: ExitStack) -> Table:
    """The table in an HDF5 file. Data sets that point into other files are left out."""
    hdf5 = import_extra("h5py", "hdf5", "HDF5")
    arrays: dict[str, SliceableArray] = {}

    def collect(key: str, item: "h5py.Dataset | h5py.Group") -> None:
        if key == "episode_0":
            raise LogError(f"{name} is part of a Minari data set; give the data set's folder")
        if key == "observations_0" and "num_episodes" in item.parent:
            raise NotALog(
                f"{name} is a d3rlpy data set with arrays for each episode; load it with d3rlpy, "
                "and pass rlci.analyze a dict of observations, actions, rewards, terminals and "
                "timeouts"
            )
        if isinstance(item, hdf5.Dataset) and item.shape and not (item.external or item.is_virtual):
            is_text = item.dtype.hasobject and hdf5.check_string_dtype(item.dtype)
            arrays[key] = _Hdf5Text(item) if is_text else item

    stack.enter_context(hdf5.File(file, "r")).visititems(collect)
    return _named_arrays_table(arrays, name)


class _Hdf5Text:
    """An HDF5 data set of variable-length text, read as fixed-width bytes."""

    def __init__(self, dataset: "h5py.Dataset") -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape, dataset.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._dataset[rows].astype(bytes)


def dict_table(nested: Mapping) -> Table:
    """The table of a dict of arrays, which may have further dicts in it."""
    return _named_arrays_table(_flatten_dict(nested), "the dict")


def _flatten_dict(nested: Mapping, prefix: str = "") -> dict[str, SliceableArray]:
    arrays: dict[str, SliceableArray] = {}
    for key, value in nested.items():
        if isinstance(value, Mapping):
            arrays |= _flatten_dict(value, f"{prefix}{key}/")
        elif value is not None:
            arrays[f"{prefix}{key}"] = np.asarray(value)
    return arrays


def is_replay_buffer(source: object) -> bool:
    """Whether `source` is a replay buffer of Stable-Baselines3."""
    return all(hasattr(source, name) for name in ("observations", "dones", "pos", "full"))


def replay_buffer_table(buffer: "ReplayBuffer") -> Table:
    """The steps that a replay buffer holds, oldest first."""
    fields = {name: getattr(buffer, name, None) for name in _BUFFER_FIELDS}
    if not buffer.handle_timeout_termination:  # `timeouts` is then all zeros, and says nothing.
        fields["timeouts"] = None
    spans = _filled_spans(buffer.pos, buffer.full, len(buffer.dones))
    if buffer.optimize_memory_usage:
        # Each next observation is stored in the following row, so the newest one has overwritten
        # the observation of the oldest step.
        fields["next_observations"] = np.roll(buffer.observations, -1, axis=0)
        spans[0] = spans[0][int(buffer.full) :]
    table = ArrayTable(_flatten_dict(fields), "the replay buffer", buffer.n_envs, spans)
    table.starts_mid_run = bool(buffer.full)
    # The parts of a Dict observation are read in the order of their names. The space describes
    # the resulting tuples only if it has the same order.
    keys = list(getattr(buffer.observation_space, "spaces", ()))
    if keys == sorted(keys):
        table.layout = Layout.of_spaces(buffer.observation_space, buffer.action_space)
    return table


def _named_arrays_table(arrays: Mapping[str, SliceableArray], name: str) -> Table:
    """The table of named arrays. If they were saved from a replay buffer, of its filled part."""
    shapes = [array.shape for array in arrays.values() if not array.dtype.hasobject]
    if "timesteps" in arrays or (buffer_shape := _buffer_shape(shapes)) is None:
        return ArrayTable(arrays, name)
    length, n_envs = buffer_shape
    steps = {key: array for key, array in arrays.items() if array.shape[:1] == (length,)}
    if "pos" in arrays:
        position = int(_scalar(arrays["pos"]))
        if not 0 <= position <= length:
            raise LogError(f"'pos' in {name} is {position:,}, outside its {length:,} rows")
        is_full = _scalar(arrays["full"]) if "full" in arrays else _used_rows(steps) > position
        spans = _filled_spans(position, bool(is_full), length)
    else:
        used = _used_rows(steps)
        spans = [range(used if length - used >= _MIN_UNFILLED_ROWS else length)]
    table = ArrayTable(steps, name, n_envs if n_envs > 1 else None, spans)
    table.starts_mid_run = len(spans) > 1
    if "pos" not in arrays and (unused := length - len(spans[0])):
        table.notes.append(
            f"The last {unused:,} rows hold only zeros, as the unfilled part of a replay buffer "
            "does, and were dropped."
        )
    return table


def _buffer_shape(shapes: list[tuple[int, ...]]) -> tuple[int, ...] | None:
    """(rows, environments) if some arrays have just those axes, and the others begin with them."""
    for leading in (shape[:2] for shape in shapes if len(shape) > 2 and shape[:2] in shapes):
        same_length = [shape for shape in shapes if shape[:1] == leading[:1]]
        if all((*shape, 1)[:2] == leading for shape in same_length):
            return leading
    return None


def _filled_spans(position: int, is_full: bool, length: int) -> list[range]:
    """The rows of a ring buffer whose next write goes to `position`, oldest first."""
    return [range(position, length), range(position)] if is_full else [range(position)]


def _scalar(array: SliceableArray) -> float:
    return (array if isinstance(array, np.ndarray) else array[:]).item()


def _used_rows(arrays: Mapping[str, SliceableArray]) -> int:
    """The number of rows up to the last that is not all zeros."""
    used = 0
    for array in (array for array in arrays.values() if not array.dtype.hasobject):
        step = max(1, BLOCK_ROWS // max(1, math.prod(array.shape[1:])))
        for first in range(used, array.shape[0], step):
            rows = array[first : first + step]
            if len(found := np.flatnonzero(rows.astype(bool).reshape(len(rows), -1).any(axis=1))):
                used = first + int(found[-1]) + 1
    return used


def cells_from_numpy(array: np.ndarray) -> Cells:
    """A NumPy column as cells. The rows of a matrix become lists, unless each has one number."""
    if array.ndim > 1 and array.size == len(array):
        array = array.ravel()
    # Python's own bytes are not decoded, since they may be a state's `tobytes()` and no text.
    if array.dtype.kind == "S":
        array = np.char.decode(array, errors="backslashreplace")
    if array.dtype.kind not in "biuf":
        rows = array if array.ndim == 1 else map(tuple, array.reshape(len(array), -1).tolist())
        # The text of a long array would leave out its middle.
        plain = (
            row.tolist() if isinstance(row, np.ndarray) and row.ndim == 1 else row for row in rows
        )
        return pa.array(map(str, plain), pa.string())
    kind = np.dtype(float) if array.dtype.kind == "f" else array.dtype.newbyteorder("=")
    flat = pa.array(array.astype(kind, copy=False).ravel())
    if array.ndim == 1:
        return flat
    return pa.FixedSizeListArray.from_arrays(flat, array.size // len(array))
