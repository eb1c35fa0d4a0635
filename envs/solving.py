"""Exact action values, to score intervals with. Nothing that builds an interval uses them."""

import warnings

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import BlackjackEnv
from numpy.typing import ArrayLike
from scipy import sparse

from rlci.core.arguments import check_legal, check_probabilities
from rlci.core.options import Problem
from rlci.core.types import Probabilities
from rlci.envs.blackjack import blackjack_table
from rlci.envs.table import TransitionTable, check_wrappers, trusted_table
from rlci.methods.tabular.mdp import MDP, optimal_solution, policy_solution


def solve(
    env: gym.Env,
    gamma: float,
    temperature: float = 0.0,
    *,
    policy: Probabilities | None = None,
    legal: ArrayLike | None = None,
) -> np.ndarray:
    """Compute the exact Q* of `env` from its transition table.

    It solves `Q(s, a) = E[r + gamma V(s')]`, where V is 0 after termination and otherwise the
    maximum of Q, or `tau log sum exp(Q / tau)` at a temperature tau > 0. A time limit plays no
    part. At gamma 1, a policy that may never end is worth its total reward if that has a limit;
    the entries that are +inf, -inf or NaN instead come with a warning.

    Args:
        env: An environment with a trustworthy table `P`.
        gamma: The discount, from 0 to 1.
        temperature: 0 for Q*, above 0 for soft Q*.
        policy: Action probabilities, overall or by state, to get that policy's Q instead.
        legal: Booleans shaped like the table. Illegal actions take no part in the maximum, `policy`
            is rescaled to the legal ones, and a state with none is worth 0. An illegal action's own
            entry is the value of taking it once.

    Returns:
        An array of shape (states, actions).

    Raises:
        NoTableError: The environment has no table, or a wrapper or its own steps contradict it.
        ValueError: Another argument is out of range or has the wrong shape.

    Example:
        >>> round(float(solve(gym.make("rlci/RiverSwim-v0"), gamma=0.8)[2, 1]), 4)
        1.5705
    """
    return _solve_table(trusted_table(env), gamma, temperature, policy, legal)


def true_values(
    env: gym.Env,
    gamma: float,
    temperature: float = 0.0,
    *,
    policy: Probabilities | None = None,
    legal: ArrayLike | None = None,
) -> np.ndarray:
    """Do as `solve` does, and also for Blackjack, whose table is derived from its rules.

    Blackjack's observation hides whether a soft 21 is a natural, so values that depend on one are
    exact for uniform behavior only.

    Returns:
        An array of shape (states, actions). Blackjack's states are flattened from (32, 11, 2).

    Raises:
        NoTableError: As for `solve`.
    """
    return _solve_table(known_table(env), gamma, temperature, policy, legal)


def _solve_table(
    table: TransitionTable,
    gamma: float,
    temperature: float,
    policy: Probabilities | None,
    legal: ArrayLike | None,
) -> np.ndarray:
    rewards, transitions = table.mean_rewards(), table.transitions()
    mask = np.ones(rewards.shape, bool) if legal is None else _check_mask(legal, *rewards.shape)
    if policy is not None:
        policy = check_probabilities("policy", policy, *rewards.shape)
    problem = Problem(gamma, temperature, policy)

    # One more action, which ends the episode and pays nothing, stands in where none is legal.
    kept = np.column_stack([mask, ~mask.any(axis=1)])
    state, action = np.nonzero(kept)
    pairs = np.where(action < table.actions, state * table.actions + action, rewards.size)
    rows = sparse.vstack([transitions, sparse.csr_array((1, len(mask)))], format="csr")[pairs]
    mdp = MDP(rows, np.append(0, np.cumsum(kept.sum(axis=1))), problem.gamma, problem.temperature)
    paid = np.append(rewards, 0)[pairs]
    if policy is None:
        solution = optimal_solution(mdp, paid)
    else:
        solution = policy_solution(mdp, paid, np.append(_restrict_policy(policy, mask), 1)[pairs])
    next_values = transitions @ (solution.values + solution.unbounded_values)
    q = rewards + problem.gamma * next_values.reshape(rewards.shape)
    if len(states := np.flatnonzero(~np.isfinite(q).all(axis=1))):
        warnings.warn(
            f"at gamma 1 the episode may never end from {len(states):,} of {len(q):,} states, such "
            f"as state {states[0]}, so values there are infinite, or NaN where the total has "
            "no limit; use a gamma below 1 for finite values",
            RuntimeWarning,
            stacklevel=3,
        )
    return q


def _check_mask(legal: ArrayLike, states: int, actions: int) -> np.ndarray:
    mask = None if isinstance(legal, str) else np.asarray(check_legal("legal", legal))
    if mask is None or mask.shape[-1] != actions or mask.size != states * actions:
        found = repr(legal) if mask is None else f"shape {mask.shape}"
        raise ValueError(f"legal must be booleans of shape {(states, actions)}; got {found}")
    return mask.reshape(states, actions)


def _restrict_policy(policy: np.ndarray, legal: np.ndarray) -> np.ndarray:
    totals = (policy * legal).sum(axis=1, keepdims=True)
    if len(states := np.flatnonzero((totals[:, 0] == 0) & legal.any(axis=1))):
        raise ValueError(
            f"policy takes only illegal actions in state {states[0]}; give it a legal one"
        )
    return policy * legal / np.where(totals > 0, totals, 1)


def known_table(env: gym.Env) -> TransitionTable:
    """Return the table of `env`: its own if that can be trusted, or Blackjack's derived one."""
    base = env.unwrapped
    if type(base) is BlackjackEnv:
        check_wrappers(env)
        return blackjack_table(sab=base.sab, natural=base.natural)
    return trusted_table(env)
