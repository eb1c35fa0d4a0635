"""Holding on to a user's live table or function through copying and pickling."""

import pickle
from collections.abc import Mapping
from typing import Any

import cloudpickle


class Handle:
    """A reference that copies share and that pickles even if it is a lambda.

    Gymnasium deep-copies a wrapper's arguments into its spec, which would freeze a table that the
    learner goes on changing.
    """

    def __init__(self, target: Any) -> None:
        self.target: Any = target.target if isinstance(target, Handle) else target
        self.__name__ = getattr(self.target, "__name__", "<lambda>")
        self._is_pickling = False

    def __call__(self, *arguments: Any) -> Any:
        """Call the function that is held."""
        return self.target(*arguments)

    def __deepcopy__(self, memo: dict) -> "Handle":
        return self

    def __reduce__(self) -> tuple:
        # Plain pickle keeps a table shared with whatever else is pickled along with the wrapper.
        function = getattr(self.target, "default_factory", self.target)
        # A lambda may lead back to this handle, and then cloudpickle is already at work.
        if self._is_pickling or "<" not in getattr(function, "__qualname__", ""):
            return Handle, (self.target,)
        self._is_pickling = True
        try:
            return _unpickle, (cloudpickle.dumps(self.target),)
        finally:
            self._is_pickling = False


def hold_functions(targets: Any) -> Any:
    """`targets` with each function in a `Handle`."""

    def hold(target: Any) -> Any:
        return Handle(target) if callable(target) else target

    if isinstance(targets, Mapping):
        return {name: hold(target) for name, target in targets.items()}
    return [hold(target) for target in targets] if isinstance(targets, list | tuple) else targets


def _unpickle(payload: bytes) -> Handle:
    return Handle(pickle.loads(payload))
