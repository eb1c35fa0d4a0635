"""The two chains of Li, Liang and Zhang's Q-learning experiments."""

import numpy as np

from rlci.core.arguments import check_count, check_gamma
from rlci.envs.table import Outcome, TableEnv, first_state

LEFT, RIGHT = 0, 1


def _walk(state: int, size: int, probabilities: tuple[float, ...], reward: float) -> list[Outcome]:
    """List the outcomes of moving left, staying or moving right. A move off the end stays."""
    merged: dict[int, float] = {}
    for move, p in zip((-1, 0, 1), probabilities, strict=True):
        reached = min(max(state + move, 0), size - 1)
        merged[reached] = merged.get(reached, 0.0) + p
    return [(p, reached, reward, False) for reached, p in merged.items() if p]


class RiverSwim(TableEnv):
    """`rlci/RiverSwim-v0`: a small sure reward downstream and a large one against the current.

    Left (0) moves left with probability 0.9 and pays 0.005 in the first state. Right (1) moves
    left, stays or moves right with probabilities 0.05, 0.35 and 0.6, and pays 1 in the last state.
    A run starts in the first state and never ends.

    Args:
        size: The number of states.
        noise: The standard deviation of the uniform reward noise.
        render_mode: As for `TableEnv`.

    Raises:
        ValueError: The size is below 2, or the noise is negative.
    """

    def __init__(self, size: int = 6, noise: float = 0.2, render_mode: str | None = None) -> None:
        size = check_count("size", size, 2)
        table = {
            state: {
                LEFT: _walk(state, size, (0.9, 0.1, 0.0), 0.005 * (state == 0)),
                RIGHT: _walk(state, size, (0.05, 0.35, 0.6), 1.0 * (state == size - 1)),
            }
            for state in range(size)
        }
        super().__init__(table, first_state(size), noise, render_mode)


class ReflectingChain(TableEnv):
    """`rlci/ReflectingChain-v0`: a lazy random walk whose Q* is exactly linear in six features.

    Whatever the action, the state stays with probability 1/2 and moves each way with 1/4. With z
    equally spaced on [-1, 1] and a = -1 or 1 for actions 0 and 1, the features are
    `(1, z, z^2, a, a z, a z^2)`. A run starts in a uniformly drawn state and never ends.

    Args:
        size: The number of states.
        noise: The standard deviation of the uniform reward noise.
        gamma: The discount at which Q* equals `features @ weights`.
        render_mode: As for `TableEnv`.

    Attributes:
        features: The paper's features, with shape (size, 2, 6).
        weights: The paper's true weights.
        gamma: As given.

    Raises:
        ValueError: The size is below 2, the noise is negative, or gamma is outside [0, 1).
    """

    def __init__(
        self, size: int = 10, noise: float = 0.3, gamma: float = 0.7, render_mode: str | None = None
    ) -> None:
        size, gamma = check_count("size", size, 2), check_gamma(gamma)
        if gamma == 1:
            raise ValueError("the chain never ends, so gamma must be below 1; use, say, 0.999")
        self.gamma = gamma
        powers = np.linspace(-1, 1, size)[:, None] ** np.arange(3)
        self.features = np.stack([np.hstack([powers, sign * powers]) for sign in (-1, 1)], axis=1)
        self.weights = np.array([0.5, 0.3, -0.1, 0.4, -0.2, 0.15])
        q = self.features @ self.weights
        probabilities = (0.25, 0.5, 0.25)
        # Each mean reward is chosen so that q solves the Bellman equation.
        table = {}
        for state in range(size):
            moves = _walk(state, size, probabilities, 0)
            rewards = q[state] - gamma * sum(p * q[reached].max() for p, reached, *_ in moves)
            table[state] = {a: _walk(state, size, probabilities, float(rewards[a])) for a in (0, 1)}
        super().__init__(table, np.full(size, 1 / size), noise, render_mode)
