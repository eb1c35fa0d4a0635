import pickle
import pydoc
from functools import partial

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import MultiDiscrete
from sb3_support import (
    ALGORITHMS,
    OFF_POLICY,
    VALUE_STATES,
    assert_same_training,
    contrib,
    make_model,
    own_value,
    sb3,
    torch,
    with_picture,
)

import rlci
from rlci.envs import TableEnv, solve

from support import Recording, assert_covers, assert_same, empirical_q, lake, recorded_lake

# isort: split
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from rlci.wrappers import DecayingLearningRate, SB3Callback, measure_overestimate


@pytest.mark.slow
@pytest.mark.parametrize("name", ALGORITHMS)
def test_training_is_bit_identical_and_each_change_of_weights_is_sampled_once(name):
    bare = make_model(name).learn(160)
    streams = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    model = make_model(name)
    observation = [0.1] * model.observation_space.shape[0]
    target = observation if name in VALUE_STATES else (observation, 1)
    values, train = [], model.train

    def train_and_note(*arguments, **options):
        train(*arguments, **options)
        values.append(own_value(model, observation, 1))

    model.train = train_and_note
    callback, default = SB3Callback([target], warmup=0, log_every=32), SB3Callback(probes=4)
    model.learn(160, callback=[callback, default])
    assert_same_training(model, bare)
    assert torch.equal(streams[0], torch.get_rng_state())
    np.testing.assert_array_equal(streams[1], np.random.get_state()[1])  # noqa: NPY002

    result = callback.interval()[0]
    assert (result.n, result.status, result.method) == (len(values), "unverified", "P5")
    assert result.estimate == pytest.approx(np.mean(values), abs=1e-6)
    assert result.learner == pytest.approx(values[-1], abs=1e-6)
    assert default.interval().shape == (8 if "DQN" in name else 4,)


@pytest.mark.parametrize(
    ("name", "vectorizer", "normalized"),
    [
        ("DQN", DummyVecEnv, False),
        ("QRDQN", DummyVecEnv, False),
        ("PPO", DummyVecEnv, True),
        ("A2C", DummyVecEnv, False),
        ("DQN", partial(SubprocVecEnv, start_method="fork"), False),
    ],
)
@pytest.mark.slow
def test_finite_spaces_give_the_plug_in_for_the_real_transitions(name, vectorizer, normalized):
    inner = vectorizer([recorded_lake] * 2)
    env = VecNormalize(inner, norm_obs=False) if normalized else inner
    options = {"exploration_final_eps": 1.0} if "DQN" in name else {"n_steps": 64}
    model, callback = make_model(name, env, gamma=0.9, **options), SB3Callback()
    model.learn(2_000, callback=callback).learn(1_000, callback=callback)
    model.learn(1_000, callback=callback, reset_num_timesteps=False)
    rows = [row for member in inner.get_attr("rows") for row in member]
    env.close()
    result = callback.interval()
    assert (result.method, result.n, result.shape) == ("plugin", len(rows), (16, 4))
    np.testing.assert_allclose(result.estimate[0], empirical_q(rows, (16, 4), 0.9)[0])
    scale = env.unnormalize_reward(np.ones(1))[0] if normalized else 1.0
    best = max(own_value(model, 0, action) for action in range(4))
    assert callback.state_values([0]).learner[0] == pytest.approx(scale * best, abs=1e-5)
    assert result.outside.shape == (16, 4)


@pytest.mark.slow
def test_stopping_and_going_on_records_no_false_transition():
    assert make_model("DQN", "rlci/RiverSwim-v0").learn(1).get_env().render().shape == (16, 96, 3)
    env = Recording(gym.make("rlci/RiverSwim-v0"))
    model = make_model("DQN", env, gamma=0.5, exploration_final_eps=1.0)
    callback = SB3Callback([(0, 0)], until_half_width=0.06)
    model.learn(50_000, callback=callback)
    assert callback.reached and model.num_timesteps < 50_000
    assert callback.interval()[0].half_width <= 0.06
    for _ in range(6):
        model.learn(50_000, callback=callback, reset_num_timesteps=False)
    expected = empirical_q(env.rows, (6, 2), 0.5)
    np.testing.assert_allclose(
        callback.interval(targets=[(0, 0), (0, 1)]).estimate, expected[0], atol=1e-6
    )


def test_probes_pass_through_the_present_normalization():
    env = VecNormalize(DummyVecEnv([partial(gym.make, "Pendulum-v1")]))
    model, raw = make_model("SAC", env), np.array([1.0, 0.0, 3.0])
    callback = SB3Callback([(raw, 1.0)])
    model.learn(100, callback=callback)
    expected = env.unnormalize_reward(own_value(model, env.normalize_obs(raw), 1.0))
    assert callback.interval()[0].learner == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("stack_first", [True, False])
@pytest.mark.parametrize("as_dict", [True, False])
def test_frame_stacks_and_normalization_go_in_either_order(stack_first, as_dict):
    def make():
        return with_picture(gym.make("CartPole-v1")) if as_dict else gym.make("CartPole-v1")

    normalize = partial(VecNormalize, norm_obs_keys=["x"] if as_dict else None)
    inner = DummyVecEnv([make] * 2)
    env = normalize(VecFrameStack(inner, 3)) if stack_first else VecFrameStack(normalize(inner), 3)
    model, callback = make_model("A2C", env), SB3Callback(probes=3)
    model.learn(100, callback=callback)
    normalizer, probes = model.get_vec_normalize_env(), callback.monitor.probes
    moments = normalizer.obs_rms["x"] if as_dict else normalizer.obs_rms
    mean, spread = (np.resize(each, 12) for each in (moments.mean, np.sqrt(moments.var + 1e-8)))
    for n, raw in enumerate(probes["observations"]):
        x = raw["x"] if as_dict else raw
        assert np.abs(x[2::4]).max() < 0.21  # angles, in radians
        seen = raw | {"x": (x - mean) / spread} if as_dict else (x - mean) / spread
        value = model.policy.predict_values(model.policy.obs_to_tensor(seen)[0]).item()
        expected = normalizer.unnormalize_reward(value)
        assert callback.interval().learner[n] == pytest.approx(expected, abs=1e-4)


class Wandering(gym.Env):
    def __init__(self, space, actions=2):
        self.observation_space, self.action_space = space, gym.spaces.Discrete(actions)

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), float(action), False, False, {}


def grid():
    return Wandering(gym.spaces.Box(0, 2, (2,), np.int64))


@pytest.mark.parametrize(
    ("name", "make", "options", "method", "shape"),
    [
        ("DQN", partial(BitFlippingEnv, 8), {}, "P5", (128,)),
        ("A2C", lambda: Wandering(MultiDiscrete([10] * 6), 4), {"probes": 4}, "P5", (4,)),
        ("DQN", lambda: Wandering(MultiDiscrete([9] * 4)), {"method": "L2"}, "L2", (32,)),
        ("DQN", grid, {}, "plugin", (3, 3, 2)),
        ("DQN", grid, {"probes": 3}, "P5", (6,)),
        ("A2C", grid, {"targets": [[1, 2]]}, "P5", (1,)),
        ("DQN", grid, {"targets": [([1, 2], 0)], "method": "plugin"}, "plugin", (1,)),
        ("DQN", lambda: VecNormalize(DummyVecEnv([grid])), {}, "P5", (32,)),
        ("DQN", lambda: VecFrameStack(DummyVecEnv([grid]), 2), {}, "P5", (32,)),
        ("DQN", None, {"reward_range": (0, 1)}, "P5", (32,)),
    ],
)
def test_a_table_is_used_where_it_serves_and_probes_elsewhere(name, make, options, method, shape):
    callback = SB3Callback(**options)
    make_model(name, make and make()).learn(48, callback=callback)
    assert (callback.interval().method, callback.interval().shape) == (method, shape)


def test_an_unverified_path_shows_the_line_to_add():
    callback = SB3Callback()
    make_model("DQN").learn(32, callback=callback)
    assert 'SB3Callback(eval_env=gym.make("CartPole-v1"))' in str(callback.interval())


def test_greedy_takes_the_likeliest_action_and_deterministic_warns_that_it_does_not():
    table = {0: {0: [(1.0, 0, 0.0, True)], 1: [(1.0, 0, 1.0, True)]}}
    make = partial(TableEnv, table, [1.0], noise=0.01)
    model = make_model("A2C", make(), learning_rate=0.0)
    with torch.no_grad():
        model.policy.action_net.bias[1] = 0.2
    options = {"eval_env": make, "rollouts": 100, "probes": 0, "eval_share": 0}
    greedy, sampled = (
        SB3Callback(greedy=True, **options),
        SB3Callback(deterministic=True, **options),
    )
    with pytest.warns(UserWarning, match="greedy=True") as caught:
        model.learn(8, [greedy, sampled])
    assert len(caught) == 1 and greedy.episode_return().estimate == pytest.approx(1, abs=0.01)
    assert 0.55 in sampled.episode_return(0.999)
    with pytest.raises(ValueError, match="eval_env="):
        SB3Callback(greedy=True)


@pytest.mark.parametrize(
    "form", [lambda _: "CartPole-v1", lambda f: f, lambda f: f(), lambda f: DummyVecEnv([f])]
)
def test_eval_env_may_come_first_without_its_keyword(form):
    callback = SB3Callback(
        form(partial(gym.make, "CartPole-v1")), greedy=True, rollouts=2, probes=0
    )
    make_model("A2C").learn(8, callback := pickle.loads(pickle.dumps(callback)))
    assert callback.episode_return().n == 2


def test_help_comes_to_the_common_arguments_on_its_first_screen():
    assert "SB3Callback(eval_env=make_env)" in pydoc.render_doc(SB3Callback)[:1_600]


def test_path_methods_on_finite_spaces_are_unverified():
    for name, shape in (("DQN", (16, 4)), ("A2C", (16,))):
        callback = SB3Callback(method="P5")
        make_model(name, lake()).learn(400, callback=callback)
        result = callback.interval()
        assert result.shape == shape and set(np.ravel(result.status[0])) == {"unverified"}


def test_dict_observations_and_images():
    env = with_picture(gym.make("CartPole-v1"))
    probe = {"x": np.zeros(4), "image": np.zeros((36, 40, 1))}
    callbacks = [SB3Callback([(probe, 0)]), SB3Callback(probes=2)]
    sb3.DQN("MultiInputPolicy", env, **OFF_POLICY).learn(64, callback=callbacks)
    assert [np.isfinite(each.interval().estimate).tolist() for each in callbacks] == [
        [True],
        [True] * 4,
    ]


def test_the_logger_gets_estimates_and_bounds(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    names = {"a very long name that the logger would cut " + end: ([0.0] * 4, 0) for end in "ab"}
    model, callback = make_model("DQN"), SB3Callback(names, log_every=64)
    model.set_logger(configure(str(tmp_path), ["stdout", "csv", "tensorboard"]))
    model.learn(600, callback=callback)
    model.logger.close()
    final, logged = callback.interval()[1], pd.read_csv(tmp_path / "progress.csv")
    events = EventAccumulator(str(tmp_path)).Reload()
    for name in ("estimate", "low", "high"):
        assert logged[f"rlci/1_{name}"].iloc[-1] == pytest.approx(getattr(final, name))
        assert events.Scalars(f"rlci/1_{name}")[-1].value == pytest.approx(getattr(final, name))
    loss = rlci.analyze(tmp_path / "progress.csv", columns="train/loss", warmup=0).interval()
    assert loss.estimate[0] == pytest.approx(logged["train/loss"].mean())


@pytest.mark.parametrize("options", [{}, {"eval_env": "CartPole-v1", "eval_share": 9, "probes": 0}])
def test_the_models_own_rows_of_the_log_stay_as_they_were(options, tmp_path):
    def own_rows(folder, callback):
        model = make_model("PPO", gym.make("CartPole-v1"), n_steps=64, batch_size=64)
        model.set_logger(configure(str(folder), ["csv"]))
        model.learn(256, callback).learn(64, callback)
        model.logger.close()
        rows = pd.read_csv(folder / "progress.csv").dropna(subset="time/iterations")
        return rows.filter(regex="^(train|rollout)/").sort_index(axis=1).reset_index(drop=True)

    watched = own_rows(tmp_path / "watched", SB3Callback(**options))
    pd.testing.assert_frame_equal(watched, own_rows(tmp_path / "alone", None))


@pytest.mark.parametrize("env", [lake, partial(gym.make, "CartPole-v1")])
def test_statistics_are_saved_pickled_and_resumed(env, tmp_path):
    model, callback = make_model("DQN", env()), SB3Callback(warmup=0)
    model.learn(200, callback=callback)
    before = callback.interval()
    callback.save(tmp_path / "run.rlci")
    assert_same(pickle.loads(pickle.dumps(callback.monitor)).interval(), before)
    resumed = SB3Callback(warmup=0, resume=rlci.load(tmp_path / "run.rlci"))
    model.learn(200, callback=[callback, resumed], reset_num_timesteps=False)
    assert resumed.interval().n > before.n
    assert_same(resumed.interval(), callback.interval())


@pytest.mark.parametrize(
    ("make", "options", "remedy"),
    [
        (lambda: contrib.ARS("MlpPolicy", "CartPole-v1"), {}, "eval_env"),
        (lambda: make_model("DQN"), {"targets": [([0.0] * 3, 0)]}, r"shape \(4,\)"),
        (lambda: make_model("DQN"), {"targets": [([0.0] * 4, 2)]}, "within 0 to 1"),
        (lambda: make_model("SAC"), {"targets": [[0.0] * 3]}, r"\(observation, action\)"),
        (lambda: make_model("DQN"), {"method": "plugin"}, "finite"),
        (lambda: make_model("DQN"), {"method": "bootstrap"}, "path method"),
        (lambda: make_model("DQN"), {"anytime": True}, "eval_env"),
        (lambda: make_model("DQN"), {"resume": "run.rlci"}, "rlci.load"),
        (lambda: make_model("A2C", lake()), {"targets": [0]}, "state_values"),
    ],
)
def test_mistakes_fail_before_the_first_step(make, options, remedy):
    model = make()
    with pytest.raises((ValueError, TypeError), match=remedy):
        model.learn(100, callback=SB3Callback(**options))
    assert model.num_timesteps == 0


def test_the_learning_rate_decays_across_calls_of_learn_and_saving(tmp_path):
    model, rates = make_model("A2C", learning_rate=DecayingLearningRate(0.01, 0.6, delay=2)), []
    for call in range(3):
        model.learn(20, reset_num_timesteps=call != 1)  # three rollouts, which overshoot
        rates.append(model.policy.optimizer.param_groups[0]["lr"])
        model.save(tmp_path / "model")
        model = sb3.A2C.load(tmp_path / "model", model.get_env())
    assert rates == pytest.approx([0.01 * (1 + k / 2) ** -0.6 for k in (2, 5, 8)])
    for _ in range(6):
        model.learn(8, reset_num_timesteps=False)  # one rollout, so always the same progress
    assert model.policy.optimizer.param_groups[0]["lr"] == pytest.approx(
        0.01 * (1 + 14 / 2) ** -0.6
    )


@pytest.mark.parametrize("name", ["PPO", "TD3", "SAC"])
@pytest.mark.parametrize("reset", [True, False])
def test_the_learning_rate_counts_calls_of_learn_that_are_one_rollout(name, reset):
    early = {} if name == "PPO" else {"learning_starts": 0, "gradient_steps": 1}
    model = make_model(name, learning_rate=DecayingLearningRate(0.01, 0.6, delay=2), **early)
    for _ in range(7):
        model.learn(8, reset_num_timesteps=reset)
    rate = model.logger.name_to_value["train/learning_rate"]
    assert rate == pytest.approx(0.01 * (1 + 6 / 2) ** -0.6)


@pytest.mark.slow
def test_the_overestimate_is_covered_despite_a_time_limit():
    table = {s: {a: [(0.5, n, 1.0 + a * s, False) for n in (0, 1)] for a in (0, 1)} for s in (0, 1)}
    make = lambda: gym.wrappers.TimeLimit(TableEnv(table, [1, 0], noise=1.0), 2)  # noqa: E731
    model, env = make_model("DQN", make(), gamma=0.5), make()
    greedy = [model.predict(state, deterministic=True)[0] for state in (0, 1)]
    true_return = solve(env, 0.5, policy=np.eye(2)[greedy])[0, greedy[0]]
    truth, before = own_value(model, 0, greedy[0]) - true_return, torch.get_rng_state()
    results = [measure_overestimate(model, env, 25, seed=seed) for seed in range(50)]
    widths = [result.high - result.low for result in results]
    ideal_width = 2 * 1.96 * np.std([result.estimate for result in results])
    assert_covers([truth in result for result in results], widths=widths, max_width=2 * ideal_width)
    assert np.mean([result.estimate for result in results]) == pytest.approx(truth, abs=0.13)
    assert torch.equal(before, torch.get_rng_state()) and env._max_episode_steps == 2


class Still(gym.Env):
    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, reward=0.0, cut=False):
        self.reward, self.cut = reward, cut

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        noise = 1e-3 * self.np_random.normal()
        return np.zeros(1, np.float32), self.reward + noise, False, self.cut, {}


@pytest.mark.parametrize("name", ["SAC", "TQC"])
def test_soft_returns_count_the_entropy_of_later_steps(name):
    model = make_model(name, Still(), gamma=0.5, ent_coef=3.0)
    with torch.no_grad():
        observations = torch.zeros(50_000, 1, device=model.device)
        actions, log_chances = model.actor.action_log_prob(observations)
        critics = model.critic(observations, actions)
    value = critics.mean() if name == "TQC" else torch.minimum(*critics).mean()
    truth = float(value + 3.0 * log_chances.mean())  # gamma / (1 - gamma) is 1
    result = measure_overestimate(
        model, gym.wrappers.TimeLimit(Still(), 5), 150, level=0.999, seed=0
    )
    assert truth in result and result.half_width < 0.3 * abs(truth)


@pytest.mark.parametrize("name", ["TD3", "PPO"])
def test_the_return_bootstraps_where_the_environment_truncates_itself(name):
    model = make_model(name, Still(), gamma=0.5)
    endless, cut = gym.wrappers.TimeLimit(Still(1.0), 5), Still(1.0, cut=True)
    whole, cut = (measure_overestimate(model, env, 30, seed=0) for env in (endless, cut))
    value = whole.estimate + 2  # the network's, since the true value is 1 / (1 - gamma)
    assert cut.estimate == pytest.approx(value - (1 + 0.5 * value), abs=0.01)
    with pytest.raises(ValueError, match="training environment"):
        measure_overestimate(model, model.get_env().envs[0].unwrapped)
