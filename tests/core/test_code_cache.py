"""The disk cache of compiled code: never stale, never fatal, and out of the package's folder."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from rlci.core import code_cache
from rlci.core.code_cache import code_digest
from rlci.core.compiled import _if_known

SOURCES = {
    "toy_constants": "import numpy as np\nSCALE = 2\nTABLE = np.array([0, 0])\nSHIFT = 0\n",
    "toy_inner": """
from typing import NamedTuple
import toy_constants
from toy_constants import SCALE, TABLE
from rlci.core.compiled import inlined
class Pair(NamedTuple):
    a: int; b: int
@inlined
def deepest(x, extra=0):
    return SCALE * x + TABLE[1] + toy_constants.SHIFT + extra
@inlined
def middle(x):
    return deepest(x)
""",
    "toy_outer": """
from toy_inner import Pair, middle
from rlci.core.compiled import compiled
@compiled
def outer(pair):
    return middle(pair.a)
""",
}


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "rlci"


@pytest.fixture
def run(tmp_path, cache):
    """Imports the toy modules afresh from a new folder; gives (result, whether it compiled)."""

    def run(old="", new=""):
        folder = tmp_path / f"checkout{len(list(tmp_path.glob('checkout*')))}"
        folder.mkdir()
        for name, source in SOURCES.items():
            (folder / f"{name}.py").write_text(source.replace(old, new))
        compiled = []
        with pytest.MonkeyPatch.context() as patch, code_cache.on_compile(compiled.append):
            patch.syspath_prepend(folder)
            toy = importlib.import_module("toy_outer")
            result = toy.outer(toy.Pair(10, 100))
        for name in SOURCES:
            del sys.modules[name]
        assert {path.suffix for path in folder.rglob("*.*")} <= {".py", ".pyc"}
        return result, compiled == ["outer"]

    return run


def test_the_same_code_is_shared_between_checkouts(run):
    assert run() == (20, True)
    assert run("@compiled", "# moved down a line\n@compiled") == (20, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("SCALE = 2", "SCALE = 3", 30),
        ("[0, 0]", "[0, 1]", 21),
        ("SHIFT = 0", "SHIFT = 2", 22),
        ("extra=0", "extra=3", 23),
        ("SCALE * x", "SCALE + x", 12),
        ("a: int; b: int", "b: int; a: int", 200),
    ],
)
def test_an_edit_in_another_module_is_compiled(run, old, new, expected):
    run()
    assert run(old, new) == (expected, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:2000] + bytes(500) + b[2500:]]
)
def test_a_damaged_file_is_rebuilt(run, cache, damage):
    run()
    (path,) = cache.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(20, True), (20, False)]


def test_a_cache_that_cannot_be_written_costs_a_compilation(run, cache):
    cache.parent.write_text("a file, where the folder should be")
    assert [run(), run()] == [(20, True), (20, True)]


@pytest.mark.parametrize(
    "private_part",
    [
        "numba.core.compiler.CompileResult._reduce",
        "numba.core.compiler.CompileResult._rebuild",
        "numba.core.codegen.CPUCodegen.magic_tuple",
    ],
)
def test_a_change_inside_numba_costs_a_compilation(run, monkeypatch, private_part):
    monkeypatch.delattr(private_part)
    assert [run(), run()] == [(20, True), (20, True)]


def test_options_that_numba_lacks_are_left_out():
    assert _if_known(_nrt=False, withdrawn=True) == {"_nrt": False}


def test_the_files_unused_for_longest_go_first(run, cache, monkeypatch):
    run()
    run("SCALE = 2", "SCALE = 3")
    for path in cache.iterdir():
        os.utime(path, (0, 0))
    monkeypatch.setattr(code_cache, "MAX_BYTES", 2.5 * path.stat().st_size)
    run()
    run("SCALE = 2", "SCALE = 4")
    assert len(list(cache.iterdir())) == 2
    assert run() == (20, False)


def test_the_folder_follows_the_users_settings(cache, tmp_path, monkeypatch):
    assert code_cache.cache_folder() == cache
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert code_cache.cache_folder() == tmp_path / "rlci"


def digests():
    root = Path(__file__).parents[2]
    for path in sorted(
        p for top in ("rlci", "agents", "envs") for p in root.glob(f"{top}/**/*.py")
    ):
        if "rlci.core.compiled" not in path.read_text():
            continue
        name = "rlci." + ".".join(path.relative_to(root).with_suffix("").parts).removeprefix(
            "rlci."
        )
        for value in list(vars(importlib.import_module(name)).values()):
            if numba.extending.is_jitted(value):
                yield code_digest(value)


@pytest.mark.slow
def test_every_loop_has_a_digest_that_another_process_agrees_on():
    code = "import test_code_cache; print(*test_code_cache.digests())"
    here = os.path.dirname(__file__)
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=here, text=True)
    assert printed.split() == list(digests()) != []
