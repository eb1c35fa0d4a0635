"""Undoing what a user's policy or wrapper changes, so that training goes on as without rlci.

The function that acts in training often also counts steps for a schedule, updates a normalizer,
moves an exploration noise or appends to a buffer. Only what its code names is followed, which
leaves out large and unrelated parts of an agent, such as its replay buffer and its optimizer.
"""

import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any

import gymnasium as gym
import numpy as np

from rlci.core.layers import layers
from rlci.evaluation.probes.generators import names_in
from rlci.evaluation.simulators.sources import comes_from
from rlci.evaluation.simulators.wrapper_chain import LIFE_FLAG, is_bypassed

#: These are used without being named: by a call, by rollouts, or inside a torch module.
_IMPLICIT_NAMES = frozenset({"__call__", "reset", "forward", "_modules", "_buffers"})
#: The entries of a longer container are not followed, and a larger array is not copied.
_MAX_ENTRIES, _MAX_BYTES = 256, 2**26
#: Libraries' classes that hold nothing but the user's data.
_PLAIN_CLASSES = {"Namespace", "RunningMeanStd", "SimpleNamespace"}
#: An environment is no part of a policy, and a wrapper holds the evaluation's own results.
_ENVIRONMENTS = ("gymnasium.core", "gymnasium.vector", "stable_baselines3.common.vec_env")
#: An object that holds one of these shares its state with another thread or process.
_CONCURRENCY = ("_socket", "_thread", "multiprocessing", "subprocess", "threading")


@contextmanager
def state_restored(*functions: object) -> Iterator[None]:
    """Leave the variables, attributes, containers and arrays that `functions` use as they were."""
    with ExitStack() as undo:
        for value in _used_by(functions):
            if restore := _restorer(value):
                undo.callback(restore)
        yield


def wrappers_restored(envs: Sequence[gym.Env]) -> AbstractContextManager[None]:
    """Leave what the wrappers of `envs` hold as it was, such as running statistics and records.

    Those that rollouts bypass do not change. One that ends an episode at a lost life must go on
    knowing where the game beneath it is.
    """
    chain = [each for env in envs for each in layers(env)]
    kept = [each for each in chain if not (is_bypassed(each) or LIFE_FLAG in vars(each))]
    kept = [each for each in kept if not _is_concurrent(each)]
    # The methods name the attributes that are followed inside the wrappers' own objects.
    methods = [m for each in kept for m in vars(type(each)).values() if type(m) is FunctionType]
    return state_restored(*map(vars, kept), *methods)


def _used_by(functions: tuple[object, ...]) -> list[object]:
    # A method that is found late may name more attributes of an object that was found early.
    names, known = set(_IMPLICIT_NAMES), 0
    while len(names) > known:
        known, found, waiting = len(names), dict[int, object](), list(functions)
        while waiting:
            if id(value := waiting.pop()) not in found:
                found[id(value)] = value
                if type(value) is FunctionType and _is_users(value):
                    names |= names_in(value.__code__)
                waiting += _parts(value, names)
    return list(found.values())


def _parts(value: Any, names: set[str]) -> list[object]:
    if isinstance(value, dict | list | tuple | deque):
        entries = value.values() if isinstance(value, dict) else value
        return list(entries) if len(entries) <= _MAX_ENTRIES else []
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property | staticmethod | classmethod):
        return [value.fget if isinstance(value, property) else value.__func__]
    if isinstance(value, CellType):
        with suppress(ValueError):  # the variable has no value yet
            return [value.cell_contents]
    if isinstance(value, FunctionType) and _is_users(value):
        used = names_in(value.__code__) & value.__globals__.keys()
        named = [value.__globals__[name] for name in used]
        return [value.__closure__, value.__defaults__, getattr(value, "__wrapped__", None), *named]
    if not _holds_state(value):
        return []
    scopes = [vars(value), *(vars(base) for base in type(value).__mro__)]
    return [scope[name] for scope in scopes for name in names & scope.keys()]


def _restorer(value: Any) -> Callable[[], object] | None:
    """A function that gives `value` its present contents again, if it can change."""
    if isinstance(value, dict):
        return partial(_refill, value, dict(value))
    if isinstance(value, list | deque | set):
        return partial(_refill, value, list(value))
    if isinstance(value, np.ndarray):
        # An array that does not own its memory may share it with other processes.
        if value.flags.owndata and value.flags.writeable and value.nbytes <= _MAX_BYTES:
            return partial(np.copyto, value, value.copy())
    elif isinstance(value, CellType):
        with suppress(ValueError):
            return partial(setattr, value, "cell_contents", value.cell_contents)
    elif isinstance(value, FunctionType) and _is_users(value):
        scope = value.__globals__
        return partial(scope.update, {n: scope[n] for n in names_in(value.__code__) & scope.keys()})
    elif _holds_state(value):
        return partial(_refill, vars(value), dict(vars(value)))
    return None


def _refill(container: Any, contents: dict | list) -> None:
    def identities(each: Any) -> list[int]:
        return [*map(id, each), *map(id, each.values() if isinstance(each, dict) else ())]

    # One that has not changed may be immutable, or in use by another thread.
    if identities(container) != identities(contents):
        container.clear()
        (container.update if isinstance(container, dict | set) else container.extend)(contents)


def _holds_state(value: object) -> bool:
    kind = type(value)
    if not kind.__dictoffset__ or isinstance(value, type) or comes_from(value, *_ENVIRONMENTS):
        return False
    is_known = kind.__name__ in _PLAIN_CLASSES or comes_from(value, "torch.nn.modules.module")
    if not (is_known or hasattr(kind, "reset") or _is_users(kind)):
        return False
    return not _is_concurrent(value)


def _is_concurrent(value: object) -> bool:
    return any(comes_from(part, *_CONCURRENCY) for part in vars(value).values())


def _is_users(code: type | FunctionType) -> bool:
    """Whether it is no installed library's, whose caches and connections must be left alone."""
    module = str(getattr(code, "__module__", "builtins"))
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_installed = "site-packages" in file or "dist-packages" in file
    return not is_installed and module.partition(".")[0] not in {"rlci", *sys.stdlib_module_names}
