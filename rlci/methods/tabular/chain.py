"""Discounted sums along the Markov chain of one policy: solving `(I - gamma P) x = b`."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from rlci.methods.tabular.graphs import closed_states, reaches, scale_rows
from rlci.methods.tabular.sparse_lu import SparseLU, exact_factors, incomplete_factors

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

#: The iterations of BiCGSTAB between restarts.
_ITERATIONS = 60
#: The limits on the restarts of one solve, and on the multiplications of all of a chain's
#: preconditioned solves together, which take about a minute.
_MAX_RESTARTS, _MAX_ITERATION_WORK = 50, 2e10
#: The power series is checked after every so many terms. It is given up once its residual, relative
#: to the start, exceeds `_SERIES_SLACK * _SERIES_DECAY^terms`: other methods are then quicker.
_TERMS_PER_CHECK, _SERIES_SLACK, _SERIES_DECAY = 4, 100.0, 0.8


class Unsolvable(ArithmeticError, ValueError):
    """A model cannot be solved in reasonable time."""


def power_series(step: sparse.csr_array, right: np.ndarray, tolerance: float) -> np.ndarray | None:
    """`right + step @ right + step^2 @ right + ...` for each column; None if that is too slow.

    In a well-mixed chain the terms soon lie along the leading eigenvector, and shrink by a constant
    ratio. The rest of the series is then geometric and is added in closed form (Aitken's
    extrapolation), so the work does not grow with the horizon.
    """
    total, term, sizes = right.copy(), right, _largest(right)
    for terms in itertools.count(_TERMS_PER_CHECK, _TERMS_PER_CHECK):
        for _ in range(_TERMS_PER_CHECK):
            previous, term = term, step @ term
            total += term
        squares = np.einsum("ij,ij->j", previous, previous) + np.finfo(float).tiny
        ratio = np.einsum("ij,ij->j", term, previous) / squares
        ratio[ratio >= 1] = 0
        # The series with its geometric tail from `previous` on has exactly this residual.
        residual = _largest(term - ratio * previous) / (1 - ratio)
        if (residual <= tolerance * sizes).all():
            return total - term + previous * (ratio / (1 - ratio))
        allowed = max(_SERIES_SLACK * _SERIES_DECAY**terms, tolerance)
        if not (residual <= allowed * sizes).all():
            break
    return None


def _largest(columns: np.ndarray) -> np.ndarray:
    return np.abs(columns).max(axis=0)


class IterativeSolver:
    """Restarted BiCGSTAB for `(I - step) x = b`, preconditioned once it has failed without.

    The preconditioner is an incomplete LU factorization.
    """

    def __init__(self, step: sparse.csr_array) -> None:
        self._step, self._system = step, sparse.eye_array(step.shape[0], format="csr") - step
        self._is_hard, self._work = False, 0

    def solve(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        """The solution for one vector, to a residual of `tolerance` times its largest entry."""
        from scipy.sparse.linalg import bicgstab

        values, residual, size = np.zeros(len(right)), right, np.abs(right).max()
        for _ in range(_MAX_RESTARTS):
            error = np.abs(residual).max()
            if error <= tolerance * size + 1e-14 * np.abs(values).max():
                return values
            if self._work > _MAX_ITERATION_WORK:
                break
            preconditioner = self._preconditioner if self._is_hard else None
            with np.errstate(all="ignore"):
                change, failed = bicgstab(
                    self._system,
                    residual / error,
                    rtol=max(0.1 * tolerance * size / error, 1e-10),
                    maxiter=_ITERATIONS,
                    M=preconditioner,
                )
                is_better = np.abs(residual - error * (self._system @ change)).max() < error
            if not is_better and preconditioner is not None:
                # BiCGSTAB broke down. Preconditioned Richardson steps cannot, so they move it on.
                change = np.zeros(len(right))
                for _ in range(_ITERATIONS):
                    change += preconditioner @ (residual / error - self._system @ change)
            if is_better or preconditioner is not None:
                values += error * change
                residual = right - self._system @ values
            self._is_hard |= bool(failed)
        raise Unsolvable(
            f"this model of {len(right):,} states mixes too well to be factored and too slowly to "
            "be solved by iteration; use a smaller gamma"
        )

    @cached_property
    def _preconditioner(self) -> "LinearOperator":
        from scipy.sparse.linalg import LinearOperator

        factors = incomplete_factors(self._step)

        def solve(right: np.ndarray) -> np.ndarray:
            column = right.reshape(-1, 1).copy()
            factors.solve(column, np.ones(len(column), bool))
            self._work += 2 * factors.size
            return column

        return LinearOperator(self._system.shape, solve, dtype=float)


#: Up to this many states, dense algebra is quickest.
SMALL = 800
#: Up to this many states, a chain whose factors fill in is inverted densely for many targets.
MAX_DENSE_STATES = 5_000
#: Episodes this long on average leave too few correct digits in a value, and count as endless.
MAX_DURATION = 1e10

#: The relative residual of an exact solve, and the worst relative error of a rough one.
_EXACT, _ROUGH = 1e-12, 1e-2
#: Used for gamma 1, so that the system is not singular for a chain that almost never ends.
_ALMOST_ONE = 1 - 1e-14
#: In `Chain.columns`, fewer expected visits to a state than this count as none.
_NEGLIGIBLE = 1e-12
#: The most columns, and the most numbers, in one block of the inverse.
_BLOCK_COLUMNS, _BLOCK_SIZE = 128, 16_000_000


class Chain:
    """Solves `(I - gamma P) x = b` by the cheapest method that suits the chain.

    A small chain is factored densely. A large one is solved by its power series if it mixes fast,
    or else by sparse LU if the factors stay sparse, or else by BiCGSTAB.

    At gamma 1 a sum stops at the first `closed` state, which counts once, so that all are finite.

    Args:
        step: P, as (states, states). A row sums to the probability that the episode continues.
            A NumPy array is factored densely, whatever its size.
        gamma: The discount, up to 1.

    Attributes:
        closed: At gamma 1, which states are in a class that is never left; otherwise none.
    """

    def __init__(self, step: sparse.csr_array | np.ndarray, gamma: float) -> None:
        self.states, self._gamma = step.shape[0], gamma
        self._dense = self.states <= SMALL or isinstance(step, np.ndarray)
        self.closed = np.zeros(self.states, bool)
        if gamma == 1:
            step = sparse.csr_array(step)
            self.closed = closed_states(step)
            step = scale_rows(step, ~self.closed)
        self._step = min(gamma, _ALMOST_ONE) * step
        self._tries_series = True

    @cached_property
    def durations(self) -> np.ndarray:
        """The expected discounted number of steps from each state."""
        return self.rough_values(np.ones(self.states))

    @cached_property
    def too_long(self) -> np.ndarray:
        """The states from which, at gamma 1, episodes may last longer than `MAX_DURATION`."""
        if self._gamma < 1:
            return self.closed
        return reaches(self._step, ~(np.abs(self.durations) < MAX_DURATION))

    @cached_property
    def endless(self) -> np.ndarray:
        """The states from which, at gamma 1, an episode may never end."""
        if self._gamma < 1:
            return self.closed
        return reaches(self._step, self.closed) | self.too_long

    @property
    def solve_cost(self) -> float:
        """About how many multiplications one solve takes."""
        if self._dense:
            return self.states**2
        return self._sparse.size if self._sparse else 100 * (self._step.nnz + 10 * self.states)

    @property
    def columns_cost(self) -> float:
        """About how many multiplications `columns` takes; quick dense ones count half."""
        return self.states * (self._sparse.size if self._sparse else self.states**2 / 2)

    @property
    def can_invert(self) -> bool:
        """Whether the columns of the inverse of I - gamma P are affordable, from `columns`."""
        return self._dense or self._sparse is not None or self.states <= MAX_DENSE_STATES

    def values(self, rewards: np.ndarray) -> np.ndarray:
        """The discounted sum of `rewards` from each state, for a vector or for columns."""
        return self._solve(rewards, _EXACT)

    def rough_values(self, rewards: np.ndarray) -> np.ndarray:
        """`values` to a few digits, which is enough for random draws."""
        # A residual adds up over the horizon, so a longer horizon needs a smaller one.
        return self._solve(rewards, max(_ROUGH * (1 - self._gamma), 1e-5))

    def occupancy(self, starts: sparse.csr_array | np.ndarray) -> np.ndarray:
        """The discounted visits to each state, from each row of start weights."""
        starts = starts if isinstance(starts, np.ndarray) else starts.toarray()
        return self._solve(starts.T, _EXACT, transposed=True).T

    def columns(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The inverse of `I - gamma P`, a block of columns at a time.

        Yields:
            Some states; the discounted visits to each of them from every state, as (all states,
            these states); and which rows of that are not zero. Each block overwrites the last.
        """
        if self._sparse is None:
            inverse = lapack.dgetri(*self._factors, lwork=64 * self.states)[0].T
            yield np.arange(self.states), inverse, np.ones(self.states, bool)
            return
        width = max(1, min(_BLOCK_COLUMNS, _BLOCK_SIZE // self.states))
        visits = np.zeros((self.states, width))
        for first in range(0, self.states, width):
            states = self._sparse.order[first : first + width]
            visits[states, np.arange(len(states))] = 1.0
            filled = np.zeros(self.states, bool)
            filled[states] = True
            self._sparse.solve(visits, filled, negligible=_NEGLIGIBLE)
            yield states, visits, filled
            visits[filled] = 0.0

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Dense LU of the transpose, which needs no pivoting, so impossible visits stay at 0."""
        system = -(self._step if isinstance(self._step, np.ndarray) else self._step.toarray())
        system.flat[:: self.states + 1] += 1
        return lapack.dgetrf(system.T, overwrite_a=True)[:2]

    @cached_property
    def _sparse(self) -> SparseLU | None:
        return None if self._dense else exact_factors(self._step)

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self._step.T.tocsr()

    @cached_property
    def _forward(self) -> IterativeSolver:
        return IterativeSolver(self._step)

    @cached_property
    def _backward(self) -> IterativeSolver:
        return IterativeSolver(self._transposed)

    def _solve(self, right: np.ndarray, tolerance: float, transposed: bool = False) -> np.ndarray:
        if self._dense:
            return lapack.dgetrs(*self._factors, right, trans=int(not transposed))[0]
        columns = np.array(right.reshape(self.states, -1), dtype=float, order="C")
        if self._tries_series:
            step = self._transposed if transposed else self._step
            if (values := power_series(step, columns, tolerance)) is not None:
                return values.reshape(right.shape)
            self._tries_series = False
        if self._sparse:
            self._sparse.solve(columns, np.asarray(columns.any(axis=1)), transposed=transposed)
        else:
            iteration = self._backward if transposed else self._forward
            for column in columns.T:
                column[:] = iteration.solve(column, tolerance)
        return columns.reshape(right.shape)
