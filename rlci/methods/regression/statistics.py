"""All that is kept of a GLM's rows, in memory that does not grow with their number.

Rows sorted by y hide the fit until the last of them. But a mean is nearly linear in its predictor,
and the sum of a linear mean follows from the moments, so the sample need only estimate the rest.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.archive import Stateful
from rlci.core.compiled import compiled_sums
from rlci.methods.regression.families import (
    GAUSSIAN,
    POISSON,
    mean_and_variance,
    means_and_variances,
)
from rlci.methods.regression.newton import Curvature, Fit, Sums, maximize
from rlci.methods.regression.sample import Held, Sample

#: Leverages only rank rows, so this many random projections of a row will do.
_PROJECTIONS = 8
#: Rows that are scaled and multiplied at once stay in the processor's cache.
_ROWS_PER_SLICE = 1024


def expand(family: int, block: Held, anchor: np.ndarray, ceiling: float) -> tuple[Held, Sums]:
    """`block` as it enters the sums, and its sums about `anchor`; predictors stop at `ceiling`."""
    rows, sums = block.rows, Sums.empty(len(anchor))
    sums.anchor, found = anchor, np.empty((3, len(rows)))
    scaled = np.empty((2, _ROWS_PER_SLICE, len(anchor)))
    for first in range(0, len(rows), _ROWS_PER_SLICE):
        _score(family, rows, block.responses, first, anchor, ceiling, found, scaled, sums.score)
        sums.information += scaled[0].T @ scaled[0]
        sums.meat += scaled[1].T @ scaled[1]
    return block._replace(predictors=found[0], residuals=found[1], variances=found[2]), sums


def row_sizes(block: Held, curvature: Curvature) -> np.ndarray:
    """How much each row may come to matter, by where it lies and by its share of each sum."""
    root = curvature.root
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
    rows: np.ndarray, residuals: np.ndarray, first: int, length: int, stretches: np.ndarray
) -> None:
    """Add each row's score to its stretch of `length` rows; they start at position `first`."""
    for t in range(len(rows)):
        total, residual = stretches[(first + t) // length], residuals[t]
        for k in range(rows.shape[1]):
            total[k] += residual * rows[t, k]


@compiled_sums
def _score(
    family: int,
    rows: np.ndarray,
    responses: np.ndarray,
    first: int,
    anchor: np.ndarray,
    ceiling: float,
    found: np.ndarray,
    scaled: np.ndarray,
    score: np.ndarray,
) -> None:
    for slot in range(scaled.shape[1]):
        t, predictor = first + slot, 0.0
        for k in range(len(anchor)):
            predictor += rows[t, k] * anchor[k]
        # The bound keeps every exponential finite, as this way of compiling requires.
        bounded = predictor if family == GAUSSIAN else min(max(predictor, -300.0), ceiling)
        mean, variance = mean_and_variance(family, bounded)
        residual, root = responses[t] - mean, variance**0.5
        found[0, t], found[1, t], found[2, t] = predictor, residual, variance
        for k in range(len(anchor)):
            scaled[0, slot, k] = root * rows[t, k]
        for k in range(len(anchor)):
            scaled[1, slot, k] = residual * rows[t, k]
        for k in range(len(anchor)):
            score[k] += scaled[1, slot, k]


def moments_of(block: Held) -> np.ndarray:
    """The sums of x times 1, times y and times each column, one to a row."""
    return np.column_stack([block.weights, block.responses, block.rows]).T @ block.rows


def calibrated(family: int, fit: Fit, moments: np.ndarray, summed: int) -> tuple[Sums, np.ndarray]:
    """The sums of `fit` with a better score, and the part of each residual that this explains.

    The `moments` are those of the first `summed` rows. This is the regression estimator of surveys.
    """
    held, coefficients = fit.held, fit.coefficients
    predictors = held.rows @ coefficients
    in_sums = held.summed_residuals(predictors)
    missed = held.responses - means_and_variances(family, predictors)[0] - in_sums
    features = np.column_stack([np.ones(len(missed)), held.responses, predictors, in_sums])
    totals = [*moments[:2], coefficients @ moments[2:], fit.sums.score_at(coefficients)]
    roots = np.sqrt(held.weights * (held.weights - 1))
    slopes = np.linalg.lstsq(features * roots[:, None], missed * roots, rcond=1e-8)[0]
    explained = features @ slopes * (held.positions < summed)
    shift = slopes @ np.array(totals) - (held.weights * explained) @ held.rows
    return dataclasses.replace(fit.sums, score=fit.sums.score + shift), explained


_FAR = 8


@dataclass(frozen=True, eq=False)
class Order(Stateful, kind="row_order"):
    """Whether the responses ever rose and ever fell; until both, how the columns move.

    Attributes:
        jumps: Each column's summed squared differences between neighbours, and `_FAR` rows apart.
    """

    rose: bool = False
    fell: bool = False
    last: float = np.nan
    jumps: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))

    def after(self, rows: np.ndarray, responses: np.ndarray) -> "Order":
        """The order once these rows have come."""
        if (self.rose and self.fell) or not len(rows):
            return self
        changes = np.diff(responses, prepend=self.last)
        rose, fell = self.rose or bool((changes > 0).any()), self.fell or bool((changes < 0).any())
        if rose and fell:
            return Order(True, True)
        early = rows[:-_FAR]
        jumps = [((rows[lag:][: len(early)] - early) ** 2).sum(axis=0) for lag in (1, _FAR)]
        return Order(rose, fell, float(responses[-1]), self.jumps + np.array(jumps))

    @property
    def is_sorted(self) -> bool:
        """Whether the responses change, and only one way."""
        return self.rose != self.fell

    def has_alike_neighbours(self, rows: int) -> bool:
        """Whether some column persists from row to row, which sorting by y alone does not cause."""
        near, far = self.jumps
        return bool((far > (1.1 + 4 / rows**0.5) * near).any())


#: The most rows that are kept whole. Up to here the fit is the batch fit itself.
CAPACITY = 2**15
#: Rows are summed in blocks at fixed places, so that no result depends on how they were batched.
BLOCK = 2**13
#: Scores are summed over at most this many stretches, which fixes a width to within about 2%.
STRETCHES = 2**12
#: The anchor is fitted again once its distance from the fit adds this share to a variance.
_STALE = 0.01
#: It waits for the rows to grow by this factor, so that drift costs few fits.
_GROWTH = 1.05


class Rows(NamedTuple):
    """Rows of a regression, in the order in which they came, without an intercept's column."""

    X: np.ndarray
    y: np.ndarray


class Summary(Stateful, kind="glm_summary"):
    """Sums over all rows about an anchor that follows the fit, and a sample of whole rows.

    The sums alone are Luo and Song's renewable estimate, which fails where early rows mislead, as
    when they are sorted or a column is rare. The sample mends that, and measures what is left.

    Args:
        family: A number from `families`.
        intercept: Whether to add a first column of ones.
        width: The number of coefficients.
        guide: A summary of the same rows, whose fit is the anchor until they have all come again.

    Attributes:
        count, summed: All rows so far, and those that no longer wait.
        centre: What is taken off each column, which keeps the digits of one far from zero.
        stretches: The scores, each at its anchor, summed over stretches of `_length(summed)` rows.
        largest: The largest response.
        pull: The score that has come since the anchor was last fitted.
        moments: What `calibrated` needs, kept up while the rows may be sorted by y.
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
        "stretches",
        "order",
        "largest",
        "pull",
        "next_fit",
        "moments",
    )

    def __init__(
        self, family: int, intercept: bool, width: int, guide: "Summary | None" = None
    ) -> None:
        self.family, self.intercept = family, intercept
        self.count = self.summed = self.next_fit = 0
        self.waiting: list[tuple[np.ndarray, np.ndarray]] = []
        self.centre: np.ndarray | None = None
        self.sample: Sample | None = None
        self.sums, self.order = Sums.empty(width), Order()
        self.stretches, self.pull = np.zeros((0, width)), np.zeros(width)
        self.largest, self.moments = 0.0, np.zeros((width + 2, width))
        if guide:
            self.sums.anchor, self.next_fit = guide.fit()[0].coefficients, guide.count + 1
            self.centre, self.largest = guide.centre, guide.largest

    def add(self, new: Rows) -> None:
        """Take in more rows."""
        X, y = new
        while len(y) >= (room := max(CAPACITY, self.summed + BLOCK) - self.count):
            self.waiting.append((X[:room], y[:room]))
            self.count += room
            self._sum_waiting()
            X, y = X[room:], y[room:]
        if len(y):
            self.waiting.append((X.copy(), y.copy()))
            self.count += len(y)
            # Joining pieces of like size keeps them few, at little cost for each row.
            while len(self.waiting) > 1 and len(self.waiting[-2][1]) < 2 * len(self.waiting[-1][1]):
                self.waiting[-2:] = [_joined(self.waiting[-2:])]

    def fit(self, tolerance: float = 1e-6, most: int | None = None) -> tuple[Fit, np.ndarray]:
        """The fit to all rows, from at `most` so many of the sample, and its columns' centre."""
        held, centre = self.sample.held(most) if self.sample else None, self.centre
        if self.waiting:
            X, y = _joined(self.waiting)
            centre = self._centre_of(X)
            waiting = Held.unsummed(self._design(X, centre), y, self.summed)
            held = held.joined(waiting) if held else waiting
        assert held is not None and centre is not None
        fit = maximize(self.family, self.intercept, self.sums, held, tolerance)
        if self.family != GAUSSIAN and self.summed and self.present_order().is_sorted:
            sums, explained = calibrated(self.family, fit, self.moments, self.summed)
            better = maximize(self.family, self.intercept, sums, fit.held, tolerance)
            if better.has_converged and better.sums is sums:
                fit = better._replace(explained=explained)
        return fit, centre

    def present_order(self) -> Order:
        """The order of all rows, the waiting ones included."""
        return self.order.after(*_joined(self.waiting)) if self.waiting else self.order

    def scores_over_time(self, fit: Fit, residuals: np.ndarray) -> np.ndarray:
        """The scores summed over stretches, once the held rows have these `residuals`."""
        held, length = fit.held, _length(self.count)
        count, changes = math.ceil(self.count / length), held.weights * (residuals - held.residuals)
        scores = grouping(changes, held.positions // length, count) @ held.rows
        if fit.sums.information.any():  # or else the held rows were fitted alone
            scores += _regrouped(self.stretches, length // _length(self.summed))[:count]
        return scores

    def _centre_of(self, X: np.ndarray) -> np.ndarray:
        if self.centre is not None:
            return self.centre
        # A median keeps a constant column exactly nil, and pays no heed to an outlier.
        spaced = X[:: max(1, len(X) // 256)]
        return np.median(spaced, axis=0) if self.intercept else np.zeros(X.shape[1])

    def _design(self, X: np.ndarray, centre: np.ndarray) -> np.ndarray:
        rows = np.empty((len(X), len(self.pull)))
        centre_rows(X, centre, rows)
        return rows

    def _sum_waiting(self) -> None:
        X, y = _joined(self.waiting)
        self.centre = self._centre_of(X)
        self.order, self.largest = self.order.after(X, y), max(self.largest, float(y.max()))
        if self.sample is None:
            self._refit()
            self.sample = Sample.empty(CAPACITY, len(self.pull))
        for first in range(0, len(y), BLOCK):
            rows = self._design(X[first : first + BLOCK], self.centre)
            block, sums = self._expand(rows, y[first : first + BLOCK])
            curvature = Curvature(self.sums.information + sums.information)
            if self._is_stale(block, sums, curvature) and self._refit():
                block, sums = self._expand(rows, block.responses)
                curvature = Curvature(self.sums.information + sums.information)
                self.pull = -sums.score  # the fit has taken this block in already
            self._sum_block(block, sums, curvature)
        self.waiting = []

    def _refit(self) -> bool:
        if self.count < self.next_fit:
            return False
        self.sums.move(self.fit(tolerance=0.05)[0].coefficients)
        self.next_fit = math.ceil(self.count * _GROWTH)
        return True

    def _expand(self, rows: np.ndarray, responses: np.ndarray) -> tuple[Held, Sums]:
        """A block's rows and sums about the anchor."""
        # Far from the rows that it was fitted to, an anchor can give rates that swamp all others.
        ceiling = math.log(self.largest or 1) + 1 if self.family == POISSON else 1e300
        block = Held.unsummed(rows, responses, self.summed)
        return expand(self.family, block, self.sums.anchor, ceiling)

    def _is_stale(self, block: Held, sums: Sums, curvature: Curvature) -> bool:
        step = curvature.root @ ((self.pull + sums.score) @ curvature.root)
        shifts = block.variances * (block.rows @ step)
        noise = block.residuals @ block.residuals
        return bool(shifts @ shifts * self.count / CAPACITY > _STALE * noise)

    def _sum_block(self, block: Held, sums: Sums, curvature: Curvature) -> None:
        assert self.sample is not None
        self.sums.score = self.sums.score + sums.score
        self.sums.information += sums.information
        self.sums.meat += sums.meat
        self.pull = self.pull + sums.score
        if not (self.order.rose and self.order.fell):
            self.moments += moments_of(block)
        length = _length(self.summed + BLOCK)
        if length > _length(self.summed) or not self.summed:
            self.stretches = _regrouped(self.stretches, length // _length(self.summed))
        add_scores(block.rows, block.residuals, self.summed, length, self.stretches)
        self.sample.offer(block, row_sizes(block, curvature))
        self.summed += BLOCK


def grouping(weights: np.ndarray, groups: np.ndarray, count: int) -> sparse.csc_array:
    """The matrix that sums rows, times their `weights`, within each of `count` `groups`."""
    return sparse.csc_array((weights, groups, np.arange(len(groups) + 1)), (count, len(groups)))


def _length(rows: int) -> int:
    """The rows in a stretch: the least power of two that makes at most `STRETCHES` of them."""
    return 1 << (max(rows - 1, 0) // STRETCHES).bit_length()


def _regrouped(stretches: np.ndarray, factor: int) -> np.ndarray:
    grouped = np.zeros((STRETCHES, stretches.shape[1]))
    if len(stretches):
        grouped[: STRETCHES // factor] = stretches.reshape(-1, factor, grouped.shape[1]).sum(axis=1)
    return grouped


def _joined(pieces: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    if len(pieces) == 1:
        return pieces[0]
    return np.concatenate([X for X, _ in pieces]), np.concatenate([y for _, y in pieces])
