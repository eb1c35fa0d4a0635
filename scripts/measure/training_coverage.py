"""Measure how often `SB3Callback(eval_env=...)` covers, over whole runs of real training.

The tasks are chosen so that any policy's true values can be computed. Each evaluation is scored
against the values of the policy as it was at that step. docs/validation/training.md has the output.
"""

import argparse
from collections import defaultdict
from functools import partial

import gymnasium as gym
import numpy as np
import torch
from joblib import Parallel, delayed
from printing import format_share, print_header, print_row
from scipy import stats
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env

from rlci.envs import TableEnv
from rlci.wrappers import SB3Callback

GAMMA = 0.9
#: After this many steps the discount is below 1e-9.
LONG_HORIZON = 200


def crash_road():
    """Five steps with noisy rewards. Driving fast pays more, and crashes in 2% of episodes."""
    table = {
        state: {
            0: [(1.0, (state + 1) % 5, 0.5, state == 4)],
            1: [(0.996, (state + 1) % 5, 1.0, state == 4), (0.004, 0, -50.0, True)],
        }
        for state in range(5)
    }
    return gym.wrappers.TimeLimit(TableEnv(table, np.eye(5)[0], noise=0.1), 10)


class Regulator(gym.Env):
    """x' = 0.8 x + 0.3 a + 0.2 noise, with the reward -(x^2 + 0.1 a^2) and x ~ N(0, 1) at first."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,))
    action_space = gym.spaces.Box(-100, 100, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal()
        return np.array([self.x], np.float32), {}

    def step(self, action):
        reward = -(self.x**2 + 0.1 * float(action[0]) ** 2)
        self.x = 0.8 * self.x + 0.3 * float(action[0]) + 0.2 * self.np_random.normal()
        return np.array([self.x], np.float32), reward, False, False, {}


def regulator():
    return gym.wrappers.TimeLimit(Regulator(), 15)


def regulator_value(model, gamma, steps):
    """The expected return of a linear Gaussian policy, from the mean and variance of x."""
    weight, bias = (each.item() for each in model.policy.action_net.parameters())
    noise = model.policy.log_std.exp().item() ** 2
    mean, variance, total = 0.0, 1.0, 0.0
    for step in range(steps):
        squared_action = (weight * mean + bias) ** 2 + weight**2 * variance + noise
        total -= gamma**step * (mean**2 + variance + 0.1 * squared_action)
        gain = 0.8 + 0.3 * weight
        mean, variance = gain * mean + 0.3 * bias, gain**2 * variance + 0.09 * noise + 0.04
    return total


def table_value(model, env, gamma, steps):
    """The expected return of the model's policy, by backward induction on the table `P`."""
    base, states, actions = env.unwrapped, env.observation_space.n, env.action_space.n
    rewards, moves = np.zeros((states, actions)), np.zeros((states, actions, states))
    for state, action in np.ndindex(states, actions):
        for chance, next_state, reward, terminated in base.P[state][action]:
            rewards[state, action] += chance * reward
            moves[state, action, next_state] += chance * (not terminated)
    with torch.no_grad():
        inputs = model.policy.obs_to_tensor(np.arange(states))[0]
        if isinstance(model, DQN):
            policy = np.eye(actions)[model.q_net(inputs).argmax(1)]
        else:
            policy = model.policy.get_distribution(inputs).distribution.probs.double().numpy()
    values = np.zeros(states)
    for _ in range(steps):
        values = (policy * (rewards + gamma * moves @ values)).sum(axis=1)
    return base.initial_state_distrib @ values


SMALL = {"policy_kwargs": {"net_arch": [32]}, "learning_rate": 5e-3, "gamma": GAMMA}
ppo = partial(PPO, "MlpPolicy", n_steps=32, batch_size=256, n_epochs=4, **SMALL)
dqn = partial(DQN, "MlpPolicy", target_update_interval=256, exploration_fraction=0.5, **SMALL)

#: The environment, the model, and the `eval_share` that buys about seven evaluations a run.
TASKS = {
    "DQN, FrozenLake": (partial(gym.make, "FrozenLake-v1"), partial(dqn, train_freq=2), 2),
    "PPO, slippery Cliff": (
        partial(gym.make, "CliffWalkingSlippery-v1", max_episode_steps=30),
        ppo,
        4,
    ),
    "PPO, a 2% crash": (crash_road, ppo, 0.4),
    "PPO, linear-quadratic": (regulator, partial(ppo, policy_kwargs={"net_arch": []}), 4),
}


class Scorer(BaseCallback):
    """Scores each new evaluation of `callback`. It runs right after it, on the same weights."""

    def __init__(self, callback, env):
        super().__init__()
        self.callback, self.env, self.scored_step = callback, env, 0
        self.scores = defaultdict(list)

    def _on_step(self):
        try:
            step = self.callback.monitor.steps
        except RuntimeError:  # there has been no evaluation yet
            return True
        if step > self.scored_step:
            self.scored_step = step
            self.score()
        return True

    def _on_training_end(self):
        self.score()

    def true_value(self, gamma, steps):
        if isinstance(self.env.unwrapped, Regulator):
            return regulator_value(self.model, gamma, steps)
        return table_value(self.model, self.env, gamma, steps)

    def score(self):
        result, returns = self.callback.episode_return(), self.callback.episodes()["return"]
        truth = self.true_value(1.0, self.env.get_wrapper_attr("_max_episode_steps"))
        student = stats.t.ppf(0.975, len(returns) - 1) * returns.sem()
        value = self.callback.policy_value()
        row = {
            "episodes": result.n,
            "ok": result.status == "ok",
            "return": truth in result,
            "value ok": value.status == "ok",
            "value": self.true_value(GAMMA, LONG_HORIZON) in value,
            "student": abs(returns.mean() - truth) <= student,
            "width": result.half_width / student if student else np.nan,
        }
        for name, score in row.items():
            self.scores[name].append(score)


def run(task, steps, seed):
    torch.set_num_threads(1)
    make_env, make_model, share = TASKS[task]
    model = make_model(make_vec_env(make_env, 8), seed=seed)
    callback = SB3Callback(eval_env=make_env, eval_share=share, probes=0, seed=seed, log_every=None)
    scorer = Scorer(callback, make_env())
    model.learn(steps, callback=[callback, scorer])
    return {name: np.array(scores) for name, scores in scorer.scores.items()}


def print_scores(label, runs):
    def pooled(name):
        return np.concatenate([each[name] for each in runs])

    def coverage(name, among):
        hits = [(each[name] & each[among]).sum() for each in runs]
        return format_share(np.array(hits), np.array([each[among].sum() for each in runs]))

    print_row(
        label,
        len(runs),
        len(pooled("ok")),
        f"{np.median(pooled('episodes')):.0f}",
        f"{100 * pooled('ok').mean():.0f}",
        coverage("return", "ok"),
        coverage("value", "value ok"),
        coverage("student", "ok"),
        f"{np.nanmedian(pooled('width')):.1f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="training runs of each task")
    parser.add_argument("--steps", type=int, default=4_096, help="training steps of each run")
    parser.add_argument("--seed", type=int, default=0, help="the first run's seed")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    print_header(
        "training",
        "runs",
        "evaluations",
        "median episodes",
        "ok %",
        "episode return covered %",
        "discounted value covered %",
        "Student's covered %",
        "median width / Student's",
    )
    every_run = []
    with Parallel(options.jobs) as parallel:
        for number, task in enumerate(TASKS):
            first = options.seed + number * options.runs
            seeds = range(first, first + options.runs)
            runs = parallel(delayed(run)(task, options.steps, seed) for seed in seeds)
            print_scores(task, runs)
            every_run += runs
    print_scores("all", every_run)


if __name__ == "__main__":
    main()
