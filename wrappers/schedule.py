"""Evaluating a policy again and again as it trains, within a budget of environment steps."""

import logging
from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

from rlci.core.arguments import check_count, check_positive, check_switch
from rlci.core.notes import SCOPE, WARNING, Note
from rlci.core.options import AUTO, KEEP, Options
from rlci.evaluation.evaluator import Evaluator, TrainingReturns
from rlci.evaluation.plans import check_rollouts
from rlci.evaluation.policies.base import Restore
from rlci.evaluation.probes.targets import RolloutTargets
from rlci.evaluation.progress import ProgressLines
from rlci.evaluation.simulators.sources import AnyEnv
from rlci.methods.rollout.intervals import ROLLOUT
from rlci.monitor.core import Monitor
from rlci.wrappers.collector import Collector
from rlci.wrappers.interval_log import IntervalLog, noting_failure
from rlci.wrappers.recent_episodes import RecentEpisodes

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
#: After this many evaluations in a row have failed, the cause is taken to last. They are a spacing
#: apart, so a simulator that is restarting has had time to come back.
_MAX_FAILURES = 3
#: The first words of the notes that a schedule keeps up to date.
_OUTDATED, _FAILED, _PICKED = (
    "These results are for the policy at",
    "Evaluating failed",
    "The best checkpoint",
)


@dataclass(frozen=True)
class EvaluationSettings:
    """The keywords about evaluations that the wrappers and the callback share.

    `probes` is None unless the user gave a number.
    """

    eval_env: AnyEnv | None
    targets: RolloutTargets = None
    eval_share: float = 1.0
    rollouts: int | str = AUTO
    probes: int | None = None
    restore: Restore | None = None
    seed: int | None = 0
    jobs: int | None = None
    progress: bool = True
    batched: bool = False
    reset: Callable[[], object] | bool | None = None
    greedy: bool | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "EvaluationSettings":
        """The settings among all of a constructor's `keywords`."""
        return cls(
            **{each.name: keywords[each.name] for each in fields(cls) if each.name in keywords}
        )

    def __post_init__(self) -> None:
        check_positive("eval_share", self.eval_share, or_zero=True)
        check_rollouts(self.rollouts)
        check_switch("progress", self.progress)
        check_switch("batched", self.batched)
        if self.greedy is not None:
            check_switch("greedy", self.greedy)
        for name in ("probes", "seed"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))

    def evaluator_keywords(self) -> dict[str, Any]:
        """Those of the settings that an `Evaluator` takes by the same name."""
        names = ("targets", "probes", "restore", "seed", "jobs", "batched", "reset", "greedy")
        return {name: getattr(self, name) for name in names}

    def check_against(self, options: Options) -> None:
        """Refuse `options` that contradict having, or not having, an `eval_env`."""
        if self.eval_env is None:
            given = {
                "method='rollout'": options.method == ROLLOUT,
                "restore": self.restore is not None,
                "time_limit": options.time_limit != AUTO,
                "jobs": self.jobs is not None,
                "batched": self.batched,
                "reset": self.reset is not None,
                "greedy": self.greedy is not None,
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


class EvaluationSchedule(Collector):
    """Decides when to evaluate during training, and how many steps each evaluation may take.

    An evaluation runs episodes from the start and, if it can afford them, rollouts from probes:
    fixed states at which Q is measured.

    Each training step adds `eval_share` steps to the budget. An evaluation is made once the unspent
    budget covers the smallest useful one, with enough left over for the final evaluation. One that
    fails is noted on the results, and an error is held only if failures repeat.

    Args:
        settings: The user's keywords about evaluations.
        options: The user's other options.
        gamma: The discount.
        log: Where each evaluation is logged.
        resume: The monitor of an earlier run, to go on from.

    Attributes:
        episodes: Takes the rewards of training.
    """

    _after_error = "The earlier evaluations are in return_history(), and save() keeps them"
    #: The kind and the remedy of the note that the policy has been trained since its evaluation.
    _outdated: ClassVar[tuple[str, str]] = SCOPE, ""
    #: How to get a fair number for the best checkpoint.
    _best_remedy: ClassVar[str] = "load it, and report what rlci.evaluate gives"

    def __init__(
        self,
        settings: EvaluationSettings,
        options: Options,
        gamma: float,
        log: IntervalLog,
        resume: Monitor | None,
    ) -> None:
        self._settings, self._options, self._gamma = settings, options, gamma
        self._log, self._monitor = log, resume
        self._evaluator = self._make_evaluator(resume)
        self.episodes = RecentEpisodes(gamma)
        self._steps = resume.steps if resume else 0
        self._evaluated_version: object = None
        self._is_final = False
        self._spent_in_all = self._failures = self._failures_in_a_row = 0
        self._failure_note: Note | None = None
        self.start(options.planned_steps and options.planned_steps - self._steps)

    @abstractmethod
    def _make_evaluator(self, resume: Monitor | None) -> Evaluator:
        """An evaluator of the policy that is being trained, which goes on from `resume`."""

    @abstractmethod
    def _policy_version(self) -> object:
        """A checksum or an update count, which differs once the policy has been trained further."""

    @property
    def steps(self) -> int:
        """The training steps so far."""
        return self._steps

    @property
    def reached(self) -> bool:
        """Whether the latest evaluation was as narrow as `until_half_width`."""
        return self._reached

    def statistics(self) -> Monitor | None:
        """The statistics of the evaluations so far, or None before the first."""
        if self._monitor is not None:
            outdated = None
            if self._is_outdated:
                finding = f"{_OUTDATED} step {self._monitor.steps:,}; it has been trained since."
                outdated = Note(finding, *self._outdated)
            self._set_note(_OUTDATED, outdated)
            if self._failure_note:
                self._set_note(_FAILED, self._failure_note)
        return self._monitor

    def start(self, planned_steps: int | None) -> None:
        """Start the budget of evaluation steps from 0, for `planned_steps` of training if known."""
        self._steps_at_start, self._planned_end = self._steps, self._steps + (planned_steps or 0)
        self._spent, self._reached = 0, False
        first = max(_FIRST_WAIT * min(self._planned_end, _LONGEST_PLAN), _MIN_STEPS_APART)
        self._due = self._steps + self._spacing() if self._monitor else first

    def advance(self, steps: int, may_evaluate: bool = True) -> None:
        """Count `steps` training steps, and evaluate if that is due and the budget allows it."""
        self._steps += steps
        share = self._settings.eval_share
        if self._steps < self._due or not share or self.error or not may_evaluate:
            return
        whole_budget = share * (max(self._planned_end, self._steps) - self._steps_at_start)
        rollouts, length = self._settings.rollouts, self.episodes.mean_length()
        cost = self._evaluator.least_cost(rollouts, length, _PROBE_SHARE * whole_budget)
        # With a budget of 0, the cost leaves out the probes that the final evaluation may drop.
        final_cost = self._evaluator.least_cost(rollouts, length, 0)
        spendable = min((1 - _FINAL_SHARE) * self._budget(), whole_budget - final_cost)
        available = spendable - self._spent
        wait = self._spacing()
        if available >= cost:
            # Savings beyond two spacings' worth are left to the final evaluation.
            self._evaluate(min(available, max(cost, 2 * share * wait)), rollouts)
        else:
            wait = min((cost - available) / share, wait)
        self._due = self._steps + wait

    def end_training(self) -> None:
        """Make the final evaluation, unless that has been made and nothing has changed since."""
        # A scheduled evaluation at the very last step came before the loop's last update.
        is_due = self._is_outdated or (self._steps > self._steps_at_start and not self._is_final)
        if is_due and not self.error:
            self.finish()
        self._evaluator.close()

    def finish(self) -> None:
        """Evaluate the policy as it is now, with all of the budget that is left.

        No later evaluation will make up for this one, so it is tried twice before an error is held.
        """
        self.error = self._cause = None
        budget = max(self._budget() - self._spent, 0)
        with closing(self._evaluator):
            if error := self._evaluate(budget, self._settings.rollouts, attempts=2):
                self.hold(error)
        self._is_final = True

    def hold(self, error: Exception) -> None:
        """Keep the first `error` for the next read, and make no further evaluations."""
        if self.error is None:
            message = "rlci makes no more evaluations, and training goes on. The cause: %r"
            logging.getLogger("rlci").warning(message, error)
        super().hold(error)

    def mark_best(self, mean_return: float) -> None:
        """Record that the checkpoint of the latest evaluation is the one that the user keeps."""
        assert self._monitor is not None
        step = self._monitor.steps
        self._add_settings(best_step=step, best_return=mean_return)
        finding = (
            f"{_PICKED}, at step {step:,}, was picked for its mean return of {mean_return:.4g}. "
            f"The best of several evaluations is usually a lucky one, so {self._best_remedy}."
        )
        self._set_note(_PICKED, Note(finding, SCOPE))

    def _message(self, error: Exception) -> str:
        return f"evaluating failed during training: {error!r}"

    @property
    def _episodes_keyword(self) -> str:
        """The keyword that the user would raise for more episodes, which the advice names."""
        return "eval_share" if self._settings.rollouts == AUTO else "rollouts"

    @property
    def _is_outdated(self) -> bool:
        """Whether training has taken a step, or changed the weights, since the last evaluation."""
        if self._monitor is None or self._steps > self._monitor.steps:
            return self._steps > 0
        return self._evaluated_version not in (None, self._policy_version())

    def _budget(self) -> float:
        return self._settings.eval_share * (self._steps - self._steps_at_start)

    def _spacing(self) -> float:
        """The fewest training steps between two evaluations."""
        # A narrower interval needs a larger evaluation, which takes longer to save up for.
        if self._options.until_half_width:
            return max(self._steps / 2, _MIN_STEPS_APART)
        length = max(min(self._planned_end, _LONGEST_PLAN), self._steps)
        return max(_MIN_SPACING * length, _MIN_STEPS_APART)

    def _training_returns(self) -> TrainingReturns:
        return self.episodes.returns(self._options.time_limit == KEEP)

    def _next_evaluator(self) -> Evaluator:
        return self._evaluator

    def _run(self, evaluator: Evaluator, budget: float, rollouts: int | str) -> None:
        activity = f"evaluating at step {self._steps:,}"
        progress = ProgressLines(activity) if self._settings.progress else None
        seen = self._training_returns()
        evaluator.evaluate(self._steps, rollouts, budget=budget, progress=progress, seen=seen)

    def _evaluate(self, budget: float, rollouts: int | str, attempts: int = 1) -> Exception | None:
        """Make an evaluation and log it; or return the error, if all `attempts` failed."""
        try:
            evaluator = self._next_evaluator()
            before = evaluator.steps
            self._run(evaluator, budget, rollouts)
        except Exception as error:
            self._note_failure(error)
            if attempts > 1:
                return self._evaluate(budget, rollouts, attempts - 1)
            self._failures_in_a_row += 1
            if self._failures_in_a_row >= _MAX_FAILURES:
                self.hold(error)
            return error
        self._evaluated_version, self._is_final = self._policy_version(), False
        self._spent += evaluator.steps - before
        self._spent_in_all += evaluator.steps - before
        self._monitor, self._reached = evaluator.monitor, evaluator.reached
        self._failures_in_a_row = 0
        self._add_settings(episodes_keyword=self._episodes_keyword)
        with noting_failure(self._monitor, "Logging"):
            self._log.write(self._monitor, {"rlci/rollout_steps": self._spent_in_all})
        self._after_evaluation(self._monitor)
        return None

    def _after_evaluation(self, monitor: Monitor) -> None:
        """Is called once an evaluation has been added to `monitor` and logged."""

    def _note_failure(self, error: Exception) -> None:
        message = "rlci's evaluation at step %s failed, and training goes on. The cause: %r"
        logging.getLogger("rlci").warning(message, f"{self._steps:,}", error)
        self._failures += 1
        count = "once," if self._failures == 1 else f"{self._failures} times, last"
        self._failure_note = Note(
            f"{_FAILED} {count} at step {self._steps:,}: {error!r:.200}. The results are those of "
            "the evaluations that ran to their end.",
            WARNING,
        )
        # The environments may be broken. Those that a factory made are made again when needed.
        with suppress(Exception):
            self._evaluator.close()

    def _add_settings(self, **settings: object) -> None:
        assert self._monitor is not None
        run = self._monitor.run
        self._monitor.describe(replace(run, settings=run.settings | settings))

    def _set_note(self, start: str, note: Note | None) -> None:
        """Have every result carry `note` in place of the one that begins with `start`."""
        assert self._monitor is not None
        run = self._monitor.run
        if [each for each in run.notes if each.startswith(start)] != ([note] if note else []):
            others = tuple(each for each in run.notes if not each.startswith(start))
            self._monitor.describe(replace(run, notes=(*others, note) if note else others))
