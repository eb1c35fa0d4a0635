"""What an agent requires of an environment's spaces and rewards."""

import math
from typing import SupportsFloat

import gymnasium as gym
import numpy as np

from rlci.core.spaces import FiniteSpace


def check_spaces(env: gym.Env) -> tuple[FiniteSpace | None, FiniteSpace]:
    """The numbering of the observations, if they are finite, and that of the actions."""
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be one Gymnasium environment, from gym.make; got {env!r:.60}")
    if (actions := FiniteSpace.of(env.action_space)) is None:
        raise ValueError(
            f"Q-learning needs a finite set of actions, not {env.action_space}; discretize them, "
            "or use a Stable-Baselines3 model with SB3Callback"
        )
    return FiniteSpace.of(env.observation_space), actions


def has_box(env: gym.Env) -> bool:
    """Whether some part of the observations is a Box."""

    def holds(space: gym.Space) -> bool:
        if isinstance(space, gym.spaces.Dict):
            return any(map(holds, space.values()))
        if isinstance(space, gym.spaces.Tuple):
            return any(map(holds, space))
        return isinstance(space, gym.spaces.Box)

    return holds(env.observation_space)


def check_reward(reward: SupportsFloat, step: int) -> float:
    """The reward of `step`, as a finite number."""
    try:
        number = float(reward.item() if isinstance(reward, np.ndarray) else reward)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"step {step}: the reward is {reward!r:.60}, not one number; weigh the parts of a "
            "vector reward into one, say with gymnasium.wrappers.TransformReward"
        ) from None
    if not math.isfinite(number):
        raise ValueError(f"step {step}: the reward is {number}; it must be finite")
    return number
