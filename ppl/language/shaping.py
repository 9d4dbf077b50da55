"""Indexing and rearranging. NumPy does each on an array of positions, and the graph gathers from those."""

import math
import operator
from functools import partial
from typing import Any

import numpy as np

from ppl.errors import ModelError
from ppl.graph.algebra import concat, take
from ppl.graph.functions import BOOLEAN, ZERO, where
from ppl.graph.intervals import interval
from ppl.graph.node import Node, broadcast
from ppl.language.expression import HANDLERS, Expr, Shape, array, handles, map_leaves, subscript


def positions(dims: Shape) -> np.ndarray:
    return np.arange(math.prod(dims)).reshape(dims)


def gathered(node: Node, cells: np.ndarray) -> Expr:
    return Expr(take(node, cells), cells.shape)


def spread(expr: Expr, dims: Shape) -> Node:
    """The node broadcast to `dims`. A scalar stays one, since elementwise nodes take it as it is."""
    if expr.node.size in (1, math.prod(dims)):
        return expr.node
    return take(expr.node, np.broadcast_to(positions(expr.dims), dims))


def known(tree: Any) -> Any:
    """Arguments such as axes and counts, which cannot be random."""
    return map_leaves(
        lambda x: x._known("this argument must be a constant") if isinstance(x, Expr) else x, tree
    )


def _rearrange(function: Any, source: Any, *args: Any, **kwargs: Any) -> Any:
    """Positions count from one here, so that the zeros which np.diag and np.tril insert can be told apart."""
    source = array(source)
    result = function(positions(source.dims) + 1, *known(args), **known(kwargs))
    if isinstance(result, list):
        return [gathered(source.node, cells - 1) for cells in result]
    return (
        gathered(source.node, result - 1) if result.all() else gathered(concat([ZERO, source.node]), result)
    )


def _join(function: Any, parts: Any, *args: Any, **kwargs: Any) -> Expr:
    parts = [array(part) for part in parts]
    starts = np.cumsum([0, *(part.node.size for part in parts)])
    cells = [positions(part.dims) + start for part, start in zip(parts, starts, strict=False)]
    return gathered(concat(part.node for part in parts), function(cells, *known(args), **known(kwargs)))


for _function in (
    *(np.transpose, np.swapaxes, np.moveaxis, np.squeeze, np.expand_dims, np.atleast_1d, np.atleast_2d),
    *(np.flip, np.roll, np.repeat, np.tile, np.broadcast_to, np.delete, np.split, np.reshape, np.ravel),
    *(np.diag, np.diagonal, np.tril, np.triu, np.copy),
):
    HANDLERS[_function] = partial(_rearrange, _function)
for _joiner in (np.stack, np.concatenate, np.hstack, np.vstack, np.column_stack):
    HANDLERS[_joiner] = partial(_join, _joiner)


@handles(np.append)
def _append(a: Any, values: Any, axis: int | None = None) -> Expr:
    return _join(np.concatenate, [a, values], axis=axis)


@handles(np.take)
def _take(a: Any, indices: Any, axis: int | None = None) -> Expr:
    a = array(a)
    return a.ravel()[indices] if axis is None else a[(*[slice(None)] * (axis % a.ndim), indices)]


@handles(np.take_along_axis)
def _take_along_axis(a: Any, indices: Any, axis: int = -1) -> Expr:
    key: list[Any] = list(np.indices(array(a).dims, sparse=True))
    key[axis] = indices
    return array(a)[tuple(key)]


@handles(np.diff)
def _diff(a: Expr, n: int = 1, axis: int = -1) -> Expr:
    before = [slice(None)] * (axis % a.ndim)
    for _ in range(n):
        a = a[(*before, slice(1, None))] - a[(*before, slice(None, -1))]
    return a


for _like, _number in ((np.zeros_like, 0.0), (np.ones_like, 1.0)):
    HANDLERS[_like] = partial(lambda number, a: np.full(a.dims, number), _number)


@handles(subscript)
def _subscript(source: Expr, key: Any) -> Expr:
    entries = [
        array(entry) if isinstance(entry, list) else entry
        for entry in (key if isinstance(key, tuple) else [key])
    ]
    random = {i: entry for i, entry in enumerate(entries) if isinstance(entry, Expr) and entry.value is None}
    fixed = [
        np.zeros(random[i].dims, int) if i in random else known(entry) for i, entry in enumerate(entries)
    ]
    base = subscript(positions(source.dims), tuple(fixed))
    flat = array(base).node
    for i, entry in random.items():
        axis = _axis_of(fixed, i, source.ndim)
        # Index a stand-in whose values are positions in `entry`, to learn how NumPy lays that entry out.
        dims = (*source.dims[:axis], entry.node.size, *source.dims[axis + 1 :])
        stand_in = np.broadcast_to(
            np.arange(entry.node.size).reshape(-1, *[1] * (len(dims) - axis - 1)), dims
        )
        layout = subscript(stand_in, (*fixed[:i], positions(entry.dims), *fixed[i + 1 :]))
        flat = flat + take(_in_range(entry, source.dims[axis]), layout) * math.prod(source.dims[axis + 1 :])
    return Expr(take(source.node, broadcast(flat, base.size)), base.shape)


def _axis_of(key: list[Any], position: int, ndim: int) -> int:
    def used(entries: list[Any]) -> int:
        return sum(np.ndim(e) if getattr(e, "dtype", None) == np.bool_ else e is not None for e in entries)

    return ndim - used(key[position:]) if any(e is Ellipsis for e in key[:position]) else used(key[:position])


def _in_range(index: Expr, length: int) -> Node:
    node = index.node
    names = ", ".join(sorted(repr(source.name) for source in index.sources))
    if node.op in BOOLEAN and index.dims:
        raise ModelError(
            f"A mask that depends on {names} has no fixed size. Use np.where, or index by mask * 1.0."
        )
    leaf = node.args[0] if node.op == "take" else node
    low, high = interval(node)
    if leaf.op == "variable" and leaf.details.name in map(operator.attrgetter("name"), index.sources):
        if not leaf.details.discrete:
            raise ModelError(
                f"{names} is continuous, so it cannot be an index. Give it a discrete distribution."
            )
        if length <= high < math.inf:
            raise ModelError(
                f"{names} can be {high:g}, which is out of range as an index into {length} elements. "
                "Indexes count from 0."
            )
    wrapped = where(node.apply("less", 0), node + length, node) if low < 0 else node
    if low >= -length and high < length:
        return wrapped
    return where(
        node.apply("less", length).apply("and", (-wrapped).apply("less_equal", 0)), wrapped, math.nan
    )
