"""A Stable-Baselines3 model acts in rollouts as it does by its own interface."""

import pickle
from functools import partial

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.classic_control import CartPoleEnv
from sb3_support import ALGORITHMS, contrib, make_env, make_model, own_value, torch, with_picture
from scipy import stats

# isort: split
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
    VecTransposeImage,
)

import rlci
from rlci.evaluation.prepare import prepare
from rlci.evaluation.simulators.sb3_vec_env import can_lend_members
from rlci.wrappers import SB3Callback

SAMPLES = 4_000


def act(policy, observations, masks=None, seed=0):
    """The first decision of as many episodes as there are `observations`."""
    for slot, generator in enumerate(np.random.default_rng(seed).spawn(len(observations))):
        policy.start(slot, generator)
    with policy.frozen():
        return policy.act(np.arange(len(observations)), list(observations), masks)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_actions_and_values_are_the_models_own_also_in_a_worker(name):
    model, env = make_model(name).learn(24), make_env(name)
    observations = [env.reset(seed=seed)[0] for seed in range(3)]
    masks = np.array([[1, 0], [0, 1], [1, 1]], bool) if name == "MaskablePPO" else None
    extra = {} if masks is None else {"action_masks": masks}
    expected = model.predict(np.array(observations), deterministic=True, **extra)[0]
    greedy = pickle.loads(cloudpickle.dumps(prepare(model, env, 0.99, greedy=True)[0]))
    np.testing.assert_allclose(act(greedy, observations, masks).actions, expected, atol=1e-6)

    before = torch.get_rng_state()
    policy = pickle.loads(cloudpickle.dumps(prepare(model, env, 0.99)[0]))
    inputs = act(policy, observations, masks).value_inputs
    with policy.frozen():
        values = policy.values(observations if inputs is None else inputs, np.ones_like(expected))
    assert values == pytest.approx([own_value(model, each, 1) for each in observations], abs=1e-5)
    assert torch.equal(before, torch.get_rng_state())
    other = prepare(model, env, 0.5)[0]
    assert act(other, observations, masks).bonuses is None
    assert not other.has_values


def with_actions(space):
    env = gym.Wrapper(gym.make("Pendulum-v1"))
    env.action_space = space
    return env


@pytest.mark.parametrize(
    ("name", "space", "options"),
    [
        ("PPO", gym.spaces.Box(-2, 3, (2,)), {}),
        ("PPO", gym.spaces.Box(-2, 3, (2,)), {"use_sde": True}),
        ("A2C", gym.spaces.Discrete(3), {}),
        ("A2C", gym.spaces.MultiDiscrete([2, 3]), {}),
        ("A2C", gym.spaces.MultiBinary(2), {}),
        ("SAC", gym.spaces.Box(-2, 3, (2,)), {}),
        ("SAC", gym.spaces.Box(-2, 3, (2,)), {"use_sde": True}),
        ("CrossQ", gym.spaces.Box(-2, 3, (2,)), {}),
    ],
)
def test_sampled_actions_follow_the_models_distribution(name, space, options):
    model = make_model(name, with_actions(space), **options)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights += 0.3 * torch.randn_like(weights)
    observations = np.tile(np.float32([0.6, 0.8, -0.5]), (SAMPLES, 1))
    ours = act(prepare(model, with_actions(space), 0.99)[0], observations).actions
    if options:
        model.policy.reset_noise(SAMPLES)
    theirs = model.predict(observations)[0]
    assert ours.shape == theirs.shape and space.contains(ours[0])
    columns = (each.reshape(SAMPLES, -1).T.round(5) for each in (ours, theirs))
    assert min(stats.ks_2samp(*pair).pvalue for pair in zip(*columns, strict=True)) > 1e-3


@pytest.mark.parametrize("options", [{}, {"use_sde": True}])
def test_the_bonus_is_the_entropy_that_the_critic_counts(options):
    model = make_model("SAC", ent_coef=3.0, **options)
    observations = np.tile(np.float32([0.6, 0.8, -0.5]), (20, 1))
    actions, bonuses, _ = act(prepare(model, make_env("SAC"), 0.99)[0], observations)
    if model.use_sde:  # Its first noise was drawn before the model moved to its device.
        model.actor.reset_noise()
    with torch.no_grad():
        model.actor.action_log_prob(torch.tensor(observations, device=model.device))
        expected = -3 * model.actor.action_dist.log_prob(torch.tensor(actions / 2).to(model.device))
    np.testing.assert_allclose(bonuses, expected.cpu(), atol=2e-3)


def picture_only():
    env = with_picture(gym.make("CartPole-v1"))
    space = env.observation_space["image"]
    return gym.wrappers.TransformObservation(env, lambda both: both["image"], space)


def both():
    return with_picture(gym.make("CartPole-v1"))


POLE, NORMALIZE_X = partial(gym.make, "CartPole-v1"), partial(VecNormalize, norm_obs_keys=["x"])
STACK = partial(VecFrameStack, n_stack=3)


@pytest.mark.parametrize(
    ("name", "make", "layers"),
    [
        ("A2C", POLE, [VecNormalize, STACK]),
        ("A2C", POLE, [STACK, VecNormalize]),
        ("RecurrentPPO", POLE, [VecNormalize]),
        ("A2C", picture_only, []),
        ("A2C", picture_only, [STACK]),
        ("A2C", picture_only, [VecTransposeImage, STACK]),
        ("A2C", both, [NORMALIZE_X, STACK]),
        ("A2C", both, [STACK, NORMALIZE_X]),
    ],
)
@pytest.mark.parametrize("is_loaded", [False, True])
def test_the_model_sees_what_its_vec_env_would_show(name, make, layers, is_loaded):
    env = DummyVecEnv([make])
    for layer in layers:
        env = layer(env)
    model = make_model(name, env).learn(8)
    seen_by_model, normalizer = model.get_env(), model.get_vec_normalize_env()
    if normalizer:
        normalizer.training = False
    if is_loaded:  # only the environment knows the wrappers then
        model.env = model._vec_normalize_env = None
    policy, plain = prepare(model, env if is_loaded else make, 0.99)[0], make()
    seen_by_model.seed(3)
    seen, raw, rows, memory = seen_by_model.reset(), plain.reset(seed=3)[0], np.array([1]), None
    policy.start(1, np.random.default_rng(0))
    for action in (0, 1, 1, 0, 0):
        with policy.frozen():
            kept = policy.act(rows, [raw], None).value_inputs
            ours = policy.values([raw] if kept is None else kept, [action])
            inputs = model.policy.obs_to_tensor(seen)[0]
            if name == "RecurrentPPO":
                starts = torch.full((1,), float(memory is None), device=model.device)
                _, theirs, _, memory = model.policy(
                    inputs, memory or model._last_lstm_states, starts
                )
            else:
                theirs = model.policy.predict_values(inputs)
        scale = normalizer.unnormalize_reward(1.0) if normalizer else 1.0
        assert ours[0] == pytest.approx(scale * theirs.item(), rel=1e-4, abs=1e-6)
        seen, raw = seen_by_model.step([action])[0], plain.step(action)[0]


def test_a_member_is_copied_out_of_its_process_with_its_lambdas(tmp_path):
    def make():
        doubled = gym.wrappers.TransformReward(gym.make("CartPole-v1"), lambda reward: 2 * reward)
        return Monitor(doubled, str(tmp_path / "log"))

    env = SubprocVecEnv([make], start_method="fork")
    episodes = rlci.evaluate(make_model("DQN"), env, 0.99, rollouts=4, probes=0).episodes()
    assert (episodes["return"] == 2 * episodes["length"]).all() and env.reset().shape == (1, 4)
    assert env.env_method("get_total_steps") == [0] and not env.has_attr("rlci_copy")
    env.close()


class Rebuilt(CartPoleEnv, gym.utils.EzPickle):
    def __init__(self):
        super().__init__()
        gym.utils.EzPickle.__init__(self)


def test_a_copy_that_forgets_a_change_is_refused():
    env = SubprocVecEnv([Rebuilt], start_method="fork")
    env.set_attr("gravity", 30.0)
    with pytest.raises(ValueError, match="acts otherwise"):
        prepare(make_model("DQN"), env, 0.99)
    env.close()


class Mystery(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


class Negated(VecNormalize):
    def step_wait(self):
        observations, *rest = super().step_wait()
        return -observations, *rest


class Reversed(DummyVecEnv):
    def step_async(self, actions):
        super().step_async(1 - actions)


@pytest.mark.parametrize(
    ("choose", "remedy"),
    [
        (lambda model: lambda: model.get_env().envs[0], "training environment"),
        (lambda _: "Pendulum-v1", "actions"),
        (lambda _: STACK(DummyVecEnv([POLE])), "wrap it as in training"),
    ],
)
def test_an_unfit_environment_is_refused(choose, remedy):
    model = make_model("DQN")
    with pytest.raises((ValueError, TypeError), match=remedy):
        prepare(model, choose(model), 0.99)


def test_a_vec_env_with_steps_of_its_own_is_not_taken_apart():
    for env in (Mystery(DummyVecEnv([POLE])), Negated(DummyVecEnv([POLE])), Reversed([POLE])):
        assert not can_lend_members(env)
    assert can_lend_members(STACK(VecNormalize(DummyVecEnv([POLE]))))


def test_the_training_environment_is_copied_or_refused():
    model = make_model("DQN", env := POLE()).learn(8)
    for given in (env, model.get_env(), DummyVecEnv([lambda: env])):
        member = prepare(model, given, 0.99)[1].members[0]
        assert member.unwrapped is not env.unwrapped and member.spec.id == "CartPole-v1"
    state = env.unwrapped.state.copy()
    model.learn(0, SB3Callback(eval_env=env), reset_num_timesteps=False)
    assert (env.unwrapped.state == state).all()
    model = make_model("DQN", env := Rebuilt()).learn(8)
    assert prepare(model, env, 0.99)[1].members[0].unwrapped is not env
    env.gravity = 30.0
    with pytest.raises(ValueError, match="training environment"):
        prepare(model, env, 0.99)


def test_a_wrapper_that_sets_its_space_on_a_monitor_keeps_it():
    env = DummyVecEnv([lambda: TimeFeatureWrapper(Monitor(short_pendulum()))])
    value = plain_episodes(make_model("TD3", env), env).policy_value()
    assert value.status == "ok" and any("counts the steps" in note for note in value.notes)


def plain_episodes(policy, env, gamma=0.99, **options):
    return rlci.evaluate(policy, env, gamma, **{"rollouts": 20, "probes": 0} | options)


def reloaded(model, folder):
    model.save(folder / "model")
    return type(model).load(folder / "model")


def short_pendulum():
    return gym.make("Pendulum-v1", max_episode_steps=5)


@pytest.mark.parametrize("name", ["PPO", "TD3"])
def test_a_model_without_its_statistics_is_flagged(name, tmp_path):
    env = VecNormalize(DummyVecEnv([short_pendulum]))
    env.obs_rms.count, env.obs_rms.var[:] = 1e6, 1e-4
    model = reloaded(make_model(name, env).learn(8), tmp_path)
    assert plain_episodes(model, env, 1).episode_return().status == "ok"
    for lacking in (short_pendulum, VecNormalize(DummyVecEnv([short_pendulum]))):
        check = plain_episodes(model, lacking, 1)
        assert check.episode_return().status == "unverified"
        assert "--vec-normalize" in str(check.summary())
    plain = reloaded(make_model(name, short_pendulum()).learn(8), tmp_path)
    assert plain_episodes(plain, short_pendulum, 1).episode_return().status == "ok"


def test_each_model_keeps_its_own_normalizer_in_a_comparison(tmp_path):
    env = VecNormalize(DummyVecEnv([short_pendulum]))
    env.obs_rms.count, env.obs_rms.var[:] = 1e6, 1e-2
    normalized = reloaded(make_model("PPO", env).learn(8), tmp_path)
    live = make_model("TD3", short_pendulum()).learn(8)
    first = plain_episodes(normalized, env, 1).episode_return().estimate
    on_policy = reloaded(make_model("PPO", short_pendulum()).learn(8), tmp_path)
    loaded = reloaded(live, tmp_path)
    for other, options in ((live, {}), (on_policy, {}), (loaded, {"other_env": short_pendulum})):
        second = plain_episodes(other, short_pendulum, 1).episode_return().estimate
        gain = rlci.compare(normalized, other, env, 1, rollouts=20, **options)
        assert gain.estimate == pytest.approx(first - second, abs=1e-4)
    for pair in ((normalized, loaded), (loaded, normalized), (normalized, lambda o: -o[2:])):
        with pytest.raises(ValueError, match="other_env="):
            rlci.compare(*pair, env, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DQN", "A2C", "SAC"])
def test_predict_and_the_policy_stand_for_their_model(name):
    model = make_model(name)
    env = gym.wrappers.TimeLimit(make_env(name), 12)
    expected = plain_episodes(model, env, 1, rollouts=3, greedy=True).episodes()["return"]
    for policy in (model.predict, model.policy, model.policy.predict):
        found = plain_episodes(policy, env, 1, rollouts=3, greedy=True).episodes()["return"]
        assert found.equals(expected)
    deterministic = partial(model.predict, deterministic=True)
    assert plain_episodes(deterministic, env, 1, rollouts=3).episodes()["return"].equals(expected)


def test_a_part_of_a_policy_is_refused():
    with pytest.raises(TypeError, match="QNetwork; pass the model"):
        plain_episodes(make_model("DQN").q_net, POLE)


def test_an_ars_model_has_returns_and_no_values():
    model, env = contrib.ARS("MlpPolicy", short_pendulum(), zero_policy=False), short_pendulum()
    check = plain_episodes(model, env, 0.5, rollouts=2)
    first = check.episodes().iloc[0]
    observation, total = env.reset(seed=int(first["seed"]))[0], 0.0
    for _ in range(5):
        observation, reward, *_ = env.step(model.predict(observation, deterministic=True)[0])
        total += reward
    assert first["return"] == pytest.approx(total) and check.policy_value().learner is None


def test_one_function_for_training_and_evaluation_leaves_the_monitors_file_whole(tmp_path):
    def make():
        return gym.wrappers.FlattenObservation(Monitor(short_pendulum(), str(tmp_path), False))

    model = make_model("PPO", DummyVecEnv([make]), gamma=0.5).learn(16)
    log = (tmp_path / "monitor.csv").read_bytes()
    for env in (make, lambda: DummyVecEnv([make]), model.get_env()):
        assert plain_episodes(model, env, 0.5, rollouts=3).episode_return().n == 3
    assert (tmp_path / "monitor.csv").read_bytes() == log and log.count(b"\n") == 2 + 3
    assert Monitor(short_pendulum(), str(tmp_path / "other")).results_writer is not None


def short_pole():
    return POLE(max_episode_steps=12)


@pytest.mark.parametrize("name", ["A2C", "RecurrentPPO"])
@pytest.mark.parametrize("method", ["predict", "_predict"])
def test_an_overridden_predict_chooses_the_actions(name, method):
    def push_left(self, *arguments, **keywords):
        result = getattr(base, method)(self, *arguments, **keywords)
        return (0 * result[0], result[1]) if isinstance(result, tuple) else 0 * result

    model = make_model(name)
    owner = model if method == "predict" else model.policy
    base, owner.__class__ = type(owner), type("Own", (type(owner),), {method: push_left})
    expected = plain_episodes(lambda _: 0, short_pole, 1, rollouts=3).episodes()["return"]
    assert plain_episodes(model, short_pole, 1, rollouts=3).episodes()["return"].equals(expected)
    assert expected.max() < 12


class Mirrored(Mystery):
    def reset(self):
        return -self.venv.reset()


def mirrored_pole():
    env = short_pole()
    return gym.wrappers.TransformObservation(env, np.negative, env.observation_space)


def rescaled_pendulum():
    return gym.wrappers.RescaleObservation(short_pendulum(), np.float32(0), np.float32(1))


@pytest.mark.parametrize(
    ("training", "evaluated", "status", "words"),
    [
        (lambda: Mirrored(DummyVecEnv([POLE])), short_pole, "unverified", "Mirrored"),
        (lambda: VecNormalize(Mystery(DummyVecEnv([POLE]))), short_pole, "unverified", "Mystery"),
        (mirrored_pole, short_pole, "unverified", "without training's TransformObservation"),
        (rescaled_pendulum, short_pendulum, "unverified", "as in training"),
    ],
)
def test_a_wrapper_that_only_training_has_is_named(training, evaluated, status, words):
    summary = plain_episodes(make_model("A2C", training()).learn(0), evaluated, 1).summary()
    assert summary.episode_return.status == status and words in str(summary)


def test_a_vec_env_that_is_stepped_itself_borrows_the_statistics_of_training():
    model = make_model("DQN", trained := VecNormalize(Mystery(DummyVecEnv([short_pole]))))
    trained.obs_rms.count, trained.obs_rms.mean[:], trained.obs_rms.var[:] = 1e3, 0.1, 1e-3
    bare, fresh = Mystery(DummyVecEnv([short_pole])), Mystery(DummyVecEnv([short_pole]))
    fresh = VecNormalize(fresh)
    expected, found = (plain_episodes(model, env).calibration() for env in (bare, fresh))
    np.testing.assert_allclose(found.predicted, expected.predicted, rtol=1e-3, atol=1e-4)
    assert found.bias.status == "ok" and not fresh.obs_rms.mean.any()


def test_a_native_vector_environment_needs_no_time_limit_wrapper():
    envs = gym.make_vec("CartPole-v1", 20, max_episode_steps=12)
    assert plain_episodes(make_model("DQN"), envs, 1).episode_return().status == "ok"


def test_a_gymnasium_normalizer_in_the_models_environment_is_applied():
    model = make_model("DQN", env := gym.wrappers.NormalizeObservation(short_pole()))
    env.obs_rms.count, env.obs_rms.mean[:], env.obs_rms.var[:] = 1e3, 0.1, 1e-3
    plain, own = (plain_episodes(model, each).calibration() for each in (short_pole, env))
    assert plain.bias.status == "ok"
    np.testing.assert_allclose(plain.predicted, own.predicted, rtol=1e-3, atol=1e-4)


def test_a_compiled_policy_acts_as_the_plain_one_also_under_autocast():
    model = make_model("A2C")
    expected = plain_episodes(model, short_pole, 1).episodes()["return"]
    model.policy = torch.compile(model.policy, backend="eager")
    assert plain_episodes(model, short_pole, 1).episodes()["return"].equals(expected)
    with torch.autocast("cpu"):
        assert np.isfinite(plain_episodes(make_model("DQN"), short_pole).overestimate().estimate)


@pytest.mark.parametrize("name", ["DQN", "QRDQN", "A2C", "TD3"])
def test_a_model_whose_weights_are_nan_is_refused(name):
    model = make_model(name)
    for weights in model.policy.parameters():
        weights.data[:] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        plain_episodes(model, make_env(name), greedy=True)


@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.parametrize("greedy", [True, False])
def test_a_whole_batch_acts_as_its_single_episodes_do(name, greedy):
    """With one generator for all episodes, both forms draw the same numbers in the same order."""
    env = VecFrameStack(DummyVecEnv([partial(make_env, name)]), 2)
    model = make_model(name, env, **({"use_sde": True} if name == "PPO" else {}))
    single, whole = (prepare(model, make_env(name), 0.99, greedy=greedy)[0] for _ in range(2))
    generator, masks = np.random.default_rng(0), np.ones((3, 2), bool)
    for slot in range(3):
        single.start(slot, generator)
    whole.start(None, np.random.default_rng(0), 3)
    shape = (4, 3, *make_env(name).observation_space.shape)
    for batch in np.random.default_rng(1).normal(size=shape).astype(np.float32):
        with single.frozen():
            expected = single.act(range(3), list(batch), masks).actions
            found = whole.act(None, torch.tensor(batch), masks).actions
        np.testing.assert_allclose(found.numpy(), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DQN", "PPO", "SAC"])
def test_sbx_models_act_as_their_predict_does_and_keep_their_keys(name):
    sbx = pytest.importorskip("sbx")
    make = short_pendulum if name == "SAC" else short_pole
    model = getattr(sbx, name)("MlpPolicy", make(), seed=0)
    key = np.array(getattr(model.policy, "noise_key", 0))
    expected = plain_episodes(lambda o: model.predict(o, deterministic=True)[0], make, 1)
    found = plain_episodes(model, make, 1, greedy=True)
    np.testing.assert_allclose(found.episodes()["return"], expected.episodes()["return"], 1e-4)
    sampled = [plain_episodes(model, make, 1).episode_return() for _ in range(2)]
    assert sampled[0].status == "ok" and sampled[0].estimate == sampled[1].estimate
    assert (np.array(getattr(model.policy, "noise_key", 0)) == key).all()
