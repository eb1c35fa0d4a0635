"""Gauss-Seidel sweeps of the Bellman equation, for many columns of rewards at once."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.compiled import compiled_in_place, inlined

#: An action this many temperatures behind changes no bit of the soft maximum.
_FAR = 38.0
#: Rows of scratch: an action's value, the best so far, and the sum of the odds against that.
_Q, _BEST, _TOTAL = range(3)


class SparseRows(NamedTuple):
    """A sparse matrix by rows, always in the same types so that each loop compiles once."""

    starts: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array, factor: float = 1.0) -> "SparseRows":
        """The entries of `factor * matrix`."""
        starts, targets = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        return cls(starts, targets, float(factor) * matrix.data)


def sweep(
    offsets: np.ndarray,
    links: SparseRows,
    rewards: np.ndarray,
    temperature: float,
    values: np.ndarray,
    sweeps: int,
    floor: float = -math.inf,
    best_rewards: np.ndarray | None = None,
) -> None:
    """Move `values` (states, columns) in place towards `V = max(rewards + links @ V)`.

    Sweeps alternate in direction. The maximum is soft at a positive temperature. It skips the pairs
    whose reward is -inf, and those that cannot exceed `floor` in any column. Repeated calls
    may pass each pair's largest reward as `best_rewards`.
    """
    best_rewards = rewards.max(axis=1) if best_rewards is None else best_rewards
    _sweep(
        offsets,
        *links,
        np.ascontiguousarray(rewards),
        best_rewards,
        float(temperature) or None,
        float(floor),
        sweeps,
        values,
        values.max(axis=1),
        np.empty((3, values.shape[1])),
    )


@compiled_in_place
def _sweep(
    offsets: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    rewards: np.ndarray,
    best_reward: np.ndarray,
    temperature: float | None,
    floor: float,
    sweeps: int,
    values: np.ndarray,
    best_value: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """A temperature of None leaves the soft maximum out of the compiled code."""
    states, columns = values.shape
    for step in range(sweeps * states):
        state = step % states if step // states % 2 else states - 1 - step % states
        most = -math.inf
        for pair in range(offsets[state], offsets[state + 1]):
            bound = best_reward[pair]
            for link in range(starts[pair], starts[pair + 1]):
                bound += weights[link] * best_value[targets[link]]
            if not bound > floor:
                continue
            for column in range(columns):
                scratch[_Q, column] = rewards[pair, column]
            for link in range(starts[pair], starts[pair + 1]):
                target, weight = targets[link], weights[link]
                for column in range(columns):
                    scratch[_Q, column] += weight * values[target, column]
            if most == -math.inf:
                most = bound
                for column in range(columns):
                    scratch[_BEST, column], scratch[_TOTAL, column] = scratch[_Q, column], 1.0
                continue
            if temperature is not None:
                _add_odds(scratch, temperature)
            for column in range(columns):
                new, old = scratch[_Q, column], scratch[_BEST, column]
                scratch[_BEST, column] = new if new > old else old
        if most > -math.inf:
            most = -math.inf
            for column in range(columns):
                value = scratch[_BEST, column]
                if temperature is not None and scratch[_TOTAL, column] > 1.0:
                    value += temperature * math.log(scratch[_TOTAL, column])
                values[state, column] = value
                most = value if value > most else most
            best_value[state] = most


@inlined
def _add_odds(scratch: np.ndarray, temperature: float) -> None:
    for column in range(scratch.shape[1]):
        lead = (scratch[_Q, column] - scratch[_BEST, column]) / temperature
        odds = math.exp(-abs(lead)) if abs(lead) < _FAR else 0.0
        so_far = scratch[_TOTAL, column]
        scratch[_TOTAL, column] = so_far * odds + 1.0 if lead > 0 else so_far + odds
