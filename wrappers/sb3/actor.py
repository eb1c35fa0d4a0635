"""A Stable-Baselines3 model as a policy for rollouts."""

import copy
from collections.abc import Sequence
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from rlci.core.types import Action, Observation
from rlci.methods.rollout.policy import Decision, Policy
from rlci.wrappers.sb3.frames import stack
from rlci.wrappers.sb3.network import ALL_ACTIONS, GIVEN_ACTION, STATE, Network, Tensors
from rlci.wrappers.sb3.sampling import (
    Generators,
    add_state_noise,
    normals,
    sample,
    sample_squashed,
    to_numpy,
)

#: All that acting needs of a model. Its environment, buffers and logger do not go to workers.
_CARRIED = (
    "policy",
    "exploration_rate",
    "log_ent_coef",
    "ent_coef_tensor",
    "use_sde",
    "sde_sample_freq",
)


class ModelPolicy(Policy):
    """Acts as a model does now, on observations as they come out of its VecEnv.

    Args:
        network: The model's network.
        gamma: The discount of the rollouts. The network's values only stand beside its own.
        greedy: Whether to take the likeliest action; None acts as the values assume.
    """

    def __init__(self, network: Network, gamma: float, greedy: bool | None) -> None:
        self._network, model = network, network.model
        assumed = network.output != STATE and not network.is_soft
        self._is_greedy = assumed if greedy is None or network.family == "TD3" else greedy
        self._has_values = gamma == model.gamma and self._is_greedy == assumed
        self.remembers = network.is_recurrent
        self.is_masked = network.is_masked
        self.values_states = network.output == STATE
        manner = "takes its best action" if self._is_greedy else "samples its actions"
        self.notes = (f"The {type(model).__name__} model {manner}.",)
        if self._has_values:
            self.notes += network.notes()
        elif gamma == model.gamma:
            self.notes += ("The network's values assume another way to act, and are left out.",)

    @property
    def code(self) -> None:
        """It holds no generator."""
        return None

    def frozen(self) -> AbstractContextManager[object]:
        """No gradients, no dropout and no update of batch statistics."""
        return self._network.evaluating()

    def begin(self, generators: Generators) -> None:
        """Begin episodes with empty memories."""
        super().begin(generators)
        self._ages = np.zeros(len(generators), int)
        self._noise_weights: dict[int, np.ndarray] = {}
        if self.remembers:
            policy = self._network.model.policy
            layers, _, width = policy.lstm_hidden_state_shape
            self._memory = torch.zeros(4, layers, len(generators), width, device=policy.device)

    def act(
        self, rows: np.ndarray, observations: list[Observation], masks: np.ndarray | None
    ) -> Decision:
        """One forward pass for all `rows`."""
        network, policy = self._network, self._network.model.policy
        self._inputs = inputs = policy.obs_to_tensor(stack(observations))[0]
        bonuses = None
        if network.output == STATE:
            actions = self._act_on_policy(rows, inputs, masks)
        elif network.is_soft and not self._is_greedy:
            actions, log_densities = sample_squashed(policy.actor, inputs, self._generators(rows))
            bonuses = -self._entropy_weight() * log_densities if self._has_values else None
        else:
            actions = to_numpy(policy._predict(inputs, True))
            if not self._is_greedy:
                self._explore(rows, actions)
        return Decision(self._in_env_units(actions), bonuses)

    def values(
        self, rows: np.ndarray, observations: list[Observation], actions: Sequence[Action]
    ) -> np.ndarray | None:
        """The network's values at the inputs of the last `act`."""
        network = self._network
        if not self._has_values:
            return None
        if self.remembers:
            return to_numpy(self._state_values)[:, 0].astype(float) * network.reward_scale
        given = np.array(actions) if network.output == GIVEN_ACTION else None
        values = network.values(self._inputs, given)
        if network.output == ALL_ACTIONS:
            return values[np.arange(len(values)), np.array(actions, int).ravel()]
        return values

    def __getstate__(self) -> dict[str, Any]:
        network = copy.copy(self._network)
        network.model = SimpleNamespace(
            **{name: getattr(network.model, name, None) for name in _CARRIED}
        )
        return vars(self) | {"_network": network, "_inputs": None}

    def _generators(self, rows: np.ndarray) -> Generators:
        return [self.generators[row] for row in rows]

    def _entropy_weight(self) -> float:
        model = self._network.model
        weight = model.ent_coef_tensor if model.log_ent_coef is None else model.log_ent_coef.exp()
        return weight.item() * self._network.reward_scale

    def _explore(self, rows: np.ndarray, actions: np.ndarray) -> None:
        model = self._network.model
        for place, generator in enumerate(self._generators(rows)):
            if generator.random() < model.exploration_rate:
                actions[place] = generator.integers(model.policy.action_space.n)

    def _act_on_policy(
        self, rows: np.ndarray, inputs: Tensors, masks: np.ndarray | None
    ) -> np.ndarray:
        model, policy = self._network.model, self._network.model.policy
        if self.remembers:
            held = self._memory[:, :, rows]
            memory = SimpleNamespace(pi=(held[0], held[1]), vf=(held[2], held[3]))
            starts = torch.zeros(len(rows), device=policy.device)
            _, self._state_values, _, memory = policy(inputs, memory, starts, True)
            self._memory[:, :, rows] = torch.stack([*memory.pi, *memory.vf])
            distribution = policy.action_dist
        else:
            distribution = policy.get_distribution(inputs, *([masks] if self.is_masked else []))
        if self._is_greedy:
            return to_numpy(distribution.mode())
        if not model.use_sde:
            return sample(distribution, self._generators(rows))
        # As in training, the noise's weights last for `sde_sample_freq` steps, or for good.
        shape = (distribution.latent_sde_dim, distribution.action_dim)
        ages, period = self._ages[rows], model.sde_sample_freq
        due = rows[ages % period == 0 if period > 0 else ages == 0]
        self._noise_weights.update(zip(due, normals(self._generators(due), shape), strict=True))
        self._ages[rows] += 1
        return add_state_noise(
            policy, distribution, np.array([self._noise_weights[r] for r in rows])
        )

    def _in_env_units(self, actions: np.ndarray) -> np.ndarray:
        policy = self._network.model.policy
        space = policy.action_space
        actions = actions.reshape(-1, *space.shape)
        if not isinstance(space, spaces.Box):
            return actions.astype(space.dtype)
        actions = policy.unscale_action(actions) if policy.squash_output else actions
        return actions.clip(space.low, space.high).astype(np.float32)
