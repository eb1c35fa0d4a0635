"""Programs written against a release keep working: its names, signatures, modules and flags."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import pytest
from released_interface import flags, has_member, parameters

import rlci
from rlci.compat.modules import MOVED, RELEASED_NAMES

FIXTURES = Path(__file__).parents[1] / "fixtures"
INTERFACES = {"version1": FIXTURES / "released_interface.json"} | {
    path.parent.name: path for path in sorted(FIXTURES.glob("*/interface.json"))
}
RELEASES = {version: json.loads(path.read_text()) for version, path in INTERFACES.items()}
PACKAGES = [
    (version, package)
    for version, release in RELEASES.items()
    for package in sorted({name.split(":")[0] for name in release["names"]})
]
#: These methods need evidence that the object never has. They raised, or gave an empty table.
NEVER_WORKED = {
    f"rlci.auxiliary:{estimator}.{method}"
    for estimator in ("GLM", "LoRA", "Recursion")
    for method in (
        *("best_actions", "difference", "doubts", "overestimate"),
        *("policy_value", "shortfall", "state_values"),
    )
}
NEVER_WORKED |= {
    f"rlci:Evaluation.{method}" for method in ("doubts", "joint_test", "shortfall", "state_values")
}
#: Defaults that were changed on purpose: GLM's method in d96b863, and the report's title after it.
CHANGED_DEFAULTS = {
    ("rlci.auxiliary:GLM", "method"): "'auto'",
    ("rlci:write_report", "title"): "None",
}
#: The constructors of results, which only rlci calls.
NEVER_CONSTRUCTED = {"rlci:Evaluation"}


def breaks(name, released, present):
    """How the `present` parameters fail a call that the `released` ones took."""
    released = [[n, kind, CHANGED_DEFAULTS.get((name, n), d)] for n, kind, d in released]
    # A parameter that was required may gain a default, since every released call passes it.
    required = {n for n, _, default in released if default is None}
    present = [[n, kind, None if n in required else default] for n, kind, default in present]
    positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
    if present[: len(positional)] != positional:
        yield f"{name} took {positional} by position"
    for each in released:
        if each not in present:
            yield f"{name} took {each}"
    for each in present:
        if each not in released and each[2] is None and "VAR" not in each[1]:
            yield f"{name} now requires {each[0]}"


@pytest.mark.parametrize(("version", "package"), PACKAGES)
def test_released_names_take_the_same_arguments(version, package):
    if package == "rlci.wrappers":
        pytest.importorskip("stable_baselines3")
    module, broken = importlib.import_module(package), []
    for name, released in RELEASES[version]["names"].items():
        if not name.startswith(f"{package}:") or name in NEVER_WORKED:
            continue
        owner, _, member = name.split(":")[1].partition(".")
        found = getattr(module, owner)
        if member and not has_member(found, member):
            broken.append(f"{name} is gone")
        elif released is not None and name not in NEVER_CONSTRUCTED:
            broken += breaks(name, released, parameters(getattr(found, member, found)))
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize("version", RELEASES)
def test_released_flags_remain(version):
    present = flags()
    for command, released in RELEASES[version]["flags"].items():
        assert set(released) <= set(present[command]), command


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_moved_modules_answer_to_their_released_names(old, new):
    if "sb3" in new:
        pytest.importorskip("stable_baselines3")
    released, present = (importlib.import_module(f"rlci.{name}") for name in (old, new))
    names = [name for name in vars(present) if not name.startswith("_")]
    assert all(getattr(released, name) is getattr(present, name) for name in names)


def test_public_names_are_still_found_in_the_modules_that_defined_them():
    """Pickles, and the entry points in a recorded spec, name a class by its defining module."""
    pytest.importorskip("stable_baselines3")
    for module, names in RELEASED_NAMES.items():
        for name, entry in names.items():
            found = getattr(importlib.import_module(f"rlci.{module}"), name)
            if "public" in entry:
                assert found is getattr(importlib.import_module(entry["public"]), name)


@pytest.mark.slow
def test_a_released_module_imports_first_and_an_unknown_one_does_not():
    code = "from rlci.exploration import Explorer; from rlci.plugin.problem import Problem"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(rlci.__file__).parents[1])
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("rlci.plugin.never_released")
