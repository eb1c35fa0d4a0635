"""Pooling runs, of which some may be in files."""

import os
from collections.abc import Iterable
from typing import Any

from rlci.core.atomic import FilePath
from rlci.loading import load
from rlci.logs.tables import LogError
from rlci.monitor.core import Monitor
from rlci.monitor.pooling import merged
from rlci.monitor.readout import Readout


def merge(runs: Iterable[Readout | FilePath]) -> Monitor:
    """The transitions of several runs together, as if one pass had seen them all.

    The runs are left as they are. The result has plug-in intervals whatever their methods were,
    and no learner, so its greedy policy is the best one in the data.

    Args:
        runs: Callbacks, wrappers, results of `analyze` or `merge`, or the paths of saved ones.
            Logs may each have labels of their own; other runs must have the same spaces.

    Raises:
        ValueError: The runs differ in a setting such as gamma, or share some of their data.

    Example:
        >>> import gymnasium as gym, rlci
        >>> callbacks = [rlci.CICallback(), rlci.CICallback()]
        >>> for seed, callback in enumerate(callbacks):
        ...     _ = rlci.agents.TabularQ(gym.make("FrozenLake-v1"), seed=seed).learn(1000, callback)
        >>> merge(callbacks).interval().n
        2000
    """
    if isinstance(runs, str | os.PathLike) or not isinstance(runs, Iterable):
        raise TypeError("merge takes a list of runs, such as merge([first, second])")
    monitors, names = [], []
    for number, run in enumerate(runs, 1):
        is_path = isinstance(run, str | os.PathLike)
        names.append(str(run) if is_path else f"run {number}")
        monitors.append(monitor_of(load(run) if is_path else run, names[-1]))  # type: ignore[arg-type]
    return merged(monitors, names)


def monitor_of(run: Any, name: str) -> Monitor:
    """The monitor of a run, of the wrapper inside it, or of the one saved with an agent."""
    while not hasattr(run, "interval") and hasattr(run, "unwrapped") and hasattr(run, "env"):
        run = run.env
    if not isinstance(monitor := getattr(readable(run, name), "monitor", None), Monitor):
        raise LogError(f"{name} has no transitions to pool; only those add up over runs")
    return monitor


def readable(saved: Any, name: str) -> Any:
    """The one object with intervals among what was `saved`."""
    parts = list(saved.values()) if isinstance(saved, dict) else saved
    found = [
        part
        for part in (parts if isinstance(parts, list | tuple) else [parts])
        if hasattr(part, "interval")
    ]
    if len(found) != 1:
        raise LogError(
            f"{name} holds {len(found)} objects with intervals, not one; give a callback, wrapper, "
            "tracker or estimator, or open a saved file with rlci.load"
        )
    try:
        getattr(found[0], "monitor", None)
    except RuntimeError as error:
        raise LogError(f"{name} was taken before it had any data ({error})") from None
    return found[0]
