"""A mixture of multivariate t densities: the proposal that the engines fit to a posterior."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.errors import ModelError
from ppl.kernels.native import Floats, Ints, inline, jit, kernel
from ppl.kernels.pointers import shifted
from ppl.kernels.special import exp, log1p
from ppl.kernels.stream import gamma, normal, uniform

# Compiled code sees one row for each component: these four numbers, the location, the inverse of the
# scale's Cholesky factor, and that factor.
WEIGHT, CUMULATIVE, DF, CONSTANT, LOCATION = range(5)
BLOCK = 128
_NORMAL_DF = 1e30


@inline
def row_width(dim: int) -> int:
    return LOCATION + dim + 2 * dim * dim


@inline
def squared_distance(row: Floats, dim: int, x: Floats) -> float:
    """The squared Mahalanobis distance from a component's location."""
    total = 0.0
    for i in range(dim):
        z = 0.0
        for j in range(i + 1):
            z += row[LOCATION + dim + i * dim + j] * (x[j] - row[LOCATION + j])
        total += z * z
    return total


@inline
def component_log_density(row: Floats, dim: int, x: Floats) -> float:
    """The log of a component's density times its weight."""
    distance = squared_distance(row, dim, x)
    if row[DF] == math.inf:
        return row[CONSTANT] - 0.5 * distance
    return row[CONSTANT] - 0.5 * (row[DF] + dim) * math.log(1.0 + distance / row[DF])


@jit
def mixture_log_density(rows: Floats, count: int, dim: int, x: Floats) -> float:
    largest, total = -math.inf, 1.0
    for k in range(count):
        term = component_log_density(shifted(rows, k * row_width(dim)), dim, x)
        if term > largest:
            largest, total = term, 1.0 + total * math.exp(largest - term)
        elif term > largest - 40.0:
            total += math.exp(term - largest)
    return largest + math.log(total)


@inline
def pick_component(rows: Floats, count: int, dim: int, stream: Ints) -> Floats:
    u, k = uniform(stream), 0
    while k < count - 1 and u > rows[k * row_width(dim) + CUMULATIVE]:
        k += 1
    return shifted(rows, k * row_width(dim))


@jit
def scatter(row: Floats, dim: int, centre: Floats, stretch: float, stream: Ints, out: Floats) -> None:
    """Sets `out` to `centre` plus `stretch` times a normal draw with the component's scale matrix."""
    for i in range(dim):
        out[i] = stretch * normal(stream)
    for i in range(dim - 1, -1, -1):
        value = 0.0
        for j in range(i + 1):
            value += row[LOCATION + dim + (dim + i) * dim + j] * out[j]
        out[i] = centre[i] + value


@inline
def mixture_draw(rows: Floats, count: int, dim: int, stream: Ints, out: Floats) -> None:
    row = pick_component(rows, count, dim, stream)
    stretch = 1.0 if row[DF] == math.inf else math.sqrt(0.5 * row[DF] / gamma(stream, 0.5 * row[DF]))
    scatter(row, dim, shifted(row, LOCATION), stretch, stream, out)


@inline
def _block_distances(row: Floats, dim: int, columns: Floats, z: Floats, out: Floats) -> None:
    for n in range(BLOCK):
        out[n] = 0.0
    for i in range(dim):
        for n in range(BLOCK):
            z[n] = 0.0
        for j in range(i + 1):
            entry, place = row[LOCATION + dim + i * dim + j], row[LOCATION + j]
            column = shifted(columns, j * BLOCK)
            for n in range(BLOCK):
                z[n] += entry * (column[n] - place)
        for n in range(BLOCK):
            out[n] += z[n] * z[n]


def block_work(count: int, dim: int) -> np.ndarray:
    return np.zeros((2 + dim + 3 * count) * BLOCK)


@jit
def block_shares(rows: Floats, count: int, dim: int, points: Floats, used: int, work: Floats) -> None:
    """The components' densities at up to BLOCK points, stored by columns so that the loops vectorise.

    `work` gets a column for the largest log term, one for the sum of the shares, the points, and three for
    each component: its density over the largest, its squared distance over df, and log(1 + that).
    """
    top, total, columns = work, shifted(work, BLOCK), shifted(work, 2 * BLOCK)
    for n in range(used):
        for j in range(dim):
            columns[j * BLOCK + n] = points[n * dim + j]
    for n in range(BLOCK):
        top[n] = -1e300
    for k in range(count):
        row, own = shifted(rows, k * row_width(dim)), shifted(columns, (dim + 3 * k) * BLOCK)
        _block_distances(row, dim, columns, total, own)
        constant, df = row[CONSTANT], min(row[DF], _NORMAL_DF)
        for n in range(BLOCK):
            own[BLOCK + n] = own[n] * (1.0 / df)
            own[2 * BLOCK + n] = log1p(own[BLOCK + n])
            own[n] = constant - 0.5 * (df + dim) * own[2 * BLOCK + n]
        for n in range(BLOCK):
            top[n] = max(top[n], own[n])
    for n in range(BLOCK):
        total[n] = 0.0
    for k in range(count):
        own = shifted(columns, (dim + 3 * k) * BLOCK)
        for n in range(BLOCK):
            own[n] = exp(max(own[n] - top[n], -200.0))
            total[n] += own[n]


@kernel
def _log_densities(
    rows: Floats, count: int, dim: int, points: Floats, size: int, work: Floats, out: Floats
) -> None:
    for first in range(0, size, BLOCK):
        used = min(BLOCK, size - first)
        block_shares(rows, count, dim, shifted(points, first * dim), used, work)
        for n in range(used):
            out[first + n] = work[n] + math.log(work[BLOCK + n])


def _log_normaliser(df: float, dim: int) -> float:
    if df == math.inf:
        return -0.5 * dim * math.log(2 * math.pi)
    return math.lgamma(0.5 * (df + dim)) - math.lgamma(0.5 * df) - 0.5 * dim * math.log(df * math.pi)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class TMixture:
    """k multivariate t densities in d dimensions.

    `locations` is k × d and `scales` is k × d × d. `df` is one number, or one for each component, and
    infinity gives a normal. The weights are rescaled to sum to 1.
    """

    weights: np.ndarray
    locations: np.ndarray
    scales: np.ndarray
    df: np.ndarray
    factors: np.ndarray
    """The lower Cholesky factor of each scale."""

    def __init__(self, weights: Any, locations: Any, scales: Any, df: Any) -> None:
        weights, locations, scales, df = (np.array(a, dtype=float) for a in (weights, locations, scales, df))
        count, dim = locations.shape if locations.ndim == 2 else (-1, -1)
        if weights.shape != (count,) or scales.shape != (count, dim, dim) or df.shape not in ((), (count,)):
            raise ModelError(
                "A TMixture takes k weights, k × d locations, k × d × d scales and 1 or k degrees of "
                f"freedom, not the shapes {weights.shape}, {locations.shape}, {scales.shape} and {df.shape}."
            )
        if not (0 < weights.sum() < np.inf and weights.min() >= 0 and df.min() > 0):
            raise ModelError("A TMixture needs positive weights and positive degrees of freedom.")
        if not (np.isfinite(locations).all() and np.isfinite(scales).all()):
            raise ModelError("A TMixture needs finite locations and scales.")
        try:
            factors = np.linalg.cholesky(scales)
        except np.linalg.LinAlgError:
            raise ModelError("Each scale of a TMixture must be a positive definite matrix.") from None
        fields = weights / weights.sum(), locations, scales, np.full(count, df), factors
        for name, value in zip(self.__dataclass_fields__, fields, strict=True):
            value.setflags(write=False)
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def dim(self) -> int:
        return int(self.locations.shape[1])

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The layout that compiled code reads."""
        widths = np.sqrt(np.einsum("kii->ki", self.scales))
        # Inverting on the scale of correlations keeps precision when coordinates differ in size.
        whiteners = np.tril(np.linalg.inv(self.factors / widths[:, :, None])) / widths[:, None, :]
        with np.errstate(divide="ignore"):
            constants = np.log(self.weights) - np.log(np.einsum("kii->ki", self.factors)).sum(axis=1)
        constants += [_log_normaliser(df, self.dim) for df in self.df.tolist()]
        matrices = whiteners.reshape(len(self), -1), self.factors.reshape(len(self), -1)
        columns = self.weights, np.cumsum(self.weights), self.df, constants, self.locations, *matrices
        return np.ascontiguousarray(np.column_stack(columns))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent draws, one a row."""
        labels = np.searchsorted(np.cumsum(self.weights)[:-1], rng.random(count), side="right")
        points = rng.standard_normal((count, self.dim))
        for k, df in enumerate(self.df):
            chosen = np.flatnonzero(labels == k)
            offsets = np.einsum("ij,nj->ni", self.factors[k], points[chosen])
            if df < np.inf:
                offsets *= np.sqrt(df / rng.chisquare(df, len(chosen)))[:, None]
            points[chosen] = self.locations[k] + offsets
        return points

    def log_density(self, points: Any) -> Any:
        """The normalised log density at one point, or at each row of a matrix."""
        if np.ndim(points) > 2 or np.shape(points)[-1:] != (self.dim,):
            raise ModelError(f"This mixture takes points of length {self.dim}, not shape {np.shape(points)}.")
        table = np.ascontiguousarray(points, dtype=float).reshape(-1, self.dim)
        values, work = np.empty(len(table)), block_work(len(self), self.dim)
        _log_densities(self.rows, len(self), self.dim, table, len(table), work, values)
        return values if np.ndim(points) == 2 else float(values[0])

    def joined(self, other: "TMixture", share: float) -> "TMixture":
        """The mixture that draws from `other` with probability `share`, and otherwise from this one."""
        return TMixture(
            np.concatenate([(1 - share) * self.weights, share * other.weights]),
            np.concatenate([self.locations, other.locations]),
            np.concatenate([self.scales, other.scales]),
            np.concatenate([self.df, other.df]),
        )

    def chosen(self, mask: np.ndarray) -> "TMixture":
        """The mixture of some of the components."""
        return TMixture(self.weights[mask], self.locations[mask], self.scales[mask], self.df[mask])

    def fattened(self, share: float) -> "TMixture":
        """With one more component, wide and heavy-tailed, that keeps importance weights in bounds."""
        centre, spread = self.moments()
        return self.joined(TMixture([1.0], [centre], [2 * spread], 3.0), share)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance that the mixture would have if its components were normal."""
        centre = self.weights @ self.locations
        offsets = self.locations - centre
        spread = np.einsum("k,kij->ij", self.weights, self.scales) + (offsets.T * self.weights) @ offsets
        return centre, spread + 1e-12 * np.diag(np.diag(spread))

    def distances(self, points: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis distance of each point (a row) from each component (a column)."""
        first = LOCATION + self.dim
        whiteners = self.rows[:, first : first + self.dim**2].reshape(-1, self.dim, self.dim)
        pairs = zip(self.locations, whiteners, strict=True)
        return np.column_stack([(((points - place) @ matrix.T) ** 2).sum(1) for place, matrix in pairs])

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """The log of each component's weight times its density, laid out as `distances` is."""
        distances, df = self.distances(points), np.minimum(self.df, _NORMAL_DF)
        return self.rows[:, CONSTANT] - 0.5 * (df + self.dim) * np.log1p(distances / df)

    def responsibilities(self, points: np.ndarray) -> np.ndarray:
        """The probability that each point came from each component."""
        terms = self.log_terms(points)
        shares = np.exp(terms - terms.max(1, keepdims=True))
        return shares / shares.sum(1, keepdims=True)

    def as_state(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name).copy() for name in ("weights", "locations", "scales", "df", "rows")}

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray]) -> "TMixture":
        return cls(state["weights"], state["locations"], state["scales"], state["df"])

    def __repr__(self) -> str:
        def brief(values: np.ndarray) -> str:
            return "[" + ", ".join([f"{value:.4g}" for value in values[:6]] + ["…"] * (len(values) > 6)) + "]"

        lines = [f"TMixture(components={len(self)}, dim={self.dim})"]
        for weight, location, scale, df in zip(
            self.weights, self.locations, self.scales, self.df, strict=True
        ):
            widths = brief(np.sqrt(np.diag(scale)))
            lines.append(f"  weight {weight:.3f}  df {df:.3g}  location {brief(location)}  scale {widths}")
        return "\n".join(lines)
