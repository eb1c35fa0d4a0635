"""An evaluation leaves the user's environment as it was."""

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from episode_support import EpisodicLifeEnv, Game, idle, idle_batch, run
from rollout_envs import Steady, Walk

import rlci
from rlci.core.options import Options
from rlci.evaluation.evaluator import Evaluator
from rlci.wrappers import CIWrapper


def test_records_specs_and_generators_are_left_as_they_were():
    def make():
        inner = gym.wrappers.RecordEpisodeStatistics(gym.make("FrozenLake-v1", max_episode_steps=9))
        env = gym.wrappers.Autoreset(CIWrapper(inner, gamma=0.9))
        env.reset(seed=7)
        env.action_space.seed(7)
        return env

    env, untouched = make(), make()
    run(env, 0.9, policy=idle_batch, probes=1)
    assert env.env.env.episode_count == 0 and env.env.monitor.steps == 0
    assert env.spec.max_episode_steps == 9 and env.np_random_seed == 7
    assert len(env.spec.additional_wrappers) == len(untouched.spec.additional_wrappers)
    assert env.np_random.random() == untouched.np_random.random()
    assert env.action_space.np_random.random() == untouched.action_space.np_random.random()
    env.reset()
    for _ in range(20):
        env.step(0)
    assert env.env.env.episode_count >= 2


def test_a_private_generator_that_reset_replaces_is_put_back():
    class Reseeding(Walk):
        def prepare(self, seed):
            self.own = np.random.default_rng(seed)

    env = Reseeding()
    env.reset(seed=1)
    own = env.own
    run(env)
    assert env.own is own and own.random() == np.random.default_rng(1).random()


def test_what_the_users_own_wrappers_hold_is_left_as_it_was():
    class Statistics:
        def __init__(self):
            self.count, self.total = 0, np.zeros(2)

        def add(self, observation):
            self.count += 1
            self.total += observation

    class Recorder(gym.ObservationWrapper):
        def observation(self, observation):
            self.statistics.add(observation)
            self.rows.append(observation)
            return observation

    env = Recorder(Walk())
    env.statistics, env.rows = Statistics(), []
    run(env, probes=1).best_actions(rlci.Probe(99))
    rlci.compare(idle, idle, env, 1, rollouts=20)
    assert env.statistics.count == 0 and not env.statistics.total.any() and not env.rows


def test_the_next_reset_begins_a_new_game():
    env = EpisodicLifeEnv(Game())
    run(env)
    env.reset()
    assert env.unwrapped.t == 0


def test_the_wrappers_are_restored_after_an_error():
    env = gym.Wrapper(monitor := gym.wrappers.RecordEpisodeStatistics(Walk()))
    with pytest.raises(ZeroDivisionError):
        run(env, policy=lambda _: 1 // 0)
    assert env.env is monitor


def test_the_training_environment_is_refused():
    env = Walk()
    for training in (env, gym.Wrapper(env), gym.vector.SyncVectorEnv([lambda: env])):
        with pytest.raises(ValueError, match="training environment"):
            Evaluator(idle, lambda: env, 1, Options(), training_env=training)


def test_a_checkpoint_leaves_the_classes_of_a_script_alone():
    sb3 = pytest.importorskip("stable_baselines3")

    class Features(sb3.common.torch_layers.FlattenExtractor):
        level = 0

    model = sb3.PPO("MlpPolicy", Walk(), policy_kwargs={"features_extractor_class": Features})
    make = Evaluator(model, Walk, None, Options(), training_env=model.env).checkpoint()
    Features.level = 5
    make(0).evaluate_once(2)
    assert Features.level == 5


def test_members_from_worker_processes_leave_the_classes_of_a_script_alone():
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")

    class Task(Steady):
        level = 1.0

        def step(self, action):
            return 0, self.level, True, False, {}

    cloudpickle.dumps(Task)  # Every way of starting workers but "fork" sends them the class.
    env = vec_env.SubprocVecEnv([Task], start_method="fork")
    Task.level = 5.0
    result = run(env).episode_return()
    env.close()
    assert (result.estimate, Task.level) == (1, 5)
