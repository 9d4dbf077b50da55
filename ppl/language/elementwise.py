"""NumPy's and SciPy's ufuncs, in terms of the graph's functions."""

import math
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


def lifted(function: Callable[..., Node], *operands: Any) -> Expr:
    """Apply a function of nodes with NumPy's broadcasting."""
    exprs = [array(operand) for operand in operands]
    dims = np.broadcast_shapes(*(expr.dims for expr in exprs))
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
    np.where: _named("where"),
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
    np.isfinite: lambda x: x.apply("absolute").apply("less", math.inf),
    np.isnan: lambda x: _differs(x, x),
    np.bitwise_and: _named("and"),
    np.bitwise_or: _named("or"),
    np.invert: _named("not"),
    np.logical_xor: lambda a, b: _differs(a.apply("not"), b.apply("not")),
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
TAKES_INFINITY.update([*_COMPARISONS, np.clip, np.stack, np.concatenate])


@handles(np.clip)
def _clip(a: Any, min: Any = None, max: Any = None) -> Expr:
    return np.minimum(a if min is None else np.maximum(a, min), math.inf if max is None else max)


@handles(np.astype)
def _astype(a: Expr, dtype: Any) -> Expr:
    kind = np.dtype(dtype).kind
    if kind == "b":
        return a != 0
    # The absolute value keeps a comparison from being read as a mask.
    return lifted(lambda x: x.apply("sign") * x.apply("absolute").apply("floor"), a) if kind in "iu" else a


class GraphFunction:
    """One of the graph's functions that NumPy lacks, for arrays and expressions alike."""

    def __init__(self, name: str) -> None:
        self.__name__ = name
        HANDLERS[self._on_arrays] = partial(lifted, _named(name))
        TAKES_INFINITY.add(self._on_arrays)

    def _on_arrays(self, *arrays: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return FUNCTIONS[self.__name__].numpy(*(np.asarray(a, dtype=float) for a in arrays))

    def __call__(self, *args: Any) -> Any:
        return (
            apply(self._on_arrays, *args)
            if any(isinstance(a, Expr) for a in args)
            else self._on_arrays(*args)
        )


weigh, softplus, log1mexp, finite_shift = map(GraphFunction, ("weigh", "softplus", "log1mexp", "shift"))
log_gammainc, log_gammaincc, log_betainc = map(
    GraphFunction, ("log_gammainc", "log_gammaincc", "log_betainc")
)
