"""Independent answers and small tools that several test files share."""

import math

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import logsumexp

import rlci
from rlci.agents import TabularQ
from rlci.methods.path.chunks import changes_per_chunk

#: The steps in a chunk of changes, for tests that must cross the end of one.
CHUNK = changes_per_chunk(1)
#: Gymnasium 1.3 renamed it.
TAXI = "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"
needs_gymnasium_1_2 = pytest.mark.skipif(
    "CliffWalkingSlippery-v1" not in gym.registry, reason="needs Gymnasium 1.2"
)


def assert_same(first, second, rtol=0.0):
    for name in ("estimate", "low", "high"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=rtol)
    np.testing.assert_array_equal(first.status, second.status)
    assert first.n == second.n


def assert_covers(held, totals=None, level=0.95, *, widths, max_width):
    """Assert that intervals hold the truth often enough, and not merely by being wide.

    Coverage may be at most three standard errors below `level`, with runs as independent units.

    Args:
        held: For each run, whether its interval held the truth, or how many of its intervals did.
        totals: For each run, how many intervals were scored. One by default.
        level: The coverage that the intervals claim.
        widths: The intervals' `high - low`, as numbers or as one array for each run. For a
            confidence set or a test, pass its size, or whether it also accepted a false value.
        max_width: The bound on the median of `widths`. Derive it from an independent answer,
            such as a multiple of the width that the true standard error gives.
    """
    held = np.asarray(held, float)
    totals = np.ones(len(held)) if totals is None else np.asarray(totals, float)
    share = held.sum() / totals.sum()
    error = math.sqrt(((held - share * totals) ** 2).sum()) / totals.sum()
    assert share >= level - 3 * error, f"{share:.3f} +- {error:.3f} over {len(held)} runs"
    width = np.median(np.concatenate([np.ravel(each) for each in widths]).astype(float))
    assert width <= max_width, f"the median width is {width:.4g}, above {max_width:.4g}"


def value_iteration(table, gamma, temperature=0.0):
    q = np.zeros((len(table), len(table[0])))
    for _ in range(math.ceil(30 / (1 - gamma))):
        v = temperature * logsumexp(q / temperature, axis=1) if temperature else q.max(axis=1)
        q = np.array(
            [
                [sum(p * (r + gamma * v[n] * (not end)) for p, n, r, end in row[a]) for a in row]
                for row in table.values()
            ]
        )
    return q


def trained(env, steps, gamma=0.9, seed=0, agent=TabularQ, agent_options=None, **options):
    """A callback after `steps` steps."""
    env = gym.make(env) if isinstance(env, str) else env
    callback = rlci.CICallback(**{"history": 0} | options)
    agent(env, gamma=gamma, seed=seed, **agent_options or {}).learn(steps, callback)
    return callback


def random_walk(env, steps, seed=0):
    """Step `env` at random, and return its (state, action, reward, next state, terminated)."""
    env.action_space.seed(seed)
    state, rows = env.reset(seed=seed)[0], []
    for _ in range(steps):
        action = env.action_space.sample()
        reached, reward, terminated, truncated, _ = env.step(action)
        rows.append((state, action, reward, reached, terminated))
        state = env.reset()[0] if terminated or truncated else reached
    return rows


def empirical_q(rows, shape, gamma):
    """Q* of the empirical model by plain value iteration; NaN where untried."""
    state, action, reward, reached, terminated = map(np.array, zip(*rows, strict=True))
    visits = np.zeros(shape)
    np.add.at(visits, (state, action), 1)
    values = np.zeros(shape[0])
    for _ in range(math.ceil(30 / (1 - gamma))):
        totals = np.zeros(shape)
        np.add.at(totals, (state, action), reward + gamma * values[reached] * ~terminated)
        q = np.where(visits > 0, totals / np.maximum(visits, 1), np.nan)
        values = np.nan_to_num(np.fmax.reduce(q, axis=1))
    return q


class Recording(gym.Wrapper):
    """Keeps every real transition in `rows`."""

    def __init__(self, env):
        super().__init__(env)
        self.rows = []

    def reset(self, **options):
        self.state, info = self.env.reset(**options)
        return self.state, info

    def step(self, action):
        result = self.env.step(action)
        self.rows.append((self.state, int(action), result[1], result[0], result[2]))
        self.state = result[0]
        return result


def lake():
    """A short time limit and a step cost make every mistake at an episode's end show."""
    desc, rewards = ["SFFH", "FHGH", "HHHH", "HHHH"], {"G": 1, "H": -1}
    env = gym.make("FrozenLake-v1", desc=desc, max_episode_steps=5)
    for state, row in env.unwrapped.P.items():
        if "".join(desc)[state] in rewards:
            continue
        for action, outcomes in row.items():
            row[action] = [
                (chance, reached, rewards.get("".join(desc)[reached], -0.125), ended)
                for chance, reached, _, ended in outcomes
            ]
    return env


def recorded_lake():
    return Recording(lake())
