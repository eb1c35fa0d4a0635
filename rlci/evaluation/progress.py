"""Showing that a long evaluation is under way."""

import sys
import time
from collections.abc import Callable
from typing import TypeAlias

#: Is told the finished and the planned number of episodes. The plan grows as results come in.
Progress: TypeAlias = Callable[[int, int], object]

_SECONDS_BETWEEN_LINES = 10.0


class ProgressLines:
    """Prints how far an evaluation has come, once it has taken long enough to look like a hang.

    It prints plain lines to standard error, which break neither a progress bar nor a log file.

    Args:
        activity: What the lines call the evaluation.
    """

    def __init__(self, activity: str = "evaluating") -> None:
        self._activity = activity
        self._started = self._last_line = time.monotonic()

    def __call__(self, finished: int, planned: int) -> None:
        """Take the finished and the planned number of episodes."""
        now = time.monotonic()
        if now - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = now
            print(
                f"rlci: {self._activity}: {finished:,} of {planned:,} episodes after "
                f"{now - self._started:.0f} s",
                file=sys.stderr,
            )
