"""Whether a log's propensities show that its policy saw more than the logged state.

A policy of the state alone gives one probability to each state and action. If it saw something else
that also affects the rewards, the table of Q-values is biased, which is called confounding.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rlci.core.notes import WARNING, Note
from rlci.logs.cells import EMPTY
from rlci.logs.spelling import Label
from rlci.logs.tables import LogError
from rlci.logs.transitions.columns import RoleBlock, TransitionLog
from rlci.logs.transitions.rows import LogRows

#: Probabilities that differ by a smaller share than this are taken for one, rounded in two ways.
_ROUNDING = 0.01


class PropensitySpread:
    """Follows the propensity column of a log, if it has one.

    Attributes:
        extremes: The "min" and "max" of the column for each pair, as in `LogRows.pairs`.
    """

    def __init__(self, log: TransitionLog) -> None:
        self.extremes = pd.DataFrame({"min": [], "max": []}, index=np.zeros(0, np.int64))
        self._log = log
        self._column = log.numbers("propensity", skip_nan=True) if log.has("propensity") else None

    def add(self, block: RoleBlock, rows: LogRows) -> None:
        """Take the next block, of which `rows` has the states and actions."""
        if self._column is None:
            return
        try:
            values = self._column.read(block.rows, block.cells["propensity"][0])
        except LogError as error:
            if "propensity" in self._log.request.roles:
                raise
            self._log.table.notes.append(f"The propensities were not used ({error}).")
            self._column = None
            return
        is_step = rows.actions != EMPTY
        own = pd.Series(values[is_step]).groupby(rows.pairs[is_step]).agg(["min", "max"])
        self.extremes = _joined([self.extremes, own])


def confounding(
    extremes: Sequence[pd.DataFrame], states: Sequence[Label], actions: Sequence[Label]
) -> Note | None:
    """The warning for logs with these `extremes`, whose pairs index `states` and `actions`."""
    if all(each.empty for each in extremes):
        return None
    joined = _joined(extremes)
    gaps = joined["max"] - joined["min"]
    # A negative value is a logarithm, whose differences are already shares.
    scale = 1.0 if joined["min"].min() < 0 else joined["max"]
    if (gaps := gaps[gaps > _ROUNDING * scale]).empty:
        return None
    lowest, highest = joined.loc[gaps.idxmax()]
    state, action = divmod(int(gaps.idxmax()), len(actions))
    place = f" in state {states[state]!r:.40}" if len(states) > 1 else ""
    return Note(
        f"The logged propensity of action {actions[action]!r:.40}{place} varies from {lowest:.3g} "
        f"to {highest:.3g}. So the logging policy depended on something that the state lacks, and "
        "these values may be confounded.",
        WARNING,
        "Choose no policy from this table: use rlci.off_policy_value, which weighs each row by its "
        "propensity. If the policy only changed over time, and the task did not, pass "
        'propensity="none".',
    )


def _joined(extremes: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(extremes).groupby(level=0).agg({"min": "min", "max": "max"})
