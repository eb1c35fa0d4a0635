"""Torch modules as policies and as value functions. Importing this imports torch."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from itertools import chain
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from torch import nn
from torch.distributions import Distribution, TransformedDistribution

from rlci.core.arrays import as_array
from rlci.core.libraries import comes_from
from rlci.core.notes import SCOPE, Note
from rlci.core.spaces import FiniteSpace
from rlci.evaluation.policies.actions import (
    NAN_MESSAGE,
    Batch,
    BatchChecker,
    as_actions,
    as_batch,
    dummy_samples,
    first_array,
    like,
    select_values,
    stack,
    without_nan,
)
from rlci.evaluation.policies.base import Decision, Policy, Slots

#: A batch as a network takes it.
Tensors: TypeAlias = torch.Tensor | dict[str, torch.Tensor]
#: How observations may go into a network, in the order in which they are tried. All but the first
#: are for finite spaces, and a `Discrete` observation is tried as a number last.
_NUMBERS, _INDICES, _ONE_HOT, _ONE_HOT_BY_COORDINATE = _ENCODINGS = range(4)
#: No one-hot code is longer than this.
_MAX_CODE = 2**16
#: The size of the batch of made-up observations on which a module is first tried.
_EXAMPLES = 3
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


def plain_module(module: Any) -> Any:
    """The module inside `torch.compile`, `DataParallel` and `DistributedDataParallel`.

    It gives the same outputs. But it is not compiled again for each size of batch, and it does not
    wait for the other processes of a distributed run, which are not evaluating.
    """
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return plain_module(module.module)
    return plain_module(module._orig_mod) if comes_from(module, "torch._dynamo") else module


@contextmanager
def evaluation_mode(module: nn.Module) -> Iterator[None]:
    """No gradients, no dropout and no update of batch statistics. The mode is then handed back."""
    # A frozen TorchScript module has no mode.
    training = [each for each in module.modules() if getattr(each, "training", False)]
    for each in training:
        each.training = False
    try:
        with torch.no_grad(), _without_autocast_cache():
            yield
    finally:
        for each in training:
            each.training = True


@contextmanager
def _without_autocast_cache() -> Iterator[None]:
    # Autocast would keep the weights that it converts here, which have no gradients, for training.
    was_enabled = torch.is_autocast_cache_enabled()
    torch.set_autocast_cache_enabled(False)
    try:
        yield
    finally:
        torch.set_autocast_cache_enabled(was_enabled)


@contextmanager
def modules_borrowed(
    modules: Sequence[Any], owner: nn.Module | None, refuses_nan: bool
) -> Iterator[None]:
    """Let a function call `modules` in their present modes, and hand those back afterwards.

    Args:
        modules: Every module that the function can reach.
        owner: The module that the function is, or is a method of. It runs in evaluation mode.
        refuses_nan: Whether an output of NaN from weights that are NaN raises an error.
    """

    def borrow(module: nn.Module, name: str, value: object) -> None:
        undo.callback(setattr, module, name, getattr(module, name))
        setattr(module, name, value)

    def refuse_nan(module: nn.Module, inputs: object, output: object) -> None:
        if isinstance(output, torch.Tensor) and output.isnan().any():
            raise ValueError(NAN_MESSAGE)

    with _without_autocast_cache(), ExitStack() as undo:
        for module in modules:
            if hasattr(module, "training"):
                borrow(module, "training", module.training)
            # Neither of these changes an output.
            if isinstance(module, _BATCH_NORMS):
                borrow(module, "track_running_stats", False)
            elif isinstance(module, nn.parallel.DistributedDataParallel):
                borrow(module, "broadcast_buffers", False)
                borrow(module, "require_forward_param_sync", False)
            with suppress(RuntimeError, ValueError):  # Scripted and lazy modules may refuse.
                if refuses_nan and any(p.isnan().any() for p in module.parameters(recurse=False)):
                    undo.enter_context(module.register_forward_hook(refuse_nan))
        if owner is not None:
            undo.enter_context(evaluation_mode(owner))
        yield


class ModuleCaller:
    """Calls a module on batches, as tensors of its own dtype on its own device.

    How it takes its inputs is found by trial, since compiled and traced modules have no signature.

    Args:
        module: A module whose `forward` takes a batch of observations, and perhaps of actions.
        space: The observation space.
        examples: The arguments of some calls that must succeed: a batch of observations each, or
            that and a batch of actions.
        fits: Whether the output of the last of them is of use.

    Attributes:
        module: The module that is called.
        example_output: That output.

    Raises:
        ValueError: If the module takes the examples in none of the usual encodings.
    """

    def __init__(
        self,
        module: nn.Module,
        space: gym.Space,
        examples: Sequence[tuple[Batch, ...]],
        fits: Callable[[Any], bool] = lambda _: True,
    ) -> None:
        self._space, self._states = space, FiniteSpace.of(space)
        self.follow(module)
        encodings = list(_ENCODINGS if self._states else [_NUMBERS])
        parts = space.values() if isinstance(space, spaces.Dict) else [space]
        if any(isinstance(part, spaces.Discrete) for part in parts):
            encodings = [_INDICES, _ONE_HOT, _NUMBERS]
        problems = []
        for self._encoding in encodings:
            try:
                with evaluation_mode(self.module):
                    self.example_output = [self(*arguments) for arguments in examples][-1]
            except Exception as error:  # the user's forward can raise anything
                problems.append(f"it cannot take a batch from {space} ({error!r:.150})")
                continue
            if fits(self.example_output):
                return
            problems.insert(0, f"it returns {_describe(self.example_output)}")
        raise ValueError(problems[0])

    def follow(self, module: nn.Module) -> None:
        """Call `module` from now on, with the dtype and the device that it has now."""
        self.module = plain_module(module)
        tensors = chain(self.module.parameters(), self.module.buffers())
        weights = next((each for each in tensors if each.is_floating_point()), None)
        self._like = torch.zeros(()) if weights is None else weights.new_zeros(())
        self._has_device = weights is not None

    def __call__(self, observations: Batch, actions: Batch | None = None) -> Any:
        """The module's output."""
        inputs = [self._encode(observations, self._space)]
        if actions is not None:
            tensor = self._tensor(actions)
            inputs.append(tensor.to(self._like.dtype) if tensor.is_floating_point() else tensor)
        return self.module(*inputs)

    def _tensor(self, array: Any) -> torch.Tensor:
        if type(array) is np.ndarray and array.flags.writeable:
            dtype = self._like.dtype if array.dtype.kind == "f" else None
            return torch.as_tensor(array, dtype=dtype, device=self._like.device)
        # A module without weights works wherever its inputs are.
        is_placed = isinstance(array, torch.Tensor) and not self._has_device
        return array if is_placed else like(array, self._like)

    def _encode(self, batch: Batch, space: Any) -> Tensors:
        dtype = self._like.dtype
        if isinstance(batch, Mapping):
            return {key: self._encode(part, space[key]) for key, part in batch.items()}  # type: ignore[misc]
        if isinstance(batch, tuple):
            tensor = torch.column_stack([self._tensor(part) for part in batch])
        else:
            tensor = self._tensor(batch)
        is_discrete = isinstance(space, spaces.Discrete)
        if self._encoding == _NUMBERS or (space is not self._space and not is_discrete):
            return (tensor[:, None] if is_discrete else tensor).to(dtype)
        if self._encoding == _INDICES:
            return tensor.long()
        states = self._states if space is self._space else FiniteSpace.of(space)
        assert states is not None
        grid = tensor.reshape(len(tensor), -1).long() - tensor.new_tensor(states.start).long()
        sides = states.shape
        if self._encoding == _ONE_HOT:
            strides = grid.new_tensor(np.cumprod((*sides[1:], 1)[::-1])[::-1].tolist())
            grid, sides = (grid * strides).sum(1, keepdim=True), (states.size,)
        if sum(sides) > _MAX_CODE:
            raise ValueError("a one-hot code would be too long")
        codes = [nn.functional.one_hot(grid[:, n], side) for n, side in enumerate(sides)]
        return torch.hstack(codes).to(dtype)


def _describe(output: object) -> str:
    shape = getattr(output, "shape", None)
    return f"a {type(output).__name__}" if shape is None else f"shape {tuple(shape)}"


def _examples(sizes: Sequence[int], *inputs: gym.Space) -> list[tuple[Batch, ...]]:
    """For each of `sizes`, a made-up batch from each of the spaces."""
    return [tuple(stack(dummy_samples(space, size)) for space in inputs) for size in sizes]


class ModulePolicy(Policy):
    """A module that gives, for a batch of observations, actions, scores or a distribution.

    Scores are one number for each discrete action, such as Q-values, logits or probabilities.

    Args:
        module: The network.
        trial: A copy of it, to try on made-up observations.
        observations, actions: The spaces.
        greedy: Whether to take the best action. None does so for scores, and samples from a
            distribution.
        has_memory: Whether it has a memory, and so is tried on batches of one.

    Raises:
        ValueError: If the module does not fit the spaces.
    """

    def __init__(
        self,
        module: nn.Module,
        trial: nn.Module,
        observations: gym.Space,
        actions: gym.Space,
        greedy: bool | None,
        has_memory: bool = False,
    ) -> None:
        super().__init__(plain_module(module))
        rows = 1 if has_memory else _EXAMPLES
        self._call = ModuleCaller(trial, observations, _examples((1, rows), observations))
        self._call.follow(module)
        self._actions, output = actions, self._call.example_output
        is_distribution = isinstance(output, Distribution)
        self._gives_scores = (
            isinstance(actions, spaces.Discrete)
            and isinstance(output, torch.Tensor)
            and output.is_floating_point()
            and output.shape[1:] == (actions.n,)
        )
        self._is_greedy = not is_distribution if greedy is None else greedy
        self.uses_masks = self._gives_scores
        self._gives_probabilities = self._gives_scores and _are_probabilities(output)
        #: Whether an output on another device held NaN, as a tensor on that device.
        self._has_nan: Any = False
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
            raise ValueError(f"it returns {_describe(output)}")
        elif output.shape[:1] != (rows,) or np.prod(output.shape[1:]) != np.prod(actions.shape):  # type: ignore[arg-type]
            raise ValueError(f"it returns {_describe(output)} for a batch of {rows}")
        self._call.example_output = None

    def frozen(self) -> AbstractContextManager[object]:
        """The module in evaluation mode."""
        self._call.follow(self.user_code)
        return evaluation_mode(self.user_code)

    def start(self, slot: int | None, generator: np.random.Generator, rows: int = 1) -> None:
        """Expect batches of `rows`, if they are whole ones."""
        super().start(slot, generator)
        if slot is None:
            self._checked = BatchChecker(self._actions, rows)

    def act(self, slots: Slots, observations: Batch, masks: np.ndarray | None) -> Decision:
        """One forward pass for all episodes. A whole batch that is on a device stays there."""
        output = self._output(observations if slots is None else stack(observations))
        if slots is None and not isinstance(first_array(observations), np.ndarray):
            output = like(self._choose_on_device(torch.as_tensor(output), masks), observations)
        elif self._gives_scores:
            output = self._choose(as_array(output), slots, masks)
        if slots is None:
            return Decision(self._checked(output, observations))
        return Decision(as_actions(self._actions, output, len(slots)))

    def check(self) -> None:
        """Raise an error if an output since the last check held NaN."""
        has_nan, self._has_nan = bool(self._has_nan), False
        if has_nan:
            raise ValueError(NAN_MESSAGE)

    def _output(self, observations: Batch) -> Any:
        """The actions, or the scores as logarithms of chances."""
        output = self._call(observations)
        if isinstance(output, Distribution):
            return _likeliest(output) if self._is_greedy else output.sample()
        if self._gives_probabilities:
            # A legal action without any chance must still score above one that is masked.
            return output.float().log().clamp(min=torch.finfo(torch.float32).min)
        return output

    def _choose_on_device(self, output: torch.Tensor, masks: np.ndarray | None) -> torch.Tensor:
        if self._gives_scores and masks is not None and masks.shape == output.shape:
            output = output.masked_fill(like(masks, output) == 0, -torch.inf)
        if output.is_floating_point():
            output = output.float()
            self._has_nan = output.isnan().any() | self._has_nan
        if not self._gives_scores:
            return output
        if not self._is_greedy:  # This subtracts the logarithm to add Gumbel noise.
            output = output - torch.empty_like(output).exponential_().log()
        return output.argmax(1) + int(self._actions.start)  # type: ignore[attr-defined]

    def _choose(self, scores: np.ndarray, slots: Slots, masks: np.ndarray | None) -> np.ndarray:
        if masks is not None:
            scores = np.maximum(scores, np.finfo(np.float32).min, dtype=float)
        if not self._is_greedy:  # the Gumbel-max trick samples from the softmax
            scores = scores + self.draw(slots, "gumbel", scores.shape)
        if masks is not None and masks.shape == scores.shape:
            scores = np.where(masks, scores, -np.inf)
        return without_nan(scores).argmax(axis=1) + self._actions.start  # type: ignore[attr-defined]


def _likeliest(distribution: Any) -> torch.Tensor:
    """The mode. For a squashed Gaussian that is, by convention, the squashed mean."""
    if isinstance(distribution, torch.distributions.Independent):
        return _likeliest(distribution.base_dist)
    if type(distribution).mode is Distribution.mode and isinstance(
        distribution, TransformedDistribution
    ):
        squash = torch.distributions.ComposeTransform(distribution.transforms)
        return squash(_likeliest(distribution.base_dist))
    return distribution.mode


def _are_probabilities(rows: torch.Tensor) -> bool:
    """Whether `rows` seem to come from a softmax, even one in half precision."""
    return bool((rows >= 0).all() and ((rows.sum(1) - 1).abs() < 1e-2).all())


class ModuleValues:
    """A module as a learner's values: Q for all actions, V, or Q of an action given to `forward`.

    Args:
        module: The network.
        trial: A copy of it, to try on made-up observations.
        observations, actions: The spaces.

    Attributes:
        values_states: Whether it gives V.

    Raises:
        ValueError: If the module does not fit the spaces.
    """

    def __init__(
        self, module: nn.Module, trial: nn.Module, observations: gym.Space, actions: gym.Space
    ) -> None:
        self._actions, problems = actions, []
        for inputs in ((observations,), (observations, actions)):
            try:
                self._call = ModuleCaller(trial, observations, _examples((1, _EXAMPLES), *inputs))
            except ValueError as error:
                problems.append(error)
                continue
            break
        else:  # The error that matters is not the one about the number of arguments.
            raise min(problems, key=lambda error: "argument" in str(error))
        self._call.follow(module)
        self.user_code = self._call.module
        self._takes_actions, output = len(inputs) == 2, self._call.example_output
        try:
            width = self._table(output, _EXAMPLES).shape[1]
        except (TypeError, RuntimeError):
            raise ValueError(f"it returns {_describe(output)}") from None
        self.values_states = width == 1 and not self._takes_actions
        select_values(np.zeros((1, width)), dummy_samples(actions, 1), actions)

    def __call__(self, observations: Batch, actions: Batch) -> np.ndarray:
        """The value of each observation and action, from one forward pass."""
        self._call.follow(self.user_code)
        batch = as_batch(observations)
        with evaluation_mode(self.user_code):
            output = self._call(batch, as_batch(actions) if self._takes_actions else None)
        return select_values(self._table(output, len(first_array(batch))), actions, self._actions)

    @staticmethod
    def _table(output: object, rows: int) -> np.ndarray:
        # Twin critics give their minimum, as in their training target.
        parts = output if isinstance(output, tuple | list) else [output]
        tables = [torch.as_tensor(part).reshape(rows, -1) for part in parts]
        return as_array(torch.stack(tables).amin(0)).astype(float)


def module_table(module: nn.Module, states: FiniteSpace, size: int) -> np.ndarray:
    """The `size` outputs of `module` for a batch of all `states`.

    Raises:
        ValueError: If it gives no such outputs.
    """
    grid = np.stack(np.unravel_index(np.arange(states.size), states.shape), axis=1) + states.start
    space: gym.Space = spaces.MultiDiscrete(list(states.shape), start=list(states.start))
    if len(states.shape) == 1:
        space, grid = spaces.Discrete(states.size, start=states.start[0]), grid[:, 0]

    def fits(output: object) -> bool:
        return isinstance(output, torch.Tensor) and output.numel() == size

    return as_array(ModuleCaller(module, space, [(grid,)], fits).example_output).astype(float)
