"""The buffer between a step-by-step source and a monitor."""

import dataclasses
import struct
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from rlci.core.data import TERMINAL, UNKNOWN, FlatValues, Masks, Transitions
from rlci.core.protocol import Evidence
from rlci.core.run import Run
from rlci.envs.masks import as_mask
from rlci.methods.path.evidence import Caveat
from rlci.monitor.core import Monitor
from rlci.wrappers.samplers import ChangeSampler, RowSampler

_MIN_BUFFER = 4_096
_MAX_BUFFERED_VALUES = 1 << 20

_FIELDS = ["state", "action", "reached", "reward", "elapsed", "stream", "terminated"]
_ROW = np.dtype({"names": _FIELDS, "formats": [*"qqqdqq?"]}, align=True)
_PACKED = struct.Struct("qqqdqq?7x")
#: One row of `Recorder.rows`, from all fields but the stream. Packing is the quickest way that
#: Python has to copy numbers, and it refuses anything else.
pack_row = struct.Struct("qqqdq8x?7x").pack


class Recorder:
    """Collects steps, so that one costs an append, and reports them in chunks.

    Someone else's training is not ours to stop, so nothing here raises but `read`.

    Args:
        monitor: Where the steps go.
        sampler: Gathers the learner's path, for a path method.
        learner: Gives the learner's flat values, if they are in view.

    Attributes:
        rows, limit: A source in a hurry may add `pack_row`s itself, in place of `add_transition`
            and `count`, and call `report_full` once there are `limit` bytes.
        allowed: The latest mask of each state that had one.
        listener: Takes the fields of each row, by the next report or `tell_listener`.
    """

    def __init__(
        self,
        monitor: Monitor,
        sampler: RowSampler | ChangeSampler | None,
        learner: Callable[[], FlatValues] | None,
    ) -> None:
        self.monitor, self.sampler, self._learner = monitor, sampler, learner
        self.rows = bytearray()
        self._counted = 0
        self._masks: dict[int, bytes | str] = {}
        self.allowed: dict[int, np.ndarray] = {}
        self.listener: Callable[..., None] | None = None
        self._told = 0
        self._error: str | None = None
        watched = len(monitor.path.watched) if monitor.path else 1
        self._capacity = max(_MIN_BUFFER, watched // 4)
        if isinstance(sampler, RowSampler):
            self._capacity = min(_MIN_BUFFER, max(1, _MAX_BUFFERED_VALUES // watched))
        self._make_room()

    @property
    def steps(self) -> int:
        """The steps so far, reported or not."""
        return self.monitor.steps + self._unreported

    @property
    def _unreported(self) -> int:
        return max(self._counted, len(self.rows) // _ROW.itemsize)

    def add_transition(
        self, pair: int, next_state: int, reward: float, elapsed: int = UNKNOWN, stream: int = 0
    ) -> None:
        """Keep one transition for the next report; the fields are those of `Transitions`."""
        state, action = divmod(pair, self.monitor.layout.spaces()[1].size)
        ended = next_state == TERMINAL
        self.rows += _PACKED.pack(state, action, next_state, reward, elapsed, stream, ended)

    def add_mask(self, state: int, mask: object) -> None:
        """Note the action mask, if any, that the environment gave for `state`."""
        key = mask.tobytes() if isinstance(mask, np.ndarray) else repr(mask)
        if mask is None or self._masks.get(state) == key:
            return
        self._masks[state] = key
        if (allowed := as_mask(mask, self.monitor.layout.spaces()[1])) is not None:
            self.allowed[state] = allowed
            self.monitor.add(Masks(np.array([state]), allowed[None]))

    def tell_listener(self) -> None:
        """Pass on the rows that `listener` has not had."""
        if self.listener is not None:
            untold, self._told = self.rows[self._told :], len(self.rows)
            for row in _PACKED.iter_unpack(untold):
                with suppress(ValueError):  # `report` holds the error of a bad row
                    self.listener(*row)

    def hold(self, error: Exception | str, ahead: int = 0) -> None:
        """Keep the first thing that went wrong for the next `read`, and distrust the rest."""
        if self._error is None:
            self._error = f"step {self.steps + ahead + 1:,} could not be recorded: {error}"
            doubt = f"Some steps were left out, as {self._error}."
            self.monitor.describe(dataclasses.replace(self.monitor.run, data_doubt=doubt))

    def count(self, steps: int) -> None:
        """Close `steps` steps, and report if the buffer is full or a snapshot is due."""
        self._counted += steps
        if self._unreported >= self._room:
            self.report_full()

    def report_full(self) -> None:
        """Report, and read the learner only if a snapshot needs it."""
        self.report(with_learner=self._unreported >= self.monitor.steps_until_due())

    def read(self, *, with_learner: bool = True) -> Monitor:
        """The monitor, up to date, unless something went wrong on the way."""
        monitor = self.report(with_learner=False)
        if self._error:
            raise ValueError(f"{self._error}. save() keeps the other steps, as unverified")
        if self._learner and with_learner:
            monitor.add_learner(self._learner())
        return monitor

    def report(self, *, with_learner: bool = True) -> Monitor:
        """Bring the monitor up to date. When this is done has no effect on any result."""
        monitor, steps = self.monitor, self._unreported
        self.tell_listener()
        rows, self._counted, self._told = np.frombuffer(bytes(self.rows), _ROW), 0, 0
        self.rows.clear()
        transitions = self._transitions(rows) if len(rows) else None
        try:
            if transitions and self._is_alone:
                monitor.feed(transitions)
            else:
                if transitions:
                    monitor.add(transitions)
                self._report_path(steps)
                if self._learner and with_learner:
                    self._report_learner(self._learner)
                monitor.advance(steps)
        except Exception as error:
            self.hold(error)
        self._make_room()
        return monitor

    @property
    def _is_alone(self) -> bool:
        """Whether snapshots need only the transitions, so that they can be taken afterwards."""
        return self.sampler is None and self._learner is None and self.monitor.layout.is_table

    def _make_room(self) -> None:
        due = self._capacity if self._is_alone else self.monitor.steps_until_due()
        self._room = min(self._capacity, due)
        self.limit = self._room * _ROW.itemsize

    def _transitions(self, rows: np.ndarray) -> Transitions:
        states, actions = self.monitor.layout.spaces()
        state, action, reached, reward, elapsed, stream, ended = (
            np.ascontiguousarray(rows[name]) for name in _FIELDS
        )
        reached = np.where(ended, 0, reached)
        # Negative numbers are huge when unsigned.
        faults = {
            "the reward is not finite": ~np.isfinite(reward),
            f"the action is not {actions}": action.view(np.uint64) >= actions.size,
            f"the observation is not {states}": np.maximum(
                state.view(np.uint64), reached.view(np.uint64)
            )
            >= states.size,
        }
        reached[ended] = TERMINAL
        streams = stream if stream.any() else None
        transitions = Transitions(state * actions.size + action, reached, reward, elapsed, streams)
        for fault, where in faults.items():
            if where.any():
                self.hold(fault, int(where.argmax()))
                return transitions.part(~np.logical_or.reduce(list(faults.values())))
        return transitions

    def _report_path(self, steps: int) -> None:
        monitor = self.monitor
        try:
            if self.sampler and (chunk := self.sampler.take()) and not monitor.failure:
                monitor.add(chunk)
        except FloatingPointError:
            reason = (
                f"the learner's values became NaN or infinite between steps {monitor.steps:,} and "
                f"{monitor.steps + steps:,}; lower its step size and start again"
            )
            monitor.add_failure(monitor.failure or reason)

    def _report_learner(self, learner: Callable[[], FlatValues]) -> None:
        try:
            self.monitor.add_learner(learner())
        except Exception:  # the snapshot does without; `read` tries again, and raises
            self.monitor.add_learner(None)


def open_monitor(run: Run, resume: object, *given: Evidence) -> Monitor:
    """A new monitor of `run`, or `resume`, a saved one, if it can take that place."""
    fresh = Monitor.of(run, *given)
    if resume is None:
        return fresh
    if not isinstance(resume, Monitor):
        raise ValueError(f"resume takes the result of rlci.load(path), got {resume!r:.60}")

    def settings(each: Monitor) -> list:
        targets, problem = each.targets, each.problem
        meaning = (problem.gamma, problem.temperature, problem.policy) if problem else ()
        parts = (targets.starts, targets.positions, targets.weights, *meaning)
        stated = problem and problem.reward_range
        return [each.layout, each.method, stated, *(np.asarray(part).tolist() for part in parts)]

    if settings(resume) != settings(fresh):
        raise ValueError(
            "the saved statistics have other spaces, gamma, targets or options; "
            "pass the settings that they were gathered with"
        )
    resume.describe(run)
    if run.path_doubt:
        resume.add(Caveat(run.path_doubt))
    return resume
