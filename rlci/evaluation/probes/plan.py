"""Which probes an evaluation has, what they cost, and their rollouts.

A *probe* is a state that rollouts return to, by replaying a seed and actions. A *target* is a probe
and a first action, whose Q is estimated. Default probes are left out when the budget of steps does
not cover them.
"""

import math
from collections.abc import Callable

import numpy as np

from rlci.core.notes import Note
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action
from rlci.evaluation.outcomes import horizon
from rlci.evaluation.probes import probe_checks
from rlci.evaluation.probes.rollouts import ROUNDED_EXACT_ROLLOUTS, TargetSeries
from rlci.evaluation.probes.targets import MAX_ACTIONS, ProbeRegistry
from rlci.evaluation.seeding import Key
from rlci.evaluation.series import Series
from rlci.evaluation.simulators.single import SingleSimulator
from rlci.methods.rollout.probe import Place
from rlci.methods.rollout.records import MIN_ROLLOUTS

#: The default number of probes, and the fewest that a long task is left with.
MAX_PROBES, _MIN_PROBES = 8, 2
#: In training every probe is rolled out at every evaluation, so there are fewer.
MAX_TRAINING_PROBES = 4
#: A training run gets default probes only if it can pay for this many evaluations with them.
_EVALUATIONS_WITH_PROBES = 4

_SKIPPED = Note(
    "The step budget covered only the episodes from the start, so probes were left out.",
    remedy="To get Q-values at probes, pass a number as probes=, or raise eval_share.",
)
_SAMPLED_PROBES = (
    "Some probes are reached from fresh seeds, until the observations since the start match. Their "
    "Q-values are averages over any hidden state that those observations leave open."
)


class ProbePlan:
    """The targets of an evaluation, or of all those in a training run.

    Args:
        simulator: What runs the rollouts.
        wanted: The targets that were given or resumed. None leaves them to be chosen.
        probes: How many probes to choose. None takes as many as the budget allows.
        is_optional: Whether they are left out where the budget does not cover them.
        deterministic: The option of that name.
        in_training: Whether the policy is evaluated again and again.

    Attributes:
        registry: The probes, once they have been found.
    """

    def __init__(
        self,
        simulator: SingleSimulator,
        wanted: list[tuple[Place, Action]] | None,
        probes: int | None,
        is_optional: bool,
        deterministic: bool,
        in_training: bool,
    ) -> None:
        self._simulator, self._pool, self._deterministic = simulator, simulator.pool, deterministic
        self._wanted, self._is_optional = wanted, is_optional
        self._most = probes or (MAX_TRAINING_PROBES if in_training else MAX_PROBES)
        self.registry: ProbeRegistry | None = None
        self._notes: list[str] = []
        #: The episodes and targets of the last evaluation with probes, to predict their cost.
        self._last: tuple[Series, list[Series]] | None = None

    def least_cost(self, count: int, episode_cost: float, others: float, budget: float) -> float:
        """The steps for probes in the next evaluation of a training run.

        Args:
            count: The rollouts of each target.
            episode_cost: The steps of a plain episode.
            others: The steps of an evaluation without probes.
            budget: The steps for all evaluations. Default probes count only if it pays for
                several with them.
        """
        for probes in range(self._most, 0, -1) if self._wanted != [] else ():
            once, each_time = self._cost(probes, count, episode_cost)
            is_affordable = once + _EVALUATIONS_WITH_PROBES * (others + each_time) <= budget
            if is_affordable or not self._is_optional:
                return once + each_time
        return 0

    def series(self, episodes: Series, key: Key, count: int | None, spare: float) -> list[Series]:
        """A series for each target. Default probes are chosen, or skipped, to fit `spare` steps.

        Args:
            episodes: The evaluation's plain episodes, of which some have run.
            key: The seed and the number of the evaluation, which is 0 if it stands alone.
            count: The rollouts of each target, if that is given.
            spare: The steps that the budget leaves.
        """
        simulator, fewest = self._simulator, 0 if key[1] else _MIN_PROBES
        end = simulator.steps + spare if self._is_optional else math.inf

        def fits(probes: int) -> bool:
            cost = self._cost(probes, count or MIN_ROLLOUTS, episodes.cost)
            return probes <= fewest or simulator.steps + sum(cost) <= end

        # The first evaluation fixes the targets, since the history has one column for each.
        is_choosing = self._wanted is None
        if is_choosing and not fits(1):
            self._wanted, self._notes = [], [_SKIPPED]
        if self._wanted == []:
            return []
        if self.registry is None:
            with self._pool.session():
                registry = self._new_registry(key)
                for place, action in self._wanted or ():
                    registry.add(place, action)
                if is_choosing:
                    self._choose(registry, fits)
                self.registry = registry
        series = self._series_of(self.registry, key)
        if not is_choosing and not fits(MAX_TRAINING_PROBES):
            for each in series:
                each.can_run, each.problem = False, _SKIPPED
        return series

    def every_action(self, place: Place, key: Key) -> tuple[list[Series], ProbeRegistry]:
        """A series for each action at `place`, and a registry with those before its own targets."""
        with self._pool.session():
            registry = (self.registry or self._new_registry(key)).copied()
            earlier, number = registry.targets, registry.number_of(place)
        actions = registry.record().legal_actions(number).values()
        registry.targets = [(number, action) for action in actions]
        series = self._series_of(registry, key)
        registry.targets += earlier
        return series, registry

    def note_costs(self, episodes: Series, targets: list[Series]) -> None:
        """Take the finished rollouts of an evaluation."""
        if any(len(each.outcomes) for each in targets):
            self._last = episodes, targets

    def notes(self) -> list[str]:
        """What a result should say about its probes."""
        notes = list(self._notes)
        if registry := self.registry:
            flaw = registry.checks.no_control or registry.checks.shared_draw
            if flaw and flaw not in registry.problems:
                notes.append(flaw)
            pairs = zip(registry.states, registry.problems, strict=True)
            if any(state.is_sampled and not problem for state, problem in pairs):
                notes.append(_SAMPLED_PROBES)
            if self._simulator.slots > 1 and registry.states:
                notes.append("The probes are in the first member of the vector environment.")
        return notes

    def _cost(self, probes: int, count: int, episode_cost: float) -> tuple[float, float]:
        """The steps that setting up probes should still take, and those of each evaluation."""
        if self._last:
            episodes, series = self._last
            growth = episode_cost / max(episodes.cost, 1)
            counts = [count if each.needs_more else len(each.outcomes) for each in series]
            return 0, max(growth, 1) * np.dot(counts, [each.cost for each in series])
        pool, actions = self._pool, FiniteSpace.of(self._pool.action_space)
        per_probe = 1
        if actions and actions.size <= MAX_ACTIONS and not pool.setup.policy.values_states:
            per_probe = actions.size
        targets = probes * per_probe if self._wanted is None else len(self._wanted)
        # A rollout replays the way to its probe, and then runs for a horizon or to the end.
        rollout = min(episode_cost, horizon(pool.setup.gamma) + probe_checks.max_depth(pool) / 2)
        if self.registry is None:
            return probe_checks.expected_steps(pool, episode_cost), targets * count * rollout
        each_target = ROUNDED_EXACT_ROLLOUTS if self.registry.checks.expects_exact else count
        return 0, targets * each_target * rollout

    def _choose(self, registry: ProbeRegistry, fits: Callable[[int], bool]) -> None:
        most = self._most
        probes = next((count for count in range(most, 1, -1) if fits(count)), 1)
        registry.add_defaults(probes)
        self._wanted = [(registry.states[at].place, action) for at, action in registry.targets]
        if probes < most:
            self._notes.append(
                f"The step budget covers {probes} of {most} probes; pass probes={most} to get all."
            )

    def _new_registry(self, key: Key) -> ProbeRegistry:
        key = (key[0], "probes")
        checks = probe_checks.check_probes(self._pool, key, self._deterministic)
        return ProbeRegistry(self._pool, checks, key)

    def _series_of(self, registry: ProbeRegistry, key: Key) -> list[Series]:
        series: list[Series] = []
        for at, action in registry.targets:
            state, problem = registry.states[at], registry.problems[at]
            can_run = not (problem and state.is_sampled)
            series.append(
                TargetSeries(
                    self._simulator,
                    (*key, at),
                    problem,
                    can_run,
                    probe=state,
                    action=action,
                    checks=registry.checks,
                )
            )
        return series
