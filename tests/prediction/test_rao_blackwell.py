"""Against posteriors integrated on a grid."""

import numpy as np
import pytest
from scipy import special, stats

import ppl

RNG = np.random.default_rng(4)
Y, X = RNG.normal(1, 2, 12), RNG.normal(size=12)


def assert_marginal(marginal, grid, weights):
    """`weights` is the unnormalised marginal at the midpoints `grid` of equal cells."""
    weights = weights / weights.sum()
    mean, points = marginal.mean(), np.searchsorted(weights.cumsum(), [0.1, 0.5, 0.9])
    assert abs(mean.value - grid @ weights) < 4 * mean.nse + 0.05 * (grid[1] - grid[0])
    density, exact = marginal.density(grid[points]), weights[points] / (grid[1] - grid[0])
    assert (np.abs(density.value - exact) < 4 * density.nse + 5e-3 * exact).all()


def midpoints(lower, upper, count=600):
    return lower + (np.arange(count) + 0.5) * (upper - lower) / count


@pytest.mark.parametrize("method", ["gibbs", "nuts", "is"])
def test_normal_mean_and_sd_whatever_plan_ran(method):
    model = ppl.Model()
    mu, sd = model.random("mu", ppl.Normal(0, 2)), model.random("sd", ppl.LogUniform(0.5, 3))
    model.observe("y", ppl.Normal(mu, sd), Y)
    fit, mus, sds = model.sample(method, seed=1), midpoints(-5, 6), midpoints(0.5, 3)
    logs = stats.norm.logpdf(Y, mus[:, None, None], sds[:, None]).sum(axis=2) - mus[:, None] ** 2 / 8
    assert_marginal(fit.rao_blackwell("mu"), mus, (np.exp(logs) / sds).sum(axis=1))
    assert_marginal(fit.rao_blackwell("sd"), sds, (np.exp(logs) / sds).sum(axis=0))
    assert fit.rao_blackwell("mu").mean().nse < fit.nse("mu") / 5
    assert fit.rao_blackwell("sd").density(3.5).value == 0


@pytest.mark.parametrize("link", ["probit", "ordered"])
def test_elements_of_augmented_and_of_constrained_vectors(link):
    model, grid = ppl.Model(), midpoints(-5, 5, 500)
    b = model.random("b", ppl.Normal(0, 1), labels=["const", "x"])
    eta = grid[:, None, None] + grid[:, None] * X
    weights = np.exp(-(grid[:, None] ** 2 + grid**2) / 2)
    if link == "probit":
        model.observe("y", ppl.Bernoulli(probit=b[0] + b[1] * X), Y > 1)
        weights *= special.ndtr(np.where(Y > 1, eta, -eta)).prod(axis=2)
    else:
        model.constrain(b[0] < b[1])
        model.observe("y", ppl.Normal(b[0] + b[1] * X, 2), Y)
        weights *= stats.norm.pdf(Y, eta, 2).prod(axis=2) * np.heaviside(grid - grid[:, None], 0.5)
    assert_marginal(model.sample(seed=1).rao_blackwell("b[x]"), grid, weights.sum(axis=0))


def test_conjugate_families_are_exact():
    model, data = ppl.Model(), np.column_stack([X, Y])
    model.observe("a", ppl.Multinomial(9, model.random("w", ppl.Dirichlet([1, 2, 3]))), [4, 0, 5])
    model.observe("b", ppl.Poisson(model.random("rate", ppl.Gamma(2, rate=3))), [1, 4])
    model.observe("c", ppl.Binomial(10, model.random("p", ppl.Uniform(0, 0.3))), 2)
    model.observe("d", ppl.MvNormal(0, cov=model.random("S", ppl.InverseWishart(4, scale=np.eye(2)))), data)
    fit, grid = model.sample(draws=200, seed=1), midpoints(0, 0.3)
    assert fit.rao_blackwell("w[1]").density(0.2).value == pytest.approx(stats.beta.pdf(0.2, 2, 13))
    assert fit.rao_blackwell("w").mean().value == pytest.approx(np.array([5, 2, 8]) / 15)
    assert fit.rao_blackwell("rate").density(1).value == pytest.approx(stats.gamma.pdf(1, 7, scale=0.2))
    assert_marginal(fit.rao_blackwell("p"), grid, stats.beta.pdf(grid, 3, 9))
    variances = stats.invwishart(16, np.eye(2) + data.T @ data).rvs(50_000, random_state=1)[:, 1, 1]
    low, high = np.quantile(variances, [0.2, 0.7])
    mass = fit.rao_blackwell("S[1, 1]").density(midpoints(low, high, 50)).value.mean() * (high - low)
    assert mass == pytest.approx(0.5, abs=0.01)
    with pytest.raises(ppl.ModelError, match="one element"):
        fit.rao_blackwell("w").density(0.5)
    with pytest.raises(ppl.ModelError, match="reweighting"):
        fit.reweight({"rate": ppl.Gamma(3, rate=3)}).rao_blackwell("rate")


def test_probabilities_of_a_change_point():
    counts, model = np.array([5, 4, 6, 3, 1, 2, 0, 1, 1]), ppl.Model()
    rate = model.random("rate", ppl.Gamma(2, rate=1), shape=2)
    last = model.random("last", ppl.DiscreteUniform(0, 7))
    model.observe("y", ppl.Poisson(np.where(np.arange(9) <= last, rate[0], rate[1])), counts)
    parts = [np.split(counts, [k + 1]) for k in range(8)]
    logs = [sum(special.gammaln(2 + c.sum()) - (2 + c.sum()) * np.log(1 + len(c)) for c in p) for p in parts]
    found = model.sample(seed=1).rao_blackwell("last").density(np.arange(8))
    assert (np.abs(found.value - special.softmax(logs)) < 4 * found.nse).all()


def test_an_unknown_without_a_conditional_is_refused():
    model = ppl.Model()
    mu = model.random("mu", ppl.Normal(0, 1))
    model.derive("twice", 2 * mu)
    model.observe("y", ppl.Poisson(np.exp(mu)), [1, 2])
    fit = model.sample(draws=100, seed=1)
    for name, message in [("mu", "no closed-form conditional"), ("twice", "not an unknown")]:
        with pytest.raises(ppl.ModelError, match=message):
            fit.rao_blackwell(name)
