"""The migration from format version 2 to version 3.

Every value here is spelled out as version 3 has it, and must not follow later changes of the code.
"""

import numpy as np

from rlci.compat.migration import Migration
from rlci.core.stateful import Fields, SavedObject

TO_VERSION_3 = Migration(3)

# The monitor and the assumption checks.
TO_VERSION_3.rename("run", path_doubt="path_warning", data_doubt="data_warning")
TO_VERSION_3.rename("stop_rule", next_look="next_check")
TO_VERSION_3.rename("step_sample", stretches="segments")
TO_VERSION_3.rename("assumption_evidence", eras="blocks")
TO_VERSION_3.rename_kind("eras", "block_counts")


# The regression and the estimators.
TO_VERSION_3.rename("glm_sums", anchor="expansion_point")
TO_VERSION_3.rename("glm_summary", stretches="segment_scores", pull="score_since_fit")
TO_VERSION_3.rename("regression_reading", roughness="sampling_load")
TO_VERSION_3.rename("regression_evidence", summary="statistics")
TO_VERSION_3.rename("glm", _scaling="_preconditioner", _excitation="_input_moments")
TO_VERSION_3.rename("lora", _least="_smallest_singular", _excitation="_input_moments")


# The built-in agents and the path methods.
_AGENTS = ("tabular_q", "soft_q", "linear_q")

TO_VERSION_3.rename(
    *_AGENTS, _blocked="_illegal", _data_doubt="_data_warning", _left_as="_env_fingerprint"
)
TO_VERSION_3.add(*_AGENTS, _average=None)
TO_VERSION_3.rename("caveat", doubt="warning")
TO_VERSION_3.rename_kind("mean_tracker", "running_mean")


@TO_VERSION_3.convert("mean_tracker")
def _running_mean(old: Fields) -> Fields:
    """Each copy of the bootstrap was a whole tracker, with a buffer of steps not yet summed."""
    tracker = old["_windows"].fields
    warmup, steps = tracker["warmup"], tracker["steps"]
    windows = {
        start: (series.fields["origin"], series.fields["of_path"][:, 0])
        for start, series in tracker["by_start"].items()
    }
    possible_starts = [0, *(2**power for power in range(63))] if warmup == "auto" else [warmup]
    for chunk in _buffered_changes(old["_buffer"]):
        length = chunk["length"]
        for start in possible_starts:
            if steps <= start < steps + length:
                windows[start] = chunk["origin"], 0.0
        for start, (origin, total) in windows.items():
            windows[start] = origin, total + _sum_from(chunk, max(0, start - steps), origin)
        steps += length
    return {"warmup": warmup, "steps": steps, "windows": windows}


def _buffered_changes(buffer: SavedObject | None) -> list[Fields]:
    """Return the contents of either kind of buffer as the fields of chunks of changes."""
    if buffer is None or not buffer.fields["steps"]:
        return []
    if buffer.kind == "change_buffer":
        return [part.fields for part in buffer.fields["parts"]]
    rows = buffer.fields["rows"][: buffer.fields["steps"]]
    time, entry = np.indices(rows.shape).reshape(2, -1)
    changes = {"time": time, "entry": entry, "value": rows.ravel()}
    return [changes | {"origin": rows[0], "length": len(rows)}]


def _sum_from(chunk: Fields, first: int, origin: np.ndarray) -> np.ndarray:
    """Sum each entry's deviation from `origin` over the chunk's steps from `first` on."""
    current = chunk["origin"].copy()
    total = (current - origin) * (chunk["length"] - first)
    for time, entry, value in zip(chunk["time"], chunk["entry"], chunk["value"], strict=True):
        total[entry] += (value - current[entry]) * (chunk["length"] - max(int(time), first))
        current[entry] = value
    return total


# Evaluations. Version 2 recorded only returns at the run's gamma.
TO_VERSION_3.rename_kind("rollout_agenda", "probe_targets")
TO_VERSION_3.rename_kind("rollout_sample", "return_sample")
TO_VERSION_3.rename("rollout_sample", doubt="problem")
TO_VERSION_3.rename_kind("rollout_round", "evaluation_record")
TO_VERSION_3.add("rollout_evidence", earlier=[])


@TO_VERSION_3.convert("rollout_round")
def _evaluation(old: Fields) -> Fields:
    start, soft_start, samples = old["start"], old["soft_start"], old["samples"]
    count = len(start.fields["returns"])
    if whole := old.get("whole"):
        # A point in a single evaluation's history took its range from the whole evaluation.
        episodes = whole.fields["episodes"].fields
        _take_range(start, episodes["discounted"])
        _take_range(soft_start or start, episodes["learner_returns"])
        for sample, complete in zip(samples, whole.fields["samples"], strict=True):
            _take_range(sample, complete)
    bonuses = "Returns include the entropy bonuses of all steps but the first."
    episodes = {
        "returns": np.full(count, np.nan),
        "lengths": np.full(count, -1),
        "endings": np.where(start.fields["terminated"], "terminated", "cut off"),
        "successes": np.full(count, np.nan),
        "seeds": np.full(count, -1),
        "discounted": start,
        "learner_returns": soft_start or start,
        "learner_note": bonuses if soft_start else "",
    }
    return {
        "episodes": SavedObject("episode_record", episodes),
        "targets": old["agenda"],
        "samples": samples,
        "number": old["look"],
        "is_sequential": old["is_sequential"],
        "check_results": old["tests"],
    }


@TO_VERSION_3.convert("monitor")
def _episode_returns_at_gamma_one(old: Fields) -> Fields:
    """At gamma 1 the recorded returns are those of whole episodes. Only the run knows the gamma."""
    if old["run"].fields["gamma"] == 1:
        views = [view for kept in old["snapshots"].fields["kept"] for view in kept.fields["views"]]
        for record in [*views, *(each.fields.get("latest") for each in old["evidence"])]:
            if isinstance(record, SavedObject) and record.kind == "evaluation_record":
                episodes = record.fields["episodes"].fields
                episodes["returns"] = episodes["discounted"].fields["returns"]
                has_terminated = episodes["endings"] == "terminated"
                episodes["endings"] = np.where(has_terminated, "terminated", "truncated")
    return old


def _take_range(sample: SavedObject, complete: SavedObject) -> None:
    if len(returns := complete.fields["returns"]) and not complete.fields["problem"]:
        sample.fields["seen"] = (float(returns.min()), float(returns.max()))


# The explorer.
TO_VERSION_3.rename("explorer", _due="_next_update", _aim_code="_checksum")


def _records(**columns: np.ndarray) -> np.ndarray:
    shape = next(iter(columns.values())).shape
    records = np.zeros(shape, [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        records[name] = column
    return records


@TO_VERSION_3.convert("explorer")
def _explorer(old: Fields) -> Fields:
    """Its outcomes become rows of transition counts, and states and rows are numbered from 0.

    Version 2 reserved number 0 for the end of an episode and for the end of a list, now both -1.
    It kept no third moments or extremes of the rewards, which the planner does not read.
    """
    counters, places, pairs, links, _ = old["_arrays"]
    used = slice(1, counters["places"][0])
    states, pairs, links = places[used], pairs[used], links[1 : counters["links"][0]]
    count, zeros = links["count"], np.zeros(len(links))
    mean = links["total"] / count
    squares = np.maximum(links["squares"] - count * mean**2, 0)
    arrays = (
        _records(
            states=counters["places"] - 1,
            rows=counters["links"] - 1,
            **{name: counters[name] for name in ("steps", "next_sweep", "sweeps", "horizon")},
            start_value=places["worth"][:1],
        ),
        _records(
            label=states["state"],
            **{name: states[name] for name in ("starts", "arrivals", "departures")},
            value=states["worth"],
        ),
        _records(
            visits=pairs["visits"],
            last_row=pairs["link"] - 1,
            is_blocked=pairs["is_blocked"],
            weight=pairs["weight"],
            variance=pairs["noise"],
        ),
        np.column_stack([links["pair"] - pairs.shape[1], links["place"] - 1]),
        np.column_stack([count, mean, zeros, squares, zeros, mean, mean]),
        links["next"] - 1,
        np.zeros(0, np.int64),  # The explorer rebuilds an empty hash table.
    )
    return old | {"_arrays": arrays}
