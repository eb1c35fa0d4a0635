"""`Evaluation`, and the results at probe states that it shares with callbacks and wrappers."""

from collections.abc import Mapping
from contextlib import closing

import numpy as np

from rlci.core.archive import Saveable
from rlci.core.results import Interval
from rlci.core.targets import Targets, split_names
from rlci.core.types import Action, Observation, TargetList
from rlci.evaluation.evaluator import Evaluator
from rlci.methods.rollout.probe import Place, Probe
from rlci.methods.rollout.records import ProbeTargets
from rlci.monitor.core import Monitor
from rlci.monitor.episodes import EpisodeReadout, latest_evaluation
from rlci.monitor.readout import PolicyReadout


class RolloutReadout(EpisodeReadout, PolicyReadout):
    """The results of an object that may run evaluations. A target is then a probe and an action."""

    @property
    def probes(self) -> list[Place]:
        """The states that rollouts begin from."""
        return list(self._probe_targets().places)

    @property
    def observations(self) -> list[Observation]:
        """The observation at each probe."""
        return list(self._probe_targets().observations)

    @property
    def targets(self) -> list[tuple[Place, Action]]:
        """The probe and the action of each interval; None stands for the policy's own action."""
        known = self._probe_targets()
        return [(known.places[number], action) for number, action in known.targets]

    def difference(
        self, observation: Observation, action: Action, other_action: Action, level: float = 0.95
    ) -> Interval:
        """Estimate the Q of `action` minus that of `other_action`, at one state or probe.

        Rollouts of the two actions are paired on common random numbers.

        Returns:
            A single `Interval`. The first action is better if it is `ok` and `low` is above 0.

        Raises:
            ValueError: If the actions are the same, or one of them was not rolled out.
        """
        if latest_evaluation(self.monitor) is None:
            return super().difference(observation, action, other_action, level)
        first, second = (self._number((observation, each)) for each in (action, other_action))
        if first == second:
            raise ValueError(f"both actions are {action!r}; give two different ones")
        return self.interval(level, targets=[{first: 1.0, second: -1.0}])[0]

    def translate_targets(self, targets: TargetList) -> TargetList:
        """Return `targets` with each `(probe, action)` replaced by its position in `targets`."""
        if targets is None or latest_evaluation(self.monitor) is None:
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
        if (number := self._probe_targets().target_number(*target)) is None:
            raise ValueError(f"{target!r:.80} was not rolled out; give it among the targets first")
        return number

    def _probe_targets(self) -> ProbeTargets:
        if (record := latest_evaluation(self.monitor)) is None:
            raise AttributeError(*self.monitor.refusal("probes need an eval_env").args)
        return record.targets


class Evaluation(RolloutReadout, Saveable, kind="evaluation"):
    """What `rlci.evaluate` returns. Start with `summary()` or `episode_return()`; `save` keeps it.

    Attributes:
        reached: Whether every interval became as narrow as `until_half_width`.
    """

    _saved = ("_monitor", "reached")
    _derived = ("_evaluator",)

    def __init__(self, evaluator: Evaluator) -> None:
        self._monitor, self.reached = evaluator.monitor, evaluator.reached
        self._evaluator: Evaluator | None = evaluator

    def _after_load(self) -> None:
        self._evaluator = None

    @property
    def monitor(self) -> Monitor:
        """The statistics."""
        return self._monitor

    @property
    def steps(self) -> int:
        """The environment steps that it took."""
        return self._monitor.steps

    def best_actions(self, observation: Observation = None, level: float = 0.95) -> np.ndarray:
        """Find which actions may be best at a probe, if the policy is followed afterwards.

        All actions run on common random numbers. If some were not among the targets, they are
        rolled out now, with the policy as it is now.

        Args:
            observation: The probe. None takes every probe whose actions were all rolled out.
            level: The least probability with which the best action is kept.

        Returns:
            One boolean for each action; without a probe, a row of them for each probe.

        Raises:
            ValueError: If the actions are not finite, or some were not rolled out and this
                evaluation was loaded from a file.
        """
        known, evaluator = self._probe_targets(), self._evaluator
        if evaluator is None or observation is None or known.action_targets(observation):
            return super().best_actions(observation, level)
        question = self._monitor.question(Targets(self._monitor.layout), level)
        with closing(evaluator), evaluator.wrappers_restored():
            return evaluator.with_every_action(observation).best_actions(question, observation)

    def __repr__(self) -> str:
        return repr(self.interval())
