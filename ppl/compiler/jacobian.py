"""The Jacobian of an affine node, kept as a sum of structured pieces whose data parts stay constant."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ppl.compiler.linear import is_linear
from ppl.graph.algebra import concat, scatter, screened, take
from ppl.graph.functions import FUNCTIONS, ONE, where
from ppl.graph.node import Node, broadcast, constant, dependents, filled, substitute

_MOST_PIECES, _MOST_ENTRIES, _MOST_SUBSTITUTIONS = 16, 30_000_000, 24


class Sparse(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: Node


class Dense(NamedTuple):
    """Entry (i, columns[j]) is scale[i] * matrix[j, i]."""

    columns: np.ndarray
    matrix: np.ndarray
    scale: Node


Pieces = list[Sparse | Dense]


class NotAffineError(Exception):
    """Also raised for a Jacobian too large to be of use."""


def join(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of positions (i, j) with left[i] == right[j]."""
    order = np.argsort(right, kind="stable")
    starts = np.searchsorted(right[order], left)
    counts = np.searchsorted(right[order], left, side="right") - starts
    _allow(counts.sum())
    mine = np.repeat(np.arange(len(left)), counts)
    return mine, order[np.arange(len(mine)) + np.repeat(starts - (np.cumsum(counts) - counts), counts)]


def _allow(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise NotAffineError


def as_sparse(piece: Sparse | Dense) -> Sparse:
    if isinstance(piece, Sparse):
        return piece
    _allow(piece.matrix.size)
    which, rows = np.nonzero(piece.matrix)
    return Sparse(rows, piece.columns[which], constant(piece.matrix[which, rows]) * take(piece.scale, rows))


def merged(pieces: Pieces) -> Sparse:
    """One piece, with one entry for each cell."""
    parts = [as_sparse(piece) for piece in pieces] or [
        Sparse(np.zeros(0, int), np.zeros(0, int), constant([]))
    ]
    rows, columns = np.concatenate([p.rows for p in parts]), np.concatenate([p.columns for p in parts])
    width = columns.max(initial=0) + 1
    cells, inverse = np.unique(rows * width + columns, return_inverse=True)
    return _pruned(
        Sparse(cells // width, cells % width, scatter(concat(p.values for p in parts), inverse, len(cells)))
    )


def _repeats_cells(piece: Sparse | Dense) -> bool:
    if isinstance(piece, Dense):
        return False
    cells = np.sort(piece.rows * (piece.columns.max(initial=0) + 1) + piece.columns)
    return not np.diff(cells).all()


def _pruned(piece: Sparse) -> Sparse:
    if not piece.values.is_constant or piece.values.array.all():
        return piece
    kept = np.flatnonzero(piece.values.array)
    return Sparse(piece.rows[kept], piece.columns[kept], take(piece.values, kept))


def _scaled(
    piece: Sparse | Dense, factor: Node, product: Callable[[Node, Node], Node] = Node.__mul__
) -> Sparse | Dense:
    if isinstance(piece, Dense):
        return piece._replace(scale=product(factor, piece.scale))
    return _pruned(piece._replace(values=product(take(factor, piece.rows), piece.values)))


def _taken(piece: Sparse | Dense, index: np.ndarray) -> Sparse | Dense:
    if isinstance(piece, Dense):
        return Dense(piece.columns, piece.matrix[:, index], take(piece.scale, index))
    rows, entries = join(index, piece.rows)
    return Sparse(rows, piece.columns[entries], take(piece.values, entries))


def _moved(piece: Sparse | Dense, start: int, size: int) -> Sparse | Dense:
    if isinstance(piece, Sparse) or 8 * piece.matrix.shape[1] < size:
        piece = as_sparse(piece)
        return piece._replace(rows=piece.rows + start)
    rows = start + np.arange(piece.matrix.shape[1])
    scale = (
        piece.scale
        if piece.scale.size == 1
        else take(piece.scale, np.clip(np.arange(size) - start, 0, len(rows) - 1))
    )
    return Dense(piece.columns, np.pad(piece.matrix, [(0, 0), (start, size - 1 - rows[-1])]), scale)


def _candidates(index: Node) -> np.ndarray | None:
    """An array whose column i holds every value that index[i] can take."""
    if index.is_constant:
        return index.array[None]
    if index.op == "variable":
        leaf = index.details
        if not leaf.discrete or leaf.upper - leaf.lower > 1000:
            return None
        values = np.arange(leaf.lower, leaf.upper + 1)
        return np.broadcast_to(values[:, None], (len(values), index.size))
    if index.op == "broadcast" or (index.op == "take" and index.args[1].is_constant):
        inner = _candidates(index.args[0])
        cells = index.args[1].indices if index.op == "take" else [0] * index.size
        return None if inner is None else inner[:, cells]
    options = [_candidates(arg) for arg in index.args] if index.op in ("add", "multiply") else [None]
    if options[0] is None or options[1] is None or len(options[0]) * len(options[1]) > 1000:
        return None
    pairs = itertools.product(options[0], options[1])
    return np.unique(
        [np.broadcast_to(FUNCTIONS[index.op].numpy(*pair), index.size) for pair in pairs], axis=0
    )


def _randomly_taken(piece: Sparse, index: Node, length: int) -> Sparse:
    """x[z] is the sum over k of (z == k) x[k]."""
    options = _candidates(index)
    if options is None:
        _allow(length * index.size)
        options = np.broadcast_to(np.arange(length)[:, None], (length, index.size))
    possible = (options >= 0) & (options < length)
    pairs = np.unique((options * index.size + np.arange(index.size))[possible].astype(np.int64))
    sources, rows = pairs // index.size, pairs % index.size
    which, entries = join(sources, piece.rows)
    chosen = take(index, rows[which]).apply("equal", constant(sources[which]))
    return Sparse(rows[which], piece.columns[entries], screened(chosen, take(piece.values, entries)))


def _multiplied(piece: Sparse | Dense, node: Node, position: int) -> Sparse | Dense:
    m, k, n, flip_a, flip_b = node.details.sizes
    other = node.args[1 - position]
    if position == 1 and n == 1 and other.is_constant:
        by_column = other.array.reshape(k, m) if flip_a else other.array.reshape(m, k).T
        if isinstance(piece, Dense) and piece.scale.is_constant:
            return Dense(piece.columns, (piece.matrix * piece.scale.array) @ by_column, ONE)
        if isinstance(piece, Sparse) and piece.values.number is not None:
            whole = np.array_equal(piece.rows, np.arange(k))
            return Dense(
                piece.columns, by_column if whole else by_column[piece.rows], constant(piece.values.number)
            )
    piece = as_sparse(piece)
    if position == 1:
        inner, fixed = (piece.rows % k, piece.rows // k) if flip_b else (piece.rows // n, piece.rows % n)
        free = np.arange(m)[:, None]
        rows, cells = free * n + fixed, inner * m + free if flip_a else free * k + inner
    else:
        inner, fixed = (piece.rows // m, piece.rows % m) if flip_a else (piece.rows % k, piece.rows // k)
        free = np.arange(n)[:, None]
        rows, cells = fixed * n + free, free * k + inner if flip_b else inner * n + free
    _allow(rows.size)
    entries = np.tile(np.arange(len(piece.rows)), len(free))
    return _pruned(
        Sparse(rows.ravel(), piece.columns[entries], take(other, cells) * take(piece.values, entries))
    )


def _is_affine_loop(node: Node, variables: frozenset[Node]) -> bool:
    step = node.details
    inputs = zip([*step.states, *step.items, *step.captured], node.args, strict=True)
    moving = frozenset(inner for inner, outer in inputs if outer.touches(variables))
    for _ in step.states:
        moving |= {
            state for state, result in zip(step.states, step.results, strict=True) if result.touches(moving)
        }
    return all(inner in moving or is_linear(inner, moving) for inner in dependents(step.results, moving))


class Jacobians:
    """In the concatenation of `variables`. Nodes that share parts share the work."""

    def __init__(self, variables: Sequence[Node]) -> None:
        self.variables = frozenset(variables)
        self.starts = dict(
            zip(variables, itertools.accumulate([0, *(v.size for v in variables)]), strict=False)
        )
        self.size = sum(v.size for v in variables)
        self._known: dict[Node, Pieces] = {}

    def at_zero(self, nodes: Sequence[Node]) -> list[Node]:
        return substitute(nodes, {v: filled(0.0, v.size) for v in self.starts})

    def keeps_affine(self, node: Node) -> bool:
        """Whether the node is affine if its arguments are."""
        if node.op == "loop":
            return _is_affine_loop(node, self.variables)
        return node in self.variables or (is_linear(node, self.variables) and node.op != "quadratic")

    def is_affine(self, root: Node) -> bool:
        return all(map(self.keeps_affine, dependents([root], self.variables)))

    def of(self, root: Node) -> Pieces:
        if not self.is_affine(root):
            raise NotAffineError
        for node in dependents([root], self.variables):
            if node not in self._known:
                pieces = [p for p in self._rule(node) if len(p.columns)]
                crowded = len(pieces) > (1 if node.size == 1 else _MOST_PIECES)
                self._known[node] = [merged(pieces)] if crowded else pieces
        return self._known.get(root, [])

    def spread(self, node: Node, size: int) -> Pieces:
        """The pieces of a node that is already known, broadcast to `size`."""
        pieces = self._known.get(node, [])
        return (
            pieces
            if node.size == size
            else [_taken(piece, np.zeros(size, dtype=np.int64)) for piece in pieces]
        )

    def _rule(self, node: Node) -> Pieces:
        args = node.args
        inner = self._known.get(args[0], []) if args else []
        match node.op:
            case "variable":
                rows = np.arange(node.size)
                return [Sparse(rows, self.starts[node] + rows, filled(1.0, node.size))]
            case "add" | "broadcast":
                return [piece for arg in args for piece in self.spread(arg, node.size)]
            case "multiply":
                pairs = zip(args, args[::-1], strict=True)
                return [_scaled(p, other) for arg, other in pairs for p in self.spread(arg, node.size)]
            case "weigh":
                return [_scaled(piece, args[0], screened) for piece in self.spread(args[1], node.size)]
            case "divide":
                return [_scaled(piece, 1 / args[1]) for piece in self.spread(args[0], node.size)]
            case "where":
                sides = zip(args[1:], (where(args[0], 1, 0), where(args[0], 0, 1)), strict=True)
                return [
                    _scaled(p, side, screened) for arg, side in sides for p in self.spread(arg, node.size)
                ]
            case "take" if args[1].is_constant:
                return [_taken(piece, args[1].indices) for piece in inner]
            case "take":
                return [_randomly_taken(as_sparse(piece), args[1], args[0].size) for piece in inner]
            case "concat":
                starts = itertools.accumulate([0, *(arg.size for arg in args)])
                return [
                    _moved(piece, start, node.size)
                    for arg, start in zip(args, starts, strict=False)
                    for piece in self._known.get(arg, [])
                ]
            case "sum" | "scatter" if node.op == "sum" or args[1].is_constant:
                cells = args[1].indices if node.op == "scatter" else np.zeros(args[0].size, dtype=np.int64)
                return [merged([piece._replace(rows=cells[piece.rows])]) for piece in map(as_sparse, inner)]
            case "matmul":
                position = int(args[1].touches(self.variables))
                products = [_multiplied(piece, node, position) for piece in self._known[args[position]]]
                return [merged([piece]) if _repeats_cells(piece) else piece for piece in products]
            case "cumsum":
                return [self._accumulated(as_sparse(piece), node.details.sizes[1]) for piece in inner]
            case "loop":
                return self._by_substitution(node)
        raise NotAffineError

    def _accumulated(self, piece: Sparse, length: int) -> Sparse:
        _allow(len(piece.rows) * length * length // 100)
        entries, later = np.nonzero(np.arange(length) >= (piece.rows % length)[:, None])
        rows = piece.rows[entries] // length * length + later
        return merged([Sparse(rows, piece.columns[entries], take(piece.values, entries))])

    def _by_substitution(self, node: Node) -> Pieces:
        """A column is the change from zero to a unit vector, at the price of a recursion of its own."""
        used = [v for v in self.starts if v in node.variables]
        if sum(v.size for v in used) > _MOST_SUBSTITUTIONS:
            raise NotAffineError
        (origin,), rows = self.at_zero([node]), np.arange(node.size)
        pieces: Pieces = []
        for v in used:
            for j, unit in enumerate(np.eye(v.size)):
                (moved,) = self.at_zero(substitute([node], {v: constant(unit)}))
                pieces.append(
                    Sparse(rows, np.full(node.size, self.starts[v] + j), broadcast(moved - origin, node.size))
                )
        return pieces
