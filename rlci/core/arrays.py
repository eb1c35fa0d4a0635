"""Reading the arrays of other libraries, on any device, without importing those libraries."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def on_host(value: Any) -> Any:
    """`value` with NumPy arrays in place of torch tensors, also within dicts, tuples and lists.

    NumPy reads JAX's arrays by itself.
    """
    if hasattr(value, "detach"):
        # NumPy has float16, but none of torch's other narrow floats, such as bfloat16.
        is_narrow = value.is_floating_point() and value.element_size() < 4
        lacks_type = is_narrow and str(value.dtype) != "torch.float16"
        return (value.float() if lacks_type else value).numpy(force=True)
    if isinstance(value, Mapping):
        return {key: on_host(part) for key, part in value.items()}
    # A list may hold millions of numbers, so its first item decides for all.
    if isinstance(value, list) and value and hasattr(value[0], "detach"):
        return list(map(on_host, value))
    if isinstance(value, tuple):
        return tuple(map(on_host, value))
    return value


def as_array(value: Any) -> np.ndarray:
    """`value` as one NumPy array. It may come from torch or JAX, and be on any device."""
    array = value if type(value) is np.ndarray else np.asarray(on_host(value))
    # Sums in float16 overflow, and JAX's bfloat16 arrives as a type that NumPy cannot compute with.
    is_half = array.dtype == np.float16 and hasattr(value, "detach")
    is_narrow = is_half or (array.dtype.kind == "V" and not array.dtype.names)
    return array.astype(np.float32) if is_narrow else array
