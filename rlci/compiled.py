"""The one place that sets how hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile `function` on first use, and cache it on disk where that is possible."""
    return _cached(function)


def compiled_in_place(function: Function) -> Function:
    """`compiled` for a loop that allocates nothing, which spares it all reference counting."""
    return _cached(function, _nrt=False)


def compiled_around(function: Function) -> Function:
    """Compile a loop that takes users' compiled functions, which no disk cache can key on."""
    return cast(Function, numba.njit(error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """Compile a small `function` into each compiled caller, so that a call costs nothing."""
    return cast(Function, numba.njit(error_model="numpy", forceinline=True, _nrt=False)(function))


def _cached(function: Function, **extra: Any) -> Function:
    options: dict[str, Any] = {"error_model": "numpy", "nogil": True, **extra}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no writable cache folder: compile once per process
        return cast(Function, numba.njit(**options)(function))
