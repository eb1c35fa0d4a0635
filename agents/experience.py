"""What a built-in agent records of its steps, for its callbacks."""

from typing import NamedTuple

import numpy as np

from rlci.core.data import Transitions
from rlci.methods.path.chunks import ChangeLog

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
