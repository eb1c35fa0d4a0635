"""The one place that sets how hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.dispatcher import Dispatcher
from numba.extending import register_jitable

from rlci.core.code_cache import CodeCache

Function = TypeVar("Function", bound=Callable[..., Any])

_SHARED: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED = _SHARED | {"forceinline": True, "_nrt": False}


def compiled(function: Function) -> Function:
    """Compile `function` on first use, and cache it on disk where that is possible."""
    return _cached(function)


def compiled_in_place(function: Function) -> Function:
    """`compiled` for a loop that allocates nothing, which spares it all reference counting."""
    return _cached(function, _nrt=False)


def compiled_sums(function: Function) -> Function:
    """`compiled_in_place` for finite numbers whose sums may be reordered, and so vectorized."""
    return _cached(function, _nrt=False, fastmath=True)


def compiled_around(function: Function) -> Function:
    """Compile a loop that takes users' compiled functions, which no disk cache can key on."""
    return _jit(function)


def inlined(function: Function) -> Function:
    """Compile a small `function` into each compiled caller, so that a call costs nothing.

    Called from Python it stays a Python function, which spares compiling a wrapper for it.
    """
    return cast(Function, register_jitable(**_INLINED)(function))


def _cached(function: Function, **options: Any) -> Function:
    dispatcher: object = _jit(function, **options)
    if isinstance(dispatcher, Dispatcher):  # not so under NUMBA_DISABLE_JIT
        vars(dispatcher)["_cache"] = CodeCache(dispatcher, _INLINED)
    return cast(Function, dispatcher)


def _jit(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(nogil=True, **_SHARED, **options)(function))
