"""`compare`: two policies on the same episodes."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from rlci.core.arguments import check_gamma, check_switch
from rlci.core.notes import SCOPE, WARNING, Note
from rlci.core.options import AUTO, Options, documents_options
from rlci.core.results import OK, UNVERIFIED, Interval
from rlci.core.types import Range
from rlci.core.workers import cluster
from rlci.evaluation import plans
from rlci.evaluation.evaluator import Evaluator
from rlci.evaluation.policies.base import AnyPolicy, Reset
from rlci.evaluation.progress import Progress, ProgressLines
from rlci.evaluation.recording import episode_record, reward_units
from rlci.evaluation.simulators.base import Series
from rlci.evaluation.simulators.sources import AnyEnv, is_vec_env, is_vector, make_if_needed
from rlci.methods.rollout.differences import EVEN, EpisodeComparison
from rlci.methods.rollout.intervals import MeanInterval
from rlci.methods.rollout.records import MIN_ROLLOUTS, EpisodeRecord
from rlci.monitor.statistics import gather_options

#: `until_decided` begins with this many pairs, and by default plays at most this many.
_FIRST_PAIRS, _MOST_PAIRS = 8, 1_000
#: It reads the interval again when the pairs have grown by at least this share.
_LEAST_GROWTH = 0.02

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
    gamma: float | None = None,
    seed: int | None = 0,
    *,
    statistic: str = "mean",
    until_decided: bool = False,
    reset: Reset = None,
    other_reset: Reset = None,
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
    """Give an interval for the return of `policy` minus that of `other`, or for its win rate.

    Both play the same starts with the same random numbers, which cancels much of their luck. Where
    a seed does not fix the starts, the episodes are not paired. A note gives the win rate beside
    the mean, and says which of the two is settled. That is about these two agents; for algorithms,
    see `across_runs`.

    Args:
        policy, other: The two policies, each as for `evaluate`.
        env: The environment, as for `evaluate`.
        gamma: A discount from 0 to 1, to compare discounted returns instead of episode returns.
        seed: Fixes every episode. None draws one. To confirm the best of many policies, use
            another seed than the one that chose it.
        statistic: "mean" for the difference in mean return, or "win_rate" for how often `policy`
            scores higher, with a tie as half. Equal policies have 0 and one half.
        until_decided: Stop as soon as the interval is `ok` and excludes that value. Between equal
            policies that happens in at most 1 - `level` of all runs, however long they are.
        reset, other_reset: As `reset` for `evaluate`, for each of the two. `reset` alone serves
            both, unless `other` belongs to another object that has a `reset` of its own.
        other_env: The same task under the wrappers and the normalizer that `other` was trained
            with, if those differ from `env`'s.
        rollouts: How many episodes each plays. "auto" aims at as many steps in all as for
            `evaluate`. With `until_half_width` or `until_decided`, it is the most that may be run,
            and "auto" allows `until_decided` 1,000.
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
        >>> gain = rlci.compare(lean, lambda observation: 0, "CartPole-v1", rollouts=50)
        >>> print(gain.status, gain.low > 0)
        ok True
    """
    options = gather_options(locals() | {"policy": None})
    discount, half_width = 1.0 if gamma is None else check_gamma(gamma), options.until_half_width
    if statistic not in tuple(EVEN):
        raise ValueError(f"statistic must be 'mean' or 'win_rate', got {statistic!r}")
    if check_switch("until_decided", until_decided) and half_width:
        raise ValueError("give until_decided= or until_half_width=, but not both")
    count, evaluators = plans.check_rollouts(rollouts), list[Evaluator]()
    sides = {
        "policy": (policy, env, reset),
        "other": (
            other,
            env if other_env is None else other_env,
            _reset_of(other, other_reset, reset),
        ),
    }
    with ExitStack() as stack:
        for name, (each, own_env, own_reset) in sides.items():
            source: Any = make_if_needed(own_env)
            if source is not own_env and is_vector(source):
                stack.callback(source.close)
            if other_env is None and is_vec_env(source):
                # This imports Stable-Baselines3, which only its own environments need.
                from rlci.evaluation.prepare_sb3 import env_for_comparison

                source = env_for_comparison(each, other if name == "policy" else policy, source)
            evaluator = Evaluator(
                each,
                source,
                gamma,
                options,
                probes=0,
                reset=own_reset,
                seed=seed,
                jobs=-1 if scheduler else jobs,
                batched=batched,
                greedy=greedy,
                name=name,
            )
            evaluators.append(stack.enter_context(evaluator.session()))
            seed = evaluator.seed
        stack.enter_context(cluster(scheduler))
        # These are the episodes that `evaluate` plays with the same seed.
        series = [Series(each.simulator, (each.seed, 0, "start")) for each in evaluators]
        _report_together(series, progress or ProgressLines("comparing"))
        remark = _play(series, options, statistic, until_decided, count)
        for each in series:
            each.simulator.end()
        notes = [*(note for each in evaluators for note in each.notes()), remark]
        first, second = map(episode_record, series)
        if other_env is not None and discount < 1 and len(set(map(reward_units, series))) > 1:
            first, second = (
                replace(each, findings=(*each.findings, _OTHER_UNITS)) for each in (first, second)
            )
    return _comparison(first, second, options, until_decided).result(discount, statistic, notes)


def _reset_of(other: AnyPolicy, other_reset: Reset, reset: Reset) -> Reset:
    """What to call before each episode of `other`."""
    if other_reset is not None:
        return other_reset
    agent = getattr(other, "__self__", other)
    has_its_own = hasattr(agent, "reset") and agent is not getattr(reset, "__self__", None)
    return None if reset and has_its_own else reset


def _comparison(
    first: EpisodeRecord, other: EpisodeRecord, options: Options, until_decided: bool
) -> EpisodeComparison:
    is_anytime = until_decided or options.until_half_width is not None
    return EpisodeComparison(
        first, other, options.level, options.return_range, is_anytime, has_plan=not until_decided
    )


def _play(
    series: Sequence[Series],
    options: Options,
    statistic: str,
    until_decided: bool,
    count: int | None,
) -> str:
    """Run the episodes of both policies, and give a note on why they stopped, if one is needed."""

    def measure(some: Sequence[Series]) -> MeanInterval:
        first, other = map(episode_record, some)
        comparison = _comparison(first, other, options, until_decided)
        return comparison.difference() if statistic == "mean" else comparison.win_rate()

    if until_decided:
        return _play_until_decided(series, measure, EVEN[statistic], count or _MOST_PAIRS)
    if half_width := options.until_half_width:
        plans.run_until(series, lambda some: [measure(some)] * 2, options, count)
        if not plans.is_narrow(measure(series), half_width):
            return "The interval could not be made as narrow as until_half_width."
        return ""
    plans.extend(series, [count or MIN_ROLLOUTS] * 2)
    if not count:
        steps = sum(each.cost * len(each.outcomes) for each in series)
        left = plans.default_budget(series[0]) - steps
        plans.spend(series, [], left, plans.usual_episodes(max(each.cost for each in series)))
    return ""


def _play_until_decided(
    series: Sequence[Series],
    measure: Callable[[Sequence[Series]], MeanInterval],
    even: float,
    most: int,
) -> Note:
    count = min(_FIRST_PAIRS, most)
    while True:
        plans.extend(series, [count] * 2)
        count, interval = min(len(each.outcomes) for each in series), measure(series)
        if interval.status == OK and not interval.low <= even <= interval.high:
            finding = (
                f"It stopped as soon as it could tell, after {count:,} episodes of each. The "
                "bounds allow for that, but the estimate tends to overstate the gap."
            )
            return Note(finding, SCOPE)
        if count >= most or interval.status == UNVERIFIED:
            finding = f"It was still undecided after {count:,} episodes of each"
            return Note(f"{finding}{'; raise rollouts= to go on' * (count >= most)}.", SCOPE)
        count = min(count + _pairs_to_add(interval, even, count), most)


def _pairs_to_add(interval: MeanInterval, even: float, count: int) -> int:
    """About the fewest further pairs that could decide, if all went the same way by the most."""
    fewest = math.ceil(_LEAST_GROWTH * count)
    if interval.limits is None:
        return fewest
    lowest, highest = interval.limits
    sides = ((even - interval.low, highest - even), (interval.high - even, even - lowest))
    shares = [distance / reach for distance, reach in sides if reach > 0]
    return max(fewest, int(count * min([*shares, 1.0]) / 2))


def _report_together(series: Sequence[Series], progress: Progress) -> None:
    simulators = [each.simulator for each in series]

    def report(*_: int) -> None:
        finished = sum(simulator.finished for simulator in simulators)
        progress(finished, len(simulators) * max(simulator.planned for simulator in simulators))

    for simulator in simulators:
        simulator.begin(report)
