"""Evaluating a policy again and again as it trains, within a budget of environment steps.

The Gymnasium wrappers and the Stable-Baselines3 callback all hand their steps to an
`EvaluationSchedule`.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from rlci.core.arguments import check_count, check_positive, check_switch
from rlci.core.notes import SCOPE, WARNING, Note
from rlci.core.options import AUTO, KEEP, Options
from rlci.core.types import Range
from rlci.evaluation.evaluator import Evaluator, TrainingReturns
from rlci.evaluation.plans import check_rollouts
from rlci.evaluation.policies.base import Restore, Values
from rlci.evaluation.probes.targets import RolloutTargets
from rlci.evaluation.progress import ProgressLines
from rlci.evaluation.simulators.environments import EnvSource
from rlci.evaluation.simulators.sources import AnyEnv, LiveEnv
from rlci.methods.rollout.intervals import ROLLOUT
from rlci.methods.rollout.records import MIN_ROLLOUTS
from rlci.monitor.core import Monitor
from rlci.wrappers.interval_log import IntervalLog, noting_failure

#: Evaluations are at least this share of the run apart, and at least this many steps. The history
#: would not keep closer ones.
_MIN_SPACING, _MIN_STEPS_APART = 1 / 32, 64
#: The first evaluation fixes the probes. It waits for this share of the run, so that they come
#: from a policy that has learned something.
_FIRST_WAIT = 1 / 10
#: A longer plan is spaced like this one, as it often means "until something stops the training".
_LONGEST_PLAN = 200_000
#: The share of the budget that is saved for the final evaluation.
_FINAL_SHARE = 1 / 3
#: The default probes are waited for only if this share of the budget pays for several evaluations
#: with them. Otherwise they would leave the learning curve with hardly any points.
_PROBE_SHARE = 1 / 3
#: A failure that happens in 1% of episodes is among this many with probability 95%.
_RECENT_EPISODES = 300
_OUTDATED = "These results are for the policy at"
_IGNORES_MASKS = Note("The policy ignores action masks, as training does.", SCOPE)
#: The attributes of a schedule that a pickle keeps.
_PICKLED = (
    "steps",
    "reached",
    "ignores_masks",
    "_steps_at_start",
    "_planned_end",
    "_due",
    "_spent",
    "_spent_in_all",
)


@dataclass(frozen=True)
class EvaluationSettings:
    """The keywords about evaluations that the wrappers and the callback share.

    `probes` is None unless the user gave a number.
    """

    eval_env: AnyEnv | None
    targets: RolloutTargets
    eval_share: float
    rollouts: int | str
    probes: int | None
    restore: Restore | None
    seed: int | None
    jobs: int | None
    progress: bool

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "EvaluationSettings":
        """The settings among all of a constructor's `keywords`."""
        return cls(*(keywords[field.name] for field in fields(cls)))

    def __post_init__(self) -> None:
        check_positive("eval_share", self.eval_share, or_zero=True)
        check_rollouts(self.rollouts)
        check_switch("progress", self.progress)
        for name in ("probes", "seed"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))

    def make_evaluator(
        self,
        policy: object,
        gamma: float,
        options: Options,
        resume: Monitor | None,
        *,
        training_env: LiveEnv | None,
        values: Values | None = None,
        env: EnvSource | LiveEnv | None = None,
    ) -> Evaluator:
        """An evaluator of `policy`, in `env` if `eval_env` has already been made into that.

        The other arguments are those of `Evaluator`.
        """
        return Evaluator(
            policy,
            env or self.eval_env,  # type: ignore[arg-type]
            gamma,
            options,
            values=values,
            training_env=training_env,
            targets=self.targets,
            probes=self.probes,
            restore=self.restore,
            seed=self.seed,
            jobs=self.jobs,
            resume=resume,
        )

    def check_against(self, options: Options) -> None:
        """Refuse `options` that contradict having, or not having, an `eval_env`."""
        if self.eval_env is None:
            given = {
                "method='rollout'": options.method == ROLLOUT,
                "restore": self.restore is not None,
                "time_limit": options.time_limit != AUTO,
                "jobs": self.jobs is not None,
            }
            if name := next((name for name, is_given in given.items() if is_given), None):
                raise ValueError(
                    f"{name} applies to evaluation episodes, which need a second environment: add "
                    "eval_env=, a function that makes one"
                )
        elif options.method not in (AUTO, ROLLOUT) or options.policy is not None:
            raise ValueError(
                "an eval_env gives the values of the policy that is being trained, by method "
                "'rollout'; for another method or a table of probabilities, add a second "
                "SB3Callback or wrapper without it"
            )


class TrainingEpisode(NamedTuple):
    """A finished episode of training, with NaN for a return that is not known."""

    length: int
    is_truncated: bool
    raw_return: float
    discounted_return: float


class RecentEpisodes:
    """The lengths and returns of the latest training episodes.

    A rare crash seldom shows in the 20 episodes of an evaluation, but training has usually seen
    it. The range of these returns therefore widens the range that the intervals allow for.

    Args:
        gamma: The discount.

    Attributes:
        finished: The latest episodes, the oldest first.
        has_raw_rewards: Set this to False if the rewards of training are known to be normalized.
    """

    def __init__(self, gamma: float) -> None:
        self._gamma = gamma
        self.finished: deque[TrainingEpisode] = deque(maxlen=_RECENT_EPISODES)
        self.has_raw_rewards, self._has_reports = True, False
        #: For each environment, the length, return and discounted return of its present episode.
        self._running = np.zeros((3, 0))

    def add_steps(self, rewards: np.ndarray) -> None:
        """Add one step of every environment."""
        if self._running.shape[1] != len(rewards):
            self._running = np.zeros((3, len(rewards)))
        lengths, returns, discounted = self._running
        discounted += self._gamma**lengths * rewards
        returns += rewards
        lengths += 1

    def end(self, row: int, is_truncated: bool, info: Mapping[str, Any]) -> None:
        """End the episode of the environment in this `row`; `info` is that of its last step.

        `Monitor` and `RecordEpisodeStatistics` report the raw return in `info["episode"]["r"]`,
        from beneath any wrappers that clip rewards or end an episode at each lost life. Once there
        has been such a report, an ending without one is only a lost life.
        """
        length, raw, discounted = self._running[:, row].tolist()
        if isinstance(report := info.get("episode"), Mapping) and "r" in report:
            if not self._has_reports:
                self._has_reports = True
                self.finished.clear()
            total, raw = raw, float(np.ravel(report["r"])[0])
            # The tolerance is for rewards in single precision, and for reports that are rounded.
            if not math.isclose(raw, total, rel_tol=1e-3, abs_tol=1e-3):
                discounted = math.nan
        elif self._has_reports:
            return
        elif not self.has_raw_rewards:
            raw = discounted = math.nan
        self._running[:, row] = 0
        self.finished.append(TrainingEpisode(int(length), bool(is_truncated), raw, discounted))

    def abandon(self, rows: np.ndarray | slice = slice(None)) -> None:
        """Forget the unfinished episodes of some environments, or of all, as they are reset."""
        if self._running.size:
            self._running[:, rows] = 0

    def returns(self, keeps_time_limit: bool) -> TrainingReturns:
        """The range of the returns, that of the discounted ones, and the longest episode.

        Unless the time limit is kept, the discounted return of a truncated episode lacks what
        would have followed, and so it is left out.
        """
        whole = [each for each in self.finished if keeps_time_limit or not each.is_truncated]
        return TrainingReturns(
            _range([each.raw_return for each in self.finished]),
            _range([each.discounted_return for each in whole]),
            max((each.length for each in self.finished), default=None),
        )

    def mean_length(self) -> float | None:
        """The mean length of the last few episodes, or None if none has ended."""
        latest = list(self.finished)[-MIN_ROLLOUTS:]
        return sum(each.length for each in latest) / len(latest) if latest else None

    def progress(self) -> tuple[list[tuple], np.ndarray, bool]:
        """What a pickle needs, as plain data."""
        return [tuple(each) for each in self.finished], self._running, self._has_reports

    def restore(self, progress: tuple[list[tuple], np.ndarray, bool]) -> None:
        """Go on from the result of `progress`."""
        finished, self._running, self._has_reports = progress
        self.finished.extend(map(TrainingEpisode._make, finished))


def _range(returns: list[float]) -> Range | None:
    finite = [each for each in returns if math.isfinite(each)]
    return (min(finite), max(finite)) if finite else None


class EvaluationSchedule:
    """Decides when to evaluate during training, and how many steps each evaluation may take.

    An evaluation runs episodes from the start and, if it can afford them, rollouts from probes:
    fixed states at which Q is measured.

    Each training step adds `eval_share` steps to the budget. An evaluation is made once the unspent
    budget covers the smallest useful one, with enough left over for the final evaluation. An error
    must not end the user's training, so it is held until `raise_held` is called.

    Args:
        make_evaluator: Takes the monitor to go on from, or None, and returns an evaluator.
        settings: The user's keywords about evaluations.
        options: The user's other options.
        gamma: The discount.
        log: Where each evaluation is logged.
        resume: The monitor of an earlier run, to go on from.

    Attributes:
        episodes: Takes the rewards of training.
        steps: The training steps so far.
        reached: Whether the latest evaluation was as narrow as `until_half_width`.
        weights: Returns a checksum of the policy's weights, if the owner can see them.
        warning: A reason, if the owner knows one, to mark all results as unverified.
        ignores_masks: Set this if training is known to ignore action masks. The policy then gets
            none in evaluations either.
    """

    def __init__(
        self,
        make_evaluator: Callable[[Monitor | None], Evaluator],
        settings: EvaluationSettings,
        options: Options,
        gamma: float,
        log: IntervalLog,
        resume: Monitor | None,
    ) -> None:
        self._make_evaluator, self._settings, self._options = make_evaluator, settings, options
        self._log, self._monitor = log, resume
        self._evaluator = make_evaluator(resume)
        self._preview: Monitor | None = None
        self._previewed = 0, b""
        self._error: Exception | None = None
        self.episodes = RecentEpisodes(gamma)
        self.steps = resume.steps if resume else 0
        self.weights: Callable[[], bytes] = bytes
        self.warning: Note | None = None
        self.ignores_masks = False
        self._evaluated_weights: bytes | None = None
        self._is_final = False
        self._spent_in_all = 0
        self.start(options.planned_steps and options.planned_steps - self.steps)

    @property
    def monitor(self) -> Monitor | None:
        """The statistics of the evaluations so far, or None before the first."""
        if self._monitor is not None:
            self._note_age(self._monitor)
        return self._monitor

    @property
    def is_outdated(self) -> bool:
        """Whether training has taken a step, or changed the weights, since the last evaluation."""
        if self._monitor is None or self.steps > self._monitor.steps:
            return self.steps > 0
        return self._evaluated_weights not in (None, self.weights())

    def end_training(self) -> None:
        """Make the final evaluation, unless that has been made and nothing has changed since."""
        # A scheduled evaluation at the very last step came before the loop's last update.
        if self.is_outdated or (self.steps > self._steps_at_start and not self._is_final):
            self.finish()
        else:
            self.close()

    def start(self, planned_steps: int | None) -> None:
        """Begin a stretch of training with a budget of its own, of this length if that is known."""
        self._steps_at_start, self._planned_end = self.steps, self.steps + (planned_steps or 0)
        self._spent, self.reached = 0, False
        first = max(_FIRST_WAIT * min(self._planned_end, _LONGEST_PLAN), _MIN_STEPS_APART)
        self._due = self.steps + self._spacing() if self._monitor else first

    def renew_evaluator(self) -> None:
        """Make the evaluator afresh, after the training environment has been replaced."""
        self._evaluator = self._make_evaluator(self._monitor)
        self.episodes.abandon()

    def advance(self, steps: int, may_evaluate: bool = True) -> None:
        """Count `steps` training steps, and evaluate if that is due and the budget allows it."""
        self.steps += steps
        if self.steps < self._due or self._error or not may_evaluate:
            return
        share = self._settings.eval_share
        whole_budget = share * (max(self._planned_end, self.steps) - self._steps_at_start)
        rollouts, length = self._settings.rollouts, self.episodes.mean_length()
        cost = self._evaluator.least_cost(rollouts, length, _PROBE_SHARE * whole_budget)
        # With a budget of 0, the cost leaves out the probes that the final evaluation may drop.
        final_cost = self._evaluator.least_cost(rollouts, length, 0)
        spendable = min((1 - _FINAL_SHARE) * self._budget(), whole_budget - final_cost)
        available = spendable - self._spent
        wait = self._spacing()
        if available >= cost:
            # Savings beyond two spacings' worth are left to the final evaluation.
            self._evaluate(min(available, max(cost, 2 * share * wait)))
        elif share:
            wait = min((cost - available) / share, wait)
        self._due = self.steps + wait

    def finish(self) -> None:
        """Evaluate the policy as it is now, with all of the budget that is left."""
        with closing(self._evaluator):
            if not self._error:
                self._evaluate(max(self._budget() - self._spent, 0))
                self._is_final = True

    def preview(self) -> Monitor:
        """An evaluation for a read that comes before the first scheduled one.

        It has an evaluator of its own and is not kept, so that it changes no later result.
        """
        if self._preview is None or self._previewed != (self.steps, self.weights()):
            self._previewed = self.steps, self.weights()
            with closing(self._make_evaluator(None)) as evaluator:
                self._run(evaluator, self._budget())
            self._preview = evaluator.monitor
        return self._preview

    def close(self) -> None:
        """Close the environments that were made for evaluations; the next one makes them again."""
        self._evaluator.close()

    def hold(self, error: Exception) -> None:
        """Keep the first `error` for the next read, and make no further evaluations."""
        if self._error is None:
            self._error = error
            message = "rlci makes no more evaluations, and training goes on. The cause: %r"
            logging.getLogger("rlci").warning(message, error)

    def raise_held(self) -> None:
        """Raise the error that was held, if there is one."""
        if error := self._error:
            raise ValueError(f"evaluating failed during training: {error!r}") from error

    def progress(self) -> dict[str, Any]:
        """What a pickle needs beside the monitor, as plain data."""
        counts = {name.lstrip("_"): getattr(self, name) for name in _PICKLED}
        return counts | {"episodes": self.episodes.progress()}

    def restore(self, progress: dict[str, Any]) -> None:
        """Go on from the result of `progress`."""
        for name in _PICKLED:
            setattr(self, name, progress.get(name.lstrip("_"), getattr(self, name)))
        self.episodes.restore(progress["episodes"])

    def _budget(self) -> float:
        return self._settings.eval_share * (self.steps - self._steps_at_start)

    def _spacing(self) -> float:
        """The fewest training steps between two evaluations."""
        # A narrower interval needs a larger evaluation, which takes longer to save up for.
        if self._options.until_half_width:
            return max(self.steps / 2, _MIN_STEPS_APART)
        length = max(min(self._planned_end, _LONGEST_PLAN), self.steps)
        return max(_MIN_SPACING * length, _MIN_STEPS_APART)

    def _run(self, evaluator: Evaluator, budget: float) -> None:
        activity = f"evaluating at step {self.steps:,}"
        policy = evaluator.runner.pool.setup.policy
        if self.ignores_masks and policy.uses_masks:
            policy.uses_masks, policy.notes = False, (*policy.notes, _IGNORES_MASKS)
        evaluator.evaluate(
            self.steps,
            self._settings.rollouts,
            budget=budget,
            progress=ProgressLines(activity) if self._settings.progress else None,
            seen=self.episodes.returns(self._options.time_limit == KEEP),
        )
        if self.warning:
            evaluator.monitor.describe(replace(evaluator.monitor.run, data_warning=self.warning))

    def _evaluate(self, budget: float) -> None:
        evaluator, before = self._evaluator, self._evaluator.steps
        try:
            self._run(evaluator, budget)
        except Exception as error:
            self.hold(error)
            return
        self._evaluated_weights, self._is_final = self.weights(), False
        self._spent += evaluator.steps - before
        self._spent_in_all += evaluator.steps - before
        self._monitor, self.reached, self._preview = evaluator.monitor, evaluator.reached, None
        with noting_failure(self._monitor, "Logging"):
            self._log.write(self._monitor, {"rlci/rollout_steps": self._spent_in_all})

    def _note_age(self, monitor: Monitor) -> None:
        """Have every result say so if the policy has been trained since it was evaluated."""
        run = monitor.run
        notes = tuple(note for note in run.notes if not note.startswith(_OUTDATED))
        if self.is_outdated:
            finding = f"{_OUTDATED} step {monitor.steps:,}; it has been trained since."
            notes += (Note(finding, WARNING, "With a wrapper, call evaluate() to update them."),)
        if notes != run.notes:
            monitor.describe(replace(run, notes=notes))
