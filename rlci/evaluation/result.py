"""`Evaluation`, and the results at probe states that it shares with callbacks and wrappers."""

import numpy as np

from rlci.core.archive import Saveable
from rlci.core.types import Action, Observation
from rlci.evaluation.evaluator import Evaluator
from rlci.methods.rollout.probe import Place
from rlci.methods.rollout.records import ProbeTargets
from rlci.monitor.core import Monitor
from rlci.monitor.episodes import EpisodeReadout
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

    def _probe_targets(self) -> ProbeTargets:
        if (record := self.monitor.latest_evaluation) is None:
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
        question = self._monitor.question(level=level)
        with evaluator.session():
            return evaluator.with_every_action(observation).best_actions(question, observation)

    def __repr__(self) -> str:
        return repr(self.interval())
