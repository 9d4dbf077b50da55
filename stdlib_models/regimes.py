"""Regressions and autoregressions whose coefficients "beta" have a row for each regime.

Those that take `formula` also take a series alone, whose only regressors are a constant and its `lags`. The
likelihood is conditional on the first values, which serve as lags.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import ppl
from stdlib_models import defaults
from stdlib_models.base import LibraryModel, Priors, choice, whole_number
from stdlib_models.intake.equations import Equation
from stdlib_models.intake.outcomes import Count, Real
from stdlib_models.series import lagged, lagged_design, read_series

# A regime that holds few observations is drawn from its prior, so this is narrower than a regression's.
_WIDTH = 2.5


class _Regimes:
    """Declares the data and "beta".

    `y` is the part of the series that is explained, and `X` its regressors.
    """

    def __init__(
        self, model: LibraryModel, equation: Equation, names: Any, lags: int, skipped: int | None = None
    ) -> None:
        self.model, self.names = model, list(names)
        self.series, self.X, self.given = lagged_design(model, equation, lags, skipped)
        start = len(equation.y) - len(self.given)
        self.y, self.values = self.series[start:] if start else self.series, equation.y.iloc[start:]
        if isinstance(equation.coding, Count):
            prior = defaults.coefficients(self.given, np.log(self.values.mean()), defaults.LINK_SCALE)
        else:
            prior = defaults.for_outcome(self.given, self.values, _WIDTH)
        self.beta = defaults.beta(model, self.given.columns, prior, rows=self.names)

    def variances(self, switching: bool) -> Any:
        """One for each regime. A common variance is repeated."""
        prior = defaults.variance(_variance_within(self.given, self.values, len(self.names)) / 4)
        if switching:
            return self.model.parameter("sigma2", prior, len(self.names), self.names)
        return [self.model.parameter("sigma2", prior)] * len(self.names)

    def order(self, by: str | None, sigma2: Any) -> None:
        """Tell the regimes apart, since the likelihood is the same under any renumbering."""
        options = [*self.given.columns, *([] if isinstance(sigma2, list) else ["sigma2"])]
        by = choice("order_by", options[0] if by is None else by, options)
        key = sigma2 if by == "sigma2" else self.beta[:, options.index(by)]
        self.model.constrain(key[:-1] < key[1:])
        self.model.note(f"The regimes are numbered in increasing order of {by}.")

    def mean(self, regime: int) -> Any:
        return self.X @ self.beta[regime]


def _variance_within(X: pd.DataFrame, y: pd.Series, count: int) -> float:
    """A rough size for the errors, from k-means on regressions.

    Pooled residuals would include the regimes' gaps.
    """
    pooled = defaults.residual_variance(X, y)
    design, values = X.to_numpy()[y.notna().to_numpy()], y.dropna().to_numpy()
    residuals = values - design @ defaults.least_squares(design, values)
    nearest = np.argsort(np.argsort(residuals)) * count // len(values)
    for _ in range(20):
        fits = [
            defaults.least_squares(design[nearest == k], values[nearest == k]) for k in np.unique(nearest)
        ]
        squares = (values[:, None] - design @ np.column_stack(fits)) ** 2
        nearest = squares.argmin(axis=1)
    return max(squares.min(axis=1).mean(), 1e-6 * pooled)


def markov_switching(
    formula: Any,
    data: Any = None,
    *,
    regimes: int = 2,
    lags: int = 0,
    switching_variance: bool = True,
    order_by: str | None = None,
    priors: Priors = None,
) -> LibraryModel:
    """y[t] ~ N(x[t] beta[s], sigma2[s]), where the "regime" s is a Markov chain with the transition matrix P.

    `order_by` is "sigma2" or a regressor: by default the variance if it switches, and else the first
    regressor.
    """
    count, lags = whole_number("regimes", regimes, 2), whole_number("lags", lags, 0)
    model = LibraryModel("Markov switching", priors)
    parts = _Regimes(model, read_series(formula, data, lags=lags, gaps=not lags), range(count), lags)
    sigma2 = parts.variances(switching_variance)
    parts.order("sigma2" if order_by is None and switching_variance else order_by, sigma2)
    P = model.parameter("P", ppl.Dirichlet(1 + (4 * count - 5) * np.eye(count)), (count, count))
    model.derive("duration", 1 / (1 - np.diagonal(P)))
    s = model.random(
        "regime", ppl.MarkovChain(np.full(count, 1 / count), P), parts.y.shape, parts.values.index
    )
    mean = np.sum(parts.X * parts.beta[s], axis=1)
    model.observe("y", ppl.Normal(mean, var=sigma2[s] if switching_variance else sigma2[0]), parts.y)
    return model.finished()


def mixture(
    formula: Any,
    data: Any = None,
    *,
    components: int = 2,
    lags: int = 0,
    switching_variance: bool = True,
    order_by: str | None = None,
    priors: Priors = None,
) -> LibraryModel:
    """y[t] ~ Σ weight[k] N(x[t] beta[k], sigma2[k]): a mixture of normals, regressions or autoregressions.

    `order_by` is "sigma2" or a regressor, by default the first. Without lags, the rows may be in any order.
    """
    count, lags = whole_number("components", components, 2), whole_number("lags", lags, 0)
    model = LibraryModel("Mixture of autoregressions" if lags else "Mixture of normals", priors)
    if lags:
        equation = read_series(formula, data, lags=lags, gaps=False)
    else:
        equation = Equation(formula, data, alone=True)
        equation.settle()
    parts = _Regimes(model, equation, range(count), lags)
    sigma2 = parts.variances(switching_variance)
    parts.order(order_by, sigma2)
    weight = model.parameter("weight", ppl.Dirichlet(np.full(count, 2.0)), count)
    laws = [ppl.Normal(parts.mean(k), var=sigma2[k]) for k in range(count)]
    model.observe("y", ppl.Mixture(weight, laws), parts.y)
    return model.finished()


def change_point(
    formula: Any,
    data: Any = None,
    *,
    breaks: int = 1,
    lags: int = 0,
    family: str = "normal",
    switching_variance: bool = True,
    priors: Priors = None,
) -> LibraryModel:
    """y[t] ~ N(x[t] beta[k], sigma2[k]), or Poisson(exp(x[t] beta[k])), in the k-th stretch of time.

    "last" holds the position in the series, from 0, of the last period before each break, and `break_dates`
    gives its posterior by date. One break is uniform over the sample. With more, the "regime" is a Markov
    chain that only moves on (Chib, 1998), so that all the breaks can be summed out together.
    """
    count, lags = whole_number("breaks", breaks, 1), whole_number("lags", lags, 0)
    normal = choice("family", family, ["normal", "poisson"]) == "normal"
    model = LibraryModel("Change points", priors)
    equation = read_series(formula, data, lags=lags, gaps=not lags, coding=Real if normal else Count)
    parts = _Regimes(model, equation, range(count + 1), lags)
    length, width = parts.given.shape
    if length <= width * (count + 1):
        raise ppl.ModelError(
            f"Column {equation.name!r} has {len(equation.y)} values, too few for {count} breaks."
        )
    if count == 1:
        # The bounds stay with the sample, so that a forecast continues the last stretch.
        last = model.parameter("last", ppl.DiscreteUniform(lags + width - 1, lags + length - width - 1))
        later = np.cumsum(np.broadcast_to(ppl.array(1.0), parts.y.shape)) + (lags - 1) > last
        mean = np.where(later, parts.mean(1), parts.mean(0))
    else:
        leaving = np.append(np.full(count, count / length), 0)
        chain = ppl.MarkovChain(np.eye(count + 1)[0], np.diag(1 - leaving) + np.diag(leaving[:-1], 1))
        s = model.random("regime", chain, parts.y.shape, parts.values.index)
        model.constrain(s[-1] > count - 1)
        model.derive("last", np.sum(s[:, None] <= np.arange(count), axis=0) + (lags - 1))
        mean = np.sum(parts.X * parts.beta[s], axis=1)
    if not normal:
        model.observe("y", ppl.Poisson(np.exp(mean)), parts.y)
        return model.finished()
    sigma2 = parts.variances(switching_variance)
    if not switching_variance:
        variance = sigma2[0]
    else:
        variance = np.where(later, sigma2[1], sigma2[0]) if count == 1 else sigma2[s]
    model.observe("y", ppl.Normal(mean, var=variance), parts.y)
    return model.finished()


def break_dates(fit: ppl.Fit) -> pd.DataFrame:
    """For each date and each break of a `change_point` model, the probability that it is the last date
    before it.
    """
    if "last" not in fit:
        raise ppl.ModelError("break_dates takes the fit of a change_point model, with the draws of 'last'.")
    dates, last = fit.model["outcome"].rows, fit["last"].astype(int).reshape(fit.chains, fit.draws, -1)
    weights = None if fit.weights is None else fit.weights.ravel()
    length = len(fit.model["outcome"])
    counts = [np.bincount(last[..., k].ravel(), weights, length) for k in range(last.shape[-1])]
    return pd.DataFrame(np.column_stack(counts) / counts[0].sum(), dates).rename_axis(columns="break")


def regime_probabilities(fit: ppl.Fit) -> pd.DataFrame:
    """For each date, the smoothed probability of each regime of a `markov_switching` model."""
    if "regime" not in fit:
        raise ppl.ModelError(
            "regime_probabilities takes the fit of a markov_switching model that kept 'regime'."
        )
    shares = {k: fit.mean(fit["regime"] == k) for k in range(len(fit.model["beta"]))}
    return pd.DataFrame(shares, fit.labels.get("regime", [None])[0]).rename_axis(columns="regime")


def _split_by_lag(model: LibraryModel, series: Any, lags: int, delay: int) -> tuple[_Regimes, Any, Any]:
    """Two regimes, the lag that chooses between them, and a threshold that leaves each 15% of the sample."""
    skipped = max(whole_number("lags", lags, 1), whole_number("delay", delay, 1))
    equation = read_series(series, lags=skipped, gaps=False)
    parts = _Regimes(model, equation, ["below", "above"], lags, skipped)
    low, high = equation.y.quantile([0.15, 0.85])
    if low == high:
        raise ppl.ModelError(
            f"Column {equation.name!r} is {low:g} in most periods, so no threshold can split it."
        )
    return parts, lagged(parts.series, delay, skipped), model.parameter("threshold", ppl.Uniform(low, high))


def threshold_autoregression(
    series: Any, lags: int = 1, *, delay: int = 1, switching_variance: bool = True, priors: Priors = None
) -> LibraryModel:
    """An autoregression with beta["below"] while y[t - delay] ≤ threshold, and beta["above"] otherwise."""
    model = LibraryModel("Threshold autoregression", priors)
    parts, signal, threshold = _split_by_lag(model, series, lags, delay)
    below, sigma2 = signal <= threshold, parts.variances(switching_variance)
    variance = np.where(below, sigma2[0], sigma2[1]) if switching_variance else sigma2[0]
    model.observe("y", ppl.Normal(np.where(below, parts.mean(0), parts.mean(1)), var=variance), parts.y)
    return model.finished()


def smooth_transition_autoregression(
    series: Any, lags: int = 1, *, delay: int = 1, priors: Priors = None
) -> LibraryModel:
    """An autoregression that gives beta["above"] the weight expit(speed (y[t - delay] - threshold) /
    sd(y)).
    """
    model = LibraryModel("Smooth-transition autoregression", priors)
    parts, signal, threshold = _split_by_lag(model, series, lags, delay)
    speed = model.parameter("speed", ppl.LogNormal(np.log(4), 0.75))
    above = expit(speed * (signal - threshold) / parts.values.std())
    mean = (1 - above) * parts.mean(0) + above * parts.mean(1)
    model.observe("y", ppl.Normal(mean, var=parts.variances(False)[0]), parts.y)
    return model.finished()
