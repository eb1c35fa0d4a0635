"""Reference scores, which put the tasks of a suite on one scale."""

import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from rlci.core.atomic import FilePath
from rlci.core.types import Range
from rlci.logs.scores import read_scores
from rlci.logs.tables import LogError, list_some

_HIGH_WORDS = {"high", "max", "maximum", "upper", "best", "human", "expert", "oracle", "optimal"}
_LOW_WORDS = {"low", "min", "minimum", "lower", "worst", "random"}


def read_reference(reference: Any, tasks: Sequence[str]) -> dict[str, Range]:
    """The scores that become 0 and 1 on each of `tasks`."""
    if isinstance(reference, tuple | list) and len(reference) == 2:
        lows, highs = (_score_of_each(side, tasks) for side in reference)
        given: dict[str, Any] = {task: (lows[task], highs[task]) for task in lows if task in highs}
    elif isinstance(reference, str | os.PathLike):
        given = _read_file(reference)
    elif isinstance(reference, pd.DataFrame):
        given = _rows_of(reference)
    elif isinstance(reference, Mapping):
        given = {str(task): ends for task, ends in reference.items()}
    else:
        raise ValueError(
            "reference= takes {task: (low, high)}, a table of task, low and high, or a pair "
            f"(low, high); got {reference!r:.60}"
        )
    if missing := [task for task in tasks if task not in given]:
        raise ValueError(
            f"the reference has no scores for {list_some(missing)}; it has {list_some(given)}. "
            "Add them under exactly these names, or leave those tasks out"
        )
    return {task: _checked(task, given[task]) for task in tasks}


def _score_of_each(side: Any, tasks: Sequence[str]) -> Mapping[str, Any]:
    """One end of every task's reference: a number for all, a mapping, or a baseline's scores."""
    if isinstance(side, str | os.PathLike):
        runs = read_scores(side).run_scores()
        return runs.groupby("task", observed=True)["score"].mean().to_dict()
    if isinstance(side, Mapping | pd.Series):
        return {str(task): score for task, score in side.items()}
    return dict.fromkeys(tasks, side)


def _read_file(path: FilePath) -> dict[str, Any]:
    if os.fspath(path).lower().endswith(".json"):
        try:
            return dict(json.loads(Path(path).read_bytes()))
        except (TypeError, ValueError):
            raise ValueError(f'the reference {path} must hold {{"task": [low, high]}}') from None
    try:
        cells = read_scores(path, algorithm="columns", run="none").frame
    except LogError as error:
        raise LogError(
            f"the reference must be a table with the columns task, low and high ({error})"
        ) from None
    columns = cells.groupby("algorithm", observed=True, sort=False)
    ends = {name: rows.set_index("task")["score"] for name, rows in columns}
    return _rows_of(pd.concat(ends, axis=1).reset_index())


def _rows_of(frame: pd.DataFrame) -> dict[str, Any]:
    if frame.shape[1] == 2:
        frame = frame.reset_index()
    if frame.shape[1] != 3:
        raise ValueError(
            "the reference must have three columns, in this order: the task, its low score and "
            f"its high score; it has {list_some(map(str, frame.columns))}"
        )
    # The order decides, unless the names say that it is the other way round.
    first, second = ({*re.findall("[a-z]+", str(name).lower())} for name in frame.columns[1:])
    if first & _HIGH_WORDS or second & _LOW_WORDS:
        frame = frame.iloc[:, [0, 2, 1]]
    tasks = frame.iloc[:, 0].astype(str)
    if tasks.duplicated().any():
        repeated = tasks[tasks.duplicated()]
        raise ValueError(f"the reference has several rows for {list_some(repeated)}; keep one")
    return dict(zip(tasks, frame.iloc[:, 1:].to_numpy().tolist(), strict=True))


def _checked(task: str, ends: Any) -> Range:
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if low == high or not math.isfinite(high - low):
        raise ValueError(
            f"the reference of {task} must be two different numbers, the scores that "
            f"become 0 and 1; got {ends!r:.60}"
        )
    return low, high
