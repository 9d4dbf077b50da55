"""Gaussians with a sparse precision matrix Q = R'R. Vectors are in the caller's order."""

import math

from ppl.kernels.elimination import border_start, dot, factorise, layout, log_determinant
from ppl.kernels.native import Floats, Ints, inline, jit, kernel
from ppl.kernels.ordering import Skyline, analyse
from ppl.kernels.pointers import shifted
from ppl.kernels.primitives import clip, short_loops
from ppl.kernels.stream import normal
from ppl.kernels.substitution import (
    multiply_lower,
    multiply_upper,
    selected_inverse,
    solve_lower,
    solve_upper,
)
from ppl.kernels.truncated import feasible_interval, narrowed, truncated_exponential, truncated_normal

__all__ = [
    "Skyline", "analyse", "colour", "colour_transposed", "colour_work", "draw_gaussian", "draw_gaussian_work",
    "draw_restricted_gaussian", "draw_restricted_gaussian_work", "draw_truncated_gaussian",
    "draw_truncated_gaussian_work", "factorise", "log_determinant", "selected_inverse",
    "selected_inverse_work", "solve", "solve_work", "whiten", "whiten_work",
]  # fmt: skip

_REJECTION_TRIES = 6


def _one_vector(skyline: Skyline) -> int:
    return skyline.n


solve_work = draw_gaussian_work = colour_work = whiten_work = selected_inverse_work = _one_vector


def draw_truncated_gaussian_work(skyline: Skyline, m: int) -> int:
    return skyline.n


def draw_restricted_gaussian_work(skyline: Skyline, m: int) -> int:
    return 3 * skyline.n


@inline
def _gather(structure: Ints, x: Floats, out: Floats) -> None:
    for j in range(structure[0]):
        out[j] = x[structure[2 + j]]


@inline
def _scatter(structure: Ints, x: Floats, out: Floats) -> None:
    for j in range(structure[0]):
        out[structure[2 + j]] = x[j]


@kernel
def solve(structure: Ints, factor: Floats, gradient: Floats, work: Floats, out: Floats) -> None:
    """Q⁻¹ gradient."""
    _gather(structure, gradient, work)
    solve_lower(structure, factor, work)
    for j in range(structure[0]):
        work[j] *= factor[j]
    solve_upper(structure, factor, work)
    _scatter(structure, work, out)


@kernel
def draw_gaussian(
    stream: Ints, structure: Ints, factor: Floats, gradient: Floats, work: Floats, out: Floats
) -> None:
    """A draw with mean Q⁻¹ gradient and covariance Q⁻¹."""
    _gather(structure, gradient, work)
    solve_lower(structure, factor, work)
    for j in range(structure[0]):
        out[j] = normal(stream)
    for j in range(structure[0]):
        work[j] = work[j] * factor[j] + out[j] * math.sqrt(factor[j])
    solve_upper(structure, factor, work)
    _scatter(structure, work, out)


@kernel
def colour(structure: Ints, factor: Floats, z: Floats, work: Floats, out: Floats) -> None:
    """R⁻¹z, which has covariance Q⁻¹ if z is standard normal."""
    _gather(structure, z, work)
    for j in range(structure[0]):
        work[j] *= math.sqrt(factor[j])
    solve_upper(structure, factor, work)
    _scatter(structure, work, out)


@kernel
def colour_transposed(structure: Ints, factor: Floats, gradient: Floats, work: Floats, out: Floats) -> None:
    """R'⁻¹ gradient, which carries a gradient back through `colour`."""
    _gather(structure, gradient, work)
    solve_lower(structure, factor, work)
    for j in range(structure[0]):
        work[j] *= math.sqrt(factor[j])
    _scatter(structure, work, out)


@kernel
def whiten(structure: Ints, factor: Floats, x: Floats, work: Floats, out: Floats) -> None:
    """Rx, which undoes `colour`."""
    _gather(structure, x, work)
    multiply_upper(structure, factor, work)
    for j in range(structure[0]):
        work[j] /= math.sqrt(factor[j])
    _scatter(structure, work, out)


@jit
def _coordinate_pass(
    stream: Ints, structure: Ints, values: Floats, lower: Floats, upper: Floats, m: int, rows: Floats,
    limits: Floats, slopes: Floats, x: Floats,
) -> None:  # fmt: skip
    """`slopes` is the gradient at x in the order of elimination; each becomes the step that was taken."""
    n, interior, order, starts, below = layout(structure)
    for j in range(n):
        i, slope, precision = order[j], slopes[j], values[j]
        if j >= interior:
            slope -= dot(shifted(values, border_start(structure, j)), slopes, j)
        low, high = feasible_interval(m, n, rows, limits, x, i, lower[i], upper[i])
        if low >= high:
            new = x[i]
        elif precision == 0.0:
            new = truncated_exponential(stream, slope, low, high)
        else:
            new = truncated_normal(stream, x[i] + slope / precision, math.sqrt(1.0 / precision), low, high)
        slopes[j], x[i] = new - x[i], new
        if j < interior:
            for slot in range(starts[j], starts[j + 1]):
                slopes[below[slot]] -= values[slot] * slopes[j]


@kernel
def draw_truncated_gaussian(
    stream: Ints, structure: Ints, values: Floats, current: Floats, gradient: Floats, lower: Floats,
    upper: Floats, m: int, rows: Floats, limits: Floats, work: Floats, out: Floats,
) -> None:  # fmt: skip
    """One coordinate Gibbs pass inside the bounds and rows @ x ≤ limits. The gradient is at `current`."""
    _gather(structure, gradient, work)
    for i in range(structure[0]):
        out[i] = current[i]
    _coordinate_pass(stream, structure, values, lower, upper, m, rows, limits, work, out)


@inline
def _whitened_pass(
    stream: Ints, structure: Ints, factor: Floats, lower: Floats, upper: Floats, m: int, rows: Floats,
    limits: Floats, means: Floats, work: Floats, x: Floats,
) -> None:  # fmt: skip
    """Steps along the columns of L'⁻¹, which are independent but for the constraints.

    `means` holds the mean of each step, and is brought up to date.
    """
    n = structure[0]
    direction = shifted(work, n)
    for j in range(n):
        for i in range(n):
            work[i] = 1.0 if i == j else 0.0
        solve_upper(structure, factor, work)
        _scatter(structure, work, direction)
        low, high = -math.inf, math.inf
        for i in range(n):
            low, high = narrowed(low, high, direction[i], upper[i] - x[i])
            low, high = narrowed(low, high, -direction[i], x[i] - lower[i])
        for r in range(m):
            row = shifted(rows, r * n)
            low, high = narrowed(low, high, dot(row, direction, n), limits[r] - dot(row, x, n))
        if low < high:
            step = truncated_normal(stream, means[j], math.sqrt(factor[j]), low, high)
            means[j] -= step
            for i in range(n):
                x[i] = clip(x[i] + step * direction[i], lower[i], upper[i])


@kernel
def draw_restricted_gaussian(
    stream: Ints, structure: Ints, values: Floats, factor: Floats, current: Floats, gradient: Floats,
    lower: Floats, upper: Floats, m: int, rows: Floats, limits: Floats, work: Floats, out: Floats,
) -> None:  # fmt: skip
    """A move with the target of `draw_truncated_gaussian`, for small and strongly correlated blocks.

    A few unrestricted draws are tried. The chance that all fail does not depend on `current`, so the Gibbs
    passes that follow, in whitened and then in plain coordinates, leave the target invariant. A singular
    precision, whose factor is NaN, gets the plain pass alone.
    """
    short_loops()
    n = structure[0]
    spare = shifted(work, n)
    _gather(structure, gradient, work)
    definite = n > 0 and factor[0] > 0.0
    if definite:
        solve_lower(structure, factor, work)
        for j in range(n):
            work[j] *= factor[j]
        for _ in range(_REJECTION_TRIES):
            for j in range(n):
                spare[j] = work[j] + normal(stream) * math.sqrt(factor[j])
            solve_upper(structure, factor, spare)
            inside = True
            for j in range(n):
                i = structure[2 + j]
                out[i] = current[i] + spare[j]
                inside &= lower[i] <= out[i] <= upper[i]
            for r in range(m):
                inside &= dot(shifted(rows, r * n), out, n) <= limits[r]
            if inside:
                return
    for i in range(n):
        out[i] = current[i]
    if definite:
        _whitened_pass(stream, structure, factor, lower, upper, m, rows, limits, work, spare, out)
        for j in range(n):
            work[j] /= factor[j]
        multiply_lower(structure, factor, work)
    _coordinate_pass(stream, structure, values, lower, upper, m, rows, limits, work, out)
