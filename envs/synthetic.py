"""Test beds for coverage: random MDPs and an exact tie."""

import numpy as np

from rlci.core.arguments import check_count
from rlci.envs.table import NestedTable, TableEnv, first_state


class RandomMDP(TableEnv):
    """`rlci/RandomMDP-v0`: each pair leads to a few random states, with a reward for each.

    Probabilities are uniform on the simplex and mean rewards standard normal, so that reward and
    next state are correlated. A run starts in a uniformly drawn state and never ends.

    Args:
        size: The number of states.
        actions: The number of actions.
        branching: The number of next states of each pair.
        noise: The standard deviation of the uniform reward noise.
        layout_seed: The seed from which the MDP is drawn.
        render_mode: As for `TableEnv`.

    Raises:
        ValueError: A count is below 1, or the noise is negative.
    """

    def __init__(
        self,
        size: int = 20,
        actions: int = 3,
        branching: int = 4,
        noise: float = 0.5,
        layout_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        size, actions = check_count("size", size, 1), check_count("actions", actions, 1)
        shape = (size, actions, check_count("branching", branching, 1))
        generator = np.random.default_rng(check_count("layout_seed", layout_seed))
        chances = generator.dirichlet(np.ones(shape[2]), shape[:2]).tolist()
        reached = generator.integers(size, size=shape).tolist()
        rewards = generator.standard_normal(shape).tolist()
        table: NestedTable = {state: {} for state in range(size)}
        for s, a in np.ndindex(size, actions):
            outcomes = zip(chances[s][a], reached[s][a], rewards[s][a], strict=True)
            table[s][a] = [(*outcome, False) for outcome in outcomes]
        super().__init__(table, np.full(size, 1 / size), noise, render_mode)


class Tie(TableEnv):
    """`rlci/Tie-v0`: every action leads from state 0 to state 1, where every action ends it.

    All mean rewards are zero, so Q* is zero and the maximum over state 1 is pure luck.

    Args:
        actions: The number of tied actions.
        noise: The standard deviation of the uniform noise on every reward.
        render_mode: As for `TableEnv`.

    Raises:
        ValueError: A count is below 1, or the noise is negative.
    """

    def __init__(
        self, actions: int = 10, noise: float = 1.0, render_mode: str | None = None
    ) -> None:
        choices = range(check_count("actions", actions, 1))
        table = {state: {a: [(1.0, 1, 0.0, state == 1)] for a in choices} for state in (0, 1)}
        super().__init__(table, first_state(2), noise, render_mode)
