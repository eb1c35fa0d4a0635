"""Finding the random generators that an environment or a policy holds, and what else it can reach.

Every evaluation seeds the generators that are found, so that a seed fixes the result, and hands
them back afterwards. Rollouts from one state (a probe) need more: they are independent only if no
generator was missed, which `probes/` judges.
"""

import random
import sys
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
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

from rlci.evaluation.seeding import Generators, global_generators, is_random_generator, preserved

#: The search ends after this many objects, the nearest first.
MAX_OBJECTS = 30_000
#: A longer container is taken to hold entries of one kind, as a replay buffer does. It is searched
#: only if one of its first few entries is a generator or holds one.
_LONG_CONTAINER, _SAMPLED_ENTRIES = 1_000, 8
#: These libraries are trusted not to hide a generator in a class, a module or compiled code, so
#: only the attributes of their objects and the closures of their functions are searched.
KNOWN_PACKAGES = sys.stdlib_module_names | {
    "_pytest",  # It rewrites an `assert` in a policy into calls of its own modules.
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
#: Objects of these packages refer to much of the program, and to nothing that a step draws from.
_SKIPPED_PACKAGES = {"logging", "matplotlib", "numba", "pygame", "threading"}
#: Code that uses one of these names may draw random numbers that cannot be seeded from outside.
_GENERATOR_MAKERS = {
    "Random",
    "RandomState",
    "SystemRandom",
    "default_rng",
    "secrets",
    "urandom",
    "uuid4",
}
#: The methods that run at each step of an environment, a wrapper or a policy.
_STEP_METHODS = ("__call__", "act", "action", "forward", "observation", "reward", "step")
_LEAVES = (str, bytes, int, float, complex, np.generic, type(None))

#: One link from an object to another that it holds: "attribute", "item" or "type", and a name.
Hop = tuple[str, Any]
#: The links from the object at which a search began.
AccessPath = tuple[Hop, ...]


@dataclass
class SearchResult:
    """What a search found.

    Attributes:
        paths: The path to each generator, by name. It is also valid for a deep copy.
        visited: Every object that was met, by its `id`.
        searched: Those that were not skipped, each with its path.
        is_complete: Whether the search ended before its limit.
    """

    paths: dict[str, AccessPath] = field(default_factory=dict)
    visited: dict[int, object] = field(default_factory=dict)
    searched: list[tuple[object, AccessPath]] = field(default_factory=list)
    is_complete: bool = True

    @cached_property
    def unseedable_sources(self) -> set[str]:
        """The names of functions and classes that may draw numbers which no seed controls.

        `np.random.default_rng().random()` does. This never confirms a result: it only keeps equal
        rollouts from counting as exact, and chance from counting as a policy's memory.
        """
        kinds = {type(value) for value, _ in self.searched}
        sources = {kind.__name__ for kind in kinds if issubclass(kind, random.SystemRandom)}
        if not self.is_complete:
            sources.add(f"the part beyond the {MAX_OBJECTS:,} objects searched")
        for function in _called_in_steps(self.searched):
            names = names_in(function.__code__)
            if names & _GENERATOR_MAKERS or {"jax", "random"} <= names:
                sources.add(function.__qualname__)
        return sources


def find_generators(root: object, skipped: Iterable[object] = ()) -> SearchResult:
    """Search attributes, containers, closures, classes and the globals that users' code names.

    The search does not go on into the `skipped` objects.
    """
    found, queue = SearchResult(), deque[tuple[object, AccessPath]]([(root, ())])
    found.visited = {id(each): each for each in skipped}
    global_ones = set(map(id, global_generators().values()))
    while queue and len(found.searched) < MAX_OBJECTS:
        value, path = queue.popleft()
        if is_random_generator(value):
            if id(value) not in global_ones:
                name = _name(path)
                found.paths[f"{name}#{len(found.paths)}" if name in found.paths else name] = path
        elif id(value) not in found.visited:
            found.visited[id(value)] = value
            found.searched.append((value, path))
            queue.extend(
                (part, (*path, *hops))
                for hops, part in _parts(value)
                if not issubclass(type(part), _LEAVES)
            )
    found.is_complete = not queue
    return found


def generators_in(root: object) -> Generators:
    """The generators that a search finds, other than the global ones."""
    return generators_at(root, find_generators(root).paths)


def generators_at(root: object, paths: dict[str, AccessPath]) -> Generators:
    """The generators that `paths` lead to now; a reset may have replaced them."""
    found = {}
    for name, path in paths.items():
        try:
            value = _follow(root, path)
        except (AttributeError, LookupError, TypeError, ValueError):
            continue
        if is_random_generator(value):
            found[name] = value
    return found


@contextmanager
def restoring_generators(root: object, paths: dict[str, AccessPath]) -> Iterator[None]:
    """Leave the generators at `paths` as they were, even if a reset replaces them with new ones."""
    originals = generators_at(root, paths)
    try:
        with preserved(originals):
            yield
    finally:
        for name, present in generators_at(root, paths).items():
            if originals.get(name, present) is not present:
                *way, (kind, last) = paths[name]
                holder = _follow(root, tuple(way))
                last = "_np_random" if isinstance(holder, Space) else last  # it has no setter
                with suppress(AttributeError, TypeError):  # a tuple, or a read-only attribute
                    if kind == "item":
                        holder[last] = originals[name]
                    else:
                        setattr(holder, last, originals[name])


def _follow(value: Any, path: AccessPath) -> Any:
    for kind, name in path:
        if kind == "attribute":
            value = getattr(value, name)
        else:
            value = value[name] if kind == "item" else type(value)
    return value


def _name(path: AccessPath) -> str:
    plain = (name for _, name in path if isinstance(name, str | int | tuple))
    return ".".join(map(str, plain))


def _attribute(*names: str) -> AccessPath:
    return tuple(("attribute", name) for name in names)


def _parts(value: Any) -> Iterator[tuple[AccessPath, object]]:
    kind = type(value)
    if issubclass(kind, dict):
        yield from _entries(partial(dict.items, value), dict.__len__(value))
    elif issubclass(kind, list | tuple | deque) or (kind is np.ndarray and value.dtype == object):
        if getattr(value, "ndim", 1):
            yield from _entries(partial(enumerate, value), len(value))
    elif kind is FunctionType:
        yield from _parts_of_function(value)
    elif kind is GeneratorType and value.gi_frame:
        yield _attribute("gi_frame", "f_locals"), value.gi_frame.f_locals
    elif issubclass(kind, type):
        if package_of(value) not in KNOWN_PACKAGES:
            yield _attribute("__bases__"), value.__bases__
            for name, part in vars(value).items():
                yield (*_attribute("__dict__"), ("item", name)), part
    elif kind is not ModuleType and package_of(kind) not in _SKIPPED_PACKAGES:
        yield from _parts_of_instance(value)


def _entries(items: Callable[[], Iterable[Any]], count: int) -> list[tuple[AccessPath, object]]:
    # `list` takes the entries in one go, so another thread cannot change the container meanwhile.
    entries = list(islice(items(), _SAMPLED_ENTRIES))
    if count <= _LONG_CONTAINER or any(_holds_generator(part) for _, part in entries):
        entries = list(items())
    return [((("item", key),), part) for key, part in entries]


def _holds_generator(entry: object) -> bool:
    parts = entry if isinstance(entry, list | tuple) else own_attributes(entry).values()
    return any(map(is_random_generator, (entry, *islice(parts, _LONG_CONTAINER))))


def _parts_of_instance(value: Any) -> Iterator[tuple[AccessPath, object]]:
    kind = type(value)
    names = list(slots_of(kind))
    if issubclass(kind, Space):
        names.append("np_random")  # made on first use, from the system's entropy
    elif kind in (MethodType, BuiltinMethodType):
        names += ["__self__", "__func__"]
    elif kind in (partial, property):
        names += ["func", "args", "keywords", "fget"]
    for name in names:
        yield _attribute(name), getattr(value, name, None)
    for name, part in list(own_attributes(value).items()):
        if not (name == "_np_random" and issubclass(kind, Space)):
            yield (*_attribute("__dict__"), ("item", name)), part
    yield (("type", None),), kind


def own_attributes(value: object) -> Mapping[str, Any]:
    """The `__dict__` of `value`, read without running its `__getattr__`; empty if it has none."""
    try:
        return object.__getattribute__(value, "__dict__")
    except AttributeError:
        return {}


def _parts_of_function(function: FunctionType) -> Iterator[tuple[AccessPath, object]]:
    for number, cell in enumerate(function.__closure__ or ()):
        try:
            part = cell.cell_contents
        except ValueError:
            continue
        yield (*_attribute("__closure__"), ("item", number), *_attribute("cell_contents")), part
    if package_of(function) in KNOWN_PACKAGES:
        return
    yield _attribute("__defaults__"), function.__defaults__
    yield _attribute("__kwdefaults__"), function.__kwdefaults__
    names = sorted(names_in(function.__code__))
    for name in names:
        path, part = (*_attribute("__globals__"), ("item", name)), function.__globals__.get(name)
        yield path, part
        if type(part) is ModuleType and part.__name__.partition(".")[0] not in KNOWN_PACKAGES:
            yield from (((*path, *_attribute(inner)), vars(part).get(inner)) for inner in names)


def names_in(code: CodeType) -> set[str]:
    """The globals and attributes that `code` names, in its inner functions too."""
    inner = (names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _called_in_steps(met: list[tuple[object, AccessPath]]) -> list[FunctionType]:
    """The user's functions that may run at a step.

    Those are the step methods, stored callbacks, and any function whose name appears in their
    code, recursively.
    """
    named, called = defaultdict(list), []
    for value, path in met:
        if type(value) is FunctionType and package_of(value) not in KNOWN_PACKAGES:
            if path[-1:] == (("item", value.__name__),):  # a method, or a global
                named[value.__name__].append(value)
            else:
                called.append(value)
    called += [function for name in _STEP_METHODS for function in named.pop(name, [])]
    for function in called:  # the list grows as it is walked
        called += [each for name in names_in(function.__code__) for each in named.pop(name, [])]
    return called


def slots_of(kind: type) -> tuple[str, ...]:
    """The names of the attributes that instances of `kind` keep in `__slots__`."""
    slotted = (vars(base) for base in kind.__mro__ if "__slots__" in vars(base))
    return tuple(n for each in slotted for n, v in each.items() if type(v) is MemberDescriptorType)


def package_of(value: object) -> str:
    """The top-level package that a class or a function names as its own."""
    return str(getattr(value, "__module__", "builtins")).partition(".")[0]
