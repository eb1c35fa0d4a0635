"""Tabular Q-learning, hard and soft: the agents, their update rule and its compiled loops."""

import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rlci.agents.base import Agent, averaging_weight, check_next_action
from rlci.agents.behavior import BehaviorChoice, CompiledBehavior, sample_action
from rlci.agents.callback import Reporter
from rlci.agents.experience import MAXIMIZE, Experience, LoopStatistics
from rlci.agents.learner import CURRENT, Seed, check_spaces
from rlci.agents.sampling import (
    BETWEEN_EPISODES,
    LoopInt,
    TableSimulator,
    advance_episode,
    load_state,
    sample_start,
    sample_step,
    store_state,
)
from rlci.core.arguments import check_number, check_positive
from rlci.core.compiled import compiled_in_place, inlined
from rlci.core.data import TERMINAL
from rlci.core.step_size import StepSize, as_step_size, step_at
from rlci.methods.path.chunks import Changes, changes_per_chunk, log_change
from rlci.methods.path.evidence import TargetPath
from rlci.methods.tabular.counts import tally
from rlci.methods.tabular.exploration import PlannerInput
from rlci.methods.tabular.steering import choose_action, record_step

MAX_TABLE = 50_000_000
#: The default schedules for `next_action` "current" and "average". Large steps make successive
#: estimates less correlated, which intervals from them need. The second rule can afford such steps,
#: as it hardly overestimates. docs/validation/path.md says how both were chosen.
DEFAULT_STEP_SIZE = StepSize(1.0, 0.55, per_visit=True)
AVERAGE_STEP_SIZE = StepSize(50.0, 0.75, per_visit=True)
#: Each number of actions up to this is compiled separately, with its loops over actions unrolled.
_MAX_UNROLLED_ACTIONS = 6
#: Chunks of steps grow with the table up to this many entries, which bounds their memory.
_MAX_ENTRIES_FOR_CHUNK = 2**20
#: An action this many temperatures below the best one changes no bit of the soft maximum.
_LOST_IN_ROUNDING = 38.0


class TabularQ(Agent, kind="tabular_q"):
    """Q-learning on a table (Watkins).

    Each step applies `Q(s, a) += step * (r + gamma * Q(s', a') - Q(s, a))`, where a' is a greedy
    action in the next state s'. After termination the term in s' is dropped. After truncation it
    is kept.

    Args:
        env: A Gymnasium environment with finite observations and actions.
        gamma: The discount, from 0 to 1. A discount of 1 needs a task that ends.
        step_size: A `StepSize`, or a constant. The default depends on `next_action`. With a
            constant, intervals computed from the history of Q have status `unverified`.
        behavior: "uniform", action probabilities (one row, or one per state), `EpsilonGreedy`,
            or "explore" (see `Explore`).
        seed: Fixes the whole run.
        initial_value: Where every entry starts.
        compiled: If True and the environment has a transition table that can be trusted, sample
            from that in compiled code. If False, always call `env.step`.
        obey_masks: Keep to `info["action_mask"]` or `action_masks()` in acting, in choosing a'
            and in `predict`.
        next_action: With "current", a' is greedy in Q itself, which is ordinary Q-learning. With
            "average", a' is greedy in a running average of Q. That has the same limit and avoids
            most of the overestimation, so use it for intervals computed from the history of Q
            (`CICallback(method="P5")`; see `rlci.Tracker`). The agent then also acts on the
            average, and `q`, `q_values` and `predict` read it. It suits behavior that keeps trying
            every action; a nearly greedy agent improves more slowly with it.

    Raises:
        ValueError: The spaces are not finite, the table would exceed 50,000,000 entries, or an
            option is out of range.
        TypeError: `env` is not one Gymnasium environment.

    Example:
        >>> agent = TabularQ(gym.make("rlci/RiverSwim-v0"), gamma=0.8, seed=0).learn(100_000)
        >>> agent.predict(2)
        1
    """

    _saved = (*Agent._saved, "_visits")
    _derived = ("_rule",)
    _loop_fills_statistics = True

    def __init__(
        self,
        env: gym.Env,
        gamma: float = 0.95,
        *,
        step_size: StepSize | float | None = None,
        behavior: BehaviorChoice = "uniform",
        seed: Seed = None,
        initial_value: float = 0.0,
        compiled: bool = True,
        obey_masks: bool = False,
        next_action: str = CURRENT,
    ) -> None:
        is_averaged = check_next_action(next_action)
        default = AVERAGE_STEP_SIZE if is_averaged else DEFAULT_STEP_SIZE
        schedule = default if step_size is None else as_step_size(step_size)
        states, actions = check_spaces(env)
        if states is None:
            raise ValueError(
                f"a table needs finite observations, not {type(env.observation_space).__name__}; "
                "use LinearQ (--agent linear)"
            )
        if (size := states.size * actions.size) > MAX_TABLE:
            raise ValueError(
                f"a table holds at most {MAX_TABLE:,} entries, not {size:,}; use LinearQ"
            )
        super().__init__(env, states, gamma, schedule, behavior, seed, compiled, obey_masks)
        initial_value = check_number("initial_value", initial_value)
        self.iterate = _new_table(size, initial_value)
        self._average = _new_table(size, initial_value) if is_averaged else None
        self._visits = np.zeros(size, np.int64)

    @property
    def q(self) -> np.ndarray:
        """The learned table, shaped like the observation space and then the action."""
        return self._learned.reshape(self._layout().shape)

    @property
    def visits(self) -> np.ndarray:
        """How often each entry of `q` was updated."""
        return self._visits.reshape(self._layout().shape)

    def flat_values(self) -> np.ndarray:
        """Return the learned table as a flat array that is not a copy."""
        return self._learned

    def replay(
        self, iterate: np.ndarray, experience: Experience, weights: np.ndarray, path: TargetPath
    ) -> Changes:
        """Apply the updates in `experience` to `iterate`, and return how tracked values changed.

        For the bootstrap, `weights[t]` multiplies the step size of update t.
        """
        origin, values = iterate[path.watched], np.empty(len(weights))
        _replay(self._rule, iterate, self._illegal, experience, weights, values)
        return path.from_updates(origin, experience.pairs, values)

    def path_origin(self, path: TargetPath) -> np.ndarray:
        """Copy the entries of Q on which the tracked values depend."""
        return self.iterate[path.watched]

    def recorded_path(
        self, origin: np.ndarray, experience: Experience, path: TargetPath
    ) -> Changes:
        """Return how the tracked values changed, from the entries that learning wrote."""
        return path.from_updates(origin, experience.pairs, experience.values)

    def _prepare_rule(self) -> None:
        actions = self._actions.size
        self._rule = TabularRule(
            actions,
            (True,) * actions if actions <= _MAX_UNROLLED_ACTIONS else (),
            float(self.gamma),
            self.temperature or None,
            self.step_size.table,
            bool(self.step_size.per_visit),
            np.empty(actions),
        )

    def _chunk_length(self, reporters: list[Reporter]) -> int:
        return changes_per_chunk(min(len(self.iterate), _MAX_ENTRIES_FOR_CHUNK))

    def _simulate(
        self,
        steps: int,
        planner: PlannerInput | None,
        record: Experience | None,
        statistics: LoopStatistics | None,
    ) -> int:
        assert self._simulator is not None
        return _learn_simulated(
            self._rule,
            self.iterate,
            self._average,
            self._visits,
            self._illegal,
            self.steps,
            steps,
            self._simulator,
            self._compiled_behavior,
            planner,
            self._streams,
            self._episode,
            record,
            statistics,
        )

    def _recent_values(self, record: Experience | None) -> np.ndarray:
        """Return the updated entries or the whole table, whichever is quicker to scan."""
        is_shorter = record is not None and len(record.values) < len(self.iterate)
        return record.values if record and is_shorter else self.iterate

    def _action_values(self, state: int) -> tuple[np.ndarray, int]:
        return self._learned, state * self._compiled_behavior.actions

    def _learn_from(
        self, state: int, action: int, next_state: int | None, record: Experience, t: int
    ) -> None:
        record.step_sizes[t], record.next_actions[t], record.values[t] = _learn_once(
            self._rule,
            self.iterate,
            self._average,
            self._visits,
            self._illegal,
            self.steps,
            record.pairs[t],
            record.next_states[t],
            record.rewards[t],
        )


class SoftQ(TabularQ, kind="soft_q"):
    """Entropy-regularized Q-learning on a table.

    The next state's value is `tau * log(sum(exp(Q(s', .) / tau)))` in place of the maximum (Geist,
    Scherrer and Pietquin, as analysed by Li, Liang and Zhang).

    Args:
        env: As for `TabularQ`.
        gamma: As for `TabularQ`.
        temperature: The weight tau of the entropy, above 0.
        **options: The other arguments of `TabularQ`, except `next_action`.

    Raises:
        ValueError: The temperature is not positive, or as for `TabularQ`.
    """

    def __init__(
        self, env: gym.Env, gamma: float = 0.95, temperature: float = 0.05, **options: Any
    ) -> None:
        if check_next_action(options.get("next_action", CURRENT)):
            raise ValueError(
                "SoftQ weighs all next actions instead of choosing one, so next_action='average' "
                "does not apply; leave it out, or use TabularQ"
            )
        super().__init__(env, gamma, **options)
        self.temperature = check_positive("temperature", temperature)


def _new_table(size: int, value: float) -> np.ndarray:
    # The operating system gives `np.zeros` memory only where it is written to.
    return np.full(size, value) if value else np.zeros(size)


class TabularRule(NamedTuple):
    """The constants of the update.

    Attributes:
        actions: The number of actions.
        unrolled: A tuple with one item for each action, or an empty one if there are many. Its
            length is part of its type, which makes the number a constant for the compiler.
        gamma: The discount.
        temperature: The soft maximum's temperature, or None for the hard maximum.
        step_table: The `StepSize.table` of the schedule.
        per_visit: Whether the schedule counts the pair's visits, and not the agent's steps.
        scratch: Working memory for one state's action values.
    """

    actions: int
    unrolled: tuple[bool, ...]
    gamma: float
    temperature: float | None
    step_table: np.ndarray
    per_visit: bool
    scratch: np.ndarray


@inlined
def _action_count(rule: TabularRule) -> int:
    return len(rule.unrolled) if len(rule.unrolled) else rule.actions


@inlined
def _state_value(q: np.ndarray, first: int, actions: int, temperature: float | None) -> float:
    """The maximum of `q[first : first + actions]`, or at a temperature its soft maximum."""
    start = np.uint64(first)
    best = q[start]
    for action in range(1, actions):
        value = q[start + np.uint64(action)]
        best = value if value > best else best  # `max` would add to the compile time.
    if temperature is None:
        return best
    total = 0.0
    for action in range(actions):
        exponent = (q[start + np.uint64(action)] - best) / temperature
        if exponent > -_LOST_IN_ROUNDING:
            total += math.exp(exponent) if exponent < 0.0 else 1.0
    return best + temperature * math.log(total) if total > 1.0 else best


@inlined
def _update(
    rule: TabularRule,
    q: np.ndarray,
    illegal: np.ndarray | None,
    pair: LoopInt,
    next_state: int,
    next_action: int,
    reward: float,
    step: float,
) -> float:
    """Apply `Q(s, a) += step * (r + gamma * V(s') - Q(s, a))`, and return the new entry.

    V(s') is 0 after termination, and otherwise `Q(s', next_action)`. If that action is `MAXIMIZE`,
    V(s') is the hard or soft maximum over the actions that are not `illegal` in s'.
    """
    td_target = reward
    if next_state != TERMINAL:
        actions = _action_count(rule)
        first = next_state * actions
        if next_action != MAXIMIZE:
            next_value = q[first + next_action]
        elif illegal is None:
            next_value = _state_value(q, first, actions, rule.temperature)
        else:
            for action in range(actions):
                rule.scratch[action] = -np.inf if illegal[next_state, action] else q[first + action]
            next_value = _state_value(rule.scratch, 0, actions, rule.temperature)
        td_target += rule.gamma * next_value
    q[pair] += step * (td_target - q[pair])
    return q[pair]


@inlined
def _best_action(
    rule: TabularRule, table: np.ndarray, illegal: np.ndarray | None, state: int
) -> int:
    """Return the first legal action with the highest value in `table`."""
    first = np.uint64(state * _action_count(rule))
    best, chosen = -np.inf, 0
    for action in range(_action_count(rule)):
        if illegal is not None and illegal[state, action]:
            continue
        value = table[first + np.uint64(action)]
        if value > best:
            best, chosen = value, action
    return chosen


@inlined
def _learn(
    rule: TabularRule,
    q: np.ndarray,
    average: np.ndarray | None,
    visits: np.ndarray,
    illegal: np.ndarray | None,
    total_steps: int,
    pair: LoopInt,
    next_state: int,
    reward: float,
) -> tuple[float, int, float]:
    """Learn from one transition, after `total_steps` earlier ones.

    Returns:
        The step size, the next action that the TD target used, and the new entry of `q`.
    """
    earlier_visits = visits[pair]
    visits[pair] = earlier_visits + 1
    step = step_at(rule.step_table, earlier_visits if rule.per_visit else total_steps)
    next_action = MAXIMIZE
    if average is not None and next_state != TERMINAL:
        next_action = _best_action(rule, average, illegal, next_state)
    value = _update(rule, q, illegal, pair, next_state, next_action, reward, step)
    if average is not None:
        average[pair] += averaging_weight(earlier_visits + 1) * (value - average[pair])
    return step, next_action, value


#: `_learn` for a caller in Python.
_learn_once = compiled_in_place(_learn)


@compiled_in_place
def _learn_simulated(
    rule: TabularRule,
    q: np.ndarray,
    average: np.ndarray | None,
    visits: np.ndarray,
    illegal: np.ndarray | None,
    total_steps: int,
    steps: int,
    simulator: TableSimulator,
    behavior: CompiledBehavior,
    planner: PlannerInput | None,
    rng_states: np.ndarray,
    episode: np.ndarray,
    record: Experience | None,
    statistics: LoopStatistics | None,
) -> int:
    """Act, sample and learn for `steps` steps. Return the number of updates logged.

    `rng_states` holds the two random generators, and `episode` the current state and the steps
    taken in its episode. Both are left ready for the next call. With behavior "explore", `planner`
    chooses the actions in place of `behavior`.
    """
    changes: LoopInt = np.uint64(0)
    action_rng, env_rng = load_state(rng_states[0]), load_state(rng_states[1])
    state, elapsed = episode[0], episode[1]
    learned = q if average is None else average
    for t in range(steps):
        if state == BETWEEN_EPISODES:
            env_rng, state = sample_start(simulator, env_rng)
            if statistics is not None:
                statistics.starts[state] += 1
        first = np.uint64(state * _action_count(rule))
        if planner is not None:
            # The state is passed twice, because it is also the row of `illegal` to use.
            uniform = planner.uniforms[t]
            action = np.uint64(choose_action(planner.model, state, illegal, state, uniform))
        else:
            action_rng, action = sample_action(
                behavior, state, learned, first, total_steps + t, illegal, action_rng
            )
        pair = first + action
        env_rng, outcome, next_state, reward = sample_step(simulator, pair, env_rng)
        step, next_action, value = _learn(
            rule, q, average, visits, illegal, total_steps + t, pair, next_state, reward
        )
        if record is not None:
            record.pairs[t], record.outcomes[t], record.elapsed[t] = pair, outcome, elapsed
            record.next_states[t], record.rewards[t] = next_state, reward
            record.step_sizes[t], record.next_actions[t] = step, next_action
            record.values[t] = value
        if statistics is not None:
            tally(statistics.rows, statistics.row_of[outcome], reward)
            changes = log_change(statistics.changes, changes, t, pair, value)
        if planner is not None:
            record_step(planner.model, state, np.int64(action), reward, next_state, elapsed == 0)
        state, elapsed = advance_episode(simulator, next_state, elapsed)
    store_state(rng_states[0], action_rng)
    store_state(rng_states[1], env_rng)
    episode[0], episode[1] = state, elapsed
    return changes


@compiled_in_place
def _replay(
    rule: TabularRule,
    q: np.ndarray,
    illegal: np.ndarray | None,
    experience: Experience,
    weights: np.ndarray,
    values: np.ndarray,
) -> None:
    """Repeat the updates in `experience` with weighted steps. `values` receives each new entry."""
    pairs, next_states, rewards, step_sizes, next_actions = experience[:5]
    for t in range(len(pairs)):
        step = step_sizes[t] * weights[t]
        values[t] = _update(
            rule, q, illegal, pairs[t], next_states[t], next_actions[t], rewards[t], step
        )
