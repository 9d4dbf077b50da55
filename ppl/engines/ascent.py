"""A compiled quasi-Newton climb, cheap enough to run from many starts."""

import math

import numba
import numpy as np

from ppl.engines.mixture import TMixture, row_width, squared_distance
from ppl.engines.moves import copy, displace, whitened_gradient
from ppl.engines.target import Target, log_density
from ppl.kernels.native import Floats, Ints, jit, kernel
from ppl.kernels.pointers import shifted

_DIFFERENCE_STEP, _BACKTRACKS = 1e-5, 12


@jit
def _slope(
    handle: Ints, analytic: bool, factor: np.ndarray, x: np.ndarray, value: float, work: np.ndarray
) -> None:
    """Fill `work[0]`, by forward differences if need be: a climb has no use for more precision."""
    slope, nearby = work[0], work[1]
    if analytic:
        whitened_gradient(handle, True, factor, x, nearby, slope)
        return
    for j in range(len(x)):
        for i in range(len(x)):
            nearby[i] = x[i] + _DIFFERENCE_STEP * factor[i, j]
        change = log_density(handle, nearby) - value
        slope[j] = change / _DIFFERENCE_STEP if change > -math.inf else 0.0


@jit
def _update(inverse: np.ndarray, step: np.ndarray, fall: np.ndarray, image: np.ndarray, first: bool) -> None:
    """The BFGS update of the inverse curvature, from a step and the fall in slope over it."""
    dim, bend, size = len(step), 0.0, 0.0
    for i in range(dim):
        bend += step[i] * fall[i]
        size += fall[i] * fall[i]
    if first or not bend > 0.0:
        # Where the density is not concave the steps can only have been too short.
        growth = bend / size if bend > 0.0 else 4.0
        for i in range(dim):
            for j in range(dim):
                inverse[i, j] *= growth
        if not bend > 0.0:
            return
    quadratic = 0.0
    for i in range(dim):
        image[i] = 0.0
        for j in range(dim):
            image[i] += inverse[i, j] * fall[j]
        quadratic += image[i] * fall[i]
    for i in range(dim):
        for j in range(dim):
            cross = image[i] * step[j] + step[i] * image[j]
            inverse[i, j] += ((1.0 + quadratic / bend) * step[i] * step[j] - cross) / bend


@kernel
def _ascend(
    handle: Ints,
    analytic: int,
    dim: int,
    steps: int,
    rows: Floats,
    heights: Floats,
    count: int,
    point: Floats,
    value: float,
    memory: Floats,
) -> float:
    x, work = numba.carray(point, dim), numba.carray(memory, (5, dim))
    inverse = numba.carray(shifted(memory, 5 * dim), (dim, dim))
    factor = numba.carray(shifted(rows, row_width(dim) - dim * dim), (dim, dim))
    slope, trial, step, fall = work[0], work[2], work[3], work[4]
    for i in range(dim):
        inverse[i, i] = 1.0
    for iteration in range(steps):
        for k in range(count):
            distance = squared_distance(shifted(rows, k * row_width(dim)), dim, point)
            if distance < dim + 1.0 and value <= heights[k] + 0.01:
                return -math.inf
        copy(slope, fall)
        _slope(handle, analytic > 0, factor, x, value, work)
        if iteration:
            for i in range(dim):
                fall[i] -= slope[i]
            _update(inverse, step, fall, trial, iteration == 1)
        promised, size = 0.0, 0.0
        for i in range(dim):
            step[i] = 0.0
            for j in range(dim):
                step[i] += inverse[i, j] * slope[j]
            promised += step[i] * slope[i]
            size += step[i] * step[i]
        if not 1e-6 < promised < math.inf:
            break
        length = min(1.0, math.sqrt((100.0 + squared_distance(rows, dim, point)) / size))
        gain = reached = -math.inf
        for _ in range(_BACKTRACKS):
            displace(x, length, factor, step, trial)
            reached = log_density(handle, trial)
            gain = reached - value
            if gain > 1e-4 * length * promised:
                break
            length *= max(0.15, 0.5 * length * promised / (length * promised - gain))
        if not gain > 0.0:
            break
        value = reached
        copy(trial, x)
        for i in range(dim):
            step[i] *= length
    return value


def ascend(
    target: Target, start: np.ndarray, value: float, known: TMixture, heights: np.ndarray, steps: int
) -> tuple[np.ndarray, float]:
    """Where a climb from `start` ends, and the log density there.

    That is -inf if it arrives under one of the `known` peaks, the first of which sets the scale of the steps.
    """
    x, dim = np.array(start, dtype=float), target.dim
    peaks = known.rows, heights, len(heights)
    end = _ascend(target.handle, target.has_gradient, dim, steps, *peaks, x, value, np.zeros((5 + dim) * dim))
    target.raise_failure()
    return x, end
