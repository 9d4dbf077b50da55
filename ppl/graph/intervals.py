"""Bounds on all the elements of a node, from what is certain about its variables."""

import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppl.graph.functions import BOOLEAN, FUNCTIONS
from ppl.graph.node import Node, walk


class End(NamedTuple):
    value: float
    reached: bool
    """Whether an element may equal it with positive probability, as a count or a clipped value does."""


class Range(NamedTuple):
    low: End
    high: End


_ANYTHING = Range(End(-math.inf, False), End(math.inf, False))
_KNOWN: "weakref.WeakKeyDictionary[Node, Range]" = weakref.WeakKeyDictionary()
_UNDEFINED: "weakref.WeakKeyDictionary[Node, bool]" = weakref.WeakKeyDictionary()


def range_of(root: Node) -> Range:
    with np.errstate(all="ignore"):
        for node in walk([root], lambda node: node not in _KNOWN):
            _KNOWN[node] = _checked_range(node, [_KNOWN[arg] for arg in node.args])
    return _KNOWN[root]


def interval(root: Node) -> tuple[float, float]:
    low, high = range_of(root)
    return float(low.value), float(high.value)


def may_be_undefined(root: Node) -> bool:
    """Whether an element may be NaN or infinite other than by overflow, so that zero times it is not zero."""
    for node in walk([root], lambda node: node not in _UNDEFINED):
        _UNDEFINED[node] = any(_UNDEFINED[arg] for arg in node.args) or _leaves_its_domain(node)
    return _UNDEFINED[root]


def _leaves_its_domain(node: Node) -> bool:
    if node.op == "constant":
        return not np.isfinite(node.value).all()
    if node.op not in ("log", "log1p", "power", "arcsin", "ndtri"):
        return False
    low, high = found = range_of(node.args[0])
    p = node.args[1].number if node.op == "power" else None
    if p is not None and p.is_integer():
        return p < 0 and _magnitude(node.args[0], found).low == (0, True)
    if node.op in ("arcsin", "ndtri") and high.value > 1:
        return True
    edge = -1.0 if node.op in ("log1p", "arcsin") else 0.0
    return bool(low.value < edge or (low == (edge, True) and not (p or 0) > 0))


def _checked_range(node: Node, args: list[Range]) -> Range:
    found = _range(node, args)
    return found if found.low.value <= found.high.value else _ANYTHING


def _closed(low: float, high: float) -> Range:
    return Range(End(low, True), End(high, True))


def _hull(ends: Sequence[End]) -> Range:
    values = [end.value for end in ends]
    return Range(*(End(value, (value, True) in ends) for value in (min(values), max(values))))


def _product(a: Range, b: Range) -> Range:
    def corner(x: End, y: End) -> End:
        reached = (x.reached and y.reached) or (0, True) in (x, y)
        return End(x.value * y.value if x.value and y.value else 0.0, reached)

    return _hull([corner(x, y) for x in a for y in b])


def _magnitude(node: Node, found: Range) -> Range:
    ends = [End(abs(end.value), end.reached) for end in found]
    if found.low.value < 0 < found.high.value:
        while node.op in ("take", "broadcast"):
            node = node.args[0]
        ends.append(End(0.0, node.op != "variable" or node.details.discrete))
    return _hull(ends)


def _extreme(op: str, a: Range, b: Range) -> Range:
    """A maximum reaches its upper bound if either argument does, and its lower only if all that can do."""
    pick = max if op == "maximum" else min
    ends = []
    for pair, is_outer in zip(zip(a, b, strict=True), (pick is min, pick is max), strict=True):
        value = pick(end.value for end in pair)
        ends.append(End(value, (any if is_outer else all)(e.reached for e in pair if e.value == value)))
    return Range(*ends)


def _matrix_product(node: Node, a: Range, b: Range) -> Range:
    m, k, _, flip_a, _ = node.details.sizes
    found = _product(_product(a, b), _closed(k, k))
    if node.args[0].is_constant and a.low.value == b.low.value == 0 and not b.low.reached:
        # Dummies times positive values are positive, unless a row has none.
        rows = node.args[0].array.reshape(k, m).T if flip_a else node.args[0].array.reshape(m, k)
        return found._replace(low=End(0.0, not rows.any(axis=1).all()))
    return found


def _range(node: Node, args: list[Range]) -> Range:
    match node.op:
        case "constant":
            return _closed(node.value.min(), node.value.max()) if node.size else _ANYTHING
        case "variable":
            leaf = node.details
            return Range(*(End(x, leaf.discrete and math.isfinite(x)) for x in (leaf.lower, leaf.upper)))
        case "broadcast" | "take":
            return args[0]
        case "concat" | "where":
            return _hull([end for arg in args[node.op == "where" :] for end in arg])
        case "add":
            return Range(
                *(End(a.value + b.value, a.reached and b.reached) for a, b in zip(*args, strict=True))
            )
        case "multiply" | "weigh":
            return _product(*args)
        case "sum" | "scatter" | "cumsum":
            most = node.args[0].size
            return _product(args[0], _closed({"sum": most, "cumsum": 1, "scatter": 0}[node.op], most))
        case "matmul":
            return _matrix_product(node, *args)
        case "gram" if node.args[0] is node.args[2] and node.size == 1:
            return _product(args[1], _closed(0.0, math.inf))
        case "absolute":
            return _magnitude(node.args[0], args[0])
        case "maximum" | "minimum":
            return _extreme(node.op, *args)
        case "power" if (p := node.args[1].number) is not None and (p % 2 == 0 or args[0].low.value >= 0):
            ends = _magnitude(node.args[0], args[0])
            return _hull([End(np.power(float(end.value), p), end.reached) for end in ends])
        case "loop":
            return _loop_range(node, args)
    if node.op in BOOLEAN:
        return _closed(0.0, 1.0)
    if node.op in FUNCTIONS and FUNCTIONS[node.op].increasing:
        values = FUNCTIONS[node.op].numpy(np.array([end.value for end in args[0]], dtype=float))
        is_step = FUNCTIONS[node.op].partials is None
        return Range(*(End(x, end.reached or is_step) for x, end in zip(values, args[0], strict=True)))
    return _ANYTHING


def _loop_range(node: Node, args: list[Range]) -> Range:
    """A recursion that starts positive and keeps its sign, as a conditional variance does, stays positive."""
    step = node.details
    given = dict(zip([*step.states, *step.items, *step.captured], args, strict=True))
    for reached in (False, True):
        assumed = Range(End(0.0, reached), _ANYTHING.high)
        known = given | dict.fromkeys(step.states, assumed)
        for inner in walk(step.results, lambda inner: inner not in known):  # noqa: B023 - used at once
            known[inner] = _checked_range(inner, [known[arg] for arg in inner.args])
        lows = [*(given[state].low for state in step.states), *(known[result].low for result in step.results)]
        if _hull([assumed.low, *lows]).low == assumed.low:
            return assumed
    return _ANYTHING
