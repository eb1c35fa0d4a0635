"""Deciding whether an environment's `P` table really describes it."""

import copy
import dataclasses
import math
from collections import defaultdict
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.envs.toy_text import CliffWalkingEnv, FrozenLakeEnv, TaxiEnv

from rlci.core.data import TERMINAL
from rlci.core.layers import layers, time_limit
from rlci.core.spaces import FiniteSpace
from rlci.envs.table import TransitionTable
from rlci.envs.table_env import TableEnv

#: The `step` and `reset` of these classes are known to do nothing but sample the table.
_TABLE_SAMPLERS = (TableEnv, FrozenLakeEnv, CliffWalkingEnv, TaxiEnv)
#: What `gym.make` adds. Any other wrapper may change the dynamics, or want to see every step.
_STANDARD_WRAPPERS = (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)
_SPOT_CHECK_STEPS = 5_000

FICKLE_TAXI = (
    "Taxi's fickle passenger changes destination through a hidden flag, so its table is wrong and "
    "its observations are not Markov; use fickle_passenger=False."
)


class NoTableError(ValueError):
    """An environment has no transition table that can be trusted."""


def simulation_table(env: gym.Env, *, with_masks: bool = False) -> TransitionTable | None:
    """A table whose sampling can stand in for stepping `env`, or None if there is any doubt."""
    if not _samples_its_table(env.unwrapped) or env.render_mode == "human":
        return None
    if any(type(layer) not in _STANDARD_WRAPPERS for layer in layers(env)):
        return None
    try:
        table = _read_table(env)
    except NoTableError:
        return None
    if not with_masks:
        return table
    allowed = known_masks(env)
    return None if allowed is None else dataclasses.replace(table, allowed=allowed)


def known_masks(env: gym.Env) -> np.ndarray | None:
    """The (states, actions) masks that `env` puts in its infos, if they follow from the state."""
    base = env.unwrapped
    if not isinstance(base, TaxiEnv) or not _samples_its_table(base):
        return None
    return np.array([base.action_mask(state) for state in range(len(base.P))], bool)


def trusted_table(env: gym.Env) -> TransitionTable:
    """The table of `env`, for computing true values.

    The table of an unfamiliar class is first compared with some steps of a copy of it. That
    catches plain contradictions, and is not proof enough to train on the table.
    """
    check_wrappers(env)
    table = _read_table(env)
    if not _samples_its_table(env.unwrapped):
        _spot_check(env.unwrapped, table)
    return table


def check_wrappers(env: gym.Env) -> None:
    """Refuse wrappers other than those that only watch, which say so by `only_watches = True`."""
    for layer in layers(env):
        kind = type(layer)
        watches = kind is wrappers.RecordEpisodeStatistics or vars(kind).get("only_watches")
        if kind not in _STANDARD_WRAPPERS and not watches:
            raise NoTableError(
                f"the wrapper {kind.__name__} may change rewards, observations or actions, so the "
                "table beneath it cannot be trusted; pass env.unwrapped if it changes none"
            )


def hidden_state(env: gym.Env) -> str | None:
    """Why the observations of `env` are not Markov, where that is known."""
    return FICKLE_TAXI if getattr(env.unwrapped, "fickle_passenger", False) else None


def _samples_its_table(base: gym.Env) -> bool:
    def unchanged(known: type, name: str) -> bool:
        return getattr(getattr(base, name), "__func__", None) is getattr(known, name)

    return any(unchanged(known, "step") and unchanged(known, "reset") for known in _TABLE_SAMPLERS)


def _read_table(env: gym.Env) -> TransitionTable:
    base: Any = env.unwrapped
    name = type(base).__name__
    if reason := hidden_state(env):
        raise NoTableError(reason)
    states, actions = FiniteSpace.of(base.observation_space), FiniteSpace.of(base.action_space)
    if states is None or actions is None or not hasattr(base, "P"):
        raise NoTableError(
            f"{name} has no transition table `P` on finite spaces, so its true values are "
            "unknown; give it one in the form of Gymnasium's toy-text environments"
        )
    try:
        return TransitionTable.from_nested(
            base.P,
            states.labels(np.arange(states.size)).tolist(),
            actions.labels(np.arange(actions.size)).tolist(),
            getattr(base, "initial_state_distrib", np.full(states.size, 1 / states.size)),
            noise=base.noise if isinstance(base, TableEnv) else 0.0,
            time_limit=time_limit(env) or 0,
        )
    except (TypeError, ValueError, LookupError) as error:
        raise NoTableError(
            f"the table of {name} is malformed ({error!r}); P[state][action] must list "
            "(probability, next state, reward, terminated)"
        ) from error


def _spot_check(base: gym.Env, table: TransitionTable) -> None:
    for pair, outcomes in _sample_outcomes(base).items():
        rows = slice(*np.searchsorted(table.pair, [pair, pair + 1]))
        visits = sum(map(len, outcomes.values()))
        for reached, rewards in outcomes.items():
            matching = table.next_state[rows] == reached
            chances, listed = table.chance[rows][matching], table.reward[rows][matching]
            expected = visits * chances.sum()
            if not matching.any() or abs(len(rewards) - expected) > 6 * math.sqrt(expected) + 6:
                raise _contradiction(base, table, pair, "next states")
            spread = np.std(rewards) + np.ptp(listed)
            error = abs(np.mean(rewards) - np.average(listed, weights=chances))
            allowed = 8 * spread / math.sqrt(len(rewards)) + 1e-6 * np.abs(listed).max()
            if len(rewards) >= 15 and error > allowed:
                raise _contradiction(base, table, pair, "rewards")


def _sample_outcomes(base: gym.Env) -> dict[int, dict[int, list[float]]]:
    """The rewards of a random walk on a copy of `base`, by pair and next state."""
    states, actions = FiniteSpace.of(base.observation_space), FiniteSpace.of(base.action_space)
    assert states is not None and actions is not None
    try:
        probe = copy.deepcopy(base)
    except TypeError as error:
        raise NoTableError(
            f"{type(base).__name__} cannot be copied to check its table ({error}); "
            "pass rlci.envs.TableEnv(P, start) if the table is right"
        ) from error
    seen: dict[int, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    state = states.index(probe.reset(seed=0)[0])
    for action in np.random.default_rng(1).integers(actions.size, size=_SPOT_CHECK_STEPS):
        observation, reward, terminated, truncated, _ = probe.step(actions.value(action))
        reached = TERMINAL if terminated else states.index(observation)
        seen[state * actions.size + action][reached].append(float(reward))
        state = states.index(probe.reset()[0]) if terminated or truncated else reached
    return seen


def _contradiction(base: gym.Env, table: TransitionTable, pair: int, what: str) -> NoTableError:
    state, action = divmod(int(pair), table.actions)
    return NoTableError(
        f"{type(base).__name__}.step gives other {what} than its table `P` lists, at state number "
        f"{state} and action number {action}; correct the table"
    )
