"""The flags of the options that `Options` declares."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from typer import Option

from rlci.core.options import Options

#: The text of each flag that was given, or True for a switch, by the option's name.
SharedFlags = dict[str, str | bool]


def with_shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` the flags declared for its name; it takes them as the keyword `shared`."""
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
    """The keywords that the shared ones among `flags` stand for."""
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
