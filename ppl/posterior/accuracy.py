"""How well a mean is known: autocorrelations and numerical standard errors (NSE).

Each function takes the (chains, draws) array of one element. With weights w that sum to one, the error of a
weighted mean is to first order the sum of w (x − mean), so all estimators work on those terms (Geweke 1989,
theorem 2). Treating them as a time series allows for draws that depend on their neighbours.
"""

import math

import numpy as np

from ppl.errors import ModelError
from ppl.posterior import moments
from ppl.posterior.moments import Weights

FEWEST_DRAWS = 4
"""In a chain, for any diagnostic to exist."""


def is_measurable(x: np.ndarray) -> bool:
    return x.shape[1] >= FEWEST_DRAWS and bool(np.isfinite(x).all()) and not moments.is_constant(x)


def error_terms(x: np.ndarray, weights: Weights) -> np.ndarray:
    """A series whose plain average behaves as the error of the mean of `x`."""
    deviations = x - moments.mean(x, weights)
    return deviations if weights is None else deviations * (weights / weights.mean())


def halves(x: np.ndarray) -> np.ndarray:
    """Each chain as two, so that a drift shows as a disagreement."""
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, x.shape[1] - half :]])


def autocovariance(x: np.ndarray) -> np.ndarray:
    """Along the last axis at every lag, about each chain's own mean."""
    length = x.shape[-1]
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(x - x.mean(axis=-1, keepdims=True), padded)
    return np.fft.irfft(spectrum.real**2 + spectrum.imag**2, padded)[..., :length] / length


def autocorrelation(x: np.ndarray, weights: Weights, lags: int) -> np.ndarray:
    """At lags 0 to `lags`, from the chains' average autocovariance. NaN beyond the length of a chain."""
    result = np.full(lags + 1, np.nan)
    if is_measurable(x):
        covariance = autocovariance(error_terms(x, weights)).mean(axis=0)[: lags + 1]
        if covariance[0] > 0:
            result[: len(covariance)] = covariance / covariance[0]
    return result


def autocorrelation_time(x: np.ndarray) -> float:
    """One plus twice the sum of the autocorrelations, cut off by Geyer's initial monotone sequence.

    Chains that disagree count as autocorrelation (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).
    """
    chains, length = x.shape
    covariance = autocovariance(x).mean(axis=0)
    total = covariance[0] + (x.mean(axis=1).var(ddof=1) if chains > 1 else 0.0)
    if not total > 0:
        return 1.0
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / total
    correlation[0] = 1
    last = max((length - 3) // 2, 0)
    if last == 0:  # Too short to tell dependence from noise.
        return 1.0
    pairs = correlation[: 2 * last].reshape(last, 2).sum(axis=1)
    stop = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else last
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + max(correlation[2 * stop], 0)
    return max(float(time), 1 / math.log10(x.size))


def long_run_variance(series: np.ndarray) -> float:
    """2π times the spectral density at zero of a Yule-Walker autoregression, its order chosen by AIC."""
    length = len(series)
    covariance = autocovariance(series)
    if moments.is_constant(series):
        return 0.0
    coefficients, innovation = np.empty(0), covariance[0]
    best = (length * math.log(innovation), innovation * length / (length - 1))
    for order in range(1, min(length - 2, int(10 * math.log10(length))) + 1):  # Levinson-Durbin
        partial = (covariance[order] - coefficients @ covariance[order - 1 : 0 : -1]) / innovation
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        innovation *= 1 - partial**2
        if not innovation > 0:
            break
        spectrum = innovation * length / (length - order - 1) / (1 - coefficients.sum()) ** 2
        best = min(best, (length * math.log(innovation) + 2 * order, spectrum))
    return float(best[1])


def _batch_sums(terms: np.ndarray, size: int) -> np.ndarray:
    return np.add.reduceat(terms, np.arange(0, terms.shape[1], size), axis=1)


def _series(x: np.ndarray, weights: Weights) -> np.ndarray:
    """Error terms, summed in pairs if weighted: antithetic draws then cancel exactly, not on average."""
    terms = error_terms(x, weights)
    if weights is None:
        return terms
    pairs = _batch_sums(terms, 2)
    return pairs * (pairs.size / terms.size)


def _spectral(x: np.ndarray, weights: Weights) -> float:
    series = _series(x, weights)
    # Halving may drop a middle draw, which could be the one with most of the weight.
    chains = halves(series) if weights is None else series
    return float(series.var(ddof=1)) * autocorrelation_time(chains) / chains.size


def _autoregressive(x: np.ndarray, weights: Weights) -> float:
    series = _series(x, weights)
    return float(np.mean([long_run_variance(chain) for chain in series])) / series.size


def _batch_means(x: np.ndarray, weights: Weights, size: int | None) -> float:
    chains, length = x.shape
    if size is None:
        # About 40 long batches: the usual root-n length is far too short for a slow chain.
        size = 2 * max(length // (2 * max(40 // chains, 2)), 1)
    if not (isinstance(size, int | np.integer) and 1 <= size <= length and chains * (length // size) > 1):
        raise ModelError(
            f"batch_size={size} does not cut {chains} × {length} draws into two or more batches."
        )
    sums = _batch_sums(error_terms(x, weights), size)
    count = x.size / size
    return float((sums**2).sum()) * count / (count - 1) / x.size**2


def nse(x: np.ndarray, weights: Weights, method: str = "spectral", batch_size: int | None = None) -> float:
    if method not in ("spectral", "ar", "batch"):
        raise ModelError(f"method must be 'spectral', 'ar' or 'batch', not {method!r}.")
    if batch_size is not None and method != "batch":
        raise ModelError("batch_size applies only with method='batch'.")
    if not is_measurable(x):
        return 0.0 if x.shape[1] >= FEWEST_DRAWS and np.isfinite(x).all() else math.nan
    if method == "batch":
        return math.sqrt(_batch_means(x, weights, batch_size))
    return math.sqrt((_spectral if method == "spectral" else _autoregressive)(x, weights))


def effective_size(x: np.ndarray, weights: Weights, method: str = "spectral") -> float:
    """The number of independent draws from the posterior that would give the mean as accurately."""
    error = nse(x, weights, method)
    if not is_measurable(x):
        return math.nan
    return float(moments.variance(x, weights)) / error**2 if error else math.inf
