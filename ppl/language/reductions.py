"""Sums, extremes and the like, along axes."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ppl.graph.algebra import scatter, scatter_max, take, total
from ppl.graph.functions import ONE, ZERO, exp, log
from ppl.graph.matrices import cumulative_sums
from ppl.graph.node import Node
from ppl.language.expression import HANDLERS, Expr, handles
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
    return reduce(Node.__mul__, (take(values, row) for row in cells), ONE)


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
    axes = tuple(range(a.ndim)) if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, a.ndim)
    dims = tuple(1 if i in axes else n for i, n in enumerate(a.dims) if keepdims or i not in axes)
    cells = np.moveaxis(positions(a.dims), axes, range(len(axes))).reshape(-1, math.prod(dims))
    return Expr(reducer(a.node, cells, **more), dims)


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
    ([np.std], None, lambda values, cells, ddof=0: _variance(values, cells, ddof) ** 0.5),  # type: ignore[misc]
]
for _functions, _ufunc, _reducer in _REDUCERS:
    HANDLERS.update(dict.fromkeys(_functions, partial(_reduce, _reducer, None)))
    if _ufunc:
        HANDLERS[_ufunc.reduce] = partial(_reduce, _reducer, 0)


@handles(np.cumsum)
def _cumsum(a: Expr, axis: int | None = None) -> Expr:
    rows = a.ravel() if axis is None else np.moveaxis(a, axis, -1)
    sums = Expr(cumulative_sums(rows.node, rows.dims[-1]), rows.dims)
    return sums if axis is None else np.moveaxis(sums, -1, axis)


@handles(np.cumprod)
def _cumprod(a: Expr, axis: int | None = None) -> Expr:
    rows = a.ravel() if axis is None else np.moveaxis(a, axis, 0)
    return np.moveaxis(scan(np.multiply, rows[0], rows[1:]), 0, axis or 0)


def _ranks(a: Expr) -> Expr:
    """Along the last axis, with ties in their given order."""
    mine, other = a[..., :, None], a[..., None, :]
    return np.sum((other < mine) | ((other == mine) & np.tri(a.dims[-1], k=-1)), axis=-1)


@handles(np.argsort)
def _argsort(a: Expr, axis: int = -1) -> Expr:
    ranks, places = _ranks(np.moveaxis(a, axis, -1)), np.arange(a.dims[axis])
    return np.moveaxis(np.sum((ranks[..., None, :] == places[:, None]) * places, axis=-1), -1, axis)


@handles(np.sort)
def _sort(a: Expr, axis: int = -1) -> Expr:
    return np.take_along_axis(a, _argsort(a, axis), axis)


@handles(np.argmin)
def _argmin(a: Expr, axis: int | None = None) -> Expr:
    return _argsort(a.ravel() if axis is None else np.moveaxis(a, axis, -1))[..., 0]


@handles(np.argmax)
def _argmax(a: Expr, axis: int | None = None) -> Expr:
    return _argmin(-a, axis)


@handles(np.bincount)
def _bincount(x: Expr, weights: Expr | None = None, minlength: int = 0) -> Expr:
    if x.value is None and not minlength:
        raise ValueError("give minlength, the number of bins")
    size = int(minlength) if x.value is None else max(int(minlength), int(x.value.max()) + 1)
    return Expr(scatter(ONE if weights is None else weights.node, x.node, size), (size,))
