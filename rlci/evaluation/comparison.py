"""`compare`: two policies on the same episodes."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from importlib import import_module

from rlci.core.arguments import check_gamma
from rlci.core.notes import WARNING, Note
from rlci.core.options import AUTO, Options, documents_options
from rlci.core.results import Interval
from rlci.core.types import Range
from rlci.core.workers import cluster
from rlci.evaluation.evaluator import Evaluator
from rlci.evaluation.plans import (
    check_rollouts,
    default_budget,
    is_narrow,
    run_until,
    spend,
    usual_episodes,
)
from rlci.evaluation.policies.prepare import AnyPolicy
from rlci.evaluation.progress import ProgressLines
from rlci.evaluation.runner import Progress
from rlci.evaluation.series import Series, episode_record, extend, reward_units
from rlci.evaluation.simulators.sources import AnyEnv, is_vec_env, make_if_needed
from rlci.methods.rollout.intervals import MeanInterval, compare_episodes, paired_difference
from rlci.methods.rollout.records import MIN_ROLLOUTS
from rlci.monitor.statistics import gather_options

_OTHER_UNITS = Note(
    "The two environments clip or normalize rewards differently, so their discounted values are in "
    "different units.",
    WARNING,
    "Compare at gamma 1, which counts the task's own rewards.",
)


@documents_options
def compare(
    policy: AnyPolicy,
    other: AnyPolicy,
    env: AnyEnv,
    gamma: float,
    seed: int | None = 0,
    *,
    other_env: AnyEnv | None = None,
    rollouts: int | str = AUTO,
    batched: bool = False,
    greedy: bool | None = None,
    time_limit: str = AUTO,
    until_half_width: float | None = None,
    level: float = 0.95,
    return_range: Range | None = None,
    deterministic: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Interval:
    """Give an interval for the value of `policy` minus that of `other`.

    At gamma 1 that is the difference in episode return. Both play the same starts with the same
    random numbers, which cancels much of their luck. They differ, at `level`, if the interval is
    `ok` and excludes 0. That is about these two agents; for algorithms, see `across_runs`.

    Args:
        policy, other: The two policies, each as for `evaluate`.
        env: The environment, as for `evaluate`.
        gamma: The discount, from 0 to 1.
        seed: Fixes every episode. None draws one.
        other_env: The same task under the wrappers and the normalizer that `other` was trained
            with, if those differ from `env`'s.
        rollouts: How many episodes each plays. "auto" aims at as many steps in all as for
            `evaluate`. With `until_half_width`, it is the most that may be run.
        batched, greedy, jobs, scheduler, progress: As for `evaluate`.
        until_half_width: Run until the interval is `ok` and has at most this half-width.
        return_range: The lowest and highest possible return of either policy, at `gamma`.
        deterministic: Has no effect here, as whole episodes are never taken to be exact.

    Returns:
        An `Interval` of one value.

    Raises:
        TypeError: As for `evaluate`.
        ValueError: As for `evaluate`, and if `env` has a `VecNormalize` that may belong to only
            one of the two. Settle that with `other_env`.

    Example:
        >>> import rlci
        >>> def lean(observation):
        ...     return int(observation[2] > 0)
        >>> gain = rlci.compare(lean, lambda observation: 0, "CartPole-v1", 1, rollouts=50)
        >>> print(gain.status, gain.low > 0)
        ok True
    """
    options, gamma = gather_options(locals() | {"policy": None}), check_gamma(gamma)
    count, evaluators = check_rollouts(rollouts), list[Evaluator]()
    sides = {"policy": (policy, env), "other": (other, env if other_env is None else other_env)}
    with ExitStack() as stack:
        for name, (each, own_env) in sides.items():
            source = make_if_needed(own_env)
            if other_env is None and is_vec_env(source):
                sb3 = import_module("rlci.evaluation.policies.sb3_model")
                source = sb3.env_for_comparison(each, other if name == "policy" else policy, source)
            evaluator = Evaluator(
                each,
                source,
                gamma,
                options,
                probes=0,
                seed=seed,
                jobs=-1 if scheduler else jobs,
                batched=batched,
                greedy=greedy,
                name=name,
            )
            evaluators.append(stack.enter_context(closing(evaluator)))
            stack.enter_context(evaluator.wrappers_restored())
            seed = evaluator.seed
        stack.enter_context(cluster(scheduler))
        series = [replace(each.episode_series(), keeps_states=False) for each in evaluators]
        _report_together(series, progress or ProgressLines("comparing"))
        if half_width := options.until_half_width:
            run_until(series, lambda some: [_difference(some, options)] * 2, options, count)
        else:
            extend(series, [count or MIN_ROLLOUTS] * 2)
        if not (half_width or count):
            left = default_budget(series[0]) - sum(evaluator.steps for evaluator in evaluators)
            spend(series, [], left, usual_episodes(max(each.cost for each in series)))

        for each in series:
            each.runner.end()
        notes = list(dict.fromkeys(note for each in evaluators for note in each.notes()))
        if half_width and not is_narrow(_difference(series, options), half_width):
            notes.append("The interval could not be made as narrow as until_half_width.")
        first, second = map(episode_record, series)
        if other_env is not None and gamma < 1 and len(set(map(reward_units, series))) > 1:
            first, second = (
                replace(each, findings=(*each.findings, _OTHER_UNITS)) for each in (first, second)
            )
    is_anytime = half_width is not None
    return compare_episodes(first, second, gamma, level, options.return_range, is_anytime, notes)


def _difference(series: Sequence[Series], options: Options) -> MeanInterval:
    first, second = map(episode_record, series)
    return paired_difference(first, second, options.level, options.return_range, is_anytime=True)


def _report_together(series: Sequence[Series], progress: Progress) -> None:
    runners = [each.runner for each in series]

    def report(*_: int) -> None:
        finished = sum(runner.finished for runner in runners)
        progress(finished, len(runners) * max(runner.planned for runner in runners))

    for runner in runners:
        runner.begin(report)
