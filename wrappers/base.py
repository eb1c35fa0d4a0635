"""What `CIWrapper` and `VectorCIWrapper` share: their arguments, their results and pickling."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Space
from gymnasium.utils import RecordConstructorArgs

from rlci.core.arguments import check_count, check_gamma
from rlci.core.atomic import FilePath
from rlci.core.layers import layers
from rlci.core.layout import Grid, Layout
from rlci.core.masks import as_mask
from rlci.core.notes import Note
from rlci.core.options import AUTO, DEFAULT_POINTS
from rlci.core.pickling import PickledByArguments
from rlci.core.results import OK
from rlci.core.run import Run
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import Targets
from rlci.core.types import Action, Legal, Observation, Range, TablePolicy, TargetList
from rlci.evaluation.evaluator import Evaluator
from rlci.evaluation.policies.base import Restore
from rlci.evaluation.probes.generators import global_generators, preserved
from rlci.evaluation.probes.targets import RolloutTargets
from rlci.evaluation.result import RolloutReadout
from rlci.evaluation.simulators.environments import EnvSource
from rlci.evaluation.simulators.sources import AnyEnv, make_if_needed, training_statistics
from rlci.evaluation.simulators.wrapper_chain import REWARD_STATISTICS
from rlci.methods.path.normalizers import BOOTSTRAP
from rlci.methods.path.tracker import refuse_method
from rlci.methods.tabular.exploration import Explorer
from rlci.methods.tabular.intervals import PLUGIN
from rlci.monitor.core import Monitor
from rlci.monitor.readout import Readout
from rlci.monitor.statistics import gather_options
from rlci.wrappers.binning import FixedBins, GrowingBins
from rlci.wrappers.eval_env import outer_wrappers_warning, spaces_warning, worker_warning
from rlci.wrappers.handle import Handle, for_spec, from_spec, hold, hold_functions, release
from rlci.wrappers.interval_log import DEFAULT_LOG_EVERY, IntervalLog, Logger
from rlci.wrappers.progress import WrapperProgress
from rlci.wrappers.recorder import MAX_COPIED, ChangeSampler, Recorder, RowSampler, open_monitor
from rlci.wrappers.schedule import EvaluationSchedule, EvaluationSettings
from rlci.wrappers.suggestions import ActionSuggester
from rlci.wrappers.values import (
    TableLookup,
    ValueSource,
    array_shape,
    has_box,
    required_arguments,
    weights_checksum,
)

_DECLARED_UNVERIFIED = (
    "The learner uses a network, replay or a constant step size, which the theory behind these "
    "intervals does not cover."
)


class BaseCIWrapper(RolloutReadout, Readout, PickledByArguments, RecordConstructorArgs):
    """The base class of `CIWrapper` and `VectorCIWrapper`, which add `reset` and `step`.

    With an `eval_env`, the steps go to an `EvaluationSchedule`, and otherwise to a `Recorder`.
    If an argument is a function, neither is made before the first step or read: the function may
    refer to an agent that is yet to be made from this environment, or may itself make a wrapper.
    """

    #: The wrapped environment or vector environment, which Gymnasium's base classes set.
    env: Any
    _recorder: Recorder | None = None
    _schedule: EvaluationSchedule | None = None
    _suggester: ActionSuggester | None = None
    #: The states and actions, if transitions are recorded.
    _table: Layout | None = None
    #: Turns an observation into the index of its state.
    _numbering: FiniteSpace | FixedBins | GrowingBins | None = None
    _source: ValueSource | None = None
    _reads_masks = False
    #: With an `eval_env`, the actions that each environment allows next, if it has a mask.
    _allowed: Sequence[np.ndarray | None] = ()
    #: Whether the schedule has been given a step since the wrapper was made or unpickled.
    _has_stepped = False
    #: How the spaces of `eval_env` differ from those of training, if they do.
    _spaces_warning: Note | None = None
    #: The class names of the wrappers that `eval_env` has.
    _eval_wrappers: Sequence[str] = ()
    #: The state-action pairs of the previous step, which the learner has since updated.
    _visited: Sequence[int] = ()
    #: The observation and info of a reset that came before the recorder was made.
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
        given = {k: from_spec(k, v) for k, v in locals().items() if k != "self"}
        self._configure(given)
        self._spaces = self._wrap(env)
        self._finite_actions = FiniteSpace.of(self._spaces[1])
        if self._settings.eval_env is not None:
            self._check_evaluation_arguments()
        else:
            self._check_recording_arguments()
            if not callable(release(given["values"])):
                self._open()

    @property
    def monitor(self) -> Monitor:
        """The statistics so far.

        With an `eval_env` they are those of the latest evaluation. Before the first, reading them
        runs one, which is not kept.

        Raises:
            ValueError: If something went wrong during training; the message names the cause.
        """
        source = self._open()
        if isinstance(source, EvaluationSchedule):
            source.raise_held()
            return source.monitor or source.preview()
        source.flush(with_learner=False)
        source.raise_held()
        return self._read_recorder()

    @property
    def reached(self) -> bool:
        """Whether the intervals are as narrow as `until_half_width`, so that the loop may stop."""
        source = self._schedule or self._recorder
        return source is not None and source.reached

    def evaluate(self) -> None:
        """Evaluate the policy as it is now, with what is left of the budget, and log the result.

        `close` does this too. Training may go on afterwards.

        Raises:
            ValueError: If there is no `eval_env`, or if this or an earlier evaluation failed.
        """
        schedule = self._open()
        if not isinstance(schedule, EvaluationSchedule):
            raise ValueError("evaluations need a second environment; pass eval_env=")
        schedule.finish()
        schedule.raise_held()

    def save(self, path: FilePath) -> None:
        """Write the statistics to `path`; pass `resume=rlci.load(path)` to go on from them.

        What was gathered is saved even if something went wrong later in training.

        Raises:
            OSError: If the file cannot be written.
        """
        source = self._open()
        if isinstance(source, Recorder):
            self._renumbered(source.flush()).save(path)
        else:
            (source.monitor or self.monitor).save(path)

    # What the subclasses provide.

    def _wrap(self, env: Any) -> tuple[Space, Space]:
        """Become a wrapper of `env`, and return one environment's observation and action space."""
        raise NotImplementedError

    def _inspect(self) -> tuple[str | None, Grid | None]:
        """Why the environment's observations are not Markov, and its grid, where known."""
        raise NotImplementedError

    def _start_recording(self, recorder: Recorder) -> None:
        """Prepare `step` for a newly opened `recorder`, and give it any reset that came before."""
        raise NotImplementedError

    def _episode_positions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `states`, `elapsed` and `ended` of a `WrapperProgress`."""
        raise NotImplementedError

    # Setting up.

    def _configure(self, given: dict[str, Any]) -> None:
        """Check and keep the constructor's arguments, and record them in the environment's spec."""
        given["targets"] = hold_functions(given["targets"])
        policy, has_eval_env = given["policy"], given["eval_env"] is not None
        if callable(policy) and not has_eval_env:
            raise ValueError(
                "a function as policy is evaluated by running episodes; add eval_env=, a function "
                "that makes the environment"
            )
        # The option `policy` names a tabular policy. With an eval_env, `policy` is what acts.
        acts = has_eval_env and (callable(policy) or str(policy) == "greedy")
        self._options = gather_options(given | {"policy": None if acts else policy})
        self._settings = EvaluationSettings.of({k: release(v) for k, v in given.items()})
        self._settings.check_against(self._options)
        self._gamma = None if given["gamma"] is None else check_gamma(given["gamma"])
        self._info_every = given["info_every"] and check_count("info_every", given["info_every"], 1)
        self._log = IntervalLog(given["log_every"])
        if given["logger"] is not None:
            self._log.connect(given["logger"])

        self._values, self._state_of = (
            None if given[name] is None else Handle(given[name]) for name in ("values", "state")
        )
        held = {name: hold(given[name]) for name in ("eval_env", "policy", "restore")}
        held |= {"values": self._values, "state": self._state_of, "logger": None}
        self._arguments = given | held
        # A wrapper that is made from the spec starts afresh, and does not write to the same log.
        recorded = {k: v for k, v in self._arguments.items() if k not in ("env", "resume")}
        recorded |= {
            k: v.tolist() for k, v in vars(self._options).items() if isinstance(v, np.ndarray)
        }
        RecordConstructorArgs.__init__(self, **{k: for_spec(v) for k, v in recorded.items()})

    def _check_evaluation_arguments(self) -> None:
        if self._gamma is None:
            raise ValueError("an eval_env needs gamma=, the discount that the agent is trained at")
        if self._arguments["temperature"]:
            raise ValueError(
                "temperature is for soft Q* from transitions; leave it or eval_env out"
            )
        if self._values is None and not callable(self._arguments["policy"]):
            raise ValueError(
                "an eval_env needs something to evaluate: pass policy=, a function from an "
                "observation to an action, or values=, whose greedy policy is then taken"
            )

    def _check_recording_arguments(self) -> None:
        observations, actions = self._spaces
        method, is_binned = self._options.method, self._state_of is not None
        is_finite = self._finite_actions and (is_binned or Layout.of_spaces(*self._spaces))
        if method == BOOTSTRAP:
            refuse_method(BOOTSTRAP)
        if self._state_of is not None and not (callable(self._state_of.target) and is_finite):
            raise ValueError("state must be a function of an observation, and actions finite")
        if self._values is None and self._gamma is None:
            raise ValueError(
                "pass gamma= for intervals from the transitions, values= for intervals from the "
                "learner's own values, or both"
            )
        if self._gamma is not None and not is_finite:
            reason = (
                f"intervals from transitions need finite spaces, not {type(observations).__name__} "
                f"and {type(actions).__name__}; pass eval_env= for intervals from rollouts, or, if "
                "the agent bins its observations, pass that function as state="
            )
            if self._values is None:
                raise ValueError(f"{reason}; or pass values= alone, to track the learner's path")
            warnings.warn(f"gamma is not used: {reason}", stacklevel=3)
        if self._values is None and method not in (AUTO, PLUGIN):
            raise ValueError(f"method {method} reads the learner's path; pass values=")

    def _open(self) -> EvaluationSchedule | Recorder:
        """The schedule or the recorder, which the first call makes."""
        if source := self._schedule or self._recorder:
            return source
        progress = self._unpickled
        resume = (progress and progress.monitor) or self._arguments["resume"]
        if self._settings.eval_env is not None:
            source = self._schedule = self._open_schedule(resume)
            if progress and progress.schedule:
                source.restore(progress.schedule)
        else:
            source = self._recorder = self._open_recorder(resume)
            if progress:
                source.restore(progress)
            if progress and progress.explorer:
                self._open_suggester(progress.explorer)
            self._start_recording(source)
        self._unpickled = None
        return source

    def _open_schedule(self, resume: Monitor | None) -> EvaluationSchedule:
        assert self._gamma is not None
        schedule = EvaluationSchedule(
            self._make_evaluator, self._settings, self._options, self._gamma, self._log, resume
        )
        schedule.episodes.has_raw_rewards = REWARD_STATISTICS not in training_statistics(self.env)
        schedule.weights = partial(weights_checksum, self._values, self._arguments["policy"])
        schedule.warning = worker_warning() or self._spaces_warning
        schedule.ignores_masks = str(self._options.legal) == "all"
        return schedule

    def _make_evaluator(self, resume: Monitor | None) -> Evaluator:
        assert self._gamma is not None
        assert self._settings.eval_env is not None
        with preserved(global_generators()):  # making an environment may draw from them
            env = make_if_needed(self._settings.eval_env)
        if isinstance(env, EnvSource):
            self._spaces_warning = spaces_warning(self.env, self._spaces, env.members[0])
            self._eval_wrappers = [type(each).__name__ for each in layers(env.members[0])]
        policy, values = release(self._arguments["policy"]), release(self._values)
        if self._values is not None and not required_arguments(values):
            values = self._table_lookup(self._values)
        return self._settings.make_evaluator(
            policy if callable(policy) else None,
            self._gamma,
            self._options,
            resume,
            training_env=self.env,
            values=values,
            env=env,
        )

    def _table_lookup(self, values: Handle) -> TableLookup:
        """The learner's Q-table as a function of an observation and an action."""
        table = self._find_table()
        if table is None or self._numbering is None or isinstance(self._numbering, GrowingBins):
            raise ValueError(
                "with an eval_env, a table of values needs finite spaces, or state= and an array; "
                "else pass a torch module or a function of (observation, action) as values"
            )
        return TableLookup(ValueSource(values, table, must_fit=True), self._numbering)

    def _open_recorder(self, resume: Monitor | None) -> Recorder:
        table = self._find_table()
        bins = self._numbering if isinstance(self._numbering, GrowingBins) else None
        source, layout = None, table
        if self._values is not None and bins is None:
            # Whole numbers in a Box are often measurements, so its values need not be a table.
            is_boxed = self._state_of is None and any(map(has_box, self._spaces))
            must_fit = self._gamma is not None and table is not None and not is_boxed
            source = ValueSource(self._values, table, must_fit=must_fit)
            layout = source.layout
        assert layout is not None
        if table is not None and self._gamma is not None and not layout.is_table:
            warnings.warn(
                f"gamma is not used, as values has not the shape {table.shape}", stacklevel=4
            )
        self._table, self._source = layout if layout.is_table else None, source
        data_warning, grid = self._inspect()
        is_unverified = self._arguments["unverified"] or (source and source.is_network)
        spec = self.env.unwrapped.spec
        run = Run(
            Targets.parse(None if bins else self._arguments["targets"], layout),
            self._options,
            self._gamma if self._table else None,
            self._arguments["temperature"],
            path_warning=_DECLARED_UNVERIFIED if is_unverified else None,
            data_warning=data_warning,
            grid=None if self._state_of else grid,
            task=spec.id if spec else None,
        )
        if bins is None:
            monitor = open_monitor(run, resume)
        elif resume and self._unpickled and self._unpickled.labels is not None:
            monitor = resume  # a pickle holds it as it was recorded, in the order of `labels`
            bins.restore(self._unpickled.labels)
        else:
            monitor = bins.open_monitor(run, resume)

        sampler: RowSampler | ChangeSampler | None = None
        if source and monitor.path:
            is_large = len(monitor.path.watched) > MAX_COPIED
            by_changes = is_large and source.is_in_place and layout.is_table
            sampler = (
                ChangeSampler(monitor.path, source) if by_changes else RowSampler(monitor.path)
            )
        if self._info_every:
            monitor.targets.check_size()
        self._reads_masks = run.problem is not None and str(self._options.legal) == AUTO
        learner = source.all if source else None
        return Recorder(monitor, sampler, learner, self._log, self._read_recorder)

    def _find_table(self) -> Layout | None:
        """The table over the agent's states, if there is one. This also sets `_numbering`."""
        actions = self._finite_actions
        if self._state_of is None or actions is None:
            table = Layout.of_spaces(*self._spaces)
            self._numbering = table.states if table else None
            return table
        shape = array_shape(self._values) if self._values else None
        if shape is not None:
            axes = len(actions.shape) if shape[-len(actions.shape) :] == actions.shape else 1
            if len(shape) <= axes:
                raise ValueError(f"with state=, values must be the Q-table; got shape {shape}")
            self._numbering = FixedBins(self._state_of, shape[:-axes])
        elif self._gamma is None or self._options.method not in (AUTO, PLUGIN):
            raise ValueError(
                "a path over state= needs values as an array, which says what states there are; "
                "or pass gamma= and use method 'plugin'"
            )
        else:
            self._numbering = GrowingBins(self._state_of, actions, self._arguments["targets"])
        return Layout.table(self._numbering.space, actions)

    # Reading.

    def _read_recorder(self) -> Monitor:
        """The recorder's monitor with the learner's present values; it must have been flushed."""
        assert self._recorder is not None
        if self._source:
            self._recorder.monitor.add_learner(self._source.all())
        return self._renumbered(self._recorder.monitor)

    def _renumbered(self, monitor: Monitor) -> Monitor:
        """`monitor` itself, or under `GrowingBins` a copy over just the states seen."""
        if not isinstance(self._numbering, GrowingBins):
            return monitor
        monitor = self._numbering.renumber(monitor)
        self._log.first_state = self._numbering.first_state(monitor)
        if self._values is not None and monitor.steps:
            source = ValueSource(self._values, monitor.layout, must_fit=True, skips_unknown=True)
            monitor.add_learner(source.all())
        return monitor

    # Helpers of the subclasses' methods.

    def _open_suggester(self, explorer: Explorer | None = None) -> ActionSuggester:
        """The suggester, which is made on first use so that other loops pay nothing for it."""
        if self._suggester is None:
            recorder = self._open()
            if not isinstance(recorder, Recorder):
                raise ValueError("suggestions are planned on transitions; leave eval_env out")
            whole_table = isinstance(self._numbering, GrowingBins)
            self._suggester = ActionSuggester(recorder, self._settings.seed, whole_table, explorer)
        return self._suggester

    def _advance(
        self, schedule: EvaluationSchedule, actions: Iterable[Action], masks: Sequence[object]
    ) -> None:
        """Count a step of each environment, which took `actions` and now offers `masks`."""
        if not self._has_stepped:
            self._has_stepped = True
            schedule.warning = schedule.warning or outer_wrappers_warning(self._eval_wrappers)
        if (space := self._finite_actions) and not schedule.ignores_masks:
            # Many loops never look at the masks that an environment such as Taxi always provides.
            schedule.ignores_masks = any(
                allowed is not None and allowed.any() and not allowed[space.index(action)]
                for allowed, action in zip(self._allowed, actions, strict=False)
            )
            self._allowed = [None if mask is None else as_mask(mask, space) for mask in masks]
        schedule.advance(getattr(self, "num_envs", 1))

    def _sample_values(self, recorder: Recorder) -> None:
        """Sample the learner's values, which by now reflect the previous step."""
        assert self._source is not None
        if isinstance(recorder.sampler, ChangeSampler):
            recorder.sampler.add(self._visited)
        elif recorder.sampler is not None:
            recorder.sampler.add_from(self._source)

    def _raise_or_hold(self, error: Exception) -> None:
        """Raise an error at the first step, and hold a later one for the next read."""
        source = self._schedule or self._recorder
        if source is None or not source.steps:
            raise error
        source.hold(error)

    @property
    def _steps(self) -> int:
        source = self._schedule or self._recorder
        return source.steps if source else 0

    def _interval_info(self, steps_before: int) -> dict[str, np.ndarray] | None:
        """The intervals as floats, if the steps since `steps_before` passed an `info_every`."""
        every = self._info_every
        if not every or steps_before // every == self._steps // every:
            return None
        if self._schedule and self._schedule.monitor is None:
            return None
        try:
            result = self.interval(self._options.level, anytime=self._options.anytime)
        except Exception:  # the user's own read will raise it, without ending the training
            return None
        columns = {"estimate": result.estimate, "low": result.low, "high": result.high}
        return {k: np.array(v, float) for k, v in (columns | {"ok": result.status == OK}).items()}

    def _end_training(self) -> None:
        """Make the final evaluation or write the final record, unless nothing has changed."""
        if self._schedule:
            self._schedule.end_training()
        elif self._recorder and self._log.is_on and self._recorder.steps > self._log.last_step:
            self._recorder.flush(with_learner=False)
            self._recorder.write_log()

    # Pickling.

    def _progress(self) -> WrapperProgress:
        progress = self._unpickled or WrapperProgress(None, *self._episode_positions())
        progress.states, progress.elapsed, progress.ended = self._episode_positions()
        progress.visited, progress.waiting = tuple(self._visited), self._early_reset
        if self._schedule:
            progress.monitor, progress.schedule = self._schedule.monitor, self._schedule.progress()
        if self._recorder:
            self._recorder.report_to(progress)
        if self._recorder and isinstance(self._numbering, GrowingBins):
            progress.labels = self._numbering.labels
        if self._suggester:
            progress.explorer = self._suggester.explorer
        return progress

    def _restore(self, progress: WrapperProgress) -> None:
        """Keep `progress` for `_open`, since the user's functions cannot be called yet."""
        self._recorder, self._unpickled = None, progress
        self._visited, self._early_reset = progress.visited, progress.waiting


def scalar_rewards(rewards: object, count: int) -> np.ndarray:
    """The rewards of `count` environments as floats."""
    flat = np.asarray(rewards, dtype=float).ravel()
    if len(flat) != count:
        raise ValueError(
            "the reward must be one number, not a vector; weigh the objectives into one with a "
            "reward wrapper beneath this one"
        )
    return flat
