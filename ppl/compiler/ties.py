"""Hard ties of discrete unknowns, under which updating one value at a time cannot reach every state."""

from dataclasses import replace

import numpy as np

from ppl.compiler.conditions import INEQUALITIES, parts_of
from ppl.compiler.joint import Joint, Unknown
from ppl.compiler.linear import Linear
from ppl.compiler.rules.base import conditional_of
from ppl.compiler.separation import Separation
from ppl.distributions.processes import MarkovChain
from ppl.graph.algebra import take, total
from ppl.graph.intervals import may_be_undefined, range_of
from ppl.graph.node import Node, dependents

_LARGEST_TABLE, _MOST_VALUES, _MOST_CELLS, _FIRST_COUNTS = 400_000, 2000, 20_000, 50


def _rules_out(atom: Node, x: Node) -> bool:
    """Whether some values of x make it minus infinity, as the log of a probability of zero is."""
    return any(
        (node.op == "log" and range_of(node.args[0]).low == (0, True))
        or any(arg.is_constant and arg.extremes[0] == -np.inf for arg in node.args)
        for node in dependents([atom], [x])
    )


def is_locked(joint: Joint, unknown: Unknown) -> bool:
    """Whether a total, an equality or a logical rule ties one of its elements to another value."""
    blanket, x = joint.around([unknown]), unknown.node
    for condition in blanket.conditions:
        for part in [part for part in parts_of(condition.holds) if x in part.variables]:
            if part.op == "equal" and len(part.variables) > 1:
                return True
            is_order = part.op in INEQUALITIES and all(node.op != "sum" for node in dependents([part], [x]))
            if not is_order and Separation(total(part), x).lag:
                return True
    if x.size == 1 or isinstance(unknown.law, MarkovChain):
        return False
    atoms = Linear(blanket.density, [x]).atoms
    return any(_rules_out(atom, x) and Separation(total(atom), x).lag for atom in atoms)


def is_pinned(joint: Joint, unknown: Unknown) -> bool:
    """Whether the other unknowns confine an element to one of several sets of values that never overlap.

    Gibbs would then stay in the set that it started in, since the others cannot move without it either.
    """
    blanket, x = joint.around([unknown]), unknown.node
    shared = any(len(condition.holds.variables) > 1 for condition in blanket.conditions) or any(
        len(term.density.variables) > 1 and may_be_undefined(term.density) for term in blanket.terms
    )
    if np.isinf(unknown.upper).any() and x.size * _FIRST_COUNTS <= _MOST_CELLS:
        unknown = replace(unknown, upper=np.minimum(unknown.upper, unknown.lower + _FIRST_COUNTS))
    if not shared or not np.isfinite(unknown.lower).all() or not (found := conditional_of(joint, [unknown])):
        return False
    cells = np.arange(found.details.size).reshape(-1, x.size)
    if cells.size > _LARGEST_TABLE or len(cells) > _MOST_VALUES:
        return False
    cells = cells[:, :: 1 + cells.size // _MOST_CELLS]
    (logits,) = joint.probe(take(found.details, cells), kind="wide_probes")
    possible = (logits > -np.inf).reshape(-1, *cells.shape).astype(float)
    overlaps, sizes = np.einsum("pki,qki->pqi", possible, possible), possible.sum(axis=1)
    apart = (overlaps == 0) & (sizes > 0) & (sizes[:, None] > 0)
    crossing = (overlaps > 0) & (overlaps < sizes)
    return bool((apart.any(axis=(0, 1)) & ~crossing.any(axis=(0, 1))).any())
