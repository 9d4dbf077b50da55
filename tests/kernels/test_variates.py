import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from ppl.kernels import variates
from ppl.kernels.stream import new_stream

INF, NAN, N = np.inf, np.nan, 40_000
LEVEL = 1e-5


@pytest.fixture
def stream():
    return new_stream(np.random.default_rng(1))


def draw(kernel, stream, *parameters, n=N):
    out = np.empty(n)
    kernel(stream, n, *(np.full(n, value, dtype=float) for value in parameters), out)
    return out


def assert_uniform(u):
    assert stats.kstest(u, "uniform").pvalue > LEVEL


def assert_density(y, log_density):
    """Against quadrature on a grid that reaches a little past the draws, so that a missed region shows."""
    margin = 0.2 * np.ptp(y)
    grid = np.linspace(y.min() - margin, y.max() + margin, 200_001)
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(log_density(grid), nan=-INF, neginf=-INF)
    mass = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), grid, initial=0)
    assert_uniform(np.interp(y, grid, mass / mass[-1]))


def test_normal_and_uniform(stream):
    assert_uniform(special.ndtr(draw(variates.draw_standard_normal, stream)))
    assert_uniform(draw(variates.draw_uniform, stream))


@pytest.mark.parametrize(
    ("a", "b"),
    [
        *((a, INF) for a in (-INF, -5, -1, 0, 0.7, 2.3, 2.8, 3.4, 9, 40)),
        *((-INF, b) for b in (-40, -2.5, 0.3)),
        (10, 11), (100, 101), (-101, -100), (-1, 2), (-0.001, 0.003), (0.5, 0.52), (3, 3.2), (-3.9, -3),
        (50, 50.01), (-1e-9, 1e-9),
    ],
)  # fmt: skip
def test_truncated_normal(stream, a, b):
    x = draw(variates.draw_truncated_normal, stream, 3, 2, 3 + 2 * a, 3 + 2 * b)
    assert 3 + 2 * a <= x.min() <= x.max() <= 3 + 2 * b
    assert_uniform(stats.truncnorm.cdf(x, a, b, 3, 2))


@pytest.mark.parametrize("a", [-INF, 2.0])
def test_truncated_normal_in_fine_bins_and_far_tails(stream, a):
    x = draw(variates.draw_truncated_normal, stream, 0, 1, a, INF, n=3_000_000)
    edges = np.array([a, *np.arange(max(a, -4.2) + 0.02, 4.2, 0.02), INF])
    expected = len(x) * np.diff(special.ndtr(edges)) / special.ndtr(-a)
    assert stats.chisquare(np.histogram(x, edges)[0], expected).pvalue > LEVEL


def test_short_intervals_never_fail(stream):
    rng = np.random.default_rng(6)
    centre, half = rng.integers(-1200, 1200, N) / 256, 10 ** rng.uniform(-9, 0, N)
    x = draw(variates.draw_truncated_normal, stream, 0, 1, centre - half, centre + half)
    assert_uniform(stats.truncnorm.cdf(x, centre - half, centre + half))


def test_truncated_normal_limits(stream):
    assert_uniform(draw(variates.draw_truncated_normal, stream, 0, INF, 0, 1))
    assert_uniform(np.exp(-1e9 * draw(variates.draw_truncated_normal, stream, -1e9, 1, 0, INF)))
    assert draw(variates.draw_truncated_normal, stream, 0, 1, 0.3, 0.3, n=1) == 0.3


@pytest.mark.parametrize("df", [0.1, 1, 4.5, 1e6])
@pytest.mark.parametrize(("a", "b"), [(-INF, INF), (0.5, INF), (-INF, -20), (-0.01, 0.02), (10, 11)])
def test_truncated_t(stream, df, a, b):
    x = draw(variates.draw_truncated_t, stream, df, a, b)
    assert a <= x.min() <= x.max() <= b
    tail = (lambda v: stats.t.cdf(v, df)) if a == -INF else (lambda v: stats.t.sf(v, df))
    assert_uniform((tail(x) - tail(a)) / (tail(b) - tail(a)))


@pytest.mark.parametrize(
    ("p", "b", "c", "power", "lower", "upper"),
    [
        (3, 2, 0, 1, 0, INF), (0.3, 2, 0, 1, -INF, INF), (0.03, 1, 0, 1, 0, INF), (-4, 0, 3, 1, 0, INF),
        (-4, 0, 3, 2, 0, INF), (4, 3, 0, -2, 0.5, 1), (2, 1, 0, 0.7, 0, INF), (0.5, 2, 3, 1, 0, INF),
        (-0.5, 2, 3, 1, 0, INF), (0.5, 1, 1e-20, 1, 0, INF), (-0.5, 1e-12, 1, -1, 0, INF),
        (0, 1, 1, 1, 0, INF), (0, 1e-9, 1e-9, 1, 0, INF), (-250, 0.5, 300, 2, 0, INF),
        (1e6, 1e6, 5, 1, 0, INF), (0.2, 1e5, 1e5, 1, 0, INF), (3, 2, 0, 1, 400, INF),
        (300, 2, 0, 1, 0, 1e-3), (-2, 1, 0, 1, 0.1, INF), (0, 1, 0, 1, 1e-6, INF), (2, 0, 1, 1, 0, 3),
        (0, 0, 1, 1, 0, 30), (0, 0, 0, 1, 0.1, 7), (2.5, 0, 0, 1, 0, 7), (-1.5, 0, 0, 2, 2, INF),
        (0.5, 2, 3, 1, 5, 5.001), (1, 0, 0, -1, 2, INF),
    ],
)  # fmt: skip
@pytest.mark.parametrize("neighbour", [0.5, 2])
def test_gig(stream, neighbour, p, b, c, power, lower, upper):
    """Every other element has another law, which picks the block's fast path."""
    mixed = zip((neighbour, 1, 1, 1, 0, INF), (p, b, c, power, lower, upper), strict=True)
    x = draw(variates.draw_gig, stream, *(np.tile(pair, N // 2) for pair in mixed))[1::2]
    assert lower <= x.min() <= x.max() <= upper

    def log_density(y):
        u = np.exp(power * y)
        return np.where((lower <= np.exp(y)) & (np.exp(y) <= upper), p * power * y - b * u - c / u, -INF)

    assert_density(np.log(x), log_density)


def test_gig_with_a_tiny_shape_stays_positive_and_finite(stream):
    x = draw(variates.draw_gig, stream, 0.001, 1, 0, 1, 0, INF)
    assert x.min() > 0
    assert stats.binomtest(int((x < 1e-100).sum()), N, special.gammainc(0.001, 1e-100)).pvalue > LEVEL
    assert np.isfinite(draw(variates.draw_gig, stream, -0.001, 0, 1, 1, 0, INF)).all()


@pytest.mark.parametrize(
    ("a", "b", "lower", "upper"),
    [
        (2, 3, 0, 1), (0.5, 0.5, -INF, INF), (0.05, 2, 0, 1), (500, 2, 0, 0.3), (2, 500, 0.9, 1),
        (1, 1, 0.2, 0.21), (1e6, 2e6, 0.3334, 1), (0, 0, 0.1, 0.8), (0, 4, 0.01, 1), (3, -1, 0, 0.9),
        (0.01, 0.01, 0.001, 0.9),
    ],
)  # fmt: skip
def test_beta(stream, a, b, lower, upper):
    x = draw(variates.draw_beta, stream, a, b, lower, upper)
    assert lower <= x.min() <= x.max() <= upper

    def log_density(y):
        inside = (lower <= special.expit(y)) & (special.expit(y) <= upper)
        return np.where(inside, a * special.log_expit(y) + b * special.log_expit(-y), -INF)

    assert_density(special.logit(x), log_density)


def test_beta_with_tiny_shapes_stays_inside(stream):
    x = draw(variates.draw_beta, stream, 0.001, 0.003, 0, 1)
    assert 0 < x.min() < x.max() < 1
    assert stats.binomtest(int((x < 0.5).sum()), N, special.betainc(0.001, 0.003, 0.5)).pvalue > LEVEL


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        *(
            ("truncated_normal", p)
            for p in [(NAN, 1, 0, INF), (0, -1, -INF, INF), (0, 1, 1, 0), (0, 1, NAN, 1)]
        ),
        *(
            ("truncated_normal", p)
            for p in [(0, INF, 0, INF), (INF, 1, 0, INF), (0, 1, INF, INF), (0, 1, 0, NAN)]
        ),
        *(("truncated_t", p) for p in [(0, 0, 1), (NAN, 0, 1), (3, 1, 0), (3, INF, INF)]),
        *(
            ("gig", (*p, 1, 0, INF))
            for p in [(0, 1, 0), (-1, 1, 0), (1, 0, 1), (0, 0, 1), (0, 0, 0), (1, -1, 0)]
        ),
        *(
            ("gig", p)
            for p in [(0, 0, 0, 1, 1, INF), (0, 0, 0, 1, 0, 1), (NAN, 1, 1, 1, 0, 1), (1, 1, 1, 1, 2, 1)]
        ),
        *(
            ("beta", p)
            for p in [(0, 1, 0, 1), (1, 0, 0, 1), (0, 0, 0.5, 1), (NAN, 1, 0, 1), (1, 1, 0.6, 0.5)]
        ),
    ],
)
def test_invalid_or_improper_input_gives_nan(stream, name, parameters):
    assert np.isnan(draw(getattr(variates, f"draw_{name}"), stream, *parameters, n=20)).all()


sizes = st.floats(-12, 12).map(lambda exponent: 10.0**exponent)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(sizes, sizes, sizes, sizes, sizes, st.sampled_from([-1, 1]), st.sampled_from([-2, -1, 1, 2]))
def test_any_proper_law_gives_draws_inside_its_bounds(p, b, c, lower, width, sign, power):
    stream, upper = new_stream(np.random.default_rng(2)), lower * (1 + width)
    for kernel, parameters, bounds in [
        (variates.draw_gig, (sign * p, b, c, power), (lower, upper)),
        (variates.draw_gig, (sign * p, b, c, power), (0, INF)),
        (variates.draw_truncated_normal, (sign * p, b), (lower, upper)),
        (variates.draw_truncated_t, (p,), (lower, upper)),
        (variates.draw_beta, (p, b), (0, 1)),
        (variates.draw_beta, (p, b), (lower / (1 + lower), 1)),
    ]:
        x = draw(kernel, stream, *parameters, *bounds, n=20)
        assert bounds[0] <= x.min() <= x.max() <= bounds[1]


@pytest.mark.parametrize(
    ("family", "first", "second", "law"),
    [
        (variates.NORMAL, [0.5, 0, 1], [1, 2, 1], stats.norm([0.5, 0, 1], [1, 2, 1])),
        (variates.GIG, [2, 3, 1], [1, 2, 0.5], stats.gamma([2, 3, 1], scale=[1, 0.5, 2])),
        (variates.BETA, [2, 3, 1], [2, 2, 0.5], stats.beta([2, 3, 1], [2, 2, 0.5])),
    ],
)
def test_a_constrained_pass_keeps_its_target(stream, family, first, second, law):
    rows, limits = np.array([[1.0, -1, 0], [0, 1, -1], [1, 1, 1]]), np.array([0, 0, 4.0])
    exact = law.rvs((200_000, 3), random_state=np.random.default_rng(3))
    exact = exact[(exact @ rows.T <= limits).all(axis=1)]
    parameters = [np.full(3, value, dtype=float) for value in (first, second, 0, 1, -INF, INF)]
    moved = np.empty((2500, 3))
    for start, out in zip(exact, moved, strict=False):
        variates.draw_constrained(stream, family, 3, *parameters, 3, rows, limits, start, out)
    assert (moved @ rows.T <= limits).all()
    assert (moved != exact[:2500]).all()
    assert stats.ks_2samp(moved, exact[2500:]).pvalue.min() > LEVEL


@pytest.mark.parametrize("alpha", [[2, 0.5, 7], [0.05, 1, 3]])
def test_dirichlet(stream, alpha):
    x = np.empty((N, 3))
    variates.draw_dirichlet(stream, N, 3, np.tile(np.array(alpha, dtype=float), N), x)
    np.testing.assert_allclose(x.sum(axis=1), 1)
    for j, a in enumerate(alpha):
        assert_uniform(special.betainc(a, sum(alpha) - a, x[:, j]))


def test_dirichlet_with_tiny_or_invalid_concentrations(stream):
    x = np.empty((N, 3))
    variates.draw_dirichlet(stream, N, 3, np.tile([0.001, 0.001, 0.002], N), x)
    assert 0 < x.min() < x.max() < 1
    assert stats.chisquare(np.bincount(x.argmax(axis=1)), [N / 4, N / 4, N / 2]).pvalue > LEVEL
    variates.draw_dirichlet(stream, 2, 3, np.array([1, 0, 1, 1, NAN, 1]), x)
    assert np.isnan(x[:2]).all()


@pytest.mark.parametrize(("n", "k"), [(3001, 3), (900, 40), (300, 400), (1, 700), (3, 4)])
def test_categorical(stream, n, k):
    rng = np.random.default_rng(4)
    logits = rng.normal(size=k) / 2
    logits[: k // 3] = logits[-1] = -INF if k > 3 else 0
    table = logits[:, None] + 1000 * rng.normal(size=n)
    out = np.empty((20_000 // n + 1, n))
    for row in out:
        variates.draw_categorical(stream, n, k, table, row)
    counts, possible = np.bincount(out.ravel().astype(int), minlength=k), logits > -INF
    assert not counts[~possible].any()
    assert stats.chisquare(counts[possible], out.size * special.softmax(logits[possible])).pvalue > LEVEL


@pytest.mark.parametrize("n", [2, 20])
@pytest.mark.parametrize("bad", [[-INF, -INF], [NAN, 0], [0, NAN], [0, INF]])
def test_categorical_without_a_law_gives_nan(stream, n, bad):
    logits, out = np.tile([[-5e5], [-3e3]], n), np.empty(n)
    logits[:, 0] = bad
    variates.draw_categorical(stream, n, 2, logits, out)
    np.testing.assert_equal(out, [NAN] + [1] * (n - 1))


@pytest.mark.parametrize("invert", [0, 1])
def test_wishart(stream, invert):
    s, df = np.array([[2, 0.9, -0.3], [0.9, 1, 0.2], [-0.3, 0.2, 5]]), 4.3
    out, work = np.empty((6000, 3, 3)), np.empty(variates.draw_wishart_work(3, invert))
    for matrix in out:
        variates.draw_wishart(stream, 3, invert, np.array([df]), s, work, matrix)
    assert (out == out.transpose(0, 2, 1)).all()
    law = stats.invwishart(df, s) if invert else stats.wishart(df, np.linalg.inv(s))
    exact = law.rvs(20_000, random_state=np.random.default_rng(5))
    assert stats.ks_2samp(out, exact).pvalue.min() > LEVEL
    assert stats.ks_2samp(np.linalg.det(out), np.linalg.det(exact)).pvalue > LEVEL
    for bad_df, bad_s in [(2.0, s), (df, -s)]:
        variates.draw_wishart(stream, 3, invert, np.array([bad_df]), bad_s, work, out[0])
        assert np.isnan(out[0]).all()
