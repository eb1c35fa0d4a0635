"""Checking that a wrapper's evaluations will measure the policy that is being trained."""

import multiprocessing
import traceback

import gymnasium as gym
from gymnasium.vector import VectorWrapper

from rlci.core.notes import WARNING, Note
from rlci.evaluation.simulators.sources import OBSERVATION_STATISTICS, LiveEnv
from rlci.evaluation.simulators.wrapper_chain import is_training_aid
from rlci.evaluation.training_setup import absent_wrappers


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


def outer_wrappers_warning(eval_env: LiveEnv) -> Note | None:
    """A warning if the step under way came through wrappers that `eval_env` does not repeat.

    A normalizer counts even if `eval_env` has one too, since its statistics are out of reach.
    """
    # A wrapper holds no reference to those around it, so they show only as callers of its `step`.
    frames = (frame for frame, _ in traceback.walk_stack(None) if frame.f_code.co_name == "step")
    callers = {id(each): each for each in (frame.f_locals.get("self") for frame in frames)}
    outside = [each for each in callers.values() if isinstance(each, gym.Wrapper | VectorWrapper)]
    names = [*absent_wrappers(outside[::-1], eval_env).values()]
    names += [
        type(each).__name__
        for each in outside
        if is_training_aid(each) or OBSERVATION_STATISTICS in vars(each)
    ]
    if not names:
        return None
    return Note(
        f"Training passes through {' and '.join(sorted(set(names)))} outside this wrapper, which "
        "therefore cannot give the policy the observations, actions and rewards of training.",
        WARNING,
        "Make CIWrapper or VectorCIWrapper the outermost wrapper.",
    )
