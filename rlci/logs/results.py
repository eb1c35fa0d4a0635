"""What `rlci.analyze` returns for logs that give no Q-values."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np

from rlci.core.arguments import check_level
from rlci.core.display import round_to_width
from rlci.core.notes import SCOPE, WARNING, Note, notes_of_kind
from rlci.core.quantiles import level_of_each
from rlci.core.results import OK, SPARSE, STATUS_DTYPE, UNSETTLED, UNVERIFIED, Interval
from rlci.core.stateful import Stateful
from rlci.core.types import Range
from rlci.logs.tables import list_some
from rlci.logs.trends import changes_over_time
from rlci.methods.returns.means import mean_interval
from rlci.methods.returns.runs import interval_over_runs
from rlci.methods.rollout.evidence import REMEMBERED_EPISODES
from rlci.methods.rollout.intervals import IntervalRule, mean_of_returns
from rlci.methods.rollout.records import MIN_ROLLOUTS, ReturnSample
from rlci.monitor.core import Monitor
from rlci.monitor.history import History
from rlci.monitor.summary import Summary, stated, summarize_alone

#: The most raw values of one series that are kept for plots.
MAX_SAMPLE = 2_000
#: The names of the two entries of an `EpisodeLog`.
EPISODE_RETURN, DISCOUNTED_VALUE = "episode return", "discounted value"

#: Raw values for a plot: their positions on the horizontal axis, and the values themselves.
RawPoints = tuple[np.ndarray, np.ndarray]

_MAX_LISTED = 5
_MAX_NOTES_OF_LOGS = 3
_ONE_RUN = "To judge the algorithm and not one run, give several seeds' logs with across_runs=True."


@dataclass(frozen=True, eq=False)
class SeriesLog(Stateful, kind="series_log"):
    """Intervals for the long-run average of logged series, or for the mean of independent scores.

    Attributes:
        monitors: The statistics of each series, by name. Series with gaps differ in length.
        notes: What was skipped or assumed in reading.
        samples: For plots, at most 2,000 evenly spaced values of each series, with their positions
            counted from 1.
        unit: What one value of a series stands for: "episodes", "steps", "points" or "rows".
        independent: All values of those columns whose rows are independent episodes or scores.
        value_range: The lowest and highest value that those can have, if known.
    """

    monitors: dict[str, Monitor]
    notes: tuple[str, ...]
    samples: dict[str, RawPoints] = field(default_factory=dict)
    unit: str = "rows"
    independent: dict[str, np.ndarray] = field(default_factory=dict)
    value_range: Range | None = None

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Interval:
        """Give an interval for each series.

        Args:
            level: The confidence level.
            simultaneous: Whether all intervals should hold together.

        Returns:
            One entry for each series. The label "values" counts the values that each rests on.
        """
        each = level_of_each(level, len(self.monitors), simultaneous)
        parts = {n: _with_notes(self._interval_of(n, each), self.notes) for n in self.monitors}
        counts = np.array([part.n for part in parts.values()])
        labels = {"column": np.array(list(parts), dtype=object), "values": counts}
        series = [part for name, part in parts.items() if name not in self.independent]
        notes = self._series_notes(series, counts)
        if self.independent:
            notes.append(
                f"All rows of {list_some(self.independent)} were read as independent episodes or "
                'scores, as they do not look like a learning curve; method="P5" reads a series.'
            )
            scores = (parts[name] for name in self.independent)
            notes += [note for part in scores for note in part.notes if note not in self.notes]
        quantity = "the long-run average" if series else "the mean"
        result = _stack([*parts.values()], level, labels, quantity, (*notes, *self.notes))
        return replace(result, n=int(counts.max()))

    def summary(self, level: float = 0.95) -> Summary:
        """Say in plain sentences what the intervals come to.

        Returns:
            The `Summary`.
        """
        result, unit = self.interval(level), "values" if self.unit == "rows" else self.unit
        if len(result) > _MAX_LISTED:
            return summarize_alone(result)
        lines = [
            f"{'Mean' if name in self.independent else 'Long-run average'} of "
            f"{f'column {name}' if name.isdecimal() else name}: "
            f"{stated(entry)}, from {entry.labels['values']:,} {unit}."
            for name, entry in zip(self.monitors, result, strict=True)
        ]
        return _summary(result, lines)

    def histories(self, level: float = 0.95) -> dict[str, History]:
        """Give the intervals of each series as its values came in.

        Returns:
            A `History` for each series, by name.
        """
        histories = {name: monitor.history(level) for name, monitor in self.monitors.items()}
        for name in self.independent:
            steps = histories[name].steps
            histories[name] = History(steps, [self._interval_of(name, level, n) for n in steps])
        return histories

    def _interval_of(self, name: str, level: float, count: int | None = None) -> Interval:
        if name not in self.independent:
            return self.monitors[name].interval(level)
        return mean_interval(self.independent[name][:count], self.value_range, level=level)

    def _series_notes(self, parts: list[Interval], counts: np.ndarray) -> list[str]:
        meaning = "Each interval is for the level at which its series settles."
        if self.unit == "episodes":
            meaning += " In a training log, that is not the same as the final policy's return."
        return [meaning, *self._warmup_notes(counts), *self._remedies(parts)] if parts else []

    def _warmup_notes(self, counts: np.ndarray) -> list[str]:
        lengths = np.array([monitor.steps for monitor in self.monitors.values()])
        if (lengths == counts).all():
            return []
        used, total = int(counts.max()), int(lengths[counts.argmax()])
        which = (
            "" if (lengths == total).all() else " in the longest series, and some of the others,"
        )
        unit = "values" if self.unit == "rows" else self.unit
        return [
            f"The first {total - used:,} of {total:,} {unit}{which} were dropped as warm-up, "
            f"which leaves n = {used:,}; warmup=0 keeps all."
        ]

    def _remedies(self, parts: list[Interval]) -> list[Note]:
        """Advice for each status, in place of the general advice, which is about training."""
        if_scores = " If each row is the score of a separate run, give across_runs=True."
        remedies = {
            UNSETTLED: Note(
                "A series that is still rising or falling has no single level.",
                UNSETTLED,
                "Run until it levels off. Then drop the values from before that, by giving their "
                "number as warmup=.",
            ),
            SPARSE: Note(
                "A series that is short, or hardly varies, does not show how noisy it is.",
                SPARSE,
                "Log more values." + (if_scores if self.unit == "rows" else ""),
            ),
        }
        return [note for kind, note in remedies.items() if any(p.status == kind for p in parts)]


@dataclass(frozen=True, eq=False)
class EvaluationLog(Stateful, kind="evaluation_log"):
    """An interval for each evaluation in the `evaluations.npz` of SB3's `EvalCallback`.

    Attributes:
        timesteps: For each run, by name, the training steps at which it was evaluated.
        episodes: For each run, an array with a row for each evaluation and a column for each of
            its episodes.
        y_label: What those arrays hold, such as "episode return".
        notes: What was skipped or assumed in reading.
        value_range: The lowest and highest value that an episode can have, if known.
    """

    timesteps: dict[str, np.ndarray]
    episodes: dict[str, np.ndarray]
    y_label: str = EPISODE_RETURN
    notes: tuple[str, ...] = ()
    value_range: Range | None = None

    unit = "timesteps"

    @property
    def samples(self) -> dict[str, RawPoints]:
        """For plots, at most 2,000 of each run's single episodes, with their timesteps."""
        points = {}
        for run, values in self.episodes.items():
            kept = slice(None, None, -(-values.size // MAX_SAMPLE))
            points[run] = self.timesteps[run].repeat(values.shape[1])[kept], values.ravel()[kept]
        return points

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Interval:
        """Give an interval for the mean of each evaluation.

        Args:
            level: The confidence level.
            simultaneous: Whether all intervals should hold together.

        Returns:
            One entry for each evaluation, in order, with the labels "timesteps" and "episodes".
            With several runs there is a label "run" too.
        """
        sizes = [len(values) for values in self.episodes.values()]
        each = level_of_each(level, sum(sizes), simultaneous)
        parts = [part for run in self.episodes for part in self._curve(run, each)]
        runs = np.repeat(np.array(list(self.episodes), dtype=object), sizes)
        labels = {"run": runs} if len(sizes) > 1 else {}
        labels["timesteps"] = np.concatenate(list(self.timesteps.values()))
        labels["episodes"] = np.array([part.n for part in parts])
        quantity = f"the mean {self.y_label} at each evaluation"
        return _stack(parts, level, labels, quantity, (*self._status_notes(parts), *self.notes))

    def histories(self, level: float = 0.95) -> dict[str, History]:
        """Give the learning curve of each run.

        Returns:
            A `History` for each run, by name, with one interval for each evaluation.
        """
        return {run: History(self.timesteps[run], self._curve(run, level)) for run in self.episodes}

    def summary(self, level: float = 0.95) -> Summary:
        """Say in plain sentences how good the last and the best evaluation were.

        Returns:
            The `Summary`.
        """
        runs, lines = list(self.episodes), []
        for run in runs[:_MAX_LISTED]:
            last = self._evaluation(run, len(self.episodes[run]) - 1, level)
            lines.append(
                f"{run + ': ' if len(runs) > 1 else ''}{self.y_label.capitalize()} at the last "
                f"evaluation (step {self.timesteps[run][-1]:,}): {stated(last)}, from {last.n:,} "
                "episodes."
            )
        if len(runs) > _MAX_LISTED:
            lines.append(f"The table has {len(runs) - _MAX_LISTED:,} more runs.")
        if len(runs) > 1:
            return Summary(
                (*lines, "Next: For one interval over these runs, add across_runs=True.")
            )
        lines += self._best_lines(runs[0], level)
        remedies = [note.remedy for note in self._status_notes([last]) if note.remedy]
        lines.append(f"Next: {remedies[0] if remedies else _ONE_RUN}")
        return Summary(
            tuple(lines), episode_return=last if self.y_label == EPISODE_RETURN else None
        )

    def _curve(self, run: str, level: float) -> list[Interval]:
        return [self._evaluation(run, index, level) for index in range(len(self.episodes[run]))]

    def _evaluation(self, run: str, index: int, level: float) -> Interval:
        values = self.episodes[run]
        # A few episodes can miss a rare failure. As during training, the recent evaluations show
        # how far returns can reach.
        recent = values[
            max(0, index - math.ceil(REMEMBERED_EPISODES / values.shape[1])) : index + 1
        ]
        return mean_of_returns(
            values[index],
            level,
            return_range=self.value_range,
            seen=(float(recent.min()), float(recent.max())),
            quantity=f"the mean {self.y_label}",
        )

    def _best_lines(self, run: str, level: float) -> list[str]:
        means = self.episodes[run].mean(axis=1)
        if self.y_label != EPISODE_RETURN or (best := int(means.argmax())) == len(means) - 1:
            return []
        # The best one was picked after looking, so its interval must be one that holds for all.
        widened = self._evaluation(run, best, level_of_each(level, len(means), True))
        return [
            f"At the best evaluation (step {self.timesteps[run][best]:,}): "
            f"{stated(replace(widened, level=level))}. The best of {len(means):,} is partly luck, "
            "so this interval is widened, and that checkpoint will probably score less again."
        ]

    def _status_notes(self, parts: list[Interval]) -> list[Note]:
        """Why some intervals are not ok. Notes on single intervals would bury the table."""
        notes = notes_of_kind((note for part in parts for note in part.notes), UNVERIFIED)[:1]
        counts = [part.n for part in parts if part.status == SPARSE]
        give_range = "give the lowest and highest possible return as return_range=."
        if counts and min(counts) < MIN_ROLLOUTS:
            finding = (
                f"{min(counts)} episodes can easily miss a rare failure, so these intervals may "
                "be too narrow."
            )
            remedy = f"Set n_eval_episodes to {MIN_ROLLOUTS} or more, or {give_range}"
            notes.append(Note(finding, SPARSE, remedy))
        elif counts:
            finding = "Where every return was 0, nothing shows how large a rare reward could be."
            notes.append(Note(finding, SPARSE, "To get an interval there, " + give_range))
        return notes


@dataclass(frozen=True, eq=False)
class RunScores(Stateful, kind="run_scores"):
    """One score from each of several training runs, and the interval for the algorithm's mean.

    Attributes:
        scores: The score of each run, by name.
        y_label: What a score is, such as "episode return".
        notes: How the scores were read.
        score_range: The lowest and highest possible score, if known.
        curve: If the runs were evaluated at the same timesteps: those timesteps, and the scores
            there with a row for each timestep and a column for each run.
        found: What the logs were found to hold, as in "1 algorithm, 1 task, 5 runs; score: ...".
    """

    scores: dict[str, float]
    y_label: str
    notes: tuple[str, ...] = ()
    score_range: Range | None = None
    curve: tuple[np.ndarray, np.ndarray] | None = None
    found: str = ""

    unit = "timesteps"

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Interval:
        """Give the interval for the mean score over runs.

        Args:
            level: The confidence level.
            simultaneous: This has no effect, since there is only one interval.

        Returns:
            A single interval, whose `n` is the number of runs.

        Raises:
            ValueError: A score lies outside `score_range`.
        """
        result = self._over_runs(np.array(list(self.scores.values())), level)
        # `analyze` has another keyword for the range than `across_runs` has.
        notes = tuple(
            Note(note.finding, note.kind, note.remedy.replace("score_range=", "return_range="))
            for note in map(Note.of, result.notes)
        )
        return _with_notes(replace(result, notes=notes), self.notes)

    def histories(self, level: float = 0.95) -> dict[str, History]:
        """Give the mean learning curve over the runs.

        Returns:
            One `History`, or none if the logs have no evaluations at shared timesteps.
        """
        if self.curve is None:
            return {}
        timesteps, scores = self.curve
        intervals = [self._over_runs(row, level) for row in scores]
        return {f"mean of {len(self.scores):,} runs": History(timesteps, intervals)}

    def summary(self, level: float = 0.95) -> Summary:
        """Say in plain sentences what the interval comes to.

        Returns:
            The `Summary`.
        """
        result, scores = self.interval(level), self.scores.values()
        lowest, highest = (round_to_width(extreme(scores), 0) for extreme in (min, max))
        lines = (
            *([f"Found {self.found}."] if self.found else []),
            f"Mean {self.y_label} over {len(scores):,} runs: {stated(result)}.",
            f"The single runs scored from {lowest} to {highest}.",
        )
        return _summary(result, lines)

    def _over_runs(self, scores: np.ndarray, level: float) -> Interval:
        return interval_over_runs(
            scores, level=level, quantity=self.y_label, score_range=self.score_range
        )


@dataclass(frozen=True, eq=False)
class EpisodeLog(Stateful, kind="episode_log"):
    """The returns of the policy that wrote a transition log whose states are not finite.

    Attributes:
        returns: Each complete episode's sum of rewards under "episode return", and for a gamma
            below 1 its discounted sum under "discounted value".
        gamma: The discount, if one was given.
        reason: A clause that says why the log gives no Q-values.
        notes: What was skipped or assumed in reading.
        return_range: The lowest and highest possible return at `gamma`, if known.
    """

    returns: dict[str, np.ndarray]
    gamma: float | None
    reason: str
    notes: tuple[str, ...] = ()
    return_range: Range | None = None

    def episode_return(self, level: float = 0.95) -> Interval:
        """Give the interval for the mean undiscounted return of an episode.

        Returns:
            A single interval, whose `n` is the number of episodes.
        """
        return self._mean(EPISODE_RETURN, level)

    def policy_value(self, level: float = 0.95) -> Interval:
        """Give the interval for the logged policy's discounted value from the start of an episode.

        Returns:
            A single interval. At gamma 1 it is `episode_return`.

        Raises:
            ValueError: The log was read without a gamma, or a policy is given for `level`.
        """
        if not isinstance(level, Real):
            raise ValueError(
                "this log gives only the logged policy's value; for another policy's, use "
                "rlci.off_policy_value"
            )
        if self.gamma is None:
            raise ValueError("a discounted value needs a discount; pass gamma to analyze")
        return self._mean(list(self.returns)[-1], level)

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Interval:
        """Give the intervals for the episode return and, if there is one, the discounted value.

        Args:
            level: The confidence level.
            simultaneous: Whether both intervals should hold together.

        Returns:
            An entry for each of `returns`, named by the label "target".
        """
        each = level_of_each(level, len(self.returns), simultaneous)
        parts = [self._mean(name, each) for name in self.returns]
        labels = {"target": np.array(list(self.returns), dtype=object)}
        notes = [self._why_no_q_values, *parts[0].notes]
        if parts[-1].status != parts[0].status:
            notes += notes_of_kind(parts[-1].notes, parts[-1].status)
        result = _stack(parts, level, labels, "the returns of the logged policy", notes)
        return replace(result, n=parts[0].n)

    def summary(self, level: float = 0.95) -> Summary:
        """Say in plain sentences how good the logged policy is.

        Returns:
            The `Summary`.
        """
        episodes = self.episode_return(level)
        value = None if self.gamma is None else self.policy_value(level)
        lines = [
            f"Episode return of the logged policy: {stated(episodes)}, "
            f"from {episodes.n:,} episodes."
        ]
        if value is not None and DISCOUNTED_VALUE in self.returns:
            lines.append(f"Its discounted value (gamma {self.gamma:g}): {stated(value)}.")
        advice = (
            "To measure another policy, run it with rlci evaluate or, if the log has propensities, "
            "use rlci.off_policy_value."
        )
        summary = _summary(self.interval(level), (*lines, self._why_no_q_values), advice)
        return replace(summary, value=value, episode_return=episodes, gamma=self.gamma)

    @property
    def _why_no_q_values(self) -> str:
        return f"There are no Q-values: they need finite states and actions, but {self.reason}."

    def _mean(self, name: str, level: float) -> Interval:
        is_at_gamma = name == list(self.returns)[-1]
        discount = f" (gamma {self.gamma:g})" if name == DISCOUNTED_VALUE else ""
        sample, known_range = ReturnSample.of(self.returns[name]), self.return_range
        rule = IntervalRule(
            [sample],
            check_level(level),
            known_range if is_at_gamma else None,
            range_advice="give return_range=" if is_at_gamma else "",
        )
        result = rule.single(
            rule.interval([(1.0, sample)]), f"the logged policy's {name}{discount}"
        )
        result = replace(result, method="logged episodes")
        if not changes_over_time(self.returns[name]):
            return _with_notes(result, self.notes)
        changing = Note(
            "The returns change over the course of the log, so it mixes several policies, and "
            "their average describes none of them.",
            UNSETTLED,
            "For one policy's return, read only the episodes that it played.",
        )
        return _with_notes(result, (changing, *self.notes))


def notes_of_logs(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """The notes of several logs. One that not all of them have begins with its log's name."""
    counts = Counter(note for own in notes.values() for note in set(own))
    shared = [note for note in next(iter(notes.values())) if counts[note] == len(notes)]
    others = [
        Note.of(note).prefixed(f"{name}: ")
        for name, own in notes.items()
        for note in dict.fromkeys(own)
        if note not in shared
    ]
    others.sort(key=lambda note: note.kind != WARNING)
    if (more := len(others) - _MAX_NOTES_OF_LOGS) > 1:
        others[_MAX_NOTES_OF_LOGS:] = [Note(f"The logs have {more:,} more notes of their own.")]
    return [*shared, *others]


def _stack(
    parts: Sequence[Interval],
    level: float,
    labels: dict[str, np.ndarray],
    quantity: str,
    notes: Sequence[str],
) -> Interval:
    """Single intervals as the entries of one."""
    estimate, low, high, half_width = (
        np.array([getattr(part, name) for part in parts])
        for name in ("estimate", "low", "high", "half_width")
    )
    return Interval(
        estimate,
        low,
        high,
        np.array([part.status for part in parts], STATUS_DTYPE),
        level,
        parts[0].method,
        sum(part.n for part in parts),
        labels=labels,
        half_width=half_width,
        quantity=quantity,
        notes=tuple(dict.fromkeys(notes)),
    )


def _with_notes(result: Interval, notes: Sequence[str]) -> Interval:
    """A single interval with further `notes`, and with the status that they call for."""
    status = result.status
    if notes_of_kind(notes, WARNING):
        status = UNVERIFIED
    elif notes_of_kind(notes, UNSETTLED) and status in (OK, SPARSE):
        status = UNSETTLED
    return replace(result, status=status, notes=(*result.notes, *notes))


def _summary(result: Interval, lines: Sequence[str], if_ok: str | None = None) -> Summary:
    """The `lines`, after the warnings of `result` and before its advice, or else `if_ok`."""
    warnings = tuple(note.headline for note in notes_of_kind(result.notes, WARNING))
    findings = [note.finding for note in notes_of_kind(result.notes, UNSETTLED, SCOPE)]
    advice = f"Next: {if_ok}" if if_ok and not result.advice else summarize_alone(result).lines[-1]
    return Summary((*warnings, *lines, *findings, advice), warnings=warnings)
