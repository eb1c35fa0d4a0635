"""The tabular update rule, hard and soft, and the compiled loops that apply it."""

from typing import NamedTuple

import numpy as np

from rlci.agents.behavior import Chooser, choose
from rlci.agents.learner import Experience, Tap
from rlci.agents.sampling import Whole, load_state, store_state
from rlci.agents.simulator import (
    BETWEEN_EPISODES,
    Simulator,
    begin_episode,
    continue_from,
    simulate,
)
from rlci.agents.specialized import Count, counted
from rlci.core.compiled import compiled_in_place, inlined
from rlci.core.data import TERMINAL
from rlci.core.step_size import step_at
from rlci.methods.path.chunks import sift
from rlci.methods.tabular.counts import tally
from rlci.methods.tabular.exploration import Guide
from rlci.methods.tabular.mdp import state_value
from rlci.methods.tabular.steering import absorb, steer


class Rule(NamedTuple):
    """The constants of the update, and `scratch` for one state's values."""

    actions: Count
    gamma: float
    temperature: float | None
    step_table: np.ndarray
    per_visit: bool
    scratch: np.ndarray


@inlined
def update(
    rule: Rule,
    q: np.ndarray,
    blocked: np.ndarray | None,
    pair: Whole,
    next_state: int,
    reward: float,
    step: float,
) -> float:
    """`Q(s, a) += step * (r + gamma V(s') - Q(s, a))`, without V(s') after termination.

    The actions that are `blocked`, in a (states, actions) table, take no part in V.
    """
    target = reward
    if next_state != TERMINAL:
        values, first = q, next_state * counted(rule.actions)
        if blocked is not None:
            for action in range(counted(rule.actions)):
                rule.scratch[action] = -np.inf if blocked[next_state, action] else q[first + action]
            values, first = rule.scratch, 0
        target += rule.gamma * state_value(values, first, counted(rule.actions), rule.temperature)
    q[pair] += step * (target - q[pair])
    return q[pair]


@inlined
def _next_step(rule: Rule, visits: np.ndarray, pair: Whole, clock: int) -> float:
    earlier = visits[pair]
    visits[pair] = earlier + 1
    return step_at(rule.step_table, earlier if rule.per_visit else clock)


@compiled_in_place
def learn_once(
    rule: Rule,
    q: np.ndarray,
    visits: np.ndarray,
    blocked: np.ndarray | None,
    clock: int,
    pair: int,
    next_state: int,
    reward: float,
) -> tuple[float, float]:
    """Learn from one transition; return the step size used and the new entry."""
    step = _next_step(rule, visits, pair, clock)
    return step, update(rule, q, blocked, pair, next_state, reward, step)


@compiled_in_place
def learn_simulated(
    rule: Rule,
    q: np.ndarray,
    visits: np.ndarray,
    blocked: np.ndarray | None,
    clock: int,
    steps: int,
    simulator: Simulator,
    chooser: Chooser,
    guide: Guide | None,
    streams: np.ndarray,
    episode: np.ndarray,
    record: Experience | None,
    tap: Tap | None,
) -> int:
    """Simulate and learn from `steps` transitions; return the number of changes left in `tap`."""
    kept: Whole = np.uint64(0)
    acting, world = load_state(streams[0]), load_state(streams[1])
    state, elapsed = episode[0], episode[1]
    for t in range(steps):
        if state == BETWEEN_EPISODES:
            world, state = begin_episode(simulator, world)
            if tap is not None:
                tap.starts[state] += 1
        first = np.uint64(state * counted(rule.actions))
        if guide is not None:
            action = np.uint64(steer(guide.atlas, state, blocked, state, guide.uniforms[t]))
        else:
            acting, action = choose(chooser, state, q, first, clock + t, blocked, acting)
        pair = first + action
        world, outcome, next_state, reward = simulate(simulator, pair, world)
        step = _next_step(rule, visits, pair, clock + t)
        value = update(rule, q, blocked, pair, next_state, reward, step)
        if record is not None:
            record.outcomes[t], record.rewards[t] = outcome, reward
            record.pairs[t], record.values[t] = pair, value
            record.next_states[t], record.step_sizes[t] = next_state, step
            record.elapsed[t] = elapsed
        if tap is not None:
            tally(tap.rows, tap.row_of[outcome], reward)
            kept = sift(tap.sieve, kept, t, pair, value)
        if guide is not None:
            absorb(guide.atlas, state, np.int64(action), reward, next_state, elapsed == 0)
        state, elapsed = continue_from(simulator, next_state, elapsed)
    store_state(streams[0], acting)
    store_state(streams[1], world)
    episode[0], episode[1] = state, elapsed
    return kept


@compiled_in_place
def replay(
    rule: Rule,
    q: np.ndarray,
    blocked: np.ndarray | None,
    experience: Experience,
    weights: np.ndarray,
    values: np.ndarray,
) -> None:
    """Learn `experience` again with weighted steps, and write each new entry to `values`."""
    pairs, next_states, rewards, steps = experience[:4]
    for t in range(len(pairs)):
        values[t] = update(
            rule, q, blocked, pairs[t], next_states[t], rewards[t], steps[t] * weights[t]
        )
