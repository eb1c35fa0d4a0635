"""What `SB3Callback` hands a model's training to."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from rlci.core.options import Options
from rlci.monitor.core import Monitor
from rlci.monitor.stopping import StopRule
from rlci.wrappers.recorder import Recorder
from rlci.wrappers.sb3.logging import IntervalLog
from rlci.wrappers.sb3.network import Network

#: The variables of a model's `collect_rollouts`, as a callback gets them.
Locals = dict[str, Any]


class Request(NamedTuple):
    """What the user asked of the callback; `probes` is None unless it was given."""

    targets: Any  # a `TargetList`, or `RolloutTargets` with an `eval_env`
    options: Options
    probes: int | None
    log: IntervalLog
    resume: Monitor | None


class Watcher(ABC):
    """Gathers one kind of evidence from a model's training. The callback holds what hooks raise."""

    def __init__(self, network: Network, request: Request) -> None:
        self._network, self._request = network, request
        self._error: Exception | None = None

    @property
    @abstractmethod
    def reached(self) -> bool:
        """Whether `until_half_width` was reached."""

    @abstractmethod
    def report(self) -> Monitor | None:
        """The statistics so far, whatever went wrong; None while there are none."""

    def on_start(self) -> None:
        """Prepare for a call of `learn`."""
        self._network.follow_env()

    @abstractmethod
    def on_step(self, step: Locals) -> bool:
        """Take one step of all environments, and say whether training may go on."""

    @abstractmethod
    def on_weights(self) -> None:
        """Take the network's new weights."""

    @abstractmethod
    def on_end(self) -> None:
        """Finish a call of `learn`."""

    def hold(self, error: Exception) -> None:
        """Keep the first `error` for the next read."""
        self._error = self._error or error

    def raise_held(self) -> None:
        """Raise what went wrong during training, if anything did."""
        if error := self._error:
            raise ValueError(f"the callback failed during training: {error!r}") from error


class RecordingWatcher(Watcher):
    """A watcher of the training steps themselves, which logs and stops on a schedule of steps."""

    def __init__(self, network: Network, request: Request) -> None:
        super().__init__(network, request)
        self._recorder: Recorder | None = None
        self._stop = StopRule.of(request.options)
        self._first_state: int | None = None
        self._is_training = False

    @property
    def reached(self) -> bool:
        """Whether `until_half_width` was reached."""
        return self._stop is not None and self._stop.reached

    def report(self) -> Monitor | None:
        """The statistics, with the network's present values until training ends."""
        if self._recorder is None:
            return None
        monitor = self._recorder.report(with_learner=False)
        if self._is_training:
            try:
                self._read_learner(monitor)
            except Exception as error:
                self.hold(error)
        return monitor

    def on_start(self) -> None:
        """Prepare for a call of `learn`."""
        super().on_start()
        self._is_training = True

    def on_step(self, step: Locals) -> bool:
        """Record the step, and log or look if that is due."""
        self._take(step)
        if (recorder := self._recorder) is None:
            return True
        steps, log = recorder.steps, self._request.log
        if steps >= log.next_step:
            with noting_failure(recorder.monitor, "Logging"):
                log.record(recorder.report(), self._network.model.logger, self._first_state)
        if self._stop is not None and steps >= self._stop.next_look:
            with noting_failure(recorder.monitor, "A look for until_half_width"):
                self.report()
                return not self._stop.look(recorder.monitor)
        return True

    def on_end(self) -> None:
        """Read the final weights, and log them: the logger writes nothing at the end by itself."""
        monitor, model, self._is_training = self.report(), self._network.model, False
        if monitor is not None:
            with noting_failure(monitor, "Logging"):
                if self._request.log.record(monitor, model.logger, self._first_state):
                    model.logger.dump(model.num_timesteps)

    def hold(self, error: Exception) -> None:
        """Keep the first `error` for the next read, and distrust the statistics."""
        if self._recorder:
            self._recorder.hold(error)
        else:
            super().hold(error)

    def raise_held(self) -> None:
        """Raise what went wrong during training, if anything did."""
        super().raise_held()
        if self._recorder:
            self._recorder.read(with_learner=False)

    @abstractmethod
    def _take(self, step: Locals) -> None:
        """Record and count one step of all environments."""

    @abstractmethod
    def _read_learner(self, monitor: Monitor) -> None:
        """Give `monitor` all the network's values that a read may need."""


def actions_taken(step: Locals) -> np.ndarray:
    """The actions that the environments got."""
    return step["clipped_actions" if "clipped_actions" in step else "actions"]


@contextmanager
def noting_failure(monitor: Monitor, work: str) -> Iterator[None]:
    """For `work` whose failure leaves the statistics sound: it becomes a note on each result."""
    try:
        yield
    except Exception as error:
        run, start = monitor.run, f"{work} failed during training"
        if not any(note.startswith(start) for note in run.notes):
            monitor.describe(dataclasses.replace(run, notes=(*run.notes, f"{start}: {error}")))
