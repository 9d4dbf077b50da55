"""Samplers for `logit` and `garch` alone, as fast as we could write them in numba.

Both are independence chains with a t proposal. Their proposals do not depend on the chain, so the density
is vectorised across proposals, which also hides the latency of the GARCH recursion. Sums of logarithms
are taken as logarithms of products.
"""

import itertools
import math
from collections.abc import Callable

import numba
import numpy as np

from benchmarks.cases import Cases
from benchmarks.contenders import WARMUP, Prepared, Values, timed

Density = Callable[[np.ndarray], np.ndarray]
"""The log density at each column of a matrix."""

_fast = numba.njit(fastmath={"contract", "nsz", "arcp"}, error_model="numpy")
_BATCH, _COLUMNS, _UNROLLED, _STEPS_IN_PRODUCT = 512, 8, 8, 96
_TAYLOR = tuple(math.exp(-0.3) / math.factorial(k) for k in range(10))


@numba.njit(inline="always")
def _decay(x: float) -> float:
    """exp(-x) for x >= 0, within 1e-10, as the 64th power of a polynomial."""
    r, c = 0.3 - min(x, 38.4) * (1 / 64), _TAYLOR
    square = r * r
    even = c[0] + square * (c[2] + square * (c[4] + square * (c[6] + square * c[8])))
    odd = c[1] + square * (c[3] + square * (c[5] + square * (c[7] + square * c[9])))
    power = even + r * odd
    for _ in range(6):
        power *= power
    return power


@_fast
def logit_density(points: np.ndarray, X: np.ndarray, score: np.ndarray) -> np.ndarray:
    """For 8 columns and under 1,024 rows, whose product cannot overflow. `score` is X'(y - 1/2)."""
    count = points.shape[1]
    beta, product, size = points.copy(), np.ones(count), np.zeros(count)
    index = np.empty((2, count))
    for i in range(0, len(X), 2):
        x, other = X[i], X[min(i + 1, len(X) - 1)]
        # Two short loops keep more independent work in flight than one long one.
        for p in range(count):
            first, second = 0.0, 0.0
            for j in range(_COLUMNS):
                first += x[j] * beta[j, p]
                second += other[j] * beta[j, p]
            index[0, p], index[1, p] = abs(first), abs(second)
        paired = 1.0 if i + 1 < len(X) else 0.0
        for p in range(count):
            size[p] += index[0, p] + paired * index[1, p]
            product[p] *= (1.0 + _decay(index[0, p])) * (1.0 + paired * _decay(index[1, p]))
    out = np.empty(count)
    for p in range(count):
        out[p] = -0.5 * size[p] - math.log(product[p])
        for j in range(_COLUMNS):
            out[p] += beta[j, p] * (score[j] - beta[j, p] / 200)
    return out


@_fast
def garch_density(points: np.ndarray, y: np.ndarray, first: float) -> np.ndarray:
    """On (mu, log omega, log a[0], log(1 - a[1])), where the posterior is close to normal."""
    count, whole = points.shape[1], len(y) - len(y) % _UNROLLED
    mu, omega, a, b = points[0].copy(), np.exp(points[1]), np.exp(points[2]), 1.0 - np.exp(points[3])
    # The sum of e²/h is held as a fraction, whose denominator is the product of the variances.
    h, above, below, total = np.full(count, first), np.zeros(count), np.ones(count), np.zeros(count)
    for start in range(0, whole, _UNROLLED):
        block = y[start : start + _UNROLLED]
        for p in range(count):
            variance, top, bottom = h[p], above[p], below[p]
            for t in range(_UNROLLED):
                square = (block[t] - mu[p]) * (block[t] - mu[p])
                top = top * variance + square * bottom
                bottom *= variance
                variance = omega[p] + a[p] * square + b[p] * variance
            h[p], above[p], below[p] = variance, top, bottom
        if (start + _UNROLLED) % _STEPS_IN_PRODUCT == 0:
            for p in range(count):
                total[p] += above[p] / below[p] + math.log(below[p])
                above[p], below[p] = 0.0, 1.0
    for t in range(whole, len(y)):
        for p in range(count):
            square = (y[t] - mu[p]) * (y[t] - mu[p])
            above[p] = above[p] * h[p] + square * below[p]
            below[p] *= h[p]
            h[p] = omega[p] + a[p] * square + b[p] * h[p]
    for p in range(count):
        deviance = total[p] + above[p] / below[p] + math.log(below[p]) + mu[p] ** 2 + omega[p] ** 2
        inside = b[p] > 0 and a[p] + b[p] < 1 and math.isfinite(deviance)
        total[p] = points[1, p] + points[2, p] + points[3, p] - 0.5 * deviance if inside else -math.inf
    return total


@_fast
def _accepted(log_weights: np.ndarray, exponentials: np.ndarray) -> np.ndarray:
    chosen, current = np.empty(len(log_weights), dtype=np.int64), 0
    for i in range(len(log_weights)):
        if log_weights[i] + exponentials[i] > log_weights[current]:
            current = i
        chosen[i] = current
    return chosen


def _mode(density: Density, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method on differences, which cost little when the density takes points in batches."""
    size, step, lengths = len(x), 1e-4, 0.5 ** np.arange(16)
    offsets = step * np.vstack([np.zeros(size), np.eye(size)])
    pairs = np.array([u + v for u, v in itertools.product(offsets, repeat=2)]) - offsets.sum(axis=0) / size
    for _ in range(50):
        f = density(np.ascontiguousarray((x + pairs).T)).reshape(size + 1, size + 1)
        curvature = (f[:1, 1:] + f[1:, :1] - f[1:, 1:] - f[0, 0]) / step**2
        slope = (f[0, 1:] - f[0, 0]) / step + step * np.diag(curvature) / 2
        roots, axes = np.linalg.eigh(curvature)
        covariance = axes / np.abs(roots) @ axes.T
        tried = x[:, None] + np.outer(covariance @ slope, lengths)
        x = tried[:, np.argmax(density(tried))]
        if slope @ covariance @ slope < 0.05:
            break
    return x, covariance


def _proposals(
    density: Density, centre: np.ndarray, scale: np.ndarray, df: float, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    z = rng.standard_normal((len(centre), count))
    z *= np.sqrt(df / rng.chisquare(df, count))
    points = np.linalg.cholesky(scale) @ z
    points += centre[:, None]
    logs = [density(np.ascontiguousarray(points[:, i : i + _BATCH])) for i in range(0, count, _BATCH)]
    return points, np.concatenate(logs) + (df + len(centre)) / 2 * np.log1p(np.einsum("ij,ij->j", z, z) / df)


def sample(density: Density, start: np.ndarray, df: float, draws: int, seed: int) -> np.ndarray:
    """The warm-up moves the proposal from the mode to the posterior's mean and covariance."""
    rng = np.random.Generator(np.random.SFC64(seed))
    centre, scale = _mode(density, start)
    points, log_weights = _proposals(density, centre, scale, df, WARMUP, rng)
    weights = np.exp(log_weights - log_weights.max())
    centre, scale = points @ weights / weights.sum(), (scale + np.cov(points, aweights=weights)) / 2
    points, log_weights = _proposals(density, centre, scale, df, draws, rng)
    return points.take(_accepted(log_weights, rng.standard_exponential(draws)), axis=1)


def prepare(name: str, case: str, cases: Cases) -> Prepared:
    data = cases.arrays(case)
    y = data["y"]

    def logit(draws: int, seed: int) -> Values:
        X = data["X"]
        score = X.T @ (y - 0.5)
        return {"beta": sample(lambda b: logit_density(b, X, score), np.zeros(_COLUMNS), 60, draws, seed).T}

    def garch(draws: int, seed: int) -> Values:
        first = y.var()
        start = np.array([y.mean(), *np.log([0.1 * first, 0.1, 0.2])])
        z = sample(lambda points: garch_density(points, y, first), start, 25, draws, seed)
        return {"mu": z[0], "omega": np.exp(z[1]), "a": np.column_stack([np.exp(z[2]), 1 - np.exp(z[3])])}

    sampler = {"logit": logit, "garch": garch}[case]
    compiling, _ = timed(sampler, 100, 0)
    return Prepared(lambda draws, seed: timed(sampler, draws, seed), {"compiling": compiling})
