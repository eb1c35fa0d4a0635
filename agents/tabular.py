"""Tabular Q-learning, with the hard or the soft maximum."""

from typing import Any

import gymnasium as gym
import numpy as np

from rlci.agents import tabular_loops as loops
from rlci.agents.actor import Seed
from rlci.agents.base import Agent
from rlci.agents.behavior import BehaviorChoice
from rlci.agents.inputs import check_spaces
from rlci.agents.learner import Experience, Tap
from rlci.agents.reporter import Reporter
from rlci.agents.specialized import Count
from rlci.core.arguments import check_number, check_positive
from rlci.core.step_size import StepSize, as_step_size
from rlci.methods.path.chunks import Changes, changes_per_chunk
from rlci.methods.path.evidence import TargetPath
from rlci.methods.tabular.exploration import Guide

MAX_TABLE = 50_000_000
#: Chosen by scripts/measure/step_sizes.py; docs/coverage.md has the comparison.
DEFAULT_STEP_SIZE = StepSize(1.0, 0.55, per_visit=True)


class TabularQ(Agent, kind="tabular_q"):
    """Asynchronous Q-learning: `Q(s, a) += step * (r + gamma max Q(s', .) - Q(s, a))` (Watkins).

    Termination drops the maximum; truncation does not.

    Args:
        env: A Gymnasium environment with finite observations and actions.
        gamma: The discount, in [0, 1]; 1 needs a task that ends.
        step_size: A `StepSize`, or a constant (outside the theory).
        behavior: "uniform", action probabilities (one row, or one per state), `EpsilonGreedy`,
            or "explore" (see `Explore`).
        seed: Fixes the whole run.
        initial_value: Where every entry starts.
        compiled: False forces `env.step` even where the table could be sampled.
        obey_masks: Keep to `info["action_mask"]` or `action_masks()`, in acting, in the maximum
            and in `predict`.
    """

    _saved = (*Agent._saved, "_visits")
    _takes_tap = True

    def __init__(
        self,
        env: gym.Env,
        gamma: float = 0.95,
        *,
        step_size: StepSize | float | None = None,
        behavior: BehaviorChoice = "uniform",
        seed: Seed = None,
        initial_value: float = 0.0,
        compiled: bool = True,
        obey_masks: bool = False,
    ) -> None:
        schedule = DEFAULT_STEP_SIZE if step_size is None else as_step_size(step_size)
        states, actions = check_spaces(env)
        if states is None:
            raise ValueError(
                f"a table needs finite observations, not {type(env.observation_space).__name__}; "
                "use LinearQ (--agent linear)"
            )
        if (size := states.size * actions.size) > MAX_TABLE:
            raise ValueError(
                f"a table holds at most {MAX_TABLE:,} entries, not {size:,}; use LinearQ"
            )
        super().__init__(env, states, gamma, schedule, behavior, seed, compiled, obey_masks)
        self.iterate = np.zeros(size)  # which takes memory only where it is written to
        if initial_value := check_number("initial_value", initial_value):
            self.iterate[:] = initial_value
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
        loops.replay(self._rule, iterate, self._blocked, experience, weights, values)
        return path.from_updates(origin, experience.pairs, values)

    def mark(self, path: TargetPath) -> np.ndarray:
        """The entries that `path` watches."""
        return self.iterate[path.watched]

    def own_path(self, mark: np.ndarray, experience: Experience, path: TargetPath) -> Changes:
        """The targets' path, from the entries that learning wrote."""
        return path.from_updates(mark, experience.pairs, experience.values)

    def _begin(self) -> None:
        schedule = self.step_size
        self._rule = loops.Rule(
            Count.of(self._actions.size),
            float(self.gamma),
            self.temperature or None,
            schedule.table,
            bool(schedule.per_visit),
            np.empty(self._actions.size),
        )

    def _chunk_length(self, reporters: list[Reporter]) -> int:
        return changes_per_chunk(min(len(self.iterate), 2**20))

    def _simulate(
        self, steps: int, guide: Guide | None, record: Experience | None, tap: Tap | None
    ) -> int:
        assert self._simulator is not None
        return loops.learn_simulated(
            self._rule,
            self.iterate,
            self._visits,
            self._blocked,
            self.steps,
            steps,
            self._simulator,
            self._chooser,
            guide,
            self._streams,
            self._episode,
            record,
            tap,
        )

    def _recent_values(self, record: Experience | None) -> np.ndarray:
        is_shorter = record is not None and len(record.values) < len(self.iterate)
        return record.values if record and is_shorter else self.iterate

    def _action_values(self, state: int) -> tuple[np.ndarray, int]:
        return self.iterate, state * self._chooser.actions

    def _learn_from(
        self, state: int, action: int, next_state: int | None, record: Experience, t: int
    ) -> None:
        record.step_sizes[t], record.values[t] = loops.learn_once(
            self._rule,
            self.iterate,
            self._visits,
            self._blocked,
            self.steps,
            record.pairs[t],
            record.next_states[t],
            record.rewards[t],
        )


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
