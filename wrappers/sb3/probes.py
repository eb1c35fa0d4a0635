"""The inputs at which a network's values are read."""

from copy import deepcopy

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space

from rlci.core.run import Inputs
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import split_names
from rlci.core.types import Action, Observation, TargetList
from rlci.wrappers.sb3.frames import Batch, Memory, Pipeline, above_normalizer, row_of, stack
from rlci.wrappers.sb3.network import ALL_ACTIONS, STATE, Network, Tensors

_MAX_EARLY_STEPS = 256


class Probes:
    """Fixed observations, with an action each unless the network gives state values."""

    def __init__(
        self, network: Network, observations: list[Observation], actions: list[Action]
    ) -> None:
        self._network = network
        self._observations = stack(observations)
        self._actions = np.stack(actions) if actions else None
        self._tensor = network.to_tensor(self._observations)

    def read(self) -> np.ndarray:
        """One value per probe, from one forward pass."""
        values = self._network.values(self._inputs(), self._actions)
        if values.ndim == 2 and self._actions is not None:
            return values[np.arange(len(values)), self._actions]
        return values

    def _inputs(self) -> Tensors:
        # VecNormalize's statistics move, so its inputs cannot be kept.
        is_fixed = self._network.normalizer is None
        return self._tensor if is_fixed else self._network.to_tensor(self._observations)


class EarlySteps:
    """Raw observations from the start of a run, each with the action then taken."""

    def __init__(self, network: Network, count: int) -> None:
        self._network, self._count = network, count
        self._seen: list[tuple[Observation, Action]] = []
        self._pipeline = Pipeline(above_normalizer(network.model.env))
        self._memories: list[Memory] = []
        self._previous: Batch | None = None

    def __len__(self) -> int:
        return len(self._seen)

    def add(self, actions: np.ndarray, reached: Batch, dones: np.ndarray) -> None:
        """Take one step of all environments, as the model saw it."""
        if len(self) >= max(_MAX_EARLY_STEPS, self._count):
            return
        if len(self._memories) != len(dones):
            self._memories, self._previous = [{} for _ in dones], None
        if self._previous is not None:
            self._seen += [(row_of(self._previous, n), np.array(a)) for n, a in enumerate(actions)]
        for row in np.flatnonzero(dones):
            self._memories[row].clear()
        if (normalizer := self._network.normalizer) and normalizer.norm_obs:
            reached = self._pipeline.push(normalizer.get_original_obs(), self._memories)
        self._previous = deepcopy(reached)

    def probes(self) -> Inputs:
        """Probes spread evenly over these steps."""
        network, places = self._network, np.linspace(0, len(self) - 1, self._count).astype(int)
        chosen = [self._seen[place] for place in np.unique(places)]
        if network.output == STATE:
            return parse_probes(network, [observation for observation, _ in chosen])
        if network.output != ALL_ACTIONS:
            return parse_probes(network, chosen)
        targets = {
            f"probe {number}, action {action}": (observation, action)
            for number, (observation, _) in enumerate(chosen)
            for action in range(network.model.action_space.n)
        }
        return parse_probes(network, targets)


def parse_probes(network: Network, targets: TargetList) -> Inputs:
    """Users' targets as the names, observations and actions of probes."""
    model = network.model
    items, names = split_names(targets)
    observations, actions = [], []
    for number, item in enumerate(items):
        try:
            if network.output == STATE:
                observations.append(_as_member(model.observation_space, item))
                continue
            if not isinstance(item, tuple | list) or len(item) != 2:
                raise ValueError(f"it is {item!r:.60}")
            observations.append(_as_member(model.observation_space, item[0]))
            actions.append(_as_member(model.action_space, item[1]))
        except (TypeError, ValueError, KeyError) as error:
            wanted = "an observation" if network.output == STATE else "(observation, action)"
            raise ValueError(
                f"for {type(model).__name__}, target {number} must be {wanted}: {error}"
            ) from None
    default = tuple(f"probe {number}" for number in range(len(items)))
    return {"names": names or default, "observations": observations, "actions": actions}


def _as_member(space: spaces.Space, value: Observation) -> Observation:
    if isinstance(space, spaces.Dict):
        return {key: _as_member(member, value[key]) for key, member in space.spaces.items()}
    if not isinstance(space, spaces.Box) and (finite := FiniteSpace.of(space)) is not None:
        return np.asarray(finite.value(finite.index(value)))
    array, shape = np.asarray(value, dtype=float), space.shape or ()
    if is_image_space(space) and array.ndim == 3 and array.shape != shape:
        array = array.transpose(2, 0, 1)  # the model sees images channel first
    if array.shape == () and shape == (1,):
        array = array[None]
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"expected finite numbers of shape {shape}, got shape {np.shape(value)}")
    return array.astype(space.dtype)
