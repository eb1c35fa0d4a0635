"""The verdicts on the assumptions: the rows of `checks()`, and the flags on other intervals."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rlci.core.data import Transitions
from rlci.core.notes import WARNING, Note
from rlci.core.protocol import FAILED, MINOR, NOT_TESTED, PASSED, Check, Evidence, Question, View
from rlci.core.results import OK, UNVERIFIED, Interval
from rlci.core.run import Run
from rlci.methods.checks.effect import MATERIAL_SHIFT, largest_shift
from rlci.methods.checks.martingale import Finding, find_in_parts, find_in_steps
from rlci.methods.checks.residuals import CLOCK, DRIFT, HISTORY, RUN_TIME, SOURCES, WHICH_RUN
from rlci.methods.checks.sample import (
    MAX_CAPACITY,
    MAX_OUTCOMES,
    SEGMENT,
    BlockCounts,
    StepSample,
    joined,
    merge_neighbors,
    ordered_steps,
)
from rlci.methods.tabular.counts import TransitionCounts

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
RUNS_AGREE = "No sign of a difference between the runs."
TOO_FEW = "Too few steps have varying outcomes, or belong to an episode whose start was seen."
NO_VARIATION = "Each action always had the same outcome in each state, so there is nothing to test."

_OR_EVALUATE = "Or measure the policy directly, with rlci.evaluate."
#: The likely cause of each assumption's failure, and its remedy.
_DIAGNOSES = {
    HISTORY: (
        "hidden state: the observation lacks something that matters",
        "Add the missing information to the observation, such as finer bins or recent history.",
    ),
    CLOCK: (
        "a hidden clock, such as a reward that depends on the step count, or a time limit "
        "reported as termination",
        "Put the time in the observation, or return truncated=True at a time limit.",
    ),
    DRIFT: (
        "drift: the task changed while the data were collected, or a log's episodes are sorted "
        "by outcome",
        "Use only the steps since the task last changed, in their original order.",
    ),
    SOURCES: (
        "that they are not the same task",
        "Analyze each run or environment by itself, or put what differs in the observation.",
    ),
}
_TIME_LIMIT = (
    "a time limit reported as termination",
    "Return truncated=True and terminated=False at the limit, or put the time in the observation.",
)


def _symptom(finding: Finding) -> str:
    """What a failed test saw."""
    if finding.limit:
        return f"Every episode that reached step {finding.limit:,} terminated there"
    return f"Outcomes depend on {finding.context}, and not on the state and action alone"


def _warning(finding: Finding) -> Note:
    """What a failed test saw, its likely cause and the remedy."""
    cause, remedy = _TIME_LIMIT if finding.limit else _DIAGNOSES[finding.assumption]
    found = f"{_symptom(finding)}, so the intervals may be wrong. The likely cause is {cause}."
    return Note(found, WARNING, f"{remedy} {_OR_EVALUATE}")


@dataclass(frozen=True, eq=False)
class AssumptionView(View):
    """The tests at one step. They are run when first needed.

    Attributes:
        samples: The sample of each pooled run.
        sizes: How many of each sample's steps are tested.
        blocks: The exact counts of each time block.
        runs: The exact counts of each pooled run, or none.
        actions, gamma, is_fixed: As for `AssumptionEvidence`.
    """

    samples: list[StepSample]
    sizes: list[int]
    blocks: list[TransitionCounts]
    runs: list[TransitionCounts]
    actions: int
    gamma: float
    is_fixed: bool

    @property
    def nbytes(self) -> int:
        """Zero, as its arrays belong to the evidence."""
        return 0

    def review(self, result: Interval, question: Question, views: Sequence[View]) -> Interval:
        """`result`, with `ok` changed to `unverified` if an assumption fails materially."""
        failures = self._failures()
        if not failures or largest_shift(failures, question, views) <= MATERIAL_SHIFT:
            return result
        status = np.where(np.asarray(result.status) == OK, UNVERIFIED, result.status)
        notes = (*result.notes, _warning(failures[0]))
        return dataclasses.replace(result, status=status, notes=notes)

    def checks(self, question: Question, views: Sequence[View]) -> list[Check]:
        """One row for each assumption."""
        findings, (in_order, remark) = self._findings, self._ordered_findings
        assumptions = [HISTORY, CLOCK, DRIFT]
        if len(self.samples) > 1 or any(each.assumption == SOURCES for each in findings):
            assumptions.append(SOURCES)
        rows = []
        for assumption in assumptions:
            own = [each for each in findings if each.assumption == assumption]
            if own:
                row = self._verdict(own, remark, question, views)
            elif remark in (BY_CONSTRUCTION, NO_VARIATION) and assumption != SOURCES:
                row = (PASSED, math.nan, remark)
            else:
                row = (NOT_TESTED, math.nan, TOO_FEW if in_order else remark)
            rows.append(Check(NAMES[assumption], *row))
        return rows

    def _verdict(
        self, findings: list[Finding], remark: str, question: Question, views: Sequence[View]
    ) -> tuple[str, float, str]:
        """The result, z and detail of one assumption. `remark` says what the tests rest on."""
        worst = max(findings, key=_priority)
        if worst.suspects is None:
            compares_runs = worst.assumption == SOURCES and self.runs
            return PASSED, worst.z, RUNS_AGREE if compares_runs else remark
        shift = largest_shift(self._failures(worst.assumption), question, views)
        if shift <= MATERIAL_SHIFT:
            size = f"but that moves no value by more than about {shift:.2f} half-widths"
            return MINOR, worst.z, f"{_symptom(worst)}, {size}."
        if (cause := self._failures()[0]).assumption != worst.assumption:
            reference = f"That may follow from the failure of '{NAMES[cause.assumption]}'."
            return FAILED, worst.z, f"{_symptom(worst)}. {reference}"
        return FAILED, worst.z, str(_warning(worst))

    def _failures(self, assumption: str | None = None) -> list[Finding]:
        """The failed tests of one assumption or of all, with the likeliest cause first."""
        failed = (each for each in self._findings if each.suspects)
        failed = (each for each in failed if assumption in (None, each.assumption))
        return sorted(failed, key=_priority, reverse=True)

    @cached_property
    def _findings(self) -> list[Finding]:
        between_runs = [_compare_runs(self.runs, self.gamma)] if self.runs else []
        return self._ordered_findings[0] + between_runs

    @cached_property
    def _ordered_findings(self) -> tuple[list[Finding], str]:
        """The findings that need the steps' order, and what they rest on or why there are none."""
        kept = [each for each in zip(self.samples, self.sizes, strict=True) if each[1]]
        if not kept:
            return [], BY_CONSTRUCTION if self.is_fixed else NO_STEPS
        runs = [run for each, size in kept if (run := ordered_steps(each, self.actions, size))]
        if not runs:
            return [], NO_ORDER
        steps = joined(runs)
        findings = find_in_steps(steps, self.actions, self.gamma)
        has_gaps = any(sample.has_gaps for sample in self.samples)
        if has_gaps and len(runs) == len(kept) and len(self.blocks) > 1:
            names = (DRIFT, RUN_TIME)
            if len(self.samples) > 1:
                names = (SOURCES, f"{WHICH_RUN}, or the time within it")
            exact = find_in_parts(self.blocks, self.gamma, *names)
            if findings or exact.suspects:
                findings = [*(findings or []), exact]
        if not findings:
            return [], NO_VARIATION if findings is None else TOO_FEW
        tested = f"{'a sample of' if has_gaps else 'the first'} {len(steps.pairs):,} steps"
        if len(runs) < len(self.samples):
            tested += f", from {len(runs)} of the {len(self.samples)} runs"
        return findings, f"No sign of a fault in {tested}."


def _compare_runs(runs: list[TransitionCounts], gamma: float) -> Finding:
    """The finding on whether pooled runs are of the same task."""
    return find_in_parts(runs, gamma, SOURCES, WHICH_RUN)


def _priority(finding: Finding) -> tuple[bool, float]:
    """Ranks the tests that one fault fails: a time limit names the cause, or else the largest z."""
    return finding.limit is not None, finding.z


#: A long sample is tested again only once it has grown by about one part in 2 ** `_SIZE_BITS`.
_SIZE_BITS = 7
#: Beyond this many pooled runs, neighbors are merged before the runs are compared.
_MAX_RUNS = 64


class FixedTable:
    """Reported to say that the steps come from a fixed transition table, and so need no test."""


class PooledRuns(NamedTuple):
    """Reported after pooling, with the counts of each run, so that the runs can be compared."""

    counts: Sequence[TransitionCounts]


class AssumptionEvidence(Evidence, kind="assumption_evidence"):
    """What the tests of the assumptions keep of a run.

    Attributes:
        samples: One for each run that was pooled; new steps join the last.
        blocks: The exact counts of each time block.
        runs: The exact counts of each pooled run. After several poolings, it holds the pooling
            whose runs disagreed most.
        actions: The number of actions.
        gamma: The discount.
        is_fixed: Whether the steps are drawn from a fixed transition table.
    """

    _saved = ("samples", "blocks", "runs", "actions", "gamma", "is_fixed")
    _derived = ("_view",)

    def __init__(self, actions: int, gamma: float, is_fixed: bool = False) -> None:
        self.actions, self.gamma, self.is_fixed = actions, gamma, is_fixed
        self.samples, self.blocks = [StepSample()], BlockCounts(actions)
        self.runs: list[TransitionCounts] = []
        self._after_load()

    def _after_load(self) -> None:
        self._view: tuple[object, AssumptionView] | None = None

    @classmethod
    def open(cls, run: Run) -> "AssumptionEvidence | None":
        """Empty evidence for any run that has transitions."""
        if run.problem is None:
            return None
        return cls(run.layout.spaces()[1].size, run.problem.gamma)

    def add(self, data: object, step: int) -> None:
        """Take `Transitions`, `FixedTable` or `PooledRuns`."""
        if isinstance(data, Transitions):
            self.samples[-1].add(data)
            self.blocks.add(data)
        elif isinstance(data, FixedTable):
            self.is_fixed = True
        elif isinstance(data, PooledRuns):
            runs = [run.widened(self.actions).snapshot() for run in data.counts if run.rows.any()]
            while len(runs) > 2 and (
                len(runs) > _MAX_RUNS or sum(r.size for r in runs) > MAX_OUTCOMES
            ):
                runs = merge_neighbors(runs)
            self.runs, self._view = self._least_alike([self.runs, runs]), None

    def view(self) -> AssumptionView:
        """The present tests. The last view is reused until the data have grown enough."""
        sizes = [_rounded_down(sample.size) for sample in self.samples]
        blocks = self.blocks.closed + self.blocks.latest
        key = (sizes, self.samples[-1].period, self.blocks.version, self.is_fixed)
        if self._view is None or self._view[0] != key:
            samples = [sample.copy() for sample in self.samples]
            task = (self.actions, self.gamma, self.is_fixed)
            self._view = key, AssumptionView(samples, sizes, blocks, self.runs, *task)
        return self._view[1]

    def renumbered(self, states: np.ndarray, actions: np.ndarray) -> "AssumptionEvidence":
        """A copy in which state s is `states[s]`, and action a is `actions[a]`."""
        result = AssumptionEvidence(int(actions.max(initial=0)) + 1, self.gamma, self.is_fixed)
        result.samples = [each.renumbered(states, actions, self.actions) for each in self.samples]
        result.blocks = self.blocks.changed(lambda counts: counts.renumbered(states, actions))
        result.runs = [run.renumbered(states, actions) for run in self.runs]
        return result

    def pooled(self, others: Sequence[Evidence]) -> "AssumptionEvidence":
        """The evidence of all the runs, with the largest samples halved until they fit."""
        parts = [each for each in (self, *others) if isinstance(each, AssumptionEvidence)]
        actions = max(part.actions for part in parts)
        result = AssumptionEvidence(actions, self.gamma, all(part.is_fixed for part in parts))
        samples = [each.widened(part.actions, actions) for part in parts for each in part.samples]
        while sum(sample.size for sample in samples) > MAX_CAPACITY:
            largest = max(samples, key=lambda sample: sample.size)
            if largest.size > SEGMENT:
                largest.halve()
            else:
                del samples[1::2]
        result.samples = samples
        result.blocks = BlockCounts.joined([part.blocks for part in parts], actions)
        runs = self._least_alike([part.runs for part in parts])
        result.runs = [run.widened(actions) for run in runs]
        return result

    def _least_alike(self, poolings: list[list[TransitionCounts]]) -> list[TransitionCounts]:
        """Of several lists of runs, the one whose runs disagree most."""
        poolings = [runs for runs in poolings if len(runs) > 1]
        if len(poolings) < 2:
            return poolings[0] if poolings else []
        return max(poolings, key=lambda runs: _compare_runs(runs, self.gamma).z)


def _rounded_down(size: int) -> int:
    """`size` with only its leading `_SIZE_BITS` bits, unless it is within one segment."""
    dropped = max(size.bit_length() - _SIZE_BITS, 0) if size > SEGMENT else 0
    return size >> dropped << dropped
