"""Estimators of an integral from log ratios of its integrand to a normalised density.

`own` holds them at independent draws from that density, and `seen` at posterior draws, a row for each chain.
"""

import numpy as np
from scipy.special import expit

from ppl.errors import ModelError
from ppl.evidence.result import Estimate, log_average, relative, terms_that_count
from ppl.posterior.weights import diagnose

_FEWEST_TERMS, _FEW_TERMS, _UNSEEN_SHARE, _LARGE_SHARE = 5, 50, 0.005, 0.01
_BISECTIONS = 60
_ADVICE = "Take more draws, in the fit and here"


def tail_doubts(logs: np.ndarray, what: str, advice: str) -> tuple[str, ...]:
    weights = relative(logs)[1]
    if not weights.any():
        raise ModelError(f"Every one of {what} is zero, so there is no estimate. {advice}.")
    found = diagnose(weights)
    heavy = found.pareto_k > 0.5 and found.largest > max(_LARGE_SHARE, 10 / logs.size)
    if not heavy and found.ess >= min(2 * _FEW_TERMS, logs.size / 4):
        return ()
    return (
        f"A few of {what} carry the whole estimate: the {logs.size:,} are worth about {found.ess:,.0f}, "
        f"and the largest holds {found.largest:.0%}. The error may be far larger than the NSE. {advice}.",
    )


def importance(own: np.ndarray, seen: np.ndarray | None = None) -> Estimate:
    """The mean weight. No weight can reveal mass that the density never visits, but posterior draws can."""
    doubts = tail_doubts(own, "the importance weights", "Try method='bridge'")
    found = log_average(own).doubted(*doubts)
    unseen = 0.0 if seen is None else float(np.mean(seen > found.log + np.log(own.size / 4)))
    if unseen > max(_UNSEEN_SHARE, found.nse / 2):
        return found.doubted(
            f"The importance density all but misses {unseen:.1%} of the posterior draws, so the estimate "
            "is too low. Try method='bridge'."
        )
    return found


def _quotient(above: np.ndarray, below: np.ndarray) -> Estimate:
    """The mean of exp(above) over the mean of exp(below), if the two samples overlap enough to tell."""
    overlap = min(terms_that_count(above), terms_that_count(below), np.exp(above).sum(), np.exp(below).sum())
    problem = (
        f"The posterior draws and the density fitted to them hardly overlap: only about {overlap:.0f} "
        "of them count"
    )
    if not overlap >= _FEWEST_TERMS:
        raise ModelError(
            f"{problem}, so there is no estimate. There are too few for so many unknowns. {_ADVICE}."
        )
    found = log_average(above) - log_average(below)
    return found if overlap >= _FEW_TERMS else found.doubted(f"{problem}, and the NSE is rough. {_ADVICE}.")


def _middle(seen: np.ndarray) -> float:
    finite = seen[np.isfinite(seen)]
    return float(np.median(finite)) if finite.size else 0.0


def bridge(own: np.ndarray, seen: np.ndarray) -> Estimate:
    """Meng and Wong's (1996) optimal bridge. Its equation is monotone, so bisection always solves it."""
    finite = np.concatenate([own, seen.ravel(), [_middle(seen)]])
    finite = finite[np.isfinite(finite)]
    low, high = max(finite.min(), _middle(seen) - 1e4) - 30, min(finite.max(), _middle(seen) + 1e4) + 30
    for _ in range(_BISECTIONS):
        level = (low + high) / 2
        low, high = (level, high) if expit(own - level).sum() > expit(level - seen).sum() else (low, level)
    return Estimate(level) + _quotient(-np.logaddexp(0, level - own), -np.logaddexp(0, seen - level))


def chib_jeliazkov(own: np.ndarray, seen: np.ndarray) -> Estimate:
    """Chib and Jeliazkov's (2001) ordinate under an independence proposal, at a point of median weight.

    The two averages are of the probabilities of moving from that point and to it.
    """
    level = _middle(seen)
    return Estimate(level) + _quotient(np.minimum(own - level, 0.0), np.minimum(level - seen, 0.0))
