"""The buffer between a step-by-step source and a monitor."""

import math
from collections.abc import Callable

import numpy as np

from rlci.monitor.core import Monitor
from rlci.wrappers.samplers import ChangeSampler, RowSampler

_MIN_BUFFER = 4_096
_MAX_BUFFERED_VALUES = 1 << 20


class Recorder:
    """Collects steps in lists, so that one costs an append, and reports them in chunks.

    Args:
        monitor: Where the steps go.
        sampler: Gathers the learner's path, for a path method.
        learner: Gives the learner's flat values, if they are in view.
    """

    def __init__(
        self,
        monitor: Monitor,
        sampler: RowSampler | ChangeSampler | None,
        learner: Callable[[], np.ndarray] | None,
    ) -> None:
        self.monitor, self.sampler, self._learner = monitor, sampler, learner
        self._pairs: list[int] = []
        self._next_states: list[int] = []
        self._rewards: list[float] = []
        self._unreported = 0
        watched = len(monitor.path.watched) if monitor.path else 1
        self._capacity = max(_MIN_BUFFER, watched // 4)
        if isinstance(sampler, RowSampler):
            self._capacity = min(_MIN_BUFFER, max(1, _MAX_BUFFERED_VALUES // watched))
        self._room = min(self._capacity, monitor.steps_until_due())

    @property
    def steps(self) -> int:
        """The steps so far, reported or not."""
        return self.monitor.steps + self._unreported

    def add_transition(self, pair: int, next_state: int, reward: float) -> None:
        """Keep one transition for the next report."""
        if not math.isfinite(reward):
            raise ValueError(f"step {self.steps + 1}: the reward is {reward}; it must be finite")
        self._pairs.append(pair)
        self._next_states.append(next_state)
        self._rewards.append(reward)

    def count(self, steps: int) -> None:
        """Close `steps` steps, and report if the buffer is full or a snapshot is due."""
        self._unreported += steps
        if self._unreported >= self._room:
            self.report(with_learner=self._unreported >= self.monitor.steps_until_due())

    def report(self, *, with_learner: bool = True) -> Monitor:
        """Bring the monitor up to date. When this is done has no effect on any result."""
        monitor = self.monitor
        if self._pairs:
            pairs, next_states = (
                np.fromiter(each, np.int64) for each in (self._pairs, self._next_states)
            )
            rewards = np.fromiter(self._rewards, float)
            self._pairs, self._next_states, self._rewards = [], [], []
            monitor.add_transitions(pairs, next_states, rewards)
        try:
            if self.sampler and (chunk := self.sampler.take()) and not monitor.failure:
                monitor.add_path(chunk)
        except FloatingPointError:
            # Someone else's training is not ours to stop, so this waits for the next read.
            monitor.failure = monitor.failure or (
                f"the learner's values became NaN or infinite between steps {monitor.steps:,} and "
                f"{self.steps:,}; lower its step size and start again"
            )
        if self._learner and with_learner:
            monitor.learner = self._learner()
        steps, self._unreported = self._unreported, 0
        monitor.advance(steps)
        self._room = min(self._capacity, monitor.steps_until_due())
        return monitor


def check_resumed(monitor: object, fresh: Monitor) -> Monitor:
    """Return `monitor`, a saved one, if it can take the place of `fresh`."""
    if not isinstance(monitor, Monitor):
        raise ValueError(f"resume takes the result of rlci.load(path), got {monitor!r:.60}")

    def settings(each: Monitor) -> list:
        targets, problem = each.targets, vars(each.problem) if each.problem else {}
        parts = (targets.starts, targets.positions, targets.weights, *problem.values())
        return [each.layout, each.method, *(np.asarray(part).tolist() for part in parts)]

    if settings(monitor) != settings(fresh):
        raise ValueError(
            "the saved statistics have other spaces, gamma, targets or options; "
            "pass the settings that they were gathered with"
        )
    # A file holds no functions, and the fresh targets have them.
    monitor.targets, monitor.path = fresh.targets, fresh.path
    return monitor
