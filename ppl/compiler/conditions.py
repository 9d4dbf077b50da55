"""Taking conditions apart, so that each piece can go to the unknown that it restricts."""

import math
from collections.abc import Sequence

import numpy as np

from ppl.compiler.jacobian import Jacobians, NotAffineError, Sparse, merged
from ppl.graph.algebra import take
from ppl.graph.certainty import is_certain
from ppl.graph.node import Node, broadcast, evaluate, walk

INEQUALITIES = ("less", "less_equal")
_KEEPING_NAN = frozenset(
    {"variable", "add", "multiply", "broadcast", "take", "concat", "where", "maximum", "minimum", "exp"}
)


def parts_of(holds: Node) -> list[Node]:
    """Simpler conditions that all hold exactly when this one does."""
    found: list[Node] = []
    pending = [holds]
    while pending:
        node = pending.pop()
        inner = node.args[0] if node.args else node
        if node.op == "and" or node.op == "concat":
            pending += reversed(node.args)
        elif node.op == "broadcast":
            pending.append(inner)
        elif node.op == "take" and node.args[1].is_constant and inner.op in ("less", "less_equal", "and"):
            left, right = (arg if arg.size == 1 else take(arg, node.args[1]) for arg in inner.args)
            rebuilt = left.apply(inner.op, right)
            (found if rebuilt is node else pending).append(rebuilt)
        elif node.op == "not" and inner.op in ("less", "less_equal"):
            found.append(
                inner.args[1].apply("less" if inner.op == "less_equal" else "less_equal", inner.args[0])
            )
        elif node.op == "not" and inner.op == "sum" and _is_boolean(inner.args[0]):
            pending.append(inner.args[0].apply("not"))
        elif node.op in ("less", "less_equal") and inner.op == "absolute":
            pending += [(sign * inner.args[0]).apply(node.op, node.args[1]) for sign in (1.0, -1.0)]
        else:
            found.append(node)
    return [node for node in found if not is_certain(node)]


def _is_boolean(node: Node) -> bool:
    return node.op in ("not", "less", "less_equal")


def linearised(inequality: Node, jacobians: Jacobians) -> tuple[Sparse, Node]:
    """(A, b) for A x <= b. Rows whose limit is infinite have no entries."""
    if inequality.op not in INEQUALITIES:
        raise NotAffineError
    excess = inequality.args[0] - inequality.args[1]
    rows, columns, values = merged(jacobians.of(excess))
    limits = -jacobians.at_zero([excess])[0]
    kept = np.flatnonzero(~_always_infinite(limits)[rows])
    return Sparse(rows[kept], columns[kept], take(values, kept)), limits


def _always_infinite(limits: Node) -> np.ndarray:
    """An element that stays infinite when all the variables are NaN depends on none of them."""
    if any(node.op not in _KEEPING_NAN for node in walk([limits]) if node.variables):
        return np.zeros(limits.size, dtype=bool)
    (values,) = evaluate([limits], {node: np.full((1, node.size), np.nan) for node in limits.variables})
    return values[0] == math.inf


def leftovers(holds: Node, variables: Sequence[Node]) -> list[Node]:
    """What a condition demands whatever `variables` are, and so what bounds on them cannot express."""
    jacobians, found = Jacobians(variables), []
    for part in parts_of(holds):
        if not part.touches(jacobians.variables):
            found.append(part)
            continue
        try:
            slopes, limits = linearised(part, jacobians)
        except NotAffineError:
            continue
        rows = np.setdiff1d(np.flatnonzero(~_always_infinite(limits)), slopes.rows)
        left, right = (take(broadcast(side, part.size), rows) for side in jacobians.at_zero(part.args))
        found += parts_of(left.apply(part.op, right)) if len(rows) else []
    return found
