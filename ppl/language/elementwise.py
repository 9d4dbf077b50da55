"""NumPy's and SciPy's ufuncs, in terms of the graph's functions."""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ppl.graph.algebra import elementwise
from ppl.graph.functions import FUNCTIONS, ZERO, exp, log, where
from ppl.graph.node import Node, broadcast, make
from ppl.language.expression import HANDLERS, TAKES_INFINITY, Expr, apply, array, handles
from ppl.language.shaping import spread

_LONGEST_CROSSED = 2000


def lifted(function: Callable[..., Node], *operands: Any) -> Expr:
    """Apply a function of nodes with NumPy's broadcasting."""
    exprs = [array(operand) for operand in operands]
    shapes = [expr.dims for expr in exprs]
    dims = np.broadcast_shapes(*shapes)
    # The declaration would catch this slip too, but only after the square had filled the memory.
    if dims and dims[-1] > _LONGEST_CROSSED and dims[-1:] in shapes and (dims[-1], 1) in shapes:
        raise ValueError("a column against a vector would repeat every row. Flatten the column with .ravel()")
    return Expr(broadcast(function(*(spread(expr, dims) for expr in exprs)), math.prod(dims)), dims)


def _named(name: str) -> Callable[..., Node]:
    return partial(elementwise, name)


def _divide(a: Node, b: Node) -> Node:
    counts = all(leaf.details.discrete for leaf in a.variables | b.variables)
    return a.apply("divide", b) if counts else a / b


def _floor_divide(a: Node, b: Node) -> Node:
    return a.apply("divide", b).apply("floor")


def _differs(a: Node, b: Node) -> Node:
    return a.apply("equal", b).apply("not")


def _log_beta(a: Node, b: Node) -> Node:
    return a.apply("gammaln") + b.apply("gammaln") - (a + b).apply("gammaln")


def _plus(a: Node, b: Node) -> Node:
    """log(1 + exp(x)) overflows as written, and hides a logit from the compiler."""
    return make("add", [b, a], a.size) if b.number == 1 and a.op == "exp" else a + b


def _log(x: Node) -> Node:
    if x.op == "add" and x.args[0].number == 1 and x.args[1].op == "exp":
        return x.args[1].args[0].apply("softplus")
    return log(x)


def _logaddexp(a: Node, b: Node) -> Node:
    return (a + b).apply("softplus") if 0 in (a.number, b.number) else a.apply("logaddexp", b)


def _truncate(x: Node) -> Node:
    return x.apply("sign") * x.apply("absolute").apply("floor")


def _round_to_even(x: Node) -> Node:
    up = (x + 0.5).apply("floor")
    odd_tie = (x + 0.5).apply("equal", up).apply("and", _differs((0.5 * up).apply("floor"), 0.5 * up))
    return where(odd_tie, up - 1, up)


def _exprel(x: Node) -> Node:
    """(exp(x) - 1) / x, by its series where the quotient and its derivative lose their digits."""
    return where(x.apply("absolute").apply("less", 1e-5), 1 + x * (0.5 + x / 6), x.apply("expm1") / x)


def _inverse_box_cox(y: Node, power: Node) -> Node:
    z = power * y
    return exp(
        y * where(z.apply("absolute").apply("less", 1e-5), 1 - z * (0.5 - z / 3), z.apply("log1p") / z)
    )


def _exclusive_or(a: Node, b: Node) -> Node:
    return _differs(a.apply("not"), b.apply("not"))


_COMPARISONS: dict[Any, Callable[..., Node]] = {
    np.less: _named("less"),
    np.less_equal: _named("less_equal"),
    np.greater: lambda a, b: b.apply("less", a),
    np.greater_equal: lambda a, b: b.apply("less_equal", a),
    np.equal: _named("equal"),
    np.not_equal: _differs,
    np.maximum: _named("maximum"),
    np.minimum: _named("minimum"),
    np.logaddexp: _logaddexp,
}
_UFUNCS: dict[Any, Callable[..., Node]] = {
    **{f.numpy: _named(name) for name, f in FUNCTIONS.items() if isinstance(f.numpy, np.ufunc)},
    **_COMPARISONS,
    np.add: _plus,
    np.subtract: Node.__sub__,
    np.negative: Node.__neg__,
    np.positive: lambda x: x,
    np.divide: _divide,
    np.floor_divide: _floor_divide,
    np.remainder: lambda a, b: a - b * _floor_divide(a, b),
    np.float_power: _named("power"),
    np.square: lambda x: x**2.0,
    np.sqrt: lambda x: x**0.5,
    np.cbrt: lambda x: x.apply("sign") * x.apply("absolute") ** (1 / 3),
    np.reciprocal: lambda x: x**-1.0,
    np.hypot: lambda a, b: (a**2.0 + b**2.0) ** 0.5,
    np.fabs: _named("absolute"),
    np.ceil: lambda x: -(-x).apply("floor"),
    np.log: _log,
    np.log1p: lambda x: x.args[0].apply("softplus") if x.op == "exp" else x.apply("log1p"),
    np.log2: lambda x: log(x) / math.log(2),
    np.log10: lambda x: log(x) / math.log(10),
    np.exp2: lambda x: exp(x * math.log(2)),
    np.tan: lambda x: x.apply("sin") / x.apply("cos"),
    np.arccos: lambda x: math.pi / 2 - x.apply("arcsin"),
    np.sinh: lambda x: 0.5 * (x.apply("expm1") - (-x).apply("expm1")),
    np.cosh: lambda x: 0.5 * (exp(x) + exp(-x)),
    np.arctanh: lambda x: 0.5 * (x.apply("log1p") - (-x).apply("log1p")),
    np.isfinite: lambda x: x.apply("absolute").apply("less_equal", sys.float_info.max),
    np.isnan: lambda x: _differs(x, x),
    np.bitwise_and: _named("and"),
    np.bitwise_or: _named("or"),
    np.invert: _named("not"),
    np.logical_xor: _exclusive_or,
    np.bitwise_xor: _exclusive_or,
    np.isinf: lambda x: x.apply("absolute").apply("equal", math.inf),
    np.trunc: _truncate,
    np.rint: _round_to_even,
    np.heaviside: lambda x, at_zero: where(x.apply("equal", 0), at_zero, ZERO.apply("less", x)),
    np.arccosh: lambda x: log(x + ((x - 1) * (x + 1)) ** 0.5),
    special.exprel: _exprel,
    special.boxcox: lambda x, power: log(x) * _exprel(power * log(x)),
    special.inv_boxcox: _inverse_box_cox,
    special.beta: lambda a, b: exp(_log_beta(a, b)),
    special.logit: lambda p: log(p) - log(1 - p),
    special.log_expit: lambda x: -(-x).apply("softplus"),
    special.log1p: _named("log1p"),
    special.expm1: _named("expm1"),
    special.erf: lambda x: 2 * (x * math.sqrt(2)).apply("ndtr") - 1,
    special.erfc: lambda x: 2 * (x * -math.sqrt(2)).apply("ndtr"),
    special.gamma: lambda x: where(ZERO.apply("less", x), exp(x.apply("gammaln")), math.nan),
    special.betaln: _log_beta,
    special.xlogy: lambda a, b: a.apply("weigh", _log(b)),
    special.xlog1py: lambda a, b: a.apply("weigh", log(1 + b)),
    special.gammainc: lambda a, x: exp(a.apply("log_gammainc", x)),
    special.gammaincc: lambda a, x: exp(a.apply("log_gammaincc", x)),
    special.betainc: lambda a, b, x: exp(a.apply("log_betainc", b, x)),
}
HANDLERS.update({ufunc: partial(lifted, function) for ufunc, function in _UFUNCS.items()})
TAKES_INFINITY.update([*_COMPARISONS, np.clip, np.select, np.where])


def _outer(ufunc: np.ufunc, a: Any, b: Any) -> Expr:
    a, b = array(a), array(b)
    return ufunc(a[(..., *[None] * b.ndim)], b[(*[None] * a.ndim, ...)])


HANDLERS.update({f.outer: partial(_outer, f) for f in _UFUNCS if isinstance(f, np.ufunc) and f.nin == 2})


@handles(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    lower, upper = a_min if min is None else min, a_max if max is None else max
    return np.minimum(a if lower is None else np.maximum(a, lower), math.inf if upper is None else upper)


@handles(np.where)
def _where(condition: Any, *branches: Any) -> Expr:
    if len(branches) != 2:
        raise ValueError("a list of positions has no fixed size, so write np.where(condition, a, b)")
    return lifted(_named("where"), condition, *branches)


@handles(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0.0) -> Any:
    if len(condlist) != len(choicelist):
        raise ValueError("give one choice for each condition")
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(array(condition), choice, default)
    return default


@handles(np.round, np.around)
def _round(a: Expr, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


@handles(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    total = array(np.zeros(array(x).dims))
    for coefficient in array(p):
        total = total * x + coefficient
    return total


@handles(np.astype)
def _astype(a: Expr, dtype: Any) -> Expr:
    kind = np.dtype(dtype).kind
    if kind == "b":
        return a != 0
    return lifted(_truncate, a) if kind in "iu" and not a.is_mask else a


class GraphFunction:
    """One of the graph's functions that NumPy lacks, for arrays and expressions alike."""

    def __init__(self, name: str) -> None:
        self.__name__ = name
        HANDLERS[self] = partial(lifted, _named(name))
        TAKES_INFINITY.add(self)

    def __call__(self, *args: Any) -> Any:
        if any(isinstance(arg, Expr) for arg in args):
            return apply(self, *args)
        with np.errstate(all="ignore"):
            return FUNCTIONS[self.__name__].numpy(*(np.asarray(arg, dtype=float) for arg in args))

    def __reduce__(self) -> tuple[Any, ...]:
        return GraphFunction, (self.__name__,)


weigh, softplus, log1mexp, finite_shift = map(GraphFunction, ("weigh", "softplus", "log1mexp", "shift"))
log_gammainc, log_gammaincc, log_betainc = map(
    GraphFunction, ("log_gammainc", "log_gammaincc", "log_betainc")
)
