"""Panels with random effects.

`group` is a column's name or an array of ids. `effects` lists the terms whose coefficients vary over groups:
"1" for intercepts, "1 + exper" for slopes too. The effects "b" have the standard deviations "sd" and, if
there are several, the correlations "corr". A group that is new at prediction gets a new effect.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import ppl
from stdlib_models import defaults
from stdlib_models.base import LibraryModel, Priors, regressors
from stdlib_models.intake.columns import Levels, column
from stdlib_models.intake.equations import Equation
from stdlib_models.intake.outcomes import Binary, Count, Real
from stdlib_models.intake.terms import Terms, refuse_collinearity
from stdlib_models.limited import binary_index, count_index
from stdlib_models.regression import linear_mean


class _Effects:
    def __init__(
        self,
        equation: Equation,
        group: Any,
        effects: str,
        coding: Callable[..., Real],
        also: Sequence[str] = (),
    ) -> None:
        (self.name,), self.terms = equation.attach(group, "group"), Terms(effects, equation.table)
        equation.settle(coding, also=[self.name, self.terms, *also])
        self.table = equation.table
        self.groups = Levels(column(self.table, self.name), exact=True)
        if not 1 < len(self.groups.labels) < len(self.table) + (coding is Count):
            raise ppl.ModelError(
                f"Column {self.name!r} makes {len(self.groups.labels)} groups of {len(self.table)} rows. "
                "Random effects need two or more groups, and groups with several rows."
            )

    def _codes(self, frame: pd.DataFrame) -> pd.Series:
        codes = self.groups.codes(column(frame, self.name), extend=True)
        if codes.hasnans:
            raise ppl.ModelError(f"Column {self.name!r} is missing in row {codes.isna().idxmax()}.")
        return codes.astype(int)

    def declare(self, model: LibraryModel, scale: float) -> Any:
        """Each row's z'b[group], where a priori each effect moves the index by about `scale`."""
        given = self.terms(self.table)
        if not given.shape[1]:
            raise ppl.ModelError("effects has no terms. For random intercepts, write effects='1'.")
        refuse_collinearity(given)
        names, group = list(given.columns), model.input("group", self.table, self._codes)
        sizes = np.where(given.nunique() > 1, given.std(), given.abs().max())
        if len(names) == 1:
            sd = model.parameter("sd", ppl.HalfStudentT(3, scale / sizes[0]))
            b = model.random("b", ppl.Normal(0, sd), group.max() + 1, self.groups.labels)
            if names == ["Intercept"]:
                return b[group]
            return b[group] * regressors(model, "Z", self.table, self.terms)[:, 0]
        sd = model.parameter("sd", ppl.HalfStudentT(3, scale / sizes), len(names), names)
        corr = model.parameter("corr", ppl.LKJ(len(names), eta=2), labels=(names, names))
        law = ppl.MvNormal(np.zeros(len(names)), cov=corr * np.outer(sd, sd))
        b = model.random("b", law, (group.max() + 1, len(names)), (self.groups.labels, names))
        Z = regressors(model, "Z", self.table, self.terms)
        return np.sum(b[group] * Z, axis=1)

    def variance(self, draws: Mapping[str, np.ndarray], frame: pd.DataFrame) -> np.ndarray:
        """Of z'b over groups, as an array (draws, rows)."""
        scaled = draws["sd"].reshape(len(draws["sd"]), 1, -1) * self.terms(frame).to_numpy()
        return np.sum((scaled @ draws["corr"] if "corr" in draws else scaled) * scaled, axis=-1)


def panel_regression(
    formula: Any, data: Any = None, *, group: Any, effects: str = "1", priors: Priors = None
) -> LibraryModel:
    """y ~ N(X beta + z'b[group], sigma2)."""
    model, equation = LibraryModel("Panel regression with random effects", priors), Equation(formula, data)
    varying = _Effects(equation, group, effects, Real)
    mean, y, s2 = linear_mean(model, equation)
    # The pooled variance includes the effects, and may be far above the variance within groups.
    residuals = equation.y - equation.X.to_numpy() @ defaults.least_squares(equation.X, equation.y)
    within = residuals.groupby(varying._codes(equation.table).to_numpy()).var().mean()
    sigma2 = model.parameter("sigma2", defaults.variance(within if within > 0 else s2))
    model.observe("y", ppl.Normal(mean + varying.declare(model, equation.y.std()), var=sigma2), y)
    model._response = lambda draws, X, frame: draws["beta"] @ X.T
    return model.finished()


def panel_probit(
    formula: Any,
    data: Any = None,
    *,
    group: Any,
    effects: str = "1",
    success: object = None,
    priors: Priors = None,
) -> LibraryModel:
    """P(y = 1) = Φ(X beta + z'b[group])."""
    model, equation = LibraryModel("Probit with random effects", priors), Equation(formula, data)
    varying = _Effects(equation, group, effects, functools.partial(Binary, success=success))
    index, y = binary_index(model, equation, 2 * defaults.LINK_SCALE)
    model.observe("y", ppl.Bernoulli(probit=index + varying.declare(model, 1.0)), y)
    model._response = lambda draws, X, frame: ndtr(
        draws["beta"] @ X.T / np.sqrt(1 + varying.variance(draws, frame))
    )
    return model.finished()


def panel_poisson(
    formula: Any,
    data: Any = None,
    *,
    group: Any,
    effects: str = "1",
    exposure: Any = None,
    priors: Priors = None,
) -> LibraryModel:
    """y ~ Poisson(exposure × exp(X beta + z'b[group]))."""
    model, equation = LibraryModel("Poisson regression with random effects", priors), Equation(formula, data)
    offsets = [] if exposure is None else equation.attach(exposure, "exposure")
    varying = _Effects(equation, group, effects, Count, offsets)
    index, y = count_index(model, equation, offsets)
    model.observe("y", ppl.Poisson(np.exp(index + varying.declare(model, 1.0))), y)
    pooled: Any = model._response
    model._response = lambda draws, X, frame: (
        pooled(draws, X, frame) * np.exp(varying.variance(draws, frame) / 2)
    )
    return model.finished()
