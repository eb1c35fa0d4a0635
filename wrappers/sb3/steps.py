"""The steps that a model really took, whoever else uses its environment.

`evaluate_policy` and `EvalCallback` are often given the training environment, or the Gymnasium
environment inside it. The model then goes on from an observation that is out of date, and its
locals pair that with the outcome of another state. Only the environment can tell, so its `step`
and `reset` are tapped. Taps stay between calls of `learn`, and copies and pickles leave them out.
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
from rlci.envs.masks import MASK_KEY, mask_method
from rlci.wrappers.sb3.frames import Batch, vec_layers


class Tap:
    """Stands in for a method of one object, and counts its calls.

    Attributes:
        relay: If set, it is given the method and the arguments, and makes the call.
    """

    def __init__(self, owner: object, name: str) -> None:
        self.__wrapped__ = getattr(owner, name)
        self._owner, self._name = owner, name
        self.calls = 0
        self.relay: Callable[..., Any] | None = None

    @classmethod
    def on(cls, owner: object, name: str) -> "Tap":
        """The one tap on a method, which all who listen share."""
        if not isinstance(tap := vars(owner).get(name), Tap):
            vars(owner)[name] = tap = cls(owner, name)
        return tap

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Call the method."""
        self.calls += 1
        if self.relay:
            return self.relay(self.__wrapped__, *arguments, **keywords)
        attributes = vars(self._owner)
        if attributes.get(self._name) is not self:
            return self.__wrapped__(*arguments, **keywords)
        # An environment that looks ahead on a shallow copy of itself must not copy the tap.
        del attributes[self._name]
        try:
            return self.__wrapped__(*arguments, **keywords)
        finally:
            attributes[self._name] = self

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __reduce__(self) -> str | tuple:
        method = self.__wrapped__
        return method.__reduce__() if isinstance(method, MethodType) else (partial, (method,))


class Step(NamedTuple):
    """One step of all environments.

    Attributes:
        origins: The observations before it, or None if they are not known.
        elapsed: The steps that each episode had taken, or `UNKNOWN`.
        masks: What each environment offered as a mask at its origin, if anything.
        rewards: In the environment's own units.
        reached, dones, infos: As the step returned them.
    """

    origins: Batch | None
    elapsed: list[int]
    masks: list[object]
    rewards: np.ndarray
    reached: Batch
    dones: np.ndarray
    infos: list[dict]


class StepWatch:
    """Follows every use of a VecEnv and of what is inside it."""

    _model: Callable[[], BaseAlgorithm | None]
    _normalizer: VecNormalize | None

    def __init__(self, env: VecEnv) -> None:
        self._base, self._count = env.unwrapped, env.num_envs
        members = getattr(self._base, "envs", [])
        inner = [layer for layer in (self._base, *vec_layers(env)) if layer is not env]
        methods = [
            *((layer, name) for layer in inner for name in ("step_wait", "reset")),
            *((each.unwrapped, name) for each in members for name in ("step", "reset")),
            (env, "step_wait"),
        ]
        self._taps = [Tap.on(*method) for method in methods if hasattr(*method)]
        # A wrapper may make several rows of one member, as for several agents.
        is_one_each = len(members) == self._count
        self._mask_methods = [
            mask_method(members[n]) if is_one_each else None for n in range(self._count)
        ]
        self._steps: dict[int, Step] = {}
        self._stand(None)
        Tap.on(env, "step").relay, Tap.on(env, "reset").relay = self._step, self._reset
        if hasattr(self._base, "env_method"):
            Tap.on(self._base, "env_method").relay = self._call_members

    @classmethod
    def of(cls, model: BaseAlgorithm, env: VecEnv) -> "StepWatch":
        """The watch on `env`, now for the steps of `model`."""
        watch = getattr(Tap.on(env, "step").relay, "__self__", None)
        if watch is None:
            watch = cls(env)
            if model.num_timesteps == 0:  # `learn` has just reset it
                watch._stand(model._last_obs)
        watch._model, watch._normalizer = weakref.ref(model), model.get_vec_normalize_env()
        return watch

    def own_step(self, steps_before: int, infos: list[dict]) -> Step | None:
        """The model's latest step, which returned `infos`; None if it was taken elsewhere.

        It is the last one before the model counted it. Any later one is some callback's.
        """
        step = self._steps.get(steps_before)
        return step if step and step.infos is infos else None

    def _stand(self, starts: Batch | None) -> None:
        """Note that episodes start at `starts`, or with None that nothing is known."""
        count = self._count
        self._origins, self._elapsed = starts, [UNKNOWN if starts is None else 0] * count
        self._infos = [{}] * count if starts is None else self._reset_infos()
        self._calls = self._count_calls()

    def _count_calls(self) -> int:
        return sum([tap.calls for tap in self._taps])

    def _reset_infos(self) -> list[dict]:
        infos = list(getattr(self._base, "reset_infos", ()))
        return infos if len(infos) == self._count else [{}] * self._count

    def _reset(self, reset: Callable[..., Batch], *arguments: Any, **keywords: Any) -> Batch:
        starts = reset(*arguments, **keywords)
        self._stand(starts)
        return starts

    def _call_members(self, call: Callable[..., list], *arguments: Any, **keywords: Any) -> list:
        if (arguments[0] if arguments else keywords.get("method_name")) in ("step", "reset"):
            self._stand(None)
        return call(*arguments, **keywords)

    def _step(self, step: Callable[..., tuple], *arguments: Any, **keywords: Any) -> tuple:
        if self._count_calls() != self._calls:
            self._stand(None)
        masks = list(map(_offered_mask, self._infos, self._mask_methods))
        reached, rewards, dones, infos = result = step(*arguments, **keywords)
        if self._normalizer:
            rewards = self._normalizer.get_original_reward()
        if (model := self._model()) is not None:
            now = model.num_timesteps
            self._steps = {at: each for at, each in self._steps.items() if at == now - len(dones)}
            self._steps[now] = Step(
                self._origins, self._elapsed, masks, rewards, reached, dones, infos
            )
        self._origins, self._infos, self._calls = reached, list(infos), self._count_calls()
        self._elapsed = [each + (each != UNKNOWN) for each in self._elapsed]
        for row in np.flatnonzero(dones):
            self._elapsed[row], self._infos[row] = 0, self._reset_infos()[row]
        return result


def _offered_mask(info: dict, method: Callable[[], object] | None) -> object:
    mask = info.get(MASK_KEY)
    if mask is None and method is not None:
        with suppress(Exception):  # without a mask, every action counts as legal
            mask = method()
    # The environment may change its array in place.
    return mask.copy() if isinstance(mask, np.ndarray | list) else mask
