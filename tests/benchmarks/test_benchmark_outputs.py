"""A benchmark's LaTeX, CSV, JSON, pictures and page, and its command."""

import io
import json
import pickle
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import rlci
from rlci.benchmarks.latex import escaped
from rlci.benchmarks.result import PARTS

NAMES = ["[ours] R&D_50% #1 {a}", "=$x^2$ ~\\ <b>|", "DrQ(ε) Café--Ω"]


@pytest.fixture(scope="module")
def results():
    rng = np.random.default_rng(0)
    return rlci.benchmark({name: rng.random((3, 5, 4)) + n for n, name in enumerate(NAMES)})


@pytest.fixture
def folder(tmp_path):
    rng = np.random.default_rng(1)
    (tmp_path / "results").mkdir()
    for algorithm, gain in (("ppo", 30), ("a2c", 10)):
        rows = [
            (algorithm, f"game{task}", seed, step, gain * step / 20 + task + rng.normal())
            for task in range(10)
            for seed in range(3)
            for step in range(1, 21)
        ]
        frame = pd.DataFrame(rows, columns=["algorithm", "task", "seed", "step", "reward"])
        frame.to_csv(tmp_path / "results" / f"{algorithm}.csv", index=False)
    return tmp_path / "results"


def test_latex_has_each_estimate_with_its_bounds(results):
    cells = re.findall(
        r"\$([-\d.]+)(\^\\dagger)?\$ .*?\[([-\d.]+), ([-\d.]+)\]", results.to_latex()
    )
    expected = results.aggregates().to_frame()
    shown = [[float(each) for each in (cell[0], *cell[2:])] for cell in cells]
    assert shown == pytest.approx(expected[["estimate", "low", "high"]].to_numpy(), abs=0.005)
    assert [bool(cell[1]) for cell in cells] == list(expected.status != "ok")


def test_a_long_table_is_split_and_loses_no_cell():
    data = {f"algorithm {n}": np.random.default_rng(n).random((2, 41)) for n in range(6)}
    text = rlci.benchmark(data).to_latex("tasks")
    assert (text.count(r"\begin{tabular}"), text.count(r"\scriptsize")) == (4, 6 * 41)


def test_saving_a_benchmark_says_how_to_keep_it(results, tmp_path):
    with pytest.raises(TypeError, match="pickle"):
        rlci.save(results, tmp_path / "results.rlci")
    assert not list(tmp_path.iterdir())
    assert pickle.loads(pickle.dumps(results)).to_json() == results.to_json()


def test_names_are_escaped():
    assert escaped("a_b & 5% λΛ é") == r"a\_b \& 5\% $\lambda$$\Lambda$ \'{e}"
    with pytest.warns(UserWarning, match="spells them as codes"):
        assert escaped("算") == "(U+7B97)"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles_without_packages(results, tmp_path):
    tables = "\\clearpage".join(map(results.to_latex, PARTS))
    document = rf"\documentclass{{article}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document, "utf-8")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert run.returncode == 0, run.stdout.decode(errors="replace")


def test_csv_and_json_keep_all_digits_and_names_stay_text(results):
    table = pd.read_csv(io.StringIO(results.to_csv("curve")))
    assert table.low.tolist() == pytest.approx(results.curve("iqm").low.ravel(), rel=1e-12)
    assert list(table.algorithm.unique()) == [NAMES[0], "'" + NAMES[1], NAMES[2]]
    document = json.loads(results.to_json())
    assert set(PARTS) < set(document)
    assert document["win_rates"][0]["high"] == results.win_rate(*NAMES[:2]).high


@pytest.mark.slow
def test_bars_span_the_intervals_and_flagged_ones_are_hatched(results, tmp_path):
    figure = results.plot(path=tmp_path / "figure.pdf")
    for ax, column in zip(figure.axes, range(4), strict=True):
        entries = results.aggregates()[:, column]
        spans = [(bar.get_x(), bar.get_x() + bar.get_width()) for bar in ax.patches]
        assert np.array(spans) == pytest.approx(np.c_[entries.low, entries.high])
        assert [bool(bar.get_hatch()) for bar in ax.patches] == list(entries.status != "ok")
    assert b"/Type3" not in (tmp_path / "figure.pdf").read_bytes()


@pytest.mark.slow
def test_the_report_shows_every_part_and_escapes_names(results, tmp_path):
    rlci.write_report(results, tmp_path / "report.html", title="Mine")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<img") == len(PARTS)
    assert "<h1>Mine</h1>" in page and "&lt;b&gt;|" in page and "<b>|" not in page


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rlci.LogWarning")
@pytest.mark.parametrize(
    "data",
    [
        {"A": {"x": [1.0]}},
        {"A": {"x": [0, 0], "y": [0, 0]}, "B": {"x": [0]}},
        {"A": np.ones((1, 2, 3)), "B": np.ones((2, 2))},
    ],
)
def test_the_barest_tables_can_be_written(data, tmp_path):
    results = rlci.benchmark(data)
    results.write_report(tmp_path / "report.html")
    for text in (results.to_latex(), results.to_latex("tasks"), results.to_json()):
        assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE)


def test_the_command_opens_with_what_it_read(cli, folder):
    status, out, _ = cli("benchmark", folder, "--last", "10%", "--half-width", "0.2")
    assert status == 0
    assert out.startswith("2 algorithms, 10 tasks, 3 runs each; score: the mean of the last 10%")
    assert "ppo is ahead of a2c." in out and "--multitask" in out and "Runs needed" in out


@pytest.mark.slow
@pytest.mark.parametrize(("text", "last"), [("10%", 2), ("100%", 20), ("3", 3)])
def test_the_command_prints_what_python_gives(cli, folder, text, last):
    results = rlci.benchmark(folder, last=last, reference=(0, 50))
    flags = ("--score", "reward", "--last", text, "--reference", "0,50", "--format")
    assert cli("benchmark", folder, *flags, "latex")[1] == results.to_latex()
    assert cli("benchmark", folder, *flags, "csv", "--show", "tasks")[1] == results.to_csv("tasks")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--last", "most"), "--last takes"),
        (("--last", "150%"), "--last takes"),
        (("--statistic", "mode"), "statistic must be"),
        (("--reference", "none.csv"), "none.csv"),
        (("--reference", "1"), "reference"),
        (("--score-range", "0,1"), "--score-range"),
        (("--plot", "figure.txt"), "picture format"),
        (("--report", "results/ppo.csv"), "overwritten"),
    ],
)
def test_a_mistake_gets_one_line_and_no_output(cli, folder, flags, message):
    status, out, err = cli("benchmark", "results/ppo.csv", "results/a2c.csv", *flags)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
