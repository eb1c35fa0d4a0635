"""Users' functions as policies and as value functions."""

import copy
import inspect
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from importlib import import_module
from typing import Protocol

import gymnasium as gym
import numpy as np

from rlci.core.masks import as_mask
from rlci.core.notes import WARNING, Note
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action, Observation
from rlci.evaluation.policies.actions import (
    as_actions,
    as_array,
    policy_action,
    select_values,
    stack,
)
from rlci.evaluation.policies.base import Decision, Policy, PolicyWrapper, Values
from rlci.evaluation.probes.generators import (
    find_generators,
    generators_at,
    global_generators,
    preserved,
)
from rlci.evaluation.simulators.sources import comes_from
from rlci.evaluation.simulators.wrapper_chain import one_number

_CANNOT_RESET = Note(
    "The policy's reset method needs arguments, so it was not called, and each episode began with "
    "the memory of the last.",
    WARNING,
    "Give it a reset() that takes none.",
)


def _accepts(function: Callable[..., object], *arguments: object) -> bool:
    """Whether `function` can be called with these arguments, as far as its signature tells."""
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # a compiled function may have no signature
        pass
    return True


def is_module(value: object) -> bool:
    """Whether `value` is a torch module. Asking does not import torch."""
    return comes_from(value, "torch.nn.modules.module")


class FunctionPolicy(Policy):
    """A function from an observation to an action, or if `batched` from a batch to a batch.

    If it has a `reset` method, it has a memory: that is called at the start of each episode, and
    only one episode runs at a time. The same holds for a method of an object that has `reset`,
    if calling the method changes the object.
    """

    def __init__(self, function: Callable[[Observation], Action], batched: bool = False) -> None:
        super().__init__()
        self._function, self._takes_batches = function, batched
        inner = function.func if isinstance(function, partial) else function
        self._owner = inner.__self__ if inspect.ismethod(inner) else inner
        # An environment's reset, and that of a class, are no policy's.
        is_other = isinstance(self._owner, gym.Env | type)
        self.has_memory = callable(getattr(self._owner, "reset", None)) and not is_other
        self.is_batched = batched and not self.has_memory
        #: Whether to call `reset`; None until the first call of a method shows it.
        self._resets = None if self.has_memory and self._owner is not inner else self.has_memory
        if self.has_memory and not _accepts(self._owner.reset):  # type: ignore[attr-defined]
            self._resets, self.findings = False, (_CANNOT_RESET,)
        self._modules = _modules_in(function)

    @property
    def user_code(self) -> object:
        """The function."""
        return self._function

    def set_spaces(self, observations: gym.Space, actions: gym.Space) -> None:
        """Take the action space, to check and convert what the function returns."""
        self._actions = actions

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Leave the modules that the function uses as they were."""
        with ExitStack() as undo:
            undo.enter_context(_modules_restored(self._modules))
            if is_module(self._owner):
                modules = import_module("rlci.evaluation.policies.modules")
                undo.enter_context(modules.evaluation_mode(self._owner))
            yield

    def start(self, slot: int, generator: np.random.Generator) -> None:
        """Have the policy forget the last episode."""
        if self._resets:
            self._owner.reset()  # type: ignore[attr-defined]

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Call the function."""
        if self._resets is None:
            self._resets = self._changes_its_owner(observations)
            self.start(0, np.random.default_rng(0))
        return self._decide(observations)

    def _decide(self, observations: Sequence[Observation]) -> Decision:
        if self._takes_batches:
            batch = self._function(stack(observations))
            return Decision(as_actions(self._actions, batch, len(observations)))
        return Decision([policy_action(self._actions, self._function(o)) for o in observations])

    def _changes_its_owner(self, observations: Sequence[Observation]) -> bool:
        """An agent's `reset` may also clear what it has learned, so it needs this cause."""
        before = _describe(self._owner)
        own = generators_at(self._function, find_generators(self._function).paths)
        try:
            with preserved(global_generators() | own):
                self._decide(observations)
        except (AttributeError, TypeError):  # its memory is first set up by reset
            return True
        return _describe(self._owner) != before


def _describe(value: object, depth: int = 4) -> object:
    """Something that changes when `value`, or what it holds, is assigned to or filled."""
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, int | float | str | None):
        return repr(value)
    parts = value if isinstance(value, list | tuple | deque) else getattr(value, "__dict__", value)
    if not (depth and isinstance(parts, list | tuple | deque | dict)):
        return id(value)
    items = parts.values() if isinstance(parts, dict) else parts
    return [id(value), *(_describe(each, depth - 1) for each in items)]


def _modules_in(function: object) -> list[object]:
    """The torch modules that `function` can reach."""
    if sys.modules.get("torch") is None:
        return []
    reachable = find_generators(function).visited.values()
    return [each for each in reachable if is_module(each)]


def _modules_restored(modules: list[object]) -> AbstractContextManager[object]:
    """A function may set a module's mode, or move its batch statistics in training mode."""
    if not modules:
        return nullcontext()
    return import_module("rlci.evaluation.policies.modules").modules_restored(modules)


class ValueFunction(Protocol):
    """A learner's values of a batch of observations and actions."""

    values_states: bool

    @property
    def user_code(self) -> object:
        """The user's function or module."""

    def __call__(
        self, observations: Sequence[Observation], actions: Sequence[Action]
    ) -> np.ndarray:
        """One value for each pair."""


class FunctionValues:
    """A function of an observation and an action, or of an observation alone.

    The second kind gives V, or a row with the Q of every action.
    """

    def __init__(self, function: Values, observations: gym.Space, actions: gym.Space) -> None:
        self.user_code, self._actions = function, actions
        self._takes_action = _accepts(function, None, None)
        self.values_states = False
        if not self._takes_action:
            sampler = copy.deepcopy(observations)
            sampler.seed(0)
            with _modules_restored(_modules_in(function)):
                self.values_states = as_array(function(sampler.sample())).size == 1

    def __call__(
        self, observations: Sequence[Observation], actions: Sequence[Action]
    ) -> np.ndarray:
        """Call the function once for each pair."""
        function, pairs = self.user_code, zip(observations, actions, strict=True)
        if self._takes_action:
            return np.array([one_number("each of values()", function(*pair)) for pair in pairs])
        table = np.array([as_array(function(each)).ravel() for each in observations], float)
        return select_values(table, actions, self._actions)


class WithValues(PolicyWrapper):
    """A policy with the user's `values` in place of any of its own."""

    def __init__(self, inner: Policy, learner: ValueFunction) -> None:
        super().__init__(inner)
        self._learner, self._modules = learner, _modules_in(learner.user_code)
        self.has_values, self.values_states = True, learner.values_states

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """The inner policy's decision."""
        decision = self.inner.act(slots, observations, masks)
        return decision if decision.value_inputs is None else decision._replace(value_inputs=None)

    def values(self, inputs: Sequence[Observation], actions: Sequence[Action]) -> np.ndarray:
        """The user's values."""
        with _modules_restored(self._modules):
            return self._learner(inputs, actions)


class GreedyPolicy(Policy):
    """Takes the legal action that the learner values most."""

    is_batched = False
    uses_masks = True
    notes = ("The policy is greedy in the learner's values.",)

    def __init__(self, learner: ValueFunction, actions: FiniteSpace) -> None:
        super().__init__()
        self._learner, self._numbering = learner, actions
        self._modules = _modules_in(learner.user_code)
        self._all_actions = [actions.value(number) for number in range(actions.size)]

    @property
    def user_code(self) -> object:
        """The user's values."""
        return self._learner.user_code

    def frozen(self) -> AbstractContextManager[object]:
        """Leave the modules that the values use as they were."""
        return _modules_restored(self._modules)

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Act in the one episode that runs."""
        legal, mask = self._all_actions, None
        if masks is not None:
            mask = as_mask(masks[0], self._numbering)
        if mask is not None and mask.any():
            legal = [legal[number] for number in np.flatnonzero(mask)]
        return Decision([legal[self._learner([observations[0]] * len(legal), legal).argmax()]])
