"""A fast simulator of tasks that may hide state or change, and of learners that act in them."""

from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import numba
import numpy as np

from rlci.core.data import TERMINAL, Transitions
from rlci.envs.table import TransitionTable

LEARNERS = UNIFORM, GREEDY, DECAYING, DIRECTED, QUITTING = (
    "uniform",
    "0.1-greedy",
    "decaying",
    "directed",
    "quitting",
)
NOISES = ("uniform", "normal", "Pareto", "rounding")


class World(NamedTuple):
    """Tables over the true states, of which the learner sees only `shown[state]`.

    Table k rules from the share `changes[k - 1]` of the run on. Without changes, environment k
    of several has table k, counted round.
    """

    tables: list[TransitionTable]
    shown: np.ndarray | None = None
    changes: tuple[float, ...] = ()
    noise: str = "uniform"
    environments: int = 1

    @property
    def observations(self) -> np.ndarray:
        return np.arange(len(self.tables[0].start)) if self.shown is None else self.shown


def enumerated(
    starts: dict,
    actions: int,
    outcomes: Callable[[Hashable, int], Iterable[tuple]],
    show: Callable[[Hashable], int],
    **options: float,
) -> World:
    """The world in which `outcomes(state, action)` gives (chance, state, reward, terminated)."""
    nested, waiting = {}, list(starts)
    while waiting:
        if (state := waiting.pop()) not in nested:
            nested[state] = [
                [each for each in outcomes(state, a) if each[0]] for a in range(actions)
            ]
            waiting += [each[1] for row in nested[state] for each in row if not each[3]]
    start = [starts.get(state, 0) for state in nested]
    table = TransitionTable.from_nested(nested, [*nested], [*range(actions)], start, **options)
    return World([table], np.array([show(state) for state in nested]))


def simulate(world: World, learner: str, gamma: float, steps: int, seed: int) -> Transitions:
    tables, first = world.tables, world.tables[0]
    pairs = len(first.start) * first.actions
    keys = np.concatenate([table.pair + n * pairs for n, table in enumerate(tables)])
    columns = ("chance", "next_state", "reward")
    chance, reached, reward = (np.concatenate([getattr(t, n) for t in tables]) for n in columns)
    found = _run(
        np.searchsorted(keys, np.arange(len(tables) * pairs + 1)),
        chance,
        reached,
        reward,
        np.cumsum(first.start),
        world.observations,
        first.actions,
        int(first.time_limit),
        float(first.noise),
        NOISES.index(world.noise),
        np.array(world.changes, float) * steps,
        world.environments,
        LEARNERS.index(learner),
        float(gamma),
        steps,
        np.random.default_rng(seed),
    )
    streams = np.arange(steps) % world.environments if world.environments > 1 else None
    return Transitions(*found, streams)


@numba.njit(cache=True)
def _run(
    offsets,
    chance,
    reached,
    reward,
    start,
    shown,
    actions,
    limit,
    spread,
    noise,
    changes,
    environments,
    learner,
    gamma,
    steps,
    generator,
):
    pairs, next_states = np.empty(steps, np.int64), np.empty(steps, np.int64)
    rewards, elapsed = np.empty(steps), np.empty(steps, np.int64)
    states, clocks = np.full(environments, TERMINAL), np.zeros(environments, np.int64)
    # The directed learner seeks novelty, and finds all that is untried the most novel.
    q = np.full((shown.max() + 1, actions), 10.0 * (learner == 3))
    visits, size = np.zeros(q.shape), len(start) * actions
    for t in range(steps):
        own = t % environments
        if states[own] == TERMINAL:
            states[own], clocks[own] = np.searchsorted(start, generator.random() * start[-1]), 0
        seen = shown[states[own]]
        epsilon = (1.0, 0.1, max(1 - 2 * t / steps, 0.02), 0.1, 0.01)[learner]
        action = first = int(generator.random() * actions)
        if generator.random() >= epsilon:
            for shift in range(1, actions):
                if q[seen, (first + shift) % actions] > q[seen, action]:
                    action = (first + shift) % actions
        phase = np.searchsorted(changes, t) if len(changes) else own % (len(offsets) // size)
        key = phase * size + states[own] * actions + action
        row, draw = offsets[key], generator.random()
        while row + 1 < offsets[key + 1] and draw >= chance[row]:
            row, draw = row + 1, draw - chance[row]
        paid = reward[row]
        if spread and noise == 0:
            paid += spread * 12**0.5 * (generator.random() - 0.5)
        elif spread and noise == 1:
            paid += spread * generator.standard_normal()
        elif spread and noise == 2:
            paid += spread * generator.pareto(1.5)
        elif noise == 3:  # a difference of running totals, whose rounding grows with the run
            paid = (0.1 * t + paid / 3) - 0.1 * t
        after = TERMINAL if reached[row] == TERMINAL else shown[reached[row]]
        pairs[t], next_states[t], rewards[t] = seen * actions + action, after, paid
        elapsed[t], clocks[own] = clocks[own], clocks[own] + 1
        states[own] = TERMINAL if clocks[own] == limit else reached[row]
        visits[seen, action] += 1
        if learner:
            target = 1 / visits[seen, action] if learner == 3 else paid
            if after != TERMINAL:
                target += min(gamma, 0.99) * q[after].max()
            # The quitting learner averages, so that it drops an action as soon as it looks worse.
            rate = 1 / visits[seen, action] if learner == 4 else 0.5 if learner == 3 else 0.1
            q[seen, action] += rate * (target - q[seen, action])
    return pairs, next_states, rewards, elapsed
