"""Finding the random generators that an environment or a policy can reach."""

import random
import sys
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from importlib.machinery import EXTENSION_SUFFIXES
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    GeneratorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np
from gymnasium.spaces import Space

from rlci.methods.rollout.generators import Generators, global_generators, is_generator

#: The search ends after this many objects, the nearest first.
MAX_OBJECTS = 30_000
#: Their classes and functions hold no generator but the global ones, and their compiled objects
#: draw from none of their own.
_KNOWN_PACKAGES = sys.stdlib_module_names | {
    "Box2D",
    "gymnasium",
    "jax",
    "matplotlib",
    "mujoco",
    "numpy",
    "pandas",
    "pygame",
    "rlci",
    "sb3_contrib",
    "scipy",
    "stable_baselines3",
    "torch",
}
#: Their objects lead to much of the program, and to nothing that a step draws from.
_SEALED = {"logging", "matplotlib", "numba", "pygame", "threading"}
#: Through these an object reaches code or processes that cannot be searched.
_DOORS = {"_ctypes", "_socket", "multiprocessing", "numba", "subprocess"}
#: Code that names one of these can make random numbers without keeping a generator.
_FRESH_RANDOMNESS = {
    "Random",
    "RandomState",
    "SystemRandom",
    "default_rng",
    "secrets",
    "urandom",
    "uuid4",
}
#: The methods through which a step or an action comes about.
_ENTRIES = ("__call__", "act", "action", "forward", "observation", "reward", "step")
_LEAVES = (str, bytes, int, float, complex, np.generic, type(None))

#: The way from an object to one that it holds: "attribute", "item" or "type", and a name.
Hop = tuple[str, Any]
Path = tuple[Hop, ...]


@dataclass
class Survey:
    """What a search found.

    Attributes:
        paths: The way to each generator, by name. It leads to the like of it in any copy.
        fresh: The code that can make random numbers without keeping a generator.
        opaque: The compiled objects that cannot be searched.
        reached: The `id` of every object that was met.
    """

    paths: dict[str, Path] = field(default_factory=dict)
    fresh: set[str] = field(default_factory=set)
    opaque: set[str] = field(default_factory=set)
    reached: set[int] = field(default_factory=set)


def survey(root: object) -> Survey:
    """Search attributes, containers, closures, classes and the globals that users' code names."""
    found, queue = Survey(), deque[tuple[object, Path]]([(root, ())])
    global_ones = set(map(id, global_generators().values()))
    met: list[tuple[object, Path]] = []  # which also keeps each id from being reused
    while queue and len(met) < MAX_OBJECTS:
        value, path = queue.popleft()
        if is_generator(value):
            if id(value) not in global_ones:
                name = _name(path)
                found.paths[name + f"#{len(found.paths)}" * (name in found.paths)] = path
        elif id(value) not in found.reached:
            found.reached.add(id(value))
            met.append((value, path))
            queue.extend(
                (part, (*path, *hops))
                for hops, part in _parts(value)
                if not issubclass(type(part), _LEAVES)
            )
    kinds = {type(value) for value, _ in met if not issubclass(type(value), type)}
    found.opaque = {kind.__name__ for kind in kinds if _is_opaque(kind)}
    found.fresh = {kind.__name__ for kind in kinds if issubclass(kind, random.SystemRandom)}
    for function in _called_in_steps(met):
        names = _names_in(function.__code__)
        if names & _FRESH_RANDOMNESS or {"jax", "random"} <= names:
            found.fresh.add(function.__qualname__)
    return found


def generators_of(root: object, paths: dict[str, Path]) -> Generators:
    """The generators that `paths` lead to now; a reset may have replaced them."""
    found = {}
    for name, path in paths.items():
        try:
            value = _follow(root, path)
        except (AttributeError, LookupError, TypeError, ValueError):
            continue
        if is_generator(value):
            found[name] = value
    return found


def _follow(value: Any, path: Path) -> Any:
    for kind, name in path:
        if kind == "attribute":
            value = getattr(value, name)
        else:
            value = value[name] if kind == "item" else type(value)
    return value


def _name(path: Path) -> str:
    plain = (name for _, name in path if isinstance(name, str | int | tuple))
    return ".".join(map(str, plain))


def _attribute(*names: str) -> Path:
    return tuple(("attribute", name) for name in names)


def _parts(value: Any) -> Iterator[tuple[Path, object]]:
    kind = type(value)
    if issubclass(kind, dict):
        yield from (((("item", key),), part) for key, part in list(dict.items(value)))
    elif issubclass(kind, list | tuple | deque) or (kind is np.ndarray and value.dtype == object):
        if getattr(value, "ndim", 1):
            yield from (((("item", number),), part) for number, part in enumerate(value))
    elif kind is FunctionType:
        yield from _parts_of_function(value)
    elif kind is GeneratorType and value.gi_frame:
        yield _attribute("gi_frame", "f_locals"), value.gi_frame.f_locals
    elif issubclass(kind, type):
        if _package(value) not in _KNOWN_PACKAGES:
            yield _attribute("__bases__"), value.__bases__
            for name, part in vars(value).items():
                yield (*_attribute("__dict__"), ("item", name)), part
    elif kind is not ModuleType and _package(kind) not in _SEALED:
        yield from _parts_of_instance(value)


def _parts_of_instance(value: Any) -> Iterator[tuple[Path, object]]:
    kind = type(value)
    names = list(_slots(kind))
    if issubclass(kind, Space):
        names.append("np_random")  # made on first use, from the system's entropy
    elif kind in (MethodType, BuiltinMethodType):
        names += ["__self__", "__func__"]
    elif kind in (partial, property):
        names += ["func", "args", "keywords", "fget"]
    for name in names:
        yield _attribute(name), getattr(value, name, None)
    if kind.__dictoffset__:
        for name, part in list(object.__getattribute__(value, "__dict__").items()):
            if not (name == "_np_random" and issubclass(kind, Space)):
                yield (*_attribute("__dict__"), ("item", name)), part
    yield (("type", None),), kind


def _parts_of_function(function: FunctionType) -> Iterator[tuple[Path, object]]:
    for number, cell in enumerate(function.__closure__ or ()):
        try:
            part = cell.cell_contents
        except ValueError:
            continue
        yield (*_attribute("__closure__"), ("item", number), *_attribute("cell_contents")), part
    if _package(function) in _KNOWN_PACKAGES:
        return
    yield _attribute("__defaults__"), function.__defaults__
    yield _attribute("__kwdefaults__"), function.__kwdefaults__
    names = sorted(_names_in(function.__code__))
    for name in names:
        path, part = (*_attribute("__globals__"), ("item", name)), function.__globals__.get(name)
        yield path, part
        if type(part) is ModuleType and part.__name__.partition(".")[0] not in _KNOWN_PACKAGES:
            yield from (((*path, *_attribute(inner)), vars(part).get(inner)) for inner in names)


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _called_in_steps(met: list[tuple[object, Path]]) -> list[FunctionType]:
    """Users' functions that may run at a step: those held as values, and all that they name."""
    named, called = defaultdict(list), []
    for value, path in met:
        if type(value) is FunctionType and _package(value) not in _KNOWN_PACKAGES:
            if path[-1:] == (("item", value.__name__),):  # a method, or a global
                named[value.__name__].append(value)
            else:
                called.append(value)
    called += [function for name in _ENTRIES for function in named.pop(name, [])]
    for function in called:
        called += [each for name in _names_in(function.__code__) for each in named.pop(name, [])]
    return called


def _is_opaque(kind: type) -> bool:
    def is_compiled(base: type) -> bool:
        module = getattr(base, "__module__", "builtins")
        file = getattr(sys.modules.get(module), "__file__", None) or ""
        return file.endswith(tuple(EXTENSION_SUFFIXES)) or module == "pybind11_builtins"

    if any(_package(base) in _DOORS for base in kind.__mro__):
        return True
    return _package(kind) not in _KNOWN_PACKAGES and any(
        is_compiled(base) and _package(base) not in _KNOWN_PACKAGES for base in kind.__mro__
    )


def _slots(kind: type) -> tuple[str, ...]:
    slotted = (vars(base) for base in kind.__mro__ if "__slots__" in vars(base))
    return tuple(n for each in slotted for n, v in each.items() if type(v) is MemberDescriptorType)


def _package(value: type | FunctionType) -> str:
    return str(getattr(value, "__module__", "builtins")).partition(".")[0]
