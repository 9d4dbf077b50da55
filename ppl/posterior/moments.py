"""Means, standard deviations and quantiles of arrays (chains, draws, *shape), with or without weights."""

import numpy as np
from numpy.typing import ArrayLike

from ppl.errors import ModelError

Weights = np.ndarray | None


def without_void(draws: np.ndarray, weights: Weights) -> np.ndarray:
    """A draw of weight zero may hold anything, even NaN. Put one that counts in its place."""
    if weights is None or weights.all():
        return draws
    draws = draws.copy()
    draws[weights == 0] = draws[np.unravel_index(weights.argmax(), weights.shape)]
    return draws


def pooled(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def is_discrete(draws: np.ndarray) -> bool:
    return draws.dtype.kind in "biu"


def is_constant(draws: np.ndarray) -> bool:
    """Equal but for rounding, as is the diagonal of a computed correlation matrix."""
    low, high = float(draws.min()), float(draws.max())
    return low == high or high - low < 4e-15 * max(abs(low), abs(high))


def mean(draws: np.ndarray, weights: Weights) -> np.ndarray:
    if not draws.shape[1]:
        return np.full(draws.shape[2:], np.nan)
    with np.errstate(invalid="ignore", over="ignore"):
        if weights is None:
            return draws.mean(axis=(0, 1))
        return np.tensordot(weights, draws, 2) / weights.sum()


def variance(draws: np.ndarray, weights: Weights) -> np.ndarray:
    if draws.shape[0] * draws.shape[1] < 2:
        return np.full(draws.shape[2:], np.nan)
    with np.errstate(invalid="ignore", over="ignore"):
        if weights is None:
            return draws.var(axis=(0, 1), ddof=1)
        return mean((draws - mean(draws, weights)) ** 2, weights)


def quantile(draws: np.ndarray, weights: Weights, q: ArrayLike) -> np.ndarray:
    """Shape (*q.shape, *shape). Only continuous, unweighted draws are interpolated."""
    levels = np.asarray(q, dtype=float)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ModelError(f"A quantile's level must lie between 0 and 1, such as 0.975, but it is {levels}.")
    if not draws.shape[1] or not draws.size:
        return np.full(levels.shape + draws.shape[2:], np.nan)
    values = pooled(draws).astype(float, copy=False)
    if weights is not None:
        return np.quantile(values, levels, axis=0, weights=weights.ravel(), method="inverted_cdf")
    interpolate = not is_discrete(draws) and np.isfinite(values).all()
    return np.quantile(values, levels, axis=0, method="linear" if interpolate else "inverted_cdf")
