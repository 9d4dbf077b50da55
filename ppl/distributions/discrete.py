"""Distributions on the integers."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, gammaln, log_ndtr, ndtr

from ppl.distributions.base import (
    COUNTS,
    LARGEST_EXACT,
    Distribution,
    Support,
    choose_category,
    one_of,
    positive,
    probabilities,
)
from ppl.distributions.links import link_of
from ppl.errors import ModelError
from ppl.language.elementwise import log1mexp, log_betainc, log_gammainc, log_gammaincc, softplus, weigh
from ppl.language.expression import Expr, Shape, array


def _from_zero(x: Any, tail: Any, below: float) -> Any:
    return np.where(x < 0, below, tail)


def _whole(name: str, value: Any) -> dict[str, Any]:
    return {} if array(value).value is None else {f"{name} must be a whole number": np.floor(value) == value}


def picked(table: Any, x: Any) -> Expr:
    """table[..., x], with the table's other axes broadcast against x."""
    table, x = array(table), array(x)
    return table[(*np.indices(table.dims[:-1], sparse=True), x)]


class Binomial(Distribution):
    """Give one of `p`, `logit` and `probit`."""

    def __init__(self, n: Any, p: Any = None, *, logit: Any = None, probit: Any = None) -> None:
        self.n = n
        self.link, self.index = one_of(self, p=p, logit=logit, probit=probit)
        # Knowing the link keeps the tails accurate, and lets the compiler augment.
        if self.link == "p" and (found := link_of(self.index.node)):
            link, inner = found[0], Expr(found[1], self.index.dims)
            vars(inner).update(
                {key: getattr(self.index, key) for key in ("sources", "fault", "index", "rows")}
            )
            self.link, self.index = link, inner

    @property
    def p(self) -> Any:
        return {"p": np.positive, "logit": expit, "probit": ndtr}[self.link](self.index)

    @property
    def support(self) -> Support:
        return Support(0.0, self.n, "integer")

    def domain(self) -> dict[str, Any]:
        conditions = probabilities(n=self.n) | _whole("n", self.n)
        return conditions | (
            {"p must lie in [0, 1]": (self.p >= 0) & (self.p <= 1)} if self.link == "p" else {}
        )

    def log_density(self, x: Any) -> Any:
        eta, single = self.index, array(self.n).node.number == 1
        ways = 0.0 if single else gammaln(self.n + 1) - gammaln(x + 1) - gammaln(self.n - x + 1)
        if self.link == "logit":
            return ways + x * eta - self.n * softplus(eta)
        if self.link == "p":
            return ways + weigh(x, np.log(eta)) + weigh(self.n - x, np.log(1 - eta))
        return (
            log_ndtr((2 * x - 1) * eta)
            if single
            else ways + x * log_ndtr(eta) + (self.n - x) * log_ndtr(-eta)
        )

    def log_cdf(self, x: Any) -> Any:
        k = np.floor(x)
        return _from_zero(k, np.where(k >= self.n, 0.0, log_betainc(self.n - k, k + 1, 1 - self.p)), -np.inf)

    def log_sf(self, x: Any) -> Any:
        k = np.floor(x)
        return _from_zero(k, np.where(k >= self.n, -np.inf, log_betainc(k + 1, self.n - k, self.p)), 0.0)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.binomial(self.n.astype(int), self.p, shape)


class Bernoulli(Binomial):
    """Give one of `p`, `logit` and `probit`."""

    def __init__(self, p: Any = None, *, logit: Any = None, probit: Any = None) -> None:
        super().__init__(1.0, p, logit=logit, probit=probit)


class Poisson(Distribution):
    support = COUNTS

    def __init__(self, rate: Any) -> None:
        self.rate = rate

    def domain(self) -> dict[str, Any]:
        return probabilities(rate=self.rate)

    def log_density(self, x: Any) -> Any:
        log_rate = array(np.log(self.rate))
        gain = x * log_rate if array(self.rate).node.op == "exp" else weigh(x, log_rate)
        return gain - self.rate - gammaln(x + 1)

    def log_cdf(self, x: Any) -> Any:
        return _from_zero(x, log_gammaincc(np.floor(x) + 1, self.rate), -np.inf)

    def log_sf(self, x: Any) -> Any:
        return _from_zero(x, log_gammainc(np.floor(x) + 1, self.rate), 0.0)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return _poisson(rng, np.broadcast_to(self.rate, shape))


def _poisson(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    """NumPy refuses the rates that vague priors give. Out there a count equals its mean to seven digits."""
    modest = rate < 1e15
    return np.where(modest, rng.poisson(np.where(modest, rate, 0.0)), np.round(rate))


class NegativeBinomial(Distribution):
    """The variance is mean + mean² / dispersion."""

    support = COUNTS

    def __init__(self, mean: Any, *, dispersion: Any) -> None:
        self.mean, self.dispersion = mean, dispersion

    def domain(self) -> dict[str, Any]:
        return positive(mean=self.mean, dispersion=self.dispersion)

    def log_density(self, x: Any) -> Any:
        r = self.dispersion
        log_odds = np.log(self.mean) - np.log(r)
        capped, huge = np.minimum(r, LARGEST_EXACT), np.maximum(r, LARGEST_EXACT)
        beyond = x * np.log(huge / LARGEST_EXACT) + 0.5 * x * (x - 1) * (1 / huge - 1 / LARGEST_EXACT)
        rising = gammaln(x + capped) - gammaln(capped) + beyond
        return rising - gammaln(x + 1) + x * log_odds - (x + r) * softplus(log_odds)

    def log_cdf(self, x: Any) -> Any:
        r = self.dispersion
        return _from_zero(x, log_betainc(r, np.floor(x) + 1, r / (r + self.mean)), -np.inf)

    def log_sf(self, x: Any) -> Any:
        r = self.dispersion
        return _from_zero(x, log_betainc(np.floor(x) + 1, r, self.mean / (r + self.mean)), 0.0)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return _poisson(rng, rng.standard_gamma(self.dispersion, shape) * self.mean / self.dispersion)


class Shares(Distribution):
    """A family with a probability for each category on the last axis of `p`, or a utility in `logit`."""

    parameter_ranks: ClassVar[Mapping[str, int]] = {"given": 1}

    def __init__(self, p: Any = None, *, logit: Any = None) -> None:
        self.spelling, given = one_of(self, p=p, logit=logit)
        if not given.ndim:
            raise ModelError(f"{type(self).__name__} takes a vector, with an element for each category.")
        self.given: Any = given if logit is None else given - np.logaddexp.reduce(given, -1, keepdims=True)

    @property
    def p(self) -> Any:
        return self.given if self.spelling == "p" else np.exp(self.given)

    @property
    def _log_p(self) -> Any:
        return np.log(self.given) if self.spelling == "p" else self.given

    def domain(self) -> dict[str, Any]:
        return probabilities(p=self.p)

    def _simplexes(self) -> dict[str, Expr]:
        return {"p": self.p} if self.spelling == "p" else {}


class Categorical(Shares):
    """On 0, ..., K - 1. Give one of `p` and `logit`."""

    @property
    def support(self) -> Support:
        return Support(0.0, self.given.shape[-1] - 1, "integer")

    def log_density(self, x: Any) -> Any:
        return picked(self._log_p, x)

    def _log_share(self, counted: Any) -> Any:
        return np.log(np.sum(self.p * counted, axis=-1))

    def log_cdf(self, x: Any) -> Any:
        return self._log_share(np.arange(self.p.shape[-1]) <= array(x)[..., None])

    def log_sf(self, x: Any) -> Any:
        return self._log_share(np.arange(self.p.shape[-1]) > array(x)[..., None])

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return choose_category(rng, self.p, shape)


class Multinomial(Shares):
    """Give one of `p` and `logit`."""

    event_rank = 1
    support = COUNTS

    def __init__(self, n: Any, p: Any = None, *, logit: Any = None) -> None:
        super().__init__(p, logit=logit)
        self.n = n

    def domain(self) -> dict[str, Any]:
        return probabilities(n=self.n, p=self.p) | _whole("n", self.n)

    def _demands(self, x: Any) -> dict[str, Any]:
        return {"the counts must add up to n": np.sum(x, axis=-1) == self.n}

    def log_density(self, x: Any) -> Any:
        return gammaln(self.n + 1) + np.sum(weigh(x, self._log_p) - gammaln(x + 1), axis=-1)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.multinomial(self.n.astype(int), self.p / self.p.sum(axis=-1, keepdims=True), shape[:-1])


class DiscreteUniform(Distribution):
    """Both ends are included."""

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = lower, upper

    @property
    def support(self) -> Support:
        return Support(self.lower, self.upper, "integer")

    def domain(self) -> dict[str, Any]:
        ordered = {"lower must not exceed upper": self.lower <= self.upper}
        return ordered | _whole("lower", self.lower) | _whole("upper", self.upper)

    def log_density(self, x: Any) -> Any:
        return -np.log(self.upper - self.lower + 1)

    def log_cdf(self, x: Any) -> Any:
        return np.log(np.clip((np.floor(x) - self.lower + 1) / (self.upper - self.lower + 1), 0.0, 1.0))

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.lower + np.floor((self.upper - self.lower + 1) * rng.random(shape))


class Ordered(Distribution):
    """The number of cutpoints below eta + noise, so 0, ..., len(cutpoints)."""

    parameter_ranks: ClassVar[Mapping[str, int]] = {"cutpoints": 1}

    def __init__(self, eta: Any, cutpoints: Any) -> None:
        self.eta = eta
        self.cutpoints: Any = np.atleast_1d(array(cutpoints))

    @property
    def support(self) -> Support:
        return Support(0.0, self.cutpoints.shape[-1], "integer")

    def domain(self) -> dict[str, Any]:
        return {"the cutpoints must increase": self.cutpoints[..., :-1] < self.cutpoints[..., 1:]}

    def _between(self, low: Any, high: Any) -> Any:
        """log P(low < noise < high)."""
        raise NotImplementedError

    def _below(self, z: Any) -> Any:
        raise NotImplementedError

    def _edges(self, x: Any) -> tuple[Expr, Expr]:
        """The cutpoints on either side of category x; for an outer category, its one cutpoint twice."""
        last = self.cutpoints.dims[-1] - 1
        return picked(self.cutpoints, np.maximum(x - 1, 0)), picked(self.cutpoints, np.minimum(x, last))

    def log_density(self, x: Any) -> Any:
        x, top = array(x), self.cutpoints.dims[-1]
        low, high = (edge - self.eta for edge in self._edges(x))
        if x.value is None or x.dims != low.dims or not x.dims:
            return np.where(
                x == 0, self._below(high), np.where(x == top, self._below(-low), self._between(low, high))
            )
        # With the categories known, each row pays only for its own formula.
        groups = [x.value == 0, x.value == top, (x.value > 0) & (x.value < top)]
        outer = self._below(np.concatenate([high[groups[0]], -low[groups[1]]]))
        order = np.argsort(np.concatenate([np.flatnonzero(group) for group in groups]))
        return np.concatenate([outer, self._between(low[groups[2]], high[groups[2]])])[order].reshape(x.dims)

    def _margin(self, x: Any) -> Any:
        """How far the cutpoint above category x lies above eta."""
        return picked(self.cutpoints, np.clip(np.floor(x), 0, self.cutpoints.shape[-1] - 1)) - self.eta

    def log_cdf(self, x: Any) -> Any:
        return _from_zero(
            x, np.where(x >= self.cutpoints.shape[-1], 0.0, self._below(self._margin(x))), -np.inf
        )

    def log_sf(self, x: Any) -> Any:
        return _from_zero(
            x, np.where(x >= self.cutpoints.shape[-1], -np.inf, self._below(-self._margin(x))), 0.0
        )

    def _count_below(self, noise: np.ndarray) -> np.ndarray:
        return (self.cutpoints < (self.eta + noise)[..., None]).sum(axis=-1)


class OrderedProbit(Ordered):
    def _below(self, z: Any) -> Any:
        return log_ndtr(z)

    def _between(self, low: Any, high: Any) -> Any:
        # Reflect into the left tail, where the difference of the two probabilities keeps its digits.
        larger = log_ndtr(np.minimum(high, -low))
        return larger + log1mexp(log_ndtr(np.minimum(low, -high)) - larger)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self._count_below(rng.standard_normal(shape))


class OrderedLogit(Ordered):
    def _below(self, z: Any) -> Any:
        return -softplus(-z)

    def _between(self, low: Any, high: Any) -> Any:
        return log1mexp(low - high) - softplus(-high) - softplus(low)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self._count_below(rng.logistic(size=shape))
