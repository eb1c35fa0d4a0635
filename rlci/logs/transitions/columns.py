"""Finding which columns of a log hold the state, the action, the reward and so on."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rlci.core.notes import WARNING, Note
from rlci.logs.cells import NumberColumn
from rlci.logs.request import LogRequest
from rlci.logs.tables import Cells, EmptyLog, LogError, NotALog, ReportProgress, Table, plain_name
from rlci.logs.transitions.role_names import (
    EPISODE_ROLES,
    LABEL_ROLES,
    USUAL_NAMES,
    columns_named,
    usual_columns,
)

_DONE_NAMES = "done isdone"
#: If an unused column has such a name, it may be the next state, and the user is asked.
_MAY_BE_NEXT_STATE = re.compile(
    r"^(?!.*(act|rew|episode))(.*(next|prime|')|new|succ$|successor|to$|tostate)"
)
#: The usual names of the next state, given the name of the state.
_NEXT_STATE_NAMES = "next{0} {0}next new{0} {0}' n{0}"

_MULTI_COLUMN_ROLES = (*LABEL_ROLES, "episode", "stream")
#: A log can be read without these, so it is not refused if several columns could have one of them.
_OPTIONAL_ROLES = ("episode", "step", "episode_start", "stream", "mask", "propensity")

UNMARKED_TIME_LIMITS = Note(
    "No column marks episodes or time limits, so a reset at a time limit would be read as an "
    "ordinary step.",
    WARNING,
    "If the task has a time limit, also log 'truncated' or the episode's number.",
)


class RoleBlock(NamedTuple):
    """A block of rows: their numbers for messages, and the cells of each role's columns."""

    rows: np.ndarray
    cells: dict[str, list[Cells]]


class TransitionLog:
    """A `table` whose columns have roles. An error says which keyword would settle a doubt.

    Attributes:
        table, request: As given.
        columns: The positions of the columns of each role that the log has. The role "stream" is
            the id of an environment, worker or run.
        has_done: Whether the "terminated" column is a `done` flag, which a time limit sets too.
        unreadable: If the log has states or actions that cannot be read, a clause that says why.
    """

    def __init__(self, table: Table, request: LogRequest) -> None:
        if not table.names:
            raise EmptyLog("the log holds no values yet")
        self.table, self.request = table, request
        table.discover_columns(lambda names: request.is_header([*names, *table.unreadable]))
        self.columns = self._named_columns()
        self._add_usual_columns()
        self.unreadable = self._check_main_roles()
        self._match_next_state()
        # The new policy's probabilities may well be the logging policy's own.
        used = [at for role, each in self.columns.items() if role != "target" for at in each]
        if len(set(used)) < len(used):
            raise LogError("one column was given two roles; name a different column for each")
        ending = [self.name("terminated")] if self.has("terminated") else []
        self.has_done = bool(columns_named(ending, _DONE_NAMES))

    def has(self, *roles: str) -> bool:
        """Whether some column has one of `roles`."""
        return any(role in self.columns for role in roles)

    @property
    def shows_time_limits(self) -> bool:
        """Whether some column marks a reset even where the episode did not terminate."""
        return self.has_done or self.has("truncated", "episode", "episode_start")

    def name(self, role: str) -> str:
        """What messages call the column, or the columns, of `role`."""
        return ", ".join(self.table.names[at] for at in self.columns[role])

    def unused_columns(self) -> list[int]:
        """The positions of the columns that have no role."""
        used = {at for each in self.columns.values() for at in each}
        return [at for at in range(len(self.table.names)) if at not in used]

    def numbers(self, role: str, skip_nan: bool | None = None) -> NumberColumn:
        """A reader of the numbers in the column of `role`."""
        decimal, commas = self.request.decimal, self.table.commas_separate
        return NumberColumn(self.name(role), decimal, commas_separate=commas, skip_nan=skip_nan)

    def blocks(self, report: ReportProgress) -> Iterator[RoleBlock]:
        """Yield the rows, of which there must be some, and `report` the progress."""
        positions = list(dict.fromkeys(at for each in self.columns.values() for at in each))
        rows = None
        for rows, read in self.table.blocks(positions):
            cells = dict(zip(positions, read, strict=True))
            yield RoleBlock(
                rows, {role: [cells[at] for at in each] for role, each in self.columns.items()}
            )
            report(self.table.progress)
        if rows is None:
            raise EmptyLog("the log has a header but no rows")

    def check_next_row_is_next_state(self) -> None:
        """Refuse a log without a next state, unless the next row can safely stand in for it."""
        if "next_state" in self.request.roles:
            return
        unused = [plain_name(self.table.names[at]) for at in self.unused_columns()]
        if not self.has(*EPISODE_ROLES) or any(map(_MAY_BE_NEXT_STATE.search, unused)):
            raise LogError(
                f"{self._ask_for('no column', 'next_state')}; or give "
                'next_state="none" to take it from the next row, or gamma=0 for a bandit log'
            )

    def _named_columns(self) -> dict[str, list[int]]:
        columns = {}
        for role, names in self.request.roles.items():
            if len(names) > 1 and role not in _MULTI_COLUMN_ROLES:
                raise LogError(f"{role}= takes one column, got {len(names)}")
            if not self.request.is_ruled_out(role, self.table.names):
                columns[role] = [self.table.column(name, f"{role}=") for name in names]
        return columns

    def _add_usual_columns(self) -> None:
        """Find by its name the column of each role that the user has not given."""
        names, unnamed = self.table.names, set(self.unused_columns())
        for role in (role for role in USUAL_NAMES if role not in self.request.roles):
            found, belong_together = usual_columns(names, role)
            if role == "terminated" and not found:
                found = columns_named(names, _DONE_NAMES)
            if role == "propensity":
                found = [at for at in found if at in unnamed][:1]
            if len(found) > 1 and not belong_together:
                if role not in _OPTIONAL_ROLES:
                    raise LogError(self._ask_for("several columns", role))
                found = found[:1]
            # If the user gave that column another role, an optional role goes without it.
            if found and (role not in (*_OPTIONAL_ROLES, "truncated") or unnamed.issuperset(found)):
                self.columns[role] = found

    def _check_main_roles(self) -> str | None:
        """Refuse a log that lacks a needed column. Return why states or actions are unreadable."""
        table, request, reason = self.table, self.request, None
        needed = ["state", "action", "reward"]
        if request.is_ruled_out("state", table.names):
            # Without states, only a bandit log has any use for the actions.
            needs_action = request.gamma == 0 and not request.is_ruled_out("action", table.names)
            needed = ["action", "reward"] if needs_action else ["reward"]
        for role in (role for role in needed if role not in self.columns):
            if not (found := columns_named(keys := list(table.unreadable), USUAL_NAMES[role])):
                hint = '; or give state="none" for a bandit log, or for episode returns alone'
                raise NotALog(self._ask_for("no column", role) + hint * (role == "state"))
            problem = f"column {keys[found[0]]!r} {table.unreadable[keys[found[0]]]}"
            if role == "reward":
                raise LogError(problem)
            reason = reason or problem
        return reason

    def _match_next_state(self) -> None:
        """Find the next state of a state that the user named, and check that their parts match."""
        columns, given, names = self.columns, self.request.roles, self.table.names
        if "state" not in columns:
            columns.pop("next_state", None)
            return
        if "state" in given and "next_state" not in {*columns, *given}:
            parts = [plain_name(names[at]) for at in columns["state"]]
            later = [columns_named(names, _NEXT_STATE_NAMES.format(part)) for part in parts]
            if all(len(found) == 1 for found in later):
                columns["next_state"] = [found[0] for found in later]
        # A single column may hold tuples, and so match any number of columns.
        count, next_count = len(columns["state"]), len(columns.get("next_state", ()))
        if 1 < count != next_count > 1:
            raise LogError(
                f"the state has {count} columns and the next state {next_count}; give state= and "
                "next_state= a column for each part, in the same order"
            )

    def _ask_for(self, candidates: str, role: str) -> str:
        return (
            f"{candidates} could be the {role.replace('_', ' ')}; set {role}= to one of "
            f"{self.table.list_names()}"
        )
