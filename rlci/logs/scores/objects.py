"""Reading scores that are not a table: nested dicts and arrays.

Each becomes one or more `Part`s: blocks of rows that are later joined into the table of scores.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rlci.core.arrays import as_array
from rlci.core.results import Interval
from rlci.logs.formats.nested import NestedTable, is_records
from rlci.logs.scores.columns import read_table
from rlci.logs.scores.names import names_a_run
from rlci.logs.scores.parts import Part, ScoreRequest, count_within
from rlci.logs.scores.table import RUN_KEY
from rlci.logs.scores.trained_runs import is_trained_run, trained_run_parts
from rlci.logs.tables import LogError, NotALog, matching_columns
from rlci.logs.usual_names import is_surely_column, names_a_measurement, well_known


def read_object(
    data: Any,
    request: ScoreRequest,
    read_logs: Callable[[object], list[Part]],
    keys: tuple[str, ...] = (),
) -> list[Part]:
    """The parts in what the user gave, which was found under `keys`. Logs go to `read_logs`.

    The keys of nested dicts name algorithms, then tasks, then runs. Keys such as "seed1" name runs
    at any depth.
    """
    if isinstance(data, Iterator) and not hasattr(data, "read"):
        data = list(data)
    if isinstance(data, Mapping) and not data:
        raise LogError(f"{_describe_keys(keys)} are an empty dict; give some scores")
    if isinstance(data, Mapping) and not is_table(data, request):
        are_runs = len(keys) > 1 or all(names_a_run(str(key)) for key in data)
        role, parts = "run" if are_runs else RUN_KEY[len(keys)], []
        for key, value in data.items():
            if are_runs and _is_numbers(value):
                own = [_array_part(value, request, ["step"], _describe_keys((*keys, str(key))))]
            else:
                own = read_object(value, request, read_logs, (*keys, str(key)))
            for part in own:
                part.set_role(role, str(key), "the dict's keys")
            parts += own
        if not keys and not are_runs:
            _check_same_tasks(parts)
        return parts
    # For `analyze`, an array is a log like any other, and a list of arrays is a list of logs.
    if _is_numbers(data) and not (request.is_one_experiment and not keys):
        axes = ["run", "step"] if len(keys) > 1 else ["run", "task", "step"]
        return [_array_part(data, request, axes, _describe_keys(keys))]
    items = data if isinstance(data, list | tuple) else [data]
    if items and all(map(is_trained_run, items)):
        return trained_run_parts(items, request)
    is_rows = is_records(data) and not all(map(np.ndim, items[0].values()))
    return read_logs(NestedTable(data) if is_rows else data)


def _check_same_tasks(parts: Sequence[Part]) -> None:
    """Refuse arrays of different widths, as only their positions match their tasks."""
    arrays = [part for part in parts if part.origins.get("task", "").startswith("axis")]
    if len(widths := {len(set(part.names("task"))) for part in arrays}) > 1:
        raise LogError(
            f"the arrays have from {min(widths)} to {max(widths)} tasks, so it is not clear which "
            "belong together; name them, as in {algorithm: {task: scores}}"
        )


def _describe_keys(keys: Sequence[str]) -> str:
    return "the scores" + "".join(f"[{key!r}]" for key in keys)


def _is_numbers(data: object) -> bool:
    """Whether `data` is a number, or an array or nested lists of numbers."""
    while isinstance(data, list | tuple) and data:
        if any(isinstance(item, Interval) for item in data):
            return False
        data = data[0]
    is_log = isinstance(data, pd.DataFrame | pd.Series) or hasattr(data, "__arrow_c_stream__")
    is_array = hasattr(data, "__array__") and not is_log and not as_array(data).dtype.names
    return isinstance(data, Real) or is_array


def is_table(nested: Mapping, request: ScoreRequest) -> bool:
    """Whether the keys of a dict are columns, and not the names of algorithms, tasks or runs."""
    keys = list(map(str, nested))
    flat = [str(key) for key, value in nested.items() if _is_flat(value)]
    is_asked_for = any(matching_columns(flat, name) for name in request.columns)
    are_statistics = flat == keys and all(map(names_a_measurement, keys))
    return is_asked_for or any(map(is_surely_column, flat)) or are_statistics


def _is_flat(value: object) -> bool:
    """Whether `value` is a single value, or a list of those."""
    if isinstance(value, list | tuple):
        return not any(isinstance(item, Mapping | list) or np.ndim(item) for item in value[:1])
    return not isinstance(value, Mapping) and np.ndim(value) < 2  # type: ignore[arg-type]


def read_json(value: object, request: ScoreRequest, keys: tuple[str, ...] = ()) -> Iterator[Part]:
    """Yield the parts in a JSON value. Its keys name them, down to a table or to bare numbers."""
    if isinstance(value, Mapping):
        # If all values have one type, the keys are names. A record mixes text, numbers and lists.
        kinds = {
            Real if each is None or isinstance(each, Real) else type(each)
            for each in value.values()
        }
        if len(kinds) == 1 and str not in kinds and not is_table(value, request):
            for key, each in value.items():
                yield from read_json(each, request, (*keys, str(key)))
            return
    if isinstance(value, Mapping) or is_records(value):
        for part in read_table(NestedTable(value), request, lambda _: None):
            part.keys = keys + part.keys
            yield part
        return
    has_task = len(keys) > 1 or any(well_known("task", key) for key in keys)
    axes = ["step"] if names_a_run(keys[-1]) else ["run", *["task"] * (not has_task), "step"]
    try:
        yield replace(_array_part(value, request, axes, _describe_keys(keys)), keys=keys)
    except LogError as error:  # The file may be something else, such as a run's settings.
        raise NotALog(str(error)) from None


def _array_part(values: object, request: ScoreRequest, axes: list[str], name: str) -> Part:
    """The part for an array with the first few of `axes`. With two, rows may differ in length."""
    is_ragged = len(axes) == 2 and isinstance(values, list) and not _is_flat(values)
    try:
        arrays = [as_array(each).astype(float) for each in (values if is_ragged else [values])]  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        raise LogError(
            f"{name} must be numbers, in an array of {' x '.join(axis + 's' for axis in axes)}; "
            "for tasks with different numbers of runs, give {algorithm: {task: scores}}"
        ) from None
    if not all(array.size for array in arrays):
        raise LogError(f"{name} include an empty list; delete it, or give its scores")
    if max(array.ndim for array in arrays) > len(axes) - is_ragged:
        raise LogError(
            f"{name} have the shape {arrays[0].shape}, but must be an array of "
            f"{' x '.join(axis + 's' for axis in axes)}, of which the later axes may be left out"
        )
    scores = np.concatenate([array.ravel() for array in arrays])
    if np.isinf(scores).any():
        raise LogError(f"{name} include an infinite value; give a failed run a finite score")
    shape = (len(arrays), -1) if is_ragged else arrays[0].shape
    origins = {axis: f"axis {n} of the arrays" for n, axis in enumerate(axes[: len(shape)])}
    # The last of `axes` is always that of the steps.
    runs = [
        dict(zip(axes, map(str, index), strict=False))
        for index in np.ndindex(shape[: len(axes) - 1])
    ]
    sizes = list(map(np.size, arrays)) if is_ragged else [len(scores) // len(runs)] * len(runs)
    rows = {"score": scores, "run": np.arange(len(runs)).repeat(sizes)}
    if "step" in origins:
        rows["step"] = count_within(sizes)
    return Part(rows, runs, origins, request.columns[0] if request.columns else "score")
