"""The estimates and statuses of a path, and the intervals and tests that follow from them.

A *path* is the sequence of values that a learner's tracked entries take during training. The
methods P_K, L_m and OBM are defined in `normalizers`, and the statuses in `rlci.core.results`. Here
`sparse` means that an entry was updated too seldom, and `unsettled` that it still drifts, or
has frozen because its step size fell too fast.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rlci.core.archive import Stateful
from rlci.core.compiled import compiled
from rlci.core.notes import Note
from rlci.core.quantiles import level_of_each, student_quantile
from rlci.core.results import (
    OK,
    SPARSE,
    STATUS_DTYPE,
    UNSETTLED,
    UNVERIFIED,
    UNVISITED,
    Interval,
    JointTest,
)
from rlci.methods.hotelling import check_null, hotelling_test
from rlci.methods.path.chunks import Chunk
from rlci.methods.path.normalizers import Spread, critical_value, parse_method

#: Statuses are judged from the path's means over at most this many equal blocks of steps.
MAX_BLOCKS = 64
#: An entry is `sparse` unless its mean changes between at least this many neighbouring blocks.
MIN_MOVES = 16
#: An entry is `unsettled` if the lag-one autocorrelation of its block means is above both
#: MAX_CORRELATION and 1 - MIN_DICKEY_FULLER / blocks.
MAX_CORRELATION = 0.5
#: Dickey and Fuller's statistic is blocks * (1 - correlation); 2% of random walks reach this value.
MIN_DICKEY_FULLER = 18.0
#: It is also `unsettled` if a linear trend has a t statistic above this, which chance gives about
#: once in 1,000.
MAX_TREND = 3.5
#: An entry has frozen if its increments shrink by more than this factor from the second fifth of
#: the run to the last. The theory needs steps that fall more slowly than 1 / t, which gives 3.1.
MAX_SLOWDOWN = 5.0
#: The bounds are infinite below this many steps, and for the method P_K also below K + 2 steps.
MIN_STEPS = 10
#: An entry is `sparse` below this many steps, and for the method P_K also below 5 K steps.
AMPLE_STEPS = 50

_OK_CODE, _SPARSE_CODE, _UNSETTLED_CODE = range(3)
_STATUSES = np.array([OK, SPARSE, UNSETTLED], STATUS_DTYPE)
_FROZEN = Note(
    "The path has frozen: its changes from step to step shrank faster than the method allows, as "
    "under an exponential, stepwise or cosine learning rate. The interval may be far too narrow.",
    UNSETTLED,
    "Let the learning rate fall slowly, like t ** -0.55, while you track the values.",
)


@dataclass(eq=False)
class BlockMeans(Stateful, kind="block_means"):
    """The sums of a path over at most `MAX_BLOCKS` equal blocks, merged in pairs as it grows.

    Attributes:
        sums: The sums of the values, with shape (blocks, entries).
        n: The steps so far.
        block_length: The steps in a block.
        checks_freezing: Whether to keep `increments`.
        increments: The sums of the absolute changes from step to step. Blocks that an earlier
            release filled have zeros, and so show no freezing.
        latest: The values at the last step, for the next increment.
    """

    sums: np.ndarray
    n: int = 0
    block_length: int = 1
    checks_freezing: bool = True
    increments: np.ndarray | None = None
    latest: np.ndarray | None = None

    def absorb(self, chunk: Chunk, total: np.ndarray | None) -> None:
        """Extend the path by `chunk`; `total` is its sum of `value - origin`, if already known."""
        end = self.n + chunk.length
        while end > MAX_BLOCKS * self.block_length:
            for sums in (self.sums, self.increments):
                if self.n and sums is not None:
                    sums[: MAX_BLOCKS // 2] = sums[0::2] + sums[1::2]
                    sums[MAX_BLOCKS // 2 :] = 0
            self.block_length *= 2
        first = self.n // self.block_length
        inner = range((first + 1) * self.block_length - self.n, chunk.length, self.block_length)
        edges = np.array([0, *inner, chunk.length])
        pieces = chunk.piece_sums(edges) if inner or total is None else total[None].copy()
        _add_pieces(self.sums[first:], pieces, chunk.origin, edges)
        if self.checks_freezing:
            if self.increments is None or self.latest is None:
                self.increments, self.latest = np.zeros(self.sums.shape), chunk.origin.copy()
            chunk.add_increments(self.increments[first:], self.latest, edges)
        self.n = end

    def since(self, start: int) -> np.ndarray:
        """Return the means of the complete blocks after step `start`, as (blocks, entries)."""
        first = -(-start // self.block_length)
        return self.sums[first : self.n // self.block_length] / self.block_length

    def frozen(self, earlier_steps: int) -> np.ndarray | None:
        """Return which entries have frozen, in a run with `earlier_steps` before the blocks."""
        fifth, blocks = (earlier_steps + self.n) // 5, self.n // self.block_length
        first = -(-max(0, fifth - earlier_steps) // self.block_length)
        count = (blocks - first) // 4
        if self.increments is None or blocks < MAX_BLOCKS // 2:
            return None
        return _has_frozen(self.increments[first:][:count], self.increments[:blocks][-count:])


@compiled
def _add_pieces(
    sums: np.ndarray, pieces: np.ndarray, origin: np.ndarray, edges: np.ndarray
) -> None:
    for piece in range(len(pieces)):
        length = edges[piece + 1] - edges[piece]
        for entry in range(len(origin)):
            sums[piece, entry] += pieces[piece, entry] + length * origin[entry]


@compiled
def _has_frozen(early: np.ndarray, late: np.ndarray) -> np.ndarray:
    """Whether most `early` blocks moved over `MAX_SLOWDOWN` times as far as the mean `late` one.

    Asking this of most blocks, and not of their mean, keeps a few large jumps from deciding.
    """
    frozen = np.empty(early.shape[1], np.bool_)
    for entry in range(len(frozen)):
        limit, above = MAX_SLOWDOWN * late[:, entry].mean(), 0
        for block in range(len(early)):
            above += early[block, entry] > limit
        frozen[entry] = 2 * above > len(early)
    return frozen


@compiled
def _mixing_status(means: np.ndarray) -> np.ndarray:
    """Each entry's code: `sparse` if it hardly moves, and `unsettled` if it does not mix."""
    blocks, entries = means.shape
    codes = np.full(entries, _SPARSE_CODE)
    time_squares = blocks * (blocks**2 - 1) / 12
    for entry in range(entries):
        centre, moves = 0.0, 0
        for block in range(1, blocks):
            centre += (means[block, entry] - means[0, entry]) / blocks
            step = means[block, entry] - means[block - 1, entry]
            moves += abs(step) > 1e-14 * abs(means[block, entry])
        if moves < MIN_MOVES:
            continue
        squares, lagged, trend, previous = 0.0, 0.0, 0.0, 0.0
        for block in range(blocks):
            deviation = means[block, entry] - means[0, entry] - centre
            squares += deviation**2
            lagged += deviation * previous
            trend += deviation * (block - (blocks - 1) / 2)
            previous = deviation
        correlation = lagged / squares
        explained = trend**2 / time_squares
        # Autocorrelation inflates the variance of the trend by this factor, as in an AR(1) series.
        inflation = max(1.0, (1 + correlation) / (1 - correlation))
        drifts = explained * (blocks - 2) > MAX_TREND**2 * inflation * (squares - explained)
        mixed = correlation <= max(MAX_CORRELATION, 1 - MIN_DICKEY_FULLER / blocks)
        codes[entry] = _OK_CODE if mixed and not drifts else _UNSETTLED_CODE
    return codes


@dataclass(frozen=True, eq=False)
class PathEstimate(Stateful, kind="reading"):
    """A path method's result for each entry, before a confidence level is chosen.

    Attributes:
        method: The method's name.
        n: The number of steps after the warm-up.
        estimate: The path's mean over those steps.
        scale: The half-width divided by the critical value; infinite where it is not known.
        status: Each entry's status.
        components: As in `Spread`, if the method has them and they were kept.
        block_means: What the statuses were judged from, if they were kept.
        replicates: The bootstrap's number of perturbed recursions, and 0 for other methods.
        frozen: Which entries have frozen, if that was checked.
    """

    method: str
    n: int
    estimate: np.ndarray
    scale: np.ndarray
    status: np.ndarray
    components: np.ndarray | None = None
    block_means: np.ndarray | None = None
    replicates: int = 0
    frozen: np.ndarray | None = None

    @classmethod
    def empty(cls, method: str, entries: int, *, warming_up: bool) -> "PathEstimate":
        """Return the result for a path with no step past its warm-up."""
        status = np.full(entries, SPARSE if warming_up else UNVISITED, STATUS_DTYPE)
        return cls(method, 0, np.full(entries, np.nan), np.full(entries, np.inf), status)

    @classmethod
    def of_path(
        cls,
        method: str,
        n: int,
        spread: Spread,
        block_means: np.ndarray,
        replicates: int = 0,
        frozen: np.ndarray | None = None,
    ) -> "PathEstimate":
        """Return the result for `n` steps, with statuses from their number and block means."""
        family, order = parse_method(method)
        terms = order if family == "P" else 0
        # A value that never moved may be stuck, so it gets infinite bounds and not a zero width.
        usable = (spread.scale > 0) & (spread.scale < np.inf) & (n >= max(MIN_STEPS, terms + 2))
        status = _STATUSES[_mixing_status(np.ascontiguousarray(block_means))]
        if frozen is not None:
            status[frozen] = UNSETTLED
        status[~usable | (n < max(AMPLE_STEPS, 5 * terms))] = SPARSE
        mean, scale, components = spread
        scale = np.where(usable, scale, np.inf)
        return cls(method, n, mean, scale, status, components, block_means, replicates, frozen)

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Interval:
        """Return flat intervals. `simultaneous` ones hold all together, by Bonferroni's bound."""
        each = level_of_each(level, max(1, np.isfinite(self.scale).sum()), bool(simultaneous))
        if self.replicates:
            half_width = student_quantile(self.replicates - 1, each) * self.scale
        else:
            half_width = critical_value(self.method, each) * self.scale
        centre = np.where(np.isfinite(half_width), self.estimate, 0.0)
        low, high = centre - half_width, centre + half_width
        has_frozen = self.frozen is not None and UNSETTLED in self.status[self.frozen]
        return Interval(
            self.estimate,
            low,
            high,
            self.status,
            level,
            self.method,
            self.n,
            notes=(_FROZEN,) if has_frozen else (),
            half_width=half_width,
        )

    def unverified(self) -> "PathEstimate":
        """Return a copy for a path that the theory does not cover: finite intervals are flagged."""
        status = np.where(self.scale < np.inf, UNVERIFIED, self.status)
        return dataclasses.replace(self, status=status.astype(STATUS_DTYPE))

    def compact(self) -> "PathEstimate":
        """Return a copy without the arrays that only combinations and joint tests need."""
        return dataclasses.replace(self, components=None, block_means=None)

    def select(self, entries: np.ndarray) -> "PathEstimate":
        """Return the result for some of the entries."""
        return dataclasses.replace(
            self,
            estimate=self.estimate[entries],
            scale=self.scale[entries],
            status=self.status[entries],
            components=None if self.components is None else self.components[entries],
            block_means=None if self.block_means is None else self.block_means[:, entries],
            frozen=None if self.frozen is None else self.frozen[entries],
        )

    def combine(self, weights: np.ndarray | sparse.csr_array) -> "PathEstimate":
        """Return the result for `weights @ path`, for a dense or sparse (rows, entries) matrix."""
        if self.n == 0:
            return PathEstimate.empty(
                self.method, weights.shape[0], warming_up=SPARSE in self.status
            )
        if self.components is None or self.block_means is None:
            raise ValueError(
                f"{self.method} cannot combine entries after the fact; name the combination in "
                "`targets` before training, or use a P_K method such as P5"
            )
        components = weights @ self.components
        spread = Spread(weights @ self.estimate, np.sqrt((components**2).mean(axis=1)), components)
        block_means = (weights @ self.block_means.T).T
        frozen = None if self.frozen is None else abs(weights) @ self.frozen.astype(float) > 0
        combined = PathEstimate.of_path(
            self.method, self.n, spread, block_means, self.replicates, frozen
        )
        combined.status[abs(weights) @ (self.status == SPARSE).astype(float) > 0] = SPARSE
        combined.scale[abs(weights) @ (self.scale == np.inf).astype(float) > 0] = np.inf
        return combined.unverified() if UNVERIFIED in self.status else combined

    def joint_test(self, null: ArrayLike) -> JointTest:
        """Test that the entries equal `null`. P_K's K projections estimate their covariance."""
        family, terms = parse_method(self.method)
        entries = len(self.estimate)
        if family != "P" or entries > terms:
            raise ValueError(
                f"the joint test needs a method P<K> with K at least the number of targets "
                f"({entries}), not {self.method}; track fewer targets or raise K"
            )
        null = check_null(null, entries)
        if self.components is None or not np.isfinite(self.scale).all():
            raise ValueError("too little data for a joint test: every target must have moved")
        standardized = self.components / self.scale[:, None]
        correlation = standardized @ standardized.T / terms
        return hotelling_test((self.estimate - null) / self.scale, correlation, terms, self.status)
