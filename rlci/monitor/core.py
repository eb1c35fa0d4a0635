"""The monitor, which every callback, wrapper and estimator is an adapter over."""

from rlci.monitor.readout import Readout
from rlci.monitor.statistics import Statistics


class Monitor(Readout, Statistics, kind="monitor"):
    """The `Statistics` of a run, with the questions that users ask of them (`Readout`).

    It is what `rlci.analyze` gives for transitions, and what a wrapper or an `SB3Callback` saves.
    """

    @property
    def monitor(self) -> "Monitor":
        """This object."""
        return self
