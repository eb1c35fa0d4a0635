"""The balanced LoRA update. A factor is stored as `rank` rows: B transposed, and A.

The rank is small and the update runs millions of times, so these routines work in place; calls
into LAPACK would cost many times the arithmetic.
"""

import math

import numpy as np

from rlci.core.compiled import compiled_in_place, inlined

_NEGLIGIBLE = 1e-14
_MAX_SWEEPS = 30


@inlined
def _dot(first: np.ndarray, i: int, second: np.ndarray, j: int) -> float:
    total = 0.0
    for k in range(first.shape[1]):
        total += first[i, k] * second[j, k]
    return total


@inlined
def _rotate(rows: np.ndarray, i: int, j: int, cosine: float, sine: float) -> None:
    for k in range(rows.shape[1]):
        upper, lower = rows[i, k], rows[j, k]
        rows[i, k], rows[j, k] = cosine * upper - sine * lower, sine * upper + cosine * lower


@compiled_in_place
def _orthogonalize(rows: np.ndarray, partner: np.ndarray) -> None:
    """Make `rows` orthogonal by Jacobi rotations; the same ones on `partner` keep the product."""
    for _ in range(_MAX_SWEEPS):
        rotated = False
        for i in range(len(rows)):
            for j in range(i + 1, len(rows)):
                upper, lower = _dot(rows, i, rows, i), _dot(rows, j, rows, j)
                overlap = _dot(rows, i, rows, j)
                if abs(overlap) > _NEGLIGIBLE * math.sqrt(upper * lower):
                    ratio = (lower - upper) / (2 * overlap)
                    tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.hypot(1.0, ratio))
                    cosine = 1 / math.hypot(1.0, tangent)
                    _rotate(rows, i, j, cosine, cosine * tangent)
                    _rotate(partner, i, j, cosine, cosine * tangent)
                    rotated = True
        if not rotated:
            return


@inlined
def _move_weight(giver: np.ndarray, taker: np.ndarray, row: int, factor: float) -> None:
    """Divide a row of `giver` by `factor` and multiply that of `taker`; 0 clears both."""
    inverse = 1 / factor if factor != 0 else 0.0
    for k in range(giver.shape[1]):
        giver[row, k] *= inverse
    for k in range(taker.shape[1]):
        taker[row, k] *= factor


@compiled_in_place
def balance(left: np.ndarray, right: np.ndarray) -> float:
    """Rewrite `left.T @ right` as `L sqrt(S)` and `sqrt(S) R^T` of its SVD; return the least of S.

    First `left` is made orthonormal, and then `right` orthogonal by rotations that leave it so. The
    full product is never formed, and a sweep costs rank^2 times the sum of the sides.
    """
    _orthogonalize(left, right)
    for row in range(len(left)):
        _move_weight(left, right, row, math.sqrt(_dot(left, row, left, row)))
    _orthogonalize(right, left)
    least = math.inf
    for row in range(len(left)):
        singular = math.sqrt(_dot(right, row, right, row))
        _move_weight(right, left, row, math.sqrt(singular))
        least = min(least, singular)
    return least


@compiled_in_place
def descend(
    left: np.ndarray,
    right: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
    steps: np.ndarray,
    watched: np.ndarray,
    scratch: np.ndarray,
    path: np.ndarray,
    least: np.ndarray,
) -> None:
    """With `G = (B A z - y) z^T`: `B -= step G A^T` and `A -= step B^T G` at once, then balance.

    `watched` has a row and a column of the product for each column of `path`, and `least` gets the
    smallest singular value at each step. `scratch` is (2, outputs).
    """
    rank = len(left)
    for t in range(len(inputs)):
        for i in range(left.shape[1]):
            scratch[0, i] = -outputs[t, i]
        for k in range(rank):
            scratch[1, k] = hidden = _dot(right, k, inputs, t)
            for i in range(left.shape[1]):
                scratch[0, i] += left[k, i] * hidden
        for k in range(rank):
            back = steps[t] * _dot(left, k, scratch, 0)
            for i in range(left.shape[1]):
                left[k, i] -= steps[t] * scratch[1, k] * scratch[0, i]
            for j in range(right.shape[1]):
                right[k, j] -= back * inputs[t, j]
        least[t] = balance(left, right)
        for entry in range(len(watched)):
            total = 0.0
            for k in range(rank):
                total += left[k, watched[entry, 0]] * right[k, watched[entry, 1]]
            path[t, entry] = total
