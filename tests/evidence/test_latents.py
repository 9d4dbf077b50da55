import numpy as np
import pytest
from scipy import special, stats

import ppl
from ppl.graph.boxes import log_box_probability
from ppl.graph.node import constant
from tests.evidence.examples import assert_near

pytestmark = pytest.mark.filterwarnings("error")


def counts(groups):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(1 + 0.5 * rng.normal(size=groups)))
    model = ppl.Model()
    effects = model.random("b", ppl.Normal(1, model.random("sd", ppl.Uniform(0.1, 1.5))), shape=groups)
    model.observe("y", ppl.Poisson(np.exp(effects)), y)
    nodes, weights = special.roots_hermitenorm(80)
    sds = np.linspace(0.1, 1.5, 401)[:-1] + 1.4 / 800
    each = stats.poisson.pmf(y[:, None, None], np.exp(1 + sds[:, None] * nodes)) @ weights / weights.sum()
    return model, special.logsumexp(np.log(each).sum(axis=0)) - np.log(400)


def test_poisson_effects_against_quadrature():
    model, answer = counts(150)
    found = model.sample(seed=1).marginal_likelihood()
    assert found.method == "bridge"
    assert_near(found, answer)


def test_five_hundred_latents_and_two_hundred_draws():
    with pytest.warns(ppl.SamplingWarning, match="too few for 501 unknowns"):
        counts(500)[0].sample(draws=200, chains=1, seed=1).marginal_likelihood()


def test_five_hundred_bounded_latents_and_two_hundred_draws():
    model = ppl.Model()
    model.observe("y", ppl.Poisson(model.random("rate", ppl.LogNormal(0, 1), shape=500)), np.arange(500) % 4)
    with pytest.raises(ppl.ModelError, match="Too few draws"):
        model.sample(draws=200, chains=1, seed=1).marginal_likelihood()


def test_stochastic_volatility_against_a_filter_on_a_grid():
    rng = np.random.default_rng(0)
    y = rng.normal(size=150) * np.exp(0.6 * np.sin(np.arange(150) / 9))
    model = ppl.Model()
    h = model.random("h", ppl.AR(0.9, mean=model.random("mu", ppl.Normal(0, 1)), sd=0.35), shape=150)
    model.observe("y", ppl.Normal(0, np.exp(h / 2)), y)
    grid, means = np.linspace(-5, 5, 201), np.linspace(-3, 3, 61)
    transition = 0.05 * stats.norm.pdf(grid, 0.9 * grid[:, None], 0.35)
    mass = 0.05 * stats.norm.pdf(grid, 0, 0.35 / np.sqrt(0.19)) * 0.1 * stats.norm.pdf(means)[:, None]
    for value in y:
        mass = mass * stats.norm.pdf(value, 0, np.exp((means[:, None] + grid) / 2)) @ transition
    assert_near(model.sample(seed=1).marginal_likelihood(), np.log(mass.sum()))


@pytest.mark.parametrize("method", ["auto", "chib"])
def test_multivariate_probit_against_the_arcsine_law(method):
    y = np.repeat([[1, 1], [0, 0], [1, 0], [0, 1]], [14, 12, 5, 4], axis=0)
    model = ppl.Model()
    rho = model.random("rho", ppl.Uniform(-1, 1))
    model.observe("y", ppl.MvProbit(np.zeros((35, 2)), (1 - rho) * np.eye(2) + rho), y)
    grid = np.linspace(-1, 1, 4001)[1:-1]
    agree = 0.25 + np.arcsin(grid) / (2 * np.pi)
    answer = np.log(np.sum(agree**26 * (0.5 - agree) ** 9) / 4000)
    assert_near(model.sample(seed=1).marginal_likelihood(method), answer)


def test_ghk_against_scipy():
    cov = np.array([[2.0, 0.8, -0.3], [0.8, 1.0, 0.2], [-0.3, 0.2, 0.5]])
    inf = np.inf
    lower = np.array([[0, -inf, 0.2], [-1, 0.5, -inf], [0, -inf, 0.2], [-inf, 2, -inf], [1, -2, -1]])
    upper = np.array([[inf, 0, inf], [2, 1, inf], [inf, 0, inf], [inf, inf, -1], [1.5, -1, 3]])
    found = log_box_probability(constant(lower), constant(upper), constant(cov), 3).array
    options = {"cov": cov, "abseps": 1e-9, "releps": 1e-9, "maxpts": 200_000}
    expected = [
        stats.multivariate_normal.cdf(b, lower_limit=a, **options) for a, b in zip(lower, upper, strict=True)
    ]
    np.testing.assert_allclose(found, np.log(expected), atol=2e-3)


def test_ghk_far_in_a_tail():
    found = log_box_probability(constant([50.0, -np.inf]), constant([np.inf, -40.0]), constant(np.eye(2)), 2)
    assert found.array[0] == pytest.approx(stats.norm.logsf([50, 40]).sum(), rel=1e-10)


def test_savage_dickey_beside_long_latents():
    model, answer = counts(60)
    y, (nodes, weights) = model["y"].value, special.roots_hermitenorm(80)
    restricted = np.log(
        stats.poisson.pmf(y[:, None], np.exp(1 + 0.3 * nodes)) @ weights / weights.sum()
    ).sum()
    assert_near(ppl.savage_dickey(model.sample(seed=1), {"sd": 0.3}), restricted - answer)
