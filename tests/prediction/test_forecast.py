import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ppl
from ppl.prediction.dates import following

RNG = np.random.default_rng(1)
QUARTERS = pd.period_range("2000Q1", periods=60, freq="Q")
SERIES = pd.Series(RNG.normal(size=60).cumsum() / 3, QUARTERS)


def test_regression_with_ar_errors_matches_statsmodels(pinned, assert_moments):
    x, model = RNG.normal(size=66), ppl.Model()
    beta = model.random("beta", ppl.Normal(0, 1))
    phi = model.random("phi", ppl.Normal(0, 1), shape=2)
    model.observe("y", ppl.AR(phi, mean=beta * model.data("x", x[:60]), var=0.7), SERIES)
    fit = pinned(model, beta=1.5, phi=[0.9, -0.3])
    forecast = fit.predict({"x": x[60:]}, steps=6, seed=1)
    exact = SARIMAX(SERIES, x[:60], order=(2, 0, 0)).filter([1.5, 0.9, -0.3, 0.7])
    ahead = exact.get_forecast(6, exog=x[60:])
    assert_moments(forecast, "y", ahead.predicted_mean.to_numpy(), ahead.var_pred_mean.to_numpy())
    assert forecast.labels["y"][0].equals(ahead.predicted_mean.index)
    np.testing.assert_allclose(fit.log_likelihood()["y"][0, 0], exact.llf_obs)

    outcomes = RNG.normal(size=6)
    score = fit.log_score({"x": x[60:], "y": outcomes}, steps=6)
    later = SARIMAX(np.r_[SERIES, outcomes], x, order=(2, 0, 0)).loglikeobs([1.5, 0.9, -0.3, 0.7])[60:]
    np.testing.assert_allclose(score.pointwise["log"], later)
    assert score.pointwise.index[0] == "y[2015Q1]"
    with pytest.raises(ppl.ModelError, match=r"'x' has a row for each.*6 future values"):
        fit.predict(steps=6)
    with pytest.raises(ppl.ModelError, match="66 rows, but steps is 6"):
        fit.predict({"x": x}, steps=6)


def test_arma_by_scan_matches_statsmodels(pinned, assert_moments):
    model = ppl.Model()
    y = model.data("series", SERIES)
    c = model.random("c", ppl.Normal(0, 1), shape=2)
    mean = ppl.scan(lambda mean, lag: c[0] * lag + c[1] * (lag - mean), 0.0, y[:-1])
    model.observe("y", ppl.Normal(mean, 1), y)
    ahead = SARIMAX(SERIES, order=(1, 0, 1)).filter([0.8, 0.4, 1]).get_forecast(5)
    forecast = pinned(model, c=[0.8, 0.4]).predict(steps=5, seed=2)
    assert_moments(forecast, "y", ahead.predicted_mean.to_numpy(), ahead.var_pred_mean.to_numpy())


def test_local_level_with_gaps_matches_statsmodels(assert_moments):
    series, model = SERIES.mask(np.isin(np.arange(60), [7, 59])), ppl.Model()
    level = model.random("level", ppl.RandomWalk(ppl.Normal(0, 1000), var=0.1), shape=60)
    model.observe("y", ppl.Normal(level, var=0.3), series)
    fit = model.sample(draws=4000, seed=1)
    forecast = fit.predict(steps=4, seed=1)
    ahead = UnobservedComponents(series, "llevel").filter([0.3, 0.1]).get_forecast(4)
    mean, variance = ahead.predicted_mean.to_numpy(), ahead.var_pred_mean.to_numpy()
    assert_moments(forecast, "y", mean, variance)
    assert_moments(forecast, "level", mean, variance - 0.3)
    assert forecast.labels["level"][0].equals(ahead.predicted_mean.index)

    outcomes = mean + np.array([0.5, np.nan, -0.4, 0.9])
    score = fit.log_score({"y": outcomes}, steps=4, seed=1)
    later = UnobservedComponents(np.r_[series, outcomes], "llevel").loglikeobs([0.3, 0.1])[[60, 62, 63]]
    assert abs(score.log - later.sum()) < 4 * score.nse < 0.1
    assert (abs(score.pointwise["log"] - later) < 4 * score.pointwise["nse"]).all()


def test_an_observed_process_goes_on_from_its_imputed_end(assert_moments):
    series, model = SERIES.mask(np.arange(60) >= 58), ppl.Model()
    model.observe("y", ppl.AR(0.8, sd=1), series)
    forecast = model.sample(draws=3000, seed=1).predict(steps=2, seed=1)
    ahead = SARIMAX(series, order=(1, 0, 0)).filter([0.8, 1]).get_forecast(2)
    assert_moments(forecast, "y", ahead.predicted_mean.to_numpy(), ahead.var_pred_mean.to_numpy())


def test_regimes_go_on_from_the_last_state(pinned, assert_moments):
    transition, model = np.array([[0.9, 0.1], [0.3, 0.7]]), ppl.Model()
    s = model.random("s", ppl.MarkovChain([0.5, 0.5], transition), shape=60)
    model.observe("y", ppl.Normal(2 * s, 1), SERIES)
    forecast = pinned(model, s=np.arange(60) == 59).predict(steps=3, seed=1)
    p = np.array([np.linalg.matrix_power(transition, h)[1, 1] for h in (1, 2, 3)])
    assert_moments(forecast, "s", p, p * (1 - p))
    assert_moments(forecast, "y", 2 * p, 1 + 4 * p * (1 - p))


def test_shocks_built_into_a_path_by_scan_go_on(pinned, assert_moments):
    model = ppl.Model()
    shocks = model.random("shocks", ppl.Normal(0, 1), shape=59)
    model.observe("y", ppl.Normal(ppl.scan(lambda x, e: 0.5 * x + e, 0.0, shocks), 1), SERIES)
    forecast = pinned(model, shocks=np.ones(59)).predict(steps=2, seed=1)
    assert_moments(forecast, "y", [1, 0.5], [2, 2.25])


def test_a_censored_process_goes_on_from_its_latent_path(pinned):
    model = ppl.Model()
    mu = model.random("mu", ppl.Normal(0, 1))
    model.observe("y", ppl.Censored(ppl.AR(0.5, mean=mu, sd=1), lower=0), [1, 0, 0, 2.0])
    drawn = pinned(model, mu=-1).predict(steps=1, seed=1)["y"].ravel()
    assert stats.binomtest(int((drawn == 0).sum()), len(drawn), stats.norm.cdf(-0.5)).pvalue > 1e-3
    assert stats.kstest(drawn[drawn > 0], stats.truncnorm(-0.5, np.inf, 0.5).cdf).pvalue > 1e-3


def test_what_would_change_the_past_or_cannot_grow_is_refused(pinned):
    def fit_with(trend):
        model = ppl.Model()
        t = model.data("t", np.arange(60.0))
        model.observe("y", ppl.Normal(model.random("b", ppl.Normal(0, 1)) * trend(t), 1), SERIES)
        return pinned(model, 4, b=1)

    with pytest.raises(ppl.ModelError, match="changes the distribution"):
        fit_with(lambda t: t / t.shape[0]).predict({"t": [60, 61]}, steps=2)
    with pytest.raises(ppl.ModelError, match=r"must be declared with model\.data"):
        fit_with(lambda t: np.arange(60.0)).predict(steps=2)
    with pytest.raises(ppl.ModelError, match="steps must"):
        fit_with(lambda t: t).predict(steps=0)


@pytest.mark.parametrize(
    "whole",
    [
        QUARTERS,
        QUARTERS[::2],
        pd.DatetimeIndex(list(pd.date_range("2020-01-31", periods=9, freq="ME"))),
        pd.bdate_range("2024-01-01", periods=12, tz="Europe/Paris"),
        pd.Index([1990, 1995, 2000, 2005, 2010]),
    ],
)
def test_an_index_is_extended_by_its_own_rule(whole):
    assert following(whole[:-2], len(whole) - 2, 2).equals(whole[-2:])


def test_an_index_without_a_rule_gives_positions():
    assert list(following(pd.Index(["a", "b"]), 2, 2)) == [2, 3]


def test_a_smooth_trend_matches_statsmodels(assert_moments):
    model = ppl.Model()
    law = ppl.LinearStates(ppl.Normal(0, 1000), [[1, 1], [0, 1]], cov=np.diag([0, 0.01]))
    model.observe("y", ppl.Normal(model.random("state", law, shape=(60, 2))[:, 0], var=0.3), SERIES)
    forecast = model.sample(seed=1).predict(steps=5, seed=1)
    ahead = UnobservedComponents(SERIES, "strend").filter([0.3, 0.01]).get_forecast(5)
    assert_moments(forecast, "y", ahead.predicted_mean.to_numpy(), ahead.var_pred_mean.to_numpy())


def test_a_missing_last_value_is_drawn_before_it_is_used_as_a_lag(pinned, assert_moments):
    model = ppl.Model()
    y = model.data("series", [0.0, 4.0, np.nan])
    model.observe("y", ppl.Normal(model.random("phi", ppl.Normal(0, 1)) * y[:-1], 1), y[1:])
    assert_moments(pinned(model, phi=0.5).predict(steps=1, seed=1), "y", 1, 1.25)
