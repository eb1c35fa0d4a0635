"""The intervals of one replication of the paper's experiments. The paper checks no status."""

import numpy as np

from rlci.core.quantiles import normal_quantile
from rlci.methods.path.bootstrap import Bootstrap
from rlci.methods.path.evidence import PathEvidence
from rlci.methods.path.normalizers import BOOTSTRAP
from rlci.methods.tabular.intervals import PLUGIN, PlugIn
from rlci.monitor.core import Monitor
from rlci.studies.panel import PATH_METHODS, Panel

LEVEL = 0.95
#: Steps after the warm-up. The paper gives only their number and both ends.
CHECKPOINTS = (5_000, 10_000, 20_000, 30_000, 40_000, 60_000, 80_000, 100_000)
#: The bootstrap runs 1 + REPLICATES recursions, so it gets this share of the observations.
REPLICATES = BUDGET_DIVISOR = 10
BOOTSTRAP_STOPS = tuple(steps // BUDGET_DIVISOR for steps in CHECKPOINTS)
METHODS = (*PATH_METHODS, BOOTSTRAP, PLUGIN)


class Scores:
    """`bounds` holds the estimate, low and high of each of `METHODS` at each checkpoint, or NaN."""

    def __init__(self) -> None:
        self.bounds = np.full((len(METHODS), len(CHECKPOINTS), 3), np.nan)
        self._panel = Panel(LEVEL)

    def follow(self, monitor: Monitor) -> None:
        """Take the path of `monitor` from here on, which is the end of the warm-up."""
        path = monitor.primary
        assert isinstance(path, PathEvidence)
        path.followers.append(self._panel)

    def add_checkpoint(self, monitor: Monitor, number: int) -> None:
        """Read the path methods, and the plug-in method where there are transitions."""
        self.bounds[: len(PATH_METHODS), number] = self._panel.bounds()
        if monitor.counts is not None and monitor.problem is not None:
            result = PlugIn(monitor.counts, monitor.problem).interval(monitor.targets.matrix, LEVEL)
            bounds = result.estimate[0], result.low[0], result.high[0]
            self.bounds[METHODS.index(PLUGIN), number] = bounds

    def add_bootstrap(self, monitor: Monitor, number: int) -> None:
        """The paper takes the normal quantile, where rlci's own bootstrap takes Student's."""
        bootstrap = monitor.tracker
        assert isinstance(bootstrap, Bootstrap)
        mean, scale, _ = bootstrap.spread()
        reach = normal_quantile(LEVEL) * scale * np.array([0, -1, 1])
        self.bounds[METHODS.index(BOOTSTRAP), number] = mean + reach
