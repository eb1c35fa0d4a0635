"""Evaluating a model by rollouts again and again as it trains, within a budget of steps."""

from collections.abc import Sized
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from rlci.core.options import AUTO
from rlci.evaluation.evaluator import Evaluator
from rlci.methods.rollout.arena import Restore
from rlci.methods.rollout.episodes import horizon
from rlci.methods.rollout.intervals import ROLLOUT
from rlci.methods.rollout.sample import MIN_ROLLOUTS
from rlci.monitor.core import Monitor
from rlci.wrappers.sb3.members import refuse_training_env
from rlci.wrappers.sb3.network import STATE, Network
from rlci.wrappers.sb3.policy import PlainEnv, adapt
from rlci.wrappers.sb3.watcher import Locals, Request, Watcher, noting_failure

#: Every probe is rolled out at every look, so fewer of them buy more looks.
DEFAULT_PROBES = 4
#: Looks are at least this share of the run apart, which is as fine as the history gets.
_SPACING = 1 / 32
#: Nor does it keep two within this many steps.
_CLOSEST = 64
#: The first look fixes the probes, so it waits this share of the run for a policy that gets about.
_WAIT = 1 / 10
#: Longer plans count as this long, as they often stand for "until something stops it".
_LONGEST_PLAN = 200_000


class RolloutPlan(NamedTuple):
    """The callback's keywords about rollouts."""

    env: PlainEnv | VecEnv
    share: float
    rollouts: int | str
    restore: Restore | None
    seed: int | None


class RolloutWatcher(Watcher):
    """Earns `share` rollout steps with each training step, and looks when they cover the cost."""

    def __init__(self, network: Network, request: Request, plan: RolloutPlan) -> None:
        super().__init__(network, request)
        if request.options.method not in (AUTO, ROLLOUT) or request.options.policy is not None:
            raise ValueError(
                "an eval_env gives the model's own policy's values by method 'rollout'; for "
                "another method or policy, add a second SB3Callback without it"
            )
        self._plan, self._monitor = plan, request.resume
        self._probes = DEFAULT_PROBES if request.probes is None else request.probes
        self._open()
        self._steps = request.resume.steps if request.resume else 0
        self._credit, self._is_reached = 0.0, False

    @property
    def reached(self) -> bool:
        """Whether the latest look met `until_half_width`."""
        return self._is_reached

    def report(self) -> Monitor | None:
        """The statistics of the latest look."""
        return self._monitor

    def on_start(self) -> None:
        """Plan the looks of this call of `learn`."""
        model = self._network.model
        if model.env is not self._training_env:
            self._open()
        self._steps_at_start, self._is_reached = self._steps, False
        planned = self._steps + model._total_timesteps - model.num_timesteps
        self._planned = min(planned, _LONGEST_PLAN)
        self._due = (
            self._steps + self._gap() if self._monitor else max(_WAIT * self._planned, _CLOSEST)
        )

    def on_step(self, step: Locals) -> bool:
        """Look if that is due and paid for."""
        count = len(step["dones"])
        self._steps += count
        self._credit += self._plan.share * count
        if self._steps < self._due or self._error or not self._network.model._n_updates:
            return True
        if (lacking := self._cost() - self._credit) > 0:
            wait = lacking / self._plan.share if self._plan.share else np.inf
            self._due = self._steps + min(wait, self._gap())
        else:
            self._look(min(self._credit, self._plan.share * 2 * self._gap()))
            self._due = self._steps + self._gap()
        return not self._is_reached

    def on_weights(self) -> None:
        """Looks go by steps."""

    def on_end(self) -> None:
        """Look at the final weights, whatever that costs."""
        try:
            if not (self._is_reached or self._error):
                earned = self._plan.share * (self._steps - self._steps_at_start)
                self._look(max(self._credit, earned / 2))
                self._is_reached = False  # training had ended anyway
        finally:
            self._evaluator.close()

    def _open(self) -> None:
        model, request, plan = self._network.model, self._request, self._plan
        refuse_training_env(model, plan.env)
        policy, env = adapt(model, plan.env, model.gamma)
        self._evaluator = Evaluator(
            policy,
            env,
            model.gamma,
            request.options,
            request.targets,
            self._probes,
            plan.restore,
            plan.seed,
            self._monitor,
        )
        self._training_env = model.env

    def _gap(self) -> float:
        # A narrower interval needs a larger look, and so a longer time to pay for it.
        if self._request.options.until_half_width:
            return self._steps / 2
        return max(_SPACING * self._planned, _SPACING * self._steps, _CLOSEST)

    def _cost(self) -> float:
        """The steps that the next look should take at least."""
        each = MIN_ROLLOUTS if isinstance(self._plan.rollouts, str) else self._plan.rollouts
        if last := self._evaluator.least_cost():
            return last * max(each / MIN_ROLLOUTS, 1)
        network, request = self._network, self._request
        space = network.model.action_space
        actions = space.n if network.output != STATE and isinstance(space, spaces.Discrete) else 1
        targets = (
            len(request.targets) if isinstance(request.targets, Sized) else self._probes * actions
        )
        return each * (targets + 1) * self._episode_length()

    def _episode_length(self) -> float:
        """A guess from training: episodes that reach a time limit will run on to the horizon."""
        model = self._network.model
        lengths = [episode["l"] for episode in model.ep_info_buffer or ()]
        if not lengths or lengths.count(max(lengths)) > len(lengths) / 2:
            return horizon(model.gamma) if model.gamma < 1 or not lengths else max(lengths)
        return min(float(np.mean(lengths)), horizon(model.gamma))

    def _look(self, budget: float) -> None:
        evaluator, model = self._evaluator, self._network.model
        _ = evaluator.sampler  # the audit, which the last look needs anyway, is not charged
        before = evaluator.steps
        evaluator.look(self._steps, self._plan.rollouts, budget=budget)
        self._credit -= evaluator.steps - before
        self._monitor, self._is_reached = evaluator.monitor, evaluator.reached
        with noting_failure(evaluator.monitor, "Logging"):
            if self._request.log.record_look(evaluator.monitor, evaluator.steps, model.logger):
                model.logger.dump(model.num_timesteps)
