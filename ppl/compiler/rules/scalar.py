"""Families in which the elements of one unknown are independent, read off from its sufficient statistics."""

import math
from collections.abc import Callable

import numpy as np

from ppl.compiler.joint import Unknown
from ppl.compiler.polynomial import LOG, LOG_COMPLEMENT, NoFitError, Polynomial, coefficients
from ppl.compiler.rules.base import Blanket, Conditional, rule
from ppl.errors import ModelError
from ppl.graph.algebra import scatter, take, total
from ppl.graph.calls import STREAM, call
from ppl.graph.draws import drawn
from ppl.graph.functions import ONE, ZERO, log
from ppl.graph.intervals import interval
from ppl.graph.node import Node, broadcast, constant
from ppl.kernels import variates


def _statistics(blanket: Blanket, unknown: Unknown) -> tuple[Polynomial, Node] | None:
    try:
        return coefficients(blanket.linear, unknown.node)
    except NoFitError:
        return None


def _gammaln(x: Node) -> Node:
    return x.apply("gammaln")


def _closed(
    found: Conditional, blanket: Blanket, free_part: Node, log_normaliser: Callable[[], Node]
) -> None:
    found.log_normaliser = log_normaliser
    found.marginal = lambda: blanket.linear.remainder() + free_part + log_normaliser()


def _draw(blanket: Blanket, found: Conditional, family: int, parameters: list[Node]) -> None:
    """Independent draws between the bounds, or one pass over the elements if inequalities tie them."""
    region, x = blanket.region, blanket.unknowns[0].node
    found.unmet, found.independent = region.others, not region.limits.size
    if found.independent:
        kernel = {variates.NORMAL: variates.draw_truncated_normal, variates.GIG: variates.draw_gig}
        found.draw = {
            x: drawn(kernel.get(family, variates.draw_beta), x.size, *parameters, region.lower, region.upper)
        }
        return
    padded = [broadcast(p, x.size) for p in [*parameters, ZERO, ONE][:4]]
    limits = (region.lower, region.upper, region.limits.size, region.rows, region.limits)
    found.draw = {x: call(variates.draw_constrained, x.size, STREAM, family, x.size, *padded, *limits, x)}


def _is_cut(blanket: Blanket, lower: float, upper: float) -> bool:
    region = blanket.region
    return bool(region.limits.size) or (region.lower.number, region.upper.number) != (lower, upper)


def _can_be_negative(blanket: Blanket, parameter: Node, support: tuple[float, float]) -> bool:
    """Over the whole support a wrong sign would not integrate, so it cannot occur. Between bounds it can."""
    if interval(parameter)[0] >= 0:
        return False
    if _is_cut(blanket, *support) or blanket.region.others:
        return bool((blanket.joint.probe(parameter, kind="wide_probes")[0] < 0).any())
    return bool((blanket.joint.probe(parameter)[0] < 0).all(axis=0).any())


def _require_integrable(blanket: Blanket, a: Node, b: Node, c: Node) -> None:
    region = blanket.region
    if region.limits.size or region.others:
        return
    reaches_zero = region.lower.is_constant and region.lower.array == 0
    rises_to_zero = a.apply("less_equal", 0.0).apply("and", c.apply("equal", 0.0))
    never_falls = ZERO.apply("less_equal", a).apply("and", b.apply("equal", 0.0))
    at_zero, at_infinity = (
        np.vstack([*blanket.joint.probe(end), *blanket.joint.probe(end, kind="tiny_probes")]).all(axis=0)
        for end in (rises_to_zero, never_falls)
    )
    at_zero &= reaches_zero
    if (at_zero | (at_infinity & ~region.has_upper)).any():
        raise ModelError(
            f"The posterior is improper: the conditional of {blanket.unknowns[0].name} does not integrate "
            f"near {'zero' if at_zero.any() else 'infinity'}. Give it a proper prior."
        )


@rule(30)
def power_family(blanket: Blanket) -> Conditional | None:
    """With log x, x^p and x^-p as statistics, u = x^p has the density u^(a-1) exp(-b u - c / u).

    That is a gamma if c = 0, an inverse gamma if b = 0, and otherwise a generalised inverse Gaussian.
    """
    unknown = blanket.only("real")
    if not unknown or unknown.lower.min() < 0 or not (statistics := _statistics(blanket, unknown)):
        return None
    terms, free_part = statistics
    powers = {abs(basis) for basis in terms if not isinstance(basis, str)}
    if LOG_COMPLEMENT in terms or len(powers) > 1:
        return None
    p, x = powers.pop() if powers else 1.0, unknown.node
    a = broadcast((terms.get(LOG, ZERO) + 1) / p, x.size)
    b, c = (broadcast(-terms.get(power, ZERO), x.size) for power in (p, -p))
    if any(_can_be_negative(blanket, parameter, (0.0, math.inf)) for parameter in (b, c)):
        return None
    _require_integrable(blanket, a, b, c)
    if c.number == 0:
        family, parameters = "gamma" if b.number != 0 else "power law", {"shape": a, "rate": b}
    elif b.number == 0:
        family, parameters = "inverse gamma", {"shape": -a, "scale": c}
    else:
        family, parameters = "generalised inverse Gaussian", {"p": a, "a": 2 * b, "b": 2 * c}
    cut = _is_cut(blanket, 0.0, math.inf)

    def log_kernel() -> Node:
        return total((a * p - 1) * log(x) - b * x**p - c * x**-p)

    found = Conditional([unknown], "truncated " * cut + family, {}, parameters, log_kernel, details=p)
    _draw(blanket, found, variates.GIG, [a, b, c, constant(p)])
    if not cut and family in ("gamma", "inverse gamma"):
        shape, rate = parameters.values()
        _closed(found, blanket, free_part, lambda: total(_gammaln(shape) - shape * log(rate) - math.log(p)))
        if p == 1:
            found.mean = lambda: {
                x: shape / rate if family == "gamma" else rate / (shape - 1).apply("maximum", 0)
            }
    return found


@rule(40)
def beta(blanket: Blanket) -> Conditional | None:
    """log x and log(1 - x) make a beta."""
    unknown = blanket.only("real")
    if not unknown or unknown.lower.min() < 0 or unknown.upper.max() > 1:
        return None
    if not (statistics := _statistics(blanket, unknown)) or not set(statistics[0]) <= {LOG, LOG_COMPLEMENT}:
        return None
    x, (terms, free_part) = unknown.node, statistics
    a, b = (broadcast(terms.get(basis, ZERO) + 1, x.size) for basis in (LOG, LOG_COMPLEMENT))
    if any((values == 0).any() for values in blanket.joint.probe(a, b)):
        return None
    if any(_can_be_negative(blanket, parameter, (0.0, 1.0)) for parameter in (a, b)):
        return None
    cut = _is_cut(blanket, 0.0, 1.0)

    def log_kernel() -> Node:
        return total((a - 1).apply("weigh", log(x)) + (b - 1).apply("weigh", log(1 - x)))

    found = Conditional([unknown], "truncated " * cut + "beta", {}, {"a": a, "b": b}, log_kernel)
    _draw(blanket, found, variates.BETA, [a, b])
    if not cut:
        _closed(found, blanket, free_part, lambda: total(_gammaln(a) + _gammaln(b) - _gammaln(a + b)))
        found.mean = lambda: {x: a / (a + b)}
    return found


@rule(40)
def dirichlet(blanket: Blanket) -> Conditional | None:
    """On a simplex, log x alone makes a Dirichlet."""
    unknown = blanket.only("simplex")
    if not unknown or not (statistics := _statistics(blanket, unknown)) or not set(statistics[0]) <= {LOG}:
        return None
    x, k = unknown.node, unknown.shape[-1]
    alpha = broadcast(statistics[0].get(LOG, ZERO) + 1, x.size)
    rows = np.arange(x.size) // k
    sums = scatter(alpha, rows, x.size // k)
    found = Conditional(
        [unknown],
        "Dirichlet",
        {x: call(variates.draw_dirichlet, x.size, STREAM, x.size // k, k, alpha)},
        {"alpha": alpha},
        lambda: total((alpha - 1) * log(x)),
        mean=lambda: {x: alpha / take(sums, rows)},
        unmet=blanket.joint.conditions,
    )
    _closed(found, blanket, statistics[1], lambda: total(_gammaln(alpha)) - total(_gammaln(sums)))
    return found


@rule(20)
def independent_normals(blanket: Blanket) -> Conditional | None:
    """x and x² make a normal. For elements picked by labels, this is cheaper than a precision matrix."""
    unknown = blanket.only("real")
    if (
        not unknown
        or unknown.is_improper
        or not any(leaf.details.discrete for leaf in blanket.density.variables)
    ):
        return None
    if not (statistics := _statistics(blanket, unknown)) or not {2.0} <= set(statistics[0]) <= {1.0, 2.0}:
        return None
    x, precision = unknown.node, -2 * statistics[0][2.0]
    if unknown.is_bounded or (blanket.joint.probe(precision)[0] <= 0).any():
        return None
    mean, sd = statistics[0].get(1.0, ZERO) / precision, precision**-0.5
    cut = _is_cut(blanket, -math.inf, math.inf)
    found = Conditional(
        [unknown],
        "truncated " * cut + "normal",
        {},
        {"mean": mean, "precision": precision},
        lambda: -0.5 * total(precision * (x - mean) ** 2.0),
    )
    _draw(blanket, found, variates.NORMAL, [mean, sd])
    if not cut:
        found.log_normaliser = lambda: total(0.5 * log(math.tau / precision))
        found.mean = lambda: {x: mean}
    return found
