"""Vector autoregressions."""

from typing import Any

import numpy as np
import pandas as pd

import ppl
from stdlib_models.base import LibraryModel, Priors, choice, whole_number
from stdlib_models.intake.columns import as_frame, as_numbers, column
from stdlib_models.intake.dates import in_time_order
from stdlib_models.intake.outcomes import refuse_constant
from stdlib_models.intake.terms import refuse_collinearity
from stdlib_models.series import lagged, refuse_short, shock_variance, without_missing_ends


def vector_autoregression(
    data: Any,
    lags: int = 1,
    *,
    tightness: float = 0.2,
    decay: float = 1.0,
    own_lag: Any = 1.0,
    priors: Priors = None,
) -> LibraryModel:
    """y[t] ~ N(x[t] beta, cov), where x[t] is a constant and the lags, under the natural-conjugate Minnesota
    prior.

    "beta" has a column for each equation. Its prior mean is `own_lag` on a series' own first lag (1 for
    levels, 0 for growth rates, or a number for each series) and zero elsewhere. Lag l of series j has the
    prior sd tightness / l^decay × √cov[i, i] / s[j] in equation i, where s[j] is the residual sd of an AR(1)
    for series j.
    """
    model = LibraryModel(f"VAR({whole_number('lags', lags, 1)}) with a Minnesota prior", priors)
    table = in_time_order(as_frame(data, "y"))
    names = list(table.columns)
    if not tightness > 0 or not decay >= 0 or np.shape(own_lag) not in ((), (len(names),)):
        raise ppl.ModelError(
            f"tightness must be positive, decay not negative, and own_lag one number or {len(names)} of them."
        )

    def read(frame: pd.DataFrame) -> pd.DataFrame:
        frame = in_time_order(frame)
        return pd.DataFrame({name: as_numbers(column(frame, name)) for name in names})

    table = read(table)
    table = table[without_missing_ends(table)]
    refuse_short(names[0], len(table), lags)
    for name in names:
        refuse_constant(table[name])
    if len(table) > len(names):
        refuse_collinearity(table - table.mean())
    y = model.input("outcome", table, read)
    s2 = np.array([shock_variance(table[name], 1) for name in names])
    own = np.broadcast_to(own_lag.reindex(names) if isinstance(own_lag, pd.Series) else own_lag, len(names))
    mean = np.vstack(
        [(1 - own) * table.mean().to_numpy(), np.diag(own), np.zeros(((lags - 1) * len(names), len(names)))]
    )
    slopes = np.concatenate([(tightness / lag**decay) ** 2 / s2 for lag in range(1, lags + 1)])
    # The constant is wide enough to offset any slopes, wherever the series have their origin.
    constant = 100**2 * (1 + slopes @ np.tile(table.mean().to_numpy() ** 2, lags))
    cov = model.parameter("cov", ppl.InverseWishart(len(names) + 2, scale=np.diag(s2)), labels=(names, names))
    rows = ["Intercept", *(f"{name}.lag{lag}" for lag in range(1, lags + 1) for name in names)]
    prior = ppl.MatrixNormal(mean, row_cov=np.diag([constant, *slopes]), column_cov=cov)
    beta = model.parameter("beta", prior, mean.shape, (rows, names))
    ones = np.broadcast_to(ppl.array(1.0), (y.shape[0] - lags, 1))
    X = np.concatenate([ones, *(lagged(y, lag, lags) for lag in range(1, lags + 1))], axis=1)
    model.observe("y", ppl.MvNormal(X @ beta, cov=cov), y[lags:])
    return model.finished()


def impulse_responses(
    fit: ppl.Draws, horizon: int = 20, *, shock: str | None = None, orthogonal: bool = True
) -> ppl.Draws:
    """Draws of "response", with the axes horizon (from 0), responding series and shock.

    Shocks are of one standard deviation, identified by the Cholesky factor in the order of the columns.
    Without `orthogonal` they are unit changes in one error. Naming one `shock` drops the last axis, and saves
    memory.
    """
    if "beta" not in fit or "cov" not in fit or fit["beta"].ndim != 4:
        raise ppl.ModelError(
            "impulse_responses takes the fit of a vector_autoregression, with 'beta' and 'cov'."
        )
    names, horizon = fit.labels["cov"][0], whole_number("horizon", horizon, 0)
    cov, slopes = fit["cov"], fit["beta"][:, :, 1:].swapaxes(-1, -2)
    size = cov.shape[-1]
    impact = np.linalg.cholesky(cov) if orthogonal else np.broadcast_to(np.eye(size), cov.shape)
    if shock is not None:
        series = [] if names is None else list(names)
        impact = impact[..., [series.index(choice("shock", shock, series))]]
    paths = np.zeros((*cov.shape[:2], horizon + 1, *impact.shape[2:]))
    paths[:, :, 0] = impact
    for h in range(1, horizon + 1):
        for lag in range(1, min(h, slopes.shape[-1] // size) + 1):
            paths[:, :, h] += slopes[..., (lag - 1) * size : lag * size] @ paths[:, :, h - lag]
    labels = (pd.RangeIndex(horizon + 1, name="horizon"), names, names)
    if shock is not None:
        return ppl.Draws({"response": paths[..., 0]}, fit.weights, {"response": labels[:2]})
    return ppl.Draws({"response": paths}, fit.weights, {"response": labels})
