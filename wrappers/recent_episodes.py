"""The lengths and returns of the latest training episodes."""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rlci.core.types import Range
from rlci.evaluation.evaluator import TrainingReturns
from rlci.methods.rollout.records import MIN_ROLLOUTS

#: A failure that happens in 1% of episodes is among this many with probability 95%.
_KEPT = 300


class RecentEpisodes:
    """Follows the episodes of all training environments, as arrays with an entry for each.

    A rare crash seldom shows in the 20 episodes of an evaluation, but training has usually seen
    it. The range of these returns therefore widens the range that the intervals allow for.

    Args:
        gamma: The discount.

    Attributes:
        has_raw_rewards: Set this to False if the rewards of training are known to be normalized.
    """

    def __init__(self, gamma: float) -> None:
        self._gamma = gamma
        self.has_raw_rewards, self._has_reports = True, False
        #: For each step at which episodes ended: their columns of `_running`, whether they were
        #: terminated, and any reported returns. Reads are rare, so they do the rest of the work.
        self._endings: deque[tuple[np.ndarray, np.ndarray, np.ndarray | None]] = deque(maxlen=_KEPT)
        self._follow(np.zeros((3, 0)))

    def add_steps(self, rewards: np.ndarray) -> None:
        """Add one step of every environment."""
        if len(rewards) != len(self._discounts):
            self._follow(np.zeros((3, len(rewards))))
        self._lengths += 1.0
        self._returns += rewards
        self._discounted += self._discounts * rewards
        self._discounts *= self._gamma

    def end(self, rows: np.ndarray, terminated: np.ndarray, reported: np.ndarray | None) -> None:
        """End the episodes of the environments numbered `rows`.

        `Monitor` and `RecordEpisodeStatistics` report the raw return from beneath any wrappers
        that clip rewards or end an episode at each lost life. Once there has been such a report,
        an ending without one is only a lost life.

        Args:
            rows: The environments whose step ended an episode.
            terminated: For each of all environments, whether it ended other than by truncation.
            reported: For each of `rows`, the return that was reported or NaN; None if none was.
        """
        if reported is not None:
            if not self._has_reports:
                self._has_reports = True
                self._endings.clear()
            is_reported = ~np.isnan(reported)
            rows, reported = rows[is_reported], reported[is_reported][-_KEPT:]
        elif self._has_reports:
            return
        kept = rows[-_KEPT:]
        self._endings.append((self._running.take(kept, axis=1), terminated[kept], reported))
        self.abandon(rows)

    def abandon(self, rows: np.ndarray | slice = slice(None)) -> None:
        """Forget the unfinished episodes of some environments, or of all, as they are reset."""
        if len(self._discounts):
            self._lengths[rows] = self._returns[rows] = self._discounted[rows] = 0.0
            self._discounts[rows] = 1.0

    def finished(self) -> np.ndarray:
        """A row for each of the latest episodes, the oldest first.

        The columns are the length, whether it was truncated, the raw return and the discounted
        return. A return that is not known is NaN.
        """
        if not self._endings:
            return np.zeros((0, 4))
        running, terminated, reported = zip(*self._endings, strict=True)
        lengths, raw, discounted = np.concatenate(running, axis=1)
        if self._has_reports:
            totals, raw = raw, np.concatenate(reported)
            # The tolerance is for rewards in single precision, and for reports that are rounded.
            discounted[~np.isclose(raw, totals, rtol=1e-3, atol=1e-3)] = np.nan
        elif not self.has_raw_rewards:
            raw = discounted = np.full(len(lengths), np.nan)
        return np.stack([lengths, ~np.concatenate(terminated), raw, discounted], axis=1)[-_KEPT:]

    def returns(self, keeps_time_limit: bool) -> TrainingReturns:
        """The range of the returns, that of the discounted ones, and the longest episode.

        Unless the time limit is kept, the discounted return of a truncated episode lacks what
        would have followed, and so it is left out.
        """
        lengths, is_truncated, raw, discounted = self.finished().T
        whole = discounted if keeps_time_limit else discounted[is_truncated == 0]
        longest = int(lengths.max()) if len(lengths) else None
        return TrainingReturns(range_of(raw), range_of(whole), longest)

    def mean_length(self) -> float | None:
        """The mean length of the last few episodes, or None if none has ended."""
        latest = self.finished()[-MIN_ROLLOUTS:, 0]
        return float(latest.mean()) if len(latest) else None

    def progress(self) -> tuple[list[tuple], np.ndarray, bool]:
        """What a pickle needs, as plain data."""
        return list(map(tuple, self.finished().tolist())), self._running, self._has_reports

    def restore(self, progress: tuple[list[tuple], np.ndarray, bool]) -> None:
        """Go on from the result of `progress`."""
        finished, running, self._has_reports = progress
        self._follow(np.array(running))
        lengths, is_truncated, raw, discounted = np.array(finished, float).reshape(-1, 4).T
        self._endings.append((np.stack([lengths, raw, discounted]), is_truncated == 0, raw))

    def _follow(self, running: np.ndarray) -> None:
        """Take the length, return and discounted return of each environment's present episode."""
        self._running = running
        self._lengths, self._returns, self._discounted = running
        self._discounts = self._gamma**self._lengths


def reported_returns(infos: Iterable[Mapping[str, Any]]) -> np.ndarray | None:
    """The `reported` of `RecentEpisodes.end`, from the last info of each episode that ended."""
    reports = [info.get("episode") for info in infos]
    found = [each["r"] if isinstance(each, Mapping) and "r" in each else None for each in reports]
    if all(each is None for each in found):
        return None
    return np.array([np.nan if each is None else np.ravel(each)[0] for each in found], float)


def range_of(returns: np.ndarray) -> Range | None:
    """The lowest and highest of the `returns` that are finite, if any is."""
    finite = returns[np.isfinite(returns)]
    return (float(finite.min()), float(finite.max())) if len(finite) else None
