"""Converting between what users' policies return and what environments take."""

import copy
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, iterate

from rlci.core.arrays import as_array
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action, Observation

#: Observations or actions along a first axis: an array of NumPy, torch or JAX, or a dict or a
#: tuple of those.
Batch: TypeAlias = Any

NAN_MESSAGE = (
    "the policy's network gave NaN, so it chooses no action; its training has probably diverged, "
    "or an observation is NaN"
)


def stack(observations: Sequence[Observation]) -> Batch:
    """Single observations as one batch."""
    first = observations[0]
    if isinstance(first, Mapping):
        return {key: stack([each[key] for each in observations]) for key in first}
    if isinstance(first, tuple):
        return tuple(map(stack, zip(*observations, strict=True)))
    if hasattr(first, "detach"):
        return sys.modules["torch"].stack(list(observations))
    return np.array(observations)


def map_batch(function: Callable[[Any], Any], batch: Batch) -> Batch:
    """`batch` with `function` applied to each of its arrays."""
    if isinstance(batch, Mapping):
        return {key: map_batch(function, part) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(map_batch(function, part) for part in batch)
    return function(batch)


def first_array(batch: Batch) -> Any:
    """One of the arrays of `batch`, which shows its length, its library and its device."""
    while isinstance(batch, Mapping | tuple):
        batch = next(iter(batch.values() if isinstance(batch, Mapping) else batch))
    return batch


def take(batch: Batch, rows: Any) -> Batch:
    """The `rows` of `batch`: a number, a slice or an array of them."""
    return map_batch(lambda part: part[rows], batch)


def unstack(batch: list[Any] | Batch) -> list[Observation]:
    """The single observations or actions in `batch`, which may be a list of them already."""
    if isinstance(batch, list):
        return batch
    return [take(batch, row) for row in range(len(first_array(batch)))]


def as_batch(items: list[Any] | Batch) -> Batch:
    """A list of single observations or actions as one batch, or a batch as it is."""
    return stack(items) if isinstance(items, list) else items


def batch_on_host(batch: Batch) -> Batch:
    """`batch` with NumPy arrays in place of those of any other library."""
    return map_batch(as_array, batch)


def like(batch: Batch, model: Batch) -> Batch:
    """`batch` in the array library of `model`, and on its device."""
    model = first_array(model)

    def convert(part: Any) -> Any:
        if hasattr(model, "detach"):
            torch = sys.modules["torch"]
            if not isinstance(part, torch.Tensor):
                part = torch.from_dlpack(part) if _is_jax(part) else torch.tensor(part)
            # MPS has no float64.
            is_too_wide = part.dtype == torch.float64 and model.device.type == "mps"
            return (part.float() if is_too_wide else part).to(model.device)
        if not _is_jax(model):
            return as_array(part)
        jax = sys.modules["jax"]
        if hasattr(part, "detach"):
            part = jax.numpy.from_dlpack(part.detach().contiguous())
        return jax.device_put(part, next(iter(model.devices())))

    return map_batch(convert, batch)


def _is_jax(array: object) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(array, jax.Array)


def dummy_samples(space: gym.Space, count: int) -> list[Any]:
    """`count` elements of `space` to try a policy on. They are the same at every call."""
    sampler = copy.deepcopy(space)
    sampler.seed(0)
    return [sampler.sample() for _ in range(count)]


def one_number(name: str, value: Any) -> float:
    """`value` as a float. It may be an array or a tensor of one entry."""
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be one number, got {value!r:.60}") from None


def as_action(space: gym.Space, action: Action) -> Action:
    """`action` as `env.step` takes it. It may be a list, a tensor or a scalar of another type."""
    if isinstance(space, gym.spaces.Discrete):
        # Most actions are of these kinds, and the general way costs as much as a CartPole step.
        is_integer = isinstance(action, int | np.integer)
        if is_integer and 0 <= int(action) - int(space.start) < int(space.n):
            return int(action)
    elif not isinstance(space, gym.spaces.Box | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary):
        return action
    try:
        array = _as_numbers(action).reshape(space.shape)
        if array.dtype.kind not in "fiub" or not np.isfinite(array).all():
            raise ValueError
        if isinstance(space, gym.spaces.Box):
            return array if array.dtype.kind == "f" else array.astype(space.dtype)
        if (array != (whole := array.astype(space.dtype))).any() or not space.contains(whole):
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(f"{action!r:.60} is not in {space}") from None
    return whole if whole.ndim else int(whole)


def _as_numbers(actions: Any) -> np.ndarray:
    # A simulator that is given half precision would compute in it.
    array = as_array(actions)
    return array.astype(np.float32) if array.dtype == np.float16 else array


def policy_action(space: gym.Space, action: Action) -> Action:
    """`as_action`, with an error that speaks of the policy."""
    try:
        return as_action(space, action)
    except ValueError as error:
        is_pair = isinstance(action, tuple) and len(action) == 2
        hint = "; of a pair such as predict's, return the first" if is_pair else ""
        raise ValueError(f"the policy's action {error}{hint}") from None


def as_actions(space: gym.Space, batch: Any, count: int) -> Sequence[Action] | np.ndarray:
    """The `count` actions in a `batch` that a policy returned."""
    if isinstance(space, gym.spaces.Tuple | gym.spaces.Dict):
        return list(iterate(batch_space(space, count), batch))
    actions = _as_numbers(batch)
    if actions.shape[:1] != (count,):
        raise ValueError(
            f"with batched=True the policy must return an action for each observation, but for "
            f"{count} it returned shape {actions.shape}"
        )
    # A usual batch is checked all at once, and any other one action by action.
    if actions.shape[1:] == space.shape:
        if isinstance(space, gym.spaces.Discrete) and actions.dtype.kind in "iu":
            if space.start <= actions.min() and actions.max() < space.start + space.n:
                return actions.tolist()
        elif isinstance(space, gym.spaces.Box) and np.isfinite(actions).all():
            return actions
    return [policy_action(space, each) for each in actions]


class BatchChecker:
    """Readies a policy's batches of actions for a vector environment, and checks them cheaply.

    The first batch is checked in full. Later ones are only tested for NaN, and only on the host,
    since reading a result from another device would make each step wait for it.
    """

    def __init__(self, space: gym.Space, count: int) -> None:
        self._space, self._count, self._is_first = space, count, True
        self._is_composite = isinstance(space, gym.spaces.Tuple | gym.spaces.Dict)
        self._shape = (count, *(space.shape or ()))
        self._is_box = isinstance(space, gym.spaces.Box)

    def __call__(self, actions: Batch, observations: Batch) -> Batch:
        """`actions`, in NumPy if the `observations` are."""
        if self._is_first:
            self._is_first = False
            self._is_numpy = isinstance(first_array(observations), np.ndarray)
            as_actions(self._space, batch_on_host(actions), self._count)
        if self._is_composite:
            return like(actions, observations) if self._is_numpy else actions
        if type(actions) is np.ndarray or self._is_numpy or isinstance(actions, list):
            actions = actions if type(actions) is np.ndarray else _as_numbers(actions)
            is_whole = actions.dtype.kind in "iu"
            if not (is_whole or np.isfinite(actions).all()):
                as_actions(self._space, actions, self._count)  # This raises the error.
            if is_whole == self._is_box:
                actions = actions.astype(self._space.dtype)
            actions = actions if self._is_numpy else like(actions, observations)
        return actions if actions.shape == self._shape else actions.reshape(self._shape)


def without_nan(outputs: np.ndarray) -> np.ndarray:
    """A network's `outputs`, or an error: `argmax` would turn NaN into action 0 without a word."""
    if np.isnan(outputs).any():
        raise ValueError(NAN_MESSAGE)
    return outputs


def select_values(table: np.ndarray, actions: list[Action] | Batch, space: gym.Space) -> np.ndarray:
    """The value of each action, from rows that hold one value, or one for every action."""
    if table.shape[1] == 1:
        return table[:, 0]
    numbering = FiniteSpace.of(space)
    if numbering is None or numbering.size != table.shape[1]:
        raise ValueError(
            f"values must give one number, or one for each action of {space}; got {table.shape[1]}"
        )
    chosen = actions if isinstance(actions, list) else unstack(batch_on_host(actions))
    return table[np.arange(len(table)), [numbering.index(each) for each in chosen]]
