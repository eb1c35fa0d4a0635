"""A policy's value from the start of an episode, and its differences from other values.

The differences are from the learner's own prediction (`overestimate`), from the behavior's value
(`improvement`) and from the optimal value (`shortfall`).
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.arguments import check_positive
from rlci.core.data import TERMINAL, FlatValues
from rlci.core.notes import SELECTION, Note
from rlci.core.protocol import Question
from rlci.core.quantiles import normal_quantile
from rlci.core.results import OK, SPARSE, STATUS_LEVEL, UNVERIFIED, UNVISITED, Interval
from rlci.methods.tabular.bounds import ROUNDING, Confidence, LinearTargets
from rlci.methods.tabular.counts import COUNT, StartCounts, TransitionCounts
from rlci.methods.tabular.influence import ErrorComponents
from rlci.methods.tabular.intervals import PlugIn, clipped
from rlci.methods.tabular.mdp import MDP, Solution, optimal_solution
from rlci.methods.tabular.model import GREEDY, OPTIMAL, UNTRIED, EmpiricalModel, learners_choice
from rlci.methods.tabular.solved_model import BehaviorModel, SolvedModel
from rlci.methods.tabular.unseen import MIN_VISITS, joint_margin, unseen_probability

#: The most pairs that `variance_shares` lists.
MAX_SHARES = 1_000

_NO_ERROR = ErrorComponents.zeros(1)
_FEW_EPISODES = Note(
    "There are too few episodes to estimate the distribution of start states.",
    SPARSE,
    "Collect more episodes, or pass start= for the value from a given state.",
)


class StartDistribution(NamedTuple):
    """Where episodes start.

    Attributes:
        states, probabilities: The task's indices of the start states, and how likely each is.
        episodes: The number of starts from which that was estimated; 0 if it is taken as exact.
        description: Its name in a note.
    """

    states: np.ndarray
    probabilities: np.ndarray
    episodes: int
    description: str

    @classmethod
    def of(
        cls, question: Question, starts: StartCounts, counts: TransitionCounts
    ) -> "StartDistribution":
        """The start that `question` gives, or else that of the run with these counts."""
        space = question.run.layout.spaces()[0]
        if question.start is not None:
            return cls(*_given_start(question), 0, "the given start")
        if space.size == 1:
            return cls(np.zeros(1, np.int64), np.ones(1), 0, "the only state")
        if not len(starts.states):
            keys, rows = counts.seen()
            if len(keys) and question.run.gamma != 0:
                raise ValueError(
                    "these data do not say where episodes began, as in a file of format version 1 "
                    "or a log without episodes; pass start= with a state, or with a dict of states "
                    "to probabilities"
                )
            # At gamma 0 the task is a contextual bandit, in which every step is an episode.
            starts = StartCounts.joined([StartCounts(keys[:, 0] // counts.actions, rows[:, COUNT])])
        episodes = int(starts.counts.sum())
        probabilities = starts.counts / max(episodes, 1)
        if len(starts.states) == 1 and episodes < MIN_VISITS:
            # A task that never ends shows a single start, which says nothing about any other.
            state = space.labels(starts.states).tolist()[0]
            return cls(starts.states, probabilities, 0, f"state {state}, the only start seen")
        return cls(starts.states, probabilities, episodes, f"the starts of {episodes:,} episodes")

    @property
    def weights(self) -> sparse.csr_array:
        """The mean of V over these starts, as the weights of a single target."""
        shape = (1, self.states.max(initial=0) + 1)
        return sparse.csr_array((self.probabilities, self.states, [0, len(self.states)]), shape)

    def errors(self, values: np.ndarray, others: np.ndarray, level: float) -> ErrorComponents:
        """The errors of the mean of `values` that come from estimating the start distribution.

        `values` has a number for each start state. An unseen start may have any of `others`.
        """
        if not self.episodes:
            return _NO_ERROR
        mean, episodes = self.probabilities @ values, np.array([self.episodes])
        below, above = mean - others.min(initial=mean), others.max(initial=mean) - mean
        return _NO_ERROR._replace(
            variance=self.probabilities @ (values - mean) ** 2 / np.maximum(episodes - 3, 1),
            third_cumulant=self.probabilities @ (values - mean) ** 3 / episodes**2.0,
            unseen_down=unseen_probability(episodes, level) * below,
            unseen_up=unseen_probability(episodes, level) * above,
            status_unseen=unseen_probability(episodes, STATUS_LEVEL) * max(below, above),
        )


def _given_start(question: Question) -> tuple[np.ndarray, np.ndarray]:
    """The states and probabilities of `question.start`, after checking it."""
    space, start = question.run.layout.spaces()[0], question.start
    try:
        return np.array([space.index(start)]), np.ones(1)
    except ValueError as error:
        if not isinstance(start, Mapping) or not start:
            raise ValueError(
                f"start must be a state or a dict of states to probabilities: {error}"
            ) from None
    given = np.array(
        [check_positive("a start's probability", p, or_zero=True) for p in start.values()]
    )
    if not np.isclose(given.sum(), 1):
        raise ValueError(f"the probabilities in start must sum to 1, not {given.sum():g}")
    try:
        states, position = np.unique(space.indices(list(start))[given > 0], return_inverse=True)
    except ValueError as error:
        raise ValueError(f"the start {error}") from None
    return states, np.bincount(position, given[given > 0]) / given.sum()


def policy_value(plug_in: PlugIn, start: StartDistribution, confidence: Confidence) -> Interval:
    """The value of the policy of `plug_in`."""
    errors = _NO_ERROR
    if fit := plug_in.fit:
        at_starts, elsewhere = (_values(fit, each) for each in _states(fit, start))
        errors = start.errors(at_starts, elsewhere, confidence.level)
    return clipped(_start_value(plug_in, start, confidence, errors), *plug_in.value_limits())


def learners_value(plug_in: PlugIn, start: StartDistribution, learner: FlatValues) -> float:
    """The learner's own prediction at the start: the mean of its highest legal Q."""
    if not len(start.states):
        return np.nan
    return float(start.probabilities @ learners_choice(plug_in.model, learner, start.states)[1])


def overestimate(
    plug_in: PlugIn, learner: FlatValues, start: StartDistribution, confidence: Confidence
) -> Interval:
    """The learner's prediction at the start minus the value of its greedy policy in `plug_in`."""
    errors = _NO_ERROR
    if (fit := plug_in.fit) and start.episodes:
        at_starts, elsewhere = (
            np.nan_to_num(_values(fit, each) - learners_choice(fit.model, learner, each)[1])
            for each in _states(fit, start)
        )
        errors = start.errors(at_starts, elsewhere, confidence.level)
    value = clipped(_start_value(plug_in, start, confidence, errors), *plug_in.value_limits())
    predicted = learners_value(plug_in, start, learner)
    if not np.isfinite(predicted):
        return _without_estimate(value, UNVISITED)
    estimate, low, high = (predicted - each for each in (value.estimate, value.high, value.low))
    return dataclasses.replace(value, estimate=estimate, low=low, high=high, notes=_notes_of(value))


def improvement(
    plug_in: PlugIn, behavior: PlugIn, start: StartDistribution, confidence: Confidence
) -> Interval:
    """The value of the policy of `plug_in` minus that of `behavior`, the policy in the data.

    The interval is the policy's own, with its allowance for selection, shifted by the behavior's
    estimate and widened by its errors. Both values are estimated from the same steps and the same
    starts, so the errors that they share cancel.
    """
    baseline = policy_value(behavior, start, confidence)
    if np.isnan(baseline.estimate):
        return _without_estimate(baseline, baseline.status)
    if isinstance(plug_in.fit, BehaviorModel):
        return dataclasses.replace(baseline, estimate=0.0, low=0.0, high=0.0, half_width=None)
    if (fit := plug_in.fit) is None:
        return _without_estimate(baseline, UNVISITED)
    assert isinstance(behavior.fit, BehaviorModel)
    pooled = behavior.fit.pooled
    subtracted = LinearTargets(pooled, start.weights, of_states=True)
    at_starts, elsewhere = (
        _values(fit, each) - _values(pooled, each) for each in _states(pooled, start)
    )
    errors = start.errors(at_starts, elsewhere, confidence.level)
    errors = errors.plus(subtracted.errors(confidence)[0].negated())
    variance, third_cumulant = _cross_cumulants(fit, pooled, behavior.fit.model, start)
    errors = errors._replace(
        variance=errors.variance + variance, third_cumulant=errors.third_cumulant + third_cumulant
    )
    value, shift = _start_value(plug_in, start, confidence, errors), subtracted.estimate()[0]
    result = dataclasses.replace(
        value, estimate=value.estimate - shift, low=value.low - shift, high=value.high - shift
    )
    own, other = plug_in.value_limits(), behavior.value_limits()
    return clipped(result, own[0] - other[1], own[1] - other[0])


def _cross_cumulants(
    fit: SolvedModel, pooled: SolvedModel, model: EmpiricalModel, start: StartDistribution
) -> np.ndarray:
    """What sharing their data adds to the variance and third cumulant of a difference of values.

    To first order, the error of the policy's value in `fit` is a sum over all steps in `model` of
    `X = d(s, a) / N(s, a) * (r + gamma V(s') - Q(s, a))`, where d is the policy's discounted
    occupancy and N the visits. The behavior's value in `pooled` has a like term Y, with states in
    place of pairs. The result is the cumulants of the sum of X - Y, minus those of X and of -Y.
    """
    seen = model.outcomes
    next_states = np.append(model.states, TERMINAL)[seen.next_state]

    def error_terms(solved: SolvedModel, pairs: np.ndarray) -> np.ndarray:
        """For each outcome, the weight of its reward, and its term at its mean reward."""
        weight = _occupancy(solved, solved.solution, start) * solved.known
        weight = np.append(weight / np.maximum(solved.model.visits, 1), 0.0)[pairs]
        next_values = np.where(next_states == TERMINAL, 0.0, _values(solved, next_states))
        residual = seen.mean + solved.problem.gamma * next_values - solved.q[pairs]
        return np.array([weight, weight * residual])

    def cumulants(weight: np.ndarray, mean: np.ndarray) -> np.ndarray:
        scatter = weight**2 * seen.squares
        second = scatter + seen.times * mean**2
        third = weight**3 * seen.cubes + 3 * mean * scatter + seen.times * mean**3
        return np.array([second.sum(), third.sum()])

    x = error_terms(fit, fit.model.locate_pairs(model.pairs)[seen.pair])
    y = error_terms(pooled, model.state_of[seen.pair])
    return cumulants(*(x - y)) - cumulants(*x) - cumulants(*-y)


def shortfall(
    best: PlugIn, own: PlugIn, start: StartDistribution, confidence: Confidence
) -> Interval:
    """The optimal value, which `best` estimates, minus the value of the policy of `own`."""
    optimum, value = (policy_value(each, start, confidence) for each in (best, own))
    statuses = (optimum.status, value.status)
    status = next((each for each in (UNVISITED, UNVERIFIED, SPARSE) if each in statuses), OK)
    estimate = np.maximum(optimum.estimate - value.estimate, 0.0)
    low, high = max(optimum.low - value.high, 0.0), optimum.high - value.low
    if (fit := own.fit) and fit.policy_kind == OPTIMAL:
        high = 0.0
    elif fit and fit.policy_kind == GREEDY and value.status == OK and np.isfinite(high + estimate):
        high = min(high, _gain_from_switching(fit, start, confidence))
    high = np.nanmax([high, estimate, low, ROUNDING * abs(optimum.estimate)])
    return dataclasses.replace(
        optimum,
        estimate=estimate,
        low=low,
        high=high,
        half_width=None,
        status=status,
        notes=_notes_of(optimum, value),
    )


def _gain_from_switching(
    fit: SolvedModel, start: StartDistribution, confidence: Confidence
) -> float:
    """An upper bound on what any policy gains over the deterministic policy of `fit`.

    By the performance difference lemma (Kakade and Langford), another policy's gain is the
    discounted sum of its actions' advantages along its own trajectories. So the bound is the
    optimal value of the model whose rewards are upper bounds on the advantages. Errors that two
    actions share cancel, and the bound falls to zero once every other action is clearly worse.
    """
    model, solution = fit.model, fit.solution
    located = model.locate_states(start.states)
    if (located < 0).any() or solution.chain.endless.any() or solution.unbounded_q.any():
        return np.inf
    switched = optimal_solution(solution.mdp, _upper_advantages(fit, confidence))
    if switched.unbounded_values[located].any():
        return np.inf

    # The transitions that lead to those gains are estimated too, and so are the starts.
    gains, occupancy = switched.values, _occupancy(fit, switched, start)
    later = fit.problem.gamma * np.append(gains, 0.0)[model.outcomes.next_state]
    spread = model.sum_by_pair(model.share * later**2) - model.sum_by_pair(model.share * later) ** 2
    variance = occupancy**2 @ (np.maximum(spread, 0) * fit.known / np.maximum(model.visits, 1))
    unseen = (occupancy * fit.unseen_probability(confidence.level)).max()
    if start.episodes:
        variance += start.errors(gains[located], gains, confidence.level).variance[0]
        unseen = max(unseen, unseen_probability(np.array(start.episodes), confidence.level))
    margin = joint_margin(confidence.z * np.sqrt(variance), unseen * gains.max())
    untried = _occupancy(fit, solution, start) @ np.where(fit.known, 0, fit.below)
    return float(start.probabilities @ gains[located] + margin + untried)


def _upper_advantages(fit: SolvedModel, confidence: Confidence) -> np.ndarray:
    """For each pair, an upper bound on its Q minus the Q of the policy's action in its state."""
    model, solution, state = fit.model, fit.solution, fit.model.state_of
    chosen = np.flatnonzero(fit.policy)[state]
    draws = fit.selection.half_draws.q
    variance = np.maximum(((draws - draws[chosen]) ** 2).mean(axis=1), fit.variance)
    # The policy's action may be the luckiest in its state, so Bonferroni's correction applies.
    rivals = np.maximum(np.diff(model.offsets) - 1, 1)
    sizes, size_of = np.unique(rivals, return_inverse=True)
    z = np.array([confidence.shared_by(size).z for size in sizes])
    below, above = (
        fit.unseen_probability(confidence.level) * each for each in (fit.below, fit.above)
    )
    unseen = np.maximum(solution.effect_on_q(above), solution.effect_on_q(below)[chosen])
    margin = joint_margin(z[size_of][state] * np.sqrt(variance), unseen) * (1 - fit.policy)
    advantages = fit.q - fit.values[state] + margin + np.where(fit.known, 0, fit.above)
    return np.where((fit.policy > 0) & fit.known, 0, advantages)


class VarianceShare(NamedTuple):
    """How much one state-action pair contributes to the uncertainty about a value.

    Attributes:
        pair: The pair's flat index, `state * actions + action`.
        visits: How often the pair was tried.
        share: Its fraction of the uncertainty, from 0 to 1.
    """

    pair: int
    visits: int
    share: float


def variance_shares(plug_in: PlugIn, start: StartDistribution) -> list[VarianceShare]:
    """The pairs that add most to the uncertainty of the value from `start`, the largest first.

    A pair's share is proportional to its own margin of error times how often the policy takes it.
    For the optimal value, it is enough that an optimistic policy would take it: one that expects
    every pair to be at its upper bound.
    """
    if (fit := plug_in.fit) is None:
        return []
    model, errors = fit.model, fit.pair_errors(STATUS_LEVEL)
    sampling = normal_quantile(STATUS_LEVEL) * np.sqrt(errors.variance)
    margin = joint_margin(sampling, errors.status_unseen) + errors.low_count
    if fit.all_outcomes_equal and not fit.problem.deterministic:
        margin = unseen_probability(model.visits, STATUS_LEVEL)
    occupancy = _occupancy(fit, fit.solution, start)
    if fit.policy_kind == OPTIMAL:
        # At gamma 1 an optimist would loop for ever, so its horizon is twice the policy's.
        gamma = fit.problem.gamma if fit.problem.gamma < 1 else 1 - 1 / max(2 * occupancy.sum(), 2)
        mdp = MDP(fit.solution.mdp.transitions, model.offsets, gamma, 0.0)
        optimist = optimal_solution(mdp, fit.q - fit.values[model.state_of] + margin)
        occupancy = np.maximum(occupancy, _occupancy(fit, optimist, start))
    weights = occupancy * margin
    found: list[VarianceShare] = []
    for pair in np.argsort(-weights, kind="stable")[: min(MAX_SHARES, (weights > 0).sum())]:
        share = float(weights[pair] / weights.sum())
        if model.pairs[pair] != UNTRIED:
            found.append(VarianceShare(int(model.pairs[pair]), int(model.visits[pair]), share))
        elif len(found) < MAX_SHARES:
            untried = plug_in.untried_pairs(model.state_of[pair])
            found += [VarianceShare(int(each), 0, share / len(untried)) for each in untried]
    return sorted(found, key=lambda each: -each.share)[:MAX_SHARES]


def _start_value(
    plug_in: PlugIn, start: StartDistribution, confidence: Confidence, errors: ErrorComponents
) -> Interval:
    """The value from `start`, with further `errors`. Callers may shift it, so it is not clipped."""
    results = plug_in.interval(start.weights, confidence, of_states=True, start_errors=errors)
    result = dataclasses.replace(results[0], visits=None)
    if 0 < start.episodes < MIN_VISITS and result.status == OK:
        return dataclasses.replace(result, status=SPARSE, notes=(*result.notes, _FEW_EPISODES))
    return result


def _states(fit: SolvedModel, start: StartDistribution) -> tuple[np.ndarray, np.ndarray]:
    """The start states, and all states with data, any of which could be an unseen start."""
    return start.states, fit.model.states[fit.model.state_visits > 0]


def _values(fit: SolvedModel, states: np.ndarray) -> np.ndarray:
    """V at the task's `states`, with the pessimistic value where there are no data."""
    return np.append(fit.values, fit.pessimistic_q)[fit.model.locate_states(states)]


def _occupancy(fit: SolvedModel, solution: Solution, start: StartDistribution) -> np.ndarray:
    """The discounted number of times that the policy of `solution` takes each pair of `fit`."""
    located = fit.model.locate_states(start.states)
    weights = np.zeros((1, len(fit.values)))
    weights[0, located[located >= 0]] = start.probabilities[located >= 0]
    by_state = solution.chain.occupancy(weights)[0]
    return np.where(by_state > 1e-14, by_state, 0)[fit.model.state_of] * solution.policy


def _without_estimate(result: Interval, status: str) -> Interval:
    return dataclasses.replace(
        result, estimate=np.nan, low=-np.inf, high=np.inf, half_width=None, status=status
    )


def _notes_of(*values: Interval) -> tuple[str, ...]:
    """The notes that still hold when `values` are subtracted: all but that one is too high."""
    notes = (note for value in values for note in value.notes if Note.of(note).kind != SELECTION)
    return tuple(dict.fromkeys(notes))
