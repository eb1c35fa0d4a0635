"""What all agents share: the training loop, callbacks, interruption and saving."""

import threading
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TypeVar

import gymnasium as gym
import numpy as np

from rlci.agents.actor import Actor, Seed
from rlci.agents.behavior import BehaviorChoice, Explore
from rlci.agents.callback import Callback, CICallback
from rlci.agents.inputs import check_spaces
from rlci.agents.learner import Experience, Learner, Profile, Tap
from rlci.agents.reporter import Reporter
from rlci.core.arguments import DivergenceError, check_count, check_gamma
from rlci.core.data import TERMINAL
from rlci.core.interrupts import deferred_interrupt
from rlci.core.layout import Layout
from rlci.core.options import Problem
from rlci.core.spaces import FiniteSpace
from rlci.core.step_size import StepSize
from rlci.envs.grids import grid_of
from rlci.envs.table import TransitionTable
from rlci.envs.trust import hidden_state, simulation_table
from rlci.methods.tabular.exploration import Explorer, Guide

__all__ = ["Agent", "check_spaces"]

_STEPPED_CHUNK = 1024
_DIVERGED = 1e30
_EXPLORING = (
    "An explorer's choices depend on the whole past, which is outside the theory of path "
    "intervals; use method 'plugin'."
)

Self = TypeVar("Self", bound="Agent")


class Agent(Actor, Learner):
    """A Q-learning agent on a finite set of actions.

    A subclass supplies its update rule through `_simulate` (the compiled loop), `_action_values`
    and `_learn_from` (one step of any environment), and `replay`.

    Attributes:
        steps: The steps learned so far.
        is_compiled: Whether training samples the table in a compiled loop, not `env.step`.
    """

    _saved = (*Actor._saved, "gamma", "temperature", "step_size", "iterate", "_data_doubt", "_grid")
    #: Whether `_simulate` can fill a `Tap`.
    _takes_tap = False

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
        self._data_doubt = hidden_state(env)
        self._grid = grid_of(env)

    def learn(
        self: Self, steps: int, callback: Callback | Sequence[Callback] | None = None
    ) -> Self:
        """Take `steps` more steps, and return the agent.

        Ctrl-C raises `KeyboardInterrupt` with the agent and its callbacks whole, so that they can
        be read, saved and continued.

        Raises:
            DivergenceError: The values blew up.
        """
        end = self.steps + check_count("steps", steps)
        callbacks = _as_list(callback)
        with deferred_interrupt() as interrupted, ExitStack() as endings:
            for each in callbacks:
                each.on_start(self, end - self.steps)
            for each in reversed(callbacks):
                endings.callback(each.on_end, self)
            reporters = [each.reporter for each in callbacks if isinstance(each, CICallback)]
            self._begin()
            self._aim(reporters)
            if not self.is_compiled:
                endings.enter_context(self._holding_environment())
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
                    votes = [each.on_steps(self, self.steps - start) for each in callbacks]
                stop = any(votes)
        return self

    def profile(self) -> Profile:
        """Describe the values to a callback."""
        identity = f"{self._kind} {self.gamma} {self.temperature} {self._entropy} {self._recipe}"
        is_exploring = isinstance(self.behavior, Explore)
        return Profile(
            identity=identity + " masked" * self.obey_masks,
            layout=self._layout(),
            problem=Problem(self.gamma, self.temperature) if self._states else None,
            is_table=True,
            notes=(),
            path_doubt=self.step_size.doubt or (_EXPLORING if is_exploring else None),
            data_doubt=self._data_doubt,
            grid=self._grid,
            settings={"agent": type(self).__name__, "gamma": self.gamma, "seed": self._given_seed},
        )

    def spawn_seed(self) -> np.random.SeedSequence:
        """A seed for the bootstrap's weights."""
        return self._seed(2)

    def sampled_table(self) -> TransitionTable | None:
        """The table that the compiled loop samples, if it runs."""
        return self._table

    def __repr__(self) -> str:
        return f"{type(self).__name__}(gamma={self.gamma}) after {self.steps:,} steps"

    @abstractmethod
    def _chunk_length(self, reporters: list[Reporter]) -> int:
        """The steps that the compiled loop takes at a time."""

    @abstractmethod
    def _simulate(
        self, steps: int, guide: Guide | None, record: Experience | None, tap: Tap | None
    ) -> int:
        """Learn from `steps` sampled transitions, and fill `record` or `tap` if one is given.

        It returns the number of changes left in the tap's sieve.
        """

    @abstractmethod
    def _begin(self) -> None:
        """Get ready for one call of `learn`."""

    def _layout(self) -> Layout:
        assert self._states is not None
        return Layout.table(self._states, self._actions)

    def _empty_record(self, steps: int) -> Experience:
        return Experience.empty(steps)

    def _run_chunk(
        self, steps: int, reporters: list[Reporter], interrupted: threading.Event
    ) -> None:
        start, kept = self.steps, 0
        for each in reporters:
            each.begin_chunk(self)
        tap = reporters[0].tap(steps) if self._takes_tap and len(reporters) == 1 else None
        needs_record = not self.is_compiled or (bool(reporters) and tap is None)
        record = self._empty_record(steps) if needs_record else None
        try:
            if record is None or self.is_compiled:
                kept = self._run_compiled(steps, record, tap)
            else:
                self._step_environment(record, interrupted)
        finally:
            if record is not None and self.steps < start + steps:
                record = record.first(self.steps - start)
            self._check_divergence(reporters, record)
            masks = self._take_masks()
            for each in reporters if self.steps > start else ():
                if record is not None:
                    each.absorb(self, record, masks)
                elif tap is not None:
                    each.absorb_tap(steps, tap, kept)

    def _run_compiled(self, steps: int, record: Experience | None, tap: Tap | None) -> int:
        explorer, table = self._explorer, self._table
        assert table is not None
        guide = explorer.guide(steps, len(table.start), len(table.pair)) if explorer else None
        kept = self._simulate(steps, guide, record, tap)
        self.steps += steps
        if explorer:
            explorer.advance(steps)
        return kept

    def _aim(self, reporters: list[Reporter]) -> None:
        """Tell the explorer, if there is to be one, what the callbacks ask for."""
        if not isinstance(self.behavior, Explore):
            return
        if self._explorer is None:
            meaning = self.gamma, self.temperature
            self._explorer = Explorer(self._actions.size, *meaning, seed=self._seed(4))
        self._explorer.serve([each.monitor.run for each in reporters], self.behavior.goal)

    def _recent_values(self, record: Experience | None) -> np.ndarray:
        """Numbers of the iterate, among them all that the last chunk changed."""
        return self.iterate

    def _check_divergence(self, reporters: list[Reporter], record: Experience | None) -> None:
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
