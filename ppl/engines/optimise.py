"""The mode of a target, with its curvature.

Damped Newton steps settle most problems in less time than SciPy's optimisers take to import. Those take
over at walls and kinks, and wherever else Newton's method stalls.
"""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ppl.engines.ascent import ascend
from ppl.engines.mixture import TMixture
from ppl.engines.probing import Curvature, bends, coordinate_scales, curvature, slopes
from ppl.engines.target import Target
from ppl.errors import ModelError

__all__ = ["Optimum", "climb", "climb_afresh", "curvature", "find_mode", "require_proper", "sprint"]

_TOLERANCE = 1e-9
_NEWTON_STEPS = 60
_LARGEST_NEWTON = 400
_DAMPINGS = 10.0 ** np.arange(-6, 7)
_STRETCHES = 2.0 ** np.array([-30, -24, -18, -14, -10, -8, -6, -4, -3, -2, -1, 0, 1, 2, 3, 5, 7])


@dataclass
class Optimum(Curvature):
    x: np.ndarray
    log_density: float
    converged: bool
    escape: np.ndarray | None
    """A direction in which the density never falls, in units of `scales`."""

    @property
    def diverged(self) -> bool:
        """Whether the posterior is improper. A funnel, which narrows as it rises, only fails to converge."""
        return self.escape is not None


class _Point(NamedTuple):
    x: np.ndarray
    value: float
    scales: np.ndarray | None = None
    converged: bool = False


def find_mode(
    target: Target, start: np.ndarray, rng: np.random.Generator, *, starts: int = 1, anneal: bool = False
) -> Optimum:
    """The highest mode reached from `start` and `starts - 1` other points, annealing first if asked."""
    if starts < 1:
        raise ModelError(f"starts must be at least 1, not {starts}.")
    with np.errstate(all="ignore"):
        first = _first_point(target, start)
        points = [first, *_other_starts(target, first, starts - 1, rng)]
        if anneal:
            points.append(_anneal(target, first, rng))
        if starts == 1 and not anneal:
            begun, found = climb_afresh(target, first.x, rng)
            return found if found.converged else _optimise(target, _first_point(target, begun))
        return max((_optimise(target, point) for point in points), key=lambda found: found.log_density)


def climb(target: Target, start: np.ndarray, steps: int = _NEWTON_STEPS) -> Optimum:
    """Newton steps alone, for callers to whom a mode is only a convenience."""
    with np.errstate(all="ignore"):
        first = _first_point(target, start)
        return _describe(target, _newton(target, first, steps), first.x)


def sprint(target: Target, start: np.ndarray) -> Optimum | None:
    """A compiled climb and a few Newton steps, if they end at a plain mode."""
    with np.errstate(all="ignore"):
        first = _first_point(target, start)
        scales = coordinate_scales(target, first.x, first.value)
        frame = TMixture([1.0], [first.x], [np.diag(scales**2)], np.inf)
        x, value = ascend(target, first.x, first.value, frame, np.full(1, -np.inf), 60 + 4 * target.dim)
        if not (point := _newton(target, _Point(x, value, scales), 4)).converged:
            return None
        found = _describe(target, point, first.x)
    return found if found.converged and not (found.singular or found.on_boundary) else None


def climb_afresh(target: Target, start: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Optimum]:
    """A climb and where it began, which is elsewhere if it stalls far below the target's other starts.

    That happens where a recursion explodes, and the density is too small for its slopes to mean anything.
    """
    found = climb(target, start, 40)
    if not found.converged and target.draw_starts is not None:
        points = target.draw_starts(40, rng)
        values = target.log_density(points)
        if values.max() > found.log_density + 10:
            start = points[values.argmax()]
            found = climb(target, start, 40)
    return start, found


def require_proper(target: Target, optimum: Optimum) -> None:
    if optimum.escape is None or target.proper:
        return
    involved = np.flatnonzero(np.abs(optimum.escape) > 0.05 * np.abs(optimum.escape).max())
    names = ", ".join(target.names[j] if target.names else f"coordinate {j}" for j in involved[:8])
    raise ModelError(
        f"The posterior is improper: its density does not fall as {names} run{'s' * (len(involved) == 1)} "
        "off to infinity. Under a flat prior this happens when regressors separate the outcomes or are "
        "collinear, or when the data say nothing about an unknown. Give it a proper prior."
    )


def _first_point(target: Target, start: np.ndarray) -> _Point:
    x = np.array(start, dtype=float)
    value = target.log_density(x)
    if value == -np.inf:
        raise ModelError("The search for a mode must start at a point where the density is positive.")
    return _Point(x, value)


def _optimise(target: Target, first: _Point) -> Optimum:
    point = _newton(target, first, _NEWTON_STEPS if target.dim <= _LARGEST_NEWTON else 0)
    if point.converged or point.value > first.value:
        found = _describe(target, point, first.x)
        if found.converged or found.diverged:
            return found
    for _ in range(4):
        before = point.value
        point = _newton(target, _scipy_search(target, point), 10)
        if point.converged or point.value - before < 1e-6:
            return _describe(target, point._replace(converged=True), first.x)
    return _describe(target, point, first.x)


def _newton(target: Target, point: _Point, steps: int) -> _Point:
    x, value, scales, _ = point
    for _ in range(steps):
        scales = coordinate_scales(target, x, value, scales)
        if _is_pinched(x, scales):
            break
        basis = np.diag(scales)
        strengths, vectors = np.linalg.eigh(bends(target, x, value, basis))
        axes = vectors.T * scales
        slope = vectors.T @ slopes(target, x, value, basis)
        # Taking the size of each curvature turns the step uphill where the density is not concave.
        firmness = np.maximum(np.abs(strengths), 1e-13)
        step, promised = (slope / firmness) @ axes, 0.5 * slope @ (slope / firmness)
        tolerance = _TOLERANCE + 1e-14 * abs(value)
        reached = target.log_density(x + step)
        settled = bool(promised < 100 * tolerance and strengths[0] > 1e-13)
        if 0.5 * promised < reached - value < 1.2 * promised or (settled and reached >= value):
            x, value = x + step, reached
            if settled:
                return _Point(x, value, scales, True)
            continue
        moves = [
            _STRETCHES[:, None] * step,
            (slope / (firmness + _DAMPINGS[:, None])) @ axes,
            # At a saddle there is no slope, and the way up is along the axis of least curvature.
            np.array([1.0, -1.0, 0.1, -0.1])[:, None] * axes[0],
        ]
        candidates = x + np.concatenate(moves)
        values = target.log_density(candidates)
        gain = values.max() - value
        if gain > 0:
            x, value = candidates[values.argmax()], float(values.max())
        if gain < tolerance:
            return _Point(x, value, scales, bool(promised < 1e-6 and values.min() > -np.inf) or settled)
        if np.abs(x).max() > 1e60:
            break
    return _Point(x, value, scales)


def _is_pinched(x: np.ndarray, scales: np.ndarray) -> bool:
    """Whether widths are being lost in rounding, as they are far down the neck of a funnel."""
    return bool((scales < np.maximum(1e-13 * np.abs(x), 1e-60)).any())


def _describe(target: Target, point: _Point, start: np.ndarray) -> Optimum:
    shape = curvature(target, point.x, point.scales)
    escape = _escape(target, point, shape, start)
    shape.singular |= escape is not None
    converged = point.converged and escape is None and not _is_pinched(point.x, shape.scales)
    return Optimum(**vars(shape), x=point.x, log_density=point.value, converged=converged, escape=escape)


def _escape(target: Target, point: _Point, shape: Curvature, start: np.ndarray) -> np.ndarray | None:
    """The direction of a tube that runs to infinity, in which the density neither falls nor narrows."""
    rays = np.concatenate([shape.axes[:3], [point.x, point.x - start]]) / shape.scales
    rays = np.concatenate([rays, -rays, np.eye(target.dim), -np.eye(target.dim)])
    rays = rays[np.abs(rays).max(1) > 0]
    rays /= np.abs(rays).max(1, keepdims=True)
    level = target.log_density(point.x + 30 * rays * shape.scales) > point.value - 1
    return next((ray for ray in rays[level][:12] if _runs_for_ever(target, point, shape, ray)), None)


def _runs_for_ever(target: Target, point: _Point, shape: Curvature, ray: np.ndarray) -> bool:
    """Follow a ridge outwards in ever longer strides, climbing back onto it after each."""
    basis, offset, highest = np.diag(shape.scales), ray, point.value
    spread = shape.factor / shape.scales[:, None]
    along = spread.T @ ray
    across = spread - np.outer(spread @ along, along / (along @ along))
    for _ in range(40):
        offset = 30 * offset
        far = point.x + offset @ basis
        value = target.log_density(far)
        if value == -np.inf:
            return False
        slope = across.T @ slopes(target, far, value, basis)
        offsets = offset + np.array([0, 1, 0.3, 0.03])[:, None] * (across @ slope)
        values = target.log_density(point.x + offsets @ basis)
        offset, value = offsets[values.argmax()], values.max()
        slack = 1 + 1e-9 * abs(value)
        if value < highest - slack:
            return False
        highest = max(highest, value)
        # Beside a jump or in a corner the widths are minute, so many widths need not be far.
        if (
            np.abs(offset).max() > 1e8
            and (np.abs(offset @ basis) > 1e4 * np.maximum(np.abs(point.x), 1)).any()
        ):
            far = point.x + offset @ basis
            sides = np.maximum(target.log_density(far + 0.1 * basis), target.log_density(far - 0.1 * basis))
            return bool(sides.min() > value - 10 * slack)
    return False


class _Scaled:
    """Minus the log density in units of each coordinate's width, which remembers the best point seen."""

    def __init__(self, target: Target, point: _Point) -> None:
        self.target, self.origin, self.best = target, point, point
        self.scales = curvature(target, point.x, point.scales).scales
        # The density may be zero on a bound itself.
        self.lower = (target.lower - point.x) / self.scales + 1e-9
        self.upper = (target.upper - point.x) / self.scales - 1e-9

    def loss(self, z: np.ndarray) -> float:
        x = self.origin.x + z * self.scales
        value = self.target.log_density(x)
        if value > self.best.value:
            self.best = _Point(x, value, self.scales)
        # A finite penalty lets a line search back away from a wall.
        return self.origin.value - value if value > -np.inf else 1e3 * (1 + min(float(z @ z), 1e100))

    def gradient(self, z: np.ndarray) -> np.ndarray:
        x = self.origin.x + z * self.scales
        value = self.target.log_density(x)
        return -slopes(self.target, x, value, np.diag(self.scales)) if value > -np.inf else 2e3 * z


def _scipy_search(target: Target, point: _Point) -> _Point:
    from scipy import optimize

    problem, zero = _Scaled(target, point), np.zeros(target.dim)
    bounds = optimize.Bounds(problem.lower, problem.upper)
    settings: dict[str, Any] = {"method": "L-BFGS-B", "options": {"maxiter": 2000, "ftol": 1e-14}}
    if len(target.limits):
        rows = target.rows * problem.scales
        sizes = np.linalg.norm(rows, axis=1).clip(1e-300)
        limits = (target.limits - target.rows @ point.x) / sizes - 1e-9
        constraint = optimize.LinearConstraint(rows / sizes[:, None], ub=limits)
        settings = {"method": "SLSQP", "constraints": constraint, "options": {"maxiter": 300, "ftol": 1e-12}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        optimize.minimize(problem.loss, zero, jac=problem.gradient, bounds=bounds, **settings)
        if target.dim <= 12 and problem.best.value - point.value < 1e-3:
            # Slopes say nothing at a kink, a jump or a wall that the target has not declared.
            simplex = (problem.best.x - point.x) / problem.scales + np.vstack([zero, np.eye(target.dim)])
            options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-9, "adaptive": target.dim > 2}
            optimize.minimize(problem.loss, zero, method="Nelder-Mead", options=options)
    return problem.best


def _spread(target: Target, point: _Point, count: int, rng: np.random.Generator) -> np.ndarray:
    if target.draw_starts is not None:
        return target.draw_starts(count, rng)
    reach = np.maximum(curvature(target, point.x).scales, 0.1 * np.abs(point.x))
    points = point.x + reach * 30 ** rng.random((count, 1)) * rng.standard_normal((count, target.dim))
    boxed = np.isfinite(target.upper - target.lower)
    points[:, boxed] = rng.uniform(target.lower[boxed], target.upper[boxed], (count, boxed.sum()))
    return points


def _other_starts(target: Target, first: _Point, count: int, rng: np.random.Generator) -> list[_Point]:
    if not count:
        return []
    points = _spread(target, first, 20 * count, rng)
    values = target.log_density(points)
    return [_Point(points[i], float(values[i])) for i in np.flatnonzero(values > -np.inf)[:count]]


def _anneal(target: Target, first: _Point, rng: np.random.Generator) -> _Point:
    """SciPy's generalised simulated annealing, in a box that holds most of the spread of starting points."""
    from scipy import optimize

    problem = _Scaled(target, first)
    spread = (_spread(target, first, 200, rng) - first.x) / problem.scales
    low, high = np.nanquantile(np.where(np.isfinite(spread), spread, np.nan), [0.01, 0.99], axis=0)
    box = np.column_stack([np.fmin(low, -3).clip(problem.lower), np.fmax(high, 3).clip(None, problem.upper)])
    optimize.dual_annealing(problem.loss, box, maxfun=20_000, seed=rng, no_local_search=True)
    return problem.best
