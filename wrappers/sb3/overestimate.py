"""Checking a network's values against the returns that its policy really earns."""

from dataclasses import replace

from stable_baselines3.common.base_class import BaseAlgorithm

from rlci.core.arguments import check_count, check_level
from rlci.core.results import Interval
from rlci.evaluation.api import evaluate
from rlci.evaluation.policies.sb3_network import NO_VALUES, Network
from rlci.evaluation.simulators.sources import (
    TRAINING_ENV_MESSAGE,
    AnyEnv,
    make_if_needed,
    shares_an_env,
)


def measure_overestimate(
    model: BaseAlgorithm,
    env: AnyEnv,
    episodes: int = 50,
    *,
    level: float = 0.95,
    seed: int | None = None,
) -> Interval:
    """Give an interval for the network's value at the start minus the return that follows.

    It is `rlci.evaluate(...).overestimate()` without probes, at the model's gamma, and is valid
    whatever the training did. The policy is the one that the values describe: greedy for DQN,
    QRDQN, TD3 and DDPG, and sampled for the rest. For SAC, TQC and CrossQ the return includes the
    entropy bonuses of all steps but the first.

    A critic bootstraps through the time limit, so episodes run past it unless the task depends on
    it. Where the environment truncates an episode itself, the return goes on with the critic's
    value of the last state, as in training.

    Args:
        model: A model that `SB3Callback` supports. It and the global random state stay as they are.
        env: A separate environment like the training one, as for `rlci.evaluate`.
        episodes: How many to run.
        level: The confidence level.
        seed: Fixes the episodes.

    Returns:
        An `Interval` of one value, which is above 0 if the network overestimates.

    Raises:
        TypeError: If the model has no value network.
        ValueError: If `env` is the training environment, or does not fit the model.
    """
    if Network(model).output == NO_VALUES:
        raise TypeError(f"{type(model).__name__} has no value network; use rlci.evaluate")
    count, level = check_count("episodes", episodes, 2), check_level(level)
    if shares_an_env(source := make_if_needed(env), model.env):
        raise ValueError(TRAINING_ENV_MESSAGE)
    check = evaluate(model, source, model.gamma, rollouts=count, seed=seed, probes=0, history=0)  # type: ignore[attr-defined]
    return replace(check.overestimate(level), method="Monte Carlo")
