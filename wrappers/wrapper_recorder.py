"""A wrapper without an `eval_env`: recording the loop's transitions and the learner's values."""

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rlci.core.data import TERMINAL
from rlci.core.layout import Layout
from rlci.core.options import AUTO
from rlci.core.run import Run
from rlci.core.spaces import has_box
from rlci.core.targets import Targets
from rlci.core.types import Action
from rlci.evaluation.simulators.sources import LiveEnv
from rlci.methods.tabular.exploration import Explorer
from rlci.monitor.core import Monitor
from rlci.wrappers.arguments import WrapperArguments
from rlci.wrappers.binning import GrowingBins
from rlci.wrappers.progress import NO_STATE, WrapperProgress
from rlci.wrappers.recorder import Recorder, describe_task, open_monitor, unpack_rows
from rlci.wrappers.samplers import ChangeSampler, RowSampler
from rlci.wrappers.values import ValueSource

#: Up to this many tracked entries are copied at every step; more are followed by their changes.
_MAX_COPIED = 64
_DECLARED_UNVERIFIED = (
    "The learner uses a network, replay or a constant step size, which the theory behind these "
    "intervals does not cover."
)


class WrapperRecorder(Recorder):
    """The `Recorder` of a wrapper. Making one calls the user's `values`.

    Args:
        env: The environment or vector environment beneath the wrapper.
        arguments: What the user passed.
        unpickled: What a pickle held, to go on from.

    Attributes:
        table: The states and actions, if transitions are recorded.
        numbering: Turns an observation into the index of its state in `table`.
        reads_masks: Whether the environment's action masks are wanted.
        visited: The state-action pairs of the previous step, which the learner has since updated.
    """

    refuses_first_step = True
    _arguments: WrapperArguments

    def __init__(
        self, env: LiveEnv, arguments: WrapperArguments, unpickled: WrapperProgress | None
    ) -> None:
        super().__init__(arguments)
        self.visited: Sequence[int] | np.ndarray = ()
        #: The first suggestion makes it, so that other loops pay nothing for it.
        self._explorer: Explorer | None = None
        self._goal: str | None = None
        #: How many bytes of the buffer the explorer has had.
        self._explored = 0
        table, self.numbering = arguments.find_table()
        self._bins = bins = self.numbering if isinstance(self.numbering, GrowingBins) else None
        self._source = source = self._value_source(table) if bins is None else None
        layout = source.layout if source else table
        assert layout is not None
        self.table = layout if layout.is_table else None
        is_unverified = arguments.unverified or (source and source.is_network)
        task = describe_task(env)
        if arguments.state:  # the agent's own states are not the cells of the task's grid
            task["grid"] = None
        run = Run(
            Targets.parse(None if bins else arguments.targets, layout),
            arguments.options,
            arguments.gamma if self.table else None,
            arguments.temperature,
            path_warning=_DECLARED_UNVERIFIED if is_unverified else None,
            **task,
        )
        resume = arguments.resume
        if bins is None:
            monitor = open_monitor(run, resume)
        elif resume and unpickled and unpickled.labels is not None:
            monitor = resume  # a pickle holds it as it was recorded, in the order of `labels`
            bins.restore(unpickled.labels)
        else:
            monitor = bins.open_monitor(run, resume)
        if arguments.info_every:
            monitor.targets.check_size()
        self.reads_masks = run.problem is not None and str(arguments.options.legal) == AUTO
        self._open(monitor, self._choose_sampler(monitor), source.all if source else None)
        if unpickled:
            self._restore(unpickled)

    def sample_values(self) -> None:
        """Sample the learner's path, if that is tracked. By now it reflects the previous step."""
        if self.sampler:
            self.sampler.add(self.visited)

    def suggest(self, state: int, goal: str) -> Action:
        """The explorer's action in the state of that number.

        `NO_STATE` is the step after an episode's end, in an environment that autoresets. That step
        ignores its action, so any valid one will do.
        """
        run, actions = self.monitor.run, self.monitor.layout.spaces()[1]
        if self._explorer is None:
            assert run.gamma is not None
            seed = self._arguments.seed
            self._explorer = Explorer(actions.size, run.gamma, run.temperature, seed)
            # Which earlier steps are still buffered depends on when results were read.
            self._explored = len(self.rows)
        if state == NO_STATE:
            return actions.value(0)
        if goal != self._goal:
            # Under `GrowingBins` a target's state may have no number yet, so all are explored.
            self._explorer.serve([] if self._bins else [run], goal)
            self._goal = goal
        self._inform_explorer()
        legal, allowed = run.options.legal, self.allowed.get(state)
        if isinstance(legal, np.ndarray):
            allowed = legal.reshape(-1, actions.size)[state]
        is_usable = allowed is not None and allowed.any()
        return actions.value(self._explorer.suggest(state, allowed if is_usable else None))

    def flush(self, *, with_learner: bool = True) -> Monitor:
        """Bring the explorer and the monitor up to date."""
        self._inform_explorer()
        self._explored = 0
        return super().flush(with_learner=with_learner)

    def end_training(self) -> None:
        """Write the final record, unless no step has come since the last."""
        if self.steps > self._log.last_step:
            super().end_training()

    def report_to(self, progress: WrapperProgress) -> None:
        """Flush, and put in `progress` what a pickle needs to go on from here."""
        progress.monitor = self.flush(with_learner=False)
        progress.masks, progress.error, progress.explorer = self.allowed, self.error, self._explorer
        progress.stop_rule, progress.visited = self.stop_rule, tuple(map(int, self.visited))
        if isinstance(self.sampler, ChangeSampler):
            progress.samples = self.sampler.samples
        if self._bins:
            progress.labels = self._bins.labels

    def _restore(self, progress: WrapperProgress) -> None:
        self.allowed, self.stop_rule = dict(progress.masks), progress.stop_rule or self.stop_rule
        self.visited, self.error = progress.visited, progress.error
        self._explorer = progress.explorer
        if self.error:
            self._mark_unverified()
        if isinstance(self.sampler, ChangeSampler):
            self.sampler.samples = progress.samples
        self._plan_flush()

    def _inform_explorer(self) -> None:
        """Give the explorer, if there is one, the buffered transitions that it has not had."""
        if self._explorer is None:
            return
        new, self._explored = self.rows[self._explored :], len(self.rows)
        for state, action, reached, reward, elapsed, _, terminated in unpack_rows(new):
            with suppress(ValueError):  # `flush` reports a bad row
                next_state = TERMINAL if terminated else reached
                self._explorer.observe(state, action, reward, next_state, elapsed == 0)

    def _value_source(self, table: Layout | None) -> ValueSource | None:
        arguments = self._arguments
        if arguments.values is None:
            return None
        # Whole numbers in a Box are often measurements, so its values need not be a table.
        is_boxed = arguments.state is None and any(map(has_box, arguments.spaces))
        wants_table = arguments.gamma is not None and table is not None
        source = ValueSource(arguments.values, table, must_fit=wants_table and not is_boxed)
        if table and wants_table and not source.layout.is_table:
            message = f"gamma is not used, as values has not the shape {table.shape}"
            warnings.warn(message, stacklevel=5)
        return source

    def _choose_sampler(self, monitor: Monitor) -> RowSampler | ChangeSampler | None:
        source, path = self._source, monitor.path
        if not (source and path):
            return None
        is_large = len(path.watched) > _MAX_COPIED
        if is_large and source.is_in_place and source.layout.is_table:
            return ChangeSampler(path, source)
        return RowSampler(path, source.pick)

    def _read(self) -> Monitor:
        """Under `GrowingBins`, it is a copy of the monitor over just the states seen."""
        monitor, source, values = self.monitor, self._source, self._arguments.values
        if self._bins:
            monitor = self._bins.renumber(monitor)
            self._log.first_state = self._bins.first_state(monitor)
        try:
            if self._bins and values is not None and monitor.steps:
                source = ValueSource(values, monitor.layout, must_fit=True, skips_unknown=True)
            if source:
                monitor.add_learner(source.all())
        except Exception:
            if self.error is None:  # else the held error, which came first, is the one to tell
                raise
        return monitor
