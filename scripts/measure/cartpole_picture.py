"""Draw docs/cartpole.png: a DQN's own value of the start against the true one, over training."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from rlci.cli.sb3_models import env_maker, limiting_threads, new_model
from rlci.plots.style import FLAGGED, TRUSTED, save_figure
from rlci.wrappers import SB3Callback

PICTURE = Path(__file__).parents[2] / "docs" / "cartpole.png"


def train(steps, seed):
    """The history of the policy's value, for the DQN of `rlci train`."""
    make = env_maker("CartPole-v1", None)
    model = new_model("dqn", make, 0.99, seed)
    callback = SB3Callback(eval_env=make, eval_share=20, probes=1, seed=seed)
    with limiting_threads(model):
        model.learn(steps, callback=callback)
    return callback.value_history()


def draw(history):
    frame = history.to_frame()
    figure, ax = plt.subplots(figsize=(7.2, 3.6), layout="constrained")
    ax.fill_between(frame.steps, frame.low, frame.high, color=TRUSTED, alpha=0.3, linewidth=0)
    ax.errorbar(
        frame.steps,
        frame.estimate,
        np.abs([frame.estimate - frame.low, frame.high - frame.estimate]),
        color=TRUSTED,
        linewidth=1,
        marker="o",
        markersize=3,
        label="what its policy earns: 95% interval from rollouts",
    )
    ax.plot(frame.steps, frame.learner, color=FLAGGED, linewidth=2, label="what the network says")
    ax.set(xlabel="training steps", ylabel="discounted value of the start", xlim=0, ylim=0)
    ax.set_title("DQN on CartPole-v1, gamma 0.99", loc="left")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=50_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=PICTURE)
    options = parser.parse_args()
    save_figure(draw(train(options.steps, options.seed)), options.output)


if __name__ == "__main__":
    main()
