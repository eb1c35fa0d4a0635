"""What every method returns: confidence intervals, each with a status."""

import dataclasses
import html
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rlci.core.archive import Fields, Saveable, Stateful
from rlci.core.display import format_rows, percent, printable
from rlci.core.notes import WARNING, Note, notes_of_kind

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

#: What each status but `ok` means, in a few words.
MEANING = {
    UNVISITED: "no data",
    SPARSE: "too little data",
    UNSETTLED: "not converged",
    UNVERIFIED: "not to be trusted",
}

#: What to do about each status but `ok`, unless a note of the result has a more exact remedy.
ADVICE = {
    UNVISITED: "There is no data for these entries. If they can be reached, explore more.",
    SPARSE: "There is too little data on these values, or on those that they depend on. Collect "
    "more, or explore more.",
    UNSETTLED: "The estimate still drifts, or disagrees with other evidence. Run for longer, or "
    "change the learner's step size.",
    UNVERIFIED: "An assumption of the method fails or cannot be vouched for, and the notes say "
    "which. Do not take these for the true values; rlci.evaluate measures a policy directly.",
}

#: Completes a sentence that begins with the number of entries that are not `in_play`.
OUT_OF_PLAY = "need no data: their action is illegal, or their state is terminal or unseen"
OUTSIDE_MEANING = "the learner's own value lies outside a trusted (ok) interval"

FloatArray: TypeAlias = NDArray[np.float64]
StatusArray: TypeAlias = NDArray[np.str_]
_Numbers = TypeVar("_Numbers", bound=float | FloatArray, covariant=True)
_Statuses = TypeVar("_Statuses", bound=str | StatusArray, covariant=True)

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
_PAIR = ["state", "action"]


@dataclass(frozen=True, eq=False, repr=False)
class Interval(Saveable, Generic[_Numbers, _Statuses], kind="interval"):
    """Confidence intervals for one value, or for an array of values.

    For one value, the attributes that describe entries are Python floats, strings and booleans.
    Otherwise they are NumPy arrays of one shape, and indexing the interval indexes them all.
    In a table whose states have several coordinates, `result[state, action]` is that entry.

    Attributes:
        estimate: The point estimates; NaN for an entry without data.
        low: The lower bounds, which may be infinite.
        high: The upper bounds. The bounds need not be symmetric about the estimate.
        status: For each entry, "ok", "unvisited", "sparse", "unsettled" or "unverified". Trust
            only "ok".
        level: The confidence level.
        method: The name of the method that made the intervals.
        n: The amount of data behind them: steps after the warm-up, rollouts or rows.
        learner: The learner's own current values, or None if they are not known.
        visits: How often each entry's state and action was tried, or None.
        labels: Columns that name the entries, such as "state" and "action". Each broadcasts to
            the entries' shape.
        notes: Sentences that say how to read this result.
        half_width: Half the distance between the bounds. It is kept apart, as `high - low` loses
            digits when the values are large.
        legal: Whether each entry's action is legal in its state, or None if all are.
        reached: Whether the agent ever had to act in each entry's state, or None if not known.
        quantity: What the intervals are for, such as "Q*" or "the greedy policy's value".

    Example:
        >>> import rlci
        >>> result = rlci.Interval(1.0, 0.5, 2.0, "ok", level=0.95, method="plugin", n=100)
        >>> 1.5 in result, result.half_width
        (True, 0.75)
    """

    estimate: _Numbers
    low: _Numbers
    high: _Numbers
    status: _Statuses
    level: float
    method: str
    n: int
    learner: _Numbers | None = None
    visits: int | NDArray[np.int64] | None = None
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    half_width: _Numbers = None  # type: ignore[assignment]  # None is replaced when it is made.
    legal: bool | NDArray[np.bool_] | None = None
    reached: bool | NDArray[np.bool_] | None = None
    quantity: str = ""

    _derived = ("_headline",)

    def __post_init__(self) -> None:
        if self.half_width is None:
            object.__setattr__(self, "half_width", np.subtract(self.high, self.low) / 2)
        for name in _PER_ENTRY:
            if (value := getattr(self, name)) is not None:
                array = np.array(value)
                object.__setattr__(self, name, array if array.ndim else array.item())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the entries; () for a single value."""
        return np.shape(self.estimate)

    @property
    def outside(self) -> bool | NDArray[np.bool_] | None:
        """Where an `ok` interval excludes the learner's own value; None without a learner."""
        if self.learner is None:
            return None
        is_beyond = np.less(self.learner, self.low) | np.greater(self.learner, self.high)
        return _unwrapped((np.asarray(self.status) == OK) & is_beyond)

    @property
    def in_play(self) -> np.ndarray:
        """Which entries need data: the legal actions of the states in which the agent acted."""
        counted = np.ones(self.shape, bool)
        if self.reached is not None and np.any(self.reached):
            counted &= self.reached
        return counted if self.legal is None else counted & self.legal

    @property
    def advice(self) -> dict[str, str]:
        """What to do, for each status other than `ok` that occurs among the entries `in_play`."""
        counted = np.asarray(self.status)[self.in_play]
        return {status: self._remedy(status) for status in ADVICE if np.any(counted == status)}

    def _remedy(self, status: str) -> str:
        """The remedy of a note that explains `status`, or else the general advice for it."""
        kinds = (status, WARNING) if status == UNVERIFIED else (status,)
        if explaining := notes_of_kind(self.notes, *kinds):
            return next((note.remedy for note in explaining if note.remedy), explaining[0])
        return ADVICE[status]

    def lead_with(self, headline: Callable[["Interval"], tuple[str, ...]]) -> None:
        """Open the printed view with the lines `headline(self)`, computed when first shown."""
        vars(self)["_headline"] = headline

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_headline"}

    def covers(self, value: ArrayLike) -> bool | NDArray[np.bool_]:
        """Return whether each interval holds `value`, which broadcasts against the entries."""
        return _unwrapped(np.less_equal(self.low, value) & np.less_equal(value, self.high))

    def reshape(self, shape: tuple[int, ...]) -> "Interval":
        """Return the same entries in another shape."""
        return self._map_entries(lambda array: array.reshape(shape), self._full_labels())

    def columns(self) -> dict[str, np.ndarray]:
        """Return one flat array per column: the labels, then the results."""
        columns = self._named_entries()
        names = ["estimate", "low", "high", "status", "half_width", "learner", "outside", "visits"]
        for name in [*names, "legal"]:
            if (value := getattr(self, name)) is not None:
                columns[name] = np.asarray(value)
        return {name: column.flatten() for name, column in columns.items()}

    def names(self) -> list[str]:
        """Return a short name for each entry, in flat order."""
        columns = {name: label.ravel() for name, label in self._named_entries().items()}
        if list(columns) == ["state", "action"]:
            return [f"Q({s}, {a})" for s, a in zip(*columns.values(), strict=True)]
        columns.pop("values", None)  # A series' count of values is no part of its name.
        names = [", ".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
        return names or ["value"]

    def to_frame(self) -> "pd.DataFrame":
        """Return a data frame with one row per entry; its `attrs` has the level, method and n."""
        import pandas as pd

        frame = pd.DataFrame(self.columns()).infer_objects()
        frame.attrs.update(level=self.level, method=self.method, n=self.n)
        return frame

    def __getitem__(self, index: Any) -> "Interval":
        if not self.shape:
            raise TypeError("this interval holds a single value; read its estimate, low and high")
        if (entries := self._entries_named_by(index)) is not None:
            index = entries
        elif any(
            isinstance(part, str) for part in (index if isinstance(index, tuple) else [index])
        ):
            raise IndexError(
                f"an Interval is indexed by position, not by name ({index!r}); look names up in "
                "to_frame(), or pass them to interval(targets=[...])"
            )
        return self._map_entries(lambda array: array[index], self._full_labels())

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("this interval holds a single value and has no length")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Interval"]:
        return (self[index] for index in range(len(self)))

    def __contains__(self, value: ArrayLike) -> bool:
        return bool(np.all(self.covers(value)))

    def __repr__(self) -> str:
        rows = self._shown_rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        opening = [*self._lead(), ""] if self._lead() else []
        return "\n".join([*opening, self._title(), *table, *self._footer()])

    def _repr_html_(self) -> str:
        rows = (
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for number, row in enumerate(self._shown_rows())
            for tag in ["td" if number else "th"]
        )
        footer = "".join(f"<p>{html.escape(line)}</p>" for line in self._footer())
        lead = "".join(f"{html.escape(line)}<br>" for line in self._lead())
        opening = f"<p>{lead}</p>" if lead else ""
        title = f"<p><b>{html.escape(self._title())}</b></p>"
        return f"{opening}{title}<table>{''.join(rows)}</table>{footer}"

    def _entries_named_by(self, index: Any) -> tuple | None:
        """The NumPy index for `[state, action]`, if either has several coordinates; else None.

        NumPy would take such a state for a list of rows, and so give other states' entries.
        """
        if not isinstance(index, tuple) or len(index) != 2 or list(self.labels) != _PAIR:
            return None
        labels = list(self._full_labels().values())
        if not any(map(_is_coordinates, index, labels)):
            return None
        chosen = np.ones(self.shape, bool)
        for role, part, label in zip(_PAIR, index, labels, strict=True):
            if isinstance(part, slice) and part == slice(None):
                continue
            wanted = _flat_tuple(part) if _is_coordinates(part, label) else part
            chosen &= np.reshape([each == wanted for each in label.flat], self.shape)
            if not chosen.any():
                raise IndexError(f"there is no entry for the {role} {part!r}; see to_frame()")
        is_single = not any(isinstance(part, slice) for part in index)
        return tuple(np.argwhere(chosen)[0]) if is_single else np.nonzero(chosen)

    def _lead(self) -> tuple[str, ...]:
        """The lines above the table: the run's summary if there is one, or else any warnings."""
        if callable(headline := vars(self).get("_headline", ())):
            vars(self)["_headline"] = headline = tuple(map(printable, headline(self)))
        warnings = notes_of_kind(self.notes, WARNING)
        return headline or tuple(printable(warning.headline) for warning in warnings)

    def _full_labels(self) -> dict[str, np.ndarray]:
        return {name: np.broadcast_to(label, self.shape) for name, label in self.labels.items()}

    def _named_entries(self) -> dict[str, np.ndarray]:
        if self.labels or not self.shape:
            return self._full_labels()
        if len(self.shape) == 1:
            return {"index": np.arange(len(self))}
        return {f"index_{axis}": index for axis, index in enumerate(np.indices(self.shape))}

    def _map_entries(
        self, change: Callable[[np.ndarray], np.ndarray], labels: dict[str, np.ndarray]
    ) -> "Interval":
        present = [name for name in _PER_ENTRY if getattr(self, name) is not None]
        positions = change(np.arange(np.size(self.estimate)).reshape(self.shape))
        # Picking by a flat position keeps a label that is a tuple in one piece.
        flat, shape = np.ravel(positions), np.shape(positions)
        changes: Fields = {name: change(np.asarray(getattr(self, name))) for name in present}
        labels = {name: label.flat[flat].reshape(shape) for name, label in labels.items()}
        return dataclasses.replace(self, labels=labels, **changes)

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
        if np.any(self.outside):
            lines.append(f"outside: {OUTSIDE_MEANING}.")
        return lines + [printable(remark) for remark in self.remarks(self._lead())]

    def remarks(self, shown: Sequence[str] = ()) -> list[str]:
        """Return the notes and then the advice, without what the lines `shown` already say."""
        said, remarks = "\n".join(shown), []
        for note in map(Note.of, self.notes):
            parts = [part for part in (note.finding, note.remedy) if part not in said]
            remarks += [" ".join(parts)] if parts else []
        said += "\n".join(remarks)
        for status, text in self.advice.items():
            if text not in said:
                remarks.append(f"{status}: {text}")
        return remarks


def _is_coordinates(part: object, labels: np.ndarray) -> bool:
    """Whether this `part` of an index is one state or action of the kind that `labels` name."""
    if not labels.size or not isinstance(first := labels.flat[0], tuple):
        return False
    return isinstance(part, tuple) or (isinstance(part, np.ndarray) and part.size == len(first))


def _flat_tuple(value: object) -> tuple:
    if isinstance(value, tuple):
        return tuple(item for part in value for item in _flat_tuple(part))
    return tuple(value.ravel().tolist()) if isinstance(value, np.ndarray) else (value,)


def _unwrapped(flags: NDArray[np.bool_]) -> bool | NDArray[np.bool_]:
    """`flags`, or a Python boolean if there is only one and it has no shape."""
    return flags if np.ndim(flags) else bool(flags)


#: The interval of one value.
SingleInterval: TypeAlias = Interval[float, str]


@dataclass(frozen=True)
class JointTest(Stateful, kind="joint_test"):
    """The result of testing several values at once.

    Attributes:
        statistic: The F statistic.
        degrees_of_freedom: Those of its numerator and denominator.
        p_value: The probability of a statistic this large if every value is as hypothesized.
        status: "ok", or the first other status among the entries; trust only "ok".
    """

    statistic: float
    degrees_of_freedom: tuple[int, int]
    p_value: float
    status: str
