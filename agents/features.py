"""Features for `LinearQ`."""

import math
from collections.abc import Callable
from itertools import combinations, product
from typing import TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from rlci.agents.learner import check_spaces
from rlci.core.archive import Stateful
from rlci.core.arguments import check_count
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action, Observation
from rlci.envs.chains import ReflectingChain

FeatureFunction: TypeAlias = Callable[[Observation, Action], ArrayLike]
#: What users may pass as `features`.
Features: TypeAlias = np.ndarray | FeatureFunction

MAX_FEATURE_TABLE = 50_000_000
MAX_TERMS = 4_096
_DEFAULT_TERMS = 100
#: A bound this large means no bound. Several environments use the largest float32 for that.
_UNBOUNDED = 1e30


def paper_features(size: int = 10) -> np.ndarray:
    """Return the features that Li, Liang and Zhang use on `rlci/ReflectingChain-v0`.

    They are `(1, z, z^2, a, a z, a z^2)`, for the position z in [-1, 1] and the action a = -1 or 1.

    Args:
        size: The chain's number of states.

    Returns:
        An array of shape (size, 2, 6).

    Raises:
        ValueError: The size is not a whole number of at least 2.
    """
    return ReflectingChain(size).features


class FourierBasis(Stateful, kind="fourier_basis"):
    """Cosines `cos(pi c . x)` of the observation scaled to [0, 1], with separate weights by action.

    From Konidaris, Osentoski and Thomas. Each frequency vector c has whole entries up to `order`,
    of which at most two are not zero. An unbounded coordinate is first squashed with tanh.

    Args:
        env: Gives the spaces: Box or finite observations, and finite actions.
        order: The highest frequency. By default, the highest up to 7 with at most 100 terms.

    Raises:
        ValueError: The spaces are of another kind, or the basis would exceed 4,096 terms.
    """

    _saved = ("_states", "_actions", "_low", "_high", "_frequencies")

    def __init__(self, env: gym.Env, order: int | None = None) -> None:
        self._states, self._actions = check_spaces(env)
        space = env.observation_space
        if isinstance(space, gym.spaces.Box):  # Even a Box of integers is scaled by its bounds.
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
            order = max([1, *(k for k in range(8) if _count_terms(highest, k) <= _DEFAULT_TERMS)])
        if (terms := _count_terms(highest, check_count("order", order, 1))) > MAX_TERMS:
            raise ValueError(
                f"this basis has {terms:,} terms, more than {MAX_TERMS:,}; "
                "lower the order or pass your own features"
            )
        self._frequencies = math.pi * _frequencies(np.minimum(highest, order))

    def __call__(self, observation: Observation, action: Action) -> np.ndarray:
        """Return the feature vector of one observation and action."""
        return self.for_all_actions(observation)[self._actions.index(action)]

    def for_all_actions(self, observation: Observation) -> np.ndarray:
        """Compute the features of every action at `observation`.

        Returns:
            An array of shape (actions, features).

        Raises:
            ValueError: The observation does not fit the observation space.
        """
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


def action_features(
    function: FeatureFunction, observation: Observation, actions: FiniteSpace
) -> np.ndarray:
    """Return the checked features of every action at `observation`, one row each."""
    if isinstance(function, FourierBasis):
        return _check_features(function.for_all_actions(observation))
    return _check_features([function(observation, actions.value(a)) for a in range(actions.size)])


def tabulate_features(features: Features, states: FiniteSpace, actions: FiniteSpace) -> np.ndarray:
    """Return the checked features of every state-action pair, one row each."""
    if callable(features):
        size = states.size * action_features(features, states.value(0), actions).size
        if size > MAX_FEATURE_TABLE:
            raise ValueError(
                f"the features of all states take {size:,} numbers, more than "
                f"{MAX_FEATURE_TABLE:,}; use fewer, or give the environment Box observations"
            )
        blocks = (action_features(features, states.value(s), actions) for s in range(states.size))
        return _check_features([row for block in blocks for row in block])
    shape = np.shape(features)
    if shape[:-1] not in ((states.size, actions.size), states.shape + actions.shape):
        raise ValueError(
            f"features must have shape ({states.size}, {actions.size}, features), got {shape}"
        )
    return _check_features(np.reshape(features, (-1, shape[-1])))


def effective_rank(features: np.ndarray) -> float:
    """Return `sum(x)^2 / sum(x^2)` over the eigenvalues x of the features' Gram matrix.

    For orthonormal features this is their number. It is smaller where they overlap, as the tiles
    of several tilings do.
    """
    gram = features.T @ features if len(features) > features.shape[1] else features @ features.T
    return float(np.trace(gram) ** 2 / np.sum(gram**2)) if gram.any() else 1.0


def _check_features(rows: ArrayLike | list[ArrayLike]) -> np.ndarray:
    try:
        features = np.array(rows, dtype=float, order="C")
    except (TypeError, ValueError):
        features = np.empty(0)
    if features.ndim != 2 or not features.size or not np.isfinite(features).all():
        raise ValueError("features must be vectors of finite numbers, all of one length")
    return features


def _count_terms(highest: np.ndarray, order: int) -> int:
    """Count the frequency vectors with no, one or two entries above zero."""
    singles = np.minimum(highest, order)
    return int(1 + singles.sum() + (singles.sum() ** 2 - (singles**2).sum()) // 2)


def _frequencies(highest: np.ndarray) -> np.ndarray:
    """List those vectors as rows, with entry i up to `highest[i]`."""
    rows = []
    for size in range(3):
        for axes in combinations(range(len(highest)), size):
            for chosen in product(*(range(1, highest[axis] + 1) for axis in axes)):
                rows.append(np.zeros(len(highest)))
                rows[-1][list(axes)] = chosen
    return np.array(rows)
