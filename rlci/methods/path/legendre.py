"""Legendre polynomials on the steps of a path, where step t of n sits at 2 t / n - 1."""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.legendre import legder, legint
from scipy.special import bernoulli

from rlci.core.compiled import compiled


def values_and_sums(length: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return polynomials 0 to `order` at each step, as (order + 1, length), and their sums."""
    # Only powers of two are cached. Full chunks have such lengths, and others seldom recur.
    return (_with_sums if length & (length - 1) else _with_sums_cached)(length, order)


def _with_sums(length: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    values = _evaluate(length, order)
    return values, values.sum(axis=1)


_with_sums_cached = lru_cache(maxsize=32)(_with_sums)


@compiled
def _evaluate(length: int, order: int) -> np.ndarray:
    values = np.ones((order + 1, length))
    for t in range(length if order else 0):
        values[1, t] = 2 * (t + 1) / length - 1
    for k in range(1, order):
        rise, fall = (2 * k + 1) / (k + 1), k / (k + 1)
        for t in range(length):
            values[k + 1, t] = rise * values[1, t] * values[k, t] - fall * values[k - 1, t]
    return values


@cache
def recurrence(order: int) -> tuple[tuple[float, float], ...]:
    """Return the pairs (a, b) of Bonnet's recurrence `P_(k+1) = a x P_k - b P_(k-1)`.

    There is one for each k from 1 to `order`. As a tuple its length is known to the
    compiler, which unrolls the loops over it.
    """
    return tuple(((2 * k + 1) / (k + 1), k / (k + 1)) for k in range(1, order + 1))


def tail_sums(length: int, order: int) -> np.ndarray:
    """Return C such that the sum of P_k over the steps after step t is `sum_j C[j, k] P_j`.

    P_j is taken at step t, and j runs to `order + 1`. This is the Euler-Maclaurin formula, which
    is exact for polynomials but loses digits when `length` is below `order^2 / 8`.
    """
    return (2 / length) ** np.arange(-1, order) @ _euler_maclaurin(order)


@cache
def _euler_maclaurin(order: int) -> np.ndarray:
    """Return the coefficients of `tail_sums` as a series in the step width, from power -1 on."""
    terms = np.zeros((order + 2, order + 1, order + 1))
    for power, number in enumerate(bernoulli(order)):
        derivative = legder(np.eye(order + 1), power)
        integral = -legint(derivative, lbnd=1)
        weight = (0.5 if power == 1 else number) / math.factorial(power)
        terms[: len(integral), power] = weight * integral
    return terms


@compiled
def restriction(order: int, slope: float, offset: float) -> np.ndarray:
    """Return the matrix R with P_k(slope * x + offset) = sum_j R[j, k] P_j(x).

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
