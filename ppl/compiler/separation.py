"""Which elements of an unknown each element of a node depends on."""

from typing import NamedTuple

import numpy as np

from ppl.compiler.linear import Linear
from ppl.graph.algebra import add_all, scatter
from ppl.graph.functions import FUNCTIONS
from ppl.graph.node import Node, broadcast, dependents, substitute

_NONE = np.iinfo(np.int64).max


class Reach(NamedTuple):
    """For each element, the first and the last position that it depends on; (_NONE, -1) for none."""

    first: np.ndarray
    last: np.ndarray

    def at(self, index: np.ndarray) -> "Reach":
        return Reach(self.first[index], self.last[index])

    def pooled(self, cells: np.ndarray, size: int) -> "Reach":
        first, last = np.full(size, _NONE), np.full(size, -1)
        np.minimum.at(first, cells, self.first)
        np.maximum.at(last, cells, self.last)
        return Reach(first, last)

    def whole(self) -> "Reach":
        return Reach(self.first.min(keepdims=True), self.last.max(keepdims=True))


def _union(size: int, *reaches: Reach) -> Reach:
    first, last = np.full(size, _NONE), np.full(size, -1)
    for reach in reaches:
        first, last = np.minimum(first, reach.first), np.maximum(last, reach.last)
    return Reach(first, last)


def _reach(node: Node, known: dict[Node, Reach]) -> Reach:
    args = [
        known.get(arg) or Reach(np.broadcast_to(_NONE, arg.size), np.broadcast_to(-1, arg.size))
        for arg in node.args
    ]
    cells = np.arange(node.size)
    if node.op in FUNCTIONS or node.op == "broadcast":
        return _union(node.size, *args)
    if node.op == "take":
        return (
            args[0].at(node.args[1].indices)
            if node.args[1].is_constant
            else _union(node.size, args[0].whole(), args[1])
        )
    if node.op == "concat":
        return Reach(*map(np.concatenate, zip(*args, strict=True)))
    if node.op == "scatter" or node.op == "scatter_max":
        if node.args[1].is_constant:
            return args[0].pooled(node.args[1].indices, node.size)
    elif node.op == "quadratic":
        rows = np.arange(node.args[0].size) // node.details.sizes[1]
        return _union(node.size, args[0].pooled(rows, node.size), args[1].whole())
    elif node.op == "matmul":
        m, k, n, flip_a, flip_b = node.details.sizes
        sides = []
        if node.args[0] in known:
            sides.append(
                args[0].pooled(np.arange(m * k) % m if flip_a else np.arange(m * k) // k, m).at(cells // n)
            )
        if node.args[1] in known:
            sides.append(
                args[1].pooled(np.arange(k * n) // k if flip_b else np.arange(k * n) % n, n).at(cells % n)
            )
        return _union(node.size, *sides)
    return _union(
        node.size, *(reach.whole() for reach, arg in zip(args, node.args, strict=True) if arg in known)
    )


class Separation:
    """A density as a sum of shares, one for each run of `width` elements of x.

    A share belongs to the last run that it depends on, and reaches at most `lag` runs back.
    """

    def __init__(self, density: Node, x: Node, width: int = 1) -> None:
        self.x, self.count, self.linear = x, x.size // width, Linear(density, [x])
        runs = np.arange(x.size) // width
        self._reach = {x: Reach(runs, runs)}
        for node in dependents(self.linear.atoms, [x]):
            if node is not x:
                self._reach[node] = _reach(node, self._reach)
        reaches = [self._reach[atom] for atom in self.linear.atoms]
        self.lag = max(
            (int(np.max(r.last - r.first, where=r.last >= 0, initial=0)) for r in reaches), default=0
        )

    def shares(self, value: Node) -> Node:
        """The shares at another value of x. With `linear.remainder()` they add up to the density."""
        weights = self.linear.weights()
        parts = []
        for atom, moved in zip(weights, substitute(list(weights), {self.x: value}), strict=True):
            owners = np.maximum(self._reach[atom].last, 0)
            parts.append(scatter(weights[atom].apply("weigh", moved), owners, self.count))
        return broadcast(add_all(parts), self.count)
