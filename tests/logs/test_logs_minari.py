import json

import gymnasium as gym
import numpy as np
import pytest

import rlci
from rlci.logs.transitions import rows
from rlci.wrappers import CIWrapper

from support import TAXI, assert_same

minari = pytest.importorskip("minari")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STORAGES = ["hdf5", "arrow", "parquet"]


@pytest.fixture
def create(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def run(episodes, env_id, storage="hdf5"):
        buffers = [minari.data_collector.EpisodeBuffer(**each) for each in episodes]
        env = gym.make(env_id)
        return minari.create_dataset_from_buffers("own/walk-v0", buffers, env, data_format=storage)

    return run


def play(env, episodes):
    env.action_space.seed(0)
    for episode in range(episodes):
        observation, info = env.reset(seed=episode)
        seen, masks, steps = [observation], [info.get("action_mask")], []
        while not (steps and any(steps[-1][2:])):
            observation, *outcome, info = env.step(action := env.action_space.sample(masks[-1]))
            seen.append(observation), masks.append(info.get("action_mask"))
            steps.append((action, *outcome))
        is_tuple = isinstance(seen[0], tuple)
        observations = tuple(map(np.array, zip(*seen, strict=True))) if is_tuple else np.array(seen)
        names = ("actions", "rewards", "terminations", "truncations")
        columns = dict(zip(names, map(np.array, zip(*steps, strict=True)), strict=True))
        infos = {} if masks[0] is None else {"action_mask": np.array(masks)}
        yield {"observations": observations, "infos": infos, **columns}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "storage"),
    [("FrozenLake-v1", "hdf5"), *((e, s) for e in ("Blackjack-v1", TAXI) for s in STORAGES[:2])],
)
def test_a_minari_data_set_equals_the_wrapper(create, tmp_path, env_id, storage):
    env = CIWrapper(gym.make(env_id, max_episode_steps=4), gamma=0.9)
    dataset, expected = create(list(play(env, 40)), env_id, storage), env.interval()
    for source in (dataset, "own/walk-v0", tmp_path / "own" / "walk-v0"):
        monitor = rlci.analyze(source, gamma=0.9)
        assert_same(monitor.interval(), expected, rtol=1e-9)
    assert_same(monitor.policy_value("behavior"), env.policy_value("behavior"), rtol=1e-9)
    if env_id == TAXI:
        visited = expected.visits.sum(axis=1) > 0
        assert not monitor.interval().legal[visited].all()
        assert (monitor.interval().legal == expected.legal)[visited].all()


@pytest.mark.slow
@pytest.mark.parametrize("storage", STORAGES)
def test_long_episodes_are_read_whole(create, tmp_path, storage):
    generator, steps = np.random.default_rng(0), 50_000
    episodes = [
        {
            "observations": generator.integers(16, size=steps + 1),
            "actions": generator.integers(4, size=steps),
            "rewards": generator.normal(size=steps),
            "terminations": np.zeros(steps, bool),
            "truncations": np.arange(steps) == steps - 1,
        }
        for _ in range(2)
    ]
    dataset = create(episodes, "FrozenLake-v1", storage)
    pairs = np.concatenate([each["observations"][:-1] * 4 + each["actions"] for each in episodes])
    visits = rlci.analyze("own/walk-v0", gamma=0.9).interval().visits
    assert visits.ravel().tolist() == np.bincount(pairs).tolist()
    assert rlci.analyze(dataset.filter_episodes(lambda e: e.id == 1), gamma=0.9).steps == steps
    path = tmp_path / "own/walk-v0/data/metadata.json"
    path.write_text(path.read_text().replace('"total_steps": 100000', '"total_steps": 100001'))
    with pytest.raises(rlci.LogError, match="100,000 steps, but its total_steps is 100,001"):
        rlci.analyze("own/walk-v0", gamma=0.9)


@pytest.mark.parametrize("missing", [None, "observation_space", "action_space"])
def test_reading_never_runs_what_the_metadata_names(create, tmp_path, monkeypatch, missing):
    create(list(play(gym.make("FrozenLake-v1"), 2)), "FrozenLake-v1")
    (tmp_path / "planted.py").write_text("open(__file__ + '.ran', 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    path = tmp_path / "own/walk-v0/data/metadata.json"
    metadata = json.loads(path.read_text())
    spec = json.dumps(json.loads(metadata["env_spec"]) | {"entry_point": "planted:make"})
    metadata.pop(missing, None)
    path.write_text(json.dumps(metadata | {"env_spec": spec, "eval_env_spec": spec}))
    for source in ("own/walk-v0", path.parent, tmp_path / "own"):
        if missing:
            with pytest.raises(rlci.LogError, match=f"no {missing}"):
                rlci.analyze(source, gamma=0.9)
        else:
            assert rlci.analyze(source, gamma=0.9).steps
    assert not (tmp_path / "planted.py.ran").exists()


@pytest.mark.parametrize("storage", STORAGES[:2])
def test_continuous_observations_give_the_returns_of_the_episodes(create, storage):
    episodes = list(play(gym.make("CartPole-v1"), 25))
    create(episodes, "CartPole-v1", storage)
    log, lengths = rlci.analyze("own/walk-v0", gamma=0.9), [len(e["rewards"]) for e in episodes]
    assert log.episode_return().estimate == pytest.approx(np.mean(lengths))
    assert log.policy_value().estimate == pytest.approx(np.mean(10 - 10 * 0.9 ** np.array(lengths)))
    assert (
        "finite states and actions, but column 'observations' is from a data set with Box"
        in str(log.summary())
    )
    with pytest.raises(rlci.LogError, match="holds no scores of runs"):
        rlci.analyze("own/walk-v0", columns="rewards", across_runs=True)


@pytest.mark.parametrize("nvec", [[2, 3], [3]])
def test_masks_may_be_for_the_parts_of_an_action(tmp_path, monkeypatch, recwarn, nvec):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    mask = np.array([1] * (sum(nvec) - 1) + [0], np.int8)  # The last part is never 2.
    episode = minari.data_collector.EpisodeBuffer(
        observations=np.array([1] * 40 + [2]),
        actions=np.random.default_rng(0).integers(2, size=(40, len(nvec))),
        rewards=np.ones(40),
        terminations=np.zeros(40, bool),
        truncations=np.arange(40) == 39,
        infos={"action_mask": np.tile(mask, (41, 1))},
    )
    dataset = minari.create_dataset_from_buffers(
        "own/parts-v0",
        [episode],
        observation_space=gym.spaces.Discrete(2, start=1),
        action_space=gym.spaces.MultiDiscrete(nvec),
    )
    legal = rlci.analyze(dataset, gamma=0.9).interval().legal[0].reshape(-1, 3)
    assert legal[:, :2].all() and not legal[:, 2].any()
    assert not [each for each in recwarn if each.category is rlci.LogWarning]


def test_declared_spaces_may_exceed_the_limits_on_a_logs_labels(create, monkeypatch):
    monkeypatch.setattr(rows, "MAX_STATES", 3)
    monkeypatch.setattr(rows, "MAX_ACTIONS", 2)
    env = CIWrapper(gym.make(TAXI, max_episode_steps=9), gamma=0.9)
    monitor = rlci.analyze(create(list(play(env, 9)), TAXI), gamma=0.9)
    assert_same(monitor.interval(), env.interval(), rtol=1e-9)


def test_an_episode_ends_at_its_last_step_whatever_its_earlier_flags_say(create):
    episodes = list(play(gym.make("CartPole-v1"), 25))
    for each in episodes:
        each["terminations"][3:] = True
    result = rlci.analyze(create(episodes, "CartPole-v1"), gamma=1).episode_return()
    assert result.n == 25
    assert result.estimate == pytest.approx(np.mean([len(each["rewards"]) for each in episodes]))


def test_masks_count_even_if_the_first_episode_has_none(create):
    episodes = list(play(gym.make(TAXI, max_episode_steps=4), 5))
    episodes[0]["infos"] = {}
    result = rlci.analyze(create(episodes, TAXI), gamma=0.9).interval()
    assert not result.legal[episodes[1]["observations"][0]].all()
