"""Slice sampling by stepping out and shrinking (Neal 2003), along the posterior's principal axes."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines.base import ENGINES, Report, State
from ppl.engines.lines import (
    AXES,
    COUNTS,
    HANDLE,
    MEMO,
    STREAM,
    TRIED,
    LineEngine,
    X,
    bind,
    density_along,
    move_to_trial,
    share_moved,
)
from ppl.engines.moves import current_density, status
from ppl.engines.target import Target
from ppl.kernels.calls import Call, integers, matrix, vector
from ppl.kernels.native import Ints, kernel
from ppl.kernels.stream import exponential, uniform

_WIDTH, _MOST_STEPS, _MOST_SHRINKS = 4.0, 100, 200


@kernel
def _step(table: Ints) -> int:
    handle, stream, memo = integers(table, HANDLE), integers(table, STREAM), vector(table, MEMO)
    current_density(handle, vector(table, X), memo)
    for axis in range(len(matrix(table, AXES))):
        vector(table, COUNTS)[TRIED] += 1.0
        level = memo[0] - exponential(stream)
        left = -_WIDTH * uniform(stream)
        right = left + _WIDTH
        # Sharing the limit between the sides at random keeps the move reversible when the limit binds.
        leftward = int(_MOST_STEPS * uniform(stream))
        for _ in range(leftward):
            if density_along(table, axis, left) <= level:
                break
            left -= _WIDTH
        for _ in range(_MOST_STEPS - 1 - leftward):
            if density_along(table, axis, right) <= level:
                break
            right += _WIDTH
        for _ in range(_MOST_SHRINKS):
            distance = left + (right - left) * uniform(stream)
            value = density_along(table, axis, distance)
            if value > level:
                move_to_trial(table, value)
                break
            if distance < 0.0:
                left = distance
            else:
                right = distance
    return status(handle)


@dataclass(frozen=True)
class Slice(LineEngine):
    """Slice sampling. It needs no gradient, and is at ease with walls, kinks and jumps."""

    transform: bool = True
    name: ClassVar[str] = "slice"

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        return bind(_step, state, target, x, stream, 1)

    def report(self, states: list[State]) -> Report:
        stuck = 1 - share_moved(states)
        warning = (
            f"Slice sampling found nowhere to move in {stuck:.1%} of its updates. The density may be a "
            "spike, or too large in size for its changes to survive rounding."
        )
        return Report(warnings=[warning] * (stuck > 0.01))


ENGINES["slice"] = Slice
