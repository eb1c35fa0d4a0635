"""What an evaluation records: plain arrays, from which every interval is computed when read."""

from dataclasses import dataclass, fields, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.archive import Stateful
from rlci.core.notes import Note
from rlci.core.results import UNVERIFIED
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action, Observation, Range
from rlci.methods.returns.wording import MIN_EPISODES
from rlci.methods.rollout.probe import Place, same
from rlci.methods.rollout.visited import VisitedStates

#: With fewer episodes, an interval is `ok` only if the user gives the range of the returns.
MIN_ROLLOUTS = MIN_EPISODES

#: How an episode ended: the task ended it, the environment or its time limit truncated it, or
#: the evaluation stopped an episode that had not ended.
TERMINATED, TRUNCATED, CUT_OFF = "terminated", "truncated", "cut off"

_Record = TypeVar("_Record", "ReturnSample", "EpisodeRecord")


@dataclass(frozen=True, eq=False)
class ReturnSample(Stateful, kind="return_sample"):
    """The returns of rollouts from the same start distribution and first action.

    Each array has one entry for each rollout. Two samples are paired by position: rollout i of
    both used the same random numbers.

    Attributes:
        returns: The returns. If a rollout was cut off, its remaining steps count at its mean
            reward.
        below, above: How much lower and how much higher each return could be, given the steps
            that were cut off and any rounding.
        values: The learner's value of the first observation and action, or NaN.
        is_exact: Whether every rollout must give the same return.
        planned: The number of rollouts at which a confidence sequence should be narrowest.
        problem: If these rollouts can give no interval, the note that says why.
        seen: The lowest and highest return of the same kind that was seen outside this
            evaluation, as in recent training episodes.
        members: The slot of a vector environment in which each rollout ran; saved files fix this
            name. Slots may be different tasks, so the mean gives each the same weight.
        is_dependent: Whether a rollout may depend on those before it. They are then in the
            order in which they ran.
        groups: If rollouts depend on each other, as when slots of a vector environment repeat one
            episode, the group of each. Groups are independent, and of equal size.
    """

    returns: np.ndarray
    below: np.ndarray
    above: np.ndarray
    values: np.ndarray
    is_exact: bool = False
    planned: int | None = None
    problem: str | None = None
    seen: Range | None = None
    members: np.ndarray | None = None
    is_dependent: bool = False
    groups: np.ndarray | None = None

    @classmethod
    def of(cls, returns: ArrayLike, **others: object) -> "ReturnSample":
        """A sample of `returns`; by default nothing was cut off and there is no learner."""
        array = np.asarray(returns, float)
        zeros, missing = np.zeros(len(array)), np.full(len(array), np.nan)
        return replace(cls(array, zeros, zeros, missing), **others)  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.returns)

    def first(self, count: int) -> "ReturnSample":
        """The first `count` rollouts."""
        return _first(self, count)

    def extremes(self) -> Range | None:
        """The lowest and the highest return, or None if there is no usable one."""
        if self.problem or not len(self) or not np.isfinite(self.returns).all():
            return None
        return float(self.returns.min()), float(self.returns.max())


@dataclass(frozen=True, eq=False)
class EpisodeRecord(Stateful, kind="episode_record"):
    """Whole episodes from the environment's own starts. Each array has one entry for each.

    Attributes:
        returns: The sum of each episode's raw rewards, or NaN if it did not end.
        lengths: Its number of steps.
        endings: `TERMINATED`, `TRUNCATED` or `CUT_OFF`.
        successes: 1 or 0 as the environment reported at the last step, or NaN if it did not.
        seeds: The seed that `reset` was given, or -1.
        discounted: The discounted returns that `policy_value()` is about. It is None where that
            is the episode return, as it is at gamma 1 unless the time limit is ignored.
        learner_returns: The returns that the learner is trained to predict, with its `values`
            at the start; None without a learner. They differ from `discounted` by entropy
            bonuses, the units of the rewards, or a bootstrap where the task truncates itself.
        visited: The states for `calibration()`.
        members, is_dependent, planned, groups: As for a `ReturnSample`. What is set here holds
            for `discounted` and `learner_returns` too.
        seen: The lowest and highest episode return that was seen outside this evaluation.
        findings: Reasons why the results may not be those that the user means, each with its
            remedy. Any finding makes every interval of the evaluation `unverified`.
        discounted_note, learner_note: A sentence on what `discounted`, and `learner_returns`,
            count, where that is not simply the episode's raw rewards.
        successes_once: As `successes`, but for a success at any step.
        notes: What every interval should say about the episodes, without a change of status.
        is_seeded: Whether the seed fixes the starts, so that the episodes of two policies on the
            same seed can be paired by position.
        has_gamma: Whether a discount was given. If not, only the episode return was asked for.
        first_reward: The median reward of the first step, in the units of `returns`, if known.
        time_limit: The steps after which episodes are truncated, if that is known.
    """

    returns: np.ndarray
    lengths: np.ndarray
    endings: np.ndarray
    successes: np.ndarray
    seeds: np.ndarray
    discounted: ReturnSample | None = None
    learner_returns: ReturnSample | None = None
    visited: VisitedStates | None = None
    members: np.ndarray | None = None
    is_dependent: bool = False
    planned: int | None = None
    seen: Range | None = None
    findings: tuple[str, ...] = ()
    discounted_note: str = ""
    learner_note: str = ""
    successes_once: np.ndarray | None = None
    groups: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    is_seeded: bool = True
    has_gamma: bool = True
    first_reward: float | None = None
    time_limit: int | None = None

    def __len__(self) -> int:
        return len(self.returns)

    def first(self, count: int) -> "EpisodeRecord":
        """The first `count` episodes."""
        discounted, learner, visited = self.discounted, self.learner_returns, self.visited
        return replace(
            _first(self, count),
            discounted=None if discounted is None else discounted.first(count),
            learner_returns=None if learner is None else learner.first(count),
            visited=visited and visited.select(visited.episodes < count),
        )

    def sample_of(self, returns: np.ndarray | ReturnSample) -> ReturnSample:
        """One value for each episode as a sample, with what is known of how the episodes ran."""
        sample = returns if isinstance(returns, ReturnSample) else ReturnSample.of(returns)
        return replace(
            sample,
            members=self.members,
            groups=self.groups,
            is_dependent=self.is_dependent or sample.is_dependent,
            planned=self.planned or sample.planned,
        )

    def return_sample(self) -> ReturnSample:
        """The episode returns. Leaving out episodes that did not end would bias their mean."""
        sample = replace(self.sample_of(self.returns), seen=self.seen)
        if unfinished := int(np.sum(np.isnan(self.returns) & (self.endings == CUT_OFF))):
            problem = Note(
                f"{unfinished:,} of {len(self):,} episodes were stopped before they ended, so "
                "their returns are not known.",
                UNVERIFIED,
                "Give the environment a time limit, as with gym.make(..., max_episode_steps=1000).",
            )
            return replace(sample, problem=problem)
        return sample

    def value_sample(self) -> ReturnSample:
        """The returns that `policy_value()` is about."""
        return self.return_sample() if self.discounted is None else self.sample_of(self.discounted)


@dataclass(frozen=True, eq=False)
class ProbeTargets(Stateful, kind="probe_targets"):
    """The probes and actions whose Q is estimated. They stay the same over a training run.

    Attributes:
        places: The probes, that is, the states that rollouts begin from. A probe's number is its
            position here.
        observations: The observation at each probe.
        masks: Which of the finite actions each probe allows, if the environment says.
        targets: The (probe number, action) pairs whose Q is estimated. An action of None
            stands for the policy's own action.
        actions: The numbering of the actions, if they are finite.
    """

    places: list[Place]
    observations: list[Observation]
    masks: list[np.ndarray | None]
    targets: list[tuple[int, Action]]
    actions: FiniteSpace | None

    def place_number(self, place: Place) -> int | None:
        """The position of `place` in `places`, or None."""
        return next((n for n, each in enumerate(self.places) if same(each, place)), None)

    def target_number(self, place: Place, action: Action) -> int | None:
        """The position of a probe and an action in `targets`, or None."""
        number = self.place_number(place)
        found = (
            n for n, (at, own) in enumerate(self.targets) if at == number and same(own, action)
        )
        return next(found, None)

    def legal_actions(self, number: int) -> dict[int, Action]:
        """The actions that probe `number` allows, by their numbers."""
        if self.actions is None:
            raise ValueError(
                "best_actions needs finite actions; compare two with difference(probe, a, b)"
            )
        mask = self.masks[number]
        allowed = range(self.actions.size) if mask is None else np.flatnonzero(mask).tolist()
        return {each: self.actions.value(each) for each in allowed}

    def action_targets(self, place: Place) -> dict[int, int] | None:
        """The target of each legal action at `place`, or None unless all of them are targets."""
        if (number := self.place_number(place)) is None:
            return None
        targets = {}
        for action_number, action in self.legal_actions(number).items():
            if (target := self.target_number(place, action)) is None:
                return None
            targets[action_number] = target
        return targets


def _first(record: _Record, count: int) -> _Record:
    """A copy of `record` with only the first `count` entries of each of its arrays."""
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    arrays = {name: x[:count] for name, x in values.items() if isinstance(x, np.ndarray)}
    return replace(record, **arrays)  # type: ignore[arg-type]
