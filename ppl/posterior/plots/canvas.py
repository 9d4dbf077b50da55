"""What all plots share: figures, colours, text, and the choice of elements."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ppl.errors import ModelError
from ppl.optional import require
from ppl.posterior import diagnostics
from ppl.posterior.elements import flattened

if TYPE_CHECKING:
    from ppl.posterior.draws import Draws, Names

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#B8A800", "#666666")
INK, FAINT = COLOURS[0], "#888888"
_LONGEST_TEXT = 44
_MOST_RANKED = 500


class Element(NamedTuple):
    name: str
    draws: np.ndarray
    """(chains, draws)."""


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def text(label: object, longest: int = _LONGEST_TEXT) -> str:
    """As matplotlib must be given it: dollars would open a formula, and a legend skips a leading `_`."""
    words = " ".join(str(label).split())
    if len(words) > longest:
        words = f"{words[: longest // 2]}…{words[1 - longest // 2 :]}"
    return " " * words.startswith("_") + words.replace("$", r"\$")


def elements(fit: "Draws", names: "Names") -> list[Element]:
    found = [
        Element(*pair)
        for name in fit._chosen(names)
        for pair in zip(
            fit._element_names(name), np.moveaxis(flattened(fit._counted(name)), 2, 0), strict=True
        )
    ]
    if not found or not fit.draws:
        raise ModelError(f"There is nothing to plot. Name what to show, from {fit.names}.")
    return found


def selection(fit: "Draws", names: "Names", most: int, worst: bool) -> tuple[list[Element], str]:
    """At most `most` elements, the first or those that mix worst, and a note on what is left out."""
    if most < 1:
        raise ModelError(f"most must be at least 1, not {most}.")
    found = elements(fit, names)
    if len(found) <= most:
        return found, ""
    advice = "Name others, or raise most=."
    if not worst:
        return found[:most], f"The first {most} of {len(found):,}. {advice}"
    tried = found[:: math.ceil(len(found) / max(_MOST_RANKED, 2 * most))]
    sizes = [diagnostics.ess(np.ascontiguousarray(element.draws), fit.weights) for element in tried]
    among = f"{len(tried):,} evenly spaced among " * (len(tried) < len(found))
    note = f"The {most} with the lowest ESS of {among}{len(found):,}. {advice}"
    return [tried[k] for k in np.sort(np.argsort(sizes, kind="stable")[:most])], note


def panels(
    count: int, columns: int, size: tuple[float, float], note: str = "", ax: Any = None, **sharing: Any
) -> tuple[Any, Sequence[Any]]:
    """A figure and its `count` axes, each of `size` inches."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise ModelError(f"This plot has {count} panels, so ax must hold {count} axes, not {len(axes)}.")
        return axes[0].figure, axes
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    inches = (max(size[0] * columns, 4.6), size[1] * rows + 0.4)
    figure, grid = require("matplotlib.pyplot", "plot").subplots(
        rows, columns, figsize=inches, squeeze=False, layout="constrained", **sharing
    )
    for spare in grid.flat[count:]:
        spare.remove()
    for axis in grid.flat[:count]:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=8)
    if note:
        figure.supxlabel(note, fontsize=8, color="#555555")
    return figure, list(grid.flat[:count])


def square_columns(count: int) -> int:
    return count if count <= 3 else math.ceil(math.sqrt(count))


def title(axis: Any, label: object) -> None:
    axis.set_title(text(label), fontsize=9, loc="left")


def remark(axis: Any, words: str) -> None:
    axis.text(0.5, 0.5, words, transform=axis.transAxes, ha="center", va="center", color=FAINT, fontsize=8)


def levels(probs: float | Sequence[float]) -> list[float]:
    """From the widest to the narrowest."""
    ordered = sorted(np.atleast_1d(probs).tolist(), reverse=True)
    if not ordered or not all(0 < prob < 1 for prob in ordered):
        raise ModelError(f"Each probability must lie between 0 and 1, such as 0.9, but they are {probs}.")
    return ordered
