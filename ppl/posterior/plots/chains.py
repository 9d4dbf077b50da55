"""Plots of how the sampler did: traces, autocorrelations, the Gelman-Rubin path and weights."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.errors import ModelError
from ppl.posterior import accuracy, diagnostics
from ppl.posterior.plots import canvas
from ppl.posterior.plots.canvas import FAINT, INK
from ppl.posterior.plots.marginals import draw_density
from ppl.posterior.problems import LARGEST_RHAT

if TYPE_CHECKING:
    from ppl.posterior.draws import Draws, Names

_MOST_POINTS = 2000


def trace(fit: "Draws", names: "Names", most: int) -> Any:
    shown, note = canvas.selection(fit, names, most, worst=True)
    note = "Traces are resampled by weight. " * (fit.weights is not None) + note
    figure, axes = canvas.panels(2 * len(shown), 2, (4.5, 1.35), note, width_ratios=[3, 1])
    every = math.ceil(fit.draws / _MOST_POINTS)
    for element, left, right in zip(shown, axes[::2], axes[1::2], strict=True):
        paths = element.draws if fit.weights is None else element.draws.ravel()[fit._resampling()]
        for chain, path in enumerate(paths):
            left.plot(
                np.arange(fit.draws)[::every], path[::every], color=canvas.colour(chain), lw=0.5, alpha=0.7
            )
        left.margins(x=0)
        canvas.title(left, element.name)
        draw_density(right, element.draws, fit.weights, 0.95)
    axes[-2].set_xlabel("draw", fontsize=9)
    return figure


def autocorrelation(fit: "Draws", names: "Names", lags: int, most: int) -> Any:
    shown, note = canvas.selection(fit, names, most, worst=True)
    figure, axes = canvas.panels(len(shown), canvas.square_columns(len(shown)), (2.8, 1.9), note, sharey=True)
    noise = 2 / math.sqrt(fit.chains * fit.draws)
    for axis, element in zip(axes, shown, strict=True):
        axis.vlines(
            np.arange(lags + 1), 0, fit.autocorrelation(element.draws, lags), color=INK, linewidth=1.5
        )
        axis.axhspan(-noise, noise, color=FAINT, alpha=0.3, linewidth=0)
        canvas.title(axis, element.name)
        factor = fit.inefficiency(element.draws)
        words = f"inefficiency {factor:,.1f}" if np.isfinite(factor) else "no variation to measure"
        axis.set_xlabel(f"lag ({words})", fontsize=8)
    return figure


def rhat(fit: "Draws", names: "Names", most: int) -> Any:
    if fit.chains < 2 or fit.draws < 4 * accuracy.FEWEST_DRAWS:
        raise ModelError(
            f"The Gelman-Rubin path needs two or more chains of at least {4 * accuracy.FEWEST_DRAWS} draws, "
            f"but there are {fit.chains} × {fit.draws}."
        )
    shown, note = canvas.selection(fit, names, most, worst=True)
    note = f"Gelman and Rubin's factor on the later half of the draws so far. {note}"
    figure, axes = canvas.panels(len(shown), canvas.square_columns(len(shown)), (2.8, 1.9), note)
    ends = np.unique(np.linspace(max(fit.draws // 40, 2 * accuracy.FEWEST_DRAWS), fit.draws, 40).astype(int))
    windows = [np.s_[:, end // 2 : end] for end in ends]
    for axis, element in zip(axes, shown, strict=True):
        path = [
            diagnostics.classic_rhat(element.draws[part], None if fit.weights is None else fit.weights[part])
            for part in windows
        ]
        axis.plot(ends, path, color=INK, linewidth=1.3)
        axis.axhline(LARGEST_RHAT, color=FAINT, linewidth=0.8, linestyle="--")
        if not np.isfinite(path).any():
            canvas.remark(axis, "no variation within chains")
        axis.set_xlabel("draws", fontsize=8)
        canvas.title(axis, element.name)
    return figure


def weights(fit: "Draws") -> Any:
    found = fit.weight_diagnostics()
    relative = np.ravel(np.asarray(fit.weights)) / np.mean(np.asarray(fit.weights))
    note = (
        f"{relative.size:,} draws worth {found.ess:,.0f}; {np.mean(relative == 0):.0%} have no weight; the "
        f"largest 5% hold {found.top_share:.0%}"
        + f"; Pareto k = {found.pareto_k:.2f}"
        * (found.pareto_k > -np.inf)
    )
    figure, (by_draw, spread, shares) = canvas.panels(3, 3, (3.3, 2.6), note + ".")
    starts = np.arange(0, relative.size, math.ceil(relative.size / _MOST_POINTS))
    by_draw.vlines(starts, 0, np.maximum.reduceat(relative, starts), color=INK, linewidth=0.5)
    by_draw.set_ylim(bottom=0)
    by_draw.locator_params(axis="x", nbins=4)
    logs = np.log10(relative[relative > 0]).clip(min=-6)
    spread.hist(logs, 50, range=(logs.min() - 0.01, logs.max() + 0.01), color=INK)
    held = np.append(0, np.sort(relative)[::-1].cumsum() / relative.size)
    shares.plot(np.linspace(0, 1, held.size), held, color=INK)
    shares.plot([0, 1], [0, 1], color=FAINT, linewidth=0.8, linestyle="--")
    for axis, heading, across in [
        (by_draw, "Weight, relative to the mean", "draw"),
        (spread, "Number of draws", "log10 of the relative weight, from −6"),
        (shares, "Share of the total weight", "share of the draws, heaviest first"),
    ]:
        canvas.title(axis, heading)
        axis.set_xlabel(across, fontsize=8)
    return figure
