"""The elementwise functions: for each, its NumPy form, its compiled form and its derivatives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ppl.graph.node import Node, constant


@dataclass(frozen=True)
class Function:
    numpy: Callable[..., Any]
    code: str
    """A template over the arguments. The names in it come from `codegen.prelude` and `codegen.translate`."""
    partials: Callable[..., tuple[Any, ...]] | None = None
    """(result, *arguments) -> one derivative for each argument. None for a step function."""
    increasing: bool = False


def where(condition: Node, if_true: Node | float, if_false: Node | float) -> Node:
    return condition.apply("where", if_true, if_false)


def log(x: Node) -> Node:
    return x.apply("log")


def exp(x: Node) -> Node:
    return x.apply("exp")


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x > -math.log(2), np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def _compiled(name: str) -> Callable[..., np.ndarray]:
    """SciPy has no logarithmic incomplete gamma and beta functions, and its plain ones underflow."""

    def function(*arrays: np.ndarray) -> np.ndarray:
        from ppl.kernels import incomplete

        return np.vectorize(getattr(incomplete, name), otypes=[float])(*(a.astype(float) for a in arrays))

    return function


def _by_differences(result: Node, position: int) -> Node:
    """The derivative in a shape parameter, for which no closed form exists."""
    args = list(result.args)
    step = 1e-5 * args[position]

    def moved(change: Node) -> Node:
        first, *rest = (arg + change if i == position else arg for i, arg in enumerate(args))
        return first.apply(result.op, *rest)

    return (moved(step) - moved(-step)) / (2 * step)


def _gamma_partials(sign: float) -> Callable[..., tuple[Node, Node]]:
    def partials(y: Node, a: Node, x: Node) -> tuple[Node, Node]:
        return _by_differences(y, 0), sign * exp((a - 1) * log(x) - x - a.apply("gammaln") - y)

    return partials


def _beta_partials(y: Node, a: Node, b: Node, x: Node) -> tuple[Node, ...]:
    log_beta = a.apply("gammaln") + b.apply("gammaln") - (a + b).apply("gammaln")
    slope = exp((a - 1) * log(x) + (b - 1) * log(1 - x) - log_beta - y)
    return _by_differences(y, 0), _by_differences(y, 1), slope


def _larger(a: Node, b: Node) -> tuple[Node, Node]:
    return b.apply("less_equal", a), a.apply("less", b)


FUNCTIONS = {
    "add": Function(np.add, "{0} + {1}", lambda y, a, b: (1, 1)),
    "multiply": Function(np.multiply, "{0} * {1}", lambda y, a, b: (b, a)),
    # A product that is zero when its first factor is, even if the second is infinite or NaN.
    "weigh": Function(
        lambda a, b: np.where(a == 0, 0.0, a * b),
        "choose({0} == 0.0, 0.0, {0} * {1})",
        lambda y, a, b: (b, a),
    ),
    # Only for counts, where multiplying by a reciprocal could miss a whole number.
    "divide": Function(np.divide, "{0} / {1}", lambda y, a, b: (1 / b, -y / b)),
    "power": Function(np.power, "{0} ** {1}", lambda y, a, b: (b * a ** (b - 1), y.apply("weigh", log(a)))),
    "exp": Function(np.exp, "exp({0})", lambda y, x: (y,), True),
    "expm1": Function(np.expm1, "math.expm1({0})", lambda y, x: (y + 1,), True),
    "log": Function(np.log, "log({0})", lambda y, x: (1 / x,), True),
    "log1p": Function(np.log1p, "log1p({0})", lambda y, x: (1 / (1 + x),), True),
    "log1mexp": Function(_log1mexp, "log1mexp({0})", lambda y, x: (-exp(x - y),)),
    "softplus": Function(
        lambda x: np.logaddexp(0, x), "softplus({0})", lambda y, x: (x.apply("expit"),), True
    ),
    "expit": Function(special.expit, "expit({0})", lambda y, x: (y * (-x).apply("expit"),), True),
    "logaddexp": Function(np.logaddexp, "logaddexp({0}, {1})", lambda y, a, b: (exp(a - y), exp(b - y))),
    "ndtr": Function(special.ndtr, "ndtr({0})", lambda y, x: (exp(-0.5 * x**2) / math.sqrt(math.tau),), True),
    "log_ndtr": Function(special.log_ndtr, "log_ndtr({0})", lambda y, x: (x.apply("mills"),), True),
    "mills": Function(
        lambda x: math.sqrt(2 / math.pi) / special.erfcx(-x / math.sqrt(2)),
        "mills({0})",
        lambda y, x: (-y * (x + y),),
    ),
    "ndtri": Function(
        special.ndtri, "ndtri({0})", lambda y, x: (math.sqrt(math.tau) * exp(0.5 * y**2),), True
    ),
    "gammaln": Function(special.gammaln, "gammaln({0})", lambda y, x: (x.apply("digamma"),)),
    "digamma": Function(special.digamma, "digamma({0})", lambda y, x: (_by_differences(y, 0),)),
    "log_gammainc": Function(_compiled("log_gammainc"), "log_gammainc({0}, {1})", _gamma_partials(1)),
    "log_gammaincc": Function(_compiled("log_gammaincc"), "log_gammaincc({0}, {1})", _gamma_partials(-1)),
    "log_betainc": Function(_compiled("log_betainc"), "log_betainc({0}, {1}, {2})", _beta_partials),
    "sin": Function(np.sin, "math.sin({0})", lambda y, x: (x.apply("cos"),)),
    "cos": Function(np.cos, "math.cos({0})", lambda y, x: (-x.apply("sin"),)),
    "tanh": Function(np.tanh, "math.tanh({0})", lambda y, x: (1 - y**2,), True),
    "arctan": Function(np.arctan, "math.atan({0})", lambda y, x: (1 / (1 + x**2),), True),
    "arcsin": Function(np.arcsin, "math.asin({0})", lambda y, x: ((1 - x**2) ** -0.5,), True),
    "arcsinh": Function(np.arcsinh, "math.asinh({0})", lambda y, x: ((1 + x**2) ** -0.5,), True),
    "absolute": Function(np.abs, "abs({0})", lambda y, x: (x.apply("sign"),)),
    "maximum": Function(
        np.maximum, "choose(({0} > {1}) | ({0} != {0}), {0}, {1})", lambda y, a, b: _larger(a, b)
    ),
    "minimum": Function(
        np.minimum, "choose(({0} < {1}) | ({0} != {0}), {0}, {1})", lambda y, a, b: _larger(b, a)
    ),
    "where": Function(
        lambda c, a, b: np.where(c != 0, a, b),
        "choose({0} != 0.0, {1}, {2})",
        lambda y, c, a, b: (0, where(c, 1, 0), where(c, 0, 1)),
    ),
    "sign": Function(np.sign, "choose({0} > 0.0, 1.0, choose({0} < 0.0, -1.0, {0}))", None, True),
    "floor": Function(np.floor, "np.floor({0})", None, True),
    "less": Function(np.less, "choose({0} < {1}, 1.0, 0.0)"),
    "less_equal": Function(np.less_equal, "choose({0} <= {1}, 1.0, 0.0)"),
    "equal": Function(np.equal, "choose({0} == {1}, 1.0, 0.0)"),
    "and": Function(np.logical_and, "choose(({0} != 0.0) & ({1} != 0.0), 1.0, 0.0)"),
    "or": Function(np.logical_or, "choose(({0} != 0.0) | ({1} != 0.0), 1.0, 0.0)"),
    "not": Function(np.logical_not, "choose({0} == 0.0, 1.0, 0.0)"),
    # Its argument, which the result does not depend on in exact arithmetic, such as the shift in log-sum-exp.
    "shift": Function(lambda x: np.where(np.isfinite(x), x, 0.0), "choose(abs({0}) < math.inf, {0}, 0.0)"),
}
BOOLEAN = frozenset({"less", "less_equal", "equal", "and", "or", "not"})
ZERO, ONE = constant(0.0), constant(1.0)
