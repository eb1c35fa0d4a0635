"""The Stable-Baselines3 callback."""

from collections.abc import Sequence
from dataclasses import replace

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv

from rlci.core.arguments import check_count, check_positive
from rlci.core.atomic import FilePath
from rlci.core.options import AUTO, DEFAULT_POINTS, documents_options
from rlci.core.types import Legal, Range, TablePolicy, TargetList
from rlci.evaluation.plans import check_rollouts
from rlci.evaluation.result import RolloutReadout
from rlci.evaluation.targets import RolloutTargets
from rlci.methods.path.normalizers import BOOTSTRAP
from rlci.methods.path.tracker import refuse_method
from rlci.methods.rollout.arena import Restore
from rlci.methods.rollout.intervals import ROLLOUT
from rlci.monitor.core import Monitor
from rlci.monitor.statistics import gather_options
from rlci.wrappers.sb3.choice import choose_watcher
from rlci.wrappers.sb3.logging import IntervalLog
from rlci.wrappers.sb3.network import Network
from rlci.wrappers.sb3.path import DEFAULT_PROBES
from rlci.wrappers.sb3.policy import PlainEnv
from rlci.wrappers.sb3.rollouts import RolloutPlan, RolloutWatcher
from rlci.wrappers.sb3.watcher import Request, Watcher


class _Unset(int):
    """A default that can be told from the same number given on purpose."""


_UNSET_PROBES = _Unset(DEFAULT_PROBES)


@documents_options
class SB3Callback(RolloutReadout, BaseCallback):
    """Intervals for the models of Stable-Baselines3 and sb3-contrib. Training is unchanged by it.

    With an `eval_env`, rollouts there give intervals for the present policy's values, on any
    spaces. Without one, finite spaces get the plug-in interval for Q* at the model's gamma, and on
    others the network's path gives `unverified` intervals. The network's values are `learner`.
    Read it as you would a `CICallback`.

    Mistakes are refused before the first step. What goes wrong later is raised by the next read.

    Args:
        targets: A list, or a dict of names to targets. For rollouts as for `rlci.evaluate`, and
            for a table as for `CICallback`. For a path, `(observation, action)` in the
            environment's own units, or observations if the network gives state values. None is
            the whole table, or probes taken from the run.
        eval_env: A second environment, its id, a function that makes one, or a VecEnv.
        eval_share: The steps of rollouts that each training step pays for. The look at the end of
            each `learn` comes on top, and is the only one at 0.
        rollouts, restore, seed: As for `rlci.evaluate`, at each look.
        probes: How many states to take when there are no targets and no table; by default 16 for
            a path and 4 for rollouts.
        log_every: The fewest environment steps between records in the model's logger; None for
            no logging. Rollouts are logged at each look.
        resume: Statistics to go on from: `rlci.load` of a file that `save` wrote.
    """

    def __init__(
        self,
        targets: TargetList | RolloutTargets = None,
        method: str = "auto",
        warmup: int | str = "auto",
        *,
        eval_env: PlainEnv | VecEnv | None = None,
        eval_share: float = 1.0,
        rollouts: int | str = "auto",
        restore: Restore | None = None,
        seed: int | None = 0,
        probes: int = _UNSET_PROBES,
        until_half_width: float | None = None,
        level: float = 0.95,
        log_every: int | None = 256,
        anytime: bool = False,
        planned_steps: int | None = None,
        policy: TablePolicy | None = None,
        legal: Legal = "auto",
        deterministic: bool = False,
        reward_range: Range | None = None,
        return_range: Range | None = None,
        action_names: Sequence[str] | None = None,
        history: int = DEFAULT_POINTS,
        resume: Monitor | None = None,
    ) -> None:
        super().__init__()
        options = gather_options(locals())
        if options.method == BOOTSTRAP:
            refuse_method(BOOTSTRAP)
        if eval_env is None and (options.method == ROLLOUT or restore is not None):
            raise ValueError("rollouts need a second environment: add eval_env=gym.make(...)")
        count = (
            None
            if probes is _UNSET_PROBES
            else check_count("probes", probes, int(eval_env is None))
        )
        self._request = Request(targets, options, count, IntervalLog(log_every), resume)
        share = check_positive("eval_share", eval_share, or_zero=True)
        seed = None if seed is None else check_count("seed", seed)
        self._plan = None
        if eval_env is not None:
            plan = (share, check_rollouts(rollouts) or AUTO, restore, seed)
            self._plan = RolloutPlan(eval_env, *plan)
        self._watcher: Watcher | None = None

    @property
    def monitor(self) -> Monitor:
        """The statistics so far. Unlike the callback, they can be pickled."""
        return self._statistics(is_strict=True)

    @property
    def reached(self) -> bool:
        """Whether training stopped because `until_half_width` was reached."""
        return self._watcher is not None and self._watcher.reached

    def save(self, path: FilePath) -> None:
        """Write the statistics to `path`; pass `resume=rlci.load(path)` to go on from them."""
        self._statistics(is_strict=False).save(path)

    def _statistics(self, is_strict: bool) -> Monitor:
        """Unless `is_strict`, what was gathered comes before what went wrong."""
        if self._watcher is None:
            raise RuntimeError(
                "no data yet: pass this callback to model.learn(steps, callback=...)"
            )
        monitor = self._watcher.report()
        if is_strict or monitor is None:
            self._watcher.raise_held()
        if monitor is None:
            raise RuntimeError("no data yet: the probes are chosen later in the run, or at its end")
        return monitor

    def _init_callback(self) -> None:
        """Runs at each `learn`, so only the first call sets anything up."""
        if self._watcher is None:
            network, request = Network(self.model), self._planned_request()
            if self._plan:
                self._watcher = RolloutWatcher(network, request, self._plan)
            else:
                self._watcher = choose_watcher(network, request)
            self._watched_model = self.model
        elif self._watched_model is not self.model:
            raise ValueError(
                "this callback holds the data of another model; make a new one, with "
                "resume=callback.monitor if the model continues the same run"
            )
        self._watcher.on_start()
        self._updates = self.model._n_updates

    def _planned_request(self) -> Request:
        """The request, with the run length at which anytime intervals are tightest.

        `Statistics.expect` would also thin the history, but other callbacks often stop a run long
        before the steps that `learn` asked for.
        """
        options, resume = self._request.options, self._request.resume
        planned = options.planned_steps
        if isinstance(resume, Monitor):
            planned = planned or resume.run.options.planned_steps
        elif options.until_half_width is None:
            planned = planned or int(self.model._total_timesteps - self.model.num_timesteps)
        return self._request._replace(options=replace(options, planned_steps=planned or None))

    def _on_rollout_start(self) -> None:
        """No hook fires inside `train`, so new weights first show here."""
        if self.model._n_updates != self._updates:
            self._updates = self.model._n_updates
            self._guarded("on_weights")

    def _on_step(self) -> bool:
        return self._guarded("on_step", self.locals) is not False

    def _on_training_end(self) -> None:
        self._on_rollout_start()
        self._guarded("on_end")

    def _guarded(self, hook: str, *arguments: object) -> object:
        """Call a hook of the watcher. Someone's training is not ours to end with an error."""
        assert self._watcher is not None
        try:
            return getattr(self._watcher, hook)(*arguments)
        except Exception as error:
            self._watcher.hold(error)
            return None
