"""Which columns of a log hold the state, the action and the rest."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

from rlci.logs.tables import LogError, NotALog, Table, flag_of, matching_columns, plain_name

#: The usual names of each role, as `plain_name` gives them. A plural is accepted too.
_USUAL = {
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
}
_DONE = "done isdone"
#: Names that may be an oddly called next state, which the next row must not quietly replace.
_LIKE_NEXT = re.compile(
    r"^(?!.*(act|rew|episode))(.*(next|prime|')|new|succ$|successor|to$|tostate)"
)
_NEXT_OF = "next{0} {0}next new{0} {0}' n{0}"
_CORE = ("state", "action", "reward", "next_state")
#: Labels may be made of several columns.
_SEVERAL = ("state", "action", "next_state", "episode", "stream")
#: These only add to what the others say, so a log is not refused because they are unclear.
_OPTIONAL = ("episode", "step", "episode_start", "stream", "mask")
#: Given as a column's name, this says that no column has the role.
_NONE = "none"

#: The roles that users can name.
ROLES = (*_CORE, "terminated", "truncated", "episode", "step", "episode_start")
Given = Mapping[str, Sequence[str]]


class Roles(NamedTuple):
    """The positions of each role's columns, and whether a time limit sets "terminated" too."""

    columns: dict[str, list[int]]
    is_done: bool


def is_transition_header(names: Sequence[str], given: Given) -> bool:
    """Whether `names` has most of the columns of a transition log."""
    found = [
        matching_columns(names, given[role][0]) if role in given else _usual(names, role)[0]
        for role in _CORE
    ]
    return sum(map(bool, found)) >= 3


def find_roles(table: Table, given: Given) -> Roles:
    """The columns of `table` by role, or an error that says which flag is needed."""
    for role, names in given.items():
        if len(names) > 1 and role not in _SEVERAL:
            raise LogError(f"{flag_of(role)} takes one column, got {len(names)}")
    table.look_further(lambda names: is_transition_header(names, given))
    columns = {
        role: [table.column(name, flag_of(role)) for name in names]
        for role, names in given.items()
        if [name.casefold() for name in names] != [_NONE] or matching_columns(table.names, _NONE)
    }
    named = {position for positions in columns.values() for position in positions}
    for role in _USUAL:
        if role not in given and (found := _detected(table, role)):
            if role not in _OPTIONAL or not named.intersection(found):
                columns[role] = found
        elif role in _CORE[:3] and role not in columns:
            raise _unclear(NotALog, "no column", role, table)
    if "next_state" not in {*columns, *given}:
        parts = [plain_name(table.names[position]) for position in columns["state"]]
        later = [_named(table.names, _NEXT_OF.format(part)) for part in parts]
        if "state" in given and all(len(found) == 1 for found in later):
            columns["next_state"] = [found[0] for found in later]
    if "truncated" in columns and "truncated" not in given and named & {*columns["truncated"]}:
        del columns["truncated"]
    used = [position for positions in columns.values() for position in positions]
    if len(set(used)) < len(used):
        raise LogError("one column was given two roles; name a different column for each")
    if "next_state" in columns:
        _check_alike(columns["state"], columns["next_state"])
    else:
        _check_next_rows_will_do(table, columns, used, is_chosen="next_state" in given)
    ending = [table.names[position] for position in columns.get("terminated", ())]
    return Roles(columns, bool(_named(ending, _DONE)))


def _detected(table: Table, role: str) -> list[int]:
    found, is_whole = _usual(table.names, role)
    if role == "terminated" and not found:
        found = _named(table.names, _DONE)
    if len(found) < 2 or is_whole:
        return found
    if role in _OPTIONAL:
        return found[:1]
    raise _unclear(LogError, "several columns", role, table)


def _usual(names: Sequence[str], role: str) -> tuple[list[int], bool]:
    """The columns with a usual name of `role`, and whether they are parts of one label."""
    if role == "stream":
        return [found for word in _USUAL[role].split() for found in _named(names, word)], True
    if (found := _named(names, _USUAL[role])) or role not in _SEVERAL[:3]:
        return found, False
    parents = [name.partition("/")[0] if "/" in name and "[" not in name else "" for name in names]
    found = sorted(_named(parents, _USUAL[role]), key=lambda position: names[position])
    return found, len({parents[position] for position in found}) == 1


def _named(names: Sequence[str], usual: str) -> list[int]:
    """The columns with one of the `usual` names; the first of those, the role's own, wins."""
    plain = list(map(plain_name, names))
    for accepted in map(_spellings, (usual.partition(" ")[0], usual)):
        if not accepted.isdisjoint(plain):
            return [position for position, name in enumerate(plain) if name in accepted]
    return []


@cache
def _spellings(words: str) -> set[str]:
    return {word + plural for word in words.split() for plural in ("", "s" * (len(word) > 2))}


def _check_alike(state: list[int], next_state: list[int]) -> None:
    if len(state) != len(next_state) and 1 not in (len(state), len(next_state)):
        raise LogError(
            f"the state has {len(state)} columns and the next state {len(next_state)}; give "
            "--state and --next-state once for each part, in the same order"
        )


def _check_next_rows_will_do(
    table: Table, columns: Mapping[str, list[int]], used: list[int], *, is_chosen: bool
) -> None:
    """Without a next state, something must say where episodes end."""
    if is_chosen:
        return
    others = [name for position, name in enumerate(table.names) if position not in used]
    has_episodes = {"terminated", "truncated", "episode", "step", "episode_start"} & set(columns)
    if not has_episodes or any(_LIKE_NEXT.search(plain_name(name)) for name in others):
        error = _unclear(LogError, "no column", "next_state", table)
        raise LogError(f"{error}; or to take it from the next row, give --next-state {_NONE}")


def _unclear(kind: type[LogError], which: str, role: str, table: Table) -> LogError:
    return kind(
        f"{which} could be the {role.replace('_', ' ')}; set {flag_of(role)} to one of "
        f"{table.listing()}"
    )
