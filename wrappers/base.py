"""What `CIWrapper` and `VectorCIWrapper` share: their constructor, their reads and pickling."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Space
from gymnasium.utils import RecordConstructorArgs

from rlci.core.arrays import as_array
from rlci.core.options import DEFAULT_POINTS
from rlci.core.pickling import PickledByArguments
from rlci.core.results import OK
from rlci.core.types import Action, Legal, Observation, Range, TablePolicy, TargetList
from rlci.evaluation.policies.base import Restore
from rlci.evaluation.probes.targets import RolloutTargets
from rlci.evaluation.simulators.sources import AnyEnv
from rlci.monitor.core import Monitor
from rlci.wrappers.arguments import HOOKS, WrapperArguments
from rlci.wrappers.collector import TrainingReadout, without_annotations
from rlci.wrappers.handle import for_spec, from_spec, in_handles, release
from rlci.wrappers.interval_log import DEFAULT_LOG_EVERY, Logger
from rlci.wrappers.progress import WrapperProgress
from rlci.wrappers.wrapper_recorder import WrapperRecorder
from rlci.wrappers.wrapper_schedule import WrapperSchedule


@without_annotations
class BaseCIWrapper(TrainingReadout, PickledByArguments, RecordConstructorArgs):
    """The base class of `CIWrapper` and `VectorCIWrapper`, which add `reset` and `step`.

    With an `eval_env`, the steps go to a `WrapperSchedule`, and otherwise to a `WrapperRecorder`.
    If an argument is a function, neither is made before the first step or read: the function may
    refer to an agent that is yet to be made from this environment, or may itself make a wrapper.
    """

    _derived: ClassVar[tuple[str, ...]] = ("_checked", "_early_reset", "_unpickled")
    #: The wrapped environment or vector environment, which Gymnasium's base classes set.
    env: Any
    _collector: WrapperSchedule | WrapperRecorder | None = None
    #: The observation and info of a reset that came before the collector was made.
    _early_reset: tuple[Any, Any] | None = None
    #: What a pickle held, until `_open` has taken it over.
    _unpickled: WrapperProgress | None = None

    def __init__(
        self,
        env: gym.Env | gym.vector.VectorEnv,
        gamma: float | None = None,
        values: object = None,
        *,
        eval_env: AnyEnv | None = None,
        policy: TablePolicy | Callable[[Observation], Action] | None = None,
        logger: Logger | None = None,
        callback_after_eval: Callable[[Any], object] | None = None,
        callback_on_new_best: Callable[[Any], object] | None = None,
        batched: bool = False,
        reset: Callable[[], object] | bool | None = None,
        targets: TargetList | RolloutTargets = None,
        eval_share: float = 1.0,
        rollouts: int | str = "auto",
        probes: int | None = None,
        restore: Restore | None = None,
        time_limit: str = "auto",
        jobs: int | None = None,
        progress: bool = True,
        until_half_width: float | None = None,
        log_every: int | None = DEFAULT_LOG_EVERY,
        method: str = "auto",
        warmup: int | str = "auto",
        temperature: float = 0.0,
        reward_range: Range | None = None,
        unverified: bool = False,
        info_every: int | None = None,
        level: float = 0.95,
        history: int = DEFAULT_POINTS,
        resume: Monitor | None = None,
        state: Callable[[Observation], object] | None = None,
        legal: Legal = "auto",
        deterministic: bool = False,
        return_range: Range | None = None,
        anytime: bool = False,
        planned_steps: int | None = None,
        action_names: Sequence[str] | None = None,
        seed: int | None = 0,
    ) -> None:
        given = in_handles({k: from_spec(k, v) for k, v in locals().items() if k != "self"})
        self._checked = checked = WrapperArguments.of_wrapper(given, self._wrap(env))
        if logger is not None:
            checked.log.connect(given["logger"])
        # A copy of the wrapper must not write to the user's log or checkpoints.
        self._arguments = given | dict.fromkeys(("logger", *HOOKS))
        # With these keywords, `env.spec.make()` makes a wrapper that starts afresh.
        recorded = {k: v for k, v in self._arguments.items() if k not in ("env", "resume")}
        options = vars(checked.options)
        recorded |= {k: v.tolist() for k, v in options.items() if isinstance(v, np.ndarray)}
        RecordConstructorArgs.__init__(self, **{k: for_spec(v) for k, v in recorded.items()})
        if checked.eval_env is None and not callable(release(checked.values)):
            self._open()

    def evaluate(self) -> None:
        """Evaluate the policy as it is now, with what is left of the budget, and log the result.

        `close` does this too. Training may go on afterwards, and so do evaluations that had been
        given up.

        Raises:
            ValueError: If there is no `eval_env`, or if the evaluation failed.
        """
        schedule = self._open()
        if not isinstance(schedule, WrapperSchedule):
            raise self.monitor.refusal("evaluations need a second environment; pass eval_env=")
        schedule.finish()
        schedule.raise_held()

    # What the subclasses provide.

    def _wrap(self, env: Any) -> tuple[Space, Space]:
        """Become a wrapper of `env`, and return one environment's observation and action space."""
        raise NotImplementedError

    def _start_recording(self, recorder: WrapperRecorder) -> None:
        """Prepare `step` for a newly opened `recorder`, and give it any reset that came before."""
        raise NotImplementedError

    def _episode_positions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `states`, `elapsed` and `ended` of a `WrapperProgress`."""
        raise NotImplementedError

    # Helpers of the subclasses' methods.

    def _open(self) -> WrapperSchedule | WrapperRecorder:
        """The collector, which the first call makes."""
        if self._collector is not None:
            return self._collector
        checked, unpickled = self._checked, self._unpickled
        if unpickled and unpickled.monitor:
            checked = replace(checked, resume=unpickled.monitor)
        if checked.eval_env is not None:
            self._collector = WrapperSchedule(self, checked, unpickled)
        else:
            self._collector = WrapperRecorder(self.env, checked, unpickled)
            self._start_recording(self._collector)
        self._early_reset = self._unpickled = None
        return self._collector

    def _statistics(self) -> Monitor | None:
        return self._open().statistics()

    def _without_statistics(self) -> Monitor:
        assert isinstance(self._collector, WrapperSchedule)
        return self._collector.preview()

    def _suggester(self) -> WrapperRecorder:
        """The recorder, if it can suggest actions."""
        recorder = self._open()
        if isinstance(recorder, WrapperRecorder) and recorder.monitor.problem is not None:
            return recorder
        raise self.monitor.refusal(
            "suggestions are planned on transitions; pass gamma=, on finite spaces, and leave "
            "eval_env out"
        )

    def _interval_info(self, steps_before: int) -> dict[str, np.ndarray] | None:
        """The intervals as floats, if the steps since `steps_before` passed an `info_every`."""
        collector, every, options = self._open(), self._checked.info_every, self._checked.options
        if not every or steps_before // every == collector.steps // every:
            return None
        if isinstance(collector, WrapperSchedule) and collector.statistics() is None:
            return None
        try:
            result = self.interval(options.level, anytime=options.anytime)
        except Exception:  # the user's own read will raise it, without ending the training
            return None
        columns = {"estimate": result.estimate, "low": result.low, "high": result.high}
        return {k: np.array(v, float) for k, v in (columns | {"ok": result.status == OK}).items()}

    def _end_training(self) -> None:
        """Make the final evaluation or write the final record, unless nothing has changed."""
        if self._collector:
            self._collector.end_training()
        self._checked.log.finish()

    # Pickling.

    def _progress(self) -> WrapperProgress:
        progress = self._unpickled or WrapperProgress(None, *self._episode_positions())
        progress.states, progress.elapsed, progress.ended = self._episode_positions()
        progress.waiting = self._early_reset
        if self._collector:
            self._collector.report_to(progress)
        return progress

    def _restore(self, progress: WrapperProgress) -> None:
        """Keep `progress` for `_open`, since the user's functions cannot be called yet."""
        self._collector, self._unpickled, self._early_reset = None, progress, progress.waiting


def scalar_rewards(rewards: object, count: int) -> np.ndarray:
    """The rewards of `count` environments as floats."""
    flat = np.asarray(as_array(rewards), float).ravel()
    if len(flat) != count:
        raise ValueError(
            "the reward must be one number, not a vector; weigh the objectives into one with a "
            "reward wrapper beneath this one, or use VectorCIWrapper for several environments"
        )
    return flat
