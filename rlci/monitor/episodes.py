"""The results that come from whole evaluation episodes: returns, successes and calibration."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rlci.core.arguments import check_count, check_level
from rlci.core.protocol import UNANSWERABLE, Question, Subject
from rlci.core.results import Interval
from rlci.methods.rollout.calibration import Calibration, calibrate
from rlci.methods.rollout.evidence import EvaluationRecord, RolloutEvidence
from rlci.monitor.history import History
from rlci.monitor.statistics import Statistics, first_of

if TYPE_CHECKING:
    import pandas as pd


class EpisodeReadout:
    """The results of an evaluation, or of the latest evaluation of a training run."""

    @property
    def monitor(self) -> Statistics:
        """The statistics so far."""
        raise NotImplementedError

    def episode_return(self, level: float = 0.95, *, anytime: bool = False) -> Interval:
        """Estimate the mean return of whole episodes, in raw rewards and without discount.

        This is the number that Stable-Baselines3's `evaluate_policy` reports.

        Args:
            level: The confidence level.
            anytime: Widen the interval so that it holds at every point of the history at once.

        Returns:
            A single `Interval`, whose `n` counts the episodes.

        Raises:
            ValueError: If no evaluation episodes were run, or none of them ended.

        Example:
            >>> import rlci
            >>> check = rlci.evaluate(lambda obs: int(obs[2] > 0), "CartPole-v1", 1, rollouts=50)
            >>> result = check.episode_return()
            >>> result.status, 42 in result
            ('ok', True)
        """
        return self.monitor.ask(self._about(Subject.EPISODE_RETURN, level, anytime))

    def success_rate(
        self, level: float = 0.95, *, anytime: bool = False, when: str = "end"
    ) -> Interval:
        """Estimate the share of episodes that `info["is_success"]` or `info["success"]` marks.

        Args:
            level, anytime: As for `episode_return`.
            when: "end" counts an episode whose last step is marked, as Stable-Baselines3 does.
                "once" counts one in which any step is.

        Returns:
            A single `Interval` within 0 to 1. For independent episodes it is Clopper and
            Pearson's.

        Raises:
            ValueError: If no evaluation episodes were run, or the environment reports no success.
        """
        return self.monitor.ask(self._about(Subject.SUCCESS_RATE, level, anytime, when))

    def episodes(self) -> "pd.DataFrame":
        """List the episodes that ran from the environment's own starts.

        Returns:
            A data frame with one row for each episode. `return` is the sum of its raw rewards,
            or NaN if it did not end. `length` counts its steps. `success` is 1, 0, or NaN if the
            environment does not say. `ending` is "terminated", "truncated" or "cut off". `seed` is
            what `reset` was given, or -1. `discounted_return` is what `policy_value` averages.
            Where they apply, `success_once` marks success at any step, `learner` is the learner's
            value at the start, and `member` is the position in a vector environment.

        Raises:
            ValueError: If no evaluation episodes were run.
        """
        import pandas as pd

        record = self.monitor.latest_evaluation
        if record is None:
            raise self.monitor.refusal(UNANSWERABLE[Subject.EPISODE_RETURN])
        episodes = record.episodes
        columns = {
            "return": episodes.returns,
            "length": episodes.lengths,
            "success": episodes.successes,
            "ending": episodes.endings,
            "seed": episodes.seeds,
            "discounted_return": episodes.value_sample().returns,
        }
        if not episodes.has_gamma:
            del columns["discounted_return"]
        once = episodes.successes_once
        if once is not None and not np.isnan(once).all():
            columns["success_once"] = once
        learner = episodes.learner_returns
        if learner is not None and not np.isnan(learner.values).all():
            columns["learner"] = learner.values
        if episodes.members is not None:
            columns["member"] = episodes.members
        return pd.DataFrame(columns, copy=True).rename_axis("episode")

    def calibration(self, level: float = 0.95, *, step: int | None = None) -> Calibration:
        """Compare the learner's values with real returns, over the states that its policy visits.

        Args:
            level: The confidence level, and the share of states that `error_bound` is about.
            step: Take the last evaluation in the history up to this step, instead of the latest.

        Returns:
            A `Calibration`. Its `bias` is an `Interval` for the learner's value minus the return,
            and `to_frame()` gives the same by predicted value. `predict_interval(observations)`
            gives a range for the return from any state, even without a learner.

        Raises:
            ValueError: If no evaluation episodes were run with a gamma, or the learner's values
                are not finite.

        Example:
            >>> import rlci
            >>> check = rlci.evaluate(lambda obs: int(obs[2] > 0), "CartPole-v1", 0.99, probes=0,
            ...                       values=lambda obs, action: 50.0, rollouts=50)
            >>> check.calibration().bias.low > 25
            True
        """
        monitor = self.monitor
        record = _evaluation_up_to(monitor, step)
        if record is None or not (record.episodes.visited and len(record.episodes.visited.returns)):
            learner = None if record is None else record.episodes.learner_returns
            raise monitor.refusal(
                learner.problem.rstrip(".")
                if learner is not None and learner.problem
                else "calibration needs an evaluation with gamma=; add values= to check a critic"
            )
        run, rollouts = monitor.run, first_of(RolloutEvidence, monitor.evidence)
        result = calibrate(
            record.episodes,
            check_level(level),
            record.is_sequential,
            notes=run.notes,
            doubt=run.data_warning,
            actions=record.targets.actions,
            critic=rollouts.critic if rollouts and record is rollouts.latest else None,
        )
        bias, by_value = monitor.annotate(result.bias), monitor.annotate(result.by_value)
        return replace(result, bias=bias, by_value=by_value)

    def return_history(self, level: float = 0.95, *, anytime: bool = False) -> History:
        """Give `episode_return` at each evaluation of a run, or as a single one's episodes came in.

        Returns:
            A `History`, whose last point is the present.

        Raises:
            ValueError: As for `episode_return`.
        """
        return self._history_of(Subject.EPISODE_RETURN, level, anytime)

    def success_history(
        self, level: float = 0.95, *, anytime: bool = False, when: str = "end"
    ) -> History:
        """Give the history of `success_rate`; see `return_history`.

        Returns:
            A `History`, whose last point is the present.

        Raises:
            ValueError: As for `success_rate`.
        """
        return self._history_of(Subject.SUCCESS_RATE, level, anytime, when)

    def value_history(self, level: float = 0.95, *, anytime: bool = False) -> History:
        """Give the history of `policy_value`; see `return_history`.

        Returns:
            A `History`, whose intervals have the learner's mean value at the start as `learner`.

        Raises:
            ValueError: As for `policy_value`.
        """
        return self._history_of(Subject.POLICY_VALUE, level, anytime)

    def calibration_history(self, level: float = 0.95, *, anytime: bool = False) -> History:
        """Give the history of `calibration().bias`; see `return_history`.

        `calibration(step=...)` gives the whole calibration at any of its steps.

        Returns:
            A `History`, whose last point is the present.

        Raises:
            ValueError: As for `calibration`, and if the learner's values are not known.
        """
        return self._history_of(Subject.CALIBRATION_BIAS, level, anytime)

    def _about(self, subject: Subject, level: float, anytime: bool, when: str = "end") -> Question:
        about = {"subject": subject, "policy": "greedy", "when": when}
        return self.monitor.question(None, level, anytime, **about)

    def _history_of(
        self, subject: Subject, level: float, anytime: bool, when: str = "end"
    ) -> History:
        return self.monitor.ask_history(self._about(subject, level, anytime, when))


def _evaluation_up_to(monitor: Statistics, step: int | None) -> EvaluationRecord | None:
    """The last evaluation that the history kept up to `step`, or the latest without a step."""
    latest = monitor.latest_evaluation
    if latest is None or step is None or check_count("step", step) >= monitor.steps:
        return latest
    kept = (each for each in reversed(monitor.snapshots.kept) if each.steps <= step)
    record = first_of(EvaluationRecord, (view for each in kept for view in each.views))
    if record is None:
        raise ValueError(f"the history has no evaluation up to step {step:,}")
    return record
