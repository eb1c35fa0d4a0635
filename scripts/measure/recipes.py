"""Set rlci's episode return beside each library's own evaluation, on that library's own set-up.

    python scripts/measure/recipes.py --zoo FOLDER [--only NAME ...]

FOLDER is a checkout of DLR-RM/rl-trained-agents. A recipe whose package or agent is missing is
reported as skipped. A row agrees if the two means are within three standard errors of each other.
The exit status is 1 if a row is refused, or neither agrees nor is flagged.
"""

import argparse
import collections
import copy
import importlib
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from printing import print_header, print_row
from sb3_contrib import ARS, TQC, MaskablePPO, RecurrentPPO
from sb3_contrib.common.envs import InvalidActionEnvDiscrete
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.env_util import make_atari_env, make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import rlci

RECIPES = {}
#: RL Zoo's own advice for opening agents that were saved under another version of Python.
SCHEDULES = {"learning_rate": 0.0, "lr_schedule": lambda _: 0.0, "clip_range": lambda _: 0.0}


def recipe(description):
    """Register a function that gives the library's own returns, and an rlci evaluation."""

    def register(function):
        RECIPES[function.__name__] = description, function
        return function

    return register


def trained(algorithm, task, env_id, episodes=4):
    """A Zoo agent, and its environment with the saved normalizer if it has one."""
    folder = arguments.zoo / algorithm.__name__.lower() / f"{task}_1"
    env = make_vec_env(env_id, episodes, seed=1_000)
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    if (statistics := folder / task / "vecnormalize.pkl").exists():
        env = VecNormalize.load(statistics, env)
        env.training, env.norm_reward = False, False
    unused = SCHEDULES | {"buffer_size": 1, "delta_std": 0.0, "delta_std_schedule": None}
    return algorithm.load(folder / f"{task}.zip", custom_objects=unused | spaces), env


def sb3_returns(model, env, episodes, deterministic=True):
    return evaluate_policy(model, env, episodes, deterministic, return_episode_rewards=True)[0]


def beside_evaluate_policy(model, env, episodes=60, greedy=True):
    own = sb3_returns(model, env, episodes, greedy)
    return own, rlci.evaluate(model, env, 0.99, probes=0, rollouts=episodes, greedy=greedy)


def recorded_returns(act, env, episodes):
    """The loop of Gymnasium's and CleanRL's docs, which reads `RecordEpisodeStatistics`."""
    returns, observation = [], env.reset(seed=1_000)[0]
    while len(returns) < episodes:
        observation, _, terminated, truncated, info = env.step(act(observation))
        if "episode" in info:
            returns.append(float(info["episode"]["r"]))
        if terminated or truncated:
            observation = env.reset()[0]
            getattr(act, "reset", lambda: None)()
    return returns


def random_policy(count):
    generator = np.random.default_rng(0)
    return lambda observation: int(generator.integers(count))


@recipe("SB3: A2C on CartPole, on `model.get_env()`")
def quickstart():
    model = A2C("MlpPolicy", "CartPole-v1", seed=0).learn(2_000)
    return beside_evaluate_policy(model, model.get_env(), 100)


@recipe("RL Zoo: DQN on LunarLander")
def lunar_lander():
    return beside_evaluate_policy(*trained(DQN, "LunarLander-v2", "LunarLander-v3"))


@recipe("RL Zoo: PPO on MountainCar, with `VecNormalize.load`")
def mountain_car():
    return beside_evaluate_policy(*trained(PPO, "MountainCar-v0", "MountainCar-v0"))


@recipe("the same, but rlci is not given the normalizer")
def missing_normalizer():
    model, env = trained(PPO, "MountainCar-v0", "MountainCar-v0")
    check = rlci.evaluate(model, "MountainCar-v0", 0.99, probes=0, rollouts=20, greedy=True)
    return sb3_returns(model, env, 60), check


@recipe("RL Zoo: PPO on BipedalWalker, whose seeds do not fix an episode")
def bipedal_walker():
    return beside_evaluate_policy(*trained(PPO, "BipedalWalker-v3", "BipedalWalker-v3"), 24)


@recipe("RL Zoo: SAC on Hopper")
def hopper():
    return beside_evaluate_policy(*trained(SAC, "Hopper-v3", "Hopper-v4"), 24)


@recipe("RL Zoo: ARS on Pendulum, with its normalizer")
def ars():
    return beside_evaluate_policy(*trained(ARS, "Pendulum-v1", "Pendulum-v1"))


@recipe("SB3: `make_atari_env` and `VecFrameStack` on SpaceInvaders, an untrained CNN")
def sb3_atari():
    gym.register_envs(importlib.import_module("ale_py"))
    env, eval_env = (
        VecFrameStack(make_atari_env("SpaceInvadersNoFrameskip-v4", n_envs=4, seed=seed), 4)
        for seed in (0, 100)
    )
    return beside_evaluate_policy(A2C("CnnPolicy", env, seed=0), eval_env, 20, greedy=False)


@recipe("CleanRL: its Atari wrappers on Breakout, random actions")
def cleanrl_atari():
    from stable_baselines3.common import atari_wrappers as atari

    gym.register_envs(importlib.import_module("ale_py"))

    def make_env():
        env = gym.wrappers.RecordEpisodeStatistics(gym.make("BreakoutNoFrameskip-v4"))
        env = atari.MaxAndSkipEnv(atari.NoopResetEnv(env, noop_max=30), skip=4)
        env = atari.ClipRewardEnv(atari.FireResetEnv(atari.EpisodicLifeEnv(env)))
        env = gym.wrappers.GrayscaleObservation(gym.wrappers.ResizeObservation(env, (84, 84)))
        return gym.wrappers.FrameStackObservation(env, 4)

    act = random_policy(4)
    check = rlci.evaluate(act, make_env, 0.99, probes=0, rollouts=30)
    return recorded_returns(act, make_env(), 30), check


@recipe("Gymnasium: `AtariPreprocessing` on Pong with sticky actions, random actions")
def sticky_atari():
    gym.register_envs(importlib.import_module("ale_py"))

    def make_env():
        env = gym.wrappers.AtariPreprocessing(gym.make("ALE/Pong-v5", frameskip=1))
        return gym.wrappers.RecordEpisodeStatistics(env)

    act = random_policy(6)
    check = rlci.evaluate(act, make_env, 0.99, probes=0, rollouts=20)
    return recorded_returns(act, make_env(), 10), check


def normalized_cart_pole():
    env = gym.wrappers.RecordEpisodeStatistics(gym.make("CartPole-v1"))
    env = gym.wrappers.NormalizeObservation(env)
    env = gym.wrappers.TransformObservation(env, lambda o: o.clip(-10, 10), env.observation_space)
    env = gym.wrappers.NormalizeReward(env, gamma=0.99)
    return gym.wrappers.TransformReward(env, lambda reward: np.clip(reward, -10, 10))


def after_training():
    """A policy on normalized observations, its returns, and the environment that it ran in."""
    generator, env = np.random.default_rng(0), normalized_cart_pole()

    def act(observation):
        return int(observation[2] + 0.3 * observation[3] + 1.5 * generator.normal() > 0)

    recorded_returns(act, env, 200)
    frozen = copy.deepcopy(env)
    frozen.env.env.env.update_running_mean = False
    return act, recorded_returns(act, frozen, 200), env


@recipe("CleanRL: normalizing wrappers, a copy of the training environment")
def cleanrl_copy():
    act, own, env = after_training()
    return own, rlci.evaluate(act, copy.deepcopy(env), 0.99, probes=0, rollouts=200)


@recipe("the same, but a fresh environment with untrained statistics")
def cleanrl_fresh():
    act, own, _ = after_training()
    return own, rlci.evaluate(act, normalized_cart_pole, 0.99, probes=0, rollouts=200)


@recipe("sb3-contrib: MaskablePPO on its invalid-action task")
def maskable():
    def make_env():
        return Monitor(InvalidActionEnvDiscrete(dim=20, n_invalid_actions=10))

    model = MaskablePPO("MlpPolicy", make_env(), gamma=0.4, n_steps=256, seed=32).learn(512)
    own = evaluate_masked(model, make_env(), 40, return_episode_rewards=True)[0]
    return own, rlci.evaluate(model, make_env, 0.4, probes=0, rollouts=40, greedy=True)


@recipe("sb3-contrib: RecurrentPPO on CartPole")
def recurrent():
    model = RecurrentPPO("MlpLstmPolicy", "CartPole-v1", n_epochs=1, seed=0).learn(256)
    return beside_evaluate_policy(model, make_vec_env("CartPole-v1", 4), 100, greedy=False)


@recipe("sb3-contrib: TQC under `TimeFeatureWrapper` on Pendulum")
def time_feature():
    env = make_vec_env("Pendulum-v1", 4, wrapper_class=TimeFeatureWrapper)
    return beside_evaluate_policy(TQC("MlpPolicy", env, buffer_size=1, seed=0), env)


@recipe("SB3: a `DummyVecEnv` of four different tasks")
def several_tasks():
    tasks = [lambda g=g: Monitor(gym.make("Pendulum-v1", g=g)) for g in (1.0, 4.0, 10.0, 16.0)]
    model = trained(SAC, "Pendulum-v1", "Pendulum-v1")[0]
    return beside_evaluate_policy(model, DummyVecEnv(tasks), 80)


@recipe("MiniGrid: `FlatObsWrapper`, PPO; the task truncates by itself")
def minigrid():
    from minigrid.wrappers import FlatObsWrapper

    env = make_vec_env("MiniGrid-Empty-5x5-v0", 4, wrapper_class=FlatObsWrapper)
    return beside_evaluate_policy(PPO("MlpPolicy", env, seed=0), env, 100, greedy=False)


@recipe("highway-env: DQN on highway-fast")
def highway():
    gym.register_envs(importlib.import_module("highway_env"))
    env = Monitor(gym.make("highway-fast-v0"))
    return beside_evaluate_policy(DQN("MlpPolicy", env, buffer_size=1, seed=0), env, 20)


@recipe("Gymnasium-Robotics: the success rate of a noisy controller on FetchReach")
def fetch_reach():
    gym.register_envs(importlib.import_module("gymnasium_robotics"))
    generator, env, successes = np.random.default_rng(0), gym.make("FetchReach-v4"), []

    def act(observation):
        toward = 0.6 * (observation["desired_goal"] - observation["achieved_goal"])
        return np.clip(np.r_[toward, 0] + 0.12 * generator.normal(size=4), -1, 1)

    for seed in range(60):
        observation, truncated = env.reset(seed=seed)[0], False
        while not truncated:
            observation, _, _, truncated, info = env.step(act(observation))
        successes.append(info["is_success"])
    check = rlci.evaluate(act, "FetchReach-v4", 0.95, probes=0, rollouts=60)
    return successes, check.success_rate(), check.episodes()["success"]


class ActionQueue:
    """Plans several actions at once, as robot-learning policies do, and drops them at `reset`."""

    def __init__(self):
        self.queue = collections.deque()

    def reset(self):
        self.queue.clear()

    def __call__(self, observation):
        if not self.queue:
            self.queue.extend([int(observation[2] + observation[3] > 0)] * 3)
        return self.queue.popleft()


@recipe("Gymnasium's own loop: a policy with a queue of actions and `reset()`")
def action_queue():
    env = gym.wrappers.RecordEpisodeStatistics(gym.make("CartPole-v1"))
    check = rlci.evaluate(ActionQueue(), "CartPole-v1", 0.99, probes=0, rollouts=150)
    return recorded_returns(ActionQueue(), env, 150), check


@recipe("Tianshou: a DQN policy, beside its `Collector`")
def tianshou():
    import tianshou as ts
    from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
    from tianshou.utils.net.common import Net

    envs = ts.env.DummyVectorEnv([lambda: gym.make("CartPole-v1")] * 4)
    network = Net(state_shape=(4,), action_shape=2, hidden_sizes=[32])
    policy = DiscreteQLearningPolicy(model=network, action_space=gym.spaces.Discrete(2))
    own = ts.data.Collector(policy, envs).collect(n_episode=100, reset_before_collect=True).returns
    return own, rlci.evaluate(policy.compute_action, "CartPole-v1", 0.99, probes=0, rollouts=100)


@recipe("TorchRL: a `QValueActor`, beside `env.rollout`")
def torchrl():
    from tensordict import TensorDict
    from torchrl.envs import GymEnv
    from torchrl.modules import QValueActor

    env = GymEnv("CartPole-v1", categorical_action_encoding=True)
    actor = QValueActor(torch.nn.Linear(4, 2), spec=env.action_spec)
    own = [env.rollout(500, actor)["next", "reward"].sum().item() for _ in range(100)]

    def act(observation):
        return actor(TensorDict({"observation": torch.as_tensor(observation)}))["action"]

    return own, rlci.evaluate(act, "CartPole-v1", 0.99, probes=0, rollouts=100)


@recipe("sbx: PPO on CartPole, sampling its actions")
def sbx_ppo():
    model = importlib.import_module("sbx").PPO("MlpPolicy", "CartPole-v1", seed=0).learn(2_048)
    return beside_evaluate_policy(model, make_vec_env("CartPole-v1", 4), 100, greedy=False)


def standard_error(values):
    return np.std(np.asarray(values, float), ddof=1) / np.sqrt(len(values))


def measure(description, function):
    """Print one row, and say whether it agrees or is flagged."""
    torch.manual_seed(0)
    try:
        own, *ours = function()
    except (ModuleNotFoundError, FileNotFoundError) as error:
        print_row(description, "", "", f"skipped: {error}")
        return True
    except (TypeError, ValueError) as error:
        print_row(description, "", "", f"REFUSED: {error}")
        return False
    if len(ours) == 1:
        ours = ours[0].episode_return(), ours[0].episodes()["return"]
    result, outcomes = ours
    allowed = 3 * np.hypot(standard_error(own), standard_error(outcomes))
    agrees = abs(np.mean(own) - result.estimate) <= allowed + 1e-6
    verdict = "agrees" if agrees else "DISAGREES"
    if result.status != "ok":
        verdict = f"`{result.status}`: {result.notes[0]}"
    print_row(
        description,
        f"{np.mean(own):.4g} ± {standard_error(own):.2g} ({len(own)})",
        f"{result.estimate:.4g}, {result.low:.4g} to {result.high:.4g} ({result.n})",
        verdict,
    )
    return agrees or result.status != "ok"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--zoo", type=Path, default=Path("rl-trained-agents"))
    parser.add_argument("--only", nargs="+", choices=RECIPES, default=RECIPES)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print_header("set-up", "its own evaluation (episodes)", "rlci (episodes)", "verdict")
    sys.exit(not all([measure(*RECIPES[name]) for name in arguments.only]))  # noqa: C419
