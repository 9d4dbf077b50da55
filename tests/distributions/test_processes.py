"""Gaussian processes against their dense mean and covariance."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tsa.arima_process import arma_acovf

import ppl
from tests.distributions.table import check_likelihood, check_moments, draws_of

T = 6
TREND = np.linspace(-1, 2, T)
COV = np.array([[1.0, -0.4], [-0.4, 0.5]])
TRANSITION = np.array([[0.9, 0.3], [-0.2, 0.5]])
SDS = np.linspace(0.5, 2, T)


def stationary(phi, var):
    return linalg.toeplitz(arma_acovf(np.r_[1, -np.array(phi)], [1], T, sigma2=var))


def recursion(lags, centres, covs):
    """The moments of x, where (I - lags) x has independent blocks with these moments."""
    response = np.linalg.inv(np.eye(len(lags)) - lags)
    return response @ centres, response @ linalg.block_diag(*covs) @ response.T


def states(transition, cov):
    return recursion(
        np.kron(np.eye(T, k=-1), transition),
        np.r_[1, 1, np.zeros(2 * T - 2)],
        [4 * np.eye(2), *[cov] * (T - 1)],
    )


def started(a, b):
    lags = a * np.eye(T, k=-1) + 0.3 * np.eye(T, k=-2)
    lags[:2] = 0
    mean, cov = recursion(lags, np.r_[1 - TREND[:2], np.zeros(T - 2)], [4, 4, *(b * SDS[2:]) ** 2])
    return mean + TREND, cov


FIRST = ppl.Normal(1, 2)
PROCESSES = {
    "AR(1)": (lambda a, b: ppl.AR(a, b, sd=b), lambda a, b: (np.full(T, b), stationary([a], b**2)), (T,)),
    "AR(2) errors": (
        lambda a, b: ppl.AR([a, -0.3], b * TREND, var=b),
        lambda a, b: (b * TREND, stationary([a, -0.3], b)),
        (T,),
    ),
    "AR(3)": (
        lambda a, b: ppl.AR([a, -0.3, 0.2], var=b),
        lambda a, b: (np.zeros(T), stationary([a, -0.3, 0.2], b)),
        (T,),
    ),
    "AR panel": (
        lambda a, b: ppl.AR([a, -0.3], [1, 2], var=b),
        lambda a, b: (np.tile([1, 2], T), np.kron(stationary([a, -0.3], b), np.eye(2))),
        (T, 2),
    ),
    "AR with a first law": (lambda a, b: ppl.AR([a, 0.3], TREND, b * SDS, first=FIRST), started, (T,)),
    "RandomWalk": (
        lambda a, b: ppl.RandomWalk(ppl.Normal(a, 2), var=b),
        lambda a, b: (np.full(T, a), 4 + b * np.minimum.outer(np.arange(T), np.arange(T))),
        (T,),
    ),
    "RandomWalk with changing steps": (
        lambda a, b: ppl.RandomWalk(ppl.Normal(a, 2), b * SDS[1:]),
        lambda a, b: recursion(np.eye(T, k=-1), a * np.eye(T)[0], [4, *(b * SDS[1:]) ** 2]),
        (T,),
    ),
    "RandomWalk of two series": (
        lambda a, b: ppl.RandomWalk(FIRST, var=[a, b]),
        lambda a, b: states(np.eye(2), np.diag([a, b])),
        (T, 2),
    ),
    "RandomWalk of vectors": (
        lambda a, b: ppl.RandomWalk(ppl.MvNormal(1, cov=4 * np.eye(2)), cov=b * COV + a),
        lambda a, b: states(np.eye(2), b * COV + a),
        (T, 2),
    ),
    "LinearStates": (
        lambda a, b: ppl.LinearStates(FIRST, a * TRANSITION, cov=b * COV),
        lambda a, b: states(a * TRANSITION, b * COV),
        (T, 2),
    ),
}
POINT = (0.6, 1.3)


@pytest.mark.parametrize("name", PROCESSES)
def test_density_and_its_gradient(name):
    ours, moments, shape = PROCESSES[name]
    x = np.random.default_rng(0).normal(size=shape)
    check_likelihood(ours, lambda *p: stats.multivariate_normal(*moments(*p)).logpdf(x.ravel()), x, POINT)
    model = ppl.Model()
    model.random("x", ours(*POINT), shape=shape)
    assert_allclose(
        model.log_density({"x": x}), stats.multivariate_normal(*moments(*POINT)).logpdf(x.ravel())
    )


@pytest.mark.parametrize("name", PROCESSES)
def test_missing_periods_are_integrated_out(name):
    ours, moments, shape = PROCESSES[name]
    x = np.random.default_rng(0).normal(size=shape)
    x.flat[[0, 3, 4]] = np.nan
    (mean, cov), seen, model = moments(*POINT), ~np.isnan(x.ravel()), ppl.Model()
    model.observe("y", ours(*POINT), x)
    expected = stats.multivariate_normal(mean[seen], cov[seen][:, seen]).logpdf(x.ravel()[seen])
    assert_allclose(model.log_density({}), expected)


@pytest.mark.parametrize("name", PROCESSES)
def test_draws(name):
    ours, moments, shape = PROCESSES[name]
    check_moments(draws_of(ours(*POINT), shape, 10_000), *moments(*POINT))


def test_draws_with_a_singular_covariance():
    law = ppl.LinearStates(FIRST, TRANSITION, cov=np.diag([1.0, 0.0]))
    check_moments(draws_of(law, (T, 2), 10_000), *states(TRANSITION, np.diag([1.0, 0.0])))


def test_markov_chain():
    def ours(a, b):
        return ppl.MarkovChain([0.3, 0.7], [[a, 1 - a], [1 - b, b]])

    def chance(path, a, b):
        return (0.3, 0.7)[path[0]] * np.prod(
            [[[a, 1 - a], [1 - b, b]][i][j] for i, j in itertools.pairwise(path)]
        )

    draws = draws_of(ours(0.8, 0.6), (3,), 20_000)
    for path in itertools.product([0, 1], repeat=3):
        check_likelihood(ours, lambda a, b, path=path: np.log(chance(path, a, b)), path, (0.8, 0.6))
        assert abs((draws == path).all(axis=1).mean() - chance(path, 0.8, 0.6)) < 5 * 0.5 / np.sqrt(
            len(draws)
        )


@pytest.mark.parametrize(("lags", "order"), [(1, 0), (2, 0), (3, 0), (6, 0), (1, 2), (2, 2), (3, 3)])
def test_stationarity_agrees_with_the_companion_matrix(lags, order):
    shape, k = (lags, order, order) if order else (lags,), max(order, 1)
    model, verdicts = ppl.Model(), set()
    model.constrain(ppl.is_stationary(model.random("c", ppl.Flat(), shape=shape)))
    for c in np.random.default_rng(0).normal(0, (lags * k) ** -0.5 * 0.8, (40, *shape)):
        companion = np.vstack([np.hstack(c.reshape(lags, k, k)), np.eye(k * (lags - 1), k * lags)])
        stable = np.abs(np.linalg.eigvals(companion)).max() < 1
        assert bool(ppl.is_stationary(c)) == stable == (model.log_density({"c": c}) == 0)
        verdicts.add(stable)
    assert verdicts == {False, True}


@pytest.mark.parametrize(("rho", "stable"), [(0.49999, True), (0.5, False), (0.50001, False), (-0.1, True)])
def test_stationarity_of_a_scaled_matrix_near_a_unit_root(rho, stable):
    model = ppl.Model()
    model.constrain(ppl.is_stationary(model.random("rho", ppl.Flat()) * np.ones((2, 2))))
    assert (model.log_density({"rho": rho}) == 0) == stable
