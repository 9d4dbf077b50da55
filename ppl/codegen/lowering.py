"""Rewrites that matter only to compiled code, made after all algebra is done.

They bring four operations that NumPy is never asked to evaluate: `slice`, a pointer into an array;
`strided`, evenly spaced elements; `special`, a function in the prelude; and `log_product`, the sum of the
logarithms of numbers between ½ and 2.
"""

from collections.abc import Container, Iterable, Sequence
from functools import reduce

import numpy as np

from ppl.codegen.table import SMALL
from ppl.graph.calls import Signature, Structure
from ppl.graph.functions import FUNCTIONS, ONE, ZERO
from ppl.graph.gradient import gradients
from ppl.graph.node import Node, constant, substitute, walk
from ppl.kernels.dense import linear_recursion, segment_sums

_MOST_UNROLLED = 32
_WIDEST_STRIDE = 8
_SHORTEST_FILTER = 64
_LARGEST_WEIGHT = 100.0


def lowered(roots: Sequence[Node], given: Container[Node], density: Node | None = None) -> list[Node]:
    """The roots, rewritten. Only the absolute error of `density` matters, and not its relative error."""
    terms = _terms(density) if density else set()
    new: dict[Node, Node] = {}
    for node in walk(roots, lambda node: node not in given):
        args = tuple(new.get(arg, arg) for arg in node.args)
        rewritten = None
        if node.op == "take" and args[1].is_within(args[0].size):
            rewritten = _regular_take(*args)
        elif node.op in ("scatter", "scatter_max") and args[1].size > SMALL and args[1].is_within(node.size):
            rewritten = _regular_scatter(node, *args)
        elif node.op == "matmul":
            rewritten = _thin_product(args[0], args[1], *node.details.sizes)
        elif node.op == "loop":
            rewritten = _first_order_filter(node, args)
        elif node.op == "sum" and node in terms and args[0].size > SMALL:
            rewritten = _sum_of_logarithms(args[0])
        if rewritten or args != node.args:
            new[node] = rewritten or Node(node.op, args, node.size, node.details)
    return [new.get(root, root) for root in roots]


def _apply(op: str, *args: Node, details: object = None) -> Node:
    return Node(op, args, 1 if op in ("sum", "log_product") else max(arg.size for arg in args), details)


def _combined(op: str, nodes: Iterable[Node]) -> Node:
    return reduce(lambda first, second: _apply(op, first, second), nodes)


def _slice(source: Node, start: int, size: int, step: int = 1) -> Node:
    return Node("slice" if step == 1 else "strided", (source,), size, (start, step))


def _regular_take(source: Node, index: Node) -> Node | None:
    step = 1 if index.size == 1 else int(index.array[1] - index.array[0])
    if index.is_range or (
        index.size > SMALL and 0 < abs(step) <= _WIDEST_STRIDE and (np.diff(index.array) == step).all()
    ):
        return _slice(source, int(index.array[0]), index.size, step)
    return None


def _regular_scatter(node: Node, values: Node, index: Node) -> Node | None:
    """A sum or maximum along one axis of a matrix, or a sum over long sorted groups, needs no scattering."""
    size, count, summing = node.size, index.size // node.size, node.op == "scatter"
    op, cells = "add" if summing else "maximum", np.arange(size)
    if size > 1 and size * count == index.size:
        if (index.array.reshape(count, size) == cells).all():
            if count <= min(size, _MOST_UNROLLED):
                return _combined(op, (_slice(values, j * size, size) for j in range(count)))
            if summing and size <= _WIDEST_STRIDE:
                return Node(
                    "concat", tuple(_apply("sum", _slice(values, j, count, size)) for j in range(size)), size
                )
        elif count <= _WIDEST_STRIDE and (cells == index.array.reshape(size, count).T).all():
            return _combined(op, (_slice(values, j, size, count) for j in range(count)))
    if summing and count >= SMALL and (np.diff(index.array) >= 0).all():
        bounds = Structure(np.searchsorted(index.array, np.arange(size + 1)))
        return Node("call", (values,), size, Signature(segment_sums, (size, bounds, None), None))
    return None


def _thin_product(a: Node, b: Node, m: int, k: int, n: int, flip_a: int, flip_b: int) -> Node | None:
    """X b and X'g spelt out column by column, so that both can join the loop over the rows of X."""
    count, length = (k, m) if flip_a else (m, k)
    if n > 1 or count > min(_MOST_UNROLLED, max(length, SMALL if flip_a else 0)):
        return None
    columns = [_slice(a, j * length, length) for j in range(count)]
    if flip_a:
        return _combined("add", (_apply("multiply", x, _slice(b, j, 1)) for j, x in enumerate(columns)))
    return Node("concat", tuple(_apply("sum", _apply("multiply", x, b)) for x in columns), m)


def _first_order_filter(node: Node, args: tuple[Node, ...]) -> Node | None:
    """A step that adds to a fixed multiple of its state, as in GARCH. What it adds can be vectorised."""
    step = node.details
    state, result, body = step.states[0], step.results[0], walk(step.results)
    given = dict(zip([*step.states, *step.items, *step.captured], args, strict=True))
    if len(step.states) > 1 or step.backward or step.length < _SHORTEST_FILTER:
        return None
    if any(inner.size > 1 or (inner.args and inner.op not in FUNCTIONS) for inner in body):
        return None
    if any(inner.op not in ("add", "multiply") for inner in body if inner.args and state in inner.variables):
        return None
    slope, rest = gradients({result: ONE}, [state])[0], substitute([result], {state: ZERO})[0]
    if slope.touches({state, *step.items}) or not rest.touches(set(step.items)):
        return None
    for inner in walk([slope, rest], lambda inner: inner not in given):
        given[inner] = _apply(inner.op, *(given[arg] for arg in inner.args)) if inner.args else inner
    signature = Signature(linear_recursion, (step.length, None, None, None), None)
    return Node("call", (given[state], given[slope], given[rest]), node.size, signature)


def _terms(density: Node) -> set[Node]:
    """The scalars whose errors pass to the density without being much magnified."""
    found, pending = set(), [(density, 1.0)]
    for node, weight in pending:
        if node in found or not weight <= _LARGEST_WEIGHT:
            continue
        found.add(node)
        if node.op in ("add", "where"):
            pending += [(arg, weight) for arg in node.args[-2:]]
        elif node.op == "multiply" and (factor := node.args[0].number) is not None:
            pending.append((node.args[1], weight * abs(factor)))
    return found


def _sum_of_logarithms(term: Node) -> Node | None:
    """One logarithm of a product costs far less than one of each factor, and errs by 1e-16 a factor."""

    def split(x: Node) -> tuple[Node, Node]:
        return _apply("special", x, details="mantissa"), _apply("special", x, details="log_over_mantissa")

    match term.op, term.args:
        case "log", (x,):
            factor, rest = split(x)
        case "softplus", (x,):
            small = _apply("exp", _apply("multiply", constant(-1.0), _apply("absolute", x)))
            factor, rest = _apply("add", ONE, small), _apply("where", _apply("less", ZERO, x), x, ZERO)
        case "log_ndtr", (x,):
            factor, rest = split(_apply("special", x, details="scaled_ndtr"))
            square = _apply("power", _apply("where", _apply("less", x, ZERO), x, ZERO), constant(2.0))
            rest = _apply("add", rest, _apply("multiply", constant(-0.5), square))
        case _:
            return None
    return _apply("add", _apply("log_product", factor), _apply("sum", rest))
