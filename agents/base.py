"""The training loop that all agents share: callbacks, interruption and the divergence check."""

import threading
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TypeVar

import numpy as np

from rlci.agents.behavior import Explore
from rlci.agents.callback import Callback, CICallback, Reporter
from rlci.agents.experience import Experience, LoopStatistics
from rlci.agents.learner import AVERAGE, CURRENT, EXPLORER_SEED, Learner
from rlci.core.arguments import DivergenceError, check_count
from rlci.core.compiled import inlined
from rlci.core.interrupts import deferred_interrupt
from rlci.methods.tabular.exploration import Explorer, PlannerInput

#: The running average weighs the n-th iterate in proportion to about n to this power. At 0 it is
#: too slow to forget the first iterates. At 1 or more it follows the latest noise, and the choice
#: of the next action overestimates again.
_AVERAGING_POWER = 0.25

#: How many calls of `env.step` are made between two reports to the callbacks.
_STEPPED_CHUNK = 1024
#: A value of this size counts as divergence.
_DIVERGED = 1e30

Self = TypeVar("Self", bound="Agent")


def check_next_action(next_action: object) -> bool:
    """Return whether `next_action` asks for the running average."""
    if not isinstance(next_action, str) or next_action not in (CURRENT, AVERAGE):
        raise ValueError(f"next_action must be 'current' or 'average', got {next_action!r:.60}")
    return next_action == AVERAGE


@inlined
def averaging_weight(count: int) -> float:
    """Return the weight of the `count`-th iterate in the running average, counting from 1.

    This is polynomial-decay averaging (Shamir and Zhang). The first weight is 1.
    """
    return (1.0 + _AVERAGING_POWER) / (count + _AVERAGING_POWER)


class Agent(Learner):
    """A Q-learning agent on a finite set of actions.

    A subclass applies its update rule in three ways: `_simulate` runs the compiled loop on a
    transition table, `_learn_from` learns from one `env.step`, and `replay` repeats past updates.
    """

    #: Whether `_simulate` can update a `LoopStatistics`.
    _loop_fills_statistics = False

    def learn(
        self: Self, steps: int, callback: Callback | Sequence[Callback] | None = None
    ) -> Self:
        """Train for `steps` more steps.

        Args:
            steps: The number of environment steps. Each is followed by one update.
            callback: An `rlci.CICallback`, another `rlci.Callback`, or a list of them.

        Returns:
            The agent itself.

        Raises:
            DivergenceError: The values blew up.
            ValueError: The environment gave a reward that is not one finite number, or a callback
                belongs to another run. The steps learned before are kept.
            KeyboardInterrupt: Ctrl-C was pressed. The agent and its callbacks stop between two
                steps, so that they can be read, saved and continued.
        """
        end = self.steps + check_count("steps", steps)
        callbacks = _as_list(callback)
        with deferred_interrupt() as interrupted, ExitStack() as cleanup:
            for each in callbacks:
                each.on_start(self, end - self.steps)
            for each in reversed(callbacks):
                cleanup.callback(each.on_end, self)
            reporters = [each.reporter for each in callbacks if isinstance(each, CICallback)]
            self._prepare_rule()
            self._prepare_explorer(reporters)
            if not self.is_compiled:
                cleanup.enter_context(self._using_environment())
            period = self._chunk_length(reporters) if self.is_compiled else _STEPPED_CHUNK
            stop = False
            while self.steps < end and not stop and not interrupted.is_set():
                limits = [end - self.steps, period - self.steps % period]
                limits += [each.steps_until_due() for each in callbacks]
                if self._explorer and self.is_compiled:
                    limits.append(self._explorer.steps_until_due())
                start = self.steps
                try:
                    self._run_chunk(max(1, min(limits)), reporters, interrupted)
                finally:
                    wishes_to_stop = [each.on_steps(self, self.steps - start) for each in callbacks]
                stop = any(wishes_to_stop)
        return self

    @abstractmethod
    def _chunk_length(self, reporters: list[Reporter]) -> int:
        """Return how many steps the compiled loop takes between two reports."""

    @abstractmethod
    def _simulate(
        self,
        steps: int,
        planner: PlannerInput | None,
        record: Experience | None,
        statistics: LoopStatistics | None,
    ) -> int:
        """Learn from `steps` sampled transitions, and fill `record` or `statistics` if given.

        Returns:
            The number of changes written to `statistics.changes`.
        """

    @abstractmethod
    def _prepare_rule(self) -> None:
        """Gather the update's constants, which the user may change between calls of `learn`."""

    def _empty_record(self, steps: int) -> Experience:
        return Experience.empty(steps)

    def _run_chunk(
        self, steps: int, reporters: list[Reporter], interrupted: threading.Event
    ) -> None:
        """Take up to `steps` steps, and report those that were completed, even after an error."""
        start, changes, statistics = self.steps, 0, None
        for each in reporters:
            each.begin_chunk(self)
        if self._loop_fills_statistics and len(reporters) == 1:
            statistics = reporters[0].loop_statistics(steps)
        needs_record = not self.is_compiled or (bool(reporters) and statistics is None)
        record = self._empty_record(steps) if needs_record else None
        try:
            if record is None or self.is_compiled:
                changes = self._run_compiled(steps, record, statistics)
            else:
                self._step_environment(record, interrupted)
        finally:
            if record is not None and self.steps < start + steps:
                record = record.first(self.steps - start)
            self._check_divergence(reporters, record)
            masks = self._take_masks()
            for each in reporters if self.steps > start else ():
                if record is not None:
                    each.report_experience(self, record, masks)
                else:
                    each.report_loop_statistics(steps, changes)

    def _run_compiled(
        self, steps: int, record: Experience | None, statistics: LoopStatistics | None
    ) -> int:
        explorer, table = self._explorer, self._table
        assert table is not None
        planner = explorer.prepare(steps, len(table.start), len(table.pair)) if explorer else None
        changes = self._simulate(steps, planner, record, statistics)
        self.steps += steps
        if explorer:
            explorer.advance(steps)
        return changes

    def _prepare_explorer(self, reporters: list[Reporter]) -> None:
        """With behavior "explore", point the explorer at the callbacks' targets."""
        if not isinstance(self.behavior, Explore):
            return
        if self._explorer is None:
            seed = self._seed(EXPLORER_SEED)
            self._explorer = Explorer(self._actions.size, self.gamma, self.temperature, seed=seed)
        self._explorer.serve([each.monitor.run for each in reporters], self.behavior.goal)

    def _recent_values(self, record: Experience | None) -> np.ndarray:
        """Return values of the iterate that include all those that the last chunk changed."""
        return self.iterate

    def _check_divergence(self, reporters: list[Reporter], record: Experience | None) -> None:
        # The comparison is negated so that NaN counts as divergence.
        if not np.abs(self._recent_values(record)).max(initial=0.0) < _DIVERGED:
            message = (
                f"the values diverged by step {self.steps:,}; use a smaller step size "
                "(at most 1 for a table) and start a new agent"
            )
            for each in reporters:
                each.monitor.add_failure(message)
            raise DivergenceError(message)


def _as_list(callback: Callback | Sequence[Callback] | None) -> list[Callback]:
    given = callback if isinstance(callback, list | tuple) else [callback]
    callbacks = [each for each in given if isinstance(each, Callback)]
    if len(callbacks) < sum(each is not None for each in given):
        raise TypeError(f"callback must be an rlci.CICallback or a list of them, got {callback!r}")
    if len(set(map(id, callbacks))) < len(callbacks):
        raise ValueError("a callback is listed twice, which would count its data twice")
    return callbacks
