"""`SB3Callback` without an `eval_env` or a table: tracking the network's values at fixed inputs.

The sequence of values at those inputs is the network's path.
"""

import dataclasses
from copy import deepcopy

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space

from rlci.core.layout import Layout
from rlci.core.options import Facts
from rlci.core.run import Inputs, Run
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import Targets, split_names
from rlci.core.types import Action, Observation, TargetList
from rlci.evaluation.policies.actions import Batch, stack
from rlci.evaluation.policies.sb3_network import ALL_ACTIONS, STATE, Network
from rlci.evaluation.policies.sb3_pipeline import Memory, Pipeline, above_normalizer, row_of
from rlci.wrappers.arguments import Arguments
from rlci.wrappers.recorder import describe_task, open_monitor
from rlci.wrappers.sb3.recorder import (
    Locals,
    ModelRecorder,
    actions_taken,
    path_warning,
)

DEFAULT_PATH_INPUTS = 16
_MAX_EARLY_STEPS = 256
#: Programs select targets by their labels, so those keep the word of earlier releases.
_LABEL = "probe"


class PathRecorder(ModelRecorder):
    """Samples the network's values at the inputs each time that its weights have changed.

    Args:
        network: The model's network.
        arguments: What the user passed to the callback.
        inputs: The inputs, or None to choose them from the first steps of training.
    """

    def __init__(self, network: Network, arguments: Arguments, inputs: Inputs | None) -> None:
        super().__init__(network, arguments)
        if arguments.options.anytime or arguments.options.policy is not None:
            raise ValueError(
                "a network's path gives neither anytime intervals nor another policy's Q; "
                "add an eval_env, or leave `anytime` and `policy` out"
            )
        if inputs is None and arguments.resume is not None:
            raise ValueError(
                "resume takes statistics with inputs, from rlci.load(path), for these spaces; "
                "pass the model and the settings that they were gathered with"
            )
        self._warning, self._task = path_warning(network), describe_task(self._model.env)["task"]
        self._input_count = arguments.probes or DEFAULT_PATH_INPUTS
        self._early = EarlySteps(network, self._input_count)
        if inputs:
            self._track(inputs)

    def on_new_weights(self) -> None:
        """Take one sample, once there are inputs."""
        self._choose_inputs(self._input_count)
        super().on_new_weights()

    def end_training(self) -> None:
        """Log the result. A run too short for all the inputs gets as many as it has steps."""
        if self._choose_inputs(1) and self._model._n_updates:
            self.on_new_weights()
        super().end_training()

    def _record(self, step: Locals) -> None:
        if not self.is_open:
            self._early.add(actions_taken(step), step["new_obs"], step["dones"])

    def _all_values(self) -> np.ndarray:
        """One value for each input, from one forward pass."""
        network = self._network
        # VecNormalize's statistics keep changing, so under it the tensor is made again each time.
        tensor = network.to_tensor(self._observations) if network.normalizer else self._tensor
        values = network.values(tensor, self._actions)
        if values.ndim == 2 and self._actions is not None:
            return values[np.arange(len(values)), self._actions]
        return values

    def _choose_inputs(self, fewest_steps: int) -> bool:
        """Choose the inputs, if that is still to do and there are enough steps; say if it did."""
        if is_due := not (self.is_open or self.error) and len(self._early) >= fewest_steps:
            self._track(self._early.inputs())
        return is_due

    def _track(self, inputs: Inputs) -> None:
        network, names = self._network, inputs["names"]
        # Options such as `reward_range` describe the task. They have no bearing on a path, and a
        # run without transitions would refuse them.
        defaults = {name: getattr(Facts, name) for name, _ in Facts.declarations()}
        run = Run(
            Targets(Layout((len(names),), names=names)),
            dataclasses.replace(self._arguments.options, **defaults),
            notes=network.notes(),
            path_warning=self._warning,
            inputs=inputs,
            task=self._task,
        )
        monitor = open_monitor(run, self._arguments.resume)
        self._observations = stack(inputs["observations"])
        self._actions = np.stack(inputs["actions"]) if inputs["actions"] else None
        self._tensor = network.to_tensor(self._observations)
        self._follow(monitor, self._all_values)
        self.count(0)  # the early steps may have made a record or a snapshot due


class EarlySteps:
    """Collects the first steps of a run, from which the default inputs are chosen.

    Observations are kept as they were before `VecNormalize`, each with the action taken there.
    """

    def __init__(self, network: Network, count: int) -> None:
        self._network, self._count = network, count
        self._seen: list[tuple[Observation, Action]] = []
        self._pipeline = Pipeline(above_normalizer(network.model.env))
        self._memories: list[Memory] = []
        self._previous: Batch | None = None

    def __len__(self) -> int:
        return len(self._seen)

    def add(self, actions: np.ndarray, next_observations: Batch, dones: np.ndarray) -> None:
        """Add one step of all environments; `next_observations` are as the model saw them."""
        if len(self) >= max(_MAX_EARLY_STEPS, self._count):
            return
        if len(self._memories) != len(dones):
            self._memories, self._previous = [{} for _ in dones], None
        if self._previous is not None:
            self._seen += [(row_of(self._previous, n), np.array(a)) for n, a in enumerate(actions)]
        for slot in np.flatnonzero(dones):
            self._memories[slot].clear()
        if (normalizer := self._network.normalizer) and normalizer.norm_obs:
            next_observations = self._pipeline.push(normalizer.get_original_obs(), self._memories)
        self._previous = deepcopy(next_observations)

    def inputs(self) -> Inputs:
        """Inputs spread evenly over these steps."""
        network, places = self._network, np.linspace(0, len(self) - 1, self._count).astype(int)
        chosen = [self._seen[place] for place in np.unique(places)]
        if network.output == STATE:
            return parse_inputs(network, [observation for observation, _ in chosen])
        if network.output != ALL_ACTIONS:
            return parse_inputs(network, chosen)
        targets = {
            f"{_LABEL} {number}, action {action}": (observation, action)
            for number, (observation, _) in enumerate(chosen)
            for action in range(network.model.action_space.n)
        }
        return parse_inputs(network, targets)


def parse_inputs(network: Network, targets: TargetList) -> Inputs:
    """Check the user's `targets` against the model's spaces, and convert them to inputs."""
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
    default = tuple(f"{_LABEL} {number}" for number in range(len(items)))
    return {"names": names or default, "observations": observations, "actions": actions}


def _as_member(space: spaces.Space, value: Observation) -> Observation:
    """`value` with the type and shape that `space` gives its elements."""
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
