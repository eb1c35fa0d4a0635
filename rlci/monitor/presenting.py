"""The one read of a source that a printed table, a report and a plot all work from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, cast

import numpy as np

from rlci.core.display import percent
from rlci.core.protocol import Question
from rlci.core.results import Interval
from rlci.core.types import TargetList
from rlci.monitor.core import Monitor
from rlci.monitor.readout import BaseReadout
from rlci.monitor.run_summary import summarize
from rlci.monitor.summary import Summary, summarize_alone


class IntervalSource(Protocol):
    """A callback, wrapper, tracker or estimator, or the result of `analyze` or `evaluate`."""

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Interval:
        """Its intervals."""


@dataclass(frozen=True, eq=False)
class Presentation:
    """The intervals of a source, with what is needed to title, label and summarize them.

    Attributes:
        source: What was read.
        result: Its intervals.
        simultaneous: Whether they hold all together.
        monitor, question: The run and the question behind `result`; None for a plain series.
        action_names: What to call a table's actions, if they have names.
    """

    source: IntervalSource | Interval
    result: Interval
    simultaneous: bool
    monitor: Monitor | None = None
    question: Question | None = None
    action_names: tuple[str, ...] | None = None

    @classmethod
    def of(
        cls,
        source: IntervalSource | Interval,
        level: float = 0.95,
        targets: TargetList = None,
        simultaneous: bool = False,
        anytime: bool = False,
        action_names: Sequence[str] | None = None,
    ) -> "Presentation":
        """Read `source`; of a table that is too large, read the most visited states."""
        if isinstance(source, Interval):
            return cls(source, source, simultaneous=False)
        if not isinstance(source, BaseReadout):
            if targets is not None or anytime:
                raise ValueError(
                    "a series has neither targets nor anytime intervals; leave them out"
                )
            return cls(source, source.interval(level, simultaneous=simultaneous), simultaneous)
        monitor, targets = cast(Monitor, source.monitor), source.translate_targets(targets)
        question = monitor.question(targets, level, anytime, simultaneous=simultaneous)
        question, result = monitor.ask_what_fits(question)
        return cls(
            source, result, simultaneous, monitor, question, monitor.run.action_names(action_names)
        )

    @cached_property
    def summary(self) -> Summary:
        """The conclusion."""
        if self.monitor is None or self.question is None:
            own = getattr(self.source, "summary", None)
            return own(self.result.level) if own else summarize_alone(self.result)
        return summarize(self.monitor, self.result, self.question)

    @property
    def heading(self) -> str:
        """A title that says what kind of intervals these are."""
        result, question = self.result, self.question
        kinds = ["simultaneous"] if self.simultaneous else []
        kinds += ["anytime"] if question and question.progress else []
        kind = " ".join([percent(result.level), *kinds, "intervals"])
        subject = f" for {result.quantity}" if result.quantity else ""
        return f"{kind}{subject}, method {result.method}, n = {result.n:,}"

    @property
    def is_whole_table(self) -> bool:
        """Whether the result has every state and action."""
        targets = self.question and self.question.targets
        return bool(targets and targets.is_whole and targets.layout.is_table)

    @property
    def has_probes(self) -> bool:
        """Whether the result is for Q-values that were rolled out at probes."""
        return self.monitor is not None and self.monitor.has_probes

    def named(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """`columns` of the result, with the actions' names where they have any."""
        entries = self.question.targets.entries if self.question else None
        if not self.action_names or "action" not in columns or entries is None:
            return columns
        names = np.array(self.action_names, dtype=object)
        return columns | {"action": names[entries % len(names)]}
