"""Gauss-Seidel value iteration, compiled, for many reward vectors at once."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.compiled import compiled_in_place, inlined

#: An action this many temperatures below another raises their soft maximum by less than 1e-10 times
#: the temperature.
_NEGLIGIBLE_GAP = 24.0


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


@compiled_in_place
def sweep(
    offsets: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    rewards: np.ndarray,
    best_reward: np.ndarray,
    temperature: float | None,
    lowest_q: float,
    sweeps: int,
    values: np.ndarray,
    best_value: np.ndarray,
    q: np.ndarray,
    maximum: np.ndarray,
) -> None:
    """The loop of `MDP.sweep`. `best_value` holds each state's largest value over the columns.

    `q` and `maximum` are working memory, for the present pair's Q and for the hard or soft maximum
    over its state's pairs so far. A temperature of None leaves the soft maximum out of the
    compiled code.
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
            if not bound > lowest_q:
                continue
            if columns == 1:
                q[0] = bound
            else:
                for column in range(columns):
                    q[column] = rewards[pair, column]
                for entry in range(starts[pair], starts[pair + 1]):
                    target, weight = targets[entry], weights[entry]
                    for column in range(columns):
                        q[column] += weight * values[target, column]
            if is_first:
                is_first = False
                for column in range(columns):
                    maximum[column] = q[column]
                continue
            for column in range(columns):
                new, old = q[column], maximum[column]
                larger = new if new > old else old
                if temperature is not None:
                    larger += temperature * soft_maximum_excess(abs(new - old) / temperature)
                maximum[column] = larger
        if not is_first:
            largest = -math.inf
            for column in range(columns):
                value = values[state, column] = maximum[column]
                largest = value if value > largest else largest
            best_value[state] = largest


@inlined
def soft_maximum_excess(gap: float) -> float:
    """`log(1 + exp(-gap))`, by which the soft maximum of two numbers exceeds the larger.

    Calls of `exp` and `log` would keep the compiler from vectorizing the loop over columns, so this
    uses their series. The error is below 1e-10. Policy iteration removes it by its exact policy
    evaluations, and the gains in `selection` need only a few digits.
    """
    # Taylor's series gives exp(-gap / 32), and squaring that five times gives exp(-gap).
    x, ratio = -(gap if gap < _NEGLIGIBLE_GAP else _NEGLIGIBLE_GAP) / 32, 1.0
    for k in range(7, 0, -1):
        ratio = 1.0 + ratio * x * (1.0 / k)
    for _ in range(5):
        ratio *= ratio
    # With z = ratio / (2 + ratio), which is at most 1/3, log(1 + ratio) = 2 (z + z^3 / 3 + ...).
    z, series = ratio / (2.0 + ratio), 0.0
    for k in range(19, 0, -2):
        series = series * (z * z) + 1.0 / k
    return 2.0 * z * series if gap < _NEGLIGIBLE_GAP else 0.0
