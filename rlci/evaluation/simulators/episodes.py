"""Running episodes in single environments, one or several side by side.

A plain episode runs as in any evaluation loop: reset, act until it ends, and add up the rewards.
That gives the episode return. Where the discounted value ignores the time limit, the same episode
then runs on until the discount is negligible.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import count
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box

from rlci.core.arrays import as_array
from rlci.core.options import AUTO, IGNORE, KEEP
from rlci.core.types import Action, Observation
from rlci.evaluation.outcomes import (
    MAX_STEPS,
    SUCCESS_KEYS,
    Outcome,
    endless_episode,
    horizon,
    summarize,
)
from rlci.evaluation.policies.base import Decision
from rlci.evaluation.seeding import Key, reseed, seed_of
from rlci.evaluation.simulators.environments import EnvPool, RolloutEnv
from rlci.evaluation.simulators.time_limits import (
    FIRST_OBSERVATIONS,
    TimeLimitNeeded,
    counts_steps,
    stands_out,
)
from rlci.evaluation.simulators.trajectories import Trajectory, step_result
from rlci.evaluation.visited import StateSample, return_after_cut_off, returns_to_go
from rlci.methods.rollout.probe import digest, plain
from rlci.methods.rollout.records import CUT_OFF, TERMINATED, TRUNCATED

#: Where rewards grow, a rollout goes on to this discount.
VANISHING_DISCOUNT = 1e-7
#: Rewards are still growing if one of the latest few is this many times the discounted mean.
_GROWTH, _LATEST = 3.0, 10
#: A rollout whose rewards keep growing is given up after this many horizons.
_MAX_HORIZONS = 8
#: The states just before a time limit have a known return only if the episode runs a whole
#: horizon past it. That is done for horizons up to this long: a gamma of about 0.95.
_AFFORDABLE_HORIZON = 150
#: Past the time limit, every observation with this spacing is tested against its space.
_SPACE_TEST_SPACING = 16
#: The most states in one forward pass of the learner, which bounds the memory for images.
_VALUE_BATCH = 1_024
#: A recorded episode keeps this many observations, to test whether the policy has a memory.
_RECORDED_OBSERVATIONS = 32


@dataclass(frozen=True)
class Rollout:
    """One plain episode to run. A subclass may begin elsewhere than at the environment's start.

    Attributes:
        key: Fixes its randomness. Rollouts with the same key use common random numbers.
        negligible: The discount at which it may be cut off.
        member: Which member of a vector environment it runs in.
        max_states: The most of its states to keep for `calibration()`.
        is_recorded: Whether to keep its trajectory, for a replay.
        action: Its first action. None is the policy's own.
    """

    is_plain: ClassVar[bool] = True

    key: Key
    negligible: float
    member: int = 0
    max_states: int = 0
    is_recorded: bool = False
    action: Action = None

    def begin(self, slot: int, env: RolloutEnv, pool: EnvPool, most: float) -> "RunningRollout":
        """Put `env` in the state that it begins from."""
        return RunningRollout(self, slot, env, pool, most)


class RunningRollout:
    """One rollout in progress. An episode that has not ended is cut off after `max_steps`.

    Attributes:
        has_begun: Whether the state that it begins from was reached.
        steps_at_limit: The length of its episode, if it has run on past the time limit.
    """

    def __init__(
        self, rollout: Rollout, slot: int, env: RolloutEnv, pool: EnvPool, max_steps: float
    ) -> None:
        self.rollout, self.slot, self.env = rollout, slot, env
        self._pool, self._setup, self._gamma = pool, pool.setup, pool.setup.gamma
        self._may_run_on = bool(pool.step_limit) and not pool.setup.keeps_limit
        self._steps_before = env.steps
        self._rewards: list[float] = []
        self._bonuses: list[float] = []
        #: The numbers of steps after which the learner's episode ended, as at a lost life.
        self._life_ends: list[int] = []
        #: The fields of the `Outcome` that describe the episode, once it has ended.
        self._episode: dict[str, float | str] = {}
        self._success_once = math.nan
        self._first_observations: list[Observation] = []
        self.steps_at_limit = 0
        self._is_open_ended = self._is_diverging = self._tests_space = False
        self._negligible = rollout.negligible
        #: The states whose values are wanted, by step: the first, a sample, and the last.
        self._has_values, self._states = pool.setup.policy.has_values, None
        if self._has_values or rollout.max_states:
            self._states = StateSample(rollout.key, rollout.max_states)
        self._bootstrap: tuple[Observation, Action, float] | None = None
        #: The number of steps after which it stops, unless it ends before or needs more.
        self._stop: float = horizon(self._gamma, self._negligible)
        if rollout.is_plain or self._gamma == 1:
            self._stop = max(max_steps, self._stop if self._gamma < 1 else 0)
        #: The number of the next step that is recorded or tested. All others take a quick path.
        self._next_special = 0

        self._seed = seed_of(rollout.key)
        self.has_begun = self._go_to_start()
        self._start = digest(env.observation)
        self._generator = pool.start_policy(slot, rollout.key)
        self.trajectory = None
        if rollout.is_recorded:
            self.trajectory = Trajectory(self._seed, [], [step_result(env)], [])

    @property
    def is_cut_off(self) -> bool:
        """Whether the episode was stopped before it had ended."""
        return self._episode.get("ending") == CUT_OFF

    def note_generators(self) -> None:
        """Called once all rollouts that start together have seeded the generators."""

    def step(self, decision: Decision, position: int) -> bool:
        """Take the action at `position` of `decision`, and say whether the rollout goes on."""
        env, rewards = self.env, self._rewards
        if decision.bonuses is not None:
            self._bonuses.append(decision.bonuses[position])
        if len(rewards) < self._next_special:
            rewards.append(env.step(decision.actions[position]))
        else:
            self._special_step(decision, position)
        if env.info and self._success_once != 1 and not self._episode:
            success = _success(env.info)
            self._success_once = self._success_once if math.isnan(success) else success
        if env.terminated or env.truncated:
            return self._goes_past_ending()
        return len(rewards) < self._stop or self._goes_past_stop()

    def value_queries(self) -> list[tuple[Observation, Action]]:
        """The inputs and actions whose values `outcome` needs."""
        if self._states is None or not (self._has_values and self.has_begun):
            return []
        return self._states.queries() + ([self._bootstrap[:2]] if self._bootstrap else [])

    def finish(self) -> None:
        """Read what is needed from the environment, which the next rollout is about to reset."""
        self._steps = self.env.steps - self._steps_before

    def outcome(self, values: Sequence[float]) -> Outcome:
        """How it went, given the learner's values for `value_queries`."""
        if not self.has_begun:
            return Outcome(steps=self._steps)
        gamma, rewards = self._gamma, self._rewards
        first_life = self._life_ends[0] if self._life_ends else len(rewards)
        has_tail = self._is_open_ended and not self._life_ends
        discounted = learner = summarize(rewards[:first_life], gamma, has_tail)

        # A bonus counts with its own step's reward, except in the value of that very step.
        bonuses = self._bonuses or [0.0] * len(rewards)
        after_end = values[-1] + self._bootstrap[2] if self._bootstrap else 0.0
        if self._bonuses:
            soft = np.add(rewards[:first_life], [0.0, *bonuses[1:first_life]]).tolist()
            learner = summarize(soft, gamma, has_tail)
        if self._bootstrap and not self._life_ends:
            learner = learner._replace(total=learner.total + gamma**first_life * after_end, tail=0)

        visited, is_cut_off = None, self._is_open_ended and not self._bootstrap
        if self._states and self.rollout.max_states:
            if is_cut_off:
                after_end = return_after_cut_off(rewards, self._bonuses or None, gamma)
            to_go = returns_to_go(rewards, self._bonuses or None, gamma, self._life_ends, after_end)
            cut_off_at = len(rewards) if is_cut_off else None
            visited = self._states.visited(values if self._has_values else None, to_go, cut_off_at)
        is_state_value = self._setup.policy.values_states and self.rollout.action is not None
        at_limit = self.steps_at_limit
        return Outcome(
            discounted,
            learner,
            values[0] if self._has_values and not is_state_value else math.nan,
            self._steps,
            **self._episode,  # type: ignore[arg-type]
            success_once=self._success_once,
            first_reward=rewards[0],
            start=self._start,
            seed=self._seed,
            visited=visited,
            has_run_on=bool(at_limit),
            stands_out=(
                (stands_out(rewards, at_limit - 2), stands_out(rewards, at_limit - 1))
                if at_limit
                else (False, False)
            ),
            has_lost_life=bool(self._life_ends),
            is_bootstrapped=self._bootstrap is not None,
            is_diverging=self._is_diverging,
            trajectory=self.trajectory,
        )

    def _go_to_start(self) -> bool:
        self.env.reset(self._seed)
        return True

    def _action(self, chosen: Action) -> Action:
        """The action of a special step, where the policy has `chosen` one."""
        return chosen

    def _special_step(self, decision: Decision, position: int) -> None:
        """A step that is recorded, disturbed or tested, or whose state is kept."""
        env, step = self.env, len(self._rewards)
        action = self._action(decision.actions[position])
        if step < FIRST_OBSERVATIONS and self._may_run_on:
            self._first_observations.append(plain(env.observation))
        if self._states and not self._episode:
            inputs = decision.value_inputs
            value_input = None if inputs is None or not self._has_values else inputs[position]
            self._states.offer(step, env.observation, value_input, action)
        trajectory = None if self._episode or self._life_ends else self.trajectory
        if trajectory:
            trajectory.actions.append(plain(action))
            if step < _RECORDED_OBSERVATIONS:
                trajectory.observations.append(deepcopy(env.observation))

        self._rewards.append(reward := env.step(action))

        if trajectory:
            trajectory.results.append(step_result(env, reward))
        if self._tests_space and not self._is_in_space():
            raise TimeLimitNeeded("observations leave their space after it")

        if trajectory or (self._may_run_on and step + 1 < FIRST_OBSERVATIONS):
            self._next_special = step + 1
        elif self._states and not self._episode:
            self._next_special = self._states.next_step(step)
        else:
            self._next_special = step + _SPACE_TEST_SPACING if self._tests_space else MAX_STEPS

    def _goes_past_ending(self) -> bool:
        """Whether the rollout goes on, although the environment has just ended the episode."""
        env, time_limit, length = self.env, self._setup.time_limit, len(self._rewards)
        if not self._episode:
            if env.terminated and self.rollout.is_plain and env.go_on_after_lost_life():
                self._life_ends.append(length)
                self._setup.policy.start(self.slot, self._generator)
                return True
            self._end_episode(TERMINATED if env.terminated else TRUNCATED)
        if env.terminated or time_limit == KEEP:
            return False
        if env.is_at_time_limit:
            return not self._setup.keeps_limit and self._goes_past_time_limit()
        if time_limit == AUTO and 0 < self.steps_at_limit == length - 1:
            raise TimeLimitNeeded("the environment itself ends its episodes there")
        # The environment truncated the episode by its own code, so it cannot be made to go on.
        if self._gamma < 1:
            self._is_open_ended = time_limit == IGNORE
            self._prepare_bootstrap()
        return False

    def _end_episode(self, ending: str) -> None:
        score, total = self.env.score, math.fsum(self._rewards)
        score = total if score is None else score
        self._episode = {
            "episode_return": math.nan if ending == CUT_OFF else score,
            "length": len(self._rewards),
            "ending": ending,
            "success": _success(self.env.info),
            "has_other_rewards": not math.isclose(score, total, rel_tol=1e-6, abs_tol=1e-9),
        }

    def _goes_past_time_limit(self) -> bool:
        env, length = self.env, len(self._rewards)
        is_auto = self._setup.time_limit == AUTO
        if is_auto and counts_steps(self._first_observations, env.observation, length):
            raise TimeLimitNeeded("the observation counts the steps")
        self._stop = horizon(self._gamma, self._negligible)
        if self._has_values and self.rollout.max_states and self._stop <= _AFFORDABLE_HORIZON:
            self._stop += length
        if length >= self._stop and not self._goes_past_stop():
            return False
        # Many environments leave their declared space anyway, which then says nothing.
        self._tests_space = is_auto and self._is_in_space()
        self.steps_at_limit = self._next_special = length
        env.lift_time_limit()
        return True

    def _goes_past_stop(self) -> bool:
        """The planned steps are used up. Say whether more are needed, and plan them."""
        gamma, length = self._gamma, len(self._rewards)
        if gamma == 1:
            raise endless_episode(length)
        if not self._episode:
            self._end_episode(CUT_OFF)
        usual = horizon(gamma, self._negligible)
        if length < usual:
            self._stop = usual
            return True
        size = summarize(self._rewards, gamma, False).size
        rest = gamma**length / (1 - gamma) * max(map(abs, self._rewards[-_LATEST:]))
        is_growing = rest > _GROWTH * self._negligible * size and length < MAX_STEPS
        if is_growing:  # the rewards seen then do not bound the tail, so it must become negligible
            self._negligible = min(self._negligible, VANISHING_DISCOUNT)
        self._is_diverging = is_growing and length >= _MAX_HORIZONS * max(usual, _LATEST)
        self._is_open_ended = self._is_diverging or not is_growing
        self._stop = length + max(usual // 8, 1)
        return not self._is_open_ended

    def _prepare_bootstrap(self) -> None:
        """Ask the policy for its action at the last observation, where the learner is valued."""
        if not self._has_values:
            return
        try:
            actions, bonuses, inputs = self._pool.act([self.slot], [self.env])
        except Exception:
            return  # no loop acts at a last observation, so a policy need not be able to
        value_input = self.env.observation if inputs is None else inputs[0]
        bonus = 0.0 if bonuses is None else float(bonuses[0])
        self._bootstrap = plain(value_input), plain(actions[0]), bonus

    def _is_in_space(self) -> bool:
        space, observation = self._pool.observation_space, self.env.observation
        if isinstance(space, Box):  # `contains` also refuses a wider dtype
            observation = np.asarray(as_array(observation), space.dtype)
        return space.contains(observation)


def _success(info: dict[str, Any]) -> float:
    """1 or 0 as `info` reports a success, or NaN if it does not say."""
    for key in SUCCESS_KEYS:
        if key in info:
            if isinstance(flag := info[key], bool | float | np.bool_ | np.floating):
                return float(flag > 0)
            if (flags := as_array(flag)).dtype.kind in "biuf":
                return float(np.all(flags > 0))
    return math.nan


def run_block(
    pool: EnvPool,
    rollouts: Sequence[Rollout],
    max_steps: float,
    envs_per_member: int,
    width: int,
    on_finish: Callable[[], object] | None = None,
) -> list[Outcome]:
    """Run `rollouts`, several side by side, with one call of the policy for each step of all.

    Args:
        pool: The policy and the environments, in a session.
        rollouts: What to run. Each starts as soon as an environment of its member is free.
        max_steps: The steps after which a plain episode that has not ended is cut off.
        envs_per_member: How many environments each member has, itself and its copies.
        width: The most rollouts that run at once.
        on_finish: Called whenever a rollout has finished.

    Raises:
        TimeLimitNeeded: If the time limit is "auto", and the task turns out to depend on it.
    """
    waiting, started, running = deque(rollouts), list[RunningRollout](), list[RunningRollout]()
    while waiting or running:
        first_new = len(started)
        while waiting and len(running) < width:
            member, busy = waiting[0].member, {id(each.env) for each in running}
            envs = (pool.env(member, number) for number in range(envs_per_member))
            if (env := next((each for each in envs if id(each) not in busy), None)) is None:
                break
            slots = {each.slot for each in running}
            slot = next(number for number in count() if number not in slots)
            started.append(waiting.popleft().begin(slot, env, pool, max_steps))
            running.append(started[-1])
        if len(running) > 1 and len(started) > first_new:
            # Episodes side by side share the global generators. Each start has just seeded those
            # by its own key, which other rollouts use too, so give them a stream of their own.
            newest = started[-1].rollout
            reseed(pool.first.shared, (*newest.key, repr(newest.action), pool.setup.name, "shared"))
        for each in started[first_new:]:
            each.note_generators()

        finished = [each for each in running if not each.has_begun]
        for each in finished or _step_until_one_ends(pool, running):
            each.finish()
            running.remove(each)
            if each.is_cut_off and each.rollout.is_plain:
                # The episode return is now unknown anyway, so the rest need not wait for an end.
                max_steps = 0
            if on_finish:
                on_finish()
    return _with_values(pool, started)


def _step_until_one_ends(pool: EnvPool, running: list[RunningRollout]) -> list[RunningRollout]:
    slots, envs = [each.slot for each in running], [each.env for each in running]
    finished: list[RunningRollout] = []
    try:
        while not finished:
            decision = pool.act(slots, envs)
            finished = [each for n, each in enumerate(running) if not each.step(decision, n)]
    except TimeLimitNeeded:
        raise
    except Exception as error:
        if not any(each.steps_at_limit for each in running):
            raise
        if pool.setup.time_limit == AUTO:
            raise TimeLimitNeeded(f"a step after it raised {error!r:.80}") from None
        raise ValueError(
            f"running past the time limit raised {error!r:.100}; pass time_limit='keep'"
        ) from error
    return finished


def _with_values(pool: EnvPool, finished: list[RunningRollout]) -> list[Outcome]:
    """The outcomes, with the learner's values of all the states that were kept."""
    queries = [each.value_queries() for each in finished]
    flat, values = [query for some in queries for query in some], list[float]()
    for start in range(0, len(flat), _VALUE_BATCH):
        inputs, actions = zip(*flat[start : start + _VALUE_BATCH], strict=True)
        values += np.ravel(pool.setup.policy.values(list(inputs), list(actions))).tolist()
    ends = np.cumsum([len(some) for some in queries])
    return [
        each.outcome(values[end - len(some) : end])
        for each, some, end in zip(finished, queries, ends, strict=True)
    ]
