import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import ppl
from tests.distributions.table import check_draws, check_likelihood, check_moments, draws_of

MEAN = np.array([0.5, -1.0, 2.0])
COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 1.5]])
SMALL = np.array([[1.0, -0.4], [-0.4, 0.5]])
ROWS = np.random.default_rng(0).normal(size=(4, 3))
MATRICES = stats.wishart(5, COV).rvs(2, random_state=0)


def bent(b):
    return COV + b * np.eye(3) + 0.1 * b


FAMILIES = {
    "MvNormal": (
        lambda a, b: ppl.MvNormal(a * MEAN, cov=bent(b)),
        lambda a, b: stats.multivariate_normal(a * MEAN, bent(b)).logpdf,
        ROWS,
    ),
    "MvNormal precision": (
        lambda a, b: ppl.MvNormal(a, precision=b * COV),
        lambda a, b: stats.multivariate_normal([a] * 3, np.linalg.inv(b * COV)).logpdf,
        ROWS,
    ),
    "MvStudentT": (
        lambda a, b: ppl.MvStudentT(4 * a, b * MEAN, scale=bent(b)),
        lambda a, b: stats.multivariate_t(b * MEAN, bent(b), 4 * a).logpdf,
        ROWS,
    ),
    "Dirichlet": (
        lambda a, b: ppl.Dirichlet([a, b, 2]),
        lambda a, b: stats.dirichlet([a, b, 2]).logpdf,
        special.softmax(ROWS, axis=1),
    ),
    "Multinomial": (
        lambda a, b: ppl.Multinomial(6, ppl.array([a, b, 1]) / (a + b + 1)),
        lambda a, b: stats.multinomial(6, np.array([a, b, 1]) / (a + b + 1)).logpmf,
        np.array([[0, 2, 4], [6, 0, 0]]),
    ),
    "Multinomial logit": (
        lambda a, b: ppl.Multinomial(6, logit=[a, b, 0]),
        lambda a, b: stats.multinomial(6, special.softmax([a, b, 0])).logpmf,
        np.array([[0, 2, 4], [6, 0, 0]]),
    ),
    "Wishart": (
        lambda a, b: ppl.Wishart(4 * a, scale=bent(b)),
        lambda a, b: stats.wishart(4 * a, bent(b)).logpdf,
        MATRICES,
    ),
    "InverseWishart": (
        lambda a, b: ppl.InverseWishart(4 * a, scale=bent(b)),
        lambda a, b: stats.invwishart(4 * a, bent(b)).logpdf,
        MATRICES,
    ),
    "MatrixNormal": (
        lambda a, b: ppl.MatrixNormal(a * MEAN, row_cov=a * SMALL, column_cov=bent(b)),
        lambda a, b: stats.matrix_normal(a * np.tile(MEAN, (2, 1)), a * SMALL, bent(b)).logpdf,
        ROWS.reshape(2, 2, 3),
    ),
    "Mixture": (
        lambda a, b: ppl.Mixture(
            [b, 1 - b], [ppl.MvNormal(a * MEAN, cov=COV), ppl.MvNormal(0, cov=np.eye(3))]
        ),
        lambda a, b: (
            lambda x: np.log(
                b * stats.multivariate_normal(a * MEAN, COV).pdf(x) + (1 - b) * stats.norm.pdf(x).prod()
            )
        ),
        ROWS,
    ),
}
POINT = (1.2, 0.7)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("several", [False, True])
def test_density_and_its_gradient(name, several):
    ours, theirs, values = FAMILIES[name]
    data, values = (values, values) if several else (values[0], values[:1])
    check_likelihood(ours, lambda *p: sum(map(theirs(*p), values)), data, POINT)
    model = ppl.Model()
    model.random("x", ours(*POINT), shape=data.shape)
    assert_allclose(model.log_density({"x": data}), sum(map(theirs(*POINT), values)))


@pytest.mark.parametrize("name", FAMILIES)
def test_a_missing_value_drops_out(name):
    ours, theirs, values = FAMILIES[name]
    check_likelihood(ours, lambda *p: theirs(*p)(values[0]), [values[0], values[1] * np.nan], POINT)


def test_a_matrix_for_each_row():
    check_likelihood(
        lambda a, b: ppl.MvNormal(a * ROWS[2:], cov=b * MATRICES),
        lambda a, b: sum(
            stats.multivariate_normal(a * ROWS[2 + i], b * MATRICES[i]).logpdf(ROWS[i]) for i in (0, 1)
        ),
        ROWS[:2],
        POINT,
    )


def test_probabilities_for_each_row():
    p = special.softmax(ROWS, axis=1)
    check_likelihood(
        lambda a: ppl.Categorical(logit=a * ROWS),
        lambda a: special.log_softmax(a * ROWS, axis=1)[[0, 1, 3], [2, 0, 1]].sum(),
        [2, 0, None, 1],
        (1.2,),
    )
    assert_allclose(
        (draws_of(ppl.Categorical(p), (4,))[..., None] == np.arange(3)).mean(axis=0), p, atol=0.04
    )


def test_a_partly_missing_normal_vector_is_integrated_out():
    model = ppl.Model()
    model.observe("y", ppl.MvNormal(MEAN, cov=COV), [[0.1, np.nan, 0.3], [1, 2, 3]])
    marginal = stats.multivariate_normal(MEAN[::2], COV[::2, ::2]).logpdf([0.1, 0.3])
    assert_allclose(model.log_density({}), marginal + stats.multivariate_normal(MEAN, COV).logpdf([1, 2, 3]))


P = np.array([0.2, 0.3, 0.5])
MOMENTS = {
    "MvNormal": (ppl.MvNormal(MEAN, cov=COV), MEAN, COV),
    "MvNormal precision": (ppl.MvNormal(MEAN, precision=COV), MEAN, np.linalg.inv(COV)),
    "MvStudentT": (ppl.MvStudentT(12, MEAN, scale=COV), MEAN, 1.2 * COV),
    "Dirichlet": (ppl.Dirichlet(4 * P), P, stats.dirichlet(4 * P).cov()),
    "Multinomial": (ppl.Multinomial(7, P), 7 * P, stats.multinomial(7, P).cov()),
    "MatrixNormal": (
        ppl.MatrixNormal(ROWS[:2], row_cov=SMALL, column_cov=COV),
        ROWS[:2],
        np.kron(SMALL, COV),
    ),
    "Mixture": (
        ppl.Mixture([0.5, 0.5], [ppl.MvNormal(MEAN, cov=COV), ppl.MvNormal(-MEAN, cov=COV)]),
        0 * MEAN,
        COV + np.outer(MEAN, MEAN),
    ),
}


@pytest.mark.parametrize("name", MOMENTS)
def test_moments_of_draws(name):
    law, mean, cov = MOMENTS[name]
    check_moments(draws_of(law, mean.shape, 20_000), mean, cov)


def test_draws_of_very_different_scales():
    scales = np.array([1e9, 1e-9, 1.0])
    check_moments(draws_of(ppl.MvNormal(0, cov=COV * np.outer(scales, scales)), (3,)) / scales, 0, COV)


def test_wishart_draws_have_chi_squared_quadratic_forms():
    reference = stats.chi2(4.5, scale=MEAN @ COV @ MEAN)
    check_draws(MEAN @ draws_of(ppl.Wishart(4.5, scale=COV), (3, 3)) @ MEAN, reference.cdf)
    inverses = draws_of(ppl.InverseWishart(4.5, scale=np.linalg.inv(COV)), (3, 3))
    check_draws(MEAN @ np.linalg.inv(inverses) @ MEAN, reference.cdf)


@pytest.mark.parametrize("eta", [0.6, 1.0, 3.0])
def test_every_lkj_correlation_is_a_stretched_beta(eta):
    draws = draws_of(ppl.LKJ(4, eta=eta), (4, 4))
    for i, j in zip(*np.tril_indices(4, -1), strict=True):
        check_draws(draws[:, i, j], stats.beta(eta + 1, eta + 1, -1, 2).cdf)


def test_lkj_density():
    check_likelihood(
        lambda eta: ppl.LKJ(2, eta=eta),
        lambda eta: stats.beta.logpdf(0.3, eta, eta, -1, 2),
        [[1, 0.3], [0.3, 1]],
        (2.5,),
    )
    # The volumes of the sets of 3 × 3 and 4 × 4 correlation matrices.
    for order, volume in [(3, np.pi**2 / 2), (4, 32 * np.pi**2 / 27)]:
        assert_allclose(float(ppl.LKJ(order).log_density(np.eye(order))), -np.log(volume))


def test_multivariate_probit():
    corr, mean = np.array([[1, 0.5], [0.5, 1]]), np.array([0.3, -0.4])
    draws = draws_of(ppl.MvProbit(mean, corr), (2,), 20_000)
    for outcome in ([0, 0], [0, 1], [1, 0], [1, 1]):
        a, b = signs = 2 * np.array(outcome) - 1
        exact, _ = integrate.quad(
            lambda u, r=0.5 * a * b, top=b * mean[1]: (
                stats.norm.pdf(u) * stats.norm.cdf((top - r * u) / 0.75**0.5)
            ),
            -np.inf,
            (signs * mean)[0],
        )
        model = ppl.Model()
        model.observe("y", ppl.MvProbit(mean, corr), outcome)
        assert_allclose(np.exp(model.log_density({})), exact, rtol=2e-3)
        assert abs((draws == outcome).all(axis=1).mean() - exact) < 5 * 0.5 / np.sqrt(len(draws))


def test_a_normal_vector_truncated_to_an_orthant():
    corr = np.array([[1, 0.5], [0.5, 1]])
    law = ppl.Truncated(ppl.MvNormal(0, cov=corr), lower=0)
    expected = stats.multivariate_normal([0, 0], corr).logpdf([1, 2]) + np.log(3)
    check_likelihood(lambda: law, lambda: expected, [1, 2], (), rtol=1e-3)
    assert_allclose(draws_of(law, (2,)).mean(axis=0), 2.25 / np.sqrt(2 * np.pi), atol=0.05)


def test_a_random_matrix_that_is_not_definite_has_density_zero():
    model = ppl.Model()
    rho = model.random("rho", ppl.Uniform(-1, 1))
    model.observe("y", ppl.MvNormal(0, cov=(1 - rho) * np.eye(3) + rho), ROWS)
    assert model.log_density({"rho": -0.6}) == -np.inf < model.log_density({"rho": -0.4})
