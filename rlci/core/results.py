"""What every method returns: intervals with a status each."""

import dataclasses
import html
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rlci.core.archive import Saveable
from rlci.core.display import format_rows, percent, printable
from rlci.core.notes import WARNING, notes_of_kind

if TYPE_CHECKING:
    import pandas as pd

OK = "ok"
UNVISITED = "unvisited"
SPARSE = "sparse"
UNSETTLED = "unsettled"
UNVERIFIED = "unverified"
STATUS_DTYPE = "<U10"

#: Statuses are judged at this level whatever level is read, so that they do not change with it.
STATUS_LEVEL = 0.95

#: What to do about each status but `ok`.
ADVICE = {
    UNVISITED: "There is no data for this entry: if it can be reached, explore more.",
    SPARSE: "There is too little data here or on what this depends on: run longer or explore more.",
    UNSETTLED: "The estimate still drifts, or disagrees with other evidence: run longer, and for a "
    "path change the step size or use method 'plugin' on finite spaces.",
    UNVERIFIED: "The data fail a check, or the learner is outside the theory; the notes say which. "
    "Do not take this for the true value: rollouts (rlci.evaluate) give one that holds.",
}

_SEE_NOTES = "The notes say why, and what to do."

#: Said of the entries that are not `in_play`.
OUT_OF_PLAY = "draw no advice, being illegal or in states that end episodes or never came up"
OUTSIDE_MEANING = "the learner's own value lies outside the ok interval"

_PER_ENTRY = (
    "estimate",
    "low",
    "high",
    "status",
    "learner",
    "visits",
    "half_width",
    "legal",
    "reached",
)
_SHOWN_ROWS = 24


@dataclass(frozen=True, eq=False, repr=False)
class Interval(Saveable, kind="interval"):
    """Confidence intervals for one value or an array of values.

    Attributes:
        estimate, low, high: Floats, or arrays of the tracked shape. The bounds need not be
            symmetric. An entry without data has a NaN estimate and infinite bounds.
        status: "ok", or a key of `ADVICE`, for each entry. Trust only "ok".
        level: The confidence level.
        method: The method that made the interval.
        n: The steps it rests on, warm-up excluded.
        learner: The learner's own current values, where they are in view.
        visits: How often each entry's state and action was tried, where that is known.
        labels: Columns that name the entries, such as "state" and "action"; each broadcasts to
            the tracked shape.
        notes: Sentences that say how to read this result.
        half_width: Half the distance between the bounds, with the digits that they lose far from
            zero.
        legal: Whether each entry's action exists in its state, where some do not.
        reached: Whether an episode ever stood in each entry's state, where that is known. States
            that cannot occur, or that only end episodes, draw no advice.
        quantity: What the intervals are for, such as "Q*" or "the greedy policy's value".
    """

    estimate: Any
    low: Any
    high: Any
    status: Any
    level: float
    method: str
    n: int
    learner: Any = None
    visits: Any = None
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    half_width: Any = None
    legal: Any = None
    reached: Any = None
    quantity: str = ""

    def __post_init__(self) -> None:
        if self.half_width is None:
            object.__setattr__(self, "half_width", np.subtract(self.high, self.low) / 2)
        for name in _PER_ENTRY:
            if (value := getattr(self, name)) is not None:
                array = np.array(value)
                object.__setattr__(self, name, array if array.ndim else array.item())

    @property
    def shape(self) -> tuple[int, ...]:
        """The tracked shape; () for a single value."""
        return np.shape(self.estimate)

    @property
    def outside(self) -> Any:
        """Where an `ok` interval excludes the learner's own value; None without a learner."""
        if self.learner is None:
            return None
        return (self.status == OK) & ((self.learner < self.low) | (self.learner > self.high))

    @property
    def in_play(self) -> np.ndarray:
        """Which entries can matter: legal ones, in states that were reached if any was."""
        counted = np.ones(self.shape, bool)
        if self.reached is not None and np.any(self.reached):
            counted &= self.reached
        return counted if self.legal is None else counted & self.legal

    @property
    def advice(self) -> dict[str, str]:
        """What to do, for each status other than `ok` that occurs."""
        counted = np.asarray(self.status)[self.in_play]
        return {status: self._remedy(status) for status in ADVICE if np.any(counted == status)}

    def _remedy(self, status: str) -> str:
        """The remedy of a note that explains `status`, or else the general advice for it."""
        kinds = (status, WARNING) if status == UNVERIFIED else (status,)
        if explaining := notes_of_kind(self.notes, *kinds):
            return next((note.remedy for note in explaining if note.remedy), _SEE_NOTES)
        if self.method == "rollout":  # TEMPORARY
            return _SEE_NOTES
        return ADVICE[status]

    def lead_with(self, headline: Callable[["Interval"], tuple[str, ...]]) -> None:
        """Open the printed and the notebook view with these lines, worked out when first shown."""
        vars(self)["_headline"] = headline

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_headline"}

    def covers(self, value: Any) -> Any:
        """Whether each interval holds `value`."""
        return (self.low <= value) & (value <= self.high)

    def reshape(self, shape: tuple[int, ...]) -> "Interval":
        """The same entries in another shape."""
        return self._map_entries(lambda array: array.reshape(shape), self._full_labels())

    def columns(self) -> dict[str, np.ndarray]:
        """One flat array per column: the labels, then the results."""
        columns = self._named_entries()
        names = ["estimate", "low", "high", "status", "half_width", "learner", "outside", "visits"]
        for name in [*names, "legal"]:
            if (value := getattr(self, name)) is not None:
                columns[name] = np.asarray(value)
        return {name: column.flatten() for name, column in columns.items()}

    def names(self) -> list[str]:
        """A short name for each entry, in flat order."""
        columns = {name: label.ravel() for name, label in self._named_entries().items()}
        if list(columns) == ["state", "action"]:
            return [f"Q({s}, {a})" for s, a in zip(*columns.values(), strict=True)]
        columns.pop("values", None)
        return [", ".join(map(str, row)) for row in zip(*columns.values(), strict=True)] or [
            "value"
        ]

    def to_frame(self) -> "pd.DataFrame":
        """A pandas data frame with one row per entry; `attrs` has the level, method and n."""
        import pandas as pd

        frame = pd.DataFrame(self.columns()).infer_objects()
        frame.attrs.update(level=self.level, method=self.method, n=self.n)
        return frame

    def __getitem__(self, index: Any) -> "Interval":
        if not self.shape:
            raise TypeError("this interval holds a single value; read its estimate, low and high")
        return self._map_entries(lambda array: array[index], self._full_labels())

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("this interval holds a single value and has no length")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Interval"]:
        return (self[index] for index in range(len(self)))

    def __contains__(self, value: Any) -> bool:
        return bool(np.all(self.covers(value)))

    def __repr__(self) -> str:
        rows = self._shown_rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join(
            [*self._lead(), *[""] * bool(self._lead()), self._title(), *table, *self._footer()]
        )

    def _repr_html_(self) -> str:
        rows = (
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for number, row in enumerate(self._shown_rows())
            for tag in ["td" if number else "th"]
        )
        footer = "".join(f"<p>{html.escape(line)}</p>" for line in self._footer())
        lead = "".join(f"{html.escape(line)}<br>" for line in self._lead())
        title = f"<p>{lead}</p>" * bool(lead) + f"<p><b>{html.escape(self._title())}</b></p>"
        return f"{title}<table>{''.join(rows)}</table>{footer}"

    def _lead(self) -> tuple[str, ...]:
        if callable(headline := vars(self).get("_headline", ())):
            vars(self)["_headline"] = headline = tuple(map(printable, headline(self)))
        return headline

    def _full_labels(self) -> dict[str, np.ndarray]:
        return {name: np.broadcast_to(label, self.shape) for name, label in self.labels.items()}

    def _named_entries(self) -> dict[str, np.ndarray]:
        if self.labels or not self.shape:
            return self._full_labels()
        if len(self.shape) == 1:
            return {"index": np.arange(len(self))}
        return {f"index_{axis}": index for axis, index in enumerate(np.indices(self.shape))}

    def _map_entries(self, change: Any, labels: dict[str, np.ndarray]) -> "Interval":
        present = [name for name in _PER_ENTRY if getattr(self, name) is not None]
        positions = change(np.arange(np.size(self.estimate)).reshape(self.shape))
        # Picking by a flat position keeps a label that is a tuple in one piece.
        flat, shape = np.ravel(positions), np.shape(positions)
        return dataclasses.replace(
            self,
            labels={name: label.flat[flat].reshape(shape) for name, label in labels.items()},
            **{name: change(np.asarray(getattr(self, name))) for name in present},
        )

    def _title(self) -> str:
        noun = "intervals" if self.shape else "interval"
        subject = f" for {self.quantity}" if self.quantity else ""
        return f"{percent(self.level)} {noun}{subject}, method {self.method}, n = {self.n:,}"

    def _shown_rows(self) -> list[list[str]]:
        columns = self.columns()
        shown = np.arange(len(columns["status"]))
        if len(shown) > _SHOWN_ROWS:
            shown = np.argsort(columns["status"] == UNVISITED, kind="stable")[:_SHOWN_ROWS]
        return format_rows(columns, shown)

    def _footer(self) -> list[str]:
        hidden = np.size(self.estimate) - _SHOWN_ROWS
        lines = [f"... and {hidden:,} more; to_frame() has them all."] if hidden > 0 else []
        return [
            *lines,
            *([f"outside: {OUTSIDE_MEANING}."] if np.any(self.outside) else []),
            *map(printable, self.notes),
            *(f"{status}: {text}" for status, text in self.advice.items()),
        ]


@dataclass(frozen=True)
class JointTest:
    """The result of testing several values at once.

    Attributes:
        statistic: The F statistic.
        degrees_of_freedom: Those of its numerator and denominator.
        p_value: The chance of a statistic this large if every value is as hypothesized.
        status: "ok", or the first other status among the entries; trust only "ok".
    """

    statistic: float
    degrees_of_freedom: tuple[int, int]
    p_value: float
    status: str
