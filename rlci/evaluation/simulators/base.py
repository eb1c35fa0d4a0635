"""What an evaluation needs of a simulator, be it a single environment or a vector one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rlci.core.protocol import Check
from rlci.evaluation.outcomes import MAX_STEPS
from rlci.evaluation.progress import Progress
from rlci.evaluation.seeding import Key
from rlci.evaluation.simulators.environments import RolloutSetup
from rlci.evaluation.simulators.episodes import Rollout
from rlci.evaluation.simulators.sources import unwrapped
from rlci.methods.rollout.records import CUT_OFF, MIN_ROLLOUTS

#: An observation of more numbers than this counts as an image.
LARGE_OBSERVATION = 10_000
#: Without a time limit, an episode is taken never to end after this many steps, or after this
#: many times the longest that did end. A small budget lowers the first figure, to a tenth.
ENDLESS_STEPS, _ENDLESS_FACTOR = 10_000, 10


class Request(NamedTuple):
    """Some rollouts from the same start distribution and first action.

    Attributes:
        key: With a rollout's number, it fixes that rollout's randomness.
        earlier: The outcomes of those that have run already.
        total: How many there should be in all.
        negligible: The discount at which they may be cut off.
        keeps_states: Whether plain episodes keep visited states, for `calibration()`.
        from_probe: Gives the rollout with a number, unless they are plain episodes.
    """

    key: Key
    earlier: np.ndarray
    total: int
    negligible: float
    keeps_states: bool
    from_probe: Callable[[int], Rollout] | None = None

    @property
    def numbers(self) -> range:
        """The numbers of those that are still to run."""
        return range(len(self.earlier), self.total)


class Conditions(NamedTuple):
    """What a simulator knows about some plain episodes, beyond their outcomes.

    Attributes:
        findings, notes, members, groups, is_dependent, is_seeded: As for an `EpisodeRecord`.
        has_unknown_units: Whether an untrained normalizer scaled the rewards.
    """

    findings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    members: np.ndarray | None = None
    groups: np.ndarray | None = None
    is_dependent: bool = False
    is_seeded: bool = True
    has_unknown_units: bool = False


class Simulator(ABC):
    """Runs a policy's episodes. An evaluation is `begin`, any number of `run`, and `end`.

    Args:
        setup: The policy and the settings.
        env: The environment, which is only read here.
        spaces: Those of one observation and of one action.
        slots: The number of its sub-environments, or 1 if it is a single one.
        time_limit: The option of that name.
        step_limit: The steps after which a `TimeLimit` truncates an episode, if that is known.

    Attributes:
        task: The environment's id, if it has one.
        limit_reason: Why "auto" keeps the time limit below gamma 1, if the task depends on it.
        finished, planned: The rollouts of this evaluation.
    """

    #: The number of episodes that always run together.
    round_size = 1
    #: Whether an episode can be made to run on past its time limit.
    can_pass_limit = True

    def __init__(
        self,
        setup: RolloutSetup,
        env: Any,
        spaces: tuple[gym.Space, gym.Space],
        slots: int,
        time_limit: str,
        step_limit: int | None,
    ) -> None:
        self.setup, self.spaces, self.slots = setup, spaces, slots
        self.time_limit, self.step_limit = time_limit, step_limit
        self.task: str | None = getattr(getattr(unwrapped(env), "spec", None), "id", None)
        self.limit_reason: str | None = None
        self._is_atari, self._is_endless = hasattr(unwrapped(env), "ale"), False
        self.begin(None)

    @property
    @abstractmethod
    def steps(self) -> int:
        """The environment steps taken so far."""

    @property
    @abstractmethod
    def is_heavy(self) -> bool:
        """Whether steps are slow, as with images."""

    @property
    def reserved_steps(self) -> int:
        """The most steps that `end` will take."""
        return 0

    @property
    def is_checked(self) -> bool:
        """Whether later evaluations need no steps for checks on their first episode."""
        return True

    @property
    def keeps_limit(self) -> bool:
        """Whether the time limit ends the discounted return."""
        return True

    def begin(
        self, progress: Progress | None, budget: float = math.inf, longest_episode: int = 0
    ) -> None:
        """Begin an evaluation of at most `budget` steps. The longest episode is training's."""
        self._progress, self._budget = progress, budget
        self.finished = self.planned = 0
        self._longest = longest_episode
        self._is_endless &= not longest_episode

    @abstractmethod
    def run(self, requests: Sequence[Request]) -> list[np.ndarray]:
        """For each request, the table of its new outcomes. There may be more than it asked for.

        Raises:
            TimeLimitNeeded: If the time limit is "auto", and the task turns out to depend on it.
        """

    def end(self) -> None:
        """End an evaluation."""
        self._progress = None

    @abstractmethod
    def conditions(self, key: Key, outcomes: np.ndarray) -> Conditions:
        """What is known about the plain episodes that ran under `key`."""

    @abstractmethod
    def reward_wrappers(self) -> tuple[list[str], float | None]:
        """The wrappers that change the learner's rewards, and a normalizer's variance, if any."""

    def check_results(self) -> tuple[Check, ...]:
        """What has been verified about the set-up."""
        return ()

    def notes(self) -> list[str]:
        """What every result should say about the way that rollouts ran."""
        return []

    def wrappers_borrowed(self) -> AbstractContextManager[None]:
        """The context of a whole `evaluate` or `compare`, after which wrappers are handed back."""
        return nullcontext()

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
