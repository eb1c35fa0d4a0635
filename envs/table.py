"""Transition tables: their flat form, an environment made from one, and reading an environment's.

Gymnasium's toy-text environments list their dynamics in an attribute `P`. A subclass or a wrapper
can make that table wrong, so it is used only after the checks in this module.
"""

import copy
import dataclasses
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.envs.toy_text import CliffWalkingEnv, FrozenLakeEnv, TaxiEnv
from numpy.typing import ArrayLike
from scipy import sparse

from rlci.core.archive import Stateful
from rlci.core.arguments import check_positive
from rlci.core.data import TERMINAL
from rlci.core.gym_wrappers import gym_wrappers, time_limit
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action, Observation

#: (probability, next state, mean reward, terminated), as in Gymnasium's toy-text tables.
Outcome = tuple[float, int, float, bool]
#: `table[state][action]` lists the outcomes.
NestedTable = dict[int, dict[int, list[Outcome]]]


@dataclass(frozen=True, eq=False)
class TransitionTable(Stateful, kind="transition_table"):
    """Every possible outcome of an environment, sorted by state-action pair.

    Attributes:
        actions: The number of actions.
        pair: For each outcome, the flat index `state * actions + action`.
        chance: Its probability, given the pair.
        next_state: Its next state, or `TERMINAL` where the episode ends.
        reward: Its mean reward.
        start: The probability of starting in each state.
        noise: The standard deviation of uniform noise on every reward.
        time_limit: The steps after which an episode is truncated, or 0 for none.
        allowed: The environment's action masks, as (states, actions) booleans, if they are known.
    """

    actions: int
    pair: np.ndarray
    chance: np.ndarray
    next_state: np.ndarray
    reward: np.ndarray
    start: np.ndarray
    noise: float = 0.0
    time_limit: int = 0
    allowed: np.ndarray | None = None

    @classmethod
    def from_nested(
        cls,
        nested: Mapping,
        states: list[Observation],
        actions: list[Action],
        start: ArrayLike,
        noise: float = 0.0,
        time_limit: int = 0,
    ) -> "TransitionTable":
        """Flatten `nested[state][action]`, a list of `Outcome` tuples."""
        number = {state: index for index, state in enumerate(states)}
        rows = [
            (s * len(actions) + a, chance, TERMINAL if terminated else number[reached], reward)
            for s, state in enumerate(states)
            for a, action in enumerate(actions)
            for chance, reached, reward, terminated in nested[state][action]
            if chance != 0
        ]
        pairs, chance, reached, reward = np.array(rows, dtype=float).T.copy()
        pair = pairs.astype(np.int64)
        totals = np.bincount(pair, chance, len(states) * len(actions))
        if (chance < 0).any() or not np.allclose(totals, 1) or not np.isfinite(reward).all():
            raise ValueError("each pair needs finite rewards and probabilities that sum to 1")
        start = np.array(start, dtype=float)
        if start.shape != (len(states),) or (start < 0).any() or not np.isclose(start.sum(), 1):
            raise ValueError("the start distribution needs one probability per state, summing to 1")
        reached = reached.astype(np.int64)
        return cls(len(actions), pair, chance, reached, reward, start, noise, time_limit)

    def transitions(self) -> sparse.csr_array:
        """Return the (pairs, states) matrix of probabilities, without the outcomes that end."""
        live = self.next_state != TERMINAL
        where = (self.pair[live], self.next_state[live])
        shape = (len(self.start) * self.actions, len(self.start))
        return sparse.csr_array((self.chance[live], where), shape=shape)

    def mean_rewards(self) -> np.ndarray:
        """Return the expected reward, with shape (states, actions)."""
        return np.bincount(self.pair, self.chance * self.reward).reshape(-1, self.actions)


class TableEnv(gym.Env):
    """An environment that samples from `P`, so that agents can train on it in a compiled loop.

    Args:
        P: `P[state][action]` lists (probability, next state, mean reward, terminated), with
            states and actions counted from 0.
        initial_state_distrib: The probability of starting in each state.
        noise: The standard deviation of centred uniform noise added to every reward.
        render_mode: None, "ansi" for a line of text, or "rgb_array" for a strip of cells.

    Raises:
        ValueError: The noise is negative, or the render mode is unknown.

    Example:
        >>> coin = TableEnv({0: {0: [(0.5, 0, 1.0, True), (0.5, 0, 0.0, True)]}}, [1.0])
        >>> from rlci.envs import solve
        >>> solve(coin, gamma=1.0).tolist()
        [[0.5]]
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        P: NestedTable,
        initial_state_distrib: Sequence[float] | np.ndarray,
        noise: float = 0.0,
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise ValueError(f"render_mode must be 'ansi' or 'rgb_array', got {render_mode!r}")
        self.P = P
        self.initial_state_distrib = np.array(initial_state_distrib, dtype=float)
        self.noise = check_positive("noise", noise, or_zero=True)
        self.render_mode = render_mode
        self.observation_space = gym.spaces.Discrete(len(P))
        self.action_space = gym.spaces.Discrete(len(P[0]))
        self.s = int(self.initial_state_distrib.argmax())

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[int, dict[str, object]]:
        """Draw a start state."""
        super().reset(seed=seed)
        self.s = int(self.np_random.choice(len(self.P), p=self.initial_state_distrib))
        return self.s, {}

    def step(self, action: Action) -> tuple[int, float, bool, bool, dict[str, object]]:
        """Draw one outcome of `action`, and add the reward noise."""
        if not 0 <= action < len(self.P[self.s]):
            raise ValueError(f"action must be within 0 to {len(self.P[self.s]) - 1}, got {action}")
        remaining = self.np_random.random()
        for outcome in self.P[self.s][int(action)]:
            if (remaining := remaining - outcome[0]) < 0:
                break
        chance, next_state, reward, terminated = outcome
        if self.noise:
            reward += self.noise * math.sqrt(3) * (2 * self.np_random.random() - 1)
        self.s = int(next_state)
        # Gymnasium's toy-text environments report this. With noise, no reward has a probability.
        info: dict[str, object] = {} if self.noise else {"prob": chance}
        return self.s, float(reward), bool(terminated), False, info

    def render(self) -> Any:
        """Show the states in a row, with the current one in brackets or in blue."""
        if self.render_mode is None:
            return None
        if self.render_mode == "rgb_array":
            cells = np.full((1, len(self.P), 3), 220, np.uint8)
            cells[0, self.s] = 0, 114, 178
            return cells.repeat(16, axis=0).repeat(16, axis=1)
        return "".join(f"[{s}]" if s == self.s else f" {s} " for s in range(len(self.P))) + "\n"


def first_state(states: int) -> np.ndarray:
    """Return the start distribution that always picks state 0."""
    return np.eye(1, states)[0]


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
    """Return a table to sample in place of `env.step`, or None unless that is certain."""
    if not _samples_its_table(env.unwrapped) or env.render_mode == "human":
        return None
    if any(type(wrapper) not in _STANDARD_WRAPPERS for wrapper in gym_wrappers(env)):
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
    """Return the (states, actions) masks that `env` reports, if they follow from the state."""
    base = env.unwrapped
    if not isinstance(base, TaxiEnv) or not _samples_its_table(base):
        return None
    return np.array([base.action_mask(state) for state in range(len(base.P))], bool)


def trusted_table(env: gym.Env) -> TransitionTable:
    """Return the table of `env`, for computing true values.

    The table of an unfamiliar class is first compared with some steps of a copy of it. That
    catches plain contradictions, but is too weak a test to justify training on the table.
    """
    check_wrappers(env)
    table = _read_table(env)
    if not _samples_its_table(env.unwrapped):
        _spot_check(env.unwrapped, table)
    return table


def check_wrappers(env: gym.Env) -> None:
    """Refuse wrappers that may alter the task. One that does not says `only_watches = True`."""
    for wrapper in gym_wrappers(env):
        kind = type(wrapper)
        watches = kind is wrappers.RecordEpisodeStatistics or vars(kind).get("only_watches")
        if kind not in _STANDARD_WRAPPERS and not watches:
            raise NoTableError(
                f"the wrapper {kind.__name__} may change rewards, observations or actions, so the "
                "table beneath it cannot be trusted; pass env.unwrapped if it changes none"
            )


def hidden_state(env: gym.Env) -> str | None:
    """Return the reason why the observations of `env` are not Markov, if one is known."""
    return FICKLE_TAXI if getattr(env.unwrapped, "fickle_passenger", False) else None


def _samples_its_table(base: gym.Env) -> bool:
    """Whether `step` and `reset` are those of a class that is known to follow its table."""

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
    """Raise if a random walk's next states or rewards contradict `table`.

    Thousands of outcomes may be tested, so each is allowed six to eight standard errors.
    """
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
    """Return the rewards of a random walk on a copy of `base`, by pair and next state."""
    states, actions = FiniteSpace.of(base.observation_space), FiniteSpace.of(base.action_space)
    assert states is not None and actions is not None
    try:
        duplicate = copy.deepcopy(base)
    except TypeError as error:
        raise NoTableError(
            f"{type(base).__name__} cannot be copied to check its table ({error}); "
            "pass rlci.envs.TableEnv(P, start) if the table is right"
        ) from error
    seen: dict[int, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    state = states.index(duplicate.reset(seed=0)[0])
    for action in np.random.default_rng(1).integers(actions.size, size=_SPOT_CHECK_STEPS):
        observation, reward, terminated, truncated, _ = duplicate.step(actions.value(action))
        reached = TERMINAL if terminated else states.index(observation)
        seen[state * actions.size + action][reached].append(float(reward))
        state = states.index(duplicate.reset()[0]) if terminated or truncated else reached
    return seen


def _contradiction(base: gym.Env, table: TransitionTable, pair: int, what: str) -> NoTableError:
    state, action = divmod(int(pair), table.actions)
    return NoTableError(
        f"{type(base).__name__}.step gives other {what} than its table `P` lists, at state number "
        f"{state} and action number {action}; correct the table"
    )
