"""What a distribution is. Subclass `Distribution` to add one."""

import copy
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np

from ppl.errors import ModelError
from ppl.graph.certainty import is_certain
from ppl.language.expression import Expr, Recipe, Shape, array, leaves, map_leaves
from ppl.language.intake import is_array_like

HALF_LOG_TAU = 0.5 * math.log(math.tau)


@dataclass(frozen=True, eq=False)
class Support:
    """Where a distribution has density. The bounds may be arrays or expressions."""

    lower: Any = -math.inf
    upper: Any = math.inf
    kind: Literal["real", "integer", "simplex", "definite", "correlation"] = "real"
    closed: bool = True
    """Whether an observation may lie on a bound."""

    def bounds_on(self, x: Any) -> list[Expr]:
        x, compare = array(x), np.less_equal if self.closed else np.less
        above = [compare(self.lower, x)] if array(self.lower).node.number != -math.inf else []
        return above + ([compare(x, self.upper)] if array(self.upper).node.number != math.inf else [])


POSITIVE = Support(lower=0.0, closed=False)
NON_NEGATIVE = Support(lower=0.0)
COUNTS = Support(lower=0.0, kind="integer")


def _as_parameter(value: Any) -> Any:
    numeric = isinstance(value, numbers.Real) and not isinstance(value, bool)
    listed = type(value) in (list, tuple) and not leaves(value, Distribution | str)
    if not (numeric or listed or is_array_like(value)):
        return value
    parameter = array(value)
    return parameter if parameter.value is None or parameter.value.dtype == float else parameter * 1.0


class _Recording(type):
    """Turns a new distribution's numeric attributes into expressions, and remembers the call that made it."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        args, kwargs = map_leaves(lambda x: array(x) if is_array_like(x) else x, (args, kwargs))
        made = super().__call__(*args, **kwargs)
        vars(made).update({key: _as_parameter(value) for key, value in vars(made).items()})
        vars(made)["recipe"] = Recipe(cls, args, kwargs)
        return made


class Distribution(metaclass=_Recording):
    """A family keeps its parameters as attributes, and gives `support` and `log_density`.

    Conjugacies, gradients and compiled code follow from those two. `draw` is needed for simulation, and
    `log_cdf` for truncating and censoring.
    """

    recipe: Recipe
    event_rank: ClassVar[int] = 0
    """How many trailing axes make one value: 1 for a vector, 2 for a matrix."""
    parameter_ranks: ClassVar[Mapping[str, int]] = {}
    """The same for each parameter that is not a scalar."""
    takes_infinity: ClassVar[bool] = False
    """Whether the family's own parameters may be infinite, as bounds may."""

    @property
    def support(self) -> Support:
        return Support()

    @property
    def proper(self) -> bool:
        """Whether the density integrates to one."""
        return True

    def log_density(self, x: Any) -> Any:
        """At values in the support, constants included, written with NumPy's functions."""
        raise ModelError(f"{type(self).__name__} must define log_density(self, x).")

    def domain(self) -> dict[str, Any]:
        """What the parameters must meet, as {"sd must be positive": self.sd > 0}."""
        return {}

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        """An array of `shape`. Here the parameters are NumPy arrays that broadcast against it."""
        raise ModelError(
            f"{type(self).__name__} cannot be simulated. Give it a method draw(self, rng, shape)."
        )

    def log_cdf(self, x: Any) -> Any:
        raise ModelError(
            f"{type(self).__name__} has no log_cdf(self, x), which truncating and censoring need."
        )

    def log_sf(self, x: Any) -> Any:
        """log P(X > x)."""
        return np.log(-np.expm1(self.log_cdf(x)))

    @property
    def event_shape(self) -> Shape:
        """By default, the trailing axes of the first parameter that has enough."""
        ranked = [
            p.dims for key, p in self._parameters() if self.parameter_ranks.get(key, 0) >= self.event_rank
        ]
        return ranked[0][-self.event_rank :] if self.event_rank and ranked else ()

    def _parameters(self) -> list[tuple[str, Expr]]:
        return [(key, value) for key, value in vars(self).items() if isinstance(value, Expr)]

    def _mapped(self, function: Callable[[Expr, int], Any]) -> Self:
        """A copy with `function(parameter, its rank)` for each parameter, those of inner distributions too."""

        def convert(key: str, value: Any) -> Any:
            if isinstance(value, Distribution):
                return value._mapped(function)
            if isinstance(value, Expr):
                return function(value, self.parameter_ranks.get(key, 0))
            return [convert(key, entry) for entry in value] if type(value) in (list, tuple) else value

        result = copy.copy(self)
        vars(result).update(
            {key: convert(key, value) for key, value in vars(self).items() if key != "recipe"}
        )
        return result

    def _ranked_parameters(self) -> list[tuple[Expr, int]]:
        found: list[tuple[Expr, int]] = []
        self._mapped(lambda parameter, rank: found.append((parameter, rank)))
        return found

    def _event_rank(self) -> int:
        """For families that wrap others, the inner one's."""
        return self.event_rank

    def _natural_shape(self) -> Shape | None:
        batches = [p.dims[: max(p.ndim - rank, 0)] for p, rank in self._ranked_parameters()]
        return np.broadcast_shapes(*batches) + self.event_shape

    def _fits(self, shape: Shape) -> bool:
        natural, rank = self._natural_shape() or (), self._event_rank()
        trailing = shape[len(shape) - rank :] == natural[len(natural) - rank :]
        return trailing and len(natural) <= len(shape) and np.broadcast_shapes(natural, shape) == shape

    def _rows(self, mask: np.ndarray) -> Self:
        """The distribution of the values where `mask`, which has the shape of the batch, is true."""

        def select(parameter: Expr, rank: int) -> Expr:
            event = parameter.dims[max(parameter.ndim - rank, 0) :]
            if math.prod(parameter.dims) == math.prod(event):
                return parameter.reshape(event)
            return np.broadcast_to(parameter, mask.shape + event)[mask]

        return self._mapped(select)

    def _simplexes(self) -> dict[str, Expr]:
        """The parameters whose last axis must sum to one."""
        return {}

    def _demands(self, x: Any) -> dict[str, Any]:
        """What a value must meet beyond its support."""
        return {}

    def _pieces(self, x: Expr) -> list[Any]:
        """Arrays whose sums add up to the log density. Any after the first is too small to matter much."""
        return [self.log_density(x)]

    def _screened_log_density(self, x: Any) -> Expr:
        """-inf outside the support and the parameters' domain."""
        x = array(x)
        density = array(self.log_density(x))
        conditions = [*self.support.bounds_on(x), *map(array, self.domain().values())]
        conditions += [np.floor(x) == x] if self.support.kind == "integer" and x.value is not None else []
        for condition in conditions:
            if not is_certain(condition.node):
                aligned = not (self._event_rank() or any(rank for _, rank in self._ranked_parameters()))
                density = np.where(condition if aligned else np.all(condition), density, -np.inf)
        return density

    def __repr__(self) -> str:
        shown = [repr(x) for x in self.recipe.args] + [
            f"{key}={x!r}" for key, x in self.recipe.kwargs.items()
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def one_of(family: Distribution, **options: Any) -> tuple[str, Expr]:
    """The one spelling of a parameter that was given."""
    given = [(key, array(value)) for key, value in options.items() if value is not None]
    if len(given) != 1:
        raise ModelError(
            f"{type(family).__name__} takes exactly one of {', '.join(f'{key}=' for key in options)}."
        )
    return given[0]


def positive(**parameters: Any) -> dict[str, Any]:
    return {f"{name} must be positive": value > 0 for name, value in parameters.items()}


def probabilities(**parameters: Any) -> dict[str, Any]:
    return {f"{name} must not be negative": value >= 0 for name, value in parameters.items()}


def choose_category(rng: np.random.Generator, p: np.ndarray, shape: Shape) -> np.ndarray:
    cumulative = np.cumsum(p, axis=-1)
    return (rng.random(shape)[..., None] * cumulative[..., -1:] >= cumulative[..., :-1]).sum(axis=-1)
