"""Copying the bulky parts of a snapshot: arrays, tensors, tables and replay buffers."""

import copy
import math
import sys
from collections import Counter, OrderedDict, UserList, defaultdict, deque
from collections.abc import Callable
from enum import Enum
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

IMMUTABLE = (str, bytes, int, float, complex, range, np.generic, type(None), Enum)
#: A larger NumPy array is shared as a read-only view.
_MAX_ARRAY_BYTES = 2**22
#: A tensor cannot be made read-only. So large ones are copied too, up to this much in all.
_LARGE_TENSOR_BYTES, _MAX_TENSOR_BYTES = 2**20, 2**28
#: If the rows of a table are arrays that take more than this in all, they become read-only views.
_MAX_TABLE_BYTES = 2**26
_COLLECTIONS = {list, set, dict, defaultdict, Counter, OrderedDict}


class ArrayCopier:
    """Copies each block of memory once, and lays every array that uses it over that copy.

    So arrays and tensors that share memory still do, as a view and its base.
    """

    def __init__(self, copies_large_arrays: bool) -> None:
        self._copies_large_arrays, self._tensor_bytes = copies_large_arrays, 0
        #: By device, first address and end: each block, held so that its address is not reused,
        #: and its copy as bytes. A block that is not copied as a whole has None.
        self._blocks: dict[tuple[str, int, int], tuple[object, Any]] = {}
        self._has_two_forms = False

    @property
    def has_lost_aliasing(self) -> bool:
        """Whether some memory that the originals share is not shared by their copies."""
        neighbours = pairwise(sorted(self._blocks))
        return self._has_two_forms or any(a[0] == b[0] and b[1] < a[2] for a, b in neighbours)

    def array(self, value: np.ndarray) -> np.ndarray:
        """A copy of `value`, or a read-only view if its memory is large."""
        whole = value.base if isinstance(value.base, np.ndarray) else value
        if not value.size:
            return value.copy()
        start = whole.ctypes.data
        key = "cpu", start, start + whole.nbytes
        if whole.nbytes > _MAX_ARRAY_BYTES and not self._copies_large_arrays:
            self._has_two_forms |= self._blocks.setdefault(key, (whole, None))[1] is not None
            return _read_only(value)
        if type(value) is not np.ndarray or whole.dtype.hasobject or not whole.flags.forc:
            self._has_two_forms |= key in self._blocks
            self._blocks[key] = whole, None
            return value.copy(order="K")
        memory = self._block(key, whole, lambda: np.asarray(whole).flatten("K").view(np.uint8))
        offset = value.ctypes.data - start
        return np.ndarray(value.shape, value.dtype, np.asarray(memory), offset, value.strides)

    def tensor(self, value: Any) -> Any:
        """A copy of `value`, without its history of gradients.

        Raises:
            MemoryError: If too much has been copied already.
        """
        torch, is_plain = sys.modules["torch"], type(value).__name__ in ("Tensor", "Parameter")
        is_plain = is_plain and value.layout == torch.strided and not value.is_quantized
        if not (is_plain and value.numel()) or value.is_meta or value.is_conj():
            return value.detach().clone()
        storage = value.untyped_storage()
        key = str(value.device), storage.data_ptr(), storage.data_ptr() + storage.nbytes()

        def copy_storage() -> Any:
            self._tensor_bytes += storage.nbytes()
            if storage.nbytes() > _LARGE_TENSOR_BYTES and self._tensor_bytes > _MAX_TENSOR_BYTES:
                raise MemoryError
            return torch.empty(0, dtype=torch.uint8, device=value.device).set_(storage.clone())

        memory = torch.as_tensor(self._block(key, storage, copy_storage)).untyped_storage()
        new = torch.empty(0, dtype=value.dtype, device=value.device)
        return new.set_(memory, value.storage_offset(), value.shape, value.stride())

    def _block(self, key: tuple[str, int, int], owner: object, make_copy: Callable[[], Any]) -> Any:
        known = self._blocks.get(key)
        if known is None or known[1] is None:
            self._has_two_forms |= known is not None
            self._blocks[key] = owner, make_copy()
        return self._blocks[key][1]


class UncopiedRow:
    """Stands for a row that must not be used. Whatever code does with it raises an error."""


def copy_of_table(table: Any, hides_objects: bool, copies_large_arrays: bool = False) -> Any:
    """A quick copy of a long list, dict or deque.

    Rows that are lists, dicts, sets, arrays or tensors are copied, as acting may count visits in
    them and a reset may zero them. Those of a deque, which is a buffer and no table, are not. Any
    other row that could change is shared, or made unusable if it `hides_objects`.
    """
    new = copy.copy(table)  # This is one call, so no other thread can change it meanwhile.
    kinds = set(map(type, new.values() if isinstance(new, dict) else new))
    kinds = {kind for kind in kinds if not issubclass(kind, (*IMMUTABLE, tuple))}
    if isinstance(new, deque):
        return deque([UncopiedRow] * len(new), new.maxlen) if kinds and hides_objects else new
    if not kinds:
        return new
    max_row_bytes = math.inf if copies_large_arrays else _MAX_TABLE_BYTES / len(new)
    for key, row in list(new.items() if isinstance(new, dict) else enumerate(new)):
        if type(row) is np.ndarray:
            new[key] = _read_only(row) if row.nbytes > max_row_bytes else row.copy()
        elif type(row) in _COLLECTIONS:
            new[key] = _copy_of_row(row)
        elif type(row).__name__ == "Tensor" and row.nbytes * len(new) <= _MAX_TABLE_BYTES:
            new[key] = row.detach().clone()
        elif hides_objects and type(row) in kinds:
            new[key] = UncopiedRow
    return new


def _copy_of_row(row: Any) -> Any:
    """A row may hold a list or a dict for each action, as in counts of transitions."""
    new = row.copy()
    if not _COLLECTIONS.isdisjoint(map(type, new.values() if isinstance(new, dict) else new)):
        for key, part in list(new.items() if isinstance(new, dict) else enumerate(new)):
            new[key] = part.copy() if type(part) in _COLLECTIONS else part
    return new


class CopiedOnUse(UserList):
    """Stands for a long list or deque, which is copied only if more than its length is used.

    Attributes:
        rows: The copy, or the original until there is one.
        first_rows: The first few rows, each with a copy in depth that is to take its place.
    """

    def __init__(self, rows: Any, hides_objects: bool) -> None:
        self.rows, self._length, self._hides_objects = rows, len(rows), hides_objects
        self.first_rows: list[tuple[object, object]] = []

    @cached_property
    def data(self) -> Any:  # type: ignore[override]
        """The copy, to which `UserList` passes on its calls."""
        entries = copy.copy(self.rows)
        self.rows = copy_of_table(entries, self._hides_objects)
        for number, (row, (first, new)) in enumerate(zip(entries, self.first_rows, strict=False)):
            if row is first:  # Another thread may have moved the rows since.
                self.rows[number] = new
        return self.rows

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # This satisfies `isinstance`, and makes `UserList` give slices and sums as real lists.
        return type(self.rows)

    def __len__(self) -> int:
        return len(self.rows) if "data" in vars(self) else self._length

    def pop(self, *index: int) -> Any:  # type: ignore[override]
        """Unlike that of `UserList`, this gives a deque no index."""
        return self.data.pop(*index)

    def __iter__(self) -> Any:
        return iter(self.data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.data, name)

    def __copy__(self) -> Any:
        return copy.copy(self.data)

    def __reduce_ex__(self, protocol: object) -> Any:
        return copy.copy, (self.rows,)

    copy = __copy__


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
