"""Hamiltonian Monte Carlo for a target that is nearly standard normal.

The normal part of the motion is a rotation, which is taken exactly, and only the remainder is felt through
kicks (Shahbaba, Lan, Johnson and Neal, 2014). So the number of steps hardly grows with the dimension.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines.base import Engine, Report, State
from ppl.engines.moves import accepts, chance, copy, status
from ppl.engines.target import Target, log_density_and_gradient
from ppl.kernels.calls import Call, integers, matrix, vector
from ppl.kernels.native import Ints, inline, kernel
from ppl.kernels.pointers import accumulate
from ppl.kernels.stream import normal, uniform

_HANDLE, _STREAM, _X, _WORK, _TUNING, _COUNTS = range(6)
# The entries of state["tuning"]. _AGE counts tuning steps, and is negative once tuning is over.
_STEP, _AGE = range(2)
# The entries of state["counts"].
_DRAWS, _ACCEPTANCE, _STEPS = range(3)
_GOAL, _MOST_STEPS = 0.8, 128
_ANGLE = 1.7
"""A little over a quarter turn, after which a standard normal has forgotten its start."""


@inline
def _kinetic(momentum: np.ndarray) -> float:
    energy = 0.0
    for i in range(len(momentum)):
        energy = accumulate(energy, momentum[i] * momentum[i])
    return 0.5 * energy


@kernel
def _step(table: Ints) -> int:
    handle, stream, x = integers(table, _HANDLE), integers(table, _STREAM), vector(table, _X)
    work, tuning, counts = matrix(table, _WORK), vector(table, _TUNING), vector(table, _COUNTS)
    z, momentum, gradient = work[0], work[1], work[2]
    copy(x, z)
    for i in range(len(x)):
        momentum[i] = normal(stream)
    start = log_density_and_gradient(handle, z, gradient) - _kinetic(momentum)
    # Now and then the steps are much shorter, so that no corner of the target is too stiff to leave.
    longest = tuning[_STEP] * (0.3 if uniform(stream) < 0.05 else 1.0)
    angle = _ANGLE * (0.8 + 0.4 * uniform(stream))
    count = min(math.ceil(angle / longest), _MOST_STEPS)
    step = min(angle / count, longest)
    cosine, sine, kick, value = math.cos(step), math.sin(step), 0.5 * step, 0.0
    for _ in range(count):
        for i in range(len(x)):
            pushed = momentum[i] + kick * (gradient[i] + z[i])
            z[i], momentum[i] = cosine * z[i] + sine * pushed, cosine * pushed - sine * z[i]
        value, kick = log_density_and_gradient(handle, z, gradient), step
        if value == -math.inf:
            break
    for i in range(len(x)):
        momentum[i] += 0.5 * step * (gradient[i] + z[i])
    log_ratio = value - _kinetic(momentum) - start
    if accepts(stream, log_ratio):
        copy(z, x)
    counts[_DRAWS] += 1.0
    counts[_ACCEPTANCE] += chance(log_ratio)
    counts[_STEPS] += count
    if tuning[_AGE] >= 0.0:
        tuning[_AGE] += 1.0
        growth = math.exp(2.0 * (chance(log_ratio) - _GOAL) / (tuning[_AGE] + 3.0) ** 0.6)
        tuning[_STEP] = min(max(tuning[_STEP] * growth, 1e-6), 1.2 * _ANGLE)
    return status(handle)


@dataclass(frozen=True)
class Orbits(Engine):
    name: ClassVar[str] = "split HMC"

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        return {"tuning": np.array([0.5, 0.0]), "counts": np.zeros(3)}

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        return Call(
            _step, target.handle, stream, x, np.zeros((3, target.dim)), state["tuning"], state["counts"]
        )

    def adapt(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        state["tuning"][_AGE] = -1.0
        state["counts"][:] = 0.0

    def report(self, states: list[State]) -> Report:
        counts = np.array([state["counts"] for state in states])
        draws = max(counts[:, _DRAWS].sum(), 1.0)
        acceptance, steps = (float(counts[:, entry].sum() / draws) for entry in (_ACCEPTANCE, _STEPS))
        report = Report(statistics={"acceptance": acceptance, "steps per draw": steps})
        if (counts[:, _ACCEPTANCE] < 0.2 * counts[:, _DRAWS] - 10).any() or steps > 0.9 * _MOST_STEPS:
            report.warnings.append(
                "The latent values are far from the normal approximation that guides them, so they move "
                'slowly. Try a longer warm-up, or method="nuts".'
            )
        return report
