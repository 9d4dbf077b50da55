"""Variances that move: ARCH errors, ARMA-GARCH and stochastic volatility."""

from typing import Any

import numpy as np

import ppl
from stdlib_models import defaults
from stdlib_models.autoregressions import stationary_coefficients
from stdlib_models.base import LibraryModel, Priors, choice, outcome, whole_number
from stdlib_models.regression import linear_mean
from stdlib_models.series import lag_names, lagged, read_series, shock_variance


def _filtered(constant: Any, on_input: Any, on_output: Any, inputs: Any, start: Any) -> Any:
    """x[t] = constant + Σ on_input[j] inputs[t - 1 - j] + Σ on_output[j] x[t - 1 - j], as long as `inputs`.

    Before the sample, both are at `start`.
    """
    drive = constant
    for j, weight in enumerate(on_input):
        drive = drive + weight * np.concatenate([start * np.ones(j + 1), inputs[: -j - 1]])
    if not len(on_output):
        return drive

    def step(past: tuple[Any, ...], push: Any) -> tuple[Any, ...]:
        return (push + sum(on_output[j] * value for j, value in enumerate(past)), *past[:-1])

    return ppl.scan(step, (start,) * len(on_output), drive)[0][1:]


def _errors(model: LibraryModel, errors: str, mean: Any, variance: Any) -> ppl.Distribution:
    if choice("errors", errors, ["normal", "t"]) == "normal":
        return ppl.Normal(mean, var=variance)
    df = model.parameter("df", defaults.degrees_of_freedom())
    return ppl.StudentT(df, mean, np.sqrt(variance * (1 - 2 / df)))


def arch_regression(
    formula: Any, data: Any = None, *, lags: int = 1, declining: bool = False, priors: Priors = None
) -> LibraryModel:
    """y = X beta + e, where e[t] is normal with the variance omega + Σ alpha[j] e[t - 1 - j]².

    With `declining`, alpha is one number, which is shared among the lags in linearly declining parts.
    """
    model = LibraryModel(f"Regression with ARCH({whole_number('lags', lags, 1)}) errors", priors)
    mean, y, s2 = linear_mean(model, read_series(formula, data, lags=lags, gaps=False))
    omega = model.parameter("omega", ppl.HalfNormal(2 * s2))
    if declining:
        weights = (
            model.parameter("alpha", ppl.Uniform(0, 1)) * np.arange(lags, 0, -1) / (lags * (lags + 1) / 2)
        )
    else:
        weights = model.parameter("alpha", ppl.Uniform(0, 1), lags, lag_names(lags))
        model.constrain(weights.sum() < 1)
    model.observe("y", ppl.Normal(mean, var=_filtered(omega, weights, [], (y - mean) ** 2, s2)), y)
    return model.finished()


def garch(
    series: Any,
    *,
    arch: int = 1,
    garch: int = 1,
    ar: int = 0,
    ma: int = 0,
    errors: str = "normal",
    priors: Priors = None,
) -> LibraryModel:
    """ARMA(ar, ma) around mu, whose shocks e have the variance h[t] = omega + Σ alpha e[t - j]² + Σ beta h[t
    - j].

    `arch` and `garch` count the alphas and betas; with both 0 it is a plain ARMA with the variance omega.
    `errors` is "normal" or "t", scaled to the variance h. The first `ar` values serve only as lags. Before
    them e is 0, and e² and h are the residual variance of the autoregression by least squares. "volatility"
    is √h.
    """
    orders = {"ar": ar, "ma": ma, "arch": arch, "garch": garch}
    longest = max(whole_number(name, order, 0) for name, order in orders.items())
    if garch and not arch:
        raise ppl.ModelError("With arch=0 no shock moves the variance. Set garch=0 too, or arch=1.")
    model = LibraryModel(f"ARMA({ar}, {ma})-GARCH({arch}, {garch})", priors)
    equation = read_series(series, lags=longest + ar * bool(arch or ma), gaps=False)
    series, s2 = outcome(model, equation), shock_variance(equation.y, ar)
    mean = mu = model.parameter("mu", ppl.Normal(equation.y.mean(), defaults.WIDE * equation.y.std()))
    y = series[ar:] if ar else series
    if ar:
        phi = stationary_coefficients(model, "phi", ar)
        mean = mu + sum(phi[j] * (lagged(series, j + 1, ar) - mu) for j in range(ar))
    if ma:
        # A shock is what the autoregression leaves less the moving average, which is thus a filter of itself.
        theta = stationary_coefficients(model, "theta", ma, sign=-1)
        mean = mean + _filtered(0.0, theta, -theta, y - mean, 0.0)
    variance = omega = model.parameter("omega", ppl.HalfNormal(2 * s2))
    if arch:
        alpha = model.parameter("alpha", ppl.Uniform(0, 1), arch, lag_names(arch))
        beta: Any = (
            model.parameter("beta", ppl.Uniform(0, 1), garch, lag_names(garch)) if garch else np.zeros(0)
        )
        model.constrain(model.derive("persistence", alpha.sum() + beta.sum()) < 1)
        variance = _filtered(omega, alpha, beta, (y - mean) ** 2, s2)
        model.derive("volatility", np.sqrt(variance) + 0 * y)
    model.observe("y", _errors(model, errors, mean, variance), y)
    return model.finished()


def stochastic_volatility(series: Any, *, errors: str = "normal", priors: Priors = None) -> LibraryModel:
    """y[t] = mean + exp(h[t] / 2) e[t], where h is an AR(1) around mu with the coefficient phi and shocks of
    sd sigma.

    `errors` is "normal" or "t", scaled to unit variance. phi is 2 u - 1, and the prior is on "u".
    """
    model, equation = LibraryModel("Stochastic volatility", priors), read_series(series, lags=1)
    y = outcome(model, equation)
    mean = model.parameter("mean", ppl.Normal(equation.y.mean(), defaults.WIDE * equation.y.std()))
    mu = model.parameter("mu", ppl.Normal(np.log(equation.y.var()), 3))
    phi = model.derive("phi", 2 * model.parameter("u", ppl.Beta(5, 1.5)) - 1)
    sigma = model.parameter("sigma", ppl.HalfNormal(1))
    h = model.random("h", ppl.AR(phi, mean=mu, sd=sigma), y.shape)
    model.observe("y", _errors(model, errors, mean, np.exp(h)), y)
    return model.finished()
