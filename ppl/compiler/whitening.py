"""Gaussian effects or states under a likelihood that is not Gaussian.

The likelihood is matched by a quadratic, which gives an approximate posterior N(m(θ), Q(θ)⁻¹) for the latents
x at any hyperparameters θ. The chain then runs on θ and z, where x = m + R⁻¹z and Q = R'R. There z is nearly
standard normal and nearly independent of θ, whether the data are weak or strong, so both mix well. This is
only a change of variables: a poor match costs speed, never correctness.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ppl.compiler.draft import Draft
from ppl.compiler.hessian import is_quadratic
from ppl.compiler.jacobian import Jacobians
from ppl.compiler.joint import Condition, Joint, Term, Unknown, listed, names_of, nodes_of
from ppl.compiler.linear import Linear
from ppl.compiler.rules.base import Blanket
from ppl.compiler.rules.gaussian import Quadratic, quadratic_of, work_in
from ppl.compiler.separation import Separation
from ppl.compiler.sweep import Assign
from ppl.compiler.transforms import free_size
from ppl.graph.algebra import add_all, split_scalar, take, total
from ppl.graph.functions import ONE, where
from ppl.graph.gradient import gradients
from ppl.graph.node import Node, dependents, frontier, substitute, variable, walk
from ppl.graph.precision import Pattern
from ppl.plan import Block

# Through these, the usual likelihoods are smooth and log-concave in their linear predictor.
_SMOOTH = frozenset(
    {"exp", "softplus", "log_ndtr", "expit", "ndtr", "log", "log1mexp", "minimum"}
    | {"add", "multiply", "weigh", "broadcast", "take", "concat"}
)
_FEWEST_LATENTS, _MOST_HYPERPARAMETERS, _NEWTON_STEPS, _SETTLED_AGE = 5, 8, 30, 30.0
_MOST_CANCELLATION = 1e13


def _predictor(atom: Node, jacobians: Jacobians) -> Node | None:
    """The highest affine array through which alone the atom depends on the latents."""
    nodes = dependents([atom], jacobians.variables)
    affine: set[Node] = set()
    for node in nodes:
        if jacobians.keeps_affine(node) and all(
            a in affine or not a.touches(jacobians.variables) for a in node.args
        ):
            affine.add(node)
    if any(node.op not in _SMOOTH for node in nodes if node not in affine):
        return None
    for predictor in [node for node in reversed(nodes) if node in affine]:
        above = walk([atom], (set(nodes) - {predictor}).__contains__)
        if all(node.op in _SMOOTH for node in above):
            free = variable(predictor.size, "free")
            if not Separation(total(substitute([atom], {predictor: free})[0]), free).lag:
                return split_scalar(predictor)[1]
    return None


def _split(joint: Joint, latents: Sequence[Unknown]) -> tuple[Node, dict[Node, Node]] | None:
    """The quadratic part of the blanket, and the rest as a function of each linear predictor."""
    jacobians, quadratic = Jacobians([u.node for u in latents]), []
    rest: dict[Node, list[Node]] = {}
    for atom, weight in Linear(joint.around(latents).density, jacobians.variables).weights().items():
        share = total(weight * atom)
        if is_quadratic(share, jacobians):
            quadratic.append(share)
        elif predictor := _predictor(atom, jacobians):
            rest.setdefault(predictor, []).append(share)
        else:
            return None
    return add_all(quadratic), {predictor: add_all(shares) for predictor, shares in rest.items()}


def _latents(joint: Joint) -> list[Unknown]:
    free = [
        u
        for u in joint.unknowns
        if u.kind == "real" and not u.is_bounded and not joint.around([u]).conditions
    ]
    chosen: list[Unknown] = []
    for unknown in sorted(free, key=lambda u: -u.size):
        if _split(joint, [*chosen, unknown]):
            chosen.append(unknown)
    return [unknown for unknown in free if unknown in chosen]


@dataclass
class _Match:
    """A quadratic in each predictor, from running means of the likelihood's slope and curvature."""

    density: Node
    update: dict[Node, Node]


def _match(parts: dict[Node, Node], age: Node) -> _Match:
    gain, densities, update = 3 / (age + 3), [], {}
    for predictor, density in parts.items():
        free, bend, slope, centre = (
            variable(predictor.size, name) for name in ("free", "bend", "slope", "centre")
        )
        (first,) = gradients({substitute([density], {predictor: free})[0]: ONE}, [free], guard=False)
        (second,) = gradients({first: ONE}, [free], guard=False)
        first, second = substitute([first, second], {free: predictor})
        for mean, value in ((bend, -second), (slope, first), (centre, predictor)):
            update[mean] = where((value - value).apply("equal", 0), mean + gain * (value - mean), mean)
        weight = bend.apply("maximum", 0.0)
        densities.append(total((slope + weight * centre) * predictor) - 0.5 * total(weight * predictor**2.0))
    return _Match(add_all(densities), update)


def _newton_step(form: Quadratic, density: Node) -> dict[Node, Node]:
    """Towards the matched mean, by a stride that shrinks whenever the density would fall."""
    shortening = variable(1, "shortening")
    trial = form.blanket.shares(form.x + (form.mean - form.x) / (1 + shortening))
    better = density.apply("less", substitute([density], trial)[0])
    values = {node: where(better, value, node) for node, value in trial.items()}
    return values | {shortening: where(better, 0.25 * shortening, 3 * shortening + 1)}


def _accuracy(pattern: Pattern, precision: Node, factor: Node, x: Node) -> Condition:
    """Where the factor, or the latents' spread, is lost in rounding, the density can be spuriously high."""
    diagonal = take(precision, pattern.diagonal)
    factored = (take(factor, pattern.diagonal) * diagonal).apply("less", _MOST_CANCELLATION)
    resolved = (diagonal * x**2.0).apply("less", _MOST_CANCELLATION**2)
    return Condition("volume", factored.apply("and", resolved), "it must be computable")


def add_whitened_sweep(draft: Draft) -> bool:
    """Plan the whole sweep so, if the model is of this kind."""
    joint = draft.joint
    effects = {u for u in joint.unknowns if u.size >= _FEWEST_LATENTS and joint.parents(u)}
    latents = _latents(joint) if effects else []
    others = [unknown for unknown in joint.unknowns if unknown not in latents]
    split = None if effects.isdisjoint(latents) else _split(joint, latents)
    if not (split and split[1] and 0 < sum(map(free_size, others)) <= _MOST_HYPERPARAMETERS):
        return False
    age, exact = variable(1, "age"), joint.around(latents).density
    match = _match(split[1], age)
    form = quadratic_of(
        Blanket(latents, Joint(joint.unknowns, [Term("match", split[0] + match.density, "factor")]))
    )
    if form is None or form.pattern.layout.flops > 30 * work_in(exact):
        return False
    # Every latent needs a Gaussian prior, or next to nothing holds it where the likelihood is flat.
    priors = [t.density for t in joint.terms if t.role == "prior" and t.name in names_of(latents)]
    if not is_quadratic(add_all(priors), form.jacobians) or any(unknown.is_improper for unknown in latents):
        return False

    from ppl.engines.following import Follower
    from ppl.engines.orbits import Orbits

    pattern, z = form.pattern, Unknown.new("whitened", (form.x.size,), role="auxiliary")
    learn = draft.keep_books(match.update, latents, adapts=True)
    # The match's sums over the data stop changing when the warm-up ends.
    sums = {
        part: variable(part.size, "matched")
        for part in frontier([form.precision, form.pull], nodes_of(others))
    }
    adding_up = draft.keep_books({kept: part for part, kept in sums.items()}, latents, adapts=True)
    precision, pull = substitute([form.precision, form.pull], sums)
    factor = pattern.factor(precision)
    shift = pattern.colour_transposed(factor, pull)
    relocate = {z.node: pattern.whiten(factor, form.x) - shift, age: age.apply("maximum", _SETTLED_AGE) + 1}
    relocation = draft.keep_books(relocate, latents, adapts=True)
    draft.settling = [learn, Assign(_newton_step(form, exact), learn.block)] * _NEWTON_STEPS
    draft.settling += [adding_up, relocation]

    names = listed(latents)
    moved = pattern.colour(factor, z.node + shift)
    carried = joint.substituted(form.blanket.shares(moved))
    carried.terms.append(Term("volume", -0.5 * pattern.log_determinant(factor), "factor"))
    carried.conditions.append(_accuracy(pattern, precision, factor, moved))
    draft.move(carried, others, Follower(), f"{names} move along, with their whitened values held fixed.")

    kept_factor, kept_shift = variable(factor.size, "factor"), variable(shift.size, "shift")
    draft.settling.append(draft.keep_books({kept_factor: factor, kept_shift: shift}, latents))
    values = form.blanket.shares(pattern.colour(kept_factor, z.node + kept_shift))
    move = draft.move(joint.around(latents).substituted(values), [z], Orbits(), "")
    move.values = move.values | dict(zip(values, substitute(list(values.values()), move.values), strict=True))
    move.block = Block(
        names_of(latents), Orbits.name, False, "On the whitened scale, where they are nearly standard normal."
    )
    draft.rewrites.append(
        f"{names}: whitened by a normal approximation that the warm-up learns. This frees them from "
        f"{listed(others)}, and the exact density still decides every move."
    )
    return True
