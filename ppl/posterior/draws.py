"""Draws, and all that can be done with them without the model."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ppl.errors import ModelError, SamplingWarning
from ppl.language.expression import Expr
from ppl.plan import Plan
from ppl.posterior import accuracy, diagnostics, export, moments, summary
from ppl.posterior.elements import each_element, element_names, flattened, listing
from ppl.posterior.hpd import hpd
from ppl.posterior.weights import WeightDiagnostics, diagnose, systematic, weight_problems
from ppl.version import __version__

if TYPE_CHECKING:
    from ppl.posterior.plots import Plots

Quantity = str | np.ndarray
"""A variable ("beta"), one element ("beta[educ]"), or a computed array (chains, draws, ...)."""
Names = str | Sequence[str] | None
_NEED_MODEL = ("model", "predict", "log_score", "marginal_likelihood", "rao_blackwell", "extend", "reweight")


class Probability(NamedTuple):
    value: Any
    nse: Any

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        return f"{np.round(self.value, 4)} (nse {np.round(self.nse, 4)})"


def _as_array(quantity: Any) -> np.ndarray:
    if isinstance(quantity, Expr):
        raise ModelError(
            "An expression of the model holds no draws. Give a name, as in fit.mean('beta'), or compute with "
            "the draws, as in fit['a'] / fit['b'] or fit['a'] > 0."
        )
    return np.asarray(quantity)


@dataclass(eq=False, repr=False)
class Draws:
    """Draws from a posterior, a prior or a predictive distribution. Every statistic respects the weights.

    A statistic of a scalar is a float, and of an array an array of its shape.
    """

    values: dict[str, np.ndarray]
    """Arrays (chains, draws, *shape)."""
    weights: np.ndarray | None = None
    """An array (chains, draws) that sums to one. Draws that depend on each other are adjacent."""
    labels: dict[str, tuple[pd.Index | None, ...]] = field(default_factory=dict)
    """For each axis of a variable's or an observation's shape."""
    roles: dict[str, str] = field(default_factory=dict)
    """ "parameter" (the default), "latent", "derived", "missing" or "predictive"."""
    observed: dict[str, np.ndarray] = field(default_factory=dict)
    plan: Plan | None = None
    seed: int | None = None
    warnings: list[str] = field(default_factory=list)
    """What the engines reported. `problems()` adds what the draws show."""
    modes: pd.DataFrame | None = None
    """One row for each mode found: its "mass", then its place."""
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    version: str = __version__
    """Of the library that made the draws."""
    _history: dict[str, pd.DataFrame] = field(default_factory=dict)
    """The observations that a forecast goes on from, for plots."""

    @property
    def names(self) -> list[str]:
        return list(self.values)

    @property
    def chains(self) -> int:
        return self._layout[0]

    @property
    def draws(self) -> int:
        """The number in each chain."""
        return self._layout[1]

    def __getitem__(self, name: str) -> np.ndarray:
        variable, position = self._locate(name)
        element: tuple[Any, ...] = (..., *position)
        return self.values[variable][element] if position else self.values[variable]

    if not TYPE_CHECKING:  # Or a type checker would accept any attribute.

        def __getattr__(self, name: str) -> Any:
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            if name in _NEED_MODEL:
                message += ". It needs the model, which a loaded fit or a prediction lacks: ask the fit "
                message += "that model.sample() returns"
            elif name in vars(self).get("values", ()):
                message += f". For the draws, write fit[{name!r}]"
            raise AttributeError(message, name=name, obj=self)

    def __contains__(self, name: object) -> bool:
        return name in self.values

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def mean(self, name: Quantity) -> Any:
        return moments.mean(self._counted(name), self.weights)[()]

    def sd(self, name: Quantity) -> Any:
        return np.sqrt(moments.variance(self._counted(name), self.weights))[()]

    def quantile(self, name: Quantity, q: ArrayLike) -> Any:
        """For several levels `q`, the first axis runs over them."""
        return moments.quantile(self._counted(name), self.weights, q)[()]

    def hpd(self, name: Quantity, prob: float = 0.95) -> list[Any]:
        """The smallest region that holds `prob`, as a list of (lower, upper); one for each element."""
        draws = self._counted(name)
        regions = np.empty(draws.shape[2:], dtype=object)
        for position, x in zip(np.ndindex(regions.shape), each_element(draws), strict=True):
            regions[position] = hpd(x, self.weights, prob)
        return regions.tolist()

    def nse(self, name: Quantity, method: str = "spectral", *, batch_size: int | None = None) -> Any:
        """The numerical standard error of the mean.

        "spectral" sums autocovariances as Stan does, "ar" takes the spectrum of a fitted autoregression as
        coda does, and "batch" uses batch means.
        """
        return self._each(accuracy.nse, name, method, batch_size)

    def rne(self, name: Quantity, method: str = "spectral") -> Any:
        """Relative numerical efficiency: the worth of one draw for the mean, in independent draws."""
        return self._each(accuracy.effective_size, name, method) / max(self.chains * self.draws, 1)

    def inefficiency(self, name: Quantity, method: str = "spectral") -> Any:
        """The inefficiency factor, 1 / RNE."""
        return 1 / self.rne(name, method)

    def ess(self, name: Quantity, kind: str = "bulk") -> Any:
        """The effective sample size for the "bulk" (by ranks), the 5% "tail"s or the "mean"."""
        return self._each(diagnostics.ess, name, kind)

    def rhat(self, name: Quantity | Sequence[str] | None = None, method: str = "rank") -> Any:
        """R-hat: "rank" (split and rank-normalised), "classic" (Gelman-Rubin) or "multivariate".

        The last is one number for several names together, by default those of the summary.
        """
        if method == "multivariate":
            parts = [name] if isinstance(name, np.ndarray) else self._chosen(name)
            joint = np.concatenate([flattened(self._counted(part)) for part in parts], axis=-1)
            return diagnostics.multivariate_rhat(joint, self.weights)
        if method not in ("rank", "classic"):
            raise ModelError(f"method must be 'rank', 'classic' or 'multivariate', not {method!r}.")
        if not isinstance(name, str | np.ndarray):
            raise ModelError("Give rhat one name, or use method='multivariate' for several together.")
        return self._each(diagnostics.rank_rhat if method == "rank" else diagnostics.classic_rhat, name)

    def geweke(self, name: Quantity, first: float = 0.1, last: float = 0.5) -> np.ndarray:
        """Geweke's z for the first against the last part of each chain, with shape (chains, *shape)."""
        return self._each(diagnostics.geweke, name, first, last, leading=(self.chains,))

    def autocorrelation(self, name: Quantity, lags: int = 40) -> np.ndarray:
        """At lags 0 to `lags`, averaged over the chains, with shape (lags + 1, *shape)."""
        if lags < 0:
            raise ModelError(f"lags must not be negative, but it is {lags}.")
        return self._each(accuracy.autocorrelation, name, lags, leading=(lags + 1,))

    def probability(self, event: np.ndarray | Callable[[Self], np.ndarray]) -> Probability:
        """The probability of an event such as `fit["beta[educ]"] > 0`, and its NSE."""
        happened = _as_array(event(self) if callable(event) else event)
        if happened.dtype != bool:
            given = "text" if isinstance(event, str) else happened.dtype
            raise ModelError(f"An event must be true or false in each draw, as fit['x'] > 0 is, not {given}.")
        return Probability(self.mean(happened), self.nse(happened))

    def weight_diagnostics(self) -> WeightDiagnostics:
        if self.weights is None:
            raise ModelError(
                "These draws have no weights. Methods such as 'is' and 'smc' give weighted draws."
            )
        return diagnose(self.weights)

    def resample(self, draws: int | None = None, *, seed: int | None = None) -> Self:
        """Unweighted draws, `draws` in each chain, picked in proportion to their weights."""
        return self._taken(self._resampling(draws, seed))

    def summary(self, names: Names = None, *, quantiles: Sequence[float] = summary.QUANTILES) -> pd.DataFrame:
        """A row for each element. Warns if the draws cannot be trusted. Long latent vectors must be named."""
        table, messages = summary.summarise(self, names, quantiles)
        for message in messages:
            warnings.warn(message, SamplingWarning, stacklevel=2)
        return table

    def problems(self) -> list[str]:
        """The warnings that `summary()` gives. An empty list is good news."""
        return summary.summarise(self, None)[1]

    def log_likelihood(self) -> dict[str, np.ndarray]:
        """The log density of each observation at each draw, as arrays (chains, draws, *shape)."""
        raise ModelError(
            "Pointwise log likelihoods need the model, and these draws have none. Ask the fit that "
            "model.sample() returns."
        )

    @property
    def plot(self) -> "Plots":
        """`fit.plot.trace()`, `.density()`, `.forest()`, `.fan(name)` and more."""
        from ppl.posterior.plots import Plots

        return Plots(self)

    def to_frame(self, names: Names = None, *, long: bool = False) -> pd.DataFrame:
        """A row for each draw and a column for each element, or if `long` a row for each number.

        Weighted draws have a last column "weight".
        """
        return export.to_frame(self, self.names if names is None else self._chosen(names), long)

    def to_arviz(self, *, log_likelihood: bool = False, seed: int | None = None) -> Any:
        """An `xarray.DataTree` in ArviZ's schema. ArviZ knows no weights, so weighted draws are resampled."""
        return export.to_arviz(self, log_likelihood, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file for `ppl.load`. A file already there is replaced whole or not at all."""
        from ppl.posterior import storage

        storage.save(self, path)

    def __repr__(self) -> str:
        variables = [name + (str(list(x.shape[2:])) if x.ndim > 2 else "") for name, x in self.values.items()]
        lines = [f"{self._heading()} of {listing(variables, 12) or 'nothing'}"]
        return "\n".join(lines + [f"Warning: {message}" for message in self.warnings])

    def _repr_html_(self) -> str:
        return summary.as_html("", [self._heading()]) + summary.summarise(self, None)[0]._repr_html_()

    def _heading(self) -> str:
        chains = f"{self.chains} chain{'s' * (self.chains != 1)}"
        kind = "draws" if self.weights is None else "weighted draws"
        return f"{type(self).__name__}: {chains} × {self.draws:,} {kind}"

    @property
    def _layout(self) -> tuple[int, ...]:
        return next((draws.shape[:2] for draws in self.values.values()), (0, 0))

    def _role(self, name: str) -> str:
        return self.roles.get(name, "parameter")

    def _chosen(self, names: Names) -> list[str]:
        if names is None:
            return summary.default_names(self)
        chosen = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        if not all(isinstance(name, str) for name in chosen):
            raise ModelError(
                "Summaries and plots take names. To name an array computed from the draws, write "
                "ppl.Draws({'ratio': array}, fit.weights)."
            )
        return chosen

    def _locate(self, name: str) -> tuple[str, tuple[int, ...]]:
        """The variable that `name` belongs to and, if it names one element, that element's position."""
        if name in self.values:
            return name, ()
        known = self.names
        for variable, draws in self.values.items():
            if str(name).startswith(f"{variable}[") and draws.ndim > 2:
                known = element_names(self.labels, variable, draws.shape[2:])
                for spelling in (name, name.replace(",", ", ")):
                    if spelling in known:
                        position = np.unravel_index(known.index(spelling), draws.shape[2:])
                        return variable, tuple(map(int, position))
        raise KeyError(f"There are no draws of {name!r}. There are draws of {listing(known, 20)}.")

    def _element_names(self, name: str) -> list[str]:
        return element_names(self.labels, name, self[name].shape[2:])

    def _counted(self, name: Quantity) -> np.ndarray:
        """The draws of a quantity, safe to compute with even where their weight is zero."""
        draws = self[name] if isinstance(name, str) else _as_array(name)
        if draws.shape[:2] != self._layout:
            raise ModelError(
                f"Expected a name, or an array whose shape starts with (chains, draws) = {self._layout}, "
                f"but the shape is {draws.shape}."
            )
        return moments.without_void(draws, self.weights)

    def _each(
        self, statistic: Callable[..., Any], name: Quantity, *options: Any, leading: tuple[int, ...] = ()
    ) -> Any:
        draws = self._counted(name)
        results = np.array([statistic(x, self.weights, *options) for x in each_element(draws)], dtype=float)
        return results.T.reshape(leading + draws.shape[2:])[()]

    def _resampling(self, draws: int | None = None, seed: int | None = None) -> np.ndarray:
        """Positions among the pooled draws, with shape (chains, draws)."""
        draws = self.draws if draws is None else draws
        if not (isinstance(draws, int | np.integer) and draws > 0 and self.draws):
            raise ModelError(
                f"Cannot resample {draws!r} draws from {self.draws}: both must be positive whole numbers."
            )
        offset = np.random.default_rng((self.seed or 0) if seed is None else seed).random()
        weights = np.ones(self._layout) if self.weights is None else self.weights
        return systematic(weights, self.chains * draws, offset).reshape(self.chains, draws)

    def _taken(self, positions: np.ndarray) -> Self:
        return dataclasses.replace(
            self,
            values={name: moments.pooled(draws)[positions] for name, draws in self.values.items()},
            sample_stats={name: moments.pooled(stat)[positions] for name, stat in self.sample_stats.items()},
            weights=None,
            # Resampling hides bad weights without curing them.
            warnings=list(dict.fromkeys([*self.warnings, *weight_problems(self.weights)])),
        )
