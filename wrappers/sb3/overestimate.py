"""Checking a network's values against the returns that its policy really earns."""

from dataclasses import replace

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from rlci.core.arguments import check_count, check_level
from rlci.core.results import Interval
from rlci.evaluation.api import evaluate
from rlci.wrappers.sb3.members import refuse_training_env
from rlci.wrappers.sb3.network import Network
from rlci.wrappers.sb3.policy import PlainEnv


def measure_overestimate(
    model: BaseAlgorithm,
    env: PlainEnv | VecEnv,
    episodes: int = 50,
    *,
    level: float = 0.95,
    seed: int | None = None,
) -> Interval:
    """An interval for the mean of the network's value at a start state minus the return from it.

    It is `rlci.evaluate(...).overestimate()` without probes, at the model's gamma, and is valid
    whatever the training did. The policy is the one that the values describe: greedy for DQN,
    QRDQN, TD3 and DDPG, and sampled for the rest. For SAC, TQC and CrossQ the return includes the
    entropy bonuses of all steps but the first.

    A critic bootstraps through the time limit, so episodes run past it. Where one is cut off all
    the same, the rest of its return is bounded by the rewards seen, and the bounds widen by that.

    Args:
        model: A model that `SB3Callback` supports. It and the global random state stay as they are.
        env: A separate environment like the training one, as for `rlci.evaluate`.
        episodes: How many to run.
        level: The confidence level.
        seed: Fixes the episodes.
    """
    gamma, level = Network(model).model.gamma, check_level(level)
    refuse_training_env(model, env)
    count = check_count("episodes", episodes, 2)
    check = evaluate(model, env, gamma, rollouts=count, seed=seed, probes=0, history=0)
    return replace(check.overestimate(level), method="Monte Carlo")
