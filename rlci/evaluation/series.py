"""A series of rollouts that begin alike: running more of them, and turning them into records."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from gymnasium.spaces import Box

from rlci.core.notes import INFO, SCOPE, Note
from rlci.core.options import AUTO, IGNORE
from rlci.core.types import Action
from rlci.evaluation.episode_checks import CARRIES_OVER, POLICY_CARRIES_OVER, is_short_cycle
from rlci.evaluation.outcomes import (
    NEGLIGIBLE_DISCOUNT,
    ROUNDING,
    Outcome,
    RewardSummary,
    Rollout,
)
from rlci.evaluation.probes.generators import Key, seed_of
from rlci.evaluation.probes.probe_checks import ProbeChecks
from rlci.evaluation.probes.replay import ProbeState
from rlci.evaluation.runner import Runner
from rlci.evaluation.simulators.time_limits import TimeLimitNeeded, pays_at_limit
from rlci.evaluation.simulators.wrapper_chain import (
    REWARD_STATISTICS,
    is_untrained,
    normalizer_statistics,
    wrapper_findings,
    wrappers_outside_the_task,
)
from rlci.evaluation.visited import states_to_keep, visited_states
from rlci.methods.rollout.probe import Probe
from rlci.methods.rollout.records import (
    CUT_OFF,
    TRUNCATED,
    EpisodeRecord,
    ReturnSample,
)

#: The relative error of a long sum in double precision, with room to spare.
_SUMMING_ERROR = 1e-12
#: Rounding may move a return this many times as far as it did between three rollouts. Three
#: normal draws lie within a tenth of two standard deviations of each other 1% of the time.
_ROUNDING_SPREADS = 10
#: The rollouts that show a probe to be exact, and the same where actions are subject to rounding.
EXACT_ROLLOUTS, ROUNDED_EXACT_ROLLOUTS = 2, 3

_NOT_REPLAYED = (
    "A probe did not lead to the same state each time that it was replayed, so the environment has "
    "rare randomness that reset(seed) does not fix. Draw it from env.np_random."
)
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
    """Rollouts that begin alike. Two series with the same `key` are paired by position.

    Attributes:
        probe, action: As for a `Rollout`. Without a probe, they are plain episodes.
        checks: What was found about probes.
        problem: Why they can give no interval, if so.
        can_run: Whether they are to be run at all.
        negligible: The discount at which they may be cut off.
        keeps_states: Whether plain episodes keep visited states, for `calibration()`.
        planned: The number at which a confidence sequence should be narrowest, if not all of them.
    """

    runner: Runner
    key: Key
    probe: ProbeState | None = None
    action: Action = None
    checks: ProbeChecks | None = None
    problem: str | None = None
    can_run: bool = True
    negligible: float = NEGLIGIBLE_DISCOUNT
    keeps_states: bool = True
    planned: int | None = None
    outcomes: list[Outcome] = field(default_factory=list)

    @property
    def is_rounded(self) -> bool:
        """Whether the size of a batch can change the last digits of the actions."""
        space, policy = self.runner.pool.action_space, self.runner.pool.setup.policy
        return policy.is_batched and isinstance(space, Box) and space.dtype.kind == "f"

    @property
    def first_count(self) -> int:
        """How many rollouts show what one costs, and for a probe whether they are exact."""
        if self.probe is None:
            return 1
        return ROUNDED_EXACT_ROLLOUTS if self.is_rounded else EXACT_ROLLOUTS

    @property
    def is_exact(self) -> bool:
        """Whether every rollout from its probe must come out the same, apart from rounding."""
        first = self.outcomes[: self.first_count]
        if self.probe is None or len(first) < self.first_count:
            return False
        if not all(each.is_certain for each in first):
            return False
        if self.is_rounded and isinstance(self.probe.place, Probe):
            return True
        spread = np.ptp([each.learner.total for each in first])
        return bool(spread <= (1e-5 * first[0].learner.size if self.is_rounded else 0))

    @property
    def needs_more(self) -> bool:
        """Whether more rollouts would tell more."""
        return self.can_run and not (self.is_exact or (self.problem and self.probe))

    @property
    def cost(self) -> float:
        """The mean number of steps of a rollout."""
        return float(np.mean([each.steps for each in self.outcomes] or 0))

    @cached_property
    def member_order(self) -> list[int]:
        """The order in which the members of a vector environment take turns.

        The checks need the first. The others are shuffled, in case not all of them get a turn.
        """
        others = np.arange(1, len(self.runner.pool.given))
        return [0, *np.random.default_rng(seed_of(self.key)).permutation(others).tolist()]

    def rollout(self, number: int) -> Rollout:
        """Its rollout with this `number`."""
        key = (*self.key, number)
        if self.probe is None or self.checks is None:
            member = self.member_order[number % len(self.member_order)]
            has_values = self.runner.pool.setup.policy.has_values
            states = states_to_keep(number, has_values) if self.keeps_states and has_values else 0
            return Rollout(key, member=member, negligible=self.negligible, max_states=states)
        tests_exactness = number < self.first_count and self.checks.can_prove_exact
        return Rollout(
            key,
            self.probe,
            self.action,
            negligible=self.negligible,
            tests_exactness=tests_exactness,
            ignores_env_draws=self.checks.ignores_env_draws,
            is_jittered=tests_exactness and number > 0 and self.is_rounded,
        )

    def add(self, outcomes: list[Outcome]) -> None:
        """Add the outcomes of its next rollouts."""
        self.outcomes += [each for each in outcomes if not math.isnan(each.discounted.total)]
        if any(math.isnan(each.discounted.total) for each in outcomes):
            self.problem = self.problem or _NOT_REPLAYED
        if any(each.is_diverging for each in outcomes):
            self.problem = self.problem or _DIVERGING


def extend(series: Sequence[Series], counts: Sequence[int]) -> None:
    """Bring each series to its count of rollouts, unless it is known that more would tell nothing.

    If the task turns out to depend on its time limit, all of `series` are run again with the limit
    kept, so pass every series that will be read together.
    """
    runners = list(dict.fromkeys(each.runner for each in series))
    counts = [
        max(count if each.needs_more else min(count, each.first_count), len(each.outcomes))
        for each, count in zip(series, counts, strict=True)
    ]
    try:
        for runner in runners:
            wanted = [
                (each, [each.rollout(number) for number in range(len(each.outcomes), count)])
                for each, count in zip(series, counts, strict=True)
                if each.runner is runner and each.can_run
            ]
            outcomes = iter(runner.run([rollout for _, some in wanted for rollout in some]))
            for each, some in wanted:
                each.add([next(outcomes) for _ in some])
        past_limit = [o.outstanding for each in series for o in each.outcomes if o.outstanding]
        if runners[0].time_limit == AUTO and pays_at_limit(past_limit):
            raise TimeLimitNeeded("it pays a bonus or a penalty when the time is up")
    except TimeLimitNeeded as reason:
        for runner in runners:
            runner.limit_reason = str(reason)
        for each in series:
            each.outcomes = []
        extend(series, counts)


def learner_samples(series: Sequence[Series]) -> list[ReturnSample]:
    """The returns of each series, as the learner counts them."""
    summaries = [[each.learner for each in one.outcomes] for one in series]
    rewards = _reward_range([each for some in summaries for each in some])
    return [_sample(one, some, rewards) for one, some in zip(series, summaries, strict=True)]


def episode_record(series: Series, others: Sequence[Series] = ()) -> EpisodeRecord:
    """The record of a series of plain episodes.

    The rewards that `others` have seen also bound what the steps that were cut off could pay.
    """
    runner, outcomes = series.runner, series.outcomes
    pool, gamma = runner.pool, runner.pool.setup.gamma
    with pool.session():
        findings = [*pool.setup.policy.findings, *wrapper_findings(pool.first.env)]
        has_unknown_units = is_untrained(pool.first.env, REWARD_STATISTICS)
    returns = np.array([each.episode_return for each in outcomes])
    # The checks ran between the first episode and the second.
    starts = [each.start for each in outcomes[1:]]
    if runner.checks.carries_over and not any(map(is_short_cycle, (starts, returns[1:].tolist()))):
        findings.append(CARRIES_OVER)
    if runner.checks.policy_carries_over:
        findings.append(POLICY_CARRIES_OVER)

    every = [each.discounted for one in (series, *others) for each in one.outcomes]
    discounted = None
    if gamma < 1 or runner.time_limit == IGNORE:
        discounted = _sample(series, every[: len(outcomes)], _reward_range(every))
    learner_notes = _learner_notes(series, others)
    learner_returns = None
    if pool.setup.policy.has_values or learner_notes:
        learner_returns = learner_samples([series, *others])[0]
        if has_unknown_units:
            learner_returns = replace(learner_returns, problem=_UNKNOWN_UNITS)

    lengths = np.array([each.length for each in outcomes], int)
    visited = visited_states([each.visited for each in outcomes], lengths, gamma, series.key)
    members = None
    if 1 < len(pool.given) <= len(outcomes) / 2:
        members = np.resize(series.member_order, len(outcomes))
    return EpisodeRecord(
        returns,
        lengths,
        np.array([each.ending for each in outcomes], str),
        np.array([each.success for each in outcomes]),
        np.array([seed_of((*series.key, number)) for number in range(len(outcomes))], int),
        discounted,
        learner_returns,
        None if has_unknown_units else visited,
        members=members,
        is_dependent=runner.checks.is_dependent,
        planned=series.planned,
        findings=tuple(findings),
        discounted_note="" if discounted is None else _discounted_note(series),
        learner_note=" ".join(learner_notes),
    )


def reward_units(series: Series) -> tuple[object, ...]:
    """Something that is equal for two series whose discounted returns are in the same units."""
    if not any(each.has_other_rewards or each.has_lost_life for each in series.outcomes):
        return ()
    env = series.runner.pool.given[0]
    statistics = normalizer_statistics(env).get(REWARD_STATISTICS)
    return *wrappers_outside_the_task(env), None if statistics is None else float(statistics.var)


def _reward_range(summaries: Sequence[RewardSummary]) -> tuple[float, float]:
    """What a step that was cut off may pay: any reward seen, or 0 if the episode had ended."""
    lowest = min((each.lowest for each in summaries), default=0.0)
    highest = max((each.highest for each in summaries), default=0.0)
    return min(lowest, 0.0), max(highest, 0.0)


def _sample(
    series: Series, summaries: Sequence[RewardSummary], rewards: tuple[float, float]
) -> ReturnSample:
    total, size, mean, _, _, tail = np.reshape(summaries, (-1, len(RewardSummary._fields))).T
    is_exact = series.is_exact and not series.problem
    rounding = np.zeros(len(total))
    if is_exact:
        # Three rollouts may agree by chance, so rounding counts for at least its own size.
        relative = _SUMMING_ERROR + (ROUNDING if series.is_rounded else 0)
        rounding = np.where(total % 1 == 0, 0, relative * size)  # whole numbers add up exactly
        rounding += _ROUNDING_SPREADS * np.ptp(total)
    return ReturnSample(
        returns=total + tail * mean,
        below=tail * (mean - rewards[0]) + rounding,
        above=tail * (rewards[1] - mean) + rounding,
        values=np.array([each.value for each in series.outcomes]),
        is_exact=is_exact,
        planned=series.planned or len(total),
        problem=series.problem,
    )


def _discounted_note(series: Series) -> Note:
    """What the discounted returns count. The summary repeats it if that may come as a surprise."""
    runner, endings = series.runner, {each.ending for each in series.outcomes}
    ending = ""
    if runner.limit_reason:
        ending = f"The time limit is kept, as the task depends on it: {runner.limit_reason}."
    elif runner.pool.time_limit and runner.keeps_limit:
        ending = "The time limit ends each episode."
    elif runner.pool.time_limit:
        ending = (
            "The discounted value runs on past the time limit, as a critic's values do; pass "
            "time_limit='keep' if the task, and its critic's returns, end there."
        )
    elif TRUNCATED in endings and runner.time_limit != IGNORE:
        ending = "The discounted value ends where the environment truncates the episode."
    elif CUT_OFF in endings:
        ending = "Episodes that did not end were followed until the discount was negligible."
    rewards = _about_wrappers(series, "The discounted value counts")
    has_run_on = any(each.outstanding for each in series.outcomes)
    kind = SCOPE if rewards or runner.limit_reason or has_run_on else INFO
    setup = runner.pool.setup
    has_stopped = runner.pool.time_limit and runner.keeps_limit and TRUNCATED in endings
    if has_stopped and setup.policy.has_values and setup.gamma < 1:
        kind = SCOPE
        ending += (
            " If the learner was trained to bootstrap through the limit, the later rewards that "
            "it predicts count as its error."
        )
    return Note(f"{rewards} {ending}".strip(), kind)


def _about_wrappers(series: Series, subject: str) -> str:
    """A sentence on how wrappers make the learner's rewards differ from the task's, if they do."""
    has_lives = any(each.has_lost_life for each in series.outcomes)
    if not (has_lives or any(each.has_other_rewards for each in series.outcomes)):
        return ""
    names = ", ".join(wrappers_outside_the_task(series.runner.pool.given[0]))
    rewards = "rewards of the first life" if has_lives else "rewards"
    return (
        f"{subject} the {rewards} as the learner gets them from "
        f"{names}; the episode return counts the task's own."
    )


def _learner_notes(series: Series, others: Sequence[Series]) -> list[str]:
    """How the learner's returns differ from those of the policy's value."""
    outcomes, notes = [each for one in (series, *others) for each in one.outcomes], []
    if any(each.learner.mean != each.discounted.mean for each in outcomes):
        notes.append("The learner's returns include the entropy bonuses after the first step.")
    if any(each.is_bootstrapped for each in outcomes):
        notes.append(
            "Where the environment truncates an episode, the learner's return goes on with its own "
            "value of the last state, as in training."
        )
    setup = series.runner.pool.setup
    if setup.gamma == 1 and (others or setup.policy.has_values):
        notes.append(_about_wrappers(series, "The learner's returns count"))
    return [note for note in notes if note]
