"""Reading scores that are not a table: nested dicts, arrays, evaluations and callbacks."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from rlci.core.notes import WARNING, Note
from rlci.core.results import UNVERIFIED, Interval
from rlci.evaluation.result import Evaluation
from rlci.logs.formats.nested import NestedTable, is_records
from rlci.logs.results import EPISODE_RETURN
from rlci.logs.scores.columns import read_table
from rlci.logs.scores.names import names_a_run
from rlci.logs.scores.parts import Certainty, Part, ScoreRequest, numbered
from rlci.logs.tables import LogError, NotALog, matching_columns, plain_name
from rlci.logs.usual_names import has_usual_column, is_other_measure, well_known


def is_table(nested: Mapping, request: ScoreRequest) -> bool:
    """Whether the keys of a dict are columns, and not the names of algorithms, tasks or runs."""
    keys = list(map(str, nested))
    columns = [str(key) for key, value in nested.items() if np.ndim(_first(value)) == 0]
    is_asked_for = any(matching_columns(columns, name) for name in request.columns)
    return is_asked_for or has_usual_column(keys) or all(map(is_other_measure, keys))


def _first(value: object) -> object:
    return value[0] if isinstance(value, list | tuple | np.ndarray) and np.size(value[:1]) else 0


def read_json(value: object, request: ScoreRequest, keys: tuple[str, ...] = ()) -> Iterator[Part]:
    """Yield the parts in a JSON value. Its keys name them, down to a table or to bare numbers."""
    if isinstance(value, Mapping):
        kinds = {isinstance(each, Mapping) or 2 * isinstance(each, str) for each in value.values()}
        if len(kinds) == 1 and 2 not in kinds and not is_table(value, request):
            for key, each in value.items():
                yield from read_json(each, request, (*keys, str(key)))
            return
    if isinstance(value, Mapping) or is_records(value):
        for part in read_table(NestedTable(value), request, lambda _: None):
            part.keys = keys + part.keys
            yield part
        return
    has_task = len(keys) > 1 or any(well_known("task", key) for key in keys)
    try:
        yield array_part(value, request, keys, has_task=has_task)
    except LogError as error:
        raise NotALog(str(error)) from None


def array_part(
    values: object, request: ScoreRequest, keys: Sequence[str], *, has_task: bool
) -> Part:
    """The part for an array whose axes are runs, tasks and steps, as far as it has axes.

    With `has_task` there is no axis of tasks, and below the key of a run there is none of runs.
    """
    axes = ["run"] * (not keys or not names_a_run(keys[-1])) + ["task"] * (not has_task) + ["step"]
    name = "the scores" + "".join(f"[{key!r}]" for key in keys)
    is_curves = (
        axes == ["run", "step"] and isinstance(values, list | tuple) and np.ndim(_first(values))
    )
    try:
        arrays = [np.asarray(each, float) for each in (values if is_curves else [values])]  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        raise LogError(
            f"{name} must be numbers, in an array of {' x '.join(axis + 's' for axis in axes)}; "
            "for tasks with different numbers of runs, give {algorithm: {task: scores}}"
        ) from None
    if not all(array.size for array in arrays) or arrays[0].ndim > len(axes) - bool(is_curves):
        raise LogError(
            f"{name} have the shape {arrays[0].shape}, but must be an array of "
            f"{' x '.join(axis + 's' for axis in axes)}, of which the later axes may be left out"
        )
    scores = np.concatenate([array.ravel() for array in arrays])
    if np.isinf(scores).any():
        raise LogError(f"{name} include an infinite one; give a failed run a finite score")
    if is_curves:
        sizes = list(map(len, arrays))
        indices = [np.arange(len(sizes)).repeat(sizes), np.concatenate(list(map(np.arange, sizes)))]
    else:
        indices = [each.ravel() for each in np.indices(arrays[0].shape)]
    columns = {
        axis: index.astype(float) if axis == "step" else numbered(index)
        for axis, index in zip(axes, indices, strict=False)
    }
    origins = {axis: f"axis {number} of the arrays" for number, axis in enumerate(columns)}
    label = request.columns[0] if request.columns else "score"
    return Part(pd.DataFrame(columns | {"score": scores}), label, keys=tuple(keys), origins=origins)


def evaluations_part(timesteps: Sequence, episodes: Sequence[np.ndarray], label: str) -> Part:
    """The part for a run with some `episodes` at each of its `timesteps`."""
    sizes = list(map(len, episodes))
    rows = {
        "step": np.repeat(np.asarray(timesteps, float), sizes),
        "episode": np.concatenate(list(map(np.arange, sizes))).astype(float),
        "score": np.concatenate(episodes).astype(float),
    }
    return Part(pd.DataFrame(rows), label, Certainty.EVALUATIONS)


def is_trained_run(item: object) -> bool:
    """Whether `item` is the result of one training run, and not a log."""
    has_results = hasattr(item, "return_history") or hasattr(item, "evaluations_results")
    return has_results or isinstance(item, Interval | Real | np.bool_)


def trained_run_part(run: object, request: ScoreRequest) -> Part:
    """The part for a score, an interval, an evaluation, a callback or a wrapper."""
    if not hasattr(run, "return_history") and not hasattr(run, "evaluations_results"):
        if np.ndim(score := getattr(run, "estimate", run)):  # type: ignore[arg-type]
            raise LogError("an interval with several entries is not one run's score; choose one")
        part = Part(pd.DataFrame({"score": [float(score)]}))  # type: ignore[arg-type]
        return _flagged(part, run) if isinstance(run, Interval) else part
    wanted = plain_name(request.columns[0]) if request.columns else "return"
    if (
        not (is_success := "success" in wanted)
        and "return" not in wanted
        and "reward" not in wanted
    ):
        raise LogError(f'of an evaluation, score= is "return" or "success"; got {wanted!r}')
    label = "success" if is_success else EPISODE_RETURN
    episodes = getattr(run, "evaluations_successes" if is_success else "evaluations_results", None)
    if episodes:
        return evaluations_part(run.evaluations_timesteps, episodes, label)  # type: ignore[attr-defined]
    if not hasattr(run, "return_history"):
        raise LogError(f"an EvalCallback has recorded no {label}; it does so only with a log_path")
    if isinstance(run, Evaluation):
        result = run.success_rate() if is_success else run.episode_return()
        values = run.episodes()["success"].fillna(0) if is_success else run.episodes()["return"]
        return _flagged(Part(values.rename("score").reset_index().astype(float), label), result)
    history = run.success_history() if is_success else run.return_history()  # type: ignore[attr-defined]
    means = [interval.estimate for interval in history.intervals]
    rows = pd.DataFrame({"step": history.steps, "score": means}, dtype=float)
    return _flagged(Part(rows, label), history.intervals[-1])


def _flagged(part: Part, result: Interval) -> Part:
    if result.status == UNVERIFIED:
        remedy = "Read the summary of that run's evaluation."
        part.notes.append(Note("The score of a run is itself unverified.", WARNING, remedy))
    return part
