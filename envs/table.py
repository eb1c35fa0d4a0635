"""A transition table as flat arrays."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rlci.core.archive import Stateful
from rlci.core.data import TERMINAL
from rlci.core.types import Action, Observation


@dataclass(frozen=True, eq=False)
class TransitionTable(Stateful, kind="transition_table"):
    """Every possible outcome of an environment, in the order of their pairs.

    Attributes:
        actions: The number of actions.
        pair, chance, next_state, reward: One entry per outcome; the next state is `TERMINAL`
            where the episode ends, and the reward is a mean.
        start: The chance of starting in each state.
        noise: The standard deviation of uniform noise on every reward.
        time_limit: The steps after which an episode is truncated, or 0 for none.
        allowed: The environment's action masks, as (states, actions) booleans, if they are known.
    """

    actions: int
    pair: np.ndarray
    chance: np.ndarray
    next_state: np.ndarray
    reward: np.ndarray
    start: np.ndarray
    noise: float = 0.0
    time_limit: int = 0
    allowed: np.ndarray | None = None

    @classmethod
    def from_nested(
        cls,
        nested: Mapping,
        states: list[Observation],
        actions: list[Action],
        start: ArrayLike,
        noise: float = 0.0,
        time_limit: int = 0,
    ) -> "TransitionTable":
        """Flatten `nested[state][action]`, a list of (chance, next state, reward, terminated)."""
        number = {state: index for index, state in enumerate(states)}
        rows = [
            (s * len(actions) + a, chance, TERMINAL if terminated else number[reached], reward)
            for s, state in enumerate(states)
            for a, action in enumerate(actions)
            for chance, reached, reward, terminated in nested[state][action]
            if chance != 0
        ]
        pairs, chance, reached, reward = np.array(rows, dtype=float).T.copy()
        pair = pairs.astype(np.int64)
        totals = np.bincount(pair, chance, len(states) * len(actions))
        if (chance < 0).any() or not np.allclose(totals, 1) or not np.isfinite(reward).all():
            raise ValueError("each pair needs finite rewards and probabilities that sum to 1")
        start = np.array(start, dtype=float)
        if start.shape != (len(states),) or (start < 0).any() or not np.isclose(start.sum(), 1):
            raise ValueError("the start law needs one probability per state, summing to 1")
        reached = reached.astype(np.int64)
        return cls(len(actions), pair, chance, reached, reward, start, noise, time_limit)

    def transitions(self) -> sparse.csr_array:
        """The (pairs, states) matrix of the chances of going on to each state."""
        live = self.next_state != TERMINAL
        where = (self.pair[live], self.next_state[live])
        shape = (len(self.start) * self.actions, len(self.start))
        return sparse.csr_array((self.chance[live], where), shape=shape)

    def mean_rewards(self) -> np.ndarray:
        """The expected reward, with shape (states, actions)."""
        return np.bincount(self.pair, self.chance * self.reward).reshape(-1, self.actions)
