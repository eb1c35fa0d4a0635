"""Flags that several commands share: those declared here, and those of `Options`."""

import functools
import inspect
import math
import sys
from collections.abc import Callable, Mapping
from enum import Enum
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from rlci.core.options import Options

DEFAULT_ROWS = 24


class Format(str, Enum):
    """What a command prints."""

    table = "table"
    csv = "csv"
    json = "json"


#: The built-in agents; and those with the models of Stable-Baselines3.
AgentName = Literal["tabular", "soft", "linear"]
LearnerName = Literal[AgentName, "dqn", "ppo", "sac"]


def _text(metavar: str, text: str) -> object:
    return Option(metavar=metavar, help=text, show_default=False)


EnvId = Annotated[str, Argument(help="A Gymnasium id, or module:EnvId for your own.")]
EnvKwargs = Annotated[
    list[str] | None, _text("KEY=VALUE", "An argument of the environment; repeatable.")
]
Agent = Annotated[
    AgentName | None, Option(help="The learner. [default: tabular]", show_default=False)
]
Gamma = Annotated[float | None, _text("FLOAT", "The discount. [default: 0.95]")]
Temperature = Annotated[
    float | None, _text("FLOAT", "The soft agent's temperature. [default: 0.05]")
]
Radius = Annotated[float | None, _text("FLOAT", "The linear agent's bound on each weight.")]
StepSize = Annotated[
    str | None,
    _text("SCALE,EXPONENT[,visit]", "Steps of SCALE / t^EXPONENT, t counting steps or visits."),
]
Behavior = Annotated[
    str | None,
    _text(
        "TEXT",
        "uniform, explore, epsilon-greedy[:EPSILON[,FINAL,STEPS]], or probabilities: 0.3,0.7.",
    ),
]
Targets = Annotated[
    list[str] | None,
    _text("STATE,ACTION", "An entry, or 'mean' of all; repeatable. [default: the whole table]"),
]

Level = Annotated[float, Option(help="The confidence level.")]
Simultaneous = Annotated[bool, Option("--simultaneous", help="Make all intervals hold together.")]
Anytime = Annotated[
    bool, Option("--anytime", help="Keep each interval valid however often you read it.")
]
OutputFormat = Annotated[Format, Option("--format", help="What to print.")]
Rows = Annotated[int, Option(min=0, help="The most rows in the table; 0 for all.")]
Plot = Annotated[Path | None, _text("FILE", "Write a picture: .png, .svg or .pdf.")]
Report = Annotated[Path | None, _text("FILE.html", "Write a self-contained report.")]

Replications = Annotated[int, Option(help="The number of independent runs.")]
Seed = Annotated[int, Option(help="The seed of all runs.")]
Jobs = Annotated[int, Option(help="Worker processes; -1 for all cores.")]
Scheduler = Annotated[str | None, _text("ADDRESS", "Run on this Dask scheduler's workers.")]
Output = Annotated[
    Path | None, _text("FOLDER", "Write results and figures here, and resume from it.")
]

#: The text of each flag that was given, or True for a switch, by the option's name.
SharedFlags = dict[str, str | bool]


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Add to `command` a flag for each field of `Options` that names this command.

    Typer builds its flags from a function's signature, so the returned function has one parameter
    for each added flag. It passes those that the user gave to `command` as the keyword `shared`.
    """
    added = []
    for name, declared in Options.declarations():
        if declared.flag and command.__name__ in declared.flag.commands:
            flag, kind = "--" + name.replace("_", "-"), str | None if declared.flag.read else bool
            described = Option(flag, metavar=declared.flag.metavar or None, help=declared.meaning)
            added.append(
                inspect.Parameter(
                    name,
                    inspect.Parameter.KEYWORD_ONLY,
                    default=None if declared.flag.read else False,
                    annotation=Annotated[kind, described],
                )
            )

    @functools.wraps(command)
    def run(**keywords: Any) -> None:
        given = {each.name: keywords.pop(each.name) for each in added}
        command(**keywords, shared={k: v for k, v in given.items() if v not in (None, False)})

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "shared"]
    run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in (*own, *added)}
    return run


def read_shared(flags: Mapping[str, object]) -> dict[str, Any]:
    """Parse those of `flags` that are fields of `Options`, into keywords of the same names."""
    keywords = {}
    for name, declared in Options.declarations():
        if declared.flag and name in flags:
            read, text = declared.flag.read, flags[name]
            try:
                keywords[name] = read(str(text)) if read else text
            except ValueError:
                raise ValueError(
                    f"--{name.replace('_', '-')} takes {declared.flag.metavar}, got {text!r}"
                ) from None
    return keywords


def read_last(text: str) -> float:
    """The value of --last: a number of points, or a share below 1."""
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        number = 0.0
    if not 0 < number <= (100 if text.endswith("%") else sys.maxsize):
        raise ValueError(
            f"--last takes a number of points or a share, such as 5 or 10%; got {text!r}"
        )
    if not text.endswith("%"):
        return number
    # A share of exactly 1 would be read as one point.
    return min(number / 100, math.nextafter(1, 0))
