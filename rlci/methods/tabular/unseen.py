"""How far outcomes that have not been seen could move each pair's value.

A door is an outcome that is the only way on. Its chance of hiding behind a pair is the chance that
the pair's tries all missed it, times the chance that the way on depends on this one state.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.data import TERMINAL
from rlci.core.notes import INFO, Note
from rlci.core.options import Problem
from rlci.core.results import STATUS_LEVEL
from rlci.core.types import Range
from rlci.methods.tabular.mdp import Solution
from rlci.methods.tabular.model import EmpiricalModel

#: A pair with fewer visits is thin: the normal approximation is not trusted there.
MIN_VISITS = 20
#: A reward this many standard deviations from its pair's mean comes under 6% of the time.
RARE_DEVIATIONS = 4.0


class UnseenRange(NamedTuple):
    """For each pair, how far below and above its estimate an unseen outcome's value may lie."""

    below: np.ndarray
    above: np.ndarray


def pessimistic_value(model: EmpiricalModel, problem: Problem) -> float:
    """A value for untried pairs below that of every tried one, so that none looks best."""
    gamma, worst = problem.gamma, float(model.reward[model.tried].min())
    if gamma == 1:
        floor = _episode_range(model, max(model.episode_length, len(model.states)))[0]
    else:
        floor = min(worst, worst / (1 - gamma), 0.0 if model.terminates else worst / (1 - gamma))
    if problem.return_range is not None:
        floor = max(floor, problem.return_range[0])
    return floor - 1e-6 * (abs(floor) + np.abs(model.reward).max()) - 1e-100


def unknown_range(model: EmpiricalModel, problem: Problem) -> Range:
    """What an untried pair may be worth: the best or worst reward for ever, or a stated return.

    At gamma 1, "for ever" is as long as the episodes in the data.
    """
    gamma, stated = problem.gamma, problem.reward_range
    if stated is None and problem.return_range is not None:
        return problem.return_range
    lowest, highest = model.outcomes.lowest.min(), model.outcomes.highest.max()
    if stated is not None:
        lowest, highest = min(lowest, stated[0]), max(highest, stated[1])
    horizon = model.episode_length if gamma == 1 else 1 / (1 - gamma)
    entropy = gamma * problem.temperature * math.log(model.actions)
    bottom, top = min(lowest, lowest * horizon), max(highest, (highest + entropy) * horizon)
    if gamma == 1 and stated is None:
        bottom, top = _episode_range(model, horizon)
        top += entropy * horizon
    if problem.return_range is not None:
        bottom, top = np.clip([bottom, top], *problem.return_range)
    return float(bottom), float(top)


def room_for_unseen(
    model: EmpiricalModel, problem: Problem, q: np.ndarray, values: np.ndarray, known: np.ndarray
) -> tuple[UnseenRange, Range]:
    """The room at each pair, and the range of values for one that is not `known`.

    An unseen outcome may lead to any known state, or end the episode if any has ended. It may pay
    any reward seen anywhere, with two exceptions that keep known prizes and hazards from widening
    every interval. A reward seen only at the end of an episode still ends it. A well-visited pair
    whose next state varies and whose reward never has keeps that reward, give or take one that is
    rare at another pair: by Good and Turing's argument, what was seen rarely is the guide to what
    was not seen. Given a range of rewards or returns, it may be worth anything that they allow.
    """
    onward = problem.gamma * np.append(values[model.state_visits > 0], [0.0] * model.terminates)
    worst, best = onward.min(), onward.max()
    seen = model.outcomes
    goes_on = seen.next_state != TERMINAL
    anywhere = (seen.lowest + worst * goes_on).min(), (seen.highest + best * goes_on).max()
    unknown = unknown_range(model, problem)
    if problem.gamma == 1 and problem.return_range is None:
        unknown = min(unknown[0], anywhere[0]), max(unknown[1], anywhere[1])
    if problem.reward_range is not None or problem.return_range is not None:
        return UnseenRange(np.maximum(q - unknown[0], 0), np.maximum(unknown[1] - q, 0)), unknown

    rare_below, rare_above = _rare_deviations(model)
    steady = (model.lowest_reward == model.highest_reward) & (model.branches > 1)
    steady &= model.visits >= MIN_VISITS
    bottom = np.minimum(model.reward - rare_below + worst, np.where(steady, np.inf, anywhere[0]))
    top = np.maximum(model.reward + rare_above + best, np.where(steady, -np.inf, anywhere[1]))
    bottom[~known], top[~known] = unknown
    return UnseenRange(np.maximum(q - bottom, 0), np.maximum(top - q, 0)), unknown


def unseen_probability(visits: np.ndarray, level: float) -> np.ndarray:
    """The largest chance of an outcome that `visits` tries could all have missed.

    It solves `(1 - p)^N = 1 - level`, which at 95% is the "rule of three", about 3 / N.
    """
    with np.errstate(divide="ignore"):
        return -np.expm1(math.log(1 - level) / visits)


def joint_margin(half_width: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """The distance to a bound, when sampling error and an unseen outcome share one error budget.

    In a likelihood-ratio region, a share f^2 of the budget moves the value by `f * half_width`
    and the rest by `(1 - f^2) * unseen`. This is the largest total, so an unseen outcome costs
    nothing once sampling error is twice its size.
    """
    dominates = half_width < 2 * unseen
    return np.where(
        dominates, unseen + half_width**2 / np.where(dominates, 4 * unseen, 1.0), half_width
    )


def _episode_range(model: EmpiricalModel, length: float) -> Range:
    """The worst and best return of `length` steps and an end, from the rewards seen at each."""
    seen, ends = model.outcomes, model.outcomes.next_state == TERMINAL
    return (
        length * seen.lowest[~ends].min(initial=0.0) + seen.lowest[ends].min(initial=0.0),
        length * seen.highest[~ends].max(initial=0.0) + seen.highest[ends].max(initial=0.0),
    )


def _rare_deviations(model: EmpiricalModel) -> tuple[float, float]:
    """The largest rare departures of a reward from its pair's mean, downward and upward."""
    squares = model.target_moments(np.zeros(len(model.states))).squares
    limit = RARE_DEVIATIONS * np.sqrt(squares / np.maximum(model.visits, 1))
    below, above = model.reward - model.lowest_reward, model.highest_reward - model.reward
    return below[below > limit].max(initial=0.0), above[above > limit].max(initial=0.0)


#: Nothing bounds unexplored rewards, so statuses test this many times the span of known values.
UNEXPLORED_SPANS = 100.0
#: A passage's width is the mean over this many steps of depth.
_STRETCH = 4
_CHANCE_STEPS = 256
#: These many tries miss even the hardest door on that scale too seldom to matter.
_AMPLE_TRIES = 2_048


def door_chance(model: EmpiricalModel) -> np.ndarray:
    """Each pair's chance of hiding a door; 0 where the data rule it out at the statuses' level."""
    seen, risk = model.outcomes, 1 - STATUS_LEVEL
    source = model.state_of[seen.pair]
    moves = (seen.next_state != TERMINAL) & (seen.next_state != source)
    source, target = source[moves], seen.next_state[moves]
    # A state's door is its likeliest entrance from a state that is visited at least as often.
    outward = model.state_visits[source] >= model.state_visits[target]
    chances = seen.times[moves] / (model.visits[seen.pair[moves]] + 1)
    doors = np.zeros(len(model.states))
    np.maximum.at(doors, target[outward], chances[outward])
    missed = _missed(doors[doors > 0], model.visits)
    if not (suspect := missed > risk).any():
        return np.zeros(model.size)
    peaks = np.append(np.flatnonzero(doors == 0), model.state_visits.argmax())
    # Any of a state's suspects may be the one with the door.
    by_state = model.sum_by_state(missed * suspect) / np.maximum(model.sum_by_state(suspect), 1)
    chance = (by_state * _narrowness(source, target, peaks, len(doors)))[model.state_of]
    return np.where(model.tried, chance * (suspect & (chance > risk)), np.maximum(chance, risk))


def _missed(doors: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """The chance that `visits` tries miss a door.

    The door is as likely to resemble the known `doors` as to have any chance at all, which N tries
    miss once in N + 1 times (Laplace).
    """
    steps, alike = np.unique((doors * _CHANCE_STEPS).astype(int), return_counts=True)
    tries, place = np.unique(np.minimum(visits, _AMPLE_TRIES), return_inverse=True)
    shut = 1 - (steps + 0.5) / _CHANCE_STEPS
    unknown = 1 / (tries + 1)
    known = shut ** tries[:, None] @ alike / len(doors) if len(doors) else unknown
    return ((known + unknown) / 2)[place]


def _narrowness(
    source: np.ndarray, target: np.ndarray, peaks: np.ndarray, states: int
) -> np.ndarray:
    """For each state, the chance that the way on depends on it: 1 in a corridor.

    Where w states lie side by side, as many moves from the most visited `peaks`, it is 1 / w. It
    is at least the share of states with a single entrance, which is all of them in a tree.
    """
    from scipy.sparse.csgraph import dijkstra

    links = sparse.csr_array((np.ones(len(source)), (source, target)), shape=(states, states))
    links.indices, links.indptr = links.indices.astype(np.int32), links.indptr.astype(np.int32)
    depth = dijkstra(links, indices=peaks, unweighted=True, min_only=True)
    depth = np.where(np.isfinite(depth), depth, 0).astype(int)
    stretch = np.convolve(np.bincount(depth), np.ones(_STRETCH))[depth]
    single_entrances = (np.bincount(links.indices, minlength=states) == 1).mean()
    return np.maximum(np.minimum(depth + 1, _STRETCH) / stretch, single_entrances)


#: Rewards and returns that agree to single precision are the same.
_ROUNDING = 1e-6
#: Well-visited states with this share of their actions untried may not have those actions.
_MANY_UNTRIED = 0.25


def against_determinism(model: EmpiricalModel) -> str | None:
    """How the data contradict `deterministic=True`, if they do."""
    spread = model.highest_reward - model.lowest_reward
    varied = (model.branches > 1) | (spread > _ROUNDING * np.abs(model.reward))
    if not varied.any():
        return None
    return (
        f"deterministic=True was overruled: {varied.sum():,} of the {model.tried.sum():,} actions "
        "tried had more than one outcome in the same state."
    )


def against_return_range(
    model: EmpiricalModel, solution: Solution, known: np.ndarray, stated: Range | None
) -> str | None:
    """How the data contradict the `stated` range of returns, if they do."""
    if stated is None:
        return None
    seen, ends = model.outcomes, model.outcomes.next_state == TERMINAL
    q = at_best = solution.q + np.nan_to_num(solution.unbounded, posinf=np.inf, neginf=-np.inf)
    if not known.all():
        at_best = q + solution.along_policy(np.where(known, 0, stated[1] - solution.q))
    lowest = min(at_best[known].min(initial=np.inf), seen.lowest[ends].min(initial=np.inf))
    highest = max(q[known].max(initial=-np.inf), seen.highest[ends].max(initial=-np.inf))
    slack = _ROUNDING * np.abs(stated).max()
    if stated[0] - slack <= lowest and highest <= stated[1] + slack:
        return None
    return (
        f"return_range ({stated[0]:g}, {stated[1]:g}) was overruled: the data show a return of "
        f"{highest if highest > stated[1] + slack else lowest:.4g}. It must hold from every state."
    )


def against_reward_range(model: EmpiricalModel, stated: Range | None) -> str | None:
    """How the data contradict the `stated` range of rewards, if they do."""
    if stated is None:
        return None
    lowest, highest = model.outcomes.lowest.min(), model.outcomes.highest.max()
    if stated[0] <= lowest and highest <= stated[1]:
        return None
    return f"Rewards from {lowest:.4g} to {highest:.4g} were seen, outside reward_range."


def against_masks(model: EmpiricalModel) -> str | None:
    """Why the action masks make no one task with fixed legal actions, if they do not."""
    masks = model.legality.masks
    varied = (model.locate_states(masks.states[masks.varied]) >= 0).sum()
    if not varied:
        return None
    return (
        f"The action mask changed between visits to {varied:,} of the states, so the observation "
        "does not say what is legal, and every action ever allowed was counted. Add what decides "
        "the mask to the observation; policy 'behavior' needs no masks."
    )


def about_legal_actions(model: EmpiricalModel, kind: str = INFO) -> str | None:
    """What became of illegal actions, or that untried ones may be illegal."""
    legality = model.legality
    if model.illegal_steps:
        return (
            f"{model.illegal_steps:,} steps took an action that legal forbids, and were left out."
        )
    if legality.disobeyed:
        return "The action masks were not always obeyed, so every action counts as legal."
    if legality.rule != "auto" or not legality.is_free:
        return None
    familiar = model.state_visits >= MIN_VISITS
    untried, pairs = model.untried[familiar].sum(), familiar.sum() * model.actions
    if not untried or untried < _MANY_UNTRIED * pairs:
        return None
    return Note(
        f"{untried:,} of the {pairs:,} actions of often visited states were never tried.",
        kind,
        'If the untried actions do not exist in those states, pass legal="seen" (--legal seen).',
    )


unseen_chance, widen = unseen_probability, joint_margin  # TEMPORARY
