"""`rlci evaluate`: rollouts of saved models."""

import dataclasses
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rlci.cli import parsing
from rlci.cli.options import SharedFlags, read_shared
from rlci.cli.output import Display
from rlci.cli.progress import progress_bar
from rlci.cli.sb3_models import env_maker, fitting_threads, open_model
from rlci.core.results import Interval
from rlci.evaluation.api import compare, evaluate
from rlci.methods.rollout.policy import Policy

# isort: split
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecFrameStack, VecNormalize

from rlci.wrappers.sb3.policy import adapt


class Setting(NamedTuple):
    """The flags that describe the environment as it was in training."""

    env_id: str
    env_kwarg: Sequence[str] | None
    frame_stack: int
    vec_normalize: Path | None


class _Difference(NamedTuple):
    """A finished comparison, as a source of intervals to show."""

    result: Interval

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Interval:
        """The interval, which was made at the level to be shown."""
        return self.result


def run_evaluation(
    path: Path,
    against: Path | None,
    setting: Setting,
    keywords: dict[str, Any],
    shared: SharedFlags,
    display: Display,
) -> None:
    """Evaluate the model at `path`, or compare it with another, and show the result."""
    for kept in (path, against, setting.vec_normalize):
        display.check(kept)
    if keywords["rollouts"] != "auto":
        keywords["rollouts"] = parsing.count("--rollouts", keywords["rollouts"], 2)
    keywords |= read_shared(shared)
    make = env_maker(setting.env_id, setting.env_kwarg)
    wrapped = _wrap(DummyVecEnv([make]), setting)
    models: list[Any] = [open_model(each) for each in (path, against) if each]
    gamma, greedy = keywords.pop("gamma"), keywords.pop("greedy")
    if gamma is None and (gamma := models[0].gamma) != models[-1].gamma:
        raise ValueError(
            f"the models have gammas {gamma:g} and {models[-1].gamma:g}; choose one with --gamma"
        )
    policies = [_as_policy(model, wrapped, gamma, greedy) for model in models]
    wrapped.close()

    settings = {"model": str(path), "env_id": setting.env_id, "gamma": gamma}
    settings |= {"against": str(against)} if against else {}
    with fitting_threads(models[0]), progress_bar("rollouts") as update:
        keywords |= {"level": display.level, "progress": update}
        if against:
            del keywords["probes"]
            result = compare(policies[0], policies[1], make, gamma, **keywords)
            labels = {"target": np.array(f"{path} - {against}", object)}
            source: Any = _Difference(dataclasses.replace(result, labels=labels).reshape((1,)))
        else:
            source = evaluate(policies[0], make, gamma, **keywords)
    subject = f"{path} against {against}" if against else f"{path}"
    title = f"{subject} on {setting.env_id}, gamma {gamma:g}, seed {keywords['seed']}"
    display.show(source, title, settings | {"seed": keywords["seed"]})


def _as_policy(model: BaseAlgorithm, env: VecEnv, gamma: float, greedy: bool | None) -> Policy:
    try:
        return adapt(model, env, gamma, greedy)[0]
    except ValueError as error:
        raise ValueError(str(error).replace("VecFrameStack", "--frame-stack")) from None


def _wrap(env: VecEnv, setting: Setting) -> VecEnv:
    """`env` under the wrappers of training; the statistics' shape tells their order."""
    count, normalizer = setting.frame_stack, None
    if count > 1 and not isinstance(env.observation_space, gym.spaces.Box | gym.spaces.Dict):
        raise ValueError(f"--frame-stack cannot stack {env.observation_space}; leave it out")
    if path := setting.vec_normalize:
        content = path.read_bytes()
        try:
            normalizer = pickle.loads(content)
        except Exception:  # unpickling can raise anything
            normalizer = None
        if not isinstance(normalizer, VecNormalize):
            raise ValueError(f"{path} is not a file that VecNormalize.save wrote")
        if count > 1 and _shapes(normalizer) != _shapes(env):
            env, count = VecFrameStack(env, count), 1
        if _shapes(normalizer) != _shapes(env):
            raise ValueError(
                f"{path} is for observations of shape {_shapes(normalizer)}, not {_shapes(env)}; "
                "check --env and --frame-stack"
            )
        normalizer.set_venv(env)
        env = normalizer
    return VecFrameStack(env, count) if count > 1 else env


def _shapes(env: VecEnv) -> object:
    space = env.observation_space
    if isinstance(space, gym.spaces.Dict):
        return {key: part.shape for key, part in space.spaces.items()}
    return space.shape
