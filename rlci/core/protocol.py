"""The protocol that every method follows: take data, answer questions, save."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.arguments import check_level
from rlci.core.data import FlatValues
from rlci.core.results import Interval
from rlci.core.run import Run
from rlci.core.targets import Targets
from rlci.core.types import Observation, TablePolicy

PASSED, MINOR, FAILED, NOT_TESTED = "passed", "minor", "failed", "not tested"


class Subject(Enum):
    """What an interval is about. Each value says what an answer needs."""

    #: The targets, flat.
    TARGETS = "intervals of another policy, and anytime intervals, need transitions and a gamma"
    #: V at `Question.states`, flat.
    STATES = "state values need transitions on finite spaces and a gamma"
    #: A policy's value from the start, as a single value.
    START = "a policy's value needs transitions on finite spaces and a gamma, or rollouts"
    #: How much more the optimal policy earns from the start, as a single value.
    SHORTFALL = "the distance from optimal needs transitions on finite spaces and a gamma"
    #: The learner's own value at the start, less what its policy earns, as a single value.
    OVERESTIMATE = "an overestimate needs the learner's values, and transitions or rollouts"


@dataclass(frozen=True, eq=False)
class Question:
    """One request for intervals.

    Attributes:
        run: The run that the evidence is from.
        subject, targets, states: What the intervals are about; `states` are numbers.
        level: The confidence level.
        simultaneous: Whether the intervals must hold all together.
        policy: Whose values, if not the run's own.
        start: The start state, or a dict of them to chances, in place of the starts seen.
        learner: The learner's flat values, where they are in view. Those of a large table are
            looked up lazily, so only index them, by an array of positions.
        progress: For intervals that hold over all looks, the steps so far over those planned.
        method: Only evidence with this method may answer.
    """

    run: Run
    targets: Targets
    level: float = 0.95
    simultaneous: bool = False
    subject: Subject = Subject.TARGETS
    states: np.ndarray | None = None
    policy: TablePolicy | None = None
    start: Observation | None = None
    learner: FlatValues | None = None
    progress: float | None = None
    method: str | None = None

    def __post_init__(self) -> None:
        check_level(self.level)


class Check(NamedTuple):
    """One test of an assumption.

    Attributes:
        check: The assumption.
        result: `PASSED`; `MINOR`, for a failure too small to matter against the widths; `FAILED`;
            or `NOT_TESTED`.
        z: The test's statistic in standard errors, or NaN.
        detail: What was found and what to do, or why it could not be tested.
    """

    check: str
    result: str
    z: float
    detail: str


class VarianceShare(NamedTuple):
    """A pair that more data should come from, and its `share` of the doubt about a value."""

    pair: int
    visits: int
    share: float


class View(Stateful, ABC):
    """What one kind of evidence shows at one step. Nothing that is asked of it changes it."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """Roughly the memory that keeping it takes."""

    def answers(self, question: Question) -> bool:
        """Whether it can give this interval. Of those that can, the first leads."""
        return False

    def interval(self, question: Question) -> Interval:
        """The answer to a question that it `answers`."""
        raise NotImplementedError

    def review(self, result: Interval, question: Question, views: Sequence["View"]) -> Interval:
        """The `result` of the leading `views[0]`, flagged where this evidence contradicts it."""
        return result

    def checks(self, question: Question, views: Sequence["View"]) -> list[Check]:
        """Its tests of the assumptions behind the answer to `question`."""
        return []

    def doubts(self, question: Question) -> list[VarianceShare]:
        """The pairs whose doubt matters most to the answer, the largest first."""
        return []

    def best_actions(self, question: Question, place: Observation) -> np.ndarray | None:
        """Which actions may be best at `place`, or None if that follows from its intervals."""
        return None

    def renumbered(self, states: np.ndarray, actions: np.ndarray) -> "View | None":
        """This view once state s is `states[s]` and action a is `actions[a]`; None drops it."""
        return None


class Evidence(Stateful, ABC):
    """The statistics of one kind that a run has gathered, in bounded memory."""

    @classmethod
    def method_named(cls, name: str) -> str | None:
        """The standard spelling of `name`, if that is one of this kind's methods."""
        return None

    @classmethod
    def open(cls, run: Run) -> "Evidence | None":
        """Empty evidence, if `run` calls for this kind."""
        return None

    @property
    def method(self) -> str | None:
        """The name of its method, or None if it only reviews the intervals of others."""
        return None

    @abstractmethod
    def add(self, data: object, step: int) -> None:
        """Take `data`, reported after `step` steps of the run, or ignore what is not its own."""

    @abstractmethod
    def view(self) -> View:
        """What it shows now, until more data come."""

    def snapshot(self) -> View | None:
        """A view to keep for the history, which later data leave as it is."""
        return None

    def expect(self, steps: int) -> None:
        """Learn that the run will reach `steps` steps, to skip work that would be dropped."""

    def renumbered(self, states: np.ndarray, actions: np.ndarray) -> "Evidence | None":
        """A copy in which state s is `states[s]` and action a is `actions[a]`; None drops it."""
        return None

    def pooled(self, others: Sequence["Evidence"]) -> "Evidence | None":
        """New evidence from this run and `others` of its kind; None if it does not add up."""
        return None
