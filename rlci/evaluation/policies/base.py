"""What rollouts need of a policy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypeAlias

import gymnasium as gym
import numpy as np

from rlci.core.notes import Note
from rlci.core.types import Action, Observation

#: Puts an environment that was just reset into the state behind an observation.
Restore: TypeAlias = Callable[[gym.Env, Observation], object]
#: A learner's values: a function of an observation and an action, or a torch module.
Values: TypeAlias = Callable[..., object]


class Decision(NamedTuple):
    """What a policy does in several episodes. Each field has one entry for each.

    Attributes:
        actions: The actions, as `env.step` takes them.
        bonuses: The entropy bonuses that the learner's values count, in units of reward.
        value_inputs: What `Policy.values` needs to know of each state, such as a normalized stack
            of frames. None stands for the observations themselves.
    """

    actions: Sequence[Action] | np.ndarray
    bonuses: np.ndarray | None = None
    value_inputs: Sequence[Observation] | np.ndarray | None = None


class Policy(ABC):
    """A policy that does not learn, and may act in several episodes at once.

    Each running episode has a slot, a small number under which the policy keeps its memory of that
    episode. A random policy should draw from the generator that `start` gives it for the slot, so
    that two policies can be compared on common random numbers. It may also use the global
    generators of NumPy, `random` and torch, which are seeded and restored around it.

    Attributes:
        is_batched: Whether it can act in several episodes at once, and is quicker that way.
        has_memory: Whether its actions depend on earlier observations of the episode. It is then
            shown the observations on the way to a probe.
        uses_masks: Whether `act` is given the environment's action masks, where there are any.
        has_values: Whether `values` gives a learner's values.
        values_states: Whether those are state values, V, which ignore the action.
        notes: Sentences for every result, such as how the policy acts.
        findings: Reasons to think that it does not act here as it did in training.
    """

    is_batched = True
    has_memory = False
    uses_masks = False
    has_values = False
    values_states = False
    notes: tuple[str, ...] = ()
    findings: tuple[Note, ...] = ()

    def __init__(self) -> None:
        self.generators: dict[int, np.random.Generator] = {}

    @property
    def user_code(self) -> object:
        """The user's functions and objects that it calls, which may hold generators; or None."""
        return None

    def set_spaces(self, observations: gym.Space, actions: gym.Space) -> None:
        """Take the environment's spaces, before any other call. Raise if they do not suit it."""
        return

    def frozen(self) -> AbstractContextManager[object]:
        """The context in which it is used, such as torch's `no_grad`."""
        return nullcontext()

    def start(self, slot: int, generator: np.random.Generator) -> None:
        """Begin an episode in `slot`, and forget the one that was there."""
        self.generators[slot] = generator

    @abstractmethod
    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Act in the episodes of `slots`, each at its next observation.

        The environment may overwrite an observation at its next step, so copy what is kept.
        """

    def values(self, inputs: Sequence[Observation], actions: Sequence[Action]) -> np.ndarray:
        """The learner's values of `actions` at the `value_inputs` of earlier decisions."""
        raise NotImplementedError


class PolicyWrapper(Policy):
    """A policy that passes every call on to `inner`. Subclasses change some of them."""

    def __init__(self, inner: Policy) -> None:
        super().__init__()
        self.inner = inner
        self.is_batched, self.has_memory = inner.is_batched, inner.has_memory
        self.uses_masks, self.has_values = inner.uses_masks, inner.has_values
        self.values_states = inner.values_states
        self.notes, self.findings = inner.notes, inner.findings

    @property
    def user_code(self) -> object:
        """That of the inner policy."""
        return self.inner.user_code

    def set_spaces(self, observations: gym.Space, actions: gym.Space) -> None:
        """Tell the inner policy."""
        self.inner.set_spaces(observations, actions)

    def frozen(self) -> AbstractContextManager[object]:
        """The inner policy's context."""
        return self.inner.frozen()

    def start(self, slot: int, generator: np.random.Generator) -> None:
        """Tell the inner policy."""
        self.inner.start(slot, generator)

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """The inner policy's decision."""
        return self.inner.act(slots, observations, masks)

    def values(self, inputs: Sequence[Observation], actions: Sequence[Action]) -> np.ndarray:
        """The inner policy's values."""
        return self.inner.values(inputs, actions)
