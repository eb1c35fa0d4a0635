"""What the reports of an evaluation and of a training run say, and in which order."""

import re
from dataclasses import replace

import gymnasium as gym
import pytest

import rlci
from rlci.plots import overview


def lean(observation):
    return int(observation[2] > 0)


def page_of(source, tmp_path):
    rlci.write_report(source, tmp_path / "report.html")
    return (tmp_path / "report.html").read_text()


def cells(page):
    table = page[page.index("<h2>Evaluations") : page.index("<h2>The latest")]
    return [re.findall("<t[hd]>(.*?)</t[hd]>", row) for row in table.split("<tr")[1:]]


@pytest.fixture(scope="module")
def run():
    """Three evaluations, of which the second is of a better policy."""
    learner = {"skill": 0}
    env = rlci.wrappers.CIWrapper(
        gym.make("CartPole-v1"),
        0.9,
        policy=lambda observation: lean(observation) if learner["skill"] else 0,
        values=lambda observation, action: 40.0,
        eval_env="CartPole-v1",
        probes=0,
        rollouts=20,
    )
    for step in range(1, 301):
        env.reset(seed=step), env.step(0)
        learner["skill"] = 100 < step <= 200
        if step % 100 == 0:
            env.evaluate()
    return env


def test_the_curve_is_one_band_with_a_star_on_the_best_evaluation(run):
    curve, history = overview(run).axes[0], run.return_history()
    assert curve.get_ylabel() == "episode return" and len(curve.collections[0].get_paths()) == 1
    assert curve.lines[0].get_ydata().tolist() == [each.estimate for each in history.intervals]
    [star] = [line for line in curve.lines if line.get_marker() == "*"]
    assert star.get_xydata().tolist() == [[200, history.intervals[-2].estimate]]


@pytest.mark.slow
def test_a_training_run_opens_with_its_curve_and_tables_its_evaluations(run, tmp_path):
    page, history = page_of(run, tmp_path), run.return_history()
    parts = ("<h1>Training run on", "The return over training", '<div class="summary"', "<h2>Eval")
    assert sorted(parts, key=page.index) == list(parts) and 'id="find"' not in page
    header, *rows = cells(page)
    assert header[:3] == ["step", "episodes", "episode return"] and "minus return" in header[4]
    assert [row[0] for row in rows if row[-1] == "best"] == ["200"]
    biases = run.calibration_history().intervals
    for row, result, bias in zip(rows, history.intervals, biases, strict=True):
        for cell, each in ((row[2], result), (row[4], bias)):
            shown = [float(number) for number in re.findall(r"[\d.]+", cell)]
            expected = [each.estimate, each.low, each.high]
            assert shown == pytest.approx(expected, abs=each.half_width / 10)


@pytest.mark.slow
@pytest.mark.parametrize(("step", "marker"), [(100, "*"), (150, "None")])
def test_the_checkpoint_that_was_kept_is_marked_whatever_its_mean(run, step, marker, tmp_path):
    run.monitor.save(tmp_path / "run.rlci")
    monitor = rlci.load(tmp_path / "run.rlci")
    monitor.describe(replace(monitor.run, settings={"best_step": step}))
    mark = overview(monitor).axes[0].lines[-1]
    assert (mark.get_label(), mark.get_marker()) == (f"best checkpoint, step {step}", marker)


def test_an_evaluation_without_gamma_shows_only_its_episodes(tmp_path):
    page = page_of(rlci.evaluate(lean, "CartPole-v1", rollouts=20), tmp_path)
    assert "<h1>Evaluation on CartPole-v1</h1>" in page and page.count("<img") == 1
    assert "learner" not in page and 'id="find"' not in page
