"""Compiled code on disk: one file per function and signature, named by a digest of its code.

numba's supported cache (`cache=True`) does not suit these loops. It notices changes only in the
function's own file, while the loops inline helpers and constants from other modules; it writes
beside the source, where pip leaves its files behind; and it loads a damaged file unchecked. This
cache takes its place on rlci's functions alone. It needs private parts of numba, and where one of
them has changed, the function is simply compiled.

The digest leaves out paths, line numbers and dates, so checkouts with the same code share files.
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
from numba.extending import is_jitted

#: The digest takes these libraries' versions, and does not look into their code.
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


def _parts(value: Any, names: tuple[str, ...], seen: list[object]) -> Iterator[str]:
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
    elif is_jitted(value):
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
    if chosen := getattr(numba.config, "CACHE_DIR", ""):
        return Path(chosen, "rlci")
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        if os.path.isabs(root := os.environ.get(variable, "")):
            return Path(root, "rlci")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "rlci"


def attach_cache(dispatcher: Internal, helper_options: dict[str, object]) -> None:
    """Give a numba function this cache, unless numba no longer keeps one where we expect it.

    Args:
        dispatcher: The function, as `numba.njit` returned it.
        helper_options: How the plain functions that it inlines are compiled. They are part of the
            digest, because those functions do not show them themselves.
    """
    if is_jitted(dispatcher) and "_cache" in getattr(dispatcher, "__dict__", ()):
        vars(dispatcher)["_cache"] = _CodeCache(dispatcher, helper_options)


class _CodeCache:
    """The cache of one compiled function. Whatever goes wrong in it costs only a compilation.

    Every use of a private part of numba, imports included, is inside a `suppress` below.
    """

    def __init__(self, dispatcher: Internal, helper_options: dict[str, object]) -> None:
        self._dispatcher, self._helper_options = dispatcher, helper_options
        self._no_cache = dispatcher._cache

    def __getattr__(self, name: str) -> Any:
        """Anything else that numba asks of a cache is answered as for an uncached function."""
        return getattr(self._no_cache, name)

    def load_overload(self, *arguments: Internal, **keywords: Internal) -> Internal | None:
        """The compiled code for the argument types, or None to make numba compile it."""
        with suppress(Exception):
            return self._load(*arguments, **keywords)
        for listener in _listeners:
            listener(self._dispatcher.__name__)
        return None

    def save_overload(self, *arguments: Internal, **keywords: Internal) -> None:
        """Keep the code that numba has just compiled, if that is possible."""
        with suppress(Exception):
            self._save(*arguments, **keywords)

    def _load(self, signature: object, context: Internal) -> Internal:
        from numba.core.compiler import CompileResult

        context.refresh()
        path = self._path(signature, context)
        content = path.read_bytes()
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, payload):
            raise OSError(f"{path} is damaged")
        with suppress(OSError):  # The time of last use decides which files `_trim` removes.
            path.touch()
        return CompileResult._rebuild(context, *pickle.loads(payload))

    def _save(self, signature: object, result: Internal) -> None:
        from numba.core import serialize

        if result.lifted or result.library.has_dynamic_globals:
            return  # Such code holds addresses that are valid in this process only.
        path = self._path(signature, result.target_context)
        payload = serialize.dumps(result._reduce())
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = path.with_name(secrets.token_hex(8) + _SUFFIX)
        try:
            draft.write_bytes(_checksum(path, payload) + payload)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        _trim(path.parent)

    def _path(self, signature: object, context: Internal) -> Path:
        from numba.core import sigutils

        # The digest is taken at the first call, when numba too reads the function's globals.
        versions = [package.__version__ for package in (numba, llvmlite, np, scipy)]
        settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
        processor = context.codegen().magic_tuple()
        machine = (sys.version, processor, versions, settings, self._helper_options)
        digest = code_digest(self._dispatcher, sigutils.normalize_signature(signature), machine)
        return cache_folder() / f"{self._dispatcher.__name__.strip('<>')}-{digest[:32]}{_SUFFIX}"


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
