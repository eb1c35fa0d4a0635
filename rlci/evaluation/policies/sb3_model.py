"""Giving a Stable-Baselines3 model the observations that it was trained on, in an evaluation."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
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
from rlci.core.notes import SCOPE, WARNING, Note
from rlci.core.types import Observation
from rlci.evaluation.policies.actions import stack
from rlci.evaluation.policies.base import Decision, Policy, PolicyWrapper
from rlci.evaluation.policies.prepare import AnyPolicy, model_of
from rlci.evaluation.policies.sb3_actor import ModelPolicy, PredictPolicy, overrides_predict
from rlci.evaluation.policies.sb3_network import NO_VALUES, STATE, BareModel, Network
from rlci.evaluation.probes.generators import global_generators, preserved
from rlci.evaluation.simulators.environments import EnvSource
from rlci.evaluation.simulators.sb3_vec_env import (
    FrameStack,
    Memory,
    Pipeline,
    copy_of_training_env,
    members_of,
    normalize_stacked,
    row_of,
    unknown_layers,
    vec_layers,
)
from rlci.evaluation.simulators.sources import (
    TRAINING_ENV_MESSAGE,
    AnyEnv,
    make_if_needed,
    shares_an_env,
    training_wrappers,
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


class PreprocessedPolicy(PolicyWrapper):
    """A policy that sees raw observations only through a `pipeline`, which gives `space`."""

    def __init__(self, inner: Policy, pipeline: Pipeline, space: gym.Space) -> None:
        super().__init__(inner)
        self._pipeline, self._space = pipeline, space
        self.has_memory |= any(isinstance(stage, FrameStack) for stage in pipeline.stages)
        self._memories: dict[int, Memory] = {}

    def set_spaces(self, observations: gym.Space, actions: gym.Space) -> None:
        """Tell the inner policy what it will see."""
        self.inner.set_spaces(self._space, actions)

    def start(self, slot: int, generator: np.random.Generator) -> None:
        """Begin an episode with empty frame stacks."""
        self.inner.start(slot, generator)
        self._memories[slot] = {}

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Act on what comes out of the pipeline."""
        batch = self._pipeline.push(stack(observations), [self._memories[slot] for slot in slots])
        seen = [row_of(batch, row) for row in range(len(slots))] if type(batch) is dict else batch
        actions, bonuses, inputs = self.inner.act(slots, seen, masks)
        return Decision(actions, bonuses, seen if inputs is None else inputs)


def adapt(
    policy: AnyPolicy, env: AnyEnv, gamma: float, greedy: bool | None = None
) -> tuple[Policy, EnvSource]:
    """A policy over raw observations, and plain environments, that do what these two would.

    Args:
        policy: A model, its `predict` or its `policy`; or a `Policy`, if `env` is a VecEnv.
        env: As for `rlci.evaluate`. The model's own training environment is copied.
        gamma, greedy: As for `rlci.evaluate`.

    Raises:
        TypeError, ValueError: If either cannot be used, or they do not fit each other.
    """
    with preserved(global_generators()):  # making or trying an environment may draw from them
        made, model = make_if_needed(env), _model(policy)
        given = made if isinstance(made, VecEnv) else None
        is_in_use = model is not None and shares_an_env(made, model.env)
        if isinstance(made, VecEnv):
            source = EnvSource(members_of(made, is_in_use))
        elif not is_in_use:
            source = made
        elif made.factory:
            raise ValueError(TRAINING_ENV_MESSAGE)
        else:
            source = EnvSource([copy_of_training_env(each) for each in made.members])

        if model is not None:
            if greedy is None and isinstance(policy, partial):
                greedy = policy.keywords.get("deterministic")
            return _model_policy(model, source.members[0], given, gamma, greedy), source
        if not (pipeline := Pipeline(vec_layers(given))).stages:
            return policy, source
        assert given is not None
        policy = PreprocessedPolicy(policy, pipeline, given.observation_space)
        if _is_untrained(unwrap_vec_normalize(given)):
            policy.findings += (_UNTRAINED_NORMALIZER,)
        return policy, source


def env_for_comparison(policy: AnyPolicy, other: AnyPolicy, env: VecEnv) -> VecEnv | EnvSource:
    """The environment for `policy`, when it is compared with `other` on the one `env`.

    A model that is known to have been trained without the wrappers of `env` does without them.

    Raises:
        ValueError: If the normalizer of `env` may belong to only one of the two.
    """
    model, other_model = _model(policy), _model(other)
    if model is not None and model.env is not None and _preprocessing(env):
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


def _model(policy: AnyPolicy) -> BaseAlgorithm | BareModel | None:
    if (found := model_of(policy)) is None or isinstance(found, BaseAlgorithm):
        return found
    if (bare := BareModel(found)).family is None:  # type: ignore[arg-type]
        raise TypeError(
            f"policy is a {type(found).__name__}; pass the model that it is part of, or a function "
            "such as lambda obs: policy.predict(obs, deterministic=True)[0]"
        )
    return bare


def _model_policy(
    model: BaseAlgorithm | BareModel,
    env: gym.Env,
    given: VecEnv | None,
    gamma: float,
    greedy: bool | None,
) -> Policy:
    network, notes, findings = Network(model), [], []
    # The statistics that count are those that the model trains with, as for `EvalCallback`.
    source = max(model.env, given, key=lambda each: len(_preprocessing(each)))
    if source and source is not model.env and network.normalizer is None:
        network.normalizer = unwrap_vec_normalize(source)
        if network.normalizer and not network.normalizer.norm_reward:
            notes.append("If training normalized rewards, the network's values are in those units.")
    if unknown := " and ".join(unknown_layers(model.env)):
        finding = f"The episodes ran without training's {unknown}"
        if _may_lack_preprocessing(model, env):
            remedy = "Give the environment a Gymnasium wrapper that does the same."
            findings.append(Note(f"{finding}, which may change observations.", WARNING, remedy))
        else:
            notes.append(Note(f"{finding}.", SCOPE))
    if network.normalizer is None and _was_normalized(model):
        findings.append(_LACKS_NORMALIZER)
    elif _is_untrained(network.normalizer) and (source is not model.env or _has_trained(model)):
        findings.append(_UNTRAINED_NORMALIZER)
    kind = PredictPolicy if overrides_predict(model) else ModelPolicy
    policy: Policy = kind(network, gamma, greedy)
    policy.notes += tuple(notes)
    policy.findings = tuple(findings)
    pipeline = _pipeline_for(network, source, env)
    return (
        PreprocessedPolicy(policy, pipeline, model.observation_space) if pipeline.stages else policy
    )


def _may_lack_preprocessing(model: Any, env: gym.Env) -> bool:
    """Whether the model's unknown VecEnv wrappers may change observations, and `env` does not."""
    members = getattr(model.env.unwrapped, "buf_obs", None)  # a DummyVecEnv's last observations
    trained = {type(each) for each in training_wrappers(model.env)}
    others = [each for each in training_wrappers(env) if type(each) not in trained]
    if any(isinstance(each, gym.ObservationWrapper) for each in others):
        return False
    if members is None or model._last_obs is None:
        return True
    try:
        memories: list[Memory] = [{} for _ in range(model.env.num_envs)]
        expected = Pipeline(vec_layers(model.env)).push(members.get(None, members), memories)
        np.testing.assert_equal(expected, model._last_obs)
    except (ValueError, LookupError, TypeError, AssertionError):
        return True
    return False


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
    On-policy models also keep a raw one, and only under `VecNormalize`. Off-policy models always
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
    if Network(model).output in (STATE, NO_VALUES):
        return True
    for seen, original, box in parts:
        is_outside = [bool(np.any((x < box.low) | (x > box.high))) for x in (seen, original)]
        if seen.dtype != original.dtype or is_outside == [True, False]:
            return True
    return None


def _preprocessing(env: VecEnv | None) -> list[VecEnvWrapper]:
    """The wrappers of `env` that change what the model sees, apart from an image's axes."""
    kinds = (VecNormalize, VecFrameStack, VecExtractDictObs)
    return [layer for layer in vec_layers(env) if isinstance(layer, kinds)]


def _pipeline_for(network: Network, source: VecEnv | None, env: gym.Env) -> Pipeline:
    """What turns the observations of `env` into the model's, or a refusal."""
    model = network.model
    if env.action_space != model.action_space:
        raise ValueError(f"env has actions {env.action_space}, but the model {model.action_space}")
    has_mask_in_observation = MASK_KEY in getattr(env.observation_space, "spaces", ())
    if network.is_masked and not (env.has_wrapper_attr("action_masks") or has_mask_in_observation):
        raise ValueError("MaskablePPO needs env.action_masks(); wrap env in ActionMasker")
    # The environment may do all the stacking itself. Then only the normalizer is left to apply.
    whole, stacked = Pipeline(vec_layers(source)), Pipeline([])
    if network.normalizer:
        stacked.stages.append(partial(normalize_stacked, network.normalizer, network.stacks))
    for pipeline in (whole, stacked) if source is model.env else (whole,):
        try:
            raw = stack([copy.deepcopy(env.observation_space).sample()])
            seen = row_of(pipeline.push(raw, [{}]), 0)
        except (ValueError, LookupError, TypeError, AssertionError):
            continue
        if _fits(seen, env.observation_space, model.observation_space):
            return pipeline
    raise ValueError(
        f"env has observations {env.observation_space}, but the model {model.observation_space}; "
        "wrap it as in training, VecFrameStack included"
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
