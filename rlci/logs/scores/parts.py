"""What the user says of a source of scores, and the parts in which it is read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from rlci.logs.request import NO_COLUMN, LogRequest
from rlci.logs.tables import matching_columns
from rlci.logs.trends import is_binary
from rlci.logs.usual_names import has_usual_column

#: What a column can say of a score. "trials" is the total of a score that counts successes.
ROLES = ("algorithm", "task", "run", "step", "episode", "trials")
#: In place of a column's name, these say where a role comes from.
FILE, FOLDER, HEADERS, ROWS = "file", "folder", "columns", "rows"
PLACES = (NO_COLUMN, FILE, FOLDER, HEADERS, ROWS)
#: The origin of runs that nothing names, in a list of scores.
EACH_ROW = "each row"


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoreRequest(LogRequest):
    """The keywords of `read_scores`. `columns` are those that hold the scores.

    Attributes:
        given: For each role that the user gave, the names of its columns or one of `PLACES`.
        pattern: The pattern of the logs' paths, if given.
        is_one_experiment: Whether the user has said that all logs are runs of one algorithm on one
            task. The names of logs then give a role only where they contradict that.
    """

    given: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    pattern: str | None = None
    is_one_experiment: bool = False

    @property
    def score_keyword(self) -> str:
        """What the caller's function calls the keyword that chooses the score."""
        return "columns=" if self.is_one_experiment else "score="

    def is_header(self, names: Sequence[str]) -> bool:
        """Whether `names` include the score, or else the column of any role."""
        if self.columns:
            return super().is_header(names)
        named = (name for names in self.given.values() for name in names)
        return has_usual_column(names) or any(matching_columns(names, name) for name in named)

    def role_at(self, place: str) -> str | None:
        """The role that the user gave to one of `PLACES`."""
        return next((role for role, names in self.given.items() if names == (place,)), None)


class Priority(IntEnum):
    """How clearly a log holds scores. Of the files in a folder, only the clearest are read."""

    ONLY_NUMBERS = 0
    NAMED_COLUMN = 1
    EVALUATIONS = 2


@dataclass(eq=False)
class Part:
    """The rows of one log, or of one column or key in it.

    Attributes:
        rows: For each row, its "score" and the position of its "run" in `runs`. There may also be
            a "step" and an "episode", and in a Monitor file a "length" and a "time".
        runs: For each run, the names of its algorithm, its task and itself, as far as known.
        origins: For each role that is known, words that say where it came from.
        label: What a score is.
        keys: The headers or dict keys under which the rows were found, outermost first.
        notes: What was skipped or assumed in reading.
        log: The name of the log.
        path: The names of the log's folders and file, without suffixes. Empty for an object.
        source: The score, evaluation, callback or wrapper that it was read from, if any.
    """

    rows: dict[str, np.ndarray]
    runs: list[dict[str, str]] = field(default_factory=lambda: [{}])
    origins: dict[str, str] = field(default_factory=dict)
    label: str = "score"
    priority: Priority = Priority.ONLY_NUMBERS
    keys: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    log: str = ""
    path: tuple[str, ...] = ()
    source: object = None

    def __post_init__(self) -> None:
        self.rows.setdefault("run", np.zeros(len(self.rows["score"]), int))

    @property
    def has_successes(self) -> bool:
        """Whether each row says if one episode succeeded."""
        return "success" in self.label.casefold() and is_binary(self.rows["score"])

    def has(self, role: str) -> bool:
        """Whether the runs have a name for `role`."""
        return role in self.origins

    def names(self, role: str) -> list[str]:
        """Each run's name for `role`, which is empty if it has none."""
        return [run.get(role, "") for run in self.runs]

    def varies(self, role: str) -> bool:
        """Whether the runs have several names for `role`."""
        return len(set(self.names(role))) > 1

    def set_names(self, role: str, names: Iterable[str], origin: str) -> None:
        """Give each run its own name for `role`."""
        # The columns of a wide table share these containers, so they are not changed in place.
        self.runs = [run | {role: name} for run, name in zip(self.runs, names, strict=True)]
        self.origins = self.origins | {role: origin}

    def set_role(self, role: str, name: str, origin: str) -> None:
        """Give all runs the same `name` for `role`, before any names that tell them apart."""
        varies = self.varies(role)
        self.set_names(role, (f"{name} {n}" if varies else name for n in self.names(role)), origin)

    def make_rows_runs(self) -> None:
        """Make each row a run of its own."""
        self.runs = [self.runs[run] for run in self.rows["run"]]
        self.rows = self.rows | {"run": np.arange(len(self.runs))}
        self.set_names("run", (f"run {n + 1}" for n in range(len(self.runs))), EACH_ROW)


def concatenate(parts: Sequence[Part]) -> Part:
    """The first of `parts`, with the rows and runs of all. A value that some lack is NaN there."""
    sizes = [len(part.rows["score"]) for part in parts]
    rows = {
        name: np.concatenate([p.rows.get(name, p.rows["score"] * np.nan) for p in parts])
        for name in {name for part in parts for name in part.rows}
    }
    rows["run"] += np.cumsum([0, *(len(part.runs) for part in parts[:-1])]).repeat(sizes)
    return replace(parts[0], rows=rows, runs=[run for part in parts for run in part.runs])


def count_within(sizes: Sequence[int] | np.ndarray) -> np.ndarray:
    """0, 1, 2 and so on, starting again for each of the groups of these `sizes`."""
    return np.arange(np.sum(sizes), dtype=float) - (np.cumsum(sizes) - sizes).repeat(sizes)
