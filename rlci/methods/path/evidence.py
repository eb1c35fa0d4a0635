"""Intervals for a run's targets from the iterates of its recursion."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rlci.core.archive import Stateful
from rlci.core.compiled import compiled
from rlci.core.data import Transitions
from rlci.core.options import AUTO
from rlci.core.protocol import Evidence, Question, Subject, View
from rlci.core.results import SPARSE, STATUS_DTYPE, UNVISITED, Interval, JointTest
from rlci.core.run import Run
from rlci.core.targets import Targets
from rlci.methods.path.bootstrap import Bootstrap
from rlci.methods.path.chunks import Changes, Chunk, Values
from rlci.methods.path.normalizers import BOOTSTRAP, parse_method
from rlci.methods.path.reading import Reading
from rlci.methods.path.tracker import Postponed, Tracker

#: In a larger table a slot is searched for, so that memory follows the targets.
_MAX_LISTED = 2**20


class TargetPath:
    """Maps stretches of the values' path to stretches of the targets' path.

    `watched` lists the entries that the targets depend on. Changes come in numbered by their
    place in that list, their slot, so that a source can skip all others.
    """

    def __init__(self, targets: Targets) -> None:
        self.targets = targets
        entries = targets.entries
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
        """Each entry's place in `watched`, or -1."""
        slots = np.full(self.targets.layout.size, -1, np.int32)
        slots[self.watched] = np.arange(len(self.watched))
        return slots

    @cached_property
    def _weights(self) -> sparse.csc_array:
        matrix = self.targets.matrix
        parts = (matrix.data, np.searchsorted(self.watched, matrix.indices), matrix.indptr)
        return sparse.csr_array(parts, shape=(self.targets.count, len(self.watched))).tocsc()

    def from_values(self, watched: np.ndarray) -> Values:
        """The targets' path, from the (steps, watched entries) path."""
        if self._direct:
            return Values(np.ascontiguousarray(watched))
        path = np.ascontiguousarray((self._weights @ watched.T).T)
        if rows := list(self.targets.function_rows):
            path[:, rows] = _finite([self.targets.call_functions(values) for values in watched])
        return Values(path)

    def from_parameters(self, parameters: np.ndarray, basis: np.ndarray) -> Values:
        """The targets' path when the values are `basis @ parameters` at each step."""
        if self.targets.function_rows:
            return self.from_values(parameters @ basis.T)
        return Values(parameters @ (self.targets.matrix @ basis).T)

    def from_updates(self, origin: np.ndarray, entries: np.ndarray, values: np.ndarray) -> Changes:
        """The targets' path when step t sets entry `entries[t]` to `values[t]`.

        `origin` holds the watched entries before the first step.
        """
        steps = len(entries)
        if self.targets.is_whole:  # every update is kept, so there is nothing to sift
            time = np.arange(steps, dtype=np.uint32)
            return self.from_changes(Changes(origin, steps, time, entries, values))
        slots = self._slots_of(entries)
        kept = np.flatnonzero(slots >= 0)
        time, entry = kept.astype(np.uint32), slots[kept].astype(np.uint32)
        return self.from_changes(Changes(origin, steps, time, entry, values[kept]))

    def from_changes(self, changes: Changes) -> Changes:
        """The targets' path, from the changes of the watched entries."""
        if self._direct:
            return changes
        weights = self._weights
        origin = weights @ changes.origin
        time, entry, value = _fan_out(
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
        values = changes.origin.copy()
        results = [self.targets.call_functions(values)]
        for entry, value in zip(changes.entry.tolist(), changes.value.tolist(), strict=True):
            values[entry] = value
            results.append(self.targets.call_functions(values))
        return _finite(results)


def restate(reading: Reading, own: Targets, wanted: Targets) -> Reading:
    """The reading of other targets than its `own`, made of entries that are tracked singly."""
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
def _fan_out(
    origin: np.ndarray,
    time: np.ndarray,
    entry: np.ndarray,
    value: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    target_origin: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    total = 0
    for change in range(len(entry)):
        total += starts[entry[change] + 1] - starts[entry[change]]
    times, changed, results = (
        np.empty(total, np.uint32),
        np.empty(total, np.uint32),
        np.empty(total),
    )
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


class Follower(Protocol):
    """Something else that reads a path."""

    def add_chunk(self, chunk: Chunk) -> None:
        """Extend the path by `chunk`, whose arrays may be reused afterwards."""


@dataclass(frozen=True, eq=False)
class Caveat(Stateful, kind="caveat"):
    """What a recursion has come to know against its own path. It replaces the one before.

    Attributes:
        doubt: Why the path is outside the theory, if it is; its intervals are `unverified`.
        undetermined: Which targets the data cannot identify; their bounds are infinite.
        notes: Sentences for the result.
    """

    doubt: str | None = None
    undetermined: np.ndarray | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class PathView(View, kind="path_view"):
    """The reading of the run's own targets."""

    reading: Reading
    notes: tuple[str, ...] = ()

    @property
    def nbytes(self) -> int:
        """The size of the reading."""
        return self.reading.estimate.nbytes + self.reading.scale.nbytes + self.reading.status.nbytes

    def answers(self, question: Question) -> bool:
        """A path is for where its own recursion settles, and for nothing else."""
        is_own = question.subject is Subject.TARGETS and question.policy is None
        return is_own and question.method in (None, self.reading.method)

    def interval(self, question: Question) -> Interval:
        """Flat intervals for targets that were tracked, or are made of such."""
        if question.progress is not None:
            raise ValueError(
                f"anytime intervals need a consistent variance, which {self.reading.method} does "
                "not have; use method 'plugin' or rollouts"
            )
        reading, tracked = self.reading, question.run.targets
        if question.targets is not tracked:
            reading = restate(reading, tracked, question.targets)
        result = reading.interval(question.level, simultaneous=question.simultaneous)
        return dataclasses.replace(result, notes=self.notes) if self.notes else result

    def joint_test(self, question: Question, null: ArrayLike, status: np.ndarray) -> JointTest:
        """Test that all tracked targets equal `null`; see `Reading.joint_test`."""
        return dataclasses.replace(self.reading, status=status).joint_test(null)


class _PostponedView(PathView):
    """A snapshot that is read only if the history is asked for or saved, which it seldom is."""

    def __init__(self, later: Postponed, caveat: Caveat) -> None:
        self._later, self._caveat = later, caveat

    @property
    def nbytes(self) -> int:
        """The size of the reading, once it is made."""
        return self._later.windows.entries * (16 + np.dtype(STATUS_DTYPE).itemsize)

    @property
    def reading(self) -> Reading:  # type: ignore[override]
        """The reading at its step."""
        return self._view.reading

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """The notes at its step."""
        return self._view.notes

    @cached_property
    def _view(self) -> PathView:
        return _reviewed(self._later.read().compact(), self._caveat, None)


class PathEvidence(Evidence, kind="path_evidence"):
    """A tracker of the targets' path. It takes the chunks that `path` makes, and `Caveat`s.

    Args:
        run: The run.
        tracker: A `Bootstrap`, if the adapter can rerun its updates; by default the run's method.

    Attributes:
        followers: Further readers of the same path; they are not saved.
    """

    has_random_width = True
    _saved = ("targets", "tracker", "caveat", "visited")

    def __init__(self, run: Run, tracker: Tracker | Bootstrap | None = None) -> None:
        self.targets = targets = run.targets
        self.tracker = tracker or Tracker(
            run.options.method, targets.check_size(), run.options.warmup
        )
        self.caveat = Caveat(run.path_warning)
        # Without counts, this tells an entry never tried from one that was tried and never moved.
        sees_pairs = run.problem is None and run.layout.is_table and targets.entries is not None
        self.visited = np.zeros(targets.count, bool) if sees_pairs else None
        self._after_load()

    def _after_load(self) -> None:
        self.path = TargetPath(self.targets)
        self.followers: list[Follower] = []

    @classmethod
    def method_named(cls, name: str) -> str | None:
        """P<K>, L<m>, OBM and the bootstrap."""
        try:
            return str(parse_method(name))
        except ValueError:
            return None

    @classmethod
    def open(cls, run: Run) -> "PathEvidence | None":
        """A path is tracked if its method is asked for, or if there is nothing else to go by."""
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
            for each in (main, *self.followers):
                each.add_chunk(data)
        elif isinstance(data, Transitions) and self.visited is not None:
            targets, pairs = self.targets, data.pairs
            tried = pairs if targets.is_whole else np.isin(targets.matrix.indices, pairs)
            self.visited[tried] = True
        elif isinstance(data, Caveat):
            self.caveat = data
        elif isinstance(data, Targets):  # the same ones, with the functions that a file lacks
            self.targets, self.path = data, TargetPath(data)

    def view(self) -> PathView:
        """The present reading."""
        return _reviewed(self.tracker.read(), self.caveat, self.visited)

    def snapshot(self) -> PathView:
        """The present reading, without what only combinations need."""
        later = self.tracker.postponed() if isinstance(self.tracker, Tracker) else None
        if later and self.visited is None:
            return _PostponedView(later, self.caveat)
        view = self.view()
        return PathView(view.reading.compact(), view.notes)


def _reviewed(reading: Reading, caveat: Caveat, visited: np.ndarray | None) -> PathView:
    if caveat.undetermined is not None:
        reading.status[caveat.undetermined], reading.scale[caveat.undetermined] = SPARSE, np.inf
    if visited is not None:
        reading.status[~visited & (reading.scale == np.inf)] = UNVISITED
    if caveat.doubt:
        return PathView(reading.unverified(), (*caveat.notes, caveat.doubt))
    return PathView(reading, caveat.notes)
