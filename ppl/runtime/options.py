"""How long to run, and where."""

import dataclasses
import math
import numbers
import os
import secrets
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ppl.errors import ModelError

if TYPE_CHECKING:
    from concurrent.futures import Executor


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number >= least and number.is_integer():
            return int(value)  # type: ignore[call-overload]
    raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")


@dataclass(frozen=True)
class Options:
    draws: int = 2000
    """Kept in each chain."""
    warmup: int | None = None
    """Sweeps before the first kept draw. None leaves it to the plan."""
    chains: int = 4
    seed: int | None = None
    thin: int = 1
    workers: int | None = None
    """Threads. None gives one for each core, or just one if the sweep calls Python."""
    progress: bool | None = None
    """None shows a bar on a terminal or in a notebook."""
    checkpoint: str | os.PathLike[str] | None = None
    min_ess: float | None = None
    executor: "Executor | None" = None
    fingerprint: str = ""
    """Stands for the model, its data and the method, so that a checkpoint of another is refused."""

    def __post_init__(self) -> None:
        if isinstance(self.seed, np.random.Generator):
            object.__setattr__(self, "seed", int(self.seed.integers(2**63)))
        for name, least in {"draws": 1, "chains": 1, "thin": 1, "warmup": 0, "seed": 0, "workers": 1}.items():
            value = getattr(self, name)
            if value is not None or name in ("draws", "chains", "thin"):
                object.__setattr__(self, name, whole_number(name, value, least))
        if self.progress not in (None, True, False):
            raise ModelError(f"progress must be True, False or None, not {self.progress!r}.")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise ModelError(f"checkpoint must be the path of a file, not {self.checkpoint!r}.")
        if self.min_ess is not None:
            if not (isinstance(self.min_ess, numbers.Real) and 0 < self.min_ess < math.inf):
                raise ModelError(f"min_ess must be a positive number, not {self.min_ess!r}.")
            object.__setattr__(self, "min_ess", float(self.min_ess))
        if self.executor is not None:
            require_executor(self.executor)

    def seeded(self) -> "Options":
        return self if self.seed is not None else dataclasses.replace(self, seed=secrets.randbits(63))

    def generator(self, *key: int) -> np.random.Generator:
        """A generator that is independent of those with any other key."""
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key)))


def require_executor(executor: object) -> None:
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise ModelError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor() or a dask "
            f"client's get_executor(), not {executor!r}."
        )
