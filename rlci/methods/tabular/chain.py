"""Discounted sums along the Markov chain of one policy: solving (I - gamma P) x = b."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from rlci.core.compiled import compiled_in_place, compiled_sums
from rlci.methods.tabular.graphs import classes, closed_states, link_rows, reaches, scale_rows
from rlci.methods.tabular.sweeps import SparseRows


class _Program(NamedTuple):
    """Substitution as a list of steps: `x[row] = scale * (x[row] + links @ x)`."""

    rows: np.ndarray
    scales: np.ndarray
    links: SparseRows


@dataclass(frozen=True, eq=False)
class SparseLU:
    """The LU factors of each class of a chain; the links between classes need none.

    Attributes:
        labels: Each state's class. Classes lead only to those with lower labels.
        across: The steps between classes.
        position: Each state's turn within its class.
        lower, upper, pivots: L without its diagonal of ones, U without its diagonal, and that.
    """

    labels: np.ndarray
    across: sparse.csr_array
    position: np.ndarray
    lower: sparse.csr_array
    upper: sparse.csr_array
    pivots: np.ndarray

    @property
    def size(self) -> int:
        """The multiplications in one solve."""
        return self.lower.nnz + self.upper.nnz + self.across.nnz + len(self.labels)

    @cached_property
    def order(self) -> np.ndarray:
        """The states in the order of elimination, in which neighbours are mostly close."""
        return np.lexsort((self.position, self.labels))

    def solve(
        self, right: np.ndarray, filled: np.ndarray, *, transposed: bool = False, least: float = 0.0
    ) -> None:
        """Overwrite `right` (states, columns) with the solution; `filled` marks its nonzero rows.

        Rows that are nowhere larger than `least` become zero, which spares all work on them.
        """
        program = self._backward if transposed else self._forward
        live = np.empty(len(right) + 1, np.int64)
        _substitute(program.rows, program.scales, *program.links, least, filled, right, live)

    @cached_property
    def _forward(self) -> _Program:
        scales = np.ones(len(self.pivots)), 1 / self.pivots
        return self._program(self.labels, self.across - self.lower, -self.upper, scales)

    @cached_property
    def _backward(self) -> _Program:
        scales = 1 / self.pivots, np.ones(len(self.pivots))
        return self._program(-self.labels, (self.across - self.upper).T, -self.lower.T, scales)

    def _program(
        self,
        labels: np.ndarray,
        down: sparse.csr_array,
        up: sparse.csr_array,
        scales: tuple[np.ndarray, np.ndarray],
    ) -> _Program:
        """Class by class: down its lower factor, then up its upper one."""
        states = len(labels)
        turn = np.append(self.position, 2 * states - self.position)
        order = np.lexsort((turn, np.tile(labels, 2)))
        links = sparse.vstack([down.tocsr(), up.tocsr()], format="csr")[order]
        return _Program(order % states, np.concatenate(scales)[order], SparseRows.of(links))


@compiled_sums
def _substitute(
    rows: np.ndarray,
    scales: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    least: float,
    filled: np.ndarray,
    values: np.ndarray,
    live: np.ndarray,
) -> None:
    columns = values.shape[1]
    for step in range(len(rows)):
        row, count = rows[step], 0
        for link in range(starts[step], starts[step + 1]):
            live[count] = link
            count += filled[targets[link]]
        if not (count or filled[row]):
            continue
        # Four links at a time load and store the row a quarter as often.
        for first in range(0, count - 3, 4):
            a, b, c, d = live[first], live[first + 1], live[first + 2], live[first + 3]
            wa, wb, wc, wd = weights[a], weights[b], weights[c], weights[d]
            a, b, c, d = targets[a], targets[b], targets[c], targets[d]
            for column in range(columns):
                values[row, column] += (
                    wa * values[a, column]
                    + wb * values[b, column]
                    + wc * values[c, column]
                    + wd * values[d, column]
                )
        for last in range(count - count % 4, count):
            weight, source = weights[live[last]], targets[live[last]]
            for column in range(columns):
                values[row, column] += weight * values[source, column]
        large, scale = 0, scales[step]
        for column in range(columns):
            values[row, column] *= scale
            large += abs(values[row, column]) > least
        filled[row] = large > 0
        for column in range(0 if large else columns):
            values[row, column] = 0.0


#: The banded work allowed: a plane's is about states^2, and a well-mixed chain's states^3 / 7.
_MAX_WORK_PER_SQUARE, _MAX_WORK = 20, 5e10
#: States with this many times the mean number of links, such as a start that every fall returns
#: to, joint_margin a band but cost little when they are eliminated last.
_HUB_LINKS = 10


def exact_factors(step: sparse.csr_array) -> SparseLU | None:
    """The factors, or None if they would fill in or do not fit in memory."""
    labels, inside = _split(step)
    _, work, has_hubs = _band(inside)
    if work > min(_MAX_WORK_PER_SQUARE * len(labels) ** 2, _MAX_WORK):
        return None
    # A state that is a class by itself has nothing to eliminate.
    members = np.flatnonzero(np.bincount(labels)[labels] > 1)
    pivots, position = 1 - inside.diagonal(), np.zeros(len(labels), np.int64)
    lower = upper = sparse.csr_array(step.shape)
    if len(members):
        within = inside[members][:, members]
        try:
            turn, lower, upper = _superlu(within, has_hubs)
        except (MemoryError, RuntimeError):  # SuperLU's way to say that an allocation failed
            return None
        at, tree = np.argsort(turn), np.full((4, len(members)), -1)
        both_ways = (within + within.T).tocsr()[at]
        _postorder(both_ways.indptr.astype(np.int64), turn[both_ways.indices], *tree)
        pivots[members], position[members] = upper.diagonal()[turn], tree[-1][turn]
        lower, upper = (_off_diagonal(each, members[at], len(labels)) for each in (lower, upper))
    return SparseLU(labels, step - inside, position, lower, upper, pivots)


def rough_factors(step: sparse.csr_array) -> SparseLU:
    """SparseLU that leave out all fill. They are exact along corridors, where iteration is slow."""
    labels, inside = _split(step)
    position, pivots = _band(inside)[0], 1 - inside.diagonal()
    lead = position[link_rows(inside)] - position[inside.indices]
    lower, upper = -_only(inside, lead > 0), -_only(inside, lead < 0)
    _reduce_pivots(np.argsort(position), *SparseRows.of(lower.multiply(upper.T).tocsr()), pivots)
    lower.data /= pivots[lower.indices]
    return SparseLU(labels, step - inside, position, lower, upper, pivots)


def _split(step: sparse.csr_array) -> tuple[np.ndarray, sparse.csr_array]:
    """Each state's class, and the steps within classes."""
    labels, rows = classes(step), link_rows(step)
    # SciPy numbers the classes from the last one reached, but does not promise to.
    if (labels[rows] < labels[step.indices]).any():
        labels[:] = 0
    return labels, _only(step, labels[rows] == labels[step.indices])


def _band(step: sparse.csr_array) -> tuple[np.ndarray, float, bool]:
    """Positions that keep linked states close, the work of that order, and if there are hubs."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    both_ways = (step + step.T).tocsr()
    degree = np.diff(both_ways.indptr)
    is_hub = degree > _HUB_LINKS * degree.sum() / max(np.count_nonzero(degree), 1)
    rest = _only(both_ways, ~is_hub[link_rows(both_ways)] & ~is_hub[both_ways.indices])
    position = np.argsort(reverse_cuthill_mckee(rest, symmetric_mode=True))
    first = position.copy()
    np.minimum.at(first, link_rows(rest), position[rest.indices])
    return position, np.square(position - first + is_hub.sum(), dtype=float).sum(), is_hub.any()


def _superlu(
    step: sparse.csr_array, has_hubs: bool
) -> tuple[np.ndarray, sparse.csc_array, sparse.csc_array]:
    """Each state's turn, and L and U in that order. Diagonal dominance makes pivoting needless."""
    from scipy.sparse.linalg import splu

    factors = splu(
        (sparse.eye_array(step.shape[0]) - step).tocsc(),
        permc_spec="COLAMD" if has_hubs else "MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return factors.perm_c.copy(), factors.L, factors.U


def _off_diagonal(factor: sparse.csc_array, states: np.ndarray, size: int) -> sparse.csr_array:
    entries = factor.tocoo()
    kept = (entries.row != entries.col) & (entries.data != 0)
    where = states[entries.row[kept]], states[entries.col[kept]]
    return sparse.csr_array((entries.data[kept], where), shape=(size, size))


def _only(matrix: sparse.csr_array, entries: np.ndarray) -> sparse.csr_array:
    where = (index[entries].astype(np.int32) for index in (link_rows(matrix), matrix.indices))
    return sparse.csr_array((matrix.data[entries], tuple(where)), shape=matrix.shape)


@compiled_in_place
def _postorder(
    starts: np.ndarray,
    neighbours: np.ndarray,
    parent: np.ndarray,
    root: np.ndarray,
    size: np.ndarray,
    position: np.ndarray,
) -> None:
    """An order with the same factors that finishes each region in turn, and so stays in the cache.

    It is a postorder of the elimination tree, which Liu's algorithm builds. All start as -1.
    """
    nodes = len(parent)
    for node in range(nodes):
        size[node] = 1
        for link in range(starts[node], starts[node + 1]):
            below = np.int64(neighbours[link])
            while 0 <= below < node:
                above, root[below] = root[below], node
                if above < 0:
                    parent[below] = node
                    size[node] += size[below]
                below = above
    # From the top down, each subtree takes the last places that are still free under its parent.
    free, last = root, nodes
    for node in range(nodes - 1, -1, -1):
        if parent[node] < 0:
            position[node], last = last - 1, last - size[node]
        else:
            position[node] = free[parent[node]] - 1
            free[parent[node]] -= size[node]
        free[node] = position[node]


@compiled_in_place
def _reduce_pivots(
    order: np.ndarray,
    starts: np.ndarray,
    earlier: np.ndarray,
    trips: np.ndarray,
    pivots: np.ndarray,
) -> None:
    """Take from each pivot the round trips to the states eliminated before."""
    for state in order:
        for link in range(starts[state], starts[state + 1]):
            pivots[state] -= trips[link] / pivots[earlier[link]]


if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_ITERATIONS = 60
#: The restarts of one solve, and the multiplications of all of a chain's hard ones: about a minute.
_MAX_RESTARTS, _MAX_ITERATION_WORK = 50, 2e10


class Unsolvable(ArithmeticError, ValueError):
    """A model cannot be solved in reasonable time."""


class IterativeSolver:
    """BiCGSTAB, which suits well-mixed chains, and from its first failure with rough factors."""

    def __init__(self, step: sparse.csr_array) -> None:
        self._step, self._system = step, sparse.eye_array(step.shape[0], format="csr") - step
        self._is_hard, self._work = False, 0

    def solve(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        """The solution for one vector, to a residual of about `tolerance` times its size."""
        from scipy.sparse.linalg import bicgstab

        values, residual, size = np.zeros(len(right)), right, np.abs(right).max()
        for _ in range(_MAX_RESTARTS):
            error = np.abs(residual).max()
            if error <= 10 * tolerance * size + 1e-14 * np.abs(values).max():
                return values
            if self._work > _MAX_ITERATION_WORK:
                break
            helper = self._preconditioner if self._is_hard else None
            with np.errstate(all="ignore"):
                change, failed = bicgstab(
                    self._system,
                    residual / error,
                    rtol=max(tolerance * size / error, 1e-10),
                    maxiter=_ITERATIONS,
                    M=helper,
                )
                is_better = np.abs(residual - error * (self._system @ change)).max() < error
            if not is_better and helper is not None:
                # The method broke down. Plain steps with the rough factors cannot, and move it on.
                change = np.zeros(len(right))
                for _ in range(_ITERATIONS):
                    change += helper @ (residual / error - self._system @ change)
            if is_better or helper is not None:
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

        factors = rough_factors(self._step)

        def solve(right: np.ndarray) -> np.ndarray:
            column = right.reshape(-1, 1).copy()
            factors.solve(column, np.ones(len(column), bool))
            self._work += 2 * factors.size
            return column

        return LinearOperator(self._system.shape, solve, dtype=float)


#: Up to this many states, dense algebra is quickest.
SMALL = 800
#: Up to this many states, a chain whose factors fill in is inverted when many rows are wanted.
MAX_DENSE_STATES = 5_000
#: An episode this long on average leaves too few digits in its values, and counts as endless.
MAX_DURATION = 1e10

#: It stands for gamma 1, and keeps a chain that all but never ends from being singular.
_ALMOST_ONE = 1 - 1e-14
#: A chance of ever reaching a state that counts as none.
_NEGLIGIBLE = 1e-12
_BLOCK_COLUMNS, _BLOCK_SIZE = 128, 16_000_000


def selector(policy: np.ndarray) -> sparse.csr_array:
    """The (states, pairs) matrix that averages each state's pairs under `policy`."""
    pairs = np.flatnonzero(policy)
    where = (pairs // policy.shape[1], pairs)
    return sparse.csr_array((policy.ravel()[pairs], where), shape=(len(policy), policy.size))


class Chain:
    """Solves with `I - gamma P`: by dense factors, by sparse ones, or else by iteration.

    At gamma 1 the sums stop at the first `closed` state, which counts once, so all are finite.

    Attributes:
        closed: The states of the classes that are never left, at gamma 1.
    """

    def __init__(
        self, step: sparse.csr_array | np.ndarray, gamma: float, *, dense: bool = False
    ) -> None:
        self.states, self._gamma = step.shape[0], gamma
        self.closed = np.zeros(self.states, bool)
        if gamma == 1:
            step = sparse.csr_array(step)
            self.closed = closed_states(step)
            step = scale_rows(step, ~self.closed)
        self._step = min(gamma, _ALMOST_ONE) * step
        self._dense = dense or self.states <= SMALL or isinstance(step, np.ndarray)
        self._sparse = None if self._dense else exact_factors(self._step)

    @cached_property
    def durations(self) -> np.ndarray:
        """The discounted number of steps from each state."""
        return self.rough_values(np.ones(self.states))

    @cached_property
    def stuck(self) -> np.ndarray:
        """The states from which, at gamma 1, episodes may last too long to compute with."""
        if self._gamma < 1:
            return self.closed
        return reaches(self._step, ~(np.abs(self.durations) < MAX_DURATION))

    @cached_property
    def endless(self) -> np.ndarray:
        """The states from which, at gamma 1, an episode may never end."""
        return reaches(self._step, self.closed) | self.stuck if self._gamma == 1 else self.closed

    @property
    def solve_cost(self) -> float:
        """About how many multiplications one solve takes."""
        if self._dense:
            return self.states**2
        return self._sparse.size if self._sparse else 100 * (self._step.nnz + 10 * self.states)

    @property
    def columns_cost(self) -> float:
        """About how many multiplications `columns` takes; dense ones count less, being quicker."""
        return self.states * (self._sparse.size if self._sparse else self.states**2 / 2)

    @property
    def has_columns(self) -> bool:
        """Whether `columns` can be used."""
        return self._dense or self._sparse is not None or self.states <= MAX_DENSE_STATES

    def values(self, rewards: np.ndarray) -> np.ndarray:
        """The discounted sum of `rewards` from each state, for a vector or for columns."""
        return self._solve(rewards, 1e-13)

    def rough_values(self, rewards: np.ndarray) -> np.ndarray:
        """`values` to a few digits, which is enough for random draws."""
        return self._solve(rewards, 1e-6)

    def occupancy(self, starts: sparse.csr_array) -> np.ndarray:
        """The discounted visits to each state, from each row of start weights."""
        return self._solve(starts.toarray().T, 1e-13, transposed=True).T

    def columns(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The inverse in blocks: some states, the visits to them from all, and its nonzero rows.

        Each block overwrites the last.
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
            self._sparse.solve(visits, filled, least=_NEGLIGIBLE)
            yield states, visits, filled
            visits[filled] = 0.0

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """LU of the transpose, which needs no pivoting, so that what cannot happen stays 0."""
        system = -(self._step if isinstance(self._step, np.ndarray) else self._step.toarray())
        system.flat[:: self.states + 1] += 1
        return lapack.dgetrf(system.T, overwrite_a=True)[:2]

    @cached_property
    def _forward(self) -> IterativeSolver:
        return IterativeSolver(self._step)

    @cached_property
    def _backward(self) -> IterativeSolver:
        return IterativeSolver(self._step.T.tocsr())

    def _solve(self, right: np.ndarray, tolerance: float, transposed: bool = False) -> np.ndarray:
        if self._dense:
            return lapack.dgetrs(*self._factors, right, trans=int(not transposed))[0]
        columns = np.array(right.reshape(self.states, -1), dtype=float, order="C")
        if self._sparse:
            self._sparse.solve(columns, np.asarray(columns.any(axis=1)), transposed=transposed)
        else:
            iteration = self._backward if transposed else self._forward
            for column in columns.T:
                column[:] = iteration.solve(column, tolerance)
        return columns.reshape(right.shape)
