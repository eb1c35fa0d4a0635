"""Local Minari data sets, which declare their own spaces and episodes."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.dataset
from gymnasium import spaces

from rlci.core.data import TERMINAL, Masks, Transitions
from rlci.core.layout import Layout
from rlci.core.masks import MASK_KEY, as_mask
from rlci.core.run import Run
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import Targets
from rlci.logs.cells import matrix_of
from rlci.logs.request import LogRequest
from rlci.logs.tables import MIN_BLOCK_ROWS, LogError, ReportProgress, import_extra
from rlci.logs.transitions.episodes import Fragment, LogFragments
from rlci.monitor.core import Monitor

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


def read_dataset(
    dataset: "MinariDataset", request: LogRequest, report: ReportProgress
) -> Monitor | LogFragments:
    """A monitor of the data set's transitions if its spaces are finite; else its returns."""
    is_stateless = request.is_ruled_out("state", ())
    allowed_column_flags = 1 if is_stateless else 0  # Only `state="none"` makes sense here.
    if len(request.roles) > allowed_column_flags or request.dead_ends or request.last_row:
        raise LogError(
            "a Minari data set declares its own states and episodes; leave out dead_ends=, "
            "last_row= and the names of columns"
        )
    episodes = _checked_episodes(dataset, report)
    layout = Layout.of_spaces(dataset.observation_space, dataset.action_space)
    if layout is not None and not (is_stateless or request.not_finite):
        return _count_transitions(episodes, layout, request)
    kinds = [type(getattr(dataset, name)).__name__ for name in _SPACES]
    reason = f"this data set has {kinds[0]} observations and {kinds[1]} actions"
    gamma = 1.0 if request.gamma is None else request.gamma
    fragments = [_as_fragment(episode, gamma) for episode in episodes]
    return LogFragments(fragments, "its states were not read" if layout else reason, has_ids=False)


def _as_fragment(episode: _MinariEpisode, gamma: float) -> Fragment:
    rewards, terminated = episode.rewards, bool(episode.terminations[-1])
    return Fragment(
        group=episode.id,
        first_row=0,
        last_row=len(rewards) - 1,
        total=float(rewards.sum()),
        discounted=float(rewards @ gamma ** np.arange(len(rewards))),
        length=len(rewards),
        terminated=terminated,
        truncated=not terminated,
    )


def _count_transitions(
    episodes: Iterator[_MinariEpisode], layout: Layout, request: LogRequest
) -> Monitor:
    states, actions = layout.spaces()
    gamma = request.require_gamma()
    run = Run(
        Targets(layout), request.options, gamma, request.temperature, settings={"gamma": gamma}
    )
    monitor, steps = Monitor.of(run), 0
    pending: list[tuple[np.ndarray, ...]] = []  # Feeding short episodes one by one would be slow.

    def feed_pending() -> None:
        monitor.feed(Transitions(*map(np.concatenate, zip(*pending, strict=True))))
        pending.clear()

    for episode in episodes:
        visited = states.batch_indices(episode.observations)
        if len(visited) != len(episode.rewards) + 1:
            raise LogError(f"episode {episode.id} lacks its last observation; {_FILTER}")
        pairs = visited[:-1] * actions.size + actions.batch_indices(episode.actions)
        next_states = np.where(episode.terminations, TERMINAL, visited[1:])
        if (masks := _masks(episode.masks, visited, actions)) is not None:
            monitor.add(masks)
        pending.append((pairs, next_states, episode.rewards, np.arange(len(pairs))))
        steps += len(pairs)
        if steps - monitor.steps >= MIN_BLOCK_ROWS:
            feed_pending()
    if pending:
        feed_pending()
    return monitor


def _checked_episodes(dataset: "MinariDataset", report: ReportProgress) -> Iterator[_MinariEpisode]:
    """Yield the episodes that have steps, and check that those add up to `total_steps`."""
    steps, total = 0, getattr(dataset, "total_steps", None)
    for episode in _episodes(dataset):
        if not len(rewards := np.asarray(episode.rewards, dtype=float)):
            continue
        if not np.isfinite(rewards).all():
            raise LogError(f"episode {episode.id} has a reward that is not finite; {_FILTER}")
        yield episode._replace(rewards=rewards)
        steps += len(rewards)
        report(steps / max(total or 0, steps))
    if total is not None and steps != total:
        raise LogError(
            f"the data set's episodes hold {steps:,} steps, but its total_steps is {total:,}; "
            "it is incomplete or damaged, so fetch or save it again"
        )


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


def _masks(masks: _Batch | None, visited: np.ndarray, actions: FiniteSpace) -> Masks | None:
    """The masks of the states in which the episode acted, if each observation came with one."""
    if not isinstance(masks, np.ndarray) or masks.dtype.kind not in "biuf":
        return None
    if len(masks) != len(visited) or as_mask(masks[0], actions) is None:
        return None
    if masks.shape[1:] == (actions.size,) == actions.shape:  # Discrete actions need no decoding.
        return Masks(visited[:-1], masks[:-1] != 0)
    return Masks(visited[:-1], np.array([as_mask(mask, actions) for mask in masks[:-1]]))
