"""Asking an evaluated policy's learner for its values at other observations."""

from collections.abc import Sequence

import numpy as np

from rlci.core.types import Observation
from rlci.evaluation.generator_search import generators_in
from rlci.evaluation.policies.base import Policy
from rlci.evaluation.policies.trials import PolicyInTraining
from rlci.evaluation.seeding import global_generators, preserved, reseed
from rlci.evaluation.visited import EpisodeStates
from rlci.methods.rollout.probe import plain
from rlci.methods.rollout.visited import Critic

#: The most observations in one forward pass, which bounds the memory for images.
_BATCH = 256


class PolicyCritic(Critic):
    """The learner's value of any observation, and of the action that its policy takes there.

    Args:
        policy: The policy that was evaluated.
        first_episode: The states of the evaluation's first episode.
    """

    def __init__(self, policy: Policy, first_episode: EpisodeStates) -> None:
        self._policy, self._first_episode = policy, first_episode

    @classmethod
    def of(cls, policy: Policy, first_episode: EpisodeStates | None) -> "PolicyCritic | None":
        """The values of `policy`, unless it has none, or they depend on its memory."""
        if first_episode is None or first_episode.predicted is None or policy.has_memory:
            return None
        return cls(policy, first_episode)

    def __call__(self, observations: Sequence[Observation]) -> np.ndarray:
        """One value for each observation. A random policy draws its actions from a fixed seed."""
        policy = self._policy
        if policy.user_objects:
            # Acting may count steps or update a normalizer, and a read must change nothing.
            policy = PolicyInTraining(policy)
        try:
            return _values(policy, observations)
        except Exception as error:  # The user's code can raise anything.
            raise ValueError(
                f"asking the learner at these observations raised {error!r:.200}; pass values=, "
                "its value of each observation, as an array of numbers"
            ) from error

    def largest_change(self) -> float:
        """How far its values now are from those that the evaluation recorded, at a few states."""
        examples, recorded = self._first_episode.examples, self._first_episode.predicted
        assert recorded is not None
        return float(np.abs(self(list(examples.values())) - recorded[list(examples)]).max())


def _values(policy: Policy, observations: Sequence[Observation]) -> np.ndarray:
    values = []
    size = min(_BATCH, len(observations)) if policy.is_batched else 1
    generators = global_generators() | generators_in(policy.user_code)
    with preserved(generators), policy.frozen():
        reseed(generators, (0, "values"))
        generator = np.random.default_rng(0)
        for slot in range(size):
            policy.start(slot, generator)
        for start in range(0, len(observations), _BATCH):
            batch = observations[start : start + _BATCH]
            inputs, actions = list[Observation](), list[Observation]()
            for some in (batch[at : at + size] for at in range(0, len(batch), size)):
                decision = policy.act(range(len(some)), some, None)
                inputs += list(some if decision.value_inputs is None else decision.value_inputs)
                # A function may give the same array every time, with new contents.
                actions += list(map(plain, decision.actions) if size == 1 else decision.actions)
            values.append(np.ravel(policy.values(inputs, actions)))
    return np.concatenate(values).astype(float)
