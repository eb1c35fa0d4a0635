"""Everything that a run's evidence can answer, gathered once for its summary and its advice."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from rlci.core.display import RELATIVE_ROUNDING, is_exact
from rlci.core.layout import Layout
from rlci.core.notes import WARNING, Note, notes_of_kind
from rlci.core.protocol import FAILED, Check, Question, Subject
from rlci.core.results import OK, STATUS_LEVEL, Interval
from rlci.core.targets import Targets
from rlci.monitor.statistics import Statistics

_Answer = TypeVar("_Answer")


def differences(layout: Layout, first: np.ndarray, second: np.ndarray) -> Targets:
    """The entries at the flat positions `first`, each minus the entry at `second`."""
    return Targets(
        layout,
        starts=2 * np.arange(len(first) + 1),
        positions=np.column_stack([first, second]).ravel(),
        weights=np.tile([1.0, -1.0], len(first)),
        names=("difference",) * len(first),
    )


def possibly_best(
    monitor: Statistics, states: np.ndarray, level: float, entries: Interval | None = None
) -> np.ndarray:
    """For each of `states`, which legal actions the leading one does not clearly beat.

    The result is (states, actions) booleans. `entries` are the intervals of those states' actions,
    if they have been read already.
    """
    layout = monitor.layout
    actions = layout.spaces()[1].size
    pairs = np.add.outer(states * actions, np.arange(actions))
    entries = entries or monitor.ask(
        monitor.question(Targets.of_entries(layout, pairs.ravel()), level)
    )
    estimate = entries.estimate.reshape(pairs.shape)
    known = ~np.isnan(estimate)
    leaders = pairs[:, :1] + np.where(known, estimate, -np.inf).argmax(axis=1, keepdims=True)
    rivals = known & (pairs != leaders)
    possible = np.ones(pairs.shape, bool)
    if entries.legal is not None:
        possible &= entries.legal.reshape(pairs.shape)
    if rivals.any():
        # Only the lower bounds are used, and the error rate is split among a state's rivals.
        two_sided = max(1 - 2 * (1 - level) / (actions - 1), 1e-9)
        wanted = differences(layout, np.broadcast_to(leaders, pairs.shape)[rivals], pairs[rivals])
        lead = monitor.ask(monitor.question(wanted, two_sided))
        possible[rivals] = (lead.status != OK) | (lead.low <= 0)
    return possible


class BestActions(NamedTuple):
    """How well each state's best action is known. Every field has one boolean for each state.

    Attributes:
        visited: Whether any action was tried there.
        single: Whether only one action may be best.
        tied: Whether several may be, and these are known to have exactly the same value.
        level: Whether several may be, with trusted estimates that are equal but not exact. Two
            noisy actions can coincide, so that proves no tie.
        contested: Whether several may be, with different estimates.
    """

    visited: np.ndarray
    single: np.ndarray
    tied: np.ndarray
    level: np.ndarray
    contested: np.ndarray

    @classmethod
    def of(cls, table: Interval, possible: np.ndarray) -> "BestActions":
        """Classify the states of `table`, given which actions are `possible` best ones."""
        table = table.reshape(possible.shape)
        tried = possible & ~np.isnan(table.estimate)
        highest = np.where(tried, table.estimate, -np.inf).max(axis=1, keepdims=True)
        lower = tried & (highest - table.estimate > RELATIVE_ROUNDING * np.abs(highest))
        visited, contested = tried.any(axis=1), lower.any(axis=1)
        single = visited & (possible.sum(axis=1) == 1)
        equal = visited & ~single & ~contested & ((table.status == OK) | ~possible).all(axis=1)
        exact = (is_exact(table.estimate, table.half_width) | ~possible).all(axis=1)
        return cls(visited, single, equal & exact, equal & ~exact, contested)


@dataclass(frozen=True, eq=False)
class Answers:
    """The intervals behind a summary, each computed when first needed.

    An answer is None where the evidence has none, and the summary then leaves its line out.

    Attributes:
        monitor: The run.
        question: The question about the run's targets, which sets the level of all answers.
        targets: The answer to `question`.
    """

    monitor: Statistics
    question: Question
    targets: Interval

    @property
    def is_table(self) -> bool:
        """Whether the values are a table over states and actions."""
        return self.monitor.layout.is_table

    @property
    def is_offline(self) -> bool:
        """Whether there are transitions but no learner, so that the data alone pick the policy."""
        return self.is_table and self.monitor.learner is None

    @cached_property
    def from_start(self) -> Question:
        """The question about the policy's value, from the most visited state if need be."""
        return self._policy_value[0]

    @property
    def value(self) -> Interval | None:
        """The policy's discounted value."""
        return self._policy_value[1]

    @cached_property
    def episode_return(self) -> Interval | None:
        """The mean return of evaluation episodes, unless none of them ended."""
        result = self._ask(Subject.EPISODE_RETURN)
        return None if result is None or np.isnan(result.estimate) else result

    @cached_property
    def success_rate(self) -> Interval | None:
        """The share of evaluation episodes that succeeded."""
        return self._ask(Subject.SUCCESS_RATE)

    @cached_property
    def shortfall(self) -> Interval | None:
        """The optimal value minus the policy's."""
        return self._ask(Subject.SHORTFALL)

    @cached_property
    def improvement(self) -> Interval | None:
        """The policy's value minus the behavior's."""
        return self._ask(Subject.IMPROVEMENT)

    @cached_property
    def behavior(self) -> Interval | None:
        """The value of the behavior that collected the data."""
        return _attempt(lambda: self.monitor.ask(replace(self.from_start, policy="behavior")))

    @cached_property
    def start_bias(self) -> Interval | None:
        """The learner's predicted value minus the real return, at the start of an episode."""
        return self._ask(Subject.OVERESTIMATE)

    @cached_property
    def visited_bias(self) -> Interval | None:
        """The same difference over the states that the policy visits."""
        return self._ask(Subject.CALIBRATION_BIAS)

    @cached_property
    def beats_behavior(self) -> bool:
        """Whether the data show that the policy is better than the behavior.

        This is judged at 95% or more, so that reading at a low level earns no recommendation.
        """
        gain = self.improvement
        if self.question.level < STATUS_LEVEL:
            gain = self._ask(Subject.IMPROVEMENT, STATUS_LEVEL)
        return gain is not None and gain.status == OK and gain.low > 0 and not self.is_zero(gain)

    @cached_property
    def possible_in_table(self) -> np.ndarray | None:
        """For a whole table, which actions may be best, as (states, actions) booleans."""
        if not (self.is_table and self.question.targets.is_whole):
            return None
        states = np.arange(self.monitor.layout.spaces()[0].size)
        entries = self.targets if self.question.policy is None else None
        return _attempt(lambda: possibly_best(self.monitor, states, self.question.level, entries))

    @cached_property
    def best_actions(self) -> BestActions | None:
        """For a whole table, how well each state's best action is known."""
        possible = self.possible_in_table
        return None if possible is None else BestActions.of(self.targets, possible)

    @cached_property
    def possible_at_probes(self) -> np.ndarray | None:
        """Which actions may be best, with a row for each probe whose actions were all tried."""
        return _attempt(lambda: self.monitor.views()[0].best_actions(self.question, None))

    @cached_property
    def checks(self) -> list[Check]:
        """The tests of the assumptions."""
        return self.monitor.checks_of(self.question)

    @property
    def failed_checks(self) -> list[Check]:
        """Those of `checks` that failed."""
        return [check for check in self.checks if check.result == FAILED]

    @property
    def headline(self) -> list[Interval]:
        """The intervals that say how good the policy is."""
        return [each for each in (self.episode_return, self.value) if each is not None]

    @cached_property
    def warnings(self) -> list[Note]:
        """The findings that the results may not be what the user means."""
        results = [*self.headline, self.targets]
        return notes_of_kind((note for each in results for note in each.notes), WARNING)

    def is_zero(self, difference: Interval) -> bool:
        """Whether both bounds of a difference of two policies' values are only rounding error."""
        size = abs(self.value.estimate) if self.value else 0.0
        return bool(max(-difference.low, difference.high) <= RELATIVE_ROUNDING * size)

    @cached_property
    def _policy_value(self) -> tuple[Question, Interval | None]:
        monitor = self.monitor
        question = replace(
            self.question, subject=Subject.POLICY_VALUE, policy="greedy", simultaneous=False
        )
        value = _attempt(lambda: monitor.ask(question))
        if value is None and len(pairs := monitor.most_visited_pairs(1)):
            states, actions = monitor.layout.spaces()
            question = replace(question, start=states.value(int(pairs[0]) // actions.size))
            value = _attempt(lambda: monitor.ask(question))
        return question, value

    def _ask(self, subject: Subject, level: float | None = None) -> Interval | None:
        question = replace(self.from_start, subject=subject, level=level or self.question.level)
        return _attempt(lambda: self.monitor.ask(question))


def _attempt(ask: Callable[[], _Answer]) -> _Answer | None:
    try:
        return ask()
    except ValueError:
        return None
