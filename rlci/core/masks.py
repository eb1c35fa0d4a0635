"""The action masks that environments offer."""

from collections.abc import Callable, Mapping

import gymnasium as gym
import numpy as np

from rlci.core.gym_wrappers import gym_wrappers
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Observation

#: The key of a mask in `info`, as in Taxi, or in a dict observation, as in PettingZoo and RLlib.
#: The third convention, which sb3-contrib follows, is a method `action_masks()`.
MASK_KEY = "action_mask"


def mask_method(env: gym.Env) -> Callable[[], object] | None:
    """The `action_masks` method of `env`, unless a wrapper above it changes the actions."""
    for wrapper in (*gym_wrappers(env), env.unwrapped):
        if wrapper.action_space != env.action_space:
            return None
        if callable(method := getattr(wrapper, "action_masks", None)):
            return method
    return None


def offered_mask(
    observation: Observation, info: Mapping[str, object], method: Callable[[], object] | None
) -> object | None:
    """The mask of a state as the environment gives it: in `info`, `observation` or by `method`."""
    mask = info.get(MASK_KEY)
    if mask is None and isinstance(observation, Mapping):
        mask = observation.get(MASK_KEY)
    return method() if mask is None and method is not None else mask


def read_mask(
    info: Mapping[str, object],
    method: Callable[[], object] | None,
    actions: FiniteSpace,
    observation: Observation = None,
) -> np.ndarray | None:
    """Booleans over `actions` for the state that `info` came with, if there is a usable mask."""
    mask = offered_mask(observation, info, method)
    return None if mask is None else as_mask(mask, actions)


def as_mask(mask: object, actions: FiniteSpace) -> np.ndarray | None:
    """`mask` as booleans over `actions`, or None if it is not about them.

    An action of several parts may have one mask for each, in a tuple or end to end.
    """
    parts = mask if isinstance(mask, tuple) else (mask,)
    flat = np.concatenate([np.ravel(part) for part in parts]) != 0
    is_joint = len(parts) == 1 and np.shape(parts[0]) == actions.shape
    if len(flat) == sum(actions.shape) and not is_joint:
        joint = np.ones(1, bool)
        for part in np.split(flat, np.cumsum(actions.shape)[:-1]):
            joint = np.outer(joint, part).ravel()
        return joint
    return flat if len(flat) == actions.size else None
