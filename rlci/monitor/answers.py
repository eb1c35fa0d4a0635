"""The intervals that a summary and its advice are written from, each computed only once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from rlci.core.display import RELATIVE_ROUNDING
from rlci.core.notes import WARNING, Note, notes_of_kind
from rlci.core.protocol import FAILED, Check, Question, Subject, View
from rlci.core.results import OK, STATUS_LEVEL, Interval
from rlci.core.targets import Targets
from rlci.methods.tabular.evidence import ModelView
from rlci.monitor.statistics import Statistics

_Answer = TypeVar("_Answer")


def possibly_best(
    monitor: Statistics,
    states: np.ndarray,
    level: float,
    entries: Interval | None = None,
    views: Sequence[View] | None = None,
) -> np.ndarray:
    """For each of `states`, which legal actions the leading one does not clearly beat.

    The result is (states, actions) booleans. `entries` are the intervals of those states' actions,
    if they have been read already, and `views` is as for `Statistics.ask`.
    """
    layout, views = monitor.layout, views or monitor.views()
    actions = layout.spaces()[1].size
    pairs = np.add.outer(states * actions, np.arange(actions))
    entries = entries or monitor.ask(
        monitor.question(Targets.of_entries(layout, pairs.ravel()), level), views
    )
    estimate = entries.estimate.reshape(pairs.shape)
    known = ~np.isnan(estimate)
    leaders = pairs[:, :1] + np.where(known, estimate, -np.inf).argmax(axis=1, keepdims=True)
    rivals = known & (pairs != leaders)
    possible = np.ones(pairs.shape, bool)
    if entries.legal is not None:
        possible &= np.reshape(entries.legal, pairs.shape)
    if rivals.any():
        # Only the lower bounds are used, and the error rate is split among a state's rivals.
        two_sided = max(1 - 2 * (1 - level) / (actions - 1), 1e-9)
        ahead = np.broadcast_to(leaders, pairs.shape)[rivals]
        wanted = Targets.of_differences(layout, ahead, pairs[rivals])
        lead = monitor.ask(monitor.question(wanted, two_sided), views)
        possible[rivals] = (lead.status != OK) | (lead.low <= 0)
    return possible


class BestActions(NamedTuple):
    """How well the best action is known in each state of a table.

    Attributes:
        possible: Which actions may be best, as (states, actions) booleans.
        visited: For each state, whether any action was tried there.
        tied: For each state, whether several actions may be best and all are exactly tied.
    """

    possible: np.ndarray
    visited: np.ndarray
    tied: np.ndarray

    @property
    def known(self) -> np.ndarray:
        """For each state, whether a best action is known."""
        return self.tied | (self.visited & (self.possible.sum(axis=1) == 1))


@dataclass(frozen=True, eq=False)
class Answers:
    """The intervals behind a summary, each computed when first needed.

    An answer is None where the evidence has none, and the summary then leaves its line out.

    Attributes:
        monitor: The run.
        question: The question about the run's targets, which sets the level of all answers.
        targets: The intervals that answer `question`.
    """

    monitor: Statistics
    question: Question
    targets: Interval

    @cached_property
    def views(self) -> list[View]:
        """Each method's present state. Sharing these lets all the answers use one solved model."""
        return self.monitor.views()

    @property
    def model(self) -> ModelView | None:
        """The counted transitions, if the run has any."""
        return self.monitor.model_view(self.views)

    @property
    def is_table(self) -> bool:
        """Whether the values are a table over states and actions."""
        return self.monitor.layout.is_table

    @property
    def is_offline(self) -> bool:
        """Whether there are transitions but no learner, so that the data alone pick the policy."""
        return self.is_table and self.monitor.learner is None

    @property
    def is_evaluation(self) -> bool:
        """Whether the answers come from evaluation episodes."""
        return self.monitor.latest_evaluation is not None

    @property
    def from_start(self) -> Question:
        """The question about the policy's value from the start of an episode.

        If the data do not say where episodes start, it is about the most visited state.
        """
        return self._policy_value[0]

    @property
    def value(self) -> Interval | None:
        """The policy's discounted value."""
        return self._policy_value[1]

    @cached_property
    def episode_return(self) -> Interval | None:
        """The mean return of evaluation episodes, unless none of them ended."""
        result = self._ask(subject=Subject.EPISODE_RETURN)
        return None if result is None or np.isnan(result.estimate) else result

    @cached_property
    def success_rate(self) -> Interval | None:
        """The share of evaluation episodes that succeeded."""
        return self._ask(subject=Subject.SUCCESS_RATE)

    @cached_property
    def success_once(self) -> Interval | None:
        """The share that succeeded at any step, where that is more than succeeded at the end."""
        once, at_end = self._ask(subject=Subject.SUCCESS_RATE, when="once"), self.success_rate
        return once if once and at_end and once.estimate > at_end.estimate else None

    @cached_property
    def shortfall(self) -> Interval | None:
        """The suboptimality gap: the optimal value minus the policy's."""
        return self._ask(subject=Subject.SHORTFALL)

    @cached_property
    def improvement(self) -> Interval | None:
        """The policy's value minus the behavior's."""
        return self._ask(subject=Subject.IMPROVEMENT)

    @cached_property
    def behavior(self) -> Interval | None:
        """The value of the behavior that collected the data."""
        return self._ask(policy="behavior")

    @cached_property
    def given_value(self) -> Interval | None:
        """The value of the policy whose action probabilities the user gave, if any."""
        asked = self.question.policy
        policy = self.monitor.run.options.policy if asked is None else asked
        return None if policy is None or isinstance(policy, str) else self._ask(policy=policy)

    @cached_property
    def start_bias(self) -> Interval | None:
        """The learner's predicted value minus the real return, at the start of an episode."""
        return self._ask(subject=Subject.OVERESTIMATE)

    @cached_property
    def visited_bias(self) -> Interval | None:
        """The predicted value minus the real return, over the states that the policy visits."""
        return self._ask(subject=Subject.CALIBRATION_BIAS)

    @cached_property
    def beats_behavior(self) -> bool:
        """Whether the data show that the policy is better than the behavior.

        This is judged at a confidence level of 95% or more. Otherwise a summary at `level=0.5`
        would recommend a policy on noise.
        """
        gain = self._if_trusted(self.improvement, Subject.IMPROVEMENT)
        return gain is not None and gain.low > 0 and not self.is_zero(gain)

    @cached_property
    def trusted_shortfall(self) -> Interval | None:
        """The `shortfall` at a level of 95% or more, or None unless it is `ok`."""
        return self._if_trusted(self.shortfall, Subject.SHORTFALL)

    @cached_property
    def best_actions(self) -> BestActions | None:
        """For a whole table, how well each state's best action is known."""
        if not (self.is_table and self.question.targets.is_whole):
            return None
        return _attempt(self._find_best_actions)

    @cached_property
    def greedy_pairs(self) -> np.ndarray | None:
        """For a table, the flat index of the pair that the policy takes in each visited state."""
        return self.model.greedy_pairs(self.question) if self.model else None

    @cached_property
    def possible_at_probes(self) -> np.ndarray | None:
        """Which actions may be best at the probes, the states that rollouts were started from.

        There is a row for each probe whose actions were all tried.
        """
        return _attempt(lambda: self.views[0].best_actions(self.question, None))

    @cached_property
    def checks(self) -> list[Check]:
        """The tests of the assumptions."""
        return self.monitor.checks_of(self.question, self.views)

    @property
    def failed_checks(self) -> list[Check]:
        """Those of `checks` that failed."""
        return [check for check in self.checks if check.result == FAILED]

    @property
    def headline(self) -> list[Interval]:
        """The intervals that say how good the policy is."""
        results = (self.episode_return, self.value, self.success_rate)
        return [each for each in results if each is not None]

    @cached_property
    def warnings(self) -> list[Note]:
        """The findings that the results may not be what the user means."""
        results = [*self.headline, self.targets, self.visited_bias, self.improvement]
        return notes_of_kind((note for each in results if each for note in each.notes), WARNING)

    def is_zero(self, difference: Interval) -> bool:
        """Whether both bounds of a difference of two policies' values are only rounding error."""
        size = abs(self.value.estimate) if self.value else 0.0
        return bool(max(-difference.low, difference.high) <= RELATIVE_ROUNDING * size)

    def _find_best_actions(self) -> BestActions:
        monitor, question = self.monitor, replace(self.question, policy=None)
        table = self.targets if self.question.policy is None else monitor.ask(question, self.views)
        states = np.arange(monitor.layout.spaces()[0].size)
        possible = possibly_best(monitor, states, question.level, table, self.views)
        is_tied = np.zeros(possible.size, bool)
        # Two noisy estimates from a path that happen to be equal are no tie.
        if self.model is self.views[0]:
            tied_pairs = self.model.tied_pairs(question)
            is_tied[tied_pairs] = table.status.ravel()[tied_pairs] == OK
        all_tied = (is_tied.reshape(possible.shape) | ~possible).all(axis=1)
        visited = ~np.isnan(table.estimate).reshape(possible.shape).all(axis=1)
        return BestActions(possible, visited, all_tied & (possible.sum(axis=1) > 1))

    @cached_property
    def _policy_value(self) -> tuple[Question, Interval | None]:
        monitor = self.monitor
        question = replace(
            self.question, subject=Subject.POLICY_VALUE, policy="greedy", simultaneous=False
        )
        value = _attempt(lambda: monitor.ask(question, self.views))
        if value is None and len(pairs := monitor.most_visited_pairs(1)):
            states, actions = monitor.layout.spaces()
            question = replace(question, start=states.value(int(pairs[0]) // actions.size))
            value = _attempt(lambda: monitor.ask(question, self.views))
        return question, value

    def _if_trusted(self, result: Interval | None, subject: Subject) -> Interval | None:
        """`result` at a confidence level of at least `STATUS_LEVEL`, or None unless it is `ok`."""
        if self.question.level < STATUS_LEVEL:
            result = self._ask(subject=subject, level=STATUS_LEVEL)
        return result if result is not None and result.status == OK else None

    def _ask(self, **changes: object) -> Interval | None:
        """The answer to `from_start` with `changes` to its fields, if there is one."""
        question = replace(self.from_start, **changes)  # type: ignore[arg-type]
        return _attempt(lambda: self.monitor.ask(question, self.views))


def _attempt(ask: Callable[[], _Answer]) -> _Answer | None:
    """The result of `ask`, or None if it raises the `ValueError` of an unanswerable question."""
    try:
        return ask()
    except ValueError:
        return None
