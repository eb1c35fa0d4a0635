"""Reading values from a Stable-Baselines3 model without disturbing its training."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecFrameStack

from rlci.core.arrays import as_array
from rlci.core.libraries import comes_from
from rlci.evaluation.policies.actions import Batch
from rlci.evaluation.policies.modules import Tensors, evaluation_mode, plain_module
from rlci.evaluation.policies.sb3_pipeline import FrameStack, above_normalizer, normalize_stacked

#: What a model's network gives: a value for every action, for a given action, for the state, or
#: none at all.
ALL_ACTIONS, GIVEN_ACTION, STATE, NO_VALUES = "all actions", "given action", "state", "no values"

# By class name, so that sb3-contrib need not be installed. DDPG is a TD3.
_OUTPUTS = {
    "DQN": ALL_ACTIONS,
    "QRDQN": ALL_ACTIONS,
    "SAC": GIVEN_ACTION,
    "TD3": GIVEN_ACTION,
    "TQC": GIVEN_ACTION,
    "CrossQ": GIVEN_ACTION,
    "PPO": STATE,
    "A2C": STATE,
    "TRPO": STATE,
    "MaskablePPO": STATE,
    "RecurrentPPO": STATE,
    "ARS": NO_VALUES,
}
#: The algorithm of each kind of policy, for a policy that comes without its model.
_POLICY_FAMILIES = {
    "MaskableActorCriticPolicy": "MaskablePPO",
    "RecurrentActorCriticPolicy": "RecurrentPPO",
    "ActorCriticPolicy": "PPO",
} | {f"{family}Policy": family for family in _OUTPUTS}


class BareModel:
    """Stands in for the model of a `policy` that was passed alone. Its gamma is unknown."""

    env = gamma = _last_obs = _last_original_obs = None
    exploration_rate, sde_sample_freq = 0.0, -1

    def __init__(self, policy: BasePolicy) -> None:
        names = (base.__name__ for base in type(policy).__mro__)
        self.family = next(filter(None, map(_POLICY_FAMILIES.get, names)), None)
        self.policy, self.use_sde = policy, getattr(policy, "use_sde", False)
        self.observation_space, self.action_space = policy.observation_space, policy.action_space

    def get_vec_normalize_env(self) -> None:
        """It has no normalizer."""


class Network:
    """A model's value network, on raw observations and in the environment's own reward units."""

    def __init__(self, model: BaseAlgorithm | BareModel) -> None:
        family = next((c.__name__ for c in type(model).__mro__ if c.__name__ in _OUTPUTS), None)
        if isinstance(model, BareModel):
            family = model.family
        if family is None:
            raise TypeError(
                f"{type(model).__name__} is not supported: use {', '.join(_OUTPUTS)} or DDPG; "
                "for any other, pass a function from an observation to an action to rlci.evaluate "
                "or CIWrapper"
            )
        for space in (model.observation_space, model.action_space):
            if isinstance(space, spaces.Discrete) and space.start != 0:
                raise ValueError(
                    f"Stable-Baselines3 ignores the start of {space}; wrap the environment so "
                    "that it counts from 0"
                )
        self.model: Any = model
        self.family, self.output = family, _OUTPUTS[family]
        self.is_max_entropy = family in ("SAC", "TQC", "CrossQ")
        self.is_recurrent = family == "RecurrentPPO"
        #: Whether the values describe the greedy action, and not sampled ones.
        self.assumes_greedy = self.output != STATE and not self.is_max_entropy
        #: sbx has the same algorithms with networks in JAX, whose values are not read.
        self.is_jax = comes_from(model.policy, "sbx")
        self.output = NO_VALUES if self.is_jax else self.output
        self.refresh_normalization()

    def refresh_normalization(self) -> None:
        """Take the normalization of the model's present environment."""
        self.normalizer = self.model.get_vec_normalize_env()
        above = above_normalizer(self.model.env)
        self.stacks = [FrameStack.of(each) for each in above if isinstance(each, VecFrameStack)]

    @property
    def policy(self) -> Any:
        """The model's policy, without any `torch.compile` around it."""
        return plain_module(self.model.policy)

    @property
    def is_masked(self) -> bool:
        """Whether it acts under masks; MaskablePPO can also train where there are none."""
        env = self.model.env
        return self.family == "MaskablePPO" and (env is None or env.has_attr("action_masks"))

    @property
    def reward_scale(self) -> float:
        """The factor that turns the network's values into raw rewards, under `VecNormalize`."""
        return float(self.normalizer.unnormalize_reward(np.ones(1))[0]) if self.normalizer else 1.0

    def notes(self) -> tuple[str, ...]:
        """What to keep in mind about the network's values."""
        notes = (
            ["The network's values include future entropy bonuses."] if self.is_max_entropy else []
        )
        if self.normalizer and self.normalizer.norm_reward:
            notes.append("The network's values are scaled back by VecNormalize's present factor.")
        return tuple(notes)

    def to_tensor(self, observations: Batch) -> Tensors:
        """A batch of raw observations as the network takes it now."""
        if self.normalizer:
            observations = normalize_stacked(self.normalizer, self.stacks, observations)
        return self.model.policy.obs_to_tensor(observations)[0]

    def values(self, observations: Tensors, actions: np.ndarray | None = None) -> np.ndarray:
        """Values at the result of `to_tensor`: (batch, actions) for `ALL_ACTIONS`, else (batch,).

        Twin critics give their minimum, as in the training target, and quantiles their mean.
        """
        policy = self.policy
        with self.evaluating():
            if self.family == "DQN":
                values = policy.q_net(observations)
            elif self.family == "QRDQN":
                values = policy.quantile_net(observations).mean(dim=1)
            elif self.is_recurrent:
                memory = self._zero_lstm_state(observations)
                values = policy.predict_values(observations, *memory)[:, 0]
            elif self.output == STATE:
                values = policy.predict_values(observations)[:, 0]
            else:
                scaled = torch.as_tensor(policy.scale_action(actions), device=policy.device).float()
                critics = policy.critic(observations, scaled.reshape(len(scaled), -1))
                is_quantile = self.family == "TQC"
                values = critics.mean(dim=(1, 2)) if is_quantile else torch.hstack(critics).amin(1)
        return as_array(values).astype(float) * self.reward_scale

    def greedy_actions(self, observations: Tensors, masks: np.ndarray | None) -> np.ndarray:
        """The greedy action at the result of `to_tensor`; MaskablePPO obeys `masks`."""
        policy = self.policy
        with self.evaluating():
            if self.is_recurrent:
                actions = policy._predict(observations, *self._zero_lstm_state(observations), True)[
                    0
                ]
            elif self.family == "MaskablePPO":
                actions = policy._predict(observations, True, masks)
            else:
                actions = policy._predict(observations, True)
        return as_array(actions)

    def evaluating(self) -> AbstractContextManager[None]:
        """A context without gradients, dropout or updates of batch statistics."""
        return evaluation_mode(self.policy)

    def _zero_lstm_state(self, observations: Tensors) -> tuple:
        """The LSTM's states as at an episode's start, and flags that ask for no further reset."""
        policy = self.policy
        rows = len(
            next(iter(observations.values())) if isinstance(observations, dict) else observations
        )
        layers, _, width = policy.lstm_hidden_state_shape
        blank = torch.zeros(layers, rows, width, device=policy.device)
        return (blank, blank), torch.zeros(rows, device=policy.device)
