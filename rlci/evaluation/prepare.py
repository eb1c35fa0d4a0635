"""Converting the accepted forms of `policy` and `values` into a `Policy` that fits `env`."""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import gymnasium as gym

from rlci.core.arguments import check_switch
from rlci.core.libraries import comes_from, is_module
from rlci.core.notes import WARNING, Note
from rlci.core.spaces import FiniteSpace
from rlci.evaluation.policies.actions import as_actions, dummy_samples, stack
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
from rlci.evaluation.simulators.sources import (
    OBSERVATION_STATISTICS,
    REWARD_STATISTICS,
    TRAINING_ENV_MESSAGE,
    AnyEnv,
    EnvSource,
    LiveEnv,
    is_vec_env,
    make_if_needed,
    shares_an_env,
    single_spaces,
    vec_normalize_statistics,
)
from rlci.evaluation.simulators.wrapper_chain import UNTRAINED_OBSERVATIONS, is_untrained
from rlci.evaluation.training_setup import Spaces, as_in_training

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
    gamma: float | None,
    *,
    values: Values | None = None,
    batched: bool = False,
    greedy: bool | None = None,
    training_env: LiveEnv | None = None,
    reset: Reset = None,
) -> tuple[Policy, "EnvSource | LiveEnv"]:
    """Where episodes run, and a `Policy` over the observations there.

    They run in single environments, or else in a vector environment that is stepped as a whole.
    The arguments are those of `rlci.evaluate`. A `policy` of None is greedy in `values`. With a
    `training_env`, the result runs a snapshot of the user's code.

    Raises:
        TypeError, ValueError: If one of them cannot be used, or they do not fit each other.
    """
    _check_arguments(policy, values, batched, greedy, reset)
    model = _model_of(policy)
    with preserved(global_generators()):  # Trying a network or an environment may draw from them.
        source: Any = make_if_needed(env)
        whole = source.lender if isinstance(source, EnvSource) else source
        runs_in_vector_env = _cannot_lend(source) or (
            batched and whole is not None and _needs_all_slots(policy, reset, whole, gamma is None)
        )
        source = whole if runs_in_vector_env else source
        # The members of a model's own environment are copied.
        if (model is None or runs_in_vector_env) and shares_an_env(source, training_env):
            raise ValueError(TRAINING_ENV_MESSAGE)

        prepared = policy
        if model is None:
            spaces = single_spaces(_first(source))
            prepared = _as_policy(policy, values, spaces, gamma, batched, greedy, reset)
        if model is not None or is_vec_env(source):
            from rlci.evaluation.prepare_sb3 import adapt

            prepared, source = adapt(prepared, source, gamma, greedy, runs_in_vector_env)
        if model is not None and reset:
            prepared = WithReset(prepared, reset)
        if policy is not None and values is not None:
            prepared = WithValues(prepared, _value_function(values, single_spaces(_first(source))))
        if training_env is not None and prepared.user_objects:
            prepared = PolicyInTraining(prepared)

        vector = (
            whole
            if isinstance(whole, gym.vector.VectorWrapper) and not runs_in_vector_env
            else None
        )
        if vector is not None and training_env is None:
            # The members are stepped without the vector wrappers, whose statistics are applied.
            if is_untrained(vector, OBSERVATION_STATISTICS):
                prepared.findings += (UNTRAINED_OBSERVATIONS,)
            prepared.has_values &= not is_untrained(vector, REWARD_STATISTICS)
        trained_in = training_env or vector or getattr(model, "env", None)
        prepared = as_in_training(prepared, _first(source), trained_in, training_env is not None)
        prepared.has_values &= gamma is not None
        if runs_in_vector_env and model is not None:
            prepared.statistics = vec_normalize_statistics(model.env)
        return prepared, source


def _first(source: "EnvSource | LiveEnv") -> LiveEnv:
    return source.members[0] if isinstance(source, EnvSource) else source


def _cannot_lend(source: "EnvSource | LiveEnv") -> bool:
    """Whether `source` is a vector environment whose members cannot run as single ones."""
    if not is_vec_env(source):
        return not isinstance(source, EnvSource)
    from rlci.evaluation.simulators.sb3_vec_env import can_lend_members

    return not can_lend_members(source)  # type: ignore[arg-type]


def _needs_all_slots(policy: AnyPolicy, reset: Reset, env: Any, if_unknown: bool) -> bool:
    """Whether a batched function works only on the whole batch of the vector environment `env`.

    It may keep a memory for each slot, or read `env`. A copy of it is tried on a batch of one, and
    then on a whole one. If both fail, as a made-up observation may, the answer is `if_unknown`.
    """
    observations, actions = single_spaces(env)

    def works(count: int) -> bool:
        with suppress(Exception), trial_copy(policy, reset) as (function, clear):
            if clear:
                clear()
            as_actions(actions, function(stack(dummy_samples(observations, count))), count)
            return True
        return False

    # Modules and models take batches of any size.
    is_function = callable(policy) and not is_module(policy) and _model_of(policy) is None
    return is_function and not works(1) and (if_unknown or works(env.num_envs))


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


def _model_of(policy: AnyPolicy) -> Any:
    if sys.modules.get("stable_baselines3") is None:
        return None
    from rlci.evaluation.prepare_sb3 import model_of

    return model_of(policy)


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

    # A module may be written as a function is: for one observation, as an array. One with a memory
    # usually is, so then that is tried first.
    errors = {}
    for takes_batches in (reset is None, reset is not None):
        with trial_copy(function, function.user_code, reset) as (trial, _, clear):
            try:
                if clear is not None and accepts(clear):  # It may be what sets up the memory.
                    clear()
                if takes_batches:
                    module = function.user_code
                    return ModulePolicy(module, trial.user_code, *spaces, greedy, reset is not None)
                with trial.frozen():
                    trial.act([0], dummy_samples(spaces[0], 1), None)
                return function
            except Exception as error:  # The user's forward can raise anything.
                errors[takes_batches] = error
    raise ValueError(
        f"cannot tell how the module acts: {errors[True]}. Pass a function from an "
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
            FunctionValues(trial, *spaces)(*(dummy_samples(each, 1) for each in spaces))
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
