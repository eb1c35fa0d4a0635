"""What rollouts need of a policy."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
from gymnasium import Space

from rlci.core.types import Action, Observation


class Decision(NamedTuple):
    """An action for each episode, as `env.step` takes it.

    Attributes:
        bonuses: The entropy bonus that the learner's values count for each, in units of reward.
    """

    actions: Sequence[Action] | np.ndarray
    bonuses: np.ndarray | None = None


class Policy(ABC):
    """A frozen policy that acts in several episodes at once.

    It may draw from the generators given to `begin`, which pairs its episodes on common random
    numbers, or from the global ones of NumPy, `random` and torch, which are seeded and restored
    around it. One that is not random draws nothing, and so can get exact answers.

    Attributes:
        is_batched: Whether acting in many episodes at once is quicker than in one at a time.
        remembers: Whether it keeps a state for each episode, such as a stack of frames. It then
            also acts along the way to a probe, where its actions are ignored.
        is_masked: Whether `act` needs the environment's `action_masks()`.
        values_states: Whether its values are V and ignore the action. Default targets are V then.
        notes: Sentences for every result, such as how the policy acts.
    """

    is_batched = True
    remembers = False
    is_masked = False
    values_states = False
    notes: tuple[str, ...] = ()

    @property
    def code(self) -> object:
        """What to search for generators of its own, or None if it holds none."""
        return self

    def fit(self, observations: Space, actions: Space) -> None:
        """Learn the environment's spaces, before anything else; raise if they do not suit it."""
        return

    def frozen(self) -> AbstractContextManager[object]:
        """The context in which all its other methods are called, such as torch's `no_grad`."""
        return nullcontext()

    def begin(self, generators: Sequence[np.random.Generator]) -> None:
        """Forget all episodes, and begin one for each of `generators`, numbered from 0."""
        self.generators = generators

    @abstractmethod
    def act(
        self, rows: np.ndarray, observations: list[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Act in the episodes numbered `rows`, each at its next raw observation.

        The environment may overwrite an observation at its next step, so copy what is kept.
        """

    def values(
        self, rows: np.ndarray, observations: list[Observation], actions: Sequence[Action]
    ) -> np.ndarray | None:
        """The learner's values of `actions`, if it has any. It follows `act` on the same rows."""
        return None
