"""Distributions on the positive numbers and on the unit interval."""

import math
from typing import Any

import numpy as np
from scipy.special import betaln, gammaln

from ppl.distributions.base import NON_NEGATIVE, POSITIVE, Distribution, Support, one_of, positive
from ppl.distributions.real import LOG_HALF, Cauchy, Normal, StudentT
from ppl.errors import ModelError
from ppl.language.elementwise import log1mexp, log_betainc, log_gammainc, log_gammaincc, weigh
from ppl.language.expression import Shape, array


class Gamma(Distribution):
    """Give one of `rate` and `scale`."""

    support = POSITIVE

    def __init__(self, shape: Any, *, rate: Any = None, scale: Any = None) -> None:
        self.shape = shape
        self.spelling, self.given = one_of(self, rate=rate, scale=scale)

    @property
    def rate(self) -> Any:
        return self.given if self.spelling == "rate" else self.given**-1.0

    def domain(self) -> dict[str, Any]:
        return positive(shape=self.shape, **{self.spelling: self.given})

    def log_density(self, x: Any) -> Any:
        return (
            self.shape * np.log(self.rate)
            - gammaln(self.shape)
            + weigh(self.shape - 1, np.log(x))
            - self.rate * x
        )

    def log_cdf(self, x: Any) -> Any:
        return log_gammainc(self.shape, self.rate * x)

    def log_sf(self, x: Any) -> Any:
        return log_gammaincc(self.shape, self.rate * x)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.standard_gamma(self.shape, shape) / self.rate


class Exponential(Gamma):
    """Give one of `rate` and `scale`."""

    support = NON_NEGATIVE

    def __init__(self, *, rate: Any = None, scale: Any = None) -> None:
        super().__init__(1.0, rate=rate, scale=scale)

    def log_cdf(self, x: Any) -> Any:
        return log1mexp(self.log_sf(x))

    def log_sf(self, x: Any) -> Any:
        return -self.rate * x


class ChiSquared(Gamma):
    def __init__(self, df: Any) -> None:
        super().__init__(0.5 * array(df), rate=0.5)

    def domain(self) -> dict[str, Any]:
        return positive(df=self.shape)


class InverseGamma(Distribution):
    """The law of 1 / Gamma(shape, rate=scale)."""

    support = POSITIVE

    def __init__(self, shape: Any, *, scale: Any) -> None:
        self.shape, self.scale = shape, scale

    def domain(self) -> dict[str, Any]:
        return positive(shape=self.shape, scale=self.scale)

    def log_density(self, x: Any) -> Any:
        return (
            self.shape * np.log(self.scale)
            - gammaln(self.shape)
            - (self.shape + 1) * np.log(x)
            - self.scale / x
        )

    def log_cdf(self, x: Any) -> Any:
        return log_gammaincc(self.shape, self.scale / x)

    def log_sf(self, x: Any) -> Any:
        return log_gammainc(self.shape, self.scale / x)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.scale / rng.standard_gamma(self.shape, shape)


class Folded(Distribution):
    """The absolute value of a law that is symmetric about zero."""

    support = NON_NEGATIVE
    whole: Distribution

    def domain(self) -> dict[str, Any]:
        return self.whole.domain()

    def log_density(self, x: Any) -> Any:
        return self.whole.log_density(x) - LOG_HALF

    def log_cdf(self, x: Any) -> Any:
        return log1mexp(np.minimum(self.log_sf(x), 0.0))

    def log_sf(self, x: Any) -> Any:
        return self.whole.log_sf(x) - LOG_HALF

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.abs(self.whole.draw(rng, shape))


class HalfNormal(Folded):
    def __init__(self, sd: Any = 1.0) -> None:
        self.whole = Normal(0.0, sd)


class HalfStudentT(Folded):
    def __init__(self, df: Any, scale: Any = 1.0) -> None:
        self.whole = StudentT(df, 0.0, scale)


class HalfCauchy(Folded):
    def __init__(self, scale: Any = 1.0) -> None:
        self.whole = Cauchy(0.0, scale)


class LogNormal(Distribution):
    """The parameters are those of the logarithm."""

    support = POSITIVE

    def __init__(self, mean: Any, sd: Any = None, *, var: Any = None, precision: Any = None) -> None:
        self.logarithm = Normal(mean, sd, var=var, precision=precision)

    def domain(self) -> dict[str, Any]:
        return self.logarithm.domain()

    def log_density(self, x: Any) -> Any:
        return self.logarithm.log_density(np.log(x)) - np.log(x)

    def log_cdf(self, x: Any) -> Any:
        return self.logarithm.log_cdf(np.log(x))

    def log_sf(self, x: Any) -> Any:
        return self.logarithm.log_sf(np.log(x))

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.exp(self.logarithm.draw(rng, shape))


class Weibull(Distribution):
    """P(X > x) = exp(-(x / scale)^shape)."""

    support = POSITIVE

    def __init__(self, shape: Any, *, scale: Any) -> None:
        self.shape, self.scale = shape, scale

    def domain(self) -> dict[str, Any]:
        return positive(shape=self.shape, scale=self.scale)

    def log_density(self, x: Any) -> Any:
        return (
            np.log(self.shape)
            + (self.shape - 1) * np.log(x)
            - self.shape * np.log(self.scale)
            + self.log_sf(x)
        )

    def log_cdf(self, x: Any) -> Any:
        return log1mexp(self.log_sf(x))

    def log_sf(self, x: Any) -> Any:
        return -((x / self.scale) ** self.shape)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.scale * rng.weibull(self.shape, shape)


class Beta(Distribution):
    support = Support(0.0, 1.0, closed=False)

    def __init__(self, a: Any, b: Any) -> None:
        self.a, self.b = a, b

    def domain(self) -> dict[str, Any]:
        return positive(a=self.a, b=self.b)

    def log_density(self, x: Any) -> Any:
        return weigh(self.a - 1, np.log(x)) + weigh(self.b - 1, np.log(1 - x)) - betaln(self.a, self.b)

    def log_cdf(self, x: Any) -> Any:
        return log_betainc(self.a, self.b, x)

    def log_sf(self, x: Any) -> Any:
        return log_betainc(self.b, self.a, 1 - x)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.beta(self.a, self.b, shape)


class LogUniform(Distribution):
    """The density 1/x, which is proper only between positive, finite bounds."""

    takes_infinity = True

    def __init__(self, lower: Any = 0.0, upper: Any = math.inf) -> None:
        self.lower, self.upper = lower, upper

    @property
    def support(self) -> Support:
        return Support(self.lower, self.upper, closed=self.proper)

    @property
    def proper(self) -> bool:
        width = array(np.log(self.upper) - np.log(self.lower))
        ends = (array(self.lower).node.number, array(self.upper).node.number)
        return not (0 in ends or math.inf in ends) and (
            width.value is None or bool(np.isfinite(width.value).all())
        )

    def domain(self) -> dict[str, Any]:
        return {
            "lower must not be negative": self.lower >= 0,
            "lower must be below upper": self.lower < self.upper,
        }

    def log_density(self, x: Any) -> Any:
        return -np.log(x) - (np.log(np.log(self.upper / self.lower)) if self.proper else 0.0)

    def log_cdf(self, x: Any) -> Any:
        if not self.proper:
            raise ModelError("An improper LogUniform has no CDF. Give it the bounds directly.")
        return np.log(np.clip(np.log(x / self.lower) / np.log(self.upper / self.lower), 0.0, 1.0))

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.lower * (self.upper / self.lower) ** rng.random(shape)
