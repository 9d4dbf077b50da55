"""Matrix nodes. Matrices are flat and row-major."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppl.graph.algebra import concat, scatter, split_scalar, take, total
from ppl.graph.calls import call, kernel_operation
from ppl.graph.functions import ONE, log
from ppl.graph.node import Node, broadcast, constant, filled
from ppl.kernels import dense


def transpose(a: Node, rows: int, columns: int) -> Node:
    return take(a, np.arange(rows * columns).reshape(rows, columns).T)


def repeat(vector: Node, times: int) -> Node:
    return take(vector, np.repeat(np.arange(vector.size), times))


def tile(vector: Node, times: int) -> Node:
    return take(vector, np.tile(np.arange(vector.size), times))


def symmetric_part(a: Node, k: int) -> Node:
    return 0.5 * (a + transpose(a, k, k))


def matmul(a: Node, b: Node, m: int, k: int, n: int, flip_a: int = 0, flip_b: int = 0) -> Node:
    """The m × n product of m × k and k × n matrices; a flipped one is stored as its transpose."""
    if a.number == 0 or b.number == 0 or 0 in (m, k, n):
        return filled(0.0, m * n)
    if m == n == 1:
        return total(a * b)
    if k == 1:
        return repeat(a, n) * tile(b, m)
    if m == 1:
        return matmul(b, a, n, k, 1, not flip_b)
    (first, u), (second, v) = split_scalar(a), split_scalar(b)
    if first is not ONE or second is not ONE:
        return (first * second) * matmul(u, v, m, k, n, flip_a, flip_b)
    if m == k and a.is_constant and not (a.array.reshape(k, k) * (1 - np.eye(k))).any():
        return repeat(constant(a.array[:: k + 1]), n) * (transpose(b, n, k) if flip_b else b)
    sizes = (m, k, n, flip_a, flip_b and n > 1)
    return call(dense.fastest_matmul(*sizes), m * n, *sizes, a, b, op="matmul")


def _compute_matmul(node: Node, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    m, k, n, flip_a, flip_b = node.details.sizes
    left = a.reshape(-1, k, m).swapaxes(1, 2) if flip_a else a.reshape(-1, m, k)
    if n == 1 and len(a) == 1:
        return b @ left[0].T
    right = b.reshape(-1, n, k).swapaxes(1, 2) if flip_b else b.reshape(-1, k, n)
    return (left @ right).reshape(-1, m * n)


def _matmul_adjoint(node: Node, g: Node, position: int) -> Node:
    m, k, n, flip_a, flip_b = node.details.sizes
    a, b = node.args
    if position == 0:
        return matmul(b, g, k, n, m, flip_b, True) if flip_a else matmul(g, b, m, n, k, False, not flip_b)
    return matmul(g, a, n, m, k, True, flip_a) if flip_b else matmul(a, g, k, m, n, not flip_a)


def gram(a: Node, weights: Node, b: Node, n: int) -> Node:
    """A diag(weights) B', for matrices with n columns."""
    scalar, rest = split_scalar(broadcast(weights, n)) if n > 1 else (ONE, weights)
    p, q = a.size // n, b.size // n
    return scalar * call(dense.gram, p * q, p, n, q, a, rest, b, op="gram")


def _compute_gram(node: Node, a: np.ndarray, weights: np.ndarray, b: np.ndarray) -> np.ndarray:
    p, n, q = node.details.sizes
    left, right = a.reshape(-1, p, n), b.reshape(-1, q, n).swapaxes(1, 2)
    pieces = [slice(start, start + 65536) for start in range(0, n, 65536)]
    return np.reshape(sum((left[..., s] * weights[:, None, s]) @ right[:, s] for s in pieces), (-1, p * q))


def _gram_adjoint(node: Node, g: Node, position: int) -> Node:
    p, n, q = node.details.sizes
    a, weights, b = node.args
    if position == 2:
        return matmul(g, a, q, p, n, True) * tile(weights, q)
    product = matmul(g, b, p, q, n)
    return scatter(a * product, np.tile(np.arange(n), p), n) if position else product * tile(weights, p)


def quadratic_forms(rows: Node, matrix: Node, k: int) -> Node:
    """r' M r for each row r, with M symmetric."""
    n = rows.size // k
    scalar, rest = split_scalar(matrix)
    if k == 1 or rows.number == 0:
        return rows**2.0 * matrix if k == 1 else filled(0.0, n)
    return scalar * call(dense.quadratic_forms, n, n, k, rows, rest, op="quadratic")


def _compute_quadratic(node: Node, rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    n, k = node.details.sizes
    rows = rows.reshape(-1, n, k)
    return ((rows @ matrix.reshape(-1, k, k)) * rows).sum(axis=2)


def cross_product(rows: Node, weights: Node, k: int) -> Node:
    """R' diag(weights) R."""
    n = rows.size // k
    return matmul(rows, rows * repeat(broadcast(weights, n), k), k, n, k, True)


def _quadratic_adjoint(node: Node, g: Node, position: int) -> Node:
    n, k = node.details.sizes
    rows, matrix = node.args
    return cross_product(rows, g, k) if position else 2.0 * repeat(g, k) * matmul(rows, matrix, n, k, k)


def inverse(a: Node, k: int, definite: bool = False) -> Node:
    """With `definite`, NaN unless the matrix is symmetric and positive definite."""
    if a.op == "inverse" and a.details.sizes[1] >= definite:
        return a.args[0]
    scalar, rest = split_scalar(a)
    if k == 1 or (scalar is not ONE and _is_positive(scalar)):
        return a**-1.0 if k == 1 else inverse(rest, k, definite) / scalar
    definite = definite or _is_definite(a)
    kernel = dense.inverse_by_cholesky if definite else dense.inverse
    return call(kernel, k * k, k, definite, a, work=2 * k * k, op="inverse")


def log_determinant(a: Node, k: int) -> Node:
    """NaN unless the matrix is symmetric and positive definite."""
    if a.op == "inverse":
        return -log_determinant(a.args[0], k)
    scalar, rest = split_scalar(a)
    if k == 1 or (scalar is not ONE and _is_positive(scalar)):
        return log(a) if k == 1 else k * log(scalar) + log_determinant(rest, k)
    return call(dense.log_determinant, 1, k, a, work=k * k, op="log_determinant")


def _is_positive(scalar: Node) -> bool:
    base = scalar.args[0] if scalar.op == "power" else scalar
    return (base.number or 0) > 0 or base.op == "exp" or (base.op == "variable" and base.details.lower >= 0)


def _is_definite(a: Node) -> bool:
    return a.op == "variable" and a.details.positive_definite


def determinant(a: Node, k: int) -> Node:
    return call(dense.determinant, 1, k, a, work=k * k, op="determinant")


def cholesky(a: Node, k: int) -> Node:
    return call(dense.cholesky, k * k, k, a, op="cholesky")


def _compute_cholesky(node: Node, a: np.ndarray) -> np.ndarray:
    k = node.details.sizes[0]
    matrices = a.reshape(-1, k, k)
    scales = np.sqrt(np.abs(np.einsum("bii,bjj->bij", matrices, matrices)))
    symmetric = (np.abs(matrices - matrices.swapaxes(1, 2)) <= dense.ASYMMETRY * scales).all(axis=(1, 2))
    return np.where(symmetric[:, None], _each(np.linalg.cholesky, matrices), np.nan)


def _each(function: Callable[[Any], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    """NumPy raises for a whole batch when one matrix fails; we want NaN for that one."""
    try:
        return function(matrices).reshape(len(matrices), -1)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full((1, matrices[0].size), np.nan)
        return np.concatenate([_each(function, half) for half in np.array_split(matrices, 2)])


def _compute_inverse(node: Node, a: np.ndarray) -> np.ndarray:
    k, definite = node.details.sizes
    result = _each(np.linalg.inv, a.reshape(-1, k, k))
    return result + 0 * _compute_cholesky(node, a)[:, :1] if definite else result


def _compute_log_determinant(node: Node, a: np.ndarray) -> np.ndarray:
    return 2 * np.log(_compute_cholesky(node, a)[:, :: node.details.sizes[0] + 1]).sum(axis=1, keepdims=True)


def _inverse_adjoint(node: Node, g: Node, position: int) -> Node:
    k = node.details.sizes[0]
    return -matmul(matmul(node, g, k, k, k, True), node, k, k, k, False, True)


def _cholesky_adjoint(node: Node, g: Node, position: int) -> Node:
    """L^-T Φ(L' g) L^-1, made symmetric, where Φ keeps the lower triangle and halves the diagonal."""
    k = node.details.sizes[0]
    inner = constant(np.tri(k) - 0.5 * np.eye(k)) * matmul(node, g, k, k, k, True)
    solved = inverse(node, k)
    return symmetric_part(matmul(matmul(solved, inner, k, k, k, True), solved, k, k, k), k)


def cumulative_sums(x: Node, length: int) -> Node:
    """Along each row of a matrix with `length` columns."""
    return call(dense.cumulative_sums, x.size, x.size // length, length, x, op="cumsum")


def _cumsum_adjoint(node: Node, g: Node, position: int) -> Node:
    backwards = np.arange(node.size)[::-1]
    return take(cumulative_sums(take(g, backwards), node.details.sizes[1]), backwards)


def placed(size: int, *pieces: tuple[np.ndarray, Node]) -> Node:
    """An array from (positions, values) pairs that do not overlap, with zeros elsewhere."""
    positions = np.concatenate([np.ravel(where) for where, _ in pieces])
    values = concat(broadcast(node, np.size(where)) for where, node in pieces)
    return take(values, np.argsort(positions)) if len(positions) == size else scatter(values, positions, size)


kernel_operation("matmul", _compute_matmul, _matmul_adjoint, lambda n, a, b: matmul(a, b, *n.details.sizes))
kernel_operation("gram", _compute_gram, _gram_adjoint, lambda n, a, w, b: gram(a, w, b, n.details.sizes[1]))
kernel_operation(
    "quadratic",
    _compute_quadratic,
    _quadratic_adjoint,
    lambda n, r, m: quadratic_forms(r, m, n.details.sizes[1]),
)
kernel_operation("inverse", _compute_inverse, _inverse_adjoint, lambda n, a: inverse(a, *n.details.sizes))
kernel_operation(
    "log_determinant",
    _compute_log_determinant,
    lambda n, g, i: g * inverse(n.args[0], n.details.sizes[0], definite=True),
    lambda n, a: log_determinant(a, *n.details.sizes),
)
kernel_operation(
    "determinant",
    lambda n, a: np.linalg.det(a.reshape(-1, *n.details.sizes * 2))[:, None],
    lambda n, g, i: g * n * transpose(inverse(n.args[0], *n.details.sizes), *n.details.sizes * 2),
)
kernel_operation("cholesky", _compute_cholesky, _cholesky_adjoint)
kernel_operation(
    "cumsum", lambda n, x: x.reshape(-1, *n.details.sizes).cumsum(axis=2).reshape(-1, n.size), _cumsum_adjoint
)
