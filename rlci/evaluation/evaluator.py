"""Evaluating one policy, once or again and again as it is trained.

A *plain episode* starts from the environment's own `reset`, as in any evaluation loop. These run
first, and give the episode return, the policy's value and the calibration. Rollouts from probes
follow, if any are wanted.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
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
from rlci.core.targets import Targets
from rlci.core.types import Range
from rlci.evaluation import plans
from rlci.evaluation.critic import PolicyCritic
from rlci.evaluation.outcomes import horizon
from rlci.evaluation.plans import check_rollouts, extend
from rlci.evaluation.policies.base import AnyPolicy, Policy, Reset, Restore, Values
from rlci.evaluation.policies.snapshot import pickled_copier
from rlci.evaluation.prepare import prepare
from rlci.evaluation.probes.plan import ProbePlan
from rlci.evaluation.probes.probe_checks import WORTH_A_NOTE
from rlci.evaluation.probes.targets import RolloutTargets
from rlci.evaluation.progress import Progress
from rlci.evaluation.recording import episode_record, target_samples
from rlci.evaluation.seeding import Key
from rlci.evaluation.simulators import sources
from rlci.evaluation.simulators.base import Series, Simulator
from rlci.evaluation.simulators.environments import EnvPool, RolloutSetup
from rlci.evaluation.simulators.episode_checks import CHECK_STEPS
from rlci.evaluation.simulators.single import SingleSimulator
from rlci.evaluation.simulators.sources import AnyEnv, EnvSource, LiveEnv
from rlci.evaluation.simulators.vector import VectorSimulator
from rlci.methods.rollout.evidence import EvaluationRecord, RolloutEvidence
from rlci.methods.rollout.intervals import ROLLOUT, MeanInterval
from rlci.methods.rollout.probe import Place
from rlci.methods.rollout.records import MIN_ROLLOUTS
from rlci.monitor.core import Monitor

#: The history of a single evaluation shows its intervals after each eighth of its rollouts.
_HISTORY_POINTS = 8
#: The guess at an episode's steps before any has ended, if nothing else limits them.
_UNKNOWN_LENGTH = 1_000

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

    Making one takes no environment step. An evaluation that raises leaves the monitor as it was,
    and the next one runs on other seeds.

    Args:
        policy, env, gamma, options: What to evaluate, and how. A `policy` of None is greedy in
            `values`. A `gamma` of None runs whole episodes and nothing else.
        values, targets, restore, reset, seed, jobs, batched, greedy: As for `rlci.evaluate`.
        training_env: The environment that the policy is being trained in, if it is. Its present
            normalizer statistics apply at each evaluation.
        probes: How many probes to choose. None takes as many as the budget allows.
        resume: The monitor of an earlier evaluator, to go on at its targets. Any `targets` must
            be the same.
        name: Tells apart two policies that run on the same seeds.

    Attributes:
        simulator: What runs the rollouts.
        reached: Whether the last evaluation made every interval as narrow as `until_half_width`.

    Raises:
        TypeError, ValueError: If an argument cannot be used, or they do not fit each other.
    """

    def __init__(
        self,
        policy: AnyPolicy,
        env: AnyEnv,
        gamma: float | None,
        options: Options,
        *,
        values: Values | None = None,
        training_env: LiveEnv | None = None,
        targets: RolloutTargets = None,
        probes: int | None = None,
        restore: Restore | None = None,
        reset: Reset = None,
        seed: int | None = 0,
        jobs: int | None = None,
        batched: bool = False,
        greedy: bool | None = None,
        resume: Monitor | None = None,
        name: str = "",
    ) -> None:
        if restore is not None and not callable(restore):
            raise TypeError(f"restore must be a function of two arguments, got {restore!r:.60}")
        if jobs not in (None, -1):
            jobs = check_count("jobs (or -1 for all cores)", jobs, 1)
        probes = None if probes is None else check_count("probes", probes)
        if isinstance(targets, tuple) and not targets:
            targets, probes = None, 0
        if gamma is None and (
            probes or targets is not None or (values is not None and policy is not None)
        ):
            raise ValueError(
                "values=, targets= and probes= are about discounted returns; pass gamma= too"
            )
        discount = 1.0 if gamma is None else check_gamma(gamma)
        self.options = replace(options, method=ROLLOUT)
        self.seed = check_count("seed", np.random.SeedSequence().entropy if seed is None else seed)
        self._monitor, self._training_env, self.reached = resume, training_env, False

        prepared, source = prepare(
            policy,
            env,
            gamma if gamma is None else discount,
            values=values,
            batched=batched,
            greedy=greedy,
            training_env=training_env,
            reset=reset,
        )
        single = source if isinstance(source, EnvSource) else None
        if jobs not in (None, 1) and not (single and single.factory):
            raise ValueError(
                "workers make their own environments, so env must be an id or a function that "
                "makes one single environment, such as lambda: gym.make('CartPole-v1')"
            )
        factory = single.factory if single else sources.factory_of(env)
        setup = RolloutSetup(prepared, discount, factory, restore, name, gamma is not None)
        setup.time_limit, setup.statistics = options.time_limit, dict(prepared.statistics)
        self.simulator: Simulator = (
            SingleSimulator(EnvPool(setup, single.members), jobs)
            if single
            else VectorSimulator(setup, source)
        )
        saved = None if resume is None else _latest(resume, discount).targets
        self._probes = ProbePlan(
            self.simulator, targets, probes, saved, options.deterministic, training_env is not None
        )
        self._notes: list[str] = []
        #: The plain episodes of the last evaluation, and its rollouts of the targets.
        self._episodes: Series | None = None
        self._targets: list[Series] = []
        #: The evaluations that have raised since the last one finished, and the further samples.
        self._failures = self._further_samples = 0

    @property
    def monitor(self) -> Monitor:
        """The statistics so far."""
        if self._monitor is None:
            raise RuntimeError("no rollouts yet: nothing has been evaluated")
        return self._monitor

    @property
    def steps(self) -> int:
        """The environment steps taken so far."""
        return self.simulator.steps

    @property
    def has_values(self) -> bool:
        """Whether evaluations record a learner's values."""
        return self._policy.has_values

    @property
    def _policy(self) -> Policy:
        return self.simulator.setup.policy

    def ignore_masks(self, note: str) -> None:
        """Have the policy act without action masks. If it would have used them, add `note`."""
        if self._policy.uses_masks:
            self._policy.uses_masks = False
            self._notes.append(note)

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
        count, size = check_rollouts(rollouts, 1) or MIN_ROLLOUTS, self.simulator.round_size
        cost = self._episode_cost(episode_length)
        steps = math.ceil(count / size) * size * cost
        if self.simulator.needs_checks:
            steps += cost + CHECK_STEPS
        return steps + self._probes.least_cost(count, cost, steps, total_budget)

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
        count, seen = check_rollouts(rollouts, 1), seen or TrainingReturns()
        key: Key = (self.seed, number) + ("retry",) * self._failures
        end, self._failures = self.steps + budget, self._failures + 1
        self._catch_up()
        if self._policy.scales_rewards:  # training's rewards are in other units
            seen = seen._replace(discounted_range=None)
        self.simulator.begin(progress, budget, seen.longest_episode or 0)

        episodes = self._episode_series(key)
        extend([episodes], [count or MIN_ROLLOUTS])
        end -= self.simulator.reserved_steps
        targets = self._probes.series(episodes, key, count, end - self.steps)
        self._finish(episodes, targets, count, end, MIN_ROLLOUTS)
        record = self._record(episodes, targets, number)

        self._keep(episodes, targets)
        ranges = [seen.episode_range, seen.discounted_range, None]
        self._add_to_monitor([(record.with_ranges(ranges), training_steps)])
        if half_width := self.options.until_half_width:
            result = self.monitor.ask(self.monitor.question(level=self.options.level, anytime=True))
            self.reached = bool(np.all((result.status == OK) & (result.half_width <= half_width)))

    def evaluate_once(self, rollouts: int | str = AUTO, progress: Progress | None = None) -> None:
        """Make a single evaluation, whose history runs over its own environment steps."""
        count, options, key = check_rollouts(rollouts), self.options, (self.seed, 0)
        self.simulator.begin(progress)
        episodes, spare = self._episode_series(key), math.inf
        extend([episodes], [1 if options.until_half_width else count or MIN_ROLLOUTS])
        fewest = plans.usual_episodes(episodes.cost)
        end = plans.default_budget(episodes) - self.simulator.reserved_steps
        if not (count or options.until_half_width):
            spare = end - fewest * episodes.cost
        targets = self._probes.series(episodes, key, count, spare)

        if half_width := options.until_half_width:

            def measure(series: Sequence[Series]) -> list[MeanInterval]:
                record = self._record(series[-1], series[:-1], 0)
                return record.mean_intervals(options.level, options.return_range)

            plans.run_until([*targets, episodes], measure, options, count)
            self.simulator.end()
            self.reached = all(
                plans.is_narrow(one, half_width) for one in measure([*targets, episodes])
            )
        else:
            self._finish(episodes, targets, count, end, fewest)
        whole = self._record(episodes, targets, 0)
        self._keep(episodes, targets)
        # The episodes of a round come in together.
        size = self.simulator.round_size
        parts = len(episodes.outcomes) // size if size > 1 else _HISTORY_POINTS
        points = range(1, _HISTORY_POINTS + 1)
        done = sorted({math.ceil(parts * point / _HISTORY_POINTS) for point in points})
        self._add_to_monitor([(whole.first(n / parts), self.steps * n // parts) for n in done])

    def further_returns(self, count: int) -> np.ndarray:
        """The returns of `count` fresh episodes of the present policy, for no monitor."""
        self._further_samples += 1
        self._catch_up()
        self.simulator.begin(None)
        episodes = Series(self.simulator, (self.seed, "further", self._further_samples))
        extend([episodes], [count])
        self.simulator.end()
        return episodes.outcomes["episode_return"][:count].copy()

    def checkpoint(self) -> Callable[[int], "Evaluator"]:
        """Freeze the policy and its normalizers as they are, to evaluate them later.

        Returns:
            A function from a seed to an evaluator without probes, for `evaluate_once`.
        """
        self._catch_up()
        setup = self.simulator.setup
        load = pickled_copier((setup.policy, setup.statistics))

        def evaluator(seed: int) -> Evaluator:
            policy, statistics = load()
            new = copy.copy(self)
            own = replace(setup, policy=policy, statistics=statistics, limit_reason=None)
            new.simulator = self.simulator.renewed(own)
            new._probes = ProbePlan(new.simulator)
            new.seed, new._monitor, new._training_env = seed, None, None
            return new

        return evaluator

    def with_every_action(self, place: Place) -> EvaluationRecord:
        """Fresh rollouts of each action at `place`, beside those of the last evaluation."""
        assert self._episodes is not None
        number = _latest(self.monitor).number
        probes, series = self._probes.with_every_action(place, (self.seed, number))
        count = max(len(each.outcomes) for each in (*self._targets, self._episodes))
        extend(series, [each.first_count for each in series])
        extend(series, [count] * len(series))
        return self._record(self._episodes, [*series, *self._targets], number, probes)

    @contextmanager
    def session(self) -> Iterator["Evaluator"]:
        """A context that leaves the environment's wrappers as they were, and ends with `close`."""
        with closing(self), self.simulator.wrappers_borrowed():
            yield self

    def close(self) -> None:
        """Drop the copies of the environment, and close those that a factory made."""
        self.simulator.close()

    def notes(self) -> tuple[str, ...]:
        """What every result should say about the policy and the environment."""
        details = [
            each.detail for each in self._checks(self._probes) if each.detail in WORTH_A_NOTE
        ]
        notes = *self._policy.notes, *self._notes, *details, *self.simulator.notes()
        return tuple(dict.fromkeys((*notes, *self._probes.notes())))

    def _episode_series(self, key: Key) -> Series:
        return Series(self.simulator, (*key, "start"), keeps_states=self.simulator.setup.has_gamma)

    def _catch_up(self) -> None:
        """Take the policy and the normalizer statistics as training has them now."""
        if self._training_env is None:
            return
        setup = self.simulator.setup
        # The workers of a closed vector environment cannot be asked, so its last statistics stay.
        if not vars(sources.unwrapped(self._training_env)).get("closed"):
            setup.statistics = sources.training_statistics(self._training_env)
        setup.statistics |= sources.vec_normalize_statistics(self._training_env)
        setup.policy.refresh(setup.statistics)

    def _episode_cost(self, training_length: float | None) -> float:
        """A guess at the steps of a plain episode, from the last evaluation and from training."""
        simulator = self.simulator
        limit, horizon_steps = simulator.step_limit, horizon(simulator.setup.gamma)
        if self._episodes is not None:
            return max(self._episodes.cost, training_length or 0)
        if training_length is None:
            training_length = limit or min(horizon_steps, _UNKNOWN_LENGTH)
        if limit and simulator.can_pass_limit and not simulator.setup.keeps_limit:
            # The nearer episodes are to the limit on average, the more of them run past it.
            share = min(training_length / limit, 1) ** 2
            return training_length + share * max(horizon_steps - limit, 0)
        return training_length

    def _finish(
        self, episodes: Series, targets: list[Series], count: int | None, end: float, fewest: int
    ) -> None:
        """Run the targets' rollouts, and more episodes if the steps up to `end` buy them."""
        everything = [episodes, *targets]
        extend(everything, [0, *(each.first_count for each in targets)])
        if count:
            extend(everything, [count] * len(everything))
        else:
            plans.spend([episodes], targets, end - self.steps, fewest)
        self.simulator.end()

    def _keep(self, episodes: Series, targets: list[Series]) -> None:
        """Take the rollouts of an evaluation that has finished."""
        self._episodes, self._targets, self._failures = episodes, targets, 0
        self._probes.note_costs(episodes, targets)

    def _checks(self, probes: ProbePlan) -> list[Check]:
        rows = dict(self.simulator.checks)
        for each in probes.checks:
            if each.check not in rows or rows[each.check].result == NOT_TESTED:
                rows[each.check] = each
        return list(rows.values())

    def _record(
        self,
        episodes: Series,
        targets: Sequence[Series],
        number: int,
        probes: ProbePlan | None = None,
    ) -> EvaluationRecord:
        probes = probes or self._probes
        return EvaluationRecord(
            episode_record(episodes, targets),
            probes.record(),
            target_samples(targets, episodes),
            number,
            is_sequential=not number and self.options.until_half_width is not None,
            # A saved file holds plain tuples, and no named ones.
            check_results=[(*each,) for each in self._checks(probes)],
        )

    def _add_to_monitor(self, history: list[tuple[EvaluationRecord, int]]) -> None:
        """Add an evaluation, as it stood at each of some steps."""
        if self._monitor is None:
            self._monitor = Monitor.of(self._describe(), RolloutEvidence(history[0][0]))
        run, learner = self._monitor.run, history[-1][0].episodes.learner_returns
        # A policy's notes may change as it is trained.
        kept = (note for note in run.notes if note != _VALUES_NOT_FINITE)
        notes = tuple(dict.fromkeys((*kept, *self._policy.notes)))
        if learner and self.has_values and not np.isfinite(learner.values).all():
            notes += (_VALUES_NOT_FINITE,)
        if notes != run.notes:
            self._monitor.describe(replace(run, notes=notes))
        for record, steps in history:
            self._monitor.add(record)
            self._monitor.add_learner(record.learner())
            self._monitor.advance(max(steps - self._monitor.steps, 0))
        assert self._episodes is not None
        first = self._episodes.outcomes["visited"][0]
        # At other observations the masks are unknown, and with them the action whose Q counts.
        can_ask = self._policy.values_states or not self.simulator.setup.has_masks
        if can_ask and first and first.examples:
            self._monitor.add(PolicyCritic.of(self._policy, first))

    def _describe(self) -> Run:
        notes = list(self.notes())
        if self.options.until_half_width and self._training_env is None and not self.reached:
            notes.append("Not every interval could be made as narrow as until_half_width.")
        setup, names = self.simulator.setup, self._probes.names
        return Run(
            Targets(Layout((len(names),), names=names)),
            self.options,
            setup.gamma,
            notes=tuple(notes),
            settings={"gamma": setup.gamma if setup.has_gamma else None, "seed": self.seed},
            has_given_probes=self._probes.is_given,
            task=self.simulator.task,
        )


def _latest(monitor: Monitor, gamma: float | None = None) -> EvaluationRecord:
    record = monitor.latest_evaluation if isinstance(monitor, Monitor) else None
    if record is None or gamma not in (None, monitor.run.gamma):
        raise ValueError("resume must be what an evaluation by rollouts at the same gamma saved")
    return record
