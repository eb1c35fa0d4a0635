"""The protocol between the monitor and the methods of inference.

Each method has an `Evidence`, which gathers statistics from the data of a run, and a `View` of
those statistics at one step, which answers a `Question` with an `Interval`. The monitor asks the
views in a fixed order. The first that can answer does so, and the later ones may then downgrade
the statuses of its answer.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.archive import Stateful
from rlci.core.arguments import check_level
from rlci.core.data import FlatValues
from rlci.core.results import Interval, JointTest
from rlci.core.run import Run
from rlci.core.targets import Targets
from rlci.core.types import Entry, Observation, TablePolicy

PASSED, MINOR, FAILED, NOT_TESTED = "passed", "minor", "failed", "not tested"


class Subject(Enum):
    """What an interval is about. All but the first two are single values."""

    #: The run's targets, as a flat array.
    TARGETS = auto()
    #: The state values V at `Question.states`, as a flat array.
    STATE_VALUES = auto()
    #: A policy's expected return from the start of an episode, discounted by the run's gamma.
    POLICY_VALUE = auto()
    #: The mean return of whole episodes, in raw rewards and without discount.
    EPISODE_RETURN = auto()
    #: The share of episodes that the environment reports as a success.
    SUCCESS_RATE = auto()
    #: The optimal policy's value minus a policy's value.
    SHORTFALL = auto()
    #: A policy's value minus the value of the behavior that collected the data.
    IMPROVEMENT = auto()
    #: The learner's predicted value minus its policy's real return, at the start of an episode.
    OVERESTIMATE = auto()
    #: The same difference, averaged over the states that the policy visits.
    CALIBRATION_BIAS = auto()


_TRANSITIONS = "transitions on finite spaces and a gamma"
_EPISODES = "evaluation episodes, from rlci.evaluate or an eval_env"

#: The error message for each subject, when none of a run's evidence can answer for it.
UNANSWERABLE = {
    Subject.TARGETS: f"intervals for another policy, and anytime intervals, need {_TRANSITIONS}",
    Subject.STATE_VALUES: f"state values need {_TRANSITIONS}",
    Subject.POLICY_VALUE: f"a policy's value needs {_TRANSITIONS}, or rollouts with gamma=",
    Subject.EPISODE_RETURN: f"the episode return needs {_EPISODES}",
    Subject.SUCCESS_RATE: (
        f"a success rate needs {_EPISODES}, whose info has 'is_success' or 'success'"
    ),
    Subject.SHORTFALL: f"the distance from optimal needs {_TRANSITIONS}",
    Subject.IMPROVEMENT: f"the improvement over the behavior needs {_TRANSITIONS}",
    Subject.OVERESTIMATE: (
        "an overestimate needs transitions or rollouts, and the learner's values, which must be "
        "finite; pass values="
    ),
    Subject.CALIBRATION_BIAS: (
        f"calibration needs gamma=, the learner's values (values=) and {_EPISODES}"
    ),
}


@dataclass(frozen=True, eq=False)
class Question:
    """One request for intervals.

    Attributes:
        run: The run that the evidence is from.
        targets: The targets, if the subject is `Subject.TARGETS`.
        level: The confidence level.
        simultaneous: Whether the intervals must hold all together.
        subject: What the intervals are about.
        states: The indices of the states, if the subject is `Subject.STATE_VALUES`.
        policy: The policy whose values are wanted, if it is not the one in the run's options.
        start: A start state, or a dict of start states to probabilities, to use in place of the
            observed start distribution.
        learner: The learner's current values as a flat array, if they are known. Those of a large
            table are looked up lazily, so only index them, by an array of positions.
        progress: None for ordinary intervals. For anytime-valid intervals, the steps so far
            divided by the planned steps.
        method: If given, only evidence with this method may answer.
        when: For a success rate, "end" or "once": whether success counts only on an episode's
            last step, or on any step.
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
    when: str = "end"

    def __post_init__(self) -> None:
        check_level(self.level)
        if self.when not in ("end", "once"):
            raise ValueError(f"when must be 'end' or 'once', got {self.when!r}")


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


class View(Stateful, ABC):
    """What one kind of evidence shows at one step. Reading a view never changes it."""

    #: Whether its intervals are computed from the training data. Only those are passed to `review`:
    #: fresh evaluation episodes are valid whatever is wrong with the training data.
    uses_training_data: ClassVar[bool] = True

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """Roughly the memory that keeping it takes."""

    def answers(self, question: Question) -> bool:
        """Whether it can give this interval. The first view that can is the one that is asked."""
        return False

    def lacks(self, question: Question) -> str | None:
        """Why it does not answer, where it can say more than `UNANSWERABLE` does."""
        return None

    def interval(self, question: Question) -> Interval:
        """The answer to a question that it `answers`."""
        raise NotImplementedError

    def review(self, result: Interval, question: Question, views: Sequence["View"]) -> Interval:
        """`result`, which `views[0]` gave, flagged where this evidence contradicts it."""
        return result

    def checks(self, question: Question, views: Sequence["View"]) -> list[Check]:
        """Its tests of the assumptions behind the answer to `question`."""
        return []

    def best_actions(self, question: Question, observation: Observation) -> np.ndarray | None:
        """Which actions may be best at `observation`; None to derive that from its intervals."""
        return None

    def joint_test(
        self, question: Question, null: ArrayLike, status: np.ndarray
    ) -> JointTest | None:
        """The test that all targets equal `null`, given their flat `status`, if it has one."""
        return None

    def renumbered(self, states: np.ndarray, actions: np.ndarray) -> "View | None":
        """This view once state s is `states[s]` and action a is `actions[a]`; None drops it."""
        return None


class Evidence(Stateful, ABC):
    """The statistics of one kind that a run has gathered, in bounded memory."""

    #: Whether the width of its intervals stays random however long the run is, as a
    #: self-normalized interval's does. Stopping on such a width needs extra care.
    has_random_width: ClassVar[bool] = False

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

    def position(self, entry: Entry) -> int | None:
        """The flat position of an entry that only this evidence can name, such as a probe."""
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
