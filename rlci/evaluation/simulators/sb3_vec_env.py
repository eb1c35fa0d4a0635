"""The plain environments inside a Stable-Baselines3 VecEnv, or copies of them."""

import copy
import io
import pickle
from contextlib import ExitStack
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.utils import EzPickle
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv

from rlci.evaluation.policies.base import Decision, Policy, Slots
from rlci.evaluation.policies.sb3_pipeline import unknown_vec_wrappers
from rlci.evaluation.simulators.environments import EnvPool, RolloutSetup
from rlci.evaluation.simulators.sources import TRAINING_ENV_MESSAGE
from rlci.evaluation.simulators.trajectories import record, replays
from rlci.evaluation.simulators.wrapper_chain import rearrange

_REMEDY = "pass a function that makes one Gymnasium environment"
#: The steps over which a copy is compared with the environment in a worker process.
_COMPARED_STEPS = 32


def can_lend_members(env: VecEnv) -> bool:
    """Whether `members_of` takes `env`: it has members, and its wrappers' work can be repeated."""
    return isinstance(env.unwrapped, DummyVecEnv | SubprocVecEnv) and not unknown_vec_wrappers(env)


def members_of(env: VecEnv, is_in_use: bool = False) -> list[gym.Env]:
    """The environments inside `env`, or faithful copies if they live in other processes.

    If `env` is in use for training, they are copied in any case.

    Raises:
        ValueError: If a copy cannot be made, or may differ from its original.
    """
    assert can_lend_members(env)
    base = env.unwrapped
    if isinstance(base, DummyVecEnv):
        return [copy_of_training_env(each) if is_in_use else each for each in base.envs]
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
        member, trajectory = _WithNewClasses(io.BytesIO(answer)).load()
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


class _WithNewClasses(pickle.Unpickler):
    """Builds a script's classes anew, where cloudpickle would write the worker's over them."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if name != "_make_skeleton_class":
            return found
        # The fifth argument is the id by which cloudpickle recognizes a class that it has sent.
        return lambda *arguments: found(*arguments[:4], None, *arguments[5:])


class _RandomPolicy(Policy):
    """Takes random legal actions."""

    uses_masks = True

    def __init__(self, actions: gym.Space) -> None:
        super().__init__()
        self._actions = copy.deepcopy(actions)
        self._actions.seed(0)

    def act(self, slots: Slots, observations: Any, masks: np.ndarray | None) -> Decision:
        is_masked = masks is not None and isinstance(self._actions, gym.spaces.Discrete)
        return Decision([self._actions.sample(masks[0].astype(np.int8) if is_masked else None)])  # type: ignore[index]


def _random_pool(env: gym.Env) -> EnvPool:
    return EnvPool(RolloutSetup(_RandomPolicy(env.action_space), gamma=1.0), [env])
