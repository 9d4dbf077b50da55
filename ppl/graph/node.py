"""Nodes, and the walks over them. Equal nodes are one object, and no walk recurses."""

import hashlib
import math
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

_LARGEST_HASHED = 2_000_000
_NODES: "weakref.WeakValueDictionary[Hashable, Node]" = weakref.WeakValueDictionary()
OPERATIONS: dict[str, "Operation"] = {}


@dataclass(eq=False)
class Operation:
    """All that is known about one kind of node."""

    name: str
    rebuild: Callable[..., "Node"]
    """(node, *new arguments) -> the simplified node."""
    compute: Callable[..., np.ndarray]
    """(node, *arrays) -> an array, in NumPy. Every array has the shape (draws or 1, size)."""
    adjoint: Callable[["Node", "Node", int], "Node | None"] | None = None
    """(node, its adjoint, i) -> the adjoint of argument i, or None for zero."""

    def __post_init__(self) -> None:
        OPERATIONS[self.name] = self


@dataclass(eq=False)
class Leaf:
    """What a variable stands for, and what is certain about its value."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    discrete: bool = False
    positive_definite: bool = False


class Node:
    """A flat array of floats. Shapes belong to expressions; matrix operations carry theirs in `details`."""

    __array_ufunc__ = None
    value: np.ndarray

    def __init__(self, op: str, args: tuple["Node", ...], size: int, details: Any = None) -> None:
        self.op, self.args, self.size, self.details = op, args, size, details
        self.variables: frozenset[Node] = frozenset([self] if op == "variable" else [])
        for arg in args:
            if not arg.variables <= self.variables:
                self.variables = arg.variables | self.variables if self.variables else arg.variables

    @property
    def is_constant(self) -> bool:
        return self.op == "constant" or (self.op == "broadcast" and self.args[0].op == "constant")

    @property
    def array(self) -> np.ndarray:
        """The value of a constant."""
        return self.value if self.op == "constant" else np.broadcast_to(self.args[0].value, self.size)

    @cached_property
    def indices(self) -> np.ndarray:
        return self.array.astype(np.int64)

    @cached_property
    def number(self) -> float | None:
        """The one value that all elements have, if that is known."""
        scalar = self.args[0] if self.op == "broadcast" else self
        return float(scalar.value[0]) if scalar.op == "constant" and scalar.size == 1 else None

    @cached_property
    def is_range(self) -> bool:
        """Whether this is a constant run of consecutive integers."""
        return self.op == "constant" and self.size > 0 and bool(np.all(np.diff(self.value) == 1))

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest element of a constant."""
        return float(self.array.min()), float(self.array.max())

    def is_within(self, size: int) -> bool:
        """Whether this is a constant that can index an array of that size."""
        return self.is_constant and self.extremes[0] >= 0 and self.extremes[1] < size

    def touches(self, variables: "frozenset[Node] | set[Node]") -> bool:
        return not self.variables.isdisjoint(variables)

    def apply(self, function: str, *others: "Node | float") -> "Node":
        return OPERATIONS[function].rebuild(None, self, *map(as_node, others))

    def __add__(self, other: "Node | float") -> "Node":
        return self.apply("add", other)

    def __mul__(self, other: "Node | float") -> "Node":
        return self.apply("multiply", other)

    def __pow__(self, other: "Node | float") -> "Node":
        return self.apply("power", other)

    def __neg__(self) -> "Node":
        return self * -1.0

    def __sub__(self, other: "Node | float") -> "Node":
        return self + -as_node(other)

    def __rsub__(self, other: float) -> "Node":
        return -self + other

    def __truediv__(self, other: "Node | float") -> "Node":
        return self * as_node(other) ** -1.0

    def __rtruediv__(self, other: float) -> "Node":
        return self**-1.0 * other

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        return f"<{self.details.name if self.op == 'variable' else self.op}[{self.size}]>"


def make(op: str, args: Sequence[Node], size: int, details: Hashable = None, fold: bool = True) -> Node:
    """The node as given, unsimplified, but computed at once if it depends on data alone."""
    key = (op, tuple(args), size, details)
    node = _NODES.get(key)
    if node is None:
        node = Node(op, tuple(args), size, details)
        if fold and all(arg.is_constant for arg in args):
            with np.errstate(all="ignore"):
                return constant(OPERATIONS[op].compute(node, *(arg.array[None] for arg in args)))
        _NODES[key] = node
    return node


def constant(array: Any) -> Node:
    value = np.ascontiguousarray(array, dtype=float).reshape(-1)
    if value.size > 1 and value[0] == value[-1] and np.all(value == value[0]):
        return broadcast(constant(value[0]), value.size)
    key: Hashable = (value.ctypes.data, value.size)
    if value.size <= _LARGEST_HASHED:
        key = (
            value.tobytes()
            if value.size <= 4
            else hashlib.sha1(value.data, usedforsecurity=False).hexdigest()
        )
    node = _NODES.get(key)
    if node is None:
        node = _NODES[key] = Node("constant", (), value.size)
        node.value = value
    return node


def as_node(value: Any) -> Node:
    return value if isinstance(value, Node) else constant(value)


def broadcast(node: Node, size: int) -> Node:
    if node.size == size:
        return node
    if size == 0:
        return constant([])
    assert node.size == 1, (node, size)
    return make("broadcast", [node], size, fold=False)


def filled(number: float, size: int) -> Node:
    return broadcast(constant(number), size)


def variable(size: int, name: str, **known: Any) -> Node:
    return Node("variable", (), size, Leaf(name, **known))


def walk(roots: Iterable[Node], within: Callable[[Node], bool] = lambda node: True) -> list[Node]:
    """The nodes under `roots`, arguments first, without entering any for which `within` is false."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif node not in seen and within(node):
            seen.add(node)
            stack.append((node, True))
            stack += [(arg, False) for arg in reversed(node.args)]
    return order


def dependents(roots: Iterable[Node], variables: Iterable[Node]) -> list[Node]:
    """The nodes under `roots` that depend on any of `variables`, arguments first."""
    wanted = frozenset(variables)
    return walk(roots, lambda node: node.touches(wanted))


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Replace nodes, which need not be leaves, and simplify all that lies above them."""
    affected = frozenset().union(*(node.variables for node in replacements))
    new = dict(replacements)
    for node in walk(roots, lambda node: node not in replacements and node.touches(affected)):
        args = tuple(new.get(arg, arg) for arg in node.args)
        if args != node.args:
            new[node] = broadcast(OPERATIONS[node.op].rebuild(node, *args), node.size)
    return [new.get(root, root) for root in roots]


def frontier(roots: Sequence[Node], variables: Iterable[Node]) -> list[Node]:
    """The largest parts of `roots` that depend on unknowns, but on none of `variables`."""
    wanted = frozenset(variables)
    parts = [*roots, *(arg for node in dependents(roots, wanted) for arg in node.args)]
    parts = [part.args[0] if part.op == "broadcast" else part for part in parts]
    return list(dict.fromkeys(part for part in parts if part.variables and not part.touches(wanted)))


def evaluate(roots: Sequence[Node], values: Mapping[Node, np.ndarray]) -> list[np.ndarray]:
    """With NumPy, for many draws at once: each value and each result has the shape (draws or 1, size)."""
    order = walk(roots, lambda node: node not in values)
    last_use = {arg: node for node in order for arg in node.args}
    known, kept = dict(values), set(roots)
    with np.errstate(all="ignore"):
        for node in order:
            if node.op == "constant":
                known[node] = node.value[None]
                continue
            known[node] = OPERATIONS[node.op].compute(node, *(known[arg] for arg in node.args))
            for arg in node.args:
                if last_use[arg] is node and arg not in kept:
                    known.pop(arg, None)
    return [known[root] for root in roots]


def aligned(*arrays: np.ndarray) -> list[np.ndarray]:
    """The arrays with one number of draws."""
    draws = max(len(array) for array in arrays)
    return [np.broadcast_to(array, (draws, array.shape[1])) for array in arrays]
