"""Products, inverses and determinants."""

import math
import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ppl.graph import matrices
from ppl.graph.node import Node, constant
from ppl.language.elementwise import finite_shift
from ppl.language.expression import HANDLERS, Expr, apply, array, handles


def _stored(matrix: Expr, flip: bool) -> Node:
    return constant(matrix.value.T) if flip and matrix.value is not None else matrix.node


@handles(np.matmul)
def _matmul(a: Any, b: Any) -> Expr:
    a, b = array(a), array(b)
    if not (a.ndim and b.ndim) or a.dims[-1] != b.dims[-min(b.ndim, 2)]:
        raise ValueError("the left's number of columns must equal the right's number of rows")
    if b.ndim > 2:
        return (
            np.sum(a[..., None] * b, axis=-2)
            if a.ndim == 1
            else np.sum(a[..., None] * b[..., None, :, :], axis=-2)
        )
    k = a.dims[-1]
    m, n = int(np.prod(a.dims[:-1])), int(np.prod(b.dims[1:]))
    # Data is stored by columns, which is the layout that vectorises, and so needs no second copy.
    flip = a.ndim == 2 and a.value is not None and min(m, k) > 1
    return Expr(matrices.matmul(_stored(a, flip), b.node, m, k, n, flip), a.dims[:-1] + b.dims[1:])


@handles(np.dot)
def _dot(a: Any, b: Any) -> Expr:
    a, b = array(a), array(b)
    if b.ndim > 2:
        raise ValueError("use @ for stacks of matrices")
    return a @ b if a.ndim and b.ndim else a * b


def _order(a: Expr) -> int:
    if a.ndim < 2 or a.dims[-1] != a.dims[-2]:
        raise ValueError("the matrix must be square")
    return a.dims[-1]


def _on_squares(function: Callable[..., Node], scalar: bool, a: Expr) -> Expr:
    k = _order(a)
    if a.ndim > 2:
        return array([_on_squares(function, scalar, matrix) for matrix in a])
    return Expr(function(a.node, k), () if scalar else (k, k))


def _definite_inverse(a: np.ndarray) -> Any:
    return _on_squares(partial(matrices.inverse, definite=True), False, array(a)).value


def _log_determinant(a: np.ndarray) -> Any:
    return _on_squares(matrices.log_determinant, True, array(a)).value


HANDLERS[np.linalg.inv] = partial(_on_squares, matrices.inverse, False)
HANDLERS[np.linalg.cholesky] = partial(_on_squares, matrices.cholesky, False)
HANDLERS[np.linalg.det] = partial(_on_squares, matrices.determinant, True)
HANDLERS[_definite_inverse] = partial(_on_squares, partial(matrices.inverse, definite=True), False)
HANDLERS[_log_determinant] = partial(_on_squares, matrices.log_determinant, True)


def definite_inverse(a: Any) -> Expr:
    """NaN unless the matrix is symmetric and positive definite."""
    return apply(_definite_inverse, a)


def log_determinant(a: Any) -> Expr:
    """NaN unless the matrix is symmetric and positive definite."""
    return apply(_log_determinant, a)


def is_definite(a: Any) -> Expr:
    # Against -inf the comparison would be taken as certain, and NaN would slip through.
    return log_determinant(a) > -sys.float_info.max


def quadratic_forms(rows: Any, matrix: Any) -> Expr:
    """r' M r for each vector r along the last axis."""
    rows, matrix = array(rows), array(matrix)
    if matrix.ndim > 2:
        return np.sum(rows[..., :, None] * matrix * rows[..., None, :], axis=(-2, -1))
    return Expr(matrices.quadratic_forms(rows.node, matrix.node, rows.dims[-1]), rows.dims[:-1])


@handles(np.linalg.solve)
def _solve(a: Any, b: Any) -> Expr:
    return np.linalg.inv(array(a)) @ b


class SignedLogarithm(NamedTuple):
    sign: Any
    logabsdet: Any


@handles(np.linalg.slogdet)
def _slogdet(a: Expr) -> SignedLogarithm:
    if a.node.op == "variable" and a.node.details.positive_definite:
        return SignedLogarithm(np.ones(a.dims[:-2]), log_determinant(a))
    # Rows are scaled first, or the determinant of a large matrix would overflow before its log was taken.
    scales = np.maximum(finite_shift(np.max(abs(a), axis=-1)), 1e-300)
    determinant = np.linalg.det(a / scales[..., None])
    return SignedLogarithm(np.sign(determinant), np.log(abs(determinant)) + np.sum(np.log(scales), axis=-1))


@handles(np.linalg.multi_dot)
def _multi_dot(arrays: Any) -> Expr:
    return reduce(_matmul, arrays)


@handles(np.linalg.matrix_power)
def _matrix_power(a: Expr, n: int) -> Expr:
    if n < 0:
        return _matrix_power(np.linalg.inv(a), -n)
    if n <= 1:
        return a if n else array(np.broadcast_to(np.eye(_order(a)), a.dims))
    half = _matrix_power(a, n // 2)
    return half @ half @ a if n % 2 else half @ half


@handles(np.linalg.norm)
def _norm(x: Expr, ord: Any = None, axis: int | None = None, keepdims: bool = False) -> Any:
    if ord in (None, "fro"):
        return np.sqrt((x**2).sum(axis=axis, keepdims=keepdims))
    if not (x.ndim == 1 or isinstance(axis, int)) or not ord > 0:
        raise ValueError("only a vector's positive norms and a matrix's Frobenius norm are supported")
    if ord == np.inf:
        return abs(x).max(axis=axis, keepdims=keepdims)
    return (abs(x) ** ord).sum(axis=axis, keepdims=keepdims) ** (1 / ord)


@handles(np.trace)
def _trace(a: Expr, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expr:
    return a.diagonal(offset, axis1, axis2).sum(axis=-1)


@handles(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Expr:
    a, b = array(a), array(b)
    pair = (range(a.ndim - axes, a.ndim), range(axes)) if isinstance(axes, int) else axes
    left, right = (
        np.lib.array_utils.normalize_axis_tuple(x, e.ndim) for x, e in zip(pair, (a, b), strict=True)
    )
    if [a.dims[i] for i in left] != [b.dims[i] for i in right]:
        raise ValueError("the summed axes differ in length")
    count = len(left)
    a, b = np.moveaxis(a, left, range(-count, 0)), np.moveaxis(b, right, range(count))
    size = math.prod(b.dims[:count])
    return (a.reshape(-1, size) @ b.reshape(size, -1)).reshape(a.dims[: a.ndim - count] + b.dims[count:])


@handles(np.inner)
def _inner(a: Any, b: Any) -> Expr:
    return _tensordot(a, b, (-1, -1)) if array(a).ndim and array(b).ndim else array(a) * b


@handles(np.vecdot)
def _vecdot(a: Any, b: Any) -> Expr:
    if array(a).dims[-1] != array(b).dims[-1]:
        raise ValueError("the last axes differ in length")
    return (array(a) * b).sum(axis=-1)


@handles(np.convolve)
def _convolve(a: Any, v: Any, mode: str = "full") -> Expr:
    short, long = sorted((np.atleast_1d(a), np.atleast_1d(v)), key=len)
    k = len(short)
    if short.ndim > 1 or long.ndim > 1 or mode not in ("full", "same", "valid"):
        raise ValueError("give two vectors, and the mode 'full', 'same' or 'valid'")
    padding = {"full": (k - 1, k - 1), "same": (k // 2, (k - 1) // 2), "valid": (0, 0)}[mode]
    return array(np.lib.stride_tricks.sliding_window_view(np.pad(long, padding), k)) @ short[::-1]


@handles(np.outer)
def _outer(a: Any, b: Any) -> Expr:
    return array(a).ravel()[:, None] * array(b).ravel()


@handles(np.kron)
def _kron(a: Any, b: Any) -> Expr:
    a, b = array(a), array(b)
    rank = max(a.ndim, b.ndim)
    left, right = ((1,) * (rank - x.ndim) + x.dims for x in (a, b))
    product = a.reshape([n for m in left for n in (m, 1)]) * b.reshape([n for m in right for n in (1, m)])
    return product.reshape([m * n for m, n in zip(left, right, strict=True)])


@handles(np.einsum)
def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Expr:
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    if "." in inputs or any(len(set(term)) < len(term) for term in terms):
        raise ValueError("name every axis in place of '...', and use np.diagonal for a repeated letter")
    if not arrow:
        output = "".join(sorted(letter for letter in "".join(terms) if inputs.count(letter) == 1))
    letters = [*output, *sorted(set("".join(terms)) - set(output))]
    product = array(1.0)
    for term, operand in zip(terms, map(array, operands), strict=True):
        ordered = np.transpose(operand, [term.index(letter) for letter in letters if letter in term])
        product = product * ordered[tuple(slice(None) if letter in term else None for letter in letters)]
    return np.sum(product, axis=tuple(range(len(output), len(letters))))
