"""Random draws for compiled loops: xoshiro256++ (Blackman and Vigna) and Walker's alias tables.

The generator's state is a tuple, so that a loop keeps it in registers.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rlci.core.compiled import compiled, inlined

#: An integer inside a compiled loop, where an unsigned one spares the test for a negative index.
Whole: TypeAlias = Any
State: TypeAlias = tuple[Whole, Whole, Whole, Whole]
#: So many take a millisecond in Python, where compiling takes a second.
_FEW_CELLS = 256


def seed_stream(seed: np.random.SeedSequence) -> np.ndarray:
    """A generator state, as an array."""
    return seed.generate_state(4, np.uint64)


@inlined
def load_state(stream: np.ndarray) -> State:
    """The state in `stream`, for `next_bits`."""
    return stream[0], stream[1], stream[2], stream[3]


@inlined
def store_state(stream: np.ndarray, state: State) -> None:
    """Write `state` back to `stream`."""
    stream[0], stream[1], stream[2], stream[3] = state


@inlined
def next_bits(state: State) -> tuple[State, Whole]:
    """The next state, and 64 random bits."""
    a, b, c, d = state
    total = a + d
    bits = ((total << np.uint64(23)) | (total >> np.uint64(41))) + a
    shifted = b << np.uint64(17)
    c ^= a
    d ^= b
    return (a ^ d, b ^ c, c ^ shifted, (d << np.uint64(45)) | (d >> np.uint64(19))), bits


@inlined
def unit(bits: Whole) -> float:
    """A uniform number in [0, 1) from random bits."""
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


class Alias(NamedTuple):
    """Alias tables for many finite laws, each padded to `2 ** log_width` columns."""

    log_width: np.uint64
    thresholds: np.ndarray
    choices: np.ndarray

    @classmethod
    def of_rows(cls, chances: np.ndarray) -> "Alias":
        """Tables that draw a column number from each row of `chances`."""
        rows, columns = np.nonzero(chances)
        return cls.of_outcomes(rows, chances[rows, columns], columns)

    @classmethod
    def of_outcomes(cls, rows: np.ndarray, chances: np.ndarray, labels: np.ndarray) -> "Alias":
        """Tables that draw one of a row's `labels`; `rows` is sorted and skips no row."""
        sizes = np.bincount(rows)
        log_width = int(sizes.max() - 1).bit_length()
        starts = np.append(0, np.cumsum(sizes))
        pair_up = _pair_up if len(sizes) << log_width <= _FEW_CELLS else _pair_up_quickly
        shares, picks = pair_up(starts, np.ascontiguousarray(chances), 1 << log_width)
        thresholds = np.minimum(shares * 2.0**64, np.nextafter(2.0**64, 0)).astype(np.uint64)
        return cls(np.uint64(log_width), thresholds, labels[picks].astype(np.uint32))


@inlined
def draw(alias: Alias, row: Whole, bits: Whole) -> Whole:
    """One draw from a row's law: the low bits pick a column, and the high bits one of its two."""
    low = bits & ((np.uint64(1) << alias.log_width) - np.uint64(1))
    cell = (np.uint64(row) << alias.log_width) | low
    return np.uint64(alias.choices[cell + cell + np.uint64(bits >= alias.thresholds[cell])])


def _pair_up(starts: np.ndarray, chances: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Vose's method: fill each light column up to 1 from a heavy one."""
    rows = len(starts) - 1
    shares, picks = np.zeros(rows * width), np.empty(2 * rows * width, np.int64)
    light, heavy = np.empty(width, np.int64), np.empty(width, np.int64)
    for row in range(rows):
        first, count, total = starts[row], starts[row + 1] - starts[row], 0.0
        for column in range(count):
            total += chances[first + column]
        lights = heavies = 0
        for column in range(width):
            cell = row * width + column
            shares[cell] = chances[first + column] * width / total if column < count else 0.0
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


_pair_up_quickly = compiled(_pair_up)
