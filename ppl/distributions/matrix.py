"""Distributions of matrices, on the last two axes."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import betaln, gammaln

from ppl.distributions.base import HALF_LOG_TAU, Distribution, Support, positive
from ppl.distributions.vector import correlated, definite, square
from ppl.errors import ModelError
from ppl.language.expression import Shape, array
from ppl.language.linalg import definite_inverse, log_determinant


def log_wishart_constant(df: Any, k: int) -> Any:
    """log(2^(df k / 2) Γ_k(df / 2))."""
    gammas = np.sum(gammaln(0.5 * (array(df)[..., None] - np.arange(k))), axis=-1)
    return 0.5 * k * math.log(2) * df + 0.25 * k * (k - 1) * math.log(math.pi) + gammas


def _bartlett(rng: np.random.Generator, df: np.ndarray, shape: Shape) -> np.ndarray:
    """A with A A' ~ Wishart(df, I)."""
    k = shape[-1]
    diagonal = np.sqrt(rng.chisquare(np.asarray(df)[..., None] - np.arange(k), shape[:-1]))
    return np.tril(rng.standard_normal(shape), -1) + diagonal[..., None] * np.eye(k)


class Wishart(Distribution):
    """The mean is df × scale."""

    event_rank = 2
    parameter_ranks: ClassVar[Mapping[str, int]] = {"scale": 2}
    support = Support(kind="definite")

    def __init__(self, df: Any, *, scale: Any) -> None:
        self.df, self.scale = df, square(self, "scale", scale)

    def domain(self) -> dict[str, Any]:
        least = self.scale.shape[-1] - 1
        return {f"df must exceed {least}, the order less one": self.df > least} | definite(scale=self.scale)

    def log_density(self, x: Any) -> Any:
        k = self.event_shape[0]
        trace = np.sum(definite_inverse(self.scale) * x, axis=(-2, -1))
        kernel = (self.df - k - 1) * log_determinant(x) - trace - self.df * log_determinant(self.scale)
        return 0.5 * kernel - log_wishart_constant(self.df, k)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        root = np.linalg.cholesky(self.scale) @ _bartlett(rng, self.df, shape)
        return root @ root.swapaxes(-1, -2)


class InverseWishart(Wishart):
    """The mean is scale / (df - k - 1)."""

    def log_density(self, x: Any) -> Any:
        k = self.event_shape[0]
        trace = np.sum(self.scale * definite_inverse(x), axis=(-2, -1))
        kernel = self.df * log_determinant(self.scale) - (self.df + k + 1) * log_determinant(x) - trace
        return 0.5 * kernel - log_wishart_constant(self.df, k)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        root = np.linalg.cholesky(self.scale) @ np.linalg.inv(_bartlett(rng, self.df, shape)).swapaxes(-1, -2)
        return root @ root.swapaxes(-1, -2)


class LKJ(Distribution):
    """Correlation matrices, with density proportional to det^(eta - 1) in the entries below the diagonal."""

    event_rank = 2
    parameter_ranks: ClassVar[Mapping[str, int]] = {"identity": 2}
    support = Support(-1.0, 1.0, "correlation")

    def __init__(self, dim: int, *, eta: Any = 1.0) -> None:
        if int(dim) != dim or dim < 2:
            raise ModelError(
                f"LKJ's dim is the order of the matrix, a whole number of at least 2, not {dim}."
            )
        self.identity: Any = np.eye(int(dim))
        self.eta = eta

    def domain(self) -> dict[str, Any]:
        return positive(eta=self.eta)

    def log_density(self, x: Any) -> Any:
        # The partial correlations are independent: the m of one column are beta on (-1, 1) with this shape.
        m = np.arange(1, self.event_shape[0])
        shapes = array(self.eta)[..., None] + 0.5 * (m - 1)
        volume = np.sum(m * ((2 * shapes - 1) * math.log(2) + betaln(shapes, shapes)), axis=-1)
        return (self.eta - 1) * log_determinant(x) - volume

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        k = shape[-1]
        shapes = np.asarray(self.eta)[..., None, None] + 0.5 * np.maximum(k - 2 - np.arange(k), 0)
        partial = np.tril(2 * rng.beta(shapes, shapes, shape) - 1, -1)
        left = np.cumprod(1 - partial**2, axis=-1) / (1 - partial**2)
        root = (partial + np.eye(k)) * np.sqrt(left)
        return np.where(np.eye(k, dtype=bool), 1.0, root @ root.swapaxes(-1, -2))


class MatrixNormal(Distribution):
    """Elements (i, j) and (k, l) have the covariance row_cov[i, k] × column_cov[j, l]."""

    event_rank = 2
    parameter_ranks: ClassVar[Mapping[str, int]] = {"mean": 2, "row_cov": 2, "column_cov": 2}

    def __init__(self, mean: Any, *, row_cov: Any, column_cov: Any) -> None:
        self.row_cov, self.column_cov = (
            square(self, "row_cov", row_cov),
            square(self, "column_cov", column_cov),
        )
        dims = (self.row_cov.dims[-1], self.column_cov.dims[-1])
        self.mean: Any = np.broadcast_to(array(mean), array(mean).dims[:-2] + dims)

    @property
    def event_shape(self) -> Shape:
        return self.mean.dims[-2:]

    def domain(self) -> dict[str, Any]:
        return definite(row_cov=self.row_cov, column_cov=self.column_cov)

    def log_density(self, x: Any) -> Any:
        (n, k), residual = self.event_shape, x - self.mean
        scaled = (definite_inverse(self.row_cov) @ residual) * (residual @ definite_inverse(self.column_cov))
        volume = k * log_determinant(self.row_cov) + n * log_determinant(self.column_cov)
        return -0.5 * (np.sum(scaled, axis=(-2, -1)) + volume) - n * k * HALF_LOG_TAU

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.mean + np.linalg.cholesky(self.row_cov) @ correlated(
            rng, self.column_cov[..., None, :, :], shape
        )
