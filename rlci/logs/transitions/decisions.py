"""Reading a log's rewards and action probabilities, and sorting its rows into whole episodes.

States and actions are not read, so they may be anything. Unlike the other readers, this one keeps a
few numbers for every row, because the bounds need all the episodes at once.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlci.core.notes import SCOPE, Note
from rlci.core.results import UNVERIFIED
from rlci.core.types import Range
from rlci.logs.cells import cell_error
from rlci.logs.request import LogRequest
from rlci.logs.tables import BLOCK_ROWS, LogError, NotALog, ReportProgress, Table, plain_name
from rlci.logs.transitions.columns import UNMARKED_TIME_LIMITS, TransitionLog
from rlci.logs.transitions.episodes import (
    EpisodeMarks,
    Fragments,
    find_first_step,
    incomplete_notes,
    whole_episodes,
)
from rlci.logs.transitions.order import previous
from rlci.logs.transitions.role_names import EPISODE_ROLES, columns_named, usual_columns
from rlci.logs.transitions.rows import NO_STEP, LogRows, RowReader
from rlci.methods.returns.off_policy import Decisions, lies_outside

#: These may also mean something else, so they count only where a propensity is needed.
_VAGUE_NAMES = "p prob probability mu"
#: The `plain_name` of a column of logarithms, such as "action_logp" or "log_prob".
_LOGARITHM = re.compile(r"log(p$|p[^o]|prob|dens|lik|mu|target|behavio)")
#: The fields of `LogRows` that it takes to find the episodes.
_EPISODE_FIELDS = ("numbers", "rewards", "terminated", "truncated", "is_first", "groups", "step")
#: A log is told from others by this many first rows.
_IDENTIFYING_ROWS = 10_000

_REUSED_IDS = Note(
    "An episode's id comes back after other episodes' rows, and nothing marks where episodes end. "
    "If several logs were joined, different episodes were added up as one.",
    UNVERIFIED,
    "Pass the logs as a list, or add a step column. If the episodes only ran side by side, sort "
    "the rows by episode.",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class DecisionRequest(LogRequest):
    """A `LogRequest` for `off_policy_value`. Its roles include "target" if a column holds that."""

    logarithms: bool | None
    reward_range: Range | None

    def is_header(self, names: Sequence[str]) -> bool:
        """Whether `names` include the rewards."""
        return self.has_role("reward", names)


class LoggedDecisions(NamedTuple):
    """The rows of one log, in its own order, and how they form episodes.

    Attributes:
        numbers: How error messages refer to the rows.
        rewards: Their rewards.
        propensity, target: Logarithms of probabilities; the latter is empty if no column has them.
        order: Selects the rows of the complete episodes, one episode after another.
        lengths: The number of rows in each of those episodes.
        notes: What was assumed or left out.
    """

    numbers: np.ndarray
    rewards: np.ndarray
    propensity: np.ndarray
    target: np.ndarray
    order: np.ndarray | slice
    lengths: np.ndarray
    notes: list[str]

    def decisions(self) -> Decisions:
        """The complete episodes, one after another."""
        order = self.order
        return Decisions(
            self.target[order], self.propensity[order], self.rewards[order], self.lengths
        )

    def identifying_values(self) -> np.ndarray:
        """Some values that a copy of this log has too."""
        return np.append(self.rewards[:_IDENTIFYING_ROWS], self.propensity[:_IDENTIFYING_ROWS])


def read_decisions(
    table: Table, request: DecisionRequest, report: ReportProgress
) -> LoggedDecisions:
    """Read `table`."""
    log = TransitionLog(table, request)
    _settle_propensity(log)
    has_episodes = log.has(*EPISODE_ROLES) and request.gamma != 0
    rows, probabilities = _read_columns(log, has_episodes, report)
    numbers, rewards = rows.numbers, rows.rewards
    if not (episodes := has_episodes and _find_episodes(log, rows)):
        _check_bandit(log)
    order, lengths = episodes or (slice(None), np.ones(len(numbers), np.int64))
    is_missing = np.isnan(rewards)
    if episodes:  # A row with neither a reward nor a propensity holds an episode's final state.
        is_missing &= ~np.isnan(probabilities["propensity"])
    if is_missing.any():
        raise cell_error(numbers[is_missing][0], log.name("reward"), "", "is empty")
    if (limits := request.reward_range) and (is_outside := lies_outside(rewards, limits)).any():
        at = is_outside.argmax()
        raise LogError(
            f"row {numbers[at]}: the reward {rewards[at]:.7g} is outside {limits[0]:g} to "
            f"{limits[1]:g}; widen reward_range="
        )

    logs = {"target": np.empty(0)}
    for role, values in probabilities.items():
        is_log, name = request.logarithms, log.name(role)
        if is_log is None and (is_log := bool(_LOGARITHM.search(plain_name(name)))):
            finding = f"Column {name!r} was read as logarithms, because of its name."
            table.notes.append(Note(finding, remedy="If it is not, pass logarithms=False."))
        logs[role] = as_logarithms(values, role, bool(is_log), f"column {name!r}", numbers, order)
    if "propensity" not in request.roles:
        table.notes.append(f"The propensities are from column {log.name('propensity')!r}.")
    return LoggedDecisions(
        numbers, rewards, logs["propensity"], logs["target"], order, lengths, table.notes
    )


def as_logarithms(
    values: np.ndarray,
    role: str,
    is_log: bool,
    source: str,
    numbers: np.ndarray,
    used: np.ndarray | slice,
) -> np.ndarray:
    """The logarithms of the probabilities of `role`, or an error for a bad `used` row."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = values if is_log else np.log(values)
    is_valid = (logs < np.inf) & (role == "target" or logs > -np.inf)
    if is_valid.all() or is_valid[used].all():
        return logs
    at = np.arange(len(logs))[used][~is_valid[used]].min()
    if logs[at] == -np.inf:
        problem = "the propensity is 0, but the action was taken; log it without rounding"
    elif -np.inf < values[at] < 0:
        problem = f"{values[at]:g} is negative; correct it, or pass logarithms=True for logarithms"
    else:
        problem = "the probability is missing or not a finite number; fill it in"
    raise LogError(f"row {numbers[at]}, {source}: {problem}")


def _settle_propensity(log: TransitionLog) -> None:
    """Give `log` a column of propensities, by a vaguer name if it has none with a usual one."""
    names = log.table.names
    if not (log.has("propensity") or "propensity" in log.request.roles):
        vague = [at for at in columns_named(names, _VAGUE_NAMES) if at in log.unused_columns()]
        # Only the name "propensity" is clear enough to say that the target is the logging policy.
        if found := vague if len(vague) == 1 else columns_named(names, "propensity"):
            log.columns["propensity"] = found[:1]
    if not log.has("propensity"):
        raise NotALog(
            "no column was recognized as the logging policy's probability of each action; set "
            f"propensity= to one of {log.table.list_names()}"
        )


def _read_columns(
    log: TransitionLog, has_episodes: bool, report: ReportProgress
) -> tuple[LogRows, dict[str, np.ndarray]]:
    """All the rows, with 0 in the fields that are not needed, and the probabilities by role."""
    fields = _EPISODE_FIELDS if has_episodes else ("numbers", "rewards")
    readers = {role: log.numbers(role) for role in ("propensity", "target") if log.has(role)}
    for reader in readers.values():
        reader.takes_infinity = True  # The logarithm of 0 is minus infinity.
    row_reader, parts = RowReader(log), defaultdict(list)
    for block in log.blocks(report):
        rows = row_reader.read(block)
        for field in fields:
            parts[field].append(getattr(rows, field))
        for role, reader in readers.items():
            parts[role].append(reader.read(block.rows, block.cells[role][0]))
    columns = {name: np.concatenate(each) for name, each in parts.items()}
    zeros = np.broadcast_to(np.int8(0), len(columns["numbers"]))
    rows = LogRows._make(columns.get(name, zeros) for name in LogRows._fields)
    return rows, {role: columns[role] for role in readers}


def _check_bandit(log: TransitionLog) -> None:
    """Refuse to read rows as separate decisions if the call or the log suggests episodes."""
    table, request = log.table, log.request
    if request.gamma == 0:
        if log.has("episode", "terminated", "truncated"):
            finding = (
                "At gamma 0 the rows were taken to be independent, and their states not to depend "
                "on the policy, even within an episode."
            )
            table.notes.append(Note(finding, SCOPE, "For whole episodes, pass gamma=1."))
        return
    if request.gamma != 1 or usual_columns(table.names, "next_state")[0]:
        raise LogError(
            "no column shows where episodes end; name one with episode= or terminated=, or pass "
            "gamma=0 if each row is a separate decision, as in a bandit"
        )
    finding = "No column marks episodes, so each row was read as a separate decision."
    table.notes.append(Note(finding, remedy="If rows form episodes, pass episode=."))


def _find_episodes(
    log: TransitionLog, logged: LogRows
) -> tuple[np.ndarray | slice, np.ndarray] | None:
    """The `order` and `lengths` of `LoggedDecisions`, or None if nothing marks episodes."""
    has_ids = log.has("episode")
    order = _sort_rows(logged.groups, logged.step if has_ids else None)
    rows = logged._replace(**{name: getattr(logged, name)[order] for name in _EPISODE_FIELDS})
    if not log.has("episode", "terminated", "truncated", "episode_start"):
        # A step column alone marks episodes only if it usually goes back to its lowest value.
        step = rows.step
        is_lowest = (step == step.min()) & (step != NO_STEP)
        if 2 * is_lowest.sum() <= max(2, np.count_nonzero(step <= previous(step))):
            return None
    first_step = find_first_step(rows.part(slice(BLOCK_ROWS)), has_ids)
    if first_step is None:  # The column may hold times, which sort the rows but show no gaps.
        rows = rows._replace(step=np.zeros(rows.size, np.int8))
    marks, is_flagged = EpisodeMarks.of(log, first_step), (rows.terminated | rows.truncated).any()
    marks = marks._replace(has_flags=marks.has_flags and is_flagged)
    parts = []
    for at in range(0, rows.size, BLOCK_ROWS):
        block = rows.part(slice(at, at + BLOCK_ROWS))
        block = block._replace(positions=np.arange(at, at + block.size))
        parts.append(Fragments.of(block, first_step).joined(marks, None))
    episodes = Fragments.by_group(*parts).joined(marks, None)

    follows = episodes.same_group
    # Rows with ids may be in any order, so the end of the log says nothing about its last episode.
    is_passed = has_ids | (episodes.last_rows < episodes.first_rows[-1])
    is_whole = whole_episodes(episodes, marks, follows, is_passed)
    skips = follows & ~episodes.is_start & ~previous(episodes.is_flagged)
    if skips.any():
        row = rows.numbers[episodes.first_rows[skips][0]]
        raise LogError(
            f"row {row}: the step before it is missing; keep every row of an episode, or pass "
            'step="none" if only the numbers skip'
        )
    if not is_whole.any():
        raise LogError(
            "no episode is in the log from its start to its end; check the columns that mark "
            "episodes, or pass gamma=0 if each row is a separate decision, as in a bandit"
        )
    notes = log.table.notes
    is_unmarked = not (marks.has_starts or is_flagged)
    if is_unmarked and np.count_nonzero(np.diff(logged.groups)) >= len(is_whole):
        notes.append(_REUSED_IDS)
    if marks.counts_rows and not log.shows_time_limits and episodes.lengths.max() > 1:
        notes.append(UNMARKED_TIME_LIMITS)
    notes += incomplete_notes(is_whole, UNVERIFIED)
    if is_whole.all() and not episodes.has_final_state.any():
        return order, episodes.lengths
    is_kept = is_whole.repeat(episodes.last_rows - episodes.first_rows + 1)
    is_kept[episodes.last_rows[episodes.has_final_state]] = False
    return np.arange(rows.size)[order][is_kept], episodes.lengths[is_whole]


def _sort_rows(groups: np.ndarray, step: np.ndarray | None) -> np.ndarray | slice:
    """The order by group and then by `step`, or as in the log if a group repeats a step."""
    is_sorted = (groups[1:] >= groups[:-1]).all()
    order = slice(None) if is_sorted else np.argsort(groups, kind="stable")
    if step is None:
        return order
    groups_in_order, step_in_order = groups[order], step[order]
    same_group = groups_in_order[1:] == groups_in_order[:-1]
    if not (same_group & (step_in_order[1:] < step_in_order[:-1])).any():
        return order
    by_step = np.lexsort((step, groups))
    return by_step if np.diff(step[by_step])[same_group].all() else order
