"""`EvalCallback` beside Stable-Baselines3's own, and what it adds."""

import inspect
from functools import partial

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from sb3_support import assert_same_training, make_env, make_model, sb3, torch

import rlci

# isort: split
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from stable_baselines3.common import callbacks
from stable_baselines3.common.atari_wrappers import ClipRewardEnv, EpisodicLifeEnv
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from rlci.wrappers import EvalCallback
from rlci.wrappers.sb3.checkpoints import contender_mean

pytestmark = pytest.mark.filterwarnings("ignore:.*(Evaluation environment|same type|call render)")


class OneStart(gym.Wrapper):
    """Every episode begins alike, so that two callbacks must find the same numbers."""

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=3)

    def step(self, action):
        *result, info = self.env.step(action)
        return *result, info | {"is_success": bool(result[0][0] > 0)}


def one_start(name):
    return Monitor(OneStart(gym.wrappers.TimeLimit(make_env(name), 15)))


class Lottery(gym.Env):
    """One step, which pays `prize` plus noise whatever the action."""

    observation_space, action_space = gym.spaces.Box(-1, 1, (4,)), gym.spaces.Discrete(2)
    prize, noise = 0.0, 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(4, np.float32), {}

    def step(self, action):
        reward = self.prize + self.noise * self.np_random.normal()
        return np.zeros(4, np.float32), reward, True, False, {}


class Witness(callbacks.BaseCallback):
    """A user's child callback."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def _on_step(self):
        parent = self.parent
        self.seen.append((self.num_timesteps, parent.last_mean_reward, parent.best_mean_reward))
        return True


def test_it_takes_the_same_arguments_in_the_same_order():
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(each).parameters.values()]
        for each in (EvalCallback, callbacks.EvalCallback)
    )
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize(
    ("name", "slots", "episodes", "normalized"),
    [
        ("DQN", 1, 1, False),
        ("SAC", 1, 2, False),
        ("PPO", 2, 3, True),
        ("RecurrentPPO", 1, 2, False),
        ("MaskablePPO", 2, 2, False),
    ],
)
@pytest.mark.slow
def test_files_logs_lines_and_children_match_the_original(
    name, slots, episodes, normalized, tmp_path, capsys
):
    def train(kind, folder):
        env = DummyVecEnv([partial(make_env, name)] * 2)
        eval_env = DummyVecEnv([partial(one_start, name)] * slots)
        if normalized:
            env, eval_env = VecNormalize(env), VecNormalize(eval_env, training=False)
        model, children = make_model(name, env, learning_rate=0.03), (Witness(), Witness())
        model.set_logger(configure(str(folder), ["csv"]))
        model.learn(64, kind(eval_env, *children, episodes, 8, str(folder), str(folder)))
        model.logger.close()
        log = pd.read_csv(folder / "progress.csv").filter(regex="^(eval|train)/|total_timesteps")
        best = type(model).load(folder / "best_model")
        lines = capsys.readouterr().out.replace(str(folder), "")
        return model, best, dict(np.load(folder / "evaluations.npz")), log, lines, children

    original = MaskableEvalCallback if name == "MaskablePPO" else callbacks.EvalCallback
    ours, theirs = train(EvalCallback, tmp_path / "ours"), train(original, tmp_path / "theirs")
    assert_same_training(ours[0], theirs[0])
    assert_same_training(ours[1], theirs[1])
    assert ours[2].keys() == theirs[2].keys() and ours[2]["results"].shape == (4, episodes)
    for key, array in theirs[2].items():
        np.testing.assert_allclose(ours[2][key], array, rtol=1e-5)
        assert ours[2][key].dtype == array.dtype
    pd.testing.assert_frame_equal(ours[3], theirs[3], check_like=True, rtol=1e-5)
    assert ours[4] == theirs[4] and "New best mean reward!" in ours[4]
    for own, other in zip(ours[5], theirs[5], strict=True):
        np.testing.assert_allclose(own.seen, other.seen, rtol=1e-5)


@pytest.mark.parametrize(
    ("keyword", "make_child", "steps"),
    [
        ("callback_on_new_best", partial(callbacks.StopTrainingOnRewardThreshold, -1), 4),
        ("callback_after_eval", partial(callbacks.StopTrainingOnNoModelImprovement, 1, 2), 16),
    ],
)
def test_the_stopping_callbacks_stop_where_they_do_with_the_original(keyword, make_child, steps):
    env = Lottery()
    env.noise = 0.0
    for kind in (EvalCallback, callbacks.EvalCallback):
        callback = kind(env, eval_freq=4, verbose=0, **{keyword: make_child()})
        assert make_model("DQN").learn(int(1e10), callback).num_timesteps == steps


def test_a_subclass_that_reports_to_a_tuner_can_prune():
    class Tuned(EvalCallback):
        def __init__(self, eval_env):
            super().__init__(eval_env=eval_env, eval_freq=4, verbose=0)
            self.reports = []

        def _on_step(self):
            if self.n_calls % self.eval_freq == 0:
                super()._on_step()
                self.reports.append(self.last_mean_reward)
            return len(self.reports) < 3

    callback = Tuned(Lottery())
    assert make_model("A2C").learn(100, callback).num_timesteps == 12
    history = callback.return_history()
    assert history.steps.tolist() == [4, 8, 12] and len(set(callback.reports)) == 3
    assert [each.estimate for each in history.intervals] == pytest.approx(callback.reports)


def test_each_evaluation_has_an_interval_and_the_critics_error(tmp_path):
    model, env = make_model("DQN", Lottery(), learning_starts=100), Lottery()
    with torch.no_grad():
        model.q_net.q_net[-1].bias += 7
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(20, callback := EvalCallback(env, n_eval_episodes=40, eval_freq=10, verbose=0))
    row = pd.read_csv(tmp_path / "progress.csv").dropna(subset="eval/mean_reward").iloc[-1]
    result, bias = callback.episode_return(), callback.calibration().bias
    assert result.status == "ok" and result.estimate == pytest.approx(row["eval/mean_reward"])
    assert row["rlci/episode_return_low"] == pytest.approx(result.low)
    assert 6 < row["rlci/calibration_bias_estimate"] == pytest.approx(bias.estimate)
    assert "report best()" in str(callback.summary())


@pytest.mark.slow
def test_best_is_not_flattered_by_the_choice():
    callback = EvalCallback(Lottery(), n_eval_episodes=2, eval_freq=1, verbose=0)
    make_model("A2C").learn(48, callback)
    result = callback.best(400).episode_return(0.999)
    assert 0 in result and result.high < callback.best_mean_reward
    assert callback.best(400).episode_return().estimate == result.estimate
    assert callback.best(400, seed=1).episode_return().estimate != result.estimate


@pytest.mark.parametrize("writes_file", [False, True])
def test_best_has_the_weights_and_the_normalizer_of_its_moment(writes_file, tmp_path):
    def make():
        env = DummyVecEnv([partial(one_start, "PPO")])
        if writes_file:  # then the episodes run through the VecEnv's own step
            env.envs[0] = Monitor(env.envs[0].env, str(tmp_path / "eval"))
        return env

    class KeepTheFirst(callbacks.BaseCallback):
        def _on_step(self):
            self.first, self.parent.best_mean_reward = self.parent.best_mean_reward, np.inf
            return True

    model = make_model("PPO", VecNormalize(make_vec_env("Pendulum-v1")), learning_rate=0.03)
    eval_env, child = VecNormalize(make(), training=False), KeepTheFirst()
    callback = EvalCallback(eval_env, child, None, 2, 16, None, str(tmp_path), verbose=0)
    model.learn(96, callback)
    assert callback.last_mean_reward != pytest.approx(child.first, rel=1e-3)
    best = callback.best(3)
    assert best.episode_return().estimate == pytest.approx(child.first, rel=1e-5)
    assert "step 16" in str(best.summary()) and callback.monitor.run.settings["best_step"] == 16
    saved = VecNormalize.load(tmp_path / "best_model_vecnormalize.pkl", make())
    saved.training = False
    loaded = evaluate_policy(sb3.PPO.load(tmp_path / "best_model"), saved, 1)[0]
    assert loaded == pytest.approx(child.first, rel=1e-5)


@pytest.mark.parametrize("vectorizer", [DummyVecEnv, partial(SubprocVecEnv, start_method="fork")])
def test_what_a_script_changes_on_eval_env_counts_in_every_episode(vectorizer, tmp_path):
    class Curriculum(callbacks.BaseCallback):
        def _on_step(self):
            self.parent.eval_env.set_attr("prize", 100.0 * self.n_calls)
            return True

    env = vectorizer([Lottery])
    callback = EvalCallback(env, None, Curriculum(), 6, 4, str(tmp_path), verbose=0)
    make_model("DQN", train_freq=4).learn(12, callback)
    env.close()
    np.testing.assert_allclose(
        callback.evaluations_results, [[0] * 6, [100] * 6, [200] * 6], atol=5
    )


def test_a_curriculum_on_the_training_environment_counts_if_that_is_eval_env():
    class Curriculum(callbacks.BaseCallback):
        def _on_step(self):
            self.training_env.set_attr("prize", 100.0 * self.n_calls)
            return True

    env = DummyVecEnv([Lottery])
    callback = EvalCallback(env, eval_freq=4, verbose=0)
    make_model("A2C", env).learn(8, [Curriculum(), callback])
    means = [each.estimate for each in callback.return_history().intervals]
    assert means == pytest.approx([400, 800], abs=3)


@pytest.mark.parametrize("slots", [1, 2])
def test_a_subclass_sees_each_step_and_may_define_success(slots):
    def train(kind):
        class Counting(kind):
            seen = 0

            def _log_success_callback(self, locals_, globals_):
                self.seen += locals_["reward"]
                if locals_["done"]:
                    self._is_success_buffer.append("is_success" in locals_["info"])

        env = DummyVecEnv([partial(one_start, "A2C")] * slots)
        callback = Counting(env, n_eval_episodes=3, eval_freq=4, verbose=0)
        make_model("A2C").learn(8, callback)
        return callback

    ours, theirs = train(EvalCallback), train(callbacks.EvalCallback)
    ours.best(4)
    assert ours.seen == theirs.seen > 0 and ours._is_success_buffer == [True] * 3
    env = make_vec_env("CartPole-v1")
    with pytest.warns(UserWarning, match="will not be called"):
        make_model("A2C", env).learn(8, type(ours)(env))


def test_a_users_wrapper_on_eval_env_sees_every_step():
    class Counter(gym.Wrapper):
        steps = 0

        def step(self, action):
            self.steps += 1
            return self.env.step(action)

    env = Monitor(Counter(Lottery()))
    make_model("A2C").learn(8, EvalCallback(env, eval_freq=4, verbose=0))
    assert env.env.steps == len(env.get_episode_rewards()) == 10


def test_best_says_that_it_needs_eval_env_open():
    callback = EvalCallback(SubprocVecEnv([Lottery], "fork"), eval_freq=8, verbose=0)
    make_model("A2C").learn(8, callback)
    callback.eval_env.close()
    with pytest.raises(ValueError, match=r"before close\(\)"):
        callback.best()


def test_a_monitors_file_is_written_and_render_renders(tmp_path):
    class Shown(Lottery):
        render_mode, frames = "human", 0

        def render(self):
            self.frames += 1

    shown, monitored = Shown(), Monitor(Lottery(), str(tmp_path / "eval"))
    both = [
        EvalCallback(env, eval_freq=4, render=env is shown, log_path=str(tmp_path), verbose=0)
        for env in (shown, monitored)
    ]
    make_model("DQN").learn(8, both)
    written = pd.read_csv(tmp_path / "eval.monitor.csv", skiprows=1)["r"]
    np.testing.assert_allclose(written, np.ravel(both[1].evaluations_results), atol=1e-5)
    assert shown.frames == 10


@pytest.mark.parametrize("renders", [False, True])
def test_a_game_counts_all_its_lives_and_raw_rewards(renders):
    class Game(Lottery, gym.utils.EzPickle):
        prize, noise = 5.0, 0.0

        def __init__(self):
            gym.utils.EzPickle.__init__(self)
            self.ale = self

        def lives(self):
            return 3 - self.steps // 4

        def reset(self, *, seed=None, options=None):
            self.steps = 0
            return super().reset(seed=seed)

        def step(self, action):
            self.steps += 1
            return *super().step(action)[:2], not self.lives(), False, {}

    both = [
        kind(ClipRewardEnv(EpisodicLifeEnv(Monitor(Game()))), eval_freq=8, render=renders)
        for kind in (EvalCallback, callbacks.EvalCallback)
    ]
    make_model("A2C").learn(8, both)
    assert [each.last_mean_reward for each in both] == [60, 60]


def test_the_training_environment_may_be_passed_and_is_left_alone():
    model = make_model("A2C", env := make_vec_env("CartPole-v1", 2))
    model.learn(64, callback := EvalCallback(env, eval_freq=8, verbose=0))
    assert_same_training(model, make_model("A2C", make_vec_env("CartPole-v1", 2)).learn(64))
    assert len(callback.return_history()) == 4


def test_the_history_follows_further_calls_of_learn_and_other_models():
    model, callback = make_model("A2C").learn(16), EvalCallback(Lottery(), eval_freq=8, verbose=0)
    model.learn(16, callback, reset_num_timesteps=False).learn(8, callback)
    make_model("A2C").learn(8, callback)
    assert callback.return_history().steps.tolist() == [24, 32, 40, 48]


def test_a_failed_evaluation_or_file_ends_no_training(tmp_path, caplog):
    class Failing(Lottery):
        def step(self, action):
            if model.num_timesteps == 8:
                raise ConnectionError("no answer")
            return super().step(action)

    model = make_model("DQN")
    callback = EvalCallback(Failing(), None, None, 3, 4, str(tmp_path), str(tmp_path), verbose=0)
    model.save = lambda _: 1 / (model.num_timesteps - 4)
    assert model.learn(16, callback).num_timesteps == 16
    assert callback.evaluations_timesteps == [4, 12, 16] and "no answer" in caplog.text
    assert callback.monitor.run.settings["best_step"] > 4
    notes = " ".join(callback.episode_return().notes)
    assert "no answer" in notes and "division by zero" in notes


@pytest.mark.slow
def test_only_a_checkpoint_that_may_win_gets_further_episodes(tmp_path):
    def mean(first, best):
        asked = []
        result = contender_mean(np.array(first), best, 7, lambda n: asked.append(n) or np.zeros(n))
        return result, asked

    assert mean([1.0, 2.0, 3.0], 2.6) == (2, [])  # one standard error is 0.58
    assert mean([1.0, 2.0, 3.0], 2.5) == (1, [3])
    assert mean([7.0, 7.0, 7.0], 0.0) == (3, [3, 1])
    callback = EvalCallback(Lottery(), None, None, 2, 1, str(tmp_path), max_eval_episodes=200)
    make_model("A2C").learn(8, callback)
    assert np.shape(callback.evaluations_results) == (8, 2) and callback.episode_return().n == 2
    assert abs(callback.best_mean_reward) < 4 / 200**0.5


@pytest.mark.slow
def test_reads_before_an_evaluation_say_what_to_do(tmp_path):
    callback = EvalCallback("CartPole-v1")
    with pytest.raises(RuntimeError, match=r"model\.learn"):
        callback.best()
    make_model("A2C").learn(8, callback)
    with pytest.raises(RuntimeError, match="lower eval_freq"):
        callback.episode_return()
    callback.eval_freq = 8
    callback.model.learn(8, callback)
    callback.save(tmp_path / "run.rlci")
    rlci.write_report(rlci.load(tmp_path / "run.rlci"), tmp_path / "report.html")
    assert "best checkpoint" in (tmp_path / "report.html").read_text()
