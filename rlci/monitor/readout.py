"""The questions that every callback, wrapper and monitor answers."""

import dataclasses
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.arguments import check_count
from rlci.core.protocol import UNANSWERABLE, Check, Question, Subject
from rlci.core.results import Interval, JointTest
from rlci.core.targets import Targets
from rlci.core.types import Action, Observation, TablePolicy, TargetList
from rlci.methods.path.evidence import PathEvidence
from rlci.monitor.comparison import differences, possibly_best
from rlci.monitor.history import History
from rlci.monitor.statistics import Statistics
from rlci.monitor.stopping import steps_needed
from rlci.monitor.summary import Summary, summarize

if TYPE_CHECKING:
    import pandas as pd


class BaseReadout:
    """Reading results from whatever has a `monitor`. No read changes any later result."""

    @property
    def monitor(self) -> Statistics:
        """The statistics so far."""
        raise NotImplementedError

    def interval(
        self,
        level: float = 0.95,
        *,
        targets: TargetList = None,
        simultaneous: bool = False,
        policy: TablePolicy | None = None,
        anytime: bool = False,
    ) -> Interval:
        """The intervals so far.

        Args:
            level: The confidence level.
            targets: Other targets than those set at the start. The plug-in method takes any; a
                path method takes entries that it tracked and, for P_K and the bootstrap, linear
                combinations of them.
            simultaneous: Make the intervals hold all together, by Bonferroni's bound.
            policy: Whose Q, from the transitions: as for `policy_value`.
            anytime: Make each interval hold over all looks at this run together.
        """
        monitor = self.monitor
        question = _question(monitor, targets, level, anytime)
        question = replace(question, simultaneous=simultaneous, policy=policy)
        result = monitor.ask(question)
        if targets is None and monitor.run.gamma is not None:
            result.lead_with(partial(_headline, monitor, monitor.steps, question))
        return result

    def summary(self, level: float = 0.95, *, anytime: bool = False) -> Summary:
        """The conclusion in a few lines: the policy's worth, what is settled, what to do next."""
        monitor = self.monitor
        question, result = monitor.ask_what_fits(_question(monitor, None, level, anytime))
        return summarize(monitor, result, question)

    def _repr_html_(self) -> str | None:
        try:
            return self.summary()._repr_html_()
        except (RuntimeError, ValueError, ArithmeticError):  # a notebook then shows the repr
            return None

    def history(
        self,
        level: float = 0.95,
        *,
        targets: TargetList = None,
        policy: TablePolicy | None = None,
        anytime: bool = False,
    ) -> History:
        """The intervals at evenly spaced steps of the run, for plots."""
        monitor = self.monitor
        question = _question(monitor, targets, level, anytime)
        return monitor.ask_history(replace(question, policy=policy))

    def checks(self) -> "pd.DataFrame":
        """The tests of the assumptions, with those that could not be made, one to a row."""
        import pandas as pd

        monitor = self.monitor
        return pd.DataFrame(monitor.checks_of(_question(monitor)), columns=list(Check._fields))

    def joint_test(self, null: ArrayLike = 0.0) -> JointTest:
        """The F test that all targets equal `null`; method P_K can test up to K targets."""
        monitor, status = self.monitor, np.ravel(self.interval().status)
        for view in monitor.views():
            if test := view.joint_test(_question(monitor), null, status):
                return test
        if (path := self.monitor.find(PathEvidence)) is None:  # TEMPORARY
            raise ValueError(
                "the joint test needs a method P<K>, such as P5; "
                "with 'plugin', use interval(simultaneous=True)"
            )
        return replace(path.view().reading, status=self.interval().status.ravel()).joint_test(null)

    def steps_needed(self, half_width: float, level: float = 0.95) -> float:
        """Roughly how many more steps bring every target to `half_width`; inf if unknown.

        Widths shrink with the root of the steps. Of a whole table, only visited entries count.
        """
        monitor = self.monitor
        return steps_needed(self.interval(level), monitor.targets, monitor.steps, half_width)

    def translate_targets(self, targets: TargetList) -> TargetList:
        """Users' targets in terms of the monitor's layout."""
        return targets


class Readout(BaseReadout):
    """The results of a reinforcement learning run: also those about policies and actions."""

    def policy_value(
        self,
        policy: TablePolicy = "greedy",
        level: float = 0.95,
        *,
        start: Observation | None = None,
        anytime: bool = False,
    ) -> Interval:
        """One interval for what a policy earns from the start of an episode.

        Args:
            policy: "greedy" is the learner's greedy policy, or the best one in the data where no
                learner is in view. "behavior" acts as the data did, and "optimal" is the best
                possible. Or give action probabilities, overall or by state.
            level: The confidence level.
            start: A start state, or a dict of them to chances, in place of the starts seen.
            anytime: Make it hold over all looks at this run together.
        """
        return self._from_start(Subject.POLICY_VALUE, policy, level, start, anytime)

    def shortfall(
        self,
        policy: TablePolicy = "greedy",
        level: float = 0.95,
        *,
        start: Observation | None = None,
        anytime: bool = False,
    ) -> Interval:
        """How much more the optimal policy earns from the start; `high` bounds it.

        The arguments are those of `policy_value`.
        """
        return self._from_start(Subject.SHORTFALL, policy, level, start, anytime)

    def improvement(
        self,
        policy: TablePolicy = "greedy",
        level: float = 0.95,
        *,
        start: Observation | None = None,
        anytime: bool = False,
    ) -> Interval:
        """A policy's value minus the value of the behavior that collected the data."""
        return self._from_start(Subject.IMPROVEMENT, policy, level, start, anytime)

    def overestimate(self, level: float = 0.95, *, start: Observation | None = None) -> Interval:
        """The learner's own value at the start, less what its policy really earns from there."""
        return self._from_start(Subject.OVERESTIMATE, "greedy", level, start, False)

    def doubts(
        self, policy: TablePolicy = "optimal", count: int = 5, *, start: Observation | None = None
    ) -> "pd.DataFrame":
        """Where to explore: the `count` pairs with the largest `share` of the doubt.

        It is the doubt about `policy_value(policy)`. The default is the optimal policy's, which is
        what keeps `shortfall` from being smaller.
        """
        import pandas as pd

        monitor = self.monitor
        monitor.layout.spaces()
        question = replace(
            _question(monitor), subject=Subject.POLICY_VALUE, policy=policy, start=start
        )
        found = monitor.variance_shares(question)[: check_count("count", count)]
        labels = monitor.layout.labels(np.array([doubt.pair for doubt in found], np.int64))
        figures = {name: [getattr(each, name) for each in found] for name in ("visits", "share")}
        return pd.DataFrame(labels | figures).infer_objects()

    def difference(
        self, observation: Observation, action: Action, other_action: Action, level: float = 0.95
    ) -> Interval:
        """The interval for `Q(observation, action) - Q(observation, other_action)`."""
        monitor = self.monitor
        layout = monitor.layout
        layout.spaces()
        first, second = (layout.position((observation, a)) for a in (action, other_action))
        if first == second:
            raise ValueError(f"both actions are {action!r}; give two different ones")
        labels = layout.labels(np.array([first, second]))
        name = " - ".join(f"Q({labels['state'][0]}, {label})" for label in labels["action"])
        wanted = differences(layout, np.array([first]), np.array([second]))
        return monitor.ask(monitor.question(replace(wanted, names=(name,)), level))[0]

    def best_actions(self, observation: Observation = None, level: float = 0.95) -> np.ndarray:
        """Which actions may be best: booleans over one state's actions, or over the whole table.

        An action is ruled out when the leading one beats it by an `ok` one-sided interval at
        `1 - (1 - level) / (actions - 1)`. In each state a best action is therefore kept with
        probability at least `level` (Gupta's subset selection, with Bonferroni's bound).
        """
        monitor = self.monitor
        question = _question(monitor, level=level)
        for view in monitor.views():
            if (possible := view.best_actions(question, observation)) is not None:
                return possible
        states, actions = monitor.layout.spaces()
        chosen = _states(monitor, None if observation is None else [observation])
        possible = possibly_best(monitor, chosen, level)
        return possible.reshape(
            states.shape + actions.shape if observation is None else actions.shape
        )

    def state_values(
        self,
        observations: list[Observation] | None = None,
        level: float = 0.95,
        *,
        policy: TablePolicy | None = None,
    ) -> Interval:
        """Plug-in intervals for V at a list of observations, or at all of them."""
        monitor = self.monitor
        if monitor.run.problem is None:
            raise ValueError(UNANSWERABLE[Subject.STATE_VALUES])
        states, chosen = monitor.layout.spaces()[0], _states(monitor, observations)
        question = _question(monitor, level=level)
        flat = monitor.ask(
            replace(question, subject=Subject.STATE_VALUES, states=chosen, policy=policy)
        )
        result = dataclasses.replace(flat, labels={"state": states.labels(chosen)})
        return result.reshape(states.shape) if observations is None else result

    def _from_start(
        self,
        subject: Subject,
        policy: TablePolicy,
        level: float,
        start: Observation | None,
        anytime: bool,
    ) -> Interval:
        monitor = self.monitor
        question = _question(monitor, None, level, anytime)
        return monitor.ask(replace(question, subject=subject, policy=policy, start=start))


def _headline(
    monitor: Statistics, steps: int, question: Question, result: Interval
) -> tuple[str, ...]:
    """The summary that goes with `result`, unless the run has moved on since."""
    is_current = monitor.steps == steps and not monitor.failure
    return summarize(monitor, result, question).lines if is_current else ()


def _question(
    monitor: Statistics, targets: TargetList = None, level: float = 0.95, anytime: bool = False
) -> Question:
    parsed = monitor.targets if targets is None else Targets.parse(targets, monitor.layout)
    return monitor.question(parsed, level, anytime)


def _states(monitor: Statistics, observations: list[Observation] | None) -> np.ndarray:
    """The numbers of `observations`, or of all states if the table is small enough."""
    states = monitor.layout.spaces()[0]
    if observations is not None:
        return states.indices(observations)
    Targets(monitor.layout).check_size()
    return np.arange(states.size)
