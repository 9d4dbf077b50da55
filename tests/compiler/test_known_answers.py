"""Textbook posteriors, and the traps that conjugacy detection falls into."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import ppl
from tests.answers import assert_mean, assert_moments, midpoints, on_grid, samplers

both_methods = pytest.mark.parametrize("method", ["gibbs", "auto"])


def all_exact(model, method="gibbs"):
    return all(block.exact for block in model.plan(method).blocks)


@both_methods
@pytest.mark.parametrize(
    ("prior", "posterior"), [([1 / 3] * 3, [1 / 3, 2 / 3, 0]), ([0.6, 0.2, 0.2], [0.6, 0.4, 0])]
)
def test_monty_hall(method, prior, posterior):
    m = ppl.Model()
    car = m.random("car", ppl.Categorical(prior))
    m.observe("opened", ppl.Categorical(ppl.array([[0, 0.5, 0.5], [0, 0, 1], [0, 1, 0]])[car]), 2)
    assert_mean(m.sample(method, seed=1)["car"][..., None] == np.arange(3), posterior)


@both_methods
def test_normal_mean_with_known_variance(method):
    y, m = np.array([1.2, 0.4, 2.9, 1.7]), ppl.Model()
    m.observe("y", ppl.Normal(m.random("mu", ppl.Normal(-1, 0.5)), 2), y)
    assert_moments(m.sample(method, seed=1), "mu", (-4 + y.sum() / 4) / 5, 1 / 5)
    assert all_exact(m, method)


@both_methods
def test_world_series(method):
    m = ppl.Model()
    m.observe("wins", ppl.Bernoulli(m.random("p", ppl.Uniform(0, 1))), [1, 1, 1, 1])
    assert_moments(m.sample(method, seed=1), "p", *stats.beta(5, 1).stats())


@both_methods
def test_trivariate_normal_in_the_positive_orthant(method):
    mean, cov, m = [0.5, 1.0, 1.5], 0.3 * np.eye(3) + 0.7, ppl.Model()
    m.constrain(m.random("x", ppl.MvNormal(mean, cov=cov)) > 0)
    law, axis = stats.multivariate_normal(mean, cov), midpoints(0, 7, 140)
    expected = on_grid(lambda *x: law.logpdf(np.stack(x, axis=-1)), axis, axis, axis)
    assert_moments(m.sample(method, 5000, seed=1), "x", *np.transpose(expected))
    assert all_exact(m)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 1, 0, 2]])
def test_an_offset_and_slope_that_hold_zeros_and_ones(order):
    a, x, y = np.array([[0.0, 2, 0, -1], [1, 1, 3, 0], [0.5, 2.2, 4, -2]])[:, order]
    m = ppl.Model()
    beta = m.random("beta", ppl.Normal(0, 1))
    for i in range(4):
        m.observe(f"y{i}", ppl.Normal(a[i] + x[i] * beta, 1), y[i])
    assert_moments(m.sample("gibbs", seed=1), "beta", x @ (y - a) / (1 + x @ x), 1 / (1 + x @ x))


@both_methods
def test_a_mean_that_also_picks_a_branch(method):
    m = ppl.Model()
    mu = m.random("mu", ppl.Normal(0, 1))
    m.observe("y", ppl.Normal(mu, 1), 0.3)
    m.observe("w", ppl.Normal(np.where(mu > 0, 2.0, -0.5), 1), 0.0)
    (expected,) = on_grid(
        lambda x: -(x**2 + (x - 0.3) ** 2 + np.where(x > 0, 4, 0.25)) / 2, midpoints(-6, 6, 4000)
    )
    assert_moments(m.sample(method, 4000, seed=1), "mu", *expected)
    assert not all_exact(m)


@both_methods
def test_a_mean_that_is_also_an_index(method):
    m, table = ppl.Model(), np.array([3.0, 0.0, 1.0, 0.5])
    k = m.random("k", ppl.DiscreteUniform(0, 3))
    m.observe("y", ppl.Normal(k, 2), 0.4)
    m.observe("w", ppl.Normal(ppl.array(table)[k], 1), 1.5)
    (expected,) = on_grid(lambda k: -((k - 0.4) ** 2) / 8 - (table[k] - 1.5) ** 2 / 2, np.arange(4))
    assert_moments(m.sample(method, seed=1), "k", *expected)


def test_a_prior_and_data_on_overlapping_slices():
    m = ppl.Model()
    mu = m.random("mu", ppl.Flat(), shape=4)
    m.factor("prior", ppl.Normal(1, 1).log_density(mu[0:3]))
    m.observe("y", ppl.Normal(mu[1:4], 1), [3.0, 5.0, 7.0])
    assert_moments(m.sample("gibbs", seed=1), "mu", np.array([1, 2, 3, 7]), [1, 0.5, 0.5, 1])


@both_methods
def test_a_product_is_conjugate_one_factor_at_a_time(method):
    x, y, m = np.array([1.0, -0.5, 2]), np.array([0.8, 0.1, 1.9]), ppl.Model()
    a, b = m.random("a", ppl.Normal(1, 1)), m.random("b", ppl.Normal(0, 1))
    m.observe("y", ppl.Normal(a * b * x, 1), y)
    axis = midpoints(-6, 7)
    expected = on_grid(
        lambda a, b: -((a - 1) ** 2 + b**2 + (((a * b)[..., None] * x - y) ** 2).sum(-1)) / 2, axis, axis
    )
    fit = m.sample(method, 20_000, seed=1)
    assert_moments(fit, "a", *expected[0])
    assert_moments(fit, "b", *expected[1])
    assert [block.variables for block in m.plan("gibbs").blocks] == [("a",), ("b",)]


@both_methods
def test_a_truncated_likelihood_is_not_conjugate(method):
    y, m = np.array([0.2, 0.9, 0.1]), ppl.Model()
    m.observe("y", ppl.Truncated(ppl.Normal(m.random("mu", ppl.Normal(0, 2)), 1), lower=0), y)
    axis = midpoints(-12, 6, 2000)
    (expected,) = on_grid(
        lambda x: -(x**2) / 8 - ((x[:, None] - y) ** 2).sum(1) / 2 - 3 * special.log_ndtr(x), axis
    )
    assert_moments(m.sample(method, 4000, seed=1), "mu", *expected)
    (block,) = m.plan("gibbs").blocks
    assert not block.exact and "'y'" in block.reason


@both_methods
@pytest.mark.parametrize(("lower", "upper"), [(10, 11), (100, 101), (9, np.inf), (-np.inf, -30)])
def test_a_normal_far_in_its_tail(method, lower, upper):
    m = ppl.Model()
    m.random("x", ppl.Truncated(ppl.Normal(0, 1), lower, upper))
    (expected,) = on_grid(
        lambda x: -(x**2) / 2,
        midpoints(
            max(lower, upper - 3 if upper < 0 else lower),
            min(upper, lower + 3 if lower > 0 else upper),
            200_000,
        ),
    )
    assert_moments(m.sample(method, seed=1), "x", *expected)


@both_methods
def test_an_indicator_between_distant_means(method):
    m = ppl.Model()
    z = m.random("z", ppl.Bernoulli(0.5))
    m.observe("y", ppl.Normal(np.where(z == 1, 5.0, 1000.0), 1), np.random.default_rng(0).normal(5, 1, 1000))
    assert (m.sample(method, 200, seed=1)["z"] == 1).all()


@both_methods
def test_a_sparse_dirichlet_with_an_empty_cell(method):
    m = ppl.Model()
    m.observe("counts", ppl.Multinomial(8, m.random("p", ppl.Dirichlet(np.full(3, 0.001)))), [5, 0, 3])
    draws = m.sample(method, 20_000, seed=1)["p"]
    assert np.isfinite(draws).all()
    assert_mean(draws, np.array([5.001, 0.001, 3.001]) / 8.003)


@both_methods
def test_regressors_of_very_different_scale_and_a_huge_response(method):
    rng, n = np.random.default_rng(0), 2000
    X = np.column_stack(
        [np.ones(n), rng.normal(0, 1e-6, n), rng.normal(5e6, 1e6, n), 1990 + rng.integers(0, 9, n)]
    )
    noise, truth = rng.normal(size=n), np.array([1e8, 1e6, 1e-6, 0.5])
    m = ppl.Model()
    beta, v = m.random("beta", ppl.Flat(), shape=4), m.random("v", ppl.LogUniform())
    m.observe("y", ppl.Normal(X @ beta, var=v), X @ truth + noise)
    scales = np.abs(X).max(axis=0)
    shift, (squares,), *_ = np.linalg.lstsq(X / scales, noise)
    fit = m.sample(method, seed=1)
    spreads = (np.linalg.pinv(X / scales) ** 2).sum(axis=1) / scales**2
    assert_moments(fit, "beta", truth + shift / scales, spreads * squares / (n - 6))
    assert_mean(fit["v"], squares / (n - 6))


@both_methods
def test_a_recursion_written_as_a_long_python_loop(method):
    y, m = np.random.default_rng(0).normal(2, 1, 1000), ppl.Model()
    drift = m.random("drift", ppl.Normal(0, 1))
    path, weights = [drift, drift], [1.0, 1.0]
    for _ in range(998):
        path.append(0.5 * path[-1] + 0.2 * path[-2] + drift)
        weights.append(0.5 * weights[-1] + 0.2 * weights[-2] + 1)
    m.observe("y", ppl.Normal(np.stack(path), 1), y)
    precision = 1 + np.dot(weights, weights)
    assert all_exact(m, method)
    assert_moments(m.sample(method, seed=1), "drift", np.dot(weights, y) / precision, 1 / precision)


@both_methods
def test_two_change_points(method):
    y, m = np.array([0, 1, 0, 4, 6, 3, 5, 1, 0, 2]), ppl.Model()
    at = m.random("at", ppl.DiscreteUniform(1, 9), shape=2)
    m.constrain(at[0] < at[1])
    rate, t = m.random("rate", ppl.Gamma(2, rate=1), shape=3), np.arange(10)
    m.observe("y", ppl.Poisson(np.where(t < at[0], rate[0], np.where(t < at[1], rate[1], rate[2]))), y)
    pairs = np.array(list(itertools.combinations(range(1, 10), 2)))
    logs = [
        sum(special.gammaln(2 + s.sum()) - (2 + s.sum()) * np.log(1 + len(s)) for s in np.split(y, p))
        for p in pairs
    ]
    assert_mean(m.sample(method, 5000, seed=1)["at"], special.softmax(logs) @ pairs)
    assert all_exact(m)


@both_methods
def test_a_count_with_no_upper_bound(method):
    m = ppl.Model()
    m.observe("seen", ppl.Binomial(m.random("n", ppl.Poisson(10)), 0.4), 30)
    assert_moments(m.sample(method, 4000, seed=1), "n", 36, 6)


@both_methods
def test_a_flat_prior_on_collinear_regressors_is_refused(method):
    x, m = np.random.default_rng(0).normal(size=(30, 2)), ppl.Model()
    beta = m.random("beta", ppl.Flat(), shape=3)
    m.observe(
        "y",
        ppl.Normal(np.column_stack([x, x @ [0.3, 7]]) @ beta, var=m.random("v", ppl.LogUniform())),
        x[:, 0] ** 2,
    )
    with pytest.raises(ppl.ModelError, match=r"improper.*beta"):
        m.sample(method, seed=1)


@pytest.mark.parametrize("method", ["gibbs", "auto", "mh", "nuts"])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_separation_under_a_flat_prior_is_refused(method, link):
    x, m = np.linspace(-1, 1, 20), ppl.Model()
    beta = m.random("beta", ppl.Flat(), shape=2)
    m.observe("y", ppl.Bernoulli(**{link: beta[0] + beta[1] * x}), x > 0.2)
    with pytest.raises(ppl.ModelError, match="improper"):
        m.sample(method, seed=1)


def test_a_users_distribution_gets_its_conjugacy_from_its_density():
    class Rayleigh(ppl.Distribution):
        support = ppl.Support(lower=0)

        def __init__(self, scale):
            self.scale = scale

        def log_density(self, x):
            return np.log(x / self.scale**2) - x**2 / (2 * self.scale**2)

    y, m = np.array([0.7, 2.1, 1.4]), ppl.Model()
    m.observe("y", Rayleigh(np.sqrt(m.random("v", ppl.InverseGamma(3, scale=2)))), y)
    assert samplers(m.plan("gibbs")) == {"v": "inverse gamma"}
    assert_moments(m.sample("gibbs", seed=1), "v", *stats.invgamma(6, scale=2 + y @ y / 2).stats())


@both_methods
def test_counts_with_a_fixed_total_still_move(method):
    m = ppl.Model()
    m.random("x", ppl.Multinomial(5, [0.2, 0.3, 0.5]))
    m.constrain(m.random("a", ppl.Poisson(2)) + m.random("b", ppl.Poisson(6)) == 4)
    fit = m.sample(method, seed=1)
    assert_moments(fit, "x", np.array([1, 1.5, 2.5]), [0.8, 1.05, 1.25])
    assert_moments(fit, "a", 1, 0.75)
