"""Real data and default settings, for the models that need a likelihood written out with SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from scipy.optimize import minimize
from statsmodels.miscmodels.tmodel import TLinearModel
from statsmodels.tools.numdiff import approx_hess

import stdlib_models as lib
from stdlib_models import datasets
from tests.stdlib.checks import assert_agrees, sampled

WOMEN = datasets.mroz().dropna()
WAGE, SCHOOL = WOMEN.lwage.to_numpy(), sm.add_constant(WOMEN.educ.to_numpy())


def maximised(log_likelihood, start):
    """The estimates and their standard errors."""
    best = minimize(lambda x: -log_likelihood(x), start).x
    return best, np.sqrt(np.diag(np.linalg.inv(-approx_hess(best, log_likelihood))))


def test_student_t_regression():
    other = TLinearModel(WAGE, SCHOOL, fix_df=4).fit(method="bfgs", disp=False)
    fit = sampled(lib.student_t_regression("lwage ~ educ", WOMEN, df=4))
    assert_agrees(fit, "beta", other.params[:2], other.bse[:2])


def test_scale_contamination():
    def log_likelihood(x):
        residuals, share = WAGE - SCHOOL @ x[:2], special.expit(x[4])
        parts = [stats.norm.pdf(residuals, scale=np.exp(log_sd)) for log_sd in x[2:4]]
        return np.log((1 - share) * parts[0] + share * parts[1]).sum()

    best, se = maximised(log_likelihood, [0, 0.1, -1, 0, -1.5])
    assert_agrees(sampled(lib.contaminated_regression("lwage ~ educ", WOMEN)), "beta", best[:2], se[:2])


def test_a_mixture_of_normals():
    def log_likelihood(x):
        parts = stats.norm.pdf(WAGE[:, None], x[:2], np.exp(x[2:4]))
        return np.log(parts @ special.expit([x[4], -x[4]])).sum()

    best, _ = maximised(log_likelihood, [0.8, 1.3, 0, -1, -1])
    fit = sampled(lib.mixture(WAGE))
    assert_agrees(fit, "beta", best[:2], within=0.5)
    assert_agrees(fit, "sigma2", np.exp(2 * best[2:4]), within=0.5)


@pytest.mark.parametrize("build", [lib.horseshoe, lib.spike_and_slab])
def test_shrinkage_spares_a_strong_regressor(build):
    fit, other = sampled(build("lwage ~ educ", WOMEN)), smf.ols("lwage ~ educ", WOMEN).fit()
    assert_agrees(fit, "beta", other.params["educ"], other.bse["educ"], within=0.5)


def with_random_effects(log_density, y, X, group):
    """The log likelihood in the coefficients and the log sd, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    members = pd.get_dummies(group).to_numpy(float).T

    def log_likelihood(x):
        logs = members @ log_density(y[:, None], (X @ x[:-1])[:, None] + np.exp(x[-1]) * nodes)
        return special.logsumexp(logs, b=weights / weights.sum(), axis=1).sum()

    return log_likelihood


@pytest.mark.parametrize(
    ("build", "log_density"),
    [
        (lib.panel_probit, lambda y, eta: special.log_ndtr((2 * y - 1) * eta)),
        (lib.panel_poisson, lambda y, eta: y * eta - np.exp(eta)),
    ],
    ids=["probit", "poisson"],
)
def test_panels_with_random_effects(build, log_density):
    men = datasets.wage_panel()
    X = sm.add_constant(men.married.to_numpy())
    best, se = maximised(with_random_effects(log_density, men.union.to_numpy(), X, men.nr), [-1.5, 0, 0.3])
    fit = sampled(build("union ~ married", men, group="nr"), keep=["beta", "sd"])
    assert_agrees(fit, "beta", best[:2], se[:2])
    assert_agrees(fit, "sd", np.exp(best[2]), np.exp(best[2]) * se[2], within=0.5)


def test_a_time_varying_intercept_is_a_local_level():
    flow = datasets.nile().iloc[:, 0].to_numpy(float)
    other = sm.tsa.UnobservedComponents(flow, "llevel").fit(disp=False)
    fit = sampled(lib.time_varying_regression("flow ~ 1", pd.DataFrame({"flow": flow})))
    assert_agrees(fit, "beta", other.smoothed_state[0], within=0.5)


def test_a_markov_chain_against_its_frequencies():
    fast = (datasets.us_growth().growth > 0.7).astype(int).to_numpy()
    counts = pd.crosstab(fast[:-1], fast[1:]).to_numpy()
    visits = counts.sum(axis=1, keepdims=True)
    shares = counts / visits
    assert_agrees(sampled(lib.markov_chain(fast)), "P", shares, np.sqrt(shares * (1 - shares) / visits))
