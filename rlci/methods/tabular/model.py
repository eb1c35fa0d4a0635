"""The empirical MDP that transition counts describe, and the policies that can be asked about.

The environment, or *task*, numbers a pair as `state * actions + action`. The model numbers again,
from 0, only the states and pairs that occurred, so that its size follows the data and not the
spaces.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.arguments import check_probabilities
from rlci.core.data import TERMINAL, FlatValues
from rlci.core.protocol import Question
from rlci.core.types import TablePolicy
from rlci.methods.tabular.counts import COUNT, NO_MASKS, MaskTable, TransitionCounts, outcome_order


def locate(ordered: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position of each of `wanted` in the ascending `ordered`, or -1."""
    if not len(ordered):
        return np.full(np.shape(wanted), -1)
    position = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return np.where(ordered[position] == wanted, position, -1)


class Legality:
    """Which actions are legal, by the option `legal` and by what the run has shown.

    Args:
        legal: "auto", "seen", "all", or booleans shaped like the table.
        masks: The environment's action masks.
        tried: The pairs tried, ascending.
        actions: The number of actions.

    Attributes:
        masks: The masks in force: none, unless `legal` is "auto" and they were always obeyed.
        disobeyed: Whether masks were dropped because an action outside one was taken.
    """

    def __init__(
        self, legal: str | np.ndarray, masks: MaskTable, tried: np.ndarray, actions: int
    ) -> None:
        self.actions, self._tried = actions, tried
        self.rule = legal if isinstance(legal, str) else "given"
        self._table = None if isinstance(legal, str) else legal.reshape(-1, actions)
        self.masks = masks if self.rule == "auto" else NO_MASKS
        self.disobeyed = bool(len(self.masks.states)) and not self.allows(tried).all()
        if self.disobeyed:
            self.masks = NO_MASKS

    @property
    def is_unrestricted(self) -> bool:
        """Whether nothing restricts the actions."""
        return self.rule in ("auto", "all") and not len(self.masks.states)

    def allows(self, pairs: np.ndarray) -> np.ndarray:
        """Whether each of `pairs` is legal."""
        if self.is_unrestricted:
            return np.ones(pairs.shape, bool)
        if self.rule == "seen":
            return locate(self._tried, pairs) >= 0
        state, action = np.divmod(pairs, self.actions)
        if self._table is not None:
            return self._table[state, action]
        row, bits = locate(self.masks.states, state), self.masks.bits
        # A byte holds eight actions, from its highest bit. A state without a mask allows all.
        byte = bits[row, np.minimum(action // 8, bits.shape[1] - 1)] * (action < 8 * bits.shape[1])
        return (row < 0) | (byte & (128 >> action % 8) > 0)

    def count(self, states: np.ndarray) -> np.ndarray:
        """The number of legal actions in each of `states`."""
        if self.is_unrestricted:
            return np.full(len(states), self.actions)
        if self.rule == "seen":
            first = np.searchsorted(self._tried, states * self.actions)
            return np.searchsorted(self._tried, (states + 1) * self.actions) - first
        if self._table is not None:
            return self._table.sum(axis=1)[states]
        row = locate(self.masks.states, states)
        return np.where(row < 0, self.actions, _BITS_SET[self.masks.bits].sum(axis=1)[row])


_BITS_SET = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(1, dtype=np.uint8)


#: In `EmpiricalModel.pairs`, this marks the one extra pair that represents all of a state's untried
#: actions, which is called its stand-in.
UNTRIED = -1


class OutcomeTable(NamedTuple):
    """An entry for each outcome seen: a pair with a next state, both in the model's numbering.

    Attributes:
        times: How often it happened.
        mean, lowest, highest: Of its rewards.
        squares, cubes: The sums of its rewards' squared and cubed deviations from `mean`.
    """

    pair: np.ndarray
    next_state: np.ndarray
    times: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    cubes: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(cls, pair: np.ndarray, next_state: np.ndarray, rows: np.ndarray) -> "OutcomeTable":
        """From the `rows` of `TransitionCounts`, whose sums are about the first reward."""
        count, first, total, squares, cubes, lowest, highest = rows.T
        shift = total / count
        cubes = cubes + shift * (2 * total * shift - 3 * squares)
        squares = np.maximum(squares - total * shift, 0)
        return cls(pair, next_state, count, first + shift, squares, cubes, lowest, highest)


class EmpiricalModel:
    """The observed states and the legal pairs tried in them, each renumbered from 0 in order.

    A state that has untried legal actions, or in which no action was ever taken, gets one more pair
    at its end: the *stand-in* for all those actions. A stand-in has no visits, no reward and an
    empty row in `transitions`.

    Args:
        counts: The transitions.
        legal, masks: As for `Legality`.
        always_stand_in: Give every state a stand-in, which a given policy may need.

    Attributes:
        states, pairs: The task's index of each state, and of each pair or `UNTRIED`.
        size: The number of pairs, including stand-ins.
        transitions: (pairs, states); a row sums to the probability that the episode continues.
        visits, tried, reward: Each pair's count, whether that is above 0, and its mean reward.
        share: Each outcome's frequency at its pair.
        offsets: The pairs of state s are those from `offsets[s]` up to `offsets[s + 1]`.
        untried: How many legal actions of each state were never tried.
        illegal_steps: The steps left out because they took an illegal action.
    """

    def __init__(
        self,
        counts: TransitionCounts,
        legal: str | np.ndarray = "all",
        masks: MaskTable = NO_MASKS,
        *,
        always_stand_in: bool = False,
    ) -> None:
        keys, rows = counts.seen()
        # A fixed order makes the result independent of the order in which outcomes first came.
        order = outcome_order(keys[:, 0], keys[:, 1])
        self.actions = actions = counts.actions
        self.legality = Legality(legal, masks, _distinct(keys[order, 0]), actions)
        self.illegal_steps = 0
        if self.legality.rule == "given":
            allowed = self.legality.allows(keys[order, 0])
            self.illegal_steps = int(rows[order[~allowed], COUNT].sum())
            order = order[allowed]
        pairs, next_states = keys[order, 0], keys[order, 1]
        continues = next_states != TERMINAL
        self.terminates = not continues.all()

        self._tried_pairs = _distinct(pairs)
        visited = np.append(next_states[continues], self._tried_pairs // actions)
        self.states, numbers = np.unique(visited, return_inverse=True)
        next_states[continues] = numbers[: continues.sum()]
        self._lay_out(always_stand_in)
        pairs = self._tried_positions[np.searchsorted(self._tried_pairs, pairs)]
        self.outcomes = outcomes = OutcomeTable.of(pairs, next_states, rows.take(order, axis=0))
        self.visits = self.sum_by_pair(outcomes.times)
        self.tried = self.visits > 0
        self.share = outcomes.times / self.visits[outcomes.pair]
        self.reward = self.sum_by_pair(self.share * outcomes.mean)
        row_offsets = np.searchsorted(outcomes.pair[continues], np.arange(self.size + 1))
        self.transitions = sparse.csr_array(
            (self.share[continues], outcomes.next_state[continues], row_offsets),
            shape=(self.size, len(self.states)),
        )
        self.lowest_reward, self.highest_reward = np.zeros((2, self.size))
        firsts = np.searchsorted(outcomes.pair, self._tried_positions)
        self.lowest_reward[self.tried] = np.minimum.reduceat(outcomes.lowest, firsts)
        self.highest_reward[self.tried] = np.maximum.reduceat(outcomes.highest, firsts)
        #: How many next states each pair has led to, with the episode's end as one.
        self.branches = np.bincount(outcomes.pair, minlength=self.size)

    def _lay_out(self, always_stand_in: bool) -> None:
        state = np.searchsorted(self.states, self._tried_pairs // self.actions)
        tried = np.bincount(state, minlength=len(self.states))
        self.untried = self.legality.count(self.states) - tried
        has_stand_in = (self.untried > 0) | (tried == 0) | always_stand_in
        self.offsets = np.append(0, np.cumsum(tried + has_stand_in))
        self.size = int(self.offsets[-1])
        self.state_of = np.repeat(np.arange(len(self.states)), tried + has_stand_in)
        earlier_stand_ins = np.cumsum(has_stand_in) - has_stand_in
        self._tried_positions = np.arange(len(state)) + earlier_stand_ins[state]
        self.pairs = np.full(self.size, UNTRIED)
        self.pairs[self._tried_positions] = self._tried_pairs

    @cached_property
    def state_visits(self) -> np.ndarray:
        """The steps taken from each state."""
        return self.sum_by_state(self.visits)

    @cached_property
    def episode_length(self) -> float:
        """The mean length of an episode: steps divided by terminations, or all steps if none."""
        ends = self.outcomes.times[self.outcomes.next_state == TERMINAL].sum()
        return float(self.visits.sum() / max(ends, 1))

    def locate_states(self, states: np.ndarray) -> np.ndarray:
        """The model's number for each state, or -1 for one never seen."""
        return locate(self.states, states)

    def locate_pairs(self, pairs: np.ndarray) -> np.ndarray:
        """The model's number for each pair, or -1 for one that is untried or illegal."""
        return np.append(self._tried_positions, -1)[locate(self._tried_pairs, pairs)]

    def allows(self, pairs: np.ndarray) -> np.ndarray:
        """Whether each pair is legal. In a state where no action was taken, any may be."""
        allowed = self.legality.allows(pairs)
        if self.legality.rule != "seen":
            return allowed
        no_action_taken = np.append(self.state_visits == 0, False)
        return allowed | no_action_taken[self.locate_states(pairs // self.actions)]

    def td_moments(self, discounted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The summed squared and cubed deviations of each pair's TD target `r + discounted[s']`."""
        seen = self.outcomes
        target = seen.mean + np.append(discounted, 0.0)[seen.next_state]
        deviation = target - self.sum_by_pair(self.share * target)[seen.pair]
        square = deviation * deviation
        cubes = seen.cubes + deviation * (3 * seen.squares + seen.times * square)
        return self.sum_by_pair(seen.squares + seen.times * square), self.sum_by_pair(cubes)

    def sum_by_pair(self, values: np.ndarray) -> np.ndarray:
        """For each pair, the sum of `values`, which has a number for each outcome."""
        return np.bincount(self.outcomes.pair, values, self.size)

    def sum_by_state(self, values: np.ndarray) -> np.ndarray:
        """For each state, the sum of `values`, which has a number for each pair."""
        return np.bincount(self.state_of, values, len(self.states))


def _distinct(ascending: np.ndarray) -> np.ndarray:
    return ascending[np.append(True, ascending[1:] != ascending[:-1])[: len(ascending)]]


OPTIMAL, GREEDY, BEHAVIOR, GIVEN = "optimal", "greedy", "behavior", "given"
_BLOCK = 1_000_000


def asked_policy(question: Question) -> str | np.ndarray | None:
    """The policy that `question` asks about: a name, probabilities, or None for (soft) Q*."""
    run = question.run
    policy: TablePolicy | None = run.options.policy if question.policy is None else question.policy
    if policy is None:
        return None
    if isinstance(policy, str):
        name = policy.strip().lower().replace("behaviour", BEHAVIOR)
        if name not in (OPTIMAL, GREEDY, BEHAVIOR):
            raise ValueError(
                "policy must be 'greedy', 'optimal', 'behavior' or action probabilities, "
                f"got {policy!r:.60}"
            )
        return name
    states, actions = run.layout.spaces()
    return check_probabilities("policy", policy, states.size, actions.size)


def behavior_policy(model: EmpiricalModel) -> np.ndarray:
    """The frequency of each action in its state; the stand-in where no action was taken."""
    steps = model.state_visits[model.state_of]
    return np.where(steps > 0, model.visits / np.maximum(steps, 1), 1.0)


def greedy_policy(model: EmpiricalModel, learner: FlatValues) -> np.ndarray:
    """The policy that takes the learner's best legal action, the first one if several tie."""
    chosen = model.locate_pairs(learners_choice(model, learner, model.states)[0])
    policy = np.zeros(model.size)
    policy[np.where(chosen >= 0, chosen, model.offsets[1:] - 1)] = 1
    return policy


def learners_choice(
    model: EmpiricalModel, learner: FlatValues, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The learner's best legal pair in each of `states`, and its value there. NaN never wins."""
    chosen, values = [], []
    for pairs in _rows(states, model.actions):
        q = np.asarray(learner[pairs.ravel()], float).reshape(pairs.shape)
        ranks = np.where(model.allows(pairs), np.fmax(q, np.finfo(float).min), -np.inf)
        best = np.arange(len(pairs)), ranks.argmax(axis=1)
        chosen.append(pairs[best])
        values.append(q[best])
    return np.concatenate(chosen), np.concatenate(values)


def given_policy(model: EmpiricalModel, probabilities: np.ndarray) -> tuple[np.ndarray, bool]:
    """The policy with these action `probabilities`, in a model with `always_stand_in`.

    They are rescaled to the legal actions. Where none of those has any probability, the policy's
    action is unknown, and it takes the stand-in.

    Returns:
        The probability of each pair, and whether any was given to an illegal action.
    """

    def probability(pairs: np.ndarray) -> np.ndarray:
        state, action = np.divmod(pairs, model.actions)
        return probabilities[state % len(probabilities), action]  # One row stands for all states.

    legal = np.ones(len(model.states))
    if not model.legality.is_unrestricted:
        blocks = _rows(model.states, model.actions)
        legal = np.concatenate([(probability(each) * model.allows(each)).sum(1) for each in blocks])
    policy = np.zeros(model.size)
    policy[model.tried] = probability(model.pairs[model.tried])
    policy /= np.where(legal > 0, legal, 1)[model.state_of]
    rest = 1 - model.sum_by_state(policy)
    policy[model.offsets[1:] - 1] = np.where(rest > 1e-12, rest, 0)
    return policy, bool((legal < 1 - 1e-9).any())


def _rows(states: np.ndarray, actions: int) -> Iterator[np.ndarray]:
    """The pairs of `states` as (states, actions), a bounded block at a time."""
    rows = max(1, _BLOCK // actions)
    for first in range(0, len(states), rows):
        yield np.add.outer(states[first : first + rows] * actions, np.arange(actions))
