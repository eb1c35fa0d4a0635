"""How an agent picks its actions while it learns."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from rlci.agents.sampling import (
    AliasTables,
    LoopInt,
    RngState,
    draw,
    load_state,
    next_bits,
    store_state,
    to_uniform,
)
from rlci.core.archive import Stateful
from rlci.core.arguments import check_count, check_number, check_probabilities
from rlci.core.compiled import compiled_in_place, inlined
from rlci.core.types import Probabilities
from rlci.methods.tabular.exploration import check_goal


@dataclass(frozen=True)
class EpsilonGreedy(Stateful, kind="epsilon_greedy"):
    """Take a uniformly random action with probability `epsilon`, and otherwise a greedy one.

    Ties between greedy actions are broken at random.

    Args:
        epsilon: The probability of a random action, at the first step.
        final: The value to which epsilon falls linearly. By default it stays constant.
        decay_steps: The number of the agent's steps over which it falls.

    Raises:
        ValueError: A value is out of range, or only one of `final` and `decay_steps` is given.
    """

    epsilon: float = 0.1
    _: KW_ONLY
    final: float | None = None
    decay_steps: int | None = None

    def __post_init__(self) -> None:
        if not 0 <= check_number("epsilon", self.epsilon) <= 1:
            raise ValueError(f"epsilon must be between 0 and 1, got {self.epsilon}")
        if (self.final is None) != (self.decay_steps is None):
            raise ValueError("a decaying epsilon needs both final and decay_steps")
        if self.final is not None:
            check_count("decay_steps", self.decay_steps, 1)
            if not 0 <= check_number("final", self.final) <= self.epsilon:
                raise ValueError(
                    f"final must be between 0 and epsilon ({self.epsilon}), got {self.final}"
                )


@dataclass(frozen=True)
class Explore(Stateful, kind="explore"):
    """Take the actions whose outcomes shrink the intervals most.

    It aims at the targets of the callbacks passed to `learn`, or at the whole table if there are
    none. `behavior="explore"` is short for `Explore()`, and `"explore-best"` for `Explore("best")`.

    Args:
        goal: "values" narrows the targets' intervals. "best" settles which action is best in the
            targets' states.

    Raises:
        ValueError: The goal is neither of these.
    """

    goal: str = "values"

    def __post_init__(self) -> None:
        check_goal(self.goal)


_NAMED: dict[str, EpsilonGreedy | Explore] = {
    "epsilon-greedy": EpsilonGreedy(),
    "explore": Explore(),
    "explore-best": Explore("best"),
}

#: A checked behavior. An array holds action probabilities: one row, or one for each state.
Behavior: TypeAlias = EpsilonGreedy | Explore | np.ndarray
#: What users may pass as `behavior`.
BehaviorChoice: TypeAlias = str | EpsilonGreedy | Explore | Probabilities | None


def check_behavior(behavior: BehaviorChoice, states: int, actions: int) -> Behavior:
    """Return the behavior that the user means. Probabilities come back as a 2-D array."""
    if isinstance(behavior, EpsilonGreedy | Explore):
        return behavior
    if behavior is None or isinstance(behavior, str):
        if behavior in _NAMED:
            return _NAMED[behavior]
        if behavior not in (None, "uniform"):
            raise ValueError(
                f"unknown behavior {behavior!r}; use 'uniform', 'explore', 'explore-best', "
                "EpsilonGreedy(epsilon) or a list of action probabilities"
            )
        return np.full((1, actions), 1 / actions)
    return check_probabilities("behavior", behavior, states, actions)


class CompiledBehavior(NamedTuple):
    """A behavior in the form that compiled loops read.

    At step t it is greedy with probability `min(greedy_first + t * greedy_slope, greedy_last)`, and
    otherwise draws an action from `probabilities`. A field that does not apply is None rather than
    0 or False: numba compiles a loop for each combination of types, and leaves out the unused code.

    Attributes:
        actions: The number of actions.
        greedy_first: The probability of a greedy action at step 0.
        greedy_slope: Its growth per step.
        greedy_last: Its final value, or None for a behavior that is never greedy.
        by_state: True if `probabilities` has a row for each state, and None if it has one row.
        probabilities: The action probabilities of a step that is not greedy.
        tables: The same probabilities as alias tables.
    """

    actions: int
    greedy_first: float
    greedy_slope: float
    greedy_last: float | None
    by_state: bool | None
    probabilities: np.ndarray
    tables: AliasTables

    @classmethod
    def of(cls, behavior: Behavior, actions: int) -> "CompiledBehavior":
        """Return the compiled form of `behavior`."""
        if isinstance(behavior, Explore):  # The explorer chooses, so this is only a placeholder.
            behavior = EpsilonGreedy(1.0)
        if isinstance(behavior, np.ndarray):
            rows, by_state = np.array(behavior, order="C"), len(behavior) > 1 or None
            return cls(actions, 0.0, 0.0, None, by_state, rows, AliasTables.of_rows(rows))
        first = 1.0 - behavior.epsilon
        last = first if behavior.final is None else 1.0 - behavior.final
        slope, uniform = (last - first) / (behavior.decay_steps or 1), np.ones((1, actions))
        return cls(actions, first, slope, last, None, uniform, AliasTables.of_rows(uniform))


@inlined
def or_zero(number: float | None) -> float:
    """Return `number`, or for None a constant 0, so that the compiler drops what depends on it."""
    if number is None:
        return 0.0
    return number


@inlined
def sample_action(
    behavior: CompiledBehavior,
    state: LoopInt,
    values: np.ndarray,
    first: LoopInt,
    total_steps: int,
    illegal: np.ndarray | None,
    rng: RngState,
) -> tuple[RngState, LoopInt]:
    """Return the generator's next state, and the action to take.

    Args:
        behavior: How to choose.
        state: The state's index.
        values: An array that holds the state's action values, starting at `first`.
        first: The position in `values` of the first action's value.
        total_steps: The agent's steps so far, on which a decaying epsilon depends.
        illegal: Booleans of shape (states, actions), or None if masks are not obeyed.
        rng: The generator's state.
    """
    rng, bits = next_bits(rng)
    greedy_last = or_zero(behavior.greedy_last)
    if greedy_last > 0.0:
        greedy_now = min(behavior.greedy_first + total_steps * behavior.greedy_slope, greedy_last)
        is_greedy = to_uniform(bits) < greedy_now
        rng, bits = next_bits(rng)
        if is_greedy:
            uniform = to_uniform(bits)
            return rng, _random_best(values, first, behavior.actions, illegal, state, uniform)
    row = state if or_zero(behavior.by_state) else 0
    if illegal is not None:
        return rng, _random_legal(behavior.probabilities[row], illegal[state], to_uniform(bits))
    return rng, draw(behavior.tables, row, bits)


@compiled_in_place
def sample_one_action(
    behavior: CompiledBehavior,
    state: int,
    values: np.ndarray,
    first: int,
    total_steps: int,
    illegal: np.ndarray | None,
    stream: np.ndarray,
) -> int:
    """`sample_action` for a caller in Python, which keeps the generator's state in `stream`."""
    rng, action = sample_action(
        behavior, state, values, first, total_steps, illegal, load_state(stream)
    )
    store_state(stream, rng)
    return action


@inlined
def _random_best(
    values: np.ndarray,
    first: LoopInt,
    actions: int,
    illegal: np.ndarray | None,
    state: LoopInt,
    uniform: float,
) -> LoopInt:
    """Return a legal action with the highest value. `uniform` picks one among those that tie."""
    start = np.int64(first)
    best, chosen, ties = 0.0, 0, 0
    for action in range(actions):
        if illegal is not None and illegal[state, action]:
            continue
        if ties == 0 or values[start + action] > best:
            best, chosen, ties = values[start + action], action, 1
        elif values[start + action] == best:
            ties += 1
    skip = np.int64(uniform * ties)
    while skip:
        chosen += 1
        if illegal is not None and illegal[state, chosen]:
            continue
        skip -= values[start + chosen] == best
    return np.uint64(chosen)


@inlined
def _random_legal(probabilities: np.ndarray, illegal: np.ndarray, uniform: float) -> LoopInt:
    """Draw a legal action in proportion to its probability, or uniformly if all of these are 0."""
    total, count = 0.0, 0
    for action in range(len(probabilities)):
        if not illegal[action]:
            total, count = total + probabilities[action], count + 1
    remaining, chosen = uniform * (total if total > 0.0 else count), 0
    for action in range(len(probabilities)):
        share = probabilities[action] if total > 0.0 else 1.0
        if share > 0.0 and remaining >= 0.0 and not illegal[action]:
            remaining, chosen = remaining - share, action
    return np.uint64(chosen)
