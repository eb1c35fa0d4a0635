"""The Stable-Baselines3 callback, and its choice among the three sources of intervals."""

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecFrameStack

from rlci.core.arguments import check_count
from rlci.core.layout import Layout
from rlci.core.options import AUTO, DEFAULT_POINTS, documents_options
from rlci.core.pickling import PickledByArguments
from rlci.core.spaces import has_box
from rlci.core.targets import MAX_WHOLE_TABLE, Targets
from rlci.core.types import Legal, Range, TablePolicy, TargetList
from rlci.evaluation.policies.base import Restore
from rlci.evaluation.policies.sb3_network import NO_VALUES, STATE, Network
from rlci.evaluation.policies.sb3_pipeline import vec_wrappers
from rlci.evaluation.probes.targets import RolloutTargets
from rlci.evaluation.simulators.sources import AnyEnv
from rlci.methods.tabular.intervals import PLUGIN
from rlci.monitor.core import Monitor
from rlci.wrappers.arguments import Arguments
from rlci.wrappers.collector import TrainingReadout, without_annotations
from rlci.wrappers.handle import in_handles
from rlci.wrappers.interval_log import DEFAULT_LOG_EVERY, Record
from rlci.wrappers.sb3.network_path import DEFAULT_PATH_INPUTS, PathRecorder, parse_inputs
from rlci.wrappers.sb3.recorder import (
    NOT_NESTED,
    ModelRecorder,
    TableRecorder,
)
from rlci.wrappers.sb3.schedule import (
    ModelSchedule,
    connect_log,
    separate_row,
    steps_to_learn,
)
from rlci.wrappers.values import MAX_STATES


class _DefaultCount(int):
    """A default number that can be told apart from the same number passed on purpose."""


_DEFAULT_PROBES = _DefaultCount(DEFAULT_PATH_INPUTS)
_DETERMINISTIC = (
    "deterministic=True tells SB3Callback that the environment's steps involve no chance. The {} "
    "model will still sample its actions. For its likeliest actions, as evaluate_policy takes "
    "them, pass greedy=True in its place; to silence this, pass greedy=False."
)


@documents_options
@without_annotations
class SB3Callback(TrainingReadout, PickledByArguments, BaseCallback):
    """Confidence intervals while a Stable-Baselines3 or sb3-contrib model trains.

    Most runs need only `SB3Callback(eval_env=make_env)`, and perhaps `greedy=True` or `eval_share`.
    To keep the best model, or to evaluate at fixed steps, use `rlci.wrappers.EvalCallback`.

    - With an `eval_env`, on any spaces, it evaluates the policy from time to time. Read
      `episode_return()`, `success_rate()`, `policy_value()` and `calibration()`; `interval()` is
      the policy's Q at a few fixed states, the probes.
    - Without one, on finite spaces, `interval()` is Q* at the model's gamma, from the training
      transitions.
    - Otherwise `interval()` shows where the network's values are settling, as `unverified`.

    The network's own values stand beside the intervals, as `learner`. Results also go to the
    model's logger. Training is bit-identical with and without the callback. Mistakes are refused
    before the first step. An error after that never ends training: a failed evaluation is noted on
    the results, and an error that lasts is raised by the next read.

    Args:
        eval_env: A function that makes the environment, its id, a second environment or a VecEnv.
            The training environment's `VecNormalize` and frame stacking are applied to it. It may
            also be given first, without its keyword.
        greedy: Whether the model takes its likeliest action in evaluations, as it does under
            `evaluate_policy`. By default it acts as its values assume, so PPO and SAC sample; if
            they are made greedy, their values are left out.
        eval_share: The budget for evaluating, in environment steps for each training step. It
            covers the checks and the final evaluation at the end of each `learn`. That one runs at
            least 20 episodes even if they exceed the budget, and at 0 it is the only one.
        rollouts: The episodes from the start, and for each target, in one evaluation; "auto" is
            what the budget buys.
        targets: A list, or a dict of names to targets. With an `eval_env` they are as for
            `rlci.evaluate`, and on finite spaces as for `CICallback`. Otherwise each is
            `(observation, action)` in the environment's own units, or an observation if the network
            gives state values. None is the whole table, or states taken from the run.
        method: 'auto' is 'rollout' with an `eval_env`; without one it is 'plugin' on finite spaces,
            and else 'P5'. The other methods for the network's path are 'P<K>', 'L<m>' and 'OBM'.
        deterministic: Each action has one outcome in the environment. This says nothing about how
            the model acts; for that, see `greedy`.
        restore: As for `rlci.evaluate`.
        time_limit: As for `rlci.evaluate`; it needs an `eval_env`.
        jobs: Worker processes for the evaluations, or -1 for all cores. They need an id or a
            function as `eval_env`.
        progress: Whether an evaluation that takes over ten seconds reports on standard error.
        seed: Fixes the evaluations' episodes.
        probes: How many states to choose when there are no targets and no table: by default 4
            probes with an `eval_env`, and else 16 inputs for the network's path. An evaluation
            leaves its probes out, and says so, if its budget does not cover them.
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

    _derived = (
        *("_checked", "_own_model", "_updates", "_counted_steps", "_has_ended"),
        *("model", "n_calls", "num_timesteps", "verbose", "locals", "globals", "parent"),
    )
    #: The first call of `learn` makes it.
    _collector: ModelSchedule | ModelRecorder | None = None

    def __init__(
        self,
        targets: TargetList | RolloutTargets = None,
        method: str = "auto",
        warmup: int | str = "auto",
        *,
        eval_env: AnyEnv | None = None,
        greedy: bool | None = None,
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
        # An environment is no valid `targets`, so it may take that place as the first argument.
        if eval_env is None and (
            isinstance(targets, str) or callable(targets) or hasattr(targets, "step")
        ):
            targets, eval_env = None, targets  # type: ignore[assignment]
        given = in_handles({k: v for k, v in locals().items() if k not in ("self", "__class__")})
        super().__init__()
        if probes is _DEFAULT_PROBES or probes is None:
            given["probes"] = None
        elif eval_env is None:
            check_count("probes", probes, 1)
        self._arguments, self._checked = given, Arguments.of(given)

    def _statistics(self) -> Monitor | None:
        if self._collector is None:
            return self._checked.resume if isinstance(self._checked.resume, Monitor) else None
        return self._collector.statistics()

    def _without_statistics(self) -> Monitor:
        if self._collector is None:
            remedy = "pass this callback to model.learn(steps, callback=...)"
        elif self.parent is not None:
            remedy = NOT_NESTED
        elif isinstance(self._collector, ModelSchedule):
            remedy = "the first evaluation comes later in the run, or at its end"
        else:
            remedy = "the network's inputs are chosen later in the run, or at its end"
        raise RuntimeError(f"no data yet: {remedy}")

    def _progress(self) -> Monitor | None:
        """A pickle keeps the statistics, but no model."""
        return self._statistics()

    def _restore(self, progress: Monitor) -> None:
        self._checked = replace(self._checked, resume=progress)

    def _init_callback(self) -> None:
        """Prepare for a call of `learn`. Errors may be raised here, before the first step."""
        model = self.model
        connect_log(self._checked.log, model, self._write_record)
        if self._collector is None:
            self._collector, self._own_model = self._open(), model
        elif self._own_model is not model:
            raise ValueError(
                "this callback holds the data of another model; make a new one, with "
                "resume=callback.monitor if the model continues the same run"
            )
        self._updates, self._counted_steps = model._n_updates, model.num_timesteps
        self._has_ended = False
        self._collector.on_training_start()

    def _on_rollout_start(self) -> None:
        """No hook is called inside the model's `train`, so new weights first show here."""
        if self._collector and self.model._n_updates != self._updates:
            self._updates = self.model._n_updates
            self._collector.take(self._collector.on_new_weights)

    def _on_step(self) -> bool:
        collector = self._collector
        assert collector is not None
        steps, self._counted_steps = self.num_timesteps - self._counted_steps, self.num_timesteps
        collector.take(collector.on_step, self.locals, steps)
        # A callback such as EveryNTimesteps does not tell its child when training ends.
        is_nested = self.parent is not None and isinstance(collector, ModelRecorder)
        if is_nested and (collector.error or collector.reached or steps_to_learn(self.model) <= 0):
            collector.remove_hooks()  # type: ignore[union-attr]
        return not collector.reached

    def _on_training_end(self) -> None:
        self._on_rollout_start()
        self._has_ended = True
        if self._collector:
            self._collector.take(self._collector.end_training)

    def _write_record(self, record: Record, _step: int) -> None:
        """Pass `record` to the model's logger, as a row of its own or for the model's next row."""
        logger, steps = self.model.logger, self.model.num_timesteps
        has_evaluations = isinstance(self._collector, ModelSchedule)
        # Stable-Baselines3 itself writes no row when training ends.
        with separate_row(logger, steps) if has_evaluations or self._has_ended else nullcontext():
            for key, value in record.items():
                # The numbered probes would fill the console with forty rows at each evaluation.
                is_probe = has_evaluations and key.removeprefix("rlci/")[0].isdigit()
                logger.record(key, value, exclude=("stdout", "log") if is_probe else None)

    def _open(self) -> ModelSchedule | ModelRecorder:
        network, arguments, options = Network(self.model), self._checked, self._checked.options
        # Anytime intervals are tightest at `planned_steps`. The history is not planned by it, as
        # other callbacks often stop a run long before the steps that `learn` was asked for.
        planned = options.planned_steps
        if isinstance(arguments.resume, Monitor):
            planned = planned or arguments.resume.run.options.planned_steps
        elif options.until_half_width is None:
            planned = planned or steps_to_learn(self.model)
        arguments = replace(arguments, options=replace(options, planned_steps=planned or None))
        if arguments.eval_env is None:
            return _choose_recorder(network, arguments)
        if options.deterministic and arguments.greedy is None and not network.assumes_greedy:
            warnings.warn(_DETERMINISTIC.format(type(self.model).__name__), stacklevel=2)
        return ModelSchedule(self.model, arguments)


def _choose_recorder(network: Network, arguments: Arguments) -> ModelRecorder:
    """Count transitions in a table where the spaces allow it, and else track the network's path."""
    targets, method, resume = arguments.targets, arguments.options.method, arguments.resume
    if network.output == NO_VALUES:
        raise ValueError(
            f"{type(network.model).__name__} learns no values, so only its policy can be "
            "evaluated: add eval_env=, a function that makes the environment"
        )
    table = _table_of(network)
    if method == PLUGIN:
        if table is None:
            raise ValueError(
                "method 'plugin' needs finite observations and actions, neither stacked nor "
                "normalized; use an eval_env, or method 'P5'"
            )
        return TableRecorder(network, arguments, _parse_entries(network, table, targets))
    if saved_inputs := resume.run.inputs if isinstance(resume, Monitor) else None:
        return PathRecorder(network, arguments, saved_inputs)
    # Whole numbers in a Box are as often measurements as states. They are taken as states unless
    # the user has asked for something that a path has.
    asks_for_path = targets is not None or arguments.probes is not None or method != AUTO
    if asks_for_path and resume is None and has_box(network.model.observation_space):
        table = None
    if table and _suits_table(network, table, method, targets):
        return TableRecorder(network, arguments, _parse_entries(network, table, targets))
    if table and targets is None and network.output == STATE and method != AUTO:
        states = table.spaces()[0]
        if states.size <= MAX_STATES:
            targets = {f"state {states.value(s)}": states.value(s) for s in range(states.size)}
    chosen = None if targets is None else parse_inputs(network, targets)
    return PathRecorder(network, arguments, chosen)


def _table_of(network: Network) -> Layout | None:
    """The table of the model's states and actions, if it sees them as they are."""
    model = network.model
    is_stacked = any(isinstance(wrapper, VecFrameStack) for wrapper in vec_wrappers(model.env))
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
