"""The tasks and the distributions of returns that return_coverage.py measures."""

from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from rlci.envs import solve


class Task(NamedTuple):
    """A batched `policy`, with its true `q`, `value`, and mean value over the `visited` states."""

    make: Callable[[], gym.Env]
    policy: Callable[[np.ndarray], np.ndarray]
    gamma: float
    q: Callable | None = None
    value: float | None = None
    visited: float | None = None


class LinearQuadratic(gym.Env):
    """A noisy cart that is pushed towards the origin."""

    A, B, NOISE = np.array([[1.0, 0.2], [0.0, 0.9]]), np.array([0.0, 0.5]), 0.3
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=2)
        return self.x, {}

    def step(self, action):
        cost = self.x @ self.x + 0.1 * action[0] ** 2
        self.x = self.A @ self.x + self.B * action[0] + self.np_random.normal(0, self.NOISE, 2)
        return self.x, -cost, False, False, {}


def linear_quadratic(gamma=0.9, steps=25):
    env, gain = LinearQuadratic, np.array([-0.8, -1.0])
    closed = env.A + np.outer(env.B, gain)
    cost = solve_discrete_lyapunov(gamma**0.5 * closed.T, np.eye(2) + 0.1 * np.outer(gain, gain))
    from_noise = gamma / (1 - gamma) * env.NOISE**2 * np.trace(cost)

    def q(x, action):
        after = env.A @ x + env.B * action[0]
        return -(x @ x + 0.1 * action[0] ** 2 + gamma * after @ cost @ after + from_noise)

    def make():
        return gym.wrappers.TimeLimit(env(), steps)

    covariance, values = np.eye(2), []
    for _ in range(steps):
        values.append(-np.trace(cost @ covariance) - from_noise)
        covariance = closed @ covariance @ closed.T + env.NOISE**2 * np.eye(2)
    return Task(make, lambda x: (x @ gain)[:, None], gamma, q, values[0], np.mean(values))


def one_hot(env_id, gamma):
    """The optimal policy, which sees the state as a vector."""
    truth = solve(gym.make(env_id), gamma)
    greedy, codes = truth.argmax(axis=1), np.eye(len(truth), dtype=np.float32)

    def make():
        space = gym.spaces.Box(0, 1, (len(truth),))
        return gym.wrappers.TransformObservation(gym.make(env_id), codes.__getitem__, space)

    env, values = gym.make(env_id), truth.max(axis=1)
    moves = np.zeros((len(truth), len(truth)))
    for state, action in enumerate(greedy):
        for chance, reached, _, has_ended in env.unwrapped.P[state][action]:
            moves[state, reached] += chance * (not has_ended)
    start = env.unwrapped.initial_state_distrib
    steps = range(env.spec.max_episode_steps)
    visits = sum(start @ np.linalg.matrix_power(moves, step) for step in steps)
    return Task(
        make,
        lambda x: greedy[x.argmax(1)],
        gamma,
        lambda x, a: truth[x.argmax(), a],
        start @ values,
        np.average(values, weights=visits),
    )


def with_known_values():
    return {"linear-quadratic": linear_quadratic(), "FrozenLake": one_hot("FrozenLake-v1", 0.99)}


class Gamble(gym.Env):
    """One step, which pays what `draw` makes of a generator and the action."""

    observation_space = gym.spaces.Discrete(1)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, draw):
        self.draw = draw

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, self.draw(self.np_random, action), True, False, {}


def cartpole_returns(count, seed):
    """The returns of a linear policy that balances for all 500 steps in about 91% of episodes."""
    env = gym.make_vec("CartPole-v1", count, "vector_entry_point")
    observations, is_alive, returns = env.reset(seed=seed)[0], np.ones(count, bool), np.zeros(count)
    for _ in range(500):
        actions = (observations @ [-0.13, 0.24, 1.71, 1.91] > 0).astype(int)
        observations, _, terminated, _, _ = env.step(actions)
        returns += is_alive
        is_alive &= ~terminated
    return returns


def pendulum_returns(gain, count, seed):
    """The returns of a swing-up controller on Pendulum-v1's equations, all episodes at once."""
    generator = np.random.default_rng(seed)
    angle, speed = generator.uniform(-np.pi, np.pi, count), generator.uniform(-1, 1, count)
    returns = np.zeros(count)
    for _ in range(200):
        cosine, tilt = np.cos(angle), (angle + np.pi) % (2 * np.pi) - np.pi
        swing = -gain * (0.5 * speed**2 + 15 * (cosine - 1)) * speed
        torque = np.clip(np.where(cosine > 0.85, -10 * tilt - 2 * speed, swing), -2, 2)
        returns -= tilt**2 + 0.1 * speed**2 + 0.001 * torque**2
        speed = np.clip(speed + 0.05 * (15 * np.sin(angle) + 3 * torque), -8, 8)
        angle = angle + 0.05 * speed
    return returns


def won_or_lost_returns(reach, count):
    """A win pays 100 from the share `reach` of starts, and trying has a small cost."""
    starts = (np.arange(count) + 0.5) / count
    return 100 * (starts < reach) - 20 * reach * starts


def crash_returns(count, seed):
    """Returns from 9 to 11, of which exactly 2% are replaced by -100."""
    returns = np.random.default_rng(seed).uniform(9, 11, count)
    return np.where(np.arange(count) < 0.02 * count, -100, returns)


def random_mixture(generator, count):
    """Two to four normal clusters, each with at least 1% of the episodes."""
    clusters = generator.integers(2, 5)
    shares = 0.01 + (1 - 0.01 * clusters) * generator.dirichlet(np.full(clusters, 0.5))
    means, deviations = generator.normal(0, 100, clusters), 10 ** generator.uniform(0, 2, clusters)
    cluster = generator.choice(clusters, count, p=shares)
    parts = (
        f"{p:.0%} at {m:.0f} ± {d:.0f}" for p, m, d in zip(shares, means, deviations, strict=True)
    )
    return ", ".join(parts), generator.normal(means[cluster], deviations[cluster])


def random_near_ties(generator, count):
    """A full score of 500, perhaps with a little noise, and 1% to 30% of shorter episodes."""
    share, mean_loss = 10 ** generator.uniform(-2, -0.5), 10 ** generator.uniform(0, 3)
    noise = generator.choice([0, 10 ** generator.uniform(-3, 1)])
    losses = np.minimum(generator.exponential(mean_loss, count), 490)
    returns = 500 - losses * (generator.random(count) < share) + generator.normal(0, noise, count)
    return f"500 ± {noise:.2g}, and {share:.1%} lose about {losses.mean():.0f}", returns


def random_heavy_tail(generator, count):
    """Lognormal, Pareto or Student's t costs."""
    sigma, index, degrees = generator.uniform([0.5, 1.5, 2], [2, 4, 5])
    choices = [
        (f"lognormal, sigma {sigma:.1f}", generator.lognormal(0, sigma, count)),
        (f"Pareto, index {index:.1f}", generator.pareto(index, count)),
        (f"Student's t, {degrees:.1f} degrees", generator.standard_t(degrees, count)),
    ]
    name, costs = choices[generator.integers(len(choices))]
    return name, -costs
