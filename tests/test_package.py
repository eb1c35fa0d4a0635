"""The package as a whole: its imports, its scripts and the code in its manual."""

import ast
import doctest
import importlib
import os
import re
import runpy
import shlex
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import find_spec
from pathlib import Path

import pytest

import rlci

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = {
    ".".join(("rlci",) * (top != "rlci") + path.relative_to(ROOT).with_suffix("").parts): path
    for top in ("rlci", "agents", "envs", "wrappers")
    for path in (ROOT / top).rglob("*.py")
}
LAYERS = [
    {"cli", "__main__"},
    {"benchmarks"},
    {"studies", "logs", "loading", "compat", "reports", "plots"},
    {"wrappers", "agents", "auxiliary"},
    {"evaluation"},
    {"envs", "monitor"},
    {"methods"},
    {"core"},
]
needs_sb3 = pytest.mark.skipif(not find_spec("stable_baselines3"), reason="needs the sb3 extra")


def python(code, **variables):
    result = subprocess.run(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def imports_of(path):
    """The modules that a file imports, at any depth, or names in a string to import later."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("rlci"):
            for alias in node.names:
                names = (f"{node.module}.{alias.name}", node.module, f"{node.module}.__init__")
                yield next(name for name in names if name in SOURCES)
        elif isinstance(node, ast.Import | ast.Constant):
            named = [node.value] if isinstance(node, ast.Constant) else [n.name for n in node.names]
            names = (
                f"{name}{end}" for name in named for end in ("", ".__init__") if name != "rlci"
            )
            yield from filter(SOURCES.__contains__, names)


def test_only_the_lazy_name_tables_compute_a_module_name():
    """`imports_of` cannot follow a name that is put together at run time."""
    computing = {
        module
        for module, path in SOURCES.items()
        if re.search(r"import_module\(\s*f.(rlci|\{__package__)", path.read_text())
    }
    assert computing == {"rlci.__init__", "rlci.wrappers.__init__", "rlci.compat.modules"}


def test_imports_run_one_way():
    def depth(module):
        return next(
            (n for n, layer in enumerate(LAYERS) if module.split(".")[1] in layer), len(LAYERS)
        )

    graph = {module: set(imports_of(path)) for module, path in SOURCES.items()}
    del graph["rlci.__init__"]  # it names everything, and loads it on first use
    TopologicalSorter(graph).prepare()  # raises on a cycle
    assert [(a, b) for a, used in graph.items() for b in used if depth(b) < depth(a)] == []


def test_importing_loads_nothing_heavy():
    code = "import sys, rlci, rlci.agents, rlci.wrappers, rlci.auxiliary; print(*sys.modules)"
    assert not {"torch", "pandas", "matplotlib"} & set(python(code).split())
    assert "numba" not in python("import sys, rlci.cli; print(*sys.modules)").split()


@pytest.mark.slow
def test_a_missing_extra_names_the_remedy():
    code = """
import sys
sys.modules.update(dict.fromkeys(["stable_baselines3", "torch", "distributed"]))
import rlci
from rlci.wrappers import CIWrapper, SB3Callback
for use in (SB3Callback, lambda: rlci.study("FrozenLake-v1", scheduler="unused")):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    assert re.findall(r"\.\[(\w+)\]", python(code)) == ["sb3", "dask"]


@pytest.mark.parametrize(
    "package", ["", ".agents", ".envs", ".auxiliary", ".plots", ".studies", ".wrappers"]
)
def test_public_names_have_docstrings(package):
    module = importlib.import_module("rlci" + package)
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


def test_each_class_name_has_one_meaning():
    trees = [ast.parse(path.read_text()) for path in SOURCES.values()]
    classes = [node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize(
    "module", [name for name, path in SOURCES.items() if ">>>" in path.read_text()]
)
def test_docstring_examples_run(module):
    if "sb3" in module:
        pytest.importorskip("stable_baselines3")
    assert doctest.testmod(importlib.import_module(module)).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "steps", "expected"),
    [
        ("tabular_q", 50_000, "may be best"),
        ("soft_q", 60_000, "true value: -42.6144"),
        ("linear_q", 21_000, "holds: True"),
        ("numpy_q_learning", 3_000, "method plugin"),
        pytest.param("dqn_frozenlake", 600, "the network is outside", marks=needs_sb3),
        pytest.param("dqn_cartpole", 600, "Episode return", marks=needs_sb3),
        pytest.param("own_loop_dqn", 700, "Episode return", marks=needs_sb3),
        pytest.param("own_loop_ppo", 600, "Episode return", marks=needs_sb3),
        pytest.param("sac_pendulum", 150, "entropy", marks=needs_sb3),
    ],
)
def test_example_scripts_run(script, steps, expected, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, str(steps)])
    runpy.run_path(str(ROOT / "scripts" / f"{script}.py"))
    assert expected in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if "```python" in p.read_text()],
    ids=lambda p: p.relative_to(ROOT).as_posix(),
)
def test_the_manuals_code_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    if re.search("stable_baselines3|import torch", page.read_text()):
        pytest.importorskip("stable_baselines3")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in re.findall(
        r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", page.read_text(), re.S
    ):
        exec(code, names)
        printed = capsys.readouterr().out
        assert printed.split() == shown.split() or not shown


@pytest.mark.slow
def test_the_manuals_commands_run(cli):
    pages = [ROOT / "docs" / name for name in ("guides/command-line.md", "commands.md")]
    text = "".join(page.read_text() for page in pages)
    commands = re.findall(r"^\$ rlci ((?:train|study) .*)", text, re.M)
    assert commands and [command for command in commands if cli(*shlex.split(command))[0]] == []


@pytest.mark.slow
def test_the_readmes_log_gives_what_it_shows(cli, monkeypatch):
    pattern = r"\$ .venv/bin/python (\S+)\n\$ .venv/bin/rlci (.*?)\n(.*?)\.\.\.\n"
    script, command, shown = re.search(pattern, PAGES[0].read_text(), re.S).groups()
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(str(ROOT / script))
    status, printed, _ = cli(*shlex.split(command))
    assert status == 0 and printed.split()[: len(shown.split())] == shown.split()


def test_the_manuals_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    ]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_unknown_names_raise():
    assert not hasattr(rlci, "nothing") and not hasattr(rlci.wrappers, "nothing")
