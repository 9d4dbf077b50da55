"""Elementwise and indexing nodes, simplified as they are built.

The normal form keeps a scalar factor outside everything linear, as in `scalar * sum(data)`. The data part
then folds to a constant, which is how sufficient statistics are hoisted out of a sweep.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from ppl.graph.functions import BOOLEAN, FUNCTIONS, ONE, ZERO, exp, log, where
from ppl.graph.intervals import may_be_undefined
from ppl.graph.node import Node, Operation, aligned, as_node, broadcast, constant, filled, make

_MOST_SUMMANDS = 64


def split_scalar(node: Node) -> tuple[Node, Node]:
    """(s, v) with node = s * v: s is scalar if the node is an array, and a number if the node is scalar."""
    if node.op == "broadcast":
        return node.args[0], filled(1.0, node.size)
    if node.op == "multiply" and node.args[0].size == 1 and (node.size > 1 or node.args[0].is_constant):
        return node.args[0], node.args[1]
    return ONE, node


def elementwise(name: str, *args: Node) -> Node:
    sizes = {arg.size for arg in args} - {1}
    assert len(sizes) <= 1, (name, args)
    size = sizes.pop() if sizes else 1
    if size == 0:
        return constant([])
    args = tuple(arg.args[0] if arg.op == "broadcast" else arg for arg in args)
    simpler = None
    if not all(arg.is_constant for arg in args):
        simpler = _SIMPLIFY[name](*args) if name in _SIMPLIFY else None
        simpler = simpler or _before_taking(name, args)
    return broadcast(simpler or make(name, args, max(arg.size for arg in args)), size)


def _before_taking(name: str, args: Sequence[Node]) -> Node | None:
    """log(v[z]) is log(v)[z], at the cost of a short array."""
    arrays = [arg for arg in args if arg.size > 1]
    if name == "multiply" or not arrays or any(arg.op != "take" for arg in arrays):
        return None
    source, index = arrays[0].args
    if source.size >= index.size or any((a.args[0].size, a.args[1]) != (source.size, index) for a in arrays):
        return None
    return take(elementwise(name, *(arg.args[0] if arg.size > 1 else arg for arg in args)), index)


def _add(a: Node, b: Node) -> Node | None:
    if a.number == 0 or b.number == 0:
        return b if a.number == 0 else a
    (first, u), (second, v) = split_scalar(a), split_scalar(b)
    if u is v or (first is second and first is not ONE and first.variables):
        return (first + second) * u if u is v else first * (u + v)
    return None


def _multiply(a: Node, b: Node) -> Node | None:
    if a.size > b.size or (a.size == b.size and b.is_constant):
        a, b = b, a
    if a.number == 0 or b.number == 0:
        return ZERO
    if a.number == 1 or b.number == 1:
        return b if a.number == 1 else a
    if a is b:
        return a**2.0
    (first, u), (second, v) = split_scalar(a), split_scalar(b)
    if a.size < b.size or (a.size == 1 and a.is_constant):
        return make("multiply", [a, b], b.size) if second is ONE else (a * second) * v
    if first is not ONE or second is not ONE:
        return (first * second) * (u * v)
    if a.is_constant and b.op == "multiply" and b.args[0].is_constant:
        return (a * b.args[0]) * b.args[1]
    return make("multiply", [a, b], b.size)


def _weigh(a: Node, b: Node) -> Node | None:
    plain = (a.is_constant and a.array.all()) or (b.is_constant and np.isfinite(b.array).all())
    return a * b if plain or a.number == 0 else None


def screened(weight: Node, value: Node) -> Node:
    """A product that is zero where the weight is. It stays plain if it can, since only that is hoisted."""
    return weight.apply("weigh", value) if may_be_undefined(value) else weight * value


def _power(x: Node, exponent: Node) -> Node | None:
    p = exponent.number
    if p is None:
        return None
    if p in (0, 1):
        return x if p else ONE
    if x.op == "exp":
        return exp(p * x.args[0])
    if x.op == "power" and (q := x.args[1].number) is not None and (p.is_integer() or q % 2 != 0):
        return x.args[0] ** (p * q)
    scalar, rest = split_scalar(x)
    if scalar is not ONE and (p.is_integer() or (scalar.number or 0) > 0):
        return scalar**p * rest**p
    return None


def _log(x: Node) -> Node | None:
    if x.op == "exp":
        return x.args[0]
    if x.op == "take" and x.args[0].op in ("exp", "ndtr", "expit"):
        return take(log(x.args[0]), x.args[1])
    if x.op == "ndtr":
        return x.args[0].apply("log_ndtr")
    if x.op == "expit":
        return -(-x.args[0]).apply("softplus")
    if x.op == "power" and (p := x.args[1].number) is not None and p % 2 != 0:
        return p * log(x.args[0])
    if x.op == "multiply":
        first, second = x.args
        if (first.is_constant and (first.array > 0).all()) or "exp" in (first.op, second.op):
            return log(first) + log(second)
    return None


def _where(condition: Node, a: Node, b: Node) -> Node | None:
    if condition.number is not None or a is b:
        return a if condition.number else b
    return condition if (a.number, b.number) == (1, 0) and condition.op in BOOLEAN else None


def _positive(comparison: str, a: Node, b: Node) -> Node | None:
    return (
        a.apply(comparison, b.args[0])
        if a.number == 0 and b.op == "power" and b.args[1].number == 0.5
        else None
    )


def _not(x: Node) -> Node | None:
    return x.args[0] if x.op == "not" and x.args[0].op in BOOLEAN else None


def _extreme(identity: float, a: Node, b: Node) -> Node | None:
    return b if a.number == identity or a is b else a if b.number == identity else None


def _logaddexp(a: Node, b: Node) -> Node | None:
    return a + math.log(2) if a is b else _extreme(-math.inf, a, b)


def _and(a: Node, b: Node) -> Node | None:
    other = b if a.number else a if b.number else None
    return other if other is not None and other.op in BOOLEAN else None


_SIMPLIFY: dict[str, Any] = {
    "add": _add,
    "multiply": _multiply,
    "weigh": _weigh,
    "power": _power,
    "log": _log,
    "where": _where,
    "less": partial(_positive, "less"),
    "not": _not,
    "and": _and,
    "maximum": partial(_extreme, -math.inf),
    "minimum": partial(_extreme, math.inf),
    "logaddexp": _logaddexp,
}


def _is_identity(index: Node, size: int) -> bool:
    return index.size == size and index.is_range and index.value[0] == 0


def take(source: Node, index: Any) -> Node:
    """source[index]. An index out of range, which only a random one can be, gives NaN."""
    index = as_node(index)
    if index.size == 0:
        return index
    if source.size == 1 or source.op == "broadcast":
        return broadcast(source.args[0] if source.size > 1 else source, index.size)
    if index.op == "broadcast":
        return broadcast(take(source, index.args[0]), index.size)
    scalar, rest = split_scalar(source)
    if scalar is not ONE:
        return scalar * take(rest, index)
    if index.is_within(source.size) and (simpler := _take_known(source, index)):
        return simpler
    return make("take", [source, index], index.size)


def _take_known(source: Node, index: Node) -> Node | None:
    if _is_identity(index, source.size):
        return source
    if source.op == "take":
        return take(source.args[0], take(source.args[1], index))
    if source.op == "concat":
        starts = np.cumsum([0, *(part.size for part in source.args)])
        first, last = np.searchsorted(starts, [index.value.min(), index.value.max()], side="right") - 1
        if first == last:
            return take(source.args[first], index.value - starts[first])
    if source.op == "scatter" and source.args[1].is_range:
        inner = index.value - source.args[1].value[0]
        if inner.min() >= 0 and inner.max() < source.args[1].size:
            return take(source.args[0], inner)
    return None


def part(source: Node, start: int, size: int) -> Node:
    return take(source, np.arange(start, start + size))


def scatter(values: Node, index: Any, size: int) -> Node:
    """An array of zeros with each value added at its index: the transpose of `take`."""
    index = as_node(index)
    values = broadcast(values, index.size)
    if index.size == 0 or values.number == 0:
        return filled(0.0, size)
    if size == 1:
        return total(values)
    if _is_identity(index, size):
        return values
    scalar, rest = split_scalar(values)
    if scalar is not ONE and values.size > 1 and not may_be_undefined(scalar):
        return scalar * scatter(rest, index, size)
    if index.is_within(size) and (merged := _merge_repeats(values, index.indices)):
        return scatter(*merged, size)
    return make("scatter", [values, index], size)


def _merge_repeats(values: Node, index: np.ndarray) -> tuple[Node, np.ndarray] | None:
    """Adding data[i] * x[j[i]] into cell k[i] needs only one term for each distinct pair (j, k)."""
    weights, taken = values.args if values.op == "multiply" else (ONE, values)
    if not (weights.is_constant and taken.op == "take" and taken.args[1].is_within(taken.args[0].size)):
        return None
    source = taken.args[0]
    pairs, inverse = np.unique(index * source.size + taken.args[1].indices, return_inverse=True)
    if 2 * len(pairs) > len(index):
        return None
    summed = np.bincount(inverse, np.broadcast_to(weights.array, index.shape))
    return constant(summed) * take(source, pairs % source.size), pairs // source.size


def scatter_max(values: Node, index: Any, size: int) -> Node:
    """The largest of the values at each index, and -inf where there is none."""
    index = as_node(index)
    if _is_identity(index, size):
        return broadcast(values, size)
    return make("scatter_max", [broadcast(values, index.size), index], size)


def concat(parts: Iterable[Node]) -> Node:
    kept = [node for node in parts if node.size]
    if len(kept) <= 1:
        return kept[0] if kept else constant([])
    source = kept[0].args[0] if kept[0].op == "take" else None
    if source and all(
        node.op == "take" and node.args[0] is source and node.args[1].is_constant for node in kept
    ):
        return take(source, np.concatenate([node.args[1].value for node in kept]))
    return make("concat", kept, sum(node.size for node in kept))


def summands(node: Node) -> list[tuple[Node, Node]]:
    """Pairs (scalar, array) whose products add up to the node."""
    found, pending = [], [(ONE, node)]
    for _ in range(_MOST_SUMMANDS):
        if not pending:
            break
        outer, current = pending.pop()
        scalar, rest = split_scalar(current)
        if rest.op == "add":
            pending += [(outer * scalar, broadcast(arg, node.size)) for arg in reversed(rest.args)]
        else:
            found.append((outer * scalar, rest))
    return found + pending


def total(node: Node) -> Node:
    if node.size <= 1:
        return node if node.size else ZERO
    return add_all(scalar * _total(array) for scalar, array in summands(node))


def _total(node: Node) -> Node:
    if node.op == "broadcast":
        return node.size * node.args[0]
    if node.op == "scatter":
        return total(node.args[0])
    if merged := _merge_repeats(node, np.zeros(node.size, dtype=np.int64)):
        return total(merged[0])
    return make("sum", [node], 1)


def add_all(nodes: Iterable[Node]) -> Node:
    return reduce(Node.__add__, nodes, ZERO)


def _elementwise_adjoint(
    node: Node, adjoint: Node, position: int, product: Callable[[Node, Node], Node] = Node.__mul__
) -> Node | None:
    partials = FUNCTIONS[node.op].partials
    if partials is None or (node.op == "where" and position == 0):
        return None
    if node.op == "where":
        result = where(node.args[0], *((adjoint, 0.0) if position == 1 else (0.0, adjoint)))
    else:
        result = product(adjoint, as_node(partials(node, *node.args)[position]))
    return result if node.args[position].size == node.size else total(result)


def guarded_adjoint(node: Node, adjoint: Node, position: int) -> Node | None:
    """An elementwise adjoint that is zero wherever the element is unused, even if its derivative is NaN."""
    return _elementwise_adjoint(node, adjoint, position, lambda a, b: a.apply("weigh", b))


def screened_adjoint(node: Node, adjoint: Node, position: int) -> Node | None:
    """As `guarded_adjoint`, but only against derivatives that may be undefined, not those that overflow."""
    return _elementwise_adjoint(node, adjoint, position, screened)


def _compute_take(node: Node, source: np.ndarray, index: np.ndarray) -> np.ndarray:
    if node.args[1].is_within(source.shape[1]):
        return source[:, node.args[1].indices]
    source, index = aligned(source, index)
    inside = (index >= 0) & (index < source.shape[1])
    return np.where(inside, np.take_along_axis(source, np.where(inside, index, 0).astype(int), 1), np.nan)


def _compute_scatter(combine: np.ufunc, empty: float, node: Node, values: Any, index: Any) -> np.ndarray:
    values, index = aligned(values, index)
    inside = (index >= 0) & (index < node.size)
    cells = np.where(inside, index, 0).astype(int) + node.size * np.arange(len(index))[:, None]
    result = np.full(len(index) * node.size, empty)
    combine.at(result, cells.ravel(), np.where(inside, values, np.nan).ravel())
    return result.reshape(-1, node.size)


def _max_adjoint(node: Node, adjoint: Node, position: int) -> Node | None:
    values, index = node.args
    winners = values.apply("equal", take(node, index))
    return (
        None
        if position
        else winners.apply("weigh", take(adjoint / scatter(winners, index, node.size), index))
    )


for _name, _function in FUNCTIONS.items():
    Operation(
        _name,
        partial(lambda name, node, *args: elementwise(name, *args), _name),
        partial(lambda f, node, *arrays: np.asarray(f(*arrays), dtype=float), _function.numpy),
        _elementwise_adjoint,
    )
Operation(
    "broadcast",
    lambda node, x: broadcast(x, node.size),
    lambda node, x: np.broadcast_to(x, (len(x), node.size)),
    lambda node, adjoint, i: total(adjoint),
)
Operation(
    "sum",
    lambda node, x: total(x),
    lambda node, x: x.sum(axis=1, keepdims=True),
    lambda node, adjoint, i: broadcast(adjoint, node.args[0].size),
)
Operation(
    "take",
    lambda node, source, index: take(source, index),
    _compute_take,
    lambda node, adjoint, i: None if i else scatter(adjoint, node.args[1], node.args[0].size),
)
Operation(
    "scatter",
    lambda node, values, index: scatter(values, index, node.size),
    partial(_compute_scatter, np.add, 0.0),
    lambda node, adjoint, i: None if i else take(adjoint, node.args[1]),
)
Operation(
    "scatter_max",
    lambda node, values, index: scatter_max(values, index, node.size),
    partial(_compute_scatter, np.maximum, -np.inf),
    _max_adjoint,
)
Operation(
    "concat",
    lambda node, *parts: concat(parts),
    lambda node, *parts: np.concatenate(aligned(*parts), axis=1),
    lambda node, adjoint, i: part(adjoint, sum(arg.size for arg in node.args[:i]), node.args[i].size),
)
