"""The interface between a built-in agent and its callbacks.

The iterate is the array that the updates change: a Q-table, or linear weights. The tracked values,
or targets, are those for which the user wants intervals. Their path is the sequence of numbers that
they take during training, not a trajectory in the environment.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlci.core.data import Transitions
from rlci.core.layout import Grid, Layout
from rlci.core.options import Problem
from rlci.core.types import TargetList
from rlci.envs.table import TransitionTable
from rlci.methods.path.chunks import ChangeLog, Chunk
from rlci.methods.path.evidence import TargetPath

#: In place of a next action: the update's TD target takes the maximum over all of them.
MAXIMIZE = -1


class Experience(NamedTuple):
    """Consecutive transitions and the updates made from them, with one array entry per step.

    Attributes:
        pairs: The flat index `state * actions + action`. Where observations are not finite, every
            state has index 0.
        next_states: The next state's index, or `TERMINAL`.
        rewards: The reward.
        step_sizes: The step size of the update.
        next_actions: The action whose value the update's TD target used, or `MAXIMIZE`.
        values: For a table, the pair's entry after the update.
        outcomes: For a sampled `TransitionTable`, the index of the outcome in it.
        elapsed: The steps that the episode had taken before this one.
        features: Where observations are not finite, the feature vector of the pair and then those
            of every next action, with shape (steps, 1 + actions, features).
    """

    pairs: np.ndarray
    next_states: np.ndarray
    rewards: np.ndarray
    step_sizes: np.ndarray
    next_actions: np.ndarray
    values: np.ndarray
    outcomes: np.ndarray
    elapsed: np.ndarray
    features: np.ndarray | None = None

    @classmethod
    def empty(cls, steps: int) -> "Experience":
        """Allocate arrays for `steps` transitions."""
        pairs, outcomes = np.empty((2, steps), np.uint32)
        rewards, step_sizes, values = np.empty((3, steps))
        next_states, next_actions, elapsed = np.empty((3, steps), np.int64)
        return cls(pairs, next_states, rewards, step_sizes, next_actions, values, outcomes, elapsed)

    def first(self, steps: int) -> "Experience":
        """Return the first `steps` transitions."""
        return Experience._make(part if part is None else part[:steps] for part in self)

    def transitions(self) -> Transitions:
        """Return the steps in the form that a monitor takes."""
        return Transitions(
            self.pairs.astype(np.int64), self.next_states, self.rewards, self.elapsed
        )


class LoopStatistics(NamedTuple):
    """A callback's statistics, for the compiled tabular loop to update as it goes.

    That loop spends much of its time waiting for the next state to be looked up, so the work costs
    less there than in a second pass over an `Experience`.

    Attributes:
        rows: The rows of the callback's `TransitionCounts`.
        row_of: For each outcome of the transition table, its index in `rows`.
        starts: How many episodes began in each state.
        changes: Receives the updates of the tracked entries. None unless a path method is used.
    """

    rows: np.ndarray
    row_of: np.ndarray
    starts: np.ndarray
    changes: ChangeLog | None


@dataclass(frozen=True)
class LearnerProfile:
    """What a callback must know about a learner before the first step.

    Attributes:
        identity: A text that differs between runs, so that a callback never mixes two.
        layout: The shape of the learned values.
        problem: The discount and temperature, or None unless the spaces are finite.
        is_table: Whether each state-action pair has a value of its own.
        notes: Sentences to add to every result.
        path_warning: Why the theory of path intervals does not cover this learner, if it does not.
        path_advice: What to try if a path interval is `unsettled`, if there is anything particular.
        data_warning: Why no method can be trusted on this environment, if none can.
        grid: The geometry, if the states are the cells of a grid.
        settings: Plain facts for reports, such as the seed.
        task: The environment's id, if it has one.
    """

    identity: str
    layout: Layout
    problem: Problem | None
    is_table: bool
    notes: tuple[str, ...]
    path_warning: str | None
    path_advice: str | None
    data_warning: str | None
    grid: Grid | None
    settings: dict[str, object]
    task: str | None


class Learner(ABC):
    """An agent as its callbacks see it: a recursion whose updates can be replayed.

    Attributes:
        iterate: The flat array that each update moves: a table's entries, or linear weights.
        steps: The number of updates so far.
    """

    iterate: np.ndarray
    steps: int

    @abstractmethod
    def profile(self) -> LearnerProfile:
        """Describe the learner and its values."""

    @abstractmethod
    def flat_values(self) -> np.ndarray:
        """Return the learned values in the profile's layout. The array may be the learner's own."""

    @abstractmethod
    def replay(
        self, iterate: np.ndarray, experience: Experience, weights: np.ndarray, path: TargetPath
    ) -> Chunk:
        """Apply the updates in `experience` to `iterate`, and return how tracked values changed.

        The step size of update t is multiplied by `weights[t]`, as the bootstrap requires.
        """

    @abstractmethod
    def bootstrap_seed(self) -> np.random.SeedSequence:
        """Return a seed that follows from the learner's, and leaves its random streams alone."""

    @abstractmethod
    def sampled_table(self) -> TransitionTable | None:
        """Return the table that `Experience.outcomes` indexes, or None if `env.step` is used."""

    def path_origin(self, path: TargetPath) -> np.ndarray:
        """Copy as much of the iterate as `recorded_path` will need after the coming steps."""
        return self.iterate.copy()

    def recorded_path(self, origin: np.ndarray, experience: Experience, path: TargetPath) -> Chunk:
        """Return how tracked values changed as `experience` moved the iterate from `origin`."""
        return self.replay(origin, experience, np.ones(len(experience.pairs)), path)

    def translate_targets(self, targets: TargetList) -> TargetList:
        """Return the user's targets in terms of the profile's layout."""
        return targets
