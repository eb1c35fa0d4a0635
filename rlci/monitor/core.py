"""The monitor, which every callback, wrapper and estimator is an adapter over."""

import dataclasses
from typing import Any

import numpy as np

from rlci.core.archive import Fields
from rlci.core.data import Transitions
from rlci.core.layout import Layout
from rlci.core.options import DEFAULT_POINTS, Problem
from rlci.core.protocol import Evidence
from rlci.core.results import Interval
from rlci.core.run import Run
from rlci.core.targets import Targets
from rlci.core.types import TargetList
from rlci.methods.path.bootstrap import Bootstrap
from rlci.methods.path.chunks import Chunk
from rlci.methods.path.evidence import PathEvidence, TargetPath
from rlci.methods.path.reading import Reading
from rlci.methods.path.tracker import Tracker
from rlci.methods.tabular.counts import TransitionCounts
from rlci.methods.tabular.evidence import ModelEvidence
from rlci.monitor.history import History
from rlci.monitor.readout import Readout
from rlci.monitor.statistics import Statistics, gather_options


def _of_run(name: str) -> Any:
    """A field of the run's description, as an attribute of the monitor."""

    def change(monitor: Statistics, value: object) -> None:
        changes: Fields = {name: value}
        monitor.describe(dataclasses.replace(monitor.run, **changes))

    return property(lambda monitor: getattr(monitor.run, name), change)


class Monitor(Readout, Statistics, kind="monitor"):
    """The `Statistics` of a run, with the questions that users ask of them (`Readout`).

    It is what `rlci.analyze` gives for transitions, and what a wrapper or an `SB3Callback` saves.
    Adapters make one with `Monitor.of`; the constructor is a short way for feeding one by hand.

    Args:
        layout: The shape of the values.
        targets, method, warmup, history: As for `CICallback`.
        problem: What the transitions estimate; None if they are not in view.
        bootstrap: The path's tracker for method "bootstrap", if the owner can rerun its updates.
    """

    notes, data_doubt, grid = _of_run("notes"), _of_run("data_doubt"), _of_run("grid")
    probes, settings = _of_run("probes"), _of_run("settings")

    def __init__(
        self,
        layout: Layout,
        targets: TargetList | Targets = None,
        method: str = "auto",
        warmup: int | str = "auto",
        *,
        problem: Problem | None = None,
        history: int = DEFAULT_POINTS,
        bootstrap: Bootstrap | None = None,
    ) -> None:
        options = gather_options(locals() | (vars(problem) if problem else {}))
        parsed = targets if isinstance(targets, Targets) else Targets.parse(targets, layout)
        meaning = (problem.gamma, problem.temperature) if problem else (None, 0.0)
        run = Run(parsed, options, *meaning)
        self._open(run, [PathEvidence(run, bootstrap)] if bootstrap else [])

    @classmethod
    def of(cls, run: Run, *given: Evidence) -> "Monitor":
        """The monitor of `run`. Evidence that only the adapter can build is `given`, and leads."""
        monitor = cls.__new__(cls)
        monitor._open(run, given)
        return monitor

    @property
    def monitor(self) -> "Monitor":
        """This object."""
        return self

    @property
    def problem(self) -> Problem | None:
        """What the transitions estimate, if they are in view."""
        return self.run.problem

    @property
    def counts(self) -> TransitionCounts | None:
        """The transitions, if they are in view."""
        model = self.find(ModelEvidence)
        return model.counts if model else None

    @property
    def tracker(self) -> Tracker | Bootstrap | None:
        """The tracker of the targets' path, for a path method."""
        evidence = self.find(PathEvidence)
        return evidence.tracker if evidence else None

    @property
    def path(self) -> TargetPath | None:
        """What turns the values' path into chunks for `add`, for a path method."""
        evidence = self.find(PathEvidence)
        return evidence.path if evidence else None

    @property
    def path_doubt(self) -> str | None:
        """Why the path is outside the theory, if it is."""
        evidence = self.find(PathEvidence)
        return evidence.caveat.doubt if evidence else self.run.path_doubt

    @path_doubt.setter
    def path_doubt(self, doubt: str | None) -> None:
        if evidence := self.find(PathEvidence):
            self.add(dataclasses.replace(evidence.caveat, doubt=doubt))

    @property
    def can_compare(self) -> bool:
        """Whether any two actions of a table can be compared after the fact."""
        is_linear = isinstance(self.tracker, Bootstrap) or self.method.startswith("P")
        return self.layout.is_table and (
            self.tracker is None or (is_linear and self.targets.is_whole)
        )

    def add_transitions(
        self, pairs: np.ndarray, next_states: np.ndarray, rewards: np.ndarray
    ) -> None:
        """`add` transitions whose order is not known."""
        self.add(Transitions(pairs, next_states, rewards))

    def add_path(self, chunk: Chunk) -> None:
        """`add` a chunk that `path` made."""
        self.add(chunk)

    def read(self, targets: Targets, level: float, simultaneous: bool = False) -> Interval:
        """The present intervals for parsed targets."""
        question = self.question(targets, level)
        return self.ask(dataclasses.replace(question, simultaneous=simultaneous))

    def read_history(self, targets: Targets, level: float) -> History:
        """The intervals for parsed targets at each snapshot, and now."""
        return self.ask_history(self.question(targets, level))

    def read_path(self) -> Reading | None:
        """The targets' path reading, for a path method."""
        evidence = self.find(PathEvidence)
        return evidence.view().reading if evidence else None
