"""Finding the steps that a model really took, when other code also uses its environment.

`evaluate_policy` and `EvalCallback` are often given the training environment, or the Gymnasium
environment inside it. The model then goes on from an observation that is out of date, and a
callback would see that observation with a reward and a next state that came from a different state.
So steps are recorded at the environment, by hooks on its `step` and `reset` methods. The hooks are
taken off when `learn` ends, and are left out of copies and pickles meanwhile.

Stable-Baselines3 does not tell a callback that `learn` has raised. The hooks then take themselves
off: at once if the error came from the environment's step, and else when the model trains again.
"""

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import MethodType
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from rlci.core.data import UNKNOWN
from rlci.core.masks import MASK_KEY, mask_method
from rlci.evaluation.policies.actions import Batch
from rlci.evaluation.policies.sb3_pipeline import vec_wrappers


class MethodHook:
    """Replaces a method on one object, and counts the calls of it.

    Attributes:
        calls: The number of calls so far.
        handler: If set, `handler(original_method, *arguments)` runs instead of the method.
    """

    def __init__(self, owner: object, name: str) -> None:
        self.__wrapped__ = getattr(owner, name)
        self._owner, self._name = owner, name
        #: Whether the method was an attribute of the object itself, and not of its class.
        self._was_own = name in vars(owner)
        self.calls = 0
        self.handler: Callable[..., Any] | None = None

    @classmethod
    def on(cls, owner: object, name: str) -> "MethodHook":
        """The hook on a method. It is installed once, and several callbacks then share it."""
        if not isinstance(hook := vars(owner).get(name), MethodHook):
            vars(owner)[name] = hook = cls(owner, name)
        return hook

    def remove(self) -> None:
        """Give the object its method back. If other code has wrapped the hook, it stays, idle."""
        self.handler, attributes = None, vars(self._owner)
        if attributes.get(self._name) is self:
            del attributes[self._name]
            if self._was_own:
                attributes[self._name] = self.__wrapped__

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Call the original method, or the handler."""
        self.calls += 1
        if self.handler:
            return self.handler(self.__wrapped__, *arguments, **keywords)
        attributes = vars(self._owner)
        if attributes.get(self._name) is not self:
            return self.__wrapped__(*arguments, **keywords)
        # Some environments plan by stepping a shallow copy of themselves. A copied hook would step
        # the original instead, so the hook is taken off for the length of the call.
        del attributes[self._name]
        try:
            return self.__wrapped__(*arguments, **keywords)
        finally:
            attributes[self._name] = self

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __reduce__(self) -> str | tuple:
        """Pickle or copy the original method in place of the hook."""
        method = self.__wrapped__
        return method.__reduce__() if isinstance(method, MethodType) else (partial, (method,))


class VecStep(NamedTuple):
    """One step of all the environments of a VecEnv.

    Attributes:
        observations: The observations before the step, or None if they are not known.
        elapsed: The steps that each episode had taken before it, or `UNKNOWN`.
        masks: The action mask that each environment offered before it, or None.
        rewards: The rewards before any `VecNormalize`.
        next_observations, dones, infos: As `step` returned them.
    """

    observations: Batch | None
    elapsed: list[int]
    masks: list[object]
    rewards: np.ndarray
    next_observations: Batch
    dones: np.ndarray
    infos: list[dict]


class StepTracker:
    """Keeps track of a VecEnv's present observations, whoever steps or resets it.

    Calls of the outermost `step` and `reset` are recorded. A direct call to an inner wrapper
    changes the hooks' call count, and the present observations are then marked as unknown.
    """

    _model: Callable[[], BaseAlgorithm | None]
    _normalizer: VecNormalize | None
    _observations: Batch | None
    _infos: list[dict]
    _elapsed: list[int]
    #: The `steps_before` of the step that a callback last asked for.
    _asked_at: int
    #: The `_appearance` of the environment when the hooks were removed.
    _left_as: tuple[list[object], str] | None = None

    def __init__(self, env: VecEnv) -> None:
        self._base, self._num_envs = env.unwrapped, env.num_envs
        members = getattr(self._base, "envs", [])
        inner = [wrapper for wrapper in (self._base, *vec_wrappers(env)) if wrapper is not env]
        methods = [
            *((wrapper, name) for wrapper in inner for name in ("step_wait", "reset")),
            *((each.unwrapped, name) for each in members for name in ("step", "reset")),
            (env, "step_wait"),
        ]
        self._hooks = [MethodHook.on(*method) for method in methods if hasattr(*method)]
        # Under a multi-agent wrapper one environment fills several slots; its mask fits none.
        has_one_slot_each = len(members) == self._num_envs
        self._mask_methods = [
            mask_method(members[n]) if has_one_slot_each else None for n in range(self._num_envs)
        ]
        #: The latest steps, by the model's `num_timesteps` when each was taken.
        self._steps: dict[int, VecStep] = {}
        self._forget_state()
        handlers: list[tuple[object, str, Callable[..., Any]]]
        handlers = [(env, "step", self._step), (env, "reset", self._reset)]
        if hasattr(self._base, "env_method"):
            handlers.append((self._base, "env_method", self._env_method))
        self._handled = [MethodHook.on(owner, name) for owner, name, _ in handlers]
        for hook, (_, _, handler) in zip(self._handled, handlers, strict=True):
            hook.handler = handler

    @classmethod
    def of(cls, model: BaseAlgorithm, env: VecEnv) -> "StepTracker":
        """The tracker of `env`, which is made if there is none, set to follow `model`."""
        tracker = getattr(MethodHook.on(env, "step").handler, "__self__", None)
        if tracker is None:
            tracker = cls(env)
            if model.num_timesteps == 0:  # `learn` has just reset the environment
                tracker._start_episodes(model._last_obs)
        tracker._model, tracker._normalizer = weakref.ref(model), model.get_vec_normalize_env()
        tracker._asked_at = model.num_timesteps
        return tracker

    def remove(self) -> None:
        """Take every hook off the environment."""
        if self._count_calls() != self._expected_calls:
            self._forget_state()
        for hook in (*self._hooks, *self._handled):
            hook.remove()
        self._left_as = self._appearance()

    def go_on_from(self, earlier: "StepTracker") -> None:
        """Take the observations that a removed tracker knew, unless the environment has moved."""
        if self._observations is not None or earlier._left_as is None:
            return
        (infos, states), (old_infos, old_states) = self._appearance(), earlier._left_as
        if states == old_states and list(map(id, infos)) == list(map(id, old_infos)):
            self._observations, self._infos = earlier._observations, earlier._infos
            self._elapsed = earlier._elapsed

    def model_step(self, steps_before: int, infos: list[dict]) -> VecStep | None:
        """The model's latest step, which returned `infos`; None if it was in another environment.

        It is the last step that was taken while `num_timesteps` was still `steps_before`. The model
        increments that before callbacks run, so any steps that they take get a later key.
        """
        step, self._asked_at = self._steps.get(steps_before), steps_before
        return step if step and step.infos is infos else None

    def _appearance(self) -> tuple[list[object], str]:
        """What shows, without hooks, that the environment has been used.

        A VecEnv holds new infos after each step or reset. A member that was used directly has other
        plain attributes, unless it is in the same state again.
        """
        base, plain = self._base, int | float | tuple | np.generic | np.ndarray
        infos = [base, *getattr(base, "buf_infos", ()), *getattr(base, "reset_infos", ())]
        members = (vars(each.unwrapped).values() for each in getattr(base, "envs", ()))
        values = [value for member in members for value in member if isinstance(value, plain)]
        return infos, repr(values)

    def _start_episodes(self, observations: Batch) -> None:
        self._observations, self._infos = observations, self._reset_infos()
        self._elapsed, self._expected_calls = [0] * self._num_envs, self._count_calls()

    def _forget_state(self) -> None:
        self._observations, self._infos = None, [{}] * self._num_envs
        self._elapsed, self._expected_calls = [UNKNOWN] * self._num_envs, self._count_calls()

    def _give_up(self) -> None:
        self._forget_state()
        self.remove()

    def _count_calls(self) -> int:
        return sum([hook.calls for hook in self._hooks])

    def _reset_infos(self) -> list[dict]:
        infos = list(getattr(self._base, "reset_infos", ()))
        return infos if len(infos) == self._num_envs else [{}] * self._num_envs

    def _reset(self, reset: Callable[..., Batch], *arguments: Any, **keywords: Any) -> Batch:
        observations = reset(*arguments, **keywords)
        self._start_episodes(observations)
        return observations

    def _env_method(self, call: Callable[..., list], *arguments: Any, **keywords: Any) -> list:
        if (arguments[0] if arguments else keywords.get("method_name")) in ("step", "reset"):
            self._forget_state()
        return call(*arguments, **keywords)

    def _step(self, step: Callable[..., tuple], *arguments: Any, **keywords: Any) -> tuple:
        model = self._model()
        # An earlier callback in the list may step while the model's latest step is yet to be asked
        # for. If more are missing, the model is training without the callback.
        if model is None or not 0 <= model.num_timesteps - self._asked_at <= 2 * self._num_envs:
            self._give_up()
            return step(*arguments, **keywords)
        if self._count_calls() != self._expected_calls:
            self._forget_state()
        masks = [self._offered_mask(slot) for slot in range(self._num_envs)]
        try:
            next_observations, rewards, dones, infos = result = step(*arguments, **keywords)
        except BaseException:
            self._give_up()
            raise
        if self._normalizer:
            rewards = self._normalizer.get_original_reward()
        now = model.num_timesteps
        # Only the previous step is still needed.
        self._steps = {at: each for at, each in self._steps.items() if at == now - len(dones)}
        self._steps[now] = VecStep(
            self._observations, self._elapsed, masks, rewards, next_observations, dones, infos
        )
        self._observations, self._infos = next_observations, list(infos)
        self._expected_calls = self._count_calls()
        self._elapsed = [UNKNOWN if each == UNKNOWN else each + 1 for each in self._elapsed]
        for slot in np.flatnonzero(dones):
            self._elapsed[slot], self._infos[slot] = 0, self._reset_infos()[slot]
        return result

    def _offered_mask(self, slot: int) -> object:
        """The action mask of one environment: from its info, its observation or its method."""
        mask, observations = self._infos[slot].get(MASK_KEY), self._observations
        if mask is None and isinstance(observations, dict) and MASK_KEY in observations:
            mask = observations[MASK_KEY][slot]
        if mask is None and (method := self._mask_methods[slot]):
            # An error here would end the training. Without a mask every action counts as legal, so
            # an illegal one shows as never tried, and the intervals allow for it.
            with suppress(Exception):
                mask = method()
        # The environment may change its array in place.
        return mask.copy() if isinstance(mask, np.ndarray | list) else mask
