"""The Stable-Baselines3 callback, and its choice among the three sources of intervals."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.vec_env import VecFrameStack

from rlci.core.arguments import check_count
from rlci.core.atomic import FilePath
from rlci.core.layout import Layout
from rlci.core.options import AUTO, DEFAULT_POINTS, documents_options
from rlci.core.pickling import PickledByArguments
from rlci.core.targets import MAX_WHOLE_TABLE, Targets
from rlci.core.types import Legal, Range, TablePolicy, TargetList
from rlci.evaluation.evaluator import Evaluator
from rlci.evaluation.policies.base import Restore
from rlci.evaluation.policies.sb3_network import NO_VALUES, STATE, Network
from rlci.evaluation.probes.targets import RolloutTargets
from rlci.evaluation.result import RolloutReadout
from rlci.evaluation.simulators.sb3_vec_env import vec_layers
from rlci.evaluation.simulators.sources import AnyEnv
from rlci.methods.path.normalizers import BOOTSTRAP
from rlci.methods.path.tracker import refuse_method
from rlci.methods.tabular.intervals import PLUGIN
from rlci.monitor.core import Monitor
from rlci.monitor.readout import Readout
from rlci.monitor.statistics import gather_options
from rlci.wrappers.handle import hold, hold_functions, release
from rlci.wrappers.interval_log import DEFAULT_LOG_EVERY, IntervalLog, Record
from rlci.wrappers.sb3.network_path import DEFAULT_PATH_PROBES, PathRecording, parse_probes
from rlci.wrappers.sb3.recording import CallbackArguments, ModelRecording, TableRecording
from rlci.wrappers.schedule import EvaluationSchedule, EvaluationSettings
from rlci.wrappers.values import MAX_STATES, has_box


class _DefaultCount(int):
    """A default number that can be told apart from the same number passed on purpose."""


_DEFAULT_PROBES = _DefaultCount(DEFAULT_PATH_PROBES)
_NOT_NESTED = "pass SB3Callback to learn itself, not inside another such as EveryNTimesteps"


@documents_options
class SB3Callback(RolloutReadout, Readout, PickledByArguments, BaseCallback):
    """Confidence intervals while a Stable-Baselines3 or sb3-contrib model trains.

    What it gives depends on the arguments and the spaces:

    - With an `eval_env`, on any spaces, it evaluates the policy from time to time. Read
      `episode_return()`, `success_rate()`, `policy_value()` and `calibration()`; `interval()` is
      the policy's Q at a few fixed states, the probes.
    - Without one, on finite spaces, `interval()` is Q* at the model's gamma, from the training
      transitions.
    - Otherwise `interval()` shows where the network's values are settling, as `unverified`.

    The network's own values stand beside the intervals, as `learner`. Results also go to the
    model's logger. Training is bit-identical with and without the callback. Mistakes are refused
    before the first step; an error after that never ends training, and is raised by the next read.

    Args:
        targets: A list, or a dict of names to targets. With an `eval_env` they are as for
            `rlci.evaluate`, and on finite spaces as for `CICallback`. Otherwise each is
            `(observation, action)` in the environment's own units, or an observation if the network
            gives state values. None is the whole table, or probes taken from the run.
        method: 'auto' is 'rollout' with an `eval_env`; without one it is 'plugin' on finite spaces,
            and else 'P5'. The other methods for the network's path are 'P<K>', 'L<m>' and 'OBM'.
        eval_env: A function that makes the environment, its id, a second environment or a VecEnv.
            The training environment's `VecNormalize` and frame stacking are applied to it.
        eval_share: The budget for evaluating, in environment steps for each training step. It
            covers the checks and the final evaluation at the end of each `learn`. That one runs at
            least 20 episodes even if they exceed the budget, and at 0 it is the only one.
        rollouts: The episodes from the start, and for each target, in one evaluation; "auto" is
            what the budget buys.
        restore: As for `rlci.evaluate`.
        time_limit: As for `rlci.evaluate`; it needs an `eval_env`.
        jobs: Worker processes for the evaluations, or -1 for all cores. They need an id or a
            function as `eval_env`.
        progress: Whether an evaluation that takes over ten seconds reports on standard error.
        seed: Fixes the evaluations' episodes.
        probes: How many states to choose when there are no targets and no table: by default 16 for
            the network's path, and 4 with an `eval_env`. An evaluation leaves them out, and says
            so, if its budget does not cover them.
        until_half_width: Stop training once every target's interval is ok and has at most this
            half-width. With an `eval_env` and `probes=0`, the one target is `policy_value()`.
        log_every: The fewest environment steps between records in the model's logger; None turns
            logging off. Every evaluation is logged.
        policy: Whose Q to give on finite spaces without an `eval_env`, if not Q*: 'greedy',
            'behavior', or action probabilities, overall or by state.
        resume: Statistics to go on from: `rlci.load` of a file that `save` wrote.

    Raises:
        ValueError: If an argument is invalid. Those that do not suit the model or its environment
            are refused when `learn` starts.

    Example:
        >>> from stable_baselines3 import A2C
        >>> callback = SB3Callback(eval_env="CartPole-v1", probes=0)
        >>> model = A2C("MlpPolicy", "CartPole-v1", seed=0).learn(50, callback=callback)
        >>> callback.episode_return().n
        20
    """

    def __init__(
        self,
        targets: TargetList | RolloutTargets = None,
        method: str = "auto",
        warmup: int | str = "auto",
        *,
        eval_env: AnyEnv | None = None,
        eval_share: float = 1.0,
        rollouts: int | str = "auto",
        restore: Restore | None = None,
        time_limit: str = "auto",
        jobs: int | None = None,
        progress: bool = True,
        seed: int | None = 0,
        probes: int = _DEFAULT_PROBES,
        until_half_width: float | None = None,
        level: float = 0.95,
        log_every: int | None = DEFAULT_LOG_EVERY,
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
        given = {k: release(v) for k, v in locals().items() if k not in ("self", "__class__")}
        given["targets"] = hold_functions(targets)
        super().__init__()
        if probes is _DEFAULT_PROBES or probes is None:
            given["probes"] = None
        elif eval_env is None:
            check_count("probes", probes, 1)
        self._options, self._settings = gather_options(given), EvaluationSettings.of(given)
        self._settings.check_against(self._options)
        if self._options.method == BOOTSTRAP:
            refuse_method(BOOTSTRAP)
        self._log, self._resume = IntervalLog(log_every), resume
        held = {name: hold(given[name]) for name in ("eval_env", "restore")}
        self._arguments = given | held
        #: The first call of `learn` makes one of these two.
        self._source: EvaluationSchedule | ModelRecording | None = None

    @property
    def monitor(self) -> Monitor:
        """The statistics so far.

        Raises:
            ValueError: If something went wrong during training; the message names the cause.
            RuntimeError: If there is nothing to read yet.
        """
        monitor = self._progress()
        if self._source:
            self._source.raise_held()
        if monitor is not None:
            return monitor
        if self._source is None:
            remedy = "pass this callback to model.learn(steps, callback=...)"
        elif self.parent is not None:
            remedy = _NOT_NESTED
        elif isinstance(self._source, EvaluationSchedule):
            remedy = "the first evaluation comes later in the run, or at its end"
        else:
            remedy = "the probes are chosen later in the run, or at its end"
        raise RuntimeError(f"no data yet: {remedy}")

    @property
    def reached(self) -> bool:
        """Whether training stopped because `until_half_width` was reached."""
        return self._source is not None and self._source.reached

    def save(self, path: FilePath) -> None:
        """Write the statistics to `path`; pass `resume=rlci.load(path)` to go on from them.

        What was gathered is saved even if something went wrong later in training.

        Raises:
            OSError: If the file cannot be written.
            RuntimeError: If there is nothing to save yet.
        """
        (self._progress() or self.monitor).save(path)

    def _progress(self) -> Monitor | None:
        """The statistics so far, even if an error is held. A pickle keeps these, but no model."""
        if self._source is None:
            return self._resume if isinstance(self._resume, Monitor) else None
        return self._source.monitor

    def _restore(self, progress: Monitor) -> None:
        self._resume = progress

    def _init_callback(self) -> None:
        """Prepare for a call of `learn`. Errors may be raised here, before the first step."""
        model = self.model
        outputs = model.logger.output_formats
        boards = [each.writer for each in outputs if isinstance(each, TensorBoardOutputFormat)]
        self._log.connect(self._write_record, boards)
        if self._source is None:
            self._source, self._own_model, self._own_env = self._open(), model, model.env
        elif self._own_model is not model:
            raise ValueError(
                "this callback holds the data of another model; make a new one, with "
                "resume=callback.monitor if the model continues the same run"
            )
        self._updates, self._counted_steps = model._n_updates, model.num_timesteps
        self._dumps_records = isinstance(self._source, EvaluationSchedule)
        if isinstance(self._source, ModelRecording):
            self._source.on_training_start()
            return
        if model.env is not self._own_env:
            self._source.renew_evaluator()
            self._own_env = model.env
        if model.num_timesteps == 0:  # `learn` has just reset the environments
            self._source.episodes.abandon()
        self._source.start(self._steps_to_learn())

    def _on_rollout_start(self) -> None:
        """No hook is called inside the model's `train`, so new weights first show here."""
        if self.model._n_updates != self._updates:
            self._updates = self.model._n_updates
            if isinstance(self._source, ModelRecording):
                self._hold_errors(self._source.on_new_weights)

    def _on_step(self) -> bool:
        if isinstance(self._source, ModelRecording):
            self._hold_errors(self._record_step, self._source)
        else:
            self._hold_errors(self._advance_schedule, self._source)
        return not self.reached

    def _on_training_end(self) -> None:
        self._on_rollout_start()
        self._dumps_records = True  # Stable-Baselines3 itself writes nothing at the end
        if isinstance(self._source, ModelRecording):
            self._hold_errors(self._source.on_training_end)
        elif self._source is not None:
            was_stopped = self.reached
            self._hold_errors(self._source.close if was_stopped else self._source.finish)
            self._source.reached = was_stopped

    def _hold_errors(self, work: Callable[..., None], *arguments: object) -> None:
        """Do `work`. An error in it is held for the next read, so that training goes on."""
        assert self._source is not None
        try:
            work(*arguments)
        except Exception as error:
            self._source.hold(error)

    def _record_step(self, recording: ModelRecording) -> None:
        steps, self._counted_steps = self.num_timesteps - self._counted_steps, self.num_timesteps
        # With steps missing, the start of an episode could not be told from its other states.
        if steps > self.model.n_envs:
            raise ValueError(f"it was not called at every step; {_NOT_NESTED}")
        recording.on_step(self.locals)

    def _advance_schedule(self, schedule: EvaluationSchedule) -> None:
        steps, self._counted_steps = self.num_timesteps - self._counted_steps, self.num_timesteps
        if "dones" in self.locals:  # ARS does not show its steps
            rewards, dones, infos = (self.locals[name] for name in ("rewards", "dones", "infos"))
            if normalizer := self.model.get_vec_normalize_env():
                rewards = normalizer.get_original_reward()
            schedule.episodes.add_steps(rewards)
            for row in np.flatnonzero(dones).tolist():
                info = infos[row]
                schedule.episodes.end(row, info.get("TimeLimit.truncated", False), info)
        schedule.advance(steps, may_evaluate=self.model._n_updates > 0)

    def _write_record(self, record: Record, _step: int) -> None:
        """Pass `record` to the model's logger, as a row of its own or for the model's next row."""
        logger, steps = self.model.logger, self.model.num_timesteps
        has_evaluations = isinstance(self._source, EvaluationSchedule)
        with _separate_row(logger, steps) if self._dumps_records else nullcontext():
            for key, value in record.items():
                # The numbered probes would fill the console with forty rows at each evaluation.
                is_probe = has_evaluations and key.removeprefix("rlci/")[0].isdigit()
                logger.record(key, value, exclude=("stdout", "log") if is_probe else None)

    @property
    def _gamma(self) -> float:
        return getattr(self.model, "gamma", 1.0)  # ARS maximizes the undiscounted return

    def _steps_to_learn(self) -> int:
        return int(self.model._total_timesteps - self.model.num_timesteps)

    def _open(self) -> EvaluationSchedule | ModelRecording:
        network, options, settings = Network(self.model), self._options, self._settings
        # Anytime intervals are tightest at `planned_steps`. The history is not planned by it, as
        # other callbacks often stop a run long before the steps that `learn` was asked for.
        planned = options.planned_steps
        if isinstance(self._resume, Monitor):
            planned = planned or self._resume.run.options.planned_steps
        elif options.until_half_width is None:
            planned = planned or self._steps_to_learn()
        self._options = options = replace(options, planned_steps=planned or None)
        if settings.eval_env is not None:
            return EvaluationSchedule(
                self._make_evaluator, settings, options, self._gamma, self._log, self._resume
            )
        targets = self._arguments["targets"]
        arguments = CallbackArguments(targets, options, settings.probes, self._log, self._resume)
        return _choose_recording(network, arguments)

    def _make_evaluator(self, resume: Monitor | None) -> Evaluator:
        model = self.model
        return self._settings.make_evaluator(
            model, self._gamma, self._options, resume, training_env=model.env
        )


@contextmanager
def _separate_row(logger: Logger, steps: int) -> Iterator[None]:
    """Dump only what is recorded in the block.

    The model's own numbers, such as "train/loss", stay in the logger for the model's next row, and
    for other callbacks that read them there.
    """
    tables: list[dict] = [logger.name_to_value, logger.name_to_count, logger.name_to_excluded]
    waiting = [{k: v for k, v in table.items() if not k.startswith("rlci/")} for table in tables]
    for table in tables:
        table.clear()
    try:
        yield
        logger.record("time/total_timesteps", steps, exclude="tensorboard")
        logger.dump(steps)
    finally:
        for table, entries in zip(tables, waiting, strict=True):
            table.clear()
            table.update(entries)


def _choose_recording(network: Network, arguments: CallbackArguments) -> ModelRecording:
    """Count transitions in a table where the spaces allow it, and else track the network's path."""
    targets, options, probes, _, resume = arguments
    if network.output == NO_VALUES:
        raise ValueError(
            f"{type(network.model).__name__} learns no values, so only its policy can be "
            "evaluated: add eval_env=, a function that makes the environment"
        )
    table, method = _table_of(network), options.method
    if method == PLUGIN:
        if table is None:
            raise ValueError(
                "method 'plugin' needs finite observations and actions, neither stacked nor "
                "normalized; use an eval_env, or method 'P5'"
            )
        return TableRecording(network, arguments, _parse_entries(network, table, targets))
    if saved_probes := resume.run.probes if isinstance(resume, Monitor) else None:
        return PathRecording(network, arguments, saved_probes)
    # Whole numbers in a Box are as often measurements as states. They are taken as states unless
    # the user has asked for something that a path has.
    asks_for_path = targets is not None or probes is not None or method != AUTO
    if asks_for_path and resume is None and has_box(network.model.observation_space):
        table = None
    if table and _suits_table(network, table, method, targets):
        return TableRecording(network, arguments, _parse_entries(network, table, targets))
    if table and targets is None and network.output == STATE and method != AUTO:
        states = table.spaces()[0]
        if states.size <= MAX_STATES:
            targets = {f"state {states.value(s)}": states.value(s) for s in range(states.size)}
    chosen = None if targets is None else parse_probes(network, targets)
    return PathRecording(network, arguments, chosen)


def _table_of(network: Network) -> Layout | None:
    """The table of the model's states and actions, if it sees them as they are."""
    model = network.model
    is_stacked = any(isinstance(layer, VecFrameStack) for layer in vec_layers(model.env))
    is_normalized = network.normalizer and network.normalizer.norm_obs
    # A model treats any Box of actions as continuous, even one of whole numbers.
    if is_stacked or is_normalized or isinstance(model.action_space, spaces.Box):
        return None
    return Layout.of_spaces(model.observation_space, model.action_space)


def _suits_table(network: Network, table: Layout, method: str, targets: TargetList) -> bool:
    """Whether `method` can give the `targets` as entries of `table`."""
    is_small = table.size <= MAX_WHOLE_TABLE
    if method == AUTO:
        return is_small or targets is not None
    is_readable = targets is not None or table.spaces()[0].size <= MAX_STATES
    return network.output != STATE and is_small and is_readable


def _parse_entries(network: Network, table: Layout, targets: TargetList) -> Targets:
    try:
        return Targets.parse(targets, table)
    except ValueError as error:
        if network.output != STATE:
            raise
        raise ValueError(
            f"{error}; for state values read state_values() or use method='P5'"
        ) from None
