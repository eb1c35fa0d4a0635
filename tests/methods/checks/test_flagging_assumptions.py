"""The tests of the assumptions: what they flag, what they leave, and what cannot change them."""

import itertools
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import rlci
from rlci.agents import TabularQ
from rlci.core.data import TERMINAL, Transitions
from rlci.core.layout import Layout
from rlci.core.options import Problem
from rlci.core.spaces import FiniteSpace
from rlci.methods.checks import sample
from rlci.methods.checks.evidence import AssumptionEvidence, PooledRuns
from rlci.monitor.core import Monitor
from rlci.wrappers import CIWrapper

from support import TAXI, needs_gymnasium_1_2, random_walk, trained

HIDDEN, CLOCK = "Markov observations", "independence of the episode's clock"
DRIFT, SOURCES = "stationarity", "agreement of runs and environments"


class Corridor(gym.Env):
    """Six cells and a goal, with a limit of ten steps."""

    observation_space, action_space = gym.spaces.Discrete(7), gym.spaces.Discrete(2)

    def __init__(self, limit_terminates=False, pays_for_speed=False):
        self.limit_terminates, self.pays_for_speed = limit_terminates, pays_for_speed

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = self.time = 0
        return 0, {}

    def step(self, action):
        self.cell, self.time = max(self.cell + 2 * int(action) - 1, 0), self.time + 1
        won, late = self.cell == 6, self.time == (60 if self.pays_for_speed else 10)
        reward = won * (1 - 0.015 * self.time * self.pays_for_speed)
        return self.cell, reward, won or (late and self.limit_terminates), late, {}


def watched(env, steps, gamma=0.95, **options):
    wrapper = CIWrapper(env, gamma=gamma, **options)
    random_walk(wrapper, steps)
    return wrapper


def monitor_of(transitions, states=5, actions=2, gamma=0.9):
    spaces = (FiniteSpace.of(gym.spaces.Discrete(size)) for size in (states, actions))
    monitor = Monitor(Layout.table(*spaces), problem=Problem(gamma), history=4)
    monitor.feed(transitions)
    return monitor


def jumps(steps, seed=0, states=5, actions=2, shift=0.0):
    """Uniform jumps, in episodes truncated at ten steps, that pay 1 with chance 0.3 + `shift`."""
    generator = np.random.default_rng(seed)
    visited, elapsed = generator.integers(states, size=steps + 1), np.arange(steps) % 10
    pairs = visited[:-1] * actions + generator.integers(actions, size=steps)
    rewards = 1.0 * (generator.random(steps) < 0.3 + shift)
    return Transitions(pairs, visited[1:], rewards, elapsed)


def later(steps, size):
    return size * (np.arange(steps) >= steps // 2)


def evidence_of(monitor):
    return next(each for each in monitor.evidence if isinstance(each, AssumptionEvidence))


def results(source):
    return dict(source.checks()[["check", "result"]].to_numpy())


def table_of(source):
    table = source.checks()
    return table[table.check.isin([HIDDEN, CLOCK, DRIFT, SOURCES])].set_index("check")


def assert_flagged(source, cause):
    result = source.interval()
    assert "ok" not in result.status and "unverified" in result.status
    assert any(cause in note for note in result.notes), result.notes


def assert_sound(source):
    assert "failed" not in set(table_of(source).result)
    assert "ok" in source.interval().status


def test_a_time_limit_reported_as_termination_is_named_with_its_step():
    wrapper = watched(Corridor(limit_terminates=True), 5_000)
    assert_flagged(wrapper, "time limit reported as termination. Return truncated=True")
    assert "step 10 " in table_of(wrapper).detail[CLOCK]


def test_the_same_limit_as_truncation_passes():
    wrapper = watched(Corridor(), 20_000)
    assert set(table_of(wrapper).result) == {"passed"}
    assert "ok" in wrapper.interval().status


def test_a_log_without_episodes_still_shows_its_time_limit():
    rows = random_walk(Corridor(limit_terminates=True), 5_000)
    state, action, reward, reached, ended = map(np.array, zip(*rows, strict=True))
    steps = Transitions(2 * state + action, np.where(ended, TERMINAL, reached), reward)
    assert_flagged(monitor_of(steps, 7), "step 10 terminated")


def test_missing_truncated_steps_do_not_look_like_a_time_limit():
    steps = jumps(50_000)
    ended = (steps.elapsed == 9) & (np.random.default_rng(1).random(50_000) < 0.3)
    steps = steps._replace(next_states=np.where(ended, TERMINAL, steps.next_states))
    assert results(monitor_of(steps))[CLOCK] == "failed"
    assert results(monitor_of(steps.part((steps.elapsed < 9) | ended)))[CLOCK] == "passed"


def test_a_reward_that_depends_on_the_step_count_is_a_hidden_clock():
    assert_flagged(watched(Corridor(pays_for_speed=True), 30_000), "hidden clock")


@pytest.mark.slow
def test_binned_cartpole_has_hidden_state():
    bins, limits = np.array([3, 3, 6, 6]), np.array([2.4, 3.0, 0.21, 3.0])

    def binned(observation):
        cells = np.clip(((observation / limits + 1) / 2 * bins).astype(int), 0, bins - 1)
        return int(np.ravel_multi_index(cells, bins))

    env = gym.wrappers.TransformObservation(
        gym.make("CartPole-v1"), binned, gym.spaces.Discrete(324)
    )
    result = watched(env, 20_000).interval(policy=[0.5, 0.5])
    assert "ok" not in result.status and "hidden state" in " ".join(result.notes)


def test_a_cue_at_the_start_of_an_episode_is_hidden_state():
    cue, turn = np.random.default_rng(0).integers(2, size=(2, 1_000, 1))
    states = np.hstack([cue, np.tile(np.arange(2, 9), (1_000, 1))])
    reached = np.hstack([states[:, 1:], 0 * cue + TERMINAL])
    rewards = 1.0 * ((states == 8) & (cue == turn))
    steps = Transitions(
        (2 * states + turn * (states == 8)).ravel(), reached.ravel(), rewards.ravel()
    )
    assert "how the episode began" in table_of(monitor_of(steps, 9)).detail[HIDDEN]


@pytest.mark.slow
@needs_gymnasium_1_2
def test_fickle_taxi_is_caught_from_its_data_alone():
    env = gym.make(TAXI, fickle_passenger=True).unwrapped
    generator, rows = np.random.default_rng(0), []
    state = env.reset(seed=0)[0]
    for step, action in enumerate(generator.choice(6, 80_000, p=[0.2, 0.2, 0.2, 0.2, 0.15, 0.05])):
        reached, reward, ended = env.step(action)[:3]
        rows.append((6 * state + action, TERMINAL if ended else reached, reward))
        state = env.reset()[0] if ended or step % 100 == 99 else reached
    monitor = monitor_of(Transitions(*map(np.array, zip(*rows, strict=True))), 500, 6)
    assert results(monitor)[HIDDEN] in ("failed", "minor")
    assert "ok" not in monitor.interval().status


def test_drift_flags_every_kind_of_answer_and_the_history():
    sound, monitor = (monitor_of(jumps(20_000, shift=later(20_000, size))) for size in (0, 0.2))
    assert_flagged(monitor, "drift")
    reads = [
        lambda source: source.policy_value("behavior").status,
        lambda source: source.state_values().status,
        lambda source: source.difference(0, 0, 1).status,
        lambda source: source.interval(0.5, targets=[(0, 0)], anytime=True).status,
        lambda source: [point.status for point in source.history().intervals],
    ]
    for read in reads:
        assert "ok" in np.ravel(read(sound)) and "ok" not in np.ravel(read(monitor))


def test_a_path_interval_is_flagged_too():
    callback = rlci.CICallback(method="P5")
    TabularQ(Corridor(limit_terminates=True), 0.9, seed=0).learn(20_000, callback)
    result = callback.interval()
    assert "ok" not in result.status and "time limit" in " ".join(result.notes)


@pytest.mark.slow
def test_exact_counts_show_drift_that_the_sample_of_a_long_run_misses():
    steps = 4_000_000
    monitor = monitor_of(jumps(steps, shift=later(steps, 0.008)))
    assert_flagged(monitor, "drift")
    evidence = evidence_of(monitor)
    assert evidence.samples[0].size <= sample.MIN_CAPACITY
    assert len(evidence.blocks.closed) < sample.MAX_BLOCKS
    evidence.blocks = sample.BlockCounts(2)
    assert_sound(monitor)


def test_a_change_after_the_last_sampled_segment_is_seen():
    steps = jumps(555_000, shift=0.3 * (np.arange(555_000) >= 530_000))
    monitor = monitor_of(steps)
    assert max(evidence_of(monitor).samples[0].segments) + sample.SEGMENT < 530_000
    assert_flagged(monitor, "drift")


def test_a_fault_too_small_to_matter_is_minor():
    # The clock decides the reward of action 1, but by far less than the other noise.
    steps = jumps(20_000)
    rewards = np.where(steps.pairs == 1, 0.5 + 1e-4 * steps.elapsed, steps.rewards)
    monitor = monitor_of(steps._replace(rewards=rewards))
    assert results(monitor)[CLOCK] == "minor"
    assert set(monitor.interval().status.ravel()) == {"ok"}
    rewards = np.where(steps.pairs == 1, 0.1 * steps.elapsed, steps.rewards)
    assert_flagged(monitor_of(steps._replace(rewards=rewards)), "clock")


@pytest.mark.parametrize("seed", range(10))
def test_slight_drift_in_every_pair_is_not_pinned_on_a_few(seed):
    steps = jumps(60_000, seed, states=20, shift=later(60_000, 0.05))
    assert results(monitor_of(steps, 20))[DRIFT] == "failed"


def test_drift_matters_however_large_the_values():
    steps = jumps(20_000, shift=later(20_000, 0.2))
    assert_flagged(monitor_of(steps._replace(rewards=steps.rewards + 1e8)), "drift")


@needs_gymnasium_1_2
def test_merged_agents_of_different_tasks_are_flagged():
    first, second = (trained("FrozenLake-v1", 50_000, seed=seed) for seed in range(2))
    assert_sound(rlci.merge([first, second]))
    other = trained(gym.make("FrozenLake-v1", success_rate=0.45), 50_000)
    assert results(rlci.merge([first, other]))[SOURCES] == "failed"


def test_environments_that_differ_are_told_apart():
    def interleaved(*runs):
        columns = (np.ravel(each, "F") for each in zip(*(run[:4] for run in runs), strict=True))
        return Transitions(*columns, np.tile(np.arange(len(runs)) * 2**40, len(runs[0].pairs)))

    assert results(monitor_of(interleaved(jumps(9_000), jumps(9_000, 1))))[SOURCES] == "passed"
    differing = interleaved(jumps(9_000), jumps(9_000, 1, shift=0.2))
    assert_flagged(monitor_of(differing), "not the same task")


@pytest.mark.parametrize("shift", [0, 0.1])
def test_pooled_runs_are_compared_even_after_a_further_pooling(shift):
    parts = [
        monitor_of(jumps(9_000, seed, shift=each)) for seed, each in enumerate((-shift, shift, 0))
    ]

    def pooled(first, second):
        evidence = (a.pooled([b]) for a, b in zip(first.evidence, second.evidence, strict=True))
        result = Monitor.of(first.run, *evidence)
        result.add(PooledRuns([first.counts, second.counts]))
        return result

    result = pooled(pooled(*parts[:2]), parts[2])
    assert results(result)[SOURCES] == ("failed" if shift else "passed")
    assert ("ok" in result.interval().status) == (not shift)
    assert_sound(parts[0])


@pytest.mark.parametrize("keys", ["", "pairs", "rewards", "next_states", "rewards pairs"])
@pytest.mark.parametrize("stay", [0, 0.95])
def test_shuffled_and_sorted_rows_are_not_tested(keys, stay):
    generator = np.random.default_rng(0)
    visited = np.cumsum((generator.random(20_001) >= stay) * generator.integers(5, size=20_001)) % 5
    steps = Transitions(2 * visited[:-1], visited[1:], 1.0 * (generator.random(20_000) < 0.02))
    assert results(monitor_of(steps))[DRIFT] == "passed"
    columns = [getattr(steps, key) for key in keys.split()] or [generator.random(20_000)]
    table = table_of(monitor_of(steps.part(np.lexsort(columns))))
    assert set(table.result) == {"not tested"} and "order" in table.detail[DRIFT]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rewards", ["rare", "heavy", "offset", "rounding"])
@pytest.mark.parametrize("states", [5, 1_000])
def test_hard_but_sound_noise_passes(seed, rewards, states):
    steps, generator = jumps(20_000, seed, states), np.random.default_rng(100 + seed)
    total = 0.1 * np.arange(20_000)
    paid = {
        "rare": 1e4 * (generator.random(20_000) < 0.002),
        "heavy": generator.standard_cauchy(20_000),
        "offset": 1e9 + generator.standard_normal(20_000),
        "rounding": (total + steps.pairs / 3) - total,
    }[rewards]
    assert "failed" not in set(table_of(monitor_of(steps._replace(rewards=paid), states)).result)


def test_a_learner_that_drops_unlucky_arms_is_no_drift():
    generator, arms = np.random.default_rng(0), []
    for _ in range(3_000):
        draws = generator.standard_normal(40)
        arms.append(draws[: np.argmax(np.append(np.cumsum(draws)[:-1] < -1, True)) + 1])
    rounds = np.concatenate([np.arange(len(draws)) for draws in arms])
    pairs = np.repeat(np.arange(3_000), [len(draws) for draws in arms])
    steps = Transitions(pairs, 0 * pairs + TERMINAL, np.concatenate(arms), 0 * pairs)
    monitor = monitor_of(steps.part(np.argsort(rounds, kind="stable")), 1, 3_000)
    assert results(monitor)[DRIFT] == "passed"


def test_batches_reads_and_files_change_nothing(tmp_path):
    steps = jumps(300_000, shift=later(300_000, 0.01))
    whole, pieces = monitor_of(steps), monitor_of(steps.part(slice(0)))
    cuts = [0, 1, 2, 4_095, 4_097, 70_001, 131_072, 131_073, 299_990, 300_000]
    for start, stop in itertools.pairwise(cuts):
        pieces.feed(steps.part(slice(start, stop)))
        pieces.interval()
        if start == 70_001:
            pieces.save(tmp_path / "run.rlci")
            pieces = pickle.loads(pickle.dumps(rlci.load(tmp_path / "run.rlci")))
    assert table_of(pieces).equals(table_of(whole)) and table_of(whole).z.notna().all()


def test_other_numbers_give_the_same_verdict():
    monitor = monitor_of(jumps(200_000, shift=later(200_000, 0.05)))
    states, actions = np.array([4, 0, 3, 1, 2, 5]), np.array([1, 0])
    run = monitor_of(jumps(0), 6).run
    moved = Monitor.of(run, *(each.renumbered(states, actions) for each in monitor.evidence))
    np.testing.assert_allclose(table_of(moved).z, table_of(monitor).z, rtol=1e-6)
    assert_flagged(moved, "drift")


def test_what_was_not_tested_says_why():
    for steps, reason in ((0, "No steps"), (20, "Too few")):
        table = table_of(monitor_of(jumps(steps)))
        assert table.result[DRIFT] == "not tested" and reason in table.detail[DRIFT]
    old = rlci.load(Path(__file__).parents[2] / "fixtures" / "version1" / "monitor.rlci")
    assert "version 1" in table_of(old).detail[DRIFT]
    assert "by construction" in table_of(trained("FrozenLake-v1", 100)).detail[DRIFT]


def test_a_few_steps_of_any_kind_can_be_read():
    generator = np.random.default_rng(0)
    for _ in range(150):
        count = generator.integers(1, 60)
        columns = [
            generator.integers(low, high, count)
            for low, high in ((0, 4), (-1, 2), (0, 2), (-1, 3), (0, 3))
        ]
        steps = Transitions(*columns[: generator.integers(3, 6)])
        assert "failed" not in set(table_of(monitor_of(steps, 2)).result)
