"""What users ask about: entries, linear combinations and smooth functions of the values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rlci.core.archive import NotSaved, Stateful
from rlci.core.arguments import check_number
from rlci.core.data import FlatValues
from rlci.core.layout import Layout
from rlci.core.types import Entry, TableFunction, Target, TargetList

#: The most entries that `targets=None` covers.
MAX_WHOLE_TABLE = 2_000_000
#: The most entries that a function may take, as its gradient needs two calls for each.
MAX_FUNCTION_ENTRIES = 50_000


class TooManyTargets(ValueError):
    """More intervals were asked for than can be computed in reasonable time."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.reason}; choose some with `targets`, which `interval` also takes"


@dataclass(frozen=True, eq=False)
class Targets(Stateful, kind="targets"):
    """A list of targets, as the rows of a sparse matrix of weights over the flat values.

    Attributes:
        layout: The shape of the values.
        starts, positions, weights: The matrix in compressed sparse row form: target i has the
            weights `weights[starts[i]:starts[i + 1]]` at the same slice of `positions`. All are
            None if every entry is a target.
        names: A name for each target, or None if they are single entries and named as such.
        function_rows: The targets that are functions. Their rows of the matrix are empty.
        functions: Those functions, in the same order.
    """

    _supplied = ("functions",)

    layout: Layout
    starts: np.ndarray | None = None
    positions: np.ndarray | None = None
    weights: np.ndarray | None = None
    names: tuple[str, ...] | None = None
    function_rows: tuple[int, ...] = ()
    functions: Sequence[TableFunction] | None = None

    @classmethod
    def parse(
        cls, targets: TargetList, layout: Layout, position: Callable[[Entry], int] | None = None
    ) -> "Targets":
        """Read None, a list of targets, or a dict of names to targets.

        `position` finds an entry among the flat values, if the layout alone cannot.
        """
        if targets is None:
            return cls(layout)
        items, names = split_names(targets)
        position = position or layout.position
        rows = [{} if callable(item) else _terms(item, layout, position) for item in items]
        function_rows = tuple(row for row, item in enumerate(items) if callable(item))
        if function_rows and layout.size > MAX_FUNCTION_ENTRIES:
            raise ValueError(
                f"a function target takes at most {MAX_FUNCTION_ENTRIES:,} values, not "
                f"{layout.size:,}; use pairs or linear combinations"
            )
        if names is None and any(list(row.values()) != [1.0] for row in rows):
            names = tuple(_describe(item, n, rows[n], layout) for n, item in enumerate(items))
        return cls(
            layout,
            np.cumsum([0, *map(len, rows)]),
            np.array([position for row in rows for position in row], np.int64),
            np.array([weight for row in rows for weight in row.values()], float),
            names,
            function_rows,
            [item for item in items if callable(item)] or None,
        )

    @classmethod
    def of_entries(cls, layout: Layout, positions: np.ndarray) -> "Targets":
        """The entries at flat `positions`."""
        return cls(layout, np.arange(len(positions) + 1), positions, np.ones(len(positions)))

    @classmethod
    def of_differences(cls, layout: Layout, first: ArrayLike, second: ArrayLike) -> "Targets":
        """The entries at the flat positions `first`, each minus the entry at `second`."""
        pairs = np.column_stack([first, second])
        starts, weights = 2 * np.arange(len(pairs) + 1), np.tile([1.0, -1.0], len(pairs))
        names = ("difference",) * len(pairs)
        if len(pairs) == 1:
            names = (_describe({}, 0, dict(zip(pairs[0], weights, strict=True)), layout),)
        return cls(layout, starts, pairs.ravel(), weights, names)

    @property
    def is_whole(self) -> bool:
        """Whether every entry is a target."""
        return self.starts is None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a result."""
        return self.layout.shape if self.starts is None else (len(self.starts) - 1,)

    @property
    def count(self) -> int:
        """The number of targets."""
        return self.layout.size if self.starts is None else len(self.starts) - 1

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The weights, with shape (targets, entries)."""
        if self.is_whole:
            return sparse.eye_array(self.check_size(), format="csr")
        parts = (self.weights, self.positions, self.starts)
        # SciPy may sort a matrix's indices in place, so it gets a sorted copy of ours.
        return sparse.csr_array(parts, shape=(self.count, self.layout.size)).sorted_indices()

    @cached_property
    def entries(self) -> np.ndarray | None:
        """Each target's position if all are single entries, else None."""
        if self.starts is None:
            return np.arange(self.check_size())
        single = (np.diff(self.starts) == 1).all() and np.all(self.weights == 1)
        return self.positions if single else None

    def check_size(self) -> int:
        """The number of targets; raises `TooManyTargets` above `MAX_WHOLE_TABLE`."""
        if self.count > MAX_WHOLE_TABLE:
            raise TooManyTargets(
                f"the whole table has {self.count:,} entries, more than the limit of "
                f"{MAX_WHOLE_TABLE:,}"
            )
        return self.count

    def labels(self) -> dict[str, np.ndarray]:
        """Flat columns that name the targets."""
        if self.names is None and self.entries is not None:
            return self.layout.labels(self.entries)
        return {"target": np.array(self.names, dtype=object)}

    def evaluate(self, values: FlatValues) -> np.ndarray:
        """The targets at flat `values`."""
        if self.entries is not None:
            return values[self.entries]
        weights = self.matrix
        rows = np.repeat(np.arange(self.count), np.diff(weights.indptr))
        result = np.bincount(rows, weights.data * values[weights.indices], self.count) * 1.0
        if self.function_rows:
            values = values[np.arange(self.layout.size)]
            missing = isinstance(self.functions, NotSaved)
            result[list(self.function_rows)] = np.nan if missing else self.call_functions(values)
        return result

    def call_functions(self, values: np.ndarray) -> list[float]:
        """Each function's result. It gets the flat `values` read-only, in the layout's shape."""
        if isinstance(self.functions, NotSaved):
            self.functions()  # This raises the error that says how to supply them again.
        view = values.reshape(self.layout.shape)
        view.flags.writeable = False
        results = [np.asarray(function(view)) for function in self.functions or ()]
        if any(result.size != 1 or result.dtype.kind not in "fiu" for result in results):
            raise ValueError("a function target must return one number; list several functions")
        return [float(result.item()) for result in results]


def split_names(targets: TargetList) -> tuple[list[Target], tuple[str, ...] | None]:
    """The targets of a list or of a dict of names to targets, and their names if they have any."""
    names = None
    if isinstance(targets, Mapping) and all(isinstance(key, str) for key in targets):
        names, targets = tuple(targets), list(targets.values())
    if isinstance(targets, str | Mapping) or not isinstance(targets, Iterable):
        raise ValueError(f"targets must be a list, even of one target; got {targets!r:.60}")
    if not (items := list(targets)):
        raise ValueError("targets is empty; name at least one, or pass None for all")
    return items, names


def _terms(target: Any, layout: Layout, position_of: Callable[[Entry], int]) -> dict[int, float]:
    """The non-zero weights of a linear target, by flat position."""
    terms: dict[int, float] = {}
    if isinstance(target, Mapping):
        for entry, weight in target.items():
            position = position_of(entry)
            terms[position] = terms.get(position, 0.0) + check_number("a weight", weight)
    elif isinstance(target, np.ndarray) and _holds_weights(target, layout):
        flat = target.ravel()
        terms = {int(i): check_number("a weight", float(flat[i])) for i in np.flatnonzero(flat)}
    else:
        terms = {position_of(target): 1.0}
    terms = {position: weight for position, weight in terms.items() if weight}
    if not terms:
        raise ValueError("a linear combination has only zero weights; give it at least one other")
    return terms


def _holds_weights(array: np.ndarray, layout: Layout) -> bool:
    if layout.is_table:
        return array.shape in (layout.shape, tuple(space.size for space in layout.spaces()))
    return array.shape == layout.shape


def _describe(target: Target, number: int, terms: dict[int, float], layout: Layout) -> str:
    """A name for the `number`-th target, such as "Q(0, 1) - Q(0, 2)"."""
    if callable(target):
        name = getattr(target, "__name__", "<lambda>")
        return f"function {number}" if name == "<lambda>" else name
    if len(terms) > 3:
        return f"combination {number}"
    columns = layout.labels(np.array(list(terms))).values()
    text = ""
    for weight, *label in zip(terms.values(), *columns, strict=True):
        factor = "" if abs(weight) == 1 else f"{abs(weight):g} "
        entry = f"{'Q' if layout.is_table else 'value'}({', '.join(map(str, label))})"
        text += f" {'-' if weight < 0 else '+'} {factor}{entry}"
    return text.removeprefix(" + ").strip()
