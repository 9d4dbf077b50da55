"""Updates for unknowns that take whole numbers, one coordinate at a time."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ppl.engines.base import Engine, Report, State
from ppl.engines.moves import accepts, chance, current_density, draw_index, new_memo, status
from ppl.engines.options import require_count
from ppl.engines.target import Target, log_density
from ppl.errors import ModelError
from ppl.kernels.calls import Call, integers, vector
from ppl.kernels.native import Ints, jit, kernel
from ppl.kernels.stream import exponential, uniform

_HANDLE, _STREAM, _X, _MEMO, _LOWER, _UPPER, _SCALES, _COUNTS, _WEIGHTS, _BINARY, _TRANSFERS = range(11)
# The entries of state["counts"]. _AGE counts tuning steps, and is negative once tuning is over.
_PROPOSED, _ACCEPTED, _AGE = range(3)
# Flips that are always accepted would lock the indicators that the data say nothing about into a cycle.
_REST = 0.2
_GOAL, _LONGEST_JUMP = 0.35, 2.0**48


@jit
def _try(table: Ints, i: int, new_i: float, j: int, new_j: float) -> float:
    """A symmetric proposal of new values for two coordinates, or one twice. Returns its chance."""
    x, memo, counts = vector(table, _X), vector(table, _MEMO), vector(table, _COUNTS)
    old_i, old_j = x[i], x[j]
    x[i], x[j] = new_i, new_j
    inside = vector(table, _LOWER)[i] <= new_i <= vector(table, _UPPER)[i]
    value = log_density(integers(table, _HANDLE), x) if inside else -math.inf
    log_ratio = value - memo[0]
    counts[_PROPOSED] += 1.0
    if accepts(integers(table, _STREAM), log_ratio):
        counts[_ACCEPTED] += 1.0
        memo[0] = value
    else:
        x[i], x[j] = old_i, old_j
    return chance(log_ratio)


@jit
def _enumerate(table: Ints, j: int, lowest: float, count: int) -> None:
    handle, x, memo = integers(table, _HANDLE), vector(table, _X), vector(table, _MEMO)
    weights = vector(table, _WEIGHTS)
    half, old, highest = len(weights) // 2, x[j], -math.inf
    for k in range(count):
        x[j] = lowest + k
        weights[half + k] = memo[0] if x[j] == old else log_density(handle, x)
        highest = max(highest, weights[half + k])
    x[j] = old
    if highest > -math.inf:
        total = 0.0
        for k in range(count):
            weights[k] = math.exp(weights[half + k] - highest)
            total += weights[k]
        chosen = draw_index(integers(table, _STREAM), weights, count, total)
        x[j], memo[0] = lowest + chosen, weights[half + chosen]


@jit
def _swap(table: Ints) -> None:
    """Exchange an indicator that is on with one that is off. The number on is kept, so this is symmetric."""
    x, lower, stream = vector(table, _X), vector(table, _LOWER), integers(table, _STREAM)
    binary = integers(table, _BINARY)
    on = 0
    for j in binary:
        on += 1 if x[j] > lower[j] else 0
    if on == 0 or on == len(binary) or uniform(stream) < _REST:
        return
    on_rank, off_rank = int(uniform(stream) * on), int(uniform(stream) * (len(binary) - on))
    leaving = entering = 0
    for j in binary:
        if x[j] > lower[j]:
            leaving = j if on_rank == 0 else leaving
            on_rank -= 1
        else:
            entering = j if off_rank == 0 else entering
            off_rank -= 1
    _try(table, leaving, lower[leaving], entering, lower[entering] + 1.0)


@jit
def _transfer(table: Ints) -> None:
    """Move units from one coordinate to another, or add them to both, which keeps a sum or a difference."""
    x, stream = vector(table, _X), integers(table, _STREAM)
    i = int(uniform(stream) * len(x))
    j = (i + 1 + int(uniform(stream) * (len(x) - 1))) % len(x)
    units = math.copysign(math.floor(uniform(stream) ** -0.7), uniform(stream) - 0.5)
    other = x[j] + (units if uniform(stream) < _REST else -units)
    if vector(table, _LOWER)[j] <= other <= vector(table, _UPPER)[j]:
        _try(table, i, x[i] + units, j, other)


@kernel
def _step(table: Ints) -> int:
    handle, stream, x = integers(table, _HANDLE), integers(table, _STREAM), vector(table, _X)
    lower, upper = vector(table, _LOWER), vector(table, _UPPER)
    scales, counts = vector(table, _SCALES), vector(table, _COUNTS)
    current_density(handle, x, vector(table, _MEMO))
    if counts[_AGE] >= 0.0:
        counts[_AGE] += 1.0
    for j in range(len(x)):
        count = upper[j] - lower[j] + 1.0
        if count == 2.0:
            if uniform(stream) > _REST:
                other = lower[j] + upper[j] - x[j]
                _try(table, j, other, j, other)
        elif count <= len(vector(table, _WEIGHTS)) // 2:
            _enumerate(table, j, lower[j], int(count))
        else:
            jump = 1.0 + math.floor(scales[j] * exponential(stream))
            other = x[j] + math.copysign(jump, uniform(stream) - 0.5)
            surplus = _try(table, j, other, j, other) - _GOAL
            if counts[_AGE] > 0.0:
                scale = scales[j] * math.exp(3.0 * surplus / counts[_AGE] ** 0.6)
                scales[j] = min(max(scale, 0.5), _LONGEST_JUMP)
    for _ in range((len(integers(table, _BINARY)) + 2) // 4):
        _swap(table)
    for _ in range(integers(table, _TRANSFERS)[0]):
        _transfer(table)
    return status(handle)


def _first_scale(target: Target, x: np.ndarray, j: int) -> float:
    """The longest jump in powers of two that does not cost much density."""
    jumps = 2.0 ** np.arange(40)
    points = np.tile(x, (2 * len(jumps), 1))
    points[:, j] += np.concatenate([jumps, -jumps])
    inside = (target.lower[j] <= points[:, j]) & (points[:, j] <= target.upper[j])
    fair = target.log_density(points[inside]) > target.log_density(x) - 2
    return float(np.tile(jumps, 2)[inside][fair].max(initial=1.0))


@dataclass(frozen=True)
class SingleSite(Engine):
    """Flips a coordinate with two values, enumerates one with up to `largest`, and walks on any other.

    Pairs of binary coordinates are also swapped, which moves between models with collinear regressors.
    With `pairs`, any two coordinates also move together, as they must under a fixed total.
    """

    largest: int = 300
    pairs: bool = False
    transform: bool = False
    name: ClassVar[str] = "single-site"
    uses_gradient: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_count(self, "largest", 2, 1_000_000)
        if self.transform:
            raise ModelError("SingleSite works on whole numbers, so its transform must be False.")

    def start(self, shared: State, target: Target, x: np.ndarray, rng: np.random.Generator) -> State:
        scales = np.ones(target.dim)
        for j in np.flatnonzero(target.upper - target.lower >= self.largest):
            scales[j] = _first_scale(target, x, int(j))
        return {"scales": scales, "counts": np.zeros(3)}

    def step(self, state: State, target: Target, x: np.ndarray, stream: np.ndarray) -> Call:
        lower, upper = np.ceil(target.lower, dtype=float), np.floor(target.upper, dtype=float)
        tables = state["scales"], state["counts"], np.zeros(2 * self.largest)
        binary = np.flatnonzero(upper - lower == 1).astype(np.int64)
        transfers = np.array([4 * target.dim if self.pairs and target.dim > 1 else 0])
        return Call(_step, target.handle, stream, x, new_memo(), lower, upper, *tables, binary, transfers)

    def adapt(
        self,
        state: State,
        target: Target,
        x: np.ndarray,
        history: np.ndarray,
        warmup: int,
        rng: np.random.Generator,
    ) -> None:
        if len(history) == warmup:
            state["counts"][:] = 0.0, 0.0, -1.0

    def report(self, states: list[State]) -> Report:
        proposed, accepted, _ = np.sum([state["counts"] for state in states], axis=0)
        return Report(statistics={"acceptance": float(accepted / proposed)} if proposed else {})
