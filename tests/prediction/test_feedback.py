"""Simulated series must obey their own recursion: a plain loop must recover standard shocks from them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ppl

RNG = np.random.default_rng(0)
TINY = 1e-9


def assert_standard(shocks):
    assert stats.kstest(shocks.ravel(), "norm").pvalue > 1e-3


def test_garch_over_2000_periods(pinned):
    returns, model = RNG.normal(size=2000), ppl.Model()
    y = model.data("returns", returns)
    a = model.random("a", ppl.Uniform(0, 1), shape=2)
    h = model.derive("h", ppl.scan(lambda h, e: 0.1 + a[0] * e**2 + a[1] * h, y.var(), y[:-1]))
    model.observe("y", ppl.Normal(0, var=h), y)
    replicated = pinned(model, 50, a=[0.3, 0.6]).predict(seed=1)
    paths, variances = replicated["y"][0], np.full((50, 2000), returns.var())
    for t in range(1, 2000):
        variances[:, t] = 0.1 + 0.3 * paths[:, t - 1] ** 2 + 0.6 * variances[:, t - 1]
    np.testing.assert_allclose(replicated["h"][0], variances)
    assert_standard(paths / np.sqrt(variances))


def test_var_keeps_its_first_lags_and_a_column_of_ones(pinned):
    series, model = RNG.normal(size=(40, 2)), ppl.Model()
    Y = model.data("Y", series)
    B = model.random("B", ppl.Normal(0, 1), shape=(5, 2))
    cov = np.array([[1, 0.5], [0.5, 2]])
    model.observe("y", ppl.MvNormal(np.column_stack([np.ones(38), Y[1:-1], Y[:-2]]) @ B, cov=cov), Y[2:])
    b = RNG.normal(0, 0.3, (5, 2))
    fit = pinned(model, 500, B=b)
    for start, drawn in [(series[:2], fit.predict(seed=1)), (series[-2:], fit.predict(steps=30, seed=2))]:
        paths = np.concatenate([np.broadcast_to(start, (500, 2, 2)), drawn["y"][0]], axis=1)
        errors = paths[:, 2:] - b[0] - paths[:, 1:-1] @ b[1:3] - paths[:, :-2] @ b[3:]
        assert_standard(errors @ np.linalg.inv(np.linalg.cholesky(cov)).T)


def test_two_equations_feed_each_other_within_a_period(pinned):
    model = ppl.Model()
    frame = model.data("frame", pd.DataFrame(RNG.normal(size=(30, 2)), columns=["p", "q"]))
    c = model.random("c", ppl.Normal(0, 1))
    model.observe("p", ppl.Normal(c * frame["q"][1:], 1), frame["p"][1:])
    model.observe("q", ppl.Normal(-0.9 * frame["p"][:-1], 1), frame["q"][1:])
    drawn = pinned(model, 300, c=0.8).predict(steps=20, seed=1)
    assert_standard(drawn["p"] - 0.8 * drawn["q"])
    assert_standard(drawn["q"][..., 1:] + 0.9 * drawn["p"][..., :-1])


@pytest.mark.parametrize("steps", [None, 20])
def test_labels_that_depend_on_lags_are_simulated_with_them(steps, pinned):
    model = ppl.Model()
    y = model.data("series", RNG.normal(size=30))
    z = model.random("z", ppl.Bernoulli(logit=2 * y[:-1]))
    means = np.stack([0.5 * y[:-1], -1 - 0.5 * y[:-1]], axis=1)
    model.observe("y", ppl.Normal(means[np.arange(29), z], 1), y[1:])
    drawn = pinned(model, 2000, z=0).predict(steps=steps, seed=1)
    lag, now, labels = drawn["y"][..., :-1], drawn["y"][..., 1:], drawn["z"][..., 1:]
    assert_standard(now - np.where(labels, -1 - 0.5 * lag, 0.5 * lag))
    surprises = (labels - 1 / (1 + np.exp(-2 * lag))) * lag
    assert abs(surprises.mean()) < 4 * stats.sem(surprises.ravel())


@pytest.mark.parametrize("first", [None, ppl.Normal(0, 1)])
def test_a_process_whose_mean_has_lags(first, pinned):
    model = ppl.Model()
    y = model.data("series", RNG.normal(size=25))
    rho = model.random("rho", ppl.Uniform(-1, 1))
    model.observe("y", ppl.AR([rho, -0.2], mean=0.4 * y[:-1], sd=1, first=first), y[1:])
    paths = pinned(model, 500, rho=0.6).predict(seed=1)["y"][0]
    errors = paths[:, 1:] - 0.4 * paths[:, :-1]
    assert_standard(errors[:, 2:] - 0.6 * errors[:, 1:-1] + 0.2 * errors[:, :-2])


RECURSIONS = {
    "lag": (lambda y: y[:-1], lambda past: past[-1]),
    "threshold": (
        lambda y: np.where(y[:-1] > 0, -y[:-1], 1.0),
        lambda past: -past[-1] if past[-1] > 0 else 1,
    ),
    "sum": (lambda y: 0.1 * np.cumsum(y)[:-1], lambda past: 0.1 * sum(past)),
    "padded": (lambda y: np.concatenate([[0.0], y[:-2]]), lambda past: past[-2] if len(past) > 1 else 0),
    "window": (
        lambda y: np.stack([y[:-1] * k for k in range(8)], axis=1).mean(axis=1) / 7,
        lambda past: past[-1] / 2,
    ),
    "pair": (
        lambda y: ppl.scan(lambda s, x: (s[1], 0.5 * s[0] + x), (0.0, 0.0), y[1:])[0][1:],
        lambda past: sum(0.5**k * x for k, x in enumerate(past[:0:-2])),
    ),
}


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.sampled_from(list(RECURSIONS)), min_size=1, max_size=3), st.integers(3, 20))
def test_any_sum_of_recursions_follows_a_plain_loop(names, length):
    model = ppl.Model()
    y = model.data("series", np.linspace(1, 2, length))
    c = model.random("c", ppl.Uniform(-0.5, 0.5))
    model.observe("y", ppl.Normal(0.3 + c * sum(RECURSIONS[name][0](y) for name in names), TINY), y[1:])
    prior = model.sample_prior(2, seed=0)
    for weight, path in zip(prior["c"][0], prior["y"][0], strict=True):
        past = [1.0]
        while len(past) < length:
            past.append(0.3 + weight * sum(RECURSIONS[name][1](past) for name in names))
        np.testing.assert_allclose(path, past[1:], atol=1e-6)


def test_a_transformed_series_is_fed_back_only_through_itself(pinned):
    def model_with(lags):
        model = ppl.Model()
        levels = model.data("levels", np.exp([1.0, 2.0, 4.0]))
        logs = np.log(levels)
        phi = model.random("phi", ppl.Normal(0, 1))
        model.observe("y", ppl.Normal(phi * lags(levels, logs), TINY), logs[1:])
        return pinned(model, 2, phi=0.5)

    forecast = model_with(lambda levels, logs: logs[:-1]).predict(steps=2)
    np.testing.assert_allclose(forecast.mean("y"), [2, 1], atol=1e-6)
    with pytest.raises(ppl.ModelError, match="a function of 'levels' is observed"):
        model_with(lambda levels, logs: np.log(levels[:-1])).predict()


def test_leads_and_own_rows_are_refused(pinned):
    model = ppl.Model()
    y = model.data("series", RNG.normal(size=6))
    rho = model.random("rho", ppl.Normal(0, 1))
    model.observe("y", ppl.Normal(rho * (y[:-2] + y[2:]), 1), y[1:-1])
    with pytest.raises(ppl.ModelError, match="time order"):
        pinned(model, 2, rho=0.1).predict()


def test_a_long_panel_finds_its_lags_by_index(pinned):
    model, later = ppl.Model(), np.flatnonzero(np.arange(40) % 10)
    y = model.data("series", np.repeat([1.0, 2, 3, 4], 10))
    rho = model.random("rho", ppl.Normal(0, 1))
    model.observe("y", ppl.Normal(rho * y[later - 1], TINY), y[later])
    expected = np.outer([1, 2, 3, 4], 0.5 ** np.arange(1, 10)).ravel()
    np.testing.assert_allclose(pinned(model, 2, rho=0.5).predict().mean("y"), expected, atol=1e-6)


def test_a_discrete_series_indexes_by_its_own_lag(pinned, assert_moments):
    model = ppl.Model()
    y = model.data("series", [0, 1, 1, 0, 1])
    p = model.random("p", ppl.Uniform(0, 1), shape=2)
    model.observe("y", ppl.Bernoulli(p[y[:-1]]), y[1:])
    exact = np.array([0.9, 0.83])
    assert_moments(pinned(model, p=[0.2, 0.9]).predict(steps=2, seed=1), "y", exact, exact * (1 - exact))
