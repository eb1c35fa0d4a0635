"""Sampling an environment's table inside a compiled loop."""

import math
from typing import NamedTuple

import numpy as np

from rlci.agents.sampling import Alias, State, Whole, draw, next_bits, unit
from rlci.core.compiled import inlined
from rlci.core.data import TERMINAL
from rlci.envs.table import TransitionTable

#: The state of a run whose next step begins an episode.
BETWEEN_EPISODES = -1


class Simulator(NamedTuple):
    """A `TransitionTable` as compiled loops read it."""

    outcomes: Alias
    next_state: np.ndarray
    reward: np.ndarray
    starts: Alias
    noise_width: float
    time_limit: int

    @classmethod
    def of(cls, table: TransitionTable) -> "Simulator":
        """The compiled form of `table`."""
        return cls(
            Alias.of_outcomes(table.pair, table.chance, np.arange(len(table.pair))),
            table.next_state,
            table.reward,
            Alias.of_rows(table.start[None]),
            2 * math.sqrt(3) * table.noise,
            int(table.time_limit),
        )


@inlined
def begin_episode(simulator: Simulator, random: State) -> tuple[State, Whole]:
    """The generator's next state, and a start state."""
    random, bits = next_bits(random)
    return random, np.int64(draw(simulator.starts, 0, bits))


@inlined
def simulate(simulator: Simulator, pair: Whole, random: State) -> tuple[State, Whole, int, float]:
    """The generator's next state, the outcome's number, the next state and the reward."""
    random, bits = next_bits(random)
    outcome = draw(simulator.outcomes, pair, bits)
    reward = simulator.reward[outcome]
    if simulator.noise_width > 0.0:
        random, bits = next_bits(random)
        reward += simulator.noise_width * (unit(bits) - 0.5)
    return random, outcome, simulator.next_state[outcome], reward


@inlined
def continue_from(simulator: Simulator, next_state: int, elapsed: int) -> tuple[int, int]:
    """The state and the episode's length after a step: termination and the time limit end it."""
    if next_state == TERMINAL or elapsed + 1 == simulator.time_limit:
        return BETWEEN_EPISODES, 0
    return next_state, elapsed + 1
