"""All that is kept of a GLM's rows, in memory that does not grow with their number.

A row is one observation (x, y), and the stream is all rows in their order of arrival. Two things
are kept: sums of the rows' linearized scores, and a weighted sample of whole ("held") rows.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.compiled import compiled_sums
from rlci.core.stateful import Stateful
from rlci.methods.regression.fit import (
    GAUSSIAN,
    POISSON,
    InverseInformation,
    RegressionFit,
    ScoreSums,
    WeightedRows,
    maximize,
    mean_and_variance,
    means_and_variances,
)

#: Leverages only set sampling chances, so estimating them from a few random projections will do.
_PROJECTIONS = 8
#: Rows that are scaled and multiplied at once stay in the processor's cache.
_ROWS_PER_SLICE = 1024


def sampling_sizes(block: WeightedRows, inverse: InverseInformation) -> np.ndarray:
    """Each row's size for the priority sample, which is large if the row may sway the fit.

    It adds, each relative to its mean: a constant; how unusual the row's x is; its leverage; and
    its share of the sandwich variance.
    """
    root = inverse.root
    if len(root) > _PROJECTIONS:
        root = root @ block.generator(1).standard_normal((len(root), _PROJECTIONS))
    leverages = (block.rows @ root) ** 2 @ np.ones(root.shape[1])
    shares = (leverages, leverages * block.variances, leverages * block.residuals**2)
    return sum((share / (share.mean() or 1) for share in shares), np.ones(len(leverages)))


@compiled_sums
def centre_rows(X: np.ndarray, centre: np.ndarray, rows: np.ndarray) -> None:
    """Fill `rows` with `X - centre`, after a column of ones if they have room for it."""
    skipped = rows.shape[1] - X.shape[1]
    for t in range(len(X)):
        rows[t, 0] = 1.0
        rest = rows[t, skipped:]
        for k in range(X.shape[1]):
            rest[k] = X[t, k] - centre[k]


@compiled_sums
def add_scores(
    rows: np.ndarray, residuals: np.ndarray, first: int, length: int, segment_scores: np.ndarray
) -> None:
    """Add each row's score to its segment of `length` rows. The rows start at position `first`."""
    for t in range(len(rows)):
        total, residual = segment_scores[(first + t) // length], residuals[t]
        for k in range(rows.shape[1]):
            total[k] += residual * rows[t, k]


@compiled_sums
def _score_slice(
    family: int,
    rows: np.ndarray,
    responses: np.ndarray,
    first: int,
    expansion_point: np.ndarray,
    ceiling: float,
    found: np.ndarray,
    scaled: np.ndarray,
    score: np.ndarray,
) -> None:
    """Linearize a slice of the rows, from row `first`, and add their scores to `score`.

    `found` gets each row's predictor, residual and variance. `scaled` gets the rows times the root
    of the variance and times the residual, whose Gram matrices are the information and the meat.
    """
    for slot in range(scaled.shape[1]):
        t, predictor = first + slot, 0.0
        for k in range(len(expansion_point)):
            predictor += rows[t, k] * expansion_point[k]
        # The bound keeps every exponential finite, which numba's `fastmath` assumes.
        bounded = predictor if family == GAUSSIAN else min(max(predictor, -300.0), ceiling)
        mean, variance = mean_and_variance(family, bounded)
        residual, root = responses[t] - mean, variance**0.5
        found[0, t], found[1, t], found[2, t] = predictor, residual, variance
        for k in range(len(expansion_point)):
            scaled[0, slot, k] = root * rows[t, k]
        for k in range(len(expansion_point)):
            scaled[1, slot, k] = residual * rows[t, k]
        for k in range(len(expansion_point)):
            score[k] += scaled[1, slot, k]


def calibrate_score(
    family: int, fit: RegressionFit, moments: np.ndarray, summed: int
) -> tuple[ScoreSums, np.ndarray]:
    """The sums of `fit` with a more accurate score, and the part of each residual that it explains.

    Rows sorted by y are linearized far from the final fit, so the sample must correct a lot. Most
    of that correction is linear in 1, y and the predictor, whose totals over the first `summed`
    rows are known exactly from `moments`. This is the regression estimator of survey sampling.
    """
    held, coefficients = fit.held, fit.coefficients
    predictors = held.rows @ coefficients
    in_sums = held.summed_residuals(predictors)
    remainders = held.responses - means_and_variances(family, predictors)[0] - in_sums
    features = np.column_stack([np.ones(len(remainders)), held.responses, predictors, in_sums])
    totals = [*moments[:2], coefficients @ moments[2:], fit.sums.score_at(coefficients)]
    roots = np.sqrt(held.weights * (held.weights - 1))
    slopes = np.linalg.lstsq(features * roots[:, None], remainders * roots, rcond=1e-8)[0]
    explained = np.where(held.positions < summed, features @ slopes, 0.0)
    shift = slopes @ np.array(totals) - (held.weights * explained) @ held.rows
    return dataclasses.replace(fit.sums, score=fit.sums.score + shift), explained


@dataclass(eq=False)
class PrioritySample(Stateful, kind="row_sample"):
    """A weighted sample of whole rows, by priority sampling (Duffield, Lund and Thorup).

    A row's priority is its size divided by a uniform random number, and the rows above `threshold`
    are kept. Weighing each by `max(1, threshold / size)` makes every weighted sum unbiased.

    Attributes:
        columns: The arrays of a `WeightedRows`, with the sizes in place of the weights.
        priorities: The rows' priorities.
        count: How many rows of these arrays are in use.
        threshold: The highest priority of any row that was dropped.
    """

    columns: tuple[np.ndarray, ...]
    priorities: np.ndarray
    count: int = 0
    threshold: float = 0.0

    @classmethod
    def empty(cls, capacity: int, width: int) -> "PrioritySample":
        """A sample with room for `capacity` rows."""
        blank = WeightedRows.outside_sums(np.zeros((capacity, width)), np.zeros(capacity), 0)
        return cls(tuple(map(np.zeros_like, blank)), np.zeros(capacity))

    def offer(self, block: WeightedRows, sizes: np.ndarray) -> None:
        """Sample from `block`, which has at most a quarter as many rows as the capacity."""
        priorities = sizes / (1 - block.generator(0).random(len(sizes)))
        capacity = len(self.priorities)
        if self.count + np.count_nonzero(priorities > self.threshold) > capacity:
            kept, self.threshold = self._highest(capacity * 3 // 4)
            for column in (*self.columns, self.priorities):
                column[: len(kept)] = column.take(kept, axis=0)
            self.count = len(kept)
        chosen = np.flatnonzero(priorities > self.threshold)
        added = (*block._replace(weights=sizes).part(chosen), priorities[chosen])
        for column, new in zip((*self.columns, self.priorities), added, strict=True):
            column[self.count : self.count + len(chosen)] = new
        self.count += len(chosen)

    def held(self, max_rows: int | None = None) -> WeightedRows:
        """The sample with its weights, or a smaller priority sample of `max_rows` rows."""
        held = WeightedRows._make(each[: self.count] for each in self.columns)
        threshold = self.threshold
        if max_rows is not None and max_rows < self.count:
            kept, threshold = self._highest(max_rows)
            held = held.part(kept)
        return held._replace(weights=np.maximum(1, threshold / held.weights))

    def _highest(self, count: int) -> tuple[np.ndarray, float]:
        priorities = self.priorities[: self.count]
        threshold = float(np.partition(priorities, -count - 1)[-count - 1])
        return np.flatnonzero(priorities > threshold), threshold


#: Rows this far apart are the reference for how alike neighbouring rows are.
_FAR = 8


@dataclass(frozen=True, eq=False)
class RowOrder(Stateful, kind="row_order"):
    """Whether the rows so far are sorted by their response y.

    Attributes:
        rose: Whether y has ever risen from one row to the next.
        fell: Whether it has ever fallen.
        last: The latest y.
        jumps: While the rows are sorted, each column's summed squared differences between
            neighbouring rows, and between rows `_FAR` apart.
    """

    rose: bool = False
    fell: bool = False
    last: float = np.nan
    jumps: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))

    def after(self, rows: np.ndarray, responses: np.ndarray) -> "RowOrder":
        """The order once these rows have come."""
        if (self.rose and self.fell) or not len(rows):
            return self
        changes = np.diff(responses, prepend=self.last)
        rose, fell = self.rose or bool((changes > 0).any()), self.fell or bool((changes < 0).any())
        if rose and fell:
            return RowOrder(True, True)
        early = rows[:-_FAR]
        jumps = [((rows[lag:][: len(early)] - early) ** 2).sum(axis=0) for lag in (1, _FAR)]
        return RowOrder(rose, fell, float(responses[-1]), self.jumps + np.array(jumps))

    @property
    def is_sorted(self) -> bool:
        """Whether the responses change, and only one way."""
        return self.rose != self.fell

    def has_alike_neighbours(self, rows: int) -> bool:
        """Whether some column persists from row to row, which sorting by y alone does not cause.

        For independent rows the two sums in `jumps` are equal, up to a relative standard error of
        about `1 / sqrt(rows)`. Four of those are allowed, and 10% for the effect of the sorting.
        """
        near, far = self.jumps
        return bool((far > (1.1 + 4 / rows**0.5) * near).any())


#: The most rows that are kept whole. Up to here the fit is the batch fit itself.
CAPACITY = 2**15
#: Rows are summed in blocks at fixed places, so that no result depends on how they were batched.
BLOCK = 2**13
#: Scores are summed over at most this many segments, which fixes a width to within about 2%.
MAX_SEGMENTS = 2**12
#: The expansion point is refitted once its distance from the fit adds this share to a variance.
_STALE = 0.01
#: Between refits the rows must grow by this factor, so that a drifting stream costs few of them.
_GROWTH = 1.05


class RegressionRows(NamedTuple):
    """Rows of a regression, in the order in which they came, without an intercept's column."""

    X: np.ndarray
    y: np.ndarray


class StreamStatistics(Stateful, kind="glm_summary"):
    """Score sums over all rows, linearized near the current fit, and a sample of whole rows.

    The sums alone are Luo and Song's renewable estimator. It fails where the early rows are unlike
    the later ones, as when they are sorted or a column is rarely set. The sample corrects that
    error, and measures how much of it is left.

    Args:
        family: `GAUSSIAN`, `LOGISTIC` or `POISSON`.
        intercept: Whether to add a first column of ones.
        width: The number of coefficients.
        first_pass: The statistics of an earlier pass over the same rows. Its fit is then the
            expansion point for all of them.

    Attributes:
        count: The rows so far.
        summed: How many of them are in `sums`. The others are `waiting` for a full block.
        centre: What is subtracted from each column, so that one far from zero loses no digits.
        segment_scores: The scores summed over consecutive segments, for measuring dependence.
        largest: The largest response.
        score_since_fit: The score of the rows that came after the expansion point was fitted.
        next_fit: The count of rows before which that point is not fitted again.
        moments: The sums of x times 1, times y and times each column, for `calibrate_score`. They
            are kept up only while the rows are sorted by y.
    """

    _saved = (
        "family",
        "intercept",
        "count",
        "summed",
        "waiting",
        "centre",
        "sums",
        "sample",
        "segment_scores",
        "order",
        "largest",
        "score_since_fit",
        "next_fit",
        "moments",
    )

    def __init__(
        self, family: int, intercept: bool, width: int, first_pass: "StreamStatistics | None" = None
    ) -> None:
        self.family, self.intercept = family, intercept
        self.count = self.summed = self.next_fit = 0
        self.waiting: list[tuple[np.ndarray, np.ndarray]] = []
        self.centre: np.ndarray | None = None
        self.sample: PrioritySample | None = None
        self.sums, self.order = ScoreSums.empty(width), RowOrder()
        self.segment_scores, self.score_since_fit = np.zeros((0, width)), np.zeros(width)
        self.largest, self.moments = 0.0, np.zeros((width + 2, width))
        if first_pass:
            self.sums.expansion_point = first_pass.fit()[0].coefficients
            self.next_fit = first_pass.count + 1
            self.centre, self.largest = first_pass.centre, first_pass.largest

    def add(self, new: RegressionRows) -> None:
        """Take in more rows."""
        X, y = new
        while len(y) >= (missing := max(CAPACITY, self.summed + BLOCK) - self.count):
            self.waiting.append((X[:missing], y[:missing]))
            self.count += missing
            self._sum_waiting()
            X, y = X[missing:], y[missing:]
        if len(y):
            self.waiting.append((X.copy(), y.copy()))
            self.count += len(y)
            # Joining pieces of like size keeps them few, at little cost for each row.
            while len(self.waiting) > 1 and len(self.waiting[-2][1]) < 2 * len(self.waiting[-1][1]):
                self.waiting[-2:] = [_joined(self.waiting[-2:])]

    def fit(
        self, tolerance: float = 1e-6, max_rows: int | None = None
    ) -> tuple[RegressionFit, np.ndarray]:
        """The fit to all rows, using at most `max_rows` of the sample, and the columns' centre."""
        held, centre = self.sample.held(max_rows) if self.sample else None, self.centre
        if self.waiting:
            X, y = _joined(self.waiting)
            centre = self._centre_of(X)
            waiting = WeightedRows.outside_sums(self._design(X, centre), y, self.summed)
            held = held.joined(waiting) if held else waiting
        assert held is not None and centre is not None
        fit = maximize(self.family, self.intercept, self.sums, held, tolerance)
        if self.family != GAUSSIAN and self.summed and self.present_order().is_sorted:
            sums, explained = calibrate_score(self.family, fit, self.moments, self.summed)
            better = maximize(self.family, self.intercept, sums, fit.held, tolerance)
            if better.has_converged:
                fit = better._replace(explained=explained)
        return fit, centre

    def present_order(self) -> RowOrder:
        """The order of all rows, the waiting ones included."""
        return self.order.after(*_joined(self.waiting)) if self.waiting else self.order

    def scores_over_time(self, fit: RegressionFit, residuals: np.ndarray) -> np.ndarray:
        """The scores summed over segments, corrected to the held rows' final `residuals`."""
        held, length = fit.held, _segment_length(self.count)
        count, changes = math.ceil(self.count / length), held.weights * (residuals - held.residuals)
        scores = grouping(changes, held.positions // length, count) @ held.rows
        return scores + self._regrouped(length)[:count] if self.summed else scores

    def _regrouped(self, length: int) -> np.ndarray:
        """`segment_scores`, summed over segments of `length` rows."""
        factor, width = length // _segment_length(self.summed), self.segment_scores.shape[1]
        longer = self.segment_scores.reshape(-1, factor, width).sum(axis=1)
        return np.pad(longer, ((0, MAX_SEGMENTS - len(longer)), (0, 0)))

    def _centre_of(self, X: np.ndarray) -> np.ndarray:
        if self.centre is not None:
            return self.centre
        # A median keeps a constant column exactly zero, and ignores outliers.
        spaced = X[:: max(1, len(X) // 256)]
        return np.median(spaced, axis=0) if self.intercept else np.zeros(X.shape[1])

    def _design(self, X: np.ndarray, centre: np.ndarray) -> np.ndarray:
        rows = np.empty((len(X), len(self.score_since_fit)))
        centre_rows(X, centre, rows)
        return rows

    def _sum_waiting(self) -> None:
        X, y = _joined(self.waiting)
        self.centre = self._centre_of(X)
        self.order, self.largest = self.order.after(X, y), max(self.largest, float(y.max()))
        if self.sample is None:
            self._refit()
            self.sample = PrioritySample.empty(CAPACITY, len(self.score_since_fit))
        for first in range(0, len(y), BLOCK):
            rows = self._design(X[first : first + BLOCK], self.centre)
            block, sums = self._linearize(rows, y[first : first + BLOCK])
            inverse = InverseInformation(self.sums.information + sums.information)
            if self._is_stale(block, sums, inverse) and self._refit():
                block, sums = self._linearize(rows, block.responses)
                inverse = InverseInformation(self.sums.information + sums.information)
                self.score_since_fit = -sums.score  # The fit already includes this block.
            self._sum_block(block, sums, inverse)
        self.waiting = []

    def _refit(self) -> bool:
        """Move the expansion point to the current fit, if that is due, and say whether it was."""
        if self.count < self.next_fit:
            return False
        point = self.fit(tolerance=0.05)[0].coefficients
        self.sums.score, self.sums.expansion_point = self.sums.score_at(point), point
        self.next_fit = math.ceil(self.count * _GROWTH)
        return True

    def _linearize(self, rows: np.ndarray, responses: np.ndarray) -> tuple[WeightedRows, ScoreSums]:
        """A block's rows with their linearized scores, and their sums."""
        # On rows unlike the earlier ones, a Poisson fit can give rates that swamp the sums.
        ceiling = math.log(self.largest or 1) + 1 if self.family == POISSON else 1e300
        sums, found = ScoreSums.empty(rows.shape[1]), np.empty((3, len(rows)))
        point, scaled = self.sums.expansion_point, np.empty((2, _ROWS_PER_SLICE, rows.shape[1]))
        for at in range(0, len(rows), _ROWS_PER_SLICE):
            _score_slice(
                self.family, rows, responses, at, point, ceiling, found, scaled, sums.score
            )
            sums.information += scaled[0].T @ scaled[0]
            sums.meat += scaled[1].T @ scaled[1]
        block = WeightedRows.outside_sums(rows, responses, self.summed)
        return block._replace(predictors=found[0], residuals=found[1], variances=found[2]), sums

    def _is_stale(self, block: WeightedRows, sums: ScoreSums, inverse: InverseInformation) -> bool:
        """Whether the fit has moved so far from the expansion point that a refit is worthwhile."""
        step = inverse.root @ ((self.score_since_fit + sums.score) @ inverse.root)
        shifts = block.variances * (block.rows @ step)
        noise = block.residuals @ block.residuals
        return bool(shifts @ shifts * self.count / CAPACITY > _STALE * noise)

    def _sum_block(self, block: WeightedRows, sums: ScoreSums, inverse: InverseInformation) -> None:
        assert self.sample is not None
        self.sums.score = self.sums.score + sums.score
        self.sums.information += sums.information
        self.sums.meat += sums.meat
        self.score_since_fit = self.score_since_fit + sums.score
        if not (self.order.rose and self.order.fell):
            factors = np.column_stack([block.weights, block.responses, block.rows])
            self.moments += factors.T @ block.rows
        length = _segment_length(self.summed + BLOCK)
        if length > _segment_length(self.summed) or not self.summed:
            self.segment_scores = self._regrouped(length)
        add_scores(block.rows, block.residuals, self.summed, length, self.segment_scores)
        self.sample.offer(block, sampling_sizes(block, inverse))
        self.summed += BLOCK


def grouping(weights: np.ndarray, groups: np.ndarray, count: int) -> sparse.csc_array:
    """The matrix that sums rows, times their `weights`, within each of `count` `groups`."""
    return sparse.csc_array((weights, groups, np.arange(len(groups) + 1)), (count, len(groups)))


def _segment_length(rows: int) -> int:
    """The rows in a segment: the smallest power of two that makes at most `MAX_SEGMENTS`."""
    return 1 << (max(rows - 1, 0) // MAX_SEGMENTS).bit_length()


def _joined(pieces: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    if len(pieces) == 1:
        return pieces[0]
    return np.concatenate([X for X, _ in pieces]), np.concatenate([y for _, y in pieces])
