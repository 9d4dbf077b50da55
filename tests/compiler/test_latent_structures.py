"""State-space models, panels, regimes and missing values, against statsmodels and dense algebra."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

import ppl
from ppl.graph.node import evaluate
from tests.answers import assert_mean, assert_moments, midpoints, on_grid, samplers

both_methods = pytest.mark.parametrize("method", ["gibbs", "auto"])


def collapsed_density(model):
    """The log density once `auto` has integrated everything out."""
    joint = model._sampler("auto", None, True).draft.joint
    assert not joint.unknowns
    return evaluate([joint.density], {})[0].item()


def kalman(y, design, noise, transition, cov, first_mean, first_cov):
    d = len(transition)
    space = sm.tsa.statespace.MLEModel(y, k_states=d)
    space["design"], space["obs_cov"], space["transition"] = design, noise, transition
    space["selection"], space["state_cov"] = np.eye(d), cov
    space.initialize_known(np.asarray(first_mean, float), first_cov)
    return space.smooth([], cov_type="none")


@pytest.mark.parametrize("cov", [[[0.5, 0.1], [0.1, 0.2]], [[0, 0], [0, 0.2]], [[1e-20, 0], [0, 1e-22]]])
def test_a_bivariate_series_with_a_missing_cell(cov):
    y = 400 + np.cumsum(np.random.default_rng(0).normal(size=(25, 2)), axis=0)
    y[7, 1] = y[12] = np.nan
    design, noise, transition = (
        np.array([[1, 0], [1, 0.5]]),
        np.array([[1, 0.3], [0.3, 2]]),
        np.array([[1, 1], [0, 0.8]]),
    )
    m = ppl.Model()
    first = ppl.MvNormal([400, 0], cov=100 * np.eye(2))
    state = m.random("state", ppl.LinearStates(first, transition, cov=cov), shape=(25, 2))
    m.observe("y", ppl.MvNormal(state @ design.T, cov=noise), y)
    expected = kalman(y, design, noise, transition, np.array(cov), [400, 0], 100 * np.eye(2))
    assert collapsed_density(m) == pytest.approx(expected.llf, abs=1e-6)
    fit = m.sample(seed=1)
    assert_moments(fit, "state", expected.smoothed_state.T, np.einsum("iit->ti", expected.smoothed_state_cov))
    assert fit["y_missing"].shape == (4, 2000, 3)


@both_methods
@pytest.mark.parametrize("drift", [2.0, 1e-10, 1e-24])
def test_a_local_level_near_400(method, drift):
    y, m = 400 + np.random.default_rng(1).normal(size=60), ppl.Model()
    m.observe(
        "y", ppl.Normal(m.random("level", ppl.RandomWalk(ppl.Normal(0, 1000), var=drift), shape=60), 1), y
    )
    expected = kalman(y, [[1.0]], [[1.0]], np.eye(1), [[drift]], [0], np.array([[1e6]]))
    assert collapsed_density(m) == pytest.approx(expected.llf, abs=1e-5)
    assert_moments(
        m.sample(method, seed=1), "level", expected.smoothed_state[0], expected.smoothed_state_cov[0, 0]
    )


@both_methods
def test_a_state_variance_whose_posterior_piles_up_at_zero(method):
    y, m = 400 + np.random.default_rng(2).normal(size=12), ppl.Model()
    sd = m.random("sd", ppl.HalfNormal(0.5))
    m.observe("y", ppl.Normal(m.random("level", ppl.RandomWalk(ppl.Normal(400, 10), sd), shape=12), 1), y)
    steps = np.minimum.outer(np.arange(12), np.arange(12))

    def log_density(sds):
        return np.array(
            [
                stats.multivariate_normal(np.full(12, 400), 100 + s**2 * steps + np.eye(12)).logpdf(y)
                - 2 * s**2
                for s in sds
            ]
        )

    assert_moments(m.sample(method, 10_000, seed=1), "sd", *on_grid(log_density, midpoints(0, 3))[0])


@both_methods
def test_an_unsorted_unbalanced_panel_with_a_lone_row_and_an_empty_group(method):
    rng = np.random.default_rng(3)
    group = rng.permutation([0] * 9 + [1] + [3] * 4 + [4] * 2 + [5] * 5)
    y, m = rng.normal(1, 1, 6)[group] + rng.normal(size=21), ppl.Model()
    tau = m.random("tau", ppl.HalfCauchy(1))
    b = m.random("b", ppl.Normal(m.random("mu", ppl.Normal(0, 3)), tau), shape=6)
    m.observe("y", ppl.Normal(b[group], 1), y)
    same = group[:, None] == group

    def log_density(taus):
        return np.array(
            [
                stats.multivariate_normal(cov=9 + t**2 * same + np.eye(21)).logpdf(y) - np.log1p(t**2)
                for t in taus
            ]
        )

    assert_mean(m.sample(method, 5000, seed=1)["tau"], on_grid(log_density, midpoints(0, 25, 1500))[0][0])


def test_crossed_effects_with_thousands_of_levels():
    rng, n = np.random.default_rng(4), 30_000
    worker, firm = rng.integers(0, 3000, n), rng.integers(0, 1500, n)
    m = ppl.Model()
    a, b = (
        m.random(x, ppl.Normal(0, var=m.random(f"v{x}", ppl.InverseGamma(2, scale=1))), k)
        for x, k in [("a", 3000), ("b", 1500)]
    )
    y = 1 + rng.normal(0, 1, 3000)[worker] + rng.normal(0, 0.5, 1500)[firm] + rng.normal(size=n)
    m.observe("y", ppl.Normal(m.random("mu", ppl.Normal(0, 10)) + a[worker] + b[firm], 1), y)
    fit = m.sample(draws=400, warmup=100, chains=2, seed=1, keep=["mu", "va", "vb"])
    for name, truth in {"mu": 1, "va": 1, "vb": 0.25}.items():
        assert abs(fit.mean(name) - truth) < 4 * fit.sd(name) and fit.ess(name) > 100


@both_methods
def test_several_breaks_by_a_left_to_right_chain(method):
    y, m = np.array([0.1, -0.3, 0.4, 2.2, 1.8, 2.5, -1.0, -1.4]), ppl.Model()
    P = np.array([[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]])
    s = m.random("s", ppl.MarkovChain([1, 0, 0], P), shape=8)
    m.constrain(s[-1] == 2)
    m.observe("y", ppl.Normal(m.random("mu", ppl.Normal(0, 2), shape=3)[s], 1), y)
    paths = np.array(
        [np.searchsorted(cuts, np.arange(8), "right") for cuts in itertools.combinations(range(1, 8), 2)]
    )
    logs = [
        np.log(P[p[:-1], p[1:]]).sum()
        + stats.multivariate_normal(cov=4 * (p[:, None] == p) + np.eye(8)).logpdf(y)
        for p in paths
    ]
    assert_mean(m.sample(method, 5000, seed=1)["s"], special.softmax(logs) @ paths)


@both_methods
def test_a_regime_that_nothing_visits_keeps_its_prior(method):
    m = ppl.Model()
    mu = m.random("mu", ppl.Normal([0, 100], 1))
    s = m.random("s", ppl.MarkovChain([0.5, 0.5], m.random("P", ppl.Dirichlet(np.ones((2, 2))))), shape=30)
    m.observe("y", ppl.Normal(mu[s], 1), np.linspace(-1, 1, 30))
    fit = m.sample(method, seed=1)
    assert_moments(fit, "mu", np.array([0, 100]), [1 / 31, 1])
    assert_mean(fit["P"], [30 / 31, 1 / 31, 0.5, 0.5])


def volatility(variance_prior):
    y, m = np.array([0.8, 0.0, -1.9]), ppl.Model()
    v = m.random("v", variance_prior)
    m.observe("y", ppl.Normal(0, np.exp(m.random("h", ppl.AR(0.5, var=v), shape=3) / 2)), y)
    return m, y


def test_a_return_of_exactly_zero_enters_exactly():
    m, y = volatility(ppl.Uniform(0.5, 1.5))
    precision = np.linalg.inv(0.5 ** np.abs(np.subtract.outer(range(3), range(3))) / 0.75)

    def log_density(v, *h):
        h = np.stack(h, axis=-1)
        return -0.5 * (((h @ precision) * h).sum(-1) / v + 3 * np.log(v) + (h + y**2 * np.exp(-h)).sum(-1))

    expected = on_grid(log_density, midpoints(0.5, 1.5, 20), *[midpoints(-8, 7, 50)] * 3)
    assert "accept step" in samplers(m.plan("gibbs"))["h"]
    assert_moments(m.sample("gibbs", 10_000, seed=1), "h", *np.transpose(expected[1:]))


@both_methods
def test_a_zero_return_under_a_heavy_tailed_prior_warns(method):
    rng, m = np.random.default_rng(0), ppl.Model()
    h = m.random("h", ppl.AR(0.9, var=m.random("v", ppl.InverseGamma(3, scale=0.2))), shape=200)
    m.observe("y", ppl.Normal(0, np.exp(h / 2)), np.r_[0.0, rng.normal(size=199)])
    with pytest.warns(ppl.SamplingWarning, match="exactly zero.*improper"):
        assert np.isfinite(m.sample(method, 200, seed=1)["h"]).all()


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_a_probit_with_rare_ones_and_a_predictor_near_forty(method):
    offset, y, m = np.r_[np.zeros(1000), 40, -40, 40], np.r_[np.ones(10), np.zeros(990), 1, 0, 0], ppl.Model()
    m.observe("y", ppl.Bernoulli(probit=m.random("a", ppl.Normal(0, 10)) + offset), y)
    axis = midpoints(-7, -1, 2000)
    (expected,) = on_grid(
        lambda a: special.log_ndtr((2 * y - 1) * (a[:, None] + offset)).sum(1) - a**2 / 200, axis
    )
    fit = m.sample(method, 8000 if method == "gibbs" else 1000, seed=1)
    assert_moments(fit, "a", *expected)
    assert method == "gibbs" or fit.ess("a") > 2000


def galaxies_like(ordered):
    rng, m = np.random.default_rng(0), ppl.Model()
    mu = m.random("mu", ppl.Normal(0, 5), shape=2)
    if ordered:
        m.constrain(mu[0] < mu[1])
    z = m.random("z", ppl.Categorical(m.random("w", ppl.Dirichlet([1, 1]))), shape=60)
    m.observe("y", ppl.Normal(mu[z], 1), np.r_[rng.normal(-3, 1, 20), rng.normal(3, 1, 40)])
    return m


def test_label_switching_is_named_and_an_ordering_mends_it():
    assert any("switch" in problem for problem in galaxies_like(False).sample(seed=1).problems())
    assert galaxies_like(True).sample(seed=1).problems() == []


def test_a_large_var_keeps_its_kronecker_structure():
    rng, k, p = np.random.default_rng(0), 20, 81
    X, Y, m = rng.normal(size=(200, p)), rng.normal(size=(200, k)), ppl.Model()
    cov = m.random("cov", ppl.InverseWishart(k + 2, scale=np.eye(k)))
    B = m.random("B", ppl.MatrixNormal(0, row_cov=0.1 * np.eye(p), column_cov=cov))
    m.observe("y", ppl.MvNormal(X @ B, cov=cov), Y)
    assert samplers(m.plan()) == {"cov": "inverse Wishart", "B": "matrix normal"}
    mean = np.linalg.solve(10 * np.eye(p) + X.T @ X, X.T @ Y)
    fit = m.sample(draws=500, seed=1)
    assert_mean(fit["B"][..., 0], mean[:, 0])
    assert_mean(fit["cov"][..., 0], (np.eye(k) + Y.T @ (Y - X @ mean))[:, 0] / 201)
