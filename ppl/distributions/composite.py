"""Distributions built from others."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, ClassVar

import numpy as np

from ppl.distributions.base import Distribution, Support, choose_category, probabilities
from ppl.distributions.processes import Process
from ppl.distributions.real import LOG_HALF
from ppl.distributions.vector import MvNormal, log_box
from ppl.errors import ModelError
from ppl.language.elementwise import finite_shift, log1mexp
from ppl.language.expression import Expr, Shape, array


class Bounded(Distribution):
    """A distribution with a lower bound, an upper one, or both."""

    takes_infinity = True

    def __init__(self, dist: Distribution, lower: Any = None, upper: Any = None) -> None:
        if not isinstance(dist, Distribution):
            raise ModelError(
                f"{type(self).__name__} takes a distribution first, such as Normal(0, 1), not {dist!r}."
            )
        self.dist = dist
        self.lower: Any = -math.inf if lower is None else lower
        self.upper: Any = math.inf if upper is None else upper

    @property
    def support(self) -> Support:
        inner = self.dist.support
        return Support(np.maximum(self.lower, inner.lower), np.minimum(self.upper, inner.upper), inner.kind)

    @property
    def proper(self) -> bool:
        return self.dist.proper

    @property
    def event_shape(self) -> Shape:
        return self.dist.event_shape

    def _event_rank(self) -> int:
        return self.dist._event_rank()

    def _mapped(self, function: Callable[[Expr, int], Any]) -> Any:
        result = super()._mapped(lambda parameter, rank: parameter)
        bounds = {key: function(getattr(self, key), self._event_rank()) for key in ("lower", "upper")}
        vars(result).update(bounds, dist=self.dist._mapped(function))
        return result

    def _tail(self, function: Callable[[Any], Any], bound: Any, at_start: float, at_end: float) -> Any:
        """function(bound), but never evaluated beyond the support, where its gradient would be NaN."""
        inner = self.dist.support
        before = bound < inner.lower if inner.kind == "integer" else bound <= inner.lower
        before = before | (bound == -math.inf)
        ends, outside = np.where(before, at_start, at_end), before | (bound >= inner.upper)
        if (known := array(outside).value) is not None and known.all():
            return ends
        return np.where(outside, ends, function(array(bound)))

    def _log_below(self, x: Any) -> Any:
        return self._tail(self.dist.log_cdf, x, -math.inf, 0.0)

    def _log_above(self, x: Any) -> Any:
        return self._tail(self.dist.log_sf, x, 0.0, -math.inf)

    def _just_under(self, x: Any) -> Any:
        return np.ceil(x) - 1 if self.dist.support.kind == "integer" else x


class Truncated(Bounded):
    """`dist`, given that it lies between the bounds, both included."""

    @property
    def support(self) -> Support:
        outer = super().support
        if outer.kind == "integer":
            return Support(np.ceil(outer.lower), np.floor(outer.upper), "integer")
        return outer

    def domain(self) -> dict[str, Any]:
        inside = self.support
        room = inside.lower <= inside.upper if inside.kind == "integer" else inside.lower < inside.upper
        return self.dist.domain() | {"the bounds must leave some of the support": room}

    def _log_between(self, lower: Any, upper: Any) -> Any:
        if array(lower).node.number == -math.inf:
            return self._log_below(upper)
        lower = self._just_under(lower)
        if array(upper).node.number == math.inf:
            return self._log_above(lower)
        below, above = self._log_below(lower), self._log_above(lower)
        # Subtract the two smaller tails, whose difference keeps its digits.
        left = self._log_below(upper) + log1mexp(below - self._log_below(upper))
        return np.where(below < LOG_HALF, left, above + log1mexp(self._log_above(upper) - above))

    def _log_mass(self) -> Any:
        if not self.proper:
            return array(0.0)
        if not self._event_rank():
            return self._log_between(self.lower, self.upper)
        if type(self.dist) is not MvNormal or any(p.value is None for p, _ in self._ranked_parameters()):
            raise ModelError(
                "Only a scalar distribution, or an MvNormal with constant parameters, can be Truncated. "
                "Restrict anything else with model.constrain."
            )
        return log_box(self.dist.mean, self.dist.cov, self.lower, self.upper)

    def log_density(self, x: Any) -> Any:
        return self.dist.log_density(x) - self._log_mass()

    def log_cdf(self, x: Any) -> Any:
        return self._log_between(self.lower, np.minimum(x, self.upper)) - self._log_mass()

    def log_sf(self, x: Any) -> Any:
        start = np.floor(x) + 1 if self.support.kind == "integer" else x
        rest = self._log_between(np.maximum(start, self.lower), self.upper) - self._log_mass()
        return np.where(x >= self.support.upper, -math.inf, rest)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        values, rank = np.full(shape, np.nan), self._event_rank()
        for _ in range(1000 if rank else 12):
            fresh = self.dist.draw(rng, shape)
            inside = (fresh >= self.lower) & (fresh <= self.upper)
            inside = inside.all(axis=-1, keepdims=True) if rank else inside
            values = np.where(np.isnan(values) & inside, fresh, values)
            if not np.isnan(values).any():
                return values
        return values if rank else np.where(np.isnan(values), self._by_inversion(rng, shape), values)


class Censored(Bounded):
    """`dist`, with values beyond a bound recorded as that bound."""

    def domain(self) -> dict[str, Any]:
        return self.dist.domain() | {"lower must be below upper": self.lower < self.upper}

    def _natural_shape(self) -> Shape | None:
        return None if self.dist._natural_shape() is None else super()._natural_shape()

    def _fits(self, shape: Shape) -> bool:
        return (
            self.dist._fits(shape) and np.broadcast_shapes(self.lower.dims, self.upper.dims, shape) == shape
        )

    def _log_at_lower(self) -> Any:
        return self._log_below(self.lower)

    def _log_at_upper(self) -> Any:
        return self._log_above(self._just_under(self.upper))

    def _snapped(self, data: np.ndarray) -> np.ndarray:
        """Data once held as float32 misses a bound such as 0.1 by a rounding error, yet is censored."""
        for bound in (self.lower.value, self.upper.value):
            with np.errstate(over="ignore"):
                if bound is not None and np.any((rounded := bound.astype(np.float32)) != bound):
                    data = np.where(data == rounded, bound, data)
        return data

    def log_density(self, x: Any) -> Any:
        if (known := array(x).value) is not None and isinstance(self.lower, Expr):
            x = array(self._snapped(known))
        inside = np.where(x >= self.upper, self._log_at_upper(), self.dist.log_density(x))
        return np.where(x <= self.lower, self._log_at_lower(), inside)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.clip(self.dist.draw(rng, shape), self.lower, self.upper)


def log_sum(logs: Sequence[Any]) -> Any:
    if len(logs) == 2:
        return np.logaddexp(*logs)
    shift = finite_shift(reduce(np.maximum, logs))
    return shift + np.log(sum(np.exp(entry - shift) for entry in logs))


class Mixture(Distribution):
    """Each value comes from `components[k]` with probability `weights[..., k]`."""

    parameter_ranks: ClassVar[Mapping[str, int]] = {"weights": 1}

    def __init__(self, weights: Any, components: Sequence[Distribution]) -> None:
        if not isinstance(components, Sequence) or not all(isinstance(c, Distribution) for c in components):
            raise ModelError("Mixture takes the weights, then a list of distributions, one for each weight.")
        if type(weights) in (list, tuple) and any(isinstance(w, Expr) and w.ndim for w in weights):
            dims = np.broadcast_shapes(*(array(w).dims for w in weights))
            weights = np.stack([np.broadcast_to(array(w), dims) for w in weights], axis=-1)
        self.weights: Any = array(weights)
        self.components = list(components)
        if self.weights.dims[-1:] != (len(components),):
            raise ModelError(
                f"Mixture has {len(components)} components but weights of shape {self.weights.dims}."
            )
        if any(isinstance(inner, Process) for inner in self._family()):
            raise ModelError(
                "A Mixture cannot hold processes. Let a discrete unknown choose their parameters."
            )
        if len({(c.support.kind, c._event_rank()) for c in components}) > 1:
            raise ModelError(
                "A Mixture's components must be all continuous or all discrete, and of one shape."
            )

    @property
    def support(self) -> Support:
        parts = [component.support for component in self.components]
        lower, upper = (
            reduce(np.minimum, [p.lower for p in parts]),
            reduce(np.maximum, [p.upper for p in parts]),
        )
        return Support(lower, upper, parts[0].kind, any(part.closed for part in parts))

    @property
    def proper(self) -> bool:
        return all(component.proper for component in self.components)

    @property
    def event_shape(self) -> Shape:
        return self.components[0].event_shape

    def _event_rank(self) -> int:
        return self.components[0]._event_rank()

    def domain(self) -> dict[str, Any]:
        inner = {
            f"in component {k}, {rule}": c
            for k, d in enumerate(self.components)
            for rule, c in d.domain().items()
        }
        return probabilities(weights=self.weights) | inner

    def _simplexes(self) -> dict[str, Expr]:
        return {"weights": self.weights}

    def _log_joints(self, x: Any) -> list[Any]:
        """For each component, the log density of coming from it and being x."""
        return self._weighted([component._screened_log_density(x) for component in self.components])

    def _weighted(self, logs: list[Any]) -> list[Any]:
        return [np.log(self.weights[..., k]) + entry for k, entry in enumerate(logs)]

    def log_density(self, x: Any) -> Any:
        return log_sum(self._log_joints(x))

    def log_cdf(self, x: Any) -> Any:
        return log_sum(self._weighted([Truncated(c)._log_below(x) for c in self.components]))

    def log_sf(self, x: Any) -> Any:
        return log_sum(self._weighted([Truncated(c)._log_above(x) for c in self.components]))

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        rank = self._event_rank()
        labels = choose_category(rng, self.weights, shape[: len(shape) - rank])[(..., *[None] * rank)]
        draws = np.stack([np.broadcast_to(c.draw(rng, shape), shape) for c in self.components])
        return np.take_along_axis(draws, labels[None], axis=0)[0]
