"""Regressions with a continuous outcome.

Each takes a formula and a data frame, or an outcome and a matrix, which is used as it stands: no constant is
added.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import ppl
from stdlib_models import defaults
from stdlib_models.base import LibraryModel, Priors, declare, regressors
from stdlib_models.intake.equations import Equation, system
from stdlib_models.intake.outcomes import Real
from stdlib_models.intake.terms import refuse_collinearity


def linear_mean(model: LibraryModel, equation: Equation) -> tuple[Any, Any, float]:
    """Declare the data and "beta". Returns X beta, the outcome and the residual variance of least squares."""
    X, y = declare(model, equation)
    beta = defaults.beta(model, equation.X.columns, defaults.for_outcome(equation.X, equation.y))
    return X @ beta, y, defaults.residual_variance(equation.X, equation.y)


def _started(title: str, formula: Any, data: Any, priors: Priors) -> tuple[LibraryModel, Any, Any, float]:
    model, equation = LibraryModel(title, priors), Equation(formula, data)
    equation.settle()
    model._response = lambda draws, X, frame: draws["beta"] @ X.T
    return model, *linear_mean(model, equation)


def linear_regression(formula: Any, data: Any = None, *, priors: Priors = None) -> LibraryModel:
    """y ~ N(X beta, sigma2)."""
    model, mean, y, s2 = _started("Linear regression", formula, data, priors)
    model.observe("y", ppl.Normal(mean, var=model.parameter("sigma2", defaults.variance(s2))), y)
    return model.finished()


def student_t_regression(
    formula: Any, data: Any = None, *, df: float | None = None, priors: Priors = None
) -> LibraryModel:
    """y = X beta + sigma t(df). The degrees of freedom are estimated unless `df` fixes them."""
    model, mean, y, s2 = _started("Regression with Student-t errors", formula, data, priors)
    # Outliers inflate s2, so this prior must not hold sigma away from zero.
    sigma = model.parameter("sigma", ppl.HalfCauchy(np.sqrt(s2)))
    tails = model.parameter("df", defaults.degrees_of_freedom()) if df is None else df
    model.observe("y", ppl.StudentT(tails, mean, sigma), y)
    return model.finished()


def contaminated_regression(formula: Any, data: Any = None, *, priors: Priors = None) -> LibraryModel:
    """y ~ (1 - alpha) N(X beta, sigma²) + alpha N(X beta, (kappa sigma)²): a share alpha are outliers."""
    model, mean, y, s2 = _started("Regression with scale contamination", formula, data, priors)
    sigma = model.parameter("sigma", ppl.HalfCauchy(np.sqrt(s2)))
    kappa = model.parameter("kappa", ppl.LogUniform(1.5, 100))
    alpha = model.parameter("alpha", ppl.Uniform(0, 0.5))
    parts = [ppl.Normal(mean, sigma), ppl.Normal(mean, kappa * sigma)]
    model.observe("y", ppl.Mixture([1 - alpha, alpha], parts), y)
    return model.finished()


def stacked_means(
    model: LibraryModel, equations: dict[str, Equation], blocks: list[ppl.MvNormal]
) -> tuple[Any, Any]:
    """Declare a system's data and one "beta" for all of it. Returns the means and outcomes, a column each."""
    names = [f"{name}:{term}" for name, equation in equations.items() for term in equation.X.columns]
    prior = ppl.MvNormal(
        np.concatenate([block.mean.value for block in blocks]),
        precision=block_diag(*(block.matrix.value for block in blocks)),
    )
    beta, means, start = defaults.beta(model, names, prior), [], 0
    for name, equation in equations.items():
        refuse_collinearity(equation.X[equation.y.notna().to_numpy()])
        model.note(equation.coding.note)
        X = regressors(model, f"X_{name}", equation.table, equation.terms)
        means.append(X @ beta[start : (start := start + equation.X.shape[1])])

    def side_by_side(columns: list[Any]) -> pd.DataFrame | None:
        if any(values is None for values in columns):
            return None
        return pd.DataFrame(np.column_stack(columns), columns[0].index, list(equations))

    y = model.data("outcome", side_by_side([equation.y for equation in equations.values()]))
    model._readers["outcome"] = lambda frame: side_by_side([one.coded(frame) for one in equations.values()])
    return np.stack(means, axis=1), y


def sur(formulas: Any, data: Any = None, *, priors: Priors = None) -> LibraryModel:
    """Seemingly unrelated regressions: y[j] = X[j] beta[j] + e[j], and each row's errors are N(0, cov).

    `formulas` is a list or a dict of formulas, or of pairs (y, X). Coefficients are labelled
    "equation:column".
    """
    model, equations = LibraryModel("Seemingly unrelated regressions", priors), system(formulas, data, Real)
    mean, y = stacked_means(model, equations, [defaults.for_outcome(e.X, e.y) for e in equations.values()])
    guesses = [defaults.residual_variance(e.X, e.y) for e in equations.values()]
    cov = model.parameter("cov", defaults.covariance(guesses), labels=(list(equations),) * 2)
    model.observe("y", ppl.MvNormal(mean, cov=cov), y)
    return model.finished()
