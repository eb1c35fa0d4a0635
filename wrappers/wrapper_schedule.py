"""A wrapper with an `eval_env`: evaluating the policy or the values that the user passed."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from rlci.core.masks import as_mask
from rlci.core.notes import SCOPE, WARNING, Note
from rlci.core.spaces import FiniteSpace
from rlci.evaluation.evaluator import Evaluator
from rlci.evaluation.simulators.sources import (
    REWARD_STATISTICS,
    training_statistics,
)
from rlci.monitor.core import Monitor
from rlci.wrappers.arguments import WrapperArguments
from rlci.wrappers.binning import GrowingBins
from rlci.wrappers.eval_env import outer_wrappers_warning, worker_warning
from rlci.wrappers.handle import release
from rlci.wrappers.interval_log import noting_failure
from rlci.wrappers.progress import WrapperProgress
from rlci.wrappers.schedule import EvaluationSchedule
from rlci.wrappers.values import TableLookup, ValueSource, required_arguments, weights_checksum

_IGNORES_MASKS = Note("The policy ignores action masks, as training does.", SCOPE)
#: The private attributes that a pickle keeps, each under its name without the underscore.
_PICKLED = (
    "ignores_masks",
    "steps_at_start",
    "planned_end",
    "due",
    "spent",
    "spent_in_all",
    "failures",
)


class WrapperSchedule(EvaluationSchedule):
    """The `EvaluationSchedule` of a wrapper. Making one makes the `eval_env`.

    Args:
        wrapper: What the user's hooks are given.
        arguments: What the user passed.
        unpickled: What a pickle held, to go on from.
    """

    refuses_first_step = True
    _outdated = WARNING, "Call evaluate() to update them."
    _arguments: WrapperArguments

    def __init__(
        self, wrapper: Any, arguments: WrapperArguments, unpickled: WrapperProgress | None
    ) -> None:
        self._wrapper = wrapper
        #: A reason, if one is known, to mark all results as unverified.
        self._warning = worker_warning()
        self._has_stepped = self._is_final = False
        self._ignores_masks = str(arguments.options.legal) == "all"
        self._actions = FiniteSpace.of(arguments.spaces[1])
        #: The actions that each environment allows next, if any has a mask.
        self._allowed: np.ndarray | None = None
        self._preview: tuple[object, Monitor] | None = None
        assert arguments.gamma is not None
        super().__init__(
            arguments, arguments.policy, _values_of(arguments), wrapper.env, arguments.gamma
        )
        self.episodes.has_raw_rewards = REWARD_STATISTICS not in training_statistics(wrapper.env)
        if unpickled and (saved := unpickled.schedule):
            vars(self).update({f"_{name}": saved[name] for name in _PICKLED if name in saved})
            self.steps, self.reached = saved["steps"], saved["reached"]
            self.episodes.restore(saved["episodes"])

    @property
    def watched_actions(self) -> FiniteSpace | None:
        """The actions, for as long as it is open whether training obeys the masks on them."""
        return None if self._ignores_masks else self._actions

    def watch_masks(
        self, actions: Callable[[], Any], masks: Sequence[object], has_ended: np.ndarray
    ) -> None:
        """Note whether the numbered `actions` obeyed the previous masks, and take the next ones.

        Many loops never look at the masks that an environment such as Taxi always provides. The
        policy then gets none in evaluations either.

        Args:
            actions: A function that gives the number of the action that each environment took.
            masks: For each environment a mask or None; or empty, if none has one.
            has_ended: For each environment, whether its next action will be ignored.
        """
        if (allowed := self._allowed) is not None:
            is_allowed = allowed[np.arange(len(allowed)), actions()]
            self._ignores_masks = bool((allowed.any(axis=1) & ~is_allowed).any())
        self._allowed = None
        if len(masks) and (space := self.watched_actions):
            self._allowed = _mask_rows(masks, space) & ~has_ended[:, None]

    def abandon_episodes(self, slots: np.ndarray | slice = slice(None)) -> None:
        """Take note that the loop has reset some environments, or all."""
        self.episodes.abandon(slots)
        self._allowed = None

    def advance(self, steps: int, may_evaluate: bool = True) -> None:
        """Count `steps` training steps, and evaluate if that is due and the budget allows it."""
        if not self._has_stepped:
            self._has_stepped = True
            # An evaluation before the first step has closed the environment that a function made.
            unused = self._make_evaluator(None) if self._is_final else self.evaluator
            self._warning = self._warning or outer_wrappers_warning(unused.simulator.env)
            if unused is not self.evaluator:
                unused.close()
        super().advance(steps, may_evaluate)

    def end_training(self) -> None:
        """Make the final evaluation, unless that has been made and nothing has changed since."""
        # A scheduled evaluation at the very last step came before the loop's last update.
        is_due = self._is_outdated or (self.steps > self._steps_at_start and not self._is_final)
        if is_due and not self.error:
            self.finish()
        self.evaluator.close()

    def finish(self) -> None:
        """Evaluate the policy as it is now, with all of the budget that is left."""
        super().finish()
        self._is_final = True

    def preview(self) -> Monitor:
        """An evaluation for a read that comes before the first scheduled one.

        It has an evaluator of its own and is not kept, so that it changes no later result.
        """
        moment = self.steps, self._policy_version()
        if self._preview is None or self._preview[0] != moment:
            with closing(self._make_evaluator(None)) as evaluator:
                self._run(evaluator, self._budget(), self._arguments.rollouts)
            self._preview = moment, evaluator.monitor
        return self._preview[1]

    def report_to(self, progress: WrapperProgress) -> None:
        """Put in `progress` what a pickle needs to go on from here."""
        counts = {name: getattr(self, f"_{name}") for name in _PICKLED}
        counts |= {"steps": self.steps, "reached": self.reached}
        progress.monitor = self.statistics()
        progress.schedule = counts | {"episodes": self.episodes.progress()}

    def _policy_version(self) -> object:
        return weights_checksum(self._values, self._policy)

    def _run(self, evaluator: Evaluator, budget: float, rollouts: int | str) -> None:
        if self._ignores_masks:
            evaluator.ignore_masks(_IGNORES_MASKS)
        super()._run(evaluator, budget, rollouts)
        if self._warning:
            evaluator.monitor.describe(replace(evaluator.monitor.run, data_warning=self._warning))

    def _after_evaluation(self, monitor: Monitor) -> None:
        self._preview, self._is_final, arguments = None, False, self._arguments
        record = monitor.latest_evaluation
        assert record is not None
        mean, best = float(record.episodes.returns.mean()), monitor.run.settings.get("best_return")
        if arguments.callback_on_new_best and mean > (-math.inf if best is None else best):  # type: ignore[operator]
            # If keeping the checkpoint failed, the earlier one is still the best that the user has.
            with noting_failure(monitor, "callback_on_new_best"):
                arguments.callback_on_new_best(self._wrapper)
                self.mark_best(mean)
        if arguments.callback_after_eval:
            with noting_failure(monitor, "callback_after_eval"):
                arguments.callback_after_eval(self._wrapper)


def _values_of(arguments: WrapperArguments) -> object:
    """The user's `values`; a Q-table becomes a function of an observation and an action."""
    if arguments.values is None or required_arguments(arguments.values.target):
        return release(arguments.values)
    table, numbering = arguments.find_table()
    if numbering is None or isinstance(numbering, GrowingBins):
        raise ValueError(
            "with an eval_env, a table of values needs finite spaces, or state= and an array; "
            "else pass a torch module or a function of (observation, action) as values"
        )
    return TableLookup(ValueSource(arguments.values, table, must_fit=True), numbering)


def _mask_rows(masks: Sequence[object], actions: FiniteSpace) -> np.ndarray:
    """A row of booleans over `actions` for each of `masks`; all false where there is none."""
    if isinstance(masks, np.ndarray) and masks.shape[1:] == actions.shape:
        return masks.reshape(len(masks), -1) != 0
    rows = np.zeros((len(masks), actions.size), bool)
    for row, mask in zip(rows, masks, strict=True):
        if mask is not None and (allowed := as_mask(mask, actions)) is not None:
            row[:] = allowed
    return rows
