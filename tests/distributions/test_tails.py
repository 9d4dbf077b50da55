"""Where plain probabilities underflow, against arithmetic of many digits."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ppl
from tests.distributions.table import check_draws, check_likelihood, draws_of


def upper_gamma(a, x):
    return mp.gammainc(a, x, regularized=True)


def lower_gamma(a, x):
    return mp.gammainc(a, 0, x, regularized=True)


def lower_beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


TAILS = [
    (ppl.Normal(0, 1).log_sf, 40, lambda: mp.ncdf(-40)),
    (ppl.Normal(0, 1).log_cdf, -1000, lambda: mp.ncdf(-1000)),
    (ppl.HalfNormal(1).log_sf, 50, lambda: 2 * mp.ncdf(-50)),
    (ppl.LogNormal(0, 0.1).log_sf, 1000, lambda: mp.ncdf(-10 * mp.log(1000))),
    (ppl.StudentT(500).log_sf, 1000, lambda: lower_beta(250, 0.5, mp.mpf(500) / 1_000_500) / 2),
    (ppl.Cauchy().log_cdf, -1e30, lambda: mp.atan(1e-30) / mp.pi),
    (ppl.Laplace().log_sf, 2000, lambda: mp.exp(-2000) / 2),
    (ppl.Logistic().log_cdf, -2000, lambda: 1 / (1 + mp.exp(2000))),
    (ppl.Gamma(3, rate=1).log_sf, 2000, lambda: upper_gamma(3, 2000)),
    (ppl.Gamma(300, rate=1).log_cdf, 0.5, lambda: lower_gamma(300, 0.5)),
    (ppl.InverseGamma(3, scale=1).log_cdf, 1 / 2048, lambda: upper_gamma(3, 2048)),
    (ppl.Exponential(rate=1).log_cdf, 1e-30, lambda: -mp.expm1(-1e-30)),
    (ppl.Weibull(2, scale=1).log_sf, 100, lambda: mp.exp(-10_000)),
    (ppl.Beta(400, 3).log_cdf, 0.01, lambda: lower_beta(400, 3, 0.01)),
    (ppl.Poisson(2).log_sf, 500, lambda: lower_gamma(501, 2)),
    (ppl.Poisson(2000).log_cdf, 3, lambda: upper_gamma(4, 2000)),
    (ppl.Binomial(2000, 0.5).log_cdf, 1, lambda: 2001 / mp.mpf(2) ** 2000),
    (ppl.NegativeBinomial(1, dispersion=1).log_sf, 2999, lambda: mp.mpf(2) ** -3000),
    (ppl.Bernoulli(probit=-40).log_density, 1, lambda: mp.ncdf(-40)),
    (ppl.Bernoulli(logit=900).log_density, 0, lambda: 1 / (1 + mp.exp(900))),
    (ppl.OrderedProbit(0, [40, 41]).log_density, 1, lambda: mp.ncdf(-40) - mp.ncdf(-41)),
    (ppl.OrderedLogit(0, [900, 901]).log_density, 1, lambda: mp.exp(-900) - mp.exp(-901)),
]


@pytest.mark.parametrize(("function", "x", "exact"), TAILS)
def test_far_tails(function, x, exact):
    with mp.workdps(40):
        assert_allclose(float(function(x)), float(mp.log(exact())), rtol=1e-10)


def test_utilities_far_apart():
    check_likelihood(lambda u: ppl.Categorical(logit=[0, u, 1]), lambda u: 1 - 2 * u, [0, 1, 2], (900.0,))
    assert_allclose(float(ppl.Categorical(logit=[0, 900, 1]).log_density(0)), -900)


@pytest.mark.parametrize(("lower", "upper"), [(10, 11), (100, 101), (9, np.inf), (-101, -100), (-np.inf, -9)])
def test_a_normal_truncated_far_out(lower, upper):
    reference = stats.truncnorm(lower, upper)
    x = reference.ppf([0.1, 0.5, 0.99])
    check_likelihood(
        lambda mean, sd: ppl.Truncated(ppl.Normal(mean, sd), lower, upper),
        lambda mean, sd: exact_truncated(x, mean, sd, lower, upper),
        x,
        (0.0, 1.0),
    )
    draws = draws_of(ppl.Truncated(ppl.Normal(0, 1), lower, upper))
    assert np.all((draws >= lower) & (draws <= upper))
    check_draws(draws, reference.cdf)


def exact_truncated(x, mean, sd, lower, upper):
    with mp.workdps(40):
        low, high = ((mp.mpf(end) - mean) / sd for end in (lower, upper))
        mass = mp.ncdf(-low) - mp.ncdf(-high) if low > 0 else mp.ncdf(high) - mp.ncdf(low)
        return float(sum(mp.log(mp.npdf(value, mean, sd) / mass) for value in x))


def test_censored_at_forty():
    def ours(mean):
        return ppl.Censored(ppl.Normal(mean, 1), upper=40)

    check_likelihood(ours, lambda mean: stats.norm.logsf(40, mean), 40, (0.0,))
    assert float(ours(0).log_density(40)) == pytest.approx(-804.6, abs=0.01)


def test_a_mixture_far_from_every_component():
    law = ppl.Mixture([0.5, 0.25, 0.25], [ppl.Normal(m, 1) for m in (5, 1000, -1000)])
    assert_allclose(float(law.log_density(400)), np.log(0.5) + stats.norm.logpdf(395))


@pytest.mark.parametrize("loc", [0.0, 1e-9, 2e-3, 4e-3])
def test_a_t_truncated_at_its_centre(loc):
    check_likelihood(
        lambda df, loc: ppl.Truncated(ppl.StudentT(df, loc, 1), lower=0),
        lambda df, loc: stats.t.logpdf(0.7, df, loc) - stats.t.logsf(0, df, loc),
        0.7,
        (4.0, loc),
    )


def test_bounds_that_differ_by_row_and_are_partly_infinite():
    lower, upper, x = (
        np.array([-np.inf, 0, 30, -np.inf]),
        np.array([1, np.inf, 31, np.inf]),
        [0.5, 1, 30.1, 2],
    )
    check_likelihood(
        lambda m: ppl.Truncated(ppl.Normal(m, 1), lower, upper),
        lambda m: stats.truncnorm.logpdf(x, lower - m, upper - m, m).sum(),
        x,
        (0.3,),
    )
    check_likelihood(
        lambda k, s: ppl.Censored(ppl.Weibull(k, scale=s), upper=[np.inf, 2, 5]),
        lambda k, s: stats.weibull_min.logpdf([1, 3], k, 0, s).sum() + stats.weibull_min.logsf(2, k, 0, s),
        [1, 2, 3],
        (1.5, 2.0),
    )


def test_random_bounds():
    check_likelihood(
        lambda a, b: ppl.Truncated(ppl.Gamma(2, rate=1), a, b),
        lambda a, b: stats.gamma.logpdf(1, 2) - np.log(stats.gamma.cdf(b, 2) - stats.gamma.cdf(a, 2)),
        1.0,
        (0.5, 3.0),
    )


def test_wrappers_nest():
    inner = ppl.Mixture([0.4, 0.6], [ppl.Uniform(0, 1), ppl.Uniform(0, 2)])
    law = ppl.Censored(
        ppl.Truncated(ppl.Mixture([0.5, 0.5], [inner, ppl.Uniform(0, 4)]), upper=3), lower=0.25
    )
    expected = np.array([0.25 * 0.475, 0.475, 0.275, 0.125]) / 0.875
    check_likelihood(lambda: law, lambda: np.log(expected).sum(), [0.25, 0.5, 1.5, 2.5], ())


def test_zero_inflation():
    check_likelihood(
        lambda p, rate: ppl.Mixture([p, 1 - p], [ppl.Poisson(0), ppl.Poisson(rate)]),
        lambda p, rate: np.log(p * np.array([1, 0]) + (1 - p) * stats.poisson.pmf([0, 3], rate)).sum(),
        [0, 3],
        (0.3, 2.0),
    )


def test_a_dirichlet_of_tiny_concentration_draws_no_nan():
    draws = draws_of(ppl.Dirichlet(np.full(3, 0.001)), (3,))
    assert np.all(draws > 0)
    assert_allclose(draws.sum(axis=1), 1)
    assert_allclose(draws.mean(axis=0), 1 / 3, atol=0.04)
