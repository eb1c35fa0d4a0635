"""Workers run the policy as it is now, or leave the episodes to this process and say why."""

import importlib
import sys
import threading

import gymnasium as gym
import joblib
import numpy as np
import pytest
from gymnasium.envs.classic_control import CartPoleEnv

import rlci

pytestmark = pytest.mark.slow

AGENT_MODULE = """
import numpy as np
weights, visits = np.zeros(4), np.zeros(1_000_000)
def policy(observation):
    visits[0] += 1
    return int(observation @ weights > 0)
"""


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    """An importable module whose weights were trained after the import."""
    folder = tmp_path_factory.mktemp("modules")
    (folder / "trained_agent.py").write_text(AGENT_MODULE)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        # Workers would load torch for the sake of a Monitor, if other tests have loaded that.
        patch.setattr("rlci.evaluation.simulators.workers._MONITOR_MODULE", "")
        module = importlib.import_module("trained_agent")
        module.weights[2] = 1
        gym.register("RegisteredHere-v0", CartPoleEnv, max_episode_steps=12)
        yield module
    del sys.modules["trained_agent"], gym.registry["RegisteredHere-v0"]


@pytest.fixture(scope="module", params=["loky", "dask"])
def backend(request, agent):
    if request.param == "loky":
        yield "loky"
        return
    distributed = pytest.importorskip("distributed")
    # With a single thread, joblib would run the tasks in this process.
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", **options):
        yield "dask"


def on_workers(policy, backend):
    with joblib.parallel_config(backend=backend):
        check = rlci.evaluate(policy, "RegisteredHere-v0", 1, rollouts=100, probes=0, jobs=2)
    result = check.episode_return()
    assert (result.estimate, result.status) == (12, "ok")
    return " ".join(result.notes)


def test_trained_weights_large_arrays_and_a_registered_id_reach_the_workers(agent, backend):
    agent.visits[0] = 0
    assert "in this process only" not in on_workers(agent.policy, backend)
    assert agent.visits[0] < 50 * 12


def test_a_copy_that_acts_otherwise_is_not_used(agent, backend):
    def through_the_module(observation):
        return agent.policy(observation)

    assert "in this process only, as a worker" in on_workers(through_the_module, backend)


def test_a_policy_that_cannot_be_pickled_runs_here(agent):
    lock = threading.Lock()

    def locked(observation):
        with lock:
            return int(observation[2] > 0)

    assert "cannot be pickled" in on_workers(locked, "loky")


def test_a_backend_that_cannot_stream_results_works(agent):
    assert "in this process only" not in on_workers(
        lambda o: int(np.sign(o[2]) > 0), "multiprocessing"
    )


def test_threads_as_workers_leave_the_users_classes_alone(agent):
    class Registering:
        def __init_subclass__(cls):
            """With such a hook, a snapshot shares the class."""

    class Policy(Registering):
        def __call__(self, observation):
            return int(observation[2] > 0)

    method = Policy.__call__
    assert "in this process only" not in on_workers(Policy(), "threading")
    assert Policy.__call__ is method


def test_a_long_list_reaches_the_workers(agent):
    signs = [0] * 20_000 + [1]
    assert "in this process only" not in on_workers(lambda o: signs[-int(o[2] > 0)], "loky")
