"""Time what the callbacks and the wrappers add to training, for docs/validation/speed.md."""

import tempfile
import time
from functools import partial

import gymnasium as gym
import numpy as np
import stable_baselines3 as sb3
import torch
from printing import print_row
from speed_vector import lean
from stable_baselines3.common.callbacks import EvalCallback as Original
from stable_baselines3.common.env_util import make_vec_env
from timing import duration, report, report_calls, run_parts, seconds

from rlci.wrappers import CIWrapper, EvalCallback, SB3Callback, VectorCIWrapper

#: The name of the model, its task, and how many environments evaluate it.
MODELS = [
    ("PPO", "CartPole-v1", 1),
    ("DQN", "CartPole-v1", 1),
    ("PPO", "Acrobot-v1", 4),
    ("SAC", "Pendulum-v1", 1),
    ("TD3", "Pendulum-v1", 1),
]
HOOKS = (
    "init_callback",
    "on_training_start",
    "on_rollout_start",
    "update_locals",
    "on_step",
    "on_rollout_end",
    "on_training_end",
)


def evaluation_seconds(kind, model, task, slots, episodes, evaluations=5):
    """The time that a callback takes for an evaluation, with its set-up, log and files."""
    with tempfile.TemporaryDirectory() as folder:
        env = make_vec_env(task, slots, seed=1)
        start = time.process_time()
        callback = kind(env, None, None, episodes, 1, folder, folder, verbose=0)
        callback.init_callback(model)
        for _ in range(evaluations):
            model.num_timesteps += 1_000
            callback.on_step()
        return (time.process_time() - start) / evaluations


def eval_callback():
    for name, task, slots in MODELS:
        # Only PPO learns enough in a few seconds to make the episodes longer.
        model = getattr(sb3, name)("MlpPolicy", task, seed=0)
        model.learn(4_096 if (name, task) == ("PPO", "CartPole-v1") else 1)
        for episodes in (5, 20):
            sides = (
                partial(evaluation_seconds, kind, model, task, slots, episodes)
                for kind in (EvalCallback, Original)
            )
            report(f"{name} on {task}, {episodes} episodes: `EvalCallback` / SB3's", *sides, 3)


def with_eval_env():
    """Training is bit-identical with the callback, so one run gives both sides of the ratio."""
    inside = []

    def timed(hook):
        def call(*arguments):
            start = time.process_time()
            result = hook(*arguments)
            inside.append(time.process_time() - start)
            return result

        return call

    model = sb3.DQN("MlpPolicy", "CartPole-v1", seed=0)
    callback = SB3Callback(eval_env=partial(gym.make, "CartPole-v1"))
    for name in HOOKS:
        setattr(callback, name, timed(getattr(callback, name)))
    total = seconds(partial(model.learn, 50_000, callback=callback))
    bare, count = total - sum(inside), len(callback.return_history())
    name = f"DQN on CartPole, {count} evaluations: `SB3Callback(eval_env=...)` / no callback"
    print_row(name, f"{total / bare:.2f}", f"{duration(total)} / {duration(bare)}")


def without_eval_env():
    def train(has_callback, steps=2_500):
        model = sb3.DQN("MlpPolicy", "CartPole-v1", seed=0)
        callback = SB3Callback(probes=16) if has_callback else None
        return seconds(partial(model.learn, steps, callback=callback), steps)

    sides = partial(train, True), partial(train, False)
    report("DQN on CartPole: `SB3Callback`, 16 inputs / no callback", *sides, 5)


def frozen_lake(wrapped):
    env = gym.make("FrozenLake-v1")
    return CIWrapper(env, gamma=0.95) if wrapped else env


def step(env, steps=20_000):
    actions = np.random.default_rng(0).integers(4, size=steps).tolist()
    env.reset(seed=0)

    def work():
        for action in actions:
            if any(env.step(action)[2:4]):
                env.reset()
        if isinstance(env, CIWrapper):
            assert env.monitor.steps  # This counts the steps that are still in its buffer.

    return seconds(work, steps)


def wrapper():
    name, sides = "`CIWrapper` on FrozenLake / bare step", (True, False)
    going_on = (partial(step, frozen_lake(wrapped)) for wrapped in sides)
    report(f"{name}, over 1e6 steps", *going_on, 49)
    afresh = (lambda wrapped=wrapped: step(frozen_lake(wrapped)) for wrapped in sides)
    report(f"{name}, first 20,000 steps", *afresh, 15)


def loop_seconds(envs, steps=500):
    observations, _ = envs.reset(seed=0)
    observations = envs.step(lean(observations))[0]  # a wrapper makes its eval_env here
    start = time.process_time()
    for _ in range(steps):
        observations = envs.step(lean(observations))[0]
    return (time.process_time() - start) / steps


def vector_wrapper():
    def step_seconds(slots, is_wrapped):
        make = partial(gym.make_vec, "CartPole-v1", slots)
        options = {"policy": lean, "batched": True, "eval_env": make, "eval_share": 0}
        return loop_seconds(VectorCIWrapper(make(), 0.99, **options) if is_wrapped else make())

    for slots in (256, 1_024, 4_096):
        sides = partial(step_seconds, slots, True), partial(step_seconds, slots, False)
        report(f"CartPole, {slots:,} slots: `VectorCIWrapper` / bare step", *sides, 9)


class Agent:
    """Holds a replay buffer that acting never reads."""

    def __init__(self, rows):
        self.replay = [(row, 0.0, 1.0) for row in range(rows)]

    def act(self, observation):
        return int(observation[2] > 0)


def own_loop(agent):
    make = partial(gym.make, "CartPole-v1")
    env = CIWrapper(make(), 0.9, policy=agent.act, eval_env=make, progress=False)
    observation = env.reset(seed=0)[0]
    for _ in range(20_000):
        observation, _, terminated, truncated, _ = env.step(agent.act(observation))
        if terminated or truncated:
            observation = env.reset()[0]
    env.close()


def snapshot():
    sides = (partial(own_loop, Agent(rows)) for rows in (1_000_000, 0))
    report_calls("20,000 steps with evaluations: a million rows of replay / none", *sides, 5)


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = [eval_callback, with_eval_env, without_eval_env, wrapper, vector_wrapper, snapshot]
    run_parts(__doc__, dict.fromkeys(parts, ()))
