"""Compiled targets with known moments.

Each is a linear map of independent standard variates: x = location + inverse(unmix) @ z.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ppl.engines.target import Target
from ppl.kernels.calls import integers, vector
from ppl.kernels.native import Floats, Ints, kernel
from ppl.kernels.pointers import address_of, call_for_float, shifted
from ppl.kernels.stream import normal, uniform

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


def compiled(density, dim, memory=(0.0,), gradient=None, moves=False):
    memory = np.array(memory, dtype=float)
    slope = gradient.address if gradient else 0
    target = Target.from_addresses(dim, density.address, slope, memory.ctypes.data, moves)
    target.owns.append(memory)
    return target


def vectorised(density, dim, lower=-np.inf, upper=np.inf):
    """A target from a Python function of a matrix of points."""

    def batch(points):
        inside = ((lower <= points) & (points <= upper)).all(1)
        with np.errstate(all="ignore"):
            return np.where(inside, density(points), -np.inf)

    target = Target.from_python(lambda x: batch(x[None])[0], dim)
    target.batch, target.lower[:], target.upper[:] = batch, lower, upper
    return target


# A sweep: s is standard normal, and given s each (x - s) exp(-s / 4) is the log of a Gamma(3). So the block's
# conditional is skewed, and both its place and its width move.


@kernel
def _conditional_gradient(memory: Floats, x: Floats, out: Floats) -> float:
    total, shrink = 0.0, math.exp(-memory[1] / 4)
    for j in range(int(memory[0])):
        z = (x[j] - memory[1]) * shrink
        total += 3 * z - math.exp(z) - memory[1] / 4
        out[j] = (3 - math.exp(z)) * shrink
    return total


@kernel
def _conditional(memory: Floats, x: Floats) -> float:
    return call_for_float(int(memory[2]), (address_of(memory), address_of(x), address_of(memory) + 24))


@kernel
def _move_other(table: Ints) -> int:
    memory, record, stream = vector(table, 0), vector(table, 1), integers(table, 2)
    addresses = (address_of(memory), address_of(record), address_of(memory) + 24)
    for _ in range(3):
        old = memory[1]
        before = call_for_float(int(memory[2]), addresses) - old * old / 2
        memory[1] += normal(stream)
        after = call_for_float(int(memory[2]), addresses) - memory[1] ** 2 / 2
        if not math.log(uniform(stream)) < after - before:
            memory[1] = old
    record[-1] = memory[1]
    return 0


def block(dim, gradient=True, moves=True):
    """The block's target, and the rest of its sweep."""
    memory = [dim, 0.0, _conditional_gradient.address, *np.zeros(dim)]
    target = compiled(_conditional, dim, memory, _conditional_gradient if gradient else None, moves)
    return target, (_move_other, target.owns[0])


def standardised_sweep(draws):
    other = draws[:, -1:]
    z = (draws[:, :-1] - other) * np.exp(-other / 4)
    return np.hstack([(z - MEANS[LOG_GAMMA]) / np.sqrt(VARIANCES[LOG_GAMMA]), other])


@kernel
def _gelman_meng(memory: Floats, x: Floats) -> float:
    return -0.5 * (x[0] ** 2 * x[1] ** 2 + x[0] ** 2 + x[1] ** 2 - 6 * x[0] - 6 * x[1])


def gelman_meng():
    """The target, with its mean, variance and log integral by quadrature."""
    a, b = np.meshgrid(*[np.arange(-6, 12, 0.02)] * 2)
    heights = np.exp(-0.5 * (a * a * b * b + a * a + b * b - 6 * a - 6 * b))
    mean = np.average(a, weights=heights)
    variance = np.average((a - mean) ** 2, weights=heights)
    return compiled(_gelman_meng, 2), mean, variance, np.log(heights.sum() * 0.02**2)


@kernel
def _normals(memory: Floats, x: Floats) -> float:
    dim, total = int(memory[0]), -math.inf
    for k in range(int(memory[1])):
        row = shifted(memory, 2 + k * (dim + 2))
        term = math.log(row[0]) - dim * math.log(row[1] * math.sqrt(2 * math.pi))
        for j in range(dim):
            term -= 0.5 * ((x[j] - row[2 + j]) / row[1]) ** 2
        total = np.logaddexp(total, term)
    return total


def normals(weights, widths, centres, moves=False):
    """A normalised mixture of spherical normals."""
    rows = np.column_stack([weights, widths, centres])
    dim = rows.shape[1] - 2
    return compiled(_normals, dim, [dim, len(rows), *rows.ravel()], moves=moves)
