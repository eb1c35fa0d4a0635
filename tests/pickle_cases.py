"""Runs that are pickled halfway, and how each of them carries on.

The cases use public names only, so that any release can write its own fixtures:

    PYTHONPATH=<the release's source> python tests/pickle_cases.py tests/fixtures/version<N>

The fixtures name this module's functions and classes, so those must keep their names. They hold no
lambdas, whose bytecode would tie them to one version of Python.
"""

import io
import json
import pickle
import sys
import tempfile
import zipfile
from collections import defaultdict
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np

import rlci
from rlci.agents import EpsilonGreedy, FourierBasis, LinearQ, SoftQ, TabularQ
from rlci.auxiliary import GLM, LoRA, Recursion, markov_logistic_data, markov_lora_data
from rlci.wrappers import CIWrapper, DecayingLearningRate, VectorCIWrapper

#: The format version that the imported release writes.
VERSION = 1 + sum(hasattr(rlci, name) for name in ("evaluate", "across_runs", "mean_interval"))
#: By name: a function that makes the object, and one that continues it and returns numbers.
CASES = {}


def case(carry_on, *, since=1):
    def register(make):
        if since <= VERSION:
            CASES[make.__name__] = make, carry_on
        return make

    return register


def river(states=3):
    return gym.make("rlci/RiverSwim-v0", size=states, max_episode_steps=23)


def lake():
    return gym.make("FrozenLake-v1", desc=["SF", "HG"])


def fixed_numbers(result):
    """The numbers of an interval that no release may change: only path methods fix their bounds."""
    numbers = {"estimate": result.estimate, "n": result.n, "visits": result.visits}
    if result.method not in ("plugin", "rollout"):
        numbers |= {"low": result.low, "high": result.high}
    numbers |= {"learner": result.learner}
    return {name: value for name, value in numbers.items() if value is not None}


def read(source):
    history = source.history()
    return fixed_numbers(source.interval()) | {
        "history_steps": history.steps,
        "first_in_history": history.intervals[0].estimate,
    }


def read_everything(source):
    """Fill the caches that a user's reading leaves in an object."""
    for name in ("interval", "history", "summary", "checks", "policy_value", "best_actions"):
        try:
            repr(getattr(source, name)())
        except (AttributeError, ValueError, TypeError):
            continue
    return source


class Loop:
    """Q-learning by hand. Its table and the wrapper's must stay one object."""

    def __init__(self, env, table, **keywords):
        self.table, self.generator = table, np.random.default_rng(0)
        self.to_state, self.follows_advice = keywords.get("state", int), False
        values = self.values if keywords.pop("by_method", False) else table
        self.env = CIWrapper(env, values=keywords.pop("values", values), **keywords)
        self.observation = self.env.reset(seed=0)[0]

    def values(self):
        return self.table

    def run(self, steps):
        for _ in range(steps):
            action = int(self.generator.integers(self.env.action_space.n))
            action = int(self.env.suggest_action()) if self.follows_advice else action
            reached, reward, terminated, truncated, _ = self.env.step(action)
            row = self.table[self.to_state(self.observation)]
            future = 0.0 if terminated else self.table[self.to_state(reached)].max()
            row[action] += 0.1 * (reward + 0.8 * future - row[action])
            self.observation = self.env.reset()[0] if terminated or truncated else reached
        return self

    def halfway(self):
        """Stop in the middle of an episode, with steps that the wrapper has not yet passed on."""
        read_everything(self.run(300).env)
        return self.run(117)


def run_loop(loop):
    numbers = read(loop.run(200).env)
    return numbers if loop.follows_advice is False else {"n": numbers["n"]}


def largest(table):
    return np.max(table[0])


def side(observation):
    return "left" if observation == 0 else "right"


def half(observation):
    return int(observation) // 2


@case(run_loop)
def wrapper():
    return Loop(lake(), np.zeros((4, 4)), gamma=0.8, values=None, history=4).halfway()


@case(run_loop)
def wrapper_with_dict():
    table = defaultdict(partial(np.zeros, 2))
    return Loop(river(), table, gamma=0.8, info_every=50, history=4).halfway()


@case(run_loop)
def wrapper_path():
    targets = {"pair": (0, 1), "largest": largest}
    keywords = {"method": "P3", "warmup": 50, "targets": targets, "history": 4}
    return Loop(river(), np.zeros((3, 2)), by_method=True, **keywords).halfway()


@case(run_loop)
def wrapper_large_path():
    return Loop(river(40), np.zeros((40, 2)), method="P2", warmup=50, history=2).halfway()


@case(run_loop)
def wrapper_before_first_step():
    return Loop(river(), np.zeros((3, 2)), gamma=0.8, by_method=True, history=4)


@case(run_loop, since=2)
def wrapper_with_bins():
    return Loop(river(4), np.zeros((2, 2)), gamma=0.8, state=half, history=4).halfway()


@case(run_loop, since=2)
def wrapper_with_open_bins():
    table = defaultdict(partial(np.zeros, 2))
    return Loop(river(), table, gamma=0.8, state=side, history=4).halfway()


@case(run_loop, since=2)
def wrapper_with_advice():
    loop = Loop(river(), np.zeros((3, 2)), gamma=0.8, history=4)
    loop.follows_advice = True
    return loop.halfway()


class NamedWrapper(CIWrapper):
    """A user's subclass, with a constructor and attributes of its own."""

    def __init__(self, env, name):
        super().__init__(env, gamma=0.8, history=4)
        self._name = name


def step_at_random(env, steps):
    generator, count = np.random.default_rng(steps), getattr(env, "num_envs", None)
    for _ in range(steps):
        *_, terminated, truncated, _ = env.step(generator.integers(2, size=count))
        if count is None and (terminated or truncated):
            env.reset()
    return env


def started(env, steps):
    env.reset(seed=0)
    return step_at_random(env, steps)


@case(lambda env: read(step_at_random(env, 100)) | {"name": len(env._name)})
def wrapper_subclass():
    return started(NamedWrapper(river(), "mine"), 110)


def vector(mode, steps):
    env = gym.vector.SyncVectorEnv([river] * 3, autoreset_mode=mode)
    return started(VectorCIWrapper(env, gamma=0.8, history=4), steps)


@case(lambda env: read(step_at_random(env, 100)))
def vector_wrapper():
    return vector("SameStep", 110)


@case(lambda env: read(step_at_random(env, 100)))
def vector_wrapper_at_episode_end():
    return vector("NextStep", 47)


@case(lambda spec: read(started(gym.make(spec), 100)))
def spec():
    return CIWrapper(river(), 0.8, np.ones((3, 2)), targets=[(0, 1), largest], history=4).spec


@case(lambda text: read(started(gym.make(gym.envs.registration.EnvSpec.from_json(text)), 100)))
def spec_as_json():
    return CIWrapper(river(), 0.8, history=4).spec.to_json()


@case(lambda kept: read(started(CIWrapper(lake(), 0.8, history=4, resume=kept), 100)))
def monitor():
    return read_everything(wrapper().env.monitor)


@case(read)
def monitor_path():
    return read_everything(wrapper_path().env.monitor)


def learn_on(pair):
    agent, callback = pair
    agent.learn(700, callback)
    return read(callback) | {"iterate": agent.iterate}


def learned(agent, **keywords):
    callback = rlci.CICallback(history=4, **keywords)
    return agent.learn(1_010, callback), read_everything(callback)


@case(learn_on)
def agent():
    agent = TabularQ(lake(), 0.8, behavior=EpsilonGreedy(0.6), seed=0)
    return learned(agent, until_half_width=1e-6, reward_range=(0, 1))


@case(learn_on)
def agent_stepping_its_environment():
    return learned(TabularQ(river(), 0.8, seed=0, compiled=False), method="L4", warmup=100)


@case(learn_on)
def agent_before_learning():
    return TabularQ(river(), 0.8, seed=0), rlci.CICallback([(0, 1), largest], "OBM", history=4)


@case(learn_on)
def soft_agent():
    return learned(SoftQ(river(), 0.8, seed=0), method="bootstrap", warmup=100, replicates=2)


@case(learn_on)
def linear_agent():
    return learned(LinearQ(river(), gamma=0.8, seed=0), warmup=100)


@case(lambda agent: {"iterate": agent.learn(100).iterate})
def linear_agent_on_boxes():
    env = gym.make("MountainCar-v0")
    return LinearQ(env, FourierBasis(env, 1), 0.8, seed=0).learn(50)


@case(lambda pair: {"n": read(pair[1])["n"], "steps": pair[0].learn(300, pair[1]).steps}, since=2)
def exploring_agent():
    return learned(TabularQ(river(), 0.8, behavior=rlci.agents.Explore(), seed=0))


def track_on(trackers):
    numbers = {}
    for tracker in trackers:
        tracker.update_many(np.random.default_rng(1).normal(size=(300, *tracker.shape)))
        numbers |= {
            f"{tracker.method} {k}": v for k, v in fixed_numbers(tracker.interval()).items()
        }
    return numbers


@case(track_on)
def trackers():
    made = [rlci.Tracker(method) for method in ("P5", "L4", "OBM")] + [rlci.Tracker("P3", shape=2)]
    for tracker in made:
        for value in np.random.default_rng(0).normal(size=(333, *tracker.shape)):
            tracker.update(value)
    return made


def every_field(result):
    return fixed_numbers(result) | {
        "low": result.low,
        "high": result.high,
        "ok": result.status == "ok",
    }


@case(every_field)
def interval():
    return agent()[1].interval()


@case(lambda kept: {"steps": kept.steps} | every_field(kept.intervals[-1]))
def history():
    return agent()[1].history()


@case(lambda kept: {"p": kept[0].p_value, "step": kept[1](10), "length": len(repr(kept[2]))})
def small_results():
    return trackers()[-1].joint_test(), rlci.StepSize(0.5), linear_agent()[0].stability()


@case(
    lambda kept: every_field(kept.value) | {"lines": len(kept.lines), "best": kept.possible},
    since=2,
)
def summary():
    return agent()[1].summary()


@case(lambda log: fixed_numbers(log.interval()) | {"steps": log.histories()["q"].steps})
def series_log():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        path.write_text("q\n" + "\n".join(map(str, np.sin(np.arange(500.0)))))
        return rlci.analyze(path)


def swim_right(observation):
    return 1


def read_evaluation(check):
    value = check.policy_value()
    return fixed_numbers(check.interval()) | {"value": value.estimate, "steps": check.steps}


@case(read_evaluation, since=2)
def evaluation():
    return read_everything(rlci.evaluate(swim_right, lake(), 0.8, rollouts=30, seed=0))


@case(read_evaluation, since=2)
def evaluation_at_a_probe():
    targets = [(rlci.Probe(seed=1, actions=(1,)), action) for action in (0, 1)]
    return read_everything(
        rlci.evaluate(swim_right, river(), 0.5, targets=targets, rollouts=20, seed=0)
    )


@case(every_field, since=2)
def comparison():
    return rlci.compare(swim_right, half, lake(), 0.8, rollouts=30, seed=0)


def guess_one(observation, action):
    return 1.0


@case(
    lambda kept: (
        read_evaluation(kept[0])
        | {"return": kept[0].episode_return().estimate, "bias": kept[1].bias.estimate}
    ),
    since=3,
)
def evaluation_with_calibration():
    check = rlci.evaluate(swim_right, river(), 0.5, values=guess_one, rollouts=20, seed=0)
    return check, check.calibration()


def read_ranges(check):
    once = check.calibration().predict_interval([0, 1], values=[1.0, 1.0])
    return {"estimate": check.episode_return().estimate, "ranges": len(once), "n": once.n}


@case(read_ranges, since=4)
def evaluation_with_visited_states():
    return rlci.evaluate(swim_right, river(), 0.5, values=guess_one, probes=0, rollouts=20, seed=0)


@case(lambda kept: every_field(kept) | {"size": kept.effective_sample_size}, since=4)
def off_policy_interval():
    log = {"reward": [1, 0, 0, 0] * 50, "propensity": [0.5] * 200}
    return rlci.off_policy_value(log, [0.8, 0.8, 0.2, 0.2] * 50)


@case(lambda env: {"steps": len(step_at_random(env, 50).return_history().steps)}, since=3)
def wrapper_with_evaluations():
    keywords = {"policy": swim_right, "eval_env": lake, "eval_share": 0, "rollouts": 20}
    env = started(CIWrapper(lake(), 0.8, probes=0, **keywords), 50)
    env.evaluate()
    return env


@case(learn_on, since=3)
def averaging_agent():
    return learned(TabularQ(river(), 0.8, seed=0, next_action="average"))


@case(lambda logs: {str(n): log.interval().estimate for n, log in enumerate(logs)}, since=3)
def logs():
    steps = {"reward": [1.0, 2, 3, 4], "done": [0, 1, 0, 1]}
    return [
        rlci.analyze({"timesteps": [1, 2], "results": [[1.0, 2, 3], [2, 3, 5]]}),
        rlci.analyze({"score": [1.0, 2, 4]}, across_runs=True),
        rlci.analyze(steps, state="none", gamma=0.9),
    ]


def fit_on(data, start):
    return lambda model: read(model.partial_fit(*(part[start:] for part in data()[:2])))


def logistic_rows():
    return markov_logistic_data(1_500, 0, coefficients=(0.6, -0.8))


def glm_after(rows, **keywords):
    X, y, _ = logistic_rows()
    return read_everything(GLM("logistic", history=4, **keywords).partial_fit(X[:rows], y[:rows]))


@case(fit_on(logistic_rows, 1_200))
def glm():
    return glm_after(1_200)


@case(fit_on(logistic_rows, 300))
def glm_during_its_pilot():
    return glm_after(300, method="P5", targets=["x0", np.sum])


@case(fit_on(partial(markov_lora_data, 600, 0), 400))
def lora():
    X, y, _ = markov_lora_data(600, 0)
    return read_everything(LoRA(seed=0, history=4).partial_fit(X[:400], y[:400]))


def toward_the_mean(x, row):
    return x - row


@case(lambda model: read(model.partial_fit(np.cos(np.arange(200.0)))))
def recursion():
    return read_everything(Recursion(toward_the_mean, 0.0, history=4).fit(np.sin(np.arange(300.0))))


def small_dqn(**keywords):
    from stable_baselines3 import DQN

    return DQN(
        "MlpPolicy",
        lake(),
        gamma=0.8,
        buffer_size=100,
        learning_starts=10_000,
        policy_kwargs={"net_arch": []},
        seed=0,
        **keywords,
    )


def watch_training(callback):
    small_dqn().learn(100, callback)
    result = callback.interval()
    return {"n": result.n, "shape": result.shape}


@case(watch_training)
def sb3_callback():
    return rlci.wrappers.SB3Callback([(0, 1), (1, 1)], reward_range=(0, 1), log_every=None)


@case(lambda callback: {"shape": watch_training(callback)["shape"]}, since=2)
def sb3_callback_with_rollouts():
    return rlci.wrappers.SB3Callback(eval_env=lake(), eval_share=0, rollouts=20, probes=0)


def resume_training(kept):
    small_dqn().learn(100, callback := rlci.wrappers.SB3Callback(history=4, resume=kept))
    return {"steps": callback.monitor.steps}


@case(resume_training)
def sb3_monitor():
    small_dqn().learn(100, callback := rlci.wrappers.SB3Callback(history=4))
    return read_everything(callback).monitor


@case(lambda kept: {"value": kept.policy_value().estimate, "steps": kept.steps}, since=2)
def sb3_monitor_with_rollouts():
    small_dqn().learn(100, callback := sb3_callback_with_rollouts())
    return read_everything(callback).monitor


@case(lambda callback: {"estimate": callback.interval().estimate}, since=3)
def sb3_callback_after_training():
    small_dqn().learn(100, callback := rlci.wrappers.SB3Callback(history=4))
    return callback


def train_saved_model(content):
    from stable_baselines3 import DQN

    model = DQN.load(io.BytesIO(content), lake()).learn(40, reset_num_timesteps=False)
    return {"rate": model.policy.optimizer.param_groups[0]["lr"]}


@case(lambda schedule: {"rate": schedule(0.25)}, since=3)
def learning_rate():
    schedule = DecayingLearningRate(delay=2)
    schedule(0.75), schedule(0.5)
    return schedule


@case(train_saved_model)
def sb3_model():
    model, file = small_dqn(learning_rate=DecayingLearningRate(delay=5)), io.BytesIO()
    model.learning_starts = 0
    model.learn(40).save(file)
    return file.getvalue()


#: From version 3 on, these cases are saved as files too.
FILE_CASES = (
    *("agent", "exploring_agent", "soft_agent", "linear_agent", "trackers", "monitor", "glm"),
    *("lora", "summary", "history", "series_log", "logs", "evaluation_with_calibration"),
    *("evaluation_with_visited_states", "off_policy_interval"),
)


def assert_same_numbers(found, expected):
    for name, numbers in expected.items():
        found_numbers, numbers = np.asarray(found[name], float), np.asarray(numbers, float)
        np.testing.assert_allclose(found_numbers, numbers, rtol=1e-6, atol=1e-9, err_msg=name)


def write_fixtures(folder):
    """Write each case's pickle and file, and the numbers that this release carries it on to."""
    expected = {}
    with zipfile.ZipFile(folder / "pickles.zip", "w", zipfile.ZIP_DEFLATED) as file:
        for name, (make, carry_on) in CASES.items():
            original = make()
            file.writestr(f"{name}.pkl", content := pickle.dumps(original, protocol=4))
            if VERSION >= 3 and name in FILE_CASES:
                with tempfile.TemporaryDirectory() as scratch:
                    rlci.save(original, Path(scratch, name))
                    file.write(Path(scratch, name), f"{name}.rlci")
            numbers = carry_on(original)
            assert_same_numbers(carry_on(pickle.loads(content)), numbers)
            expected[name] = {k: np.asarray(v, float).tolist() for k, v in numbers.items()}
        file.writestr("expected.json", json.dumps(expected))


if __name__ == "__main__":
    import pickle_cases  # The pickles must name this module, and not __main__.

    pickle_cases.write_fixtures(Path(sys.argv[1]))
