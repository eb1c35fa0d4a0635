"""Features for `LinearQ`."""

import math
from itertools import combinations, product

import gymnasium as gym
import numpy as np

from rlci.agents.inputs import check_spaces
from rlci.core.archive import Stateful
from rlci.core.arguments import check_count
from rlci.core.types import Action, Observation
from rlci.envs.chains import ReflectingChain

MAX_TERMS = 4_096
_DEFAULT_TERMS = 100
#: A bound this large stands for none; several environments use the largest float32.
_UNBOUNDED = 1e30


def paper_features(size: int = 10) -> np.ndarray:
    """The reflecting chain's `(1, z, z^2, a, a z, a z^2)`, with shape (size, 2, 6)."""
    return ReflectingChain(size).features


class FourierBasis(Stateful, kind="fourier_basis"):
    """Cosines `cos(pi c . x)` of the observation scaled to [0, 1], with separate weights by action.

    From Konidaris, Osentoski and Thomas. Each c has whole entries up to `order`, at most two of
    them not zero. An unbounded coordinate is squashed with tanh.

    Args:
        env: Gives the spaces: Box or finite observations, and finite actions.
        order: The highest frequency. By default, the highest up to 7 with at most 100 terms.
    """

    _saved = ("_states", "_actions", "_low", "_high", "_frequencies")

    def __init__(self, env: gym.Env, order: int | None = None) -> None:
        self._states, self._actions = check_spaces(env)
        space = env.observation_space
        if isinstance(space, gym.spaces.Box):  # scaled by its bounds, even if they are whole
            self._states = None
        if self._states is not None:
            # Cell centres make the cosines orthogonal on the grid.
            sides = np.array(self._states.shape)
            self._low, self._high = np.full(len(sides), -0.5), sides - 0.5
            highest = sides - 1
        elif isinstance(space, gym.spaces.Box):
            self._low, self._high = (
                space.low.ravel().astype(float),
                space.high.ravel().astype(float),
            )
            highest = np.full(len(self._low), MAX_TERMS)
        else:
            raise ValueError(
                f"a Fourier basis needs Box or finite observations, not {space}; "
                "wrap the environment in FlattenObservation or pass your own features"
            )
        if order is None:
            order = max([1, *(k for k in range(8) if _count(highest, k) <= _DEFAULT_TERMS)])
        if (terms := _count(highest, check_count("order", order, 1))) > MAX_TERMS:
            raise ValueError(
                f"this basis has {terms:,} terms, more than {MAX_TERMS:,}; "
                "lower the order or pass your own features"
            )
        self._frequencies = math.pi * _frequencies(np.minimum(highest, order))

    def __call__(self, observation: Observation, action: Action) -> np.ndarray:
        """The features of one observation and action."""
        return self.for_all_actions(observation)[self._actions.index(action)]

    def for_all_actions(self, observation: Observation) -> np.ndarray:
        """The features of `observation`, with shape (actions, features)."""
        if self._states is not None:
            observation = np.unravel_index(self._states.index(observation), self._states.shape)
        x = np.asarray(observation, dtype=float).ravel()
        if x.shape != self._low.shape:
            raise ValueError(f"an observation has {len(self._low)} numbers, got {observation!r}")
        bounded = (self._low > -_UNBOUNDED) & (self._high < _UNBOUNDED) & (self._low < self._high)
        low, high = np.where(bounded, self._low, -1), np.where(bounded, self._high, 1)
        scaled = (np.where(bounded, x, np.tanh(x)) - low) / (high - low)
        actions, terms = self._actions.size, len(self._frequencies)
        features = np.zeros((actions, actions, terms))
        features[np.arange(actions), np.arange(actions)] = np.cos(self._frequencies @ scaled)
        return features.reshape(actions, -1)


def _count(highest: np.ndarray, order: int) -> int:
    singles = np.minimum(highest, order)
    return int(1 + singles.sum() + (singles.sum() ** 2 - (singles**2).sum()) // 2)


def _frequencies(highest: np.ndarray) -> np.ndarray:
    rows = []
    for size in range(3):
        for axes in combinations(range(len(highest)), size):
            for chosen in product(*(range(1, highest[axis] + 1) for axis in axes)):
                rows.append(np.zeros(len(highest)))
                rows[-1][list(axes)] = chosen
    return np.array(rows)
