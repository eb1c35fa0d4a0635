"""A VecEnv taken apart: the plain environments inside it, and what its wrappers do.

Rollouts step plain Gymnasium environments, and a `Pipeline` repeats the wrappers' work on their
observations. The wrappers themselves are never stepped, so their statistics and logs stay as
they are.
"""

import copy
import pickle
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.utils import EzPickle
from stable_baselines3.common import vec_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)

from rlci.core.types import Observation
from rlci.evaluation.policies.actions import Batch, stack
from rlci.evaluation.policies.base import Decision, Policy
from rlci.evaluation.probes.replay import record, replays
from rlci.evaluation.simulators.environments import EnvPool, RolloutSetup
from rlci.evaluation.simulators.sources import TRAINING_ENV_MESSAGE
from rlci.evaluation.simulators.wrapper_chain import rearrange

#: The frames that one episode has left in each frame stack. It is empty at the start.
Memory: TypeAlias = dict[object, Any]

_RECORDERS = (vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder)
_REPEATABLE = (VecNormalize, VecFrameStack, vec_env.VecTransposeImage, vec_env.VecExtractDictObs)

_REMEDY = "pass a function that makes one Gymnasium environment"
#: The steps over which a copy is compared with the environment in a worker process.
_COMPARED_STEPS = 32


def row_of(batch: Batch, row: int) -> Observation:
    """A copy of one observation of a batch."""
    if isinstance(batch, dict):
        return {key: np.array(part[row]) for key, part in batch.items()}
    return np.array(batch[row])


def vec_layers(env: VecEnv | None) -> list[VecEnvWrapper]:
    """The wrappers of `env`, innermost first."""
    return [*vec_layers(env.venv), env] if isinstance(env, VecEnvWrapper) else []


def unknown_layers(env: VecEnv | None) -> list[str]:
    """The names of the layers of `env` that may do anything to observations and rewards."""
    known = (*_RECORDERS, *_REPEATABLE)
    found: list[VecEnv] = [
        each for each in vec_layers(env) if not isinstance(each, known) or _has_own_step(each)
    ]
    base = env.unwrapped if env else None
    if isinstance(base, DummyVecEnv | SubprocVecEnv) and _has_own_step(base):
        found.append(base)
    return [type(each).__name__ for each in found]


def _has_own_step(env: VecEnv) -> bool:
    """Whether a subclass steps or resets by its own code, which rollouts would leave out."""
    methods = (getattr(type(env), name) for name in ("reset", "step", "step_async", "step_wait"))
    return not all(each.__module__.startswith("stable_baselines3.") for each in methods)


def above_normalizer(env: VecEnv | None) -> list[VecEnvWrapper]:
    """The wrappers that see the output of `VecNormalize`, innermost first."""
    layers = vec_layers(env)
    found = [n for n, layer in enumerate(layers) if isinstance(layer, VecNormalize)]
    return layers[found[-1] + 1 :] if found else []


@dataclass(frozen=True, eq=False)
class FrameStack:
    """The last `count` frames along a batch's `axes`: one axis, or one for each key of a dict."""

    count: int
    axes: int | dict[str, int]

    @classmethod
    def of(cls, layer: VecFrameStack) -> "FrameStack":
        """The stacking that `layer` does."""
        stacked = layer.stacked_obs
        if parts := getattr(stacked, "sub_stacked_observations", None):
            return cls(stacked.n_stack, {key: part.stack_dimension for key, part in parts.items()})
        return cls(stacked.n_stack, stacked.stack_dimension)

    def push(self, frames: Batch, memories: Sequence[Memory]) -> Batch:
        """The stacks that end in `frames`, which each episode's memory then holds."""
        recent = []
        for row, memory in enumerate(memories):
            frame = row_of(frames, row)
            earlier = memory.get(self) or (_zeros_like(frame),) * self.count
            memory[self] = (*earlier[1:], frame)
            recent.append(memory[self])
        return self._join([stack(column) for column in zip(*recent, strict=True)])

    def map(self, function: Callable[[Batch], Batch], stacks: Batch) -> Batch:
        """`stacks` with `function` applied to each frame."""
        if isinstance(self.axes, int):
            return self._join([function(f) for f in np.split(stacks, self.count, self.axes)])
        parts = {key: np.split(part, self.count, self.axes[key]) for key, part in stacks.items()}
        frames = ({key: part[n] for key, part in parts.items()} for n in range(self.count))
        return self._join([function(frame) for frame in frames])

    def _join(self, frames: list[Batch]) -> Batch:
        if isinstance(self.axes, int):
            return np.concatenate(frames, self.axes)
        return {key: np.concatenate([f[key] for f in frames], self.axes[key]) for key in frames[0]}


class Pipeline:
    """Turns the observations of plain environments into those that come out of `layers`."""

    def __init__(self, layers: Sequence[VecEnvWrapper]) -> None:
        self.stages: list[FrameStack | Callable[[Batch], Batch]] = []
        for layer in layers:
            if isinstance(layer, VecFrameStack):
                self.stages.append(FrameStack.of(layer))
            elif isinstance(layer, VecNormalize) and layer.norm_obs:
                self.stages.append(layer.normalize_obs)
            elif isinstance(layer, vec_env.VecTransposeImage) and not layer.skip:
                self.stages.append(partial(_transpose, vars(layer).get("image_space_keys")))
            elif isinstance(layer, vec_env.VecExtractDictObs):
                self.stages.append(partial(_extract, layer.key))

    def push(self, batch: Batch, memories: Sequence[Memory]) -> Batch:
        """What a model sees when each episode of `memories` goes on with its row of `batch`."""
        for stage in self.stages:
            batch = stage.push(batch, memories) if isinstance(stage, FrameStack) else stage(batch)
        return batch


def normalize_stacked(normalizer: VecNormalize, stacks: list[FrameStack], batch: Batch) -> Batch:
    """Raw observations, shaped as the model takes them, under the present statistics.

    `stacks` are those above the normalizer, which knows single frames only.
    """
    if not normalizer.norm_obs:
        return batch
    function = normalizer.normalize_obs
    for each in stacks:
        function = partial(each.map, function)
    if not isinstance(batch, dict):
        return function(batch)
    return batch | function({key: batch[key] for key in normalizer.norm_obs_keys or batch})


def _zeros_like(frame: Observation) -> Observation:
    if isinstance(frame, dict):
        return {key: np.zeros_like(part) for key, part in frame.items()}
    return np.zeros_like(frame)


def _transpose(keys: list[str] | None, batch: Batch) -> Batch:
    if keys is None:
        return batch.transpose(0, 3, 1, 2)
    return batch | {key: batch[key].transpose(0, 3, 1, 2) for key in keys}


def _extract(key: str, batch: Batch) -> Batch:
    return batch[key]


def members_of(env: VecEnv, is_in_use: bool = False) -> list[gym.Env]:
    """The environments inside `env`, or faithful copies if they live in other processes.

    If `env` is in use for training, they are copied in any case.

    Raises:
        ValueError: If they cannot be reached, or a copy may differ from its original.
    """
    if unknown := unknown_layers(env):
        raise ValueError(
            f"rollouts cannot repeat what {' and '.join(unknown)} may do to observations, rewards "
            f"or actions; {_REMEDY}, with Gymnasium wrappers that do the same"
        )
    base = env.unwrapped
    if isinstance(base, DummyVecEnv):
        return [copy_of_training_env(each) if is_in_use else each for each in base.envs]
    if not isinstance(base, SubprocVecEnv):
        raise ValueError(f"rollouts cannot reach into a {type(base).__name__}; {_REMEDY}")
    # A worker calls its environment's methods on request, but passes the environment to no
    # function. So the first call adds a method to the worker's `gym.Env`, and the second uses it.
    base.set_attr("rlci_add_method", _add_method_in_worker)
    base.env_method("rlci_add_method")
    members = []
    for answer in base.env_method("rlci_copy", is_in_use):
        if isinstance(answer, str):
            raise ValueError(
                f"the environment cannot be copied out of its process ({answer}); {_REMEDY}"
            )
        member, trajectory = pickle.loads(answer)
        if trajectory is not None:
            with (pool := _random_pool(member)).session():
                if not replays(pool.first, trajectory):
                    raise ValueError(
                        f"a copy of the environment acts otherwise than the one in its process; "
                        f"{_REMEDY}"
                    )
        members.append(member)
    return members


def copy_of_training_env(env: gym.Env) -> gym.Env:
    """A copy of `env` without its monitors. The original is not stepped or reset.

    Raises:
        ValueError: If it cannot be copied, or the copy has other settings.
    """
    try:
        with ExitStack() as undo:
            member = copy.deepcopy(rearrange(env, {}, undo))
        is_faithful = not isinstance(env.unwrapped, EzPickle) or _has_same_settings(member, env)
    except Exception as error:  # it holds a file, a socket or the like
        raise ValueError(TRAINING_ENV_MESSAGE) from error
    if not is_faithful:
        raise ValueError(TRAINING_ENV_MESSAGE)
    return member


def _has_same_settings(rebuilt: gym.Env, original: gym.Env) -> bool:
    """Whether a copy that was constructed anew lacks no change that was made to the original.

    Atari, Box2D and MuJoCo tasks are copied that way. An attribute counts as a setting if a reset
    and some steps leave it as it was constructed.
    """

    def attributes(env: gym.Env) -> dict[str, bytes]:
        kinds = (bool, int, float, str, np.generic, np.ndarray)
        return {
            name: pickle.dumps(value)
            for name, value in vars(env.unwrapped).items()
            if isinstance(value, kinds) or type(value).__name__ == "MjModel"
        }

    constructed, wanted = attributes(rebuilt), attributes(original)
    with (pool := _random_pool(rebuilt)).session():
        record(pool, 0, _COMPARED_STEPS, ("copy",))
        used = attributes(rebuilt)
    settings = {name: value for name, value in constructed.items() if used.get(name) == value}
    return all(wanted.get(name) == value for name, value in settings.items())


def _add_method_in_worker() -> None:
    gym.Env.rlci_copy = _copy_in_worker  # type: ignore[attr-defined]


def _copy_in_worker(env: gym.Env, is_in_use: bool) -> bytes | str:
    """The pickled environment and some steps to test a copy on, or the text of an error.

    It runs in a worker, which any exception would end.
    """
    try:
        del gym.Env.rlci_copy, env.rlci_add_method  # type: ignore[attr-defined]
        if is_in_use:
            return cloudpickle.dumps((copy_of_training_env(env), None))
        with (pool := _random_pool(env)).session():
            trajectory = record(pool, 0, _COMPARED_STEPS, ("copy",))
            # One that cannot even repeat itself is left to the evaluation's own checks.
            is_testable = replays(pool.first, trajectory)
        with ExitStack() as undo:
            return cloudpickle.dumps(
                (rearrange(env, {}, undo), trajectory if is_testable else None)
            )
    except Exception as error:
        return repr(error)


class _RandomPolicy(Policy):
    """Takes random legal actions."""

    uses_masks = True

    def __init__(self, actions: gym.Space) -> None:
        super().__init__()
        self._actions = copy.deepcopy(actions)
        self._actions.seed(0)

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        is_masked = masks is not None and isinstance(self._actions, gym.spaces.Discrete)
        return Decision([self._actions.sample(masks[0].astype(np.int8) if is_masked else None)])  # type: ignore[index]


def _random_pool(env: gym.Env) -> EnvPool:
    return EnvPool(RolloutSetup(_RandomPolicy(env.action_space), gamma=1.0), [env])
