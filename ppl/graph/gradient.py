"""Reverse-mode differentiation, from graph to graph."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from ppl.graph.algebra import add_all, concat, guarded_adjoint, scatter, screened_adjoint
from ppl.graph.functions import FUNCTIONS
from ppl.graph.node import OPERATIONS, Node, broadcast, dependents, filled

SELECTING = frozenset({"where", "take", "weigh", "maximum", "minimum", "logaddexp", "scatter_max", "loop"})
_SHORT = 8


class NotDifferentiableError(Exception):
    """The graph holds a kernel that has no derivative."""


def adjoints(seeds: Mapping[Node, Node], variables: Sequence[Node], guard: bool = True) -> dict[Node, Node]:
    """For each node above `variables`, the derivative in it of the sum of seed × root.

    With `guard`, a branch that was not chosen adds zero even where its own derivative overflows.
    Without it, that holds only for derivatives that are undefined, and more sums can be hoisted.
    """
    wanted = frozenset(variables)
    pending: dict[Node, list[Node]] = defaultdict(list)
    for root, seed in seeds.items():
        pending[root].append(broadcast(seed, root.size))
    found: dict[Node, Node] = {}
    partly_unused: set[Node] = set()
    for node in reversed(dependents(seeds, wanted)):
        if node not in pending:
            continue
        adjoint = found[node] = gathered(pending.pop(node), node.size)
        if node.op == "variable" or adjoint.number == 0:
            continue
        rule = OPERATIONS[node.op].adjoint
        if rule is None:
            raise NotDifferentiableError(node.op)
        if node in partly_unused and node.op in FUNCTIONS and node.op != "add":
            rule = guarded_adjoint if guard else screened_adjoint
        for position, arg in enumerate(node.args):
            if arg.touches(wanted) and (share := rule(node, adjoint, position)) is not None:
                pending[arg].append(broadcast(share, arg.size))
                if node in partly_unused or node.op in SELECTING:
                    partly_unused.add(arg)
    return found


def gathered(shares: list[Node], size: int) -> Node:
    """The sum, with the many short scatters that come from x[0], x[1], … joined into one."""
    short = [share for share in shares if share.op == "scatter" and share.args[0].size <= _SHORT]
    if len(short) > 1:
        joined = scatter(concat(s.args[0] for s in short), concat(s.args[1] for s in short), size)
        merged = set(short)
        shares = [joined, *(share for share in shares if share not in merged)]
    return broadcast(add_all(shares), size)


def gradients(seeds: Mapping[Node, Node], variables: Sequence[Node], guard: bool = True) -> list[Node]:
    found = adjoints(seeds, variables, guard)
    return [found.get(variable) or filled(0.0, variable.size) for variable in variables]
