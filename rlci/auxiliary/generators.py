"""The Markov data of Li, Liang and Zhang's GLM and LoRA experiments."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.arguments import check_count, check_number, check_positive
from rlci.core.compiled import compiled_in_place

#: Whatever `numpy.random.default_rng` takes.
RandomSource: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None

LOGISTIC_COEFFICIENTS = (0.6, -0.8, 0.5, -0.3)
LORA_LEFT = np.array([0.8, -0.5, 0.3]) / math.sqrt(0.98)
LORA_RIGHT = np.array([0.7, -0.4, 0.5, -0.3]) / math.sqrt(0.99)


class Data(NamedTuple):
    """Rows, their responses, and the true parameter behind them."""

    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray


def markov_logistic_data(
    rows: int,
    seed: RandomSource = None,
    *,
    coefficients: ArrayLike = LOGISTIC_COEFFICIENTS,
    persistence: float = 0.85,
) -> Data:
    """Simulate a logistic regression whose inputs are a Gaussian autoregression.

    The inputs follow `z' = p z + sqrt(1 - p^2) N(0, I)`, and y is 1 with log odds `z . theta`.

    Args:
        rows: The number of rows.
        seed: A seed or a NumPy generator.
        coefficients: The true theta; by default the paper's four.
        persistence: The correlation p between neighbouring rows' inputs.

    Returns:
        A named tuple of `X`, `y` and the `truth`, which is theta.

    Raises:
        ValueError: If `rows` is below 1, or `persistence` is not in [0, 1).

    Example:
        >>> X, y, truth = markov_logistic_data(1_000, seed=0)
        >>> X.shape, truth.tolist()
        ((1000, 4), [0.6, -0.8, 0.5, -0.3])
    """
    generator, truth = np.random.default_rng(seed), np.array(coefficients, dtype=float)
    inputs = generator.standard_normal((check_count("rows", rows, 1), len(truth)))
    _autoregress(inputs, _check_persistence(persistence))
    chances = 1 / (1 + np.exp(-inputs @ truth))
    return Data(inputs, (generator.random(len(inputs)) < chances) * 1.0, truth)


def markov_lora_data(
    rows: int,
    seed: RandomSource = None,
    *,
    product: ArrayLike | None = None,
    persistence: float = 0.85,
    noise: float = 0.2,
) -> Data:
    """Simulate a linear layer, `y = W z` plus noise, whose inputs are a Markov chain.

    Each input z is the one before, or is drawn afresh from the signed coordinate axes, scaled so
    that its covariance is the identity.

    Args:
        rows: The number of rows.
        seed: A seed or a NumPy generator.
        product: The true W; by default the paper's 3 by 4 matrix of rank one.
        persistence: The chance that an input repeats.
        noise: Each output is moved by plus or minus this, at random.

    Returns:
        A named tuple of `X`, `y` and the `truth`, which is W.

    Raises:
        ValueError: If `rows` is below 1, `persistence` is not in [0, 1), or `noise` is negative.
    """
    truth = 1.2 * np.outer(LORA_LEFT, LORA_RIGHT) if product is None else np.array(product, float)
    generator, rows = np.random.default_rng(seed), check_count("rows", rows, 1)
    outputs, width = truth.shape
    points = math.sqrt(width) * np.vstack([np.eye(width), -np.eye(width)])
    redrawn = generator.random(rows) >= _check_persistence(persistence)
    chosen = generator.integers(len(points), size=rows + 1)[np.cumsum(redrawn)]
    signs = 2.0 * generator.integers(2, size=(rows, outputs), dtype=np.int8) - 1
    errors = check_positive("noise", noise, or_zero=True) * signs
    responses = (points @ truth.T).take(chosen, axis=0) + errors
    return Data(points.take(chosen, axis=0), responses, truth)


def _check_persistence(persistence: float) -> float:
    if not 0 <= check_number("persistence", persistence) < 1:
        raise ValueError(f"persistence must be at least 0 and below 1, got {persistence}")
    return float(persistence)


@compiled_in_place
def _autoregress(rows: np.ndarray, persistence: float) -> None:
    fresh = math.sqrt(1 - persistence**2)
    for t in range(1, len(rows)):
        for k in range(rows.shape[1]):
            rows[t, k] = persistence * rows[t - 1, k] + fresh * rows[t, k]
