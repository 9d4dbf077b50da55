import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from ppl.kernels.incomplete import digamma, gammaln, log_betainc, log_gammainc, log_gammaincc, ndtri

INF, NAN = np.inf, np.nan


def test_gammaln_and_digamma():
    x = np.array([*np.logspace(-300, 300, 61), *np.linspace(-7.05, 30, 200), -1e-9, 0, -3, INF, NAN])
    np.testing.assert_allclose([gammaln(v) for v in x], special.gammaln(x), rtol=1e-13, atol=1e-15)
    np.testing.assert_allclose([digamma(v) for v in x], special.digamma(x), rtol=1e-12, atol=1e-14)


def test_ndtri():
    small = np.logspace(-16, -1, 50)
    p = np.array(
        [*np.logspace(-323, 0, 300), *np.linspace(0, 1, 301), *(1 - small), *(0.5 + small), -1, 2, NAN]
    )
    np.testing.assert_allclose([ndtri(v) for v in p], special.ndtri(p), rtol=1e-14)


def log_of_tail(tail, other):
    return float(mp.log(tail) if tail < 0.5 else mp.log1p(-other))


@pytest.mark.parametrize("a", [1e-12, 9e-4, 0.002, 0.3, 0.5, 1.0, 2.5, 14.9, 15.0, 300.0])
def test_gamma_tails(a):
    for x in [1e-300, 1e-10, 0.01, 0.9, a / 3, a, a + 0.99, a + 1, 2 * a + 3, 700.0, 1e5, 1e200]:
        with mp.workdps(40):
            upper = mp.gammainc(a, x, mp.inf, regularized=True)
            lower = mp.gammainc(a, 0, x, regularized=True) if upper > 0.5 else 1 - upper
            expected = log_of_tail(lower, upper), log_of_tail(upper, lower)
        np.testing.assert_allclose(
            [log_gammainc(a, x), log_gammaincc(a, x)], expected, rtol=1e-12, atol=1e-320
        )


@pytest.mark.parametrize("a", [1e4, 1e8])
def test_gamma_tails_at_a_large_shape(a):
    x = a + np.sqrt(a) * np.array([-3, -0.5, 0, 0.5, 3])
    np.testing.assert_allclose([log_gammainc(a, v) for v in x], stats.gamma.logcdf(x, a), rtol=1e-9)
    np.testing.assert_allclose([log_gammaincc(a, v) for v in x], stats.gamma.logsf(x, a), rtol=1e-9)


@pytest.mark.parametrize("a", [0.01, 0.5, 3.0, 40.0, 900.0])
@pytest.mark.parametrize("b", [0.01, 0.5, 1.0, 17.5, 900.0])
def test_beta_tail(a, b):
    for x in [1e-300, 1e-9, 0.02, 0.3, a / (a + b), 0.9, 1 - 1e-12]:
        with mp.workdps(400):
            lower = mp.betainc(a, b, 0, x, regularized=True)
            expected = float(mp.log(lower))
        np.testing.assert_allclose(log_betainc(a, b, x), expected, rtol=1e-11, atol=1e-320)


def test_beta_tail_at_large_shapes():
    for a, b, x in [(1e7, 2e7, 0.3333), (1e7, 2e7, 0.3335), (5e5, 0.5, 1 - 1e-6), (2.0, 1e6, 1e-6)]:
        assert log_betainc(a, b, x) == pytest.approx(np.log(special.betainc(a, b, x)), rel=1e-9)


def test_ends_and_invalid_input():
    ends = [-1.0, 0.0, INF, NAN]
    np.testing.assert_equal([log_gammainc(2.0, x) for x in ends], [-INF, -INF, 0, NAN])
    np.testing.assert_equal([log_gammaincc(2.0, x) for x in ends], [0, 0, -INF, NAN])
    np.testing.assert_equal([log_betainc(2.0, 3.0, x) for x in [*ends, 1.0]], [-INF, -INF, 0, NAN, 0])
    assert np.isnan([f(a, 0.5) for a in ends for f in (log_gammainc, log_gammaincc)]).all()
    assert np.isnan([log_betainc(a, 1.0, 0.5) for a in ends]).all()
