"""Converting the accepted forms of `policy` and `values` into the `Policy` that rollouts need."""

import copy
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from scipy.special import log_softmax

from rlci.core.arguments import check_switch
from rlci.core.masks import as_mask
from rlci.core.notes import SCOPE, WARNING, Note
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action, Observation
from rlci.evaluation.policies.base import Decision, Policy, PolicyWrapper, Values
from rlci.evaluation.policies.functions import (
    FunctionPolicy,
    FunctionValues,
    GreedyPolicy,
    ValueFunction,
    WithValues,
    is_module,
)
from rlci.evaluation.policies.policy_state import state_restored
from rlci.evaluation.probes.generators import global_generators, preserved
from rlci.evaluation.simulators.environments import EnvSource
from rlci.evaluation.simulators.sources import (
    POLICY_WRAPPERS,
    REWARD_WRAPPERS,
    TRAINING_ENV_MESSAGE,
    AnyEnv,
    LiveEnv,
    comes_from,
    has_several_normalizers,
    make_if_needed,
    shares_an_env,
    training_statistics,
    training_wrappers,
)
from rlci.evaluation.simulators.wrapper_chain import (
    OBSERVATION_STATISTICS,
    REWARD_STATISTICS,
    UNTRAINED_OBSERVATIONS,
    is_bypassed,
    is_training_aid,
    is_untrained,
    normalizer_statistics,
)

#: A function of an observation, a torch module, a Stable-Baselines3 model, its `predict` or its
#: `policy`, a built-in agent, or a `Policy`. Most of these types may not be imported here.
AnyPolicy: TypeAlias = Any

#: What Gymnasium's normalizers add to a variance.
_EPSILON = 1e-8
_WRAP_AS_IN_TRAINING = "Wrap the environment as in training."
_FIRST_NORMALIZER = Note(
    "Each training environment has its own observation normalizer, and the episodes used the first "
    "one's. The policy may do otherwise under the others.",
    SCOPE,
)
_ADAPTERS = {
    ("tianshou",): "policy.compute_action (for an algorithm, algorithm.policy.compute_action)",
    ("torchrl", "tensordict"): (
        'lambda obs: actor(TensorDict({"observation": torch.as_tensor(obs)}))["action"]'
    ),
    ("ray.rllib",): "lambda obs: algorithm.compute_single_action(obs, explore=False)",
    ("d3rlpy",): "lambda obs: algorithm.predict(obs[None])[0]",
}


def prepare(
    policy: AnyPolicy,
    env: AnyEnv,
    gamma: float,
    *,
    values: Values | None = None,
    batched: bool = False,
    greedy: bool | None = None,
    training_env: LiveEnv | None = None,
) -> tuple[Policy, EnvSource]:
    """A `Policy` over the observations of plain environments, and those environments.

    The arguments are those of `rlci.evaluate`. A `policy` of None is greedy in `values`.

    Raises:
        TypeError, ValueError: If one of them cannot be used, or they do not fit each other.
    """
    greedy = None if greedy is None else check_switch("greedy", greedy)
    batched = check_switch("batched", batched)
    if values is not None and not callable(values):
        raise TypeError(f"values must be a function or a torch module, got {values!r:.60}")
    for packages, adapter in _ADAPTERS.items():
        if comes_from(policy, *packages):
            raise TypeError(f"policy is a {type(policy).__name__}; pass {adapter} in its place")

    with preserved(global_generators()):  # trying a network or an environment may draw from them
        source = make_if_needed(env)
        if shares_an_env(source, training_env):
            raise ValueError(TRAINING_ENV_MESSAGE)
        own_env = getattr(model_of(policy), "env", None)
        vector = source.vector if isinstance(source, EnvSource) else None
        is_greedy_in_values = policy is None and values is not None
        if model_of(policy) is None:
            seen = source.members[0] if isinstance(source, EnvSource) else source
            spaces = seen.observation_space, seen.action_space
            if is_greedy_in_values:
                policy = _greedy_policy(values, *spaces)
            else:
                policy = _as_policy(policy, spaces, gamma, batched, greedy)
        if is_greedy_in_values and values is not None:  # they must see what the policy sees
            policy, values = WithValues(policy, _value_function(values, *spaces)), None
        if not (isinstance(policy, Policy) and isinstance(source, EnvSource)):
            sb3 = import_module("rlci.evaluation.policies.sb3_model")
            policy, source = sb3.adapt(policy, source, gamma, greedy)
        first = source.members[0]
        if values is not None:
            learner = _value_function(values, first.observation_space, first.action_space)
            policy = WithValues(policy, learner)
        # After training, a model's worker processes may have ended, so they are not asked.
        is_local = own_env is not None and "envs" in vars(own_env.unwrapped)
        trained_in = own_env if training_env is None and is_local else training_env
        if vector is not None and training_env is None:
            trained_in = vector
            if is_untrained(vector, OBSERVATION_STATISTICS):
                policy.findings += (UNTRAINED_OBSERVATIONS,)
            policy.has_values &= not is_untrained(vector, REWARD_STATISTICS)
        if trained_in is not None:
            policy = _as_in_training(policy, first, trained_in)
        is_normalized = isinstance(policy, Normalized) and OBSERVATION_STATISTICS in policy.missing
        if trained_in is not None and (is_normalized or training_env is not None):
            policy.notes += (_FIRST_NORMALIZER,) if has_several_normalizers(trained_in) else ()
        if own_env is not None and not is_normalized:
            trained = own_env.unwrapped.observation_space
            policy.findings += _other_bounds(trained, first.observation_space)
        policy.set_spaces(first.observation_space, first.action_space)
    return policy, source


def model_of(policy: AnyPolicy) -> object | None:
    """The Stable-Baselines3 model or policy that `policy` is, or whose `predict` it is."""
    method = policy.func if isinstance(policy, partial) else policy
    owner = method.__self__ if inspect.ismethod(method) and method.__name__ == "predict" else policy
    homes = ("stable_baselines3.common.base_class", "stable_baselines3.common.policies")
    return owner if comes_from(owner, *homes) and hasattr(owner, "predict") else None


def _as_policy(
    policy: AnyPolicy,
    spaces: tuple[gym.Space, gym.Space],
    gamma: float,
    batched: bool,
    greedy: bool | None,
) -> Policy:
    if isinstance(policy, Policy):
        return policy
    if comes_from(policy, "rlci.agents"):
        return AgentPolicy(policy, gamma, greedy)
    if not callable(policy) or isinstance(policy, type):
        hint = ""
        if hasattr(policy, "predict") and not isinstance(policy, type):
            hint = ". If its predict is like theirs, pass lambda obs: policy.predict(obs)[0]"
        raise TypeError(
            "policy must be a function from an observation to an action, a torch module, a "
            f"built-in agent or a Stable-Baselines3 model; got {policy!r:.60}{hint}"
        )
    function = FunctionPolicy(policy, batched)
    if not is_module(policy):
        return function
    # A module may be written as a function is: for one observation, as an array. One with a memory
    # usually is, so that is tried first.
    if function.has_memory and _can_act(function, spaces):
        return function
    try:
        if function.findings:
            raise ValueError("its reset method needs arguments")
        with state_restored(policy):
            return import_module("rlci.evaluation.policies.modules").ModulePolicy(
                policy, *spaces, greedy
            )
    except ValueError as error:
        if _can_act(function, spaces):
            return function
        raise ValueError(
            f"cannot tell how the module acts: {error}. Pass a function from an observation to "
            "an action, such as lambda obs: module(torch.as_tensor(obs)[None])[0].argmax()"
        ) from None


def _can_act(function: FunctionPolicy, spaces: tuple[gym.Space, gym.Space]) -> bool:
    function.set_spaces(*spaces)
    try:
        with state_restored(function.user_code), function.frozen():
            function.start(0, np.random.default_rng(0))
            function.act([0], [copy.deepcopy(spaces[0]).sample()], None)
    except Exception:  # the user's forward can raise anything
        return False
    return True


def _value_function(values: Values, observations: gym.Space, actions: gym.Space) -> ValueFunction:
    if not is_module(values):
        return FunctionValues(values, observations, actions)
    try:
        return import_module("rlci.evaluation.policies.modules").ModuleValues(
            values, observations, actions
        )
    except ValueError as error:
        problem = error
    try:  # a module may also be written as a function is: for one observation, as an array
        function = FunctionValues(values, observations, actions)
        function(*([copy.deepcopy(each).sample()] for each in (observations, actions)))
    except Exception:  # the user's forward can raise anything
        raise ValueError(
            f"cannot read values from the module: {problem}. Pass a function of (observation, "
            "action) as values"
        ) from None
    return function


def _greedy_policy(values: Any, observations: gym.Space, actions: gym.Space) -> Policy:
    learner, numbering = _value_function(values, observations, actions), FiniteSpace.of(actions)
    if numbering is None or learner.values_states:
        raise ValueError(
            "there is no greedy policy without the Q-values of finitely many actions; pass "
            "policy=, a function from an observation to an action"
        )
    if is_module(values):
        try:
            modules = import_module("rlci.evaluation.policies.modules")
            if (policy := modules.ModulePolicy(values, observations, actions, True)).uses_masks:
                policy.notes = GreedyPolicy.notes
                return policy
        except ValueError:
            pass  # it takes an action too, so each action needs its own row
    return GreedyPolicy(learner, numbering)


def _as_in_training(policy: Policy, env: gym.Env, training_env: LiveEnv) -> Policy:
    """`policy`, made fit to be evaluated in `env` after training in `training_env`."""
    missing = training_statistics(training_env).keys() - normalizer_statistics(env).keys()
    present = {type(each).__name__ for each in training_wrappers(env)}
    # `Normalized` stands in for a missing normalizer, and for the clipping that follows it.
    if OBSERVATION_STATISTICS in missing:
        present |= {"NormalizeObservation", "TransformObservation"}
    if REWARD_STATISTICS in missing:
        present |= {"NormalizeReward", "TransformReward"}
    trained = [each for each in training_wrappers(training_env) if not is_bypassed(each)]
    absent = [each for each in trained if type(each).__name__ not in present]
    for_rewards = [w for w in absent if isinstance(w, REWARD_WRAPPERS) or is_training_aid(w)]
    if absent:
        names = " and ".join(sorted({type(each).__name__ for each in absent}))
        finding = f"The episodes ran without training's {names}."
        if for_rewards and policy.has_values:
            policy.has_values = False
            finding += " The learner's values are for other rewards, and are left out."
        if any(isinstance(each, POLICY_WRAPPERS) for each in absent):
            finding += " The policy may see or do other things here than in training."
            policy.findings += (Note(finding, WARNING, _WRAP_AS_IN_TRAINING),)
        else:
            policy.notes += (Note(finding, SCOPE),)
    return Normalized(policy, missing, training_env) if missing else policy


def _other_bounds(trained: gym.Space, evaluated: gym.Space) -> tuple[Note, ...]:
    """A warning if the spaces suggest that a wrapper which rescales observations is missing."""
    if trained == evaluated or trained.shape != evaluated.shape:
        return ()
    finding = f"The observations are {trained!s:.80} in training, but {evaluated!s:.80} here."
    return (Note(finding, WARNING, _WRAP_AS_IN_TRAINING),)


class Normalized(PolicyWrapper):
    """Stands in for normalizers that the training environment has and the evaluation's lacks.

    The policy sees normalized observations, and its values are scaled back to raw rewards.

    Attributes:
        statistics: The training environment's, which the evaluator keeps up to date.
    """

    def __init__(self, inner: Policy, missing: set[str], training_env: LiveEnv) -> None:
        super().__init__(inner)
        self.missing, self.statistics = missing, training_statistics(training_env)
        #: What training does to observations after normalizing them, such as clipping.
        self._transforms: list[Callable[[Observation], Observation]] = []
        for layer in reversed(training_wrappers(training_env)):
            if OBSERVATION_STATISTICS in vars(layer):
                self._transforms = [np.float32]
            elif self._transforms and isinstance(layer, gym.wrappers.TransformObservation):
                self._transforms.append(layer.func)
            elif self._transforms and isinstance(layer, gym.wrappers.vector.TransformObservation):
                self._transforms.append(partial(_in_batch_of_one, layer.func))
        self.notes += ("The training environment's normalizer statistics were applied.",)

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Act on normalized observations."""
        if OBSERVATION_STATISTICS in self.missing:
            held = self.statistics[OBSERVATION_STATISTICS]
            observations = list((np.array(observations) - held.mean) / np.sqrt(held.var + _EPSILON))
            for transform in self._transforms or [np.float32]:
                observations = [transform(each) for each in observations]
        actions, bonuses, inputs = self.inner.act(slots, observations, masks)
        bonuses = None if bonuses is None else bonuses * self._reward_scale()
        return Decision(actions, bonuses, observations if inputs is None else inputs)

    def values(self, inputs: Sequence[Observation], actions: Sequence[Action]) -> np.ndarray:
        """The inner policy's values, in units of raw rewards."""
        return self.inner.values(inputs, actions) * self._reward_scale()

    def _reward_scale(self) -> float:
        if REWARD_STATISTICS not in self.missing:
            return 1.0
        return float(np.sqrt(self.statistics[REWARD_STATISTICS].var + _EPSILON))


def _in_batch_of_one(function: Callable[[Any], Any], observation: Observation) -> Observation:
    return function(np.asarray(observation)[None])[0]


class AgentPolicy(Policy):
    """A built-in agent's greedy policy, or the softmax policy that a soft one's values describe."""

    is_batched = False

    def __init__(self, agent: AnyPolicy, gamma: float, greedy: bool | None) -> None:
        super().__init__()
        if greedy is False and not agent.temperature:
            raise ValueError(f"{type(agent).__name__} has only a greedy policy; leave greedy out")
        self._agent, self.uses_masks = agent, agent.obey_masks
        self._temperature = 0.0 if greedy else agent.temperature
        self.has_values = gamma == agent.gamma and self._temperature == agent.temperature
        manner = "softmax policy" if self._temperature else "greedy policy"
        self.notes = (f"The policy is the agent's {manner}.",)
        if not self.has_values:
            self.notes += ("The agent's own values are for another gamma or policy, and left out.",)

    @property
    def user_code(self) -> object:
        """The user's features, the only part that could draw random numbers."""
        return getattr(self._agent, "features", None)

    def set_spaces(self, observations: gym.Space, actions: gym.Space) -> None:
        """Take the numbering of the actions."""
        numbering = FiniteSpace.of(actions)
        if numbering is None or numbering != self._agent._actions:
            raise ValueError(f"env has the actions {actions}, which are not the agent's")
        self._actions = numbering

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """Act in the one episode that runs."""
        [observation], mask = observations, None if masks is None else masks[0]
        if self.uses_masks and mask is None:
            raise ValueError(
                "the agent obeys action masks; give the environment an action_masks() method, or "
                "put 'action_mask' in its info or its observation"
            )
        if not self._temperature:
            return Decision([self._agent.predict(observation, mask)])
        values = self._agent.q_values(observation) / self._temperature
        if mask is not None:
            values = np.where(as_mask(mask, self._actions), values, -np.inf)  # type: ignore[arg-type]
        logs = log_softmax(values)
        number = int(np.argmax(logs + self.generators[slots[0]].gumbel(size=len(logs))))
        bonuses = np.array([-self._temperature * logs[number]]) if self.has_values else None
        return Decision([self._actions.value(number)], bonuses)

    def values(self, inputs: Sequence[Observation], actions: Sequence[Action]) -> np.ndarray:
        """The agent's Q."""
        pairs = zip(inputs, actions, strict=True)
        return np.array([self._agent.q_values(o)[self._actions.index(a)] for o, a in pairs])
