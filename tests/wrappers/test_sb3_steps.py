"""Which steps `SB3Callback` counts on finite spaces, and that it never ends someone's training."""

import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from sb3_support import Masked, assert_same_training, make_model, torch

import rlci
from rlci.core.data import UNKNOWN, Transitions
from rlci.envs import solve
from rlci.monitor.core import Monitor

from support import TAXI, lake

# isort: split
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback, EveryNTimesteps
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

from rlci.wrappers import SB3Callback

pytestmark = pytest.mark.filterwarnings("ignore:.*(Evaluation environment|not of the same type)")


class Clock(gym.Env):
    """The state is the episode's step, and is also the reward."""

    observation_space, action_space = gym.spaces.Discrete(7), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.state = 0
        return 0, {}

    def step(self, action):
        self.state += 1
        return self.state, self.state - 1.0, self.state == 6, False, {}


class Every(BaseCallback):
    def __init__(self, period, act):
        super().__init__()
        self.period, self.act = period, act

    def _on_step(self):
        if self.n_calls % self.period == 0:
            self.act(self.model)
        return True


@pytest.fixture
def reported(monkeypatch):
    """Gives all transitions that monitors got, as a data frame."""
    chunks, add = [], Monitor.add

    def note(monitor, data):
        if isinstance(data, Transitions):
            chunks.append(pd.DataFrame(data._asdict()))
        add(monitor, data)

    monkeypatch.setattr(Monitor, "add", note)
    return lambda: pd.concat(chunks)


def assert_real(steps, fewest):
    states = steps.pairs // 2
    assert len(steps) >= fewest
    assert (steps.rewards == states).all()
    assert (steps.next_states == np.where(states == 5, -1, states + 1)).all()
    assert ((steps.elapsed == states) | (steps.elapsed == UNKNOWN)).all()


def inside(model):
    return model.get_env().unwrapped.envs[0].unwrapped


INTRUDERS = {
    "EvalCallback": lambda env: EvalCallback(env, eval_freq=10, n_eval_episodes=1, verbose=0),
    "outer": lambda _: Every(10, lambda model: evaluate_policy(model, model.get_env(), 1)),
    "inner": lambda _: Every(
        10, lambda model: evaluate_policy(model, model.get_env().unwrapped, 1)
    ),
    "rewrapped": lambda _: Every(10, lambda m: evaluate_policy(m, VecMonitor(m.get_env()), 1)),
    "gym": lambda _: Every(10, lambda model: evaluate_policy(model, inside(model), 1)),
    "reset": lambda _: Every(10, lambda model: model.get_env().env_method("reset")),
    "step": lambda _: Every(10, lambda model: model.get_env().step(np.zeros(2, int))),
}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("intruder", INTRUDERS)
@pytest.mark.parametrize("name", ["DQN", "A2C"])
def test_only_real_steps_count_when_others_use_the_environment(name, intruder, order, reported):
    env, callback = DummyVecEnv([Clock] * 2), SB3Callback(log_every=None)
    env = VecMonitor(env) if name == "DQN" else VecNormalize(env, norm_obs=False)
    make_model(name, env).learn(96, callback=[callback, INTRUDERS[intruder](env)][::order])
    assert callback.monitor.steps == 96
    assert_real(reported(), 96 - 2 * 4)


def test_steps_in_other_processes_and_between_calls_of_learn(reported):
    for env in (SubprocVecEnv([Clock] * 2, start_method="fork"), Clock()):
        model, callback = make_model("DQN", env), SB3Callback(log_every=None)
        for _ in range(4):
            model.learn(16, callback=callback, reset_num_timesteps=False)
            evaluate_policy(model, env, 1)
        late = SB3Callback(resume=callback.monitor)
        model.learn(16, callback=late, reset_num_timesteps=False)
        late.monitor, env.close()
    # After each evaluation, the state that each environment's next step begins in is unknown.
    assert_real(reported(), 2 * 80 - 4 * (2 + 1))


@pytest.mark.parametrize("nest", [lambda callback: callback, partial(EveryNTimesteps, 1)])
def test_learn_leaves_no_patched_methods(nest, reported):
    env = VecMonitor(DummyVecEnv([Clock] * 2))
    member = env.unwrapped.envs[0]
    member.reset = own_reset = member.reset
    objects = [model := make_model("DQN", env), env, env.unwrapped, *env.unwrapped.envs]

    def methods():
        return [[v for v in vars(each).values() if callable(v)] for each in objects]

    before, callbacks = methods(), [SB3Callback(), SB3Callback()]
    for _ in range(3):
        model.learn(16, [nest(each) for each in callbacks], reset_num_timesteps=False)
        assert methods() == before and member.reset is own_reset
    assert [each.interval().n for each in callbacks] == [48, 48]
    assert_real(reported(), 2 * 48)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("after", ["env raised", "on_training_end", "learn", "learn on", "watched"])
def test_hooks_come_off_after_an_error_in_learn(error, after, reported):
    errors = [error]

    def fail(*_):
        if errors and model.num_timesteps == 10:
            raise errors.pop()

    class Failing(Clock):
        def step(self, action):
            result = super().step(action)
            return (after == "env raised" and fail()) or result

    model, callback = make_model("DQN", DummyVecEnv([Failing])), SB3Callback()
    with pytest.raises(error):
        model.learn(32, [callback, Every(1, lambda _: after == "env raised" or fail())])
    if after == "on_training_end":
        callback.on_training_end()
    elif after != "env raised":
        model.learn(
            8, callback if after == "watched" else None, reset_num_timesteps=after == "learn"
        )
    for each in (model, model.env, inside(model)):
        assert not {"step", "reset", "step_wait", "env_method"} & set(vars(each))
    model.learn(16, callback, reset_num_timesteps=False)
    assert callback.interval().n >= 25
    assert_real(reported(), 25)


def test_a_callback_that_joins_late_or_meets_a_new_environment_counts_no_false_step(reported):
    model, callback = make_model("DQN", env := Clock()).learn(8), SB3Callback(log_every=None)
    evaluate_policy(model, env, 1)
    swap = Every(16, lambda model: model.set_env(Clock(), force_reset=False) or model.env.reset())
    model.learn(64, callback=[callback, swap], reset_num_timesteps=False)
    assert callback.monitor.steps == 64
    assert_real(reported(), 64 - 1 - 2 * 3)


def test_a_watched_environment_is_copied_pickled_and_solved_as_before(tmp_path):
    env = gym.make("FrozenLake-v1", is_slippery=False)
    normalized = VecNormalize(DummyVecEnv([lambda: env]), norm_obs=False)
    make_model("DQN", normalized).learn(8, callback=SB3Callback())
    normalized.save(tmp_path / "statistics")
    assert b"rlci" not in pickle.dumps(env) + (tmp_path / "statistics").read_bytes()
    env.reset()
    assert copy.deepcopy(env).step(2)[0] == 1 and env.unwrapped.s == 0
    assert solve(env, 0.9)[0].max() == pytest.approx(0.9**5)


class LookingAhead(Clock):
    def step(self, action, is_real=True):
        if is_real:
            copy.copy(self).step(action, is_real=False)
        return super().step(action)


def test_an_environment_that_steps_shallow_copies_of_itself_is_left_alone(reported):
    callback = SB3Callback()
    make_model("DQN", LookingAhead()).learn(16, callback=callback)
    assert callback.monitor.steps == 16
    assert_real(reported(), 16)


def test_episodes_and_environments_are_told_apart(reported):
    callback = SB3Callback()
    make_model("A2C", DummyVecEnv([Clock] * 3)).learn(48, callback=callback)
    assert callback.monitor.steps == 48
    steps = reported()
    assert steps.streams.tolist() == [0, 1, 2] * 16
    assert steps.elapsed.tolist() == [step % 6 for step in range(16) for _ in range(3)]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (partial(gym.wrappers.TransformReward, func=lambda r: np.nan if r == 3 else r), "reward"),
        (lambda env: Liar(env), "within 0 to 6"),
    ],
)
def test_a_bad_step_waits_for_the_next_read(spoil, cause, tmp_path):
    model, callback = (
        make_model("DQN", spoil(Clock()), learning_starts=100),
        SB3Callback(log_every=8),
    )
    assert model.learn(32, callback=callback).num_timesteps == 32
    with pytest.raises(ValueError, match=cause):
        callback.interval()
    callback.save(tmp_path / "rest.rlci")
    assert rlci.load(tmp_path / "rest.rlci").steps == 32


class Liar(gym.ObservationWrapper):
    def observation(self, observation):
        return 9 if observation == 3 else observation


def test_a_failing_network_read_or_logger_does_not_end_training(monkeypatch):
    model, callback = make_model("DQN"), SB3Callback(probes=2)
    monkeypatch.setattr("rlci.evaluation.policies.sb3_network.Network.to_tensor", lambda *_: 1 / 0)
    assert_same_training(model.learn(64, callback=callback), make_model("DQN").learn(64))
    with pytest.raises(ValueError, match="division by zero"):
        callback.interval()
    monkeypatch.undo()

    model, callback, logger = make_model("DQN", Clock()), SB3Callback(), configure(None, [])
    logger.dump = lambda *_: 1 / 0
    model.set_logger(logger)
    model.learn(16, callback=callback, log_interval=None)
    assert "Logging failed during training: division by zero" in callback.interval().notes


def test_anytime_intervals_are_logged_and_planned_for_the_run(tmp_path):
    model = make_model("DQN", lake(), gamma=0.9, learning_starts=10_000)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    callback = SB3Callback([(0, 2)], anytime=True, log_every=1_000)
    model.learn(2_000, callback=callback, log_interval=None)
    logged = pd.read_csv(tmp_path / "progress.csv").iloc[-1]
    wide, usual = callback.interval(anytime=True)[0], callback.interval(anytime=False)[0]
    assert logged["rlci/0_high"] == pytest.approx(wide.high)
    assert 1.3 < wide.half_width / usual.half_width < 1.9
    assert callback.monitor.run.options.planned_steps == 2_000


def greedy_value(model, env, gamma, masks=None):
    """The exact value of the model's greedy policy from state 0."""
    states = np.arange(env.observation_space.n)
    options = {} if masks is None else {"action_masks": masks}
    greedy = model.predict(states, deterministic=True, **options)[0]
    return solve(env, gamma, policy=np.eye(env.action_space.n)[greedy])[0, greedy[0]]


def open_lake():
    env = gym.make("FrozenLake-v1", desc=["SFH", "FFG"])
    for row in env.unwrapped.P.values():  # a step cost, so that every policy has a value to find
        for outcomes in row.values():
            outcomes[:] = [
                (p, reached, reward - 0.125, end) for p, reached, reward, end in outcomes
            ]
    return env


@pytest.mark.slow
@pytest.mark.parametrize(("name", "gamma"), [("DQN", 1.0), ("A2C", 0.9)])
def test_the_policy_value_is_that_of_the_models_greedy_policy(name, gamma):
    idle = {"learning_starts": 10_000} if name == "DQN" else {"n_steps": 500}
    model = make_model(name, DummyVecEnv([open_lake] * 8), gamma=gamma, **idle)
    if name == "DQN":  # always down, which ends
        with torch.no_grad():
            model.q_net.q_net[-1].bias[1] = 10
    callback = SB3Callback(log_every=None)
    model.learn(4_000, callback=callback)
    result = callback.policy_value(level=0.999)
    assert result.status == "ok" and result.half_width < 0.6
    assert greedy_value(model, open_lake(), gamma) in result


@pytest.mark.slow
def test_maskable_ppo_gets_intervals_over_legal_actions():
    legal = (np.arange(6)[:, None] + np.arange(4)) % 2 == 0
    env = DummyVecEnv([lambda: Masked(open_lake(), lambda base: legal[base.s])] * 8)
    model, callback = (
        make_model("MaskablePPO", env, gamma=0.9, n_steps=400, batch_size=3_200),
        SB3Callback(),
    )
    model.learn(3_200, callback=callback)
    result, left = callback.interval(), [0, 1, 3, 4]
    np.testing.assert_array_equal(result.legal[left], legal[left])
    assert set(result.status[left][legal[left]]) == {"ok"}
    assert np.isfinite(result.learner[left][legal[left]]).sum() == len(left)
    assert greedy_value(model, open_lake(), 0.9, legal) in callback.policy_value(level=0.999)


def test_masks_in_the_observation_are_read():
    space = gym.spaces.Dict(action_mask=gym.spaces.MultiBinary(2), time=Clock.observation_space)
    env = gym.wrappers.TransformObservation(
        Clock(), lambda time: {"action_mask": np.int8([time != 2, 1]), "time": time}, space
    )
    model, callback = make_model("DQN", env, learning_starts=100), SB3Callback(log_every=None)
    model._sample_action = lambda *_: (np.ones(1, int),) * 2
    model.learn(8, callback=callback)
    assert np.argwhere(~callback.interval().legal).tolist() == [[0, 1, 2, 0]]


def test_masks_in_info_count_only_while_they_are_obeyed():
    def learn(obeys):
        env = gym.make(TAXI, max_episode_steps=5)
        model, callback = make_model("DQN", env, learning_starts=1_000), SB3Callback(log_every=None)
        if obeys:
            base, generator = env.unwrapped, np.random.default_rng(0)
            choose = lambda: generator.choice(np.flatnonzero(base.action_mask(base.s)), 1)  # noqa: E731
            model._sample_action = lambda *_: (choose(),) * 2
        model.learn(100, callback=callback)
        return env.unwrapped, callback.interval()

    base, result = learn(obeys=True)
    left = np.flatnonzero(result.visits.sum(axis=1))
    np.testing.assert_array_equal(result.legal[left], [base.action_mask(state) for state in left])
    legal = learn(obeys=False)[1].legal
    assert legal is None or legal.all()


def test_a_callback_that_misses_steps_says_so_and_lets_training_finish():
    def learn(period):
        model, callback = make_model("DQN", Clock()), SB3Callback()
        assert model.learn(24, callback=EveryNTimesteps(period, callback)).num_timesteps == 24
        return callback

    assert learn(1).interval().n == 24
    with pytest.raises(ValueError, match="not called at every step"):
        learn(4).interval()
