"""The condition under which linear Q-learning is known to converge."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from rlci.envs.table import TransitionTable
from rlci.methods.tabular.chain import Chain
from rlci.methods.tabular.mdp import MDP

#: With more deterministic policies than this, the ratio is only bounded.
_MAX_POLICIES = 4_096


@dataclass(frozen=True)
class Stability:
    """Bounds on the largest `gamma^2 E[max_a (phi(s, a) u)^2] / E[(phi(s, a) u)^2]` over u.

    Here phi is the feature vector and u any vector of weights. The means are over the behavior's
    long-run distribution of states and actions. Linear Q-learning converges if this ratio is below
    1 (Chen et al., as stated by Li, Liang and Zhang). The condition is sufficient, not necessary.

    Attributes:
        lower: A lower bound on the ratio.
        upper: An upper bound. The two are equal if there are at most 4,096 deterministic policies.
    """

    lower: float
    upper: float

    @property
    def holds(self) -> bool | None:
        """Whether the condition holds; None if the bounds cannot tell."""
        return True if self.upper < 1 else False if self.lower >= 1 else None

    def __bool__(self) -> bool:
        return self.holds is True


def measure_stability(
    features: np.ndarray, table: TransitionTable, behavior: np.ndarray, gamma: float
) -> Stability:
    """Bound the ratio for `features` of shape (states, actions, features) under `behavior`."""
    behavior = np.broadcast_to(behavior, features.shape[:2])
    shares = _state_shares(table, behavior)
    is_visited = shares > 1e-12
    weighted = features[is_visited] * np.sqrt(shares[is_visited])[:, None, None]
    sampled = (weighted * np.sqrt(behavior[is_visited])[:, :, None]).reshape(-1, features.shape[2])
    spectrum, directions = np.linalg.eigh(sampled.T @ sampled)
    if spectrum[0] <= 1e-12 * spectrum[-1]:  # Some direction of the weights is never sampled.
        return Stability(np.inf, np.inf)
    # In these coordinates the ratio's denominator is |u|^2, so its maximum is an eigenvalue.
    whitened = weighted @ (directions / np.sqrt(spectrum))
    states, actions = whitened.shape[:2]

    def largest(rows: np.ndarray) -> tuple[float, np.ndarray]:
        values, vectors = np.linalg.eigh(rows.T @ rows)
        return gamma**2 * float(values[-1]), vectors[:, -1]

    # The maximum over u and actions is the largest eigenvalue over deterministic policies.
    if actions**states <= _MAX_POLICIES:
        policies = product(range(actions), repeat=states)
        ratio = max(largest(whitened[range(states), policy])[0] for policy in policies)
        return Stability(ratio, ratio)
    # Summing over actions bounds their maximum from above. Alternating between the best policy
    # for a direction and the best direction for a policy gives a bound from below.
    upper, direction = largest(whitened.reshape(-1, whitened.shape[2]))
    for _ in range(20):
        lower, direction = largest(whitened[range(states), np.abs(whitened @ direction).argmax(1)])
    return Stability(lower, upper)


def _state_shares(table: TransitionTable, behavior: np.ndarray) -> np.ndarray:
    """Return the long-run share of steps spent in each state, across episodes."""
    first_pairs = np.arange(len(behavior) + 1) * table.actions
    step = MDP(table.transitions(), first_pairs, 1.0).policy_matrix(behavior.ravel())
    if table.time_limit:
        present, visits = table.start, np.zeros(len(table.start))
        for _ in range(table.time_limit):
            present, visits = present @ step, visits + present
    else:
        visits = Chain(step.toarray(), 1 - 1e-9).occupancy(table.start[None])[0]
    return visits / visits.sum()
