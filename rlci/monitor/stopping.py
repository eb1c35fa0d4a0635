"""Training until the intervals are narrow enough."""

import math

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.arguments import check_level, check_positive
from rlci.core.options import Options
from rlci.core.results import OK, UNVERIFIED, UNVISITED, Interval
from rlci.core.targets import Targets
from rlci.monitor.statistics import Statistics

_FIRST_CHECK = 256
#: Between two checks the run grows by a factor in this range, so that checking costs little.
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
    """Which entries must be narrow. Of a whole table, the unvisited ones may be unreachable."""
    return np.asarray((np.asarray(result.status) != UNVISITED) | (not targets.is_whole))


class StopRule(Stateful, kind="stop_rule"):
    """Stops once every target is trusted and no wider than `half_width`.

    Stopping when a consistently estimated width is small enough keeps the confidence level (Chow
    and Robbins), and the plug-in method's width is one. A path method's width stays random, so a
    narrow interval is often just a lucky one: it must stay narrow while the run grows.

    Attributes:
        next_check: The step from which `should_stop` is due again.
        narrow_since: The step since which the intervals have been narrow enough, or None.
        reached: Whether the last check said to stop.
    """

    _saved = ("half_width", "level", "next_check", "narrow_since", "reached")

    def __init__(self, half_width: float, level: float) -> None:
        self.half_width = check_positive("until_half_width", half_width)
        self.level = check_level(level)
        self.next_check = _FIRST_CHECK
        self.narrow_since: int | None = None
        self.reached = False

    @classmethod
    def of(cls, options: Options) -> "StopRule | None":
        """The rule that `options` ask for, if any."""
        half_width = options.until_half_width
        return None if half_width is None else cls(half_width, options.level)

    def should_stop(self, monitor: Statistics) -> bool:
        """Say whether the intervals of `monitor` are narrow enough, and set `next_check`."""
        targets, steps = monitor.targets, monitor.steps
        self.next_check = 2 * steps
        if monitor.failure:
            return False
        result = monitor.ask(monitor.question(targets, self.level))
        needed = steps_needed(result, targets, steps, self.half_width)
        narrow = needed == 0
        self.narrow_since = (self.narrow_since or steps) if narrow else None
        trusted = self._trusted(result, monitor)
        patience = PATH_PATIENCE if monitor.primary.has_random_width else 1
        lasted = self.narrow_since is not None and steps >= patience * self.narrow_since
        self.reached = bool(lasted and trusted[_counted(result, targets)].all())
        growth = min(max(1 + needed / steps / 2, _MIN_GROWTH), _MAX_GROWTH)
        self.next_check = math.ceil(steps * growth)
        return self.reached

    def _trusted(self, result: Interval, monitor: Statistics) -> np.ndarray:
        """Which entries of `result` have a status that allows stopping."""
        status = np.asarray(result.status)
        if not monitor.primary.has_random_width:
            return status == OK
        # More steps never make an unverified path ok, so waiting for that would never end.
        settled = np.isin(status, (OK, UNVERIFIED))
        others = [e.method for e in monitor.evidence if e.method and not e.has_random_width]
        if not others or not settled.any():
            return settled
        # Checked many times, a biased path would at some point pass the usual comparison with the
        # transitions by luck. So it must contain their whole interval, at the same level.
        other = monitor.ask(monitor.question(level=self.level, method=others[0]))
        contains = (result.low <= other.low) & (other.high <= result.high)
        return settled & (other.status == OK) & contains
