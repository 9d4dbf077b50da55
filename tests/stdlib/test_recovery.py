"""Data simulated with NumPy, from which each model must recover the parameters."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm, logm
from scipy.signal import lfilter
from scipy.special import expit, ndtr

import ppl
import stdlib_models as lib
from tests.stdlib.checks import assert_recovers, quick, sampled

pytestmark = pytest.mark.filterwarnings("ignore::ppl.SamplingWarning")
N, BETA = 600, np.array([0.5, -1.0])


@pytest.fixture
def rng():
    return np.random.default_rng(2024)


@pytest.fixture
def X(rng):
    return np.column_stack([np.ones(N), rng.normal(size=N)])


SIMPLE = {
    "linear_regression": (lambda r, m: r.normal(m, 2), {"sigma2": 4}),
    "student_t_regression": (lambda r, m: m + 2 * r.standard_t(3, N), {"sigma": 2, "df": 3}),
    "contaminated_regression": (
        lambda r, m: r.normal(m, np.where(r.random(N) < 0.1, 6, 1)),
        {"sigma": 1, "kappa": 6, "alpha": 0.1},
    ),
    "probit": (lambda r, m: r.normal(m) > 0, {}),
    "logit": (lambda r, m: r.logistic(m) > 0, {}),
    "tobit": (lambda r, m: np.maximum(r.normal(m), 0), {"sigma2": 1}),
    "poisson": (lambda r, m: r.poisson(np.exp(m)), {}),
    "negative_binomial": (lambda r, m: r.poisson(np.exp(m) * r.gamma(2, 0.5, N)), {"dispersion": 2}),
    "ar_regression": (lambda r, m: m + lfilter([1], [1, -0.6], r.normal(size=N)), {"phi": 0.6, "sigma2": 1}),
}


@pytest.mark.parametrize("name", SIMPLE)
def test_regressions(name, rng, X):
    simulate, truth = SIMPLE[name]
    fit = sampled(getattr(lib, name)(simulate(rng, X @ BETA), X))
    assert_recovers(fit, beta=BETA, **truth)
    assert fit.predict(X[:3], **({"steps": 3} if name == "ar_regression" else {}))["y"].shape[2:] == (3,)


def test_ordered_and_unordered_categories(rng, X):
    grade = pd.Categorical.from_codes(
        np.digitize(rng.normal(-X[:, 1]), [-0.5, 1]), ["low", "mid", "high"], True
    )
    data = pd.DataFrame({"grade": grade, "x": X[:, 1]})
    assert_recovers(quick(lib.ordered_probit("grade ~ x", data)), beta=-1, cut=[-0.5, 1])
    beta = np.array([[0.5, -1], [0, 0], [-0.5, 1]])
    data["mode"] = np.array(["air", "bus", "car"])[np.argmax(rng.gumbel(X @ beta.T), axis=1)]
    assert_recovers(quick(lib.multinomial_logit("mode ~ x", data, base="bus")), beta=beta[[0, 2]])


def test_systems(rng, X):
    errors = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], N)
    data = pd.DataFrame({"x": X[:, 1], "a": X @ BETA + errors[:, 0], "b": 0.3 + errors[:, 1]})
    truth = {"beta": [*BETA, 0.3]}
    assert_recovers(quick(lib.sur(["a ~ x", "b ~ 1"], data)), **truth, cov=[[1, 0.6], [0.6, 1]])
    binary = data.assign(a=data.a > 0, b=data.b > 0)
    assert_recovers(
        quick(lib.multivariate_probit(["a ~ x", "b ~ 1"], binary)), **truth, **{"corr[a, b]": 0.6}
    )


@pytest.mark.parametrize("correlation", ["equicorrelated", "toeplitz"])
def test_patterned_probit_on_an_unbalanced_panel(correlation, rng):
    distance = np.abs(np.subtract.outer(range(3), range(3)))
    corr = (-0.6) ** distance if correlation == "toeplitz" else 0.6 ** (distance > 0)
    data = pd.DataFrame({"id": np.repeat(range(300), 3), "wave": [1, 2, 3] * 300, "x": rng.normal(size=900)})
    data["y"] = 0.5 - data.x + rng.multivariate_normal(np.zeros(3), corr, 300).ravel() > 0
    rows = data.sample(frac=0.9, random_state=0)
    model = lib.multivariate_probit("y ~ x", rows, group="id", occasion="wave", correlation=correlation)
    assert_recovers(quick(model), beta=BETA, rho=corr[0, 1])


@pytest.mark.parametrize("name", ["spike_and_slab", "horseshoe"])
def test_sparse_regressions(name, rng):
    X, beta = rng.normal(size=(80, 12)) * np.logspace(-2, 2, 12), np.zeros(12)
    beta[[0, 11]] = 200, -0.01
    fit = sampled(getattr(lib, name)(X @ beta + rng.normal(size=80), X))
    np.testing.assert_allclose(fit.mean("beta") * X.std(axis=0), beta * X.std(axis=0), atol=0.35)
    assert fit.labels["beta"][0][11] == "x11"
    if name == "spike_and_slab":
        assert list(np.flatnonzero(fit.mean("included") > 0.5)) == [0, 11]


def _endogenous(rng, strengths):
    Z, (u, v) = (
        rng.normal(size=(N, len(strengths))),
        rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], N).T,
    )
    X = pd.DataFrame({"one": 1.0, "x": Z @ strengths + v})
    return lib.instrumental_variables(2 + 0.5 * X.x.rename("y") + u, X, endogenous="x", instruments=Z)


def test_instruments(rng):
    assert_recovers(sampled(_endogenous(rng, [0.5, 0.3, 0])), beta=0.5, gamma=2, pi=[0.5, 0.3, 0])


def test_many_useless_instruments_do_not_give_a_confident_answer(rng):
    """Least squares and 2SLS both settle near 1.3 here, with standard errors of about 0.025 and 0.13."""
    low, high = quick(_endogenous(rng, np.zeros(20))).quantile("beta", [0.025, 0.975]).ravel()
    assert low < 0.5 < high


def test_panels(rng, X):
    group = np.repeat([f"firm {j}" for j in range(100)], 6)
    b = np.repeat(rng.normal(size=(100, 2)) * [0.8, 0.4], 6, axis=0)
    index = X @ BETA + b[:, 0]
    data = pd.DataFrame({"firm": group, "x": X[:, 1], "real": rng.normal(index + b[:, 1] * X[:, 1], 0.5)})
    data = data.assign(binary=rng.normal(index) > 0, count=rng.poisson(np.exp(index)))
    fit = quick(lib.panel_regression("real ~ x", data, group="firm", effects="1 + x"))
    assert_recovers(fit, beta=BETA, sd=[0.8, 0.4], sigma2=0.25)
    new = fit.predict({"firm": ["firm 7", "a newcomer"], "x": [0, 0]}, seed=1)
    assert abs(new.mean("y")[0] - 0.5 - fit.mean("b[firm 7, Intercept]")) < 0.3
    assert new.sd("y")[0] < 0.65 < 0.75 < new.sd("y")[1]
    assert_recovers(sampled(lib.panel_poisson("count ~ x", data, group="firm")), beta=BETA, sd=0.8)
    fit = sampled(lib.panel_probit("binary ~ x", data, group="firm"))
    assert_recovers(fit, beta=BETA, sd=0.8)
    averaged = np.mean(ndtr(index - 1e-4) - ndtr(index)) / 1e-4
    assert_recovers(lib.marginal_effects(fit.resample(200)), effect=averaged)


def test_autoregressions(rng):
    y = 3 + lfilter([1], np.poly([0.6, 0.9j, -0.9j]).real, rng.normal(size=N))
    y[[50, 51, 300]] = np.nan
    assert_recovers(quick(lib.autoregression(y, 3)), mu=3, phi=[0.6, -0.81, 0.486], sigma2=1)
    assert_recovers(quick(lib.autoregression_by_roots(y, real=1, cycles=1)), root=0.6, modulus=0.9, period=4)


def _garch_shocks(rng, n, omega, alpha, beta):
    e, h = np.zeros(n), omega
    for t in range(2, n):
        h = omega + alpha[0] * e[t - 1] ** 2 + alpha[1] * e[t - 2] ** 2 + beta * h
        e[t] = rng.normal(0, np.sqrt(h))
    return e


def test_conditional_variances(rng, X):
    y = 2 + lfilter([1, 0.4], [1, -0.5], _garch_shocks(rng, 2000, 0.2, [0.2, 0], 0.6))
    assert_recovers(quick(lib.garch(y, ar=1, ma=1)), mu=2, phi=0.5, theta=0.4, omega=0.2, alpha=0.2, beta=0.6)
    y = X @ BETA + _garch_shocks(rng, N, 1, [0.4, 0.2], 0)
    assert_recovers(quick(lib.arch_regression(y, X, lags=2, declining=True)), beta=BETA, omega=1, alpha=0.6)


def test_stochastic_volatility(rng):
    h = -2 + lfilter([0.4], [1, -0.9], rng.normal(size=N))
    fit = sampled(lib.stochastic_volatility(rng.normal(1, np.exp(h / 2))))
    assert_recovers(fit, mean=1, mu=-2, phi=0.9, sigma=0.4)


def _by_regime(rng, beta, weight_of, sd=(1, 1), n=400):
    y = np.zeros(n)
    for t in range(1, n):
        w = weight_of(t, y[t - 1])
        y[t] = rng.normal(np.dot([1 - w, w], beta) @ [1, y[t - 1]], sd[round(w)])
    return y


def test_markov_switching_and_mixtures(rng):
    beta, s = [[-2, 0.5], [2, -0.3]], np.cumsum(rng.random(400) < 0.1) % 2
    fit = sampled(lib.markov_switching(_by_regime(rng, beta, lambda t, _: s[t], (0.5, 1.5)), lags=1))
    assert_recovers(fit, beta=beta, sigma2=[0.25, 2.25], P=[[0.9, 0.1], [0.1, 0.9]])
    y = _by_regime(rng, beta, lambda *_: int(rng.random() < 0.3))
    assert_recovers(sampled(lib.mixture(y, lags=1)), beta=beta, sigma2=[1, 1], weight=[0.7, 0.3])


def test_a_wide_gap_between_components_does_not_inflate_their_variances(rng):
    y = np.concatenate([rng.normal(0, 1, 150), rng.normal(500, 2, 50)])
    assert_recovers(sampled(lib.mixture(y)), beta=[[0], [500]], sigma2=[1, 4], weight=[0.75, 0.25])


def test_thresholds(rng):
    beta = [[1, 0.6], [-1, -0.3]]
    y = _by_regime(rng, beta, lambda _, lag: int(lag > 0.5), n=250)
    assert_recovers(sampled(lib.threshold_autoregression(y)), beta=beta, threshold=0.5)
    beta = [[1.5, 0.3], [-1.5, 0.3]]
    y = _by_regime(rng, beta, lambda _, lag: expit(4 * lag), (0.7, 0.7))
    fit = sampled(lib.smooth_transition_autoregression(y))
    assert_recovers(fit, beta=beta, sigma2=0.49, speed=4 * y.std())


def test_two_breaks_in_counts(rng):
    y = pd.Series(rng.poisson(np.repeat([3, 12, 1], 40)), range(1900, 2020))
    fit = sampled(lib.change_point(y, breaks=2, family="poisson"))
    assert_recovers(fit, beta=np.log([[3], [12], [1]]))
    assert list(lib.break_dates(fit).idxmax()) == [1939, 1979]
    assert abs(fit.predict(steps=2, seed=1).mean("y")[1] - y.iloc[80:].mean()) < 0.1


def test_state_space_models(rng, X):
    walk = np.cumsum(rng.normal(0, 0.3, N))
    assert_recovers(quick(lib.local_level(rng.normal(walk))), sigma=1, sd_level=0.3)
    trend = np.cumsum(walk + rng.normal(size=N))
    assert_recovers(sampled(lib.local_trend(rng.normal(trend, 2))), sigma=2, sd_slope=0.3)
    fit = sampled(lib.time_varying_regression(rng.normal(2 + walk * X[:, 1]), X))
    assert_recovers(fit, sigma=1, sd_beta=[0, 0.3])
    assert np.corrcoef(fit.mean("beta")[:, 1], walk)[0, 1] > 0.9


def test_var(rng):
    A, y = np.array([[0.5, 0.3], [-0.2, 0.8]]), np.zeros((N, 2))
    for t in range(1, N):
        y[t] = rng.normal([1, 0] + A @ y[t - 1], [1, 2])
    assert_recovers(quick(lib.vector_autoregression(y)), beta=np.vstack([[1, 0], A.T]), cov=np.diag([1, 4]))


def test_markov_chains(rng):
    P, path = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.2, 0.2, 0.6]]), [0]
    for _ in range(N):
        path.append(rng.choice(3, p=P[path[-1]]))
    fit = sampled(lib.markov_chain(np.array(list("abc"))[path]))
    counts = pd.crosstab(np.array(path[:-1]), np.array(path[1:]))
    np.testing.assert_allclose(fit.mean("P"), (counts + 1).div(counts.sum(axis=1) + 3, axis=0), atol=0.003)
    np.testing.assert_allclose((fit["stationary"][..., None, :] @ fit["P"])[..., 0, :], fit["stationary"])
    fit = sampled(lib.markov_chain(counts=counts, doubly_stochastic=True))
    assert_recovers(fit, P=P, duration=[1 / 0.3, 2.5, 2.5])
    np.testing.assert_allclose([fit["P"].sum(axis=-1), fit["P"].sum(axis=-2)], 1)


def test_embeddability():
    cycle = np.roll(np.eye(5), 1, axis=1) + 0.002 - 1.01 * np.eye(5)
    # After time 4 the cycle has turned so far that the principal logarithm is not a generator.
    assert logm(expm(4 * cycle))[~np.eye(5, dtype=bool)].min() < 0
    one_step_only = 0.6 * np.eye(5) + 0.4 * np.roll(np.eye(5), 1, axis=1)
    found = lib.embeddability(
        ppl.Draws({"P": np.array([[expm(0.5 * cycle), expm(4 * cycle), one_step_only]])})
    )
    assert list(found["embeddable"][0]) == [True, True, False]
    np.testing.assert_allclose(found["rates"][0, :2], [0.5 * cycle, 4 * cycle], atol=1e-8)
    rates = np.array([[-0.3, 0.3], [1.0, -1.0]])
    found = lib.embeddability(ppl.Draws({"P": np.array([[expm(rates), [[0.3, 0.7], [0.6, 0.4]]]])}))
    assert list(found["embeddable"][0]) == [True, False]
    np.testing.assert_allclose(found["rates"][0, 0], rates)
