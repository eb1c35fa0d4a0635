import csv
import io
import tracemalloc

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import rlci

from support import assert_same, empirical_q, random_walk

HEADER = ["state", "action", "reward", "next_state", "terminated"]
ROWS = [
    (s, int(a), round(r, 4), n, bool(end))
    for s, a, r, n, end in random_walk(gym.make("rlci/Tie-v0", actions=3), 400)
]
SERIES = np.random.default_rng(0).normal(1_500, 3, 300).round(2)


def text_of(rows, header=HEADER, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows([header, *rows])
    return text.getvalue()


CLEAN = text_of(ROWS)


@pytest.fixture
def read(tmp_path):
    def run(content, encoding="utf-8", options=None, **more):
        (tmp_path / "log.csv").write_bytes(content.encode(encoding))
        return rlci.analyze(tmp_path / "log.csv", **(options or {}), **more).interval()

    return run


def test_a_transition_log_gives_the_empirical_model(read):
    result = read(CLEAN, gamma=0.9)
    np.testing.assert_allclose(result.estimate, empirical_q(ROWS, (2, 3), 0.9))
    assert result.n == len(ROWS) and (result.status == "ok").all()


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        *((CLEAN, name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        (CLEAN.replace("\n", "\r\n") + "\x1a", "ascii"),
        (CLEAN.replace("\n", "\r"), "ascii"),
        (CLEAN.rstrip(), "ascii"),
        *((text_of(ROWS, delimiter=delimiter), "ascii") for delimiter in "\t;| "),
        ("sep=;\n" + text_of(ROWS, delimiter=";").replace(".", ","), "ascii"),
        (text_of([[str(c).replace(".", ",") for c in row] for row in ROWS]), "ascii"),
        (text_of(ROWS, quoting=csv.QUOTE_ALL), "ascii"),
        ("Run 3, state and reward log\n\n" + CLEAN.replace("\n", "\n\n,,,,\n"), "ascii"),
        (CLEAN.replace(",", " , ").replace("\n", ",,\n"), "ascii"),
        (CLEAN.upper().replace("NEXT_STATE", "Next State"), "ascii"),
        (CLEAN.replace("True", "yes").replace("False", "No"), "ascii"),
        (CLEAN.replace("-", "\N{MINUS SIGN}"), "utf-8"),
        (text_of(np.array(ROWS, float)), "ascii"),
        (text_of([[f"{c:.18e}" for c in row] for row in ROWS]), "ascii"),
        (text_of([row[::-1] for row in ROWS], ["terminals", "next_obs", "r", "a", "obs"]), "ascii"),
        (text_of(ROWS[:100]) + "# restarted\n" + text_of(ROWS[100:]), "ascii"),
        (text_of([(*row[:3], "" if row[4] else row[3], row[4]) for row in ROWS]), "ascii"),
        (pd.DataFrame(ROWS, columns=HEADER).to_csv(), "ascii"),
    ],
    ids=lambda value: value if len(value) < 12 else "",
)
def test_files_as_people_save_them_read_like_clean_ones(read, content, encoding):
    assert_same(read(content, encoding, gamma=0.9), read(CLEAN, gamma=0.9))


@pytest.mark.parametrize(
    ("names", "encoding"),
    [(["café", "entrée"], "cp1252"), (["вход в комнату", "выход из комнаты"], "cp1251")],
)
def test_text_labels_in_windows_code_pages(read, names, encoding):
    content = text_of([(names[s], "abc"[a], r, names[n], end) for s, a, r, n, end in ROWS])
    with pytest.warns(rlci.LogWarning, match="encoding="):
        result = read(content, encoding, gamma=0.9)
    assert_same(result, read(CLEAN, gamma=0.9))
    assert result.to_frame().state.unique().tolist() == names


def with_cell(row, column, cell):
    rows = [list(each) for each in ROWS]
    rows[row - 2][HEADER.index(column)] = cell
    return text_of(rows)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cell(9, "reward", "high"), "row 9, column 'reward': 'high' is not a number"),
        (with_cell(9, "reward", "0,5"), "row 9, column 'reward'.*decimal="),
        (with_cell(9, "reward", "inf"), "row 9, column 'reward'.*not finite"),
        (with_cell(9, "reward", ""), "row 9, column 'reward'.*empty"),
        (with_cell(9, "state", ""), "row 9, column 'state'.*empty"),
        (with_cell(9, "terminated", "2"), "row 9, column 'terminated'.*TRUE/FALSE"),
        (text_of([("A", 0, 1, "a", 0)]), "row 2, column 'next_state'.*label_case="),
        (text_of([("1", 0, 1, "01", 0)]), "row 2, column 'next_state'.*zeros.*label_case="),
        (text_of([("01", 0, 1, "1", 0)]), "row 2, column 'next_state'.*zeros.*label_case="),
        (text_of([("a", 0, 1, "a.", 0)]), "row 2, column 'next_state'.*label_case="),
        (text_of([(0, 0, "1,250", 0, 0)]), "row 2, column 'reward'.*decimal="),
        (text_of([(0, 0, "1.250", 0, 0)], delimiter=";"), "row 2, column 'reward'.*decimal="),
        (CLEAN + "0,1,0,5,1,False\n", "row 402 has 6 cells"),
        (with_cell(9, "action", "NA"), "row 9, column 'action'.*empty"),
        (text_of(ROWS, delimiter=" ") + "0 0.5 1 False\n", "row 402 has 4 cells"),
        (text_of(ROWS, [*HEADER, "note"]).replace("False\n", 'False,"\n', 2), "row 2.*quote"),
        (CLEAN + "0,1,0.5\n", "row 402, column 'terminated'"),
        (CLEAN.replace("\n1,", '\n"1,', 1), "row 3.*quotes"),
        (CLEAN.replace("reward", "gain"), "reward=.*'gain'"),
        (text_of([], [*HEADER, "State"]), "several columns.*state="),
        (text_of([]), "no rows"),
        ("", "empty"),
        ("x" * 2**21, "line of over"),
    ],
    ids=lambda value: value if len(value) < 45 else "",
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(rlci.LogError, match=message):
        read(content, gamma=0.9)


def test_flags_settle_what_is_ambiguous(read):
    content = text_of([("A", 0, "1,250", "a", 1), ("a", 0, "1,750", "a", 1)], [*"xyz", *HEADER[3:]])
    roles = {"gamma": 0.9, "state": "x", "action": "y", "reward": "z"}
    assert read(content, **roles, decimal=",", label_case="ignore").estimate.tolist() == [[1.5]]
    assert read(content, **roles, decimal=".", label_case="keep").estimate.tolist() == [
        [1250],
        [1750],
    ]


def test_labels_with_leading_zeros_are_merged_only_on_request(read):
    content = text_of([(s, 0, r, s, 1) for s, r in [("1", 1), ("01", 2), ("001", 6), ("0", 0)]])
    assert sorted(read(content, gamma=0, label_case="keep").estimate.ravel()) == [0, 1, 2, 6]
    assert read(content, gamma=0, label_case="ignore").estimate.tolist() == [[0], [3]]
    padded = text_of([(f"{s:03}", a, r, f"{n:03}", end) for s, a, r, n, end in ROWS])
    assert_same(read(padded, gamma=0.9), read(CLEAN, gamma=0.9))


def test_a_done_column_warns_unless_truncation_is_known(read):
    with pytest.warns(rlci.LogWarning, match="truncation"):
        assert any(
            "truncation" in n for n in read(CLEAN.replace("terminated", "done"), gamma=0.9).notes
        )
    cut = [
        (*row[:4], row[4] or n % 4 == 0, not row[4] and n % 4 == 0) for n, row in enumerate(ROWS)
    ]
    assert_same(
        read(text_of(cut, [*HEADER[:4], "done", "truncated"]), gamma=0.9), read(CLEAN, gamma=0.9)
    )
    both = [(*row, row[4]) for row in ROWS]
    assert_same(read(text_of(both, [*HEADER, "truncated"]), gamma=0.9), read(CLEAN, gamma=0.9))


def expected_series(values=SERIES):
    tracker = rlci.Tracker("P5", 1, "auto")
    tracker.update_many(values[:, None])
    return tracker.interval()


@pytest.mark.parametrize(
    "content",
    [
        text_of(enumerate(SERIES), ["step", "Q Value"]),
        text_of([(t, f"{v:,.2f}") for t, v in enumerate(SERIES)], ["step", "q_value"]),
        "q value\n"
        + text_of(enumerate(SERIES), ["step", "q value"], delimiter=";").replace(".", ","),
        "\n".join(["q value", *map(str, SERIES)]).replace(".", ","),
        "# step q_value other\n" + text_of([(0, v, 7) for v in SERIES], [], delimiter=" "),
        "\n".join(["Training q_value", "2024", "q_value", *map(str, SERIES)]),
        text_of(enumerate(SERIES), ["step", "q_value"]).replace("\n5,", "\n#4,9999\n5,"),
    ],
    ids=["plain", "thousands", "titled", "one column", "savetxt", "titled column", "comment"],
)
def test_a_series_gives_the_trackers_interval(read, content):
    assert_same(read(content, columns="q value"), expected_series(), rtol=1e-12)


def test_a_bare_series_keeps_its_first_value(read):
    assert_same(read("\n".join(map(str, SERIES))), expected_series(), rtol=1e-12)


def test_gaps_are_counted_and_nan_and_totals_are_refused(read):
    content = text_of([(v, v if t % 3 else "") for t, v in enumerate(SERIES)], ["a", "b"])
    result = read(content, columns=["a", "b"])
    assert result.estimate[1] == pytest.approx(
        expected_series(SERIES[np.arange(300) % 3 > 0]).estimate[0]
    )
    assert "Column 'b' has no value in 100 of 300 rows." in result.notes
    with pytest.raises(rlci.LogError, match=r"row 302, column 'b'.*skip_nan=True"):
        read(content + "1,nan\n", columns="b")
    assert "101 of 301" in read(content + "1,nan\n", columns="b", skip_nan=True).notes[-1]
    with pytest.raises(rlci.LogError, match=r"row 302.*summary"):
        read(content + "Total,300000\nCount,300\n", columns="b")
    with pytest.raises(rlci.LogError, match=r"row 302.*summary"):
        read(content + f"{SERIES.sum():.0f},\n", columns="a")


def test_numpy_files_and_data_frames(tmp_path, read, monkeypatch):
    monkeypatch.setattr("rlci.logs.formats.arrays.BLOCK_ROWS", 70)
    frame, matrix = pd.DataFrame(ROWS, columns=HEADER), np.column_stack([-SERIES, SERIES])
    np.savez_compressed(tmp_path / "log.npz", **{name: frame[name].to_numpy() for name in HEADER})
    np.save(tmp_path / "log.npy", frame.to_records(index=False))
    for source in (frame, tmp_path / "log.npz", tmp_path / "log.npy"):
        assert_same(rlci.analyze(source, gamma=0.9).interval(), read(CLEAN, gamma=0.9))
    for array, column in [(SERIES, ()), (matrix, "1"), (np.asfortranarray(matrix), "1")]:
        np.save(tmp_path / "series.npy", array)
        result = rlci.analyze(tmp_path / "series.npy", columns=column).interval()
        assert_same(result, expected_series(), rtol=1e-12)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "series.npy").read_bytes()[:-50])
    (tmp_path / "cut.npz").write_bytes((tmp_path / "log.npz").read_bytes()[:-50])
    np.save(tmp_path / "objects.npy", np.array([{}], object))
    for name, message in [
        ("cut.npy", "cut short"),
        ("cut.npz", "damaged"),
        ("objects.npy", "pickled"),
    ]:
        with pytest.raises(rlci.LogError, match=message):
            rlci.analyze(tmp_path / name, columns="1")


@pytest.mark.parametrize("chunk", [7, 64, 1_001])
def test_it_does_not_matter_where_a_file_is_cut_into_chunks(read, monkeypatch, chunk):
    notes = ["", "caf\N{LATIN SMALL LETTER E WITH ACUTE}", 'a "b", c', "two\nlines"]
    rows = [(*row, notes[n % 4]) for n, row in enumerate(ROWS[:60])]
    content = "A title\n" + text_of(rows[:30], [*HEADER, "note"]) + "# again\n\n"
    content = (content + text_of(rows[30:], [*HEADER, "note"])).replace("\n", "\r\n")
    expected = read(text_of(ROWS[:60]), gamma=0.9)
    monkeypatch.setattr("rlci.logs.formats.files.CHUNK_BYTES", chunk)
    assert_same(read(content, gamma=0.9), expected)
    with pytest.raises(rlci.LogError, match=f"row {content.count(chr(10)) + 1}, column 'reward'"):
        read(content + "0,0,much,0,False,\n", gamma=0.9)


@pytest.mark.slow
def test_a_log_is_streamed(tmp_path, monkeypatch):
    monkeypatch.setattr("rlci.logs.formats.files.CHUNK_BYTES", 2**14)
    monkeypatch.setattr("rlci.logs.tables.MIN_BLOCK_ROWS", 400)
    peaks = []
    # The first run compiles. In the others, the checks' sample of rows is already full.
    monkeypatch.setattr("rlci.methods.checks.sample.MIN_CAPACITY", 2**13)
    for copies in (1, 30, 300):
        (tmp_path / "log.csv").write_text(text_of(ROWS * copies))
        tracemalloc.start()
        rlci.analyze(tmp_path / "log.csv", gamma=0.9)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.25 * peaks[1]


def test_a_logs_history_is_that_of_its_first_rows(tmp_path, read):
    (tmp_path / "whole.csv").write_text(text_of(ROWS[::-1]))
    history = rlci.analyze(tmp_path / "whole.csv", gamma=0.9).history()
    assert_same(history.intervals[2], read(text_of(ROWS[::-1][: history.steps[2]]), gamma=0.9))


def counted(values, spell=str):
    return [(epoch, 1_000 * epoch, spell(value)) for epoch, value in enumerate(values, 1)]


@pytest.mark.parametrize(
    "content",
    [
        text_of(counted(SERIES), []).lstrip(),
        text_of(counted(SERIES), [], delimiter=" ").lstrip(),
        text_of(counted(SERIES), [], delimiter=";").lstrip().replace(".", ","),
        text_of(counted(SERIES), ["Results of run 7"]),
        text_of([("CartPole", *row[1:]) for row in counted(SERIES)], []).lstrip(),
        text_of([(f"2024-01-01 10:{n % 60:02}", 2, v) for n, _, v in counted(SERIES)], []).lstrip(),
        text_of([(n, "nan", v) for n, _, v in counted(SERIES)], []).lstrip(),
        pd.DataFrame(np.column_stack([SERIES] * 3)).to_csv(index=False, float_format="%.2f"),
        pd.DataFrame(np.column_stack([SERIES] * 3)).to_csv(),
        text_of([("ppo", 0.5, v) for v in SERIES], ["algo", 1, 2]),
        text_of([(n, 7, v) for n, _, v in counted(SERIES)], ["step", 1, 2]),
    ],
    ids=lambda content: content[:12],
)
def test_data_is_never_a_header_and_a_header_is_never_data(read, content):
    result = read(content, columns=2, warmup=0)
    assert result.n == len(SERIES) and result.estimate[0] == pytest.approx(SERIES.mean())


def test_only_a_position_selects_a_column_without_a_header(read):
    content = text_of(counted(SERIES), []).lstrip()
    for column in ((), "1000", "3"):
        with pytest.raises(rlci.LogError, match=r"'0', '1', '2'.*first row is 1, 1000"):
            read(content, columns=column)
    with pytest.raises(rlci.LogError, match="one of 'epoch', 'step', 'score'"):
        read("epoch,step,score\n" + content, columns=2)
    assert read("0,1,2\n3,4,5\n0,1,2\n3,3,3\n", columns=2, warmup=0).estimate == [3]
    assert read("algo,2020,2021\nppo,3,4\nppo,5,6\n", columns=2021, warmup=0).estimate == [5]
    assert read("Results\nalgo,2020,2021\nppo,3,4\nppo,5,6\n", columns=2021).n == 2
    with pytest.raises(rlci.LogError, match="row 1, column '2': '#DIV/0!'"):
        read("0,0,#DIV/0!\n" + content, columns=2)
    with pytest.warns(rlci.LogWarning, match="pandas"):
        read(pd.Series(SERIES).to_csv(index=False))


def test_transitions_without_a_header(read):
    roles = dict(zip(HEADER, "01234", strict=True))
    assert_same(read(text_of(ROWS, []).lstrip(), gamma=0.9, **roles), read(CLEAN, gamma=0.9))
