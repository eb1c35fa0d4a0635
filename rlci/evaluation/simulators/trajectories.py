"""Recording the steps of an episode, and testing whether its actions lead along them again."""

from copy import deepcopy
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Discrete

from rlci.core.types import Action, Observation
from rlci.evaluation.seeding import Key, preserved, reseed, seed_of
from rlci.evaluation.simulators.environments import EnvPool, RolloutEnv
from rlci.methods.rollout.probe import digest, plain

_RANDOM_ACTION_CHANCE = 0.5

#: What a step returned: a checksum of the observation, the reward, and whether the episode ended.
StepResult = tuple[int, float, bool]


class Trajectory(NamedTuple):
    """The first steps of an episode.

    Attributes:
        seed: What `reset` was given.
        actions: The action of each step.
        results: What the reset returned, and then each step.
        observations: The observation before each action, if they were kept.
    """

    seed: int | None
    actions: list[Action]
    results: list[StepResult]
    observations: list[Observation]


def step_result(env: RolloutEnv, reward: float = 0.0) -> StepResult:
    """What `env` returned from its last reset, or from a step that paid `reward`."""
    return digest(env.observation), reward, bool(env.has_ended)


def record(
    pool: EnvPool,
    seed: int | None,
    steps: int,
    key: Key,
    isolates_policy: bool = True,
    explores: bool = False,
) -> Trajectory:
    """Let the policy act in the first environment, for at most `steps`.

    Args:
        pool: The policy and the environment.
        seed: The seed to reset with. With None, the episode goes on from where it is.
        steps: The most steps to take.
        key: Fixes the policy's random numbers.
        isolates_policy: Whether to undo the policy's draws from generators that the environment
            may use too. The actions alone then lead along the same trajectory again.
        explores: Whether half of the discrete actions are random. Targets also take actions that
            the policy never would, so the checks must try those.
    """
    env, chooser = pool.first, np.random.default_rng(seed_of(key))
    if seed is not None:
        env.reset(seed)
    trajectory = Trajectory(seed, [], [step_result(env)], [])
    pool.start_policy(0, key)
    while len(trajectory.actions) < steps and not env.has_ended:
        observation = deepcopy(env.observation)
        isolated = env.all_generators() if isolates_policy else {}
        with preserved(isolated):
            reseed(isolated, (*key, len(trajectory.actions)))
            action = pool.act([0], [env]).actions[0]
        is_random = explores and chooser.random() < _RANDOM_ACTION_CHANCE
        action = _random_action(env, chooser, action) if is_random else action
        try:
            result = step_result(env, env.step(deepcopy(action)))
        except Exception:
            if is_random:  # the action was illegal, and no mask said so
                break
            raise
        trajectory.observations.append(observation)
        trajectory.actions.append(plain(action))
        trajectory.results.append(result)
    return trajectory


def _random_action(env: RolloutEnv, chooser: np.random.Generator, default: Action) -> Action:
    space, mask = env.env.action_space, env.mask()
    if not isinstance(space, Discrete):
        return default
    is_masked = mask is not None and mask.size == space.n and mask.any()
    return int(space.start + chooser.choice(np.flatnonzero(mask) if is_masked else space.n))  # type: ignore[arg-type]


def repeats(env: RolloutEnv, trajectory: Trajectory) -> bool:
    """Whether the actions of `trajectory` have the same results, from where `env` is now."""
    return step_result(env) == trajectory.results[0] and all(
        step_result(env, env.step(plain(action))) == result
        for action, result in zip(trajectory.actions, trajectory.results[1:], strict=True)
    )


def replays(env: RolloutEnv, trajectory: Trajectory) -> bool:
    """Whether the seed and the actions of `trajectory` have the same results again."""
    env.reset(trajectory.seed)
    return repeats(env, trajectory)
