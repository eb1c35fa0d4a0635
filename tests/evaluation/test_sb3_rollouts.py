"""Rollouts of Stable-Baselines3 models: alone, compared, and during training."""

import pickle
import random
from functools import partial

import gymnasium as gym
import joblib
import numpy as np
import pandas as pd
import pytest
from sb3_support import (
    ALGORITHMS,
    assert_same_training,
    contrib,
    make_env,
    make_model,
    own_value,
    torch,
    with_picture,
)

import rlci
from rlci.envs import solve

from support import assert_same, lake

# isort: split
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor, load_results
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from rlci.wrappers import SB3Callback, measure_overestimate

POLE = partial(gym.make, "CartPole-v1")


def global_state():
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()  # noqa: NPY002


def own_return(model, env, seed, prefix, gamma):
    """The greedy return in the model's VecEnv after `prefix`, which ends in the target's action."""
    env.seed(seed)
    observation, total = env.reset(), 0.0
    for action in prefix[:-1]:
        observation = env.step([action])[0]
    action = [prefix[-1]]
    for step in range(500):
        observation, _, done, _ = env.step(action)
        total += gamma**step
        if done[0]:
            return total
        action = model.predict(observation, deterministic=True)[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ALGORITHMS)
def test_training_with_an_eval_env_is_bit_identical(name):
    bare = make_model(name, gamma=0.3).learn(72)
    streams, model = global_state(), make_model(name, gamma=0.3)
    callback = SB3Callback(eval_env=make_env(name), eval_share=60, probes=0, rollouts=2)
    assert_same_training(model.learn(72, callback=callback), bare)
    assert global_state() == streams
    result, history = callback.interval(), callback.history()
    assert result.method == "rollout" and len(history) > 1 and history.steps[-1] == 72
    if name in ("DQN", "TQC", "PPO"):  # one model for each kind of network
        callback = SB3Callback(eval_env=make_env(name), eval_share=0, probes=1, rollouts=2)
        model.learn(8, callback=callback)
        result, action = callback.interval(), np.ravel(callback.targets[0][1])[0]
        assert result.learner[0] == pytest.approx(
            own_value(model, callback.observations[0], action), abs=1e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DQN", "A2C"])
def test_intervals_hold_the_exact_values_of_the_models_policy(name):
    model = make_model(name, lake(), gamma=0.7).learn(40)
    inputs = model.policy.obs_to_tensor(np.arange(16))[0]
    with torch.no_grad():
        if name == "DQN":
            chances = np.eye(4)[model.q_net(inputs).argmax(1).cpu()]
        else:
            chances = (
                model.policy.get_distribution(inputs).distribution.probs.cpu().double().numpy()
            )
    chances /= chances.sum(axis=1, keepdims=True)
    q = solve(lake(), 0.7, policy=chances)
    targets = [(rlci.Probe(0, []), action) for action in range(4)]
    check = rlci.evaluate(model, DummyVecEnv([lake]), 0.7, targets=targets, rollouts=300)
    value, error = check.policy_value(level=0.999), check.overestimate(0.999)
    assert q[0] in check.interval(0.999) and check.interval().half_width.max() < 0.15
    assert q[0] @ chances[0] in value
    assert own_value(model, 0, chances[0].argmax()) - q[0] @ chances[0] in error


def picture_pole():
    return with_picture(POLE())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "vectorizer", "stack_first"),
    [
        (POLE, DummyVecEnv, True),
        (POLE, partial(SubprocVecEnv, start_method="fork"), False),
        (picture_pole, DummyVecEnv, False),
    ],
)
def test_an_eval_vec_env_gives_the_returns_of_the_training_one(make, vectorizer, stack_first):
    def wrap(env):
        normalize = partial(VecNormalize, norm_obs_keys=None if make is POLE else ["x"])
        return normalize(VecFrameStack(env, 2)) if stack_first else VecFrameStack(normalize(env), 2)

    model, other = make_model("A2C", wrap(DummyVecEnv([make])), gamma=0.8), wrap(vectorizer([make]))
    with torch.no_grad():  # so that the policy all but never strays from its likeliest action
        model.policy.action_net.weight *= 1e7
    targets = [(rlci.Probe(5, [0, 1, 1]), action) for action in (0, 1)]
    callback = SB3Callback(targets, eval_env=other, eval_share=0, rollouts=2)
    model.learn(8, callback=callback)
    model.get_vec_normalize_env().training = False
    expected = [own_return(model, model.get_env(), 5, [0, 1, 1, a], 0.8) for a in (0, 1)]
    assert callback.interval().estimate == pytest.approx(expected, abs=0.01)
    assert np.isfinite(measure_overestimate(model, make(), 3, seed=0).estimate)
    other.close()


def test_a_function_sees_what_comes_out_of_its_vec_env():
    env = VecFrameStack(DummyVecEnv([POLE]), 2)
    stacked = rlci.evaluate(lambda x: int(x[6] > 0), env, 0.5, probes=0, rollouts=5)
    plain = rlci.evaluate(lambda x: int(x[2] > 0), POLE(), 0.5, probes=0, rollouts=5)
    assert_same(stacked.policy_value(), plain.policy_value())


def test_models_are_compared_on_common_random_numbers():
    model, other = (make_model("A2C", lake(), gamma=0.7, seed=seed) for seed in (0, 1))
    assert rlci.compare(model, model, lake, 0.7, rollouts=30).estimate == 0
    values = []
    for each, action in ((model, 0), (other, 2)):
        with torch.no_grad():
            each.policy.action_net.bias[action] = 50
        values.append(solve(lake(), 0.7, policy=np.eye(4)[action])[0, action])
    result = rlci.compare(model, other, lake, 0.7, rollouts=300, level=0.999)
    assert values[0] - values[1] in result and result.half_width < 0.2


class Counted(gym.Wrapper):
    steps = 0

    def step(self, action):
        Counted.steps += 1
        return self.env.step(action)


@pytest.mark.slow
def test_evaluations_keep_to_their_budget_and_their_probes(tmp_path):
    def learn(share, **options):
        Counted.steps, model = 0, make_model("DQN", gamma=0.8, train_freq=100, gradient_steps=1)
        model.set_logger(configure(str(tmp_path), ["csv"]))
        callback = SB3Callback(eval_env=Counted(POLE()), eval_share=share, **options)
        model.learn(1_000, callback=callback, log_interval=None)
        return callback, pd.read_csv(tmp_path / "progress.csv")

    callback, log = learn(0)
    assert len(callback.history()) == len(log) == 1
    assert log["rlci/rollout_steps"][0] == Counted.steps < 1.2 * callback.episodes().length.sum()
    callback, log = learn(12, probes=1)
    history, spent = callback.history(), log["rlci/rollout_steps"]
    assert len(history) == len(log) > 2 and spent.iloc[-1] == Counted.steps
    assert (spent <= 12 * log["time/total_timesteps"]).all()
    assert log["rlci/episode_return_low"].iloc[-1] == pytest.approx(callback.episode_return().low)
    assert {tuple(each.names()) for each in history.intervals} == {
        tuple(callback.interval().names())
    }


def test_one_make_env_for_training_and_evaluation_leaves_the_monitor_file_whole(tmp_path):
    def make():
        return Monitor(POLE(), str(tmp_path))

    env, callback = make(), SB3Callback(eval_env=make, eval_share=8, probes=0)
    make_model("A2C", env, gamma=0.5).learn(200, callback=callback)
    assert len(callback.history()) > 1
    assert load_results(str(tmp_path)).r.tolist() == env.get_episode_rewards()


def test_a_crash_in_training_widens_the_range_in_raw_units():
    rewards = iter([-1_000.0, *[0.0] * 99])
    spoiled = gym.wrappers.TransformReward(POLE(), lambda reward: reward + next(rewards))
    model = make_model("A2C", VecNormalize(DummyVecEnv([lambda: spoiled])), gamma=0.5)
    callback = SB3Callback(eval_env=POLE, eval_share=0)
    model.learn(96, callback=callback)
    assert -200 < callback.episode_return().low < -100


def test_ars_has_its_policy_evaluated_without_values():
    model = contrib.ARS("LinearPolicy", "CartPole-v1", n_delta=2, seed=0)
    callback = SB3Callback(eval_env=POLE, probes=0)
    model.learn(100, callback=callback)
    assert callback.monitor.steps == model.num_timesteps
    assert callback.policy_value().estimate == callback.episode_return().estimate > 8


def test_workers_give_the_same_evaluation():
    callbacks = [SB3Callback(eval_env="CartPole-v1", probes=0, jobs=jobs) for jobs in (None, 2)]
    with joblib.parallel_config(backend="threading"):
        make_model("DQN", gamma=0.5).learn(24, callback=callbacks)
    assert_same(*(each.episode_return() for each in callbacks))


def test_tensorboard_shows_the_network_against_the_band(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    model, callback = make_model("DQN", gamma=0.9), SB3Callback(eval_env="CartPole-v1", probes=1)
    model.set_logger(configure(str(tmp_path), ["stdout", "tensorboard"]))
    model.learn(40, callback=callback)
    model.logger.close()
    events = EventAccumulator(str(tmp_path)).Reload()
    for name, final in (("1", callback.interval()[1]), ("value", callback.policy_value())):
        for column in ("estimate", "low", "high", "learner"):
            logged = events.Scalars(f"rlci/{name}_{column}")[-1]
            assert (logged.step, logged.value) == (40, pytest.approx(getattr(final, column)))
    layout = events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]
    assert b"rlci/value_learner" in layout and b"rlci/1_high" in layout


def test_evaluations_are_saved_and_resumed_at_the_same_probes(tmp_path):
    model, callback = make_model("DQN", gamma=0.8), SB3Callback(eval_env=POLE, probes=2)
    model.learn(80, callback=callback)
    callback.save(tmp_path / "run.rlci")
    assert_same(pickle.loads(pickle.dumps(callback)).interval(), callback.interval())
    resumed = SB3Callback(eval_env=POLE, probes=2, resume=rlci.load(tmp_path / "run.rlci"))
    model.learn(80, callback=[callback, resumed], reset_num_timesteps=False)
    assert resumed.probes == callback.probes and resumed.history().steps.tolist() == [80, 160]
    assert_same(resumed.interval(), callback.interval())
    assert callback.best_actions(callback.probes[0]).shape == (2,)


@pytest.mark.slow
def test_training_stops_at_an_evaluation_that_is_narrow_enough():
    model = make_model("DQN", lake(), gamma=0.5, train_freq=100, gradient_steps=1)
    targets = [(rlci.Probe(0, []), 2)]
    callback = SB3Callback(targets, eval_env=lake, eval_share=5, until_half_width=0.2)
    model.learn(5_000, callback=callback)
    result = callback.interval(anytime=True)[0]
    assert callback.reached and callback.monitor.steps == model.num_timesteps < 5_000
    assert result.status == "ok" and result.half_width <= 0.2


class Breaking(gym.Wrapper):
    is_broken = False

    def step(self, action):
        if Breaking.is_broken:
            raise OSError("the simulator is gone")
        return self.env.step(action)


def test_a_failing_eval_env_does_not_end_training(tmp_path, monkeypatch):
    model, callback = make_model("DQN", gamma=0.5), SB3Callback(eval_env=Breaking(POLE()), probes=1)
    model.learn(32, callback=callback)
    monkeypatch.setattr(Breaking, "is_broken", True)
    model.learn(32, callback=callback)
    assert_same_training(model, make_model("DQN", gamma=0.5).learn(32).learn(32))
    with pytest.raises(ValueError, match="the simulator is gone"):
        callback.interval()
    callback.save(tmp_path / "earlier.rlci")
    assert rlci.load(tmp_path / "earlier.rlci").steps == 32


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"method": "rollout"}, "eval_env"),
        ({"time_limit": "keep"}, "eval_env"),
        ({"eval_env": POLE(), "jobs": 2}, "function"),
        ({"eval_env": POLE, "method": "P5"}, "second SB3Callback"),
        ({"eval_env": POLE, "eval_share": -1}, "eval_share"),
        ({"eval_env": POLE, "rollouts": "many"}, "'auto'"),
        ({"eval_env": POLE, "targets": [([0.0] * 4, 0)]}, "restore"),
        ({"eval_env": POLE, "resume": "run.rlci"}, "resume"),
        ({"eval_env": "Acrobot-v1"}, "actions"),
        ({"eval_env": "Nothing-v0"}, "cannot make"),
    ],
)
def test_mistakes_fail_before_the_first_step(options, remedy):
    model = make_model("DQN")
    with pytest.raises(ValueError, match=remedy):
        model.learn(8, callback=SB3Callback(**options))
    assert model.num_timesteps == 0
