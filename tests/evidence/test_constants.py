import itertools
import math

import numpy as np
import pytest
from scipy import special, stats

import ppl
from tests.evidence.examples import assert_near, log_integral

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("spelling", ["truncated", "constrained"])
@pytest.mark.parametrize("method", ["auto", "chib"])
def test_a_truncated_prior_is_renormalised(spelling, method):
    model = ppl.Model()
    if spelling == "truncated":
        mu = model.random("mu", ppl.Truncated(ppl.Normal(0, 1), lower=1))
    else:
        mu = model.random("mu", ppl.Normal(0, 1))
        model.constrain(mu > 1)
    model.observe("y", ppl.Normal(mu, 1), 0.7)
    answer = log_integral(lambda m: stats.truncnorm.pdf(m, 1, np.inf) * stats.norm.pdf(0.7, m), 1, 12)
    found = [model.sample(seed=seed).marginal_likelihood(method) for seed in range(10)]
    error = np.linalg.norm([entry.nse for entry in found]) / 10
    assert abs(np.mean([entry.log for entry in found]) - answer) < 4 * error < 0.02


def test_a_region_that_prior_draws_never_reach():
    """Nine ordered values have the prior mass 1 / 9!, and their sum is still normal."""
    model = ppl.Model()
    x = model.random("x", ppl.Normal(0, 1), shape=9)
    model.constrain(x[:-1] < x[1:])
    model.observe("y", ppl.Normal(x.sum(), 1), 2.0)
    assert_near(model.sample(seed=1).marginal_likelihood(), stats.norm.logpdf(2, 0, np.sqrt(10)))


def test_a_latent_process_restricts_its_coefficient():
    y = np.array([0.3, 1.1, 0.4, -0.6, 0.2])
    model = ppl.Model()
    phi = model.random("phi", ppl.Normal(0, 1))
    model.observe("y", ppl.Normal(model.random("x", ppl.AR(phi, sd=1), shape=5), 0.5), y)
    lags = np.abs(np.subtract.outer(range(5), range(5)))

    def density(phi):
        cov = phi**lags / (1 - phi**2) + 0.25 * np.eye(5)
        return stats.truncnorm.pdf(phi, -1, 1) * stats.multivariate_normal(cov=cov).pdf(y)

    assert_near(model.sample(seed=1).marginal_likelihood(), log_integral(density, -0.99999, 0.99999))


def test_parameters_that_the_likelihood_rules_out_are_reported():
    model = ppl.Model()
    model.observe("y", ppl.Normal(0, model.random("sd", ppl.Normal(0, 1))), [0.5, -1.0])
    found = model.sample(seed=1).marginal_likelihood()
    assert any("likelihood zero" in note for note in found.notes)
    assert_near(
        found, log_integral(lambda s: stats.norm.pdf(s) * stats.norm.pdf([0.5, -1], 0, s).prod(), 0, 9)
    )


def test_a_kernel_and_its_two_modes():
    def kernel(x):
        return np.logaddexp(-np.sum((x - 6) ** 2) / 2, -np.sum((x + 6) ** 2) / 8)

    model = ppl.Model.from_log_density(kernel, start=[6.0, 6.0], lower=-20, upper=20)
    fit = model.sample("slice", draws=200, chains=1, seed=1)
    assert_near(fit.marginal_likelihood(), np.log(2 * np.pi * 5))


def test_a_factor_is_taken_as_given():
    model = ppl.Model()
    mu = model.random("mu", ppl.Normal(0, 1))
    model.factor("tilt", 2 * mu)
    found = model.sample(draws=50, seed=1).marginal_likelihood()
    assert found.log == pytest.approx(2.0)
    assert any("'tilt' is taken as given" in note for note in found.notes)


def test_missing_values_are_integrated_out():
    y, lags = np.array([0.3, np.nan, 0.4, -0.6]), np.abs(np.subtract.outer([0, 2, 3], [0, 2, 3]))
    model = ppl.Model()
    model.observe("y", ppl.AR(0.5, mean=model.random("mu", ppl.Normal(0, 1)), sd=1), y)
    answer = stats.multivariate_normal(cov=0.5**lags / 0.75 + 1).logpdf(y[[0, 2, 3]])
    assert_near(model.sample(seed=1).marginal_likelihood(), answer, 1e-12)


GROUPS = np.array([-9.3, -8.6, -9.0, 0.4, -0.2, 0.1, 9.1, 8.4, 8.8, 9.5])


def mixture_answer(alpha):
    """A sum over all 3^10 ways of labelling the data."""
    members = np.array(list(itertools.product(range(3), repeat=10)))[:, None] == np.arange(3)[:, None]
    counts, sums = members.sum(axis=2), members @ GROUPS
    precisions = 1 / 64 + 4 * counts
    means = 8 * sums**2 / precisions - 0.5 * np.log(64 * precisions)
    weights = special.gammaln(alpha + counts) - special.gammaln(alpha)
    rest = stats.norm.logpdf(GROUPS, 0, 0.5).sum() + math.lgamma(sum(alpha)) - math.lgamma(sum(alpha) + 10)
    return special.logsumexp((means + weights).sum(axis=1)) + rest


@pytest.mark.parametrize("alpha", [(4.0, 4.0, 4.0), (3.0, 4.0, 5.0)], ids=["exchangeable", "unequal"])
def test_copies_of_a_mode_that_the_chain_never_visits(alpha):
    model = ppl.Model()
    mu = model.random("mu", ppl.Normal(0, 8), shape=3)
    z = model.random("z", ppl.Categorical(model.random("w", ppl.Dirichlet(alpha))), shape=10)
    model.observe("y", ppl.Normal(mu[z], 0.5), GROUPS)
    fit, answer = model.sample("gibbs", chains=1, seed=1), mixture_answer(np.array(alpha))
    assert len(np.unique(np.argsort(fit["mu"][0, 500:]), axis=0)) == 1
    found, symmetric = fit.marginal_likelihood(), len(set(alpha)) == 1
    assert_near(found, answer)
    assert any("all 6 copies" in note for note in found.notes) == symmetric
    if symmetric:
        for method in ("bridge", "chib", "gelfand-dey"):
            assert_near(fit.marginal_likelihood(method), answer)
    else:
        with pytest.warns(ppl.SamplingWarning, match="missed a mode"):
            fit.marginal_likelihood("chib")
