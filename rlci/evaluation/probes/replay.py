"""Returning to a probe, by replaying its seed and actions."""

from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

from rlci.core.types import Observation
from rlci.evaluation.seeding import Key, seed_of
from rlci.evaluation.simulators.environments import RolloutEnv
from rlci.methods.rollout.probe import Place, Probe, digest, plain


@dataclass(frozen=True)
class ProbeState:
    """A probe that has been visited, with what is needed to recognize it on a later visit.

    Attributes:
        observation, mask: What the environment shows there.
        digests: The checksums of the observations from the start to there.
        history: The observations and masks on the way, for a policy with a memory.
        is_sampled: Whether it is reached by rejection sampling: its actions are tried on fresh
            seeds until the same observations result. Otherwise its own seed is replayed.
    """

    place: Place
    observation: Observation
    mask: np.ndarray | None = None
    digests: tuple[int, ...] = ()
    history: list[tuple[Observation, np.ndarray | None]] = field(default_factory=list)
    is_sampled: bool = False


def visit(env: RolloutEnv, probe: Probe, keeps_history: bool) -> ProbeState | None:
    """Go to `probe` for the first time. Return None if the episode ends on the way."""
    env.reset(probe.seed)
    digests, history = [digest(env.observation)], []
    for action in probe.actions:
        if keeps_history:
            history.append((deepcopy(env.observation), env.mask()))
        env.step(plain(action))
        if env.has_ended:
            return None
        digests.append(digest(env.observation))
    return ProbeState(probe, deepcopy(env.observation), env.mask(), tuple(digests), history)


def revisit(env: RolloutEnv, state: ProbeState) -> bool:
    """Replay a probe, and say whether that led to the same observation as before."""
    env.reset(state.place.seed)
    for action in state.place.actions:
        env.step(plain(action))
        if env.has_ended:
            return False
    return digest(env.observation) == state.digests[-1]


def try_fresh_seed(env: RolloutEnv, state: ProbeState, key: Key) -> bool:
    """Take a probe's actions after another seed, and say whether all observations were the same."""
    env.reset(seed_of(key))
    for action, wanted in zip(state.place.actions, state.digests, strict=False):
        if digest(env.observation) != wanted:
            return False
        env.step(plain(action))
        if env.has_ended:
            return False
    return digest(env.observation) == state.digests[-1]
