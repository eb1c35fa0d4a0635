"""Evaluating a policy again and again as it trains, within a budget of environment steps."""

import logging
from abc import abstractmethod
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, ClassVar

from rlci.core.notes import SCOPE, WARNING, Note
from rlci.core.options import AUTO, KEEP
from rlci.evaluation.evaluator import Evaluator, TrainingReturns
from rlci.evaluation.progress import ProgressLines
from rlci.monitor.core import Monitor
from rlci.wrappers.arguments import Arguments
from rlci.wrappers.collector import Collector
from rlci.wrappers.interval_log import noting_failure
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


class EvaluationSchedule(Collector):
    """Decides when to evaluate during training, and how many steps each evaluation may take.

    An evaluation runs episodes from the start and, if it can afford them, rollouts from probes:
    fixed states at which Q is measured.

    Each training step adds `eval_share` steps to the budget. An evaluation is made once the unspent
    budget covers the smallest useful one, with enough left over for the final evaluation. One that
    fails is noted on the results, and an error is held only if failures repeat.

    Args:
        arguments: What the user passed.
        policy, values: What to evaluate, as for `rlci.evaluate`.
        training_env: The environment that the policy is being trained in.
        gamma: The discount.

    Attributes:
        evaluator: Runs the episodes.
        episodes: Takes the rewards of training.
        steps: The training steps so far.
        reached: Whether the latest evaluation was as narrow as `until_half_width`.
    """

    _after_error = "The earlier evaluations are in return_history(), and save() keeps them"
    #: The kind and the remedy of the note that the policy has been trained since its evaluation.
    _outdated: ClassVar[tuple[str, str]] = SCOPE, ""
    #: How to get a fair number for the best checkpoint.
    _best_remedy: ClassVar[str] = "load it, and report what rlci.evaluate gives"

    steps, reached = 0, False

    def __init__(
        self, arguments: Arguments, policy: Any, values: Any, training_env: Any, gamma: float
    ) -> None:
        self._arguments, self._policy, self._values = arguments, policy, values
        self._training_env, self._gamma = training_env, gamma
        self._monitor = resume = arguments.resume
        self.evaluator = self._make_evaluator(resume)
        self.episodes = RecentEpisodes(gamma)
        self.steps = resume.steps if resume else 0
        self._evaluated_version: object = None
        self._spent_in_all = self._failures = self._failures_in_a_row = 0
        self._failure_note: Note | None = None
        planned = arguments.options.planned_steps
        self.start(planned and planned - self.steps)

    @abstractmethod
    def _policy_version(self) -> object:
        """A checksum or an update count, which differs once the policy has been trained further."""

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
        self._steps_at_start, self._planned_end = self.steps, self.steps + (planned_steps or 0)
        self._spent, self.reached = 0, False
        first = max(_FIRST_WAIT * min(self._planned_end, _LONGEST_PLAN), _MIN_STEPS_APART)
        self._due = self.steps + self._spacing() if self._monitor else first

    def advance(self, steps: int, may_evaluate: bool = True) -> None:
        """Count `steps` training steps, and evaluate if that is due and the budget allows it."""
        self.steps += steps
        share = self._arguments.eval_share
        if self.steps < self._due or not share or self.error or not may_evaluate:
            return
        whole_budget = share * (max(self._planned_end, self.steps) - self._steps_at_start)
        rollouts, length = self._arguments.rollouts, self.episodes.mean_length()
        cost = self.evaluator.least_cost(rollouts, length, _PROBE_SHARE * whole_budget)
        # With a budget of 0, the cost leaves out the probes that the final evaluation may drop.
        final_cost = self.evaluator.least_cost(rollouts, length, 0)
        spendable = min((1 - _FINAL_SHARE) * self._budget(), whole_budget - final_cost)
        available = spendable - self._spent
        wait = self._spacing()
        if available >= cost:
            # Savings beyond two spacings' worth are left to the final evaluation.
            self._evaluate(min(available, max(cost, 2 * share * wait)), rollouts)
        else:
            wait = min((cost - available) / share, wait)
        self._due = self.steps + wait

    def finish(self) -> None:
        """Evaluate the policy as it is now, with all of the budget that is left.

        No later evaluation will make up for this one, so it is tried twice before an error is held.
        """
        self.error = self._cause = None
        budget = max(self._budget() - self._spent, 0)
        with closing(self.evaluator):
            if error := self._evaluate(budget, self._arguments.rollouts, attempts=2):
                self.hold(error)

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
        self._monitor.settings = self._monitor.settings | {
            "best_step": step,
            "best_return": mean_return,
        }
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
        return "eval_share" if self._arguments.rollouts == AUTO else "rollouts"

    @property
    def _is_outdated(self) -> bool:
        """Whether training has taken a step, or changed the weights, since the last evaluation."""
        if self._monitor is None or self.steps > self._monitor.steps:
            return self.steps > 0
        return self._evaluated_version not in (None, self._policy_version())

    def _budget(self) -> float:
        return self._arguments.eval_share * (self.steps - self._steps_at_start)

    def _spacing(self) -> float:
        """The fewest training steps between two evaluations."""
        # A narrower interval needs a larger evaluation, which takes longer to save up for.
        if self._arguments.options.until_half_width:
            return max(self.steps / 2, _MIN_STEPS_APART)
        length = max(min(self._planned_end, _LONGEST_PLAN), self.steps)
        return max(_MIN_SPACING * length, _MIN_STEPS_APART)

    def _training_returns(self) -> TrainingReturns:
        return self.episodes.returns(self._arguments.options.time_limit == KEEP)

    def _make_evaluator(self, resume: Monitor | None) -> Evaluator:
        """An evaluator of the policy that is being trained, which goes on from `resume`."""
        arguments = self._arguments
        assert arguments.eval_env is not None
        names = ("targets", "probes", "restore", "seed", "jobs", "batched", "reset", "greedy")
        keywords = {name: getattr(arguments, name) for name in names}
        keywords |= {"values": self._values, "training_env": self._training_env, "resume": resume}
        return Evaluator(
            self._policy, arguments.eval_env, self._gamma, arguments.options, **keywords
        )

    def _next_evaluator(self) -> Evaluator:
        return self.evaluator

    def _run(self, evaluator: Evaluator, budget: float, rollouts: int | str) -> None:
        activity = f"evaluating at step {self.steps:,}"
        progress = ProgressLines(activity) if self._arguments.progress else None
        seen = self._training_returns()
        evaluator.evaluate(self.steps, rollouts, budget=budget, progress=progress, seen=seen)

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
        self._evaluated_version = self._policy_version()
        self._spent += evaluator.steps - before
        self._spent_in_all += evaluator.steps - before
        self._monitor, self.reached = evaluator.monitor, evaluator.reached
        self._failures_in_a_row = 0
        self._monitor.describe(replace(self._monitor.run, episodes_keyword=self._episodes_keyword))
        with noting_failure(self._monitor, "Logging"):
            self._arguments.log.write(self._monitor, {"rlci/rollout_steps": self._spent_in_all})
        self._after_evaluation(self._monitor)
        return None

    def _after_evaluation(self, monitor: Monitor) -> None:
        """Is called once an evaluation has been added to `monitor` and logged."""

    def _note_failure(self, error: Exception) -> None:
        message = "rlci's evaluation at step %s failed, and training goes on. The cause: %r"
        logging.getLogger("rlci").warning(message, f"{self.steps:,}", error)
        self._failures += 1
        count = "once," if self._failures == 1 else f"{self._failures} times, last"
        self._failure_note = Note(
            f"{_FAILED} {count} at step {self.steps:,}: {error!r:.200}. The results are those of "
            "the evaluations that ran to their end.",
            WARNING,
        )
        # The environments may be broken. Those that a factory made are made again when needed.
        with suppress(Exception):
            self.evaluator.close()

    def _set_note(self, start: str, note: Note | None) -> None:
        """Have every result carry `note` in place of the one that begins with `start`."""
        assert self._monitor is not None
        notes = self._monitor.notes
        if [each for each in notes if each.startswith(start)] != ([note] if note else []):
            others = tuple(each for each in notes if not each.startswith(start))
            self._monitor.notes = (*others, note) if note else others
