"""Indexing and rearranging. NumPy does each on an array of positions, and the graph gathers from those."""

import math
from functools import partial
from typing import Any

import numpy as np

from ppl.errors import ModelError
from ppl.graph.algebra import concat, take
from ppl.graph.functions import BOOLEAN, ZERO, where
from ppl.graph.intervals import interval
from ppl.graph.node import Node, broadcast, walk
from ppl.language.expression import HANDLERS, REARRANGES, TAKES_INFINITY, Expr, Shape, array, handles
from ppl.language.lookup import axis_of, subscript
from ppl.language.recipes import map_leaves

PLACEHOLDER = "a scan's state"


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
    nodes: list[Node] = []
    start = 0

    def numbered(part: Any) -> np.ndarray:
        nonlocal start
        part = array(part)
        nodes.append(part.node)
        start += part.node.size
        return positions(part.dims) + (start - part.node.size)

    cells = map_leaves(numbered, parts) if function is np.block else [numbered(part) for part in parts]
    return gathered(concat(nodes), function(cells, *known(args), **known(kwargs)))


_MOVERS = (
    *(np.transpose, np.swapaxes, np.moveaxis, np.squeeze, np.expand_dims, np.atleast_1d, np.atleast_2d),
    *(np.flip, np.fliplr, np.flipud, np.roll, np.repeat, np.tile, np.broadcast_to, np.delete, np.copy),
    *(np.split, np.array_split, np.hsplit, np.vsplit, np.reshape, np.ravel, np.matrix_transpose),
    *(np.diag, np.diagflat, np.diagonal, np.tril, np.triu, np.lib.stride_tricks.sliding_window_view),
)
_JOINERS = (np.stack, np.concatenate, np.hstack, np.vstack, np.dstack, np.column_stack, np.block)
HANDLERS.update({function: partial(_rearrange, function) for function in _MOVERS})
HANDLERS.update({function: partial(_join, function) for function in _JOINERS})
REARRANGES.update([*_MOVERS, *_JOINERS, np.append, np.insert, np.take, np.take_along_axis])
TAKES_INFINITY.update([*_JOINERS, np.append, np.insert])


@handles(np.append)
def _append(arr: Any, values: Any, axis: int | None = None) -> Expr:
    return _join(np.concatenate, [arr, values], axis=axis)


@handles(np.insert)
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Expr:
    return _join(lambda cells: np.insert(cells[0], known(obj), cells[1], axis), [arr, values])


@handles(np.pad)
def _pad(padded: Expr, pad_width: Any, mode: str = "constant", constant_values: Any = 0.0) -> Expr:
    if mode not in ("constant", "edge", "reflect", "symmetric", "wrap") or array(constant_values).dims:
        raise ValueError("pad with one constant, or with a mode that copies elements, such as 'edge'")
    pad: Any = partial(np.pad, pad_width=known(pad_width), mode=mode)
    return _join(lambda cells: pad(cells[1]), [constant_values, padded])


@handles(np.take)
def _take(a: Any, indices: Any, axis: int | None = None) -> Expr:
    a = array(a)
    return a.ravel()[indices] if axis is None else a[(*[slice(None)] * (axis % a.ndim), indices)]


@handles(np.take_along_axis)
def _take_along_axis(a: Any, indices: Any, axis: int = -1) -> Expr:
    key: list[Any] = list(np.indices(array(a).dims, sparse=True))
    key[axis] = indices
    return array(a)[tuple(key)]


@handles(np.choose)
def _choose(a: Any, choices: Any) -> Expr:
    dims = np.broadcast_shapes(*(array(x).dims for x in (a, *choices)))
    table = array([np.broadcast_to(array(choice), dims) for choice in choices])
    return table[(a, *np.indices(dims, sparse=True))]


@handles(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Expr:
    a = array(a)
    axis = np.lib.array_utils.normalize_axis_index(axis, a.ndim)
    edge = (*a.dims[:axis], 1, *a.dims[axis + 1 :])
    parts = [array(part) for part in (prepend, a, append) if part is not None]
    if len(parts) > 1:
        a = np.concatenate([part if part.dims else np.broadcast_to(part, edge) for part in parts], axis=axis)
    before = [slice(None)] * axis
    for _ in range(n):
        a = a[(*before, slice(1, None))] - a[(*before, slice(None, -1))]
    return a


@handles(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None) -> Any:
    return np.broadcast_to(array(fill_value), array(a).dims)


HANDLERS[np.zeros_like] = lambda a, dtype=None: np.zeros(a.dims, dtype)
HANDLERS[np.ones_like] = lambda a, dtype=None: np.ones(a.dims, dtype)


@handles(subscript)
def _subscript(source: Expr, key: Any) -> Expr:
    entries = [
        array(entry) if isinstance(entry, list) and entry else entry
        for entry in (key if isinstance(key, tuple) else [key])
    ]
    random = {i: entry for i, entry in enumerate(entries) if isinstance(entry, Expr) and entry.value is None}
    fixed = [
        np.zeros(random[i].dims, int) if i in random else known(entry) for i, entry in enumerate(entries)
    ]
    base = subscript(positions(source.dims), tuple(fixed))
    flat = array(base).node
    for i, entry in random.items():
        axis = axis_of(fixed, i, source.ndim)
        # Index a stand-in whose values are positions in `entry`, to learn how NumPy lays that entry out.
        dims = (*source.dims[:axis], entry.node.size, *source.dims[axis + 1 :])
        stand_in = np.broadcast_to(
            np.arange(entry.node.size).reshape(-1, *[1] * (len(dims) - axis - 1)), dims
        )
        layout = subscript(stand_in, (*fixed[:i], positions(entry.dims), *fixed[i + 1 :]))
        flat = flat + take(_in_range(entry, source.dims[axis]), layout) * math.prod(source.dims[axis + 1 :])
    return Expr(take(source.node, broadcast(flat, base.size)), base.shape)


def is_whole(root: Node) -> bool:
    """False if a continuous unknown reaches the value without passing through a step."""
    whole: dict[Node, bool] = {}
    for node in walk([root]):
        if node.op == "variable":
            whole[node] = node.details.discrete or node.details.name == PLACEHOLDER
        else:
            values = node.args[:1] if node.op in ("take", "scatter") else node.args[node.op == "where" :]
            whole[node] = node.op in BOOLEAN | {"floor", "sign"} or all(whole[arg] for arg in values)
    return whole[root]


def _in_range(index: Expr, length: int) -> Node:
    node = index.node
    names = ", ".join(sorted(repr(source.name) for source in index.sources))
    if index.is_mask and index.dims:
        raise ModelError(
            f"A mask that depends on {names} has no fixed size. Use np.where(mask, a, b), or index by "
            "mask.astype(int) to choose between elements 0 and 1."
        )
    if not is_whole(node):
        raise ModelError(f"{names} is continuous, so it cannot be an index. Give it a discrete distribution.")
    low, high = interval(node)
    if (node.args[0] if node.op == "take" else node).op == "variable" and length <= high < math.inf:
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
