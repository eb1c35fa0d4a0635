"""Copying arrays and tensors so that those which share memory still do, as a view and its base."""

import sys
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

#: A larger NumPy array is shared as a read-only view.
_MAX_ARRAY_BYTES = 2**22
#: A tensor cannot be made read-only. So large ones are copied too, up to this much in all.
_LARGE_TENSOR_BYTES, _MAX_TENSOR_BYTES = 2**20, 2**28


class ArrayCopier:
    """Copies each block of memory once, and lays every array that uses it over that copy."""

    def __init__(self, copies_large_arrays: bool) -> None:
        self._copies_large_arrays, self._tensor_bytes = copies_large_arrays, 0
        #: By device, first address and end: each block, held so that its address is not reused,
        #: and its copy as bytes. A block that is not copied as a whole has None.
        self._blocks: dict[tuple[str, int, int], tuple[object, Any]] = {}
        self._has_two_forms = False

    @property
    def has_separated_views(self) -> bool:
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
            view = value.view()
            view.flags.writeable = False
            return view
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
