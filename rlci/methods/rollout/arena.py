"""A policy and the environments that it runs in."""

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeAlias

import gymnasium as gym
import numpy as np

from rlci.core.layers import time_limit
from rlci.core.types import Action, Observation
from rlci.methods.rollout.generators import Generators, Key, global_generators, preserved, reseed
from rlci.methods.rollout.instance import Instance, borrowed, freeze
from rlci.methods.rollout.policy import Decision, Policy
from rlci.methods.rollout.survey import Path, generators_of, survey

Factory: TypeAlias = Callable[[], gym.Env]
#: Puts an environment that was just reset into the state behind an observation.
Restore: TypeAlias = Callable[[gym.Env, Observation], object]
Values: TypeAlias = Callable[[Observation, Action], float]

# Global generators are seeded, so threads must take turns.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Task:
    """All that a worker needs to set up the same rollouts.

    Attributes:
        values: The learner's values, in place of the policy's own.
        is_thorough: Whether to run longer where the cut-off tail is all the doubt that is left.
        name: Tells apart two policies that run on the same seeds.
    """

    policy: Policy
    gamma: float
    factory: Factory | None = None
    restore: Restore | None = None
    values: Values | None = None
    is_thorough: bool = False
    name: str = ""


class Arena:
    """The first environment, and copies of it as they are needed. Use it within `session`.

    Attributes:
        first: The environment that was given, or the first that the factory made.
        time_limit: Its limit on an episode's steps, if it has one.
        blind_spots: The parts of it that may draw random numbers out of sight.
        policy_survey: What the policy can reach.
    """

    def __init__(
        self, task: Task, env: gym.Env | None = None, paths: dict[str, Path] | None = None
    ) -> None:
        self.task, self._is_closed = task, False
        self._shared: Generators = {}
        self.first = Instance(self._make() if env is None else env, paths or {}, self._shared)
        self.time_limit = time_limit(self.first.env)
        task.policy.fit(self.first.env.observation_space, self.first.env.action_space)
        self.blind_spots: set[str] = set()
        self.policy_survey = survey(task.policy.code)
        self._copies: list[Instance] = []
        self._streams: list[np.random.Generator] = []
        if paths is None:
            self.search()

    @property
    def steps(self) -> int:
        """The steps taken in all its environments."""
        return self.first.steps + sum(each.steps for each in self._copies)

    @property
    def is_tied(self) -> bool:
        """Whether the policy can reach the first environment, and so may not suit a copy."""
        return id(self.first.env.unwrapped) in self.policy_survey.reached

    def search(self) -> None:
        """Look for generators in the first environment; resets and steps may add some."""
        _ = self.first.env.unwrapped.np_random  # made on first use, which may be rare
        found = survey(self.first.env)
        self.first.paths.update(found.paths)
        self.blind_spots |= found.fresh | found.opaque

    @contextmanager
    def session(self) -> Iterator[None]:
        """Freeze the policy and the environment, and leave every generator as it was."""
        own = generators_of(self.task.policy.code, self.policy_survey.paths)
        if self._is_closed:
            self.first.env, self._is_closed = self._make(), False
        with _ONE_AT_A_TIME:
            self._shared.clear()
            self._shared |= global_generators() | {f"policy {n}": g for n, g in own.items()}
            with borrowed(self.first, self.task.gamma == 1), self.task.policy.frozen():
                yield

    def instances(self, count: int) -> list[Instance]:
        """`count` environments, of which the first is `first`."""
        while len(self._copies) < count - 1:
            env = self._make() if self.task.factory else copy.deepcopy(self.first.env)
            if env.unwrapped is self.first.env.unwrapped:
                raise ValueError("the factory returns the same environment each time")
            freeze(env, self.task.gamma == 1)
            self._copies.append(Instance(env, self.first.paths, self._shared))
        return [self.first, *self._copies[: count - 1]]

    def begin(self, keys: Sequence[Key]) -> list[np.random.Generator]:
        """Have the policy begin an episode for each key; return the generators that it got."""
        while len(self._streams) < len(keys):
            self._streams.append(np.random.default_rng(0))
        for stream, key in zip(self._streams, keys, strict=False):
            reseed({"policy": stream}, key)
        self.task.policy.begin(self._streams[: len(keys)])
        return self._streams[: len(keys)]

    def act(self, rows: np.ndarray, instances: Sequence[Instance]) -> Decision:
        """The policy's actions in the episodes `rows`, which `instances` are in."""
        policy, masks = self.task.policy, None
        if policy.is_masked:
            found = [each.mask() for each in instances]
            if found[0] is None:
                raise ValueError(
                    "the policy needs action masks; give the environment an action_masks() "
                    "method, or put 'action_mask' in its info"
                )
            masks = np.array(found)
        return policy.act(rows, [each.observation for each in instances], masks)

    def close(self) -> None:
        """Close the environments that a factory made. Copies may share handles with the user's."""
        self.first.steps = self.steps
        if self.task.factory and not self._is_closed:
            self._is_closed = True
            for each in [self.first, *self._copies]:
                each.env.close()
        self._copies = []

    def _make(self) -> gym.Env:
        assert self.task.factory is not None
        with _ONE_AT_A_TIME, preserved(global_generators()):
            env = self.task.factory()
        if not isinstance(env, gym.Env):
            raise TypeError(f"the factory must return one Gymnasium environment, got {env!r:.60}")
        return env
