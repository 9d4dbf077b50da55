"""Distributions of vectors, on the last axis."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammaln

from ppl.distributions.base import HALF_LOG_TAU, LARGEST_EXACT, Distribution, Support, one_of, positive
from ppl.errors import ModelError
from ppl.graph.boxes import log_box_probability
from ppl.graph.node import broadcast
from ppl.language.elementwise import weigh
from ppl.language.expression import Expr, Shape, array
from ppl.language.linalg import definite_inverse, is_definite, log_determinant, quadratic_forms
from ppl.language.shaping import spread


def as_vector(value: Any) -> Any:
    vector = array(value)
    return vector if vector.ndim else vector[None]


def square(family: Distribution, name: str, matrix: Any) -> Any:
    matrix = array(matrix)
    if matrix.ndim < 2 or matrix.dims[-1] != matrix.dims[-2]:
        raise ModelError(
            f"{type(family).__name__}'s {name} must be a square matrix, but its shape is {matrix.dims}. "
            "For independent elements, use np.diag(variances)."
        )
    return matrix


def definite(**matrices: Any) -> dict[str, Any]:
    """Only constants are listed: a random matrix that is not definite gives the density NaN by itself."""
    return {
        f"{name} must be symmetric and positive definite": is_definite(matrix)
        for name, matrix in matrices.items()
        if array(matrix).value is not None
    }


def correlated(rng: np.random.Generator, cov: np.ndarray, shape: Shape) -> np.ndarray:
    """Normal vectors whose covariance may be singular. They are NaN where it is no covariance."""
    usable = np.isfinite(cov).all(axis=(-2, -1), keepdims=True)
    cov = np.where(usable, cov, -np.eye(cov.shape[-1]))
    # As correlations, or an element with a small variance would drown in a large one's rounding errors.
    variances = np.abs(np.diagonal(cov, axis1=-2, axis2=-1))
    sd = np.sqrt(np.where(variances > 0, variances, 1.0))
    values, vectors = np.linalg.eigh(cov / sd[..., None] / sd[..., None, :])
    roots = np.sqrt(np.where(values < -1e-9 * np.abs(values[..., -1:]), np.nan, np.maximum(values, 0)))
    return sd * (vectors @ (roots * rng.standard_normal(shape))[..., None])[..., 0]


def log_box(mean: Any, cov: Any, lower: Any, upper: Any) -> Expr:
    """log P(lower < x < upper) for x ~ N(mean, cov)."""
    cov, low, high = array(cov), array(lower - mean), array(upper - mean)
    if cov.ndim > 2:
        raise ModelError("The probability of a box needs one covariance matrix for all the rows.")
    dims = np.broadcast_shapes(low.dims, high.dims, cov.dims[-1:])
    bounds = [broadcast(spread(bound, dims), math.prod(dims)) for bound in (low, high)]
    return Expr(log_box_probability(bounds[0], bounds[1], cov.node, dims[-1]), dims[:-1])


class MvNormal(Distribution):
    """Give one of `cov` and `precision`."""

    event_rank = 1
    parameter_ranks: ClassVar[Mapping[str, int]] = {"matrix": 2, "mean": 1}

    def __init__(self, mean: Any, *, cov: Any = None, precision: Any = None) -> None:
        self.spelling, matrix = one_of(self, cov=cov, precision=precision)
        self.matrix = square(self, self.spelling, matrix)
        self.mean: Any = as_vector(mean)
        if self.mean.dims[-1] not in (1, matrix.dims[-1]):
            raise ModelError(
                f"{type(self).__name__}'s mean has shape {self.mean.dims} but its {self.spelling} is "
                f"{matrix.dims[-1]} × {matrix.dims[-1]}. The vectors lie along the last axis."
            )

    @property
    def cov(self) -> Any:
        return self.matrix if self.spelling != "precision" else np.linalg.inv(self.matrix)

    def domain(self) -> dict[str, Any]:
        return definite(**{self.spelling: self.matrix})

    def _distances(self, x: Any) -> tuple[Any, Any]:
        """The squared Mahalanobis distances, and half the covariance's log determinant."""
        if self.spelling == "precision":
            return quadratic_forms(x - self.mean, self.matrix), -0.5 * log_determinant(self.matrix)
        precision = definite_inverse(self.matrix)
        return quadratic_forms(x - self.mean, precision), 0.5 * log_determinant(self.matrix)

    def log_density(self, x: Any) -> Any:
        distances, log_volume = self._distances(x)
        return -0.5 * distances - (log_volume + self.event_shape[0] * HALF_LOG_TAU)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.mean + correlated(rng, self.cov, shape)


class MvStudentT(MvNormal):
    """`scale` is the matrix that is the covariance as df grows."""

    def __init__(self, df: Any, loc: Any, *, scale: Any) -> None:
        super().__init__(loc, cov=square(self, "scale", scale))
        self.df, self.spelling = df, "scale"

    def domain(self) -> dict[str, Any]:
        return super().domain() | positive(df=self.df)

    def log_density(self, x: Any) -> Any:
        (distances, log_volume), (k,) = self._distances(x), self.event_shape
        half = 0.5 * (self.df + k)
        df = np.minimum(self.df, LARGEST_EXACT)
        constant = gammaln(0.5 * (df + k)) - gammaln(0.5 * df) - 0.5 * k * np.log(math.pi * df)
        return constant - log_volume - half * np.log1p(distances / self.df)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        shrinkage = np.sqrt(rng.chisquare(self.df, shape[:-1]) / self.df)
        return self.mean + correlated(rng, self.cov, shape) / shrinkage[..., None]


class MvProbit(Distribution):
    """Whether each element of MvNormal(mean, cov=corr) is positive. Its density is simulated, by GHK."""

    event_rank = 1
    support = Support(0.0, 1.0, "integer")

    def __init__(self, mean: Any, corr: Any) -> None:
        self.utility = MvNormal(mean, cov=square(self, "corr", corr))

    @property
    def event_shape(self) -> Shape:
        return self.utility.event_shape

    def domain(self) -> dict[str, Any]:
        return definite(corr=self.utility.matrix)

    def _latent_box(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(x == 1, 0.0, -np.inf), np.where(x == 0, 0.0, np.inf)

    def log_density(self, x: Any) -> Any:
        return log_box(
            self.utility.mean, self.utility.matrix, *self._latent_box(array(x)._known("it is data"))
        )

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        utility = self.utility.draw(rng, shape)
        return np.where(np.isnan(utility), np.nan, utility > 0)


class Dirichlet(Distribution):
    event_rank = 1
    parameter_ranks: ClassVar[Mapping[str, int]] = {"alpha": 1}
    support = Support(0.0, 1.0, "simplex", closed=False)

    def __init__(self, alpha: Any) -> None:
        self.alpha: Any = array(alpha)
        if self.alpha.dims[-1:] in ((), (1,)):
            raise ModelError("Dirichlet takes a vector of two or more concentrations, such as np.ones(3).")

    def domain(self) -> dict[str, Any]:
        return positive(alpha=self.alpha)

    def log_density(self, x: Any) -> Any:
        constant = gammaln(np.sum(self.alpha, axis=-1)) - np.sum(gammaln(self.alpha), axis=-1)
        return constant + np.sum(weigh(self.alpha - 1, np.log(x)), axis=-1)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        # In logarithms, since gamma variates of a tiny shape all underflow.
        logs = (
            np.log(rng.standard_gamma(self.alpha + 1, shape)) - rng.standard_exponential(shape) / self.alpha
        )
        weights = np.maximum(np.exp(logs - logs.max(axis=-1, keepdims=True)), 1e-300)
        return weights / weights.sum(axis=-1, keepdims=True)
