import itertools

import numpy as np
import pytest
from scipy import special, stats

import ppl
from tests.evidence.examples import assert_near

pytestmark = pytest.mark.filterwarnings("error")
GAMMAS = np.array(list(itertools.product([0, 1], repeat=10)))


def data(p=10):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, p)) + 0.7 * rng.normal(size=(50, 1))
    return X, X[:, :4] @ [0.8, -0.5, 0.3, 0.2] + rng.normal(size=50)


def selection(kind, X, y):
    model, p = ppl.Model(), X.shape[1]
    gamma = model.random("gamma", ppl.Bernoulli(0.3), shape=p)
    sigma2 = model.random("sigma2", ppl.InverseGamma(3, scale=2))
    if kind == "ssvs":
        beta = model.random("beta", ppl.Normal(0, np.where(gamma == 1, 1.0, 0.05)), shape=p)
    else:
        beta = gamma * model.random("beta", ppl.Normal(0, var=sigma2 if kind == "conjugate" else 1), shape=p)
    model.observe("y", ppl.Normal(X @ beta, var=sigma2), y)
    return model


def enumerated(kind, X, y):
    """The log joint probability of the data and each subset, with the variance on a grid."""
    grid, logs = np.exp(np.linspace(-2.5, 2.5, 101))[:, None], []
    for gamma in GAMMAS:
        values, vectors = np.linalg.eigh(X * np.where(gamma, 1.0, 0.05**2 * (kind == "ssvs")) @ X.T)
        variances = grid * (1 + values) if kind == "conjugate" else grid + values
        logs.append(-0.5 * (np.log(2 * np.pi * variances) + (y @ vectors) ** 2 / variances).sum(axis=1))
    weights = stats.invgamma.logpdf(grid[:, 0], 3, scale=2) + np.log(0.05 * grid[:, 0])
    return special.logsumexp(logs + weights, axis=1) + stats.bernoulli.logpmf(GAMMAS, 0.3).sum(axis=1)


@pytest.mark.parametrize("kind", ["conjugate", "kuo-mallick", "ssvs"])
def test_ten_regressors_match_full_enumeration(kind):
    X, y = data()
    fit, logs = selection(kind, X, y).sample(draws=4000, seed=1), enumerated(kind, X, y)
    assert "beta" in fit.plan.rewrites[0] and "integrated out" in fit.plan.rewrites[0]
    probabilities = special.softmax(logs)
    assert np.all(np.abs(fit.mean("gamma") - probabilities @ GAMMAS) <= 4 * fit.nse("gamma") + 1e-3)
    assert fit.nse("gamma").max() < 0.01
    best = fit.probability((fit["gamma"] == GAMMAS[logs.argmax()]).all(axis=-1))
    assert abs(best.value - probabilities.max()) < 4 * best.nse
    assert_near(fit.marginal_likelihood(), special.logsumexp(logs))
