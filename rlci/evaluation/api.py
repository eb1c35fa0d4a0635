"""`evaluate` and `compare`."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from importlib import import_module

from rlci.core.arguments import check_gamma
from rlci.core.notes import WARNING, Note
from rlci.core.options import AUTO, DEFAULT_POINTS, Options, documents_options
from rlci.core.results import Interval
from rlci.core.types import Range
from rlci.core.workers import cluster
from rlci.evaluation.evaluator import MAX_PROBES, Evaluator
from rlci.evaluation.plans import (
    check_rollouts,
    default_budget,
    is_narrow,
    run_until,
    spend,
    usual_episodes,
)
from rlci.evaluation.policies import AnyPolicy
from rlci.evaluation.progress import ProgressLines
from rlci.evaluation.result import Evaluation
from rlci.evaluation.sources import AnyEnv, is_vec_env, make_if_needed
from rlci.evaluation.targets import RolloutTargets
from rlci.methods.rollout.intervals import MeanInterval, compare_episodes, paired_difference
from rlci.methods.rollout.policy import Restore, Values
from rlci.methods.rollout.records import MIN_ROLLOUTS
from rlci.methods.rollout.runner import Progress
from rlci.methods.rollout.series import Series, episode_record, extend, reward_units
from rlci.monitor.statistics import gather_options


class _Default(int):
    """A default value that can be told from the same number given by the user."""


#: Left at this, `probes` is an upper limit. A number that the user gives is always honoured.
DEFAULT_PROBES = _Default(MAX_PROBES)
#: Here `policy` is what runs, and not the option of that name.
_NO_TABLE_POLICY = {"policy": None}
_OTHER_UNITS = Note(
    "The two environments clip or normalize rewards differently, so their discounted values are in "
    "different units.",
    WARNING,
    "Compare at gamma 1, which counts the task's own rewards.",
)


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
    time_limit: str = AUTO,
    until_half_width: float | None = None,
    level: float = 0.95,
    return_range: Range | None = None,
    deterministic: bool = False,
    history: int = DEFAULT_POINTS,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Evaluate a frozen policy on fresh episodes, with confidence intervals, on any spaces.

    Whole episodes give the episode return, the success rate, the discounted value and the error of
    the learner's values. Rollouts from a few probe states also give the policy's Q-values there.
    Monitors, recorders and random generators are left as they were.

    Args:
        policy: A function from an observation to an action, a torch module, a built-in agent, or a
            Stable-Baselines3 model, its `predict` or its `policy`. If it has a `reset` method,
            that is called at the start of each episode.
        env: An environment, its id, a function that makes one, a `VecEnv` or a `SyncVectorEnv`.
            An environment that is passed itself needs a reset afterwards.
        gamma: The discount, from 0 to 1. The episode return does not depend on it.
        values: The learner's values: a function of `(observation, action)`, or a torch module that
            gives Q or V. Agents and models bring their own.
        targets: A list of `(Probe, action)`, or a dict of names to them. A bare `Probe` takes the
            policy's own action. None chooses `probes` states that the policy visits.
        rollouts: How many episodes to run, and how many rollouts for each target; exact targets
            take 2 or 3. "auto" aims at 200,000 steps in all, or 90,000 for images and physics
            simulators. With `until_half_width`, it is the most that may be run.
        seed: Fixes every episode. None draws one.
        probes: How many states to choose when there are no targets; 0 runs only whole episodes.
            By default it is 8, or fewer where episodes are long and `rollouts` is "auto".
        restore: A function of `(env, observation)` that sets the state just after a reset. With
            it, a target may be `(observation, action)`.
        batched: Whether a function takes stacked observations and returns stacked actions, so that
            episodes can run side by side.
        greedy: Whether a model, a module or a soft agent takes its likeliest action. By default it
            acts as its values assume, so PPO and SAC sample. `evaluate_policy` is greedy.
        until_half_width: Run until the policy's value and every target have an `ok` interval with
            at most this half-width.
        return_range: The lowest and highest possible return at `gamma`, from any state. The
            intervals then hold at any number of rollouts, even if a rare crash was not seen.
        deterministic: Each action has one outcome, although the environment draws random numbers
            or holds compiled code. It is set aside if the checks contradict it.
        jobs: Worker processes, or -1 for all cores; None follows joblib's `parallel_config`. They
            need an id or a function for `env`, and do not change the results.
        scheduler: The address of a Dask scheduler to run on.
        progress: A function that is told the finished and the planned number of episodes. By
            default, a line is printed to standard error every ten seconds.

    Returns:
        An `Evaluation`. Start with its `summary()` or `episode_return()`.

    Raises:
        TypeError: If `policy` or `env` is of a kind that cannot be used. The message shows an
            adapter where one is known.
        ValueError: If an argument is out of range, the policy does not fit the environment, or an
            episode does not end at gamma 1.

    Example:
        >>> import rlci
        >>> def lean(observation):
        ...     return int(observation[2] > 0)
        >>> check = rlci.evaluate(lean, "CartPole-v1", gamma=0.99, rollouts=50, probes=0)
        >>> result = check.episode_return()
        >>> print(result.status, 35 < result.low < result.high < 50)
        ok True
    """
    options = gather_options(locals() | _NO_TABLE_POLICY)
    check_rollouts(rollouts)
    evaluator = Evaluator(
        policy,
        env,
        gamma,
        options,
        values=values,
        targets=targets,
        probes=None if probes is DEFAULT_PROBES else probes,
        restore=restore,
        seed=seed,
        jobs=-1 if scheduler else jobs,
        batched=batched,
        greedy=greedy,
    )
    with closing(evaluator), evaluator.wrappers_restored(), cluster(scheduler):
        evaluator.evaluate_once(rollouts, progress or ProgressLines())
    return Evaluation(evaluator)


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
    options, gamma = gather_options(locals() | _NO_TABLE_POLICY), check_gamma(gamma)
    count, evaluators = check_rollouts(rollouts), list[Evaluator]()
    sides = {"policy": (policy, env), "other": (other, env if other_env is None else other_env)}
    with ExitStack() as stack:
        for name, (each, own_env) in sides.items():
            source = make_if_needed(own_env)
            if other_env is None and is_vec_env(source):
                sb3 = import_module("rlci.wrappers.sb3.policy")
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
