"""The methods with which users read results from a callback, wrapper, evaluation or estimator.

They are split over several base classes, so that an object has only the methods that its kind of
data can answer: a regression has no policy, and an evaluation knows nothing of the optimal one.
No read changes any later result.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.arguments import check_count
from rlci.core.protocol import UNANSWERABLE, Check, Question, Subject
from rlci.core.results import Interval, JointTest, SingleInterval
from rlci.core.targets import Targets
from rlci.core.types import Action, Observation, TablePolicy, TargetList
from rlci.methods.tabular.evidence import ModelView
from rlci.monitor.answers import possibly_best
from rlci.monitor.history import History
from rlci.monitor.run_summary import summarize
from rlci.monitor.statistics import Statistics
from rlci.monitor.stopping import steps_needed
from rlci.monitor.summary import Summary

if TYPE_CHECKING:
    import pandas as pd


class BaseReadout:
    """The results that every object with a `monitor` has."""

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
        """Give the confidence intervals for the targets, from the data so far.

        Args:
            level: The confidence level.
            targets: Other targets than those set at the start. The plug-in method takes any. A
                method that reads the learner's iterates takes the entries that it tracked; P5 and
                its like, and the bootstrap, also take linear combinations of them. Rollouts take
                `(probe, action)` pairs that were rolled out, and dicts of such pairs to weights.
            simultaneous: Widen the intervals so that they hold all together (Bonferroni).
            policy: The policy whose Q is wanted in place of Q*: "greedy", "behavior" or action
                probabilities. It needs transitions on finite spaces.
            anytime: Widen each interval so that it holds at every step of the run at once.

        Returns:
            An `Interval` with one entry for each target. Without targets, it has the table's shape.

        Raises:
            ValueError: If an argument is invalid, or the run's method cannot give these intervals.
            DivergenceError: If the learner's values are no longer finite.
        """
        monitor = self.monitor
        question = monitor.question(
            self.translate_targets(targets),
            level,
            anytime,
            simultaneous=simultaneous,
            policy=policy,
        )
        result = monitor.ask(question)
        if targets is None and monitor.run.gamma is not None:
            result.lead_with(partial(_summary_lines, monitor, monitor.steps, question))
        return result

    def summary(self, level: float = 0.95, *, anytime: bool = False) -> Summary:
        """State the conclusion in a few sentences: the main results, and what to do next.

        Args:
            level, anytime: As for `interval`.

        Returns:
            A `Summary`, which prints as text and has its main intervals as attributes.

        Raises:
            DivergenceError: If the learner's values are no longer finite.

        Example:
            >>> import gymnasium as gym, rlci
            >>> from rlci.agents import TabularQ
            >>> callback = rlci.CICallback()
            >>> _ = TabularQ(gym.make("FrozenLake-v1"), gamma=0.95, seed=0).learn(20_000, callback)
            >>> callback.summary().lines[-1].startswith("Next:")
            True
        """
        monitor = self.monitor
        question, result = monitor.ask_what_fits(monitor.question(None, level, anytime))
        return summarize(monitor, result, question)

    def _repr_html_(self) -> str | None:
        try:
            return self.summary()._repr_html_()
        except (RuntimeError, ValueError, ArithmeticError):
            return None  # A notebook then falls back on the plain repr.

    def history(
        self,
        level: float = 0.95,
        *,
        targets: TargetList = None,
        policy: TablePolicy | None = None,
        anytime: bool = False,
    ) -> History:
        """Give the intervals as they stood at evenly spaced steps of the run.

        Args:
            level, targets, policy, anytime: As for `interval`.

        Returns:
            A `History`, whose last point is the present.

        Raises:
            ValueError: As for `interval`.
        """
        monitor, targets = self.monitor, self.translate_targets(targets)
        return monitor.ask_history(monitor.question(targets, level, anytime, policy=policy))

    def checks(self) -> "pd.DataFrame":
        """List the tests of the assumptions behind the intervals.

        Returns:
            A data frame with one row for each test: `check`, the assumption; `result`, which is
            "passed", "minor", "failed" or "not tested"; the statistic `z`; and a `detail` that
            says what was found and what to do.
        """
        import pandas as pd

        monitor = self.monitor
        return pd.DataFrame(monitor.checks_of(monitor.question()), columns=list(Check._fields))

    def steps_needed(self, half_width: float, level: float = 0.95) -> float:
        """Estimate how many more steps would narrow every target's interval to `half_width`.

        It assumes that widths shrink with the square root of the steps. Of a whole table, only
        the visited entries count.

        Returns:
            The number of further steps, or infinity if some interval is still unbounded.

        Raises:
            ValueError: If `half_width` is not positive.
        """
        monitor = self.monitor
        return steps_needed(self.interval(level), monitor.targets, monitor.steps, half_width)

    def translate_targets(self, targets: TargetList) -> TargetList:
        """Return `targets` as the reads take them. A subclass may override this to rename them."""
        return targets


class ParameterReadout(BaseReadout):
    """The results of estimating a vector of parameters, whose entries can be tested together."""

    def joint_test(self, null: ArrayLike = 0.0) -> JointTest:
        """Test whether all targets equal `null`, by an F test.

        Args:
            null: The hypothesized value of each target, or one value for all.

        Returns:
            A `JointTest` with the p-value.

        Raises:
            ValueError: If the method has no joint test. Method P<K> can test up to K targets.
        """
        monitor, status = self.monitor, np.ravel(self.interval().status)
        for view in monitor.views():
            if test := view.joint_test(monitor.question(), null, status):
                return test
        raise monitor.refusal(
            "the joint test needs a method P<K>, such as P5; "
            "with 'plugin', use interval(simultaneous=True)"
        )


class PolicyReadout(BaseReadout):
    """The results about one policy, which either transitions or rollouts can give."""

    def policy_value(
        self,
        policy: TablePolicy = "greedy",
        level: float = 0.95,
        *,
        start: Observation | None = None,
        anytime: bool = False,
    ) -> SingleInterval:
        """Estimate a policy's expected return from the start of an episode, discounted by gamma.

        Args:
            policy: "greedy" is the learner's greedy policy, or the best policy in the data if
                there is no learner. With rollouts it is the policy that ran. From transitions,
                "behavior" is the policy that collected them and "optimal" the best possible; or
                give action probabilities, overall or by state.
            level: The confidence level.
            start: From transitions, a start state or a dict of start states to probabilities, to
                use in place of the observed starts.
            anytime: Widen the interval so that it holds at every step of the run at once.

        Returns:
            A single `Interval`.

        Raises:
            ValueError: If the run has neither transitions nor rollouts, or its data do not say
                where episodes start and `start` is not given.
        """
        return self._from_start(Subject.POLICY_VALUE, policy, level, start, anytime)

    def overestimate(
        self, level: float = 0.95, *, start: Observation | None = None
    ) -> SingleInterval:
        """Estimate the learner's predicted value minus its policy's real return, at the start.

        Args:
            level, start: As for `policy_value`.

        Returns:
            A single `Interval`. A negative value means that the learner underestimates.

        Raises:
            ValueError: If the learner's values are not known.
        """
        return self._from_start(Subject.OVERESTIMATE, "greedy", level, start, False)

    def difference(
        self, observation: Observation, action: Action, other_action: Action, level: float = 0.95
    ) -> SingleInterval:
        """Estimate `Q(observation, action) - Q(observation, other_action)`.

        With rollouts, `observation` is a probe, and the two actions are paired on common random
        numbers.

        Returns:
            A single `Interval`, which allows for the correlation of the two estimates. The first
            action is better if it is `ok` and `low` is above 0.

        Raises:
            ValueError: If the actions are the same, or are neither in a table nor rolled out.
        """
        monitor = _with_actions(self.monitor)
        first, second = (monitor.position((observation, a)) for a in (action, other_action))
        if first == second:
            raise ValueError(f"both actions are {action!r}; give two different ones")
        wanted = Targets.of_differences(monitor.layout, first, second)
        return monitor.ask(monitor.question(wanted, level))[0]

    def best_actions(self, observation: Observation = None, level: float = 0.95) -> np.ndarray:
        """Find the actions that the data cannot rule out as the best.

        An action is ruled out when the leading one beats it by an `ok` one-sided interval at
        `1 - (1 - level) / (actions - 1)`. In each state a best action is therefore kept with
        probability at least `level` (Gupta's subset selection, with Bonferroni's bound).

        Returns:
            Booleans over the actions at `observation`, or over the whole table without one.

        Raises:
            ValueError: If the run cannot compare the actions there.
        """
        monitor = _with_actions(self.monitor)
        question = monitor.question(level=level)
        for view in monitor.views():
            if (possible := view.best_actions(question, observation)) is not None:
                return possible
        states, actions = monitor.layout.spaces()
        chosen = _states(monitor, None if observation is None else [observation])
        possible = possibly_best(monitor, chosen, level)
        return possible.reshape(
            states.shape + actions.shape if observation is None else actions.shape
        )

    def _from_start(
        self,
        subject: Subject,
        policy: TablePolicy,
        level: float,
        start: Observation | None,
        anytime: bool,
    ) -> SingleInterval:
        monitor = self.monitor
        about = {"subject": subject, "policy": policy, "start": start}
        return monitor.ask(monitor.question(None, level, anytime, **about))


class Readout(PolicyReadout, ParameterReadout):
    """All the results of a training run or a log, with those that need its transitions."""

    def greedy_policy(self) -> dict[Observation, Action]:
        """Give the policy that `policy_value`, `shortfall` and `improvement` are about by default.

        It is the learner's greedy policy, or the best policy in the data if there is no learner.
        `best_actions` says which other actions may be as good.

        Returns:
            A dict from each visited state to its action. A state or action with several
            coordinates is a flat tuple.

        Raises:
            ValueError: If the run has no transitions on finite spaces.

        Example:
            >>> import rlci
            >>> log = {"state": ["a", "a", "b", "b"], "action": [0, 1] * 2, "reward": [0, 1, 1, 0]}
            >>> rlci.analyze(log, gamma=0).greedy_policy()
            {'a': 1, 'b': 0}
        """
        monitor = self.monitor
        pairs = _transitions(monitor, "greedy_policy").greedy_pairs(monitor.question())
        labels = monitor.layout.labels(pairs)
        return dict(zip(labels["state"].tolist(), labels["action"].tolist(), strict=True))

    def shortfall(
        self,
        policy: TablePolicy = "greedy",
        level: float = 0.95,
        *,
        start: Observation | None = None,
        anytime: bool = False,
    ) -> SingleInterval:
        """Estimate how far a policy is from optimal: the optimal value minus the policy's.

        Args:
            policy, level, start, anytime: As for `policy_value`.

        Returns:
            A single `Interval`, whose `high` bounds what a better policy could gain.

        Raises:
            ValueError: If the run has no transitions on finite spaces.
        """
        return self._from_start(Subject.SHORTFALL, policy, level, start, anytime)

    def improvement(
        self,
        policy: TablePolicy = "greedy",
        level: float = 0.95,
        *,
        start: Observation | None = None,
        anytime: bool = False,
    ) -> SingleInterval:
        """Estimate a policy's value minus the value of the behavior that collected the data.

        The interval allows for the greedy policy having been picked on the same data.

        Args:
            policy, level, start, anytime: As for `policy_value`.

        Returns:
            A single `Interval`. If it is `ok` and `low` is positive, the policy is better.

        Raises:
            ValueError: If the run has no transitions on finite spaces.
        """
        return self._from_start(Subject.IMPROVEMENT, policy, level, start, anytime)

    def doubts(
        self, policy: TablePolicy = "optimal", count: int = 5, *, start: Observation | None = None
    ) -> "pd.DataFrame":
        """Find the state-action pairs on which more data would help most.

        Args:
            policy: The policy whose `policy_value` should become more certain. The optimal
                policy's uncertainty is what limits `shortfall`.
            count: The number of pairs.
            start: As for `policy_value`.

        Returns:
            A data frame with each pair's `state`, `action`, `visits`, and `share` of the
            uncertainty about that value, the largest share first.

        Raises:
            ValueError: If the run has no transitions on finite spaces.
        """
        import pandas as pd

        monitor = self.monitor
        question = monitor.question(subject=Subject.POLICY_VALUE, policy=policy, start=start)
        found = _transitions(monitor, "doubts").variance_shares(question)[
            : check_count("count", count)
        ]
        labels = monitor.layout.labels(np.array([each.pair for each in found], np.int64))
        figures = {name: [getattr(each, name) for each in found] for name in ("visits", "share")}
        return pd.DataFrame(labels | figures).infer_objects()

    def state_values(
        self,
        observations: list[Observation] | None = None,
        level: float = 0.95,
        *,
        policy: TablePolicy | None = None,
    ) -> Interval:
        """Estimate the state values V from the transitions.

        Args:
            observations: The states; by default all of them.
            level: The confidence level.
            policy: The policy whose V is wanted in place of V*, as for `policy_value`.

        Returns:
            An `Interval` with one entry for each state.

        Raises:
            ValueError: If the run has no transitions on finite spaces.
        """
        monitor = self.monitor
        if monitor.run.problem is None:
            raise monitor.refusal(UNANSWERABLE[Subject.STATE_VALUES])
        states, chosen = monitor.layout.spaces()[0], _states(monitor, observations)
        flat = monitor.ask(
            monitor.question(
                level=level, subject=Subject.STATE_VALUES, states=chosen, policy=policy
            )
        )
        result = replace(flat, labels={"state": states.labels(chosen)})
        return result.reshape(states.shape) if observations is None else result


def _summary_lines(
    monitor: Statistics, steps: int, question: Question, result: Interval
) -> tuple[str, ...]:
    """The summary that goes with `result`, read at `steps`; none if the run has moved on since."""
    is_current = monitor.steps == steps and not monitor.failure
    return summarize(monitor, result, question).lines if is_current else ()


def _with_actions(monitor: Statistics) -> Statistics:
    if not (monitor.layout.is_table or monitor.has_probes):
        raise monitor.refusal(
            "actions can be compared only in a table over finite states and actions, or at the "
            "probes of an evaluation, and this run has neither"
        )
    return monitor


def _transitions(monitor: Statistics, read: str) -> ModelView:
    if (model := monitor.model_view()) is None:
        raise monitor.refusal(
            f"{read}() needs a table of transitions on finite spaces, and a gamma"
        )
    return model


def _states(monitor: Statistics, observations: list[Observation] | None) -> np.ndarray:
    """The indices of `observations`, or of all states if the table is small enough."""
    states = monitor.layout.spaces()[0]
    if observations is not None:
        return states.indices(observations)
    Targets(monitor.layout).check_size()
    return np.arange(states.size)
