from dataclasses import replace

import numpy as np
import pytest

import rlci
from rlci.core.display import round_to_width
from rlci.core.notes import WARNING, Note
from rlci.core.results import ADVICE


@pytest.fixture
def table():
    estimate = np.array([[1.0, 2.0], [3.0, np.nan]])
    return rlci.Interval(
        estimate,
        np.array([[0.5, 1.9], [2.0, -np.inf]]),
        np.array([[2.0, 2.1], [4.0, np.inf]]),
        np.array([["ok", "ok"], ["sparse", "unvisited"]]),
        0.9,
        "plugin",
        1_000,
        learner=np.array([[1.0, 5.0], [9.0, 0.0]]),
        labels={"state": np.array([["<b>"], ["b\x1b[2J"]], object), "action": np.arange(2)},
    )


def test_indexing_keeps_labels_and_gives_scalars(table):
    entry = table[0, 1]
    assert (entry.estimate, entry.status, entry.shape) == (2.0, "ok", ())
    assert isinstance(entry.low, float) and isinstance(entry.status, str)
    assert entry.half_width == pytest.approx(0.1)
    assert 2.05 in entry and 2.2 not in entry
    assert table[table.status == "ok"].to_frame().action.tolist() == [0, 1]
    assert [row.shape for row in table] == [(2,), (2,)]


def test_only_ok_intervals_put_the_learner_outside(table):
    assert table.outside.tolist() == [[False, True], [False, False]]


def test_the_frame_has_one_row_per_entry_and_every_digit(table):
    frame = table.to_frame()
    assert list(frame)[:6] == ["state", "action", "estimate", "low", "high", "status"]
    assert frame.half_width.tolist() == pytest.approx([0.75, 0.1, 1.0, np.inf])
    assert frame.attrs == {"level": 0.9, "method": "plugin", "n": 1_000}


def test_printing_names_the_method_gives_advice_and_keeps_labels_inert(table):
    text, page = repr(table), table._repr_html_()
    assert "90%" in text and "plugin" in text
    assert ADVICE["sparse"] in text and ADVICE["unsettled"] not in text
    assert "\x1b" not in text and "<td><b>" not in page and "&lt;b&gt;" in page


def test_advice_follows_the_kind_of_a_note_and_not_its_words(table):
    typed = Note("Only 3 episodes ran.", "sparse", "Run 20.")
    assert typed == "Only 3 episodes ran. Run 20."
    assert replace(table, notes=(typed,)).advice["sparse"] == "Run 20."
    assert replace(table, notes=(str(typed) + " sparse",)).advice["sparse"] == ADVICE["sparse"]


def test_a_warning_is_printed_above_the_table(table):
    text = repr(replace(table, notes=("A remark.", Note("Rewards are clipped.", WARNING, "Stop."))))
    assert text.startswith("Warning: Rewards are clipped.") and text.count("clipped") == 1


@pytest.mark.parametrize(
    ("value", "half_width", "text"),
    [
        (1.23456, 0.012, "1.235"),
        (1234.56, 50, "1235"),
        (-1e-9, 0.1, "0.00"),
        (1.23456e-12, 1e-14, "1.235e-12"),
        (np.nan, np.inf, "-"),
        (2.5, np.inf, "2.5"),
        (2.752, 49, "2.75"),
        (-9.936417277, 0.0, "-9.936"),
        (-9.936417277, 1e-12, "-9.936"),
        (123456.789, 0.0, "123457"),
        (1e300, 0.1, "1e+300"),
    ],
)
def test_numbers_are_rounded_by_their_width(value, half_width, text):
    assert round_to_width(value, half_width) == text
