"""Draw the manual's pictures into docs/images. The tutorials' own code draws theirs."""

import argparse
import os
import re
from pathlib import Path

import critic_agents
import gymnasium as gym
from matplotlib.figure import Figure

import rlci
from rlci.agents import TabularQ
from rlci.cli.sb3_models import env_maker, limiting_threads, new_model
from rlci.envs import solve
from rlci.plots import (
    overview,
    plot_calibration,
    plot_episode,
    plot_history,
    plot_policy,
    plot_return_map,
)
from rlci.wrappers import SB3Callback

DOCS = Path(__file__).resolve().parents[2] / "docs"


def frozen_lake():
    env, callback = gym.make("FrozenLake-v1"), rlci.CICallback()
    TabularQ(env, gamma=0.95, seed=0).learn(1_000_000, callback)
    overview(callback, truth=solve(env, 0.95)).savefig("frozenlake.png", dpi=90)


def blackjack():
    callback, figure = rlci.CICallback(history=0), Figure((9, 4.8), layout="constrained")
    agent = TabularQ(gym.make("Blackjack-v1"), gamma=1.0, behavior="explore-best", seed=0)
    agent.learn(500_000, callback)
    plot_policy(callback, ax=figure.subplots())
    figure.savefig("blackjack.png", dpi=90)


def cart_pole():
    """The DQN of `rlci train CartPole-v1 --agent dqn`."""
    make = env_maker("CartPole-v1", None)
    model, callback = (
        new_model("dqn", make, 0.99, 0),
        SB3Callback(eval_env=make, eval_share=8, probes=0),
    )
    with limiting_threads(model):
        model.learn(50_000, callback=callback)
    figure = Figure((11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_history(callback.value_history(), ax=left, unit="training steps")
    left.set(title="DQN on CartPole: the value of the start", ylabel="discounted value")
    plot_calibration(callback.calibration(step=25_000), ax=right)
    right.set_title("halfway, over the states that its policy visits")
    figure.savefig("cartpole.png", dpi=100)


def critic(zoo):
    model = critic_agents.load(zoo, "DQN", "MountainCar-v0")
    check = rlci.evaluate(model, "MountainCar-v0", model.gamma, probes=0, rollouts=150)
    figure, calibration = Figure((11, 4), layout="constrained"), check.calibration()
    left, right = figure.subplots(1, 2)
    plot_episode(calibration, ax=left)
    plot_return_map(calibration, show="error", names=["position", "velocity"], ax=right)
    figure.savefig("critic.png", dpi=90)


def tutorials():
    for page in sorted((DOCS / "tutorials").glob("*.md")):
        exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), {})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--zoo", type=os.path.abspath, help="a copy of DLR-RM/rl-trained-agents")
    zoo = parser.parse_args().zoo
    os.chdir(DOCS / "images")
    if zoo:
        critic(Path(zoo))
    for draw in (frozen_lake, blackjack, cart_pole, tutorials):
        draw()
