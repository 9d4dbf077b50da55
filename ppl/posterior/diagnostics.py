"""Whether chains have converged: effective sample sizes, R-hat, Gelman-Rubin and Geweke's z.

Functions take the (chains, draws) array of one element, and give NaN for a constant or too few draws.
"""

import math

import numpy as np

from ppl.errors import ModelError
from ppl.posterior import accuracy, moments
from ppl.posterior.accuracy import halves, is_measurable
from ppl.posterior.moments import Weights


def normal_scores(x: np.ndarray, weights: Weights) -> np.ndarray:
    """The normal quantile of each draw's rank. Ties share their average rank."""
    from scipy.special import ndtri

    _, which = np.unique(x.ravel(), return_inverse=True)
    counts = np.bincount(which, None if weights is None else weights.ravel() / weights.mean())
    ranks = counts.cumsum() - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (x.size + 1 / 4))[which].reshape(x.shape)


def _even(x: np.ndarray) -> np.ndarray:
    """Without the middle draw of a chain of odd length, which belongs to neither half."""
    return np.delete(x, x.shape[1] // 2, axis=1) if x.shape[1] % 2 else x


def ess(x: np.ndarray, weights: Weights, kind: str = "bulk") -> float:
    if kind not in ("bulk", "tail", "mean"):
        raise ModelError(f"kind must be 'bulk', 'tail' or 'mean', not {kind!r}.")
    if not is_measurable(x):
        return math.nan
    if kind == "mean":
        return accuracy.effective_size(x, weights)
    if kind == "bulk":
        return accuracy.effective_size(normal_scores(_even(x) if weights is None else x, weights), weights)
    # A discrete variable's quantile may be its largest value; the tail is then that value itself.
    ends = moments.quantile(x, weights, [0.05, 0.95])
    tails = [x <= end if end < x.max() else x < end for end in ends]
    return min(accuracy.effective_size(tail.astype(float), weights) for tail in tails)


def _chain_moments(x: np.ndarray, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's mean, and its deviations scaled so that their squares sum to its variance."""
    length = x.shape[1]
    share = np.ones(x.shape[:2]) if weights is None else weights
    with np.errstate(invalid="ignore"):
        share = (share / share.sum(axis=1, keepdims=True)).reshape(x.shape[:2] + (1,) * (x.ndim - 2))
    x = x - x[0, 0]
    means = (share * x).sum(axis=1)
    return means, (x - means[:, None]) * np.sqrt(share * length / (length - 1))


def _split_rhat(x: np.ndarray, weights: Weights) -> float:
    if moments.is_constant(x):
        return math.nan
    length = x.shape[1] // 2
    means, deviations = _chain_moments(halves(x), None if weights is None else halves(weights))
    within, between = (deviations**2).sum(axis=1).mean(), means.var(ddof=1)
    if not within > 1e-24 * between:  # No chain moves, or one has no weight at all.
        return math.inf
    return math.sqrt((length - 1) / length + between / within)


def rank_rhat(x: np.ndarray, weights: Weights) -> float:
    """The larger of the split R-hats of the ranks and of the ranked distances from the median."""
    if not is_measurable(x):
        return math.nan
    x, weights = _even(x).astype(float), None if weights is None else _even(weights)
    if weights is not None and not weights.any():
        return math.inf
    folded = np.abs(x - moments.quantile(x, weights, 0.5))
    return float(np.fmax.reduce([_split_rhat(normal_scores(part, weights), weights) for part in (x, folded)]))


def classic_rhat(x: np.ndarray, weights: Weights) -> float:
    """Gelman and Rubin's (1992) factor, with Brooks and Gelman's (1998) degrees-of-freedom correction."""
    chains, length = x.shape
    if chains < 2 or not is_measurable(x):
        return math.nan
    means, deviations = _chain_moments(x.astype(float), weights)
    variances = (deviations**2).sum(axis=1)
    within, between = variances.mean(), means.var(ddof=1)
    if not within > 1e-24 * between:
        return math.inf
    shrink, inflate = (length - 1) / length, 1 + 1 / chains
    total = shrink * within + inflate * between
    covariance = np.cov(variances, (means - means.mean()) ** 2)[0, 1]
    uncertainty = (
        shrink**2 * variances.var(ddof=1) / chains
        + 2 * (inflate * between) ** 2 / (chains - 1)
        + 2 * shrink * inflate * covariance / chains
    )
    inverse_df = uncertainty / (2 * total**2)
    return math.sqrt((1 + 3 * inverse_df) / (1 + inverse_df) * total / within)


def multivariate_rhat(x: np.ndarray, weights: Weights) -> float:
    """Brooks and Gelman's factor for the worst linear combination of (chains, draws, elements).

    Directions in which nothing varies (the sum of a simplex, the mirror of a symmetric matrix) are left out.
    """
    chains, length, count = x.shape
    if chains < 2 or length < accuracy.FEWEST_DRAWS or not np.isfinite(x).all():
        return math.nan
    x = x[..., [not moments.is_constant(x[..., element]) for element in range(count)]]
    if not x.size:
        return math.nan
    means, deviations = _chain_moments(x / x.std(axis=(0, 1)), weights)
    if not np.isfinite(means).all():
        return math.inf
    within = moments.pooled(deviations).T @ moments.pooled(deviations) / chains
    between = np.atleast_2d(np.cov(means.T))
    spread, directions = np.linalg.eigh(within + between)
    varies = spread > 1e-12 * spread[-1]
    whiten = directions[:, varies] / np.sqrt(spread[varies])
    share = np.linalg.eigvalsh(whiten.T @ between @ whiten)[-1]
    if share > 1 - 1e-12:
        return math.inf
    return math.sqrt((length - 1) / length + (1 + 1 / chains) * share / (1 - share))


def geweke(x: np.ndarray, weights: Weights, first: float, last: float) -> np.ndarray:
    """For each chain, the difference of its early and late means in units of its standard error."""
    if not (first > 0 and last > 0 and first + last <= 1):
        raise ModelError(f"first and last must be positive shares that do not overlap, not {first}, {last}.")
    chains, length = x.shape
    windows = slice(math.ceil(first * (length - 1)) + 1), slice(int((1 - last) * (length - 1)), None)
    scores = np.full(chains, np.nan)
    for chain in range(chains if is_measurable(x) else 0):
        parts = [
            (x[[chain], window], None if weights is None else weights[[chain], window]) for window in windows
        ]
        if all(share is None or share.any() for _, share in parts):
            early, late = (moments.mean(*part) for part in parts)
            with np.errstate(invalid="ignore", divide="ignore"):
                scores[chain] = (early - late) / np.linalg.norm([accuracy.nse(*part, "ar") for part in parts])
    return scores
