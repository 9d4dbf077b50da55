"""Hard ties of discrete unknowns, under which updating one value at a time cannot reach every state."""

import numpy as np

from ppl.compiler.conditions import INEQUALITIES, parts_of
from ppl.compiler.joint import Joint, Unknown
from ppl.compiler.rules.base import conditional_of
from ppl.compiler.separation import Separation
from ppl.graph.algebra import take, total
from ppl.graph.node import dependents

_MOST_CELLS = 20_000


def is_locked(joint: Joint, unknown: Unknown) -> bool:
    """Whether a total, an equality or a logical rule ties one of its elements to another value."""
    x = unknown.node
    for condition in joint.around([unknown]).conditions:
        for part in [part for part in parts_of(condition.holds) if x in part.variables]:
            if part.op == "equal" and len(part.variables) > 1:
                return True
            is_order = part.op in INEQUALITIES and all(node.op != "sum" for node in dependents([part], [x]))
            if not is_order and Separation(total(part), x).lag:
                return True
    return False


def is_pinned(joint: Joint, unknown: Unknown) -> bool:
    """Whether the other unknowns confine an element to one of several sets of values that never overlap.

    Gibbs would then stay in the set that it started in, since the others cannot move without it either.
    """
    blanket, x = joint.around([unknown]), unknown.node
    shared = any(len(condition.holds.variables) > 1 for condition in blanket.conditions) or any(
        leaf.details.discrete for term in blanket.terms for leaf in term.density.variables - {x}
    )
    if not shared or not (found := conditional_of(joint, [unknown])):
        return False
    cells = np.arange(found.details.size).reshape(-1, x.size)
    cells = cells[:, :: 1 + cells.size // _MOST_CELLS]
    (logits,) = joint.probe(take(found.details, cells), kind="wide_probes")
    possible = (logits > -np.inf).reshape(-1, *cells.shape).astype(float)
    overlaps, sizes = np.einsum("pki,qki->pqi", possible, possible), possible.sum(axis=1)
    apart = (overlaps == 0) & (sizes > 0) & (sizes[:, None] > 0)
    crossing = (overlaps > 0) & (overlaps < sizes)
    return bool((apart.any(axis=(0, 1)) & ~crossing.any(axis=(0, 1))).any())
