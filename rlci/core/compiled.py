"""The one place that sets how hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from rlci.core.code_cache import attach_cache

Function = TypeVar("Function", bound=Callable[..., Any])


def _if_known(**options: object) -> dict[str, Any]:
    """Those of numba's undocumented `options` that this numba has. They only add speed."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


_SHARED: dict[str, Any] = {"error_model": "numpy"} | _if_known(no_cfunc_wrapper=True)
_NO_REFERENCE_COUNTS = _if_known(_nrt=False)
_INLINED = _SHARED | _if_known(forceinline=True) | _NO_REFERENCE_COUNTS


def compiled(function: Function) -> Function:
    """Compile `function` on first use, and cache it on disk where that is possible."""
    return _cached(function)


def compiled_in_place(function: Function) -> Function:
    """`compiled` for a loop that allocates nothing, which spares it all reference counting."""
    return _cached(function, **_NO_REFERENCE_COUNTS)


def compiled_sums(function: Function) -> Function:
    """`compiled_in_place` for finite numbers whose sums may be reordered, and so vectorized."""
    return _cached(function, **_NO_REFERENCE_COUNTS, fastmath=True)


def compiled_uncached(function: Function) -> Function:
    """Compile a loop that takes users' compiled functions, which no disk cache can key on."""
    return _jit(function)


def inlined(function: Function) -> Function:
    """Compile a small `function` into each compiled caller, so that a call costs nothing.

    Called from Python it stays a Python function, which spares compiling a wrapper for it.
    """
    return cast(Function, register_jitable(**_INLINED)(function))


def _cached(function: Function, **options: Any) -> Function:
    dispatcher = _jit(function, **options)
    attach_cache(dispatcher, _INLINED)
    return dispatcher


def _jit(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(nogil=True, **_SHARED, **options)(function))
