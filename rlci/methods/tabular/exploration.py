"""The planner behind `behavior="explore"`.

A rough answer costs the planner a little efficiency and no coverage, and its time stays in step
with the transitions seen, whatever the discount.

With `W = (I - gamma P Pi)^-1`, target i has variance `sum_j W_ij^2 s_j^2 / N_j` (Zhu, Dong and Lam,
who allocate samples by it too). A pair's weight is `sum_i c_i W_ij^2`, where c says how much each
target counts, and random signs stand in for the sum. The upper bounds also allow for rival actions,
so a part of the weight follows the policy that an optimist would take.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.archive import Stateful
from rlci.core.arguments import check_count, check_gamma, check_positive
from rlci.core.run import Run
from rlci.methods.tabular.steering import (
    OUTSIDE,
    UNSEEN,
    PlannerModel,
    choose_action_compiled,
    record_step_compiled,
)

_MAX_SWEEPS, _TOLERANCE, _CHECK_EVERY = 200, 1e-2, 8


class RoughModel:
    """Vectors run over the pairs of the model's places, and policies are (places, actions).

    Attributes:
        places, pairs: The model's own records.
        visits: Each pair's, but at least 1.
    """

    def __init__(self, model: PlannerModel, gamma: float) -> None:
        counters = model.counters[0]
        self.places, self.pairs = (
            model.places[: counters["places"]],
            model.pairs[: counters["places"]],
        )
        self.shape = self.pairs.shape
        self._links, self._gamma = model.links[1 : counters["links"]], gamma
        visits = self.pairs["visits"].ravel()
        self.tried, self.visits = visits > 0, np.maximum(visits, 1)
        self.rewards = self._mean_by_pair(self._links["total"])
        where = self._links["pair"], self._links["place"]
        chances = self._links["count"] / self.visits[where[0]]
        self._onward = sparse.csr_array(
            (gamma * chances, where), shape=(len(visits), self.shape[0])
        )

    def solve(
        self,
        rewards: np.ndarray,
        values: np.ndarray,
        temperature: float = 0.0,
        policy: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Action values, -inf where untried, and state values, by iteration from `values`."""
        tried = self.tried.reshape(self.shape)
        rewards = np.where(
            tried | ~tried.any(axis=1, keepdims=True), rewards.reshape(self.shape), -np.inf
        )
        for sweep in range(1, _MAX_SWEEPS + 1):
            q, before = rewards + (self._onward @ values).reshape(self.shape), values
            if policy is not None:
                values = (policy * np.where(tried, q, 0)).sum(axis=1)
            else:
                values = np.ascontiguousarray(q.T).max(axis=0)  # quicker than along short rows
                if temperature:
                    shares = np.exp((q - values[:, None]) / temperature)
                    values += temperature * np.log(shares.sum(axis=1))
                    values[OUTSIDE] = 0.0
            if sweep % _CHECK_EVERY == 0 and np.ptp(values - before) <= _TOLERANCE**2 * np.ptp(
                values
            ):
                break
        return q, values

    def noise(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """The variance of each pair's `r + gamma V(s')`, and how far apart outcomes can lie."""
        links, counts = self._links, self._links["count"]
        rewards = links["total"] / counts
        outcomes = rewards + self._gamma * values[links["place"]]
        within = np.maximum(links["squares"] - counts * rewards**2, 0)
        between = counts * (outcomes - self._mean_by_pair(counts * outcomes)[links["pair"]]) ** 2
        variances = self._mean_by_pair(within + between)
        return variances, max(np.ptp(outcomes), 2 * np.sqrt(variances.max()))

    def carry(self, shocks: np.ndarray, policy: np.ndarray) -> np.ndarray:
        """`W @ shocks`: what changes of the pairs' rewards do to the action values."""
        choice = _choice(policy)
        return shocks + self._onward @ _series(choice @ self._onward, choice @ shocks)

    def occupancy(self, probes: np.ndarray, policy: np.ndarray) -> np.ndarray:
        """The discounted visits to each place that follow the pairs, weighted by `probes`."""
        return _series((_choice(policy) @ self._onward).T, self._onward.T @ probes)

    def localize(self, targets: sparse.csr_array) -> sparse.csr_array:
        """Weights on the table's pairs, as weights on those of the places."""
        terms, actions = targets.tocoo(), self.shape[1]
        state, action = np.divmod(terms.col.astype(np.int64), actions)
        known = self.places["state"][1:]
        order = np.argsort(known)
        found = order[np.searchsorted(known, state, sorter=order) % len(known)]
        met = known[found] == state
        where = (terms.row[met], ((found + 1) * actions + action)[met])
        return sparse.csr_array((terms.data[met], where), shape=(terms.shape[0], len(self.tried)))

    def _mean_by_pair(self, by_link: np.ndarray) -> np.ndarray:
        return np.bincount(self._links["pair"], by_link, len(self.visits)) / self.visits


def _choice(policy: np.ndarray) -> sparse.csr_array:
    starts = np.arange(0, policy.size + 1, policy.shape[1])
    return sparse.csr_array((policy.ravel(), np.arange(policy.size), starts))


def _series(step: sparse.sparray, term: np.ndarray) -> np.ndarray:
    """The first terms of `(I - step)^-1 @ term`."""
    total = term.copy()
    for sweep in range(1, _MAX_SWEEPS + 1):
        term = step @ term
        total += term
        if sweep % _CHECK_EVERY == 0 and np.abs(term).sum() <= _TOLERANCE / 4 * np.abs(total).sum():
            break
    return total


_MIN_DRAWS, _MAX_DRAWS, _MAX_NUMBERS = 4, 32, 1_000_000
#: Standard errors to a bound.
_Z = 2.0
#: Every pair keeps this share of the mean weight, as the model may be wrong about what matters.
_FLOOR = 0.002
#: The share of the last weights that stays, which steadies them.
_KEPT = 0.2
#: The optimist also tries actions whose prospects lag by this share of the doubt.
_OPTIMISTS_SLACK = 0.3


@dataclass(frozen=True, eq=False)
class Objective:
    """What the data are for.

    Attributes:
        targets: Their weights on the pairs, a row each; None for the whole table.
        ranks_actions: Settle which action is best, in the targets' states, instead.
        widest_first: Narrow the widest intervals, not the typical one.
        policy: Whose values, if not the optimal ones: one row of chances, or one per state.
    """

    targets: sparse.csr_array | None = None
    ranks_actions: bool = False
    widest_first: bool = False
    policy: np.ndarray | None = None


class Allocation:
    """The doubts of an model's empirical model, in the light of an aim."""

    def __init__(
        self,
        model: PlannerModel,
        gamma: float,
        temperature: float,
        aim: Objective,
        generator: np.random.Generator,
    ) -> None:
        self._model = model = RoughModel(model, gamma)
        self._aim, self._generator = aim, generator
        self._tried = tried = model.tried.reshape(model.shape)
        given = None
        if aim.policy is not None:
            given = _normalized(aim.policy[model.places["state"] % len(aim.policy)] * tried)
        q, values = model.solve(model.rewards, model.places["value"].copy(), temperature, given)
        model.places["value"] = values
        self._gaps = np.where(tried, q.max(axis=1, keepdims=True) - q, np.inf)
        shares = np.exp(-self._gaps / temperature) if temperature else self._gaps == 0
        self._policy = _normalized(shares) if given is None else given
        self._variances, self._span = model.noise(values)
        self._targets = None if aim.targets is None else model.localize(aim.targets)

    def write(self) -> None:
        """Set the `weight` and the `noise` of each pair in the model."""
        if not 0 < self._span < np.inf:  # nothing tells the pairs apart yet
            return
        model, pairs = self._model, self._model.pairs
        probes = self._ranking_probes() if self._aim.ranks_actions else self._value_probes()
        if self._aim.policy is not None:
            weights = self._weights(probes, self._policy, self._policy)
        else:
            optimist, upsides = self._optimist()
            # Actions that may be tied share the influence of the best.
            shares = _normalized(np.maximum(self._policy, self._closeness**2))
            weights = self._weights(probes, self._policy, shares)
            # Upsides add up along a path, where errors add in squares.
            rivals = self._relative(np.sqrt(self._weights(probes, optimist, optimist)))
            asked = _mean_square(probes) * _mean_square(self._errors)
            rivalry = _ratio(upsides, upsides + self._reach).ravel() @ _ratio(asked, asked.sum())
            weights += rivalry * (rivals - weights)
        earlier = np.where(pairs["weight"] > 0, pairs["weight"], 1.0)
        weights = _KEPT * earlier + (1 - _KEPT) * (weights.reshape(model.shape) + _FLOOR)
        pairs["weight"] = np.where(self._tried, weights, np.maximum(weights, 1.0))
        pairs["noise"] = self._variances.reshape(model.shape) / self._span**2

    @cached_property
    def _errors(self) -> np.ndarray:
        """ErrorDraws of the action values' errors, with unseen outcomes counted as variance."""
        model = self._model
        variances = (self._variances + UNSEEN * self._span**2 / model.visits) / model.visits
        return model.carry(self._signed(np.sqrt(variances) * model.tried), self._policy)

    @cached_property
    def _reach(self) -> np.ndarray:
        """The distance from each action value to its bounds, were the policy known."""
        return _Z * np.sqrt(_mean_square(self._errors)).reshape(self._model.shape)

    @cached_property
    def _gap_variances(self) -> np.ndarray:
        errors = self._errors.reshape(*self._model.shape, -1)
        return _mean_square(errors - np.einsum("sa,sak->sk", self._policy, errors)[:, None])

    @cached_property
    def _closeness(self) -> np.ndarray:
        """From 0 for an action that is clearly worse than the policy's, to 1 for a tie."""
        doubt = _Z**2 * self._gap_variances
        return _ratio(doubt, self._gaps**2 + doubt)

    def _optimist(self) -> tuple[np.ndarray, np.ndarray]:
        """A policy spread over the rivals that could gain most, and each state's gain."""
        own = (self._policy * self._reach).sum(axis=1, keepdims=True)
        leads = np.where(self._tried, self._reach - own - self._gaps, 0.0)
        q, gains = self._model.solve(leads, np.zeros(len(leads)))
        gains = np.maximum(gains, 0)[:, None]
        shares = np.exp(-_ratio(q.max(axis=1, keepdims=True) - q, _OPTIMISTS_SLACK * (gains + own)))
        return _normalized(np.where(self._tried, shares, 0)), gains

    def _value_probes(self) -> np.ndarray:
        """Random sums of the targets, as weights on the pairs."""
        targets = self._targets
        variances = _mean_square(self._errors if targets is None else targets @ self._errors)
        # Each target counts by its relative width, so one that is hard to reach cannot take all.
        scales = np.sqrt(variances) if self._aim.widest_first else _ratio(1.0, np.sqrt(variances))
        return self._signed(scales) if targets is None else targets.T @ self._signed(scales)

    def _ranking_probes(self) -> np.ndarray:
        """Random sums of the gaps to the best action. A settled one fades, and a tie is bounded."""
        states, actions = self._model.shape
        scales = _ratio(self._closeness, np.sqrt(self._gap_variances))
        if self._targets is not None:
            scales[~np.isin(np.arange(states), self._targets.indices // actions)] = 0.0
        probes = self._signed(scales.ravel()).reshape(states, actions, -1)
        probes -= self._policy[:, :, None] * probes.sum(axis=1, keepdims=True)
        return probes.reshape(states * actions, -1)

    def _weights(self, probes: np.ndarray, policy: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The pairs' mean squared influence, if `shares` split the visits that `policy` makes."""
        onward = shares[:, :, None] * self._model.occupancy(probes, policy)[:, None]
        return self._relative(_mean_square(probes + onward.reshape(probes.shape)))

    def _relative(self, weights: np.ndarray) -> np.ndarray:
        mean = weights[self._model.tried].mean()
        # Until some target has been seen, everything is worth a look.
        return weights / mean if 0 < mean < np.inf else np.ones(len(weights))

    def _signed(self, sizes: np.ndarray) -> np.ndarray:
        """Columns of `sizes` with random signs."""
        draws = min(max(_MAX_NUMBERS // len(self._model.tried), _MIN_DRAWS), _MAX_DRAWS)
        return sizes[:, None] * (2.0 * self._generator.integers(2, size=(len(sizes), draws)) - 1)


def _mean_square(draws: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", draws, draws) / draws.shape[-1]


def _normalized(shares: np.ndarray) -> np.ndarray:
    return _ratio(shares, shares.sum(axis=1, keepdims=True))


def _ratio(above: np.ndarray | float, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)


GOALS = ("values", "best")
#: The weights are renewed whenever the run has grown by this factor.
_FIRST_APPRAISAL, _GROWTH = 256, 1.4
#: Before this many steps a state, the model says too little to be worth solving.
_STEPS_PER_STATE = 4
_SPARE = 64


class PlannerInput(NamedTuple):
    """What a compiled loop passes to `choose_action` and `record_step`: the model, and a number a step."""

    model: PlannerModel
    uniforms: np.ndarray
    atlas: PlannerModel  # TEMPORARY


class Explorer(Stateful, kind="explorer"):
    """Suggests the actions that shrink intervals fastest. It knows only what it has observed.

    Its memory follows the states met, so their numbers may be of any size. Suggestions need not be
    taken, and several environments may share one explorer.

    Args:
        actions: The number of actions.
        gamma, temperature: What the values mean.
        seed: For its own generator.

    Example:
        >>> explorer = Explorer(actions=2, gamma=0.9, seed=0)
        >>> explorer.observe(state=7, action=0, reward=1.0, next_state=7, is_first=True)
        >>> explorer.suggest(7)
        1
    """

    _saved = ("gamma", "temperature", "steps", "_arrays", "_generator", "_due", "_aim_code")

    def __init__(
        self,
        actions: int,
        gamma: float,
        temperature: float = 0.0,
        seed: int | np.random.SeedSequence | None = None,
    ) -> None:
        self.gamma = check_gamma(gamma)
        self.temperature = check_positive("temperature", temperature, or_zero=True)
        self.steps = 0
        self._arrays = tuple(PlannerModel.empty(check_count("actions", actions, 1)))
        self._generator = np.random.default_rng(seed)
        self._due = _FIRST_APPRAISAL
        self._aim_code = _code(Objective())
        self._after_load()

    def _after_load(self) -> None:
        self._model, self._aim, self._spare = PlannerModel(*self._arrays), Objective(), 0
        self._actions = self._model.pairs.shape[1]

    def serve(self, runs: Sequence[Run], goal: str = "values") -> None:
        """Collect data for the targets of `runs`, not the whole table. Say it again after loading.

        A function target stands for the whole table. With `until_half_width` the widest intervals
        come first, and otherwise the typical one.

        Args:
            runs: Each monitor's `run`.
            goal: "values" narrows the intervals; "best" settles the best action in their states.
        """
        wanted = [run.targets for run in runs]
        is_whole = not runs or any(each.is_whole or each.function_rows for each in wanted)
        self._aim = Objective(
            None if is_whole else sparse.vstack([each.matrix for each in wanted], format="csr"),
            ranks_actions=check_goal(goal) == "best",
            widest_first=any(run.options.until_half_width for run in runs),
            policy=runs[0].problem.policy if len(runs) == 1 and runs[0].problem else None,
        )
        if (code := _code(self._aim)) != self._aim_code:
            self._aim_code = code
            if self.steps >= _FIRST_APPRAISAL:
                self._appraise()

    def suggest(self, state: int, allowed: np.ndarray | None = None) -> int:
        """The action to take in `state`; `allowed` is its mask, as booleans, if it has one."""
        blocked = None
        if allowed is not None:
            blocked = np.logical_not(allowed)[None]
            if blocked.shape != (1, self._actions) or blocked.all():
                raise ValueError(
                    f"a mask needs {self._actions} entries, at least one of them true; "
                    f"got {allowed!r:.60}"
                )
        self._take_room()
        return choose_action_compiled(self._model, int(state), blocked, self._generator.random())

    def observe(
        self, state: int, action: int, reward: float, next_state: int, is_first: bool
    ) -> None:
        """Learn of a step. `next_state` is `TERMINAL` (-1) if it terminated the episode.

        `is_first` says that it began one. A truncated step is like any other.
        """
        if not 0 <= action < self._actions or not math.isfinite(reward):
            raise ValueError(
                f"a step needs an action within 0 to {self._actions - 1} and a finite reward; "
                f"got {action} and {reward}"
            )
        self._take_room()
        record_step_compiled(
            self._model, int(state), int(action), float(reward), int(next_state), bool(is_first)
        )
        self.advance(1)

    def steps_until_due(self) -> int:
        """The most steps that a compiled loop may take with one `guide`."""
        return self._due - self.steps

    def prepare(self, steps: int, states: int, outcomes: int) -> PlannerInput:
        """For `steps` compiled steps on at most so many states and outcomes; then `advance`."""
        counters = self._model.counters[0]
        places = min(int(counters["places"]) + 2 * steps, states + 1)
        self._reserve(places, min(int(counters["links"]) + steps, outcomes + 1))
        self._spare = 0
        return PlannerInput(self._model, self._generator.random(steps), self._model)

    guide = prepare  # TEMPORARY

    def advance(self, steps: int) -> None:
        """Count `steps` observed steps, and renew the weights if that is due."""
        self.steps += steps
        if self.steps >= self._due:
            self._due = math.ceil(self.steps * _GROWTH)
            self._appraise()

    def _appraise(self) -> None:
        if self.steps >= _STEPS_PER_STATE * self._model.counters[0]["places"]:
            with np.errstate(all="ignore"):  # rewards too large to square leave weights as they are
                Allocation(
                    self._model, self.gamma, self.temperature, self._aim, self._generator
                ).write()

    def _take_room(self) -> None:
        """Make sure of room for one more call, which adds at most two places and a link."""
        if not self._spare:
            counters, self._spare = self._model.counters[0], _SPARE
            self._reserve(int(counters["places"]) + 2 * _SPARE, int(counters["links"]) + _SPARE)
        self._spare -= 1

    def _reserve(self, places: int, links: int) -> None:
        self._model = self._model.with_room(places, links)
        self._arrays = tuple(self._model)


def check_goal(goal: str) -> str:
    """Return `goal`, which is one of `GOALS`."""
    if goal not in GOALS:
        raise ValueError(f"goal must be {' or '.join(map(repr, GOALS))}, got {goal!r:.60}")
    return goal


def _code(aim: Objective) -> int:
    """A checksum that tells aims apart, also across saving."""
    matrix = aim.targets
    parts = () if matrix is None else (matrix.indptr, matrix.indices, matrix.data)
    arrays = [
        (aim.ranks_actions, aim.widest_first),
        *parts,
        () if aim.policy is None else aim.policy,
    ]
    return zlib.crc32(b"".join(np.asarray(array, float).tobytes() for array in arrays))


Guide = PlannerInput  # TEMPORARY
