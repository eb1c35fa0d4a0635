"""What the user says of a source of scores, and the parts in which it is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
import pandas as pd
from scipy.special import ndtri

from rlci.logs.request import NO_COLUMN, LogRequest
from rlci.logs.results import FALSE_ALARM, is_binary
from rlci.logs.tables import matching_columns
from rlci.logs.usual_names import has_usual_column

#: In place of a column's name, these say where a role comes from.
FILE, FOLDER, HEADERS, ROWS = "file", "folder", "columns", "rows"
PLACES = (NO_COLUMN, FILE, FOLDER, HEADERS, ROWS)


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


class Certainty(IntEnum):
    """How clearly a log holds scores. Of the files in a folder, only the clearest are read."""

    ONLY_NUMBERS = 0
    NAMED_COLUMN = 1
    EVALUATIONS = 2


@dataclass(eq=False)
class Part:
    """The rows of one log, or of one column or key in it.

    Attributes:
        rows: The column "score", and one for each other role that the log itself states. The rows
            of a Monitor file also have "length" and "time".
        label: What a score is.
        keys: The headers or dict keys under which the rows were found, outermost first.
        origins: For each role in `rows`, words that say where it came from.
        notes: What was skipped or assumed in reading.
        log: The name of the log.
        path: The names of the log's folders and file, without suffixes. Empty for an object.
    """

    rows: pd.DataFrame
    label: str = "score"
    certainty: Certainty = Certainty.ONLY_NUMBERS
    keys: tuple[str, ...] = ()
    origins: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    log: str = ""
    path: tuple[str, ...] = ()

    @property
    def has_successes(self) -> bool:
        """Whether each row says if one episode succeeded."""
        return "success" in self.label.casefold() and is_binary(self.rows["score"].to_numpy())

    def set_role(self, role: str, name: str, origin: str) -> None:
        """Give all rows the same `name` for `role`, before any names that tell them apart."""
        labels = pd.Categorical.from_codes(np.zeros(len(self.rows), np.int8), [name])
        self.rows[role] = joined(labels, self.rows[role].array) if self.varies(role) else labels
        self.origins[role] = origin

    def varies(self, role: str) -> bool:
        """Whether the rows have several values for `role`."""
        return role in self.rows and self.rows[role].nunique() > 1


def numbered(numbers: np.ndarray, prefix: str = "", first: int = 0) -> pd.Categorical:
    """Labels for `numbers` that count from 0, such as "run 1", "run 2" and so on."""
    names = [f"{prefix}{first + number}" for number in range(numbers.max(initial=0) + 1)]
    return pd.Categorical.from_codes(numbers, names)


def categorical(codes: np.ndarray, names: Sequence[str]) -> pd.Categorical:
    """The `names` that `codes` stand for, where several codes may have the same name."""
    merged, distinct = pd.factorize(np.array(names, object))
    return pd.Categorical.from_codes(merged[codes], list(distinct))


def joined(first: pd.Categorical, second: pd.Categorical) -> pd.Categorical:
    """Labels that are made of both, such as "walker run"."""
    width = len(second.categories)
    codes, pairs = pd.factorize(first.codes.astype(np.int64) * width + second.codes)
    names = [f"{first.categories[n // width]} {second.categories[n % width]}" for n in pairs]
    return categorical(codes, names)


def has_trend(scores: np.ndarray, runs: np.ndarray) -> bool:
    """Whether `scores` rise or fall from row to row within `runs`, as learning curves do.

    Each run gives Spearman's correlation with the order of its rows, scaled to variance 1 for
    independent rows. Their sum has the power to see a trend in many short runs.
    """
    is_scored = ~np.isnan(scores)
    groups = pd.Series(scores[is_scored]).groupby(runs := pd.factorize(runs[is_scored])[0])
    sizes = np.bincount(runs)
    middles = (sizes[runs] + 1) / 2
    ranks, places = groups.rank().to_numpy() - middles, groups.cumcount().to_numpy() + 1 - middles
    products, rank_squares, place_squares = (
        np.bincount(runs, each) for each in (ranks * places, ranks**2, places**2)
    )
    varies = rank_squares > 0
    scaled = products[varies] * np.sqrt(
        (sizes - 1)[varies] / (rank_squares * place_squares)[varies]
    )
    return bool(abs(scaled.sum()) > -ndtri(FALSE_ALARM / 2) * np.sqrt(varies.sum()))
