"""The verdicts on the assumptions, and their effect on other methods' intervals."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rlci.core.data import TERMINAL, Transitions
from rlci.core.protocol import FAILED, MINOR, NOT_TESTED, PASSED, Check, Evidence, Question, View
from rlci.core.results import OK, STATUS_LEVEL, UNVERIFIED, Interval
from rlci.core.run import Run
from rlci.core.targets import Targets, TooManyTargets
from rlci.methods.checks.findings import Finding, find_in_parts, find_in_steps
from rlci.methods.checks.noise import CLOCK, DRIFT, HISTORY, RUN_TIME, SOURCES, WHICH_RUN, Outcomes
from rlci.methods.checks.sample import (
    MAX_CAPACITY,
    MAX_ROWS,
    STRETCH,
    Eras,
    Sample,
    in_twos,
    joined,
    ordered_steps,
)
from rlci.methods.tabular.counts import TransitionCounts
from rlci.methods.tabular.evidence import ModelView
from rlci.methods.tabular.fit import Fit
from rlci.methods.tabular.model import OPTIMAL

#: In half-widths. A bias this large brings 95% coverage down to 83%, but the estimate of a
#: shift lets no errors cancel.
MATERIAL_SHIFT = 0.5
#: So many of the entries that move most are looked at first, which settles most cases.
_FIRST_ENTRIES = 64
_MAX_SWEEPS = 1_000
#: Deterministic values have no width, so a shift this small against them is taken for rounding.
_ROUNDING = 1e-6


def largest_shift(failures: list[Finding], question: Question, views: Sequence[View]) -> float:
    """The most half-widths by which some failures could move a value of the question's policy.

    It is the same whatever targets and level were asked for. Once it is material, it may be any
    such number.
    """
    model = next((view for view in views if isinstance(view, ModelView)), None)
    if model is None or (fit := model.fit(question)) is None:
        return math.inf
    largest = _shift(failures[:1], fit, question, model)
    if largest <= MATERIAL_SHIFT and failures[1:]:
        largest = max(largest, _shift(failures[1:], fit, question, model))
    return largest


def _shift(failures: list[Finding], fit: Fit, question: Question, model: ModelView) -> float:
    own = np.array([_predictable_part(each.suspects, fit) for each in failures if each.suspects])
    persisting = own[[each.persists for each in failures]].max(axis=0, initial=0.0)
    shifts = _carried_back(own.max(axis=0), fit) + persisting
    if not np.isfinite(shifts).all():
        return math.inf
    visits = fit.model.visits
    rounding = _ROUNDING * np.abs(fit.q) * fit.problem.deterministic
    moved = np.flatnonzero((shifts > rounding) & (visits > 0))
    moved = moved[np.argsort(-shifts[moved] * np.sqrt(visits[moved]), kind="stable")]
    # A value from the start is an average, whose noise cancels while its shifts add up.
    averaged = np.flatnonzero(~fit.is_thin & fit.known) if len(moved) else moved
    layout, pairs, largest = question.run.layout, fit.model.pairs, 0.0
    shares = visits[averaged] / max(visits[averaged].sum(), 1)
    mean = Targets(layout, np.array([0, len(shares)]), pairs[averaged], shares)
    first, rest = moved[:_FIRST_ENTRIES], moved[_FIRST_ENTRIES:]
    for targets, shift in (
        (Targets.of_entries(layout, pairs[first]), shifts[first]),
        (mean, shares @ shifts[averaged]),
        (Targets.of_entries(layout, pairs[rest]), shifts[rest]),
    ):
        if largest <= MATERIAL_SHIFT and np.any(shift):
            largest = max(largest, _in_half_widths(shift, targets, question, model))
    return largest


def _in_half_widths(
    shifts: np.ndarray, targets: Targets, question: Question, model: ModelView
) -> float:
    plain = Question(question.run, targets, STATUS_LEVEL)
    try:
        result = model.interval(
            dataclasses.replace(plain, policy=question.policy, learner=question.learner)
        )
    except TooManyTargets:
        return math.inf
    # What is unknown often stretches one side alone, and a shift may go the other way.
    reach = np.minimum(result.high - result.estimate, result.estimate - result.low)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.fmax.reduce(shifts / reach, initial=0.0))


def _predictable_part(suspects: Outcomes, fit: Fit) -> np.ndarray:
    """By pair, the standard deviation of the mean of `r + gamma V(s')` over its labels."""
    model, counts = fit.model, suspects.counts
    reached = fit.values[model.locate_states(suspects.next_states)]
    target = suspects.rewards + fit.problem.gamma * reached * (suspects.next_states != TERMINAL)
    # Steps of an action that turned out to be illegal are in no value.
    pairs = model.locate_pairs(suspects.pairs) % (model.size + 1)
    cells, cell_of = np.unique(suspects.labels * (model.size + 1) + pairs, return_inverse=True)
    owners = cells % (model.size + 1)

    def by_pair(places: np.ndarray, numbers: np.ndarray | None) -> np.ndarray:
        return np.bincount(places, numbers, model.size + 1)

    visits = np.maximum(by_pair(pairs, counts), 1)
    deviation = target - (by_pair(pairs, counts * target) / visits)[pairs]
    total = by_pair(pairs, counts * (deviation**2 + suspects.scatter))
    sums, sizes = np.bincount(cell_of, counts * deviation), np.bincount(cell_of, counts)
    between, labels = by_pair(owners, sums**2 / sizes), by_pair(owners, None)
    by_chance = (labels - 1) * (total - between) / np.maximum(visits - labels, 1)
    return np.sqrt(np.maximum(between - by_chance, 0) / visits)[:-1]


def _carried_back(own: np.ndarray, fit: Fit) -> np.ndarray:
    """What each action value gains from later steps, if each pair pays `own` more."""
    model, gamma = fit.model, fit.problem.gamma
    gaps = np.maximum(fit.values[model.state_of] - fit.q, 0)
    later = np.zeros(model.size)
    for _ in range(_MAX_SWEEPS):
        values = np.bincount(model.state_of, fit.policy * (own + later), len(fit.values))
        if fit.whose == OPTIMAL:  # another action may then be the best
            np.fmax.at(values, model.state_of, own + later - gaps)
        earlier, later = later, gamma * (model.transitions @ values)
        if (later - earlier).max() <= later.max() / _MAX_SWEEPS:
            break
    return later


NAMES = {
    HISTORY: "Markov observations",
    CLOCK: "independence of the episode's clock",
    DRIFT: "stationarity",
    SOURCES: "agreement of runs and environments",
}
BY_CONSTRUCTION = "Holds by construction: the steps were drawn from a fixed transition table."
NO_STEPS = "No steps are kept: none were taken yet, or they came from a version 1 file."
NO_ORDER = (
    "The order of the steps is unknown: they seem shuffled or sorted, or mix environments. "
    "Give them in the order in which they happened, with their episodes."
)
RUNS_AGREE = "No sign of a difference in the counts of the runs."
TOO_FEW = "Too few steps with varying outcomes, or too few whose episode began in view."
NO_NOISE = "Each action always had the same outcome in each state, so nothing is left to predict."

_ROLLOUTS = "measure the policy by rollouts (rlci.evaluate)"
_CAUSES = {
    HISTORY: "The likely cause is hidden state: add what is missing to the observation (finer "
    f"bins, or recent history), or {_ROLLOUTS}.",
    CLOCK: "The likely cause is a hidden clock, such as a reward that depends on the step count "
    "or a time limit reported as termination: put the time in the observation, report a limit as "
    f"truncated, or {_ROLLOUTS}.",
    DRIFT: "The likely cause is drift: the task changed while the data were gathered (or a log's "
    f"episodes are sorted by outcome). Use only the steps since it last changed, or {_ROLLOUTS}.",
    SOURCES: "The likely cause is that they are not the same task: analyze each by itself, or put "
    "what differs in the observation.",
}


def found(finding: Finding) -> str:
    """What a failed test saw."""
    if finding.limit:
        return f"Every episode that reached step {finding.limit:,} terminated there"
    return f"Outcomes depend on {finding.context}, and not on the state and action alone"


def failure(finding: Finding) -> str:
    """What was found, its likely cause and the remedy."""
    cause = _CAUSES[finding.assumption]
    if finding.limit:
        cause = (
            "The likely cause is a time limit reported as termination: report it as truncated, "
            f"put the time in the observation, or {_ROLLOUTS}."
        )
    return f"{found(finding)} (z = {finding.z:.1f}). {cause}"


@dataclass(frozen=True, eq=False)
class AssumptionView(View):
    """The tests of the first `counts` steps of each run's sample, the `eras` and the `runs`."""

    samples: list[Sample]
    counts: list[int]
    eras: list[TransitionCounts]
    runs: list[TransitionCounts]
    actions: int
    gamma: float
    is_fixed: bool

    @property
    def nbytes(self) -> int:
        """Nothing of its own: the rows are the evidence's."""
        return 0

    def review(self, result: Interval, question: Question, views: Sequence[View]) -> Interval:
        """`result`, with nothing left `ok` if an assumption fails by enough to matter."""
        failures = [] if result.method == "rollout" else self._failures()
        if not failures or largest_shift(failures, question, views) <= MATERIAL_SHIFT:
            return result
        status = np.where(np.asarray(result.status) == OK, UNVERIFIED, result.status)
        notes = (*result.notes, failure(failures[0]))
        return dataclasses.replace(result, status=status, notes=notes)

    def checks(self, question: Question, views: Sequence[View]) -> list[Check]:
        """One row for each assumption."""
        findings, remark = self._findings, self._in_order[1]
        assumptions = [HISTORY, CLOCK, DRIFT]
        if len(self.samples) > 1 or any(each.assumption == SOURCES for each in findings):
            assumptions.append(SOURCES)
        rows = []
        for assumption in assumptions:
            own = [each for each in findings if each.assumption == assumption]
            if own:
                row = self._judged(own, question, views)
            elif remark in (BY_CONSTRUCTION, NO_NOISE) and assumption != SOURCES:
                row = (PASSED, math.nan, remark)
            else:
                row = (NOT_TESTED, math.nan, TOO_FEW if self._in_order[0] else remark)
            rows.append(Check(NAMES[assumption], *row))
        return rows

    def _judged(
        self, findings: list[Finding], question: Question, views: Sequence[View]
    ) -> tuple[str, float, str]:
        worst = max(findings, key=_priority)
        if worst.suspects is None:
            is_exact = worst.assumption == SOURCES and self.runs
            return PASSED, worst.z, RUNS_AGREE if is_exact else self._in_order[1]
        shift = largest_shift(self._failures(worst.assumption), question, views)
        if shift <= MATERIAL_SHIFT:
            size = f"but that moves no value by more than about {shift:.2f} half-widths"
            return MINOR, worst.z, f"{found(worst)}, {size}."
        if (cause := self._failures()[0]).assumption != worst.assumption:
            echo = f"That may follow from the failure of '{NAMES[cause.assumption]}'."
            return FAILED, worst.z, f"{found(worst)}. {echo}"
        return FAILED, worst.z, failure(worst)

    def _failures(self, assumption: str | None = None) -> list[Finding]:
        """The failed tests, with the likeliest cause of them all first."""
        failed = (each for each in self._findings if each.suspects)
        failed = (each for each in failed if assumption in (None, each.assumption))
        return sorted(failed, key=_priority, reverse=True)

    @cached_property
    def _findings(self) -> list[Finding]:
        between = [compare_runs(self.runs, self.gamma)] if self.runs else []
        return self._in_order[0] + between

    @cached_property
    def _in_order(self) -> tuple[list[Finding], str]:
        """The findings that need the order, and what they rest on or why there are none."""
        kept = [each for each in zip(self.samples, self.counts, strict=True) if each[1]]
        if not kept:
            return [], BY_CONSTRUCTION if self.is_fixed else NO_STEPS
        runs = [run for each, count in kept if (run := ordered_steps(each, self.actions, count))]
        if not runs:
            return [], NO_ORDER
        steps = joined(runs)
        findings = find_in_steps(steps, self.actions, self.gamma)
        is_thinned = any(sample.period > STRETCH for sample in self.samples)
        if is_thinned and len(runs) == len(kept) and len(self.eras) > 1:
            names = (DRIFT, RUN_TIME)
            if len(self.samples) > 1:
                names = (SOURCES, f"{WHICH_RUN}, or the time within it")
            exact = find_in_parts(self.eras, self.gamma, *names)
            if findings or exact.suspects:
                findings = [*(findings or []), exact]
        if not findings:
            return [], NO_NOISE if findings is None else TOO_FEW
        count = len(steps.pairs)
        some = f"{len(runs)} of the {len(self.samples)} runs, " * (len(runs) < len(self.samples))
        which = "a sample of" if is_thinned else "the first"
        return findings, f"No sign of a fault in {some}{which} {count:,} steps."


def compare_runs(runs: list[TransitionCounts], gamma: float) -> Finding:
    """The finding on whether pooled runs are of the same task."""
    return find_in_parts(runs, gamma, SOURCES, WHICH_RUN)


def _priority(finding: Finding) -> tuple[bool, float]:
    """One fault fails several tests. A wall names its cause; otherwise the strongest does."""
    return finding.limit is not None, finding.z


#: A long sample is tested afresh only when it has grown by about one part in 2 ** this.
_PRECISION_BITS = 7
_MAX_RUNS = 64


class FixedTable:
    """The news that a run's steps are drawn from a fixed table, which leaves nothing to test."""


class PooledRuns(NamedTuple):
    """The counts of each of the runs that were just pooled, so that they can be compared."""

    counts: Sequence[TransitionCounts]


class AssumptionEvidence(Evidence, kind="assumption_evidence"):
    """What the tests of the assumptions need of a run.

    Attributes:
        samples: One for each run that was pooled; new steps join the last.
        eras: The exact counts of each part of the run.
        runs: Those of pooled runs: of several poolings, the one that disagreed most.
        is_fixed: Whether the steps are drawn from a fixed table.
    """

    _saved = ("samples", "eras", "runs", "actions", "gamma", "is_fixed")

    def __init__(self, actions: int, gamma: float, is_fixed: bool = False) -> None:
        self.actions, self.gamma, self.is_fixed = actions, gamma, is_fixed
        self.samples, self.eras = [Sample()], Eras(actions)
        self.runs: list[TransitionCounts] = []
        self._after_load()

    def _after_load(self) -> None:
        self._view: tuple[object, AssumptionView] | None = None

    @classmethod
    def open(cls, run: Run) -> "AssumptionEvidence | None":
        """Transitions are tested wherever they are in view."""
        if run.problem is None:
            return None
        return cls(run.layout.spaces()[1].size, run.problem.gamma)

    def add(self, data: object, step: int) -> None:
        """Keep what is needed of transitions and of pooled runs."""
        if isinstance(data, Transitions):
            self.samples[-1].add(data)
            self.eras.add(data)
        elif isinstance(data, FixedTable):
            self.is_fixed = True
        elif isinstance(data, PooledRuns):
            runs = [run.widened(self.actions).snapshot() for run in data.counts if run.rows.any()]
            while len(runs) > 2 and (len(runs) > _MAX_RUNS or sum(r.size for r in runs) > MAX_ROWS):
                runs = in_twos(runs)
            self.runs, self._view = self._least_alike([self.runs, runs]), None

    def view(self) -> AssumptionView:
        """The tests, which are made when they are first needed and kept while they stand."""
        counts = [_rounded_down(sample.size) for sample in self.samples]
        eras = self.eras.closed + self.eras.latest
        key = (counts, self.samples[-1].period, self.eras.position, self.is_fixed)
        if self._view is None or self._view[0] != key:
            samples = [sample.copy() for sample in self.samples]
            meaning = (self.actions, self.gamma, self.is_fixed)
            self._view = key, AssumptionView(samples, counts, eras, self.runs, *meaning)
        return self._view[1]

    def renumbered(self, states: np.ndarray, actions: np.ndarray) -> "AssumptionEvidence":
        """The same steps under other numbers."""
        result = AssumptionEvidence(int(actions.max(initial=0)) + 1, self.gamma, self.is_fixed)
        result.samples = [each.renumbered(states, actions, self.actions) for each in self.samples]
        result.eras = self.eras.changed(lambda counts: counts.renumbered(states, actions))
        result.runs = [run.renumbered(states, actions) for run in self.runs]
        return result

    def pooled(self, others: Sequence[Evidence]) -> "AssumptionEvidence":
        """The samples of all the runs, with the largest thinned until they fit."""
        parts = [each for each in (self, *others) if isinstance(each, AssumptionEvidence)]
        actions = max(part.actions for part in parts)
        result = AssumptionEvidence(actions, self.gamma, all(part.is_fixed for part in parts))
        samples = [each.widened(part.actions, actions) for part in parts for each in part.samples]
        while sum(sample.size for sample in samples) > MAX_CAPACITY:
            largest = max(samples, key=lambda sample: sample.size)
            if largest.size > STRETCH:
                largest.thin()
            else:
                del samples[1::2]
        result.samples, result.eras = samples, Eras.joined([part.eras for part in parts], actions)
        runs = self._least_alike([part.runs for part in parts])
        result.runs = [run.widened(actions) for run in runs]
        return result

    def _least_alike(self, poolings: list[list[TransitionCounts]]) -> list[TransitionCounts]:
        poolings = [runs for runs in poolings if len(runs) > 1]
        if len(poolings) < 2:
            return poolings[0] if poolings else []
        return max(poolings, key=lambda runs: compare_runs(runs, self.gamma).z)


def _rounded_down(size: int) -> int:
    dropped = max(size.bit_length() - _PRECISION_BITS, 0) if size > STRETCH else 0
    return size >> dropped << dropped
