"""What a callback needs from a built-in agent."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlci.core.data import Transitions
from rlci.core.layout import Grid, Layout
from rlci.core.options import Problem
from rlci.core.types import TargetList
from rlci.envs.table import TransitionTable
from rlci.methods.path.chunks import Chunk, Sieve
from rlci.methods.path.evidence import TargetPath


class Experience(NamedTuple):
    """Consecutive transitions, and what learning did with each.

    Attributes:
        pairs, next_states: Numbered as the plug-in method does. Where observations are not
            finite, every state is number 0.
        rewards, step_sizes: The reward, and the step size that it was learned with.
        values: For a table, the entry after its update.
        outcomes: For a sampled transition table, the outcome's number in it.
        elapsed: The steps that its episode had taken before it.
        features: Where observations are not finite, the feature vectors of the pair and of every
            next action, with shape (steps, 1 + actions, features).
    """

    pairs: np.ndarray
    next_states: np.ndarray
    rewards: np.ndarray
    step_sizes: np.ndarray
    values: np.ndarray
    outcomes: np.ndarray
    elapsed: np.ndarray
    features: np.ndarray | None = None

    @classmethod
    def empty(cls, steps: int) -> "Experience":
        """Room for `steps` transitions."""
        pairs, outcomes = np.empty((2, steps), np.uint32)
        rewards, step_sizes, values = np.empty((3, steps))
        next_states, elapsed = np.empty((2, steps), np.int64)
        return cls(pairs, next_states, rewards, step_sizes, values, outcomes, elapsed)

    def first(self, steps: int) -> "Experience":
        """The first `steps` transitions."""
        return Experience._make(part if part is None else part[:steps] for part in self)

    def transitions(self) -> Transitions:
        """The steps as a monitor takes them."""
        return Transitions(
            self.pairs.astype(np.int64), self.next_states, self.rewards, self.elapsed
        )


class Tap(NamedTuple):
    """A callback's work at each step, for a table's compiled loop to do in passing.

    That loop mostly waits for its next state, so the work costs less there than in a second pass
    over an `Experience`.

    Attributes:
        rows, row_of: The rows of `TransitionCounts`, and the row of each outcome's number.
        starts: How many episodes began in each state.
        sieve: For the targets' path, if there is one.
    """

    rows: np.ndarray
    row_of: np.ndarray
    starts: np.ndarray
    sieve: Sieve | None


@dataclass(frozen=True)
class Profile:
    """What a learner's values are, and how far the theory covers them.

    `identity` tells one run from another. `problem` is None unless the spaces are finite. The other
    fields are those of `Run`.
    """

    identity: str
    layout: Layout
    problem: Problem | None
    is_table: bool
    notes: tuple[str, ...]
    path_doubt: str | None
    data_doubt: str | None
    grid: Grid | None
    settings: dict[str, object]


class Learner(ABC):
    """A recursion whose updates can be run again, on copies of its iterate and with weights."""

    iterate: np.ndarray
    steps: int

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

    @abstractmethod
    def sampled_table(self) -> TransitionTable | None:
        """The table that `Experience.outcomes` refers to; None if the environment is stepped."""

    def mark(self, path: TargetPath) -> np.ndarray:
        """A copy of as much of the iterate as `own_path` will need."""
        return self.iterate.copy()

    def own_path(self, mark: np.ndarray, experience: Experience, path: TargetPath) -> Chunk:
        """The targets' path as `experience` moved the iterate on from a `mark`."""
        return self.replay(mark, experience, np.ones(len(experience.pairs)), path)

    def translate_targets(self, targets: TargetList) -> TargetList:
        """Users' targets in terms of the profile's layout."""
        return targets
