"""The algorithm, task, run, step and episode of each row, from the other columns of its table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rlci.core.notes import SCOPE, WARNING, Note
from rlci.logs.formats.lines import SUMMARY_WORD
from rlci.logs.runs import restarts
from rlci.logs.scores.loaded import LoadedColumns, as_labels
from rlci.logs.scores.names import names_a_run
from rlci.logs.scores.parts import HEADERS, Part, ScoreRequest
from rlci.logs.scores.table import RUN_KEY
from rlci.logs.tables import LogError
from rlci.logs.usual_names import is_surely_step, names_a_setting, role_of_names

#: Shuffled rows start again every few rows, so runs that never share a step need more than this.
_MIN_STACKED_ROWS = 10


class RowRoles:
    """Works out the roles of a table's rows, when it is made.

    Args:
        columns: The table.
        candidates: For each role, the columns that may have it, the likeliest first.
        scores: The columns of scores.
        is_scored: Which rows have a score.
        request: What the user said.

    Attributes:
        rows: A column for each role that the table states.
        origins: For each of those, words that say where it came from.
        notes: What was assumed.
    """

    def __init__(
        self,
        columns: LoadedColumns,
        candidates: dict[str, list[int]],
        scores: list[int],
        is_scored: np.ndarray,
        request: ScoreRequest,
    ) -> None:
        self._columns, self._scores, self._is_scored = columns, scores, is_scored
        self._given, self._used = request.given, {*scores, *candidates["trials"]}
        self.rows = pd.DataFrame(index=pd.RangeIndex(len(is_scored)))
        self.origins: dict[str, str] = {}
        self.notes: list[str] = []
        candidates = candidates | self._roles_of_text(candidates, request.role_at(HEADERS))
        for role in filter(candidates.get, RUN_KEY):
            self._add_labels(role, candidates[role])
        if candidates["episode"]:
            self._add_episodes(candidates["episode"][0])
        self._check_nested_runs(candidates["run"])
        self._add_steps(candidates["step"])
        self._check_other_columns()
        self._split_stacked_runs()

    def part(self, scores: np.ndarray) -> Part:
        """The part for one column of `scores`."""
        rows, runs = self.rows, _run_numbers(self.rows)
        key = [role for role in RUN_KEY if role in rows]
        firsts = rows[key].iloc[np.unique(runs, return_index=True)[1]].to_numpy().tolist()
        names = [dict(zip(key, each, strict=True)) for each in firsts]
        counters = {role: rows[role].to_numpy() for role in rows if role not in key}
        return Part(counters | {"run": runs, "score": scores}, names, self.origins)

    def _add(self, role: str, values: object, columns: Sequence[int]) -> None:
        self.rows[role] = values
        self._used.update(columns)
        self.origins[role] = "column " + " and ".join(repr(self._columns.names[c]) for c in columns)

    def _unused(self) -> list[int]:
        return [at for at in self._columns.filled() if at not in self._used]

    def _roles_of_text(
        self, candidates: dict[str, list[int]], of_headers: str | None
    ) -> dict[str, list[int]]:
        """The roles that are still missing, in columns of text whose own names do not tell."""
        columns, found = self._columns, dict[str, list[int]]()
        named = {at for own in candidates.values() for at in own}
        for at in (at for at in self._unused() if at not in named and columns.is_text(at)):
            labels = list(columns.labels(at).categories)
            role = "run" if sum(map(names_a_run, labels)) > 1 else role_of_names(labels)
            if role is None and len(self._scores) > 1 and at == 0:  # It heads a wide table's rows.
                of_headers = of_headers or role_of_names(columns.names[s] for s in self._scores)
                role = "algorithm" if of_headers == "task" else "task"
            if role and not candidates[role] and role not in self._given:
                found.setdefault(role, [at])
        return found

    def _add_labels(self, role: str, candidates: list[int]) -> None:
        """Of several columns for an algorithm or a task, join those that tell more rows apart."""
        labels, used = self._checked_labels(candidates[0]), candidates[:1]
        for at in candidates[1:] if role in self._given or role != "run" else ():
            both = _joined(labels, self._checked_labels(at))
            if role in self._given or len(both.categories) > len(labels.categories):
                labels, used = both, [*used, at]
        self._add(role, labels, used)

    def _checked_labels(self, at: int) -> pd.Categorical:
        labels = self._columns.labels(at)
        for name in (names := labels.categories.tolist()):
            is_summary = SUMMARY_WORD.fullmatch(name) and len(names) > 1
            if (not name or is_summary) and (is_wrong := (labels == name) & self._is_scored).any():
                problem = "looks like a summary and not data; delete that row"
                problem = problem if name else "is empty; fill it in, also where it is as above"
                raise self._columns.error(at, is_wrong, problem)
        return labels

    def _add_episodes(self, at: int) -> None:
        columns, rows = self._columns, self.rows
        self._add(
            "episode", columns.codes(at) * 1.0 if columns.is_text(at) else columns.numbers(at), [at]
        )
        are_numbered = 1 < rows["episode"].nunique() == np.ptp(rows["episode"]) + 1
        has_seeds = "run" in rows and "run" not in self._given
        if are_numbered and has_seeds and _is_unique(rows, RUN_KEY):
            self.notes.append(
                f"Each episode has its own value in {self.origins.pop('run')}, so that was taken "
                "for the seed of its reset, and not of a training run."
            )
            del rows["run"]

    def _check_nested_runs(self, candidates: list[int]) -> None:
        """Refuse seeds that fall into the groups of another column that may name the runs."""
        rows, names = self.rows, self._columns.names
        if "run" in self._given or "run" not in rows:
            return
        for at in candidates[1:]:
            seeds = names[candidates[0]]
            both = rows.assign(other=self._columns.codes(at))
            cells, groups, runs = (
                _count_distinct(both, ["algorithm", "task", *own])
                for own in ([], ["other"], ["run"])
            )
            if cells < groups < runs:
                raise LogError(
                    f"each value in column {names[at]!r} has several in column {seeds!r}; "
                    f'if those are episodes, give run="{names[at]}" and episode="{seeds}"; if they '
                    f'are training runs, give run="{seeds}"'
                )

    def _add_steps(self, candidates: list[int]) -> None:
        """Take the first of `candidates` that counts the progress of training."""
        columns, rows, is_given = self._columns, self.rows, "step" in self._given
        if columns.rows_are_steps:
            rows["step"], self.origins["step"] = columns.rows.astype(float), "the events' counter"
        elif columns.names[self._scores[0]].isdecimal() and not candidates and not is_given:
            # In a file without a header, the counters stand before the values.
            candidates = [at for at in reversed(self._unused()) if at < min(self._scores)]
        # In a table with a row for each episode, a column "step" may hold their lengths.
        lists_episodes = "episode" in rows and _is_unique(rows, [*RUN_KEY, "episode"])
        order = np.argsort(rows["episode"].to_numpy()) if lists_episodes else slice(None)
        for at in (at for at in candidates if is_given or not columns.is_text(at)):
            steps = columns.numbers(at)
            is_sure = is_given or (is_surely_step(columns.names[at]) and not lists_episodes)
            is_whole = not np.isnan(steps[self._is_scored]).any()
            if is_sure or (is_whole and _counts_up(steps[order], _run_numbers(rows)[order])):
                self._add("step", steps, [at])
                return

    def _check_other_columns(self) -> None:
        """Refuse a column without a role, such as a learning rate, that tells runs apart."""
        columns, rows = self._columns, self.rows[self._is_scored]
        has_repeats = "run" in rows and not _is_unique(rows, list(rows))
        groups = [role for role in ("algorithm", "task") if role in rows]
        for at in self._unused():
            name = columns.names[at]
            is_setting = names_a_setting(name)
            if not (has_repeats or is_setting or columns.is_text(at)):
                continue
            both = rows.assign(other=columns.codes(at)[self._is_scored])
            if not 1 < both["other"].nunique() <= len(both) / 2:
                continue
            remedy = (
                "it tells algorithms, tasks, runs, steps or episodes apart, say so, as in "
                f'algorithm="{name}"; otherwise keep the rows of one value'
            )
            if has_repeats and _is_unique(both, list(both)):
                raise LogError(f"a run has rows for several values of column {name!r}; if {remedy}")
            is_pooled = _count_distinct(both, [*groups, "other"]) > _count_distinct(both, groups)
            if is_setting and not columns.is_text(at):  # One that changes in a run is a schedule.
                rows_are_runs = not {"run", "step", "episode"} & {*rows}
                values = _count_distinct(both, [*RUN_KEY, "other"])
                is_setting = rows_are_runs or values == _count_distinct(both, RUN_KEY)
            if is_pooled and (is_setting or columns.is_text(at)):
                finding = f"Rows with different values in column {name!r} were pooled."
                lacks_role = not {"algorithm", "task"} <= {*groups, *self._given}
                is_doubtful = is_setting or has_repeats or (lacks_role and "run" not in rows)
                self.notes.append(Note(finding, WARNING if is_doubtful else SCOPE, f"If {remedy}."))

    def _split_stacked_runs(self) -> None:
        """Begin a new run wherever both the step and the episode start again."""
        rows = self.rows
        if not (counters := [role for role in ("step", "episode") if role in rows]):
            return
        counts, numbers = rows[counters].to_numpy(), np.zeros(len(rows), int)
        for own in rows.groupby(_run_numbers(rows)).indices.values():
            numbers[own] = np.all(list(map(restarts, counts[own].T)), axis=0).cumsum()
        # Where no step comes twice, a few rows may just be out of order.
        is_clear = "run" not in rows and len(rows) > _MIN_STACKED_ROWS * (numbers.max() + 1)
        if not numbers.any() or (not is_clear and _is_unique(rows, list(rows))):
            return
        word = "start" if "run" in rows else "run"
        starts = as_labels(np.array([f"{word} {n + 1}" for n in range(numbers.max() + 1)], object))
        if "run" not in rows:
            rows["run"] = starts[numbers]
            self.origins["run"] = f"where {self.origins[counters[0]]} starts again"
            return
        finding = (
            f"Run {rows['run'].iloc[numbers.argmax()]!r} starts again in row "
            f"{self._columns.rows[numbers.argmax()]}, and each start was read as a run."
        )
        remedy = "Delete a run that was repeated, or add a column for what tells the runs apart."
        self.notes.append(Note(finding, WARNING, remedy))
        rows["run"] = _joined(rows["run"].array, starts[numbers])


def _joined(first: pd.Categorical, second: pd.Categorical) -> pd.Categorical:
    """Labels that are made of both, such as "walker run"."""
    return as_labels(np.asarray(first, object) + " " + np.asarray(second, object))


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
    steps_back = (changes < 0) & (values > np.nanmin(values))
    return bool((changes > 0).sum() > max(10 * steps_back.sum(), (changes < 0).sum()))
