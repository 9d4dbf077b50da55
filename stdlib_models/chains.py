"""Finite Markov chains that are observed."""

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import logm

import ppl
from stdlib_models.base import LibraryModel, Priors, outcome
from stdlib_models.intake.columns import as_frame, column, listing, tidy
from stdlib_models.intake.outcomes import Count, Nominal
from stdlib_models.series import read_series


def markov_chain(
    states: Any = None, *, counts: Any = None, doubly_stochastic: bool = False, priors: Priors = None
) -> LibraryModel:
    """A chain with the transition matrix P, from a sequence of `states` or a table of `counts` from row to
    column.

    The prior is uniform over the matrices allowed. With `doubly_stochastic` the columns sum to one too, and
    the prior is on "free", P without its last row and column. "stationary" is the long-run law, and
    "duration" the expected length of a stay in each state.
    """
    if (states is None) == (counts is None):
        raise ppl.ModelError("Give either states, a sequence, or counts=, a square table of transitions.")
    model = LibraryModel("Markov chain", priors)
    if counts is None:
        equation = read_series(states, coding=Nominal)
        names, y = equation.coding.levels.labels, outcome(model, equation)
    else:
        table = _square(counts)
        names, y = list(table.index), model.data("outcome", table)
        departures = model.data("departures", table.sum(axis=1))
    size, ones = len(names), pd.Series(1.0, names)
    if doubly_stochastic:
        free = model.parameter("free", ppl.Uniform(0, 1), (size - 1, size - 1), (names[:-1], names[:-1]))
        upper = np.concatenate([free, 1 - free.sum(axis=1)[:, None]], axis=1)
        whole = np.concatenate([upper, 1 - upper.sum(axis=0)[None]])
        model.constrain(np.concatenate([whole[:-1, -1], whole[-1]]) > 0)
        P = model.derive("P", whole)
        model.derive("stationary", ones / size)
    else:
        P = model.parameter("P", ppl.Dirichlet(np.ones((size, size))), (size, size), (names, names))
        model.derive("stationary", np.linalg.solve((np.eye(size) - P + 1).T, np.ones(size)) * ones)
    model.derive("duration", ones / (1 - np.diagonal(P)))
    law = ppl.MarkovChain(np.full(size, 1 / size), P) if counts is None else ppl.Multinomial(departures, P)
    model.observe("y", law, y)
    return model.finished()


def _square(counts: Any) -> pd.DataFrame:
    frame = as_frame(counts, "state")
    if frame.shape[0] != frame.shape[1] or len(frame) < 2:
        raise ppl.ModelError(
            f"counts must be square, with two or more states, but its shape is {frame.shape}."
        )
    names = [tidy(str(name)) for name in frame.index]
    if isinstance(frame.index, pd.RangeIndex):
        names = list(frame.columns)
    elif set(names) != set(frame.columns):
        raise ppl.ModelError(
            f"The rows of counts are {listing(names)}, but its columns are {listing(frame.columns)}."
        )
    values = [Count(frame[name])(column(frame, name)) for name in names]
    labels = names if hasattr(counts, "columns") else range(len(names))
    if gaps := [name for name, cells in zip(names, values, strict=True) if cells.hasnans]:
        raise ppl.ModelError(f"Column {gaps[0]!r} of counts has a missing cell. Write 0 for no transitions.")
    return pd.DataFrame(np.column_stack(values), labels, labels)


def embeddability(fit: ppl.Draws) -> ppl.Draws:
    """Whether each draw of P is exp(R) for the rates R of a chain in continuous time.

    The mean of "embeddable" is the posterior probability. "rates" is R, and NaN where there is none. If
    several R fit, it is the principal logarithm or the one nearest to it.
    """
    if "P" not in fit:
        raise ppl.ModelError("embeddability takes a fit with draws of a transition matrix 'P'.")
    P = fit["P"]
    rates, determinant = np.full(P.shape, np.nan), np.linalg.det(P)
    if P.shape[-1] == 2:
        slowing = np.where(determinant > 0, determinant, np.nan)[..., None, None]
        rates = (P - np.eye(2)) * np.log(slowing) / (slowing - 1)
    else:
        # An embeddable matrix has 0 < det P ≤ Π P[i, i], which spares many logarithms.
        possible = (determinant > 0) & (determinant <= np.prod(np.diagonal(P, axis1=-2, axis2=-1), axis=-1))
        for draw in zip(*np.nonzero(possible), strict=True):
            rates[draw] = _generator(P[draw], -np.log(determinant[draw]))
    labels = {"rates": fit.labels["P"]} if "P" in fit.labels else {}
    return ppl.Draws({"embeddable": ~np.isnan(rates[..., 0, 0]), "rates": rates}, fit.weights, labels)


def _generator(P: np.ndarray, reach: float) -> np.ndarray | float:
    """Each complex pair of eigenvalues has a logarithm for every turn, but a generator's lie within
    `reach`.
    """
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", RuntimeWarning
        )  # logm reports rounding errors far below what matters here.
        principal = logm(P)
    if np.abs(principal.imag).max() > 1e-9:
        return np.nan
    turns, most = [], int((reach + np.pi) // (2 * np.pi))
    if most:
        values, vectors = np.linalg.eig(P)
        inverse = np.linalg.inv(vectors)
        turns = [
            -4 * np.pi * np.outer(vectors[:, j], inverse[j]).imag for j in np.flatnonzero(values.imag > 0)
        ]
    for counts in itertools.product(sorted(range(-most, most + 1), key=abs), repeat=len(turns)):
        rates = principal.real + sum(count * turn for count, turn in zip(counts, turns, strict=True))
        if rates[~np.eye(len(P), dtype=bool)].min() >= -1e-12:
            return rates
    return np.nan
