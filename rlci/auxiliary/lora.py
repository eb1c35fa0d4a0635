"""Balanced low-rank adaptation of a linear layer, with intervals for the adapter's product."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rlci.auxiliary.estimator import Batch, Estimator
from rlci.auxiliary.inputs import InputMoments, as_rows, match_columns
from rlci.core.arguments import check_count
from rlci.core.compiled import compiled_in_place, inlined
from rlci.core.layout import Layout
from rlci.core.notes import Note
from rlci.core.options import DEFAULT_POINTS
from rlci.core.results import UNVERIFIED
from rlci.core.step_size import StepSize
from rlci.core.types import TargetList
from rlci.methods.path.tracker import Tracker

PILOT_ROWS = 200
#: The smallest singular value must be known to this share of itself, or it may be going to zero.
MAX_SINGULAR_ERROR = 0.1
#: A run must last this many time constants of a direction before its start is forgotten there.
MIN_RELAXATIONS = 5.0


class LoRA(Estimator, kind="lora"):
    """Fits `y = (W0 + B A) x` by SGD on both factors, and balances them after every step.

    From Li, Liang and Zhang, "Balanced LoRA and Inference for the Identified Product". Intervals
    are for the product `B A`, which unlike the factors is identified. They need its limit to have
    the full `rank`, and are `unverified` while its smallest singular value may be going to zero.

    Args:
        rank: The adapter's rank.
        base: The frozen W0, with shape (outputs, inputs); zero by default.
        initial: Starting factors (B, A); small and random by default. A balanced step never raises
            the rank, so the usual B = 0 cannot learn.
        targets: None for every entry of the product, or a list of `(row, column)`, of arrays C
            for the summaries `sum(C * B A)`, and of functions.
        step_size: A `StepSize`. The default is scaled to the first 200 rows.
        method: A path method, such as "P5", or "bootstrap".
        warmup: The rows to drop from the average, or "auto".
        replicates: The bootstrap's perturbed recursions.
        seed: Fixes the starting factors, shuffling and the bootstrap's weights.
        history: The most snapshots to keep for `history()`.

    Raises:
        ValueError: For a rank below 1, a `base` that is not finite, or an unknown method.

    Example:
        >>> from rlci.auxiliary import markov_lora_data
        >>> X, y, truth = markov_lora_data(20_000, seed=0)
        >>> result = LoRA(rank=1, seed=0).fit(X, y).interval()
        >>> bool(abs(result.estimate - truth).max() < 0.01)
        True
    """

    _saved = (*Estimator._saved, "rank", "base", "initial", "_smallest_singular", "_input_moments")

    def __init__(
        self,
        rank: int = 1,
        *,
        base: ArrayLike | None = None,
        initial: tuple[ArrayLike, ArrayLike] | None = None,
        targets: TargetList = None,
        step_size: StepSize | float | None = None,
        method: str = "P5",
        warmup: int | str = "auto",
        replicates: int = 10,
        seed: int | None = None,
        history: int = DEFAULT_POINTS,
    ) -> None:
        self.rank = check_count("rank", rank, 1)
        self.base = None if base is None else as_rows("base", base)
        self.initial = initial
        self._smallest_singular: Tracker | None = None
        self._input_moments: InputMoments | None = None
        super().__init__(step_size, method, warmup, replicates, seed, targets, history)

    @property
    def factors_(self) -> tuple[np.ndarray, np.ndarray]:
        """The current balanced B and A."""
        left, right = self._split(self._started()._iterate.copy())
        return left.T, right

    @property
    def product_(self) -> np.ndarray:
        """The current `B A`; `interval().estimate` is its average, which is more precise."""
        left, right = self.factors_
        return left @ right

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Apply the adapted layer, with the current factors, to each row of `X`.

        Returns:
            An array of shape (rows, outputs).

        Raises:
            ValueError: If `X` is not finite, or has other columns than the fitted rows.
            RuntimeError: If nothing has been fitted yet.
        """
        left, right = self.factors_
        rows = match_columns(X, self._names, self._width)
        return rows @ right.T @ left.T + (0 if self.base is None else rows @ self.base.T)

    def _check_response(self, rows: np.ndarray, y: ArrayLike | None) -> Batch:
        if y is None:
            raise ValueError("LoRA needs the layer's outputs y")
        outputs = as_rows("y", y)
        shape = (outputs.shape[1], rows.shape[1])
        expected = self._first_targets.layout.shape if self._first_targets else shape
        if shape != expected or (self.base is not None and self.base.shape != shape):
            known = expected if self.base is None else self.base.shape
            raise ValueError(f"y and X make a layer of shape {shape}, but it has shape {known}")
        if self.rank > min(shape):
            raise ValueError(f"rank {self.rank} exceeds a side of the layer, {shape}; lower it")
        return (outputs,)

    def _layout(self, pilot: Batch) -> Layout:
        shape = (pilot[1].shape[1], pilot[0].shape[1])
        if self.initial is not None:
            left, right = (as_rows("initial", factor) for factor in self.initial)
            if (left.shape, right.shape) != ((shape[0], self.rank), (self.rank, shape[1])):
                raise ValueError(
                    f"initial must have shapes {shape[0], self.rank} and {self.rank, shape[1]}, "
                    f"got {left.shape} and {right.shape}"
                )
            if not (left.any() and right.any()):
                raise ValueError("balanced LoRA cannot leave a zero product; leave initial out")
        return Layout(shape)

    def _pilot_size(self, batch: Batch) -> int:
        return PILOT_ROWS if self.step_size is None or self.initial is None else 0

    def _set_up(self, pilot: Batch) -> tuple[np.ndarray, StepSize]:
        inputs, outputs = self._prepare(pilot)
        width, power, size = inputs.shape[1], 1.0, 1.0
        if inputs.any() and outputs.any():
            power = np.mean(inputs**2)
            size = math.sqrt(np.mean(outputs**2) * outputs.shape[1] / power)  # about |B A|
        if self.initial is None:
            generator = np.random.default_rng(self._seed(2))
            draws = (generator.standard_normal((n, self.rank)) for n in (outputs.shape[1], width))
            left, right = (np.linalg.qr(each)[0].T * math.sqrt(size / 10) for each in draws)
        else:
            left, right = np.asarray(self.initial[0], float).T, np.asarray(self.initial[1], float)
        iterate = np.append(left, right)
        balance(*self._split(iterate))
        self._smallest_singular = Tracker("P5", warmup=self.warmup)
        self._input_moments = InputMoments(width)
        unit = float(1 / (size * power))
        return iterate, StepSize(unit, 0.55, cap=0.1 * unit / width)

    def _prepare(self, batch: Batch) -> Batch:
        inputs, outputs = batch
        return inputs, outputs if self.base is None else outputs - inputs @ self.base.T

    def _advance(
        self, iterate: np.ndarray, batch: Batch, steps: np.ndarray, watched: np.ndarray
    ) -> tuple[np.ndarray, int]:
        inputs, outputs = batch
        path, smallest = np.empty((len(steps), len(watched))), np.empty(len(steps))
        entries = np.column_stack(np.divmod(watched, inputs.shape[1]))
        (left, right), scratch = self._split(iterate), np.empty((2, outputs.shape[1]))
        _balanced_steps(left, right, inputs, outputs, steps, entries, scratch, path, smallest)
        # Only the main recursion is watched, and not the bootstrap's copies.
        if iterate is self._iterate and np.isfinite(smallest).all():
            assert self._smallest_singular is not None and self._input_moments is not None
            self._smallest_singular.update_many(smallest)
            self._input_moments.add(inputs)
        return path, 0

    def _undetermined(self) -> np.ndarray | None:
        """The entries in the columns along which the run is too short to forget its start.

        In an input direction of mean square v, the error shrinks by `step * singular value * v` of
        itself per row.
        """
        assert self._input_moments is not None and self._schedule is not None
        left, _ = self._split(self._iterate)
        rows, singular = self._input_moments.rows, (left**2).sum(axis=1).max()
        with np.errstate(divide="ignore"):
            smallest = MIN_RELAXATIONS / (rows * self._schedule(rows) * singular)
        return np.tile(self._input_moments.weak_columns(smallest), left.shape[1])

    def _warning(self) -> str | None:
        assert self._smallest_singular is not None
        smallest = self._smallest_singular.interval()
        if smallest.n and not smallest.half_width < MAX_SINGULAR_ERROR * smallest.estimate:
            return Note(
                "The product's smallest singular value may be going to zero.",
                UNVERIFIED,
                "Try a lower rank.",
            )
        return super()._warning()

    def _split(self, iterate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._width is not None
        cut = len(iterate) - self.rank * self._width
        return iterate[:cut].reshape(self.rank, -1), iterate[cut:].reshape(self.rank, -1)


# The loops below store a factor as `rank` rows: B transposed, and A. They work in place, because
# the rank is small and a call into LAPACK at each step would cost many times the arithmetic.
_NEGLIGIBLE = 1e-14
_MAX_SWEEPS = 30


@inlined
def _dot(first: np.ndarray, i: int, second: np.ndarray, j: int) -> float:
    total = 0.0
    for k in range(first.shape[1]):
        total += first[i, k] * second[j, k]
    return total


@inlined
def _rotate(rows: np.ndarray, i: int, j: int, cosine: float, sine: float) -> None:
    for k in range(rows.shape[1]):
        upper, lower = rows[i, k], rows[j, k]
        rows[i, k], rows[j, k] = cosine * upper - sine * lower, sine * upper + cosine * lower


@compiled_in_place
def _orthogonalize(rows: np.ndarray, partner: np.ndarray) -> None:
    """Make `rows` orthogonal by Jacobi rotations; the same ones on `partner` keep the product."""
    for _ in range(_MAX_SWEEPS):
        rotated = False
        for i in range(len(rows)):
            for j in range(i + 1, len(rows)):
                upper, lower = _dot(rows, i, rows, i), _dot(rows, j, rows, j)
                overlap = _dot(rows, i, rows, j)
                if abs(overlap) > _NEGLIGIBLE * math.sqrt(upper * lower):
                    ratio = (lower - upper) / (2 * overlap)
                    tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.hypot(1.0, ratio))
                    cosine = 1 / math.hypot(1.0, tangent)
                    _rotate(rows, i, j, cosine, cosine * tangent)
                    _rotate(partner, i, j, cosine, cosine * tangent)
                    rotated = True
        if not rotated:
            return


@inlined
def _rescale(divided: np.ndarray, multiplied: np.ndarray, row: int, factor: float) -> None:
    """Divide a row of one factor by `factor`, and multiply the other's by it. 0 clears both."""
    inverse = 1 / factor if factor != 0 else 0.0
    for k in range(divided.shape[1]):
        divided[row, k] *= inverse
    for k in range(multiplied.shape[1]):
        multiplied[row, k] *= factor


@compiled_in_place
def balance(left: np.ndarray, right: np.ndarray) -> float:
    """Rewrite `left.T @ right` as `L sqrt(S)` and `sqrt(S) R^T` of its SVD; return min(S).

    First `left` is made orthonormal, and then `right` orthogonal by rotations that leave it so. The
    full product is never formed, and a sweep costs rank^2 times the sum of the sides.
    """
    _orthogonalize(left, right)
    for row in range(len(left)):
        _rescale(left, right, row, math.sqrt(_dot(left, row, left, row)))
    _orthogonalize(right, left)
    smallest = math.inf
    for row in range(len(left)):
        singular = math.sqrt(_dot(right, row, right, row))
        _rescale(right, left, row, math.sqrt(singular))
        smallest = min(smallest, singular)
    return smallest


@compiled_in_place
def _balanced_steps(
    left: np.ndarray,
    right: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
    steps: np.ndarray,
    watched: np.ndarray,
    scratch: np.ndarray,
    path: np.ndarray,
    smallest: np.ndarray,
) -> None:
    """With `G = (B A z - y) z^T`: `B -= step G A^T` and `A -= step B^T G` at once, then balance.

    `watched` has a row and a column of the product for each column of `path`, and `smallest` gets
    the smallest singular value at each step. `scratch` has the shape (2, outputs).
    """
    rank = len(left)
    for t in range(len(inputs)):
        for i in range(left.shape[1]):
            scratch[0, i] = -outputs[t, i]
        for k in range(rank):
            scratch[1, k] = hidden = _dot(right, k, inputs, t)
            for i in range(left.shape[1]):
                scratch[0, i] += left[k, i] * hidden
        for k in range(rank):
            back = steps[t] * _dot(left, k, scratch, 0)
            for i in range(left.shape[1]):
                left[k, i] -= steps[t] * scratch[1, k] * scratch[0, i]
            for j in range(right.shape[1]):
                right[k, j] -= back * inputs[t, j]
        smallest[t] = balance(left, right)
        for entry in range(len(watched)):
            total = 0.0
            for k in range(rank):
                total += left[k, watched[entry, 0]] * right[k, watched[entry, 1]]
            path[t, entry] = total
