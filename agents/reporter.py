"""How a built-in agent's steps reach a monitor."""

import numpy as np

from rlci.agents.learner import Experience, Learner, Tap
from rlci.core.data import TERMINAL, Masks, Starts
from rlci.envs.table import TransitionTable
from rlci.methods.checks.evidence import FixedTable
from rlci.methods.path.bootstrap import Bootstrap
from rlci.methods.path.chunks import Sieve
from rlci.methods.tabular.counts import COUNT
from rlci.monitor.core import Monitor


class Reporter:
    """Feeds one monitor during one call of `learn`.

    The steps of a real environment are all reported as `Transitions`. Those of a sampled table are
    counted directly: their order says nothing, as they are Markov and stationary by construction.

    Args:
        monitor: Where the data go.
        table: The table that the agent samples, if it does.

    Attributes:
        copies: The bootstrap's perturbed iterates, once they have branched off.
    """

    def __init__(self, monitor: Monitor, table: TransitionTable | None) -> None:
        self.monitor, self.path, self._counts = monitor, monitor.path, monitor.counts
        tracker = monitor.tracker
        self.bootstrap = tracker if isinstance(tracker, Bootstrap) else None
        self.copies: np.ndarray | None = None
        self._sieve: Sieve | None = None
        self._table = table if self._counts else None
        if self._table and self._counts:
            monitor.add(FixedTable())
            # Looking each outcome up once spares a search at every step.
            self._rows = self._counts.find_rows(self._table.pair, self._table.next_state)
            self._starts = np.zeros(len(self._table.start), np.int64)
            self._mask_is_known = np.zeros(len(self._table.start), bool)

    def begin_chunk(self, agent: Learner) -> None:
        """Note where the path stands."""
        if self.path is not None:
            self._mark = agent.mark(self.path)

    def absorb(self, agent: Learner, experience: Experience, masks: Masks | None) -> None:
        """Take in the chunk's `experience`, and the masks that a real environment gave."""
        monitor, steps = self.monitor, len(experience.rewards)
        if self.path is not None:
            monitor.add(agent.own_path(self._mark, experience, self.path))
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
        self._close_counts()

    def tap(self, steps: int) -> Tap | None:
        """A stand-in for `absorb` over `steps` steps, or None if whole transitions are needed."""
        if self._table is None or self._counts is None or self.bootstrap:
            return None
        if self.path is not None and (self._sieve is None or len(self._sieve.time) < steps):
            self._sieve = Sieve.empty(self.path.slots, steps)
        return Tap(self._counts.rows, self._rows, self._starts, self._sieve)

    def absorb_tap(self, steps: int, tap: Tap, kept: int) -> None:
        """Take in what `steps` steps left in `tap`, with `kept` changes in its sieve."""
        if self.path is not None and tap.sieve is not None:
            self.monitor.add(self.path.from_sieve(self._mark, steps, tap.sieve, kept))
        self._close_counts()

    def _close_counts(self) -> None:
        """Report what goes with a chunk's counts."""
        monitor, table = self.monitor, self._table
        assert table is not None
        if table.allowed is not None:
            self._report_new_masks(table, table.allowed)
        if len(states := self._starts.nonzero()[0]):
            monitor.add(Starts(states, self._starts[states]))
            self._starts[states] = 0

    def _report_new_masks(self, table: TransitionTable, allowed: np.ndarray) -> None:
        """Only the masks of states that were met, as stepping the environment would show."""
        assert self._counts is not None
        happened = self._counts.rows[self._rows, COUNT] > 0
        met = np.zeros(len(allowed), bool)
        met[table.pair[happened] // table.actions] = True
        met[table.next_state[happened & (table.next_state != TERMINAL)]] = True
        if len(new := np.flatnonzero(met & ~self._mask_is_known)):
            self._mask_is_known = met
            self.monitor.add(Masks(new, allowed[new]))
