"""The intervals that can be read from a benchmark."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rlci.benchmarks.intervals import ENOUGH, NAMES, WIN_RATE, Entries, Sampling, labels_of
from rlci.benchmarks.suite import Suite, ascending, evenly_spaced
from rlci.benchmarks.summary import summarize_benchmark
from rlci.core.arguments import check_level, check_positive, check_switch
from rlci.core.notes import Note
from rlci.core.quantiles import level_of_each
from rlci.core.results import UNVERIFIED, Interval
from rlci.methods.returns.aggregates import STATISTICS
from rlci.monitor.summary import Summary, counted

_THRESHOLDS = 101
_ENDED = Note(
    "At the last steps some runs have ended, and the rest may be the luckier ones.",
    UNVERIFIED,
    "Read the curve up to the end of the shortest run.",
)


class BenchmarkReadout:
    """The statistics of a `Benchmark`.

    Each call takes `level`, and those that give several intervals take `simultaneous`, which makes
    them all hold together.
    """

    def __init__(
        self,
        suite: Suite,
        sampling: Sampling,
        found: str,
        notes: Sequence[str],
        level: float = 0.95,
    ) -> None:
        self._suite, self._sampling, self._found = suite, sampling, found
        self._notes = tuple(notes)
        #: The confidence level of any call that is given none.
        self.level = check_level(level)

    @property
    def algorithms(self) -> list[str]:
        """The algorithms' names, in the order of every result."""
        return list(self._suite.algorithms)

    @property
    def tasks(self) -> list[str]:
        """The tasks that all algorithms share, which are those that the aggregates cover."""
        return list(self._suite.tasks)

    @property
    def statistic(self) -> str:
        """What the summary ranks by: "iqm", or "mean" for successes and on under five tasks."""
        has_middle = len(self.tasks) >= ENOUGH["iqm"][0] and not self._suite.table.is_binary
        return "iqm" if has_middle else "mean"

    @property
    def unit(self) -> str:
        """What is random: "runs", or "episodes" if the data name no training runs."""
        return self._suite.unit

    @property
    def table(self) -> pd.DataFrame:
        """A copy of the long table that was read. Correct it, and pass it to `benchmark` again."""
        return self._suite.table.frame.copy()

    def aggregate(
        self,
        statistic: str = "iqm",
        algorithm: str | None = None,
        level: float | None = None,
        *,
        simultaneous: bool = False,
    ) -> Interval:
        """Sum up each algorithm's scores over the tasks.

        Args:
            statistic: "iqm", the mean of the middle half of all runs; "mean"; "median", that of the
                tasks' means; or "optimality_gap", the mean amount by which a run falls short of 1.
            algorithm: One algorithm, in place of all.

        Returns:
            One entry for each algorithm, or a single interval.
        """
        level = self._level(level)
        names, statistic = self._chosen(algorithm), _checked(statistic)
        each = level_of_each(level, len(names), simultaneous)
        parts = (self._sampling.statistic(statistic, each, self._suite.finals(n)) for n in names)
        result = self._interval(Entries.stack(parts), level, self._subject(statistic), names)
        return result if algorithm is None else result[0]

    def aggregates(self, level: float | None = None, *, simultaneous: bool = False) -> Interval:
        """Give all four statistics of `aggregate`, with the shape (algorithms, statistics)."""
        level = self._level(level)
        each = level_of_each(level, len(self.algorithms) * len(STATISTICS), simultaneous)
        entries = Entries.stack(
            Entries.stack(self._sampling.statistic(name, each, scores) for name in STATISTICS)
            for scores in map(self._suite.finals, self.algorithms)
        )
        quantity = f"aggregates of {self._suite.label} {self._scope()}"
        return self._interval(entries, level, quantity, self.algorithms, statistic=[*STATISTICS])

    def difference(
        self, first: str, second: str, statistic: str = "iqm", level: float | None = None
    ) -> Interval:
        """Give the `statistic` of `first` minus that of `second`, as a single interval."""
        return self._compared([self._pair(first, second)], _checked(statistic), level, False)[0]

    def win_rate(self, first: str, second: str, level: float | None = None) -> Interval:
        """Give the probability of improvement, as a single interval.

        That is the chance that a run of `first` beats one of `second`, on a task picked at random.
        A tie counts half.
        """
        return self._compared([self._pair(first, second)], WIN_RATE, level, False)[0]

    def pairs(
        self, statistic: str = "iqm", level: float | None = None, *, simultaneous: bool = False
    ) -> Interval:
        """Give the `difference` of every two algorithms, or with "win_rate" their `win_rate`."""
        if len(self.algorithms) < 2:
            raise ValueError("there is only one algorithm, and so no pair; name them by algorithm=")
        pairs = list(combinations(self.algorithms, 2))
        return self._compared(pairs, _checked(statistic, WIN_RATE), level, simultaneous)

    def per_task(
        self,
        algorithm: str | None = None,
        against: str | None = None,
        level: float | None = None,
        *,
        simultaneous: bool = False,
        normalized: bool = True,
    ) -> Interval:
        """Give the mean score on each task, by the rule of `across_runs`.

        Args:
            algorithm: One algorithm, in place of all.
            against: Another algorithm, whose mean is subtracted.
            normalized: False gives the scores as they were before `reference` was applied.

        Returns:
            The shape (algorithms, tasks), or (tasks,) for one algorithm. Tasks that are not shared
            are included. The labels count the runs, and successes if all scores are 0 or 1.
        """
        level = self._level(level)
        suite, tasks = self._suite, self._suite.all_tasks
        names, sampling = self._chosen(algorithm), self._sampling
        other = None if against is None else self._chosen(against)[0]
        names = [name for name in names if name != other or len(names) == 1]
        if other is not None:
            self._pair(names[0], other)
        if not check_switch("normalized", normalized) and suite.reference:
            suite, sampling = replace(suite, reference={}), replace(sampling, score_range=None)
        each = level_of_each(level, len(names) * len(tasks), simultaneous)

        def entry(name: str, task: str) -> Entries:
            others = None if other is None else suite.scores(other, task)
            is_doubted = not suite.table.doubted.isdisjoint([(name, task), (other, task)])
            return sampling.one_task(each, suite.scores(name, task), others).unverified(is_doubted)

        entries = Entries.stack(Entries.stack(entry(n, task) for task in tasks) for n in names)
        labels, quantity = labels_of(names, task=tasks), f"the mean {suite.label} on each task"
        if other is None:
            labels |= suite.counts(names)
        else:
            quantity += f", minus that of {other}"
        result = entries.interval(level, suite.size(names, tasks), labels, self._notes, quantity)
        result = replace(result, method=f"across {suite.unit}")
        return result if algorithm is None else result[0]

    def profile(
        self,
        thresholds: ArrayLike | None = None,
        algorithm: str | None = None,
        level: float | None = None,
        *,
        simultaneous: bool = False,
    ) -> Interval:
        """Give the performance profile: the share of runs that score above each threshold.

        Args:
            thresholds: By default, 101 evenly spaced ones from the lowest score to the one that the
                best algorithm passes in 5% of its runs.
            algorithm: One algorithm, in place of all.

        Returns:
            The shape (algorithms, thresholds), or (thresholds,) for one algorithm.
        """
        level = self._level(level)
        names, finals = self._chosen(algorithm), self._suite.finals
        if thresholds is None:
            ends = np.array([np.nanquantile(finals(name), [0, 0.95]) for name in self.algorithms])
            thresholds = evenly_spaced(ends.min(), ends.max(), _THRESHOLDS)
        cuts = ascending("thresholds", thresholds)
        each = level_of_each(level, len(names) * len(cuts), simultaneous)
        entries = Entries.stack(self._sampling.profile(each, finals(name), cuts) for name in names)
        quantity = f"the share of {self.unit} whose {self._suite.label} is above the threshold"
        result = self._interval(entries, level, quantity, names, threshold=cuts)
        return result if algorithm is None else result[0]

    def curve(
        self,
        statistic: str = "iqm",
        algorithm: str | None = None,
        level: float | None = None,
        *,
        simultaneous: bool = False,
        steps: ArrayLike | None = None,
    ) -> Interval:
        """Give the learning curve: the `aggregate` at each training step.

        Args:
            steps: By default those of the evaluations, or 100 evenly spaced ones if the runs do not
                share them, up to the end of the shortest task. A run is interpolated between its
                points, and never extended.

        Returns:
            The shape (algorithms, steps), or (steps,) for one algorithm. A step is `unverified` if
            some runs have ended before it, and `unvisited` if all runs of a task have.
        """
        level = self._level(level)
        suite, names, statistic = self._suite, self._chosen(algorithm), _checked(statistic)
        if not suite.has_curves:
            raise ValueError("each run has one score, so there is no curve; name a column by step=")
        at = suite.steps(suite.tasks) if steps is None else ascending("steps", steps)
        each = level_of_each(level, len(names) * len(at), simultaneous)
        entries = Entries.stack(self._curve_of(name, statistic, each, at) for name in names)
        result = self._interval(entries, level, self._subject(statistic), names, step=at)
        return result if algorithm is None else result[0]

    def runs_needed(
        self, half_width: float, statistic: str = "iqm", level: float | None = None
    ) -> dict[str, int | None]:
        """Estimate how many runs on each task give an `aggregate` of this `half_width`.

        Returns:
            For each algorithm the number in all, including the runs that it has. It supposes that
            further runs vary as these do, and is None if no task has two runs to show that.
        """
        half_width, level = check_positive("half_width", half_width), self._level(level)
        statistic = _checked(statistic)
        return {
            name: self._sampling.runs_needed(statistic, level, self._suite.finals(name), half_width)
            for name in self.algorithms
        }

    def summary(self, level: float | None = None, *, statistic: str | None = None) -> Summary:
        """Say what was read, who is ahead, and what is not settled.

        Args:
            statistic: The one to rank by, in place of the attribute `statistic`.
        """
        statistic = statistic or self.statistic
        scores = self.aggregate(statistic, level=level)
        compared = (statistic, WIN_RATE) if len(scores) > 1 else ()
        pairs = [self.pairs(each, level, simultaneous=True) for each in compared]
        sign = -1 if statistic == "optimality_gap" else 1
        return summarize_benchmark(self._found, scores, pairs, self.unit, sign)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _curve_of(self, name: str, statistic: str, level: float, steps: np.ndarray) -> Entries:
        tables = self._suite.curves(name, self.tasks, steps)
        present = ~np.isnan(tables)
        have_begun = (present.cumsum(axis=0) > 0).sum(axis=(1, 2)) == present.any(axis=0).sum()
        if self._sampling.multitask:
            present &= present.all(axis=1, keepdims=True)
        known = have_begun & present.any(axis=2).all(axis=1)
        entries = Entries.missing(len(steps))
        if not known.any():
            return entries
        found = self._sampling.statistic(statistic, level, np.where(present, tables, np.nan)[known])
        for whole, part in zip(entries[:4], found[:4], strict=True):
            whole[known] = part
        runs = np.count_nonzero(~np.isnan(self._suite.finals(name)))
        ended = known & (present.sum(axis=(1, 2)) < runs)
        return entries.unverified(ended)._replace(notes=found.notes + (_ENDED,) * bool(ended.any()))

    def _compared(
        self, pairs: list[tuple[str, str]], statistic: str, level: float | None, simultaneous: bool
    ) -> Interval:
        level = self._level(level)
        each, parts = level_of_each(level, len(pairs), simultaneous), []
        for pair in pairs:
            scores, others = map(self._suite.finals, pair)
            if statistic == WIN_RATE:
                entry = self._sampling.win_rate(each, scores, others)
            else:
                entry = self._sampling.statistic(statistic, each, scores, others)
            parts.append(entry.unverified(any(map(self._suite.is_doubted, pair))))
        quantity = self._subject(statistic).replace("the ", "the difference in ", 1)
        if statistic == WIN_RATE:
            quantity = f"the win rate {self._scope()}"
        firsts, seconds = np.array(pairs, object).T
        labels = {"algorithm": firsts, "against": seconds}
        count = self._suite.size({*firsts, *seconds}, self.tasks)
        return Entries.stack(parts).interval(level, count, labels, self._notes, quantity)

    def _interval(
        self, entries: Entries, level: float, quantity: str, names: list[str], **second_axis: Any
    ) -> Interval:
        """`entries` of the algorithms `names` on the shared tasks, with labels and notes."""
        labels = labels_of(names, **second_axis)
        is_doubted = np.vectorize(self._suite.is_doubted)(labels["algorithm"])
        count = self._suite.size(names, self.tasks)
        return entries.unverified(is_doubted).interval(level, count, labels, self._notes, quantity)

    def _level(self, level: float | None) -> float:
        return self.level if level is None else check_level(level)

    def _chosen(self, algorithm: str | None) -> list[str]:
        if algorithm is None:
            return self.algorithms
        if str(algorithm) not in self.algorithms:
            raise ValueError(
                f"there is no algorithm {algorithm!r}; the table has {', '.join(self.algorithms)}"
            )
        return [str(algorithm)]

    def _pair(self, first: str, second: str) -> tuple[str, str]:
        first, second = (self._chosen(str(name))[0] for name in (first, second))
        if first == second:
            raise ValueError(f"{first!r} is named twice; compare two different algorithms")
        return first, second

    def _scope(self) -> str:
        of_episodes = "of episodes " * (self.unit == "episodes")
        return f"{of_episodes}on {counted(len(self.tasks), 'task')}"

    def _subject(self, statistic: str) -> str:
        joint = " of" * (statistic == "optimality_gap")
        return f"the {NAMES[statistic]}{joint} {self._suite.label} {self._scope()}"


def _checked(statistic: str, *also: str) -> str:
    if statistic not in (choices := (*STATISTICS, *also)):
        raise ValueError(f"statistic must be one of {', '.join(choices)}; got {statistic!r}")
    return statistic
