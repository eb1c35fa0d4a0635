"""`rlci train --agent dqn|ppo|sac` and `rlci evaluate`."""

import json
import zipfile

import gymnasium as gym
import pytest
from sb3_support import ALGORITHMS, make_model, sb3

import rlci

# isort: split
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from rlci.cli.sb3_models import open_model

QUICK = ("--probes", 1, "--rollouts", 20, "--format", "json")


def parsed(result):
    status, out, err = result
    assert status == 0, err
    return json.loads(out)


@pytest.mark.parametrize(
    ("agent", "env", "method"),
    [
        ("dqn", "CartPole-v1", "rollout"),
        ("sac", "Pendulum-v1", "rollout"),
        ("dqn", "FrozenLake-v1", "plugin"),
        ("ppo", "Blackjack-v1", "plugin"),
    ],
)
def test_deep_agents_are_trained_and_saved(cli, agent, env, method):
    flags = ("--steps", 64, "--gamma", 0.3, "--save", "model.zip", "--format", "json")
    shown = parsed(cli("train", env, "--agent", agent, *flags))
    model = getattr(sb3, agent.upper()).load("model.zip")
    assert (shown["method"], shown["settings"]["steps"]) == (method, model.num_timesteps)
    assert model.gamma == 0.3 and ("truth" in shown["intervals"][0]) == (env == "FrozenLake-v1")


def test_an_interrupted_run_keeps_its_model_and_shows_its_result(cli, monkeypatch, tmp_path):
    def interrupt(model):
        if model.num_timesteps == 40:
            raise KeyboardInterrupt

    monkeypatch.setattr(sb3.DQN, "_on_step", interrupt)
    status, out, err = cli("train", "CartPole-v1", "--agent", "dqn", "--gamma", 0.3, "--save", "m")
    assert status == 130 and "after 40 steps" in err and "method rollout" in out
    assert open_model(tmp_path / "m").num_timesteps == 40


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_file_opens_as_its_own_algorithm(name, tmp_path):
    make_model(name).save(tmp_path / "model")
    assert type(open_model(tmp_path / "model")).__name__ == name.replace("DDPG", "TD3")


def test_evaluate_gives_what_the_functions_do(cli):
    model, other = (make_model("DQN", gamma=0.8, seed=seed) for seed in (0, 1))
    model.save("a"), other.save("b")
    shown = parsed(cli("evaluate", "a.zip", "--env", "CartPole-v1", *QUICK))
    check = rlci.evaluate(model, "CartPole-v1", 0.8, probes=1, rollouts=20)
    assert shown["policy_value"]["estimate"] == check.policy_value().estimate
    assert [row["learner"] for row in shown["intervals"]] == check.interval().learner.tolist()
    shown = parsed(cli("evaluate", "a.zip", "--env", "CartPole-v1", "--against", "b.zip", *QUICK))
    expected = rlci.compare(model, other, "CartPole-v1", 0.8, rollouts=20)
    assert shown["intervals"][0]["estimate"] == expected.estimate
    assert "can run code" in " ".join(cli("evaluate", "--help")[1].split())


@pytest.mark.parametrize("stack_first", [True, False])
def test_evaluate_takes_the_wrappers_of_training(cli, stack_first):
    inner = DummyVecEnv([lambda: gym.make("CartPole-v1")])
    env = (
        VecNormalize(VecFrameStack(inner, 2))
        if stack_first
        else VecFrameStack(VecNormalize(inner), 2)
    )
    model = make_model("A2C", env, gamma=0.3).learn(16)
    model.save("a"), model.get_vec_normalize_env().save("statistics.pkl")
    command = ("evaluate", "a.zip", "--env", "CartPole-v1", *QUICK)
    assert "--frame-stack" in cli(*command)[2]
    shown = parsed(cli(*command, "--frame-stack", 2, "--vec-normalize", "statistics.pkl"))
    check = rlci.evaluate(model, "CartPole-v1", 0.3, probes=1, rollouts=20)
    assert shown["intervals"][0]["learner"] == pytest.approx(check.interval().learner[0])


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ("train Pendulum-v1 --agent dqn", "--agent ppo"),
        ("train CartPole-v1 --agent sac", "--agent ppo"),
        ("train CartPole-v1 --agent dqn --behavior uniform", "leave it out"),
        ("train CartPole-v1 --agent dqn --target 0,0", "finite spaces"),
        ("train CartPole-v1 --agent dqn --method plugin", "finite"),
        ("train CartPole-v1 --agent dqn --save nowhere/model.zip", "create it first"),
        ("evaluate missing.zip --env CartPole-v1", "missing.zip"),
        ("evaluate text.zip --env CartPole-v1", "model.save"),
        ("evaluate damaged.zip --env CartPole-v1", "cannot open"),
        ("evaluate a.zip --env Acrobot-v1", "actions"),
        ("evaluate a.zip --env CartPole-v1 --against b.zip", "--gamma"),
        ("evaluate a.zip --env CartPole-v1 --vec-normalize text.zip", "VecNormalize.save"),
        ("evaluate a.zip --env CartPole-v1 --report a.zip", "named twice"),
    ],
)
def test_mistakes_get_one_line(cli, tmp_path, command, remedy):
    make_model("DQN").save("a"), make_model("DQN", gamma=0.5).save("b")
    (tmp_path / "text.zip").write_text("text")
    with zipfile.ZipFile("damaged.zip", "w") as archive:
        archive.writestr("data", "{}")
    status, out, err = cli(*command.split())
    assert (status, out, err.count("\n")) == (2, "", 1) and remedy in err
