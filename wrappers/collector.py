"""How the wrappers and the callbacks take training's steps, hold an error, and are read."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, TypeVar

from rlci.core.atomic import FilePath
from rlci.core.protocol import Subject
from rlci.evaluation.result import RolloutReadout
from rlci.monitor.core import Monitor
from rlci.monitor.history import History
from rlci.monitor.readout import Readout

_Class = TypeVar("_Class", bound=type)


class Collector(ABC):
    """Turns the steps of someone's training into statistics.

    A `Recorder` counts the steps themselves, and an `EvaluationSchedule` spends a budget that they
    earn. An error must not end the training, so all work on a step goes through `take`.

    Attributes:
        error: What went wrong first, in the words that reads will raise.
        refuses_first_step: Whether an error in the first step is raised at once. A wrapper has no
            earlier moment at which it can try the user's functions.
    """

    refuses_first_step: ClassVar[bool] = False
    error: str | None = None
    _cause: Exception | None = None
    #: What the user can still have of the statistics once an error is held.
    _after_error: ClassVar[str]

    @property
    @abstractmethod
    def steps(self) -> int:
        """The training steps so far."""

    @property
    @abstractmethod
    def reached(self) -> bool:
        """Whether the intervals were as narrow as `until_half_width` when last checked."""

    @abstractmethod
    def statistics(self) -> Monitor | None:
        """The statistics so far, even if an error is held; None while there are none."""

    @abstractmethod
    def end_training(self) -> None:
        """Make the final evaluation or write the final record, unless that has been done."""

    @abstractmethod
    def _message(self, error: Exception) -> str:
        """What a read should say about `error`."""

    def take(self, work: Callable[..., object], *arguments: object) -> None:
        """Do `work` on a step. An error in it is held for the next read."""
        try:
            work(*arguments)
        except Exception as error:
            if self.refuses_first_step and not self.steps:
                raise
            self.hold(error)

    def hold(self, error: Exception) -> None:
        """Keep `error` for the next read, unless an earlier one is kept."""
        if self.error is None:
            self.error, self._cause = self._message(error), error

    def raise_held(self) -> None:
        """Raise the error that was held, if there is one."""
        if self.error is not None:
            rest = f". {self._after_error}" if self.statistics() else ""
            raise ValueError(self.error + rest) from self._cause


class TrainingReadout(RolloutReadout, Readout):
    """The results of a wrapper or a callback, which its `Collector` gathers."""

    _derived: ClassVar[tuple[str, ...]] = ("_collector",)
    _collector: Collector | None = None

    @property
    def monitor(self) -> Monitor:
        """The statistics so far. With an `eval_env` they are those of the latest evaluation.

        Raises:
            ValueError: If something went wrong during training; the message names the cause.
            RuntimeError: If a callback has nothing to read yet.
        """
        monitor = self._statistics()
        if self._collector:
            self._collector.raise_held()
        return monitor or self._without_statistics()

    @property
    def reached(self) -> bool:
        """Whether the intervals are as narrow as `until_half_width`, so that training may stop."""
        return self._collector is not None and self._collector.reached

    def save(self, path: FilePath) -> None:
        """Write the statistics to `path`; pass `resume=rlci.load(path)` to go on from them.

        What was gathered is saved even if something went wrong later in training.

        Raises:
            OSError: If the file cannot be written.
            RuntimeError: If a callback has nothing to save yet.
        """
        (self._statistics() or self.monitor).save(path)

    def _statistics(self) -> Monitor | None:
        """The statistics so far, even if an error is held."""
        return self._collector.statistics() if self._collector else None

    def _without_statistics(self) -> Monitor:
        """What a read gets before there are any statistics, or the reason why it gets nothing."""
        raise NotImplementedError

    def _history_of(
        self, subject: Subject, level: float, anytime: bool, when: str = "end"
    ) -> History:
        # An error says nothing against the evaluations that were finished before it.
        return (self._statistics() or self.monitor)._history_of(subject, level, anytime, when)


def without_annotations(cls: _Class) -> _Class:
    """Have `help` show the constructor without its types, which would fill the first screen."""
    constructor = inspect.getattr_static(cls, "__init__")
    parameters = inspect.signature(constructor).parameters.values()
    constructor.__signature__ = inspect.Signature(
        [each.replace(annotation=each.empty) for each in parameters]
    )
    return cls
