"""The long table of scores, arranged as the arrays that the statistics take."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rlci.core.types import Range
from rlci.logs.scores.table import RUN_KEY, ScoreTable
from rlci.monitor.summary import counted

#: Runs that were not evaluated at the same steps are read at this many evenly spaced ones.
GRID_STEPS = 100

#: An algorithm and a task.
Cell = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Suite:
    """The scores of some algorithms on some tasks.

    Attributes:
        table: What was read.
        runs: One row for each run, with its raw score.
        reference: For each task, the scores that become 0 and 1; empty if scores stay raw.
    """

    table: ScoreTable
    runs: pd.DataFrame
    reference: dict[str, Range]

    @cached_property
    def algorithms(self) -> list[str]:
        """The algorithms, in order of appearance."""
        return list(self.runs["algorithm"].unique())

    @cached_property
    def all_tasks(self) -> list[str]:
        """The tasks that any algorithm has."""
        return list(self.runs["task"].unique())

    @cached_property
    def tasks(self) -> list[str]:
        """The tasks that every algorithm has."""
        cells = self.raw
        return [t for t in self.all_tasks if all((each, t) in cells for each in self.algorithms)]

    @cached_property
    def unit(self) -> str:
        """What is random: training "runs", or the "episodes" of agents that name no runs."""
        has_runs = (self.runs["run"] != "").any() or self.runs["step"].notna().any()
        return "runs" if has_runs or self.runs["episodes"].max() == 1 else "episodes"

    @cached_property
    def label(self) -> str:
        """What a score is, such as "normalized return"."""
        is_success = "success" in self.table.label.lower() and self.table.is_binary
        name = "success rate" if is_success else self.table.label
        return "normalized " * bool(self.reference) + name

    @cached_property
    def raw(self) -> dict[Cell, np.ndarray]:
        """The raw score of each run, ordered by its name; or of each episode."""
        rows = self.runs.sort_values("run") if self.unit == "runs" else self.table.frame
        scores, groups = rows["score"].to_numpy(float), _positions(rows, "algorithm", "task")
        return {cell: scores[positions] for cell, positions in groups.items()}

    @cached_property
    def has_curves(self) -> bool:
        """Whether any run has scores at several steps."""
        return any(len(steps) > 1 for runs in self._curves.values() for steps, _ in runs)

    def scores(self, algorithm: str, task: str) -> np.ndarray:
        """The normalized scores on one task; none if the algorithm lacks it."""
        return self._normalized(self.raw.get((algorithm, task), np.zeros(0)), task)

    def finals(self, algorithm: str) -> np.ndarray:
        """The normalized scores on the shared tasks, as tasks x runs, padded with NaN."""
        return padded([self.scores(algorithm, task) for task in self.tasks])

    def size(self, algorithms: Iterable[str], tasks: Sequence[str]) -> int:
        """The number of scores that `algorithms` have on `tasks`."""
        return sum(len(self.raw.get((name, task), ())) for name in algorithms for task in tasks)

    def is_doubted(self, algorithm: str) -> bool:
        """Whether the reader warned of any of the algorithm's runs."""
        return any(name == algorithm for name, _ in self.table.doubted)

    def describe_runs(self) -> str:
        """How much data there is, such as "3 to 5 runs on each task"."""
        sizes = [len(scores) for scores in self.raw.values()]
        fewest = f"{min(sizes):,} to " * (min(sizes) < max(sizes))
        return f"{fewest}{counted(max(sizes), self.unit[:-1])} on each task"

    def counts(self, algorithms: Sequence[str]) -> dict[str, np.ndarray]:
        """The runs of `algorithms` on all tasks, and their successes if all scores are 0 or 1."""
        counts: dict[str, object] = {"runs": 1} if self.unit == "runs" else {}
        if self.table.is_binary:
            counts["successes"] = (self.runs["score"] * self.runs["episodes"]).round()
        if self.table.is_binary or self.unit == "episodes":
            counts["episodes"] = self.runs["episodes"]
        totals = self.runs.assign(**counts).groupby(["algorithm", "task"], observed=True)[[*counts]]
        cells = pd.MultiIndex.from_product([algorithms, self.all_tasks])
        frame = totals.sum().reindex(cells, fill_value=0)
        return {name: frame[name].to_numpy(int).reshape(len(algorithms), -1) for name in counts}

    def steps(self, tasks: Sequence[str]) -> np.ndarray:
        """The steps at which the runs of `tasks` were evaluated, or else evenly spaced ones.

        They end where no algorithm has runs on all of `tasks` any more.
        """
        ends = self.runs.groupby(["algorithm", "task"], observed=True)["step"].max().unstack()
        end = ends[list(tasks)].min(axis=1).max()
        cells = [runs for (_, task), runs in self._curves.items() if task in tasks]
        steps = [each[each <= end] for runs in cells for each, _ in runs]
        distinct = np.unique(np.concatenate(steps))
        if len(distinct) <= max(GRID_STEPS, *map(len, steps)):
            return distinct
        return evenly_spaced(distinct[0], distinct[-1], GRID_STEPS)

    def curves(self, algorithm: str, tasks: Sequence[str], steps: np.ndarray) -> np.ndarray:
        """The normalized scores at `steps`, as steps x tasks x runs; NaN outside a run's span."""
        by_task = [
            self._normalized(np.array([_read_at(*run, steps) for run in runs]), task)
            for task in tasks
            for runs in [self._curves[algorithm, task]]
        ]
        return np.moveaxis(padded(by_task), -1, 0)

    @cached_property
    def _curves(self) -> dict[Cell, list[tuple[np.ndarray, np.ndarray]]]:
        points = self.table.points()
        steps, scores = points["step"].to_numpy(float), points["score"].to_numpy(float)
        curves: dict[Cell, list[tuple[np.ndarray, np.ndarray]]] = {}
        for (algorithm, task, _), rows in sorted(_positions(points, *RUN_KEY).items()):
            rows = rows[~np.isnan(steps[rows])]
            curves.setdefault((algorithm, task), []).append((steps[rows], scores[rows]))
        return curves

    def _normalized(self, scores: np.ndarray, task: str) -> np.ndarray:
        low, high = self.reference.get(task, (0.0, 1.0))
        return (scores - low) / (high - low)


def padded(by_task: Sequence[np.ndarray]) -> np.ndarray:
    """Stack each task's runs, with NaN where a task has fewer."""
    table = np.full((len(by_task), max(map(len, by_task)), *by_task[0].shape[1:]), np.nan)
    for row, runs in zip(table, by_task, strict=True):
        row[: len(runs)] = runs
    return table


def evenly_spaced(first: float, last: float, count: int) -> np.ndarray:
    """`count` numbers from about `first` to about `last`, without digits that say nothing."""
    if first == last:
        return np.array([first])
    return np.linspace(first, last, count).round(4 - math.floor(math.log10(last - first)))


def ascending(name: str, values: ArrayLike) -> np.ndarray:
    """`values` as distinct finite numbers in ascending order."""
    try:
        numbers = np.unique(np.asarray(values, float))
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if not len(numbers) or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be a list of finite numbers, got {values!r:.60}")
    return numbers


def _positions(frame: pd.DataFrame, *columns: str) -> dict:
    return frame.groupby(list(columns), observed=True, sort=False).indices


def _read_at(steps: np.ndarray, scores: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """One run's score at each `wanted` step: as logged, or else estimated from the nearest ones.

    Points that are denser than the wanted steps are averaged, and others are interpolated.
    """
    if not len(steps):
        return np.full(len(wanted), np.nan)
    values = np.interp(wanted, steps, scores)
    inside = (steps[0] <= wanted) & (wanted <= steps[-1])
    if np.array_equal(steps, wanted) or np.isin(wanted[inside], steps).all():
        return np.where(inside, values, np.nan)
    reach = np.diff(wanted).min() / 2 if len(wanted) > 1 else 0.0
    first, last = np.searchsorted(steps, [wanted - reach, wanted + reach])
    sums, counts = np.append(0, scores.cumsum()), last - first
    values = np.where(counts > 1, (sums[last] - sums[first]) / np.maximum(counts, 1), values)
    return np.where(inside | (counts > 0), values, np.nan)
