"""The monitor: every callback, wrapper, log reader and estimator feeds one and reads from it."""

import dataclasses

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
from rlci.methods.path.reading import PathEstimate
from rlci.methods.path.tracker import Tracker
from rlci.methods.tabular.counts import TransitionCounts
from rlci.methods.tabular.evidence import ModelEvidence
from rlci.monitor.episodes import EpisodeReadout
from rlci.monitor.history import History
from rlci.monitor.readout import Readout
from rlci.monitor.statistics import Statistics, first_of, gather_options


def _run_attribute(name: str) -> property:
    """The field `name` of the monitor's `Run`, as an attribute that can also be assigned."""

    def change(monitor: Statistics, value: object) -> None:
        changes: Fields = {name: value}
        monitor.describe(dataclasses.replace(monitor.run, **changes))

    return property(lambda monitor: getattr(monitor.run, name), change)


class Monitor(EpisodeReadout, Readout, Statistics, kind="monitor"):
    """The statistics of a run, with the methods that read results from them.

    `rlci.analyze` returns one for a log of transitions, and `rlci.load` for a saved wrapper or
    `SB3Callback`. Read it as you would a callback. Callbacks and wrappers build theirs with
    `Monitor.of`; the constructor is for feeding one by hand.

    Args:
        layout: The shape of the values.
        targets, method, warmup, history: As for `CICallback`.
        problem: What the transitions estimate, or None if there will be no transitions.
        bootstrap: The tracker for method "bootstrap", if the caller can rerun the updates.

    Raises:
        ValueError: If an argument is invalid, or the method does not suit the data.
    """

    notes, grid = _run_attribute("notes"), _run_attribute("grid")
    settings = _run_attribute("settings")
    # These two keep the names that they were released with.
    probes, data_doubt = _run_attribute("inputs"), _run_attribute("data_warning")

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
        discounting = (problem.gamma, problem.temperature) if problem else (None, 0.0)
        run = Run(parsed, options, *discounting)
        self._open(run, [PathEvidence(run, bootstrap)] if bootstrap else [])

    @classmethod
    def of(cls, run: Run, *given: Evidence) -> "Monitor":
        """The monitor of `run`. Evidence that only the caller can build is `given` here."""
        monitor = cls.__new__(cls)
        monitor._open(run, given)
        return monitor

    @property
    def monitor(self) -> "Monitor":
        """This object."""
        return self

    @property
    def problem(self) -> Problem | None:
        """What the transitions estimate, or None if the run has none."""
        return self.run.problem

    @property
    def counts(self) -> TransitionCounts | None:
        """The counts of the transitions, or None if the run has none."""
        model = first_of(ModelEvidence, self.evidence)
        return model.counts if model else None

    @property
    def tracker(self) -> Tracker | Bootstrap | None:
        """The tracker of the targets' path, for a path method."""
        return self._path_evidence.tracker if self._path_evidence else None

    @property
    def path(self) -> TargetPath | None:
        """What turns the values' path into chunks for `add`, for a path method."""
        return self._path_evidence.path if self._path_evidence else None

    @property
    def path_doubt(self) -> str | None:
        """Why the convergence theory does not cover the path, if it does not."""
        evidence = self._path_evidence
        return evidence.caveat.warning if evidence else self.run.path_warning

    @path_doubt.setter
    def path_doubt(self, reason: str | None) -> None:
        if self._path_evidence:
            self.add(dataclasses.replace(self._path_evidence.caveat, warning=reason))

    @property
    def _path_evidence(self) -> PathEvidence | None:
        return first_of(PathEvidence, [self.primary])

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
        return self.ask(self.question(targets, level, simultaneous=simultaneous))

    def read_history(self, targets: Targets, level: float) -> History:
        """The intervals for parsed targets at each snapshot, and now."""
        return self.ask_history(self.question(targets, level))

    def read_path(self) -> PathEstimate | None:
        """The estimates from the targets' path, for a path method."""
        return self._path_evidence.view().reading if self._path_evidence else None
