"""The wrappers under training loops as people write them."""

import json
import pickle
from collections import defaultdict
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import rlci
from rlci.core.masks import as_mask
from rlci.core.spaces import FiniteSpace
from rlci.envs import RandomMDP
from rlci.wrappers import CIWrapper, VectorCIWrapper

from support import (
    TAXI,
    Recording,
    assert_same,
    empirical_q,
    lake,
    needs_gymnasium_1_2,
    random_walk,
    recorded_lake,
)


class Corridor(gym.Env):
    """Cells 1 to `size`, seen as a Dict of integer boxes; leaving on the right pays 1."""

    def __init__(self, size=4, room=None):
        self.size, self.action_space = size, Discrete(2)
        place = Box(1, room or size, (1,), int)
        self.observation_space = Dict({"agent": place, "target": Box(0, 1, (2,), np.uint8)})

    def observe(self):
        return {"agent": np.array([self.cell]), "target": np.array([1, 0], np.uint8)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 1
        return self.observe(), {}

    def step(self, action):
        out = self.cell == self.size and action == 1
        self.cell = min(max(self.cell + 2 * int(action) - 1, 1), self.size)
        return self.observe(), float(out), bool(out), False, {}


def test_bounded_integer_boxes_are_finite():
    env = CIWrapper(Corridor(), gamma=0.9)
    random_walk(env, 1_000)
    result = env.interval()
    assert result.shape == (4, 2, 2, 2)
    np.testing.assert_allclose(result.estimate[:, 1, 0, 1], 0.9 ** np.arange(3, -1, -1))


@pytest.mark.parametrize(
    "space", [Box(0, 1, (2,)), Box(0, 255, (84, 84), np.uint8), Box(-np.inf, np.inf, (1,), int)]
)
def test_other_boxes_are_not(space):
    assert FiniteSpace.of(space) is None


def test_values_of_another_shape_are_still_tracked_over_integer_boxes():
    with pytest.warns(UserWarning, match="gamma is not used"):
        env = CIWrapper(Corridor(), gamma=0.9, values=np.ones(3))
    random_walk(env, 100)
    assert (env.interval().method, env.interval().shape) == ("P5", (3,))


def test_a_huge_space_costs_only_what_is_visited(tmp_path):
    q = {((4,), (1, 0)): [0.0, 0.7]}
    env = CIWrapper(Corridor(room=10**10), gamma=0.9, values=q)
    random_walk(env, 1_000)
    env.save(tmp_path / "run.rlci")
    target = ({"agent": [4], "target": [1, 0]}, 1)
    for source in (env, rlci.load(tmp_path / "run.rlci")):
        entry = source.interval(targets=[target])[0]
        assert (entry.estimate, entry.learner) == (1.0, 0.7)


def as_pairs(table):
    return {(s, a): table[s, a] for s, a in np.ndindex(table.shape)}


def as_nested(table):
    return {s: dict(enumerate(row)) for s, row in enumerate(table)}


def as_tensor(table):
    return pytest.importorskip("torch").tensor(table, requires_grad=True)


def as_embedding(table):
    return pytest.importorskip("torch").nn.Embedding.from_pretrained(as_tensor(table))


def as_network(table):
    nn = pytest.importorskip("torch").nn
    layer = nn.Linear(*table.shape, bias=False)
    layer.weight.data = as_tensor(table.T).float()
    return nn.Sequential(layer, nn.Dropout(0.5))


def as_network_of_any_inputs(table):
    network = as_network(table)
    network.forward = lambda *inputs: network[0](*inputs)
    return network


@pytest.mark.parametrize("method", ["plugin", "P5"])
@pytest.mark.parametrize(
    "form",
    [
        as_pairs,
        as_nested,
        as_tensor,
        as_embedding,
        as_network,
        as_network_of_any_inputs,
        lambda table: lambda state: table[state],
        lambda table: lambda state, action: table[state, action],
    ],
)
def test_tables_as_people_write_them(form, method):
    table = np.random.default_rng(0).normal(size=(40, 2))
    values = form(table)
    env = CIWrapper(RandomMDP(40, 2), gamma=0.9, values=values, method=method)
    random_walk(env, 200)
    np.testing.assert_allclose(env.interval().learner, table, rtol=1e-6)
    assert getattr(values, "training", True)


@pytest.mark.parametrize("size", [6, 60])
@pytest.mark.parametrize("nested", [False, True])
def test_a_growing_dict_has_the_path_of_the_array(nested, size):
    array = np.zeros((size, 2))
    q = defaultdict(lambda: defaultdict(float)) if nested else defaultdict(float)
    inner = CIWrapper(RandomMDP(size, 2), values=array)
    env = CIWrapper(inner, values=q)
    state = env.reset(seed=0)[0]
    for action in np.random.default_rng(0).integers(2, size=1_500):
        reached, reward, *_ = env.step(action)
        array[state, action] += 0.1 * (reward - array[state, action])
        row, key = (q[state], action) if nested else (q, (state, action))
        row[key], state = array[state, action], reached
    assert_same(env.interval(), inner.interval())


def blurred(env):
    """The state's number plus a fraction, which `int` takes off again."""
    generator = np.random.default_rng(0)
    return gym.wrappers.TransformObservation(
        env, lambda s: np.array([s + 0.9 * generator.random()], np.float32), Box(0, 16, (1,))
    )


def cell(observation):
    return divmod(int(observation[0]), 4)


@pytest.mark.parametrize(
    "values", [None, np.ones((4, 4, 4)), {(0, 0): np.ones(4), (9, 9): [0] * 4}]
)
def test_a_state_function_gives_the_binned_table(values, tmp_path):
    plain, binned = CIWrapper(lake(), 0.9), CIWrapper(blurred(lake()), 0.9, values, state=cell)
    for env in (plain, binned):
        random_walk(env, 1_500)
    binned.save(tmp_path / "run.rlci")
    binned = CIWrapper(
        blurred(lake()), 0.9, values, state=cell, resume=rlci.load(tmp_path / "run.rlci")
    )
    for env in (plain, binned):
        random_walk(env, 1_500, seed=1)
    result = pickle.loads(pickle.dumps(binned.monitor)).interval()
    assert_same(result[0, 0], plain.interval()[0], rtol=0.05)
    np.testing.assert_allclose(result[0, 0].estimate, plain.interval()[0].estimate)
    assert values is None or result.learner[0, 0].tolist() == [1.0] * 4
    assert binned.history().steps[-1] == 3_000


def test_states_may_be_text_and_targets_name_them():
    env = CIWrapper(lake(), 0.9, state="cell {}".format, targets=[("cell 0", 1)])
    rows = random_walk(Recording(env), 1_000)
    assert env.interval()[0].estimate == pytest.approx(empirical_q(rows, (16, 4), 0.9)[0, 1])


def test_gamma_is_never_dropped_in_silence():
    with pytest.warns(UserWarning, match="state="):
        CIWrapper(gym.make("CartPole-v1"), gamma=0.9, values=np.zeros((3, 3, 2)))
    with pytest.raises(ValueError, match="state="):
        CIWrapper(gym.make("CartPole-v1"), gamma=0.9)


def test_a_tabular_loop_can_stop_when_the_intervals_are_narrow():
    env = CIWrapper(RandomMDP(3, 2), 0.5, until_half_width=0.1)
    for seed in range(100):
        random_walk(env, 200, seed)
        if env.reached:
            break
    assert seed < 99 and env.interval().half_width.max() <= 0.11
    assert pickle.loads(pickle.dumps(env)).interval().n == 200 * (seed + 1)


def test_a_vector_reward_is_refused_at_the_first_step():
    env = CIWrapper(gym.wrappers.TransformReward(lake(), lambda r: np.array([r, 1.0])), gamma=0.9)
    with pytest.raises(ValueError, match="one number, not a vector"):
        random_walk(env, 1)


@pytest.mark.parametrize(
    ("bad", "cause"), [(np.nan, "not finite"), (np.ones(2), "vector"), ("x", "float")]
)
def test_a_later_fault_waits_for_a_read_and_loses_nothing(bad, cause, tmp_path):
    count = iter(range(1, 10**6))
    spoiled = gym.wrappers.TransformReward(lake(), lambda r: bad if next(count) == 300 else r)
    env = CIWrapper(spoiled, gamma=0.9)
    assert len(random_walk(env, 5_000)) == 5_000
    with pytest.raises(ValueError, match=f"step 300 .*{cause}"):
        env.interval()
    env.save(tmp_path / "run.rlci")
    kept = rlci.load(tmp_path / "run.rlci").interval()
    assert kept.n == 4_999 and "ok" not in kept.status


def test_values_that_cannot_be_read_stop_no_training():
    q = {}
    env = CIWrapper(lake(), gamma=0.9, values=q)
    q["somewhere"] = np.zeros(4)
    random_walk(env, 1_000)
    with pytest.raises(ValueError, match="'somewhere'"):
        env.interval()
    q.clear()
    assert env.interval().n == 1_000


def test_the_spec_can_be_written_as_json():
    options = {"targets": [(0, 0)], "policy": np.full(4, 0.25), "reward_range": (0, 1)}
    env = CIWrapper(gym.make("FrozenLake-v1"), np.float32(0.5), np.zeros((16, 4)), **options)
    with pytest.warns(UserWarning, match="does not hold values"):
        remade = EnvSpec.from_json(env.spec.to_json()).make()
    for each in (env, remade):
        random_walk(each, 500)
    assert_same(remade.interval(), env.interval())
    env = CIWrapper(gym.make("FrozenLake-v1"), 0.5, state=abs, targets=[{(0, 0): 2}])
    assert json.loads(env.spec.to_json()) and env.spec.make().interval().shape == (1,)


@pytest.mark.slow
@pytest.mark.parametrize("shared_memory", [False, True])
def test_a_reset_after_an_ending_adds_no_step_that_never_happened(shared_memory):
    inner = AsyncVectorEnv([recorded_lake] * 2, shared_memory=shared_memory)
    envs = VectorCIWrapper(inner, gamma=0.9)
    envs.reset(seed=0)
    for actions in np.random.default_rng(0).integers(4, size=(600, 2)):
        if np.any(envs.step(actions)[2:4]):
            envs.reset()
    rows = [row for member in inner.get_attr("rows") for row in member]
    envs.close()
    assert envs.interval().n == len(rows)
    np.testing.assert_allclose(envs.interval().estimate[0], empirical_q(rows, (16, 4), 0.9)[0])


def test_a_vector_wrapper_bins_too():
    make = [lambda: blurred(lake())] * 2
    binned = VectorCIWrapper(SyncVectorEnv(make), 0.9, state=cell)
    plain = VectorCIWrapper(SyncVectorEnv([lake] * 2), 0.9)
    for envs in (plain, binned):
        envs.reset(seed=0)
        for actions in np.random.default_rng(0).integers(4, size=(300, 2)):
            envs.step(actions)
    np.testing.assert_allclose(binned.interval()[0, 0].estimate, plain.interval()[0].estimate)


def test_masks_of_several_parts_are_joined():
    actions = FiniteSpace.of(MultiDiscrete([2, 3]))
    joint = [False, False, False, True, False, True]
    assert as_mask(([0, 1], [1, 0, 1]), actions).tolist() == joint
    assert as_mask([0, 1, 1, 0, 1], actions).tolist() == joint
    assert as_mask(np.reshape(joint, (2, 3)), actions).tolist() == joint
    assert as_mask([1, 1], actions) is None


class Masked(Corridor):
    """Walking into the left wall is illegal, and would pay well."""

    def __init__(self, by_method):
        super().__init__()
        self.by_method = by_method
        self.observation_space = Discrete(5)
        if by_method:
            self.action_masks = self.mask

    def mask(self):
        return np.array([self.cell > 1, 1], np.int8)

    def observe(self):
        return self.cell

    def info(self):
        return {} if self.by_method else {"action_mask": self.mask()}

    def reset(self, **options):
        return super().reset(**options)[0], self.info()

    def step(self, action):
        return *super().step(action)[:4], self.info()


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("by_method", [False, True])
def test_masks_are_honoured_while_they_are_obeyed(by_method, vector):
    generator = np.random.default_rng(0)
    if vector:
        env = VectorCIWrapper(SyncVectorEnv([lambda: Masked(by_method)] * 2), gamma=1.0)
    else:
        env = CIWrapper(gym.wrappers.Autoreset(Masked(by_method)), gamma=1.0)

    def walk(steps, lowest):
        state = env.reset(seed=0)[0]
        for _ in range(steps):
            state = env.step(np.where(state > lowest, generator.integers(2), 1)[()])[0]
        return env.interval()

    result = walk(1_000, 1)
    assert np.argwhere(~result.legal).tolist() == [[1, 0]] and result.advice == {}
    assert result.status[1].tolist() == ["unvisited", "ok"]
    assert walk(200, 0).legal is None


@pytest.mark.parametrize("vector", [False, True])
def test_a_mask_may_be_part_of_the_observation(vector):
    make = mask_in_observation
    env = VectorCIWrapper(SyncVectorEnv([make]), 0.9) if vector else CIWrapper(make(), 0.9)
    env.reset(seed=0)
    for _ in range(3):
        env.step([1] if vector else 1)
    # The table's axes are the two bits of the mask, the cell and the action.
    assert np.argwhere(~env.interval().legal).tolist() == [[0, 1, 1, 0]]


def mask_in_observation():
    return gym.wrappers.TransformObservation(
        Corridor(),
        lambda seen: {"action_mask": np.int8([seen["agent"][0] > 1, 1]), "cell": seen["agent"][0]},
        Dict(action_mask=gym.spaces.MultiBinary(2), cell=Discrete(5)),
    )


@pytest.mark.parametrize("kind", ["plain", "autoreset", "next step", "same step"])
def test_starts_are_counted_in_every_way_of_resetting(kind):
    def make():
        """One step from either start, which pays the start's number."""
        table = {state: {0: [(1.0, 0, float(state), True)]} for state in (0, 1)}
        return Recording(rlci.envs.TableEnv(table, [0.3, 0.7]))

    inner = make()
    if kind == "plain":
        random_walk(env := CIWrapper(inner, gamma=1.0), 200)
    else:
        mode = AutoresetMode.SAME_STEP if kind == "same step" else AutoresetMode.NEXT_STEP
        env = CIWrapper(gym.wrappers.Autoreset(inner), gamma=1.0)
        if kind != "autoreset":
            env = VectorCIWrapper(SyncVectorEnv([lambda: inner], autoreset_mode=mode), gamma=1.0)
        env.reset(seed=0)
        for _ in range(400):
            env.step(0 if kind == "autoreset" else [0])
    assert env.policy_value().estimate == pytest.approx(np.mean([row[2] for row in inner.rows]))


@pytest.mark.slow
def test_a_time_limit_reported_as_termination_is_caught_through_the_wrapper():
    class Careless(gym.Wrapper):
        def step(self, action):
            observation, reward, terminated, truncated, info = self.env.step(action)
            return observation, reward, terminated or truncated, False, info

    statuses = []
    for wrap in (gym.Wrapper, Careless):
        env = CIWrapper(wrap(gym.wrappers.TimeLimit(Corridor(6), 10)), gamma=0.95)
        random_walk(env, 20_000)
        statuses.append(env.policy_value().status)
    assert statuses == ["ok", "unverified"]


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.slow
def test_suggested_actions_reach_what_random_ones_do_not(vector):
    def far_visits(suggested):
        make = partial(rlci.envs.RiverSwim, 12)
        env = VectorCIWrapper(SyncVectorEnv([make]), 0.95) if vector else CIWrapper(make(), 0.95)
        env.reset(seed=0), env.action_space.seed(0)
        for _ in range(3_000):
            env.step(env.suggest_action() if suggested else env.action_space.sample())
        return env.interval().visits[8:].sum()

    assert far_visits(True) > 10 * far_visits(False) + 100


def test_suggestions_obey_masks_and_need_an_episode():
    env = CIWrapper(Masked(by_method=False), gamma=0.9, state=int)
    with pytest.raises(ValueError, match="reset"):
        env.suggest_action()
    env.reset()
    for _ in range(300):
        if env.step(env.suggest_action())[2]:
            env.reset()
    assert env.interval().visits[1].tolist()[0] == 0 < env.interval().visits[2, 0]


def test_a_read_before_the_first_suggestion_changes_no_suggestion():
    def suggestions(reads):
        env = CIWrapper(gym.make("FrozenLake-v1"), 0.9)
        random_walk(env, 500)
        if reads:
            env.interval()
        env.reset(seed=0)
        taken = []
        for _ in range(100):
            taken.append(env.suggest_action())
            if any(env.step(taken[-1])[2:4]):
                env.reset()
        return taken

    assert suggestions(reads=True) == suggestions(reads=False)


@needs_gymnasium_1_2
@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_a_fickle_passenger_in_any_member_is_flagged(kind):
    members = [lambda: gym.make(TAXI), lambda: gym.make(TAXI, fickle_passenger=True)]
    envs = VectorCIWrapper(kind(members), 0.9)
    envs.close()
    assert "fickle" in envs.monitor.run.data_warning


def test_any_vector_environment_with_call_is_asked_for_its_masks():
    class Masked(gym.Wrapper):
        def action_masks(self):
            return np.array([True, True, True, False])

    class Own(gym.vector.VectorEnv):
        def __init__(self):
            inner = SyncVectorEnv([lambda: Masked(gym.make("FrozenLake-v1"))] * 2)
            vars(self).update(vars(inner), reset=inner.reset, step=inner.step, call=inner.call)

    envs = VectorCIWrapper(Own(), gamma=0.9)
    envs.reset(seed=0), envs.step(np.array([0, 1]))
    assert envs.interval().legal[0].tolist() == [True, True, True, False]
