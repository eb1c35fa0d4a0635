"""The description of a run, which an adapter hands to the monitor before any data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypedDict

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.arguments import check_names, check_probabilities
from rlci.core.layout import Grid, Layout
from rlci.core.options import AUTO, Facts, Options, Problem
from rlci.core.targets import Targets
from rlci.core.types import Action, Observation


class Inputs(TypedDict):
    """The inputs at which a network is read: an observation each, and for Q also an action."""

    names: tuple[str, ...]
    observations: list[Observation]
    actions: list[Action]


@dataclass(frozen=True, eq=False)
class Run(Stateful, kind="run"):
    """What is being learned, and what is known about it beforehand.

    Attributes:
        targets: What to give intervals for; their layout is the shape of the values.
        options: The user's choices.
        gamma: The discount. A table with a gamma is expected to receive transitions.
        temperature: The entropy temperature of soft values, or 0.
        notes: Sentences added to every result. A `Note` whose kind is a status is added only to
            results with that status.
        path_warning: Why the convergence theory does not cover this learner, if it does not.
            Intervals from the learner's path are then `unverified`.
        data_warning: Why no method can be trusted on this data, if none can. All intervals are
            then `unverified`.
        grid: The geometry, if the states are the cells of a grid.
        inputs: The inputs at which a network is read.
        settings: Plain facts, such as the seed, for reports.
        task: The task's name for titles, such as "CartPole-v1" or a log's file name, if known.
        has_given_probes: Whether the user chose the probes, so that a summary lists their values.
        episodes_keyword: The keyword that the user must raise to get more evaluation episodes.
    """

    targets: Targets
    options: Options
    gamma: float | None = None
    temperature: float = 0.0
    notes: tuple[str, ...] = ()
    path_warning: str | None = None
    data_warning: str | None = None
    grid: Grid | None = None
    inputs: Inputs | None = None
    settings: dict[str, object] = field(default_factory=dict)
    task: str | None = None
    has_given_probes: bool = False
    episodes_keyword: str = "rollouts"

    def __post_init__(self) -> None:
        options = self.options
        if isinstance(self.grid, tuple):  # as format version 1 has it
            object.__setattr__(self, "grid", Grid(*self.grid))
        self.action_names()
        if self.problem is None and options.policy is not None:
            raise ValueError("policy needs transitions on finite spaces and a gamma; leave it out")
        if options.policy is not None and options.method not in (AUTO, "plugin"):
            raise ValueError(
                "a given policy's Q comes from the transitions, not from the path that "
                f"{options.method} reads; use method='plugin'"
            )
        if isinstance(options.legal, np.ndarray) and self.problem is not None:
            shapes = self.layout.shape, tuple(space.size for space in self.layout.spaces())
            if options.legal.shape not in shapes:
                raise ValueError(
                    f"legal must be shaped like the table, {shapes[0]}, not {options.legal.shape}"
                )
        if self.gamma is None and (stated := self._stated_facts()):
            raise ValueError(
                f"{' and '.join(stated)} can only be used with transitions on finite spaces and "
                "a gamma; leave that out"
            )

    @property
    def layout(self) -> Layout:
        """The shape of the values."""
        return self.targets.layout

    @cached_property
    def problem(self) -> Problem | None:
        """What the transitions estimate, or None if the run has none."""
        if self.gamma is None or not self.layout.is_table:
            return None
        facts = {name: getattr(self.options, name) for name, _ in Facts.declarations()}
        policy = self.options.policy
        if policy is None or isinstance(policy, str):
            return Problem(self.gamma, self.temperature, **facts)
        states, actions = self.layout.spaces()
        probabilities = check_probabilities("policy", policy, states.size, actions.size)
        return Problem(self.gamma, 0.0, probabilities, **facts)

    def action_names(self, given: Sequence[str] | None = None) -> tuple[str, ...] | None:
        """The names of a table's actions: those `given`, else the options', else the task's."""
        names = self.options.action_names if given is None else check_names("action_names", given)
        if self.layout.actions is None:
            return None
        if names is not None and len(names) != self.layout.actions.size:
            raise ValueError(
                f"action_names must name all {self.layout.actions.size} actions, in their order; "
                f"got {len(names)} names"
            )
        return names or (self.grid.actions if self.grid else None)

    def _stated_facts(self) -> list[str]:
        """The names of the `Facts` that the user changed from their defaults."""
        return [
            name
            for name, _ in Facts.declarations()
            if repr(getattr(self.options, name)) != repr(getattr(Facts, name))
        ]
