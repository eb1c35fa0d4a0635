"""Running rollouts on joblib's workers or on a Dask cluster, in copies of the user's code.

A worker imports a module afresh, and so would find an agent's untrained weights there. It is sent
a snapshot instead, and first plays a few steps to show that it does what the original does.
"""

import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from importlib import import_module
from typing import Any, NamedTuple
from uuid import uuid4

import cloudpickle
import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import threadpool_limits

from rlci.evaluation.policies.snapshot import PROTOCOL, PolicySnapshot, pickled_copier
from rlci.evaluation.simulators.environments import EnvPool, RolloutSetup
from rlci.evaluation.simulators.episode_checks import POLICY, first_difference
from rlci.evaluation.simulators.trajectories import Trajectory, record

_TASKS_PER_WORKER = 2
#: A worker repeats the beginnings of this many episodes, for this many steps each.
_TEST_EPISODES, _TEST_STEPS = 3, 32
_TEST_KEY = ("workers",)
#: A Monitor can be kept from opening its file only if its module is loaded before the factory runs.
_MONITOR_MODULE = "stable_baselines3.common.monitor"
#: What is being sent. A worker that is a thread of this process copies it from here.
_SENT: dict[str, Any] = {}


class _Task(NamedTuple):
    """What a worker needs besides its blocks.

    Attributes:
        payload: The pickled `RolloutSetup`, and the spec of the environment's id if it has one.
        name: Its key in `_SENT`.
        imports: The modules to load first.
        episodes: The steps that the original took, for the copy to repeat.
        values: The learner's value at the first step of each, if there is a learner.
    """

    payload: bytes
    name: str
    imports: list[str]
    episodes: list[Trajectory]
    values: list[float]


class Workers:
    """Runs blocks of rollouts elsewhere.

    Args:
        pool: The policy and the environment.
        jobs: As for joblib; None follows its `parallel_config`.

    Attributes:
        problem: Why the workers could not be used, once that has been found.
    """

    def __init__(self, pool: EnvPool, jobs: int | None) -> None:
        self._pool, self._jobs = pool, jobs
        self.problem: str | None = None
        self._sends_snapshot = True

    @property
    def are_wanted(self) -> bool:
        """Whether the user has asked for workers, and they can make the environment."""
        is_cluster = "dask" in type(get_active_backend()[0]).__name__.lower()
        return bool(self._pool.setup.factory) and (is_cluster or effective_n_jobs(self._jobs) > 1)

    def run(self, run_block: Callable[..., list], blocks: Sequence[tuple]) -> Iterator[list]:
        """The result of `run_block(pool, *block)` for each block, in their order.

        It ends early if there is a `problem`, and leaves the other blocks to this process.
        """
        while blocks and self.problem is None:
            for result in self._try(run_block, blocks):
                if isinstance(result, str):
                    # Some libraries' code cannot be sent, but works when it is imported.
                    self.problem = None if self._sends_snapshot else result
                    self._sends_snapshot = False
                    break
                blocks = blocks[len(result) :]
                yield from result

    def _try(self, run_block: Callable[..., list], blocks: Sequence[tuple]) -> Iterator[Any]:
        setup, spec = self._pool.setup, self._pool.given[0].unwrapped.spec
        sent = setup, gym.registry.get(spec.id) if spec else None
        if self._sends_snapshot:
            sent = PolicySnapshot(
                sent, (*setup.policy.user_objects, setup.factory, setup.restore)
            ).value
        try:
            payload = cloudpickle.dumps(sent, protocol=PROTOCOL)
        except Exception as error:  # The user's objects can refuse in any way.
            yield f"the policy or the environment cannot be pickled ({error!s:.80})"
            return
        with _own_pool(setup) as pool:
            episodes = [
                record(pool, seed, _TEST_STEPS, _TEST_KEY, isolates_policy=False)
                for seed in range(_TEST_EPISODES)
            ]
            values = _first_values(pool, episodes)
        imports = [_MONITOR_MODULE] if _MONITOR_MODULE in sys.modules else []
        task = _Task(payload, uuid4().hex, imports, episodes, values)
        size = len(blocks) // (_TASKS_PER_WORKER * max(effective_n_jobs(self._jobs), 1)) + 1
        streams = get_active_backend()[0].supports_return_generator
        _SENT[task.name], refusal = sent, None
        try:
            # joblib warns about results that are left unread, so the loop goes on after a refusal.
            for result in Parallel(self._jobs, return_as="generator" if streams else "list")(
                delayed(_run_in_worker)(task, run_block, blocks[start : start + size])
                for start in range(0, len(blocks), size)
            ):
                refusal = refusal or (result if isinstance(result, str) else None)
                if refusal is None:
                    yield result
        finally:
            del _SENT[task.name]
        if refusal is not None:
            yield refusal


@contextmanager
def _own_pool(setup: RolloutSetup) -> Iterator[EnvPool]:
    # The last digits of linear algebra depend on its threads.
    with closing(EnvPool(setup)) as pool, pool.session(), threadpool_limits(1):
        yield pool


def _first_values(pool: EnvPool, episodes: Sequence[Trajectory]) -> list[float]:
    values, policy = [], pool.setup.policy
    for episode in episodes if policy.has_values else ():
        pool.first.reset(episode.seed)
        pool.start_policy(0, _TEST_KEY)
        actions, _, inputs = pool.act([0], [pool.first])
        inputs = [pool.first.observation] if inputs is None else inputs
        values.append(float(policy.values(list(inputs), list(actions))[0]))
    return values


def _run_in_worker(
    task: _Task, run_block: Callable[..., list], blocks: Sequence[tuple]
) -> list[list] | str:
    """The result of each block, or the reason why they cannot be run here."""
    has_passed = False
    try:
        for name in task.imports:
            import_module(name)
        is_here = task.name in _SENT
        setup, spec = pickled_copier(_SENT[task.name])() if is_here else pickle.loads(task.payload)
        if spec is not None and not is_here:  # The script may have registered it.
            gym.registry[spec.id] = spec
        with _own_pool(setup) as pool:
            for each in task.episodes:
                if differs := first_difference(pool, each, _TEST_KEY, _TEST_STEPS):
                    part = "policy" if differs == POLICY else "environment"
                    return f"a worker's copy of the {part} acted otherwise than the original"
            values = _first_values(pool, task.episodes)
            if not np.allclose(values, task.values, rtol=1e-3, atol=1e-5, equal_nan=True):
                return "a worker's copy of the learner gave other values than the original"
            has_passed = True
            return [run_block(pool, *block) for block in blocks]
    except Exception as error:
        if has_passed:
            raise
        return f"a worker raised {error!r:.100}"
