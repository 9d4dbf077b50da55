"""Default priors. Each is proper and weak, and follows the data through a change of units."""

from typing import Any

import numpy as np
import pandas as pd

import ppl
from stdlib_models.base import LibraryModel

WIDE = 10.0
"""How many of the outcome's standard deviations a regression's fitted values may stray, before the data."""
LINK_SCALE = 2.5
"""The same for an index on the scale of a probit, a logit or a logarithm."""


def least_squares(X: Any, y: Any) -> np.ndarray:
    """On the rows where y is known, with the columns scaled so that their units cannot affect the rank."""
    X, y = np.asarray(X, float), np.asarray(y, float)
    known = ~np.isnan(y).reshape(len(y), -1).any(axis=1)
    lengths = np.linalg.norm(X[known], axis=0)
    lengths[lengths == 0] = 1
    return (np.linalg.lstsq(X[known] / lengths, y[known])[0].T / lengths).T


def constant_in(X: Any) -> np.ndarray | None:
    """The coefficients that make every fitted value 1, if there are any."""
    weights = least_squares(X, np.ones(len(X)))
    weights[np.abs(weights) * np.abs(np.asarray(X)).max(axis=0) < 1e-9] = 0
    return weights if np.allclose(np.asarray(X) @ weights, 1) else None


def coefficients(X: Any, centre: float, scale: float) -> ppl.MvNormal:
    """Zellner's form: N(b, scale² (X'X / n)⁻¹), where b makes every fitted value `centre`.

    It is the same prior on the fitted values however the regressors are scaled, shifted or combined. Without
    a constant, b is zero and the scale widens to reach `centre`.
    """
    X, unit = np.asarray(X, float), constant_in(X)
    mean, variance = (
        (np.zeros(X.shape[1]), scale**2 + (WIDE * centre) ** 2) if unit is None else (centre * unit, scale**2)
    )
    return ppl.MvNormal(mean, precision=X.T @ X / (len(X) * variance))


def for_outcome(X: Any, y: pd.Series, width: float = WIDE) -> ppl.MvNormal:
    return coefficients(X, y.mean(), width * y.std())


def beta(model: LibraryModel, names: Any, default: ppl.MvNormal, rows: Any = None, name: str = "beta") -> Any:
    """Declare labelled coefficients, with one set for each of `rows` if given, and print their prior sds."""
    if name not in model._priors and (cov := ppl.array(default.cov).value) is not None:
        sds = [f"{label} {sd:.3g}" for label, sd in zip(names, np.sqrt(np.diag(cov)), strict=True)]
        model.note(f"Prior sd of {name}: {', '.join(sds[:12])}{', ...' * (len(sds) > 12)}.")
    if rows is None:
        return model.parameter(name, default, len(names), list(names))
    return model.parameter(name, default, (len(rows), len(names)), (list(rows), list(names)))


def residual_variance(X: Any, y: pd.Series) -> float:
    residuals = (y - np.asarray(X) @ least_squares(X, y)).dropna()
    if len(residuals) <= X.shape[1]:
        return y.var()
    if residuals.abs().max() < 1e-11 * y.abs().max():
        raise ppl.ModelError(
            f"Column {y.name!r} is an exact function of its regressors or lags, so it has no error to model."
        )
    return (residuals**2).sum() / (len(residuals) - X.shape[1])


def variance(guess: float) -> ppl.InverseGamma:
    """Worth two observations of that size."""
    return ppl.InverseGamma(1, scale=guess)


def covariance(guesses: Any) -> ppl.InverseWishart:
    """Every correlation is uniform, and each variance has the prior `variance(guess)`."""
    return ppl.InverseWishart(len(guesses) + 1, scale=2 * np.diag(guesses))


def degrees_of_freedom() -> ppl.Distribution:
    """Gamma(2, rate 0.1) above 2: from very heavy tails to nearly normal ones, always with a variance."""
    return ppl.Truncated(ppl.Gamma(2, rate=0.1), lower=2)
