"""What a callback needs from a built-in agent."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rlci.monitor.layout import Layout
from rlci.monitor.paths import TargetPath
from rlci.plugin.problem import Problem
from rlci.trackers.chunks import Chunk


class Experience(NamedTuple):
    """Consecutive transitions, and the step size that each was learned with.

    `pairs` and `next_states` number the states and actions as the plug-in method does. Where
    observations are not finite, `pairs` holds the actions alone and `features` the feature vectors
    of the pair and of every next action, with shape (steps, 1 + actions, features).
    """

    pairs: np.ndarray
    next_states: np.ndarray
    rewards: np.ndarray
    step_sizes: np.ndarray
    features: np.ndarray | None = None

    @classmethod
    def empty(cls, steps: int) -> "Experience":
        """Room for `steps` transitions."""
        return cls(np.empty(steps, np.int64), np.empty(steps, np.int64), *np.empty((2, steps)))

    def first(self, steps: int) -> "Experience":
        """The first `steps` transitions."""
        return Experience._make(part if part is None else part[:steps] for part in self)


@dataclass(frozen=True)
class Profile:
    """What a learner's values are, and how far the theory covers them.

    `identity` tells one run from another. `problem` is None unless the spaces are finite. The other
    fields are those of `Monitor`.
    """

    identity: str
    layout: Layout
    problem: Problem | None
    is_table: bool
    notes: tuple[str, ...]
    path_doubt: str | None
    data_doubt: str | None
    grid: tuple[int, int] | None


class Learner(ABC):
    """A recursion whose updates can be run again, on copies of its iterate and with weights."""

    iterate: np.ndarray

    @abstractmethod
    def profile(self) -> Profile:
        """Describe the values."""

    @abstractmethod
    def flat_values(self) -> np.ndarray:
        """The current values in the profile's layout; the array may be the learner's own."""

    @abstractmethod
    def replay(
        self, iterate: np.ndarray, experience: Experience, weights: np.ndarray, path: TargetPath
    ) -> Chunk:
        """Update `iterate` in place, with steps scaled by `weights`; return the targets' path."""

    @abstractmethod
    def spawn_seed(self) -> np.random.SeedSequence:
        """A seed that follows from the learner's own and leaves its random streams alone."""

    def translate_targets(self, targets: Any) -> Any:
        """Users' targets in terms of the profile's layout."""
        return targets
