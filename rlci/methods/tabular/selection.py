"""What choosing the best-looking action on the same data does to an estimate.

The delta method holds the estimated policy fixed. Near a tie that fails in two ways. The action
that looks best was partly lucky, so the estimate is too high (maximization bias, or the winner's
curse). And an action with little data that looks worse may really be the best.

Both effects are found by perturbing the Q values and choosing actions again. Let `advantage(s, a)`
be a pair's perturbed Q minus the perturbed value of the policy in its state. The *gain* from
choosing again then solves `G(s) = max_a [advantage(s, a) + gamma E G(s')]`, with the soft maximum
at a positive temperature. An advantage of -inf leaves a pair out.
"""

import dataclasses
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import entr

from rlci.methods.tabular.graphs import scale_rows
from rlci.methods.tabular.mdp import MDP, Solution, optimal_solution
from rlci.methods.tabular.unseen import joint_margin

#: The number of simulated errors, which falls in a large model to keep within the budget.
_MAX_DRAWS, _MIN_DRAWS, _DRAW_BUDGET = 128, 16, 2_000_000
#: The bias is at most `_BIAS_CAP + _BIAS_CAP_PER_SKEW * skew` times the normal bootstrap's. That
#: bootstrap falls shortest at a tie where one rare outcome makes all the noise. A gap d then has
#: the standard error d, for which it gives 0.4 d. If the outcome is a loss, the true bias is up to
#: d / 2, or 1.25 times as much. If it is a gain, the winner's skew is 1 and the factor is 2.5.
_BIAS_CAP, _BIAS_CAP_PER_SKEW = 1.3, 1.5


class ErrorDraws(NamedTuple):
    """Simulated errors of the Q values (pairs, draws) and of the state values (states, draws)."""

    q: np.ndarray
    values: np.ndarray


def tie_threshold(steps: float) -> float:
    """The standard errors within which a gap may be a tie: `sqrt(2 log log n)`, and at least 2.

    It grows without bound but slowly, as moment selection requires (Andrews and Soares).
    """
    return max(2.0, math.sqrt(2 * math.log(math.log(max(steps, 3.0)))))


class SelectionEffect:
    """The sampling error of a solution, and what choosing its actions adds to that.

    Effects on values are given *as rewards*: one number for each state, whose discounted sum along
    the policy's trajectories is the effect. `influence` can then carry them to any target.

    Args:
        solution: The values of a policy in the empirical model.
        variance, third_cumulant: Those of each pair's sample mean of `r + gamma V(s')`.
        visits: The tries of each pair.
        span: How far apart the values of outcomes can lie, which sets the size of rounding errors.
        chosen: Whether the policy was picked on these data. It need not be their best one.
    """

    def __init__(
        self,
        solution: Solution,
        variance: np.ndarray,
        visits: np.ndarray,
        span: float,
        *,
        third_cumulant: np.ndarray,
        chosen: bool = True,
    ) -> None:
        self._solution, self._mdp = solution, solution.mdp
        self._variance, self._visits, self._span = variance, visits, span
        self._third_cumulant = third_cumulant
        # An action can only have been picked for its luck if another was tried in its state too.
        self._has_bias = chosen and self._mdp.sum_by_state(1 * (visits > 0)).max() > 1

    @cached_property
    def half_draws(self) -> ErrorDraws:
        """Draws of the delta method's errors: normal noise on each pair, with the policy fixed.

        They are half of an antithetic sample, whose other half is their negatives.
        """
        return self._propagate(self._noise() * np.sqrt(self._variance)[:, None])

    @cached_property
    def bias(self) -> np.ndarray:
        """The upward bias of the values, as rewards. It is the larger of two estimates, with a cap.

        The bootstrap's estimate falls a little short at ties, and far short if outcomes are skewed.
        That matters in a large model, where a shortfall adds up along a trajectory while noise
        averages out. `_lead_over_tied` is right at a tie but too large near one, and so it is
        capped.
        """
        if not self._has_bias:
            return np.zeros(self._mdp.states)
        estimates = np.column_stack([self._bootstrap_gains.mean(axis=1), self._lead_over_tied])
        bootstrap, lead = self._as_rewards(estimates).T
        cubed_error = np.maximum(self._variance**1.5, np.finfo(float).tiny)
        skew = self._solution.policy_mean(self._third_cumulant.clip(0, cubed_error) / cubed_error)
        return np.clip(lead, bootstrap, (_BIAS_CAP + _BIAS_CAP_PER_SKEW * skew) * bootstrap)

    def upsides(
        self,
        z: float,
        unseen: np.ndarray,
        untried: np.ndarray,
        low_count: np.ndarray,
        max_gain: np.ndarray,
    ) -> np.ndarray:
        """What other actions than the policy's could gain, as rewards in two columns.

        In the first column every pair is at its upper bound: `z` standard errors, widened for an
        `unseen` outcome, plus `untried`. In the second, each pair is raised by `low_count` alone.
        At gamma 1, repeating a pair gains no more than its `max_gain` in all.
        """
        if len(self._visits) == self._mdp.states:  # No state has a second action.
            return np.zeros((self._mdp.states, 2))
        solution = self._solution
        # With random signs as noise, a pair's own part of its error is exact for any draws.
        own = joint_margin(z * np.sqrt(self._variance), unseen)
        noise = self._noise()
        margin = _root_mean_square(self._propagate(np.copysign(own[:, None], noise, out=noise)).q)
        del noise
        raised = solution.effect_on_q(np.column_stack([untried, low_count]))
        raised[:, 0] += margin
        advantages = self._centered(raised) - self._to_soft_maximum(self._gaps)[:, None]
        scale = solution.policy_mean(margin) / z + 1e-12 * self._span
        return self._as_rewards(_optimistic_gains(solution, advantages, scale, max_gain))

    def standard_error(
        self,
        weights: sparse.csr_array,
        state_weights: sparse.csr_array,
        of_states: bool,
        error: np.ndarray,
    ) -> np.ndarray:
        """The standard error of some targets once the maximum picks among tied actions.

        `weights` are on pairs or, if `of_states`, on states; `state_weights` are on the states
        that follow. `error` is the delta method's standard error. The draws measure only the change
        from that, which cancels most of their own noise.
        """
        if not self._has_bias:
            return error
        half = weights @ (self.half_draws.values if of_states else self.half_draws.q)
        draws, count = state_weights @ self._bootstrap_gains, half.shape[1]
        draws[:, :count] += half
        draws[:, count:] -= half
        fixed, selected = _root_mean_square(half) ** 2, draws.var(axis=1)
        shrinks = selected < fixed
        shrunk = error**2 * selected / np.where(shrinks, fixed, 1)
        return np.sqrt(np.where(shrinks, shrunk, error**2 + selected - fixed))

    @cached_property
    def _bootstrap_gains(self) -> np.ndarray:
        """What the maximum adds to each state's error in each draw, as (states, draws).

        This is the bootstrap for directionally differentiable functions (Fang and Santos): the
        errors are pushed through the maximum, with no gap between the actions that may be tied.
        """
        errors = self._centered(self.half_draws.q)
        advantages = np.hstack([errors, -errors])
        advantages -= self._to_soft_maximum(self._tied_gaps)[:, None]
        del errors
        scale = _root_mean_square(self.half_draws.values) + 1e-12 * self._span
        return _random_gains(self._solution, advantages, scale)

    @cached_property
    def _lead_over_tied(self) -> np.ndarray:
        """The policy's values minus those of one that mixes all the actions that may be tied.

        The mixture picks no winner, so at a tie this is the bias, however outcomes are distributed.
        """
        mdp, solution = self._mdp, self._solution
        if not (self._tied & (self._gaps != 0)).any():
            return np.zeros(mdp.states)
        if mdp.temperature:
            mixture = mdp.improve(-self._tied_gaps)[0]
        else:
            mixture = self._by_visits(self._tied)
        losses = mdp.sum_by_state(mixture * (solution.values[mdp.state_of] - solution.q))
        losses -= mdp.temperature * mdp.sum_by_state(entr(mixture))
        return mdp.chain(mixture).values(losses)

    @cached_property
    def _tied(self) -> np.ndarray:
        """The policy's pairs, and the tried pairs whose gap to them may be only noise.

        The more actions are tied, the luckier the winner is, and the further behind it the rest
        lie. So a second pass measures each gap from the mean of those found tied in the first.
        """
        mdp, gaps, tried = self._mdp, self._gaps, self._visits > 0
        gap_error = _root_mean_square(self._centered(self.half_draws.q))
        limit = tie_threshold(self._visits.sum()) * gap_error
        taken = gaps == 0 if mdp.temperature else self._solution.policy > 0
        tied = taken | (np.abs(gaps) <= limit) & tried
        mean_gap = mdp.sum_by_state(self._by_visits(tied) * np.where(tied, gaps, 0))[mdp.state_of]
        return tied | (np.abs(gaps - mean_gap) <= limit) & tried

    @cached_property
    def _tied_gaps(self) -> np.ndarray:
        """The gaps, set to 0 for the actions that may be tied."""
        # A learner can pass over a clearly better action. That was no matter of luck, so it is out.
        return np.where(self._tied, 0, np.where(self._gaps < 0, np.inf, self._gaps))

    @cached_property
    def _gaps(self) -> np.ndarray:
        """How far each pair's Q lies below the policy's; infinite where it has no finite value."""
        mdp, solution = self._mdp, self._solution
        q = solution.q
        if solution.unbounded_values.any():
            unbounded = (solution.unbounded_q != 0) | (solution.unbounded_values != 0)[mdp.state_of]
            q = np.where(unbounded & (solution.policy == 0), -np.inf, q)
        top = mdp.max_by_state(q) if mdp.temperature else solution.policy_mean(solution.q)
        return top[mdp.state_of] - q

    def _noise(self) -> np.ndarray:
        """Standard normal numbers for `half_draws`. The fixed seed makes every read the same."""
        pairs = len(self._visits)
        draws = min(max(_DRAW_BUDGET // pairs, _MIN_DRAWS), _MAX_DRAWS)
        return np.random.default_rng(0).standard_normal((pairs, draws // 2))

    def _propagate(self, noise: np.ndarray) -> ErrorDraws:
        """The errors that `noise` on the pairs' rewards causes. It overwrites `noise`."""
        values = self._solution.chain.rough_values(self._solution.policy_mean(noise))
        noise += self._mdp.expected_next(values)
        return ErrorDraws(noise, values)

    def _centered(self, by_pair: np.ndarray) -> np.ndarray:
        """`by_pair` minus the policy's mean of it in each state."""
        return by_pair - self._solution.policy_mean(by_pair)[self._mdp.state_of]

    def _to_soft_maximum(self, gaps: np.ndarray) -> np.ndarray:
        """`gaps` measured from their soft maximum, so that without errors the gain is 0."""
        mdp = self._mdp
        return gaps + mdp.improve(-gaps)[1][mdp.state_of] if mdp.temperature else gaps

    def _by_visits(self, pairs: np.ndarray) -> np.ndarray:
        """The policy that mixes the marked `pairs` in proportion to their visits."""
        weights = pairs * np.maximum(self._visits, 1.0)
        return weights / np.maximum(self._mdp.sum_by_state(weights)[self._mdp.state_of], 1.0)

    def _as_rewards(self, gains: np.ndarray) -> np.ndarray:
        """The rewards, cut off at 0, under which the policy's values are the columns of `gains`."""
        later = self._solution.policy_mean(self._mdp.expected_next(gains))
        return np.maximum(gains - later * ~self._solution.chain.closed[:, None], 0)


def _root_mean_square(draws: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", draws, draws) / draws.shape[1])


#: Gains are solved to this share of their own size plus the value's standard error.
_TOLERANCE = 0.03
#: The sweeps between two tests of convergence.
_SWEEPS_PER_ROUND = 4
#: Random gains get at most the first number of sweeps plus the horizon, and never over the second.
_MIN_SWEEPS, _MAX_SWEEPS = 100, 1_000
#: A policy chosen in a draw may last this many times as long as the real one does at most.
_HORIZON_FACTOR = 4
#: Sweeps find small gains at once. If these rounds are not enough, policy iteration is quicker.
_QUICK_ROUNDS = 2
#: Used for gamma 1 once no loop has a positive reward, so that loops without reward need no care.
_ALMOST_ONE = 1 - 1e-8


def _random_gains(solution: Solution, advantages: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The gains (states, columns) for random `advantages` (pairs, columns), to 3% of `scale`.

    The policies chosen here stand for the one that the data chose, so they may not last much longer
    than it does. Otherwise the noise on a loop that only looks tied would be collected for ever.
    """
    mdp = solution.mdp
    if not mdp.temperature and advantages.max() <= 0:
        return np.zeros((mdp.states, advantages.shape[1]))
    horizon = max(float(solution.chain.durations.max()), 1.0)
    gamma = min(mdp.gamma, 1 - 1 / (_HORIZON_FACTOR * horizon))
    rounds = math.ceil(min(_MIN_SWEEPS + horizon, _MAX_SWEEPS) / _SWEEPS_PER_ROUND)
    shortened = mdp if gamma == mdp.gamma else dataclasses.replace(mdp, gamma=gamma)
    gains = _iterate(shortened, advantages, scale, rounds)[0]
    # One step along the policy's own chain makes up for the shorter horizon and the tolerance.
    q = mdp.expected_next(gains)
    followed = solution.policy_mean(q)
    q += advantages
    best = mdp.improve(q)[1] if mdp.temperature else mdp.max_by_state(q)
    return solution.chain.rough_values(best - followed)


def _optimistic_gains(
    solution: Solution, advantages: np.ndarray, scale: np.ndarray, max_gain: np.ndarray
) -> np.ndarray:
    """The gains (states, columns) for upper bounds on the advantages, under any policy at all."""
    mdp = solution.mdp
    if not mdp.temperature and advantages.max() <= 0:
        return np.zeros((mdp.states, advantages.shape[1]))
    gains, unconverged = _iterate(mdp, advantages, scale, _QUICK_ROUNDS)
    for column in unconverged:
        rewards = advantages[:, column]
        bounded = _with_bounded_loops(mdp, rewards, max_gain) if mdp.gamma == 1 else mdp
        gains[:, column] = optimal_solution(bounded, rewards, gains[:, column]).values
    return gains


def _with_bounded_loops(mdp: MDP, advantages: np.ndarray, max_gain: np.ndarray) -> MDP:
    """`mdp` at gamma 1, changed so that no loop collects a positive advantage for ever.

    An advantage is read as a small probability of gaining `max_gain` once, which ends the episode.
    """
    bonus = np.maximum(advantages + mdp.temperature * np.log(np.diff(mdp.offsets).max()), 0)
    ending = bonus / np.maximum(max_gain, bonus.max() + np.finfo(float).tiny)
    transitions = scale_rows(mdp.transitions, 1 - ending)
    return dataclasses.replace(mdp, transitions=transitions, gamma=_ALMOST_ONE)


def _iterate(
    mdp: MDP, advantages: np.ndarray, scale: np.ndarray, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """The gains after at most `rounds` of value iteration, and the columns not yet converged."""
    # The hard maximum's gains are never negative, and the soft one's only by a few temperatures.
    # So a pair whose Q stays well below zero never matters.
    least_gain = -np.inf if mdp.temperature else 0.0
    lowest_q = -20 * mdp.temperature - 1e-9 * scale.max() - np.finfo(float).tiny
    result, columns = np.zeros((mdp.states, advantages.shape[1])), np.arange(advantages.shape[1])
    gains, last_rise, best = result.copy(), None, advantages.max(axis=1)
    # By contraction, what is left to gain is at most this many times the last round's rise.
    contraction = mdp.gamma**_SWEEPS_PER_ROUND if mdp.gamma < 1 else _ALMOST_ONE
    remainder = contraction / (1 - contraction)
    for number in range(rounds):
        before = gains.copy()
        mdp.sweep(advantages, gains, _SWEEPS_PER_ROUND, lowest_q, best)
        rise = gains - before
        allowed = (scale[:, None] + np.abs(gains)) * _TOLERANCE
        moving = (np.abs(rise) * remainder > allowed).any(axis=0)
        if last_rise is not None:
            # Anderson acceleration. A poor jump does no harm, as sweeps converge from any start.
            slowing = last_rise - rise
            jump = _dots(rise, slowing) / np.maximum(_dots(slowing, slowing), np.finfo(float).tiny)
            gains = np.maximum(gains + rise * jump.clip(0, remainder), least_gain)
        # A jump needs two plain rounds in a row, and the first round starts too far off to count.
        last_rise = rise if number and last_rise is None else None
        if 2 * moving.sum() <= len(columns):
            # Half of the columns have converged, so it pays to go on without them.
            result[:, columns] = gains
            if not len(columns := columns[moving]):
                return result, columns
            gains, advantages = (np.ascontiguousarray(x[:, moving]) for x in (gains, advantages))
            last_rise, moving, best = None, moving[moving], advantages.max(axis=1)
    result[:, columns] = gains
    return result, columns[moving]


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The dot product of each column of `first` with that of `second`."""
    return np.einsum("ij,ij->j", first, second)
