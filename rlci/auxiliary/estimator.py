"""What the auxiliary estimators share: batching, the bootstrap and reading results.

A row is one observation. A recursion's path is the sequence of its iterates, one per row, and the
path methods build an interval from that sequence alone. Targets are the values, or functions of
them, that the user wants intervals for.
"""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rlci.auxiliary.inputs import column_names, match_columns
from rlci.core.archive import NotSaved, Saveable
from rlci.core.arguments import DivergenceError, check_count, check_warmup
from rlci.core.interrupts import deferred_interrupt
from rlci.core.layout import Layout
from rlci.core.notes import Note
from rlci.core.results import SPARSE, UNVERIFIED
from rlci.core.step_size import StepSize, as_step_size
from rlci.core.targets import Targets, split_names
from rlci.core.types import TargetList
from rlci.methods.path.bootstrap import Bootstrap
from rlci.methods.path.chunks import Values
from rlci.methods.path.evidence import Caveat
from rlci.methods.path.normalizers import BOOTSTRAP, parse_method
from rlci.monitor.core import Monitor
from rlci.monitor.readout import ParameterReadout

_NUMBERS_PER_CHUNK = 1 << 17
_MAX_WAITING_BATCHES = 32
_DIVERGED = 1e100
_WEAK_COLUMNS = Note(
    "Some columns are constant, tiny or collinear.", SPARSE, "Drop or rescale them."
)

#: Arrays with one row per observation: X, and then whatever goes with it, such as y.
Batch = tuple[np.ndarray, ...]
Self = TypeVar("Self", bound="Estimator")


class Estimator(ParameterReadout, Saveable, ABC):
    """A recursion over rows of data, with scikit-learn's interface and path intervals.

    A subclass checks the data (`_check_response`), chooses its start and step size from the first
    rows, called the pilot (`_pilot_size` and `_set_up`), and applies its update rule (`_advance`).
    Rows wait until the pilot is complete, so that no result depends on how they were batched.
    """

    _saved: ClassVar[tuple[str, ...]] = (
        "step_size",
        "method",
        "warmup",
        "replicates",
        "seed",
        "_entropy",
        "_names",
        "_width",
        "_waiting",
        "_monitor",
        "_schedule",
        "_iterate",
        "_copies",
        "_last_projected",
        "_passes",
        "_first_targets",
        "history_points",
        "_plain_targets",
    )
    _pickled: ClassVar[tuple[str, ...]] = ("targets",)

    def __init__(
        self,
        step_size: StepSize | float | None,
        method: str,
        warmup: int | str,
        replicates: int,
        seed: int | None,
        targets: TargetList,
        history: int,
    ) -> None:
        self.step_size, self.method, self.warmup = step_size, method, warmup
        self.replicates, self.seed, self.targets = replicates, seed, targets
        self.history_points = check_count("history", history)
        self._reset()

    @property
    def _plain_targets(self) -> Any:
        """The user's targets as a file can hold them, with None for each function."""
        return _map_targets(self.targets, lambda target: None if callable(target) else target)

    @_plain_targets.setter
    def _plain_targets(self, targets: TargetList) -> None:
        self.targets = targets

    def _after_load(self) -> None:
        """Put the functions that were passed to `load` back into the user's list of targets."""
        given = self._first_targets and self._first_targets.functions
        functions = iter(given) if isinstance(given, Sequence) else repeat(NotSaved("functions"))
        self.targets = _map_targets(self.targets, lambda t: next(functions) if t is None else t)

    def fit(
        self: Self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        shuffle: bool = False,
        passes: int = 1,
    ) -> Self:
        """Forget earlier rows and learn from these, in their order unless `shuffle` is set.

        Args:
            X: One row per observation, as an array or a data frame.
            y: The responses.
            shuffle: Set it for independent rows that are sorted or grouped. Keep the order of
                dependent rows, such as a time series: the intervals measure the dependence from it.
            passes: More than one brings SGD closer to the batch fit, but adds no information, so
                the intervals become too narrow and are `unverified`.

        Returns:
            This estimator.

        Raises:
            ValueError: If the data are empty, misaligned or not finite. The earlier fit is kept.
            DivergenceError: If the recursion blows up.
        """
        passes, fresh = check_count("passes", passes, 1), copy.copy(self)
        fresh._reset()  # Fitting a copy keeps the earlier fit if these rows are refused.
        fresh._passes = passes
        batch = fresh._check(X, y)
        if not len(batch[0]):
            raise ValueError("X has no rows; fit needs at least one")
        order = np.random.default_rng(fresh._seed(0))
        try:
            for _ in range(passes):
                rows = order.permutation(len(batch[0])) if shuffle else slice(None)
                fresh._accept_all(X, tuple(part[rows] for part in batch))
        finally:
            if fresh._width is not None:
                vars(self).update(vars(fresh))
        return self

    def partial_fit(self: Self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """Learn from further rows, in their order.

        Returns:
            This estimator.

        Raises:
            ValueError: If the rows are misaligned, not finite, or have other columns than the
                earlier ones. None of them is then used.
            DivergenceError: If the recursion blows up.
        """
        self._accept(X, self._check(X, y))
        return self

    @property
    def monitor(self) -> Monitor:
        """The statistics so far.

        Raises:
            RuntimeError: If there are no rows yet.
        """
        monitor = self._started()._monitor
        assert monitor is not None
        return monitor

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, as scikit-learn's `clone` reads them.

        Returns:
            A dict of the arguments by name.
        """
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names} | {"history": self.history_points}

    def set_params(self: Self, **changes: Any) -> Self:
        """Change some of the constructor's arguments, and forget the rows seen.

        Returns:
            This estimator.

        Raises:
            ValueError: If the constructor refuses the new values.
        """
        vars(self).update(vars(type(self)(**self.get_params() | changes)))
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type="regressor", target_tags=TargetTags(required=False))

    def __repr__(self) -> str:
        rows = self._monitor.steps if self._monitor else sum(len(b[0]) for b in self._waiting)
        return f"{type(self).__name__}(method={self.method!r}) after {rows:,} rows"

    @abstractmethod
    def _check_response(self, rows: np.ndarray, y: ArrayLike | None) -> Batch:
        """The arrays that go with `rows`, checked."""

    @abstractmethod
    def _layout(self, pilot: Batch) -> Layout:
        """The shape of the values that intervals are about."""

    @abstractmethod
    def _set_up(self, pilot: Batch) -> tuple[np.ndarray, StepSize]:
        """The flat starting iterate and the default step size, given the first rows."""

    @abstractmethod
    def _advance(
        self, iterate: np.ndarray, batch: Batch, steps: np.ndarray, watched: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """Update `iterate` in place, by one step of each size in `steps`.

        Returns:
            The `watched` values after each step, and the last row at which a projection changed the
            iterate. Rows count from 1, and 0 means that there was none.
        """

    def _pilot_size(self, batch: Batch) -> int:
        """How many rows the pilot needs, judging by the waiting rows followed by `batch`."""
        return 0

    def _prepare(self, batch: Batch) -> Batch:
        """Preprocess a chunk once, for both the main recursion and the bootstrap's copies."""
        return batch

    def _undetermined(self) -> np.ndarray | None:
        """Which flat values the rows cannot determine, where that is known."""
        return None

    def _warning(self) -> str | None:
        """Why the theory of path intervals does not apply to this run, or None if it does."""
        assert self._monitor is not None and self._schedule is not None
        if self._passes > 1:
            return Note(
                "Repeated passes add no information, so these intervals are too narrow.",
                UNVERIFIED,
                "Fit with passes=1 for the intervals.",
            )
        if self._last_projected > self._monitor.steps / 2:
            return Note(
                f"The projection was still active at row {self._last_projected:,}, so the limit "
                "may lie on its boundary.",
                UNVERIFIED,
                "Widen the projection's set, or the radius.",
            )
        return self._schedule.warning

    def _check_method(self) -> None:
        parse_method(self.method, others="bootstrap, ")

    def _reset(self) -> None:
        self._last_projected, self._passes = 0, 1
        check_warmup(self.warmup)
        self._check_method()
        check_count("replicates", self.replicates, 2)
        self._schedule = None if self.step_size is None else as_step_size(self.step_size)
        if self._schedule and self._schedule.per_visit:
            raise ValueError("per_visit step sizes are for tables; use per_visit=False")
        seed = None if self.seed is None else check_count("seed", self.seed)
        self._entropy = np.random.SeedSequence(seed).generate_state(4).tolist()
        self._names: tuple[str, ...] | None = None
        self._width: int | None = None
        self._waiting: list[Batch] = []
        self._first_targets: Targets | None = None
        self._monitor: Monitor | None = None
        self._iterate, self._copies = np.zeros(0), np.zeros((0, 0))

    def _seed(self, purpose: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._entropy, spawn_key=(purpose,))

    def _check(self, X: Any, y: Any) -> Batch:
        rows = match_columns(X, self._names, self._width)
        responses = self._check_response(rows, y)
        if any(len(part) != len(rows) for part in responses):
            raise ValueError(f"X has {len(rows)} rows and y has {len(responses[0])}; align them")
        if hasattr(X, "iloc") and hasattr(y, "iloc") and _is_reordered(X.index, y.index):
            raise ValueError("X and y hold the same rows in different orders; use y.loc[X.index]")
        return rows, *responses

    def _accept_all(self, X: ArrayLike, batch: Batch) -> None:
        """Take one whole pass of `fit`. A subclass may use the fact that it has all the rows."""
        self._accept(X, batch)

    def _accept(self, X: ArrayLike, batch: Batch) -> None:
        """Learn from the checked `batch`, or keep it for the pilot. `X` gives the column names."""
        if self._width is None:
            self._names = column_names(X)
            self._first_targets = Targets.parse(self.targets, self._layout(batch))
            self._first_targets.check_size()
            self._width = batch[0].shape[1]
        if self._monitor is None:
            missing = self._pilot_size(batch) - sum(len(waiting[0]) for waiting in self._waiting)
            self._waiting.append(tuple(part[:missing].copy() for part in batch))
            if len(batch[0]) < missing:
                if len(self._waiting) >= _MAX_WAITING_BATCHES:
                    self._waiting = [self._pilot()]
                return
            self._start()
            batch = tuple(part[missing:] for part in batch)
        self._learn(batch)

    def _started(self: Self) -> Self:
        """This estimator or, while the pilot is incomplete, a copy started on the rows so far."""
        if self._monitor is not None:
            return self
        if not any(len(waiting[0]) for waiting in self._waiting):
            raise RuntimeError("no data yet: call fit or partial_fit first")
        started = copy.copy(self)
        started._start()
        return started

    def _average(self) -> np.ndarray | None:
        """The mean of the iterates after the warm-up, if the targets are the whole iterate."""
        monitor = self.monitor
        reading = monitor.read_path()
        return reading.estimate if reading and reading.n and monitor.targets.is_whole else None

    def _pilot(self) -> Batch:
        return tuple(map(np.concatenate, zip(*self._waiting, strict=True)))

    def _start(self) -> None:
        pilot = self._pilot()
        self._iterate, default = self._set_up(pilot)
        self._schedule, self._waiting = self._schedule or default, []
        targets, bootstrap = self._first_targets, None
        assert targets is not None
        if parse_method(self.method).family == BOOTSTRAP:
            bootstrap = Bootstrap(targets.count, self.warmup, self.replicates, self._seed(1))
        self._monitor = Monitor(
            targets.layout,
            targets,
            self.method,
            self.warmup,
            history=self.history_points,
            bootstrap=bootstrap,
        )
        self._learn(pilot)

    def _learn(self, batch: Batch) -> None:
        """Learn in chunks that end at fixed rows, at snapshots and where the bootstrap begins."""
        monitor = self._monitor
        assert monitor is not None and monitor.path is not None
        if monitor.failure:
            raise DivergenceError(monitor.failure)
        widest = max(len(monitor.path.watched), batch[0].shape[1])
        period = max(8, _NUMBERS_PER_CHUNK >> widest.bit_length())
        first, end = monitor.steps, monitor.steps + len(batch[0])
        monitor.expect(end)
        with deferred_interrupt() as interrupted:
            while (now := monitor.steps) < end and not interrupted.is_set():
                count = min(end - now, period - now % period, monitor.steps_until_due())
                if isinstance(monitor.tracker, Bootstrap):
                    if now == monitor.tracker.start:
                        self._copies = np.tile(self._iterate, (len(monitor.tracker.copies), 1))
                    elif now < monitor.tracker.start:
                        count = min(count, monitor.tracker.start - now)
                self._learn_chunk(monitor, tuple(part[now - first :][:count] for part in batch))
            self._report_caveat(monitor)

    def _report_caveat(self, monitor: Monitor) -> None:
        """Give `monitor` the current warning, and the targets that the rows do not determine."""
        values, targets = self._undetermined(), monitor.targets
        if values is None or not values.any():
            return monitor.add(Caveat(self._warning()))
        involved = abs(targets.matrix) @ values.astype(float) > 0
        involved[list(targets.function_rows)] = True
        monitor.add(Caveat(self._warning(), involved, (_WEAK_COLUMNS,)))

    def _learn_chunk(self, monitor: Monitor, batch: Batch) -> None:
        assert self._schedule is not None
        count, batch = len(batch[0]), self._prepare(batch)
        steps = self._schedule(np.arange(monitor.steps, monitor.steps + count))
        path, projected = self._run(monitor, self._iterate, batch, steps)
        monitor.add(path)
        if projected:
            self._last_projected = monitor.steps + projected
        if isinstance(bootstrap := monitor.tracker, Bootstrap) and len(self._copies):
            copies = zip(bootstrap.copies, self._copies, bootstrap.weights(count), strict=True)
            for tracker, iterate, weights in copies:
                tracker.add_chunk(self._run(monitor, iterate, batch, steps * weights)[0])
        monitor.advance(count)

    def _run(
        self, monitor: Monitor, iterate: np.ndarray, batch: Batch, steps: np.ndarray
    ) -> tuple[Values, int]:
        assert monitor.path is not None
        values, projected = self._advance(iterate, batch, steps, monitor.path.watched)
        if not np.abs(iterate).max() < _DIVERGED:
            monitor.add_failure(
                f"the recursion diverged by row {monitor.steps + len(steps):,}; "
                "use a smaller step size and call fit again"
            )
            raise DivergenceError(monitor.failure)
        return monitor.path.from_values(values), projected


def _map_targets(targets: TargetList, change: Callable[[Any], Any]) -> Any:
    if targets is None:
        return None
    items, names = split_names(targets)
    changed = list(map(change, items))
    return changed if names is None else dict(zip(names, changed, strict=True))


def _is_reordered(first: Any, second: Any) -> bool:
    return not first.equals(second) and first.is_unique and bool(first.isin(second).all())
