"""The one long table that every source of scores becomes, and each run's score in it."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from rlci.logs.trends import is_binary
from rlci.monitor.summary import counted

#: The columns that together say which run a row belongs to.
RUN_KEY = ["algorithm", "task", "run"]
COLUMNS = [*RUN_KEY, "step", "episode", "score"]


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """The scores of some training runs.

    Attributes:
        frame: A row for each value that was read, sorted by run and then by step. `algorithm`,
            `task` and `run` are categories of text, which is empty where the source has no such
            role. `step` and `episode` are NaN where it has none. Every `score` is finite.
        label: What a score is, such as "return".
        notes: Where each role came from, and what was skipped. A note of the kind `WARNING` says
            that the scores may not be those that the user means.
        doubted: The (algorithm, task) pairs that those warnings are about.
    """

    frame: pd.DataFrame
    label: str = "score"
    notes: tuple[str, ...] = ()
    doubted: frozenset[tuple[str, str]] = frozenset()

    @property
    def is_binary(self) -> bool:
        """Whether every score is 0 or 1, as successes are."""
        return is_binary(self.frame["score"].to_numpy())

    def points(self) -> pd.DataFrame:
        """The learning curves: for each run and step, the mean `score` and its `episodes`."""
        return self._points.copy()

    def run_scores(self, last: float = 1, *, skip: int | None = None) -> pd.DataFrame:
        """Give each run's last `step`, `score`, and the `points` and `episodes` used.

        Args:
            last: The score is the mean of this many last points, or of this share of the points if
                it is below 1. A run without steps has a single point, the mean of its episodes, so
                any other value than 1 counts those episodes instead.
            skip: In place of `last`, take all points but this many first ones. A run that has no
                more is left out.
        """
        _check_last(last)
        by_row = (last != 1 or skip is not None) and self.frame["step"].isna().all()
        points = self.frame.assign(episodes=1) if by_row else self._points
        starts = first_rows(points, RUN_KEY)
        sizes = np.diff(starts, append=len(points))
        if skip is not None:
            used = np.maximum(sizes - skip, 0)
        else:
            # Rounding keeps a product such as 0.1 * 30 from landing just above a whole number.
            wanted = np.ceil((last * sizes).round(9)) if last < 1 else last
            used = np.clip(wanted, 1, sizes).astype(int)
        is_used = np.arange(len(points)) >= np.repeat(starts + sizes - used, sizes)
        totals, episodes = (
            np.add.reduceat(points[name].to_numpy() * is_used, starts)
            for name in ("score", "episodes")
        )
        runs = points[[*RUN_KEY, "step"]].iloc[starts + sizes - 1]
        runs = runs.assign(score=totals / np.maximum(used, 1), points=used, episodes=episodes)
        return runs[used > 0].reset_index(drop=True)

    def describe(self, last: float = 1) -> str:
        """What was found, as in "4 algorithms, 26 tasks, 5 runs each; score: ..."."""
        runs = self.run_scores(last)
        sizes = runs.groupby(["algorithm", "task"], observed=True).size()
        found = [counted(runs[role].nunique(), role) for role in ("algorithm", "task")]
        found.append(_span(sizes, "run") + " each" * (len(sizes) > 1))
        score, has_curves = f"`{self.label}`", len(self._points) > len(runs)
        if last != 1 and len(self.frame) > len(runs):
            if has_curves:  # No run can average more points than the longest curve has.
                starts = first_rows(self._points, [*RUN_KEY])
                last = min(last, np.diff(starts, append=len(self._points)).max())
            amount = f"{100 * last:g}% of the" if last < 1 else f"{last:,.0f}"
            unit = "evaluations" if len(self.frame) > len(self._points) and has_curves else "values"
            score = f"the mean of the last {amount} {unit} of {score}"
        elif runs["episodes"].max() > 1:
            episodes = _span(runs["episodes"], "episode")
            score = f"the mean {score} of {episodes}" + " at the last step" * has_curves
        elif has_curves:
            score = f"the last value of {score}"
        return f"{', '.join(found)}; score: {score}"

    @cached_property
    def _points(self) -> pd.DataFrame:
        frame = self.frame
        starts = first_rows(frame, [*RUN_KEY, "step"])
        episodes = np.diff(starts, append=len(frame))
        if (episodes == episodes[0]).all():  # This agrees with NumPy's mean to the last digit.
            means = frame["score"].to_numpy().reshape(len(starts), -1).mean(axis=1)
        else:
            means = np.add.reduceat(frame["score"].to_numpy(), starts) / episodes
        points = frame[[*RUN_KEY, "step"]].iloc[starts].reset_index(drop=True)
        return points.assign(score=means, episodes=episodes)


def first_rows(frame: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """The positions at which any of `columns` changes, the first row included."""
    is_first = np.arange(len(frame)) == 0
    for name in columns:
        column = frame[name]
        values = (column.cat.codes if name in RUN_KEY else column.fillna(-np.inf)).to_numpy()
        is_first[1:] |= values[1:] != values[:-1]
    return np.flatnonzero(is_first)


def _check_last(last: object) -> None:
    is_number = isinstance(last, Real) and not isinstance(last, bool)
    if not (is_number and last > 0 and (last < 1 or float(last).is_integer())):  # type: ignore[operator, arg-type]
        raise ValueError(
            f"last= takes a number of points, such as 10, or a share below 1, such as 0.1; "
            f"got {last!r}"
        )


def _span(counts: pd.Series, noun: str) -> str:
    fewest, most = counts.min(), counts.max()
    return f"{fewest:,} to " * int(fewest < most) + counted(most, noun)
