"""Buffering training steps and the learner's path, and passing them on to a monitor in chunks."""

import dataclasses
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from rlci.core.data import TERMINAL, FlatValues, Masks, Transitions
from rlci.core.masks import as_mask
from rlci.core.notes import WARNING, Note
from rlci.core.run import Run
from rlci.envs.grids import grid_of
from rlci.envs.table import FICKLE_TAXI, hidden_state
from rlci.evaluation.simulators.sources import ask_members, members_have
from rlci.methods.path.evidence import Caveat
from rlci.monitor.core import Monitor
from rlci.monitor.history import NEVER
from rlci.monitor.stopping import StopRule
from rlci.wrappers.arguments import Arguments
from rlci.wrappers.collector import Collector
from rlci.wrappers.interval_log import noting_failure
from rlci.wrappers.samplers import ChangeSampler, RowSampler

_BUFFERED_STEPS = 4_096
#: The buffer's length when there are only transitions. Early in a run most of the history's
#: snapshots are soon dropped again, and a long buffer lets `flush` skip them. It takes 1.8 MB.
_BUFFERED_TRANSITIONS = 32_768
_MAX_BUFFERED_VALUES = 1 << 20

# The buffer is a byte string with one fixed-size row for each transition. `stream` is the number
# of the environment within a vector environment.
_FIELDS = ["state", "action", "next_state", "reward", "elapsed", "stream", "terminated"]
_ROW = np.dtype({"names": _FIELDS, "formats": [*"qqqdqq?"]}, align=True)
#: Makes one row of `Recorder.rows` from all fields but `stream`, which is left 0. Packing is the
#: quickest way to copy numbers in Python, and it raises on anything that is not a number.
pack_row = struct.Struct("qqqdq8x?7x").pack
unpack_rows = struct.Struct("qqqdqq?7x").iter_unpack


class Recorder(Collector):
    """Buffers training steps for a monitor, writes the log and checks `until_half_width`.

    A step only appends to the buffer, which is flushed when it is full or something is due.
    Subclasses call `_open` once they know the targets; until then, steps are only counted.

    Args:
        arguments: What the user passed.

    Attributes:
        rows: The buffer. For one environment, a caller appends `pack_row`s to it. It then calls
            `count`, or to save time only `flush_when_full` at `limit` bytes.
        limit: The size of `rows` in bytes at which the next flush is due.
        allowed: The latest action mask of each state that had one.
        stop_rule: The rule for `until_half_width`, if that was given.
    """

    _after_error = "save() keeps the other steps, as unverified"
    monitor: Monitor

    def __init__(self, arguments: Arguments) -> None:
        self._arguments, self._log, self.is_open = arguments, arguments.log, False
        self.sampler: RowSampler | ChangeSampler | None = None
        self.stop_rule: StopRule | None = None
        self.rows = bytearray()
        self._counted, self._steps_per_flush = 0, NEVER
        self._mask_keys: dict[int, bytes | str] = {}
        self.allowed: dict[int, np.ndarray] = {}

    def _open(
        self,
        monitor: Monitor,
        sampler: RowSampler | ChangeSampler | None,
        learner: Callable[[], FlatValues] | None,
    ) -> None:
        """Begin to pass the steps on.

        Args:
            monitor: Where they go.
            sampler: Samples the learner's path, for a path method.
            learner: Returns the learner's flat values for the history's snapshots, if it has any.
        """
        self.monitor, self.sampler, self._learner, self.is_open = monitor, sampler, learner, True
        self.stop_rule = StopRule.of(monitor.run.options)
        tracked = len(monitor.path.watched) if monitor.path else 1
        self._capacity = max(_BUFFERED_STEPS, tracked // 4)
        if self._has_transitions_only:
            self._capacity = _BUFFERED_TRANSITIONS
        elif isinstance(sampler, RowSampler):
            self._capacity = min(_BUFFERED_STEPS, max(1, _MAX_BUFFERED_VALUES // tracked))
        self._plan_flush()

    def _read(self) -> Monitor:
        """The flushed monitor as users read it. Subclasses add the learner's present values."""
        return self.monitor

    @property
    def steps(self) -> int:
        """The steps so far, flushed or not."""
        return (self.monitor.steps if self.is_open else 0) + self._buffered_steps

    @property
    def reached(self) -> bool:
        """Whether the latest check found the intervals as narrow as `until_half_width`."""
        return self.stop_rule is not None and self.stop_rule.reached

    @property
    def _buffered_steps(self) -> int:
        return max(self._counted, len(self.rows) // _ROW.itemsize)

    def statistics(self) -> Monitor | None:
        """The statistics of every step so far, or None until the targets are known."""
        if not self.is_open:
            return None
        self.flush(with_learner=False)
        return self._read()

    def end_training(self) -> None:
        """Write the final record."""
        if self.is_open and self._log.is_on:
            self.flush(with_learner=False)
            self._write_log()

    def add_transitions(
        self,
        states: np.ndarray,
        actions: np.ndarray,
        next_states: np.ndarray,
        rewards: np.ndarray,
        elapsed: np.ndarray,
        streams: np.ndarray,
    ) -> None:
        """Buffer a transition of each of the environments `streams`; see `Transitions`."""
        rows = np.zeros(len(states), _ROW)
        columns = states, actions, next_states, rewards, elapsed, streams, next_states == TERMINAL
        for name, column in zip(_FIELDS, columns, strict=True):
            rows[name] = column
        self.rows += rows.tobytes()

    def add_mask(self, state: int, mask: object) -> None:
        """Note the action mask, if any, that the environment gave for `state`."""
        key = mask.tobytes() if isinstance(mask, np.ndarray) else repr(mask)
        if mask is None or self._mask_keys.get(state) == key:
            return
        self._mask_keys[state] = key
        if (allowed := as_mask(mask, self.monitor.layout.spaces()[1])) is not None:
            self.allowed[state] = allowed
            self.monitor.add(Masks(np.array([state]), allowed[None]))

    def hold(self, error: Exception) -> None:
        """Keep the first error for the next read, and mark the statistics as unverified."""
        super().hold(error)
        self._mark_unverified()

    def count(self, steps: int) -> None:
        """Count `steps` more steps, and flush if that is due."""
        self._counted += steps
        if self._buffered_steps >= self._steps_per_flush:
            self.flush_when_full()

    def flush_when_full(self) -> None:
        """Flush the buffer, and then log or check the stopping rule if either is due."""
        self.flush(with_learner=self._buffered_steps >= self.monitor.steps_until_due())
        steps, stop_rule = self.monitor.steps, self.stop_rule
        if self._log.is_due(steps):
            self._write_log()
        if stop_rule and steps >= stop_rule.next_check:
            stop_rule.next_check = 2 * steps  # this stands if reading fails
            with noting_failure(self.monitor, "A check of until_half_width"):
                stop_rule.should_stop(self._read())
        self._plan_flush()

    def _write_log(self) -> None:
        with noting_failure(self.monitor, "Logging"):
            self._log.write(self._read())

    def flush(self, *, with_learner: bool = True) -> Monitor:
        """Bring the monitor up to date. No result depends on when this is called."""
        monitor, steps = self.monitor, self._buffered_steps
        rows = np.frombuffer(bytes(self.rows), _ROW)
        self.rows.clear()
        self._counted = 0
        transitions = self._transitions(rows) if len(rows) else None
        if transitions and self._log.first_state is None:
            self._log.first_state = int(rows["state"][0])
        try:
            if transitions and self._has_transitions_only:
                monitor.snapshots.expect(monitor.steps + len(transitions.pairs))
                monitor.feed(transitions)
            else:
                if transitions:
                    monitor.add(transitions)
                self._flush_path(steps)
                if self._learner and with_learner:
                    # If this fails, the snapshot goes without the learner, and a read raises.
                    monitor.add_learner(None)
                    with suppress(Exception):
                        monitor.add_learner(self._learner())
                monitor.advance(steps)
        except Exception as error:
            self.hold(error)
        self._plan_flush()
        return monitor

    def _message(self, error: Exception | str, offset: int = 0) -> str:
        """The step that failed comes `offset` steps after the next one to be counted."""
        return f"step {self.steps + offset + 1:,} could not be recorded: {error}"

    def _mark_unverified(self) -> None:
        warning = Note(f"Some steps were left out, because {self.error}.", WARNING)
        if self.is_open and self.monitor.run.data_warning != warning:
            self.monitor.describe(dataclasses.replace(self.monitor.run, data_warning=warning))

    @property
    def _has_transitions_only(self) -> bool:
        """Whether there is no learner to read, so that snapshots can be taken after the fact."""
        return self.sampler is None and self._learner is None and self.monitor.layout.is_table

    def _plan_flush(self) -> None:
        """Set how many steps the buffer takes before something is due."""
        next_check = self.stop_rule.next_check if self.stop_rule else NEVER
        until_read = min(self._log.next_step, next_check) - self.monitor.steps
        until_snapshot = NEVER if self._has_transitions_only else self.monitor.steps_until_due()
        self._steps_per_flush = max(1, min(self._capacity, until_read, until_snapshot))
        self.limit = self._steps_per_flush * _ROW.itemsize

    def _transitions(self, rows: np.ndarray) -> Transitions:
        """`rows` as transitions. Invalid rows are left out, and an error about them is held."""
        states, actions = self.monitor.layout.spaces()
        state, action, next_state, reward, elapsed, stream, terminated = (
            np.ascontiguousarray(rows[name]) for name in _FIELDS
        )
        next_state = np.where(terminated, 0, next_state)
        # Read as unsigned, a negative number is huge, so one comparison checks both bounds.
        highest_state = np.maximum(state.view(np.uint64), next_state.view(np.uint64))
        faults = {
            "the reward is not finite": ~np.isfinite(reward),
            f"the action is not {actions}": action.view(np.uint64) >= actions.size,
            f"the observation is not {states}": highest_state >= states.size,
        }
        next_state[terminated] = TERMINAL
        pairs, streams = state * actions.size + action, stream if stream.any() else None
        transitions = Transitions(pairs, next_state, reward, elapsed, streams)
        for fault, where in faults.items():
            if where.any():
                self.error = self.error or self._message(fault, int(where.argmax()))
                self._mark_unverified()
                return transitions.part(~np.logical_or.reduce(list(faults.values())))
        return transitions

    def _flush_path(self, steps: int) -> None:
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


def describe_task(env: Any) -> dict[str, Any]:
    """The `task`, `grid` and `data_warning` of a `Run`, for one environment or a vector."""
    members = [env] if isinstance(env, gym.Env) else getattr(env.unwrapped, "envs", [])
    spec = getattr((members[0] if members else env).unwrapped, "spec", None)
    name = "fickle_passenger"
    is_fickle = members_have(env, name) and any(ask_members(env, "get_wrapper_attr", name))
    return {
        "task": spec.id if spec else None,
        "grid": grid_of(members[0]) if members else None,
        "data_warning": FICKLE_TAXI if is_fickle else hidden_state(env),
    }


def open_monitor(run: Run, resume: object) -> Monitor:
    """A new monitor of `run`, or the saved monitor `resume` if its settings are the same."""
    fresh = Monitor.of(run)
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
    if run.path_warning:
        resume.add(Caveat(run.path_warning))
    return resume
