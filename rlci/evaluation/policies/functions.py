"""Users' functions as policies and as value functions."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from rlci.core.arrays import as_array
from rlci.core.libraries import is_module
from rlci.core.masks import as_mask
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action, Observation
from rlci.evaluation.generator_search import find_generators
from rlci.evaluation.policies.actions import (
    Batch,
    BatchChecker,
    as_actions,
    dummy_samples,
    like,
    one_number,
    policy_action,
    select_values,
    stack,
    unstack,
    without_nan,
)
from rlci.evaluation.policies.base import Decision, Policy, PolicyWrapper, Slots, Values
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
        super().__init__(function)
        self._actions = actions
        self.is_batched = self._takes_batches = batched
        self._modules = _ReachableModules(function)

    def refresh(self, statistics: Mapping[str, Any]) -> None:
        """Find the modules again, since training may have made or replaced some."""
        self._modules = _ReachableModules(self.user_code)

    def frozen(self) -> AbstractContextManager[object]:
        """Hand back the modes of the modules that the function uses."""
        return self._modules.borrowed(refuses_nan=True)

    def start(self, slot: int | None, generator: np.random.Generator, rows: int = 1) -> None:
        """Expect batches of `rows`, if they are whole ones."""
        if slot is None:
            self._checked = BatchChecker(self._actions, rows)

    def act(self, slots: Slots, observations: Batch, masks: np.ndarray | None) -> Decision:
        """Call the function: once if it takes batches, and else for each observation."""
        function, space = self.user_code, self._actions
        if not self._takes_batches:
            rows = unstack(observations) if slots is None else observations
            actions = [policy_action(space, function(each)) for each in rows]
            return Decision(like(stack(actions), observations) if slots is None else actions)
        if slots is None:
            return Decision(self._checked(function(observations), observations))
        return Decision(as_actions(space, function(stack(observations)), len(slots)))


class ValueFunction(Protocol):
    """The user's function or module for a learner's values. It is called as `Policy.values` is."""

    user_code: Any
    values_states: bool

    def __call__(self, observations: Batch, actions: Batch) -> np.ndarray:
        """One value for each pair."""


class FunctionValues:
    """A function of an observation and an action, or of an observation alone.

    The second kind gives V, or a row with the Q of every action.
    """

    def __init__(self, function: Values, observations: gym.Space, actions: gym.Space) -> None:
        self.user_code, self._actions = function, actions
        self._takes_action = accepts(function.forward if is_module(function) else function, 0, 0)  # type: ignore[attr-defined]
        self.values_states = False
        if not self._takes_action:
            with trial_copy(function) as (trial,), _ReachableModules(trial).borrowed():
                self.values_states = as_array(trial(*dummy_samples(observations, 1))).size == 1

    def __call__(self, observations: Batch, actions: Batch) -> np.ndarray:
        """Call the function once for each pair."""
        function, rows = self.user_code, unstack(observations)
        if self._takes_action:
            pairs = zip(rows, unstack(actions), strict=True)
            return np.array([one_number("each of values()", function(*pair)) for pair in pairs])
        table = np.array([as_array(function(each)).ravel() for each in rows], float)
        return select_values(table, actions, self._actions)


class WithValues(PolicyWrapper):
    """A policy with the user's `values` in place of any of its own."""

    def __init__(self, inner: Policy, learner: ValueFunction) -> None:
        super().__init__(inner, learner.user_code)
        self._learner, self._modules = learner, _ReachableModules(learner.user_code)
        self.has_values, self.values_states = True, learner.values_states

    def act(self, slots: Slots, observations: Batch, masks: np.ndarray | None) -> Decision:
        """The inner policy's decision. The user's values take the observations themselves."""
        decision = self.inner.act(slots, observations, masks)
        return decision if decision.value_inputs is None else decision._replace(value_inputs=None)

    def values(self, inputs: Batch, actions: Batch) -> np.ndarray:
        """The user's values."""
        with self._modules.borrowed():
            return self._learner(inputs, actions)


class GreedyPolicy(Policy):
    """Takes the legal action that the learner values most."""

    is_batched = False
    uses_masks = True
    notes = ("The policy is greedy in the learner's values.",)

    def __init__(self, learner: ValueFunction, actions: FiniteSpace) -> None:
        super().__init__(learner.user_code)
        self._learner, self._numbering = learner, actions
        self._modules = _ReachableModules(learner.user_code)
        self._all_actions = [actions.value(number) for number in range(actions.size)]

    def frozen(self) -> AbstractContextManager[object]:
        """Hand back the modes of the modules that the values use."""
        return self._modules.borrowed()

    def act(self, slots: Slots, observations: Batch, masks: np.ndarray | None) -> Decision:
        """Act in one episode at a time."""
        if slots is None:
            return self.act_row_by_row(observations, masks)
        legal, mask = self._all_actions, None
        if masks is not None:
            mask = as_mask(masks[0], self._numbering)
        if mask is not None and mask.any():
            legal = [legal[number] for number in np.flatnonzero(mask)]
        values = self._learner([observations[0]] * len(legal), legal)
        return Decision([legal[without_nan(values).argmax()]])
