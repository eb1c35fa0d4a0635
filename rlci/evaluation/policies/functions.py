"""Users' functions as policies and as value functions."""

import copy
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from rlci.core.libraries import is_module
from rlci.core.masks import as_mask
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action, Observation
from rlci.evaluation.generator_search import find_generators
from rlci.evaluation.policies.actions import (
    Batch,
    BatchChecker,
    as_actions,
    as_array,
    like,
    one_number,
    policy_action,
    select_values,
    stack,
    unstack,
    without_nan,
)
from rlci.evaluation.policies.base import Decision, Policy, PolicyWrapper, Values
from rlci.evaluation.policies.snapshot import PolicySnapshot
from rlci.evaluation.seeding import preserved


def accepts(function: Callable[..., object], *arguments: object) -> bool:
    """Whether `function` can be called with these arguments, as far as its signature tells."""
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # a compiled function may have no signature
        pass
    return True


def owner_of(function: Any) -> Any:
    """The object whose method `function` is, or else the function itself."""
    inner = function.func if isinstance(function, partial) else function
    return inner.__self__ if inspect.ismethod(inner) else inner


@contextmanager
def trial_copy(*code: Any) -> Iterator[tuple[Any, ...]]:
    """A snapshot of `code` to call on made-up inputs, which moves none of the user's generators."""
    snapshot = PolicySnapshot(code, code, guards_envs=True)
    with preserved(snapshot.generators):
        yield snapshot.value


class _ReachableModules:
    """The torch modules that the user's `code` can reach."""

    def __init__(self, code: object) -> None:
        found = find_generators(code).visited.values() if sys.modules.get("torch") else ()
        self._modules, self._owner = [each for each in found if is_module(each)], owner_of(code)

    def borrowed(self, refuses_nan: bool = False) -> AbstractContextManager[object]:
        """The context in which to call the code."""
        if not self._modules:
            return nullcontext()
        from rlci.evaluation.policies.modules import modules_borrowed

        owner = self._owner if is_module(self._owner) else None
        return modules_borrowed(self._modules, owner, refuses_nan)


class FunctionPolicy(Policy):
    """A function from an observation to an action, or if `batched` from a batch to a batch."""

    def __init__(
        self, function: Callable[[Observation], Action], actions: gym.Space, batched: bool
    ) -> None:
        super().__init__()
        self._function, self._actions = function, actions
        self.is_batched = self._takes_batches = batched
        self._modules = _ReachableModules(function)

    @property
    def user_code(self) -> object:
        """The function."""
        return self._function

    def refresh(self, statistics: Mapping[str, Any]) -> None:
        """Find the modules again, since training may have made or replaced some."""
        self._modules = _ReachableModules(self._function)

    def frozen(self) -> AbstractContextManager[object]:
        """Hand back the modes of the modules that the function uses."""
        return self._modules.borrowed(refuses_nan=True)

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Call the function."""
        if self._takes_batches:
            batch = self._function(stack(observations))
            return Decision(as_actions(self._actions, batch, len(observations)))
        return Decision([policy_action(self._actions, self._function(o)) for o in observations])

    def start_batch(self, count: int, generator: np.random.Generator) -> None:
        """Expect batches of `count`."""
        self._checked = BatchChecker(self._actions, count)

    def act_batch(self, observations: Batch, masks: np.ndarray | None) -> Decision:
        """Call the function, once if it takes batches."""
        if self._takes_batches:
            return Decision(self._checked(self._function(observations), observations))
        actions = self.act((), unstack(observations), masks).actions
        return Decision(like(stack(actions), observations))


class ValueFunction(Protocol):
    """A learner's values of observations and actions."""

    values_states: bool

    @property
    def user_code(self) -> object:
        """The user's function or module."""

    def __call__(
        self, observations: Sequence[Observation], actions: Sequence[Action]
    ) -> np.ndarray:
        """One value for each pair."""

    def of_batch(self, observations: Batch, actions: Batch) -> np.ndarray:
        """The same, for batches."""


class FunctionValues:
    """A function of an observation and an action, or of an observation alone.

    The second kind gives V, or a row with the Q of every action.
    """

    def __init__(self, function: Values, observations: gym.Space, actions: gym.Space) -> None:
        self.user_code, self._actions = function, actions
        self._takes_action = accepts(function.forward if is_module(function) else function, 0, 0)  # type: ignore[attr-defined]
        self.values_states = False
        if not self._takes_action:
            sampler = copy.deepcopy(observations)
            sampler.seed(0)
            with trial_copy(function) as (trial,), _ReachableModules(trial).borrowed():
                self.values_states = as_array(trial(sampler.sample())).size == 1

    def __call__(
        self, observations: Sequence[Observation], actions: Sequence[Action]
    ) -> np.ndarray:
        """Call the function once for each pair."""
        function, pairs = self.user_code, zip(observations, actions, strict=True)
        if self._takes_action:
            return np.array([one_number("each of values()", function(*pair)) for pair in pairs])
        table = np.array([as_array(function(each)).ravel() for each in observations], float)
        return select_values(table, actions, self._actions)

    def of_batch(self, observations: Batch, actions: Batch) -> np.ndarray:
        """Call the function once for each row."""
        given = actions if self._takes_action else like(actions, np.empty(0))
        return self(unstack(observations), unstack(given))


class WithValues(PolicyWrapper):
    """A policy with the user's `values` in place of any of its own."""

    def __init__(self, inner: Policy, learner: ValueFunction) -> None:
        super().__init__(inner)
        self._learner, self._modules = learner, _ReachableModules(learner.user_code)
        self.has_values, self.values_states = True, learner.values_states

    @property
    def user_objects(self) -> tuple[object, ...]:
        """The inner policy's, and the values."""
        return (*self.inner.user_objects, self._learner.user_code)

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """The inner policy's decision."""
        decision = self.inner.act(slots, observations, masks)
        return decision if decision.value_inputs is None else decision._replace(value_inputs=None)

    def act_batch(self, observations: Batch, masks: np.ndarray | None) -> Decision:
        """The inner policy's decision."""
        return Decision(*self.inner.act_batch(observations, masks)[:2])

    def values(self, inputs: Sequence[Observation], actions: Sequence[Action]) -> np.ndarray:
        """The user's values."""
        with self._modules.borrowed():
            return self._learner(inputs, actions)

    def batch_values(self, inputs: Batch, actions: Batch) -> np.ndarray:
        """The user's values."""
        with self._modules.borrowed():
            return self._learner.of_batch(inputs, actions)


class GreedyPolicy(Policy):
    """Takes the legal action that the learner values most."""

    is_batched = False
    uses_masks = True
    notes = ("The policy is greedy in the learner's values.",)

    def __init__(self, learner: ValueFunction, actions: FiniteSpace) -> None:
        super().__init__()
        self._learner, self._numbering = learner, actions
        self._modules = _ReachableModules(learner.user_code)
        self._all_actions = [actions.value(number) for number in range(actions.size)]

    @property
    def user_code(self) -> object:
        """The user's values."""
        return self._learner.user_code

    def frozen(self) -> AbstractContextManager[object]:
        """Hand back the modes of the modules that the values use."""
        return self._modules.borrowed()

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Act in the one episode that runs."""
        legal, mask = self._all_actions, None
        if masks is not None:
            mask = as_mask(masks[0], self._numbering)
        if mask is not None and mask.any():
            legal = [legal[number] for number in np.flatnonzero(mask)]
        values = self._learner([observations[0]] * len(legal), legal)
        return Decision([legal[without_nan(values).argmax()]])
