"""What rollouts need of a policy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, TypeAlias

import gymnasium as gym
import numpy as np

from rlci.core.notes import Note
from rlci.core.types import Action, Observation
from rlci.evaluation.policies.actions import Batch, like, stack, unstack

#: A function of an observation, a torch module, a Stable-Baselines3 model, its `predict` or its
#: `policy`, a built-in agent, or a `Policy`. Most of these types may not be imported here.
AnyPolicy: TypeAlias = Any
#: Clears a policy's memory before each episode. False calls nothing, and None leaves it to rlci.
Reset: TypeAlias = Callable[[], object] | Literal[False] | None
#: Puts an environment that was just reset into the state behind an observation.
Restore: TypeAlias = Callable[[gym.Env, Observation], object]
#: A learner's values: a function of an observation and an action, or a torch module.
Values: TypeAlias = Callable[..., object]
#: The slots of the episodes at hand. None stands for all slots of a vector environment.
Slots: TypeAlias = Sequence[int | None] | None


class Decision(NamedTuple):
    """What a policy does in several episodes. Each field has one entry for each.

    Attributes:
        actions: The actions, as `env.step` takes them.
        bonuses: The entropy bonuses that the learner's values count, in units of reward.
        value_inputs: What `Policy.values` needs to know of each state, such as a normalized stack
            of frames. None stands for the observations themselves.
    """

    actions: Sequence[Action] | Batch
    bonuses: np.ndarray | None = None
    value_inputs: Sequence[Observation] | Batch | None = None


class Policy(ABC):
    """A policy that does not learn, and may act in several episodes at once.

    Each running episode has a slot, a small number under which the policy keeps its memory of that
    episode. A random policy should draw from the generator that `start` gives it for the slot, so
    that two policies can be compared on common random numbers. It may also use the global
    generators of NumPy, `random` and torch, which are seeded and restored around it.

    In a vector environment all episodes begin together, and share the slot None and its generator.
    Observations and actions are then whole batches, in arrays of any library.

    Args:
        user_code: The user's function or object that it calls, which may hold generators.

    Attributes:
        is_batched: Whether it can act in several episodes at once, and is quicker that way.
        has_memory: Whether its actions depend on earlier observations of the episode. It is then
            shown the observations on the way to a probe.
        uses_masks: Whether `act` is given the environment's action masks, where there are any.
        has_values: Whether `values` gives a learner's values.
        values_states: Whether those are state values, V, which ignore the action.
        scales_rewards: Whether it scales those back from training's normalized rewards.
        notes: Sentences for every result, such as how the policy acts.
        findings: Reasons to think that it does not act here as it did in training.
        statistics: Those of its training, for normalizers in the environment to work with.
    """

    is_batched = True
    has_memory = False
    uses_masks = False
    has_values = False
    values_states = False
    scales_rewards = False
    notes: tuple[str, ...] = ()
    findings: tuple[Note, ...] = ()
    statistics: Mapping[str, Any] = MappingProxyType({})

    def __init__(self, user_code: Any = None) -> None:
        self.user_code = user_code
        self.generators: dict[int | None, np.random.Generator] = {}

    @property
    def user_objects(self) -> tuple[object, ...]:
        """All of the user's that it calls: `user_code`, and any values and reset."""
        return () if self.user_code is None else (self.user_code,)

    def refresh(self, statistics: Mapping[str, Any]) -> None:
        """Catch up with training, whose normalizers now have these `statistics`."""
        return

    def frozen(self) -> AbstractContextManager[object]:
        """The context in which it is used, such as torch's `no_grad`."""
        return nullcontext()

    def start(self, slot: int | None, generator: np.random.Generator, rows: int = 1) -> None:
        """Begin an episode in `slot`, or `rows` of them if it is None, and forget the last."""
        self.generators[slot] = generator

    @abstractmethod
    def act(self, slots: Slots, observations: Batch, masks: np.ndarray | None) -> Decision:
        """Act in the episodes of `slots`, on a sequence of their observations, or on a whole batch.

        The environment may overwrite an observation at its next step, so copy what is kept.
        """

    def values(self, inputs: Batch, actions: Batch) -> np.ndarray:
        """The learner's values of `actions` at the `value_inputs` of earlier decisions.

        Both are batches, or else lists of single items.
        """
        raise NotImplementedError

    def check(self) -> None:
        """Raise an error that `act` put off, so as not to wait for a device at each step."""
        return

    def act_row_by_row(self, observations: Batch, masks: np.ndarray | None) -> Decision:
        """Act on a whole batch, for a policy that takes one observation at a time."""
        parts = [
            self.act([None], [each], None if masks is None else masks[row : row + 1])
            for row, each in enumerate(unstack(observations))
        ]
        actions, bonuses, inputs = (
            None if field[0] is None else stack([each[0] for each in field])
            for field in zip(*parts, strict=True)
        )
        return Decision(like(actions, observations), bonuses, inputs)

    def draw(self, slots: Slots, kind: str, shape: tuple[int, ...]) -> np.ndarray:
        """Random numbers from the method `kind`, with a row for each of `slots`."""
        if slots is None:
            return getattr(self.generators[None], kind)(size=shape)
        size = shape[1:] or None  # A single number is quicker to draw than an array of one.
        return np.array([getattr(self.generators[slot], kind)(size=size) for slot in slots])


class PolicyWrapper(Policy):
    """A policy that passes every call on to `inner`. Subclasses change some of them."""

    def __init__(self, inner: Policy, *user_objects: object) -> None:
        super().__init__(inner.user_code)
        self.inner, self._user_objects = inner, user_objects
        self.is_batched, self.has_memory = inner.is_batched, inner.has_memory
        self.uses_masks, self.has_values = inner.uses_masks, inner.has_values
        self.values_states, self.scales_rewards = inner.values_states, inner.scales_rewards
        self.notes, self.findings = inner.notes, inner.findings

    @property
    def user_objects(self) -> tuple[object, ...]:
        """Those of the inner policy, and its own."""
        return (*self.inner.user_objects, *self._user_objects)

    def refresh(self, statistics: Mapping[str, Any]) -> None:
        """Tell the inner policy, and take over what it has to say now."""
        inner = self.inner
        notes = tuple(each for each in self.notes if each not in inner.notes)
        findings = tuple(each for each in self.findings if each not in inner.findings)
        inner.refresh(statistics)
        self.notes, self.findings = inner.notes + notes, inner.findings + findings

    def frozen(self) -> AbstractContextManager[object]:
        """The inner policy's context."""
        return self.inner.frozen()

    def start(self, slot: int | None, generator: np.random.Generator, rows: int = 1) -> None:
        """Tell the inner policy."""
        self.inner.start(slot, generator, rows)

    def act(self, slots: Slots, observations: Batch, masks: np.ndarray | None) -> Decision:
        """The inner policy's decision."""
        return self.inner.act(slots, observations, masks)

    def values(self, inputs: Batch, actions: Batch) -> np.ndarray:
        """The inner policy's values."""
        return self.inner.values(inputs, actions)

    def check(self) -> None:
        """Ask the inner policy."""
        self.inner.check()
