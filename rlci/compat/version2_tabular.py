"""What format version 3 changed in the tabular method: the explorer's arrays."""

import numpy as np

from rlci.compat.migrations import TO_VERSION_3
from rlci.core.stateful import Fields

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
