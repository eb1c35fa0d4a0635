"""Stable-Baselines3's replay buffers, whose arrays have a second axis for the environments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rlci.core.layout import Layout
from rlci.logs.formats.arrays import Array, ArrayTable, flat_arrays
from rlci.logs.tables import BLOCK_ROWS, LogError, Table

_FIELDS = ("observations", "actions", "rewards", "next_observations", "dones", "timeouts")
#: A real run may well stand still in state 0 for a few steps, so fewer rows of zeros are kept.
_FEWEST_UNFILLED = 32


def is_replay_buffer(source: object) -> bool:
    """Whether `source` is a replay buffer."""
    return all(hasattr(source, name) for name in ("observations", "dones", "pos", "full"))


def buffer_table(buffer: Any) -> Table:
    """The steps that a replay buffer holds, oldest first."""
    fields = {name: getattr(buffer, name, None) for name in (*_FIELDS, "pos", "full")}
    if not buffer.handle_timeout_termination:  # then it is all zeros, and `dones` has both kinds
        fields["timeouts"] = None
    spans = _filled(buffer.pos, buffer.full, len(buffer.dones))
    if buffer.optimize_memory_usage:
        # A next observation is kept in the following row, where the newest replaces the oldest.
        fields["next_observations"] = np.roll(buffer.observations, -1, axis=0)
        spans[0] = spans[0][int(buffer.full) :]
    table = ArrayTable(flat_arrays(fields), "the replay buffer", buffer.n_envs, spans)
    table.is_excerpt = bool(buffer.full)
    keys = list(getattr(buffer.observation_space, "spaces", ()))
    if keys == sorted(keys):  # the order in which a state's columns are read
        table.layout = Layout.of_spaces(buffer.observation_space, buffer.action_space)
    return table


def arrays_table(arrays: Mapping[str, Array], name: str) -> Table:
    """The table of named arrays, which may be those of a replay buffer."""
    if (lead := _buffer_shape([array.shape for array in arrays.values()])) is None:
        return ArrayTable(arrays, name)
    length, streams = lead
    steps = {key: array for key, array in arrays.items() if array.shape[:1] == (length,)}
    if "pos" in arrays:
        position = int(_scalar(arrays["pos"]))
        if not 0 <= position <= length:
            raise LogError(f"'pos' in {name} is {position:,}, outside its {length:,} rows")
        is_full = _scalar(arrays["full"]) if "full" in arrays else _used_rows(steps) > position
        spans = _filled(position, bool(is_full), length)
    else:
        used = _used_rows(steps)
        spans = [range(used if length - used >= _FEWEST_UNFILLED else length)]
    table = ArrayTable(steps, name, streams if streams > 1 else None, spans)
    table.is_excerpt = len(spans) > 1
    if "pos" not in arrays and (unused := length - len(spans[0])):
        table.notes.append(
            f"The last {unused:,} rows hold only zeros, as the unfilled part of a replay buffer "
            "does, and were dropped."
        )
    return table


def _buffer_shape(shapes: list[tuple[int, ...]]) -> tuple[int, ...] | None:
    """The rows and the environments, if rewards and flags have those axes and others have more."""
    for lead in (shape[:2] for shape in shapes if len(shape) > 2 and shape[:2] in shapes):
        alike = [shape for shape in shapes if shape[:1] == lead[:1]]
        if all((*shape, 1)[:2] == lead for shape in alike):
            return lead
    return None


def _filled(position: int, is_full: bool, length: int) -> list[range]:
    return [range(position, length), range(position)] if is_full else [range(position)]


def _scalar(array: Array) -> Any:
    return (array if isinstance(array, np.ndarray) else array[:]).item()


def _used_rows(arrays: Mapping[str, Array]) -> int:
    """The number of rows up to the last that is not all zeros."""
    used = 0
    for array in arrays.values():
        step = max(1, BLOCK_ROWS // max(1, int(np.prod(array.shape[1:]))))
        for first in range(used, array.shape[0], step):
            rows = array[first : first + step]
            if len(found := np.flatnonzero(rows.astype(bool).reshape(len(rows), -1).any(axis=1))):
                used = first + int(found[-1]) + 1
    return used
