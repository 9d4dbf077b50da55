"""Binary, ordered, unordered, censored and count outcomes."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

import ppl
from stdlib_models import defaults
from stdlib_models.base import LibraryModel, Priors, declare, outcome, regressors
from stdlib_models.intake.columns import as_numbers, column
from stdlib_models.intake.equations import Equation
from stdlib_models.intake.outcomes import Binary, Count, Nominal, Ordinal
from stdlib_models.intake.terms import refuse_collinearity
from stdlib_models.regression import linear_mean


def binary_index(
    model: LibraryModel, equation: Equation, scale: float = defaults.LINK_SCALE
) -> tuple[Any, Any]:
    X, y = declare(model, equation)
    return X @ defaults.beta(model, equation.X.columns, defaults.coefficients(equation.X, 0, scale)), y


def probit(formula: Any, data: Any = None, *, success: object = None, priors: Priors = None) -> LibraryModel:
    """P(y = 1) = Φ(X beta). `success` is the value that counts as 1; the printed model says which does."""
    model, equation = LibraryModel("Probit", priors), Equation(formula, data)
    equation.settle(functools.partial(Binary, success=success))
    index, y = binary_index(model, equation)
    model.observe("y", ppl.Bernoulli(probit=index), y)
    model._response = lambda draws, X, frame: ndtr(draws["beta"] @ X.T)
    return model.finished()


def logit(formula: Any, data: Any = None, *, success: object = None, priors: Priors = None) -> LibraryModel:
    """P(y = 1) = 1 / (1 + exp(-X beta)). `success` is the value that counts as 1."""
    model, equation = LibraryModel("Logit", priors), Equation(formula, data)
    equation.settle(functools.partial(Binary, success=success))
    index, y = binary_index(model, equation, 2 * defaults.LINK_SCALE)
    model.observe("y", ppl.Bernoulli(logit=index), y)
    model._response = lambda draws, X, frame: expit(draws["beta"] @ X.T)
    return model.finished()


def ordered_probit(formula: Any, data: Any = None, *, priors: Priors = None) -> LibraryModel:
    """P(y ≤ j) = Φ(cut[j] - X beta), for numbers or an ordered categorical.

    The cutpoints replace the constant.
    """
    model, equation = LibraryModel("Ordered probit", priors), Equation(formula, data)
    equation.settle(Ordinal)
    slopes = (equation.X.nunique() > 1).to_numpy()
    given, levels = equation.X.loc[:, slopes], equation.coding.levels.labels
    if not slopes.any():
        raise ppl.ModelError(f"There are no regressors for {equation.name!r} besides a constant.")
    refuse_collinearity(pd.concat([pd.Series(1.0, given.index, name="the cutpoints"), given], axis=1))
    X, y = regressors(model, "X", equation.table, equation.terms), outcome(model, equation)
    beta = defaults.beta(
        model, given.columns, defaults.coefficients(given - given.mean(), 0, defaults.LINK_SCALE)
    )
    names = [f"{low}|{high}" for low, high in itertools.pairwise(levels)]
    cut = model.parameter(
        "cut", ppl.Normal(given.mean().to_numpy() @ beta, 2 * defaults.LINK_SCALE), len(names), names
    )
    if len(names) > 1:
        model.constrain(cut[:-1] < cut[1:])
    model.observe("y", ppl.OrderedProbit(X[:, np.flatnonzero(slopes)] @ beta, cut), y)

    def probabilities(draws: Mapping[str, np.ndarray], X: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        below = ndtr(draws["cut"][:, None] - (draws["beta"] @ X[:, slopes].T)[..., None])
        return np.diff(below, prepend=0, append=1)

    model._response = probabilities
    return model.finished()


def multinomial_logit(
    formula: Any, data: Any = None, *, base: object = None, priors: Priors = None
) -> LibraryModel:
    """P(y = j) ∝ exp(X beta[j]), with beta zero for `base`, by default the first category."""
    model, equation = LibraryModel("Multinomial logit", priors), Equation(formula, data)
    equation.settle(functools.partial(Nominal, base=base))
    X, y = declare(model, equation)
    others = equation.coding.levels.labels[1:]
    prior = defaults.coefficients(equation.X, 0, 2 * defaults.LINK_SCALE)
    beta = defaults.beta(model, equation.X.columns, prior, rows=others)
    utility = X @ np.concatenate([np.zeros((1, equation.X.shape[1])), beta]).T
    model.observe("y", ppl.Categorical(np.exp(utility - np.logaddexp.reduce(utility, axis=1)[:, None])), y)
    model._response = lambda draws, X, frame: softmax(
        np.pad(X @ draws["beta"].swapaxes(1, 2), [(0, 0), (0, 0), (1, 0)]), axis=-1
    )
    return model.finished()


def tobit(
    formula: Any,
    data: Any = None,
    *,
    lower: float | None = 0.0,
    upper: float | None = None,
    priors: Priors = None,
) -> LibraryModel:
    """y is N(X beta, sigma2), recorded as `lower` or `upper` when it lies beyond.

    None means no such bound.
    """
    model, equation = LibraryModel("Tobit", priors), Equation(formula, data)
    equation.settle()
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if (beyond := (equation.y < low) | (equation.y > high)).any():
        raise ppl.ModelError(
            f"Column {equation.name!r} is {equation.y[beyond].iloc[0]:g} in row {beyond.idxmax()}, outside "
            f"lower={lower} and upper={upper}. Set the bounds, and record a censored value as its bound."
        )
    mean, y, s2 = linear_mean(model, equation)
    sigma2 = model.parameter("sigma2", defaults.variance(s2))
    model.observe("y", ppl.Censored(ppl.Normal(mean, var=sigma2), lower=lower, upper=upper), y)
    model.note(f"{((equation.y == low) | (equation.y == high)).sum()} of {len(y)} rows are censored.")

    def censored_mean(draws: Mapping[str, np.ndarray], X: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        mean, sd = draws["beta"] @ X.T, np.sqrt(draws["sigma2"])[:, None]
        result = mean.copy()
        for sign, bound in (1, lower), (-1, upper):
            if bound is not None:
                z = sign * (bound - mean) / sd
                result += sign * sd * (z * ndtr(z) + np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi))
        return result

    model._response = censored_mean
    return model.finished()


def count_index(model: LibraryModel, equation: Equation, exposure: list[str]) -> tuple[Any, Any]:
    """Declare the data and "beta". Returns the logarithm of the expected count, and the outcome."""

    def read(frame: pd.DataFrame) -> pd.Series:
        values = as_numbers(column(frame, exposure[0]))
        if not (positive := values > 0).all():
            raise ppl.ModelError(
                f"Column {exposure[0]!r} must be positive, but is not in row {positive.idxmin()}."
            )
        return values

    X, y = declare(model, equation)
    typical = np.log(equation.y.mean() / (read(equation.table).mean() if exposure else 1))
    prior = defaults.coefficients(equation.X, typical, defaults.LINK_SCALE)
    index = X @ defaults.beta(model, equation.X.columns, prior)
    model._response = lambda draws, X, frame: (
        np.exp(draws["beta"] @ X.T) * (read(frame).to_numpy() if exposure else 1)
    )
    return (index + np.log(model.input("exposure", equation.table, read)) if exposure else index), y


def _counts(model: LibraryModel, formula: Any, data: Any, exposure: Any) -> tuple[Any, Any]:
    equation = Equation(formula, data)
    offsets = [] if exposure is None else equation.attach(exposure, "exposure")
    equation.settle(Count, also=offsets)
    return count_index(model, equation, offsets)


def poisson(formula: Any, data: Any = None, *, exposure: Any = None, priors: Priors = None) -> LibraryModel:
    """y ~ Poisson(exposure × exp(X beta)). `exposure` is a column's name or an array."""
    model = LibraryModel("Poisson regression", priors)
    index, y = _counts(model, formula, data, exposure)
    model.observe("y", ppl.Poisson(np.exp(index)), y)
    return model.finished()


def negative_binomial(
    formula: Any, data: Any = None, *, exposure: Any = None, priors: Priors = None
) -> LibraryModel:
    """y has the mean m = exposure × exp(X beta) and the variance m + m² / dispersion."""
    model = LibraryModel("Negative binomial regression", priors)
    index, y = _counts(model, formula, data, exposure)
    dispersion = model.parameter("dispersion", ppl.LogNormal(1, 2.5))
    model.observe("y", ppl.NegativeBinomial(np.exp(index), dispersion=dispersion), y)
    return model.finished()
