import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from ppl.kernels.polya_gamma import CEILING, draw_polya_gamma, jump_height
from ppl.kernels.stream import new_stream


def draw(b, c):
    b, c = (np.array(a, dtype=float) for a in np.broadcast_arrays(b, c))
    out = np.empty(b.shape)
    draw_polya_gamma(new_stream(np.random.default_rng(0)), b.size, b.ravel(), c.ravel(), out)
    return out


def assert_transform(x, b, c):
    """The Laplace transform is (cosh(c/2) / cosh(√(c²/4 + t/2)))^b."""

    def transform(t):
        root = np.sqrt(c * c / 4 + t / 2)
        return np.exp(b * (np.logaddexp(c / 2, -c / 2) - np.logaddexp(root, -root)))

    mean = b * (np.tanh(c / 2) / (2 * c) if c else 0.25)
    t = np.array([0.03, 0.3, 1, 3]) / mean
    error = np.exp(-np.outer(t, x)).mean(axis=1) - transform(t)
    assert (np.abs(error) < 4.5 * np.sqrt((transform(2 * t) - transform(t) ** 2) / len(x))).all()


def test_shapes_and_tilts_mixed_in_one_call():
    b, c = np.meshgrid([0.01, 0.4, 1, 2.7, 30], [0, 0.8, -3, 12, 500], indexing="ij")
    x = draw(np.tile(b.ravel(), (60_000, 1)), c.ravel())
    for column, shape, tilt in zip(x.T, b.ravel(), c.ravel(), strict=True):
        assert_transform(column, shape, tilt)
    assert np.abs(np.corrcoef(stats.rankdata(x, axis=0).T) - np.eye(25)).max() < 5 / np.sqrt(len(x))


def test_moments_at_a_fractional_shape():
    x = draw(np.full(2_000_000, 2.7), 0)
    for values, expected in [(x, 2.7 / 4), ((x - 2.7 / 4) ** 2, 2.7 / 24)]:
        assert abs(values.mean() - expected) < 4.5 * stats.sem(values)


@pytest.mark.parametrize("b", [0.5, 1.0])
def test_the_distribution_function_without_tilt(b):
    x, k = draw(np.full(200_000, b), 0), np.arange(20)[:, None]
    terms = special.binom(k + b - 1, k) * (-1.0) ** k * special.erfc((2 * k + b) / np.sqrt(8 * x))
    assert stats.kstest(2**b * terms.sum(axis=0), "uniform").pvalue > 1e-5


def test_a_call_for_one_draw_with_a_large_shape():
    stream, out = new_stream(np.random.default_rng(1)), np.empty((3000, 1))
    for x in out:
        draw_polya_gamma(stream, 1, np.array([700.5]), np.array([1.0]), x)
    assert_transform(out.ravel(), 700.5, 1.0)


def test_the_jump_intensity_is_accurate_and_under_its_ceiling():
    x = np.geomspace(1e-3, 100, 150)
    with mp.workdps(30):
        sums = [mp.fsum(mp.exp(-(mp.pi**2) * v * k * (k + 1) / 2) for k in range(150)) for v in x]
        expected = [float(mp.sqrt(2 * mp.pi * v) * total - 1) for v, total in zip(x, sums, strict=True)]
    np.testing.assert_allclose([jump_height(v) for v in x], expected, rtol=1e-13)
    assert all(0 < jump_height(v) < CEILING * v for v in np.geomspace(1e-9, 1e3, 20_000))


def test_edges_and_invalid_input():
    x = draw([0, -1, np.nan, np.inf, 1, 1, 1], [1, 1, 1, 1, np.nan, 1e200, 0])
    np.testing.assert_allclose(x[:-1], [0, np.nan, np.nan, np.nan, np.nan, 0.5e-200], rtol=1e-12)
    assert x[-1] > 0
