"""Average marginal effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import ppl
from stdlib_models.base import LibraryModel
from stdlib_models.intake.columns import as_numbers, column
from stdlib_models.intake.equations import Equation

_CELLS_AT_ONCE = 500_000
_PARAMETERS = ("beta", "cut", "sigma2", "sd", "corr")


def marginal_effects(fit: ppl.Fit, data: Any = None) -> ppl.Draws:
    """Draws of "effect": each variable's effect on the expected outcome, averaged over the rows of `data`.

    `data` is the sample by default. A variable acts through every term that uses it, squares and interactions
    included. The effect is a derivative, except that a category is compared with the first and a dummy goes
    from 0 to 1. An outcome with several categories has an effect on the probability of each. Random effects
    are averaged out.
    """
    model = getattr(fit, "model", None)
    if not isinstance(model, LibraryModel) or model._response is None or model._equation is None:
        raise ppl.ModelError(
            "marginal_effects takes the fit of a library model with one equation: a regression, a limited "
            "outcome or a panel."
        )
    if lacking := [name for name in _PARAMETERS if name in model and name not in fit]:
        raise ppl.ModelError(f"Marginal effects need the draws of {lacking[0]!r}. Add it to keep=.")
    equation, respond = model._equation, model._response
    frame = model._sample if data is None else equation.new_frame(data)
    if frame is None:
        raise ppl.ModelError("This model's inputs were replaced, so give the frame to average over as data=.")
    pooled = {name: fit[name].reshape(-1, *fit[name].shape[2:]) for name in _PARAMETERS if name in fit}

    def average(rows: pd.DataFrame, weights: np.ndarray) -> np.ndarray:
        X, step = equation.terms(rows).to_numpy(), max(_CELLS_AT_ONCE // len(rows), 1)
        if np.isnan(X).any() or any(column(rows, name).hasnans for name in equation.terms.variables):
            raise ppl.ModelError(
                "A regressor is missing or undefined in the data to average over. Drop that row."
            )
        batches = (
            {name: draws[start : start + step] for name, draws in pooled.items()}
            for start in range(0, fit.chains * fit.draws, step)
        )
        return np.concatenate([np.moveaxis(respond(batch, X, rows), 1, -1) @ weights for batch in batches])

    effects = {
        label: average(high, weights / len(frame)) - average(low, weights / len(frame))
        for label, low, high, weights in _contrasts(equation, frame)
    }
    if not effects:
        raise ppl.ModelError("No regressor varies, so there are no marginal effects.")
    values = np.stack(list(effects.values()), axis=1)
    categories = [pd.Index(equation.coding.levels.labels)] if values.ndim == 3 else []
    return ppl.Draws(
        {"effect": values.reshape(fit.chains, fit.draws, *values.shape[1:])},
        fit.weights,
        {"effect": (pd.Index(list(effects)), *categories)},
    )


def _contrasts(equation: Equation, frame: pd.DataFrame) -> Iterator[tuple[str, Any, Any, np.ndarray]]:
    """For each effect: its label, the data before and after the change, and one over the change in each
    row.
    """
    ones = np.ones(len(frame))
    for name in equation.terms.variables:
        if name in equation.terms.levels:
            base, *others = equation.terms.levels[name].labels
            for level in others:
                yield f"{name}={level}", frame.assign(**{name: base}), frame.assign(**{name: level}), ones
            continue
        sample = as_numbers(column(equation.table, name))
        if set(sample) == {0, 1}:
            yield name, frame.assign(**{name: 0.0}), frame.assign(**{name: 1.0}), ones
        elif sample.nunique() > 1:
            x = as_numbers(column(frame, name)).to_numpy()
            # A positive variable may stand in a logarithm, so its step must not cross zero.
            step = 1e-5 * (
                np.minimum(sample.std(), np.where(x > 0, x, np.inf))
                if sample.min() > 0
                else sample.std() * ones
            )
            yield name, frame.assign(**{name: x - step}), frame.assign(**{name: x + step}), 0.5 / step
