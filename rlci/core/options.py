"""The options that every callback, wrapper, reader and command shares."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.arguments import (
    check_count,
    check_gamma,
    check_legal,
    check_level,
    check_names,
    check_positive,
    check_range,
    check_switch,
    check_warmup,
)
from rlci.core.types import Range, TablePolicy


class Flag(NamedTuple):
    """An option's command-line flag.

    Attributes:
        commands: The commands that take it.
        metavar: The placeholder for its value in the help.
        read: Parses its value; None for a switch, which has no value.
    """

    commands: tuple[str, ...]
    metavar: str = ""
    read: Callable[[str], object] | None = None


class Declaration(NamedTuple):
    """What is declared about an option, once for Python, the docstrings and the commands.

    Attributes:
        meaning: Its help text.
        check: Takes its name and a value, and returns the value in standard form or raises.
        flag: Its command-line flag, if it has one.
    """

    meaning: str
    check: Callable[[str, Any], object] | None
    flag: Flag | None


def option(
    default: object,
    meaning: str,
    check: Callable[[str, Any], object] | None = None,
    flag: Flag | None = None,
) -> Any:
    """A field of a `Declared` dataclass. Its type is `Any`, as that of `dataclasses.field` is."""
    metadata = {"declaration": Declaration(meaning, check, flag)}
    return dataclasses.field(default=default, metadata=metadata)


class Declared:
    """A frozen dataclass whose `option` fields are checked when it is made."""

    @classmethod
    def declarations(cls) -> Iterator[tuple[str, Declaration]]:
        """The name and the declaration of each option."""
        for field in dataclasses.fields(cls):  # type: ignore[arg-type]
            if "declaration" in field.metadata:
                yield field.name, field.metadata["declaration"]

    def __post_init__(self) -> None:
        for name, declaration in self.declarations():
            value = getattr(self, name)
            is_unset = value is None and getattr(type(self), name) is None
            if declaration.check and not is_unset:
                object.__setattr__(self, name, declaration.check(name, value))


def read_numbers(text: str) -> tuple[float, ...]:
    """Parse numbers that are separated by commas."""
    return tuple(float(part) for part in text.strip("()[] ").split(","))


_COMMANDS = ("train", "analyze")


@dataclass(frozen=True, eq=False, kw_only=True)
class Facts(Declared):
    """The options that state something about the task, which the data alone cannot show."""

    reward_range: Range | None = option(
        None,
        "The lowest and highest possible reward, to allow for rewards beyond those seen.",
        check_range,
        Flag(_COMMANDS, "LOW,HIGH", read_numbers),
    )
    return_range: Range | None = option(
        None,
        "The lowest and highest possible return, discounted by gamma. The intervals then allow "
        "for any return in this range, and never reach outside it.",
        check_range,
        Flag((*_COMMANDS, "evaluate"), "LOW,HIGH", read_numbers),
    )
    legal: str | np.ndarray = option(
        "auto",
        "Which actions are legal in a state: 'auto' follows any action masks, unless the agent "
        "disobeyed one; 'seen' takes the actions tried there; 'all' takes every action. In "
        "Python, also booleans shaped like the table.",
        check_legal,
        Flag(_COMMANDS, "auto|seen|all", str),
    )
    deterministic: bool = option(
        False,
        "Declare that each action always has the same outcome, so that one visit is enough. Data "
        "that contradict this overrule it, with a note.",
        check_switch,
        Flag(_COMMANDS),
    )


@dataclass(frozen=True, eq=False)
class Problem(Facts, Stateful, kind="problem"):
    """Which values the transitions estimate: Q*, soft Q* at a `temperature`, or a policy's Q.

    `policy` has one row of action probabilities, or one per state.
    """

    gamma: float
    temperature: float = 0.0
    policy: np.ndarray | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "gamma", check_gamma(self.gamma))
        temperature = check_positive("temperature", self.temperature, or_zero=True)
        object.__setattr__(self, "temperature", temperature)
        if temperature and self.policy is not None:
            raise ValueError("give a temperature (soft Q*) or a policy (its Q), not both")

    @property
    def quantity(self) -> str:
        """The name of these values, as results show it."""
        if self.policy is not None:
            return "the given policy's Q"
        return "soft Q*" if self.temperature else "Q*"


AUTO = "auto"
#: The other values of the option `time_limit`.
KEEP, IGNORE = "keep", "ignore"
DEFAULT_POINTS = 32

Documented = TypeVar("Documented", bound=Callable[..., Any])


def _read_warmup(text: str) -> float | str:
    return text if text == AUTO else float(text)


def _check_policy(name: str, value: TablePolicy) -> TablePolicy:
    if isinstance(value, str) and value not in ("greedy", "behavior", "optimal"):
        raise ValueError(
            f"{name} must be 'greedy', 'behavior', 'optimal' or action probabilities, got {value!r}"
        )
    return value


def _check_time_limit(name: str, value: str) -> str:
    if not isinstance(value, str) or value not in (AUTO, KEEP, IGNORE):
        raise ValueError(f"{name} must be 'auto', 'keep' or 'ignore', got {value!r}")
    return value


def _read_names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(","))


@dataclass(frozen=True, eq=False, kw_only=True)
class Options(Facts, Stateful, kind="options"):
    """What users choose about inference. Adapters take these as keywords of the same names."""

    method: str = option(
        AUTO,
        "Where the intervals come from: 'rollout' (evaluation episodes, where there is an "
        "eval_env), 'plugin' (transitions on finite spaces), or the learner's path ('P<K>', "
        "'L<m>', 'OBM', 'bootstrap'). 'auto' takes the first of 'rollout', 'plugin' and 'P5' for "
        "which there are data.",
    )
    warmup: int | str = option(
        AUTO,
        "The number of initial steps that a path method ignores, or 'auto' for up to a quarter.",
        lambda _, value: check_warmup(value),
        Flag(("train", "analyze", "study"), "STEPS", _read_warmup),
    )
    policy: TablePolicy | None = option(
        None,
        "Whose Q to give, if not Q*: 'greedy', 'behavior', or action probabilities, overall or "
        "by state. Any other can still be chosen when reading.",
        _check_policy,
        Flag(("train", "analyze"), "greedy|behavior|optimal", str),
    )
    level: float = option(
        0.95,
        "The confidence level for `until_half_width`, and of intervals that are logged or returned "
        "directly. Methods such as `interval()` take their own.",
        lambda _, value: check_level(value),
    )
    until_half_width: float | None = option(
        None,
        "Stop collecting data once every interval is ok and has at most this half-width.",
        check_positive,
        Flag(("train",), "FLOAT", float),
    )
    anytime: bool = option(
        False,
        "Log and show intervals that hold at all steps of the run together, so that you may stop "
        "whenever you like what you see.",
        check_switch,
    )
    planned_steps: int | None = option(
        None,
        "The number of steps at which anytime intervals are tightest. By default it is the run's "
        "length, if that is known when the run starts, and otherwise 50,000.",
        partial(check_count, minimum=1),
    )
    action_names: tuple[str, ...] | None = option(
        None,
        "What to call the actions in tables, pictures and reports.",
        check_names,
        Flag(("train", "analyze"), "NAME,NAME,...", _read_names),
    )
    replicates: int = option(
        10,
        "The number of perturbed copies of the learner that method 'bootstrap' runs.",
        partial(check_count, minimum=2),
    )
    history: int = option(DEFAULT_POINTS, "The most snapshots to keep for history().", check_count)
    time_limit: str = option(
        AUTO,
        "What the discounted value does at the environment's time limit: 'keep' ends the episode "
        "there, 'ignore' runs on as a bootstrapping critic assumes, and 'auto' keeps the limit at "
        "gamma 1 and wherever the task depends on it. The episode return always keeps it.",
        _check_time_limit,
        Flag(("train", "evaluate"), "auto|keep|ignore", str),
    )


def documents_options(target: Documented) -> Documented:
    """Complete the `Args:` section of `target`'s docstring with its shared options.

    An option that the section already describes is left as it is. So where the general text would
    not be true of `target`, describe the option in the docstring.
    """
    docstring = inspect.cleandoc(target.__doc__ or "")
    if "\nArgs:\n" not in docstring:
        later = re.search(r"\n\n(Returns|Raises|Attributes|Examples?):\n|\Z", docstring)
        assert later is not None
        docstring = f"{docstring[: later.start()]}\n\nArgs:{docstring[later.start() :]}"
    section = re.search(r"^Args:(\n+ {4}.*)*", docstring, re.MULTILINE)
    assert section is not None
    entries = re.findall(r"^ {4}(\w[\w, ]*):", section[0], re.MULTILINE)
    described = {name.strip() for entry in entries for name in entry.split(",")}
    declared = dict(Options.declarations())
    added = [
        textwrap.fill(f"    {name}: {declared[name].meaning}", 96, subsequent_indent=" " * 8)
        for name, parameter in inspect.signature(target).parameters.items()
        if name in declared and name not in described and parameter.default is not parameter.empty
    ]
    target.__doc__ = "\n".join([docstring[: section.end()], *added]) + docstring[section.end() :]
    return target
