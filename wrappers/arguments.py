"""Checking the arguments of `CIWrapper` and `VectorCIWrapper`, and keeping them for a spec."""

import warnings
from typing import Any

import numpy as np
from gymnasium.spaces import Space

from rlci.core.arguments import check_count, check_gamma
from rlci.core.layout import Layout
from rlci.core.options import AUTO
from rlci.core.spaces import FiniteSpace
from rlci.methods.path.normalizers import BOOTSTRAP
from rlci.methods.path.tracker import refuse_method
from rlci.methods.tabular.intervals import PLUGIN
from rlci.monitor.statistics import gather_options
from rlci.wrappers.binning import FixedBins, GrowingBins
from rlci.wrappers.handle import Handle, for_spec, hold, hold_functions, release
from rlci.wrappers.interval_log import IntervalLog
from rlci.wrappers.schedule import EvaluationSettings
from rlci.wrappers.values import array_shape

#: Turns an observation into the index of its state.
Numbering = FiniteSpace | FixedBins | GrowingBins

_HOOKS = ("callback_after_eval", "callback_on_new_best")


class WrapperArguments:
    """What the user passed to a wrapper, checked as far as that can be without calling any of it.

    Args:
        given: The constructor's arguments, by name.
        spaces: The observation and action space of one environment.

    Attributes:
        kept: The arguments that a pickle holds. A copy of the wrapper must not write to the user's
            log or checkpoints, so the logger and the hooks are left out.
        actions: The numbering of the actions, if they are finite.
        after_eval, on_new_best: The hooks.

    Raises:
        TypeError, ValueError: If an argument is invalid, or does not suit the others or the spaces.
    """

    def __init__(self, given: dict[str, Any], spaces: tuple[Space, Space]) -> None:
        given["targets"] = hold_functions(given["targets"])
        policy, has_eval_env = given["policy"], given["eval_env"] is not None
        if callable(policy) and not has_eval_env:
            raise ValueError(
                "a function as policy is evaluated by running episodes; add eval_env=, a function "
                "that makes the environment"
            )
        # The option `policy` names a tabular policy. With an eval_env, `policy` is what acts.
        acts = has_eval_env and (callable(policy) or str(policy) == "greedy")
        self.options = gather_options(given | {"policy": None if acts else policy})
        self.settings = EvaluationSettings.of({k: release(v) for k, v in given.items()})
        self.settings.check_against(self.options)
        self.gamma = None if given["gamma"] is None else check_gamma(given["gamma"])
        self.info_every = given["info_every"] and check_count("info_every", given["info_every"], 1)
        self.log = IntervalLog(given["log_every"])
        if given["logger"] is not None:
            self.log.connect(given["logger"])
        for name in _HOOKS:
            if given[name] is not None and not (callable(given[name]) and has_eval_env):
                raise ValueError(f"{name} must be a function of the wrapper, and needs eval_env=")
        self.after_eval, self.on_new_best = (given[name] for name in _HOOKS)

        self.values, self.state = (
            None if given[name] is None else Handle(given[name]) for name in ("values", "state")
        )
        held = {name: hold(given[name]) for name in ("eval_env", "policy", "restore", "reset")}
        held |= {"values": self.values, "state": self.state}
        self.kept: dict[str, Any] = given | held | dict.fromkeys(("logger", *_HOOKS))
        self.spaces, self.actions = spaces, FiniteSpace.of(spaces[1])
        if has_eval_env:
            self._check_for_evaluating()
        else:
            self._check_for_recording()

    def for_spec(self) -> dict[str, Any]:
        """The keywords with which `env.spec.make()` makes a wrapper that starts afresh."""
        recorded = {k: v for k, v in self.kept.items() if k not in ("env", "resume")}
        recorded |= {
            k: v.tolist() for k, v in vars(self.options).items() if isinstance(v, np.ndarray)
        }
        return {k: for_spec(v) for k, v in recorded.items()}

    def find_table(self) -> tuple[Layout | None, Numbering | None]:
        """The table over the agent's states, if there is one, and the numbering of those states."""
        actions = self.actions
        if self.state is None or actions is None:
            table = Layout.of_spaces(*self.spaces)
            return (table, table.spaces()[0]) if table else (None, None)
        numbering: Numbering
        shape = array_shape(self.values) if self.values else None
        if shape is not None:
            axes = len(actions.shape) if shape[-len(actions.shape) :] == actions.shape else 1
            if len(shape) <= axes:
                raise ValueError(f"with state=, values must be the Q-table; got shape {shape}")
            numbering = FixedBins(self.state, shape[:-axes])
        elif self.gamma is None or self.options.method not in (AUTO, PLUGIN):
            raise ValueError(
                "a path over state= needs values as an array, which says what states there are; "
                "or pass gamma= and use method 'plugin'"
            )
        else:
            numbering = GrowingBins(self.state, actions, self.kept["targets"])
        return Layout.table(numbering.space, actions), numbering

    def _check_for_evaluating(self) -> None:
        if self.gamma is None:
            raise ValueError("an eval_env needs gamma=, the discount that the agent is trained at")
        if self.kept["temperature"]:
            raise ValueError(
                "temperature is for soft Q* from transitions; leave it or eval_env out"
            )
        if self.values is None and not callable(self.kept["policy"]):
            raise ValueError(
                "an eval_env needs something to evaluate: pass policy=, a function from an "
                "observation to an action, or values=, whose greedy policy is then taken"
            )

    def _check_for_recording(self) -> None:
        observations, actions = self.spaces
        method, is_binned = self.options.method, self.state is not None
        is_finite = self.actions and (is_binned or Layout.of_spaces(*self.spaces))
        if method == BOOTSTRAP:
            refuse_method(BOOTSTRAP)
        if self.state is not None and not (callable(self.state.target) and is_finite):
            raise ValueError("state must be a function of an observation, and actions finite")
        if self.values is None and self.gamma is None:
            raise ValueError(
                "pass gamma= for intervals from the transitions, values= for intervals from the "
                "learner's own values, or both"
            )
        if self.gamma is not None and not is_finite:
            reason = (
                f"intervals from transitions need finite spaces, not {type(observations).__name__} "
                f"and {type(actions).__name__}; pass eval_env= for intervals from rollouts, or, if "
                "the agent bins its observations, pass that function as state="
            )
            if self.values is None:
                raise ValueError(f"{reason}; or pass values= alone, to track the learner's path")
            warnings.warn(f"gamma is not used: {reason}", stacklevel=4)
        if self.values is None and method not in (AUTO, PLUGIN):
            raise ValueError(f"method {method} reads the learner's path; pass values=")
