"""What one declaration adds to the joint density."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppl.compiler.joint import Condition, Joint, Term, Unknown
from ppl.distributions.base import Distribution
from ppl.distributions.composite import Censored, Truncated
from ppl.distributions.positive import Folded
from ppl.distributions.processes import Process
from ppl.distributions.real import Normal
from ppl.distributions.vector import MvProbit
from ppl.errors import ModelError
from ppl.graph.algebra import total
from ppl.graph.certainty import is_certain
from ppl.graph.intervals import interval
from ppl.graph.matrices import placed
from ppl.graph.node import Node, constant, variable
from ppl.language.expression import Expr, Shape, array


@dataclass
class Site:
    joint: Joint = field(default_factory=Joint)
    left_out: Distribution | None = None
    """The law of the missing rows, which the density simply omits, and their shape."""
    left_out_shape: Shape = ()
    direct: Node | None = None
    """The log density without the latents that sampling needs. It cannot be compiled."""


def summed(density: Any, batch: Shape) -> Node:
    """A density that does not vary over some axes of the batch counts once for each position."""
    density = array(density)
    trailing = zip(density.dims[::-1], batch[::-1], strict=False)
    if density.ndim > len(batch) or any(own not in (1, due) for own, due in trailing):
        raise _misshapen(density.dims, batch)
    return total(density.node) * (math.prod(batch) / max(density.node.size, 1))


def _misshapen(dims: Shape, batch: Shape) -> ModelError:
    return ModelError(
        f"its log_density gives the shape {dims}, where {batch} is due. Return each value's own, unsummed"
    )


def _log_density(law: Distribution, value: Expr, batch: Shape) -> Expr:
    """Only a density that ignores the value may be broadcast. One already summed would count many times."""
    density = array(law.log_density(value))
    if density.node.size < math.prod(batch):
        stand_in = Expr(variable(value.node.size, "value"), value.dims)
        if stand_in.node in array(law.log_density(stand_in)).node.variables:
            raise _misshapen(density.dims, batch)
    return density


def batch_of(law: Distribution, dims: Shape) -> Shape:
    return dims[: len(dims) - law._event_rank()]


def _normaliser(law: Truncated) -> Any:
    """Capped a million deviations out, where rounding in the cancelling squares would make false modes."""
    surprise = -array(law._log_mass())
    return np.minimum(surprise, 1e12) if isinstance(law.dist, Normal) and surprise.value is None else surprise


def _terms(name: str, law: Distribution, value: Expr, role: str) -> list[Term]:
    if not value.node.size:
        return []
    if isinstance(law, Process):
        main, *rest = (total(array(piece).node) for piece in law._pieces(value))
        return [Term(name, main, role, law, value), *(Term(name, piece, role, minor=True) for piece in rest)]
    batch = batch_of(law, value.dims)
    if isinstance(law, Truncated):
        return [*_terms(name, law.dist, value, role), Term(name, summed(_normaliser(law), batch), role)]
    if isinstance(law, Censored) and value.value is not None:
        return _censored_terms(name, law, value, role)
    kernel = law.whole if isinstance(law, Folded) else law
    return [Term(name, summed(_log_density(law, value, batch), batch), role, kernel, value)]


def _censored_sides(law: Censored, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if law.lower.value is None or law.upper.value is None:
        raise ModelError("the bounds of Censored must be known, since they decide which rows are censored")
    return data <= law.lower.value, data >= law.upper.value


def _censored_terms(name: str, law: Censored, value: Expr, role: str) -> list[Term]:
    data = value._known("it is data")
    low, high = _censored_sides(law, data)
    inside = ~(low | high)
    terms = _terms(name, law.dist._rows(inside), array(data[inside]), role)
    for side, rows in (("lower", low), ("upper", high)):
        if count := int(rows.sum()):
            part = law._rows(rows)
            edge, infinite = (
                array(np.broadcast_to(getattr(part, side), count)),
                array(np.full(count, math.inf)),
            )
            density = summed(part._log_at_lower() if side == "lower" else part._log_at_upper(), (count,))
            beyond = (-infinite, edge) if side == "lower" else (edge, infinite)
            terms.append(Term(name, density, role, part.dist, beyond=beyond))
    return terms


def _conditions(name: str, law: Distribution, value: Expr, bounds: list[Expr]) -> list[Condition]:
    rules = [
        *(law.domain() | law._demands(value)).items(),
        *(("it must lie in its support", b) for b in bounds),
    ]
    found = [Condition(name, array(holds).node, rule) for rule, holds in rules]
    return [condition for condition in found if not is_certain(condition.holds)]


def hull(bound: Any, end: int) -> Any:
    """The lowest (0) or highest (1) that a bound can be."""
    bound = array(bound)
    return interval(bound.node)[end] if bound.value is None else bound.value


def prior_site(name: str, law: Distribution, shape: Shape) -> Site:
    if isinstance(law, Censored | MvProbit):
        raise ModelError(
            f"{type(law).__name__} describes observations. For an unknown, declare the latent value and take "
            "np.clip of it, or compare it with zero"
        )
    support = law.support
    kind, lower = support.kind, hull(support.lower, 0)
    if kind == "definite" and shape[-1] == 1:
        kind, lower = "real", 0.0
    unknown = Unknown.new(name, shape, kind, lower, hull(support.upper, 1), law)
    value = unknown.expr
    random_bounds = [bound for bound in support.bounds_on(value) if len(bound.node.variables) > 1]
    return Site(
        Joint([unknown], _terms(name, law, value, "prior"), _conditions(name, law, value, random_bounds))
    )


def _inner(law: Distribution) -> Distribution:
    return law.dist if isinstance(law, Censored) else law


def likelihood_site(name: str, law: Distribution, data: np.ndarray) -> Site:
    site, rank = Site(), law._event_rank()
    absent = np.isnan(data).all(axis=tuple(range(data.ndim - rank, data.ndim)))
    if absent.any() and not isinstance(_inner(law), Process) and law._can_draw():
        site.left_out, site.left_out_shape = law._rows(absent), data[absent].shape
        site.joint.conditions += [] if rank else _conditions(name, site.left_out, array(np.zeros(0)), [])
        law, data = law._rows(~absent), data[~absent]
    if not data.size:
        return site
    support = _inner(law).support
    lower, upper = hull(support.lower, 0), hull(support.upper, 1)
    hidden, role = np.isnan(data), "missing"
    if isinstance(law, MvProbit):
        site.direct = total(array(law.log_density(data)).node)
        (lower, upper), hidden = law._latent_box(data), np.ones(data.shape, bool)
        law, role = law.utility, "latent"
    elif isinstance(law, Censored) and rank:
        low, high = _censored_sides(law, data)
        lower, upper, hidden = np.where(high, data, lower), np.where(low, data, upper), hidden | low | high
        law, role = law.dist, "latent"
    value = Expr(data)
    if hidden.any():
        if law.support.kind not in ("real", "integer") or law._demands(value):
            raise ModelError(f"a value of {type(law).__name__} can be missing as a whole, but not in part")
        cells = np.flatnonzero(hidden)
        lower, upper = (np.broadcast_to(end, data.shape)[hidden] for end in (lower, upper))
        unknown = Unknown.new(f"{name}_{role}", cells.shape, law.support.kind, lower, upper, role=role)
        known = (np.flatnonzero(~hidden), constant(data[~hidden]))
        value = Expr(placed(data.size, (cells, unknown.node), known), data.shape)
        site.joint.unknowns.append(unknown)
    own = frozenset(unknown.node for unknown in site.joint.unknowns)
    bounds = [bound for bound in law.support.bounds_on(value) if bound.node.variables - own]
    site.joint.terms += _terms(name, law, value, "likelihood")
    site.joint.conditions += _conditions(name, law, value, bounds)
    return site
