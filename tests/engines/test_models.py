"""The engines as users reach them, through a model."""

import math

import numpy as np
import pytest
from scipy import stats

import ppl
from tests.engines.harness import faults


def test_separation_under_a_flat_prior_is_called_improper():
    x = np.linspace(-2, 2, 30)
    model = ppl.Model()
    beta = model.random("beta", ppl.Flat(), shape=2)
    model.observe("y", ppl.Bernoulli(logit=beta[0] + beta[1] * x), x > 0)
    for method in ("auto", "nuts", "is"):
        with pytest.raises(ppl.ModelError, match=r"improper.*beta"):
            model.sample(method, seed=1)


@pytest.mark.parametrize("method", ["auto", "nuts", "mh", "is"])
def test_a_start_where_a_recursion_explodes(method):
    """An MA(1) under a wide prior, most of which is not invertible, against quadrature."""
    shocks = np.random.default_rng(1).normal(size=301)
    y = shocks[1:] + 0.4 * shocks[:-1]
    grid = np.linspace(0, 0.8, 801)
    errors, log_heights = np.zeros(801), -(grid**2) / 18
    for value in y:
        errors = value - grid * errors
        log_heights -= errors**2 / 2
    heights = np.exp(log_heights - log_heights.max())
    mean = np.average(grid, weights=heights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=heights))

    model = ppl.Model()
    theta = model.random("theta", ppl.Normal(0, 3))
    model.observe("y", ppl.Normal(ppl.scan(lambda m, lag: theta * (lag - m), 0.0, y[:-1]), 1), y)
    for seed in range(8):
        fit = model.sample(method, draws=3000, chains=2, seed=seed)
        assert abs(fit.mean("theta") - mean) < 0.15 * sd


@pytest.mark.parametrize("engine", ["ards", "admit", "tempering"])
def test_one_block_by_dict_beside_a_gibbs_step(engine):
    y = np.random.default_rng(1).normal(3, 2, 20)
    model = ppl.Model()
    mu = model.random("mu", ppl.Flat())
    variance = model.random("variance", ppl.LogUniform())
    model.observe("y", ppl.Normal(mu, var=variance), y)
    fit = model.sample({"mu": engine, "variance": "gibbs"}, draws=5000, seed=1)
    assert engine in [block.sampler for block in fit.plan.blocks]
    exact = stats.t(19, y.mean(), stats.sem(y))
    assert faults((fit["mu"].reshape(-1, 1) - exact.mean()) / exact.std(), np.zeros(20_000)) == []


@pytest.mark.parametrize("method", [ppl.ARDS(transform=False), ppl.ARIS(transform=False)])
def test_lines_are_clipped_by_a_linear_constraint(method):
    model = ppl.Model()
    p = model.random("p", ppl.Uniform(0, 1), shape=2)
    model.constrain(p[0] + p[1] < 1)
    fit = model.sample(method, draws=5000, seed=1)
    weights = np.ones(20_000) if fit.weights is None else fit.weights.ravel()
    assert (weights > 0).all()
    exact = stats.beta(1, 2)
    assert faults((fit["p"][..., :1].reshape(-1, 1) - exact.mean()) / exact.std(), np.log(weights)) == []


@pytest.mark.parametrize("method", ["auto", "admit-is", "smc"])
def test_a_vectorised_kernel_that_cannot_be_traced(method):
    law = stats.multivariate_normal([1, -1], [[1, 0.5], [0.5, 1]])
    model = ppl.Model.from_log_density(lambda x: np.atleast_1d(law.logpdf(x)), [0.0, 0.0], vectorised=True)
    fit = model.sample(method, draws=2000, chains=1, seed=1)
    assert fit.mean("theta") == pytest.approx([1, -1], abs=0.1)
    assert fit.sd("theta") == pytest.approx([1, 1], abs=0.1)


def test_a_python_kernel_with_two_modes_lists_them():
    def log_kernel(x):
        near, far = -((float(x[0]) + 2) ** 2) / 2, -((float(x[0]) - 20) ** 2) / 2 + math.log(3)
        return max(near, far) + math.log1p(math.exp(-abs(near - far)))

    fit = ppl.Model.from_log_density(log_kernel, start=[-2.0]).sample(draws=1500, seed=1)
    np.testing.assert_allclose(fit.modes.to_numpy(), [[0.75, 20], [0.25, -2]], atol=0.04)
    assert (fit["theta"] > 10).mean() == pytest.approx(0.75, abs=0.03)
