import numpy as np
import pytest
from matplotlib.figure import Figure

import rlci
from rlci.plots import overview, plot_calibration, plot_episode, plot_return_map


@pytest.fixture
def ax():
    return Figure().subplots()


def evaluate(values, rollouts=40):
    options = {"probes": 0, "rollouts": rollouts, "values": values}
    return rlci.evaluate(lambda observation: int(observation[2] > 0), "CartPole-v1", 0.9, **options)


@pytest.fixture(scope="module")
def overestimating():
    """An evaluation whose learner predicts 30 more than any return can be."""
    return evaluate(lambda observation, action: 40.0)


def test_an_overestimate_lies_below_the_diagonal(overestimating, ax):
    assert plot_calibration(overestimating.calibration(), ax=ax) is ax
    states, _, means = ax.lines
    assert (states.get_xdata() == 40).all() and states.get_ydata().max() < 10
    (((_, low), (_, high)),) = ax.collections[0].get_segments()
    assert low < means.get_ydata()[0] < high < 20 and ax.get_xlim() == ax.get_ylim()


def test_an_episode_shows_its_real_return_within_the_range(overestimating, ax):
    assert plot_episode(overestimating.calibration(), ax=ax) is ax
    real, learner = (line.get_ydata() for line in ax.lines[:2])
    left = np.arange(overestimating.episodes().length[0], 0, -1)
    np.testing.assert_allclose(real, (1 - 0.9**left) / 0.1)
    high, _, low = ax.patches[0].get_data()
    assert (learner == 40).all() and np.mean((low <= real) & (real <= high)) > 0.8
    assert np.nanmedian(high - low) < np.ptp(real) / 2


def test_an_episode_is_drawn_without_a_critic_and_without_a_range(ax):
    calibration = evaluate(None, 5).calibration()
    plot_episode(calibration, ax=ax)
    assert "too few episodes" in ax.get_title() and not ax.patches
    for draw in (plot_calibration, lambda each, ax: plot_return_map(each, show="error", ax=ax)):
        with pytest.raises(ValueError, match="values="):
            draw(calibration, ax=ax)


def test_the_map_is_low_where_the_pole_falls_and_blank_where_nothing_went(overestimating, ax):
    calibration = overestimating.calibration()
    plot_return_map(calibration, (2, 3), names=["angle", "$speed$"], ax=ax)
    cells = ax.collections[0].get_array()
    assert cells.mask.mean() > 0.2 and ax.get_ylabel() == r"\$speed\$"
    assert cells[:, [0, -1]].mean() < 5 < 8 < cells[:, 15:17].mean() < 10
    errors = plot_return_map(calibration, (2, 3), "error", ax=Figure().subplots()).collections[0]
    np.testing.assert_allclose(errors.get_array().compressed(), 40 - cells.compressed())
    with pytest.raises(ValueError, match="two of 0 to 3"):
        plot_return_map(calibration, (2, 4), ax=ax)


def test_an_evaluations_overview_has_its_returns_and_then_the_learner(overestimating):
    labels = [ax.get_xlabel() for ax in overview(overestimating).axes]
    assert labels == ["episode return", "step of the episode", "the learner's predicted value"]
