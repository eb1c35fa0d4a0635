"""The wrappers with an `eval_env` and a `logger`, in loops as people write them."""

import copy
import json
import pickle
import random
from collections import defaultdict
from functools import partial
from queue import SimpleQueue

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import rlci
from rlci.envs import TableEnv
from rlci.wrappers import CIWrapper, VectorCIWrapper
from rlci.wrappers.recent_episodes import RecentEpisodes

from support import assert_same, lake, random_walk

POLE = partial(gym.make, "CartPole-v1")


class Countdown(gym.Env):
    """Episodes of `length` steps. A step pays the action plus noise, and counts itself."""

    observation_space, action_space = gym.spaces.Box(0, 100, (1,)), gym.spaces.Discrete(2)
    steps = 0

    def __init__(self, length=5):
        self.length = length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = self.length
        return np.array([self.left], np.float32), {}

    def step(self, action):
        type(self).steps += 1
        self.left -= 1
        reward, info = action + self.np_random.uniform(-0.1, 0.1), {"is_success": action == 1}
        return np.array([self.left], np.float32), reward, self.left == 0, False, info


@pytest.fixture
def counted():
    """A class of environments for evaluations, with a step count of its own."""
    return type("Counted", (Countdown,), {"steps": 0})


def always_one(_):
    return 1


def true_q(observation, action):
    return action + 0.5 * (1 - 0.5 ** (observation[0] - 1)) / 0.5


def wrapped(eval_env=Countdown, **options):
    return CIWrapper(Countdown(), 0.5, true_q, eval_env=eval_env, **options)


@pytest.mark.slow
def test_a_loop_gets_the_results_and_their_history(tmp_path):
    records = []
    env = wrapped(
        probes=1, eval_share=9, logger=lambda record, step: records.append((step, record))
    )
    random_walk(env, 900), env.close()
    assert 5 in env.episode_return() and env.episode_return().half_width < 0.5
    assert 2 - 0.5**4 in env.policy_value() and 0 in env.calibration().bias
    assert env.interval(0.999).covers([true_q(env.observations[0], a) for a in (0, 1)]).all()
    steps, last = [step for step, _ in records], records[-1][1]
    assert len(steps) > 2 and steps[-1] == 900 and set(env.return_history().steps) <= set(steps)
    for name, result in (
        ("episode_return", env.episode_return()),
        ("success_rate", env.success_rate()),
        ("calibration_bias", env.calibration().bias),
        ("1", env.interval()[1]),
    ):
        assert (last[f"rlci/{name}_low"], last[f"rlci/{name}_high"]) == (result.low, result.high)
    rlci.write_report(env, tmp_path / "report.html")
    assert "Episode return" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("share", "planned"), [(0.3, None), (0.3, 2_000), (2.0, 2_000)])
def test_all_extra_steps_fit_the_budget(share, planned, counted):
    env = wrapped(counted, eval_share=share, planned_steps=planned)
    random_walk(env, 2_000), env.close()
    assert 0.5 * share * 2_000 < counted.steps <= share * 2_000
    assert len(env.return_history()) > 1


def test_a_small_budget_buys_the_fewest_episodes_and_drops_the_probes(counted):
    env = wrapped(counted, eval_share=0.1)
    random_walk(env, 300), env.close()
    assert env.episode_return().n == 20 and counted.steps <= 20 * 5 + 2 * 5
    assert env.episode_return().status == "ok" and "probes were left out" in str(env.interval())


def test_reading_changes_nothing_and_says_when_the_policy_has_moved_on():
    quiet, read = wrapped(probes=0), wrapped(probes=0)
    random_walk(quiet, 30), random_walk(read, 30)
    assert 5 in read.episode_return()  # before the first evaluation
    for env in (quiet, read):
        random_walk(env, 601, seed=1)
    assert "trained since" in str(read.summary())
    quiet.evaluate(), read.evaluate()
    assert_same(read.episode_return(), quiet.episode_return())
    assert read.return_history().steps.tolist() == quiet.return_history().steps.tolist()
    assert "trained since" not in str(read.summary())


def test_a_crash_that_only_training_has_seen_widens_the_interval():
    def lowest_bound(crashes):
        rewards = iter([-100.0 * crashes, *[0.0] * 999])
        spoiled = gym.wrappers.TransformReward(Countdown(), lambda reward: reward + next(rewards))
        env = CIWrapper(spoiled, 0.5, policy=always_one, eval_env=Countdown, eval_share=0, probes=0)
        random_walk(env, 100), env.close()
        return np.array([env.episode_return().low, env.policy_value().low])

    assert (lowest_bound(crashes=True) < -5).all() and (lowest_bound(crashes=False) > 1).all()


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("scaled", [False, True])
def test_training_returns_are_raw_in_every_autoreset_mode(mode, scaled):
    def make():
        env = gym.wrappers.RecordEpisodeStatistics(Countdown())
        return gym.wrappers.TransformReward(env, lambda reward: reward * (1 + 99 * scaled))

    inner = SyncVectorEnv([make] * 3, autoreset_mode=mode)
    envs = VectorCIWrapper(inner, 0.5, policy=always_one, eval_env=Countdown, eval_share=0)
    envs.reset(seed=0)
    for _ in range(30):
        ended = envs.step(np.ones(3, int))[2]
        if mode == AutoresetMode.DISABLED and ended.any():
            envs.reset(options={"reset_mask": ended})
    episodes = envs._collector.episodes.finished()
    assert len(episodes) >= 15 and (episodes[:, 0] == 5).all()
    np.testing.assert_allclose(episodes[:, 2], 5, atol=0.5)
    np.testing.assert_allclose(episodes[:, 3], np.nan if scaled else 2 - 0.5**4, atol=0.2)


@pytest.mark.parametrize(("gamma", "count"), [(0.9, 3), (0.0, 1), (1.0, 100)])
def test_training_episodes_add_up_as_in_a_loop_over_each_environment(gamma, count):
    generator, episodes = np.random.default_rng(0), RecentEpisodes(gamma)
    running, expected = [[] for _ in range(count)], []
    for step in range(700):
        rewards = generator.normal(size=count)
        terminated, truncated, abandoned = generator.random((3, count)) < 0.03
        episodes.add_steps(rewards, terminated, truncated)
        if step % 97 == 0:
            episodes.mean_length()
        episodes.abandon(abandoned)
        for row, own in enumerate(running):
            own.append(rewards[row])
            if terminated[row] or truncated[row]:
                discounted = sum(gamma**t * reward for t, reward in enumerate(own))
                expected.append((len(own), not terminated[row], sum(own), discounted))
            if terminated[row] or truncated[row] or abandoned[row]:
                own.clear()
    np.testing.assert_allclose(episodes.finished(), expected[-300:], atol=1e-12)


def test_lost_lives_and_normalized_rewards_are_no_episode_returns():
    episodes = RecentEpisodes(0.5)
    for info in ({}, {"episode": {"r": 30.0}}, {}, {}, {"episode": {"r": 70.0}}):
        episodes.add_steps(np.ones(1), True, False)
        episodes.report_from(0, info)
    assert tuple(episodes.returns(keeps_time_limit=False)) == ((30, 70), None, 3)
    normalized = gym.wrappers.NormalizeReward(Countdown())
    env = CIWrapper(normalized, 0.5, policy=always_one, eval_env=Countdown, eval_share=0)
    random_walk(env, 50)
    assert env._collector.episodes.returns(keeps_time_limit=False)[:2] == (None, None)


def test_a_loop_can_stop_when_the_interval_is_narrow():
    env = wrapped(probes=0, until_half_width=0.1)
    steps = 0
    while not env.reached and steps < 20_000:
        steps += len(random_walk(env, 50, seed=steps))
    assert steps < 20_000 and env.policy_value(anytime=True).half_width <= 0.1


def test_saved_and_pickled_wrappers_carry_on(tmp_path):
    env = wrapped(probes=0, policy=lambda _: 1, logger=lambda *_: None)
    random_walk(env, 602)
    env.save(tmp_path / "run.rlci")
    resumed = wrapped(resume=rlci.load(tmp_path / "run.rlci"))
    clones = [pickle.loads(pickle.dumps(env)), copy.deepcopy(env)]
    before = env.episode_return()
    for each in (resumed, *clones):
        assert_same(each.episode_return(), before)
        random_walk(each, 200, seed=1), each.close()
        assert each.return_history().steps[:-1].max() >= env.monitor.steps
        assert 5 in each.episode_return()
    assert [clone.monitor.steps for clone in clones] == [802, 802]


def test_one_factory_may_serve_training_and_evaluation():
    def make():
        return CIWrapper(Countdown(), 0.5, true_q, eval_env=make, probes=0)

    env = make()
    random_walk(env, 400), env.close()
    assert env.monitor.steps == 400 and 5 in env.episode_return()


@pytest.mark.parametrize(("outer", "probes"), [(lambda env: env, 0), (gym.Wrapper, 1)])
def test_a_wrapper_inside_an_evaluated_environment_records_nothing(outer, probes):
    env, bare = CIWrapper(lake(), 0.9), CIWrapper(lake(), 0.9)
    random_walk(env, 500), random_walk(bare, 500)
    rlci.evaluate(always_one, outer(env), 0.9, probes=probes, rollouts=5)
    assert_same(env.interval(), bare.interval())


def test_a_wrapper_in_a_worker_process_does_not_vouch_for_its_copy_of_the_policy():
    envs = gym.vector.AsyncVectorEnv([partial(wrapped, probes=0)], context="fork")
    envs.reset(seed=0), envs.step([0])
    [result] = envs.call("episode_return")
    envs.close()
    assert result.status == "unverified" and "VectorCIWrapper" in " ".join(result.notes)


def test_a_q_table_is_evaluated_greedily():
    table = {0: {0: [(1.0, 0, 0.0, True)], 1: [(1.0, 0, 3.0, True)]}}
    make, q = partial(TableEnv, table, [1.0], noise=0.1), np.array([[1.0, 0.0]])
    env = CIWrapper(make(), 0.9, q, eval_env=make, probes=0)
    random_walk(env, 10)
    q[0, 1] = 4.0
    env.evaluate()
    assert env.overestimate().estimate == pytest.approx(1.0, abs=0.1)


@pytest.mark.parametrize(("time_limit", "value"), [("keep", 1.5), ("ignore", 2.0)])
def test_the_time_limit_is_kept_on_request(time_limit, value):
    def make():
        return gym.wrappers.TimeLimit(Countdown(100), 2)

    env = CIWrapper(make(), 0.5, policy=always_one, eval_env=make, time_limit=time_limit)
    random_walk(env, 10), env.close()
    assert env.policy_value().estimate == pytest.approx(value, abs=0.07)


def test_a_failing_policy_ends_no_training(caplog):
    env = wrapped(policy=lambda _: 1 / 0)
    assert len(random_walk(env, 600)) == 600
    env.close()
    assert "training goes on" in caplog.text
    with pytest.raises(ValueError, match="division by zero"):
        env.episode_return()


def test_a_slow_evaluation_reports_its_progress(monkeypatch, capsys):
    for seconds, progress, is_shown in ((10, True, False), (0, False, False), (0, True, True)):
        monkeypatch.setattr("rlci.evaluation.progress._SECONDS_BETWEEN_LINES", seconds)
        env = wrapped(probes=0, progress=progress)
        random_walk(env, 10), env.close()
        assert ("step 10: 20 of 20 episodes" in capsys.readouterr().err) == is_shown


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"gamma": 0.9, "policy": always_one}, "eval_env="),
        ({"values": np.zeros(2), "time_limit": "keep"}, "eval_env="),
        ({"policy": always_one, "eval_env": POLE}, "gamma="),
        ({"gamma": 0.9, "eval_env": POLE}, "policy="),
        ({"gamma": 0.9, "eval_env": POLE, "temperature": 1.0}, "soft Q"),
        ({"gamma": 0.9, "eval_env": POLE, "values": np.zeros(2)}, "torch module"),
        ({"gamma": 0.9, "eval_env": "Acrobot-v1", "policy": always_one}, "action|observation"),
        ({"gamma": 0.9, "eval_env": POLE, "policy": always_one, "logger": "runs"}, "TensorBoard"),
    ],
)
def test_mistakes_are_refused_by_the_first_step(options, remedy):
    with pytest.raises((ValueError, TypeError), match=remedy):
        random_walk(CIWrapper(POLE(), **options), 1)


def test_an_eval_env_that_lacks_a_rescaling_wrapper_is_flagged():
    def rescaled():
        return gym.wrappers.RescaleObservation(Countdown(), np.float32(-1), np.float32(1))

    for eval_env, status in ((Countdown, "unverified"), (rescaled, "ok")):
        env = CIWrapper(rescaled(), 0.5, policy=always_one, eval_env=eval_env)
        random_walk(env, 1)
        assert env.episode_return().status == status


@pytest.mark.parametrize(
    ("outer", "status"),
    [
        ("NormalizeObservation", "unverified"),
        ("NormalizeReward", "unverified"),
        ("RecordEpisodeStatistics", "ok"),
    ],
)
@pytest.mark.parametrize("is_vector", [False, True])
def test_a_wrapper_outside_that_changes_what_the_agent_sees_is_flagged(outer, status, is_vector):
    env = wrapped()
    if is_vector:
        env = VectorCIWrapper(SyncVectorEnv([Countdown]), 0.5, true_q, eval_env=Countdown)
    assert env.episode_return().status == "ok"
    outermost = getattr(gym.wrappers.vector if is_vector else gym.wrappers, outer)(env)
    outermost.reset(seed=0), outermost.step(np.ones(1, int) if is_vector else 1), outermost.close()
    assert env.episode_return().status == status
    assert (outer in str(env.summary())) == (status == "unverified")


def test_a_wrapper_outside_is_accepted_if_eval_env_has_it_too():
    def mirror(env):
        return gym.wrappers.TransformObservation(env, lambda o: 100 - o, None)

    for eval_env, status in ((Countdown, "unverified"), (lambda: mirror(Countdown()), "ok")):
        env = CIWrapper(Countdown(), 0.5, policy=always_one, eval_env=eval_env)
        random_walk(mirror(env), 1)
        assert env.episode_return().status == status


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")
def test_a_scripted_network_that_has_run_with_gradients_can_be_evaluated():
    torch = pytest.importorskip("torch")
    network = torch.jit.script(torch.nn.Sequential(torch.nn.Linear(4, 2)))
    for _ in range(3):
        network(torch.zeros(4, 4))
    assert CIWrapper(POLE(), 0.9, network, eval_env=POLE).calibration().bias.status == "ok"


def test_a_closed_vector_environment_can_be_evaluated_again():
    envs = gym.vector.AsyncVectorEnv([Countdown])
    envs = VectorCIWrapper(envs, 0.5, policy=always_one, eval_env=Countdown)
    envs.reset(seed=0), envs.step(np.ones(1, int)), envs.close()
    envs.evaluate()
    assert 5 in envs.episode_return()


def test_an_eval_env_that_lacks_a_wrapper_which_keeps_the_spaces_is_flagged():
    def mirrored():
        return gym.wrappers.TransformObservation(Countdown(), lambda o: 100 - o, None)

    for eval_env, status, value in ((Countdown, "unverified", 0), (mirrored, "ok", 5)):
        envs = gym.wrappers.vector.TransformObservation(
            SyncVectorEnv([Countdown]), lambda o: 100 - o
        )
        envs = VectorCIWrapper(envs, 0.5, policy=lambda o: int(o[0] > 50), eval_env=eval_env)
        assert envs.episode_return().status == status and value in envs.episode_return()


class MaskedCountdown(Countdown):
    """Its mask forbids the paying action at every other step, but that action still pays."""

    def step(self, action):
        *result, _ = super().step(action)
        return *result, {"action_mask": np.array([1, self.left % 2], np.int8)}


@pytest.mark.parametrize(
    ("obeys", "legal", "value"), [(True, "auto", 3), (False, "auto", 5), (True, "all", 5)]
)
@pytest.mark.parametrize("mode", [None, AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_greedy_policy_obeys_masks_only_if_training_does(obeys, legal, value, mode):
    options = {"eval_env": MaskedCountdown, "legal": legal, "eval_share": 0}
    if mode is None:
        env = CIWrapper(gym.wrappers.Autoreset(MaskedCountdown()), 0.5, true_q, **options)
    else:
        envs = SyncVectorEnv([MaskedCountdown] * 2, autoreset_mode=mode)
        env = VectorCIWrapper(envs, 0.5, true_q, **options)
    left = env.reset(seed=0)[0][..., 0]
    for _ in range(14):
        # At 0 the episode has ended, and the action is ignored.
        left = env.step(((left % 2 == 1) | (left == 0) | (not obeys)) * 1)[0][..., 0]
    env = pickle.loads(cloudpickle.dumps(env))
    assert env.episode_return().estimate == pytest.approx(value, abs=0.2)
    assert ("ignores action masks" in str(env.summary())) == (value == 5)


def test_the_training_environment_is_refused_as_eval_env():
    env = POLE()
    with pytest.raises(ValueError, match="training environment"):
        random_walk(CIWrapper(env, 0.9, policy=always_one, eval_env=env), 1)


@pytest.mark.parametrize("vector_level", [False, True])
def test_the_present_normalizer_statistics_apply(vector_level):
    def make():
        return gym.wrappers.NormalizeObservation(Countdown())

    def act(observation):
        seen.put(observation[0])  # a list would be restored after each evaluation
        return 1

    seen, inner = SimpleQueue(), SyncVectorEnv([Countdown if vector_level else make] * 2)
    inner = gym.wrappers.vector.NormalizeObservation(inner) if vector_level else inner
    options = {"eval_env": Countdown if vector_level else make, "eval_share": 0, "probes": 0}
    envs = VectorCIWrapper(inner, 0.5, policy=act, **options)
    envs.reset(seed=0)
    for steps in (2, 40):
        for _ in range(steps):
            envs.step(np.ones(2, int))
        moments = (inner if vector_level else inner.envs[0]).obs_rms
        count, expected = moments.count, (np.arange(1, 6) - moments.mean) / np.sqrt(moments.var)
        envs.evaluate()
        values = np.unique([seen.get() for _ in range(seen.qsize())])
        np.testing.assert_allclose(values, expected, atol=1e-3)
        assert moments.count == count
    assert ("the first one's" in str(envs.summary())) != vector_level


def test_a_vector_wrapper_that_clips_normalized_observations_applies():
    vector = gym.wrappers.vector
    inner = vector.NormalizeObservation(SyncVectorEnv([Countdown]))
    inner = vector.TransformObservation(inner, lambda batch: np.clip(batch, -1, 1))
    envs = VectorCIWrapper(inner, 0.5, policy=lambda o: int(abs(o[0]) <= 1), eval_env=Countdown)
    envs.reset(seed=0)
    for _ in range(24):
        envs.step(np.ones(1, int))
    assert envs.episode_return().estimate == pytest.approx(5, abs=0.2)


def test_values_are_not_compared_with_rewards_that_training_clipped():
    clipped = gym.wrappers.ClipReward(Countdown(), 0, 0.1)
    summary = CIWrapper(clipped, 0.5, true_q, eval_env=Countdown).summary()
    assert summary.episode_return.status == "ok" and 5 in summary.episode_return
    assert summary.calibration_bias is None and "without training's ClipReward" in str(summary)


class Centered(gym.ObservationWrapper):
    """A normalizer of the user's own, which evaluations can neither copy nor freeze."""

    def __init__(self):
        super().__init__(Countdown())
        self.seen = []

    def observation(self, observation):
        self.seen.append(observation)
        return observation - np.mean(self.seen, axis=0)


def test_a_wrapper_that_adapts_is_flagged_without_a_budget_for_a_replay():
    env = CIWrapper(Centered(), 0.5, policy=always_one, eval_env=Centered, eval_share=0)
    assert env.episode_return().status == "unverified"


STEPS_DONE = 0


class Memory:
    def __init__(self):
        self.actions, self.total = [], np.zeros(1)


class Agent:
    def __init__(self):
        self.memory, self.q = Memory(), defaultdict(float)

    def act(self, observation):
        global STEPS_DONE
        STEPS_DONE += 1
        self.remember(observation)
        return int(self.q[observation[0]] == 0)

    def remember(self, observation):
        self.memory.actions.append(1)
        self.memory.total += observation


def test_what_the_policy_changes_as_it_acts_is_undone():
    def policy(observation):
        nonlocal calls
        calls += 1
        return agent.act(observation)

    agent, calls = Agent(), 0
    env = CIWrapper(Countdown(), 0.5, policy=policy, eval_env=Countdown, probes=1)
    random_walk(env, 1), env.evaluate()
    agent.memory = Memory()  # agents often replace their buffer after an update
    env.evaluate(), env.best_actions(env.targets[0][0])
    assert 5 in env.episode_return()
    assert (calls, STEPS_DONE, agent.memory.actions, agent.memory.total[0]) == (0, 0, [], 0)
    assert not agent.q


def test_making_the_eval_env_moves_no_generator_that_training_uses():
    def draws(is_wrapped):
        def make():
            env = Countdown(5 + generator.integers(2))
            env.action_space.seed(0)  # the class shares this space among its instances
            return env

        generator = np.random.default_rng(0)
        env = make()
        env.action_space.sample()
        if is_wrapped:
            CIWrapper(env, 0.5, policy=always_one, eval_env=make, probes=0).evaluate()
        return generator.random(), env.action_space.np_random.random()

    assert draws(is_wrapped=True) == draws(is_wrapped=False)


def test_training_a_module_is_bit_identical():
    torch = pytest.importorskip("torch")
    nn = torch.nn

    def train(is_wrapped):
        def act(observation):
            """It shares the loop's generator and, in training mode, moves batch statistics."""
            logits = actor(torch.as_tensor(np.array([observation, -observation])))[0]
            return int(logits.argmax()) ^ (generator.random() + random.random() < 0.5)

        torch.manual_seed(0), random.seed(0)
        generator, env = np.random.default_rng(0), POLE()
        actor, critic = (
            nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Dropout(0.2), nn.Linear(4, 2))
            for _ in range(2)
        )
        critic[2].eval()
        if is_wrapped:
            env = CIWrapper(env, 0.5, critic, policy=act, eval_env=POLE, eval_share=12, probes=0)
        observation = env.reset(seed=0)[0]
        for _ in range(100):
            observation, _, terminated, *_ = env.step(act(observation))
            critic(torch.randn(3, 4)).sum().backward()
            observation = env.reset()[0] if terminated else observation
        env.close()
        assert not is_wrapped or len(env.return_history()) > 1
        networks = nn.ModuleList([actor, critic])
        tensors = [*networks.state_dict().values(), *(each.grad for each in critic.parameters())]
        modes = [each.training for each in networks.modules()]
        draws = torch.rand(1).item(), generator.random(), random.random()
        return [each.tolist() for each in tensors], modes, draws, observation.tolist()

    assert train(is_wrapped=True) == train(is_wrapped=False)


def test_an_update_after_close_is_noticed():
    """TorchRL's collectors close the environment before the last batch is learned from."""
    torch = pytest.importorskip("torch")
    network = torch.nn.Linear(1, 2, bias=False).requires_grad_(False)
    network.weight[:, 0] = torch.tensor([1.0, 0.0])
    env = CIWrapper(Countdown(), 0.5, network, eval_env=Countdown)
    random_walk(env, 10), env.close()
    assert 0 in env.episode_return() and "trained since" not in str(env.summary())
    network.weight[1] = 2
    assert "trained since" in str(env.summary())
    env.close()
    assert 5 in env.episode_return() and "trained since" not in str(env.summary())


def tabular_run(logger):
    env = CIWrapper(lake(), 0.9, np.zeros((16, 4)), logger=logger, log_every=400)
    random_walk(env, 1_000), env.close()
    return env


def test_a_tabular_run_logs_to_tensorboard(tmp_path):
    writer = pytest.importorskip("torch.utils.tensorboard").SummaryWriter(tmp_path)
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    env = tabular_run(writer)
    writer.close()
    events = EventAccumulator(str(tmp_path)).Reload()
    logged = events.Scalars("rlci/2_high")
    assert [each.step for each in logged] == [400, 800, 1_000]
    assert logged[-1].value == pytest.approx(env.interval().high[0, 2])
    assert events.Scalars("rlci/value_low")[-1].value == pytest.approx(env.policy_value().low)
    assert_same(env.interval(), tabular_run(None).interval())
    # TensorBoard shows its groups in the order of their names.
    assert not sorted(events.Tags()["scalars"])[0].startswith("rlci")
    in_words = events.Scalars("per target/state 0, action 2, high")
    assert [each.value for each in in_words] == [each.value for each in logged]


@pytest.mark.slow
def test_a_run_logs_to_weights_and_biases_beside_the_loops_own_rows(tmp_path, monkeypatch):
    for name in ("DIR", "CACHE_DIR", "CONFIG_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(tmp_path))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    wandb = pytest.importorskip("wandb")
    settings = wandb.Settings(console="off", x_disable_stats=True, x_disable_meta=True)
    with wandb.init(mode="offline", dir=tmp_path, settings=settings) as run:
        high = tabular_run(run).interval().high[0, 2]
        assert (run.step, run.summary["rlci/step"], run.summary["rlci/2_high"]) == (3, 1_000, high)
        # A loop that counts its own rows slowly would lose them if the counter ran ahead.
        env = CIWrapper(lake(), 0.9, logger=run, log_every=50)
        for row in (3, 4, 5, 6):
            random_walk(env, 200)
            assert run.step <= row
            run.log({"loss": row}, step=row)
        random_walk(env, 10), env.close()
        assert run.step == 6
        run.log({}, commit=True)
        assert (run.summary["loss"], run.summary["rlci/step"]) == (6, 810)
    wandb.teardown()


def test_a_failing_logger_becomes_a_note():
    result = tabular_run(lambda record, step: json.loads("")).interval()
    assert result.n == 1_000 and any("Logging failed" in note for note in result.notes)
