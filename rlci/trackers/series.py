"""The polynomial-series normalizer P_K."""

import numpy as np

from rlci.compiled import compiled
from rlci.trackers.chunks import Chunk, Moments
from rlci.trackers.legendre import restriction
from rlci.trackers.normalizers import Normalizer, Spread


class Series(Normalizer, kind="series"):
    """P_K: `D^2 = mean over k = 1..K of (T^-1/2 sum_t (Y_t - mean Y) f_k(t / T))^2`.

    The f_k are the orthonormal shifted Legendre polynomials (Li, Liang and Zhang, "Online P_K
    Implementation"). Moments are kept in that basis and re-expanded as the window grows, because
    the paper's monomial sums cancel badly.
    """

    _saved = ("n", "origin", "of_path", "of_one")

    def __init__(self, order: int, origin: np.ndarray) -> None:
        self.n = 0
        self.origin = origin.copy()
        self.of_path = np.zeros((len(origin), order + 1))
        self.of_one = np.zeros(order + 1)

    def summarize(self, chunk: Chunk) -> Moments:
        """The chunk's moments in its own basis."""
        return chunk.moments(len(self.of_one) - 1)

    def absorb(self, chunk: Chunk, summary: Moments) -> None:
        """Carry the window's moments and the chunk's to the basis of their union."""
        self.n += chunk.length
        self.of_path, self.of_one = _merge(
            self.of_path, self.of_one, *summary, chunk.origin - self.origin, chunk.length / self.n
        )

    def spread(self) -> Spread:
        """The mean, and the K projections as components."""
        mean = self.of_path[:, 0] / self.n
        norms = np.sqrt(2 * np.arange(1, len(self.of_one)) + 1) / self.n
        components = (self.of_path[:, 1:] - mean[:, None] * self.of_one[1:]) * norms
        return Spread(self.origin + mean, np.sqrt((components**2).mean(axis=1)), components)


@compiled
def _merge(
    old: np.ndarray,
    old_one: np.ndarray,
    new: np.ndarray,
    new_one: np.ndarray,
    shift: np.ndarray,
    new_share: float,
) -> tuple[np.ndarray, np.ndarray]:
    order = len(old_one) - 1
    from_old = restriction(order, 1.0 - new_share, -new_share)
    from_new = restriction(order, new_share, 1.0 - new_share)
    merged, from_chunk = np.dot(old, from_old), np.dot(new, from_new)
    merged_one, chunk_one = np.dot(old_one, from_old), np.dot(new_one, from_new)
    for entry in range(len(old)):
        for k in range(order + 1):
            merged[entry, k] += from_chunk[entry, k] + shift[entry] * chunk_one[k]
    for k in range(order + 1):
        merged_one[k] += chunk_one[k]
    return merged, merged_one
