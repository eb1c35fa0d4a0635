"""Balanced low-rank adaptation of a linear layer, with intervals for the adapter's product."""

import math
from typing import Any

import numpy as np

from rlci.auxiliary.balancing import balance, descend
from rlci.auxiliary.estimator import Batch, Estimator
from rlci.auxiliary.excitation import Excitation
from rlci.auxiliary.inputs import as_rows, match_columns
from rlci.core.arguments import check_count
from rlci.core.layout import Layout
from rlci.core.options import DEFAULT_POINTS
from rlci.core.step_size import StepSize
from rlci.core.types import TargetList
from rlci.methods.path.tracker import Tracker

PILOT_ROWS = 200
#: The smallest singular value must be known to this share of itself, or it may be going to zero.
MAX_RANK_DOUBT = 0.1
#: The relaxation times that a run must last for its start to be forgotten.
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
        method, warmup, replicates, history: As for `GLM`.
        seed: Fixes the starting factors, shuffling and the bootstrap's weights.
    """

    _saved = (*Estimator._saved, "rank", "base", "initial", "_least", "_excitation")

    def __init__(
        self,
        rank: int = 1,
        *,
        base: Any = None,
        initial: tuple[Any, Any] | None = None,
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
        self._least: Tracker | None = None
        self._excitation: Excitation | None = None
        super().__init__(step_size, method, warmup, replicates, seed, targets, history)

    @property
    def factors_(self) -> tuple[np.ndarray, np.ndarray]:
        """The current balanced B and A."""
        left, right = self._split(self._settled()._iterate.copy())
        return left.T, right

    @property
    def product_(self) -> np.ndarray:
        """The current `B A`; `interval().estimate` is its average, which is more precise."""
        left, right = self.factors_
        return left @ right

    def predict(self, X: Any) -> np.ndarray:
        """The adapted layer's outputs, with the current factors."""
        left, right = self.factors_
        rows = match_columns(X, self._names, self._width)
        return rows @ right.T @ left.T + (0 if self.base is None else rows @ self.base.T)

    def _check_response(self, rows: np.ndarray, y: Any) -> Batch:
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
            left, right = (
                np.linalg.qr(generator.standard_normal((side, self.rank)))[0].T
                * math.sqrt(size / 10)
                for side in (outputs.shape[1], width)
            )
        else:
            left, right = np.asarray(self.initial[0], float).T, np.asarray(self.initial[1], float)
        iterate = np.append(left, right)
        balance(*self._split(iterate))
        self._least, self._excitation = Tracker("P5", warmup=self.warmup), Excitation(width)
        unit = float(1 / (size * power))
        return iterate, StepSize(unit, 0.55, cap=0.1 * unit / width)

    def _prepare(self, batch: Batch) -> Batch:
        inputs, outputs = batch
        return inputs, outputs if self.base is None else outputs - inputs @ self.base.T

    def _advance(
        self, iterate: np.ndarray, batch: Batch, steps: np.ndarray, watched: np.ndarray
    ) -> tuple[np.ndarray, int]:
        inputs, outputs = batch
        path, least = np.empty((len(steps), len(watched))), np.empty(len(steps))
        entries = np.column_stack(np.divmod(watched, inputs.shape[1]))
        scratch = np.empty((2, outputs.shape[1]))
        descend(*self._split(iterate), inputs, outputs, steps, entries, scratch, path, least)
        if iterate is self._iterate and self._least is not None and np.isfinite(least).all():
            assert self._excitation is not None
            self._least.update_many(least)
            self._excitation.add(inputs)
        return path, 0

    def _undetermined(self) -> np.ndarray | None:
        """An input direction of mean square v relaxes at the rate `step * singular value * v`."""
        assert self._excitation is not None and self._schedule is not None
        left, _ = self._split(self._iterate)
        rows, singular = self._excitation.rows, (left**2).sum(axis=1).max()
        with np.errstate(divide="ignore"):
            least = MIN_RELAXATIONS / (rows * self._schedule(rows) * singular)
        return np.tile(self._excitation.weak_columns(least), left.shape[1])

    def _doubt(self) -> str | None:
        assert self._least is not None
        least = self._least.interval()
        if least.n and not least.half_width < MAX_RANK_DOUBT * least.estimate:
            return "The product's smallest singular value may be going to zero; try a lower rank."
        return super()._doubt()

    def _split(self, iterate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._width is not None
        cut = len(iterate) - self.rank * self._width
        return iterate[:cut].reshape(self.rank, -1), iterate[cut:].reshape(self.rank, -1)
