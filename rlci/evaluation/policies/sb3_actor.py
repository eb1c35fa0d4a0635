"""A Stable-Baselines3 model as a policy for rollouts.

Random actions are drawn from each episode's own generator, and not by the model. Episodes that
share a seed then share their noise, and torch's generator is left alone.
"""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import (
    CategoricalDistribution,
    DiagGaussianDistribution,
    Distribution,
    StateDependentNoiseDistribution,
)
from stable_baselines3.common.policies import ActorCriticPolicy, BaseModel, BasePolicy
from stable_baselines3.sac.policies import Actor

from rlci.core.arrays import as_array
from rlci.core.notes import SCOPE, Note
from rlci.evaluation.policies.actions import (
    Batch,
    as_batch,
    batch_on_host,
    first_array,
    like,
    map_batch,
    stack,
    without_nan,
)
from rlci.evaluation.policies.base import Decision, Policy, Slots
from rlci.evaluation.policies.modules import Tensors
from rlci.evaluation.policies.sb3_network import (
    ALL_ACTIONS,
    GIVEN_ACTION,
    NO_VALUES,
    STATE,
    BareModel,
    Network,
)

#: `Policy.draw` for the episodes at hand.
_Draw = Callable[[str, tuple[int, ...]], np.ndarray]
#: What Stable-Baselines3 adds inside the logarithm of its correction for squashing.
_EPSILON = 1e-6
#: All that acting needs of a model. Its environment, buffers and logger do not go to workers.
_CARRIED = (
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
        gamma: The discount of the rollouts. The network's values are read only if this is the
            model's own gamma.
        greedy: Whether to take the greedy action. None acts as the policy whose return the network
            was trained to predict.
    """

    def __init__(self, network: Network, gamma: float | None, greedy: bool | None) -> None:
        super().__init__()
        self._network, model = network, network.model
        is_forced = greedy is None or network.family in ("TD3", "ARS")
        self._is_greedy = network.assumes_greedy if is_forced else greedy
        has_same_gamma = network.output != NO_VALUES and gamma is not None and gamma == model.gamma
        self.has_values = has_same_gamma and self._is_greedy == network.assumes_greedy
        self.has_memory = network.is_recurrent
        self.uses_masks = network.is_masked
        self.values_states = network.output == STATE
        name = network.family if isinstance(model, BareModel) else type(model).__name__
        manner = "takes its best action" if self._is_greedy else "samples its actions"
        self.notes = (f"The {name} model {manner}.",)
        if greedy is None and not self._is_greedy:
            difference = "evaluate_policy takes the likeliest, as greedy=True does"
            self.notes = (Note(f"The {name} model {manner}, as in training; {difference}.", SCOPE),)
        if self.has_values:
            self.notes += network.notes()
        elif has_same_gamma:
            self.notes += ("The network's values assume another way to act, and are left out.",)
        policy = network.policy
        is_usual = type(policy).obs_to_tensor is BasePolicy.obs_to_tensor
        self._takes_vectors = is_usual and isinstance(model.observation_space, spaces.Box)
        #: Whether the distribution's parameters can be read without building the distribution,
        #: which takes longer than a small network does.
        self._is_plain = type(getattr(policy, "action_dist", None)) in (
            CategoricalDistribution,
            DiagGaussianDistribution,
        ) and all(
            getattr(type(policy), name) is getattr(ActorCriticPolicy, name)
            for name in ("get_distribution", "_get_action_dist_from_latent")
        )
        #: By slot, or under None for a batch: the LSTMs' states, the steps so far, and the weights
        #: of state-dependent noise.
        self._memories: dict[int | None, Any] = {}
        self._ages: dict[int | None, int] = {}
        self._noise_weights: dict[int | None, np.ndarray] = {}
        self._follow_model()

    def frozen(self) -> AbstractContextManager[object]:
        """No gradients, no dropout and no update of batch statistics."""
        self._follow_model()
        return self._network.evaluating()

    def start(self, slot: int | None, generator: np.random.Generator, rows: int = 1) -> None:
        """Begin with an empty memory."""
        self.generators[slot], self._ages[slot] = generator, 0
        self._memories.pop(slot, None)

    def act(self, slots: Slots, observations: Batch, masks: np.ndarray | None) -> Decision:
        """One forward pass for all episodes. Like `predict`, it works on NumPy arrays."""
        if slots is not None:
            return self._decide(slots, stack(observations), masks)
        actions, bonuses, values = self._decide(None, batch_on_host(observations), masks)
        return Decision(like(actions, observations), bonuses, values)

    def values(self, inputs: Batch, actions: Batch) -> np.ndarray:
        """The network's values, in the environment's units of reward."""
        network, inputs, actions = self._network, batch_on_host(as_batch(inputs)), as_array(actions)
        if self.has_memory:
            return inputs.astype(float) * network.reward_scale
        given = actions if network.output == GIVEN_ACTION else None
        values = network.values(self._to_tensor(inputs), given)
        if network.output == ALL_ACTIONS:
            return values[np.arange(len(values)), actions.astype(int).ravel()]
        return values

    def __getstate__(self) -> dict[str, Any]:
        network = copy.copy(self._network)
        carried = {name: getattr(network.model, name, None) for name in _CARRIED}
        network.model = SimpleNamespace(**carried, policy=self._network.policy)
        return vars(self) | {"_network": network}

    def _follow_model(self) -> None:
        self._policy = self._network.policy
        self._device = self._policy.device

    def _draws_new_noise(self, slot: int | None, period: int) -> bool:
        """Count a step. As in training, noise lasts for `period` steps, or else for good."""
        age, self._ages[slot] = self._ages[slot], self._ages[slot] + 1
        return age % period == 0 if period > 0 else age == 0

    def _decide(self, slots: Slots, batch: Batch, masks: np.ndarray | None) -> Decision:
        network, draw = self._network, partial(self.draw, slots)
        inputs, bonuses = self._to_tensor(batch), None
        if network.output == STATE:
            actions = self._act_on_policy(slots, inputs, masks)
        elif network.is_max_entropy and not self._is_greedy:
            actions, log_densities = _sample_squashed(self._policy.actor, inputs, draw)
            bonuses = -self._entropy_weight() * log_densities if self.has_values else None
        else:
            actions = self._explore(slots, self._best_actions(inputs))
        # A recurrent critic's value depends on its memory, so it is taken now, and not later.
        values = as_array(self._state_values)[:, 0] if self.has_memory else None
        return Decision(self._in_env_units(actions), bonuses, values)

    def _to_tensor(self, batch: Batch) -> Tensors:
        batch = batch if type(batch) is np.ndarray else batch_on_host(batch)
        # For plain vectors, `obs_to_tensor` only checks shapes, which slows a small network.
        if self._takes_vectors and batch.ndim == 2 and batch.flags.writeable:
            return torch.as_tensor(batch, device=self._device)
        return self._policy.obs_to_tensor(batch)[0]

    def _entropy_weight(self) -> float:
        model = self._network.model
        weight = model.ent_coef_tensor if model.log_ent_coef is None else model.log_ent_coef.exp()
        return weight.item() * self._network.reward_scale

    def _best_actions(self, inputs: Tensors) -> np.ndarray:
        policy, family = self._policy, self._network.family
        if self._network.output == ALL_ACTIONS:
            network = policy.q_net if family == "DQN" else policy.quantile_net
            if _is_librarys(network._predict):
                scores = network(inputs) if family == "DQN" else network(inputs).mean(dim=1)
                return without_nan(as_array(scores)).argmax(axis=1)
        return as_array(policy._predict(inputs, True))

    def _explore(self, slots: Slots, actions: np.ndarray) -> np.ndarray:
        """`actions`, with a DQN's share of random ones unless it is greedy."""
        if not self._is_greedy:
            rate = self._network.model.exploration_rate
            for row in np.flatnonzero(self.draw(slots, "random", (len(actions),)) < rate).tolist():
                generator = self.generators[None if slots is None else slots[row]]
                actions[row] = generator.integers(self._policy.action_space.n)
        return actions

    def _act_on_policy(self, slots: Slots, inputs: Tensors, masks: np.ndarray | None) -> np.ndarray:
        model, policy, draw = self._network.model, self._policy, partial(self.draw, slots)
        keys: Sequence[int | None] = [None] if slots is None else slots
        if self._is_plain:
            return self._act_plainly(inputs, draw)
        rows = len(first_array(inputs)) // len(keys)
        if self.has_memory:
            layers, _, width = policy.lstm_hidden_state_shape
            blank = torch.zeros(4, layers, rows, width, device=self._device)
            held = torch.cat([self._memories.get(key, blank) for key in keys], dim=2)
            memory = SimpleNamespace(pi=(held[0], held[1]), vf=(held[2], held[3]))
            starts = torch.zeros(held.shape[2], device=self._device)
            _, self._state_values, _, memory = policy(inputs, memory, starts, True)
            new = torch.stack([*memory.pi, *memory.vf]).chunk(len(keys), dim=2)
            self._memories.update(zip(keys, new, strict=True))
            distribution = policy.action_dist
        else:
            distribution = policy.get_distribution(inputs, *([masks] if self.uses_masks else []))
        if self._is_greedy:
            return as_array(distribution.mode())
        if not model.use_sde:
            return _sample(distribution, draw)
        shape = (rows, distribution.latent_sde_dim, distribution.action_dim)
        for key in keys:
            if self._draws_new_noise(key, model.sde_sample_freq):
                self._noise_weights[key] = self.generators[key].standard_normal(shape)
        weights = np.concatenate([self._noise_weights[key] for key in keys])
        return _add_state_noise(policy, distribution, weights)

    def _act_plainly(self, inputs: Tensors, draw: _Draw) -> np.ndarray:
        policy = self._policy
        features = BaseModel.extract_features(policy, inputs, policy.pi_features_extractor)
        outputs = policy.action_net(policy.mlp_extractor.forward_actor(features))
        if type(policy.action_dist) is CategoricalDistribution:
            if self._is_greedy:
                return without_nan(as_array(outputs)).argmax(axis=1)
            return _choose(outputs, draw)
        means = as_array(outputs)
        if self._is_greedy:
            return means
        return means + as_array(policy.log_std.exp()) * draw("standard_normal", means.shape)

    def _in_env_units(self, actions: np.ndarray) -> np.ndarray:
        policy = self._policy
        space = policy.action_space
        actions = actions.reshape(-1, *space.shape)
        if not isinstance(space, spaces.Box):
            return actions.astype(space.dtype, copy=False)
        actions = policy.unscale_action(actions) if policy.squash_output else actions
        return without_nan(actions).clip(space.low, space.high).astype(np.float32)


def _is_librarys(method: object) -> bool:
    package = getattr(method, "__module__", "").partition(".")[0]
    return package in ("stable_baselines3", "sb3_contrib", "sbx")


def policy_for(network: Network, gamma: float | None, greedy: bool | None) -> ModelPolicy:
    """The `ModelPolicy` of the right kind, with the same arguments."""
    policy = network.policy
    methods = getattr(network.model, "predict", policy.predict), policy.predict, policy._predict
    if not all(map(_is_librarys, methods)):
        return PredictPolicy(network, gamma, greedy)
    return (JaxModelPolicy if network.is_jax else ModelPolicy)(network, gamma, greedy)


class JaxModelPolicy(ModelPolicy):
    """A model of sbx. It acts by `predict`, on a shallow copy of its policy with another key."""

    def __init__(self, network: Network, gamma: float | None, greedy: bool | None) -> None:
        super().__init__(network, gamma, greedy)
        # State-dependent noise keeps one key for several steps, so each episode needs its own call.
        self.is_batched = self._is_greedy or not network.model.use_sde

    def _follow_model(self) -> None:
        from jax import tree_util

        self._policy = policy = copy.copy(self._network.policy)
        state = policy.qf_state if self._network.family == "DQN" else policy.actor_state
        for weights in tree_util.tree_leaves(state.params):
            without_nan(as_array(weights))

    def _decide(self, slots: Slots, batch: Batch, masks: np.ndarray | None) -> Decision:
        model, policy, slot = self._network.model, self._policy, None if slots is None else slots[0]
        is_dqn, count = self._network.family == "DQN", len(first_array(batch))
        period = model.sde_sample_freq if model.use_sde else 1
        if not (self._is_greedy or is_dqn) and self._draws_new_noise(slot, period):
            policy.key = self.generators[slot].integers(2**32, size=2, dtype=np.uint32)
            policy.noise_key = policy.key
        if slots is not None:  # JAX compiles for each size of batch, so few sizes are used.
            rows = np.arange(4 ** math.ceil(math.log2(count) / 2)) % count
            batch = map_batch(lambda part: part[rows], batch)
        actions = policy.predict(batch, deterministic=self._is_greedy or is_dqn)[0][:count]
        return Decision(self._explore(slots, actions) if is_dqn else actions)


class PredictPolicy(ModelPolicy):
    """Calls a `predict` that the user has overridden, as with a safety filter."""

    is_batched = False

    def __init__(self, network: Network, gamma: float | None, greedy: bool | None) -> None:
        super().__init__(network, gamma, greedy)
        # The method's object may hold a generator, or change as it acts.
        self.user_code = getattr(network.model, "predict", network.policy.predict)
        if self.has_values and (network.is_max_entropy or network.is_recurrent):
            self.has_values = False  # `predict` gives neither entropy bonuses nor a critic's memory
            reason = "The network's values are left out, since predict is overridden."
            self.notes = (self.notes[0], reason)

    def _decide(self, slots: Slots, batch: Batch, masks: np.ndarray | None) -> Decision:
        """Call it as `evaluate_policy` does."""
        slot = None if slots is None else slots[0]
        keywords: dict[str, Any] = {"action_masks": masks} if self.uses_masks else {}
        if self.has_memory:
            starts = np.full(len(first_array(batch)), slot not in self._memories)
            keywords |= {"state": self._memories.get(slot), "episode_start": starts}
        actions, self._memories[slot] = self.user_code(
            batch, deterministic=self._is_greedy, **keywords
        )
        return Decision(actions)


def _sample(distribution: Distribution, draw: _Draw) -> np.ndarray:
    """Actions, in the network's units, from an actor-critic policy's `distribution`."""
    inner: Any = getattr(distribution, "distributions", None) or distribution.distribution
    if isinstance(inner, list):
        return np.stack([_choose(part.logits, draw) for part in inner], axis=1)
    if isinstance(inner, torch.distributions.Categorical):
        return _choose(inner.logits, draw)
    if isinstance(inner, torch.distributions.Bernoulli):
        chances = as_array(inner.probs)
        return draw("random", chances.shape) < chances
    if type(distribution) is DiagGaussianDistribution:
        mean = as_array(inner.loc)
        return mean + as_array(inner.scale) * draw("standard_normal", mean.shape)
    return as_array(distribution.sample())  # a kind of the user's own


def _sample_squashed(actor: Actor, inputs: Tensors, draw: _Draw) -> tuple[np.ndarray, np.ndarray]:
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
    mean, spread = as_array(means), as_array(spreads)
    noise = draw("standard_normal", mean.shape)
    actions = np.tanh(mean + spread * noise)
    slope = spread * (1 - actions**2 + _EPSILON)
    return actions, -(noise**2 / 2 + np.log(slope * math.sqrt(2 * math.pi))).sum(axis=1)


def _add_state_noise(
    policy: ActorCriticPolicy, distribution: StateDependentNoiseDistribution, weights: np.ndarray
) -> np.ndarray:
    """An on-policy model's actions under `use_sde`, given each episode's standard `weights`."""
    scaled = weights * as_array(distribution.get_std(policy.log_std))
    noise = np.einsum("ef,efa->ea", as_array(distribution._latent_sde), scaled)
    actions = as_array(distribution.distribution.loc) + noise
    return np.tanh(actions) if policy.squash_output else actions


def _choose(logits: torch.Tensor, draw: _Draw) -> np.ndarray:
    totals = without_nan(as_array(logits.softmax(-1))).cumsum(axis=1, dtype=float)
    draws = draw("random", (len(totals),)) * totals[:, -1]
    return (totals <= draws[:, None]).sum(axis=1)
