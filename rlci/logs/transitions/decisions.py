"""Reading a log's rewards and action probabilities, and sorting its rows into whole episodes.

States and actions are not read, so they may be anything. Unlike the other readers, this one keeps a
few numbers for every row, because the bounds need all the episodes at once.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rlci.core.notes import SCOPE, Note
from rlci.core.results import UNVERIFIED
from rlci.core.types import Range
from rlci.logs.cells import NumberColumn, cell_error
from rlci.logs.request import ColumnRoles, LogRequest, columns_named, find_roles, usual_columns
from rlci.logs.tables import Cells, EmptyLog, LogError, NotALog, ReportProgress, Table, plain_name
from rlci.logs.transitions.episodes import MAX_INCOMPLETE
from rlci.logs.transitions.order import previous
from rlci.logs.transitions.rows import NO_STEP, RowReader, blocks_by_role
from rlci.logs.transitions.successors import UNMARKED_TIME_LIMITS
from rlci.methods.returns.off_policy import lies_outside

#: These may also mean something else, so they count only where a propensity is needed.
_VAGUE_NAMES = "p prob probability mu"
#: The `plain_name` of a column of logarithms, such as "action_logp" or "log_prob".
_LOGARITHM = re.compile(r"log(p$|p[^o]|prob|dens|lik|mu|target|behavio)")
#: This stands for the logarithm of 0, as the readers of numbers refuse infinity.
_LOG_OF_ZERO = -1e300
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
    """A `LogRequest` for `off_policy_value`. `target` is None if no column holds it."""

    target: str | None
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
    """

    numbers: np.ndarray
    rewards: np.ndarray
    propensity: np.ndarray
    target: np.ndarray
    order: np.ndarray | slice
    lengths: np.ndarray
    notes: list[str]

    def identifying_values(self) -> np.ndarray:
        """Some values that a copy of this log has too."""
        return np.append(self.rewards[:_IDENTIFYING_ROWS], self.propensity[:_IDENTIFYING_ROWS])


def read_decisions(table: Table, request: DecisionRequest, _: ReportProgress) -> LoggedDecisions:
    """Read `table`, and add to its notes whatever was assumed or left out."""
    if not table.names:
        raise EmptyLog("the log holds no values yet")
    roles = _find_columns(table, request)
    names = {role: table.names[positions[0]] for role, positions in roles.columns.items()}
    columns = _read_columns(table, roles, request)
    numbers, rewards = columns["numbers"], columns["rewards"]
    has_episodes = roles.marks_episodes and request.gamma != 0
    if not (episodes := has_episodes and _whole_episodes(columns, table, roles)):
        _check_bandit(table, roles, request)
    order, lengths = episodes or (slice(None), np.ones(len(numbers), np.int64))
    if (is_missing := np.isnan(rewards)[order]).any():
        raise cell_error(numbers[order][is_missing].min(), names["reward"], "", "is empty")
    if (limits := request.reward_range) and (is_outside := lies_outside(rewards, limits)).any():
        at = is_outside.argmax()
        raise LogError(
            f"row {numbers[at]}: the reward {rewards[at]:.7g} is outside {limits[0]:g} to "
            f"{limits[1]:g}; widen reward_range="
        )

    logs = {"target": np.empty(0)}
    for role in (role for role in ("propensity", "target") if role in names):
        is_log = request.logarithms
        if is_log is None and (is_log := bool(_LOGARITHM.search(plain_name(names[role])))):
            finding = f"Column {names[role]!r} was read as logarithms, because of its name."
            table.notes.append(Note(finding, remedy="If it is not, pass logarithms=False."))
        source = f"column {names[role]!r}"
        logs[role] = as_logarithms(columns[role], role, bool(is_log), source, numbers, order)
    if "propensity" not in request.roles:
        table.notes.append(f"The propensities are from column {names['propensity']!r}.")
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
    is_valid = (logs < np.inf) & (role == "target" or logs > _LOG_OF_ZERO)
    if is_valid[used].all():
        return logs
    at = np.arange(len(logs))[used][~is_valid[used]].min()
    if logs[at] <= _LOG_OF_ZERO:
        problem = "the propensity is 0, but the action was taken; log it without rounding"
    elif -np.inf < values[at] < 0:
        problem = f"{values[at]:g} is negative; correct it, or pass logarithms=True for logarithms"
    else:
        problem = "the probability is missing or not a finite number; fill it in"
    raise LogError(f"row {numbers[at]}, {source}: {problem}")


def _find_columns(table: Table, request: DecisionRequest) -> ColumnRoles:
    roles = find_roles(table, request)
    columns = roles.columns
    columns.pop("mask", None)
    target = [] if request.target is None else [table.column(request.target, "target=")]
    if "propensity" not in request.roles:
        columns.pop("propensity", None)
        used = {*target, *(position for each in columns.values() for position in each)}
        usual = usual_columns(table.names, "propensity")[0]
        vague = [at for at in columns_named(table.names, _VAGUE_NAMES) if at not in used]
        found = [at for at in usual if at not in used] or (vague if len(vague) == 1 else [])
        # Only this name is clear enough to say that the target is the logging policy itself.
        columns["propensity"] = (found or columns_named(table.names, "propensity"))[:1]
    if not columns.get("propensity"):
        raise NotALog(
            "no column was recognized as the logging policy's probability of each action; set "
            f"propensity= to one of {table.list_names()}"
        )
    if target:
        columns["target"] = target
    return roles


def _read_columns(table: Table, roles: ColumnRoles, request: LogRequest) -> dict[str, np.ndarray]:
    """The fields of `LogRows` that matter here, and the probabilities by their roles."""
    fields = ["numbers", "rewards"]
    if roles.marks_episodes:
        fields += ["terminated", "truncated", "is_first", "groups", "step"]
    readers = {
        role: NumberColumn(table.names[at], request.decimal, commas_separate=table.commas_separate)
        for role in ("propensity", "target")
        for at in roles.columns.get(role, ())
    }
    row_reader, parts = RowReader(table, roles, request), []
    for block in blocks_by_role(table, roles):
        rows = row_reader.read(block)
        parts.append({field: getattr(rows, field) for field in fields})
        for role, reader in readers.items():
            cells = block.cells[role][0]
            try:
                parts[-1][role] = reader.read(block.rows, cells)
            except LogError:
                parts[-1][role] = reader.read(block.rows, _without_minus_infinity(cells))
    if not parts:
        raise EmptyLog("the log has a header but no rows")
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _without_minus_infinity(cells: Cells) -> Cells:
    if pa.types.is_string(cells.type):
        return pc.replace_substring_regex(cells, r"(?i)-inf(inity)?", str(_LOG_OF_ZERO))
    if pa.types.is_floating(cells.type):
        cells = cells.cast(pa.float64())
        return pc.if_else(pc.equal(cells, -np.inf), _LOG_OF_ZERO, cells)
    return cells


def _check_bandit(table: Table, roles: ColumnRoles, request: LogRequest) -> None:
    """Refuse to read rows as separate decisions if the call or the log suggests episodes."""
    if request.gamma == 0:
        if {"episode", "terminated", "truncated"} & {*roles.columns}:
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


def _whole_episodes(
    columns: dict[str, np.ndarray], table: Table, roles: ColumnRoles
) -> tuple[np.ndarray, np.ndarray] | None:
    """The `order` and `lengths` of `LoggedDecisions`, or None if nothing marks episodes."""
    has_ids = "episode" in roles.columns
    order = _sort_rows(columns["groups"], columns["step"] if has_ids else None)
    groups, step = columns["groups"][order], columns["step"][order]
    is_flagged = (columns["terminated"] | columns["truncated"])[order]
    # A row with neither a reward nor a propensity may hold an episode's final state.
    is_empty = (np.isnan(columns["rewards"]) & np.isnan(columns["propensity"]))[order]
    is_over = is_flagged | (is_empty & previous(is_flagged))
    opens_group = np.append(True, groups[1:] != groups[:-1])
    is_start = opens_group | columns["is_first"][order] | (previous(is_over) & ~is_empty)

    # A step column counts each episode's steps if it usually begins anew, and else the whole run's.
    restarts = is_start | (step <= previous(step))
    is_first_step = (step == step.min()) & (step != NO_STEP)
    counts_steps = 2 * is_first_step.sum() > max(restarts.sum(), 2)
    if counts_steps:
        is_start = restarts
        if (skips := ~is_start & (step != previous(step) + 1)).any():
            raise LogError(
                f"row {columns['numbers'][order[skips.argmax()]]}: the step before it is missing; "
                'keep every row of an episode, or pass step="none" if only the numbers skip'
            )
    elif not {"episode", "terminated", "truncated", "episode_start"} & {*roles.columns}:
        return None

    is_in_blocks = np.count_nonzero(np.diff(columns["groups"])) < np.count_nonzero(opens_group)
    if not (is_in_blocks or counts_steps or is_flagged.any() or columns["is_first"].any()):
        table.notes.append(_REUSED_IDS)

    firsts = np.flatnonzero(is_start)
    lasts = np.append(firsts[1:], len(order)) - 1
    has_final_state = is_empty[lasts] & (lasts > firsts)
    lengths = lasts - firsts + 1 - has_final_state
    has_end = is_over[lasts]
    if not ("terminated" in roles.columns and has_end.any()):
        has_end |= has_ids or ~np.append(opens_group[1:], True)[lasts]  # Another episode follows.
    if has_ids or counts_steps or "episode_start" in roles.columns:
        has_end |= lengths == lengths.max()  # A time limit need not be flagged.
    elif "truncated" not in roles.columns and not roles.has_done and lengths.max() > 1:
        table.notes.append(UNMARKED_TIME_LIMITS)
    has_start = ~(opens_group[firsts] & table.starts_mid_run)
    if counts_steps or columns["is_first"].any():
        has_start = (is_first_step | columns["is_first"][order])[firsts]

    is_whole = has_start & has_end
    _note_incomplete(table, is_whole)
    is_kept = np.repeat(is_whole, lasts - firsts + 1)
    is_kept[lasts[has_final_state]] = False
    return order[is_kept], lengths[is_whole]


def _sort_rows(groups: np.ndarray, step: np.ndarray | None) -> np.ndarray:
    """The order by group and then by `step`, or as in the log if a group repeats a step."""
    order = np.argsort(groups, kind="stable")
    if step is None:
        return order
    same_group = np.diff(groups[order]) == 0
    if (np.diff(step[order])[same_group] >= 0).all():
        return order
    by_step = np.lexsort((step, groups))
    return by_step if np.diff(step[by_step])[same_group].all() else order


def _note_incomplete(table: Table, is_whole: np.ndarray) -> None:
    if not is_whole.any():
        raise LogError(
            "no episode is in the log from its start to its end; check the columns that mark "
            "episodes, or pass gamma=0 if each row is a separate decision, as in a bandit"
        )
    left_out = np.count_nonzero(~is_whole)
    finding = f"{left_out:,} of {len(is_whole):,} episodes were left out as incomplete."
    if left_out > max(2, MAX_INCOMPLETE * len(is_whole)):
        finding += " Long episodes are likelier to be incomplete, so the rest are no fair sample."
        remedy = 'Log every episode whole, or pass terminated="none" if unflagged ones are whole.'
        table.notes.append(Note(finding, UNVERIFIED, remedy))
    elif left_out:
        table.notes.append(finding)
