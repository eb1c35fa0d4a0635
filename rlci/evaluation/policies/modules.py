"""Torch modules as policies and as value functions. Importing this imports torch."""

import copy
import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces

from rlci.core.notes import SCOPE, Note
from rlci.core.types import Action, Observation
from rlci.evaluation.policies.actions import as_actions, best_legal, select_values, stack
from rlci.evaluation.policies.base import Decision, Policy

#: A batch as a network takes it.
Tensors: TypeAlias = torch.Tensor | dict[str, torch.Tensor]
#: How a `Discrete` observation may go into a network, in the order in which they are tried.
_ENCODINGS = ("index", "one-hot", "column")
#: The size of the batch of made-up observations on which a module is first tried.
_EXAMPLES = 3


@contextmanager
def evaluation_mode(module: torch.nn.Module) -> Iterator[None]:
    """No gradients, no dropout and no update of batch statistics. The mode is then restored."""
    training = [each for each in module.modules() if getattr(each, "training", False)]
    for each in training:
        each.training = False
    try:
        with torch.no_grad():
            yield
    finally:
        for each in training:
            each.training = True


@contextmanager
def modules_restored(modules: Sequence[torch.nn.Module]) -> Iterator[None]:
    """Undo changes to the mode of `modules`, and to their buffers, such as batch statistics."""
    # A frozen TorchScript module has no mode.
    modes = [(each, each.training) for each in modules if hasattr(each, "training")]
    saved = [(b, b.clone()) for each in modules for b in each.buffers(recurse=False)]
    try:
        yield
    finally:
        for buffer, before in saved:
            buffer.data.copy_(before)
        for each, mode in modes:
            each.training = mode


class BatchedModule:
    """Calls a module on a batch of observations, as tensors of its own dtype on its own device.

    Args:
        module: A module whose `forward` takes a batch of observations, and perhaps of actions.
        observations: The observation space.
        actions: The action space, if the module takes actions as well.
        rows: The size of the batch that it is tried on.

    Raises:
        ValueError: If the module cannot take such a batch.
    """

    def __init__(
        self,
        module: torch.nn.Module,
        observations: gym.Space,
        actions: gym.Space | None = None,
        rows: int = _EXAMPLES,
    ) -> None:
        self.module, self._observations = module, observations
        samplers = copy.deepcopy((observations, actions))
        for sampler in (each for each in samplers if each is not None):
            sampler.seed(0)
        #: Made-up observations and actions, to try the module on.
        self.examples = [
            [each.sample() for _ in range(rows)] for each in samplers if each is not None
        ]
        for self._encoding in _ENCODINGS:
            try:
                with evaluation_mode(module):
                    self(*(some[:1] for some in self.examples))
                    self.example_output = self(*self.examples)
                return
            except Exception as error:  # the user's forward can raise anything
                failure = error
        raise ValueError(f"it cannot take a batch from {observations} ({failure!r:.150})")

    def __call__(
        self, observations: Sequence[Observation], actions: Sequence[Action] | None = None
    ) -> object:
        """The module's output."""
        weights = next((p for p in self.module.parameters() if p.is_floating_point()), None)
        like = torch.zeros(()) if weights is None else weights
        inputs = [self._encode(stack(observations), self._observations, like)]
        if actions is not None:
            array = np.array(actions)
            dtype = like.dtype if array.dtype.kind == "f" else None
            inputs.append(torch.as_tensor(array, dtype=dtype, device=like.device))
        return self.module(*inputs)

    def _encode(self, batch: Observation, space: gym.Space, like: torch.Tensor) -> Tensors:
        if isinstance(batch, Mapping):
            return {key: self._encode(part, space[key], like) for key, part in batch.items()}  # type: ignore[index, misc]
        tensor = torch.as_tensor(batch, device=like.device)
        if not isinstance(space, spaces.Discrete):
            return tensor.to(like.dtype)
        if self._encoding == "one-hot":
            return torch.nn.functional.one_hot(tensor - space.start, space.n).to(like.dtype)
        return tensor if self._encoding == "index" else tensor[:, None].to(like.dtype)


class ModulePolicy(Policy):
    """A module that gives, for a batch of observations, actions, scores or a distribution.

    Scores are one number for each discrete action, such as Q-values, logits or probabilities. A
    module with a `reset` method has a memory, and gets batches of one.

    Args:
        module: The network.
        observations, actions: The spaces.
        greedy: Whether to take the best action. None does so for scores, and samples from a
            distribution.

    Raises:
        ValueError: If the module does not fit the spaces.
    """

    def __init__(
        self,
        module: torch.nn.Module,
        observations: gym.Space,
        actions: gym.Space,
        greedy: bool | None,
    ) -> None:
        super().__init__()
        self.has_memory = callable(getattr(module, "reset", None))
        self.is_batched, rows = not self.has_memory, 1 if self.has_memory else _EXAMPLES
        if self.has_memory:
            module.reset()  # type: ignore[operator]
        self._call, self._actions = BatchedModule(module, observations, rows=rows), actions
        output = self._call.example_output
        is_distribution = isinstance(output, torch.distributions.Distribution)
        self._gives_scores = (
            isinstance(actions, spaces.Discrete)
            and isinstance(output, torch.Tensor)
            and output.is_floating_point()
            and output.shape[1:] == (actions.n,)
        )
        self._is_greedy = not is_distribution if greedy is None else greedy
        self.uses_masks = self._gives_scores
        self._gives_probabilities = self._gives_scores and _are_probabilities(output)  # type: ignore[arg-type]
        if self._gives_probabilities:
            manner = "takes its likeliest action; greedy=False samples from its probabilities"
            manner = manner if self._is_greedy else "samples from its probabilities"
            self.notes = (Note(f"The module {manner}.", SCOPE),)
        elif self._gives_scores:
            manner = "takes the action with the highest output; greedy=False samples from a softmax"
            self.notes = (f"The module {manner if self._is_greedy else 'samples from a softmax'}.",)
        elif is_distribution:
            manner = "takes its likeliest action" if self._is_greedy else "samples its actions"
            self.notes = (f"The module {manner}.",)
        elif not isinstance(output, torch.Tensor | np.ndarray):
            raise ValueError(f"it returns a {type(output).__name__}")
        elif output.shape[:1] != (rows,) or np.prod(output.shape[1:]) != np.prod(actions.shape):  # type: ignore[arg-type]
            raise ValueError(f"it returns shape {tuple(output.shape)} for a batch of {rows}")

    @property
    def user_code(self) -> object:
        """The module."""
        return self._call.module

    def frozen(self) -> AbstractContextManager[object]:
        """The module in evaluation mode."""
        return evaluation_mode(self._call.module)

    def start(self, slot: int, generator: np.random.Generator) -> None:
        """Have the module forget the last episode."""
        super().start(slot, generator)
        if self.has_memory:
            self._call.module.reset()  # type: ignore[operator]

    def act(
        self, slots: Sequence[int], observations: Sequence[Observation], masks: np.ndarray | None
    ) -> Decision:
        """One forward pass for all episodes."""
        output: Any = self._call(observations)
        if isinstance(output, torch.distributions.Distribution):
            output = output.mode if self._is_greedy else output.sample()
        elif self._gives_scores:
            output = output.log() if self._gives_probabilities else output
            # A legal action without any chance must still score above one that is masked.
            scores = np.nan_to_num(output.detach().cpu().float().numpy(), nan=np.nan)
            if not self._is_greedy:  # the Gumbel-max trick samples from the softmax
                noise = [self.generators[slot].gumbel(size=scores.shape[1]) for slot in slots]
                scores = scores + noise
            output = best_legal(scores, masks) + self._actions.start  # type: ignore[attr-defined]
        return Decision(as_actions(self._actions, output, len(slots)))


def _are_probabilities(rows: torch.Tensor) -> bool:
    """Whether `rows` seem to come from a softmax, even one in half precision."""
    return bool((rows >= 0).all() and ((rows.sum(1) - 1).abs() < 1e-2).all())


class ModuleValues:
    """A module as a learner's values: Q for all actions, V, or Q of an action given to `forward`.

    Attributes:
        values_states: Whether it gives V.

    Raises:
        ValueError: If the module does not fit the spaces.
    """

    def __init__(
        self, module: torch.nn.Module, observations: gym.Space, actions: gym.Space
    ) -> None:
        parameters = inspect.signature(module.forward).parameters.values()
        required = [p for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
        self._takes_actions, self._actions = len(required) == 2, actions
        self._call = BatchedModule(module, observations, actions if self._takes_actions else None)
        with suppress(TypeError):
            width = self._table(self._call.example_output, _EXAMPLES).shape[1]
            self.values_states = width == 1 and not self._takes_actions
            select_values(np.zeros((1, width)), [copy.deepcopy(actions).sample()], actions)
            return
        raise ValueError(f"it returns a {type(self._call.example_output).__name__}")

    @property
    def user_code(self) -> object:
        """The module."""
        return self._call.module

    def __call__(
        self, observations: Sequence[Observation], actions: Sequence[Action]
    ) -> np.ndarray:
        """The value of each observation and action, from one forward pass."""
        with evaluation_mode(self._call.module):
            output = self._call(observations, actions if self._takes_actions else None)
        return select_values(self._table(output, len(observations)), actions, self._actions)

    @staticmethod
    def _table(output: object, rows: int) -> np.ndarray:
        # Twin critics give their minimum, as in their training target.
        parts = output if isinstance(output, tuple | list) else [output]
        tables = [torch.as_tensor(part).reshape(rows, -1) for part in parts]
        if len({table.shape for table in tables}) > 1:
            raise TypeError
        return torch.stack(tables).amin(0).detach().cpu().double().numpy()
