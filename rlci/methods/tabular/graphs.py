"""Reachability in a Markov chain. `matrix` is always its sparse matrix of transitions.

A row may sum to less than 1; the rest is the probability that the episode ends.
"""

import numpy as np
from scipy import sparse

#: A probability of ending below this is only the rounding error of a row that sums to 1.
_ROUNDING = 1e-12


def may_end(matrix: sparse.csr_array) -> np.ndarray:
    """Whether each row leaves some probability of ending the episode."""
    return matrix @ np.ones(matrix.shape[1]) < 1 - _ROUNDING


def entry_rows(matrix: sparse.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def scale_rows(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    """`matrix` with each row multiplied by its factor, and without stored zeros."""
    scaled = matrix.copy()
    scaled.data *= factors[entry_rows(matrix)]
    scaled.eliminate_zeros()
    return scaled


def classes(matrix: sparse.csr_array) -> np.ndarray:
    """A label for each state's communicating class: the states that can all reach each other."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(matrix, connection="strong")[1]


def closed_states(matrix: sparse.csr_array) -> np.ndarray:
    """Which states are in a closed class: one that the chain never leaves, and never ends in."""
    labels, is_open = classes(matrix), np.zeros(matrix.shape[0], bool)
    sources = labels[entry_rows(matrix)]
    is_open[sources[sources != labels[matrix.indices]]] = True
    is_open[labels[may_end(matrix)]] = True
    return ~is_open[labels]


def steps_to(matrix: sparse.csr_array, goals: np.ndarray) -> np.ndarray:
    """The fewest steps from each state to one that `goals` marks; infinite if none is reachable."""
    from scipy.sparse.csgraph import dijkstra

    if not goals.any():
        return np.full(len(goals), np.inf)
    backward = matrix.T.tocsr()
    # Older versions of SciPy accept only 32-bit indices here.
    backward.indices, backward.indptr = (
        i.astype(np.int32) for i in (backward.indices, backward.indptr)
    )
    return dijkstra(backward, indices=np.flatnonzero(goals), unweighted=True, min_only=True)


def reaches(matrix: sparse.csr_array, goals: np.ndarray) -> np.ndarray:
    """Whether each state has a positive probability of reaching one that `goals` marks."""
    return np.isfinite(steps_to(matrix, goals))
