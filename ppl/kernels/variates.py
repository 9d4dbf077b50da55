"""Exact draws from the conjugate families. Each real parameter has one element for each draw."""

import math

from ppl.kernels.concave import (
    BELOW_ONE,
    SAFE_SHAPE,
    SMALLEST,
    beta,
    gig,
    quick_gamma,
    quick_half_order,
    student_t,
)
from ppl.kernels.dense import factor_definite
from ppl.kernels.native import Floats, Ints, inline, kernel
from ppl.kernels.pointers import accumulate, choose, shifted
from ppl.kernels.primitives import SCRATCH, clip, scratch, short_loops
from ppl.kernels.special import exp
from ppl.kernels.stream import exponential, gamma, normal, uniform
from ppl.kernels.truncated import (
    feasible_interval,
    finish_truncated_normal,
    quick_truncated_normal,
    truncated_normal,
)

NORMAL, GIG, BETA = 0, 1, 2
_FEW, _BLOCK = 8, 128


@kernel
def draw_standard_normal(stream: Ints, n: int, out: Floats) -> None:
    for i in range(n):
        out[i] = normal(stream)


@kernel
def draw_uniform(stream: Ints, n: int, out: Floats) -> None:
    for i in range(n):
        out[i] = uniform(stream)


@kernel
def draw_truncated_normal(
    stream: Ints, n: int, mean: Floats, sd: Floats, lower: Floats, upper: Floats, out: Floats
) -> None:
    uniforms = scratch()
    quick = shifted(uniforms, _BLOCK)
    for start in range(0, n, _BLOCK):
        count = min(_BLOCK, n - start)
        for j in range(count):
            uniforms[j] = uniform(stream)
        for j in range(count):
            i = start + j
            quick[j] = quick_truncated_normal(uniforms[j], mean[i], sd[i], lower[i], upper[i])
        for j in range(count):
            i, x = start + j, quick[j]
            if math.isnan(x):
                x = finish_truncated_normal(stream, uniforms[j], mean[i], sd[i], lower[i], upper[i])
            out[i] = x


@kernel
def draw_truncated_t(stream: Ints, n: int, df: Floats, lower: Floats, upper: Floats, out: Floats) -> None:
    for i in range(n):
        out[i] = student_t(stream, df[i], lower[i], upper[i])


@kernel
def draw_gig(
    stream: Ints, n: int, p: Floats, b: Floats, c: Floats, power: Floats, lower: Floats, upper: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """x between the bounds, where u = x^power has density ∝ u^(p-1) exp(-b u - c/u), with b, c ≥ 0."""
    if n < _FEW:
        for i in range(n):
            out[i] = gig(stream, p[i], b[i], c[i], power[i], lower[i], upper[i])
        return
    quick = scratch()
    uniforms = shifted(quick, _BLOCK)
    for start in range(0, n, _BLOCK):
        count = min(_BLOCK, n - start)
        for j in range(count):
            quick[j], uniforms[j] = normal(stream), uniform(stream)
        # One try of the kind that suits the block's first element. Any that fails is drawn afresh.
        if abs(p[start]) == 0.5:
            for j in range(count):
                i = start + j
                quick[j] = quick_half_order(quick[j], uniforms[j], p[i], b[i], c[i], power[i])
        else:
            for j in range(count):
                i = start + j
                quick[j] = quick_gamma(quick[j], uniforms[j], p[i], b[i], c[i], power[i])
        for j in range(count):
            i, x = start + j, quick[j]
            if not (lower[i] < x < upper[i] and x > 0.0):
                x = gig(stream, p[i], b[i], c[i], power[i], lower[i], upper[i])
            out[i] = x


@kernel
def draw_beta(stream: Ints, n: int, a: Floats, b: Floats, lower: Floats, upper: Floats, out: Floats) -> None:
    for i in range(n):
        out[i] = beta(stream, a[i], b[i], lower[i], upper[i])


@kernel
def draw_constrained(
    stream: Ints, family: int, n: int, first: Floats, second: Floats, third: Floats, power: Floats,
    lower: Floats, upper: Floats, m: int, rows: Floats, limits: Floats, current: Floats, out: Floats,
) -> None:  # fmt: skip
    """One Gibbs pass over elements that are independent but for rows @ x ≤ limits.

    The parameters are (mean, sd) for NORMAL, (p, b, c) and the power for GIG, and (a, b) for BETA.
    An element that the others leave no room to move stays where it is.
    """
    for i in range(n):
        out[i] = current[i]
    for i in range(n):
        low, high = feasible_interval(m, n, rows, limits, out, i, lower[i], upper[i])
        if low >= high:
            continue
        if family == NORMAL:
            out[i] = truncated_normal(stream, first[i], second[i], low, high)
        elif family == GIG:
            out[i] = gig(stream, first[i], second[i], third[i], power[i], low, high)
        else:
            out[i] = beta(stream, first[i], second[i], low, high)


@kernel
def draw_dirichlet(stream: Ints, rows: int, k: int, alpha: Floats, out: Floats) -> None:
    short_loops()
    for row in range(rows):
        shapes, x = shifted(alpha, row * k), shifted(out, row * k)
        may_underflow, top, total = False, -math.inf, 0.0
        for j in range(k):
            may_underflow |= shapes[j] < SAFE_SHAPE
        if may_underflow:
            for j in range(k):
                shape = shapes[j] if shapes[j] > 0.0 else math.nan
                x[j] = math.log(gamma(stream, shape + 1.0)) - exponential(stream) / shape
                top = max(top, x[j])
        for j in range(k):
            x[j] = math.exp(x[j] - top) if may_underflow else gamma(stream, shapes[j])
            total += x[j]
        for j in range(k):
            x[j] = clip(x[j] / total, SMALLEST, BELOW_ONE if k > 1 else 1.0)


@inline
def _category_of_many(stream: Ints, k: int, stride: int, logits: Floats, weights: Floats) -> float:
    """Each block of categories replaces the choice so far with its share of the weight so far."""
    top, total, chosen = -math.inf, 0.0, math.nan
    for start in range(0, k, _BLOCK):
        count, block_top, mass = min(_BLOCK, k - start), top, 0.0
        for j in range(count):
            weights[j] = logits[(start + j) * stride]
            block_top = choose(weights[j] > block_top, weights[j], block_top)
        shift = choose(block_top > -math.inf, block_top, 0.0)
        for j in range(count):
            weights[j] = exp(weights[j] - shift)
            mass = accumulate(mass, weights[j])
        total, top = (total if top == shift else total * math.exp(top - shift)) + mass, block_top
        target = uniform(stream) * total
        if target < mass:
            for j in range(count):
                chosen = choose(weights[j] > 0.0, float(start + j), chosen)
                target -= weights[j]
                if target < 0.0:
                    break
    return chosen if total > 0.0 else math.nan


@kernel
def draw_categorical(stream: Ints, n: int, k: int, logits: Floats, out: Floats) -> None:
    """Logits are k × n, and need not be normalised."""
    space = scratch()
    tile = SCRATCH // (k + 1) // 8 * 8
    if n < _FEW or tile == 0 or k < 1:
        for i in range(n):
            out[i] = _category_of_many(stream, k, n, shifted(logits, i), space)
        return
    for start in range(0, n, tile):
        count, x = min(tile, n - start), shifted(out, start)
        for i in range(count):
            x[i], space[i] = -math.inf, 0.0
        for j in range(k):
            row = shifted(logits, j * n + start)
            for i in range(count):
                x[i] = choose(row[i] > x[i], row[i], x[i])
        for j in range(k):
            row, before = shifted(logits, j * n + start), shifted(space, j * tile)
            after = shifted(before, tile)
            for i in range(count):
                after[i] = before[i] + exp(row[i] - x[i])
        for i in range(count):
            space[i] = uniform(stream) * space[k * tile + i]
            x[i] = 0.0 * space[i]
        for j in range(1, k):
            for i in range(count):
                x[i] += choose(space[j * tile + i] < space[i], 1.0, 0.0)


def draw_wishart_work(k: int, invert: int) -> int:
    return 3 * k * k


@kernel
def draw_wishart(stream: Ints, k: int, invert: int, df: Floats, s: Floats, work: Floats, out: Floats) -> None:
    """W ∝ |W|^((df-k-1)/2) exp(-tr(sW)/2), or its inverse.

    With s = LL' and Bartlett's triangle A, W = M'M for M = A'L⁻¹, and its inverse has M = A⁻¹L'.
    """
    short_loops()
    root, bartlett, half = work, shifted(work, k * k), shifted(work, 2 * k * k)
    factor_definite(k, s, root)
    for i in range(k):
        for j in range(i):
            bartlett[i * k + j], bartlett[j * k + i] = normal(stream), 0.0
        bartlett[i * k + i] = math.sqrt(clip(2.0 * gamma(stream, 0.5 * (df[0] - i)), SMALLEST, math.inf))
    for i in range(k):
        for j in range(k - 1, -1, -1):
            if invert:
                rest = root[j * k + i]
                for c in range(i):
                    rest -= bartlett[i * k + c] * half[c * k + j]
                half[i * k + j] = rest / bartlett[i * k + i]
            else:
                rest = bartlett[j * k + i]
                for c in range(j + 1, k):
                    rest -= half[i * k + c] * root[c * k + j]
                half[i * k + j] = rest / root[j * k + j]
    for i in range(k):
        for j in range(i + 1):
            total = 0.0
            for c in range(k):
                total += half[c * k + i] * half[c * k + j]
            out[i * k + j] = out[j * k + i] = total
