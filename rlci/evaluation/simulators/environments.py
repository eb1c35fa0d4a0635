"""The environments that a policy is evaluated in: the user's own, and copies of them."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import EzPickle

from rlci.core.gym_wrappers import gym_wrappers, time_limit
from rlci.core.libraries import comes_from
from rlci.core.masks import mask_method, offered_mask
from rlci.core.options import AUTO, KEEP
from rlci.core.types import Action, Observation
from rlci.evaluation.generator_search import (
    AccessPath,
    SearchResult,
    find_generators,
    generators_at,
    restoring_generators,
)
from rlci.evaluation.policies.actions import like, one_number
from rlci.evaluation.policies.base import Decision, Policy, Restore
from rlci.evaluation.seeding import Generators, Key, global_generators, preserved, reseed
from rlci.evaluation.simulators.sources import ONE_AT_A_TIME, NormalizerStatistics, call_factory
from rlci.evaluation.simulators.wrapper_chain import LIFE_FLAG, ScoreKeeper, change, rearrange
from rlci.methods.rollout.probe import leaves

_ARRAY_LIBRARIES = ("torch", "jax", "jaxlib")


@dataclass
class RolloutSetup:
    """All that a worker process needs to make the same rollouts.

    Attributes:
        factory: The function that makes the environment, if there is one.
        name: Tells apart two policies that run on the same seeds.
        has_gamma: Whether a discount was given. If not, `gamma` is 1.
        time_limit: The option of that name. Below gamma 1, "auto" runs past the limit until the
            task turns out to depend on it.
        limit_reason: How it does, once that has been found.
        statistics: The training environment's normalizer statistics.
        generator_paths: Where each environment keeps its random generators.
        has_masks: Whether the environment has offered action masks that the policy may have used.
    """

    policy: Policy
    gamma: float
    factory: Callable[[], Any] | None = None
    restore: Restore | None = None
    name: str = ""
    has_gamma: bool = True
    time_limit: str = AUTO
    limit_reason: str | None = None
    statistics: NormalizerStatistics = field(default_factory=dict)
    generator_paths: dict[str, AccessPath] = field(default_factory=dict)
    has_masks: bool = False

    @property
    def keeps_limit(self) -> bool:
        """Whether a `TimeLimit` wrapper ends the discounted return too."""
        if self.time_limit == AUTO:
            return self.gamma == 1 or self.limit_reason is not None
        return self.time_limit == KEEP


class RolloutEnv:
    """One environment with rearranged wrappers, and what its last reset or step returned.

    Args:
        env: The outermost wrapper.
        paths: Where it keeps its generators.
        shared: The generators that are not its own: the global ones and the policy's.

    Attributes:
        steps: How often it has been stepped.
    """

    def __init__(self, env: gym.Env, paths: dict[str, AccessPath], shared: Generators) -> None:
        self.env, self.paths, self.shared = env, paths, shared
        self.observation: Observation = None
        self.info: dict[str, Any] = {}
        self.terminated = self.truncated = False
        self.steps = 0
        chain = gym_wrappers(env)
        self._keeper = next((each for each in chain if isinstance(each, ScoreKeeper)), None)
        self._time_limits: list[Any] = [
            each for each in chain if isinstance(each, gym.wrappers.TimeLimit)
        ]
        self._life_wrappers = [each for each in chain if LIFE_FLAG in vars(each)]
        self._mask_method = mask_method(env)
        #: An observation of torch or JAX, if it gives those. It then takes its actions likewise.
        self._array_model: Any = None

    @property
    def has_ended(self) -> bool:
        """Whether the last step ended the episode."""
        return self.terminated or self.truncated

    @property
    def is_at_time_limit(self) -> bool:
        """Whether a `TimeLimit` wrapper has truncated the episode."""
        return any(each._elapsed_steps >= each._max_episode_steps for each in self._time_limits)

    @property
    def score(self) -> float | None:
        """The episode's return beneath any training aids, or None if there are none."""
        if self._keeper is None:
            return None
        return self._keeper.score if self._keeper.final_score is None else self._keeper.final_score

    def own_generators(self) -> Generators:
        """The generators that were found in it."""
        return generators_at(self.env, self.paths)

    def all_generators(self) -> Generators:
        """Every known generator that it or the policy can draw from."""
        return self.shared | self.own_generators()

    def reseed(self, key: Key) -> None:
        """Start new streams in all those generators."""
        reseed(self.all_generators(), key)

    def reset(self, seed: int | None) -> None:
        """Begin a new episode. A seed also fixes the known generators that `env.reset` ignores."""
        self.abandon_game()
        if not self._reset_reaches_task(seed) and self._keeper:
            # An unknown wrapper went on with the game that was under way, so it is shown an end.
            self._keeper.gives_up = True
            try:
                self.step(copy.deepcopy(self.env.action_space).sample())
            finally:
                self._keeper.gives_up = False
            self._reset_reaches_task(seed)
        self.terminated = self.truncated = False
        if self._keeper:
            self._keeper.final_score = None

    def abandon_game(self) -> None:
        """Have the next reset begin a new game, even if the one under way has lives left."""
        for wrapper in self._life_wrappers:
            setattr(wrapper, LIFE_FLAG, True)

    def step(self, action: Action) -> float:
        """Take `action`, and return the reward."""
        self.steps += 1
        if self._array_model is not None:
            action = like(np.asarray(action), self._array_model)
        self.observation, reward, self.terminated, self.truncated, self.info = self.env.step(action)
        if type(reward) is not float:
            reward = one_number("a reward", reward)
        if not math.isfinite(reward):
            raise ValueError(
                f"the environment gave a reward of {reward} for the action {action!r:.60}; "
                "rewards must be finite, so check whether the policy or the simulation diverges"
            )
        return reward

    def go_on_after_lost_life(self) -> bool:
        """After a termination, go on if only a wrapper ended the episode and its reset resumes."""
        if self._keeper is None or self._keeper.final_score is not None:
            return False
        observation, info = self.env.reset()
        if self._keeper.final_score is not None:
            return False
        self.observation, self.info, self.terminated = observation, info, False
        return True

    def lift_time_limit(self) -> None:
        """Let this episode go on for ever. The next reset brings the limit back."""
        for wrapper in self._time_limits:
            wrapper._elapsed_steps = -(2**62)
        self.truncated = False

    @property
    def offers_mask(self) -> bool:
        """Whether it has action masks in any form. No method is called to find out."""
        return (
            bool(self._mask_method) or offered_mask(self.observation, self.info, None) is not None
        )

    def mask(self) -> np.ndarray | None:
        """Which actions it allows now, if it says. The masks of several parts are joined."""
        method = self._mask_method
        mask = method() if method else offered_mask(self.observation, self.info, None)
        parts = mask if isinstance(mask, tuple) else (mask,)
        return None if mask is None else np.concatenate([np.ravel(part) for part in parts]) != 0

    def _reset_reaches_task(self, seed: int | None) -> bool:
        if seed is not None:
            self.reseed(("reset", seed))
        if self._keeper:
            self._keeper.final_score = None
        self.observation, self.info = self.env.reset(seed=seed)
        if not isinstance(self.observation, np.ndarray | int):
            parts = (
                each for each in leaves(self.observation) if comes_from(each, *_ARRAY_LIBRARIES)
            )
            self._array_model = next(parts, None)
        return self._keeper is None or self._keeper.final_score is not None


class EnvPool:
    """A policy and the environments that it runs in. They may be used only within `session`.

    Args:
        setup: The policy and the settings.
        members: The environments that were given. Without any, the factory makes one.

    Attributes:
        members: Those environments, during a session.
        step_limit: The first one's limit on an episode's steps, if it has one.
        policy_search: What was found in the user's policy.
    """

    def __init__(self, setup: RolloutSetup, members: Sequence[gym.Env] = ()) -> None:
        self.setup, self._factory_paths = setup, find_generators(setup.factory).paths
        self.given = list(members) or [self._make()]
        first = self.given[0]
        self.observation_space, self.action_space = first.observation_space, first.action_space
        self.step_limit = time_limit(first)
        self.members: list[RolloutEnv] = []
        self.policy_search = find_generators(setup.policy.user_code)
        self._shared: Generators = {}
        self._copies: dict[int, list[RolloutEnv]] = {}
        self._policy_generators: dict[int, np.random.Generator] = {}
        self._earlier_steps, self._is_closed = 0, False

    @property
    def first(self) -> RolloutEnv:
        """The first member, in which checks and probes run."""
        return self.members[0]

    @property
    def steps(self) -> int:
        """The steps taken in all its environments."""
        copies = (each for some in self._copies.values() for each in some)
        return self._earlier_steps + sum(each.steps for each in (*self.members, *copies))

    @property
    def is_rebuilt_when_copied(self) -> bool:
        """Whether a copy is constructed anew and has none of the state, as in Box2D and MuJoCo."""
        return isinstance(self.given[0].unwrapped, EzPickle)

    @property
    def policy_reads_env(self) -> bool:
        """Whether the policy holds the first environment, and so may not suit any other."""
        return id(self.given[0].unwrapped) in self.policy_search.visited

    @contextmanager
    def session(self) -> Iterator[None]:
        """Borrow the environments and the policy, and leave them and all generators as they were.

        An environment needs a reset afterwards.
        """
        if self.members:
            yield
            return
        setup = self.setup
        if self._is_closed:
            self.given, self._is_closed = [self._make()], False
        with ONE_AT_A_TIME, ExitStack() as undo:
            own = generators_at(setup.policy.user_code, self.policy_search.paths)
            self._shared.clear()
            self._shared |= global_generators() | {f"policy {n}": g for n, g in own.items()}
            undo.enter_context(preserved(self._shared))
            undo.callback(self._end_session)
            self.members = [self._arranged(each, undo) for each in self.given]
            for base in (each.unwrapped for each in self.given):
                # A seeded reset replaces both, and Gymnasium has no public way to set the seed.
                change(undo, base, "_np_random", base.np_random)
                change(undo, base, "_np_random_seed", base._np_random_seed)
            if not setup.generator_paths:
                self.find_generators()
            for member in self.members:
                undo.enter_context(restoring_generators(member.env, setup.generator_paths))
            for each in (each for some in self._copies.values() for each in some):
                for wrapper in gym_wrappers(each.env):
                    names = setup.statistics.keys() & vars(wrapper).keys()
                    vars(wrapper).update({name: setup.statistics[name] for name in names})
            undo.enter_context(setup.policy.frozen())
            yield

    def find_generators(self) -> SearchResult:
        """Search the first environment for generators. Resets and steps may add new ones."""
        found = find_generators(self.first.env)
        self.setup.generator_paths.update(found.paths)
        return found

    def env(self, member: int, number: int = 0) -> RolloutEnv:
        """A member itself if `number` is 0, and otherwise that copy of it."""
        original, copies = self.members[member], self._copies.setdefault(member, [])
        while len(copies) < number:
            made = self._make() if self.setup.factory else copy.deepcopy(original.env)
            if made.unwrapped is original.env.unwrapped:
                raise ValueError("the factory returns the same environment each time")
            copies.append(self._arranged(made, ExitStack()))
        return copies[number - 1] if number else original

    def start_policy(self, slot: int, key: Key) -> np.random.Generator:
        """Have the policy begin an episode with a generator seeded by `key`, and return that."""
        if slot not in self._policy_generators:
            self._policy_generators[slot] = np.random.default_rng(0)
        generator = self._policy_generators[slot]
        reseed({"policy": generator}, key)
        self.setup.policy.start(slot, generator)
        return generator

    def act(self, slots: Sequence[int], envs: Sequence[RolloutEnv]) -> Decision:
        """The policy's decision in the episodes of `slots`, which `envs` are in."""
        policy, masks = self.setup.policy, None
        if policy.uses_masks:
            found = [each.mask() for each in envs]
            masks = None if any(each is None for each in found) else np.array(found)
            self.setup.has_masks |= masks is not None
        return policy.act(slots, [each.observation for each in envs], masks)

    def close(self) -> None:
        """Drop the copies, and close what a factory made. The next session makes them again."""
        copies = [each for some in self._copies.values() for each in some]
        self._earlier_steps += sum(each.steps for each in copies)
        self._copies = {}
        # A deep copy may share a window or a connection with the user's environment.
        if self.setup.factory and not self._is_closed:
            self._is_closed = True
            with ExitStack() as undo:
                for env in (rearrange(self.given[0], {}, undo), *(each.env for each in copies)):
                    env.close()

    def _arranged(self, env: gym.Env, undo: ExitStack) -> RolloutEnv:
        _ = env.unwrapped.np_random  # Gymnasium makes the generator when it is first used
        outermost = rearrange(env, self.setup.statistics, undo)
        return RolloutEnv(outermost, self.setup.generator_paths, self._shared)

    def _end_session(self) -> None:
        for each in self.members:
            self._earlier_steps += each.steps
            each.abandon_game()
        self.members = []

    def _make(self) -> gym.Env:
        assert self.setup.factory is not None
        return call_factory(self.setup.factory, self._factory_paths)
