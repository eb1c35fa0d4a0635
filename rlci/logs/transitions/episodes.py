"""The returns of the episodes in a transition log whose states or actions are not finite.

Such a log gives no Q-values, but its episodes are a sample of the policy that wrote it. The rows
are first reduced to `Fragment`s, which are runs of consecutive steps of one episode. Blocks and
files cut episodes anywhere, so `episode_log` then joins the fragments.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from rlci.core.notes import WARNING, Note
from rlci.logs.cells import matrix_of, whole_numbers
from rlci.logs.request import USE_OFF_POLICY, ColumnRoles, LogRequest
from rlci.logs.results import DISCOUNTED_VALUE, EPISODE_RETURN, EpisodeLog
from rlci.logs.tables import Cells, LogError, ReportProgress, Table, as_text
from rlci.logs.transitions.order import GroupedRows, previous
from rlci.logs.transitions.rows import LogRows, RoleBlock, RowReader
from rlci.logs.transitions.successors import UNMARKED_TIME_LIMITS

#: The most and the fewest first rows from which to judge whether a column is continuous. It is if
#: over half of them differ on one axis, which a grid or a set of bins does not reach.
_MAX_SAMPLE_ROWS, _MIN_SAMPLE_ROWS = 2_000, 10
#: A state with more numbers than this is an image or a memory dump, unless it is one-hot.
_MAX_FINITE_WIDTH = 64
_NUMBER_IN_TEXT = re.compile(r"(?<![\w.])-?\d+\.?\d*(?:[eE][-+]?\d+)?(?![\w.])")
#: Long episodes are likelier to be incomplete, so leaving out more than this share biases the mean.
MAX_INCOMPLETE = 0.05
#: Steps past a time limit are worth a note if the discount gives them more than this weight.
_NOTABLE_WEIGHT = 0.01
_LABEL_ROLES = ("state", "action", "next_state")


def why_not_finite(table: Table, roles: ColumnRoles, first: RoleBlock) -> str | None:
    """A clause that says why the log can give no Q-values, or None if it can."""
    for role in ("state", "action"):
        for cells in first.cells.get(role, ()):
            if table.layout is None and _is_continuous(cells[:_MAX_SAMPLE_ROWS]):
                return f"the {role}s in this log are continuous"
    return roles.unreadable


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


@dataclass(slots=True)
class Fragment:
    """Consecutive steps of one episode.

    Attributes:
        group: The id of its episode, or else of its environment, as in `LogRows.groups`.
        first_row, last_row: The positions of its first and last rows in their log.
        total, discounted: The sum of its rewards, without and with the discount.
        length: The number of steps.
        is_start: Whether its first row starts the episode; None if the log does not say.
        follows_gap: Whether a global step counter shows that rows are missing just before it.
        terminated, truncated: The flags of its last row.
        first_step, last_step: Its step numbers, if the log counts each episode's steps.
        state, next_state: Hashes of its first state and last next state, if the log has both.
    """

    group: int
    first_row: int
    last_row: int
    total: float
    discounted: float
    length: int
    is_start: bool | None = True
    follows_gap: bool = False
    terminated: bool = False
    truncated: bool = False
    first_step: int | None = None
    last_step: int | None = None
    state: int | None = None
    next_state: int | None = None

    @property
    def is_flagged(self) -> bool:
        """Whether a flag says that the episode ends at its last row."""
        return self.terminated or self.truncated

    def leads_to(self, later: "Fragment") -> bool:
        """Whether `later` begins with this episode's next step, as far as the log shows."""
        if self.is_flagged or later.is_start or later.follows_gap:
            return False
        if self.last_step is not None:
            return later.first_step == self.last_step + 1
        return later.state == self.next_state

    def extend(self, later: "Fragment", gamma: float) -> None:
        """Append the steps of `later`."""
        self.total += later.total
        self.discounted += gamma**self.length * later.discounted
        self.length += later.length
        self.last_row, self.last_step = later.last_row, later.last_step
        self.terminated, self.truncated = later.terminated, later.truncated
        self.next_state = later.next_state


@dataclass(frozen=True, eq=False)
class LogFragments:
    """What one log has of its episodes.

    Attributes:
        fragments: In the order of their first rows.
        reason: A clause that says why the log gives no Q-values.
        has_ids: Whether each group is an episode, and not a whole environment.
        has_flags: Whether a column marks termination.
        starts_mid_run, notes: As for `Table`.
    """

    fragments: list[Fragment]
    reason: str
    has_ids: bool = True
    has_flags: bool = True
    starts_mid_run: bool = False
    notes: tuple[str, ...] = ()


def read_fragments(
    table: Table,
    roles: ColumnRoles,
    blocks: Iterable[RoleBlock],
    request: LogRequest,
    reason: str,
    report: ReportProgress,
) -> LogFragments:
    """Reduce the `blocks` of `table` to fragments. `reason` says why it gives no Q-values."""
    columns = roles.columns
    has_propensities = "propensity" in columns
    is_bandit = request.gamma == 0 and not table.has_whole_episodes
    if is_bandit or not (roles.marks_episodes or "next_state" in columns):
        raise LogError(
            f"Q-values need finite states and actions, but {reason}; put continuous values in "
            'bins, give gamma=0 and state="none" for a bandit without states, or for episode '
            "returns set gamma= above 0 and give a column for episode= or terminated="
            + f"; or, as the log has propensities, {USE_OFF_POLICY}"
            * has_propensities
        )
    reader = RowReader(table, roles, request)
    fragments: list[Fragment] = []
    for block in blocks:
        others = {role: cells for role, cells in block.cells.items() if role not in _LABEL_ROLES}
        rows = reader.read(RoleBlock(block.rows, others))
        if not fragments:
            cutter = _FragmentCutter(rows, block, roles, request.gamma)
        fragments += cutter.cut(rows, block)
        report(table.progress)
    notes = table.notes
    if has_propensities:
        notes.append(f"The log has propensities: for another policy's value, {USE_OFF_POLICY}.")
    if not (roles.has_done or cutter.finds_unflagged_ends or {"episode", "truncated"} & {*columns}):
        notes = [UNMARKED_TIME_LIMITS, *notes]
        table.warnings.append(UNMARKED_TIME_LIMITS)
    return LogFragments(
        sorted(fragments, key=lambda fragment: fragment.first_row),
        reason,
        has_ids="episode" in columns,
        has_flags="terminated" in columns,
        starts_mid_run=table.starts_mid_run,
        notes=tuple(notes),
    )


class _FragmentCutter:
    """Cuts blocks into fragments. The `first` rows show how the log marks its episodes."""

    def __init__(
        self, first: LogRows, block: RoleBlock, roles: ColumnRoles, gamma: float | None
    ) -> None:
        self._gamma = 1.0 if gamma is None else gamma
        self._has_start_flags = "episode_start" in roles.columns
        # A step column marks episodes only if it restarts with each one. A global counter goes on
        # counting after an episode's end, so it has far fewer restarts than there are ends.
        lowest = int(first.step.min())
        ends = int((first.terminated | first.truncated).sum())
        ends = max(ends, len(np.unique(first.groups)) - 1) if "episode" in roles.columns else ends
        restarts = np.count_nonzero(first.step[1:] == lowest)
        steps_restart = lowest in (0, 1) and restarts > 0 and 2 * restarts >= ends
        self._first_step = lowest if steps_restart else None
        # A reset also shows as a state that differs from the previous row's next state. The two
        # can be compared only if they are stored in the same way.
        types = [[each.type for each in block.cells.get(role, ())] for role in _LABEL_ROLES[::2]]
        self._has_next_states = bool(types[0]) and types[0] == types[1] and not steps_restart
        self.finds_unflagged_ends = steps_restart or self._has_next_states or self._has_start_flags

    def cut(self, rows: LogRows, block: RoleBlock) -> list[Fragment]:
        """The fragments of one block."""
        if self._has_next_states:
            states, next_states = (_hash_cells(block.cells[role]) for role in _LABEL_ROLES[::2])
            rows = rows._replace(states=states, next_states=next_states)
        grouped = GroupedRows.of(None, rows)
        rows, linked, is_start = grouped.rows, grouped.continues, grouped.rows.is_first
        follows_gap = np.zeros(rows.size, bool)
        if self._first_step is not None:
            is_start = is_start | (rows.step == self._first_step)
            linked = linked & (rows.step == previous(rows.step) + 1)
        elif self._has_next_states:
            linked = linked & (rows.states == previous(rows.next_states))
        else:  # A global step counter shows missing rows by advancing further than the log does.
            increase, distance = (each - previous(each) for each in (rows.step, rows.positions))
            follows_gap = linked & (increase > distance)
            linked = linked & ~follows_gap
        self._check_rewards(rows, is_last=np.append(~(linked & ~is_start)[1:], True))
        firsts = np.flatnonzero(~linked | is_start)
        lasts = np.append(firsts[1:], rows.size) - 1
        elapsed = np.arange(rows.size) - np.repeat(firsts, lasts - firsts + 1)
        rewards = np.nan_to_num(rows.rewards)
        fields = {
            "group": rows.groups[firsts],
            "first_row": rows.positions[firsts],
            "last_row": rows.positions[lasts],
            "total": np.add.reduceat(rewards, firsts),
            "discounted": np.add.reduceat(rewards * self._gamma**elapsed, firsts),
            "length": lasts - firsts + 1,
            "is_start": np.full(len(firsts), None),
            "follows_gap": follows_gap[firsts],
            "terminated": rows.terminated[lasts],
            "truncated": rows.truncated[lasts],
        }
        if self._has_start_flags or self._first_step is not None:
            fields["is_start"] = is_start[firsts]
        if self._first_step is not None:
            fields |= {"first_step": rows.step[firsts], "last_step": rows.step[lasts]}
        if self._has_next_states:
            fields |= {"state": rows.states[firsts], "next_state": rows.next_states[lasts]}
        values = zip(*(column.tolist() for column in fields.values()), strict=True)
        return [Fragment(**dict(zip(fields, each, strict=True))) for each in values]

    def _check_rewards(self, rows: LogRows, is_last: np.ndarray) -> None:
        """Only an episode's last row may lack a reward, because it may hold the final state."""
        if (is_missing := np.isnan(rows.rewards) & ~is_last).any():
            row = rows.numbers[is_missing].min()
            raise LogError(f"row {row} has no reward; fill it in, or delete its episode")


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


def episode_log(
    logs: Sequence[LogFragments], request: LogRequest, notes: Sequence[str]
) -> EpisodeLog:
    """The returns of the complete episodes in `logs`, with the `notes` of the whole call."""
    request.refuse_series_flags()
    if flags := " and ".join(request.q_value_flags()):
        raise LogError(
            f"only Q-values take {flags}, and they need finite states and actions, but "
            f"{logs[0].reason}; leave that out for the logged policy's return, or for another "
            f"policy's value {USE_OFF_POLICY}"
        )
    gamma = request.gamma
    episodes = _join_fragments(logs, 1.0 if gamma is None else gamma)
    limit = _find_time_limit(episodes)
    complete = [each.steps for each in episodes if each.has_start(limit) and each.has_end(limit)]
    if not complete or 2 * len(complete) < len(episodes) > _MIN_SAMPLE_ROWS:
        raise LogError(
            f"Q-values need finite states and actions, but {logs[0].reason}, and few of its rows "
            "form whole episodes; keep all rows, in order, and name the column of the episode or "
            'the environment with episode= (or if only the step numbers skip, give step="none")'
        )
    broken_off = (each.steps for each in episodes if each.after and not each.steps.is_flagged)
    if 2 * sum(each.length == 1 for each in broken_off) > len(episodes):
        raise LogError(
            "most rows do not begin where the row before them ended, so episodes cannot be told "
            "apart; keep the rows in order, or name the episodes' column with episode= and give "
            'next_state="none"'
        )
    all_notes = [*notes, *dict.fromkeys(note for log in logs for note in log.notes)]
    if left_out := len(episodes) - len(complete):
        finding = f"{left_out:,} incomplete episode(s) were left out."
        if left_out > max(2, MAX_INCOMPLETE * len(episodes)):
            finding += " Long episodes are likelier to be incomplete, so the mean may be biased."
            all_notes.append(Note(finding, WARNING, "Log every episode from its start to its end."))
        else:
            all_notes.append(finding)
    returns = {EPISODE_RETURN: np.array([episode.total for episode in complete])}
    if gamma is not None and gamma < 1:
        returns[DISCOUNTED_VALUE] = np.array([episode.discounted for episode in complete])
        if any(gamma**each.length > _NOTABLE_WEIGHT and not each.terminated for each in complete):
            all_notes.append(
                "The discounted value stops where an episode does, even at a time limit. A critic "
                "that bootstraps there also counts the rewards that would have followed."
            )
    return EpisodeLog(
        returns, gamma, logs[0].reason, tuple(all_notes), request.options.return_range
    )


@dataclass(slots=True)
class _JoinedEpisode:
    """All the consecutive steps that the logs have of one episode.

    Attributes:
        steps: Those steps.
        log: The log that has the last of them.
        before: The previous steps with the same episode or environment id, if there is a break
            between those and these.
        is_followed: Whether another episode of that log starts after its last row.
        after: The same for the next steps with that id.
    """

    steps: Fragment
    log: LogFragments
    before: Fragment | None
    is_followed: bool = False
    after: "_JoinedEpisode | None" = None

    def has_start(self, time_limit: int | None) -> bool:
        """Whether its first row is the first step of the episode."""
        if self.steps.is_start is not None:
            return self.steps.is_start
        if self.before is None:
            return not self.log.starts_mid_run
        # If the log marks episodes by flags or ids, an unmarked break means that rows are missing.
        has_ended = self.before.is_flagged or self.before.length == time_limit
        is_marked = self.log.has_flags or self.log.has_ids
        return not self.steps.follows_gap and (has_ended or not is_marked)

    def has_end(self, time_limit: int | None) -> bool:
        """Whether its last row is the last step of the episode."""
        if self.steps.is_flagged:
            return True
        if self.after is not None and not self.after.has_start(time_limit):
            return False
        return self.steps.length == time_limit or (self.is_followed and not self.log.has_flags)


def _join_fragments(logs: Sequence[LogFragments], gamma: float) -> list[_JoinedEpisode]:
    """The episodes of `logs`, in the order in which they start."""
    episodes: list[_JoinedEpisode] = []
    latest: dict[int, _JoinedEpisode] = {}
    for log in logs:
        in_previous_log, latest, own, last_start = latest, {}, [], 0
        for fragment in log.fragments:
            episode = before = latest.get(fragment.group)
            # A file of a sharded log may open with the rest of the previous file's last episode.
            if fragment.first_row == 0 and (log.has_ids or fragment.state is not None):
                episode = in_previous_log.get(fragment.group)
            if episode is not None and episode.steps.leads_to(fragment):
                episode.steps.extend(fragment, gamma)
                episode.log = log
            else:
                episode = _JoinedEpisode(replace(fragment), log, before.steps if before else None)
                episodes.append(episode)
                if before:
                    before.after = episode
                last_start = fragment.first_row
            latest[fragment.group] = episode
            own.append(episode)
        for episode in own:
            episode.is_followed = episode.steps.last_row < last_start
    return episodes


def _find_time_limit(episodes: list[_JoinedEpisode]) -> int | None:
    """The greatest length, if an episode stops there without a flag and another follows."""
    longest = max((episode.steps.length for episode in episodes), default=0)
    stop_there = (each for each in episodes if each.steps.length == longest and each.is_followed)
    return longest if any(not each.steps.is_flagged for each in stop_there) else None
