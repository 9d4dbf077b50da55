"""Compiled targets with known moments.

Each is a linear map of independent standard variates: x = location + inverse(unmix) @ z.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ppl.engines.target import Target
from ppl.kernels.native import Floats, Ints, kernel
from ppl.kernels.pointers import address_of, call_for_float, shifted

NORMAL, LOG_GAMMA, GAMMA, EXPONENTIAL, STUDENT, LAPLACE = range(6)
MEANS = np.array([0, special.digamma(3), 3, 1, 0, 0])
VARIANCES = np.array([1, special.polygamma(1, 3), 3, 1, 10 / 8, 2])


@kernel
def _gradient(memory: Floats, x: Floats, out: Floats) -> float:
    dim, total = int(memory[0]), 0.0
    for j in range(dim):
        out[j] = 0.0
    for i in range(dim):
        z, kind, row = 0.0, memory[1 + i], shifted(memory, 1 + (2 + i) * dim)
        for j in range(dim):
            z += row[j] * (x[j] - memory[1 + dim + j])
        if kind == NORMAL:
            value, slope = -0.5 * z * z, -z
        elif kind == LOG_GAMMA:
            value, slope = 3 * z - math.exp(z), 3 - math.exp(z)
        elif kind == GAMMA:
            value, slope = 2 * math.log(z) - z, 2 / z - 1  # NaN beyond the wall, on purpose.
        elif kind == EXPONENTIAL:
            value, slope = -z if z >= 0 else -math.inf, -1.0
        elif kind == STUDENT:
            value, slope = -5.5 * math.log1p(z * z / 10), -11 * z / (10 + z * z)
        else:
            value, slope = -abs(z), -math.copysign(1.0, z)
        total += value
        for j in range(dim):
            out[j] += slope * row[j]
    return total


@kernel
def _density(memory: Floats, x: Floats) -> float:
    dim = int(memory[0])
    scratch = address_of(memory) + 8 * (2 + (2 + dim) * dim)
    return call_for_float(int(memory[1 + (2 + dim) * dim]), (address_of(memory), address_of(x), scratch))


class Case(NamedTuple):
    kinds: list
    mix: np.ndarray
    location: np.ndarray
    start: np.ndarray
    """In units of z."""

    def target(self, gradient=True, moves=False):
        dim, unmix = len(self.kinds), np.linalg.inv(self.mix)
        parts = [[dim], self.kinds, self.location, unmix.ravel(), [_gradient.address], np.zeros(dim)]
        memory = np.concatenate(parts, dtype=float)
        slope = _gradient.address if gradient else 0
        target = Target.from_addresses(dim, _density.address, slope, memory.ctypes.data, moves)
        target.owns.append(memory)
        walled = np.isin(self.kinds, [GAMMA, EXPONENTIAL])
        target.rows, target.limits = -unmix[walled], -unmix[walled] @ self.location
        return target

    @property
    def first(self):
        return self.location + self.mix @ self.start

    def standardised(self, draws):
        """Columns that are independent, with mean 0 and variance 1."""
        z = (draws - self.location) @ np.linalg.inv(self.mix).T
        return (z - MEANS[self.kinds]) / np.sqrt(VARIANCES[self.kinds])


def case(kinds, correlation=0.0, scales=1.0, start=0.5):
    dim = len(kinds)
    scales = np.broadcast_to(scales, dim)
    lags = np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    mix = scales[:, None] * np.linalg.cholesky(correlation**lags)
    return Case(kinds, mix, scales * np.arange(1.0, dim + 1), np.broadcast_to(start, dim))


CASES = {
    "single": case([LOG_GAMMA]),
    "correlated": case([NORMAL] * 4, 0.99),
    "skewed": case([LOG_GAMMA, LOG_GAMMA, STUDENT], 0.7),
    "bounded": case([GAMMA, EXPONENTIAL], -0.5),
    "badly scaled": case([NORMAL, LOG_GAMMA, NORMAL], 0.9, [1e-7, 1.0, 1e5], start=[3e3, 20.0, -1e4]),
}
