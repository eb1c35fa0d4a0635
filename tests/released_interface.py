"""Lists the public interface of a release, so that later ones can be held to it.

    PYTHONPATH=<source> python tests/released_interface.py <source> tests/fixtures/version<N>

Public are the names that the packages export, those of their members that the release's manual
mentions, the classes that the manual names by their module, and the flags.
"""

import dataclasses
import importlib
import inspect
import json
import re
import sys
from contextlib import suppress
from pathlib import Path

import typer.main

SUBPACKAGES = ("agents", "auxiliary", "envs", "plots", "studies", "wrappers")


def parameters(function):
    """The name, kind and default of each parameter, or None if there is no signature."""
    with suppress(TypeError, ValueError):
        return [
            [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
            for each in inspect.signature(function).parameters.values()
            if each.name != "self"
        ]
    return None


def flags():
    from rlci.cli import app

    commands = typer.main.get_command(app).commands
    return {
        name: sorted(flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
        for name, command in commands.items()
    }


def has_member(cls, name):
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return hasattr(cls, name) or name in [field.name for field in fields]


def names(manual):
    exported = [
        (package, name)
        for package in ("rlci", *(f"rlci.{each}" for each in SUBPACKAGES))
        for name in importlib.import_module(package).__all__
    ]
    exported += re.findall(r"\b(rlci(?:\.[a-z_]+)+)\.([A-Z]\w+)", manual)
    mentioned = sorted(set(re.findall(r"[.`]([a-z]\w*)[`(]?", manual)))
    found = {}
    for package, name in exported:
        value = getattr(importlib.import_module(package), name)
        found[f"{package}:{name}"] = parameters(value)
        bases = [base for base in getattr(value, "__mro__", ()) if base.__module__[:5] == "rlci."]
        for member in mentioned if bases else ():
            is_ours = any(member in (*vars(b), *vars(b).get("__annotations__", ())) for b in bases)
            if is_ours and has_member(value, member):
                method = getattr(value, member, None)
                signature = parameters(method) if inspect.isroutine(method) else None
                found[f"{package}:{name}.{member}"] = signature
    return found


if __name__ == "__main__":
    source, folder = map(Path, sys.argv[1:])
    pages = [source / "README.md", *source.glob("docs/**/*.md")]
    parts = {"names": names("\n".join(page.read_text() for page in pages)), "flags": flags()}
    lines = {
        part: ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
        for part, found in parts.items()
    }
    text = ",\n".join(f'"{part}": {{\n{content}\n}}' for part, content in lines.items())
    (folder / "interface.json").write_text(f"{{{text}}}\n")
