import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

from ppl.kernels import kalman
from ppl.kernels.stream import new_stream


def run(system, *stream):
    length, d = system[-1].shape
    work = np.full(kalman.smooth_states_work(length, d) + 1, np.nan)
    out, work[-1] = np.full(length * d + 1, np.nan), 7
    (kalman.draw_linear_states if stream else kalman.smooth_states)(*stream, length, d, *system, work, out)
    assert work[-1] == 7
    return out[:-1].reshape(length, d), out[-1]


def random_system(seed, length, d):
    rng = np.random.default_rng(seed)

    def semidefinite():
        root = rng.normal(size=(d, rng.integers(d + 1)))
        return root @ root.T

    information = np.array([semidefinite() for _ in range(length)])
    prior = rng.normal(size=d), semidefinite(), rng.normal(size=(d, d)) / d, semidefinite()
    return *prior, information, rng.normal(size=(length, d))


def dense_posterior(
    system, convert=np.asarray, invert=np.linalg.inv, log_det=lambda a: np.linalg.slogdet(a)[1]
):
    first_mean, first_cov, transition, cov, information, gradient = map(convert, system)
    length, d = gradient.shape
    spread = invert(np.eye(length * d) - np.kron(np.eye(length, k=-1), transition))
    mean = spread[:, :d] @ first_mean
    prior = spread @ linalg.block_diag(first_cov, *[cov] * (length - 1)) @ spread.T
    j, g = linalg.block_diag(*information), gradient.ravel()
    inflation = np.eye(length * d) + prior @ j
    covariance = invert(inflation) @ prior
    best = mean + covariance @ (g - j @ mean)
    c = -(log_det(inflation) + (g - j @ best) @ (best - mean)) / 2
    return best.astype(float).reshape(length, d), covariance.astype(float), float(c)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(0, 9999), st.integers(1, 6), st.integers(1, 5))
def test_smoothing_agrees_with_dense_algebra_at_any_rank(seed, length, d):
    system = random_system(seed, length, d)
    (states, c), (expected, _, expected_c) = run(system), dense_posterior(system)
    np.testing.assert_allclose(states, expected, rtol=1e-8, atol=1e-8)
    assert c == pytest.approx(expected_c, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize(("seed", "d"), [(0, 1), (1, 2), (2, 3), (3, 3)])
def test_draws_have_the_posterior_law(seed, d):
    first_mean, first_cov, *rest = random_system(seed, 4, d)
    system, stream = (first_mean, first_cov + np.eye(d), *rest), new_stream(np.random.default_rng(0))
    mean, covariance, _ = dense_posterior(system)
    variances, axes = np.linalg.eigh(covariance)
    scores = np.array([(run(system, stream)[0] - mean).ravel() for _ in range(4000)]) @ axes
    free = variances > 1e-10
    np.testing.assert_allclose(scores[:, ~free], 0, atol=1e-6)
    z = scores[:, free] / np.sqrt(variances[free])
    assert stats.kstest(z, "norm").pvalue.min() > 1e-5
    np.testing.assert_allclose(z.T @ z / len(z), np.eye(free.sum()), atol=5 * np.sqrt(2 / len(z)))


@pytest.mark.parametrize(("noise", "shock"), [(1.0, 0.0), (1.0, 1e-18), (2.0**-30, 1.0), (2.0**-20, 1e-9)])
def test_a_diffuse_trend_near_400_agrees_with_high_precision(noise, shock):
    y = 400 + 0.5 * np.arange(7) + np.sqrt(noise + shock) * np.random.default_rng(1).normal(size=7)
    loading = np.array([1.0, 0.5])
    prior = np.zeros(2), 1e12 * np.eye(2), np.array([[1.0, 1], [0, 1]]), np.diag([shock, 0])
    system = *prior, np.tile(np.outer(loading, loading) / noise, (7, 1, 1)), np.outer(y, loading) / noise
    with mp.workdps(90):
        expected, _, expected_c = dense_posterior(
            system,
            np.frompyfunc(mp.mpf, 1, 1),
            lambda a: np.array((mp.matrix(a.tolist()) ** -1).tolist()),
            lambda a: mp.log(mp.det(mp.matrix(a.tolist()))),
        )
    states, c = run(system)
    np.testing.assert_allclose(states, expected, atol=1e-8, rtol=0)
    assert c == pytest.approx(expected_c, abs=1e-7)


def test_a_bivariate_series_with_missing_cells_agrees_with_statsmodels():
    rng = np.random.default_rng(2)
    y, design, noise = (
        rng.normal(size=(60, 2)).cumsum(axis=0),
        rng.normal(size=(2, 3)),
        np.array([[1, 0.4], [0.4, 2]]),
    )
    y[7, 0] = y[20] = np.nan
    prior = np.ones(3), 10 * np.eye(3), np.array([[1, 1, 0], [0, 1, 0], [0, 0, 0.6]]), np.diag([0, 0.1, 1])
    model = MLEModel(y, k_states=3)
    model["design"], model["obs_cov"], model["selection"] = design, noise, np.eye(3)
    model["transition"], model["state_cov"] = prior[2:]
    model.ssm.initialize_known(*prior[:2])
    model.ssm.tolerance = 0
    expected = model.ssm.smooth()

    periods = [
        (row[seen], design[seen], noise[np.ix_(seen, seen)])
        for row, seen in zip(y, ~np.isnan(y), strict=True)
    ]
    information = np.array([z.T @ np.linalg.solve(h, z) for _, z, h in periods])
    states, c = run((*prior, information, np.array([z.T @ np.linalg.solve(h, row) for row, z, h in periods])))
    np.testing.assert_allclose(states, expected.smoothed_state.T, atol=1e-9)
    for (row, z, h), x in zip(periods, states, strict=True):
        c += stats.multivariate_normal.logpdf(row, z @ x, h) if len(row) else 0
    assert c == pytest.approx(expected.llf, abs=1e-8)


@pytest.mark.parametrize("position", [1, 3, 4])
@pytest.mark.parametrize(
    "bad", [[[1, 2], [2, 1]], [[-1, 0], [0, 1]], [[0, 1], [1, 0]], [[np.nan, 0], [0, 1]]]
)
def test_a_matrix_that_is_not_semidefinite_gives_nan(position, bad):
    system = random_system(0, 3, 2)
    system[position][...] = bad
    assert np.isnan(run(system)[0]).all()
    assert np.isnan(run(system, new_stream(np.random.default_rng(0)))[0]).all()
