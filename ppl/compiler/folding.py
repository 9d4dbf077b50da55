"""Replacing many rows of data by a few that have the same sums of squares and products."""

from dataclasses import replace

import numpy as np

from ppl.compiler.jacobian import Dense, Jacobians, NotAffineError, Pieces, Sparse, merged
from ppl.compiler.joint import Joint
from ppl.compiler.linear import linear_part
from ppl.graph.algebra import concat, take, total
from ppl.graph.matrices import matmul, quadratic_forms
from ppl.graph.node import Node, constant, substitute, variable, walk

_CHUNK, _WIDEST = 16384, 600


def folded(joint: Joint) -> Joint:
    """A sum of squares of A u + c needs only the triangle R of [A c] = Q R, however many rows A has.

    Unlike A'A, the triangle loses nothing when the response is large beside its noise. The vector u may be
    any short function of the unknowns.
    """
    terms = []
    for term in joint.terms:
        sums = {
            node: short
            for node in walk([term.density])
            if node.op == "sum" and (short := _fold(node.args[0]))
        }
        terms.append(replace(term, density=substitute([term.density], sums)[0]) if sums else term)
    return replace(joint, terms=terms)


def _fold(summed: Node) -> Node | None:
    weights = np.ones(1)
    if summed.op == "multiply" and summed.args[0].is_constant:
        weights, summed = summed.args[0].array, summed.args[1]
    if (weights < 0).any() or not (
        summed.op == "quadratic" or (summed.op == "power" and summed.args[1].number == 2)
    ):
        return None
    residual, n = summed.args[0], summed.size
    k = residual.size // n
    _, inputs = linear_part(residual, residual.variables)
    width = sum(node.size for node in inputs)
    if not inputs or width > _WIDEST:
        return None
    stand_ins = [variable(node.size, "input") for node in inputs]
    (affine,) = substitute([residual], dict(zip(inputs, stand_ins, strict=True)))
    jacobians = Jacobians(stand_ins)
    try:
        pieces = jacobians.of(affine)
    except NotAffineError:
        return None
    (offset,) = jacobians.at_zero([affine])
    if not all(
        node.is_constant and np.isfinite(node.array).all() for node in [offset, *(p[-1] for p in pieces)]
    ):
        return None
    triangle = _triangle(pieces, offset.array, np.sqrt(np.broadcast_to(weights, n)), k, width)
    if triangle is None:
        return None
    m = len(triangle)
    design = triangle.reshape(m * k, width + 1)
    # An input that no row reads may well be NaN, as an unused element of log(theta) is.
    read = np.flatnonzero(design[:, :-1].any(axis=0))
    slopes = matmul(constant(design[:, read].T), take(concat(inputs), read), m * k, len(read), 1, True)
    short = slopes + constant(design[:, -1])
    return total(short**2.0 if k == 1 else quadratic_forms(short, summed.args[1], k))


def _triangle(
    pieces: Pieces, offset: np.ndarray, scales: np.ndarray, k: int, width: int
) -> np.ndarray | None:
    """Its columns are, for each of the k elements of a row, the `width` coefficients and then the offset."""
    n, full = len(scales), [piece for piece in pieces if isinstance(piece, Dense)]
    sparse = merged([piece for piece in pieces if isinstance(piece, Sparse)])
    used = np.zeros((k, width + 1), dtype=bool)
    used[sparse.rows % k, sparse.columns] = used[:, -1] = True
    for piece in full:
        used[:, piece.columns] = True
    columns = np.flatnonzero(used)
    before = n * k + len(sparse.rows) + sum(piece.matrix.size for piece in full)
    if 2 * len(columns) > n or len(columns) > _WIDEST or len(columns) * k * width > before:
        return None
    triangle = np.zeros((0, len(columns)))
    for start in range(0, n, _CHUNK):
        first, last = start * k, min(start + _CHUNK, n) * k
        block = np.zeros((last - first, width + 1))
        block[:, -1] = offset[first:last]
        for piece in full:
            scale = np.broadcast_to(piece.scale.array, n * k)[first:last]
            np.add.at(block.T, piece.columns, piece.matrix[:, first:last] * scale)
        inside = slice(*np.searchsorted(sparse.rows, [first, last]))
        block[sparse.rows[inside] - first, sparse.columns[inside]] += sparse.values.array[inside]
        rows = block.reshape(-1, k * (width + 1))[:, columns] * scales[start : start + _CHUNK, None]
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
    whole = np.zeros((len(triangle), k * (width + 1)))
    whole[:, columns] = triangle
    return whole
