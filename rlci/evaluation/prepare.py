"""Converting the accepted forms of `policy` and `values` into the `Policy` that rollouts need."""

import copy
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

import gymnasium as gym

from rlci.core.arguments import check_switch
from rlci.core.libraries import comes_from, is_module
from rlci.core.notes import WARNING, Note
from rlci.core.spaces import FiniteSpace
from rlci.evaluation.policies.agents import AgentPolicy, is_agent
from rlci.evaluation.policies.base import AnyPolicy, Policy, Reset, Values
from rlci.evaluation.policies.functions import (
    FunctionPolicy,
    FunctionValues,
    GreedyPolicy,
    ValueFunction,
    WithValues,
    accepts,
    owner_of,
    trial_copy,
)
from rlci.evaluation.policies.trials import PolicyInTraining, WithReset
from rlci.evaluation.seeding import global_generators, preserved
from rlci.evaluation.simulators.environments import EnvSource
from rlci.evaluation.simulators.sources import (
    TRAINING_ENV_MESSAGE,
    AnyEnv,
    LiveEnv,
    is_vec_env,
    make_if_needed,
    shares_an_env,
)
from rlci.evaluation.simulators.wrapper_chain import (
    OBSERVATION_STATISTICS,
    REWARD_STATISTICS,
    UNTRAINED_OBSERVATIONS,
    is_untrained,
)
from rlci.evaluation.training_setup import Spaces, as_in_training

_Result = TypeVar("_Result")
_Function: TypeAlias = Callable[[], object]

_CANNOT_RESET = Note(
    "The policy's reset method needs arguments, so it was not called, and each episode began with "
    "the memory of the last.",
    WARNING,
    "Pass a function that calls it as reset=, or reset=False if the policy has no memory.",
)
_ADAPTERS = {
    ("tianshou",): "policy.compute_action (for an algorithm, algorithm.policy.compute_action)",
    ("torchrl", "tensordict"): (
        'lambda obs: actor(TensorDict({"observation": torch.as_tensor(obs)}))["action"]'
    ),
    ("ray.rllib",): "lambda obs: algorithm.compute_single_action(obs, explore=False)",
    ("d3rlpy",): "lambda obs: algorithm.predict(obs[None])[0]",
    ("flax.linen",): "lambda obs: module.apply(params, obs), with .argmax(-1) for scores,",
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
    reset: Reset = None,
    wants_values: bool = True,
) -> tuple[Policy, EnvSource]:
    """A `Policy` over the observations of plain environments, and those environments.

    The arguments are those of `rlci.evaluate`. A `policy` of None is greedy in `values`. With a
    `training_env`, the result runs a snapshot of the user's code. Unless it `wants_values`, a
    model's own values are left out without a word.

    Raises:
        TypeError, ValueError: If one of them cannot be used, or they do not fit each other.
    """
    _check_arguments(policy, values, batched, greedy, reset)
    own_gamma, model = gamma if wants_values else None, _model_of(policy)
    with preserved(global_generators()):  # trying a network or an environment may draw from them
        source: Any = make_if_needed(env)
        # A model's own environment is copied.
        if model is None and shares_an_env(source, training_env):
            raise ValueError(TRAINING_ENV_MESSAGE)
        vector = source.vector if isinstance(source, EnvSource) else None
        if model is None:
            seen = source.members[0] if isinstance(source, EnvSource) else source
            spaces = seen.observation_space, seen.action_space
            prepared = _as_policy(policy, values, spaces, own_gamma, batched, greedy, reset)
            values = None if policy is None else values
        if model is not None or not isinstance(source, EnvSource):
            from rlci.evaluation.prepare_sb3 import adapt

            prepared, source = adapt(
                prepared if model is None else policy, source, own_gamma, greedy
            )
        first = source.members[0]
        spaces = first.observation_space, first.action_space
        prepared = _completed(prepared, values, spaces, reset if model else None, training_env)
        if vector is not None and training_env is None:
            # The members are stepped without the vector wrappers, whose statistics are applied.
            if is_untrained(vector, OBSERVATION_STATISTICS):
                prepared.findings += (UNTRAINED_OBSERVATIONS,)
            prepared.has_values &= not is_untrained(vector, REWARD_STATISTICS)
        trained_in = training_env or vector or getattr(model, "env", None)
        return as_in_training(prepared, first, spaces, trained_in, training_env is not None), source


def prepare_vector(
    policy: AnyPolicy,
    env: LiveEnv,
    spaces: Spaces,
    gamma: float,
    *,
    values: Values | None = None,
    batched: bool = False,
    greedy: bool | None = None,
    training_env: LiveEnv | None = None,
    reset: Reset = None,
    wants_values: bool = True,
) -> Policy:
    """A `Policy` over what the vector environment's own `step` gives; otherwise as `prepare`.

    `spaces` are the observation and the action space of one slot.
    """
    _check_arguments(policy, values, batched, greedy, reset)
    own_gamma, model = gamma if wants_values else None, _model_of(policy)
    given: Any = env if is_vec_env(env) else None
    with preserved(global_generators()):
        if shares_an_env(env, training_env):
            raise ValueError(TRAINING_ENV_MESSAGE)
        if model is not None or given is not None:
            from rlci.evaluation.prepare_sb3 import model_policy, normalizer_findings
        if model is not None:
            # If a vector environment offers no masks, that shows only at its first step.
            prepared = model_policy(policy, spaces, given, own_gamma, greedy, True, True)
        else:
            prepared = _as_policy(policy, values, spaces, own_gamma, batched, greedy, reset)
            prepared.findings += () if given is None else normalizer_findings(given)
            values = None if policy is None else values
        prepared = _completed(prepared, values, spaces, reset if model else None, training_env)
        trained_in = training_env or getattr(model, "env", None)
        return as_in_training(prepared, env, spaces, trained_in, training_env is not None)


def _check_arguments(
    policy: AnyPolicy, values: object, batched: object, greedy: object, reset: object
) -> None:
    check_switch("batched", batched)
    if greedy is not None:
        check_switch("greedy", greedy)
    if values is not None and not callable(values):
        raise TypeError(f"values must be a function or a torch module, got {values!r:.60}")
    if not (reset is None or reset is False or (callable(reset) and accepts(reset))):
        raise TypeError(
            "reset must be a function without arguments, such as agent.reset, or False; got "
            f"{reset!r:.60}"
        )
    for packages, adapter in _ADAPTERS.items():
        if comes_from(policy, *packages):
            raise TypeError(f"policy is a {type(policy).__name__}; pass {adapter} in its place")


def _model_of(policy: AnyPolicy) -> object | None:
    if sys.modules.get("stable_baselines3") is None:
        return None
    from rlci.evaluation.prepare_sb3 import model_of

    return model_of(policy)


def _completed(
    policy: Policy, values: Values | None, spaces: Spaces, reset: Reset, training_env: object
) -> Policy:
    """`policy` with the user's `values` and `reset`, and in training behind a snapshot."""
    if reset:
        policy = WithReset(policy, reset)
    if values is not None:
        policy = WithValues(policy, _value_function(values, spaces))
    return PolicyInTraining(policy) if training_env is not None and policy.user_objects else policy


def _as_policy(
    policy: AnyPolicy,
    values: Values | None,
    spaces: Spaces,
    gamma: float | None,
    batched: bool,
    greedy: bool | None,
    reset: Reset,
) -> Policy:
    """Any `policy` but a model."""
    own_reset = None
    if isinstance(policy, Policy):
        prepared = policy
    elif policy is None and values is not None:
        prepared = _greedy_policy(values, spaces)
    elif is_agent(policy):
        prepared = AgentPolicy(policy, spaces[1], gamma, greedy)
    elif callable(policy) and not isinstance(policy, type):
        own_reset = _own_reset(policy) if reset is None else None
        prepared = FunctionPolicy(policy, spaces[1], batched)
        if is_module(policy):
            prepared = _module_policy(prepared, spaces, greedy, reset or own_reset)
    else:
        hint = ""
        if hasattr(policy, "predict") and not isinstance(policy, type):
            hint = ". If its predict is like theirs, pass lambda obs: policy.predict(obs)[0]"
        raise TypeError(
            "policy must be a function from an observation to an action, a torch module, a "
            f"built-in agent or a Stable-Baselines3 model; got {policy!r:.60}{hint}"
        )
    if reset:
        return WithReset(prepared, reset)
    if own_reset is None:
        return prepared
    if not accepts(own_reset):
        prepared.findings += (_CANNOT_RESET,)
        prepared.has_memory, prepared.is_batched = True, False
        return prepared
    # `policy.reset = agent.reset` on a function hands the method over, as `reset=` does.
    is_handed_over = inspect.isfunction(owner_of(policy))
    return WithReset(prepared, own_reset, None if is_handed_over else spaces[0])


def _own_reset(policy: AnyPolicy) -> _Function | None:
    owner = owner_of(policy)
    # An environment's reset, and that of a class, are no policy's.
    reset = None if isinstance(owner, gym.Env | type) else getattr(owner, "reset", None)
    return reset if callable(reset) else None


def _module_policy(
    function: Policy, spaces: Spaces, greedy: bool | None, reset: _Function | None
) -> Policy:
    """The module of `function` as one that takes batches of tensors, or else `function` itself."""
    from rlci.evaluation.policies.modules import ModulePolicy

    def try_copy(use: Callable[[Policy], _Result]) -> _Result:
        with trial_copy(function, function.user_code, reset) as (trial, _, clear):
            if clear is not None and accepts(clear):  # It may be what sets up the memory.
                clear()
            return use(trial)

    def act(trial: Policy) -> Policy:
        with trial.frozen():
            trial.act([0], [copy.deepcopy(spaces[0]).sample()], None)
        return function

    def as_batched(trial: Any) -> Policy:
        module: Any = function.user_code
        return ModulePolicy(module, trial.user_code, *spaces, greedy, reset is not None)

    # A module may be written as a function is: for one observation, as an array. One with a memory
    # usually is, so then that is tried first.
    errors = {}
    for use in (act, as_batched) if reset else (as_batched, act):
        try:
            return try_copy(use)
        except Exception as error:  # the user's forward can raise anything
            errors[use] = error
    raise ValueError(
        f"cannot tell how the module acts: {errors[as_batched]}. Pass a function from an "
        "observation to an action, such as "
        "lambda obs: module(torch.as_tensor(obs)[None])[0].argmax()"
    )


def _value_function(values: Any, spaces: Spaces) -> ValueFunction:
    if not is_module(values):
        return FunctionValues(values, *spaces)
    from rlci.evaluation.policies.modules import ModuleValues

    with trial_copy(values) as (trial,):
        try:
            return ModuleValues(values, trial, *spaces)
        except ValueError as error:
            problem = error
        # A module may also be written as a function is: for one observation, as an array.
        with suppress(Exception):
            FunctionValues(trial, *spaces)(*([copy.deepcopy(each).sample()] for each in spaces))
            return FunctionValues(values, *spaces)
    raise ValueError(
        f"cannot read values from the module: {problem}. Pass a function of (observation, action) "
        "as values"
    )


def _greedy_policy(values: Any, spaces: Spaces) -> Policy:
    learner, numbering = _value_function(values, spaces), FiniteSpace.of(spaces[1])
    if numbering is None or learner.values_states:
        raise ValueError(
            "there is no greedy policy without the Q-values of finitely many actions; pass "
            "policy=, a function from an observation to an action"
        )
    policy: Policy = GreedyPolicy(learner, numbering)
    if is_module(values):
        from rlci.evaluation.policies.modules import ModulePolicy

        # This fails if the module takes an action too, and then each action needs its own row.
        with suppress(ValueError), trial_copy(values) as (trial,):
            if (batched := ModulePolicy(values, trial, *spaces, greedy=True)).uses_masks:
                policy, batched.notes = batched, GreedyPolicy.notes
    return WithValues(policy, learner)
