"""Fitting a mixture of t densities to weighted points by EM (Hoogerheide, Opschoor and van Dijk 2012)."""

import numpy as np

from ppl.engines.mixture import BLOCK, DF, LOCATION, TMixture, block_shares, block_work, row_width
from ppl.errors import ModelError
from ppl.kernels.native import Floats, inline, kernel
from ppl.kernels.pointers import accumulate, shifted

# A component's sums, followed by its first and second moments about its location.
_MASS, _SQUARES, _PRECISION, _LOG_PRECISION, _MOMENTS = range(5)
NEW_DF, _LEAST_DF, _MOST_DF = 8.0, 3.5, 30.0
_LEAST_POINTS, _POINTS_PER_PARAMETER = 1500, 10


@inline
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for n in range(BLOCK):
        total = accumulate(total, first[n] * second[n])
    return total


@kernel
def _expect(
    rows: Floats, count: int, dim: int, points: Floats, weights: Floats, size: int, work: Floats,
    room: Floats, out: Floats,
) -> None:  # fmt: skip
    """The E step, in which a t is a normal whose precision is multiplied by a latent gamma variate."""
    own_weights, pulls, pulled, offsets = (
        room,
        shifted(room, BLOCK),
        shifted(room, 2 * BLOCK),
        shifted(room, 3 * BLOCK),
    )
    for first in range(0, size, BLOCK):
        used = min(BLOCK, size - first)
        block_shares(rows, count, dim, shifted(points, first * dim), used, work)
        for n in range(BLOCK):
            own_weights[n] = weights[first + n] if n < used else 0.0
            work[n] = own_weights[n] / work[BLOCK + n]
        for k in range(count):
            row, sums = shifted(rows, k * row_width(dim)), shifted(out, k * (_MOMENTS + dim + dim * dim))
            masses, mass, pull, most = shifted(work, (2 + dim + 3 * k) * BLOCK), 0.0, 0.0, 1.0 + dim / row[DF]
            for n in range(BLOCK):
                masses[n] *= work[n]
                pulls[n] = masses[n] * most / (1.0 + masses[BLOCK + n])
                mass, pull = accumulate(mass, masses[n]), accumulate(pull, pulls[n])
            sums[_MASS] += mass
            sums[_SQUARES] += _dot(masses, own_weights)
            sums[_PRECISION] += pull
            sums[_LOG_PRECISION] -= _dot(masses, shifted(masses, 2 * BLOCK))
            for i in range(dim):
                column, offset = shifted(work, (2 + i) * BLOCK), shifted(offsets, i * BLOCK)
                place, total = row[LOCATION + i], 0.0
                for n in range(BLOCK):
                    offset[n] = column[n] - place
                    pulled[n] = pulls[n] * offset[n]
                    total = accumulate(total, pulled[n])
                sums[_MOMENTS + i] += total
                for j in range(i + 1):
                    sums[_MOMENTS + dim + i * dim + j] += _dot(pulled, shifted(offsets, j * BLOCK))


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def log_mean(log_weights: np.ndarray) -> float:
    largest = log_weights.max()
    return float(largest + np.log(np.exp(log_weights - largest).mean())) if largest > -np.inf else -np.inf


def softened(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Weights with the largest cut down, if need be, so that they are worth about `least` draws."""
    weights = normalised(log_weights)
    rank = min(int(least), int(np.count_nonzero(log_weights > -np.inf)))
    if effective_size(weights) >= least:
        return weights
    return normalised(np.minimum(log_weights, np.partition(log_weights, -rank)[-rank]))


def systematic(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Sorted indices, each appearing in proportion to its weight."""
    alive = np.flatnonzero(weights)
    cumulative = np.cumsum(weights[alive])
    marks = (np.arange(count) + rng.random()) / count * cumulative[-1]
    return alive[np.searchsorted(cumulative[:-1], marks, side="right")]


def weighted_moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ points
    offsets = points - mean
    return mean, (offsets.T * weights) @ offsets


def _new_df(df: np.ndarray, dim: int, precision: np.ndarray, log_ratio: np.ndarray) -> np.ndarray:
    """Solves log a − ψ(a) = log E τ − E log τ for a = df / 2, where log a − ψ(a) ≈ 1/(2a) + 1/(12a²)."""
    half = (df + dim) / 2
    mean_log = log_ratio + np.log1p(dim / df) - 1 / (2 * half) - 1 / (12 * half**2)
    gap = np.maximum(np.log(precision) - mean_log, 1e-6)
    return np.clip((1 + np.sqrt(1 + 4 * gap / 3)) / (2 * gap), _LEAST_DF, _MOST_DF)


def _maximise(mixture: TMixture, sums: np.ndarray, anchor: TMixture) -> TMixture:
    """The M step. Each component keeps some of `anchor`'s shape, which few points could not replace."""
    dim = mixture.dim
    mass, squares, pull, log_ratio = np.maximum(sums[:, :_MOMENTS].T, [[1e-100]] * 3 + [[-np.inf]])
    shift = sums[:, _MOMENTS : _MOMENTS + dim] / pull[:, None]
    lower = sums[:, _MOMENTS + dim :].reshape(-1, dim, dim) / pull[:, None, None]
    scales = lower + np.tril(lower, -1).swapaxes(1, 2) - shift[:, :, None] * shift[:, None]
    draws = mass**2 / squares
    trust = draws / (draws + dim + 2)
    scales = anchor.scales + trust[:, None, None] * (scales - anchor.scales)
    scales += 1e-12 * scales * np.eye(dim)
    df = np.where(draws > 50, _new_df(mixture.df, dim, pull / mass, log_ratio / mass), mixture.df)
    return TMixture(mass, mixture.locations + trust[:, None] * shift, scales, df)


def fit_mixture(
    mixture: TMixture, points: np.ndarray, weights: np.ndarray, iterations: int, rng: np.random.Generator
) -> TMixture:
    """Improve a mixture of finite degrees of freedom, and drop the components that no point needs."""
    most = max(_LEAST_POINTS, _POINTS_PER_PARAMETER * len(mixture) * (mixture.dim + 3) ** 2 // 2)
    # Light points are thinned at random and made heavier, which leaves every sum unbiased.
    # Going partly by their roots leaves a minor mode some points.
    roots = np.sqrt(weights)
    chances = np.minimum(most / 2 * (weights / weights.sum() + roots / roots.sum()), 1.0)
    kept = chances > rng.random(len(weights))
    points, weights = np.ascontiguousarray(points[kept]), weights[kept] / chances[kept]
    anchor, count, dim = mixture, len(mixture), mixture.dim
    work = block_work(count, dim), np.zeros((3 + dim) * BLOCK)
    for _ in range(iterations):
        sums = np.zeros((count, _MOMENTS + dim + dim * dim))
        _expect(mixture.rows, count, dim, points, weights, len(points), *work, sums)
        try:
            mixture = _maximise(mixture, sums, anchor)
        except ModelError:  # In a funnel's neck, a scale can become singular in rounding.
            break
    needed = mixture.weights > 5e-5
    return mixture if needed.all() else mixture.chosen(needed)


def seeded(mixture: TMixture, places: np.ndarray, share: float) -> TMixture:
    """With a new component at each place, a smaller copy of the one that is most at home there."""
    homes = mixture.responsibilities(places).argmax(1)
    return mixture.joined(TMixture(np.ones(len(places)), places, 0.5 * mixture.scales[homes], NEW_DF), share)
