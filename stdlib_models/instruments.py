"""Instrumental variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import ppl
from stdlib_models import defaults
from stdlib_models.base import LibraryModel, Priors, regressors
from stdlib_models.intake.columns import suggestion, tidy
from stdlib_models.intake.equations import Equation
from stdlib_models.intake.terms import Columns, Terms, refuse_collinearity


class _Part(Columns):
    """Some columns of a design. New data need not hold the variables that only the other columns use."""

    def __init__(self, terms: Columns, names: Sequence[str], stand_ins: dict[str, Any]) -> None:
        super().__init__(name for name in terms.variables if name not in stand_ins)
        self.terms, self.names, self.stand_ins = terms, list(names), stand_ins

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self.terms(frame.assign(**self.stand_ins))[self.names]


def instrumental_variables(
    formula: Any,
    data: Any = None,
    *,
    endogenous: str | Sequence[str],
    instruments: Any,
    priors: Priors = None,
) -> LibraryModel:
    """y = x beta + W gamma + u and x = Z pi + W delta + v, where u and v are correlated.

    `formula` is the equation for y. `endogenous` names its variables x, and every term that uses one is
    endogenous too. `instruments` gives Z, as terms such as "nearc2 + nearc4" or as a matrix.

    The model is written in its reduced form, whose errors (u + v beta, v) have the covariance "cov". The
    scale of pi, "strength", is estimated: under a fixed wide prior, many useless instruments would give a
    narrow posterior at the least-squares estimate.
    """
    model, equation = LibraryModel("Instrumental variables", priors), Equation(formula, data)
    if isinstance(instruments, list | tuple) and all(isinstance(name, str) for name in instruments):
        instruments = " + ".join(name if name not in equation.table else f"`{name}`" for name in instruments)
    excluded = (
        Terms(instruments, equation.table)
        if isinstance(instruments, str)
        else Columns(equation.attach(instruments, "z"))
    )
    equation.settle(also=[excluded])
    table, model._equation = equation.table, equation
    suspects = [tidy(name) for name in ([endogenous] if isinstance(endogenous, str) else endogenous)]
    inner = _columns_using(equation, suspects)
    if shared := set(suspects) & set(excluded.variables):
        raise ppl.ModelError(f"{shared.pop()!r} is endogenous, so it cannot be an instrument.")
    x0, W0 = equation.X[inner], equation.X.drop(columns=inner)
    Z0 = excluded(table).drop(columns="Intercept", errors="ignore")
    if Z0.shape[1] < len(inner) or not W0.shape[1]:
        raise ppl.ModelError(
            f"There are {len(inner)} endogenous regressors, {Z0.shape[1]} instruments and {W0.shape[1]} "
            "controls. The model needs an instrument for each endogenous regressor, and a constant or "
            "another control."
        )
    everything = pd.concat([W0, Z0], axis=1)
    refuse_collinearity(everything)
    refuse_collinearity(equation.X)

    def outcomes(frame: pd.DataFrame) -> pd.DataFrame | None:
        if (y := equation.coded(frame)) is None or not all(name in frame for name in suspects):
            return None
        return pd.concat([y, equation.terms(frame)[inner]], axis=1)

    stand_ins = {name: table[name].iloc[0] for name in suspects}
    W = regressors(model, "W", table, _Part(equation.terms, W0.columns, stand_ins))
    Z = regressors(model, "Z", table, _Part(excluded, Z0.columns, {}))
    y = model.input("outcome", table, outcomes)

    guesses = [defaults.residual_variance(everything, v) for v in [equation.y, *(x0[name] for name in inner)]]
    beta = model.parameter(
        "beta", ppl.Normal(0, 2.5 * equation.y.std() / x0.std().to_numpy()), len(inner), inner
    )
    # The controls' priors are stated on the reduced form, which the data determine whatever beta is.
    on_controls = defaults.least_squares(W0, Z0)
    net = Z0.to_numpy() - W0.to_numpy() @ on_controls
    strength = model.parameter("strength", ppl.HalfCauchy(0.25), len(inner), inner)
    sds = (strength * np.sqrt(guesses[1:]))[:, None] / net.std(axis=0)
    pi = model.parameter("pi", ppl.Normal(0, sds), labels=(inner, list(Z0.columns)), shape=sds.dims)
    blocks = [defaults.for_outcome(W0, v) for v in [equation.y, *(x0[name] for name in inner)]]
    default = ppl.MvNormal(
        np.stack([block.mean.value for block in blocks]),
        precision=np.stack([block.matrix.value for block in blocks]),
    )
    names = [equation.name, *inner]
    reduced = model.parameter("reduced", default, (len(names), W0.shape[1]), (names, list(W0.columns)))
    delta = reduced[1:] - pi @ on_controls.T
    model.derive("gamma", (reduced[0] - beta @ reduced[1:]) * pd.Series(1.0, W0.columns))
    model.derive("delta", delta)
    cov = model.parameter("cov", defaults.covariance(guesses), labels=(names, names))
    loadings = np.concatenate([(beta @ pi)[None], pi])
    model.observe("y", ppl.MvNormal((Z - W @ on_controls) @ loadings.T + W @ reduced.T, cov=cov), y)
    return model.finished()


def _columns_using(equation: Equation, variables: list[str]) -> list[str]:
    """The design's columns that change when these variables' rows are shuffled."""
    for name in variables:
        if name not in equation.terms.variables:
            raise ppl.ModelError(
                f"endogenous names {name!r}, which is not a regressor. "
                f"{suggestion(name, equation.terms.variables)}"
            )
    order = np.random.default_rng(0).permutation(len(equation.table))
    shuffled = equation.table.assign(**{name: equation.table[name].to_numpy()[order] for name in variables})
    changed = (equation.terms(shuffled).to_numpy() != equation.X.to_numpy()).any(axis=0)
    if not changed.any():
        raise ppl.ModelError("endogenous must name at least one regressor that varies.")
    return list(equation.X.columns[changed])
