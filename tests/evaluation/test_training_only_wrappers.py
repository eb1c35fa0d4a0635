"""A wrapper that only training has is applied with its own settings, or flagged."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv

from rlci.wrappers import CIWrapper, VectorCIWrapper

POLE = partial(gym.make, "CartPole-v1", max_episode_steps=12)


class Skip(gym.Wrapper):
    def __init__(self, env, skip=4):
        super().__init__(env)
        self._skip = skip


def mirror(env):
    return wrappers.TransformObservation(env, np.negative, env.observation_space)


def shape(env):
    return wrappers.TransformReward(env, lambda reward: reward - 1)


def unwrapped(env):
    return env


@pytest.mark.parametrize(
    ("in_training", "in_evaluation", "named"),
    [
        (Skip, unwrapped, "Skip"),
        (Skip, Skip, None),
        (Skip, partial(Skip, skip=2), "Skip(skip=4)"),
        (lambda env: mirror(mirror(env)), mirror, "TransformObservation"),
        (partial(wrappers.StickyAction, repeat_action_probability=0.5), unwrapped, "StickyAction"),
        (lambda env: wrappers.NormalizeObservation(mirror(env)), unwrapped, "TransformObservation"),
        (lambda env: mirror(wrappers.NormalizeObservation(env)), unwrapped, None),
        (lambda env: mirror(wrappers.NormalizeObservation(env)), mirror, "NormalizeObservation"),
        (shape, unwrapped, "TransformReward"),
        (lambda env: shape(wrappers.RecordEpisodeStatistics(env)), unwrapped, None),
        (wrappers.RecordEpisodeStatistics, unwrapped, None),
    ],
)
def test_the_result_is_unverified_unless_the_episodes_are_the_same(
    in_training, in_evaluation, named
):
    options = {"policy": lambda _: 0, "eval_env": lambda: in_evaluation(POLE()), "probes": 0}
    result = CIWrapper(in_training(POLE()), 0.5, **options).episode_return()
    assert result.status == ("unverified" if named else "ok")
    assert not named or f"without training's {named}" in " ".join(result.notes)


def test_a_normalizer_is_applied_with_its_own_epsilon():
    def policy(observation):
        """It falls at once if the angle is scaled up, as it would be with the usual epsilon."""
        return int(0 < observation[2] < 0.3)

    training = wrappers.NormalizeObservation(POLE(), epsilon=1.0)
    training.obs_rms.var[:], training.obs_rms.count = 1e-8, 1_000
    result = CIWrapper(training, 0.5, policy=policy, eval_env=POLE, probes=0).episode_return()
    assert (result.estimate, result.status) == (12, "ok")


def test_a_frame_skip_outside_the_wrapper_is_flagged():
    env = CIWrapper(POLE(), 0.5, policy=lambda _: 0, eval_env=POLE, probes=0)
    (outer := Skip(env)).reset(seed=0), outer.step(0)
    assert env.episode_return().status == "unverified" and "Skip" in str(env.summary())


def test_wrappers_in_worker_processes_are_seen():
    def make():
        return Skip(wrappers.RecordEpisodeStatistics(POLE()))

    envs = AsyncVectorEnv([make], context="fork")
    for eval_env, status in ((POLE, "unverified"), (lambda: Skip(POLE()), "ok")):
        wrapped = VectorCIWrapper(envs, 0.5, policy=lambda _: 0, eval_env=eval_env, probes=0)
        assert wrapped.episode_return().status == status
    envs.close()
