"""What a pickle holds of a wrapper, apart from its constructor's arguments."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rlci.core.stateful import Stateful
from rlci.methods.tabular.exploration import Explorer
from rlci.monitor.core import Monitor
from rlci.monitor.stopping import StopRule

NO_STATE = -1


@dataclass(eq=False)
class WrapperProgress(Stateful, kind="wrapper_progress"):
    """A wrapper's statistics, and where each of its environments is in its episode.

    Attributes:
        monitor: The statistics of every step so far, or None if they have not been set up yet.
        states: For each environment, the number of the state to act in, or `NO_STATE`.
        elapsed: For each environment, the steps of its present episode, or `UNKNOWN`.
        ended: For each environment, whether its last step ended an episode.
        visited: The state-action pairs of the last step, which the learner may since have updated.
        waiting: The observation and info of a reset that came before the statistics were set up.
        labels: With `state=` and no array of values, the states in the order of their numbers.
        masks: The latest action mask of each state that had one.
        explorer: What `suggest_action` has learned, if it was ever called.
        error: The first thing that went wrong, which the next read raises.
        samples: How many times the values of a large table have been sampled.
        stop_rule: The state of the checks of `until_half_width`, in a run without an `eval_env`.
        schedule: With an `eval_env`, the schedule's counts and recent episodes.
    """

    monitor: Monitor | None
    states: np.ndarray
    elapsed: np.ndarray
    ended: np.ndarray
    visited: tuple[int, ...] = ()
    waiting: tuple[Any, Any] | None = None
    labels: list[Hashable] | None = None
    masks: dict[int, np.ndarray] = field(default_factory=dict)
    explorer: Explorer | None = None
    error: str | None = None
    samples: int = 0
    stop_rule: StopRule | None = None
    schedule: dict[str, Any] | None = None
