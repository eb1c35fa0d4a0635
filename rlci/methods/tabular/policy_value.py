"""A policy's value from the start, and its gap to the optimal one."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rlci.core.arguments import check_positive
from rlci.core.data import FlatValues
from rlci.core.protocol import Question, VarianceShare
from rlci.core.quantiles import normal_quantile
from rlci.core.results import OK, SPARSE, STATUS_LEVEL, UNVERIFIED, UNVISITED, Interval
from rlci.methods.tabular import influence
from rlci.methods.tabular.counts import StartCounts
from rlci.methods.tabular.influence import COLUMNS, ErrorComponents
from rlci.methods.tabular.intervals import ROUNDING, Confidence, PlugIn, one_row
from rlci.methods.tabular.mdp import MDP, Solution, optimal_solution
from rlci.methods.tabular.model import GREEDY, OPTIMAL, UNTRIED, learners_choice
from rlci.methods.tabular.solved_model import SolvedModel
from rlci.methods.tabular.unseen import MIN_VISITS, joint_margin, unseen_probability

_NO_ERROR = ErrorComponents(*np.zeros((COLUMNS, 1)))


class StartDistribution(NamedTuple):
    """The chance of each start state, and the `episodes` behind it: 0 if it is taken as exact."""

    states: np.ndarray
    chances: np.ndarray
    episodes: int
    description: str

    @classmethod
    def of(cls, question: Question, counted: StartCounts, steps: int) -> "StartDistribution":
        """The start that `question` gives, or else the one `counted` in a run of `steps`."""
        if question.start is not None:
            return cls(*_given_start(question), 0, "the given start")
        episodes = int(counted.counts.sum())
        if steps and not episodes:
            raise ValueError(
                "these data do not say where episodes began, as in a file of format version 1 or "
                "a log without episodes; pass start= with a state, or a dict of states to chances"
            )
        chances = counted.counts / max(episodes, 1)
        if len(counted.states) == 1 and episodes < MIN_VISITS:
            # A task that never ends shows one start, which says nothing about any other.
            state = question.run.layout.spaces()[0].labels(counted.states).tolist()[0]
            return cls(counted.states, chances, 0, f"state {state}, the only start seen")
        return cls(counted.states, chances, episodes, f"the starts of {episodes:,} episodes")

    def doubt(self, values: np.ndarray, others: np.ndarray, level: float) -> ErrorComponents:
        """What counting the starts adds to the mean of `values`; an unseen one is like `others`."""
        if not self.episodes:
            return _NO_ERROR
        mean = self.chances @ values
        deviations = values - mean
        room = np.array([mean - others.min(initial=mean), others.max(initial=mean) - mean])
        down, up = unseen_probability(np.array(self.episodes), level) * room
        return ErrorComponents(
            *np.array(
                [
                    self.chances @ deviations**2 / max(self.episodes - 3, 1),
                    self.chances @ deviations**3 / self.episodes**2,
                    0.0,
                    down,
                    up,
                    0.0,
                    0.0,
                    unseen_probability(np.array(self.episodes), STATUS_LEVEL) * room.max(),
                ]
            )[:, None]
        )


def policy_value(plug_in: PlugIn, start: StartDistribution, question: Question) -> Interval:
    """The value of the policy of `plug_in`."""
    doubt = _NO_ERROR
    if fit := plug_in.fit:
        known = fit.values[fit.model.state_visits > 0]
        doubt = start.doubt(_values(fit, start.states), known, question.level)
    return _mean_value(plug_in, start, question, doubt)


def learners_value(plug_in: PlugIn, start: StartDistribution, learner: FlatValues) -> float:
    """What the learner thinks that its best legal action is worth at the start."""
    if not len(start.states):
        return np.nan
    return float(start.chances @ learners_choice(plug_in.model, learner, start.states)[1])


def overestimate(plug_in: PlugIn, start: StartDistribution, question: Question) -> Interval:
    """The learner's value at the start, less that of its greedy policy, which `plug_in` has."""
    learner, doubt = question.learner, _NO_ERROR
    assert learner is not None
    if (fit := plug_in.fit) and start.episodes:
        states = fit.model.states[fit.model.state_visits > 0]
        at_start, elsewhere = (
            np.nan_to_num(_values(fit, each) - learners_choice(fit.model, learner, each)[1])
            for each in (start.states, states)
        )
        doubt = start.doubt(at_start, elsewhere, question.level)
    earned, claimed = (
        _mean_value(plug_in, start, question, doubt),
        learners_value(plug_in, start, learner),
    )
    if not np.isfinite(claimed):
        return dataclasses.replace(
            earned, estimate=np.nan, low=-np.inf, high=np.inf, half_width=None, status=UNVISITED
        )
    return dataclasses.replace(
        earned,
        estimate=claimed - earned.estimate,
        low=claimed - earned.high,
        high=claimed - earned.low,
    )


def _mean_value(
    plug_in: PlugIn, start: StartDistribution, question: Question, doubt: ErrorComponents
) -> Interval:
    weights = one_row(start.states, start.chances, question.run.layout.spaces()[0].size)
    result = plug_in.interval(
        weights, question.level, of_states=True, progress=question.progress, start=doubt
    )[0]
    if 0 < start.episodes < MIN_VISITS and result.status == OK:
        note = "Too few episodes began to tell where they do; start= gives the value from a state."
        result = dataclasses.replace(result, status=SPARSE, notes=(*result.notes, note))
    return dataclasses.replace(result, visits=None)


def _values(fit: SolvedModel, states: np.ndarray) -> np.ndarray:
    return np.append(fit.values, fit.floor)[fit.model.locate_states(states)]


def _given_start(question: Question) -> tuple[np.ndarray, np.ndarray]:
    space, start = question.run.layout.spaces()[0], question.start
    try:
        return np.array([space.index(start)]), np.ones(1)
    except ValueError as error:
        if not isinstance(start, Mapping) or not start:
            raise ValueError(
                f"start must be a state or a dict of states to chances: {error}"
            ) from None
    chances = np.array(
        [check_positive("a start's chance", p, or_zero=True) for p in start.values()]
    )
    if not np.isclose(chances.sum(), 1):
        raise ValueError(f"the chances in start must sum to 1, not {chances.sum():g}")
    try:
        states, place = np.unique(space.indices(list(start))[chances > 0], return_inverse=True)
    except ValueError as error:
        raise ValueError(f"the start {error}") from None
    return states, np.bincount(place, chances[chances > 0]) / chances.sum()


MAX_SHARES = 1_000


def shortfall(best: PlugIn, own: PlugIn, start: StartDistribution, question: Question) -> Interval:
    """The optimal value, which `best` has, less that of the policy of `own`."""
    optimum, earned = (policy_value(each, start, question) for each in (best, own))
    statuses = (optimum.status, earned.status)
    status = next((each for each in (UNVISITED, UNVERIFIED, SPARSE) if each in statuses), OK)
    estimate = np.maximum(optimum.estimate - earned.estimate, 0.0)
    low, high = max(optimum.low - earned.high, 0.0), optimum.high - earned.low
    if (fit := own.fit) and fit.policy_kind == OPTIMAL:
        high = 0.0
    elif (
        fit
        and fit.policy_kind == GREEDY
        and earned.status == OK
        and np.isfinite([high, estimate]).all()
    ):
        high = min(
            high, _gain_from_switching(fit, start, Confidence(question.level, question.progress))
        )
    high = np.nanmax([high, estimate, low, ROUNDING * abs(optimum.estimate)])
    return dataclasses.replace(
        optimum,
        estimate=estimate,
        low=low,
        high=high,
        half_width=None,
        status=status,
        notes=tuple(dict.fromkeys((*optimum.notes, *earned.notes))),
    )


def _gain_from_switching(
    fit: SolvedModel, start: StartDistribution, confidence: Confidence
) -> float:
    """An upper bound on what any policy gains over the deterministic one of `fit`.

    A policy's gain is the sum of its actions' advantages along its own path (Kakade and Langford),
    so the bound is the best sum of their upper bounds. Errors that two actions share cancel, and
    the bound falls to nothing once every rival is clearly worse.
    """
    model, solution = fit.model, fit.solution
    located = model.locate_states(start.states)
    if (located < 0).any() or solution.endless.any() or solution.unbounded.any():
        return np.inf
    switched = optimal_solution(solution.process, _upper_advantages(fit, confidence))
    if switched.unbounded_values[located].any():
        return np.inf

    # The path that leads to the gains is itself estimated.
    gains, visits = switched.values, np.maximum(model.visits, 1)
    use = _use(switched, located, start.chances)
    seen = model.outcomes
    onward = fit.problem.gamma * np.append(gains, 0.0)[seen.next_state]
    spread = (
        model.sum_by_pair(model.share * onward**2) - model.sum_by_pair(model.share * onward) ** 2
    )
    variance = use**2 @ (np.maximum(spread, 0) * fit.known / visits)
    chance = (use * fit.unseen_probability(confidence.level)).max()
    if start.episodes:
        variance += start.doubt(gains[located], gains, confidence.level).variance[0]
        chance = max(chance, unseen_probability(np.array(start.episodes), confidence.level))
    margin = joint_margin(confidence.z * np.sqrt(variance), chance * gains.max())
    untried = _use(solution, located, start.chances) @ np.where(fit.known, 0, fit.room.below)
    return float(start.chances @ gains[located] + margin + untried)


def _upper_advantages(fit: SolvedModel, confidence: Confidence) -> np.ndarray:
    """How much better than the policy's own action each pair may be."""
    model, solution, home = fit.model, fit.solution, fit.model.state_of
    chosen = np.flatnonzero(fit.policy)[home]
    errors = fit.selection.draws.q
    variance = np.maximum(((errors - errors[chosen]) ** 2).mean(axis=1), fit.variance)
    # The policy's action may be the luckiest of its state's, so they share the error rate.
    rivals = np.maximum(np.diff(model.offsets) - 1, 1)
    sizes, size_of = np.unique(rivals, return_inverse=True)
    z = np.array([confidence._replace(level=1 - (1 - confidence.level) / n).z for n in sizes])
    below, above = (fit.unseen_probability(confidence.level) * room for room in fit.room)
    unseen = np.maximum(solution.along_policy(above), solution.along_policy(below)[chosen])
    doubt = joint_margin(z[size_of][home] * np.sqrt(variance), unseen) * (1 - fit.policy)
    advantages = fit.q - fit.values[home] + doubt + np.where(fit.known, 0, fit.room.above)
    return np.where((fit.policy > 0) & fit.known, 0, advantages)


def variance_shares(plug_in: PlugIn, start: StartDistribution) -> list[VarianceShare]:
    """The pairs whose doubt weighs most on the value from `start`, the largest first.

    A pair's weight is its doubt times how often it is used. For the optimal value that is also
    how often a policy would use it that took every doubt for a gain.
    """
    if (fit := plug_in.fit) is None:
        return []
    model = fit.model
    table = (plug_in.behavior or fit).pair_errors(STATUS_LEVEL)
    sampling = normal_quantile(STATUS_LEVEL) * np.sqrt(table[:, influence.VARIANCE])
    doubt = (
        joint_margin(sampling, table[:, influence.REFERENCE_UNSEEN]) + table[:, influence.LOW_COUNT]
    )
    if fit.is_blind and not fit.problem.deterministic:
        doubt = unseen_probability(model.visits, STATUS_LEVEL)
    located = model.locate_states(start.states)
    places = located[located >= 0], start.chances[located >= 0]
    use = _use(fit.solution, *places)
    if fit.policy_kind == OPTIMAL:
        # At gamma 1 a hopeful policy would circle for ever, so it gets twice the usual time.
        gamma = fit.problem.gamma if fit.problem.gamma < 1 else 1 - 1 / max(2 * use.sum(), 2)
        process = MDP(fit.solution.process.transitions, model.offsets, gamma, 0.0)
        hopeful = optimal_solution(process, fit.q - fit.values[model.state_of] + doubt)
        use = np.maximum(use, _use(hopeful, *places))
    weights = use * doubt
    found: list[VarianceShare] = []
    for pair in np.argsort(-weights, kind="stable")[: min(MAX_SHARES, (weights > 0).sum())]:
        share = float(weights[pair] / weights.sum())
        if model.pairs[pair] != UNTRIED:
            found.append(VarianceShare(int(model.pairs[pair]), int(model.visits[pair]), share))
        elif len(found) < MAX_SHARES:
            untried = plug_in.untried_pairs(model.state_of[pair])
            found += [VarianceShare(int(each), 0, share / len(untried)) for each in untried]
    return sorted(found, key=lambda each: -each.share)[:MAX_SHARES]


def _use(solution: Solution, states: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The discounted number of times that a solution's policy takes each pair."""
    occupancy = solution.chain.occupancy(one_row(states, chances, len(solution.values)))[0]
    return np.where(occupancy > 1e-14, occupancy, 0)[solution.process.state_of] * solution.policy
