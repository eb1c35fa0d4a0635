"""Keeping a wrapper's arguments usable in `env.spec`, in copies and in pickles."""

import json
import pickle
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import cloudpickle
import numpy as np


class Handle:
    """A reference to a user's table or function. Copies share it, and a lambda in it pickles.

    Gymnasium deep-copies a wrapper's arguments into its spec, which would freeze a table that the
    learner goes on changing.
    """

    def __init__(self, target: Any) -> None:
        self.target = release(target)
        self.__name__ = getattr(self.target, "__name__", "<lambda>")
        self._is_pickling = False

    def __call__(self, *arguments: Any) -> Any:
        """Call the function that is held."""
        return self.target(*arguments)

    def __deepcopy__(self, memo: dict) -> "Handle":
        return self

    def __reduce__(self) -> tuple:
        # Plain pickle is preferred: it keeps a table shared with whatever else is pickled along
        # with the wrapper. Lambdas and local functions, whose names have a "<", need cloudpickle.
        function = getattr(self.target, "default_factory", self.target)
        # A lambda may refer back to this handle, and then cloudpickle is already pickling it.
        if self._is_pickling or "<" not in getattr(function, "__qualname__", ""):
            return Handle, (self.target,)
        self._is_pickling = True
        try:
            return _unpickle, (cloudpickle.dumps(self.target),)
        finally:
            self._is_pickling = False


def in_handles(given: Mapping[str, Any]) -> dict[str, Any]:
    """A constructor's arguments, with the user's tables, functions and environments in handles."""
    kept = dict(given)
    for name, value in given.items():
        if name in ("values", "state") and value is not None:
            kept[name] = Handle(value)
        elif name in ("eval_env", "policy", "restore", "reset"):
            kept[name] = _hold(value)
    targets = given["targets"]
    is_empty = isinstance(targets, tuple) and not targets  # this asks an evaluation for no probes
    if isinstance(targets, Mapping):
        kept["targets"] = {name: _hold(target) for name, target in targets.items()}
    elif isinstance(targets, Iterable) and not is_empty and not isinstance(targets, str):
        kept["targets"] = [_hold(target) for target in targets]
    return kept


def release(value: object) -> Any:
    """`value` without any `Handle` around it."""
    return value.target if isinstance(value, Handle) else value


def _hold(value: object) -> Any:
    return Handle(value) if callable(value) or hasattr(value, "unwrapped") else value


def _unpickle(payload: bytes) -> Handle:
    return Handle(pickle.loads(payload))


class Unrecorded(str):
    """An argument that JSON cannot hold. A spec keeps it, and `spec.to_json()` shows this text."""

    TEXT = "<not recorded>"
    value: object

    def __new__(cls, value: object) -> "Unrecorded":
        """Make the placeholder text, with `value` attached."""
        text = super().__new__(cls, cls.TEXT)
        text.value = value
        return text

    def __deepcopy__(self, memo: dict) -> "Unrecorded":
        return self

    def __reduce__(self) -> tuple:
        return Unrecorded, (self.value,)


def for_spec(value: object) -> Any:
    """`value` in a form that a spec can write as JSON."""
    if isinstance(value, np.generic):
        return value.item()
    try:
        json.dumps(value)
    except TypeError:
        return Unrecorded(value)
    return value


def from_spec(name: str, value: Any) -> Any:
    """The argument that `for_spec` was given."""
    if isinstance(value, Unrecorded):
        return value.value
    if not isinstance(value, str) or value != Unrecorded.TEXT:
        return value
    if name != "values":
        raise ValueError(f"a spec in JSON does not hold {name}; wrap the environment yourself")
    warnings.warn("a spec in JSON does not hold values, so this wrapper has none", stacklevel=3)
    return None
