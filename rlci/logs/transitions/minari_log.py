"""Plug-in intervals for a local Minari data set."""

import json
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.dataset
from gymnasium import spaces

from rlci.core.data import TERMINAL, Masks, Transitions
from rlci.core.layout import Layout
from rlci.core.run import Run
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import Targets
from rlci.envs.masks import MASK_KEY, as_mask
from rlci.logs.cells import matrix_of
from rlci.logs.request import Request
from rlci.logs.tables import MIN_BLOCK_ROWS, LogError, import_extra
from rlci.monitor.core import Monitor

METADATA = "metadata.json"
_OWN_KEYS = re.compile(rb'"(minari_version|dataset_id|env_spec|data_format)"')
_SPACES = ("observation_space", "action_space")


class _Episode(NamedTuple):
    """Observations and masks have one more row than the rest."""

    id: int
    observations: Any
    actions: Any
    rewards: np.ndarray
    terminations: np.ndarray
    masks: Any


def is_dataset(source: object) -> bool:
    """Whether `source` is a data set that has been opened."""
    return hasattr(source, "iterate_episodes")


def data_folder(folder: Path) -> Path | None:
    """Where the data set in `folder` keeps its files, if it is one."""
    for each in (folder / "data", folder):
        is_stored = (each / "main_data.hdf5").exists() or (each / "0" / METADATA).exists()
        if (path := each / METADATA).is_file() and (
            is_stored or _OWN_KEYS.search(path.read_bytes())
        ):
            return each
    return None


def find_dataset(dataset_id: Path) -> Path | None:
    """The data folder of the local data set with this id; nothing is downloaded."""
    root = Path(os.environ.get("MINARI_DATASETS_PATH") or Path.home() / ".minari" / "datasets")
    return data_folder(root / dataset_id)


def open_dataset(folder: Path) -> Any:
    """The data set in `folder`, unless opening it would run code."""
    try:
        metadata = json.loads((folder / METADATA).read_bytes())
        # Minari would find a missing space by calling the entry point that the file names.
        if missing := [key for key in _SPACES if not isinstance(metadata.get(key), str)]:
            raise LogError(
                f"{folder / METADATA} has no {' and no '.join(missing)}, so Minari would run the "
                "environment's code that it names; if you trust it, open it with "
                "minari.load_dataset and pass the data set to rlci.analyze"
            )
        return import_extra("minari", "minari", "a Minari data set").MinariDataset(folder)
    except LogError:
        raise
    except (ValueError, LookupError, AssertionError, AttributeError, TypeError) as error:
        raise LogError(f"{folder} is not a whole Minari data set ({error!r})") from None


def read_dataset(dataset: Any, request: Request, report: Callable[[float], None]) -> Monitor:
    """Count the transitions of `dataset`, and `report` the share that is done."""
    layout = Layout.of_spaces(dataset.observation_space, dataset.action_space)
    if layout is None:
        raise LogError(
            "plug-in intervals need finite observations and actions, and this data set has "
            f"{type(dataset.observation_space).__name__} and {type(dataset.action_space).__name__}"
        )
    states, actions = layout.spaces()
    gamma = request.needed_gamma()
    run = Run(
        Targets(layout), request.options, gamma, request.temperature, settings={"gamma": gamma}
    )
    monitor, steps = Monitor.of(run), 0
    waiting: list[tuple[np.ndarray, ...]] = []  # short episodes are fed together
    total = getattr(dataset, "total_steps", None)

    def flush() -> None:
        columns = zip(*waiting, strict=True)
        monitor.feed(Transitions(*map(np.concatenate, columns)))
        waiting.clear()
        report(steps / max(total or 0, steps))

    for episode in _episodes(dataset):
        if not len(rewards := np.asarray(episode.rewards, dtype=float)):
            continue
        if not np.isfinite(rewards).all():
            raise LogError(f"episode {episode.id} has a reward that is not finite; leave it out")
        visited = states.batch_indices(episode.observations)
        if len(visited) != len(rewards) + 1:
            raise LogError(f"episode {episode.id} lacks its last observation; leave it out")
        pairs = visited[:-1] * actions.size + actions.batch_indices(episode.actions)
        reached = np.where(episode.terminations, TERMINAL, visited[1:])
        if (masks := _masks(episode.masks, visited, actions)) is not None:
            monitor.add(masks)
        waiting.append((pairs, reached, rewards, np.arange(len(pairs))))
        steps += len(pairs)
        if steps - monitor.steps >= MIN_BLOCK_ROWS:
            flush()
    if waiting:
        flush()
    if total is not None and steps != total:
        raise LogError(
            f"the data set's episodes hold {steps:,} steps, but its total_steps is {total:,}; "
            "it is incomplete or damaged, so fetch or save it again"
        )
    return monitor


def _episodes(dataset: Any) -> Iterator[_Episode]:
    storage = getattr(dataset, "storage", None)
    try:
        if getattr(storage, "FORMAT", None) in ("arrow", "parquet"):
            # Minari's reader takes each record batch for an episode, but long ones have several.
            for number in dataset.episode_indices:
                yield _arrow_episode(dataset, int(number))
            return
        for each in dataset.iterate_episodes():
            masks = (getattr(each, "infos", None) or {}).get(MASK_KEY)
            yield _Episode(
                each.id, each.observations, each.actions, each.rewards, each.terminations, masks
            )
    except (KeyError, OSError, pa.ArrowException) as error:
        raise LogError(f"the Minari data set is incomplete or damaged ({error})") from None


def _arrow_episode(dataset: Any, number: int) -> _Episode:
    """The last row of its table holds the final observation, and padding."""
    files = pyarrow.dataset.dataset(
        Path(dataset.storage.data_path, str(number)),
        format=dataset.storage.FORMAT,
        ignore_prefixes=["_", ".", METADATA],
    )
    rows = files.to_table(use_threads=False).combine_chunks().to_batches()[0]
    infos = rows["infos"] if "infos" in rows.schema.names else None
    has_masks = infos is not None and infos.type.get_field_index(MASK_KEY) >= 0
    return _Episode(
        number,
        _decoded(rows["observations"], dataset.observation_space),
        _decoded(rows["actions"][:-1], dataset.action_space),
        rows["rewards"].to_numpy()[:-1],
        rows["terminations"].to_numpy(zero_copy_only=False)[:-1],
        _decoded(infos.field(MASK_KEY), None) if infos is not None and has_masks else None,
    )


def _decoded(column: pa.Array, space: spaces.Space | None) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _decoded(column.field(key), part) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_decoded(column.field(str(n)), part) for n, part in enumerate(space))
    is_list = hasattr(column.type, "value_type") and len(column)
    return matrix_of(column) if is_list else column.to_numpy(zero_copy_only=False)


def _masks(masks: Any, visited: np.ndarray, actions: FiniteSpace) -> Masks | None:
    """The masks of the states in which the episode acted, if each observation came with one."""
    is_numbers = isinstance(masks, np.ndarray) and masks.dtype.kind in "biuf"
    if not is_numbers or len(masks) != len(visited) or as_mask(masks[0], actions) is None:
        return None
    if masks.shape[1:] == (actions.size,) == actions.shape:
        return Masks(visited[:-1], masks[:-1] != 0)
    return Masks(visited[:-1], np.array([as_mask(mask, actions) for mask in masks[:-1]]))
