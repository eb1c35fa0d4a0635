"""The work of `rlci evaluate`: running saved models as they were set up in training."""

import pickle
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rlci.cli import parsing
from rlci.cli.options import SharedFlags, read_shared
from rlci.cli.output import Display
from rlci.cli.progress import progress_bar
from rlci.cli.sb3_models import cannot_open, env_maker, limiting_threads, open_model
from rlci.core.display import round_to_width
from rlci.core.results import Interval
from rlci.evaluation.across_runs import across_runs
from rlci.evaluation.api import evaluate
from rlci.evaluation.comparison import compare
from rlci.evaluation.policies.base import Policy
from rlci.evaluation.prepare import prepare
from rlci.evaluation.result import Evaluation
from rlci.monitor.presenting import IntervalSource
from rlci.monitor.summary import Summary, summarize_alone, summarize_difference

# isort: split
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecFrameStack, VecNormalize

EnvFactory = Callable[[], gym.Env]

_BEST_OF_MANY = (
    "The best of these scores too high on the episodes that chose it: evaluate it again with "
    "another seed=."
)


class TrainingSetup(NamedTuple):
    """The flags that describe the environment as it was in training."""

    env_id: str
    env_kwarg: Sequence[str]
    wrappers: Sequence[str]
    frame_stack: int
    vec_normalize: Sequence[str]

    def normalizers(self, models: Sequence[Path]) -> list[Path | None]:
        """The file of `VecNormalize` statistics of each model, or None if it has none."""
        given = self.vec_normalize or ["none"] * len(models)
        if len(given) != len(models):
            raise ValueError(
                "each model has its own normalizer: give --vec-normalize once for each of "
                f"{', '.join(map(str, models))}, in that order, with 'none' for a model that was "
                "trained without one"
            )
        return [None if text.lower() == "none" else Path(text) for text in given]


@dataclass(frozen=True)
class _ComputedInterval:
    """A single interval that was computed at the level to be shown, and its summary.

    If it is for a difference, `compared` names the two sides.
    """

    result: Interval
    conclusion: Summary
    name: str
    compared: Sequence[str] = ()

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Interval:
        labels = {"target": np.array(self.name, object)}
        return replace(self.result, labels=labels).reshape((1,))

    def summary(self, level: float = 0.95) -> Summary:
        return self.conclusion


def run_evaluation(
    paths: list[Path],
    against: list[Path],
    setup: TrainingSetup,
    keywords: dict[str, Any],
    shared: SharedFlags,
    display: Display,
) -> None:
    """Evaluate the models at `paths`, or compare them with those at `against`; show the result."""
    everyone, is_one_agent = paths + against, len(paths) == 1
    if against and is_one_agent != (len(against) == 1):
        raise ValueError(
            "compare one model with one other, or several seeds of each algorithm; for those, "
            "repeat --against"
        )
    if not is_one_agent and len({path.resolve() for path in everyone}) < len(everyone):
        raise ValueError("one model is given twice; each must come from its own training run")
    normalizers = setup.normalizers(everyone)
    for kept in (*everyone, *normalizers):
        display.check(kept)
    if keywords["rollouts"] != "auto":
        keywords["rollouts"] = parsing.count("--rollouts", keywords["rollouts"], 2)
    gamma, greedy, probes = (keywords.pop(name) for name in ("gamma", "greedy", "probes"))
    make = env_maker(setup.env_id, setup.env_kwarg, setup.wrappers)
    models = [open_model(path) for path in everyone]
    for group in (models[: len(paths)], models[len(paths) :]):
        if len(kinds := sorted({type(model).__name__ for model in group})) > 1:
            warnings.warn(
                f"models of {' and '.join(kinds)} are averaged as seeds of one algorithm; to "
                "compare them, use --against",
                stacklevel=1,
            )
    if gamma is None and probes is not None and is_one_agent:
        gamma = _common_gamma(models)
    policies = [
        _as_policy(model, _wrap(DummyVecEnv([make]), setup.frame_stack, normalizer), gamma, greedy)
        for model, normalizer in zip(models, normalizers, strict=True)
    ]

    short = _shortened(everyone)
    groups = [short[: len(paths)], short[len(paths) :]]
    names = [_name(group) for group in groups if group]
    source: IntervalSource
    with limiting_threads(models[0]), progress_bar("episodes") as update:
        # A log file would get the bar only at the end, so it gets the default lines of progress.
        progress = update if sys.stderr.isatty() else None
        keywords |= read_shared(shared) | {"level": display.level, "progress": progress}
        if not is_one_agent:
            evaluations = _evaluate_each(policies, make, gamma, keywords)
            source = _over_runs(evaluations, groups[0], groups[1], gamma, keywords)
        elif against:
            result = compare(policies[0], policies[1], make, gamma, **keywords)
            source = _ComputedInterval(
                result, summarize_difference(result, *names), " - ".join(names), names
            )
        else:
            keywords |= {} if probes is None else {"probes": probes}
            source = evaluate(policies[0], make, gamma, **keywords)

    settings = {"model": ", ".join(map(str, paths)), "env_id": setup.env_id, "gamma": gamma}
    settings |= {"against": ", ".join(map(str, against))} if against else {}
    discount = "" if gamma is None else f", gamma {gamma:g}"
    title = f"{' against '.join(names)} on {setup.env_id}{discount}, seed {keywords['seed']}"
    display.show(source, title, settings | {"seed": keywords["seed"]})


def _shortened(paths: Sequence[Path]) -> list[Path]:
    """Short names for sentences and tables: the last part of `paths` that tells them apart."""
    for depth in range(1, min(len(path.parts) for path in paths) + 1):
        if len(set(parts := [Path(path.parts[-depth]) for path in paths])) == len(set(paths)):
            return parts
    for depth in range(2, max(len(path.parts) for path in paths)):
        if len(set(ends := [Path(*path.parts[-depth:]) for path in paths])) == len(set(paths)):
            return ends
    return list(paths)


def _name(paths: Sequence[Path]) -> str:
    return str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")


def _common_gamma(models: Sequence[BaseAlgorithm]) -> float:
    """The discount that the models were trained with. ARS has none: it maximizes the return."""
    first, *others = (getattr(model, "gamma", 1.0) for model in models)
    if others and others[0] != first:
        raise ValueError(
            f"the models have gammas {first:g} and {others[0]:g}; choose one with --gamma, such "
            "as --gamma 1 to compare episode returns"
        )
    return first


def _evaluate_each(
    policies: Sequence[Policy], make: EnvFactory, gamma: float | None, keywords: dict[str, Any]
) -> list[Evaluation]:
    """Plain episodes of each policy.

    Each gets its own episode seeds, so that the luck of the starts averages out over the runs.
    """
    seeds = np.random.SeedSequence(keywords["seed"]).generate_state(len(policies)).tolist()
    return [
        evaluate(policy, make, gamma, probes=0, **keywords | {"seed": seed})
        for policy, seed in zip(policies, seeds, strict=True)
    ]


def _over_runs(
    evaluations: list[Evaluation],
    paths: list[Path],
    against: list[Path],
    gamma: float | None,
    keywords: dict[str, Any],
) -> _ComputedInterval:
    """The interval for an algorithm, or for the difference of two, with each model's own score."""
    quantity = "episode_return" if gamma in (None, 1) else "policy_value"
    runs, others = evaluations[: len(paths)], evaluations[len(paths) :]
    level, limits = keywords["level"], keywords.get("return_range")
    result = across_runs(runs, others or None, level, quantity=quantity, score_range=limits)
    compared = ("the first algorithm", "the second algorithm") if against else ()
    summary = summarize_difference(result, *compared) if compared else summarize_alone(result)
    scores = (getattr(evaluation, quantity)() for evaluation in evaluations)
    listed = ", ".join(
        f"{path} {round_to_width(score.estimate, score.half_width)}"
        for path, score in zip(paths + against, scores, strict=True)
    )
    *findings, advice = summary.lines
    summary = replace(
        summary, lines=(*findings, f"Each model's mean: {listed}.", _BEST_OF_MANY, advice)
    )
    return _ComputedInterval(
        result, summary, "difference" if against else "mean over runs", compared
    )


def _as_policy(
    model: BaseAlgorithm, env: VecEnv, gamma: float | None, greedy: bool | None
) -> Policy:
    """The model as a policy that preprocesses observations as `env` does. This closes `env`."""
    try:
        with closing(env):
            return prepare(model, env, gamma, greedy=greedy)[0]
    except ValueError as error:
        raise ValueError(str(error).replace("VecFrameStack", "--frame-stack")) from None


def _wrap(env: VecEnv, count: int, path: Path | None) -> VecEnv:
    """`env` with `count` stacked frames and the normalizer at `path`.

    The shape of the normalizer's statistics tells whether it was inside or outside the stack.
    """
    if count > 1 and not isinstance(env.observation_space, gym.spaces.Box | gym.spaces.Dict):
        raise ValueError(f"--frame-stack cannot stack {env.observation_space}; leave it out")
    if path:
        content = path.read_bytes()
        try:
            normalizer = pickle.loads(content)
        except ImportError as error:
            raise cannot_open(path, error) from error
        except Exception:  # Unpickling can raise anything.
            normalizer = None
        if not isinstance(normalizer, VecNormalize):
            raise ValueError(f"{path} is not a file that VecNormalize.save wrote")
        if count > 1 and _shapes(normalizer) != _shapes(env):
            env, count = VecFrameStack(env, count), 1
        if _shapes(normalizer) != _shapes(env):
            raise ValueError(
                f"{path} is for observations of shape {_shapes(normalizer)}, not {_shapes(env)}; "
                "check --env, --wrapper and --frame-stack"
            )
        normalizer.set_venv(env)
        env = normalizer
    return VecFrameStack(env, count) if count > 1 else env


def _shapes(env: VecEnv) -> object:
    space = env.observation_space
    if isinstance(space, gym.spaces.Dict):
        return {key: part.shape for key, part in space.spaces.items()}
    return space.shape
