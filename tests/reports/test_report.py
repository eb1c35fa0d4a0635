"""The report, in a real browser."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

import rlci

from support import trained

webdriver = pytest.importorskip("selenium.webdriver")
BROWSER, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(not (BROWSER and DRIVER), reason="needs chromium and chromedriver")

OFFLINE = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
OFFLINE += " --disable-component-update --disable-sync"
SHOWN = """return [...document.querySelectorAll('.intervals tbody tr')]
    .filter(row => row.checkVisibility()).map(row => [...row.cells].map(c => c.textContent))"""


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in OFFLINE.split() + ["--no-sandbox"] * is_root:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        yield driver


def test_the_table_sorts_filters_and_marks_the_best_actions(browser, tmp_path):
    callback = trained("FrozenLake-v1", 30_000, 0.95)
    result, possible = callback.interval(), callback.best_actions()
    rlci.write_report(callback, tmp_path / "report.html")
    browser.get((tmp_path / "report.html").as_uri())
    assert callback.summary().lines[0] in browser.find_element("class name", "summary").text

    header = {each.text: each for each in browser.find_elements("css selector", ".intervals th")}
    visits = sorted(result.visits[result.visits > 0].tolist())
    for expected in (visits, visits[::-1]):
        header["visits"].click()
        assert [int(row[-1]) for row in browser.execute_script(SHOWN)] == expected

    browser.find_element("id", "best").click()
    names = ["left", "down", "right", "up"]
    best = {(str(s), names[a]) for s, a in np.argwhere(possible & (result.visits > 0))}
    assert {tuple(row[:2]) for row in browser.execute_script(SHOWN)} == best
    assert len(best) < len(visits)
    browser.find_element("id", "best").click()

    browser.find_element("id", "find").send_keys("14 LEFT")
    assert [row[:2] for row in browser.execute_script(SHOWN)] == [["14", "left"]]
    assert browser.find_element("id", "count").text == "1 of 44 rows"
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


def test_labels_stay_text_and_statuses_filter(browser, tmp_path):
    label = '"><img src=x onerror="document.title=1"></script>'
    rewards = np.random.default_rng(0).normal(size=203)
    log = pd.DataFrame({"state": [label] * 200 + ["rare"] * 3, "action": "go", "reward": rewards})
    source = rlci.analyze(log.assign(next_state="end", terminated=True), gamma=0.9)
    rlci.write_report(source, tmp_path / "report.html", title="$script")
    browser.get((tmp_path / "report.html").as_uri())
    assert browser.title == "$script" and len(browser.find_elements("tag name", "img")) == 1
    assert [row[0] for row in browser.execute_script(SHOWN)] == [label, "rare"]
    browser.find_element("id", "status").send_keys("sparse")
    assert [row[0] for row in browser.execute_script(SHOWN)] == ["rare"]
