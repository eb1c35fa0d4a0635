"""The tracker, which checks a recursion's iterates, drops the warm-up and gives intervals."""

import dataclasses
import math
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.archive import Saveable, Stateful
from rlci.core.arguments import check_count, check_warmup
from rlci.core.arrays import as_array
from rlci.core.results import Interval, JointTest
from rlci.methods.path.chunks import ChangeBuffer, Changes, Chunk, Moments, ValueBuffer, Values
from rlci.methods.path.normalizers import (
    BOOTSTRAP,
    BatchMeans,
    BridgeNorm,
    LegendreSeries,
    Normalizer,
    parse_method,
)
from rlci.methods.path.reading import MAX_BLOCKS, BlockMeans, PathEstimate

RunningSums = TypeVar("RunningSums")

MAX_ENTRIES = 2_000_000
#: Single numbers are gathered in a list of up to this many, which is far quicker than an array.
_MAX_SCALARS = 1_024
#: The limits within which a `TrackerSnapshot` takes at most about half a megabyte.
_MAX_SNAPSHOT_ENTRIES, _MAX_SNAPSHOT_CHANGES = 64, 2**15


def warmup_length(warmup: int | str, steps: int) -> int:
    """Return the steps to drop from a run. "auto" is the largest power of two within a quarter."""
    if isinstance(warmup, int):
        return warmup
    return 1 << ((steps // 4).bit_length() - 1) if steps >= 4 else 0


def window_starts(warmup: int | str, steps: int) -> list[int]:
    """List the steps below `steps` at which the warm-up ends now, or will as the run goes on."""
    starts = [warmup_length(warmup, steps)]
    while warmup == "auto" and starts[-1] < steps:
        starts.append(max(1, 2 * starts[-1]))
    return [start for start in starts if start < steps]


class WarmupWindows(Stateful, kind="windows"):
    """A normalizer for each step at which the warm-up may end.

    Past steps are not stored, so they cannot be dropped later. A fixed warm-up needs one window.
    "auto" grows with the run, so the windows that it will need next are already being filled,
    which makes up to three.

    Attributes:
        steps: The steps so far, warm-up included.
        by_start: Each window's normalizer, by the number of steps before the window.
        blocks: The block means, from which statuses are judged. They start after a fixed warm-up,
            and at step 0 under "auto".
    """

    _saved = ("method", "warmup", "entries", "steps", "by_start", "blocks")

    def __init__(self, method: str, warmup: int | str, entries: int) -> None:
        self.method, self.warmup, self.entries = method, warmup, entries
        self.steps = 0
        self.by_start: dict[int, Normalizer] = {}
        self.blocks = BlockMeans(np.zeros((MAX_BLOCKS, entries)))

    def absorb(self, chunk: Chunk) -> None:
        """Extend the path by `chunk`."""
        self._extend(chunk, window_starts(self.warmup, self.steps + chunk.length))

    def read(self, pending: Chunk | None) -> PathEstimate:
        """Return the result as if `pending` had been absorbed, without changing this object."""
        end = self.steps + (pending.length if pending else 0)
        start = warmup_length(self.warmup, end)
        if end <= start:
            return PathEstimate.empty(self.method, self.entries, warming_up=end > 0)
        view = self
        if pending is not None:
            view = self.copy_for(end)
            view._extend(pending, [start])
        with np.errstate(over="ignore", invalid="ignore"):
            spread = view.by_start[start].spread()
        skipped = warmup_length(self.warmup, 0)
        block_means, frozen = view.blocks.since(start - skipped), view.blocks.frozen(skipped)
        return PathEstimate.of_path(self.method, end - start, spread, block_means, frozen=frozen)

    def copy_for(self, end: int) -> "WarmupWindows":
        """Return a copy with only the window that a run of `end` steps uses."""
        view, start = _clone(self), warmup_length(self.warmup, end)
        view.blocks = _clone(self.blocks)
        view.by_start = {s: _clone(window) for s, window in self.by_start.items() if s == start}
        return view

    def _extend(self, chunk: Chunk, starts: list[int]) -> None:
        def after(step: int) -> Chunk:
            return chunk.part(max(0, step - self.steps), chunk.length)

        end = self.steps + chunk.length
        summaries = {}  # Windows that take the same part of the chunk share the work on it.
        windows = {}
        for start in starts:
            part = after(start)
            window = self.by_start.get(start) or _new_normalizer(self.method, part.origin)
            if part.length not in summaries:
                summaries[part.length] = window.summarize(part)
            window.absorb(part, summaries[part.length])
            windows[start] = window
        if end > (skipped := warmup_length(self.warmup, 0)):
            part = after(skipped)
            summary = summaries.get(part.length)
            total = summary.of_path[:, 0] if isinstance(summary, Moments) else None
            self.blocks.absorb(part, total)
        self.by_start = windows
        self.steps = end


def _clone(sums: RunningSums) -> RunningSums:
    """Return a copy with arrays of its own, at a fraction of the cost of `deepcopy`."""
    clone = object.__new__(type(sums))
    vars(clone).update(
        {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in vars(sums).items()}
    )
    return clone


def _new_normalizer(method: str, origin: np.ndarray) -> Normalizer:
    family, order = parse_method(method)
    if family == "P":
        return LegendreSeries(order, origin)
    return BridgeNorm(order, origin) if family == "L" else BatchMeans(origin)


class TrackerSnapshot(NamedTuple):
    """A tracker's state at one step, with its buffered changes, to be read later or never."""

    windows: WarmupWindows
    buffered: list[Changes]

    def read(self) -> PathEstimate:
        """Return the result at that step."""
        return self.windows.read(Changes.join(self.buffered) if self.buffered else None)


def _all_finite(values: np.ndarray) -> bool:
    """The sum of squares is quicker to test, and settles the matter unless it overflows."""
    return math.isfinite(np.vdot(values, values)) or bool(np.isfinite(values).all())


def refuse_method(name: str) -> NoReturn:
    """Raise the error for a method that cannot work from a path alone."""
    needs = "to rerun the learner's updates" if name == BOOTSTRAP else "transitions"
    raise ValueError(
        f"method {name!r} needs {needs}, but only the learner's values are available here; use a "
        "path method such as P5, or a built-in agent or estimator"
    )


class Tracker(Saveable, kind="tracker"):
    """Confidence intervals for the limit of a recursion, from its iterates, in constant memory.

    For T iterates Y the interval is `mean Y +- c D / sqrt(T)`. The normalizer D is computed from
    the same path, and c is `critical_value(method, level)` (Li, Liang and Zhang, "Online
    Statistical Inference for Nonlinear Stochastic Approximation with Markovian Data").

    Args:
        method: "P<K>", "L<m>" with m even, or "OBM"; "auto" is "P5".
        shape: The shape of one iterate, with at most `MAX_ENTRIES` entries.
        warmup: Steps to drop from the start, or "auto" to drop between an eighth and a quarter
            of however many there are.

    Raises:
        ValueError: The method is not one of these, or the shape or the warm-up is out of range.

    Example:
        >>> tracker = Tracker("P5")
        >>> tracker.update_many(np.random.default_rng(0).normal(3.0, 1.0, 10_000))
        >>> 3.0 in tracker.interval(level=0.95)
        True
    """

    _saved = ("shape", "_windows", "_buffer", "_scalars")
    _derived = ("_fast_type",)

    def __init__(
        self, method: str = "P5", shape: int | tuple[int, ...] = (), warmup: int | str = 0
    ) -> None:
        name = method if method == "plugin" else str(parse_method(method))
        if name in ("plugin", BOOTSTRAP):
            refuse_method(name)
        sides = shape if isinstance(shape, tuple | list) else (shape,)
        self.shape = tuple(check_count("each side of shape", side, 1) for side in sides)
        if math.prod(self.shape) > MAX_ENTRIES:
            raise ValueError(
                f"shape {self.shape} has more than {MAX_ENTRIES:,} entries; track chosen targets"
            )
        self._windows = WarmupWindows(name, check_warmup(warmup), math.prod(self.shape))
        # The kind of buffer follows the kind of the latest chunk.
        self._buffer: ChangeBuffer | ValueBuffer | None = None
        self._scalars: list[float] = []
        self._after_load()

    def _after_load(self) -> None:
        # `update` takes a shortcut for this type. Nothing is an instance of the empty tuple.
        self._fast_type: Any = () if self.shape else float

    @property
    def method(self) -> str:
        """The method's name."""
        return self._windows.method

    @property
    def warmup(self) -> int | str:
        """The warm-up setting."""
        return self._windows.warmup

    @property
    def steps(self) -> int:
        """The iterates seen, warm-up included."""
        buffered = self._buffer.steps if self._buffer else 0
        return self._windows.steps + buffered + len(self._scalars)

    @property
    def n(self) -> int:
        """The iterates that an interval rests on."""
        return max(0, self.steps - warmup_length(self.warmup, self.steps))

    def update(self, y: ArrayLike) -> None:
        """Add one iterate: a number, an array, or a tensor, which may need gradients.

        Raises:
            ValueError: It has the wrong shape, or is not finite. The tracker stays as it was.
        """
        if isinstance(y, self._fast_type) and y - y == 0.0:  # This is false for NaN and infinity.
            scalars = self._scalars
            scalars.append(y)
            if len(scalars) >= _MAX_SCALARS:
                self._move_scalars()
            return
        value = self._as_numbers(y)
        if value.shape != self.shape:
            raise ValueError(
                f"step {self.steps + 1}: got shape {value.shape}, but the tracker has shape "
                f"{self.shape}; pass one iterate, or several to update_many"
            )
        if self.shape or not math.isfinite(value):
            self.update_many(value[None])
        else:
            self.update(float(value))

    def update_many(self, ys: ArrayLike) -> None:
        """Add several iterates, with time as the first axis.

        Raises:
            ValueError: The shape is wrong, or a value is not finite. Then none is added.
        """
        values = self._as_numbers(ys)
        if values.shape == (0,):
            return
        if values.ndim == 0 or values.shape[1:] != self.shape:
            raise ValueError(
                f"step {self.steps + 1}: got shape {values.shape}; update_many takes time first, "
                f"then the tracker's shape {self.shape}"
            )
        values = np.ascontiguousarray(values).reshape(len(values), math.prod(self.shape))
        if not _all_finite(values):
            step, entry = np.argwhere(~np.isfinite(values))[0]
            index = tuple(map(int, np.unravel_index(entry, self.shape)))
            raise ValueError(
                f"step {self.steps + step + 1}: got {values[step, entry]}"
                f"{f' at index {index}' if index else ''}; values must be finite, so check "
                "whether the recursion diverged (nothing was added)"
            )
        self.add_chunk(Values(values))

    def add_chunk(self, chunk: Chunk) -> None:
        """Add a stretch of path that is known to be finite, without checking it."""
        self._move_scalars()
        kind = ChangeBuffer if isinstance(chunk, Changes) else ValueBuffer
        if not isinstance(self._buffer, kind):
            if buffered := self._unabsorbed():
                self._windows.absorb(buffered)
            self._buffer = kind(math.prod(self.shape))
        buffer: Any = self._buffer
        start = 0
        # Cutting at fixed steps makes the result independent of how the path was batched.
        while start < chunk.length:
            part = chunk.part(start, min(start + buffer.period - buffer.steps, chunk.length))
            start += part.length
            if part.length == buffer.period:
                self._windows.absorb(part)
                continue
            buffer.add(part)
            if buffer.steps == buffer.period:
                self._windows.absorb(buffer.content())
                buffer.clear()

    def skip_freezing_check(self) -> None:
        """Save the cost of measuring increments, for a path that is checked in another way."""
        self._windows.blocks.checks_freezing = False

    def read(self) -> PathEstimate:
        """Return the result for flat entries, from which intervals at any level follow."""
        return self._windows.read(self._unabsorbed())

    def snapshot(self) -> TrackerSnapshot | None:
        """Return a copy that can be read later, or None if it would take much memory."""
        if not isinstance(self._buffer, ChangeBuffer) or self._scalars:
            return None
        changes = sum(len(part.time) for part in self._buffer.parts)
        if self._windows.entries > _MAX_SNAPSHOT_ENTRIES or changes > _MAX_SNAPSHOT_CHANGES:
            return None
        return TrackerSnapshot(self._windows.copy_for(self.steps), list(self._buffer.parts))

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Interval:
        """Compute the intervals from the iterates so far.

        Args:
            level: The confidence level.
            simultaneous: Whether the intervals of all entries must hold together.

        Returns:
            An `Interval` of the tracker's shape. Trust the entries whose status is "ok".

        Raises:
            ValueError: The level is not between 0 and 1.
        """
        result = self.read().interval(level, simultaneous=simultaneous).reshape(self.shape)
        return dataclasses.replace(result, quantity="where this run's values settle")

    def joint_test(self, null: ArrayLike = 0.0) -> JointTest:
        """Test the hypothesis that the limit equals `null`, in all entries at once.

        Args:
            null: One number for all entries, or one for each.

        Returns:
            The F test's statistic, degrees of freedom, p-value and status.

        Raises:
            ValueError: The method is not a P_K with K at least the number of entries, or the
                entries have not moved, or some are linear combinations of others.
        """
        return self.read().joint_test(null)

    def __repr__(self) -> str:
        return (
            f"Tracker({self.method!r}, shape={self.shape}, warmup={self.warmup!r}) "
            f"after {self.steps:,} steps"
        )

    def _unabsorbed(self) -> Chunk | None:
        buffered = self._buffer.content() if self._buffer and self._buffer.steps else None
        if not self._scalars:
            return buffered
        earlier = buffered.values if isinstance(buffered, Values) else np.empty(0)
        return Values(np.append(earlier, self._scalars)[:, None])

    def _as_numbers(self, ys: ArrayLike) -> np.ndarray:
        try:
            values = as_array(ys)
            if values.dtype.kind in "cSUMm" or ys is None or np.ma.is_masked(ys):
                raise TypeError
            return values.astype(float, copy=False)
        except (TypeError, ValueError, OverflowError, RuntimeError):
            raise ValueError(
                f"step {self.steps + 1}: expected real numbers of shape {self.shape}, "
                f"got {ys!r:.60}"
            ) from None

    def _move_scalars(self) -> None:
        if self._scalars:
            chunk = Values(np.fromiter(self._scalars, float, len(self._scalars))[:, None])
            self._scalars = []
            self.add_chunk(chunk)
