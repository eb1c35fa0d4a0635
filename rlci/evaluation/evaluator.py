"""Evaluating one policy at fixed probes, once or again and again as it is trained."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import gymnasium as gym
import numpy as np

from rlci.core.arguments import check_count, check_gamma
from rlci.core.layout import Layout
from rlci.core.options import AUTO, Options
from rlci.core.protocol import MINOR
from rlci.core.results import OK
from rlci.core.run import Run
from rlci.core.targets import Targets
from rlci.evaluation.plans import check_rollouts, is_narrow, run_planned, run_until
from rlci.evaluation.policies import AnyEnv, source_of
from rlci.evaluation.targets import Atlas, RolloutTargets, parse_targets
from rlci.methods.rollout.arena import Arena, Restore, Task, Values
from rlci.methods.rollout.audit import POLICY, SET_ASIDE, audit
from rlci.methods.rollout.evidence import RolloutEvidence, Round
from rlci.methods.rollout.intervals import ROLLOUT, Entry
from rlci.methods.rollout.policy import Policy
from rlci.methods.rollout.probe import Place
from rlci.methods.rollout.sample import MIN_ROLLOUTS
from rlci.methods.rollout.sampler import Progress, Sampler
from rlci.methods.rollout.series import Series, samples_of
from rlci.monitor.core import Monitor

DEFAULT_PROBES = 8
#: The history of a single evaluation shows its intervals after each eighth of its rollouts.
_POINTS = 8


class Evaluator:
    """Rollouts of a policy, as it is at each look, and the monitor that they go to.

    Args:
        policy, env, gamma, options: What to evaluate, and how.
        targets, probes, restore, values, seed, jobs: As for `rlci.evaluate`.
        resume: The monitor of an earlier evaluator, to go on at its probes.
        is_thorough, name: As for a `Task`.

    Attributes:
        reached: Whether the last look made every interval as narrow as `until_half_width`.
    """

    def __init__(
        self,
        policy: Policy,
        env: AnyEnv,
        gamma: float,
        options: Options,
        targets: RolloutTargets = None,
        probes: int = DEFAULT_PROBES,
        restore: Restore | None = None,
        seed: int | None = 0,
        resume: Monitor | None = None,
        *,
        values: Values | None = None,
        jobs: int | None = None,
        is_thorough: bool = False,
        name: str = "",
    ) -> None:
        source, self._jobs = source_of(env), jobs
        for role, function in (("values", values), ("restore", restore)):
            if function is not None and not callable(function):
                raise TypeError(f"{role} must be a function of two arguments, got {function!r:.60}")
        self.options = replace(options, method=ROLLOUT)
        self.seed = check_count("seed", np.random.SeedSequence().entropy if seed is None else seed)
        self._probes, self._monitor, self.reached = check_count("probes", probes), resume, False
        is_env = isinstance(source, gym.Env)
        factory = None if is_env else source
        task = Task(policy, check_gamma(gamma), factory, restore, values, is_thorough, name)  # type: ignore[arg-type]
        self._arena = Arena(task, source if is_env else None)  # type: ignore[arg-type]
        self._wanted, self._names = None, None
        if resume is not None:
            agenda = _resumed_round(resume, gamma).agenda
            self._wanted = [(agenda.places[at], action) for at, action in agenda.targets]
        elif isinstance(targets, tuple) and not targets:
            self._wanted = []
        elif targets is not None:
            space = self._arena.first.env.action_space
            self._wanted, self._names = parse_targets(targets, space, restore is not None)
        self._last: list[Series] = []

    @property
    def monitor(self) -> Monitor:
        """The statistics so far."""
        if self._monitor is None:
            raise RuntimeError("no rollouts yet: nothing has been evaluated")
        return self._monitor

    @property
    def steps(self) -> int:
        """The environment steps spent so far."""
        return self.sampler.steps if "sampler" in vars(self) else self._arena.steps

    @cached_property
    def sampler(self) -> Sampler:
        """What runs the episodes. The first use audits the environment and the policy."""
        with self._arena.session():
            has_probes = bool(self._probes if self._wanted is None else self._wanted)
            found = audit(self._arena, (self.seed, "audit"), self.options.deterministic, has_probes)
        return Sampler(self._arena, found, self._jobs)

    def least_cost(self) -> float:
        """The steps that the smallest useful look should take, going by the last one."""
        return sum(s.cost * (MIN_ROLLOUTS if s.is_open else len(s.outcomes)) for s in self._last)

    def look(
        self,
        steps: int,
        rollouts: int | str = AUTO,
        starts: int | None = None,
        budget: float | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Evaluate the policy as it is after `steps` steps of training, on fresh episodes.

        Args:
            rollouts, starts: How many for each target, and from the start; by default as many as
                `budget` environment steps buy, but enough to be `ok`.
            progress: Told the finished and the planned number of episodes.
        """
        number = 1 if self._monitor is None else _resumed_round(self._monitor).look + 1
        count, self.sampler.progress = check_rollouts(rollouts), progress
        series = self._series(self._atlas, number)
        run_planned(series[:-1], series[-1:], (count, starts or count), budget)
        self._last = series
        self._file(self._round(self._atlas, series, number), steps)
        if half_width := self.options.until_half_width:
            monitor = self.monitor
            result = monitor.ask(monitor.question(monitor.targets, self.options.level, True))
            self.reached = bool(np.all((result.status == OK) & (result.half_width <= half_width)))

    def run_once(self, rollouts: int | str = AUTO, progress: Progress | None = None) -> None:
        """Make a single evaluation, whose history runs over its own environment steps."""
        count, self.sampler.progress = check_rollouts(rollouts), progress
        series, options = self._series(self._atlas, 0), self.options
        if half_width := options.until_half_width:

            def measure(some: Sequence[Series]) -> list[Entry]:
                found = self._round(self._atlas, some, 0)
                return found.each_entry(options.level, options.return_range)

            run_until(series, measure, options, count)
            self.reached = all(is_narrow(entry, half_width) for entry in measure(series))
        else:
            run_planned(series[:-1], series[-1:], (count, count))
        self._last, whole = series, self._round(self._atlas, series, 0)
        for point in range(1, _POINTS + 1):
            self._file(whole.first(point / _POINTS), self.steps * point // _POINTS)

    def with_every_action(self, place: Place) -> Round:
        """Fresh rollouts of each action at `place`, beside those of the last look."""
        if not self.sampler.audit.is_whole:
            raise ValueError("this evaluation has no probes; give the probe among the targets")
        atlas, latest = self._atlas.copied(), _resumed_round(self.monitor)
        with self._arena.session():
            number = atlas.number_of(place)
        atlas.targets = [(number, each) for each in atlas.agenda().choices(number).values()]
        self.sampler.progress = None
        series = self._series(atlas, latest.look)[:-1]
        counts = [len(each.outcomes) for each in self._last[:-1] if each.is_open]
        run_planned(series, [], (max(counts, default=None), None))
        kept = [*series, *self._last]
        atlas.targets += self._atlas.targets
        return self._round(atlas, kept, latest.look)

    def start_series(self, look: int = 0) -> Series:
        """Episodes from fresh starts. They are paired with those of any evaluator of this seed."""
        return Series(self.sampler, None, None, (self.seed, look, "start"))

    def close(self) -> None:
        """Drop the copies of the environment, and close those that a factory made."""
        self._arena.close()

    def notes(self) -> tuple[str, ...]:
        """What every result should say about the policy and the environment."""
        found = self.sampler.audit
        flaws = [each for each in found.checks if each.result == MINOR]
        said = [each.detail for each in flaws if each.check == POLICY or each.detail == SET_ASIDE]
        if self._jobs not in (None, 1) and not found.spreads:
            said.append("Rollouts ran in this process only; checks() says why.")
        return (*self._arena.task.policy.notes, *said)

    @cached_property
    def _atlas(self) -> Atlas:
        atlas = Atlas(self._arena, self.sampler.audit, (self.seed, "probes"))
        with self._arena.session():
            if self._wanted is None:
                atlas.add_defaults(self._probes)
            for place, action in self._wanted or ():
                atlas.add(place, action)
        return atlas

    def _series(self, atlas: Atlas, look: int) -> list[Series]:
        """One for each target, and last the start's."""
        series = []
        for number, action in atlas.targets:
            landmark, doubt = atlas.landmarks[number], atlas.doubts[number]
            can_run = not (doubt and landmark.needs_luck)
            key = (self.seed, look, number)
            series.append(Series(self.sampler, landmark, action, key, doubt, can_run))
        return [*series, self.start_series(look)]

    def _round(self, atlas: Atlas, series: Sequence[Series], look: int) -> Round:
        *samples, start = samples_of(series, is_soft=True)
        soft_start = None
        if any(each.soft != each.earned for one in series for each in one.outcomes):
            start, soft_start = samples_of(series[-1:], is_soft=False)[0], start
        is_sequential = not look and self.options.until_half_width is not None
        checks = [tuple(check) for check in self.sampler.audit.checks]
        return Round(atlas.agenda(), samples, start, soft_start, look, is_sequential, checks)

    def _file(self, latest: Round, steps: int) -> None:
        if self._monitor is None:
            self._monitor = Monitor.of(self._describe(), RolloutEvidence(latest))
        self._monitor.add(latest)
        self._monitor.add_learner(latest.learner())
        self._monitor.advance(max(steps - self._monitor.steps, 0))

    def _describe(self) -> Run:
        atlas, task, notes = self._atlas, self._arena.task, self.notes()
        flaw = atlas.audit.lost_control or atlas.audit.hidden_draw
        if flaw and self._probes and flaw not in atlas.doubts:
            notes += (flaw,)
        if any(
            each.needs_luck and not doubt
            for each, doubt in zip(atlas.landmarks, atlas.doubts, strict=True)
        ):
            notes += (
                "A probe stands for every state that shows the same observations on the way.",
            )
        if self.options.until_half_width and self._last[-1].planned and not self.reached:
            notes += ("Not every interval could be made as narrow as until_half_width.",)
        names = self._names or atlas.names() or ("start",)
        targets = Targets(Layout((len(names),), names=names))
        settings: dict[str, object] = {"gamma": task.gamma, "seed": self.seed}
        return Run(targets, self.options, task.gamma, notes=notes, settings=settings)


def _resumed_round(monitor: Monitor, gamma: float | None = None) -> Round:
    evidence = monitor.find(RolloutEvidence) if isinstance(monitor, Monitor) else None
    if evidence is None or gamma not in (None, monitor.run.gamma):
        raise ValueError("resume must be what an evaluation by rollouts at the same gamma saved")
    return evidence.latest
