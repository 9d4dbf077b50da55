"""The local shape of a log density, measured in steps that suit each coordinate's own scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ppl.engines.target import Target

_LONGEST = 1e30
_WIDEST_RATIO = 3e6  # A covariance with more unequal axes than this has no Cholesky factor in floating point.
_SINGULAR = 1e-9


@dataclass
class Curvature:
    precision: np.ndarray
    """Minus the Hessian. On a boundary it is measured just inside."""
    covariance: np.ndarray
    """The inverse of `precision`, except along axes where the density itself shows that to mislead."""
    factor: np.ndarray
    """The lower Cholesky factor of `covariance`."""
    on_boundary: bool
    singular: bool
    """Whether `precision` is singular or indefinite."""
    axes: np.ndarray
    """The principal axes as rows, each as long as the density's width along it with the others held."""
    scales: np.ndarray
    """The density's width along each coordinate, with the others held."""


def lower_factor(root: np.ndarray) -> np.ndarray:
    """The Cholesky factor of `root @ root.T`, without squaring its condition number."""
    upper = np.asarray(np.linalg.qr(root.T, mode="r"))
    return np.ascontiguousarray(upper.T * np.where(np.diag(upper) < 0, -1.0, 1.0))


def _unit_lengths(change: Callable[[np.ndarray, np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """For each of `count` lines, the length at which `change(lines, lengths)`, roughly a square, is one."""
    lengths, short, long = np.ones(count), np.zeros(count), np.full(count, np.inf)
    lines = np.arange(count)
    for attempt in range(40):
        tried = lengths[lines]
        found = change(lines, tried)
        too_long = ~(found < 1)
        long[lines[too_long]], short[lines[~too_long]] = tried[too_long], tried[~too_long]
        low, high = short[lines], long[lines]
        close = (found > 0.4) & (found < 2.5)
        guess = tried * np.clip(found, 1e-4, 1e4) ** -0.5
        bisect = ~close & (low > 0) & (high < np.inf) & (attempt > 1)
        narrow = ~close & (high < 1.3 * low)
        lengths[lines] = np.where(narrow, low, np.where(bisect, np.sqrt(low * high), guess))
        lines = lines[~(close | narrow) & (guess < _LONGEST) & (guess > 1 / _LONGEST)]
        if not len(lines):
            break
    return lengths


def _resolution(value: float) -> float:
    """The change in log density to look for: one, unless rounding would blur that."""
    return max(1.0, 1e-7 * abs(value))


def widths(target: Target, x: np.ndarray, value: float, directions: np.ndarray) -> np.ndarray:
    """The multiple of each row at which the second difference is one, or a wall is met.

    For a normal density this is the conditional standard deviation, wherever `x` is.
    """

    def bend(lines: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        steps = directions[lines] * lengths[:, None]
        sides = target.log_density(np.concatenate([x + steps, x - steps])).reshape(2, -1) - value
        return np.abs(sides[0] + sides[1]) / _resolution(value)

    with np.errstate(all="ignore"):
        return _unit_lengths(bend, len(directions))


def coordinate_scales(
    target: Target, x: np.ndarray, value: float, guess: np.ndarray | None = None
) -> np.ndarray:
    guess = np.ones(len(x)) if guess is None else guess
    dim, found = len(x), guess.copy()
    rows = max(1, 1_000_000 // dim)
    for first in range(0, dim, rows):
        directions = np.eye(min(rows, dim - first), dim, first) * guess
        found[first : first + rows] *= widths(target, x, value, directions)
    return np.clip(found, np.maximum(1e-14 * np.abs(x), 1e-100), np.maximum(np.abs(x), _LONGEST))


def slopes(target: Target, x: np.ndarray, value: float, basis: np.ndarray) -> np.ndarray:
    """The derivative along each row of `basis`, whose lengths are about the density's widths."""
    if target.has_gradient:
        found = basis @ target.log_density_and_gradient(x)[1]
    else:
        step = 1e-4
        above, below = target.log_density(np.concatenate([x + step * basis, x - step * basis])).reshape(2, -1)
        one_sided = np.where(above > below, above - value, value - below)
        found = np.where(np.isfinite(above + below), (above - below) / 2, one_sided) / step
    return np.where(np.isfinite(found), found, 0.0)


def bends(target: Target, x: np.ndarray, value: float, basis: np.ndarray) -> np.ndarray:
    """Minus the second derivatives along the rows of `basis`, with zero for any that cannot be measured."""
    dim = len(x)
    if target.has_gradient:
        steps = 1e-4 * basis
        values, gradients = target.log_density_and_gradient(np.concatenate([x + steps, x - steps]))
        gradients[values == -np.inf] = np.nan
        found = (gradients[dim:] - gradients[:dim]) @ basis.T / 2e-4
    else:
        steps, found = 1e-2 * basis, np.zeros((dim, dim))
        rows, columns = np.tril_indices(dim)
        for part in np.array_split(np.arange(len(rows)), 1 + len(rows) * dim // 1_000_000):
            both = steps[rows[part]] + steps[columns[part]] * (rows[part] != columns[part])[:, None]
            sides = target.log_density(np.concatenate([x + both, x - both])).reshape(2, -1) - value
            found[rows[part], columns[part]] = found[columns[part], rows[part]] = -sides.sum(0) / 1e-4
        own = np.diag(found).copy()
        found = (found - own - own[:, None]) / 2
        np.fill_diagonal(found, own)
    found = (found + found.T) / 2
    return np.where(np.isfinite(found), found, 0.0)


def _inner_point(target: Target, x: np.ndarray, value: float, scales: np.ndarray) -> tuple[np.ndarray, bool]:
    """A point clear of any wall that cramps `x`, and whether `x` touches one."""
    dim = len(x)
    steps = np.concatenate([np.diag(scales), -np.diag(scales)])
    blocked = (target.log_density(x + 1.5 * steps) == -np.inf).reshape(2, dim).any(0)
    if not blocked.any():
        return x, False

    def room(directions: np.ndarray) -> np.ndarray:
        def fall(lines: np.ndarray, lengths: np.ndarray) -> np.ndarray:
            return np.abs(value - target.log_density(x + directions[lines] * lengths[:, None]))

        return directions * _unit_lengths(fall, len(directions))[:, None]

    directions = np.concatenate([np.eye(dim)[blocked], -np.eye(dim)[blocked]])
    free = room(directions)
    if (target.log_density(x + 1.5 * free) == -np.inf).reshape(2, -1).all(0).any():
        # In a corner a coordinate cannot move alone, so look between the coordinates too.
        oblique = np.random.default_rng(0).standard_normal((min(50 * dim, 1000), dim)) * blocked
        free = np.concatenate([free, room(oblique)])
    longer = np.abs(free).max(0)
    touches = bool((target.log_density(x + 1e-3 * directions * longer) == -np.inf).any())
    candidates = x + 0.5 ** np.arange(1, 16)[:, None] * free.sum(0)
    # The point half way to a usable one is not itself against the far wall.
    usable = target.log_density(2 * candidates - x) > value - 2 * dim
    usable &= target.log_density(candidates) > -np.inf
    return (candidates[usable.argmax()] if usable.any() else x), touches


def curvature(target: Target, x: np.ndarray, scales: np.ndarray | None = None) -> Curvature:
    """The curvature at a point of finite density. `scales` is a guess that saves evaluations."""
    x = np.asarray(x, dtype=float)
    with np.errstate(all="ignore"):
        value = target.log_density(x)
        steps = scales = coordinate_scales(target, x, value, scales)
        inner, on_boundary = _inner_point(target, x, value, scales)
        inner_value = value
        if inner is not x:
            inner_value = target.log_density(inner)
            scales = coordinate_scales(target, inner, inner_value, scales)
        if on_boundary:
            x = x + 0.01 * (inner - x)
            value = target.log_density(x)
            steps = coordinate_scales(target, x, value, scales)
        precision = bends(target, x, value, np.diag(steps)) / steps / steps[:, None]
        strengths, vectors = np.linalg.eigh(
            np.nan_to_num(precision * scales * scales[:, None]).clip(-1e99, 1e99)
        )
        axes = vectors.T * scales
        implied = np.clip(strengths, _WIDEST_RATIO**-2, _WIDEST_RATIO**2) ** -0.5
        probed = implied * widths(target, inner, inner_value, axes * implied[:, None])
        agree = (strengths > 0) & (probed < 3 * implied) & (implied < 3 * probed)
        lengths = np.minimum(np.where(agree, implied, probed), _WIDEST_RATIO)
        factor = lower_factor(axes.T * np.maximum(lengths, lengths.max() / _WIDEST_RATIO))
    noise = _SINGULAR if target.has_gradient else 1e3 * _SINGULAR
    singular = bool(strengths[0] < noise * max(strengths[-1], 1.0) and not agree[0]) or bool(
        (implied > 30 * probed).any() and not on_boundary
    )
    return Curvature(precision, factor @ factor.T, factor, on_boundary, singular, axes, scales)
