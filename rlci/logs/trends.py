"""Tests of whether logged scores are independent draws, or show training going on."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

#: The chance that the scores of a fixed policy are found to change.
_FALSE_ALARM = 0.001
#: The chance that independent scores are taken for a correlated series, or for a rising one. That
#: error only costs width, while the opposite one would cost coverage.
_TEST_LEVEL = 0.01
#: The test for a changing policy compares this many consecutive parts of a log's episodes.
_PARTS = 4


def is_binary(values: np.ndarray) -> bool:
    """Whether all `values` but NaN are 0 or 1."""
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def changes_over_time(returns: np.ndarray) -> bool:
    """The Kruskal-Wallis test of whether consecutive parts of `returns` differ."""
    if len(returns) < _PARTS or not (ranks := _centered_ranks(returns)).any():
        return False
    between = sum(len(part) * part.mean() ** 2 for part in np.array_split(ranks, _PARTS))
    return bool(chdtrc(_PARTS - 1, between / ranks.var(ddof=1)) < _FALSE_ALARM)


def is_correlated(values: np.ndarray) -> bool:
    """Whether the ranks of neighboring values are more alike than those of independent ones."""
    ranks = _centered_ranks(values)
    return bool(
        ranks[1:] @ ranks[:-1] * np.sqrt(len(ranks)) > -ndtri(_TEST_LEVEL) * (ranks @ ranks)
    )


def rises(values: np.ndarray) -> bool:
    """Whether later values are higher by more than chance, by their correlation with position."""
    positions = np.arange(len(values)) - (len(values) - 1) / 2
    return bool(positions @ values > -ndtri(_TEST_LEVEL) * values.std() * np.linalg.norm(positions))


def has_trend(scores: np.ndarray, runs: np.ndarray) -> bool:
    """Whether `scores` rise or fall from row to row within `runs`, as learning curves do.

    Each run gives Spearman's correlation with the order of its rows, scaled to variance 1 for
    independent rows. Their sum has the power to see a trend in many short runs.
    """
    is_scored = ~np.isnan(scores)
    groups = pd.Series(scores[is_scored]).groupby(runs := pd.factorize(runs[is_scored])[0])
    sizes = np.bincount(runs)
    middles = (sizes[runs] + 1) / 2
    ranks, places = groups.rank().to_numpy() - middles, groups.cumcount().to_numpy() + 1 - middles
    products, rank_squares, place_squares = (
        np.bincount(runs, each) for each in (ranks * places, ranks**2, places**2)
    )
    varies = rank_squares > 0
    scaled = products[varies] * np.sqrt(
        (sizes - 1)[varies] / (rank_squares * place_squares)[varies]
    )
    return bool(abs(scaled.sum()) > -ndtri(_FALSE_ALARM / 2) * np.sqrt(varies.sum()))


def _centered_ranks(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).rank().to_numpy() - (len(values) + 1) / 2
