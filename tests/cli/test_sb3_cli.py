"""`rlci train --agent dqn|ppo|sac` and `rlci evaluate`."""

import json
import sys
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from sb3_support import ALGORITHMS, make_model, sb3

import rlci

# isort: split
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from rlci.cli.sb3_models import open_model

QUICK = ("--probes", 1, "--rollouts", 20, "--format", "json")


def parsed(result):
    status, out, err = result
    assert status == 0, err
    return json.loads(out)


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_without_gamma_only_the_episode_return_is_measured(cli):
    env = DummyVecEnv([lambda: gym.make("CartPole-v1")])
    (good := balancing_model(env)).save("a"), (bad := balancing_model(env, 1.0)).save("b")
    command = ("evaluate", "a.zip", "--env", "CartPole-v1", "--format", "json", "--rollouts", 30)
    shown = parsed(cli(*command))
    expected = rlci.evaluate(good, "CartPole-v1", rollouts=30).episode_return()
    assert shown["episode_return"]["estimate"] == expected.estimate
    assert shown["calibration_bias"] is None and shown["settings"]["gamma"] is None
    assert not any("iscount" in line or "gamma" in line for line in shown["summary"])
    shown = parsed(
        cli(*command, "--against", "b.zip", "--statistic", "win_rate", "--until-decided")
    )
    keywords = {"statistic": "win_rate", "until_decided": True, "rollouts": 30}
    expected = rlci.compare(good, bad, "CartPole-v1", **keywords)
    assert shown["intervals"][0]["low"] == expected.low > 0.5


@pytest.mark.slow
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


def mean_return(model, env, episodes=200):
    """SB3's own figure, and its standard error."""
    returns = evaluate_policy(model, env, episodes, return_episode_rewards=True)[0]
    return np.mean(returns), np.std(returns) / np.sqrt(episodes)


def test_each_compared_model_keeps_its_own_normalizer(cli):
    env = VecNormalize(make_vec_env("CartPole-v1", 8, seed=0), training=False, norm_reward=False)
    env.obs_rms.mean[:] = 1.0  # far from the raw observations, so that it matters
    normalized, plain = balancing_model(env, offset=1.0), balancing_model(env.venv)
    normalized.save("a"), plain.save("b"), env.save("a.pkl")
    command = ("evaluate", "a.zip", "--against", "b.zip", "--env", "CartPole-v1", "--gamma", 1)
    status, _, err = cli(*command, "--vec-normalize", "a.pkl")
    assert status == 2 and "once for each of a.zip, b.zip" in err
    # Each on its own inputs, the two networks are the same policy.
    shown = parsed(cli(*command, "--vec-normalize", "a.pkl", "--vec-normalize", "none", *QUICK))
    assert shown["intervals"][0]["estimate"] == pytest.approx(0, abs=0.5)
    shown = parsed(cli(*command, "--vec-normalize", "a.pkl", "--vec-normalize", "a.pkl", *QUICK))
    assert shown["intervals"][0]["estimate"] > 20


def test_models_in_like_folders_are_named_by_the_part_that_differs(cli, tmp_path):
    env = DummyVecEnv([lambda: gym.make("CartPole-v1")])
    for name, offset in (("good", 0.0), ("bad", 1.0)):
        (tmp_path / name / "run").mkdir(parents=True)
        balancing_model(env, offset).save(f"{name}/run/model")
    models = ("good/run/model.zip", "--against", "bad/run/model.zip", "--env", "CartPole-v1")
    shown = parsed(cli("evaluate", *models, "--gamma", 1, *QUICK, "--plot", "gain.svg"))
    assert "On average, good clearly scores higher than bad." in shown["summary"]
    assert "good minus bad" in (tmp_path / "gain.svg").read_text()


def test_files_from_the_old_gym_name_what_to_install(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gym", None)
    make_model("DQN").save("a")
    (tmp_path / "old.pkl").write_bytes(b"cgym\nSpace\n.")
    status, _, err = cli("evaluate", "a.zip", "--env", "CartPole-v1", "--vec-normalize", "old.pkl")
    assert status == 2 and "pip install gym shimmy" in err


def balancing_model(env, offset=0.0):
    """A linear PPO policy that pushes toward the pole's lean, given inputs shifted by `offset`."""
    model = sb3.PPO("MlpPolicy", env, policy_kwargs={"net_arch": []}, seed=0)
    with torch.no_grad():
        model.policy.action_net.weight[:] = torch.tensor([[0.0, 0, 0, 0], [0, 0, 1000, 0]])
        model.policy.action_net.bias[:] = torch.tensor([0.0, 1000 * offset])
    return model


def test_wrappers_apply_in_order_and_no_probes_are_needed(cli):
    def wrap(env):
        return gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(env, 3))

    env = make_vec_env("CartPole-v1", 8, seed=0, wrapper_class=wrap)
    (model := make_model("DQN", env)).save("a")
    stack = "gymnasium.wrappers.FrameStackObservation(stack_size=3)"
    flags = ("--wrapper", stack, "--wrapper", "gymnasium.wrappers.FlattenObservation")
    command = ("evaluate", "a.zip", "--env", "CartPole-v1", "--probes", 0, "--rollouts", 200)
    result = parsed(cli(*command, *flags, "--format", "json"))["episode_return"]
    expected, error = mean_return(model, env)
    assert result["status"] == "ok" and abs(result["estimate"] - expected) < 4 * np.sqrt(2) * error


@pytest.mark.slow
def test_several_models_give_one_interval_over_runs(cli):
    names, env = [f"seed{seed}.zip" for seed in range(4)], make_vec_env("CartPole-v1", 8, seed=0)
    models = [balancing_model(env, offset) for offset in (0.0, 0.02, 0.1, 1.0)]
    for name, model in zip(names, models, strict=True):
        model.save(name)
    means, errors = np.transpose([mean_return(model, env, 64) for model in models])
    tolerance = 4 * np.sqrt(2) * np.linalg.norm(errors)
    flags = ("--env", "CartPole-v1", "--rollouts", 64, "--greedy", "--format", "json")
    shown = parsed(cli("evaluate", *names, *flags))
    assert shown["n"] == 4 and all(name in " ".join(shown["summary"]) for name in names)
    assert shown["intervals"][0]["estimate"] == pytest.approx(means.mean(), abs=tolerance / 4)
    others = ("--against", names[2], "--against", names[3])
    (row,) = parsed(cli("evaluate", *names[:2], *others, *flags))["intervals"]
    assert row["estimate"] == pytest.approx(means[:2].mean() - means[2:].mean(), abs=tolerance / 2)


def test_a_log_gets_progress_and_a_warning_about_mixed_algorithms(cli, monkeypatch):
    monkeypatch.setattr("rlci.evaluation.progress._SECONDS_BETWEEN_LINES", 0)
    make_model("DQN").save("a"), make_model("A2C").save("b")
    status, _, err = cli("evaluate", "a.zip", "b.zip", "--env", "CartPole-v1", "--rollouts", 20)
    assert status == 0 and "1 of 20 episodes" in err and "A2C and DQN are averaged" in err


def test_an_ars_model_has_a_return_and_no_values(cli):
    ars = pytest.importorskip("sb3_contrib").ARS("LinearPolicy", "CartPole-v1", seed=0)
    ars.save("ars")
    shown = parsed(cli("evaluate", "ars.zip", "--env", "CartPole-v1", *QUICK))
    assert shown["episode_return"]["estimate"] == pytest.approx(9.4, abs=1)  # always pushes left
    assert shown["calibration_bias"] is None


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
        ("evaluate a.zip --env CartPole-v1 --against b.zip --probes 0", "--gamma"),
        ("evaluate a.zip --env CartPole-v1 --until-decided", "--against"),
        ("evaluate a.zip --env CartPole-v1 --vec-normalize text.zip", "VecNormalize.save"),
        ("evaluate a.zip b.zip --env CartPole-v1 --against b.zip", "repeat --against"),
        ("evaluate a.zip ./a.zip --env CartPole-v1", "given twice"),
        ("evaluate a.zip --env CartPole-v1 --wrapper Monitor", "its module"),
        ("evaluate a.zip --env CartPole-v1 --wrapper gymnasium.Wrapper(1)", "keywords"),
        ("evaluate a.zip --env CartPole-v1 --wrapper gymnasium.wrappers.TimeLimit", "keywords"),
        ("evaluate a.zip --env CartPole-v1 --wrapper builtins.str", "--frame-stack"),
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
