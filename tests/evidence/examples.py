"""Small models, each with its marginal likelihood worked out by SciPy."""

import numpy as np
from scipy import integrate, special, stats

import ppl


def regressors(n=40, p=3, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    return X, X[:, :2] @ [1.0, 0.6] + rng.normal(size=n)


def conjugate(X, y, shape=3.0, scale=2.0, labels=None):
    model = ppl.Model()
    sigma2 = model.random("sigma2", ppl.InverseGamma(shape, scale=scale))
    beta = model.random("beta", ppl.Normal(0, var=4 * sigma2), shape=X.shape[1], labels=labels)
    model.observe("y", ppl.Normal(model.data("X", X) @ beta, var=sigma2), y)
    return model


def conjugate_answer(X, y, shape=3.0, scale=2.0):
    spread = scale / shape * (np.eye(len(y)) + 4 * X @ X.T)
    return stats.multivariate_t(np.zeros(len(y)), spread, df=2 * shape).logpdf(y)


def independent(X, y):
    model = ppl.Model()
    sigma2 = model.random("sigma2", ppl.InverseGamma(3, scale=2))
    beta = model.random("beta", ppl.Normal(0, 2), shape=X.shape[1])
    model.observe("y", ppl.Normal(X @ beta, var=sigma2), y)
    return model


def independent_answer(X, y, prior=None):
    prior = prior or stats.invgamma(3, scale=2)
    values, vectors = np.linalg.eigh(4 * X @ X.T)
    grid = np.exp(np.linspace(-4, 4, 801))
    logs = stats.norm.logpdf(vectors.T @ y, 0, np.sqrt(values + grid[:, None])).sum(axis=1)
    return special.logsumexp(logs + prior.logpdf(grid) + np.log(grid * 0.01))


def outcomes(n=60):
    rng = np.random.default_rng(1)
    x = rng.normal(size=n)
    return x, (0.3 + 0.5 * x + rng.normal(size=n) > 0).astype(int)


def binary(link="probit", slope=True):
    x, y = outcomes()
    model = ppl.Model()
    beta = model.random("beta", ppl.Normal(0, 2), shape=1 + slope)
    model.observe("y", ppl.Bernoulli(**{link: np.vander(x, 1 + slope, increasing=True) @ beta}), y)
    return model


def binary_answer(link="probit", slope=True):
    x, y = outcomes()
    grid = np.linspace(-4, 4, 161)
    points = np.stack(np.meshgrid(*[grid] * (1 + slope)), axis=-1).reshape(-1, 1 + slope)
    index = points @ np.vander(x, 1 + slope, increasing=True).T * (2 * y - 1)
    logs = (special.log_ndtr if link == "probit" else special.log_expit)(index).sum(axis=1)
    return special.logsumexp(logs + stats.norm.logpdf(points, 0, 2).sum(axis=1)) + (1 + slope) * np.log(0.05)


def log_integral(density, lower, upper):
    return np.log(integrate.quad(density, lower, upper, epsabs=0, epsrel=1e-9)[0])


def assert_near(found, answer, largest_nse=0.05):
    assert found.nse < largest_nse
    assert abs(found.log - answer) <= 4 * found.nse + 1e-6
