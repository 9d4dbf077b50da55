"""A compiled quasi-Newton climb, cheap enough to run from many starts."""

import math

import numpy as np

from ppl.engines.mixture import TMixture, row_width, squared_distance
from ppl.engines.target import Target, log_density, log_density_and_gradient
from ppl.kernels.native import Floats, Ints, jit, kernel
from ppl.kernels.pointers import shifted

_DIFFERENCE_STEP, _BACKTRACKS = 1e-5, 12


@jit
def _dot(dim: int, first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(dim):
        total += first[i] * second[i]
    return total


@jit
def _slope(
    handle: Ints, analytic: int, dim: int, factor: Floats, x: Floats, value: float, work: Floats, out: Floats
) -> None:
    """Along each column of `factor`, by forward differences if need be: a climb needs no more precision."""
    if analytic:
        log_density_and_gradient(handle, x, work)
        for j in range(dim):
            out[j] = 0.0
            for i in range(j, dim):
                out[j] += factor[i * dim + j] * work[i]
        return
    for j in range(dim):
        for i in range(dim):
            work[i] = x[i] + _DIFFERENCE_STEP * factor[i * dim + j]
        change = log_density(handle, work) - value
        out[j] = change / _DIFFERENCE_STEP if change > -math.inf else 0.0


@jit
def _update(dim: int, inverse: Floats, step: Floats, fall: Floats, image: Floats, first: bool) -> None:
    """The BFGS update of the inverse curvature, from a step and the fall in slope over it."""
    bend = _dot(dim, step, fall)
    if first or not bend > 0.0:
        # Where the density is not concave the steps can only have been too short.
        growth = bend / _dot(dim, fall, fall) if bend > 0.0 else 4.0
        for i in range(dim * dim):
            inverse[i] *= growth
        if not bend > 0.0:
            return
    for i in range(dim):
        image[i] = _dot(dim, shifted(inverse, i * dim), fall)
    quadratic = _dot(dim, image, fall)
    for i in range(dim):
        for j in range(dim):
            cross = image[i] * step[j] + step[i] * image[j]
            inverse[i * dim + j] += ((1.0 + quadratic / bend) * step[i] * step[j] - cross) / bend


@kernel
def _ascend(
    handle: Ints,
    analytic: int,
    dim: int,
    steps: int,
    rows: Floats,
    heights: Floats,
    count: int,
    x: Floats,
    value: float,
    inverse: Floats,
    work: Floats,
) -> float:
    factor = shifted(rows, row_width(dim) - dim * dim)
    slope, trial, step, fall = work, shifted(work, dim), shifted(work, 2 * dim), shifted(work, 3 * dim)
    for iteration in range(steps):
        for k in range(count):
            distance = squared_distance(shifted(rows, k * row_width(dim)), dim, x)
            if distance < dim + 1.0 and value <= heights[k] + 0.01:
                return -math.inf
        slope, fall = fall, slope
        _slope(handle, analytic, dim, factor, x, value, trial, slope)
        if iteration:
            for i in range(dim):
                fall[i] -= slope[i]
            _update(dim, inverse, step, fall, trial, iteration == 1)
        for i in range(dim):
            step[i] = _dot(dim, shifted(inverse, i * dim), slope)
        promised = _dot(dim, step, slope)
        if not 1e-6 < promised < math.inf:
            break
        length = min(1.0, math.sqrt((100.0 + squared_distance(rows, dim, x)) / _dot(dim, step, step)))
        gain = reached = -math.inf
        for _ in range(_BACKTRACKS):
            for i in range(dim):
                trial[i] = x[i] + length * _dot(i + 1, shifted(factor, i * dim), step)
            reached = log_density(handle, trial)
            gain = reached - value
            if gain > 1e-4 * length * promised:
                break
            length *= max(0.15, 0.5 * length * promised / (length * promised - gain))
        if not gain > 0.0:
            break
        value = reached
        for i in range(dim):
            x[i], step[i] = trial[i], step[i] * length
    return value


def ascend(
    target: Target, start: np.ndarray, value: float, known: TMixture, heights: np.ndarray, steps: int
) -> tuple[np.ndarray, float]:
    """Where a climb from `start` ends, and the log density there.

    That is -inf if it arrives under one of the `known` peaks, the first of which sets the scale of the steps.
    """
    x, dim = np.array(start, dtype=float), target.dim
    peaks = known.rows, heights, len(heights)
    work = np.eye(dim), np.zeros(4 * dim)
    end = _ascend(target.handle, target.has_gradient, dim, steps, *peaks, x, value, *work)
    target.raise_failure()
    return x, end
