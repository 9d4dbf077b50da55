"""Levels, trends and coefficients that follow random walks. A series may have gaps.

The priors are on standard deviations and have mass near zero, so the data can say that nothing moves.
"""

from typing import Any

import numpy as np
import pandas as pd

import ppl
from stdlib_models import defaults
from stdlib_models.base import LibraryModel, Priors, declare, outcome
from stdlib_models.series import read_series


def _started(model: LibraryModel, series: Any) -> tuple[Any, ppl.Normal, float]:
    """The series, the law of its first level, and the size of its changes."""
    equation = read_series(series, lags=1)
    known = equation.y.dropna()
    first = ppl.Normal(known.iloc[0], defaults.WIDE * known.std())
    return outcome(model, equation), first, float(np.sqrt(np.mean(np.diff(known) ** 2)))


def local_level(series: Any, *, priors: Priors = None) -> LibraryModel:
    """y[t] ~ N(level[t], sigma²), and level[t] ~ N(level[t - 1], sd_level²)."""
    model = LibraryModel("Local level", priors)
    y, first, change = _started(model, series)
    sigma, sd = (model.parameter(name, ppl.HalfNormal(2 * change)) for name in ("sigma", "sd_level"))
    model.observe("y", ppl.Normal(model.random("level", ppl.RandomWalk(first, sd), y.shape), sigma), y)
    return model.finished()


def local_trend(series: Any, *, priors: Priors = None) -> LibraryModel:
    """y[t] ~ N(level[t], sigma²), level[t] ~ N(level[t - 1] + slope[t - 1], sd_level²), and slope is a random
    walk.

    "state" has the columns "level" and "slope".
    """
    model = LibraryModel("Local linear trend", priors)
    y, first, change = _started(model, series)
    sigma, sd_level = (model.parameter(name, ppl.HalfNormal(2 * change)) for name in ("sigma", "sd_level"))
    sd_slope = model.parameter("sd_slope", ppl.HalfNormal(change))
    start = ppl.Normal(ppl.array([first.mean, 0.0]), ppl.array([first.sd, defaults.WIDE * change]))
    law = ppl.LinearStates(start, [[1, 1], [0, 1]], cov=np.diag(ppl.array([sd_level, sd_slope]) ** 2))
    state = model.random("state", law, (y.shape[0], 2), (y.rows, pd.Index(["level", "slope"])))
    model.observe("y", ppl.Normal(state[:, 0], sigma), y)
    return model.finished()


def time_varying_regression(formula: Any, data: Any = None, *, priors: Priors = None) -> LibraryModel:
    """y[t] ~ N(x[t] beta[t], sigma²), where each coefficient is a random walk whose steps have the sd
    sd_beta.
    """
    model, equation = LibraryModel("Time-varying regression", priors), read_series(formula, data, lags=1)
    X, y = declare(model, equation)
    names, noise = list(equation.X.columns), np.sqrt(defaults.residual_variance(equation.X, equation.y))
    sigma = model.parameter("sigma", ppl.HalfNormal(2 * noise))
    # Over the whole sample, each coefficient's drift may move the fit by a few residual standard deviations.
    drift = 3 * noise / np.sqrt((equation.X**2).sum().to_numpy())
    sd = model.parameter("sd_beta", ppl.HalfStudentT(3, drift), len(names), names)
    law = ppl.RandomWalk(defaults.for_outcome(equation.X, equation.y), sd)
    beta = model.random("beta", law, X.shape, (equation.y.index, names))
    model.observe("y", ppl.Normal(np.sum(X * beta, axis=1), sigma), y)
    return model.finished()
