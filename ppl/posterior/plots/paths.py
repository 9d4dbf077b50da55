"""Plots over time: fans for latent paths and forecasts, and the probabilities of regimes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppl.errors import ModelError
from ppl.optional import require
from ppl.posterior import moments
from ppl.posterior.elements import axis_labels, element_names, flattened, label_texts
from ppl.posterior.plots import canvas
from ppl.posterior.plots.canvas import INK

if TYPE_CHECKING:
    from ppl.posterior.draws import Draws

_MOST_REGIMES = 12


def _positions(index: pd.Index) -> np.ndarray | None:
    """Dates or numbers to plot against, if the labels are such."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    is_numeric = pd.api.types.is_numeric_dtype(index.dtype) and index.is_monotonic_increasing
    return index.to_numpy(float) if is_numeric else None


def _time_axis(axis: Any, index: pd.Index | None, length: int) -> np.ndarray:
    axis.margins(x=0)
    positions = None if index is None else _positions(index)
    if index is not None and positions is None:
        ticks, texts = np.unique(np.linspace(0, length - 1, 6).astype(int)), label_texts(index)
        axis.set_xticks(ticks, [canvas.text(texts[tick], 14) for tick in ticks])
    elif positions is not None and positions.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        axis.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=9))
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return np.arange(length) if positions is None else positions


def _path(fit: "Draws", name: str) -> tuple[np.ndarray, list[pd.Index | None]]:
    draws = fit._counted(name)
    if draws.ndim < 3 or not draws.size:
        raise ModelError(f"{name!r} is not a path over time. For a single number use plot.density.")
    return draws, axis_labels(fit.labels, name, draws.shape[2:])


def _series_names(name: str, labels: list[pd.Index | None], shape: tuple[int, ...]) -> list[str]:
    if len(shape) == 3:
        return [name]
    return element_names({name: (pd.Index([":"]), *labels[1:])}, name, (1, *shape[3:]))


def _data(data: Any, times: np.ndarray, series: int) -> tuple[np.ndarray, np.ndarray]:
    """The data's own places on the axis, and a column for each series."""
    values = np.asarray(data, dtype=float).reshape(len(data), -1)
    own = _positions(data.index) if isinstance(data, pd.Series | pd.DataFrame) else None
    if own is not None and (own.dtype.kind == "M") != (times.dtype.kind == "M"):
        own = None
    if values.shape[1] != series or (own is None and len(values) != len(times)):
        raise ModelError(
            f"data must have {series} column{'s' * (series != 1)}, and either {len(times)} rows or an "
            f"index of the same kind as the path's labels, but its shape is {np.shape(data)}."
        )
    return times if own is None else own, values


def fan(fit: "Draws", name: str, probs: Sequence[float], data: Any, most: int, ax: Any) -> Any:
    draws, labels = _path(fit, name)
    ordered, length = canvas.levels(probs), draws.shape[2]
    titles = _series_names(name, labels, draws.shape)
    draws = flattened(draws).reshape(*draws.shape[:2], length, len(titles))
    count = min(len(titles), max(most, 1))
    note = f"The median, with {', '.join(f'{100 * prob:g}%' for prob in ordered[::-1])} intervals."
    note += f" The first {count} of {len(titles):,} series; raise most= for more." * (count < len(titles))
    columns = 1 if count <= 3 else canvas.square_columns(count)
    size = (8.0, 3.0 if count == 1 else 2.0) if count <= 3 else (3.6, 2.0)
    figure, axes = canvas.panels(count, columns, size, note, ax)
    if isinstance(data, str) and data in fit._history:
        data = fit._history[data]
    elif isinstance(data, str):
        if data not in fit.observed:
            known = [*fit.observed, *fit._history]
            raise KeyError(f"There is no observation {data!r} among {known}. Name one, or give the series.")
        observed = fit.observed[data]
        index = axis_labels(fit.labels, data, observed.shape)[0]
        data = observed if index is None else pd.DataFrame(observed.reshape(len(index), -1), index)
    levels = [0.5, *((1 + sign * prob) / 2 for prob in ordered for sign in (-1, 1))]
    for k, axis in enumerate(axes):
        times = _time_axis(axis, labels[0], length)
        median, *ends = moments.quantile(draws[..., k], fit.weights, levels)
        for low, high in zip(ends[::2], ends[1::2], strict=True):
            if length == 1:
                axis.vlines(times, low, high, color=INK, alpha=0.2, linewidth=8)
            else:
                axis.fill_between(times, low, high, color=INK, alpha=0.2, linewidth=0)
        axis.plot(times, median, color=INK, linewidth=1.3, marker="o" if length == 1 else None)
        if data is not None:
            places, values = _data(data, times, len(titles))
            style = {"ls": "", "marker": ".", "ms": 2.5} if places[-1] >= times[-1] else {"linewidth": 1.0}
            axis.plot(places, values[:, k], color="#222222", **style)
        canvas.title(axis, titles[k])
    return figure


def regimes(fit: "Draws", name: str, ax: Any) -> Any:
    draws, labels = _path(fit, name)
    if draws.ndim == 3 and (moments.is_discrete(draws) or (draws == np.round(draws)).all()):
        states = np.unique(draws)
        titles = [f"P({name} = {int(state)})" for state in states[: _MOST_REGIMES + 1]]
        shares = [moments.mean(draws == state, fit.weights) for state in states[: _MOST_REGIMES + 1]]
    elif draws.ndim <= 4 and draws.min() >= 0 and draws.max() <= 1 + 1e-9:
        titles = _series_names(name, labels, draws.shape)
        shares = list(np.atleast_2d(moments.mean(draws, fit.weights).T))
    else:
        raise ModelError(f"{name!r} holds neither a regime nor probabilities for each period. Try plot.fan.")
    if len(shares) > _MOST_REGIMES:
        raise ModelError(f"{name!r} has more than {_MOST_REGIMES} regimes, too many to show. Try plot.fan.")
    figure, axes = canvas.panels(len(shares), 1, (8.0, 1.4), ax=ax, sharex=True)
    for k, (axis, share, heading) in enumerate(zip(axes, shares, titles, strict=True)):
        times = _time_axis(axis, labels[0], len(share))
        axis.fill_between(times, share, step="mid", color=canvas.colour(k), alpha=0.75, linewidth=0)
        axis.set(ylim=(0, 1), yticks=[0, 0.5, 1])
        canvas.title(axis, heading)
    return figure
