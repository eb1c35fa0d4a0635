"""Pictures of intervals. Each `plot_` function takes or makes matplotlib axes, and returns them."""

from rlci.plots.critic import plot_calibration, plot_episode, plot_return_map
from rlci.plots.intervals import plot_actions, plot_history, plot_intervals
from rlci.plots.maps import plot_grid, plot_policy
from rlci.plots.overview import overview

__all__ = [
    "overview",
    "plot_actions",
    "plot_calibration",
    "plot_episode",
    "plot_grid",
    "plot_history",
    "plot_intervals",
    "plot_policy",
    "plot_return_map",
]
