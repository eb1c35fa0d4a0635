"""Reading the results of rollouts."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rlci.core.archive import Saveable
from rlci.core.protocol import Subject
from rlci.core.results import Interval
from rlci.core.targets import Targets, split_names
from rlci.core.types import Action, Observation, TablePolicy, TargetList
from rlci.evaluation.evaluator import Evaluator
from rlci.methods.rollout.evidence import RolloutEvidence, Round
from rlci.methods.rollout.probe import Place, Probe
from rlci.monitor.core import Monitor
from rlci.monitor.history import History
from rlci.monitor.readout import Readout


class RolloutReadout(Readout):
    """A `Readout` whose targets, where it has rollouts, may be named by their probe and action."""

    @property
    def probes(self) -> list[Place]:
        """The states that rollouts begin from."""
        return list(self._round().agenda.places)

    @property
    def observations(self) -> list[Observation]:
        """What the environment shows at each probe."""
        return list(self._round().agenda.observations)

    @property
    def targets(self) -> list[tuple[Place, Action]]:
        """The probe and the action of each interval; None stands for the policy's own action."""
        agenda = self._round().agenda
        return [(agenda.places[number], action) for number, action in agenda.targets]

    def interval(
        self,
        level: float = 0.95,
        *,
        targets: TargetList = None,
        simultaneous: bool = False,
        policy: TablePolicy | None = None,
        anytime: bool = False,
    ) -> Interval:
        """As for any callback. `targets` picks among those that were rolled out, or sums them."""
        return super().interval(
            level,
            targets=self.translate_targets(targets),
            simultaneous=simultaneous,
            policy=policy,
            anytime=anytime,
        )

    def history(
        self,
        level: float = 0.95,
        *,
        targets: TargetList = None,
        policy: TablePolicy | None = None,
        anytime: bool = False,
    ) -> History:
        """The intervals at each evaluation of a run, or as the rollouts of a single one came in."""
        chosen = self.translate_targets(targets)
        return super().history(level, targets=chosen, policy=policy, anytime=anytime)

    def value_history(self, level: float = 0.95, *, anytime: bool = False) -> History:
        """The same for `policy_value()`, with the learner's mean value at the start beside it."""
        monitor = self.monitor
        question = monitor.question(monitor.targets, level, anytime)
        return monitor.ask_history(replace(question, subject=Subject.START, policy="greedy"))

    def difference(
        self, observation: Observation, action: Action, other_action: Action, level: float = 0.95
    ) -> Interval:
        """The interval for the Q of `action` less that of `other_action`, at one probe."""
        if self.monitor.find(RolloutEvidence) is None:
            return super().difference(observation, action, other_action, level)
        first, second = (self._number((observation, each)) for each in (action, other_action))
        if first == second:
            raise ValueError(f"both actions are {action!r}; give two different ones")
        return self.interval(level, targets=[{first: 1.0, second: -1.0}])[0]

    def translate_targets(self, targets: TargetList) -> TargetList:
        """`targets` with each `(probe, action)` replaced by its number among those rolled out."""
        if targets is None or self.monitor.find(RolloutEvidence) is None:
            return targets
        items, names = split_names(targets)
        items = [
            {self._number(key): weight for key, weight in item.items()}
            if isinstance(item, Mapping)
            else self._number(item)
            for item in items
        ]
        return dict(zip(names, items, strict=True)) if names else items

    def _number(self, target: Observation) -> Observation:
        target = (target, None) if isinstance(target, Probe) else target
        if not isinstance(target, tuple | list) or len(target) != 2:
            return target
        if (number := self._round().agenda.target_number(*target)) is None:
            raise ValueError(f"{target!r:.80} was not rolled out; give it among the targets first")
        return number

    def _round(self) -> Round:
        if (evidence := self.monitor.find(RolloutEvidence)) is None:
            raise AttributeError("only rollouts have probes; they need an eval_env")
        return evidence.latest


class Evaluation(RolloutReadout, Saveable, kind="evaluation"):
    """What `rlci.evaluate` returns. Read it as you would a callback; `save` keeps it.

    Attributes:
        reached: Whether `until_half_width` was reached.
    """

    _saved = ("_monitor", "reached")

    def __init__(self, evaluator: Evaluator) -> None:
        self._monitor, self.reached = evaluator.monitor, evaluator.reached
        self._evaluator: Evaluator | None = evaluator

    def _after_load(self) -> None:
        self._evaluator = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_evaluator": None}

    @property
    def monitor(self) -> Monitor:
        """The statistics."""
        return self._monitor

    @property
    def steps(self) -> int:
        """The environment steps that it took."""
        return self._monitor.steps

    def best_actions(self, observation: Observation = None, level: float = 0.95) -> np.ndarray:
        """Which actions may be best at a probe, if the policy is followed after: one boolean each.

        All actions run on common random numbers, and the best is kept with probability at least
        `level`. Unless all were targets, they are rolled out now, with the policy as it is now.
        Without a probe, there is a row for each at which they were.
        """
        agenda, evaluator = self._round().agenda, self._evaluator
        if evaluator is None or observation is None or agenda.rivals(observation) is not None:
            return super().best_actions(observation, level)
        question = self._monitor.question(Targets(self._monitor.layout), level)
        try:
            return evaluator.with_every_action(observation).best_actions(question, observation)
        finally:
            evaluator.close()

    def __repr__(self) -> str:
        return repr(self.interval())
