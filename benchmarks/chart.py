"""Effective draws a second, with a row for each case."""

from pathlib import Path

from matplotlib.figure import Figure

_STYLES = {
    "ppl": ("o", "#c0272d", 90),
    "hand-tuned": ("*", "#222222", 70),
    "MCMCpack": ("s", "#0072b2", 36),
    "bayesm": ("D", "#56b4e9", 32),
    "JAGS": ("v", "#8c6bb1", 42),
    "NumPyro": ("^", "#009e73", 42),
    "nutpie": ("P", "#e69f00", 46),
}


def draw(rates: dict[str, dict[str, float | None]], leads: dict[str, str], path: Path) -> None:
    figure = Figure(figsize=(8.5, 4.6), layout="constrained")
    axes = figure.subplots()
    for name, (marker, colour, size) in _STYLES.items():
        if points := [(x, row) for row, found in enumerate(rates.values()) if (x := found.get(name))]:
            x_values, rows = zip(*points, strict=True)
            axes.scatter(x_values, rows, size, colour, marker=marker, label=name, zorder=3, alpha=0.9)
    axes.set(
        xscale="log", xlabel="Least bulk ESS a second, one chain on one core", ylim=(len(rates) - 0.5, -0.5)
    )
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set_yticks(range(len(rates)), list(rates))
    right = axes.secondary_yaxis("right")
    right.set_yticks(range(len(leads)), list(leads.values()))
    right.set_ylabel("ppl over the best peer")
    axes.grid(color="#e4e4e4")
    if axes.collections:
        figure.legend(loc="outside upper center", ncols=len(_STYLES), frameon=False, handletextpad=0.1)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
