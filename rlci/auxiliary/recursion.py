"""Intervals for a recursion with the user's own update function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from rlci.auxiliary.estimator import Batch, Estimator
from rlci.auxiliary.inputs import as_rows
from rlci.core.compiled import compiled_uncached
from rlci.core.layout import Layout
from rlci.core.options import DEFAULT_POINTS
from rlci.core.step_size import StepSize
from rlci.core.types import TargetList


class Recursion(Estimator, kind="recursion"):
    """Stochastic approximation: `x <- projection(x - step * update(x, row))` for each row.

    Intervals are for the root of the mean of `update`. The loop is compiled if the functions are
    compiled with `numba.njit`, and otherwise runs in Python.

    Args:
        update: H(x, row), or H(x, row, y) when `fit` is given y. It gets x and the row as vectors,
            returns a vector like x, and must not change x.
        initial: The starting x, a number or a vector.
        step_size: A `StepSize`; by default `(t + 1) ** -0.55`.
        projection: Maps x into a convex set. If it stays active, the intervals are `unverified`.
        predictor: predictor(x, X), for `predict`.
        targets: None for every entry of x, or a list of indices, weight vectors and functions.
        method: A path method, such as "P5", or "bootstrap".
        warmup: The rows to drop from the average, or "auto".
        replicates: The bootstrap's perturbed recursions.
        seed: Fixes shuffling and the bootstrap's weights.
        history: The most snapshots to keep for `history()`.

    Raises:
        TypeError: If `update` or `projection` is not a function.
        ValueError: If `initial` is not finite, or the method is unknown.

    Example:
        >>> rows = np.random.default_rng(0).normal(5.0, 1.0, 20_000)
        >>> median = Recursion(lambda x, row: np.sign(x - row), initial=0.0).fit(rows)
        >>> 5.0 in median.interval()
        True
    """

    _saved = (*Estimator._saved, "initial")
    _supplied = ("update", "projection", "predictor")

    def __init__(
        self,
        update: Callable[..., ArrayLike],
        initial: ArrayLike,
        *,
        step_size: StepSize | float | None = None,
        projection: Callable[[np.ndarray], ArrayLike] | None = None,
        predictor: Callable[[np.ndarray, Any], Any] | None = None,
        targets: TargetList = None,
        method: str = "P5",
        warmup: int | str = "auto",
        replicates: int = 10,
        seed: int | None = None,
        history: int = DEFAULT_POINTS,
    ) -> None:
        if not callable(update) or not (projection is None or callable(projection)):
            raise TypeError("update and projection must be functions")
        as_rows("initial", initial, 1)
        self.update, self.initial = update, initial
        self.projection, self.predictor = projection, predictor
        super().__init__(step_size, method, warmup, replicates, seed, targets, history)

    @property
    def iterate_(self) -> np.ndarray:
        """The current x; `interval().estimate` is its average, which is more precise."""
        return self._started()._iterate.copy()

    def predict(self, X: Any) -> Any:
        """Call `predictor(x, X)` at the averaged x, or at the current one if `targets` were given.

        Returns:
            Whatever `predictor` returns.

        Raises:
            ValueError: If no `predictor` was given.
            RuntimeError: If nothing has been fitted yet.
        """
        if self.predictor is None:
            raise ValueError("a recursion predicts only with a function; pass predictor=")
        average = self._average()
        return self.predictor(self.iterate_ if average is None else average, X)

    def _check_response(self, rows: np.ndarray, y: ArrayLike | None) -> Batch:
        responses = () if y is None else (as_rows("y", y, None),)
        start = (self._iterate if self._monitor else as_rows("initial", self.initial, 1)).copy()
        if len(rows) and all(len(part) for part in responses):
            shape = np.shape(self.update(start, rows[0], *(part[0] for part in responses)))
            if shape != start.shape and (shape, start.shape) != ((), (1,)):
                raise ValueError(f"update must return shape {start.shape}, like x; got {shape}")
        return responses

    def _layout(self, pilot: Batch) -> Layout:
        return Layout(np.shape(self.initial))

    def _set_up(self, pilot: Batch) -> tuple[np.ndarray, StepSize]:
        return as_rows("initial", self.initial, 1).copy(), StepSize()

    def _advance(
        self, iterate: np.ndarray, batch: Batch, steps: np.ndarray, watched: np.ndarray
    ) -> tuple[np.ndarray, int]:
        is_compiled = is_jitted(self.update) and (not self.projection or is_jitted(self.projection))
        loop: Any = _compiled_loop if is_compiled else _loop
        path, responses = np.empty((len(steps), len(iterate))), batch[1] if batch[1:] else None
        # numba compiles a branch away only if it tests an argument that is None, so the two ways
        # of calling `update` are separate arguments.
        updates = (self.update, None) if responses is None else (None, self.update)
        with np.errstate(over="ignore", invalid="ignore"):  # An overflow is reported as divergence.
            projected = loop(*updates, self.projection, iterate, batch[0], responses, steps, path)
        iterate[:] = path[-1] if np.isfinite(path).all() else np.nan
        return path[:, watched], projected


def _loop(
    update: Any,
    update_with_y: Any,
    projection: Any,
    x: np.ndarray,
    rows: np.ndarray,
    responses: Any,
    steps: np.ndarray,
    path: np.ndarray,
) -> int:
    """Fill `path` with x after each row, and return the last row that was projected, from 1."""
    last_projected = 0
    for t in range(len(rows)):
        if update is not None:
            x = x - steps[t] * np.asarray(update(x, rows[t]))
        if update_with_y is not None:
            x = x - steps[t] * np.asarray(update_with_y(x, rows[t], responses[t]))
        if projection is not None:
            projected = np.asarray(projection(x.copy()))
            if (np.abs(projected - x) > 1e-12 * np.abs(x)).any():
                last_projected = t + 1
            x[:] = projected
        path[t] = x
    return last_projected


_compiled_loop = compiled_uncached(_loop)
