import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ppl.kernels import skyline
from ppl.kernels.stream import new_stream

INF, LEVEL = np.inf, 1e-5


def band(n, width):
    return np.arange(n - width)[:, None] + np.arange(width + 1)


def crossed(first, second, rows):
    rng = np.random.default_rng(0)
    return np.column_stack([rng.integers(first, size=rows), first + rng.integers(second, size=rows)])


def with_border(cliques, width):
    return np.column_stack([cliques + width, np.tile(np.arange(width), (len(cliques), 1))])


def pairs(cliques):
    return np.broadcast_arrays(cliques[:, :, None], cliques[:, None, :])


# Each row lists variables that all meet each other.
PATTERNS = {
    "scalar": np.array([[0]]),
    "diagonal": np.arange(9)[:, None],
    "dense": np.arange(8)[None],
    "large dense": np.arange(75)[None],
    "tridiagonal": band(50, 1),
    "wide band": band(120, 21),
    "band and border": with_border(band(70, 1), 3),
    "blocks and border": with_border(np.arange(80).reshape(2, 40).T, 7),
    "large blocks": np.arange(75).reshape(3, 25),
    "cycle": band(41, 1) % 40,
    "seasonal": np.arange(80)[:, None] + [0, 1, 12],
    "crossed": with_border(crossed(90, 40, 500), 2),
}


def run(kernel, size, *arguments, work=None):
    """Buffers start as NaN, and end in a guard that must stay untouched."""
    buffers = [np.full(length + 1, np.nan) for length in ([size] if work is None else [work, size])]
    for buffer in buffers:
        buffer[-1] = 7
    kernel(*arguments, *buffers)
    assert all(buffer[-1] == 7 for buffer in buffers)
    return buffers[-1][:-1]


def stored(q):
    rows, cols = np.nonzero(q)
    layout = skyline.analyse(len(q), rows, cols)
    values = np.zeros(layout.size)
    values[layout.slots(rows, cols)] = q[rows, cols]
    return layout, values, run(skyline.factorise, layout.size, layout.structure, values)


def precision(cliques, rng):
    q = 0.1 * np.eye(cliques.max() + 1)
    for clique in cliques:
        root = rng.normal(size=(len(clique), len(clique)))
        np.add.at(q, np.ix_(clique, clique), root @ root.T)
    return q


def assert_algebra(q, rng):
    n, (layout, _, factor) = len(q), stored(q)
    both, g, covariance = (layout.structure, factor), rng.normal(size=n), np.linalg.inv(q)
    assert run(skyline.log_determinant, 1, *both)[0] == pytest.approx(np.linalg.slogdet(q)[1], abs=1e-9)
    solved = run(skyline.solve, n, *both, g, work=skyline.solve_work(layout))
    np.testing.assert_allclose(solved, covariance @ g, atol=1e-10)
    root = np.array([run(skyline.whiten, n, *both, e, work=skyline.whiten_work(layout)) for e in np.eye(n)]).T
    np.testing.assert_allclose(root.T @ root, q, atol=1e-10)
    coloured = run(skyline.colour, n, *both, g, work=skyline.colour_work(layout))
    np.testing.assert_allclose(root @ coloured, g, atol=1e-10)
    selected = run(skyline.selected_inverse, layout.size, *both, work=skyline.selected_inverse_work(layout))
    assert np.isfinite(selected).all()
    np.testing.assert_allclose(selected[layout.slots(*np.nonzero(q))], covariance[q != 0], atol=1e-10)


@pytest.mark.parametrize("name", PATTERNS)
def test_algebra_agrees_with_dense_numpy(name):
    rng = np.random.default_rng(1)
    q = precision(PATTERNS[name], rng)
    order = rng.permutation(len(q))
    assert_algebra(q, rng)
    assert_algebra(q[np.ix_(order, order)], rng)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 70), st.integers(1, 90), st.integers(1, 5), st.integers(0, 3), st.integers(0, 999))
def test_algebra_on_random_patterns(n, count, size, border, seed):
    rng = np.random.default_rng(seed)
    assert_algebra(precision(with_border(rng.integers(n, size=(count, size)), border), rng), rng)


@pytest.mark.parametrize(
    ("cliques", "most"),
    [
        (with_border(band(20_000, 1), 3), 5 * 20_003),
        (np.random.default_rng(2).permutation(20_000)[band(20_000, 2)], 3 * 20_000),
        (with_border(np.arange(20_000).reshape(2, -1).T, 7), 8.5 * 20_007),
        (np.column_stack([np.arange(20_000) // 20, 1000 + np.arange(20_000)]), 41_000),
        (with_border(crossed(200, 3000, 15_000), 2), 15_000 + 3 * 3202 + 200**2 / 2),
    ],
)
def test_the_order_makes_little_fill(cliques, most):
    assert skyline.analyse(cliques.max() + 1, *pairs(cliques)).size <= most


def test_entries_outside_the_pattern_are_refused():
    layout = skyline.analyse(9, [0], [1])
    assert layout.slots([0], [1]) == layout.slots([1], [0])
    with pytest.raises(ValueError, match="outside the pattern"):
        layout.slots([2], [5])
    with pytest.raises(ValueError, match="order 9"):
        skyline.analyse(9, [9], [1])
    assert skyline.analyse(4, [], []).size == 4


@pytest.mark.parametrize("name", ["dense", "tridiagonal", "band and border", "crossed"])
@pytest.mark.parametrize("bad", [0.0, -1.0, np.nan, INF])
def test_a_matrix_that_is_not_definite_gives_nan(name, bad):
    for i in (0, -1):
        q = precision(PATTERNS[name], np.random.default_rng(3))
        q[i, i] = bad
        layout, _, factor = stored(q)
        assert np.isnan(factor).all()
        assert np.isnan(run(skyline.log_determinant, 1, layout.structure, factor))


@pytest.mark.parametrize("scale", [1e-200, 1e-3, 1e200])
def test_the_determinant_does_not_overflow(scale):
    q = precision(band(300, 1), np.random.default_rng(4))
    layout, _, factor = stored(scale * q)
    expected = np.linalg.slogdet(q)[1] + 300 * np.log(scale)
    assert run(skyline.log_determinant, 1, layout.structure, factor)[0] == pytest.approx(expected, rel=1e-12)


def test_gaussian_draws():
    rng = np.random.default_rng(5)
    q, stream = precision(with_border(band(9, 1), 2), rng), new_stream(rng)
    (layout, _, factor), g, x = stored(q), rng.normal(size=11), np.empty((8000, 11))
    work = np.empty(skyline.draw_gaussian_work(layout))
    for out in x:
        skyline.draw_gaussian(stream, layout.structure, factor, g, work, out)
    z = (x - np.linalg.solve(q, g)) @ np.linalg.cholesky(q)
    assert stats.kstest(z, "norm").pvalue.min() > LEVEL
    np.testing.assert_allclose(np.cov(z.T), np.eye(11), atol=5 * np.sqrt(2 / len(z)))


def mover(restricted, q, shift, lower, upper, rows, limits):
    """One move for the log density shift'x - x'qx / 2."""
    layout, values, factor = stored(q)
    stream, m = new_stream(np.random.default_rng(6)), len(limits)
    kernel = skyline.draw_restricted_gaussian if restricted else skyline.draw_truncated_gaussian
    work = getattr(skyline, f"{kernel.name}_work")(layout, m)
    head = (stream, layout.structure, values, *[factor] * restricted)
    return lambda x: run(kernel, len(q), *head, x, shift - q @ x, lower, upper, m, rows, limits, work=work)


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("cliques", [np.arange(3)[None], with_border(band(8, 1), 1)])
def test_truncated_moves_keep_their_target(restricted, cliques):
    rng = np.random.default_rng(7)
    q = precision(cliques, rng)
    n, mean, covariance = len(q), rng.normal(size=len(q)), np.linalg.inv(q)
    lower, upper, rows = np.full(n, -INF), np.full(n, INF), rng.normal(size=(2, n))
    lower[0], upper[2], limits = mean[0], mean[2] + 0.1, rows @ mean + [0.2, 0.5]
    exact = rng.multivariate_normal(mean, covariance, 600_000)
    exact = exact[(exact >= lower).all(1) & (exact <= upper).all(1) & (exact @ rows.T <= limits).all(1)]
    move = mover(restricted, q, q @ mean, lower, upper, rows, limits)
    moved = np.array([move(move(x)) for x in exact[:4000]])
    assert ((moved >= lower) & (moved <= upper) & (moved != exact[:4000])).all()
    assert (moved @ rows.T <= limits).all()
    views = np.column_stack([np.eye(n), rows.T, np.linalg.cholesky(q)])
    assert stats.ks_2samp(moved @ views, exact[4000:] @ views).pvalue.min() > LEVEL


def test_the_restricted_move_mixes_along_a_ridge_in_a_tail():
    q = np.linalg.inv([[1, 0.9999], [0.9999, 1]])
    move = mover(True, q, np.zeros(2), np.full(2, 4.0), np.full(2, INF), np.empty(0), np.empty(0))
    chain = [np.full(2, 4.5)]
    for _ in range(3000):
        chain.append(move(chain[-1]))
    x = np.array(chain)[:, 0]
    assert x.min() >= 4
    assert np.corrcoef(x[1:], x[:-1])[0, 1] < 0.2


@pytest.mark.parametrize("restricted", [False, True])
def test_a_coordinate_without_curvature_is_exponential_or_uniform(restricted):
    bounds = np.zeros(2), np.array([INF, 1.0])
    move = mover(restricted, np.zeros((2, 2)), np.array([-2.0, 0.0]), *bounds, np.empty(0), np.empty(0))
    x = np.array([move(np.full(2, 0.5)) for _ in range(2000)])
    assert stats.kstest(np.column_stack([np.exp(-2 * x[:, 0]), x[:, 1]]), "uniform").pvalue.min() > LEVEL
