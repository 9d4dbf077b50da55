"""The model's graph, coloured by the block that updates each unknown."""

from collections.abc import Container
from typing import Any

import numpy as np

from ppl.optional import require
from ppl.plan import Plan
from ppl.posterior.elements import listing
from ppl.posterior.plots import canvas

_ROW_LENGTH, _LONGEST_NAME = 12, 18
_OBSERVED = "#D0D0D0"


def _places(plan: Plan) -> dict[str, tuple[float, float]]:
    """Parents above their children, each as low as it can go and near what it feeds."""
    import networkx as nx

    graph = nx.DiGraph()
    graph.add_nodes_from(name for block in plan.blocks for name in block.variables)
    graph.add_edges_from(plan.edges)
    order = {name: k for k, name in enumerate(graph)}
    acyclic = nx.condensation(graph)  # A series that feeds its own lags makes a cycle.
    places: dict[str, tuple[float, float]] = {}
    height = 0.0

    def pull(name: str) -> tuple[float, int]:
        return float(np.mean([places[c][0] for c in graph[name] if c in places] or [0.0])), order[name]

    for generation in nx.topological_generations(acyclic.reverse()):
        layer = sorted((name for part in generation for name in acyclic.nodes[part]["members"]), key=pull)
        for start in range(0, len(layer), _ROW_LENGTH):
            row = layer[start : start + _ROW_LENGTH]
            places |= {name: (k - (len(row) - 1) / 2, height) for k, name in enumerate(row)}
            height += 0.5
        height += 0.5
    return places


def draw_graph(plan: Plan, observed: Container[str] = (), ax: Any = None) -> Any:
    patches, colors = require("matplotlib.patches", "plot"), require("matplotlib.colors", "plot")
    places = _places(plan)
    width, height = np.ptp([*places.values(), (0, 0)], axis=0) + 1
    step = max(0.5 + 0.075 * min(max(map(len, places), default=0), _LONGEST_NAME), 0.9)
    shown = plan.blocks[: len(canvas.COLOURS) - 1]
    tints = [0.55 + 0.45 * np.array(colors.to_rgb(canvas.colour(k))) for k in range(len(shown))]
    fills: dict[str, Any] = {name: "#F3EEDD" for block in plan.blocks for name in block.variables}
    fills |= {
        name: tint for block, tint in zip(shown[::-1], tints[::-1], strict=True) for name in block.variables
    }
    keys = [
        (tint, f"{canvas.text(listing(block.variables, 3))}: {canvas.text(block.sampler)}")
        for block, tint in zip(shown, tints, strict=True)
    ]
    keys += [("#F3EEDD", f"{len(plan.blocks) - len(shown)} more blocks")] * (len(plan.blocks) > len(shown))
    keys += [(_OBSERVED, "observed")] * any(name in observed for name in places)
    figure, (axis,) = canvas.panels(1, 1, (step * width + 3.2, max(0.9 * height, 0.25 * len(keys))), ax=ax)
    boxes = {}
    for name, place in places.items():
        shape, fill = ("square", _OBSERVED) if name in observed else ("round", fills.get(name, "white"))
        box = {"boxstyle": f"{shape},pad=0.45", "facecolor": fill, "edgecolor": "#444444", "linewidth": 0.8}
        label = canvas.text(name, _LONGEST_NAME)
        boxes[name] = axis.text(*place, label, ha="center", va="center", fontsize=9, bbox=box, zorder=3)
    for parent, child in plan.edges:
        if parent != child:
            (x, top), (other_x, bottom) = places[parent], places[child]
            arrow = patches.FancyArrowPatch(
                places[parent],
                places[child],
                arrowstyle="-|>",
                # A straight arrow down a column would hide behind the names that it passes.
                connectionstyle=f"arc3,rad={0.35 * (x == other_x and top - bottom > 1)}",
                patchA=boxes[parent].get_bbox_patch(),
                patchB=boxes[child].get_bbox_patch(),
                mutation_scale=10,
                color="#444444",
                linewidth=0.8,
                alpha=1.0 if len(plan.edges) < 60 else 0.25,
                zorder=4 if len(plan.edges) < 60 else 2,
            )
            axis.add_patch(arrow)
    axis.set(xlim=(-width / 2, width / 2), ylim=(-0.5, height - 0.5))
    axis.set_axis_off()
    handles = [patches.Patch(facecolor=fill, edgecolor="#444444", linewidth=0.8) for fill, _ in keys]
    axis.legend(
        handles,
        [key for _, key in keys],
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize=8,
    )
    return figure
