"""Writing intervals to a Stable-Baselines3 logger."""

import math
from dataclasses import replace

import numpy as np
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from rlci.core.arguments import check_count
from rlci.core.protocol import Subject
from rlci.core.results import OK, Interval
from rlci.core.targets import Targets
from rlci.monitor.core import Monitor
from rlci.monitor.history import NEVER

MAX_LOGGED = 8
_GROWTH = 1.05


class IntervalLog:
    """Records `rlci/<i>_estimate`, `_low`, `_high`, `_ok` and `_learner` for the first few targets.

    Of a whole table it logs the actions of the run's first state. Targets go by number, because
    the logger cuts long keys short and then refuses those that collide. Records thin out as the
    run grows, which keeps their cost small.
    """

    def __init__(self, every: int | None) -> None:
        self._every = None if every is None else check_count("log_every", every, 1)
        self.next_step = self._every or NEVER
        self._banded: dict[str, None] = {}
        self._charted: Logger | None = None

    def record(self, monitor: Monitor, logger: Logger, first_state: int | None = None) -> bool:
        """Record the present intervals, and say whether there were any."""
        if self._every is None:
            return False
        self.next_step = max(monitor.steps + self._every, math.ceil(monitor.steps * _GROWTH))
        targets = monitor.targets
        if targets.is_whole and first_state is not None:
            actions = monitor.layout.spaces()[1].size
            targets = Targets.of_entries(monitor.layout, first_state * actions + np.arange(actions))
        result = _ask(monitor, targets, Subject.TARGETS)
        if result is None:
            return False
        entries = result.reshape((-1,))[:MAX_LOGGED]
        self._write(logger, {str(number): entry for number, entry in enumerate(entries)})
        return True

    def record_look(self, monitor: Monitor, spent: int, logger: Logger) -> bool:
        """Record a look by rollouts, which have `spent` environment steps in all."""
        if self._every is None:
            return False
        subjects = {"value": Subject.START, "overestimate": Subject.OVERESTIMATE}
        answers = {name: _ask(monitor, monitor.targets, each) for name, each in subjects.items()}
        self._write(logger, {name: answer for name, answer in answers.items() if answer})
        logger.record("rlci/rollout_steps", spent)
        return self.record(monitor, logger)

    def _write(self, logger: Logger, entries: dict[str, Interval]) -> None:
        for name, entry in entries.items():
            values = {"estimate": entry.estimate, "low": entry.low, "high": entry.high}
            values |= {"ok": entry.status == OK, "learner": entry.learner}
            for column, value in values.items():
                if value is not None:
                    logger.record(f"rlci/{name}_{column}", float(value))
            if entry.learner is not None:
                self._banded[name] = None
        # Each `learn` may bring a new logger, and TensorBoard keeps a run's first layout only.
        if "0" in entries and logger is not self._charted:
            self._charted = logger
            self._draw_bands(logger)

    def _draw_bands(self, logger: Logger) -> None:
        """Have TensorBoard's Custom Scalars tab draw the network's value on each band."""
        charts = {
            name if name.isalpha() else f"target {name}": [
                "Margin",
                [f"rlci/{name}_{column}" for column in ("learner", "low", "high")],
            ]
            for name in self._banded
        }
        for output in logger.output_formats:
            if isinstance(output, TensorBoardOutputFormat):
                output.writer.add_custom_scalars({"rlci: the network against its band": charts})


def _ask(monitor: Monitor, targets: Targets, subject: Subject) -> Interval | None:
    options = monitor.run.options
    question = monitor.question(targets, options.level, options.anytime)
    policy = None if subject is Subject.TARGETS else "greedy"
    try:
        return monitor.ask(replace(question, subject=subject, policy=policy))
    except (ValueError, ArithmeticError):  # no answer yet; a read says why
        return None
