"""Steering toward the pairs where one more visit removes most variance.

A pair's bonus is that gain. Value iteration on the transitions seen finds the way to large bonuses,
with the end of an episode leading to the starts. Each choice also backs up its own state with the
counts as they are now (real-time dynamic programming; Barto, Bradtke and Singh), so that a pair
stops drawing visits as soon as it has had its share.
"""

from typing import NamedTuple

import numpy as np

from rlci.core.compiled import compiled_in_place, inlined
from rlci.core.data import TERMINAL

#: States are numbered again, as places, in the order in which they are met. This place stands for
#: the gap between two episodes, and this link for none.
OUTSIDE = NO_LINK = 0


def _record(whole: str, real: str) -> np.dtype:
    fields = [(name, np.int64) for name in whole.split()]
    return np.dtype(fields + [(name, np.float64) for name in real.split()])


#: `worth` is the discounted bonus ahead of an arrival, and `value` the estimate of V.
PLACE = _record("state starts arrivals departures", "worth value")
#: `link` is the first of a list; `appraisal` sets the `weight`, and the `noise`, which is the
#: variance of an outcome in squared spans of the values.
PAIR = _record("visits link is_blocked", "weight noise")
#: One outcome of a pair, the next in its list, and the sums of its rewards and their squares.
LINK = _record("pair place next count", "total squares")
#: How many places and links are in use, the steps seen, and the state of `steering`.
COUNTERS = _record("places links steps next_sweep sweeps", "horizon")


class PlannerModel(NamedTuple):
    """Arrays of the records above, with room to spare; `pairs` has a row for each place."""

    counters: np.ndarray
    places: np.ndarray
    pairs: np.ndarray
    links: np.ndarray
    lookup: np.ndarray

    @classmethod
    def empty(cls, actions: int) -> "PlannerModel":
        """An model of nothing but `OUTSIDE`."""
        counters = np.zeros(1, COUNTERS)
        counters["places"] = counters["links"] = 1
        places, pairs = np.zeros(1, PLACE), np.zeros((1, actions), PAIR)
        return cls(counters, places, pairs, np.zeros(1, LINK), np.zeros(0, np.int64))

    def with_room(self, places: int, links: int) -> "PlannerModel":
        """This model, or a larger copy, able to hold so many in all."""
        model = self._replace(links=_grown(self.links, links))
        if places <= len(self.places) and len(self.lookup):
            return model
        grown = _grown(self.places, places)
        lookup = np.zeros(2 * len(grown), np.int64)
        model = model._replace(places=grown, pairs=_grown(self.pairs, places), lookup=lookup)
        _fill_lookup(model)
        return model


@inlined
def locate(model: PlannerModel, state: int) -> int:
    """The place of `state`, which is added if it is new."""
    slot = _slot_of(model, state)
    if model.lookup[slot] == OUTSIDE:
        counters = model.counters[0]
        model.lookup[slot] = counters.places
        model.places[counters.places].state = state
        counters.places += 1
    return model.lookup[slot]


@inlined
def note(
    model: PlannerModel,
    state: int,
    action: int | np.int64,
    reward: float,
    next_state: int,
    is_first: bool,
) -> None:
    """Add one transition."""
    counters, here = model.counters[0], locate(model, state)
    there = OUTSIDE if next_state == TERMINAL else locate(model, next_state)
    counters.steps += 1
    model.places[here].starts += is_first
    model.places[here].arrivals += is_first
    model.places[here].departures += 1
    model.places[there].arrivals += 1
    pair = model.pairs[here, action]
    pair.visits += 1
    number = pair.link
    while number != NO_LINK and model.links[number].place != there:
        number = model.links[number].next
    is_new = number == NO_LINK
    link = model.links[counters.links if is_new else number]
    if is_new:
        link.pair, link.place, link.next = here * model.pairs.shape[1] + action, there, pair.link
        pair.link = counters.links
        counters.links += 1
    link.count += 1
    link.total += reward
    link.squares += reward * reward


@inlined
def _slot_of(model: PlannerModel, state: int) -> np.int64:
    mask = len(model.lookup) - 1
    slot = np.int64(np.uint64(state) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & mask
    while model.lookup[slot] != OUTSIDE and model.places[model.lookup[slot]].state != state:
        slot = (slot + 1) & mask
    return slot


@compiled_in_place
def _fill_lookup(model: PlannerModel) -> None:
    for place in range(1, model.counters[0].places):
        model.lookup[_slot_of(model, model.places[place].state)] = place


def _grown(rows: np.ndarray, size: int) -> np.ndarray:
    if size <= len(rows):
        return rows
    grown = np.zeros((1 << (size - 1).bit_length(), *rows.shape[1:]), rows.dtype)
    grown[: len(rows)] = rows
    return grown


#: A plan counts on a bonus staying as it is, which holds for a share of the pair's visits. So it
#: looks ahead for this share of the mean visits, within limits. Far pairs are not lost to that: as
#: they lag, their bonuses grow.
_HORIZON_SHARE, _MIN_HORIZON, _MAX_HORIZON = 0.25, 8.0, 100.0
#: The share of random actions, which guards against a model that is wrong.
RANDOM_SHARE = 0.02
#: After N visits an unseen outcome may have chance 3 / N, which at 95% widens an interval as much
#: as a variance of `UNSEEN / N^2` squared spans of the values.
UNSEEN = 2.25
#: Sweeps while the run grows by a factor e, unless they take more than this many sums a step.
_SWEEPS_PER_GROWTH, _SUMS_PER_STEP = 4000, 400


@inlined
def choose_action(
    model: PlannerModel, state: int, blocked: np.ndarray | None, row: int, uniform: float
) -> int:
    """The action to take in `state`, where those in `blocked[row]` are illegal."""
    place, actions = locate(model, state), model.pairs.shape[1]
    if blocked is not None:
        for action in range(actions):
            model.pairs[place, action].is_blocked = blocked[row, action]
    is_random = uniform < RANDOM_SHARE
    uniform = uniform / RANDOM_SHARE if is_random else (uniform - RANDOM_SHARE) / (1 - RANDOM_SHARE)
    best = _back_up(model, place, 1, int(uniform * actions))
    if not is_random:
        return best
    legal = 0
    for action in range(actions):
        if not model.pairs[place, action].is_blocked:
            legal += 1
            # One uniform number serves for all: the latest wins with chance 1 / legal.
            uniform *= legal
            if uniform < 1.0:
                best = action
            uniform -= int(uniform)
    return best


@inlined
def record_step(
    model: PlannerModel,
    state: int,
    action: int | np.int64,
    reward: float,
    next_state: int,
    is_first: bool,
) -> None:
    """Add one transition, and sweep if that is due."""
    note(model, state, action, reward, next_state, is_first)
    if model.counters[0].steps >= model.counters[0].next_sweep:
        _sweep(model)


@compiled_in_place
def choose_action_compiled(
    model: PlannerModel, state: int, blocked: np.ndarray | None, uniform: float
) -> int:
    """`choose_action` for a caller in Python, with one row of `blocked`."""
    return choose_action(model, state, blocked, 0, uniform)


@compiled_in_place
def record_step_compiled(
    model: PlannerModel, state: int, action: int, reward: float, next_state: int, is_first: bool
) -> None:
    """`record_step` for a caller in Python."""
    record_step(model, state, action, reward, next_state, is_first)


@compiled_in_place
def _sweep(model: PlannerModel) -> None:
    counters = model.counters[0]
    counters.sweeps += 1
    mean_visits = counters.steps / ((counters.places - 1) * model.pairs.shape[1])
    counters.horizon = min(max(_HORIZON_SHARE * mean_visits, _MIN_HORIZON), _MAX_HORIZON)
    starts, total = 0, 0.0
    for position in range(1, counters.places):
        place = position if counters.sweeps % 2 else counters.places - position
        _back_up(model, place, 0, 0)
        starts += model.places[place].starts
        total += model.places[place].starts * model.places[place].worth
    model.places[OUTSIDE].worth = total / max(starts, 1)
    sums = counters.links + counters.places * model.pairs.shape[1]
    wait = max(sums // _SUMS_PER_STEP, counters.steps // _SWEEPS_PER_GROWTH)
    counters.next_sweep = counters.steps + 1 + wait


@inlined
def _back_up(model: PlannerModel, place: int, leaving: int, first: int) -> int:
    """Renew the worth of `place`, and return its best action; ties go to those from `first` on."""
    here, actions = model.places[place], model.pairs.shape[1]
    discount = 1 - 1 / (model.counters[0].horizon or _MIN_HORIZON)
    most, best = -1.0, 0
    for turn in range(first, first + actions):
        action = turn if turn < actions else turn - actions
        pair = model.pairs[place, action]
        if pair.is_blocked:
            continue
        share = 1.0 / (pair.visits + 1)
        # The variance is `weight * (noise / N + UNSEEN / N^2)`; a new pair has a typical weight.
        slope = pair.noise + 2 * UNSEEN * share
        bonus = (pair.weight or 1.0) * slope * share * share
        onward, staying, number = 0.0, 0, pair.link
        while number != NO_LINK:
            link = model.links[number]
            if link.place == place:
                staying = link.count
            else:
                onward += link.count * model.places[link.place].worth
            number = link.next
        if pair.visits:
            # Solving for the loop keeps a stale worth from holding the agent against a wall.
            worth = (bonus * pair.visits + discount * onward) / (pair.visits - discount * staying)
        else:
            worth = bonus / (1 - discount)
        if worth > most:
            most, best = worth, action
    # A state met mostly at the time limit must not lure with actions that are never taken.
    going_on = min((here.departures + leaving) / max(here.arrivals, 1), 1.0)
    here.worth = going_on * most + (1 - going_on) * model.places[OUTSIDE].worth
    return best


steer, absorb = choose_action, record_step  # TEMPORARY
