"""Files of format version 2 keep opening. Later versions' files are in test_pickles.py."""

import json
from pathlib import Path

import numpy as np
import pytest

import rlci

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPECTED = json.loads((FIXTURES / "version2" / "expected.json").read_text())

#: The bounds that are meant to stay: the path methods' and the regression's. Those of tables and of
#: rollouts are worked out on reading, by rules that later releases may correct.
BOUNDS = json.loads((FIXTURES / "version2" / "bounds.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_version_2_files_open_whole(name):
    source, expected = rlci.analyze(FIXTURES / "version2" / f"{name}.rlci"), EXPECTED[name]
    result = source.interval()
    assert (result.method, result.n) == (expected["method"], expected["n"])
    estimate = np.array(expected["estimate"], float)
    np.testing.assert_allclose(np.ravel(result.estimate), estimate, rtol=1e-6, atol=1e-12)
    for end in ("low", "high") if name in BOUNDS else ():
        np.testing.assert_allclose(np.ravel(getattr(result, end)), BOUNDS[name][end], rtol=1e-6)
    assert name not in BOUNDS or np.ravel(result.status).tolist() == BOUNDS[name]["status"]
    assert len(source.history()) and source.summary().lines


def test_a_version_2_run_goes_on():
    run = rlci.load(FIXTURES / "version2" / "explore.rlci")
    run["agent"].learn(400, run["callback"])
    assert run["callback"].interval().visits.sum() == 1_000


def test_a_version_1_run_needs_a_start_for_a_policys_value():
    monitor = rlci.load(FIXTURES / "version1" / "monitor.rlci")
    with pytest.raises(ValueError, match="start="):
        monitor.policy_value()
    best = monitor.interval().estimate[0].max()
    assert monitor.policy_value(start=0).estimate == pytest.approx(best)
    assert set(monitor.checks().result) == {"not tested"}
