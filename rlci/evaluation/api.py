"""`evaluate`: one policy on fresh episodes."""

from rlci.core.options import AUTO, DEFAULT_POINTS, documents_options
from rlci.core.types import Range
from rlci.core.workers import cluster
from rlci.evaluation.evaluator import Evaluator
from rlci.evaluation.plans import check_rollouts
from rlci.evaluation.policies.base import AnyPolicy, Reset, Restore, Values
from rlci.evaluation.probes.plan import MAX_PROBES
from rlci.evaluation.probes.targets import RolloutTargets
from rlci.evaluation.progress import Progress, ProgressLines
from rlci.evaluation.result import Evaluation
from rlci.evaluation.simulators.sources import AnyEnv
from rlci.monitor.statistics import gather_options


class _Default(int):
    """A default value that can be told from the same number given by the user."""


#: Left at this, `probes` is an upper limit. A number that the user gives is always honoured.
DEFAULT_PROBES = _Default(MAX_PROBES)
#: Here `policy` is what runs, and not the option of that name.
_NO_TABLE_POLICY = {"policy": None}


@documents_options
def evaluate(
    policy: AnyPolicy,
    env: AnyEnv,
    gamma: float | None = None,
    values: Values | None = None,
    targets: RolloutTargets = None,
    rollouts: int | str = AUTO,
    seed: int | None = 0,
    *,
    probes: int = DEFAULT_PROBES,
    restore: Restore | None = None,
    reset: Reset = None,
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

    Whole episodes give the episode return and the success rate. With `gamma` they also give the
    discounted value and the error of the learner's values, and rollouts from a few probe states
    give the policy's Q-values there. Monitors, normalizers and generators are left as they were.

    Args:
        policy: A function from an observation to an action, a torch module, a built-in agent, or a
            Stable-Baselines3 model, its `predict` or its `policy`.
        env: An environment, its id, any vector environment or `VecEnv`, or a function that makes
            one. An environment that is passed itself needs a reset afterwards.
        gamma: The discount, from 0 to 1. Without it, only whole episodes run, for their return.
        values: The learner's values: a function of `(observation, action)`, or a torch module that
            gives Q or V. Agents and models bring their own.
        targets: A list of `(Probe, action)`, or a dict of names to them. A bare `Probe` takes the
            policy's own action. None chooses `probes` states that the policy visits.
        rollouts: How many episodes to run, and how many rollouts for each target; exact targets
            take 2 or 3. "auto" aims at 200,000 steps in all, or 90,000 for images and physics
            simulators. With `until_half_width`, it is the most that may be run. Most vector
            environments round it up, so that every slot runs equally many.
        seed: Fixes every episode. None draws one. The best of several policies scores too high on
            the episodes that chose it, so confirm it with another seed.
        probes: How many states to choose when there are no targets; 0 runs only whole episodes.
            By default it is 8, or fewer where episodes are long and `rollouts` is "auto".
        restore: A function of `(env, observation)` that sets the state just after a reset. With
            it, a target may be `(observation, action)`.
        reset: A function that is called before each episode, to clear the policy's memory; False
            calls nothing. By default a policy's own `reset` is called, if a trial on a copy shows
            that to be safe.
        batched: Whether a function takes stacked observations and returns stacked actions, so that
            episodes can run side by side. It gets a vector environment's arrays as they are.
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
            episode does not end and no gamma below 1 is given.

    Example:
        >>> import rlci
        >>> def lean(observation):
        ...     return int(observation[2] > 0)
        >>> check = rlci.evaluate(lean, "CartPole-v1", rollouts=50)
        >>> result = check.episode_return()
        >>> print(result.status, 30 < result.low < result.high < 55)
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
        reset=reset,
        seed=seed,
        jobs=-1 if scheduler else jobs,
        batched=batched,
        greedy=greedy,
    )
    with evaluator.session(), cluster(scheduler):
        evaluator.evaluate_once(rollouts, progress or ProgressLines())
    return Evaluation(evaluator)
