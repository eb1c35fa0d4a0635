"""Taking the algorithm, the task and the run from the names of files, folders, keys and headers.

Each depth of folders, file names, keys or headers is one level of names. The words that number a
run are cut out of them, such as "seed3" or a date. A level that then still differs between the
parts is their algorithm or their task.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product, zip_longest

import numpy as np
import pandas as pd

from rlci.core.notes import SCOPE, WARNING, Note
from rlci.logs.request import NO_COLUMN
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
_GYMNASIUM_ID = re.compile(r"[^\W_][^_/ =]*-v\d+")
_COMPOUNDS = [
    re.compile(r"(?P<algorithm>[^-_]+)[-_](?P<task>.+)"),
    re.compile(r"(?P<task>.+)[-_](?P<algorithm>[^-_]+)"),
]
#: A name with a hyperparameter in it is a variant of an algorithm, and is never pooled as a task.
_SETTING = re.compile(r"(?i)\d\.\d|\de-\d|(?<![a-z])(lr|gamma|batch|bs|size)[-_=]?\d")
#: A folder with such a name says what the files in it are.
_FOLDERS_OF = {"algorithm": r"algo(rithm)?s|agents|methods", "task": r"tasks|envs|games"}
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


@dataclass(eq=False)
class _Level:
    """One place in the names of all parts: a folder, the file, or a key or header.

    Attributes:
        texts: What each part has there.
        origin: Words that say where that is.
        says: The role that the texts themselves show, if any.
        role: The role that the level has been given.
    """

    texts: list[str]
    origin: str
    is_file: bool
    says: str | None = None
    role: str | None = None


def name_parts(parts: list[Part], request: ScoreRequest) -> list[str]:
    """Give each part the roles that its rows lack, and return notes on what had to be assumed."""
    shared = shared_folders([part.path for part in parts if part.path])
    _use_given_places(parts, request, shared)
    for part in (part for part in parts if part.varies("run")):
        _use_names_of_runs(part, request)
    paths = zip_longest(*(part.path[shared:] for part in parts), fillvalue="")
    keys = zip_longest(*(part.keys for part in parts), fillvalue="")
    file = len(parts[0].path) - shared - 1
    levels = [_Level([*texts], "the paths", at == file) for at, texts in enumerate(paths)]
    levels += [_Level([*texts], "the keys or headers", False) for texts in keys]
    levels = [each for level in levels for each in _split_settings(level)]
    are_pieces = _cut_piece_numbers(levels, parts)
    ids = _cut_gymnasium_ids(levels)
    numbers = [_cut_run_number(levels, at, part) for at, part in enumerate(parts)]
    levels = [each for level in levels for each in _split_compound(level)] + ids
    stated = list(filter(None, map(_stated, levels)))
    levels = [_stated(level) or _recognized(level) for level in levels]
    are_numbered = len(set(numbers)) > 1
    for part, number in zip(parts, numbers, strict=True):
        is_alone, is_numbered = len(parts) == 1 or are_pieces, are_numbered and bool(number)
        if not part.has("run") and _lists_runs(part, request, is_alone, is_numbered):
            part.make_rows_runs()
    # The user has said that every file is a run, which only a name such as "algo=ppo" refutes.
    is_told = request.is_one_experiment and request.role_at(FILE) == "run"
    above = parts[0].path[shared - 1] if shared and parts[0].path else ""
    notes: list[str] = [*_use_levels(stated if is_told else levels, parts, numbers, above, request)]
    _name_runs(parts, levels, numbers, request)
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


def _cut_piece_numbers(levels: list[_Level], parts: list[Part]) -> bool:
    """Whether the files are pieces of one table. If so, cut words such as "batch2" out."""
    numbers = {int(n) for part in parts for n in _PIECE.findall("".join(part.path[-1:]))}
    if are_pieces := len(numbers) > 1 and max(numbers) - min(numbers) < len(numbers):
        for level in levels:
            level.texts = [_PIECE.sub("", text) for text in level.texts]
    return are_pieces


def _cut_run_number(levels: list[_Level], at: int, part: Part) -> str:
    """Cut the words that number a run out of the texts of the part `at`, and return them."""
    number = "" if part.path else part.log  # Objects in a list are numbered.
    for texts in (level.texts for level in levels):
        number += "".join(_RUN.findall(texts[at]) + _DATE.findall(texts[at]))
        texts[at] = _without_run(texts[at])
    if not _RUN.search(number) and not part.varies("run"):
        # A bare number counts runs only where nothing else does, and only at the innermost level.
        for texts in (level.texts for level in reversed(levels)):
            if (rest := _without_number(texts[at])) != texts[at]:
                number, texts[at] = number + texts[at].removeprefix(rest), rest
                break
    return number


def _cut_gymnasium_ids(levels: list[_Level]) -> list[_Level]:
    """If every part has a Gymnasium id at some level, cut those out, as a level of their own."""
    # A name such as "algo=ours-v2" states its own role, whatever it looks like.
    levels = [level for level in levels if not _stated(level)]
    names = zip(*(level.texts for level in levels), strict=True)
    found = [_GYMNASIUM_ID.search("/".join(texts)) for texts in names]
    if not found or not all(found):
        return []
    # An id may have hyphens, so the pattern takes in an algorithm that is joined to it by one.
    halves = (match[0].partition("-") for match in found if match)
    ids = [b if "-" in b and well_known("algorithm", a) else f"{a}-{b}" for a, _, b in halves]
    holder = next(level for level in levels if ids[0] in level.texts[0])
    for level in levels:
        level.texts = list(map(_without, level.texts, ids))
    return [_Level(ids, holder.origin, False, says="task")]


def _without(text: str, task: str) -> str:
    return "_".join(filter(None, (each.strip("-_. ") for each in text.split(task))))


def _split_settings(level: _Level) -> list[_Level]:
    """A level for each setting in names such as "algo=ppo,env=pong", which Hydra gives folders."""
    items = [text.split(",") for text in level.texts]
    if len(set(map(len, items))) > 1 or not all("=" in each for own in items for each in own):
        return [level]
    return [replace(level, texts=list(texts)) for texts in zip(*items, strict=True)]


def _split_compound(level: _Level) -> list[_Level]:
    """Two levels for names such as "ppo_pong" and "dqn_alien", if both kinds are known."""
    for expression in _COMPOUNDS:
        found = list(filter(None, map(expression.fullmatch, level.texts)))
        algorithms, tasks = ([match[role] for match in found] for role in _ROLES)
        are_known = sum(bool(well_known("algorithm", a)) for a in algorithms) == len(level.texts)
        if are_known and len(set(algorithms)) > 1 and role_of_names(tasks) == "task":
            return [replace(level, texts=algorithms), replace(level, texts=tasks)]
    return [level]


def _stated(level: _Level) -> _Level | None:
    """The values and the role in texts such as "algo=ppo", if `level` has those."""
    keys, _, values = zip(*(text.partition("=") for text in level.texts), strict=True)
    roles = [role for role in _ROLES if all(values) and len(usual_columns(role, keys)) == len(keys)]
    return replace(level, texts=list(values), says=roles[0]) if roles else None


def _recognized(level: _Level) -> _Level:
    """`level` with the role that well-known names in it show, if any."""
    is_one_algorithm = len(set(level.texts)) == 1 and well_known("algorithm", level.texts[0])
    role = "algorithm" if is_one_algorithm else role_of_names(level.texts)
    return replace(level, says=level.says or role)


def _lists_runs(part: Part, request: ScoreRequest, is_alone: bool, is_numbered: bool) -> bool:
    """Whether each row of `part` is a run. Otherwise the whole part is one.

    Args:
        is_alone: Whether it is the only part, or a piece of the only table.
        is_numbered: Whether its name numbers it among other runs.
    """
    if "run" in request.given:
        return request.role_at(ROWS) == "run"
    has_curve = "step" in part.rows and pd.Series(part.rows["step"]).nunique() > 1
    if has_curve or "length" in part.rows or "episode" in part.rows:
        return False
    if part.has_successes and not request.is_one_experiment:
        return False  # An episode succeeds or fails, whereas a training run has a rate.
    if is_alone:
        return True
    if is_numbered or (request.is_one_experiment and not part.keys):
        return False
    scores = part.rows["score"]
    return bool(part.keys) or part.has("task") or not has_trend(scores, np.zeros(len(scores)))


def _use_levels(
    levels: list[_Level], parts: list[Part], numbers: list[str], above: str, request: ScoreRequest
) -> Iterator[Note]:
    """Make each level the algorithm, the task, or nothing, and yield any warning of that.

    Args:
        above: The name of the folder that holds all the logs.
    """
    free = [r for r in _ROLES if r not in request.given and not all(p.has(r) for p in parts)]
    unknown = []
    for level in sorted(levels, key=lambda level: level.says is None):
        roles = [level.says] if level.says else _ROLES
        if any(_is_settled_by(role, level, levels, parts) for role in roles):
            continue
        if level.says in free:
            level.role = level.says
        elif len(set(level.texts)) > 1 and _groups_runs(level, parts, numbers, request):
            if "algorithm" in free and any(map(_SETTING.search, level.texts)):
                level.role = "algorithm"
            else:
                unknown.append(level)
    open_roles = [role for role in free if all(level.role != role for level in levels)]
    if "algorithm" in open_roles and well_known("algorithm", above) == {above.casefold()}:
        levels.append(_Level([above] * len(parts), "the paths", False, role="algorithm"))
        free.remove("algorithm")
        open_roles.remove("algorithm")
    for level in unknown if free else ():
        level.role = (open_roles or free)[0]
    # Of names that do not tell, the outer ones are algorithms and the innermost is the task.
    if len(open_roles) == 2 and len(unknown) > 1:
        unknown[-1].role = "task"
        outer, inner = (list_some(dict.fromkeys(each.texts)) for each in (unknown[0], unknown[-1]))
        finding = f"The outer names ({outer}) were taken for algorithms, and {inner} for tasks."
        yield Note(finding, SCOPE, 'If not, give a pattern=, such as "{task}/{algorithm}/{run}".')
    elif len(open_roles) == 2 and unknown and unknown[0].is_file:
        said = [role for role in _ROLES if re.fullmatch(_FOLDERS_OF[role], above.casefold())]
        unknown[0].role = said[0] if said else "task"
        if not said:  # Tasks are pooled and algorithms are not, so only this guess can do harm.
            listed = list_some(unknown[0].texts)
            finding = f"The files were taken for tasks, although they may be algorithms: {listed}."
            yield Note(finding, WARNING, 'Say which, with task="file" or algorithm="file".')
    for role, (at, part) in product(_ROLES, enumerate(parts)):
        if (own := [level for level in levels if level.role == role]) and not part.has(role):
            name = "/".join(filter(None, (level.texts[at] for level in own)))
            part.set_role(role, name, " and ".join(sorted({level.origin for level in own})))
    # Tasks are pooled, so names that may hide the algorithms are not taken on trust.
    of_tasks = [level for level in levels if level.role == "task"]
    tasks = list(dict.fromkeys(name for part in parts for name in part.names("task")))
    has_algorithms = len({name for part in parts for name in part.names("algorithm")}) > 1
    is_compound = len(of_tasks) > 1 or (of_tasks and _are_combinations(tasks))
    if "algorithm" in free and not has_algorithms and len(tasks) > 1 and is_compound:
        finding = f"These were taken for tasks, but may name algorithms too: {list_some(tasks)}."
        remedy = 'Say where each is, as in pattern="{algorithm}_{task}", or give algorithm="none".'
        yield Note(finding, WARNING, remedy)


def _are_combinations(names: Sequence[str]) -> bool:
    """Whether `names` are every pair of several beginnings and several ends, as in a sweep."""
    words = [re.split(r"[-_/ ]+", name) for name in names]
    shortest = min(map(len, words))
    for cut in (*range(1, shortest), *range(1 - shortest, 0)):
        heads, tails = {tuple(each[:cut]) for each in words}, {tuple(each[cut:]) for each in words}
        if min(len(heads), len(tails)) > 1 and len(heads) * len(tails) == len(names):
            return True
    return False


def _is_settled_by(role: str, level: _Level, levels: list[_Level], parts: list[Part]) -> bool:
    """Whether `level` only repeats what is known of `role`, as with a file for each task."""
    own, pairs = [each for each in levels if each.role == role], set[tuple[object, str]]()
    for at, (part, text) in enumerate(zip(parts, level.texts, strict=True)):
        if part.has(role):
            pairs |= {(name, text) for name in part.names(role)}
        elif own:
            pairs.add((tuple(each.texts[at] for each in own), text))
    return 0 < len(pairs) == len(dict(pairs))


def _groups_runs(
    level: _Level, parts: list[Part], numbers: list[str], request: ScoreRequest
) -> bool:
    """Whether some name of `level` has several runs. Otherwise it just names a run."""
    if len(set(level.texts)) == len(parts) and not any(part.varies("run") for part in parts):
        return any(part.keys and part.has("run") for part in parts)
    # Logs with different seeds may well be one experiment. A seed that comes again shows two.
    pairs = {
        ((number, run), text)
        for part, number, text in zip(parts, numbers, level.texts, strict=True)
        for run in part.names("run")
    }
    return not request.is_one_experiment or len(dict(pairs)) < len(pairs)


def _name_runs(
    parts: list[Part], levels: list[_Level], numbers: list[str], request: ScoreRequest
) -> None:
    """Give each part without runs one of its own, and keep the runs of different logs apart."""
    if not any(part.has("run") for part in parts):
        cells = [cell for part in parts for cell in _distinct(part, _ROLES)]
        if len(set(cells)) == len(cells):
            return  # There is one agent for each algorithm and task, and so no run to name.
    has_logs = len({part.log for part in parts}) > 1
    is_told = request.pattern or (NO_COLUMN,) in request.given.values()
    owners: dict[tuple, int] = {}
    is_reused = False
    for at, part in enumerate(parts):
        if not part.has("run"):
            label = "/".join([part.log] * (has_logs or not part.keys) + [*part.keys[-1:]])
            part.set_role("run", label, "each key or header" if part.keys else "each log")
        elif request.given.get("run") not in ((FILE,), (FOLDER,)):
            for run in _distinct(part, RUN_KEY):
                first = parts[earlier := owners.setdefault(run, at)]
                if first is part or _carries_on(first, part):
                    continue
                if first.keys and first.log == part.log and numbers[earlier] == numbers[at]:
                    raise LogError(
                        f"{first.log} has two scores for run {run[-1]!r}, under {first.keys[-1]!r} "
                        f"and {part.keys[-1]!r}; set {request.score_keyword} to one of them"
                    )
                if not is_told and any(each.texts[earlier] != each.texts[at] for each in levels):
                    raise LogError(
                        f"{first.log} and {part.log} both have run {run[-1]!r} of the same "
                        "algorithm and task, so they seem to be different experiments; read them "
                        'apart, or use rlci benchmark with pattern= or algorithm="file"'
                    )
                is_reused = True
    for part in (part for part in parts if is_reused and part.origins["run"] != "each log"):
        prefix = " ".join([part.log] * has_logs + [*part.keys])
        part.set_names("run", [f"{prefix} {run}" for run in part.names("run")], part.origins["run"])


def _distinct(part: Part, roles: Sequence[str]) -> list[tuple]:
    """The combinations of `roles` that the runs of `part` have."""
    return list(dict.fromkeys(zip(*map(part.names, roles), strict=True)))


def _carries_on(first: Part, second: Part) -> bool:
    """Whether two parts that name the same run have different stages of it."""
    if "step" not in first.rows or "step" not in second.rows:
        return False
    earlier, later = sorted((first.rows["step"], second.rows["step"]), key=np.fmin.reduce)
    return bool(np.fmax.reduce(earlier) < np.fmin.reduce(later))
