"""The training loop that all agents share: callbacks, interruption and the divergence check."""

import threading
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TypeVar

import gymnasium as gym
import numpy as np

from rlci.agents.actor import BOOTSTRAP_SEED, EXPLORER_SEED, ActingAgent, Seed, check_spaces
from rlci.agents.behavior import BehaviorChoice, Explore
from rlci.agents.callback import Callback, CICallback, Reporter
from rlci.agents.learner import Experience, Learner, LearnerProfile, LoopStatistics
from rlci.core.arguments import DivergenceError, check_count, check_gamma
from rlci.core.compiled import inlined
from rlci.core.data import TERMINAL
from rlci.core.interrupts import deferred_interrupt
from rlci.core.layout import Layout
from rlci.core.notes import Note
from rlci.core.options import Problem
from rlci.core.results import UNSETTLED, UNVERIFIED
from rlci.core.spaces import FiniteSpace
from rlci.core.step_size import StepSize
from rlci.envs.grids import grid_of
from rlci.envs.table import TransitionTable, hidden_state, simulation_table
from rlci.methods.tabular.exploration import Explorer, PlannerInput

__all__ = ["Agent", "averaging_weight", "check_next_action", "check_spaces"]

#: The choices for `next_action`.
CURRENT, AVERAGE = "current", "average"
#: The running average weighs the n-th iterate in proportion to about n to this power. At 0 it is
#: too slow to forget the first iterates. At 1 or more it follows the latest noise, and the choice
#: of the next action overestimates again.
_AVERAGING_POWER = 0.25

#: How many calls of `env.step` are made between two reports to the callbacks.
_STEPPED_CHUNK = 1024
#: A value of this size counts as divergence.
_DIVERGED = 1e30
_EXPLORING = Note(
    "With behavior 'explore', each action depends on the whole past. The theory of path intervals "
    "does not cover that.",
    UNVERIFIED,
    "Use method='plugin'.",
)
_UNSETTLED_ADVICE = {
    CURRENT: Note(
        "Q-learning takes the maximum of noisy values, which often biases its path upward.",
        UNSETTLED,
        "Use method 'plugin', or train with next_action='average' and a behavior that keeps trying "
        "every action.",
    ),
    AVERAGE: Note(
        "Some values still drift, or disagree with the transitions.",
        UNSETTLED,
        "Train for longer, or use method 'plugin'.",
    ),
}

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


class Agent(ActingAgent, Learner):
    """A Q-learning agent on a finite set of actions.

    A subclass applies its update rule in three ways: `_simulate` runs the compiled loop on a
    transition table, `_learn_from` learns from one `env.step`, and `replay` repeats past updates.

    Attributes:
        gamma: The discount.
        temperature: The entropy temperature of soft Q-learning, or 0.
        step_size: The schedule of step sizes.
    """

    _saved = (
        *ActingAgent._saved,
        "gamma",
        "temperature",
        "step_size",
        "iterate",
        "_average",
        "_data_warning",
        "_grid",
    )
    #: Whether `_simulate` can update a `LoopStatistics`.
    _loop_fills_statistics = False
    #: The running average of `iterate`, if the next action is taken from it.
    _average: np.ndarray | None

    def __init__(
        self,
        env: gym.Env,
        states: FiniteSpace | None,
        gamma: float,
        step_size: StepSize,
        behavior: BehaviorChoice,
        seed: Seed,
        compiled: bool,
        obey_masks: bool,
    ) -> None:
        self.gamma = check_gamma(gamma)
        self.temperature = 0.0
        self.step_size = step_size
        super().__init__(env, states, behavior, seed, compiled, obey_masks)
        table = self._table or simulation_table(env) if self.gamma == 1 else None
        if table and TERMINAL not in table.next_state:
            raise ValueError(
                "gamma 1 needs a task that ends, and no step of this one terminates; use a "
                "discount such as 0.999"
            )
        self._data_warning = hidden_state(env)
        self._grid = grid_of(env)

    @property
    def next_action(self) -> str:
        """Where the update takes its next action from: "current" or "average"."""
        return CURRENT if self._average is None else AVERAGE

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

    def profile(self) -> LearnerProfile:
        """Describe the agent and its values to a callback."""
        identity = f"{self._kind} {self.gamma} {self.temperature} {self._entropy} {self._recipe}"
        settings: dict[str, object] = {
            "agent": type(self).__name__,
            "gamma": self.gamma,
            "seed": self._given_seed,
        }
        if self.obey_masks:
            identity += " masked"
        if self._average is not None:
            identity += " averaged"
            settings["next_action"] = AVERAGE
        is_exploring = isinstance(self.behavior, Explore)
        spec = getattr(self.env, "spec", None)
        return LearnerProfile(
            identity=identity,
            layout=self._layout(),
            problem=Problem(self.gamma, self.temperature) if self._states else None,
            is_table=True,
            notes=(),
            path_warning=self.step_size.warning or (_EXPLORING if is_exploring else None),
            path_advice=None if self.temperature else _UNSETTLED_ADVICE[self.next_action],
            data_warning=self._data_warning,
            grid=self._grid,
            settings=settings,
            task=spec.id if spec else None,
        )

    def bootstrap_seed(self) -> np.random.SeedSequence:
        """Return the seed for the bootstrap's weights."""
        return self._seed(BOOTSTRAP_SEED)

    def sampled_table(self) -> TransitionTable | None:
        """Return the table that the compiled loop samples, or None if `env.step` is used."""
        return self._table

    def __repr__(self) -> str:
        rule = "" if self._average is None else f", next_action={AVERAGE!r}"
        return f"{type(self).__name__}(gamma={self.gamma}{rule}) after {self.steps:,} steps"

    @property
    def _learned(self) -> np.ndarray:
        """The parameters that the agent acts on and reports.

        These are the running average where there is one. The iterate then takes large steps, and
        is too noisy to act on.
        """
        return self.iterate if self._average is None else self._average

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

    def _layout(self) -> Layout:
        assert self._states is not None
        return Layout.table(self._states, self._actions)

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
