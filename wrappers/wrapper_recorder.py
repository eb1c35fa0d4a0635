"""A wrapper without an `eval_env`: recording the loop's transitions and the learner's values."""

import warnings
from collections.abc import Sequence

import numpy as np

from rlci.core.layout import Grid, Layout
from rlci.core.options import AUTO
from rlci.core.run import Run
from rlci.core.targets import Targets
from rlci.methods.tabular.exploration import Explorer
from rlci.monitor.core import Monitor
from rlci.wrappers.arguments import WrapperArguments
from rlci.wrappers.binning import GrowingBins
from rlci.wrappers.progress import WrapperProgress
from rlci.wrappers.recorder import Recorder, open_monitor
from rlci.wrappers.samplers import ChangeSampler, RowSampler
from rlci.wrappers.suggestions import ActionSuggester
from rlci.wrappers.values import ValueSource, has_box

#: Up to this many tracked entries are copied at every step; more are followed by their changes.
_MAX_COPIED = 64
_DECLARED_UNVERIFIED = (
    "The learner uses a network, replay or a constant step size, which the theory behind these "
    "intervals does not cover."
)


class WrapperRecorder(Recorder):
    """The `Recorder` of a wrapper. Making one calls the user's `values`.

    Args:
        arguments: What the user passed.
        unpickled: What a pickle held, to go on from.
        data_warning: Why the environment's observations are not Markov, if that is known.
        grid: The environment's grid, if it has one.
        task: The environment's id, if it has one.

    Attributes:
        table: The states and actions, if transitions are recorded.
        numbering: Turns an observation into the index of its state in `table`.
        reads_masks: Whether the environment's action masks are wanted.
        visited: The state-action pairs of the previous step, which the learner has since updated.
    """

    refuses_first_step = True

    def __init__(
        self,
        arguments: WrapperArguments,
        unpickled: WrapperProgress | None,
        data_warning: str | None,
        grid: Grid | None,
        task: str | None,
    ) -> None:
        super().__init__(arguments.log)
        self._arguments, given = arguments, arguments.kept
        self.visited: Sequence[int] | np.ndarray = ()
        self._suggester: ActionSuggester | None = None
        table, self.numbering = arguments.find_table()
        self._bins = bins = self.numbering if isinstance(self.numbering, GrowingBins) else None
        self._source = source = self._value_source(table) if bins is None else None
        layout = source.layout if source else table
        assert layout is not None
        self.table = layout if layout.is_table else None
        is_unverified = given["unverified"] or (source and source.is_network)
        run = Run(
            Targets.parse(None if bins else given["targets"], layout),
            arguments.options,
            arguments.gamma if self.table else None,
            given["temperature"],
            path_warning=_DECLARED_UNVERIFIED if is_unverified else None,
            data_warning=data_warning,
            grid=None if arguments.state else grid,
            task=task,
        )
        resume = (unpickled and unpickled.monitor) or given["resume"]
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
        if isinstance(self.sampler, ChangeSampler):
            self.sampler.add(self.visited)
        elif self.sampler is not None and self._source is not None:
            self.sampler.add_from(self._source)

    def suggester(self, explorer: Explorer | None = None) -> ActionSuggester:
        """The suggester, which is made on first use so that other loops pay nothing for it."""
        if self._suggester is None:
            seed, is_whole = self._arguments.settings.seed, self._bins is not None
            self._suggester = ActionSuggester(self, seed, is_whole, explorer)
        return self._suggester

    def end_training(self) -> None:
        """Write the final record, unless no step has come since the last."""
        if self.steps > self._log.last_step:
            super().end_training()

    def report_to(self, progress: WrapperProgress) -> None:
        """Flush, and put in `progress` what a pickle needs to go on from here."""
        progress.monitor = self.flush(with_learner=False)
        progress.masks, progress.error = self.allowed, self.error
        progress.stop_rule, progress.visited = self.stop_rule, tuple(map(int, self.visited))
        if isinstance(self.sampler, ChangeSampler):
            progress.samples = self.sampler.samples
        if self._bins:
            progress.labels = self._bins.labels
        if self._suggester:
            progress.explorer = self._suggester.explorer

    def _restore(self, progress: WrapperProgress) -> None:
        self.allowed, self.stop_rule = dict(progress.masks), progress.stop_rule or self.stop_rule
        self.visited, self.error = progress.visited, progress.error
        if self.error:
            self._mark_unverified()
        if isinstance(self.sampler, ChangeSampler):
            self.sampler.samples = progress.samples
        if progress.explorer:
            self.suggester(progress.explorer)
        self._plan_flush()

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
        return RowSampler(path)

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
