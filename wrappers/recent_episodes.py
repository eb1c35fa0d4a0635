"""The lengths and returns of the latest training episodes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.types import Range
from rlci.evaluation.evaluator import TrainingReturns
from rlci.methods.rollout.records import MIN_ROLLOUTS

#: A failure that happens in 1% of episodes is among this many with probability 95%.
_KEPT = 300
#: Of more environments than this, a random choice is followed. They soon give enough episodes, and
#: following all would slow a fast vector simulator.
_MAX_FOLLOWED = 100
#: Steps wait to be added up: so many, or fewer if that many of all environments would pass a size.
_MAX_WAITING, _MAX_BUFFERED = 128, 2**18


class RecentEpisodes:
    """Follows the episodes of the training environments. A step only copies its arrays.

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
        self._finished = np.zeros((0, 4))
        self._follow(np.zeros((3, 0)))

    def add_steps(self, rewards: np.ndarray, terminated: ArrayLike, truncated: ArrayLike) -> None:
        """Add one step of every environment."""
        if len(rewards) != self._count:
            self._add_up()
            self._follow(np.zeros((3, len(rewards))))
        elif self._waiting == len(self._rewards):
            self._add_up()
        step = self._waiting
        self._rewards[step] = rewards
        self._terminated[step], self._truncated[step] = terminated, truncated
        self._waiting += 1

    def report(self, slots: slice | int, returns: ArrayLike) -> None:
        """Take the raw returns of episodes that the step just added has ended.

        `Monitor` and `RecordEpisodeStatistics` report them from beneath any wrappers that clip
        rewards or end an episode at each lost life. Once there has been such a report, an ending
        without one is only a lost life.
        """
        if not self._has_reports:
            self._has_reports, self._finished = True, self._finished[:0]
        self._reported[self._waiting - 1, slots] = returns

    def report_from(self, slot: int, info: Mapping[str, Any]) -> None:
        """`report` what the last `info` of one environment's episode says, if anything."""
        if not math.isnan(reported := reported_return(info)):
            self.report(slot, reported)

    def abandon(self, slots: np.ndarray | slice = slice(None)) -> None:
        """Forget the unfinished episodes of some environments, or of all, as they are reset."""
        if self._waiting:
            self._abandoned[self._waiting - 1][slots] = True
        elif self._running.size:
            self._running[:, slots] = 0

    def finished(self) -> np.ndarray:
        """A row for each of the latest episodes, the oldest first.

        The columns are the length, whether it was truncated, the raw return and the discounted
        return. A return that is not known is NaN.
        """
        self._add_up()
        return self._finished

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
        finished = list(map(tuple, self.finished().tolist()))
        return finished, self._running, self._has_reports

    def restore(self, progress: tuple[list[tuple], np.ndarray, bool]) -> None:
        """Go on from the result of `progress`."""
        finished, running, self._has_reports = progress
        self._finished = np.array(finished, float).reshape(-1, 4)
        self._follow(np.array(running))

    def _follow(self, running: np.ndarray) -> None:
        """Take the length, return and discounted return of each environment's present episode."""
        self._running, self._waiting = running, 0
        self._count = count = running.shape[1]
        self._followed = np.sort(np.random.default_rng(0).permutation(count)[:_MAX_FOLLOWED])
        shape = int(np.clip(_MAX_BUFFERED // max(count, 1), 8, _MAX_WAITING)), count
        self._rewards, self._reported = np.zeros(shape), np.full(shape, np.nan)
        self._terminated, self._truncated, self._abandoned = np.zeros((3, *shape), bool)

    def _add_up(self) -> None:
        """Add the waiting steps to the present episodes, and keep those that have ended."""
        steps, self._waiting = self._waiting, 0
        if not steps:
            return
        part = slice(steps), self._followed
        terminated, reported = self._terminated[part], self._reported[part]
        ends = terminated | self._truncated[part]
        if self._has_reports:
            ends &= ~np.isnan(reported)
            self._reported.fill(np.nan)
        restarts, running = ends | self._abandoned[part], self._running[:, self._followed]
        self._abandoned.fill(False)
        sums, slots, last = _stretches(self._rewards[part], restarts, running, self._gamma)
        self._running[:, self._followed] = np.where(restarts[-1], 0.0, sums[:, last == steps - 1])

        ended = np.flatnonzero(ends[last, slots])
        ended = ended[np.argsort(last[ended], kind="stable")[-_KEPT:]]
        (lengths, raw, discounted), where = sums[:, ended], (last[ended], slots[ended])
        if self._has_reports:
            totals, raw = raw, reported[where]
            # The tolerance is for rewards in single precision, and for reports that are rounded.
            discounted[~np.isclose(raw, totals, rtol=1e-3, atol=1e-3)] = np.nan
        elif not self.has_raw_rewards:
            raw = discounted = np.full(len(ended), np.nan)
        new = np.stack([lengths, ~terminated[where], raw, discounted], axis=1)
        self._finished = np.concatenate([self._finished, new])[-_KEPT:]


def _stretches(
    rewards: np.ndarray, restarts: np.ndarray, running: np.ndarray, gamma: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each environment's steps after each restart, and add up the rewards of each stretch.

    Args:
        rewards, restarts: A row for each step, and a column for each environment.
        running: The sums from before these steps, with which each first stretch goes on.
        gamma: The discount.

    Returns:
        A column for each stretch, of its length, return and discounted return; its environment;
        and the number of its last step.
    """
    steps, flat = len(rewards), rewards.T.ravel()
    is_last = restarts.T.copy()
    is_last[:, -1] = True
    stops = np.flatnonzero(is_last) + 1
    lengths = np.diff(stops, prepend=0)
    starts = stops - lengths
    discounts = (gamma ** np.arange(steps))[np.arange(len(flat)) - np.repeat(starts, lengths)]
    with np.errstate(invalid="ignore", over="ignore"):  # returns that are not finite are ignored
        sums = np.stack([lengths, *(np.add.reduceat(x, starts) for x in (flat, flat * discounts))])
        first = np.flatnonzero(starts % steps == 0)
        sums[2, first] *= gamma ** running[0]
        sums[:, first] += running
    return sums, *np.divmod(stops - 1, steps)


def reported_return(info: Mapping[str, Any]) -> float:
    """The return that the last `info` of an episode reports, or NaN."""
    episode = info.get("episode")
    has_report = isinstance(episode, Mapping) and "r" in episode
    return float(np.ravel(episode["r"])[0]) if has_report else math.nan  # type: ignore[index]


def range_of(returns: np.ndarray) -> Range | None:
    """The lowest and highest of the `returns` that are finite, if any is."""
    finite = returns[np.isfinite(returns)]
    return (float(finite.min()), float(finite.max())) if len(finite) else None
