import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ppl


def test_hierarchy_has_the_moments_of_its_priors(assert_moments):
    model = ppl.Model()
    mu = model.random("mu", ppl.Normal(1, 2))
    theta = model.random("theta", ppl.Normal(mu, 3), labels=["a", "b"])
    model.derive("gap", theta[0] - theta[1])
    model.observe("y", ppl.Normal(theta, 1), pd.Series([np.nan, 0.5], ["a", "b"]))
    prior = model.sample_prior(20_000, seed=1)
    assert (prior.chains, prior.draws) == (1, 20_000)
    assert_moments(prior, "theta[b]", 1, 13)
    assert_moments(prior, "gap", 0, 18)
    assert_moments(prior, "y", 1, 14)
    assert prior.roles == {"gap": "derived", "y": "predictive"}
    assert np.array_equal(prior["y"], model.sample_prior(20_000, seed=1)["y"])


def test_a_constraint_restricts_the_joint_prior(assert_moments):
    model = ppl.Model()
    a = model.random("a", ppl.Uniform(0, 1))
    b = model.random("b", ppl.Uniform(0, 1))
    model.constrain(a + b < 1)
    model.observe("y", ppl.Binomial(10, a), 3)
    prior = model.sample_prior(20_000, seed=2)
    assert stats.kstest(prior["a"][0], stats.beta(1, 2).cdf).pvalue > 1e-3
    assert prior["y"].dtype == np.int64
    assert_moments(prior, "y", *stats.betabinom(10, 1, 2).stats())


def test_parameters_outside_their_domain_are_drawn_again():
    model = ppl.Model()
    phi = model.random("phi", ppl.Normal(0, 1))
    rho = model.random("rho", ppl.Uniform(-1, 1))
    model.observe("y", ppl.AR(phi, sd=1), np.zeros(5))
    model.observe("z", ppl.MvNormal(0, cov=(1 - rho) * np.eye(3) + rho), np.zeros((2, 3)))
    prior = model.sample_prior(5000, seed=3)
    assert stats.kstest(prior["phi"][0], stats.truncnorm(-1, 1).cdf).pvalue > 1e-3
    assert stats.kstest(prior["rho"][0], stats.uniform(-0.5, 1.5).cdf).pvalue > 1e-3
    assert np.isfinite(prior["y"]).all() and np.isfinite(prior["z"]).all()


def test_draws_that_overflow_are_kept_with_a_warning():
    model = ppl.Model()
    y = model.data("series", np.ones(1500))
    phi = model.random("phi", ppl.Uniform(0, 4))
    model.observe("y", ppl.Normal(phi * y[:-1], 1), y[1:])
    with pytest.warns(ppl.SamplingWarning, match="not finite"):
        prior = model.sample_prior(500, seed=4)
    assert stats.kstest(prior["phi"][0], stats.uniform(0, 4).cdf).pvalue > 1e-3


def test_what_cannot_be_drawn_is_refused():
    model = ppl.Model()
    x = model.random("x", ppl.Normal(0, 1))
    with pytest.raises(ppl.ModelError, match="draws must"):
        model.sample_prior(0)
    model.constrain(x > 6)
    with pytest.raises(ppl.ModelError, match="too few"):
        model.sample_prior(10, seed=0)
    model.factor("tilt", x)
    with pytest.raises(ppl.ModelError, match=r"'tilt'.*factor"):
        model.sample_prior(10)
    model = ppl.Model()
    model.random("flat", ppl.Flat())
    with pytest.raises(ppl.ModelError, match=r"'flat'.*improper"):
        model.sample_prior(10)
