"""Simulate the critical values of L4 to L12 and write the table that rlci ships.

W(1) is independent of the bridge, so P(|W(1)| > c D) = E[2 Phi(-c D)]: only D is simulated, which
keeps the far tail accurate. L2 goes through the same steps, for the tests to compare with its
exact values.
"""

import json
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

PATHS, POINTS, BATCH, SEED = 1_000_000, 1_024, 500, 0
POWERS = range(2, 13, 2)
NORMAL_QUANTILES = np.arange(1, 51) / 10
TABLE = Path(__file__).parents[2] / "rlci/methods/path/bridge_critical_values.json"


def bridge_norms(generator: np.random.Generator) -> np.ndarray:
    walk = generator.standard_normal((BATCH, POINTS)).cumsum(axis=1) / np.sqrt(POINTS)
    squared = (walk - walk[:, -1:] * np.arange(1, POINTS + 1) / POINTS) ** 2
    raised, norms = np.ones_like(squared), []
    for power in POWERS:
        raised *= squared
        norms.append(raised.mean(axis=1) ** (1 / power))
    return np.array(norms)


def critical_value(norms: np.ndarray, z: float) -> float:
    return brentq(lambda c: ndtr(-c * norms).mean() - ndtr(-z), z, 100, xtol=1e-6)


def main() -> None:
    generator = np.random.default_rng(SEED)
    norms = np.hstack([bridge_norms(generator) for _ in range(PATHS // BATCH)])
    table = {"paths": PATHS, "points": POINTS, "normal_quantiles": NORMAL_QUANTILES.tolist()}
    for power, row in zip(POWERS, norms, strict=True):
        table[f"L{power}"] = [round(critical_value(row, z), 5) for z in NORMAL_QUANTILES]
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in table.items()]
    TABLE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
