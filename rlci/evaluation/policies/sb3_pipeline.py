"""Repeating what the wrappers of a Stable-Baselines3 VecEnv do to observations.

The wrappers themselves are never stepped, so their statistics and logs stay as they are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from stable_baselines3.common import vec_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)

from rlci.core.types import Observation
from rlci.evaluation.policies.actions import Batch, batch_on_host, like, map_batch, stack
from rlci.evaluation.policies.base import Decision, Policy, PolicyWrapper, Slots

#: The frames that one episode has left in each frame stack. It is empty at the start.
Memory: TypeAlias = dict[object, Any]

_RECORDERS = (vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder)
_REPEATABLE = (VecNormalize, VecFrameStack, vec_env.VecTransposeImage, vec_env.VecExtractDictObs)


def row_of(batch: Batch, row: int) -> Observation:
    """A copy of one observation of a batch."""
    return map_batch(lambda part: np.array(part[row]), batch)


def vec_wrappers(env: VecEnv | None) -> list[VecEnvWrapper]:
    """The wrappers of `env`, innermost first."""
    return [*vec_wrappers(env.venv), env] if isinstance(env, VecEnvWrapper) else []


def unknown_vec_wrappers(env: VecEnv | None) -> list[str]:
    """The names of the wrappers of `env` that may do anything to observations and rewards."""
    known = (*_RECORDERS, *_REPEATABLE)
    found: list[VecEnv] = [
        each for each in vec_wrappers(env) if not isinstance(each, known) or _has_own_step(each)
    ]
    base = env.unwrapped if env else None
    if isinstance(base, DummyVecEnv | SubprocVecEnv) and _has_own_step(base):
        found.append(base)
    return [type(each).__name__ for each in found]


def _has_own_step(env: VecEnv) -> bool:
    """Whether a subclass steps or resets by its own code, which rollouts would leave out."""
    methods = (getattr(type(env), name) for name in ("reset", "step", "step_async", "step_wait"))
    return not all(each.__module__.startswith("stable_baselines3.") for each in methods)


def above_normalizer(env: VecEnv | None) -> list[VecEnvWrapper]:
    """The wrappers that see the output of `VecNormalize`, innermost first."""
    wrappers = vec_wrappers(env)
    found = [n for n, wrapper in enumerate(wrappers) if isinstance(wrapper, VecNormalize)]
    return wrappers[found[-1] + 1 :] if found else []


@dataclass(frozen=True, eq=False)
class FrameStack:
    """The last `count` frames along a batch's `axes`: one axis, or one for each key of a dict."""

    count: int
    axes: int | dict[str, int]

    @classmethod
    def of(cls, wrapper: VecFrameStack) -> "FrameStack":
        """The stacking that `wrapper` does."""
        stacked = wrapper.stacked_obs
        if parts := getattr(stacked, "sub_stacked_observations", None):
            return cls(stacked.n_stack, {key: part.stack_dimension for key, part in parts.items()})
        return cls(stacked.n_stack, stacked.stack_dimension)

    def push(self, frames: Batch, memories: Sequence[Memory] | Memory) -> Batch:
        """The stacks that end in `frames`, which the `memories` then hold.

        Each row has a memory of its own, or all of them share one if they began together.
        """
        if isinstance(memories, dict):
            return self._join(list(self._recent(map_batch(np.array, frames), memories)))
        recent = [self._recent(row_of(frames, row), each) for row, each in enumerate(memories)]
        return self._join([stack(column) for column in zip(*recent, strict=True)])

    def _recent(self, frame: Observation, memory: Memory) -> tuple[Observation, ...]:
        earlier = memory.get(self) or (map_batch(np.zeros_like, frame),) * self.count
        memory[self] = (*earlier[1:], frame)
        return memory[self]

    def map(self, function: Callable[[Batch], Batch], stacks: Batch) -> Batch:
        """`stacks` with `function` applied to each frame."""
        if isinstance(self.axes, int):
            return self._join([function(f) for f in np.split(stacks, self.count, self.axes)])
        parts = {key: np.split(part, self.count, self.axes[key]) for key, part in stacks.items()}
        frames = ({key: part[n] for key, part in parts.items()} for n in range(self.count))
        return self._join([function(frame) for frame in frames])

    def _join(self, frames: list[Batch]) -> Batch:
        if isinstance(self.axes, int):
            return np.concatenate(frames, self.axes)
        return {key: np.concatenate([f[key] for f in frames], self.axes[key]) for key in frames[0]}


class Pipeline:
    """Turns the observations of plain environments into those that come out of `wrappers`."""

    def __init__(self, wrappers: Sequence[VecEnvWrapper]) -> None:
        self.stages: list[FrameStack | Callable[[Batch], Batch]] = []
        for wrapper in wrappers:
            if isinstance(wrapper, VecFrameStack):
                self.stages.append(FrameStack.of(wrapper))
            elif isinstance(wrapper, VecNormalize) and wrapper.norm_obs:
                self.stages.append(wrapper.normalize_obs)
            elif isinstance(wrapper, vec_env.VecTransposeImage) and not wrapper.skip:
                self.stages.append(partial(_transpose, vars(wrapper).get("image_space_keys")))
            elif isinstance(wrapper, vec_env.VecExtractDictObs):
                self.stages.append(partial(_extract, wrapper.key))

    def push(self, batch: Batch, memories: Sequence[Memory] | Memory) -> Batch:
        """What a model sees when each episode of `memories` goes on with its row of `batch`."""
        for stage in self.stages:
            batch = stage.push(batch, memories) if isinstance(stage, FrameStack) else stage(batch)
        return batch


class PreprocessedPolicy(PolicyWrapper):
    """A policy that sees raw observations only through a `pipeline`."""

    def __init__(self, inner: Policy, pipeline: Pipeline) -> None:
        super().__init__(inner)
        self._pipeline = pipeline
        self.has_memory |= any(isinstance(stage, FrameStack) for stage in pipeline.stages)
        self._memories: dict[int | None, Memory] = {}

    def start(self, slot: int | None, generator: np.random.Generator, rows: int = 1) -> None:
        """Begin with empty frame stacks."""
        self.inner.start(slot, generator, rows)
        self._memories[slot] = {}

    def act(self, slots: Slots, observations: Batch, masks: np.ndarray | None) -> Decision:
        """Act on what comes out of the pipeline."""
        if slots is None:
            seen = self._pipeline.push(batch_on_host(observations), self._memories[None])
        else:
            seen = self._pipeline.push(stack(observations), [self._memories[s] for s in slots])
            seen = [row_of(seen, row) for row in range(len(slots))] if type(seen) is dict else seen
        actions, bonuses, inputs = self.inner.act(slots, seen, masks)
        actions = like(actions, observations) if slots is None else actions
        return Decision(actions, bonuses, seen if inputs is None else inputs)


def normalize_stacked(normalizer: VecNormalize, stacks: list[FrameStack], batch: Batch) -> Batch:
    """Raw observations, shaped as the model takes them, under the present statistics.

    `stacks` are those above the normalizer, which knows single frames only.
    """
    if not normalizer.norm_obs:
        return batch
    function = normalizer.normalize_obs
    for each in stacks:
        function = partial(each.map, function)
    if not isinstance(batch, dict):
        return function(batch)
    return batch | function({key: batch[key] for key in normalizer.norm_obs_keys or batch})


def _transpose(keys: list[str] | None, batch: Batch) -> Batch:
    if keys is None:
        return batch.transpose(0, 3, 1, 2)
    return batch | {key: batch[key].transpose(0, 3, 1, 2) for key in keys}


def _extract(key: str, batch: Batch) -> Batch:
    return batch[key]
