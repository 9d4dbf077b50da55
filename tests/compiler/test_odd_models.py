"""Legitimate models that a careless simplification, proof or update order gets silently wrong."""

import itertools

import numpy as np
import pytest
from scipy import stats

import ppl
from tests.answers import assert_mean, assert_moments, midpoints, on_grid, samplers

both_methods = pytest.mark.parametrize("method", ["gibbs", "auto"])
HALF = stats.halfnorm().stats()
LINE = midpoints(-7, 7)
Y = np.array([0.3, 1.1, -0.4, 0.8, 2.0])


def sampled(model, method="auto"):
    return model.sample(method, 4000, chains=2, seed=1)


def enumerated(weight, *sizes):
    states = np.array(list(itertools.product(*map(range, sizes))))
    return np.average(states, axis=0, weights=[weight(*state) for state in states])


@pytest.mark.parametrize("method", ["gibbs", "auto", "slice"])
@pytest.mark.parametrize(
    "region",
    [
        lambda a, b: np.stack([a, b]) > 0,
        lambda a, b: np.array([1, 0]) * a + np.array([0, 2]) * b > 0,
        lambda a, b: (2 * np.maximum(a, 0) > 0) & (np.where(b > 0, np.exp(a), 0) > 0),
    ],
)
def test_no_row_of_a_constraint_is_lost(method, region):
    m = ppl.Model()
    m.constrain(region(m.random("a", ppl.Normal(0, 1)), m.random("b", ppl.Logistic(0, 1))))
    fit = sampled(m, method)
    assert_moments(fit, "a", *HALF)
    assert_moments(fit, "b", *stats.halflogistic().stats())


def test_integrating_out_keeps_what_a_constraint_says_of_the_rest():
    m = ppl.Model()
    top = m.random("top", ppl.HalfNormal(1))
    m.constrain((m.random("x", ppl.Normal(0, top), shape=3)[0] < np.inf) & (top < 1))
    m.constrain((m.random("rates", ppl.Gamma(2, rate=top + 1), shape=3) > 0) & (top > 0.5))
    assert_moments(sampled(m), "top", *stats.truncnorm(0.5, 1).stats())


@both_methods
def test_a_bound_that_is_partly_random_and_partly_absent(method):
    m = ppl.Model()
    a = m.random("a", ppl.Normal(0, 1))
    m.random("b", ppl.Truncated(ppl.Normal(0, 1), lower=ppl.array([a, -np.inf])))
    fit = sampled(m, method)
    assert_moments(fit, "a", 0, 1)
    assert_mean(fit["b"][..., 1] ** 2, 1)


@both_methods
def test_a_value_ruled_out_for_some_elements_stays_open_to_the_others(method):
    m = ppl.Model()
    m.constrain(m.random("z", ppl.Bernoulli(0.3), shape=3)[:2] >= 1)
    on = m.random("on", ppl.Bernoulli(0.6), shape=3)
    m.observe("y", ppl.Poisson(m.random("rate", ppl.Gamma(2, rate=1)) * on[:2]), [2, 2])
    fit = sampled(m, method)
    assert_mean(fit["z"], [1, 1, 0.3])
    assert_mean(fit["on"], [1, 1, 0.6])


@both_methods
def test_a_discrete_unknown_that_its_parents_determine(method):
    m = ppl.Model()
    a, b = m.random("a", ppl.Bernoulli(0.2)), m.random("b", ppl.Bernoulli(0.3))
    m.observe("y", ppl.Normal(m.random("either", ppl.Bernoulli(np.maximum(a, b))), 1), 0.8)
    expected = enumerated(lambda a, b: [0.8, 0.2][a] * [0.7, 0.3][b] * stats.norm.pdf(0.8, a | b), 2, 2)
    fit = sampled(m, method)
    assert_mean(np.stack([fit["a"], fit["b"]], axis=-1), expected)


@both_methods
def test_a_discrete_unknown_that_picks_a_support(method):
    m = ppl.Model()
    z = m.random("z", ppl.Bernoulli(0.3))
    m.random("x", ppl.Uniform(z, z + 1))
    assert_mean(sampled(m, method)["z"], 0.3)


@both_methods
@pytest.mark.parametrize("rule", [lambda z: z[0] != z[1], lambda z: (z.sum() > 0) & (z.sum() < 2)])
def test_elements_that_must_differ(method, rule):
    m = ppl.Model()
    m.constrain(rule(m.random("z", ppl.Bernoulli([0.5, 0.75]))))
    assert_mean(sampled(m, method)["z"], [0.25, 0.75])


def test_a_discrete_unknown_that_reports_a_sign():
    m = ppl.Model()
    z = m.random("z", ppl.Bernoulli(1.0 * (m.random("x", ppl.Normal(0, 1)) > 0)))
    m.observe("y", ppl.Normal(z, 1), 1.0)
    assert_mean(sampled(m, "gibbs")["z"], 1 / (1 + np.exp(-0.5)))


@both_methods
def test_an_observation_that_fixes_a_total(method):
    m = ppl.Model()
    z = m.random("z", ppl.Bernoulli([0.2, 0.5, 0.75]))
    m.observe("just one", ppl.Bernoulli(1.0 * (z.sum() == 1)), 1)
    assert_mean(sampled(m, method)["z"], np.array([0.25, 1, 3]) / 4.25)


def test_a_pinned_count_warns_until_it_is_bounded():
    def model(prior):
        m = ppl.Model()
        k = m.random("k", prior)
        m.random("x", ppl.Uniform(k, k + 1))
        return m

    with pytest.warns(UserWarning, match="pin k down.*Truncated"):
        sampled(model(ppl.Poisson(2)))
    assert_mean(sampled(model(ppl.Truncated(ppl.Poisson(2), upper=30)))["k"], 2)


def test_a_tiny_dispersion_keeps_its_digits():
    m, y = ppl.Model(), np.array([0, 1, 4, 1, 0])
    m.observe("y", ppl.NegativeBinomial(2.0, dispersion=m.random("r", ppl.Flat(lower=0))), y)
    assert m.log_density({"r": 1e-30}) == pytest.approx(stats.nbinom.logpmf(y, 1e-30, 0.5e-30).sum())


def test_a_truncated_normal_has_no_false_mode_far_from_its_bounds():
    m = ppl.Model()
    m.observe("y", ppl.Truncated(ppl.Normal(m.random("mean", ppl.Flat()), 0.37), -0.5, 2), [0.3, 1.0])
    assert max(m.log_density({"mean": mean}) for mean in np.geomspace(1e3, 1e30, 60)) < -1000


@both_methods
@pytest.mark.parametrize("size", [1, 3])
def test_a_small_funnel_that_cannot_be_integrated_out(method, size):
    m, y = ppl.Model(), Y[:size]
    scale = m.random("scale", ppl.HalfNormal(1))
    m.observe("y", ppl.Laplace(m.random("effects", ppl.Normal(0, scale), shape=size), 2), y)

    def log_density(s):
        effects = s[:, None, None] * LINE
        likelihoods = np.exp(-abs(y[:, None] - effects) / 2) @ stats.norm.pdf(LINE)
        return np.log(likelihoods).sum(axis=1) - s**2 / 2

    assert "updated twice" in repr(m.plan())
    assert_moments(sampled(m, method), "scale", *on_grid(log_density, midpoints(0, 6))[0])


@both_methods
@pytest.mark.parametrize(
    ("family", "standard"),
    [(ppl.HalfNormal, stats.halfnorm), (lambda s: ppl.Exponential(scale=s), stats.expon)],
)
def test_the_scale_of_one_sided_effects_is_interwoven(method, family, standard):
    m, axis = ppl.Model(), midpoints(0, 14, 1000)
    scale = m.random("scale", ppl.HalfNormal(1))
    m.observe("y", ppl.Normal(m.random("shortfall", family(scale), shape=5), 1), Y)

    def log_density(s):
        likelihoods = stats.norm.pdf(Y[:, None], s[:, None, None] * axis) @ standard.pdf(axis)
        return np.log(likelihoods).sum(axis=1) - s**2 / 2

    fit = sampled(m, method)
    assert "updated twice" in repr(fit.plan)
    assert_moments(fit, "scale", *on_grid(log_density, midpoints(0, 5, 200))[0])


def test_ordered_change_points_keep_their_own_updates():
    m, t = ppl.Model(), np.arange(30)
    first = m.random("first", ppl.DiscreteUniform(0, 28))
    second = m.random("second", ppl.DiscreteUniform(first + 1, 29))
    rates = m.random("rates", ppl.Gamma(2, rate=1), shape=3)
    m.observe(
        "y", ppl.Poisson(np.where(t < first, rates[0], np.where(t < second, rates[1], rates[2]))), t % 4
    )
    assert samplers(m.plan("gibbs")) == {"first": "categorical", "second": "categorical", "rates": "gamma"}


def test_a_change_point_on_both_sides_of_its_comparison():
    m, t = ppl.Model(), 4 * np.arange(5)
    k = m.random("k", ppl.DiscreteUniform(0, 9))
    m.observe("y", ppl.Normal(np.where(k < t - k, 0, 1), 1), Y)
    assert_mean(sampled(m)["k"], enumerated(lambda k: stats.norm.pdf(Y, k >= t - k).prod(), 10))


def test_a_regime_that_no_row_allows():
    m = ppl.Model()
    k = m.random("k", ppl.DiscreteUniform(0, 9))
    m.observe("y", ppl.Poisson(np.where(np.arange(2, 12, 2) < k, 0, 1.5)), np.ones(5))
    assert_mean(sampled(m)["k"], 1)


def test_an_element_that_no_row_reads_may_be_negative_under_a_root():
    m = ppl.Model()
    theta = m.random("theta", ppl.Normal(0, 1), shape=3)
    m.observe("y", ppl.Normal(np.sqrt(theta[np.arange(40) % 2]), 4), np.tile(Y, 8))
    assert_mean(sampled(m)["theta"][..., 2] < 0, 0.5)


@both_methods
def test_a_branch_that_is_undefined_where_it_is_not_taken(method):
    m, x, counts = ppl.Model(), np.array([0, 1, 2, -1, 0.5]), np.array([1, 2, 0, 1, 3])
    a, b = m.random("a", ppl.Normal(0, 1)), m.random("b", ppl.Normal(0, 1))
    m.observe("y", ppl.Normal(np.where(a > 0, b * np.sqrt(a), b), 1), Y)
    with np.errstate(divide="ignore"):
        m.observe("counts", ppl.Poisson(np.where(x > 0, m.random("c", ppl.Gamma(2, rate=1)) / x, 1)), counts)

    def log_density(a, b):
        mean = np.where(a > 0, b * np.sqrt(abs(a)), b)
        return stats.norm.logpdf(Y, mean[..., None]).sum(-1) - (a**2 + b**2) / 2

    fit = sampled(m, method)
    assert_moments(fit, "b", *on_grid(log_density, LINE, LINE)[1])
    assert_moments(fit, "c", *stats.gamma(7, scale=1 / 4.5).stats())


@pytest.mark.parametrize("name", "bcde")
def test_a_rate_that_takes_either_sign(name):
    m = ppl.Model()
    m.factor("tilt", -0.5 * m.random(name, ppl.Normal(0, 1)) * m.random("u", ppl.Uniform(0, 2)))
    assert_moments(sampled(m, "gibbs"), "u", *on_grid(lambda u: u**2 / 8, midpoints(0, 2))[0])


def test_the_absolute_value_of_a_logarithm():
    m = ppl.Model()
    m.factor("penalty", -2 * abs(np.log(1 - m.random("p", ppl.Beta(2, 3)))))
    assert_moments(sampled(m, "gibbs"), "p", *stats.beta(2, 5).stats())


@pytest.mark.parametrize(
    ("slab", "reference"),
    [(ppl.StudentT(1.5, 0, 0.5), stats.t(1.5, 0, 0.5)), (ppl.Laplace(0, 2), stats.laplace(0, 2))],
)
def test_labels_that_move_while_the_scales_of_a_heavy_tailed_slab_are_kept(slab, reference):
    m, y = ppl.Model(), np.linspace(0, 4, 40)
    b = m.random("b", ppl.Mixture([0.5, 0.5], [ppl.Normal(0, 1), slab]), shape=40)
    m.observe("y", ppl.Normal(b, 1), y)
    axis = midpoints(-12, 12, 2000)
    prior = np.log(stats.norm.pdf(axis) + reference.pdf(axis))
    means = [on_grid(lambda x, row=row: prior - (row - x) ** 2 / 2, axis)[0][0] for row in y]
    assert_mean(sampled(m)["b"].mean(axis=-1), np.mean(means))


def test_a_bounded_coefficient_that_no_row_happens_to_use():
    m = ppl.Model()
    b = m.random("b", ppl.Uniform(-1, 3))
    m.observe("y", ppl.Normal(b * m.random("z", ppl.Bernoulli(0.5), shape=5), 2), Y)

    def density(b):
        return np.log(stats.norm.pdf(Y, b[:, None], 2) + stats.norm.pdf(Y, 0, 2)).sum(axis=1)

    fit = sampled(m, "gibbs")
    assert samplers(fit.plan)["b"] == "truncated normal" and (fit["z"] == 0).all(axis=-1).any()
    assert_moments(fit, "b", *on_grid(density, midpoints(-1, 3))[0])


@both_methods
def test_a_huge_regressor_in_the_variance_is_not_taken_for_collinearity(method):
    m, x = ppl.Model(), np.arange(5.0)
    b, a = m.random("b", ppl.Flat(), shape=2), m.random("a", ppl.Normal(0, 1e-8))
    m.observe("y", ppl.Normal(b[0] + b[1] * x, var=np.exp(a * (1e7 * x))), Y)

    def log_density(a):
        design, weights = np.column_stack([np.ones(5), x]), np.exp(-a * x)
        gram, pull = design.T @ (weights[:, None] * design), design.T @ (weights * Y)
        squares = weights @ Y**2 - pull @ np.linalg.solve(gram, pull)
        return -50 * a**2 - 0.5 * (a * x.sum() + squares + np.linalg.slogdet(gram)[1])

    assert_mean(1e7 * sampled(m, method)["a"], on_grid(np.vectorize(log_density), midpoints(-1, 1))[0][0])


def test_a_bound_on_a_count_survives_rounding():
    m = ppl.Model()
    m.constrain(m.random("n", ppl.Poisson(200)) / 93 <= 1)
    weights = stats.poisson.pmf(np.arange(94), 200)
    assert_mean(sampled(m)["n"], np.average(np.arange(94), weights=weights))


@pytest.mark.parametrize(
    ("family", "limit"),
    [
        (lambda r: ppl.NegativeBinomial(1.5, dispersion=r), stats.poisson(1.5).logpmf),
        (ppl.StudentT, stats.norm.logpdf),
        (lambda df: ppl.MvStudentT(df, np.zeros(4), scale=np.eye(4)), stats.norm.logpdf),
    ],
)
def test_a_huge_shape_gives_the_limit_and_not_rounding_noise_that_would_trap_a_chain(family, limit):
    m, y = ppl.Model(), [0, 1, 2, 7]
    m.observe("y", family(m.random("shape", ppl.Flat(lower=0))), y)
    for shape in (1e8, 1e12, 1e18, 1e40):
        assert m.log_density({"shape": shape}) == pytest.approx(limit(y).sum(), abs=1e-4)
