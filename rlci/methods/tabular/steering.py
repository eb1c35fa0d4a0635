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


class Atlas(NamedTuple):
    """Arrays of the records above, with room to spare; `pairs` has a row for each place."""

    counters: np.ndarray
    places: np.ndarray
    pairs: np.ndarray
    links: np.ndarray
    lookup: np.ndarray

    @classmethod
    def empty(cls, actions: int) -> "Atlas":
        """An atlas of nothing but `OUTSIDE`."""
        counters = np.zeros(1, COUNTERS)
        counters["places"] = counters["links"] = 1
        places, pairs = np.zeros(1, PLACE), np.zeros((1, actions), PAIR)
        return cls(counters, places, pairs, np.zeros(1, LINK), np.zeros(0, np.int64))

    def with_room(self, places: int, links: int) -> "Atlas":
        """This atlas, or a larger copy, able to hold so many in all."""
        atlas = self._replace(links=_grown(self.links, links))
        if places <= len(self.places) and len(self.lookup):
            return atlas
        grown = _grown(self.places, places)
        lookup = np.zeros(2 * len(grown), np.int64)
        atlas = atlas._replace(places=grown, pairs=_grown(self.pairs, places), lookup=lookup)
        _fill_lookup(atlas)
        return atlas


@inlined
def locate(atlas: Atlas, state: int) -> int:
    """The place of `state`, which is added if it is new."""
    slot = _slot_of(atlas, state)
    if atlas.lookup[slot] == OUTSIDE:
        counters = atlas.counters[0]
        atlas.lookup[slot] = counters.places
        atlas.places[counters.places].state = state
        counters.places += 1
    return atlas.lookup[slot]


@inlined
def note(
    atlas: Atlas, state: int, action: int | np.int64, reward: float, next_state: int, is_first: bool
) -> None:
    """Add one transition."""
    counters, here = atlas.counters[0], locate(atlas, state)
    there = OUTSIDE if next_state == TERMINAL else locate(atlas, next_state)
    counters.steps += 1
    atlas.places[here].starts += is_first
    atlas.places[here].arrivals += is_first
    atlas.places[here].departures += 1
    atlas.places[there].arrivals += 1
    pair = atlas.pairs[here, action]
    pair.visits += 1
    number = pair.link
    while number != NO_LINK and atlas.links[number].place != there:
        number = atlas.links[number].next
    is_new = number == NO_LINK
    link = atlas.links[counters.links if is_new else number]
    if is_new:
        link.pair, link.place, link.next = here * atlas.pairs.shape[1] + action, there, pair.link
        pair.link = counters.links
        counters.links += 1
    link.count += 1
    link.total += reward
    link.squares += reward * reward


@inlined
def _slot_of(atlas: Atlas, state: int) -> np.int64:
    mask = len(atlas.lookup) - 1
    slot = np.int64(np.uint64(state) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & mask
    while atlas.lookup[slot] != OUTSIDE and atlas.places[atlas.lookup[slot]].state != state:
        slot = (slot + 1) & mask
    return slot


@compiled_in_place
def _fill_lookup(atlas: Atlas) -> None:
    for place in range(1, atlas.counters[0].places):
        atlas.lookup[_slot_of(atlas, atlas.places[place].state)] = place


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
def steer(atlas: Atlas, state: int, blocked: np.ndarray | None, row: int, uniform: float) -> int:
    """The action to take in `state`, where those in `blocked[row]` are illegal."""
    place, actions = locate(atlas, state), atlas.pairs.shape[1]
    if blocked is not None:
        for action in range(actions):
            atlas.pairs[place, action].is_blocked = blocked[row, action]
    is_random = uniform < RANDOM_SHARE
    uniform = uniform / RANDOM_SHARE if is_random else (uniform - RANDOM_SHARE) / (1 - RANDOM_SHARE)
    best = _back_up(atlas, place, 1, int(uniform * actions))
    if not is_random:
        return best
    legal = 0
    for action in range(actions):
        if not atlas.pairs[place, action].is_blocked:
            legal += 1
            # One uniform number serves for all: the latest wins with chance 1 / legal.
            uniform *= legal
            if uniform < 1.0:
                best = action
            uniform -= int(uniform)
    return best


@inlined
def absorb(
    atlas: Atlas, state: int, action: int | np.int64, reward: float, next_state: int, is_first: bool
) -> None:
    """Add one transition, and sweep if that is due."""
    note(atlas, state, action, reward, next_state, is_first)
    if atlas.counters[0].steps >= atlas.counters[0].next_sweep:
        _sweep(atlas)


@compiled_in_place
def steer_once(atlas: Atlas, state: int, blocked: np.ndarray | None, uniform: float) -> int:
    """`steer` for a caller in Python, with one row of `blocked`."""
    return steer(atlas, state, blocked, 0, uniform)


@compiled_in_place
def absorb_once(
    atlas: Atlas, state: int, action: int, reward: float, next_state: int, is_first: bool
) -> None:
    """`absorb` for a caller in Python."""
    absorb(atlas, state, action, reward, next_state, is_first)


@compiled_in_place
def _sweep(atlas: Atlas) -> None:
    counters = atlas.counters[0]
    counters.sweeps += 1
    mean_visits = counters.steps / ((counters.places - 1) * atlas.pairs.shape[1])
    counters.horizon = min(max(_HORIZON_SHARE * mean_visits, _MIN_HORIZON), _MAX_HORIZON)
    starts, total = 0, 0.0
    for position in range(1, counters.places):
        place = position if counters.sweeps % 2 else counters.places - position
        _back_up(atlas, place, 0, 0)
        starts += atlas.places[place].starts
        total += atlas.places[place].starts * atlas.places[place].worth
    atlas.places[OUTSIDE].worth = total / max(starts, 1)
    sums = counters.links + counters.places * atlas.pairs.shape[1]
    wait = max(sums // _SUMS_PER_STEP, counters.steps // _SWEEPS_PER_GROWTH)
    counters.next_sweep = counters.steps + 1 + wait


@inlined
def _back_up(atlas: Atlas, place: int, leaving: int, first: int) -> int:
    """Renew the worth of `place`, and return its best action; ties go to those from `first` on."""
    here, actions = atlas.places[place], atlas.pairs.shape[1]
    discount = 1 - 1 / (atlas.counters[0].horizon or _MIN_HORIZON)
    most, best = -1.0, 0
    for turn in range(first, first + actions):
        action = turn if turn < actions else turn - actions
        pair = atlas.pairs[place, action]
        if pair.is_blocked:
            continue
        share = 1.0 / (pair.visits + 1)
        # The variance is `weight * (noise / N + UNSEEN / N^2)`; a new pair has a typical weight.
        slope = pair.noise + 2 * UNSEEN * share
        bonus = (pair.weight or 1.0) * slope * share * share
        onward, staying, number = 0.0, 0, pair.link
        while number != NO_LINK:
            link = atlas.links[number]
            if link.place == place:
                staying = link.count
            else:
                onward += link.count * atlas.places[link.place].worth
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
    here.worth = going_on * most + (1 - going_on) * atlas.places[OUTSIDE].worth
    return best
