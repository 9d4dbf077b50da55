"""Compiled pieces that the Markov chain engines share.

A factor is a lower triangular matrix, or a single row that holds the diagonal of a diagonal one.
"""

import math

import numpy as np

from ppl.engines.target import has_failed, has_moved, log_density, log_density_and_gradient
from ppl.kernels.calls import FAILED, OK
from ppl.kernels.native import Ints, inline, jit
from ppl.kernels.pointers import accumulate
from ppl.kernels.stream import uniform

_DIFFERENCE_STEP = 1e-4


def new_memo() -> np.ndarray:
    """Room for the log density at the current point, which is not known yet."""
    return np.full(1, np.nan)


@inline
def current_density(handle: Ints, x: np.ndarray, memo: np.ndarray) -> float:
    if has_moved(handle) or math.isnan(memo[0]):
        memo[0] = log_density(handle, x)
    return memo[0]


@inline
def status(handle: Ints) -> int:
    return FAILED if has_failed(handle) else OK


@inline
def copy(source: np.ndarray, destination: np.ndarray) -> None:
    for i in range(len(source)):
        destination[i] = source[i]


@inline
def accepts(stream: Ints, log_ratio: float) -> bool:
    """The Metropolis-Hastings decision. A ratio of NaN, as between two impossible points, is a rejection."""
    return log_ratio >= 0.0 or math.log(uniform(stream)) < log_ratio


@inline
def chance(log_ratio: float) -> float:
    """The probability with which `accepts` says yes."""
    if log_ratio >= 0.0:
        return 1.0
    return math.exp(log_ratio) if log_ratio < 0.0 else 0.0


@jit
def displace(origin: np.ndarray, length: float, factor: np.ndarray, z: np.ndarray, out: np.ndarray) -> None:
    """out = origin + length × factor @ z, where `out` may be `origin`."""
    if len(factor) == 1:
        for i in range(len(z)):
            out[i] = origin[i] + length * factor[0, i] * z[i]
        return
    for i in range(len(z)):
        total = 0.0
        for j in range(i + 1):
            total = accumulate(total, factor[i, j] * z[j])
        out[i] = origin[i] + length * total


@jit
def whitened_gradient(
    handle: Ints, analytic: bool, factor: np.ndarray, x: np.ndarray, raw: np.ndarray, out: np.ndarray
) -> float:
    """The log density at `x`, with its slope along each column of `factor` in `out`. `raw` is scratch.

    Differences along those columns suit the target's scale, as steps in its own units might not.
    """
    dim = len(x)
    for j in range(dim):
        out[j] = 0.0
    if analytic:
        value = log_density_and_gradient(handle, x, raw)
        if len(factor) == 1:
            for i in range(dim):
                out[i] = factor[0, i] * raw[i]
        else:
            for i in range(dim):
                slope = raw[i]
                for j in range(i + 1):
                    out[j] += factor[i, j] * slope
        return value
    value = log_density(handle, x)
    if value == -math.inf:
        return value
    for j in range(dim):
        difference, span = 0.0, 0.0
        for side in range(2):
            step = (2 * side - 1) * _DIFFERENCE_STEP
            for i in range(dim):
                along = factor[i, j] if len(factor) > 1 else factor[0, j] * (i == j)
                raw[i] = x[i] + step * along
            change = log_density(handle, raw) - value
            if change > -math.inf:
                difference += (2 * side - 1) * change
                span += _DIFFERENCE_STEP
        out[j] = difference / span if span > 0.0 else 0.0
    return value


@inline
def draw_index(stream: Ints, weights: np.ndarray, count: int, total: float) -> int:
    """One of the first `count` indices, in proportion to weights that sum to `total`."""
    remaining, chosen = uniform(stream) * total, 0
    for i in range(count):
        if weights[i] > 0.0:
            chosen = i
            remaining -= weights[i]
            if remaining < 0.0:
                break
    return chosen
