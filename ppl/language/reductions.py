"""Sums, extremes and the like, along axes."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ppl.graph.algebra import scatter, scatter_max, take, total
from ppl.graph.functions import ONE, ZERO, exp, log
from ppl.graph.matrices import cumulative_sums
from ppl.graph.node import Node, broadcast
from ppl.language.expression import HANDLERS, Expr, array, handles
from ppl.language.scan import scan
from ppl.language.shaping import positions

_UNROLLED = 6
Reducer = Callable[[Node, np.ndarray], Node]
"""(values, cells) -> one result for each column of `cells`, which holds positions in the values."""


def _owners(cells: np.ndarray) -> np.ndarray:
    owners = np.empty(cells.size, dtype=np.int64)
    owners[cells] = np.arange(cells.shape[1])
    return owners


def sum_of(values: Node, cells: np.ndarray) -> Node:
    if cells.shape[1] == 1:
        return total(values)
    if 0 < len(cells) <= _UNROLLED:
        return reduce(Node.__add__, (take(values, row) for row in cells))
    return scatter(values, _owners(cells), cells.shape[1])


def largest_of(values: Node, cells: np.ndarray) -> Node:
    if 0 < len(cells) <= _UNROLLED:
        return reduce(lambda a, b: a.apply("maximum", b), (take(values, row) for row in cells))
    return scatter_max(values, _owners(cells), cells.shape[1])


def log_sum_exp(values: Node, cells: np.ndarray) -> Node:
    if len(cells) == 2:
        return take(values, cells[0]).apply("logaddexp", take(values, cells[1]))
    shift = largest_of(values, cells).apply("shift")
    if len(cells) <= _UNROLLED:
        return shift + log(reduce(Node.__add__, (exp(take(values, row) - shift) for row in cells), ZERO))
    return shift + log(sum_of(exp(values - take(shift, _owners(cells))), cells))


def _product(values: Node, cells: np.ndarray) -> Node:
    if len(cells) <= _UNROLLED:
        return reduce(Node.__mul__, (take(values, row) for row in cells), ONE)
    half = len(cells) // 2
    pairs = take(values, cells[:half]) * take(values, cells[half : 2 * half])
    return _product(pairs, positions(cells[:half].shape)) * _product(values, cells[2 * half :])


def _all(values: Node, cells: np.ndarray) -> Node:
    if len(cells) <= _UNROLLED:
        return reduce(lambda a, b: a.apply("and", b), (take(values, row) for row in cells), ONE)
    return sum_of(values.apply("not"), cells).apply("not")


def _variance(values: Node, cells: np.ndarray, ddof: int = 0) -> Node:
    centred = values - take(sum_of(values, cells) / len(cells), _owners(cells))
    return sum_of(centred**2.0, cells) / (len(cells) - ddof)


def _reduce(
    reducer: Reducer, default: int | None, a: Expr, *given: Any, keepdims: bool = False, **more: Any
) -> Expr:
    (axis,) = given or [more.pop("axis", default)]
    more.pop("dtype", None)
    if strangers := set(more) - {"ddof"}:
        raise ValueError(f"{strangers.pop()}= is not supported. Select the elements first, or use np.where")
    axes = tuple(range(a.ndim)) if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, a.ndim)
    dims = tuple(1 if i in axes else n for i, n in enumerate(a.dims) if keepdims or i not in axes)
    count = math.prod(a.dims[i] for i in axes)
    cells = np.moveaxis(positions(a.dims), axes, range(len(axes))).reshape(count, math.prod(dims))
    return Expr(broadcast(reducer(a.node, cells, **more), math.prod(dims)), dims)


def _deviation(values: Node, cells: np.ndarray, ddof: int = 0) -> Node:
    return _variance(values, cells, ddof) ** 0.5


_REDUCERS: list[tuple[list[Any], np.ufunc | None, Reducer]] = [
    ([np.sum], np.add, sum_of),
    ([np.prod], np.multiply, _product),
    ([np.max, np.amax], np.maximum, largest_of),
    ([np.min, np.amin], np.minimum, lambda values, cells: -largest_of(-values, cells)),
    ([np.all], np.logical_and, _all),
    ([np.any], np.logical_or, lambda values, cells: _all(values.apply("not"), cells).apply("not")),
    ([], np.logaddexp, log_sum_exp),
    ([np.mean], None, lambda values, cells: sum_of(values, cells) / len(cells)),
    ([np.var], None, _variance),
    ([np.std], None, _deviation),
    ([np.count_nonzero], None, lambda values, cells: sum_of(values.apply("not").apply("not"), cells)),
]
for _functions, _ufunc, _reducer in _REDUCERS:
    HANDLERS.update(dict.fromkeys(_functions, partial(_reduce, _reducer, None)))
    if _ufunc:
        HANDLERS[_ufunc.reduce] = partial(_reduce, _reducer, 0)


@handles(np.average)
def _average(a: Any, axis: int | None = None, weights: Any = None) -> Expr:
    a = array(a)
    if weights is None:
        return a.mean(axis=axis)
    if array(weights).dims != a.dims:
        if axis is None or array(weights).dims != (a.dims[axis],):
            raise ValueError("the weights must have the array's shape, or the length of the given axis")
        return _last(a, axis) @ weights / array(weights).sum()
    return (a * weights).sum(axis=axis) / array(weights).sum(axis=axis)


def _last(a: Any, axis: int | None) -> Any:
    """With the axis moved to the end. None means all the elements."""
    return a.ravel() if axis is None else np.moveaxis(a, axis, -1)


def _restored(a: Any, axis: int | None) -> Any:
    return a if axis is None else np.moveaxis(a, -1, axis)


@handles(np.cumsum)
def _cumsum(a: Expr, axis: int | None = None) -> Expr:
    rows = _last(a, axis)
    return _restored(Expr(cumulative_sums(rows.node, rows.dims[-1]), rows.dims), axis)


def _accumulate(ufunc: np.ufunc, a: Any, axis: int | None = 0) -> Expr:
    rows = a.ravel() if axis is None else np.moveaxis(a, axis, 0)
    return np.moveaxis(scan(ufunc, rows[0], rows[1:]), 0, axis or 0)


HANDLERS[np.cumprod] = lambda a, axis=None: _accumulate(np.multiply, a, axis)
HANDLERS[np.add.accumulate] = lambda a, axis=0: _cumsum(a, axis)
HANDLERS.update(
    {f.accumulate: partial(_accumulate, f) for f in (np.multiply, np.maximum, np.minimum, np.logaddexp)}
)


@handles(np.argsort)
def _argsort(a: Expr, axis: int | None = -1) -> Expr:
    """Ties keep their order. Every pair is compared, so this is for short axes."""
    rows = _last(a, axis)
    mine, other, places = rows[..., :, None], rows[..., None, :], np.arange(rows.dims[-1])
    ranks = np.sum((other < mine) | ((other == mine) & np.tri(len(places), k=-1)), axis=-1)
    return _restored(np.sum((ranks[..., None, :] == places[:, None]) * places, axis=-1), axis)


@handles(np.sort)
def _sort(a: Expr, axis: int | None = -1) -> Expr:
    rows = _last(a, axis)
    return _restored(np.take_along_axis(rows, np.argsort(rows), -1), axis)


@handles(np.median)
def _median(a: Expr, axis: int | None = None) -> Expr:
    rows = _sort(_last(a, axis))
    return 0.5 * (rows[..., (rows.dims[-1] - 1) // 2] + rows[..., rows.dims[-1] // 2])


@handles(np.argmax)
def _argmax(a: Expr, axis: int | None = None) -> Expr:
    rows = _last(a, axis)
    places = np.arange(rows.dims[-1])
    return np.min(np.where(rows == rows.max(axis=-1, keepdims=True), places, places[-1]), axis=-1)


@handles(np.argmin)
def _argmin(a: Expr, axis: int | None = None) -> Expr:
    return _argmax(-a, axis)


@handles(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: str = "left") -> Expr:
    if side not in ("left", "right") or array(a).ndim != 1:
        raise ValueError("give a sorted vector, and the side 'left' or 'right'")
    return np.sum((np.less if side == "left" else np.less_equal)(a, array(v)[..., None]), axis=-1)


@handles(np.bincount)
def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Expr:
    x, weights = array(x), None if weights is None else array(weights)
    if x.ndim != 1 or (weights is not None and weights.dims != x.dims):
        raise ValueError("give a vector of bins, and weights of the same length")
    if x.value is not None and np.any((x.value < 0) | (x.value % 1 != 0)):
        raise ValueError("the bins must be whole numbers from 0")
    if x.value is None and not minlength:
        raise ValueError("give minlength, the number of bins")
    size = int(minlength) if x.value is None else max(int(minlength), int(x.value.max()) + 1)
    return Expr(scatter(ONE if weights is None else weights.node, x.node, size), (size,))
