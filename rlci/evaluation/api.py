"""`evaluate` and `compare`."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

import gymnasium as gym

from rlci.core.arguments import check_count, check_gamma
from rlci.core.options import AUTO, DEFAULT_POINTS, Options, documents_options
from rlci.core.results import Interval
from rlci.core.types import Range
from rlci.core.workers import cluster
from rlci.evaluation.evaluator import DEFAULT_PROBES, Evaluator
from rlci.evaluation.plans import check_rollouts, is_narrow, run_planned, run_until
from rlci.evaluation.policies import AnyEnv, AnyPolicy, prepare
from rlci.evaluation.result import Evaluation
from rlci.evaluation.targets import RolloutTargets
from rlci.methods.rollout.arena import Factory, Restore, Values
from rlci.methods.rollout.intervals import Entry, Judge, gather
from rlci.methods.rollout.sample import Pool
from rlci.methods.rollout.sampler import Progress
from rlci.methods.rollout.series import Series, samples_of
from rlci.monitor.statistics import gather_options

#: Here `policy` is what runs, and not the option of that name.
_NO_TABLE_POLICY = {"policy": None}


@documents_options
def evaluate(
    policy: AnyPolicy,
    env: AnyEnv,
    gamma: float,
    values: Values | None = None,
    targets: RolloutTargets = None,
    rollouts: int | str = AUTO,
    seed: int | None = 0,
    *,
    probes: int = DEFAULT_PROBES,
    restore: Restore | None = None,
    batched: bool = False,
    greedy: bool | None = None,
    until_half_width: float | None = None,
    level: float = 0.95,
    return_range: Range | None = None,
    deterministic: bool = False,
    history: int = DEFAULT_POINTS,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Intervals for a frozen policy's Q and its value, from fresh episodes, on any spaces.

    From each probe, a rollout takes the target's action and then follows the policy. Below gamma 1
    it runs past the time limit, as a critic's values do; at gamma 1 the limit ends it.

    Args:
        policy: A function from an observation to an action, a built-in agent, or a
            Stable-Baselines3 model. It and the global random state stay as they are.
        env: An environment that nothing else is stepping, its id, a function that makes one, or
            a `VecEnv`.
        gamma: The discount, from 0 to 1.
        values: The learner's value of `(observation, action)`. Agents and models bring their own.
        targets: A list, or a dict of names to them, of `(Probe, action)`; a bare `Probe` takes
            the policy's own action. None is `probes` states that the policy visits.
        rollouts: How many for each target and from the start; exact ones take 2 or 3. "auto" aims
            at 200,000 steps in all. With `until_half_width`, the most that may be run.
        seed: Fixes every episode.
        probes: How many states to choose when there are no targets; 0 for the start only.
        restore: A function of `(env, observation)` that sets the state just after a reset. With
            it, a target may be `(observation, action)`.
        batched: Whether a function takes stacked observations and returns stacked actions, so that
            rollouts can run side by side.
        greedy: Whether a model or a soft agent takes its likeliest action. By default it acts as
            its values assume.
        jobs: Worker processes, or -1 for all cores; None follows joblib's `parallel_config`. They
            need an id or a factory for `env`, and do not change the results.
        scheduler: The address of a Dask scheduler to run on.
        progress: Told the finished and the planned number of episodes.
    """
    options, gamma = gather_options(locals() | _NO_TABLE_POLICY), check_gamma(gamma)
    check_rollouts(rollouts)
    policy, source = prepare(policy, env, gamma, batched, greedy)
    evaluator = Evaluator(
        policy,
        source,
        gamma,
        options,
        targets,
        probes,
        restore,
        seed,
        values=values,
        jobs=_check_jobs(jobs, scheduler, source),
        is_thorough=True,
    )
    with closing(evaluator), cluster(scheduler):
        evaluator.run_once(rollouts, progress)
    return Evaluation(evaluator)


@documents_options
def compare(
    policy: AnyPolicy,
    other: AnyPolicy,
    env: AnyEnv,
    gamma: float,
    seed: int | None = 0,
    *,
    rollouts: int | str = AUTO,
    batched: bool = False,
    greedy: bool | None = None,
    until_half_width: float | None = None,
    level: float = 0.95,
    return_range: Range | None = None,
    deterministic: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Interval:
    """An interval for the value of `policy` less that of `other`, from the start.

    Both play the same starts with the same random numbers, which cancels most of their luck. They
    differ, at `level`, if the interval is `ok` and excludes 0. The arguments are as for `evaluate`.
    """
    options, gamma = gather_options(locals() | _NO_TABLE_POLICY), check_gamma(gamma)
    count, evaluators = check_rollouts(rollouts), list[Evaluator]()
    with ExitStack() as stack:
        for name, each in (("policy", policy), ("other", other)):
            prepared, source = prepare(each, env, gamma, batched, greedy)
            evaluator = Evaluator(
                prepared,
                source,
                gamma,
                options,
                probes=0,
                seed=seed,
                jobs=_check_jobs(jobs, scheduler, source),
                is_thorough=True,
                name=name,
            )
            evaluators.append(stack.enter_context(closing(evaluator)))
            seed = evaluator.seed
        stack.enter_context(cluster(scheduler))
        series = [evaluator.start_series() for evaluator in evaluators]
        if progress:
            _report_together(series, progress)
        if half_width := options.until_half_width:
            run_until(series, lambda some: [_difference(some, options)] * 2, options, count)
        else:
            run_planned([], series, (None, count))

    entry = _difference(series, options)
    means = [sample.returns.mean() for sample in samples_of(series, is_soft=False)]
    notes = [
        f"The first policy's mean return was {means[0]:.4g} and the other's {means[1]:.4g}, on "
        "common random numbers.",
        *dict.fromkeys(note for evaluator in evaluators for note in evaluator.notes()),
    ]
    if half_width and not is_narrow(entry, half_width):
        notes.append("The interval could not be made as narrow as until_half_width.")
    result = gather([entry], options.level, "the difference in value", notes)[0]
    return replace(result, visits=None)


def _difference(series: Sequence[Series], options: Options) -> Entry:
    first, second = samples = samples_of(series, is_soft=False)
    is_anytime = options.until_half_width is not None
    chance_acts = any(each.has_varied and not each.is_exact for each in samples)
    judge = Judge(Pool(samples), options.level, options.return_range, is_anytime, chance_acts)
    return judge.entry([(1.0, first), (-1.0, second)])


def _report_together(series: Sequence[Series], progress: Progress) -> None:
    def report(_: int, planned: int) -> None:
        done = sum(each.sampler.episodes for each in series)
        progress(done, max(done, planned * len(series)))

    for each in series:
        each.sampler.progress = report


def _check_jobs(jobs: int | None, scheduler: str | None, source: gym.Env | Factory) -> int | None:
    if jobs not in (None, -1):
        jobs = check_count("jobs (or -1 for all cores)", jobs, 1)
    if isinstance(source, gym.Env) and (scheduler or jobs not in (None, 1)):
        raise ValueError(
            "workers make their own environments, so env must be an id or a function that makes "
            "one, such as lambda: gym.make('CartPole-v1')"
        )
    return -1 if scheduler else jobs
