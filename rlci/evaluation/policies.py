"""Whatever users call a policy, as the `Policy` that rollouts need."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate
from scipy.special import log_softmax

from rlci.core.arguments import check_switch
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action, Observation
from rlci.envs.masks import as_mask
from rlci.envs.recipe import make_env
from rlci.methods.rollout.arena import Factory
from rlci.methods.rollout.policy import Decision, Policy

#: A function of an observation, a built-in agent, a Stable-Baselines3 model or a `Policy`. The
#: packages of the two in the middle may not be imported here.
AnyPolicy: TypeAlias = Any
#: One environment, its id, a function that makes one, or a Stable-Baselines3 `VecEnv`.
AnyEnv: TypeAlias = Any


def prepare(
    policy: AnyPolicy, env: AnyEnv, gamma: float, batched: bool, greedy: bool | None
) -> tuple[Policy, gym.Env | Factory]:
    """`policy` as a `Policy`, and `env` as one environment or a factory."""
    greedy = None if greedy is None else check_switch("greedy", greedy)
    is_model = _descends_from(policy, "stable_baselines3.common.base_class")
    if check_switch("batched", batched) and not is_model and callable(policy):
        policy = BatchedFunction(policy)
    elif _descends_from(policy, "rlci.agents"):
        policy = AgentPolicy(policy, gamma, greedy)
    elif callable(policy) and not isinstance(policy, type):
        policy = Function(policy)
    elif not (is_model or isinstance(policy, Policy)):
        raise TypeError(
            "policy must be a function from an observation to an action, a built-in agent or a "
            f"Stable-Baselines3 model; got {policy!r:.60}"
        )
    if is_model or _descends_from(env, "stable_baselines3.common.vec_env"):
        policy, env = import_module("rlci.wrappers.sb3.policy").adapt(policy, env, gamma, greedy)
    return policy, source_of(env)


def source_of(env: AnyEnv) -> gym.Env | Factory:
    """`env` as one environment or a factory."""
    if isinstance(env, str):
        return partial(make_env, env, {})
    if isinstance(env, gym.Env) or callable(env):
        return env
    raise TypeError(
        "env must be one Gymnasium environment, its id or a function that makes one; rollouts run "
        f"side by side in copies of it. Got {env!r:.60}"
    )


class Function(Policy):
    """A function from one observation to an action."""

    is_batched = False

    def __init__(self, function: Callable[[Observation], Action]) -> None:
        self.function = function

    @property
    def code(self) -> object:
        """The function."""
        return self.function

    def fit(self, observations: gym.Space, actions: gym.Space) -> None:
        """Learn the spaces, to check and convert what the function returns."""
        self._observations, self._actions = observations, actions

    def act(
        self, rows: np.ndarray, observations: list[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Call the function at each observation."""
        return Decision([self._checked(self.function(each)) for each in observations])

    def _checked(self, action: Action) -> Action:
        try:
            return as_action(self._actions, action)
        except ValueError as error:
            is_pair = isinstance(action, tuple) and len(action) == 2
            hint = "; of a pair such as predict's, return the first" if is_pair else ""
            raise ValueError(f"the policy's action {error}{hint}") from None


class BatchedFunction(Function):
    """A function from stacked observations to stacked actions, as a vector environment has them."""

    is_batched = True

    def act(
        self, rows: np.ndarray, observations: list[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Call the function once."""
        space, count = self._observations, len(observations)
        if isinstance(space, gym.spaces.Tuple | gym.spaces.Dict):
            batch = concatenate(space, observations, create_empty_array(space, count))  # type: ignore[arg-type]
        else:
            batch = np.array(observations)
        actions = self.function(batch)
        if isinstance(self._actions, gym.spaces.Tuple | gym.spaces.Dict):
            parts = iterate(batch_space(self._actions, count), actions)
            return Decision([self._checked(each) for each in parts])
        return Decision(self._checked_batch(_as_array(actions), count))

    def _checked_batch(self, actions: np.ndarray, count: int) -> Sequence[Action] | np.ndarray:
        space = self._actions
        if actions.shape[:1] != (count,):
            raise ValueError(
                f"with batched=True the policy must return an action for each observation, but "
                f"for {count} it returned shape {actions.shape}"
            )
        # Whole batches are checked at once; whatever is unusual is left to the slow way.
        if actions.shape[1:] == space.shape:
            if isinstance(space, gym.spaces.Discrete) and actions.dtype.kind in "iu":
                if space.start <= actions.min() and actions.max() < space.start + space.n:
                    return actions.tolist()
            elif isinstance(space, gym.spaces.Box) and np.isfinite(actions).all():
                return actions
        return [self._checked(each) for each in actions]


class AgentPolicy(Policy):
    """A built-in agent's greedy policy, or the softmax policy that a soft one's values describe."""

    is_batched = False

    def __init__(self, agent: AnyPolicy, gamma: float, greedy: bool | None) -> None:
        if greedy is False and not agent.temperature:
            raise ValueError(f"{type(agent).__name__} has only a greedy policy; leave greedy out")
        self._agent, self.is_masked = agent, agent.obey_masks
        self._temperature = 0.0 if greedy else agent.temperature
        self._has_values = gamma == agent.gamma and self._temperature == agent.temperature
        manner = "softmax policy" if self._temperature else "greedy policy"
        self.notes = (f"The policy is the agent's {manner}.",)
        if not self._has_values:
            self.notes += ("The agent's own values are for another gamma or policy, and left out.",)

    @property
    def code(self) -> object:
        """The user's features, the only part that could draw random numbers."""
        return getattr(self._agent, "features", None)

    def fit(self, observations: gym.Space, actions: gym.Space) -> None:
        """Learn the numbering of the actions."""
        numbering = FiniteSpace.of(actions)
        if numbering is None or numbering != self._agent._actions:
            raise ValueError(f"env has the actions {actions}, which are not the agent's")
        self._actions = numbering

    def act(
        self, rows: np.ndarray, observations: list[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Act in the one episode that runs."""
        [observation], mask = observations, None if masks is None else masks[0]
        if not self._temperature:
            return Decision([self._agent.predict(observation, mask)])
        values = self._agent.q_values(observation) / self._temperature
        if mask is not None:
            values = np.where(as_mask(mask, self._actions), values, -np.inf)  # type: ignore[arg-type]
        logs = log_softmax(values)
        number = int(np.argmax(logs + self.generators[rows[0]].gumbel(size=len(logs))))
        bonuses = np.array([-self._temperature * logs[number]]) if self._has_values else None
        return Decision([self._actions.value(number)], bonuses)

    def values(
        self, rows: np.ndarray, observations: list[Observation], actions: Sequence[Action]
    ) -> np.ndarray | None:
        """The agent's Q."""
        if not self._has_values:
            return None
        return self._agent.q_values(observations[0])[[self._actions.index(actions[0])]]


def as_action(space: gym.Space, action: Action) -> Action:
    """`action` as `env.step` takes it; it may be a list, a tensor or a scalar of another type."""
    if isinstance(space, gym.spaces.Discrete):
        if type(action) is int and space.start <= action < space.start + space.n:
            return action
    elif not isinstance(space, gym.spaces.Box | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary):
        return action
    try:
        array = _as_array(action).reshape(space.shape)
        is_whole = not isinstance(space, gym.spaces.Box)
        if array.dtype.kind not in "fiub" or not np.isfinite(array).all():
            raise ValueError
        if not is_whole:
            return array if array.dtype.kind == "f" else array.astype(space.dtype)
        if (array != (whole := array.astype(space.dtype))).any() or not space.contains(whole):
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(f"{action!r:.60} is not in {space}") from None
    return whole if whole.ndim else int(whole)


def _as_array(value: Any) -> np.ndarray:
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)


def _descends_from(value: object, module: str) -> bool:
    return any(base.__module__.startswith(module) for base in type(value).__mro__)
