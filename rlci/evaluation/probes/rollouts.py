"""Rollouts that begin at a probe, and finding out whether they are exact."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from gymnasium.spaces import Box

from rlci.core.types import Action
from rlci.evaluation.outcomes import Outcome
from rlci.evaluation.policies.base import Decision
from rlci.evaluation.probes.generators import has_advanced_by
from rlci.evaluation.probes.probe_checks import ProbeChecks
from rlci.evaluation.probes.replay import ProbeState, revisit, try_fresh_seed
from rlci.evaluation.seeding import pickled_states
from rlci.evaluation.simulators.base import Series
from rlci.evaluation.simulators.environments import EnvPool, RolloutEnv
from rlci.evaluation.simulators.episodes import VANISHING_DISCOUNT, Rollout, RunningRollout
from rlci.methods.rollout.probe import Probe, plain

#: The rollouts that show a probe to be exact, and the same where actions are subject to rounding.
EXACT_ROLLOUTS, ROUNDED_EXACT_ROLLOUTS = 2, 3
#: An exact rollout is uncertain only by its cut-off tail, so it goes on until that vanishes, but
#: for at most this many steps.
_EXACT_STEPS = 5_000
#: A probe that one seed in five reaches is missed this often in a row once in 10^19 times.
_MAX_TRIES = 200
#: A few units in the last place of single precision. The size of a batch can change a network's
#: output by this much.
_ROUNDING = 3e-7
#: The relative error of a long sum in double precision, with room to spare.
_SUMMING_ERROR = 1e-12
#: Rounding may move a return this many times as far as it did between three rollouts. Three
#: normal draws lie within a tenth of two standard deviations of each other 1% of the time.
_ROUNDING_SPREADS = 10

_NOT_REPLAYED = (
    "A probe did not lead to the same state each time that it was replayed, so the environment has "
    "rare randomness that reset(seed) does not fix. Draw it from env.np_random."
)


@dataclass(eq=False, kw_only=True)
class TargetSeries(Series):
    """The rollouts of one target.

    Attributes:
        probe: Where they begin.
        action: Their first action. None is the policy's own.
        checks: What was found about probes.
        refines_exact: Whether exact rollouts run longer, to make their tail negligible.
    """

    probe: ProbeState
    action: Action
    checks: ProbeChecks
    refines_exact: bool

    @property
    def is_rounded(self) -> bool:
        """Whether the size of a batch can change the last digits of the actions."""
        space, policy = self.simulator.spaces[1], self.simulator.setup.policy
        return policy.is_batched and isinstance(space, Box) and space.dtype.kind == "f"

    @property
    def first_count(self) -> int:
        """How many rollouts show whether they are exact."""
        return ROUNDED_EXACT_ROLLOUTS if self.is_rounded else EXACT_ROLLOUTS

    @property
    def is_exact(self) -> bool:
        """Whether every rollout must come out the same, apart from rounding."""
        first = self.outcomes[: self.first_count]
        if len(first) < self.first_count or not first["is_certain"].all():
            return False
        if self.is_rounded and isinstance(self.probe.place, Probe):
            return True
        totals, size = first["learner"]["total"], first["learner"]["size"][0]
        return bool(np.ptp(totals) <= (1e-5 * size if self.is_rounded else 0))

    @property
    def needs_more(self) -> bool:
        """Whether more rollouts would tell more."""
        return self.can_run and not (self.is_exact or self.problem)

    def add(self, outcomes: np.ndarray) -> None:
        """Add the outcomes of those of its next rollouts that reached the probe."""
        has_missed = np.isnan(outcomes["discounted"]["total"])
        if has_missed.any():
            self.problem = self.problem or _NOT_REPLAYED
        super().add(outcomes[~has_missed])

    def rounding(self, summaries: np.ndarray) -> np.ndarray | None:
        """How far rounding may have moved each return, if they are exact."""
        if self.problem or not self.is_exact:
            return None
        total = summaries["total"]
        # Three rollouts may agree by chance, so rounding counts for at least its own size.
        relative = _SUMMING_ERROR + (_ROUNDING if self.is_rounded else 0)
        own = np.where(total % 1 == 0, 0, relative * summaries["size"])  # whole numbers are exact
        return own + _ROUNDING_SPREADS * np.ptp(total)

    def rollout(self, number: int) -> Rollout:
        """The rollout with this `number`."""
        tests_exactness = number < self.first_count and self.checks.can_prove_exact
        return _ProbeRollout(
            (*self.key, number),
            self.negligible,
            action=self.action,
            probe=self.probe,
            tests_exactness=tests_exactness,
            may_refine=tests_exactness and self.refines_exact,
            ignores_env_draws=self.checks.ignores_env_draws,
            is_jittered=tests_exactness and number > 0 and self.is_rounded,
        )


@dataclass(frozen=True, kw_only=True)
class _ProbeRollout(Rollout):
    """One rollout from a probe.

    Attributes:
        tests_exactness: Whether to find out if it draws any random number.
        may_refine: Whether it then runs longer if it draws none.
        ignores_env_draws: Whether the environment's own draws are known not to change a step.
        is_jittered: Whether to disturb its actions as rounding might, to see how much that matters.
    """

    is_plain: ClassVar[bool] = False

    probe: ProbeState
    tests_exactness: bool
    may_refine: bool
    ignores_env_draws: bool
    is_jittered: bool

    def begin(self, slot: int, env: RolloutEnv, pool: EnvPool, most: float) -> RunningRollout:
        running, policy = _RunningFromProbe(self, slot, env, pool, most), pool.setup.policy
        for observation, mask in self.probe.history:
            masks = None if mask is None or not policy.uses_masks else mask[None]
            policy.act([slot], [deepcopy(observation)], masks)
        env.reseed(self.key)
        return running


class _RunningFromProbe(RunningRollout):
    rollout: _ProbeRollout

    def note_generators(self) -> None:
        self._may_refine = self.rollout.may_refine and self._gamma < 1
        if self.rollout.tests_exactness:
            self._generator_states, self._reports_certainty = self._read_generator_states(), True
        if self.rollout.is_jittered:
            self._jitter = np.random.default_rng(self._seed)

    def finish(self) -> None:
        super().finish()
        self._is_certain = self.has_begun and self._drew_nothing()

    def outcome(self, values: Sequence[float]) -> Outcome:
        return super().outcome(values)._replace(is_certain=self._is_certain)

    def _go_to_start(self) -> bool:
        env, state, key = self.env, self.rollout.probe, self.rollout.key
        if state.is_sampled:
            return any(try_fresh_seed(env, state, (*key, n)) for n in range(_MAX_TRIES))
        if isinstance(state.place, Probe):
            return revisit(env, state)
        restore = self._setup.restore
        assert restore is not None
        env.reset(self._seed)
        restore(env.env, plain(state.place))
        env.observation = plain(state.observation)
        if self.rollout.action is None:
            env.info = {}  # the policy must not choose by the mask of the state before
        return True

    def _action(self, chosen: Action) -> Action:
        if not self._rewards and self.rollout.action is not None:
            return plain(self.rollout.action)
        if not self.rollout.is_jittered:
            return chosen
        space = self._pool.action_space
        assert isinstance(space, Box)
        noise = _ROUNDING * self._jitter.standard_normal(np.shape(chosen))
        # An action at a bound was clipped there, whatever the rounding.
        is_free = (space.low < chosen) & (chosen < space.high)
        moved = np.clip(chosen + noise * np.maximum(abs(chosen), 1), space.low, space.high)
        return np.where(is_free, moved, chosen).astype(np.asarray(chosen).dtype)

    def _special_step(self, decision: Decision, position: int) -> None:
        super()._special_step(decision, position)
        if self.rollout.tests_exactness:
            self._next_special = len(self._rewards)
            if self._reports_certainty:
                self._reports_certainty = bool(np.all(self.env.info.get("prob") == 1))

    def _goes_past_stop(self) -> bool:
        if self._may_refine and self._drew_nothing():
            reachable = max(VANISHING_DISCOUNT, self._gamma**_EXACT_STEPS)
            self._negligible = min(self._negligible, reachable)
        self._may_refine = False
        return super()._goes_past_stop()

    def _read_generator_states(self) -> dict[str, bytes]:
        return pickled_states(self.env.all_generators() | {"": self._generator})

    def _drew_nothing(self) -> bool:
        """Whether it is known that no random number has affected the rollout."""
        if not self.rollout.tests_exactness:
            return False
        now, own = self._read_generator_states(), self.env.own_generators()
        moved = [name for name in now if now[name] != self._generator_states.get(name)]
        if self.rollout.ignores_env_draws or not moved:
            return set(moved) <= set(own)
        main = self.env.env.unwrapped.np_random
        if not self._reports_certainty or any(own.get(name) is not main for name in moved):
            return False
        # A toy-text step draws once to pick its outcome, even one whose chance it reports as 1.
        return has_advanced_by(self._generator_states[moved[0]], main, len(self._rewards))
