"""A density as a weighted sum of its parts that are not linear. Every conjugacy rule starts from this."""

from collections import defaultdict
from collections.abc import Iterable

from ppl.graph.algebra import add_all, screened_adjoint, total
from ppl.graph.functions import ONE
from ppl.graph.gradient import SELECTING, gathered
from ppl.graph.node import OPERATIONS, Node, broadcast, filled, substitute, walk

_ALWAYS = frozenset({"add", "broadcast", "sum", "concat", "cumsum"})
_FIXED_ARGUMENT = {"take": 1, "scatter": 1, "divide": 1, "weigh": 0, "where": 0, "quadratic": 0}


def is_linear(node: Node, variables: frozenset[Node]) -> bool:
    """Whether the node is linear in those of its arguments that depend on `variables`."""
    if node.op in ("multiply", "matmul"):
        return not all(arg.touches(variables) for arg in node.args)
    if node.op in _FIXED_ARGUMENT:
        return not node.args[_FIXED_ARGUMENT[node.op]].touches(variables)
    return node.op in _ALWAYS


def linear_part(root: Node, variables: frozenset[Node]) -> tuple[list[Node], list[Node]]:
    """The linear nodes at the top of `root`, arguments first, and the atoms just below them."""
    linear = walk([root], lambda node: node.touches(variables) and is_linear(node, variables))
    below = [root, *(arg for node in linear for arg in node.args)]
    return linear, list(
        dict.fromkeys(n for n in below if n.touches(variables) and not is_linear(n, variables))
    )


class Linear:
    """density = remainder + Σ weight · atom, where only the atoms depend on the variables."""

    def __init__(self, density: Node, variables: Iterable[Node]) -> None:
        self.density, self.variables = density, frozenset(variables)
        self._linear, self.atoms = linear_part(density, self.variables)

    def weights(self) -> dict[Node, Node]:
        """By reverse-mode differentiation, which stops at the atoms."""
        shares: dict[Node, list[Node]] = defaultdict(list, {self.density: [ONE]})
        partly_unused: set[Node] = set()
        for node in reversed(self._linear):
            adjoint, rule = gathered(shares.pop(node), node.size), OPERATIONS[node.op].adjoint
            if node in partly_unused and node.op == "multiply":
                rule = screened_adjoint
            if node in partly_unused or node.op in SELECTING:
                partly_unused.update(node.args)
            for position, arg in enumerate(node.args):
                if arg.touches(self.variables) and rule and (share := rule(node, adjoint, position)):
                    shares[arg].append(broadcast(share, arg.size))
        return {atom: gathered(shares[atom], atom.size) for atom in self.atoms}

    def remainder(self) -> Node:
        return substitute([self.density], {atom: filled(0.0, atom.size) for atom in self.atoms})[0]

    def varying(self) -> Node:
        """The density less its remainder. The weights are sufficient statistics, which can be hoisted."""
        return add_all(total(weight.apply("weigh", atom)) for atom, weight in self.weights().items())
