"""Nodes that a compiled kernel computes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.graph.node import Node, Operation, aligned, make, variable
from ppl.kernels.native import Kernel

STREAM = variable(4, "stream")
"""The chain's random stream. A node that takes it is a draw, and equals no other node."""


@dataclass(eq=False)
class Structure:
    """A constant integer array that a kernel needs, such as a sparsity pattern."""

    array: np.ndarray

    def __post_init__(self) -> None:
        self.array = np.ascontiguousarray(self.array, dtype=np.int64)


@dataclass(frozen=True)
class Signature:
    """The `details` of a call: kernel(*layout, [work], out), where each None in `layout` is the next node."""

    kernel: Kernel
    layout: tuple[int | Structure | None, ...]
    work: int | None
    identity: object = None

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(entry for entry in self.layout if isinstance(entry, int))

    def arguments(self, nodes: Any) -> list[Any]:
        remaining = iter(nodes)
        return [next(remaining) if entry is None else entry for entry in self.layout]


def call(kernel: Kernel, size: int, *arguments: Any, work: int | None = None, op: str = "call") -> Node:
    nodes = [argument for argument in arguments if isinstance(argument, Node)]
    layout = tuple(
        None if isinstance(a, Node) else a if isinstance(a, Structure) else int(a) for a in arguments
    )
    identity = object() if STREAM in nodes else None
    return make(op, nodes, size, Signature(kernel, layout, work, identity))


def run_kernel(node: Node, *arrays: np.ndarray) -> np.ndarray:
    signature: Signature = node.details
    draws = [array for array, arg in zip(arrays, node.args, strict=True) if arg is not STREAM]
    out = np.empty((len(aligned(*draws)[0]) if draws else 1, node.size))
    work = [] if signature.work is None else [np.empty(signature.work)]
    for i, row in enumerate(out):
        values = (np.ascontiguousarray(array[i % len(array)]) for array in arrays)
        arguments = [a.array if isinstance(a, Structure) else a for a in signature.arguments(values)]
        signature.kernel(*arguments, *work, row)
    return out


def kernel_operation(
    name: str,
    compute: Callable[..., np.ndarray] = run_kernel,
    adjoint: Callable[[Node, Node, int], Node | None] | None = None,
    rebuild: Callable[..., Node] | None = None,
) -> None:
    """Give calls a name of their own, under which they have a derivative or rules can match them."""
    Operation(
        name, rebuild or (lambda node, *args: make(name, args, node.size, node.details)), compute, adjoint
    )


kernel_operation("call")
