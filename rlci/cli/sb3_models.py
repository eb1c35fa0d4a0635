"""Making and opening Stable-Baselines3 models for the command line."""

import copy
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from rlci.cli import parsing
from rlci.envs.recipe import make_env

try:
    import stable_baselines3 as sb3
    import torch
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.preprocessing import is_image_space
    from stable_baselines3.common.save_util import json_to_data
except ModuleNotFoundError as error:
    raise ImportError(
        "deep agents need Stable-Baselines3: install rlci's sb3 extra, with "
        "pip install '.[sb3]' in its checkout"
    ) from error

#: For each agent: its default steps, its number of parallel environments and its hyperparameters.
#: DQN's and SAC's are those that RL Baselines3 Zoo tuned for CartPole and Pendulum. But DQN's
#: network is smaller, and its learning rate decays to 0, because with a constant rate the quality
#: of the final policy is a matter of luck.
AGENTS: dict[str, tuple[int, int, dict[str, Any]]] = {
    "dqn": (
        50_000,
        1,
        {
            "learning_rate": lambda remaining: 2.3e-3 * max(remaining, 0),
            "batch_size": 64,
            "buffer_size": 100_000,
            "learning_starts": 1_000,
            "target_update_interval": 10,
            "train_freq": 256,
            "gradient_steps": 128,
            "exploration_fraction": 0.16,
            "exploration_final_eps": 0.04,
            "policy_kwargs": {"net_arch": [128, 128]},
        },
    ),
    "ppo": (100_000, 8, {"n_steps": 128, "batch_size": 128, "learning_rate": 1e-3}),
    "sac": (10_000, 1, {"learning_rate": 1e-3, "buffer_size": 100_000}),
}

#: Common packages that register their environments with Gymnasium when they are imported.
_ENV_PACKAGES = ("ale_py", "minigrid", "highway_env", "gymnasium_robotics")

#: A saved model does not name its algorithm. It is taken from the first of these keys that is the
#: package of the policy's class, or the name of a saved setting.
_ALGORITHM_OF = {
    "sb3_contrib.ars": "ARS",
    "sb3_contrib.common.maskable": "MaskablePPO",
    "sb3_contrib.common.recurrent": "RecurrentPPO",
    "sb3_contrib.qrdqn": "QRDQN",
    "sb3_contrib.tqc": "TQC",
    "sb3_contrib.crossq": "CrossQ",
    "stable_baselines3.dqn": "DQN",
    "stable_baselines3.sac": "SAC",
    "stable_baselines3.td3": "TD3",
    "cg_damping": "TRPO",
    "clip_range": "PPO",
    "gae_lambda": "A2C",
}
#: Replacements for saved settings that only training needs. They often fail to unpickle under
#: another version of Python, or take much memory.
_UNUSED: dict[str, object] = {
    "learning_rate": 0.0,
    "lr_schedule": None,
    "clip_range": 0.0,
    "exploration_schedule": None,
    "delta_std": 0.0,
    "delta_std_schedule": None,
    "buffer_size": 1,
    "replay_buffer_class": None,
    "replay_buffer_kwargs": {},
    "optimize_memory_usage": False,
    "verbose": 0,
    "env": None,
}


def env_maker(
    env_id: str, pairs: Sequence[str] | None, wrappers: Sequence[str] = ()
) -> Callable[[], gym.Env]:
    """A function that makes the environment of these flags, in a form that models take."""
    arguments = parsing.environment(env_id, pairs)
    return partial(
        _make_env, _with_package(env_id), arguments, list(map(parsing.wrapper, wrappers))
    )


def _with_package(env_id: str) -> str:
    """`env_id` as "package:id" if it takes an installed package's import to register it."""
    if ":" in env_id or env_id in gym.registry:
        return env_id
    for package in filter(find_spec, _ENV_PACKAGES):
        import_module(package)
        if env_id in gym.registry:
            return f"{package}:{env_id}"
    return env_id


def new_model(agent: str, make: Callable[[], gym.Env], gamma: float, seed: int) -> BaseAlgorithm:
    """An untrained model of the kind `agent`."""
    _, count, settings = AGENTS[agent]
    env = make_vec_env(make, count)
    needed = {"dqn": spaces.Discrete, "sac": spaces.Box}.get(agent, spaces.Space)
    if not isinstance(env.action_space, needed):
        raise ValueError(
            f"--agent {agent} needs {needed.__name__} actions, not {env.action_space}; "
            "try --agent ppo"
        )
    space = env.observation_space
    kind = "MultiInput" if isinstance(space, spaces.Dict) else "Mlp"
    policy = ("Cnn" if is_image_space(space) else kind) + "Policy"
    try:
        return getattr(sb3, agent.upper())(policy, env, gamma=gamma, seed=seed, **settings)
    except (AssertionError, NotImplementedError) as error:
        raise ValueError(f"--agent {agent} cannot take this environment: {error}") from error


def open_model(path: Path) -> BaseAlgorithm:
    """The model in a file that `model.save` wrote. Opening it runs the code that it holds."""
    if not path.exists() and (zipped := path.with_name(path.name + ".zip")).exists():
        path = zipped
    try:
        with zipfile.ZipFile(path) as archive:
            text = archive.read("data").decode()
    except (zipfile.BadZipFile, KeyError):
        raise ValueError(
            f"{path} is not a Stable-Baselines3 model; give a file that model.save wrote"
        ) from None
    try:
        data = json_to_data(text, _UNUSED)
        keys = {each.__module__.rpartition(".")[0] for each in data["policy_class"].__mro__}
        keys |= set(data)
        name = next((name for key, name in _ALGORITHM_OF.items() if key in keys), None)
        if name is None:
            raise TypeError("rlci does not know its algorithm")
        package = sb3 if hasattr(sb3, name) else import_module("sb3_contrib")
        # Loading writes into the settings, such as an n-step model's buffer into its arguments.
        unused = copy.deepcopy(_UNUSED)
        return getattr(package, name).load(path, custom_objects=unused, device="cpu")
    except Exception as error:  # Unpickling can raise anything.
        raise cannot_open(path, error) from error


def cannot_open(path: Path, error: Exception) -> ValueError:
    """The error for a file whose unpickling raised `error`, with the likeliest remedy."""
    remedy = "load it in Python and pass it to rlci.evaluate"
    if isinstance(error, ImportError | AttributeError):  # A class in the file was not found.
        remedy = "it needs the packages that it was saved with"
    if isinstance(error, ImportError) and (error.name == "gym" or "shimmy" in str(error)):
        remedy = "it was saved with the old Gym, as RL Zoo's agents were: pip install gym shimmy"
    return ValueError(f"cannot open {path} ({type(error).__name__}: {error}); {remedy}")


@contextmanager
def limiting_threads(model: BaseAlgorithm) -> Iterator[None]:
    """Keep torch to one thread if the network has no convolutions, as more only slow it down."""
    before = torch.get_num_threads()
    if not any(isinstance(each, torch.nn.Conv2d) for each in model.policy.modules()):
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _make_env(
    env_id: str, arguments: dict[str, Any], wrappers: Sequence[Callable[[gym.Env], gym.Env]]
) -> gym.Env:
    env = make_env(env_id, arguments)
    for wrap in wrappers:
        env = wrap(env)
    space = env.observation_space
    # Stable-Baselines3 refuses tuples as observations, such as Blackjack's.
    if isinstance(space, spaces.Tuple) and all(isinstance(s, spaces.Discrete) for s in space):
        flat = spaces.MultiDiscrete([s.n for s in space], start=[s.start for s in space])
        return gym.wrappers.TransformObservation(env, np.array, flat)
    return env
