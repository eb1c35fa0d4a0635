"""Intervals for a run's targets from the iterates of its recursion."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rlci.core.archive import Stateful
from rlci.core.compiled import compiled
from rlci.core.data import Transitions
from rlci.core.notes import Note
from rlci.core.options import AUTO
from rlci.core.protocol import Evidence, Question, Subject, View
from rlci.core.results import SPARSE, STATUS_DTYPE, UNVERIFIED, UNVISITED, Interval, JointTest
from rlci.core.run import Run
from rlci.core.targets import Targets
from rlci.methods.path.bootstrap import Bootstrap
from rlci.methods.path.chunks import Changes, Chunk, Values
from rlci.methods.path.normalizers import BOOTSTRAP, parse_method
from rlci.methods.path.reading import PathEstimate
from rlci.methods.path.tracker import Tracker, TrackerSnapshot

#: In a larger table, slots are found by binary search rather than listed for every entry, so that
#: memory grows with the targets and not with the table.
_MAX_LISTED = 2**20


class TargetPath:
    """Turns chunks of the path of a learner's values into chunks of the path of the targets.

    Attributes:
        watched: The flat indices of the values on which the targets depend. A value's position in
            this array is called its slot. A source need only report these values, by slot.
    """

    def __init__(self, targets: Targets) -> None:
        self.targets = targets
        entries = targets.entries
        # Whether each target is simply one watched value, so that their paths are the same.
        self._direct = entries is not None and (
            targets.is_whole or len(np.unique(entries)) == len(entries)
        )
        if entries is not None and self._direct:
            self.watched = entries
        elif targets.function_rows:
            self.watched = np.arange(targets.layout.size)
        else:
            self.watched = np.unique(targets.matrix.indices).astype(np.int64)

    @cached_property
    def slots(self) -> np.ndarray:
        """Each value's position in `watched`, or -1."""
        slots = np.full(self.targets.layout.size, -1, np.int32)
        slots[self.watched] = np.arange(len(self.watched))
        return slots

    @cached_property
    def _weights(self) -> sparse.csc_array:
        matrix = self.targets.matrix
        parts = (matrix.data, np.searchsorted(self.watched, matrix.indices), matrix.indptr)
        return sparse.csr_array(parts, shape=(self.targets.count, len(self.watched))).tocsc()

    def from_values(self, watched: np.ndarray) -> Values:
        """Return the targets' path, from the (steps, watched entries) path."""
        if self._direct:
            return Values(np.ascontiguousarray(watched))
        path = np.ascontiguousarray((self._weights @ watched.T).T)
        if rows := list(self.targets.function_rows):
            path[:, rows] = _finite([self.targets.call_functions(values) for values in watched])
        return Values(path)

    def from_parameters(self, parameters: np.ndarray, basis: np.ndarray) -> Values:
        """Return the targets' path when the values are `basis @ parameters` at each step."""
        if self.targets.function_rows:
            return self.from_values(parameters @ basis.T)
        return Values(parameters @ (self.targets.matrix @ basis).T)

    def from_updates(self, origin: np.ndarray, entries: np.ndarray, values: np.ndarray) -> Changes:
        """Return the targets' path when step t sets entry `entries[t]` to `values[t]`.

        `origin` holds the watched entries before the first step.
        """
        steps = len(entries)
        if self.targets.is_whole:  # Every entry is watched, and is its own slot.
            time = np.arange(steps, dtype=np.uint32)
            return self.from_changes(Changes(origin, steps, time, entries, values))
        slots = self._slots_of(entries)
        kept = np.flatnonzero(slots >= 0)
        time, entry = kept.astype(np.uint32), slots[kept].astype(np.uint32)
        return self.from_changes(Changes(origin, steps, time, entry, values[kept]))

    def from_changes(self, changes: Changes) -> Changes:
        """Return the targets' path, from the changes of the watched entries, indexed by slot."""
        if self._direct:
            return changes
        weights = self._weights
        origin = weights @ changes.origin
        time, entry, value = _changes_of_combinations(
            changes.origin,
            changes.time,
            changes.entry,
            changes.value,
            weights.indptr,
            weights.indices,
            weights.data,
            origin,
        )
        if rows := list(self.targets.function_rows):
            results = self._replay_functions(changes)
            origin[rows] = results[0]
            time = np.append(time, np.repeat(changes.time, len(rows)))
            entry = np.append(entry, np.tile(np.array(rows, np.uint32), len(changes.time)))
            value = np.append(value, results[1:])
            order = np.argsort(time, kind="stable")
            time, entry, value = time[order], entry[order], value[order]
        return Changes(origin, changes.length, time, entry, value)

    def _slots_of(self, entries: np.ndarray) -> np.ndarray:
        if self.targets.layout.size <= _MAX_LISTED:
            return self.slots.take(entries)
        order = self._watched_order
        slots = order[np.searchsorted(self.watched, entries, sorter=order) % len(order)]
        return np.where(self.watched[slots] == entries, slots, -1)

    @cached_property
    def _watched_order(self) -> np.ndarray:
        return np.argsort(self.watched)

    def _replay_functions(self, changes: Changes) -> np.ndarray:
        """Evaluate the function targets at the start and after each change."""
        values = changes.origin.copy()
        results = [self.targets.call_functions(values)]
        for entry, value in zip(changes.entry.tolist(), changes.value.tolist(), strict=True):
            values[entry] = value
            results.append(self.targets.call_functions(values))
        return _finite(results)


def _for_other_targets(reading: PathEstimate, own: Targets, wanted: Targets) -> PathEstimate:
    """Derive the result for the `wanted` targets from that for the tracked ones, its `own`."""
    tracked = own.entries
    positions = wanted.matrix.indices
    if tracked is None or wanted.function_rows or not np.isin(positions, tracked).all():
        raise ValueError(
            "a path method answers only for what it tracked; put this in `targets` before "
            "training, track the whole table, or use method 'plugin'"
        )
    order = np.argsort(tracked)
    columns = order[np.searchsorted(tracked, positions, sorter=order)]
    if wanted.entries is not None:
        return reading.select(columns)
    parts = (wanted.matrix.data.copy(), columns, wanted.matrix.indptr)
    return reading.combine(sparse.csr_array(parts, shape=(wanted.count, len(tracked))))


def _finite(results: list[list[float]]) -> np.ndarray:
    array = np.array(results)
    if not np.isfinite(array).all():
        raise ValueError(
            "a function target gave NaN or infinity along the path; "
            "it must be finite at every iterate, the starting values included"
        )
    return array


@compiled
def _changes_of_combinations(
    origin: np.ndarray,
    time: np.ndarray,
    entry: np.ndarray,
    value: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    target_origin: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn changes of watched entries into changes of the linear combinations that contain them.

    `starts`, `targets` and `weights` are the (targets, entries) matrix in compressed sparse column
    form. The result is the time, the target and the new value of each change.
    """
    total = 0
    for change in range(len(entry)):
        total += starts[entry[change] + 1] - starts[entry[change]]
    times, changed = np.empty(total, np.uint32), np.empty(total, np.uint32)
    results = np.empty(total)
    current, sums = origin.copy(), target_origin.copy()
    count = 0
    for change in range(len(entry)):
        index = entry[change]
        jump = value[change] - current[index]
        current[index] = value[change]
        for link in range(starts[index], starts[index + 1]):
            sums[targets[link]] += weights[link] * jump
            times[count], changed[count] = time[change], targets[link]
            results[count] = sums[targets[link]]
            count += 1
    return times, changed, results


class PathFollower(ABC):
    """A further consumer of the targets' path. Pass it to a monitor's `add` to have it fed."""

    @abstractmethod
    def add_chunk(self, chunk: Chunk) -> None:
        """Extend the path by `chunk`, whose arrays may be reused afterwards."""


@dataclass(frozen=True, eq=False)
class Caveat(Stateful, kind="caveat"):
    """Warnings about a path, as its learner reports them. Each report replaces the one before.

    Attributes:
        warning: Why the path is outside the theory, if it is; its intervals are `unverified`.
        undetermined: Which targets the data cannot identify; their bounds are infinite.
        notes: Sentences for the result.
    """

    warning: str | None = None
    undetermined: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def all_notes(self) -> tuple[str, ...]:
        """Return the notes, followed by the warning."""
        return (*self.notes, Note.of(self.warning, UNVERIFIED)) if self.warning else self.notes

    def flag(self, reading: PathEstimate) -> PathEstimate:
        """Return `reading` with the statuses and bounds that follow. Its arrays are changed."""
        if self.undetermined is not None:
            reading.status[self.undetermined], reading.scale[self.undetermined] = SPARSE, np.inf
        return reading.unverified() if self.warning else reading


@dataclass(frozen=True, eq=False)
class PathView(View, kind="path_view"):
    """The path method's result for the run's own targets, at one step."""

    reading: PathEstimate
    notes: tuple[str, ...] = ()

    @property
    def nbytes(self) -> int:
        """Roughly the memory that it takes."""
        return self.reading.estimate.nbytes + self.reading.scale.nbytes + self.reading.status.nbytes

    def answers(self, question: Question) -> bool:
        """Whether `question` is about where this recursion settles, not about another policy."""
        is_own = question.subject is Subject.TARGETS and question.policy is None
        return is_own and question.method in (None, self.reading.method)

    def interval(self, question: Question) -> Interval:
        """Return flat intervals for the tracked targets, or for combinations of them."""
        if question.progress is not None:
            raise ValueError(
                f"anytime intervals need a consistent variance, which {self.reading.method} does "
                "not have; use method 'plugin' or rollouts"
            )
        reading, tracked = self.reading, question.run.targets
        if question.targets is not tracked:
            reading = _for_other_targets(reading, tracked, question.targets)
        result = reading.interval(question.level, simultaneous=question.simultaneous)
        return dataclasses.replace(result, notes=(*self.notes, *result.notes))

    def joint_test(self, question: Question, null: ArrayLike, status: np.ndarray) -> JointTest:
        """Test that all tracked targets equal `null`; see `PathEstimate.joint_test`."""
        return dataclasses.replace(self.reading, status=status).joint_test(null)


class _LazyPathView(PathView):
    """A snapshot whose result is computed only if the history is read or saved, which is rare."""

    _derived = ("_caveat", "_snapshot")

    def __init__(self, snapshot: TrackerSnapshot, caveat: Caveat) -> None:
        self._snapshot, self._caveat = snapshot, caveat
        object.__setattr__(self, "notes", caveat.all_notes())

    @property
    def nbytes(self) -> int:
        """Roughly the memory that the result will take, once it is computed."""
        return self._snapshot.windows.entries * (16 + np.dtype(STATUS_DTYPE).itemsize)

    @cached_property
    def reading(self) -> PathEstimate:  # type: ignore[override]
        """The result at its step."""
        return self._caveat.flag(self._snapshot.read().compact())


class PathEvidence(Evidence, kind="path_evidence"):
    """Tracks the targets' path. It takes the chunks that `path` makes, and `Caveat` reports.

    Args:
        run: The run.
        tracker: A `Bootstrap`, if the adapter can rerun its updates; by default the run's method.

    Attributes:
        path: Turns the learner's updates into chunks of the targets' path.
        visited: Which targets were tried, if they are entries of a table that nothing else counts.
        followers: Further consumers of the same chunks; they are not saved.
    """

    has_random_width = True
    _saved = ("targets", "tracker", "caveat", "visited")
    _derived = ("followers", "path")

    def __init__(self, run: Run, tracker: Tracker | Bootstrap | None = None) -> None:
        self.targets = targets = run.targets
        self.tracker = tracker or Tracker(
            run.options.method, targets.check_size(), run.options.warmup
        )
        if run.problem is not None and isinstance(self.tracker, Tracker):
            # The check against the transitions already flags an interval that is too narrow.
            self.tracker.skip_freezing_check()
        self.caveat = Caveat(run.path_warning)
        # Without counts, this tells an entry never tried from one that was tried and never moved.
        sees_pairs = run.problem is None and run.layout.is_table and targets.entries is not None
        self.visited = np.zeros(targets.count, bool) if sees_pairs else None
        self._after_load()

    def _after_load(self) -> None:
        self.path = TargetPath(self.targets)
        self.followers: list[PathFollower] = []

    @classmethod
    def method_named(cls, name: str) -> str | None:
        """Return the standard spelling of P<K>, L<m>, OBM or bootstrap, and otherwise None."""
        try:
            return str(parse_method(name))
        except ValueError:
            return None

    @classmethod
    def open(cls, run: Run) -> "PathEvidence | None":
        """Track the path if a path method is asked for, or under "auto" without transitions."""
        method = run.options.method
        is_wanted = run.problem is None if method == AUTO else cls.method_named(method)
        return cls(run) if is_wanted else None

    @property
    def method(self) -> str:
        """The path method's name."""
        return self.tracker.method if isinstance(self.tracker, Tracker) else BOOTSTRAP

    def add(self, data: object, step: int) -> None:
        """Extend the path, note which entries were tried, or take a caveat."""
        if isinstance(data, Values | Changes):
            main = self.tracker.main if isinstance(self.tracker, Bootstrap) else self.tracker
            main.add_chunk(data)
            for follower in self.followers:
                follower.add_chunk(data)
        elif isinstance(data, Transitions) and self.visited is not None:
            targets, pairs = self.targets, data.pairs
            tried = pairs if targets.is_whole else np.isin(targets.matrix.indices, pairs)
            self.visited[tried] = True
        elif isinstance(data, Caveat):
            self.caveat = data
        elif isinstance(data, PathFollower):
            self.followers.append(data)
        elif isinstance(data, Targets):  # After loading, these bring the user's functions back.
            self.targets, self.path = data, TargetPath(data)

    def view(self) -> PathView:
        """Return the present result."""
        reading = self.caveat.flag(self.tracker.read())
        if self.visited is not None:
            reading.status[~self.visited & (reading.scale == np.inf)] = UNVISITED
        return PathView(reading, self.caveat.all_notes())

    def snapshot(self) -> PathView:
        """Return the present result, without the arrays that only combinations need."""
        snapshot = self.tracker.snapshot() if isinstance(self.tracker, Tracker) else None
        if snapshot and self.visited is None:
            return _LazyPathView(snapshot, self.caveat)
        view = self.view()
        return PathView(view.reading.compact(), view.notes)
