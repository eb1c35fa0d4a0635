"""Sampling an environment's transition table inside a compiled loop.

One step takes about ten nanoseconds, so a call to NumPy's generators would be most of it. Random
bits come from xoshiro256++ (Blackman and Vigna), whose state is a tuple that the loop keeps in
registers. Outcomes are drawn in constant time from Walker's alias tables.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rlci.core.compiled import compiled, inlined
from rlci.core.data import TERMINAL
from rlci.envs.table import TransitionTable

#: An integer of any width inside a compiled loop. Indices there are unsigned where possible,
#: because numba tests every signed index for being negative.
LoopInt: TypeAlias = Any
#: The four 64-bit words of a xoshiro256++ generator.
RngState: TypeAlias = tuple[LoopInt, LoopInt, LoopInt, LoopInt]

#: Stands for the current state when the next step begins a new episode.
BETWEEN_EPISODES = -1
#: Alias tables up to this size are built in Python, which takes a millisecond. Compiling the
#: builder takes a second.
_MAX_INTERPRETED_CELLS = 256


def seed_stream(seed: np.random.SeedSequence) -> np.ndarray:
    """Return a new generator's state as an array, the form that it has between loops."""
    return seed.generate_state(4, np.uint64)


@inlined
def load_state(stream: np.ndarray) -> RngState:
    """Return the generator's state in `stream` as the tuple that `next_bits` takes."""
    return stream[0], stream[1], stream[2], stream[3]


@inlined
def store_state(stream: np.ndarray, rng: RngState) -> None:
    """Write the generator's state back to `stream`."""
    stream[0], stream[1], stream[2], stream[3] = rng


@inlined
def next_bits(rng: RngState) -> tuple[RngState, LoopInt]:
    """Return the generator's next state, and 64 random bits."""
    a, b, c, d = rng
    total = a + d
    bits = ((total << np.uint64(23)) | (total >> np.uint64(41))) + a
    shifted = b << np.uint64(17)
    c ^= a
    d ^= b
    return (a ^ d, b ^ c, c ^ shifted, (d << np.uint64(45)) | (d >> np.uint64(19))), bits


@inlined
def to_uniform(bits: LoopInt) -> float:
    """Turn 64 random bits into a uniform number in [0, 1)."""
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


class AliasTables(NamedTuple):
    """Walker's alias tables for many discrete distributions, one for each row.

    A row has `2 ** log_width` cells, and each cell holds two labels. A draw picks a cell uniformly,
    and then its first label with the probability in `thresholds`.

    Attributes:
        log_width: The binary logarithm of the number of cells in a row.
        thresholds: For each cell, the probability of its first label, times `2 ** 64`.
        labels: The two labels of each cell, side by side.
    """

    log_width: np.uint64
    thresholds: np.ndarray
    labels: np.ndarray

    @classmethod
    def of_rows(cls, probabilities: np.ndarray) -> "AliasTables":
        """Build tables that draw a column index from each row of `probabilities`."""
        rows, columns = np.nonzero(probabilities)
        return cls.of_outcomes(rows, probabilities[rows, columns], columns)

    @classmethod
    def of_outcomes(
        cls, rows: np.ndarray, probabilities: np.ndarray, labels: np.ndarray
    ) -> "AliasTables":
        """Build tables from a list of outcomes, whose `rows` are sorted and skip no row."""
        sizes = np.bincount(rows)
        log_width = int(sizes.max() - 1).bit_length()
        starts = np.append(0, np.cumsum(sizes))
        is_small = len(sizes) << log_width <= _MAX_INTERPRETED_CELLS
        fill = _fill_cells if is_small else _fill_cells_compiled
        shares, picks = fill(starts, np.ascontiguousarray(probabilities), 1 << log_width)
        thresholds = np.minimum(shares * 2.0**64, np.nextafter(2.0**64, 0)).astype(np.uint64)
        return cls(np.uint64(log_width), thresholds, labels[picks].astype(np.uint32))


@inlined
def draw(tables: AliasTables, row: LoopInt, bits: LoopInt) -> LoopInt:
    """Draw a label from `row`. The low bits pick a cell, and the high bits one of its labels."""
    low = bits & ((np.uint64(1) << tables.log_width) - np.uint64(1))
    cell = (np.uint64(row) << tables.log_width) | low
    return np.uint64(tables.labels[cell + cell + np.uint64(bits >= tables.thresholds[cell])])


def _fill_cells(
    starts: np.ndarray, probabilities: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Vose's method: top up each cell with less than average probability from one with more.

    Returns:
        Each cell's probability of its first outcome, and the indices of its two outcomes.
    """
    rows = len(starts) - 1
    shares, picks = np.zeros(rows * width), np.empty(2 * rows * width, np.int64)
    light, heavy = np.empty(width, np.int64), np.empty(width, np.int64)
    for row in range(rows):
        first, count, total = starts[row], starts[row + 1] - starts[row], 0.0
        for column in range(count):
            total += probabilities[first + column]
        lights = heavies = 0
        for column in range(width):
            cell = row * width + column
            shares[cell] = probabilities[first + column] * width / total if column < count else 0.0
            picks[2 * cell] = picks[2 * cell + 1] = first + min(column, count - 1)
            if shares[cell] < 1.0:
                light[lights], lights = cell, lights + 1
            else:
                heavy[heavies], heavies = cell, heavies + 1
        while lights and heavies:
            lights -= 1
            small, large = light[lights], heavy[heavies - 1]
            picks[2 * small + 1] = picks[2 * large]
            shares[large] -= 1.0 - shares[small]
            if shares[large] < 1.0:
                light[lights], lights, heavies = large, lights + 1, heavies - 1
    return shares, picks


_fill_cells_compiled = compiled(_fill_cells)


class TableSimulator(NamedTuple):
    """A `TransitionTable` in the form that compiled loops read.

    Attributes:
        outcomes: Draws the index of an outcome in the table, given a state-action pair.
        next_state: Each outcome's next state, or `TERMINAL`.
        reward: Each outcome's mean reward.
        starts: Draws a start state.
        noise_width: The width of the uniform noise on every reward.
        time_limit: The steps after which an episode is truncated, or 0 for no limit.
    """

    outcomes: AliasTables
    next_state: np.ndarray
    reward: np.ndarray
    starts: AliasTables
    noise_width: float
    time_limit: int

    @classmethod
    def of(cls, table: TransitionTable) -> "TableSimulator":
        """Return the compiled form of `table`."""
        return cls(
            AliasTables.of_outcomes(table.pair, table.chance, np.arange(len(table.pair))),
            table.next_state,
            table.reward,
            AliasTables.of_rows(table.start[None]),
            2 * math.sqrt(3) * table.noise,
            int(table.time_limit),
        )


@inlined
def sample_start(simulator: TableSimulator, rng: RngState) -> tuple[RngState, LoopInt]:
    """Return the generator's next state, and the first state of an episode."""
    rng, bits = next_bits(rng)
    return rng, np.int64(draw(simulator.starts, 0, bits))


@inlined
def sample_step(
    simulator: TableSimulator, pair: LoopInt, rng: RngState
) -> tuple[RngState, LoopInt, int, float]:
    """Return the generator's next state, the outcome's index, the next state and the reward."""
    rng, bits = next_bits(rng)
    outcome = draw(simulator.outcomes, pair, bits)
    reward = simulator.reward[outcome]
    if simulator.noise_width > 0.0:
        rng, bits = next_bits(rng)
        reward += simulator.noise_width * (to_uniform(bits) - 0.5)
    return rng, outcome, simulator.next_state[outcome], reward


@inlined
def advance_episode(simulator: TableSimulator, next_state: int, elapsed: int) -> tuple[int, int]:
    """Return the state and the episode's length after a step, which may have ended the episode."""
    if next_state == TERMINAL or elapsed + 1 == simulator.time_limit:
        return BETWEEN_EPISODES, 0
    return next_state, elapsed + 1
