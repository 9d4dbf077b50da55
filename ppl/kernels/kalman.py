"""Linear Gaussian states with singular noise, by a square-root filter that inverts no covariance.

x[0] ~ N(first_mean, first_cov) and x[t] = transition x[t-1] + N(0, cov), times the likelihood
L = Π exp(gradient[t]'x[t] - x[t]'information[t] x[t] / 2).

The filter writes a state as mean + U'u with u standard normal. Observing and advancing each change u by
plane rotations, which the backward pass undoes to find the u of every earlier period.
"""

import math

from ppl.kernels.native import Floats, Ints, inline, jit, kernel
from ppl.kernels.pointers import shifted
from ppl.kernels.primitives import short_loops
from ppl.kernels.stream import normal

# Shares of the original entries: less than the first is rounding error, more than the second a mistake.
_ROUNDING, _INDEFINITE = 1e-14, 1e-6


def smooth_states_work(length: int, d: int) -> int:
    return length * (4 * d * d + d) + 3 * d * d + 5 * d + 1


draw_linear_states_work = smooth_states_work


@inline
def _record(work: Floats, d: int, t: int) -> tuple[Floats, Floats, Floats]:
    """A period's filtered U, its update [R | a] with u before = R⁻¹(a + u after), and its rotations."""
    root = shifted(work, t * (4 * d * d + d))
    return root, shifted(root, d * d), shifted(root, 2 * d * d + d)


@inline
def _copy(n: int, source: Floats, out: Floats) -> None:
    for i in range(n):
        out[i] = source[i]


@inline
def _fill(n: int, value: float, out: Floats) -> None:
    for i in range(n):
        out[i] = value


@jit
def _semidefinite_root(d: int, matrix: Floats, rest: Floats, out: Floats, pivots: Floats) -> int:
    """Rows H with H'H = matrix, by pivoted Cholesky. Returns their number, or -1 if there are none such."""
    short_loops()
    _copy(d * d, matrix, rest)
    rank = 0
    for _ in range(d):
        best, share = -1, _ROUNDING
        for i in range(d):
            if rest[i * d + i] > share * abs(matrix[i * d + i]):
                best, share = i, rest[i * d + i] / matrix[i * d + i]
        if best < 0:
            break
        row, scale = shifted(out, rank * d), 1.0 / math.sqrt(rest[best * d + best])
        for j in range(d):
            row[j] = rest[best * d + j] * scale
        for i in range(d):
            for j in range(d):
                rest[i * d + j] -= row[i] * row[j]
        pivots[rank], rank = best, rank + 1
    for i in range(d):
        for j in range(d):
            if not rest[i * d + j] ** 2 <= _INDEFINITE**2 * abs(matrix[i * d + i] * matrix[j * d + j]):
                return -1
    return rank


@jit
def _absorb(d: int, width: int, triangle: Floats, row: Floats, rotations: Floats) -> None:
    """Rotate a row into an upper triangle until its first d entries are zero, noting cosines and sines."""
    short_loops()
    for j in range(d):
        top, cosine, sine = shifted(triangle, j * width), 1.0, 0.0
        squared = top[j] * top[j] + row[j] * row[j]
        if row[j] != 0.0 and not squared < 1e-300:
            norm = math.sqrt(squared)
            cosine, sine, top[j] = top[j] / norm, row[j] / norm, norm
            for c in range(j + 1, width):
                top[c], row[c] = cosine * top[c] + sine * row[c], cosine * row[c] - sine * top[c]
        rotations[2 * j], rotations[2 * j + 1] = cosine, sine


@jit
def _triangular_root(d: int, matrix: Floats, spare: Floats, out: Floats) -> bool:
    short_loops()
    rows, vectors = shifted(spare, d * d), shifted(spare, 2 * d * d)
    rank = _semidefinite_root(d, matrix, spare, rows, vectors)
    _fill(d * d, 0.0, out)
    for r in range(rank):
        _absorb(d, d, out, shifted(rows, r * d), vectors)
    return rank >= 0


@jit
def _observe(
    d: int, information: Floats, gradient: Floats, root: Floats, update: Floats, mean: Floats, spare: Floats
) -> float:
    """Bring the mean and U up to date with one period's likelihood. Returns log |R|."""
    short_loops()
    rows, pivots = shifted(spare, d * d), shifted(spare, 2 * d * d)
    tilt, row, rotations = shifted(pivots, d), shifted(pivots, 2 * d), shifted(pivots, 3 * d + 1)
    rank = _semidefinite_root(d, information, spare, rows, pivots)
    _fill(d * (d + 1), 0.0, update)
    for i in range(d):
        update[i * (d + 2)], tilt[i] = 1.0, gradient[i]
    # gradient = H'y + tilt. The residuals y - H mean stay accurate where gradient - H'H mean would not.
    for r in range(rank):
        h = shifted(rows, r * d)
        y = residual = tilt[int(pivots[r])] / h[int(pivots[r])]
        for i in range(d):
            residual -= h[i] * mean[i]
            left = tilt[i] - y * h[i]
            tilt[i] = 0.0 if abs(left) < _ROUNDING * (abs(gradient[i]) + abs(tilt[i])) else left
            total = 0.0
            for j in range(d):
                total += root[i * d + j] * h[j]
            row[i] = total
        row[d] = residual
        _absorb(d, d + 1, update, row, rotations)
    log_determinant, determinant = 0.0, 1.0
    for i in range(d):
        pivot, shift = update[i * (d + 2)], update[i * (d + 1) + d]
        for j in range(d):
            total = root[i * d + j]
            for c in range(i):
                total -= update[c * (d + 1) + i] * root[c * d + j]
            root[i * d + j] = total / pivot
            shift += root[i * d + j] * tilt[j]
        update[i * (d + 1) + d] = shift
        for j in range(d):
            mean[j] += shift * root[i * d + j]
        determinant *= pivot
        if determinant > 1e150:
            log_determinant, determinant = log_determinant + math.log(determinant), 1.0
    return log_determinant + math.log(determinant) if rank >= 0 else math.nan


@inline
def _multiply(d: int, matrix: Floats, x: Floats, out: Floats) -> None:
    for i in range(d):
        total = 0.0
        for j in range(d):
            total += matrix[i * d + j] * x[j]
        out[i] = total


@jit
def _filter(
    length: int, d: int, first_mean: Floats, first_cov: Floats, transition: Floats, cov: Floats,
    information: Floats, gradient: Floats, work: Floats, means: Floats,
) -> float:  # fmt: skip
    """Fills the records and the filtered means. Returns the sum of log |R|, or NaN for invalid input."""
    short_loops()
    noise = _record(work, d, length)[0]
    spare = shifted(noise, d * d)
    if length < 1:
        return 0.0
    if not (_triangular_root(d, cov, spare, noise) and _triangular_root(d, first_cov, spare, work)):
        return math.nan
    _copy(d, first_mean, means)
    total = 0.0
    for t in range(length):
        root, update, rotations = _record(work, d, t)
        mean = shifted(means, t * d)
        total += _observe(
            d, shifted(information, t * d * d), shifted(gradient, t * d), root, update, mean, spare
        )
        if t + 1 < length:
            following = _record(work, d, t + 1)[0]
            _multiply(d, transition, mean, shifted(mean, d))
            _copy(d * d, noise, following)
            for r in range(d):
                _multiply(d, transition, shifted(root, r * d), spare)
                _absorb(d, d, following, spare, shifted(rotations, 2 * r * d))
    return total


@jit
def _step_back(
    length: int, d: int, t: int, work: Floats, before: Floats, after: Floats, state: Floats
) -> float:
    """Turn period t's filtered mean into its state. Returns the squared norm of the next standardised shock.

    `before` holds the next period's u before its update, and becomes this period's. `after` holds the
    part of the noise that later periods know nothing of: standard normal for a draw, zero for the mean.
    """
    short_loops()
    root, update, rotations = _record(work, d, t)
    squares = 0.0
    if t + 1 < length:
        for r in range(d - 1, -1, -1):
            u = after[r]
            for j in range(d - 1, -1, -1):
                cosine, sine = rotations[2 * (r * d + j)], rotations[2 * (r * d + j) + 1]
                before[j], u = cosine * before[j] - sine * u, sine * before[j] + cosine * u
            after[r] = u
        for j in range(d):
            squares += before[j] * before[j]
    for i in range(d - 1, -1, -1):
        total = update[i * (d + 1) + d] + after[i]
        for j in range(i + 1, d):
            total -= update[i * (d + 1) + j] * before[j]
        before[i] = total / update[i * (d + 2)]
        for j in range(d):
            state[j] += after[i] * root[i * d + j]
    return squares


@kernel
def smooth_states(
    length: int, d: int, first_mean: Floats, first_cov: Floats, transition: Floats, cov: Floats,
    information: Floats, gradient: Floats, work: Floats, out: Floats,
) -> None:  # fmt: skip
    """The posterior mean x̂ (length × d), and then c such that log ∫ p L = log L(x̂) + c."""
    c = -_filter(length, d, first_mean, first_cov, transition, cov, information, gradient, work, out)
    before = _record(work, d, length)[0]
    after = shifted(before, d)
    _fill(d, 0.0, before)
    for t in range(length - 1, -1, -1):
        _fill(d, 0.0, after)
        c -= 0.5 * _step_back(length, d, t, work, before, after, shifted(out, t * d))
    for j in range(d):
        c -= 0.5 * before[j] * before[j]
    out[length * d] = c
    if math.isnan(c):
        _fill(length * d, math.nan, out)


@kernel
def draw_linear_states(
    stream: Ints, length: int, d: int, first_mean: Floats, first_cov: Floats, transition: Floats, cov: Floats,
    information: Floats, gradient: Floats, work: Floats, out: Floats,
) -> None:  # fmt: skip
    if math.isnan(
        _filter(length, d, first_mean, first_cov, transition, cov, information, gradient, work, out)
    ):
        _fill(length * d, math.nan, out)
        return
    before = _record(work, d, length)[0]
    after = shifted(before, d)
    for t in range(length - 1, -1, -1):
        for j in range(d):
            after[j] = normal(stream)
        _step_back(length, d, t, work, before, after, shifted(out, t * d))
