"""A Stable-Baselines3 model as a policy for rollouts.

Random actions are drawn from each episode's own generator, and not by the model. Episodes that
share a seed then share their noise, and torch's generator is left alone.
"""

import copy
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution, StateDependentNoiseDistribution
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.sac.policies import Actor

from rlci.core.notes import SCOPE, Note
from rlci.core.types import Action, Observation
from rlci.evaluation.policies.actions import stack
from rlci.evaluation.policies.base import Decision, Policy
from rlci.evaluation.policies.modules import Tensors
from rlci.evaluation.policies.sb3_network import (
    ALL_ACTIONS,
    GIVEN_ACTION,
    NO_VALUES,
    STATE,
    BareModel,
    Network,
)

_Generators = Sequence[np.random.Generator]
#: What Stable-Baselines3 adds inside the logarithm of its correction for squashing.
_EPSILON = 1e-6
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
        super().__init__()
        self._network, model = network, network.model
        values_assume_greedy = network.output != STATE and not network.is_soft
        is_forced = greedy is None or network.family in ("TD3", "ARS")
        self._is_greedy = values_assume_greedy if is_forced else greedy
        has_same_gamma = network.output != NO_VALUES and gamma == model.gamma
        self.has_values = has_same_gamma and self._is_greedy == values_assume_greedy
        self.has_memory = network.is_recurrent
        self.uses_masks = network.is_masked
        self.values_states = network.output == STATE
        name = network.family if isinstance(model, BareModel) else type(model).__name__
        manner = "takes its best action" if self._is_greedy else "samples its actions"
        self.notes = (f"The {name} model {manner}.",)
        if greedy is None and not self._is_greedy:
            difference = "evaluate_policy takes the likeliest, as greedy=True (--greedy) does"
            self.notes = (Note(f"The {name} model {manner}, as in training; {difference}.", SCOPE),)
        if self.has_values:
            self.notes += network.notes()
        elif has_same_gamma:
            self.notes += ("The network's values assume another way to act, and are left out.",)
        is_usual = type(model.policy).obs_to_tensor is BasePolicy.obs_to_tensor
        self._takes_vectors = is_usual and isinstance(model.observation_space, spaces.Box)
        self._device = model.policy.device
        #: By slot: the LSTMs' states, the steps so far, and the weights of state-dependent noise.
        self._memories: dict[int, torch.Tensor] = {}
        self._ages: dict[int, int] = {}
        self._noise_weights: dict[int, np.ndarray] = {}

    def frozen(self) -> AbstractContextManager[object]:
        """No gradients, no dropout and no update of batch statistics."""
        return self._network.evaluating()

    def start(self, slot: int, generator: np.random.Generator) -> None:
        """Begin an episode with an empty memory."""
        super().start(slot, generator)
        policy = self._network.model.policy
        self._ages[slot], self._device = 0, policy.device
        if self.has_memory:
            layers, _, width = policy.lstm_hidden_state_shape
            self._memories[slot] = torch.zeros(4, layers, width, device=policy.device)

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """One forward pass for all `slots`."""
        network, policy = self._network, self._network.model.policy
        inputs, bonuses = self._to_tensor(observations), None
        if network.output == STATE:
            actions = self._act_on_policy(slots, inputs, masks)
        elif network.is_soft and not self._is_greedy:
            actions, log_densities = _sample_squashed(policy.actor, inputs, self._generators(slots))
            bonuses = -self._entropy_weight() * log_densities if self.has_values else None
        else:
            actions = _to_numpy(policy._predict(inputs, True))
            if not self._is_greedy:
                self._explore(slots, actions)
        # A recurrent critic's value depends on its memory, so it is taken now, and not later.
        values = _to_numpy(self._state_values)[:, 0] if self.has_memory else None
        return Decision(self._in_env_units(actions), bonuses, values)

    def values(self, inputs: Sequence[Observation], actions: Sequence[Action]) -> np.ndarray:
        """The network's values, in the environment's units of reward."""
        network = self._network
        if self.has_memory:
            return np.array(inputs, float) * network.reward_scale
        given = np.array(actions) if network.output == GIVEN_ACTION else None
        values = network.values(self._to_tensor(inputs), given)
        if network.output == ALL_ACTIONS:
            return values[np.arange(len(values)), np.array(actions, int).ravel()]
        return values

    def __getstate__(self) -> dict[str, Any]:
        network = copy.copy(self._network)
        network.model = SimpleNamespace(
            **{name: getattr(network.model, name, None) for name in _CARRIED}
        )
        return vars(self) | {"_network": network}

    def _to_tensor(self, observations: Sequence[Observation]) -> Tensors:
        policy, batch = self._network.model.policy, stack(observations)
        # For plain vectors, `obs_to_tensor` only checks shapes, which slows a small network.
        if self._takes_vectors and batch.ndim == 2:
            return torch.as_tensor(batch, device=self._device)
        return policy.obs_to_tensor(batch)[0]

    def _generators(self, slots: Sequence[int]) -> _Generators:
        return [self.generators[slot] for slot in slots]

    def _entropy_weight(self) -> float:
        model = self._network.model
        weight = model.ent_coef_tensor if model.log_ent_coef is None else model.log_ent_coef.exp()
        return weight.item() * self._network.reward_scale

    def _explore(self, slots: Sequence[int], actions: np.ndarray) -> None:
        model = self._network.model
        for place, generator in enumerate(self._generators(slots)):
            if generator.random() < model.exploration_rate:
                actions[place] = generator.integers(model.policy.action_space.n)

    def _act_on_policy(
        self, slots: Sequence[int], inputs: Tensors, masks: np.ndarray | None
    ) -> np.ndarray:
        model, policy = self._network.model, self._network.model.policy
        if self.has_memory:
            held = torch.stack([self._memories[slot] for slot in slots], dim=2)
            memory = SimpleNamespace(pi=(held[0], held[1]), vf=(held[2], held[3]))
            starts = torch.zeros(len(slots), device=policy.device)
            _, self._state_values, _, memory = policy(inputs, memory, starts, True)
            new = torch.stack([*memory.pi, *memory.vf]).unbind(dim=2)
            self._memories.update(zip(slots, new, strict=True))
            distribution = policy.action_dist
        else:
            distribution = policy.get_distribution(inputs, *([masks] if self.uses_masks else []))
        if self._is_greedy:
            return _to_numpy(distribution.mode())
        if not model.use_sde:
            return _sample(distribution, self._generators(slots))
        # As in training, the noise's weights last for `sde_sample_freq` steps, or for good.
        shape = (distribution.latent_sde_dim, distribution.action_dim)
        for slot in slots:
            age, period = self._ages[slot], model.sde_sample_freq
            if age % period == 0 if period > 0 else age == 0:
                self._noise_weights[slot] = self.generators[slot].standard_normal(shape)
            self._ages[slot] += 1
        weights = np.array([self._noise_weights[slot] for slot in slots])
        return _add_state_noise(policy, distribution, weights)

    def _in_env_units(self, actions: np.ndarray) -> np.ndarray:
        policy = self._network.model.policy
        space = policy.action_space
        actions = actions.reshape(-1, *space.shape)
        if not isinstance(space, spaces.Box):
            return actions.astype(space.dtype)
        actions = policy.unscale_action(actions) if policy.squash_output else actions
        return actions.clip(space.low, space.high).astype(np.float32)


def overrides_predict(model: Any) -> bool:
    """Whether the user's own code chooses the actions that `model.predict` gives."""
    methods = getattr(model, "predict", model.policy.predict), model.policy.predict
    modules = (getattr(each, "__module__", "") for each in (*methods, model.policy._predict))
    return not all(each.startswith(("stable_baselines3.", "sb3_contrib.")) for each in modules)


class PredictPolicy(ModelPolicy):
    """Calls a `predict` that the user has overridden, as with a safety filter."""

    is_batched = False

    def __init__(self, network: Network, gamma: float, greedy: bool | None) -> None:
        super().__init__(network, gamma, greedy)
        self._predict = getattr(network.model, "predict", network.model.policy.predict)
        if self.has_values and (network.is_soft or network.is_recurrent):
            self.has_values = False  # `predict` gives neither entropy bonuses nor a critic's memory
            reason = "The network's values are left out, since predict is overridden."
            self.notes = (self.notes[0], reason)
        self._states: dict[int, Any] = {}

    @property
    def user_code(self) -> object:
        """The method, whose object may hold a generator."""
        return self._predict

    def start(self, slot: int, generator: np.random.Generator) -> None:
        """Begin an episode with an empty memory."""
        self._states[slot] = None

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Call it as `evaluate_policy` does."""
        [slot], state = slots, self._states[slots[0]]
        keywords: dict[str, Any] = {"action_masks": masks} if self.uses_masks else {}
        if self.has_memory:
            keywords |= {"state": state, "episode_start": np.array([state is None])}
        actions, self._states[slot] = self._predict(
            stack(observations), deterministic=self._is_greedy, **keywords
        )
        return Decision(actions)


def _normals(generators: _Generators, shape: tuple[int, ...]) -> np.ndarray:
    """Standard normal numbers of `shape` for each episode."""
    return np.array([generator.standard_normal(shape) for generator in generators])


def _sample(distribution: Distribution, generators: _Generators) -> np.ndarray:
    """Actions, in the network's units, from an actor-critic policy's `distribution`."""
    inner: Any = getattr(distribution, "distributions", None) or distribution.distribution
    if isinstance(inner, list):
        return np.stack([_choose(part, generators) for part in inner], axis=1)
    if isinstance(inner, torch.distributions.Categorical):
        return _choose(inner, generators)
    if isinstance(inner, torch.distributions.Bernoulli):
        chances = _to_numpy(inner.probs)
        return np.array([g.random(chances.shape[1]) for g in generators]) < chances
    if type(distribution).__name__ == "DiagGaussianDistribution":
        mean = _to_numpy(inner.loc)
        return mean + _to_numpy(inner.scale) * _normals(generators, mean.shape[1:])
    return _to_numpy(distribution.sample())  # a kind of the user's own


def _sample_squashed(
    actor: Actor, inputs: Tensors, generators: _Generators
) -> tuple[np.ndarray, np.ndarray]:
    """A soft actor's actions, from -1 to 1, and the logarithms of their densities.

    With `use_sde` the noise is fresh at each step, as it is in the critic's own targets.
    """
    means, log_spread, extras = actor.get_action_dist_params(inputs)
    if extras:
        spreads = actor.action_dist.proba_distribution(
            means, log_spread, **extras
        ).distribution.scale
    else:
        spreads = log_spread.exp()
    mean, spread = _to_numpy(means), _to_numpy(spreads)
    noise = _normals(generators, mean.shape[1:])
    actions = np.tanh(mean + spread * noise)
    slope = spread * (1 - actions**2 + _EPSILON)
    return actions, -(noise**2 / 2 + np.log(slope * math.sqrt(2 * math.pi))).sum(axis=1)


def _add_state_noise(
    policy: ActorCriticPolicy, distribution: StateDependentNoiseDistribution, weights: np.ndarray
) -> np.ndarray:
    """An on-policy model's actions under `use_sde`, given each episode's standard `weights`."""
    scaled = weights * _to_numpy(distribution.get_std(policy.log_std))
    noise = np.einsum("ef,efa->ea", _to_numpy(distribution._latent_sde), scaled)
    actions = _to_numpy(distribution.distribution.loc) + noise
    return np.tanh(actions) if policy.squash_output else actions


def _to_numpy(tensor: torch.Tensor) -> np.ndarray:
    """The numbers of `tensor`."""
    return tensor.detach().cpu().numpy()


def _choose(categorical: torch.distributions.Categorical, generators: _Generators) -> np.ndarray:
    totals = _to_numpy(categorical.logits.softmax(-1)).cumsum(axis=1, dtype=float)
    draws = np.array([generator.random() for generator in generators]) * totals[:, -1]
    return (totals <= draws[:, None]).sum(axis=1)
