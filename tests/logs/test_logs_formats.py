"""Every format gives what the same rows give as a data frame, and the rest is called by name."""

import bz2
import errno
import gzip
import io
import json
import lzma
import pickle
import signal
import subprocess
import sys
import tarfile
import zipfile

import gymnasium as gym
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from log_support import (
    CORE,
    lake_log,
    outcomes,
    outcomes_of,
    quietly,
    starts,
    starts_of,
    use_small_blocks,
)
from pyarrow import parquet

import rlci

from support import assert_same, recorded_lake

LOG = lake_log(100)
CSV = LOG[CORE].to_csv(index=False).encode()
SERIES = np.random.default_rng(0).normal(3, 1, 400).astype(np.float32).astype(float)


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    use_small_blocks(monkeypatch)


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def written(write, **options):
    write(file := io.BytesIO(), **options)
    return file.getvalue()


def as_hdf5(file):
    with pytest.importorskip("h5py").File(file, "w") as data:
        data["observations"] = LOG.state.to_numpy(np.float32)[:, None]
        data["actions"], data["rewards"] = LOG.action, LOG.reward
        data["terminals"], data["timeouts"] = LOG.terminated, LOG.truncated
        data["infos/goal"], data["metadata/algorithm"] = np.zeros((len(LOG), 2)), "SAC"
        data["metadata/policy/weight"] = np.zeros((3, 3))


def as_workbook(file):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(file) as book:
        pd.DataFrame({"about": ["a run"]}).to_excel(book, sheet_name="Notes")
        LOG.to_excel(book, sheet_name="Steps", startrow=2, startcol=1, index=False)


def as_batches(log, *policies, **replaced):
    """As RLlib writes them, with episodes that run on from one batch to the next."""
    names = {"episode": "eps_id", "step": "t", "state": "obs", "next_state": "new_obs"}
    log = log.rename(columns=lambda name: names.get(name, name + "s"))
    for first in range(0, len(log), 70):
        batch = log[first : first + 70].to_dict("list") | {"infos": [{}] * 70} | replaced
        record = {"type": "SampleBatch", **batch}
        if policies:
            record = {"type": "MultiAgentBatch", "policy_batches": dict.fromkeys(policies, batch)}
        yield json.dumps(record).encode() + b"\n"


FORMATS = {
    "gzip": lambda: gzip.compress(CSV),
    "gzip of UTF-16": lambda: gzip.compress(CSV.decode().encode("utf-16")),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zstd": lambda: pa.compress(CSV, "zstd", asbytes=True),
    "zip": lambda: zipped({"run/log.csv": CSV, "__MACOSX/run/._log.csv": b"\0\5"}),
    "parquet": lambda: written(LOG.to_parquet, row_group_size=100),
    "gzip of parquet": lambda: gzip.compress(written(LOG.to_parquet)),
    "categories": lambda: written(LOG.astype(str).astype("category").to_parquet),
    "feather": lambda: written(LOG.to_feather),
    "json lines": lambda: LOG.to_json(orient="records", lines=True).encode(),
    "json lines from Windows": lambda: (
        LOG.to_json(orient="records", lines=True).replace("\n", "\r\n\r\n").encode("utf-8-sig")
    ),
    "json array": lambda: LOG.to_json(orient="records").encode(),
    "json array on many lines": lambda: LOG.to_json(orient="records", indent=2).encode("utf-16"),
    "json columns": lambda: json.dumps(LOG.to_dict("list"), indent=1).encode(),
    "json batches": lambda: b"".join(as_batches(LOG)),
    "json batches of one policy": lambda: b"".join(as_batches(LOG, "policy")),
    "xlsx": lambda: written(as_workbook),
    "hdf5": lambda: written(as_hdf5),
    "npz": lambda: written(
        np.savez,
        observations=LOG.state,
        actions=LOG.action,
        rewards=LOG.reward,
        terminals=LOG.terminated,
        timeouts=LOG.truncated,
    ),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_a_format_is_known_by_its_content(tmp_path, kind):
    (tmp_path / "log").write_bytes(content := FORMATS[kind]())
    shares = []
    monitor = rlci.analyze(tmp_path / "log", gamma=0.9, progress=lambda n, _: shares.append(n))
    assert outcomes(monitor) == outcomes_of(LOG) and starts(monitor) == starts_of(LOG)
    assert shares == sorted(shares) and shares[-1] > 90
    if "json" not in kind:
        (tmp_path / "log").write_bytes(content[: len(content) * 2 // 3])
        with pytest.raises(rlci.LogError, match="cut short"):
            rlci.analyze(tmp_path / "log", gamma=0.9)


@pytest.mark.parametrize("content", [CSV, gzip.compress(CSV), written(LOG.to_parquet)], ids=len)
def test_standard_input(cli, monkeypatch, tmp_path, content):
    (tmp_path / "log.csv").write_bytes(CSV)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    flags = ["--gamma", 0.9, "--format", "csv"]
    assert cli("analyze", "-", *flags) == cli("analyze", "log.csv", *flags)


def test_a_full_disk_names_the_temporary_copy(monkeypatch):
    class Full(io.BytesIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tempfile.TemporaryFile", Full)
    with pytest.raises(OSError, match=r"No space left.*TMPDIR.*temporary copy"):
        rlci.analyze(io.BytesIO(CSV), gamma=0.9)


def test_a_terminal_shows_progress(cli, monkeypatch, tmp_path):
    (tmp_path / "log.csv").write_bytes(CSV)
    assert "reading" not in cli("analyze", "log.csv", "--gamma", 0.9)[2]
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "reading" in cli("analyze", "log.csv", "--gamma", 0.9)[2]


def test_objects_in_memory():
    arrays = {name: LOG[name].to_numpy() for name in LOG}
    for source in (arrays, pa.table(arrays), LOG.to_records(), io.StringIO(CSV.decode())):
        assert outcomes(rlci.analyze(source, gamma=0.9)) == outcomes_of(LOG)


@pytest.mark.parametrize("spell", [lambda s: [s // 4, s % 4], lambda s: {"y": s % 4, "x": s // 4}])
@pytest.mark.parametrize("kind", ["json", "parquet"])
def test_states_may_be_lists_or_records(tmp_path, kind, spell):
    log = LOG.assign(state=LOG.state.map(spell), next_state=LOG.next_state.map(spell))
    path = tmp_path / "log"
    log.to_parquet(path) if kind == "parquet" else log.to_json(path, orient="records", lines=True)
    cells = {name: LOG[name].map(lambda s: divmod(s, 4)) for name in ("state", "next_state")}
    assert outcomes(rlci.analyze(path, gamma=0.9)) == outcomes_of(LOG.assign(**cells))


def series_interval(values):
    return rlci.analyze(pd.DataFrame({"value": values})).interval()


def test_nested_json_whose_keys_come_late_and_change_type(tmp_path):
    rows = [
        {"episode_reward_mean": float("nan"), "config": {"sizes": [1, "a", {}]}, "info": {}}
    ] * 90
    values = [*range(60), *SERIES]
    for n, value in enumerate(values):
        learner = {"default_policy": {"mean_q": value, "td_error": [0.5] * (n % 3)}}
        rows.append({"episode_reward_mean": 2, "config": n, "info": {"learner": learner}})
    (path := tmp_path / "result.json").write_text("".join(json.dumps(row) + "\n" for row in rows))
    result = rlci.analyze(path, columns="info.learner.default_policy.mean_q").interval()
    assert_same(result, series_interval(values))
    with pytest.raises(rlci.LogError, match="mean columns='info/learner/default_policy/mean_q'"):
        rlci.analyze(path, columns="mean_q")
    with pytest.raises(rlci.LogError, match=r"row 1, .*skip_nan=True"):
        rlci.analyze(path, columns="episode_reward_mean")
    path.write_text(path.read_text().replace('"config": 200,', '"config": 200'))
    with pytest.raises(rlci.LogError, match="row 291 is not one JSON object"):
        rlci.analyze(path, columns="episode_reward_mean", skip_nan=True)


def test_a_workbook_with_two_logs_needs_a_sheet(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(path := tmp_path / "runs.xlsx") as book:
        for name, sign in (("One", 1), ("Two", -1)):
            pd.DataFrame({"q": sign * SERIES}).to_excel(book, sheet_name=name)
    with pytest.raises(rlci.LogError, match="sheet=, one of 'One', 'Two'"):
        rlci.analyze(path, columns="q")
    result = rlci.analyze(path, columns="q", sheet="two").interval()
    assert_same(result, series_interval(-SERIES), rtol=1e-12)


def write_events(folder, values, first_step=0, suffix="", as_tensors=False):
    writer = pytest.importorskip("tensorboard.summary.writer.event_file_writer")
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.util.tensor_util import make_tensor_proto

    events = writer.EventFileWriter(str(folder), filename_suffix=suffix)
    for step, value in enumerate(values, first_step):
        event = Event(step=step)
        event.summary.value.add(tag="train/q_loss", simple_value=1.0)
        event.summary.value.add(tag="config", tensor=make_tensor_proto("text"))
        own = {"tensor": make_tensor_proto(value)} if as_tensors else {"simple_value": value}
        event.summary.value.add(tag="train/q", **own)
        events.add_event(event)
    events.close()
    return next(folder.glob(f"*{suffix}"))


@pytest.mark.slow
def test_tensorboard_files_and_folders(tmp_path):
    first = write_events(tmp_path / "DQN_1", SERIES[:250], suffix=".a")
    second = write_events(tmp_path / "DQN_1", SERIES[250:], 250, ".b", as_tensors=True)
    write_events(tmp_path / "DQN_2", -SERIES)
    assert_same(rlci.analyze(first, columns="train/q").interval(), series_interval(SERIES[:250]))
    whole = series_interval(SERIES)
    assert_same(rlci.analyze(tmp_path / "DQN_1", columns="train/q").interval(), whole)
    both = rlci.analyze(tmp_path, columns="train/q").interval()
    assert both.labels["column"].tolist() == ["DQN_1: train/q", "DQN_2: train/q"]
    assert both.estimate == pytest.approx([whole.estimate[0], -whole.estimate[0]])
    with pytest.raises(rlci.LogError, match="one of 'train/q_loss', 'train/q';"):
        rlci.analyze(first)

    second.write_bytes(second.read_bytes()[:-9])
    cut = rlci.analyze(tmp_path / "DQN_1", columns="train/q").interval()
    assert_same(cut, series_interval(SERIES[:-1]))
    assert any("cut short" in note for note in cut.notes)
    write_events(tmp_path / "DQN_1", SERIES, suffix=".c")
    runs = rlci.analyze(tmp_path / "DQN_1", columns="train/q").interval()
    assert runs.estimate == pytest.approx([cut.estimate[0], whole.estimate[0]])
    first.write_bytes(first.read_bytes().replace(np.float32(SERIES[7]).tobytes(), b"abcd"))
    with pytest.raises(rlci.LogError, match="checksum"):
        rlci.analyze(first, columns="train/q")


@pytest.mark.parametrize(("envs", "size"), [(1, 1_000), (2, 1_000), (2, 200)])
def test_a_replay_buffer_from_python_and_as_npz(tmp_path, envs, size):
    sb3 = pytest.importorskip("stable_baselines3")
    lakes = [recorded_lake() for _ in range(envs)]
    env = sb3.common.vec_env.DummyVecEnv([lambda lake=lake: lake for lake in lakes])
    model = sb3.DQN("MlpPolicy", env, buffer_size=size, learning_starts=999, seed=0).learn(320)
    rows = [row for lake in lakes for row in lake.rows[-size // envs :]]
    expected, buffer = outcomes_of(pd.DataFrame(rows, columns=CORE)), model.replay_buffer
    for source in (model, buffer):
        monitor = rlci.analyze(source, gamma=0.9)
        assert outcomes(monitor) == expected and monitor.layout.shape == (16, 4)
        assert list(starts(monitor)) == [0]
    names = ["observations", "actions", "rewards", "next_observations", "dones", "timeouts"]
    for kept in (names, [*names, "pos", "full"]):
        np.savez(tmp_path / "buffer.npz", **{name: getattr(buffer, name) for name in kept})
        assert outcomes(rlci.analyze(tmp_path / "buffer.npz", gamma=0.9)) == expected


def test_a_replay_buffer_that_saves_memory():
    buffers = pytest.importorskip("stable_baselines3.common.buffers")
    spaces = gym.spaces.Discrete(16), gym.spaces.Discrete(4)
    options = {"optimize_memory_usage": True, "handle_timeout_termination": False}
    buffer = buffers.ReplayBuffer(200, *spaces, **options)
    for row in LOG[:330].itertuples():
        parts = (row.state, row.next_state, row.action, row.reward, row.terminated)
        buffer.add(*(np.array([part]) for part in parts), [{}])
    with pytest.warns(rlci.LogWarning, match="truncation"):
        assert outcomes(rlci.analyze(buffer, gamma=0.9)) == outcomes_of(LOG[131:330])


def as_tar(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("log.csv"))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (pickle.dumps(LOG), "a pickle"),
        (gzip.compress(pickle.dumps(LOG)), "a pickle"),
        (zipped({"log.pkl": pickle.dumps(LOG)}), "a pickle"),
        (zipped({"archive/data.pkl": b""}), "a PyTorch file"),
        (zipped({"data": "{}", "_stable_baselines3_version": "2"}), "rlci evaluate"),
        (zipped({"mimetype": "", "content.xml": ""}), "OpenDocument"),
        (zipped({"a.png": "", "b.png": ""}), "without a log"),
        (written(as_tar), "a tar archive"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old or encrypted Excel"),
        (b"\x89PNG\r\n\x1a\n", "a picture"),
        (b"SQLite format 3\0", "SQLite"),
        (b"<!DOCTYPE html>\n<html>", "HTML"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (json.dumps({"gamma": 0.9, "sizes": [64, 64]}, indent=2).encode(), "one JSON object"),
        (b'{\n  "gamma": 0.9, // the discount\n}', "one JSON object"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_anything_else_is_called_by_its_name(tmp_path, content, name):
    (tmp_path / "log.csv").write_bytes(content)
    with pytest.raises(rlci.LogError, match=name):
        rlci.analyze(tmp_path / "log.csv", gamma=0.9)


@pytest.mark.parametrize(
    ("content", "module", "extra"),
    [
        (zipped({"xl/workbook.xml": ""}), "openpyxl", "xlsx"),
        (b"\x89HDF\r\n\x1a\n", "h5py", "hdf5"),
        (bytes(24) + b"brain.Event:2", "tensorboard.compat.proto.event_pb2", "tensorboard"),
    ],
    ids=["xlsx", "hdf5", "tensorboard"],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, content, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(ImportError, match=rf"\.\[{extra}\]"):
        rlci.analyze(tmp_path / "log", columns="q")


def test_hdf5_is_not_followed_into_other_files(tmp_path):
    h5py = pytest.importorskip("h5py")
    SERIES.tofile(tmp_path / "other.bin")
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["own"] = SERIES
        file.create_dataset("q", SERIES.shape, float, external=str(tmp_path / "other.bin"))
    with pytest.raises(rlci.LogError, match="no column 'q'"):
        quietly(tmp_path / "log.h5", columns="q")


def test_a_d3rlpy_data_set_is_called_by_its_name(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "data.h5", "w") as file:
        file.update(num_episodes=1, observations_0=SERIES, actions_0=SERIES, rewards_0=SERIES)
    with pytest.raises(rlci.LogError, match="is a d3rlpy data set"):
        quietly(tmp_path / "data.h5", gamma=0.9)


def test_json_that_cannot_be_read_says_why(tmp_path):
    array = LOG.to_json(orient="records").encode()
    for content, message in [
        (b"".join(as_batches(LOG, "red", "blue")), r"several policies \(blue, red\)"),
        (b"".join(as_batches(LOG, rewards=[1.0])), "row 1 has lists of different lengths"),
        (array.replace(b'"step":3,', b'"step":3 ', 1), r"record \d+ is not valid JSON"),
        (array + b"\n" + array, "goes on after"),
        (b"[]", "no complete record"),
    ]:
        (tmp_path / "log.json").write_bytes(content)
        with pytest.raises(rlci.LogError, match=message):
            rlci.analyze(tmp_path / "log.json", gamma=0.9)


def test_json_arrays_of_numbers_of_lists_and_cut_short(tmp_path):
    path, expected = tmp_path / "log.json", series_interval(SERIES)
    for content, column in [
        (json.dumps(SERIES.tolist()), ()),
        (json.dumps([[1.7e9, step, value] for step, value in enumerate(SERIES)]), 2),
        (json.dumps([{"q": value} for value in [*SERIES, 1234.5]])[:-4], "q"),
    ]:
        path.write_text(content)
        assert_same(result := rlci.analyze(path, columns=column).interval(), expected)
    assert "cut short; its first 400 records" in result.notes[-1]


def test_a_row_with_lists_is_not_a_batch(tmp_path):
    path, wrapped = tmp_path / "log.json", LOG[CORE].map(lambda value: [value])
    wrapped.assign(goal=[[1, 2, 3]] * len(LOG)).to_json(path, orient="records", lines=True)
    assert outcomes(rlci.analyze(path, gamma=0.9)) == outcomes_of(LOG)
    two_objectives = LOG.assign(action=[[0, 1]] * len(LOG), reward=[[1, 2]] * len(LOG))
    two_objectives.to_json(path, orient="records", lines=True)
    with pytest.raises(rlci.LogError, match="holds several numbers"):
        rlci.analyze(path, gamma=0.9)


def test_observations_that_rllib_pickled_leave_the_returns(tmp_path):
    packed = dict.fromkeys(["obs", "new_obs"], "BCJNGGhAoRwAAAAAAABg")
    (tmp_path / "log.json").write_bytes(b"".join(as_batches(LOG, **packed)))
    log = rlci.analyze(tmp_path / "log.json", gamma=0.9)
    assert log.returns["episode return"] == pytest.approx(LOG.groupby("episode").reward.sum())
    assert "output_compress_columns" in str(log.summary())


def test_a_pickled_member_matters_only_if_it_is_asked_for(tmp_path):
    arrays = {name: LOG[name] for name in CORE} | {"infos": np.array([{}] * len(LOG))}
    np.savez(path := tmp_path / "log.npz", **arrays, config={"lr": 0.1})
    monitor = rlci.analyze(path, gamma=0.9)
    assert outcomes(monitor) == outcomes_of(LOG)
    assert "Skipped 'infos', which holds pickled objects." in monitor.interval().notes
    with pytest.raises(rlci.LogError, match="'infos' holds pickled objects"):
        rlci.analyze(path, columns="infos")


def test_empty_event_files_are_skipped_and_runs_in_one_folder_are_told_apart(tmp_path):
    files = [
        write_events(tmp_path, SERIES, 22, ".a"),
        write_events(tmp_path, [], suffix=".b"),
        write_events(tmp_path, -SERIES[:300], 31, ".c"),  # Its first episode ended later.
        write_events(tmp_path, -SERIES[300:], 320, ".d"),  # It resumed from a checkpoint.
    ]
    (nothing := tmp_path / "events.out.tfevents.0").touch()
    estimate = series_interval(SERIES).estimate[0]
    with pytest.warns(rlci.LogWarning) as caught:
        result = rlci.analyze(tmp_path, columns="train/q").interval()
    assert result.estimate == pytest.approx([estimate, -estimate])
    assert any("are empty" in str(each.message) for each in caught)
    assert quietly([nothing, *files[:2]], columns="train/q").interval().estimate == [estimate]
    with pytest.raises(rlci.LogError, match="no values yet"):
        rlci.analyze(files[1], columns="train/q")
    (tmp_path / "monitor.csv").write_text("r,l,t\n" + "".join(f"{r},9,1\n" for r in SERIES))
    assert quietly(tmp_path, columns="r").interval().estimate == pytest.approx([SERIES.mean()])


@pytest.mark.parametrize(
    ("part", "content", "message"),
    [
        ("xl/sharedStrings.xml", b"<t>" + b"x" * 2**22, "a cell of over"),
        ("xl/worksheets/sheet1.xml", b"<t>" + b"x" * 2**22, "a cell of over"),
        ("xl/sharedStrings.xml", b"<t/>" * 2**21, "unpacks to 8 MiB"),
    ],
    ids=["shared text", "inline text", "many texts"],
)
def test_a_huge_workbook_is_refused_before_it_is_parsed(monkeypatch, part, content, message):
    monkeypatch.delattr(pytest.importorskip("openpyxl"), "load_workbook")
    monkeypatch.setattr("rlci.logs.formats.text.MAX_OTHER_BYTES", 5 * 2**20)
    book = io.BytesIO(zipped({"xl/workbook.xml": "", part: content}))
    with pytest.raises(rlci.LogError, match=f"too large.*{message}"):
        rlci.analyze(book, columns="q")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
def test_a_terminated_process_leaves_no_temporary_file(tmp_path, monkeypatch):
    (tmp_path / "log.gz").write_bytes(gzip.compress(written(LOG.to_parquet)))
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(temporary))
    kill = "lambda *_: signal.raise_signal(signal.SIGTERM)"
    code = f"import rlci, signal, sys; rlci.analyze(sys.argv[1], columns='step', progress={kill})"
    status = subprocess.run([sys.executable, "-c", code, tmp_path / "log.gz"]).returncode
    assert status == -signal.SIGTERM and list(temporary.iterdir()) == []


def test_open_files_can_be_saved_runs_and_go_with_workers(tmp_path):
    rlci.analyze(LOG, gamma=0.9).save(tmp_path / "run.rlci")
    with (tmp_path / "run.rlci").open("rb") as file:
        assert outcomes(rlci.analyze(file)) == outcomes_of(LOG)
    other = lake_log(100, seed=1)
    pool = rlci.analyze([io.BytesIO(CSV), other], gamma=0.9, jobs=2)
    assert outcomes(pool) == outcomes_of(pd.concat([LOG, other]))


def test_two_runs_in_one_event_file(tmp_path):
    files = [write_events(tmp_path / name, own) for name, own in (("a", SERIES), ("b", -SERIES))]
    (both := tmp_path / "events.out.tfevents.1").write_bytes(
        b"".join(f.read_bytes() for f in files)
    )
    assert quietly(both, columns="train/q").interval().status == "unverified"
    scores = quietly(both, columns="train/q", across_runs=True).scores
    assert list(scores.values()) == [SERIES[-1], -SERIES[-1]]


def test_a_frames_index_is_read_as_columns():
    indexed = LOG.set_index(["episode", "step"]).drop(columns="next_state")
    assert outcomes(rlci.analyze(indexed, gamma=0.9)) == outcomes_of(LOG)
    series = pd.Series(SERIES, pd.RangeIndex(len(SERIES), name="step"), name="q")
    assert_same(rlci.analyze(series).interval(), series_interval(SERIES))


def test_states_may_be_arrow_tensors(tmp_path):
    cells = {name: LOG[name].map(lambda s: divmod(s, 4)) for name in ("state", "next_state")}
    tensors = {
        name: pa.FixedShapeTensorArray.from_numpy_ndarray(np.array(each.tolist()))
        for name, each in cells.items()
    }
    table = pa.table({name: LOG[name].to_numpy() for name in CORE} | tensors)
    parquet.write_table(table, path := tmp_path / "log.parquet")
    for source in (path, pa.concat_tables([table.slice(0, 0), table])):
        assert outcomes(rlci.analyze(source, gamma=0.9)) == outcomes_of(LOG.assign(**cells))


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_an_npy_files_fields_may_have_any_name(tmp_path):
    np.save(path := tmp_path / "log.npy", np.rec.fromarrays([SERIES, -SERIES], names="報酬,é"))
    assert_same(rlci.analyze(path, columns="報酬").interval(), series_interval(SERIES))
    assert_same(rlci.analyze(path, columns="é").interval(), series_interval(-SERIES))


@pytest.mark.slow
def test_add_hparams_makes_no_second_run(tmp_path):
    tensorboard = pytest.importorskip("torch.utils.tensorboard")
    for seed in range(3):
        with tensorboard.SummaryWriter(tmp_path / f"seed{seed}") as writer:
            for step in range(20):
                writer.add_scalar("return", 100 * seed + step, step)
            writer.add_hparams({"lr": 0.1}, {"return": -1, "best": seed})
    assert rlci.analyze(tmp_path, across_runs=True).scores == {
        "seed0": 19,
        "seed1": 119,
        "seed2": 219,
    }
    assert list(quietly(tmp_path, columns="best", across_runs=True).scores.values()) == [0, 1, 2]


@pytest.mark.parametrize("keyword", ["sheet", "encoding", "delimiter"])
def test_a_keyword_that_fits_no_log_is_said_to_have_no_effect(recwarn, keyword):
    given = {keyword: {"sheet": "Steps", "encoding": "utf-8", "delimiter": ","}[keyword]}
    fitting = io.BytesIO(written(as_workbook) if keyword == "sheet" else CSV)
    rlci.analyze([lake_log(seed=1), fitting], gamma=0.9, **given)
    assert not [each for each in recwarn if each.category is rlci.LogWarning]
    with pytest.warns(rlci.LogWarning, match=f"{keyword}= has no effect"):
        assert outcomes(rlci.analyze(LOG, gamma=0.9, **given)) == outcomes_of(LOG)


def test_replay_buffers_of_different_tasks_are_not_pooled():
    buffers = pytest.importorskip("stable_baselines3.common.buffers")
    discrete = gym.spaces.Discrete
    both = [buffers.ReplayBuffer(200, discrete(size), discrete(4)) for size in (20, 16)]
    for row in LOG[:200].itertuples():
        parts = (row.state, row.next_state, row.action, row.reward, row.terminated)
        both[row.episode % 2].add(*(np.array([part]) for part in parts), [{}])
    with pytest.raises(rlci.LogError, match="log 1 and log 2 have different spaces"):
        rlci.analyze(both, gamma=0.9)


def test_a_dict_of_transitions_may_have_records_in_it():
    columns = LOG[["state", "action", "reward", "terminated", "truncated"]].to_dict("list")
    columns["infos"] = [{"prob": 1} | ({"episode": 7} if end else {}) for end in LOG.terminated]
    assert outcomes(rlci.analyze(columns, gamma=0.9)) == outcomes_of(LOG)
    columns["state"] = [{"cell": state} for state in LOG.state]
    assert rlci.analyze(columns, gamma=0.9).steps == len(LOG)


def test_hdf5_labels_may_be_text(tmp_path):
    h5py = pytest.importorskip("h5py")
    log = LOG.assign(action=np.array(["left", "down", "right", "höher"], object)[LOG.action])
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.update({name: log[name].tolist() for name in CORE})
    assert outcomes(rlci.analyze(tmp_path / "log.h5", gamma=0.9)) == outcomes_of(log)
