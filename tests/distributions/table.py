"""Every scalar family beside SciPy's, and the means of comparing them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose
from scipy import special, stats

import ppl
from ppl.compiler.simulation import draw_from
from ppl.graph.functions import ONE
from ppl.graph.gradient import gradients
from ppl.graph.node import evaluate


class Family(NamedTuple):
    ours: Callable
    theirs: Callable
    parameters: tuple

    @property
    def law(self):
        return self.ours(*self.parameters)

    @property
    def reference(self):
        return self.theirs(*self.parameters)

    @property
    def is_discrete(self):
        return hasattr(self.reference, "logpmf")

    @property
    def points(self):
        return np.unique(self.reference.ppf([1e-4, 0.03, 0.2, 0.45, 0.7, 0.9, 0.9999]))


def log_density(reference, x):
    return reference.logpmf(x) if hasattr(reference, "logpmf") else reference.logpdf(x)


def finite(p):
    return stats.rv_discrete(values=(np.arange(len(p)), p))()


def ordered(cdf):
    return lambda eta, *cuts: finite(np.diff(cdf(np.r_[-np.inf, cuts, np.inf] - eta)))


def half_t(df, scale):
    """A half t is the root of a scaled F."""

    class Root(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x * stats.f.pdf(x**2, 1, df)

        def _cdf(self, x):
            return stats.f.cdf(x**2, 1, df)

        def _ppf(self, q):
            return np.sqrt(stats.f.ppf(q, 1, df))

    return Root(a=0)(scale=scale)


FAMILIES = {
    "Normal": Family(ppl.Normal, stats.norm, (1.5, 2.0)),
    "Normal var": Family(lambda m, v: ppl.Normal(m, var=v), lambda m, v: stats.norm(m, v**0.5), (1.5, 2.0)),
    "Normal precision": Family(
        lambda m, h: ppl.Normal(m, precision=h), lambda m, h: stats.norm(m, h**-0.5), (1.5, 2.0)
    ),
    "StudentT": Family(ppl.StudentT, stats.t, (3.5, -1.0, 0.7)),
    "Cauchy": Family(ppl.Cauchy, stats.cauchy, (1.0, 0.7)),
    "Laplace": Family(ppl.Laplace, stats.laplace, (1.0, 0.7)),
    "Logistic": Family(ppl.Logistic, stats.logistic, (1.0, 0.7)),
    "Uniform": Family(ppl.Uniform, lambda a, b: stats.uniform(a, b - a), (-1.0, 2.5)),
    "Gamma rate": Family(
        lambda a, r: ppl.Gamma(a, rate=r), lambda a, r: stats.gamma(a, 0, 1 / r), (2.5, 3.0)
    ),
    "Gamma scale": Family(lambda a, s: ppl.Gamma(a, scale=s), lambda a, s: stats.gamma(a, 0, s), (0.8, 3.0)),
    "InverseGamma": Family(
        lambda a, s: ppl.InverseGamma(a, scale=s), lambda a, s: stats.invgamma(a, 0, s), (2.5, 3.0)
    ),
    "Exponential rate": Family(lambda r: ppl.Exponential(rate=r), lambda r: stats.expon(0, 1 / r), (3.0,)),
    "Exponential scale": Family(lambda s: ppl.Exponential(scale=s), lambda s: stats.expon(0, s), (3.0,)),
    "ChiSquared": Family(ppl.ChiSquared, stats.chi2, (4.5,)),
    "HalfNormal": Family(ppl.HalfNormal, lambda s: stats.halfnorm(0, s), (2.0,)),
    "HalfCauchy": Family(ppl.HalfCauchy, lambda s: stats.halfcauchy(0, s), (2.0,)),
    "HalfStudentT": Family(ppl.HalfStudentT, half_t, (3.0, 2.0)),
    "LogNormal": Family(ppl.LogNormal, lambda m, s: stats.lognorm(s, 0, np.exp(m)), (0.5, 0.8)),
    "Weibull": Family(
        lambda k, s: ppl.Weibull(k, scale=s), lambda k, s: stats.weibull_min(k, 0, s), (1.7, 2.0)
    ),
    "Beta": Family(ppl.Beta, stats.beta, (2.5, 1.4)),
    "LogUniform": Family(ppl.LogUniform, stats.loguniform, (0.5, 20.0)),
    "Bernoulli": Family(ppl.Bernoulli, stats.bernoulli, (0.3,)),
    "Bernoulli logit": Family(
        lambda e: ppl.Bernoulli(logit=e), lambda e: stats.bernoulli(special.expit(e)), (0.4,)
    ),
    "Bernoulli probit": Family(
        lambda e: ppl.Bernoulli(special.ndtr(e)), lambda e: stats.bernoulli(special.ndtr(e)), (0.4,)
    ),
    "Binomial": Family(lambda p: ppl.Binomial(12, p), lambda p: stats.binom(12, p), (0.3,)),
    "Binomial logit": Family(
        lambda e: ppl.Binomial(12, logit=e), lambda e: stats.binom(12, special.expit(e)), (0.4,)
    ),
    "Binomial probit": Family(
        lambda e: ppl.Binomial(12, probit=e), lambda e: stats.binom(12, special.ndtr(e)), (0.4,)
    ),
    "Poisson": Family(ppl.Poisson, stats.poisson, (4.2,)),
    "NegativeBinomial": Family(
        lambda m, r: ppl.NegativeBinomial(m, dispersion=r),
        lambda m, r: stats.nbinom(r, r / (r + m)),
        (6.0, 1.7),
    ),
    "DiscreteUniform": Family(lambda: ppl.DiscreteUniform(-3, 7), lambda: stats.randint(-3, 8), ()),
    "Categorical": Family(
        lambda a, b: ppl.Categorical([a, b, 0.9 - a - b, 0.1]),
        lambda a, b: finite([a, b, 0.9 - a - b, 0.1]),
        (0.15, 0.4),
    ),
    "Categorical logit": Family(
        lambda *u: ppl.Categorical(logit=[0, *u]),
        lambda *u: finite(special.softmax([0, *u])),
        (0.5, -0.2, 0.1),
    ),
    "OrderedProbit": Family(
        lambda e, *c: ppl.OrderedProbit(e, c), ordered(special.ndtr), (0.3, -0.6, 0.2, 1.1)
    ),
    "OrderedLogit": Family(
        lambda e, *c: ppl.OrderedLogit(e, c), ordered(special.expit), (0.3, -1.0, 0.2, 1.5)
    ),
}


def value_and_slope(declare, point):
    """The log density that `declare(model, *unknowns)` adds, and its gradient in those unknowns."""
    model = ppl.Model()
    theta = model.random("theta", ppl.Flat(), shape=len(point))
    declare(model, *theta)
    (slope,) = evaluate(gradients({model._joint.density: ONE}, [theta.node]), {theta.node: np.array([point])})
    return model.log_density({"theta": point}), slope[0]


def check_likelihood(ours, theirs, data, point, rtol=1e-9):
    """Compare at constant parameters and at random ones, and the gradient with finite differences."""
    model = ppl.Model()
    model.observe("y", ours(*point), data)
    assert_allclose(model.log_density({}), theirs(*point), rtol=rtol, atol=1e-12)
    if len(point):
        value, slope = value_and_slope(lambda model, *x: model.observe("y", ours(*x), data), point)
        assert_allclose(value, theirs(*point), rtol=rtol, atol=1e-12)
        steps = 1e-6 * np.eye(len(point))
        differences = [(theirs(*(point + step)) - theirs(*(point - step))) / 2e-6 for step in steps]
        assert_allclose(slope, differences, rtol=2e-5, atol=2e-6)


def draws_of(law, shape=(), count=4000, seed=0):
    return draw_from(law, shape, {}, count, np.random.default_rng(seed)).reshape(count, *shape)


def check_draws(draws, cdf):
    """The Dvoretzky-Kiefer-Wolfowitz band at the level 1e-6, which holds with ties too."""
    values, counts = np.unique(draws, return_counts=True)
    assert np.isfinite(values).all()
    gap = np.abs(np.cumsum(counts) / len(draws) - cdf(values)).max()
    assert gap < np.sqrt(np.log(2e6) / (2 * len(draws)))


def check_moments(draws, mean, cov):
    """Within five standard errors, for the means and for the covariances."""
    flat = draws.reshape(len(draws), -1) - np.ravel(mean)
    for errors in (flat, flat[:, :, None] * flat[:, None, :] - cov):
        assert np.all(np.abs(errors.mean(axis=0)) <= 5 * errors.std(axis=0) / np.sqrt(len(flat)) + 1e-12)
