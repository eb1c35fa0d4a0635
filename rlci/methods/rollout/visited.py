"""The states that an evaluation's episodes visited, as arrays that a file can hold."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.types import Observation
from rlci.methods.rollout.probe import size_of

#: The most visited states that one evaluation keeps, over all of its episodes.
MAX_VISITED_STATES = 4_000
#: Observations of more numbers than this are not kept. A few thousand states lie too far apart in
#: so many dimensions to say much about their neighbours, and images would fill the memory.
MAX_OBSERVATION_SIZE = 128


@dataclass(frozen=True, eq=False)
class EpisodeTrace(Stateful, kind="episode_trace"):
    """One episode from its start, for a plot. Each array has one entry for each step kept.

    Attributes:
        steps: The steps, which are evenly spaced if the episode was too long to keep them all.
        predicted, returns, observations: As for `VisitedStates`.
    """

    steps: np.ndarray
    predicted: np.ndarray | None
    returns: np.ndarray
    observations: np.ndarray | None


@dataclass(frozen=True, eq=False)
class VisitedStates(Stateful, kind="visited_states"):
    """States that the policy visited, with the learner's value and the return that followed.

    Every episode contributes some of its states, chosen so that each of its steps is equally
    likely to be kept. Each array has one entry for each state.

    Attributes:
        episodes: The position of the state's episode in the `EpisodeRecord`.
        predicted: The learner's value of the state and the action that was taken there, or None
            without a learner.
        returns: The return from that step on, as the learner is trained to predict it.
        weights: How many steps the state stands for: the steps of its episode that could have
            been kept, divided by those that were. If None, all its steps could have been kept.
        window: Only this many first steps of each episode could be kept, or all if None. Later
            states have no known return where episodes were cut off.
        observations: The environment's observation there, as a row of numbers. The parts of a
            dict are in the order of their keys. It is None if they are not numeric, or are larger
            than `MAX_OBSERVATION_SIZE`.
        example: One observation as it was, however wide, which shows how to `unflatten` a row.
        first_episode: The first episode, with more of its steps, for a plot.
    """

    episodes: np.ndarray
    predicted: np.ndarray | None
    returns: np.ndarray
    weights: np.ndarray | None = None
    window: int | None = None
    observations: np.ndarray | None = None
    example: Observation = None
    first_episode: EpisodeTrace | None = None

    def select(self, rows: np.ndarray) -> "VisitedStates":
        """The states at which `rows` is true."""
        names = ("episodes", "predicted", "returns", "weights", "observations")
        arrays = {name: getattr(self, name) for name in names}
        return replace(self, **{name: x[rows] for name, x in arrays.items() if x is not None})

    def for_history(self) -> "VisitedStates | None":
        """What a run keeps of its earlier evaluations: only the learner's values and returns."""
        if self.predicted is None:
            return None
        return replace(self, observations=None, example=None, first_episode=None)


class Critic(ABC):
    """The live value function of an evaluation. Files and pickles leave it out."""

    @abstractmethod
    def __call__(self, observations: Sequence[Observation]) -> np.ndarray:
        """Its value of each observation, and of the action that its policy takes there."""

    @abstractmethod
    def largest_change(self) -> float:
        """How far its values now are from those that the evaluation recorded, at a few states."""


def parse_observations(observations: Any, example: Observation) -> tuple[np.ndarray, bool]:
    """A user's observations as rows of numbers, and whether they were only one observation.

    Several may be a list, an array, or a dict or a tuple of arrays, as vector environments give.
    """
    try:
        return _rows_like(observations, example)
    except (LookupError, TypeError, ValueError):
        raise ValueError(
            "observations must be one or several like the environment's, "
            f"{_describe_shape(example)}; got {_describe_shape(observations)}"
        ) from None


def _rows_like(observations: Any, example: Observation) -> tuple[np.ndarray, bool]:
    size = size_of(example)
    if isinstance(observations, list) and not observations:
        return np.empty((0, size)), False
    if isinstance(example, Mapping | tuple) and not isinstance(observations, np.ndarray):
        keys = sorted(example) if isinstance(example, Mapping) else range(len(example))
        if isinstance(observations, list):
            rows = [
                _rows_like(tuple(x) if isinstance(x, list) else x, example) for x in observations
            ]
            return np.vstack([row for row, _ in rows]), False
        if len(observations) != len(example):
            raise ValueError
        parts = [_rows_like(observations[key], example[key]) for key in keys]
        return np.hstack([rows for rows, _ in parts]), parts[0][1]
    array = np.asarray(observations)
    shape = (size,) if isinstance(example, Mapping | tuple) else np.shape(example)
    is_single = array.shape == shape
    is_column = size == 1 and array.shape[1:] in ((), (1,))
    if array.dtype.kind not in "biuf" or not (is_single or is_column or array.shape[1:] == shape):
        raise ValueError
    return array.reshape(-1, size), is_single


def _describe_shape(value: Any) -> str:
    """The shape of an observation, or of several, in words."""
    if isinstance(value, Mapping):
        return (
            "{"
            + ", ".join(f"{key!r}: {_describe_shape(part)}" for key, part in value.items())
            + "}"
        )
    if isinstance(value, tuple):
        return f"({', '.join(map(_describe_shape, value[:8]))})"
    if isinstance(value, list) and value:
        return f"a list of {len(value):,}, the first {_describe_shape(value[0])}"
    return f"of shape {value.shape}" if hasattr(value, "shape") else f"{value!r:.40}"


def unflatten(rows: np.ndarray, example: Observation) -> list[Observation]:
    """The observations, each built like `example`, whose numbers are the `rows`."""
    if isinstance(example, Mapping | tuple):
        parts = example if isinstance(example, tuple) else [example[k] for k in sorted(example)]
        ends = np.cumsum([size_of(part) for part in parts])
        columns = map(unflatten, np.split(rows, ends[:-1], axis=1), parts)
        if isinstance(example, tuple):
            return list(zip(*columns, strict=True))
        named = (dict(zip(sorted(example), x, strict=True)) for x in zip(*columns, strict=True))
        return [{key: each[key] for key in example} for each in named]
    array = rows.astype(np.asarray(example).dtype).reshape(len(rows), *np.shape(example))
    return list(array) if np.ndim(example) else array.tolist()
