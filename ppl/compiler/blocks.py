"""Finding the blocks that have closed-form conditionals, and saying why the others have none."""

from collections.abc import Sequence

import numpy as np

from ppl.compiler import rules
from ppl.compiler.hessian import is_quadratic
from ppl.compiler.jacobian import Jacobians
from ppl.compiler.joint import Joint, Unknown, nodes_of, size_of
from ppl.compiler.linear import Linear
from ppl.compiler.polynomial import NoFitError, coefficients
from ppl.compiler.rules.base import Blanket, Conditional, conditional_of
from ppl.compiler.ties import is_locked
from ppl.graph.algebra import concat, part, total
from ppl.graph.node import Node, dependents, substitute

_LARGEST_RESTRICTED, _LARGEST_SPLIT, _LARGE = 60, 6, 100
COSTLY = 5e7
"""A factorisation of more operations than this is not worth making in every sweep."""
_FUNCTION_NAMES = {
    "log_ndtr": "the normal CDF",
    "softplus": "log(1 + exp)",
    "gammaln": "the gamma function",
    "loop": "a recursion",
    "logaddexp": "a sum of densities",
    "shift": "a sum or integral over other unknowns",
    "forward": "a sum over hidden states",
    "multiply": "a product with itself",
    "weigh": "a product with itself",
    "power": "a power",
    "python": "a Python function",
}


def _is_restricted(joint: Joint, unknown: Unknown) -> bool:
    return unknown.is_bounded or any(
        unknown.node in condition.holds.variables for condition in joint.conditions
    )


def _jointly_gaussian(joint: Joint, group: Sequence[Unknown]) -> bool:
    if (
        len(group) > 1
        and size_of(group) > _LARGEST_RESTRICTED
        and any(_is_restricted(joint, u) for u in group)
    ):
        return False
    return rules.gaussian.could_be_gaussian(Blanket(group, joint.around(group)))


def gaussian_groups(
    joint: Joint, candidates: Sequence[Unknown], free_only: bool = False
) -> list[list[Unknown]]:
    """The largest sets that are jointly quadratic, the largest first."""
    pool = [
        u
        for u in candidates
        if not (free_only and _is_restricted(joint, u)) and _jointly_gaussian(joint, [u])
    ]
    if len(pool) < 2 or _jointly_gaussian(joint, pool):
        return [pool] if pool else []
    groups: list[list[Unknown]] = []
    for unknown in sorted(pool, key=lambda u: -u.size):
        home = next((group for group in groups if _jointly_gaussian(joint, [*group, unknown])), None)
        groups.append([unknown]) if home is None else home.append(unknown)
    return [sorted(group, key=pool.index) for group in groups]


def _gaussian_blocks(joint: Joint, group: list[Unknown]) -> list[Conditional]:
    whole = conditional_of(joint, group)
    large = [unknown for unknown in group if unknown.size > _LARGE]
    if whole and whole.cost > COSTLY and len(large) > 1:
        # Crossed effects fill the factor in. The small coefficients join each set of effects in turn.
        parts = [
            conditional_of(joint, [u for u in group if u is effect or u not in large]) for effect in large
        ]
        return [found for found in parts if found]
    return [whole] if whole else []


def _by_element(joint: Joint, unknown: Unknown) -> list[Conditional]:
    """For a short vector whose elements are conjugate one at a time."""
    if not 1 < unknown.size <= _LARGEST_SPLIT or unknown.kind not in ("real", "integer"):
        return []
    x, blanket, found = unknown.node, joint.around([unknown]), []
    for j in range(x.size):
        name = f"{unknown.name}[{', '.join(map(str, np.unravel_index(j, unknown.shape)))}]"
        element = Unknown.new(name, (), unknown.kind, unknown.lower[j], unknown.upper[j], role="element")
        before, after = part(x, 0, j), part(x, j + 1, x.size - j - 1)
        local = blanket.substituted({x: concat([before, element.node, after])})
        conditional = conditional_of(
            Joint([*joint.unknowns, element], local.terms, local.conditions), [element]
        )
        if conditional is None or not conditional.is_exact:
            return []
        (draw,) = substitute([conditional.draw[element.node]], {element.node: part(x, j, 1)})
        conditional.draw, conditional.unknowns = {x: concat([before, draw, after])}, [unknown]
        conditional.element, conditional.marginal, conditional.mean = element, None, None
        conditional.independent = False
        found.append(conditional)
    return found


def exact_blocks(joint: Joint, candidates: Sequence[Unknown]) -> list[Conditional]:
    """Conditionals for as many of the candidates as have one, in the order of declaration."""
    candidates = [u for u in candidates if u.kind != "integer" or not is_locked(joint, u)]
    found = [
        c
        for group in gaussian_groups(joint, candidates)
        if len(group) > 1
        for c in _gaussian_blocks(joint, group)
    ]
    for unknown in uncovered(candidates, found):
        single = conditional_of(joint, [unknown])
        found += [single] if single else _by_element(joint, unknown)
    order = {unknown: position for position, unknown in enumerate(joint.unknowns)}
    return sorted(found, key=lambda conditional: order[conditional.unknowns[0]])


def uncovered(candidates: Sequence[Unknown], blocks: Sequence[Conditional]) -> list[Unknown]:
    covered = {unknown for block in blocks for unknown in block.unknowns}
    return [unknown for unknown in candidates if unknown not in covered]


def connected_groups(joint: Joint, unknowns: Sequence[Unknown]) -> list[list[Unknown]]:
    """Sets that are independent of each other given all the other unknowns."""
    if len(unknowns) < 2:
        return [list(unknowns)] if unknowns else []
    import networkx

    graph = networkx.Graph()
    graph.add_nodes_from(range(len(unknowns)))
    for node in [term.density for term in joint.terms] + [condition.holds for condition in joint.conditions]:
        networkx.add_path(graph, [i for i, unknown in enumerate(unknowns) if unknown.node in node.variables])
    return [
        [unknowns[i] for i in sorted(group)]
        for group in sorted(networkx.connected_components(graph), key=min)
    ]


def _culprit(linear: Linear, x: Node) -> str:
    """The outermost function of x that is worth naming."""
    odd = [atom for atom in linear.atoms if not is_quadratic(total(atom), Jacobians([x]))] or linear.atoms
    inner = [node.op for node in reversed(dependents(odd, [x]))]
    named = [op for op in inner if op in _FUNCTION_NAMES and op not in ("multiply", "power", "weigh")]
    op = "loop" if "loop" in inner else [*named, odd[0].op][0]
    return _FUNCTION_NAMES.get(op, op)


def obstacle(joint: Joint, unknown: Unknown) -> str:
    """Which term keeps an unknown from having a closed-form conditional."""
    x, terms = unknown.node, joint.around([unknown]).terms
    if unknown.kind == "integer":
        return (
            f"{unknown.name} has too many values, or its elements share terms, so they cannot be tabulated."
        )
    if unknown.kind == "correlation":
        return f"{unknown.name} is a correlation matrix, which has no conjugate family."
    for term in sorted(terms, key=lambda term: term.role == "prior"):
        linear = Linear(term.density, [x])
        if unknown.kind == "definite":
            if all(
                atom is x or (atom.op in ("inverse", "log_determinant") and atom.args[0] is x)
                for atom in linear.atoms
            ):
                continue
        elif is_quadratic(term.density, Jacobians([x])):
            continue
        try:
            coefficients(linear, x)
        except NoFitError:
            own = term.role == "prior" and term.name == unknown.name
            return (
                f"{unknown.name} is not conjugate: {'its prior' if own else f'the term {term.name!r}'} "
                f"holds it inside {_culprit(linear, x)}."
            )
    names = " and ".join(dict.fromkeys(repr(term.name) for term in terms))
    return f"{unknown.name} is not conjugate: the terms {names} do not make one known family together."


def touches_any(block: Conditional, unknowns: Sequence[Unknown]) -> bool:
    return not nodes_of(block.unknowns).isdisjoint(nodes_of(unknowns))
