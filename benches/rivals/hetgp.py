"""Fits hetgpy's heteroscedastic model, with its defaults, to each sample of a task."""

import json
import sys
import time
from pathlib import Path

import numpy as np
from hetgpy import hetGP


def fit(
    x: list[list[float]], y: list[float], at: list[list[float]]
) -> tuple[list[float], list[float], float]:
    """The means and variances of new runs at `at`, and the seconds that the fit took."""
    model = hetGP()
    start = time.perf_counter()
    model.mle(X=np.array(x), Z=np.array(y), covtype="Gaussian")
    seconds = time.perf_counter() - start
    prediction = model.predict(np.array(at))
    return prediction["mean"].tolist(), (prediction["sd2"] + prediction["nugs"]).tolist(), seconds


if __name__ == "__main__":
    task = json.loads(Path(sys.argv[1]).read_text())
    print(json.dumps([fit(sample["x"], sample["y"], task["at"]) for sample in task["samples"]]))
