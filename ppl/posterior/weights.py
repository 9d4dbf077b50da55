"""Importance weights: how far they can be trusted, and resampling."""

import math
from typing import NamedTuple

import numpy as np


class WeightDiagnostics(NamedTuple):
    ess: float
    """Kish's effective sample size, 1 / Σw²."""
    cv: float
    """The coefficient of variation of the weights."""
    omega_1: float
    """Geweke's ω: the largest squared weight over the mean squared weight."""
    omega_10: float
    """The same for the average of the ten largest."""
    top_share: float
    """The share of the total held by the largest 5% of the weights."""
    largest: float
    """The share of the total held by the largest weight."""
    pareto_k: float
    """The shape of the upper tail. Above 0.5 the weights seem to have no variance. NaN without a tail."""


def diagnose(weights: np.ndarray) -> WeightDiagnostics:
    ordered = np.sort(weights, axis=None) / weights.sum()
    squares = ordered**2
    return WeightDiagnostics(
        ess=float(1 / squares.sum()),
        cv=float(ordered.std() / ordered.mean()),
        omega_1=float(squares[-1] / squares.mean()),
        omega_10=float(squares[-10:].mean() / squares.mean()),
        top_share=float(ordered[-math.ceil(ordered.size / 20) :].sum()),
        largest=float(ordered[-1]),
        pareto_k=_pareto_k(ordered[ordered > 0]),
    )


def _pareto_k(ordered: np.ndarray) -> float:
    """Zhang and Stephens' (2009) estimate on the largest weights, shrunk as in Vehtari et al. (2024)."""
    count = math.ceil(min(ordered.size / 5, 3 * math.sqrt(ordered.size)))
    cutoff = ordered[max(ordered.size - count - 1, 0)]
    excess = ordered[ordered > cutoff * (1 + 1e-9)] - cutoff
    count = excess.size
    if count < 5:
        return math.nan
    excess = np.maximum(excess / excess[-1], 1e-300)
    points = 30 + math.isqrt(count)
    quartile = excess[int(count / 4 + 0.5) - 1]
    rates = 1 + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    rates = rates[rates != 0]
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    profile = count * (np.log(-rates / shapes) - shapes)
    rate = np.average(rates, weights=np.exp(profile - profile.max()))
    return float((count * np.log1p(-rate * excess).mean() + 5) / (count + 10))


def weight_problems(weights: np.ndarray | None) -> list[str]:
    if weights is None or not weights.size:
        return []
    found = diagnose(weights)
    # The tail's shape is free of scale, so it says nothing while the weights are all but equal.
    uneven = found.largest * np.count_nonzero(weights) > 3
    heavy = (found.pareto_k > 0.7 and uneven) or (found.pareto_k > 0.5 and found.omega_1 > 100)
    if not heavy and found.ess >= min(100, weights.size / 4):
        return []
    cause = (
        f"their tail is too heavy (Pareto k = {found.pareto_k:.2f}), so the proposal misses part of the "
        "posterior and the NSEs are too small"
        if heavy
        else "a few draws carry nearly all of the weight"
    )
    return [
        f"The importance weights cannot be trusted: {cause}. The largest 5% hold {found.top_share:.0%} of "
        f"the total, and the {weights.size:,} draws are worth about {found.ess:,.0f}. Use a proposal with "
        "heavier tails, or method='admit-is' or 'smc'; after reweighting, sample again under the new prior."
    ]


def systematic(weights: np.ndarray, count: int, offset: float = 0.5) -> np.ndarray:
    """Flat positions of `count` draws, each taken in proportion to its weight.

    They stay in order, so that copies are adjacent and show up as autocorrelation in the NSE.
    """
    alive = np.flatnonzero(weights)
    cumulative = weights.ravel()[alive].cumsum()
    targets = (np.arange(count) + offset) / count * cumulative[-1]
    return alive[np.searchsorted(cumulative[:-1], targets, side="right")]
