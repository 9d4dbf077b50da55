"""Stationary autoregressions, with the exact likelihood. A series may have gaps."""

from typing import Any

import numpy as np
import pandas as pd

import ppl
from stdlib_models import defaults
from stdlib_models.base import LibraryModel, Priors, outcome, whole_number
from stdlib_models.intake.equations import Equation
from stdlib_models.regression import linear_mean
from stdlib_models.series import lag_names, read_series, shock_variance


def stationary_coefficients(model: LibraryModel, name: str, lags: int, sign: int = 1) -> Any:
    """N(0, 1) each, within the stationary region; with `sign` -1, within a moving average's invertible
    region.
    """
    coefficients = model.parameter(name, ppl.Normal(0, 1), lags, lag_names(lags))
    model.constrain(ppl.is_stationary(coefficients if sign > 0 else -coefficients))
    return coefficients


def _observe_around_mean(model: LibraryModel, equation: Equation, phi: Any) -> LibraryModel:
    y = outcome(model, equation)
    mu = model.parameter("mu", ppl.Normal(equation.y.mean(), defaults.WIDE * equation.y.std()))
    sigma2 = model.parameter("sigma2", defaults.variance(shock_variance(equation.y, len(phi))))
    model.observe("y", ppl.AR(phi, mean=mu, var=sigma2), y)
    return model.finished()


def autoregression(series: Any, lags: int = 1, *, priors: Priors = None) -> LibraryModel:
    """y[t] - mu = phi[0] (y[t - 1] - mu) + ... + N(0, sigma2), with the prior on the coefficients."""
    model = LibraryModel(f"AR({whole_number('lags', lags, 1)})", priors)
    equation = read_series(series, lags=lags)
    return _observe_around_mean(model, equation, stationary_coefficients(model, "phi", lags))


def autoregression_by_roots(
    series: Any, *, real: int = 1, cycles: int = 0, priors: Priors = None
) -> LibraryModel:
    """An AR(real + 2 cycles) with the prior on its inverse roots.

    There are `real` real ones, "root", and `cycles` complex pairs, each with a "modulus" and an "angle". Both
    kinds are in increasing order. "phi" and each cycle's "period" are derived.
    """
    lags = whole_number(
        "real + 2 cycles", whole_number("real", real, 0) + 2 * whole_number("cycles", cycles, 0), 1
    )
    model, equation = LibraryModel(f"AR({lags}) by its inverse roots", priors), read_series(series, lags=lags)
    factors: list[list[Any]] = []
    if real:
        root = model.parameter("root", ppl.Uniform(-1, 1), real)
        factors += [[1, -root[j]] for j in range(real)]
        if real > 1:
            model.constrain(root[:-1] < root[1:])
    if cycles:
        modulus = model.parameter("modulus", ppl.Uniform(0, 1), cycles)
        angle = model.parameter("angle", ppl.Uniform(0, np.pi), cycles)
        factors += [[1, -2 * modulus[j] * np.cos(angle[j]), modulus[j] ** 2] for j in range(cycles)]
        model.derive("period", 2 * np.pi / angle)
        if cycles > 1:
            model.constrain(angle[:-1] < angle[1:])
    polynomial: list[Any] = [1]
    for factor in factors:
        polynomial = [
            sum(c * polynomial[power - j] for j, c in enumerate(factor) if 0 <= power - j < len(polynomial))
            for power in range(len(polynomial) + len(factor) - 1)
        ]
    phi = model.derive("phi", ppl.array(polynomial[1:]) * pd.Series(-1.0, lag_names(lags)))
    return _observe_around_mean(model, equation, phi[:])


def ar_regression(formula: Any, data: Any = None, *, lags: int = 1, priors: Priors = None) -> LibraryModel:
    """y = X beta + u, where u is a stationary autoregression with the coefficients phi and N(0, sigma2)
    shocks.
    """
    model = LibraryModel(f"Regression with AR({whole_number('lags', lags, 1)}) errors", priors)
    equation = read_series(formula, data, lags=lags)
    mean, y, _ = linear_mean(model, equation)
    phi = stationary_coefficients(model, "phi", lags)
    residuals = equation.y - equation.X.to_numpy() @ defaults.least_squares(equation.X, equation.y)
    sigma2 = model.parameter("sigma2", defaults.variance(shock_variance(residuals, lags)))
    model.observe("y", ppl.AR(phi, mean=mean, var=sigma2), y)
    return model.finished()
