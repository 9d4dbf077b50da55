"""One draw from a truncated normal, and the interval that linear constraints leave to one coordinate.

The body of the normal is covered by vertical strips of equal area, after Chopin (2011). A draw picks one
of the strips that meet its interval and is nearly always accepted at once, wherever the bounds are.
"""

import math

import numpy as np

from ppl.kernels.native import Floats, Ints, inline, jit
from ppl.kernels.pointers import accumulate, choose
from ppl.kernels.primitives import clip
from ppl.kernels.stream import exponential, uniform

TRIES = 1000
"""Every rejection sampler accepts at least one proposal in ten, and gives NaN after this many."""
_AREA = math.sqrt(math.tau) / 2048
_REACH, _CELLS_PER_UNIT, _FEWEST_STRIPS = 4.0, 256.0, 8


def _strip_edges() -> np.ndarray:
    """Strips are added until an exponential envelope of the tail has no more than a strip's area."""
    edges = [0.0]
    while (height := math.exp(-0.5 * edges[-1] ** 2)) > _AREA * edges[-1]:
        edges.append(edges[-1] + _AREA / height)
    return np.array([-math.inf, *(-edge for edge in edges[:0:-1]), *edges, math.inf])


def _strip_table(edges: np.ndarray) -> np.ndarray:
    """For each strip: its left edge, the share of it that is wholly under the curve, and width over share."""
    share = np.exp(-0.5 * np.abs(np.diff(edges**2)))
    with np.errstate(divide="ignore"):
        return np.column_stack([edges[:-1], share, np.diff(edges) / share]).ravel()


_EDGES = _strip_edges()
_STRIPS = _strip_table(_EDGES)
_TAIL_START = float(_EDGES[-2])
_TAIL_SHARE = math.exp(-0.5 * _TAIL_START**2) / (_TAIL_START * _AREA)
_GRID = np.arange(2 * _REACH * _CELLS_PER_UNIT + 2) / _CELLS_PER_UNIT - _REACH
_STRIP_AT = (np.searchsorted(_EDGES, _GRID, side="right") - 1).astype(np.int32)


@inline
def _strip_range(a: float, b: float) -> tuple[int, int]:
    """The first strip that may meet [a, b], and how many do; none if the table is of no use."""
    left = choose(a < _REACH, choose(a > -_REACH, a, -_REACH), _REACH)
    right = choose(b > -_REACH, choose(b < _REACH, b, _REACH), -_REACH)
    first = _STRIP_AT[np.uint32(np.int32((left + _REACH) * _CELLS_PER_UNIT))]
    last = _STRIP_AT[np.uint32(np.int32((right + _REACH) * _CELLS_PER_UNIT) + 1)]
    # An interval much narrower than the lookup's cells would be missed by most of their strips.
    return first, (last - first + 1) * (b - a > 4.0 / _CELLS_PER_UNIT)


@jit
def _outside_core(stream: Ints, strip: int, height: float) -> float:
    """Finish a proposal in a tail or in the part of a strip that the curve crosses; NaN rejects it."""
    left, right = _EDGES[strip], _EDGES[strip + 1]
    if right - left == math.inf:
        excess = exponential(stream) / _TAIL_START
        accepted = height < _TAIL_SHARE * math.exp(-0.5 * excess * excess)
        return math.copysign(_TAIL_START + excess, left) if accepted else math.nan
    x = left + (right - left) * uniform(stream)
    return x if height < math.exp(0.5 * (min(left * left, right * right) - x * x)) else math.nan


@jit
def _narrow_or_far(stream: Ints, mean: float, sd: float, lower: float, upper: float) -> float:
    """Robert's (1995) uniform and exponential proposals, measured from the bound that is nearer the mean."""
    if not (sd > 0.0 and lower <= upper and abs(mean) < math.inf):
        return math.nan
    near, sign = (lower, 1.0) if lower - mean > mean - upper else (upper, -1.0)
    a, width = sign * (near - mean) / sd, (upper - lower) / sd
    if not (a < math.inf and width >= 0.0):
        return near if abs(near) < math.inf and sd < math.inf else math.nan
    gap = 2.0 / (a + math.hypot(a, 2.0))
    for _ in range(TRIES):
        if width * (a + gap) < 1.0:
            u = uniform(stream)
            if 2.0 * exponential(stream) > u * width * (u * width + 2.0 * a) + min(a, 0.0) ** 2:
                return clip(near + sign * u * (upper - lower), lower, upper)
        else:
            excess = exponential(stream) / (a + gap)
            if excess <= width and 2.0 * exponential(stream) > (excess - gap) ** 2:
                return clip(near + sign * sd * excess, lower, upper)
    return math.nan


@inline
def _proposal(u: float, first: int, count: int) -> tuple[int, float, float]:
    """The strip and the height in it that a uniform picks, and the point if it is surely under the curve."""
    position = u * count
    strip, height = first + int(np.int32(position)), position - np.floor(position)
    x = _STRIPS[np.uint32(3 * strip)] + height * _STRIPS[np.uint32(3 * strip + 2)]
    return strip, height, choose(height < _STRIPS[np.uint32(3 * strip + 1)], x, math.nan)


@inline
def quick_truncated_normal(u: float, mean: float, sd: float, lower: float, upper: float) -> float:
    """The first proposal, with no branch. If it is NaN, `finish_truncated_normal` must get the same u."""
    scale = 1.0 / sd
    first, count = _strip_range((lower - mean) * scale, (upper - mean) * scale)
    x = mean + sd * _proposal(u, first, max(count, 1))[2]
    return choose((count >= _FEWEST_STRIPS) & (sd > 0.0) & (lower < x) & (x < upper), x, math.nan)


@jit
def finish_truncated_normal(
    stream: Ints, u: float, mean: float, sd: float, lower: float, upper: float
) -> float:
    scale = 1.0 / sd
    a, b = (lower - mean) * scale, (upper - mean) * scale
    first, count = _strip_range(a, b)
    if count < _FEWEST_STRIPS or not sd > 0.0:
        return _narrow_or_far(stream, mean, sd, lower, upper)
    for _ in range(TRIES):
        strip, height, x = _proposal(u, first, count)
        if math.isnan(x):
            x = _outside_core(stream, strip, height)
        if a <= x <= b:
            return clip(mean + sd * x, lower, upper)
        u = uniform(stream)
    return math.nan


@jit
def truncated_normal(stream: Ints, mean: float, sd: float, lower: float, upper: float) -> float:
    return finish_truncated_normal(stream, uniform(stream), mean, sd, lower, upper)


@jit
def truncated_exponential(stream: Ints, slope: float, lower: float, upper: float) -> float:
    """Density ∝ exp(slope x) between the bounds; NaN if that is improper."""
    u, fall = uniform(stream), abs(slope) * (upper - lower)
    if fall < 1e-17:
        x = lower + u * (upper - lower)
    else:
        x = (upper if slope > 0.0 else lower) + math.log1p(u * math.expm1(-fall)) / slope
    return clip(x, lower, upper) if abs(x) < math.inf else math.nan


@inline
def narrowed(lower: float, upper: float, coefficient: float, limit: float) -> tuple[float, float]:
    """The part of an interval of t where coefficient t ≤ limit."""
    bound = limit / coefficient
    return (
        choose((coefficient < 0.0) & (bound > lower), bound, lower),
        choose((coefficient > 0.0) & (bound < upper), bound, upper),
    )


@jit
def feasible_interval(
    m: int, n: int, rows: Floats, limits: Floats, x: Floats, i: int, lower: float, upper: float
) -> tuple[float, float]:
    """Where x[i] may move inside its bounds and rows @ x ≤ limits, with the other coordinates fixed."""
    for row in range(m):
        coefficient = rows[row * n + i]
        if coefficient != 0.0:
            others = 0.0
            for j in range(n):
                others = accumulate(others, choose(j == i, 0.0, rows[row * n + j] * x[j]))
            lower, upper = narrowed(lower, upper, coefficient, limits[row] - others)
    return lower, upper
