"""`off_policy_value`: the value of a new policy, from a log with propensities."""

import dataclasses
import warnings
from contextlib import ExitStack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rlci.core.arguments import (
    check_count,
    check_gamma,
    check_level,
    check_range,
    check_switch,
)
from rlci.core.arrays import on_host
from rlci.core.notes import WARNING, Note, notes_of_kind
from rlci.core.results import OK, UNVERIFIED
from rlci.core.types import Range
from rlci.logs.reading import LogReader, drop_copies, skip_other_files
from rlci.logs.request import ROLES, Names, as_names
from rlci.logs.sources import SavedFile, find_sources
from rlci.logs.tables import LogError, LogWarning
from rlci.logs.transitions.decisions import (
    DecisionRequest,
    LoggedDecisions,
    as_logarithms,
    read_decisions,
)
from rlci.methods.returns.off_policy import (
    Decisions,
    OffPolicyInterval,
    weighted_value,
)


def off_policy_value(
    log: object,
    target: str | ArrayLike,
    gamma: float = 1.0,
    propensity: str | None = None,
    reward_range: Range | None = None,
    minus_behavior: bool = False,
    *,
    level: float = 0.95,
    logarithms: bool | None = None,
    return_range: Range | None = None,
    horizon: int | None = None,
    reward: str | None = None,
    episode: Names | None = None,
    step: str | None = None,
    terminated: str | None = None,
    truncated: str | None = None,
    episode_start: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> OffPolicyInterval:
    """Give an interval for a new policy's value, from episodes or bandit rows that another logged.

    Each reward is weighted by how much likelier the new policy was to take the actions before it.
    That needs no model, so the observations may be anything. The new policy must not have been
    trained or chosen on this log.

    Args:
        log: A data frame, a dict of arrays, a file or a folder, as for `analyze`, or a list of
            them. Each must hold whole episodes.
        target: The new policy's probability of each logged action, or its density for continuous
            actions: a column's name, an array in the order of the rows, or one number for all.
        gamma: The discount. At 0, or if no column marks episodes, each row is a separate decision.
        propensity: The column with the same for the logging policy, if its name is unusual.
        reward_range: The lowest and highest possible reward of one step. By default it is chosen
            from the log, and a note states it.
        minus_behavior: Give the new policy's gain over the logging policy.
        level: The confidence level.
        logarithms: Whether `target` and `propensity` both hold logarithms. By default a column
            does if its name says so, as "action_logp" and "log_prob" do.
        return_range: The lowest and highest possible return of an episode, at `gamma`.
        horizon: The most steps that an episode can have; by default, the most in the log.
        reward, episode, step, terminated, truncated, episode_start: The column with that role, if
            its name is unusual, or "none" if there is none.
        encoding, delimiter, decimal, sheet: These are detected unless they are given.

    Returns:
        An `Interval` that also has the attributes `effective_sample_size` and `uncovered`. It is
        `sparse` if the log shows too little of the new policy, and `unverified` if the mean of the
        weights cannot be 1.

    Raises:
        LogError: The log is malformed, or a probability is impossible. The message names the row.

    Example:
        >>> import rlci
        >>> log = {"reward": [1, 0, 0, 0] * 250, "propensity": [0.5] * 1000}
        >>> result = rlci.off_policy_value(log, [0.8, 0.8, 0.2, 0.2] * 250)
        >>> round(result.estimate, 2), result.status, round(result.effective_sample_size)
        (0.4, 'ok', 735)
    """
    keywords = dict(locals())
    if not isinstance(propensity, str | int | None):
        raise LogError("propensity= takes a column's name; add these values to the log as a column")
    roles = {role: names for role in ROLES if (names := as_names(keywords.get(role)))}
    reward_range = None if reward_range is None else check_range("reward_range", reward_range)
    roles |= dict.fromkeys(("state", "action", "next_state", "mask"), ())
    roles |= {"target": (target,)} if isinstance(target, str) else {}
    request = DecisionRequest(
        roles=roles,
        gamma=(gamma := check_gamma(gamma)),
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        sheet=sheet,
        reward_range=reward_range,
        logarithms=None if logarithms is None else check_switch("logarithms", logarithms),
    )
    level, minus_behavior = check_level(level), check_switch("minus_behavior", minus_behavior)
    return_range = None if return_range is None else check_range("return_range", return_range)
    horizon = None if horizon is None else check_count("horizon", horizon, 1)
    if isinstance(target, pd.Series) and isinstance(log, pd.DataFrame):
        _check_same_order(target.index, log.index)

    notes: list[str] = []
    logs = _read_logs(log, request, notes)
    if not isinstance(target, str):
        logs = _with_target(logs, target, bool(logarithms))
    parts = [each.decisions() for each in logs]
    decisions = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    result = weighted_value(
        Decisions(*decisions),
        gamma,
        level,
        reward_range=reward_range,
        return_range=return_range,
        horizon=horizon,
        minus_behavior=minus_behavior,
    )
    for warning in notes_of_kind(notes, WARNING):
        warnings.warn(str(warning), LogWarning, stacklevel=2)
    is_doubtful = result.status == OK and notes_of_kind(notes, UNVERIFIED)
    return dataclasses.replace(
        result,
        status=UNVERIFIED if is_doubtful else result.status,
        notes=(*result.notes, *dict.fromkeys(notes)),
    )


def _read_logs(given: object, request: DecisionRequest, notes: list[str]) -> list[LoggedDecisions]:
    """Read every log in `given`, and add their notes to `notes`."""
    with ExitStack() as stack:
        sources = find_sources(given, request, stack)
        if saved := [source.name for source in sources if isinstance(source.content, SavedFile)]:
            raise LogError(f"{saved[0]} is a saved run, which has no propensities; give a log")
        logs = skip_other_files(LogReader().read(sources, request, read_decisions), notes, bool)
    logs = drop_copies(logs, notes, LoggedDecisions.identifying_values)
    for log in logs:
        notes += [*log.content.notes, *(Note.of(warning, WARNING) for warning in log.warnings)]
    return [log.content for log in logs]


def _check_same_order(target: pd.Index, log: pd.Index) -> None:
    if len(target) == len(log) and not target.equals(log) and target.isin(log).all():
        raise LogError(
            "target= has the log's index in another order; make it a column of the log to match "
            "rows by index, or pass target.to_numpy() to match them by position"
        )


def _with_target(
    logs: list[LoggedDecisions], target: ArrayLike, is_log: bool
) -> list[LoggedDecisions]:
    """`logs`, each with its part of the array `target`."""
    ends = np.cumsum([len(each.numbers) for each in logs])
    try:
        values = np.asarray(on_host(target), float)
    except (TypeError, ValueError):
        raise LogError(f"target= takes a column's name or numbers, got {target!r:.60}") from None
    if values.ndim and values.size != ends[-1]:
        raise LogError(
            f"target= has shape {values.shape}, but the log has {ends[-1]:,} rows; give the "
            "probability of the logged action in each, as in probabilities[np.arange(n), actions]"
        )
    parts = np.split(np.broadcast_to(values.ravel(), ends[-1]), ends[:-1])
    return [
        log._replace(
            target=as_logarithms(part, "target", is_log, "target=", log.numbers, log.order)
        )
        for log, part in zip(logs, parts, strict=True)
    ]
