"""Evaluating one policy, once or again and again as it is trained.

A *plain episode* starts from the environment's own `reset`, as in any evaluation loop. These run
first, and give the episode return, the policy's value and the calibration.

A *probe* is a state that rollouts return to, by replaying a seed and actions. A *target* is a probe
and a first action, whose Q is estimated. Default probes are left out when the budget of steps does
not cover them.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rlci.core.arguments import check_count, check_gamma
from rlci.core.layout import Layout
from rlci.core.notes import SCOPE, Note
from rlci.core.options import AUTO, Options
from rlci.core.protocol import NOT_TESTED, Check
from rlci.core.results import OK
from rlci.core.run import Run
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import Targets
from rlci.core.types import Action, Range
from rlci.evaluation.critic import PolicyCritic
from rlci.evaluation.episode_checks import CHECK_STEPS, HAS_HIDDEN_MEMORY
from rlci.evaluation.outcomes import horizon
from rlci.evaluation.plans import (
    check_rollouts,
    default_budget,
    is_narrow,
    run_until,
    spend,
    usual_episodes,
)
from rlci.evaluation.policies.base import Restore, Values
from rlci.evaluation.policies.policy_state import state_restored, wrappers_restored
from rlci.evaluation.policies.prepare import AnyPolicy, Normalized, prepare
from rlci.evaluation.probes import probe_checks
from rlci.evaluation.probes.targets import MAX_ACTIONS, ProbeRegistry, RolloutTargets, parse_targets
from rlci.evaluation.runner import Progress, Runner
from rlci.evaluation.series import (
    ROUNDED_EXACT_ROLLOUTS,
    Series,
    episode_record,
    extend,
    learner_samples,
)
from rlci.evaluation.simulators.environments import EnvPool, RolloutSetup
from rlci.evaluation.simulators.sources import AnyEnv, LiveEnv, training_statistics
from rlci.evaluation.simulators.wrapper_chain import REWARD_STATISTICS
from rlci.methods.rollout.evidence import EvaluationRecord, RolloutEvidence
from rlci.methods.rollout.intervals import ROLLOUT, MeanInterval
from rlci.methods.rollout.probe import Place
from rlci.methods.rollout.records import MIN_ROLLOUTS, ProbeTargets
from rlci.monitor.core import Monitor
from rlci.monitor.episodes import latest_evaluation

#: The default number of probes, and the fewest that a long task is left with.
MAX_PROBES, _MIN_PROBES = 8, 2
#: In training every probe is rolled out at every evaluation, so there are fewer.
MAX_TRAINING_PROBES = 4
#: A training run gets default probes only if it can pay for this many evaluations with them.
_EVALUATIONS_WITH_PROBES = 4
#: The history of a single evaluation shows its intervals after each eighth of its rollouts.
_HISTORY_POINTS = 8
#: The guess at an episode's steps before any has ended, if nothing else limits them.
_UNKNOWN_LENGTH = 1_000

_SKIPPED = Note(
    "The step budget covered only the episodes from the start, so probes were left out.",
    remedy="To get Q-values at probes, pass a number as probes=, or raise eval_share.",
)
_SAMPLED_PROBES = (
    "Some probes are reached from fresh seeds, until the observations since the start match. Their "
    "Q-values are averages over any hidden state that those observations leave open."
)
_VALUES_NOT_FINITE = Note(
    "The learner's values are NaN or infinite, so its training has probably diverged.", SCOPE
)


class TrainingReturns(NamedTuple):
    """What recent training episodes showed. Any field may be None.

    Attributes:
        episode_range: The lowest and highest episode return.
        discounted_range: The same for discounted returns, of the rewards that the outermost
            Gymnasium wrapper gave.
        longest_episode: The most steps of an episode that ended.
    """

    episode_range: Range | None = None
    discounted_range: Range | None = None
    longest_episode: int | None = None


class Evaluator:
    """Runs the rollouts of a policy, as it is at each evaluation, and adds them to a monitor.

    Making one takes no environment step.

    Args:
        policy, env, gamma, options: What to evaluate, and how. A `policy` of None is greedy in
            `values`.
        values, targets, restore, seed, jobs, batched, greedy: As for `rlci.evaluate`.
        training_env: The environment that the policy is being trained in, if it is. Its present
            normalizer statistics apply at each evaluation.
        probes: How many probes to choose. None takes as many as the budget allows.
        resume: The monitor of an earlier evaluator, to go on at its targets. Any `targets` must
            be the same.
        name: Tells apart two policies that run on the same seeds.

    Attributes:
        runner: What runs the rollouts.
        reached: Whether the last evaluation made every interval as narrow as `until_half_width`.

    Raises:
        TypeError, ValueError: If an argument cannot be used, or they do not fit each other.
    """

    def __init__(
        self,
        policy: AnyPolicy,
        env: AnyEnv,
        gamma: float,
        options: Options,
        *,
        values: Values | None = None,
        training_env: LiveEnv | None = None,
        targets: RolloutTargets = None,
        probes: int | None = None,
        restore: Restore | None = None,
        seed: int | None = 0,
        jobs: int | None = None,
        batched: bool = False,
        greedy: bool | None = None,
        resume: Monitor | None = None,
        name: str = "",
    ) -> None:
        gamma = check_gamma(gamma)
        if restore is not None and not callable(restore):
            raise TypeError(f"restore must be a function of two arguments, got {restore!r:.60}")
        if jobs not in (None, -1):
            jobs = check_count("jobs (or -1 for all cores)", jobs, 1)
        self.options = replace(options, method=ROLLOUT)
        self.seed = check_count("seed", np.random.SeedSequence().entropy if seed is None else seed)
        self._probes = None if probes is None else check_count("probes", probes)
        self._monitor, self._training_env, self.reached = resume, training_env, False
        self._used_in_training = () if training_env is None else (policy, values)

        with state_restored(*self._used_in_training):
            prepared, source = prepare(
                policy,
                env,
                gamma,
                values=values,
                batched=batched,
                greedy=greedy,
                training_env=training_env,
            )
        if source.factory is None and jobs not in (None, 1):
            raise ValueError(
                "workers make their own environments, so env must be an id or a function that "
                "makes one, such as lambda: gym.make('CartPole-v1')"
            )
        setup = RolloutSetup(prepared, gamma, source.factory, restore, name)
        self._pool = EnvPool(setup, source.members)
        self.runner = Runner(self._pool, options.time_limit, jobs, training_env is None)

        #: The targets that were given or resumed. None leaves them to be chosen.
        self._wanted: list[tuple[Place, Action]] | None = None
        self._names: tuple[str, ...] | None = None
        self._are_probes_optional = probes is None and targets is None
        if (probes == 0 and targets is None) or (isinstance(targets, tuple) and not targets):
            self._wanted = []
        elif targets is not None:
            space = self._pool.action_space
            self._wanted, self._names = parse_targets(targets, space, restore is not None)
        if resume is not None:
            self._wanted = _resumed_targets(resume, gamma, self._wanted)
        self._registry: ProbeRegistry | None = None
        self._notes_on_probes: list[str] = []
        #: The plain episodes of the last evaluation, and its rollouts of the targets.
        self._episodes: Series | None = None
        self._targets: list[Series] = []
        #: The same for the last evaluation that did not skip its probes, to predict their cost.
        self._last_with_probes: tuple[Series, list[Series]] | None = None

    @property
    def monitor(self) -> Monitor:
        """The statistics so far."""
        if self._monitor is None:
            raise RuntimeError("no rollouts yet: nothing has been evaluated")
        return self._monitor

    @property
    def steps(self) -> int:
        """The environment steps taken so far."""
        return self.runner.steps

    def least_cost(
        self, rollouts: int | str, episode_length: float | None, total_budget: float
    ) -> float:
        """The steps that the smallest useful evaluation in training should take, with its checks.

        Args:
            rollouts: As for `evaluate`.
            episode_length: The mean length of recent training episodes, if any have ended.
            total_budget: The steps for all evaluations of the run. Default probes count only if
                it pays for several evaluations with them.
        """
        count = check_rollouts(rollouts) or MIN_ROLLOUTS
        cost = self._episode_cost(episode_length)
        steps = count * cost
        if not self.runner.checks.is_complete:
            steps += cost + CHECK_STEPS
        if self._wanted == []:
            return steps
        most = self._probes or MAX_TRAINING_PROBES
        for probes in range(most, 0, -1) if self._are_probes_optional else [most]:
            once, each_time = self._probe_cost(probes, count, cost)
            is_affordable = once + _EVALUATIONS_WITH_PROBES * (steps + each_time) <= total_budget
            if is_affordable or not self._are_probes_optional:
                return steps + once + each_time
        return steps

    def evaluate(
        self,
        training_steps: int,
        rollouts: int | str = AUTO,
        *,
        budget: float,
        progress: Progress | None = None,
        seen: TrainingReturns | None = None,
    ) -> None:
        """Evaluate the policy as it is after `training_steps` steps, on fresh episodes.

        Args:
            training_steps: Where the evaluation goes in the history.
            rollouts: How many plain episodes, and how many for each target. "auto" runs what the
                budget buys, and at least `MIN_ROLLOUTS`.
            budget: The environment steps that it may take, checks included. Default probes are
                left out if they do not fit.
            progress: Is told the finished and the planned number of episodes.
            seen: Recent training episodes, whose returns widen the range that is allowed for.
        """
        number = 1 if self._monitor is None else _latest(self._monitor).number + 1
        count, seen = check_rollouts(rollouts), seen or TrainingReturns()
        setup, end = self._pool.setup, self.steps + budget
        # The workers of a closed vector environment cannot be asked, so its last statistics stay.
        if self._training_env is not None and not vars(self._training_env.unwrapped).get("closed"):
            setup.statistics = training_statistics(self._training_env)
        if isinstance(setup.policy, Normalized):
            setup.policy.statistics = dict(setup.statistics)
            if REWARD_STATISTICS in setup.policy.missing:  # training's rewards are in other units
                seen = seen._replace(discounted_range=None)
        self.runner.begin(progress, budget, seen.longest_episode or 0)

        with state_restored(*self._used_in_training):
            episodes = self.episode_series(number)
            extend([episodes], [count or MIN_ROLLOUTS])
            end -= self.runner.reserved_steps
            targets = self._target_series(episodes, number, count, end - self.steps, 0)
            self._finish(episodes, targets, count, end, MIN_ROLLOUTS)

        record = self._record(episodes, targets, number)
        ranges = [seen.episode_range, seen.discounted_range, None]
        self._add_to_monitor(record.with_ranges(ranges), training_steps)
        if half_width := self.options.until_half_width:
            monitor = self.monitor
            result = monitor.ask(
                monitor.question(monitor.targets, self.options.level, anytime=True)
            )
            self.reached = bool(np.all((result.status == OK) & (result.half_width <= half_width)))

    def evaluate_once(self, rollouts: int | str = AUTO, progress: Progress | None = None) -> None:
        """Make a single evaluation, whose history runs over its own environment steps."""
        count, options = check_rollouts(rollouts), self.options
        self.runner.begin(progress)
        episodes, spare = self.episode_series(), math.inf
        if options.until_half_width:
            extend([episodes], [1])
        else:
            extend([episodes], [count or MIN_ROLLOUTS])
        fewest = usual_episodes(episodes.cost)
        end = default_budget(episodes) - self.runner.reserved_steps
        if not (count or options.until_half_width):
            spare = end - fewest * episodes.cost
        targets = self._target_series(episodes, 0, count, spare, _MIN_PROBES)

        if half_width := options.until_half_width:

            def measure(series: Sequence[Series]) -> list[MeanInterval]:
                record = self._record(series[-1], series[:-1], 0)
                return record.mean_intervals(options.level, options.return_range)

            run_until([*targets, episodes], measure, options, count)
            self.runner.end()
            self.reached = all(is_narrow(one, half_width) for one in measure([*targets, episodes]))
            self._episodes, self._targets = episodes, targets
        else:
            self._finish(episodes, targets, count, end, fewest)
        whole = self._record(episodes, targets, 0)
        for point in range(1, _HISTORY_POINTS + 1):
            steps = self.steps * point // _HISTORY_POINTS
            self._add_to_monitor(whole.first(point / _HISTORY_POINTS), steps)

    def with_every_action(self, place: Place) -> EvaluationRecord:
        """Fresh rollouts of each action at `place`, beside those of the last evaluation."""
        assert self._episodes is not None
        with state_restored(*self._used_in_training), self._pool.session():
            registry = (self._registry or self._new_registry()).copied()
            earlier, number = registry.targets, registry.number_of(place)
        actions = registry.record().legal_actions(number).values()
        registry.targets = [(number, action) for action in actions]
        evaluation = _latest(self.monitor).number
        series = self._series_of(registry, evaluation)
        count = max(len(each.outcomes) for each in (*self._targets, self._episodes))
        with state_restored(*self._used_in_training):
            extend(series, [each.first_count for each in series])
            extend(series, [count] * len(series))
        registry.targets += earlier
        return self._record(self._episodes, [*series, *self._targets], evaluation, registry)

    def episode_series(self, number: int = 0) -> Series:
        """Plain episodes, which are paired with those of any evaluator that has the same seed."""
        return Series(self.runner, (self.seed, number, "start"))

    def wrappers_restored(self) -> AbstractContextManager[None]:
        """A context that leaves what the environment's wrappers hold as it was."""
        return wrappers_restored(self._pool.given)

    def close(self) -> None:
        """Drop the copies of the environment, and close those that a factory made."""
        self._pool.close()

    def notes(self) -> tuple[str, ...]:
        """What every result should say about the policy and the environment."""
        details = {each.detail for each in self._checks(self._registry)}
        notes = sorted(details & {HAS_HIDDEN_MEMORY, probe_checks.NOT_DETERMINISTIC})
        if self.runner.jobs not in (None, 1) and not self.runner.checks.may_use_workers:
            notes.append("Rollouts ran in this process only; checks() says why.")
        return (*self._pool.setup.policy.notes, *notes)

    def _episode_cost(self, training_length: float | None) -> float:
        """A guess at the steps of a plain episode, from the last evaluation and from training."""
        limit, horizon_steps = self._pool.time_limit, horizon(self._pool.setup.gamma)
        if self._episodes is not None:
            return max(self._episodes.cost, training_length or 0)
        if training_length is None:
            training_length = limit or min(horizon_steps, _UNKNOWN_LENGTH)
        if limit and not self.runner.keeps_limit:
            # The nearer episodes are to the limit on average, the more of them run past it.
            share = min(training_length / limit, 1) ** 2
            return training_length + share * max(horizon_steps - limit, 0)
        return training_length

    def _probe_cost(self, probes: int, count: int, episode_cost: float) -> tuple[float, float]:
        """The steps that setting up probes should still take, and those of each evaluation."""
        if self._last_with_probes:
            episodes, series = self._last_with_probes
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

    def _target_series(
        self, episodes: Series, number: int, count: int | None, spare: float, fewest_probes: int
    ) -> list[Series]:
        """A series for each target. Default probes are chosen, or skipped, to fit `spare` steps."""
        end = self.steps + spare if self._are_probes_optional else math.inf

        def fits(probes: int) -> bool:
            cost = self._probe_cost(probes, count or MIN_ROLLOUTS, episodes.cost)
            return probes <= fewest_probes or self.steps + sum(cost) <= end

        # The first evaluation fixes the targets, since the history has one column for each.
        is_choosing = self._wanted is None
        if is_choosing and not fits(1):
            self._wanted, self._notes_on_probes = [], [_SKIPPED]
        if self._wanted == []:
            return []
        if self._registry is None:
            with self._pool.session():
                self._registry = self._new_registry()
                for place, action in self._wanted or ():
                    self._registry.add(place, action)
                if is_choosing:
                    self._choose_probes(self._registry, fits)
        series = self._series_of(self._registry, number)
        if not is_choosing and not fits(MAX_TRAINING_PROBES):
            for each in series:
                each.can_run, each.problem = False, _SKIPPED
        return series

    def _choose_probes(self, registry: ProbeRegistry, fits: Callable[[int], bool]) -> None:
        most = self._probes or (MAX_PROBES if self._training_env is None else MAX_TRAINING_PROBES)
        probes = next((count for count in range(most, 1, -1) if fits(count)), 1)
        registry.add_defaults(probes)
        self._wanted = [(registry.states[at].place, action) for at, action in registry.targets]
        if probes < most:
            self._notes_on_probes.append(
                f"The step budget covers {probes} of {most} probes; pass probes={most} to get all."
            )

    def _new_registry(self) -> ProbeRegistry:
        key = (self.seed, "probes")
        checks = probe_checks.check_probes(self._pool, key, self.options.deterministic)
        return ProbeRegistry(self._pool, checks, key)

    def _series_of(self, registry: ProbeRegistry, number: int) -> list[Series]:
        series = []
        for at, action in registry.targets:
            state, problem = registry.states[at], registry.problems[at]
            can_run, key = not (problem and state.is_sampled), (self.seed, number, at)
            series.append(
                Series(self.runner, key, state, action, registry.checks, problem, can_run)
            )
        return series

    def _finish(
        self, episodes: Series, targets: list[Series], count: int | None, end: float, fewest: int
    ) -> None:
        """Run the targets' rollouts, and more episodes if the steps up to `end` buy them."""
        everything = [episodes, *targets]
        extend(everything, [0, *(each.first_count for each in targets)])
        if count:
            extend(everything, [count] * len(everything))
        else:
            spend([episodes], targets, end - self.steps, fewest)
        self.runner.end()
        self._episodes, self._targets = episodes, targets
        if any(each.outcomes for each in targets):
            self._last_with_probes = episodes, targets

    def _checks(self, registry: ProbeRegistry | None) -> list[Check]:
        of_probes = probe_checks.unchecked() if registry is None else registry.checks.results
        rows = {each.check: each for each in self.runner.checks.results}
        for each in of_probes:
            if each.check not in rows or rows[each.check].result == NOT_TESTED:
                rows[each.check] = each
        return list(rows.values())

    def _record(
        self,
        episodes: Series,
        targets: Sequence[Series],
        number: int,
        registry: ProbeRegistry | None = None,
    ) -> EvaluationRecord:
        registry = registry or self._registry
        known = ProbeTargets([], [], [], [], FiniteSpace.of(self._pool.action_space))
        return EvaluationRecord(
            episode_record(episodes, targets),
            known if registry is None else registry.record(),
            learner_samples([*targets, episodes])[:-1],
            number,
            is_sequential=not number and self.options.until_half_width is not None,
            # A saved file holds plain tuples, and no named ones.
            check_results=[(*each,) for each in self._checks(registry)],
        )

    def _add_to_monitor(self, record: EvaluationRecord, steps: int) -> None:
        if self._monitor is None:
            self._monitor = Monitor.of(self._describe(), RolloutEvidence(record))
        run, learner = self._monitor.run, record.episodes.learner_returns
        notes = tuple(note for note in run.notes if note != _VALUES_NOT_FINITE)
        if learner and self._pool.setup.policy.has_values and not np.isfinite(learner.values).all():
            notes += (_VALUES_NOT_FINITE,)
        if notes != run.notes:
            self._monitor.describe(replace(run, notes=notes))
        self._monitor.add(record)
        assert self._episodes is not None
        self._monitor.add(
            PolicyCritic.of(self._pool.setup.policy, self._episodes.outcomes[0].visited)
        )
        self._monitor.add_learner(record.learner())
        self._monitor.advance(max(steps - self._monitor.steps, 0))

    def _describe(self) -> Run:
        notes, names = [*self.notes(), *self._notes_on_probes], self._names
        if registry := self._registry:
            names = names or registry.names()
            flaw = registry.checks.no_control or registry.checks.shared_draw
            if flaw and flaw not in registry.problems:
                notes.append(flaw)
            pairs = zip(registry.states, registry.problems, strict=True)
            if any(state.is_sampled and not problem for state, problem in pairs):
                notes.append(_SAMPLED_PROBES)
            if len(self._pool.given) > 1 and registry.states:
                notes.append("The probes are in the first member of the vector environment.")
        if self.options.until_half_width and self._training_env is None and not self.reached:
            notes.append("Not every interval could be made as narrow as until_half_width.")
        names, gamma = names or ("start",), self._pool.setup.gamma
        spec = self._pool.given[0].unwrapped.spec
        return Run(
            Targets(Layout((len(names),), names=names)),
            self.options,
            gamma,
            notes=tuple(notes),
            settings={"gamma": gamma, "seed": self.seed},
            task=None if spec is None else spec.id,
        )


def _resumed_targets(
    monitor: Monitor, gamma: float, given: list[tuple[Place, Action]] | None
) -> list[tuple[Place, Action]]:
    known = _latest(monitor, gamma).targets
    saved = [(known.places[at], action) for at, action in known.targets]
    if given and [known.target_number(*t) for t in given] != [
        known.target_number(*t) for t in saved
    ]:
        raise ValueError(
            "targets differ from those of resume, whose history has a column for each; leave "
            "targets out to go on at the saved ones, or leave resume out"
        )
    return saved


def _latest(monitor: Monitor, gamma: float | None = None) -> EvaluationRecord:
    record = latest_evaluation(monitor) if isinstance(monitor, Monitor) else None
    if record is None or gamma not in (None, monitor.run.gamma):
        raise ValueError("resume must be what an evaluation by rollouts at the same gamma saved")
    return record
