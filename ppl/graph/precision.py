"""Nodes for a sparse precision matrix and its factor."""

from functools import cached_property

import numpy as np

from ppl.graph.calls import STREAM, Structure, call, kernel_operation, run_kernel
from ppl.graph.gradient import NotDifferentiableError
from ppl.graph.node import Node, constant
from ppl.kernels import skyline


class Pattern:
    """Which cells of a symmetric matrix are filled, and the kernels that work on such matrices."""

    def __init__(self, n: int, rows: np.ndarray, columns: np.ndarray) -> None:
        self.n, self.layout = n, skyline.analyse(n, rows, columns)
        self.structure = Structure(self.layout.structure)
        self.structure.pattern = self  # type: ignore[attr-defined]

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.layout.slots(np.arange(self.n), np.arange(self.n))

    def factor(self, values: Node) -> Node:
        return call(skyline.factorise, self.layout.size, self.structure, values, op="factor")

    def log_determinant(self, factor: Node) -> Node:
        return call(skyline.log_determinant, 1, self.structure, factor, op="factor_log_determinant")

    def inverse_entries(self, factor: Node) -> Node:
        work = skyline.selected_inverse_work(self.layout)
        return call(skyline.selected_inverse, self.layout.size, self.structure, factor, work=work)

    def solve(self, factor: Node, vector: Node) -> Node:
        return call(
            skyline.solve, self.n, self.structure, factor, vector, work=skyline.solve_work(self.layout)
        )

    def draw(self, factor: Node, gradient: Node) -> Node:
        work = skyline.draw_gaussian_work(self.layout)
        return call(skyline.draw_gaussian, self.n, STREAM, self.structure, factor, gradient, work=work)

    def whiten(self, factor: Node, x: Node) -> Node:
        return call(skyline.whiten, self.n, self.structure, factor, x, work=skyline.whiten_work(self.layout))

    def colour(self, factor: Node, z: Node) -> Node:
        work = skyline.colour_work(self.layout)
        return call(skyline.colour, self.n, self.structure, factor, z, work=work, op="colour")

    def colour_transposed(self, factor: Node, gradient: Node) -> Node:
        work = skyline.colour_work(self.layout)
        return call(skyline.colour_transposed, self.n, self.structure, factor, gradient, work=work)


def _colour_adjoint(node: Node, adjoint: Node, position: int) -> Node:
    if position == 0:
        raise NotDifferentiableError("colour")
    return node.details.layout[0].pattern.colour_transposed(node.args[0], adjoint)


def _log_determinant_adjoint(node: Node, adjoint: Node, position: int) -> Node:
    """The derivative in the matrix and not in its factor. It is the only one that reaches a factor."""
    pattern: Pattern = node.details.layout[0].pattern
    copies = np.full(pattern.layout.size, 2.0)
    copies[pattern.diagonal] = 1.0
    return adjoint * (constant(copies) * pattern.inverse_entries(node.args[0]))


kernel_operation("factor", run_kernel, lambda node, adjoint, position: adjoint)
kernel_operation("factor_log_determinant", run_kernel, _log_determinant_adjoint)
kernel_operation("colour", run_kernel, _colour_adjoint)
