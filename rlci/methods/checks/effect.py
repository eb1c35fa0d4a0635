"""How far a failed assumption could move the values, against the widths of their intervals.

With enough data the tests find flaws that change nothing, such as rounding in a reward. A failure
therefore flags the intervals only if its possible effect is material.
"""

import math
from collections.abc import Sequence

import numpy as np

from rlci.core.data import TERMINAL
from rlci.core.protocol import Question, View
from rlci.core.results import STATUS_LEVEL
from rlci.core.targets import Targets, TooManyTargets
from rlci.methods.checks.martingale import Finding
from rlci.methods.checks.residuals import LabeledOutcomes
from rlci.methods.tabular.chain import Unsolvable
from rlci.methods.tabular.evidence import ModelView
from rlci.methods.tabular.model import OPTIMAL
from rlci.methods.tabular.solved_model import SolvedModel

#: A shift of more than this many half-widths is material. A real bias of this size would bring 95%
#: coverage down to 83%, but the estimated shift is pessimistic, as it lets no errors cancel.
MATERIAL_SHIFT = 0.5
#: Intervals are computed first for this many of the most shifted entries, which usually decides.
_FIRST_ENTRIES = 64
_MAX_SWEEPS = 1_000
#: Deterministic values have no width, so a shift below this fraction of them counts as rounding.
_ROUNDING = 1e-6


def largest_shift(failures: list[Finding], question: Question, views: Sequence[View]) -> float:
    """The most half-widths by which `failures` could move a value of the question's policy.

    The result does not depend on the question's targets or level. The search ends at the first
    shift above `MATERIAL_SHIFT`. It is infinite if the effect cannot be computed.
    """
    model = next((view for view in views if isinstance(view, ModelView)), None)
    try:
        if model is None or (solved := model.fit(question)) is None:
            return math.inf
        # The likeliest cause usually decides alone, which spares working through the others.
        largest = _largest_shift(failures[:1], solved, question, model)
        if largest <= MATERIAL_SHIFT and failures[1:]:
            largest = max(largest, _largest_shift(failures[1:], solved, question, model))
    except (TooManyTargets, Unsolvable):
        return math.inf
    return largest


def _largest_shift(
    failures: list[Finding], solved: SolvedModel, question: Question, model: ModelView
) -> float:
    effects = np.array(
        [_context_effect(each.suspects, solved) for each in failures if each.suspects]
    )
    # A pair's own entry is still right as an average over contexts, unless its visits correlate.
    own = effects[[each.correlates_visits for each in failures]].max(axis=0, initial=0.0)
    shifts = own + _propagated(effects.max(axis=0), solved)
    if not np.isfinite(shifts).all():
        return math.inf
    visits = solved.model.visits
    rounding = _ROUNDING * np.abs(solved.q) if solved.problem.deterministic else 0.0
    moved = np.flatnonzero((shifts > rounding) & (visits > 0))
    moved = moved[np.argsort(-shifts[moved] * np.sqrt(visits[moved]), kind="stable")]
    # A policy's value averages many entries, whose noise cancels while their shifts add up. The
    # visit-weighted mean of the entries stands in for all such averages.
    averaged = np.flatnonzero(~solved.is_low_count & solved.known) if len(moved) else moved
    layout, pairs, largest = question.run.layout, solved.model.pairs, 0.0
    weights = visits[averaged] / max(visits[averaged].sum(), 1)
    mean = Targets(layout, np.array([0, len(weights)]), pairs[averaged], weights)
    first, rest = moved[:_FIRST_ENTRIES], moved[_FIRST_ENTRIES:]
    for targets, shift in (
        (Targets.of_entries(layout, pairs[first]), shifts[first]),
        (mean, weights @ shifts[averaged]),
        (Targets.of_entries(layout, pairs[rest]), shifts[rest]),
    ):
        if largest <= MATERIAL_SHIFT and np.any(shift):
            largest = max(largest, _in_half_widths(shift, targets, question, model))
    return largest


def _in_half_widths(
    shifts: np.ndarray, targets: Targets, question: Question, model: ModelView
) -> float:
    """The largest of `shifts`, each divided by the half-width of its target's interval."""
    run, policy, learner = question.run, question.policy, question.learner
    result = model.interval(Question(run, targets, STATUS_LEVEL, policy=policy, learner=learner))
    # An interval often has one long side, and the shift may go towards the short one.
    shorter_side = np.minimum(result.high - result.estimate, result.estimate - result.low)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.fmax.reduce(shifts / shorter_side, initial=0.0))


def _context_effect(suspects: LabeledOutcomes, solved: SolvedModel) -> np.ndarray:
    """For each pair, the standard deviation between its labels' means of r + gamma V(s').

    This is a one-way analysis of variance: the sum of squares between labels, minus what the
    variance within labels would give by chance, divided by the pair's visits.
    """
    model, counts = solved.model, suspects.counts
    reached = solved.values[model.locate_states(suspects.next_states)]
    target = suspects.rewards + solved.problem.gamma * reached * (suspects.next_states != TERMINAL)
    # A pair that the model lacks, such as an illegal one, goes to an extra slot that is dropped.
    slots = model.size + 1
    pairs = model.locate_pairs(suspects.pairs) % slots
    cells, cell_of = np.unique(suspects.labels * slots + pairs, return_inverse=True)
    cell_pairs = cells % slots

    def by_pair(indices: np.ndarray, numbers: np.ndarray | None) -> np.ndarray:
        return np.bincount(indices, numbers, slots)

    visits = np.maximum(by_pair(pairs, counts), 1)
    deviation = target - (by_pair(pairs, counts * target) / visits)[pairs]
    total = by_pair(pairs, counts * (deviation**2 + suspects.reward_variances))
    sums, sizes = np.bincount(cell_of, counts * deviation), np.bincount(cell_of, counts)
    between, labels = by_pair(cell_pairs, sums**2 / sizes), by_pair(cell_pairs, None)
    by_chance = (labels - 1) * (total - between) / np.maximum(visits - labels, 1)
    return np.sqrt(np.maximum(between - by_chance, 0) / visits)[:-1]


def _propagated(effects: np.ndarray, solved: SolvedModel) -> np.ndarray:
    """How much each Q-value rises through later steps, if each pair's reward rises by `effects`."""
    model, gamma = solved.model, solved.problem.gamma
    action_gaps = np.maximum(solved.values[model.state_of] - solved.q, 0)
    later = np.zeros(model.size)
    for _ in range(_MAX_SWEEPS):
        values = model.sum_by_state(solved.policy * (effects + later))
        if solved.policy_kind == OPTIMAL:  # The rise may make another action the best.
            np.fmax.at(values, model.state_of, effects + later - action_gaps)
        before, later = later, gamma * (model.transitions @ values)
        if (later - before).max() <= later.max() / _MAX_SWEEPS:
            break
    return later
