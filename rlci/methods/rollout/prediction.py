"""A range for the return from any state, by conformal prediction with episodes as the units.

The nearest visited states say how far the return lies from the learner's value there, and how much
it varies. Each visited state is predicted in this way from other episodes only, as a fresh state
would be. The misses then show by what factor to multiply the local spread, so that the range holds
at the wanted share of states (cross-conformal prediction: Vovk, arXiv:1208.0806).
"""

import math
from typing import NamedTuple

import numpy as np

#: The episodes are split into this many parts. Each is predicted from all the others.
_FOLDS = 10
#: A plane is fitted to this many neighbours: few enough to be local, and over twice as many as it
#: has parameters.
_NEIGHBOURS = 24
#: Observations of more numbers are reduced to this many principal components.
_MAX_COORDINATES = 8
#: The ridge penalty on the plane's slopes, as a share of the neighbours' mean variance. Neighbours
#: often lie along one trajectory, which leaves the slope across it open.
_RIDGE = 0.01
#: This share of the median spread is added to every spread, as neighbours may agree by chance.
_SPREAD_FLOOR = 0.25
#: A state is unvisited if it lies this many times as far from all visited ones as the states of a
#: fresh episode do, all but the most remote 1% of them.
_REMOTE, _USUAL_SHARE = 2.0, 0.99
#: Differences below this share of a number's size may come from rounding in single precision.
_ROUNDING = 1e-6
#: Distances, in standard deviations, below which two states count as the same.
_SAME_STATE = 0.01
#: The most states that are fitted at once, which bounds the memory.
_BATCH = 4_096


class Prediction(NamedTuple):
    """The middle and the half-width of each state's range, and whether any like it was visited."""

    estimate: np.ndarray
    half_width: np.ndarray
    is_visited: np.ndarray


class _LocalFit(NamedTuple):
    """For each state: the return minus the value, its spread, and the nearest state's distance."""

    correction: np.ndarray
    spread: np.ndarray
    distance: np.ndarray


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each share, the smallest of `values` at or below which that share of the weight lies."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return values[order[np.searchsorted(totals, shares * totals[-1])]]


def conformal_quantile(scores: np.ndarray, weights: np.ndarray, units: int, level: float) -> float:
    """The score that the share `level` of a fresh episode's states stays within.

    One more episode of the mean length is added to the `units`, whose scores are all taken to be
    infinite. So the result is infinite if there are too few.
    """
    share = level * (units + 1) / units
    if share > 1 + 1e-12:
        return math.inf
    return float(weighted_quantiles(scores, weights, np.array([min(share, 1.0)]))[0])


class ReturnPredictor:
    """Predicts the return from a state, given what followed the states that were visited.

    Args:
        observations: One row for each visited state, or None to go by the values alone.
        values: The learner's value of each, or None to go by the observations alone.
        returns: The return that followed each.
        weights: How many steps each stands for.
        units: The number of each state's episode. States of different units are independent.

    Attributes:
        units: How many different units there are.
        rounding: The error that single precision can cause in a return.
    """

    def __init__(
        self,
        observations: np.ndarray | None,
        values: np.ndarray | None,
        returns: np.ndarray,
        weights: np.ndarray,
        units: np.ndarray,
    ) -> None:
        self._weights, self._has_values = weights, values is not None
        self._errors = returns if values is None else returns - values
        self.rounding = _ROUNDING * float(np.abs(returns).max())
        numbers = np.unique(units, return_inverse=True)[1]
        self.units, self._folds = int(numbers.max()) + 1, numbers % _FOLDS
        self._held_out: _LocalFit | None = None
        if self.units < 2 or (observations is None and values is None):
            return
        self._scaling = _Scaling(observations, values)
        self._points, remainders = self._scaling.apply(observations, values)
        self._held_out = held_out = _LocalFit(*np.zeros((3, len(returns))))
        for fold in np.unique(self._folds):
            rows = self._folds == fold
            for whole, part in zip(held_out, self._fit(self._points[rows], fold), strict=True):
                whole[rows] = part
        self._floor = _SPREAD_FLOOR * self._median(held_out.spread) + (self.rounding or 1e-300)
        usual = weighted_quantiles(held_out.distance, weights, np.array([_USUAL_SHARE]))[0]
        self._radius = max(_REMOTE * usual, _SAME_STATE)
        self._largest_remainder = max(_REMOTE * remainders.max(), _SAME_STATE)

    def predict(
        self,
        observations: np.ndarray | None,
        values: np.ndarray | None,
        count: int,
        level: float,
        *,
        without_first: bool = False,
    ) -> Prediction:
        """The ranges at `count` states, described as the visited ones were.

        With `without_first`, no state of the first episode is a neighbour, so that its own states
        are predicted as fresh ones would be.
        """
        base, is_visited = np.zeros(count) if values is None else values, np.ones(count, bool)
        correction, half_width = self._common_range(level)
        corrections, half_widths = np.full(count, correction), np.full(count, half_width)
        if self._held_out is not None and count:
            points, remainders = self._scaling.apply(observations, values)
            fit = self._fit(points, 0 if without_first else None)
            is_visited = (fit.distance <= self._radius) & (remainders <= self._largest_remainder)
            if (factor := self._local_factor(level, half_width)) is not None:
                corrections, half_widths = fit.correction, factor * (fit.spread + self._floor)
        return Prediction(base + corrections, half_widths + self.rounding, is_visited)

    def _common_range(self, level: float) -> tuple[float, float]:
        """The correction and the half-width of the narrower of two ranges for all states."""
        corrections = [self._median(self._errors), *([0.0] if self._has_values else [])]
        ranges = [(each, self._quantile(abs(self._errors - each), level)) for each in corrections]
        return min(ranges, key=lambda each: each[1])

    def _local_factor(self, level: float, common_half_width: float) -> float | None:
        """What to multiply the local spreads by, or None if one range for all is narrower."""
        assert self._held_out is not None
        spreads = self._held_out.spread + self._floor
        factor = self._quantile(abs(self._errors - self._held_out.correction) / spreads, level)
        # The plain mean would let a few wide ranges outweigh many that are far narrower.
        geometric_mean = math.exp(np.average(np.log(spreads), weights=self._weights))
        typical = max(self._median(spreads), geometric_mean)
        return factor if factor * typical <= common_half_width else None

    def _fit(self, points: np.ndarray, left_out: int | None) -> _LocalFit:
        """Fit a plane to the errors around each of `points`, without the fold `left_out`."""
        from scipy.spatial import KDTree  # It is slow to import, and seldom needed.

        rows = self._folds != left_out
        known, errors = self._points[rows], self._errors[rows]
        tree, count = KDTree(known, balanced_tree=False), min(_NEIGHBOURS, len(known))
        parts = []
        for some in np.split(points, range(_BATCH, len(points), _BATCH)):
            distances, nearest = (x.reshape(len(some), count) for x in tree.query(some, count))
            planes = _planes(known.take(nearest, axis=0) - some[:, None], errors[nearest])
            parts.append((*planes, distances[:, 0]))
        return _LocalFit(*map(np.concatenate, zip(*parts, strict=True)))

    def _quantile(self, scores: np.ndarray, level: float) -> float:
        return conformal_quantile(scores, self._weights, self.units, level)

    def _median(self, values: np.ndarray) -> float:
        return float(weighted_quantiles(values, self._weights, np.array([0.5]))[0])


def _planes(offsets: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's ridge regression of its neighbours' `errors` on their `offsets` from it.

    Returns:
        The height of each plane at the state itself, and its mean absolute residual.
    """
    neighbours, size = offsets.shape[1:]
    averaging = np.full((1, neighbours), 1 / neighbours)
    centres, means = averaging @ offsets, errors.mean(axis=1)
    offsets, deviations = offsets - centres, (errors - means[:, None])[..., None]
    transposed = np.ascontiguousarray(offsets.transpose(0, 2, 1))
    products = transposed @ offsets
    penalties = _RIDGE * np.trace(products, axis1=1, axis2=2) / size + _SAME_STATE**4
    products += penalties[:, None, None] * np.eye(size)
    slopes = np.linalg.solve(products, transposed @ deviations)
    residuals = deviations - offsets @ slopes
    return means - (centres @ slopes)[:, 0, 0], np.abs(residuals).mean(axis=(1, 2))


class _Scaling:
    """Turns states into points among which distances mean something.

    Each number of the observation, and the value, is measured in its own standard deviations.
    """

    def __init__(self, observations: np.ndarray | None, values: np.ndarray | None) -> None:
        columns = _columns(observations, values)
        self._means = columns.mean(axis=0)
        # Any real change in a number that never varied makes a state remote.
        least = _ROUNDING / _SAME_STATE * np.maximum(np.abs(self._means), _SAME_STATE)
        self._scales = np.maximum(columns.std(axis=0), least)
        self._components = None
        if observations is not None and (size := observations.shape[1]) > _MAX_COORDINATES:
            scaled = ((columns - self._means) / self._scales)[:, :size]
            self._components = np.linalg.eigh(scaled.T @ scaled)[1][:, -_MAX_COORDINATES:]

    def apply(
        self, observations: np.ndarray | None, values: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The point of each state, and the length of what the principal components leave out."""
        scaled = (_columns(observations, values) - self._means) / self._scales
        if self._components is None:
            return scaled, np.zeros(len(scaled))
        seen, value = np.split(scaled, [len(self._components)], axis=1)
        reduced = seen @ self._components
        remainders = np.linalg.norm(seen - reduced @ self._components.T, axis=1)
        # The value keeps its share of the distance, beside components that sum many numbers.
        return np.hstack([reduced / math.sqrt(seen.shape[1] / _MAX_COORDINATES), value]), remainders


def _columns(observations: np.ndarray | None, values: np.ndarray | None) -> np.ndarray:
    return np.column_stack([x for x in (observations, values) if x is not None]).astype(float)
