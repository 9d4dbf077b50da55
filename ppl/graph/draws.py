"""Nodes that draw random numbers."""

from ppl.graph.calls import STREAM, call
from ppl.graph.node import Node, as_node, broadcast
from ppl.kernels import variates
from ppl.kernels.native import Kernel


def drawn(kernel: Kernel, n: int, *parameters: Node | float) -> Node:
    """n independent draws by a kernel that takes each parameter at full length."""
    return call(kernel, n, STREAM, n, *(broadcast(as_node(parameter), n) for parameter in parameters))


def standard_normal(n: int) -> Node:
    return drawn(variates.draw_standard_normal, n)


def uniform(n: int) -> Node:
    return drawn(variates.draw_uniform, n)


def categorical(logits: Node, k: int) -> Node:
    """One of 0, ..., k - 1 for each column of a matrix with k rows."""
    n = logits.size // k
    return call(variates.draw_categorical, n, STREAM, n, k, logits)
