"""An environment that is nothing but its transition table."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from rlci.core.arguments import check_positive
from rlci.core.types import Action

#: (probability, next state, mean reward, terminated), as in Gymnasium's toy-text tables.
Outcome = tuple[float, int, float, bool]
Table = dict[int, dict[int, list[Outcome]]]


class TableEnv(gym.Env):
    """An environment that samples from `P`, so that agents can train on it in a compiled loop.

    Args:
        P: `P[state][action]` lists (probability, next state, mean reward, terminated), with
            states and actions counted from 0.
        initial_state_distrib: The chance of starting in each state.
        noise: The standard deviation of centred uniform noise added to every reward.
        render_mode: None, "ansi" for a line of text, or "rgb_array" for a strip of cells.
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        P: Table,
        initial_state_distrib: Sequence[float] | np.ndarray,
        noise: float = 0.0,
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(f"render_mode must be 'ansi' or 'rgb_array', got {render_mode!r}")
        self.P = P
        self.initial_state_distrib = np.array(initial_state_distrib, dtype=float)
        self.noise = check_positive("noise", noise, or_zero=True)
        self.render_mode = render_mode
        self.observation_space = gym.spaces.Discrete(len(P))
        self.action_space = gym.spaces.Discrete(len(P[0]))
        self.s = int(self.initial_state_distrib.argmax())

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[int, dict[str, object]]:
        """Draw a start state."""
        super().reset(seed=seed)
        self.s = int(self.np_random.choice(len(self.P), p=self.initial_state_distrib))
        return self.s, {}

    def step(self, action: Action) -> tuple[int, float, bool, bool, dict[str, object]]:
        """Draw one outcome of `action`, and add the reward noise."""
        if not 0 <= action < len(self.P[self.s]):
            raise ValueError(f"action must be within 0 to {len(self.P[self.s]) - 1}, got {action}")
        remaining = self.np_random.random()
        for outcome in self.P[self.s][int(action)]:
            if (remaining := remaining - outcome[0]) < 0:
                break
        chance, next_state, reward, terminated = outcome
        if self.noise:
            reward += self.noise * math.sqrt(3) * (2 * self.np_random.random() - 1)
        self.s = int(next_state)
        # As in Gymnasium's toy-text environments; noise leaves no outcome a chance of its own.
        info: dict[str, object] = {} if self.noise else {"prob": chance}
        return self.s, float(reward), bool(terminated), False, info

    def render(self) -> Any:
        """The states in a row, with the current one in brackets or in blue."""
        if self.render_mode is None:
            return None
        if self.render_mode == "rgb_array":
            cells = np.full((1, len(self.P), 3), 220, np.uint8)
            cells[0, self.s] = 0, 114, 178
            return cells.repeat(16, axis=0).repeat(16, axis=1)
        return "".join(f"[{s}]" if s == self.s else f" {s} " for s in range(len(self.P))) + "\n"


def first_state(states: int) -> np.ndarray:
    """The start law that always picks state 0."""
    return np.eye(1, states)[0]
