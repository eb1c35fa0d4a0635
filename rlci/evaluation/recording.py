"""Turning the outcomes of rollouts into the records that intervals are computed from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rlci.core.notes import INFO, SCOPE, Note
from rlci.core.options import AUTO, IGNORE
from rlci.evaluation.simulators.base import Series
from rlci.evaluation.simulators.sources import REWARD_STATISTICS, wrapper_attribute
from rlci.evaluation.simulators.wrapper_chain import reward_wrappers
from rlci.evaluation.visited import visited_states
from rlci.methods.rollout.records import CUT_OFF, TRUNCATED, EpisodeRecord, ReturnSample

_UNKNOWN_UNITS = (
    "The environment's NormalizeReward has untrained statistics, so its rewards are not in the "
    "learner's units. Evaluate on copy.deepcopy(training_env), or copy its return_rms."
)


def target_samples(targets: Sequence[Series], episodes: Series) -> list[ReturnSample]:
    """The returns of each of `targets`, as the learner counts them."""
    return [_sample(each, "learner", [*targets, episodes]) for each in targets]


def episode_record(series: Series, others: Sequence[Series] = ()) -> EpisodeRecord:
    """The record of a series of plain episodes.

    The rewards that `others` have seen also bound what the steps that were cut off could pay.
    """
    simulator, outcomes, everything = series.simulator, series.outcomes, [series, *others]
    setup, has_unknown_units = simulator.setup, simulator.is_untrained(REWARD_STATISTICS)
    discounted = None
    if setup.gamma < 1 or setup.time_limit == IGNORE:
        discounted = _sample(series, "discounted", everything)
    learner_notes = _learner_notes(series, others)
    learner_returns = visited = None
    if setup.policy.has_values or learner_notes:
        learner_returns = _sample(series, "learner", everything)
        if has_unknown_units:
            learner_returns = replace(learner_returns, problem=_UNKNOWN_UNITS)
    lengths, endings = outcomes["length"].copy(), outcomes["ending"].copy()
    if series.keeps_states and not has_unknown_units:
        visited = visited_states(outcomes["visited"].tolist(), lengths, setup.gamma, series.key)
    wrappers = _reward_wrappers(series)
    note = Note(f"The episode return counts the task's own rewards, beneath {wrappers}.", SCOPE)
    longest = int(lengths[endings == TRUNCATED].max(initial=0))
    record = EpisodeRecord(
        outcomes["episode_return"].copy(),
        lengths,
        endings,
        outcomes["success"].copy(),
        outcomes["seed"].copy(),
        discounted,
        learner_returns,
        visited,
        planned=series.planned,
        findings=setup.policy.findings,
        discounted_note="" if discounted is None else _discounted_note(series),
        learner_note=" ".join(learner_notes),
        successes_once=outcomes["success_once"].copy(),
        notes=() if wrappers is None else (note,),
        has_gamma=setup.has_gamma,
        first_reward=float(np.median(outcomes["first_reward"])) if wrappers is None else None,
        time_limit=simulator.step_limit or longest or None,
    )
    return simulator.with_conditions(record, series)


def reward_units(series: Series) -> tuple[object, ...]:
    """Something that is equal for two series whose discounted returns are in the same units."""
    if (wrappers := _reward_wrappers(series)) is None:
        return ()
    statistics = wrapper_attribute(series.simulator.env, REWARD_STATISTICS)
    return wrappers, statistics and float(statistics.var)


def _reward_wrappers(series: Series) -> str | None:
    """The wrappers that made the learner's rewards differ from the task's; None if they did not."""
    differs = series.outcomes["has_other_rewards"] | series.outcomes["has_lost_life"]
    return ", ".join(reward_wrappers(series.simulator.env)) if differs.any() else None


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
    simulator, setup, endings = series.simulator, series.simulator.setup, series.outcomes["ending"]
    was_truncated, ending, is_surprise = bool(np.any(endings == TRUNCATED)), "", False
    has_limit = simulator.can_pass_limit and simulator.step_limit
    if setup.limit_reason:
        ending = f"The time limit is kept, as the task depends on it: {setup.limit_reason}."
        is_surprise = True
    elif has_limit and setup.keeps_limit:
        ending = "The time limit ends each episode."
    elif has_limit:
        ending = (
            "The discounted value runs on past the time limit, as a critic's values do; pass "
            "time_limit='keep' if the task, and its critic's returns, end there."
        )
        is_surprise = bool(series.outcomes["has_run_on"].any())
    elif was_truncated and setup.time_limit != IGNORE:
        ending = "The discounted value ends where the environment truncates the episode."
        if not simulator.can_pass_limit and setup.time_limit == AUTO:
            ending += " A vector environment cannot be run past its time limit."
            is_surprise = True
    elif np.any(endings == CUT_OFF):
        ending = "Episodes that did not end were followed until the discount was negligible."
    has_stopped = has_limit and setup.keeps_limit and was_truncated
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
    if (names := _reward_wrappers(series)) is None:
        return ""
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
