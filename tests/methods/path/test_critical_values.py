import numpy as np
import pytest
from scipy import stats

import rlci
from rlci.methods.path.normalizers import _tabulated


@pytest.mark.parametrize(
    ("level", "expected"), [(0.8, 3.8749), (0.9, 5.3227), (0.95, 6.7473), (0.99, 10.0173)]
)
def test_l2_is_exact(level, expected):
    assert rlci.critical_value("L2", level) == pytest.approx(expected, abs=6e-5)


@pytest.mark.parametrize(
    ("level", "tolerance"), [(0.01, 0.002), (0.95, 0.002), (0.9999, 0.003), (1 - 1e-9, 0.03)]
)
def test_the_simulation_behind_the_table_reproduces_l2(level, tolerance):
    simulated = _tabulated(2, stats.norm.isf((1 - level) / 2))
    assert simulated == pytest.approx(rlci.critical_value("L2", level), rel=tolerance)


@pytest.mark.parametrize(
    ("method", "expected"), [("L4", [4.264, 5.382, 7.911]), ("L6", [3.755, 4.730, 6.918])]
)
def test_the_table_is_near_the_papers_smaller_simulation(method, expected):
    values = [rlci.critical_value(method, level) for level in (0.9, 0.95, 0.99)]
    assert values == pytest.approx(expected, rel=0.015)


def test_series_and_batch_means_use_textbook_laws():
    assert rlci.critical_value("p7", 0.9) == pytest.approx(stats.t.ppf(0.95, 7))
    assert rlci.critical_value("OBM") == pytest.approx(stats.norm.ppf(0.975))


@pytest.mark.parametrize("method", ["P5", "L2", "L4", "L12"])
def test_values_rise_with_the_level(method):
    levels = [1e-6, *np.linspace(0.01, 0.99, 30), 1 - 1e-5, 1 - 1e-8, 1 - 1e-12]
    assert (np.diff([rlci.critical_value(method, level) for level in levels]) > 0).all()


@pytest.mark.parametrize("level", [0, 1, 95, float("nan"), "0.95"])
def test_a_bad_level_is_refused(level):
    with pytest.raises(ValueError, match="level"):
        rlci.critical_value("P5", level)
