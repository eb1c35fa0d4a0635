"""The returns of the episodes in a transition log whose states or actions are not finite.

Such a log gives no Q-values, but its episodes are a sample of the policy that wrote it.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from rlci.core.notes import WARNING
from rlci.logs.cells import matrix_of, whole_numbers
from rlci.logs.request import LogRequest
from rlci.logs.results import DISCOUNTED_VALUE, EPISODE_RETURN, EpisodeLog
from rlci.logs.tables import Cells, LogError, as_text
from rlci.logs.transitions.columns import UNMARKED_TIME_LIMITS, RoleBlock, TransitionLog
from rlci.logs.transitions.episodes import (
    EpisodeMarks,
    Fragments,
    find_first_step,
    incomplete_notes,
    whole_episodes,
)
from rlci.logs.transitions.order import previous
from rlci.logs.transitions.role_names import EPISODE_ROLES, LABEL_ROLES
from rlci.logs.transitions.rows import RowReader

#: The most and the fewest first rows from which to judge whether a column is continuous. It is if
#: over half of them differ on one axis, which a grid or a set of bins does not reach.
_MAX_SAMPLE_ROWS, _MIN_SAMPLE_ROWS = 2_000, 10
#: A state with more numbers than this is an image or a memory dump, unless it is one-hot.
_MAX_FINITE_WIDTH = 64
_NUMBER_IN_TEXT = re.compile(r"(?<![\w.])-?\d+\.?\d*(?:[eE][-+]?\d+)?(?![\w.])")
#: The text of an empty cell, or of a list of those.
_NO_VALUE = re.compile(r"(?i)\W*((nan|none|null|na)\b\W*)*")
#: Steps past a time limit are worth a note if the discount gives them more than this weight.
_NOTABLE_WEIGHT = 0.01
#: A log is told from others by the returns of this many first episodes.
_IDENTIFYING_EPISODES = 20


def why_not_finite(log: TransitionLog, first: RoleBlock) -> str | None:
    """A clause that says why `log` can give no Q-values, or None if it can."""
    for role in ("state", "action"):
        for cells in first.cells.get(role, ()):
            if log.table.layout is None and _is_continuous(cells[:_MAX_SAMPLE_ROWS]):
                return f"the {role}s in this log are continuous"
    if not (log.has("state") or log.unreadable or _is_bandit(log)):
        return "the states were not read"
    return log.unreadable


def _is_bandit(log: TransitionLog) -> bool:
    return log.request.gamma == 0 and not log.table.has_whole_episodes


def _is_continuous(cells: Cells) -> bool:
    """Whether most rows have a fraction that no other row has, or are distinct images."""
    if len(cells) < _MIN_SAMPLE_ROWS or whole_numbers(cells) is not None:
        return False
    if pa.types.is_fixed_size_list(cells.type):
        matrix = matrix_of(cells)
        if matrix.shape[1] > _MAX_FINITE_WIDTH and matrix.max() > 1:
            return 2 * len(np.unique(_hash_cells([cells]))) > len(cells)
        coordinates: Iterable[Sequence[float]] = matrix.T[:_MAX_FINITE_WIDTH].astype(float)
    else:
        by_position = defaultdict(list)
        for text in set(as_text(cells).drop_null().to_pylist()):
            if re.fullmatch(r"-?\d+,\d{3,}", text):  # With fewer digits it may be a grid cell.
                text = text.replace(",", ".")
            for position, number in enumerate(_NUMBER_IN_TEXT.findall(text)[:_MAX_FINITE_WIDTH]):
                by_position[position].append(float(number))
        coordinates = by_position.values()
    distinct = (np.unique(values) for values in coordinates)
    return any(2 * np.count_nonzero(values % 1) > len(cells) for values in distinct)


class LogReturns(NamedTuple):
    """The `fragments` of one log's episodes. The clause `reason` says why it has no Q-values."""

    fragments: Fragments
    marks: EpisodeMarks
    reason: str
    notes: list[str]

    def identifying_values(self) -> np.ndarray:
        """Some values that a copy of this log has too."""
        first = np.argsort(self.fragments.first_rows)[:_IDENTIFYING_EPISODES]
        return np.append(self.fragments.totals[first], self.fragments.last_rows.max())


def read_returns(log: TransitionLog, blocks: Iterable[RoleBlock], reason: str) -> LogReturns:
    """Reduce the `blocks` of `log` to fragments of episodes."""
    gamma, notes = log.request.gamma, log.table.notes
    if _is_bandit(log) or not log.has(*EPISODE_ROLES, "next_state"):
        raise LogError(
            f"Q-values need finite states and actions, but {reason}; put continuous values in "
            'bins, give gamma=0 and state="none" for a bandit without states, or for episode '
            "returns set gamma= above 0 and give a column for episode= or terminated="
            + "; or, as the log has propensities, use rlci.off_policy_value"
            * log.has("propensity")
        )
    reader, parts = RowReader(log), list[Fragments]()
    for numbers, cells in blocks:
        others = {role: each for role, each in cells.items() if role not in LABEL_ROLES}
        rows = reader.read(RoleBlock(numbers, others))
        states = [cells.get(role, []) for role in ("state", "next_state")]
        if not parts:
            first_step = find_first_step(rows, log.has("episode"))
            # States and next states can be compared only if they are stored in the same way.
            types, next_types = ([part.type for part in each] for each in states)
            marks = EpisodeMarks.of(log, first_step, has_next_states=[] != types == next_types)
        if log.table.has_whole_episodes:  # Its episodes end at their last rows, and no earlier.
            rows = rows._replace(terminated=rows.terminated & rows.truncated)
        steps = Fragments.of(rows, first_step)
        if "action" in cells and len(unpaid := np.flatnonzero(steps.has_final_state)):
            actions = cells["action"][0].take(unpaid).to_pylist()
            steps.has_no_action[unpaid] = [_NO_VALUE.fullmatch(str(x)) is not None for x in actions]
        if marks.compares_states:
            steps = steps._replace(keys=_hash_cells(states[0]), next_keys=_hash_cells(states[1]))
        parts.append(Fragments.by_group(steps).joined(marks, gamma))
    if log.has("propensity"):
        notes.append(
            "The log has propensities: for another policy's value, use rlci.off_policy_value."
        )
    if marks.counts_rows and not log.shows_time_limits:
        notes.insert(0, UNMARKED_TIME_LIMITS)
        log.table.warnings.append(UNMARKED_TIME_LIMITS)
    return LogReturns(Fragments.by_group(*parts).joined(marks, gamma), marks, reason, notes)


def _hash_cells(columns: Sequence[Cells]) -> np.ndarray:
    """For each row, a number that is equal wherever the cells of all `columns` are equal."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for cells in columns:
        if pa.types.is_fixed_size_list(cells.type):
            parts = matrix_of(cells).T
            parts = parts[:: max(1, len(parts) // _MAX_FINITE_WIDTH)]  # A few pixels are enough.
        else:
            parts = cells.to_numpy(zero_copy_only=False)[None]
        for part in parts:
            part = np.ascontiguousarray(part)
            hashes = hashes * np.uint64(1_000_003) + pd.util.hash_array(part, categorize=False)
    return hashes.view(np.int64)


def episode_log(logs: Sequence[LogReturns], request: LogRequest, notes: list[str]) -> EpisodeLog:
    """The returns of the complete episodes in `logs`, with the `notes` of the whole call."""
    gamma, reason = request.gamma, logs[0].reason
    request.refuse_series_keywords()
    if keywords := " and ".join(request.q_value_keywords()):
        raise LogError(
            f"only Q-values take {keywords}, and they need finite states and actions, but "
            f"{reason}; leave that out for the logged policy's return, or for another policy's "
            "value use rlci.off_policy_value"
        )
    episodes, is_whole, is_broken_off = _join_logs(logs, gamma)
    if not is_whole.any() or 2 * is_whole.sum() < len(is_whole) > _MIN_SAMPLE_ROWS:
        raise LogError(
            f"Q-values need finite states and actions, but {reason}, and few of its rows form "
            "whole episodes; keep all rows, in order, and name the column of the episode or the "
            'environment with episode= (or if only the step numbers skip, give step="none")'
        )
    if 2 * (is_broken_off & (episodes.lengths == 1)).sum() > len(is_whole):
        raise LogError(
            "most rows do not begin where the row before them ended, so episodes cannot be told "
            "apart; keep the rows in order, or name the episodes' column with episode= and give "
            'next_state="none"'
        )
    notes = [*notes, *dict.fromkeys(note for log in logs for note in log.notes)]
    notes += incomplete_notes(is_whole, WARNING)
    whole = episodes.part(is_whole)
    whole = whole.part(np.argsort(whole.first_rows))
    returns = {EPISODE_RETURN: whole.totals}
    if gamma is not None and gamma < 1:
        returns[DISCOUNTED_VALUE] = whole.discounted
        if ((gamma**whole.lengths > _NOTABLE_WEIGHT) & ~whole.terminated).any():
            notes.append(
                "The discounted value stops where an episode does, even at a time limit. A critic "
                "that bootstraps there also counts the rewards that would have followed."
            )
    return EpisodeLog(returns, gamma, reason, tuple(notes), request.options.return_range)


def _join_logs(
    logs: Sequence[LogReturns], gamma: float | None
) -> tuple[Fragments, np.ndarray, np.ndarray]:
    """The episodes of `logs`, which are whole, and which break off before their group does."""
    offsets = np.cumsum([0, *(log.fragments.last_rows.max() + 1 for log in logs[:-1])])
    all_marks = np.array([log.marks for log in logs])

    def log_of(rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(offsets, rows, "right") - 1

    fragments = Fragments.by_group(
        *(
            each._replace(first_rows=each.first_rows + offset, last_rows=each.last_rows + offset)
            for (each, *_), offset in zip(logs, offsets, strict=True)
        )
    )
    # A file of a sharded log may open with the rest of the previous file's last episode.
    own = log_of(fragments.first_rows)
    marks = EpisodeMarks(*all_marks[own].T)
    opens_next_log = (fragments.first_rows == offsets[own]) & (own == previous(own) + 1)
    may_continue = opens_next_log & (marks.has_ids | marks.compares_states)
    episodes = fragments.joined(marks, gamma, where=may_continue)

    first_log, last_log = log_of(episodes.first_rows), log_of(episodes.last_rows)
    last_starts = np.zeros(len(logs), np.int64)
    np.maximum.at(last_starts, first_log, episodes.first_rows)
    follows = episodes.same_group & (first_log == previous(last_log))
    is_passed = episodes.last_rows < last_starts[last_log]
    is_whole = whole_episodes(episodes, EpisodeMarks(*all_marks[last_log].T), follows, is_passed)
    return episodes, is_whole, np.roll(follows, -1) & ~episodes.is_flagged
