"""Highest posterior density regions of one element, which may be several intervals.

No kernel is used, so bounds, heavy tails and modes of very different widths need no special care. The draws
are cut at valleys too deep to be noise, and each part gives the interval with the most mass in excess of a
common density level (Müller and Sawitzki 1991). Without a valley this is the shortest interval.
"""

import math

import numpy as np

from ppl.errors import ModelError
from ppl.posterior import diagnostics, moments
from ppl.posterior.moments import Weights

Interval = tuple[float, float]
_ROUNDING = 1e-12


def hpd(x: np.ndarray, weights: Weights, prob: float) -> list[Interval]:
    if not 0 < prob < 1:
        raise ModelError(f"prob must lie between 0 and 1, such as 0.95, but it is {prob}.")
    if not x.size or not np.isfinite(x).all():
        return [(math.nan, math.nan)]
    points, which = np.unique(x.ravel(), return_inverse=True)
    mass = np.bincount(which, None if weights is None else weights.ravel())
    points, mass = points[mass > 0], mass[mass > 0] / mass.sum()
    if moments.is_discrete(x):
        return _most_probable(points.astype(np.int64), mass, prob)
    if moments.is_constant(points):
        return [(float(points[0]), float(points[-1]))]
    # Slow moves between modes lower the ESS without blurring the shape of each, hence the floors.
    information = np.nanmax([diagnostics.ess(x, weights), 0.1 / (mass**2).sum(), 50])
    valleys = _valleys(points, mass, min(information, x.size))
    while valleys:  # Each round drops at least one.
        parts = list(zip(np.split(points, list(valleys)), np.split(mass, list(valleys)), strict=True))
        level, intervals = _level_set(parts, prob)
        deep = {cut: density for cut, density in valleys.items() if density < level}
        if len(deep) == len(valleys):
            return intervals
        valleys = deep
    return [_shortest(points, mass, prob)]


def _most_probable(points: np.ndarray, mass: np.ndarray, prob: float) -> list[Interval]:
    order = np.argsort(-mass, kind="stable")
    chosen = np.sort(points[order[: np.searchsorted(mass[order].cumsum(), prob - _ROUNDING) + 1]])
    return [(int(run[0]), int(run[-1])) for run in np.split(chosen, np.flatnonzero(np.diff(chosen) > 1) + 1)]


def _shortest(points: np.ndarray, mass: np.ndarray, prob: float) -> Interval:
    through = mass.cumsum()
    ends = np.searchsorted(through, through - mass + min(prob, through[-1]) - _ROUNDING)
    ends = ends[ends < len(points)]
    start = int(np.argmin(points[ends] - points[: len(ends)]))
    return float(points[start]), float(points[ends[start]])


def _valleys(points: np.ndarray, mass: np.ndarray, information: float) -> dict[int, float]:
    """The position of the first point after each valley, and the density in the valley."""
    windows, overlap = max(int(math.sqrt(information)), 2), 4
    edges = np.searchsorted(mass.cumsum()[:-1], np.linspace(0, 1, windows * overlap + 1))
    widths = points[edges[overlap:]] - points[edges[:-overlap]]
    height = -np.log(windows * np.maximum(widths, 1e-15 * (points[-1] - points[0])))
    # The log density of a window that holds k independent draws has a standard error of 1/√k.
    depth = 4.5 * math.sqrt(2 * windows / information)
    valleys, peak, lowest = {}, height[0], 0
    for window, value in enumerate(height):
        if peak - height[lowest] > depth and value - height[lowest] > depth:
            start, stop = edges[lowest], edges[lowest + overlap]
            valleys[int(start + np.diff(points[start : stop + 1]).argmax() + 1)] = math.exp(height[lowest])
            peak, lowest = value, window
        elif value > peak:
            peak, lowest = value, window
        elif value < height[lowest]:
            lowest = window
    return valleys


def _level_set(parts: list[tuple[np.ndarray, np.ndarray]], prob: float) -> tuple[float, list[Interval]]:
    """The density level at which the parts' best intervals hold `prob` between them, and those intervals."""

    def held(log_level: float) -> np.ndarray:
        return np.array([_mass_above(*part, math.exp(log_level)) for part in parts])

    low = -math.log(parts[-1][0][-1] - parts[0][0][0]) - 40
    high = low + 80
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if held(middle).sum() >= prob else (low, middle)
    # On a flat stretch the mass jumps past `prob`. The part that jumped gives the surplus back.
    shares = held(low)
    shares[np.argmax(shares - held(high))] -= shares.sum() - prob
    kept = [(part, share) for part, share in zip(parts, shares, strict=True) if share > _ROUNDING]
    return math.exp(low), [_shortest(*part, share) for part, share in kept]


def _mass_above(points: np.ndarray, mass: np.ndarray, level: float) -> float:
    """The mass of the interval that maximises mass − level × length, or zero if that is only noise."""
    through = mass.cumsum()
    gain = through - level * (points - points[0])
    end = int(np.argmax(gain - np.minimum.accumulate(gain - mass)))
    start = int(np.argmin((gain - mass)[: end + 1]))
    inside = mass[start : end + 1]
    is_atom = inside.max() > 0.01
    return float(inside.sum()) if is_atom or len(inside) > math.sqrt(len(points)) else 0.0
