"""Products, inverses and determinants."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ppl.graph import matrices
from ppl.graph.node import Node, constant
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
        return np.stack([_on_squares(function, scalar, matrix) for matrix in a])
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
    return log_determinant(a) > -np.inf


def quadratic_forms(rows: Any, matrix: Any) -> Expr:
    """r' M r for each vector r along the last axis."""
    rows, matrix = array(rows), array(matrix)
    if matrix.ndim > 2:
        return np.sum(rows[..., :, None] * matrix * rows[..., None, :], axis=(-2, -1))
    return Expr(matrices.quadratic_forms(rows.node, matrix.node, rows.dims[-1]), rows.dims[:-1])


@handles(np.linalg.solve)
def _solve(a: Any, b: Any) -> Expr:
    return np.linalg.inv(array(a)) @ b


@handles(np.linalg.slogdet)
def _slogdet(a: Expr) -> tuple[Expr, Expr]:
    determinant = np.linalg.det(a)
    if a.node.op == "variable" and a.node.details.positive_definite:
        return array(1.0), log_determinant(a)
    return np.sign(determinant), np.log(abs(determinant))


@handles(np.linalg.matrix_power)
def _matrix_power(a: Expr, n: int) -> Expr:
    if n < 0:
        return _matrix_power(np.linalg.inv(a), -n)
    if n <= 1:
        return a if n else array(np.eye(_order(a)))
    half = _matrix_power(a, n // 2)
    return half @ half @ a if n % 2 else half @ half


@handles(np.linalg.norm)
def _norm(x: Expr, axis: int | None = None) -> Expr:
    return np.sqrt(np.sum(x**2, axis=axis))


@handles(np.trace)
def _trace(a: Expr) -> Expr:
    return np.sum(np.diagonal(a), axis=-1)


@handles(np.outer)
def _outer(a: Any, b: Any) -> Expr:
    return array(a).ravel()[:, None] * array(b).ravel()


@handles(np.kron)
def _kron(a: Any, b: Any) -> Expr:
    a, b = array(a), array(b)
    if a.ndim == b.ndim == 1:
        return _outer(a, b).ravel()
    a, b = np.atleast_2d(a), np.atleast_2d(b)
    return (a[:, None, :, None] * b[None, :, None, :]).reshape(a.dims[0] * b.dims[0], -1)


@handles(np.einsum)
def _einsum(subscripts: str, *operands: Any) -> Expr:
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    if not arrow or "." in inputs or any(len(set(term)) < len(term) for term in terms):
        raise ValueError("write the output after '->', with no '...' and no letter twice in one operand")
    letters = [*output, *sorted(set("".join(terms)) - set(output))]
    product = array(1.0)
    for term, operand in zip(terms, map(array, operands), strict=True):
        ordered = np.transpose(operand, [term.index(letter) for letter in letters if letter in term])
        product = product * ordered[tuple(slice(None) if letter in term else None for letter in letters)]
    return np.sum(product, axis=tuple(range(len(output), len(letters))))
