"""What a distribution is. Subclass `Distribution` to add one."""

import copy
import inspect
import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, ClassVar, Literal, Self

import numpy as np

from ppl.errors import ModelError
from ppl.graph.certainty import is_certain
from ppl.language.display import describe
from ppl.language.expression import Expr, Shape, array, leaves
from ppl.language.intake import is_array_like
from ppl.language.recipes import Recipe, map_leaves

HALF_LOG_TAU = 0.5 * math.log(math.tau)
LARGEST_EXACT = 1e9
"""Beyond this, a difference of two log gamma functions is lost in rounding, and its limit takes over."""
_BISECTIONS = 200
_signature = cache(inspect.signature)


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
    listed = type(value) in (list, tuple) and all(
        isinstance(x, Expr | numbers.Real | np.bool_ | None) or is_array_like(x)
        for x in leaves(value, object)
    )
    if not (numeric or listed or is_array_like(value)):
        return value
    parameter = array(value)
    return parameter if parameter.value is None or parameter.value.dtype == float else parameter * 1.0


def _require_numbers(family: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """For the library's own families. A user's may take options of any kind."""
    parameters = _signature(family.__init__).parameters
    keywords = [name for name, parameter in parameters.items() if parameter.kind is parameter.KEYWORD_ONLY]
    if keywords and len(args) >= len(parameters) - len(keywords):
        raise TypeError(f"{family.__name__} takes {', '.join(f'{key}=' for key in keywords)} by name only.")
    if strangers := [key for key in kwargs if key not in parameters]:
        spelt = ", ".join(name + "=" * (name in keywords) for name in list(parameters)[1:])
        raise TypeError(f"{family.__name__} has no parameter {strangers[0]!r}. Its parameters are {spelt}.")
    for name, value in [*zip(list(parameters)[1:], args, strict=False), *kwargs.items()]:
        known = parameters.get(name)
        if known is None or name in ("dist", "components", "first") or value is known.default:
            continue
        for leaf in leaves(value, object):
            if not isinstance(leaf, Expr | numbers.Real | np.bool_):
                cure = "Declare an unknown with that prior, by model.random, and pass what it returns. "
                raise ModelError(
                    f"{family.__name__}'s {name} must be a number or an expression, not {leaf!r}. "
                    f"{cure * isinstance(leaf, Distribution)}".strip()
                )


class _Recording(type):
    """Turns a new distribution's numeric attributes into expressions, and remembers the call that made it."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        args, kwargs = map_leaves(lambda x: array(x) if is_array_like(x) else x, (args, kwargs))
        if any(vars(base).get("__slots__") for base in cls.__mro__):
            raise ModelError(f"{cls.__name__} must keep its parameters as plain attributes. Drop its slots.")
        if cls.__module__.startswith(__package__):
            _require_numbers(cls, args, kwargs)
        made = super().__call__(*args, **kwargs)
        vars(made).update({key: _as_parameter(value) for key, value in vars(made).items()})
        vars(made)["recipe"] = Recipe(cls, args, kwargs)
        return made


class Distribution(metaclass=_Recording):
    """A family keeps its parameters as attributes, and gives `support` and `log_density`.

    Conjugacies, gradients and compiled code follow from those two. Truncating and censoring need `log_cdf`.
    Simulation needs `draw`, or else inverts `log_cdf`.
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
        if not self._can_draw():
            raise ModelError(
                f"{type(self).__name__} cannot be simulated. Give it a method draw(self, rng, shape)."
            )
        return self._by_inversion(rng, shape)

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

    def _can_draw(self) -> bool:
        family = type(self)
        if family.draw is Distribution.draw:
            return family.log_cdf is not Distribution.log_cdf and not self.event_rank
        return all(inner._can_draw() for inner in self._inner())

    def _by_inversion(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        """Bisect on the arcsinh scale, which covers the whole line and keeps relative accuracy."""
        lower, upper, whole = self.support.lower, self.support.upper, self.support.kind == "integer"
        low, high = (
            np.broadcast_to(np.clip(np.arcsinh(end), -700, 700), shape) for end in (lower - whole, upper)
        )
        log_u = np.log(rng.random(shape))
        for _ in range(_BISECTIONS):
            middle = 0.5 * (low + high)
            x = np.floor(np.sinh(middle)) if whole else np.sinh(middle)
            short = (x < lower) | (np.asarray(self.log_sf(x)) > log_u)
            low, high = np.where(short, middle, low), np.where(short, high, middle)
            if not np.any(high - low > (1e-14 * np.abs(high) + 1e-14 * whole)):
                break
        return np.clip(np.round(np.sinh(high)) if whole else np.sinh(high), lower, upper)

    def _inner(self) -> list["Distribution"]:
        return leaves([value for key, value in vars(self).items() if key != "recipe"], Distribution)

    def _family(self) -> Iterator["Distribution"]:
        """This distribution, and all those that it is built from."""
        yield self
        for inner in self._inner():
            yield from inner._family()

    def _parameters(self) -> list[tuple[str, Expr]]:
        return [(key, value) for key, value in vars(self).items() if isinstance(value, Expr)]

    def _mapped(self, function: Callable[[Expr, int], Any]) -> Self:
        """A copy with `function(parameter, its rank)` for each parameter, inner distributions' too."""

        def convert(key: str, value: Any) -> Any:
            if isinstance(value, Distribution):
                return value._mapped(function)
            return function(value, self.parameter_ranks.get(key, 0)) if isinstance(value, Expr) else value

        result = copy.copy(self)
        for key, value in vars(self).items():
            if key != "recipe":
                vars(result)[key] = map_leaves(partial(convert, key), value)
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
        x, support = array(x), self.support
        inside = support.bounds_on(x)
        if support.kind == "integer" and x.value is not None:
            inside.append(np.floor(x) == x)
            ends = [array(end).node.number for end in (support.lower, support.upper)]
            x = np.clip(np.floor(x), ends[0], ends[1])  # A category out of range cannot be looked up.
        density: Any = array(self.log_density(x))
        event = tuple(range(-self._event_rank(), 0))
        conditions = [np.all(holds, axis=event) if event else holds for holds in inside]
        aligned = not (event or any(rank for _, rank in self._ranked_parameters()))
        conditions += [holds if aligned else np.all(holds) for holds in map(array, self.domain().values())]
        for condition in conditions:
            if not is_certain(array(condition).node):
                density = np.where(condition, density, -np.inf)
        return density

    def __repr__(self) -> str:
        return describe(self)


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
