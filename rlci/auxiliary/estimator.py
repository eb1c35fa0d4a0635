"""What the auxiliary estimators share: batching, the bootstrap and reading results."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any, ClassVar, TypeVar

import numpy as np

from rlci.auxiliary.inputs import column_names, match_columns
from rlci.core.archive import NotSaved, Saveable
from rlci.core.arguments import DivergenceError, check_count, check_warmup
from rlci.core.interrupts import deferred_interrupt
from rlci.core.layout import Layout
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

Batch = tuple[np.ndarray, ...]
Self = TypeVar("Self", bound="Estimator")


class Estimator(ParameterReadout, Saveable, ABC):
    """A recursion over rows of data, in scikit-learn's manner, with path intervals.

    A subclass checks the data (`_check_response`), sets itself up from the first rows
    (`_pilot_size` and `_set_up`) and applies its update rule (`_advance`). The pilot rows wait
    until there are enough, so that no result depends on how the rows were batched.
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
        supplied = self._first_targets and self._first_targets.functions
        functions = (
            iter(supplied) if isinstance(supplied, Sequence) else repeat(NotSaved("functions"))
        )
        self.targets = _map_targets(self.targets, lambda t: next(functions) if t is None else t)

    def fit(self: Self, X: Any, y: Any = None, *, shuffle: bool = False, passes: int = 1) -> Self:
        """Start afresh and learn from the rows, in their order unless `shuffle` is set.

        Keep the order of dependent rows, such as a time series: the interval measures their
        dependence from it. Shuffle independent rows that are sorted. More `passes` than one bring
        the estimate closer to the batch fit, but add no information, so the intervals become too
        narrow and are `unverified`.
        """
        passes, fresh = check_count("passes", passes, 1), copy.copy(self)
        fresh._reset()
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

    def partial_fit(self: Self, X: Any, y: Any = None) -> Self:
        """Learn from further rows, in their order. If any row is refused, none is used."""
        self._accept(X, self._check(X, y))
        return self

    @property
    def monitor(self) -> Monitor:
        """The statistics so far."""
        monitor = self._settled()._monitor
        assert monitor is not None
        return monitor

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, as scikit-learn's `clone` reads them."""
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names} | {"history": self.history_points}

    def set_params(self: Self, **changes: Any) -> Self:
        """Change some of the constructor's arguments, and forget the rows seen."""
        vars(self).update(vars(type(self)(**self.get_params() | changes)))
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type="regressor", target_tags=TargetTags(required=False))

    def __repr__(self) -> str:
        rows = self._monitor.steps if self._monitor else sum(len(b[0]) for b in self._waiting)
        return f"{type(self).__name__}(method={self.method!r}) after {rows:,} rows"

    @abstractmethod
    def _check_response(self, rows: np.ndarray, y: Any) -> Batch:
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
        """Update `iterate` in place; return the watched values' path and the last row projected.

        Rows count from 1, and 0 means that no projection was active.
        """

    def _pilot_size(self, batch: Batch) -> int:
        """The rows that the pilot needs, judging by those waiting and then by `batch`."""
        return 0

    def _prepare(self, batch: Batch) -> Batch:
        """Work on a chunk that the main recursion and the bootstrap's copies share."""
        return batch

    def _undetermined(self) -> np.ndarray | None:
        """Which flat values the rows cannot determine, where that is known."""
        return None

    def _doubt(self) -> str | None:
        """Why the path is outside the theory, if it is."""
        assert self._monitor is not None and self._schedule is not None
        if self._passes > 1:
            return "Repeated passes add no information, so these intervals are too narrow."
        if self._last_projected > self._monitor.steps / 2:
            return (
                f"The projection was still active at row {self._last_projected:,}, so the limit "
                "may lie on its boundary; widen it."
            )
        return self._schedule.doubt

    def _check_method(self) -> None:
        parse_method(self.method, others="bootstrap, ")

    def _path_method(self) -> str:
        return self.method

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

    def _accept_all(self, X: Any, batch: Batch) -> None:
        """`_accept` one pass of `fit`, which has all rows at hand."""
        self._accept(X, batch)

    def _accept(self, X: Any, batch: Batch) -> None:
        if self._width is None:
            self._names = column_names(X)
            self._first_targets = Targets.parse(self.targets, self._layout(batch))
            self._first_targets.check_size()
            self._width = batch[0].shape[1]
        if self._monitor is None:
            room = self._pilot_size(batch) - sum(len(waiting[0]) for waiting in self._waiting)
            self._waiting.append(tuple(part[:room].copy() for part in batch))
            if len(batch[0]) < room:
                if len(self._waiting) >= _MAX_WAITING_BATCHES:
                    self._waiting = [self._pilot()]
                return
            self._start()
            batch = tuple(part[room:] for part in batch)
        self._learn(batch)

    def _settled(self: Self) -> Self:
        """This estimator, or while pilot rows still wait, a copy that has learned from them."""
        if self._monitor is not None:
            return self
        if not any(len(waiting[0]) for waiting in self._waiting):
            raise RuntimeError("no data yet: call fit or partial_fit first")
        settled = copy.copy(self)
        settled._start()
        return settled

    def _pilot(self) -> Batch:
        return tuple(map(np.concatenate, zip(*self._waiting, strict=True)))

    def _start(self) -> None:
        pilot = self._pilot()
        self._iterate, default = self._set_up(pilot)
        self._schedule, self._waiting = self._schedule or default, []
        targets, bootstrap = self._first_targets, None
        assert targets is not None
        if parse_method(self._path_method()).family == BOOTSTRAP:
            bootstrap = Bootstrap(targets.count, self.warmup, self.replicates, self._seed(1))
        self._monitor = Monitor(
            targets.layout,
            targets,
            self._path_method(),
            self.warmup,
            history=self.history_points,
            bootstrap=bootstrap,
        )
        self._learn(pilot)

    def _learn(self, batch: Batch) -> None:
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
            self._conclude(monitor)

    def _conclude(self, monitor: Monitor) -> None:
        """Tell `monitor` what the rows so far say about its intervals."""
        caveat = Caveat(self._doubt())
        if (values := self._undetermined()) is not None and values.any():
            involved = abs(monitor.targets.matrix) @ values.astype(float)
            involved[list(monitor.targets.function_rows)] = 1
            note = "Some columns are constant, tiny or collinear; drop or rescale them."
            caveat = Caveat(caveat.doubt, involved > 0, (note,))
        monitor.add(caveat)

    def _learn_chunk(self, monitor: Monitor, batch: Batch) -> None:
        assert self._schedule is not None
        count, batch = len(batch[0]), self._prepare(batch)
        steps = self._schedule(np.arange(monitor.steps, monitor.steps + count))
        path, projected = self._run(monitor, self._iterate, batch, steps)
        monitor.add_path(path)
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
