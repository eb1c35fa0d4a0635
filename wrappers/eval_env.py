"""Checking that a wrapper's evaluations will measure the policy that is being trained."""

import multiprocessing
import traceback
from collections.abc import Collection

import gymnasium as gym
from gymnasium.spaces import Space, flatdim

from rlci.core.notes import WARNING, Note
from rlci.evaluation.simulators.sources import POLICY_WRAPPERS, REWARD_WRAPPERS, training_statistics
from rlci.evaluation.simulators.wrapper_chain import OBSERVATION_STATISTICS, is_training_aid

_WRAP_ALIKE = "Give eval_env the same wrappers as the training environment."


def worker_warning() -> Note | None:
    """A warning if this process seems to be a worker of a vector environment."""
    # Such workers are daemon processes. So are those of a `Pool`, but each runs a whole training.
    process = multiprocessing.current_process()
    if not process.daemon or "PoolWorker" in process.name:
        return None
    return Note(
        "This wrapper seems to run in a worker process of a vector environment, where it sees a "
        "copy of the policy that training does not update.",
        WARNING,
        "Wrap the whole vector environment in VectorCIWrapper, in the process that trains.",
    )


def outer_wrappers_warning(eval_wrappers: Collection[str]) -> Note | None:
    """A warning if the step under way came through wrappers that evaluations cannot repeat.

    Those are normalizers, whose statistics are out of reach, and wrappers that change observations,
    actions or rewards but are not among `eval_wrappers`, the class names of those in `eval_env`.
    """
    # A wrapper holds no reference to those around it, so they show only as callers of its `step`.
    frames = (frame for frame, _ in traceback.walk_stack(None) if frame.f_code.co_name == "step")
    names = []
    for caller in (frame.f_locals.get("self") for frame in frames):
        name = type(caller).__name__
        if is_training_aid(caller) or (
            isinstance(caller, POLICY_WRAPPERS + REWARD_WRAPPERS)
            and (name not in eval_wrappers or OBSERVATION_STATISTICS in vars(caller))
        ):
            names.append(name)
    if not names:
        return None
    return Note(
        f"Training passes through {' and '.join(dict.fromkeys(names))} outside this wrapper, which "
        "therefore cannot give the policy the observations, actions and rewards of training.",
        WARNING,
        "Make CIWrapper or VectorCIWrapper the outermost wrapper.",
    )


def spaces_warning(
    training_env: gym.Env | gym.vector.VectorEnv, spaces: tuple[Space, Space], eval_env: gym.Env
) -> Note | None:
    """A warning if `eval_env` seems to lack a wrapper that changes observations or actions.

    Args:
        training_env: The environment or vector environment that the agent is trained in.
        spaces: The observation and action space of one of its environments.
        eval_env: One environment for evaluations.

    Raises:
        ValueError: If the spaces have different sizes, so that the policy cannot serve both.
    """
    pairs = {
        "observations": (spaces[0], eval_env.observation_space),
        "actions": (spaces[1], eval_env.action_space),
    }
    findings = []
    for name, (trained, evaluated) in pairs.items():
        finding = f"The {name} are {trained!s:.80} in training, but {evaluated!s:.80} in eval_env."
        has_sizes = trained.is_np_flattenable and evaluated.is_np_flattenable
        if has_sizes and flatdim(trained) != flatdim(evaluated):
            raise ValueError(f"{finding} {_WRAP_ALIKE}")
        # A normalizer changes the bounds too, but evaluations apply it by themselves.
        is_explained = name == "observations" and (
            OBSERVATION_STATISTICS in training_statistics(training_env)
        )
        if trained != evaluated and not is_explained:
            findings.append(finding)
    return Note(" ".join(findings), WARNING, _WRAP_ALIKE) if findings else None
