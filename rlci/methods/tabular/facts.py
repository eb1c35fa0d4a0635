"""What the user has stated about the task: the limits that follow, and where the data disagree."""

import math

import numpy as np

from rlci.core.data import TERMINAL
from rlci.core.notes import INFO, Note
from rlci.core.options import Problem
from rlci.core.results import UNVERIFIED
from rlci.core.types import Range
from rlci.methods.tabular.mdp import Solution
from rlci.methods.tabular.model import EmpiricalModel
from rlci.methods.tabular.unseen import MIN_VISITS

#: Rewards and returns that agree to single precision count as equal, as logs often use float32.
_ROUNDING = 1e-6
#: If this share of the actions in well-visited states is untried, they may not exist there.
_MANY_UNTRIED = 0.25


def value_limits(model: EmpiricalModel, problem: Problem, of_states: bool = False) -> Range:
    """The lowest and highest Q (or V, if `of_states`) that the stated ranges allow.

    A limit is infinite where nothing was stated, or where the data contradict the statement.
    """
    low, high = problem.return_range or (-math.inf, math.inf)
    if problem.reward_range is None or contradicted_reward_range(model, problem.reward_range):
        return low, high

    def extreme_returns(first: float, later: float) -> tuple[float, float]:
        """The return if the episode ends after one step, and if it never ends."""
        if problem.gamma == 1:
            return first, first + (later and math.copysign(math.inf, later))
        return first, first + later * problem.gamma / (1 - problem.gamma)

    # Soft values add at most this entropy bonus for each action that the policy chooses.
    entropy = problem.temperature * math.log(model.actions)
    worst, best = problem.reward_range
    lowest = min(extreme_returns(worst, worst))
    highest = max(extreme_returns(best + entropy if of_states else best, best + entropy))
    return max(low, lowest), min(high, highest)


def contradicted_determinism(model: EmpiricalModel) -> Note | None:
    """A note on how the data contradict `deterministic=True`, or None if they do not."""
    spread = model.highest_reward - model.lowest_reward
    varied = (model.branches > 1) | (spread > _ROUNDING * np.abs(model.reward))
    if not varied.any():
        return None
    return Note(
        f"deterministic=True was overruled: {varied.sum():,} of the {model.tried.sum():,} "
        "state-action pairs tried had more than one outcome."
    )


def contradicted_return_range(
    model: EmpiricalModel, solution: Solution, known: np.ndarray, problem: Problem
) -> Note | None:
    """A note on how the data contradict the stated range of returns, or None if they do not."""
    if (stated := problem.return_range) is None:
        return None
    seen, ends = model.outcomes, model.outcomes.next_state == TERMINAL
    q = at_best = solution.q + np.nan_to_num(solution.unbounded_q, posinf=np.inf, neginf=-np.inf)
    if not known.all():
        # A value may be low only because untried pairs were given a pessimistic one.
        at_best = q + solution.effect_on_q(np.where(known, 0, stated[1] - solution.q))
    lowest = min(at_best[known].min(initial=np.inf), seen.lowest[ends].min(initial=np.inf))
    highest = max(q[known].max(initial=-np.inf), seen.highest[ends].max(initial=-np.inf))
    if (outside := _outside(stated, lowest, highest)) is None:
        return None
    return Note(
        f"return_range ({stated[0]:g}, {stated[1]:g}) was overruled: the data show a return of "
        f"{outside:.4g}.",
        INFO,
        "Set return_range= to a range that holds for the discounted return from every state.",
    )


def contradicted_reward_range(model: EmpiricalModel, stated: Range | None) -> Note | None:
    """A note on how the data contradict the `stated` range of rewards, or None if they do not."""
    if stated is None or not model.size:
        return None
    lowest, highest = model.outcomes.lowest.min(), model.outcomes.highest.max()
    if _outside(stated, lowest, highest) is None:
        return None
    return Note(
        f"Rewards from {lowest:.4g} to {highest:.4g} were seen, outside reward_range, so that "
        "range was widened to include them."
    )


def _outside(stated: Range, lowest: float, highest: float) -> float | None:
    """Whichever of `highest` and `lowest` lies outside `stated` by more than rounding, if any."""
    slack = _ROUNDING * np.abs(stated).max()
    if highest > stated[1] + slack:
        return highest
    return lowest if lowest < stated[0] - slack else None


def changing_masks(model: EmpiricalModel) -> Note | None:
    """A note if the action mask of a state has changed between visits, and otherwise None."""
    masks = model.legality.masks
    varied = (model.locate_states(masks.states[masks.varied]) >= 0).sum()
    if not varied:
        return None
    return Note(
        f"The action mask changed between visits to {varied:,} of the states, so the observation "
        "does not say which actions are legal. Every action that was ever allowed was counted.",
        UNVERIFIED,
        "Add whatever decides the mask to the observation, or ask for policy='behavior', which "
        "needs no masks.",
    )


def about_legal_actions(model: EmpiricalModel, kind: str = INFO) -> Note | None:
    """A note that illegal actions were taken, or else that many actions were never tried.

    `kind` is the kind of the second note.
    """
    legality = model.legality
    if model.illegal_steps:
        return Note(
            f"{model.illegal_steps:,} steps took an action that `legal` forbids, and were left out."
        )
    if legality.disobeyed:
        return Note("The action masks were not always obeyed, so every action counts as legal.")
    if legality.rule != "auto" or not legality.is_unrestricted:
        return None
    well_visited = model.state_visits >= MIN_VISITS
    untried, pairs = model.untried[well_visited].sum(), well_visited.sum() * model.actions
    if not untried or untried < _MANY_UNTRIED * pairs:
        return None
    return Note(
        f"{untried:,} of the {pairs:,} actions of often visited states were never tried.",
        kind,
        'If the untried actions do not exist in those states, pass legal="seen".',
    )
