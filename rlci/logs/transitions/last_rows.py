"""How an episode's last row is read, in a log without next states."""

from collections import Counter

import numpy as np

from rlci.core.data import TERMINAL
from rlci.logs.request import TERMINAL_CHOICE
from rlci.logs.transitions.steps import Steps

#: In `reached`, where there is no state: no later row has come, the next one begins another
#: episode, or it is missing.
OPEN, OVER, MISSING = -2, -3, -4

#: So many episodes of the very greatest length are no coincidence.
_PILE = 3
#: With this many finished episodes for each doubtful one, the pairs that can end one are known.
_SURE_PER_DOUBTFUL = 10
_FATES = {
    "terminal": "read as terminal",
    "cut": "dropped, as the episode was cut off and the next state is unknown",
    "lopsided": "dropped although terminal, as others at the time limit had to be",
}


class LastRows:
    """Decides which rows without a successor are terminal, and which have to be dropped.

    Args:
        has_flags: Whether a column says where episodes terminate.
        has_ids: Whether a column names the episodes.
        choice: Without flags, the user's "terminal" or "truncated", if any.

    Attributes:
        are_terminal: Whether an episode's end is taken for its termination.
        tally: The rows so far, by their fate.
    """

    def __init__(self, has_flags: bool, has_ids: bool, choice: str | None) -> None:
        self.are_terminal = not has_flags and choice in (None, TERMINAL_CHOICE)
        self.tally: Counter[str] = Counter()
        self._has_ids, self._is_guess = has_ids, not has_flags and choice is None
        self._longest = 0
        self._limit: int | None = None
        self._cuts_by_length: Counter[int] = Counter()
        self._cut_pairs = self._final_pairs = np.zeros(0, np.int64)

    def next_states(self, steps: Steps, late_from: float) -> np.ndarray:
        """The next states of `steps`, with `MISSING` for those to drop.

        An episode still `OPEN` at the position `late_from` may have been cut by the log's end.
        """
        self._longest = int(steps.elapsed.max(initial=self._longest))
        is_last = (steps.reached < TERMINAL) | steps.ended
        ends, reached = steps.part(np.flatnonzero(is_last)), steps.reached.copy()
        if self._limit is not None and self._limit < self._longest:
            self._limit = None
        if self._is_guess and self._limit is None:
            self._limit = self._find_limit(ends, steps.pairs[~is_last])
        is_late = (ends.reached == OPEN) & ~ends.cut & (ends.positions >= late_from)
        is_terminal = self._guess_terminal(ends, is_late) if self.are_terminal else ends.ended
        is_cut = ~is_terminal & (ends.reached != MISSING)
        is_lopsided = is_terminal & self._shares_a_limit(ends, is_cut & ~is_late)
        is_kept = is_terminal & ~is_lopsided
        self.tally.update(
            terminal=int(is_kept.sum()),
            cut=int(is_cut.sum()),
            lopsided=int(is_lopsided.sum()),
            missing=int((~is_terminal & ~is_cut).sum()),
        )
        reached[is_last] = np.where(is_kept, TERMINAL, MISSING)
        return reached

    def note(self) -> str:
        """What was done."""
        tally, sentences = self.tally, ["Each next state is the state in the episode's next row."]
        if fates := "; ".join(f"{tally[k]:,} {fate}" for k, fate in _FATES.items() if tally[k]):
            sentences.append(f"Episodes' last rows: {fates}.")
        if self._limit is not None:
            sentences.append(
                f"Episodes of {self._limit + 1:,} steps, the longest, were taken to have hit a "
                "time limit (--last-row terminal says otherwise)."
            )
        if tally["missing"]:
            sentences.append(f"{tally['missing']:,} rows before a missing step were dropped.")
        return " ".join(sentences)

    def warning(self) -> str | None:
        """What was guessed."""
        if not (self._is_guess and self.tally["terminal"]):
            return None
        return (
            "No column says whether episodes terminated, so last rows were read as terminal; if "
            "the episodes were only cut off, give --last-row truncated."
        )

    def _find_limit(self, ends: Steps, going_on: np.ndarray) -> int | None:
        """The step at which episodes pile up, in states from which they otherwise go on."""
        pairs = ends.pairs[ends.elapsed == self._longest]
        is_limit = len(pairs) >= _PILE and np.isin(pairs, going_on).mean() > 0.5
        return self._longest if is_limit else None

    def _guess_terminal(self, ends: Steps, is_late: np.ndarray) -> np.ndarray:
        is_over = ~ends.cut & (ends.reached != MISSING) & (ends.elapsed != self._limit)
        is_doubtful = is_over & (is_late if self._has_ids else ends.reached == OPEN)
        is_sure = is_over & ~is_doubtful
        self._final_pairs = np.union1d(self._final_pairs, ends.pairs[is_sure])
        sure = self.tally["terminal"] + self.tally["cut"] + (~is_doubtful).sum()
        if self._has_ids and sure < _SURE_PER_DOUBTFUL * is_doubtful.sum():
            return is_over
        return is_sure | (is_doubtful & np.isin(ends.pairs, self._final_pairs))

    def _shares_a_limit(self, ends: Steps, is_timed_out: np.ndarray) -> np.ndarray:
        """Which of `ends` are at a time limit, with a pair that has been cut off there.

        A step at the limit is dropped unless it terminates, so keeping those that do would make
        termination look likelier than it is.
        """
        self._cut_pairs = np.union1d(self._cut_pairs, ends.pairs[is_timed_out])
        cuts = self._cuts_by_length
        cuts.update(ends.elapsed[is_timed_out].tolist())
        has_limit = 2 * cuts[self._longest] > max(2, cuts.total())
        at_limit = ends.cut | (has_limit & (ends.elapsed == self._longest))
        return at_limit & np.isin(ends.pairs, self._cut_pairs)
