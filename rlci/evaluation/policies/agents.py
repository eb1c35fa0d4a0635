"""The built-in agents as policies."""

import gymnasium as gym
import numpy as np
from scipy.special import log_softmax

from rlci.core.masks import as_mask
from rlci.core.spaces import FiniteSpace
from rlci.evaluation.policies.actions import Batch, select_values, unstack
from rlci.evaluation.policies.base import AnyPolicy, Decision, Policy, Slots


def is_agent(policy: AnyPolicy) -> bool:
    """Whether `policy` has what the built-in agents have."""
    names = ("q_values", "predict", "obey_masks", "temperature", "gamma")
    return not isinstance(policy, type) and all(hasattr(policy, name) for name in names)


class AgentPolicy(Policy):
    """A built-in agent's greedy policy, or the softmax policy that a soft one's values describe."""

    is_batched = False

    def __init__(
        self, agent: AnyPolicy, actions: gym.Space, gamma: float | None, greedy: bool | None
    ) -> None:
        # The user's features are the only part of an agent that could draw random numbers.
        super().__init__(getattr(agent, "features", None))
        if greedy is False and not agent.temperature:
            raise ValueError(f"{type(agent).__name__} has only a greedy policy; leave greedy out")
        numbering = FiniteSpace.of(actions)
        if numbering is None or numbering != agent._actions:
            raise ValueError(f"env has the actions {actions}, which are not the agent's")
        self._space, self._actions = actions, numbering
        self._agent, self.uses_masks = agent, agent.obey_masks
        self._temperature = 0.0 if greedy else agent.temperature
        self.has_values = gamma == agent.gamma and self._temperature == agent.temperature
        manner = "softmax policy" if self._temperature else "greedy policy"
        self.notes = (f"The policy is the agent's {manner}.",)
        if not self.has_values and gamma is not None:
            self.notes += ("The agent's own values are for another gamma or policy, and left out.",)

    def act(self, slots: Slots, observations: Batch, masks: np.ndarray | None) -> Decision:
        """Act in one episode at a time."""
        if slots is None:
            return self.act_row_by_row(observations, masks)
        [observation], mask = observations, None if masks is None else masks[0]
        if self.uses_masks and mask is None:
            raise ValueError(
                "the agent obeys action masks; give the environment an action_masks() method, or "
                "put 'action_mask' in its info or its observation"
            )
        if not self._temperature:
            return Decision([self._agent.predict(observation, mask)])
        values = self._agent.q_values(observation) / self._temperature
        if mask is not None:
            values = np.where(as_mask(mask, self._actions), values, -np.inf)  # type: ignore[arg-type]
        logs = log_softmax(values)
        number = int(np.argmax(logs + self.generators[slots[0]].gumbel(size=len(logs))))
        bonuses = np.array([-self._temperature * logs[number]]) if self.has_values else None
        return Decision([self._actions.value(number)], bonuses)

    def values(self, inputs: Batch, actions: Batch) -> np.ndarray:
        """The agent's Q."""
        table = np.array([self._agent.q_values(each) for each in unstack(inputs)])
        return select_values(table, actions, self._space)
