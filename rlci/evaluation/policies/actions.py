"""Converting between what users' policies return and what environments take."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, iterate

from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action, Observation

#: Observations along a first axis: an array, or a dict or a tuple of arrays.
Batch: TypeAlias = Any


def stack(observations: Sequence[Observation]) -> Batch:
    """Single observations as one batch."""
    first = observations[0]
    if isinstance(first, Mapping):
        return {key: stack([each[key] for each in observations]) for key in first}
    if isinstance(first, tuple):
        return tuple(map(stack, zip(*observations, strict=True)))
    return np.array(observations)


def as_array(value: Any) -> np.ndarray:
    """`value` as an array. It may be a tensor on any device."""
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)


def as_action(space: gym.Space, action: Action) -> Action:
    """`action` as `env.step` takes it. It may be a list, a tensor or a scalar of another type."""
    if isinstance(space, gym.spaces.Discrete):
        # Most actions are of these kinds, and the general way costs as much as a CartPole step.
        is_integer = isinstance(action, int | np.integer)
        if is_integer and 0 <= int(action) - int(space.start) < int(space.n):
            return int(action)
    elif not isinstance(space, gym.spaces.Box | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary):
        return action
    try:
        array = as_array(action).reshape(space.shape)
        if array.dtype.kind not in "fiub" or not np.isfinite(array).all():
            raise ValueError
        if isinstance(space, gym.spaces.Box):
            return array if array.dtype.kind == "f" else array.astype(space.dtype)
        if (array != (whole := array.astype(space.dtype))).any() or not space.contains(whole):
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(f"{action!r:.60} is not in {space}") from None
    return whole if whole.ndim else int(whole)


def policy_action(space: gym.Space, action: Action) -> Action:
    """`as_action`, with an error that speaks of the policy."""
    try:
        return as_action(space, action)
    except ValueError as error:
        is_pair = isinstance(action, tuple) and len(action) == 2
        hint = "; of a pair such as predict's, return the first" if is_pair else ""
        raise ValueError(f"the policy's action {error}{hint}") from None


def as_actions(space: gym.Space, batch: Any, count: int) -> Sequence[Action] | np.ndarray:
    """The `count` actions in a `batch` that a policy returned."""
    if isinstance(space, gym.spaces.Tuple | gym.spaces.Dict):
        return list(iterate(batch_space(space, count), batch))
    actions = as_array(batch)
    if actions.shape[:1] != (count,):
        raise ValueError(
            f"with batched=True the policy must return an action for each observation, but for "
            f"{count} it returned shape {actions.shape}"
        )
    # A usual batch is checked all at once, and any other one action by action.
    if actions.shape[1:] == space.shape:
        if isinstance(space, gym.spaces.Discrete) and actions.dtype.kind in "iu":
            if space.start <= actions.min() and actions.max() < space.start + space.n:
                return actions.tolist()
        elif isinstance(space, gym.spaces.Box) and np.isfinite(actions).all():
            return actions
    return [policy_action(space, each) for each in actions]


def best_legal(scores: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
    """The column of each row's highest score, among those that `masks` allow."""
    if masks is not None and masks.shape == scores.shape:
        scores = np.where(masks, scores, -np.inf)
    return scores.argmax(axis=1)


def select_values(table: np.ndarray, actions: Sequence[Action], space: gym.Space) -> np.ndarray:
    """The value of each action, from rows that hold one value, or one for every action."""
    if table.shape[1] == 1:
        return table[:, 0]
    numbering = FiniteSpace.of(space)
    if numbering is None or numbering.size != table.shape[1]:
        raise ValueError(
            f"values must give one number, or one for each action of {space}; got {table.shape[1]}"
        )
    return table[np.arange(len(table)), [numbering.index(each) for each in actions]]
