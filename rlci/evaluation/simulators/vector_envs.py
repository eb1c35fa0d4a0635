"""The vector environments of several libraries, behind one set of calls.

Each is stepped as a plain loop would step it. Meanwhile its recording wrappers are bypassed, its
normalizers are frozen, and its rewards are also read beneath the wrappers that change them.
"""

import copy
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.utils import RunningMeanStd

from rlci.core.arrays import as_array
from rlci.core.libraries import comes_from
from rlci.core.masks import MASK_KEY
from rlci.core.notes import WARNING, Note
from rlci.evaluation.outcomes import SUCCESS_KEYS
from rlci.evaluation.policies.actions import Batch
from rlci.evaluation.simulators.sources import (
    OBSERVATION_STATISTICS,
    REWARD_STATISTICS,
    VEC_NORMALIZE,
    NormalizerStatistics,
    ask_members,
    is_vec_env,
    is_vec_normalize,
    member_wrapper_names,
    members_have,
    wrappers_and_env,
)
from rlci.evaluation.simulators.wrapper_chain import change, is_monitor, is_training_aid, relink

_LIFE_AID = "EpisodicLifeEnv"


class Step(NamedTuple):
    """What a step gave. Only the observations stay in the simulator's own array library.

    Attributes:
        rewards: As the learner gets them.
        ended, terminated: Whether each slot's episode ended, and whether the task ended it.
        info: A dict of arrays, or a dict for each slot.
    """

    observations: Batch
    rewards: np.ndarray
    ended: np.ndarray
    terminated: np.ndarray
    info: Any


class _FrozenStatistics(RunningMeanStd):
    """A normalizer's statistics, which no observation moves. A worker process can be sent one."""

    def __init__(self, statistics: RunningMeanStd) -> None:
        vars(self).update(vars(statistics))

    def update(self, x: np.ndarray) -> None:
        pass


class _RewardTap:
    """Stands between two wrappers, and tells a `SteppedEnv` the rewards that pass."""

    def __init__(self, env: Any, reader: "SteppedEnv") -> None:
        self._env, self._reader = env, reader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._env, name)

    def step(self, actions: Batch) -> tuple[Any, ...]:
        return self._tapped(self._env.step(actions))

    def step_wait(self) -> tuple[Any, ...]:
        return self._tapped(self._env.step_wait())

    def _tapped(self, result: tuple[Any, ...]) -> tuple[Any, ...]:
        # This makes a copy, which a wrapper further out cannot change.
        self._reader.scores = as_array(result[1]).astype(float).ravel()
        return result


class SteppedEnv:
    """A vector environment with Gymnasium's `reset` and `step`, whatever its class.

    That includes EnvPool's, and tasks in the style of Isaac Lab. Step it only within `borrowed`.

    Attributes:
        slots: The number of its environments.
        step_limit: The steps after which it truncates an episode, if its spec says.
        autoreset_mode: When it resets a slot whose episode has ended, if its metadata say.
        scores: The task's own rewards at the last step, if wrappers make the learner's differ.
    """

    def __init__(self, env: Any) -> None:
        self.env, self._base = env, wrappers_and_env(env)[-1]
        self.slots = int(self._base.num_envs)
        self._spec = getattr(self._base, "spec", None)
        # `gym.make_vec` leaves the registered limit in the spec, and the user's among its keywords.
        registered = getattr(self._spec, "max_episode_steps", None)
        limit = self._settings().get("max_episode_steps") or registered
        self.step_limit: int | None = limit if isinstance(limit, int) and limit > 0 else None
        batch_size = self._settings().get("batch_size") or vars(self._base).get("batch_size")
        if isinstance(batch_size, int) and 0 < batch_size < self.slots:
            raise ValueError(
                "env steps only some of its environments at a time, which favours the quick ones; "
                "make it with batch_size equal to num_envs"
            )
        self.scores: np.ndarray | None = None
        self._member_wrappers = member_wrapper_names(env)
        self._is_monitored = any(map(is_monitor, self._member_wrappers))
        self._has_mask_method, self._ends_games_early = members_have(env, "action_masks"), False
        self.autoreset_mode = (getattr(self._base, "metadata", None) or {}).get("autoreset_mode")

    @contextmanager
    def borrowed(self, statistics: NormalizerStatistics) -> Iterator[None]:
        """Rearrange the wrappers, and give normalizers these `statistics`, for a while."""
        with ExitStack() as undo:
            for wrapper in filter(is_vec_normalize, chain := wrappers_and_env(self.env)[:-1]):
                change(undo, wrapper, "training", False)
                change(undo, wrapper, "norm_reward", False)  # A model's values are scaled instead.
                if VEC_NORMALIZE in statistics and wrapper.norm_obs:
                    change(undo, wrapper, OBSERVATION_STATISTICS, statistics[VEC_NORMALIZE])
            for name in (OBSERVATION_STATISTICS, REWARD_STATISTICS):
                given = statistics.get(name)
                for wrapper in chain:
                    if name in vars(wrapper) and not is_vec_normalize(wrapper):
                        change(undo, wrapper, name, _FrozenStatistics(given or vars(wrapper)[name]))
                if members_have(self._base, name):
                    own = ask_members(self._base, "get_wrapper_attr", name)
                    undo.callback(self._hand_back, name, own)
                    self._set_members(name, [_FrozenStatistics(given or each) for each in own])
            # A seeded reset replaces both, and Gymnasium has no public way to set the seed.
            for name in ("_np_random", "_np_random_seed"):
                if getattr(self._base, name, None) is not None:
                    change(undo, self._base, name, copy.deepcopy(getattr(self._base, name)))
            self._outermost = relink(self.env, lambda inner: _RewardTap(inner, self), undo)
            yield

    def reset(self, seed: int) -> tuple[Batch, Any]:
        """Begin an episode in every slot."""
        result = self._outermost.reset(seed=seed)
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError(
                "env's reset must return (observations, info), as in Gymnasium; wrap it in a "
                "gymnasium.vector.VectorEnv whose step also returns terminated and truncated"
            )
        return result

    def step(self, actions: Batch) -> Step:
        """Step every slot."""
        observations, rewards, terminated, truncated, info = self._outermost.step(actions)
        if (
            type(rewards) is not np.ndarray
            or type(terminated) is not np.ndarray
            or rewards.ndim > 1
        ):
            rewards, terminated, truncated = (
                as_array(each).ravel() for each in (rewards, terminated, truncated)
            )
        ended = np.logical_or(terminated, truncated)
        if self.autoreset_mode is AutoresetMode.DISABLED and ended.any():
            # This step's info is still to be read, so the new starts' masks are added to a copy.
            observations, new = self._outermost.reset(options={"reset_mask": ended.copy()})
            if isinstance(new, Mapping) and MASK_KEY in new and MASK_KEY in info:
                info = {**info, MASK_KEY: np.where(ended[:, None], new[MASK_KEY], info[MASK_KEY])}
        return Step(observations, rewards, ended, terminated, info)

    def offers_masks(self, observations: Batch, info: Any) -> bool:
        """Whether it has action masks in any form. No method is called to find out."""
        holders = (observations, *(info if isinstance(info, list | tuple) else [info]))
        has_key = any(isinstance(each, Mapping) and MASK_KEY in each for each in holders)
        return has_key or self._has_mask_method or hasattr(type(self._base), "action_masks")

    def masks(self, observations: Batch, info: Any) -> np.ndarray | None:
        """Which actions each slot allows, if it says."""
        found = info.get(MASK_KEY) if isinstance(info, Mapping) else None
        if found is None and isinstance(observations, Mapping):
            found = observations.get(MASK_KEY)
        if found is None and self._has_mask_method:
            found = ask_members(self._base, "action_masks")
        elif found is None and callable(getattr(type(self._base), "action_masks", None)):
            found = self._base.action_masks()
        elif found is None and isinstance(info, list | tuple) and any(MASK_KEY in i for i in info):
            shown = next(each[MASK_KEY] for each in info if MASK_KEY in each)
            found = [each.get(MASK_KEY, np.ones_like(shown)) for each in info]
        if found is None:
            return None
        masks = as_array(found).reshape(self.slots, -1) != 0
        # A slot whose episode has ended may allow nothing, but it must still be given an action.
        return masks | ~masks.any(axis=1, keepdims=True)

    def successes(self, step: Step) -> np.ndarray | None:
        """1 or 0 for each slot that reports a success or none, NaN for the others; or None."""
        for key in SUCCESS_KEYS:
            if (flags := self._read(step, key)) is not None:
                return np.where(np.isnan(flags), np.nan, flags > 0)
        return None

    def monitored_returns(self, step: Step) -> np.ndarray | None:
        """The returns that the members' own monitors report at this step, if they have any."""
        if not self._is_monitored:
            return None
        reported = self._read(step, "episode", "r")
        reported = np.full(self.slots, np.nan) if reported is None else reported
        # A wrapper outside the monitor has then ended the episode, and the game goes on.
        self._ends_games_early |= bool(np.any(np.isnan(reported) & (step.terminated != 0)))
        return reported

    def findings(self, largest_reward: float) -> list[Note]:
        """Reasons to think that its returns are not the task's scores."""
        findings = []
        names, settings = self._member_wrappers, self._settings()
        aids = [n for n, name in enumerate(names) if is_training_aid(name) and name != _LIFE_AID]
        if aids and not any(map(is_monitor, names[aids[-1] :])):
            finding = (
                f"The members' {names[aids[-1]]} changes the rewards, so the return is no score."
            )
            remedy = "Leave it out for the evaluation, or put RecordEpisodeStatistics inside it."
            findings.append(Note(finding, WARNING, remedy))
        if self._ends_games_early or _LIFE_AID in names or settings.get("episodic_life"):
            finding = "Episodes end before the game does, as at a lost life, so this is no score."
            remedy = "Evaluate without episodic life; in SB3, set terminal_on_life_loss to False."
            findings.append(Note(finding, WARNING, remedy))
        # AtariVectorEnv clips rewards by default, and does not keep its settings.
        is_atari = comes_from(self._base, "ale_py")
        is_clipped = settings.get("reward_clipping", is_atari) or settings.get("reward_clip")
        if is_clipped and largest_reward <= 1:
            finding = (
                "The emulator may clip rewards to 1, so the return may not be the game's score."
            )
            remedy = "Set reward_clip to False."
            if is_atari:
                remedy = "Make the environment with gym.make_vec, and reward_clipping set to False."
            findings.append(Note(finding, WARNING, remedy))
        return findings

    def _settings(self) -> Mapping[str, Any]:
        """What it was made with, as far as Gymnasium's spec or EnvPool's config tells."""
        if comes_from(self._base, "envpool"):
            return self._base.config
        return getattr(self._spec, "kwargs", None) or {}

    def _read(self, step: Step, *keys: str) -> np.ndarray | None:
        """The numbers at `keys` in a step's info, with NaN for a slot that has none; or None."""
        info = step.info
        if not isinstance(info, Mapping):
            if not any(keys[0] in each for each in info):
                return None
            found = (_nested(each, keys) for each in info)
            return np.array([np.nan if each is None else np.min(each) for each in found], float)
        values = self._column(info, keys)
        # Where a slot was reset within the step, the info of its last step lies one level down.
        if "final_info" in info and isinstance(final := info["final_info"], Mapping):
            last = self._column(final, keys)
            if values is not None or last is not None:
                pair = (np.nan if each is None else each for each in (last, values))
                return np.where(step.ended, *pair)
        return values

    def _column(self, info: Mapping[str, Any], keys: tuple[str, ...]) -> np.ndarray | None:
        if keys[0] not in info or (found := _nested(info, keys)) is None:
            return None
        values = as_array(found)
        if values.dtype.kind not in "biuf" or values.shape[:1] != (self.slots,):
            return None
        values = values.reshape(self.slots, -1).min(axis=1).astype(float)
        is_given = info.get(f"_{keys[0]}")
        return values if is_given is None else np.where(as_array(is_given), values, np.nan)

    def _set_members(self, name: str, values: list[Any]) -> None:
        self._base.set_attr(name, values)

    def _hand_back(self, name: str, values: list[Any]) -> None:
        # If a worker has crashed, its own error is the one to report.
        with suppress(OSError, EOFError, AttributeError, gym.error.Error):
            self._set_members(name, values)


class SteppedVecEnv(SteppedEnv):
    """A Stable-Baselines3 `VecEnv`."""

    def reset(self, seed: int) -> tuple[Batch, Any]:
        """Begin an episode in every slot. Some, such as SuperSuit's, take no seed."""
        with suppress(AttributeError, NotImplementedError):
            self._outermost.seed(seed)
        observations = self._outermost.reset()
        return observations, vars(self._base).get("reset_infos") or []

    def step(self, actions: Batch) -> Step:
        """Step every slot."""
        observations, rewards, ended, infos = self._outermost.step(actions)
        ended = as_array(ended).astype(bool)
        terminated = ended.copy()
        for slot in np.flatnonzero(ended):
            terminated[slot] = not infos[slot].get("TimeLimit.truncated")
        return Step(observations, as_array(rewards).ravel(), ended, terminated, infos)

    def _set_members(self, name: str, values: list[Any]) -> None:
        for slot, value in enumerate(values):
            self._base.env_method("set_wrapper_attr", name, value, indices=slot)


def stepped(env: Any) -> SteppedEnv:
    """`env`, which is any vector environment, behind these calls."""
    return SteppedVecEnv(env) if is_vec_env(env) else SteppedEnv(env)


def _nested(info: Any, keys: tuple[str, ...]) -> Any:
    for key in keys:
        info = info.get(key) if isinstance(info, Mapping) else None
    return info
