"""The callback for the built-in agents."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rlci.agents.learner import Learner
from rlci.agents.reporter import Reporter
from rlci.core.archive import Fields, Saveable
from rlci.core.options import AUTO, DEFAULT_POINTS, documents_options
from rlci.core.run import Run
from rlci.core.targets import Targets
from rlci.core.types import Legal, Range, TablePolicy, TargetList
from rlci.methods.path.bootstrap import Bootstrap
from rlci.methods.path.evidence import Caveat, PathEvidence
from rlci.methods.path.normalizers import BOOTSTRAP
from rlci.monitor.core import Monitor
from rlci.monitor.history import NEVER
from rlci.monitor.readout import Readout
from rlci.monitor.statistics import gather_options
from rlci.monitor.stopping import StopRule

_LARGE_TABLE = 2**20


class Callback:
    """Hooks into an agent's `learn`. Subclass it for progress bars, checkpoints and the like."""

    def on_start(self, agent: Learner, steps: int) -> None:
        """Called before `learn` takes the first of `steps` steps."""

    def steps_until_due(self) -> int:
        """The most steps that the agent may take before the next call of `on_steps`."""
        return NEVER

    def on_steps(self, agent: Learner, steps: int) -> bool | None:
        """Called after each chunk of `steps` steps; return True to stop training."""

    def on_end(self, agent: Learner) -> None:
        """Called when `learn` ends, also by Ctrl-C or an error."""


@documents_options
class CICallback(Callback, Readout, Saveable, kind="callback"):
    """Confidence intervals for an agent's values, gathered while it learns.

    Args:
        targets: None for the whole table, or a list (or a dict of names to targets) of:
            `(observation, action)`; a linear combination, as a dict of such pairs to weights or
            an array of weights shaped like the table; or a smooth function of the table.

    Example:
        >>> import gymnasium as gym, rlci
        >>> agent = rlci.agents.TabularQ(gym.make("rlci/RiverSwim-v0"), gamma=0.8, seed=0)
        >>> callback = CICallback(targets=[(2, 1)])
        >>> _ = agent.learn(100_000, callback=callback)
        >>> callback.interval()[0].status
        'ok'
    """

    _saved = ("_wanted", "_options", "_stop", "_monitor", "_identity", "_agent_steps", "_copies")

    def __init__(
        self,
        targets: TargetList = None,
        method: str = "auto",
        warmup: int | str = "auto",
        *,
        policy: TablePolicy | None = None,
        reward_range: Range | None = None,
        until_half_width: float | None = None,
        level: float = 0.95,
        replicates: int = 10,
        history: int = DEFAULT_POINTS,
        return_range: Range | None = None,
        legal: Legal = "auto",
        deterministic: bool = False,
        planned_steps: int | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        self._wanted, self._options = targets, gather_options(locals())
        self._stop = StopRule.of(self._options)
        self._monitor: Monitor | None = None
        self._identity: str | None = None
        self._agent_steps = 0
        self._copies: np.ndarray | None = None

    @classmethod
    def _upgrade(cls, fields: Fields) -> Fields:
        keywords = fields["_options"]
        return fields | {"_wanted": keywords.get("targets"), "_options": gather_options(keywords)}

    @property
    def monitor(self) -> Monitor:
        """The statistics so far."""
        if self._monitor is None:
            raise RuntimeError(
                "no data yet: pass this callback to agent.learn(steps, callback=...)"
            )
        return self._monitor

    @property
    def reached(self) -> bool:
        """Whether training stopped because `until_half_width` was reached."""
        return self._stop is not None and self._stop.reached

    def on_start(self, agent: Learner, steps: int) -> None:
        """Build the monitor for this agent, or check that it is the same run as before."""
        profile = agent.profile()
        if self._monitor is None:
            self._monitor, self._identity = self._build_monitor(agent), profile.identity
            self._wanted = None  # the monitor has them now, in a form that can be saved
        elif profile.identity != self._identity or agent.steps < self._agent_steps:
            raise ValueError(
                "this callback holds the data of another run, and mixing two would give wrong "
                "intervals; make a new CICallback for each agent"
            )
        monitor = self._monitor
        if profile.path_doubt:  # the step size may have been changed since
            monitor.add(Caveat(profile.path_doubt))
        monitor.add_learner(agent.flat_values())
        if self._stop is None:
            monitor.expect(monitor.steps + steps)
        self.reporter = Reporter(monitor, agent.sampled_table())
        self._branch_if_due(agent)

    def steps_until_due(self) -> int:
        """The steps to the next snapshot, look at the width, or branching of the bootstrap."""
        monitor, reporter = self.monitor, self.reporter
        due = monitor.steps_until_due()
        if self._stop is not None:
            due = min(due, self._stop.next_look - monitor.steps)
        if reporter.bootstrap and self._copies is None:
            due = min(due, reporter.bootstrap.start - monitor.steps)
        return due

    def on_steps(self, agent: Learner, steps: int) -> bool:
        """Close the chunk, and say whether the wanted half-width has been reached."""
        monitor, stop = self.monitor, self._stop
        monitor.add_learner(agent.flat_values())
        monitor.advance(steps)
        self._agent_steps = agent.steps
        self._branch_if_due(agent)
        return stop is not None and monitor.steps >= stop.next_look and stop.look(monitor)

    def on_end(self, agent: Learner) -> None:
        """Keep the learner's values as they are now, whatever it does later."""
        self.monitor.add_learner(_frozen(agent.flat_values()))
        del self.reporter  # with its buffers

    def __repr__(self) -> str:
        return f"CICallback after {self._monitor.steps if self._monitor else 0:,} steps"

    def _build_monitor(self, agent: Learner) -> Monitor:
        options, profile = self._options, agent.profile()
        if options.method == AUTO and not profile.is_table:
            options = dataclasses.replace(options, method="P5")
        targets = Targets.parse(agent.translate_targets(self._wanted), profile.layout)
        targets.check_size()
        problem = profile.problem
        run = Run(
            targets,
            options,
            problem.gamma if problem else None,
            problem.temperature if problem else 0.0,
            profile.notes,
            profile.path_doubt,
            profile.data_doubt,
            profile.grid,
            settings=profile.settings,
        )
        if options.method != BOOTSTRAP:
            return Monitor.of(run)
        bootstrap = Bootstrap(targets.count, options.warmup, options.replicates, agent.spawn_seed())
        return Monitor.of(run, PathEvidence(run, bootstrap))

    def _branch_if_due(self, agent: Learner) -> None:
        bootstrap = self.reporter.bootstrap
        if bootstrap and self.monitor.steps == bootstrap.start:
            self._copies = np.tile(agent.iterate, (len(bootstrap.copies), 1))
        self.reporter.copies = self._copies


def _frozen(values: np.ndarray) -> np.ndarray:
    """A copy, in which the untouched zeros of a large table still take no memory."""
    if len(values) < _LARGE_TABLE:
        return values.copy()
    copy, moved = np.zeros(len(values)), np.flatnonzero(values != 0)
    copy[moved] = values[moved]
    return copy
