"""Writing intervals to a training log: TensorBoard, Weights & Biases, or any function."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from rlci.core.arguments import check_count
from rlci.core.protocol import Subject
from rlci.core.results import OK, Interval
from rlci.core.targets import Targets
from rlci.monitor.core import Monitor
from rlci.monitor.history import NEVER

DEFAULT_LOG_EVERY = 256
_MAX_LOGGED_TARGETS = 8
#: Records are at least this factor apart in steps, so their cost stays small in a long run.
_GROWTH = 1.05
#: The log names of the scalar quantities. Each is logged whenever it is available.
_SUBJECTS = {
    "episode_return": Subject.EPISODE_RETURN,
    "success_rate": Subject.SUCCESS_RATE,
    "value": Subject.POLICY_VALUE,
    "overestimate": Subject.OVERESTIMATE,
    "calibration_bias": Subject.CALIBRATION_BIAS,
}
#: What TensorBoard calls them.
_TITLES = {
    "episode_return": "episode return",
    "success_rate": "success rate",
    "value": "value of the start",
    "overestimate": "learner's error at the start",
    "calibration_bias": "learner's error over visited states",
}
_WANDB_AXIS = "rlci/step"

#: Logged numbers by key, such as "rlci/value_low".
Record: TypeAlias = dict[str, float]
#: What users may pass as `logger`: the `SummaryWriter` of PyTorch or of tensorboardX, a Weights &
#: Biases run, or a function of a record and the training step. Naming those classes would import
#: their libraries.
Logger: TypeAlias = Any


class IntervalLog:
    """Turns a monitor's intervals into records, and writes them to a logger.

    Each interval becomes `rlci/<name>_estimate`, `_low`, `_high`, `_ok` and `_learner`; the last is
    the agent's own prediction. The first eight targets, which are the tracked Q-values, are logged
    too. They are named by their number, because the logger of Stable-Baselines3 cuts long keys
    short and then refuses those that collide. TensorBoard also gets the main numbers in words.

    Args:
        every: The fewest training steps between two records, in a run without evaluations. None
            turns all logging off.

    Attributes:
        next_step: The step at which `is_due` will next be true.
        last_step: The step of the latest record.
        first_state: The state whose actions are logged when the targets are a whole table.
    """

    def __init__(self, every: int | None) -> None:
        self._every = None if every is None else check_count("log_every", every, 1)
        self._write: Callable[[Record, int], object] | None = None
        self._boards: Sequence[Any] = ()
        self._own_step: Callable[[], int] | None = None
        self._has_charts = False
        self.next_step, self.last_step = NEVER, 0
        self.first_state: int | None = None

    @property
    def is_on(self) -> bool:
        """Whether records go anywhere."""
        return self._write is not None

    def connect(
        self, logger: Logger, boards: Sequence[object] = (), step: Callable[[], int] | None = None
    ) -> None:
        """Write to `logger` from now on.

        Args:
            logger: What gets the records.
            boards: The TensorBoard writers that it writes to.
            step: Gives the step under which it files a record, if it counts steps for itself.
        """
        write = _as_function(logger)
        if self._every is None:
            return
        boards = [each for each in (logger, *boards) if hasattr(each, "add_custom_scalars")]
        if boards != self._boards:
            self._has_charts = False
        self._write, self._boards, self._own_step = write, boards, step
        if self.next_step == NEVER:
            self.next_step = self._every

    def is_due(self, steps: int) -> bool:
        """Whether to write a record after `steps` steps. If so, the next one is planned."""
        if self._every is None or steps < self.next_step:
            return False
        self.next_step = max(steps + self._every, math.ceil(steps * _GROWTH))
        return True

    def write(self, monitor: Monitor, extra: Record | None = None) -> None:
        """Write the present intervals with the `extra` numbers."""
        if self._write is None:
            return
        intervals = self._intervals(monitor)
        # The estimate is NaN without data, for example if the step budget ran out first.
        known = {name: each for name, each in intervals.items() if not math.isnan(each.estimate)}
        record = dict(extra or {})
        for name, interval in known.items():
            record |= _columns(name, interval)
        if not record:
            return
        # The boards come first, so that a logger which flushes them flushes these numbers too.
        step = self._own_step() if self._own_step else monitor.steps
        for board in self._boards:
            _write_scalars(board, _in_words(known), step)
        self._write(record, monitor.steps)
        self.last_step = monitor.steps
        # TensorBoard keeps only the first layout of charts that a writer is given.
        if not self._has_charts:
            self._has_charts = True
            self._add_charts(monitor, intervals)

    def finish(self) -> None:
        """Write any records that had to wait for the end of training."""
        if isinstance(self._write, _WandbWriter):
            with suppress(Exception):  # the user may have finished the run already
                self._write.finish()

    def _intervals(self, monitor: Monitor) -> dict[str, Interval]:
        """The intervals to log, by name."""
        targets = monitor.targets
        answers = {name: _ask(monitor, targets, subject) for name, subject in _SUBJECTS.items()}
        if targets.is_whole and self.first_state is not None:
            actions = monitor.layout.spaces()[1].size
            entries = self.first_state * actions + np.arange(actions)
            targets = Targets.of_entries(monitor.layout, entries)
        if (result := _ask(monitor, targets, Subject.TARGETS)) is not None:
            logged = result.reshape((-1,))[:_MAX_LOGGED_TARGETS]
            answers |= {str(number): entry for number, entry in enumerate(logged)}
        return {name: answer for name, answer in answers.items() if answer is not None}

    def _add_charts(self, monitor: Monitor, intervals: dict[str, Interval]) -> None:
        """Have TensorBoard's Custom Scalars tab draw each interval as a band.

        The line on the band is the learner's own value where it has one, and else the estimate.
        """
        # A quantity that has no interval yet needs its chart now too.
        lines = {name: "estimate" for name, each in _SUBJECTS.items() if monitor.can_answer(each)}
        for name, interval in intervals.items():
            lines[name] = "estimate" if interval.learner is None else "learner"
        charts = {}
        for name, line in lines.items():
            keys = [f"rlci/{name}_{column}" for column in (line, "low", "high")]
            charts[_TITLES.get(name) or _target_title(intervals[name])] = ["Margin", keys]
        for board in self._boards:
            board.add_custom_scalars({"rlci": charts})


@contextmanager
def noting_failure(monitor: Monitor, work: str) -> Iterator[None]:
    """Catch any error, and report it in a note on all of the monitor's results.

    Use this only where a failure cannot corrupt the statistics. `work` names the task in the note.
    """
    try:
        yield
    except Exception as error:
        start = f"{work} failed during training"
        if not any(note.startswith(start) for note in monitor.notes):
            logging.getLogger("rlci").warning("%s, which goes on. The cause: %r", start, error)
            monitor.notes += (f"{start}: {error}",)


def _ask(monitor: Monitor, targets: Targets, subject: Subject) -> Interval | None:
    """The interval for `subject`, or None if there is none. A user's own read says why not."""
    options = monitor.run.options
    policy = None if subject is Subject.TARGETS else "greedy"
    try:
        return monitor.ask(
            monitor.question(
                targets, options.level, options.anytime, subject=subject, policy=policy
            )
        )
    except (ValueError, ArithmeticError):
        return None


def _columns(name: str, interval: Interval) -> Record:
    columns = {
        "estimate": interval.estimate,
        "low": interval.low,
        "high": interval.high,
        "ok": interval.status == OK,
        "learner": interval.learner,
    }
    return {f"rlci/{name}_{key}": float(x) for key, x in columns.items() if x is not None}


def _target_title(interval: Interval) -> str:
    labels = (interval.labels or {}).items()
    return ", ".join(str(x) if name == "target" else f"{name} {x}" for name, x in labels)


def _in_words(intervals: dict[str, Interval]) -> Record:
    """The numbers for TensorBoard's first screen. It sorts groups by name, so these come first."""
    record = {}
    for name, interval in intervals.items():
        title = _TITLES.get(name)
        tag = f"intervals/{title}" if title else f"per target/{_target_title(interval)}"
        record[tag] = interval.estimate
        record |= {f"{tag}, low": interval.low, f"{tag}, high": interval.high}
    return {tag: float(value) for tag, value in record.items()}


def _as_function(logger: Logger) -> Callable[[Record, int], object]:
    """`logger` as a function of a record and a step. No logging library is imported for this."""
    if hasattr(logger, "add_scalar"):
        return partial(_write_scalars, logger)
    if hasattr(logger, "define_metric"):
        # The module `wandb` itself stands for its present run.
        if (run := getattr(logger, "run", logger)) is None:
            raise ValueError("there is no Weights & Biases run yet; pass logger=wandb.init(...)")
        return _WandbWriter(run)
    if callable(logger):
        return logger
    # Other experiment trackers have a method `log(data, step=)`.
    if hasattr(logger, "log") and not isinstance(logger, logging.Logger):
        return lambda record, step: logger.log(record, step=step)
    raise TypeError(
        "logger must be a TensorBoard writer, a Weights & Biases run, or a function of "
        f"(record, step); got {logger!r:.60}"
    )


def _write_scalars(writer: Logger, record: Record, step: int) -> None:
    for key, value in record.items():
        writer.add_scalar(key, value, step)


class _WandbWriter:
    """Logs to Weights & Biases without disturbing the rows that the loop logs itself.

    A run has one step counter, which every committed row raises, and it drops any row whose `step`
    is below that. The loop may be counting episodes or updates there, however late it begins to. So
    no row is committed during training. A record joins the row that the loop is filling, with the
    training step on an axis of its own; of several in one row, the last is kept. While the loop has
    logged no rows, records wait, and show only in the run's summary.
    """

    def __init__(self, run: Logger) -> None:
        self._run, self._first_step, self._has_axis = run, run.step, False
        self._waiting: list[Record] = []

    def __call__(self, record: Record, step: int) -> None:
        if not self._has_axis:
            self._run.define_metric("rlci/*", step_metric=_WANDB_AXIS)
            self._has_axis = True
        record = record | {_WANDB_AXIS: step}
        if self._has_other_writer:
            self._waiting.clear()
            self._run.log(record, commit=False)
        else:
            self._waiting.append(record)
            self._run.summary.update(record)

    def finish(self) -> None:
        """Give each waiting record a row, if the loop has shown no use for the counter."""
        waiting, self._waiting = self._waiting, []
        is_alone = not self._has_other_writer
        for record in waiting if is_alone else waiting[-1:]:
            self._run.log(record, commit=is_alone)
        self._first_step += len(waiting) if is_alone else 0

    @property
    def _has_other_writer(self) -> bool:
        # One row, such as the initial settings, does not show that the loop logs regularly.
        return self._run.step - self._first_step >= 2
