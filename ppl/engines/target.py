"""All that an engine knows of a model: a log density, its gradient and its bounds."""

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppl.kernels.native import Floats, Ints, inline, jit, kernel
from ppl.kernels.pointers import address_of, call_for_float, shifted

# The fields of a handle, the integer array through which compiled code reaches a target.
_DENSITY, _GRADIENT, _MEMORY, _DIM, _DENSITIES, _GRADIENTS, _INVALID, _FAILED, _MOVES = range(9)
_DIFFERENCE_STEP = 1e-5


@inline
def _screened(handle: Ints, value: float) -> float:
    if value < math.inf:
        return value
    handle[_INVALID] += 1
    return -math.inf


@inline
def log_density(handle: Ints, x: Floats) -> float:
    """The log density at a contiguous vector. NaN and overflow are counted, and come back as -inf."""
    if handle[_FAILED]:
        return -math.inf
    handle[_DENSITIES] += 1
    return _screened(handle, call_for_float(handle[_DENSITY], (handle[_MEMORY], address_of(x))))


@jit
def log_density_and_gradient(handle: Ints, x: Floats, gradient: Floats) -> float:
    """As `log_density`, and fills `gradient`, by central differences if the target has none."""
    if handle[_GRADIENT] and not handle[_FAILED]:
        handle[_GRADIENTS] += 1
        addresses = (handle[_MEMORY], address_of(x), address_of(gradient))
        return _screened(handle, call_for_float(handle[_GRADIENT], addresses))
    value = log_density(handle, x)
    for j in range(handle[_DIM]):
        centre = x[j]
        step = _DIFFERENCE_STEP * max(abs(centre), 0.1)
        x[j] = centre + step
        above = log_density(handle, x)
        x[j] = centre - step
        below = log_density(handle, x)
        x[j] = centre
        if above > -math.inf and below > -math.inf:
            gradient[j] = (above - below) / (2.0 * step)
        else:
            gradient[j] = (above - value if above > below else value - below) / step
    return value


@inline
def has_moved(handle: Ints) -> bool:
    """Whether other blocks change the density or the point between steps, so nothing can be remembered."""
    return handle[_MOVES] != 0


@inline
def has_failed(handle: Ints) -> bool:
    return handle[_FAILED] != 0


@kernel
def _densities(handle: Ints, points: Floats, count: int, out: Floats) -> None:
    for i in range(count):
        out[i] = log_density(handle, shifted(points, i * handle[_DIM]))


@kernel
def _gradients(handle: Ints, points: Floats, count: int, out: Floats, gradients: Floats) -> None:
    for i in range(count):
        row = i * handle[_DIM]
        out[i] = log_density_and_gradient(handle, shifted(points, row), shifted(gradients, row))


@dataclass(eq=False)
class Target:
    """A log density on a vector, for one thread at a time.

    It is -inf outside `lower <= x <= upper` and `rows @ x <= limits`, and may be so elsewhere too.
    """

    handle: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    names: tuple[str, ...] = ()
    """One for each coordinate, for messages."""
    smooth: bool = True
    """False if the density is known to jump, as it does at a threshold."""
    proper: bool = False
    """True if the priors make it certain that the density integrates, whatever a search may suggest."""
    draw_starts: Callable[[int, np.random.Generator], np.ndarray] | None = None
    """Widely spread points, from the prior where there is one. Some may have no density."""
    draw_prior: Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray]] | None = None
    """Points from the prior, with the prior's log density at each; None unless the prior is proper."""
    batch: Callable[[np.ndarray], np.ndarray] | None = None
    """A Python density that takes many points at once."""
    error: BaseException | None = None
    owns: list[Any] = field(default_factory=list, repr=False)
    """Whatever the addresses in the handle point into."""

    @classmethod
    def from_addresses(cls, dim: int, density: int, gradient: int, memory: int, moves: bool) -> "Target":
        """From C functions `density(memory, x)` and `gradient(memory, x, out)`; `gradient` may be 0."""
        handle = np.zeros(16, dtype=np.int64)
        handle[[_DENSITY, _GRADIENT, _MEMORY, _DIM, _MOVES]] = density, gradient, memory, dim, moves
        return cls(handle, np.full(dim, -np.inf), np.full(dim, np.inf), np.zeros((0, dim)), np.zeros(0))

    @classmethod
    def from_python(cls, density: Callable[[np.ndarray], float], dim: int, moves: bool = False) -> "Target":
        def guarded(memory: int, x: Any) -> float:
            try:
                return float(density(np.array(x[:dim])))
            except BaseException as error:
                target.error = error
                target.handle[_FAILED] = 1
                return -math.inf

        pointer = ctypes.POINTER(ctypes.c_double)
        callback = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, pointer)(guarded)
        target = cls.from_addresses(dim, ctypes.cast(callback, ctypes.c_void_p).value or 0, 0, 0, moves)
        target.owns.append(callback)
        return target

    @property
    def dim(self) -> int:
        return int(self.handle[_DIM])

    @property
    def moves(self) -> bool:
        """True for one block of a sweep, whose conditional changes with the other blocks."""
        return bool(self.handle[_MOVES])

    @property
    def has_gradient(self) -> bool:
        """False if a gradient costs 2 × dim + 1 densities."""
        return bool(self.handle[_GRADIENT])

    @property
    def counts(self) -> dict[str, int]:
        densities, gradients, invalid = self.handle[[_DENSITIES, _GRADIENTS, _INVALID]].tolist()
        return {"densities": densities, "gradients": gradients, "invalid": invalid}

    def log_density(self, x: np.ndarray) -> Any:
        """At one point, or at each row of a matrix."""
        points = np.array(x, dtype=float, order="C").reshape(-1, self.dim)
        if self.batch is not None:
            values = self.batch(points)
            self.handle[_DENSITIES] += len(points)
            self.handle[_INVALID] += np.count_nonzero(~(values < np.inf))
            values = np.where(values < np.inf, values, -np.inf)
        else:
            values = np.empty(len(points))
            _densities(self.handle, points, len(points), values)
        self.raise_failure()
        return values if np.ndim(x) == 2 else float(values[0])

    def log_density_and_gradient(self, x: np.ndarray) -> tuple[Any, np.ndarray]:
        """At one point, or at each row of a matrix."""
        points = np.array(x, dtype=float, order="C").reshape(-1, self.dim)
        values, gradients = np.empty(len(points)), np.zeros_like(points)
        _gradients(self.handle, points, len(points), values, gradients)
        self.raise_failure()
        return (values, gradients) if np.ndim(x) == 2 else (float(values[0]), gradients[0])

    def raise_failure(self) -> None:
        if self.error is not None:
            raise self.error
