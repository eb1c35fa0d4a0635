"""The agents whose critics are measured: six from DLR-RM/rl-trained-agents, and a regulator."""

import warnings

import gymnasium as gym
import numpy as np
import return_tasks

from rlci.methods.rollout.records import EpisodeRecord

ZOO = (
    ("DQN", "MountainCar-v0"),
    ("DDPG", "Pendulum-v1"),
    ("DQN", "Acrobot-v1"),
    ("QRDQN", "MountainCar-v0"),
    ("SAC", "Pendulum-v1"),
    ("DQN", "CartPole-v1"),
)


def agents(zoo):
    """The name of each agent, with the keywords that evaluate it at its own gamma."""
    task = return_tasks.linear_quadratic()
    regulator = {"policy": task.policy, "env": task.make, "gamma": task.gamma, "batched": True}
    yield "linear-quadratic", regulator | {"values": lambda x, action: 1.2 * task.q(x, action)}
    for algorithm, env_id in ZOO if zoo else ():
        model = load(zoo, algorithm, env_id)
        yield f"{algorithm}, {env_id[:-3]}", {"policy": model, "env": env_id, "gamma": model.gamma}


def load(zoo, algorithm, env_id, saved_as=None):
    """The Zoo's agent for `env_id`, which it may know by the older id `saved_as`."""
    from sb3_contrib import QRDQN
    from stable_baselines3 import DDPG, DQN, SAC

    env, kinds = gym.make(env_id), {each.__name__: each for each in (DDPG, DQN, QRDQN, SAC)}
    replaced = {"observation_space": env.observation_space, "action_space": env.action_space}
    replaced |= {"learning_rate": 0.0, "lr_schedule": None, "exploration_schedule": None}
    name = saved_as or env_id
    path = zoo / algorithm.lower() / f"{name}_1" / f"{name}.zip"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The files were saved with Gym.
        return kinds[algorithm].load(path, custom_objects=replaced | {"buffer_size": 1})


def record_of(visited):
    """The record of episodes of which only the `visited` states are known."""
    lengths = np.bincount(visited.episodes, visited.weights)
    unknown, endings = np.full(len(lengths), np.nan), np.full(len(lengths), "terminated")
    return EpisodeRecord(
        unknown, lengths, endings, unknown, -np.ones(len(lengths)), visited=visited
    )
