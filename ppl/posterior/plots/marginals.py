"""Plots of the posterior: densities, pairs and forests."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.errors import ModelError
from ppl.posterior import moments
from ppl.posterior.hpd import hpd
from ppl.posterior.moments import Weights
from ppl.posterior.plots import canvas
from ppl.posterior.plots.canvas import FAINT, INK, Element

if TYPE_CHECKING:
    from ppl.posterior.draws import Draws, Names

_MOST_BARS = 200
_FOREST_ROWS = 50


def _window(x: np.ndarray, weights: Weights) -> tuple[float, float]:
    """Where the mass is: up to a bound, a little beyond a light tail, and short of the end of a heavy one."""
    tail = np.array([0.0002, 0.005, 0.04])
    lows, highs = moments.quantile(x, weights, [tail, 1 - tail])
    span = highs[2] - lows[2] or highs[0] - lows[0] or max(abs(lows[0]), 1.0) * 1e-3

    def end(far: float, near: float, inner: float, outwards: int) -> float:
        is_bound = abs(far - near) < 0.25 * abs(near - inner)
        reach = min(abs(far - inner) + 0.08 * span * (not is_bound), 0.7 * span)
        return inner + outwards * (reach + 0.5 * moments.is_discrete(x))

    return end(lows[0], lows[1], lows[2], -1), end(highs[0], highs[1], highs[2], 1)


def _smoothed(columns: list[np.ndarray], weights: Weights, bins: int) -> tuple[list[np.ndarray], np.ndarray]:
    """A kernel estimate on a grid. Reflection at the ends keeps a density's height at a bound."""
    from scipy.ndimage import gaussian_filter

    mass = np.full(columns[0].size, 1 / columns[0].size) if weights is None else weights.ravel()
    windows = [_window(x, weights) for x in columns]
    counts, edges = np.histogramdd([x.ravel() for x in columns], bins, windows, weights=mass)
    steps = np.array([edge[1] - edge[0] for edge in edges])
    # The length of the densest half measures the width of the modes, and not the distance between them.
    widths = np.array([sum(high - low for low, high in hpd(x, weights, 0.5)) / 1.35 for x in columns])
    if len(columns) == 2 and not any(map(moments.is_constant, columns)):
        covariance = np.cov([x.ravel() for x in columns], aweights=mass, ddof=0)
        widths *= math.sqrt(max(1 - covariance[0, 1] ** 2 / covariance.diagonal().prod(), 0.0))
    bandwidths = 1.1 * widths * (mass @ mass) ** (1 / (4 + len(columns)))
    density = gaussian_filter(counts, np.maximum(bandwidths / steps, 0.7), mode="reflect") / steps.prod()
    return [(edge[1:] + edge[:-1]) / 2 for edge in edges], density


def draw_density(axis: Any, x: np.ndarray, weights: Weights, prob: float) -> None:
    axis.set_yticks([])
    axis.spines["left"].set_visible(False)
    axis.locator_params(axis="x", nbins=5)
    if not np.isfinite(x).all():
        return canvas.remark(axis, "not finite")
    if moments.is_constant(x):
        axis.set_xticks([])
        return canvas.remark(axis, f"always {float(x.flat[0]):g}")
    region = hpd(x, weights, prob)

    def inside(points: np.ndarray) -> np.ndarray:
        return np.any([(low <= points) & (points <= high) for low, high in region], axis=0)

    if moments.is_discrete(x) and int(x.max()) - int(x.min()) <= _MOST_BARS:
        points, which = np.unique(x.astype(np.int64), return_inverse=True)
        mass = np.bincount(which.ravel(), None if weights is None else weights.ravel())
        axis.bar(points, mass / mass.sum(), color=np.where(inside(points), INK, "#C8C8C8"))
        axis.locator_params(axis="x", integer=True)
        return None
    (grid,), density = _smoothed([x], weights, 512)
    axis.plot(grid, density, color=INK, linewidth=1.3)
    axis.fill_between(grid, density, where=inside(grid), color=INK, alpha=0.25, linewidth=0)
    axis.set_ylim(bottom=0)
    return None


def density(fit: "Draws", names: "Names", prob: float, most: int, ax: Any) -> Any:
    canvas.levels(prob)
    shown, note = canvas.selection(fit, names, most, worst=False)
    note = f"Shaded: the {100 * prob:g}% highest-density region. {note}"
    figure, axes = canvas.panels(len(shown), canvas.square_columns(len(shown)), (2.8, 1.9), note, ax)
    for axis, element in zip(axes, shown, strict=True):
        draw_density(axis, element.draws, fit.weights, prob)
        canvas.title(axis, element.name)
    return figure


def _draw_pair(axis: Any, x: np.ndarray, y: np.ndarray, fit: "Draws", probs: list[float]) -> None:
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return canvas.remark(axis, "not finite")
    taken = fit._resampling(max(min(fit.draws, 1500 // fit.chains), 1))
    axis.plot(
        x.ravel()[taken].ravel(), y.ravel()[taken].ravel(), ".", ms=1.5, color=FAINT, alpha=0.4, zorder=1
    )
    if not any(moments.is_discrete(draws) or moments.is_constant(draws) for draws in (x, y)):
        grids, heights = _smoothed([x, y], fit.weights, 96)
        ordered = np.sort(heights, axis=None)[::-1]
        held = ordered.cumsum() * math.prod(grid[1] - grid[0] for grid in grids)
        cuts = np.unique(ordered[np.searchsorted(held[:-1], probs)])
        axis.contour(*grids, heights.T, levels=cuts, colors=INK, linewidths=1.1)
    axis.set(xlim=_window(x, fit.weights), ylim=_window(y, fit.weights))
    return None


def pairs(fit: "Draws", names: "Names", probs: Sequence[float], most: int) -> Any:
    shown, note = canvas.selection(fit, names, most, worst=False)
    count, ordered = len(shown), canvas.levels(probs)
    if count < 2:
        raise ModelError("A plot of pairs needs two or more elements. For one, use plot.density.")
    note = f"Contours hold {', '.join(f'{100 * prob:g}%' for prob in ordered[::-1])}. {note}"
    side = max(5.0 / count, 1.6)
    figure, axes = canvas.panels(count * count, count, (side, side), note)
    for k, axis in enumerate(axes):
        row, column = divmod(k, count)
        across, up = shown[column], shown[row]
        if column > row:
            axis.remove()
            continue
        if column == row:
            draw_density(axis, across.draws, fit.weights, ordered[0])
            if np.isfinite(across.draws).all():
                axis.set_xlim(_window(across.draws, fit.weights))
        else:
            _draw_pair(axis, across.draws, up.draws, fit, ordered)
            axis.locator_params(axis="y", nbins=4)
        if axis.get_xticks().size:
            axis.locator_params(axis="x", nbins=3)
        axis.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
        axis.set_xlabel(canvas.text(across.name, 24) if row == count - 1 else "", fontsize=9)
        axis.set_ylabel(canvas.text(up.name, 24) if column == 0 < row else "", fontsize=9)
    return figure


def _draw_forest(axis: Any, rows: list[Element], fit: "Draws", probs: list[float]) -> None:
    draws, places = np.stack([row.draws for row in rows], axis=-1), np.arange(len(rows))
    for k, prob in enumerate(probs):
        low, high = fit.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2])
        axis.hlines(places, low, high, color=INK, linewidth=1.0 + 2.2 * k)
    axis.plot(fit.quantile(draws, 0.5), places, "o", ms=4, color=INK, markerfacecolor="white")
    axis.set_yticks(places, [canvas.text(row.name) for row in rows])
    axis.tick_params(axis="y", length=0)
    axis.spines["left"].set_visible(False)


def forest(
    fit: "Draws", names: "Names", probs: Sequence[float], reference: float | None, most: int, ax: Any
) -> Any:
    shown, note = canvas.selection(fit, names, most, worst=False)
    ordered = canvas.levels(probs)
    columns = np.size(ax) if ax is not None else math.ceil(len(shown) / _FOREST_ROWS)
    length = math.ceil(len(shown) / columns)
    note = f"Medians with {' and '.join(f'{100 * prob:g}%' for prob in ordered[::-1])} intervals. {note}"
    size = (5.5 if columns == 1 else 3.2, 0.7 + 0.19 * length)
    figure, axes = canvas.panels(columns, 4, size, note, ax, sharex=True)
    for axis, start in zip(axes, range(0, len(shown), length), strict=False):
        _draw_forest(axis, shown[start : start + length], fit, ordered)
        axis.set_ylim(length - 0.4, -0.6)
        if reference is not None:
            axis.axvline(reference, color=FAINT, linewidth=0.8, zorder=0)
    return figure
