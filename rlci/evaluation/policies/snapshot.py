"""Copying a user's function or object, so that calling the copy leaves the original as it is.

`copy.deepcopy` is unsuitable, since it does not copy a function's globals and closure, and raises
on a lock. So is cloudpickle: loading a class in the process that dumped it overwrites the user's
own class, and a container that another thread fills breaks the dump. Both also run `__getstate__`,
and would copy a whole replay buffer for every evaluation.

As in cloudpickle, the copy of a function gets copies of the globals that its code names.
"""

import copy
import io
import pickle
import sys
import threading
from abc import ABCMeta
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, TypeAlias

import cloudpickle
import numpy as np

from rlci.core.libraries import comes_from
from rlci.evaluation.generator_search import (
    KNOWN_PACKAGES,
    names_in,
    own_attributes,
    package_of,
    slots_of,
)
from rlci.evaluation.policies.data_copies import IMMUTABLE, ArrayCopier, CopiedOnUse, copy_of_table
from rlci.evaluation.seeding import Generators, is_random_generator

#: The attribute names, keys and positions that lead to a part of an object.
PartPath: TypeAlias = tuple[Any, ...]
#: These end the `PartPath` of a container's length, and of all the entries of a long one.
LENGTH, ENTRIES = "len()", "..."
#: Later protocols of pickle would keep a snapshot's views of large arrays read-only.
PROTOCOL = 4

_ENVIRONMENTS = ("gymnasium.core", "gymnasium.vector", "stable_baselines3.common.vec_env")
#: The code of these packages keeps nothing of a policy's in its globals or classes.
_LIBRARIES = KNOWN_PACKAGES | {"equinox", "flax", "optax", "sbx", "tensordict", "torchrl"}
#: Objects of these packages never change, or stand for something outside the policy: a file, a
#: thread, another process or a log.
_SHARED_PACKAGES = tuple(
    f"{package}."
    for packages in (
        "_contextvars _io _queue _socket _thread asyncio concurrent logging multiprocessing",
        "pathlib queue re socket ssl subprocess tempfile threading typing weakref",
        "gymnasium.envs.registration gymnasium.spaces jax jaxlib numba tensorboardX",
        "torch.fx.graph torch.utils.tensorboard tqdm wandb",
    )
    for package in packages.split()
)
#: Of a longer container, such as a replay buffer, only the first few entries are copied in depth.
#: Once many objects have been copied, that goes for shorter lists too, as they may be episodes.
_LONG_CONTAINER, FEW_ENTRIES, _MANY_OBJECTS = 1_000, 32, 20_000


class PolicySnapshot:
    """A copy of `original`, down to the closures, classes and globals of the user's code.

    Environments, locks, files and loggers are shared with the original. So are random generators,
    whose states an evaluation saves and restores.

    Args:
        original: Any object.
        roots: The user's functions and objects. Classes and globals are copied only in the
            packages that define these, or that the code of a function among them refers to.
        copies_large_arrays: Whether to copy at once the large arrays that are otherwise read-only
            views, and the long lists that are otherwise copied on use.
        guards_envs: Whether resetting or stepping an environment through the copy raises an error.
        shared: Further objects to share.
        hides_objects: Whether using an uncopied object in a long container raises an error, where
            it would otherwise reach the original.

    Attributes:
        value: The copy.
        contents: The numbers, texts, arrays and lengths of containers in the copy. Comparing two
            snapshots' contents shows what a call has changed.
        generators: The random generators in it.
        uncopied: The type names of the parts that may change, but had to be shared.
        has_lost_aliasing: Whether arrays that share memory could not be copied so that they do.
    """

    def __init__(
        self,
        original: Any,
        roots: Sequence[object],
        *,
        copies_large_arrays: bool = False,
        guards_envs: bool = False,
        shared: Iterable[object] = (),
        hides_objects: bool = False,
    ) -> None:
        self._packages = {_package(each) for root in roots for each in _named_by(root)}
        self._packages -= _LIBRARIES | {each[:-1] for each in _SHARED_PACKAGES}
        self._arrays = ArrayCopier(copies_large_arrays)
        self._copies_large_arrays = copies_large_arrays
        self._guards_envs, self._hides_objects = guards_envs, hides_objects
        #: By `id`: each original, which is held so that its `id` is not reused, and its copy.
        self._copies: dict[int, tuple[object, Any]] = {id(each): (each, each) for each in shared}
        #: By the `id` of a module's globals, a module that holds their copies.
        self._modules: dict[int, ModuleType] = {}
        #: The modules that were met as objects, and all names in the copied code.
        self._named_modules: list[ModuleType] = []
        self._names: set[str] = set()
        self.contents: dict[PartPath, Any] = {}
        self.generators: Generators = {}
        self.uncopied: set[str] = set()
        self.value = self._copy(original, ())
        self._copy_module_attributes()
        self.has_lost_aliasing = self._arrays.has_lost_aliasing
        self._copies.clear()

    def _copy_module_attributes(self) -> None:
        """Copy what the code may reach as `module.name`. That can bring in more code."""
        done: set[tuple[ModuleType, str]] = set()
        while (
            new := {(m, n) for m in self._named_modules for n in self._names & vars(m).keys()}
            - done
        ):
            done |= new
            for module, name in sorted(new, key=lambda pair: (pair[0].__name__, pair[1])):
                self._copy_global(vars(module), name)

    def _module_for(self, scope: dict[str, Any]) -> ModuleType:
        if id(scope) not in self._modules:
            self._modules[id(scope)] = module = ModuleType("")
            vars(module).update(scope)
        return self._modules[id(scope)]

    def _copy_global(self, scope: dict[str, Any], name: str) -> None:
        new = self._copy(scope[name], (scope.get("__name__"), name))
        setattr(self._module_for(scope), name, new)

    def _copy(self, value: Any, path: PartPath) -> Any:
        if issubclass(type(value), IMMUTABLE):
            self.contents[path] = value
            return value
        if id(value) in self._copies:
            # It was copied under another path. Listing this alias too shows if a call rebinds it.
            known = self._copies[id(value)][1]
            self.contents[path] = known if _is_array(known) else type(known).__name__
            return known
        try:
            self._memoize(value, self._new_copy(value, path))
        except Exception:  # A compiled object may refuse in any way.
            self.uncopied.add(type(value).__name__)
            self._memoize(value, value)
        return self._copies[id(value)][1]

    def _memoize(self, value: object, new: Any) -> Any:
        """Note the copy before its parts are made, since one of them may refer back to it."""
        self._copies[id(value)] = value, new
        return new

    def _new_copy(self, value: Any, path: PartPath) -> Any:
        kind = type(value)
        if issubclass(kind, dict | list | deque | set | CopiedOnUse):
            return self._container(value, path)
        if issubclass(kind, tuple):
            return self._tuple(value, path)
        if issubclass(kind, np.ndarray):
            self.contents[path] = array = self._array(value, path)
            return array
        if issubclass(kind, type):
            return self._class(value, path)
        if kind in (FunctionType, CellType, MethodType, BuiltinMethodType, partial, property):
            return self._code(value, path)
        if kind in (staticmethod, classmethod):
            return kind(self._copy(value.__func__, path))
        if is_random_generator(value):
            self.generators[str(len(self.generators))] = value
            return value
        if kind is ModuleType and _package(value) in self._packages:
            self._named_modules.append(value)
            return self._module_for(vars(value))
        is_shared = kind in (object, CodeType, frozenset)
        is_shared |= issubclass(kind, ModuleType | threading.local)
        if is_shared or f"{getattr(kind, '__module__', '')}.".startswith(_SHARED_PACKAGES):
            self.contents[path] = value if _is_array(value) else f"shared object {id(value)}"
            if comes_from(value, "gymnasium.spaces"):
                self._copy(value.np_random, path)
            return value
        if comes_from(value, *_ENVIRONMENTS):
            return _GuardedEnv(value) if self._guards_envs else value
        if comes_from(value, "torch") and (new := self._torch_object(value, path)) is not None:
            return new
        return self._instance(value, path)

    def _container(self, value: Any, path: PartPath) -> Any:
        if isinstance(value, dict) and "__builtins__" in value:  # a module's globals
            return value
        self.contents[(*path, LENGTH)] = len(value)
        is_long = len(value) > _LONG_CONTAINER
        if is_long and value.__class__ in (list, deque) and not self._copies_large_arrays:
            self.contents[(*path, ENTRIES)] = rows = getattr(value, "rows", value)
            lazy = self._memoize(value, CopiedOnUse(rows, self._hides_objects))
            for number, row in enumerate(list(islice(rows, FEW_ENTRIES))):
                lazy.first_rows.append((row, self._copy(row, (*path, number))))
            return lazy
        # Taking the entries in one call keeps another thread from changing them meanwhile.
        entries = copy.copy(value)
        if entries is value or isinstance(entries, set):
            return entries
        is_dict, new, count = isinstance(entries, dict), entries, len(entries)
        if is_long or (len(self._copies) > _MANY_OBJECTS and not is_dict):
            new = copy_of_table(entries, self._hides_objects, self._copies_large_arrays)
            count = FEW_ENTRIES
            self.contents[(*path, ENTRIES)] = list(new.values() if is_dict else new)
        self._memoize(value, new)
        for key, part in list(islice(entries.items() if is_dict else enumerate(entries), count)):
            name = key if isinstance(key, (*IMMUTABLE, tuple)) else type(key).__name__
            if (own_key := key if name is key else self._copy(key, (*path, name))) is not key:
                del new[key]
            new[own_key] = self._copy(part, (*path, name))
        return new if type(value) is CopiedOnUse else self._copy_attributes(value, new, path)

    def _tuple(self, value: tuple, path: PartPath) -> tuple:
        if len(value) > _LONG_CONTAINER:
            return value
        parts = [self._copy(part, (*path, number)) for number, part in enumerate(value)]
        is_same = all(new is old for new, old in zip(parts, value, strict=True))
        return value if is_same else tuple.__new__(type(value), parts)

    def _array(self, value: np.ndarray, path: PartPath) -> np.ndarray:
        new = self._arrays.array(value)
        if value.dtype == object and value.size <= _LONG_CONTAINER and new.flags.writeable:
            for index, part in np.ndenumerate(value):
                new[index] = self._copy(part, (*path, index))
        return new

    def _code(self, value: Any, path: PartPath) -> Any:
        kind = type(value)
        if kind is FunctionType:
            return self._function(value, path)
        if kind is CellType:
            cell = self._memoize(value, CellType())
            with suppress(ValueError):  # The variable has no value yet.
                cell.cell_contents = self._copy(value.cell_contents, path)
            return cell
        if kind is partial:
            function, arguments, keywords = self._tuple(
                (value.func, value.args, value.keywords), path
            )
            return self._copy_attributes(value, partial(function, *arguments, **keywords), path)
        if kind is property:
            return property(*self._tuple((value.fget, value.fset, value.fdel), path))
        if isinstance(value.__self__, ModuleType):  # a compiled function
            return value
        owner = self._copy(value.__self__, (*path, "self"))
        if kind is MethodType:
            return MethodType(self._copy(value.__func__, path), owner)
        return value if owner is value.__self__ else getattr(owner, value.__name__)

    def _function(self, value: FunctionType, path: PartPath) -> Any:
        # `torch.compile` would compile every copy anew, until it reached its limit.
        if (eager := vars(value).get("_torchdynamo_orig_callable")) is not None:
            return self._copy(eager, path)
        package, scope, cells = _package(value), value.__globals__, value.__closure__ or ()
        is_own, is_library = package in self._packages, package in _LIBRARIES
        wrapped = vars(value).get("__wrapped__")
        if not is_own and (not cells or (is_library and wrapped is None)):
            return value
        if is_own:
            scope = vars(self._module_for(scope))
        # Of a library's decorator, such as `torch.no_grad()`, only the user's function is copied.
        new_cells = tuple(
            cell
            if is_library and cell.cell_contents is not wrapped
            else self._copy(cell, (*path, name))
            for name, cell in zip(value.__code__.co_freevars, cells, strict=True)
        )
        if id(value) in self._copies:  # One of its variables led back to it.
            return self._copies[id(value)][1]
        new = self._memoize(
            value, FunctionType(value.__code__, scope, value.__name__, None, new_cells)
        )
        new.__module__, new.__qualname__ = value.__module__, value.__qualname__
        new.__defaults__, new.__kwdefaults__ = self._tuple(
            (value.__defaults__, value.__kwdefaults__), (*path, "defaults")
        )
        if is_own:
            self._names |= (names := names_in(value.__code__))
            for name in sorted(names & scope.keys()):
                self._copy_global(value.__globals__, name)
        return self._copy_attributes(value, new, path)

    def _class(self, value: type, path: PartPath) -> type:
        """A class of the user's with copies of its methods, which then use the copied globals."""
        # Making a subclass of some classes registers it or rewrites it, as in Flax and pydantic.
        hooks = {_package(base) for base in value.__mro__ if "__init_subclass__" in vars(base)}
        is_plain = type(value) in (type, ABCMeta) and hooks <= {"builtins", "typing"}
        methods = (each for each in vars(value).values() if type(each) is FunctionType)
        has_code = any(_package(each) in self._packages for each in methods)
        is_data = issubclass(value, tuple | dict | list | BaseException)
        if _package(value) not in self._packages or is_data or not is_plain:
            return value
        bases = tuple(self._copy(base, path) for base in value.__bases__)
        if id(value) in self._copies:  # A method of a base led back to it.
            return self._copies[id(value)][1]
        if not has_code and bases == value.__bases__:
            return value
        fixed = {"__module__", "__slots__", "__orig_bases__"} & vars(value).keys()
        new = type(value)(value.__name__, bases, {name: vars(value)[name] for name in fixed})
        self._memoize(value, new).__qualname__ = value.__qualname__
        for name, part in list(vars(value).items()):
            # A copy's finalizer could close what it shares with the original.
            is_skipped = name in ("__del__", "_abc_impl") or name in fixed
            if not (is_skipped or isinstance(part, MemberDescriptorType | GetSetDescriptorType)):
                is_metadata = name.startswith("__") and not callable(part)
                setattr(
                    new, name, part if is_metadata else self._copy(part, (value.__name__, name))
                )
        return new

    def _torch_object(self, value: Any, path: PartPath) -> Any:
        """The copy of a tensor or of a module that is no plain Python object, and else None."""
        torch = sys.modules["torch"]
        if isinstance(value, torch.Tensor):
            self.contents[path] = new = self._arrays.tensor(value)
            if isinstance(value, torch.nn.Parameter):
                return torch.nn.Parameter(new, value.requires_grad)
            return new.requires_grad_(value.requires_grad)
        if isinstance(value, torch.jit.ScriptModule):
            with torch.no_grad():
                new = copy.deepcopy(value)
            self.contents |= {(*path, name): each for name, each in new.state_dict().items()}
            return new
        if isinstance(value, torch.nn.parallel.DistributedDataParallel):
            # With no devices, this wrapper only calls its `module`, and never another process.
            new = torch.nn.DataParallel(torch.nn.Identity())
            new.module, new.device_ids = self._copy(value.module, path), []
            return new
        if comes_from(value, "torch._dynamo") and isinstance(value, torch.nn.Module):
            return self._copy(value._orig_mod, path)
        return value if isinstance(value, torch.ScriptFunction) else None

    def _instance(self, value: Any, path: PartPath) -> Any:
        kind = self._copy(type(value), (*path, "__class__"))
        if hasattr(kind, "__del__"):
            raise TypeError("the copy's finalizer could close what the original still uses")
        try:
            new = SimpleNamespace() if kind is SimpleNamespace else object.__new__(kind)
        except TypeError:  # Its state is held by compiled code, which has to copy it.
            new = copy.deepcopy(value)
            with suppress(Exception):
                self.contents[path] = pickle.dumps(new)
            return new
        if id(value) in self._copies:  # A method of its class led back to it.
            return self._copies[id(value)][1]
        # An attribute of the class counts as the object's, until the object gets one of that name.
        for base in (each for each in kind.__mro__[::-1] if _package(each) in self._packages):
            for name, part in vars(base).items():
                if not name.startswith("__") and (
                    _is_array(part) or issubclass(type(part), IMMUTABLE)
                ):
                    self.contents[(*path, name)] = part
        return self._copy_attributes(value, self._memoize(value, new), path)

    def _copy_attributes(self, value: object, new: Any, path: PartPath) -> Any:
        for name, part in list(own_attributes(value).items()):
            own_attributes(new)[name] = self._copy(part, (*path, name))  # type: ignore[index]
        for name in slots_of(type(value)):
            with suppress(AttributeError):  # The slot is empty.
                part = object.__getattribute__(value, name)
                object.__setattr__(new, name, self._copy(part, (*path, name)))
        return new


def pickled_copier(value: Any) -> Callable[[], Any]:
    """Pickle `value` as it is now, and return a function that loads it, with the same classes.

    A plain round trip through cloudpickle would overwrite those that the user's script defines.
    """
    classes: list[type] = []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            if not issubclass(type(part), type):
                return None
            classes.append(part)  # type: ignore[arg-type]
            return len(classes) - 1

    class Unpickler(pickle.Unpickler):
        persistent_load = staticmethod(classes.__getitem__)

    Pickler(file := io.BytesIO(), protocol=PROTOCOL).dump(value)
    return lambda: Unpickler(io.BytesIO(file.getvalue())).load()


class _GuardedEnv:
    """An environment whose attributes may be read, but that raises if it is reset or stepped."""

    def __init__(self, env: object) -> None:
        self._guarded = env

    def __getattr__(self, name: str) -> Any:
        if name in ("reset", "step", "step_async", "close", "env_method", "call"):
            raise RuntimeError(f"it calls {name} on an environment")
        found = getattr(object.__getattribute__(self, "_guarded"), name)
        if name == "envs":
            return list(map(_GuardedEnv, found))
        return _GuardedEnv(found) if comes_from(found, *_ENVIRONMENTS) else found


def _is_array(value: object) -> bool:
    return hasattr(type(value), "__dlpack__")


def _named_by(root: Any) -> Iterator[object]:
    """`root`, what it wraps, and the modules, objects and functions that its code names."""
    yield root
    if isinstance(root, partial):
        yield from (*_named_by(root.func), *root.args, *root.keywords.values())
    elif isinstance(root, MethodType):
        yield from (root.__self__, *_named_by(root.__func__))
    elif isinstance(root, FunctionType) and "__wrapped__" in vars(root):
        yield from _named_by(vars(root)["__wrapped__"])
    elif isinstance(root, FunctionType) and _package(root) not in _LIBRARIES:
        named = map(root.__globals__.get, names_in(root.__code__))
        yield from (each for each in named if not issubclass(type(each), type))
        for cell in root.__closure__ or ():
            with suppress(ValueError):
                yield cell.cell_contents
    elif not isinstance(root, FunctionType | type):  # The object itself may be what is called.
        for name in ("__call__", "forward"):
            if isinstance(method := getattr(type(root), name, None), FunctionType):
                yield from _named_by(method)


def _package(value: object) -> str:
    """The package of a module, of a function's globals, or of a class or an object's class."""
    if isinstance(value, FunctionType):
        return str(value.__globals__.get("__name__", "")).partition(".")[0]
    if type(value) is ModuleType:
        return value.__name__.partition(".")[0]
    return package_of(value if issubclass(type(value), type) else type(value))
