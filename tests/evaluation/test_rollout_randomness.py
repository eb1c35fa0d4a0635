"""Rollouts find an environment's randomness wherever it is, or say that they cannot."""

import random

import gymnasium as gym
import numpy as np
import pytest
import rollout_envs as envs
from rollout_envs import brief_checks, walk_deviation, walk_q  # noqa: F401

import rlci

from support import TAXI

PROBES = [rlci.Probe(3), rlci.Probe(4, [1, 0])]
TARGETS = [(probe, action) for probe in PROBES for action in (0, 1)]
SURE = 0.9999


def idle(observation):
    return 0


def idle_batch(observations):
    return np.zeros(len(observations), int)


def run(env, batched=False, targets=TARGETS, rollouts=80, **options):
    policy = idle_batch if batched else idle
    return rlci.evaluate(policy, env, 1, walk_q, targets, rollouts, batched=batched, **options)


def results(check):
    return check.checks().set_index("check")["result"]


def global_states():
    return np.random.get_state()[1].tolist(), np.random.get_state()[2:], random.getstate()  # noqa: NPY002


@pytest.mark.slow
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        envs.Walk,
        envs.GlobalNumpy,
        envs.GlobalReseeded,
        envs.Stdlib,
        envs.Private,
        envs.PrivateReseeded,
        envs.LocalStart,
        envs.Stale,
        envs.Closure,
        envs.ModuleLevel,
        envs.ClassLevel,
        envs.FromSpace,
        envs.Shaken,
        envs.Uncopyable,
        envs.rebuilt,
    ],
)
def test_every_generator_that_can_be_found_is_seeded_again(make, batched):
    before = global_states()
    check = run(make(), batched)
    assert global_states() == before
    result = check.interval(SURE)
    assert (result.status == "ok").all() and not result.outside.any()
    # Rollouts that shared their noise, or some of it, would vary too little.
    for sample, observation in zip(check.monitor.views()[0].samples[::2], check.observations):  # noqa: B905
        assert sample.returns.std() == pytest.approx(walk_deviation(observation), rel=0.3)
    assert 0 in check.overestimate(SURE)
    first, second = (run(make(), batched, rollouts=3).interval().estimate for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("make", "result"),
    [
        (envs.Walk, "passed"),
        (envs.Uncopyable, "minor"),
        (envs.rebuilt, "minor"),
        (envs.ClassLevel, "minor"),
    ],
)
def test_copies_run_only_if_they_repeat_the_environment(make, result):
    assert results(run(make(), True, rollouts=2))["copies"] == result


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    ("make", "failed"),
    [
        (envs.Congruential, "control of randomness"),
        (envs.Entropy, "replay"),
        (envs.DrawnAhead, "no hidden state"),
        (envs.Buffered, "no hidden state"),
        (lambda: envs.HiddenWind(spread=0), "no hidden state"),
    ],
)
@pytest.mark.usefixtures("repeatable_entropy")
def test_randomness_out_of_reach_leaves_only_the_start(make, failed, batched):
    check = run(make(), batched)
    result, table = check.interval(), check.checks().set_index("check")
    assert (result.status == "unverified").all() and np.isinf(result.half_width).all()
    assert table.result[failed] == "failed" and table.detail[failed] in result.notes
    assert check.policy_value().status == "ok" and 0 in check.policy_value(level=SURE)


@pytest.mark.parametrize(
    "make", [envs.Congruential, envs.Entropy, envs.DrawnAhead, envs.HiddenWind]
)
@pytest.mark.usefixtures("repeatable_entropy")
def test_states_that_fresh_seeds_reach_keep_their_intervals(make):
    check = run(make(spread=0), targets=None)
    result = check.interval(SURE)
    assert check.probes and all(probe.as_seen for probe in check.probes)
    assert (result.status == "ok").all() and not result.outside.any()
    assert result.half_width[0] > 1


@pytest.mark.parametrize("kind", [envs.Congruential, envs.Entropy, envs.HiddenWind])
@pytest.mark.usefixtures("repeatable_entropy")
def test_randomness_that_only_other_actions_meet_is_found(kind):
    class Detour(kind):
        def step(self, action):
            self.action = action
            return super().step(action)

        def noise(self):
            return super().noise() if self.action else 0.0

    gamble = run(Detour(spread=0), targets=[(PROBES[0], 1)], rollouts=20).interval()[0]
    assert gamble.half_width > 1


@pytest.mark.slow
def test_an_environment_may_refuse_the_actions_that_the_policy_avoids():
    class Strict(envs.Walk):
        def step(self, action):
            assert action == 0
            return super().step(action)

    assert run(Strict(), targets=[(PROBES[0], 0)], rollouts=20).interval().status == "ok"


def test_blackjacks_hole_card_is_not_taken_for_part_of_the_observation():
    def stick_at_17(observation):
        return int(observation[0] < 17)

    env = gym.make("Blackjack-v1")
    check = rlci.evaluate(stick_at_17, env, 1, targets=[(rlci.Probe(0), 0)], rollouts=30)
    assert check.interval().status == "unverified"
    check = rlci.evaluate(stick_at_17, env, 1, rollouts=300)
    assert check.interval().names() == ["start"] and -0.076 in check.policy_value(level=SURE)


def test_rare_randomness_is_never_exact():
    for env in (envs.Gamble(1e-9, noise=0), envs.FreshGamble(1e-9)):
        check = rlci.evaluate(idle, env, 1, rollouts=50)
        for result in (check.interval()[0], check.policy_value()):
            assert result.n >= 50 and result.low < 9.5
    bounded = rlci.evaluate(idle, env, 1, rollouts=50, return_range=(-100, 10)).policy_value()
    assert bounded.status == "ok" and bounded.low == pytest.approx(-100 + 110 * 0.025 ** (1 / 50))


def test_a_policys_rare_randomness_is_never_exact():
    generator = np.random.default_rng(0)
    policies = (
        lambda _: int(generator.random() < 1e-9),
        lambda _: int(random.random() < 1e-9),
        lambda _: int(np.random.default_rng().random() < 1e-9),
    )
    for policy in policies:
        result = rlci.evaluate(policy, envs.Still(), 1, targets=TARGETS, rollouts=30).interval()
        assert (result.visits == 30).all() and (result.half_width > 0.01).all()
    assert generator.random() == np.random.default_rng(0).random()


def test_compiled_parts_may_hide_a_generator_unless_the_user_says_otherwise():
    numba = pytest.importorskip("numba")
    env = envs.Still()
    env.physics = numba.njit(lambda x: x)
    assert (run(env).interval().status == "unverified").all()
    result = run(env, deterministic=True).interval()
    assert (result.status == "ok").all() and (result.visits == 2).all()


def test_a_generator_that_is_only_made_in_setting_up_leaves_the_answer_exact():
    class Scattered(envs.Still):
        def start(self):
            return np.random.default_rng(self.np_random.integers(2**30)).random()

    assert (run(Scattered()).interval().visits == 2).all()


def test_deterministic_is_believed_until_it_is_contradicted():
    class Wasteful(envs.Walk):
        def noise(self):
            return 0 * super().noise()

    assert (run(Wasteful()).interval().visits == 80).all()
    result = run(Wasteful(), deterministic=True).interval()
    assert (result.half_width < 1e-9).all() and not result.outside.any()
    result = run(envs.Walk(), deterministic=True).interval()
    assert (result.visits == 80).all() and any("set aside" in note for note in result.notes)


@pytest.mark.slow
def test_toy_text_is_exact_where_it_reports_certain_outcomes():
    path = [1, 2, 1, 0, 1, 0, 1, 0, 2, 1, 1, 0, 0, 2, 2, 0]
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    start = {"targets": [rlci.Probe(0)], "rollouts": 20}
    value = rlci.evaluate(path.__getitem__, lake, 0.9, **start).interval()[0]
    assert value.n == 2 and value.half_width < 1e-9 and 0.9**5 in value

    # Its draws come from the same generator, and the outcome is still reported as certain.
    sticky = gym.wrappers.StickyAction(lake, 1e-9)
    assert rlci.evaluate(path.__getitem__, sticky, 0.9, **start).interval().visits == 20

    taxi = rlci.evaluate(idle, TAXI, 1, probes=2, rollouts=20)
    assert (taxi.interval().half_width == 0).all() and taxi.policy_value().n == 20


@pytest.mark.slow
@pytest.mark.parametrize("make", [envs.Walk, envs.GlobalNumpy])
def test_policies_may_draw_from_any_generator(make):
    env, own = make(), np.random.default_rng(0)
    policies = (
        lambda _: np.random.randint(2),  # noqa: NPY002
        lambda _: own.integers(2),
        lambda _: env.action_space.sample(),
        lambda _: env.np_random.integers(2),
    )
    before = global_states()
    for policy in policies:
        check = rlci.evaluate(
            policy, env, 1, lambda o, a: walk_q(o, a) + (3 - o[1]) / 2, rollouts=60, probes=4
        )
        result = check.interval(SURE)
        assert len(result) == 8 and (result.status == "ok").all() and not result.outside.any()
    assert global_states() == before


def test_a_policy_that_reads_the_environment_runs_in_that_one():
    env = envs.Still()

    def peeking(observations):
        return np.full(len(observations), int(env.x > 0))

    check = rlci.evaluate(peeking, env, 1, rollouts=200, batched=True, probes=0)
    assert results(check)["copies"] == "minor"
    alone = rlci.evaluate(lambda o: int(o[0] > 0), env, 1, rollouts=200, probes=0)
    assert check.policy_value().estimate == alone.policy_value().estimate


def test_a_function_with_a_memory_is_shown_the_way_to_the_probe():
    seen = []

    def counts_steps(observation):
        seen[:] = [*seen, observation] if observation[1] else []
        return int(len(seen) == 3)

    check = rlci.evaluate(counts_steps, envs.Still(), 1, walk_q, TARGETS, 20)
    assert results(check)["policy repeats"] == "minor"
    np.testing.assert_allclose(check.interval().estimate, check.interval().learner + 1)


def test_a_probe_that_strays_is_flagged():
    class Changed(envs.Walk):
        offset = 0

        def start(self):
            return super().start() + self.offset

    def change_for_a_while(done, planned):
        env.offset = 200 < done < planned

    env = Changed()
    result = run(env, progress=change_for_a_while).interval()
    assert result.status[[0, -1]].tolist() == ["ok", "unverified"]
    assert any("replayed" in note for note in result.notes)


def test_running_statistics_are_frozen_and_thawed():
    env = gym.wrappers.NormalizeObservation(envs.Walk())
    env.obs_rms.count = count = 1_000
    assert (run(env).interval().status == "ok").all()
    assert env.update_running_mean and env.obs_rms.count == count


@pytest.mark.parametrize(("module", "name"), [("Box2D", "LunarLander-v3"), ("mujoco", "Hopper-v5")])
def test_simulators_whose_copies_start_afresh_are_replayed(module, name):
    pytest.importorskip(module)
    env = gym.make(name)
    action = 0 if module == "Box2D" else np.full(3, 0.1, np.float32)
    probe = rlci.Probe(1, [action] * 5)
    check = rlci.evaluate(
        lambda batch: np.array([action] * len(batch)),
        env,
        1,
        targets=[probe],
        rollouts=3,
        batched=True,
    )
    env.reset(seed=1)
    rewards, has_ended = [], False
    while not has_ended:
        _, reward, has_ended, *_ = env.step(action)
        rewards.append(reward)
    result = check.interval()[0]
    assert result.estimate == pytest.approx(sum(rewards[5:])) and sum(rewards[5:]) in result
    assert not (results(check) == "failed").any() and results(check)["copies"] == "passed"
    assert module == "Box2D" or (result.status == "ok" and result.half_width < 0.01)


def test_an_attribute_whose_dict_cannot_be_read_is_passed_over():
    class Hidden:
        """Like `typing.TypeVar` from Python 3.12 on, which generic environments hold."""

        @property
        def __dict__(self):
            raise AttributeError("__dict__")

    env = envs.Walk()
    env.hidden = Hidden()
    assert (run(env).interval().status == "ok").all()
