"""Joining a log's rows into episodes, and finding which of those are in the log from start to end.

A fragment is a run of consecutive steps of one episode. A row is one, so the same rule joins the
rows of a block, the fragments of a file's blocks, and those of the files of a sharded log.

A group is the rows with one episode id or, in a log without ids, the rows of one environment.
"""

from typing import Any, NamedTuple

import numpy as np

from rlci.core.notes import Note
from rlci.logs.tables import LogError
from rlci.logs.transitions.columns import TransitionLog
from rlci.logs.transitions.order import previous
from rlci.logs.transitions.rows import NO_STEP, LogRows

#: Long episodes are likelier to be incomplete, so leaving out more than this share biases the mean.
_MAX_INCOMPLETE = 0.05


def find_first_step(rows: LogRows, has_ids: bool) -> int | None:
    """The number of an episode's first step, if the step numbers of `rows` restart with each.

    A global counter goes on after an episode's end, so it has far fewer restarts than there are
    ends. A column that never changes, such as the step of a checkpoint, counts nothing.
    """
    lowest, ends = int(rows.step.min()), int((rows.terminated | rows.truncated).sum())
    ends = max(ends, len(np.unique(rows.groups)) - 1) if has_ids else ends
    restarts = int((rows.step[1:] == lowest).sum())
    is_idle = ends > 0 and rows.step.max() == lowest
    return lowest if lowest != NO_STEP and 2 * restarts >= max(ends, 1) and not is_idle else None


class EpisodeMarks(NamedTuple):
    """How a log marks its episodes. For several logs, each field has a value for each fragment.

    Attributes:
        has_ids: Whether each group is an episode, and not a whole environment.
        has_flags: Whether a column marks termination.
        has_starts: Whether flags or step numbers mark each episode's first row.
        compares_states: Whether a break shows as a state that is not the previous next state.
        counts_rows: Whether neither that nor each episode's step numbers can show a break. A step
            column, if any, is then a global counter.
        starts_mid_run: As for `Table`.
    """

    has_ids: Any
    has_flags: Any
    has_starts: Any
    compares_states: Any
    counts_rows: Any
    starts_mid_run: Any

    @classmethod
    def of(
        cls, log: TransitionLog, first_step: int | None, has_next_states: bool = False
    ) -> "EpisodeMarks":
        """The marks of `log`, given its `find_first_step` and whether next states can be used."""
        has_steps = first_step is not None
        return cls(
            has_ids=log.has("episode"),
            has_flags=log.has("terminated"),
            has_starts=has_steps or log.has("episode_start"),
            compares_states=has_next_states and not has_steps,
            counts_rows=not (has_next_states or has_steps),
            starts_mid_run=log.table.starts_mid_run,
        )


class Fragments(NamedTuple):
    """Fragments of episodes, with one array entry for each.

    Attributes:
        groups: As for `LogRows`.
        first_rows, last_rows: The positions of their first and last rows in the log.
        last_numbers: How error messages refer to the last rows.
        lengths: Their numbers of steps.
        totals, discounted: The sums of their rewards, without and with the discount.
        is_start: Whether the log says that the first row starts an episode.
        terminated, truncated: Whether a flag says that the episode ends with the fragment.
        has_final_state: Whether the last row has no reward, and so is no step. It may hold the
            state in which the episode ended.
        has_no_action: Whether the first row is known to have neither a reward nor an action.
        keys, next_keys: The first step number, and the one that would follow the last; or, in a
            log that `compares_states`, hashes of the first state and of the last next state.
    """

    groups: np.ndarray
    first_rows: np.ndarray
    last_rows: np.ndarray
    last_numbers: np.ndarray
    lengths: np.ndarray
    totals: np.ndarray
    discounted: np.ndarray
    is_start: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    has_final_state: np.ndarray
    has_no_action: np.ndarray
    keys: np.ndarray
    next_keys: np.ndarray

    @classmethod
    def of(cls, rows: LogRows, first_step: int | None) -> "Fragments":
        """Each of `rows` as a fragment."""
        is_empty = np.isnan(rows.rewards)
        rewards = np.where(is_empty, 0.0, rows.rewards)
        return cls(
            groups=rows.groups,
            first_rows=rows.positions,
            last_rows=rows.positions,
            last_numbers=rows.numbers,
            lengths=1 - is_empty,
            totals=rewards,
            discounted=rewards,
            is_start=rows.is_first
            if first_step is None
            else rows.is_first | (rows.step == first_step),
            terminated=rows.terminated,
            truncated=rows.truncated,
            has_final_state=is_empty,
            has_no_action=np.zeros(rows.size, bool),
            keys=rows.step,
            next_keys=rows.step + 1,
        )

    @classmethod
    def by_group(cls, *parts: "Fragments") -> "Fragments":
        """The fragments of all `parts`, sorted by group. Within a group they keep their order."""
        every = cls._make(map(np.concatenate, zip(*parts, strict=True)))
        is_sorted = (every.groups[1:] >= every.groups[:-1]).all()
        return every if is_sorted else every.part(np.argsort(every.groups, kind="stable"))

    def part(self, chosen: np.ndarray) -> "Fragments":
        """Some of the fragments."""
        return Fragments._make(column[chosen] for column in self)

    @property
    def is_flagged(self) -> np.ndarray:
        """Which fragments end their episodes, according to a flag."""
        return self.terminated | self.truncated

    @property
    def same_group(self) -> np.ndarray:
        """Which fragments are in the same group as the one before them."""
        return np.append(False, self.groups[1:] == self.groups[:-1])

    def is_next(self, marks: EpisodeMarks) -> np.ndarray:
        """Which fragments begin just where the one before them stops, as far as the keys show."""
        skipped = self.keys - previous(self.next_keys)
        # A global counter shows missing rows by advancing further than the log does.
        is_counted = marks.counts_rows & (skipped < self.first_rows - previous(self.last_rows))
        return (skipped == 0) | is_counted

    def joined(
        self, marks: EpisodeMarks, gamma: float | None, where: np.ndarray | bool = True
    ) -> "Fragments":
        """These fragments, sorted by group, with each joined to the one that it continues."""
        linked = self.same_group & ~self.is_start & ~previous(self.has_final_state) & where
        # After a flag, only a row with the final state still belongs to the episode. Unless the log
        # marks its starts, a row with an action may as well be a first step that lacks its reward.
        is_final = (self.lengths == 0) & (self.has_no_action | marks.has_ids | marks.has_starts)
        linked &= np.where(previous(self.is_flagged), is_final, self.is_next(marks))
        firsts = np.flatnonzero(~linked)
        lasts = np.append(firsts[1:], len(linked)) - 1
        discounted = self.discounted
        if gamma not in (None, 1):
            elapsed = np.cumsum(self.lengths) - self.lengths
            discounted = discounted * gamma ** (
                elapsed - elapsed[firsts].repeat(lasts - firsts + 1)
            )
        return Fragments(
            groups=self.groups[firsts],
            first_rows=self.first_rows[firsts],
            last_rows=self.last_rows[lasts],
            last_numbers=self.last_numbers[lasts],
            lengths=np.add.reduceat(self.lengths, firsts),
            totals=np.add.reduceat(self.totals, firsts),
            discounted=np.add.reduceat(discounted, firsts),
            is_start=self.is_start[firsts],
            terminated=np.logical_or.reduceat(self.terminated, firsts),
            truncated=np.logical_or.reduceat(self.truncated, firsts),
            has_final_state=self.has_final_state[lasts],
            has_no_action=self.has_no_action[firsts],
            keys=self.keys[firsts],
            next_keys=self.next_keys[lasts],
        )


def whole_episodes(
    episodes: Fragments, marks: EpisodeMarks, follows: np.ndarray, is_passed: np.ndarray
) -> np.ndarray:
    """Which `episodes` are in the log from their first step to their last.

    Args:
        episodes: Fragments that are sorted by group, and have been joined.
        marks: How their logs mark episodes.
        follows: Which come after another of their group and their log.
        is_passed: Which have their last row before the start of another episode of their log.
    """
    is_flagged, is_next = episodes.is_flagged, episodes.is_next(marks)
    breaks_in = follows & ~previous(is_flagged)
    # Only a row without a reward can have kept these two fragments apart.
    if (lacks_reward := breaks_in & is_next & ~episodes.is_start).any():
        row = previous(episodes.last_numbers)[lacks_reward].min()
        raise LogError(f"row {row} has no reward; fill it in, or delete its episode")

    # The last of an environment's episodes may have been cut off, whatever other environments do.
    has_later = np.roll(follows, -1)
    is_followed = has_later | (is_passed & (marks.has_ids | ~follows))
    # The greatest length is a time limit if an episode stops there unflagged, and another follows.
    is_longest = episodes.lengths == episodes.lengths.max()
    at_limit = is_longest & (is_longest & is_followed & ~is_flagged).any()

    # If flags or ids mark the episodes, an unmarked break means that rows are missing.
    is_reset = previous(at_limit) | np.logical_not(marks.has_flags | marks.has_ids)
    follows_end = ~breaks_in | (is_reset & np.logical_not(marks.counts_rows))
    has_start = np.where(follows, follows_end, np.logical_not(marks.starts_mid_run))
    has_start = np.where(marks.has_starts, episodes.is_start, has_start)
    may_end = at_limit | (is_followed & np.logical_not(marks.has_flags))
    has_end = is_flagged | (may_end & ~np.roll(follows & ~has_start, -1))
    return has_start & has_end & (episodes.lengths > 0)


def incomplete_notes(is_whole: np.ndarray, kind: str) -> list[str]:
    """A note on the episodes that are left out, if any. If they are many, it is of this `kind`."""
    left_out = np.count_nonzero(~is_whole)
    finding = f"{left_out:,} of {len(is_whole):,} episodes were left out as incomplete."
    if left_out <= max(2, _MAX_INCOMPLETE * len(is_whole)):
        return [finding] if left_out else []
    finding += " Long episodes are likelier to be incomplete, so the mean may be biased."
    remedy = 'Log every episode whole, or pass terminated="none" if unflagged ones are whole.'
    return [Note(finding, kind, remedy)]
