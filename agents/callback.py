"""The callbacks of the built-in agents, and how an agent's steps reach the monitor."""

from collections.abc import Sequence

import numpy as np

from rlci.agents.experience import Experience, LoopStatistics
from rlci.agents.learner import Learner
from rlci.core.archive import Saveable
from rlci.core.data import TERMINAL, Masks, Starts
from rlci.core.options import DEFAULT_POINTS, documents_options
from rlci.core.types import Legal, Range, TablePolicy, TargetList
from rlci.envs.table import TransitionTable
from rlci.methods.checks.evidence import FixedTable
from rlci.methods.path.bootstrap import Bootstrap
from rlci.methods.path.chunks import ChangeLog
from rlci.methods.path.evidence import Caveat, PathEvidence
from rlci.methods.path.normalizers import BOOTSTRAP
from rlci.methods.tabular.counts import COUNT
from rlci.monitor.core import Monitor
from rlci.monitor.history import NEVER
from rlci.monitor.readout import Readout
from rlci.monitor.statistics import gather_options
from rlci.monitor.stopping import StopRule

#: From this many entries on, a copy of the table leaves out the zeros that were never written.
_LARGE_TABLE = 2**20


class Callback:
    """Hooks into an agent's `learn`. Subclass it for progress bars, checkpoints and the like.

    The agent trains in chunks of many steps, and calls `on_steps` after each. Override
    `steps_until_due` to be called at particular steps.
    """

    def on_start(self, agent: Learner, steps: int) -> None:
        """Called before `learn` takes the first of `steps` steps."""

    def steps_until_due(self) -> int:
        """Limit the length of the next chunk.

        Returns:
            The most steps that the agent may take before it calls `on_steps`.
        """
        return NEVER

    def on_steps(self, agent: Learner, steps: int) -> bool | None:
        """Called after each chunk of `steps` steps.

        Returns:
            True to stop training.
        """

    def on_end(self, agent: Learner) -> None:
        """Called when `learn` ends, also by Ctrl-C or an error."""


@documents_options
class CICallback(Callback, Readout, Saveable, kind="callback"):
    """Confidence intervals for an agent's values, gathered while it learns.

    Args:
        targets: None for the whole table, or a list (or a dict of names to targets) of:
            `(observation, action)`; a linear combination, as a dict of such pairs to weights or
            an array of weights shaped like the table; or a smooth function of the table.

    Raises:
        ValueError: An option is out of range. Targets are checked when training starts.

    Example:
        >>> import gymnasium as gym, rlci
        >>> agent = rlci.agents.TabularQ(gym.make("rlci/RiverSwim-v0"), gamma=0.8, seed=0)
        >>> callback = CICallback(targets=[(2, 1)])
        >>> _ = agent.learn(100_000, callback=callback)
        >>> callback.interval()[0].status
        'ok'
    """

    _saved = ("_wanted", "_options", "_stop", "_monitor", "_identity", "_agent_steps", "_copies")
    _derived = ("reporter",)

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

    @property
    def monitor(self) -> Monitor:
        """The statistics so far. Before any training, this raises a `RuntimeError`."""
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
        if self._monitor is None:
            self._monitor, self._identity = self._build_monitor(agent), agent.run_identity()
            self._wanted = None  # The monitor has the targets now, in a form that can be saved.
        elif agent.run_identity() != self._identity or agent.steps < self._agent_steps:
            raise ValueError(
                "this callback holds the data of another run, and mixing two would give wrong "
                "intervals; make a new CICallback for each agent"
            )
        monitor = self._monitor
        # The user may have changed the step size since the last call.
        if warning := agent.profile().path_warning:
            monitor.add(Caveat(warning))
        monitor.add_learner(agent.flat_values())
        if self._stop is None:
            monitor.expect(monitor.steps + steps)
        self.reporter = Reporter(monitor, agent.sampled_table())
        self._start_bootstrap_if_due(agent)

    def steps_until_due(self) -> int:
        """Return the steps until the next snapshot, width check or start of the bootstrap."""
        monitor, reporter = self.monitor, self.reporter
        due = monitor.steps_until_due()
        if self._stop is not None:
            due = min(due, self._stop.next_check - monitor.steps)
        if reporter.bootstrap and self._copies is None:
            due = min(due, reporter.bootstrap.start - monitor.steps)
        return due

    def on_steps(self, agent: Learner, steps: int) -> bool:
        """Close the chunk, and say whether the wanted half-width has been reached."""
        monitor, stop = self.monitor, self._stop
        monitor.add_learner(agent.flat_values())
        monitor.advance(steps)
        self._agent_steps = agent.steps
        self._start_bootstrap_if_due(agent)
        return stop is not None and monitor.steps >= stop.next_check and stop.should_stop(monitor)

    def on_end(self, agent: Learner) -> None:
        """Keep the learner's values as they are now, whatever it does later."""
        self.monitor.add_learner(_copy_table(agent.flat_values()))
        del self.reporter  # This frees its buffers.

    def __repr__(self) -> str:
        return f"CICallback after {self._monitor.steps if self._monitor else 0:,} steps"

    def _build_monitor(self, agent: Learner) -> Monitor:
        run = agent.profile(self._wanted, self._options)
        run.targets.check_size()
        options = run.options
        if options.method != BOOTSTRAP:
            return Monitor.of(run)
        bootstrap = Bootstrap(
            run.targets.count, options.warmup, options.replicates, agent.bootstrap_seed()
        )
        return Monitor.of(run, PathEvidence(run, bootstrap))

    def _start_bootstrap_if_due(self, agent: Learner) -> None:
        """At the bootstrap's first step, copy the agent's iterate once for each replicate."""
        bootstrap = self.reporter.bootstrap
        if bootstrap and self.monitor.steps == bootstrap.start:
            self._copies = np.tile(agent.iterate, (len(bootstrap.copies), 1))
        self.reporter.copies = self._copies


class Reporter:
    """Passes an agent's steps to one monitor, during one call of `learn`.

    Steps made through `env.step` are reported in order, as `Transitions`, so that the assumptions
    can be tested on them. Steps sampled from a transition table are only counted: they are Markov
    and stationary by construction.

    Args:
        monitor: Where the data go.
        table: The table that the agent samples, if it does.

    Attributes:
        path: Turns the iterate's path into the targets' path. None unless a path method is used.
        bootstrap: The bootstrap, if that is the method.
        copies: The bootstrap's perturbed iterates, once they have been started.
    """

    def __init__(self, monitor: Monitor, table: TransitionTable | None) -> None:
        self.monitor, self.path, self._counts = monitor, monitor.path, monitor.counts
        tracker = monitor.tracker
        self.bootstrap = tracker if isinstance(tracker, Bootstrap) else None
        self.copies: np.ndarray | None = None
        self._changes: ChangeLog | None = None
        self._table = table if self._counts else None
        if self._table and self._counts:
            monitor.add(FixedTable())
            # Finding each outcome's row of the counts now spares a search at every step.
            self._rows = self._counts.find_rows(self._table.pair, self._table.next_state)
            self._starts = np.zeros(len(self._table.start), np.int64)
            self._mask_is_known = np.zeros(len(self._table.start), bool)

    def begin_chunk(self, agent: Learner) -> None:
        """Remember the iterate from which the chunk's path starts."""
        if self.path is not None:
            self._origin = agent.path_origin(self.path)

    def report_experience(
        self, agent: Learner, experience: Experience, masks: Masks | None
    ) -> None:
        """Report a chunk's `experience`, and the masks that `env.step` gave during it."""
        monitor, steps = self.monitor, len(experience.rewards)
        if self.path is not None:
            monitor.add(agent.recorded_path(self._origin, experience, self.path))
            if self.bootstrap and self.copies is not None:
                weights = self.bootstrap.weights(steps)
                copies = zip(self.bootstrap.copies, self.copies, weights, strict=True)
                for tracker, iterate, row in copies:
                    tracker.add_chunk(agent.replay(iterate, experience, row, self.path))
        if self._table is None or self._counts is None:
            if masks is not None:
                monitor.add(masks)
            monitor.add(experience.transitions())
            return
        self._counts.add_numbered(self._rows, experience.outcomes, experience.rewards)
        np.add.at(self._starts, experience.pairs[experience.elapsed == 0] // self._table.actions, 1)
        self._report_starts_and_masks()

    def loop_statistics(self, steps: int) -> LoopStatistics | None:
        """Return what a compiled loop can update over `steps` steps, in place of an `Experience`.

        The result is None if whole transitions are needed.
        """
        if self._table is None or self._counts is None or self.bootstrap:
            return None
        if self.path is not None and (self._changes is None or len(self._changes.time) < steps):
            self._changes = ChangeLog.empty(self.path.slots, steps)
        return LoopStatistics(self._counts.rows, self._rows, self._starts, self._changes)

    def report_loop_statistics(self, steps: int, changes: int) -> None:
        """Report a chunk of `steps` steps, in which the loop logged so many `changes`."""
        if self.path is not None and self._changes is not None:
            chunk = self._changes.as_chunk(self._origin, steps, changes)
            self.monitor.add(self.path.from_changes(chunk))
        self._report_starts_and_masks()

    def _report_starts_and_masks(self) -> None:
        monitor, table = self.monitor, self._table
        assert table is not None
        if table.allowed is not None:
            self._report_new_masks(table, table.allowed)
        if len(states := self._starts.nonzero()[0]):
            monitor.add(Starts(states, self._starts[states]))
            self._starts[states] = 0

    def _report_new_masks(self, table: TransitionTable, allowed: np.ndarray) -> None:
        """Report the masks of visited states only, which are all that `env.step` would reveal."""
        assert self._counts is not None
        happened = self._counts.rows[self._rows, COUNT] > 0
        visited = np.zeros(len(allowed), bool)
        visited[table.pair[happened] // table.actions] = True
        visited[table.next_state[happened & (table.next_state != TERMINAL)]] = True
        if len(new := np.flatnonzero(visited & ~self._mask_is_known)):
            self._mask_is_known = visited
            self.monitor.add(Masks(new, allowed[new]))


def _copy_table(values: np.ndarray) -> np.ndarray:
    """Return a copy in which the untouched zeros of a large table still take no memory."""
    if len(values) < _LARGE_TABLE:
        return values.copy()
    copy, moved = np.zeros(len(values)), np.flatnonzero(values != 0)
    copy[moved] = values[moved]
    return copy
