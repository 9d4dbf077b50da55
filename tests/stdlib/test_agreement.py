"""Real data and default settings, against statsmodels, linearmodels and arch."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from arch import arch_model
from linearmodels import IV2SLS, SUR
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import norm
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_hess

import stdlib_models as lib
from stdlib_models import datasets
from tests.stdlib.checks import assert_agrees, sampled

WORK = "inlf ~ nwifeinc + educ + exper + I(exper ** 2) + age + kidslt6"
MROZ, GROWTH = datasets.mroz(), datasets.us_growth().growth
SPENDING = (100 * np.log(datasets.us_macro()[["realgdp", "realcons", "realinv"]]).diff()).dropna()
VOTERS = sm.datasets.anes96.load_pandas().data


def test_linear_regression_with_missing_outcomes():
    formula = "lwage ~ educ + exper + I(exper ** 2)"
    fit, other = sampled(lib.linear_regression(formula, MROZ)), smf.ols(formula, MROZ).fit()
    assert list(fit.labels["beta"][0]) == list(other.params.index)
    assert_agrees(fit, "beta", other.params, other.bse, within=0.05, spread=0.04)
    assert_agrees(fit, "sigma2", other.scale)


def test_prior_stays_weak_for_nearly_collinear_terms():
    data, formula = datasets.nile().reset_index(), "flow ~ year + I(year ** 2)"
    other = smf.ols(formula, data).fit()
    fit = sampled(lib.linear_regression(formula, data))
    assert_agrees(fit, "beta", other.params, other.bse, within=0.05, spread=0.04)


@pytest.mark.parametrize("name", ["probit", "logit"])
def test_binary_models_and_their_marginal_effects(name):
    fit, other = sampled(getattr(lib, name)(WORK, MROZ)), getattr(smf, name)(WORK, MROZ).fit(disp=0)
    assert_agrees(fit, "beta", other.params, other.bse, spread=0.05)
    effects, margins = lib.marginal_effects(fit.resample(250)), other.get_margeff().summary_frame()
    for variable in "educ", "age":
        assert_agrees(effects, f"effect[{variable}]", *margins.loc[variable].iloc[:2])
    # Experience acts through its square too.
    later, earlier = (other.predict(MROZ.assign(exper=MROZ.exper + h)).mean() for h in (1e-4, -1e-4))
    assert_agrees(effects, "effect[exper]", (later - earlier) / 2e-4)


def test_ordered_probit():
    fit = sampled(lib.ordered_probit("PID ~ age + educ + income", VOTERS))
    other = OrderedModel(VOTERS.PID, VOTERS[["age", "educ", "income"]]).fit(method="bfgs", disp=0)
    assert_agrees(fit, "beta", other.params[:3], other.bse[:3])
    assert_agrees(fit, "cut", other.model.transform_threshold_params(other.params)[1:-1])
    X = VOTERS[["age", "educ", "income"]].to_numpy()
    change = (other.predict(X + np.array([0, 0, 1e-4])) - other.predict(X)).mean(axis=0) / 1e-4
    effects = lib.marginal_effects(fit.resample(100))
    np.testing.assert_allclose(effects.mean("effect")[2], change, atol=4e-4)


def test_multinomial_logit():
    data = VOTERS.assign(party=np.digitize(VOTERS.PID, [2, 5]))
    fit = sampled(lib.multinomial_logit("party ~ age + income", data))
    other = smf.mnlogit("party ~ age + income", data).fit(disp=0)
    assert_agrees(fit, "beta", other.params.T, other.bse.T)
    assert_agrees(lib.marginal_effects(fit.resample(200)), "effect", other.get_margeff().margeff)


def test_count_models():
    data = sm.datasets.randhie.load_pandas().data.iloc[::15]
    formula, weeks = "mdvis ~ lncoins + disea + hlthg", 1.0 + np.arange(len(data)) % 3
    fit = sampled(lib.poisson(formula, data, exposure=weeks))
    other = smf.poisson(formula, data, exposure=weeks).fit(disp=0)
    assert_agrees(fit, "beta", other.params, other.bse)
    change = [other.predict(data.assign(hlthg=value), exposure=weeks).mean() for value in (0, 1)]
    assert_agrees(lib.marginal_effects(fit.resample(200)), "effect[hlthg]", change[1] - change[0])
    fit, other = (
        sampled(lib.negative_binomial(formula, data)),
        smf.negativebinomial(formula, data).fit(disp=0),
    )
    assert_agrees(fit, "beta", other.params[:-1], other.bse[:-1])
    assert_agrees(fit, "dispersion", 1 / other.params["alpha"])


def test_tobit():
    X, y = sm.add_constant(MROZ[["educ", "exper", "age", "kidslt6"]]).to_numpy(), MROZ.hours.to_numpy() / 1000

    def loss(theta):
        mean, sd = X @ theta[:-1], np.exp(theta[-1])
        return -np.where(y > 0, norm.logpdf(y, mean, sd), norm.logcdf(0, mean, sd)).sum()

    best = minimize(loss, np.zeros(6)).x
    se = np.sqrt(np.diag(np.linalg.inv(approx_hess(best, loss))))
    fit = sampled(lib.tobit("I(hours / 1000) ~ educ + exper + age + kidslt6", MROZ))
    assert_agrees(fit, "beta", best[:-1], se[:-1], spread=0.06)
    uncensored = norm.cdf(X @ best[:-1] / np.exp(best[-1])).mean()
    assert_agrees(lib.marginal_effects(fit.resample(200)), "effect[educ]", best[1] * uncensored)


def test_sur():
    wide = datasets.grunfeld().pivot(index="year", columns="firm")
    wide.columns = [f"{name}_{firm.replace(' ', '')}" for name, firm in wide.columns]
    formulas = {f: f"invest_{f} ~ 1 + capital_{f} + value_{f}" for f in ("GeneralElectric", "Westinghouse")}
    other = SUR.from_formula(formulas, wide).fit(iterate=True, cov_type="unadjusted")
    assert_agrees(sampled(lib.sur(formulas, wide)), "beta", other.params, within=0.5)


def test_instrumental_variables_with_strong_instruments():
    data = MROZ.dropna()
    model = lib.instrumental_variables(
        "lwage ~ educ + exper", data, endogenous="educ", instruments="motheduc + fatheduc"
    )
    other = IV2SLS.from_formula("lwage ~ 1 + exper + [educ ~ motheduc + fatheduc]", data).fit(
        cov_type="unadjusted"
    )
    fit = sampled(model)
    assert_agrees(fit, "beta", other.params["educ"], other.std_errors["educ"])
    assert_agrees(fit, "gamma", other.params[:2], other.std_errors[:2])


def test_several_weak_instruments_against_quadrature():
    """With 3,010 rows the reduced form's covariance is as good as known, which leaves a double integral."""
    data, noise = datasets.card(), np.random.default_rng(0).normal(size=(3010, 2))
    Z = np.column_stack([data.nearc2, noise])
    fit = sampled(
        lib.instrumental_variables("lwage ~ educ + exper + black", data, endogenous="educ", instruments=Z)
    )
    W = sm.add_constant(data[["exper", "black"]]).to_numpy()
    Y, Z = (v - W @ np.linalg.lstsq(W, v)[0] for v in (data[["lwage", "educ"]].to_numpy(), Z))
    slopes = np.linalg.lstsq(Z, Y)[0]
    cov = np.cov((Y - Z @ slopes).T)
    beta, strength = np.linspace(-2, 2, 400), np.tan(np.pi / 2 * (np.arange(400) + 0.5) / 400) / 4
    loadings = np.column_stack([beta, np.ones(400)])
    signal = np.array([np.kron(np.outer(a, a), np.diag(cov[1, 1] / Z.var(axis=0))) for a in loadings])
    total = np.kron(cov, np.linalg.inv(Z.T @ Z)) + strength[:, None, None, None] ** 2 * signal
    estimate = slopes.T.ravel()
    evidence = np.exp(-0.5 * (np.linalg.slogdet(total)[1] + np.linalg.solve(total, estimate) @ estimate))
    density = evidence.sum(axis=0) * norm.pdf(beta, 0, 2.5 * data.lwage.std() / data.educ.std())
    for cut in -0.2, 0.0, 0.2, 0.5:
        found = fit.probability(fit["beta[educ]"] < cut)
        assert abs(found.value - density[beta < cut].sum() / density.sum()) < 4 * found.nse + 0.003


@pytest.mark.parametrize("effects", ["1", "1 + exper"])
def test_panel_regression(effects):
    data, formula = datasets.wage_panel().iloc[:1600], "lwage ~ exper + educ + union"
    fit = sampled(lib.panel_regression(formula, data, group="nr", effects=effects))
    other = smf.mixedlm(formula, data, groups="nr", re_formula=effects).fit(method="bfgs")
    assert_agrees(fit, "beta", other.fe_params, other.bse_fe)
    assert_agrees(fit, "sd", np.sqrt(np.diag(other.cov_re)))
    assert_agrees(fit, "sigma2", other.scale)


def test_multivariate_probit():
    """Against table 2 of Chib (2001).

    The latent data makes the chain slow, so it runs longer than the default.
    """
    model = lib.multivariate_probit("resp ~ age * smoke", datasets.wheeze(), group="id", occasion="age")
    fit = sampled(model)
    assert_agrees(fit, "beta", [-1.108, -0.077, 0.155, 0.036], [0.062, 0.030, 0.101, 0.049], within=0.35)


def test_autoregressions():
    other = sm.tsa.ARIMA(GROWTH, order=(2, 0, 0)).fit(cov_type="oim")
    fit = sampled(lib.autoregression(GROWTH, 2))
    assert_agrees(fit, "phi", other.arparams, other.bse.iloc[1:3])
    assert_agrees(fit, "mu", other.params["const"])
    other = sm.tsa.ARIMA(SPENDING.realcons, SPENDING.realgdp, order=(2, 0, 0)).fit()
    fit = sampled(lib.ar_regression("realcons ~ realgdp", SPENDING, lags=2))
    assert_agrees(fit, "beta", other.params[:2])
    assert_agrees(fit, "phi", other.arparams)


def test_roots_find_the_sunspot_cycle():
    spots = np.sqrt(sm.datasets.sunspots.load_pandas().data.SUNACTIVITY)
    other = sm.tsa.ARIMA(spots, order=(2, 0, 0)).fit()
    fit = sampled(lib.autoregression_by_roots(spots, real=0, cycles=1))
    assert_agrees(fit, "phi", other.arparams)
    assert_agrees(fit, "period", 2 * np.pi / abs(np.angle(other.arroots[0])))


def test_nonlinear_autoregressions_against_least_squares():
    spots = np.sqrt(sm.datasets.sunspots.load_pandas().data.SUNACTIVITY.to_numpy())
    X, y = np.column_stack([np.ones(len(spots) - 2), spots[1:-1], spots[:-2]]), spots[2:]

    def fitted(above):
        return sm.OLS(y, np.hstack([X * (1 - above[:, None]), X * above[:, None]])).fit()

    fit = sampled(lib.threshold_autoregression(spots, 2, delay=2, switching_variance=False))
    best = min(
        (fitted(1.0 * (X[:, 2] > c)) for c in np.quantile(spots, np.arange(15, 86) / 100)),
        key=lambda f: f.ssr,
    )
    assert_agrees(fit, "beta", best.params, within=1)
    fit = lib.smooth_transition_autoregression(spots, 2, delay=2).sample(seed=1, progress=False)
    weight = expit(fit.mean("speed") * (X[:, 2] - fit.mean("threshold")) / y.std())
    assert_agrees(fit, "beta", fitted(weight).params, within=0.5)


def test_stochastic_volatility_tracks_garch():
    returns = datasets.oil_returns().ret[-750:]
    other = arch_model(returns, dist="t").fit(disp="off").conditional_volatility
    volatility = np.exp(sampled(lib.stochastic_volatility(returns)).mean("h") / 2)
    assert np.corrcoef(volatility, other)[0, 1] > 0.75
    assert volatility.mean() == pytest.approx(other.mean(), rel=0.1)


def test_local_trend():
    output = 100 * np.log(datasets.us_macro().realgdp)
    other = sm.tsa.UnobservedComponents(output, "lltrend").fit(disp=0)
    fit = sampled(lib.local_trend(output))
    assert_agrees(fit, fit["state"][..., 1], other.smoothed_state[1], within=0.5)


def test_arma():
    other = sm.tsa.ARIMA(GROWTH, order=(0, 0, 2)).fit()
    assert_agrees(sampled(lib.garch(GROWTH, ma=2, arch=0, garch=0)), "theta", other.maparams, within=0.4)


def test_garch():
    returns = datasets.oil_returns().ret
    other = arch_model(returns, mean="AR", lags=1, dist="t").fit(disp="off", backcast=returns.var())
    fit = sampled(lib.garch(returns, ar=1, errors="t"))
    assert_agrees(fit, "phi", other.params.iloc[1])
    # The variance's parameters have skewed posteriors, pressed against the bound of stationarity.
    for name, theirs in {"omega": "omega", "alpha": "alpha[1]", "beta": "beta[1]", "df": "nu"}.items():
        assert_agrees(fit, name, other.params[theirs], within=0.8)
    np.testing.assert_allclose(fit.mean("volatility"), other.conditional_volatility[1:], rtol=0.1)
    assert fit.labels["volatility"][0].equals(returns.index[1:])


def test_arch_regression():
    other = arch_model(SPENDING.realcons, SPENDING[["realgdp"]], mean="LS", vol="ARCH").fit(disp="off")
    fit = sampled(lib.arch_regression("realcons ~ realgdp", SPENDING))
    assert_agrees(fit, "beta", other.params[:2], within=0.4)
    assert_agrees(fit, "alpha", other.params["alpha[1]"], within=0.8)


def test_markov_switching():
    other = sm.tsa.MarkovRegression(GROWTH, 2, switching_variance=True).fit()
    order = np.argsort(other.params[-2:].to_numpy())
    fit = sampled(lib.markov_switching(GROWTH))
    assert_agrees(fit, "beta", other.params[2:4].to_numpy()[order])
    assert_agrees(fit, "sigma2", other.params[-2:].to_numpy()[order], within=0.6)
    calm = lib.regime_probabilities(fit)[0]
    assert (calm - other.smoothed_marginal_probabilities[order[0]]).abs().mean(skipna=False) < 0.05


def test_the_nile():
    flow = datasets.nile().flow
    other = sm.tsa.UnobservedComponents(flow.to_numpy(), "llevel").fit(disp=0)
    fit = sampled(lib.local_level(flow))
    assert_agrees(fit, "level", other.smoothed_state[0], within=0.6)
    assert_agrees(fit, "sigma", np.sqrt(other.params[0]))
    assert list(fit.predict(steps=2).labels["y"][0]) == [1971, 1972]
    assert lib.break_dates(sampled(lib.change_point(flow)))[0].idxmax() == 1898


def test_var_and_its_impulse_responses():
    other = sm.tsa.VAR(SPENDING).fit(2)
    fit = sampled(lib.vector_autoregression(SPENDING, 2, tightness=100, own_lag=0))
    assert_agrees(fit, "beta", other.params, other.bse, within=0.05, spread=0.06)
    responses = lib.impulse_responses(fit, 4)
    assert_agrees(responses, responses["response"][:, :, 1:], other.irf(4).orth_irfs[1:], within=0.4)
    one = lib.impulse_responses(fit, 4, shock="realcons")
    np.testing.assert_allclose(one["response"], responses["response"][..., 1])


@pytest.mark.parametrize("size", [7, 20])
def test_large_vars_use_the_kronecker_structure(size):
    walks = pd.DataFrame(np.random.default_rng(0).normal(size=(200, size)).cumsum(axis=0))
    model = lib.vector_autoregression(datasets.us_macro() if size == 7 else walks, 4)
    assert {block.sampler for block in model.plan().blocks} == {"matrix normal", "inverse Wishart"}
    own = np.diag(model.sample(draws=200, chains=1, seed=1).mean("beta")[1 : size + 1])
    assert np.all((own > 0.5) & (own < 1.5))
