"""Replacing repeated rows of data by one row and a count, as when all regressors are dummies."""

from dataclasses import replace

import numpy as np

from ppl.compiler.joint import Joint
from ppl.graph.algebra import take, total
from ppl.graph.functions import FUNCTIONS
from ppl.graph.matrices import matmul
from ppl.graph.node import Node, constant, substitute, walk

_FEWEST_ROWS, _MOST_NODES, _SAMPLE = 64, 150, 20_000
_LEAST_GAIN = 3
"""Counts cost a multiplication and a faster way of summing logarithms, so few repeats are not worth it."""


def without_repeats(joint: Joint) -> Joint:
    terms = []
    for term in joint.terms:
        sums = {n: short for n in walk([term.density]) if n.op == "sum" and (short := _counted(n.args[0]))}
        terms.append(replace(term, density=substitute([term.density], sums)[0]) if sums else term)
    return replace(joint, terms=terms)


def _counted(summed: Node) -> Node | None:
    if summed.size < _FEWEST_ROWS or len(walk([summed])) > _MOST_NODES:
        return None
    # The first rows show cheaply whether sorting all of them could pay.
    for size in sorted({min(_SAMPLE, summed.size), summed.size}):
        rows = _Rows()
        rows.of(summed, np.arange(size))
        labels = np.zeros(size, dtype=np.int64)
        for column in rows.data:
            codes = np.unique(column, return_inverse=True)[1]
            labels = np.unique(labels * (codes.max() + 1) + codes, return_inverse=True)[1]
            if _LEAST_GAIN * (labels.max() + 1) > size:
                return None
    _, firsts, counts = np.unique(labels, return_index=True, return_counts=True)
    return total(constant(counts) * _Rows().of(summed, firsts))


class _Rows:
    """Builds some rows of a node, and collects all the data that tells one row from another."""

    def __init__(self) -> None:
        self.data: list[np.ndarray] = []
        self._known: dict[tuple[Node, bytes], Node] = {}

    def of(self, node: Node, rows: np.ndarray) -> Node:
        key = (node, rows.tobytes())
        if key not in self._known:
            self._known[key] = self._build(node, rows)
        return self._known[key]

    def _build(self, node: Node, rows: np.ndarray) -> Node:
        if node.size == 1 or node.op == "broadcast":
            return node if node.size == 1 else node.args[0]
        if node.op in FUNCTIONS:
            first, *rest = (self.of(arg, rows) for arg in node.args)
            return first.apply(node.op, *rest)
        if node.op == "take" and node.args[1].is_constant:
            return self.of(node.args[0], node.args[1].indices[rows])
        if node.op == "matmul" and node.args[0].is_constant and node.details.sizes[2] == 1:
            m, k, _, flip, _ = node.details.sizes
            matrix = node.args[0].array
            columns = (matrix.reshape(k, m) if flip else matrix.reshape(m, k).T)[:, rows]
            self.data += list(columns)
            return matmul(constant(columns), node.args[1], len(rows), k, 1, len(rows) > 1)
        self.data.append(node.array[rows] if node.is_constant else rows)
        return take(node, rows)
