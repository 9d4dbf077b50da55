"""A change of units changes no conclusion."""

import numpy as np
import pandas as pd
import pytest

import stdlib_models as lib
from stdlib_models import datasets
from tests.stdlib.checks import quick

pytestmark = pytest.mark.filterwarnings("ignore::ppl.SamplingWarning")
GROWTH = datasets.us_growth().growth.iloc[-120:]
SMALL = GROWTH * 0.008 / GROWTH.std()
X = np.column_stack([np.ones(120), np.cos(np.arange(120))])
LAGGED = {"beta": [1, 0], "sigma2": 2}
# For each model: how to make it, and the power of the series' unit that each quantity carries.
MODELS = {
    "ar": (lambda y: lib.autoregression(y, 2), {"mu": 1, "phi": 0, "sigma2": 2}),
    "roots": (lambda y: lib.autoregression_by_roots(y, real=0, cycles=1), {"mu": 1, "phi": 0, "sigma2": 2}),
    "ar errors": (lambda y: lib.ar_regression(y, X), {"beta": 1, "phi": 0, "sigma2": 2}),
    "arch errors": (lambda y: lib.arch_regression(y, X), {"beta": 1, "alpha": 0, "omega": 2}),
    "garch": (lambda y: lib.garch(y, ar=1, errors="t"), {"mu": 1, "omega": 2, "alpha": 0, "df": 0}),
    "volatility": (lib.stochastic_volatility, {"mean": 1, "phi": 0, "sigma": 0}),
    "switching": (lambda y: lib.markov_switching(y, lags=1), LAGGED | {"P": 0}),
    "mixture": (lambda y: lib.mixture(y, order_by="sigma2"), {"beta": 1, "sigma2": 2, "weight": 0}),
    "break": (lib.change_point, {"beta": 1, "sigma2": 2, "last": 0}),
    "threshold": (lib.threshold_autoregression, LAGGED | {"threshold": 1}),
    "smooth": (lib.smooth_transition_autoregression, LAGGED | {"threshold": 1, "speed": 0}),
    "level": (lib.local_level, {"sigma": 1, "sd_level": 1}),
    "trend": (lib.local_trend, {"sigma": 1, "sd_level": 1, "sd_slope": 1}),
    "varying": (lambda y: lib.time_varying_regression(y, X), {"sigma": 1, "sd_beta": 1}),
    "var": (
        lambda y: lib.vector_autoregression(pd.DataFrame({"a": y, "b": y.to_numpy()[::-1]})),
        {"beta": [[1], [0], [0]], "cov": 2},
    ),
}


def assert_same(one, other, name, factor):
    """Ranks are compared, since some of these posteriors have tails too heavy for their means to settle."""
    for level in 0.25, 0.75:
        cut = one.quantile(name, level)
        here, there = one.probability(one[name] <= cut), other.probability(other[name] / factor <= cut)
        error = np.hypot(np.nan_to_num(here.nse), np.nan_to_num(there.nse))
        assert np.all(np.abs(here.value - there.value) <= 4.5 * error), name


@pytest.mark.parametrize("name", MODELS)
def test_a_series_times_100(name):
    build, powers = MODELS[name]
    small, large = quick(build(SMALL)), quick(build(100 * SMALL))
    for quantity, power in powers.items():
        assert_same(small, large, quantity, 100.0 ** np.array(power))
    forecast = large.predict(X[:2] if "X" in large.model else None, steps=2, seed=1)
    assert np.isfinite(forecast["y"]).all()
    assert list(map(str, forecast.labels["y"][0])) == ["2009Q4", "2010Q1"]


def test_the_default_prior_ignores_a_regressors_origin_and_unit():
    data = datasets.mroz()
    one = lib.probit("inlf ~ age", data)
    other = lib.probit("inlf ~ age", data.assign(age=12 * (1975 - data.age)))
    for a, b in [0.5, -0.01], [-3.0, 0.2]:
        moved = other.log_density({"beta": [a + 1975 * b, -b / 12]})
        assert one.log_density({"beta": [a, b]}) == pytest.approx(moved - np.log(12), abs=1e-6)
