"""What the choice of the best-looking action does to an estimate.

For each column of `leads` (pairs, columns), which is a pair's shock less its gap to the policy, the
gains solve `G(s) = max_a [lead(s, a) + gamma E G(s')]`, with the soft maximum at a positive
temperature. A lead of -inf leaves a pair out.

The delta method holds the estimated policy fixed. Near a tie that fails twice: the winner was
chosen for its luck, so the estimate is too high, and a loser with little data may be the best
action after all.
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
from rlci.methods.tabular.sweeps import SparseRows, sweep
from rlci.methods.tabular.unseen import joint_margin

_TOLERANCE = 0.03
_SWEEPS = 4
#: ErrorDraws are swept until they settle, or once for each step of the horizon, within these limits.
_MIN_SWEEPS, _MAX_SWEEPS = 100, 1_000
#: A policy chosen in a draw may last this many times the longest mean duration of the real one.
_LONGER = 4
#: Sweeps settle small gains at once; after this many rounds, policy iteration is quicker.
_QUICK_ROUNDS = 2
#: Stands for gamma 1 once no loop gains any more, so that loops which pay nothing need no care.
_ALMOST_ONE = 1 - 1e-8


def drawn_gains(solution: Solution, leads: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The gains (states, columns) of random shocks, to within 3% of `scale`.

    The policies chosen here stand for the one that the data chose, so they may not last much
    longer. Else noise on a loop that only looks tied would be collected for ever.
    """
    mdp = solution.mdp
    if _nothing_to_gain(mdp, leads):
        return np.zeros((mdp.states, leads.shape[1]))
    horizon = max(float(solution.chain.durations.max()), 1.0)
    gamma = min(mdp.gamma, 1 - 1 / (_LONGER * horizon))
    rounds = math.ceil(min(_MIN_SWEEPS + horizon, _MAX_SWEEPS) / _SWEEPS)
    gains = _iterate(mdp, gamma, leads, scale, rounds)[0]
    # An exact step along the policy's chain makes up for the shorter horizon and the tolerance.
    q = mdp.expected_next(gains)
    followed = solution.policy_mean(q)
    q += leads
    return solution.chain.rough_values(_maximum(mdp, q) - followed)


def best_gains(
    solution: Solution, leads: np.ndarray, scale: np.ndarray, max_gain: np.ndarray
) -> np.ndarray:
    """The gains (states, columns) of upsides, which a policy collects for as long as it lasts."""
    mdp = solution.mdp
    if _nothing_to_gain(mdp, leads):
        return np.zeros((mdp.states, leads.shape[1]))
    gains, unsettled = _iterate(mdp, mdp.gamma, leads, scale, _QUICK_ROUNDS)
    for column in unsettled:
        rewards = leads[:, column]
        ending = _leaking(mdp, rewards, max_gain) if mdp.gamma == 1 else mdp
        gains[:, column] = optimal_solution(ending, rewards, gains[:, column]).values
    return gains


def _nothing_to_gain(mdp: MDP, leads: np.ndarray) -> bool:
    return not mdp.temperature and leads.max() <= 0


def _leaking(mdp: MDP, leads: np.ndarray, max_gain: np.ndarray) -> MDP:
    """`mdp`, where a lead is a chance of gaining `max_gain` once, so no loop gains for ever."""
    bonus = np.maximum(leads + mdp.temperature * np.log(np.diff(mdp.offsets).max()), 0)
    chance = bonus / np.maximum(max_gain, bonus.max() + np.finfo(float).tiny)
    transitions = scale_rows(mdp.transitions, 1 - chance)
    return dataclasses.replace(mdp, transitions=transitions, gamma=_ALMOST_ONE)


def _iterate(
    mdp: MDP, gamma: float, leads: np.ndarray, scale: np.ndarray, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """The gains after at most `rounds` of sweeps, and the columns that have not settled."""
    links = mdp.links if gamma == mdp.gamma else SparseRows.of(mdp.transitions, gamma)
    # Gains are never negative, so a pair that cannot reach zero never matters.
    floor = -20 * mdp.temperature - 1e-9 * scale.max() - np.finfo(float).tiny
    result, columns = np.zeros((mdp.states, leads.shape[1])), np.arange(leads.shape[1])
    gains, last_rise, best_leads = result.copy(), None, leads.max(axis=1)
    # What is left to gain is at most this many times the last rise.
    ahead = gamma**_SWEEPS / (1 - gamma**_SWEEPS) if gamma < 1 else 1 / (1 - _ALMOST_ONE)
    for turn in range(rounds):
        before = gains.copy()
        sweep(mdp.offsets, links, leads, mdp.temperature, gains, _SWEEPS, floor, best_leads)
        rise = gains - before
        moving = (np.abs(rise) * (ahead / _TOLERANCE) > scale[:, None] + gains).any(axis=0)
        if last_rise is not None:
            # Jump to where the rise would be least (Anderson); the sweeps converge from any start.
            slowing = last_rise - rise
            jump = _dots(rise, slowing) / np.maximum(_dots(slowing, slowing), np.finfo(float).tiny)
            gains = np.maximum(gains + rise * jump.clip(0, ahead), 0)
        last_rise = rise if turn and last_rise is None else None
        if 2 * moving.sum() <= len(columns):
            result[:, columns] = gains
            if not len(columns := columns[moving]):
                return result, columns
            gains, leads = (np.ascontiguousarray(each[:, moving]) for each in (gains, leads))
            last_rise, moving, best_leads = None, moving[moving], leads.max(axis=1)
    result[:, columns] = gains
    return result, columns[moving]


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", first, second)


def _maximum(mdp: MDP, q: np.ndarray) -> np.ndarray:
    best = mdp.max_by_state(q)
    if not mdp.temperature:
        return best
    odds = np.exp((q - best[mdp.state_of]) / mdp.temperature)
    return best + mdp.temperature * np.log(mdp.sum_by_state(odds))


_MAX_DRAWS, _MIN_DRAWS, _DRAW_BUDGET = 128, 16, 2_000_000
#: At a tie, the bias exceeds its normal approximation most where one rare outcome makes all the
#: noise: a gap d then has the error d, which gives 0.4 d. If that outcome is a loss the bias is up
#: to d / 2, or 1.25 times as much. If it is a gain, which skews the winner by 1, it is 2.5 times.
_MAX_SHORTFALL, _SKEW_SHORTFALL = 1.3, 1.5


class ErrorDraws(NamedTuple):
    """Simulated errors of the action values (pairs, draws) and state values (states, draws)."""

    q: np.ndarray
    values: np.ndarray


def tie_threshold(steps: float) -> float:
    """The standard errors within which a gap may be a tie: `sqrt(2 log log n)`, at least 2.

    It grows without bound but slowly, as moment selection requires (Andrews and Soares).
    """
    return max(2.0, math.sqrt(2 * math.log(math.log(max(steps, 3.0)))))


class SelectionEffect:
    """The random error of a solution, and what choosing actions adds to it.

    A state's *share* of a gain is its own part: summed along the policy's chain, the shares give
    the gain back.

    Args:
        solution: The values of a policy in the empirical model.
        variance: The variance of each pair's mean outcome.
        visits: The tries of each pair.
        span: How far apart the values of outcomes can lie.
        third_cumulant: That of each pair's mean outcome.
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
        self._has_rivals = chosen and len(visits) > self._mdp.states
        # An untried action has no luck to be picked for.
        self._has_winners = chosen and self._mdp.sum_by_state(1 * (visits > 0)).max() > 1

    @cached_property
    def draws(self) -> ErrorDraws:
        """The delta method's errors: normal noise on each pair, with the policy held fixed."""
        return ErrorDraws(*(np.hstack([half, -half]) for half in self.half_draws))

    @cached_property
    def bias(self) -> np.ndarray:
        """Each state's share of the estimate's upward bias: the larger of two estimates.

        The bootstrap's falls a little short at ties, and far short if outcomes are skewed. In a
        large model that matters, for a shortfall adds up along the chain while noise averages out.
        The lead is right at a tie but too large near one, so it counts up to the worst shortfall.
        """
        if not self._has_winners:
            return np.zeros(self._mdp.states)
        drawn, lead = self._shares(np.column_stack([self._gains.mean(axis=1), self._lead])).T
        cubed_error = np.maximum(self._variance**1.5, np.finfo(float).tiny)
        skew = self._solution.policy_mean(
            np.clip(self._third_cumulant, 0, cubed_error) / cubed_error
        )
        return np.clip(lead, drawn, (_MAX_SHORTFALL + _SKEW_SHORTFALL * skew) * drawn)

    def upsides(
        self,
        z: float,
        unseen: np.ndarray,
        untried: np.ndarray,
        low_count: np.ndarray,
        max_gain: np.ndarray,
    ) -> np.ndarray:
        """Each state's share of what rival actions could gain, as (states, 2).

        In the first column all pairs are at their upper bounds: `z` standard errors, widened by an
        `unseen` outcome, plus what is `untried`. In the second they gain `low_count` alone. At
        gamma 1 they gain at most the `max_gain` above them.
        """
        if not self._has_rivals:
            return np.zeros((self._mdp.states, 2))
        solution = self._solution
        # With signs for noise, a pair's own part of its error is exact however few the draws.
        own = joint_margin(z * np.sqrt(self._variance), unseen)
        noise = self._noise()
        reach = _root_mean_square(self._propagate(np.copysign(own[:, None], noise, out=noise)).q)
        del noise
        upsides = solution.effect_on_q(np.column_stack([untried, low_count]))
        upsides[:, 0] += reach
        leads = self._advantages(upsides) - self._normalized(self._gaps)[:, None]
        scale = solution.policy_mean(reach) / z + 1e-12 * self._span
        return self._shares(best_gains(solution, leads, scale, max_gain))

    def standard_error(
        self,
        weights: sparse.csr_array,
        starts: sparse.csr_array,
        of_states: bool,
        error: np.ndarray,
    ) -> np.ndarray:
        """The standard error once the maximum picks among ties, given the delta method's `error`.

        The draws measure only the change from `error`, which cancels most of their own noise.
        """
        if not self._has_winners:
            return error
        half = weights @ (self.half_draws.values if of_states else self.half_draws.q)
        draws, count = starts @ self._gains, half.shape[1]
        draws[:, :count] += half
        draws[:, count:] -= half
        fixed, selected = _root_mean_square(half) ** 2, draws.var(axis=1)
        shrinks = selected < fixed
        shrunk = error**2 * selected / np.where(shrinks, fixed, 1)
        return np.sqrt(np.where(shrinks, shrunk, error**2 + selected - fixed))

    @cached_property
    def _gains(self) -> np.ndarray:
        """What the maximum adds to each state's error in each draw, as (states, draws).

        This is a directional bootstrap (Fang and Santos): the errors are pushed through the
        maximum, with no gap between the actions that may be tied.
        """
        gaps, shocks = self._normalized(self._tied_gaps)[:, None], self._shocks()
        leads = np.hstack([shocks, -shocks])
        leads -= gaps
        del shocks
        scale = _root_mean_square(self.half_draws.values) + 1e-12 * self._span
        return drawn_gains(self._solution, leads, scale)

    @cached_property
    def _lead(self) -> np.ndarray:
        """By how much the policy beats one that spreads itself over the actions that may be tied.

        That policy picks no winner, so at a tie this is the bias, whatever the law of the outcomes.
        """
        mdp, solution = self._mdp, self._solution
        if not (self._tied & (self._gaps != 0)).any():
            return np.zeros(mdp.states)
        if mdp.temperature:
            spread = mdp.improve(-self._tied_gaps)[0]
        else:
            spread = self._by_visits(self._tied)
        losses = mdp.sum_by_state(spread * (solution.values[mdp.state_of] - solution.q))
        losses -= mdp.temperature * mdp.sum_by_state(entr(spread))
        return mdp.chain(spread).values(losses)

    @cached_property
    def _tied(self) -> np.ndarray:
        """The policy's pairs, and the tried ones whose gap to them may be noise.

        The more actions are tied, the luckier is the winner and the further behind it lie the rest.
        So a gap counts from the mean of those found tied at first.
        """
        mdp, gaps = self._mdp, self._gaps
        limit = tie_threshold(self._visits.sum()) * _root_mean_square(self._shocks())
        taken = gaps == 0 if mdp.temperature else self._solution.policy > 0
        tied = taken | (np.abs(gaps) <= limit) & (self._visits > 0)
        luck = mdp.sum_by_state(self._by_visits(tied) * np.where(tied, gaps, 0))[mdp.state_of]
        return tied | (np.abs(gaps - luck) <= limit) & (self._visits > 0)

    @cached_property
    def _tied_gaps(self) -> np.ndarray:
        # An action that is clearly better and was not picked did not lose by bad luck.
        return np.where(self._tied, 0, np.where(self._gaps < 0, np.inf, self._gaps))

    @cached_property
    def _gaps(self) -> np.ndarray:
        """How far each pair lies below the policy's; infinite where its value is no number."""
        mdp, solution = self._mdp, self._solution
        q = solution.q
        if solution.unbounded_values.any():
            unbounded = (solution.unbounded_q != 0) | (solution.unbounded_values != 0)[mdp.state_of]
            q = np.where(unbounded & (solution.policy == 0), -np.inf, q)
        top = mdp.max_by_state(q) if mdp.temperature else solution.policy_mean(solution.q)
        return top[mdp.state_of] - q

    def _shocks(self) -> np.ndarray:
        return self._advantages(self.half_draws.q)

    def _noise(self) -> np.ndarray:
        """Half the draws, whose opposites are the rest; a fixed seed makes reading repeatable."""
        pairs = len(self._visits)
        draws = min(max(_DRAW_BUDGET // pairs, _MIN_DRAWS), _MAX_DRAWS)
        return np.random.default_rng(0).standard_normal((pairs, draws // 2))

    @cached_property
    def half_draws(self) -> ErrorDraws:
        return self._propagate(self._noise() * np.sqrt(self._variance)[:, None])

    def _propagate(self, noise: np.ndarray) -> ErrorDraws:
        values = self._solution.chain.rough_values(self._solution.policy_mean(noise))
        noise += self._mdp.expected_next(values)
        return ErrorDraws(noise, values)

    def _advantages(self, shocks: np.ndarray) -> np.ndarray:
        return shocks - self._solution.policy_mean(shocks)[self._mdp.state_of]

    def _normalized(self, gaps: np.ndarray) -> np.ndarray:
        """`gaps` to the soft maximum, so that no shock means no gain."""
        mdp = self._mdp
        return gaps + mdp.improve(-gaps)[1][mdp.state_of] if mdp.temperature else gaps

    def _by_visits(self, pairs: np.ndarray) -> np.ndarray:
        weights = pairs * np.maximum(self._visits, 1.0)
        totals = self._mdp.sum_by_state(weights)[self._mdp.state_of]
        return weights / np.maximum(totals, 1.0)

    def _shares(self, gains: np.ndarray) -> np.ndarray:
        ahead = self._solution.policy_mean(self._mdp.expected_next(gains))
        return np.maximum(gains - ahead * ~self._solution.chain.closed[:, None], 0)


def _root_mean_square(draws: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", draws, draws) / draws.shape[1])
