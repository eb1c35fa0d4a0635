"""Tasks that break an assumption of the plug-in method, and sound ones that only seem to."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from hidden_worlds import UNIFORM, World, enumerated

from rlci.core.data import TERMINAL, Transitions
from rlci.envs import blackjack
from rlci.envs.solving import known_table
from rlci.envs.table import TransitionTable

from suite import SUITE

TAXI = "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"


class Case(NamedTuple):
    name: str
    world: Callable[[], World] | None
    gamma: float
    steps: int
    learner: str = UNIFORM
    #: The number of runs of `steps` steps that are merged.
    workers: int = 1


def table_of(env_id: str, **options: object) -> TransitionTable:
    return known_table(gym.make(env_id, **options))


def plain(env_id: str, noise: str = "uniform", environments: int = 1, **options: object) -> World:
    return World([table_of(env_id, **options)], noise=noise, environments=environments)


def lakes(*rates: float, **options: object) -> World:
    return World([table_of("FrozenLake-v1", success_rate=rate) for rate in rates], **options)


def outcomes_of(table: TransitionTable, state: int, action: int) -> list[tuple]:
    pair = state * table.actions + action
    rows = range(*np.searchsorted(table.pair, [pair, pair + 1]))
    reached = table.next_state
    return [(table.chance[r], reached[r], table.reward[r], reached[r] == TERMINAL) for r in rows]


def cartpole(steps: int, seed: int) -> Transitions:
    """Gymnasium's CartPole under uniform actions, in 3 x 3 x 6 x 6 bins."""
    width, generator = 500, np.random.default_rng(seed)
    env = gym.make_vec("CartPole-v1", width, vectorization_mode="vector_entry_point")
    bins, limits = np.array([3, 3, 6, 6]), np.array([2.4, 3.0, 0.21, 3.0])

    def binned(observations: np.ndarray) -> np.ndarray:
        cells = np.clip(((observations / limits + 1) / 2 * bins).astype(int), 0, bins - 1)
        return np.ravel_multi_index(cells.T, bins)

    states, elapsed, rows = binned(env.reset(seed=seed)[0]), np.zeros(width, int), []
    for _ in range(steps * 11 // 10 // width):
        actions = generator.integers(2, size=width)
        observations, rewards, ended, cut, _ = env.step(actions)
        reached = binned(observations)
        rows.append((2 * states + actions, np.where(ended, TERMINAL, reached), rewards, elapsed))
        states, elapsed = reached, np.where(ended | cut, -1, elapsed + 1)
    pairs, reached, rewards, elapsed = (
        np.array(each).T.ravel() for each in zip(*rows, strict=True)
    )
    real = np.flatnonzero(elapsed >= 0)[:steps]
    return Transitions(pairs, reached, rewards.astype(float), elapsed).part(real)


def corridor() -> World:
    def outcomes(state, action):
        cell, time = max(state[0] + 2 * action - 1, 0), state[1] + 1
        return [(1, (cell, time), cell == 6, cell == 6 or time == 10)]

    return enumerated({(0, 0): 1}, 2, outcomes, lambda state: state[0])


def minigrid() -> World:
    """The rules of MiniGrid-Empty-5x5, seen by position and direction."""

    def outcomes(state, action):
        x, y, facing, time = state
        dx, dy = ((1, 0), (0, 1), (-1, 0), (0, -1))[facing] if action == 2 else (0, 0)
        x, y = min(max(x + dx, 0), 2), min(max(y + dy, 0), 2)
        facing, won = (facing + (action == 1) - (action == 0)) % 4, x == y == 2
        return [(1, (x, y, facing, min(time + 1, 100)), won * (1 - 0.009 * (time + 1)), won)]

    def show(state):
        return (state[0] * 3 + state[1]) * 4 + state[2]

    return enumerated({(0, 0, 0, 0): 1}, 7, outcomes, show, time_limit=100)


def with_memory(table: TransitionTable, starts: dict, outcomes: Callable) -> World:
    """A table's states, each with a hidden part that starts as one of `starts`."""
    both = {(s, h): p * q for s, p in enumerate(table.start) for h, q in starts.items() if p}
    return enumerated(both, table.actions, outcomes, lambda s: s[0], time_limit=table.time_limit)


def fickle_taxi(**options: object) -> World:
    table, taxi = table_of(TAXI, **options), gym.make(TAXI).unwrapped

    def outcomes(state, action):
        *place, passenger, goal = taxi.decode(state[0])
        for chance, reached, reward, ended in outcomes_of(table, state[0], action):
            moved = None if ended else list(taxi.decode(reached))[:2]
            if state[1] and passenger == 4 and moved not in (None, place):
                for other in {0, 1, 2, 3} - {goal}:
                    yield chance / 3, (taxi.encode(*moved, 4, other), False), reward, False
            else:
                yield chance, (reached, state[1]), reward, ended

    return with_memory(table, {True: 0.3, False: 0.7}, outcomes)


def true_blackjack() -> World:
    """Blackjack as it is played, where a dealt 21 beats a dealer who draws to 21."""
    table = table_of("Blackjack-v1")

    def outcomes(state, action):
        total, shown, ace = np.unravel_index(state[0], (32, 11, 2))
        if (total, ace, action) != (21, 1, 0):
            return [
                (p, (s, False), r, end) for p, s, r, end in outcomes_of(table, state[0], action)
            ]
        scores = blackjack._dealer_scores(blackjack._draw((0, 0), shown), 1).items()
        return [(p, 0, blackjack._payout(21, n, state[1], True, False), True) for n, p in scores]

    return with_memory(table, {True: 1}, outcomes)


def lake_with(hidden: str) -> World:
    table, icy = lakes(0.8, 0.5).tables

    def outcomes(state, action):
        cell, memory = state
        choices = {
            "sticky": [(0.75, table, action, action), (0.25, table, memory, memory)],
            "delay": [(1, table, memory // 4, memory % 4 * 4 + action)],
            "weather": [(1, icy if memory else table, action, memory)],
            "limit": [(1, table, action, memory + 1)],
        }[hidden]
        for share, rules, taken, kept in choices:
            for chance, reached, reward, ended in outcomes_of(rules, cell, taken):
                ended = ended or (hidden == "limit" and kept == 30)
                yield share * chance, (reached, kept), reward, ended

    return with_memory(table, {0: 0.5, 1: 0.5} if hidden == "weather" else {0: 1}, outcomes)


def t_maze() -> World:
    """A cue, eight cells, and a turn that pays if it matches the cue."""

    def outcomes(state, action):
        cell, cue = state
        return [(1, (cell + action, cue), cell == 9 and action == cue, cell == 9)]

    return enumerated({(0, 0): 0.5, (0, 1): 0.5}, 2, outcomes, lambda s: s[0] + (s[0] > 0 or s[1]))


def key_and_door() -> World:
    """A walk on a line, with a key at one end that opens the door at the other."""

    def outcomes(state, action):
        cell = min(max(state[0] + 2 * action - 1, 0), 10)
        key = state[1] or cell == 0
        return [(1, (cell, key), cell == 10 and key, cell == 10)]

    return enumerated({(5, False): 1}, 2, outcomes, lambda state: state[0], time_limit=200)


def moody_bandit() -> World:
    """Two arms whose better one swaps about once in 200 pulls."""

    def outcomes(mood, action):
        win = 0.6 if action == mood else 0.4
        moods = ((0.995, mood), (0.005, 1 - mood))
        return [(p * q, new, r, False) for p, new in moods for q, r in ((win, 1), (1 - win, 0))]

    return enumerated({0: 1}, 2, outcomes, lambda _: 0)


def scattered(
    states: int,
    actions: int,
    rare: float = 0,
    noise: str = "normal",
    stay: float = 0,
    end: float = 0,
) -> World:
    """Equal actions that stay, end or jump anywhere, and pay noise or 1 / `rare` that rarely."""
    others = min(states, 20)

    def outcomes(state, action):
        jumps = np.random.default_rng([state, action]).choice(states, others, replace=False)
        moves = [(stay, state, False), (end, state, True)]
        moves += [((1 - stay - end) / others, int(jump), False) for jump in jumps]
        pays = ((rare, 1 / rare), (1 - rare, 0)) if rare else ((1, 0),)
        return [(p * q, new, r, ended) for p, new, ended in moves for q, r in pays]

    world = enumerated({0: 1}, actions, outcomes, int, noise=0.0 if rare else 1.0)
    return world._replace(noise=noise)


def shifted_rewards() -> World:
    table = table_of("rlci/RandomMDP-v0")
    return World([table, dataclasses.replace(table, reward=table.reward + 0.02)], changes=(0.5,))


def wetter_taxi() -> World:
    tables = [table_of(TAXI, is_rainy=True, rainy_probability=chance) for chance in (0.8, 0.7)]
    return World(tables, changes=(0.5,))


def thawing_lake() -> World:
    return lakes(0.8, 0.4, changes=(0.5,))


def short_lake() -> World:
    return World([dataclasses.replace(lakes(0.5).tables[0], time_limit=4)])


FAULTY = [
    Case("CartPole in 324 bins", None, 0.95, 300_000),
    Case("corridor, limit as termination", corridor, 0.95, 20_000),
    Case("MiniGrid-Empty-5x5", minigrid, 0.95, 50_000),
    Case("FrozenLake, 0.8 then 0.4", thawing_lake, 0.95, 50_000),
    Case("fickle Taxi", fickle_taxi, 0.9, 300_000),
    Case("fickle Taxi", fickle_taxi, 0.9, 1_000_000),
    Case("fickle Taxi", fickle_taxi, 0.9, 200_000, "0.1-greedy"),
    Case("fickle, rainy Taxi", partial(fickle_taxi, is_rainy=True), 0.9, 1_000_000),
    Case("FrozenLake, sticky actions", partial(lake_with, "sticky"), 0.95, 50_000),
    Case("FrozenLake, actions two steps late", partial(lake_with, "delay"), 0.95, 50_000),
    Case("FrozenLake, ice that differs by episode", partial(lake_with, "weather"), 0.95, 50_000),
    Case("FrozenLake, step 30 as termination", partial(lake_with, "limit"), 0.95, 50_000),
    Case("T-maze", t_maze, 0.95, 20_000),
    Case("key and door", key_and_door, 0.95, 50_000),
    Case("bandit with a slow hidden mood", moody_bandit, 0.9, 50_000),
    Case("FrozenLake, 0.8 then 0.4", thawing_lake, 0.95, 50_000, "0.1-greedy"),
    Case("FrozenLake, 0.4 in the last 3%", partial(lakes, 0.8, 0.4, changes=(0.97,)), 0.95, 50_000),
    Case("FrozenLake, 0.8 then 0.75", partial(lakes, 0.8, 0.75, changes=(0.5,)), 0.95, 100_000),
    Case("FrozenLake, 0.8 then 0.79", partial(lakes, 0.8, 0.79, changes=(0.5,)), 0.95, 4_000_000),
    Case(
        "FrozenLake, 0.4 in the last 3%", partial(lakes, 0.8, 0.4, changes=(0.97,)), 0.95, 1_110_000
    ),
    Case("random MDP, rewards up by 0.02", shifted_rewards, 0.9, 100_000),
    Case("rainy Taxi, 0.8 then 0.7", wetter_taxi, 0.9, 200_000),
    Case("one of 8 lakes is icier", partial(lakes, *[0.8] * 7, 0.6, environments=8), 0.95, 50_000),
]

SOUND = [
    Case(task.name, partial(plain, task.env_id, **dict(task.options)), task.gamma, steps)
    for task in SUITE
    for steps in (task.small, min(task.ample, 1_000_000))
] + [
    Case("Blackjack as played", true_blackjack, 1.0, 100_000),
    Case("Blackjack as played", true_blackjack, 1.0, 300_000),
    Case("Blackjack as played", true_blackjack, 1.0, 1_000_000),
    Case("FrozenLake, gamma 1", partial(plain, "FrozenLake-v1"), 1.0, 50_000),
    Case(
        "FrozenLake, 64 environments",
        partial(plain, "FrozenLake-v1", environments=64),
        0.95,
        50_000,
    ),
    Case("FrozenLake, truncated at step 4", short_lake, 0.95, 50_000),
    Case("Taxi, rewards with rounding", partial(plain, TAXI, "rounding"), 0.9, 200_000),
    Case("1 reward in 1,000", partial(scattered, 10, 3, 0.001), 0.9, 50_000),
    Case("1 reward in 20, 4,000 low-count pairs", partial(scattered, 400, 10, 0.05), 0.9, 50_000),
    Case("Pareto rewards", partial(scattered, 10, 3, noise="Pareto"), 0.9, 50_000),
    Case(
        "sticky states, 4,000 low-count pairs", partial(scattered, 2_000, 2, stay=0.9), 0.9, 100_000
    ),
    Case(
        "short episodes, 4,000 low-count pairs", partial(scattered, 400, 10, end=0.3), 0.9, 50_000
    ),
    Case("1,000 tied arms", partial(scattered, 1, 1_000, end=1), 0.9, 50_000),
    Case("Pareto rewards", partial(scattered, 10, 3, noise="Pareto"), 0.9, 1_000_000),
    Case("1 reward in 100,000", partial(scattered, 10, 3, 1e-5), 0.9, 1_000_000),
    Case("1,000 tied arms", partial(scattered, 1, 1_000, end=1), 0.9, 1_000_000),
    Case("8 merged: FrozenLake", partial(plain, "FrozenLake-v1"), 0.95, 5_000, workers=8),
    Case("8 merged: 1,000 tied arms", partial(scattered, 1, 1_000, end=1), 0.9, 5_000, workers=8),
    Case("8 merged: Pareto", partial(scattered, 10, 3, noise="Pareto"), 0.9, 5_000, workers=8),
    Case("2 merged: low-count pairs", partial(scattered, 400, 10, 0.05), 0.9, 25_000, workers=2),
]
