"""The normal conditional of a block of any size and sparsity."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppl.compiler.hessian import assembled, common_scalar, is_quadratic, precision_entries
from ppl.compiler.jacobian import Jacobians, NotAffineError
from ppl.compiler.joint import Probes, listed
from ppl.compiler.rules.base import Blanket, Conditional, rule
from ppl.distributions.base import HALF_LOG_TAU
from ppl.errors import ModelError
from ppl.graph.algebra import concat, take, total
from ppl.graph.calls import STREAM, call
from ppl.graph.certainty import is_certain
from ppl.graph.draws import drawn
from ppl.graph.functions import ONE, ZERO, log
from ppl.graph.gradient import gradients
from ppl.graph.intervals import interval
from ppl.graph.node import Node, constant, substitute, walk
from ppl.graph.precision import Pattern
from ppl.kernels import skyline, variates

_JITTER = 1e-13
_LARGEST_WHITENED = 60


def work_in(node: Node) -> int:
    """Roughly the operations that computing the node takes."""
    costs = (
        math.prod(n.details.sizes[:3]) if n.op in ("matmul", "gram") else n.size
        for n in walk([node])
        if n.variables
    )
    return sum(costs)


@dataclass(eq=False)
class Quadratic:
    """A log density -x'Qx / 2 + b'x + constant."""

    blanket: Blanket
    jacobians: Jacobians
    pattern: Pattern
    precision: Node

    @cached_property
    def x(self) -> Node:
        return concat(self.jacobians.starts)

    @cached_property
    def gradient(self) -> Node:
        return concat(gradients({self.blanket.density: ONE}, list(self.jacobians.starts), guard=False))

    @cached_property
    def pull(self) -> Node:
        """b, the gradient at zero."""
        return self.jacobians.at_zero([self.gradient])[0]

    @cached_property
    def scaled(self) -> tuple[Node, Node]:
        """(s, F), where F factors Q / s. Under a conjugate prior F is a constant."""
        split = common_scalar(self.precision)
        if split is None or not (split[1][self.pattern.diagonal] > 0).all():
            return ONE, self.pattern.factor(self.precision)
        return split[0], self.pattern.factor(constant(split[1]))

    @cached_property
    def mean(self) -> Node:
        scale, factor = self.scaled
        split = common_scalar(self.pull)
        return self.pattern.solve(
            factor, constant(split[1]) if split and split[0] is scale else self.pull / scale
        )

    def draw(self) -> Node:
        scale, factor = self.scaled
        root = scale**-0.5
        # A step from the present value is the more accurate, and one from zero hoists more sums.
        if work_in(self.gradient) <= 2 * work_in(self.pull) + 500:
            return self.x + root * self.pattern.draw(factor, root * self.gradient)
        return root * self.pattern.draw(factor, root * self.pull)

    def whitened(self) -> Node:
        scale, factor = self.scaled
        return scale**0.5 * self.pattern.whiten(factor, self.x - self.mean)

    def coloured(self, noise: Node) -> Node:
        scale, factor = self.scaled
        return self.mean + scale**-0.5 * self.pattern.colour(factor, noise)

    def log_normaliser(self) -> Node:
        scale, factor = self.scaled
        return self.x.size * (HALF_LOG_TAU - 0.5 * log(scale)) - 0.5 * self.pattern.log_determinant(factor)

    def marginal(self) -> Node:
        """The density at its peak, times the width. The peak's own movement adds nothing to a gradient."""
        peak = self.blanket.shares(self.mean.apply("shift"))
        return substitute([self.blanket.density], peak)[0] + self.log_normaliser()

    def singular_probes(self, kind: Probes = "probes") -> np.ndarray:
        """Whether Q is singular at each usable probe, where doubling a tiny ridge doubles the determinant."""
        (probes,) = self.blanket.joint.probe(self.precision, kind=kind)
        ridge = np.zeros(self.pattern.layout.size)
        ridge[self.pattern.diagonal] = _JITTER
        usable = probes[np.isfinite(probes).all(axis=1)]
        logs = [
            [
                self.pattern.log_determinant(self.pattern.factor(constant(q * (1 + c * ridge)))).array[0]
                for c in (1, 2)
            ]
            for q in usable
        ]
        return ~(np.diff(np.reshape(logs, (-1, 2)))[:, 0] < 0.35)


def quadratic_of(blanket: Blanket) -> Quadratic | None:
    jacobians = Jacobians([unknown.node for unknown in blanket.unknowns])
    try:
        entries = precision_entries(blanket.density, jacobians)
    except NotAffineError:
        return None
    none = np.zeros(0, dtype=np.int64)
    rows, columns = (
        np.concatenate([none, *(e.rows for e in entries)]),
        np.concatenate([none, *(e.columns for e in entries)]),
    )
    pattern = Pattern(jacobians.size, rows, columns)
    parts = [(pattern.layout.slots(e.rows, e.columns), e.values) for e in entries]
    return Quadratic(blanket, jacobians, pattern, assembled(parts, pattern.layout.size))


def could_be_gaussian(blanket: Blanket) -> bool:
    """A quick test that builds nothing."""
    major = [term.density for term in blanket.joint.terms if not term.minor]
    jacobians = Jacobians([unknown.node for unknown in blanket.unknowns])
    return all(u.kind == "real" for u in blanket.unknowns) and all(
        is_quadratic(density, jacobians) for density in major
    )


def _can_vanish(precision: Node) -> bool:
    """An element that no label picks is left with its prior, which may be uniform or exponential."""
    return any(leaf.details.discrete for leaf in precision.variables) and not is_certain(
        ZERO.apply("less", precision)
    )


def _is_definite(form: Quadratic, free: bool) -> bool:
    """Proper priors see to it over the whole space. Elsewhere the precision is tried at the probes."""
    blanket = form.blanket
    proper = all(u.role != "element" and not u.is_improper for u in blanket.unknowns)
    if free and proper and all(term.role != "factor" for term in blanket.joint.terms):
        return True
    singular = form.singular_probes()
    if not free:
        diagonal = form.pattern.layout.size == form.x.size
        flat_at_times = diagonal and _can_vanish(form.precision) and interval(form.precision)[0] >= 0
        return flat_at_times or not singular.any()
    if not (singular.size and singular.all() and form.singular_probes("tiny_probes").all()):
        return True
    if blanket.region.others:
        return False
    raise ModelError(
        "The posterior is improper: the data and priors leave some combination of "
        f"{listed(blanket.unknowns)} undetermined. Under a flat prior this means that regressors are "
        "collinear. Drop one of them, or give a proper prior."
    )


@rule(10)
def gaussian(blanket: Blanket) -> Conditional | None:
    """A density that is quadratic in a block is normal, with minus its Hessian as the precision."""
    if any(unknown.kind != "real" for unknown in blanket.unknowns) or not (form := quadratic_of(blanket)):
        return None
    region = blanket.region
    free = not (region.is_bounded or region.limits.size)
    if not _is_definite(form, free):
        return None
    found = Conditional(
        blanket.unknowns,
        "normal" if free else "truncated normal",
        {},
        {"Q": form.precision, "r": form.pull},
        lambda: -0.5 * total(form.whitened() ** 2.0),
        unmet=region.others,
        form="Normal(Q^-1 r, cov=Q^-1)",
        cost=form.pattern.layout.flops,
        details=form,
    )
    if free:
        found.draw, found.mean = blanket.shares(form.draw()), lambda: blanket.shares(form.mean)
        found.log_normaliser, found.marginal = form.log_normaliser, form.marginal
    else:
        found.independent = form.pattern.layout.size == form.x.size and not region.limits.size
        found.draw = blanket.shares(_restricted_draw(form, found.independent))
    return found


def _restricted_draw(form: Quadratic, diagonal: bool) -> Node:
    region, pattern, n = form.blanket.region, form.pattern, form.x.size
    precision = form.precision
    if diagonal and not _can_vanish(precision):
        own = take(precision, pattern.diagonal)
        return drawn(
            variates.draw_truncated_normal, n, form.pull / own, own**-0.5, region.lower, region.upper
        )
    m = region.limits.size
    limits = (region.lower, region.upper, m, region.rows if m else ONE, region.limits if m else ONE)
    if n <= _LARGEST_WHITENED:
        matrices = (pattern.structure, precision, pattern.factor(precision))
        work = skyline.draw_restricted_gaussian_work(pattern.layout, m)
        return call(
            skyline.draw_restricted_gaussian, n, STREAM, *matrices, form.x, form.gradient, *limits, work=work
        )
    work = skyline.draw_truncated_gaussian_work(pattern.layout, m)
    arguments = (STREAM, pattern.structure, precision, form.x, form.gradient, *limits)
    return call(skyline.draw_truncated_gaussian, n, *arguments, work=work)
