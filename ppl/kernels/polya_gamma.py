"""Exact Pólya-Gamma draws for any real shape, from the law's Lévy measure.

4 PG(b, c) is the sum of the points of a Poisson process with intensity
    b exp(-λx) (1 + x h(x)) / √(2πx³),    λ = (π² + c²) / 8,
where 1 + x h(x) = √(2πx) Σ exp(-π² x k(k+1)/2) over k ≥ 0. The points under the 1 sum to an inverse Gaussian.
Since 0 < h ≤ a constant, the others are finitely many, at most about b, and are found by thinning points
whose sizes are χ² / 2λ. No step is a rejection loop, so all the arithmetic vectorises.
"""

import math

from ppl.kernels.native import Floats, Ints, inline, kernel
from ppl.kernels.pointers import choose, shifted
from ppl.kernels.primitives import SCRATCH, clip, polynomial, scratch
from ppl.kernels.special import exp, log
from ppl.kernels.stream import normal, uniform

CEILING = 1.579
"""A bound on h."""
LARGEST_SHAPE = 1e8
"""Time is proportional to the shape, so a larger one gives NaN."""
_TILE = SCRATCH // 8
_RATE = math.pi**2 / 8
_NEAR_ZERO = tuple(_RATE ** (k + 1) / math.factorial(k + 1) for k in range(9))


@inline
def jump_height(x: float) -> float:
    """x h(x). Near zero it is expm1(π²x/8) to rounding error, by Jacobi's transformation of the sum."""
    # The floors change nothing but keep clear of denormals, which are slow.
    q = exp(clip(-(math.pi**2) * x, -40.0, 0.0))
    ratio, term, total = q, q, 1.0 + q
    for _ in range(10):
        ratio *= q
        term = choose(term > 1e-100, term, 1e-100) * ratio
        total += term
    return choose(x < 0.055, x * polynomial(x, _NEAR_ZERO), math.sqrt(math.tau * x) * total - 1.0)


@inline
def _add_jumps(stream: Ints, n: int, ends: Floats, scales: Floats, space: Floats, out: Floats) -> None:
    """Element i owns the arrivals of a unit Poisson process between ends[i - 1] and ends[i]."""
    arrivals, sizes = space, shifted(space, _TILE)
    heights, owners = shifted(space, 2 * _TILE), shifted(space, 3 * _TILE)
    now, i = 0.0, 0
    while i < n:
        batch = min(_TILE, (int(ends[n - 1] - now) + 12) // 8 * 8)
        for j in range(batch):
            arrivals[j] = uniform(stream)
        for j in range(batch):
            arrivals[j] = -log(arrivals[j])
        for j in range(batch):
            now += arrivals[j]
            arrivals[j] = now
        count = 0
        while (count < batch) & (i < n):
            owners[count] = i
            owned = int(arrivals[count] < ends[i])
            count, i = count + owned, i + 1 - owned
        for j in range(count):
            sizes[j], heights[j] = normal(stream) ** 2 * scales[int(owners[j])], uniform(stream)
        for j in range(count):
            x = sizes[j]
            sizes[j] = choose(heights[j] * CEILING * x < jump_height(x), 0.25 * x, 0.0)
        for j in range(count):
            out[int(owners[j])] += sizes[j]


@kernel
def draw_polya_gamma(stream: Ints, n: int, b: Floats, c: Floats, out: Floats) -> None:
    ends = scratch()
    scales, space = shifted(ends, _TILE), shifted(ends, 2 * _TILE)
    for start in range(0, n, _TILE):
        count, x = min(_TILE, n - start), shifted(out, start)
        for i in range(count):
            ends[i], scales[i] = normal(stream), uniform(stream)
        for i in range(count):
            shape, tilt = b[start + i], abs(c[start + i])
            root = 2.0 / choose(tilt < 1e100, math.sqrt(math.pi**2 + tilt * tilt), tilt)
            valid = (shape >= 0.0) & (shape <= LARGEST_SHAPE) & (root >= 0.0)
            # Michael, Schucany and Haas's two candidates, over `root`, have the product shape².
            w = 0.5 * ends[i] * ends[i] * root
            larger = shape + w + math.sqrt(w * (w + 2.0 * shape))
            value = choose(scales[i] * (shape + larger) < shape, larger, shape * shape / larger)
            x[i] = choose(valid, choose(shape > 0.0, 0.25 * root * value, 0.0), math.nan)
            ends[i], scales[i] = choose(valid, CEILING * shape * root, 0.0), root * root
        total = 0.0
        for i in range(count):
            total += ends[i]
            ends[i] = total
        _add_jumps(stream, count, ends, scales, space, x)
