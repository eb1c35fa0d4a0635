"""Comparing the actions of a table's states."""

import numpy as np

from rlci.core.layout import Layout
from rlci.core.results import OK, Interval
from rlci.core.targets import Targets
from rlci.monitor.statistics import Statistics


def differences(layout: Layout, first: np.ndarray, second: np.ndarray) -> Targets:
    """The entries at the flat positions `first`, each less that at `second`."""
    return Targets(
        layout,
        starts=2 * np.arange(len(first) + 1),
        positions=np.column_stack([first, second]).ravel(),
        weights=np.tile([1.0, -1.0], len(first)),
        names=("difference",) * len(first),
    )


def possibly_best(
    monitor: Statistics, states: np.ndarray, level: float, entries: Interval | None = None
) -> np.ndarray:
    """For each of `states`, which legal actions the leading one does not clearly beat.

    `entries` are the intervals of those states' actions, if they have been read already.
    """
    layout = monitor.layout
    actions = layout.spaces()[1].size
    pairs = np.add.outer(states * actions, np.arange(actions))
    entries = entries or monitor.ask(
        monitor.question(Targets.of_entries(layout, pairs.ravel()), level)
    )
    estimate = entries.estimate.reshape(pairs.shape)
    known = ~np.isnan(estimate)
    leaders = pairs[:, :1] + np.where(known, estimate, -np.inf).argmax(axis=1, keepdims=True)
    rivals = known & (pairs != leaders)
    possible = np.ones(pairs.shape, bool)
    if entries.legal is not None:
        possible &= entries.legal.reshape(pairs.shape)
    if rivals.any():
        two_sided = max(1 - 2 * (1 - level) / (actions - 1), 1e-9)
        wanted = differences(layout, np.broadcast_to(leaders, pairs.shape)[rivals], pairs[rivals])
        lead = monitor.ask(monitor.question(wanted, two_sided))
        possible[rivals] = (lead.status != OK) | (lead.low <= 0)
    return possible
