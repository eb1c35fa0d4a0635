"""How an agent picks its actions while it learns."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from rlci.agents.sampling import Alias, State, Whole, draw, load_state, next_bits, store_state, unit
from rlci.agents.specialized import or_zero
from rlci.core.archive import Stateful
from rlci.core.arguments import check_count, check_number, check_probabilities
from rlci.core.compiled import compiled_in_place, inlined
from rlci.core.types import Probabilities
from rlci.methods.tabular.exploration import check_goal


@dataclass(frozen=True)
class EpsilonGreedy(Stateful, kind="epsilon_greedy"):
    """A uniform action with probability `epsilon`, else a best one, with ties broken at random.

    Args:
        epsilon: That probability, at the first step.
        final, decay_steps: Let it fall in a straight line to `final` over this many steps.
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
    """Take the actions whose outcomes shrink the intervals most; "explore" is `Explore()`.

    It serves the targets of the callbacks passed to `learn`, or without any the whole table.

    Args:
        goal: "values" narrows their intervals; "best" settles which action is best in their states.
    """

    goal: str = "values"

    def __post_init__(self) -> None:
        check_goal(self.goal)


_NAMED: dict[str, EpsilonGreedy | Explore] = {
    "epsilon-greedy": EpsilonGreedy(),
    "explore": Explore(),
    "explore-best": Explore("best"),
}

Behavior: TypeAlias = EpsilonGreedy | Explore | np.ndarray
#: What users may pass as `behavior`.
BehaviorChoice: TypeAlias = str | EpsilonGreedy | Explore | Probabilities | None


def check_behavior(behavior: BehaviorChoice, states: int, actions: int) -> Behavior:
    """Read a behaviour or its name, or action probabilities; None is "uniform"."""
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


class Chooser(NamedTuple):
    """A behaviour as compiled loops read it.

    At step t it is greedy with chance `min(first_greed + t * greed_growth, last_greed)`, and
    otherwise draws from `chances`, which `alias` tabulates. What does not apply is None, so that
    loops are compiled without it.
    """

    actions: int
    first_greed: float
    greed_growth: float
    last_greed: float | None
    by_state: bool | None
    chances: np.ndarray
    alias: Alias

    @classmethod
    def of(cls, behavior: Behavior, actions: int) -> "Chooser":
        """The compiled form of `behavior`; an explorer has no use for it."""
        if isinstance(behavior, Explore):
            behavior = EpsilonGreedy(1.0)
        if isinstance(behavior, np.ndarray):
            chances, by_state = np.array(behavior, order="C"), len(behavior) > 1 or None
            return cls(actions, 0.0, 0.0, None, by_state, chances, Alias.of_rows(chances))
        first = 1.0 - behavior.epsilon
        last = first if behavior.final is None else 1.0 - behavior.final
        growth, chances = (last - first) / (behavior.decay_steps or 1), np.ones((1, actions))
        return cls(actions, first, growth, last, None, chances, Alias.of_rows(chances))


@inlined
def choose(
    chooser: Chooser,
    state: Whole,
    values: np.ndarray,
    first: Whole,
    clock: int,
    blocked: np.ndarray | None,
    random: State,
) -> tuple[State, Whole]:
    """The generator's next state and an action, given the action values from `values[first]`.

    `blocked` marks the illegal actions in a (states, actions) table, if masks are obeyed.
    """
    random, bits = next_bits(random)
    last_greed = or_zero(chooser.last_greed)
    if last_greed > 0.0:
        greed = min(chooser.first_greed + clock * chooser.greed_growth, last_greed)
        is_greedy = unit(bits) < greed
        random, bits = next_bits(random)
        if is_greedy:
            return random, _random_best(values, first, chooser.actions, blocked, state, unit(bits))
    row = state if or_zero(chooser.by_state) else 0
    if blocked is not None:
        return random, _random_legal(chooser.chances[row], blocked[state], unit(bits))
    return random, draw(chooser.alias, row, bits)


@compiled_in_place
def choose_once(
    chooser: Chooser,
    state: int,
    values: np.ndarray,
    first: int,
    clock: int,
    blocked: np.ndarray | None,
    stream: np.ndarray,
) -> int:
    """`choose` for a caller in Python, with the generator's state in `stream`."""
    random, action = choose(chooser, state, values, first, clock, blocked, load_state(stream))
    store_state(stream, random)
    return action


@inlined
def _random_best(
    values: np.ndarray,
    first: Whole,
    actions: int,
    blocked: np.ndarray | None,
    state: Whole,
    uniform: float,
) -> Whole:
    start = np.int64(first)
    best, leader, ties = 0.0, 0, 0
    for action in range(actions):
        if blocked is not None and blocked[state, action]:
            continue
        if ties == 0 or values[start + action] > best:
            best, leader, ties = values[start + action], action, 1
        elif values[start + action] == best:
            ties += 1
    skip = np.int64(uniform * ties)
    while skip:
        leader += 1
        if blocked is not None and blocked[state, leader]:
            continue
        skip -= values[start + leader] == best
    return np.uint64(leader)


@inlined
def _random_legal(chances: np.ndarray, blocked: np.ndarray, uniform: float) -> Whole:
    """A draw in proportion to the legal actions' chances; a uniform one if they have none."""
    total, count = 0.0, 0
    for action in range(len(chances)):
        if not blocked[action]:
            total, count = total + chances[action], count + 1
    remaining, chosen = uniform * (total if total > 0.0 else count), 0
    for action in range(len(chances)):
        share = chances[action] if total > 0.0 else 1.0
        if share > 0.0 and remaining >= 0.0 and not blocked[action]:
            remaining, chosen = remaining - share, action
    return np.uint64(chosen)
