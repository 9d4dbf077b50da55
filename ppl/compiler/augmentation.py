"""Latent variables that turn a term into one with closed-form conditionals.

A latent is drawn afresh from its exact conditional just before the blocks that use it, and is then
forgotten. Every other step works on the model as declared, with the latent integrated out.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from ppl.compiler.joint import Joint, Term, Unknown
from ppl.compiler.linear import Linear
from ppl.compiler.sites import batch_of, summed
from ppl.distributions.base import Distribution
from ppl.distributions.composite import Mixture, log_sum
from ppl.distributions.discrete import OrderedProbit
from ppl.distributions.real import Laplace, Normal, StudentT
from ppl.distributions.vector import MvStudentT
from ppl.graph.algebra import concat, screened, take, total
from ppl.graph.draws import categorical, drawn
from ppl.graph.functions import ONE, log, where
from ppl.graph.intervals import interval
from ppl.graph.node import Node, broadcast, constant, dependents, substitute, variable
from ppl.kernels import polya_gamma, variates
from ppl.language.expression import Expr, Shape, array
from ppl.language.shaping import spread

# The weights, means and variances of ten normals that approximate log χ²(1), from Omori et al. (2007).
_LOG_CHI_SQUARED = np.array(
    [
        [0.00609, 0.04775, 0.13057, 0.20674, 0.22715, 0.18842, 0.12047, 0.05591, 0.01575, 0.00115],
        [1.92677, 1.34744, 0.73504, 0.02266, -0.85173, -1.97278, -3.46788, -5.55246, -8.68384, -14.65],
        [0.11265, 0.17788, 0.26768, 0.40611, 0.62699, 0.98583, 1.57469, 2.54498, 4.16591, 7.33342],
    ]
)
_MOST_TRIALS = 2_000_000


@dataclass(eq=False)
class Augmentation:
    latent: Unknown
    draw: Node
    sampler: str
    terms: list[Term]
    """They stand in for the old term."""
    note: str
    held: frozenset[Node] = frozenset()
    """Variables that cannot move while the latent is kept, since the new terms omit part of its density."""
    slows: bool = False
    """Whether the latent can pin the coefficients down far more than the data do, as with rare outcomes."""


Augmenter = Callable[[Term, frozenset[Node]], Augmentation | None]
AUGMENTERS: list[Augmenter] = []


def augmenter(function: Augmenter) -> Augmenter:
    AUGMENTERS.append(function)
    return function


@dataclass(eq=False)
class Augmented:
    joint: Joint
    added: list[Augmentation] = field(default_factory=list)
    """In the order in which they are drawn."""

    @property
    def held(self) -> frozenset[Node]:
        return frozenset().union(*(entry.held | {entry.latent.node} for entry in self.added))


def augmented(joint: Joint, wanted: Iterable[Node], allow_slow: bool = True) -> Augmented:
    """Rewrite each term that touches `wanted`, and then the terms that this makes, until no rule applies."""
    nodes, pending = frozenset(wanted), list(reversed(joint.terms))
    result = Augmented(Joint(list(joint.unknowns), [], joint.conditions))
    while pending:
        term = pending.pop()
        rules = AUGMENTERS if term.density.touches(nodes) and not term.minor else []
        found = (rule(term, nodes) for rule in rules)
        entry = next((entry for entry in found if entry and (allow_slow or not entry.slows)), None)
        if entry is None:
            result.joint.terms.append(term)
            continue
        taken = {unknown.name for unknown in result.joint.unknowns}
        while entry.latent.name in taken:
            entry.latent.name += "'"
        result.added.append(entry)
        result.joint.unknowns.append(entry.latent)
        pending += reversed(entry.terms)
    return result


def _latent(term: Term, suffix: str, shape: Shape, **support: object) -> Unknown:
    return Unknown.new(f"{term.name}_{suffix}", shape, role="auxiliary", **support)  # type: ignore[arg-type]


def _full(expr: object, dims: Shape) -> Node:
    return broadcast(spread(array(expr), dims), math.prod(dims))


def _weighted(
    term: Term, law: Distribution | None, value: Expr, density: object, weight: Node | None = None
) -> Term:
    weight, dims = weight or term.weight, batch_of(law, value.dims) if law else value.dims
    node = summed(density, dims) if weight is ONE else total(weight.apply("weigh", _full(density, dims)))
    return Term(term.name, node, term.role, law, value, weight)


def _with_law(term: Term, law: Distribution, value: Expr) -> Term:
    return _weighted(term, law, value, law.log_density(value))


@augmenter
def scale_mixture(term: Term, wanted: frozenset[Node]) -> Augmentation | None:
    """A t is a normal with a Gamma(df / 2, rate df / 2) precision, and a Laplace has an exponential variance.

    A row that its label has switched off draws from that prior, so that the label can move afterwards.
    """
    law, value = term.law, term.value
    if value is None or not isinstance(law, StudentT | Laplace | MvStudentT):
        return None
    dims = batch_of(law, value.dims)
    latent, n = _latent(term, "scale", dims, lower=0.0), math.prod(dims)
    if isinstance(law, MvStudentT):
        (distances, log_volume), k = law._distances(value), value.dims[-1]
        new = _weighted(term, None, latent.expr, -0.5 * latent.expr * distances - log_volume)
    else:
        distances, k = (value - law.loc) ** 2 / law.scale**2, 1
        new = _with_law(term, Normal(law.loc, var=law.scale**2 / latent.expr), value)
    counted, squares = term.weight, screened(term.weight, _full(distances, dims))
    if isinstance(law, Laplace):
        draw = drawn(variates.draw_gig, n, 1 - 0.5 * counted, 0.5, 0.5 * squares, -1.0, 0.0, math.inf)
        note = (
            f"{term.name} is Laplace, which is a normal with an exponential variance. Its precision is drawn."
        )
        return Augmentation(latent, draw, "inverse Gaussian", [new], note)
    df = _full(law.df, dims)
    note = f"{term.name} has t or Cauchy tails, so it is a normal with a gamma precision, which is drawn."
    draw = drawn(
        variates.draw_gig, n, 0.5 * (df + k * counted), 0.5 * (df + squares), 0.0, 1.0, 0.0, math.inf
    )
    held = df.variables | (counted.variables if isinstance(law, MvStudentT) else frozenset())
    return Augmentation(latent, draw, "gamma", [new], note, held)


@augmenter
def censoring(term: Term, wanted: frozenset[Node]) -> Augmentation | None:
    """A censored value is drawn from beyond its bound, and then counts as observed."""
    law = term.law
    if term.beyond is None or not isinstance(law, Normal | StudentT):
        return None
    dims = term.beyond[0].dims
    latent, n = _latent(term, "latent", dims), math.prod(dims)
    lower, upper = (_full(bound, dims) for bound in term.beyond)
    if isinstance(law, Normal):
        draw = drawn(
            variates.draw_truncated_normal, n, _full(law.mean, dims), _full(law.sd, dims), lower, upper
        )
    else:
        loc, scale = _full(law.loc, dims), _full(law.scale, dims)
        ends = (end if end.number in (-math.inf, math.inf) else (end - loc) / scale for end in (lower, upper))
        draw = loc + scale * drawn(variates.draw_truncated_t, n, _full(law.df, dims), *ends)
    note = (
        f"The {n:,} censored values of {term.name} are drawn from beyond their bound, and treated as "
        "observed."
    )
    family = "truncated normal" if isinstance(law, Normal) else "truncated t"
    return Augmentation(latent, draw, family, [_with_law(term, law, latent.expr)], note)


@augmenter
def ordered_probit(term: Term, wanted: frozenset[Node]) -> Augmentation | None:
    """The category says between which cutpoints a N(eta, 1) latent lies (Albert and Chib, 1993)."""
    law, value = term.law, term.value
    if value is None or not isinstance(law, OrderedProbit):
        return None
    dims, (low, high) = value.dims, law._edges(value)
    lower = _full(np.where(value == 0, -math.inf, low), dims)
    upper = _full(np.where(value == law.cutpoints.dims[-1], math.inf, high), dims)
    latent = _latent(term, "latent", dims)
    draw = drawn(variates.draw_truncated_normal, latent.size, _full(law.eta, dims), 1.0, lower, upper)
    note = (
        f"{term.name} reports the interval in which a latent normal lies. The latent is drawn, and the "
        "cutpoints are updated with it integrated out."
    )
    terms = [_with_law(term, Normal(law.eta, 1.0), latent.expr)]
    return Augmentation(
        latent, draw, "truncated normal", terms, note, lower.variables | upper.variables, True
    )


def _multiples(term: Term, op: str, wanted: frozenset[Node]) -> tuple[Node, Node, Node] | None:
    """(u, w, rest), for a term that is Σ w · op(u) + rest."""
    for node in dependents([term.density], wanted):
        if node.op == op:
            stand_in = variable(node.size, "atom")
            linear = Linear(substitute([term.density], {node: stand_in})[0], [stand_in])
            if linear.atoms == [stand_in]:
                return node.args[0], linear.weights()[stand_in], linear.remainder()
    return None


@augmenter
def probit(term: Term, wanted: frozenset[Node]) -> Augmentation | None:
    """Φ(u) is the probability that a N(u, 1) latent is positive (Albert and Chib, 1993)."""
    if not (found := _multiples(term, "log_ndtr", wanted)):
        return None
    u, weights, rest = found
    if weights.is_constant:
        trials = weights.array
        if (trials < 0).any() or (trials % 1).any() or not 0 < trials.sum() <= max(_MOST_TRIALS, u.size):
            return None
        u, weights = take(u, np.repeat(np.arange(u.size), trials.astype(int))), ONE
    elif term.weight is not weights:
        return None
    latent = _latent(term, "latent", (u.size,))
    draw = drawn(variates.draw_truncated_normal, u.size, u, 1.0, 0.0, math.inf)
    density = rest - 0.5 * total(weights * (latent.node - u) ** 2.0)
    note = f"{term.name} is a probit: each outcome is the sign of a latent normal, which is drawn."
    return Augmentation(
        latent, draw, "truncated normal", [Term(term.name, density, term.role)], note, weights.variables, True
    )


@augmenter
def logistic(term: Term, wanted: frozenset[Node]) -> Augmentation | None:
    """(1 + e^u)^-b is proportional to e^(-b u / 2) E[e^(-ω u² / 2)] for ω ~ PG(b, 0).

    See Polson, Scott and Windle (2013).
    """
    if not (found := _multiples(term, "softplus", wanted)) or interval(found[1])[1] > 0:
        return None
    u, b, rest = found[0], -found[1], found[2]
    latent = _latent(term, "weight", (u.size,), lower=0.0)
    density = rest - 0.5 * total(b * u) - 0.5 * total(latent.node * u**2.0)
    note = f"{term.name} is logistic in form, so Pólya-Gamma weights make it normal in its linear predictor."
    draw = drawn(polya_gamma.draw_polya_gamma, u.size, b, u)
    return Augmentation(
        latent, draw, "Pólya-Gamma", [Term(term.name, density, term.role)], note, b.variables, True
    )


@augmenter
def mixture_labels(term: Term, wanted: frozenset[Node]) -> Augmentation | None:
    """A label says which component each value comes from."""
    law, value = term.law, term.value
    if value is None or not isinstance(law, Mixture):
        return None
    dims, k = batch_of(law, value.dims), len(law.components)
    latent = _latent(term, "label", dims, kind="integer", lower=0.0, upper=k - 1.0)
    terms = []
    for j, component in enumerate(law.components):
        chosen = term.weight * latent.node.apply("equal", j)
        plain = None if component.support.bounds_on(0.0) else component
        inner = _weighted(term, component, value, component._screened_log_density(value), chosen)
        inner.law = plain
        terms += [_weighted(term, None, latent.expr, np.log(law.weights[..., j]), chosen), inner]
    draw = categorical(concat(_full(entry, dims) for entry in law._log_joints(value)), k)
    note = f"{term.name} is a mixture, so a label is drawn that gives each value its component."
    return Augmentation(latent, draw, "categorical", terms, note, term.weight.variables)


@augmenter
def volatility(term: Term, wanted: frozenset[Node]) -> Augmentation | None:
    """log r² is the log variance plus noise that is nearly a normal mixture (Kim, Shephard and Chib, 1998).

    The ratio of the true density to the mixture's stays as a minor term, so nothing is approximated. A
    residual at or near zero has no useful logarithm, and enters by its exact term, -h / 2.
    """
    law, value = term.law, term.value
    if (
        value is None
        or type(law) is not Normal
        or term.weight is not ONE
        or array(law.spread).dims != value.dims
    ):
        return None
    h, squares = array(np.log(law.var)).node, _full((value - law.mean) ** 2, value.dims)
    if not any(node.op == "exp" for node in dependents([array(law.var).node], wanted)):
        return None
    if any(node.op in ("exp", "log") for node in dependents([h], wanted - squares.variables)):
        return None
    typical = total(squares) / squares.size
    regular = (1e-7 * typical).apply("less", squares)
    noise = where(regular, log(squares), 0.0) - h
    weights, means, variances = _LOG_CHI_SQUARED
    logs = [
        float(math.log(w / math.sqrt(v))) - 0.5 / v * (noise - m) ** 2.0 for w, m, v in _LOG_CHI_SQUARED.T
    ]
    latent = _latent(term, "component", value.dims, kind="integer", lower=0.0, upper=len(weights) - 1.0)
    precisions = regular * take(constant(1 / variances), latent.node)
    main = -0.5 * total(precisions * (noise - take(constant(means), latent.node)) ** 2.0) - 0.5 * total(
        (1 - regular) * h
    )
    mixture = log_sum([Expr(entry, value.dims) for entry in logs]).node
    correction = -0.5 * total(squares * (-h).apply("exp")) - total(regular * (0.5 * h + mixture))
    note = (
        f"The log of {term.name} squared is its log variance plus noise that ten normals nearly match. A "
        "component is drawn for each period, and an accept step removes the approximation."
    )
    terms = [Term(term.name, main, term.role), Term(term.name, correction, term.role, minor=True)]
    return Augmentation(
        latent, categorical(concat(logs), len(logs)), "categorical", terms, note, squares.variables
    )
