"""Posterior probabilities of models, and averages over them."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from ppl.declarations import Declarations
from ppl.errors import ModelError, SamplingWarning
from ppl.evidence.estimate import evidence_of, generator, require_fit
from ppl.evidence.result import Evidence
from ppl.posterior import moments
from ppl.posterior.draws import Draws
from ppl.posterior.fit import Fit
from ppl.posterior.weights import systematic


def named(models: Any, what: str) -> dict[Any, Any]:
    """A list is named by position."""
    entries = dict(enumerate(models)) if isinstance(models, list | tuple) else models
    if not isinstance(entries, Mapping) or len(entries) < 2:
        raise ModelError(f"Give two or more {what}, as in {{'small': first, 'large': second}}.")
    return dict(entries)


@contextlib.contextmanager
def about(name: Any) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"In the model {name!r}: {error}") from None


def prior_probabilities(names: Sequence[Any], prior: Any) -> np.ndarray:
    if prior is None:
        return np.full(len(names), 1 / len(names))
    if hasattr(prior, "keys"):
        if set(prior.keys()) != set(names):
            raise ModelError(f"prior must name exactly the models {', '.join(map(repr, names))}.")
        prior = [prior[name] for name in names]
    odds = list(prior) if np.ndim(prior) == 1 else []
    if len(odds) != len(names) or not all(
        isinstance(p, numbers.Real) and 0 < float(p) < math.inf for p in odds
    ):
        raise ModelError(f"prior must give each of the {len(names)} models a positive number, not {prior!r}.")
    return np.array(odds, dtype=float) / sum(odds)


def _same_data(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    """Names and shapes may differ. So may the order, unless ties could hide a change."""
    a, b = (np.concatenate([x[~np.isnan(x)] for x in arrays]) for arrays in (first, second))
    if a.size != b.size or np.array_equal(a, b):
        return a.size == b.size
    if 2 * len(np.unique(a)) > a.size > 20:
        return np.array_equal(np.sort(a), np.sort(b))
    columns = [
        sorted(c[~np.isnan(c)].tolist() for x in arrays for c in x.reshape(len(x), -1).T)
        for arrays in (first, second)
    ]
    return columns[0] == columns[1]


def require_same_data(models: Mapping[Any, Declarations]) -> None:
    """A model that observes nothing holds its data in a kernel or a factor, where it cannot be checked."""
    observed = {
        name: [np.atleast_1d(np.array(d.expr.value, dtype=float)) for d in model._of("observe")]
        for name, model in models.items()
    }
    names = [name for name in models if observed[name]]
    for name in names[1:]:
        if not _same_data(observed[names[0]], observed[name]):
            counts = [sum(int(np.sum(~np.isnan(x))) for x in observed[n]) for n in (names[0], name)]
            how = (
                "values that differ" if counts[0] == counts[1] else f"{counts[0]:,} and {counts[1]:,} values"
            )
            raise ModelError(
                f"{names[0]!r} and {name!r} were fitted to different data ({how}), so their marginal "
                "likelihoods cannot be compared. Observe the same rows on the same scale: drop the same "
                "first periods from models with different lags, and write LogNormal in place of observing "
                "a logarithm."
            )


@dataclass(eq=False, repr=False)
class Comparison:
    """What `compare` and `sample_models` return. `table` has a row for each model."""

    fits: dict[Any, Fit]
    method: str
    _logs: np.ndarray
    """Log marginal likelihoods, up to a common constant."""
    _covariance: np.ndarray
    """Of the numerical errors in `_logs`."""
    _prior: np.ndarray
    evidence: dict[Any, Evidence] | None = None
    """From `compare`: each model's marginal likelihood."""
    visits: np.ndarray | None = None
    """From `sample_models`: the position of the model that each chain was in, as (chains, draws)."""

    @property
    def probabilities(self) -> pd.Series:
        return pd.Series(softmax(self._logs + np.log(self._prior)), self._index, name="probability")

    @property
    def best(self) -> Any:
        """The name of the most probable model."""
        return list(self.fits)[int(self.probabilities.argmax())]

    @property
    def table(self) -> pd.DataFrame:
        """Bayes factors are against the most probable model."""
        p = self.probabilities.to_numpy()
        slopes = np.diag(p) - np.outer(p, p)
        factors = [self.bayes_factor(name, self.best) for name in self.fits]
        columns: dict[str, Any] = {}
        if self.evidence:
            columns = {"log_ml": self._logs, "log_ml_nse": np.sqrt(np.diag(self._covariance))}
        columns |= {
            "log_bf": [factor.log for factor in factors],
            "log_bf_nse": [factor.nse for factor in factors],
            "prior": self._prior,
            "probability": p,
            "probability_nse": np.sqrt(np.maximum(np.diag(slopes @ self._covariance @ slopes), 0.0)),
        }
        return pd.DataFrame(columns, self._index)

    def bayes_factor(self, first: Any, second: Any) -> Evidence:
        """In favour of `first`, as `.log` and `.nse`."""
        if strangers := [name for name in (first, second) if name not in self.fits]:
            raise ModelError(
                f"There is no model {strangers[0]!r}. There are {', '.join(map(repr, self.fits))}."
            )
        contrast = np.array([float(name == first) - float(name == second) for name in self.fits])
        variance = max(contrast @ self._covariance @ contrast, 0.0)
        return Evidence(float(contrast @ self._logs), math.sqrt(variance), self.method)

    def average(
        self,
        names: str | Sequence[str] | None = None,
        *,
        absent: float | None = None,
        seed: int | None = None,
    ) -> Draws:
        """Draws from the mixture of the models' posteriors, by default of all that they share.

        `absent` is the value of a variable in the models that lack it, such as 0 for a coefficient.
        """
        return self._mixed(list(self.fits.values()), names, absent, seed)

    def predict(self, data: Any = None, *, steps: int | None = None, seed: int | None = None) -> Draws:
        """The mixture of the models' `fit.predict`. Each takes the entries of `data` that it declares."""
        fits, rng = list(self.fits.values()), self._generator(seed)
        inputs = [data] * len(fits)
        if isinstance(data, Mapping):
            if strangers := [name for name in data if not any(name in fit.model for fit in fits)]:
                raise ModelError(f"None of the models declares {strangers[0]!r}.")
            inputs = [{name: data[name] for name in data if name in fit.model} or None for fit in fits]
        parts = [
            fit.predict(own, steps=steps, seed=int(rng.integers(2**63)))
            for fit, own in zip(fits, inputs, strict=True)
        ]
        return self._mixed(parts, None, None, seed)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(list(self.fits), name="model", tupleize_cols=False)

    def _generator(self, seed: int | None) -> np.random.Generator:
        return generator(seed, next(iter(self.fits.values())))

    def _shared(self, parts: Sequence[Draws], names: str | Sequence[str] | None) -> list[str]:
        if names is not None:
            return [names] if isinstance(names, str) else list(names)
        shared = [
            name
            for name, draws in parts[0].values.items()
            if all(name in part and part[name].shape[2:] == draws.shape[2:] for part in parts)
        ]
        if not shared:
            raise ModelError("The models share no variable of one name and shape. Add one with model.derive.")
        return shared

    def _mixed(
        self,
        parts: Sequence[Draws],
        names: str | Sequence[str] | None,
        absent: float | None,
        seed: int | None,
    ) -> Draws:
        """Each model gets its share of the draws, at random places."""
        rng, layout = self._generator(seed), (parts[0].chains, max(part.draws for part in parts))
        count = math.prod(layout)
        marks = (rng.permutation(count) + rng.random()) / count
        owners = np.searchsorted(np.cumsum(self.probabilities.to_numpy())[:-1], marks, side="right")
        values, roles = {}, {}
        labels: dict[str, tuple[pd.Index | None, ...]] = {}
        for name in self._shared(parts, names):
            found = [_draws_of(part, name) for part in parts]
            shapes = {draws.shape[2:] for draws in found if draws is not None}
            if not shapes or (absent is None and any(draws is None for draws in found)):
                lacking = next(model for model, draws in zip(self.fits, found, strict=True) if draws is None)
                advice = " If it is a coefficient left out of that model, pass absent=0." * bool(shapes)
                raise ModelError(f"The model {lacking!r} has no draws of {name!r}.{advice}")
            own = [part.labels[name] for part in parts if name in part.labels]
            if len(shapes) > 1 or any(_as_lists(axes) != _as_lists(own[0]) for axes in own):
                raise ModelError(
                    f"{name!r} has different shapes or labels in the models. Ask for single elements, such "
                    f"as '{name}[...]' with a label inside the brackets."
                )
            mixed = np.empty((count, *shapes.pop()))
            for k, (part, draws) in enumerate(zip(parts, found, strict=True)):
                places = np.flatnonzero(owners == k)
                mixed[places] = absent if draws is None else moments.pooled(draws)[_rows(part, len(places))]
            values[name] = mixed.reshape(*layout, *mixed.shape[1:])
            labels |= {name: own[0]} if own else {}
            roles[name] = next((part.roles[name] for part in parts if name in part.roles), "parameter")
        return Draws(values, labels=labels, roles=roles, observed=parts[0].observed, seed=parts[0].seed)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4f}".format)

    def _repr_html_(self) -> str:
        return self.table.to_html(float_format="{:.4f}".format)


def _as_lists(axes: tuple[pd.Index | None, ...]) -> list[list[Any] | None]:
    return [None if axis is None else list(axis) for axis in axes]


def _draws_of(part: Draws, name: str) -> np.ndarray | None:
    try:
        return part[name]
    except KeyError:
        return None


def _rows(part: Draws, count: int) -> np.ndarray:
    """Pooled positions that stand for the posterior, the same for every variable."""
    return systematic(np.ones((part.chains, part.draws)) if part.weights is None else part.weights, count)


def compare(
    fits: Mapping[Any, Fit] | Sequence[Fit],
    prior: Mapping[Any, float] | Sequence[float] | None = None,
    *,
    method: str = "auto",
    draws: int | None = None,
    seed: int | None = None,
) -> Comparison:
    """Marginal likelihoods, Bayes factors and posterior probabilities of models of the same data.

    `prior` gives the prior odds, equal by default. The other options are those of `fit.marginal_likelihood`.
    """
    entries = named(fits, "fits")
    for name, fit in entries.items():
        require_fit(fit, f"The entry {name!r}")
    odds = prior_probabilities(list(entries), prior)
    require_same_data({name: fit.model for name, fit in entries.items()})
    rng, evidence = generator(seed, next(iter(entries.values()))), {}
    for name, fit in entries.items():
        with about(name):
            evidence[name] = evidence_of(fit, method, draws, int(rng.integers(2**63)))
        for message in evidence[name].warnings:
            warnings.warn(f"In the model {name!r}: {message}", SamplingWarning, stacklevel=2)
    logs, errors = np.array([(found.log, found.nse) for found in evidence.values()]).T
    return Comparison(entries, method, logs, np.diag(errors**2), odds, evidence)
