import copy
import pickle
from collections import defaultdict
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import rlci
from rlci.envs import RandomMDP, solve
from rlci.wrappers import CIWrapper, VectorCIWrapper

from support import (
    Recording,
    assert_covers,
    assert_same,
    empirical_q,
    lake,
    random_walk,
    recorded_lake,
)


def q_learning(env, q, steps, seed=0, traces=0.0):
    """Learn in place, and return the table as it stood at the start of each step."""
    generator, tables = np.random.default_rng(seed), []
    state, trace = env.reset(seed=seed)[0], np.zeros(q.shape)
    for t in range(steps):
        tables.append(q.copy())
        action = generator.integers(q.shape[1])
        reached, reward, terminated, truncated, _ = env.step(action)
        trace *= traces
        trace[state, action] = 1
        error = reward + 0.8 * q[reached].max() * (not terminated) - q[state, action]
        q += min(1, 10 * (t + 1) ** -0.55) * error * trace
        state = env.reset()[0] if terminated or truncated else reached
    return np.array(tables)


def test_the_wrapper_changes_nothing_and_estimates_the_empirical_model():
    env = CIWrapper(lake(), gamma=0.9)
    rows = random_walk(env, 6_000)
    assert rows == random_walk(lake(), 6_000)
    result = env.interval()
    np.testing.assert_allclose(result.estimate[0], empirical_q(rows, (16, 4), 0.9)[0])
    assert (result.n, result.method, result.learner) == (6_000, "plugin", None)
    assert set(env.step(0)[4]) == {"prob"}


@pytest.mark.parametrize("spell", [np.int32, np.array])
def test_numpy_actions_count_as_plain_ones(spell):
    plain, spelled = (
        CIWrapper(gym.wrappers.TransformAction(lake(), int, None), gamma=0.9) for _ in range(2)
    )
    for env, convert in ((plain, int), (spelled, spell)):
        env.reset(seed=0)
        for action in np.random.default_rng(0).integers(4, size=2_000):
            if any(env.step(convert(action))[2:4]):
                env.reset()
    assert_same(plain.interval(), spelled.interval())


def test_the_fake_step_of_autoreset_is_dropped():
    inner = Recording(lake())
    env = CIWrapper(gym.wrappers.Autoreset(inner), gamma=0.9)
    env.reset(seed=0)
    for action in np.random.default_rng(0).integers(4, size=6_000):
        env.step(action)
    assert env.interval().n == len(inner.rows) < 6_000
    np.testing.assert_allclose(env.interval().estimate[0], empirical_q(inner.rows, (16, 4), 0.9)[0])


@pytest.mark.filterwarnings("ignore:.*unwrapped")
@pytest.mark.parametrize(
    "options",
    [
        {"gamma": 0.9},
        {"values": np.zeros((16, 4))},
        {"values": lambda: [1.0, 2.0]},
        {"gamma": 0.9, "targets": [lambda q: q[0, 0]], "values": defaultdict(lambda: np.zeros(4))},
    ],
)
def test_the_wrapper_keeps_gymnasiums_contract(options):
    env = CIWrapper(gym.make("FrozenLake-v1"), **options)
    check_env(env, skip_render_check=True)
    random_walk(env, 300)
    for clone in (pickle.loads(pickle.dumps(env)), copy.deepcopy(env)):
        assert_same(clone.interval(), env.interval())
        clone.step(0)
    remade = env.spec.make()
    assert isinstance(remade, CIWrapper) and remade.interval().n == 0


def test_a_remade_wrapper_still_sees_the_live_table():
    q = np.zeros((16, 4))
    outer = gym.wrappers.RecordEpisodeStatistics(CIWrapper(lake(), gamma=0.9, values=q))
    remade = outer.spec.make()
    q[0, 0] = 7.0
    assert remade.get_wrapper_attr("interval")().learner[0, 0] == 7.0


@pytest.mark.parametrize("size", [6, 60])
@pytest.mark.parametrize("kind", ["array", "function", "transposed"])
@pytest.mark.parametrize("targets", [None, [(1, 1), {(0, 0): 1, (2, 1): -1}]])
def test_values_give_the_learners_own_path(size, kind, targets):
    q = np.zeros((2, size)).T if kind == "transposed" else np.zeros((size, 2))
    values = (lambda: q) if kind == "function" else q
    env = CIWrapper(RandomMDP(size, 2), values=values, targets=targets, warmup=500)
    tables = q_learning(env, q, 5_000)
    combined = np.column_stack([tables[:, 1, 1], tables[:, 0, 0] - tables[:, 2, 1]])
    path = tables if targets is None else combined
    tracker = rlci.Tracker("P5", path.shape[1:], warmup=500)
    tracker.update_many(path)
    result, expected = env.interval(), tracker.interval()
    np.testing.assert_allclose(result.estimate, expected.estimate, rtol=1e-9)
    np.testing.assert_allclose(result.half_width, expected.half_width, rtol=1e-6)


def test_changes_away_from_the_visited_entry_are_found():
    q = np.zeros((60, 2))
    env = CIWrapper(RandomMDP(60, 2), values=q, warmup=1_000)
    tables = q_learning(env, q, 8_000, traces=0.5)
    np.testing.assert_allclose(env.interval().estimate, tables[1_000:].mean(axis=0), atol=0.02)


@pytest.mark.slow
def test_a_step_reads_a_bounded_share_of_a_large_table():
    class Counting(np.ndarray):
        def item(self, *index):
            reads.append(index)
            return super().item(*index)

    reads, q = [], np.zeros((20_000, 2)).view(Counting)
    env = CIWrapper(RandomMDP(20_000, 2, branching=1), values=q)
    random_walk(env, 500)
    assert len(reads) == 499


def test_a_dict_of_rows_is_read_without_growing():
    q = defaultdict(lambda: np.zeros(2))
    env = CIWrapper(gym.make("Blackjack-v1"), gamma=0.9, values=q, method="P5")
    q[20, 10, 0][0] = 0.4
    random_walk(env, 500)
    assert len(q) == 1 and env.interval().learner[20, 10, 0].tolist() == [0.4, 0.0]


def test_entries_never_tried_are_unvisited_without_gamma_too():
    q = np.zeros((16, 4))
    env = CIWrapper(lake(), values=q)
    q_learning(env, q, 2_000)
    assert (env.interval().status[5] == "unvisited").all()
    assert (env.interval().status[0] != "unvisited").all()


def test_with_both_the_wrapper_says_where_the_learner_is_wrong():
    q = solve(gym.make("rlci/RiverSwim-v0"), 0.8)
    q[3, 0] += 2.0
    env = CIWrapper(gym.make("rlci/RiverSwim-v0"), gamma=0.8, values=q)
    random_walk(env, 20_000)
    assert np.argwhere(env.interval(0.999).outside).tolist() == [[3, 0]]


def test_continuous_spaces_take_a_function_that_may_come_later():
    env = CIWrapper(
        gym.make("CartPole-v1"), values=lambda: generator.normal([1, 5]), unverified=True
    )
    generator = np.random.default_rng(0)
    random_walk(env, 2_000)
    result = env.interval(0.999)
    assert result.covers([1, 5]).all() and (result.status == "unverified").all()


def test_a_diverged_learner_trains_on_but_gives_no_interval():
    q = np.zeros((16, 4))
    env = CIWrapper(lake(), values=q)
    random_walk(env, 100)
    q[0, 0] = np.nan
    assert len(random_walk(env, 5_000)) == 5_000
    with pytest.raises(rlci.DivergenceError, match="NaN"):
        env.interval()


def test_intervals_in_info_are_floats_that_vector_environments_can_batch():
    envs = SyncVectorEnv([lambda: CIWrapper(lake(), 0.9, targets=[(0, 0)], info_every=2)] * 2)
    envs.reset(seed=0)
    first, second = (envs.step(np.zeros(2, int))[4] for _ in range(2))
    assert "rlci" not in first
    assert {name: second["rlci"][name].dtype for name in ("low", "ok")} == {
        "low": float,
        "ok": float,
    }


def test_saved_statistics_resume_exactly(tmp_path):
    whole, first = (CIWrapper(lake(), gamma=0.9) for _ in range(2))
    random_walk(whole, 700), random_walk(first, 700)
    first.save(tmp_path / "lake.rlci")
    second = CIWrapper(lake(), gamma=0.9, resume=rlci.load(tmp_path / "lake.rlci"))
    random_walk(whole, 900, seed=1), random_walk(second, 900, seed=1)
    assert_same(second.interval(), whole.interval())
    with pytest.raises(ValueError, match="other spaces, gamma"):
        CIWrapper(lake(), gamma=0.5, resume=rlci.load(tmp_path / "lake.rlci"))
    with pytest.raises(ValueError, match="other spaces, gamma"):
        CIWrapper(lake(), 0.9, policy=[0.25] * 4, resume=rlci.load(tmp_path / "lake.rlci"))


class Owner:
    def __init__(self):
        self.q = [[0.0] * 4 for _ in range(16)]
        self.env = CIWrapper(lake(), 0.9, values=lambda: self.q)


def test_a_lambda_that_leads_back_to_the_wrapper_pickles():
    owner = Owner()
    random_walk(owner.env, 50)
    assert_same(pickle.loads(pickle.dumps(owner.env)).interval(), owner.env.interval())


def test_nested_lists_are_read_in_place():
    q = [[0.0, 0.0] for _ in range(60)]
    env = CIWrapper(RandomMDP(60, 2), values=q, targets=[(7, 1)], warmup=0)
    q[7][1] = 3.0
    random_walk(env, 20)
    assert env.interval().estimate.tolist() == [3.0]


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: CIWrapper(lake()), "gamma="),
        (lambda: CIWrapper(gym.make("CartPole-v1"), gamma=0.9), "values="),
        (lambda: CIWrapper(lake(), gamma=0.9, method="P5"), "values="),
        (lambda: CIWrapper(lake(), gamma=0.9, values=np.zeros(16)), r"\(16, 4\)"),
        (lambda: CIWrapper(lake(), values=np.zeros(3), method="bootstrap"), "path method"),
        (lambda: CIWrapper(lake(), values=np.zeros(3), method="plugin"), "gamma"),
        (lambda: CIWrapper(lake(), gamma=0.9, targets=[(16, 0)]), "within 0 to 15"),
        (lambda: CIWrapper(SyncVectorEnv([lake]), gamma=0.9), "VectorCIWrapper"),
        (lambda: VectorCIWrapper(lake(), gamma=0.9), "CIWrapper"),
    ],
)
def test_mistakes_fail_at_once_with_a_remedy(make, remedy):
    with pytest.raises((ValueError, TypeError), match=remedy):
        make()


@pytest.mark.slow
def test_ok_entries_cover_on_mdps_that_show_no_table():
    scores, widths, errors = [], [], []
    for seed in range(80):
        inner = RandomMDP(5, 2, layout_seed=seed)
        env = CIWrapper(gym.wrappers.TransformReward(inner, float), gamma=0.9)
        random_walk(env, 2_500, seed)
        result = env.interval()
        ok = result.status == "ok"
        scores.append((result.covers(solve(inner, 0.9))[ok].sum(), ok.sum()))
        widths.append(2 * result.half_width[ok])
        errors += list((result.estimate - solve(inner, 0.9))[ok])
    ideal_width = 2 * 1.96 * np.std(errors)
    assert_covers(*np.transpose(scores), widths=widths, max_width=1.5 * ideal_width)
    assert np.sum(scores, axis=0)[1] > 0.8 * 80 * 10


@pytest.mark.slow
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("vectorizer", [SyncVectorEnv, AsyncVectorEnv])
def test_every_autoreset_mode_gives_the_real_transitions(mode, vectorizer):
    inner = vectorizer([recorded_lake] * 3, autoreset_mode=mode)
    envs = VectorCIWrapper(gym.wrappers.vector.DictInfoToList(inner), gamma=0.9)
    envs.reset(seed=0)
    for actions in np.random.default_rng(0).integers(4, size=(1_500, 3)):
        _, _, terminated, truncated, _ = envs.step(actions)
        if mode == AutoresetMode.DISABLED and (ended := terminated | truncated).any():
            envs.reset(options={"reset_mask": ended})
    rows = [row for member in inner.get_attr("rows") for row in member]
    envs.close()
    result = envs.interval()
    assert result.n == len(rows)
    np.testing.assert_allclose(result.estimate[0], empirical_q(rows, (16, 4), 0.9)[0])


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_vectors_of_tuple_observations(mode):
    make = partial(gym.make, "Blackjack-v1", max_episode_steps=1)
    envs = VectorCIWrapper(SyncVectorEnv([make] * 4, autoreset_mode=mode), 0.9, info_every=400)
    envs.reset(seed=0)
    infos = [
        envs.step(actions)[4] for actions in np.random.default_rng(0).integers(2, size=(400, 4))
    ]
    assert envs.interval().estimate[21, 10, 1, 0] > 0.5
    assert next(i for i in infos if "rlci" in i)["rlci"]["low"].shape == (4, 32, 11, 2, 2)
    assert_same(pickle.loads(pickle.dumps(envs)).interval(), envs.interval())


def test_a_native_vector_environment_samples_values_once_per_step():
    generator = np.random.default_rng(0)
    envs = VectorCIWrapper(gym.make_vec("CartPole-v1", 3), values=generator.normal, warmup=0)
    envs.reset(seed=0)
    for _ in range(200):
        envs.step(np.zeros(3, int))
    assert envs.interval().n == 200 and 0.0 in envs.interval(0.999)
