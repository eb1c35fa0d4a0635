"""The file format by itself: whatever saves loads, and no file takes more memory than its due."""

import io
import json
import re
import struct
import subprocess
import sys
import tracemalloc
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import rlci
from rlci.core import archive, codec

ROOT = Path(__file__).parents[2]
MB = 2**20


@pytest.fixture
def path(tmp_path):
    rlci.save("the last file", tmp_path / "value.rlci")
    rlci.load(tmp_path / "value.rlci")  # its imports are not to count as a file's memory
    return tmp_path / "value.rlci"


def nested(depth, wrap):
    return wrap(nested(depth - 1, wrap)) if depth else 1


@pytest.mark.parametrize("name", ["PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64"])
def test_every_generator_goes_on_where_it_was(name, path):
    generator = np.random.Generator(getattr(np.random, name)(7))
    generator.random(3, np.float32), generator.spawn(2)  # leaves half a word in its buffer
    rlci.save(generator, path)
    draws = [
        [*each.random(700, np.float32), each.spawn(1)[0].random()]
        for each in (generator, rlci.load(path))
    ]
    assert draws[0] == draws[1]


@pytest.mark.filterwarnings("ignore:Stored array in format")
@pytest.mark.parametrize(
    "value",
    [
        {(1, "a"): None, 2.5: [True, -np.inf], None: 10**100, "\ud800\0é": ()},
        nested(codec.MAX_DEPTH, lambda inner: {"key": inner}),
        np.zeros((0, 3)),
        np.array(1.5, ">f4"),
        np.arange(24).reshape(2, 3, 4).T,
        np.arange(10)[::-3],
        np.array(["2020-01-01"], "datetime64[ns]"),
        np.array([1j]),
        np.array(["", "é"]),
        np.ones(2, [("温度", "f8"), ("pair", "i2", (2,))]),
        np.ones(2, [(f"column {number}", "f8") for number in range(300)]),
        np.fromiter([(1, 2), (3, 4)], object),
    ],
    ids=lambda value: type(value).__name__,
)
def test_odd_values_come_back(value, path):
    rlci.save(value, path)
    assert repr(rlci.load(path)) == repr(value)


class HashableList(list):
    __hash__ = object.__hash__


class Foreign(np.random.PCG64):
    pass


class Forgetful(rlci.Tracker):
    _saved = ("method",)


@pytest.mark.parametrize(
    "make",
    [
        lambda: nested(codec.MAX_DEPTH + 1, lambda inner: [inner]),
        lambda: (loop := [], loop.append(loop)),
        lambda: {HashableList(): 1},
        lambda: np.random.Generator(Foreign(0)),
        lambda: np.ones(2, [(f"column {number}", "f8") for number in range(5_000)]),
        lambda: np.zeros(2, [("label", object)]),
        lambda: np.ma.masked_equal([1, 2], 2),
        lambda: np.datetime64(1, "ns"),
        Forgetful,
    ],
)
def test_what_would_not_come_back_is_not_saved(make, path):
    with pytest.raises((TypeError, ValueError), match="cannot save"):
        rlci.save(make(), path)
    assert rlci.load(path) == "the last file"


def test_saving_and_loading_agree_on_the_size_limit(path, monkeypatch):
    monkeypatch.setattr(archive, "MAX_BYTES", 1_000)
    for length in range(700, 1_000, 10):
        try:
            rlci.save(np.zeros(length, np.uint8), path)
        except rlci.ArchiveError:
            break
    assert len(rlci.load(path)) == length - 10 < 980


@pytest.mark.slow
def test_a_fresh_process_knows_every_kind(path):
    sources = [
        p for top in ("rlci", "agents", "envs", "wrappers") for p in ROOT.glob(f"{top}/**/*.py")
    ]
    pattern = r'^class \w+\([^)]*kind="(\w+)"'
    kinds = Counter(k for source in sources for k in re.findall(pattern, source.read_text(), re.M))
    code = "import sys, rlci; rlci.load(sys.argv[1]); print(*rlci.core.stateful.CLASSES)"
    known = subprocess.check_output([sys.executable, "-c", code, path], cwd=ROOT, text=True)
    assert kinds == Counter(known.split())


def manifest(content):
    return json.dumps({"format": "rlci", "version": 2, "content": content})


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def zipped(text, array=b"", compression=zipfile.ZIP_DEFLATED, claim=None):
    """A file of a manifest and one array, in which the member numbered `claim` claims 100 bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", compression, compresslevel=1) as file:
        file.writestr("manifest.json", text)
        file.writestr("arrays/0.npy", array)
        if claim is not None:
            file.infolist()[claim].file_size = 100
    return buffer.getvalue()


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


ONE = manifest({"array": 0})
LONG_HEADER = b"\x93NUMPY\x02\x00" + struct.pack("<I", 2**31)
MT_STATE = {"dict": [["key", {"array": 0}], ["pos", 10**8]]}
HOSTILE = {
    "a manifest that understates": lambda: zipped(b" " * 40 * MB, claim=0),
    "an array that understates": lambda: zipped(ONE, npy(np.zeros(5 * MB)), claim=1),
    "a header that never ends": lambda: zipped(ONE, LONG_HEADER + bytes(40 * MB), claim=1),
    "another compression": lambda: zipped(ONE, bytes(20 * MB), zipfile.ZIP_BZIP2, claim=1),
    "an array that inflates": lambda: zipped(ONE, npy(np.zeros(15 * MB))),
    "a manifest of empty lists": lambda: zipped(manifest([[]] * MB)),
    "one array named often": lambda: zipped(
        manifest([{"array": 0}] * 5_000), npy(np.zeros(MB // 8)), zipfile.ZIP_STORED
    ),
    "endless nesting": lambda: zipped("[" * 100_000),
    "a generator that points outside itself": lambda: zipped(
        manifest({"generator": {"dict": [["bit_generator", "MT19937"], ["state", MT_STATE]]}}),
        npy(np.ones(624, np.uint32)),
    ),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_hostile_file_is_refused_in_little_memory(name, path):
    path.write_bytes(HOSTILE[name]())

    def refuse():
        with pytest.raises(rlci.ArchiveError):
            rlci.load(path)

    assert peak_of(refuse) < 12 * MB


@pytest.mark.slow
def test_a_large_file_is_held_once(path):
    array = np.arange(5.0 * MB)
    rlci.save(array, path)
    assert peak_of(lambda: rlci.load(path)) < 1.1 * array.nbytes


@pytest.mark.slow
def test_a_changed_byte_is_refused_or_harmless(path):
    value = [np.arange(5.0), np.random.default_rng(0).random(3)]
    rlci.save(value, path)
    good, refused = path.read_bytes(), 0
    for place in range(len(good)):
        path.write_bytes(good[:place] + bytes([good[place] ^ 0x55]) + good[place + 1 :])
        try:
            assert repr(rlci.load(path)) == repr(value)
        except rlci.ArchiveError:
            refused += 1
    assert refused > len(good) / 2


def test_a_full_disk_names_the_file_and_leaves_it_whole(path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match=r"free some space.*value\.rlci") as caught:
        resource.setrlimit(resource.RLIMIT_FSIZE, (20 * MB, limits[1]))
        try:
            rlci.save(np.zeros(3 * MB), path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.filename == str(path) and list(path.parent.iterdir()) == [path]
    assert rlci.load(path) == "the last file"
