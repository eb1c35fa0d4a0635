"""The public tracker: it checks values, drops the warm-up and reads intervals."""

import math
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.archive import Saveable, Stateful
from rlci.core.arguments import check_count, check_warmup
from rlci.core.results import Interval, JointTest
from rlci.methods.path.chunks import ChangeBuffer, Changes, Chunk, Moments, ValueBuffer, Values
from rlci.methods.path.normalizers import (
    BOOTSTRAP,
    BatchMeans,
    BridgeNorm,
    Normalizer,
    Series,
    parse_method,
)
from rlci.methods.path.reading import BlockMeans, Reading

Sums = TypeVar("Sums")


def auto_warmup(steps: int) -> int:
    """The steps that "auto" drops: the largest power of two within a quarter of the run."""
    return 1 << ((steps // 4).bit_length() - 1) if steps >= 4 else 0


class Windows(Stateful, kind="windows"):
    """One normalizer for each step at which the warm-up may yet end: one, or three for "auto"."""

    _saved = ("method", "warmup", "entries", "steps", "by_start", "blocks")

    def __init__(self, method: str, warmup: int | str, entries: int) -> None:
        self.method, self.warmup, self.entries = method, warmup, entries
        self.steps = 0
        self.by_start: dict[int, Normalizer] = {}
        #: None where no status is wanted.
        self.blocks: BlockMeans | None = BlockMeans(entries)

    def dropped(self, steps: int) -> int:
        """The length of the warm-up in a run of `steps`."""
        return self.warmup if isinstance(self.warmup, int) else auto_warmup(steps)

    def absorb(self, chunk: Chunk) -> None:
        """Extend the path by `chunk`."""
        end = self.steps + chunk.length
        starts = [self.dropped(end)]
        if self.warmup == "auto":
            while (later := max(1, 2 * starts[-1])) < end:
                starts.append(later)
        self._extend(chunk, starts)

    def read(self, pending: Chunk | None) -> Reading:
        """The reading with `pending` appended, which leaves this object as it is."""
        end = self.steps + (pending.length if pending else 0)
        start = self.dropped(end)
        if end <= start:
            return Reading.empty(self.method, self.entries, warming_up=end > 0)
        view = self._view(pending, start)
        assert view.blocks is not None
        with np.errstate(over="ignore", invalid="ignore"):
            spread = view.by_start[start].spread()
        block_means = view.blocks.since(start - self._first_block_step())
        return Reading.judged(self.method, end - start, spread, block_means)

    def mean(self, pending: Chunk | None) -> np.ndarray:
        """The mean with `pending` appended; there must be a step past the warm-up."""
        end = self.steps + (pending.length if pending else 0)
        start = self.dropped(end)
        earlier = self.by_start[start].spread().mean if start < self.steps else None
        if pending is None:
            assert earlier is not None
            return earlier
        part = pending.part(max(0, start - self.steps), pending.length)
        later = part.origin + part.piece_sums(np.array([0, part.length]))[0] / part.length
        return (
            later if earlier is None else earlier + (later - earlier) * part.length / (end - start)
        )

    def frozen(self, end: int) -> "Windows":
        """A copy of all that a reading at step `end` needs."""
        view, start = _clone(self), self.dropped(end)
        view.blocks = self.blocks and _clone(self.blocks)
        view.by_start = {s: _clone(window) for s, window in self.by_start.items() if s == start}
        return view

    def _view(self, pending: Chunk | None, start: int) -> "Windows":
        if pending is None:
            return self
        view = self.frozen(self.steps + pending.length)
        view._extend(pending, [start])
        return view

    def _first_block_step(self) -> int:
        return self.dropped(0)

    def _extend(self, chunk: Chunk, starts: list[int]) -> None:
        def after(step: int) -> Chunk:
            return chunk.part(max(0, step - self.steps), chunk.length)

        end = self.steps + chunk.length
        summaries = {}
        windows = {}
        for start in (start for start in starts if start < end):
            part = after(start)
            window = self.by_start.get(start) or _new_normalizer(self.method, part.origin)
            if part.length not in summaries:
                summaries[part.length] = window.summarize(part)
            window.absorb(part, summaries[part.length])
            windows[start] = window
        if self.blocks is not None and end > self._first_block_step():
            part = after(self._first_block_step())
            summary = summaries.get(part.length)
            self.blocks.absorb(
                part, summary.of_path[:, 0] if isinstance(summary, Moments) else None
            )
        self.by_start = windows
        self.steps = end


def _clone(sums: Sums) -> Sums:
    """A copy with arrays of its own, at a fraction of the cost of `deepcopy`."""
    clone = object.__new__(type(sums))
    vars(clone).update(
        {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in vars(sums).items()}
    )
    return clone


def _new_normalizer(method: str, origin: np.ndarray) -> Normalizer:
    family, order = parse_method(method)
    if family == "P":
        return Series(order, origin)
    return BridgeNorm(order, origin) if family == "L" else BatchMeans(origin)


MAX_ENTRIES = 2_000_000
_MAX_SCALARS = 1_024
#: A postponed reading holds at most about half a megabyte, most of it shared with its neighbours.
_FEW_ENTRIES, _FEW_CHANGES = 64, 2**15


class Postponed(NamedTuple):
    """A tracker's state at one step, with the changes that were waiting."""

    windows: Windows
    waiting: list[Changes]

    def read(self) -> Reading:
        """The reading at that step."""
        return self.windows.read(Changes.join(self.waiting) if self.waiting else None)


def refuse_method(name: str) -> NoReturn:
    """Raise the error for a method that cannot work from a path alone."""
    needs = "the update rule, to run it again" if name == BOOTSTRAP else "transitions"
    raise ValueError(
        f"method {name!r} needs {needs}, and only the path is in view here; use a path method "
        "such as P5, or a built-in agent or estimator"
    )


class Tracker(Saveable, kind="tracker"):
    """Confidence intervals for the limit of a recursion, from its iterates, in constant memory.

    The interval is `mean Y +- c D / sqrt(T)`, where the normalizer D is computed from the same
    path and c is `critical_value(method, level)` (Li, Liang and Zhang, "Online Statistical
    Inference for Nonlinear Stochastic Approximation with Markovian Data").

    Args:
        method: "P<K>", "L<m>" with m even, or "OBM"; "auto" is "P5".
        shape: The shape of one iterate, with at most `MAX_ENTRIES` entries.
        warmup: Steps to drop from the start, or "auto" to drop between an eighth and a quarter
            of however many there are.

    Example:
        >>> tracker = Tracker("P5")
        >>> tracker.update_many(np.random.default_rng(0).normal(3.0, 1.0, 10_000))
        >>> 3.0 in tracker.interval(level=0.95)
        True
    """

    _saved = ("shape", "_windows", "_buffer", "_scalars")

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
        self._windows = Windows(name, check_warmup(warmup), math.prod(self.shape))
        self._buffer: ChangeBuffer | ValueBuffer | None = None  # as the latest chunk called for
        self._scalars: list[float] = []
        self._after_load()

    def _after_load(self) -> None:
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
        return (
            self._windows.steps + (self._buffer.steps if self._buffer else 0) + len(self._scalars)
        )

    @property
    def n(self) -> int:
        """The iterates that an interval rests on."""
        return max(0, self.steps - self._windows.dropped(self.steps))

    def update(self, y: ArrayLike) -> None:
        """Add one iterate. NaN, infinity or a wrong shape raises and changes nothing."""
        if isinstance(y, self._fast_type) and y - y == 0.0:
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
        """Add iterates, time first. If any is refused, none is added."""
        values = self._as_numbers(ys)
        if values.shape == (0,):
            return
        if values.ndim == 0 or values.shape[1:] != self.shape:
            raise ValueError(
                f"step {self.steps + 1}: got shape {values.shape}; update_many takes time first, "
                f"then the tracker's shape {self.shape}"
            )
        values = np.ascontiguousarray(values).reshape(len(values), math.prod(self.shape))
        if not (finite := np.isfinite(values)).all():
            step, entry = np.argwhere(~finite)[0]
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
            if waiting := self._unabsorbed():
                self._windows.absorb(waiting)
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

    def read(self) -> Reading:
        """The result for every level at once, over flat entries."""
        return self._windows.read(self._unabsorbed())

    def mean(self) -> np.ndarray:
        """The flat mean; there must be a step past the warm-up."""
        return self._windows.mean(self._unabsorbed())

    def postponed(self) -> Postponed | None:
        """What gives the present reading later, or None if keeping that would take much memory."""
        buffer = self._buffer
        if (
            not isinstance(buffer, ChangeBuffer)
            or self._scalars
            or self._windows.entries > _FEW_ENTRIES
        ):
            return None
        if sum(len(part.time) for part in buffer.parts) > _FEW_CHANGES:
            return None
        return Postponed(self._windows.frozen(self.steps), list(buffer.parts))

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Interval:
        """The intervals so far; `simultaneous` ones hold all together at `level`."""
        return self.read().interval(level, simultaneous=simultaneous).reshape(self.shape)

    def joint_test(self, null: ArrayLike = 0.0) -> JointTest:
        """The F test that all entries equal `null`; P_K can test up to K entries."""
        return self.read().joint_test(null)

    def __repr__(self) -> str:
        return (
            f"Tracker({self.method!r}, shape={self.shape}, warmup={self.warmup!r}) "
            f"after {self.steps:,} steps"
        )

    def _unabsorbed(self) -> Chunk | None:
        waiting = self._buffer.content() if self._buffer and self._buffer.steps else None
        if not self._scalars:
            return waiting
        earlier = waiting.values if isinstance(waiting, Values) else np.empty(0)
        return Values(np.append(earlier, self._scalars)[:, None])

    def _as_numbers(self, ys: ArrayLike) -> np.ndarray:
        try:
            values = np.asarray(ys)
            if values.dtype.kind in "cSUMm" or ys is None or np.ma.is_masked(ys):
                raise TypeError
            return values.astype(float, copy=False)
        except (TypeError, ValueError, OverflowError):
            raise ValueError(
                f"step {self.steps + 1}: expected real numbers of shape {self.shape}, "
                f"got {ys!r:.60}"
            ) from None

    def _move_scalars(self) -> None:
        if self._scalars:
            chunk = Values(np.fromiter(self._scalars, float, len(self._scalars))[:, None])
            self._scalars = []
            self.add_chunk(chunk)


class MeanTracker(Tracker, kind="mean_tracker"):
    """A tracker of which only the mean after the warm-up is read."""

    def __init__(self, shape: int | tuple[int, ...], warmup: int | str) -> None:
        super().__init__("P1", shape, warmup)
        self._windows.blocks = None
