"""Griddy Gibbs along the posterior's principal axes, made exact by an accept step.

The grid is laid at random over the current point, so any point in it is equally likely to have laid it.
Given the grid, its histogram is an independence proposal for the target within it. So the grid needs no
bounds, and follows a conditional that moves.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines.base import ENGINES, Report, State
from ppl.engines.lines import (
    AXES,
    COUNTS,
    HANDLE,
    MEMO,
    SCRATCH,
    STREAM,
    TRIED,
    LineEngine,
    X,
    bind,
    density_along,
    move_to_trial,
    share_moved,
)
from ppl.engines.moves import accepts, current_density, draw_index, status
from ppl.engines.options import require_count
from ppl.engines.target import Target
from ppl.kernels.calls import Call, integers, matrix, vector
from ppl.kernels.native import Ints, kernel
from ppl.kernels.stream import uniform

# A cell may hold mass although the density is zero at its middle, so each has some chance.
_FLOOR = 1e-2


@kernel
def _step(table: Ints) -> int:
    handle, stream, memo = integers(table, HANDLE), integers(table, STREAM), vector(table, MEMO)
    weights = vector(table, SCRATCH)
    cells = len(weights)
    current_density(handle, vector(table, X), memo)
    for axis in range(len(matrix(table, AXES))):
        vector(table, COUNTS)[TRIED] += 1.0
        # More cells make the grid both wider and finer. A random size suits more conditionals than one.
        width = 2.5 / math.sqrt(cells) * math.exp(uniform(stream) - 0.5)
        home = int(cells * uniform(stream))
        edge = -(home + uniform(stream)) * width
        highest, total = -1e300, 0.0
        for k in range(cells):
            weights[k] = density_along(table, axis, edge + (k + 0.5) * width)
            highest = max(highest, weights[k])
        for k in range(cells):
            weights[k] = math.exp(weights[k] - highest) + _FLOOR
            total += weights[k]
        chosen = draw_index(stream, weights, cells, total)
        value = density_along(table, axis, edge + (chosen + uniform(stream)) * width)
        if accepts(stream, value - memo[0] + math.log(weights[home] / weights[chosen])):
            move_to_trial(table, value)
    return status(handle)


@dataclass(frozen=True)
class Griddy(LineEngine):
    """Griddy Gibbs, which evaluates the density at `points` places along each axis in turn."""

    points: int = 24
    transform: bool = True
    name: ClassVar[str] = "griddy"

    def __post_init__(self) -> None:
        require_count(self, "points", 3, 100_000)

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        return bind(_step, state, target, x, stream, self.points)

    def report(self, states: list[State]) -> Report:
        acceptance = share_moved(states)
        warning = (
            f"Griddy Gibbs accepted only {acceptance:.1%} of its proposals, so its grid is too coarse for "
            'this posterior. Raise points, or use method="slice".'
        )
        return Report(statistics={"acceptance": acceptance}, warnings=[warning] * (acceptance < 0.2))


ENGINES["griddy"] = Griddy
