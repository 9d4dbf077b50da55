"""What the time-series models share: reading a series, and its lags."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import ppl
from stdlib_models import defaults
from stdlib_models.base import LibraryModel, outcome, regressors
from stdlib_models.intake.columns import warn
from stdlib_models.intake.equations import Equation
from stdlib_models.intake.outcomes import Real
from stdlib_models.intake.terms import refuse_collinearity


def read_series(
    series: Any, data: Any = None, *, lags: int = 0, gaps: bool = True, coding: Callable[..., Real] = Real
) -> Equation:
    """A series in time order.

    Without `gaps`, missing values are allowed only at its ends, which are cut off.
    """
    equation = Equation(series, data, in_time=True)
    equation.settle(coding)
    if not gaps and equation.y.hasnans:
        equation.keep(without_missing_ends(equation.y.to_frame()), coding)
    refuse_short(equation.name, equation.y.count(), lags)
    return equation


def without_missing_ends(values: pd.DataFrame) -> np.ndarray:
    """The rows from the first complete one to the last. All of them must be complete."""
    complete = values.notna().all(axis=1).to_numpy()
    inside = np.maximum.accumulate(complete) & np.maximum.accumulate(complete[::-1])[::-1]
    for name, missing in values[inside].isna().items():
        if missing.any():
            raise ppl.ModelError(
                f"Column {name!r} is missing at {missing.idxmax()}, and this model needs every value as a "
                "lag. Fill it in or shorten the sample."
            )
    if not inside.all():
        warn(
            f"Dropped {np.sum(~inside)} of {len(inside)} rows at the ends of the series, where it is missing."
        )
    return inside


def refuse_short(name: str, length: int, lags: int) -> None:
    if length < lags + 2:
        raise ppl.ModelError(
            f"Column {name!r} has {length} values, too few for {lags} lags. It needs at least {lags + 2}."
        )


def shock_variance(y: pd.Series, lags: int) -> float:
    """The residual variance of an autoregression by least squares, on the periods that have all their
    lags.
    """
    X = np.column_stack([np.ones(len(y)), *(y.shift(lag) for lag in range(1, lags + 1))])
    usable = ~np.isnan(X).any(axis=1) & y.notna().to_numpy()
    return defaults.residual_variance(X[usable], y[usable]) if usable.sum() > lags + 2 else y.var()


def lag_names(lags: int) -> list[str]:
    return [f"lag{j}" for j in range(1, lags + 1)]


def lagged(y: Any, lag: int, skipped: int) -> Any:
    """y[t - lag] for t from `skipped` on. The slice counts from both ends, so it follows a longer series."""
    return y[skipped - lag : -lag]


def lagged_design(
    model: LibraryModel, equation: Equation, lags: int, skipped: int | None = None
) -> tuple[Any, Any, pd.DataFrame]:
    """Declare the data. Returns the whole series, then its regressors from period `skipped` on, twice.

    They are the formula's terms or else a constant, then the lags: once as an expression and once as a frame.
    """
    skipped, y = lags if skipped is None else skipped, outcome(model, equation)
    if equation.terms.variables:
        X, names = regressors(model, "X", equation.table, equation.terms)[skipped:], list(equation.X.columns)
    else:
        X, names = np.broadcast_to(ppl.array(1.0), (y.shape[0] - skipped, 1)), ["Intercept"]
    if lags:
        X = np.column_stack([X, *(lagged(y, lag, skipped) for lag in range(1, lags + 1))])
    given = pd.DataFrame(X.value, equation.y.index[skipped:], names + lag_names(lags))
    refuse_collinearity(given)
    return y, X, given
