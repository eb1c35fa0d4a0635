"""Small environments with known values, each with its randomness somewhere else."""

import os
import random
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils import EzPickle

from rlci.evaluation.probes import probe_checks

LENGTH = 4
MODULE_GENERATOR = np.random.default_rng()


@pytest.fixture(autouse=True)
def brief_checks(monkeypatch):
    """A tenth of the usual steps is quicker, and only makes hidden randomness harder to find."""
    monkeypatch.setattr(probe_checks, "_STEPS", 100)


class Walk(gym.Env):
    """Adds `noise()` to x at each of four steps, and pays x and the action.

    The noise has mean 0 and variance 1, so `walk_q` holds for a policy that takes action 0.
    """

    def __init__(self, spread=1.0):
        self.spread = spread
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        self.action_space = gym.spaces.Discrete(2)

    def noise(self):
        return self.np_random.normal()

    def start(self):
        return self.spread * self.np_random.uniform(-1, 1)

    def prepare(self, seed):
        pass

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.prepare(seed)
        self.x, self.t = self.start(), 0
        return np.array([self.x, self.t], float), {}

    def step(self, action):
        self.x, self.t = self.x + self.noise(), self.t + 1
        return np.array([self.x, self.t]), self.x + action, self.t == LENGTH, False, {}


def walk_q(observation, action):
    return observation[0] * (LENGTH - observation[1]) + action


def walk_deviation(observation):
    return np.sqrt((np.arange(LENGTH - observation[1] + 1) ** 2).sum())


class Still(Walk):
    def noise(self):
        return 0.0


class GlobalNumpy(Walk):
    def start(self):
        return np.random.uniform(-1, 1)  # noqa: NPY002

    def noise(self):
        return np.random.normal()  # noqa: NPY002


class GlobalReseeded(GlobalNumpy):
    def prepare(self, seed):
        np.random.seed(seed)  # noqa: NPY002


class Stdlib(Walk):
    def noise(self):
        return random.gauss(0, 1)


class Private(Walk):
    """Its generator never hears of the seed."""

    def __init__(self):
        super().__init__()
        self._parts = {"generators": [np.random.RandomState(5)]}

    def noise(self):
        return self._parts["generators"][0].normal()


class PrivateReseeded(Walk):
    """Makes its generator afresh at each reset, from the system's entropy if there is no seed."""

    def prepare(self, seed):
        self._generator = np.random.default_rng(seed)

    def start(self):
        return self._generator.uniform(-1, 1)

    def noise(self):
        return self._generator.normal()


class LocalStart(Walk):
    def prepare(self, seed):
        self._first = np.random.default_rng(None if seed is None else seed + 1).uniform(-1, 1)

    def start(self):
        return self._first


class Stale(Walk):
    """Keeps the generator that the first seeded reset replaces."""

    def __init__(self):
        super().__init__()
        self.noise = self.np_random.normal


class Closure(Walk):
    def __init__(self):
        super().__init__()
        generator = random.Random(3)
        self.noise = lambda: generator.gauss(0, 1)


class ModuleLevel(Walk):
    def noise(self):
        return MODULE_GENERATOR.normal()


class ClassLevel(Walk):
    generator: ClassVar = np.random.default_rng(1)

    def noise(self):
        return self.generator.normal()


class FromSpace(Walk):
    def __init__(self):
        super().__init__()
        self.coin = gym.spaces.Discrete(2)

    def noise(self):
        return 2.0 * self.coin.sample() - 1


class Shaken(gym.Wrapper):
    """Brings the noise of a `Walk` to a `Still`."""

    def __init__(self):
        super().__init__(Still())
        self._own = np.random.default_rng()

    def step(self, action):
        self.unwrapped.x += self._own.normal()
        return self.env.step(action)


class Uncopyable(Walk):
    def __deepcopy__(self, memo):
        raise TypeError("cannot be copied")


class Rebuilt(Walk, EzPickle):
    """A copy forgets a changed `offset`, as a MuJoCo environment forgets changes to its model."""

    def __init__(self):
        super().__init__()
        EzPickle.__init__(self)
        self.offset = 50.0

    def noise(self):
        return super().noise() + self.offset


def rebuilt():
    env = Rebuilt()
    env.offset = 0.0
    return env


class Congruential(Walk):
    """Has a generator that no search can find, which reset seeds: as Atari's sticky actions."""

    state = 1

    def prepare(self, seed):
        self.state = self.state if seed is None else seed * 2_654_435_761 + 1

    def noise(self):
        self.state = (self.state * 6_364_136_223_846_793_005 + 1_442_695_040_888_963_407) % 2**64
        return 1.0 if self.state >> 63 else -1.0


class Entropy(Walk):
    def noise(self):
        # With only two outcomes, one replay in 16 would match the first episode by chance.
        return (int.from_bytes(os.urandom(4), "big") / 2**32 - 0.5) * 12**0.5


class DrawnAhead(Walk):
    """Draws all its noise at the reset."""

    def prepare(self, seed):
        self._stock = iter(self.np_random.normal(size=40))

    def noise(self):
        return next(self._stock)


class Buffered(Walk):
    """Draws all its noise at the first step."""

    def noise(self):
        if self.t == 0:
            self._stock = list(self.np_random.normal(size=40))
        return self._stock.pop()


class HiddenWind(Walk):
    def prepare(self, seed):
        self._wind = self.np_random.normal()

    def noise(self):
        return self._wind


class Gamble(gym.Env):
    """One step that pays 10 and some noise, or by `chance` pays `loss`."""

    observation_space = gym.spaces.Discrete(1)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, chance=0.02, loss=-100.0, noise=1.0, win=10.0):
        self.chance, self.loss, self.noise, self.win = chance, loss, noise, win
        self.value = chance * loss + (1 - chance) * win

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def is_lost(self):
        return self.np_random.random() < self.chance

    def step(self, action):
        reward = self.loss if self.is_lost() else self.win + self.noise * self.np_random.normal()
        return 0, reward, True, False, {}


class FreshGamble(Gamble):
    """Draws from no generator that it keeps."""

    def step(self, action):
        is_lost = np.random.default_rng().random() < self.chance
        return 0, self.loss if is_lost else self.win, True, False, {}


class Steady(gym.Env):
    """Pays `growth ** t` at step t, and ends only by truncating itself after `limit` steps."""

    observation_space = gym.spaces.Discrete(1)
    action_space = gym.spaces.Discrete(1)

    def __init__(self, limit=None, growth=1.0):
        self.limit, self.growth = limit, growth

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return 0, {}

    def step(self, action):
        self.t += 1
        return 0, self.growth ** (self.t - 1), False, self.t == self.limit, {}
