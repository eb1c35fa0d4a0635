"""Which states can lead to which."""

import numpy as np
from scipy import sparse

#: A chance of ending below this is the rounding error of probabilities that sum to 1.
_ROUNDING = 1e-12


def may_end(transitions: sparse.csr_array) -> np.ndarray:
    """Whether each row leaves a chance of ending the episode."""
    return transitions @ np.ones(transitions.shape[1]) < 1 - _ROUNDING


def link_rows(matrix: sparse.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def scale_rows(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    """`matrix` with each row times its factor, and no stored zeros."""
    scaled = matrix.copy()
    scaled.data *= factors[link_rows(matrix)]
    scaled.eliminate_zeros()
    return scaled


def classes(step: sparse.csr_array) -> np.ndarray:
    """A label for each state, shared by the states that can all reach each other."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(step, connection="strong")[1]


def closed_states(step: sparse.csr_array) -> np.ndarray:
    """The states of the classes that a chain neither leaves nor ends in."""
    labels, is_open = classes(step), np.zeros(step.shape[0], bool)
    sources = labels[link_rows(step)]
    is_open[sources[sources != labels[step.indices]]] = True
    is_open[labels[may_end(step)]] = True
    return ~is_open[labels]


def steps_to(step: sparse.csr_array, goals: np.ndarray) -> np.ndarray:
    """The fewest steps from each state to one of `goals`; infinite if none can be reached."""
    from scipy.sparse.csgraph import dijkstra

    if not goals.any():
        return np.full(len(goals), np.inf)
    backward = step.T.tocsr()
    # Older versions of SciPy take no other type of index here.
    backward.indices, backward.indptr = (
        i.astype(np.int32) for i in (backward.indices, backward.indptr)
    )
    return dijkstra(backward, indices=np.flatnonzero(goals), unweighted=True, min_only=True)


def reaches(step: sparse.csr_array, goals: np.ndarray) -> np.ndarray:
    """Whether each state has some chance of reaching one of `goals`."""
    return np.isfinite(steps_to(step, goals))
