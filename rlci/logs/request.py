"""What a user asks of a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rlci.core.options import AUTO, Facts, Options
from rlci.logs.spelling import Label
from rlci.logs.tables import LogError, flag_of, matching_columns
from rlci.logs.transitions.roles import is_transition_header

TERMINAL_CHOICE = "terminal"
_CHOICES = {
    "decimal": (".", ","),
    "label_case": ("ignore", "keep"),
    "dead_ends": (TERMINAL_CHOICE, "unknown"),
    "last_row": (TERMINAL_CHOICE, "truncated"),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The checked keywords of `rlci.analyze`.

    Attributes:
        roles: The columns that were named, by role.
        terminal_states: The dead ends to read as terminal, once they are known.
    """

    options: Options
    columns: tuple[str, ...]
    roles: Mapping[str, tuple[str, ...]]
    gamma: float | None
    temperature: float
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    sheet: str | None
    label_case: str | None
    skip_nan: bool
    dead_ends: str | None
    last_row: str | None
    terminal_states: frozenset[Label] = frozenset()

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise LogError(f"{flag_of(name)} takes {' or '.join(choices)}, got {value!r}")
        method = self.options.method
        if self.gamma is None:
            if stated := self._stated_for_transitions():
                flags = " and ".join(map(flag_of, stated))
                raise LogError(f"only a log of transitions takes {flags}; give --gamma with it")
        elif self.columns:
            raise LogError("give --column for a series or --gamma for transitions, not both")
        elif method not in (AUTO, "plugin"):
            raise LogError(f"a log of transitions has no path for {method}; leave --method out")
        elif self.options.warmup != AUTO:
            raise LogError("transitions need no warm-up; leave --warmup out")

    @property
    def is_plain(self) -> bool:
        """Whether it asks for nothing that a saved run has settled already."""
        is_default = (self.options.method, self.options.warmup) == (AUTO, AUTO)
        return is_default and self.gamma is None and not (self.columns or self.roles)

    def needed_gamma(self) -> float:
        """The discount, which transitions cannot do without."""
        if self.gamma is None:
            raise LogError("transitions need a discount; give --gamma, such as --gamma 0.95")
        return self.gamma

    def is_header(self, names: Sequence[str]) -> bool:
        """Whether `names` are those of the log that is asked for."""
        if self.columns:
            return any(matching_columns(names, column) for column in self.columns)
        return is_transition_header(names, self.roles)

    def _stated_for_transitions(self) -> list[str]:
        shared = [*(name for name, _ in Facts.declarations()), "policy", "planned_steps"]
        return [
            *(name for name in ("temperature", "dead_ends", "last_row") if getattr(self, name)),
            *(n for n in shared if repr(getattr(self.options, n)) != repr(getattr(Options, n))),
        ]
