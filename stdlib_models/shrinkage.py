"""Regressions with many candidate regressors, which may outnumber the rows. The constant is never shrunk."""

from typing import Any

import numpy as np
import pandas as pd

import ppl
from stdlib_models import defaults
from stdlib_models.base import LibraryModel, Priors, declare
from stdlib_models.intake.equations import Equation


def _candidates(model: LibraryModel, formula: Any, data: Any) -> tuple[Any, Any, Any, pd.Series, Any]:
    """The centred candidates, the outcome, its level, the coefficients' units sd(y) / sd(x), and sigma2."""
    equation = Equation(formula, data)
    equation.settle()
    X, y = declare(model, equation, full_rank=False)
    varies = (equation.X.nunique() > 1).to_numpy()
    if (~varies).sum() > 1:
        raise ppl.ModelError(f"Column {equation.X.columns[~varies][1]!r} is constant. Drop it.")
    if not varies.any():
        raise ppl.ModelError("There are no regressors to choose from, only a constant.")
    given, spread = equation.X.loc[:, varies], equation.y.std()
    level = model.parameter("level", ppl.Normal(equation.y.mean(), defaults.WIDE * spread))
    model.note("level is the expected outcome where every regressor is at its sample mean.")
    roomy = equation.y.count() > 2 * len(varies)
    guess = defaults.residual_variance(given.assign(**{"": 1.0}), equation.y) if roomy else 0.01 * spread**2
    sigma2 = model.parameter("sigma2", defaults.variance(guess))
    return X[:, np.flatnonzero(varies)] - given.mean().to_numpy(), y, level, spread / given.std(), sigma2


def spike_and_slab(formula: Any, data: Any = None, *, priors: Priors = None) -> LibraryModel:
    """beta[j] is slab[j] if included[j], and exactly zero otherwise.

    Each is included with probability `share`.

    The posterior mean of "included" is each regressor's inclusion probability.
    """
    model = LibraryModel("Regression with a spike-and-slab prior", priors)
    X, y, level, units, sigma2 = _candidates(model, formula, data)
    share = model.parameter("share", ppl.Beta(1, 1))
    included = model.parameter("included", ppl.Bernoulli(share), len(units), units.index)
    beta = model.derive(
        "beta", included * model.parameter("slab", ppl.Normal(0, units), len(units), units.index)
    )
    model.observe("y", ppl.Normal(level + X @ beta, var=sigma2), y)
    return model.finished()


def horseshoe(formula: Any, data: Any = None, *, priors: Priors = None) -> LibraryModel:
    """beta[j] ~ N(0, (tau local[j] sd(y) / sd(x[j]))²), with half-Cauchy priors on tau and on each
    local[j].
    """
    model = LibraryModel("Regression with a horseshoe prior", priors)
    X, y, level, units, sigma2 = _candidates(model, formula, data)
    tau = model.parameter("tau", ppl.HalfCauchy(1 / np.sqrt(len(y))))
    local = model.parameter("local", ppl.HalfCauchy(1), len(units), units.index)
    beta = model.parameter("beta", ppl.Normal(0, tau * local * units.to_numpy()), len(units), units.index)
    model.observe("y", ppl.Normal(level + X @ beta, var=sigma2), y)
    return model.finished()
