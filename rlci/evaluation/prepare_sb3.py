"""Giving a Stable-Baselines3 model the observations that it was trained on, in an evaluation."""

import inspect
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import (
    VecEnv,
    VecEnvWrapper,
    VecExtractDictObs,
    VecFrameStack,
    VecNormalize,
    unwrap_vec_normalize,
)

from rlci.core.masks import MASK_KEY
from rlci.core.notes import WARNING, Note
from rlci.core.types import Observation
from rlci.evaluation.policies.actions import dummy_samples, stack
from rlci.evaluation.policies.base import AnyPolicy, Policy
from rlci.evaluation.policies.sb3_actor import policy_for
from rlci.evaluation.policies.sb3_network import BareModel, Network
from rlci.evaluation.policies.sb3_pipeline import (
    Pipeline,
    PreprocessedPolicy,
    normalize_stacked,
    row_of,
    vec_wrappers,
)
from rlci.evaluation.simulators.sb3_vec_env import (
    can_lend_members,
    copy_of_training_env,
    members_of,
)
from rlci.evaluation.simulators.sources import (
    TRAINING_ENV_MESSAGE,
    EnvSource,
    shares_an_env,
    single_spaces,
)
from rlci.evaluation.simulators.wrapper_chain import MIN_NORMALIZER_COUNT

_LOAD_NORMALIZER = (
    "Pass VecNormalize.load(path, env) as the environment, with the file that was saved in "
    "training, or --vec-normalize FILE on the command line."
)
_WHOSE_NORMALIZER = (
    "env has one VecNormalize, but each policy needs the statistics of its own training, or none. "
    "Pass the second policy's environment as other_env=, under its own VecNormalize.load or "
    "without one; if both really share these statistics, pass other_env=env"
)
_UNKNOWN_UNITS = "If training normalized rewards, the network's values are in those units."
_LACKS_NORMALIZER = Note(
    "The model seems to have been trained under VecNormalize, but runs here without its "
    "statistics.",
    WARNING,
    _LOAD_NORMALIZER,
)
_UNTRAINED_NORMALIZER = Note(
    "The VecNormalize has untrained statistics, so the policy does not see observations as it did "
    "in training.",
    WARNING,
    _LOAD_NORMALIZER,
)


def adapt(
    policy: AnyPolicy, env: Any, gamma: float | None, greedy: bool | None, runs_in_vector_env: bool
) -> tuple[Policy, Any]:
    """The part of `prepare` for a model or a VecEnv.

    Args:
        policy: A model, its `predict` or its `policy`; or a `Policy`, if `env` is a VecEnv.
        env: An `EnvSource` or a vector environment. If it is the model's training environment, its
            sub-environments are copied.
        gamma, greedy: As for `rlci.evaluate`. Without gamma, the model's values are left out.
        runs_in_vector_env: Whether episodes run through the vector environment's own `step`, and
            not in its sub-environments one by one.
    """
    model, vec_env = model_of(policy), env if isinstance(env, VecEnv) else None
    is_training_env = model is not None and not runs_in_vector_env and shares_an_env(env, model.env)
    if vec_env is not None and not runs_in_vector_env:
        env = EnvSource(members_of(vec_env, is_training_env))
    elif is_training_env and env.factory:
        raise ValueError(TRAINING_ENV_MESSAGE)
    elif is_training_env:
        env = EnvSource([copy_of_training_env(each) for each in env.members])
    if model is not None:
        if greedy is None and isinstance(policy, partial):
            greedy = policy.keywords.get("deterministic")
        return _model_policy(model, env, vec_env, gamma, greedy), env
    if not runs_in_vector_env and (pipeline := Pipeline(vec_wrappers(vec_env))).stages:
        policy = PreprocessedPolicy(policy, pipeline)
    if _is_untrained(unwrap_vec_normalize(vec_env)):  # type: ignore[arg-type]
        policy.findings += (_UNTRAINED_NORMALIZER,)
    return policy, env


def env_for_comparison(policy: AnyPolicy, other: AnyPolicy, env: VecEnv) -> VecEnv | EnvSource:
    """The environment for `policy`, when it is compared with `other` on the one `env`.

    A model that still has its training environment brings the preprocessing of that, and so gets
    the bare sub-environments. A loaded one skips a normalizer that it is known not to have had.

    Raises:
        ValueError: If the normalizer of `env` may belong to only one of the two.
    """
    model, other_model = model_of(policy), model_of(other)
    if (
        model is not None
        and model.env is not None
        and _preprocessing(env)
        and can_lend_members(env)
    ):
        return EnvSource(members_of(env, shares_an_env(env, model.env)))
    normalizer = unwrap_vec_normalize(env)
    if normalizer is None or not normalizer.norm_obs:
        return env
    if model is None and other_model is not None and _was_normalized(other_model) is not False:
        raise ValueError(_WHOSE_NORMALIZER)  # A hand-written baseline expects raw observations.
    if model is None:
        return env
    if _was_normalized(model) is False and _preprocessing(env) == [normalizer]:
        return normalizer.venv
    if other_model is None:
        return env
    # The normalizer is this model's if it is known not to be the other's.
    if other_model.env is not None:
        is_others = other_model.get_vec_normalize_env() is normalizer
    else:
        is_others = _was_normalized(other_model) is not False
    if other_model is model or not (is_others or _was_normalized(model) is False):
        return env
    raise ValueError(_WHOSE_NORMALIZER)


def model_of(policy: AnyPolicy) -> BaseAlgorithm | BareModel | None:
    """The model that `policy` is, or whose `predict` or policy it is."""
    method = policy.func if isinstance(policy, partial) else policy
    owner = method.__self__ if inspect.ismethod(method) and method.__name__ == "predict" else policy
    if not isinstance(owner, BasePolicy):
        return owner if isinstance(owner, BaseAlgorithm) else None
    if (bare := BareModel(owner)).family is None:
        raise TypeError(
            f"policy is a {type(owner).__name__}; pass the model that it is part of, or a function "
            "such as lambda obs: policy.predict(obs, deterministic=True)[0]"
        )
    return bare


def _model_policy(
    model: BaseAlgorithm | BareModel,
    env: Any,
    vec_env: VecEnv | None,
    gamma: float | None,
    greedy: bool | None,
) -> Policy:
    """`model` as a policy in `env`, where episodes run. `vec_env` is the VecEnv that was passed."""
    network, runs_in_vector_env = Network(model), not isinstance(env, EnvSource)
    spaces = single_spaces(env if runs_in_vector_env else env.members[0])
    # If a vector environment offers no masks, that shows only at its first step.
    has_masks = runs_in_vector_env or env.members[0].has_wrapper_attr("action_masks")
    if spaces[1] != model.action_space:
        raise ValueError(f"env has actions {spaces[1]}, but the model {model.action_space}")
    if network.is_masked and not (has_masks or MASK_KEY in getattr(spaces[0], "spaces", ())):
        raise ValueError("MaskablePPO needs env.action_masks(); wrap env in ActionMasker")
    # The statistics that count are those that the model trains with, as for `EvalCallback`.
    source = max(model.env, vec_env, key=lambda each: len(_preprocessing(each)))
    uses_envs_normalizer = source is not model.env and network.normalizer is None
    network.normalizer = normalizer = network.normalizer or unwrap_vec_normalize(source)  # type: ignore[arg-type]
    prepared: Policy = policy_for(network, gamma, greedy)
    if uses_envs_normalizer and gamma is not None and normalizer and not normalizer.norm_reward:
        prepared.notes += (_UNKNOWN_UNITS,)
    if normalizer is None and _was_normalized(model):
        prepared.findings = (_LACKS_NORMALIZER,)
    elif _is_untrained(normalizer) and (source is not model.env or _has_trained(model)):
        prepared.findings = (_UNTRAINED_NORMALIZER,)

    # The environment may do all the stacking itself. Then only the normalizer is left to apply.
    env_normalizer = unwrap_vec_normalize(vec_env) if vec_env and runs_in_vector_env else None
    full_pipeline, normalize_only = Pipeline(vec_wrappers(source)), Pipeline([])
    if normalizer and not env_normalizer:
        normalize_only.stages.append(partial(normalize_stacked, normalizer, network.stacks))
    pipelines = [full_pipeline, normalize_only] if source is model.env else [full_pipeline]
    if runs_in_vector_env and _preprocessing(vec_env):
        pipelines = [normalize_only]
    pipeline = _first_that_fits(pipelines, spaces[0], model.observation_space)
    return PreprocessedPolicy(prepared, pipeline) if pipeline.stages else prepared


def _has_trained(model: BaseAlgorithm | BareModel) -> bool:
    return getattr(model, "num_timesteps", 0) > MIN_NORMALIZER_COUNT


def _is_untrained(normalizer: VecNormalize | None) -> bool:
    if normalizer is None or not normalizer.norm_obs:
        return False
    held = normalizer.obs_rms
    parts = held.values() if isinstance(held, dict) else [held]
    return bool(max(part.count for part in parts) < MIN_NORMALIZER_COUNT)


def _was_normalized(model: BaseAlgorithm | BareModel) -> bool | None:
    """Whether `model` was trained on observations from `VecNormalize`; None if nothing tells.

    A saved model holds no record of its wrappers, but it keeps the last observation that it saw.
    On-policy models also keep a raw one, and only under `VecNormalize`, even one that only scales
    rewards. Off-policy models always
    do, so there the signs are that the two differ in dtype, or that the last is outside its space.
    """
    last, raw, space = model._last_obs, model._last_original_obs, model.observation_space
    if last is None:
        return None
    if raw is None:
        return False
    parts: list[tuple[Any, Any, Any]] = [(last, raw, space)]
    if isinstance(space, gym.spaces.Dict):
        parts = [(last[key], raw[key], space[key]) for key in last if key in raw]
    parts = [each for each in parts if isinstance(each[2], gym.spaces.Box)]
    parts = [each for each in parts if each[0].dtype.kind == "f"]
    if not parts:
        return False
    if not isinstance(model, OffPolicyAlgorithm):
        return True
    for seen, original, box in parts:
        is_outside = [bool(np.any((x < box.low) | (x > box.high))) for x in (seen, original)]
        if seen.dtype != original.dtype or is_outside == [True, False]:
            return True
    return None


def _preprocessing(env: VecEnv | None) -> list[VecEnvWrapper]:
    """The wrappers of `env` that change what the model sees, apart from an image's axes."""
    kinds = (VecNormalize, VecFrameStack, VecExtractDictObs)
    return [wrapper for wrapper in vec_wrappers(env) if isinstance(wrapper, kinds)]


def _first_that_fits(pipelines: list[Pipeline], own: gym.Space, wanted: gym.Space) -> Pipeline:
    """The first that turns observations from the space `own` into the model's; else it raises."""
    for pipeline in pipelines:
        try:
            seen = row_of(pipeline.push(stack(dummy_samples(own, 1)), [{}]), 0)
        except (ValueError, LookupError, TypeError, AssertionError):
            continue
        if _fits(seen, own, wanted):
            return pipeline
    raise ValueError(
        f"env has observations {own}, but the model {wanted}; wrap it as in training, "
        "VecFrameStack included"
    )


def _fits(seen: Observation, own: gym.Space, wanted: gym.Space) -> bool:
    """Whether `seen`, which came from the space `own`, is something that the model takes."""
    if isinstance(wanted, gym.spaces.Dict):
        if not isinstance(own, gym.spaces.Dict) or set(seen) != set(wanted.spaces):
            return False
        return all(_fits(seen[key], own[key], part) for key, part in wanted.spaces.items())
    if not isinstance(wanted, gym.spaces.Box):
        return own == wanted or isinstance(own, gym.spaces.Dict)
    shape = np.shape(seen)
    return wanted.shape in (shape, (*shape[2:], *shape[:2]) if is_image_space(wanted) else shape)
