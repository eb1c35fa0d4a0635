"""What an evaluation needs of a simulator, be it a single environment or a vector one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rlci.core.notes import WARNING, Note
from rlci.core.protocol import Check
from rlci.evaluation.outcomes import MAX_STEPS, NEGLIGIBLE_DISCOUNT, as_table
from rlci.evaluation.progress import Progress
from rlci.evaluation.seeding import Key, seed_of
from rlci.evaluation.simulators.environments import RolloutSetup
from rlci.evaluation.simulators.episodes import Rollout
from rlci.evaluation.simulators.sources import (
    OBSERVATION_STATISTICS,
    single_spaces,
    unwrapped,
    wrapper_attribute,
)
from rlci.evaluation.simulators.wrapper_chain import MIN_NORMALIZER_COUNT, UNTRAINED_OBSERVATIONS
from rlci.evaluation.visited import states_to_keep
from rlci.methods.rollout.records import CUT_OFF, MIN_ROLLOUTS, EpisodeRecord

#: An observation of more numbers than this counts as an image.
LARGE_OBSERVATION = 10_000
#: Without a time limit, an episode is taken never to end after this many steps, or after this
#: many times the longest that did end. A small budget lowers the first figure, to a tenth.
ENDLESS_STEPS, _ENDLESS_FACTOR = 10_000, 10

_DIVERGING = (
    "Rewards grew about as fast as the discount shrank, so a return may be infinite. The policy "
    "lets the system diverge."
)
_FIRST_LIFE_ONLY = Note(
    "AtariPreprocessing ends the game at the first lost life, so the episode return is not the "
    "game's score.",
    WARNING,
    "Evaluate with terminal_on_life_loss=False.",
)


@dataclass(eq=False)
class Series:
    """Plain episodes of one policy. A subclass may begin elsewhere than at the task's start.

    Attributes:
        key: With a rollout's number, it fixes that rollout's randomness. So two series with the
            same key are paired by position.
        problem: If they can give no interval, the note that says why.
        can_run: Whether they are to be run at all.
        negligible: The discount at which they may be cut off.
        keeps_states: Whether they keep visited states, for `calibration()`.
        planned: The number at which a confidence sequence should be narrowest, if not all of them.
        outcomes: A table with a row for each, and the columns of an `Outcome`.
    """

    simulator: "Simulator"
    key: Key
    problem: str | None = None
    can_run: bool = True
    negligible: float = NEGLIGIBLE_DISCOUNT
    keeps_states: bool = False
    planned: int | None = None
    outcomes: np.ndarray = field(default_factory=as_table)

    @property
    def first_count(self) -> int:
        """How many rollouts show what one costs."""
        return 1

    @property
    def needs_more(self) -> bool:
        """Whether more rollouts would tell more."""
        return self.can_run

    @property
    def cost(self) -> float:
        """The mean number of steps of a rollout."""
        return float(self.outcomes["steps"].mean()) if len(self.outcomes) else 0.0

    @cached_property
    def member_order(self) -> list[int]:
        """The order in which the members of a vector environment take turns, if it lends them.

        The checks need the first. The others are shuffled, in case not all of them get a turn.
        """
        others = np.arange(1, self.simulator.slots)
        return [0, *np.random.default_rng(seed_of(self.key)).permutation(others).tolist()]

    def max_states(self, number: int) -> int:
        """The most visited states that the episode with this `number` keeps."""
        has_values = self.simulator.setup.policy.has_values
        return states_to_keep(number, has_values) if self.keeps_states else 0

    def rollout(self, number: int) -> Rollout:
        """The rollout with this `number`, for a single environment."""
        member = self.member_order[number % self.simulator.slots]
        return Rollout((*self.key, number), self.negligible, member, self.max_states(number))

    def add(self, outcomes: np.ndarray) -> None:
        """Add the outcomes of its next rollouts."""
        if len(outcomes):
            has_some = len(self.outcomes) > 0
            self.outcomes = np.concatenate([self.outcomes, outcomes]) if has_some else outcomes
        if outcomes["is_diverging"].any():
            self.problem = self.problem or _DIVERGING

    def rounding(self, summaries: np.ndarray) -> np.ndarray | None:
        """How far rounding may have moved each return, if they are exact. Episodes never are."""
        return None


class Simulator(ABC):
    """Runs a policy's episodes. An evaluation is `begin`, any number of `run`, and `end`.

    Args:
        setup: The policy and the settings.
        env: The environment, or the first of several that take turns. It is only read here.
        slots: The number of its sub-environments, or of those that take turns.
        step_limit: The steps after which a `TimeLimit` truncates an episode, if that is known.

    Attributes:
        spaces: Those of one observation and of one action.
        task: The environment's id, if it has one.
        checks: What has been verified about the set-up, by name.
        finished, planned: The rollouts of this evaluation.
    """

    #: The number of episodes that always run together.
    round_size = 1
    #: Whether an episode can be made to run on past its time limit.
    can_pass_limit = True
    #: Whether steps are slow, as with images or a simulator such as MuJoCo.
    is_heavy = False
    #: Whether the next evaluation takes steps to check its first episode.
    needs_checks = False
    #: The most steps that `end` will take.
    reserved_steps = 0

    def __init__(self, setup: RolloutSetup, env: Any, slots: int, step_limit: int | None) -> None:
        self.setup, self.env, self.slots, self.step_limit = setup, env, slots, step_limit
        self.spaces, self.checks = single_spaces(env), dict[str, Check]()
        self.task: str | None = getattr(getattr(unwrapped(env), "spec", None), "id", None)
        self._is_atari, self._is_endless = hasattr(unwrapped(env), "ale"), False
        self.begin(None)

    @property
    @abstractmethod
    def steps(self) -> int:
        """The environment steps taken so far."""

    def begin(
        self, progress: Progress | None, budget: float = math.inf, longest_episode: int = 0
    ) -> None:
        """Begin an evaluation of at most `budget` steps. The longest episode is training's."""
        self._progress, self._budget = progress, budget
        self.finished = self.planned = 0
        self._longest = longest_episode
        self._is_endless &= not longest_episode

    @abstractmethod
    def run(self, counts: Mapping[Series, int]) -> None:
        """Bring each series to at least its count of rollouts.

        Raises:
            TimeLimitNeeded: If the time limit is "auto", and the task turns out to depend on it.
        """

    def end(self) -> None:
        """End an evaluation."""
        self._progress = None

    def with_conditions(self, record: EpisodeRecord, series: Series) -> EpisodeRecord:
        """The `record` of `series`, with what is known of how its episodes ran."""
        findings = [UNTRAINED_OBSERVATIONS] if self.is_untrained(OBSERVATION_STATISTICS) else []
        if wrapper_attribute(self.env, "terminal_on_life_loss"):
            findings.append(_FIRST_LIFE_ONLY)
        return replace(record, findings=(*record.findings, *findings))

    def is_untrained(self, name: str) -> bool:
        """Whether the normalizer with statistics of this `name` has seen next to nothing."""
        # Training's statistics are the learner's, however few steps they have seen.
        held = None if name in self.setup.statistics else wrapper_attribute(self.env, name)
        return getattr(held, "count", MIN_NORMALIZER_COUNT) < MIN_NORMALIZER_COUNT

    def notes(self) -> list[str]:
        """What every result should say about the way that rollouts ran."""
        return []

    def wrappers_borrowed(self) -> AbstractContextManager[None]:
        """The context of a whole `evaluate` or `compare`, after which wrappers are handed back."""
        return nullcontext()

    @abstractmethod
    def renewed(self, setup: RolloutSetup) -> "Simulator":
        """A new simulator for `setup`, in the same environment or in a new one from its factory."""

    @abstractmethod
    def close(self) -> None:
        """Close the environments that were made for it. The next `run` makes them again."""

    def _max_steps(self) -> float:
        """The steps after which a plain episode that has not ended is cut off."""
        if self.step_limit:
            return math.inf
        # Atari games have no TimeLimit, but the emulator ends them after 30 minutes.
        if self.setup.gamma == 1 or self._is_atari:
            return MAX_STEPS
        if self._is_endless:
            return 0
        affordable = max(self._budget / MIN_ROLLOUTS, ENDLESS_STEPS / 10)
        return min(max(min(ENDLESS_STEPS, affordable), _ENDLESS_FACTOR * self._longest), MAX_STEPS)

    def _note_lengths(self, episodes: np.ndarray) -> None:
        self._is_endless |= bool(np.any(episodes["ending"] == CUT_OFF))
        self._longest = int(episodes["length"].max(initial=self._longest))

    def _count(self, finished: int = 1) -> None:
        self.finished += finished
        self.planned = max(self.planned, self.finished)
        if self._progress:
            self._progress(self.finished, self.planned)
