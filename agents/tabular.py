"""Tabular Q-learning, with the hard or the soft maximum."""

import threading
from typing import Any

import gymnasium as gym
import numpy as np

from rlci.agents import tabular_loops as loops
from rlci.agents.base import Agent
from rlci.callback import CICallback
from rlci.checks import check_number, check_positive
from rlci.learner import Experience
from rlci.monitor.paths import TargetPath
from rlci.plugin.counts import COLUMNS
from rlci.step_size import StepSize, as_step_size
from rlci.trackers.chunks import Changes
from rlci.trackers.tracker import changes_per_chunk

MAX_TABLE = 50_000_000
#: Chosen by scripts/measure_step_sizes.py; docs/coverage.md has the comparison.
DEFAULT_STEP_SIZE = StepSize(1.0, 0.6, per_visit=True)

_NO_TAP = loops.Tap(
    np.zeros(0, np.uint32), np.zeros((0, COLUMNS)), np.zeros(0, np.int32),
    np.zeros(0, np.uint32), np.zeros(0, np.uint32), np.zeros(0),
)  # fmt: skip


class TabularQ(Agent, kind="tabular_q"):
    """Asynchronous Q-learning: `Q(s, a) += step * (r + gamma max Q(s', .) - Q(s, a))` (Watkins).

    Termination drops the maximum; truncation does not.

    Args:
        env: A Gymnasium environment with finite observations and actions.
        gamma: The discount, in [0, 1).
        step_size: A `StepSize`, or a constant (outside the theory).
        behavior: "uniform", action probabilities (one row, or one per state) or `EpsilonGreedy`.
        seed: Fixes the whole run.
        initial_value: Where every entry starts.
        compiled: False forces `env.step` even where the table could be sampled.
    """

    _saved = (*Agent._saved, "_visits")

    def __init__(
        self,
        env: gym.Env,
        gamma: float = 0.95,
        *,
        step_size: StepSize | float | None = None,
        behavior: Any = "uniform",
        seed: int | np.random.SeedSequence | None = None,
        initial_value: float = 0.0,
        compiled: bool = True,
    ) -> None:
        schedule = DEFAULT_STEP_SIZE if step_size is None else as_step_size(step_size)
        super().__init__(env, gamma, schedule, behavior, seed, compiled)
        if self._states is None:
            raise ValueError(
                f"a table needs finite observations, not {type(env.observation_space).__name__}; "
                "use LinearQ (--agent linear)"
            )
        if (size := self._layout().size) > MAX_TABLE:
            raise ValueError(
                f"a table holds at most {MAX_TABLE:,} entries, not {size:,}; use LinearQ"
            )
        self.iterate = np.full(size, check_number("initial_value", initial_value))
        self._visits = np.zeros(size, np.int64)

    @property
    def q(self) -> np.ndarray:
        """The table, shaped like the observation space and then the action."""
        return self.iterate.reshape(self._layout().shape)

    @property
    def visits(self) -> np.ndarray:
        """How often each entry of `q` was updated."""
        return self._visits.reshape(self._layout().shape)

    def flat_values(self) -> np.ndarray:
        """The table itself."""
        return self.iterate

    def replay(
        self, iterate: np.ndarray, experience: Experience, weights: np.ndarray, path: TargetPath
    ) -> Changes:
        """Update `iterate` in place, with steps scaled by `weights`; return the targets' path."""
        origin, values = iterate[path.watched], np.empty(len(weights))
        loops.replay(self._rule, iterate, experience, weights, values)
        slots = path.slots[experience.pairs]
        time = np.flatnonzero(slots >= 0)
        entry = slots[time].astype(np.uint32)
        return path.from_changes(
            Changes(origin, len(weights), time.astype(np.uint32), entry, values[time])
        )

    def _begin(self, listeners: list[CICallback]) -> None:
        schedule = self.step_size
        self._rule = loops.Rule(
            self._actions.size, float(self.gamma), self.temperature, schedule.table,
            bool(schedule.per_visit),
        )  # fmt: skip
        self._tap: loops.Tap | None = None
        if self._table is not None and len(listeners) < 2:
            self._tap = self._open_tap(listeners[0]) if listeners else _NO_TAP

    def _open_tap(self, listener: CICallback) -> loops.Tap | None:
        """Let the loop write into the monitor, which costs far less than recording every step."""
        monitor = listener.monitor
        if listener.needs_experience or monitor.counts is None or self._table is None:
            return None
        found = monitor.counts.find_rows(self._table.pair, self._table.next_state)
        tap = _NO_TAP._replace(row_of_outcome=found.astype(np.uint32), rows=monitor.counts.rows)
        if monitor.path is None:
            return tap
        room = self._chunk_length([listener])
        time, entry = np.empty((2, room), np.uint32)
        return tap._replace(slots=monitor.path.slots, time=time, entry=entry, value=np.empty(room))

    def _chunk_length(self, listeners: list[CICallback]) -> int:
        return changes_per_chunk(min(len(self.iterate), 2**20))

    def _run_chunk(
        self, steps: int, listeners: list[CICallback], interrupted: threading.Event
    ) -> None:
        if (tap := self._tap) is None:
            super()._run_chunk(steps, listeners, interrupted)
            return
        path = listeners[0].monitor.path if listeners else None
        origin = self.iterate[path.watched] if path else self.iterate
        count = self._run_loop(steps, tap, None)
        self.steps += steps
        self._check_divergence(listeners)
        if path:
            changes = Changes(origin, steps, tap.time[:count], tap.entry[:count], tap.value[:count])
            listeners[0].monitor.add_path(path.from_changes(changes))

    def _simulate(self, steps: int) -> Experience:
        record = Experience.empty(steps)
        self._run_loop(steps, _NO_TAP, record)
        return record

    def _run_loop(self, steps: int, tap: loops.Tap, record: Experience | None) -> int:
        assert self._simulator is not None
        return loops.learn_simulated(
            self._rule, self.iterate, self._visits, self.steps, steps, self._simulator,
            self._chooser, self._streams, self._episode, tap, record,
        )  # fmt: skip

    def _action_values(self, state: int) -> tuple[np.ndarray, int]:
        return self.iterate, state * self._chooser.actions

    def _learn_from(
        self, state: int, action: int, next_state: int | None, record: Experience, t: int
    ) -> float:
        return loops.learn_once(
            self._rule, self.iterate, self._visits, self.steps,
            record.pairs[t], record.next_states[t], record.rewards[t],
        )  # fmt: skip


class SoftQ(TabularQ, kind="soft_q"):
    """Entropy-regularized Q-learning: `tau log sum exp(Q(s', .) / tau)` replaces the maximum.

    From Geist, Scherrer and Pietquin, as analysed by Li, Liang and Zhang. `temperature` is tau,
    and the other arguments are those of `TabularQ`.
    """

    def __init__(
        self, env: gym.Env, gamma: float = 0.95, temperature: float = 0.05, **options: Any
    ) -> None:
        super().__init__(env, gamma, **options)
        self.temperature = check_positive("temperature", temperature)
