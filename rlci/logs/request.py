"""What the user asks of a log, and which of the log's columns have the roles that this needs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from rlci.core.options import AUTO, Facts, Options
from rlci.logs.spelling import Label
from rlci.logs.tables import LogError, NotALog, Table, matching_columns, plain_name

#: The value of `dead_ends` and `last_row` which says that episodes terminate there.
AS_TERMINAL = "terminal"
#: Given in place of a column's name, this says that no column has the role.
NO_COLUMN = "none"
USE_OFF_POLICY = "use rlci.off_policy_value"

#: The name of a column, or the names of several that belong together.
Names = str | int | Sequence[str | int]

_CHOICES = {
    "decimal": (".", ","),
    "label_case": ("ignore", "keep"),
    "dead_ends": (AS_TERMINAL, "unknown"),
    "last_row": (AS_TERMINAL, "truncated"),
}
#: The usual names of each role's column, as `plain_name` gives them. Plurals are accepted too.
_USUAL_NAMES = {
    "state": "state obs observation s st currentstate",
    "action": "action act a at",
    "reward": "reward rew r rt",
    "next_state": "nextstate nextobs nextobservation newstate newobs statenext obsnext "
    "observationnext s' state' sprime snext nexts s2 sp st1 ns",
    "terminated": "terminated terminal termination isterminal term",
    "truncated": "truncated truncation timeout timelimittruncated",
    "episode": "episode episodeid episodeindex episodeidx episodenumber ep eps epsid epid "
    "trajectory trajectoryid traj trajid game gameid",
    "step": "step t timestep stepid stepindex stepidx stepnumber episodestep stepinepisode",
    "episode_start": "episodestart isfirst",
    "stream": "envid envindex envidx env worker workerid workerindex run runid seed agentid "
    "agentindex",
    "mask": "actionmask infoactionmask infosactionmask",
    "propensity": "propensity propensities propensityscore pscore behaviorprob behaviourprob "
    "behaviorprobability behaviourprobability loggingprob loggingprobability actionprob "
    "actionprobability logpropensity behaviorlogprob behaviourlogprob actionlogp actionlogprob "
    "infosactionlogprob logprob logp",
}
_DONE_NAMES = "done isdone"
#: If an unused column has such a name, it may be the next state, and the user is asked.
_MAY_BE_NEXT_STATE = re.compile(
    r"^(?!.*(act|rew|episode))(.*(next|prime|')|new|succ$|successor|to$|tostate)"
)
#: The usual names of the next state, given the name of the state.
_NEXT_STATE_NAMES = "next{0} {0}next new{0} {0}' n{0}"

_MAIN_ROLES = ("state", "action", "reward", "next_state")
_LABEL_ROLES = ("state", "action", "next_state")
_MULTI_COLUMN_ROLES = (*_LABEL_ROLES, "episode", "stream")
#: A log can be read without these, so it is not refused if several columns could have one of them.
_OPTIONAL_ROLES = ("episode", "step", "episode_start", "stream", "mask", "propensity")
#: Any of these shows where one episode ends and the next begins.
EPISODE_ROLES = ("terminated", "truncated", "episode", "step", "episode_start")
#: The roles whose columns users can name.
ROLES = (*_MAIN_ROLES, *EPISODE_ROLES, "propensity")


def as_names(given: Names | None) -> tuple[str, ...]:
    """The names that were `given` for one keyword, as text."""
    if given is None:
        return ()
    return (str(given),) if isinstance(given, str | int) else tuple(map(str, given))


@dataclass(frozen=True, eq=False, kw_only=True)
class LogRequest:
    """The keywords of `rlci.analyze`, checked for contradictions.

    Attributes:
        roles: The columns that the user named, by role.
        terminal_states: For a second pass under dead_ends="terminal", the states that the first
            pass found are never left.
        not_finite: For a second pass, the reason why another log of the same call gives no
            Q-values. All logs then give only the returns of their episodes.
    """

    options: Options = field(default_factory=Options)
    columns: tuple[str, ...] = ()
    roles: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    gamma: float | None = None
    temperature: float = 0.0
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    label_case: str | None = None
    skip_nan: bool = False
    dead_ends: str | None = None
    last_row: str | None = None
    across_runs: bool = False
    terminal_states: frozenset[Label] = frozenset()
    not_finite: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise LogError(f"{name}= takes {' or '.join(choices)}, got {value!r}")
        if self.across_runs and (self.gamma is not None or {*self.roles} - {"step", "episode"}):
            raise LogError(
                "across_runs=True reads one score from each run, not transitions; choose the score "
                "with columns=, and leave out gamma= and the names of other columns"
            )
        if self.across_runs and len(self.columns) > 1:
            raise LogError("across_runs=True takes one name in columns=; run it once for each")
        if self.gamma is not None:
            self.refuse_series_flags()
        elif flags := " and ".join(self.q_value_flags()):
            raise LogError(f"only a log of transitions takes {flags}; give gamma= with it")

    @property
    def is_default(self) -> bool:
        """Whether nothing says what to read. A saved run is read only then."""
        options = self.options
        asks = self.gamma is not None or self.columns or self.roles or self.across_runs
        is_plain = (options.method, options.warmup, options.return_range) == (AUTO, AUTO, None)
        return is_plain and not asks

    def refuse_series_flags(self) -> None:
        """Refuse the flags for a series, in a call that reads transitions."""
        options = self.options
        given = {
            "columns=": self.columns,
            "across_runs=True": self.across_runs,
            "method=": options.method not in (AUTO, "plugin"),
            "warmup=": options.warmup != AUTO,
            "skip_nan=True": self.skip_nan,
        }
        if flags := " and ".join(flag for flag, is_given in given.items() if is_given):
            other = "" if self.gamma is None else ", or leave out gamma= to read a series"
            raise LogError(f"a log of transitions takes no {flags}; leave that out{other}")

    def require_gamma(self) -> float:
        """The discount, which Q-values cannot do without."""
        if self.gamma is None:
            raise LogError(
                "transitions need a discount; give gamma=, such as gamma=0.95, or gamma=0 "
                "for a bandit log"
            )
        return self.gamma

    def is_header(self, names: Sequence[str]) -> bool:
        """Whether `names` include a series that was asked for, or else look like transitions."""
        if self.columns:
            return any(matching_columns(names, column) for column in self.columns)
        return sum(self.has_role(role, names) for role in _MAIN_ROLES) >= 3

    def has_role(self, role: str, names: Sequence[str]) -> bool:
        """Whether `names` include the column of `role`, or it is a state that is not needed."""
        if role not in self.roles:
            return bool(usual_columns(names, role)[0])
        if role == "state" and self.is_ruled_out(role, names):
            return True
        return bool(matching_columns(names, self.roles[role][0]))

    def is_ruled_out(self, role: str, names: Sequence[str]) -> bool:
        """Whether the user gave "none" for `role`, and no column is really called that."""
        says_none = [name.casefold() for name in self.roles.get(role, ())] == [NO_COLUMN]
        return says_none and not matching_columns(names, NO_COLUMN)

    def q_value_flags(self) -> list[str]:
        """The flags that were given and only concern Q-values from transitions."""
        facts = [name for name, _ in Facts.declarations() if name != "return_range"]
        changed = [
            name
            for name in (*facts, "policy", "planned_steps")
            if repr(getattr(self.options, name)) != repr(getattr(Options, name))
        ]
        own = [name for name in ("temperature", "dead_ends", "last_row") if getattr(self, name)]
        if self.roles.get("propensity", (NO_COLUMN,)) != (NO_COLUMN,):
            own.append("propensity")
        return [f"{name}=" for name in (*own, *changed)]


class ColumnRoles(NamedTuple):
    """Which columns of a transition log hold the state, the action, the reward and so on.

    Attributes:
        columns: The positions of the columns of each role that the log has. The role "stream" is
            the id of an environment, worker or run.
        has_done: Whether the "terminated" column is a `done` flag, which a time limit sets too.
        unreadable: If the log has states or actions that cannot be read, a clause that says why.
    """

    columns: dict[str, list[int]]
    has_done: bool
    unreadable: str | None

    @property
    def marks_episodes(self) -> bool:
        """Whether some column shows where episodes end."""
        return any(role in self.columns for role in EPISODE_ROLES)


def find_roles(table: Table, request: LogRequest) -> ColumnRoles:
    """The columns of `table` by role, or an error that says which flag would settle it."""
    given = request.roles
    for role, names in given.items():
        if len(names) > 1 and role not in _MULTI_COLUMN_ROLES:
            raise LogError(f"{role}= takes one column, got {len(names)}")
    table.discover_columns(lambda names: request.is_header([*names, *table.unreadable]))
    columns = {
        role: [table.column(name, f"{role}=") for name in names]
        for role, names in given.items()
        if not request.is_ruled_out(role, table.names)
    }
    named = {position for positions in columns.values() for position in positions}
    for role in (role for role in _USUAL_NAMES if role not in given):
        found = _detect(table, role)
        if role == "propensity":
            found = [position for position in found if position not in named][:1]
        # If the user gave that column another role, an optional role goes without it.
        is_optional = role in (*_OPTIONAL_ROLES, "truncated")
        if found and not (is_optional and named.intersection(found)):
            columns[role] = found
    unreadable = _check_main_roles(table, columns, request)
    if "state" not in columns:
        columns.pop("next_state", None)
    elif "state" in given and "next_state" not in {*columns, *given}:
        parts = [plain_name(table.names[position]) for position in columns["state"]]
        later = [columns_named(table.names, _NEXT_STATE_NAMES.format(part)) for part in parts]
        if all(len(found) == 1 for found in later):
            columns["next_state"] = [found[0] for found in later]
    used = [position for positions in columns.values() for position in positions]
    if len(set(used)) < len(used):
        raise LogError("one column was given two roles; name a different column for each")
    if "next_state" in columns:
        _check_same_parts(columns["state"], columns["next_state"])
    ending = [table.names[position] for position in columns.get("terminated", ())]
    return ColumnRoles(columns, bool(columns_named(ending, _DONE_NAMES)), unreadable)


def check_next_row_is_next_state(table: Table, roles: ColumnRoles, request: LogRequest) -> None:
    """Refuse a log without a next state, unless the next row can safely stand in for it."""
    if "next_state" in request.roles:
        return
    used = {position for positions in roles.columns.values() for position in positions}
    unused = [plain_name(name) for position, name in enumerate(table.names) if position not in used]
    if not roles.marks_episodes or any(map(_MAY_BE_NEXT_STATE.search, unused)):
        raise LogError(
            f"{_ask_for_column('no column', 'next_state', table)}; or give "
            'next_state="none" to take it from the next row, or gamma=0 for a bandit log'
        )


def columns_named(names: Sequence[str], usual: str) -> list[int]:
    """The columns with one of the space-separated `usual` names. The first name has priority."""
    plain = list(map(plain_name, names))
    for accepted in map(_with_plurals, (usual.partition(" ")[0], usual)):
        if not accepted.isdisjoint(plain):
            return [position for position, name in enumerate(plain) if name in accepted]
    return []


def _check_main_roles(
    table: Table, columns: Mapping[str, list[int]], request: LogRequest
) -> str | None:
    """Refuse a log that lacks a needed column. Return why states or actions are unreadable."""
    unreadable, reason = list(table.unreadable), None
    is_stateless = request.is_ruled_out("state", table.names)
    for role in ("state", "action", "reward"):
        # Without states, only a bandit log has any use for the actions.
        needs_action = request.gamma == 0 and not request.is_ruled_out("action", table.names)
        is_unused = is_stateless and (role == "state" or (role == "action" and not needs_action))
        if role in columns or is_unused:
            continue
        if found := columns_named(unreadable, _USUAL_NAMES[role]):
            name = unreadable[found[0]]
            reason = reason or f"column {name!r} {table.unreadable[name]}"
            if role == "reward":
                raise LogError(f"column {name!r} {table.unreadable[name]}")
            continue
        hint = '; or give state="none" for a bandit log, or for episode returns alone'
        raise NotALog(_ask_for_column("no column", role, table) + hint * (role == "state"))
    return reason


def _detect(table: Table, role: str) -> list[int]:
    """The columns whose names show that they have `role`."""
    found, belong_together = usual_columns(table.names, role)
    if role == "terminated" and not found:
        found = columns_named(table.names, _DONE_NAMES)
    if len(found) < 2 or belong_together:
        return found
    if role in _OPTIONAL_ROLES:
        return found[:1]
    raise LogError(_ask_for_column("several columns", role, table))


def usual_columns(names: Sequence[str], role: str) -> tuple[list[int], bool]:
    """The columns with a usual name of `role`, and whether they are the parts of one label."""
    usual = _USUAL_NAMES[role]
    if role in ("stream", "propensity"):  # These are listed in the order of their usual names.
        return [found for word in usual.split() for found in columns_named(names, word)], True
    if (found := columns_named(names, usual)) or role not in _LABEL_ROLES:
        return found, False
    # A label may also be a record, whose fields are columns such as "state/x" and "state/y".
    parents = [name.partition("/")[0] if "/" in name and "[" not in name else "" for name in names]
    found = sorted(columns_named(parents, usual), key=lambda position: names[position])
    return found, len({parents[position] for position in found}) == 1


@cache
def _with_plurals(words: str) -> set[str]:
    return {word + plural for word in words.split() for plural in ("", "s" * (len(word) > 2))}


def _check_same_parts(state: list[int], next_state: list[int]) -> None:
    """Refuse unequal numbers of columns, unless one side is a single column, as of tuples."""
    if len(state) != len(next_state) and 1 not in (len(state), len(next_state)):
        raise LogError(
            f"the state has {len(state)} columns and the next state {len(next_state)}; give "
            "state= and next_state= a column for each part, in the same order"
        )


def _ask_for_column(candidates: str, role: str, table: Table) -> str:
    return (
        f"{candidates} could be the {role.replace('_', ' ')}; set {role}= to one of "
        f"{table.list_names()}"
    )
