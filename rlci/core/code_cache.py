"""Compiled code on disk: one file per function and signature, named by its content.

Paths, line numbers and dates are left out, so the same code has the same digest in any checkout.

numba's own cache writes beside the source, where pip leaves it behind, and watches only the
function's own file. This one takes its place on rlci's functions alone.
"""

import enum
import hashlib
import os
import pickle
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy
from numba import types
from numba.core import caching, serialize, sigutils
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher

#: Their versions stand for their contents.
_LIBRARIES = frozenset({"numba", "llvmlite", "numpy", "scipy"}) | sys.stdlib_module_names
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, np.generic, np.dtype)


class OpaqueValueError(Exception):
    """The code uses a value whose changes a digest would miss."""


def code_digest(*values: object) -> str:
    """The digest of functions, constants and numba types, and of all that they refer to."""
    digest = hashlib.sha256()
    for part in _parts(values, (), []):
        digest.update(part.encode(errors="backslashreplace") + b"\0")
    return digest.hexdigest()


def _parts(value: object, names: tuple[str, ...], seen: list[object]) -> Iterator[str]:
    """Describe `value`. Of a module, only the attributes in `names` can have been read."""
    yield type(value).__name__
    inner: list[object] = []
    if isinstance(value, enum.Enum):
        inner = [value.name, type(value)]
    elif isinstance(value, _PLAIN):
        yield repr(value.tobytes() if isinstance(value, np.generic) else value)
    elif isinstance(value, np.ndarray):
        inner = [value.dtype, value.shape, value.strides, value.tobytes()]
    elif isinstance(value, tuple | list):
        inner = [len(value), getattr(value, "_fields", None), *value]
    elif isinstance(value, set | frozenset):
        inner = sorted(value, key=repr)
    elif isinstance(value, dict):
        inner = [*sorted(value.items())]
    elif isinstance(value, CodeType):
        inner = [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        inner += [value.co_argcount, value.co_flags, getattr(value, "co_exceptiontable", None)]
    elif isinstance(value, types.Type):
        inner = _of_numba_type(value)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if not _in_library(value.__name__) and (value, names) not in seen:
            seen.append((value, names))
            inner = [vars(value).get(name) for name in names]
    elif isinstance(value, Dispatcher):
        inner = [vars(value)[name] for name in ("py_func", "targetoptions", "locals")]
    elif isinstance(value, np.ufunc):
        yield value.__name__
    elif callable(value) and hasattr(value, "__qualname__"):
        yield f"{value.__module__}.{value.__qualname__}"
        if value in seen:
            yield str(seen.index(value))
        elif not _in_library(value.__module__):
            seen.append(value)
            names, inner = _of_definition(value)
    elif not (callable(value) and _in_library(type(value).__module__)):
        raise OpaqueValueError(type(value))
    else:
        yield repr(value)
    for each in inner:
        yield from _parts(each, names, seen)


def _of_definition(value: object) -> tuple[tuple[str, ...], list[object]]:
    """The names that a function or class of ours uses, and the values that define it."""
    if isinstance(value, FunctionType):
        names = tuple(dict.fromkeys(_names(value.__code__)))
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        used = [value.__globals__.get(name) for name in names]
        return names, [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]
    if isinstance(value, enum.EnumMeta):
        members: dict[str, enum.Enum] = dict(value.__members__)
        return (), [(name, member.value) for name, member in members.items()]
    if isinstance(value, type) and issubclass(value, tuple | BaseException):
        return (), [getattr(value, "_fields", None), getattr(value, "_field_defaults", None)]
    if hasattr(value, "_defn"):  # a numba intrinsic
        return (), [value._defn]
    raise OpaqueValueError(value)


def _of_numba_type(kind: types.Type) -> list[object]:
    if isinstance(kind, types.Callable) and not isinstance(kind, types.NumberClass):
        raise OpaqueValueError(kind)
    # A named tuple's type does not spell out its fields, whose order the code depends on.
    members = getattr(kind, "types", ())
    return [str(kind), getattr(kind, "instance_class", None), members]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _in_library(module: str | None) -> bool:
    return (module or "builtins").partition(".")[0] in _LIBRARIES


#: Past this size the files unused for longest go.
MAX_BYTES = 128 * 2**20

_SUFFIX = ".rlcic"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
#: numba's settings that change the machine code.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")

#: An object of numba's compiler, whose attributes are made at run time.
Internal = Any

_listeners: list[Callable[[str], None]] = []


@contextmanager
def on_compile(listener: Callable[[str], None]) -> Iterator[None]:
    """Within the block, call `listener(name)` before compiling a loop that the cache lacks."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def cache_folder() -> Path:
    """Where compiled code is kept: under `NUMBA_CACHE_DIR`, or else in the user's cache."""
    if chosen := vars(numba.config)["CACHE_DIR"]:
        return Path(chosen, "rlci")
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(root := os.environ.get(variable, "")):
            return Path(root, "rlci")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "rlci"


class CodeCache(caching.NullCache):
    """The cache of one compiled function. Whatever goes wrong in it costs only a compilation.

    `inlining` is how its plain helpers are compiled, which they do not show themselves.
    """

    def __init__(self, dispatcher: Dispatcher, inlining: dict[str, object]) -> None:
        self._dispatcher, self._inlining = dispatcher, inlining

    def load_overload(self, sig: object, target_context: Internal) -> CompileResult | None:
        """The compiled code for the argument types `sig`, if it is there and whole."""
        target_context.refresh()
        with suppress(Exception):  # unpickling can raise anything
            path = self._path(sig, target_context)
            content = path.read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, payload):
                with suppress(OSError):
                    path.touch()
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        for listener in _listeners:
            listener(self._dispatcher.py_func.__name__)
        return None

    def save_overload(self, sig: object, cres: Internal) -> None:
        """Keep the code just compiled, unless it holds addresses of this process."""
        if cres.lifted or cres.library.has_dynamic_globals:
            return
        with suppress(OSError, RuntimeError, OpaqueValueError):  # RuntimeError: no home folder
            path = self._path(sig, cres.target_context)
            payload = serialize.dumps(cres._reduce())
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft = path.with_name(secrets.token_hex(8) + _SUFFIX)
            try:
                draft.write_bytes(_checksum(path, payload) + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
            _trim(path.parent)

    def _path(self, sig: object, context: Internal) -> Path:
        # Read at the first call, as numba does: by then every global is defined.
        versions = [package.__version__ for package in (numba, llvmlite, np, scipy)]
        settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
        machine = (sys.version, context.codegen().magic_tuple(), versions, settings, self._inlining)
        digest = code_digest(self._dispatcher, sigutils.normalize_signature(sig), machine)
        name = self._dispatcher.py_func.__name__.strip("<>")
        return cache_folder() / f"{name}-{digest[:32]}{_SUFFIX}"


def _checksum(path: Path, payload: bytes) -> bytes:
    """Damaged machine code would crash the process, so it is checked before it is loaded."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _trim(folder: Path) -> None:
    files = []
    for path in folder.glob("*" + _SUFFIX):
        with suppress(FileNotFoundError):  # another process is trimming too
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
