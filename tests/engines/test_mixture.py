"""The mixture of t densities against SciPy, and its fitting against the truth."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from ppl.engines.fitting import fit_mixture, systematic
from ppl.engines.mixture import TMixture
from ppl.errors import ModelError


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 5), st.integers(1, 4), st.sampled_from([1.0, 4.5, np.inf]), st.integers(1, 300))
def test_log_density_is_scipys(dim, count, df, size):
    rng = np.random.default_rng(size)
    roots, weights = rng.normal(size=(count, dim, dim + 2)), rng.dirichlet(np.ones(count))
    mixture = TMixture(weights, rng.normal(size=(count, dim)), roots @ roots.swapaxes(1, 2), df)
    points = 5 * rng.normal(size=(size, dim))
    laws = [stats.multivariate_t(m, s, df=df) for m, s in zip(mixture.locations, mixture.scales, strict=True)]
    terms = np.column_stack([law.logpdf(points) for law in laws]) + np.log(weights)
    np.testing.assert_allclose(mixture.log_density(points), special.logsumexp(terms, axis=1), rtol=1e-9)
    np.testing.assert_allclose(mixture.responsibilities(points), special.softmax(terms, axis=1), atol=1e-9)


def test_weighted_em_recovers_a_mixture():
    rng = np.random.default_rng(1)
    laws = (
        stats.multivariate_t([0, 0], [[1, 0.6], [0.6, 1]], 5),
        stats.multivariate_t([6, 2], np.eye(2) / 2, 5),
    )
    source = stats.multivariate_t([3, 1], 9 * np.eye(2), 3)
    points = source.rvs(100_000, random_state=rng)
    weights = (0.3 * laws[0].pdf(points) + 0.7 * laws[1].pdf(points)) / source.pdf(points)
    fitted = fit_mixture(TMixture([1, 1], [[1, 1], [4, 1]], [np.eye(2)] * 2, 10), points, weights, 100, rng)
    assert fitted.weights == pytest.approx([0.3, 0.7], abs=0.02)
    assert fitted.locations == pytest.approx(np.array([[0, 0], [6, 2]]), abs=0.08)
    assert fitted.scales == pytest.approx(np.array([law.shape for law in laws]), abs=0.12)
    assert fitted.df == pytest.approx([5, 5], abs=1.5)


def test_systematic_resampling_keeps_each_count_within_one_and_skips_the_dead():
    weights = np.array([0.0, 0.123, 0.0, 0.5, 0.377, 0.0])
    counts = np.bincount(systematic(weights, 100, np.random.default_rng(1)), minlength=6)
    assert (np.abs(counts - 100 * weights) < 1).all()


def test_a_scale_that_is_not_positive_definite_is_refused():
    with pytest.raises(ModelError, match="positive definite"):
        TMixture([1], [[0, 0]], [[[1, 2], [2, 1]]], 5)
