"""The projected linear update rule, and the compiled loops that apply it."""

from typing import NamedTuple

import numpy as np

from rlci.agents.behavior import Chooser, choose
from rlci.agents.learner import Experience
from rlci.agents.sampling import load_state, store_state
from rlci.agents.simulator import (
    BETWEEN_EPISODES,
    Simulator,
    begin_episode,
    continue_from,
    simulate,
)
from rlci.agents.specialized import or_zero
from rlci.core.compiled import compiled_in_place, inlined
from rlci.core.step_size import step_at
from rlci.methods.tabular.exploration import Guide
from rlci.methods.tabular.steering import absorb, steer


class Rule(NamedTuple):
    """The constants of the update."""

    actions: int
    gamma: float
    radius: float


@inlined
def _dot(features: np.ndarray, row: int, weights: np.ndarray) -> float:
    total = 0.0
    for k in range(len(weights)):
        total += features[row, k] * weights[k]
    return total


@compiled_in_place
def update(
    rule: Rule,
    weights: np.ndarray,
    features: np.ndarray,
    blocked: np.ndarray | None,
    row: int,
    next_row: int,
    reward: float,
    step: float,
) -> bool:
    """`w += step * phi * (r + gamma max_a phi(s', a) w - phi w)`, clipped to the radius.

    `features[row]` is phi, and the next state's actions start at `next_row`, which is negative
    after termination. Those that are `blocked`, in a (states, actions) table, take no part. The
    result says whether any weight was clipped.
    """
    target = reward
    if next_row >= 0:
        best = -np.inf
        for action in range(rule.actions):
            if blocked is not None and blocked[next_row // rule.actions, action]:
                continue
            best = max(best, _dot(features, next_row + action, weights))
        target += rule.gamma * best
    move = step * (target - _dot(features, row, weights))
    clipped = False
    for k in range(len(weights)):
        moved = weights[k] + move * features[row, k]
        clipped |= not abs(moved) <= rule.radius
        weights[k] = min(max(moved, -rule.radius), rule.radius)
    return clipped


@compiled_in_place
def learn_simulated(
    rule: Rule,
    weights: np.ndarray,
    features: np.ndarray,
    blocked: np.ndarray | None,
    step_table: np.ndarray,
    clock: int,
    simulator: Simulator,
    chooser: Chooser,
    guide: Guide | None,
    streams: np.ndarray,
    episode: np.ndarray,
    scratch: np.ndarray,
    record: Experience,
) -> int:
    """Simulate and learn until `record` is full; return the last step that clipped, or 0."""
    acting, world = load_state(streams[0]), load_state(streams[1])
    state, elapsed = episode[0], episode[1]
    last_clipped = 0
    for t in range(len(record.pairs)):
        if state == BETWEEN_EPISODES:
            world, state = begin_episode(simulator, world)
        first = state * rule.actions
        if or_zero(chooser.last_greed) > 0.0:
            for candidate in range(rule.actions):
                scratch[candidate] = _dot(features, first + candidate, weights)
        if guide is not None:
            action = np.uint64(steer(guide.atlas, state, blocked, state, guide.uniforms[t]))
        else:
            acting, action = choose(chooser, state, scratch, 0, clock + t, blocked, acting)
        pair = first + np.int64(action)
        world, outcome, next_state, reward = simulate(simulator, pair, world)
        step = step_at(step_table, clock + t)
        if update(rule, weights, features, blocked, pair, next_state * rule.actions, reward, step):
            last_clipped = clock + t + 1
        record.pairs[t], record.next_states[t] = pair, next_state
        record.rewards[t], record.step_sizes[t] = reward, step
        record.outcomes[t], record.elapsed[t] = outcome, elapsed
        if guide is not None:
            absorb(guide.atlas, state, np.int64(action), reward, next_state, elapsed == 0)
        state, elapsed = continue_from(simulator, next_state, elapsed)
    store_state(streams[0], acting)
    store_state(streams[1], world)
    episode[0], episode[1] = state, elapsed
    return last_clipped


@compiled_in_place
def replay(
    rule: Rule,
    weights: np.ndarray,
    features: np.ndarray,
    blocked: np.ndarray | None,
    rows: np.ndarray,
    next_rows: np.ndarray,
    rewards: np.ndarray,
    steps: np.ndarray,
    path: np.ndarray,
) -> None:
    """Learn transitions again, and write the weights after each to `path`."""
    for t in range(len(rows)):
        update(rule, weights, features, blocked, rows[t], next_rows[t], rewards[t], steps[t])
        for k in range(len(weights)):
            path[t, k] = weights[k]
