"""Every layout of the same scores gives the same table, and what is ambiguous names a keyword."""

import json
from itertools import product

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import rlci
from rlci.core.notes import WARNING, notes_of_kind
from rlci.logs.scores import read_scores
from rlci.wrappers import CIWrapper

from support import random_walk

KEY = ["algorithm", "task", "run"]
ALGORITHMS, TASKS, STEPS = ["dqn", "ppo"], ["Acrobot-v1", "Pong-v5", "Taxi-v4"], [10, 20, 30, 40]
#: Its axes are algorithms, tasks, runs and steps.
CURVES = (np.random.default_rng(0).normal(size=(2, 3, 3, 4)) + 9 * np.arange(4)).round(4)
LONG = pd.DataFrame(
    product(ALGORITHMS, TASKS, range(3), STEPS), columns=["algo", "env", "seed", "step"]
)
LONG["return"] = CURVES.ravel()
FINAL = LONG[LONG.step == 40].drop(columns="step")
LISTS = LONG.groupby(["algo", "env", "seed"]).agg(list).reset_index()


def cells(table):
    """The sorted scores of the runs of each algorithm and task."""
    groups = table.run_scores().groupby(["algorithm", "task"], observed=True)
    return {key: sorted(rows.score.round(6)) for key, rows in groups}


EXPECTED = {key: sorted(rows["return"]) for key, rows in FINAL.groupby(["algo", "env"])}


def warnings_of(table):
    return " ".join(notes_of_kind(table.notes, WARNING))


def nested(axis=slice(None)):
    return {
        a: dict(zip(TASKS, own[..., axis].tolist(), strict=True))
        for a, own in zip(ALGORITHMS, CURVES, strict=True)
    }


IN_MEMORY = {
    "long": (LONG, {}),
    "shuffled": (LONG.sample(frac=1, random_state=0), {}),
    "index": (LONG.set_index(["algo", "env", "seed", "step"])["return"], {}),
    "records": (LONG.to_dict("records"), {}),
    "columns": (LONG.to_dict("list"), {}),
    "stacked": (LONG.drop(columns="seed"), {}),
    "a row for each run": (FINAL.drop(columns="seed"), {}),
    "curves as lists": (LISTS, {}),
    "curves as arrays": (LISTS.assign(**{"return": LISTS["return"].map(np.array)}), {}),
    "runs as lists": (FINAL.groupby(["algo", "env"])["return"].agg(list), {}),
    "unusual names": (
        LONG.set_axis(list("abcde"), axis=1),
        dict(zip([*KEY, "step", "score"], "abcde", strict=True)),
    ),
    "well-known values": (LONG.rename(columns={"algo": "a", "env": "b"}), {}),
    "names of runs": (
        LONG.assign(name=LONG.algo + "_seed" + LONG.seed.astype(str)).drop(
            columns=["algo", "seed"]
        ),
        {},
    ),
    "several metrics": (
        pd.concat([LONG.assign(tag="gain"), LONG.assign(tag="loss", **{"return": 0})]),
        {"score": "gain"},
    ),
    "a column for each algorithm": (
        FINAL.pivot(index=["env", "seed"], columns="algo", values="return"),
        {},
    ),
    "a column for each task": (
        FINAL.pivot(index=["algo", "seed"], columns="env", values="return"),
        {},
    ),
    "a column for each seed": (
        LONG.pivot(index=["algo", "env", "step"], columns="seed", values="return"),
        {},
    ),
    "a column for each step": (
        LONG.pivot(index=["algo", "env", "seed"], columns="step", values="return"),
        {"step": "columns"},
    ),
    "two header rows": (
        LONG.pivot(index=["env", "step"], columns=["algo", "seed"], values="return"),
        {},
    ),
    "a frame for each algorithm": (
        {a: rows.drop(columns="algo") for a, rows in LONG.groupby("algo")},
        {},
    ),
    "a dict of scores": (nested(-1), {}),
    "a dict of curves": (nested(), {}),
}


@pytest.mark.parametrize("layout", IN_MEMORY)
def test_layouts_in_memory(layout):
    data, keywords = IN_MEMORY[layout]
    table = read_scores(data, **keywords)
    assert cells(table) == EXPECTED and not warnings_of(table)
    assert table.describe().startswith("2 algorithms, 3 tasks, 3 runs each; score: ")
    pd.testing.assert_frame_equal(
        read_scores(table.frame).frame.astype(str), table.frame.astype(str)
    )


def write(folder, template, rows=LONG):
    """A file for each value of the fields in `template`, without the columns that it names."""
    named = [column for column in rows if f"{{{column}}}" in template]
    for key, own in rows.groupby(named):
        path = folder / template.format(**dict(zip(named, key, strict=True)))
        path.parent.mkdir(parents=True, exist_ok=True)
        own.drop(columns=named).to_csv(path, index=False)
    return folder


@pytest.mark.parametrize(
    "template",
    [
        "{algo}/{env}/seed{seed}/progress.csv",
        "{env}/{algo}/{seed}.csv.gz",
        "{algo}/{env}_{seed}/eval.csv",
        "{algo}-{env}.csv",
        "{algo}-{env}-{seed}.csv",
        "{env}__{algo}__{seed}__170000000{seed}/log.csv",
        "seed={seed}/algo={algo}/env={env}/log.csv",
        "{env}.csv",
        "{algo}.csv",
        "run_{seed}.csv",
    ],
)
def test_roles_come_from_the_names_of_files_and_folders(tmp_path, template):
    table = read_scores(write(tmp_path, template))
    assert cells(table) == EXPECTED and not warnings_of(table)


UNKNOWN = FINAL.replace(
    {"dqn": "old", "ppo": "new"} | dict(zip(TASKS, ["a_b", "c", "d"], strict=True))
)


@pytest.mark.slow
def test_unknown_names_are_algorithms_and_then_tasks_unless_told(tmp_path):
    expected = cells(read_scores(UNKNOWN))
    assert cells(read_scores(write(tmp_path / "one", "{algo}/{env}.csv", UNKNOWN))) == expected
    swapped = write(tmp_path / "two", "{env}/{algo}.csv", UNKNOWN)
    assert cells(read_scores(swapped, task="folder")) == expected
    flat = write(tmp_path / "flat", "{algo}_{env}_{seed}.csv", UNKNOWN)
    assert cells(read_scores(flat, pattern="{algorithm}_{task}_{run}.csv")) == expected
    with pytest.warns(rlci.LogWarning, match="do not fit the pattern"):
        assert (
            read_scores(flat, pattern="new_{task}_*").describe().startswith("1 algorithm, 3 tasks")
        )
    for pattern in ("{game}", "nothing-{task}"):
        with pytest.raises(rlci.LogError, match="pattern="):
            read_scores(flat, pattern=pattern)


@pytest.mark.parametrize(
    "names",
    [
        {"dqn": "mine", "ppo": "others/theirs"},
        {"Pong-v5": "MultiRoom-N4-S5-v0", "Taxi-v4": "MultiRoom-N4-S4-v0"},
        {"Pong-v5": "kitchen"},
    ],
    ids=["folders of unequal depth", "ids that look like seeds", "a task without an id"],
)
def test_gymnasium_ids_are_tasks_among_other_names(tmp_path, names):
    rows = LONG.replace(names)
    found = cells(read_scores(write(tmp_path, "{algo}/{env}_{seed}/log.csv", rows)))
    assert sorted(found.values()) == sorted(EXPECTED.values())
    assert {task for _, task in found} == set(rows.env) and len({a for a, _ in found}) == 2


def test_files_that_may_be_algorithms_are_not_pooled_without_a_warning(tmp_path):
    write(tmp_path, "{algo}.csv", UNKNOWN[UNKNOWN.env == "c"].drop(columns="env"))
    assert 'algorithm="file"' in warnings_of(read_scores(tmp_path))
    told = read_scores(tmp_path, algorithm="file")
    assert list(cells(told)) == [("new", ""), ("old", "")] and not warnings_of(told)


@pytest.mark.parametrize(
    ("template", "found"),
    [
        ("lr_0.{env}/PPO_{seed}/log.csv", "3 algorithms, 1 task, 3 runs each"),
        ("batch_{env}2.csv", "3 algorithms, 1 task, 3 runs each"),
        ("batch{env}.csv", "1 algorithm, 1 task, 9 runs"),
        ("task_{env}/{seed}.csv", "1 algorithm, 3 tasks, 3 runs each"),
    ],
)
def test_what_the_numbers_in_names_count(tmp_path, template, found):
    rows = LONG[LONG.algo == "ppo"].drop(columns="algo")
    table = read_scores(write(tmp_path, template, rows.assign(env=pd.factorize(rows.env)[0] + 1)))
    assert table.describe().startswith(found) and not warnings_of(table)


def test_two_experiments_with_the_same_labels_are_refused(tmp_path):
    LONG.to_csv(tmp_path / "pixels.csv")
    LONG.assign(**{"return": -LONG["return"]}).to_csv(tmp_path / "states.csv")
    with pytest.raises(rlci.LogError, match="different experiments"):
        read_scores(tmp_path)
    LONG[LONG.step < 30].to_csv(tmp_path / "pixels.csv")
    LONG[LONG.step >= 30].to_csv(tmp_path / "states.csv")
    assert cells(read_scores(tmp_path)) == EXPECTED


RUNS = LISTS.rename(columns={"step": "xs", "return": "ys"}).to_dict("records")
HISTORIES = [
    {
        "config": dict(zip(["algo", "env", "seed"], key, strict=True)),
        "history": rows[["step", "return"]].to_dict("records"),
    }
    for key, rows in LONG.astype({"seed": str}).groupby(["algo", "env", "seed"])
]


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize(
    "content",
    [nested(-1), nested(), RUNS, {"version": 2, "runs": RUNS}, HISTORIES],
    ids=["scores", "curves", "lists", "nested lists", "nested records"],
)
def test_json(tmp_path, content, indent):
    (tmp_path / "results.json").write_text(json.dumps(content, indent=indent))
    (tmp_path / "config.json").write_text(json.dumps({"lr": 0.1, "name": "x", "sizes": [64, 64]}))
    with pytest.warns(rlci.LogWarning, match=r"Skipped.*config\.json"):
        assert cells(read_scores(tmp_path)) == EXPECTED


@pytest.mark.parametrize(
    "spell",
    [
        lambda rows: "Results\n\n" + rows.to_csv(sep=";", decimal=",", index=False),
        lambda rows: rows.assign(step=rows.step.map("{},000".format)).to_csv(),
        lambda rows: (
            rows.to_csv(index=False).replace("\nppo,", "\n PPO. ,", 1).replace("\nppo", "\nPPO.")
        ),
        lambda rows: (
            FINAL.pivot(index=["algo", "env"], columns="seed", values="return")
            .add_prefix("seed ")
            .assign(mean=1)
            .to_csv()
            .replace("dqn", "d q n")
        ),
    ],
    ids=["semicolons", "thousands", "spellings", "headers with spaces"],
)
def test_files_as_spreadsheets_save_them(tmp_path, spell):
    (tmp_path / "scores.csv").write_text(spell(LONG), "utf-8-sig", newline="\r\n")
    assert list(cells(read_scores(tmp_path / "scores.csv")).values()) == list(EXPECTED.values())


def test_spellings_of_a_name_are_one_but_padded_numbers_are_not():
    rows = {
        "algorithm": ["Our agent", "our  agent.", "Our agent"],
        "seed": ["1", "01", "001"],
        "score": [1, 2, 3],
    }
    assert cells(read_scores(rows)) == {("Our agent", ""): [1, 2, 3]}


def test_arrays_of_runs_by_tasks_by_steps(tmp_path):
    arrays = dict(zip(["model", "value"], CURVES.swapaxes(1, 2), strict=True))
    np.savez(path := tmp_path / "scores.npz", old=CURVES[0, ..., -1].T, new=CURVES[1, ..., -1].T)
    for data in (arrays, {name: each[..., -1] for name, each in arrays.items()}, path):
        assert list(cells(read_scores(data)).values()) == list(EXPECTED.values())
    points = read_scores(arrays, score="return").points()
    assert points.score.tolist() == CURVES.ravel().tolist() and points.step[:4].tolist() == [
        0,
        1,
        2,
        3,
    ]


def test_a_matrix_without_a_header_has_a_column_for_each_run_only_if_its_rows_rise(tmp_path):
    curves, path = CURVES.reshape(18, 4), tmp_path / "curves.txt"
    for matrix in (curves.T, np.column_stack([STEPS, curves.T])):
        np.savetxt(path, matrix)
        assert read_scores(path).run_scores().score.tolist() == curves[:, -1].tolist()
    np.savetxt(path, curves)
    with pytest.raises(rlci.LogError, match='"columns"'):
        read_scores(path)
    assert read_scores(path, step="columns").run_scores().score.tolist() == curves[:, -1].tolist()


def test_an_export_from_weights_and_biases():
    runs = zip(["calm-sun-1", "wild-sea-2", "pale-fog-3"], CURVES[0, 0], strict=True)
    columns = {f"{run} - reward{end}": own for run, own in runs for end in ("", "__MIN", "__MAX")}
    table = read_scores(pd.DataFrame({"Step": STEPS, **columns}))
    assert table.describe() == "1 algorithm, 1 task, 3 runs; score: the last value of `reward`"


def test_folders_of_evaluations(tmp_path):
    offsets = np.array([-1, 0, 1])
    for (algorithm, task, seed), rows in LONG.groupby(["algo", "env", "seed"]):
        (folder := tmp_path / algorithm / f"{task}_{seed}").mkdir(parents=True)
        results = rows["return"].to_numpy()[:, None] + offsets
        np.savez(folder / "evaluations.npz", timesteps=STEPS, results=results)
    (folder / "0.monitor.csv").write_text("r,l,t\n1,2,3\n")
    with pytest.warns(rlci.LogWarning, match="monitor"):
        table = read_scores(tmp_path)
    assert cells(table) == EXPECTED and set(table.points().episodes) == {3}
    assert table.describe().endswith("the mean `episode return` of 3 episodes at the last step")
    assert table.run_scores(2).score.to_numpy() == pytest.approx(
        CURVES[..., 2:].mean(axis=3).ravel()
    )


def test_test_episodes_are_averaged_and_training_episodes_are_a_curve(tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, 60))
    for returns, score, step in [
        (noise, noise.mean(), np.nan),
        (noise + np.arange(60), noise[1, -1] + 59, 600),
    ]:
        for env, own in enumerate(returns):
            rows = pd.DataFrame({"r": own, "l": 5, "t": np.arange(60) + env / 2})
            (tmp_path / f"{env}.monitor.csv").write_text("#{}\n" + rows.to_csv(index=False))
        (run,) = read_scores(tmp_path).run_scores().itertuples()
        assert (run.score, run.step) == pytest.approx((score, step), nan_ok=True)


def test_successes_are_episodes_whether_counted_or_listed():
    counts = pd.DataFrame({"policy": ["a", "b"], "successes": [30, 1], "trials": [50, 40]})
    listed = pd.DataFrame(
        [(p, n, n < k) for p, k, total in counts.to_numpy() for n in range(total)],
        columns=["policy", "trial", "success"],
    )
    for rows in (
        counts,
        counts.rename(columns={"trials": "episodes"}),
        listed,
        listed.drop(columns="trial"),
    ):
        table = read_scores(rows)
        assert table.run_scores()[["run", "score", "episodes"]].to_numpy().tolist() == [
            ["", 0.6, 50],
            ["", 0.025, 40],
        ]
        assert not warnings_of(table)
    with pytest.raises(rlci.LogError, match=r"row 0, column 'successes'.*count"):
        read_scores(counts.assign(trials=20))
    assert "several policies" in warnings_of(read_scores(listed.assign(success=~listed.success)))


def test_a_column_of_lengths_or_of_reset_seeds_is_no_step_and_no_run():
    lengths = np.random.default_rng(0).integers(10, 99, 30)
    rows = pd.DataFrame(
        {"episode": range(30), "seed": range(70, 100), "step": lengths, "return": lengths}
    )
    assert read_scores(rows).run_scores().score.tolist() == pytest.approx([lengths.mean()])


def test_evaluations_and_callbacks():
    checks = [
        rlci.evaluate(lambda obs: int(obs[2] > 0), "CartPole-v1", rollouts=5, seed=n)
        for n in (0, 1)
    ]
    means = [each.episode_return().estimate for each in checks]
    table = read_scores(
        {"lean": {"CartPole": checks}, "other": {"CartPole": [checks[0].episode_return(), 3.0]}}
    )
    assert table.run_scores().score.tolist() == pytest.approx([*means, means[0], 3])
    with pytest.raises(rlci.LogError, match="run 1 and run 2 hold the same"):
        read_scores([checks[0], checks[0]])
    lake = gym.make("FrozenLake-v1")
    env = CIWrapper(lake, 0.9, policy=lambda _: 1, eval_env="FrozenLake-v1", probes=0, rollouts=20)
    random_walk(env, 30)
    env.evaluate()
    (run,) = read_scores({"down": env}).run_scores().itertuples()
    assert (run.step, run.score) == (30, env.episode_return().estimate)


def test_warnings_say_which_algorithms_and_tasks_they_are_about():
    is_hit = (LONG.algo == "ppo") & (LONG.env == "Pong-v5") & (LONG.seed == 1)
    for rows, said in [
        (LONG[~(is_hit & (LONG.step > 20))], "1 of 18 runs stop well before"),
        (LONG.assign(**{"return": LONG["return"].mask(is_hit)}), "1 of 18 runs have no score"),
        (LONG.assign(**{"return": LONG["return"].mask(is_hit & (LONG.step > 30))}), "end in NaN"),
    ]:
        table = read_scores(rows)
        assert said in warnings_of(table) and "ppo Pong-v5 run 1" in warnings_of(table)
        assert table.doubted == {("ppo", "Pong-v5")}
    assert "starts again" in warnings_of(read_scores(LONG.drop(columns="env")))
    assert "'group'" in warnings_of(
        read_scores({"group": ["a", "b"] * 3, "score": [3, 1, 2, 2, 1, 3]})
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (LONG.assign(eval_return=1), "set score= to one of 'return', 'eval_return'"),
        (LONG.rename(columns={"return": "gain"}).assign(loss=1.5), "set score= to one of 'gain'"),
        (pd.concat([FINAL.assign(lr=0.1), FINAL.assign(lr=0.2)]), 'algorithm="lr"'),
        (
            pd.concat([LONG.assign(tag="gain"), LONG.assign(tag="loss")]),
            "'gain', 'loss'; set score=",
        ),
        (FINAL.assign(algo=FINAL.algo.mask(FINAL.seed > 0)), "row 1, column 'algo'.*empty"),
        (FINAL.astype({"seed": str}).replace({"2": "Mean"}), "row 2, column 'seed'.*summary"),
        (LONG.assign(step=LONG.step.mask(LONG.index == 5)), "no step"),
        (LISTS.assign(step=LISTS.step.str[:2]), "not as long as the list in 'return'"),
        (FINAL.assign(**{"return": "(3.5)"}), "is not a number"),
        ({"a": [[1, 2], [3]]}, "different numbers of runs"),
        ({"a": np.ones((2, 2, 2, 2))}, "runs x tasks x steps"),
        ({"a": [1, np.inf]}, "infinite"),
        ({"a": {}}, "empty dict"),
    ],
    ids=lambda each: each[:20] if isinstance(each, str) else "",
)
def test_what_is_wrong_or_ambiguous_is_named(data, message):
    with pytest.raises(rlci.LogError, match=message):
        read_scores(data)


def test_reading_leaves_a_frame_as_it_was():
    frame = LONG.set_index("seed")
    before = frame.copy()
    read_scores({"one": frame, "two": frame})
    pd.testing.assert_frame_equal(frame, before)


class Lottery(gym.Env):
    """One step, which pays the start's luck and the action."""

    observation_space = action_space = gym.spaces.Box(-99, 99, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.luck = self.np_random.standard_normal(1, np.float32)
        return self.luck, {}

    def step(self, action):
        return self.luck, float((self.luck + action)[0]), True, False, {}


@pytest.mark.parametrize(
    ("has_one_seed", "spread", "is_flagged"),
    [(True, 0.1, True), (True, 9, False), (False, 0, False)],
)
def test_runs_that_shared_their_luck_are_flagged_where_it_matters(has_one_seed, spread, is_flagged):
    checks = {
        f"seed{n}": rlci.evaluate(
            lambda _, skill=skill: skill, Lottery(), rollouts=20, seed=0 if has_one_seed else n
        )
        for n, skill in enumerate(np.linspace([0], [spread], 4, dtype=np.float32))
    }
    for runs in (checks, list(checks.values())):
        table = read_scores({"a": {"draw": runs}, "b": {"draw": [1.0, 2.0]}})
        assert ("same episode seeds" in warnings_of(table)) == is_flagged
        assert table.doubted == ({("a", "draw")} if is_flagged else set())


def test_the_summary_says_which_unknown_folders_were_taken_for_algorithms(tmp_path):
    for number, names in enumerate(product(["mine", "theirs"], ["kitchen", "garden"], "01")):
        (folder := tmp_path.joinpath(*names[:2], f"seed{names[2]}")).mkdir(parents=True)
        (folder / "log.csv").write_text(f"step,return\n1,{number}\n")
    assert "(mine, theirs) were taken for algorithms" in repr(rlci.benchmark(tmp_path).summary())


def sweep(root, layout, algorithms, tasks):
    for number, names in enumerate(product(algorithms, tasks, "01")):
        (folder := root / layout.format(*names)).mkdir(parents=True)
        (folder / "log.csv").write_text(f"step,return\n1,{number}\n")
    return root


@pytest.mark.parametrize("layout", ["algo={}/env={}/seed={}", "algo={},env={},seed={}"])
def test_a_folder_that_states_its_role_is_no_gymnasium_id(tmp_path, layout):
    frame = read_scores(sweep(tmp_path, layout, ["ours-v1", "ours-v2"], TASKS)).frame
    assert (set(frame.algorithm), set(frame.task)) == ({"ours-v1", "ours-v2"}, set(TASKS))


@pytest.mark.parametrize(
    ("separator", "algorithms", "tasks"),
    [("/", ["ours-v1", "ours-v2"], TASKS[:1]), ("_", ["lr0.01", "lr0.1"], ["maze", "pong"])],
)
def test_algorithms_are_not_pooled_as_tasks_in_silence(tmp_path, separator, algorithms, tasks):
    root = sweep(tmp_path, f"{{}}{separator}{{}}/seed{{}}", algorithms, tasks)
    assert "may name algorithms too" in warnings_of(read_scores(root))
    assert not warnings_of(read_scores(root, algorithm="none"))
    told = read_scores(root, pattern=f"{{algorithm}}{separator}{{task}}")
    assert set(told.frame.algorithm) == set(algorithms) and not warnings_of(told)


def test_tasks_with_names_of_two_words_are_not_doubted(tmp_path):
    tasks = ["walker_run", "walker_walk", "cheetah_run", "finger_spin"]
    assert not warnings_of(read_scores(sweep(tmp_path, "{1}/seed{2}", [""], tasks)))
