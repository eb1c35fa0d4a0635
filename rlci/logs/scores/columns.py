"""Reading the scores in one table, whether it is long or has a column for each run or algorithm."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rlci.core.notes import WARNING, Note
from rlci.logs.cells import MIN_SUMMED_ROWS, NumberColumn, cell_error, check_not_total, factorize
from rlci.logs.formats.lines import SUMMARY_WORD
from rlci.logs.results import EPISODE_RETURN, is_binary
from rlci.logs.scores.names import names_a_run
from rlci.logs.scores.parts import (
    HEADERS,
    PLACES,
    Certainty,
    Part,
    ScoreRequest,
    categorical,
    has_trend,
    joined,
    numbered,
)
from rlci.logs.scores.table import RUN_KEY
from rlci.logs.spelling import clean_text
from rlci.logs.tables import (
    CellBlock,
    Cells,
    EmptyLog,
    LogError,
    NotALog,
    ReportProgress,
    Table,
    concatenate,
    matching_columns,
    plain_name,
    restarts,
)
from rlci.logs.usual_names import (
    columns_for,
    is_other_measure,
    is_surely_step,
    role_of_names,
    usual_columns,
)

#: In a table with more columns than this, those without a role are not read.
_MAX_OTHER_COLUMNS = 40
#: Shuffled rows start again every few rows, so runs that never share a step need more than this.
_MIN_STACKED_ROWS = 10
_MAX_TRIALS = 10_000_000
#: The header that pandas gives to an index without a name.
_INDEX = re.compile(r"(Unnamed: \d+|index|__index_level_\d+__)?")
_LIST_START = r"^\s*[\[(]"


def read_table(table: Table, request: ScoreRequest, report: ReportProgress) -> list[Part]:
    """The scores in `table`: one part, or one for each column of scores."""
    if not table.names:
        raise EmptyLog("the log holds no values yet")
    metric = _metric_asked_for(table, request)
    scores = _score_columns(table, request, metric)
    log = _ReadColumns(table, request, scores, report)
    log.keep_one_metric(metric)
    is_named = bool(scores) and not table.names[scores[0]].isdecimal()
    scores = scores or log.number_columns()
    parts = list(log.parts(scores))
    if request.role_at(HEADERS) == "step":
        parts = [_headers_as_steps(parts)]
    for part in parts:
        part.certainty = Certainty.NAMED_COLUMN if is_named else Certainty.ONLY_NUMBERS
        part.label = metric or part.label
    return parts


def _headers_as_steps(parts: list[Part]) -> Part:
    """One part from a table with a column for each step, and a row for each run."""
    frames = []
    for part in parts:
        if not (step := re.search(r"\d+(\.\d+)?(e\+?\d+)?$", "/".join(part.keys))):
            raise LogError('with step="columns", the header of each score must end in its step')
        runs = part.rows.get("run", numbered(np.arange(len(part.rows)), "run ", 1))
        frames.append(part.rows.assign(run=runs, step=float(step[0])))
    origins = {"run": "the rows", **parts[0].origins, "step": "the headers"}
    return replace(parts[0], rows=pd.concat(frames, ignore_index=True), keys=(), origins=origins)


def _metric_asked_for(table: Table, request: ScoreRequest) -> str | None:
    """The score's name, if it is no column but may be a value of a column such as "metric"."""
    if len(request.columns) != 1 or not usual_columns("metric", table.names):
        return None
    return None if matching_columns(table.names, request.columns[0]) else request.columns[0]


def _score_columns(table: Table, request: ScoreRequest, metric: str | None) -> list[int]:
    """The columns whose names show that they hold scores. If none do, their cells must tell."""
    if request.columns and not metric:
        found = [table.column(name, request.score_keyword) for name in request.columns]
        return list(dict.fromkeys(found))
    table.discover_columns(lambda _: table.unit != "points")  # A tag may first appear anywhere.
    names = table.names
    if table.is_monitor_file:
        return [0]
    if request.role_at(HEADERS):
        return []
    # Weights & Biases exports "run - metric" for each run, beside its smallest and largest value.
    exported = [at for at, name in enumerate(names) if f"{name}__MIN" in names]
    if exported := [at for at in exported if not names[at].endswith("_step")]:
        return exported
    if sum(map(names_a_run, names)) > 1:
        return []
    found = next(filter(None, columns_for("score", names)), [])
    if len(found) > 1 or (not found and table.unit == "points"):
        raise _score_error(table, request, found)
    return found


def _score_error(table: Table, request: ScoreRequest, found: Sequence[int] = ()) -> NotALog:
    choices = ", ".join(repr(table.names[at]) for at in found[:20]) or table.list_names()
    wide = (
        '; or if each column is a run, an algorithm, a task or a step, say so, as in run="columns"'
    )
    return NotALog(
        f"it is not clear which column is the score; set {request.score_keyword} to one of "
        f"{choices}{wide * (table.unit is None)}"
    )


class _ReadColumns:
    """The cells of a table in memory, and the role of each column."""

    def __init__(
        self, table: Table, request: ScoreRequest, scores: list[int], report: ReportProgress
    ) -> None:
        self._table, self._request, self._notes = table, request, list[str]()
        self._roles = {role: self._columns_of(role, scores) for role in (*RUN_KEY, "episode")}
        self._roles["step"] = [] if table.is_monitor_file else self._columns_of("step", scores)
        self._roles["trials"] = self._columns_of("trials", scores)
        wanted = [*scores, *(at for found in self._roles.values() for at in found)]
        wanted += usual_columns("metric", table.names)
        if not scores or len(table.names) <= _MAX_OTHER_COLUMNS:
            wanted += range(len(table.names))
        wanted = [at for at in dict.fromkeys(wanted) if table.share_rows(at, wanted[0])]
        blocks: list[CellBlock] = []
        for block in table.blocks(wanted):
            blocks.append(block)
            report(table.progress)
        if not blocks:
            raise EmptyLog("the log has a header but no rows")
        self._rows, columns = concatenate(blocks)
        self._cells = dict(zip(wanted, columns, strict=True))
        self._expand_lists(scores[0] if scores else wanted[-1])
        self._roles = {
            role: [at for at in found if at in self._cells and not _is_blank(self._cells[at])]
            for role, found in self._roles.items()
        }

    def _columns_of(self, role: str, scores: list[int]) -> list[int]:
        table, given = self._table, self._request.given
        if role in given:
            names = [n for n in given[role] if n not in PLACES or n in table.names]
            return [table.column(name, f"{role}=") for name in names]
        if role == "trials" and not any("success" in table.names[at].casefold() for at in scores):
            return []
        taken = {
            at for own in given.values() for n in own for at in matching_columns(table.names, n)
        }
        return [at for at in usual_columns(role, table.names) if at not in {*taken, *scores}]

    def _expand_lists(self, lead: int) -> None:
        """If the cells of the column `lead` are lists, give each of their items a row."""
        if (scores := _as_lists(self._cells[lead])) is None:
            return
        sizes = pc.list_value_length(scores).to_numpy()
        owners = np.repeat(np.arange(len(sizes)), sizes)
        for at, cells in list(self._cells.items()):
            if (lists := scores if at == lead else _as_lists(cells)) is None:
                self._cells[at] = cells.take(owners)
            elif (differs := pc.list_value_length(lists).to_numpy() != sizes).any():
                if at in self._roles["step"][:1]:
                    problem = f"is not as long as the list in {self._table.names[lead]!r}"
                    row = differs.argmax()
                    raise cell_error(self._rows[row], self._table.names[at], cells[row], problem)
                del self._cells[at]
            else:
                self._cells[at] = lists.flatten()
        self._rows = self._rows[owners]

    def keep_one_metric(self, metric: str | None) -> None:
        """Keep the rows of `metric`, and refuse a table that has several without one chosen."""
        found = [at for at in usual_columns("metric", self._table.names) if at in self._cells]
        if not found:
            return
        labels = _labels(self._cells.pop(found[0]))
        names, column = list(labels.categories), self._table.names[found[0]]
        chosen = matching_columns(names, metric) if metric else range(len(names))
        if len(chosen) != 1:
            raise NotALog(
                f"column {column!r} has the measurements {', '.join(map(repr, names[:20]))}; set "
                f"{self._request.score_keyword} to one of them"
            )
        is_kept = labels.codes == chosen[0]
        self._rows = self._rows[is_kept]
        self._cells = {at: cells.filter(is_kept) for at, cells in self._cells.items()}

    def number_columns(self) -> list[int]:
        """The columns of scores in a table where no name marks one."""
        table, request, names = self._table, self._request, self._table.names
        found = [at for at in self._unused() if not _INDEX.fullmatch(names[at])]
        found = [at for at in found if not self._is_text(at)]
        is_matrix = all(names[at].isdecimal() for at in found)
        if is_matrix and len(found) > 1 and not self._roles["step"] + self._roles["task"]:
            self._roles["step"] = [at for at in found[:-1] if self._counts_evenly(at)][::-1]
            found = [at for at in found if at not in self._roles["step"]]
        if len(runs := [at for at in found if names_a_run(names[at])]) > 1:
            found = runs
        elif request.role_at(HEADERS) or role_of_names(names[at] for at in found):
            are_all_named = request.role_at(HEADERS) == "algorithm"
            found = [at for at in found if are_all_named or not is_other_measure(names[at])]
        elif len(found) > 1 and not self._is_wide(found):
            raise _score_error(table, request, found)
        if not found:
            raise NotALog(f"no column holds scores, of {table.list_names()}")
        if left := [
            names[at] for at in self._unused() if at not in found and not self._is_text(at)
        ]:
            listed = ", ".join(repr(name) for name in left if not _INDEX.fullmatch(name))
            self._notes += [f"These columns were not read: {listed}."] if listed else []
        return found

    def _is_wide(self, found: list[int]) -> bool:
        """Whether columns with unknown names are runs or algorithms, and not measurements."""
        names, roles = [self._table.names[at] for at in found], self._roles
        if not all(name.isdecimal() for name in names):
            is_free = not roles["algorithm"] and not roles["step"] and not roles["episode"]
            is_free = is_free or all(re.search(r"[/_ ]\d+$", name) for name in names)
            return is_free and not any(map(is_other_measure, names))
        if any(roles.values()):
            return not roles["run"]
        # A bare matrix has a column for each run only if its rows show the progress of training.
        matrix = np.array([self._numbers(at) for at in found])
        return has_trend(matrix.ravel(), np.arange(len(found)).repeat(matrix.shape[1]))

    def _counts_evenly(self, at: int) -> bool:
        gaps = np.diff(self._numbers(at))
        return len(gaps) > 1 and gaps[0] > 0 and np.allclose(gaps, gaps[0])

    def parts(self, scores: list[int]) -> Iterator[Part]:
        """Yield a part for each of the columns `scores`."""
        table, names = self._table, self._table.names
        columns = [self._numbers(at) for at in scores]
        rows, origins = self._roles_of_rows(scores, ~np.isnan(columns).all(axis=0))
        notes = [*self._notes, *table.notes]
        if table.lost_last_row and "step" not in rows:
            finding = "The last row is incomplete, and may be a run that failed."
            notes.append(Note(finding, WARNING, "Complete that row, or delete it."))
        for at, values in zip(scores, columns, strict=True):
            if len(above := np.nan_to_num(values[:-1])) >= MIN_SUMMED_ROWS and "step" not in rows:
                check_not_total(
                    self._rows[-1], names[at], values[-1], above.sum(), abs(above).max()
                )
            part = Part(rows.assign(score=values), origins=dict(origins), notes=notes)
            if len(scores) > 1:
                header, _, measured = names[at].rpartition(" - ")
                part.keys = tuple((header or measured).split("/"))
                part.label = measured if header else "score"
            elif table.is_monitor_file and at == 0:
                part.label = EPISODE_RETURN
            elif not names[at].isdecimal() and names[at].casefold() not in (
                "value",
                "values",
                "y",
                "ys",
            ):
                part.label = names[at]
            if self._roles["trials"]:
                part.rows = self._episodes_of_trials(part.rows, at)
            yield part

    def _episodes_of_trials(self, rows: pd.DataFrame, at: int) -> pd.DataFrame:
        """A row of 0 or 1 for each trial, in place of each row that counts successes."""
        trials, successes = self._numbers(self._roles["trials"][0]), rows["score"].to_numpy()
        is_valid = (
            (trials % 1 == 0)
            & (successes % 1 == 0)
            & (successes >= 0)
            & (successes <= trials)
            & (trials > 0)
        )
        if not is_valid.all():
            row, problem = is_valid.argmin(), "is not a count from 0 to the number of trials"
            raise cell_error(self._rows[row], self._table.names[at], self._cells[at][row], problem)
        if trials.sum() > _MAX_TRIALS:
            raise LogError(f'there are over {_MAX_TRIALS:,} trials; give rates, and trials="none"')
        owners = np.arange(len(rows)).repeat(trials.astype(int))
        number = np.arange(len(owners)) - (trials.cumsum() - trials)[owners]
        episodes = rows.iloc[owners].reset_index(drop=True)
        return episodes.assign(episode=number, score=(number < successes[owners]).astype(float))

    def _roles_of_rows(
        self, scores: list[int], is_scored: np.ndarray
    ) -> tuple[pd.DataFrame, dict[str, str]]:
        """A column for each role that the table states, and where each came from."""
        table, roles = self._table, self._roles
        self._give_roles_to_text(scores)
        is_trial = [plain_name(table.names[at]).startswith("trial") for at in roles["run"]]
        has_successes = "success" in table.names[scores[0]].casefold() and is_binary(
            self._numbers(scores[0])
        )
        if has_successes and any(is_trial) and "run" not in self._request.given:
            roles["episode"] = roles["episode"] or [roles["run"].pop(is_trial.index(True))]
        rows = pd.DataFrame(index=pd.RangeIndex(len(self._rows)))
        for role in filter(roles.get, RUN_KEY):
            rows[role] = self._joined_labels(role, is_scored)
        if roles["episode"]:
            rows["episode"] = self._episodes(roles["episode"][0])
            # A seed that changes with every episode is that of the reset, not of a training run.
            is_reset_seed = (
                "run" in rows and rows["episode"].nunique() > 1 and _is_unique(rows, RUN_KEY)
            )
            if is_reset_seed and "run" not in self._request.given:
                del rows["run"]
        self._find_steps(rows, scores, is_scored)
        origins = {
            role: "column " + " and ".join(repr(table.names[at]) for at in found)
            for role, found in roles.items()
            if found and role in rows
        }
        self._check_other_columns(rows[is_scored], scores, is_scored)
        if self._split_stacked_runs(rows):
            counter = table.names[(roles["step"] or roles["episode"])[0]]
            origins["run"] = f"where column {counter!r} starts again"
        if table.is_monitor_file:
            rows["length"], rows["time"] = self._numbers(1), self._numbers(2)
        return rows, origins

    def _give_roles_to_text(self, scores: list[int]) -> None:
        """Find the algorithm or the task in a column of text whose name does not tell."""
        roles, names = self._roles, self._table.names
        for at in [at for at in self._unused() if at not in scores and self._is_text(at)]:
            labels = list(_labels(self._cells[at]).categories)
            role = role_of_names(labels)
            if sum(map(names_a_run, labels)) > 1:
                role = "run"
            elif role is None and len(scores) > 1 and at == 0:  # It names the rows of a wide table.
                headers = self._request.role_at(HEADERS) or role_of_names(names[s] for s in scores)
                role = "algorithm" if headers == "task" else "task"
            if role and not roles[role] and role not in self._request.given:
                roles[role] = [at]

    def _joined_labels(self, role: str, is_scored: np.ndarray) -> pd.Categorical:
        """The labels of `role`. Of several columns, those that tell more rows apart are joined."""
        is_given = role in self._request.given
        first, *others = self._roles[role] if is_given or role != "run" else self._roles[role][:1]
        labels, self._roles[role] = self._checked_labels(first, is_scored), [first]
        for at in others:
            both = joined(labels, self._checked_labels(at, is_scored))
            if is_given or len(both.categories) > len(labels.categories):
                labels = both
                self._roles[role].append(at)
        return labels

    def _checked_labels(self, at: int, is_scored: np.ndarray) -> pd.Categorical:
        labels = _labels(self._cells[at])
        for code, name in enumerate(labels.categories):
            is_summary = SUMMARY_WORD.fullmatch(name) and len(labels.categories) > 1
            if (not name or is_summary) and (found := (labels.codes == code) & is_scored).any():
                problem = "looks like a summary and not data; delete that row"
                problem = problem if name else "is empty; fill it in, also where it is as above"
                raise cell_error(self._rows[found.argmax()], self._table.names[at], name, problem)
        return labels

    def _episodes(self, at: int) -> np.ndarray:
        self._roles["episode"] = [at]
        return (
            _labels(self._cells[at]).codes.astype(float) if self._is_text(at) else self._numbers(at)
        )

    def _find_steps(self, rows: pd.DataFrame, scores: list[int], is_scored: np.ndarray) -> None:
        """Add the column "step" to `rows`, if some column counts the progress of training."""
        names, is_given = self._table.names, "step" in self._request.given
        if self._table.unit == "points":
            rows["step"] = self._rows.astype(float)
            return
        candidates, self._roles["step"] = self._roles["step"], []
        if names[scores[0]].isdecimal() and not is_given:  # Without a header, counters come first.
            candidates = candidates or [at for at in self._unused() if at < min(scores)][::-1]
        has_row_for_each_episode = "episode" in rows and _is_unique(rows, [*RUN_KEY, "episode"])
        for at in (at for at in candidates if is_given or not self._is_text(at)):
            steps = self._numbers(at)
            is_sure = is_given or (is_surely_step(names[at]) and not has_row_for_each_episode)
            is_missing = np.isnan(steps) & is_scored
            if is_sure or (not is_missing.any() and _counts_up(steps, _run_numbers(rows))):
                rows["step"], self._roles["step"] = steps, [at]
                return

    def _check_other_columns(
        self, rows: pd.DataFrame, scores: list[int], is_scored: np.ndarray
    ) -> None:
        """Refuse a column without a role, such as a learning rate, that tells runs apart."""
        has_repeats = "run" in rows and not _is_unique(rows, list(rows))
        for at in (at for at in self._unused() if at not in scores):
            if not has_repeats and not self._is_text(at):
                continue
            name, values = self._table.names[at], factorize(self._cells[at])[0][is_scored]
            if not 1 < len(np.unique(values)) <= len(values) / 2:
                continue
            extended = rows.assign(other=values)
            remedy = (
                "if it tells algorithms, tasks, runs, steps or episodes apart, say so, as in "
                f'algorithm="{name}"; otherwise keep the rows of one value'
            )
            if has_repeats and _is_unique(extended, list(extended)):
                raise LogError(f"each run has rows for several values of column {name!r}; {remedy}")
            groups = [role for role in ("algorithm", "task") if role in rows]
            is_mixed = len(extended.drop_duplicates([*groups, "other"])) > _count_distinct(
                rows, groups
            )
            if self._is_text(at) and is_mixed:
                finding = f"Rows with different values in column {name!r} were pooled."
                could_be_role = not {"algorithm", "task"} <= {*groups, *self._request.given}
                is_doubtful = has_repeats or (could_be_role and "run" not in rows)
                advice = f"{remedy[0].upper()}{remedy[1:]}."
                self._notes.append(Note(finding, WARNING, advice) if is_doubtful else finding)

    def _split_stacked_runs(self, rows: pd.DataFrame) -> bool:
        """Begin a new run wherever the counters of `rows` start again. Return whether any did."""
        counters = [role for role in ("step", "episode") if role in rows]
        if self._table.unit or not counters:
            return False
        numbers = np.zeros(len(rows), int)
        for at in pd.Series(numbers).groupby(_run_numbers(rows)).indices.values():
            is_new = np.logical_and.reduce(
                [restarts(rows[name].to_numpy()[at]) for name in counters]
            )
            numbers[at] = is_new.cumsum()
        # Where no step comes twice, a few rows may just be out of order.
        is_clear = "run" not in rows and len(rows) > _MIN_STACKED_ROWS * (numbers.max() + 1)
        if not numbers.any() or (not is_clear and _is_unique(rows, list(rows))):
            return False
        if "run" not in rows:
            rows["run"] = numbered(numbers, "run ", 1)
            return True
        finding = (
            f"Run {rows['run'].iloc[numbers.argmax()]!r} starts again in row "
            f"{self._rows[numbers.argmax()]}, and each start was read as a run."
        )
        remedy = "Delete a run that was repeated, or add a column for what tells the runs apart."
        self._notes.append(Note(finding, WARNING, remedy))
        rows["run"] = joined(rows["run"].array, numbered(numbers, "start ", 1))
        return False

    def _unused(self) -> list[int]:
        used = {at for found in self._roles.values() for at in found}
        return sorted(at for at in self._cells if at not in used and at not in self._blank)

    @cached_property
    def _blank(self) -> set[int]:
        return {at for at, cells in self._cells.items() if _is_blank(cells)}

    def _numbers(self, at: int) -> np.ndarray:
        table, request = self._table, self._request
        column = NumberColumn(
            table.names[at],
            request.decimal,
            commas_separate=table.commas_separate,
            skip_nan=request.skip_nan,
        )
        return column.read(self._rows, self._cells[at])

    def _is_text(self, at: int) -> bool:
        """Whether most cells of a column are words, so that a faulty number does not count."""
        if not pa.types.is_string((cells := self._cells[at]).type):
            return pa.types.is_fixed_size_list(cells.type)
        sample = cells[:: max(1, len(cells) // 200)].to_pylist()
        texts = list(filter(None, map(clean_text, sample)))
        return 2 * sum(not _NUMBER_LIKE.fullmatch(text) for text in texts) > len(texts)


_NUMBER_LIKE = re.compile(
    r"(?i)[-+\u2212]?[\d.,'\u2019\s]+(e[-+]?\d+)?%?|-?(nan|inf)|n/?a|true|false"
)


def _is_blank(cells: Cells) -> bool:
    if pa.types.is_string(cells.type) and not (cells[0].as_py() or "").strip():
        return not pc.max(pc.binary_length(pc.utf8_trim_whitespace(cells))).as_py()
    return cells.null_count == len(cells)


def _as_lists(cells: Cells) -> pa.Array | None:
    """The cells as lists, if they are lists or text such as "[1, 2]". An empty one has one gap."""
    if pa.types.is_fixed_size_list(cells.type):
        return cells
    if not pa.types.is_string(cells.type):
        return None
    if not pc.any(pc.match_substring_regex(cells[:200], _LIST_START)).as_py():
        return None
    inner = pc.utf8_trim(cells.fill_null(""), "[](), \n")
    if pc.any(pc.match_substring(inner, ",")).as_py():
        return pc.split_pattern(pc.replace_substring(inner, "None", ""), ",")
    return pc.utf8_split_whitespace(inner)


def _labels(cells: Cells) -> pd.Categorical:
    """The cells as text. The number 1.0 is "1", but "01" stays apart from "1"."""
    codes, values = factorize(cells)
    return categorical(codes, [re.sub(r"^(-?\d+)\.0$", r"\1", clean_text(v)) for v in values])


def _count_distinct(rows: pd.DataFrame, columns: Sequence[str]) -> int:
    present = [name for name in columns if name in rows]
    return len(rows) - int(rows.duplicated(present).sum()) if present else 1


def _is_unique(rows: pd.DataFrame, columns: Sequence[str]) -> bool:
    """Whether no two rows agree in all those of `columns` that they have."""
    return _count_distinct(rows, columns) == len(rows)


def _run_numbers(rows: pd.DataFrame) -> np.ndarray:
    if not (key := [role for role in RUN_KEY if role in rows]):
        return np.zeros(len(rows), int)
    return rows.groupby(key, observed=True, sort=False).ngroup().to_numpy()


def _counts_up(values: np.ndarray, runs: np.ndarray) -> bool:
    """Whether `values` rise within `runs`, apart from repeats, restarts and a rare step back."""
    changes = pd.Series(values).groupby(runs).diff()
    falls = (changes < 0) & (values > np.nanmin(values))
    return bool((changes > 0).sum() > max(10 * falls.sum(), (changes < 0).sum()))
