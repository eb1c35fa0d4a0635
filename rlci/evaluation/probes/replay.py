"""Returning to a probe, by replaying its seed and actions."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

from rlci.core.types import Action, Observation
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
        problem: If its rollouts can give no interval, the note that says why.
    """

    place: Place
    observation: Observation
    mask: np.ndarray | None = None
    digests: tuple[int, ...] = ()
    history: list[tuple[Observation, np.ndarray | None]] = field(default_factory=list)
    is_sampled: bool = False
    problem: str | None = None


def _walk(env: RolloutEnv, seed: int, actions: Iterable[Action]) -> Iterator[Observation]:
    """The observations after a reset and after each action, until the episode ends."""
    env.reset(seed)
    yield env.observation
    for action in actions:
        env.step(plain(action))
        if env.has_ended:
            return
        yield env.observation


def visit(env: RolloutEnv, probe: Probe, keeps_history: bool) -> ProbeState | None:
    """Go to `probe` for the first time. Return None if the episode ends on the way."""
    digests, way = [], []
    for observation in _walk(env, probe.seed, probe.actions):
        digests.append(digest(observation))
        if keeps_history:
            way.append((deepcopy(observation), env.mask()))
    if env.has_ended:
        return None
    return ProbeState(probe, deepcopy(env.observation), env.mask(), tuple(digests), way[:-1])


def revisit(env: RolloutEnv, state: ProbeState) -> bool:
    """Replay a probe, and say whether that led to the same observation as before."""
    for _ in _walk(env, state.place.seed, state.place.actions):
        pass
    return not env.has_ended and digest(env.observation) == state.digests[-1]


def try_fresh_seed(env: RolloutEnv, state: ProbeState, key: Key) -> bool:
    """Take a probe's actions after another seed, and say whether all observations were the same."""
    pairs = zip(_walk(env, seed_of(key), state.place.actions), state.digests, strict=False)
    return all(digest(seen) == wanted for seen, wanted in pairs) and not env.has_ended
