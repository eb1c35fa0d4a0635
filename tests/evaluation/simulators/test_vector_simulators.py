"""`evaluate` and `compare` on vector environments that are stepped through their own `step`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorWrapper
from gymnasium.wrappers import vector
from vector_envs import CHANCE, QUICK, SLOW, Race, Races, idle, race_value

import rlci
from rlci.core.options import Options
from rlci.evaluation.evaluator import Evaluator
from rlci.evaluation.result import Evaluation
from rlci.evaluation.simulators import base, rounds


def run(env, gamma=None, policy=idle, **keywords):
    return rlci.evaluate(policy, env, gamma, batched=True, **keywords)


def said(result, text):
    return any(text in note for note in result.notes)


def eager(observations):
    return np.ones(len(observations), int)


class Unknown(VectorWrapper):
    """Keeps a `SyncVectorEnv` from lending its members."""


def test_native_cartpole_gives_what_a_plain_loop_does():
    def lean(observations):
        return (observations[:, 2] > 0).astype(int)

    env = gym.make_vec("CartPole-v1", 64)
    episodes = run(env, policy=lean, rollouts=64).episodes()
    observations, _ = env.reset(seed=int(episodes["seed"][0]))
    returns, is_running = np.zeros(64), np.ones(64, bool)
    while is_running.any():
        observations, rewards, terminated, truncated, _ = env.step(lean(observations))
        returns += rewards * is_running
        is_running &= ~(terminated | truncated)
    assert episodes["return"].tolist() == returns.tolist()
    unbatched = rlci.evaluate(lambda observation: int(observation[2] > 0), env, rollouts=64)
    assert unbatched.episodes()["return"].tolist() == returns.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_each_slots_first_episode_counts_in_every_autoreset_mode(kind, mode):
    env = Unknown(kind([Race] * 3, autoreset_mode=mode))
    check = run(env, 0.9, rollouts=20)
    env.close()
    episodes = check.episodes()
    seeds = episodes["seed"] + np.arange(21) % 3
    lengths = np.array([Race().reset(seed=seed)[0][0] for seed in seeds.tolist()])
    assert episodes["return"].tolist() == episodes["length"].tolist() == lengths.tolist()
    assert episodes["success"].tolist() == (lengths == QUICK).tolist()
    np.testing.assert_allclose(episodes["discounted_return"], race_value(lengths, 0.9))


def test_a_reset_that_is_still_pending_does_not_fall_into_the_next_round():
    # Without shared memory, Gymnasium's workers remember it through a reset.
    env = AsyncVectorEnv([Race] * 2, shared_memory=False)
    episodes = run(env, rollouts=20).episodes()
    env.close()
    assert (episodes["length"] == episodes["return"]).all()


@pytest.mark.slow
def test_short_episodes_are_not_favoured():
    rates = [run(Races(16), rollouts=64, seed=seed).success_rate() for seed in range(100)]
    error = np.sqrt(CHANCE * (1 - CHANCE) / 6400)
    assert np.mean([rate.estimate for rate in rates]) == pytest.approx(CHANCE, abs=3 * error)
    assert np.mean([CHANCE in rate for rate in rates]) > 0.95 - 2 * np.sqrt(0.95 * 0.05 / 100)


def test_every_slot_runs_equally_many_episodes_and_all_steps_count():
    check = run(env := Races(16), rollouts=40)
    assert check.episodes()["member"].value_counts().tolist() == [3] * 16
    assert check.steps == env.steps


@pytest.mark.parametrize("chunk", [5, 128])
@pytest.mark.parametrize("truncates", [False, True])
def test_the_critic_is_compared_with_the_returns_that_follow(monkeypatch, truncates, chunk):
    monkeypatch.setattr(rounds, "_CHUNK_STEPS", chunk)

    def values(observation, action):
        return race_value(observation[0], 0.9) + 2

    check = run(Races(100, truncates=truncates), 0.9, values=values, rollouts=200)
    record = check.monitor.primary.latest.episodes
    left = record.visited.observations[:, 0]
    np.testing.assert_allclose(record.visited.predicted, race_value(left, 0.9) + 2)
    # Where an episode is truncated, the critic's last value stands in for the rest.
    inherited = 2 * 0.9 ** (left - 1) * (record.endings[record.visited.episodes] == "truncated")
    np.testing.assert_allclose(record.visited.returns, race_value(left, 0.9) + inherited)
    np.testing.assert_allclose(
        np.bincount(record.visited.episodes, record.visited.weights), record.lengths
    )
    assert said(check.policy_value(), "cannot be run past its time limit") == truncates
    assert any("no probes" in line for line in check.summary().lines)
    if not truncates:
        assert check.calibration().bias.estimate == pytest.approx(2)
        assert check.overestimate().estimate == pytest.approx(2)


def test_long_episodes_keep_an_even_sample_of_their_states():
    class Long(Races):
        def begin(self, slots):
            super().begin(slots)
            self.state[slots, 0] = 600

    record = run(Long(100), 0.99, rollouts=100).monitor.primary.latest.episodes
    left = record.visited.observations[:, 0]
    np.testing.assert_allclose(record.visited.returns, race_value(left, 0.99))
    assert np.average(left, weights=record.visited.weights) == pytest.approx(300.5, abs=5)
    assert record.visited.first_episode.steps.tolist() == list(range(600))


@pytest.mark.parametrize("stated_limit", [None, 50])
def test_an_endless_episode_has_a_value_and_no_return(monkeypatch, stated_limit):
    class Endless(Races):
        spec = gym.envs.registration.EnvSpec("Endless-v0", max_episode_steps=stated_limit)

        def begin(self, slots):
            super().begin(slots)
            self.state[slots, 0] = -1

    monkeypatch.setattr(base, "ENDLESS_STEPS", 300)
    monkeypatch.setattr(base, "MAX_STEPS", 500)
    check = run(Endless(20), 0.9, rollouts=20)
    assert check.policy_value().estimate == pytest.approx(10)
    assert set(check.episodes()["ending"]) == {"cut off"}
    with pytest.raises(ValueError, match="still going after 500 steps"):
        run(Endless(20))


@pytest.mark.parametrize(
    ("draws", "distinct"), [(np.zeros(64, int), 1), (np.arange(64) // 8, 8), (np.arange(64) % 4, 4)]
)
def test_slots_that_repeat_one_episode_count_once(draws, distinct):
    check = run(Races(64, draws), rollouts=64)
    rounds_run = len(check.episodes()) // 64
    result = check.episode_return()
    assert 20 <= result.n == distinct * rounds_run < 20 + 2 * distinct
    assert said(result, "Slots repeated") and result.half_width > 1.5


def test_slots_that_share_part_of_their_luck_count_by_rounds():
    class Windy(Races):
        def reset(self, **keywords):
            result = super().reset(**keywords)
            self.wind = 3 * self.np_random.normal()
            return result

        def step(self, actions):
            observations, rewards, *rest = super().step(actions)
            return observations, rewards * self.wind + self.state[:, 1], *rest

    result = run(Windy(32), rollouts=128).episode_return()
    assert result.n == 20 and said(result, "correlated")


def test_rounds_that_repeat_the_first_add_nothing():
    class Cached(Races):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=7)

    result = run(Cached(32), rollouts=320).episode_return()
    assert result.n == 32 and said(result, "same start in every round")


def test_a_reset_that_does_nothing_is_flagged():
    class Running(Races):
        def reset(self, **keywords):
            return (self.state, {}) if self.steps else super().reset(**keywords)

        def begin(self, slots):
            super().begin(slots)
            self.state[slots, 0] += (self.state[slots, 1] * 5).astype(int)

    result = run(Running(16), rollouts=64).episode_return()
    assert result.status == "unverified" and said(result, "began midway")


def test_a_memory_is_cleared_before_each_round_or_flagged():
    steps = []

    def tiring(observations):
        steps.append(None)
        return np.full(len(observations), int(len(steps) <= SLOW))

    assert run(Races(16), policy=tiring, rollouts=64).episode_return().status == "unverified"
    episodes = run(Races(16), policy=tiring, rollouts=64, reset=steps.clear).episodes()
    assert (episodes["return"] == 2 * episodes["length"]).all()

    def random(observations):
        return np.random.randint(2, size=len(observations))  # noqa: NPY002

    assert run(Races(16), policy=random, rollouts=64).episode_return().status == "ok"


@pytest.mark.parametrize("gamma", [None, 0.5])
def test_a_function_that_needs_all_slots_gets_them_from_a_sync_vector_env(gamma):
    class Agent:
        def clear(self):
            self.steps = np.zeros(4, int)

        def act(self, observations):
            self.steps += 1
            return (self.steps == 1).astype(int)

    def make():
        return SyncVectorEnv([Race] * 4)

    agent = Agent()
    episodes = run(make(), gamma, agent.act, reset=agent.clear, rollouts=20).episodes()
    assert (episodes["return"] == episodes["length"] + 1).all()
    keywords = {"batched": True, "reset": agent.clear, "rollouts": 20}
    assert (
        rlci.compare(
            agent.act, agent.act, make(), gamma, other_reset=agent.clear, **keywords
        ).estimate
        == 0
    )
    evaluator = Evaluator(
        lambda _: np.ones(4, int), make, gamma, Options(), batched=True, training_env=make()
    )
    assert set(evaluator.further_returns(20)) == {2 * QUICK, 2 * SLOW}
    evaluator.checkpoint()(1).evaluate_once(20)
    # A function that takes any batch keeps the members, and so the probes.
    assert run(make(), 0.5, rollouts=20, probes=1).probes


@pytest.mark.parametrize("wrap", [lambda env: env, Unknown])
def test_trainings_statistics_count_however_few_steps_they_have_seen(wrap):
    def make():
        wrappers = gym.wrappers
        return SyncVectorEnv(
            [
                lambda: wrappers.NormalizeReward(
                    wrappers.NormalizeObservation(wrappers.RecordEpisodeStatistics(Race()))
                )
            ]
            * 2
        )

    keywords = {"values": lambda *_: 0.0, "probes": 0, "batched": True}
    evaluator = Evaluator(idle, wrap(make()), 0.5, Options(), training_env=wrap(make()), **keywords)
    evaluator.evaluate(1, budget=0)
    assert Evaluation(evaluator).calibration().bias.status == "ok"


def test_a_comparison_is_paired_only_if_the_seed_fixes_the_starts():
    class Unseeded(Races):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=None if self.steps or self.state.any() else 0)

    paired = rlci.compare(idle, idle, Races(200), batched=True, rollouts=200)
    assert paired.estimate == 0
    gain = rlci.compare(eager, idle, Unseeded(200), batched=True, rollouts=200)
    assert CHANCE * QUICK + (1 - CHANCE) * SLOW in gain
    assert said(gain, "paired") != said(paired, "not paired")


def test_the_score_is_read_beneath_reward_wrappers_and_all_wrappers_are_left_alone():
    class Scaled(vector.NormalizeReward):
        pass

    recorder = vector.RecordEpisodeStatistics(Races(32))
    env = Scaled(recorder)
    env.return_rms.var, env.return_rms.count = 4.0, 1_000
    env.reset(seed=1)
    state = env.np_random.bit_generator.state
    check = run(env, 0.5, rollouts=32)
    episodes = check.episodes()
    assert episodes["return"].tolist() == episodes["length"].tolist()
    np.testing.assert_allclose(
        episodes["discounted_return"], race_value(episodes["length"], 0.5) / 2
    )
    assert said(check.policy_value(), "Scaled")
    assert (env.return_rms.count, recorder.episode_count, env.env) == (1_000, 0, recorder)
    assert env.np_random.bit_generator.state == state


@pytest.mark.slow
def test_wrappers_in_worker_processes_are_frozen_read_or_flagged():
    def make(monitor):
        env = gym.wrappers.RecordEpisodeStatistics(Race()) if monitor else Race()
        return gym.wrappers.ClipReward(gym.wrappers.NormalizeObservation(env), 0, 0.5)

    for monitor in (True, False):
        env = AsyncVectorEnv([lambda monitor=monitor: make(monitor)] * 2)
        check = run(env, rollouts=20)
        statistics = env.get_attr("obs_rms")[0]
        env.close()
        episodes, result = check.episodes(), check.episode_return()
        assert statistics.count < 1 and type(statistics).__name__ == "RunningMeanStd"
        assert (episodes["return"] == episodes["length"]).all() == monitor
        assert said(result, "untrained statistics") and said(result, "no score") != monitor


def test_a_wrapper_that_ends_episodes_outside_a_monitor_is_flagged():
    class OneLife(gym.Wrapper):
        def step(self, action):
            observation, reward, _, truncated, info = self.env.step(action)
            return observation, reward, True, truncated, info

    members = [lambda: OneLife(gym.wrappers.RecordEpisodeStatistics(Race()))] * 4
    result = run(Unknown(SyncVectorEnv(members)), rollouts=20).episode_return()
    assert result.status == "unverified" and said(result, "lost life")


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_members_that_end_the_game_at_the_first_lost_life_are_flagged(kind):
    def make():
        env = gym.Wrapper(Race())
        env.terminal_on_life_loss = True
        return env

    env = Unknown(kind([make] * 2))
    result = run(env, rollouts=20).episode_return()
    env.close()
    assert result.status == "unverified" and said(result, "terminal_on_life_loss=False")


@pytest.mark.parametrize("envs", [np.zeros(4), {"first": 0}, [0, 1], []])
def test_a_simulator_may_keep_anything_as_its_envs(envs):
    (env := Races(32)).envs = envs
    assert run(env, 0.9, rollouts=32).episode_return().status == "ok"


def test_masks_are_obeyed():
    torch = pytest.importorskip("torch")

    class Masked(Race):
        def action_masks(self):
            return np.array([True, False])

    network = torch.nn.Linear(2, 2)
    network.weight.data[:], network.bias.data[:] = 0, torch.tensor([0.0, 1.0])
    for make, reward in ((Masked, 1), (Race, 2)):
        episodes = rlci.evaluate(network, Unknown(SyncVectorEnv([make] * 4)), rollouts=8).episodes()
        assert (episodes["return"] == reward * episodes["length"]).all()


def test_a_task_in_the_style_of_isaac_lab_keeps_its_tensors():
    torch = pytest.importorskip("torch")

    class Reach(gym.Env):
        """Holds the goal from its second step to its fourth, and to the end if x > 0."""

        is_vector_env, num_envs = True, 64
        single_observation_space = gym.spaces.Dict(policy=gym.spaces.Box(-9, 9, (1,)))
        single_action_space = gym.spaces.Box(-9, 9, (1,))
        observation_space = gym.vector.utils.batch_space(single_observation_space, 64)
        action_space = gym.vector.utils.batch_space(single_action_space, 64)

        def reset(self, seed=None, options=None):
            torch.manual_seed(seed)
            self.x, self.t = torch.randn(64, 1), 0
            return {"policy": self.x}, {}

        def step(self, actions):
            assert isinstance(actions, torch.Tensor) and actions.shape == (64, 1)
            self.t += 1
            is_over, rewards = torch.full((64,), self.t == 5), (actions == self.x)[:, 0].bfloat16()
            info = {"success": (self.x[:, 0] > 0) | (1 < self.t < 5), "log": {"mean": 0.0}}
            return {"policy": self.x}, rewards, torch.zeros_like(is_over), is_over, info

    state = torch.get_rng_state()
    env = gym.wrappers.OrderEnforcing(Reach())
    keywords = {"values": lambda observation, action: 2.0, "rollouts": 64}
    check = run(env, 0.5, lambda observations: observations["policy"].clone(), **keywords)
    assert check.episode_return().estimate == 5
    assert check.calibration().bias.estimate == pytest.approx(0)
    assert check.success_rate(when="once").estimate == 1
    assert 0.3 < check.success_rate().estimate < 0.7
    assert torch.equal(torch.get_rng_state(), state)


def test_a_single_environment_with_tensors_gets_tensors():
    torch = pytest.importorskip("torch")

    class Arm(gym.Env):
        observation_space, action_space = gym.spaces.Box(0, 5, (1, 3)), gym.spaces.Box(-1, 1, (2,))

        def reset(self, *, seed=None, options=None):
            self.t = 0
            return torch.zeros(1, 3), {}

        def step(self, action):
            self.t += 1
            ended, reward = torch.tensor([self.t == 5]), action.abs().sum() + 1
            return torch.full((1, 3), float(self.t)), reward, ended, torch.tensor([False]), {}

    check = rlci.evaluate(lambda _: np.zeros(2, np.float32), Arm(), 0.5, rollouts=20, probes=1)
    assert check.episode_return().estimate == 5


def test_jax_arrays_go_from_the_simulator_to_the_policy_and_back():
    jax = pytest.importorskip("jax")

    class OnJax(VectorWrapper):
        def reset(self, **keywords):
            return jax.numpy.array(self.env.reset(**keywords)[0]), {}

        def step(self, actions):
            assert isinstance(actions, jax.Array)
            return jax.tree.map(jax.numpy.array, self.env.step(np.asarray(actions)))

    def policy(observations):
        return observations.at[:, 0].get().astype(int) * 0

    expected = run(Races(32), 0.9, rollouts=32).episodes()
    assert run(OnJax(Races(32)), 0.9, policy, rollouts=32).episodes().equals(expected)


def test_a_vec_env_with_a_wrapper_of_its_own_runs_through_its_step():
    sb3 = pytest.importorskip("stable_baselines3")
    vec_env = sb3.common.vec_env

    class Doubled(vec_env.VecEnvWrapper):
        def reset(self):
            return self.venv.reset()

        def step_wait(self):
            observations, rewards, dones, infos = self.venv.step_wait()
            return observations, 2 * rewards, dones, infos

    limited = vec_env.DummyVecEnv([lambda: gym.wrappers.TimeLimit(Race(), 5)] * 4)
    monitor = vec_env.VecMonitor(Doubled(limited))
    env = vec_env.VecNormalize(monitor, norm_obs=False)
    for policy in (idle, sb3.PPO("MlpPolicy", env, n_steps=16, seed=0)):
        episodes = rlci.evaluate(policy, env, rollouts=20, batched=policy is idle).episodes()
        rewards = episodes["return"] / episodes["length"]
        assert set(rewards) == {2} if policy is idle else 2.5 < rewards.mean() < 3.5
        assert (episodes["ending"] == "truncated").tolist() == (episodes["length"] == 5).tolist()
        assert episodes["success"].tolist() == (episodes["length"] == QUICK).tolist()
    assert env.training and env.norm_reward and env.ret_rms.count < 1 and not monitor.episode_count


def test_in_training_a_vec_normalize_gets_the_statistics_of_trainings():
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")

    class Own(vec_env.VecCheckNan):
        def reset(self):
            return self.venv.reset()

    training, own = (vec_env.VecNormalize(vec_env.DummyVecEnv([Race] * 2)) for _ in range(2))
    training.obs_rms.mean[:] = 100

    def policy(observations):
        return (observations[:, 0] < 0).astype(int)

    evaluator = Evaluator(policy, Own(own), None, Options(), batched=True, training_env=training)
    assert set(evaluator.further_returns(20)) == {2 * QUICK, 2 * SLOW}
    assert not own.obs_rms.mean.any()


def test_in_training_a_factorys_environment_is_closed_and_made_again():
    made = []

    def make():
        made.append(Races(32))
        return made[-1]

    evaluator = Evaluator(idle, make, 0.9, Options(), batched=True, training_env=Races(2))
    assert evaluator.least_cost("auto", 10, np.inf) == 320
    for steps in (100, 200):
        evaluator.evaluate(steps, budget=0)
        evaluator.close()
    assert [env.closed for env in made] == [True, True]
    assert evaluator.monitor.episode_return().n == 32


def test_until_half_width_adds_rounds():
    check = run(Races(64), until_half_width=0.6)
    assert check.reached and check.episode_return().half_width <= 0.6


def test_what_a_vector_environment_cannot_do_is_refused():
    with pytest.raises(ValueError, match="pass a single one"):
        run(Races(4), 0.9, targets=[rlci.Probe(0)])
    with pytest.raises(ValueError, match="one single environment"):
        run(Races(4), jobs=2)
    partial = Races(4)
    partial.batch_size = 2
    with pytest.raises(ValueError, match="favours the quick ones"):
        run(partial)
    with pytest.raises(ValueError, match="reward of nan"):
        run(vector.TransformReward(Races(4), lambda rewards: rewards * np.nan))


def test_the_steps_that_are_cut_off_may_pay_any_entropy_bonus_that_was_seen(monkeypatch):
    sb3 = pytest.importorskip("stable_baselines3")
    monkeypatch.setattr(base, "ENDLESS_STEPS", 10)
    envs = VectorWrapper(gym.make_vec("Pendulum-v1", 4, "sync", max_episode_steps=-1))
    # Pendulum's own rewards are never positive, and these bonuses outweigh them.
    model = sb3.SAC("MlpPolicy", "Pendulum-v1", gamma=0.9, ent_coef=100.0, seed=0)
    check = rlci.evaluate(model, envs, 0.9, rollouts=4, greedy=False)
    soft = check.monitor.latest_evaluation.episodes.learner_returns
    assert np.all(soft.returns > 0) and np.all(soft.below > 0) and np.all(soft.above > 0)


@pytest.mark.parametrize("is_vector", [False, True])
def test_masks_are_not_read_for_a_policy_that_only_holds_the_environment(is_vector):
    class TwoPlayers(Race):
        def action_masks(self, player):
            raise AssertionError

    env = VectorWrapper(SyncVectorEnv([TwoPlayers] * 4)) if is_vector else TwoPlayers()
    result = rlci.evaluate(lambda _: int(env is None), env, rollouts=40).episode_return()
    assert result.status == "ok" and QUICK < result.estimate < SLOW


@pytest.mark.filterwarnings("ignore:__array_wrap__")
@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_rewards_in_half_precision_are_summed_in_full(library):
    module = pytest.importorskip(library)

    class Half(VectorWrapper):
        def step(self, actions):
            observations, rewards, *rest = self.env.step(actions)
            return observations, module.asarray(30_000 * rewards, dtype=module.float16), *rest

    episodes = run(vector.ClipReward(Half(Races(20)), -1, 1), rollouts=20).episodes()
    assert (episodes["return"] == 30_000 * episodes["length"]).all()
