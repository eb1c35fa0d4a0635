"""What the user asks of a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from rlci.core.options import AUTO, Facts, Options
from rlci.logs.spelling import Label
from rlci.logs.tables import LogError, matching_columns
from rlci.logs.transitions.role_names import EPISODE_ROLES, MAIN_ROLES, usual_columns

#: The value of `dead_ends` and `last_row` which says that episodes terminate there.
AS_TERMINAL = "terminal"
#: Given in place of a column's name, this says that no column has the role.
NO_COLUMN = "none"

#: The name of a column, or the names of several that belong together.
Names = str | int | Sequence[str | int]

_CHOICES = {
    "decimal": (".", ","),
    "label_case": ("ignore", "keep"),
    "dead_ends": (AS_TERMINAL, "unknown"),
    "last_row": (AS_TERMINAL, "truncated"),
}
#: The roles whose columns users can name.
ROLES = (*MAIN_ROLES, *EPISODE_ROLES, "propensity")


def as_names(given: Names | None) -> tuple[str, ...]:
    """The names that were `given` for one keyword, as text."""
    if given is None:
        return ()
    return (str(given),) if isinstance(given, str | int) else tuple(map(str, given))


@dataclass(frozen=True, eq=False, kw_only=True)
class LogRequest:
    """The keywords of `rlci.analyze`, checked for contradictions.

    Attributes:
        roles: The columns that the user named, by role. An empty tuple rules a role out, as
            "none" does.
        terminal_states: For a second pass under dead_ends="terminal", the states that the first
            pass found are never left.
        not_finite: For a second pass, the reason why another log of the same call gives no
            Q-values. All logs then give only the returns of their episodes.
    """

    options: Options = field(default_factory=Options)
    columns: tuple[str, ...] = ()
    roles: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    gamma: float | None = None
    temperature: float = 0.0
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    label_case: str | None = None
    skip_nan: bool = False
    dead_ends: str | None = None
    last_row: str | None = None
    across_runs: bool = False
    terminal_states: frozenset[Label] = frozenset()
    not_finite: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise LogError(f"{name}= takes {' or '.join(choices)}, got {value!r}")
        if self.across_runs and (self.gamma is not None or {*self.roles} - {"step", "episode"}):
            raise LogError(
                "across_runs=True reads one score from each run, not transitions; choose the score "
                "with columns=, and leave out gamma= and the names of other columns"
            )
        if self.across_runs and len(self.columns) > 1:
            raise LogError("across_runs=True takes one name in columns=; run it once for each")
        if self.gamma is not None:
            self.refuse_series_keywords()
        elif keywords := " and ".join(self.q_value_keywords()):
            raise LogError(f"only a log of transitions takes {keywords}; give gamma= with it")

    @property
    def is_default(self) -> bool:
        """Whether nothing says what to read. A saved run is read only then."""
        options = self.options
        asks = self.gamma is not None or self.columns or self.roles or self.across_runs
        is_plain = (options.method, options.warmup, options.return_range) == (AUTO, AUTO, None)
        return is_plain and not asks

    def refuse_series_keywords(self) -> None:
        """Refuse the keywords for a series, in a call that reads transitions."""
        options = self.options
        given = {
            "columns=": self.columns,
            "across_runs=True": self.across_runs,
            "method=": options.method not in (AUTO, "plugin"),
            "warmup=": options.warmup != AUTO,
            "skip_nan=True": self.skip_nan,
        }
        if keywords := " and ".join(name for name, is_given in given.items() if is_given):
            other = "" if self.gamma is None else ", or leave out gamma= to read a series"
            raise LogError(f"a log of transitions takes no {keywords}; leave that out{other}")

    def require_gamma(self) -> float:
        """The discount, which Q-values cannot do without."""
        if self.gamma is None:
            raise LogError(
                "transitions need a discount; give gamma=, such as gamma=0.95, or gamma=0 "
                "for a bandit log"
            )
        return self.gamma

    def is_header(self, names: Sequence[str]) -> bool:
        """Whether `names` include a series that was asked for, or else look like transitions."""
        if self.columns:
            return any(matching_columns(names, column) for column in self.columns)
        return sum(self.has_role(role, names) for role in MAIN_ROLES) >= 3

    def has_role(self, role: str, names: Sequence[str]) -> bool:
        """Whether `names` include the column of `role`, or it is a state that is not needed."""
        if role not in self.roles:
            return bool(usual_columns(names, role)[0])
        if role == "state" and self.is_ruled_out(role, names):
            return True
        return bool(matching_columns(names, self.roles[role][0]))

    def is_ruled_out(self, role: str, names: Sequence[str]) -> bool:
        """Whether the user gave "none" for `role`, and no column is really called that."""
        says_none = [name.casefold() for name in self.roles.get(role, ())] == [NO_COLUMN]
        return self.roles.get(role) == () or (says_none and not matching_columns(names, NO_COLUMN))

    def q_value_keywords(self) -> list[str]:
        """The keywords that were given and only concern Q-values from transitions."""
        facts = [name for name, _ in Facts.declarations() if name != "return_range"]
        changed = [
            name
            for name in (*facts, "policy", "planned_steps")
            if repr(getattr(self.options, name)) != repr(getattr(Options, name))
        ]
        own = [name for name in ("temperature", "dead_ends", "last_row") if getattr(self, name)]
        if self.roles.get("propensity", (NO_COLUMN,)) != (NO_COLUMN,):
            own.append("propensity")
        return [f"{name}=" for name in (*own, *changed)]
