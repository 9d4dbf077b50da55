"""Small dense linear algebra on flat row-major arrays.

These are loops and not BLAS calls: the matrices are small or thin, and each chain has one core.
"""

import math

from ppl.kernels.elimination import dot
from ppl.kernels.native import Floats, Ints, Kernel, inline, jit, kernel
from ppl.kernels.pointers import accumulate, address_of, shifted

ASYMMETRY = 1e-6
"""How far a symmetric matrix may be from its transpose, relative to its diagonal."""
_TILE = 2048


@inline
def _add_rows(rows: Floats, stride: int, weights: Floats, step: int, count: int, n: int, out: Floats) -> None:
    """out = the sum of `count` weighted rows, four at a time so that `out` is stored less often."""
    for i in range(n):
        out[i] = 0.0
    for j in range(0, count - 3, 4):
        a, b = shifted(rows, j * stride), shifted(rows, (j + 1) * stride)
        c, d = shifted(rows, (j + 2) * stride), shifted(rows, (j + 3) * stride)
        u, v = weights[j * step], weights[(j + 1) * step]
        w, x = weights[(j + 2) * step], weights[(j + 3) * step]
        for i in range(n):
            out[i] += (u * a[i] + v * b[i]) + (w * c[i] + x * d[i])
    for j in range(count - count % 4, count):
        a, u = shifted(rows, j * stride), weights[j * step]
        for i in range(n):
            out[i] += u * a[i]


@kernel
def _by_columns(m: int, k: int, n: int, flip_a: int, flip_b: int, a: Floats, b: Floats, out: Floats) -> None:
    for start in range(0, m, _TILE):
        _add_rows(shifted(a, start), m, b, 1, k, min(_TILE, m - start), shifted(out, start))


@kernel
def _by_dots(m: int, k: int, n: int, flip_a: int, flip_b: int, a: Floats, b: Floats, out: Floats) -> None:
    for i in range(m):
        for j in range(n):
            out[i * n + j] = dot(shifted(a, i * k), shifted(b, j * k), k)


@kernel
def _by_rows(m: int, k: int, n: int, flip_a: int, flip_b: int, a: Floats, b: Floats, out: Floats) -> None:
    row_step, inner_step = (1, m) if flip_a else (k, 1)
    for i in range(m):
        _add_rows(b, n, shifted(a, i * row_step), inner_step, k, n, shifted(out, i * n))


@kernel
def matmul(m: int, k: int, n: int, flip_a: int, flip_b: int, a: Floats, b: Floats, out: Floats) -> None:
    row_step, inner_step = (1, m) if flip_a else (k, 1)
    down, across = (1, k) if flip_b else (n, 1)
    for i in range(m):
        for j in range(n):
            total = 0.0
            for c in range(k):
                total += a[i * row_step + c * inner_step] * b[c * down + j * across]
            out[i * n + j] = total


def fastest_matmul(m: int, k: int, n: int, flip_a: int, flip_b: int) -> Kernel:
    """The form of `matmul` whose inner loop is long and contiguous. Only those chosen are ever compiled."""
    if n == 1 and flip_a and m > 8:
        return _by_columns
    if not flip_a and (flip_b or n == 1) and k > 8:
        return _by_dots
    return _by_rows if not flip_b and n > 8 else matmul


@kernel
def gram(p: int, n: int, q: int, a: Floats, weights: Floats, b: Floats, out: Floats) -> None:
    symmetric = address_of(a) == address_of(b) and p == q
    for i in range(p * q):
        out[i] = 0.0
    for start in range(0, n, _TILE):
        w = shifted(weights, start)
        for i in range(p):
            for j in range(i + 1 if symmetric else q):
                u, v, total = shifted(a, i * n + start), shifted(b, j * n + start), 0.0
                for t in range(min(_TILE, n - start)):
                    total = accumulate(total, u[t] * w[t] * v[t])
                out[i * q + j] += total
                if symmetric:
                    out[j * q + i] = out[i * q + j]


@kernel
def quadratic_forms(n: int, k: int, rows: Floats, matrix: Floats, out: Floats) -> None:
    for t in range(n):
        out[t] = 0.0
    for i in range(k):
        for j in range(i + 1):
            weight = matrix[i * k + j] + matrix[j * k + i] if j < i else matrix[i * k + i]
            for t in range(n):
                out[t] += weight * rows[t * k + i] * rows[t * k + j]


@jit
def factor_definite(k: int, a: Floats, out: Floats) -> None:
    """The lower Cholesky factor; all NaN unless `a` is symmetric and positive definite."""
    for i in range(k):
        for j in range(i + 1):
            rest = a[i * k + j]
            gap = rest - a[j * k + i]
            for c in range(j):
                rest -= out[i * k + c] * out[j * k + c]
            if gap * gap > ASYMMETRY**2 * abs(a[i * k + i] * a[j * k + j]) or (i == j and not rest > 0.0):
                for c in range(k * k):
                    out[c] = math.nan
                return
            out[j * k + i] = 0.0
            out[i * k + j] = math.sqrt(rest) if i == j else rest / out[j * k + j]


@kernel
def cholesky(k: int, a: Floats, out: Floats) -> None:
    factor_definite(k, a, out)


@kernel
def log_determinant(k: int, a: Floats, work: Floats, out: Floats) -> None:
    factor_definite(k, a, work)
    out[0] = 0.0
    for i in range(k):
        out[0] += 2.0 * math.log(work[i * k + i])


@jit
def _eliminate(k: int, a: Floats, others: Floats, width: int) -> float:
    """Gauss-Jordan with partial pivoting: `others` becomes a^-1 others. Returns the determinant."""
    determinant = 1.0
    for c in range(k):
        best = c
        for i in range(c + 1, k):
            if abs(a[i * k + c]) > abs(a[best * k + c]):
                best = i
        pivot = a[best * k + c]
        determinant *= pivot if best == c else -pivot
        if pivot == 0.0:
            return 0.0
        for matrix, n in ((others, width), (a, k)):
            for j in range(n):
                scaled = matrix[best * n + j] / pivot
                matrix[best * n + j] = matrix[c * n + j]
                matrix[c * n + j] = scaled
        for i in range(k):
            ratio = a[i * k + c] if i != c else 0.0
            for matrix, n in ((others, width), (a, k)):
                for j in range(n):
                    matrix[i * n + j] -= ratio * matrix[c * n + j]
    return determinant


@kernel
def determinant(k: int, a: Floats, work: Floats, out: Floats) -> None:
    for i in range(k * k):
        work[i] = a[i]
    out[0] = _eliminate(k, work, work, 0)


@kernel
def inverse_by_cholesky(k: int, definite: int, a: Floats, work: Floats, out: Floats) -> None:
    factor_definite(k, a, work)
    solved = shifted(work, k * k)
    for j in range(k):
        for i in range(j, k):
            rest = 1.0 if i == j else 0.0
            for c in range(j, i):
                rest -= work[i * k + c] * solved[j * k + c]
            solved[j * k + i] = rest / work[i * k + i]
        for i in range(j + 1):
            total = 0.0
            for c in range(j, k):
                total += solved[i * k + c] * solved[j * k + c]
            out[i * k + j] = out[j * k + i] = total


@kernel
def inverse(k: int, definite: int, a: Floats, work: Floats, out: Floats) -> None:
    """The signature is that of `inverse_by_cholesky`, which serves when `definite` is true."""
    for i in range(k * k):
        work[i] = a[i]
        out[i] = 1.0 if i % (k + 1) == 0 else 0.0
    _eliminate(k, work, out, k)
    if work[k * k - 1] != 1.0:
        for i in range(k * k):
            out[i] = math.nan


@kernel
def cumulative_sums(rows: int, length: int, x: Floats, out: Floats) -> None:
    for row in range(rows):
        total = 0.0
        for i in range(row * length, (row + 1) * length):
            total += x[i]
            out[i] = total


@kernel
def segment_sums(count: int, bounds: Ints, x: Floats, out: Floats) -> None:
    for j in range(count):
        segment, total = shifted(x, bounds[j]), 0.0
        for i in range(bounds[j + 1] - bounds[j]):
            total = accumulate(total, segment[i])
        out[j] = total


@kernel
def linear_recursion(n: int, initial: Floats, slope: Floats, inputs: Floats, out: Floats) -> None:
    """out[t + 1] = inputs[t] + slope × out[t]. Each step waits on the last, so four are taken at once."""
    c, state = slope[0], initial[0]
    squared = c * c
    cubed, fourth = squared * c, squared * squared
    out[0] = state
    leaps = n // 4 if fourth < math.inf else 0
    for t in range(0, 4 * leaps, 4):
        first = inputs[t]
        second = inputs[t + 1] + c * first
        third = inputs[t + 2] + c * second
        last = inputs[t + 3] + c * third
        out[t + 1], out[t + 2], out[t + 3] = (
            first + c * state,
            second + squared * state,
            third + cubed * state,
        )
        out[t + 4] = state = last + fourth * state
    for t in range(4 * leaps, n):
        out[t + 1] = state = inputs[t] + c * state
