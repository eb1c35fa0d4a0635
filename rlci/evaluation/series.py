"""Rollouts from one start distribution and first action: running more, and recording them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rlci.core.notes import INFO, SCOPE, Note
from rlci.core.options import AUTO, IGNORE
from rlci.evaluation.outcomes import NEGLIGIBLE_DISCOUNT, as_table
from rlci.evaluation.seeding import Key
from rlci.evaluation.simulators.base import Request, Simulator
from rlci.evaluation.simulators.time_limits import TimeLimitNeeded, pays_at_limit
from rlci.evaluation.visited import visited_states
from rlci.methods.rollout.records import CUT_OFF, TRUNCATED, EpisodeRecord, ReturnSample

_UNKNOWN_UNITS = (
    "The environment's NormalizeReward has untrained statistics, so its rewards are not in the "
    "learner's units. Evaluate on copy.deepcopy(training_env), or copy its return_rms."
)
_DIVERGING = (
    "Rewards grew about as fast as the discount shrank, so a return may be infinite. The policy "
    "lets the system diverge."
)


@dataclass(eq=False)
class Series:
    """Plain episodes of one policy. Two series with the same `key` are paired by position.

    Attributes:
        problem: If they can give no interval, the note that says why.
        can_run: Whether they are to be run at all.
        negligible: The discount at which they may be cut off.
        keeps_states: Whether they keep visited states, for `calibration()`.
        planned: The number at which a confidence sequence should be narrowest, if not all of them.
        outcomes: A table with a row for each, and the columns of an `Outcome`.
    """

    simulator: Simulator
    key: Key
    problem: str | None = None
    can_run: bool = True
    negligible: float = NEGLIGIBLE_DISCOUNT
    keeps_states: bool = True
    planned: int | None = None
    outcomes: np.ndarray = field(default_factory=as_table)

    @property
    def first_count(self) -> int:
        """How many rollouts show what one costs."""
        return 1

    @property
    def needs_more(self) -> bool:
        """Whether more rollouts would tell more."""
        return self.can_run

    @property
    def cost(self) -> float:
        """The mean number of steps of a rollout."""
        return float(self.outcomes["steps"].mean()) if len(self.outcomes) else 0.0

    def request(self, count: int) -> Request:
        """What brings it to `count` rollouts."""
        return Request(self.key, self.outcomes, count, self.negligible, self.keeps_states)

    def add(self, outcomes: np.ndarray) -> None:
        """Add the outcomes of its next rollouts."""
        if len(outcomes):
            has_some = len(self.outcomes) > 0
            self.outcomes = np.concatenate([self.outcomes, outcomes]) if has_some else outcomes
        if outcomes["is_diverging"].any():
            self.problem = self.problem or _DIVERGING

    def clear(self) -> None:
        """Forget the rollouts so far."""
        self.outcomes = as_table()

    def rounding(self, summaries: np.ndarray) -> np.ndarray | None:
        """How far rounding may have moved each return, if they are exact. Episodes never are."""
        return None


def extend(series: Sequence[Series], counts: Sequence[int]) -> None:
    """Bring each series to its count of rollouts, unless it is known that more would tell nothing.

    A vector simulator may run more. If the task turns out to depend on its time limit, all of
    `series` are run again with the limit kept, so pass every series that will be read together.
    """
    simulators = list(dict.fromkeys(each.simulator for each in series))
    counts = [
        max(count if each.needs_more else min(count, each.first_count), len(each.outcomes))
        for each, count in zip(series, counts, strict=True)
    ]
    try:
        for simulator in simulators:
            wanted = {
                each: each.request(count)
                for each, count in zip(series, counts, strict=True)
                if each.simulator is simulator and each.can_run and count > len(each.outcomes)
            }
            tables = simulator.run(list(wanted.values())) if wanted else []
            for each, outcomes in zip(wanted, tables, strict=True):
                each.add(outcomes)
        outstanding = np.concatenate([each.outcomes["stands_out"] for each in series])
        if simulators[0].time_limit == AUTO and pays_at_limit(outstanding):
            raise TimeLimitNeeded("it pays a bonus or a penalty when the time is up")
    except TimeLimitNeeded as reason:
        for simulator in simulators:
            simulator.limit_reason = str(reason)
        for each in series:
            each.clear()
        extend(series, counts)
    # If one of two policies needed further rounds, the other runs them too, so that they pair.
    lengths = [len(each.outcomes) for each in series]
    is_alike = len({(each.key, each.simulator.round_size) for each in series}) == 1
    if len(simulators) > 1 and is_alike and len(set(counts)) == 1 and len(set(lengths)) > 1:
        extend(series, [max(lengths)] * len(series))


def learner_samples(series: Sequence[Series]) -> list[ReturnSample]:
    """The returns of each series, as the learner counts them."""
    return [_sample(each, "learner", series) for each in series]


def episode_record(series: Series, others: Sequence[Series] = ()) -> EpisodeRecord:
    """The record of a series of plain episodes.

    The rewards that `others` have seen also bound what the steps that were cut off could pay.
    """
    simulator, outcomes, everything = series.simulator, series.outcomes, [series, *others]
    policy, gamma = simulator.setup.policy, simulator.setup.gamma
    conditions = simulator.conditions(series.key, outcomes)
    discounted = None
    if gamma < 1 or simulator.time_limit == IGNORE:
        discounted = _sample(series, "discounted", everything)
    learner_notes = _learner_notes(series, others)
    learner_returns = visited = None
    if policy.has_values or learner_notes:
        learner_returns = _sample(series, "learner", everything)
        if conditions.has_unknown_units:
            learner_returns = replace(learner_returns, problem=_UNKNOWN_UNITS)
    lengths, endings = outcomes["length"].copy(), outcomes["ending"].copy()
    if series.keeps_states and not conditions.has_unknown_units:
        visited = visited_states(outcomes["visited"].tolist(), lengths, gamma, series.key)
    notes, has_own_rewards = conditions.notes, not _has_other_rewards(series)
    if not has_own_rewards:
        names = ", ".join(simulator.reward_wrappers()[0])
        notes += (
            Note(f"The episode return counts the task's own rewards, beneath {names}.", SCOPE),
        )
    return EpisodeRecord(
        outcomes["episode_return"].copy(),
        lengths,
        endings,
        outcomes["success"].copy(),
        outcomes["seed"].copy(),
        discounted,
        learner_returns,
        visited,
        members=conditions.members,
        is_dependent=conditions.is_dependent,
        planned=series.planned,
        findings=(*policy.findings, *conditions.findings),
        discounted_note="" if discounted is None else _discounted_note(series),
        learner_note=" ".join(learner_notes),
        successes_once=outcomes["success_once"].copy(),
        groups=conditions.groups,
        notes=notes,
        is_seeded=conditions.is_seeded,
        has_gamma=simulator.setup.has_gamma,
        first_reward=float(np.median(outcomes["first_reward"])) if has_own_rewards else None,
        time_limit=simulator.step_limit
        or int(lengths[endings == TRUNCATED].max(initial=0))
        or None,
    )


def reward_units(series: Series) -> tuple[object, ...]:
    """Something that is equal for two series whose discounted returns are in the same units."""
    if not _has_other_rewards(series):
        return ()
    names, variance = series.simulator.reward_wrappers()
    return *names, variance


def _has_other_rewards(series: Series) -> bool:
    return bool(np.any(series.outcomes["has_other_rewards"] | series.outcomes["has_lost_life"]))


def _sample(series: Series, column: str, everything: Sequence[Series]) -> ReturnSample:
    """The returns of `series` that are summarized in `column`."""
    # A step that was cut off may pay any reward seen, or 0 if the episode had ended.
    lowest = min(each.outcomes[column]["lowest"].min(initial=0) for each in everything)
    highest = max(each.outcomes[column]["highest"].max(initial=0) for each in everything)
    summaries = series.outcomes[column]
    total, mean, tail = summaries["total"], summaries["mean"], summaries["tail"]
    rounding = series.rounding(summaries)
    return ReturnSample(
        returns=total + tail * mean,
        below=tail * (mean - lowest) + (0 if rounding is None else rounding),
        above=tail * (highest - mean) + (0 if rounding is None else rounding),
        values=series.outcomes["value"].copy(),
        is_exact=rounding is not None,
        planned=series.planned or len(total),
        problem=series.problem,
    )


def _discounted_note(series: Series) -> Note:
    """What the discounted returns count. The summary repeats it if that may come as a surprise."""
    simulator, endings = series.simulator, series.outcomes["ending"]
    was_truncated, ending, is_surprise = bool(np.any(endings == TRUNCATED)), "", False
    has_limit = simulator.can_pass_limit and simulator.step_limit
    if simulator.limit_reason:
        ending = f"The time limit is kept, as the task depends on it: {simulator.limit_reason}."
        is_surprise = True
    elif has_limit and simulator.keeps_limit:
        ending = "The time limit ends each episode."
    elif has_limit:
        ending = (
            "The discounted value runs on past the time limit, as a critic's values do; pass "
            "time_limit='keep' if the task, and its critic's returns, end there."
        )
        is_surprise = bool(series.outcomes["has_run_on"].any())
    elif was_truncated and simulator.time_limit != IGNORE:
        ending = "The discounted value ends where the environment truncates the episode."
        if not simulator.can_pass_limit and simulator.time_limit == AUTO:
            ending += " A vector environment cannot be run past its time limit."
            is_surprise = True
    elif np.any(endings == CUT_OFF):
        ending = "Episodes that did not end were followed until the discount was negligible."
    setup = simulator.setup
    has_stopped = has_limit and simulator.keeps_limit and was_truncated
    if has_stopped and setup.policy.has_values and setup.gamma < 1:
        is_surprise = True
        ending += (
            " If the learner was trained to bootstrap through the limit, the later rewards that "
            "it predicts count as its error."
        )
    rewards = _about_wrappers(series, "The discounted value counts")
    return Note(f"{rewards} {ending}".strip(), SCOPE if rewards or is_surprise else INFO)


def _about_wrappers(series: Series, subject: str) -> str:
    """A sentence on how wrappers make the learner's rewards differ from the task's, if they do."""
    if not _has_other_rewards(series):
        return ""
    names = ", ".join(series.simulator.reward_wrappers()[0])
    rewards = "rewards of the first life" if series.outcomes["has_lost_life"].any() else "rewards"
    return f"{subject} the {rewards} as the learner gets them from {names}."


def _learner_notes(series: Series, others: Sequence[Series]) -> list[str]:
    """How the learner's returns differ from those of the policy's value."""
    tables, notes = [each.outcomes for each in (series, *others)], []
    if any(np.any(each["learner"]["mean"] != each["discounted"]["mean"]) for each in tables):
        notes.append("The learner's returns include the entropy bonuses after the first step.")
    if any(each["is_bootstrapped"].any() for each in tables):
        notes.append(
            "Where the environment truncates an episode, the learner's return goes on with its own "
            "value of the last state, as in training."
        )
    setup = series.simulator.setup
    if setup.gamma == 1 and (others or setup.policy.has_values):
        notes.append(_about_wrappers(series, "The learner's returns count"))
    return [note for note in notes if note]
