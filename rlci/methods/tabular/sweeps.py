"""Gauss-Seidel value iteration, compiled, for many reward vectors at once."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.compiled import compiled_in_place, inlined

#: An action this many temperatures below the best one changes no bit of the soft maximum.
LOST_IN_ROUNDING = 38.0
#: The rows of the scratch array: the present action's Q, the highest Q so far in its state, and
#: the sum of `exp((Q - highest) / temperature)` over the state's actions so far.
_Q, _BEST, _TOTAL = range(3)


class SparseRows(NamedTuple):
    """A matrix in CSR form, always with the same dtypes so that each loop is compiled only once.

    Row i has the `weights[starts[i]:starts[i + 1]]`, in the columns that `targets` has there.
    """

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
    transitions: SparseRows,
    rewards: np.ndarray,
    temperature: float,
    values: np.ndarray,
    sweeps: int,
    floor: float = -math.inf,
    best_rewards: np.ndarray | None = None,
) -> None:
    """Move `values` in place towards the solution of `V = max(rewards + transitions @ V)`.

    Args:
        offsets: The pairs of state s are `offsets[s]:offsets[s + 1]`.
        transitions: (pairs, states), already discounted.
        rewards: (pairs, columns). Each column is a problem of its own; -inf leaves a pair out.
        temperature: 0 for the maximum over a state's pairs, and above 0 for the soft maximum.
        values: (states, columns).
        sweeps: The number of passes over the states, which alternate in direction.
        floor: Pairs whose Q cannot exceed this in any column are skipped, to save time.
        best_rewards: Each pair's largest reward, which repeated calls may compute once.
    """
    best_rewards = rewards.max(axis=1) if best_rewards is None else best_rewards
    _sweep(
        offsets,
        *transitions,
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
    """The loop of `sweep`. `best_value` holds each state's largest value over the columns.

    A temperature of None leaves the soft maximum out of the compiled code.
    """
    states, columns = values.shape
    for step in range(sweeps * states):
        state = step % states if step // states % 2 else states - 1 - step % states
        is_first = True
        for pair in range(offsets[state], offsets[state + 1]):
            # This bounds the pair's Q in every column. With a single column it is that Q.
            bound = best_reward[pair]
            for entry in range(starts[pair], starts[pair + 1]):
                bound += weights[entry] * best_value[targets[entry]]
            if not bound > floor:
                continue
            if columns == 1:
                scratch[_Q, 0] = bound
            else:
                for column in range(columns):
                    scratch[_Q, column] = rewards[pair, column]
                for entry in range(starts[pair], starts[pair + 1]):
                    target, weight = targets[entry], weights[entry]
                    for column in range(columns):
                        scratch[_Q, column] += weight * values[target, column]
            if is_first:
                is_first = False
                for column in range(columns):
                    scratch[_BEST, column], scratch[_TOTAL, column] = scratch[_Q, column], 1.0
                continue
            if temperature is not None:
                _add_to_soft_maximum(scratch, temperature)
            for column in range(columns):
                new, old = scratch[_Q, column], scratch[_BEST, column]
                scratch[_BEST, column] = new if new > old else old
        if not is_first:
            largest = -math.inf
            for column in range(columns):
                value = scratch[_BEST, column]
                if temperature is not None and scratch[_TOTAL, column] > 1.0:
                    value += temperature * math.log(scratch[_TOTAL, column])
                values[state, column] = value
                largest = value if value > largest else largest
            best_value[state] = largest


@inlined
def _add_to_soft_maximum(scratch: np.ndarray, temperature: float) -> None:
    """Add the present action to `_TOTAL`, rescaling the sum if that action is the new best."""
    for column in range(scratch.shape[1]):
        gap = (scratch[_Q, column] - scratch[_BEST, column]) / temperature
        ratio = math.exp(-abs(gap)) if abs(gap) < LOST_IN_ROUNDING else 0.0
        so_far = scratch[_TOTAL, column]
        scratch[_TOTAL, column] = so_far * ratio + 1.0 if gap > 0 else so_far + ratio
