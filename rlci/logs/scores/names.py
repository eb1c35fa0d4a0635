"""Taking the algorithm, the task and the run from the names of files, folders, keys and headers.

First the words that number a run are set aside, such as "seed3" or a date. What is left of each
folder, file name, key or header is one level of names, and a level that differs between the parts
is their algorithm or their task.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from rlci.core.notes import WARNING, Note
from rlci.logs.scores.parts import FILE, FOLDER, HEADERS, ROWS, Part, ScoreRequest
from rlci.logs.scores.table import RUN_KEY
from rlci.logs.sources import shared_folders
from rlci.logs.tables import LogError, list_some
from rlci.logs.trends import has_trend
from rlci.logs.usual_names import role_of_names, usual_columns, well_known

_RUN = re.compile(r"(?i)(?<![a-z])(?:seed|run|trial|rep(?:eat)?)[-_= #]*\d+|(?<![a-z\d])s\d+\b")
_DATE = re.compile(r"(?:\d{4}-\d\d-\d\d|\d\d[-:]\d\d[-:]\d\d|(?<![\d.])\d{8,})")
#: Files with such names are pieces of one table, if their numbers count up. Batch sizes do not.
_PIECE = re.compile(r"(?i)(?<![a-z])(?:batch|part|shard|chunk)[-_= ]*(\d+)")
_LAST_NUMBER = re.compile(r"(?:^|(?<=[_ ])|(?<=[^\W\d]{2})-?)\d+$")
_GYMNASIUM_ID = re.compile(r"[^\W_][^_/ ]*-v\d+")
_COMPOUNDS = [
    re.compile(r"(?P<algorithm>[^-_]+)[-_](?P<task>.+)"),
    re.compile(r"(?P<task>.+)[-_](?P<algorithm>[^-_]+)"),
]
#: A name with a hyperparameter in it is a variant of an algorithm, and is never pooled as a task.
_SETTING = re.compile(r"(?i)\d\.\d|\de-\d|(?<![a-z])(lr|gamma|batch|bs|size)[-_=]?\d")
_ROLES = ("algorithm", "task")
_SEPARATORS = "-_=. "


def names_a_run(name: str) -> bool:
    """Whether `name` has a word such as "seed3"."""
    return bool(_RUN.search(name))


def match_pattern(pattern: str, paths: Sequence[Sequence[str]]) -> list[dict[str, str] | None]:
    """For each of `paths`, the roles that `pattern` finds in it, or None if it does not fit.

    The pattern begins in the folder that all paths share, or else in the nearest one above it from
    which some path fits. It may stop short of a path's end.
    """
    pieces = re.split(r"(\{\w*\}|\*)", re.sub(r"(\.[a-z]\w*)+$", "", pattern.strip("/")))
    roles = [piece[1:-1] for piece in pieces[1::2] if piece != "*"]
    if not roles or len(set(roles)) < len(roles) or not set(roles) <= set(RUN_KEY):
        raise LogError(
            "pattern= takes {algorithm}, {task} and {run}, each at most once, as in "
            f"'{{algorithm}}/{{task}}_{{run}}'; got {pattern!r}"
        )
    # Of the three, a task's name is the likeliest to have the separator in it.
    fields = {f"{{{r}}}": f"(?P<{r}>[^/]+{'' if r == 'task' else '?'})" for r in RUN_KEY}
    fields["*"] = "[^/]*"
    expression = re.compile("".join(fields.get(p, re.escape(p)) for p in pieces) + "(?:/.*)?")
    for start in range(shared_folders(paths), -1, -1):
        if any(matches := [expression.fullmatch("/".join(path[start:])) for path in paths]):
            return [match.groupdict() if match else None for match in matches]
    raise LogError(f"pattern= fits no log, such as {'/'.join(paths[0])!r}; correct it")


class _Level(NamedTuple):
    """A place in the names of all parts: a folder, the file, or else a key or header.

    A task that is cut out of the text at that place, such as a Gymnasium id, is a level of its own.
    """

    is_key: bool
    depth: int
    is_task: bool = False


@dataclass(eq=False)
class _Name:
    """The name of a part, taken apart.

    Attributes:
        levels: What is left of each folder, file name and key.
        run: The words that number a run.
        is_piece: Whether the name says that the log is a piece of a larger table.
    """

    part: Part
    levels: dict[_Level, str] = field(default_factory=dict)
    run: str = ""
    is_piece: bool = False


def name_parts(parts: list[Part], request: ScoreRequest) -> list[str]:
    """Give each part the roles that its rows lack, and return notes on what had to be assumed."""
    shared = shared_folders([part.path for part in parts if part.path])
    _use_given_places(parts, request, shared)
    for part in (part for part in parts if part.varies("run")):
        _use_names_of_runs(part, request)
    pieces = {int(n) for part in parts for n in _PIECE.findall("".join(part.path[-1:]))}
    are_pieces = len(pieces) > 1 and max(pieces) - min(pieces) < len(pieces)
    names = [_take_apart(part, shared, request, are_pieces=are_pieces) for part in parts]
    _split_compound_names(names)
    has_run_words = len({name.run for name in names}) > 1
    for name in names:
        if not name.part.has("run") and _lists_runs(name, has_run_words, parts, request):
            name.part.make_rows_runs()
    notes = _use_levels(names, request, shared)
    _name_runs(names, request)
    return notes


def _use_given_places(parts: list[Part], request: ScoreRequest, shared: int) -> None:
    for place in (FILE, FOLDER, HEADERS):
        if (role := request.role_at(place)) is None or (role, place) == ("step", HEADERS):
            continue
        if role not in RUN_KEY:
            raise LogError(f'{role}= takes the name of a column or "none", got {place!r}')
        for part in (part for part in parts if not part.has(role)):
            places = {FILE: part.path or (part.log,), FOLDER: part.path[:-1], HEADERS: part.keys}
            found = places[place]
            if not found:
                raise LogError(f'{role}="{place}" does not fit {part.log}; leave it out')
            # The runs in different folders often have files of the same name.
            first = min(shared, len(found) - 1) if role == "run" and place != HEADERS else -1
            origin = "the headers" if place == HEADERS else f"the {place} names"
            part.set_role(role, "/".join(found[first:]), origin)
            part.keys = part.keys[:-1] if place == HEADERS else part.keys


def _take_apart(part: Part, shared: int, request: ScoreRequest, *, are_pieces: bool) -> _Name:
    name = _Name(part, run="" if part.path else part.log)  # Objects in a list are numbered.
    texts = {_Level(False, depth): text for depth, text in enumerate(part.path[shared:])}
    texts |= {_Level(True, depth): text for depth, text in enumerate(part.keys)}
    for level, text in texts.items():
        name.run += "".join(_RUN.findall(text) + _DATE.findall(text))
        if are_pieces and _PIECE.search(text):
            name.is_piece, text = True, _PIECE.sub("", text)
        key, _, value = text.partition("=")
        for role in (role for role in _ROLES if value and usual_columns(role, [key])):
            if not part.has(role) and role not in request.given:
                part.set_role(role, value, "the paths")
        if found := _GYMNASIUM_ID.search(text):
            first, _, rest = found[0].partition("-")
            task = rest if well_known("algorithm", first) and "-" in rest else found[0]
            name.levels[level._replace(is_task=True)], text = task, text.replace(task, "")
        name.levels[level] = _without_run(text)
    if not _RUN.search(name.run) and not part.varies("run"):
        # A bare number counts runs only where nothing else does, and only at the innermost level.
        for level in reversed(texts):
            if (text := _without_number(name.levels[level])) != name.levels[level]:
                name.run += name.levels[level].removeprefix(text)
                name.levels[level] = text
                break
    return name


def _use_names_of_runs(part: Part, request: ScoreRequest) -> None:
    """Take the algorithm or the task from a column of names such as "ppo_seed1"."""
    if any(map(str.isdecimal, runs := part.names("run"))):
        return
    rests = [_without_number(_without_run(run)) for run in runs]
    if (role := role_of_names(rests)) and not part.has(role) and role not in request.given:
        part.set_names(role, rests, "the runs' names")


def _without_run(text: str) -> str:
    return _DATE.sub("", _RUN.sub("", text)).strip(_SEPARATORS)


def _without_number(text: str) -> str:
    """`text` without a number at its end, unless that is part of a name such as "td3"."""
    if any(text.casefold().endswith(tuple(well_known(role, text))) for role in _ROLES):
        return text
    return _LAST_NUMBER.sub("", text).strip(_SEPARATORS)


def _split_compound_names(names: list[_Name]) -> None:
    """Cut the task out of names such as "ppo_pong" and "dqn_alien", if both kinds are known."""
    for level in {level for name in names for level in name.levels}:
        texts = [name.levels.get(level, "") for name in names]
        for expression in _COMPOUNDS:
            if len(found := list(filter(None, map(expression.fullmatch, texts)))) < len(texts):
                continue
            algorithms, tasks = ([match[role] for match in found] for role in _ROLES)
            are_known = all(well_known("algorithm", each) for each in algorithms)
            if are_known and len(set(algorithms)) > 1 and role_of_names(tasks) == "task":
                for name, algorithm, task in zip(names, algorithms, tasks, strict=True):
                    name.levels |= {level: algorithm, level._replace(is_task=True): task}
                return


def _lists_runs(name: _Name, has_run_words: bool, parts: list[Part], request: ScoreRequest) -> bool:
    """Whether each row of a part is a run. Otherwise the whole part is one."""
    part = name.part
    if "run" in request.given:
        return request.role_at(ROWS) == "run"
    has_curve = "step" in part.rows and pd.Series(part.rows["step"]).nunique() > 1
    if has_curve or "length" in part.rows or "episode" in part.rows:
        return False
    if part.has_successes and not request.is_one_experiment:
        return False  # An episode succeeds or fails, whereas a training run has a rate.
    if len(parts) == 1 or name.is_piece:
        return True
    if (has_run_words and name.run) or (request.is_one_experiment and not part.keys):
        return False
    scores = part.rows["score"]
    return bool(part.keys) or part.has("task") or not has_trend(scores, np.zeros(len(scores)))


def _use_levels(names: list[_Name], request: ScoreRequest, shared: int) -> list[str]:
    """Make each level of names the algorithm, the task, or nothing."""
    if request.role_at(FILE) == "run" and request.is_one_experiment:
        return []
    parts = [name.part for name in names]
    free = [
        role
        for role in _ROLES
        if role not in request.given and not all(part.has(role) for part in parts)
    ]
    chosen: dict[str, list[_Level]] = defaultdict(list)
    unknown: list[_Level] = []
    levels = sorted({level for name in names for level in name.levels})
    for level in sorted(levels, key=lambda level: not level.is_task):
        texts = [name.levels.get(level, "") for name in names]
        role = "task" if level.is_task else _role_of_level(texts)
        if _repeats_a_role(texts, names, chosen, role):
            continue
        if role in free:
            chosen[role].append(level)
        elif len(set(texts)) > 1 and _groups_runs(texts, names, request):
            is_setting = "algorithm" in free and any(map(_SETTING.search, texts))
            (chosen["algorithm"] if is_setting else unknown).append(level)
    # The folder that holds all the logs may be named for their algorithm, or for what they are.
    above = parts[0].path[shared - 1] if shared and parts[0].path else ""
    is_algorithm = well_known("algorithm", above) == {above.casefold()}
    if is_algorithm and "algorithm" in free and "algorithm" not in chosen:
        free.remove("algorithm")
        for part in (part for part in parts if not part.has("algorithm")):
            part.set_role("algorithm", above, "the paths")
    file = _Level(False, len(parts[0].path) - shared - 1)
    notes: list[str] = []
    if _place_unknown(sorted(unknown), chosen, free, file, above):
        listed = list_some(name.levels.get(file, "") for name in names)
        finding = f"The files were taken for tasks, although they may be algorithms: {listed}."
        notes.append(Note(finding, WARNING, 'Say which, with task="file" or algorithm="file".'))
    for role, own in chosen.items():
        places = {"the keys or headers" if each.is_key else "the paths" for each in own}
        for name in (name for name in names if not name.part.has(role)):
            label = "/".join(filter(None, map(name.levels.get, sorted(own))))
            name.part.set_role(role, label, " and ".join(sorted(places)))
    return notes


def _role_of_level(texts: list[str]) -> str | None:
    if len(set(texts)) > 1:
        return role_of_names(texts)
    return "algorithm" if well_known("algorithm", texts[0]) else None


def _repeats_a_role(
    texts: list[str], names: list[_Name], chosen: dict[str, list[_Level]], known: str | None
) -> bool:
    """Whether the task or the algorithm already settles a level, as with a file for each task."""
    for role in (known,) if known else _ROLES:
        seen: dict[object, str] = {}
        pairs = [
            (label, text)
            for name, text in zip(names, texts, strict=True)
            for label in _labels(name, role, chosen.get(role, []))
        ]
        if pairs and all(seen.setdefault(label, text) == text for label, text in pairs):
            return True
    return False


def _labels(name: _Name, role: str, levels: list[_Level]) -> Sequence[object]:
    if name.part.has(role):
        return name.part.names(role)
    return [tuple(map(name.levels.get, levels))] if levels else []


def _groups_runs(texts: list[str], names: list[_Name], request: ScoreRequest) -> bool:
    """Whether some name of a level has several runs. Otherwise it just names a run."""
    if len(set(texts)) == len(texts) and not any(name.part.varies("run") for name in names):
        return any(name.part.keys and name.part.has("run") for name in names)
    if not request.is_one_experiment:
        return True
    # Logs with different seeds may well be one experiment. A seed that comes again shows two.
    owners: dict[object, str] = {}
    return any(
        owners.setdefault((name.run, run), text) != text
        for name, text in zip(names, texts, strict=True)
        for run in name.part.names("run")
    )


def _place_unknown(
    unknown: list[_Level],
    chosen: dict[str, list[_Level]],
    free: list[str],
    file: _Level,
    above: str,
) -> bool:
    """Give roles to the levels whose names do not tell: the outer are algorithms, the inner tasks.

    Returns:
        Whether files were taken for tasks on no evidence. Algorithms are never pooled, so the
        opposite mistake does no harm.
    """
    if not unknown or not free:
        return False
    if len(open_roles := [role for role in free if role not in chosen] or free[:1]) == 1:
        chosen[open_roles[0]] += unknown
    elif len(unknown) > 1:
        chosen["algorithm"], chosen["task"] = unknown[:-1], unknown[-1:]
    elif unknown != [file] or re.fullmatch(r"(?i)algo(rithm)?s|agents|methods", above):
        chosen["algorithm"] = unknown
    else:
        chosen["task"] = unknown
        return not re.fullmatch(r"(?i)tasks|envs|games", above)
    return False


def _name_runs(names: list[_Name], request: ScoreRequest) -> None:
    """Give each part without runs one of its own, and keep the runs of different logs apart."""
    parts = [name.part for name in names]
    if not any(part.has("run") for part in parts):
        cells = [cell for part in parts for cell in _distinct(part, _ROLES)]
        if len(set(cells)) == len(cells):
            return  # There is one agent for each algorithm and task, and so no run to name.
    has_logs = len({part.log for part in parts}) > 1
    owners: dict[tuple, _Name] = {}
    is_reused = False
    for name in names:
        part = name.part
        if not part.has("run"):
            label = "/".join([part.log] * (has_logs or not part.keys) + [*part.keys[-1:]])
            part.set_role("run", label, "each key or header" if part.keys else "each log")
        elif "run" not in request.given or request.given["run"][0] not in (FILE, FOLDER):
            for run in _distinct(part, RUN_KEY):
                first = owners.setdefault(run, name)
                if first is not name and not _carries_on(first.part, part):
                    _check_same_experiment(first, name, run[-1], request)
                    is_reused = True
    if is_reused:
        for part in (part for part in parts if part.origins["run"] != "each log"):
            prefix = " ".join([part.log] * has_logs + [*part.keys])
            runs = [f"{prefix} {run}" for run in part.names("run")]
            part.set_names("run", runs, part.origins["run"])


def _distinct(part: Part, roles: Sequence[str]) -> list[tuple]:
    """The combinations of `roles` that the runs of `part` have."""
    return list(dict.fromkeys(zip(*map(part.names, roles), strict=True)))


def _carries_on(first: Part, second: Part) -> bool:
    """Whether two parts that name the same run have different stages of it."""
    if "step" not in first.rows or "step" not in second.rows:
        return False
    earlier, later = sorted((first.rows["step"], second.rows["step"]), key=np.fmin.reduce)
    return bool(np.fmax.reduce(earlier) < np.fmin.reduce(later))


def _check_same_experiment(first: _Name, second: _Name, run: str, request: ScoreRequest) -> None:
    """Refuse two logs with the same run, if their names differ in more than a run's number."""
    is_told = request.pattern or "none" in {given[0] for given in request.given.values()}
    if first.part.keys and first.part.log == second.part.log and first.run == second.run:
        raise LogError(
            f"{first.part.log} has two scores for run {run!r}, under {first.part.keys[-1]!r} and "
            f"{second.part.keys[-1]!r}; set {request.score_keyword} to one of them"
        )
    if first.levels != second.levels and not is_told:
        raise LogError(
            f"{first.part.log} and {second.part.log} both have run {run!r} of the same algorithm "
            "and task, so they seem to be different experiments; read them apart, or tell them "
            'apart with pattern= or algorithm="file"'
        )
