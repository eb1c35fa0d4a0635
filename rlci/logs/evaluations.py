"""Reading the `evaluations.npz` of Stable-Baselines3, which has a row for each evaluation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rlci.core.options import AUTO
from rlci.logs.formats.arrays import ArrayTable
from rlci.logs.request import LogRequest
from rlci.logs.results import EPISODE_RETURN, EvaluationLog, notes_of_logs
from rlci.logs.tables import EmptyLog, LogError, Table, matching_columns, plain_name

#: What each array of an `evaluations.npz` holds for an episode.
_EVALUATED = {
    "results": EPISODE_RETURN,
    "ep_lengths": "episode length",
    "successes": "success rate",
}
_OTHER_NAMES = {"return": "results", "reward": "results", "success": "successes"}


def evaluation_arrays(
    table: Table, request: LogRequest
) -> tuple[np.ndarray, np.ndarray, str] | None:
    """The timesteps, episodes and label in the arrays of SB3's `EvalCallback`, if asked for."""
    if not isinstance(table, ArrayTable) or not {"timesteps", "results"} <= set(table.arrays):
        return None
    keys, wanted = [key for key in _EVALUATED if key in table.arrays], request.columns
    name = _OTHER_NAMES.get(plain_name(wanted[0]), wanted[0]) if wanted else "results"
    if not (found := matching_columns(keys, name)):
        if any(column.startswith("results[") for column in wanted):
            table.warnings.append(
                "That column has only one episode of each evaluation; leave out columns= for all."
            )
        return None
    if (key := keys[found[0]]) in table.unreadable:
        raise LogError(f"column {key!r} {table.unreadable[key]}")
    timesteps, values = np.ravel(table.arrays["timesteps"][:]), table.arrays[key][:]
    if not values.size:
        raise EmptyLog("the log holds no evaluation yet")
    if len(values) != len(timesteps) or values.dtype.kind not in "biuf":
        raise LogError(f"{key!r} must hold a row of numbers for each of the timesteps")
    return timesteps, values.reshape(len(values), -1).astype(float), _EVALUATED[key]


def read_evaluations(table: Table, request: LogRequest) -> EvaluationLog | None:
    """The evaluations in the arrays of SB3's `EvalCallback`, or None if others are asked for."""
    if (found := evaluation_arrays(table, request)) is None:
        return None
    (timesteps, values, label), options = found, request.options
    if len(request.columns) > 1 or (options.method, options.warmup) != (AUTO, AUTO):
        raise LogError(
            "each evaluation gets its own interval, from its own episodes; give at most one "
            "name in columns=, and leave out method= and warmup="
        )
    if not (is_finite := np.isfinite(values).all(axis=1)).all():
        raise LogError(
            f"the evaluation at step {timesteps[is_finite.argmin()]:,} has a value that is not "
            "finite; the run may have diverged"
        )
    value_range = (0.0, 1.0) if label == _EVALUATED["successes"] else options.return_range
    return EvaluationLog({label: timesteps}, {label: values}, label, (*table.notes,), value_range)


def join_evaluations(logs: Mapping[str, EvaluationLog], notes: Sequence[str]) -> EvaluationLog:
    """The evaluations of several `logs`, each of one run, side by side under the logs' names."""
    first = next(iter(logs.values()))
    all_notes = (*notes, *notes_of_logs({name: log.notes for name, log in logs.items()}))
    if len(logs) == 1:
        return replace(first, notes=all_notes)
    timesteps = {name: log.timesteps[log.y_label] for name, log in logs.items()}
    episodes = {name: log.episodes[log.y_label] for name, log in logs.items()}
    return replace(first, timesteps=timesteps, episodes=episodes, notes=all_notes)
