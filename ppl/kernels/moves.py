"""Copying, gathering and scattering. They are kernels so that generated loops stay short and vectorisable."""

import math

from ppl.kernels.native import Floats, Ints, kernel


@kernel
def fill(n: int, value: float, out: Floats) -> None:
    for i in range(n):
        out[i] = value


@kernel
def copy(n: int, source: Floats, out: Floats) -> None:
    for i in range(n):
        out[i] = source[i]


@kernel
def store(n: int, source: Floats, out: Floats) -> int:
    """Copy a new value over a variable, and count the elements that are not finite."""
    faults = 0
    for i in range(n):
        out[i] = source[i]
        faults += not abs(source[i]) < math.inf
    return faults


@kernel
def gather(n: int, source: Floats, index: Ints, out: Floats) -> None:
    for i in range(n):
        out[i] = source[index[i]]


@kernel
def gather_random(n: int, source: Floats, size: int, index: Floats, out: Floats) -> None:
    for i in range(n):
        out[i] = source[int(index[i])] if 0.0 <= index[i] < size else math.nan


@kernel
def scatter(n: int, values: Floats, index: Ints, size: int, out: Floats) -> None:
    for i in range(size):
        out[i] = 0.0
    for i in range(n):
        out[index[i]] += values[i]


@kernel
def scatter_random(n: int, values: Floats, index: Floats, size: int, out: Floats) -> None:
    for i in range(size):
        out[i] = 0.0
    for i in range(n):
        if 0.0 <= index[i] < size:
            out[int(index[i])] += values[i]
        else:
            out[0] = math.nan


@kernel
def scatter_max(n: int, values: Floats, index: Ints, size: int, out: Floats) -> None:
    for i in range(size):
        out[i] = -math.inf
    for i in range(n):
        if values[i] > out[index[i]] or values[i] != values[i]:
            out[index[i]] = values[i]
