"""One environment, with a hold on its randomness."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from rlci.core.layers import layers
from rlci.core.types import Action, Observation
from rlci.methods.rollout.generators import Generators, Key, preserved, reseed
from rlci.methods.rollout.survey import Path, generators_of

_NO_LIMIT = 2**62


class Instance:
    """An environment in some episode.

    Attributes:
        paths: The ways to its generators.
        shared: The generators that are not its own: the global ones and the policy's.
        observation, info, terminated, truncated: What its last reset or step returned.
        steps: How often it has been stepped, in all.
    """

    def __init__(self, env: gym.Env, paths: dict[str, Path], shared: Generators) -> None:
        self.env, self.paths, self.shared = env, paths, shared
        self.observation: Observation = None
        self.info: dict[str, Any] = {}
        self.terminated = self.truncated = False
        self.steps = 0

    @property
    def has_ended(self) -> bool:
        """Whether the episode is over."""
        return self.terminated or self.truncated

    def generators(self) -> Generators:
        """Its own generators."""
        return generators_of(self.env, self.paths)

    def reseed(self, key: Key) -> None:
        """Start new streams in every generator that it can draw from."""
        reseed(self.shared | self.generators(), key)

    def reset(self, seed: int | None) -> None:
        """Begin an episode. A seed also fixes the generators that `env.reset` overlooks."""
        if seed is not None:
            self.reseed(("reset", seed))
        self.observation, self.info = self.env.reset(seed=seed)
        self.terminated = self.truncated = False

    def step(self, action: Action) -> float:
        """Take `action`, and return the reward."""
        self.observation, reward, self.terminated, self.truncated, self.info = self.env.step(action)
        self.steps += 1
        if type(reward) is not float:
            reward = one_number("a reward", reward)
        if not math.isfinite(reward):
            raise ValueError(
                f"the environment gave a reward of {reward} for the action {action!r:.60}; "
                "rewards must be finite, so check whether the policy or the simulation diverges"
            )
        return reward

    def mask(self) -> np.ndarray | None:
        """Which actions it allows now, if it says."""
        mask = self.info.get("action_mask")
        for layer in (*layers(self.env), self.env.unwrapped):
            if callable(method := getattr(layer, "action_masks", None)):
                mask = method()
                break
        parts = mask if isinstance(mask, tuple) else (mask,)
        return None if mask is None else np.concatenate([np.ravel(part) for part in parts]) != 0


def one_number(name: str, value: Any) -> float:
    """`value` as a float; it may be an array or a tensor of one entry."""
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be one number, got {value!r:.60}") from None


def freeze(env: gym.Env, keeps_limit: bool) -> list[tuple[object, str, object]]:
    """Stop running statistics and lift time limits; return what would undo that."""
    changes: list[tuple[object, str, object]] = []
    for layer in layers(env):
        if isinstance(layer, gym.wrappers.TimeLimit) and not keeps_limit:
            changes.append((layer, "_max_episode_steps", _NO_LIMIT))
        if hasattr(type(layer), "update_running_mean"):
            changes.append((layer, "update_running_mean", False))
    undoing = [(layer, name, getattr(layer, name)) for layer, name, _ in changes]
    for change in changes:
        setattr(*change)
    return undoing


@contextmanager
def borrowed(instance: Instance, keeps_limit: bool) -> Iterator[None]:
    """Freeze an environment for rollouts, and give it back with its settings and generators."""
    undoing = freeze(instance.env, keeps_limit)
    try:
        with preserved(instance.shared | instance.generators()):
            yield
    finally:
        for change in undoing:
            setattr(*change)
