"""Sparse LU factors of `I - step`, where `step` is the discounted matrix of a Markov chain.

SuperLU computes the factors. The substitution is done here, because SuperLU's own cannot skip zero
rows, and most rows are zero when a block of the inverse is wanted.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.compiled import compiled_in_place, compiled_sums
from rlci.methods.tabular.graphs import classes, entry_rows
from rlci.methods.tabular.sweeps import SparseRows


class _Substitution(NamedTuple):
    """Forward and back substitution, as steps `x[row] = scale * (x[row] + entries @ x)`."""

    rows: np.ndarray
    scales: np.ndarray
    entries: SparseRows


@dataclass(frozen=True, eq=False)
class SparseLU:
    """The LU factors of each communicating class of a chain.

    Classes form an acyclic graph, so the transitions between them need no factoring.

    Attributes:
        labels: Each state's class. A class leads only to classes with lower labels.
        across: The transitions between classes.
        position: Each state's position in the order of elimination within its class.
        lower, upper, pivots: L without its diagonal of ones, U without its diagonal, and U's
            diagonal.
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
        self,
        right: np.ndarray,
        filled: np.ndarray,
        *,
        transposed: bool = False,
        negligible: float = 0.0,
    ) -> None:
        """Overwrite `right` (states, columns) with the solution; `filled` marks its nonzero rows.

        A row with no entry above `negligible` is set to zero, which saves all later work on it.
        """
        substitution = self._backward if transposed else self._forward
        nonzero = np.empty(len(right) + 1, np.int64)
        _substitute(
            substitution.rows,
            substitution.scales,
            *substitution.entries,
            negligible,
            filled,
            right,
            nonzero,
        )

    @cached_property
    def _forward(self) -> _Substitution:
        scales = np.ones(len(self.pivots)), 1 / self.pivots
        return self._substitution(self.labels, self.across - self.lower, -self.upper, scales)

    @cached_property
    def _backward(self) -> _Substitution:
        scales = 1 / self.pivots, np.ones(len(self.pivots))
        return self._substitution(-self.labels, (self.across - self.upper).T, -self.lower.T, scales)

    def _substitution(
        self,
        labels: np.ndarray,
        down: sparse.csr_array,
        up: sparse.csr_array,
        scales: tuple[np.ndarray, np.ndarray],
    ) -> _Substitution:
        """The steps, class by class: down its lower triangular factor, then up its upper one."""
        states = len(labels)
        rank = np.append(self.position, 2 * states - self.position)
        order = np.lexsort((rank, np.tile(labels, 2)))
        entries = sparse.vstack([down.tocsr(), up.tocsr()], format="csr")[order]
        return _Substitution(order % states, np.concatenate(scales)[order], SparseRows.of(entries))


@compiled_sums
def _substitute(
    rows: np.ndarray,
    scales: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    negligible: float,
    filled: np.ndarray,
    values: np.ndarray,
    nonzero: np.ndarray,
) -> None:
    """Run a `_Substitution` on `values`. `nonzero` is scratch for the entries that matter."""
    columns = values.shape[1]
    for step in range(len(rows)):
        row, count = rows[step], 0
        for entry in range(starts[step], starts[step + 1]):
            nonzero[count] = entry
            count += filled[targets[entry]]
        if not (count or filled[row]):
            continue
        # Taking four entries at a time loads and stores the row a quarter as often.
        for first in range(0, count - 3, 4):
            a, b, c, d = nonzero[first], nonzero[first + 1], nonzero[first + 2], nonzero[first + 3]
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
            weight, source = weights[nonzero[last]], targets[nonzero[last]]
            for column in range(columns):
                values[row, column] += weight * values[source, column]
        large, scale = 0, scales[step]
        for column in range(columns):
            values[row, column] *= scale
            large += abs(values[row, column]) > negligible
        filled[row] = large > 0
        for column in range(0 if large else columns):
            values[row, column] = 0.0


#: The most multiplications that banded elimination may take, per squared number of states and in
#: all. A planar grid needs about states^2 of them, and a well-mixed chain about states^3 / 7.
_MAX_WORK_PER_SQUARE, _MAX_WORK = 20, 5e10
#: A *hub* has this many times the mean number of neighbours, like a start to which every failure
#: returns. Hubs widen the band, but cost little when they are eliminated last.
_HUB_DEGREE = 10


def exact_factors(step: sparse.csr_array) -> SparseLU | None:
    """The exact factors, or None if they would fill in or do not fit in memory."""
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
            rank, lower, upper = _superlu(within, has_hubs)
        except (MemoryError, RuntimeError):  # SuperLU raises the latter if an allocation fails.
            return None
        at, tree = np.argsort(rank), np.full((4, len(members)), -1)
        both_ways = (within + within.T).tocsr()[at]
        _postorder(both_ways.indptr.astype(np.int64), rank[both_ways.indices], *tree)
        pivots[members], position[members] = upper.diagonal()[rank], tree[-1][rank]
        lower, upper = (_off_diagonal(each, members[at], len(labels)) for each in (lower, upper))
    return SparseLU(labels, step - inside, position, lower, upper, pivots)


def incomplete_factors(step: sparse.csr_array) -> SparseLU:
    """Factors without any fill-in. They are exact along corridors, where iteration is slow."""
    labels, inside = _split(step)
    position, pivots = _band(inside)[0], 1 - inside.diagonal()
    distance = position[entry_rows(inside)] - position[inside.indices]
    lower, upper = -_only(inside, distance > 0), -_only(inside, distance < 0)
    _reduce_pivots(np.argsort(position), *SparseRows.of(lower.multiply(upper.T).tocsr()), pivots)
    lower.data /= pivots[lower.indices]
    return SparseLU(labels, step - inside, position, lower, upper, pivots)


def _split(step: sparse.csr_array) -> tuple[np.ndarray, sparse.csr_array]:
    """Each state's class, and the transitions within classes."""
    labels, rows = classes(step), entry_rows(step)
    # SciPy numbers the classes from the last one reached, but does not promise to.
    if (labels[rows] < labels[step.indices]).any():
        labels[:] = 0
    return labels, _only(step, labels[rows] == labels[step.indices])


def _band(step: sparse.csr_array) -> tuple[np.ndarray, float, bool]:
    """An order that keeps neighbours close (reverse Cuthill-McKee), to judge the cost of factoring.

    Returns:
        Each state's position, the multiplications of elimination in that order, and whether the
        chain has hubs.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    both_ways = (step + step.T).tocsr()
    degree = np.diff(both_ways.indptr)
    is_hub = degree > _HUB_DEGREE * degree.sum() / max(np.count_nonzero(degree), 1)
    rest = _only(both_ways, ~is_hub[entry_rows(both_ways)] & ~is_hub[both_ways.indices])
    position = np.argsort(reverse_cuthill_mckee(rest, symmetric_mode=True))
    first = position.copy()
    np.minimum.at(first, entry_rows(rest), position[rest.indices])
    return position, np.square(position - first + is_hub.sum(), dtype=float).sum(), is_hub.any()


def _superlu(
    step: sparse.csr_array, has_hubs: bool
) -> tuple[np.ndarray, sparse.csc_array, sparse.csc_array]:
    """Each state's position, and L and U in that order. Diagonal dominance needs no pivoting."""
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
    """`factor` without its diagonal, in a matrix of `size` in which its index i is `states[i]`."""
    entries = factor.tocoo()
    kept = (entries.row != entries.col) & (entries.data != 0)
    where = states[entries.row[kept]], states[entries.col[kept]]
    return sparse.csr_array((entries.data[kept], where), shape=(size, size))


def _only(matrix: sparse.csr_array, entries: np.ndarray) -> sparse.csr_array:
    """`matrix` with only the stored entries that the booleans `entries` mark."""
    where = (index[entries].astype(np.int32) for index in (entry_rows(matrix), matrix.indices))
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
    """Fill `position` with a postorder of the elimination tree, which Liu's algorithm builds.

    That order has the same factors, but finishes one region of the chain before the next, so that
    substitution stays in the cache. `parent`, `root` and `size` are scratch, and all start as -1.
    """
    nodes = len(parent)
    for node in range(nodes):
        size[node] = 1
        for entry in range(starts[node], starts[node + 1]):
            below = np.int64(neighbours[entry])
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
    round_trips: np.ndarray,
    pivots: np.ndarray,
) -> None:
    """Subtract from each pivot the round trips through the states that are eliminated before it."""
    for state in order:
        for entry in range(starts[state], starts[state + 1]):
            pivots[state] -= round_trips[entry] / pivots[earlier[entry]]
