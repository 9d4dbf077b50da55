"""Logarithms that were estimated by simulation."""

import math
from dataclasses import dataclass

import numpy as np

from ppl.posterior import accuracy


@dataclass(frozen=True)
class Estimate:
    """Sums and differences take their parts to be independent."""

    log: float
    nse: float = 0.0
    doubts: tuple[str, ...] = ()
    """Reasons not to believe it."""

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.log + other.log, math.hypot(self.nse, other.nse), self.doubts + other.doubts)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + Estimate(-other.log, other.nse, other.doubts)

    def doubted(self, *doubts: str) -> "Estimate":
        return Estimate(self.log, self.nse, self.doubts + doubts)


@dataclass(frozen=True, repr=False)
class Evidence:
    """A log marginal likelihood or a log Bayes factor, in natural logarithms."""

    log: float
    nse: float
    """The numerical standard error of `log`."""
    method: str
    notes: tuple[str, ...] = ()
    """What was integrated out, and which constants were put in or taken as given."""
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        head = f"Evidence(log={self.log:.4f}, nse={self.nse:.4f}, method={self.method!r})"
        return "\n  ".join([head, *self.notes, *(f"Warning: {message}" for message in self.warnings)])


def relative(logs: np.ndarray) -> tuple[float, np.ndarray]:
    """The log of the mean of exp(logs), and each term over that mean. Nothing underflows."""
    top = float(logs.max())
    if not math.isfinite(top):
        return top, np.zeros(logs.shape)
    terms = np.exp(logs - top)
    return top + math.log(terms.mean()), terms / terms.mean()


def log_average(logs: np.ndarray) -> Estimate:
    """Of exp(logs): independent terms if a vector, and a row for each chain if a matrix."""
    level, terms = relative(logs)
    error = accuracy.nse(terms, None) if logs.ndim == 2 else terms.std(ddof=1) / math.sqrt(terms.size)
    return Estimate(level, float(error))


def terms_that_count(logs: np.ndarray) -> float:
    """Kish's effective number of terms in the sum of exp(logs)."""
    terms = relative(logs)[1]
    return float(terms.sum() ** 2 / (terms**2).sum()) if terms.any() else 0.0
