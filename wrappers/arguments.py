"""The checked arguments of a wrapper or a callback."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from gymnasium.spaces import Space

from rlci.core.arguments import check_count, check_gamma, check_positive, check_switch
from rlci.core.layout import Layout
from rlci.core.options import AUTO, Options
from rlci.core.spaces import FiniteSpace
from rlci.evaluation.plans import check_rollouts
from rlci.evaluation.policies.base import Restore
from rlci.evaluation.simulators.sources import AnyEnv
from rlci.methods.path.normalizers import BOOTSTRAP
from rlci.methods.path.tracker import refuse_method
from rlci.methods.rollout.intervals import ROLLOUT
from rlci.methods.tabular.intervals import PLUGIN
from rlci.monitor.core import Monitor
from rlci.monitor.statistics import gather_options
from rlci.wrappers.binning import FixedBins, GrowingBins
from rlci.wrappers.handle import Handle, release
from rlci.wrappers.interval_log import IntervalLog
from rlci.wrappers.values import array_shape

HOOKS = ("callback_after_eval", "callback_on_new_best")

_Arguments = TypeVar("_Arguments", bound="Arguments")


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """What the user passed, under its keywords. Nothing that was passed has been called yet.

    Attributes:
        options: The keywords that are fields of `Options`.
        log: Where the intervals are logged.
        probes: None unless the user gave a number.

    Raises:
        TypeError, ValueError: If an argument is invalid, or does not suit the others.
    """

    options: Options
    log: IntervalLog
    eval_env: AnyEnv | None
    targets: Any = None
    resume: Monitor | None = None
    eval_share: float = 1.0
    rollouts: int | str = AUTO
    probes: int | None = None
    restore: Restore | None = None
    seed: int | None = 0
    jobs: int | None = None
    progress: bool = True
    batched: bool = False
    reset: Callable[[], object] | bool | None = None
    greedy: bool | None = None

    @classmethod
    def of(cls: type[_Arguments], given: Mapping[str, Any], **others: Any) -> _Arguments:
        """The arguments among the keywords that a constructor was `given`, and any `others`."""
        named = {each.name: release(given[each.name]) for each in fields(cls) if each.name in given}
        log = IntervalLog(given["log_every"])
        return cls(options=gather_options(given), log=log, **named | others)

    def __post_init__(self) -> None:
        check_positive("eval_share", self.eval_share, or_zero=True)
        check_rollouts(self.rollouts)
        check_switch("progress", self.progress)
        check_switch("batched", self.batched)
        if self.greedy is not None:
            check_switch("greedy", self.greedy)
        for name in ("probes", "seed"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.eval_env is None:
            self._refuse_what_needs_episodes()
            if self.options.method == BOOTSTRAP:
                refuse_method(BOOTSTRAP)
        elif self.options.method not in (AUTO, ROLLOUT) or self.options.policy is not None:
            raise ValueError(
                "an eval_env gives the values of the policy that is being trained, by method "
                "'rollout'; for another method or a table of probabilities, add a second "
                "SB3Callback or wrapper without it"
            )

    def _refuse_what_needs_episodes(self) -> None:
        given = {
            "method='rollout'": self.options.method == ROLLOUT,
            "restore": self.restore is not None,
            "time_limit": self.options.time_limit != AUTO,
            "jobs": self.jobs is not None,
            "batched": self.batched,
            "reset": self.reset is not None,
            "greedy": self.greedy is not None,
        }
        if name := next((name for name, is_given in given.items() if is_given), None):
            raise ValueError(
                f"{name} applies to evaluation episodes, which need a second environment: add "
                "eval_env=, a function that makes one"
            )


@dataclass(frozen=True, kw_only=True)
class WrapperArguments(Arguments):
    """A wrapper is also told what a callback can read from its model.

    Attributes:
        spaces: The observation and action space of one environment.
        policy: The function that acts in evaluations, if there is one.
    """

    spaces: tuple[Space, Space]
    gamma: float | None
    values: Handle | None
    state: Handle | None
    policy: Callable | None
    temperature: float
    unverified: bool
    info_every: int | None
    callback_after_eval: Callable[[Any], object] | None
    callback_on_new_best: Callable[[Any], object] | None

    @classmethod
    def of_wrapper(cls, given: dict[str, Any], spaces: tuple[Space, Space]) -> "WrapperArguments":
        """The arguments of a wrapper, whose `values` and `state` are `given` in handles."""
        policy, gamma, every = release(given["policy"]), given["gamma"], given["info_every"]
        has_eval_env = given["eval_env"] is not None
        if callable(policy) and not has_eval_env:
            raise ValueError(
                "a function as policy is evaluated by running episodes; add eval_env=, a function "
                "that makes the environment"
            )
        for name in HOOKS:
            if given[name] is not None and not (callable(given[name]) and has_eval_env):
                raise ValueError(f"{name} must be a function of the wrapper, and needs eval_env=")
        # The option `policy` names a tabular policy. With an eval_env, `policy` is what acts.
        acts = has_eval_env and (callable(policy) or str(policy) == "greedy")
        arguments = cls.of(
            given | {"policy": None if acts else policy},
            spaces=spaces,
            gamma=None if gamma is None else check_gamma(gamma),
            values=given["values"],
            state=given["state"],
            policy=policy if callable(policy) else None,
            info_every=every and check_count("info_every", every, 1),
        )
        if has_eval_env:
            arguments._check_for_evaluating()
        else:
            arguments._check_for_recording()
        return arguments

    def find_table(self) -> tuple[Layout | None, FiniteSpace | FixedBins | GrowingBins | None]:
        """The table over the agent's states, if there is one, and what numbers those states."""
        actions = FiniteSpace.of(self.spaces[1])
        if self.state is None or actions is None:
            table = Layout.of_spaces(*self.spaces)
            return (table, table.spaces()[0]) if table else (None, None)
        numbering: FixedBins | GrowingBins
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
            numbering = GrowingBins(self.state, actions, self.targets)
        return Layout.table(numbering.space, actions), numbering

    def _check_for_evaluating(self) -> None:
        if self.gamma is None:
            raise ValueError("an eval_env needs gamma=, the discount that the agent is trained at")
        if self.temperature:
            raise ValueError(
                "temperature is for soft Q* from transitions; leave it or eval_env out"
            )
        if self.values is None and self.policy is None:
            raise ValueError(
                "an eval_env needs something to evaluate: pass policy=, a function from an "
                "observation to an action, or values=, whose greedy policy is then taken"
            )

    def _check_for_recording(self) -> None:
        (observations, actions), method = self.spaces, self.options.method
        is_finite = FiniteSpace.of(actions) and (self.state or Layout.of_spaces(*self.spaces))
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
