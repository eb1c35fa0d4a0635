"""`evaluate` and `compare` against values that are known."""

import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from rollout_envs import Gamble, GlobalNumpy, Steady, Still, Walk, brief_checks, walk_q  # noqa: F401

import rlci
from rlci.agents import LinearQ, SoftQ, TabularQ
from rlci.core.options import Options
from rlci.envs import solve
from rlci.evaluation.evaluator import Evaluator
from rlci.evaluation.simulators import base

from support import assert_same, value_iteration

PROBE = rlci.Probe(3, [1])
SURE = 0.9999


def idle(observation):
    return 0


def balance(observation):
    return int(observation @ [0.03, 0.1, 1.0, 0.5] > 0)


def by_hand(env, policy, gamma, probe, action, steps=2_000):
    env.reset(seed=probe.seed)
    for earlier in probe.actions:
        env.step(earlier)
    total = 0.0
    for t in range(steps):
        observation, reward, terminated, *_ = env.step(action)
        total, action = total + gamma**t * reward, policy(observation)
        if terminated:
            break
    return total


@pytest.fixture(scope="module")
def walked():
    return rlci.evaluate(idle, Walk(), 1, walk_q, rollouts=80, probes=3)


@pytest.mark.slow
def test_the_lakes_values_are_those_of_its_table():
    env = gym.make("FrozenLake-v1")
    truth = value_iteration(env.unwrapped.P, 0.9)
    greedy = truth.argmax(axis=1)
    check = rlci.evaluate(greedy.item, env, 0.9, lambda s, a: truth[s, a], rollouts=100, probes=3)
    result = check.interval(SURE)
    assert result.shape == (12,) and result.method == "rollout" and "policy's Q" in result.quantity
    assert (result.status == "ok").all() and not result.outside.any()
    assert len(set(check.observations)) == 3 and truth[0].max() in check.policy_value(level=SURE)


@pytest.mark.parametrize("policy", [balance, lambda o: int(o[2] > 0)])
def test_a_deterministic_task_is_exact_from_two_rollouts(policy):
    targets = [(rlci.Probe(3, [0, 1, 1]), action) for action in (0, 1)]
    env = gym.make("CartPole-v1")
    result = rlci.evaluate(policy, env, 0.95, targets=targets, rollouts=20).interval()
    truth = [by_hand(env.unwrapped, policy, 0.95, *target) for target in targets]
    assert truth in result and (result.half_width < 1e-5).all()
    assert (result.status == "ok").all() and (result.visits == 2).all()


def test_rounding_in_a_batch_stays_within_an_exact_interval():
    weights = np.array([0.3, -1.1, -0.4], np.float32)

    def policy(observations):
        # Each size of batch rounds in its own way, as linear algebra libraries do.
        error = np.float32(1 + 1e-7 * (len(observations) % 3))
        return (observations @ weights)[:, None] * error

    env = gym.make("Pendulum-v1")
    check = rlci.evaluate(policy, env, 0.9, rollouts=2, probes=4, batched=True)
    truth = [by_hand(env, lambda o: policy(o[None])[0], 0.9, *each, 300) for each in check.targets]
    assert truth in check.interval() and (check.interval().half_width < 1e-3).all()
    assert (check.interval().half_width > np.finfo(np.float32).eps * np.abs(truth)).all()


def test_always_the_maximum_from_random_starts_is_ok():
    env = gym.make("CartPole-v1", max_episode_steps=50)
    value = rlci.evaluate(balance, env, 1, rollouts=100, probes=0).policy_value()
    assert value.status == "ok" and value.high == pytest.approx(50)
    assert value.low == pytest.approx(50 * 0.025 ** (1 / 100))


def test_a_time_limit_ends_the_episode_only_at_gamma_1():
    env = gym.wrappers.TimeLimit(Steady(), 5)
    target = [(rlci.Probe(0, [0, 0]), 0)]
    check = rlci.evaluate(idle, env, 1, targets=target, rollouts=20)
    assert (check.policy_value().estimate, check.interval().estimate[0]) == (5, 3)
    check = rlci.evaluate(idle, env, 0.9, targets=target, rollouts=20)
    assert check.policy_value().estimate == pytest.approx(10)
    assert 10 in check.interval()[0] and check.interval().half_width < 1e-5
    assert check.episode_return().estimate == 5
    assert rlci.evaluate(idle, env, 0, rollouts=20).policy_value().estimate == 1


def test_ignoring_an_environments_own_limit_widens_the_bounds_by_the_tail():
    check = rlci.evaluate(idle, Steady(limit=5), 0.9, rollouts=20, time_limit="ignore")
    value = check.interval()[0]
    assert (value.low, value.high) == pytest.approx((10 * (1 - 0.9**5), 10))
    assert any("cut off while" in note for note in value.notes)


def test_growing_rewards_are_followed_or_flagged():
    def run(growth):
        env = gym.wrappers.TimeLimit(Steady(growth=growth), 10)
        return rlci.evaluate(idle, env, 0.9, rollouts=20, probes=0).policy_value()

    value = run(1.07)
    assert value.status == "ok" and value.estimate == pytest.approx(1 / (1 - 0.963), rel=1e-5)
    assert run(1.12).status == "unverified"


def test_an_endless_episode_at_gamma_1_is_refused(monkeypatch):
    monkeypatch.setattr(base, "MAX_STEPS", 500)
    with pytest.raises(ValueError, match=r"still going after 500 steps.*TimeLimit"):
        rlci.evaluate(idle, Steady(), 1)


def test_success_and_failure_get_the_exact_binomial_interval():
    from scipy.stats import binomtest

    value = rlci.evaluate(idle, Gamble(0.4, 0, 0, 1), 1, rollouts=24, probes=0).policy_value()
    expected = binomtest(round(24 * value.estimate), 24).proportion_ci()
    assert value.status == "ok" and (value.low, value.high) == pytest.approx(expected)


def test_few_rollouts_need_a_range_and_the_range_must_hold():
    assert rlci.evaluate(idle, Walk(), 1, rollouts=2, probes=0).policy_value().status == "sparse"
    value = rlci.evaluate(idle, Gamble(), 1, rollouts=5, return_range=(-100, 20)).policy_value()
    assert value.status == "ok" and -100 <= value.low < 0 and value.high <= 20
    value = rlci.evaluate(idle, Gamble(), 1, rollouts=5, return_range=(0, 1)).policy_value()
    assert value.status == "unverified" and any("outside return_range" in n for n in value.notes)


def test_the_overestimate_is_paired_with_the_start():
    check = rlci.evaluate(idle, Still(), 1, lambda o, a: walk_q(o, a) + 0.5, rollouts=400, probes=0)
    assert check.overestimate().estimate == pytest.approx(0.5)
    assert check.overestimate().half_width < check.policy_value().half_width / 4
    with pytest.raises(ValueError, match="pass values="):
        rlci.evaluate(idle, Still(), 1, rollouts=2).overestimate()


def test_actions_are_compared_on_common_random_numbers():
    walked = rlci.evaluate(idle, Walk(), 1, rollouts=300, probes=2)
    probe = walked.probes[0]
    lead = walked.difference(probe, 1, 0)
    assert lead.estimate == pytest.approx(1) and lead.low > 0
    assert lead.half_width < walked.interval().half_width[0]
    assert walked.best_actions(probe).tolist() == [False, True]
    assert walked.best_actions().tolist() == [[False, True]] * 2


def test_best_actions_rolls_out_what_is_missing_and_changes_nothing(tmp_path):
    check = rlci.evaluate(idle, Walk, 1, targets=[(PROBE, 0)], rollouts=100)
    before = check.interval()
    assert check.best_actions(PROBE).tolist() == [False, True]
    assert check.best_actions(rlci.Probe(8)).tolist() == [False, True]
    assert_same(check.interval(), before)
    check.save(tmp_path / "check.rlci")
    with pytest.raises(ValueError, match="not every action"):
        rlci.load(tmp_path / "check.rlci").best_actions(PROBE)


def test_equal_actions_are_all_kept():
    check = rlci.evaluate(idle, Gamble(), 1, rollouts=50)
    assert check.best_actions(check.probes[0]).all()


@pytest.mark.parametrize("make", [Walk, GlobalNumpy])
def test_compare_is_paired(make):
    def hopeful(observation):
        return int(observation[1] == 0 and observation[0] > 0)

    gain = rlci.compare(hopeful, idle, make(), 1, rollouts=600)
    alone = rlci.evaluate(idle, make(), 1, rollouts=600, probes=0).policy_value()
    assert gain.status == "ok" and abs(gain.estimate - 0.5) < 0.15 and gain.low > 0
    assert gain.half_width < alone.half_width
    same = rlci.compare(idle, idle, make(), 1, rollouts=30)
    assert same.estimate == 0 and same.low < 0 < same.high and same.status == "ok"


@pytest.mark.slow
def test_until_half_width_stops_at_anytime_intervals():
    check = rlci.evaluate(idle, Walk(), 1, walk_q, [(PROBE, 1)], until_half_width=0.6)
    for result in (check.interval()[0], check.policy_value()):
        assert result.status == "ok" and 0.4 < result.half_width <= 0.6
    assert check.reached
    assert_same(check.interval(), check.interval(anytime=True))
    capped = rlci.evaluate(idle, Walk(), 1, probes=0, until_half_width=0.01, rollouts=50)
    assert not capped.reached and capped.policy_value().n == 50
    with pytest.raises(ValueError, match="would take about"):
        rlci.evaluate(idle, Walk(), 1, probes=0, until_half_width=1e-4)
    gain = rlci.compare(lambda o: int(o[0] > 0), idle, Walk(), 1, until_half_width=0.3)
    assert 0.2 < gain.half_width <= 0.3


def test_until_half_width_does_not_stop_before_a_crash_can_show():
    for seed in range(4):
        check = rlci.evaluate(idle, Gamble(), 1, probes=0, until_half_width=4, seed=seed)
        assert check.policy_value().n >= 300 and Gamble().value in check.policy_value(level=SURE)
        assert all(Gamble().value in each for each in check.history(SURE, anytime=True).intervals)


@pytest.mark.slow
def test_until_half_width_shortens_the_tail_to_fit():
    class Noisy(Steady):
        def step(self, action):
            return 0, 100 + 0.01 * self.np_random.normal(), False, False, {}

    check = rlci.evaluate(idle, Noisy(), 0.5, probes=0, until_half_width=0.01)
    assert check.reached and 200 in check.policy_value()


def test_history_anytime_and_simultaneous(walked):
    history = walked.history()
    assert [each.visits[0] for each in history.intervals] == list(range(10, 81, 10))
    assert history.intervals[0].status[0] == "sparse" and history.steps[-1] == walked.steps
    assert_same(walked.value_history().intervals[-1], walked.policy_value())
    plain = walked.interval().half_width
    assert (walked.interval(anytime=True).half_width / plain > 1.1).all()
    assert (walked.interval(anytime=True).half_width / plain < 1.7).all()
    assert (walked.interval(simultaneous=True).half_width > plain).all()


def test_targets_are_picked_by_probe_or_by_name(walked):
    whole = walked.interval()
    assert walked.interval(targets=[walked.targets[3]]).low[0] == whole.low[3]
    assert walked.interval(targets=["probe 1, action 1"]).low[0] == whole.low[3]
    with pytest.raises(ValueError, match="was not rolled out"):
        walked.interval(targets=[(PROBE, 0)])
    with pytest.raises(ValueError, match="one policy"):
        walked.policy_value("optimal")
    named = rlci.evaluate(idle, Still(), 1, targets={"mine": PROBE}, rollouts=2)
    assert named.interval().names() == ["mine"]


@pytest.mark.slow
def test_it_is_saved_pickled_and_reported(walked, tmp_path):
    walked.save(tmp_path / "check.rlci")
    for copy in (rlci.load(tmp_path / "check.rlci"), pickle.loads(pickle.dumps(walked))):
        assert_same(copy.interval(), walked.interval())
        assert_same(copy.overestimate(), walked.overestimate())
        assert_same(copy.history().intervals[2], walked.history().intervals[2])
        assert copy.targets == walked.targets and copy.checks().equals(walked.checks())
    rlci.write_report(walked, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "probe 2, action 1" in page and "control of randomness" in page


def test_raw_observations_need_a_restore_that_works():
    def restore(env, observation):
        env.unwrapped.x, env.unwrapped.t = observation

    targets = [([5.0, 1], 1)]
    result = rlci.evaluate(idle, Walk(), 1, walk_q, targets, 100, restore=restore).interval(SURE)
    assert result.status == "ok" and 16 in result and result.learner == 16
    assert rlci.evaluate(idle, Still(), 1, None, targets, restore=restore).interval().low == 16
    with pytest.raises(ValueError, match="restore="):
        rlci.evaluate(idle, Walk(), 1, targets=targets)
    for spread in (0, 1):
        with pytest.raises(ValueError, match="set the whole state"):
            rlci.evaluate(idle, Walk(spread), 1, targets=targets, restore=lambda *_: None)


@pytest.mark.slow
def test_built_in_agents_bring_their_values():
    env = gym.make("rlci/RiverSwim-v0", max_episode_steps=10)
    for kind, temperature in ((TabularQ, 0), (SoftQ, 0.3)):
        agent = kind(env, 0.6, *[temperature] * bool(temperature), seed=0)
        agent.iterate[:] = solve(env, 0.6, temperature=temperature).ravel()
        check = rlci.evaluate(agent, env, 0.6, rollouts=100, probes=2)
        result = check.interval(SURE)
        assert (result.status == "ok").all() and not result.outside.any()
        assert 0 in check.overestimate(SURE)
    assert check.policy_value().high < check.interval().low[:2].min()  # no bonuses in it
    assert rlci.evaluate(agent, env, 0.5, rollouts=2).interval().learner is None


def test_a_linear_agent_on_continuous_observations():
    env = gym.make("CartPole-v1")
    agent = LinearQ(env, gamma=0.9, seed=0).learn(300)
    check = rlci.evaluate(agent, env, 0.9, rollouts=2, probes=2)
    truth = [by_hand(env, agent.predict, 0.9, *target, 200) for target in check.targets]
    assert truth in check.interval()
    learner = np.ravel([agent.q_values(each) for each in check.observations])
    np.testing.assert_allclose(check.interval().learner, learner)


def test_a_batched_function_is_called_once_a_step_and_gives_the_same():
    sizes = []

    def policy(batch):
        sizes.append(len(batch["x"]))
        return batch["x"][:, 0] > 0

    env = gym.wrappers.TransformObservation(
        Walk(), lambda o: {"x": o}, gym.spaces.Dict(x=Walk().observation_space)
    )
    check = rlci.evaluate(policy, env, 1, targets=[PROBE], rollouts=66, batched=True)
    assert [size for size in sizes if size > 1][-3:] == [64] * 3
    alone = rlci.evaluate(lambda o: o["x"][0] > 0, env, 1, targets=[PROBE], rollouts=66)
    assert_same(check.interval(), alone.interval())


@pytest.mark.slow
@pytest.mark.parametrize("make", [Walk, GlobalNumpy])
def test_workers_change_no_result(make):
    distributed = pytest.importorskip("distributed")
    generator = np.random.default_rng()

    def policy(batch):
        return generator.random(len(batch)) < 0.5

    def run(**options):
        return rlci.evaluate(policy, make, 1, rollouts=70, probes=2, batched=True, **options)

    here, seen = run(), []
    with distributed.LocalCluster(
        n_workers=2, processes=False, dashboard_address=None, protocol="inproc"
    ) as cluster:
        there = run(scheduler=cluster.scheduler_address, progress=lambda *now: seen.append(now))
    assert_same(here.interval(), there.interval())
    assert here.steps == there.steps and seen[-1] == (350, 350)
    if make is Walk:
        assert_same(here.policy_value(), run(jobs=2).policy_value())


def test_evaluations_in_training_keep_their_probes_and_share_the_level(tmp_path):
    action = [0]
    evaluator = Evaluator(lambda _: action[0], Walk(), 1, Options(), probes=2)
    for steps, action[0] in ((1_000, 0), (2_000, 0), (3_000, 1)):
        evaluator.evaluate(steps, budget=2_000)
    monitor = evaluator.monitor
    history = monitor.history()
    assert history.steps.tolist() == [1_000, 2_000, 3_000]
    first, second, third = (each.estimate[0] for each in history.intervals)
    assert first != second and abs(third - second - 3) < 2.5
    ratio = monitor.interval(anytime=True).half_width / monitor.interval().half_width
    assert (ratio > 1.5).all() and (ratio < np.log(500) / np.log(20)).all()

    monitor.save(tmp_path / "looks.rlci")
    saved = rlci.load(tmp_path / "looks.rlci")
    resumed = Evaluator(idle, Walk(), 1, Options(), seed=1, resume=saved)
    resumed.evaluate(4_000, 20, budget=0)
    assert len(resumed.monitor.history()) == 4
    assert resumed.monitor.views()[0].targets.places == monitor.views()[0].targets.places


def test_a_resumed_run_refuses_other_targets():
    def resumed(targets):
        return Evaluator(idle, Walk(), 1, Options(), targets=targets, resume=first.monitor)

    first = Evaluator(idle, Walk(), 1, Options(), targets=[(PROBE, 0), (PROBE, 1)])
    first.evaluate(100, 20, budget=0)
    resumed([(PROBE, 0), (PROBE, 1)]).evaluate(200, 20, budget=0)
    for targets in ([(PROBE, 1), (PROBE, 0)], [(PROBE, 0)], [(rlci.Probe(99), 0), (PROBE, 1)]):
        with pytest.raises(ValueError, match="targets differ"):
            resumed(targets)


def test_all_actions_are_not_set_beside_an_earlier_policys_rollouts():
    evaluator = Evaluator(idle, Walk(), 1, Options())
    evaluator.evaluate(100, budget=5_000)
    evaluator.evaluate(200, budget=0)  # The probes are skipped.
    assert [len(each) > 0 for each in evaluator.with_every_action(PROBE).samples[:3]] == [1, 1, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gamma": 1.5}, "gamma"),
        ({"rollouts": 1}, "rollouts"),
        ({"rollouts": "many"}, "rollouts"),
        ({"seed": -1}, "seed"),
        ({"targets": []}, "empty"),
        ({"targets": (PROBE, 0)}, "single target in a list"),
        ({"targets": [(PROBE, 2)]}, "target 0: the action 2 is not in"),
        ({"targets": [rlci.Probe(0, [0.5])]}, "target 0: the action"),
        ({"targets": [rlci.Probe(0, [0] * 4)]}, "ends on the way"),
        ({"policy": lambda o: (0, None)}, "return the first"),
        ({"policy": lambda o: np.nan}, "the policy's action nan"),
        ({"policy": "greedy"}, "policy must be"),
        ({"batched": True}, "an action for each observation"),
        ({"values": lambda o, a: [1, 2]}, "one number"),
        ({"values": np.zeros(2)}, "values must be a function"),
        ({"env": Gamble(1, np.nan)}, "reward of nan"),
        ({"env": [Walk(), Walk()]}, "must be a Gymnasium environment"),
        ({"env": itertools.count}, "factory must return"),
        ({"jobs": 2}, "function that makes one"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rlci.evaluate(**{"policy": idle, "env": Walk(), "gamma": 1, "rollouts": 2} | arguments)


def test_probes_are_values():
    probe = rlci.Probe(seed=3, actions=[np.array([0.1], np.float32)])
    assert probe == rlci.Probe(3, [[0.1]]) != rlci.Probe(3, [[0.2]])
    assert len({probe, rlci.Probe(3, [[0.1]]), rlci.Probe(4)}) == 2
    assert repr(rlci.Probe(3, np.array([0, 1]))) == "Probe(seed=3, actions=[0, 1])"
    with pytest.raises(ValueError, match="must be a list"):
        rlci.Probe(3, 1)
