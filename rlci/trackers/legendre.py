"""Legendre polynomials on the steps of a path, where step t of n sits at 2 t / n - 1."""

from functools import lru_cache

import numpy as np

from rlci.compiled import compiled


@lru_cache(maxsize=8)
def values_at_steps(length: int, order: int) -> np.ndarray:
    """Polynomials 0 to `order` at each step, with shape (order + 1, length)."""
    return _evaluate(length, order)


@lru_cache(maxsize=8)
def tail_sums(length: int, order: int) -> np.ndarray:
    """Each polynomial summed from each step to the last, with shape (length, order + 1)."""
    return _sum_tails(_evaluate(length, order))


@compiled
def _evaluate(length: int, order: int) -> np.ndarray:
    values = np.empty((order + 1, length))
    for t in range(length):
        values[0, t] = 1.0
        values[1, t] = 2.0 * (t + 1) / length - 1.0
    for k in range(1, order):
        rise, fall = (2 * k + 1) / (k + 1), k / (k + 1)
        for t in range(length):
            values[k + 1, t] = rise * values[1, t] * values[k, t] - fall * values[k - 1, t]
    return values


@compiled
def _sum_tails(values: np.ndarray) -> np.ndarray:
    terms, length = values.shape
    tails = np.empty((length, terms))
    for k in range(terms):
        total = 0.0
        for t in range(length - 1, -1, -1):
            total += values[k, t]
            tails[t, k] = total
    return tails


@compiled
def restriction(order: int, slope: float, offset: float) -> np.ndarray:
    """The matrix R with P_k(slope * x + offset) = sum_j R[j, k] P_j(x).

    It is well conditioned when the map takes [-1, 1] into itself, which is why moments are only
    ever carried from a part of a path to the whole.
    """
    matrix = np.zeros((order + 1, order + 1))
    matrix[0, 0] = 1.0
    for k in range(order):
        rise = (2 * k + 1) / (k + 1)
        for j in range(k + 1):
            term = rise * matrix[j, k]
            matrix[j, k + 1] += offset * term
            matrix[j + 1, k + 1] += slope * term * (j + 1) / (2 * j + 1)
            if j > 0:
                matrix[j - 1, k + 1] += slope * term * j / (2 * j + 1)
            if k > 0:
                matrix[j, k + 1] -= k / (k + 1) * matrix[j, k - 1]
    return matrix
