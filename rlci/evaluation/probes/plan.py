"""Which probes an evaluation has, what they cost, and their rollouts.

A *probe* is a state that rollouts return to, by replaying a seed and actions. A *target* is a probe
and a first action, whose Q is estimated. Default probes are left out when the budget of steps does
not cover them.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rlci.core.notes import SCOPE, Note
from rlci.core.protocol import Check
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action
from rlci.evaluation.outcomes import horizon
from rlci.evaluation.probes import probe_checks
from rlci.evaluation.probes.rollouts import ROUNDED_EXACT_ROLLOUTS, TargetSeries
from rlci.evaluation.probes.targets import MAX_ACTIONS, ProbeRegistry, RolloutTargets, parse_targets
from rlci.evaluation.seeding import Key
from rlci.evaluation.simulators.base import Series, Simulator
from rlci.evaluation.simulators.environments import EnvPool
from rlci.evaluation.simulators.single import SingleSimulator
from rlci.methods.rollout.probe import Place
from rlci.methods.rollout.records import MIN_ROLLOUTS, ProbeTargets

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
_NO_PROBES = Note(
    "A vector environment cannot return to a state, so only whole episodes ran, and no probes.",
    SCOPE,
    "For Q-values at probes, pass a single environment.",
)
_SAMPLED_PROBES = (
    "Some probes are reached from fresh seeds, until the observations since the start match. Their "
    "Q-values are averages over any hidden state that those observations leave open."
)


class ProbePlan:
    """The targets of an evaluation, or of all those in a training run. There may be none.

    Args:
        simulator: What runs the rollouts.
        targets, deterministic: As for `rlci.evaluate`.
        probes: How many probes to choose. None takes as many as the budget allows.
        saved: The targets of an earlier evaluation, to go on at.
        in_training: Whether the policy is evaluated again and again.

    Attributes:
        is_given: Whether the user chose the targets.
    """

    def __init__(
        self,
        simulator: Simulator,
        targets: RolloutTargets = None,
        probes: int | None = 0,
        saved: ProbeTargets | None = None,
        deterministic: bool = False,
        in_training: bool = False,
    ) -> None:
        self._simulator, self._deterministic = simulator, deterministic
        self._in_training, self.is_given = in_training, targets is not None
        self._is_optional = probes is None and targets is None
        self._most = probes or (MAX_TRAINING_PROBES if in_training else MAX_PROBES)
        #: The place and the action of each target; None while they are still to be chosen.
        self._wanted: list[tuple[Place, Action]] | None = None
        self._registry: ProbeRegistry | None = None
        self._names, self._notes = None, list[str]()
        #: The episodes and targets of the last evaluation with probes, to predict their cost.
        self._last: tuple[Series, list[Series]] | None = None
        if targets is not None:
            can_restore = simulator.setup.restore is not None
            self._wanted, self._names = parse_targets(targets, simulator.spaces[1], can_restore)
        elif probes == 0 or not simulator.setup.has_gamma:
            self._wanted = []
        if saved is not None:
            self._wanted = _resumed(saved, self._wanted)
        if not isinstance(simulator, SingleSimulator):
            if self._wanted:
                raise ValueError(
                    "a vector environment cannot return to a state; pass a single one for targets="
                )
            self._wanted, self._notes = [], [_NO_PROBES] if self._wanted is None else []

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each target, or for the start if there are none."""
        return self._names or (self._registry and self._registry.names()) or ("start",)

    @property
    def checks(self) -> tuple[Check, ...]:
        """What has been verified about returning to a state."""
        return self._registry.checks.results if self._registry else probe_checks.UNCHECKED

    def record(self) -> ProbeTargets:
        """What a result keeps of the probes and targets."""
        actions = FiniteSpace.of(self._simulator.spaces[1])
        return self._registry.record() if self._registry else ProbeTargets([], [], [], [], actions)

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
        if self._registry is None:
            with self._pool.session():
                registry = self._new_registry(key)
                registry.targets = [(registry.number_of(at), a) for at, a in self._wanted or ()]
                if is_choosing:
                    self._choose(registry, fits)
                self._registry = registry
        series = self._series_of(self._registry, key)
        if not is_choosing and not fits(MAX_TRAINING_PROBES):
            for each in series:
                each.can_run, each.problem = False, _SKIPPED
        return series

    def with_every_action(self, place: Place, key: Key) -> tuple["ProbePlan", list[Series]]:
        """A copy whose first targets are all the actions at `place`, and a series for each."""
        with self._pool.session():
            earlier = self._registry or self._new_registry(key)
            registry = replace(earlier, states=list(earlier.states))
            number = registry.number_of(place)
        registry.targets = [(number, a) for a in registry.record().legal_actions(number).values()]
        plan, series = copy.copy(self), self._series_of(registry, key)
        plan._registry = replace(registry, targets=registry.targets + earlier.targets)
        return plan, series

    def note_costs(self, episodes: Series, targets: list[Series]) -> None:
        """Take the finished rollouts of an evaluation."""
        if any(len(each.outcomes) for each in targets):
            self._last = episodes, targets

    def notes(self) -> list[str]:
        """What a result should say about its probes."""
        notes = list(self._notes)
        if registry := self._registry:
            flaw = registry.checks.no_control or registry.checks.shared_draw
            if flaw and all(state.problem != flaw for state in registry.states):
                notes.append(flaw)
            if any(state.is_sampled and not state.problem for state in registry.states):
                notes.append(_SAMPLED_PROBES)
            if self._simulator.slots > 1 and registry.states:
                notes.append("The probes are in the first member of the vector environment.")
        return notes

    @property
    def _pool(self) -> EnvPool:
        if not isinstance(self._simulator, SingleSimulator):
            raise ValueError(_NO_PROBES)
        return self._simulator.pool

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
        if self._registry is None:
            return probe_checks.expected_steps(pool, episode_cost), targets * count * rollout
        each_target = ROUNDED_EXACT_ROLLOUTS if self._registry.checks.expects_exact else count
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
        return [
            TargetSeries(
                self._simulator,
                (*key, at),
                (state := registry.states[at]).problem,
                can_run=not (state.problem and state.is_sampled),
                probe=state,
                action=action,
                checks=registry.checks,
                refines_exact=not self._in_training,
            )
            for at, action in registry.targets
        ]


def _resumed(
    saved: ProbeTargets, given: list[tuple[Place, Action]] | None
) -> list[tuple[Place, Action]]:
    targets = [(saved.places[at], action) for at, action in saved.targets]
    numbers, others = ([saved.target_number(*t) for t in some] for some in (targets, given or ()))
    if given and numbers != others:
        raise ValueError(
            "targets differ from those of resume, whose history has a column for each; leave "
            "targets out to go on at the saved ones, or leave resume out"
        )
    return targets
