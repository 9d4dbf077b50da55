"""Whether a chain found the right posterior, and what it is worth. All errors come from ArviZ."""

import statistics
from collections.abc import Mapping
from typing import Any

import numpy as np

ERRORS, SPREAD, LEAST_ESS = 4.5, 0.12, 50


def judge(values: Mapping[str, np.ndarray], variables: Mapping[str, Any]) -> dict[str, Any]:
    """The least bulk ESS over the reference's variables, and each way in which the draws are wrong."""
    import arviz

    def mcse(x: np.ndarray) -> float:
        return float(np.squeeze(arviz.mcse(x[None], method="mean")))

    sizes, faults = [], []
    for name, reference in variables.items():
        columns = np.asarray(values[name], dtype=float).reshape(len(values[name]), -1).T
        rows = zip(columns, reference["mean"], reference["sd"], reference["mcse"], strict=True)
        for i, (x, mean, sd, error) in enumerate(rows):
            if not (np.isfinite(x).all() and np.ptp(x) > 0):
                sizes.append(0.0)
                faults.append(f"{name}[{i}] is stuck or not finite")
                continue
            size = float(arviz.ess(x[None], method="bulk"))
            sizes.append(size)
            allowed = ERRORS * np.hypot(mcse(x), error) + 0.01 * sd
            if not size >= LEAST_ESS:
                faults.append(f"{name}[{i}] is worth only {size:.0f} draws")
            elif not abs(x.mean() - mean) <= allowed:
                faults.append(f"{name}[{i}] has mean {x.mean():.4g}, not {mean:.4g}")
            # A slow chain must not be thrown out for noise in its spread: that would flatter the others.
            elif abs(x.std() / sd - 1) > SPREAD and abs(x.var() - sd**2) > ERRORS * mcse((x - x.mean()) ** 2):
                faults.append(f"{name}[{i}] has sd {x.std():.4g}, not {sd:.4g}")
    return {"ess": min(sizes), "faults": faults}


def rate(row: Mapping[str, Any] | None) -> float | None:
    """The median ESS a second of the runs that were right. None unless most of them were."""
    runs = (row or {}).get("runs", [])
    right = [run["ess"] / run["seconds"] for run in runs if not run["faults"]]
    return statistics.median(right) if 2 * len(right) > len(runs) else None
