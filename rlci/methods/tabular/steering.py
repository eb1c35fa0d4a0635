"""The explorer's work at each step: moving towards the pairs where a visit removes most variance.

A pair's exploration bonus is the weighted variance that one more visit would remove. Real-time
dynamic programming (Barto, Bradtke and Singh) on the counts so far finds the way to large bonuses,
with the end of an episode leading back to the start states. Every choice backs up its own state
with the present counts, so that a pair stops drawing visits as soon as it has had its share.

All of this is compiled into the agents' loops, and works on plain arrays.
"""

from typing import NamedTuple

import numpy as np

from rlci.core.compiled import compiled_in_place, inlined
from rlci.core.data import TERMINAL
from rlci.methods.tabular.counts import COLUMNS, COUNT, TransitionCounts, tally


def _record(integers: str, floats: str) -> np.dtype:
    fields = [(name, np.int64) for name in integers.split()]
    return np.dtype(fields + [(name, np.float64) for name in floats.split()])


#: A state's `label` is the user's number for it. It has been the start of `starts` episodes, was
#: entered `arrivals` times and acted in `departures` times. `value` is the discounted bonus ahead.
STATE = _record("label starts arrivals departures", "value")
#: `last_row` is a pair's latest row in the counts. Its `weight` says how much it affects the
#: targets, and `variance` is that of its `r + gamma V(s')`, in squared spans of the values.
PAIR = _record("visits last_row is_blocked", "weight variance")
#: The states and rows in use, the steps so far, the step of the next sweep and the sweeps so far;
#: the planning horizon, and the mean `value` of the start states.
COUNTERS = _record("states rows steps next_sweep sweeps", "horizon start_value")


class PlannerModel(NamedTuple):
    """Transition counts with an index by pair, and the plan. Every array has spare capacity.

    States are numbered from 0 in the order in which they are met.

    Attributes:
        counters: One `COUNTERS` record.
        states, pairs: `STATE` records, and (states, actions) `PAIR` records.
        keys, rows: The counts, as in `TransitionCounts`.
        previous_row: For each row, the one that its pair got before it, or -1. This links the
            outcomes of a pair, which a backup must find without a search.
        lookup: A hash table from a state's label to its number plus 1, with 0 in empty slots.
    """

    counters: np.ndarray
    states: np.ndarray
    pairs: np.ndarray
    keys: np.ndarray
    rows: np.ndarray
    previous_row: np.ndarray
    lookup: np.ndarray

    @classmethod
    def empty(cls, actions: int) -> "PlannerModel":
        """A model without data."""
        plan = np.zeros(1, COUNTERS), np.zeros(0, STATE), np.zeros((0, actions), PAIR)
        counts = np.zeros((0, 2), np.int64), np.zeros((0, COLUMNS)), np.zeros(0, np.int64)
        return cls(*plan, *counts, np.zeros(0, np.int64))

    def with_capacity(self, states: int, rows: int) -> "PlannerModel":
        """This model, or a larger copy of it, which can hold so many states and rows in all."""
        model = self._replace(
            keys=_grown(self.keys, rows),
            rows=_grown(self.rows, rows),
            previous_row=_grown(self.previous_row, rows),
        )
        if states <= len(self.states) and len(self.lookup):
            return model
        grown = _grown(self.states, states)
        lookup = np.zeros(2 << (len(grown) - 1).bit_length(), np.int64)
        model = model._replace(states=grown, pairs=_grown(self.pairs, states), lookup=lookup)
        _fill_lookup(model)
        return model

    def counts(self) -> TransitionCounts:
        """A copy of the counts so far, in this model's numbering of the states."""
        used = self.counters[0]["rows"]
        pairs, next_states = self.keys[:used].T
        return TransitionCounts.of_rows(self.pairs.shape[1], pairs, next_states, self.rows[:used])


def _grown(array: np.ndarray, size: int) -> np.ndarray:
    if size <= len(array):
        return array
    grown = np.zeros((1 << (size - 1).bit_length(), *array.shape[1:]), array.dtype)
    grown[: len(array)] = array
    return grown


#: The plan assumes that a bonus stays as it is, which holds for some share of the pair's visits. So
#: its horizon is this share of the mean visits, within limits. Distant pairs are still reached,
#: because their bonuses grow relative to the others as they fall behind.
_HORIZON_SHARE, _MIN_HORIZON, _MAX_HORIZON = 0.25, 8.0, 100.0
#: After N visits an unseen outcome may have probability 3 / N. At 95% that widens an interval as
#: much as a variance of `UNSEEN_VARIANCE / N^2` squared spans of the values, which is (3 / 2)^2.
UNSEEN_VARIANCE = 2.25
#: The sweeps over all states while the run grows by a factor of e; but they are spaced so as to
#: take no more than `_TERMS_PER_STEP` additions for each step of the run.
_SWEEPS_PER_GROWTH, _TERMS_PER_STEP = 4000, 400


@inlined
def choose_action(
    model: PlannerModel, label: int, blocked: np.ndarray | None, row: int, uniform: float
) -> int:
    """The action to take in the state with this `label`.

    The actions marked in `blocked[row]` are illegal. `uniform`, random in [0, 1), breaks ties.
    """
    state, actions = _state_number(model, label), model.pairs.shape[1]
    if blocked is not None:
        for action in range(actions):
            model.pairs[state, action].is_blocked = blocked[row, action]
    return _back_up(model, state, 1, int(uniform * actions))


@inlined
def record_step(
    model: PlannerModel,
    label: int,
    action: int | np.int64,
    reward: float,
    next_label: int,
    is_first: bool,
) -> None:
    """Count one transition, which began an episode if `is_first`, and sweep if that is due."""
    counters, state = model.counters[0], _state_number(model, label)
    next_state = TERMINAL
    if next_label != TERMINAL:
        next_state = _state_number(model, next_label)
        model.states[next_state].arrivals += 1
    model.states[state].starts += is_first
    model.states[state].arrivals += is_first
    model.states[state].departures += 1

    pair = model.pairs[state, action]
    row = latest = pair.last_row if pair.visits else -1
    while row >= 0 and model.keys[row, 1] != next_state:
        row = model.previous_row[row]
    if row < 0:
        row = pair.last_row = counters.rows
        model.keys[row, 0], model.keys[row, 1] = state * model.pairs.shape[1] + action, next_state
        model.previous_row[row] = latest
        counters.rows += 1
    tally(model.rows, row, reward)
    pair.visits += 1
    counters.steps += 1
    if counters.steps >= counters.next_sweep:
        _sweep(model)


@compiled_in_place
def choose_action_compiled(
    model: PlannerModel, label: int, blocked: np.ndarray | None, uniform: float
) -> int:
    """`choose_action` for a caller in Python, with a single row in `blocked`."""
    return choose_action(model, label, blocked, 0, uniform)


@compiled_in_place
def record_step_compiled(
    model: PlannerModel, label: int, action: int, reward: float, next_label: int, is_first: bool
) -> None:
    """`record_step` for a caller in Python."""
    record_step(model, label, action, reward, next_label, is_first)


@compiled_in_place
def _sweep(model: PlannerModel) -> None:
    """Back up every state once, in alternating directions, and schedule the next sweep."""
    counters = model.counters[0]
    counters.sweeps += 1
    pairs = counters.states * model.pairs.shape[1]
    horizon = _HORIZON_SHARE * counters.steps / pairs
    counters.horizon = min(max(horizon, _MIN_HORIZON), _MAX_HORIZON)
    starts, total = 0, 0.0
    for position in range(counters.states):
        state = position if counters.sweeps % 2 else counters.states - 1 - position
        _back_up(model, state, 0, 0)
        starts += model.states[state].starts
        total += model.states[state].starts * model.states[state].value
    counters.start_value = total / max(starts, 1)
    wait = max((counters.rows + pairs) // _TERMS_PER_STEP, counters.steps // _SWEEPS_PER_GROWTH)
    counters.next_sweep = counters.steps + 1 + wait


@inlined
def _back_up(model: PlannerModel, state: int, acting: int, first: int) -> int:
    """Update the `value` of `state`, and return its best action.

    `acting` is 1 if an action is about to be taken there, and otherwise 0. Of tied actions, the
    first one counting from `first` is returned.
    """
    here, counters, actions = model.states[state], model.counters[0], model.pairs.shape[1]
    discount = 1 - 1 / (counters.horizon or _MIN_HORIZON)
    highest, best = -1.0, 0
    for position in range(first, first + actions):
        action = position if position < actions else position - actions
        pair = model.pairs[state, action]
        if pair.is_blocked:
            continue
        # The pair adds `weight * (variance / N + UNSEEN_VARIANCE / N^2)` to the targets' variance,
        # and the bonus is minus the derivative of that by N. A new pair gets the mean weight, 1.
        inverse = 1.0 / (pair.visits + 1)
        bonus = (pair.weight or 1.0) * (pair.variance + 2 * UNSEEN_VARIANCE * inverse) * inverse**2
        q = bonus / (1 - discount)
        if pair.visits:
            later, row = 0.0, pair.last_row
            while row >= 0:
                next_state = model.keys[row, 1]
                ends = next_state == TERMINAL
                value = counters.start_value if ends else model.states[next_state].value
                later += model.rows[row, COUNT] * value
                row = model.previous_row[row]
            q = bonus + discount * later / pair.visits
        if q > highest:
            highest, best = q, action
    # A state that is mostly entered on the last step before a time limit offers no chance to act.
    continuing = min((here.departures + acting) / max(here.arrivals, 1), 1.0)
    here.value = continuing * highest + (1 - continuing) * counters.start_value
    return best


@inlined
def _state_number(model: PlannerModel, label: int) -> int:
    """The number of the state with this `label`, which is added if it is new."""
    slot = _slot_of(model, label)
    if not model.lookup[slot]:
        counters = model.counters[0]
        model.states[counters.states].label = label
        counters.states += 1
        model.lookup[slot] = counters.states
    return model.lookup[slot] - 1


@inlined
def _slot_of(model: PlannerModel, label: int) -> np.int64:
    """The slot of `lookup` that holds `label`, or else the empty one where it belongs."""
    mask = len(model.lookup) - 1
    slot = np.int64(np.uint64(label) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & mask
    while model.lookup[slot] and model.states[model.lookup[slot] - 1].label != label:
        slot = (slot + 1) & mask
    return slot


@compiled_in_place
def _fill_lookup(model: PlannerModel) -> None:
    for state in range(model.counters[0].states):
        model.lookup[_slot_of(model, model.states[state].label)] = state + 1
