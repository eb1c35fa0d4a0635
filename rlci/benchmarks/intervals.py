"""Which bound each statistic of a suite gets, and when its status is `ok`."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from rlci.benchmarks.suite import padded
from rlci.core.notes import Note
from rlci.core.results import OK, SPARSE, STATUS_DTYPE, UNVERIFIED, UNVISITED, Interval
from rlci.core.types import Range
from rlci.methods.returns import aggregates
from rlci.methods.returns.means import difference_interval, mean_interval
from rlci.methods.returns.runs import MIN_RUNS, interval_over_runs
from rlci.methods.returns.win_rates import win_rate

ACROSS_TASKS = "across tasks"
WIN_RATE, PROFILE = "win_rate", "profile"
#: Each statistic's name in a sentence.
NAMES = {
    "iqm": "IQM",
    "mean": "mean",
    "median": "median",
    "optimality_gap": "optimality gap",
    WIN_RATE: "win rate",
    PROFILE: "profile",
}
#: A statistic is `ok` from this many tasks, or else from this many runs on each task. With fewer,
#: its interval held too seldom on real scores (docs/validation/benchmarks.md). Shares, such as a
#: win rate, have no far outliers and hold on any number of tasks.
ENOUGH = {
    "iqm": (5, 30),
    "mean": (5, MIN_RUNS),
    "median": (10, MIN_RUNS),
    "optimality_gap": (5, MIN_RUNS),
}
#: Beyond this many runs, the width is taken to shrink as one over their square root.
_MAX_PLANNED = 512


class Entries(NamedTuple):
    """Intervals without their labels, and the notes that explain their statuses."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    status: np.ndarray
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, single: Interval) -> "Entries":
        """The entry of a single interval, without the notes that quote its own numbers."""
        notes = tuple(note for note in single.notes if Note.of(note).kind == single.status)
        estimate, low, high = map(np.asarray, (single.estimate, single.low, single.high))
        return cls(estimate, low, high, np.asarray(single.status, STATUS_DTYPE), notes)

    @classmethod
    def missing(cls, *shape: int) -> "Entries":
        """Entries without data."""
        estimate, low, high = (np.full(shape, each) for each in (np.nan, -np.inf, np.inf))
        return cls(estimate, low, high, np.full(shape, UNVISITED, STATUS_DTYPE))

    @classmethod
    def stack(cls, parts: Iterable["Entries"]) -> "Entries":
        """`parts` along a new first axis."""
        *arrays, notes = zip(*parts, strict=True)
        distinct = tuple(dict.fromkeys(note for each in notes for note in each))
        estimate, low, high, status = map(np.stack, arrays)
        return cls(estimate, low, high, status, distinct)

    def unverified(self, where: np.ndarray | bool) -> "Entries":
        """The same entries, of which those `where` are `unverified` if they have data."""
        status = np.where(where & (self.status != UNVISITED), UNVERIFIED, self.status)
        return self._replace(status=status)

    def interval(
        self, level: float, count: int, labels: dict, notes: Sequence[str] = (), quantity: str = ""
    ) -> Interval:
        """The entries as a result that rests on `count` scores, with `notes` after their own."""
        said = (*self.notes, *notes)
        return Interval(
            *self[:4], level, ACROSS_TASKS, count, labels=labels, notes=said, quantity=quantity
        )


def labels_of(algorithms: Sequence[str], **second_axis: Sequence | np.ndarray) -> dict:
    """The labels of entries that have a row for each algorithm."""
    labels = {"algorithm": np.array(algorithms, object)}
    for name, values in second_axis.items():
        row = values if isinstance(values, np.ndarray) else np.array(values, object)
        labels["algorithm"], labels[name] = np.meshgrid(labels["algorithm"], row, indexing="ij")
    return labels


@dataclass(frozen=True)
class Sampling:
    """How the scores came about, which decides their bounds.

    Attributes:
        unit: What is random: "runs" or "episodes".
        score_range: The lowest and highest possible score, if known.
        multitask: Whether one run was scored on all tasks.
        dominant: A task whose scores are so large that it alone decides the mean, if there is one.
    """

    unit: str
    score_range: Range | None
    multitask: bool
    dominant: str | None = None

    def statistic(
        self, name: str, level: float, scores: np.ndarray, others: np.ndarray | None = None
    ) -> Entries:
        """A statistic of tables of tasks x runs, minus that of `others` if they are given."""
        if scores.shape[-2] == 1 and name in ("mean", "median"):
            if scores.ndim > 2:
                return Entries.stack(self.statistic(name, level, table) for table in scores)
            return self.one_task(level, scores[0], None if others is None else others[0])
        tables = [scores] if others is None else [scores, others]
        found = [aggregates.STATISTICS[name](t, self.score_range, self.multitask) for t in tables]
        return self._judged(
            name, level, found[0] if others is None else found[0] - found[1], tables
        )

    def win_rate(self, level: float, scores: np.ndarray, others: np.ndarray) -> Entries:
        """The chance that a run beats one of `others` on a random task."""
        if len(scores) == 1:
            return Entries.of(win_rate(scores[0], others[0], level=level))
        found = aggregates.share_won(scores, others, self.multitask)
        return self._judged(WIN_RATE, level, found, [scores, others])

    def profile(self, level: float, scores: np.ndarray, thresholds: np.ndarray) -> Entries:
        """The share of runs above each threshold."""
        found = aggregates.share_above(scores, thresholds, self.multitask)
        return self._judged(PROFILE, level, found, [scores])

    def one_task(self, level: float, scores: np.ndarray, others: np.ndarray | None) -> Entries:
        """The mean score on one task, minus that of `others` if they are given."""
        if not len(scores) or (others is not None and not len(others)):
            return Entries.missing()
        scores, limits = scores[~np.isnan(scores)], self.score_range
        if self.unit == "runs":
            result = interval_over_runs(scores, others, level, score_range=limits)
        elif others is None:
            result = mean_interval(scores, limits, level=level)
        else:
            result = difference_interval(scores, others, score_range=limits, level=level)
        return Entries.of(result)

    def runs_needed(
        self, name: str, level: float, scores: np.ndarray, half_width: float
    ) -> int | None:
        """The fewest runs on each task at which scores that vary as these do give `half_width`."""
        if scores.shape[1] == 1:
            return None
        limits = self.score_range or (-np.inf, np.inf)

        def expected(runs: int) -> float:
            if self.multitask:  # Whole runs are repeated, which keeps their tasks' correlation.
                table = scores[:, np.arange(runs) % scores.shape[1]]
            else:
                table = padded([_resized(task[~np.isnan(task)], runs) for task in scores])
            entry = self.statistic(name, level, np.clip(table, *limits))
            return float(entry.high - entry.low) / 2

        if (widest := expected(_MAX_PLANNED)) <= half_width:
            return bisect_left(
                range(_MAX_PLANNED), True, 2, key=lambda n: expected(n) <= half_width
            )
        return math.ceil(_MAX_PLANNED * (widest / half_width) ** 2) if widest < math.inf else None

    def _judged(
        self, name: str, level: float, found: aggregates.Aggregate, tables: Sequence[np.ndarray]
    ) -> Entries:
        """The bounds of `found`, which are `sparse` where `tables` have too few runs."""
        low, high = found.bounds(level)
        fewest = np.min([(~np.isnan(table)).sum(axis=-1).min(axis=-1) for table in tables], axis=0)
        single = Note(
            f"A single {self.unit[:-1]} on a task does not show how {self.unit} vary.",
            SPARSE,
            f"Add {self.unit}: at least two on each task, and better five.",
        )
        tied = Note(
            f"The {self.unit} that decide the {NAMES[name]} all tie, so its interval has no width.",
            SPARSE,
            "Use the mean, with score_range= if the scores are all 0.",
        )
        doubts = {single: fewest < 2, tied: low == high}
        if needed := self._more_runs(name, tables):
            doubts[needed[1]] = (fewest > 1) & (fewest < needed[0])
        is_sparse = np.any(np.broadcast_arrays(*doubts.values()), axis=0)
        status = np.where(is_sparse, SPARSE, OK).astype(STATUS_DTYPE)
        notes = tuple(note for note, applies in doubts.items() if np.any(applies))
        return Entries(np.asarray(found.estimate), low, high, status, notes)

    def _more_runs(self, name: str, tables: Sequence[np.ndarray]) -> tuple[int, Note] | None:
        """The runs that each task needs, and why, if the tasks do not make up for few runs."""
        tasks, runs = ENOUGH.get(name, (1, MIN_RUNS))
        is_share = name == "mean" and all(aggregates.is_binary(each).all() for each in tables)
        remedy = f"Use {runs} {self.unit} on each task"
        if self.multitask:
            finding = "A run on all tasks counts only once"
        elif self.dominant and name == "mean":
            finding = f"The mean rests mostly on {self.dominant}, whose scores are the largest"
            remedy = "Put the tasks on one scale, with reference="
        elif tables[0].shape[-2] < tasks and not is_share:
            finding, remedy = "There are few tasks", f"{remedy}, or {tasks} tasks"
        else:
            return None
        finding += (
            f", so with under {runs} {self.unit} the {NAMES[name]}'s interval may be too narrow."
        )
        return runs, Note(finding, SPARSE, f"{remedy}.")


def student_band(curves: np.ndarray, level: float) -> Entries:
    """Student's interval at each step of one task's curves, of shape steps x runs.

    Steps that fewer than half of the runs reach are left out.
    """
    counts = np.count_nonzero(~np.isnan(curves), axis=1)
    runs = pd.DataFrame(np.where(2 * counts[:, None] >= curves.shape[1], curves, np.nan))
    estimate, errors = runs.mean(axis=1).to_numpy(), runs.sem(axis=1).fillna(np.inf).to_numpy()
    reach = -stdtrit(np.maximum(counts - 1, 1), (1 - level) / 2) * errors
    return Entries(estimate, estimate - reach, estimate + reach, np.full(len(counts), OK))


def _resized(scores: np.ndarray, size: int) -> np.ndarray:
    """`size` scores of the same shape of distribution, mean and standard deviation as `scores`."""
    spaced = np.quantile(scores, np.linspace(0, 1, size), method="nearest")
    scale = scores.std(ddof=1) / spaced.std(ddof=1) if np.ptp(scores) else 0.0
    return scores.mean() + scale * (spaced - spaced.mean())
