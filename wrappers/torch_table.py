"""Reading a Q-table out of a PyTorch module that takes states."""

from typing import Any

import numpy as np

from rlci.core.layout import Layout

#: One-hot codes grow with the square of the states.
MAX_STATES = 4_096


def is_module(value: object) -> bool:
    """Whether `value` is a `torch.nn.Module`, judged without importing torch."""
    return callable(value) and all(hasattr(value, name) for name in ("parameters", "training"))


def module_table(module: Any, layout: Layout) -> np.ndarray:
    """The output of `module` at every state, under the first encoding of states that it takes."""
    import torch

    states, actions = layout.spaces()
    if states.size > MAX_STATES:
        raise ValueError(
            f"a module is read at up to {MAX_STATES:,} states, not {states.size:,}; pass a "
            "function that returns the values to track, or use rlci.evaluate"
        )
    numbers = np.arange(states.size)
    grid = np.stack(np.unravel_index(numbers, states.shape), axis=1)
    one_hots = [np.eye(side)[column] for side, column in zip(states.shape, grid.T, strict=True)]
    own = grid + states.start
    like = next(module.parameters(), torch.zeros(0))
    modes = {part: part.training for part in module.modules()}
    try:
        module.eval()
        # Numbers, as for an Embedding; one-hot codes, whole or by coordinate; coordinates.
        for encoded in (own.squeeze(), np.eye(states.size), np.hstack(one_hots), own * 1.0):
            kind = like.dtype if encoded.dtype.kind == "f" else torch.long
            try:
                with torch.no_grad():
                    output = module(torch.as_tensor(encoded, dtype=kind, device=like.device))
            except (RuntimeError, TypeError, IndexError, ValueError):
                continue
            if torch.is_tensor(output) and output.numel() == layout.size:
                return output.cpu().double().numpy().reshape(layout.shape)
    finally:
        for part, was_training in modes.items():
            part.training = was_training
    raise ValueError(
        f"values is a module that gives no {actions.size} action values for a batch of state "
        "numbers, one-hot codes or coordinates; pass a function that returns the whole table"
    )
