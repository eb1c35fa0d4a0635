import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import rlci
from rlci.agents import EpsilonGreedy, LinearQ, SoftQ, TabularQ
from rlci.core import archive
from rlci.core.stateful import VERSION

from support import CHUNK, assert_same, trained

FIXTURES = Path(__file__).parents[1] / "fixtures" / "version1"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("agent", [TabularQ, SoftQ, LinearQ])
@pytest.mark.parametrize("method", ["plugin", "P5", "L4", "OBM", "bootstrap"])
def test_a_resumed_run_equals_the_uninterrupted_one(agent, method, tmp_path):
    def start():
        env = gym.make("rlci/RiverSwim-v0", max_episode_steps=37)
        learner = agent(env, gamma=0.8, behavior=EpsilonGreedy(0.6), seed=0)
        return learner, rlci.CICallback(method=method)

    (whole, whole_callback), (first, callback) = start(), start()
    whole.learn(2 * CHUNK + 19_000, whole_callback)
    first.learn(CHUNK + 4_465, callback).save(tmp_path / "agent.rlci")
    callback.save(tmp_path / "callback.rlci")
    resumed, callback = (rlci.load(tmp_path / f"{name}.rlci") for name in ("agent", "callback"))
    np.testing.assert_array_equal(resumed.learn(whole.steps - first.steps, callback).q, whole.q)
    # These two sum in chunks that the interruption cuts elsewhere, which changes the rounding.
    rtol = 1e-12 if agent is LinearQ or method == "bootstrap" else 0
    assert_same(callback.interval(), whole_callback.interval(), rtol=rtol)
    assert callback.history().steps.tolist() == whole_callback.history().steps.tolist()


def test_a_random_map_comes_back_as_it_was(tmp_path):
    agent = TabularQ(gym.make("FrozenLake-v1", map_name=None), seed=0)
    agent.save(tmp_path / "agent.rlci")
    np.testing.assert_array_equal(
        rlci.load(tmp_path / "agent.rlci").env.unwrapped.desc, agent.env.unwrapped.desc
    )


def test_users_code_is_asked_for_and_never_stored(tmp_path):
    env, path = gym.wrappers.TransformReward(gym.make("Blackjack-v1"), abs), tmp_path / "run.rlci"
    agent, callback = TabularQ(env, seed=0), rlci.CICallback([lambda q: q[20, 10, 0].sum()], "P5")
    rlci.save({"agent": agent.learn(1_000, callback), "callback": callback}, path)
    bare = rlci.load(path)
    np.testing.assert_array_equal(bare["agent"].q, agent.q)
    with pytest.raises(ValueError, match="env="):
        bare["agent"].learn(10)
    with pytest.raises(ValueError, match="functions="):
        bare["callback"].interval()
    whole = rlci.load(path, env=env, functions=[lambda q: q[20, 10, 0].sum()])
    assert_same(whole["callback"].interval(), callback.interval())
    assert whole["agent"].learn(100, whole["callback"]).steps == 1_100
    with pytest.raises(TypeError, match="update"):
        rlci.load(path, update=abs)


@pytest.mark.parametrize("name", EXPECTED)
def test_version_1_files_open_whole(name):
    saved, expected = rlci.load(FIXTURES / f"{name}.rlci"), EXPECTED[name]
    if hasattr(saved, "learn"):
        values = saved.learn(500).iterate
    elif isinstance(saved, rlci.Interval):
        values = [saved.estimate, saved.low, saved.high]
    else:
        result = rlci.analyze(FIXTURES / f"{name}.rlci").interval()
        values = [result.estimate, result.low, result.high]
        if result.method == "plugin":  # its bounds are worked out on reading, by today's rules
            values, expected = result.estimate, np.reshape(expected, (3, -1))[0]
    np.testing.assert_allclose(np.ravel(values), expected, rtol=1e-6)


def nodes_of(node, kind):
    """The saved fields of each object of `kind`, read without rlci."""
    if isinstance(node, dict) and node.get("kind") == kind:
        yield node["fields"]
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from nodes_of(child, kind)


@pytest.mark.parametrize("name", ["callback_plugin", "checkpoint", "monitor"])
def test_version_1_files_keep_their_counts_and_history(name, tmp_path):
    path = FIXTURES / f"{name}.rlci"
    with zipfile.ZipFile(path) as file:
        (old,) = nodes_of(json.loads(file.read("manifest.json")), "monitor")
    kept = [snapshot["steps"] for snapshot in nodes_of(old["snapshots"], "evidence")]
    monitor = rlci.analyze(path).monitor
    history = monitor.history(targets=list(np.ndindex(monitor.layout.shape)))
    assert history.steps.tolist() == sorted({*kept, old["steps"]})
    assert [each.visits.sum() for each in history.intervals] == history.steps.tolist()
    monitor.save(tmp_path / "new.rlci")
    assert_same(rlci.load(tmp_path / "new.rlci").interval(), monitor.interval())


def rewritten(path, **members):
    content = io.BytesIO()
    with (
        zipfile.ZipFile(path) as source,
        zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as copy,
    ):
        for name in source.namelist():
            copy.writestr(
                name, members.get(Path(name).stem.replace("0", "first"), source.read(name))
            )
    return content.getvalue()


def test_bad_files_are_refused_clearly(tmp_path, monkeypatch):
    path, bad = tmp_path / "good.rlci", tmp_path / "bad.rlci"
    trained("rlci/RiverSwim-v0", 1_000).save(path)
    good, manifest = path.read_bytes(), zipfile.ZipFile(path).read("manifest.json").decode()
    objects, boastful = io.BytesIO(), io.BytesIO()
    np.save(objects, np.array([{}], object))
    np.lib.format.write_array_header_1_0(
        boastful, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    )
    flipped = bytearray(good)
    flipped[good.index(b"\x93NUMPY") + 140] ^= 1
    damaged = [good[:cut] for cut in range(0, len(good), 301)]
    damaged += [b"state,action\n", pickle.dumps({}), bytes(flipped), rewritten(path, manifest="[]")]
    damaged += [rewritten(path, first=member.getvalue()) for member in (objects, boastful)]
    damaged += [rewritten(path, manifest=manifest.replace('"monitor"', '"os.system"'))]
    for content in damaged:
        bad.write_bytes(content)
        with pytest.raises(rlci.ArchiveError, match="damaged, cut short or not saved by rlci"):
            rlci.load(bad)
    later = manifest.replace(f'"version": {VERSION}', f'"version": {VERSION + 1}')
    bad.write_bytes(rewritten(path, manifest=later))
    with pytest.raises(rlci.ArchiveError, match="upgrade"):
        rlci.load(bad)
    monkeypatch.setattr(archive, "MAX_BYTES", 100)
    with pytest.raises(rlci.ArchiveError, match="too large"):
        rlci.load(path)


def test_a_kill_or_an_error_during_a_save_leaves_the_last_file_whole(tmp_path):
    path = tmp_path / "run.rlci"
    rlci.save([1.0], path)
    with pytest.raises(TypeError, match="cannot save"):
        rlci.save([object()], path)
    code = (
        "import os, sys, numpy as np, rlci\n"
        "np.lib.format.write_array = lambda *_, **__: os._exit(9)\n"
        "rlci.save([np.zeros(10)], sys.argv[1])"
    )
    assert (
        subprocess.run([sys.executable, "-c", code, path], cwd=Path(__file__).parents[2]).returncode
        == 9
    )
    assert rlci.load(path) == [1.0]
