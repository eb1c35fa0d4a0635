import itertools

import matplotlib.colors
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import rlci
from rlci.auxiliary import GLM, LoRA, markov_logistic_data, markov_lora_data
from rlci.plots import (
    overview,
    plot_actions,
    plot_grid,
    plot_history,
    plot_intervals,
    plot_policy,
)
from rlci.plots.style import FLAGGED

from support import trained


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def lake():
    return trained("FrozenLake-v1", 300_000, 0.95, history=200)


@pytest.mark.slow
def test_the_band_is_hatched_while_flagged(lake, ax):
    history = lake.history(targets=[(0, 0)])
    assert plot_history(history, truth=0.18, ax=ax) is ax
    np.testing.assert_array_equal(
        ax.lines[0].get_ydata(), [i.estimate[0] for i in history.intervals]
    )
    trusted, flagged = ax.collections[:2]
    assert not trusted.get_hatch() and flagged.get_hatch()
    assert flagged.get_paths()[0].vertices[:, 0].max() < 30_000


def test_a_few_points_get_bars_that_claim_nothing_between_them(ax):
    history = trained("FrozenLake-v1", 300_000, 0.95, history=4).history(targets=[(0, 0)])
    plot_history(history, ax=ax)
    bars = sorted(bar.tolist() for lines in ax.collections for bar in lines.get_segments())
    points = zip(history.steps, history.intervals, strict=True)
    assert bars == [[[step, each.low[0]], [step, each.high[0]]] for step, each in points]
    assert ax.lines[0].get_linestyle() == "None"


def test_the_forest_plot_marks_flags_and_possible_best_actions(lake, ax):
    assert plot_actions(lake, 6, ax=ax) is ax
    stars = ["\N{BLACK STAR}" in label.get_text() for label in ax.get_yticklabels()]
    assert stars == lake.best_actions(6).tolist() == [True, False, True, False]
    other = plot_intervals(lake.interval()[4:6, 0], ax=Figure().subplots())
    assert other.get_yticklabels()[1].get_text() == "Q(5, 0) [unvisited]"
    assert matplotlib.colors.same_color(other.collections[1].get_color(), FLAGGED)


def test_maps_show_values_arrows_and_flags(lake, ax):
    shown = plot_grid(lake, ax=ax).images[0].get_array()
    np.testing.assert_array_equal(shown.filled(np.nan).ravel(), lake.state_values().estimate)
    arrows = plot_grid(lake, "actions", ax=Figure().subplots()).collections[-1]
    at_13 = (arrows.X == 1) & (arrows.Y == 3)
    assert (np.sign(arrows.U[at_13]).tolist(), arrows.V[at_13].tolist()) == ([1], [0])  # right
    thin = trained("FrozenLake-v1", 500)
    hatched = plot_grid(thin, "width", ax=Figure().subplots()).patches
    hatched = [patch for patch in hatched if patch.get_hatch()]
    assert len(hatched) == (thin.state_values().status == "sparse").sum() > 0
    with pytest.raises(ValueError, match="shape="):
        plot_grid(trained("rlci/RiverSwim-v0", 10), ax=ax)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "panels"),
    [
        (lambda: trained("FrozenLake-v1", 5), 5),
        (lambda: trained("CliffWalking-v1", 9_000, method="L2", history=8), 4),
        (lambda: trained("Blackjack-v1", 500, method="P5"), 3),
        (lambda: trained("rlci/RiverSwim-v0", 900, targets=[(0, 0)], history=8), 1),
        (lambda: GLM("logistic").fit(*markov_logistic_data(3_000, 0)[:2]), 5),
        (lambda: LoRA(seed=0).fit(*markov_lora_data(3_000, 0)[:2]), 5),
        (rlci.Tracker, 1),
    ],
)
def test_the_overview_suits_any_source(make, panels, tmp_path):
    source = make()
    assert len(overview(source).axes) == panels
    rlci.write_report(source, tmp_path / "report.html")
    assert source.interval().method in (tmp_path / "report.html").read_text()


def texts(ax):
    return {(text.get_position(), text.get_text()) for text in ax.texts}


def test_a_map_tells_a_hole_from_the_goal(lake, ax):
    assert {((1, 1), "hole"), ((3, 3), "goal")} <= texts(plot_grid(lake, ax=ax))
    assert ax.get_title("right") == ""


@pytest.mark.slow
def test_blackjack_is_a_strategy_card(ax):
    callback = trained("Blackjack-v1", 20_000, 1.0)
    plot_policy(callback, ax=ax)
    totals = [int(label.get_text()) for label in ax.get_yticklabels()]
    assert totals == list(range(4, 22)) and ax.get_xlabel() == "dealer's card"
    # Against a ten, stick on a hard 20 and hit a hard 11.
    cells = {totals[row]: text for (column, row), text in texts(ax) if column == 9}
    assert (cells[20], cells[11][0]) == ("S", "H")
    is_open = callback.best_actions()[4:22, 10, 0].all(axis=1)
    assert ["?" in cells[total] for total in totals] == is_open.tolist()


def test_a_logs_map_is_labelled_with_its_columns(ax):
    cells = np.random.default_rng(0).integers(3, size=(2, 500))
    log = {"row": cells[0], "$col$": cells[1], "action": cells[0] % 2, "reward": cells[1]}
    log |= {"terminated": np.ones(500, bool), "episode": np.arange(500)}
    plot_policy(rlci.analyze(log, gamma=1, state=["row", "$col$"]), ax=ax)
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("row", r"\$col\$")


def test_the_learner_and_every_ok_band_stay_on_the_axes(ax):
    options = {"agent_options": {"initial_value": 30.0, "step_size": rlci.StepSize(0.1)}}
    history = trained("rlci/RiverSwim-v0", 20_000, history=32, **options).history(targets=[(0, 0)])
    bottom, top = plot_history(history, ax=ax).get_ylim()
    frame = history.to_frame()
    ok = frame[frame.status == "ok"]
    assert bottom < ok.low.min() and max(ok.high.max(), frame.learner.max()) < top


def test_long_labels_keep_their_action_and_missing_letters_are_named(ax):
    states = ["a room whose name goes on and on, and then some more", "\U0010fffd\U00030000"]
    log = pd.DataFrame({"state": states, "action": "leave", "reward": 1.0, "next_state": "out"})
    result = rlci.analyze(log.assign(terminated=True), gamma=0.9).interval()
    with pytest.warns(UserWarning, match="no installed font"):
        plot_intervals(result, ax=ax)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert all(", leave)" in label and label.isascii() for label in labels)


@pytest.mark.slow
def test_the_labels_of_many_actions_do_not_overlap():
    actions = np.arange(3_400) % 34
    log = {"state": 0 * actions, "action": actions, "reward": np.sin(np.arange(3_400.0))}
    log |= {"next_state": 0 * actions, "terminated": actions >= 0}
    figure = overview(rlci.analyze(log, gamma=0.9))
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[1].get_yticklabels()]
    assert len(boxes) == 34 and not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
