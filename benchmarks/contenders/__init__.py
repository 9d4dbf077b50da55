"""Each module has `prepare(name, case, cases)`, which compiles a sampler and returns it as `Prepared`."""

import importlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.cases import Cases

WARMUP = 1000
Values = dict[str, np.ndarray]
"""For each variable, an array with one draw in each row."""

MODULES = {
    "ppl": "ours",
    "ppl-short": "ours",
    "hand-tuned": "hand_tuned",
    "MCMCpack": "r_packages",
    "bayesm": "r_packages",
    "JAGS": "r_packages",
    "NumPyro": "numpyro_models",
    "nutpie": "pymc_models",
}
PEERS = ("MCMCpack", "bayesm", "JAGS", "NumPyro", "nutpie")


@dataclass
class Prepared:
    run: Callable[[int, int], tuple[float, Values]]
    """From a number of draws and a seed to the seconds taken, warm-up included, and the draws."""
    setup: dict[str, float] = field(default_factory=dict)
    """Seconds that are reported apart."""


def prepare(name: str, case: str, cases: Cases) -> Prepared:
    return importlib.import_module(f"benchmarks.contenders.{MODULES[name]}").prepare(name, case, cases)


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - start, result
