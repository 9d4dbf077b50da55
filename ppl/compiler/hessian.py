"""The precision matrix of a density that is quadratic in a block, as sparse entries.

Each square or product of affine parts adds J1' W J2. Scalar factors stay outside, so that the sums over
the data fold to constants whenever only a variance changes between sweeps.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppl.compiler.jacobian import Dense, Jacobians, NotAffineError, Pieces, Sparse, as_sparse, join
from ppl.compiler.linear import Linear
from ppl.graph.algebra import add_all, concat, scatter, split_scalar, summands, take
from ppl.graph.functions import ONE
from ppl.graph.matrices import gram, repeat, tile
from ppl.graph.node import Node, broadcast, constant


class Entries(NamedTuple):
    """Values to be added to the cells (rows, columns) and, off the diagonal, to their mirror images."""

    rows: np.ndarray
    columns: np.ndarray
    values: Node


class _Full(NamedTuple):
    columns: np.ndarray
    matrix: Node
    scale: Node
    switches: Node = ONE
    """A factor for each column, kept apart so that the matrix can be constant."""


def factors_of(atom: Node) -> tuple[Node, Node] | None:
    if atom.op == "quadratic" or (atom.op == "power" and atom.args[1].number == 2):
        return atom.args[0], atom.args[0]
    return (atom.args[0], atom.args[1]) if atom.op in ("multiply", "weigh") else None


def is_quadratic(density: Node, jacobians: Jacobians) -> bool:
    for atom in Linear(density, jacobians.variables).atoms:
        if atom.op == "quadratic" and atom.args[1].touches(jacobians.variables):
            return False
        if not all(map(jacobians.is_affine, factors_of(atom) or [atom])):
            return False
    return True


def precision_entries(density: Node, jacobians: Jacobians) -> list[Entries]:
    """Minus the Hessian."""
    if not is_quadratic(density, jacobians):
        raise NotAffineError
    found = []
    for atom, weight in Linear(density, jacobians.variables).weights().items():
        if (factors := factors_of(atom)) is None:
            continue
        k = atom.details.sizes[1] if atom.op == "quadratic" else 1
        sides = []
        for factor in dict.fromkeys(factors):
            jacobians.of(factor)
            sides.append(_by_group(jacobians.spread(factor, atom.size * k), k, jacobians.size, atom.size))
        for first, second, values in _products(sides[0], sides[-1], -weight):
            if k > 1:
                values = values * take(atom.args[1], first // jacobians.size * k + second // jacobians.size)
            first, second = first % jacobians.size, second % jacobians.size
            found.append(Entries(first, second, values * constant(1.0 + (first == second))))
    return [entries for entries in found if len(entries.rows)]


def _by_group(pieces: Pieces, k: int, width: int, groups: int) -> list[Sparse | _Full]:
    """One row for each vector of k elements, whose position in the vector becomes part of the column.

    Columns that are mostly filled go into a full matrix, for which the product vectorises.
    """
    result: list[Sparse | _Full] = []
    for piece in pieces:
        if isinstance(piece, Dense) and k == 1:
            result.append(_Full(piece.columns, constant(piece.matrix), piece.scale))
            continue
        rows, columns, values = as_sparse(piece)
        rows, columns = rows // k, rows % k * width + columns
        distinct, inverse, counts = np.unique(columns, return_inverse=True, return_counts=True)
        filled = 3 * counts > groups
        if len(full := np.flatnonzero(filled[inverse])):
            cells = (np.cumsum(filled) - 1)[inverse[full]] * groups + rows[full]
            data, switches = _without_switches(take(values, full), cells // groups)
            scalar, matrix = split_scalar(scatter(data, cells, int(filled.sum()) * groups))
            result.append(_Full(distinct[filled], matrix, scalar, switches))
        if len(rest := np.flatnonzero(~filled[inverse])):
            result.append(Sparse(rows[rest], columns[rest], take(values, rest)))
    return result


def _without_switches(values: Node, columns: np.ndarray) -> tuple[Node, Node]:
    """Split data × g[column], as in X @ (g * beta), into the data and g."""
    if values.op == "multiply" and values.args[0].is_constant and values.args[1].op == "take":
        source, index = values.args[1].args
        if index.is_constant:
            each = np.zeros(columns.max() + 1)
            each[columns] = index.array
            if np.array_equal(each[columns], index.array):
                return broadcast(values.args[0], values.size), take(source, each)
    return values, ONE


def _products(left: list[Sparse | _Full], right: list[Sparse | _Full], weight: Node) -> Iterator[Entries]:
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            if left is not right:
                yield _product(a, b, weight)
            elif j <= i:
                yield _product(a, b, weight if i == j else 2.0 * weight)


def _product(a: Sparse | _Full, b: Sparse | _Full, weight: Node) -> Entries:
    n = weight.size
    if isinstance(a, Sparse) and isinstance(b, Sparse):
        i, j = join(a.rows, b.rows)
        copies = ONE
        if a is b:
            lower = a.columns[i] >= a.columns[j]
            i, j = i[lower], j[lower]
            copies = constant(1.0 + (a.columns[i] > a.columns[j]))
        width = b.columns.max() + 1
        cells, inverse = np.unique(a.columns[i] * width + b.columns[j], return_inverse=True)
        values = (copies * take(a.values, i) * take(b.values, j)) * take(weight, a.rows[i])
        return Entries(cells // width, cells % width, scatter(values, inverse, len(cells)))
    if isinstance(a, Sparse):
        a, b = b, a
    assert isinstance(a, _Full)
    p = len(a.columns)
    if isinstance(b, _Full):
        distinct, values = b.columns, gram(a.matrix, weight * (a.scale * b.scale), b.matrix, n)
    else:
        distinct, inverse = np.unique(b.columns, return_inverse=True)
        each = np.arange(p)[:, None]
        weighted = tile(b.values * take(broadcast(weight * a.scale, n), b.rows), p)
        values = scatter(
            take(a.matrix, each * n + b.rows) * weighted, each * len(distinct) + inverse, p * len(distinct)
        )
    switches = repeat(broadcast(a.switches, p), len(distinct))
    if isinstance(b, _Full):
        switches *= tile(broadcast(b.switches, len(distinct)), p)
    return Entries(np.repeat(a.columns, len(distinct)), np.tile(distinct, p), values * switches)


def split_data(node: Node) -> tuple[Node, np.ndarray] | None:
    """(s, c) with node = s * c, for a constant array c and a scalar s with no numeric factor."""
    scalar, rest = (node, ONE) if node.size == 1 else split_scalar(node)
    if not rest.is_constant:
        return None
    number, scalar = (scalar, ONE) if scalar.is_constant else split_scalar(scalar)
    return scalar, number.array * rest.array


def common_scalar(node: Node) -> tuple[Node, np.ndarray] | None:
    """As `split_data`, for a sum whose parts all share the scalar."""
    parts = [split_data(scalar * array) for scalar, array in summands(node)]
    if any(part is None or part[0] is not parts[0][0] for part in parts):  # type: ignore[index]
        return None
    return parts[0][0], sum(part[1] for part in parts if part) * np.ones(node.size)  # type: ignore[index]


def assembled(parts: list[tuple[np.ndarray, Node]], size: int) -> Node:
    """The sum of (cells, values) pairs. Constant parts that share a scalar are added up now."""
    groups: dict[Node, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    loose = []
    for cells, values in parts:
        if (split := split_data(values)) is None:
            loose.append((cells, values))
        else:
            groups[split[0]].append((cells, split[1]))
    whole, small = [], []
    for scalar, members in groups.items():
        cells, numbers = map(np.concatenate, zip(*members, strict=True))
        if scalar is ONE or len(groups) <= 3 or 6 * len(cells) >= size:
            whole.append(scalar * constant(np.bincount(cells, numbers, size)))
        else:
            small.append((scalar, cells, numbers))
    if small:
        owners = np.repeat(np.arange(len(small)), [len(cells) for _, cells, _ in small])
        scalars = take(concat(scalar for scalar, _, _ in small), owners)
        loose.append(
            (np.concatenate([s[1] for s in small]), constant(np.concatenate([s[2] for s in small])) * scalars)
        )
    if loose:
        whole.append(
            scatter(
                concat(values for _, values in loose), np.concatenate([cells for cells, _ in loose]), size
            )
        )
    return broadcast(add_all(whole), size)
