"""Programs written against a release keep working: its names, signatures and flags."""

import importlib
import inspect
import json
from functools import reduce
from pathlib import Path

import pytest
import typer.main

from rlci.cli import app
from rlci.compat.modules import MOVED

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "released_interface.json").read_text())


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]


@pytest.mark.parametrize("package", sorted({name.split(":")[0] for name in RELEASED["names"]}))
def test_released_names_take_the_same_arguments(package):
    if package == "rlci.wrappers":
        pytest.importorskip("stable_baselines3")
    module = importlib.import_module(package)
    for name, released in RELEASED["names"].items():
        if not name.startswith(f"{package}:"):
            continue
        found = reduce(getattr, name.split(":")[1].split("."), module)
        if released is None:
            continue
        present = parameters(found)
        if name == "rlci.auxiliary:GLM":  # its default method became "auto"
            present = [[n, k, "'P5'" if n == "method" else d] for n, k, d in present]
        positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert present[: len(positional)] == positional, name
        assert [each for each in released if each not in present] == [], name
        added = [each for each in present if each not in released]
        assert [n for n, kind, default in added if default is None and "VAR" not in kind] == [], (
            name
        )


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags_remain(command):
    present = typer.main.get_command(app).commands[command].params
    assert set(RELEASED["flags"][command]) <= {flag for each in present for flag in each.opts}


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_moved_modules_answer_to_their_released_names(old, new):
    if "sb3" in new:
        pytest.importorskip("stable_baselines3")
    assert importlib.import_module(f"rlci.{old}") is importlib.import_module(f"rlci.{new}")
