"""How far something that the data have not shown could move each state-action pair's value.

There are three such things. An *untried* pair has no data at all. An *unseen outcome* is a next
state or reward that a tried pair has not produced yet. Both widen the bounds. A *hidden transition*
is an unseen outcome that leads into an unexplored part of the task, where rewards could be of any
size. No bound can allow for that, so it only decides whether an interval is called `sparse`.
"""

import math

import numpy as np
from scipy import sparse

from rlci.core.data import TERMINAL
from rlci.core.options import Problem
from rlci.core.results import STATUS_LEVEL
from rlci.core.types import Range
from rlci.methods.tabular.graphs import steps_to
from rlci.methods.tabular.model import EmpiricalModel

#: A pair with fewer visits is *low-count*: the normal approximation is not trusted there.
MIN_VISITS = 20
#: A reward this many standard deviations from its pair's mean is rare: by Cantelli's inequality it
#: comes less than 6% of the time.
RARE_DEVIATIONS = 4.0


def unseen_probability(visits: np.ndarray, level: float) -> np.ndarray:
    """The largest probability p of an outcome that N = `visits` tries could all have missed.

    It solves `(1 - p)^N = 1 - level`, which at 95% is the "rule of three", about 3 / N.
    """
    with np.errstate(divide="ignore"):
        return -np.expm1(math.log(1 - level) / visits)


def joint_margin(half_width: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """The distance to a bound that allows for both sampling error and an unseen outcome.

    Args:
        half_width: The distance h for sampling error alone.
        unseen: The distance A for an unseen outcome alone.

    The two are not added, since both cannot be at their extremes at once. In a likelihood-ratio
    confidence region, spending a share f^2 of the allowed log-likelihood on sampling error moves
    the value by f h, and spending the rest on the unseen outcome moves it by (1 - f^2) A. The
    largest total is A + h^2 / 4A, or just h once h >= 2A.
    """
    dominates = half_width < 2 * unseen
    return np.where(
        dominates, unseen + half_width**2 / np.where(dominates, 4 * unseen, 1.0), half_width
    )


def pessimistic_value(model: EmpiricalModel, problem: Problem) -> float:
    """A value for untried pairs just below that of every tried one, so that none looks best."""
    gamma, worst = problem.gamma, float(model.reward[model.tried].min())
    if gamma == 1:
        floor = _episode_range(model, max(model.episode_length, len(model.states)))[0]
    else:
        floor = min(worst, worst / (1 - gamma), 0.0 if model.terminates else math.inf)
    if problem.return_range is not None:
        floor = max(floor, problem.return_range[0])
    return floor - 1e-6 * (abs(floor) + np.abs(model.reward).max()) - 1e-100


def untried_range(model: EmpiricalModel, problem: Problem) -> Range:
    """The values that an untried pair may have: the worst or best reward at every later step.

    A stated `return_range` overrides that. At gamma 1, the later steps are as many as an average
    episode in the data has.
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


def outcome_ranges(
    model: EmpiricalModel, problem: Problem, values: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray | float, np.ndarray | float, Range]:
    """An unseen outcome's lowest and highest value at each pair, and an untried pair's range.

    If the user has stated a range of rewards or returns, an unseen outcome may have any value that
    it allows. Otherwise it may combine any reward seen anywhere with any visited next state, or end
    the episode if any episode has ended. Two exceptions keep a well-known goal or penalty from
    widening every interval:

    - A reward that was only seen on the last step of an episode still ends the episode.
    - A well-visited pair whose next state varies, and whose reward never has, keeps that reward,
      give or take the largest deviation that is rare at another pair. This is Good and Turing's
      argument: what was seen rarely is the best guide to what was not seen at all.
    """
    next_values = np.append(values[model.state_visits > 0], [0.0] if model.terminates else [])
    worst, best = problem.gamma * next_values.min(), problem.gamma * next_values.max()
    seen = model.outcomes
    continues = seen.next_state != TERMINAL
    lowest = (seen.lowest + worst * continues).min()
    highest = (seen.highest + best * continues).max()
    untried = untried_range(model, problem)
    if problem.gamma == 1 and problem.return_range is None:
        # The horizon is only a guess here, so the range must at least hold the values in the model.
        untried = min(untried[0], lowest), max(untried[1], highest)
    if problem.reward_range is not None or problem.return_range is not None:
        return *untried, untried

    rare_below, rare_above = _rare_deviations(model)
    keeps_reward = (model.lowest_reward == model.highest_reward) & (model.branches > 1)
    keeps_reward &= model.visits >= MIN_VISITS
    bottom = np.minimum(model.reward - rare_below + worst, np.where(keeps_reward, np.inf, lowest))
    top = np.maximum(model.reward + rare_above + best, np.where(keeps_reward, -np.inf, highest))
    bottom[~known], top[~known] = untried
    return bottom, top, untried


def _episode_range(model: EmpiricalModel, length: float) -> Range:
    """The worst and best return of `length` ordinary steps and a last one, by the rewards seen."""
    seen, ends = model.outcomes, model.outcomes.next_state == TERMINAL
    return (
        length * seen.lowest[~ends].min(initial=0.0) + seen.lowest[ends].min(initial=0.0),
        length * seen.highest[~ends].max(initial=0.0) + seen.highest[ends].max(initial=0.0),
    )


def _rare_deviations(model: EmpiricalModel) -> tuple[float, float]:
    """The largest rare deviations of a reward from its pair's mean, downward and upward."""
    squares = model.td_moments(np.zeros(len(model.states)))[0]
    limit = RARE_DEVIATIONS * np.sqrt(squares / np.maximum(model.visits, 1))
    below, above = model.reward - model.lowest_reward, model.highest_reward - model.reward
    return below[below > limit].max(initial=0.0), above[above > limit].max(initial=0.0)


#: The width of a bottleneck is averaged over this many consecutive depths.
_DEPTH_WINDOW = 4
#: Entrance probabilities are rounded to this many bins, and visits are capped, which keeps the
#: table of miss probabilities small. That many visits miss even the rarest bin only 2% of the time.
_PROBABILITY_BINS, _MAX_VISITS = 256, 2_048


def hidden_transition_probability(model: EmpiricalModel) -> np.ndarray:
    """For each pair, the probability that it hides the only way into unexplored states.

    That is the probability that all its tries missed such a transition, times the probability that
    its state is a bottleneck. The result is 0 where it falls below 1 - `STATUS_LEVEL`, except at
    untried pairs.
    """
    seen, alpha = model.outcomes, 1 - STATUS_LEVEL
    source = model.state_of[seen.pair]
    moves = (seen.next_state != TERMINAL) & (seen.next_state != source)
    source, target = source[moves], seen.next_state[moves]
    # A state's *entrance* is the likeliest transition into it from a state that is visited at least
    # as often. These show how hard it has been to reach new states so far.
    outward = model.state_visits[source] >= model.state_visits[target]
    probabilities = seen.times[moves] / (model.visits[seen.pair[moves]] + 1)
    entrances = np.zeros(len(model.states))
    np.maximum.at(entrances, target[outward], probabilities[outward])
    missed = _miss_probability(entrances[entrances > 0], model.visits)
    if not (suspect := missed > alpha).any():
        return np.zeros(model.size)
    roots = entrances == 0
    roots[model.state_visits.argmax()] = True
    # The hidden transition could belong to any of a state's suspect actions, so they are averaged.
    by_state = model.sum_by_state(missed * suspect) / np.maximum(model.sum_by_state(suspect), 1)
    by_state *= _bottleneck_probability(source, target, roots)
    result = by_state[model.state_of]
    return np.where(model.tried, result * (suspect & (result > alpha)), np.maximum(result, alpha))


def _miss_probability(entrances: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """The probability that N = `visits` tries all miss a hidden transition of probability p.

    It is the mean of (1 - p)^N under an even mixture of two priors for p. One is the distribution
    of the known `entrances`. The other is uniform, and gives 1 / (N + 1), as in Laplace's rule.
    """
    bins, sizes = np.unique((entrances * _PROBABILITY_BINS).astype(int), return_counts=True)
    tries, position = np.unique(np.minimum(visits, _MAX_VISITS), return_inverse=True)
    miss_once = 1 - (bins + 0.5) / _PROBABILITY_BINS
    uniform = 1 / (tries + 1)
    empirical = miss_once ** tries[:, None] @ sizes / len(entrances) if len(entrances) else uniform
    return ((empirical + uniform) / 2)[position]


def _bottleneck_probability(
    source: np.ndarray, target: np.ndarray, roots: np.ndarray
) -> np.ndarray:
    """For each state, the probability that every route to unexplored states passes through it.

    A state's depth is its distance from the `roots`, the locally most visited states, along the
    transitions from `source` to `target`. With w states at the same depth the result is 1 / w: 1 in
    a corridor, and little on an open grid. It is at least the share of states that can be entered
    from only one other, since in a tree every state is a bottleneck however wide the tree is.
    """
    states = len(roots)
    graph = sparse.csr_array((np.ones(len(source)), (source, target)), shape=(states, states))
    depth = steps_to(graph.T, roots)
    depth = np.where(np.isfinite(depth), depth, 0).astype(int)
    states_in_window = np.convolve(np.bincount(depth), np.ones(_DEPTH_WINDOW))[depth]
    single_entrances = (np.bincount(graph.indices, minlength=states) == 1).mean()
    return np.maximum(np.minimum(depth + 1, _DEPTH_WINDOW) / states_in_window, single_entrances)
