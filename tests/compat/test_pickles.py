"""Pickles of every release open whole and carry on, and today's name no private class."""

import ast
import copy
import inspect
import io
import json
import pickle
import pickletools
import sys
import zipfile
from argparse import Namespace
from pathlib import Path

import cloudpickle
import numpy as np
import pickle_cases
import pytest
from pickle_cases import CASES, assert_same_numbers

import rlci
from rlci.compat import migration, migrations, modules, pickles
from rlci.core import stateful
from rlci.core.pickling import PickledByArguments

FIXTURES = Path(__file__).parents[1] / "fixtures"
ARCHIVES = {
    path.parent.name: zipfile.ZipFile(path) for path in sorted(FIXTURES.glob("*/pickles.zip"))
}
EXPECTED = {
    (version, name): numbers
    for version, archive in ARCHIVES.items()
    for name, numbers in json.loads(archive.read("expected.json")).items()
}
#: Besides public classes, today's pickles may name only these, which must therefore stay.
LASTING_NAMES = {
    ("rlci.core.stateful", "blank"),
    ("rlci.core.notes", "Note"),
    ("rlci.wrappers.handle", "Handle"),
    ("rlci.wrappers.handle", "Unrecorded"),
}


def needs_its_extra(name):
    if name.startswith("sb3"):
        pytest.importorskip("stable_baselines3")


class ListingUnpickler(pickle.Unpickler):
    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.private_names = set()

    def find_class(self, module, name):
        is_public = "public" in modules.RELEASED_NAMES.get(module[5:], {}).get(name, ())
        if module.startswith("rlci.") and not is_public:
            self.private_names.add((module, name))
        return super().find_class(module, name)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), EXPECTED)
def test_a_released_pickle_carries_on_as_it_did_in_its_release(version, name):
    needs_its_extra(name)
    opened = pickle.loads(ARCHIVES[version].read(f"{name}.pkl"))
    again = ListingUnpickler(pickle.dumps(opened))
    expected = dict(EXPECTED[version, name])
    if version == "version1" and name.startswith("vector"):
        del expected["history_steps"]  # It took snapshots only between whole vector steps.
    for each in (again.load(), opened):
        assert_same_numbers(CASES[name][1](each), expected)
    assert again.private_names <= LASTING_NAMES


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (version, name)
        for version, name in EXPECTED
        if f"{name}.rlci" in ARCHIVES[version].namelist()
    ],
)
def test_a_released_file_carries_on_as_its_pickle_does(version, name, tmp_path):
    opened = rlci.load(ARCHIVES[version].extract(f"{name}.rlci", tmp_path))
    assert_same_numbers(CASES[name][1](opened), EXPECTED[version, name])


def test_a_networks_inputs_outlast_the_renaming_of_their_field():
    path = FIXTURES / "869b40a" / "network_path.rlci"
    for monitor in (rlci.load(path), pickle.loads(path.with_suffix(".pkl").read_bytes())):
        assert list(monitor.probes["names"]) == monitor.interval().names()
        assert monitor.interval(targets=["probe 1, action 0"]).shape == (1,)


def test_every_kind_has_a_fixture():
    rlci.loading.import_kinds()
    manifests = [
        zipfile.ZipFile(path).read("manifest.json").decode() for path in FIXTURES.glob("*/*.rlci")
    ]
    pickled = {
        text
        for archive in ARCHIVES.values()
        for name in archive.namelist()
        if name.endswith(".pkl")
        for _, text, _ in pickletools.genops(archive.read(name))
        if isinstance(text, str)
    }
    kinds = [kind for kind, cls in stateful.CLASSES.items() if cls.__module__.startswith("rlci.")]
    missing = [k for k in kinds if k not in pickled and f'"kind": "{k}"' not in "".join(manifests)]
    assert missing == []


def test_a_lambda_opens_as_the_releases_pickled_it():
    """Bytecode depends on Python's version, so the fixtures hold no lambda."""
    payload = cloudpickle.dumps(lambda: np.ones(2))
    content = b"crlci.wrappers.handle\n_unpickle\n" + pickle.dumps((payload,), 3)[2:-1] + b"R."
    assert pickle.loads(content)().tolist() == [1, 1]


@pytest.mark.parametrize(
    ("version", "name", "probes"),
    [
        ("version1", "sb3_monitor", "rlci.wrappers.sb3_probes"),
        ("version2", "sb3_monitor", "rlci.wrappers.sb3.probes"),
        ("version2", "sb3_monitor_with_rollouts", None),
    ],
)
def test_a_callback_that_was_cloudpickled_after_training_keeps_its_results(version, name, probes):
    """Such a pickle also holds the model and its module's globals, so this one is put together."""
    needs_its_extra(name)

    class AttributeUnpickler(pickle.Unpickler):
        def find_class(self, module, name):
            return Namespace if name == "SB3Callback" else super().find_class(module, name)

    unused = ARCHIVES[version].open(f"{name.replace('monitor', 'callback')}.pkl")
    state, held = vars(AttributeUnpickler(unused).load()), {}
    monitor = pickle.loads(ARCHIVES[version].read(f"{name}.pkl"))
    if probes:
        read = pickle.loads(b"\x80\x04c%b\nProbes.read\n." % probes.encode())
        held["_recorder"] = Namespace(monitor=monitor, sampler=None, _learner=read)
    else:
        held["_monitor"] = monitor
    callback = object.__new__(rlci.wrappers.SB3Callback)
    callback.__setstate__(
        state | (held if version == "version1" else {"_watcher": Namespace(**held)})
    )
    assert callback.monitor is monitor and monitor.steps == 100


def test_a_wrapper_opens_before_the_object_that_holds_its_values():
    loop = pickle_cases.wrapper_path()
    env = pickle.loads(pickle.dumps(loop.env))
    assert_same_numbers(pickle_cases.read(env), pickle_cases.read(loop.env))


class CountingCallback(rlci.CICallback):
    def __init__(self):
        super().__init__()
        self._chunks = 0

    def on_steps(self, agent, steps):
        self._chunks += 1
        return super().on_steps(agent, steps)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_users_subclasses_and_attributes_are_kept(duplicate):
    agent, callback = rlci.agents.TabularQ(pickle_cases.river(), seed=0), CountingCallback()
    agent.learn(100, callback).label = "first run"
    same_agent, same_callback, monitor = duplicate((agent, callback, callback.monitor))
    assert same_agent.label == "first run"
    assert type(same_callback) is CountingCallback and same_callback._chunks == callback._chunks > 0
    assert same_callback.monitor is monitor is not callback.monitor


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_users_attribute_is_kept_whatever_its_name(duplicate):
    wrapper = pickle_cases.started(rlci.wrappers.CIWrapper(pickle_cases.river(), gamma=0.9), 10)
    names = ("weights", "rows", "error", "_private")
    for each in (wrapper, rlci.Tracker("P3"), rlci.agents.TabularQ(pickle_cases.river())):
        vars(each).update(dict.fromkeys(names, 7))
        assert [getattr(duplicate(each), name) for name in names] == [7] * len(names)


def test_every_attribute_that_a_pickled_class_sets_is_declared():
    """An undeclared one would be pickled as the user's, and so name a private class."""
    rlci.loading.import_kinds()
    public = [getattr(rlci.wrappers, name) for name in rlci.wrappers.__all__]
    by_arguments = [each for each in public if PickledByArguments in getattr(each, "__mro__", ())]
    undeclared = set()
    for cls in [*stateful.CLASSES.values(), *by_arguments]:
        for base in (each for each in cls.__mro__ if each.__module__.startswith("rlci.")):
            assigned = {
                node.attr: None
                for node in ast.walk(ast.parse(inspect.getsource(base)))
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if getattr(node.value, "id", None) == "self"
            }
            undeclared |= {(base.__name__, n) for n in stateful.added_attributes(assigned, cls)}
    assert not undeclared


class SelfPicklingWrapper(rlci.wrappers.CIWrapper):
    def __getstate__(self):
        return self.env

    def __setstate__(self, env):
        self.__init__(env, gamma=0.5)


def test_a_subclass_may_do_its_own_pickling():
    env = pickle_cases.started(SelfPicklingWrapper(pickle_cases.river(), gamma=0.9), 10)
    assert pickle.loads(pickle.dumps(env)).monitor.steps == 0


def test_todays_pickles_take_the_next_releases_migrations(monkeypatch):
    tracker = rlci.Tracker("P3")
    tracker.update_many(np.sin(np.arange(100.0)))
    content = pickle.dumps(tracker)
    next_release = migration.Migration(stateful.VERSION + 1)
    next_release.convert("tracker")(lambda old: old | {"shape": (1,)})
    monkeypatch.setattr(migrations, "MIGRATIONS", (*migrations.MIGRATIONS, next_release))
    monkeypatch.setattr(stateful, "VERSION", next_release.version)
    opened = pickle.loads(content)
    assert type(opened) is rlci.Tracker and opened.shape == (1,)
    assert opened.interval().high == [tracker.interval().high]
    later = pickle.dumps(opened)
    monkeypatch.undo()
    with pytest.raises(pickle.UnpicklingError, match="upgrade rlci"):
        pickle.loads(later)


def test_old_states_are_dropped_with_their_objects():
    before = set(pickles._OLD_STATES)
    opened = pickle.loads(ARCHIVES["version1"].read("trackers.pkl"))
    assert set(pickles._OLD_STATES) - before
    del opened
    assert not set(pickles._OLD_STATES) - before


def test_no_module_uses_a_class_that_is_gone():
    """A stale import of a released private name would succeed, and give only a placeholder."""
    rlci.loading.import_kinds()
    stale = [
        (module.__name__, name)
        for module in list(sys.modules.values())
        if getattr(module, "__name__", "").startswith(("rlci.", "test_"))
        for name, value in vars(module).items()
        if isinstance(value, type) and vars(value).get("released_as")
    ]
    assert stale == []
    with pytest.raises(TypeError, match="no longer exists"):
        from rlci.plugin.fit import Fit

        Fit()
