"""Local Minari data sets, which declare their own spaces and episodes."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.dataset
from gymnasium import spaces

from rlci.core.layout import Layout
from rlci.core.masks import MASK_KEY, as_mask
from rlci.core.spaces import FiniteSpace
from rlci.logs.cells import matrix_of
from rlci.logs.formats.arrays import cells_from_numpy
from rlci.logs.tables import CellBlock, LogError, Table, import_extra

if TYPE_CHECKING:
    from minari import MinariDataset

_METADATA = "metadata.json"
_MINARI_KEYS = re.compile(rb'"(minari_version|dataset_id|env_spec|data_format)"')
_FILTER = "drop it with the data set's filter_episodes, and pass the result to rlci.analyze"
_SPACES = ("observation_space", "action_space")

#: Many values of a space: an array, or a dict or tuple of such for a Dict or Tuple space.
_Batch = np.ndarray | dict | tuple


class _MinariEpisode(NamedTuple):
    """One episode. `observations` and `masks` have one more row than the other arrays."""

    id: int
    observations: _Batch
    actions: _Batch
    rewards: np.ndarray
    terminations: np.ndarray
    masks: _Batch | None


def is_dataset(source: object) -> bool:
    """Whether `source` is a data set that has been opened."""
    return hasattr(source, "iterate_episodes")


def data_folder(folder: Path) -> Path | None:
    """Where the data set in `folder` keeps its files, or None if `folder` is not a data set."""
    for each in (folder / "data", folder):
        has_data = (each / "main_data.hdf5").exists() or (each / "0" / _METADATA).exists()
        path = each / _METADATA
        if path.is_file() and (has_data or _MINARI_KEYS.search(path.read_bytes())):
            return each
    return None


def find_dataset(dataset_id: Path) -> Path | None:
    """The data folder of the local data set with this id; nothing is downloaded."""
    root = Path(os.environ.get("MINARI_DATASETS_PATH") or Path.home() / ".minari" / "datasets")
    return data_folder(root / dataset_id)


def open_dataset(folder: Path) -> "MinariDataset":
    """The data set in `folder`, unless opening it would run code."""
    try:
        metadata = json.loads((folder / _METADATA).read_bytes())
        # Minari would find a missing space by calling the entry point that the file names.
        if missing := [key for key in _SPACES if not isinstance(metadata.get(key), str)]:
            raise LogError(
                f"{folder / _METADATA} has no {' and no '.join(missing)}, so Minari would import "
                "and run code that is named in this file; if you trust the data set, open it with "
                "minari.load_dataset and pass the result to rlci.analyze"
            )
        return import_extra("minari", "minari", "a Minari data set").MinariDataset(folder)
    except LogError:
        raise
    except (ValueError, LookupError, AssertionError, AttributeError, TypeError) as error:
        raise LogError(f"{folder} is incomplete, or is no Minari data set ({error!r})") from None


class MinariTable(Table):
    """The steps of `dataset`. Its states and actions can be read only if its spaces are finite."""

    has_whole_episodes = True

    def __init__(self, dataset: "MinariDataset") -> None:
        super().__init__()
        self._dataset = dataset
        self.names = ["rewards", "terminations", "truncations", "step"]
        self.layout = Layout.of_spaces(dataset.observation_space, dataset.action_space)
        if self.layout is None:
            kinds = [type(getattr(dataset, name)).__name__ for name in _SPACES]
            reason = f"is from a data set with {kinds[0]} observations and {kinds[1]} actions"
            self.unreadable = dict.fromkeys(("observations", "actions"), reason)
            return
        self.names += ["observations", "actions", "next_observations"]
        actions = self.layout.spaces()[1]
        if any(_masks(episode, actions) is not None for episode in _episodes(dataset)):
            self.names.append(MASK_KEY)
            grid = _coordinates(actions, np.arange(actions.size)).tolist()
            self.mask_actions = [tuple(each) if len(each) > 1 else each[0] for each in grid]

    def _read(self, columns: Sequence[int]) -> Iterator[CellBlock]:
        """Yield each episode's cells of `columns`, with rows counted from 0."""
        steps, total = 0, getattr(self._dataset, "total_steps", None)
        for episode in _episodes(self._dataset):
            if not (length := len(episode.rewards)):
                continue
            arrays, first, steps = self._arrays(episode), steps, steps + length
            self.progress = steps / max(total or 0, steps)
            cells = [cells_from_numpy(arrays[column]) for column in columns]
            yield CellBlock(np.arange(first, steps), cells)
        if total is not None and steps != total:
            raise LogError(
                f"the data set's episodes hold {steps:,} steps, but its total_steps is {total:,}; "
                "it is incomplete or damaged, so fetch or save it again"
            )

    def _arrays(self, episode: _MinariEpisode) -> list[np.ndarray]:
        """The episode's columns, in the order of `names`."""
        rewards = np.asarray(episode.rewards, float)
        if not np.isfinite(rewards).all():
            raise LogError(f"episode {episode.id} has a reward that is not finite; {_FILTER}")
        step = np.arange(len(rewards))
        arrays = [rewards, np.asarray(episode.terminations, bool), step == step[-1], step]
        if self.layout is None:
            return arrays
        states, actions = self.layout.spaces()
        visited = _coordinates(states, states.batch_indices(episode.observations))
        if len(visited) != len(rewards) + 1:
            raise LogError(f"episode {episode.id} lacks its last observation; {_FILTER}")
        taken = _coordinates(actions, actions.batch_indices(episode.actions))
        arrays += [visited[:-1], taken, visited[1:]]
        if MASK_KEY in self.names:  # A mask that allows nothing says nothing.
            masks = _masks(episode, actions)
            arrays.append(np.zeros((len(step), actions.size), bool) if masks is None else masks)
        return arrays


def _coordinates(space: FiniteSpace, indices: np.ndarray) -> np.ndarray:
    """The values with these `indices`, as a row of whole numbers for each."""
    return np.column_stack(np.unravel_index(indices, space.shape)) + space.start


def _episodes(dataset: "MinariDataset") -> Iterator[_MinariEpisode]:
    storage = getattr(dataset, "storage", None)
    try:
        if getattr(storage, "FORMAT", None) in ("arrow", "parquet"):
            # Minari's reader assumes one record batch for each episode, but long ones have more.
            for number in dataset.episode_indices:
                yield _arrow_episode(dataset, int(number))
            return
        for each in dataset.iterate_episodes():
            masks = (getattr(each, "infos", None) or {}).get(MASK_KEY)
            yield _MinariEpisode(
                each.id, each.observations, each.actions, each.rewards, each.terminations, masks
            )
    except (LookupError, OSError, pa.ArrowException) as error:
        raise LogError(f"the Minari data set is incomplete or damaged ({error})") from None


def _arrow_episode(dataset: "MinariDataset", number: int) -> _MinariEpisode:
    """Read one episode's table, whose last row holds only the final observation."""
    files = pyarrow.dataset.dataset(
        Path(dataset.storage.data_path, str(number)),
        format=dataset.storage.FORMAT,
        ignore_prefixes=["_", ".", _METADATA],
    )
    rows = files.to_table(use_threads=False).combine_chunks().to_batches()[0]
    infos = rows["infos"] if "infos" in rows.schema.names else None
    has_masks = infos is not None and infos.type.get_field_index(MASK_KEY) >= 0
    return _MinariEpisode(
        number,
        _decoded(rows["observations"], dataset.observation_space),
        _decoded(rows["actions"][:-1], dataset.action_space),
        rows["rewards"].to_numpy()[:-1],
        rows["terminations"].to_numpy(zero_copy_only=False)[:-1],
        _decoded(infos.field(MASK_KEY), None) if infos is not None and has_masks else None,
    )


def _decoded(column: pa.Array, space: spaces.Space | None) -> _Batch:
    if isinstance(space, spaces.Dict):
        return {key: _decoded(column.field(key), part) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_decoded(column.field(str(n)), part) for n, part in enumerate(space))
    is_list = hasattr(column.type, "value_type") and len(column)
    return matrix_of(column) if is_list else column.to_numpy(zero_copy_only=False)


def _masks(episode: _MinariEpisode, actions: FiniteSpace) -> np.ndarray | None:
    """The masks of the states in which the episode acted, if each observation came with one."""
    masks = episode.masks
    if not isinstance(masks, np.ndarray) or masks.dtype.kind not in "biuf":
        return None
    if len(masks) != len(episode.rewards) + 1 or as_mask(masks[0], actions) is None:
        return None
    if masks.shape[1:] == (actions.size,) == actions.shape:  # Discrete actions need no decoding.
        return masks[:-1] != 0
    return np.array([as_mask(mask, actions) for mask in masks[:-1]])
