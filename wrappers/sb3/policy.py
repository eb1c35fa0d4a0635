"""Preparing a Stable-Baselines3 model, or a VecEnv, for `rlci.evaluate` and `rlci.compare`."""

import copy
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing
from functools import partial
from typing import TypeAlias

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

from rlci.core.types import Action, Observation
from rlci.envs.recipe import make_env
from rlci.methods.rollout.generators import global_generators, preserved
from rlci.methods.rollout.policy import Decision, Policy
from rlci.wrappers.sb3.actor import ModelPolicy
from rlci.wrappers.sb3.frames import (
    FrameStack,
    Memory,
    Pipeline,
    normalize_stacked,
    row_of,
    stack,
    unknown_layers,
    vec_layers,
)
from rlci.wrappers.sb3.members import (
    copy_of_training_env,
    is_training_env,
    member_of,
    refuse_training_env,
    without_monitor,
)
from rlci.wrappers.sb3.network import STATE, Network

#: One environment, its id, or a function that makes one.
PlainEnv: TypeAlias = gym.Env | str | Callable[[], gym.Env]


class PipedPolicy(Policy):
    """A `policy` that sees raw observations only through a `pipeline`, which gives `space`."""

    def __init__(self, policy: Policy, pipeline: Pipeline, space: gym.Space) -> None:
        self._policy, self._pipeline, self._space = policy, pipeline, space
        self.remembers = policy.remembers or any(isinstance(s, FrameStack) for s in pipeline.stages)
        self.is_batched, self.is_masked = policy.is_batched, policy.is_masked
        self.values_states, self.notes = policy.values_states, policy.notes

    @property
    def code(self) -> object:
        """That of the policy inside."""
        return self._policy.code

    def fit(self, observations: gym.Space, actions: gym.Space) -> None:
        """Tell the policy inside what it will see."""
        self._policy.fit(self._space, actions)

    def frozen(self) -> AbstractContextManager[object]:
        """That of the policy inside."""
        return self._policy.frozen()

    def begin(self, generators: Sequence[np.random.Generator]) -> None:
        """Begin episodes with empty stacks."""
        super().begin(generators)
        self._policy.begin(generators)
        self._memories: list[Memory] = [{} for _ in generators]

    def act(
        self, rows: np.ndarray, observations: list[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Act on what comes out of the pipeline."""
        batch = self._pipeline.push(stack(observations), [self._memories[row] for row in rows])
        self._seen = [row_of(batch, place) for place in range(len(rows))]
        return self._policy.act(rows, self._seen, masks)

    def values(
        self, rows: np.ndarray, observations: list[Observation], actions: Sequence[Action]
    ) -> np.ndarray | None:
        """The values at what the last `act` saw."""
        return self._policy.values(rows, self._seen, actions)


def adapt(
    policy: BaseAlgorithm | Policy, env: PlainEnv | VecEnv, gamma: float, greedy: bool | None = None
) -> tuple[Policy, PlainEnv]:
    """A policy over raw observations, and a plain environment, that do what these two would."""
    with preserved(global_generators()):  # making or trying an environment may draw from them
        return _adapt(policy, env, gamma, greedy)


def _adapt(
    policy: BaseAlgorithm | Policy, env: PlainEnv | VecEnv, gamma: float, greedy: bool | None
) -> tuple[Policy, PlainEnv]:
    given = env if isinstance(env, VecEnv) else None
    if not isinstance(policy, Policy) and is_training_env(policy, env):
        env = copy_of_training_env(env)
    plain = member_of(env) if isinstance(env, VecEnv) else env
    plain = without_monitor(plain) if isinstance(plain, gym.Env) else plain
    if not isinstance(policy, Policy):
        space = policy.observation_space
        policy, pipeline = _adapt_model(policy, plain, given, gamma, greedy)
    elif given:
        space, pipeline = given.observation_space, Pipeline(vec_layers(given))
    else:
        return policy, plain
    return (PipedPolicy(policy, pipeline, space) if pipeline.stages else policy), plain


def _adapt_model(
    model: BaseAlgorithm, plain: PlainEnv, given: VecEnv | None, gamma: float, greedy: bool | None
) -> tuple[Policy, Pipeline]:
    network, notes = Network(model), []
    # The statistics that count are those that the model trains with, as for `EvalCallback`.
    source = max(model.env, given, key=lambda env: len(_shaping_layers(env)))
    if source and source is not model.env and network.normalizer is None:
        network.normalizer = unwrap_vec_normalize(source)
        if network.normalizer and not network.normalizer.norm_reward:
            notes.append("If training normalized rewards, the network's values are in those units.")
    if unknown := unknown_layers(model.env):
        notes.append(f"The rollouts do without the training environment's {' and '.join(unknown)}.")
    # An on-policy model keeps this only under VecNormalize.
    if not network.normalizer and network.output == STATE and model._last_original_obs is not None:
        notes.append(
            "The model was trained under VecNormalize, but runs here without its statistics; "
            "pass an environment made with VecNormalize.load."
        )
    policy = ModelPolicy(network, gamma, greedy)
    policy.notes += tuple(notes)
    if isinstance(plain, gym.Env):
        return policy, _pipeline_for(network, source, plain)
    made = make_env(plain, {}) if isinstance(plain, str) else plain() if callable(plain) else None
    if not isinstance(made, gym.Env):
        raise TypeError(
            "env must be a Gymnasium environment, its id, a function that makes one, or a VecEnv; "
            f"got {made or plain!r:.60}"
        )
    refuse_training_env(model, made)
    with closing(made):
        return policy, _pipeline_for(network, source, made)


def _shaping_layers(env: VecEnv | None) -> list[VecEnvWrapper]:
    kinds = (VecNormalize, VecFrameStack, VecExtractDictObs)
    return [layer for layer in vec_layers(env) if isinstance(layer, kinds)]


def _pipeline_for(network: Network, source: VecEnv | None, env: gym.Env) -> Pipeline:
    """What turns the observations of `env` into the model's, or a refusal."""
    model = network.model
    if env.action_space != model.action_space:
        raise ValueError(f"env has actions {env.action_space}, but the model {model.action_space}")
    if network.is_masked and not env.has_wrapper_attr("action_masks"):
        raise ValueError("MaskablePPO needs env.action_masks(); wrap env in ActionMasker")
    # An environment may also stack its frames by itself.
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
