"""The multivariate probit."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import ppl
from stdlib_models import defaults
from stdlib_models.base import LibraryModel, Priors, choice
from stdlib_models.intake.columns import Levels, column
from stdlib_models.intake.equations import Equation, system
from stdlib_models.intake.outcomes import Binary
from stdlib_models.intake.terms import refuse_collinearity
from stdlib_models.regression import stacked_means


def multivariate_probit(
    formula: Any,
    data: Any = None,
    *,
    group: Any = None,
    occasion: Any = None,
    correlation: str = "free",
    success: object = None,
    priors: Priors = None,
) -> LibraryModel:
    """y[j] = 1 if X[j] beta + e[j] > 0, where a unit's errors are N(0, corr).

    Give a list of formulas, one for each outcome, or one formula for data with a row for each `group` and
    `occasion`. `correlation` is "free", "equicorrelated" (all are rho) or "toeplitz" (rho^|j - k|).
    """
    choice("correlation", correlation, ["free", "equicorrelated", "toeplitz"])
    model, coding = LibraryModel("Multivariate probit", priors), functools.partial(Binary, success=success)
    if group is not None and occasion is not None:
        mean, y, names = _repeated(model, Equation(formula, data), group, occasion, coding)
    elif group is None and occasion is None and not isinstance(formula, str):
        equations = system(formula, data, coding)
        blocks = [defaults.coefficients(one.X, 0, defaults.LINK_SCALE) for one in equations.values()]
        (mean, y), names = stacked_means(model, equations, blocks), list(equations)
    else:
        raise ppl.ModelError("Give a list of formulas, or one formula with both group= and occasion=.")
    size = len(names)
    if correlation == "free":
        corr = model.parameter("corr", ppl.LKJ(size, eta=1), labels=(names, names))
    elif correlation == "equicorrelated":
        rho = model.parameter("rho", ppl.Uniform(-1 / (size - 1), 1))
        corr = (1 - rho) * np.eye(size) + rho
    else:
        rho = model.parameter("rho", ppl.Uniform(-1, 1))
        corr = np.eye(size) + sum(rho**j * (np.eye(size, k=j) + np.eye(size, k=-j)) for j in range(1, size))
    model.observe("y", ppl.MvProbit(mean, corr), y)
    return model.finished()


def _repeated(
    model: LibraryModel, equation: Equation, group: Any, occasion: Any, coding: Any
) -> tuple[Any, Any, Any]:
    """Lay long data out with a row for each group. An occasion that a group lacks is a missing outcome."""
    (unit,), (visit,) = equation.attach(group, "group"), equation.attach(occasion, "occasion")
    equation.settle(coding, also=[unit, visit])
    refuse_collinearity(equation.X[equation.y.notna().to_numpy()])
    occasions = Levels.of_categories(column(equation.table, visit))
    size = len(occasions.labels)
    if size < 2:
        raise ppl.ModelError(f"Column {visit!r} must take two or more values. For one, use probit.")

    def laid_out(frame: pd.DataFrame, values: Any, absent: float) -> np.ndarray:
        units = Levels(column(frame, unit), exact=True)
        cells = units.codes(column(frame, unit)) * size + occasions.codes(column(frame, visit))
        if (wrong := cells.duplicated() | cells.isna()).any():
            raise ppl.ModelError(f"Row {wrong.idxmax()} lacks or repeats its pair of {unit!r} and {visit!r}.")
        table = np.full((len(units.labels) * size, *values.shape[1:]), absent)
        table[cells.to_numpy(int)] = values
        return table.reshape(-1, size, *values.shape[1:])

    def outcomes(frame: pd.DataFrame) -> pd.DataFrame | None:
        if (y := equation.coded(frame)) is None:
            return None
        return pd.DataFrame(
            laid_out(frame, y, np.nan), Levels(column(frame, unit), exact=True).labels, occasions.labels
        )

    X = model.input("X", equation.table, lambda frame: laid_out(frame, equation.terms(frame), 0.0))
    y = model.input("outcome", equation.table, outcomes)
    beta = defaults.beta(model, equation.X.columns, defaults.coefficients(equation.X, 0, defaults.LINK_SCALE))
    model.note(equation.coding.note)
    model._equation, model._response = equation, lambda draws, X, frame: ndtr(draws["beta"] @ X.T)
    return (X.reshape(-1, equation.X.shape[1]) @ beta).reshape(-1, size), y, occasions.labels
