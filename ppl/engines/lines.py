"""What slice sampling and griddy Gibbs share: a sweep along the principal axes of a frame."""

from typing import ClassVar

import numpy as np

from ppl.engines.base import State
from ppl.engines.frame import FramedEngine, principal_axes
from ppl.engines.moves import new_memo
from ppl.engines.target import Target, log_density
from ppl.kernels.calls import Call, integers, matrix, vector
from ppl.kernels.native import Ints, Kernel, jit

HANDLE, STREAM, X, MEMO, AXES, TRIAL, COUNTS, SCRATCH = range(8)
# The entries of state["counts"].
TRIED, MOVED = range(2)


@jit
def density_along(table: Ints, axis: int, distance: float) -> float:
    """The log density some standard deviations along an axis, at a point that is left in TRIAL."""
    x, axes, trial = vector(table, X), matrix(table, AXES), vector(table, TRIAL)
    for j in range(len(x)):
        trial[j] = x[j] + distance * axes[axis, j]
    return log_density(integers(table, HANDLE), trial)


@jit
def move_to_trial(table: Ints, value: float) -> None:
    x, trial = vector(table, X), vector(table, TRIAL)
    for j in range(len(x)):
        x[j] = trial[j]
    vector(table, MEMO)[0] = value
    vector(table, COUNTS)[MOVED] += 1.0


class LineEngine(FramedEngine):
    uses_gradient: ClassVar[bool] = False

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        return super().start(shared, target, x, rng) | {"counts": np.zeros(2)}

    def adapt(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        super().adapt(state, target, x, history, warmup, rng)
        state["counts"][:] = 0.0


def bind(step: Kernel, state: State, target: Target, x: np.ndarray, stream: np.ndarray, room: int) -> Call:
    axes, trial = principal_axes(state["factor"]), np.zeros(target.dim)
    return Call(step, target.handle, stream, x, new_memo(), axes, trial, state["counts"], np.zeros(room))


def share_moved(states: list[State]) -> float:
    tried, moved = np.sum([state["counts"] for state in states], axis=0)
    return float(moved / tried) if tried else 1.0
