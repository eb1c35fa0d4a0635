"""What format version 3 changed in the built-in agents and the path methods."""

import numpy as np

from rlci.compat.migrations import TO_VERSION_3
from rlci.core.stateful import Fields, SavedObject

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
