import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import rlci
from rlci.envs import TableEnv, solve

from support import Recording, assert_covers, assert_same, empirical_q, lake, recorded_lake

torch = pytest.importorskip("torch")
sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")

from stable_baselines3.common.logger import configure  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize  # noqa: E402

from rlci.wrappers import DecayingLearningRate, SB3Callback, measure_overestimate  # noqa: E402

ALGORITHMS = {
    "DQN": (sb3.DQN, "CartPole-v1", {}),
    "QRDQN": (contrib.QRDQN, "CartPole-v1", {}),
    "SAC": (sb3.SAC, "Pendulum-v1", {}),
    "TD3": (sb3.TD3, "Pendulum-v1", {}),
    "DDPG": (sb3.DDPG, "Pendulum-v1", {}),
    "TQC": (contrib.TQC, "Pendulum-v1", {}),
    "PPO": (sb3.PPO, "Pendulum-v1", {"n_steps": 8, "batch_size": 8, "n_epochs": 2}),
    "A2C": (sb3.A2C, "CartPole-v1", {"n_steps": 8}),
}
OFF_POLICY = {"learning_starts": 16, "train_freq": 8, "batch_size": 8, "buffer_size": 10_000}


def make_model(name, env=None, **options):
    algorithm, env_id, own = ALGORITHMS[name]
    options = {"seed": 0, "policy_kwargs": {"net_arch": [8]}} | (own or OFF_POLICY) | options
    return algorithm("MlpPolicy", env or env_id, **options)


def own_value(model, observation, action):
    """The value by the model's own interface."""
    name, policy = type(model).__name__, model.policy
    inputs = policy.obs_to_tensor(np.array([observation], np.float32))[0]
    with torch.no_grad():
        if name in ("PPO", "A2C"):
            return policy.predict_values(inputs).item()
        if name in ("DQN", "QRDQN"):
            network = policy.q_net if name == "DQN" else policy.quantile_net
            return network(inputs)[..., action].mean().item()
        critics = policy.critic(inputs, torch.tensor([[action / 2]]))  # torques span -2 to 2
        return critics.mean().item() if name == "TQC" else min(critic.item() for critic in critics)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_training_is_bit_identical_and_each_change_of_weights_is_sampled_once(name):
    bare = make_model(name).learn(160)
    streams = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    model = make_model(name)
    observation = [0.1] * model.observation_space.shape[0]
    target = observation if name in ("PPO", "A2C") else (observation, 1)
    values, train = [], model.train

    def train_and_note(*arguments, **options):
        train(*arguments, **options)
        values.append(own_value(model, observation, 1))

    model.train = train_and_note
    callback, default = SB3Callback([target], warmup=0, log_every=32), SB3Callback(probes=4)
    model.learn(160, callback=[callback, default])
    for ours, theirs in zip(model.policy.parameters(), bare.policy.parameters(), strict=True):
        assert torch.equal(ours, theirs)
    assert torch.equal(streams[0], torch.get_rng_state())
    np.testing.assert_array_equal(streams[1], np.random.get_state()[1])  # noqa: NPY002
    assert model.policy.training == bare.policy.training

    result = callback.interval()[0]
    assert (result.n, result.status, result.method) == (len(values), "unverified", "P5")
    assert result.estimate == pytest.approx(np.mean(values), abs=1e-6)
    assert result.learner == pytest.approx(values[-1], abs=1e-6)
    assert default.interval().shape == (8 if "DQN" in name else 4,)


@pytest.mark.parametrize(
    ("name", "vectorizer", "normalized"),
    [("DQN", DummyVecEnv, False), ("QRDQN", DummyVecEnv, False), ("PPO", DummyVecEnv, True),
     ("A2C", DummyVecEnv, False), ("DQN", partial(SubprocVecEnv, start_method="fork"), False)],
)  # fmt: skip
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


def test_path_methods_on_finite_spaces_are_unverified():
    for name, shape in (("DQN", (16, 4)), ("A2C", (16,))):
        callback = SB3Callback(method="P5")
        make_model(name, lake()).learn(400, callback=callback)
        result = callback.interval()
        assert result.shape == shape and set(np.ravel(result.status[0])) == {"unverified"}


def test_dict_observations_and_images():
    env = gym.wrappers.TransformObservation(
        gym.make("CartPole-v1"),
        lambda x: {"x": x, "image": np.zeros((36, 36, 1), np.uint8)},
        gym.spaces.Dict(
            x=gym.make("CartPole-v1").observation_space,
            image=gym.spaces.Box(0, 255, (36, 36, 1), np.uint8),
        ),
    )
    probe = {"x": np.zeros(4), "image": np.zeros((36, 36, 1))}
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
        (lambda: contrib.TRPO("MlpPolicy", "CartPole-v1"), {}, "CIWrapper"),
        (lambda: make_model("DQN"), {"targets": [([0.0] * 3, 0)]}, r"shape \(4,\)"),
        (lambda: make_model("DQN"), {"targets": [([0.0] * 4, 2)]}, "within 0 to 1"),
        (lambda: make_model("SAC"), {"targets": [[0.0] * 3]}, r"\(observation, action\)"),
        (lambda: make_model("DQN"), {"method": "plugin"}, "finite"),
        (lambda: make_model("DQN"), {"method": "bootstrap"}, "only the path"),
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
    assert model.policy.optimizer.param_groups[0]["lr"] < 0.01 * (1 + 9 / 2) ** -0.6


def test_the_overestimate_is_covered_despite_a_time_limit():
    table = {s: {a: [(0.5, n, 1.0 + a * s, False) for n in (0, 1)] for a in (0, 1)} for s in (0, 1)}
    make = lambda: gym.wrappers.TimeLimit(TableEnv(table, [1, 0], noise=1.0), 2)  # noqa: E731
    model, env = make_model("DQN", make(), gamma=0.5), make()
    greedy = [model.predict(state, deterministic=True)[0] for state in (0, 1)]
    true_return = solve(env, 0.5, policy=np.eye(2)[greedy])[0, greedy[0]]
    truth, before = own_value(model, 0, greedy[0]) - true_return, torch.get_rng_state()
    results = [measure_overestimate(model, env, 25, seed=seed) for seed in range(50)]
    assert_covers([truth in result for result in results])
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
        actions, log_chances = model.actor.action_log_prob(torch.zeros(50_000, 1))
        critics = model.critic(torch.zeros(50_000, 1), actions)
    value = critics.mean() if name == "TQC" else torch.minimum(*critics).mean()
    truth = float(value + 3.0 * log_chances.mean())  # gamma / (1 - gamma) is 1
    result = measure_overestimate(model, Still(), 150, level=0.999, seed=0)
    assert truth in result and result.half_width < 0.3 * abs(truth)


@pytest.mark.parametrize("name", ["TD3", "PPO"])
def test_an_episode_that_the_environment_cuts_widens_the_bounds(name):
    model = make_model(name, Still(), gamma=0.5)
    whole, cut = (measure_overestimate(model, Still(1.0, c), 30, seed=0) for c in (False, True))
    assert whole.half_width < 0.01
    assert cut.low < whole.estimate + 0.01 and cut.high > whole.estimate + 0.99
    with pytest.raises(ValueError, match="training environment"):
        measure_overestimate(model, model.get_env().envs[0].unwrapped)
