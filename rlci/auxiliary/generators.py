"""The Markov data of Li, Liang and Zhang's GLM and LoRA experiments."""

import math
from typing import Any, NamedTuple

import numpy as np

from rlci.core.arguments import check_count, check_number, check_positive
from rlci.core.compiled import compiled_in_place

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
    seed: Any = None,
    *,
    coefficients: Any = LOGISTIC_COEFFICIENTS,
    persistence: float = 0.85,
) -> Data:
    """Stationary `z' = p z + sqrt(1 - p^2) N(0, I)`, and y Bernoulli with logit `z . theta`."""
    generator, truth = np.random.default_rng(seed), np.array(coefficients, dtype=float)
    inputs = generator.standard_normal((check_count("rows", rows, 1), len(truth)))
    _autoregress(inputs, _check_persistence(persistence))
    chances = 1 / (1 + np.exp(-inputs @ truth))
    return Data(inputs, (generator.random(len(inputs)) < chances) * 1.0, truth)


def markov_lora_data(
    rows: int,
    seed: Any = None,
    *,
    product: Any = None,
    persistence: float = 0.85,
    noise: float = 0.2,
) -> Data:
    """`y = W z +- noise`, where z persists or is redrawn from the `+- sqrt(n) e_j`.

    The inputs' covariance is the identity. W is `product`, by default the paper's 3 by 4 matrix of
    rank one.
    """
    truth = 1.2 * np.outer(LORA_LEFT, LORA_RIGHT) if product is None else np.array(product, float)
    generator, rows = np.random.default_rng(seed), check_count("rows", rows, 1)
    outputs, width = truth.shape
    points = math.sqrt(width) * np.vstack([np.eye(width), -np.eye(width)])
    redrawn = generator.random(rows) >= _check_persistence(persistence)
    chosen = generator.integers(len(points), size=rows + 1)[np.cumsum(redrawn)]
    signs = 2.0 * generator.integers(2, size=(rows, outputs), dtype=np.int8) - 1
    errors = check_positive("noise", noise, or_zero=True) * signs
    return Data(
        points.take(chosen, axis=0), (points @ truth.T).take(chosen, axis=0) + errors, truth
    )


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
