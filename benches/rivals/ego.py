"""Minimises a test function with egobox, in batches by kriging believer and otherwise by default."""

import json
import sys
from pathlib import Path

import egobox
import numpy as np

DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
STEEPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def branin(x: np.ndarray) -> np.ndarray:
    valley = x[:, 1:] - 5.1 * (x[:, :1] / (2 * np.pi)) ** 2 + 5 * x[:, :1] / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[:, :1]) + 10


def hartmann6(x: np.ndarray) -> np.ndarray:
    return -np.exp(-(STEEPNESS * (x[:, None, :] - CENTRES) ** 2).sum(axis=2)) @ DEPTHS[:, None]


PROBLEMS = {"branin": (branin, [[-5.0, 10.0], [0.0, 15.0]]), "hartmann6": (hartmann6, [[0.0, 1.0]] * 6)}


def least(problem: str, runs: int, batch: int, seed: int) -> float:
    """The best of the first `runs` runs, from an initial design of Calibrant's size."""
    function, ranges = PROBLEMS[problem]
    initial = 4 * len(ranges)
    optimiser = egobox.Egor(ranges, n_doe=initial, qei_config=egobox.QEiConfig(batch=batch))
    found = optimiser.minimize(function, max_iters=(runs - initial) // batch, seed=seed)
    return float(found.result.y_doe[:runs].min())


if __name__ == "__main__":
    task = json.loads(Path(sys.argv[1]).read_text())
    print(json.dumps([least(task["problem"], task["runs"], task["batch"], seed) for seed in task["seeds"]]))
