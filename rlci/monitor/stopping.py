"""Training until the intervals are narrow enough."""

import math
from dataclasses import replace

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.arguments import check_level, check_positive
from rlci.core.options import Options
from rlci.core.results import OK, UNVERIFIED, UNVISITED, Interval
from rlci.core.targets import Targets
from rlci.methods.path.evidence import PathEvidence
from rlci.methods.tabular.intervals import PLUGIN
from rlci.monitor.statistics import Statistics

_FIRST_LOOK = 256
_MIN_GROWTH, _MAX_GROWTH = 1.1, 2.0
#: A path interval must stay narrow while the run grows by this factor.
PATH_PATIENCE = 3.0


def steps_needed(result: Interval, targets: Targets, steps: int, half_width: float) -> float:
    """The further steps after which the widest interval that counts should have `half_width`."""
    half_width = check_positive("half_width", half_width)
    counted = _counted(result, targets)
    widest = np.max(np.asarray(result.half_width)[counted], initial=0.0)
    if not counted.any() or widest == math.inf:
        return math.inf
    return max(0, math.ceil(steps * (widest / half_width) ** 2) - steps)


def _counted(result: Interval, targets: Targets) -> np.ndarray:
    """Which entries must be narrow: a whole table always has some that cannot be reached."""
    return np.asarray((np.asarray(result.status) != UNVISITED) | (not targets.is_whole))


class StopRule(Stateful, kind="stop_rule"):
    """Stops once every target is trusted and no wider than `half_width`.

    Stopping on a consistent width keeps the level (Chow and Robbins), which settles the plug-in
    method. A path method's width stays random, and a narrow one is often just a lucky one, so it
    must stay narrow for a while. Looks grow geometrically, which keeps their cost small.
    """

    _saved = ("half_width", "level", "next_check", "narrow_since", "reached")

    def __init__(self, half_width: float, level: float) -> None:
        self.half_width = check_positive("until_half_width", half_width)
        self.level = check_level(level)
        self.next_check = _FIRST_LOOK
        self.narrow_since: int | None = None
        self.reached = False

    @classmethod
    def of(cls, options: Options) -> "StopRule | None":
        """The rule that `options` ask for, if any."""
        half_width = options.until_half_width
        return None if half_width is None else cls(half_width, options.level)

    def should_stop(self, monitor: Statistics) -> bool:
        """Say whether the intervals of `monitor` are narrow enough, and plan the next look."""
        targets, steps = monitor.targets, monitor.steps
        self.next_check = 2 * steps  # stands if there is nothing to read
        if monitor.failure:
            return False
        result = monitor.ask(monitor.question(targets, self.level))
        needed = steps_needed(result, targets, steps, self.half_width)
        narrow = needed == 0
        self.narrow_since = (self.narrow_since or steps) if narrow else None
        trusted = self._trusted(result, monitor)
        patience = PATH_PATIENCE if monitor.find(PathEvidence) else 1
        lasted = self.narrow_since is not None and steps >= patience * self.narrow_since
        self.reached = bool(lasted and trusted[_counted(result, targets)].all())
        growth = min(max(1 + needed / steps / 2, _MIN_GROWTH), _MAX_GROWTH)
        self.next_check = math.ceil(steps * growth)
        return self.reached

    look = should_stop  # TEMPORARY
    next_look = property(  # TEMPORARY
        lambda self: self.next_check, lambda self, steps: setattr(self, "next_check", steps)
    )

    def _trusted(self, result: Interval, monitor: Statistics) -> np.ndarray:
        status = np.asarray(result.status)
        if not monitor.find(PathEvidence):
            return status == OK
        # An unverified path can never become ok.
        settled = np.isin(status, (OK, UNVERIFIED))
        if monitor.run.problem is None or not settled.any():
            return settled
        # Over many looks a biased path passes the usual check by luck, so this one is stricter.
        check = monitor.ask(replace(monitor.question(monitor.targets, self.level), method=PLUGIN))
        return (
            settled & (check.status == OK) & (result.low <= check.low) & (check.high <= result.high)
        )
