"""Distributions on the real line and on intervals."""

import math
from typing import Any

import numpy as np
from scipy.special import gammaln, log_ndtr

from ppl.distributions.base import HALF_LOG_TAU, LARGEST_EXACT, Distribution, Support, one_of, positive
from ppl.language.elementwise import log1mexp, log_betainc, softplus
from ppl.language.expression import Shape, array

LOG_HALF = math.log(0.5)


class Spread:
    """The spread of a normal law, however it was spelt."""

    spelling: str
    spread: Any

    @property
    def var(self) -> Any:
        return self.spread ** {"sd": 2.0, "var": 1.0, "precision": -1.0}[self.spelling]

    @property
    def sd(self) -> Any:
        return self.spread ** {"sd": 1.0, "var": 0.5, "precision": -0.5}[self.spelling]

    def _spread_domain(self) -> dict[str, Any]:
        return positive(**{self.spelling: self.spread})

    def _normal_density(self, residual: Any) -> Any:
        log_sd = np.log(self.spread) * {"sd": 1.0, "var": 0.5, "precision": -0.5}[self.spelling]
        return -0.5 * (residual**2 * self.var**-1.0) - (log_sd + HALF_LOG_TAU)


class Normal(Spread, Distribution):
    """Give one of `sd`, `var` and `precision`."""

    def __init__(self, mean: Any, sd: Any = None, *, var: Any = None, precision: Any = None) -> None:
        self.mean = mean
        self.spelling, self.spread = one_of(self, sd=sd, var=var, precision=precision)

    def domain(self) -> dict[str, Any]:
        return self._spread_domain()

    def log_density(self, x: Any) -> Any:
        return self._normal_density(x - self.mean)

    def log_cdf(self, x: Any) -> Any:
        return log_ndtr((x - self.mean) / self.sd)

    def log_sf(self, x: Any) -> Any:
        return log_ndtr((self.mean - x) / self.sd)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.mean + self.sd * rng.standard_normal(shape)


class LocationScale(Distribution):
    """A symmetric family, given by its standard member."""

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self.loc, self.scale = loc, scale

    def domain(self) -> dict[str, Any]:
        return positive(scale=self.scale)

    def _standard_log_cdf(self, z: Any) -> Any:
        raise NotImplementedError

    def log_cdf(self, x: Any) -> Any:
        return self._standard_log_cdf((x - self.loc) / self.scale)

    def log_sf(self, x: Any) -> Any:
        return self._standard_log_cdf((self.loc - x) / self.scale)


class StudentT(LocationScale):
    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self.df, self.loc, self.scale = df, loc, scale

    def domain(self) -> dict[str, Any]:
        return positive(df=self.df, scale=self.scale)

    def _log_peak(self) -> Any:
        df = np.minimum(self.df, LARGEST_EXACT)
        return gammaln(0.5 * (df + 1)) - gammaln(0.5 * df) - 0.5 * np.log(math.pi * df)

    def log_density(self, x: Any) -> Any:
        distance = (x - self.loc) ** 2 / (self.df * self.scale**2)
        return self._log_peak() - np.log(self.scale) - 0.5 * (self.df + 1) * np.log1p(distance)

    def _standard_log_cdf(self, z: Any) -> Any:
        tail = LOG_HALF + log_betainc(0.5 * self.df, 0.5, self.df / (self.df + z**2))
        # At the centre the incomplete beta function loses half its digits, and its slope is infinite.
        bend = z**2 * (1 + 1 / self.df)
        centre = np.log(0.5 + np.exp(self._log_peak()) * z * (1 - bend / 6))
        return np.where(bend < 1e-5, centre, np.where(z < 0, tail, log1mexp(tail)))

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.loc + self.scale * rng.standard_t(self.df, shape)


class Cauchy(StudentT):
    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        super().__init__(1.0, loc, scale)

    def _standard_log_cdf(self, z: Any) -> Any:
        return np.log(np.where(z < -1, np.arctan(-1 / z), math.pi / 2 + np.arctan(z)) / math.pi)


class Laplace(LocationScale):
    def log_density(self, x: Any) -> Any:
        return LOG_HALF - np.log(self.scale) - abs(x - self.loc) / self.scale

    def _standard_log_cdf(self, z: Any) -> Any:
        return np.where(z < 0, LOG_HALF + z, np.log1p(-0.5 * np.exp(-z)))

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.laplace(self.loc, self.scale, shape)


class Logistic(LocationScale):
    def log_density(self, x: Any) -> Any:
        z = (x - self.loc) / self.scale
        return z - 2 * softplus(z) - np.log(self.scale)

    def _standard_log_cdf(self, z: Any) -> Any:
        return -softplus(-z)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.logistic(self.loc, self.scale, shape)


class Uniform(Distribution):
    def __init__(self, lower: Any = 0.0, upper: Any = 1.0) -> None:
        self.lower, self.upper = lower, upper

    @property
    def support(self) -> Support:
        return Support(self.lower, self.upper)

    def domain(self) -> dict[str, Any]:
        return {"lower must be below upper": self.lower < self.upper}

    def log_density(self, x: Any) -> Any:
        return -np.log(self.upper - self.lower)

    def log_cdf(self, x: Any) -> Any:
        return np.log(np.clip((x - self.lower) / (self.upper - self.lower), 0.0, 1.0))

    def log_sf(self, x: Any) -> Any:
        return np.log(np.clip((self.upper - x) / (self.upper - self.lower), 0.0, 1.0))

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.lower + (self.upper - self.lower) * rng.random(shape)


class Flat(Distribution):
    """A density of one between its bounds. It is never normalised: for that, use `Uniform`."""

    takes_infinity = True
    proper = False

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        self.lower, self.upper = lower, upper

    @property
    def support(self) -> Support:
        return Support(self.lower, self.upper)

    def domain(self) -> dict[str, Any]:
        return {"lower must be below upper": self.lower < self.upper}

    def log_density(self, x: Any) -> Any:
        return array(0.0)
