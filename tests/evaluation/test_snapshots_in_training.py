"""Evaluations during training run a snapshot, and leave the user's objects as they are."""

import dataclasses
import heapq
import itertools
import random
import sys
import threading
import tracemalloc
import warnings
from collections import defaultdict, deque
from functools import partial
from types import ModuleType

import gymnasium as gym
import numpy as np
import pytest

import rlci
from rlci.evaluation.policies.snapshot import PolicySnapshot
from rlci.wrappers import CIWrapper

POLE = partial(gym.make, "CartPole-v1", max_episode_steps=12)
AGENT_MODULE = """
steps = 0
class Base:
    calls = 0
    def act(self, observation):
        global steps
        steps += 1
        Base.calls += 1
        return int(observation[2] > 0)
class Agent(Base):
    def act(self, observation):
        return super().act(observation)
"""


def evaluated(policy, eval_env=POLE, **options):
    """The wrapper after one evaluation."""
    env = CIWrapper(POLE(), 0.5, policy=policy, eval_env=eval_env, probes=0, **options)
    env.reset(seed=0), env.step(0), env.evaluate()
    return env


def lean(observation):
    return int(observation[2] > 0)


def assert_leans(env):
    result = env.episode_return()
    assert result.status == "ok" and result.estimate == 12


@dataclasses.dataclass(slots=True)
class Sums:
    total: np.ndarray
    count: int = 0


class Busy:
    """Its acting changes state of every kind."""

    def __init__(self):
        self.lock, self.sums, self.ticks = threading.Lock(), Sums(np.zeros(4)), iter(range(10**9))
        self.replay, self.visits = deque(range(5_000)), np.zeros(1_000_000)
        self.table = defaultdict(list, {state: [] for state in range(2_000)})

    def __getstate__(self):
        raise AssertionError("no method that was not handed over may run")

    def act(self, observation):
        with self.lock:
            self.sums.total += observation
            self.sums.count += 1
        self.replay.append(next(self.ticks))
        self.visits[0] += 1
        self.table[1_999].append(1)
        return lean(observation)


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
def test_nothing_that_acting_changes_reaches_the_agent():
    assert_leans(evaluated((agent := Busy()).act))
    assert (agent.sums.count, len(agent.replay), next(agent.ticks)) == (0, 5_000, 0)
    assert not (agent.sums.total.any() or agent.visits.any() or agent.table[1_999])


@pytest.mark.parametrize("through_lambda", [False, True])
def test_the_globals_of_an_installed_package_stay(through_lambda, monkeypatch):
    module = ModuleType("their_agent")
    module.__file__ = "/lib/site-packages/their_agent.py"
    monkeypatch.setitem(sys.modules, "their_agent", module)
    exec(AGENT_MODULE, vars(module))
    agent = module.Agent()
    assert_leans(evaluated((lambda o: agent.act(o)) if through_lambda else agent.act))
    assert (module.steps, module.Base.calls) == (0, 0)
    agent.act(np.zeros(4))
    assert (module.steps, module.Base.calls) == (1, 1)


def test_what_others_write_during_an_evaluation_is_kept():
    class Trainer:
        is_preempted = False

        def act(self, observation):
            return lean(observation) if len(rows) >= 0 else 0

    class Interrupting(gym.Wrapper):
        """Stands for a signal handler, or a thread that collects."""

        def step(self, action):
            trainer.is_preempted = True
            rows.append(action)
            return self.env.step(action)

    trainer, rows = Trainer(), deque()
    assert_leans(evaluated(trainer.act, lambda: Interrupting(POLE())))
    assert trainer.is_preempted and len(rows) >= 20 * 12


def test_each_evaluation_sees_the_present_weights():
    weights = np.zeros(4)
    env = evaluated(lambda observation: int(observation @ weights > 0))
    assert env.episode_return().estimate < 11
    weights[2] = 1
    env.step(0), env.evaluate()
    assert_leans(env)


@pytest.mark.parametrize("cause", ["chose another action", "raised"])
def test_the_original_runs_if_a_copy_acts_otherwise(cause):
    class Registered:
        def __call__(self, observation):
            if cause == "raised":
                return {registry: lean(observation)}[id(self)]
            return lean(observation) ^ (id(self) != registry)

    registry = id(agent := Registered())
    with pytest.warns(UserWarning, match=cause) as caught:
        env = evaluated(agent)
        env.step(0), env.evaluate()
    assert len(caught) == 1
    assert_leans(env)


def test_a_part_that_cannot_be_copied_is_named_once_and_the_rest_stays():
    class Agent:
        def __init__(self):
            self.steps, self.stream = 0, (0 for _ in itertools.count())

        def __call__(self, observation):
            self.steps += 1
            return lean(observation) + next(self.stream)

    with pytest.warns(UserWarning, match="its generator could not be copied") as caught:
        env = evaluated(agent := Agent())
        env.step(0), env.evaluate()
    assert len(caught) == 1 and agent.steps == 0


def test_chance_that_no_seed_controls_is_no_fault_of_the_copy():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for _ in range(4):
            evaluated(lambda _: np.random.default_rng().integers(2), rollouts=2)


def test_a_copy_never_runs_the_finalizer_of_its_original():
    closed = []

    class Connection:
        def __del__(self, close=closed.append):
            close(1)

        def send(self):
            pass

    connection = Connection()
    copy = PolicySnapshot(connection, [connection]).value
    assert copy is not connection and not hasattr(copy, "__del__")
    assert PolicySnapshot(connection, []).value is connection


def test_a_long_buffer_is_shared_and_hides_no_generator():
    class Agent:
        def __init__(self):
            self.memory = deque([number] for number in range(40_000))
            self.noise = {"generator": [np.random.default_rng(1)]}

        def act(self, observation):
            return int(observation[2] + self.noise["generator"][0].normal() > 0)

    agent = Agent()
    copy = PolicySnapshot(agent, [agent]).value
    assert copy.memory is not agent.memory and copy.memory[-1] is agent.memory[-1]
    runs = [rlci.evaluate(agent.act, POLE, 1, rollouts=20, probes=0).episodes() for _ in range(2)]
    assert runs[0].equals(runs[1])
    assert agent.noise["generator"][0].random() == np.random.default_rng(1).random()


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
@pytest.mark.parametrize("kind", [list, lambda rows: dict(enumerate(rows))])
def test_visits_that_are_counted_in_a_large_table_stay(kind):
    visits = kind([[0, {}] for _ in range(2_000)])

    def policy(observation):
        visits[1_500][0] += 1
        visits[1_500][1]["next state"] = 1
        return lean(observation)

    assert_leans(evaluated(policy))
    assert visits[1_500] == [0, {}]


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
@pytest.mark.parametrize(
    ("kind", "use"),
    [
        (list, lambda rows: rows[-2:] + rows.copy()[:1] == [1_998, 1_999, 0] or 1 / 0),
        (list, lambda rows: isinstance(rows, list) and heapq.heappush(rows, 5)),
        (deque, lambda rows: np.mean(rows) == sum(rows) / len(rows) == 999.5 or 1 / 0),
        (list, lambda rows: random.Random(0).sample(rows, 2)),
        (deque, lambda rows: rows.extend([rows.popleft(), rows.pop() + 1])),
    ],
)
def test_a_long_list_serves_as_a_real_one_and_stays(kind, use):
    rows = kind(range(2_000))
    assert_leans(evaluated(lambda observation: (use(rows), lean(observation))[1]))
    assert list(rows) == list(range(2_000))


def test_the_first_objects_of_a_long_list_stay():
    rows = [Sums(np.zeros(4)) for _ in range(2_000)]

    def policy(observation):
        rows[0].count += 1
        return lean(observation)

    assert_leans(evaluated(policy))
    assert rows[0].count == 0


def test_a_long_list_is_not_copied_to_read_its_length():
    rows = [0] * 10**6
    assert_leans(evaluated(lean))  # This loads and compiles what an evaluation needs.
    tracemalloc.start()
    try:
        assert_leans(evaluated(lambda observation: lean(observation) if len(rows) else 0))
        assert tracemalloc.get_traced_memory()[1] < sys.getsizeof(rows) / 2
    finally:
        tracemalloc.stop()


def test_a_late_write_to_a_large_array_costs_one_evaluation(caplog):
    frames, steps = np.zeros(10**6), itertools.count(1)

    def policy(observation):
        if next(steps) % 50 == 0:
            frames[0] = 1
        return lean(observation)

    env = CIWrapper(POLE(), 0.5, policy=policy, eval_env=POLE, probes=0)
    env.evaluate(), env.evaluate()
    assert_leans(env)
    assert frames[0] == 0 and caplog.text.count("read-only") == 1


@pytest.mark.parametrize("wrap", [gym.Wrapper, gym.wrappers.NormalizeReward])
def test_asking_the_learner_again_gives_the_same_answer(wrap):
    calls = []

    def values(observation, action):
        calls.append(observation)
        return 2 + 1e-9 * len(calls)

    env = CIWrapper(wrap(POLE()), 0.5, policy=lean, values=values, eval_env=POLE, probes=0)
    env.evaluate()
    first, second = (env.calibration().predict_interval([np.zeros(4)]) for _ in range(2))
    assert first.learner == second.learner and not calls


def test_evaluate_calls_the_policy_itself():
    rlci.evaluate((agent := Busy()).act, POLE, 1, rollouts=5, probes=0)
    assert agent.sums.count >= 5 * 12


def test_tensors_and_modules_stay():
    torch = pytest.importorskip("torch")

    class Agent:
        def __init__(self):
            self.total, self.norm = torch.zeros(4), torch.nn.BatchNorm1d(1)

        @torch.no_grad()
        def act(self, observation):
            self.total += torch.as_tensor(observation)
            self.norm(self.total[:, None])
            self.norm.weight += 1
            return lean(observation)

    assert_leans(evaluated((agent := Agent()).act))
    assert not agent.total.any() and agent.norm.weight == 1 and agent.norm.running_mean == 0


class Viewing:
    """Writes the observation through one array, and reads it through another."""

    def __init__(self, written, read):
        self.written, self.read = written, read

    def act(self, observation):
        self.written[:4] = observation
        return int(self.read[2] > 0)


def array_views(size):
    whole = np.ones(size)
    return whole[1:5], whole[1:]


def tensor_and_array(is_whole):
    tensor = pytest.importorskip("torch").ones(6)
    return (tensor if is_whole else tensor[:4]).numpy(), tensor[:5]


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
@pytest.mark.parametrize(
    "make", [partial(array_views, 6), partial(array_views, 10**6), partial(tensor_and_array, True)]
)
def test_arrays_that_share_memory_still_do(make):
    assert_leans(evaluated((agent := Viewing(*make())).act))
    assert (agent.written == 1).all()


def test_the_original_runs_if_its_arrays_cannot_be_kept_together():
    with pytest.warns(UserWarning, match="arrays overlap"):
        assert_leans(evaluated(Viewing(*tensor_and_array(False)).act))


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
def test_what_is_reached_through_a_module_stays(monkeypatch):
    module, config = ModuleType("their_agent"), ModuleType("their_config")
    monkeypatch.setitem(sys.modules, "their_agent", module)
    exec(AGENT_MODULE + "agent = Agent()", vars(module))
    config.steps, config.seen = 0, []

    def policy(observation):
        config.steps += 1
        config.seen.append(before := module.steps)
        action = module.agent.act(observation)
        assert module.steps == before + 1
        return action

    assert_leans(evaluated(policy))
    assert (module.steps, module.Base.calls, config.steps, config.seen) == (0, 0, 0, [])


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
def test_visits_in_a_table_of_large_arrays_stay(monkeypatch):
    monkeypatch.setattr("rlci.evaluation.policies.data_copies._MAX_TABLE_BYTES", 1_000)
    visits = {state: np.zeros(2) for state in range(2_000)}

    def policy(observation):
        visits[1_500][0] += 1
        return lean(observation)

    assert_leans(evaluated(policy))
    assert not visits[1_500].any()
